"""The operators of `patchtt.operators`, and the adjoint and trace of any operator.

An operator is a function of row variables and column variables. Those that are built here name a
column like its row with a prime. They carry a `Care`, so that their sums are not truncated, and
know their terms (`_patches/terms.py`).
"""

from collections.abc import Callable, Mapping, Sequence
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
from ..._patches.terms import FIRST_DIFFERENCES, FLUX, SECOND, Difference, Ends, Term, Terms
from ..._refine.loop import NO_LIMITS
from ..._tt.cores import Cores, add, scaled
from ..._tt.matrices import as_diagonal, as_matrices, as_vector, matrix_product, matrix_times_vector
from ..contraction.products import rows_and_columns
from ..exact import (
    as_coefficient,
    conjugate,
    in_numpy,
    like_source,
    ones_like,
    rename,
    terms_of_coefficient,
    transpose,
)
from ..integrals import sum_variables
from ..linear import as_one_train
from ..operator_errors import with_errors_of_terms
from .banded import DigitCores, cores_on_sites, three_point_stencil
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
    result = replace(result, operator_error=OperatorError(), terms=terms_of_coefficient(source))
    return with_errors_of_terms(result, [source])


def identity(grid: DigitGrid) -> PatchedTT:
    """The identity on the functions on `grid`."""
    return replace(diagonal(ones_like(PatchedTT(grid, [], np.dtype(float)))), terms=(Term(1.0),))


def laplacian(grid: DigitGrid, ends: Mapping[str, Ends]) -> PatchedTT:
    """The sum of the second differences, with the kinds of `ends` of each variable.

    Each term keeps separate bond indices, so that no entry is a rounded sum.
    """
    trains = [
        scaled(_stencil(grid, name, (1, -2, 1), ends[name]), _per_step(grid, name, 2))
        for name in grid.names
    ]
    terms = (Term[PatchedTT](1.0, Difference(name, SECOND, ends[name])) for name in grid.names)
    return _exact_operator(grid, add(trains), tuple(terms))


def derivative(grid: DigitGrid, difference: Difference) -> PatchedTT:
    """A first `difference` over the spacing."""
    name, scheme, ends = difference
    cores = scaled(_stencil(grid, name, FIRST_DIFFERENCES[scheme], ends), _per_step(grid, name, 1))
    return _exact_operator(grid, cores, (Term(1.0, difference),))


def diffusion(source: PatchedTT, ends: Mapping[str, Ends], target: Target) -> PatchedTT:
    """div(a grad) in flux form, with the mean of the `source` a on each face.

    In one variable, row m is the sum over k = m - 1 and m + 1 of (a[m] + a[k]) (u[k] - u[m]) / 2.
    With the stencil T = (1, -1, 1) and the shifts S and S', that is

        (a T + T a - diag(S a) - diag(S' a)) / 2.

    These four trains keep separate bond indices, and each entry of their cores is an entry of a's
    but for its sign. So the rows sum to zero exactly, and no rounding error acts as a potential.
    The `target` has the limits for joining the patches of a.
    """
    grid, plain = source.grid, in_numpy(source)
    if not plain.patches:
        raise ValueError("the coefficient of diffusion must be positive, but it is zero")
    (patch,) = as_one_train(plain, target).patches
    trains = []
    for name in grid.names:
        a = scaled(patch.cores, _per_step(grid, name, 2) / 2)
        times_a = as_diagonal(a)
        stencil = as_matrices(_stencil(grid, name, (1, -1, 1), ends[name]))
        trains += [matrix_product(times_a, stencil), matrix_product(stencil, times_a)]
        ends_of_a = ends[name] if "wrap" in ends[name] else ("reflect", "reflect")
        for weights in ((0, 0, -1), (-1, 0, 0)):
            shift = as_matrices(_stencil(grid, name, weights, ends_of_a))
            trains.append(as_diagonal(matrix_times_vector(shift, a)))
    coefficient = as_coefficient(source)
    terms = (Term(1.0, Difference(name, FLUX, ends[name]), coefficient) for name in grid.names)
    result = _exact_operator(grid, add(list(map(as_vector, trains))), ())
    errors = OperatorError(relative=source.known_error, reported=source.known_error)
    result = replace(result, pointwise=source.pointwise, operator_error=errors)
    return replace(like_source(result, source), terms=tuple(terms))


def face_means(source: PatchedTT, difference: Difference) -> PatchedTT:
    """The coefficient of a flux on the face after each point, as one train with exact cores."""
    name, _, ends = difference
    mean = _stencil(source.grid, name, (0, 0.5, 0.5), ends if "wrap" in ends else ("reflect",) * 2)
    (patch,) = as_one_train(source, Target(0.0, None, NO_LIMITS)).patches
    cores = matrix_times_vector(as_matrices(mean), patch.cores)
    return with_patches(source, [Patch(Projector(), cores)])


def _exact_operator(grid: DigitGrid, cores: Cores, terms: Terms[PatchedTT]) -> PatchedTT:
    patches, form = [Patch(Projector(), cores)], QuimbForm().as_operator(grid.names)
    dtype = cores[0].dtype
    return PatchedTT(square_grid(grid), patches, dtype, form=form, care=Care.EXACT, terms=terms)


def _per_step(grid: DigitGrid, name: str, order: int) -> float:
    """One over the spacing of a variable, to the power `order`."""
    return float(1 / grid.variables[name].lattice("a finite difference").step ** order)


def _stencil(grid: DigitGrid, name: str, weights: Sequence[float], ends: Ends) -> Cores:
    return matrix_along(
        grid, name, three_point_stencil(grid.variables[name].radices, weights, ends)
    )


def matrix_along(grid: DigitGrid, name: str, by_digit: DigitCores) -> Cores:
    """A matrix on the variable `name` times the identity in the others, on the `square_grid`.

    It is built in a layout where the digits of `name` run one way.
    """
    ordered = square_grid(with_sorted_digits(grid, [name]))
    line = subgrid(ordered, [name, primed(name)])
    cores = cores_on_sites(line, name, primed(name), by_digit)
    others = [other for other in grid.names if other != name]
    patch = on_diagonal(ordered, Patch(Projector(), cores), line, others)
    (patch,) = relayout_patches(ordered, [patch], square_grid(grid), pointwise=True)
    return patch.cores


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
