"""The error budget of an operation, and the truncations that spend it."""

from . import pivots, quimb_methods, svd, target
