"""The order in which digits are fixed when a patch is split."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._grid.grid import Grid
from .._grid.layout import Digit, Sites, checked_digit, checked_name, is_digit
from .._grid.projector import Projector

_FORMS = (
    "'auto', 'sequential', 'greedy', "
    "or a list of site numbers, variable names or (name, digit) pairs"
)


class Order(NamedTuple):
    """What to split on."""

    #: The digits of each split in turn. Together they are all digits of the grid.
    steps: Sites
    #: Whether a region chooses its own split wherever it has the data for that.
    greedy: bool = False


def parse_order(order: Any, grid: Grid) -> Order:
    """Read the user's `order`. What a list leaves out follows it, site by site."""
    if isinstance(order, str):
        if order not in ("auto", "sequential", "greedy"):
            raise ValueError(f"unknown order {order!r}: use {_FORMS}")
        return Order(grid._sites, greedy=order == "greedy")
    if not isinstance(order, Iterable):
        raise TypeError(f"order must be {_FORMS}; got {order!r}")
    entries = [order] if isinstance(order, tuple) and is_digit(order) else order
    return Order((*(step for entry in entries for step in _steps(entry, grid)), *grid._sites))


def next_digits(order: Order, grid: Grid, projector: Projector) -> list[Digit]:
    """The digits to split a region on; none if it is a single point."""
    for step in order.steps:
        free = [digit for digit in step if digit not in projector and grid._radix(digit) > 1]
        if free:
            return free
    return []


def _steps(entry: Any, grid: Grid) -> Sites:
    if isinstance(entry, str):
        name = checked_name(entry, grid.names, "order")
        return tuple(((name, k),) for k in range(grid._counts[name]))
    if is_digit(entry):
        return ((checked_digit(entry, grid._counts, "order"),),)
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool):
        if not 0 <= entry < len(grid._sites):
            last = len(grid._sites) - 1
            raise ValueError(f"order names the site {entry}, but the grid has the sites 0..{last}")
        return (grid._sites[entry],)
    raise TypeError(f"cannot read {entry!r} in order, which must be {_FORMS}")
