"""Shifts, reflections and phases. All are exact at every point, whatever the tolerance.

The point that wraps around in a roll weighs next to nothing in the Frobenius norm of a large grid,
so a truncation in that norm would drop it.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._grid.align import direction, in_order
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.projector import Projector, narrowed, without
from .._grid.symmetry import mirror
from .._patches.contents import EXACT_BOND, Contents, exact
from .._patches.motion import image
from .._patches.move import move_all
from .._patches.patch import Patch, are_heavy, restrict, widen
from .._threads import each
from .._train.backend import Array, concatenate, constant
from .._train.cores import max_bond
from .pruning import exact_sum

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


def roll(source: Contents, shifts: Mapping[str, int], *, wraps: bool = True) -> Contents:
    result = source
    for name, shift in shifts.items():
        length = source.grid.variables[name].length
        if not wraps and abs(shift) >= length:
            return exact(source, [])
        if shift % length:
            borrows = (0, 1) if wraps else (int(shift < 0),)
            result = _permute(result, _map(source.grid, name, 1, shift, borrows), source.is_shifted)
    return result


def flip(source: Contents, names: Sequence[str]) -> Contents:
    motion = mirror(source.grid, *names)
    return exact(source, [image(source.grid, patch, motion) for patch in source.patches])


def _map(grid: DigitGrid, name: str, sign: int, shift: int, borrows: Sequence[int]) -> _Map:
    digits = [shift // grid.weight(digit) % grid.radix(digit) for digit in grid.digits_of(name)]
    return _Map(name, grid.variables[name].radices, sign, digits, borrows)


def reflect(source: Contents, names: Sequence[str]) -> Contents:
    result = source
    for name in names:
        result = _permute(result, _map(source.grid, name, -1, 0, (0, 1)), source.is_shifted)
    return result


def _permute(source: Contents, mapping: _Map, is_again: bool) -> Contents:
    name, grid = mapping.name, in_order(source.grid, [mapping.name])

    def parts(patch: Patch) -> list[Patch]:
        wide = widen(grid, patch, without(patch.projector, [name]))
        moved = Patch(wide.projector, _moved_cores(grid, wide, mapping))
        return [restrict(grid, moved, region) for region in _landings(patch.projector, mapping)]

    before = move_all(source.grid, source.readable, grid, pointwise=source.pointwise)
    terms = [term for own in each(parts, before, worthwhile=are_heavy(before)) for term in own]
    patches: Sequence[Patch] = terms
    # Dropping idle indices would round a stencil.
    if not source.care or len(terms) != 1 or max_bond(terms[0].cores) > EXACT_BOND:
        patches = exact_sum(grid, terms, pointwise=source.pointwise, is_again=is_again)
    patches = move_all(grid, patches, source.grid, pointwise=source.pointwise)
    return exact(source, patches, is_shifted=True)


def _moved_cores(grid: DigitGrid, patch: Patch, mapping: _Map) -> list[Array]:
    """The cores after the map. The bonds between the variable's digits also carry the borrow."""
    result, last = [], len(mapping.radices) - 1
    step, between = direction(grid, mapping.name), False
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
            parts = [moved * constant(mask[:, None], core) for mask in masks]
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
                new = narrowed(region, {(name, k): value}) if (name, k) in kept else region
                later[new, int(sign * value - shift[k] - borrow < 0)] = None
        states = later
    return list(dict.fromkeys(region for region, borrow in states if borrow in borrows))


def modulate(source: Contents, cycles: Mapping[str, Fraction]) -> Contents:
    """The product with a plane wave, which is one phase for each digit."""
    grid, phases = source.grid, {}
    for name, count in cycles.items():
        for k, radix in enumerate(grid.variables[name].radices):
            count /= radix  # Angles are reduced as fractions, so no digit's phase loses accuracy.
            phases[name, k] = np.array([_turn(count * value) for value in range(radix)])
    is_real = not any(phase.imag.any() for phase in phases.values())
    source = exact(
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
            new.append(core * constant((factor.real if is_real else factor)[:, None], core))
        patches.append(Patch(projector, new))
    return exact(source, patches)


def _turn(fraction: Fraction) -> complex:
    """exp(2 pi i fraction), exactly so at quarter turns."""
    quarters = round(4 * fraction)
    angle = 2 * math.pi * float(fraction - Fraction(quarters, 4))
    return complex(math.cos(angle), math.sin(angle)) * (1, 1j, -1, -1j)[quarters % 4]
