"""Adaptive patching for tensor trains, as a plugin for quimb."""

from ._collection import PatchCollection
from ._create import from_dense, from_quimb
from ._errors import ConvergenceError
from ._grid.grid import Grid
from ._interpolate import interpolate
from ._operations import contract, elementwise, multiply
from ._transforms import fft, ifft

__all__ = [
    "ConvergenceError",
    "Grid",
    "PatchCollection",
    "contract",
    "elementwise",
    "fft",
    "from_dense",
    "from_quimb",
    "ifft",
    "interpolate",
    "multiply",
]
__version__ = "0.1.0"
