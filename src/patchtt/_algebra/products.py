"""Products of collections: match variables by name, sum some, keep the rest."""

import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from .._budget.target import Target
from .._budget.total import approximate
from .._grid.description import describe
from .._grid.projector import Projector, overlay
from .._patches.contents import Contents
from .._patches.form import Form
from .._patches.move import move_all
from .._patches.packing import pack_projectors
from .._products.plan import Plan
from .._products.work import Products
from .._quimb.compress import compression_methods
from .._running.checkpoint import digest
from .._train.pair import right_end
from .exact import rename
from .operands import finished, promoted

# Operands carry errors near their own tolerance, which no truncation below it can tell from signal.
_SLACK = 100
_OWN_METHODS = ("auto", "cross", "dense", "sketch")


def contract(
    first: Contents, second: Contents, over: Collection[str], target: Target, method: Any = "auto"
) -> Any:
    """The product, summed over some shared variables: contents, or a scalar if none is left."""
    start = time.perf_counter()
    _check_method(method, over)
    first, second = promoted([first, second])
    if checkpoint := target.execution.checkpoint:
        checkpoint.open(
            operation="contract",
            grids=[describe(first.grid), describe(second.grid)],
            over=sorted(over),
            rtol=target.rtol,
            max_bond=target.max_bond,
            method=method,
            operands=[_fingerprint(first), _fingerprint(second)],
        )
    plan = Plan(first.grid, second.grid, over)
    firsts = move_all(first.grid, first.patches, plan.first)
    seconds = move_all(second.grid, second.patches, plan.second)
    meetings = list(plan.meetings(firsts, seconds, with_norms=bool(plan.result.names)))
    if not plan.result.names:
        terms = (right_end(plan.pair(factors, Projector()))[0, 0, 0] for factors in meetings)
        return sum(terms, first.array(0)[()])

    slack = target.rtol > _SLACK * max(first.rtol, second.rtol)
    works = [
        Products(plan, region, [plan.restrict(meetings[k], region) for k in members], method, slack)
        for region, members in overlay(plan.result, [plan.region(pair) for pair in meetings])
    ]
    result = approximate(plan.result, works, target)
    result = result._replace(patches=move_all(plan.result, result.patches, plan.final))
    form = _form_of(first, second, plan.final.names)
    changes = {"grid": plan.final, "rtol": target.rtol, "form": form}
    return finished(first, result, [first, second], start, **changes)


def _fingerprint(operand: Contents) -> tuple[str, float]:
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


def _form_of(first: Contents, second: Contents, names: Collection[str]) -> Form:
    """An operand's form if the result has its variables; an operator from two operators."""
    for operand in (first, second):
        if set(operand.grid.names) == set(names):
            return operand.form
    rows = frozenset(names) & frozenset(first.grid.names)
    if first.form.rows and second.form.rows and 0 < len(rows) < len(names):
        return replace(first.form, rows=rows)
    return first.form.as_state()


def rows_and_columns(operator: Contents) -> tuple[list[str], list[str]]:
    """An operator's variables. Unless it came from an MPO, the first half are its rows."""
    names, rows = operator.grid.names, operator.form.rows
    if rows is None:
        if len(names) % 2:
            raise ValueError(
                f"cannot tell the rows from the columns among {names}: use contract(..., over=...)"
            )
        rows = frozenset(names[: len(names) // 2])
    return [name for name in names if name in rows], [name for name in names if name not in rows]


def apply(operator: Contents, operand: Contents, target: Target) -> Contents:
    """An operator on a state or another operator. Variables are matched by position."""
    rows, columns = rows_and_columns(operator)
    inner = list(operand.grid.names)
    outer: list[str] = []
    if operand.form.rows is not None or len(inner) != len(columns):
        inner, outer = rows_and_columns(operand)
    if len(inner) != len(columns):
        raise ValueError(f"an operator with the columns {columns} cannot act on the rows {inner}")
    # The operator's own names are matched by name, whatever their order.
    inner = next((names for names in (columns, rows) if set(inner) == set(names)), inner)
    # The operand's own columns wait under names that nothing else can have.
    waiting = {name: f"\0{name}" for name in outer}
    moved = rename(operand, {**dict(zip(inner, columns, strict=True)), **waiting})
    result = contract(operator, moved, columns, target)
    # The result takes the operand's names, as in quimb, so that the two can be combined.
    new_rows = inner if len(inner) == len(rows) else rows
    names = dict(zip((*rows, *waiting.values()), (*new_rows, *outer), strict=True))
    form = operand.form if operand.form.rows is None else operand.form.as_operator(new_rows)
    return replace(rename(result, names), form=form)
