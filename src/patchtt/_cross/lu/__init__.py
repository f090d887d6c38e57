"""Pivoted LU, used to express all rows of a block through a few of them."""

from .basis import RowBasis, invert_unit_lower
from .blocks import full_basis, leading_basis, pivots_above, row_basis, unit_for
from .in_place import TIE, Threshold, reciprocal_of

__all__ = [
    "TIE",
    "RowBasis",
    "Threshold",
    "full_basis",
    "invert_unit_lower",
    "leading_basis",
    "pivots_above",
    "reciprocal_of",
    "row_basis",
    "unit_for",
]
