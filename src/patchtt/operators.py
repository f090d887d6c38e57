"""Operators for `PatchCollection.apply`, `solve` and `PatchCollection.to_mpo`.

The rows have a grid's names, and the columns the same names with a prime: ``x'``, ``y'``.
Sums with these operators, and products that are again operators, lose only rounding errors.
Arithmetic that would act on their entries by mistake, such as ``A - 3`` or ``A**2``, is refused.
"""

from collections.abc import Mapping

from ._api.collection import PatchCollection
from ._api.operations import checked_operands
from ._api.options import Train, boundary_kinds
from ._grid.grid import Grid, checked_grid
from ._ops.calculus import operators

__all__ = ["diagonal", "identity", "laplacian"]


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


def laplacian(grid: Grid, *, boundary: str | Mapping[str, str] = "zero") -> PatchCollection:
    """The sum over all variables of ``(u[m - 1] - 2 u[m] + u[m + 1]) / spacing**2``.

    Its entries are huge and cancel, so a truncation would lose whatever is added to it. Sums with
    it, and products that are again operators, are therefore exact: their bonds add or multiply.

    Parameters
    ----------
    grid : Grid
        Of evenly spaced variables.
    boundary : str or mapping
        The value one step outside: ``"zero"``, that of the last point (``"reflect"``, as in
        `scipy.ndimage`), or that of the other end (``"wrap"``). A mapping has one for each name.
    """
    digits = checked_grid(grid)
    kinds = boundary_kinds(boundary, digits.names, "zero", ("zero", "reflect", "wrap"))
    return PatchCollection._wrap(operators.laplacian(digits, kinds))
