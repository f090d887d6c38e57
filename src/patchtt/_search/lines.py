"""Points just past the faces of the cells that pivots lie in.

A bond cuts the grid into cells. A narrow feature found in one of them may go on in the next, whose
digits can all be different, so that no change of a few digits leads there.

Small boxes of points, on which a train and its function are compared in blocks.

Points that join the beginning of one pivot to the end of another, with any indices between.

The kinds of cell along a straight line recur at every scale, as carries do in a sum. So a kind that
the train lacks at one bond leads within a few sites to one that it has, even if the line's points
lie too far apart to touch.

The check that follows a thin feature through a train, and a step past where the train ends it.

Along a line, a rare kind of cell may never be sampled. The train is then wrong in it and exactly
right elsewhere. But a line is connected, so the wrong part holds or touches one that the train has.

A walk along a feature that a train lacks, from tile to tile of its errors.
"""

import itertools
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs, first_occurrences
from .._linalg.prrlu import TIE
from .._sampling.sampler import Sampler, Samples
from .._tt.cores import Cores, fuse, num_params
from .._tt.evaluate import left_products
from .._tt.index_sets import IndexedTrain, nested_pivots
from .._util.threads import cached_property
from .ascent import PointErrors, concatenate_errors, errors_at, worst_columns
from .leverage import along, orthonormal, to_faces

_MOST_POINTS = 2**13


def past_faces(chain: Chain, origin: Codes, pivots: Mapping[int, Samples]) -> tuple[Codes, Codes]:
    """Move each pivot along each variable, one step past the nearer face of its cell.

    `pivots` are by the number of sites before their bond. Returns the points that stay in the
    region at `origin`, as its own codes, and those that leave it, as codes of the whole grid.
    """
    groups = [(cut, own.codes) for cut, own in pivots.items()]
    if not groups:
        return origin[:, :0], origin[:, :0]
    places, parts = zip(*groups, strict=True)
    codes, counts = np.hstack(parts) + origin, [part.shape[1] for part in parts]
    cuts = np.repeat(places, counts)
    # With very many pivots and variables, they take turns.
    step = 1 + len(cuts) * len(chain.grid.names) // _MOST_POINTS
    moved = []
    for number, (name, variable) in enumerate(chain.grid.variables.items()):
        own = slice(number % step, None, step)
        first, sizes = chain.coding.places[name, 0].word, variable.word_sizes
        points = codes[:, own].copy()
        cells = cell_sizes(chain, name)[cuts[own]]
        _move(points[first : first + len(sizes)], sizes, cells)
        moved.append(points)
    points = chain.coding.carried(np.hstack(moved))
    free = chain.codes(chain.indices(points))
    stays = (points - free == origin).all(axis=0)
    return free[:, stays], points[:, ~stays]


@lru_cache(maxsize=1024)
def cell_sizes(chain: Chain, name: str) -> NDArray[np.int64]:
    """For each cut, the word of a variable and the weight of its finest digit that is not ahead."""
    places, count = chain.coding.places, chain.grid.counts[name]
    ahead = {digit for digits in chain.digits for digit in digits}
    result = []
    for digits in chain.digits:
        finest = max((k for k in range(count) if (name, k) not in ahead), default=0)
        result.append(
            (places[name, finest].word - places[name, 0].word, places[name, finest].weight)
        )
        ahead -= set(digits)
    return np.array(result)


def _move(words: Codes, sizes: tuple[int, ...], cells: NDArray[np.int64]) -> None:
    """Change the words of one variable in place, without their carries."""
    word, weight = cells.T
    for k in range(len(sizes)):
        own = np.flatnonzero(word == k)
        offsets = words[k, own] % weight[own]
        within = words[k + 1, own] / sizes[k + 1] if k + 1 < len(sizes) else 0.5
        upper = offsets + within >= weight[own] / 2
        words[k, own] += upper * weight[own] - offsets
        words[k + 1 :, own] = 0
        words[-1, own] -= ~upper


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

    def worst(self, tiles: Codes) -> PointErrors:
        """The worst point of each tile, in the order of their indices."""
        tiles = tiles[:, np.lexsort(self._chain.indices(tiles)[self.cut - 1 :: -1])]
        step, parts = max(_BLOCK_ENTRIES // self.points.shape[1], 1), []
        for start in range(0, tiles.shape[1], step):
            values, sizes = self._compare(tiles[:, start : start + step])
            best = (sizes >= TIE * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
            each = np.arange(len(best))
            parts.append((best, values[each, best], sizes[each, best]))
        best, values, sizes = map(np.concatenate, zip(*parts, strict=True))
        return PointErrors(Samples(tiles + self.points[:, best], values), sizes)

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


def spliced(sampler: Sampler, cores: Cores, usual: int, most: int) -> PointErrors | None:
    """The worst errors in blocks of up to `usual` points, or up to `most` for two sites."""
    chain, length = sampler.chain, len(cores)
    train = IndexedTrain(cores)
    lefts = [train.empty(left=True), *nested_pivots(train, left=True)]
    rights = [train.empty(left=False), *nested_pivots(train, left=False)][::-1]

    def size(start: int, stop: int) -> int:
        return len(cores[start]) * math.prod(chain.dims[start:stop]) * cores[stop - 1].shape[2]

    parts, stop = [], length
    while stop > 1:
        start = stop - 2
        while start and size(start - 1, stop) <= usual:
            start -= 1
        left, right, cut = lefts[start], rights[stop - 1], (start + stop) // 2
        (before,), (after,) = left.products, right.products
        if size(start, stop) <= max(usual, most) and before.any() and after.any():
            rows = all_pairs(chain.codes(left.codes), chain.every(range(start, cut)))
            columns = all_pairs(chain.every(range(cut, stop)), chain.codes(right.codes))
            first = fuse([before[None], *cores[start:cut]])[0]
            second = fuse([*cores[cut:stop], after.T[:, :, None]])[..., 0]
            values = sampler.block(rows, columns)
            parts.append(worst_columns(rows, columns, values, first @ second))
        stop = stop - max((stop - start) // 2, 1) if start else 0
    return concatenate_errors(parts) if parts else None


# The points of the traced tiles follow the train's entries: a longer curve needs more of both.
_POINTS_PER_PARAM, _FEWEST_POINTS, _MOST_POINTS_FOLLOW = 4, 2**16, 2**19
# Descents to faces, for each tile whose neighbours are all checked.
_ENDS = 8
_MOST_LEAVING_POINTS = 2**13
# The points of a spliced block, and the most for two sites where the trace was only a sample.
_SPLICED, _MOST_SPLICED = 2**15, 2**20
# An expensive function gets so many times fewer points.
_THRIFT = 4


class Followed(NamedTuple):
    errors: list[PointErrors]
    #: Points of the whole grid where features enter other regions.
    across: Codes


def can_follow(chain: Chain) -> bool:
    cut = first_site(chain.dims, len(chain.dims))
    return cut > 0 and math.prod(chain.dims[cut:]) <= LARGEST_TILE


def has_lines(chain: Chain) -> bool:
    """In one variable a feature is a point, which leads nowhere."""
    return sum(length > 1 for length in chain.grid.shape) > 1


def thrift_of(sampler: Sampler) -> int:
    return _THRIFT if sampler.function.memory else 1


def follow_features(
    sampler: Sampler, cores: Cores, rng: np.random.Generator, *, check: bool
) -> Followed:
    """Compare on the tiles along the train's features, and on their neighbours."""
    chain, tiles = sampler.chain, Tiles(sampler, cores, len(cores), 0 * sampler.origin)
    size, basis = tiles.points.shape[1], orthonormal(cores[: tiles.cut])
    thrift = thrift_of(sampler)
    points = np.clip(_POINTS_PER_PARAM * num_params(cores), _FEWEST_POINTS, _MOST_POINTS_FOLLOW)
    count = int(points) // (size * thrift) + 1
    traced, complete = along(chain, basis, count, rng)
    traced = around = tiles.named(traced)
    leaving = ends = traced[:, :0]
    # In one variable, a kink drops off the trace at the scale where it fades below the tolerance.
    complete = complete and has_lines(chain)
    if not complete:  # The neighbours that matter most are those where features leave a cell.
        few = count // directions_in(len(chain.grid.names)) + 1
        prefixes, exits = to_faces(chain, basis, _ENDS * few, rng)
        ends, around = tiles.named(prefixes), rng.permutation(traced, axis=1)[:, :few]
        _, leaving = tiles.beside(ends, exits, rng)
    near, nearly = tiles.beside(around, None, rng)
    leaving = np.hstack([rng.permutation(own, axis=1) for own in (leaving, nearly)])
    leaving = leaving[:, first_occurrences(leaving)[: _MOST_LEAVING_POINTS // size + 1]]
    own = np.hstack([traced, near, ends])
    across = all_pairs(leaving, tiles.points)
    if not check:
        return Followed([], across)
    parts = [tiles.worst(own[:, first_occurrences(own)])] if own.size else []
    joints = spliced(sampler, cores, _SPLICED // thrift, _MOST_SPLICED * (not complete) // thrift)
    return Followed([*parts, joints] if joints else parts, across)


# A flood ends after so many steps, and goes on from so many tiles in each.
_FLOOD_STEPS, _FRONT = 256, 32
# Errors run far if, from one of so many starts, they pass so many tiles before they fade by this.
_STARTS, _FAR, _FADING = 6, 16, 1000


def _flood(
    tiles: Tiles, start: PointErrors, bar: float, most: int, rng: np.random.Generator
) -> PointErrors:
    found, seen = [start], set[bytes]()
    new = tiles.of(start.samples.codes[:, start.sizes > bar])
    wrong = waiting = new[:, :0]
    for _ in range(_FLOOD_STEPS):
        if (new := _unseen(new, seen)).size:
            found.append(tiles.worst(new).above(bar))
            wrong, waiting = (np.hstack([own, found[-1].samples.codes]) for own in (wrong, waiting))
        if not waiting.size or wrong.shape[1] > most:
            break
        front, waiting = waiting[:, -_FRONT:], waiting[:, :-_FRONT]
        new = tiles.beside(tiles.of(front), None, rng)[0]
    return concatenate_errors(found)


def _unseen(tiles: Codes, seen: set[bytes]) -> Codes:
    keys = {row.tobytes(): number for number, row in enumerate(np.ascontiguousarray(tiles.T))}
    new = [number for key, number in keys.items() if key not in seen]
    seen.update(keys)
    return tiles[:, new]


def is_error_ridge(
    sampler: Sampler, cores: Cores, errors: PointErrors, rng: np.random.Generator
) -> bool:
    """Whether the errors at some points go on for many times their width, as along a line."""
    chain = sampler.chain
    for start in errors.apart(chain, _STARTS).T[:, :, None]:
        here = errors_at(chain, cores, sampler.points(chain.codes(start)))
        bar = here.largest / _FADING
        tiles = Tiles(sampler, cores, len(cores), here.samples.codes)
        found = _flood(tiles, here, bar, _FAR**2, rng).samples.codes
        if tiles.distances(found, here.samples.codes).max() > _FAR:
            return True
    return False
