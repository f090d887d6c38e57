"""The coefficients of an affine map, read exactly by calling it on symbols."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np

from .._checks import fraction


class Form:
    """A constant plus multiples of some variables. Any other use of it raises a TypeError."""

    def __init__(self, slopes: Mapping[str, Fraction], constant: Fraction) -> None:
        self.slopes = {name: slope for name, slope in slopes.items() if slope}
        self.constant = constant

    def __add__(self, other: Any) -> "Form":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented
        theirs = _as_form(other)
        names = {**self.slopes, **theirs.slopes}
        slopes = {name: self.slopes.get(name, 0) + theirs.slopes.get(name, 0) for name in names}
        return Form({n: Fraction(s) for n, s in slopes.items()}, self.constant + theirs.constant)

    def __mul__(self, other: Any) -> "Form":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented
        form, factor = sorted((self, _as_form(other)), key=lambda own: not own.slopes)
        if factor.slopes:
            raise TypeError("it multiplies variables")
        scaled = {name: slope * factor.constant for name, slope in form.slopes.items()}
        return Form(scaled, form.constant * factor.constant)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Form":
        if (divisor := _as_form(other)).slopes:
            raise TypeError("it divides by a variable")
        return self * (1 / divisor.constant)

    def __pos__(self) -> "Form":
        return self

    def __neg__(self) -> "Form":
        return self * -1

    def __sub__(self, other: Any) -> "Form":
        return self + other * -1 if isinstance(other, np.ndarray) else self + -_as_form(other)

    def __rsub__(self, other: Any) -> "Form":
        return -self + other

    def __mod__(self, other: Any) -> NoReturn:
        raise TypeError("it takes a remainder")

    def __bool__(self) -> NoReturn:
        raise TypeError("it branches on a variable")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("it compares a variable")


def _as_form(value: Any) -> Form:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return value if isinstance(value, Form) else Form({}, fraction(value, "a constant"))


def read_forms(
    function: Callable[..., Any], inputs: Sequence[str], outputs: Sequence[str], what: str
) -> dict[str, Form]:
    """Each output as a form of the inputs."""
    if not callable(function):
        raise TypeError(f"{what} must be a function of the coordinates, got {function!r}")
    symbols = [Form({name: Fraction(1)}, Fraction(0)) for name in inputs]
    try:
        with suppress(ValueError):  # A compiled function may have no signature.
            inspect.signature(function).bind(*symbols)
    except TypeError:
        raise ValueError(f"{what} must take one argument for each of {tuple(inputs)}") from None
    try:
        result = function(*symbols)
        values = [result] if isinstance(result, Form | numbers.Real) else list(result)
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
