"""The search for the point at which a new train differs most from its source.

A few prefixes are compared on a few suffixes, site by site, and the worst go on. The first pass
starts from the source's own features: the pivots at which each bond has its largest residuals.

A train for a source: sweep, check, and sweep again more tightly until the check passes.

A train for all values of a region, within three bounds.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.norms import LARGEST, MEAN, RMS, NormArray, max_moduli, norms_of_values, top_k
from .._sampling.oracle import Environment, EnvironmentOracle, TrainOracle, TruncationOracle
from .._tt.cores import Cores, to_dense, zeros
from .._tt.index_sets import SetT
from .._tt.rounding import RoundingBudget, tt_svd
from .cardinal import CardinalWeights
from .columns import Columns, spanning_columns
from .sweep import Suspects, TruncationSweep, truncation_sweep

_WIDTH = 16
_PASSES = 5

Both: TypeAlias = tuple[SetT, Environment]
"""The same prefixes, or suffixes, in the source and in the new train."""


class Worst(NamedTuple):
    error: float
    #: Where it is, if the source can tell.
    point: Indices | None


def worst_point(
    source: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    swept: TruncationSweep,
    enough: float | None,
) -> Worst:
    """The search ends early once it is clear whether the error stays below `enough`."""
    train, worst = TrainOracle(swept.cores or zeros(source.dims)), Worst(0.0, None)
    others = _suffixes(source, train, columns, swept.suspects)
    for number in range(_PASSES):
        before = worst.error
        found, others = _one_pass(source, train, others, () if number else swept.suspects, number)
        worst = max(worst, found, key=lambda own: own.error)
        if enough is not None and not enough / 16 <= worst.error <= enough:
            break
        if number > 1 and worst.error < 1.1 * before:
            break
    return worst


def _suffixes(
    source: TruncationOracle[SetT],
    train: TrainOracle,
    columns: Sequence[Columns[SetT]],
    suspects: Sequence[Suspects],
) -> list[Both[SetT]]:
    """After each site, the suspect columns and those that earlier ones are made of."""
    # So few numbers are quicker as lists.
    numbers, chosen, parts = set(range(min(len(columns[0].environment), _WIDTH))), [], []
    for site, own in enumerate(columns[:-1]):
        numbers.update(suspects[site].columns.tolist() if site < len(suspects) else ())
        chosen.append(sorted(numbers))
        width = len(columns[site + 1].environment)
        parts.append([divmod(row, width) for row in own.rows.take(chosen[-1]).tolist()])
        numbers = {later for _, later in parts[-1]}
    result, places = [(columns[-1].environment, train.empty(left=False))], {0: 0}
    for site in range(len(columns) - 1, 0, -1):
        new = train.extend(result[-1][1], site, left=False)
        rows = [index * len(places) + places[later] for index, later in parts[site - 1]]
        exact = source.take(columns[site - 1].environment, np.array(chosen[site - 1]))
        result.append((exact, new.take(rows, axis=0)))
        places = {number: place for place, number in enumerate(chosen[site - 1])}
    return result[::-1]


def _one_pass(
    source: TruncationOracle[SetT],
    train: TrainOracle,
    others: Sequence[Both[SetT]],
    suspects: Sequence[Suspects],
    number: int,
) -> tuple[Worst, list[Both[SetT]]]:
    """`others` are, by site, those beyond it. Returns the same for a pass the other way."""
    left, largest, found = number % 2 == 0, 0.0, None
    kept = [(source.empty(left=left), train.empty(left=left))]
    for site in range(len(others))[:: 1 if left else -1]:
        exact, new = (
            source.extend(kept[-1][0], site, left=left),
            train.extend(kept[-1][1], site, left=left),
        )
        if site < len(suspects):
            exact, new = (
                source.join(exact, suspects[site].exact),
                train.join(new, suspects[site].new),
            )
        far = others[site][0]
        values = source.values(exact, far) if left else source.values(far, exact).T
        errors = (new @ others[site][1].T).astype(np.result_type(new, values), copy=False)
        sizes, _, top = max_moduli(values, errors)
        order = top_k(sizes, _WIDTH)
        if top > largest:
            largest, found = top, (exact, order[:1], far, errors[order[0]])
        kept.append((source.take(exact, order), new.take(order, axis=0)))
    point = None
    if found:
        near, row, far, errors = found
        sides = source.take(near, row), source.take(far, abs(errors).argmax(keepdims=True))
        point = source.point(*sides[:: 1 if left else -1])
    return Worst(largest, point), kept[:-1] if left else kept[-2::-1]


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
        found, worst = worst_point(source, columns, swept, enough / MARGINS[LARGEST])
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
