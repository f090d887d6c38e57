"""A dense array as work for the budget, in boxes that are each decomposed on their own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.projector import Projector, narrowed
from .._patches.dense import reorder_digits
from .._pointwise.volume import Sizes, sizes_of
from .._train.backend import magnitude
from .._train.cores import Cores
from .pivots import weight_of
from .truncation import Fine, Request, Size, Truncation
from .work import Formula, Values, Work

# The time for a point grows with the rank of its box, and the entries of the result fall.
POINTS = 2**20


@dataclass(frozen=True)
class Tile(Work):
    """Like `Values`, from a view with an axis for each variable that is copied only in its turn."""

    grid: DigitGrid
    projector: Projector
    box: NDArray[Any]
    #: The rounding error of a value.
    noise: float
    has_quick_parts = True

    def estimate(self, truncation: Truncation) -> Size:
        if truncation.pointwise:
            return weight_of(self.grid, self.projector) * self._sizes
        return magnitude(self.box)

    def heft(self) -> int:
        return self.box.size

    def approximate(self, request: Request) -> Fine | None:
        return self._values().approximate(request)

    def untruncated(self) -> Cores:
        return self._values().untruncated()

    def formula(self) -> Formula:
        return self._values().formula()

    def restricted(self, projector: Projector) -> Any:
        return self._values().restricted(projector)

    @cached_property
    def _sizes(self) -> Sizes:
        return sizes_of(self.box)

    def _values(self) -> Values:
        chain = [digit for held in chain_of(self.grid, self.projector).digits for digit in held]
        flat = reorder_digits(self.grid, self.box, _free(self.grid, self.projector), chain)
        return Values(self.grid, self.projector, flat, self.noise * math.sqrt(self.box.size))


def tiles(
    grid: DigitGrid, region: Projector, box: NDArray[Any], noise: float, *, points: float = POINTS
) -> list[Tile]:
    """For the values of a region that fixes only leading digits.

    Cuts follow the chain where that starts with a leading digit, and else the longest axis.
    """
    if box.size <= points:
        return [Tile(grid, region, box, noise)]
    free = [digit for digit in _free(grid, region) if grid.radix(digit) > 1]
    leading = dict(reversed(free))
    name, k = next(digit for site in grid.sites for digit in site if digit in free)
    name = name if k == leading[name] else grid.names[int(np.argmax(box.shape))]
    digit = name, leading[name]
    parts = np.split(box, grid.radix(digit), grid.names.index(name))
    regions = (narrowed(region, {digit: value}) for value in range(len(parts)))
    return [
        t
        for own, part in zip(regions, parts, strict=True)
        for t in tiles(grid, own, part, noise, points=points)
    ]


def _free(grid: DigitGrid, region: Projector) -> list[Digit]:
    digits = ((name, k) for name, count in grid.counts.items() for k in range(count))
    return [digit for digit in digits if digit not in region]
