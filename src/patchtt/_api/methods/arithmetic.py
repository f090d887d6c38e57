"""Python's arithmetic operators, and the methods of linear algebra."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from ..._grid.digit_grid import subgrid
from ..._linalg.backend import is_tracked
from ..._ops import exact, linear, quimb_objects, scalars
from ..._ops.calculus import operators
from ..._ops.contraction import products
from ..._ops.elementwise import function
from ..._ops.operands import as_scalar
from ..._patches.patched_tt import PatchedTT, off_host
from ..._quimb import convert
from ..._util.threads import public_methods
from .. import options
from ..options import Scalar
from .base import Base


@public_methods
class Arithmetic(Base):
    """Sums, products and powers, and a collection as a linear operator."""

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._wrap(exact.conjugate(self._tt))

    @property
    def real(self) -> Self:
        """The real part."""
        return self._wrap(linear.real(self._tt, self._unlimited_target()))

    @property
    def imag(self) -> Self:
        """The imaginary part."""
        return (self * -1j).real if self.dtype.kind == "c" else self * 0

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
        return self @ self._wrap(operand).conj()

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
        """
        operand = self._acted_on(other)
        target = options.target(
            [self._tt, operand], pointwise=pointwise, max_params=max_params, max_patches=max_patches
        )
        return self._wrap(products.apply(self._tt, operand, target))

    def expectation(self, psi: Any) -> Scalar:
        """The overlap of ``self.apply(psi)`` with `psi`, dropping only rounding errors."""
        operand = self._acted_on(psi)
        result = products.apply(self._tt, operand, options.target([self._tt, operand], rtol=0.0))
        return self._wrap(replace(result, warning=None)).overlap(self._wrap(operand))

    @property
    def H(self) -> Self:
        """The conjugate transpose of an operator, whose rows are as for `apply`.

        It keeps the names: ``A.H(x, y)`` is the conjugate of ``A(y, x)``.
        """
        return self._wrap(operators.adjoint(self._tt))

    def trace(self) -> Scalar:
        """The sum of an operator's diagonal."""
        return self._wrap(operators.trace(self._tt, self._target()))

    def _acted_on(self, other: Any) -> PatchedTT:
        """The operand of `apply`. A quimb object may have the sites of the columns, or of all."""
        if not convert.is_train(other):
            return self._operand(other)
        columns = subgrid(self._grid, products.rows_and_columns(self._tt)[1])
        return quimb_objects.as_operand(other, self._tt, [columns, self._grid])

    def __pos__(self) -> Self:
        return self

    def __neg__(self) -> Self:
        return self * -1

    def __add__(self, other: Any) -> Self:
        if (operand := self._operand_or_none(other)) is None:
            source, number = self._with_scalar(other)
            if number is None:
                return NotImplemented
            operand = exact.times(exact.ones_like(source), number)
        return self._wrap(linear.add(self._tt, operand, options.target([self._tt, operand])))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        negated = (-self).__add__(other)
        return NotImplemented if negated is NotImplemented else -negated

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Self:
        if (operand := self._operand_or_none(other)) is not None:
            target = options.target([self._tt, operand])
            return self._wrap(products.contract(self._tt, operand, (), target))
        source, number = self._with_scalar(other)
        return NotImplemented if number is None else self._wrap(exact.times(source, number))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Self:
        if (operand := self._operand_or_none(other)) is not None:
            if self._tt.care and not operand.care:  # A stencil has to stay one.
                return self * self._wrap(operand) ** -1
            return self._elementwise(operator.truediv, operand)
        number = self._with_scalar(other)[1]
        return NotImplemented if number is None else self * (1 / number)

    def __rtruediv__(self, other: Any) -> Self:
        number = self._with_scalar(other)[1]
        return NotImplemented if number is None else self**-1 * number

    def __pow__(self, exponent: Any) -> Self:
        if isinstance(exponent, Base):
            return self._elementwise(operator.pow, exponent._tt)
        if getattr(exponent, "ndim", None) == 0 and is_tracked(exponent):
            source, number = self._with_scalar(exponent)
            return self._wrap(function.elementwise(lambda v: v**number, [source], self._target()))
        if (power := as_scalar(exponent, None)) is None:
            return NotImplemented
        if power == 0:
            return self._wrap(exact.ones_like(self._tt))
        if power == 1:
            return self
        if power == 2:
            return self * self
        power = int(power) if isinstance(power, float) and power.is_integer() else power
        return self._elementwise(lambda values: values**power)

    def __matmul__(self, other: Any) -> Self | Any:
        if (operand := self._operand_or_none(other)) is None:
            return NotImplemented
        shared = [name for name in self._grid.names if name in operand.grid.names]
        products.check_matmul(self._tt, operand, shared)
        target = options.target([self._tt, operand])
        return self._wrap(products.contract(self._tt, operand, shared, target))

    def _elementwise(self, fn: Callable[..., Any], *others: PatchedTT) -> Self:
        """`fn` of the values of this collection and of the `others`."""
        sources = [self._tt, *others]
        return self._wrap(function.elementwise(fn, sources, options.target(sources), is_ours=True))

    def _with_scalar(self, value: Any) -> tuple[PatchedTT, Any]:
        """This collection and `as_scalar` of a `value`. One that jax traces needs jax's cores."""
        is_traced = getattr(value, "ndim", None) == 0 and is_tracked(value)
        source = off_host(self._tt) if is_traced else self._tt
        return source, as_scalar(value, source)
