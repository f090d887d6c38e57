"""Pointwise truncation of a function whose columns are only a sample, such as a product of trains.

A sample may miss part of the function, so `fit_sampled` adds an outer loop to the truncation. It
draws more columns if a rank comes close to their number, or if an independent check finds too large
an error. The points at which a train was wrong are among the columns of the next.

The file ends with three estimates from samples: of a train's error at random points, of its largest
error, and of a function's norms.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._grid.chain import Indices
from .._linalg.norms import LARGEST, MEAN, RMS, NormArray, norms_of_values
from .._sampling.oracle import FeatureOracle
from .._tt.cores import Cores, zeros
from .._tt.index_sets import BlockOracle, SetT, nested_index_sets
from .bond import CHAIN_END, Block
from .columns import COLUMNS_PER_RANK, Columns, sampled_columns
from .sweep import AllowedError, Suspects, TooFewColumns, TruncationSweep, with_sampled_mean
from .truncate import (
    EVERY_POINT,
    MARGINS,
    PointwiseFit,
    error_on_every_point,
    measured_error,
    sweep_until_allowed,
)
from .worst_point import ErrorOracle, worst_point

#: Below this tolerance, a fit on sampled columns would chase the rounding errors of its values.
LEAST_SAMPLED_RTOL = 2.0**-44
_ROUGH_COLUMNS = 12  # These are enough for an estimate of the norms.
_GROWTH = 1.6  # A sample that was too small, or failed its check, grows by this factor.
_MAX_SAMPLES = 12  # After this many samples of columns, or
_MAX_FAILURES = 4  # this many failed checks, the region is better split.
_NEAR_ROUNDING = 1e4  # A fit that fails within this factor of the rounding errors is fitting noise.
_LOOSENING = 8  # Each further fit of noise aims higher by this factor.
_RANDOM_SUFFIXES = 24  # At each bond, with as many prefixes, for `typical_errors`.
_OVERFITTING = np.array([1, 1.4, 1.4])  # Errors elsewhere, over those on the fitted columns.


class Check(NamedTuple):
    """What an independent check of a train found."""

    error: NormArray
    #: Points at which the train is wrong, with axes (site, point), for the next sweep to fit.
    seeds: Indices | None = None


def fit_sampled(
    oracle: FeatureOracle[SetT],
    counts: Sequence[int],
    allowed: AllowedError,
    cap: float,
    check: Callable[[TruncationSweep], Check],
    fits: Callable[[Sequence[int]], bool],
    guides: Indices | None = None,
) -> PointwiseFit | None:
    """A train for the oracle's function, starting from ``counts[site]`` columns after each site.

    `check` measures a train's error without the columns, and `fits` tells whether there is memory
    for some counts. None asks for a split: a bond passed the `cap`, or no sample was good enough.
    A split cannot help a fit that fails on noise, so then the best of some looser fits is returned.
    Every sample has columns through the `guides`, which are points with axes (site, point).
    """
    seeds, failures = [_no_points(oracle) if guides is None else guides], 0
    # The fits since the first that failed on noise. From the second on, each loosens the next.
    noisy: list[PointwiseFit] = []

    def loosened(sizes: NormArray) -> NormArray:
        return allowed(sizes) * _LOOSENING ** max(len(noisy) - 1, 0)

    def measure(columns: Sequence[Columns[SetT]], swept: TruncationSweep) -> NormArray:
        error, worst = measured_error(oracle, columns, loosened, swept)
        if worst is not None:
            seeds.append(worst)
        if math.prod(oracle.dims) > EVERY_POINT and len(oracle.dims) > 1:
            checked = check(swept)
            if checked.seeds is not None:
                seeds.append(checked.seeds)
            error = np.maximum(error, checked.error)
            error[MEAN] = min(error[MEAN], error[RMS])
        return error

    most = int(min(2 * COLUMNS_PER_RANK * cap + _ROUGH_COLUMNS, 2**30))
    for number in range(_MAX_SAMPLES):
        counts = [min(count, most) for count in counts]
        if failures == _MAX_FAILURES or not fits(counts):
            break
        columns = sampled_columns(oracle, counts, np.hstack(seeds), np.random.default_rng(number))
        drawn = (len(bond.suffixes) - seeds[0].shape[1] for bond in columns)
        counts = list(map(max, counts, drawn))
        try:
            on_columns = partial(measure, columns)
            fit = sweep_until_allowed(oracle, columns, loosened, cap, on_columns, max_sweeps=2)
        except TooFewColumns as shortage:
            counts = _more_columns(counts, shortage.ranks)
            continue
        if fit is None or (fit.passed and not noisy):
            return fit
        if noisy or _fails_on_noise(fit, allowed(fit.sizes)):
            noisy.append(fit)
        if fit.passed:
            break
        failures += 1
        if len(noisy) <= 1:  # More columns would only fit more of the noise.
            counts = [math.ceil(_GROWTH * count) for count in counts]
    return min(noisy, key=lambda fit: fit.error[LARGEST], default=None)


def _no_points(oracle: BlockOracle[SetT]) -> Indices:
    return np.zeros((len(oracle.dims), 0), np.int64)


def _more_columns(counts: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """New counts, after the last of the `ranks` was too high, as the next are likely to be."""
    site = len(ranks) - 1
    earlier = [max(counts[k], math.ceil(_GROWTH * ranks[k])) for k in range(site)]
    wanted = math.ceil(_GROWTH * counts[site])
    return earlier + [max(count, min(wanted, 2 * count)) for count in counts[site:]]


def _fails_on_noise(fit: PointwiseFit, allowed: NormArray) -> bool:
    """Whether a fit misses a bound near its rounding errors, and by less than a feature would.

    The mean does not count, since only a split can tell a background from the rounding of a peak.
    """
    fails = (fit.error > allowed) & (allowed < _NEAR_ROUNDING * fit.floor)
    is_feature = fit.error[LARGEST] > _NEAR_ROUNDING**2 * fit.floor[LARGEST]
    return bool((fails[LARGEST] or fails[RMS]) and not is_feature)


def typical_errors(
    oracle: BlockOracle[SetT], swept: TruncationSweep, rng: np.random.Generator
) -> NormArray:
    """The errors of a sweep's train at random points, and no less than the sweep itself suggests.

    The points are a block of random prefixes times random suffixes at each bond, which shows many
    values for its cost.
    """
    difference = ErrorOracle(oracle, swept.cores)

    def random_sets(sites: range, *, left: bool) -> list[Any]:
        dims = np.array([oracle.dims[site] for site in sites])[:, None]
        indices = rng.integers(dims, size=(len(sites), _RANDOM_SUFFIXES))
        # Every member goes on with one index, so that no two come to share their beginning.
        indices[1:] = indices[1:] * _RANDOM_SUFFIXES + np.arange(_RANDOM_SUFFIXES)
        sweep = nested_index_sets(difference, lambda site, _: indices[sites.index(site)], left=left)
        return [nested.members for nested in sweep]

    prefixes = random_sets(range(len(oracle.dims) - 1), left=True)
    suffixes = random_sets(range(len(oracle.dims) - 1, 0, -1), left=False)
    errors = list(map(difference.values, prefixes, reversed(suffixes)))
    found = MARGINS[LARGEST] * norms_of_values(np.array(errors))
    return np.maximum(found, _OVERFITTING * swept.error)


def largest_error(oracle: FeatureOracle[SetT], cores: Cores | None, counts: Sequence[int]) -> float:
    """The largest error of a train that was made in another way; None stands for zero.

    There are no residuals to start from, so the search suspects all of `counts` sampled columns.
    """
    if math.prod(oracle.dims) <= EVERY_POINT:
        return float(error_on_every_point(oracle, cores)[LARGEST])
    columns = sampled_columns(oracle, counts, _no_points(oracle), np.random.default_rng(0))
    cores, suspects = list(cores or zeros(oracle.dims)), []
    for bond, core in zip(columns[:-1], cores, strict=False):
        no_prefixes = oracle.take(bond.suffixes, np.arange(0)), np.zeros((0, core.shape[2]))
        suspects.append(Suspects(*no_prefixes, np.arange(len(bond.suffixes))))
    swept = TruncationSweep(cores, np.zeros(3), np.zeros(3), np.zeros(3), suspects)
    return MARGINS[LARGEST] * worst_point(oracle, columns, swept)[0]


def estimate_norms(oracle: FeatureOracle[SetT], guides: Indices | None = None) -> NormArray:
    """Rough norms of a function from a few columns, and from those through some points `guides`.

    The largest modulus is one that it attains.
    """
    if math.prod(oracle.dims) <= EVERY_POINT:
        return norms_of_values(oracle.every())
    rough = copy.copy(oracle)
    rough.resolution = 1.0
    counts = [_ROUGH_COLUMNS] * len(oracle.dims)
    seeds = _no_points(oracle) if guides is None else guides
    columns = sampled_columns(rough, counts, seeds, np.random.default_rng(0))
    rows = oracle.extend(oracle.empty(left=True), 0, left=True)
    values = oracle.values(rows, columns[0].suffixes)
    sizes = Block(values, abs(values), CHAIN_END, columns[0].cardinal).sizes()
    return with_sampled_mean(oracle, columns, sizes)
