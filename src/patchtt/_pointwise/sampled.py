"""Trains for sources whose columns are a sample. More are taken until some are left spare."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._grid.chain import Indices
from .._train.backend import finite
from .._train.cores import Cores, to_dense, zeros
from .bond import Block
from .columns import Columns, leading
from .fit import EVERY_POINT, MARGINS, Fitted, errors_of, fit
from .search import worst_point
from .source import Source, Train
from .sweep import Suspects, Swept
from .volume import LARGEST, MEAN, RMS, WHOLE, Sizes, sizes_of

# A rank is trusted if there are this many columns for it.
_COLUMNS_PER_RANK, _SPARE = 1.25, 4
_ROUGH_COLUMNS = 12
_ROUNDS = 6
_RANDOM_POINTS = 24
# Errors are this many times larger than on the columns that were fitted.
_OVERFITTED = np.array([1, 1.4, 1.4])


class Check(NamedTuple):
    """What an independent look at a train found."""

    error: Sizes
    #: Points at which it is wrong, for the next sweep to fit.
    seeds: Indices | None = None


def rough_sizes(source: Source) -> Sizes:
    """From a few suffixes. The largest modulus is one that was found, and the others are rough."""
    if math.prod(source.dims) <= EVERY_POINT:
        return sizes_of(source.every())
    glance = copy.copy(source)
    glance.resolution = 1.0
    counts, seeds = [_ROUGH_COLUMNS] * len(source.dims), np.zeros((len(source.dims), 0), np.int64)
    first = leading(glance, counts, seeds, np.random.default_rng(0))[0]
    rows = source.extend(source.end(left=True), 0, left=True)
    values = source.values(rows, first.environment)
    finite(float(abs(values).max()), values)
    return Block(values, abs(values), WHOLE, first.volume).sizes()


def fit_sampled(
    source: Source,
    counts: Sequence[int],
    allowed: Callable[[Sizes], Sizes],
    cap: float,
    check: Callable[[Swept], Check],
    fits: Callable[[Sequence[int]], bool],
    seeds: Indices | None = None,
) -> Fitted | None:
    """Start from so many columns. None if a bond passes the cap, or more no longer `fits`."""
    seeds = np.zeros((len(source.dims), 0), np.int64) if seeds is None else seeds
    most = int(min(2 * _COLUMNS_PER_RANK * cap + _SPARE, 2**30))
    for number in range(_ROUNDS):
        counts = [min(count, most) for count in counts]
        if not fits(counts):
            break
        columns = leading(source, counts, seeds, np.random.default_rng(number))
        found: list[Indices] = []
        fitted = fit(
            source,
            columns,
            allowed,
            cap,
            partial(_measure, source, columns, allowed, check, found),
            2,
        )
        if fitted is None or fitted.passed:
            return fitted
        seeds = np.unique(np.hstack([seeds, *found]), axis=1)
        ranks = _ranks(fitted.cores, len(columns))
        counts = [
            2 * len(own.environment)
            if _is_short(own, rank)
            else max(math.ceil(1.3 * count), 2 * rank)
            for own, rank, count in zip(columns, ranks, counts, strict=True)
        ]
        # Too few columns at one bond hide rank at its neighbours.
        counts = [max(counts[max(site - 1, 0) : site + 2]) for site in range(len(counts))]
    return None


def _ranks(cores: Cores | None, length: int) -> list[int]:
    return [core.shape[2] for core in cores] if cores else [0] * length


def _is_short(columns: Columns, rank: int) -> bool:
    has_all = len(columns.environment) == len(columns.weights)
    return not has_all and len(columns.environment) < _COLUMNS_PER_RANK * rank + _SPARE


def _measure(
    source: Source,
    columns: Sequence[Columns],
    allowed: Callable[[Sizes], Sizes],
    check: Callable[[Swept], Check],
    found: list[Indices],
    swept: Swept,
) -> Sizes:
    """The errors, which are infinite if the columns were too few. Adds to the seeds `found`."""
    is_small = math.prod(source.dims) <= EVERY_POINT
    if not is_small and any(map(_is_short, columns, _ranks(swept.cores, len(columns)))):
        return np.full(3, math.inf)
    error, worst = errors_of(source, columns, allowed, swept)
    found += [] if worst is None else [worst]
    if is_small or len(source.dims) == 1:
        return error
    other = check(swept)
    found += [] if other.seeds is None else [other.seeds]
    # What the columns hid of the root mean square, they hid of the mean.
    hidden = min(max(other.error[RMS] / (error[RMS] or 1.0), 1.0), 10.0)
    error = np.maximum(error * (1, hidden, 1), other.error)
    error[MEAN] = min(error[MEAN], error[RMS])
    return error


def largest_error(source: Source, cores: Cores | None, counts: Sequence[int]) -> float:
    """Of a train that was made in some other way, by a search from all the source's features."""
    if math.prod(source.dims) <= EVERY_POINT:
        return float(abs(source.every() - (to_dense(cores) if cores else 0)).max())
    seeds = np.zeros((len(source.dims), 0), np.int64)
    columns, nothing = leading(source, counts, seeds, np.random.default_rng(0)), np.zeros(3)
    bonds = [core.shape[2] for core in cores or zeros(source.dims)]
    suspects = [
        Suspects(own.environment[:0], np.zeros((0, bond)), np.arange(len(own.environment)))
        for own, bond in zip(columns[:-1], bonds, strict=False)
    ]
    swept = Swept(list(cores) if cores else None, nothing, nothing, nothing, suspects)
    return MARGINS[LARGEST] * worst_point(source, columns, swept, None).error


def typical_errors(source: Source, swept: Swept, rng: np.random.Generator) -> Sizes:
    """Errors from points that did not build a train, and no less than its sweep suggests.

    Each bond has some random prefixes and suffixes, whose blocks show much for their cost.
    """
    train, last = Train(swept.cores or zeros(source.dims)), len(source.dims) - 1
    sides = []
    for left in (True, False):
        own = [(source.end(left=left), train.end(left=left))]
        for site in range(last) if left else range(last, 0, -1):
            exact, new = (
                source.extend(own[-1][0], site, left=left),
                train.extend(own[-1][1], site, left=left),
            )
            # Every point goes on with one index, so that no two come to share their beginning.
            count, dim = len(own[-1][0]), source.dims[site]
            points = np.arange(_RANDOM_POINTS) % count
            rows = rng.integers(dim, size=_RANDOM_POINTS) * count + points
            own.append((exact[rows], new[rows]))
        sides.append(own[1:])
    blocks = [
        source.values(rows[0], columns[0]) - rows[1] @ columns[1].T
        for rows, columns in zip(sides[0], sides[1][::-1], strict=True)
    ]
    return np.maximum(MARGINS[LARGEST] * sizes_of(np.array(blocks)), _OVERFITTED * swept.error)
