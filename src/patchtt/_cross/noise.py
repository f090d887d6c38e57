"""The noise of a function: what is left in a small box of points once its low rank is removed.

Differences would not do, since a wave too fine for the grid has large ones, and yet rank 2.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, Place
from .lu import Threshold, leading_basis, row_basis, unit_for
from .sampler import Sampler, Samples
from .spread import uniform

# Noise keeps this share of the full rank in blocks of each of these sides. The last takes it near
# the largest bond that a patch may have.
_SIDES, _OF_FULL_RANK = (16, 64, 256, 1280), 1 / 3
_MEASURING_SIDE = 32
# Elimination leaves entries about this many times the noise itself.
_GROWTH = 2
_WITNESSES = _SUSPECTS = 3
#: A tolerance of this many times the noise can be met.
ABOVE_NOISE = 20


def suspects_among(seen: Samples, region: Sampler, rng: np.random.Generator) -> Codes:
    """Where to look for noise: at the largest value, at the last pivot and anywhere in a region."""
    picks = np.array([abs(seen.values).argmax(), -1]) if len(seen.values) else np.arange(0)
    return np.hstack([seen.codes[:, picks], uniform(region.chain, _SUSPECTS, rng) + region.origin])


def is_noisy(
    sampler: Sampler, suspects: Codes, level: float, extent: int, rng: np.random.Generator
) -> bool:
    """Whether noise above a level fills a box of over `extent` points around one of the suspects.

    The sampler is one of the whole grid.
    """
    for point in suspects.T[:, :, None]:
        for digits in _finest_first(sampler, point):
            box = _spanning(digits, extent + 1)
            if _count(box) <= extent or not _is_dense(
                sampler, point, digits, level, _SIDES[:2], rng
            ):
                continue
            others = _cleared(point, box) + _drawn(point, box, _WITNESSES, rng)
            witnesses = others.T[:, :, None]
            if all(_is_dense(sampler, own, digits, level, _SIDES[:2], rng) for own in witnesses):
                return _is_dense(sampler, witnesses[0], digits, level, _SIDES[2:], rng)
    return False


def noise_at(sampler: Sampler, points: Codes, rng: np.random.Generator) -> float:
    """The largest noise around some points of the whole grid."""
    worst = 0.0
    for point in points.T[:, :, None]:
        for digits in _finest_first(sampler, point):
            block = _block(sampler, point, digits, _MEASURING_SIDE, rng)
            if block is not None and (scale := float(abs(block).max())):
                basis = leading_basis(block, 0.0, _MEASURING_SIDE // 4)
                rest = np.delete(basis.rest, basis.rows, axis=0)
                worst = max(worst, float(abs(rest).max()) / unit_for(scale) / _GROWTH)
    return worst


def _finest_first(sampler: Sampler, point: Codes) -> Iterator[list[Place]]:
    """The digits of all variables in turn, and then of each alone, since only one may bring noise.

    The finest are left out where they change nothing, as beyond the precision of a coordinate.
    """
    places, counts = sampler.chain.coding.places, sampler.chain.grid.counts
    every = [places[name, k] for name, count in counts.items() for k in range(count)]
    moved = np.repeat(point, len(every) + 1, axis=1)
    for number, (word, weight, radix) in enumerate(every):
        moved[word, number] += -weight if point[word, 0] // weight % radix else weight * (radix > 1)
    values = sampler.points(moved).values
    changes, variables = iter(zip(every, values != values[-1], strict=False)), []
    for count in counts.values():
        own = [next(changes) for _ in range(count)]
        last = max((k for k, (_, matters) in enumerate(own) if matters), default=-1)
        variables.append([place for place, _ in own[: last + 1]][::-1])
    variables = [own for own in variables if own]
    if len(variables) > 1:
        longest = max(map(len, variables))
        yield [own[k] for k in range(longest) for own in variables if k < len(own)]
    yield from variables


def _is_dense(
    sampler: Sampler,
    point: Codes,
    digits: Sequence[Place],
    level: float,
    sides: Sequence[int],
    rng: np.random.Generator,
) -> bool:
    for side in sides:
        if (block := _block(sampler, point, digits, side, rng)) is None:
            return side == _SIDES[-1]  # The box is too small for that one.
        threshold = Threshold(level, level, 1, float(abs(block).max()))
        if row_basis(block, threshold, int(_OF_FULL_RANK * side)) is not None:
            return False
    return True


def _block(
    sampler: Sampler, point: Codes, digits: Sequence[Place], side: int, rng: np.random.Generator
) -> NDArray[Any] | None:
    """Values around a point. The columns differ in the first digits, and the rows in the next."""
    fine = _spanning(digits, side)
    coarse = _spanning(digits[len(fine) :], side)
    if _count(coarse) < side:
        return None
    rows, columns = (_drawn(point, own, side, rng) for own in (coarse, fine))
    return sampler.block(_cleared(point, [*fine, *coarse]) + rows, columns)


def _spanning(digits: Sequence[Place], points: int) -> Sequence[Place]:
    """The first digits, as few as have so many points."""
    ends = (end for end in range(len(digits)) if _count(digits[:end]) >= points)
    return digits[: next(ends, len(digits))]


def _count(digits: Sequence[Place]) -> int:
    return math.prod(place.radix for place in digits)


def _cleared(point: Codes, digits: Sequence[Place]) -> Codes:
    point = point.copy()
    for word, weight, radix in digits:
        point[word] -= point[word] // weight % radix * weight
    return point


def _drawn(like: Codes, digits: Sequence[Place], count: int, rng: np.random.Generator) -> Codes:
    """Different random codes on some digits."""
    codes = np.zeros((len(like), count), np.int64)
    numbers = rng.choice(min(_count(digits), 2**62), count, replace=False)
    for word, weight, radix in digits:
        numbers, values = np.divmod(numbers, radix)
        codes[word] += values * weight
    return codes
