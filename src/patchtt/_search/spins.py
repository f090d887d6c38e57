"""The check for many short variables, such as spins, along which nothing can be followed.

A threshold there changes the highest or lowest points alone, each in its own way. A train that
lacks a pivot for one of them is wrong on it or beside it, and exactly right elsewhere. So the check
spreads downhill from the summits and uphill from the hollows, by changing one site at a time.
The very highest and lowest also get two changes, since a conserved sum allows no single one.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import Cores, mirrored, num_params
from .._tt.evaluate import WindowEvaluator
from .ascent import PointErrors, concatenate_errors, errors_at
from .lines import thrift_of
from .sharpness import POINTS_PER_CUT

# Random points and climbs get through this many combinations of the short variables.
_FEW = 2**10
# More isolated points make a larger train, so the check grows with its entries.
_POINTS_PER_PARAM, _FEWEST_POINTS, _MOST_POINTS = 8, 2**14, 2**20
_STEPS, _KEPT = 8, 1024
# Pairs of changes take about one in so many more points, unless one point has too many pairs.
_SPARING, _MOST_PAIRS = 4, 2**16
# So many errors get two changes, in each of so many steps, until one step finds plenty.
_FOLLOWED, _FOLLOWING, _PLENTY = 4, 32, 64


def can_flip(chain: Chain) -> bool:
    return len(_short_sites(chain)) > 1


def around_extremes(sampler: Sampler, cores: Cores, known: Samples, bar: float) -> PointErrors:
    """The errors beside the highest and lowest points, and then beside those above the `bar`."""
    chain, thrift = sampler.chain, thrift_of(sampler)
    budget = int(np.clip(_POINTS_PER_PARAM * num_params(cores), _FEWEST_POINTS, _MOST_POINTS))
    count = budget // (thrift * _STEPS * _moves(chain)) + 1
    seen, first = np.unique(_keys(known.codes), return_index=True)
    parts = [errors_at(chain, cores, known)]

    def beside(starts: Codes, leaders: Codes) -> PointErrors:
        """At the new points with one change from the first, or up to two from the second."""
        nonlocal seen
        if leaders.size and _moves(chain) ** 2 < _MOST_PAIRS:
            starts = np.hstack([starts, leaders, _neighbours(chain, cores, leaders)[0]])
        (codes, own), before = _neighbours(chain, cores, starts), len(seen)
        seen, first = np.unique(np.concatenate([seen, _keys(codes)]), return_index=True)
        if not (new := first[first >= before] - before).size:
            return PointErrors(known.take(new), np.zeros(0))
        samples = sampler.points(codes[:, new])
        errors = PointErrors(samples, abs(samples.values - own[new]))
        parts.append(errors.worst(_KEPT))
        return errors

    waiting = unpaired = known.take(first)
    for step in range(_STEPS):
        chosen = _extremes(waiting, count)
        leading = _extremes(unpaired, count // _moves(chain) // _SPARING) & (step * thrift < _STEPS)
        errors = beside(waiting.codes[:, chosen], unpaired.codes[:, leading])
        if not errors.sizes.size or errors.largest > bar:
            break
        waiting = concatenate_samples([waiting.take(~chosen), errors.samples])
        unpaired = concatenate_samples([unpaired.take(~leading), errors.samples])
    for _ in range(_FOLLOWING // thrift):
        if not (errors := errors.above(bar)).sizes.size or len(errors.sizes) > _PLENTY:
            break
        errors = beside(errors.samples.codes, errors.worst(_FOLLOWED).samples.codes)
    return concatenate_errors(parts)


def _moves(chain: Chain) -> int:
    return sum(chain.dims[site] - 1 for site in _short_sites(chain))


def _keys(codes: Codes) -> NDArray[np.int64]:
    """A hash of each point, since sorting by many words is slow. A clash only skips a point."""
    return np.random.default_rng(0).integers(2**63, size=len(codes)) @ codes


def _extremes(samples: Samples, count: int) -> NDArray[np.bool_]:
    """About `count` points from both ends of the range."""
    values = samples.values
    heights = [values.real, values.imag, abs(values)] if values.dtype.kind == "c" else [values]
    chosen, each = np.zeros(len(values), bool), count // (2 * len(heights)) + 1
    for height in heights:
        for own in (height, -height):
            chosen[np.argsort(own, kind="stable")[:each]] = True
    return chosen


def _neighbours(chain: Chain, cores: Cores, codes: Codes) -> tuple[Codes, NDArray[Any]]:
    """The points that differ from some others on one short site, and the train's values there."""
    indices, windows = chain.indices(codes), [range(k, k + 1) for k in range(len(cores))]
    train, points, values = WindowEvaluator(cores, mirrored(cores), indices, windows), [], []
    for site, (table, index) in enumerate(zip(chain.tables, indices, strict=True)):
        own, others = train.values(), index[:, None] != np.arange(table.shape[1])
        if site in _short_sites(chain):
            points.append(all_pairs(codes - table[:, index], table)[:, others.ravel()])
            values.append(own[others])
        train.choose(index)
    return np.hstack(points), np.concatenate(values)


@lru_cache(maxsize=256)
def _short_sites(chain: Chain) -> frozenset[int]:
    """Those that hold a short variable, unless such variables are few."""
    grid = chain.grid
    short = {name for name, own in grid.variables.items() if own.length < POINTS_PER_CUT}
    held = [(k, digit) for k, own in enumerate(chain.digits) for digit in own if digit[0] in short]
    is_many = math.prod(grid.radix(digit) for _, digit in held) > _FEW
    return frozenset(site for site, _ in held if is_many)
