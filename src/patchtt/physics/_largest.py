"""A search for the largest modulus of a function, where functions of frequencies have theirs."""

import random
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import PatchCollection

_POINTS, _CLIMBERS, _STEPS = 3000, 8, 12


def largest(F: PatchCollection) -> float:
    """A modulus that `F` does take."""
    own = F.to("numpy")
    return _climb(lambda positions: abs(own.at(*positions)), F.grid.shape)


def _climb(moduli: Callable[[NDArray[Any]], NDArray[Any]], shape: Sequence[int]) -> float:
    """From points at all distances from the middle and the ends, in steps of all lengths."""
    rng, kind = random.Random(0), np.int64 if max(shape) < 2**61 else object

    def position(length: int) -> int:
        reach = 2 ** min(rng.randrange(-2, 3 * length.bit_length() // 2), length.bit_length())
        return rng.choice([0, length // 2]) + (rng.randint(-reach, reach) if reach >= 1 else 0)

    lengths = np.array(shape, kind)[:, None]
    points = np.array([[position(n) for _ in range(_POINTS)] for n in shape], kind) % lengths
    points = points[:, np.argsort(-moduli(points))[:_CLIMBERS]]
    moves = [[0] * len(shape)]
    for axis, length in enumerate(shape):
        for step in (sign * 2**k for k in range(length.bit_length() - 1) for sign in (1, -1)):
            moves.append([step * (k == axis) for k in range(len(shape))])
    for _ in range(_STEPS):
        tried = (points[:, :, None] + np.array(moves, kind).T[:, None]) % lengths[:, None]
        sizes = moduli(tried)
        best = sizes.argmax(axis=1)
        if not best.any():
            break
        points = tried[:, np.arange(len(best)), best]
    return float(sizes.max())
