"""Whether a function has a feature that cannot be seen from a distance.

Beside a pole, errors fall off slowly, and a climb leads up to them. Beside a kink, a jump or a thin
ridge the function is smooth, so only a check that follows the feature finds them.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes
from .sampler import Sampler

POINTS_PER_CUT, _CUTS_PER_SCALE = 16, 8
# On a cut, differences fall by this factor from the feature to a quiet stretch.
_FALL, _STRETCH = 300, 3
_ORDER, _FINEST_ORDER = 4, 6
# They reach past both ends of a step, so that a feature in it has a quiet stretch on either side.
_PLACES = np.linspace(-0.75, 1.75, 2 * POINTS_PER_CUT)


class Sharpness(Enum):
    NONE = auto()
    #: A function of trains only passes on, or magnifies, the features and errors of those.
    INHERITED = auto()
    OWN = auto()


def sharpness(sampler: Sampler, points: Mapping[int, Codes], allowed: float) -> Sharpness:
    """Look along each variable, at each scale, through points that may lie on features.

    Those of a key k are so only as far as the first k sites tell.
    """
    keys, scales = sorted(key for key, own in points.items() if own.size), _scales(sampler.chain)
    if not keys or not scales.size:
        return Sharpness.NONE
    pool, counts = np.hstack([points[k] for k in keys]), [points[k].shape[1] for k in keys]
    site, word, weight, count = np.repeat(scales, _CUTS_PER_SCALE, axis=1)
    each = np.arange(len(site))
    first = np.cumsum([0, *counts])[np.minimum(np.searchsorted(keys, site), len(keys) - 1)]
    spread = each % _CUTS_PER_SCALE * (pool.shape[1] - 1 - first) // (_CUTS_PER_SCALE - 1)
    cuts = np.repeat(pool[:, first + spread, None], POINTS_PER_CUT, axis=2)
    places = cuts[word, each, 0] // weight % count
    starts = np.clip(places - POINTS_PER_CUT // 2, 0, count - POINTS_PER_CUT)
    cuts[word, each] += ((starts - places)[:, None] + np.arange(POINTS_PER_CUT)) * weight[:, None]
    codes, finest = cuts.reshape(len(pool), -1), weight == 1
    values = sampler.points(codes).values.reshape(-1, POINTS_PER_CUT)
    if not (_falls_silent(values, allowed) or _breaks(values[finest], allowed)):
        return Sharpness.NONE
    between = sampler.between(cuts, _PLACES)
    if between is None or not np.isfinite(between).all():
        return Sharpness.OWN
    lower = allowed / POINTS_PER_CUT  # A kink is so much slighter between closer values.
    own = _falls_silent(_as_cuts(between), lower) or _breaks(_as_cuts(between[finest]), lower)
    return Sharpness.OWN if own else Sharpness.INHERITED


def _as_cuts(values: NDArray[Any]) -> NDArray[Any]:
    return values.reshape(-1, values.shape[-1])


def _falls_silent(values: NDArray[Any], allowed: float) -> bool:
    """Whether some cut has a feature, and near it nothing above the tolerance."""
    stretches, level = _stretches(values, _ORDER), allowed / 2**_ORDER
    loud, quiet = stretches.max(axis=1), stretches.min(axis=1)
    return bool(((loud > level) & (quiet < np.minimum(loud / _FALL, level))).any())


def _breaks(values: NDArray[Any], allowed: float) -> bool:
    """Whether a feature ends within a few points, even on a background that is never quiet."""
    stretches = _stretches(values, _FINEST_ORDER)
    pairs = np.array([stretches[:, :-_STRETCH], stretches[:, _STRETCH:]])
    loud, quiet = pairs.max(axis=0), pairs.min(axis=0)
    return bool(((loud > allowed / 2**_FINEST_ORDER) & (quiet < loud / _FALL)).any())


def _stretches(values: NDArray[Any], order: int) -> NDArray[np.float64]:
    """The largest difference of an order in each stretch of each cut, over 2 to that order."""
    sizes = abs(np.diff(values / 2**order, order))
    count = sizes.shape[1] - _STRETCH + 1
    return np.maximum.reduce([sizes[:, k : k + count] for k in range(_STRETCH)])


@lru_cache(maxsize=256)
def _scales(chain: Chain) -> NDArray[np.int64]:
    """For some runs of a variable's digits: site, word and weight of the finest, and their size."""
    sites = {digit: site for site, digits in enumerate(chain.digits) for digit in digits}
    places, scales = chain.coding.places, []
    for name, count in chain.grid.counts.items():
        last = count - 1
        while last >= 0:
            run = []
            for digit in ((name, k) for k in range(last, -1, -1)):
                if digit not in sites or places[digit].word != places[name, last].word:
                    break
                run.append(places[digit])
                if (points := math.prod(place.radix for place in run)) >= 2 * POINTS_PER_CUT:
                    break
            if run and points >= POINTS_PER_CUT:
                scales.append((sites[name, last], run[0].word, run[0].weight, points))
            last -= max(len(run) // 2, 1)
    return np.array(scales, np.int64).T
