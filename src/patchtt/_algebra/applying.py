"""An operator on a state or on another operator, and which variables are its rows."""

from collections.abc import Sequence
from dataclasses import replace

from .._budget.target import Target
from .._patches.contents import Contents
from .._patches.diagonal import paired, primed
from .exact import rename, transpose
from .products import contract


def rows_and_columns(operator: Contents) -> tuple[list[str], list[str]]:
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


def acted_on(operand: Contents, rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The variables that meet an operator's columns: by its own names, or else by position."""
    names = inner = list(operand.grid.names)
    has_rows = list(columns) == list(map(primed, rows)) and set(rows) <= set(names)
    if operand.form.rows is not None or len(names) == 2 * len(columns):
        inner = rows_and_columns(operand)[0]
    fitting = (own for own in (columns, rows) if set(inner) == set(own))
    return list(next(fitting, rows if has_rows else inner))


def apply(operator: Contents, operand: Contents, target: Target) -> Contents:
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
