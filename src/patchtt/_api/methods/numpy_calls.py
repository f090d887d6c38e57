"""numpy's protocols `__array__`, `__array_ufunc__` and `__array_function__`.

A ufunc adds a step to a formula. A function in the table near the end of this file does so too, or
calls the matching method. Everything else gets the dense array. autoray takes the same way.
"""

import inspect
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import autoray as ar
import numpy as np
from autoray.autoray import register_module_alias
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

from ..._linalg.backend import read_only, to_numpy
from ..._ops.scalars import count_points
from ..._util.threads import public_methods
from .arithmetic import Arithmetic
from .base import Base

_MAX_IMPLICIT_POINTS = 2**27  # A larger dense array is made only if the user asks for it.

# These ufuncs are more than one step, or an operator has special cases for them.
_COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.float_power: operator.pow,
    np.positive: operator.pos,
    np.ldexp: lambda x, n: x * 2.0**n,
}


@public_methods
class NumpyCalls(Arithmetic):
    """The hooks through which numpy dispatches, and the methods that test values as numpy's do."""

    def any(self, *names: str) -> Any:
        """Whether any value is not zero: a mask over the other variables, or over all a bool."""
        return _count_nonzero(self, names) > 0

    def all(self, *names: str) -> Any:
        """Whether no value is zero, as for `any`."""
        return _count_nonzero(self == 0, names) == 0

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
        if _has_array(inputs) or (result := self._by_ufunc(ufunc, inputs)) is NotImplemented:
            raise TypeError(
                f"{name} cannot combine a collection with an array: make that a collection with "
                "ptt.from_dense(array, F.grid), or the collection an array with np.asarray(F)"
            )
        return result

    def _by_ufunc(self, ufunc: np.ufunc, inputs: Sequence[Any]) -> Any:
        # An operator on one of numpy's scalars would call the ufunc again.
        plain = [x.item() if isinstance(x, np.ndarray | np.generic) else x for x in inputs]
        return _COMPOSED[ufunc](*plain) if ufunc in _COMPOSED else self._step(ufunc, *plain)

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        method = _METHODS.get(function) if arguments and arguments[0] is self else None
        if function in _STEPS and not _has_array([*arguments, *options.values()]):
            method = partial(_STEPS[function], self)
        if method and _accepts(method, arguments, options):
            result = method(*arguments, **options)
            if result is not NotImplemented:
                return result
        name = f"{function.__module__}.{function.__name__}"
        return _on_dense_arrays(name, function, arguments, options)


def _has_array(arguments: Sequence[Any]) -> bool:
    arrays = (x for x in arguments if not isinstance(x, Base))
    return any(isinstance(x, list | tuple) or getattr(x, "ndim", 0) for x in arrays)


def _count_nonzero(F: Any, names: Sequence[str]) -> Any:
    """The number of values that are not zero, along the named variables or else along all."""
    mask = F if F._is_mask else F != 0
    if len(F._names_or_all(names, "the call")) == F.ndim:
        return count_points(mask._tt)
    return mask.sum(*names, rtol=0, pointwise=True).round()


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
        return read_only(np.asarray(value, bool if value._is_mask else None))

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


def _clip(_: Any, a: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    if ends.keys() - {"min", "max"}:
        return NotImplemented
    return Arithmetic.clip(a, ends.get("min", a_min), ends.get("max", a_max))


def _angle(_: Any, z: Any, deg: bool = False) -> Any:
    radians = np.arctan2(z.imag, z.real)
    return radians * (180 / np.pi) if deg else radians


def _sinc(_: Any, x: Any) -> Any:
    angle = np.pi * x
    return np.where(x == 0, 1.0, np.sin(angle) / angle)


# Element-wise functions that are no ufuncs. Each first takes the collection that numpy has asked.
_STEPS: dict[Any, Callable[..., Any]] = {
    np.where: lambda F, condition, x, y: F._step(np.where, condition, x, y),
    np.clip: _clip,
    np.angle: _angle,
    np.sinc: _sinc,
    **dict.fromkeys((np.round, np.around), lambda _, a, decimals=0: a.round(decimals)),
}

_METHODS: dict[Any, Callable[..., Any]] = {
    np.any: _along_axes("any"),
    np.all: _along_axes("all"),
    np.count_nonzero: lambda a, axis=None: _count_nonzero(a, _names(a, axis)),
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


def register_with_autoray(cls: type) -> None:
    """Make `autoray.do` call numpy's functions on the instances of the collection's class.

    The backend has a name of its own, so that neither we nor quimb take a collection for an array.
    """
    backend = "patchtt"
    ar.register_backend(cls, backend)
    register_module_alias(f"{backend}.scipy", "scipy")  # The first alias that matches is used.
    register_module_alias(backend, "numpy")
    # For these, autoray does not simply call the function of that name in numpy.
    for function in ("to_numpy", "complex", "linalg.svd", "linalg.expm"):
        ar.register_function(backend, function, partial(ar.do, function, like="numpy"))
