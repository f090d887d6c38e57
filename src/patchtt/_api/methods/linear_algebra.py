"""The methods of linear algebra, in which a collection is a vector or an operator."""

from collections.abc import Sequence
from typing import Any, Self

from ..._grid.digit_grid import subgrid
from ..._ops import exact, inherited, operator_errors, quimb_objects, scalars
from ..._ops.calculus import operators
from ..._ops.contraction import products
from ..._ops.expectation import expectation
from ..._patches.patched_tt import PatchedTT
from ..._quimb import convert
from ..._util.threads import public_methods
from .. import options
from ..options import Scalar
from .base import Base


@public_methods
class LinearAlgebra(Base):
    """Inner products, and a collection as a linear operator."""

    def normalize(self) -> Self:
        """The collection divided by its norm, even where that norm is beyond floating point."""
        return self._wrap(scalars.normalize(self._tt))

    def overlap(self, other: Any) -> Scalar:
        """The sum of ``self * other.conj()`` over all points, which is quimb's convention."""
        operand = self._operand(other)
        if set(operand.grid.names) != set(self._grid.names):
            raise ValueError(
                f"overlap needs the same variables, got {self._grid.names} and {operand.grid.names}"
            )
        return self @ self._wrap(exact.conjugate(operand))

    def apply(
        self,
        other: Any,
        *,
        pointwise: bool | None = None,
        max_params: int | None = None,
        max_patches: int | None = None,
    ) -> Self:
        """This operator on a state or on another operator, as quimb's ``apply``.

        The rows are those of the MPO it came from, or else the first half of the variables. The
        columns are matched with the variables or the rows of `other`, by position, and the
        result takes their names. An operator whose columns are its rows with a prime acts on the
        variables of those names, and leaves any others alone. The options are as for `contract`.

        An operator of `patchtt.operators` whose entries cancel is applied in extended precision, so
        the result is right for `other` as it is stored. `report.inherited_error` tells how much a
        stencil has magnified the error of `other`; `differentiate` magnifies it far less.
        """
        operand = self._acted_on(other)
        target = options.target(
            [self._tt, operand], pointwise=pointwise, max_params=max_params, max_patches=max_patches
        )
        result = products.apply(self._tt, operand, target)
        factors = products.matched_factors(self._tt, operand)
        rule = operator_errors.applied if self._tt.care else inherited.contracted
        return self._wrap(rule(result, self._tt, factors.operand, factors.columns))

    def expectation(self, psi: Any) -> Scalar:
        """The overlap of ``self.apply(psi)`` with `psi`, dropping only rounding errors.

        A stencil is summed in extended precision. There is an `AccuracyWarning` if the errors of
        `psi` or of the operator take half of the digits, as jumps between tiny cells can.
        """
        operand = self._acted_on(psi)
        target = options.target([self._tt, operand], rtol=0.0)
        return self._wrap(expectation(self._tt, operand, target))

    @property
    def H(self) -> Self:
        """The conjugate transpose of an operator, whose rows are as for `apply`.

        It keeps the names: ``A.H(x, y)`` is the conjugate of ``A(y, x)``. It is an error if the
        variables look like those of a small matrix at each point of others: use `adjoint` for that.
        A collection of one variable is a state, which is only conjugated, as in quimb.
        """
        if self.ndim == 1:
            return self._wrap(exact.conjugate(self._tt))
        return self._wrap(operators.adjoint(self._tt, *operators.sides(self._tt, "adjoint")))

    def adjoint(self, rows: str | Sequence[str], cols: str | Sequence[str]) -> Self:
        """The conjugate transpose of the matrix at each point of the other variables.

        `rows` and `cols` name the variables that make the matrix. As for `H`, the names stay in
        their places, and the axes are exchanged. Nothing is truncated.
        """
        sides = options.matrix_sides(self._grid, rows, cols)
        return self._wrap(operators.adjoint(self._tt, *sides))

    def trace(
        self, rows: str | Sequence[str] | None = None, cols: str | Sequence[str] | None = None
    ) -> Self | Scalar:
        """The sum of the diagonal at each point of the other variables, or a number if it has none.

        `rows` and `cols` name the variables that make the matrix. By default they are all, and the
        rows are as for `H`. Only rounding errors are truncated.
        """
        if rows is None and cols is None:
            sides = operators.sides(self._tt, "trace")
        else:
            sides = options.matrix_sides(self._grid, rows, cols)
        result = operators.trace(self._tt, *sides, self._target())
        return self._wrap(inherited.traced(result, self._tt, sides[0]))

    def _acted_on(self, other: Any) -> PatchedTT:
        """The operand of `apply`. A quimb object may have the sites of the columns, or of all."""
        if not convert.is_train(other):
            return self._operand(other)
        columns = subgrid(self._grid, products.rows_and_columns(self._tt)[1])
        return quimb_objects.as_operand(other, self._tt, [columns, self._grid])

    def __matmul__(self, other: Any) -> Self | Any:
        if (operand := self._operand_or_none(other)) is None:
            return NotImplemented
        shared = [name for name in self._grid.names if name in operand.grid.names]
        products.check_matmul(self._tt, operand, shared)
        target = options.target([self._tt, operand])
        result = products.contract(self._tt, operand, shared, target)
        return self._wrap(inherited.contracted(result, self._tt, operand, shared))
