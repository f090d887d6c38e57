"""Local minima on a grid, by Newton's method with finite differences and a line search.

Each point fits a quadratic model to a stencil around it, tries a few multiples of the step to that
model's minimum, and moves to the lowest point that it has seen. The stencil shrinks with the moves,
down to one grid step. The method is invariant under linear maps, so a valley may be narrow and
oblique, and it needs a few iterations where a compass search needs one for each bit.

Points are positions, held as floats with axes (variable, ...).
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Positions: TypeAlias = NDArray[np.float64]

#: A function is flat where it changes by less than this share of its value.
FLAT = 0.1
_MULTIPLES = np.array([0.25, 0.5, 1, 2, 3])  # Of Newton's step. A fourth power needs three.
_SHRINKAGE = 8  # Of a stencil whose centre has not moved.
_MAX_ITERATIONS = 48


def descend(
    heights_at: Callable[[Positions, NDArray[np.int64]], NDArray[np.float64]],
    starts: Positions,
    last: Positions,
    moving: NDArray[np.int64],
    radius: float,
) -> tuple[Positions, NDArray[np.float64]]:
    """Move each of the `starts` downhill, until it is in a minimum or its height is flat.

    ``heights_at(points, numbers)`` gets points with axes (variable, number, trial), and returns the
    height that belongs to each of those `numbers` of starts. `last` has the last position of each
    variable, and only the variables `moving` change. The `radius` of the first stencil is a
    fraction of their lengths. Returns the points, and the radius of the last stencil of each.
    """
    offsets = _stencil(len(moving))
    lengths = last[moving, None]
    points, radii = starts.copy(), np.full(starts.shape[1], radius)
    active = np.arange(starts.shape[1])

    def trials_at(places: Positions) -> tuple[Positions, NDArray[np.float64]]:
        trials = np.repeat(points[:, active, None], places.shape[2], axis=2)
        trials[moving] = np.clip(np.rint(places), 0, lengths[:, None])
        return trials, np.nan_to_num(heights_at(trials, active), nan=np.inf, posinf=np.inf)

    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        here = points[moving][:, active]
        widths = np.maximum(np.rint(radii[active] * lengths), np.maximum(np.spacing(here), 1))
        centres = np.clip(here, widths, lengths - widths)
        stencil = centres[:, :, None] + widths[:, :, None] * offsets[:, None]
        near, near_heights = trials_at(np.concatenate([here[:, :, None], stencil], axis=2))
        steps = widths * _newton_steps(offsets, near_heights[:, 1:])
        far, far_heights = trials_at(centres[:, :, None] + steps[:, :, None] * _MULTIPLES)
        heights = np.hstack([near_heights, far_heights])
        best = heights.argmin(axis=1)
        points[:, active] = np.concatenate([near, far], axis=2)[:, np.arange(len(active)), best]

        moves = (abs(points[moving][:, active] - here) / lengths).max(axis=0)
        change = np.maximum(near_heights.max(axis=1), heights[:, 0]) - heights.min(axis=1)
        is_flat = ~(change > FLAT * abs(heights[:, 0]))
        is_finest = (widths <= np.maximum(np.spacing(here), 1)).all(axis=0)
        shrunk = np.where(
            moves > 0, np.minimum(radii[active], moves / 2), radii[active] / _SHRINKAGE
        )
        radii[active] = np.where(is_flat, radii[active], shrunk)
        active = active[~is_flat & ~(is_finest & (moves == 0))]
    return points, radii


def _stencil(variables: int) -> NDArray[Any]:
    """The centre, and a step in either direction along each axis and one diagonal of each pair."""
    axes = np.eye(variables)
    directions = np.array([*axes, *(a + b for a, b in combinations(axes, 2))]).T
    return np.hstack([np.zeros((variables, 1)), directions, -directions])


def _newton_steps(offsets: NDArray[Any], heights: NDArray[np.float64]) -> NDArray[np.float64]:
    """The step to the minimum of the quadratic model of each row of `heights` on the stencil.

    The Hessian's eigenvalues are replaced by their moduli, so that the step leads downhill.
    """
    count = len(offsets)
    rises = np.nan_to_num(heights - heights[:, :1], nan=0.0, posinf=0.0, neginf=0.0)
    rises /= np.maximum(abs(rises).max(axis=1, keepdims=True), np.finfo(float).tiny)
    products = (offsets[:, None] * offsets).reshape(count**2, -1) / 2
    model = rises @ np.linalg.pinv(np.vstack([offsets, products]))
    gradients, hessians = model[:, :count], model[:, count:].reshape(-1, count, count)
    curvatures, axes = np.linalg.eigh(hessians)
    slopes = np.einsum("pvk,pv->pk", axes, gradients)
    least = 64 * np.finfo(float).eps  # Along a level valley, both are rounding errors.
    along = np.where(abs(slopes) > least, slopes, 0) / np.maximum(abs(curvatures), least)
    return np.asarray(-np.einsum("pvk,pk->vp", axes, along))
