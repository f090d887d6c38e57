"""An MPS or MPO in the HDF5 layout of ITensors.jl."""

from . import read, write
