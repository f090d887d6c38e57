"""A convolution by the FFT of dense arrays."""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._budget.approximate import approximate
from ..._budget.problem import TILE_POINTS, tiles
from ..._budget.target import Result, Target
from ..._grid.affine import signs_after
from ..._grid.projector import Projector
from ..._linalg.backend import frobenius_norm
from ..._linalg.norms import norms_of_values
from ..._patches.patched_tt import PatchedTT, dense_values
from ..._tt.rounding import NOISE_IN_EPS
from ..._util import threads
from ..._util.memory import memory_shortage
from ..exact import in_numpy
from .problem import Problem, Reading, goal

_MOST_POINTS, _BYTES_PER_POINT = 2**27, 48
# Nearer to the rounding errors of the arrays, those would be taken for structure.
_ABOVE_ROUNDING = 100


def by_arrays(problem: Problem, target: Target) -> Result | None:
    (first, kernel, readings), grid = problem, problem.grid
    lengths = {name: grid.variables[name].length for name in readings}
    periods = {name: n if problem.is_circular(name) else 2 * n for name, n in lengths.items()}
    points = math.prod(grid.shape) * math.prod(periods.values()) // math.prod(lengths.values())
    points = max(points, math.prod(kernel.grid.shape))
    if first.backend != "numpy" or points > min(problem.worth, _MOST_POINTS):
        return None
    if memory_shortage(_BYTES_PER_POINT * points):
        return None
    f, g = (_on_axes(own, grid.names) for own in (first, kernel))
    axes = [grid.names.index(name) for name in readings]
    for axis, name in zip(axes, readings, strict=True):
        g = _by_difference(g, axis, readings[name], lengths[name], periods[name])
    noise = NOISE_IN_EPS * 2.0**-52 * math.prod(_largest_slice(own, axes) for own in (f, g))
    is_real, options = (
        first.dtype.kind != "c",
        (list(periods.values()), axes, None, True, threads.available_threads()),
    )
    forward, back = (
        (scipy.fft.rfftn, scipy.fft.irfftn) if is_real else (scipy.fft.fftn, scipy.fft.ifftn)
    )
    f = forward(f, *options)
    g = forward(g, *options)
    f = np.multiply(f, g, out=f if f.size >= np.broadcast(f, g).size else None)
    del g
    values = back(f, *options)[tuple(map(slice, grid.shape))]
    if min(goal(norms_of_values(values), target)) < _ABOVE_ROUNDING * noise:
        return None
    return approximate(
        grid,
        tiles(
            grid, Projector(), values, noise, points=TILE_POINTS if target.max_bond else math.inf
        ),
        target,
    )


def _on_axes(source: PatchedTT, names: tuple[str, ...]) -> NDArray[Any]:
    own = source.grid.names
    values = dense_values(in_numpy(source)).transpose([own.index(n) for n in names if n in own])
    return np.expand_dims(values, [k for k, name in enumerate(names) if name not in own])


def _by_difference(
    kernel: NDArray[Any], axis: int, reading: Reading, length: int, period: int
) -> NDArray[Any]:
    """Position d holds the value for the difference d, modulo the period."""
    differences = np.arange(period, dtype=object if max(map(abs, reading)) > 2**30 else np.int64)
    differences[length:] -= period
    count = kernel.shape[axis]
    places = differences * reading.slope + reading.offset
    turns, places = places // count, (places % count).astype(np.int64)
    signs = signs_after(turns, reading.beyond)
    signs[length : length + 1] = 0  # No two points are that far apart.
    result = kernel if np.array_equal(places, np.arange(count)) else kernel.take(places, axis)
    result *= np.expand_dims(signs, tuple(range(1, kernel.ndim - axis)))
    return result


def _largest_slice(values: NDArray[Any], axes: list[int]) -> float:
    """The largest norm over some axes."""
    if len(axes) == values.ndim:
        return frobenius_norm(values)
    return float(np.linalg.vector_norm(values, axis=tuple(axes)).max())
