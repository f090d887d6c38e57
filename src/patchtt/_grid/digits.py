"""A grid as the library works with it: variables, and their digits site by site."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from .axes import variable_for
from .layout import Digit, Sites, checked_name
from .variable import Variable


class DigitGrid:
    """An immutable grid. Users get it wrapped in a `Grid`, so that these members can change."""

    def __init__(self, variables: Iterable[Variable], sites: Sites) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.sites = sites

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(variable.length for variable in self.variables.values())

    @property
    def site_dims(self) -> tuple[int, ...]:
        return tuple(math.prod(map(self.radix, site)) for site in self.sites)

    @cached_property
    def counts(self) -> dict[str, int]:
        """The number of digits of each variable."""
        return {name: len(variable.radices) for name, variable in self.variables.items()}

    def radix(self, digit: Digit) -> int:
        return self.variables[digit[0]].radices[digit[1]]

    def with_sites(self, sites: Sites) -> "DigitGrid":
        return DigitGrid(self.variables.values(), sites)

    def with_axes(self, axes: Mapping[str, Any]) -> "DigitGrid":
        """The same digits, with other coordinates for some variables."""
        variables = dict(self.variables)
        for name, axis in axes.items():
            old = variables[checked_name(name, self.names, "relabel")]
            new = variable_for(name, axis, max(old.length.bit_length() - 1, 1))
            if new.length != old.length:
                raise ValueError(
                    f"{name!r} has {old.length} points, so its axis cannot be {axis!r}: "
                    "a range needs that length, and an interval a power of two"
                )
            variables[name] = replace(new, radices=old.radices)
        return DigitGrid(variables.values(), self.sites)

    def without(self, names: Collection[str]) -> "DigitGrid":
        """The grid of the other variables, on the sites that keep a digit."""
        variables = [v for name, v in self.variables.items() if name not in names]
        sites = (tuple(digit for digit in site if digit[0] not in names) for site in self.sites)
        return DigitGrid(variables, tuple(site for site in sites if site))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DigitGrid):
            return NotImplemented
        return (self.names, self.variables, self.sites) == (
            other.names,
            other.variables,
            other.sites,
        )

    def __hash__(self) -> int:
        return hash((self.names, self.shape, len(self.sites)))
