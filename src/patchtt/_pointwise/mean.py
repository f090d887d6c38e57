"""The mean modulus of a concentrated function, from weighted points.

Volumes can overrate it by any factor: the cardinal functions of a tall peak's pivots may each reach
far, and cancel there. A few prefixes that are resampled site by site give it without bias.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .columns import Columns
from .source import Source
from .volume import MEAN_SLACK, Sizes

_PREFIXES = 32
# The sampled mean is lowered by this, since one that is too high would spend too much.
_SAFETY = 0.8


def with_sampled_mean(source: Source, columns: Sequence[Columns], sizes: Sizes) -> Sizes:
    largest, mean, rms = sizes
    # No mean is below rms^2 / largest. If even that is loose enough, its bound never binds.
    if largest <= MEAN_SLACK * rms or columns[0].volume.gram is None:
        return sizes
    return np.array(
        [largest, min(mean, max(_SAFETY * _sampled(source, columns), rms / largest * rms)), rms]
    )


def _sampled(source: Source, columns: Sequence[Columns]) -> float:
    rng, prefixes, weights = np.random.default_rng(0), source.end(left=True), np.ones(1)
    for site, (dim, right) in enumerate(zip(source.dims, columns, strict=True)):
        prefixes, weights = source.extend(prefixes, site, left=True), np.tile(weights / dim, dim)
        means = weights * (abs(source.values(prefixes, right.environment)) @ right.volume.means)
        if site < len(columns) - 1 and len(weights) > _PREFIXES and means.any():
            chances = _chances(means)
            marks = np.floor(np.cumsum(chances) + rng.random())
            kept = np.flatnonzero(np.diff(marks, prepend=0))
            prefixes, weights = prefixes[kept], weights[kept] / chances[kept]
        elif not means.any():
            break
    return float(means.sum())


def _chances(means: NDArray[Any]) -> NDArray[Any]:
    """In proportion to the means but at most 1, such that `_PREFIXES` are kept on average."""
    falling = np.sort(means)[::-1]
    levels = np.cumsum(falling[::-1])[::-1][:_PREFIXES] / np.arange(_PREFIXES, 0, -1)
    level = levels[np.argmax(falling[:_PREFIXES] <= levels)]
    return np.minimum(means, level) / level if level else 1.0 * (means > 0)
