"""The many points at which some trains are higher or lower than all around.

A threshold in a function of the trains can cut such a summit off as an island. Around it the
function shows nothing, so no search for errors leads there. The trains' own values do.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.spread import even_fractions
from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs, distinct
from .._train.cores import Cores, children
from .._train.evaluate import evaluate
from .joint import Joint

# For each height, the best of a pool of points climb, with a step that halves so many times.
_POOL, _CLIMBERS, _HALVINGS = 4096, 256, 10
# So many descents go on for each height and each pivot of the widest bond, within a block's size.
_DESCENTS_PER_PIVOT, _MOST_ENTRIES = 2, 2**23


def summits(chain: Chain, trains: Sequence[Cores], joint: Joint) -> Codes:
    codes = np.hstack([_broad(chain, trains), _narrow(chain, trains, joint)])
    return codes[:, distinct(codes)]


def _heights(values: Sequence[NDArray[Any]]) -> Iterator[NDArray[np.float64]]:
    """What a threshold is likely to act on, each also upside down."""
    heights = [own.real for own in values]
    if len(values) > 1:
        heights += [sum(heights[1:], heights[0]), *(a - b for a, b in pairwise(heights))]
    for own in filter(np.iscomplexobj, values):
        heights += [own.imag, abs(own)]
    for height in heights:
        yield from (height, -height)


def _broad(chain: Chain, trains: Sequence[Cores]) -> Codes:
    """Summits that spread points lead to, by steps along the variables."""

    def codes_at(fractions: NDArray[np.float64]) -> Codes:
        return chain.at_fractions(fractions.reshape(len(fractions), -1), 0, len(chain.dims))

    def heights_at(fractions: NDArray[np.float64]) -> NDArray[np.float64]:
        indices = chain.indices(codes_at(fractions))
        heights = np.array(list(_heights([evaluate(cores, indices) for cores in trains])))
        return heights.reshape(-1, *fractions.shape[1:])

    count = len(chain.grid.names)
    pool, climbers = even_fractions(count, _POOL), 2 * _CLIMBERS // max(count, 2) + 1
    best = np.argpartition(-heights_at(pool), climbers, axis=1)[:, :climbers]
    points, kinds = pool[:, best.ravel()], np.arange(len(best)).repeat(climbers)
    moves, step = np.eye(count)[:, None, :, None] * (0, -1, 1), _POOL ** (-1 / count)
    for _ in range(_HALVINGS):
        trials = np.clip(points[:, :, None, None] + step * moves, 0, 1)
        each = np.arange(len(kinds))
        choices = heights_at(trials)[kinds, each].argmax(axis=2).T
        points = np.clip(points + step * np.array([0, -1, 1])[choices], 0, 1)
        apart = distinct(np.vstack([kinds, (points / step).astype(np.int64)]))
        points, kinds, step = points[:, apart], kinds[apart], step / 2
    return codes_at(points)


def _narrow(chain: Chain, trains: Sequence[Cores], joint: Joint) -> Codes:
    """Summits in the cells of the joint pivots, which touch each crossing but seldom on its top.

    Each descent takes the child that is highest on the pivots to its right.
    """
    ends = 0 * chain.tables[0][:, :1], [np.ones((1, 1))] * len(trains)
    (codes, products), pivots = ends, np.zeros(1, np.int64)
    widest, heading = max(map(len, joint.lefts), default=1), np.ones((1, 1), bool)
    affordable = _MOST_ENTRIES // (max(chain.dims) * widest)
    sites = zip(chain.tables, [*joint.lefts, pivots[:0]], [*joint.rights, ends], strict=True)
    for site, (table, left, (_, right)) in enumerate(sites):
        dim = table.shape[1]
        products = [children(own, cores[site]) for own, cores in zip(products, trains, strict=True)]
        blocks = [far @ near.T for near, far in zip(products, right, strict=True)]
        tops = np.array([own.max(axis=0).reshape(-1, dim) for own in _heights(blocks)])
        best = tops.argmax(axis=2) + dim * np.arange(tops.shape[1])
        most = min(_DESCENTS_PER_PIVOT * widest, affordable // len(tops) + 1)
        order = np.argsort(np.where(heading, -tops.max(axis=2), np.inf), kind="stable")[:, :most]
        kinds = np.arange(len(tops))[:, None]
        goes_on = np.zeros((len(tops), tops[0].size), bool)
        goes_on[kinds, best[kinds, order]] = np.take_along_axis(heading, order, axis=1)
        pivots = pivots[left // dim] * dim + left % dim
        goes_on[:, pivots] = True
        kept = np.flatnonzero(goes_on.any(axis=0))
        codes, products = all_pairs(codes, table)[:, kept], [own[kept] for own in products]
        heading, pivots = goes_on[:, kept], np.searchsorted(kept, pivots)
    return codes
