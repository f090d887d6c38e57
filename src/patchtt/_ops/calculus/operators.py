"""The identity, diagonals and the Laplacian, on a grid of rows and of primed columns.

The adjoint and the trace of an operator.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid, subgrid, with_sorted_digits
from ..._grid.projector import Projector
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, on_diagonal, primed
from ..._patches.patched_tt import Care, PatchedTT, QuimbForm, with_patches
from ..._tt.cores import Cores, add, scaled
from ..contraction.products import rows_and_columns
from ..exact import map_cores, rename, transpose
from ..integrals import sum_variables
from .banded import on_sites, second_difference
from .substitution import exactly


def square_grid(grid: DigitGrid, column: Callable[[str], str] = primed) -> DigitGrid:
    """Each site holds its row digits and then their columns, as in an MPO."""
    if taken := [column(name) for name in grid.names if column(name) in grid.names]:
        raise ValueError(f"the columns would be named {taken}, which the grid already has")
    columns = [replace(own, name=column(name)) for name, own in grid.variables.items()]
    sites = tuple((*site, *((column(name), k) for name, k in site)) for site in grid.sites)
    return DigitGrid([*grid.variables.values(), *columns], sites)


def diagonal(source: PatchedTT) -> PatchedTT:
    grid, names = square_grid(source.grid), source.grid.names
    patches = [on_diagonal(grid, patch, source.grid, names) for patch in source.readable]
    return with_patches(
        source, patches, grid=grid, form=source.form.as_operator(names), rtol=0.0, care=Care.ROUNDED
    )


def identity(grid: DigitGrid) -> PatchedTT:
    ones = Patch(Projector(), [np.ones((1, dim, 1)) for dim in grid.site_dims])
    return diagonal(PatchedTT(grid, [ones], np.dtype(float)))


def laplacian(grid: DigitGrid, boundaries: Mapping[str, str]) -> PatchedTT:
    """Each variable keeps its own bonds, so that no entry is a rounded sum."""
    square = square_grid(grid)
    cores = add([_second_derivative(grid, name, boundaries[name]) for name in grid.names])
    form = QuimbForm().as_operator(grid.names)
    return PatchedTT(
        square, [Patch(Projector(), cores)], np.dtype(float), form=form, care=Care.EXACT
    )


def _second_derivative(grid: DigitGrid, name: str, boundary: str) -> Cores:
    variable, ordered = grid.variables[name], square_grid(with_sorted_digits(grid, [name]))
    step, own = variable.lattice("a Laplacian").step, subgrid(ordered, [name, primed(name)])
    cores = on_sites(own, name, primed(name), second_difference(variable.radices, boundary))
    others = [other for other in grid.names if other != name]
    patch = on_diagonal(ordered, Patch(Projector(), cores), own, others)
    (patch,) = relayout_patches(ordered, [patch], square_grid(grid), pointwise=True)
    return scaled(patch.cores, float(1 / step**2))


def adjoint(source: PatchedTT) -> PatchedTT:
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
    return with_patches(
        result,
        relayout_patches(result.grid, result.patches, same, pointwise=source.pointwise),
        grid=same,
    )


def trace(source: PatchedTT, target: Target) -> Any:
    rows, columns = rows_and_columns(source)
    shapes = [[source.grid.variables[name].length for name in side] for side in (rows, columns)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a trace needs a square operator, but the rows {rows} have the lengths {shapes[0]} "
            f"and the columns {columns} have {shapes[1]}"
        )
    both = {name: AffineRow({row: 1}) for name, row in zip(rows + columns, 2 * rows, strict=True)}
    diagonal = exactly(source, subgrid(source.grid, rows), both, target)
    return diagonal if diagonal.failure else sum_variables(diagonal, rows, target, "sum")
