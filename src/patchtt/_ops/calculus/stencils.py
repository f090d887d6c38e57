"""Finite-difference stencils, and polynomials on a cell, as the entries of banded operators.

The weights of a stencil come from a least-squares fit of a polynomial, in the Chebyshev basis.
`Stencil` holds those of a derivative, and says how they magnify noise and truncation errors. The
file ends with polynomials on the unit cell, which are held as their values at Chebyshev nodes.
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
from .banded import Rows, banded, identity, operator_along

# A one-sided fit takes this many points. It then magnifies noise ten times less than interpolation.
_ONE_SIDED_POINTS = 16


def fitting_weights(count: int, degree: int, points: ArrayLike, order: int = 0) -> NDArray[Any]:
    """The weights, with axes (sample, point), that give a derivative of an `order` at `points`.

    They fit a polynomial of a `degree` to `count` samples at 0, 1, ... by least squares.
    """
    half = max(count - 1, 1) / 2
    samples = chebyshev.chebvander(np.arange(count) / half - 1, degree)
    derivatives = chebyshev.chebder(np.eye(degree + 1), order, 1 / half)
    return np.linalg.pinv(samples).T @ chebyshev.chebval(np.asarray(points) / half - 1, derivatives)


@dataclass(frozen=True)
class Stencil:
    """A derivative from points one unit apart: central, and one-sided near the ends."""

    #: The order of the derivative.
    order: int
    #: The number of points on the grid.
    length: int
    periodic: bool
    #: The points on each side for a first derivative.
    reach: int = 5

    @property
    def half(self) -> int:
        """The points on each side of the central stencil."""
        half = self.reach + (self.order - 1) // 2
        return half if self.periodic else min(half, self.length // 2)

    @property
    def degree(self) -> int:
        """The highest degree of a polynomial on which the stencil is exact."""
        return 2 * self.half if self.periodic else min(2 * self.half, self.length - 1)

    @property
    def width(self) -> int:
        """The most points that any row reads."""
        if self.periodic:
            return 2 * self.half + 1
        return min(max(_ONE_SIDED_POINTS, self.degree + 4), self.length)

    @property
    def error_order(self) -> int:
        """The order of the lowest difference that it does not fit, if the grid has room for it."""
        return self.degree + 1 if self.periodic else min(self.degree + 1, self.length - 1)

    @cached_property
    def _central(self) -> NDArray[Any]:
        return fitting_weights(2 * self.half + 1, 2 * self.half, [self.half], self.order)

    @cached_property
    def _one_sided(self) -> NDArray[Any]:
        return fitting_weights(self.width, self.degree, np.arange(self.width), self.order)

    def row(self, row: int, count: int) -> tuple[int, NDArray[Any]]:
        """The `Rows` of the stencil's matrix."""
        if self.half <= row < count - self.half:
            return row - self.half, self._central
        start = 0 if row < self.half else count - self.width
        return start, self._one_sided[:, [row - start]]

    @property
    def central_gain(self) -> float:
        """The error for each unit of noise, away from the ends."""
        return float(abs(self._central).sum())

    @property
    def gain(self) -> float:
        """The error for each unit of noise, at the worst point."""
        return self.central_gain if self.periodic else float(abs(self._one_sided).sum(axis=0).max())

    @property
    def bias(self) -> NDArray[np.float64]:
        """The error for each unit of the lowest difference beyond the fit: inside, and at an end.

        Inside it is that of a feature too narrow for the step, which exceeds Taylor's remainder.
        """
        power, offsets = self.degree + 1, np.arange(self.width, dtype=float)
        moments = (self._one_sided * (offsets[:, None] - offsets) ** power).sum(axis=0)
        at_end = 0.0 if self.periodic else abs(moments).max() / math.factorial(power)
        return np.array([2.0 ** (self.order + 1 - power), at_end])


def differences(order: int) -> Rows:
    """The forward differences of an `order`. Those that would pass the end are zero."""
    weights = np.diff(np.eye(order + 1), order)

    def rows(row: int, count: int) -> tuple[int, NDArray[Any]]:
        return row, weights if row + order < count else weights[:0]

    return rows


def strided_operator(
    grid: DigitGrid, name: str, depth: int, rows: Rows, width: int, periodic: bool
) -> GridOperator:
    """A matrix as for `banded`, on the first `depth` digits of the variable `name`.

    It leaves the later digits alone, so its neighbours lie one stride of those apart.
    """
    radices = grid.variables[name].radices
    cores = banded(radices[:depth], rows, width, periodic=periodic)
    cores += map(identity, radices[depth:])
    halo = width * math.prod(radices[depth:])
    return operator_along(grid, grid, name, cores, AffineRow({name: 1}, 0, int(periodic), halo))


def chebyshev_nodes(count: int) -> NDArray[np.float64]:
    """The Chebyshev nodes of the first kind in the unit cell."""
    return (1 + chebyshev.chebpts1(count)) / 2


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
