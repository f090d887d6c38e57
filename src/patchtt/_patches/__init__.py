"""The data: a patch, the contents of a collection, and their values."""
