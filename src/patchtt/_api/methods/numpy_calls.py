"""What numpy's own functions do with a collection."""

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
from ..._ops import operands as operands_ops
from ..._ops.elementwise import function as function_ops
from ..._ops.elementwise import ufuncs
from ..._util.threads import public_methods
from .base import Base

# Up to so many points, a function that has no method gets the dense array without being asked.
_MOST_IMPLICIT = 2**27

_NEVER_ZERO = np.exp, np.exp2, np.power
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
    def __array__(self: Any, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError(
                "a collection holds no dense array, so one has to be made: drop copy=False"
            )
        return np.asarray(to_numpy(self.to_dense()), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = f"numpy.{ufunc.__name__}{f'.{method}' * (method != '__call__')}"
        if method != "__call__" or ufunc.signature or ufunc.nout > 1:
            return _densely(name, getattr(ufunc, method), inputs, options)
        if options:
            raise TypeError(f"{name} of a collection takes no {list(options)}: use ptt.elementwise")
        numbers = [
            None if isinstance(own, Base) else operands_ops.as_scalar(own, None) for own in inputs
        ]
        operands = [own if n is None else n for own, n in zip(inputs, numbers, strict=True)]
        if not all(isinstance(own, Base | complex | float) for own in operands):
            raise TypeError(
                f"{name} cannot combine a collection with an array: make that a collection with "
                "ptt.from_dense(array, F.grid), or the collection an array with np.asarray(F)"
            )
        if ufunc in _OPERATORS:
            return _OPERATORS[ufunc](*operands)
        return self._by_ufunc(ufunc, *operands)

    def _by_ufunc(self, ufunc: np.ufunc, *operands: Any) -> Self:
        contents = [own._tt for own in operands if isinstance(own, Base)]
        function = ufuncs.Ufunc.on(
            ufunc, [own._tt if isinstance(own, Base) else own for own in operands]
        )
        target = self._splitting_target(*contents)
        result = function_ops.elementwise(function, contents, target, is_ours=True)
        if ufunc in _NEVER_ZERO and not result.patches:
            result = replace(result, warning=_UNDERFLOW)
        return self._wrap(result)

    def __abs__(self) -> Self:
        return self._by_ufunc(np.absolute, self)

    def __rpow__(self, base: Any) -> Self:
        number = operands_ops.as_scalar(base, None)
        return NotImplemented if number is None else self._by_ufunc(np.power, number, self)

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        method = _METHODS.get(function)
        if method and arguments and arguments[0] is self and _takes(method, arguments, options):
            result = method(*arguments, **options)
            if result is not NotImplemented:
                return result
        return _densely(f"{function.__module__}.{function.__name__}", function, arguments, options)


def _takes(method: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]) -> bool:
    try:
        inspect.signature(method).bind(*arguments, **options)
    except TypeError:
        return False
    return True


def _densely(
    name: str, function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]
) -> Any:
    def dense(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(dense, value))
        if not isinstance(value, Base):
            return value
        if (size := math.prod(value.shape)) > _MOST_IMPLICIT:
            raise TypeError(
                f"{name} would need the dense array of 2**{math.log2(size):.4g} "
                "points. Use a method or ptt.elementwise, take a slice with isel, "
                "or ask for that array with np.asarray(F)"
            )
        # A function that writes into it would change only a copy.
        return read_only(np.asarray(value))

    result = function(*map(dense, arguments), **{key: dense(own) for key, own in options.items()})
    return (
        result.copy() if isinstance(result, np.ndarray) and not result.flags.writeable else result
    )


def _names(F: Any, axis: Any) -> list[str]:
    axes = range(F.ndim) if axis is None else normalize_axis_tuple(axis, F.ndim)
    return [F.grid.names[k] for k in axes]


def _along(method: str) -> Callable[..., Any]:
    def call(a: Any, axis: Any = None) -> Any:
        return getattr(a, method)(*names) if (names := _names(a, axis)) else a

    return call


def _overall(call: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda a, axis=None: call(a) if len(_names(a, axis)) == a.ndim else NotImplemented


def _flat(F: Any, positions: dict[str, int]) -> int:
    return sum(own * math.prod(F.shape[k + 1 :]) for k, own in enumerate(positions.values()))


def _roll(a: Any, shift: Any, axis: Any = None) -> Any:
    if axis is None and a.ndim > 1:  # That rolls the flattened array.
        return NotImplemented
    shifts = dict.fromkeys(a.grid.names, 0)
    for step, own in np.broadcast(np.array(shift, object), 0 if axis is None else axis):
        shifts[_names(a, own)[0]] += step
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
    np.sum: _along("sum"),
    np.mean: _along("mean"),
    np.flip: _along("flip"),
    **dict.fromkeys((np.max, np.amax), _overall(lambda F: F.max())),
    **dict.fromkeys((np.min, np.amin), _overall(lambda F: F.min())),
    np.argmax: _overall(lambda F: _flat(F, F.argmax())),
    np.argmin: _overall(lambda F: _flat(F, F.argmin())),
    np.linalg.norm: lambda x: x.norm(),
    np.roll: _roll,
    np.cumsum: _cumsum,
    np.transpose: lambda a, axes=None: a.transpose(*(() if axes is None else _names(a, axes))),
}
