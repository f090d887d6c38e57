"""The order in which digits are fixed when a patch is split."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .chain import Chain
from .digit_grid import Digit, DigitGrid, Sites, checked_digit, checked_name, is_digit
from .projector import Projector

BondCap: TypeAlias = int | Literal["auto"] | None
"""The bond above which a region is split."""

_FORMS = (
    "'auto', 'sequential', 'greedy', "
    "or a list of site numbers, variable names or (name, digit) pairs"
)


class SplitOrder(NamedTuple):
    """What to split on."""

    #: The digits of each split in turn. Together they are all digits of the grid.
    steps: Sites
    #: Whether a region chooses its own split wherever it has the data for that.
    greedy: bool = False


def parse_order(order: Any, grid: DigitGrid) -> SplitOrder:
    """Read the user's `order`. What a list leaves out follows it, site by site."""
    if isinstance(order, str):
        if order not in ("auto", "sequential", "greedy"):
            raise ValueError(f"unknown order {order!r}: use {_FORMS}")
        return SplitOrder(grid.sites, greedy=order == "greedy")
    if not isinstance(order, Iterable):
        raise TypeError(f"order must be {_FORMS}; got {order!r}")
    entries = [order] if isinstance(order, tuple) and is_digit(order) else order
    return SplitOrder((*(step for entry in entries for step in _steps(entry, grid)), *grid.sites))


def next_digits(order: SplitOrder, grid: DigitGrid, projector: Projector) -> list[Digit]:
    """The digits to split a region on; none if it is a single point."""
    for step in order.steps:
        free = [digit for digit in step if digit not in projector and grid.radix(digit) > 1]
        if free:
            return free
    return []


def _steps(entry: Any, grid: DigitGrid) -> Sites:
    if isinstance(entry, str):
        name = checked_name(entry, grid.names, "order")
        return tuple(((name, k),) for k in range(grid.counts[name]))
    if is_digit(entry):
        return ((checked_digit(entry, grid.counts, "order"),),)
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool):
        if not 0 <= entry < len(grid.sites):
            last = len(grid.sites) - 1
            raise ValueError(f"order names the site {entry}, but the grid has the sites 0..{last}")
        return (grid.sites[entry],)
    raise TypeError(f"cannot read {entry!r} in order, which must be {_FORMS}")


# A later candidate must score below this share of an earlier one. Coarse digits keep patches
# compact, which lowers the fine bonds that the score does not see.
_BETTER = 0.8
# Of a digit with many values, this many are tried.
_MOST_VALUES = 16


def best_split(chain: Chain, rank: Callable[[Mapping[Digit, int]], int]) -> list[Digit]:
    """The digit, or the whole site, whose children have the lowest sum of squared ranks."""
    radix = chain.grid.radix

    def score(digits: Sequence[Digit]) -> float:
        count = math.prod(map(radix, digits))
        step = -(-count // _MOST_VALUES)
        every = itertools.product(*(range(radix(digit)) for digit in digits))
        tried = (dict(zip(digits, v, strict=True)) for v in itertools.islice(every, 0, None, step))
        return count * float(np.mean([rank(fixed) ** 2 for fixed in tried]))

    best: list[Digit] = []
    lowest, site = math.inf, best
    for held in chain.digits:
        free = [digit for digit in held if radix(digit) > 1]
        for digit in free:
            if (own := score([digit])) < _BETTER * lowest:
                best, lowest, site = [digit], own, free
    return site if len(site) > 1 and score(site) < lowest else best
