"""Python's operators, each of which adds an element-wise step to a formula."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._formula.graph import Formula
from ..._formula.history import bounded
from ..._formula.steps import Operand, add_step, as_of_now, operator_terms
from ..._linalg.backend import is_tracked
from ..._ops import exact
from ..._ops.operands import as_scalar
from ..._patches.patched_tt import PatchedTT, off_host
from ..._util.threads import public_methods
from ..entrywise import refuse_if_mistaken
from .base import Base

# With any other function, an infinite number can give a finite result, as in minimum(F, inf).
_NEED_FINITE_NUMBERS = (np.add, np.subtract, np.multiply, np.divide, np.power)
_SHORT_POWERS: dict[float, np.ufunc] = {2: np.square, -1: np.reciprocal, 0.5: np.sqrt}


def _operator(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """The method for ``self <operator> other``."""
    return lambda self, other: self._step(function, self, other)


def _reflected(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """The method for ``other <operator> self``."""
    return lambda self, other: self._step(function, other, self)


@public_methods
class Arithmetic(Base):
    """Arithmetic, comparisons and logic, point by point."""

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._step(np.conjugate, self)

    @property
    def real(self) -> Self:
        """The real part."""
        return self._step(np.real, self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> Self:
        """The imaginary part."""
        return self._step(np.imag, self)

    def clip(self, min: Any = None, max: Any = None) -> Self:
        """The values limited to an interval, whose ends may be numbers, collections or None."""
        result: Any = self
        result = result if min is None else np.maximum(result, min)
        return result if max is None else np.minimum(result, max)

    def round(self, decimals: int = 0) -> Self:
        """The values rounded to some `decimals`, with halves going to even digits as in numpy."""
        if self.dtype.kind == "c":
            return self.real.round(decimals) + 1j * self.imag.round(decimals)
        unit = 10.0**decimals
        return self._step(np.rint, self * unit) / unit if decimals else self._step(np.rint, self)

    def __round__(self, ndigits: int = 0) -> Self:
        return self.round(ndigits)

    def __pos__(self) -> Self:
        return self

    def __neg__(self) -> Self:
        return self._step(np.negative, self)

    def __abs__(self) -> Self:
        return self._step(np.absolute, self)

    def __invert__(self) -> Self:
        return self._step(np.invert, self)

    def __add__(self, other: Any) -> Self:
        return self._step(np.add, self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        return self._step(np.subtract, self, other)

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Self:
        return self._step(np.multiply, self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Self:
        if self._like.care and isinstance(other, Base) and not other._like.care:
            return self * self._step(np.reciprocal, other)  # A stencil has to stay one.
        if isinstance(other, numbers.Number) and not other:
            raise ZeroDivisionError("a collection cannot be divided by zero")
        return self._step(np.divide, self, other)

    def __pow__(self, exponent: Any) -> Self:
        power = self._as_operand(exponent, np.power)
        if not isinstance(power, float | bool):
            return self._step(np.power, self, exponent)
        if power == 0:
            refuse_if_mistaken(np.power, [self._like, power])
            return self._wrap(exact.ones_like(self._like))
        if power in _SHORT_POWERS:
            return self._step(_SHORT_POWERS[power], self)
        return self if power == 1 else self._step(np.power, self, power)

    def __rpow__(self, base: Any) -> Self:
        return self._step(np.power, base, self)

    __rtruediv__ = _reflected(np.divide)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _reflected(np.floor_divide)
    __mod__, __rmod__ = _operator(np.remainder), _reflected(np.remainder)

    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)

    def __hash__(self) -> int:
        return id(self)

    def _step(self, function: Callable[..., Any], *arguments: Any) -> Self:
        """``function(*arguments)`` as a deferred step; NotImplemented if one is of no known kind.

        A step on an operator of `operators` is refused if it looks like a matrix operation. Sums
        and multiples of those that know their terms wait, since `eigsh` and `evolve` may need no
        cores. Any other is computed at once, as it has rules of its own for what it may lose.
        """
        operands = [self._as_operand(argument, function) for argument in arguments]
        known = [operand for operand in operands if operand is not None]
        if len(known) < len(operands):
            return NotImplemented
        outlines = [x.outline if isinstance(x, Formula) else x for x in known]
        is_eager = any(isinstance(x, PatchedTT) and x.care for x in outlines)
        if is_eager:
            refuse_if_mistaken(function, outlines)
            is_eager = not operator_terms(function, known)
        if is_eager:
            stored = (x._moved(x._tt) if isinstance(x, Base) else x for x in arguments)
            known = [x for y in stored if (x := self._as_operand(y, function)) is not None]
        result = self._of(bounded(add_step(function, known), lambda part: self._of(part)._tt))
        return result._moved(result._tt) if is_eager else result

    def _as_operand(self, value: Any, function: Callable[..., Any]) -> Operand | None:
        """A collection, a quimb object or a scalar as an argument of a `function`, or else None."""
        if isinstance(value, Base):
            return as_of_now(value._formula)
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if (train := self._operand_or_none(value)) is not None:
            return as_of_now(Formula.of_leaf(train))
        if getattr(value, "ndim", None) == 0 and is_tracked(value):
            # As a constant collection, it is a leaf that a gradient can reach.
            one = off_host(exact.ones_like(self._formula.like))
            constant = exact.times(one, as_scalar(value, one))
            return Formula.of_leaf(constant)
        if isinstance(value, float) and function not in _NEED_FINITE_NUMBERS:
            return float(value)
        return as_scalar(value, None)
