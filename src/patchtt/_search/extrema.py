"""The many points at which some trains are higher or lower than all around.

A threshold in a function of the trains can cut such a summit off as an island. Around it the
function shows nothing, so no search for errors leads there. The trains' own values do.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs, first_occurrences
from .._sampling.points import even_fractions
from .._tt.cores import Cores, extend_prefixes, num_params
from .._tt.evaluate import evaluate
from .._tt.index_sets import spanning_rows
from .crossings import JointPivots
from .spins import can_flip

# For each height, the best of a pool of points climb, with a step that halves so many times.
_POOL, _CLIMBERS, _HALVINGS = 4096, 256, 10
# So many descents go on for each height and each pivot of the widest bond, within a block's size.
_DESCENTS_PER_PIVOT, _MOST_ENTRIES = 2, 2**23
# Among short variables, so many prefixes go on for each height. So many suffixes rank them.
_STATES, _SUFFIXES = 2048, 24


class Hills(NamedTuple):
    """Broad summits and hollows."""

    #: As fractions of the region, with axes (variable, point).
    points: NDArray[np.float64]
    #: The number of the height that each is a summit of. Its last bit turns a height upside down.
    kinds: NDArray[np.int64]
    #: Two that are closer than this are likely to be on the same hill.
    spacing: float


def local_extrema(chain: Chain, trains: Sequence[Cores], joint: JointPivots, hills: Hills) -> Codes:
    parts = [at_fractions(chain, hills.points), _narrow(chain, trains, joint)]
    return np.hstack([*parts, *(_extreme_states(chain, trains, joint) if can_flip(chain) else ())])


def at_fractions(chain: Chain, fractions: NDArray[np.float64]) -> Codes:
    return chain.at_fractions(fractions.reshape(len(fractions), -1), 0, len(chain.dims))


def _heights(values: Sequence[NDArray[Any]]) -> Iterator[NDArray[np.float64]]:
    """What a threshold is likely to act on, each also upside down."""
    heights = [own.real for own in values]
    if len(values) > 1:
        heights += [sum(heights[1:], heights[0]), *(a - b for a, b in pairwise(heights))]
    for own in filter(np.iscomplexobj, values):
        heights += [own.imag, abs(own)]
    for height in heights:
        yield from (height, -height)


def hills_of(chain: Chain, trains: Sequence[Cores]) -> Hills:
    """Summits that spread points lead to, by steps along the variables."""

    def heights_at(fractions: NDArray[np.float64]) -> NDArray[np.float64]:
        indices = chain.indices(at_fractions(chain, fractions))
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
        apart = first_occurrences(np.vstack([kinds, (points / step).astype(np.int64)]))
        points, kinds, step = points[:, apart], kinds[apart], step / 2
    return Hills(points, kinds, _POOL ** (-1 / count))


def _narrow(chain: Chain, trains: Sequence[Cores], joint: JointPivots) -> Codes:
    """Summits in the cells of the joint pivots, which touch each crossing but seldom on its top.

    Each descent takes the child that is highest on the pivots to its right.
    """
    ends = 0 * chain.tables[0][:, :1], [np.ones((1, 1))] * len(trains)
    (codes, products), pivots = ends, np.zeros(1, np.int64)
    widest, heading = max(map(len, joint.lefts), default=1), np.ones((1, 1), bool)
    affordable = _MOST_ENTRIES // (max(chain.dims) * widest)
    rights = [*(suffixes.products for suffixes in joint.rights), products]
    sites = zip(chain.tables, [*joint.lefts, pivots[:0]], rights, strict=True)
    for site, (table, left, right) in enumerate(sites):
        dim = table.shape[1]
        products = [
            extend_prefixes(own, cores[site]) for own, cores in zip(products, trains, strict=True)
        ]
        blocks = [far @ near.T for near, far in zip(products, right, strict=True)]
        tops = np.array([own.max(axis=0).reshape(-1, dim) for own in _heights(blocks)])
        best = tops.argmax(axis=2) + dim * np.arange(tops.shape[1])
        most = min(_DESCENTS_PER_PIVOT * widest, affordable // len(tops) + 1)
        order = np.argsort(np.where(heading, -tops.max(axis=2), np.inf), kind="stable")[:, :most]
        kinds = np.arange(len(tops))[:, None]
        goes_on = np.zeros((len(tops), tops[0].size), bool)
        goes_on[kinds, best[kinds, order]] = np.take_along_axis(heading, order, axis=1)
        indices, parents = np.divmod(left, len(pivots))
        pivots = pivots[parents] * dim + indices
        goes_on[:, pivots] = True
        kept = np.flatnonzero(goes_on.any(axis=0))
        codes, products = all_pairs(codes, table)[:, kept], [own[kept] for own in products]
        heading, pivots = goes_on[:, kept], np.searchsorted(kept, pivots)
    return codes


def _extreme_states(chain: Chain, trains: Sequence[Cores], joint: JointPivots) -> Iterator[Codes]:
    """For each height, about its highest points, such as the low-lying states of some spins.

    A second condition can pick any few of those, with none beside them.
    """
    ends = 0 * chain.tables[0][:, :1], [np.ones((1, 1))] * len(trains)
    width = min(_STATES, _MOST_ENTRIES // (max(chain.dims) * sum(map(num_params, trains))) + 64)
    rights = []
    for suffixes in joint.rights:
        rows = spanning_rows(suffixes)[:_SUFFIXES]
        rights.append([own[rows if len(rows) else [0]] for own in suffixes.products])
    rights.append(ends[1])
    for kind, _ in enumerate(_heights([cores[0][0, 0, :1] for cores in trains])):
        codes, products = ends
        for site, (table, right) in enumerate(zip(chain.tables, rights, strict=True)):
            products = [
                extend_prefixes(own, cores[site])
                for own, cores in zip(products, trains, strict=True)
            ]
            blocks = [far @ near.T for near, far in zip(products, right, strict=True)]
            heights = next(islice(_heights(blocks), kind, None))
            # Each suffix ranks the prefixes against its own best one.
            scores = (heights - heights.max(axis=1, keepdims=True)).max(axis=0)
            kept = np.argsort(-scores, kind="stable")[:width]
            parents, indices = np.divmod(kept, table.shape[1])
            codes, products = codes[:, parents] + table[:, indices], [own[kept] for own in products]
        yield codes
