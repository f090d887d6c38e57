"""Variables from the axes that users write."""

import math
import sys
from collections.abc import Mapping
from typing import Any

from .._checks import whole_number
from .variable import Integers, Interval, Variable, prime_factors

_MAX_RADIX = 2**52


def variable_for(name: Any, axis: Any, bits: int | Mapping[str, int] | None) -> Variable:
    if not isinstance(name, str) or not name:
        raise TypeError(f"the name of a variable must be a non-empty string, got {name!r}")
    own_bits = None
    if isinstance(bits, Mapping) and name in bits:
        own_bits = whole_number(bits[name], f"bits of {name!r}", 1)
    if isinstance(axis, range):
        return _integers(name, axis, own_bits)
    return _interval(name, axis, bits if isinstance(bits, int) else own_bits)


def _integers(name: str, axis: range, bits: int | None) -> Integers:
    if not axis:
        raise ValueError(f"the axis of {name!r} is empty: {axis}")
    length = (axis[-1] - axis[0]) // axis.step + 1  # len() overflows beyond 63 bits.
    if bits is not None and 2**bits != length:
        raise ValueError(f"bits gives {name!r} 2**{bits} points, but its {axis} has {length}")
    radices = prime_factors(length)
    if radices[-1] > _MAX_RADIX:
        raise ValueError(
            f"the length of {name!r} has the factor {radices[-1]}, too large for one digit: "
            "extend the range to a length with small factors, such as a power of two"
        )
    return Integers(name, radices, axis.start, axis.step)


def _interval(name: str, axis: Any, bits: int | None) -> Interval:
    try:
        if isinstance(axis, str | set | Mapping):
            raise TypeError
        lower, upper = map(float, axis)
    except (TypeError, ValueError):
        raise TypeError(
            f"the axis of {name!r} must be a pair of real bounds (a, b) or a range, got {axis!r}"
        ) from None
    if not math.isfinite(upper - lower):
        raise ValueError(f"the bounds of {name!r} must be finite, got ({lower}, {upper})")
    if lower >= upper:
        fault = "equal" if lower == upper else "reversed"
        raise ValueError(f"the bounds of {name!r} are {fault}: ({lower}, {upper}) needs a < b")
    if bits is None:
        raise ValueError(f"the interval {name!r} needs bits, as in Grid(..., bits=20)")
    if math.ldexp(upper - lower, -bits) < sys.float_info.min:
        raise ValueError(f"{bits} bits make the spacing of {name!r} too small for a float")
    return Interval(name, (2,) * bits, lower, upper)
