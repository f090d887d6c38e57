"""Sums and products that have one of `operators` among their operands, and so lose nothing.

Sums, compression and changes of layout: operations whose result is a sum of known trains.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._budget.approximate import approximate, approximate_overlay
from .._budget.ledger import ErrorLedger
from .._budget.merge import MergeRule, merge
from .._budget.norms import Norms, RegionWeight
from .._budget.problem import DenseProblem, SumProblem
from .._budget.target import Result, Target
from .._budget.truncation import PointwiseTruncation
from .._budget.truncation_variants import capped
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, volume_fraction
from .._grid.split_order import SplitOrder
from .._linalg.backend import Array, detached, eps_of
from .._patches.layout import relayout_patch, relayout_patches
from .._patches.patch import Patch, gross_norm, on_diagonal, paired, primed, restrict, widen
from .._patches.patched_tt import Care, PatchedTT, with_patches
from .._patches.scale import factor_out_scale, restore_scale
from .._patches.values import reorder_digits
from .._tt.cores import Cores, real_part, scaled
from .._tt.rounding import NOISE_IN_EPS
from .._tt.scale import max_exponent
from .._util.errors import warn
from .operands import as_patched_tt, on_joint_grid, restore_result_scale, silent_if_zero

_ONES = (
    "the sum repeats {} along the other term's rows and columns, off the diagonal too. If it is "
    "to act as an operator, {}. If the repetition is meant, multiply it by ones on the whole grid."
)


def with_care(
    operands: Sequence[PatchedTT],
    target: Target,
    compress: Callable[[PatchedTT, Target], PatchedTT],
) -> tuple[Sequence[PatchedTT], Target]:
    """For an exact result each operand is one train, since a later join would round it."""
    care = max(own.care for own in operands)
    if not care or target.tracked or isinstance(target.max_bond, int):
        return operands, target
    if care is Care.EXACT:
        exactly, trains = Target(0.0, None, target.limits, truncation=PointwiseTruncation()), []
        for own in operands:
            joined = compress(own, exactly) if len(own.patches) > 1 else own
            if joined.failure:
                raise MemoryError(f"cannot join an operand into one train: {joined.failure}")
            trains.append(
                with_patches(own, [widen(own.grid, p, Projector()) for p in joined.patches])
            )
        operands = trains
    return operands, target._replace(care=care)


def padded(spread: Sequence[PatchedTT], sources: Sequence[PatchedTT]) -> Sequence[PatchedTT]:
    """The terms of a sum on their joint grid, each the identity in the columns that it lacked."""
    grid, has_care = spread[0].grid, any(own.care for own in sources)
    if not has_care:
        twins = [set(paired(own.grid)) for own in sources]
        if all(twins) and twins[0] != twins[1]:
            warn(
                _ONES.format(
                    "an operator on fewer variables", "start the sum with one of ptt.operators"
                ),
                UserWarning,
            )
        return spread
    result = []
    for own, source in zip(spread, sources, strict=True):
        new = [name for name in paired(grid) if name not in paired(source.grid)]
        if new and not paired(source.grid):
            warn(_ONES.format("a function", "use ptt.operators.diagonal(F)"), UserWarning)
        elif new:
            _check_room(grid, new, source.grid)
            own = with_patches(own, [on_diagonal(grid, patch, grid, new) for patch in own.patches])
        result.append(own)
    return result


def _check_room(grid: DigitGrid, new: Sequence[str], source: DigitGrid) -> None:
    apart = any((primed(n), k) not in site for site in grid.sites for n, k in site if n in new)
    if apart or any(primed(name) in source.names for name in new):
        raise ValueError(
            f"one operator of the sum lacks the rows or the columns of {new}, and cannot be made "
            "diagonal in them here: multiply it by the identity in those variables"
        )


def with_rows(result: PatchedTT) -> PatchedTT:
    """The unprimed variables are the rows, in whatever order the operands have left them."""
    rows = paired(result.grid)
    is_square = result.care and 2 * len(rows) == len(result.grid.names)
    return replace(result, form=result.form.as_operator(rows)) if is_square else result


# What swapping digits may spend of the budget; the truncation afterwards gets the rest.
_SWAP_SHARE = 0.4


def add(first: PatchedTT, second: PatchedTT, target: Target) -> PatchedTT:
    start = time.perf_counter()
    both = padded(on_joint_grid([first, second], target), [first, second])
    (first, second), target = with_care(both, target, compress)
    terms = [*first.patches, *second.patches]
    if not target.tracked:
        others = {patch.projector: patch for patch in second.patches}
        gone = {
            p for p, cores in first.patches if p in others and _opposite(cores, others[p].cores)
        }
        terms = [term for term in terms if term.projector not in gone]
    result = add_up(first.grid, terms, target, first.dtype)
    return with_rows(as_patched_tt(first, result, [first, second], target, start, rtol=target.rtol))


def _opposite(first: Cores, second: Cores) -> bool:
    """Whether two trains cancel exactly, as in ``F - F``."""
    pairs = zip(scaled(first, -1), second, strict=True)
    return all(a is b or (a.shape == b.shape and bool((a == b).all())) for a, b in pairs)


def add_up(
    grid: DigitGrid,
    terms: Sequence[Patch],
    target: Target,
    dtype: np.dtype[Any],
    noises: Sequence[float] | None = None,
) -> Result:
    """Disjoint patches for a sum of terms that may overlap. `noises` are relative to each term."""
    terms, exponent = factor_out_scale(grid, terms)
    sizes = [
        own and own * gross_norm([t])
        for own, t in zip(noises or [0.0] * len(terms), terms, strict=True)
    ]

    def work_on(region: Projector, members: Sequence[int]) -> SumProblem:
        parts = (
            volume_fraction(grid, region) / volume_fraction(grid, terms[k].projector)
            if sizes[k]
            else 0
            for k in members
        )
        noise = math.hypot(*(sizes[k] * part**0.5 for k, part in zip(members, parts, strict=True)))
        return SumProblem(grid, region, [restrict(grid, terms[k], region) for k in members], noise)

    result = approximate_overlay(grid, (term.projector for term in terms), work_on, target)
    return restore_result_scale(result, exponent, dtype)


def compress(source: PatchedTT, target: Target) -> PatchedTT:
    """Truncate, and patch anew: from the whole grid in a given order, or else from the patches."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = factor_out_scale(grid, source.patches)
    if patches and (target.order is not None or target.max_bond is None):
        works = [SumProblem(grid, Projector(), patches)]
    else:
        works = [SumProblem(grid, patch.projector, [patch]) for patch in patches]
    result = restore_result_scale(approximate(grid, works, target), exponent, source.dtype)
    return as_patched_tt(source, result, [source], target, start, rtol=target.rtol)


def truncate(source: PatchedTT, bond: int, target: Target) -> PatchedTT:
    """Cut the bonds of each patch. Its error was asked for, so it is no cause for doubt."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = factor_out_scale(grid, source.patches)
    cutting = capped(bond, pointwise=target.pointwise)
    target = target._replace(max_bond=bond, order=SplitOrder(grid.sites), truncation=cutting)
    result = approximate(
        grid, [SumProblem(grid, patch.projector, [patch]) for patch in patches], target
    )
    result = restore_result_scale(result, exponent, source.dtype)
    return as_patched_tt(source, result, [source], target, start, warning=None)


def merge_where_smaller(source: PatchedTT, target: Target) -> PatchedTT:
    if target.tracked:  # A merge would truncate.
        return with_patches(source, source.patches, pointwise=target.pointwise)
    start, grid, truncation = time.perf_counter(), source.grid, target.truncation
    patches, exponent = factor_out_scale(grid, source.patches)
    size = Norms.of_disjoint(truncation.size_of(grid, patch) for patch in patches)
    allowed = target.rtol * truncation.slack * size
    patches, error = merge(grid, patches, allowed, MergeRule(smaller=True), truncation)
    result = restore_result_scale(
        Result(patches, truncation.relative(error, size)), exponent, source.dtype
    )
    return as_patched_tt(source, result, [source], target, start)


def from_values(like: PatchedTT, array: Array, target: Target) -> PatchedTT:
    """Patches for an array of the grid's shape."""
    start, grid = time.perf_counter(), like.grid
    digits = [(name, k) for name, count in grid.counts.items() for k in range(count)]
    chain = [digit for site in grid.sites for digit in site]
    exponent = math.frexp(float(abs(detached(array)).max()))[1]
    exponent = exponent // 2 * 2 if abs(exponent) > max_exponent(array) // 2 else 0
    if exponent:  # In two steps, since the factor itself may be out of range.
        array = array * 2.0 ** (-exponent // 2) * 2.0 ** (-exponent // 2)
    if target.max_bond == "auto":  # Each split will have paid, so no merge is worth a try.
        target = target._replace(order=target.order or SplitOrder(grid.sites))
    works = [DenseProblem(grid, Projector(), reorder_digits(grid, array, digits, chain))]
    result = restore_result_scale(approximate(grid, works, target), exponent, like.dtype)
    return as_patched_tt(like, result, [], target, start)


def real(source: PatchedTT, target: Target) -> PatchedTT:
    """The real part, in a real type."""
    if source.dtype.kind != "c":
        return source
    start, grid, dtype = time.perf_counter(), source.grid, np.finfo(source.dtype).dtype
    (patches, exponent), works = factor_out_scale(grid, source.patches), []
    for patch in patches:
        is_seen = target.pointwise or target.tracked
        noise = 0.0 if is_seen else NOISE_IN_EPS * eps_of(patch.cores[0]) * gross_norm([patch])
        part = Patch(patch.projector, real_part(patch.cores))
        works.append(SumProblem(grid, patch.projector, [part], noise))
    result = restore_result_scale(approximate(grid, works, target), exponent, dtype)
    return silent_if_zero(as_patched_tt(source, result, [source], target, start, dtype=dtype))


def relayout(source: PatchedTT, grid: DigitGrid, target: Target) -> PatchedTT:
    """The same function on a grid that differs only in its layout."""
    start, ledger = time.perf_counter(), ErrorLedger(target.rtol)
    patches, exponent = factor_out_scale(grid, source.patches)
    if target.tracked or grid.sites == source.grid.sites:
        patches = relayout_patches(source.grid, patches, grid, pointwise=target.pointwise)
    else:
        patches, error = _swap_digits(source.grid, patches, grid, target)
        ledger.charge(error)
    swapped = with_patches(source, restore_scale(patches, exponent, source.dtype), grid=grid)
    result = compress(swapped, target._replace(rtol=ledger.remaining))
    ledger.charge(result.report.error)
    outcome = Result(result.patches, ledger.total, result.failure)
    return as_patched_tt(source, outcome, [source], target, start, grid=grid)


def _swap_digits(
    source: DigitGrid, patches: Sequence[Patch], grid: DigitGrid, target: Target
) -> tuple[list[Patch], float]:
    """The patches in the layout of `grid`, and their relative error. Each gets an equal share."""
    truncation = target.truncation
    size = Norms.of_disjoint(truncation.size_of(source, patch) for patch in patches)
    allowed = _SWAP_SHARE * target.rtol * truncation.slack * size / Norms.of_copies(len(patches))
    result, errors = [], []
    for patch in patches:
        if target.pointwise:
            weight = RegionWeight(grid, patch.projector)
            moved, on_region = relayout_patch(source, patch, grid, weight.to_region(allowed))
            errors.append(weight.to_grid(on_region))
        else:
            moved, error = relayout_patch(source, patch, grid, allowed.l2)
            errors.append(Norms(l2=error))
        result.append(moved)
    return result, truncation.relative(Norms.of_disjoint(errors), size)
