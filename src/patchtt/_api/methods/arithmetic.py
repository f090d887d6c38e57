"""Python's arithmetic operators."""

import operator
from collections.abc import Callable
from typing import Any, Self

from ..._linalg.backend import is_tracked
from ..._ops import exact, linear
from ..._ops.contraction import products
from ..._ops.elementwise import function
from ..._ops.operands import as_scalar
from ..._patches.patched_tt import PatchedTT, off_host
from ..._util.threads import public_methods
from .. import options
from .base import Base


@public_methods
class Arithmetic(Base):
    """Sums, products and powers."""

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

    def _elementwise(self, fn: Callable[..., Any], *others: PatchedTT) -> Self:
        """`fn` of the values of this collection and of the `others`."""
        sources = [self._tt, *others]
        return self._wrap(function.elementwise(fn, sources, options.target(sources), is_ours=True))

    def _with_scalar(self, value: Any) -> tuple[PatchedTT, Any]:
        """This collection and `as_scalar` of a `value`. One that jax traces needs jax's cores."""
        is_traced = getattr(value, "ndim", None) == 0 and is_tracked(value)
        source = off_host(self._tt) if is_traced else self._tt
        return source, as_scalar(value, source)
