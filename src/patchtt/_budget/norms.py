"""The norms in which an operation measures its result and its errors.

An operation keeps one of two contracts. The *Frobenius contract* bounds the relative error in the
Frobenius norm. The *pointwise contract* bounds it in three norms at once: the largest modulus, the
mean modulus and the root mean square. `Norms` serves both, since the norms that a contract does not
measure are zero and stay zero.

The layers below this package work on one region at a time, with plain arrays for their compiled
loops. `RegionWeight` converts between those arrays and `Norms`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, volume_fraction
from .._linalg.norms import NormArray

_TINY, _HUGE = 1e-300, 1e300  # Weights and allowances stay within the range of doubles.


@dataclass(frozen=True, slots=True)
class Norms:
    """The size of a function, or of an error, that is zero outside its region.

    Arithmetic acts on each norm separately. A factor for each norm is a `Norms` too.
    """

    #: The largest modulus.
    largest: float = 0.0
    #: The mean modulus over the whole grid.
    mean: float = 0.0
    #: The root mean square over the whole grid under the pointwise contract, and the Frobenius
    #: norm under the other, whose grids may have more points than a double can count.
    l2: float = 0.0

    @staticmethod
    def of_disjoint(parts: Iterable["Norms"]) -> "Norms":
        """The norms of a sum of functions on disjoint regions, from those of its `parts`."""
        largest, mean, l2 = zip(ZERO, *parts, strict=True)
        return Norms(max(largest), sum(mean), math.hypot(*l2))

    @staticmethod
    def of_copies(count: float) -> "Norms":
        """The factors by which `count` disjoint copies of a function are larger than one."""
        return Norms(1.0, count, math.sqrt(count))

    def __iter__(self) -> Iterator[float]:
        return iter((self.largest, self.mean, self.l2))

    def __bool__(self) -> bool:
        return any(self)

    def __add__(self, other: "Norms") -> "Norms":
        return Norms(self.largest + other.largest, self.mean + other.mean, self.l2 + other.l2)

    def __sub__(self, other: "Norms") -> "Norms":
        """What is left after `other` is spent, which is never less than zero."""
        return Norms(
            max(self.largest - other.largest, 0.0),
            max(self.mean - other.mean, 0.0),
            max(self.l2 - other.l2, 0.0),
        )

    def __mul__(self, other: "Norms | float") -> "Norms":
        if isinstance(other, Norms):
            return Norms(self.largest * other.largest, self.mean * other.mean, self.l2 * other.l2)
        return Norms(self.largest * other, self.mean * other, self.l2 * other)

    def __rmul__(self, factor: float) -> "Norms":
        return self * factor

    def __truediv__(self, other: "Norms | float") -> "Norms":
        """The ratios, with zero for a norm in which `other` is zero."""
        if not isinstance(other, Norms):
            other = Norms(other, other, other)
        return Norms(
            self.largest / other.largest if other.largest else 0.0,
            self.mean / other.mean if other.mean else 0.0,
            self.l2 / other.l2 if other.l2 else 0.0,
        )

    def __le__(self, other: "Norms") -> bool:
        """Whether every norm is within that of `other`."""
        return self.largest <= other.largest and self.mean <= other.mean and self.l2 <= other.l2

    def exceeds(self, other: "Norms") -> bool:
        """Whether any norm is larger than that of `other`."""
        return self.largest > other.largest or self.mean > other.mean or self.l2 > other.l2

    def maximum(self, other: "Norms") -> "Norms":
        """The larger of the two in each norm."""
        return Norms(*map(max, self, other))

    def minimum(self, other: "Norms") -> "Norms":
        """The smaller of the two in each norm."""
        return Norms(*map(min, self, other))

    def largest_ratio(self, other: "Norms") -> float:
        """The largest ratio to `other` over the norms in which that is not zero, or any NaN."""
        ratios = list(self / other)
        return math.nan if any(map(math.isnan, ratios)) else float(max(ratios))

    def smallest_ratio(self, other: "Norms") -> float:
        """The smallest ratio to `other` over the norms in which that is not zero."""
        return min((a / b for a, b in zip(self, other, strict=True) if b), default=math.inf)


ZERO = Norms()
ONES = Norms(1.0, 1.0, 1.0)

Allowance: TypeAlias = Callable[[Norms], Norms]
"""The error that a result may have, as a function of its size."""


class RegionWeight:
    """Converts pointwise norms between one region, as a `NormArray`, and the whole grid.

    On a region that is the fraction v of the grid, the three norms weigh 1, v and sqrt(v).
    """

    def __init__(self, grid: DigitGrid, region: Projector) -> None:
        self.factors = Norms.of_copies(max(volume_fraction(grid, region), _TINY))

    def to_grid(self, norms: NormArray) -> Norms:
        """The norms over the grid of a function that has these `norms` over the region."""
        return self.factors * Norms(*norms.tolist())

    def to_region(self, norms: Norms) -> NormArray:
        """The inverse of `to_grid`."""
        return np.array(list(norms.minimum(_HUGE * self.factors) / self.factors))

    def on_region(self, allowed: Allowance) -> Callable[[NormArray], NormArray]:
        """The same allowance, for a size and an error that are measured over the region."""
        return lambda size: self.to_region(allowed(self.to_grid(size)))
