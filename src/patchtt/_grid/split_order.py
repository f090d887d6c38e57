"""The patch ordering: which digits are fixed next when a patch is split.

An ordering is either given in advance (`parse_order`, `next_digits`), or chosen for each region by
`best_split`, which follows the paper's "Prototype algorithm for finding optimal patching order".
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .chain import Chain
from .digit_grid import Digit, DigitGrid, Sites, checked_digit, checked_name, is_digit
from .projector import Projector

BondCap: TypeAlias = int | Literal["auto"] | None
"""The bond dimension above which a region is split, which is the paper's bond cap."""

# A later digit replaces an earlier one only if its cost is below this share of the other's.
# Coarse digits keep patches compact, which lowers the fine bonds that the cost does not see.
_LATER_DIGIT_COST_RATIO = 0.8
_MAX_CHILDREN_TRIED = 16  # The cost of a split into more children is estimated from a sample.

_FORMS = (
    "'auto', 'sequential', 'greedy', "
    "or a list of site numbers, variable names or (name, digit) pairs"
)


class SplitOrder(NamedTuple):
    """A patch ordering."""

    #: The digits of each split in turn. Together they are all digits of the grid.
    steps: Sites
    #: Whether a region chooses its split by `best_split` wherever it has the data for that.
    greedy: bool = False


def parse_order(order: Any, grid: DigitGrid) -> SplitOrder:
    """Read the user's `order`. The digits that a list leaves out follow it, site by site."""
    if isinstance(order, str):
        if order not in ("auto", "sequential", "greedy"):
            raise ValueError(f"unknown order {order!r}: use {_FORMS}")
        return SplitOrder(grid.sites, greedy=order == "greedy")
    if not isinstance(order, Iterable):
        raise TypeError(f"order must be {_FORMS}; got {order!r}")
    entries = [order] if isinstance(order, tuple) and is_digit(order) else order
    steps = [step for entry in entries for step in _steps_of(entry, grid)]
    return SplitOrder((*steps, *grid.sites))


def _steps_of(entry: Any, grid: DigitGrid) -> Sites:
    """The splits that one entry of the user's `order` stands for."""
    if isinstance(entry, str):
        name = checked_name(entry, grid.names, "order")
        return tuple((digit,) for digit in grid.digits_of(name))
    if is_digit(entry):
        return ((checked_digit(entry, grid.counts, "order"),),)
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool):
        if not 0 <= entry < len(grid.sites):
            last = len(grid.sites) - 1
            raise ValueError(f"order names the site {entry}, but the grid has the sites 0..{last}")
        return (grid.sites[entry],)
    raise TypeError(f"cannot read {entry!r} in order, which must be {_FORMS}")


def next_digits(order: SplitOrder, grid: DigitGrid, projector: Projector) -> list[Digit]:
    """The free digits of the first step that has any. There are none in a single point."""
    for step in order.steps:
        free = [digit for digit in step if digit not in projector and grid.radix(digit) > 1]
        if free:
            return free
    return []


def best_split(chain: Chain, rank: Callable[[Mapping[Digit, int]], int]) -> list[Digit]:
    """The digit of a chain, or the whole site, whose children have the least sum of squared ranks.

    `rank` estimates the rank of the child in which the given digits are fixed. Single digits are
    compared first, and the best one is then compared with the site that holds it.
    """
    radix = chain.grid.radix

    def cost(digits: Sequence[Digit]) -> float:
        count = math.prod(map(radix, digits))
        children = itertools.product(*(range(radix(digit)) for digit in digits))
        sample = itertools.islice(children, 0, None, math.ceil(count / _MAX_CHILDREN_TRIED))
        squares = [rank(dict(zip(digits, values, strict=True))) ** 2 for values in sample]
        return count * float(np.mean(squares))

    best: list[Digit] = []
    best_site: list[Digit] = []
    best_cost = math.inf
    for digits in chain.digits:
        site = [digit for digit in digits if radix(digit) > 1]
        for digit in site:
            digit_cost = cost([digit])
            if digit_cost < _LATER_DIGIT_COST_RATIO * best_cost:
                best, best_site, best_cost = [digit], site, digit_cost
    return best_site if len(best_site) > 1 and cost(best_site) < best_cost else best
