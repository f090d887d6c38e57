"""Adaptive patching for tensor trains, as a plugin for quimb."""

from ._api.collection import PatchCollection
from ._api.create import from_dense, from_quimb
from ._api.interpolate import interpolate
from ._api.load import load, load_itensors, save_itensors
from ._api.operations import add, contract, elementwise, multiply
from ._api.transforms import fft, ifft
from ._errors import AccuracyWarning, ConvergenceError
from ._grid.grid import Grid

# isort: split
from . import physics  # Is written against the names above.

__all__ = [
    "AccuracyWarning",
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
