"""jax arrays on the CPU as numpy's, since jax compiles every operation anew for each shape."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .backend import Array, backend_of, check_available, device_of, is_tracked

# A user's function meets only these lengths, and their multiples.
_SHORT, _LONG = 2**9, 2**13


class JaxHost(NamedTuple):
    """The CPU device on which numpy arrays appear to the user."""

    number: int

    @property
    def device(self) -> Any:
        jax = importlib.import_module("jax")  # A pickle may bring this where it is not imported.
        return next(device for device in jax.devices("cpu") if device.id == self.number)

    def shown(self, values: Any) -> Array:
        """`values` must not change afterwards, since jax may share their memory."""
        device, values = self.device, np.asarray(values)
        check_available("jax", values.dtype)
        jax = sys.modules["jax"]
        with jax.ensure_compile_time_eval():
            return jax.device_put(values, None if device == jax.devices()[0] else device)

    def calling(self, fn: Callable[..., Any], dtype: np.dtype[Any]) -> Callable[..., NDArray[Any]]:
        """An element-wise function of jax arrays as one of numpy's."""

        def padded(*arrays: Any) -> NDArray[Any]:
            count = np.size(arrays[0])
            more = -count % (_SHORT if count <= _SHORT else _LONG) if np.ndim(arrays[0]) else 0
            own = (np.pad(array, (0, more), "edge") if more else array for array in arrays)
            with sys.modules["jax"].ensure_compile_time_eval():
                values = np.array(fn(*(self.shown(np.array(array, dtype)) for array in own)))
            return values[:count] if values.shape == (count + more,) else values

        return padded


def host_of(array: Array) -> JaxHost | None:
    """None unless this is a jax array with values, on one CPU device."""
    if backend_of(array) != "jax" or is_tracked(array):
        return None
    return host_for(device_of(array))


def host_for(device: Any) -> JaxHost | None:
    return JaxHost(device.id) if getattr(device, "platform", None) == "cpu" else None
