"""Adaptive patching for tensor trains, as a plugin for quimb."""

from ._util.interrupts import signals_held as _signals_held

# If Ctrl-C cut the import of numba short, no later import in this process would work.
with _signals_held():
    from . import operators
    from ._api.collection import (
        PatchCollection,
        coordinate,
        frequencies,
        from_dense,
        from_quimb,
        load,
        load_itensors,
        save_itensors,
    )
    from ._api.eigsh import eigsh
    from ._api.evolve import evolve
    from ._api.interpolate import interpolate
    from ._api.operations import add, contract, convolve, elementwise, fft, ifft, inv, multiply
    from ._api.solve import solve
    from ._grid.grid import Grid
    from ._grid.symmetry import Symmetry
    from ._grid.variables import Interval, Nodes
    from ._util.errors import AccuracyWarning, ConvergenceError

    # isort: split
    from . import physics  # It is written against the names above.

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Grid",
    "Interval",
    "Nodes",
    "PatchCollection",
    "Symmetry",
    "add",
    "contract",
    "convolve",
    "coordinate",
    "eigsh",
    "elementwise",
    "evolve",
    "fft",
    "frequencies",
    "from_dense",
    "from_quimb",
    "ifft",
    "interpolate",
    "inv",
    "load",
    "load_itensors",
    "multiply",
    "operators",
    "physics",
    "save_itensors",
    "solve",
]
__version__ = "0.3.0"
