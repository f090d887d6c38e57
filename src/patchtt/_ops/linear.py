"""Operations whose result is a sum of known trains: addition, compression and changes of layout.

Each states one `SumProblem` for each region, and leaves the truncation and the splitting to
`approximate`. The file has sums first, then the operations on one operand, and last the rules for
sums and products of operators, which have to lose less than their tolerance allows (see `Care`).
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._budget.approximate import approximate, approximate_overlay
from .._budget.ledger import ErrorLedger
from .._budget.merge import MergeRule, merge
from .._budget.norms import Norms, RegionWeight
from .._budget.problem import DenseProblem, SumProblem
from .._budget.target import Result, Target
from .._budget.truncation import PointwiseTruncation, Truncation, capped
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, volume_fraction
from .._grid.split_order import SplitOrder
from .._linalg.backend import Array, detached, eps_of
from .._patches.layout import relayout_or_tile, relayout_patch, relayout_patches
from .._patches.patch import Patch, gross_norm, on_diagonal, primed, restrict, row_variables, widen
from .._patches.patched_tt import Care, PatchedTT, with_patches, with_terms
from .._patches.scale import factor_out_scale, restore_scale
from .._patches.terms import summed_terms
from .._patches.values import reorder_digits
from .._tt.cores import Cores, max_bond, real_part, scaled
from .._tt.rounding import NOISE_IN_EPS
from .._tt.scale import max_exponent
from .._util.errors import warn
from .operands import USUAL_RTOL, as_patched_tt, on_joint_grid, restore_result_scale, silent_if_zero
from .operator_errors import with_errors_of_terms

_Moved = TypeVar("_Moved")

_SWAP_SHARE = 0.4  # Of the tolerance, for swapping digits. The truncation afterwards gets the rest.
_SERIAL_CAP_FACTOR = 3  # With sites of one digit, a bond may be this much larger at equal cost,
_MIN_SERIAL_CAP = 160  # and any work at this bond is quick.
_REPEATED_OFF_DIAGONAL = (
    "the sum repeats an operator on fewer variables along the other term's rows and columns, off "
    "the diagonal too. If it is to act as an operator, start the sum with one of ptt.operators. If "
    "the repetition is meant, multiply it by ones on the whole grid."
)


def add(terms: Sequence[PatchedTT], target: Target) -> PatchedTT:
    """The sum on the joint grid. Patches that cancel exactly, as in ``F - F``, leave nothing."""
    start = time.perf_counter()
    operands, target = with_care(_terms_on_joint_grid(terms, target), target)
    first, patches = operands[0], list[Patch]()
    for operand in operands:
        new = {} if target.tracked else dict(operand.patches)
        cancelled = {p: k for k, (p, c) in enumerate(patches) if p in new and _cancel(c, new[p])}
        patches = [patch for k, patch in enumerate(patches) if cancelled.get(patch.projector) != k]
        patches += [patch for patch in operand.patches if patch.projector not in cancelled]
    result = add_up(first.grid, patches, target, first.dtype)
    total = as_patched_tt(first, result, operands, target, start, rtol=target.rtol)
    total = with_errors_of_terms(with_unprimed_rows(total), terms)
    if not total.care:
        return total
    return with_terms(total, summed_terms(term.terms for term in terms if term.patches))


def rtol_of_sum(rtols: Sequence[float], log_sizes: Sequence[float]) -> float:
    """The tolerance of a sum: the mean of its terms' `rtols`, weighted by their sizes.

    An exact term counts with the default tolerance, or with the loosest if that is tighter. With 0
    it would tighten the tolerance in each turn of a loop.
    """
    loosest, largest = max(rtols), max(log_sizes)
    counted = [rtol or min(loosest, USUAL_RTOL) for rtol in rtols]
    if min(counted) == loosest or not math.isfinite(largest):
        return loosest
    weights = [math.exp(size - largest) for size in log_sizes]
    return min(float(np.average(counted, weights=weights)), loosest)


def _cancel(first: Cores, second: Cores) -> bool:
    pairs = zip(scaled(first, -1), second, strict=True)
    return all(a is b or (a.shape == b.shape and bool((a == b).all())) for a, b in pairs)


def add_up(
    grid: DigitGrid,
    terms: Sequence[Patch],
    target: Target,
    dtype: np.dtype[Any],
    noises: Sequence[float] | None = None,
) -> Result:
    """Disjoint patches that `dtype` can hold, for a sum of `terms` that may overlap.

    `noises` has the rounding error that each term brings along, relative to its norm.
    """
    terms, exponent = factor_out_scale(grid, terms)
    errors = {k: noise * gross_norm([terms[k]]) for k, noise in enumerate(noises or ()) if noise}

    def error_on(region: Projector, k: int) -> float:
        share = volume_fraction(grid, region) / volume_fraction(grid, terms[k].projector)
        return errors[k] * math.sqrt(share)

    def problem_on(region: Projector, members: Sequence[int]) -> SumProblem:
        noise = math.hypot(*(error_on(region, k) for k in members if errors.get(k)))
        return SumProblem(grid, region, [restrict(grid, terms[k], region) for k in members], noise)

    result = approximate_overlay(grid, (term.projector for term in terms), problem_on, target)
    return restore_result_scale(result, exponent, dtype)


def _at_safe_scale(
    source: PatchedTT, compute: Callable[[Sequence[Patch]], Result], target: Target, **changes: Any
) -> PatchedTT:
    """The result of a homogeneous operation, which `compute` does on the rescaled patches.

    It is like the `source` but for some `changes` of fields.
    """
    start = time.perf_counter()
    patches, exponent = factor_out_scale(source.grid, source.patches)
    result = restore_result_scale(compute(patches), exponent, source.dtype)
    return as_patched_tt(source, result, [source], target, start, **changes)


def compress(source: PatchedTT, target: Target) -> PatchedTT:
    """Truncate and patch anew: from the whole grid for a given order, or else from the patches."""
    grid = source.grid

    def compressed(patches: Sequence[Patch]) -> Result:
        if patches and (target.order is not None or target.max_bond is None):
            return approximate(grid, [SumProblem(grid, Projector(), patches)], target)
        return approximate(grid, [SumProblem(grid, p.projector, [p]) for p in patches], target)

    return _at_safe_scale(source, compressed, target, rtol=target.rtol)


def truncate(source: PatchedTT, bond: int, target: Target) -> PatchedTT:
    """Cut the bonds of each patch to `bond`. That error was asked for, so it raises no warning."""
    grid, cutting = source.grid, capped(bond, pointwise=target.pointwise)
    target = target._replace(max_bond=bond, order=SplitOrder(grid.sites), truncation=cutting)

    def cut(patches: Sequence[Patch]) -> Result:
        return approximate(grid, [SumProblem(grid, p.projector, [p]) for p in patches], target)

    return _at_safe_scale(source, cut, target, warning=None)


def merge_where_smaller(source: PatchedTT, target: Target) -> PatchedTT:
    """Join sibling patches wherever that saves entries within the tolerance."""
    if target.tracked:  # A merge would truncate.
        return replace(source, pointwise=target.pointwise)
    grid, truncation = source.grid, target.truncation

    def merged(patches: Sequence[Patch]) -> Result:
        size = Norms.of_disjoint(truncation.size_of(grid, patch) for patch in patches)
        allowed = target.rtol * truncation.slack * size
        patches, error = merge(grid, patches, allowed, MergeRule(smaller=True), truncation)
        return Result(patches, truncation.relative(error, size))

    return _at_safe_scale(source, merged, target)


def real(source: PatchedTT, target: Target) -> PatchedTT:
    """The real part, in a real type."""
    if source.dtype.kind != "c":
        return source
    grid = source.grid

    def problem(patch: Patch) -> SumProblem:
        # The real part has the rounding errors of the whole, which may be far larger than it.
        noise = 0.0
        if not (target.pointwise or target.tracked):
            noise = NOISE_IN_EPS * eps_of(patch.cores[0]) * gross_norm([patch])
        part = Patch(patch.projector, real_part(patch.cores))
        return SumProblem(grid, patch.projector, [part], noise)

    def real_parts(patches: Sequence[Patch]) -> Result:
        return approximate(grid, list(map(problem, patches)), target)

    dtype = np.finfo(source.dtype).dtype
    return silent_if_zero(_at_safe_scale(source, real_parts, target, dtype=dtype))


def from_values(like: PatchedTT, array: Array, target: Target) -> PatchedTT:
    """Patches for an `array` of the shape of `like`, whose grid and settings they take."""
    start, grid = time.perf_counter(), like.grid
    exponent = math.frexp(float(abs(detached(array)).max()))[1]
    half = exponent // 2 if abs(exponent) > max_exponent(array) // 2 else 0
    if half:  # In two steps, since the whole factor may be out of range.
        array = array * 2.0**-half * 2.0**-half
    if target.max_bond == "auto":  # Each split will have paid, so no merge is worth a try.
        target = target._replace(order=target.order or SplitOrder(grid.sites))
    by_variable = [digit for name in grid.names for digit in grid.digits_of(name)]
    by_site = [digit for site in grid.sites for digit in site]
    problem = DenseProblem(grid, Projector(), reorder_digits(grid, array, by_variable, by_site))
    result = restore_result_scale(approximate(grid, [problem], target), 2 * half, like.dtype)
    return as_patched_tt(like, result, [], target, start)


def relayout(
    source: PatchedTT, grid: DigitGrid, target: Target, cap: float = math.inf
) -> PatchedTT:
    """The same function on a `grid` that differs only in its layout.

    It declines if the swaps need a bond above the `cap`.
    """
    start, ledger = time.perf_counter(), ErrorLedger(target.rtol)
    patches, exponent = factor_out_scale(grid, source.patches)
    if target.tracked or grid.sites == source.grid.sites:
        patches = relayout_patches(source.grid, patches, grid, pointwise=target.pointwise)
    else:
        patches, error = _swap_in_patches(source.grid, patches, grid, target, cap)
        ledger.charge(error)
    swapped = with_patches(source, restore_scale(patches, exponent, source.dtype), grid=grid)
    compressed = compress(swapped, target._replace(rtol=ledger.remaining))
    ledger.charge(compressed.report.error)
    result = Result(compressed.patches, ledger.total, compressed.failure)
    return as_patched_tt(source, result, [source], target, start, grid=grid)


def _swap_in_patches(
    old: DigitGrid, patches: Sequence[Patch], new: DigitGrid, target: Target, cap: float
) -> tuple[list[Patch], float]:
    """The patches in the `new` layout, and their relative error. Each gets an equal share of it."""
    truncation = target.truncation
    size = Norms.of_disjoint(truncation.size_of(old, patch) for patch in patches)
    allowed = _SWAP_SHARE * target.rtol * truncation.slack * size / Norms.of_copies(len(patches))
    moved = [_move(relayout_or_tile, old, p, new, allowed, truncation, cap) for p in patches]
    error = Norms.of_disjoint(error for _, error in moved)
    return [part for parts, _ in moved for part in parts], truncation.relative(error, size)


def swap_digits(
    old: DigitGrid, patch: Patch, new: DigitGrid, allowed: Norms, truncation: Truncation, cap: float
) -> tuple[Patch, Norms]:
    """A patch in the `new` layout, and its error in the norms of the `truncation`."""
    return _move(relayout_patch, old, patch, new, allowed, truncation, cap)


def _move(
    method: Callable[[DigitGrid, Patch, DigitGrid, Any, float], tuple[_Moved, Any]],
    old: DigitGrid,
    patch: Patch,
    new: DigitGrid,
    allowed: Norms,
    truncation: Truncation,
    cap: float,
) -> tuple[_Moved, Norms]:
    """A `method` of `_patches/layout.py`, with its errors as `Norms` over the whole grid."""
    if not truncation.pointwise:
        moved, error = method(old, patch, new, allowed.l2, cap)
        return moved, Norms(l2=error)
    weight = RegionWeight(new, patch.projector)
    moved, on_region = method(old, patch, new, weight.to_region(allowed), cap)
    return moved, weight.to_grid(on_region)


def serial_bond_cap(trains: Iterable[Cores]) -> int:
    """The bond beyond which work on these `trains` gains nothing from the serial layout."""
    return max(_MIN_SERIAL_CAP, _SERIAL_CAP_FACTOR * max(map(max_bond, trains)))


def with_care(operands: Sequence[PatchedTT], target: Target) -> tuple[Sequence[PatchedTT], Target]:
    """The operands and the target of a sum or a product, for the highest `Care` among them.

    For an exact result each operand becomes one train, since a later join would round it.
    """
    care = max(operand.care for operand in operands)
    if not care or target.tracked or isinstance(target.max_bond, int):
        return operands, target
    if care is Care.EXACT:
        operands = [as_one_train(operand, target) for operand in operands]
    return operands, target._replace(care=care)


def as_one_train(source: PatchedTT, target: Target) -> PatchedTT:
    """At most one patch on the whole grid, within the `target`'s limits. Only rounding is lost."""
    exactly = Target(0.0, None, target.limits, truncation=PointwiseTruncation())
    joined = compress(source, exactly) if len(source.patches) > 1 else source
    if joined.failure:
        raise MemoryError(f"cannot join an operand into one train: {joined.failure}")
    patches = [widen(source.grid, patch, Projector()) for patch in joined.patches]
    return with_terms(with_patches(source, patches), source.terms)


def with_unprimed_rows(result: PatchedTT) -> PatchedTT:
    """Mark the unprimed variables of an operator as its rows, in whatever order they now come."""
    rows = row_variables(result.grid)
    is_square = result.care and 2 * len(rows) == len(result.grid.names)
    return replace(result, form=result.form.as_operator(rows)) if is_square else result


def _terms_on_joint_grid(terms: Sequence[PatchedTT], target: Target) -> list[PatchedTT]:
    """The terms of a sum, each constant along the variables that it lacks.

    If any has a `Care`, an operator is instead the identity in the rows and columns it lacks.
    """
    widened = on_joint_grid(terms, target)
    if not any(term.care for term in terms):
        return widened
    return [_times_identity(wide, term.grid) for wide, term in zip(widened, terms, strict=True)]


def check_terms(first: PatchedTT, second: PatchedTT) -> None:
    """Warn if two terms of a sum look like operators, of which one will merely be repeated."""
    first_rows, second_rows = set(row_variables(first.grid)), set(row_variables(second.grid))
    if first_rows and second_rows and first_rows != second_rows and not (first.care or second.care):
        warn(_REPEATED_OFF_DIAGONAL, UserWarning)


def _times_identity(term: PatchedTT, original: DigitGrid) -> PatchedTT:
    """The `term`, made diagonal in the rows and columns that its `original` grid lacked."""
    grid = term.grid
    new = [name for name in row_variables(grid) if name not in row_variables(original)]
    if not new or not row_variables(original):
        return term
    are_apart = any((primed(n), k) not in site for site in grid.sites for n, k in site if n in new)
    if are_apart or any(primed(name) in original.names for name in new):
        raise ValueError(
            f"one operator of the sum lacks the rows or the columns of {new}, and cannot be made "
            "diagonal in them here: multiply it by the identity in those variables"
        )
    return with_patches(term, [on_diagonal(grid, patch, grid, new) for patch in term.patches])
