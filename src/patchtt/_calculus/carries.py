"""The operator of an affine map of positions. Its states are the carries of the sums.

Each row says that a sum over digits, those of the source with negative weights, is zero or a whole
number of periods. Along the chain, a state is a partial sum that the later digits can still cancel.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.rows import Row
from .._train.cores import fuse
from .applying import input_name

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


def _sum_of(grid: DigitGrid, digits: Sequence[Digit], name: str, row: Row) -> _Sum:
    own, length = input_name(name), grid.variables[input_name(name)].length
    weights = [(-1 if d[0] == own else row.slopes.get(d[0], 0)) * grid.weight(d) for d in digits]
    ahead = [(0, 0, 0)]
    for digit, weight in zip(digits[::-1], weights[::-1], strict=True):
        step = weight if digit[0] == own else row.step(grid, digit, length)
        (low, high, unit), most = ahead[-1], step * (grid.radix(digit) - 1)
        ahead.append((low + min(most, 0), high + max(most, 0), math.gcd(unit, step * bool(most))))
    return _Sum(weights, ahead[::-1], length, row.beyond)


def carry_cores(grid: DigitGrid, rows: Mapping[str, Row]) -> list[NDArray[Any]] | None:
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
