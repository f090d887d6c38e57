"""The names of an operator's columns, and patches that are diagonal in some variables."""

from collections.abc import Callable, Collection

import numpy as np

from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import narrowed
from .._memory import require
from .._train.backend import constant
from .patch import Patch, widen


def primed(name: str) -> str:
    return f"{name}'"


def paired(grid: DigitGrid) -> list[str]:
    """The variables that have a primed twin."""
    return [name for name in grid.names if primed(name) in grid.names]


def on_diagonal(
    grid: DigitGrid,
    patch: Patch,
    source: DigitGrid,
    names: Collection[str],
    column: Callable[[str], str] = primed,
) -> Patch:
    """A patch from a grid of fewer variables, times the identity in those that are named."""
    columns = {(column(n), k): value for (n, k), value in patch.projector.items() if n in names}
    region, cores = narrowed(patch.projector, columns), []
    widest = max(chain_of(grid, region).dims)
    require(40 * widest, f"an operator with {widest:,} entries on one site", "use smaller sites")
    wide = widen(grid, patch, region, source)
    for core, digits in zip(wide.cores, chain_of(grid, region).digits, strict=True):
        values = dict(zip(digits, np.indices(list(map(grid.radix, digits))), strict=True))
        equal = [values[n, k] == values[column(n), k] for n, k in digits if n in names]
        cores.append(core * constant(np.all(equal, axis=0).reshape(-1, 1), core))
    return Patch(region, cores)
