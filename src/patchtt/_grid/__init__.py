"""Variables, layouts and projectors. Knows no tensors."""
