"""Pointwise truncation: sweep, measure the error, and sweep again more tightly until it is allowed.

`truncate_pointwise` truncates a train, `fit_spanned` any function whose columns span it, and
`truncate_dense` a table of all values. They share the loop `sweep_until_allowed` with `sampled`.
After that loop come the measurement of a sweep's error, and the case of a table.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.norms import (
    LARGEST,
    MEAN,
    RMS,
    NormArray,
    norms_of_values,
)
from .._sampling.oracle import Environment, EnvironmentOracle, TrainOracle, TruncationOracle
from .._tt.cores import Cores, to_dense
from .._tt.index_sets import SetT
from .._tt.rounding import RoundingBudget, tt_svd
from .bond import CardinalWeights
from .columns import Columns, SmallTrainColumns, spanning_columns
from .sweep import AllowedError, TruncationSweep, truncation_sweep
from .worst_point import worst_point

EVERY_POINT = 2**12  # A region of at most this many points is checked on all of them.
#: Factors on measured errors: a search finds most of the largest, and volumes estimate the others.
MARGINS = np.array([1.4, 1.2, 1.1])
# The share of the allowed error at which the first sweep aims, since cardinal functions overshoot.
_FIRST_AIM = np.array([0.5, 0.65, 0.8])
_MAX_OVERSHOOT = 100  # They overshoot by less than this factor, if the columns span the function.
# The largest error of an SVD gathers on edges and features. Over its root mean square, it is seldom
# more than this factor times the fourth root of the number of points.
_SVD_PEAK_TO_RMS = 1.25
_SVD_NOISE = 30  # An SVD cannot hold a background within this factor of the rounding of a peak.


class PointwiseFit(NamedTuple):
    """A truncated train, with its measured error."""

    #: None if the function is dropped altogether.
    cores: list[NDArray[Any]] | None
    #: The norms of the function, of the train's error, and of the function's rounding errors.
    sizes: NormArray
    error: NormArray
    floor: NormArray
    #: Whether the error is allowed, or is no more than the rounding errors explain.
    passed: bool


def truncate_pointwise(train: TrainOracle, allowed: AllowedError) -> PointwiseFit:
    """Truncate a train to the `allowed` errors."""
    return fit_spanned(train, spanning_columns(train), allowed)


def fit_spanned(
    oracle: TruncationOracle[SetT], columns: Sequence[Columns[SetT]], allowed: AllowedError
) -> PointwiseFit:
    """A train for a function that its `columns` span down to rounding."""

    def measure(swept: TruncationSweep) -> NormArray:
        return measured_error(oracle, columns, allowed, swept)[0]

    fitted = sweep_until_allowed(oracle, columns, allowed, math.inf, measure)
    assert fitted is not None  # No bond passes that cap.
    return fitted


def train_norms(cores: Cores) -> NormArray:
    """The norms of a train, even a small difference of large terms, down to its rounding errors."""
    train = TrainOracle(cores)
    swept = truncation_sweep(train, spanning_columns(train), lambda sizes: sizes / 30, math.inf)
    assert swept is not None  # No bond passes that cap.
    return np.maximum(swept.sizes, swept.floor)


def sweep_until_allowed(
    oracle: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: AllowedError,
    cap: float,
    measure: Callable[[TruncationSweep], NormArray],
    max_sweeps: int = 5,
) -> PointwiseFit | None:
    """Sweep on the same `columns`, each time more tightly where `measure` finds too much error.

    Returns None as soon as a bond passes the `cap`. The result need not have passed.
    """
    aim, known = _FIRST_AIM, np.full(3, math.inf)

    def aimed(sizes: NormArray) -> NormArray:
        largest, mean, rms = allowed(np.minimum(sizes, known))
        # No mean exceeds the root mean square, so it often needs no pivots of its own.
        return aim * (largest, mean if mean < rms else 1e6 * mean, rms)

    for _ in range(max_sweeps):
        swept = truncation_sweep(oracle, columns, aimed, cap)
        if swept is None:
            return None
        error, goal = measure(swept), _goal(allowed, swept)
        passed = bool((error <= goal).all())
        # An error far above what was discarded comes from the columns, and no threshold helps.
        if passed or not (error <= np.maximum(goal, _MAX_OVERSHOOT * swept.error)).all():
            break
        known = np.array([math.inf, *swept.sizes[1:]])  # Later bonds may have lowered the mean.
        tightening = np.minimum(1.4 * error / np.maximum(goal, 1e-300), 30)
        aim = aim / np.where(error > goal, tightening, 1)
    assert swept is not None
    # Each of the operands' cores was rounded, and where terms cancel all of that remains.
    floor = np.maximum(swept.floor, 2 * math.sqrt(len(oracle.dims)) * oracle.hidden_noise[1])
    return PointwiseFit(swept.cores, swept.sizes, error, floor, passed)


def _goal(allowed: AllowedError, swept: TruncationSweep) -> NormArray:
    """The allowed errors, or if they are higher, those of dropping the noise of every bond."""
    from_noise = 2 * MARGINS * math.sqrt(len(swept.cores) if swept.cores else 1) * swept.floor
    return np.maximum(allowed(swept.sizes), from_noise)


def measured_error(
    oracle: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: AllowedError,
    swept: TruncationSweep,
) -> tuple[NormArray, Indices | None]:
    """The error of a sweep as far as its `columns` can show it, and the worst point if known."""
    if math.prod(oracle.dims) <= EVERY_POINT:
        return error_on_every_point(oracle, swept.cores), None
    error, point = swept.error.copy(), None
    if not isinstance(columns, SmallTrainColumns) and any(c.others is not None for c in columns):
        found, point = worst_point(oracle, columns, swept)
        error[LARGEST] = max(found, error[LARGEST])  # The search cannot reach the other suffixes.
    elif _MAX_OVERSHOOT * error[LARGEST] > _goal(allowed, swept)[LARGEST]:
        error[LARGEST], point = worst_point(oracle, columns, swept)
    else:  # The bound holds in any case, and a search would add a fifth to the time of a small sum.
        error[LARGEST] *= _MAX_OVERSHOOT / 10
    error *= MARGINS
    error[MEAN] = min(error[MEAN], error[RMS])
    return error, point


def error_on_every_point(oracle: TruncationOracle[SetT], cores: Cores | None) -> NormArray:
    """The exact norms of the function minus a train, where None stands for zero."""
    exact = oracle.every()
    if not cores:
        return norms_of_values(exact)
    fitted = to_dense(cores)
    is_reusable = fitted.shape == exact.shape and fitted.dtype == exact.dtype
    return norms_of_values(np.subtract(exact, fitted, out=fitted if is_reusable else None))


class DenseOracle(EnvironmentOracle):
    """A flat table of all values. The environment of a prefix holds its values at every suffix."""

    def __init__(self, values: NDArray[Any], dims: Sequence[int]) -> None:
        self._values, self.dims = values, dims

    def empty(self, *, left: bool) -> Environment:
        return self._values[None]

    def extend(self, members: Environment, site: int, *, left: bool) -> Environment:
        blocks = members.reshape(len(members), self.dims[site], -1)
        return blocks.swapaxes(0, 1).reshape(-1, blocks.shape[2])

    def values(self, prefixes: Environment, suffixes: Environment) -> NDArray[Any]:
        return prefixes

    def every(self) -> NDArray[Any]:
        return self._values


def truncate_dense(table: DenseOracle, allowed: AllowedError, cap: float) -> PointwiseFit | None:
    """A train for a table, checked on every point, or None as soon as a bond passes the `cap`.

    A large table first gets two tries of the TT-SVD, which is far quicker. Otherwise every suffix
    is a column of the sweep.
    """
    values = table.every()
    if len(values) > EVERY_POINT:
        sizes = norms_of_values(values)
        goal, floor = allowed(sizes), (table.noise + table.hidden_noise[0]) * sizes
        if (sizes <= goal).all():
            return PointwiseFit(None, sizes, sizes, floor, True)
        rms = (goal / (_SVD_PEAK_TO_RMS * len(values) ** 0.25, 1, 1)).min()
        for _ in range(2):
            if rms < _SVD_NOISE * (floor[RMS] + table.hidden_noise[1]):
                break
            budget = RoundingBudget(0.99 * rms * math.sqrt(len(values)), 0.0)
            if (cores := tt_svd(values, table.dims, budget, cap)) is None:
                return None
            error = error_on_every_point(table, cores)
            if (error <= goal).all():
                return PointwiseFit(cores, sizes, error, floor, True)
            rms = error[RMS] * 0.7 * (goal / np.maximum(error, 1e-300)).min()
    counts = [math.prod(table.dims[site + 1 :]) for site in range(len(table.dims))]
    columns = [Columns(values[:0], CardinalWeights.of_points(count)) for count in counts]
    return sweep_until_allowed(
        table, columns, allowed, cap, lambda swept: error_on_every_point(table, swept.cores)
    )
