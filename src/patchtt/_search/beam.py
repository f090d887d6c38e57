"""The search for the highest value of a real train.

Some prefixes are compared on some suffixes, site by site and from both ends in turn. The train's
pivots are always among them, and those touch every feature that it stores, however narrow.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._tt.cores import Cores, mirrored, to_dense
from .._tt.index_sets import nested_pivots

_PASSES, _NARROW = 4, 16
# The prefixes of a wide pass are scored on so many suffixes, beside the pivots.
_SUFFIXES = 48
# A prefix may hold a value above its score by this share of the spread of its samples.
_DOUBT = 0.5


class Highest(NamedTuple):
    value: float
    indices: Indices
    #: The lowest value that was seen.
    lowest: float


class _Side(NamedTuple):
    indices: Indices
    products: NDArray[Any]

    def take(self, rows: NDArray[np.int64]) -> "_Side":
        return _Side(self.indices[:, rows], self.products[rows])

    def extended(self, core: NDArray[Any]) -> "_Side":
        left, dim, right = core.shape
        last = np.tile(np.arange(dim), len(self.products))
        products = (self.products @ core.reshape(left, -1)).reshape(-1, right)
        return _Side(np.vstack([self.indices.repeat(dim, axis=1), last]), products)

    def beside(self, other: "_Side") -> "_Side":
        return _Side(
            np.hstack([self.indices, other.indices]), np.vstack([self.products, other.products])
        )


_END = _Side(np.zeros((0, 1), np.int64), np.ones((1, 1)))


def beam_maximum(cores: Cores, width: int = _NARROW) -> Highest:
    """Narrow passes from both ends, and then one in which up to `width` prefixes go on."""
    dims = [core.shape[1] for core in cores]
    if len(dims) == 1 or math.prod(dims) <= 256 * width:
        values = to_dense(cores)
        point = np.array(np.unravel_index([values.argmax()], dims))
        return Highest(float(values.max()), point, float(values.min()))
    ways, rng = (list(cores), mirrored(cores)), np.random.default_rng(0)
    pivots = [[_Side(p.indices, p.products * p.factor) for p in nested_pivots(way)] for way in ways]
    random, side = [], _END
    for core, own in zip(ways[1], pivots[1], strict=False):
        side = side.extended(core)
        side = side.take(rng.permutation(len(side.products))[:_SUFFIXES])
        random.append(side.beside(own))
    best, others = Highest(-math.inf, np.zeros((len(dims), 1), np.int64), math.inf), random
    for number in range(_PASSES):
        found, others = _one_pass(ways[number % 2], pivots[number % 2], others, _NARROW, best)
        found = found._replace(indices=found.indices[:: -1 if number % 2 else 1])
        rose, best = found.value > best.value, _better(best, found)
        if number and not rose:
            break
    return (
        best
        if width <= _NARROW
        else _better(best, _one_pass(ways[0], pivots[0], random, width, best)[0])
    )


def _better(first: Highest, second: Highest) -> Highest:
    return (second if second.value > first.value else first)._replace(
        lowest=min(first.lowest, second.lowest)
    )


def _one_pass(
    cores: Cores, pivots: list[_Side], others: list[_Side], width: int, known: Highest
) -> tuple[Highest, list[_Side]]:
    """`others` are the suffixes, from the shortest. Returns the prefixes in the same form."""
    kept, best, lowest = [_END], (-math.inf, _END.indices), math.inf
    for site, (core, far) in enumerate(zip(cores, [*others[::-1], _END], strict=True)):
        near = kept[-1].extended(core)
        values = far.products @ near.products.T
        scores, lows = values.max(axis=0), values.min(axis=0)
        order, lowest = np.argsort(-scores), min(lowest, float(lows.min()))
        if scores[top := order[0]] > best[0]:
            suffix = far.indices[::-1, [values[:, top].argmax()]]
            best = float(scores[top]), np.vstack([near.indices[:, [top]], suffix])
        if site < len(pivots):
            hopes = (scores + _DOUBT * (scores - lows))[order] > max(best[0], known.value)
            # The best prefix for each suffix keeps rivals alive that only a later site can rank.
            winners = np.unique(values.argmax(axis=1))
            winners = winners[np.argsort(-scores[winners])[:_NARROW]]
            rows = np.concatenate([order[:_NARROW], order[hopes][:width], winners])
            kept.append(near.take(np.unique(rows)).beside(pivots[site]))
            # Only a narrow pass is read again.
            kept[:-1] = kept[:-1] if width <= _NARROW else []
    return Highest(*best, lowest), kept[1:]
