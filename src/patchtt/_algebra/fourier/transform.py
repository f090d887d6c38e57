"""The choice between the two routes of a transform."""

import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..._budget.target import Result, Target
from ..._grid.align import in_order
from ..._grid.digits import DigitGrid
from ..._patches.contents import Contents, exact
from ..._patches.move import move_all
from ..linear import compress
from ..operands import finished
from .dense import by_array
from .steps import in_steps


def transform(source: Contents, names: Sequence[str], target: Target, *, inverse: bool) -> Contents:
    start = time.perf_counter()
    for name in names:
        _check_binary(source.grid, name)
    names = [name for name in names if source.grid.variables[name].length > 1]
    grid = in_order(source.grid, names)
    patches = move_all(source.grid, source.readable, grid, pointwise=target.pointwise)
    ready = exact(source, patches, grid=grid, dtype=np.result_type(source.dtype, 1j))
    if not names:
        return compress(ready, target)
    done = None
    with suppress(MemoryError):  # Trains need far less.
        done = by_array(ready, names, target, inverse)
    result, error = done or in_steps(ready, names, target, inverse)
    outcome = Result(result.patches, error, result.failure)
    changes = {"rtol": target.rtol, "form": source.form, "spectral": source.spectral ^ set(names)}
    return finished(result, outcome, [source], target, start, **changes)


def _check_binary(grid: DigitGrid, name: str) -> None:
    length = grid.variables[name].length
    if length & (length - 1):
        raise ValueError(
            f"the Fourier transform needs a power of two, but {name!r} has {length} points: "
            "name only the variables to transform, or use another range"
        )
