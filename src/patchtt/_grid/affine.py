"""The coefficients of an affine map, read exactly by calling it on symbols.

An affine map of coordinates as one of positions, which are whole numbers.
"""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._util.checks import fraction
from .digit_grid import Digit, DigitGrid
from .variables import Integers, Listed, Variable


class AffineForm:
    """A constant plus multiples of some variables. Any other use of it raises a TypeError."""

    def __init__(self, slopes: Mapping[str, Fraction], constant: Fraction) -> None:
        self.slopes = {name: slope for name, slope in slopes.items() if slope}
        self.constant = constant

    def __add__(self, other: Any) -> "AffineForm":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented
        theirs = _as_form(other)
        names = {**self.slopes, **theirs.slopes}
        slopes = {name: self.slopes.get(name, 0) + theirs.slopes.get(name, 0) for name in names}
        return AffineForm(
            {n: Fraction(s) for n, s in slopes.items()}, self.constant + theirs.constant
        )

    def __mul__(self, other: Any) -> "AffineForm":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented
        form, factor = sorted((self, _as_form(other)), key=lambda own: not own.slopes)
        if factor.slopes:
            raise TypeError("it multiplies variables")
        scaled = {name: slope * factor.constant for name, slope in form.slopes.items()}
        return AffineForm(scaled, form.constant * factor.constant)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "AffineForm":
        if (divisor := _as_form(other)).slopes:
            raise TypeError("it divides by a variable")
        return self * (1 / divisor.constant)

    def __pos__(self) -> "AffineForm":
        return self

    def __neg__(self) -> "AffineForm":
        return self * -1

    def __sub__(self, other: Any) -> "AffineForm":
        return self + other * -1 if isinstance(other, np.ndarray) else self + -_as_form(other)

    def __rsub__(self, other: Any) -> "AffineForm":
        return -self + other

    def __mod__(self, other: Any) -> NoReturn:
        raise TypeError("it takes a remainder")

    def __bool__(self) -> NoReturn:
        raise TypeError("it branches on a variable")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("it compares a variable")


def _as_form(value: Any) -> AffineForm:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return value if isinstance(value, AffineForm) else AffineForm({}, fraction(value, "a constant"))


def read_affine_forms(
    function: Callable[..., Any], inputs: Sequence[str], outputs: Sequence[str], what: str
) -> dict[str, AffineForm]:
    """Each output as a form of the inputs."""
    if not callable(function):
        raise TypeError(f"{what} must be a function of the coordinates, got {function!r}")
    symbols = [AffineForm({name: Fraction(1)}, Fraction(0)) for name in inputs]
    try:
        with suppress(ValueError):  # A compiled function may have no signature.
            inspect.signature(function).bind(*symbols)
    except TypeError:
        raise ValueError(f"{what} must take one argument for each of {tuple(inputs)}") from None
    try:
        result = function(*symbols)
        values = [result] if isinstance(result, AffineForm | numbers.Real) else list(result)
        forms = list(map(_as_form, values))
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"{what} must be affine: sums of constants and multiples of the variables, with no "
            f"other operation on them ({error})"
        ) from None
    if len(forms) != len(outputs):
        raise ValueError(
            f"{what} must return one coordinate for each of {tuple(outputs)}, got {len(forms)}"
        )
    return dict(zip(outputs, forms, strict=True))


# The relative rounding error of a bound or a constant that a user has computed.
_ROUNDING = Fraction(1, 2**50)


def signs_after(turns: NDArray[Any], beyond: int) -> NDArray[Any]:
    """The factors on values so many lengths outside an axis, if one length gives `beyond`."""
    return np.where(turns == 0, 1, np.where(turns % 2, beyond, abs(beyond)))


class AffineRow(NamedTuple):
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


def affine_row(form: AffineForm, variable: Variable, target: DigitGrid, purpose: str) -> AffineRow:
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
    return AffineRow(slopes, whole)


def _whole(value: Fraction, slack: Fraction) -> int | None:
    """The roundest whole number within the slack, unless the value is one itself."""
    if value.denominator == 1:
        return int(value)
    low, high = math.ceil(value - slack), math.floor(value + slack)
    units = (2**k for k in reversed(range((abs(low) + abs(high)).bit_length() + 1)))
    return next((high // unit * unit for unit in units if high // unit * unit >= low), None)


def _onto_nodes(form: AffineForm, variable: Listed, target: DigitGrid) -> AffineRow | None:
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
    return AffineRow(dict.fromkeys(form.slopes, min(steps)) if min(steps) else {}, int(nearest[0]))
