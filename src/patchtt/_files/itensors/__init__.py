"""An MPS or MPO in the HDF5 layout of ITensors.jl."""

from typing import TYPE_CHECKING

from ..._lazy import modules_of

if TYPE_CHECKING:
    from . import read, write

else:
    __getattr__ = modules_of(__name__)
