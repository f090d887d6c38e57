"""A patch, and the exact ways to shrink or widen its region."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain, chain_of
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.projector import Projector, narrowed
from .._train.backend import Array, constant, is_tracked
from .._train.cores import Cores, absorb, max_bond

_HEAVY_BOND = 64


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
    cores, kept = remove_digits(
        chain_of(grid, patch.projector),
        patch.cores,
        new,
        lambda core, axis, digit: core[(slice(None),) * axis + (new[digit],)],
    )
    return Patch(narrowed(patch.projector, new), absorb(cores, kept))


def remove_digits(
    chain: Chain,
    cores: Cores,
    digits: Collection[Digit],
    remove: Callable[[Array, int, Digit], Array],
) -> tuple[list[Array], list[bool]]:
    """Drop some digits with ``remove(core, axis, digit)``, and say which sites keep one."""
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
    """The same values on a larger region, with zeros around them. Free sites share their cores.

    The patch may come from a `source` grid that is `grid` without some variables. It is then
    constant along those.
    """
    if len(projector) == len(patch.projector) and (source is None or source.sites == grid.sites):
        return Patch(projector, patch.cores)
    old, new = chain_of(source or grid, patch.projector), chain_of(grid, projector)
    if old.digits == new.digits:
        return Patch(projector, patch.cores)
    own = {held[0]: core for held, core in zip(old.digits, patch.cores, strict=True) if held}
    free = {digit for held in old.digits for digit in held}
    cores, bond = [], 1
    for digits in new.digits:
        core = next((own[digit] for digit in digits if digit in own), None)
        if core is None:
            core = constant(np.eye(bond)[:, None, :], patch.cores[0])
        bond = core.shape[2]
        if not free.issuperset(digits):
            core = _insert_digits(grid, core, digits, free, patch.projector)
        cores.append(core)
    if not own:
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
    mask = constant(reduce(np.multiply.outer, vectors)[..., None], core)
    left, _, right = core.shape
    shape = (grid.radix(digit) if digit in held else 1 for digit in digits)
    return (core.reshape(left, *shape, right) * mask).reshape(left, -1, right)


def any_tracked(patches: Iterable[Patch]) -> bool:
    """Whether a gradient may be taken through some core."""
    return any(is_tracked(core) for patch in patches for core in patch.cores)


def are_heavy(patches: Sequence[Patch]) -> bool:
    """Whether threads would gain on them."""
    return any(isinstance(own[0], np.ndarray) and max_bond(own) > _HEAVY_BOND for _, own in patches)
