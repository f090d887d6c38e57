"""Shifts, reflections and plane waves, all exact at every point whatever the tolerance.

A shift or a reflection reads the old value at `sign * m - shift`. That subtraction is an automaton
whose state is the borrow, so it at most doubles a patch's bonds. A moved patch lands in several
regions, and `exact_sum` adds what overlaps there. Nothing is truncated: the point that wraps around
in a roll weighs next to nothing in the Frobenius norm of a large grid, and would be dropped.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.digit_grid import Digit, DigitGrid, digit_direction, with_sorted_digits
from .._grid.projector import Projector, intersection, overlay, without_variables
from .._grid.symmetry import mirror
from .._interpolative.idle_bonds import without_idle_blocks, without_idle_bonds
from .._linalg.backend import Array, array_like, transpose
from .._patches.layout import patch_image, relayout_patches
from .._patches.patch import Patch, any_tracked, restrict, widen, worth_threads
from .._patches.patched_tt import EXACT_BOND, PatchedTT, with_patches
from .._sampling.oracle import in_double, like_operands, noise_of
from .._tt.automaton import Automaton, Move
from .._tt.cores import Cores, add, max_bond
from .._util.threads import parallel_map

_MAX_CHEAP_BOND = 64  # Up to this bond, a search for dependent indices is always affordable.
_MAX_FIXED_RUNS = 3  # Each run of fixed digits doubles the regions that a patch can land in.


class _Subtraction(NamedTuple):
    """The new value at position m of a variable is the old one at ``sign * m - shift``."""

    name: str
    sign: int
    shift: int
    #: The accepted borrows out of the most significant digit. With both, positions wrap around.
    last_borrows: Sequence[int]

    def on_digit(self, weight: int, radix: int, new: Any, borrow: Any) -> tuple[Any, Any]:
        """The old digit and the outgoing borrow, for a `new` digit and an incoming `borrow`."""
        difference = self.sign * new - self.shift // weight % radix - borrow
        return difference % radix, -(difference // radix)


def roll(source: PatchedTT, shifts: Mapping[str, int], *, wraps: bool = True) -> PatchedTT:
    """Move the values up by `shifts[name]` positions. Unless it `wraps`, zeros move in."""
    result = source
    for name, shift in shifts.items():
        length = source.grid.variables[name].length
        if not wraps and abs(shift) >= length:
            return with_patches(source, [])
        if shift % length:
            # The digits of a negative shift are those of shift + length, which must borrow.
            last_borrows = (0, 1) if wraps else (int(shift < 0),)
            result = _permute(result, _Subtraction(name, 1, shift, last_borrows), source.is_shifted)
    return result


def reflect(source: PatchedTT, names: Sequence[str]) -> PatchedTT:
    """Read position -m, modulo the length, in each of the variables `names`."""
    result = source
    for name in names:
        result = _permute(result, _Subtraction(name, -1, 0, (0, 1)), source.is_shifted)
    return result


def flip(source: PatchedTT, names: Sequence[str]) -> PatchedTT:
    """Reverse the variables `names`. This reverses each digit by itself, with no borrow."""
    motion = mirror(source.grid, *names)
    patches = [patch_image(source.grid, patch, motion) for patch in source.patches]
    return with_patches(source, patches)


def _permute(source: PatchedTT, subtraction: _Subtraction, is_again: bool) -> PatchedTT:
    """Move each patch, cut it into the regions where it lands, and add the parts."""
    grid = with_sorted_digits(source.grid, [subtraction.name])
    move = _patch_mover(grid, subtraction)

    def moved_parts(patch: Patch) -> list[Patch]:
        moved = move(widen(grid, patch, without_variables(patch.projector, [subtraction.name])))
        regions = _landing_regions(grid, patch.projector, subtraction)
        return [restrict(grid, moved, region) for region in regions]

    before = relayout_patches(source.grid, source.readable, grid, pointwise=source.pointwise)
    parts = parallel_map(moved_parts, before, worthwhile=worth_threads(before))
    terms = [term for of_one_patch in parts for term in of_one_patch]
    patches: Sequence[Patch] = terms
    # Dropping idle indices would round a stencil.
    if not source.care or len(terms) != 1 or max_bond(terms[0].cores) > EXACT_BOND:
        patches = exact_sum(grid, terms, is_again=is_again)
    patches = relayout_patches(grid, patches, source.grid, pointwise=source.pointwise)
    return with_patches(source, patches, is_shifted=True)


def _patch_mover(grid: DigitGrid, subtraction: _Subtraction) -> Callable[[Patch], Patch]:
    """A function that applies the subtraction to a patch that fixes no digit of its variable.

    The automaton of the borrow reads the sites from the variable's finest digit to its coarsest.
    The variable's digits on one site count as a single digit, whose radix is 1 if there are none.
    """
    name = subtraction.name
    is_coarsest_first = digit_direction(grid, name) > 0
    holding = [k for k, site in enumerate(grid.sites) if any(digit[0] == name for digit in site)]
    sites = range(holding[0], holding[-1] + 1)
    if is_coarsest_first:
        sites = sites[::-1]
    radices = [math.prod(grid.radix(d) for d in grid.sites[k] if d[0] == name) for k in sites]
    weights = list(itertools.accumulate(radices, operator.mul, initial=1))

    def subtract(step: int, borrow: Any) -> tuple[Any, Any]:
        return subtraction.on_digit(weights[step], radices[step], np.arange(radices[step]), borrow)

    def moves(step: int, borrow: int) -> list[Move[int]]:
        _, outgoing = subtract(step, borrow)
        return [(outgoing == state, state, 1) for state in sorted(set(outgoing.tolist()))]

    shapes = [(radix,) for radix in radices]
    automaton = Automaton(shapes, {0: 1}, moves, subtraction.last_borrows.__contains__)

    @cache
    def on_site(step: int, held: tuple[Digit, ...]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The old index for each (borrow, new index), and the automaton's core on the whole site.

        The site holds the free digits `held`, which may include those of other variables.
        """
        axes = sorted(range(len(held)), key=lambda axis: (held[axis][0] == name, held[axis]))
        shape = [grid.radix(digit) for digit in held]
        # The site's index for each value of the other variables' digits, and of this one's.
        by_digit = np.arange(math.prod(shape)).reshape(shape)
        index = by_digit.transpose(axes).reshape(-1, radices[step])
        others, new = np.divmod(index.argsort(axis=None), radices[step])
        old, _ = subtract(step, np.array(automaton.states[step])[:, None])
        return index[others, old[:, new]], automaton.core(step)[:, new]

    def move(patch: Patch) -> Patch:
        chain, cores = chain_of(grid, patch.projector), []
        for core, site, held in zip(patch.cores, chain.sites, chain.digits, strict=True):
            if site in sites:
                core = _with_borrows(core, *on_site(sites.index(site), held), is_coarsest_first)
            cores.append(core)
        return Patch(patch.projector, cores)

    return move


def _with_borrows(
    core: Array, old_indices: NDArray[Any], borrows: NDArray[Any], from_right: bool
) -> Array:
    """A core read at `old_indices`, in one block for each incoming and outgoing borrow.

    `borrows` has axes (incoming, index, outgoing). The borrow comes in on the left bond, or else
    `from_right`.
    """
    read = core[:, old_indices]  # Axes (left, incoming, index, right).
    if from_right:
        read, borrows = transpose(read, (0, 2, 1, 3))[None], borrows.T
    else:
        read = transpose(read, (1, 0, 2, 3))[:, :, :, None]
    blocks = read * array_like(borrows[:, None, :, :, None], core)
    return blocks.reshape(len(borrows) * len(core), core.shape[1], -1)


def _landing_regions(
    grid: DigitGrid, projector: Projector, subtraction: _Subtraction
) -> list[Projector]:
    """Disjoint regions that together hold all the points to which a region moves.

    They fix the variable's digits that `projector` fixes, apart from those in its later runs.
    The automaton of the borrow finds them, if its state also records the new digits so far.
    """
    digits = grid.digits_of(subtraction.name)
    runs = (list(run) for fixed, run in itertools.groupby(digits, projector.__contains__) if fixed)
    recorded = {digit for run in itertools.islice(runs, _MAX_FIXED_RUNS) for digit in run}
    if not recorded:
        return [Projector()]
    finest_first = digits[::-1]

    def moves(step: int, state: tuple[Projector, int]) -> Iterator[Move[tuple[Projector, int]]]:
        digit, (region, borrow) = finest_first[step], state
        weight, radix = grid.weight(digit), grid.radix(digit)
        values = [0, radix - 1]  # Between them, these give every borrow that a free digit can.
        if digit in projector:
            old_at_zero, _ = subtraction.on_digit(weight, radix, 0, borrow)
            values = [subtraction.sign * (projector[digit] - old_at_zero) % radix]
        for new in values:
            _, outgoing = subtraction.on_digit(weight, radix, new, borrow)
            narrower = intersection(region, {digit: new}) if digit in recorded else region
            yield new, (narrower, outgoing), 1

    shapes = [(grid.radix(digit),) for digit in finest_first]
    ends = Automaton(shapes, {(Projector(), 0): 1}, moves, None).states[-1]
    return list(dict.fromkeys(r for r, borrow in ends if borrow in subtraction.last_borrows))


def exact_sum(grid: DigitGrid, terms: Sequence[Patch], *, is_again: bool) -> list[Patch]:
    """The sum of overlapping `terms` as disjoint patches, from which only idle indices are dropped.

    An index is idle only if no value needs it, however small that value is.
    Large bonds are searched for dependent indices only if a shift `is_again` doubling them.
    """
    tracked = any_tracked(terms)

    def prune(cores: Cores) -> Cores | None:
        if max_bond(cores) <= _MAX_CHEAP_BOND:
            return _drop_idle_bonds(cores)
        blocks = without_idle_blocks(in_double(cores))
        if not blocks:
            return None
        cores = like_operands(blocks, cores[0])
        return _drop_idle_bonds(cores) if is_again or max_bond(cores) <= _MAX_CHEAP_BOND else cores

    def sum_on(piece: tuple[Projector, Sequence[int]]) -> Patch | None:
        region, members = piece
        trains = [restrict(grid, terms[member], region).cores for member in members]
        cores = add(trains) if tracked else _pairwise_sum(trains, prune)
        return Patch(region, cores) if cores else None

    pieces = overlay(grid, [term.projector for term in terms])
    sums = parallel_map(sum_on, pieces, worthwhile=worth_threads(terms))
    return [patch for patch in sums if patch]


def _drop_idle_bonds(cores: Cores) -> Cores | None:
    """`without_idle_bonds` for cores of any backend and precision."""
    result = without_idle_bonds(in_double(cores), noise_of(cores[0]))
    return like_operands(result, cores[0]) if result else None


def _pairwise_sum(trains: Sequence[Cores], prune: Callable[[Cores], Cores | None]) -> Cores | None:
    """Add by halves and prune each sum, so that bonds never add up over many terms. None is 0."""
    if len(trains) > 2:
        halves = trains[: len(trains) // 2], trains[len(trains) // 2 :]
        trains = [cores for half in halves if (cores := _pairwise_sum(half, prune))]
    return prune(add(trains)) if trains else None


def modulate(source: PatchedTT, cycles: Mapping[str, Fraction]) -> PatchedTT:
    """The product with a plane wave that makes `cycles[name]` turns along each named variable.

    The wave is a product of one phase for each digit, so no bond grows.
    """
    grid = source.grid
    phases = {}
    for name, turns in cycles.items():
        for k, radix in enumerate(grid.variables[name].radices):
            turns /= radix  # Angles are reduced as fractions, so no digit's phase loses accuracy.
            phases[name, k] = np.array([_phase(turns * value) for value in range(radix)])
    is_real = not any(phase.imag.any() for phase in phases.values())
    dtype = source.dtype if is_real else np.result_type(source.dtype, 1j)
    source = with_patches(source, source.patches, dtype=dtype)
    patches = []
    for projector, cores in source.patches:
        fixed_phase = math.prod(phases[d][value] for d, value in projector.items() if d in phases)
        new: list[Array] = []
        for core, held in zip(cores, chain_of(grid, projector).digits, strict=True):
            factor = np.full(1, 1 if new else fixed_phase, complex)
            for digit in held:
                factor = np.outer(factor, phases.get(digit, np.ones(grid.radix(digit)))).ravel()
            new.append(core * array_like((factor.real if is_real else factor)[:, None], core))
        patches.append(Patch(projector, new))
    return with_patches(source, patches)


def _phase(turns: Fraction) -> complex:
    """exp(2 pi i turns), exactly so at quarter turns."""
    quarters = round(4 * turns)
    angle = 2 * math.pi * float(turns - Fraction(quarters, 4))
    return complex(math.cos(angle), math.sin(angle)) * (1, 1j, -1, -1j)[quarters % 4]
