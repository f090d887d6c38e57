"""Products of collections: match variables by name, sum some, keep the rest.

An operator on a state or on another operator, and which variables are its rows.
"""

import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.target import Target
from ..._grid.grid import describe
from ..._grid.projector import Projector
from ..._interpolative.sampled import estimate_norms
from ..._linalg.backend import cast, dtype_of, known_values
from ..._linalg.norms import LARGEST, RMS
from ..._patches.layout import relayout_patches
from ..._patches.packing import pack_projectors
from ..._patches.patch import Patch, paired, primed
from ..._patches.patched_tt import PatchedTT, QuimbForm, names_for
from ..._patches.scale import factor_out_scale
from ..._quimb.compress import compression_methods
from ..._refine.checkpoint import digest
from ..._sampling.oracle import TrainOracle, in_double
from ..._tt.product import right_end
from ..._util.errors import warn
from ..exact import rename, transpose
from ..linear import compress, with_care, with_rows
from ..operands import as_patched_tt, promoted, restore_result_scale, silent_if_zero
from ..scalars import sum_of_numbers
from .plan import ContractionPlan, PatchPair
from .problem import ContractionProblem

_SPARSE = 30
_OWN_METHODS = ("auto", "cross", "dense", "sketch")


def contract(
    first: PatchedTT, second: PatchedTT, over: Collection[str], target: Target, method: Any = "auto"
) -> Any:
    """The product, summed over some shared variables: contents, or a scalar if none is left."""
    _check_method(method, over)
    first, second = promoted([first, second])
    if method == "auto" and (not over or (first.form.rows and second.form.rows)):
        (first, second), target = with_care([first, second], target, compress)
    with target.execution.holding_checkpoint(
        lambda: {
            "pointwise": target.pointwise,
            "operation": "contract",
            "grids": [describe(first.grid), describe(second.grid)],
            "over": sorted(over),
            "rtol": target.rtol,
            "max_bond": target.max_bond,
            "method": method,
            "operands": [fingerprint(first), fingerprint(second)],
        }
    ):
        return _contract(first, second, over, target, method)


def _contract(
    first: PatchedTT, second: PatchedTT, over: Collection[str], target: Target, method: str
) -> Any:
    start = time.perf_counter()
    plan, pointwise = ContractionPlan(first.grid, second.grid, over), target.pointwise
    (firsts, exponent), (seconds, more) = (
        factor_out_scale(own.grid, own.patches) for own in (first, second)
    )
    firsts = relayout_patches(first.grid, firsts, plan.first, pointwise=pointwise)
    seconds = relayout_patches(second.grid, seconds, plan.second, pointwise=pointwise)
    firsts, seconds = _in_one_type(firsts, seconds)
    has_values = all(known_values(own[0].cores[0]) is not None for own in (firsts, seconds) if own)
    meetings = plan.meetings(firsts, seconds, with_norms=bool(plan.result.names) and has_values)
    if not plan.result.names:
        terms = [right_end(plan.pair(plan.met(own), Projector()))[0, 0, 0] for own in meetings]
        return sum_of_numbers([(term, exponent + more) for term in terms], first, "the result")

    pairs: list[PatchPair] = []
    met = cache(lambda number: plan.met(pairs[number]))

    def regions() -> Iterator[Projector]:
        for pair in meetings:
            pairs.append(pair)
            yield plan.region(pair)

    def work_on(region: Projector, members: Sequence[int]) -> ContractionProblem:
        factors = [plan.restrict(met(number), region) for number in members]
        return ContractionProblem(plan, region, factors, pointwise, method)

    scaled = target._replace(exponent=exponent + more)
    result = approximate_overlay(plan.result, regions(), work_on, scaled)
    patches = relayout_patches(plan.result, result.patches, plan.final, pointwise=pointwise)
    result = restore_result_scale(result._replace(patches=patches), exponent + more, first.dtype)
    form = _form_of(first, second, plan.final.names)
    changes = {"grid": plan.final, "rtol": target.rtol, "form": form}
    contents = with_rows(as_patched_tt(first, result, [first, second], target, start, **changes))
    if contents.patches or not contents.warning or any(map(_is_sparse, (firsts, seconds))):
        return contents
    return silent_if_zero(contents)


def _is_sparse(factor: Sequence[Patch]) -> bool:
    """Whether few of its entries count, so that what cancels in a product is a difference."""
    sizes = (estimate_norms(TrainOracle(in_double(patch.cores))) for patch in factor)
    return any(own[LARGEST] > _SPARSE * own[RMS] for own in sizes)


def _in_one_type(*sides: Sequence[Patch]) -> list[Sequence[Patch]]:
    """Only one factor may have needed double precision."""
    types = {dtype_of(patches[0].cores[0]) for patches in sides if patches}
    if len(types) < 2:
        return list(sides)
    wide = np.result_type(*types)
    return [[Patch(p, [cast(core, wide) for core in cores]) for p, cores in own] for own in sides]


def fingerprint(operand: PatchedTT) -> tuple[str, float]:
    fixed = pack_projectors(operand.grid, [patch.projector for patch in operand.patches])
    cores = (core for patch in operand.patches for core in patch.cores)
    return digest([fixed, *cores]), operand.rtol


def _check_method(method: Any, over: Collection[str]) -> None:
    if method not in _OWN_METHODS and method not in compression_methods():
        raise ValueError(
            f"unknown method {method!r}: use one of {_OWN_METHODS}, "
            f"or of quimb's {compression_methods()}"
        )
    if method == "cross" and over:
        raise ValueError("method='cross' is for element-wise products, and cannot sum")


def _form_of(first: PatchedTT, second: PatchedTT, names: Collection[str]) -> QuimbForm:
    """An operand's form if the result has its variables; an operator from two operators."""
    for operand in (first, second):
        if set(operand.grid.names) == set(names):
            return operand.form
    rows = frozenset(names) & frozenset(first.grid.names)
    if first.form.rows and second.form.rows and 0 < len(rows) < len(names):
        return replace(first.form, rows=rows)
    return first.form.as_state()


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


def rows_and_columns(operator: PatchedTT) -> tuple[list[str], list[str]]:
    """The rows are those of its form, or else the first half. A primed column goes with its row."""
    names, own, twins = operator.grid.names, operator.form.rows, paired(operator.grid)
    if own is None:
        if len(names) % 2:
            raise ValueError(
                f"cannot tell the rows from the columns among {names}: name them, with "
                "contract(..., over=...), rename or substitute"
            )
        own = frozenset(names[: len(names) // 2])
        if 2 * len(twins) == len(names) and any({name, primed(name)} <= own for name in twins):
            own = frozenset(twins)
    rows, columns = [n for n in names if n in own], [n for n in names if n not in own]
    return rows, list(map(primed, rows)) if set(map(primed, rows)) == set(columns) else columns


def acted_on(operand: PatchedTT, rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The variables that meet an operator's columns: by its own names, or else by position."""
    names = inner = list(operand.grid.names)
    has_rows = list(columns) == list(map(primed, rows)) and set(rows) <= set(names)
    if operand.form.rows is not None or len(names) == 2 * len(columns):
        inner = rows_and_columns(operand)[0]
    fitting = (own for own in (columns, rows) if set(inner) == set(own))
    return list(next(fitting, rows if has_rows else inner))


def apply(operator: PatchedTT, operand: PatchedTT, target: Target) -> PatchedTT:
    rows, columns = rows_and_columns(operator)
    inner = acted_on(operand, rows, columns)
    if len(inner) != len(columns):
        raise ValueError(f"an operator with the columns {columns} cannot act on the rows {inner}")
    # The operand's other variables wait under names that nothing else can have.
    outer = [name for name in operand.grid.names if name not in inner]
    waiting = {name: f"\0{name}" for name in outer}
    moved = rename(operand, {**dict(zip(inner, columns, strict=True)), **waiting})
    result = contract(operator, moved, columns, target)
    # The result takes the operand's names, as in quimb, so that the two can be combined.
    new_rows = inner if len(inner) == len(rows) else rows
    names = dict(zip((*rows, *waiting.values()), (*new_rows, *outer), strict=True))
    result, form = rename(result, names), operand.form
    if form.rows is not None and new_rows != inner:
        form = form.as_operator(new_rows)
    # Matched by name, the result is in the operand's order too.
    if columns == list(map(primed, rows)) and (
        operator.form.rows or set(inner) != set(operand.grid.names[: len(inner)])
    ):
        result = transpose(result, operand.grid.names)
    return replace(result, form=form)
