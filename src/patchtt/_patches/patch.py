"""A patch: a tensor train on the region of the grid where a projector fixes some digits.

`restrict` and `widen` change the region exactly, and `on_diagonal` makes a diagonal operator of a
patch. The functions at the end give Frobenius norms and other properties of several patches.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain, chain_of
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, intersection
from .._linalg.backend import Array, array_like, checked_finite, detached, is_tracked
from .._tt import stacks
from .._tt.cores import Cores, absorb_unit_sites, max_bond, num_params
from .._tt.rounding import gram_norm, norm
from .._util.memory import require_memory
from .._util.threads import parallel_map

_MIN_THREAD_BOND = 64  # Up to this bond, the interpreter's lock leaves threads nothing to gain.


class Patch(NamedTuple):
    """A projector, and one core (left, site, right) for each site of the chain it leaves free."""

    projector: Projector
    cores: Cores


def restrict(grid: DigitGrid, patch: Patch, more: Mapping[Digit, int]) -> Patch:
    """The part of a patch in which the digits `more`, which must not contradict it, are fixed.

    Digits of variables that the grid lacks are ignored.
    """
    new = {d: v for d, v in more.items() if d not in patch.projector and d[0] in grid.variables}
    if not new:
        return patch

    def select(core: Array, axis: int, digit: Digit) -> Array:
        return core[(slice(None),) * axis + (new[digit],)]

    cores, kept = remove_digits(chain_of(grid, patch.projector), patch.cores, new, select)
    return Patch(intersection(patch.projector, new), absorb_unit_sites(cores, kept))


def remove_digits(
    chain: Chain,
    cores: Cores,
    digits: Collection[Digit],
    remove: Callable[[Array, int, Digit], Array],
) -> tuple[list[Array], list[bool]]:
    """The cores without some `digits`, and for each site whether it has a digit left.

    ``remove(core, axis, digit)`` gets a core with one axis per digit, and eliminates that axis.
    """
    reduced = []
    for core, held in zip(cores, chain.digits, strict=True):
        if any(digit in digits for digit in held):
            left, _, right = core.shape
            core = core.reshape(left, *map(chain.grid.radix, held), right)
            for axis in range(len(held), 0, -1):
                if held[axis - 1] in digits:
                    core = remove(core, axis, held[axis - 1])
            core = core.reshape(left, -1, right)
        reduced.append(core)
    return reduced, [any(digit not in digits for digit in held) for held in chain.digits]


def widen(
    grid: DigitGrid, patch: Patch, projector: Projector, source: DigitGrid | None = None
) -> Patch:
    """The same values on the larger region of `projector`, with zeros around them.

    Sites that gain no digit share their cores with the patch. It may come from a `source` grid that
    is `grid` without some variables, and is then constant along those.
    """
    if len(projector) == len(patch.projector) and (source is None or source.sites == grid.sites):
        return Patch(projector, patch.cores)
    old, new = chain_of(source or grid, patch.projector), chain_of(grid, projector)
    if old.digits == new.digits:
        return Patch(projector, patch.cores)
    core_at = {held[0]: core for held, core in zip(old.digits, patch.cores, strict=True) if held}
    free = {digit for held in old.digits for digit in held}
    cores, bond = [], 1
    for digits in new.digits:
        core = next((core_at[digit] for digit in digits if digit in core_at), None)
        if core is None:
            core = array_like(np.eye(bond)[:, None, :], patch.cores[0])
        bond = core.shape[2]
        if not free.issuperset(digits):
            core = _insert_digits(grid, core, digits, free, patch.projector)
        cores.append(core)
    if not core_at:  # The patch was a single number.
        cores[0] = cores[0] * patch.cores[0]
    return Patch(projector, cores)


def _insert_digits(
    grid: DigitGrid, core: Array, digits: Sequence[Digit], held: Collection[Digit], fixed: Projector
) -> Array:
    """Give a core all `digits`: zero off the value of a fixed one, constant along a foreign one."""
    vectors = [
        np.arange(grid.radix(d)) == fixed[d] if d in fixed else np.ones(grid.radix(d), bool)
        for d in digits
    ]
    mask = array_like(reduce(np.multiply.outer, vectors)[..., None], core)
    left, _, right = core.shape
    shape = (grid.radix(digit) if digit in held else 1 for digit in digits)
    return (core.reshape(left, *shape, right) * mask).reshape(left, -1, right)


def primed(name: str) -> str:
    """The name of an operator's column variable, given that of its row variable."""
    return f"{name}'"


def row_variables(grid: DigitGrid) -> list[str]:
    """The row variables of an operator, which are those that have a primed twin."""
    return [name for name in grid.names if primed(name) in grid.names]


def on_diagonal(
    grid: DigitGrid,
    patch: Patch,
    source: DigitGrid,
    names: Collection[str],
    column: Callable[[str], str] = primed,
) -> Patch:
    """A patch from the `source` grid, times the identity between each of `names` and its column.

    `grid` has the variables of `source`, and the variable ``column(name)`` for each of `names`.
    """
    columns = {(column(n), k): value for (n, k), value in patch.projector.items() if n in names}
    region = intersection(patch.projector, columns)
    chain = chain_of(grid, region)
    widest = max(chain.dims)
    require_memory(
        40 * widest, f"an operator with {widest:,} entries on one site", "use smaller sites"
    )
    cores = []
    for core, digits in zip(widen(grid, patch, region, source).cores, chain.digits, strict=True):
        values = dict(zip(digits, np.indices(list(map(grid.radix, digits))), strict=True))
        equal = [values[n, k] == values[column(n), k] for n, k in digits if n in names]
        cores.append(core * array_like(np.all(equal, axis=0).reshape(-1, 1), core))
    return Patch(region, cores)


def total_params(patches: Iterable[Patch]) -> int:
    """The number of entries in all cores of the `patches`."""
    return sum(num_params(patch.cores) for patch in patches)


def total_norm(patches: Sequence[Patch]) -> float:
    """The Frobenius norm of disjoint patches."""
    return math.hypot(*(norm(patch.cores) for patch in patches))


def gross_norm(patches: Sequence[Patch]) -> float:
    """The size of some terms before any cancellation between them, which sets their noise."""
    norms = (gram_norm([detached(core) for core in patch.cores]) for patch in patches)
    return math.hypot(*(checked_finite(float(size), size) for size in norms))


def gross_norms(patches: Sequence[Patch]) -> list[float]:
    """The `gross_norm` of each patch. They have been through `factor_out_scale`."""
    known: dict[int, float] = {}
    for numbers in stacks.groups([patch.cores] for patch in patches):
        norms = stacks.norms(stacks.stacked([patches[number].cores for number in numbers]))
        known.update(zip(numbers, norms.tolist(), strict=True))
    return parallel_map(
        lambda number: known.get(number) or gross_norm([patches[number]]),
        range(len(patches)),
        worthwhile=len(known) < len(patches) and worth_threads(patches),
    )


def any_tracked(patches: Iterable[Patch]) -> bool:
    """Whether a gradient may be taken through some core."""
    return any(is_tracked(core) for patch in patches for core in patch.cores)


def worth_threads(patches: Sequence[Patch]) -> bool:
    """Whether some patch is large enough for work on them to gain from threads."""
    return any(
        isinstance(cores[0], np.ndarray) and max_bond(cores) > _MIN_THREAD_BOND
        for _, cores in patches
    )
