"""Variables from the axes that users write."""

import math
import reprlib
import sys
from collections.abc import Mapping
from typing import Any

from .._checks import whole_number
from .kinds import Interval, Nodes, check_bounds
from .listed import Listed
from .spaced import Spaced
from .variable import Integers, Variable, length_of, radices_for


def variable_for(name: Any, axis: Any, bits: int | Mapping[str, int] | None) -> Variable:
    if not isinstance(name, str) or not name:
        raise TypeError(f"the name of a variable must be a non-empty string, got {name!r}")
    own_bits = None
    if isinstance(bits, Mapping) and name in bits:
        own_bits = whole_number(bits[name], f"bits of {name!r}", 1)
    if isinstance(axis, range):
        if not axis:
            raise ValueError(f"the axis of {name!r} is empty: {axis}")
        return Integers(
            name, _radices(name, axis, length_of(axis), own_bits), axis.start, axis.step
        )
    if isinstance(axis, Nodes):
        return Listed(name, _radices(name, axis, len(axis.points), own_bits), axis)
    return _interval(name, axis, bits if isinstance(bits, int) else own_bits)


def _radices(name: str, axis: range | Nodes, length: int, bits: int | None) -> tuple[int, ...]:
    if bits is not None and 2**bits != length:
        raise ValueError(f"bits gives {name!r} 2**{bits} points, but its {axis} has {length}")
    return radices_for(name, length)


def _interval(name: str, axis: Any, bits: int | None) -> Spaced:
    try:
        if isinstance(axis, str | set | Mapping):
            raise TypeError
        lower, upper = (axis.a, axis.b) if isinstance(axis, Interval) else map(float, axis)
    except (TypeError, ValueError):
        raise TypeError(
            f"the axis of {name!r} must be a pair of real bounds (a, b), a range, an Interval or "
            f"Nodes(points), got {reprlib.repr(axis)}"
        ) from None
    check_bounds(lower, upper, repr(name))
    if bits is None:
        raise ValueError(f"the interval {name!r} needs bits, as in Grid(..., bits=20)")
    if math.ldexp(upper - lower, -bits) < sys.float_info.min:
        raise ValueError(f"{bits} bits make the spacing of {name!r} too small for a float")
    points = axis.points if isinstance(axis, Interval) else "left"
    return Spaced(name, (2,) * bits, lower, upper, points)
