"""The same patch in another layout, or under a motion of its grid.

A layout says which digits lie on which site. `relayout_patch` splits the cores into single digits,
sorts those by swaps of neighbours, each of which is truncated, and fuses them into the new sites.
`patch_image` applies a symmetry of the grid, which only relabels and mirrors digits, and then
restores the layout in that way. Once the swaps have made a large bond, `_require_room` estimates
how far it will grow.

The orders on the way can need far larger bonds than the first or the last. A patch's own truncation
error has no structure in another order, so swaps that keep all digits tend towards the full rank.
`relayout_or_tile` therefore gives the swaps up once they have cost as much as all values would.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from .._grid.chain import chain_of, free_digits
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, split
from .._grid.symmetry import GridMotion
from .._interpolative.reorder import reorder_pointwise
from .._linalg.backend import dtype_of, is_tracked
from .._linalg.norms import NormArray
from .._sampling.oracle import in_double, like_operands
from .._tt.cores import Cores, exact_train, fuse, mirrored, scaled, to_dense
from .._tt.reorder import inversions, permute_within, reorder, reorder_tracked
from .._tt.reordered_bond import reordered_bonds
from .._util.errors import warn
from .._util.memory import available_memory, require_memory
from .._util.routes import Route, RouteDeclined, take_cheapest_route
from .patch import Patch
from .values import reorder_digits

_LARGE_BOND = 200  # Swaps that have come this far have cost much more than an estimate does.
_BYTES_PER_SQUARED_BOND = 128  # A swap holds about 16 matrices of doubles with this bond as side.
_MAX_DENSE_POINTS = 2**26  # A larger patch is never written out.
_WORK_PER_POINT = 8  # Truncating all values costs as much as swaps of this many cubed bonds each.
_MIN_TILE_POINTS = 2**20  # Smaller tiles leave more entries, and larger ones take longer.

#: A Frobenius norm, or the three pointwise norms over a patch's region.
_Error = TypeVar("_Error", float, NormArray)


def relayout_patches(
    source: DigitGrid, patches: Sequence[Patch], target: DigitGrid, *, pointwise: bool
) -> list[Patch]:
    """Patches on the grid `source` in the layout of `target`, with only rounding errors lost.

    That holds at every point if `pointwise`, and otherwise in the Frobenius norm.
    """
    if source.sites == target.sites:
        return list(patches)
    allowed: Any = np.zeros(3) if pointwise else 0.0
    return [relayout_patch(source, patch, target, allowed)[0] for patch in patches]


def relayout_or_tile(
    source: DigitGrid, patch: Patch, target: DigitGrid, allowed: _Error, cap: float = math.inf
) -> tuple[list[Patch], _Error]:
    """Like `relayout_patch`, for a caller that truncates the result, and takes it in any parts.

    The route "dense" gives exact trains of full rank, so it is closed under a `cap`.
    """
    points = chain_of(source, patch.projector).size
    may_tile = points <= _MAX_DENSE_POINTS and cap == math.inf

    def by_swaps() -> tuple[list[Patch], _Error]:
        max_work = _WORK_PER_POINT * points if may_tile else math.inf
        moved, error = relayout_patch(source, patch, target, allowed, cap, max_work)
        return [moved], error

    def by_values() -> tuple[list[Patch], _Error]:
        return _exact_tiles(source, patch, target), 0 * allowed

    routes = [Route("swaps", by_swaps), Route("dense", by_values, 0 if may_tile else math.inf)]
    return take_cheapest_route("relayout", routes)


def _exact_tiles(source: DigitGrid, patch: Patch, target: DigitGrid) -> list[Patch]:
    """All values of a patch, as exact trains on parts that fix the first digits of `target`."""
    region, points = patch.projector, chain_of(source, patch.projector).size
    size = 3 * points * dtype_of(patch.cores[0]).itemsize  # The values twice, and identities.
    require_memory(size, "the change of layout")
    digits, count = free_digits(target, region), 0
    values = reorder_digits(source, to_dense(patch.cores), free_digits(source, region), digits)
    while points // target.radix(digits[count]) >= _MIN_TILE_POINTS:
        points //= target.radix(digits[count])
        count += 1
    tiles = zip(split(target, region, digits[:count]), values.reshape(-1, points), strict=True)
    return [Patch(tile, exact_train(row, chain_of(target, tile).dims)) for tile, row in tiles]


def relayout_patch(
    source: DigitGrid,
    patch: Patch,
    target: DigitGrid,
    allowed: _Error,
    cap: float = math.inf,
    max_work: float = math.inf,
) -> tuple[Patch, _Error]:
    """A patch in the layout of `target`, and its error in the norms in which that is `allowed`.

    It declines if the swaps need a bond above the `cap`, or if the cubes of their large bonds add
    up to more than `max_work`.
    """
    old_sites = chain_of(source, patch.projector).digits
    new_sites = chain_of(target, patch.projector).digits
    cores: Cores = patch.cores
    error = 0 * allowed
    if old_sites == new_sites:
        return patch, error
    destination = {digit: site for site, digits in enumerate(new_sites) for digit in digits}
    places = [destination[digit] for digits in old_sites for digit in digits]
    require_room = cache(partial(_require_room, source, patch, places))

    def on_swap(bond: int) -> None:
        nonlocal max_work
        if bond > cap:
            raise RouteDeclined(f"the other layout needs a bond above {cap:.0f}")
        if bond <= _LARGE_BOND:
            return
        max_work -= bond**3
        if max_work < 0:
            raise RouteDeclined("the swaps cost more than all values")
        if max_work == math.inf:  # Otherwise they end long before the memory does.
            require_room()

    mirrored_places = [destination[digit] for digits in old_sites[::-1] for digit in digits]
    if inversions(mirrored_places) < inversions(places):  # Mirroring a train is free.
        cores, old_sites, places = mirrored(cores), old_sites[::-1], mirrored_places
    splits_a_site = any(len({destination[digit] for digit in digits}) > 1 for digits in old_sites)
    if splits_a_site or places != sorted(places):
        radices = [list(map(source.radix, digits)) for digits in old_sites]
        cores, error = _sort_digits(cores, radices, places, allowed, on_swap)
        in_order = sorted(itertools.chain(*old_sites), key=destination.__getitem__)
        old_sites = tuple((digit,) for digit in in_order)

    # Now each new site is a run of whole cores.
    result = []
    for site, digits in enumerate(new_sites):
        run = [k for k, held in enumerate(old_sites) if destination[held[0]] == site]
        present = [digit for k in run for digit in old_sites[k]]
        order = [present.index(digit) for digit in digits]
        fused = fuse([cores[k] for k in run])
        result.append(permute_within(fused, list(map(source.radix, present)), order))
    return Patch(patch.projector, result), error


def _require_room(grid: DigitGrid, patch: Patch, places: Sequence[int]) -> None:
    """Raise a `MemoryError` if the patch's digits cannot be sorted by their `places` in memory."""
    sites = chain_of(grid, patch.projector).digits
    radices = [list(map(grid.radix, digits)) for digits in sites]
    bonds = reordered_bonds(in_double(patch.cores), radices, places)
    free = available_memory()
    largest = math.sqrt(free / _BYTES_PER_SQUARED_BOND)
    if max(bonds) <= largest:
        return
    digits = itertools.chain(*sites)
    name, number = next(digit for digit, bond in zip(digits, bonds, strict=True) if bond > largest)
    bits = math.prod(grid.variables[name].radices[:number]).bit_length() - 1
    raise MemoryError(
        f"the change of layout needs a bond of about {max(bonds):.1g}, since it separates digits "
        "that depend on each other at many scales. That does not fit in the "
        f"{free / 2**30:.2g} GiB of free memory. About {bits} bits for each variable would fit. "
        "Otherwise keep the layout, and give it to the other operands too."
    )


def _sort_digits(
    cores: Cores,
    radices: Sequence[Sequence[int]],
    places: Sequence[int],
    allowed: _Error,
    on_swap: Callable[[int], None],
) -> tuple[Cores, _Error]:
    """One core for each digit, in the order of their `places`, and the error of the swaps."""
    if any(map(is_tracked, cores)):
        moved, is_exact = reorder_tracked(cores, radices, places)
        if not is_exact:
            warn(
                "swapping digits into another layout leaves the gradient only approximate. It is "
                "exact if the operands get one layout before their cores are tracked."
            )
        return moved, 0 * allowed
    if isinstance(allowed, np.ndarray):
        moved, error = reorder_pointwise(in_double(cores), radices, places, allowed, on_swap)
        return like_operands(moved, cores[0]), error
    rounded = reorder(cores, radices, places, allowed, on_swap)
    return rounded.cores or cores, rounded.error


def patch_image(grid: DigitGrid, patch: Patch, motion: GridMotion) -> Patch:
    """The patch that a `motion` of the grid maps this one onto, in the grid's layout."""
    new_name = {old: new for new, (old, _) in motion.moves.items()}
    flipped = {old for old, is_flipped in motion.moves.values() if is_flipped}
    cores = []
    for core, digits in zip(patch.cores, chain_of(grid, patch.projector).digits, strict=True):
        if axes := tuple(axis for axis, (name, _) in enumerate(digits) if name in flipped):
            indices = np.arange(core.shape[1]).reshape(list(map(grid.radix, digits)))
            core = core[:, np.flip(indices, axes).flatten()]
        cores.append(core.conj() if motion.conj else core)
    region = Projector(motion.digits(grid, patch.projector))
    image = Patch(region, cores if motion.sign == 1 else scaled(cores, -1))
    sites = tuple(tuple((new_name[name], k) for name, k in site) for site in grid.sites)
    return relayout_patches(grid.with_sites(sites), [image], grid, pointwise=True)[0]
