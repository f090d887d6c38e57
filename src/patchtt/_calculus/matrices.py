"""The adjoint and the trace of an operator."""

from dataclasses import replace
from typing import Any

from .._algebra.applying import rows_and_columns
from .._algebra.exact import map_cores, rename, transpose
from .._algebra.sums import total
from .._budget.target import Target
from .._grid.align import only
from .._grid.rows import Row
from .._patches.contents import Contents, exact
from .._patches.move import move_all
from .substitution import exactly


def adjoint(source: Contents) -> Contents:
    """Rows and columns exchange their values, and keep their names if they are equally many."""
    (rows, columns), grid = rows_and_columns(source), source.grid
    result = map_cores(source, lambda core: core.conj())
    if len(rows) != len(columns):
        return replace(transpose(result, columns + rows), form=source.form.as_operator(columns))
    names = dict(zip(rows + columns, columns + rows, strict=True))
    result = replace(transpose(rename(result, names), grid.names), form=source.form)
    if any(result.grid.variables[n].radices != own.radices for n, own in grid.variables.items()):
        return result
    same = result.grid.with_sites(grid.sites)
    return exact(
        result, move_all(result.grid, result.patches, same, pointwise=source.pointwise), grid=same
    )


def trace(source: Contents, target: Target) -> Any:
    rows, columns = rows_and_columns(source)
    shapes = [[source.grid.variables[name].length for name in side] for side in (rows, columns)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a trace needs a square operator, but the rows {rows} have the lengths {shapes[0]} "
            f"and the columns {columns} have {shapes[1]}"
        )
    both = {name: Row({row: 1}) for name, row in zip(rows + columns, 2 * rows, strict=True)}
    diagonal = exactly(source, only(source.grid, rows), both, target)
    return diagonal if diagonal.failure else total(diagonal, rows, target, "sum")
