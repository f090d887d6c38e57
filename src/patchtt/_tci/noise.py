"""The noise of a function: what is left in a small box of points once its low rank is removed.

Finite differences alone would not do, since a wave too fine for the grid has large ones and yet
rank 2. They only find the finest digit on which the function is rough. The box is then folded into
a matrix, whose columns differ in the next few digits and whose rows differ in those after them.
Noise gives it a high rank at every size.

Rounding inside the function, as in (1 - cos u) / u**2, makes steps that may be many points wide.
They count as noise if they are too many to store and lie at arbitrary positions.

`is_noisy` decides whether an interpolation has failed through noise, and `noise_at` measures it.
Both take a sampler of the whole grid. The file ends with the arithmetic on boxes.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, Place
from .._linalg.prrlu import Cutoff, prrlu
from .._sampling.points import uniform_points
from .._sampling.sampler import Sampler, Samples

#: A tolerance of this many times the noise can be met.
ABOVE_NOISE = 20
_RANDOM_SUSPECTS = 3  # Noise is also sought at this many uniform points.
_SMALL_SIDES = (16, 64)  # Matrices of these sides are tested first, since most fail there.
_STEP_SIDE = 256  # This one confirms steps,
_LARGEST_SIDE = 1280  # and this one noise, whose rank then nears the largest bond of a patch.
_NOISE_RANK = 1 / 3  # Noise keeps this share of the full rank in each.
_MEASURING_SIDE = 32  # The level is read off a matrix of this side.
_PIVOT_GROWTH = 2  # Elimination leaves entries about this many times the noise itself.
_PLATEAU = 4  # What noise leaves falls by less than this factor when the pivots are doubled.
_ORDER = 6  # Roughness is a difference of this order,
_LINE_POINTS = 64  # on a line of this many points,
_DIGIT_STRIDE = 3  # with one line for this many digits.
_STEP_VISIBILITY = 8  # A step is less than this many times its scaled difference.
_PARAMS_PER_STEP = 16  # A step takes at least this many parameters on each site that it passes.

Digits: TypeAlias = Sequence[Place]
"""The digits in which the points of a box differ, by their places and from the finest."""


def suspects_among(seen: Samples, region: Sampler, rng: np.random.Generator) -> Codes:
    """Where to look for noise: at the largest value, at the last pivot and anywhere in a region.

    The samples `seen` and the result are in codes of the whole grid.
    """
    picks = np.array([abs(seen.values).argmax(), -1]) if len(seen.values) else np.arange(0)
    anywhere = uniform_points(region.chain, _RANDOM_SUSPECTS, rng) + region.origin
    return np.hstack([seen.codes[:, picks], anywhere])


def is_noisy(
    sampler: Sampler, suspects: Codes, level: float, storable: int, rng: np.random.Generator
) -> bool:
    """Whether noise above `level`, around one of the `suspects`, takes over `storable` values."""
    for point in suspects.T[:, :, None]:
        for digits, finer in _rough_digits(sampler, point, level):
            if not finer:
                if _is_widespread(sampler, point, digits, storable, level, _LARGEST_SIDE, rng):
                    return True
            elif _has_steps(sampler, point, digits, finer, level, rng):
                steps, coarse = storable // (_PARAMS_PER_STEP * len(finer)), digits[_DIGIT_STRIDE:]
                if _is_widespread(sampler, point, coarse, steps, level, _STEP_SIDE, rng):
                    return True
    return False


def noise_at(sampler: Sampler, points: Codes, level: float, rng: np.random.Generator) -> float:
    """The largest noise around some points. Steps below the `level` are missed."""
    worst = 0.0
    for point in points.T[:, :, None]:
        for digits, finer in _rough_digits(sampler, point, level):
            coarse = digits[_DIGIT_STRIDE:] if finer else digits
            if (matrix := _folded_box(sampler, point, coarse, _MEASURING_SIDE, rng)) is not None:
                early, late = (_residual_after_prrlu(matrix, len(matrix) // k) for k in (4, 2))
                # What a smooth function leaves falls further with more pivots.
                worst = max(worst, min(early, _PLATEAU * late) / _PIVOT_GROWTH)
    return worst


def _residual_after_prrlu(matrix: NDArray[Any], rank: int) -> float:
    """The largest entry of the Schur complement after `rank` pivots."""
    return float(abs(prrlu(matrix, Cutoff(), rank).residual()).max())


def _rough_digits(sampler: Sampler, point: Codes, level: float) -> Iterator[tuple[Digits, Digits]]:
    """Lists of digits on which the function is rough near a point, each with the finer ones.

    The first interleaves all rough variables, and names no finer digits. Then comes each variable
    that is smooth on its finest digits, and so may have steps.
    """
    places, rough, stepped = sampler.chain.coding.places, [], []
    for name, count in sampler.chain.grid.counts.items():
        digits = [places[name, k] for k in reversed(range(count))]
        if found := _finest_rough_digit(sampler, point, digits, level):
            start, width = found
            rough.append(digits[start + len(_first_digits(digits[start:], width)) :])
            if start:
                stepped.append((digits[start:], digits[:start]))
    if rough:
        depths = range(max(map(len, rough)))
        yield [variable[k] for k in depths for variable in rough if k < len(variable)], []
    yield from stepped


def _finest_rough_digit(
    sampler: Sampler, point: Codes, digits: Digits, level: float
) -> tuple[int, int] | None:
    """Its number among the `digits`, and for how many of its units the function stays the same."""
    starts = [k for k in range(0, len(digits), _DIGIT_STRIDE) if _size(digits[k:]) >= _LINE_POINTS]
    if not starts:
        return 0, 1
    boxes = (_first_digits(digits[k:], _LINE_POINTS) for k in starts)
    lines = [_corner(point, box) + _offsets(point, box, np.arange(_LINE_POINTS)) for box in boxes]
    values = sampler.points(np.hstack(lines)).values.reshape(-1, _LINE_POINTS) / 2**_ORDER
    is_rough = abs(np.diff(values, _ORDER)).max(axis=1) > level / _STEP_VISIBILITY
    first = int(is_rough.argmax())
    width = _LINE_POINTS // (1 + np.count_nonzero(np.diff(values[first])))
    return (starts[first], int(width)) if is_rough.any() else None


def _is_widespread(
    sampler: Sampler,
    point: Codes,
    digits: Digits,
    size: int,
    level: float,
    last_side: int,
    rng: np.random.Generator,
) -> bool:
    """Whether ranks are high at a point, and also elsewhere in a box of more than `size` points."""
    box = _first_digits(digits, size + 1)
    if _size(box) <= size:
        return False
    elsewhere = _corner(point, box) + _random_offsets(point, box, 1, rng)
    tests = [(point, side) for side in _SMALL_SIDES]
    tests += [(elsewhere, side) for side in sorted({_STEP_SIDE, last_side})]
    for centre, side in tests:
        if (matrix := _folded_box(sampler, centre, digits, side, rng)) is None:
            return side == _LARGEST_SIDE  # A grid may be too small for that one.
        if not _has_high_rank(matrix, level):
            return False
    return True


def _has_steps(
    sampler: Sampler,
    point: Codes,
    digits: Digits,
    finer: Digits,
    level: float,
    rng: np.random.Generator,
) -> bool:
    """Whether cells have steps anywhere among their finest digits, not only at round positions."""
    line = _first_digits(digits, _LINE_POINTS)
    within, between = [*finer, *line], _first_digits(digits[len(line) :], _STEP_SIDE)
    if min(_size(within), _size(between)) < _STEP_SIDE:
        return False
    return _has_high_rank(_matrix(sampler, point, between, within, _STEP_SIDE, rng), level)


def _has_high_rank(matrix: NDArray[Any], level: float) -> bool:
    return not prrlu(matrix, Cutoff(atol=level), int(_NOISE_RANK * len(matrix))).converged


def _folded_box(
    sampler: Sampler, point: Codes, digits: Digits, side: int, rng: np.random.Generator
) -> NDArray[Any] | None:
    """A square matrix of values on the first `digits` around a point; None if they are too few."""
    fine = _first_digits(digits, side)
    coarse = _first_digits(digits[len(fine) :], side)
    return _matrix(sampler, point, coarse, fine, side, rng) if _size(coarse) >= side else None


def _matrix(
    sampler: Sampler,
    point: Codes,
    coarse: Digits,
    fine: Digits,
    side: int,
    rng: np.random.Generator,
) -> NDArray[Any]:
    """Values around a point, in random rows on the `coarse` digits and columns on the `fine`."""
    rows, columns = (_random_offsets(point, box, side, rng) for box in (coarse, fine))
    return sampler.block(_corner(point, [*fine, *coarse]) + rows, columns)


def _size(box: Digits) -> int:
    return math.prod(place.radix for place in box)


def _first_digits(digits: Digits, size: int) -> Digits:
    """The smallest box of the first `digits` that has `size` points, or all of them."""
    sizes = accumulate((place.radix for place in digits), operator.mul, initial=1)
    return digits[: next((end for end, points in enumerate(sizes) if points >= size), None)]


def _corner(point: Codes, box: Digits) -> Codes:
    """The point with the digits of the box set to zero."""
    point = point.copy()
    for word, weight, radix in box:
        point[word] -= point[word] // weight % radix * weight
    return point


def _offsets(like: Codes, box: Digits, numbers: NDArray[np.int64]) -> Codes:
    """The points of a box that have these `numbers`, relative to its corner."""
    codes = np.zeros((len(like), len(numbers)), np.int64)
    for word, weight, radix in box:
        numbers, values = np.divmod(numbers, radix)
        codes[word] += values * weight
    return codes


def _random_offsets(like: Codes, box: Digits, count: int, rng: np.random.Generator) -> Codes:
    return _offsets(like, box, rng.choice(min(_size(box), 2**62), count, replace=False))
