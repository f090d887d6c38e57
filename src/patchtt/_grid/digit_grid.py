"""`DigitGrid`: variables, and the layout of their digits on the sites of a tensor train.

The layouts "fused", "interleaved" and "serial" are the paper's fused and interleaved
representations and its normal ordering. After the class come the reading of a user's layout, the
grids that operations derive from others, and the checks of names and digits in a user's arguments.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._util.threads import cached_property
from .variables import Variable, variable_for

Digit: TypeAlias = tuple[str, int]
"""A variable's name and the number of one of its digits, from 0 for the most significant."""

Sites: TypeAlias = tuple[tuple[Digit, ...], ...]
"""A layout: the digits of each site. The last digit of a site runs fastest in its index."""

_NAMED_LAYOUTS = ("fused", "interleaved", "serial", "auto")

# A core grows with the dimension of its site, so these limit which digits share one.
MAX_FUSED_DIM = 16  # The layout "auto" fuses variables only into sites up to this dimension.
_MAX_SHORT_LENGTH = 32  # Otherwise it gives a variable of up to this length a single site,
_MAX_FUSED_RADIX = 5  # and fuses only the longer ones that have no radix above this.
_MAX_OUTPUT_DIM = 64  # The axes of an array-valued function share a site of up to this dimension.

_FORMS = (
    "'fused', 'interleaved', 'serial', 'auto', a list of groups such as [('x', 'y'), 't'], "
    "or a table of digits per site such as [[('x', 0), ('y', 0)], [('x', 1)]]"
)


class DigitGrid:
    """An immutable grid. Users get it wrapped in a `Grid`, so that its members may change."""

    def __init__(self, variables: Iterable[Variable], sites: Sites) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.sites = sites

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points of each variable."""
        return tuple(variable.length for variable in self.variables.values())

    @property
    def site_dims(self) -> tuple[int, ...]:
        """The dimension of each site, which is the product of its digits' radices."""
        return tuple(math.prod(map(self.radix, site)) for site in self.sites)

    @cached_property
    def counts(self) -> dict[str, int]:
        """The number of digits of each variable."""
        return _digit_counts(self.variables.values())

    @cached_property
    def site_of(self) -> dict[Digit, int]:
        """The number of the site that holds each digit."""
        return {digit: k for k, site in enumerate(self.sites) for digit in site}

    def radix(self, digit: Digit) -> int:
        """The number of values of a digit."""
        return self.variables[digit[0]].radices[digit[1]]

    def digits_of(self, name: str) -> list[Digit]:
        """The digits of a variable, from the most significant."""
        return [(name, k) for k in range(self.counts[name])]

    def weight(self, digit: Digit) -> int:
        """What one unit of a digit adds to its variable's position."""
        return math.prod(self.variables[digit[0]].radices[digit[1] + 1 :])

    def has_layout(self, name: str) -> bool:
        """Whether the sites are those that the layout called `name` gives these variables."""
        return self.sites == build_sites(name, self.variables.values())

    def layout_name(self) -> str | None:
        """The first of the `_NAMED_LAYOUTS` that this grid has, if it has any."""
        return next(filter(self.has_layout, _NAMED_LAYOUTS), None)

    def with_sites(self, sites: Sites) -> "DigitGrid":
        """The same variables in another layout."""
        return DigitGrid(self.variables.values(), sites)

    def with_variables(self, variables: Collection[Variable]) -> "DigitGrid":
        """A grid in a layout like this one, for variables of the same names but other digits.

        In a custom layout, each further digit gets a new site. These continue from the variable's
        finest digit, in the direction in which its digits run.
        """
        if layout := self.layout_name():
            return DigitGrid(variables, build_sites(layout, variables))
        counts = _digit_counts(variables)
        sites: list[tuple[Digit, ...]] = []
        for site in self.sites:
            run = [tuple((name, k) for name, k in site if k < counts[name])]
            for name, number in site:
                if number == self.counts[name] - 1:
                    finer = [((name, k),) for k in range(number + 1, counts[name])]
                    runs_leftwards = self.site_of[name, 0] > self.site_of[name, number]
                    run = [*reversed(finer), *run] if runs_leftwards else [*run, *finer]
            sites += filter(None, run)
        return DigitGrid(variables, tuple(sites))

    def sliced(self, name: str, positions: range) -> "DigitGrid":
        """The grid that keeps only some `positions` of a variable.

        Each new digit takes the site of the coarsest old digit whose step is no longer than its.
        """
        variables = {**self.variables, name: self.variables[name].sliced(positions)}
        new = DigitGrid(variables.values(), ())
        successors: dict[Digit, list[Digit]] = {digit: [] for digit in self.digits_of(name)}
        for digit in new.digits_of(name):
            step = new.weight(digit) * abs(positions.step)
            successors[next(old for old in successors if self.weight(old) <= step)].append(digit)
        sites = (
            tuple(digit for old in site for digit in successors.get(old, [old]))
            for site in self.sites
        )
        return new.with_sites(tuple(filter(None, sites)))

    def with_axes(self, axes: Mapping[str, Any]) -> "DigitGrid":
        """The same digits and sites, with other coordinates for the variables named in `axes`."""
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
        """The grid without the variables `names`, on the sites that keep a digit."""
        if not names and all(self.sites):
            return self
        variables = [v for name, v in self.variables.items() if name not in names]
        sites = (tuple(digit for digit in site if digit[0] not in names) for site in self.sites)
        return DigitGrid(variables, tuple(filter(None, sites)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DigitGrid):
            return NotImplemented
        is_same_order = self.names == other.names
        return is_same_order and self.variables == other.variables and self.sites == other.sites

    def __hash__(self) -> int:
        return hash((self.names, self.shape, len(self.sites)))


def build_sites(layout: Any, variables: Collection[Variable]) -> Sites:
    """The digits of each site, from a `layout` in any of the forms that `Grid` takes."""
    counts = _digit_counts(variables)
    if isinstance(layout, str):
        if layout == "auto":
            return _automatic_sites(variables)
        if layout == "fused":
            return _by_scale(list(counts), counts)
        if layout not in _NAMED_LAYOUTS:
            raise ValueError(f"unknown layout {layout!r}: use {_FORMS}")
        layout = [tuple(counts)] if layout == "interleaved" else list(counts)
    if not isinstance(layout, Sequence):
        raise TypeError(f"layout must be {_FORMS}; got {layout!r}")
    sites = tuple(site for entry in layout for site in _sites_of(entry, counts))
    _check_complete(sites, counts)
    return sites


def _digit_counts(variables: Iterable[Variable]) -> dict[str, int]:
    return {variable.name: len(variable.radices) for variable in variables}


def _automatic_sites(variables: Collection[Variable]) -> Sites:
    """The layout "auto", which is the fused one if that keeps all sites small.

    Otherwise the variables follow one another, and the long ones come last and fused if they can.
    """

    def can_fuse(group: Collection[Variable]) -> bool:
        scales = itertools.zip_longest(*(variable.radices for variable in group), fillvalue=1)
        return max(map(math.prod, scales), default=1) <= MAX_FUSED_DIM

    counts = _digit_counts(variables)
    if can_fuse(variables):
        return _by_scale(list(counts), counts)
    long = [
        variable
        for variable in variables
        if variable.length > _MAX_SHORT_LENGTH and max(variable.radices) <= _MAX_FUSED_RADIX
    ]
    fused = [variable.name for variable in long] if can_fuse(long) else []
    sites: list[tuple[Digit, ...]] = []
    for variable in variables:
        if variable.name not in fused:
            digits = tuple((variable.name, k) for k in range(counts[variable.name]))
            is_short = variable.length <= _MAX_SHORT_LENGTH
            sites += [digits] if is_short else [(digit,) for digit in digits]
    return (*sites, *_by_scale(fused, counts))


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
    depth = max((counts[name] for name in names), default=0)
    return tuple(tuple((name, k) for name in names if k < counts[name]) for k in range(depth))


def _check_complete(sites: Sites, counts: Mapping[str, int]) -> None:
    """Reject a layout that does not hold each digit exactly once."""
    seen: set[Digit] = set()
    for digit in itertools.chain(*sites):
        if digit in seen:
            raise ValueError(f"the layout repeats the digit {digit}")
        seen.add(digit)
    for name, count in counts.items():
        missing = [(name, k) for k in range(count) if (name, k) not in seen]
        if len(missing) == count:
            raise ValueError(f"the layout omits every digit of the variable {name!r}")
        if missing:
            raise ValueError(f"the layout omits the digit {missing[0]}")


def with_outputs(grid: DigitGrid, names: Sequence[str], shape: Sequence[int]) -> DigitGrid:
    """The grid with an integer variable for each axis of a function whose values have a `shape`.

    Their sites come first, so that the components of the function share the rest of the train.
    """
    outputs = [variable_for(name, range(n), None) for name, n in zip(names, shape, strict=True)]
    sites = [tuple((v.name, k) for k in range(len(v.radices))) for v in outputs]
    if math.prod(shape) <= _MAX_OUTPUT_DIM:
        sites = [tuple(digit for site in sites for digit in site)]
    return DigitGrid([*grid.variables.values(), *outputs], (*sites, *grid.sites))


def joint_grid(first: DigitGrid, second: DigitGrid) -> DigitGrid:
    """A grid of the variables of both, on which at least one of them keeps its sites.

    That is `first`, unless `second` has all its variables and more. Shared variables must be equal.
    """
    for name in first.variables.keys() & second.variables.keys():
        _check_same(first.variables[name], second.variables[name])
    variables = {**first.variables, **second.variables}.values()
    base, other = (second, first) if set(first.names) < set(second.names) else (first, second)
    if set(base.names).isdisjoint(other.names):  # One after the other, so that bonds do not grow.
        return DigitGrid(variables, base.sites + other.sites)
    return DigitGrid(variables, _merged_sites(base, other))


def _merged_sites(base: DigitGrid, other: DigitGrid) -> Sites:
    """The sites of `base`, with the digits that only `other` has put among them.

    Such a digit joins a shared digit of its site. If there is none, its site follows that of the
    last shared digit before it. Unshared sites of the two grids are merged by their scale.
    """
    sites = list(base.sites)
    following: dict[int, list[tuple[Digit, ...]]] = {}  # By the site of `base` that they follow.
    anchor = -1
    for site in other.sites:
        new_digits = tuple(digit for digit in site if digit not in base.site_of)
        if len(new_digits) < len(site):
            anchor = max(base.site_of[digit] for digit in site if digit in base.site_of)
            sites[anchor] += new_digits
        else:
            following.setdefault(anchor, []).append(new_digits)

    def scale(site: tuple[Digit, ...]) -> int:
        return site[0][1]

    merged = []
    waiting = following.get(-1, [])
    for k, site in enumerate(sites):
        is_shared = any(name in other.variables for name, _ in base.sites[k])
        while waiting and (is_shared or scale(waiting[0]) < scale(site)):
            merged.append(waiting.pop(0))
        merged.append(site)
        waiting += following.get(k, [])
    return (*merged, *waiting)


def _check_same(first: Variable, second: Variable) -> None:
    """Reject two variables of one name that differ, and say how they do."""
    if first == second:
        return
    if first.length != second.length:
        difference = f"{first.length} points in one operand and {second.length} in the other"
    elif first.radices != second.radices:
        difference = f"the digits {first.radices} in one operand and {second.radices} in the other"
    else:
        difference = f"the axis {first} in one operand and {second} in the other"
        if str(first) == str(second):
            difference += ", which differ in their details"
    raise ValueError(f"the grids do not match: the variable {first.name!r} has {difference}")


def subgrid(grid: DigitGrid, names: Collection[str]) -> DigitGrid:
    """The grid of some of the variables."""
    return grid.without(set(grid.names) - set(names))


def digit_direction(grid: DigitGrid, name: str) -> int:
    """1 if a variable's digits get finer from left to right, -1 if coarser, and 0 if neither."""
    sites = [grid.site_of[digit] for digit in grid.digits_of(name)]
    if sites == sorted(sites):
        return 1
    return -1 if sites == sorted(sites, reverse=True) else 0


def with_sorted_digits(grid: DigitGrid, names: Collection[str]) -> DigitGrid:
    """The grid in which those of the variables `names` that have no direction get direction 1."""
    counters = {name: itertools.count() for name in names if not digit_direction(grid, name)}
    sites = (
        tuple((name, next(counters[name]) if name in counters else k) for name, k in site)
        for site in grid.sites
    )
    return grid.with_sites(tuple(sites))


def with_ascending_digits(grid: DigitGrid) -> DigitGrid:
    """The grid in which the digits of every variable get finer from left to right."""
    counters = {name: itertools.count() for name in grid.names}
    sites = (tuple((name, next(counters[name])) for name, _ in site) for site in grid.sites)
    return grid.with_sites(tuple(sites))


def serial_grid(grid: DigitGrid, names: Sequence[str]) -> DigitGrid:
    """The grid with all its variables one after another, in the order of their `names`."""
    return grid.with_sites(tuple(site for name in names for site in subgrid(grid, [name]).sites))


def has_alternating_digits(grid: DigitGrid, min_length: int) -> bool:
    """Whether the digits of two variables, of at least `min_length` points each, alternate."""
    long = [name for name, variable in grid.variables.items() if variable.length >= min_length]
    along_chain = (name for site in grid.sites for name, _ in site if name in long)
    return len(list(itertools.groupby(along_chain))) > len(long)


def is_digit(entry: Any) -> bool:
    """Whether `entry` has the form (name, number)."""
    return (
        isinstance(entry, tuple | list)
        and len(entry) == 2
        and isinstance(entry[0], str)
        and isinstance(entry[1], int | np.integer)
    )


def checked_digit(entry: Any, counts: Mapping[str, int], where: str) -> Digit:
    """A user's (name, number) pair as a digit, given the digit `counts` of the variables."""
    name, number = checked_name(entry[0], counts, where), int(entry[1])
    if not 0 <= number < counts[name]:
        raise ValueError(
            f"{where} names the digit {(name, number)}, "
            f"but {name!r} has the digits 0..{counts[name] - 1}"
        )
    return name, number


def checked_name(name: Any, names: Iterable[str], where: str) -> str:
    """Return `name` if it is among the `names`. An error says `where` the user gave it."""
    if not isinstance(name, str) or name not in names:
        hint = ". Pass each name by itself" if isinstance(name, list | tuple) else ""
        raise ValueError(
            f"{where} names the unknown variable {name!r}; the grid has {list(names)}{hint}"
        )
    return str(name)


def checked_names(names: Iterable[Any], known: Iterable[str], where: str) -> list[str]:
    """Return the `names` if they are distinct and `known`. See `checked_name`."""
    result = [checked_name(name, known, where) for name in names]
    if len(set(result)) < len(result):
        raise ValueError(f"{where} names a variable twice: {result}")
    return result
