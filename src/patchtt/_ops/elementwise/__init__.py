"""Element-wise functions of collections."""
