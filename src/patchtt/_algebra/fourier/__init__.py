"""Fourier transforms, by a dense array or by trains."""
