"""Adaptive patching for tensor trains, as a plugin for quimb."""

from ._collection import PatchCollection
from ._create import from_dense, from_quimb
from ._errors import ConvergenceError
from ._grid.grid import Grid
from ._interpolate import interpolate
from ._load import load, load_itensors, save_itensors
from ._operations import add, contract, elementwise, multiply
from ._transforms import fft, ifft

# isort: split
from . import physics  # Is written against the names above.

__all__ = [
    "ConvergenceError",
    "Grid",
    "PatchCollection",
    "add",
    "contract",
    "elementwise",
    "fft",
    "from_dense",
    "from_quimb",
    "ifft",
    "interpolate",
    "load",
    "load_itensors",
    "multiply",
    "physics",
    "save_itensors",
]
__version__ = "0.1.0"
