"""Polynomials on the unit cell, held as their values at Chebyshev nodes.

Differences of high order, and how they magnify noise and roughness.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid
from ..._util.threads import cached_property
from .application import GridOperator
from .banded import Rows, along, banded, identity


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


# One-sided fits take so many points, which magnifies noise ten times less than none to spare.
_SIDED = 16


@dataclass(frozen=True)
class Stencil:
    """A derivative from points one unit apart: central, and one-sided near the ends."""

    order: int
    #: The number of points on the grid.
    length: int
    periodic: bool
    #: The points on each side for a first derivative.
    reach: int = 5

    @property
    def half(self) -> int:
        half = self.reach + (self.order - 1) // 2
        return half if self.periodic else min(half, self.length // 2)

    @property
    def degree(self) -> int:
        return 2 * self.half if self.periodic else min(2 * self.half, self.length - 1)

    @property
    def width(self) -> int:
        """Of the one-sided fits."""
        return (
            2 * self.half + 1 if self.periodic else min(max(_SIDED, self.degree + 4), self.length)
        )

    @property
    def power(self) -> int:
        """Of the first difference that it does not fit, or the last that the grid has."""
        return self.degree + 1 if self.periodic else min(self.degree + 1, self.length - 1)

    @cached_property
    def _central(self) -> NDArray[Any]:
        return stencil(2 * self.half + 1, 2 * self.half, [self.half], self.order)

    @cached_property
    def _sided(self) -> NDArray[Any]:
        return stencil(self.width, self.degree, np.arange(self.width), self.order)

    def row(self, row: int, count: int) -> tuple[int, NDArray[Any]]:
        if self.half <= row < count - self.half:
            return row - self.half, self._central
        start = 0 if row < self.half else count - self.width
        return start, self._sided[:, [row - start]]

    @property
    def central_gain(self) -> float:
        return float(abs(self._central).sum())

    @property
    def gain(self) -> float:
        """The error for each unit of noise."""
        return self.central_gain if self.periodic else float(abs(self._sided).sum(axis=0).max())

    @property
    def bias(self) -> NDArray[np.float64]:
        """The error for each unit of the first difference beyond its fit: inside, at an end."""
        power, offsets = self.degree + 1, np.arange(self.width, dtype=float)
        sided = (self._sided * (offsets[:, None] - offsets) ** power).sum(axis=0)
        # Inside, that of a feature too narrow for the step is the larger.
        end = 0.0 if self.periodic else abs(sided).max() / math.factorial(power)
        return np.array([2.0 ** (self.order + 1 - power), end])


def differences(order: int) -> Rows:
    """Plain differences, from each point on. Those that would pass the end are zero."""
    weights = np.diff(np.eye(order + 1), order)

    def rows(row: int, count: int) -> tuple[int, NDArray[Any]]:
        return row, weights if row + order < count else weights[:0]

    return rows


def strided(
    grid: DigitGrid, name: str, depth: int, rows: Rows, width: int, periodic: bool
) -> GridOperator:
    """A banded matrix on the first digits of a variable, which leaves the later ones alone."""
    radices = grid.variables[name].radices
    cores = banded(radices[:depth], rows, width, periodic=periodic)
    cores += map(identity, radices[depth:])
    halo = width * math.prod(radices[depth:])
    return along(grid, grid, name, cores, AffineRow({name: 1}, 0, int(periodic), halo))
