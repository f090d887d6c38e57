"""Boxes of points that differ in some digits, given by their places from the finest.

The noise of a function: what is left in a small box of points once its low rank is removed.

Differences would not do, since a wave too fine for the grid has large ones, and yet rank 2.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, Place
from .._linalg.prrlu import Cutoff, prrlu
from .._sampling.points import uniform_points
from .._sampling.sampler import Sampler, Samples

Digits: TypeAlias = Sequence[Place]


def spanning_digits(digits: Digits, points: int) -> Digits:
    """The first digits, as few as have so many points."""
    ends = (end for end in range(len(digits)) if count_of(digits[:end]) >= points)
    return digits[: next(ends, len(digits))]


def count_of(digits: Digits) -> int:
    return math.prod(place.radix for place in digits)


def cleared(point: Codes, digits: Digits) -> Codes:
    point = point.copy()
    for word, weight, radix in digits:
        point[word] -= point[word] // weight % radix * weight
    return point


def drawn(like: Codes, digits: Digits, count: int, rng: np.random.Generator) -> Codes:
    """Different random codes on some digits."""
    return written(like, digits, rng.choice(min(count_of(digits), 2**62), count, replace=False))


def written(like: Codes, digits: Digits, numbers: NDArray[np.int64]) -> Codes:
    codes = np.zeros((len(like), len(numbers)), np.int64)
    for word, weight, radix in digits:
        numbers, values = np.divmod(numbers, radix)
        codes[word] += values * weight
    return codes


# Noise keeps this share of the full rank in blocks of each of these sides. The last takes it near
# the largest bond that a patch may have.
_SIDES, _OF_FULL_RANK = (16, 64, 256, 1280), 1 / 3
_MEASURING_SIDE = 32
# Elimination leaves entries about this many times the noise itself.
_GROWTH, _PLATEAU = 2, 4
# Roughness is a difference of this order on a line of so many points, every so many digits.
_ORDER, _LINE, _STRIDE = 6, 64, 3
# A step takes at least so many entries on each site that it passes.
_PER_STEP = 16
_FAINT = 8  # A step shows in the scaled difference at more than this share of its height.
_SUSPECTS = 3
#: A tolerance of this many times the noise can be met.
ABOVE_NOISE = 20


def suspects_among(seen: Samples, region: Sampler, rng: np.random.Generator) -> Codes:
    """Where to look for noise: at the largest value, at the last pivot and anywhere in a region."""
    picks = np.array([abs(seen.values).argmax(), -1]) if len(seen.values) else np.arange(0)
    return np.hstack(
        [seen.codes[:, picks], uniform_points(region.chain, _SUSPECTS, rng) + region.origin]
    )


def is_noisy(
    sampler: Sampler, suspects: Codes, level: float, extent: int, rng: np.random.Generator
) -> bool:
    """Whether noise above a level, around one of the suspects, takes over `extent` entries.

    The sampler is one of the whole grid.
    """
    for point in suspects.T[:, :, None]:
        for digits, finer in _views(sampler, point, level):
            if not finer and _is_widespread(sampler, point, digits, extent, level, _SIDES, rng):
                return True
            # Rounding makes steps, which may be many points wide. Each takes entries on every site.
            if finer and _has_steps(sampler, point, digits, finer, level, rng):
                few, coarse = extent // (_PER_STEP * len(finer)), digits[_STRIDE:]
                if _is_widespread(sampler, point, coarse, few, level, _SIDES[:3], rng):
                    return True
    return False


def _is_widespread(
    sampler: Sampler,
    point: Codes,
    digits: Digits,
    extent: int,
    level: float,
    sides: Sequence[int],
    rng: np.random.Generator,
) -> bool:
    """Whether blocks have a high rank all over a box of more than `extent` values of the digits."""
    box = spanning_digits(digits, extent + 1)
    if count_of(box) <= extent or not _is_dense(sampler, point, digits, level, sides[:2], rng):
        return False
    elsewhere = cleared(point, box) + drawn(point, box, 1, rng)
    return _is_dense(sampler, elsewhere, digits, level, sides[2:], rng)


def _has_steps(
    sampler: Sampler,
    point: Codes,
    digits: Digits,
    finer: Digits,
    level: float,
    rng: np.random.Generator,
) -> bool:
    """Whether cells have steps anywhere among their finest digits, not only at round positions."""
    side, inside = _SIDES[2], spanning_digits(digits, _LINE)
    cell, cells = [*finer, *inside], spanning_digits(digits[len(inside) :], side)
    if min(count_of(cell), count_of(cells)) < side:
        return False
    rows = cleared(point, [*cell, *cells]) + drawn(point, cells, side, rng)
    return _has_high_rank(sampler.block(rows, drawn(point, cell, side, rng)), level)


def noise_at(sampler: Sampler, points: Codes, level: float, rng: np.random.Generator) -> float:
    """The largest noise around some points of the whole grid. Steps below the level are missed."""
    worst = 0.0
    for point in points.T[:, :, None]:
        for digits, finer in _views(sampler, point, level):
            block = _block(sampler, point, digits[_STRIDE * bool(finer) :], _MEASURING_SIDE, rng)
            if block is not None:
                # What a smooth function leaves falls further with more pivots.
                worst = max(worst, min(_left(block, 4), _PLATEAU * _left(block, 2)) / _GROWTH)
    return worst


def _left(block: NDArray[Any], part: int) -> float:
    """The largest entry once one row in so many has been a pivot."""
    return float(abs(prrlu(block, Cutoff(), len(block) // part).residual()).max())


def _views(sampler: Sampler, point: Codes, level: float) -> Iterator[tuple[Digits, Digits]]:
    """Digits to look along, from the finest that makes f rough near a point, and any finer ones.

    They are those of all variables in turn.
    """
    places, live, steps = sampler.chain.coding.places, [], []
    for name, count in sampler.chain.grid.counts.items():
        digits = [places[name, k] for k in reversed(range(count))]
        if rough := _first_rough(sampler, point, digits, level):
            start, width = rough
            live.append(digits[start + len(spanning_digits(digits[start:], width)) :])
            steps += [(digits[start:], digits[:start])] * (start > 0)
    if live:
        yield [own[k] for k in range(max(map(len, live))) for own in live if k < len(own)], []
    yield from steps


def _first_rough(
    sampler: Sampler, point: Codes, digits: Digits, level: float
) -> tuple[int, int] | None:
    """The finest digit on which f is rough, and for how many of its steps f stays the same."""
    starts = [k for k in range(0, len(digits), _STRIDE) if count_of(digits[k:]) >= _LINE]
    if not starts:
        return 0, 1
    windows = (spanning_digits(digits[k:], _LINE) for k in starts)
    lines = [cleared(point, own) + written(point, own, np.arange(_LINE)) for own in windows]
    values = sampler.points(np.hstack(lines)).values.reshape(-1, _LINE) / 2**_ORDER
    is_rough = abs(np.diff(values, _ORDER)).max(axis=1) > level / _FAINT
    first = int(is_rough.argmax())
    width = _LINE // (1 + np.count_nonzero(np.diff(values[first])))
    return (starts[first], int(width)) if is_rough.any() else None


def _is_dense(
    sampler: Sampler,
    point: Codes,
    digits: Digits,
    level: float,
    sides: Sequence[int],
    rng: np.random.Generator,
) -> bool:
    for side in sides:
        if (block := _block(sampler, point, digits, side, rng)) is None:
            return side == _SIDES[-1]  # The box is too small for that one.
        if not _has_high_rank(block, level):
            return False
    return True


def _has_high_rank(block: NDArray[Any], level: float) -> bool:
    return not prrlu(block, Cutoff(atol=level), int(_OF_FULL_RANK * len(block))).converged


def _block(
    sampler: Sampler, point: Codes, digits: Digits, side: int, rng: np.random.Generator
) -> NDArray[Any] | None:
    """Values around a point. The columns differ in the first digits, and the rows in the next."""
    fine = spanning_digits(digits, side)
    coarse = spanning_digits(digits[len(fine) :], side)
    if count_of(coarse) < side:
        return None
    rows, columns = (drawn(point, own, side, rng) for own in (coarse, fine))
    return sampler.block(cleared(point, [*fine, *coarse]) + rows, columns)
