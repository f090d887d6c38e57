"""A function of some trains, at values between those that the trains have on the grid.

Points at which some trains take the values where a function of them has a narrow feature.

A window on a band, such as a Fermi shell, is thin on the grid and shows nothing from outside. But
each piece of it lies between a summit and a hollow of the band. So the function is tried on the
values between those of a few points on such a path, which takes no work on the trains, and the
stretches where it changes abruptly are divided further.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, first_occurrences
from .._sampling.function import UserFunction
from .._tt.cores import Cores
from .._tt.evaluate import evaluate
from .extrema import Hills, at_fractions

# Around a thin window the function is straight, to this share of the window's height.
_STRAIGHT = 1e-3
# Along a shorter variable, the values of an operand may be no curve at all.
_SHORTEST = 8


class SubgridFeature(Exception):
    """The function has a feature that fits between the values at neighbouring points or samples.

    It leaves scattered points on the grid. Nothing leads from one of them to the next.
    """


def thin_heights(
    chain: Chain,
    trains: Sequence[Cores],
    function: UserFunction,
    points: NDArray[np.float64],
    values: Sequence[NDArray[Any]],
) -> NDArray[np.float64]:
    """How far the function stands out at some values, if nothing of that shows a step away.

    The trains pass through the `values` near the `points`, which are fractions of the region.
    """
    counts, steps = np.arange(-2, 3)[:, None, None], _steps(chain, trains, points)
    around = [own + counts * step for own, step in zip(values, steps, strict=True)]
    before, left, middle, right, after = _tried(function, around)
    with np.errstate(all="ignore"):
        bend = abs(2 * before - 3 * left + right) + abs(2 * after - 3 * right + left)
        height = abs(middle - (left + right) / 2)
        return np.where(bend < _STRAIGHT * height, height, 0.0)


def _steps(
    chain: Chain, trains: Sequence[Cores], points: NDArray[np.float64]
) -> list[NDArray[Any]]:
    """How each train changes from a grid point to the next, with axes (variable, point).

    Of the steps before and after a point, the smaller is no jump.
    """
    moves = np.diag((chain.lengths >= _SHORTEST) / chain.lengths)[:, None, :, None]
    lines = np.clip(points[:, None, None] + moves * np.arange(-1, 2)[:, None, None], 0, 1)
    indices = chain.indices(at_fractions(chain, lines))
    changes = (np.diff(evaluate(own, indices).reshape(lines.shape[1:]), axis=0) for own in trains)
    return [np.where(abs(first) < abs(second), first, second) for first, second in changes]


def on_steps(
    function: UserFunction, values: Sequence[NDArray[Any]], places: NDArray[np.float64]
) -> NDArray[Any]:
    """The function at some places from each value in a row to the next. NaN if it raises."""
    return _tried(
        function, [own[:, :-1, None] + np.diff(own)[:, :, None] * places for own in values]
    )


def _tried(function: UserFunction, values: Sequence[NDArray[Any]]) -> NDArray[Any]:
    twin = function.fork()
    with np.errstate(all="ignore"):
        try:
            return twin(lambda: [own.flatten() for own in values]).reshape(values[0].shape)
        except Exception:  # It need not take values that the trains do not have.
            return np.full(values[0].shape, np.nan)
        finally:
            function.evaluations += twin.evaluations


_MOST_PATHS, _NEIGHBOURS = 256, 2
# In one variable nothing leads from one change to the next, so more of them are divided.
_MOST_ON_A_LINE = 4096
_LINES, _PIECES = 16, 4
_PARTS, _ROUNDS = 8, 5
# The values tried in the first round, the fewest in a part, and their fall from round to round.
_VALUES, _FEWEST, _FALL = 2**18, 32, 4
# An abrupt change has a second difference this many times the median one, and above rounding.
_ABRUPT, _ROUNDING = 8, 1e-11
# Beside a window it is below this share of that in it. The values then get so many times closer.
_QUIET, _CLOSER, _CLOSEST = 1e-3, 8, 64


def level_set_candidates(
    chain: Chain, trains: Sequence[Cores], function: UserFunction, hills: Hills, least: float
) -> Codes:
    """On both sides of each abrupt change, at several distances.

    Raises `SubgridFeature` for one that is higher than the `least`, and too narrow to follow.
    """
    rng, found = np.random.default_rng(0), [chain.coding.origin({})[:, :0]]
    if (variables := len(hills.points)) == 1:  # Its one line holds every other path.
        starts, stops = _lines(1, 1, _MOST_PATHS, rng)
    else:
        lines = _lines(variables, _LINES, _PIECES, rng)
        starts, stops = np.concatenate(
            [lines, _slopes(hills, _MOST_PATHS - lines.shape[2], rng)], axis=2
        )
    count, known, closer = _VALUES // (_PARTS * starts.shape[1]), np.zeros(0), 1
    for number in range(_ROUNDS):
        if starts.shape[1] > (most := _MOST_ON_A_LINE if variables == 1 else _MOST_PATHS):
            kept = rng.permutation(starts.shape[1])[:most]
            starts, stops = starts[:, kept], stops[:, kept]
        points = np.linspace(starts, stops, _PARTS + 1, axis=2)
        codes = at_fractions(chain, points)
        found += [codes] if number else []
        if number == _ROUNDS - 1:
            break
        indices = chain.indices(codes)
        values = [evaluate(cores, indices).reshape(points.shape[1:]) for cores in trains]
        count = min(count, _VALUES // (_PARTS * starts.shape[1]))
        places, lone = _abrupt(function, values, closer * max(count, _FEWEST))
        if len(trains) == 1 and not np.iscomplexobj(values[0]):
            places, known = _at_known_values(values[0], places, known)
        else:
            # A window that a single value has hit is likely to be one of many that none has.
            while lone and closer < _CLOSEST:
                closer *= _CLOSER
                places, lone = _abrupt(function, values, closer * max(count, _FEWEST))
            if lone > least:
                raise SubgridFeature
        path, part = np.nonzero(~np.isnan(places))
        places = places[path, part]
        if not len(path):
            break
        starts, stops, count = points[:, path, part], points[:, path, part + 1], count // _FALL
        spots = starts + places * (stops - starts)
        found.append(at_fractions(chain, spots))
        if least < math.inf:
            there = [
                (1 - places) * own[path, part] + places * own[path, part + 1] for own in values
            ]
            if (thin_heights(chain, trains, function, spots, there) > least).any():
                raise SubgridFeature
    return np.hstack(found)


def _lines(
    variables: int, count: int, pieces: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Along each variable in turn, for lower hills. The axes are (end, variable, path)."""
    ends = np.tile(rng.random((variables, count)).repeat(pieces, axis=1), (2, 1, 1))
    paths = np.arange(count * pieces)
    ends[:, paths // pieces % variables, paths] = (paths % pieces + np.array([[0], [1]])) / pieces
    return ends


def _slopes(hills: Hills, most: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Between summits and the nearest hollows, in the same form."""
    apart = first_occurrences(
        np.vstack([hills.kinds, (hills.points / hills.spacing).astype(np.int64)])
    )
    points, kinds, pairs = hills.points[:, apart], hills.kinds[apart], []
    for kind in np.unique(kinds):
        own, others = np.flatnonzero(kinds == kind), np.flatnonzero(kinds == kind ^ 1)
        distances = sum(abs(line[own, None] - line[others]) for line in points)
        nearest = others[np.argsort(distances, kind="stable")[:, :_NEIGHBOURS]]
        pairs.append([own.repeat(nearest.shape[1]), nearest.ravel()])
    ends = np.sort(np.hstack(pairs), axis=0)
    return points[:, ends[:, rng.permutation(first_occurrences(ends))[:most]]].swapaxes(0, 1)


def _abrupt(
    function: UserFunction, values: Sequence[NDArray[Any]], count: int
) -> tuple[NDArray[np.float64], float]:
    """For each part of each path, the place of an abrupt change or NaN, from so many values.

    Also how far a lone value stands out from those around it, if any does.
    """
    places, (paths, points) = np.linspace(0, 1, count), values[0].shape
    found, lone, step = [], 0.0, max(_VALUES // (points - 1) // count, 1)
    for start in range(0, paths, step):
        results = on_steps(function, [own[start : start + step] for own in values], places)
        with np.errstate(all="ignore"):
            bends = abs(np.diff(results, 2))
            least = np.maximum(
                _ABRUPT * np.median(bends[:, :, :: count // _FEWEST], axis=2),
                _ROUNDING * abs(results).max(axis=2),
            )
            is_abrupt, where = bends.max(axis=2) > least, bends.argmax(axis=2)
            lone = max(lone, _lone_height(bends[is_abrupt], where[is_abrupt]))
        found.append(np.where(is_abrupt, places[1 + where], np.nan))
    return np.concatenate(found), lone


def _lone_height(bends: NDArray[np.float64], where: NDArray[np.int64]) -> float:
    """A lone value has the second differences 0, h, 2h, h, 0. A kink, a jump or a pole has not."""
    around = (where[:, None] + np.arange(-2, 3)).clip(0, bends.shape[1] - 1)
    before, left, middle, right, after = np.take_along_axis(bends, around, axis=1).T
    is_lone = (np.minimum(left, right) > middle / 4) & (before + after < _QUIET * middle)
    return float(middle[is_lone].max(initial=0.0)) / 2


def _at_known_values(
    values: NDArray[Any], places: NDArray[np.float64], known: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """With the places of the values where other parts had a change, and all of those values.

    A narrow window is hit on few of the paths that pass through it.
    """
    first, last = values[:, :-1], values[:, 1:]
    known = np.sort(np.append(known, (first + places * (last - first))[~np.isnan(places)]))
    nearest = np.append(known, np.inf)[known.searchsorted(np.minimum(first, last))]
    passes = np.isnan(places) & (nearest < np.maximum(first, last))
    return np.divide(nearest - first, last - first, out=places.copy(), where=passes), known
