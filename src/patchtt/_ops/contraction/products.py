"""Products of two collections, whose variables are matched by name.

`contract` sums over some of the shared variables and keeps the others. It sets up the output
regions, and leaves their computation to `approximate_overlay`. The second half of the file applies
an operator to a state or to another operator, for which it has to tell rows from columns.
"""

import math
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.target import Target
from ..._grid.chain import sqrt_count
from ..._grid.digit_grid import joint_grid
from ..._grid.grid import describe_grid
from ..._grid.projector import Projector
from ..._interpolative.sampled import estimate_norms
from ..._linalg.backend import cast, dtype_of, known_values
from ..._linalg.extended_precision import EPS
from ..._linalg.norms import LARGEST, RMS
from ..._patches.layout import relayout_patches
from ..._patches.packing import pack_projectors
from ..._patches.patch import Patch, primed, row_variables, total_params
from ..._patches.patched_tt import PatchedTT, QuimbForm, names_for, with_patches, with_terms
from ..._patches.scale import factor_out_scale
from ..._patches.terms import Terms, multiplied_terms
from ..._quimb.compress import compression_methods
from ..._refine.checkpoint import digest
from ..._sampling.oracle import TrainOracle, in_double
from ..._tt.product import right_end
from ..._util.errors import warn
from ..exact import in_numpy, like_source, rename, terms_of_coefficient, transpose
from ..inherited import SPARSE
from ..linear import with_care, with_unprimed_rows
from ..operands import (
    NEARLY_EXACT,
    as_patched_tt,
    promoted,
    restore_result_scale,
    silent_if_zero,
    warning_level,
)
from ..operator_errors import with_errors_of_factors
from ..scalars import number_like, sum_of_numbers
from .plan import ContractionPlan, PatchPair
from .problem import METHODS, ContractionProblem
from .stencils import StencilProduct

# This is nearly a minute. Beyond it, the result in doubles stands with its error.
_MAX_EXTENDED_WORK = 1e10


def contract(
    first: PatchedTT, second: PatchedTT, over: Collection[str], target: Target, method: Any = "auto"
) -> Any:
    """The product summed over the variables `over`: a `PatchedTT`, or a scalar if none is left.

    `method` is the user's choice of a kernel, which has not been checked yet.
    """
    if method not in METHODS and method not in compression_methods():
        raise ValueError(
            f"unknown method {method!r}: use one of {METHODS}, "
            f"or of quimb's {compression_methods()}"
        )
    if method == "cross" and over:
        raise ValueError("method='cross' is for element-wise products, and cannot sum")
    first, second = factors = promoted([first, second])
    if method == "auto" and (not over or (first.form.rows and second.form.rows)):
        (first, second), target = with_care([first, second], target)
    with target.execution.holding_checkpoint(
        lambda: {
            "pointwise": target.pointwise,
            "operation": "contract",
            "grids": [describe_grid(first.grid), describe_grid(second.grid)],
            "over": sorted(over),
            "rtol": target.rtol,
            "max_bond": target.max_bond,
            "method": method,
            "operands": [operand_digest(first), operand_digest(second)],
        }
    ):
        product = _patched_contraction(first, second, over, target, method)
    if target.care and not over:
        return with_terms(product, _terms_of_entrywise_product(*factors))
    return product


def _terms_of_entrywise_product(first: PatchedTT, second: PatchedTT) -> Terms[PatchedTT]:
    """Those of an operator times a coefficient, or of a Kronecker product of two operators."""
    if first.care and second.care:
        if set(first.grid.names) & set(second.grid.names):
            return ()
        terms = multiplied_terms(first.terms, second.terms)
        return terms or multiplied_terms(second.terms, first.terms)
    function, operator = (second, first) if first.care else (first, second)
    rows = row_variables(joint_grid(first.grid, second.grid))
    if not operator.terms or any(primed(name) in function.grid.names for name in rows):
        return ()
    return multiplied_terms(terms_of_coefficient(function), operator.terms)


def operand_digest(operand: PatchedTT) -> tuple[str, float]:
    """What a checkpoint recognises an operand by: a digest of its patches, and its tolerance."""
    fixed = pack_projectors(operand.grid, [patch.projector for patch in operand.patches])
    cores = (core for patch in operand.patches for core in patch.cores)
    return digest([fixed, *cores]), operand.rtol


def _patched_contraction(
    first: PatchedTT, second: PatchedTT, over: Collection[str], target: Target, method: str
) -> Any:
    """`contract`, for operands of one type and a valid `method`."""
    start = time.perf_counter()
    plan = ContractionPlan(first.grid, second.grid, over)
    if not plan.result.names and (first.care or second.care) and not target.tracked:
        return _overlap_with_stencil(first, second)
    firsts, first_exponent = factor_out_scale(first.grid, first.patches)
    seconds, second_exponent = factor_out_scale(second.grid, second.patches)
    exponent = first_exponent + second_exponent
    firsts, seconds = _in_one_type(
        relayout_patches(first.grid, firsts, plan.first, pointwise=target.pointwise),
        relayout_patches(second.grid, seconds, plan.second, pointwise=target.pointwise),
    )
    if not plan.result.names:
        compatible = plan.compatible_pairs(firsts, seconds, with_norms=False)
        terms = (plan.implicit_product(plan.restrict(pair, Projector())) for pair in compatible)
        numbers = [(right_end(term)[0, 0, 0], exponent) for term in terms]
        return sum_of_numbers(numbers, first, "the result")

    # Each output region gets the compatible pairs that cover it, and approximates their sum.
    has_values = all(known_values(p[0].cores[0]) is not None for p in (firsts, seconds) if p)
    pairs: list[PatchPair] = []

    def regions() -> Iterator[Projector]:  # Lazy, so that too many are refused before all are made.
        for pair in plan.compatible_pairs(firsts, seconds, with_norms=has_values):
            pairs.append(pair)
            yield plan.output_region(pair)

    def problem_on(region: Projector, members: Sequence[int]) -> ContractionProblem:
        restricted = [plan.restrict(pairs[member], region) for member in members]
        return ContractionProblem(plan, region, restricted, target.pointwise, method)

    target = target._replace(exponent=exponent)
    result = approximate_overlay(plan.result, regions(), problem_on, target)
    patches = relayout_patches(plan.result, result.patches, plan.final, pointwise=target.pointwise)
    result = restore_result_scale(result._replace(patches=patches), exponent, first.dtype)
    form = form_of_product(first, second, plan.final.names)
    changes = {"grid": plan.final, "rtol": target.rtol, "form": form}
    product = as_patched_tt(first, result, [first, second], target, start, **changes)
    product = with_errors_of_factors(with_unprimed_rows(product), first, second)
    # A long sum often vanishes by symmetry. With a sparse factor, a difference has lost its digits.
    if product.patches or not product.warning or _is_sparse(firsts) or _is_sparse(seconds):
        return product
    return silent_if_zero(product)


def _overlap_with_stencil(first: PatchedTT, second: PatchedTT) -> Any:
    """The sum over all variables in extended precision, with a warning if the digits are not there.

    Errors repeat along a diagonal. So they are magnified by the norm of a row, where noise would be
    magnified only by that of a typical entry.
    """
    product = StencilProduct(first, second, dict.fromkeys(first.grid.names))
    value = product.number()
    error = max(0.0 if factor.care else factor.report.error for factor in (first, second))
    gross = product.gross_norm * sqrt_count(math.prod(first.grid.shape)) ** 0.5
    allowed = warning_level(max(first.rtol, second.rtol), first.dtype) * abs(value)
    is_rounded = error or product.unit == EPS  # Sums of exact stencils often vanish by design.
    if is_rounded and max(error, product.unit) * gross > allowed:
        warn(
            "this sum over an operator's entries may have lost half of its digits, since they "
            f"cancel and the operands are known only to {max(error, product.unit):.1g} of their "
            "size. A.expectation(psi) needs far less, as do fewer bits."
        )
    return number_like(value, product.exponent, first)


def _in_one_type(*operands: Sequence[Patch]) -> list[Sequence[Patch]]:
    """The patches of the operands in one type, since scaling may have widened only one."""
    types = {dtype_of(patches[0].cores[0]) for patches in operands if patches}
    if len(types) < 2:
        return list(operands)
    wide = np.result_type(*types)
    return [
        [Patch(region, [cast(core, wide) for core in cores]) for region, cores in patches]
        for patches in operands
    ]


def form_of_product(first: PatchedTT, second: PatchedTT, names: Collection[str]) -> QuimbForm:
    """An operand's form if the result has its variables, and an operator from two operators."""
    for operand in (first, second):
        if set(operand.grid.names) == set(names):
            return operand.form
    rows = frozenset(names) & frozenset(first.grid.names)
    if first.form.rows and second.form.rows and 0 < len(rows) < len(names):
        return replace(first.form, rows=rows)
    return first.form.as_state()


def _is_sparse(patches: Sequence[Patch]) -> bool:
    """Whether only a few of the values of some patch count, as in a stencil."""
    sizes = (estimate_norms(TrainOracle(in_double(patch.cores))) for patch in patches)
    return any(size[LARGEST] > SPARSE * size[RMS] for size in sizes)


class Factors(NamedTuple):
    """How an operator meets its operand."""

    #: The operand, in which the variables that are acted on have the names of the columns.
    operand: PatchedTT
    rows: list[str]
    columns: list[str]
    #: The names that the operand had for the columns.
    inner: list[str]
    #: For each variable of the product, the name that the user gets.
    names: dict[str, str]

    def precisely(self, operator: PatchedTT) -> StencilProduct:
        """Their product with the `operator`, for extended precision."""
        neighbours = dict.fromkeys(self.columns) | dict(zip(self.columns, self.rows, strict=False))
        return StencilProduct(operator, self.operand, neighbours)


def matched_factors(operator: PatchedTT, operand: PatchedTT) -> Factors:
    """Match the columns of an operator with a state, or with the rows of another operator."""
    rows, columns = rows_and_columns(operator)
    inner = acted_on(operand, rows, columns)
    if len(inner) != len(columns):
        raise ValueError(f"an operator with the columns {columns} cannot act on the rows {inner}")
    # The operand's other variables pass through under names that nothing else can have.
    outer = [name for name in operand.grid.names if name not in inner]
    aliases = {name: f"\0{name}" for name in outer}
    renamed = rename(operand, dict(zip(inner, columns, strict=True)) | aliases)
    # The result takes the operand's names, as in quimb, so that the two can be combined.
    new_rows = inner if len(inner) == len(rows) else rows
    names = dict(zip((*rows, *aliases.values()), (*new_rows, *outer), strict=True))
    return Factors(renamed, rows, columns, inner, names)


def apply(operator: PatchedTT, operand: PatchedTT, target: Target) -> PatchedTT:
    """The matrix product of an operator with a state, or with the rows of another operator."""
    start, factors = time.perf_counter(), matched_factors(operator, operand)
    _, rows, columns, inner, names = factors
    result = contract(operator, factors.operand, columns, target)
    if operator.care and has_cancelled(result) and not (result.care or target.tracked):
        result = _in_extended_precision(factors.precisely(operator), result, target, start)
    result = rename(result, names)
    # If the variables were matched by name, it takes the operand's order of them too.
    is_leading = set(inner) == set(operand.grid.names[: len(inner)])
    if columns == list(map(primed, rows)) and (operator.form.rows or not is_leading):
        result = transpose(result, operand.grid.names)
    new_rows = [names[row] for row in rows]
    if operand.form.rows is not None and new_rows != inner:
        return replace(result, form=operand.form.as_operator(new_rows))
    are_alike = result.care and new_rows == rows and set(rows) <= set(row_variables(operand.grid))
    terms = multiplied_terms(operator.terms, operand.terms) if are_alike else ()
    return with_terms(replace(result, form=operand.form), terms)


def has_cancelled(product: PatchedTT) -> bool:
    """Whether rounding errors have kept a finished `product` from its tolerance."""
    return not product.failure and product.report.error > max(product.rtol, NEARLY_EXACT)


def _in_extended_precision(
    product: StencilProduct, plain: PatchedTT, target: Target, start: float
) -> PatchedTT:
    """A better result than the `plain` one in doubles, unless it is too costly or too large."""
    if product.work > _MAX_EXTENDED_WORK:
        return plain
    result = product.patches(pointwise=target.pointwise)
    are_both_zero = not (result.patches or plain.patches)
    if are_both_zero or total_params(result.patches) > target.limits.max_params:
        return plain
    like = in_numpy(with_patches(plain, []))
    result = restore_result_scale(result, product.exponent, like.dtype)
    patches = like_source(with_patches(like, result.patches), plain).patches
    return as_patched_tt(plain, result._replace(patches=patches), [plain], target, start)


def rows_and_columns(operator: PatchedTT) -> tuple[list[str], list[str]]:
    """The names of an operator's row variables and of its column variables.

    The rows are those of its form, or else the first half of its variables, unless that half holds
    both a name and its primed twin. Primed columns are listed in the order of their rows.
    """
    names, row_names = operator.grid.names, operator.form.rows
    if row_names is None:
        if len(names) % 2:
            raise ValueError(
                f"cannot tell the rows from the columns among {names}: name them, with "
                "contract(..., over=...), rename or substitute"
            )
        row_names, unprimed = frozenset(names[: len(names) // 2]), row_variables(operator.grid)
        if 2 * len(unprimed) == len(names) and any({n, primed(n)} <= row_names for n in unprimed):
            row_names = frozenset(unprimed)
    rows = [name for name in names if name in row_names]
    columns = [name for name in names if name not in row_names]
    twins = list(map(primed, rows))
    return rows, twins if set(twins) == set(columns) else columns


def acted_on(operand: PatchedTT, rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The variables of an `operand` that meet an operator's `columns`, in the order of those.

    They are matched by the names of the operator's columns or `rows`, and failing that by position.
    """
    inner = list(operand.grid.names)
    has_rows = list(columns) == list(map(primed, rows)) and set(rows) <= set(inner)
    if operand.form.rows is not None or len(inner) == 2 * len(columns):
        inner = rows_and_columns(operand)[0]
    if set(inner) == set(columns):
        return list(columns)
    return list(rows) if has_rows or set(inner) == set(rows) else inner


def check_matmul(first: PatchedTT, second: PatchedTT, shared: Collection[str]) -> None:
    """Warn where ``@``, which matches names, does not do what it does for dense matrices."""
    if first.form.rows and set(shared) == first.form.rows:
        warn(
            f"@ sums over the shared {list(shared)}, which are this operator's rows, so its "
            "transpose acts. Use A.apply(x), or contract(A, x, over=...) if the transpose is meant."
        )
    is_state = list(second.grid.names) == names_for(second.form.index_ids[:1])
    if not shared and is_state and first.grid.site_dims == second.grid.site_dims:
        warn(
            f"{first.grid.names} and {second.grid.names} share no variable, so @ gives an outer "
            "product. Use A.expectation(psi) for an expectation value, or * if that is meant."
        )
