"""Following a thin feature through a train, and one step past where the train ends it.

Along a kink, a jump or a thin ridge, a rare kind of cell, such as that of a long carry, may never
be sampled. The train is then wrong in it and exact elsewhere, so no ascent leads to the error.
`FeatureTrace` finds it in two ways.

- A line is connected, so the wrong part holds or touches a part that the train has. We compare on
  the *tiles*, or smallest cells, that lie on the train's features, and on their neighbours.
- The kinds of cell along a straight line recur at every scale, as carries do in a sum. So a kind
  that the train lacks at one bond leads within a few sites to one that it has, even if the line's
  points do not touch. We compare on *splices*: the prefix of one pivot, then any indices on a few
  sites, and then the suffix of another pivot.

`is_error_ridge` walks from tile to tile along an error, to tell a missing line from a missing peak.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes, all_pairs, first_occurrences
from .._sampling.sampler import Sampler
from .._tt.cores import Cores, fuse, num_params
from .._tt.evaluate import left_products
from .._tt.index_sets import IndexedTrain, nested_pivots
from .ascent import (
    PointErrors,
    concatenate_errors,
    no_errors,
    thrift_of,
    worst_columns,
    worst_of_each_row,
)
from .faces import cell_widths
from .leverage import cells_at_exits, cells_of_high_leverage, orthonormal

_MIN_TILE_POINTS = 20  # A tile spans the fewest last sites that have this many points.
_MAX_TILE_POINTS = 2**13  # Larger tiles come from sites so wide that they have no scales to follow.
_MAX_NEIGHBOURS = 26  # All that a tile has in three variables. In more, this many are drawn.
_BLOCK_POINTS = 2**18  # Tiles are compared in blocks of this size, to bound the memory.

_TRACED_POINTS_PER_PARAM = 4  # A longer curve needs a larger train, and more tiles.
_MIN_TRACED_POINTS = 2**16
_MAX_TRACED_POINTS = 2**19
_EXITS_PER_SURROUNDED_TILE = 8  # The ratio of these two samples of a long feature.
_MAX_POINTS_ACROSS = 2**13  # This many are passed on to the neighbouring regions.
_SPLICE_POINTS = 2**15  # A block of splices spans as many sites as keep it within this size.
_MAX_TWO_SITE_SPLICES = 2**20  # Two sites may take this many, if the tiles were only a sample.

_RIDGE_STARTS = 6  # Errors form a ridge if, from one of this many points,
_RIDGE_LENGTH = 16  # they go on for this many tiles,
_RIDGE_FADING = 1000  # before they have fallen by this factor.
_RIDGE_FRONT = 32  # Each step of that walk goes on from this many of the newest tiles.


def can_follow(chain: Chain) -> bool:
    """Whether a region divides into tiles."""
    cut = _first_site_of_tiles(chain.dims)
    return cut > 0 and math.prod(chain.dims[cut:]) <= _MAX_TILE_POINTS


def has_lines(chain: Chain) -> bool:
    """Whether the grid has several variables. In one, a feature is a point, which leads nowhere."""
    return sum(length > 1 for length in chain.grid.shape) > 1


class FeatureTrace:
    """The tiles along the features of the train `cores`, on a region that `can_follow`."""

    def __init__(self, sampler: Sampler, cores: Cores, rng: np.random.Generator) -> None:
        self._sampler, self._cores = sampler, cores
        self._tiles = tiles = _Tiles(sampler, cores)
        chain, tile_size = sampler.chain, tiles.points.shape[1]
        budget = _TRACED_POINTS_PER_PARAM * num_params(cores)
        budget = min(max(budget, _MIN_TRACED_POINTS), _MAX_TRACED_POINTS) // thrift_of(sampler)
        count, basis = budget // tile_size + 1, orthonormal(cores[: tiles.cut])
        prefixes, has_all = cells_of_high_leverage(chain, basis, count, rng)
        # In one variable, a kink drops off the trace at the scale where it fades below tolerance.
        self._is_complete = has_all and has_lines(chain)

        traced = surrounded = tiles.with_prefixes(prefixes)
        exits = past_exits = past_region = traced[:, :0]
        if not self._is_complete:  # The tiles that matter most are where features leave a cell.
            few = count // min(3 ** len(chain.grid.names) - 1, _MAX_NEIGHBOURS) + 1
            prefixes, normals = cells_at_exits(chain, basis, _EXITS_PER_SURROUNDED_TILE * few, rng)
            exits = tiles.with_prefixes(prefixes)
            surrounded = rng.permutation(traced, axis=1)[:, :few]
            past_exits, past_region = tiles.neighbours(exits, rng, normals)
        inside, outside = tiles.neighbours(surrounded, rng)
        self._chosen = np.hstack([traced, inside, exits, past_exits])

        leaving = np.hstack([rng.permutation(part, axis=1) for part in (past_region, outside)])
        leaving = leaving[:, first_occurrences(leaving)[: _MAX_POINTS_ACROSS // tile_size + 1]]
        #: Points of the whole grid at which the features enter other regions.
        self.across = all_pairs(leaving, tiles.points)

    def errors_on_tiles(self) -> PointErrors:
        """The worst point of each tile on the features or beside them."""
        return self._tiles.worst_points(self._chosen[:, first_occurrences(self._chosen)])

    def errors_on_splices(self) -> PointErrors:
        """The worst points in blocks of splices, whose runs of free sites overlap by half."""
        sampler, cores, chain = self._sampler, self._cores, self._sampler.chain
        usual = _SPLICE_POINTS // thrift_of(sampler)
        most = usual if self._is_complete else _MAX_TWO_SITE_SPLICES // thrift_of(sampler)
        train = IndexedTrain(cores)
        prefixes = [train.empty(left=True), *nested_pivots(train, left=True)]
        suffixes = [train.empty(left=False), *nested_pivots(train, left=False)][::-1]

        def size(start: int, stop: int) -> int:
            return len(cores[start]) * math.prod(chain.dims[start:stop]) * cores[stop - 1].shape[2]

        parts, stop = [no_errors(sampler)], len(cores)
        while stop > 1:
            start = stop - 2
            while start and size(start - 1, stop) <= usual:
                start -= 1
            left, right, cut = prefixes[start], suffixes[stop - 1], (start + stop) // 2
            (before,), (after,) = left.products, right.products
            if size(start, stop) <= most and before.any() and after.any():
                rows = all_pairs(chain.codes(left.codes), chain.every(range(start, cut)))
                columns = all_pairs(chain.every(range(cut, stop)), chain.codes(right.codes))
                first = fuse([before[None], *cores[start:cut]])[0]
                second = fuse([*cores[cut:stop], after.T[:, :, None]])[..., 0]
                values = sampler.block(rows, columns)
                parts.append(worst_columns(rows, columns, values, first @ second))
            stop = stop - max((stop - start) // 2, 1) if start else 0
        return concatenate_errors(parts)


def is_error_ridge(
    sampler: Sampler, cores: Cores, errors: PointErrors, rng: np.random.Generator
) -> bool:
    """Whether some of the `errors` of a train go on through many tiles, as along a line.

    From each start we flood the tiles with large errors, newest first, as far as a square would go.
    """
    tiles = _Tiles(sampler, cores)
    for indices in errors.far_apart(sampler.chain, _RIDGE_STARTS).T:
        start = tiles.with_prefixes(indices[: tiles.cut, None])
        level = tiles.worst_points(start).largest / _RIDGE_FADING
        visited = waiting = start
        flooded = 1
        while waiting.size and flooded <= _RIDGE_LENGTH**2:
            front, waiting = waiting[:, -_RIDGE_FRONT:], waiting[:, :-_RIDGE_FRONT]
            earlier = visited.shape[1]
            visited = np.hstack([visited, tiles.neighbours(front, rng)[0]])
            visited = visited[:, first_occurrences(visited)]
            wrong = tiles.worst_points(visited[:, earlier:]).above(level).samples.codes
            wrong = tiles.with_prefixes(sampler.chain.indices(wrong)[: tiles.cut])
            if (tiles.distances(wrong, start) > _RIDGE_LENGTH).any():
                return True
            waiting, flooded = np.hstack([waiting, wrong]), flooded + wrong.shape[1]
    return False


class _Tiles:
    """The cells before the last few sites. A tile is named by the code of its first point."""

    def __init__(self, sampler: Sampler, cores: Cores) -> None:
        self._sampler, self._chain = sampler, sampler.chain
        #: The number of sites before those on which the points of a tile differ.
        self.cut = _first_site_of_tiles(self._chain.dims)
        #: The codes of a tile's points, less that of the tile.
        self.points = self._chain.every(range(self.cut, len(cores)))
        self._first_cores, self._tail = cores[: self.cut], fuse(cores[self.cut :])[..., 0]
        coding, names = self._chain.coding, self._chain.grid.names
        #: From a tile to the next, with axes (word, variable).
        self._steps = np.zeros((coding.num_words, len(names)), np.int64)
        for number, name in enumerate(names):
            word, weight = cell_widths(self._chain, name)[self.cut]
            self._steps[coding.places[name, 0].word + word, number] = weight

    def with_prefixes(self, prefixes: Indices) -> Codes:
        """The tiles that have these indices on the sites before `cut`."""
        rest = np.zeros((len(self._chain.dims) - self.cut, prefixes.shape[1]), np.int64)
        return self._chain.codes(np.vstack([prefixes, rest]))

    def worst_points(self, tiles: Codes) -> PointErrors:
        """The worst point of each tile, in the order of their prefixes."""
        prefixes = self._chain.indices(tiles)[: self.cut]
        order = np.lexsort(prefixes[::-1])
        step, parts = _BLOCK_POINTS // self.points.shape[1], [no_errors(self._sampler)]
        for first in range(0, len(order), step):
            batch = order[first : first + step]
            fitted = left_products(self._first_cores, prefixes.take(batch, axis=1)) @ self._tail
            parts.append(worst_of_each_row(self._sampler, tiles[:, batch], self.points, fitted))
        return concatenate_errors(parts)

    def neighbours(
        self, tiles: Codes, rng: np.random.Generator, normals: NDArray[np.int64] | None = None
    ) -> tuple[Codes, Codes]:
        """The tiles around some others: those in the region, and the rest on the whole grid.

        With `normals`, of axes (variable, tile), only those past that face of each tile count.
        """
        chain, origin = self._chain, self._sampler.origin
        directions = _directions(len(chain.grid.names), rng)
        if normals is None:
            i, j = np.nonzero(np.ones((tiles.shape[1], directions.shape[1])))
        else:
            i, j = np.nonzero(normals.T @ directions > 0)
        points = chain.coding.normalised_sums(
            origin + tiles[:, i] + (self._steps @ directions)[:, j]
        )
        indices = chain.indices(points)
        fixed = points - chain.codes(indices)
        local, stays = self.with_prefixes(indices[: self.cut]), (fixed == origin).all(axis=0)
        return local[:, stays], (local + fixed)[:, ~stays]

    def distances(self, tiles: Codes, start: Codes) -> NDArray[np.float64]:
        """The distances from `start` in the maximum norm, counted in tiles."""
        result = np.zeros(tiles.shape[1])
        for number, (name, variable) in enumerate(self._chain.grid.variables.items()):
            first, sizes = self._chain.coding.places[name, 0].word, variable.word_sizes
            units = np.cumprod([1.0, *sizes[:0:-1]])[::-1]
            words = slice(first, first + len(sizes))
            step = units @ self._steps[words, number]
            result = np.maximum(result, abs(units @ (tiles - start)[words]) / step)
        return result


def _first_site_of_tiles(dims: tuple[int, ...]) -> int:
    sites = range(len(dims), 0, -1)
    return next((site for site in sites if math.prod(dims[site:]) >= _MIN_TILE_POINTS), 0)


def _directions(count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Steps to the neighbours of a box in `count` variables, with axes (variable, direction).

    If these are too many, we take those along the axes and some that are diagonal in a plane.
    """
    if 3**count - 1 <= _MAX_NEIGHBOURS:
        return np.array([d for d in itertools.product((-1, 0, 1), repeat=count) if any(d)]).T
    axes = np.hstack([np.eye(count, dtype=np.int64), -np.eye(count, dtype=np.int64)])
    pairs = rng.permutation(axes, axis=1) + rng.permutation(axes, axis=1)
    return np.hstack([rng.permutation(axes, axis=1), np.sign(pairs)])[:, :_MAX_NEIGHBOURS]
