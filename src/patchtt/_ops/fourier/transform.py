"""The choice between the two routes of a transform."""

import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..._budget.target import Result, Target
from ..._grid.digit_grid import DigitGrid, with_sorted_digits
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, with_patches
from ..linear import compress
from ..operands import as_patched_tt
from .by_fft import by_array
from .by_trains import in_steps


def transform(
    source: PatchedTT, names: Sequence[str], target: Target, *, inverse: bool
) -> PatchedTT:
    start = time.perf_counter()
    for name in names:
        _check_binary(source.grid, name)
    names = [name for name in names if source.grid.variables[name].length > 1]
    grid = with_sorted_digits(source.grid, names)
    patches = relayout_patches(source.grid, source.readable, grid, pointwise=target.pointwise)
    ready = with_patches(source, patches, grid=grid, dtype=np.result_type(source.dtype, 1j))
    if not names:
        return compress(ready, target)
    done = None
    with suppress(MemoryError):  # Trains need far less.
        done = by_array(ready, names, target, inverse)
    result, error = done or in_steps(ready, names, target, inverse)
    outcome = Result(result.patches, error, result.failure)
    changes = {"rtol": target.rtol, "form": source.form, "spectral": source.spectral ^ set(names)}
    return as_patched_tt(result, outcome, [source], target, start, **changes)


def _check_binary(grid: DigitGrid, name: str) -> None:
    length = grid.variables[name].length
    if length & (length - 1):
        raise ValueError(
            f"the Fourier transform needs a power of two, but {name!r} has {length} points: "
            "name only the variables to transform, or use another range"
        )
