"""The grid: named variables, and the layout of their digits."""

import math
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from .._checks import whole_number
from .._display import table
from .layout import Digit, Sites, build_sites, checked_name
from .variable import Integers, Interval, Variable, prime_factors

_MAX_RADIX = 2**52


class Grid:
    """Named variables whose digits are laid out on the sites of a chain.

    Parameters
    ----------
    axes : mapping
        An axis for each name. A pair ``(a, b)`` has the points ``a + m (b - a) / 2**bits``.
        A ``range`` is an integer variable of any length, whose prime factors become its digits.
    bits : int or mapping, optional
        Binary digits of the intervals: one number, or one for each name.
    layout : str or sequence
        ``"fused"`` (one site per scale), ``"interleaved"`` (one site per digit, scale by scale),
        ``"serial"`` (one variable after another), a list of groups that are each interleaved,
        such as ``[("kx", "ky"), "nu"]``, or a table of the digits on each site, such as
        ``[[("x", 0), ("y", 0)], [("x", 1)]]``. Digit 0 is the most significant.

    Examples
    --------
    >>> grid = Grid({"x": (0, 1), "n": range(-3, 3)}, bits=3)
    >>> grid.shape, grid.site_dims
    ((8, 6), (4, 6, 2))
    """

    def __init__(
        self,
        axes: Mapping[str, Any],
        *,
        bits: int | Mapping[str, int] | None = None,
        layout: str | Sequence[Any] = "fused",
    ) -> None:
        if not isinstance(axes, Mapping):
            raise TypeError(f"axes must map names to axes, as in {{'x': (0, 1)}}; got {axes!r}")
        if not axes:
            raise ValueError("a grid needs at least one variable")
        if isinstance(bits, Mapping):
            for name in bits:
                checked_name(name, axes, "bits")
        elif bits is not None:
            bits = whole_number(bits, "bits", 1)
        self._variables = {name: _variable(name, axis, bits) for name, axis in axes.items()}
        self._sites = build_sites(layout, self._counts)

    @classmethod
    def _from_parts(cls, variables: Sequence[Variable], sites: Sites) -> Self:
        grid = cls.__new__(cls)
        grid._variables = {variable.name: variable for variable in variables}
        grid._sites = sites
        return grid

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables, in the order in which functions receive them."""
        return tuple(self._variables)

    @property
    def axes(self) -> dict[str, Any]:
        """The axis of each variable: a pair of bounds or a ``range``."""
        return {name: variable.axis for name, variable in self._variables.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points of each variable."""
        return tuple(variable.length for variable in self._variables.values())

    @property
    def site_dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return tuple(math.prod(map(self._radix, site)) for site in self._sites)

    @cached_property
    def _counts(self) -> dict[str, int]:
        return {name: len(variable.radices) for name, variable in self._variables.items()}

    def _radix(self, digit: Digit) -> int:
        return self._variables[digit[0]].radices[digit[1]]

    def _with_sites(self, sites: Sites) -> Self:
        return self._from_parts(list(self._variables.values()), sites)

    def _with_axes(self, axes: Mapping[str, Any]) -> Self:
        """The same digits, with other coordinates for some variables."""
        variables = dict(self._variables)
        for name, axis in axes.items():
            old = variables[checked_name(name, self.names, "relabel")]
            new = _variable(name, axis, max(old.length.bit_length() - 1, 1))
            if new.length != old.length:
                raise ValueError(
                    f"{name!r} has {old.length} points, so its axis cannot be {axis!r}: "
                    "a range needs that length, and an interval a power of two"
                )
            variables[name] = replace(new, radices=old.radices)
        return self._from_parts(list(variables.values()), self._sites)

    def _without(self, names: Collection[str]) -> Self:
        """The grid of the other variables, on the sites that keep a digit."""
        variables = [v for name, v in self._variables.items() if name not in names]
        sites = (tuple(digit for digit in site if digit[0] not in names) for site in self._sites)
        return self._from_parts(variables, tuple(site for site in sites if site))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return (self.names, self._variables, self._sites) == (
            other.names,
            other._variables,
            other._sites,
        )

    def __hash__(self) -> int:
        return hash((self.names, self.shape, len(self._sites)))

    def __repr__(self) -> str:
        names = (name if name.isprintable() else repr(name) for name in self.names)
        axes = [f"{n}={_describe(v)}" for n, v in zip(names, self._variables.values(), strict=True)]
        if len(axes) > 6:
            axes = [*axes[:3], f"... {len(axes) - 4} more", axes[-1]]
        return f"Grid({', '.join(axes)}, layout={self._layout_name}, sites={len(self._sites)})"

    def _repr_html_(self) -> str:
        rows = [(name, _describe(variable)) for name, variable in self._variables.items()]
        points = math.log2(math.prod(self.shape))
        layout = f"{self._layout_name}, {len(self._sites)} sites"
        return table("Grid", [*rows, ("points", f"2^{points:.4g}"), ("layout", layout)])

    @property
    def _layout_name(self) -> str:
        names = ("fused", "interleaved", "serial")
        return next((n for n in names if build_sites(n, self._counts) == self._sites), "custom")


def checked_grid(grid: Any) -> Grid:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a patchtt.Grid, got {type(grid).__name__}")
    return grid


def _describe(variable: Variable) -> str:
    if isinstance(variable, Interval):
        return f"({variable.lower:g}, {variable.upper:g}) in {len(variable.radices)} bits"
    return str(variable)


def _variable(name: Any, axis: Any, bits: int | Mapping[str, int] | None) -> Variable:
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
