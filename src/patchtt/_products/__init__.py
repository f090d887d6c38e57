"""The work of products and of element-wise functions on one region."""
