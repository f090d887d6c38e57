"""Compass search on integer positions, with steps of all powers of two.

Each point tries a step of every length along every axis, in both directions, and takes the best. It
thus reaches the top of a peak of any width in a few rounds. Only values at positions are needed,
so this serves the code that sees no cores. `_search/ascent.py` climbs by digits instead.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_MAX_ROUNDS = 12

Positions: TypeAlias = list[NDArray[Any]]  # An array for each axis, of int64 or of Python integers.


def compass_search(
    height: Callable[[Positions], NDArray[Any]],
    points: Positions,
    widths: Sequence[int],
    *,
    wraps: bool,
) -> Positions:
    """Move the `points` uphill, each within its cell of a lattice with these `widths`.

    `height` gets positions with axes (point, move). A step that would leave a cell stops at its
    face, or if it `wraps`, comes back in through the opposite one.
    """
    moves = [[0] * len(widths)]  # The first move is to stay.
    for axis, width in enumerate(widths):
        lengths = (sign * 2**k for k in range(width.bit_length() - 1) for sign in (1, -1))
        moves += [[length if k == axis else 0 for k in range(len(widths))] for length in lengths]
    for _ in range(_MAX_ROUNDS):
        trials = []
        for x, width, steps in zip(points, widths, zip(*moves, strict=True), strict=True):
            offsets = x[:, None] % width
            moved = offsets + np.array(steps, x.dtype)
            inside = moved % width if wraps else moved.clip(0, width - 1)
            trials.append(x[:, None] - offsets + inside)
        best = height(trials).argmax(axis=1)
        if not best.any():
            break
        points = [x[np.arange(len(best)), best] for x in trials]
    return points
