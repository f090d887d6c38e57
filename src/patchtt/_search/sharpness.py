"""Whether a function has a feature that cannot be seen from a distance.

Beside a pole, errors fall off slowly, and a climb leads up to them. Beside a kink, a jump or a thin
ridge the function is smooth, so only a check that follows the feature finds them.
"""

import math
import operator
from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes
from .._sampling.points import in_cells
from .._sampling.sampler import Sampler

POINTS_PER_CUT, _CUTS_PER_SCALE, _CUTS_PER_SITE = 16, 8, 2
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


class _Cuts(NamedTuple):
    """Short rows of equally spaced points, each along one variable."""

    #: With axes (word, cut, point).
    codes: Codes
    #: For each cut: the word that changes along it, and whether its points are neighbours.
    words: NDArray[np.int64]
    finest: NDArray[np.bool_]
    #: The number of its first point past a face of the cells that could hold a whole cut, or 0.
    faces: NDArray[np.int64]


def sharpness(sampler: Sampler, points: Mapping[int, Codes], allowed: float) -> Sharpness:
    """Look along each variable, at each scale, through points that may lie on features.

    Those of a key k are so only as far as the first k sites tell.
    """
    points = {key: own for key, own in sorted(points.items()) if own.size}
    if not points or not _scales(sampler.chain).size:
        return Sharpness.NONE
    cuts = _cuts_through(sampler.chain, points)
    found = _show_features(_values_on(sampler, cuts.codes), cuts.finest, allowed)
    if not found.any():
        return Sharpness.NONE
    between = sampler.between(cuts.codes, _PLACES)
    if between is None or not np.isfinite(between).all():
        return Sharpness.OWN
    lower = allowed / POINTS_PER_CUT  # A kink is so much slighter between closer values.
    own = _show_features(between, cuts.finest, lower)
    if not own[found].any() and _stay_on_faces(sampler, cuts, found, allowed):
        return Sharpness.NONE
    return Sharpness.OWN if own.any() else Sharpness.INHERITED


def _cuts_through(chain: Chain, points: Mapping[int, Codes]) -> _Cuts:
    keys, pool = list(points), np.hstack(list(points.values()))
    site, word, weight, count, cell = np.repeat(_scales(chain), _CUTS_PER_SCALE, axis=1)
    each, firsts = np.arange(len(site)), np.cumsum([0, *(own.shape[1] for own in points.values())])
    first = firsts[np.minimum(np.searchsorted(keys, site), len(keys) - 1)]
    spread = each % _CUTS_PER_SCALE * (pool.shape[1] - 1 - first) // (_CUTS_PER_SCALE - 1)
    codes = np.repeat(pool[:, first + spread, None], POINTS_PER_CUT, axis=2)
    places = codes[word, each, 0] // weight % count
    starts = np.clip(places - POINTS_PER_CUT // 2, 0, count - POINTS_PER_CUT)
    codes[word, each] += ((starts - places)[:, None] + np.arange(POINTS_PER_CUT)) * weight[:, None]
    faces = -starts % cell
    return _Cuts(codes, word, weight == 1, faces * (faces < POINTS_PER_CUT))


def _stay_on_faces(sampler: Sampler, cuts: _Cuts, found: NDArray[np.bool_], allowed: float) -> bool:
    """Whether the features that were `found` are jumps from one cell to the next, and no lines.

    A train's own errors jump there, and a function may magnify them. Inside the cells it is then
    smooth, so there is nothing to follow. A line that crosses or grazes a face soon leaves it, and
    shows in the cuts that end on that face, from either side and at all distances along it.
    """
    if not (cuts.finest & (cuts.faces > 0))[found].all():
        return False
    chain, sites = sampler.chain, np.arange(len(sampler.chain.dims))
    pairs = np.meshgrid(np.flatnonzero(found), sites.repeat(_CUTS_PER_SITE))
    numbers, shared = (own.ravel() for own in pairs)
    each = np.arange(len(numbers))
    points, words = cuts.codes[:, numbers, cuts.faces[numbers]], cuts.words[numbers]
    moved = in_cells(chain, points, shared, np.random.default_rng(0))
    codes = np.repeat(moved[:, :, None], 2 * POINTS_PER_CUT, axis=2)
    codes[words, each] = points[words, each, None] + np.arange(-POINTS_PER_CUT, POINTS_PER_CUT)
    values = _values_on(sampler, codes).reshape(-1, POINTS_PER_CUT)
    return not (_falls_silent(values, allowed) | _breaks(values, allowed)).any()


def _values_on(sampler: Sampler, cuts: Codes) -> NDArray[Any]:
    return sampler.points(cuts.reshape(len(cuts), -1)).values.reshape(cuts.shape[1:])


def _show_features(
    values: NDArray[Any], finest: NDArray[np.bool_], allowed: float
) -> NDArray[np.bool_]:
    """For each cut, which has one run of values along the last axis, or several."""
    runs = values.reshape(-1, values.shape[-1])
    found, finest = _falls_silent(runs, allowed), finest.repeat(len(runs) // len(values))
    found[finest] |= _breaks(runs[finest], allowed)
    return np.asarray(found.reshape(len(values), -1).any(axis=1))


def _falls_silent(values: NDArray[Any], allowed: float) -> NDArray[np.bool_]:
    """Whether each cut has a feature, and near it nothing above the tolerance."""
    stretches, level = _stretches(values, _ORDER), allowed / 2**_ORDER
    loud, quiet = stretches.max(axis=1), stretches.min(axis=1)
    return (loud > level) & (quiet < np.minimum(loud / _FALL, level))


def _breaks(values: NDArray[Any], allowed: float) -> NDArray[np.bool_]:
    """Whether a feature ends within a few points, even on a background that is never quiet."""
    stretches = _stretches(values, _FINEST_ORDER)
    pairs = np.array([stretches[:, :-_STRETCH], stretches[:, _STRETCH:]])
    loud, quiet = pairs.max(axis=0), pairs.min(axis=0)
    return ((loud > allowed / 2**_FINEST_ORDER) & (quiet < loud / _FALL)).any(axis=1)


def _stretches(values: NDArray[Any], order: int) -> NDArray[np.float64]:
    """The largest difference of an order in each stretch of each cut, over 2 to that order."""
    sizes = abs(np.diff(values / 2**order, order))
    count = sizes.shape[1] - _STRETCH + 1
    return np.maximum.reduce([sizes[:, k : k + count] for k in range(_STRETCH)])


@lru_cache(maxsize=256)
def _scales(chain: Chain) -> NDArray[np.int64]:
    """For some runs of a variable's digits: site, word and weight of the finest, and their size.

    Last comes the size of the smallest cell in the run that holds a cut.
    """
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
                sizes = accumulate((place.radix for place in run), operator.mul)
                cell = next(size for size in sizes if size >= POINTS_PER_CUT)
                scales.append((sites[name, last], run[0].word, run[0].weight, points, cell))
            last -= max(len(run) // 2, 1)
    return np.array(scales, np.int64).T
