"""Sums of patches that drop only idle bonds, and so are exact at every point.

Shifts, reflections and phases. All are exact at every point, whatever the tolerance.

The point that wraps around in a roll weighs next to nothing in the Frobenius norm of a large grid,
so a truncation in that norm would drop it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._grid.chain import chain_of
from .._grid.digit_grid import Digit, DigitGrid, digit_direction, with_sorted_digits
from .._grid.projector import Projector, intersection, overlay, without
from .._grid.symmetry import mirror
from .._interpolative.exact import without_idle_blocks, without_idle_bonds
from .._linalg.backend import Array, array_like, concatenate
from .._patches.layout import patch_image, relayout_patches
from .._patches.patch import Patch, any_tracked, restrict, widen, worth_threads
from .._patches.patched_tt import EXACT_BOND, PatchedTT, with_patches
from .._sampling.oracle import in_double, like_operands, noise_of
from .._tt.cores import Cores, add, max_bond
from .._tt.index_sets import drop_idle_bonds
from .._util.threads import parallel_map

_SMALL_BOND = 64


def exact_sum(
    grid: DigitGrid, terms: Sequence[Patch], *, pointwise: bool, is_again: bool
) -> list[Patch]:
    """Large bonds are searched for dependent indices only if a shift `is_again` doubling them."""
    tracked, thoroughly = any_tracked(terms), _pruned_at_points if pointwise else drop_idle_bonds

    def prune(cores: Cores) -> Cores | None:
        if max_bond(cores) <= _SMALL_BOND:
            return thoroughly(cores)
        lean = without_idle_blocks(in_double(cores))
        lean = lean and like_operands(lean, cores[0])
        return thoroughly(lean) if lean and (is_again or max_bond(lean) <= _SMALL_BOND) else lean

    def summed(piece: tuple[Projector, Sequence[int]]) -> Patch | None:
        trains = [restrict(grid, terms[member], piece[0]).cores for member in piece[1]]
        cores = add(trains) if tracked else _by_halves(trains, prune)
        return Patch(piece[0], cores) if cores else None

    pieces = overlay(grid, [term.projector for term in terms])
    return [
        patch for patch in parallel_map(summed, pieces, worthwhile=worth_threads(terms)) if patch
    ]


def _by_halves(trains: Sequence[Cores], prune: Callable[[Cores], Cores | None]) -> Cores | None:
    """By halves, so that bonds never add up over many terms."""
    if len(trains) > 2:
        halves = trains[: len(trains) // 2], trains[len(trains) // 2 :]
        trains = [cores for half in halves if (cores := _by_halves(half, prune))]
    return prune(add(trains)) if trains else None


def _pruned_at_points(cores: Cores) -> Cores | None:
    """Unlike `pruned`, this also keeps a background that is below the rounding of a peak."""
    result = without_idle_bonds(in_double(cores), noise_of(cores[0]))
    return result and like_operands(result, cores[0])


# Each run of fixed digits doubles the regions that a patch can land in. Later runs are set free.
_MOST_RUNS = 3


class _Map(NamedTuple):
    """The new value at position m is the old one at ``sign * m - shift``, modulo the length."""

    name: str
    radices: Sequence[int]
    sign: int
    #: Digit by digit.
    shift: Sequence[int]
    #: The borrows from beyond the first digit that count. In a roll, both do.
    borrows: Sequence[int]


def roll(source: PatchedTT, shifts: Mapping[str, int], *, wraps: bool = True) -> PatchedTT:
    result = source
    for name, shift in shifts.items():
        length = source.grid.variables[name].length
        if not wraps and abs(shift) >= length:
            return with_patches(source, [])
        if shift % length:
            borrows = (0, 1) if wraps else (int(shift < 0),)
            result = _permute(result, _map(source.grid, name, 1, shift, borrows), source.is_shifted)
    return result


def flip(source: PatchedTT, names: Sequence[str]) -> PatchedTT:
    motion = mirror(source.grid, *names)
    return with_patches(
        source, [patch_image(source.grid, patch, motion) for patch in source.patches]
    )


def _map(grid: DigitGrid, name: str, sign: int, shift: int, borrows: Sequence[int]) -> _Map:
    digits = [shift // grid.weight(digit) % grid.radix(digit) for digit in grid.digits_of(name)]
    return _Map(name, grid.variables[name].radices, sign, digits, borrows)


def reflect(source: PatchedTT, names: Sequence[str]) -> PatchedTT:
    result = source
    for name in names:
        result = _permute(result, _map(source.grid, name, -1, 0, (0, 1)), source.is_shifted)
    return result


def _permute(source: PatchedTT, mapping: _Map, is_again: bool) -> PatchedTT:
    name, grid = mapping.name, with_sorted_digits(source.grid, [mapping.name])

    def parts(patch: Patch) -> list[Patch]:
        wide = widen(grid, patch, without(patch.projector, [name]))
        moved = Patch(wide.projector, _moved_cores(grid, wide, mapping))
        return [restrict(grid, moved, region) for region in _landings(patch.projector, mapping)]

    before = relayout_patches(source.grid, source.readable, grid, pointwise=source.pointwise)
    terms = [
        term
        for own in parallel_map(parts, before, worthwhile=worth_threads(before))
        for term in own
    ]
    patches: Sequence[Patch] = terms
    # Dropping idle indices would round a stencil.
    if not source.care or len(terms) != 1 or max_bond(terms[0].cores) > EXACT_BOND:
        patches = exact_sum(grid, terms, pointwise=source.pointwise, is_again=is_again)
    patches = relayout_patches(grid, patches, source.grid, pointwise=source.pointwise)
    return with_patches(source, patches, is_shifted=True)


def _moved_cores(grid: DigitGrid, patch: Patch, mapping: _Map) -> list[Array]:
    """The cores after the map. The bonds between the variable's digits also carry the borrow."""
    result, last = [], len(mapping.radices) - 1
    step, between = digit_direction(grid, mapping.name), False
    for core, held in zip(patch.cores, chain_of(grid, patch.projector).digits, strict=True):
        own = sorted((k for name, k in held if name == mapping.name), reverse=True)
        if not own and not between:
            result.append(core)
            continue
        radices = list(map(grid.radix, held))
        # Blocks by the borrow that comes from the finer digits, then by the one that goes on.
        blocks = []
        for incoming in (0,) if last in own else (0, 1):
            values = list(np.unravel_index(np.arange(core.shape[1]), radices))
            borrow = np.full(core.shape[1], incoming)
            for k in own:
                axis = held.index((mapping.name, k))
                difference = mapping.sign * values[axis] - mapping.shift[k] - borrow
                values[axis], borrow = difference % radices[axis], (difference < 0).astype(int)
            moved = core[:, np.ravel_multi_index(values, radices)]
            masks = [np.isin(borrow, mapping.borrows)] if 0 in own else [borrow == 0, borrow == 1]
            parts = [moved * array_like(mask[:, None], core) for mask in masks]
            blocks.append(concatenate(parts, 0 if step > 0 else 2))
        result.append(concatenate(blocks, 2 if step > 0 else 0))
        between = (last if step > 0 else 0) not in own
    return result


def _landings(projector: Projector, mapping: _Map) -> list[Projector]:
    """Disjoint values of the fixed digits that together hold all the points of a moved region."""
    name, radices, sign, shift, borrows = mapping
    kept, runs = set[Digit](), 0
    for k in range(len(radices)):
        runs += (name, k) in projector and (name, k - 1) not in projector
        if (name, k) in projector and runs <= _MOST_RUNS:
            kept.add((name, k))
    # The new digits so far, from the finest, and the borrow that they pass on.
    states = {(Projector(), 0): None}
    for k in reversed(range(len(radices))):
        later: dict[tuple[Projector, int], None] = {}
        for region, borrow in states:
            options = [0, radices[k] - 1]
            if (name, k) in projector:
                options = [sign * (projector[name, k] + shift[k] + borrow) % radices[k]]
            for value in options:
                new = intersection(region, {(name, k): value}) if (name, k) in kept else region
                later[new, int(sign * value - shift[k] - borrow < 0)] = None
        states = later
    return list(dict.fromkeys(region for region, borrow in states if borrow in borrows))


def modulate(source: PatchedTT, cycles: Mapping[str, Fraction]) -> PatchedTT:
    """The product with a plane wave, which is one phase for each digit."""
    grid, phases = source.grid, {}
    for name, count in cycles.items():
        for k, radix in enumerate(grid.variables[name].radices):
            count /= radix  # Angles are reduced as fractions, so no digit's phase loses accuracy.
            phases[name, k] = np.array([_turn(count * value) for value in range(radix)])
    is_real = not any(phase.imag.any() for phase in phases.values())
    source = with_patches(
        source, source.patches, dtype=source.dtype if is_real else np.result_type(source.dtype, 1j)
    )
    patches = []
    for projector, cores in source.patches:
        fixed = math.prod(phases[d][v] for d, v in projector.items() if d in phases)
        new: list[Array] = []
        for core, held in zip(cores, chain_of(grid, projector).digits, strict=True):
            factor = np.full(1, 1 if new else fixed, complex)
            for digit in held:
                factor = np.outer(factor, phases.get(digit, np.ones(grid.radix(digit)))).ravel()
            new.append(core * array_like((factor.real if is_real else factor)[:, None], core))
        patches.append(Patch(projector, new))
    return with_patches(source, patches)


def _turn(fraction: Fraction) -> complex:
    """exp(2 pi i fraction), exactly so at quarter turns."""
    quarters = round(4 * fraction)
    angle = 2 * math.pi * float(fraction - Fraction(quarters, 4))
    return complex(math.cos(angle), math.sin(angle)) * (1, 1j, -1, -1j)[quarters % 4]
