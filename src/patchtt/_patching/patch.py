"""A patch, and the exact ways to shrink or widen its region."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain, chain_of
from .._grid.grid import Grid
from .._grid.layout import Digit
from .._grid.projector import Projector, narrowed
from .._train.cores import Array, absorb


class Patch(NamedTuple):
    """A projector, and one core (left, site, right) for each site of the chain it leaves free."""

    projector: Projector
    cores: tuple[Array, ...]


def restrict(grid: Grid, patch: Patch, more: Mapping[Digit, int]) -> Patch:
    """The part of a patch in which the digits `more`, which must not contradict it, are fixed."""
    new = {digit: value for digit, value in more.items() if digit not in patch.projector}
    if not new:
        return patch
    cores = remove_digits(
        chain_of(grid, patch.projector),
        patch.cores,
        new,
        lambda core, axis, digit: core[(slice(None),) * axis + (new[digit],)],
    )
    return Patch(narrowed(patch.projector, new), cores)


def remove_digits(
    chain: Chain,
    cores: tuple[Array, ...],
    digits: Collection[Digit],
    remove: Callable[[Array, int, Digit], Array],
) -> tuple[Array, ...]:
    """Drop the axes of some digits with ``remove(core, axis, digit)``, and sites left empty."""
    reduced = []
    for core, held in zip(cores, chain.digits, strict=True):
        if any(digit in digits for digit in held):
            left, _, right = core.shape
            core = core.reshape(left, *map(chain.grid._radix, held), right)
            for axis in range(len(held), 0, -1):
                if held[axis - 1] in digits:
                    core = remove(core, axis, held[axis - 1])
            core = core.reshape(left, -1, right)
        reduced.append(core)
    keep = [any(digit not in digits for digit in held) for held in chain.digits]
    return tuple(np.ascontiguousarray(core) for core in absorb(reduced, keep))


def widen(grid: Grid, patch: Patch, projector: Projector) -> Patch:
    """The same values on a larger region, with zeros around them. Free sites share their cores."""
    if len(projector) == len(patch.projector):
        return patch
    old, new = chain_of(grid, patch.projector), chain_of(grid, projector)
    own = dict(zip(old.sites, patch.cores, strict=True)) if old.digits[0] else {}
    cores, bond = [], 1
    for site, digits in zip(new.sites, new.digits, strict=True):
        core = own.get(site)
        if core is None:
            core = np.eye(bond, dtype=patch.cores[0].dtype)[:, None, :]
        left, _, bond = core.shape
        if any(digit in patch.projector for digit in digits):
            padded = np.zeros((left, *map(grid._radix, digits), bond), core.dtype)
            where = (slice(None), *(patch.projector.get(digit, slice(None)) for digit in digits))
            padded[where] = core.reshape(padded[where].shape)
            core = padded.reshape(left, -1, bond)
        cores.append(core)
    if not own:
        cores[0] = cores[0] * patch.cores[0]
    return Patch(projector, tuple(cores))
