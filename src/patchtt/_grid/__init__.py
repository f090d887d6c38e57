"""Variables, layouts and projectors. This package knows no tensors."""
