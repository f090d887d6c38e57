"""Beam search along a chain, and with it the maximum of a real train.

A beam search builds points from the first site to the last. It extends each prefix of its *beam* by
every index of the next site, scores these candidates, and keeps the best. The score of a prefix is
usually its best value on a few suffixes. If those are nested, the best point seen at one bond is
seen again at the next, so the best of all is in the last beam.

Coordinate ascent (`ascent.py`) improves given points, while this search finds its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.norms import top_k
from .._tt.cores import Cores, to_dense
from .._tt.index_sets import (
    BlockOracle,
    IndexedTrain,
    MultiIndices,
    SetT,
    nested_index_sets,
    nested_pivots,
)

_NARROW_WIDTH = 64  # The beam of a quick search for a maximum.
_LEAST_WIDTH = 16  # The best prefixes stay even if none of them seems able to win.
_DENSE_POINTS_PER_PREFIX = 256  # On so small a chain, all values cost less than the search.
_RANDOM_SUFFIXES = 48  # Pivots alone cannot rank many peaks of the same shape.
# A prefix may hold a value that exceeds its score by this share of the range of its samples.
_HEADROOM = 0.5


class Maximum(NamedTuple):
    """The highest value that a search found, its point, and the lowest value that it saw."""

    value: float
    indices: Indices
    lowest: float


def beam_search(
    oracle: BlockOracle[SetT],
    score: Callable[[int, SetT], NDArray[np.float64]],
    width: int,
    guides: Sequence[SetT] = (),
) -> SetT:
    """Up to `width` points with high scores, the best first, as prefixes of all sites.

    ``score(site, candidates)`` rates the prefixes that end at a site. Those that it gives minus
    infinity are dropped even if the beam has room, except that the beam never gets empty. The
    prefixes ``guides[site]`` join the beam after that site, whatever their scores. They lead it
    to features that are too narrow to show at earlier sites.
    """
    beam = oracle.empty(left=True)
    for site in range(len(oracle.dims)):
        candidates = oracle.extend(beam, site, left=True)
        scores = score(site, candidates)
        best = (-scores).argsort(kind="stable")[:width]
        if scores[best[-1]] == -math.inf:
            best = best[: max(np.count_nonzero(scores > -math.inf), 1)]
        beam = oracle.take(candidates, best)
        if site < len(guides):
            beam = oracle.join(beam, guides[site])
    return beam


def beam_maximum(cores: Cores, width: int = _NARROW_WIDTH) -> Maximum:
    """The maximum of a train of real numpy doubles, as far as a beam of this `width` finds it.

    The train's pivots guide the beam and are among the suffixes, since they touch every feature
    that it stores. The beam is filled with prefixes that may beat the highest value so far, so a
    wide search follows a narrow one, whose result rules out most of them.
    """
    dims = [core.shape[1] for core in cores]
    if len(dims) == 1 or math.prod(dims) <= _DENSE_POINTS_PER_PREFIX * width:
        values = to_dense(cores)
        point = np.array(np.unravel_index([values.argmax()], dims))
        return Maximum(float(values.max()), point, float(values.min()))
    train = IndexedTrain(cores)
    guides, suffixes = nested_pivots(train, left=True), _pivots_and_random_suffixes(train)
    highest, lowest = -math.inf, math.inf

    def score(site: int, candidates: MultiIndices) -> NDArray[np.float64]:
        nonlocal highest, lowest
        values = train.values(suffixes[site], candidates)  # The transpose reduces faster.
        highs, lows = values.max(axis=0), values.min(axis=0)
        highest, lowest = max(highest, highs.max()), min(lowest, lows.min())
        stays = highs + _HEADROOM * (highs - lows) > highest
        stays[top_k(highs, _LEAST_WIDTH)] = True
        return np.where(stays, highs, -math.inf)

    points = beam_search(train, score, _NARROW_WIDTH, guides)
    if width > _NARROW_WIDTH:
        points = train.join(points, beam_search(train, score, width, guides))
    values = train.values(points, suffixes[-1])[:, 0]
    return Maximum(float(values.max()), points.codes[:, [values.argmax()]], float(lowest))


def _pivots_and_random_suffixes(train: IndexedTrain) -> list[MultiIndices]:
    """For each site, the nested suffixes after it on which its prefixes are compared."""
    rng = np.random.default_rng(0)

    def at_random(_: int, candidates: MultiIndices) -> NDArray[np.int64]:
        return rng.permutation(len(candidates))[:_RANDOM_SUFFIXES]

    drawn = nested_index_sets(train, at_random, left=False)
    pairs = zip(drawn, nested_pivots(train, left=False), strict=True)
    suffixes = [train.join(nested.members, pivots) for nested, pivots in pairs]
    return [*reversed(suffixes), train.empty(left=False)]
