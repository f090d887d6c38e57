"""Operators for `PatchCollection.apply`, `solve` and `PatchCollection.to_mpo`.

The rows have a grid's names, and the columns the same names with a prime: ``x'``, ``y'``.
Sums with these operators, and products that are again operators, lose only rounding errors.
Arithmetic that would act on their entries by mistake, such as ``A - 3`` or ``A**2``, is refused.
"""

from collections.abc import Mapping
from typing import TypeAlias

from ._api import options
from ._api.collection import PatchCollection
from ._api.operations import checked_operands
from ._api.options import Train
from ._grid.digit_grid import checked_names
from ._grid.grid import Grid, checked_grid
from ._ops.calculus import operators
from ._ops.extremes import check_positive
from ._patches.terms import FIRST_DIFFERENCES, Difference
from ._util.threads import public_call

__all__ = ["derivative", "diagonal", "diffusion", "identity", "laplacian"]

_Ends: TypeAlias = str | tuple[str, str]
_Boundary: TypeAlias = _Ends | Mapping[str, _Ends]


def identity(grid: Grid) -> PatchCollection:
    """The identity on a grid, whose columns are named ``x'``, ``y'``.

    A sum with it, or a product that is again an operator, loses only rounding errors whatever the
    `rtol`, and so do those with the result. In a sum, an operator that lacks some of the other's
    rows and columns is the identity in those.
    """
    return PatchCollection._wrap(operators.identity(checked_grid(grid)))


def diagonal(F: PatchCollection | Train) -> PatchCollection:
    """The operator that multiplies by `F`, with its patches and bonds. It adds as `identity`."""
    return PatchCollection._wrap(operators.diagonal(checked_operands([F])[0]))


def laplacian(grid: Grid, *, boundary: _Boundary = "zero") -> PatchCollection:
    """The sum over all variables of ``(u[m - 1] - 2 u[m] + u[m + 1]) / spacing**2``.

    Its entries are huge and cancel, so a truncation would lose whatever is added to it. Sums with
    it, and products that are again operators, are therefore exact: their bonds add or multiply.

    Parameters
    ----------
    grid : Grid
        Of evenly spaced variables.
    boundary : str, pair of str, or mapping
        The value one step outside: ``"zero"``, that of the last point (``"reflect"``, as in
        `scipy.ndimage`), or that of the other end (``"wrap"``). A pair has the kinds of the lower
        and the upper end, and a mapping has a kind or a pair for some of the names.
    """
    digits = checked_grid(grid)
    ends = options.boundary_ends(boundary, digits.names)
    return PatchCollection._wrap(operators.laplacian(digits, ends))


def derivative(
    grid: Grid, name: str, *, scheme: str = "centered", boundary: _Boundary = "zero"
) -> PatchCollection:
    """The first difference in one variable over its spacing, as an exact operator on the grid.

    Parameters
    ----------
    grid : Grid
        The grid of the functions that it acts on.
    name : str
        An evenly spaced variable.
    scheme : str
        ``"centered"`` for ``(u[m + 1] - u[m - 1]) / 2``, ``"forward"`` for ``u[m + 1] - u[m]``, or
        ``"backward"`` for ``u[m] - u[m - 1]``.
    boundary : str, pair of str, or mapping
        As for `laplacian`.
    """
    digits = checked_grid(grid)
    checked_names([name], digits.names, "derivative")
    if not isinstance(scheme, str) or scheme not in FIRST_DIFFERENCES:
        raise ValueError(f"scheme must be one of {list(FIRST_DIFFERENCES)}, got {scheme!r}")
    ends = options.boundary_ends(boundary, digits.names)[name]
    return PatchCollection._wrap(operators.derivative(digits, Difference(name, scheme, ends)))


@public_call
def diffusion(a: PatchCollection | Train, *, boundary: _Boundary = "zero") -> PatchCollection:
    """div(a grad) in flux form, as an exact operator on the grid of `a`.

    The flux between two neighbours is the mean of their values of `a`, times their difference over
    the spacing. So the operator is symmetric, conserves the sum, and allows jumps in `a`.

    Parameters
    ----------
    a : PatchCollection or MatrixProductState
        A positive function of evenly spaced variables.
    boundary : str, pair of str, or mapping
        As for `laplacian`. The flux through a ``"zero"`` end has the last value of `a`.
    """
    (source,) = checked_operands([a])
    ends, target = options.boundary_ends(boundary, source.grid.names), options.target([source])
    if target.tracked:
        raise TypeError("no gradient passes through diffusion: detach the cores of a first")
    check_positive(source, "the coefficient of diffusion")
    return PatchCollection._wrap(operators.diffusion(source, ends, target))
