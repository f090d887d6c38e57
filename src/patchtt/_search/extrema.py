"""Candidates for a function of trains: the summits that a threshold can cut off as islands.

``maximum(f, 0.999)`` is constant except on the very tops of f. Any fit is exact around such an
island, so no search for errors leads there. The values of the trains do, and this file finds their
local extrema without calling the function. It climbs each *height* that a threshold is likely to
act on, in three ways:

- `broad_summits`, by compass search from quasi-random points;
- `_narrow_summits`, by a beam search from the joint pivots, for peaks that no such point meets;
- `_extreme_states`, by a wide beam search, among short variables, where nothing is smooth.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, first_occurrences
from .._sampling.points import kronecker_points
from .._sampling.sampler import Sampler
from .._tt.cores import Cores, num_params
from .._tt.evaluate import evaluate
from .._tt.index_sets import MultiIndices, spanning_rows
from .beam import beam_search
from .crossings import JointPivots
from .spins import can_flip

_STARTING_POINTS = 4096  # The compass search starts from the highest of these.
_CLIMBERS = 256  # For each height. More than two variables get fewer, since a step costs more.
_HALVINGS = 10  # Of its step, which ends at a thousandth of the spacing of the starting points.
_PREFIXES_PER_PIVOT = 2  # The width of the beam for narrow summits, by the widest bond.
_STATES = 2048  # The width of the beam for extreme states.
_STATE_SUFFIXES = 24  # So wide a beam can afford only a few suffixes.
_MAX_WORK = 2**23  # Large trains get narrower beams, in inverse proportion to their size.


class Summits(NamedTuple):
    """Local maxima of the heights of some trains."""

    #: As fractions of the region, with axes (variable, point).
    points: NDArray[np.float64]
    #: The number of the height that each is a maximum of. Heights 2k and 2k + 1 are opposite.
    heights: NDArray[np.int64]
    #: Two points that are closer than this are likely to be on the same hill.
    spacing: float


class _Height(NamedTuple):
    """A signed sum of the real parts, the imaginary parts or the moduli of some trains."""

    part: Callable[[NDArray[Any]], NDArray[np.float64]]
    #: By the number of a train.
    signs: dict[int, int]

    def of(self, values: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        """The height where the trains have these `values`."""
        first, *others = (sign * self.part(values[k]) for k, sign in self.signs.items())
        return sum(others, first)


def local_extrema(sampler: Sampler, joint: JointPivots, broad: Summits) -> Codes:
    """The `broad` summits of the sampler's trains, and those that the beam searches add."""
    heights = _heights(sampler.trains)
    parts = [codes_at_fractions(sampler.chain, broad.points)]
    parts += [_narrow_summits(sampler, joint, height, len(heights)) for height in heights]
    if can_flip(sampler.chain):
        suffixes = [sampler.take(pivots, _leading_rows(pivots)) for pivots in joint.rights]
        parts += [_extreme_states(sampler, suffixes, height) for height in heights]
    return np.hstack(parts)


def broad_summits(chain: Chain, trains: Sequence[Cores]) -> Summits:
    """Climb each height by compass search: try a step along each variable, and halve the step."""
    heights, variables = _heights(trains), len(chain.grid.names)

    def heights_at(fractions: NDArray[np.float64]) -> NDArray[np.float64]:
        values = values_at_fractions(chain, trains, fractions)
        return np.array([height.of(values) for height in heights])

    starts = kronecker_points(variables, _STARTING_POINTS)
    climbers = 2 * _CLIMBERS // max(variables, 2) + 1
    best = np.argpartition(-heights_at(starts), climbers, axis=1)[:, :climbers]
    points, numbers = starts[:, best.ravel()], np.arange(len(heights)).repeat(climbers)
    directions = np.array([0, -1, 1])
    moves = np.eye(variables)[:, None, :, None] * directions  # (variable, 1, moved, direction)
    step = spacing = _STARTING_POINTS ** (-1 / variables)
    for _ in range(_HALVINGS):
        trials = heights_at(np.clip(points[:, :, None, None] + step * moves, 0, 1))
        choices = trials[numbers, np.arange(len(numbers))].argmax(axis=2).T
        points = np.clip(points + step * directions[choices], 0, 1)
        distinct = first_occurrences(np.vstack([numbers, (points / step).astype(np.int64)]))
        points, numbers = points[:, distinct], numbers[distinct]
        step /= 2
    return Summits(points, numbers, spacing)


def codes_at_fractions(chain: Chain, fractions: NDArray[np.float64]) -> Codes:
    """The points at some `fractions` of a region, with axes (variable, ...), in one flat list."""
    return chain.at_fractions(fractions.reshape(len(fractions), -1), 0, len(chain.dims))


def values_at_fractions(
    chain: Chain, trains: Sequence[Cores], fractions: NDArray[np.float64]
) -> list[NDArray[Any]]:
    """The values of each train at those points, with the axes of `fractions` after the first."""
    indices = chain.indices(codes_at_fractions(chain, fractions))
    return [evaluate(cores, indices).reshape(fractions.shape[1:]) for cores in trains]


def _heights(trains: Sequence[Cores]) -> list[_Height]:
    """Each train, their sum and their successive differences, each followed by its negative."""
    numbers = range(len(trains))
    heights = [_Height(np.real, {k: 1}) for k in numbers]
    if len(trains) > 1:
        heights.append(_Height(np.real, dict.fromkeys(numbers, 1)))
        heights += [_Height(np.real, {j: 1, k: -1}) for j, k in pairwise(numbers)]
    for k, cores in enumerate(trains):
        if np.iscomplexobj(cores[0]):
            heights += [_Height(np.imag, {k: 1}), _Height(np.abs, {k: 1})]
    return [
        _Height(part, {k: factor * sign for k, sign in signs.items()})
        for part, signs in heights
        for factor in (1, -1)
    ]


def _narrow_summits(sampler: Sampler, joint: JointPivots, height: _Height, searches: int) -> Codes:
    """The tops of the features that the joint pivots touch, which they seldom do at the top.

    Each pivot joins the beam, and each prefix goes on with its best index only, so that one tall
    peak cannot fill the beam. The limit on the work is shared with the other `searches`.
    """
    suffixes = [*joint.rights, sampler.empty(left=False)]

    def score(site: int, candidates: MultiIndices) -> NDArray[np.float64]:
        tops = height.of(suffixes[site].train_blocks(candidates)).max(axis=0)
        parents = len(tops) // sampler.dims[site]
        best = tops.reshape(-1, parents).argmax(axis=0) * parents + np.arange(parents)
        best = best[first_occurrences(candidates.codes[:, best])]  # A pivot may be there twice.
        scores = np.full(len(tops), -math.inf)
        scores[best] = tops[best]
        return scores

    widest = max(map(len, joint.lefts), default=1)
    affordable = _MAX_WORK // (max(sampler.dims) * widest * searches) + 1
    width = min(_PREFIXES_PER_PIVOT * widest, affordable)
    return beam_search(sampler, score, width, joint.lefts).codes


def _leading_rows(pivots: MultiIndices) -> NDArray[np.int64]:
    """The first few that prrLU picks among some pivots, and one even if the trains are zero."""
    rows = spanning_rows(pivots)[:_STATE_SUFFIXES]
    return rows if len(rows) else np.zeros(1, np.int64)


def _extreme_states(sampler: Sampler, suffixes: list[MultiIndices], height: _Height) -> Codes:
    """Roughly the highest points of all, such as the low-lying states of some spins.

    A second condition, such as a fixed magnetisation, can pick any few of them, and none of their
    neighbours. `suffixes` has a set for each bond.
    """
    suffixes = [*suffixes, sampler.empty(left=False)]

    def score(site: int, candidates: MultiIndices) -> NDArray[np.float64]:
        block = height.of(suffixes[site].train_blocks(candidates))
        # Each suffix ranks the prefixes against the one that is best for it.
        return np.asarray((block - block.max(axis=1, keepdims=True)).max(axis=0))

    affordable = _MAX_WORK // (max(sampler.dims) * sum(map(num_params, sampler.trains))) + 64
    return beam_search(sampler, score, min(_STATES, affordable)).codes
