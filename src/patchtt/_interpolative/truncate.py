"""A train for a source: sweep, check, and sweep again more tightly until the check passes.

A train for all values of a region, within three bounds.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.norms import LARGEST, MEAN, RMS, NormArray, norms_of_values
from .._sampling.oracle import Environment, EnvironmentOracle, TrainOracle, TruncationOracle
from .._tt.cores import Cores, to_dense
from .._tt.index_sets import SetT
from .._tt.rounding import RoundingBudget, tt_svd
from .cardinal import CardinalWeights
from .columns import Columns, spanning_columns
from .sweep import TruncationSweep, truncation_sweep
from .worst_point import worst_point

#: A region of at most so many points is checked on all of them.
EVERY_POINT = 2**12
#: A search finds most of the worst error, and volumes give the other two errors roughly.
MARGINS = np.array([1.3, 1.2, 1.1])
# The largest error is some times those at the pivots, since the cardinal functions overshoot.
_FIRST_AIM = np.array([0.5, 0.65, 0.8])
# Errors at the pivots this many times below the allowance need no search.
_FAR_BELOW = 100
_TRIES = 5


class PointwiseFit(NamedTuple):
    #: None if nothing is left.
    cores: list[NDArray[Any]] | None
    sizes: NormArray
    error: NormArray
    #: The sizes of the rounding errors.
    floor: NormArray
    #: Whether the error is within the allowance, or near the rounding errors.
    passed: bool


def truncate_pointwise(
    source: TrainOracle, allowed: Callable[[NormArray], NormArray]
) -> PointwiseFit:
    return fit_spanned(source, spanning_columns(source), allowed)


def fit_spanned(
    source: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: Callable[[NormArray], NormArray],
) -> PointwiseFit:
    """For columns that span the source."""
    fitted = fit(
        source, columns, allowed, math.inf, lambda s: errors_of(source, columns, allowed, s)[0]
    )
    assert fitted is not None  # No bond passes that cap.
    return fitted


def fit(
    source: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: Callable[[NormArray], NormArray],
    cap: float,
    measure: Callable[[TruncationSweep], NormArray],
    tries: int = _TRIES,
) -> PointwiseFit | None:
    """None as soon as a bond passes the cap."""
    aim, known = _FIRST_AIM, np.full(3, math.inf)
    while True:
        swept = truncation_sweep(source, columns, partial(_aimed, allowed, aim, known), cap)
        if swept is None:
            return None
        error = measure(swept)
        known = np.array([math.inf, *swept.sizes[1:]])
        goal = np.maximum(allowed(swept.sizes), _accumulated(swept))
        tries -= 1
        passed = bool((error <= goal).all())
        # An error far above what was discarded comes from the columns, and no threshold helps.
        if passed or not tries or not (error <= np.maximum(goal, 100 * swept.error)).all():
            # Each of the operands' cores was rounded, and where terms cancel all of that remains.
            hidden = 2 * math.sqrt(len(source.dims)) * source.hidden_noise[1]
            return PointwiseFit(
                swept.cores, swept.sizes, error, np.maximum(swept.floor, hidden), passed
            )
        aim = aim / np.where(
            error > goal, np.minimum(1.4 * error / np.maximum(goal, 1e-300), 30), 1
        )


def _accumulated(swept: TruncationSweep) -> NormArray:
    """The errors that leaving out the noise of every bond may cause."""
    return 2 * MARGINS * math.sqrt(1 + len(swept.suspects)) * swept.floor


def _aimed(
    allowed: Callable[[NormArray], NormArray], aim: NormArray, known: NormArray, sizes: NormArray
) -> NormArray:
    largest, mean, rms = allowed(np.minimum(sizes, known))
    # No mean exceeds the root mean square, so it often needs no pivots of its own.
    return aim * (largest, mean if mean < rms else 1e6 * mean, rms)


def every_error(source: TruncationOracle[SetT], cores: Cores | None) -> NDArray[Any]:
    exact, own = source.every(), to_dense(cores) if cores else np.zeros(())
    is_spare = own.shape == exact.shape and own.dtype == exact.dtype
    return np.subtract(exact, own, out=own if is_spare else None)


def errors_of(
    source: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: Callable[[NormArray], NormArray],
    swept: TruncationSweep,
) -> tuple[NormArray, Indices | None]:
    """The errors of a sweep on columns that span its source, and the worst point if known."""
    if math.prod(source.dims) <= EVERY_POINT:
        return norms_of_values(every_error(source, swept.cores)), None
    error, worst = swept.error.copy(), None
    enough = max(allowed(swept.sizes)[LARGEST], _accumulated(swept)[LARGEST])
    is_sample = any(own.others is not None for own in columns)
    if _FAR_BELOW * error[LARGEST] > enough or is_sample:
        found, worst = worst_point(source, columns, swept)
        error[LARGEST] = max(found, is_sample * error[LARGEST])  # It cannot reach the others.
    else:
        error[LARGEST] *= _FAR_BELOW / 10
    error *= MARGINS
    error[MEAN] = min(error[MEAN], error[RMS])
    return error, worst


def train_norms(cores: Cores) -> NormArray:
    """Also of a small difference of large terms, down to their rounding errors."""
    source = TrainOracle(cores)
    swept = truncation_sweep(source, spanning_columns(source), lambda sizes: sizes / 30, math.inf)
    assert swept is not None  # No bond passes that cap.
    return np.maximum(swept.sizes, swept.floor)


# An SVD's largest error gathers on edges and features. Over its root mean square, it is seldom more
# than this times the fourth root of the number of points.
_SPIKINESS = 1.25
_SVD_TRIES = 2
# It cannot hold a background within this factor of the rounding of a peak.
_ABOVE_ROUNDING = 30


class DenseOracle(EnvironmentOracle):
    """All values. A prefix's environment holds its values at every suffix."""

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


def truncate_dense(
    source: DenseOracle, allowed: Callable[[NormArray], NormArray], cap: float
) -> PointwiseFit | None:
    """None as soon as a bond passes the cap. SVDs go first, being far quicker on a large table."""
    values, columns = source.every(), []
    if len(values) > EVERY_POINT:
        sizes = norms_of_values(values)
        goal, floor = allowed(sizes), (source.noise + source.hidden_noise[0]) * sizes
        if (sizes <= goal).all():
            return PointwiseFit(None, sizes, sizes, floor, True)
        rms = (goal / (_SPIKINESS * len(values) ** 0.25, 1, 1)).min()
        for _ in range(_SVD_TRIES):
            if rms < _ABOVE_ROUNDING * (floor[RMS] + source.hidden_noise[1]):
                break
            budget = RoundingBudget(0.99 * rms * math.sqrt(len(values)), 0.0)
            if (cores := tt_svd(values, source.dims, budget, cap)) is None:
                return None
            if ((error := norms_of_values(every_error(source, cores))) <= goal).all():
                return PointwiseFit(cores, sizes, error, floor, True)
            rms = error[RMS] * 0.7 * (goal / np.maximum(error, 1e-300)).min()
    for site in range(len(source.dims)):
        count = math.prod(source.dims[site + 1 :])
        columns.append(
            Columns(values[:0], CardinalWeights(np.broadcast_to(1 / count, count), None))
        )

    def measure(swept: TruncationSweep) -> NormArray:
        return norms_of_values(every_error(source, swept.cores))

    return fit(source, columns, allowed, cap, measure)
