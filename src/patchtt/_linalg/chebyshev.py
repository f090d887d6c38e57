"""Polynomials on the unit cell [0, 1], which are held as their values at Chebyshev nodes."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray


def chebyshev_nodes(count: int) -> NDArray[np.float64]:
    """The Chebyshev nodes of the first kind in the unit cell."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def from_nodes(count: int, points: ArrayLike) -> NDArray[Any]:
    """The weights, with axes (node, point), that interpolate from `count` nodes to the `points`."""
    at_nodes = chebyshev.chebvander(2 * chebyshev_nodes(count) - 1, count - 1)
    at_points = chebyshev.chebvander(2 * np.asarray(points) - 1, count - 1)
    return np.linalg.solve(at_nodes.T, at_points.T)


def refinement_core(count: int, radix: int, fewer: int | None = None) -> NDArray[np.float64]:
    """The core that interpolates from `count` nodes of a cell to those of its `radix` parts.

    Its axes are (node, part, node of the part). The parts may have `fewer` nodes.
    """
    points = (np.arange(radix)[:, None] + chebyshev_nodes(fewer or count)) / radix
    return from_nodes(count, points.ravel()).reshape(count, radix, -1)
