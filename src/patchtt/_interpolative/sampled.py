"""Trains for sources whose columns are a sample. More are taken until some are left spare."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._grid.chain import Indices
from .._linalg.norms import LARGEST, MEAN, RMS, NormArray, norms_of_values
from .._sampling.oracle import FeatureOracle, TrainOracle
from .._tt.cores import Cores, zeros
from .._tt.index_sets import BlockOracle, SetT
from .bond import Block
from .cardinal import WHOLE
from .columns import COLUMNS_PER_RANK, Columns, sampled_columns
from .sweep import Suspects, TooFewColumns, TruncationSweep, with_sampled_mean
from .truncate import EVERY_POINT, MARGINS, PointwiseFit, errors_of, every_error, fit
from .worst_point import worst_point

_ROUGH_COLUMNS = 12
# A sweep that has too few columns, or fails its check, gets this many times more.
_MORE = 1.6
_ROUNDS, _FAILURES = 12, 4
# A sweep that fails within this factor of the rounding floor fits noise, and so would its parts.
# Each further one aims so many times higher, and the best is kept.
_NEAR_ROUNDING, _HIGHER = 1e4, 8
_RANDOM_POINTS = 24
# Errors are this many times larger than on the columns that were fitted.
_OVERFITTED = np.array([1, 1.4, 1.4])


class Check(NamedTuple):
    """What an independent look at a train found."""

    error: NormArray
    #: Points at which it is wrong, for the next sweep to fit.
    seeds: Indices | None = None


def estimate_norms(source: FeatureOracle[SetT]) -> NormArray:
    """From a few suffixes. The largest modulus is one that was found, and the others are rough."""
    if math.prod(source.dims) <= EVERY_POINT:
        return norms_of_values(source.every())
    glance = copy.copy(source)
    glance.resolution = 1.0
    counts, seeds = [_ROUGH_COLUMNS] * len(source.dims), np.zeros((len(source.dims), 0), np.int64)
    columns = sampled_columns(glance, counts, seeds, np.random.default_rng(0))
    rows = source.extend(source.empty(left=True), 0, left=True)
    values = source.values(rows, columns[0].environment)
    sizes = Block(values, abs(values), WHOLE, columns[0].volume).sizes()
    return with_sampled_mean(source, columns, sizes)


def fit_sampled(
    source: FeatureOracle[SetT],
    counts: Sequence[int],
    allowed: Callable[[NormArray], NormArray],
    cap: float,
    check: Callable[[TruncationSweep], Check],
    fits: Callable[[Sequence[int]], bool],
) -> PointwiseFit | None:
    """Start from so many columns. None if a bond passes the cap, or more no longer `fits`."""
    seeds, failures = [np.zeros((len(source.dims), 0), np.int64)], 0
    noisy: list[PointwiseFit] = []

    def aim(sizes: NormArray) -> NormArray:
        return allowed(sizes) * _HIGHER ** max(len(noisy) - 1, 0)

    most = int(min(2 * COLUMNS_PER_RANK * cap + _ROUGH_COLUMNS, 2**30))
    for number in range(_ROUNDS):
        counts = [min(count, most) for count in counts]
        if failures == _FAILURES or not fits(counts):
            break
        columns = sampled_columns(source, counts, np.hstack(seeds), np.random.default_rng(number))
        measure = partial(_measure, source, columns, aim, check, seeds)
        counts = [
            max(count, len(own.environment)) for count, own in zip(counts, columns, strict=True)
        ]
        try:
            fitted = fit(source, columns, aim, cap, measure, 2)
        except TooFewColumns as short:
            counts = _more_columns(counts, short.ranks)
            continue
        if fitted is None or (fitted.passed and not noisy):
            return fitted
        if noisy or _fits_noise(fitted, allowed(fitted.sizes)):
            noisy.append(fitted)
        if fitted.passed:
            break
        growth = 1 if len(noisy) > 1 else _MORE
        counts, failures = [math.ceil(growth * count) for count in counts], failures + 1
    return min(noisy, key=lambda own: own.error[LARGEST], default=None)


def _fits_noise(fitted: PointwiseFit, allowed: NormArray) -> bool:
    """The mean does not count: only a split can tell a background from the rounding of a peak."""
    fails = (fitted.error > allowed) & (allowed < _NEAR_ROUNDING * fitted.floor)
    is_feature = fitted.error[LARGEST] > _NEAR_ROUNDING**2 * fitted.floor[LARGEST]
    return bool((fails[LARGEST] or fails[RMS]) and not is_feature)


def _more_columns(counts: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """Ranks that are too high for one bond's columns are likely to be so for the next ones too."""
    site = len(ranks) - 1
    earlier = [
        max(count, math.ceil(_MORE * rank))
        for count, rank in zip(counts[:site], ranks, strict=False)
    ]
    wanted = math.ceil(_MORE * counts[site])
    return earlier + [max(count, min(wanted, 2 * count)) for count in counts[site:]]


def _measure(
    source: FeatureOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: Callable[[NormArray], NormArray],
    check: Callable[[TruncationSweep], Check],
    found: list[Indices],
    swept: TruncationSweep,
) -> NormArray:
    """The errors of a sweep. Points at which it is wrong are added to those `found`."""
    is_small = math.prod(source.dims) <= EVERY_POINT
    error, worst = errors_of(source, columns, allowed, swept)
    found += [] if worst is None else [worst]
    if is_small or len(source.dims) == 1:
        return error
    other = check(swept)
    found += [] if other.seeds is None else [other.seeds]
    error = np.maximum(error, other.error)
    error[MEAN] = min(error[MEAN], error[RMS])
    return error


def largest_error(source: FeatureOracle[SetT], cores: Cores | None, counts: Sequence[int]) -> float:
    """Of a train that was made in some other way, by a search from all the source's features."""
    if math.prod(source.dims) <= EVERY_POINT:
        return float(abs(every_error(source, cores)).max())
    seeds = np.zeros((len(source.dims), 0), np.int64)
    columns, nothing = sampled_columns(source, counts, seeds, np.random.default_rng(0)), np.zeros(3)
    bonds = [core.shape[2] for core in cores or zeros(source.dims)]
    suspects = [
        Suspects(
            source.take(own.environment, np.arange(0)),
            np.zeros((0, bond)),
            np.arange(len(own.environment)),
        )
        for own, bond in zip(columns[:-1], bonds, strict=False)
    ]
    swept = TruncationSweep(list(cores) if cores else None, nothing, nothing, nothing, suspects)
    return MARGINS[LARGEST] * worst_point(source, columns, swept).error


def typical_errors(
    source: BlockOracle[SetT], swept: TruncationSweep, rng: np.random.Generator
) -> NormArray:
    """Errors from points that did not build a train, and no less than its sweep suggests.

    Each bond has some random prefixes and suffixes, whose blocks show much for their cost.
    """
    train, last = TrainOracle(swept.cores or zeros(source.dims)), len(source.dims) - 1
    sides = []
    for left in (True, False):
        own = [(source.empty(left=left), train.empty(left=left))]
        sites = range(last) if left else range(last, 0, -1)
        dims = np.array([source.dims[site] for site in sites])[:, None]
        # Every point goes on with one index, so that no two come to share their beginning.
        indices = rng.integers(dims, size=(last, _RANDOM_POINTS))
        indices[1:] = indices[1:] * _RANDOM_POINTS + np.arange(_RANDOM_POINTS)
        for site, rows in zip(sites, indices, strict=True):
            exact = source.extend(own[-1][0], site, left=left)
            new = train.extend(own[-1][1], site, left=left)
            own.append((source.take(exact, rows), new.take(rows, axis=0)))
        sides.append(own[1:])
    blocks = [
        source.values(rows[0], columns[0]) - rows[1] @ columns[1].T
        for rows, columns in zip(sides[0], sides[1][::-1], strict=True)
    ]
    return np.maximum(
        MARGINS[LARGEST] * norms_of_values(np.array(blocks)), _OVERFITTED * swept.error
    )
