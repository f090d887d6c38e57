"""Best-first search by spin flips, for many short variables along which nothing can be followed.

A threshold on such a function changes only its highest or lowest points, each in a different way.
A train that lacks a pivot for one of them is wrong on it or beside it, and exact elsewhere. So the
search spreads downhill from the maxima and uphill from the minima, by *flips* that change the index
of one site. The most extreme points also get pairs of flips, since a conserved sum allows no single
one. Once an error is found, its neighbourhood is searched for more.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import Cores, num_params
from .._tt.evaluate import WindowEvaluator
from .ascent import PointErrors, concatenate_errors, no_errors, thrift_of
from .sharpness import POINTS_PER_CUT

_FEW_STATES = 2**10  # Random points and ascents get through this many states of short variables.
_POINTS_PER_PARAM = 8  # More isolated points make a larger train, so the search grows with it.
_MIN_POINTS = 2**14
_MAX_POINTS = 2**20
_STEPS = 8  # The points are shared among this many steps away from the extremes.
_ERRORS_PER_STEP = 1024  # Only this many of the worst are kept, to bound the memory.
_SINGLES_PER_PAIR = 4  # The ratio of the points with one flip to those with two.
_MAX_PAIRS = 2**16  # Pairs of flips cost O(L^2), and are left out if one point has this many.
_STEPS_FROM_ERRORS = 32  # The search around errors takes at most this many steps,
_PAIR_FLIP_STARTS = 4  # in which this many of the worst also get pairs of flips,
_ENOUGH_NEW_PIVOTS = 64  # until one step finds this many. The next sweep gains nothing from more.


def can_flip(chain: Chain) -> bool:
    """Whether a region has many short variables, on more than one site."""
    return len(_short_sites(chain)) > 1


def errors_near_extremes(
    sampler: Sampler, cores: Cores, known: Samples, limit: float
) -> PointErrors:
    """The errors around the highest and lowest `known` points, then around those above `limit`."""
    chain, thrift = sampler.chain, thrift_of(sampler)
    flips = sum(chain.dims[site] - 1 for site in _short_sites(chain))
    budget = min(max(_POINTS_PER_PARAM * num_params(cores), _MIN_POINTS), _MAX_POINTS)
    starts_per_step = budget // (thrift * _STEPS * flips) + 1
    visited, first = np.unique(_hashes(known.codes), return_index=True)
    found = [no_errors(sampler)]

    def explore(starts: Codes, pair_starts: Codes) -> PointErrors:
        """The errors at the new points within one flip of `starts`, or two of `pair_starts`."""
        nonlocal visited
        if pair_starts.size and flips**2 < _MAX_PAIRS:
            starts = np.hstack([starts, pair_starts, _flipped(chain, cores, pair_starts)[0]])
        codes, fitted = _flipped(chain, cores, starts)
        earlier = len(visited)
        visited, places = np.unique(np.concatenate([visited, _hashes(codes)]), return_index=True)
        new = places[places >= earlier] - earlier
        if not new.size:
            return no_errors(sampler)
        samples = sampler.points(codes[:, new])
        errors = PointErrors(samples, abs(samples.values - fitted[new]))
        found.append(errors.worst(_ERRORS_PER_STEP))
        return errors

    unflipped = unpaired = known.take(first)
    for step in range(_STEPS):
        single = _is_extreme(unflipped, starts_per_step)
        paired = _is_extreme(unpaired, starts_per_step // flips // _SINGLES_PER_PAIR)
        paired &= step * thrift < _STEPS  # An expensive function gets pairs in the first steps.
        errors = explore(unflipped.codes[:, single], unpaired.codes[:, paired])
        if not errors.sizes.size or errors.largest > limit:
            break
        unflipped = concatenate_samples([unflipped.take(~single), errors.samples])
        unpaired = concatenate_samples([unpaired.take(~paired), errors.samples])
    for _ in range(_STEPS_FROM_ERRORS // thrift):
        errors = errors.above(limit)
        if not 0 < len(errors.sizes) <= _ENOUGH_NEW_PIVOTS:
            break
        errors = explore(errors.samples.codes, errors.worst(_PAIR_FLIP_STARTS).samples.codes)
    return concatenate_errors(found)


@lru_cache(maxsize=256)
def _short_sites(chain: Chain) -> frozenset[int]:
    """The sites that hold a variable too short for `sharpness`; none if these have few states."""
    grid = chain.grid
    short = {name for name, variable in grid.variables.items() if variable.length < POINTS_PER_CUT}
    sites = {digit: k for k, site in enumerate(chain.digits) for digit in site if digit[0] in short}
    return frozenset(sites.values() if math.prod(map(grid.radix, sites)) > _FEW_STATES else ())


def _hashes(codes: Codes) -> NDArray[np.int64]:
    """One integer for each point, since sorting by many words is slow. A clash skips a point."""
    return np.random.default_rng(0).integers(2**63, size=len(codes)) @ codes


def _is_extreme(samples: Samples, count: int) -> NDArray[np.bool_]:
    """A mask of about `count` samples, from both ends of the range."""
    values = samples.values
    heights = [values.real, values.imag, abs(values)] if values.dtype.kind == "c" else [values]
    chosen, per_end = np.zeros(len(values), bool), count // (2 * len(heights)) + 1
    for height in heights:
        for key in (height, -height):
            chosen[np.argsort(key, kind="stable")[:per_end]] = True
    return chosen


def _flipped(chain: Chain, cores: Cores, codes: Codes) -> tuple[Codes, NDArray[Any]]:
    """The points that differ from some others on one short site, and the train's values there."""
    indices, windows = chain.indices(codes), [range(k, k + 1) for k in range(len(cores))]
    evaluator = WindowEvaluator(cores, indices, windows)
    points, values = [], []
    for site, (table, index) in enumerate(zip(chain.tables, indices, strict=True)):
        block = evaluator.values()
        if site in _short_sites(chain):
            is_flip = index[:, None] != np.arange(table.shape[1])
            points.append(all_pairs(codes - table[:, index], table)[:, is_flip.ravel()])
            values.append(block[is_flip])
        evaluator.choose(index)
    return np.hstack(points), np.concatenate(values)
