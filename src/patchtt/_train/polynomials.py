"""Polynomials on the unit cell, held as their values at Chebyshev nodes."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray


def nodes(count: int) -> NDArray[np.float64]:
    return (1 + chebyshev.chebpts1(count)) / 2


def from_nodes(count: int, points: ArrayLike) -> NDArray[np.float64]:
    """The weights, with axes (node, point), that give the values at some points."""
    own, theirs = (
        chebyshev.chebvander(2 * np.asarray(t) - 1, count - 1) for t in (nodes(count), points)
    )
    return np.linalg.solve(own.T, theirs.T)


def refinement(count: int, radix: int, fewer: int | None = None) -> NDArray[np.float64]:
    """A core from the nodes of a cell to those of each of its parts, which may be `fewer`."""
    points = (np.arange(radix)[:, None] + nodes(fewer or count)) / radix
    return from_nodes(count, points.ravel()).reshape(count, radix, -1)


def stencil(count: int, degree: int, points: ArrayLike, order: int = 0) -> NDArray[Any]:
    """The weights, with axes (sample, point), that give a derivative at some points.

    They fit a polynomial to samples at 0, 1, ... by least squares.
    """
    half = max(count - 1, 1) / 2
    samples = chebyshev.chebvander(np.arange(count) / half - 1, degree)
    derivatives = chebyshev.chebder(np.eye(degree + 1), order, 1 / half)
    return np.linalg.pinv(samples).T @ chebyshev.chebval(np.asarray(points) / half - 1, derivatives)
