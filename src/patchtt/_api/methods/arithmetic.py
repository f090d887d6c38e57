"""Operators, and the methods that stand for one."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from ..._grid.digit_grid import subgrid
from ..._linalg.backend import is_tracked
from ..._ops import exact, linear, operands, quimb_objects, scalars
from ..._ops.calculus import operators
from ..._ops.contraction import products
from ..._ops.elementwise import function
from ..._patches.patched_tt import PatchedTT, off_host
from ..._quimb import convert
from ..._util.threads import public_methods
from ..options import Scalar
from .base import Base


@public_methods
class Arithmetic(Base):
    def conj(self) -> Self:
        """The complex conjugate."""
        return self._wrap(exact.map_cores(self._tt, lambda core: core.conj()))

    @property
    def real(self) -> Self:
        """The real part."""
        return self._wrap(linear.real(self._tt, self._target()))

    @property
    def imag(self) -> Self:
        """The imaginary part."""
        return (self * -1j).real if self.dtype.kind == "c" else self * 0

    def normalize(self) -> Self:
        """The collection divided by its norm, even where that norm is beyond floating point."""
        return self._wrap(scalars.normalize(self._tt))

    def overlap(self, other: Any) -> Scalar:
        """The sum of ``self * other.conj()`` over all points, which is quimb's convention."""
        theirs = self._required(other)
        if set(theirs.grid.names) != set(self._grid.names):
            raise ValueError(
                f"overlap needs the same variables, got {self._grid.names} and {theirs.grid.names}"
            )
        return self @ self._wrap(theirs).conj()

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
        theirs = self._acted_on(other)
        target = self._splitting_target(
            theirs, pointwise=pointwise, max_params=max_params, max_patches=max_patches
        )
        return self._wrap(products.apply(self._tt, theirs, target))

    def expectation(self, psi: Any) -> Scalar:
        """The overlap of ``self.apply(psi)`` with `psi`, dropping only rounding errors."""
        theirs = self._acted_on(psi)
        result = products.apply(self._tt, theirs, self._splitting_target(theirs)._replace(rtol=0.0))
        return self._wrap(replace(result, warning=None)).overlap(self._wrap(theirs))

    @property
    def H(self) -> Self:
        """The conjugate transpose of an operator, whose rows are as for `apply`.

        It keeps the names: ``A.H(x, y)`` is the conjugate of ``A(y, x)``.
        """
        return self._wrap(operators.adjoint(self._tt))

    def trace(self) -> Scalar:
        """The sum of an operator's diagonal."""
        return self._wrap(operators.trace(self._tt, self._splitting_target()))

    def _acted_on(self, other: Any) -> PatchedTT:
        if not convert.is_train(other):
            return self._required(other)
        columns = subgrid(self._grid, products.rows_and_columns(self._tt)[1])
        return quimb_objects.as_operand(other, self._tt, [columns, self._grid])

    def __pos__(self) -> Self:
        return self

    def __neg__(self) -> Self:
        return self * -1

    def __add__(self, other: Any) -> Self:
        theirs = self._operand(other)
        if theirs is None:
            own, number = self._with_scalar(other)
            if number is None:
                return NotImplemented
            theirs = exact.times(exact.ones_like(own), number)
        return self._wrap(linear.add(self._tt, theirs, self._splitting_target(theirs)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        negated = (-self).__add__(other)
        return NotImplemented if negated is NotImplemented else -negated

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Self:
        if (theirs := self._operand(other)) is not None:
            target = self._splitting_target(theirs)
            return self._wrap(products.contract(self._tt, theirs, (), target))
        own, number = self._with_scalar(other)
        return NotImplemented if number is None else self._wrap(exact.times(own, number))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Self:
        if (theirs := self._operand(other)) is not None:
            if self._tt.care and not theirs.care:  # A stencil has to stay one.
                return self * self._wrap(theirs) ** -1
            return self._mapped(operator.truediv, theirs)
        number = self._with_scalar(other)[1]
        return NotImplemented if number is None else self * (1 / number)

    def __rtruediv__(self, other: Any) -> Self:
        number = self._with_scalar(other)[1]
        return NotImplemented if number is None else self**-1 * number

    def __pow__(self, exponent: Any) -> Self:
        if isinstance(exponent, Base):
            return self._mapped(operator.pow, exponent._tt)
        if getattr(exponent, "ndim", None) == 0 and is_tracked(exponent):
            own, number = self._with_scalar(exponent)
            return self._wrap(
                function.elementwise(lambda v: v**number, [own], self._splitting_target())
            )
        power = operands.as_scalar(exponent, None)
        if power is None:
            return NotImplemented
        if power in (0, 1):
            return self if power else self._wrap(exact.ones_like(self._tt))
        if power == 2:
            return self * self
        power = int(power) if isinstance(power, float) and power.is_integer() else power
        return self._mapped(lambda values: values**power)

    def __matmul__(self, other: Any) -> Self | Any:
        theirs = self._operand(other)
        if theirs is None:
            return NotImplemented
        shared = [name for name in self._grid.names if name in theirs.grid.names]
        products.check_matmul(self._tt, theirs, shared)
        target = self._splitting_target(theirs)
        return self._wrap(products.contract(self._tt, theirs, shared, target))

    def _mapped(self, fn: Callable[..., Any], *others: PatchedTT) -> Self:
        target = self._splitting_target(*others)
        return self._wrap(function.elementwise(fn, [self._tt, *others], target, is_ours=True))

    def _with_scalar(self, value: Any) -> tuple[PatchedTT, Any]:
        """These contents, and `as_scalar` of a value, in a form in which they can meet."""
        is_traced = getattr(value, "ndim", None) == 0 and is_tracked(value)
        own = off_host(self._tt) if is_traced else self._tt
        return own, operands.as_scalar(value, own)
