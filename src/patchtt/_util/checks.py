"""Checks of a user's scalar arguments. Their error messages call the argument `what`."""

import math
import numbers
import operator
from fractions import Fraction
from typing import Any

import numpy as np


def whole_number(value: Any, what: str, minimum: float = -math.inf) -> int:
    """Return `value` as a Python int. Floats such as 1e6 pass if they are whole."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{what} must be a whole number, got {value!r}") from None
    if number < minimum:
        raise ValueError(f"{what} must be at least {minimum}, got {number}")
    return number


def tolerance(value: Any, what: str) -> float:
    """Return `value` as a finite float that is not negative."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{what} must be a real number, got {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{what} must be finite and not negative, got {value!r}")
    return float(value)


def fraction(value: Any, what: str) -> Fraction:
    """Return a finite real number as the fraction that it is exactly."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Rational | float):
        raise TypeError(f"{what} must be a real number or a Fraction, got {value!r}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{what} must be finite, got {value!r}")
    return Fraction(value)
