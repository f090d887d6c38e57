"""The operator of an affine map of positions. Its states are the carries of the sums.

Each row says that a sum over digits, those of the source with negative weights, is zero or a whole
number of periods. Along the chain, a state is a partial sum that the later digits can still cancel.

A chain on which the digits of an affine map's two sides meet, so that its carries are few.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._grid.affine import AffineRow
from ..._grid.digit_grid import Digit, DigitGrid, Sites
from ..._tt.cores import fuse, max_bond
from .application import GridOperator, input_name

_MOST_STEPS, _MOST_ENTRIES = 2**15, 2**22  # On one digit, and of one core.


class _Sum(NamedTuple):
    """One row's equation, with an entry for each digit along the chain."""

    weights: list[int]
    #: Before each digit and after the last: the least and the greatest sum of all later ones, and
    #: the unit that any such sum is a multiple of.
    ahead: list[tuple[int, int, int]]
    length: int
    beyond: int

    def reduced(self, total: int, place: int) -> tuple[int, int] | None:
        """A partial sum as a state and a sign; None if no digits from `place` on cancel it."""
        low, high, unit = self.ahead[place]
        if not self.beyond:
            return (total, 1) if low <= -total <= high and not total % (unit or 1) else None
        turns, total = divmod(total, self.length)
        if total % math.gcd(unit, self.length) or (-total - low) % self.length > high - low:
            return None
        return total, self.beyond ** (turns % 2)


def _sum_of(grid: DigitGrid, digits: Sequence[Digit], name: str, row: AffineRow) -> _Sum:
    own, length = input_name(name), grid.variables[input_name(name)].length
    weights = [(-1 if d[0] == own else row.slopes.get(d[0], 0)) * grid.weight(d) for d in digits]
    ahead = [(0, 0, 0)]
    for digit, weight in zip(digits[::-1], weights[::-1], strict=True):
        step = weight if digit[0] == own else row.step(grid, digit, length)
        (low, high, unit), most = ahead[-1], step * (grid.radix(digit) - 1)
        ahead.append((low + min(most, 0), high + max(most, 0), math.gcd(unit, step * bool(most))))
    return _Sum(weights, ahead[::-1], length, row.beyond)


def carry_cores(grid: DigitGrid, rows: Mapping[str, AffineRow]) -> list[NDArray[Any]] | None:
    """On a grid of the target's digits and the inputs; None if there are too many states."""
    digits = [digit for site in grid.sites for digit in site]
    sums = [_sum_of(grid, digits, name, row) for name, row in rows.items()]
    states = {tuple(row.offset for row in rows.values()): 0}
    steps: list[list[tuple[int, int, int, int]]] = []
    for place, digit in enumerate(digits):
        if len(states) * grid.radix(digit) > _MOST_STEPS:
            return None
        later: dict[tuple[int, ...], int] = {}
        steps.append([])
        for state, number in states.items():
            for value in range(grid.radix(digit)):
                pairs = zip(sums, state, strict=True)
                new = [own.reduced(s + value * own.weights[place], place + 1) for own, s in pairs]
                if len(kept := [own for own in new if own]) == len(new):
                    following = later.setdefault(tuple(s for s, _ in kept), len(later))
                    steps[-1].append((number, value, following, math.prod(s for _, s in kept)))
        states = later
    if not states:
        return [np.zeros((1, dim, 1)) for dim in grid.site_dims]
    return _as_cores(grid, steps)


def _as_cores(
    grid: DigitGrid, steps: list[list[tuple[int, int, int, int]]]
) -> list[NDArray[Any]] | None:
    """From the end, so that only states that lead there get a number."""
    cores, live = [], np.zeros(1, np.int64)
    for site in reversed(grid.sites):
        run: list[NDArray[Any]] = []
        for digit in reversed(site):
            table = np.array(steps.pop())
            before, values, after, signs = table[np.isin(table[:, 2], live)].T
            earlier, before = np.unique(before, return_inverse=True)
            rest = run[0][0].size if run else len(live)
            if len(earlier) * grid.radix(digit) * max(rest, len(live)) > _MOST_ENTRIES:
                return None
            core = np.zeros((len(earlier), grid.radix(digit), len(live)))
            core[before, values, np.searchsorted(live, after)] = signs
            run, live = [fuse([core, *run])], earlier
        cores += run
    return cores[::-1]


#: An operator with so many states is as good as any.
FEW_STATES = 32
_WIDEST_SITE = 16


def operator_for(
    source: DigitGrid, target: DigitGrid, rows: Mapping[str, AffineRow]
) -> GridOperator | None:
    """With the target's layout, and if possible the source's too. None if carries are too many."""
    kept = {name: own for name in rows if (own := _kept_as(source, target, rows, name))}
    moved = {name: row for name, row in rows.items() if name not in kept}
    inputs = [replace(source.variables[name], name=input_name(name)) for name in moved]
    best = None
    for sites in _chains(source, target, rows, kept):
        joint = DigitGrid([*target.variables.values(), *inputs], sites)
        if (cores := carry_cores(joint.without(kept.values()), moved)) is None:
            continue
        if best is None or max_bond(cores) < max_bond(best.cores):
            best = GridOperator(target, joint, cores, rows, kept)
        if not cores or max_bond(cores) <= FEW_STATES:
            break
    return best


def _kept_as(
    source: DigitGrid, target: DigitGrid, rows: Mapping[str, AffineRow], name: str
) -> str | None:
    row = rows[name]
    if list(row.slopes.values()) != [1] or row.offset:
        return None
    (own,) = row.slopes
    is_alone = sum(own in other.slopes for other in rows.values()) == 1
    is_same = target.variables[own].radices == source.variables[name].radices
    return own if is_alone and is_same else None


def _chains(
    source: DigitGrid, target: DigitGrid, rows: Mapping[str, AffineRow], kept: Mapping[str, str]
) -> Iterator[Sites]:
    """With the source's sites as they are, from either end, and then with its digits sorted."""
    anchors = {d: _anchor(source, target, rows[d[0]], d) for site in source.sites for d in site}
    places = [anchor[0] for anchor in anchors.values() if anchor]
    rises = sum((a < b) - (a > b) for a, b in itertools.combinations(places, 2))
    sites = source.sites[:: 1 if rises >= 0 else -1]
    apart = sorted(
        ((d,) for site in sites for d in site), key=lambda u: (anchors[u[0]] or (-1,))[0]
    )
    for units in (sites, apart):
        groups: list[list[tuple[tuple[Digit, ...], bool]]] = [[] for _ in target.sites]
        slot = 0
        for unit in units:
            own = [anchor for digit in unit if (anchor := anchors[digit])]
            fixed = [anchor for digit in unit if digit[0] in kept and (anchor := anchors[digit])]
            slot = max([slot, *(place for place, _ in fixed or own)])
            inputs = tuple((input_name(name), k) for name, k in unit if name not in kept)
            groups[slot].append((inputs, any(anchor == (slot, True) for anchor in own)))
        yield tuple(s for pair in zip(target.sites, groups, strict=True) for s in _around(*pair))


def _anchor(
    source: DigitGrid, target: DigitGrid, row: AffineRow, digit: Digit
) -> tuple[int, bool] | None:
    """The site of the target's digit that is next in weight, and whether that weight is close."""
    length, weight = source.variables[digit[0]].length, source.weight(digit)
    digits = ((slot, own) for slot, site in enumerate(target.sites) for own in site)
    steps = [(step, slot) for slot, own in digits if (step := abs(row.step(target, own, length)))]
    if not steps:
        return None
    step, slot = max((own for own in steps if own[0] <= weight), default=min(steps))
    return slot, step <= weight < 2 * step


def _around(site: tuple[Digit, ...], units: Sequence[tuple[tuple[Digit, ...], bool]]) -> Sites:
    """A site of the target with the close units on it, and the others before and after."""
    close = [k for k, (_, is_close) in enumerate(units) if is_close]
    start, stop = (close[0], close[-1] + 1) if close else (0, 0)
    digits = [unit for unit, _ in units]
    return tuple(filter(None, (*digits[:start], sum(digits[start:stop], site), *digits[stop:])))


def by_weight(target: DigitGrid, rows: Mapping[str, AffineRow]) -> DigitGrid:
    """The layout in which digits that a row adds to each other are neighbours."""
    levels: dict[Digit, int] = {}
    for start in target.names:
        if (start, 0) in levels:
            continue
        scales, waiting = {start: 0.0}, [start]
        for name in waiting:
            for slopes in (row.slopes for row in rows.values() if name in row.slopes):
                for other in (other for other in slopes if other not in scales):
                    ratio = math.log2(abs(slopes[other])) - math.log2(abs(slopes[name]))
                    scales[other] = scales[name] + ratio
                    waiting.append(other)
        own = {
            d: math.log2(target.weight(d)) + scales[d[0]]
            for n in scales
            for d in target.digits_of(n)
        }
        levels |= {digit: round(max(own.values()) - level) for digit, level in own.items()}
    sites: list[tuple[Digit, ...]] = []
    for _, group in itertools.groupby(sorted(levels, key=levels.__getitem__), levels.__getitem__):
        site = tuple(group)
        is_small = math.prod(map(target.radix, site)) <= _WIDEST_SITE
        sites += [site] if is_small else [(digit,) for digit in site]
    return target.with_sites(tuple(sites))
