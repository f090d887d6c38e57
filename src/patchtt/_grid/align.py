"""Matching grids by the names of their variables, and the direction in which digits run."""

import itertools
from collections.abc import Collection

from .digits import DigitGrid
from .layout import Digit
from .variable import Variable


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


def only(grid: DigitGrid, names: Collection[str]) -> DigitGrid:
    """The grid of some of the variables."""
    return grid.without(set(grid.names) - set(names))


def direction(grid: DigitGrid, name: str) -> int:
    """1 if a variable's digits follow the chain from the coarsest, -1 if from the finest, or 0."""
    places = {digit: k for k, site in enumerate(grid.sites) for digit in site}
    sites = [places[name, k] for k in range(grid.counts[name])]
    return 1 if sites == sorted(sites) else -1 if sites[::-1] == sorted(sites) else 0


def in_order(grid: DigitGrid, names: Collection[str]) -> DigitGrid:
    """The layout in which the digits of some variables are sorted, if they have no direction."""
    numbers = {name: itertools.count() for name in names if not direction(grid, name)}
    return grid.with_sites(
        tuple(
            tuple((name, next(numbers[name]) if name in numbers else k) for name, k in site)
            for site in grid.sites
        )
    )
