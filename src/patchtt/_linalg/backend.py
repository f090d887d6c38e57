"""Types, devices and the few array operations that differ between numpy, torch and jax.

autoray does the dispatch, and numpy arrays bypass it because it is slow for small ones. The file
has, in order: what an array is, checks, conversions, operations, gradients, and `JaxHost`.
"""

import importlib
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import autoray as ar
import numpy as np
from numpy.typing import NDArray

_BACKENDS = ("numpy", "torch", "jax", "cupy", "autograd")
_SHORT_BATCH = 2**9  # jax compiles a user's function for each length, so it meets only this one
_LONG_BATCH = 2**13  # and the multiples of this one.

Array: TypeAlias = Any


def backend_of(array: Array) -> str:
    """The name of the library that an array belongs to, or "builtins" for a Python object."""
    if isinstance(array, np.ndarray | np.generic):
        return "numpy"
    return "builtins" if type(array).__module__ == "builtins" else ar.infer_backend(array)


def dtype_of(array: Array) -> np.dtype[Any]:
    """The type as numpy's. Narrow types that numpy lacks, such as bfloat16, count as float16."""
    if isinstance(array, np.ndarray | np.generic):
        return array.dtype
    name = ar.get_dtype_name(array)
    if name == "complex32":
        raise TypeError("complex32 entries are not supported: convert them to complex64")
    return np.dtype("float16" if name.startswith(("bfloat", "float8", "float4")) else name)


def device_of(array: Array) -> Any:
    """The device of an array. None for numpy and for jax's tracers, which offer no choice."""
    return None if isinstance(array, np.ndarray) else getattr(array, "device", None)


def eps_of(array: Array) -> float:
    """The machine epsilon of an array's type."""
    return float(np.finfo(dtype_of(array)).eps)


def with_precision_of(dtype: np.dtype[Any], *, is_complex: bool) -> np.dtype[Any]:
    """The real or the complex type that has the precision of `dtype`."""
    real = np.finfo(dtype).dtype
    return np.result_type(real, 1j) if is_complex else real


def storage_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type in which entries of `dtype` are stored: single or double, real or complex."""
    if dtype.kind not in "biufc":
        raise TypeError(f"the entries must be numbers, got dtype {dtype}")
    single = dtype.kind in "fc" and np.finfo(dtype).bits <= 32
    real = np.dtype(np.float32 if single else np.float64)
    return np.result_type(real, 1j) if dtype.kind == "c" else real


def checked_backend(name: Any) -> str:
    """Pass on the name of a backend, unless it is not supported."""
    if name not in _BACKENDS:
        raise ValueError(
            f"cores cannot be {name!r} arrays: use one of {_BACKENDS[:-1]}. To compute on a Dask "
            "cluster, pass its client as the executor"
        )
    return name


def check_together(arrays: Sequence[Array], what: str) -> None:
    """Raise unless the arrays share a supported backend and a device. `what` names them."""
    backends = sorted({checked_backend(backend_of(array)) for array in arrays})
    if len(backends) > 1:
        raise ValueError(f"{what} are on different backends, {backends}")
    check_devices(map(device_of, arrays), what)


def check_devices(devices: Iterable[Any], what: str) -> None:
    """Raise if the devices differ, None aside. `what` names the arrays on them."""
    names = sorted({str(device) for device in devices if device is not None})
    if len(names) > 1:
        raise ValueError(f"{what} are on different devices, {names}: move them to one")


def check_available(backend: str, dtype: np.dtype[Any]) -> None:
    """Raise if the backend would silently round `dtype`, as jax does by default."""
    if backend != "jax" or np.finfo(dtype).bits < 64:
        return
    if dtype_of(ar.do("asarray", np.zeros(1), like=backend)) != np.float64:
        raise ValueError(
            f"jax would round {dtype} to single precision: call "
            "jax.config.update('jax_enable_x64', True) first, or use astype to accept that"
        )


def checked_finite(size: float, array: Array) -> float:
    """Pass on a norm computed from `array`, unless it overflowed."""
    if not math.isfinite(size):
        raise OverflowError(
            f"the norm over all grid points is too large for {dtype_of(array)}: "
            "scale the operands down, or use double precision"
        )
    return size


def cast(array: Array, dtype: Any) -> Array:
    """The array in another type, contiguous if it is numpy's; the same array if it already is."""
    if isinstance(array, np.ndarray):
        is_ready = array.dtype == dtype and array.flags.carray
        return array if is_ready else np.require(array, dtype, ["C", "W"])
    if dtype_of(array) == dtype:
        return array
    check_available(backend_of(array), np.dtype(dtype))
    return ar.astype(array, np.dtype(dtype).name)


def contiguous(array: Array) -> Array:
    """The array as it would come back from a file, so that it rounds the same in later steps."""
    return cast(array, dtype_of(array))


def to_backend(array: Array, backend: str, device: Any = None) -> Array:
    """The same values and type on another backend, and on a device if one is given."""
    if backend_of(array) != backend:
        values = np.array(to_numpy(array))
        check_available(backend, values.dtype)
        array = ar.do("asarray", values, like=backend)
    return _on_device(array, device)


def _on_device(array: Array, device: Any) -> Array:
    if device is None or device_of(array) in (None, device):
        return array
    if backend_of(array) == "torch":
        return array.to(device)
    if backend_of(array) == "jax":
        return sys.modules["jax"].device_put(array, device)
    with device:  # cupy copies to the current device.
        return array.copy()


def array_like(values: NDArray[Any], like: Array) -> Array:
    """Numpy values with the backend, device and type of `like`."""
    values = values.astype(dtype_of(like), copy=False)
    if isinstance(like, np.ndarray):
        return values
    return _on_device(ar.do("asarray", np.array(values), like=like), device_of(like))


def read_only(array: Array) -> Array:
    """A view that cannot be written to, where the backend has such."""
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def to_numpy(array: Array) -> NDArray[Any]:
    """The values without their gradient, for decisions such as a rank, and for pivoting."""
    if isinstance(array, np.ndarray):
        return array
    array = detached(array)
    if dtype_of(array) == np.float16 and ar.get_dtype_name(array) != "float16":
        array = ar.astype(array, "float32")
    if backend_of(array) == "torch":
        array = array.resolve_conj().resolve_neg()
    return ar.to_numpy(array)


def transpose(array: Array, axes: Sequence[int]) -> Array:
    """``np.transpose`` on any backend."""
    if isinstance(array, np.ndarray):
        return array.transpose(axes)
    return ar.do("transpose", array, tuple(axes))


def concatenate(arrays: Sequence[Array], axis: int) -> Array:
    """``np.concatenate`` on any backend."""
    if isinstance(arrays[0], np.ndarray):
        return np.concatenate(arrays, axis)
    return ar.do("concatenate", list(arrays), axis=axis, like=arrays[0])


def frobenius_norm(array: Array) -> float:
    """The Frobenius norm as a float, free of overflow in the squares."""
    if isinstance(array, np.ndarray) and array.dtype.char in "dD":
        flat = array.ravel("K")
        if 1e-200 < (square := np.vdot(flat, flat).real) < 1e200:
            return math.sqrt(square)
    moduli = abs(detached(array))
    largest = checked_finite(float(moduli.max()), array)
    return largest * float(((moduli / largest) ** 2).sum()) ** 0.5 if largest else 0.0


def detached(array: Array) -> Array:
    """The array without its gradient."""
    return array if isinstance(array, np.ndarray | np.generic) else ar.do("stop_gradient", array)


def is_tracked(array: Array) -> bool:
    """Whether torch or jax follows what is computed from the array, as for a gradient."""
    if isinstance(array, np.ndarray | np.generic):
        return False
    if backend_of(array) == "jax":
        return isinstance(array, sys.modules["jax"].core.Tracer)
    if getattr(array, "is_meta", False):  # With no values to go by, it too is never truncated.
        return True
    return getattr(array, "requires_grad", False) and sys.modules["torch"].is_grad_enabled()


def known_values(array: Array) -> NDArray[Any] | None:
    """`to_numpy`, or None for an array that has no values yet, as under ``jax.jit``."""
    if not isinstance(array, np.ndarray):
        array = detached(array)
        if is_tracked(array):
            return None
    return to_numpy(array)


def recording_gradients(backend: str) -> AbstractContextManager[Any]:
    """A context in which torch follows gradients, even within the user's ``torch.no_grad()``."""
    return sys.modules["torch"].enable_grad() if backend == "torch" else nullcontext()


def concrete_where_possible(backend: str) -> AbstractContextManager[Any]:
    """A context in which ``jax.jit`` computes with arrays that have values, and does not trace."""
    return sys.modules["jax"].ensure_compile_time_eval() if backend == "jax" else nullcontext()


class JaxHost(NamedTuple):
    """The CPU device on which numpy arrays appear to the user as jax arrays.

    jax compiles every operation anew for each shape, so its arrays on the CPU are held as numpy's.
    """

    number: int

    @property
    def device(self) -> Any:
        """jax's object for the device."""
        jax = importlib.import_module("jax")  # A pickle may bring this where it is not imported.
        return next(device for device in jax.devices("cpu") if device.id == self.number)

    def shown(self, values: Any) -> Array:
        """A jax array of `values`, which must not change afterwards: it may share their memory."""
        device = self.device
        values = np.asarray(values)
        check_available("jax", values.dtype)
        jax = sys.modules["jax"]
        with jax.ensure_compile_time_eval():
            return jax.device_put(values, None if device == jax.devices()[0] else device)

    def as_numpy_function(
        self, fn: Callable[..., Any], dtype: np.dtype[Any]
    ) -> Callable[..., NDArray[Any]]:
        """An element-wise function of jax arrays as one of numpy arrays, cast to `dtype`.

        The first axis of each array is that of the points.
        """

        def padded(*arrays: Any) -> NDArray[Any]:
            count = len(arrays[0]) if np.ndim(arrays[0]) else 1
            batch = _SHORT_BATCH if count <= _SHORT_BATCH else _LONG_BATCH
            padding = -count % batch if np.ndim(arrays[0]) else 0
            if padding:
                arrays = tuple(a.take(np.arange(count + padding), 0, mode="clip") for a in arrays)
            with sys.modules["jax"].ensure_compile_time_eval():
                values = np.array(fn(*(self.shown(np.array(array, dtype)) for array in arrays)))
            return values[:count] if values.shape[:1] == (count + padding,) else values

        return padded


def host_of(array: Array) -> JaxHost | None:
    """The host of a jax array that has values and lies on one CPU device, or else None."""
    has_values = backend_of(array) == "jax" and not is_tracked(array)
    return host_for(device_of(array)) if has_values else None


def host_for(device: Any) -> JaxHost | None:
    """The host for a jax device, or None unless it is a CPU."""
    return JaxHost(device.id) if getattr(device, "platform", None) == "cpu" else None
