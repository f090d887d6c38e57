"""The mean modulus of a concentrated function, by sequential Monte Carlo over its prefixes.

Volumes can overrate this mean by any factor, because the cardinal functions of a tall peak's pivots
may each reach far, and cancel there. The allowed mean error would then be too high, and a power law
would lose its tails. Here a few weighted prefixes are extended site by site instead. The volumes of
the columns only guide their resampling, so the estimate at the last site has no bias.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.norms import MEAN_SLACK, NormArray
from .._tt.index_sets import BlockOracle, SetT
from .columns import Columns

_PREFIXES = 32  # The number that survive each site, on average.
_SAFETY = 0.8  # The estimate is lowered by this factor, since a high one would allow too much.


def with_sampled_mean(
    oracle: BlockOracle[SetT], columns: Sequence[Columns[SetT]], sizes: NormArray
) -> NormArray:
    """The norms `sizes` of the oracle's function, with a sampled mean where that is lower."""
    largest, mean, rms = sizes
    # No mean is below rms^2 / largest. If even that is loose enough, its bound never binds.
    if largest <= MEAN_SLACK * rms or columns[0].cardinal.gram is None:
        return sizes
    sampled = max(_SAFETY * _sampled_mean(oracle, columns), rms / largest * rms)
    return np.array([largest, min(mean, sampled), rms])


def _sampled_mean(oracle: BlockOracle[SetT], columns: Sequence[Columns[SetT]]) -> float:
    """A prefix weighs as much as the share of all prefixes for which it stands."""
    rng, prefixes, weights = np.random.default_rng(0), oracle.empty(left=True), np.ones(1)
    for site, (dim, right) in enumerate(zip(oracle.dims, columns, strict=True)):
        prefixes, weights = oracle.extend(prefixes, site, left=True), np.tile(weights / dim, dim)
        means = weights * (abs(oracle.values(prefixes, right.suffixes)) @ right.cardinal.means)
        if not means.any():
            break
        if site < len(columns) - 1 and len(weights) > _PREFIXES:  # Systematic resampling.
            chances = _survival_chances(means)
            marks = np.floor(np.cumsum(chances) + rng.random())
            kept = np.flatnonzero(np.diff(marks, prepend=0))
            prefixes, weights = oracle.take(prefixes, kept), weights[kept] / chances[kept]
    return float(means.sum())


def _survival_chances(means: NDArray[Any]) -> NDArray[Any]:
    """In proportion to the means but at most 1, such that they sum to `_PREFIXES`."""
    falling = np.sort(means)[::-1]
    levels = np.cumsum(falling[::-1])[::-1][:_PREFIXES] / np.arange(_PREFIXES, 0, -1)
    level = levels[np.argmax(falling[:_PREFIXES] <= levels)]
    return np.minimum(means, level) / level if level else 1.0 * (means > 0)
