"""Pivots among some suffixes: those with the largest features, and those that stand for most."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.lu import leading_basis, pivots_above, unit_for
from .._jit import kernel
from .._train.moduli import top_of
from .source import NOISE
from .volume import MEAN_SLACK

# Of a limited number of suffixes, this share is picked by size alone, and the rest by volume too.
_BY_SIZE = 0.6
# A row with a larger multiplier has little volume, and is well enough served by the first pivots.
_MOST_MULTIPLIER = 4.0


def by_priority(
    features: NDArray[Any], volumes: NDArray[np.float64], count: int, sizes: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Up to `count` pivots, and their lower factor: first by the largest features, then by bulk.

    The features are what earlier pivots left of rows that had these `sizes`.
    """
    largest, scale = top_of(features), importance(sizes, volumes)
    first = pivots_above(features, largest, 16 * NOISE * sizes.max(), math.ceil(_BY_SIZE * count))
    weighed = _weigh(first.rest.view(float), first.rows, scale, sizes)
    floor = 16 * NOISE * weighed * unit_for(largest)  # The unit of that rest.
    second = leading_basis(first.rest, 0.0, count - len(first.rows), floor)
    rows = np.concatenate([first.rows, second.rows])
    lower = np.empty((len(features), len(rows)), first.lower.dtype)
    _join(first.lower, second.lower, scale, second.rows, lower)
    return rows, lower


@kernel
def _weigh(
    rest: NDArray[np.float64],
    done: NDArray[np.int64],
    scale: NDArray[np.float64],
    sizes: NDArray[np.float64],
) -> float:
    """Scale the rows and clear those that are `done`. Returns the largest of the scaled `sizes`."""
    largest = 0.0
    for i in range(len(rest)):
        factor = scale[i]
        largest = max(largest, factor * sizes[i])
        for j in range(rest.shape[1]):
            rest[i, j] *= factor
    for k in range(len(done)):
        for j in range(rest.shape[1]):
            rest[done[k], j] = 0.0
    return largest


@kernel
def _join(
    first: NDArray[Any],
    second: NDArray[Any],
    scale: NDArray[np.float64],
    pivots: NDArray[np.int64],
    lower: NDArray[Any],
) -> None:
    """Two lower factors side by side. The second, with its `pivots`, belongs to scaled rows."""
    start = first.shape[1]
    for i in range(len(lower)):
        for k in range(start):
            lower[i, k] = first[i, k]
        unit, is_light, is_pivot = 1 / scale[i], False, False
        for k in range(len(pivots)):
            lower[i, start + k] = entry = second[i, k] * (scale[pivots[k]] * unit)
            is_light |= entry.real**2 + entry.imag**2 > _MOST_MULTIPLIER**2
            is_pivot |= pivots[k] == i
        for k in range(len(pivots) if is_light and not is_pivot else 0):
            lower[i, start + k] = 0


def importance(moduli: NDArray[np.float64], volumes: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each pivot of a function with these moduli, 1 or more: how much an error there counts."""
    result = moduli / (moduli.max() or 1.0)
    _rate(result, volumes)
    return result


@kernel
def _rate(moduli: NDArray[np.float64], volumes: NDArray[Any]) -> None:
    """In place, for moduli of which the largest is 1."""
    mean = square = 0.0
    for i in range(len(moduli)):
        mean += MEAN_SLACK * volumes[0, i] * moduli[i]
        square += volumes[1, i] * moduli[i] ** 2
    mean, rms = mean if mean else 1.0, math.sqrt(square) if square else 1.0
    for i in range(len(moduli)):
        moduli[i] = max(volumes[0, i] / mean, math.sqrt(volumes[1, i]) / rms, 1.0)
