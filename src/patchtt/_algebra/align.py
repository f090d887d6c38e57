"""Bringing operands onto one chain: matching variables by name, and moving digits between sites."""

import itertools
from collections.abc import Collection, Sequence

from .._grid.chain import chain_of
from .._grid.grid import Grid
from .._grid.layout import Digit
from .._grid.variable import Variable
from .._patching.patch import Patch
from .._train.cores import Cores, fuse, mirrored
from .._train.reorder import permute_within, reorder


def joint_grid(first: Grid, second: Grid) -> Grid:
    """A grid of the variables of both, on which at least one of them keeps its sites.

    That is `first`, unless `second` has all its variables and more.
    """
    for name in first._variables.keys() & second._variables.keys():
        _check_same(first._variables[name], second._variables[name])
    variables = list({**first._variables, **second._variables}.values())
    lead, other = (second, first) if set(first.names) < set(second.names) else (first, second)
    if not set(lead.names) & set(other.names):  # One after the other, so that bonds do not grow.
        return Grid._from_parts(variables, lead._sites + other._sites)

    place = {digit: k for k, site in enumerate(lead._sites) for digit in site}
    sites = [list(site) for site in lead._sites]
    # The other grid's own digits join the shared digit on their site, or follow the last one.
    after: dict[int, list[tuple[Digit, ...]]] = {}
    anchor = -1
    for site in other._sites:
        own = tuple(digit for digit in site if digit not in place)
        if len(own) < len(site):
            anchor = max(place[digit] for digit in site if digit in place)
            sites[anchor] += own
        else:
            after.setdefault(anchor, []).append(own)
    result, waiting = [], after.get(-1, [])
    for k, digits in enumerate(sites):
        shared = any(digit[0] in other._variables for digit in lead._sites[k])
        # Between two shared sites, those that only one grid has go in the order of their scale.
        while waiting and (shared or waiting[0][0][1] < digits[0][1]):
            result.append(waiting.pop(0))
        result.append(tuple(digits))
        waiting += after.get(k, [])
    return Grid._from_parts(variables, (*result, *waiting))


def _check_same(first: Variable, second: Variable) -> None:
    if first == second:
        return
    if first.length != second.length:
        difference = f"{first.length} points in one operand and {second.length} in the other"
    elif first.radices != second.radices:
        difference = f"the digits {first.radices} in one operand and {second.radices} in the other"
    else:
        difference = f"the axis {first} in one operand and {second} in the other"
    raise ValueError(f"the grids do not match: the variable {first.name!r} has {difference}")


def only(grid: Grid, names: Collection[str]) -> Grid:
    """The grid of some of the variables."""
    return grid._without(set(grid.names) - set(names))


def direction(grid: Grid, name: str) -> int:
    """1 if a variable's digits follow the chain from the coarsest, -1 if from the finest, or 0."""
    places = {digit: k for k, site in enumerate(grid._sites) for digit in site}
    sites = [places[name, k] for k in range(grid._counts[name])]
    return 1 if sites == sorted(sites) else -1 if sites[::-1] == sorted(sites) else 0


def in_order(grid: Grid, names: Collection[str]) -> Grid:
    """The layout in which the digits of some variables are sorted, if they have no direction."""
    numbers = {name: itertools.count() for name in names if not direction(grid, name)}
    return grid._with_sites(
        tuple(
            tuple((name, next(numbers[name]) if name in numbers else k) for name, k in site)
            for site in grid._sites
        )
    )


def move_all(source: Grid, patches: Sequence[Patch], target: Grid) -> list[Patch]:
    """The same patches in another layout, to rounding."""
    if source._sites == target._sites:
        return list(patches)
    return [move(source, patch, target, 0.0)[0] for patch in patches]


def move(source: Grid, patch: Patch, target: Grid, allowed: float) -> tuple[Patch, float]:
    """A patch in another layout, to within `allowed`, and its error."""
    held, wanted = (chain_of(grid, patch.projector).digits for grid in (source, target))
    if held == wanted:
        return patch, 0.0
    cores: Cores = patch.cores
    error = 0.0
    site_of = {digit: k for k, digits in enumerate(wanted) for digit in digits}
    places, turned = ([site_of[d] for digits in way for d in digits] for way in (held, held[::-1]))
    if _swaps(turned) < _swaps(places):  # Reading the train from its other end is free.
        cores, held, places = mirrored(cores), held[::-1], turned
    if places != sorted(places) or any(len({site_of[d] for d in digits}) > 1 for digits in held):
        dims = [list(map(source._radix, digits)) for digits in held]
        moved, error = reorder(cores, dims, places, allowed)
        flat = sorted((digit for digits in held for digit in digits), key=site_of.__getitem__)
        cores, held = moved or cores, tuple((digit,) for digit in flat)

    result = []
    for k, digits in enumerate(wanted):
        run = [j for j, own in enumerate(held) if site_of[own[0]] == k]
        present = [digit for j in run for digit in held[j]]
        order = [present.index(digit) for digit in digits]
        sizes = list(map(source._radix, present))
        result.append(permute_within(fuse([cores[j] for j in run]), sizes, order))
    return Patch(patch.projector, result), error


def _swaps(places: Sequence[int]) -> int:
    return sum(a > b for a, b in itertools.combinations(places, 2))
