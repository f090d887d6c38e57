"""Affine maps between grids, in exact arithmetic.

A user writes a map as a function of the coordinates, such as ``lambda k, q: k - q``. Calling it on
symbols gives its coefficients as fractions (`read_affine_forms`). `affine_row` then turns the map
of coordinates into one of positions, m = offset + sum_j slope_j n_j, whose coefficients must be
whole numbers. The positions n_j belong to the *target*, which is the grid of the result. The
position m belongs to the *source*, which is the grid on which the operand is read.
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

_ROUNDING = Fraction(1, 2**50)  # The relative error of a bound or a constant that a user computed.


class AffineForm:
    """A constant plus multiples of some variables. Any use that is not affine raises a TypeError.

    Arithmetic with an array is left to numpy, which applies it to each entry.
    """

    def __init__(self, slopes: Mapping[str, Fraction], constant: Fraction) -> None:
        self.slopes = {name: slope for name, slope in slopes.items() if slope}
        self.constant = constant

    def __add__(self, other: Any) -> "AffineForm":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented
        term = _as_form(other)
        slopes = dict(self.slopes)
        for name, slope in term.slopes.items():
            slopes[name] = slopes.get(name, 0) + slope
        return AffineForm(slopes, self.constant + term.constant)

    def __mul__(self, other: Any) -> "AffineForm":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented
        form, factor = (self, _as_form(other)) if self.slopes else (_as_form(other), self)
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
    """Call a user's `function` on a symbol for each of the `inputs`, and name its `outputs`.

    Error messages call the function `what`.
    """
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


class AffineRow(NamedTuple):
    """A position in one variable of the source, as a function of the positions in the target.

    The position is ``(offset + sum(slopes[name] * position[name])) // ratio``.
    """

    slopes: Mapping[str, int]
    offset: int = 0
    #: The boundary condition, as the factor on a value that is read one axis length outside the
    #: source: 0 for an open boundary, 1 for a periodic one and -1 for an antiperiodic one.
    beyond: int = 0
    #: The number of neighbours on each side of the position that an operator may read as well.
    halo: int = 0
    #: The number of the target's positions for each of the source's, if the target is finer.
    ratio: int = 1

    def step(self, target: DigitGrid, digit: Digit, length: int) -> int:
        """How far one unit of a digit of the target moves the position.

        If the source's axis, of `length` points, wraps around, this is the shorter way.
        """
        step = self.slopes.get(digit[0], 0) * target.weight(digit)
        if self.beyond and self.ratio == 1:
            return (step + length // 2) % length - length // 2
        return step

    def reach(self, target: DigitGrid, region: Mapping[Digit, int]) -> tuple[int, int]:
        """The lowest and the highest position that a region of the target reads, not wrapped."""
        low = high = self.offset
        for name, slope in self.slopes.items():
            ends = [slope * end for end in span_in(target, name, region)]
            low += min(ends)
            high += max(ends)
        return low // self.ratio - self.halo, high // self.ratio + self.halo


def boundary_factors(turns: NDArray[Any], beyond: int) -> NDArray[Any]:
    """The factors on values that lie `turns` axis lengths outside, for `AffineRow.beyond`."""
    return np.where(turns == 0, 1, np.where(turns % 2, beyond, abs(beyond)))


def span_in(grid: DigitGrid, name: str, region: Mapping[Digit, int]) -> tuple[int, int]:
    """The lowest and the highest position of a variable in a region."""
    low, high = 0, grid.variables[name].length - 1
    for digit, value in region.items():
        if digit[0] == name:
            weight = grid.weight(digit)
            low += value * weight
            high -= (grid.radix(digit) - 1 - value) * weight
    return low, high


class OffGrid(ValueError):
    """A map sends grid points to places between them."""


def affine_row(form: AffineForm, variable: Variable, target: DigitGrid, purpose: str) -> AffineRow:
    """The positions in a source's `variable` that a `form` of the target's coordinates gives.

    Raises `OffGrid` if they are not whole up to rounding, and an error that names the `purpose` if
    the form needs evenly spaced points that a variable lacks.
    """
    if isinstance(variable, Listed) and (row := _row_onto_nodes(form, variable, target)):
        return row
    first, step = variable.lattice(purpose)
    slopes = {}
    image = form.constant  # Of the target's first point.
    magnitude = abs(form.constant) + abs(first)  # Of all terms whose rounding enters the offset.
    for name, slope in form.slopes.items():
        lattice = target.variables[name].lattice(purpose)
        image += slope * lattice.first
        magnitude += abs(slope * lattice.first)
        if target.variables[name].length > 1:
            ratio = slope * lattice.step / step
            if (whole := _roundest_integer(ratio, _ROUNDING * abs(ratio))) is None:
                raise OffGrid(
                    f"{variable.name!r} falls between its grid points: a step of {name!r} moves it "
                    f"by {float(ratio):.6g} of its own. Give the variables matching spacings"
                )
            slopes[name] = whole
    slack = _ROUNDING * magnitude / abs(step)
    involved = [variable, *(target.variables[name] for name in form.slopes)]
    if all(isinstance(each, Integers) for each in involved):  # Exact, however large they are.
        slack = min(slack, Fraction(1, 1000))
    offset = (image - first) / step
    if (whole := _roundest_integer(offset, slack)) is None:
        raise OffGrid(
            f"{variable.name!r} falls between its grid points, at {float(offset % 1):.6g} of its "
            f"spacing {float(step):.6g} beyond one. Shift by a multiple of that, or use other axes"
        )
    return AffineRow(slopes, whole)


def _roundest_integer(value: Fraction, slack: Fraction) -> int | None:
    """The integer within `slack` of `value` that has the most trailing zero bits, if there is one.

    On a very fine grid the slack spans many positions, of which the roundest is likely to be meant.
    A value that is an integer already is kept.
    """
    if value.denominator == 1:
        return int(value)
    low, high = math.ceil(value - slack), math.floor(value + slack)
    for zeros in range((abs(low) + abs(high)).bit_length(), -1, -1):
        candidate = high // 2**zeros * 2**zeros
        if candidate >= low:
            return candidate
    return None


def _row_onto_nodes(form: AffineForm, variable: Listed, target: DigitGrid) -> AffineRow | None:
    """The row that reads nodes in order, in reverse or at a single one, if the form does that."""
    if len(form.slopes) > 1:
        return None
    points = variable.nodes.points
    images = np.array([float(form.constant)])
    for name, slope in form.slopes.items():
        if target.variables[name].length != len(points):
            return None
        images = images + float(slope) * target.variables[name].every_coordinate()
    nearest = variable.nearest_positions(images)
    if abs(points[nearest] - images).max() > 8 * float(_ROUNDING) * abs(points).max():
        return None
    step, *other_steps = set(np.diff(nearest).tolist()) or {0}
    if other_steps:
        return None
    return AffineRow(dict.fromkeys(form.slopes, step) if step else {}, int(nearest[0]))
