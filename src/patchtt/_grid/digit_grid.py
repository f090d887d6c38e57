"""Layouts: which digits sit on which site of the chain.

A grid as the library works with it: variables, and their digits site by site.

Matching grids by the names of their variables, and the direction in which digits run.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from .._util.threads import cached_property
from .variables import Variable, variable_for

Digit: TypeAlias = tuple[str, int]
"""A variable's name and the number of one of its digits, from 0 for the most significant."""

Sites: TypeAlias = tuple[tuple[Digit, ...], ...]

# For "auto": the widest fused site, and the most points of a variable that gets a single site.
_WIDEST_FUSED, _SHORT, _SMALL_RADIX = 16, 32, 5

_FORMS = (
    "'fused', 'interleaved', 'serial', 'auto', a list of groups such as [('x', 'y'), 't'], "
    "or a table of digits per site such as [[('x', 0), ('y', 0)], [('x', 1)]]"
)


def build_sites(layout: Any, variables: Collection[Variable]) -> Sites:
    """The digits of each site."""
    counts = {variable.name: len(variable.radices) for variable in variables}
    if isinstance(layout, str):
        if layout == "auto":
            return _automatic(variables, counts)
        if layout == "fused":
            return _by_scale(list(counts), counts)
        if layout not in ("interleaved", "serial"):
            raise ValueError(f"unknown layout {layout!r}: use {_FORMS}")
        layout = [tuple(counts)] if layout == "interleaved" else list(counts)
    if not isinstance(layout, Sequence):
        raise TypeError(f"layout must be {_FORMS}; got {layout!r}")
    sites = tuple(site for entry in layout for site in _sites_of(entry, counts))
    _check_complete(sites, counts)
    return sites


def _automatic(variables: Collection[Variable], counts: Mapping[str, int]) -> Sites:
    """Fused if that keeps sites small. Otherwise only a few long variables are, at the end."""

    def fuse(group: Collection[Variable]) -> bool:
        scales = zip_longest(*(variable.radices for variable in group), fillvalue=1)
        return max(map(math.prod, scales), default=1) <= _WIDEST_FUSED

    if fuse(variables):
        return _by_scale(list(counts), counts)
    long = [own for own in variables if own.length > _SHORT and max(own.radices) <= _SMALL_RADIX]
    together = [variable.name for variable in long] if fuse(long) else []
    sites: list[tuple[Digit, ...]] = []
    for variable in (variable for variable in variables if variable.name not in together):
        digits = tuple((variable.name, k) for k in range(len(variable.radices)))
        sites += [digits] if variable.length <= _SHORT else [(digit,) for digit in digits]
    return (*sites, *(_by_scale(together, counts) if together else ()))


def is_digit(entry: Any) -> bool:
    """Whether `entry` has the form (name, number)."""
    return (
        isinstance(entry, tuple | list)
        and len(entry) == 2
        and isinstance(entry[0], str)
        and isinstance(entry[1], int | np.integer)
    )


def checked_digit(entry: Any, counts: Mapping[str, int], where: str) -> Digit:
    """Return a (name, number) pair as a digit that exists."""
    name, number = checked_name(entry[0], counts, where), int(entry[1])
    if not 0 <= number < counts[name]:
        raise ValueError(
            f"{where} names the digit {(name, number)}, "
            f"but {name!r} has the digits 0..{counts[name] - 1}"
        )
    return name, number


def checked_name(name: Any, names: Iterable[str], where: str) -> str:
    """Return the name of a variable that exists."""
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"{where} names the unknown variable {name!r}; the grid has {list(names)}")
    return str(name)


def checked_names(names: Iterable[Any], known: Iterable[str], where: str) -> list[str]:
    """Return the names of distinct variables that exist."""
    result = [checked_name(name, known, where) for name in names]
    if len(set(result)) < len(result):
        raise ValueError(f"{where} names a variable twice: {result}")
    return result


def _sites_of(entry: Any, counts: Mapping[str, int]) -> Sites:
    """The sites that one entry of a layout stands for."""
    if isinstance(entry, str) or is_digit(entry):
        entry = [entry]
    if isinstance(entry, Sequence) and entry:
        if all(isinstance(item, str) for item in entry):
            names = [checked_name(item, counts, "the layout") for item in entry]
            return tuple((digit,) for site in _by_scale(names, counts) for digit in site)
        if all(map(is_digit, entry)):
            return (tuple(checked_digit(item, counts, "the layout") for item in entry),)
    raise ValueError(f"cannot read the layout entry {entry!r}: a layout is {_FORMS}")


def _by_scale(names: Sequence[str], counts: Mapping[str, int]) -> Sites:
    """Site k holds digit k of each variable that has one."""
    depth = max(counts[name] for name in names)
    return tuple(tuple((name, k) for name in names if k < counts[name]) for k in range(depth))


def _check_complete(sites: Sites, counts: Mapping[str, int]) -> None:
    seen: set[Digit] = set()
    for site in sites:
        for digit in site:
            if digit in seen:
                raise ValueError(f"the layout repeats the digit {digit}")
            seen.add(digit)
    for name, count in counts.items():
        missing = [(name, k) for k in range(count) if (name, k) not in seen]
        if len(missing) == count:
            raise ValueError(f"the layout omits every digit of the variable {name!r}")
        if missing:
            raise ValueError(f"the layout omits the digit {missing[0]}")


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


def joint_grid(first: DigitGrid, second: DigitGrid) -> DigitGrid:
    """A grid of the variables of both, on which at least one of them keeps its sites.

    That is `first`, unless `second` has all its variables and more.
    """
    for name in first.variables.keys() & second.variables.keys():
        _check_same(first.variables[name], second.variables[name])
    variables = list({**first.variables, **second.variables}.values())
    lead, other = (second, first) if set(first.names) < set(second.names) else (first, second)
    if not set(lead.names) & set(other.names):  # One after the other, so that bonds do not grow.
        return DigitGrid(variables, lead.sites + other.sites)

    place = {digit: k for k, site in enumerate(lead.sites) for digit in site}
    sites = [list(site) for site in lead.sites]
    # The other grid's own digits join the shared digit on their site, or follow the last one.
    after: dict[int, list[tuple[Digit, ...]]] = {}
    anchor = -1
    for site in other.sites:
        own = tuple(digit for digit in site if digit not in place)
        if len(own) < len(site):
            anchor = max(place[digit] for digit in site if digit in place)
            sites[anchor] += own
        else:
            after.setdefault(anchor, []).append(own)
    result, waiting = [], after.get(-1, [])
    for k, digits in enumerate(sites):
        shared = any(digit[0] in other.variables for digit in lead.sites[k])
        # Between two shared sites, those that only one grid has go in the order of their scale.
        while waiting and (shared or waiting[0][0][1] < digits[0][1]):
            result.append(waiting.pop(0))
        result.append(tuple(digits))
        waiting += after.get(k, [])
    return DigitGrid(variables, (*result, *waiting))


def _check_same(first: Variable, second: Variable) -> None:
    if first == second:
        return
    if first.length != second.length:
        difference = f"{first.length} points in one operand and {second.length} in the other"
    elif first.radices != second.radices:
        difference = f"the digits {first.radices} in one operand and {second.radices} in the other"
    else:
        difference = f"the axis {first} in one operand and {second} in the other"
        difference += ", which differ in their details" * (str(first) == str(second))
    raise ValueError(f"the grids do not match: the variable {first.name!r} has {difference}")


def subgrid(grid: DigitGrid, names: Collection[str]) -> DigitGrid:
    """The grid of some of the variables."""
    return grid.without(set(grid.names) - set(names))


def digit_direction(grid: DigitGrid, name: str) -> int:
    """1 if a variable's digits follow the chain from the coarsest, -1 if from the finest, or 0."""
    places = {digit: k for k, site in enumerate(grid.sites) for digit in site}
    sites = [places[name, k] for k in range(grid.counts[name])]
    return 1 if sites == sorted(sites) else -1 if sites[::-1] == sorted(sites) else 0


def with_sorted_digits(grid: DigitGrid, names: Collection[str]) -> DigitGrid:
    """The layout in which the digits of some variables are sorted, if they have no direction."""
    numbers = {name: itertools.count() for name in names if not digit_direction(grid, name)}
    return grid.with_sites(
        tuple(
            tuple((name, next(numbers[name]) if name in numbers else k) for name, k in site)
            for site in grid.sites
        )
    )
