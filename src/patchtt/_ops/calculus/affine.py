"""The operator of an affine map of positions, as an automaton whose states are carries.

Each variable of the source gives an equation: offset + sum(slope * target position) - source
position is zero, or a whole number of periods. Written out in digits, it is a sum with one term for
each digit. The automaton keeps the partial sums that the later digits can still cancel, and these
are few if digits of like weight are neighbours on the chain.

`operator_for` chooses a chain for the digits of both sides, and `_carry_cores` builds the train on
it. `layout_by_weight` proposes another layout of the target where the given one does not suit.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._grid.affine import AffineRow
from ..._grid.digit_grid import MAX_FUSED_DIM, Digit, DigitGrid, Sites
from ..._tt.automaton import Automaton, Move, TooManyStates
from ..._tt.cores import fuse, max_bond
from .application import GridOperator, input_name

FEW_STATES = 32  # An operator with at most this bond ends the search for a better one.
_MAX_MOVES = 2**15  # On one digit. Each is tried in Python, so this bounds the time.
_MAX_CORE_ENTRIES = 2**22  # This bounds the memory.


def operator_for(
    source: DigitGrid, target: DigitGrid, rows: Mapping[str, AffineRow]
) -> GridOperator | None:
    """The operator that reads the `source` at the positions `rows` of each point of the `target`.

    It has the target's layout, and if possible the source's too. None if the carries are too many.
    """
    kept = _kept_variables(source, target, rows)
    moved = {name: row for name, row in rows.items() if name not in kept}
    inputs = [replace(source.variables[name], name=input_name(name)) for name in moved]
    best = None
    for sites in _joint_layouts(source, target, rows, kept):
        joint = DigitGrid([*target.variables.values(), *inputs], sites)
        try:
            cores = _carry_cores(joint.without(kept.values()), moved)
        except TooManyStates:
            continue
        if best is None or max_bond(cores) < max_bond(best.cores):
            best = GridOperator(target, joint, cores, rows, kept)
        if not cores or max_bond(cores) <= FEW_STATES:
            break
    return best


def _kept_variables(
    source: DigitGrid, target: DigitGrid, rows: Mapping[str, AffineRow]
) -> dict[str, str]:
    """The source's variables that the map only renames, each with its name in the target."""
    kept = {}
    for name, row in rows.items():
        if list(row.slopes.values()) == [1] and not row.offset:
            (new_name,) = row.slopes
            is_used_once = sum(new_name in other.slopes for other in rows.values()) == 1
            has_same_digits = target.variables[new_name].radices == source.variables[name].radices
            if is_used_once and has_same_digits:
                kept[name] = new_name
    return kept


def _joint_layouts(
    source: DigitGrid, target: DigitGrid, rows: Mapping[str, AffineRow], kept: Mapping[str, str]
) -> Iterator[Sites]:
    """Chains on which the source's digits lie among the target's sites, near their anchors.

    The first has the source's sites whole and in order, from the end that suits the anchors better.
    The second places each digit by itself.
    """
    digits = [digit for site in source.sites for digit in site]
    anchors = {d: anchor for d in digits if (anchor := _anchor(source, target, rows[d[0]], d))}
    anchor_sites = {digit: site for digit, (site, _) in anchors.items()}
    pairs = itertools.combinations(anchor_sites.values(), 2)
    is_ascending = sum((a < b) - (a > b) for a, b in pairs) >= 0
    whole_sites = source.sites if is_ascending else source.sites[::-1]
    digits = [digit for site in whole_sites for digit in site]
    digits.sort(key=lambda digit: anchor_sites.get(digit, -1))
    for groups in (whole_sites, [(digit,) for digit in digits]):
        arrivals: list[list[tuple[tuple[Digit, ...], bool]]] = [[] for _ in target.sites]
        place = 0
        for group in groups:
            anchored = [digit for digit in group if digit in anchors]
            # A kept digit is one of the target's, so it decides where its group goes.
            deciding = [digit for digit in anchored if digit[0] in kept] or anchored
            place = max([place, *(anchor_sites[digit] for digit in deciding)])
            inputs = tuple((input_name(name), k) for name, k in group if name not in kept)
            is_close = any(anchors[digit] == (place, True) for digit in anchored)
            arrivals[place].append((inputs, is_close))
        yield tuple(itertools.chain.from_iterable(map(_sites_around, target.sites, arrivals)))


def _anchor(
    source: DigitGrid, target: DigitGrid, row: AffineRow, digit: Digit
) -> tuple[int, bool] | None:
    """The *anchor* of a source's `digit`: the site of the target's digit that is next in weight.

    With it comes whether the two weights are close: within a factor of two, so that the digits
    should share the site. None if no digit of the target moves the `row`.
    """
    length, weight = source.variables[digit[0]].length, source.weight(digit)
    steps = [
        (step, place)
        for place, site in enumerate(target.sites)
        for other in site
        if (step := abs(row.step(target, other, length)))
    ]
    if not steps:
        return None
    step, place = max((pair for pair in steps if pair[0] <= weight), default=min(steps))
    return place, step <= weight < 2 * step


def _sites_around(
    site: tuple[Digit, ...], arrivals: Sequence[tuple[tuple[Digit, ...], bool]]
) -> Sites:
    """A site of the target, joined by the close groups of digits, and the others on either side."""
    close = [k for k, (_, is_close) in enumerate(arrivals) if is_close]
    start, stop = (close[0], close[-1] + 1) if close else (0, 0)
    groups = [group for group, _ in arrivals]
    joined = sum(groups[start:stop], site)
    return tuple(group for group in (*groups[:start], joined, *groups[stop:]) if group)


def _carry_cores(grid: DigitGrid, rows: Mapping[str, AffineRow]) -> list[NDArray[Any]]:
    """The operator on a `grid` of the target's digits and the inputs. A state has a sum per row."""
    digits = [digit for site in grid.sites for digit in site]
    equations = [_Equation(grid, digits, name, row) for name, row in rows.items()]

    def moves(place: int, sums: tuple[int, ...]) -> Iterator[Move[tuple[int, ...]]]:
        for value in range(grid.radix(digits[place])):
            carries, sign = [], 1
            for equation, total in zip(equations, sums, strict=True):
                carry, factor = equation.add_digit(total, place, value)
                carries.append(carry)
                sign *= factor
            if sign:
                yield value, tuple(carries), sign

    shapes = [(grid.radix(digit),) for digit in digits]
    start = {tuple(row.offset for row in rows.values()): 1}
    automaton = Automaton(shapes, start, moves, lambda sums: not any(sums), max_pairs=_MAX_MOVES)
    if not automaton.states[0]:
        return [np.zeros((1, dim, 1)) for dim in grid.site_dims]
    bonds = [len(states) for states in automaton.states]
    cores, stop = [], 0
    for site in grid.sites:
        first, stop = stop, stop + len(site)
        fused: list[NDArray[Any]] = []  # The site's later digits as one core, once there are any.
        for place in reversed(range(first, stop)):
            columns = max([bonds[place + 1], *(core[0].size for core in fused)])
            if bonds[place] * grid.radix(digits[place]) * columns > _MAX_CORE_ENTRIES:
                raise TooManyStates
            fused = [fuse([automaton.core(place), *fused])]
        cores += fused
    return cores


class _Equation:
    """The equation of the source's variable `name`, as a sum over the `digits` of a chain."""

    def __init__(self, grid: DigitGrid, digits: Sequence[Digit], name: str, row: AffineRow) -> None:
        source = input_name(name)
        slopes = {**row.slopes, source: -1}
        self._length = length = grid.variables[source].length
        self._beyond = row.beyond
        self._weights = [slopes.get(digit[0], 0) * grid.weight(digit) for digit in digits]
        # For each digit, all sums of the later ones are multiples of `unit` from `low` to `high`.
        self._later_sums = []
        low = high = unit = 0
        for digit in reversed(digits):
            self._later_sums.append((low, high, unit))
            step = -grid.weight(digit) if digit[0] == source else row.step(grid, digit, length)
            if extreme := step * (grid.radix(digit) - 1):
                low, high = low + min(extreme, 0), high + max(extreme, 0)
                unit = math.gcd(unit, step)
        self._later_sums.reverse()

    def add_digit(self, total: int, place: int, value: int) -> tuple[int, int]:
        """The partial sum after the digit at `place`, less whole periods, and their sign.

        The sign is 0 if the later digits cannot cancel the sum.
        """
        total += value * self._weights[place]
        low, high, unit = self._later_sums[place]
        if not self._beyond:
            return total, low <= -total <= high and not total % (unit or 1)
        periods, total = divmod(total, self._length)
        if total % math.gcd(unit, self._length) or (-total - low) % self._length > high - low:
            return total, 0
        return total, self._beyond ** (periods % 2)


def layout_by_weight(target: DigitGrid, rows: Mapping[str, AffineRow]) -> DigitGrid:
    """The layout of the `target` in which digits that a row adds to each other are neighbours."""
    levels: dict[Digit, int] = {}  # How many bits a digit lies below the heaviest that it meets.
    for name in target.names:
        if (name, 0) not in levels:
            log_weights = {
                digit: math.log2(target.weight(digit)) + log_scale
                for linked, log_scale in _linked_scales(name, rows).items()
                for digit in target.digits_of(linked)
            }
            heaviest = max(log_weights.values())
            levels |= {digit: round(heaviest - weight) for digit, weight in log_weights.items()}
    sites: list[tuple[Digit, ...]] = []
    for _, group in itertools.groupby(sorted(levels, key=levels.__getitem__), levels.__getitem__):
        site = tuple(group)
        is_small = math.prod(map(target.radix, site)) <= MAX_FUSED_DIM
        sites += [site] if is_small else [(digit,) for digit in site]
    return target.with_sites(tuple(sites))


def _linked_scales(start: str, rows: Mapping[str, AffineRow]) -> dict[str, float]:
    """The variables that rows link to `start`, each with log2 of its slope relative to that one."""
    scales, queue = {start: 0.0}, [start]
    for name in queue:
        for slopes in (row.slopes for row in rows.values() if name in row.slopes):
            for other in slopes:
                if other not in scales:
                    ratio = math.log2(abs(slopes[other])) - math.log2(abs(slopes[name]))
                    scales[other] = scales[name] + ratio
                    queue.append(other)
    return scales
