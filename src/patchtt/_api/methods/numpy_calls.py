"""numpy's protocols `__array__`, `__array_ufunc__` and `__array_function__`.

A ufunc gives a collection, by Python's operator or by cross interpolation. A function in the table
at the end of this file calls the matching method. Everything else gets the dense array.
"""

import inspect
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

from ..._linalg.backend import read_only, to_numpy
from ..._ops.elementwise.function import elementwise
from ..._ops.elementwise.ufuncs import Ufunc
from ..._ops.operands import as_scalar
from ..._util.threads import public_methods
from ..options import target
from .base import Base

_MAX_IMPLICIT_POINTS = 2**27  # A larger dense array is made only if the user asks for it.
_UNDERFLOW = (
    "every sample of the result was zero. If it has a narrow peak, give the whole formula to "
    "interpolate, with a point on that in pivots."
)

_OPERATORS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.conjugate: lambda F: F.conj(),
    np.square: lambda F: F * F,
}


@public_methods
class NumpyCalls(Base):
    """The hooks through which numpy dispatches, and the operators that stand for a ufunc."""

    def __array__(self: Any, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError(
                "a collection holds no dense array, so one has to be made: drop copy=False"
            )
        return np.asarray(to_numpy(self.to_dense()), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = f"numpy.{ufunc.__name__}"
        if method != "__call__":
            return _on_dense_arrays(f"{name}.{method}", getattr(ufunc, method), inputs, options)
        if ufunc.signature or ufunc.nout > 1:
            return _on_dense_arrays(name, ufunc, inputs, options)
        if options:
            raise TypeError(f"{name} of a collection takes no {list(options)}: use ptt.elementwise")
        operands = [x if isinstance(x, Base) else as_scalar(x, None) for x in inputs]
        if any(operand is None for operand in operands):
            raise TypeError(
                f"{name} cannot combine a collection with an array: make that a collection with "
                "ptt.from_dense(array, F.grid), or the collection an array with np.asarray(F)"
            )
        if ufunc in _OPERATORS:
            return _OPERATORS[ufunc](*operands)
        return self._by_ufunc(ufunc, *operands)

    def _by_ufunc(self, ufunc: np.ufunc, *operands: Any) -> Self:
        """The `ufunc` of collections and numbers, by cross interpolation."""
        arguments = [x._tt if isinstance(x, Base) else x for x in operands]
        sources = [x._tt for x in operands if isinstance(x, Base)]
        result = elementwise(Ufunc.on(ufunc, arguments), sources, target(sources), is_ours=True)
        if ufunc in (np.exp, np.exp2, np.power) and not result.patches:  # It has underflowed.
            result = replace(result, warning=_UNDERFLOW)
        return self._wrap(result)

    def __abs__(self) -> Self:
        return self._by_ufunc(np.absolute, self)

    def __rpow__(self, base: Any) -> Self:
        number = as_scalar(base, None)
        return NotImplemented if number is None else self._by_ufunc(np.power, number, self)

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        method = _METHODS.get(function)
        if method and arguments and arguments[0] is self and _accepts(method, arguments, options):
            result = method(*arguments, **options)
            if result is not NotImplemented:
                return result
        name = f"{function.__module__}.{function.__name__}"
        return _on_dense_arrays(name, function, arguments, options)


def _accepts(method: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]) -> bool:
    try:
        inspect.signature(method).bind(*arguments, **options)
    except TypeError:
        return False
    return True


def _on_dense_arrays(
    name: str, function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]
) -> Any:
    """Call a `function` with each collection replaced by its array. Messages call it `name`."""

    def dense(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(dense, value))
        if not isinstance(value, Base):
            return value
        if (size := math.prod(value.shape)) > _MAX_IMPLICIT_POINTS:
            raise TypeError(
                f"{name} would need the dense array of 2**{math.log2(size):.4g} "
                "points. Use a method or ptt.elementwise, take a slice with isel, "
                "or ask for that array with np.asarray(F)"
            )
        # A function that writes into it would change only a copy.
        return read_only(np.asarray(value))

    result = function(*map(dense, arguments), **{key: dense(x) for key, x in options.items()})
    is_read_only = isinstance(result, np.ndarray) and not result.flags.writeable
    return result.copy() if is_read_only else result


# What follows has numpy's names for the arguments, which a caller may give as keywords.
# NotImplemented leaves a call to the dense array.


def _names(F: Any, axis: Any) -> list[str]:
    """The variables that numpy's argument `axis` means."""
    axes = range(F.ndim) if axis is None else normalize_axis_tuple(axis, F.ndim)
    return [F.grid.names[k] for k in axes]


def _along_axes(method: str) -> Callable[..., Any]:
    """The numpy function for a `method` that takes the names of any variables."""

    def call(a: Any, axis: Any = None) -> Any:
        return getattr(a, method)(*names) if (names := _names(a, axis)) else a

    return call


def _over_all_axes(call: Callable[[Any], Any]) -> Callable[..., Any]:
    """The numpy function for a `call` that can only reduce all variables at once."""
    return lambda a, axis=None: call(a) if len(_names(a, axis)) == a.ndim else NotImplemented


def _flat_index(F: Any, positions: dict[str, int]) -> int:
    return sum(m * math.prod(F.shape[k + 1 :]) for k, m in enumerate(positions.values()))


def _roll(a: Any, shift: Any, axis: Any = None) -> Any:
    if axis is None and a.ndim > 1:  # That rolls the flattened array.
        return NotImplemented
    shifts = dict.fromkeys(a.grid.names, 0)
    for step, one_axis in np.broadcast(np.array(shift, object), 0 if axis is None else axis):
        shifts[_names(a, one_axis)[0]] += step
    return a.roll(**shifts)


def _cumsum(a: Any, axis: Any = None) -> Any:
    return a.cumsum(*names) if len(names := _names(a, axis)) == 1 else NotImplemented


_METHODS: dict[Any, Callable[..., Any]] = {
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: math.prod(a.shape),
    np.iscomplexobj: lambda x: x.dtype.kind == "c",
    np.isrealobj: lambda x: x.dtype.kind != "c",
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.copy: lambda a: a.copy(),
    np.sum: _along_axes("sum"),
    np.mean: _along_axes("mean"),
    np.flip: _along_axes("flip"),
    **dict.fromkeys((np.max, np.amax), _over_all_axes(lambda F: F.max())),
    **dict.fromkeys((np.min, np.amin), _over_all_axes(lambda F: F.min())),
    np.argmax: _over_all_axes(lambda F: _flat_index(F, F.argmax())),
    np.argmin: _over_all_axes(lambda F: _flat_index(F, F.argmin())),
    np.linalg.norm: lambda x: x.norm(),
    np.roll: _roll,
    np.cumsum: _cumsum,
    np.transpose: lambda a, axes=None: a.transpose(*(() if axes is None else _names(a, axes))),
}
