"""The identity, diagonals and the Laplacian, on a grid of rows and of primed columns."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .._grid.align import in_order, only
from .._grid.digits import DigitGrid
from .._grid.projector import Projector
from .._patches.contents import Care, Contents, exact
from .._patches.diagonal import on_diagonal, primed
from .._patches.form import Form
from .._patches.move import move_all
from .._patches.patch import Patch
from .._train.cores import Cores, add, scaled
from .banded import on_sites, second_difference


def square_grid(grid: DigitGrid, column: Callable[[str], str] = primed) -> DigitGrid:
    """Each site holds its row digits and then their columns, as in an MPO."""
    if taken := [column(name) for name in grid.names if column(name) in grid.names]:
        raise ValueError(f"the columns would be named {taken}, which the grid already has")
    columns = [replace(own, name=column(name)) for name, own in grid.variables.items()]
    sites = tuple((*site, *((column(name), k) for name, k in site)) for site in grid.sites)
    return DigitGrid([*grid.variables.values(), *columns], sites)


def diagonal(source: Contents) -> Contents:
    grid, names = square_grid(source.grid), source.grid.names
    patches = [on_diagonal(grid, patch, source.grid, names) for patch in source.readable]
    return exact(
        source, patches, grid=grid, form=source.form.as_operator(names), rtol=0.0, care=Care.ROUNDED
    )


def identity(grid: DigitGrid) -> Contents:
    ones = Patch(Projector(), [np.ones((1, dim, 1)) for dim in grid.site_dims])
    return diagonal(Contents(grid, [ones], np.dtype(float)))


def laplacian(grid: DigitGrid, boundaries: Mapping[str, str]) -> Contents:
    """Each variable keeps its own bonds, so that no entry is a rounded sum."""
    square = square_grid(grid)
    cores = add([_second_derivative(grid, name, boundaries[name]) for name in grid.names])
    form = Form().as_operator(grid.names)
    return Contents(
        square, [Patch(Projector(), cores)], np.dtype(float), form=form, care=Care.EXACT
    )


def _second_derivative(grid: DigitGrid, name: str, boundary: str) -> Cores:
    variable, ordered = grid.variables[name], square_grid(in_order(grid, [name]))
    step, own = variable.lattice("a Laplacian").step, only(ordered, [name, primed(name)])
    cores = on_sites(own, name, primed(name), second_difference(variable.radices, boundary))
    others = [other for other in grid.names if other != name]
    patch = on_diagonal(ordered, Patch(Projector(), cores), own, others)
    (patch,) = move_all(ordered, [patch], square_grid(grid), pointwise=True)
    return scaled(patch.cores, float(1 / step**2))
