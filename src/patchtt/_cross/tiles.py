"""Small boxes of points, on which a train and its function are compared in blocks."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property
from .._grid.codes import Codes
from .._train.cores import Cores, fuse
from .._train.evaluate import left_products
from .faces import cell_sizes
from .lu import TIE
from .sampler import Sampler, Samples
from .search import Errors

_LEAST_POINTS = 20
#: Larger tiles come from sites so wide that their digits have no scales to follow.
LARGEST_TILE = 2**13
_MOST_DIRECTIONS = 26
_BLOCK_ENTRIES = 2**18


def first_site(dims: tuple[int, ...], stop: int) -> int:
    """Of tiles that end before the site `stop`."""
    return next((k for k in range(stop, 0, -1) if math.prod(dims[k:stop]) >= _LEAST_POINTS), 0)


class Tiles:
    """The points of a tile differ on a few sites. A tile is named by its code on those before."""

    def __init__(self, sampler: Sampler, cores: Cores, stop: int, through: Codes) -> None:
        """From the site `stop` on, all points have the indices of the point `through`."""
        self._sampler, self._chain = sampler, sampler.chain
        self.cut = first_site(self._chain.dims, stop)
        tail = self._chain.indices(through)
        tail[:stop] = 0
        #: The codes that each tile's own is added to.
        self.points = self._chain.every(range(self.cut, stop)) + self._chain.codes(tail)
        rest = [core[:, index] for core, index in zip(cores[stop:], tail[stop:], strict=True)]
        self._left, self._right = cores[: self.cut], fuse([*cores[self.cut : stop], *rest])[..., 0]

    def of(self, codes: Codes) -> Codes:
        """The tiles that some points of the region lie in."""
        return self.named(self._chain.indices(codes)[: self.cut])

    def named(self, prefixes: NDArray[np.int64]) -> Codes:
        ahead = np.zeros((len(self._chain.dims) - self.cut, prefixes.shape[1]), np.int64)
        return self._chain.codes(np.vstack([prefixes, ahead]))

    def errors(self, tiles: Codes) -> NDArray[np.float64]:
        """The modulus of the error, with axes (tile, point)."""
        return self._compare(tiles)[1]

    def worst(self, tiles: Codes) -> Errors:
        """The worst point of each tile, in the order of their indices."""
        tiles = tiles[:, np.lexsort(self._chain.indices(tiles)[self.cut - 1 :: -1])]
        step, parts = max(_BLOCK_ENTRIES // self.points.shape[1], 1), []
        for start in range(0, tiles.shape[1], step):
            values, sizes = self._compare(tiles[:, start : start + step])
            best = (sizes >= TIE * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
            each = np.arange(len(best))
            parts.append((best, values[each, best], sizes[each, best]))
        best, values, sizes = map(np.concatenate, zip(*parts, strict=True))
        return Errors(Samples(tiles + self.points[:, best], values), sizes)

    def _compare(self, tiles: Codes) -> tuple[NDArray[Any], NDArray[np.float64]]:
        values = self._sampler.block(tiles, self.points)
        left = left_products(self._left, self._chain.indices(tiles)[: self.cut])
        return values, abs(values - left @ self._right)

    def beside(
        self, tiles: Codes, exits: NDArray[np.int64] | None, rng: np.random.Generator
    ) -> tuple[Codes, Codes]:
        """The neighbours of tiles, or those past their `exits`, as `place` sorts them."""
        directions = _directions(len(self._chain.grid.names), rng)
        wanted = np.ones((tiles.shape[1], 1), bool) if exits is None else exits.T @ directions > 0
        i, j = np.nonzero(np.broadcast_to(wanted, (tiles.shape[1], directions.shape[1])))
        return self.place(tiles[:, i] + (self._steps @ directions)[:, j])

    def place(self, sums: Codes) -> tuple[Codes, Codes]:
        """Sums and differences of the region's codes, as the tiles they fall in.

        Returns those in the region, and those elsewhere on the grid as codes of the whole grid.
        """
        chain, origin = self._chain, self._sampler.origin
        points = chain.coding.carried(sums + origin)
        indices = chain.indices(points)
        fixed = points - chain.codes(indices)
        own, stays = self.named(indices[: self.cut]), (fixed == origin).all(axis=0)
        return own[:, stays], (own + fixed)[:, ~stays]

    def distances(self, points: Codes, start: Codes) -> NDArray[np.float64]:
        """In tiles, along the variable in which it is largest."""
        coding, result = self._chain.coding, np.zeros(points.shape[1])
        for number, (name, variable) in enumerate(self._chain.grid.variables.items()):
            first, sizes = coding.places[name, 0].word, variable.word_sizes
            units = np.cumprod([1.0, *sizes[:0:-1]])[::-1]
            own = slice(first, first + len(sizes))
            step = units @ self._steps[own, number]
            result = np.maximum(result, abs(units @ (points - start)[own]) / step)
        return result

    @cached_property
    def _steps(self) -> Codes:
        """From a tile to the next along each variable."""
        coding, names = self._chain.coding, self._chain.grid.names
        steps = np.zeros((coding.num_words, len(names)), np.int64)
        for number, name in enumerate(names):
            word, weight = cell_sizes(self._chain, name)[self.cut]
            steps[coding.places[name, 0].word + word, number] = weight
        return steps


def directions_in(count: int) -> int:
    """The neighbours that a tile has in so many variables."""
    return min(3**count - 1, _MOST_DIRECTIONS)


def _directions(count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """To all neighbours of a box, or in many variables to some along the axes and beside them."""
    if 3**count - 1 <= _MOST_DIRECTIONS:
        return np.array([d for d in itertools.product((-1, 0, 1), repeat=count) if any(d)]).T
    axes = np.hstack([np.eye(count, dtype=np.int64), -np.eye(count, dtype=np.int64)])
    pairs = rng.permutation(axes, axis=1) + rng.permutation(axes, axis=1)
    return np.hstack([rng.permutation(axes, axis=1), np.sign(pairs)])[:, :_MOST_DIRECTIONS]
