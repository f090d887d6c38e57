"""Boxes of points that differ in some digits, given by their places from the finest."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .codes import Codes, Place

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
