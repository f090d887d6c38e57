"""Whether a function has a feature that cannot be seen from a distance.

Beside a pole, errors fall off slowly, and a climb leads up to them. Beside a kink, a jump or a thin
ridge the function is smooth, so only a check that follows the feature finds them.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs
from .sampler import Sampler

_POINTS_PER_CUT, _CUTS_PER_SCALE = 16, 8
# On a cut, differences of this order fall by this factor from the feature to a quiet stretch.
_ORDER, _FALL, _STRETCH = 4, 300, 3


class _Scale(NamedTuple):
    """Some successive digits of one variable."""

    #: The site of the finest.
    site: int
    word: int
    weight: int
    points: int


def is_sharp(sampler: Sampler, points: Mapping[int, Codes], allowed: float) -> bool:
    """Look along each variable, at each scale, through points that may lie on features.

    Those of a key k are so only as far as the first k sites tell.
    """
    keys = sorted(key for key, own in points.items() if own.size)
    if not keys or not (scales := _scales(sampler.chain)):
        return False
    pool, starts = (
        np.hstack([points[key] for key in keys]),
        np.cumsum([0, *(points[key].shape[1] for key in keys)]),
    )
    cuts = []
    for site, word, weight, count in scales:
        first = starts[min(int(np.searchsorted(keys, site)), len(keys) - 1)]
        own = pool[:, np.linspace(first, starts[-1] - 1, _CUTS_PER_SCALE).astype(int)]
        places = own[word] // weight % count
        own[word] += (
            np.clip(places - _POINTS_PER_CUT // 2, 0, count - _POINTS_PER_CUT) - places
        ) * weight
        steps = np.zeros((len(pool), _POINTS_PER_CUT), np.int64)
        steps[word] = weight * np.arange(_POINTS_PER_CUT)
        cuts.append(all_pairs(own, steps))
    values = sampler.points(np.hstack(cuts)).values.reshape(-1, _POINTS_PER_CUT)
    sizes = abs(np.diff(values / 2**_ORDER, _ORDER))
    stretches = np.lib.stride_tricks.sliding_window_view(sizes, _STRETCH, axis=1)
    loud, quiet = sizes.max(axis=1), stretches.max(axis=2).min(axis=1)
    level = allowed / 2**_ORDER
    return bool(((loud > level) & (quiet < np.minimum(loud / _FALL, level))).any())


@lru_cache(maxsize=256)
def _scales(chain: Chain) -> list[_Scale]:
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
                if (points := math.prod(place.radix for place in run)) >= 2 * _POINTS_PER_CUT:
                    break
            if run and points >= _POINTS_PER_CUT:
                scales.append(_Scale(sites[name, last], run[0].word, run[0].weight, points))
            last -= max(len(run) // 2, 1)
    return scales
