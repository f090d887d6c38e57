"""Candidates for a function of trains: the level sets on which it has a narrow window.

A window on the values of a band, such as ``abs(e - mu) < 1e-3``, selects a thin shell of the grid.
The function shows nothing outside it, so no search for errors leads there. But each piece of the
shell lies between a summit and a hollow of the band. So the trains are evaluated at a few points of
some paths, and the function is tried on many values interpolated between those, which takes no work
on the trains. Each segment in which it changes abruptly is a path of the next round.

The file also tells when a window is too thin to be followed on the grid: `SubgridFeature`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, first_occurrences
from .._sampling.function import UserFunction
from .._sampling.sampler import Sampler
from .extrema import Summits, codes_at_fractions, values_at_fractions

_MAX_PATHS = 256  # In a round. The check follows a shell from wherever a path has met it.
_MAX_PATHS_IN_ONE_VARIABLE = 4096  # There, nothing leads from one passage to the next.
_NEAREST_HOLLOWS = 2  # A summit has a path to each of them.
_LINES = 16  # Random lines along the variables, which also cross hills that no climber reached.
_PATHS_PER_LINE = 4
_SEGMENTS = 8  # Of a path. The trains are taken to be linear on each.
_ROUNDS = 4
_VALUES_PER_ROUND = 2**18  # The most arguments that the function is tried on, before refinement.
_MIN_VALUES = 32  # In a segment: enough for a median of the second differences.
_THINNING = 4  # A segment gets this many times fewer values in each round, being 8 times shorter.
_REFINEMENT = 8  # The values get this many times closer, at most twice, after a lone hit.
_ABRUPT = 8  # The ratio of the second difference at an abrupt change to the median one.
_ROUNDING = 1e-11  # Smaller second differences, relative to the values, may be rounding errors.
_QUIET = 1e-3  # Beside a thin window, second differences are below this share of those in it.
_MIN_CURVE_LENGTH = 8  # Along a shorter variable, the values of a train may be no curve at all.


class SubgridFeature(Exception):
    """The function has a feature that fits between the values at neighbouring points or samples.

    It leaves scattered points on the grid. Nothing leads from one of them to the next.
    """


def level_set_candidates(sampler: Sampler, summits: Summits, tolerated: float) -> Codes:
    """Points on both sides of each abrupt change of the sampler's function, at several distances.

    `summits` are those of the sampler's trains. Raises `SubgridFeature` for a window that is too
    thin to follow and higher than `tolerated`, which may be infinite.
    """
    chain, trains, function = sampler.chain, sampler.trains, sampler.function
    rng = np.random.default_rng(0)
    starts, stops = _first_paths(summits, rng)
    max_paths = _MAX_PATHS_IN_ONE_VARIABLE if len(starts) == 1 else _MAX_PATHS
    found, levels = [sampler.origin[:, :0]], np.zeros(0)
    count, refinement = _VALUES_PER_ROUND, 1
    points = np.linspace(starts, stops, _SEGMENTS + 1, axis=2)  # (variable, path, point)
    for _ in range(_ROUNDS):
        values = values_at_fractions(chain, trains, points)
        count = max(min(count, _VALUES_PER_ROUND // (_SEGMENTS * points.shape[1])), _MIN_VALUES)
        places, lone_height = _abrupt_changes(function, values, refinement * count)
        if len(trains) == 1 and not np.iscomplexobj(values[0]):
            places, levels = _share_levels(values[0], places, levels)
        else:
            # A window that a single value has hit is likely to be one of many that none has.
            while lone_height and refinement < _REFINEMENT**2:
                refinement *= _REFINEMENT
                places, lone_height = _abrupt_changes(function, values, refinement * count)
            if lone_height > tolerated:
                raise SubgridFeature
        path, segment = np.nonzero(~np.isnan(places))
        if not len(path):
            break
        places = places[path, segment]
        starts, stops = points[:, path, segment], points[:, path, segment + 1]
        changes = starts + places * (stops - starts)
        if tolerated < math.inf:
            there = [
                (1 - places) * v[path, segment] + places * v[path, segment + 1] for v in values
            ]
            if (_subgrid_heights(sampler, changes, there) > tolerated).any():
                raise SubgridFeature
        points = np.linspace(starts, stops, _SEGMENTS + 1, axis=2)
        if len(path) > max_paths:
            points = points[:, rng.permutation(len(path))[:max_paths]]
        found += [codes_at_fractions(chain, changes), codes_at_fractions(chain, points)]
        count //= _THINNING
    return np.hstack(found)


def between_values(
    function: UserFunction, values: Sequence[NDArray[Any]], places: NDArray[np.float64]
) -> NDArray[Any]:
    """The function on the linear interpolants of its arguments, or NaN if it raises there.

    The `values` of each argument have axes (path, point), and `places` are fractions of the way
    from one point to the next. The result has axes (path, segment, place).
    """
    interpolated = [v[:, :-1, None] + np.diff(v)[:, :, None] * places for v in values]
    return _try_function(function, interpolated)


def _try_function(function: UserFunction, values: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Call a function off the grid. Only the count of its evaluations keeps a trace of that."""
    fork = function.fork()
    with np.errstate(all="ignore"):
        try:
            return fork(lambda: [array.flatten() for array in values]).reshape(values[0].shape)
        except Exception:  # It need not accept values that the trains do not have.
            return np.full(values[0].shape, np.nan)
        finally:
            function.evaluations += fork.evaluations


def _first_paths(summits: Summits, rng: np.random.Generator) -> NDArray[np.float64]:
    """Straight paths, as fractions of the region, with axes (start or stop, variable, path)."""
    if (variables := len(summits.points)) == 1:  # Its one line holds every other path.
        return _lines(1, 1, _MAX_PATHS, rng)
    lines = _lines(variables, _LINES, _PATHS_PER_LINE, rng)
    return np.concatenate([lines, _slopes(summits, _MAX_PATHS - lines.shape[2], rng)], axis=2)


def _lines(
    variables: int, count: int, pieces: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """The `pieces` of some random lines, which run along each variable in turn."""
    ends = np.tile(rng.random((variables, count)).repeat(pieces, axis=1), (2, 1, 1))
    paths = np.arange(count * pieces)
    line, piece = np.divmod(paths, pieces)
    ends[:, line % variables, paths] = np.array([piece, piece + 1]) / pieces
    return ends


def _slopes(summits: Summits, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Up to `count` paths from summits to the nearest hollows, which also meet small shells."""
    cells = (summits.points / summits.spacing).astype(np.int64)
    distinct = first_occurrences(np.vstack([summits.heights, cells]))
    points, heights, pairs = summits.points[:, distinct], summits.heights[distinct], []
    for height in np.unique(heights):
        tops, hollows = np.flatnonzero(heights == height), np.flatnonzero(heights == height ^ 1)
        distances = sum(abs(row[tops, None] - row[hollows]) for row in points)
        nearest = hollows[np.argsort(distances, kind="stable")[:, :_NEAREST_HOLLOWS]]
        pairs.append([tops.repeat(nearest.shape[1]), nearest.ravel()])
    ends = np.sort(np.hstack(pairs), axis=0)
    return points[:, ends[:, rng.permutation(first_occurrences(ends))[:count]]].swapaxes(0, 1)


def _abrupt_changes(
    function: UserFunction, values: Sequence[NDArray[Any]], count: int
) -> tuple[NDArray[np.float64], float]:
    """Try the function on `count` values in each segment, and look at its second differences.

    Returns the place of the most abrupt change, or NaN if there is none, with axes (path, segment),
    and the height of the tallest window that only one value has hit.
    """
    places, found, lone_height = np.linspace(0, 1, count), [], 0.0
    batch = max(_VALUES_PER_ROUND // (_SEGMENTS * count * len(values)), 1)
    for start in range(0, len(values[0]), batch):
        results = between_values(function, [v[start : start + batch] for v in values], places)
        with np.errstate(all="ignore"):
            bends = abs(np.diff(results, 2))
            typical = np.median(bends[:, :, :: count // _MIN_VALUES], axis=2)
            threshold = np.maximum(_ABRUPT * typical, _ROUNDING * abs(results).max(axis=2))
            is_abrupt, where = bends.max(axis=2) > threshold, bends.argmax(axis=2)
            lone_height = max(lone_height, _lone_height(bends[is_abrupt], where[is_abrupt]))
        found.append(np.where(is_abrupt, places[1 + where], np.nan))
    return np.concatenate(found), lone_height


def _lone_height(bends: NDArray[np.float64], where: NDArray[np.int64]) -> float:
    """The largest h for which a row of `bends` is about 0, h, 2h, h, 0 around `where`.

    Those are the second differences of a lone value, and not of a kink, a jump or a pole.
    """
    around = (where[:, None] + np.arange(-2, 3)).clip(0, bends.shape[1] - 1)
    before, left, middle, right, after = np.take_along_axis(bends, around, axis=1).T
    is_lone = (np.minimum(left, right) > middle / 4) & (before + after < _QUIET * middle)
    return float(middle[is_lone].max(initial=0.0)) / 2


def _share_levels(
    values: NDArray[Any], places: NDArray[np.float64], levels: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Mark every segment in which one real train passes a level where some segment had a change.

    A narrow window is hit on few of the paths that pass through it. Returns the `places` of
    `_abrupt_changes` with these marks, and the `levels` of earlier rounds with the new ones.
    """
    first, last = values[:, :-1], values[:, 1:]
    levels = np.sort(np.append(levels, (first + places * (last - first))[~np.isnan(places)]))
    nearest = np.append(levels, np.inf)[levels.searchsorted(np.minimum(first, last))]
    passes = np.isnan(places) & (nearest < np.maximum(first, last))
    return np.divide(nearest - first, last - first, out=places.copy(), where=passes), levels


def _subgrid_heights(
    sampler: Sampler, points: NDArray[np.float64], values: Sequence[NDArray[Any]]
) -> NDArray[np.float64]:
    """How far the function stands out at some `values`, if nothing of that shows a grid step away.

    The trains pass through those values near the `points`, which are fractions of the region. The
    result has axes (variable of the step, point).
    """
    lengths = sampler.chain.lengths
    moves = np.diag((lengths >= _MIN_CURVE_LENGTH) / lengths)[:, None, :, None]
    triples = np.clip(points[:, None, None] + moves * np.arange(-1, 2)[:, None, None], 0, 1)
    nearby, around = values_at_fractions(sampler.chain, sampler.trains, triples), []
    for value, triple in zip(values, nearby, strict=True):
        # Of a train's steps before and after a point, the smaller is no jump.
        first, second = np.diff(triple, axis=0)
        step = np.where(abs(first) < abs(second), first, second)
        around.append(value + np.arange(-2, 3)[:, None, None] * step)
    before, left, middle, right, after = _try_function(sampler.function, around)
    with np.errstate(all="ignore"):
        bend = abs(2 * before - 3 * left + right) + abs(2 * after - 3 * right + left)
        height = abs(middle - (left + right) / 2)
        return np.where(bend < _QUIET * height, height, 0.0)
