"""The identity, diagonal operators and the Laplacian, and the adjoint and trace of any operator.

An operator is a function of row variables and column variables. Those that are built here name a
column like its row with a prime, and carry a `Care`, so that their sums are not truncated.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid, subgrid, with_sorted_digits
from ..._grid.projector import Projector
from ..._grid.variables import Integers
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, on_diagonal, primed
from ..._patches.patched_tt import Care, OperatorError, PatchedTT, QuimbForm, with_patches
from ..._tt.cores import Cores, add, scaled
from ..contraction.products import rows_and_columns
from ..exact import conjugate, ones_like, rename, transpose
from ..integrals import sum_variables
from ..operator_errors import with_errors_of_terms
from .banded import cores_on_sites, second_difference
from .substitution import substitute_exactly


def square_grid(grid: DigitGrid, column: Callable[[str], str] = primed) -> DigitGrid:
    """The grid of an operator on `grid`, in which `column` gives the name of each row's column.

    Each site holds its row digits and then their columns, as in an MPO.
    """
    if taken := [column(name) for name in grid.names if column(name) in grid.names]:
        raise ValueError(f"the columns would be named {taken}, which the grid already has")
    columns = [replace(row, name=column(name)) for name, row in grid.variables.items()]
    sites = tuple((*site, *((column(name), k) for name, k in site)) for site in grid.sites)
    return DigitGrid([*grid.variables.values(), *columns], sites)


def diagonal(source: PatchedTT) -> PatchedTT:
    """The operator that multiplies by the `source`."""
    grid, names = square_grid(source.grid), source.grid.names
    patches = [on_diagonal(grid, patch, source.grid, names) for patch in source.readable]
    form = source.form.as_operator(names)
    result = with_patches(source, patches, grid=grid, form=form, rtol=0.0, care=Care.ROUNDED)
    return with_errors_of_terms(replace(result, operator_error=OperatorError()), [source])


def identity(grid: DigitGrid) -> PatchedTT:
    """The identity on the functions on `grid`."""
    return diagonal(ones_like(PatchedTT(grid, [], np.dtype(float))))


def laplacian(grid: DigitGrid, boundaries: Mapping[str, str]) -> PatchedTT:
    """The sum of the second differences, with `boundaries` as for `second_difference`.

    Each term keeps separate bond indices, so that no entry is a rounded sum.
    """
    square = square_grid(grid)
    cores = add([_second_derivative(grid, name, boundaries[name]) for name in grid.names])
    patch, form = Patch(Projector(), cores), QuimbForm().as_operator(grid.names)
    return PatchedTT(square, [patch], np.dtype(float), form=form, care=Care.EXACT)


def _second_derivative(grid: DigitGrid, name: str, boundary: str) -> Cores:
    """One term of the Laplacian. It is built in a layout where the digits of `name` run one way."""
    variable = grid.variables[name]
    step = variable.lattice("a Laplacian").step
    ordered = square_grid(with_sorted_digits(grid, [name]))
    line = subgrid(ordered, [name, primed(name)])
    cores = cores_on_sites(line, name, primed(name), second_difference(variable.radices, boundary))
    others = [other for other in grid.names if other != name]
    patch = on_diagonal(ordered, Patch(Projector(), cores), line, others)
    (patch,) = relayout_patches(ordered, [patch], square_grid(grid), pointwise=True)
    return scaled(patch.cores, float(1 / step**2))


def sides(source: PatchedTT, method: str) -> tuple[list[str], list[str]]:
    """The rows and the columns of an operator that has no other variables.

    Unless its form or its primes tell, they are the two halves of the variables. These may differ,
    as for a rectangular matrix or a kernel between two domains. But the guess is refused if they
    differ in the way of a small matrix with labels: integers stand against other axes, or two equal
    ranges lie in one half. The error names the `method` that takes the sides as arguments.
    """
    names, variables = source.grid.names, source.grid.variables
    problem = (
        f"cannot tell the rows from the columns among {names}. Name them, as in "
        f"F.{method}(rows, cols), which acts at each point of any other variables"
    )
    if source.form.rows is None and len(names) % 2:
        raise ValueError(problem + ". To conjugate a state, use F.conj()" * (method == "adjoint"))
    rows, columns = rows_and_columns(source)
    if source.form.rows is not None or len(rows) == 1 or columns == list(map(primed, rows)):
        return rows, columns
    halves = [[replace(variables[name], name="") for name in side] for side in (rows, columns)]
    kinds = [[isinstance(axis, Integers) for axis in half] for half in halves]
    has_square = any(
        isinstance(axis, Integers) and half.count(axis) > 1 for half in halves for axis in half
    )
    lengths = [[axis.length for axis in half] for half in halves]
    if kinds[0] != kinds[1] or (has_square and lengths[0] != lengths[1]):
        raise ValueError(f"{problem}. The halves {rows} and {columns} do not match")
    return rows, columns


def adjoint(source: PatchedTT, rows: list[str], columns: list[str]) -> PatchedTT:
    """The conjugate transpose. If rows and columns are equally many, they exchange their names."""
    grid, result = source.grid, conjugate(source)
    if len(rows) != len(columns):
        exchanged = iter(columns + rows)
        order = [next(exchanged) if name in rows + columns else name for name in grid.names]
        has_labels = len(order) > len(rows + columns)
        form = source.form.as_state() if has_labels else source.form.as_operator(columns)
        return replace(transpose(result, order), form=form)
    exchange = dict(zip(rows + columns, columns + rows, strict=True))
    result = replace(transpose(rename(result, exchange), grid.names), form=source.form)
    if any(result.grid.variables[n].radices != old.radices for n, old in grid.variables.items()):
        return result  # It has other digits, so the source's layout does not apply.
    final = result.grid.with_sites(grid.sites)
    patches = relayout_patches(result.grid, result.patches, final, pointwise=source.pointwise)
    return with_patches(result, patches, grid=final)


def trace(source: PatchedTT, rows: list[str], columns: list[str], target: Target) -> Any:
    """The sum of the diagonal, which a substitution extracts. If that fails, its partial result."""
    shapes = [[source.grid.variables[name].length for name in side] for side in (rows, columns)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a trace needs a square operator, but the rows {rows} have the lengths {shapes[0]} "
            f"and the columns {columns} have {shapes[1]}"
        )
    row_of = dict(zip(columns, rows, strict=True))
    on_the_diagonal = {name: AffineRow({row_of.get(name, name): 1}) for name in source.grid.names}
    entries = substitute_exactly(source, source.grid.without(columns), on_the_diagonal, target)
    if entries.failure:
        return entries
    total = sum_variables(entries, rows, target._replace(rtol=0.0), "sum")
    return replace(total, rtol=source.rtol) if isinstance(total, PatchedTT) else total
