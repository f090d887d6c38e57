"""A grid as the library works with it: variables, and their digits site by site."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._cached import cached_property
from .axes import variable_for
from .layout import Digit, Sites, build_sites, checked_name
from .variable import Variable

_ONE_SITE = 64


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

    def digits_of(self, name: str) -> list[Digit]:
        return [(name, k) for k in range(self.counts[name])]

    def weight(self, digit: Digit) -> int:
        """What one unit of a digit adds to its variable's position."""
        return math.prod(self.variables[digit[0]].radices[digit[1] + 1 :])

    def has_layout(self, name: str) -> bool:
        return self.sites == build_sites(name, self.variables.values())

    def with_sites(self, sites: Sites) -> "DigitGrid":
        return DigitGrid(self.variables.values(), sites)

    def with_variables(self, variables: Collection[Variable]) -> "DigitGrid":
        """In a layout like this one, for variables of the same names but other digits."""
        for name in ("fused", "interleaved", "serial", "auto"):
            if self.has_layout(name):
                return DigitGrid(variables, build_sites(name, variables))
        counts, sites = {own.name: len(own.radices) for own in variables}, list[tuple[Digit, ...]]()
        places = {digit: k for k, site in enumerate(self.sites) for digit in site}
        for site in self.sites:
            run = [tuple(digit for digit in site if digit[1] < counts[digit[0]])]
            for name, last in (digit for digit in site if digit[1] == self.counts[digit[0]] - 1):
                more: list[tuple[Digit, ...]] = [
                    ((name, k),) for k in range(last + 1, counts[name])
                ]
                run = more[::-1] + run if places[name, 0] > places[name, last] else run + more
            sites += filter(None, run)
        return DigitGrid(variables, tuple(sites))

    def sliced(self, name: str, positions: range) -> "DigitGrid":
        """With some points of a variable. Its new digits take the sites of those of like weight."""
        new = DigitGrid(
            {**self.variables, name: self.variables[name].sliced(positions)}.values(), ()
        )
        heirs: dict[Digit, list[Digit]] = {digit: [] for digit in self.digits_of(name)}
        for digit in new.digits_of(name):
            step = new.weight(digit) * abs(positions.step)
            heirs[next(old for old in heirs if self.weight(old) <= step)].append(digit)
        sites = (tuple(own for d in site for own in heirs.get(d, [d])) for site in self.sites)
        return new.with_sites(tuple(filter(None, sites)))

    def with_axes(self, axes: Mapping[str, Any]) -> "DigitGrid":
        """The same digits, with other coordinates for some variables."""
        variables = dict(self.variables)
        for name, axis in axes.items():
            old = variables[checked_name(name, self.names, "relabel")]
            new = variable_for(name, axis, max(old.length.bit_length() - 1, 1))
            if new.length != old.length:
                raise ValueError(
                    f"{name!r} has {old.length} points, so its axis cannot be {axis!r}: "
                    "a range or Nodes needs that length, and an interval a power of two"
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


def with_outputs(grid: DigitGrid, names: Sequence[str], shape: Sequence[int]) -> DigitGrid:
    """With more integer variables. Their sites come first, so that components share the rest."""
    more = [variable_for(name, range(n), None) for name, n in zip(names, shape, strict=True)]
    sites = tuple(tuple((own.name, k) for k in range(len(own.radices))) for own in more)
    sites = (sum(sites, ()),) if math.prod(shape) <= _ONE_SITE else sites
    return DigitGrid([*grid.variables.values(), *more], sites + grid.sites)
