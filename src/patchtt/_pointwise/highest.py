"""The search for the highest value of a real train.

Some prefixes are compared on some suffixes, site by site and from both ends in turn. The train's
pivots are always among them, and those touch every feature that it stores, however narrow.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cross.skeleton import nested_pivots
from .._grid.chain import Indices
from .._train.cores import Cores, mirrored, to_dense

_PASSES = 6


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


def highest(cores: Cores, width: int) -> Highest:
    """`width` prefixes go on at each site. A train of up to its square in points is read in full."""
    dims = [core.shape[1] for core in cores]
    if len(dims) == 1 or math.prod(dims) <= 4 * width**2:
        values = to_dense(cores)
        point = np.array(np.unravel_index([values.argmax()], dims))
        return Highest(float(values.max()), point, float(values.min()))
    ways, rng = (list(cores), mirrored(cores)), np.random.default_rng(0)
    pivots = [[_Side(p.indices, p.products * p.factor) for p in nested_pivots(way)] for way in ways]
    others, side = [], _END
    for core, own in zip(ways[1], pivots[1], strict=False):
        side = side.extended(core)
        side = side.take(rng.permutation(len(side.products))[:width])
        others.append(side.beside(own))
    best = Highest(-math.inf, np.zeros((len(dims), 1), np.int64), math.inf)
    for number in range(_PASSES):
        found, others = _one_pass(ways[number % 2], pivots[number % 2], others, width, rng)
        found = found._replace(indices=found.indices[:: -1 if number % 2 else 1])
        rose, lowest = found.value > best.value, min(best.lowest, found.lowest)
        best = (found if rose else best)._replace(lowest=lowest)
        if number and not rose:
            break
    return best


def _one_pass(
    cores: Cores, pivots: list[_Side], others: list[_Side], width: int, rng: np.random.Generator
) -> tuple[Highest, list[_Side]]:
    """`others` are the suffixes, from the shortest. Returns the prefixes in the same form."""
    kept, best, lowest = [_END], (-math.inf, _END.indices), math.inf
    for site, (core, far) in enumerate(zip(cores, [*others[::-1], _END], strict=True)):
        near = kept[-1].extended(core)
        values = near.products @ far.products.T
        scores, lowest = values.max(axis=1), min(lowest, float(values.min()))
        order = np.argsort(-scores, kind="stable")
        if scores[top := order[0]] > best[0]:
            suffix = far.indices[::-1, [values[top].argmax()]]
            best = float(scores[top]), np.vstack([near.indices[:, [top]], suffix])
        if site < len(pivots):
            # The best prefix for each suffix keeps rivals alive that only a later site can rank.
            winners = np.unique(values.argmax(axis=0))
            winners = winners[np.argsort(-scores[winners])[:width]]
            rows = np.concatenate([order[:width], winners, rng.permutation(order)[: width // 4]])
            side = near.take(np.unique(rows)).beside(pivots[site])
            kept.append(side.take(np.unique(side.products, axis=0, return_index=True)[1]))
    return Highest(*best, lowest), kept[1:]
