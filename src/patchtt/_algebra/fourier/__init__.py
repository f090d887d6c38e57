"""Fourier transforms, by a dense array or by trains."""

from . import transform
