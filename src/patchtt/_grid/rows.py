"""An affine map of coordinates as one of positions, which are whole numbers."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .digits import DigitGrid
from .forms import Form
from .layout import Digit
from .listed import Listed
from .variable import Integers, Variable

# The relative rounding error of a bound or a constant that a user has computed.
_ROUNDING = Fraction(1, 2**50)


def signs_after(turns: NDArray[Any], beyond: int) -> NDArray[Any]:
    """The factors on values so many lengths outside an axis, if one length gives `beyond`."""
    return np.where(turns == 0, 1, np.where(turns % 2, beyond, abs(beyond)))


class Row(NamedTuple):
    """A position in the source as a function of those in the target."""

    slopes: Mapping[str, int]
    offset: int = 0
    #: What a step of one length beyond the source's end multiplies a value by: 0, 1 or -1.
    beyond: int = 0
    #: An operator may read so many positions on each side as well.
    halo: int = 0
    #: The target's positions for each of the source's, if it is finer.
    ratio: int = 1

    def step(self, target: DigitGrid, digit: Digit, length: int) -> int:
        """How far one unit of a digit moves the position; if it is periodic, the shorter way."""
        step = self.slopes.get(digit[0], 0) * target.weight(digit)
        return (
            (step + length // 2) % length - length // 2 if self.beyond and self.ratio == 1 else step
        )

    def reach(self, target: DigitGrid, region: Mapping[Digit, int]) -> tuple[int, int]:
        """The lowest and the highest position that a region of the target reads."""
        low = high = self.offset
        for name, slope in self.slopes.items():
            ends = [slope * end for end in span_in(target, name, region)]
            low, high = low + min(ends), high + max(ends)
        return low // self.ratio - self.halo, high // self.ratio + self.halo


def span_in(grid: DigitGrid, name: str, region: Mapping[Digit, int]) -> tuple[int, int]:
    """The lowest and the highest position of a variable in a region."""
    low, high = 0, grid.variables[name].length - 1
    for digit, value in region.items():
        if digit[0] == name:
            weight = grid.weight(digit)
            low, high = low + value * weight, high - (grid.radix(digit) - 1 - value) * weight
    return low, high


class OffGrid(ValueError):
    """A map sends grid points to places between them."""


def row_of(form: Form, variable: Variable, target: DigitGrid, purpose: str) -> Row:
    """The positions in a variable that a form of the target's coordinates gives."""
    if isinstance(variable, Listed) and (row := _onto_nodes(form, variable, target)):
        return row
    name, (first, step) = variable.name, variable.lattice(purpose)
    slopes, start, size = {}, form.constant, abs(form.constant)
    for other, slope in form.slopes.items():
        own = target.variables[other]
        lattice = own.lattice(purpose)
        start, size = start + slope * lattice.first, size + abs(slope * lattice.first)
        ratio = slope * lattice.step / step
        if own.length > 1:
            if (whole := _whole(ratio, _ROUNDING * abs(ratio))) is None:
                raise OffGrid(
                    f"{name!r} falls between its grid points: a step of {other!r} moves it by "
                    f"{float(ratio):.6g} of its own. Give the variables matching spacings"
                )
            slopes[other] = whole
    is_exact = all(isinstance(target.variables[other], Integers) for other in form.slopes)
    slack = _ROUNDING * (size + abs(first)) / abs(step)
    slack = min(slack, Fraction(1, 1000)) if is_exact and isinstance(variable, Integers) else slack
    offset = (start - first) / step
    if (whole := _whole(offset, slack)) is None:
        raise OffGrid(
            f"{name!r} falls between its grid points, at {float(offset % 1):.6g} of its spacing "
            f"{float(step):.6g} beyond one. Shift by a multiple of that, or use other axes"
        )
    return Row(slopes, whole)


def _whole(value: Fraction, slack: Fraction) -> int | None:
    """The roundest whole number within the slack, unless the value is one itself."""
    if value.denominator == 1:
        return int(value)
    low, high = math.ceil(value - slack), math.floor(value + slack)
    units = (2**k for k in reversed(range((abs(low) + abs(high)).bit_length() + 1)))
    return next((high // unit * unit for unit in units if high // unit * unit >= low), None)


def _onto_nodes(form: Form, variable: Listed, target: DigitGrid) -> Row | None:
    """Nodes can be read in their own order or in reverse, and at a single one."""
    points, images = variable.nodes.points, np.array([float(form.constant)])
    if len(form.slopes) > 1:
        return None
    for name, slope in form.slopes.items():
        if target.variables[name].length != len(points):
            return None
        images = images + float(slope) * target.variables[name].every_coordinate()
    nearest = np.searchsorted(points[:-1] + np.diff(points) / 2, images)
    if abs(points[nearest] - images).max() > 8 * float(_ROUNDING) * abs(points).max():
        return None
    steps = set(np.diff(nearest).tolist()) or {0}
    if len(steps) > 1:
        return None
    return Row(dict.fromkeys(form.slopes, min(steps)) if min(steps) else {}, int(nearest[0]))
