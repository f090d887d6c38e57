"""The weights of a finite difference, and an estimate of its error from the values that it reads.

Inside the grid the stencil is central, and of order 10 or more. Near an end it is the derivative of
a polynomial that is fitted to the last points by least squares. Either error is a *gain* times the
*roughness* of the values, which is the part of them that no such polynomial explains:

- Inside, the roughness is the height of the jump that would give the same lowest difference beyond
  the fit, and the gain is the stencil's response to that jump. The noise of a train consists of
  jumps between cells. A smooth function of the same roughness errs less, by Taylor's remainder.
- At an end, the roughness is the norm of the fit's residual, and the gain that of the weights.

A `OneSided` stencil is such a fit at every point. It leans away from a feature, as in ENO schemes.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from ..._util.threads import cached_property
from .banded import Rows, fitting_weights

_REACH = 5  # The points on each side for a first derivative.
# With no ends to fit, a higher order pays. It doubles the step, which keeps time loops stable.
_PERIODIC_REACH = 8
# A one-sided fit takes this many points. It then magnifies noise ten times less than interpolation.
_ONE_SIDED_POINTS = 16


class Reading(NamedTuple):
    """What a stencil finds on some lines. The last axis is the degree of the fit at the ends."""

    derivatives: NDArray[Any]
    roughness: NDArray[np.float64]
    gains: NDArray[np.float64]
    #: The share of the gain that remains if the roughness is that of a smooth function.
    smooth_shares: NDArray[np.float64]


@dataclass(frozen=True)
class Stencil:
    """A derivative from points one unit apart: central, and one-sided near the ends."""

    #: The order of the derivative.
    order: int
    #: The number of points on the grid.
    length: int
    periodic: bool

    @property
    def half(self) -> int:
        """The points on each side of the central stencil."""
        return (_PERIODIC_REACH if self.periodic else _REACH) + (self.order - 1) // 2

    @property
    def width(self) -> int:
        """The points of a line that holds any row of the stencil, and shows its error too."""
        if self.periodic:
            return 2 * self.half + 3
        return min(max(_ONE_SIDED_POINTS, 2 * self.half + 4), self.length)

    @property
    def place(self) -> int:
        """The place of the derivative on such a line, away from the ends."""
        return self.width // 2

    @property
    def is_banded_throughout(self) -> bool:
        """Whether all rows of its matrix are shifts of each other."""
        return self.periodic

    @property
    def reach(self) -> int:
        """The most points that a row reads on one side."""
        return self.half if self.periodic else self.width

    @property
    def degrees(self) -> range:
        """The degrees that a fit at the ends may have. A low one magnifies noise less."""
        highest = min(2 * self.half, self.width - 1)
        is_fixed = self.periodic or self._is_short
        return range(highest if is_fixed else self.order + 1, highest + 1)

    @property
    def _is_short(self) -> bool:
        """Whether a single polynomial interpolates all points of the grid."""
        return self.width <= 2 * self.half + 1

    @cached_property
    def _central(self) -> NDArray[Any]:
        """The weights, with axes (point, 1)."""
        return fitting_weights(2 * self.half + 1, 2 * self.half, [self.half], self.order)

    @cached_property
    def central_gain(self) -> float:
        """The largest error that a jump of height 1 causes away from the ends."""
        return float(abs(self._central.cumsum()).max())

    @cached_property
    def _smooth_share(self) -> float:
        """The error for a wave that the step barely resolves, over that for a jump as rough."""
        offsets, frequency = np.arange(-self.half, self.half + 1), 1.0
        derivative = np.exp(1j * frequency * offsets) @ self._central[:, 0]
        difference = (2 * math.sin(frequency / 2)) ** (2 * self.half + 1)
        roughness = difference / math.comb(2 * self.half, self.half)
        error = abs(derivative - (1j * frequency) ** self.order)
        return float(error / (roughness * self.central_gain))

    @cached_property
    def _polynomials(self) -> NDArray[Any]:
        """The orthonormal polynomials on a line, with axes (point, degree)."""
        return np.linalg.qr(chebyshev.chebvander(np.linspace(-1, 1, self.width), self.width - 1)).Q

    def rows(self, degree: int) -> Rows:
        """The stencil's matrix, with fits of this `degree` at the ends."""
        fit = _fits(self.width, self.degrees, self.order)[:, self.degrees.index(degree)].T

        def row_of(row: int, count: int) -> tuple[int, NDArray[Any]]:
            if self.half <= row < count - self.half:
                return row - self.half, self._central
            start = 0 if row < self.half else count - self.width
            return start, fit[:, [row - start]]

        return row_of

    def read(self, lines: NDArray[Any], places: NDArray[np.int64]) -> Reading:
        """Apply the stencil at one of the `places` on each of some `lines` of `width` points."""
        shape = *places.shape, len(self.degrees)
        reading = Reading(np.empty(shape, lines.dtype), *np.empty((3, *shape)))
        is_central = (self.half <= places) & (places < self.width - self.half)
        is_central &= not self._is_short
        for chosen, read in ((is_central, self._read_central), (~is_central, self._read_fits)):
            if chosen.any():
                for whole, part in zip(reading, read(lines[chosen], places[chosen]), strict=True):
                    whole[chosen] = part
        return reading

    def _read_central(self, lines: NDArray[Any], places: NDArray[np.int64]) -> Reading:
        count, firsts = 2 * self.half + 1, places[:, None] - self.half
        derivatives = np.take_along_axis(lines, firsts + np.arange(count), axis=1) @ self._central
        jumps = abs(lines @ np.diff(np.eye(self.width), count)) / math.comb(count - 1, self.half)
        # Two differences hold the stencil's points, and they seldom both pass through zero.
        nearest = np.clip(firsts - np.arange(2), 0, jumps.shape[1] - 1)
        roughness = np.take_along_axis(jumps, nearest, axis=1).max(axis=1, keepdims=True)
        gain, share = np.array([self.central_gain]), np.array([self._smooth_share])
        return Reading(derivatives, roughness, gain, share)

    def _read_fits(self, lines: NDArray[Any], places: NDArray[np.int64]) -> Reading:
        weights = _fits(self.width, self.degrees, self.order)
        derivatives = np.einsum("ldp,lp->ld", weights[places], lines)
        squares = abs(lines @ self._polynomials) ** 2
        residuals = np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])
        # An interpolant has no residual, so its last term stands in, if it has terms to spare.
        roughness = residuals[:, np.minimum(np.array(self.degrees) + 1, self.width - 1)]
        roughness *= self.width > self.order + 2
        gains = np.linalg.norm(weights, axis=-1)[places]
        return Reading(derivatives, roughness, gains, np.ones_like(gains))


@dataclass(frozen=True)
class OneSided(Stencil):
    """The derivative at the first or the last point of a fit. It cannot be used near that end."""

    #: Whether it reads the points after its own, and not those before.
    is_forward: bool

    @property
    def half(self) -> int:
        return _REACH + (self.order - 1) // 2

    @property
    def width(self) -> int:
        return max(_ONE_SIDED_POINTS, 2 * self.half + 4)

    @property
    def place(self) -> int:
        return 0 if self.is_forward else self.width - 1

    @property
    def is_banded_throughout(self) -> bool:
        return True

    @property
    def reach(self) -> int:
        return self.width

    @property
    def degrees(self) -> range:
        return range(self.order + 1, 2 * self.half + 1)

    def rows(self, degree: int) -> Rows:
        weights = _fits(self.width, self.degrees, self.order)[
            self.place, self.degrees.index(degree)
        ]
        return lambda row, count: (
            min(max(row - self.place, 0), count - self.width),
            weights[:, None],
        )

    def read(self, lines: NDArray[Any], places: NDArray[np.int64]) -> Reading:
        found = self._read_fits(lines.reshape(-1, self.width), places.ravel())
        found.roughness[places.ravel() != self.place] = 1e10  # The line would pass the end.
        shape = *places.shape, len(self.degrees)
        return Reading(*(each.reshape(shape) for each in found))


@lru_cache(maxsize=64)
def _fits(width: int, degrees: range, order: int) -> NDArray[Any]:
    """The weights of the fits on a line, with axes (place of the derivative, degree, point)."""
    places = np.arange(width)
    return np.stack([fitting_weights(width, degree, places, order).T for degree in degrees], axis=1)
