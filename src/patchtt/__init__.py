"""Adaptive patching for tensor trains, as a plugin for quimb."""

from ._collection import PatchCollection, from_quimb
from ._errors import ConvergenceError
from ._grid.grid import Grid
from ._interpolate import interpolate

__all__ = ["ConvergenceError", "Grid", "PatchCollection", "from_quimb", "interpolate"]
__version__ = "0.1.0"
