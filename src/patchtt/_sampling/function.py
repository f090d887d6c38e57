"""The user's function, made to return one float64 or complex128 value per point.

A function that returns an array at each point, as a function of that array's indices too.
"""

import copy
import math
import os
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import coding_of
from .._grid.digit_grid import DigitGrid
from .._linalg.backend import backend_of, to_numpy
from .._util.errors import warn
from .._util.threads import user_blas_threads
from .cache import SampleCache
from .points import uniform_points
from .witness import Calls, Witness, another_function, change_of

# What code written for one point raises when it is handed arrays.
SCALAR_CODE_ERRORS = (TypeError, ValueError, IndexError, AttributeError)
_SCALAR_CODE_HINTS = ("scalar", "truth value", "unhashable", "numpy.ndarray")
# With the process id, which a fork changes, this tells processes apart across machines.
_SESSION = secrets.token_hex(8)


class CallStatistics(NamedTuple):
    """What some calls of a function have cost and shown."""

    evaluations: int = 0
    is_complex: bool = False
    #: The name of the coarsest floating-point type that it returned.
    precision: str = "float64"
    #: Some of them, if they were made in another process than the caller's.
    witnessed: Calls | None = None


class UserFunction:
    """Calls `f` on arrays if it takes them, and point by point if not."""

    #: Of the array at each point, whose indices are the grid's last variables.
    shape: tuple[int, ...] = ()

    def __init__(self, f: Callable[..., Any], memory: SampleCache | None = None) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {type(f).__name__}")
        self._f = f
        #: Holds samples for reuse, if `f` is so costly that saving calls is worth more arithmetic.
        self.memory = memory
        self._takes_arrays: bool | None = None  # Settled by the first call.
        self._warned = False
        #: The number of points that `f` has received.
        self.evaluations = 0
        #: The number of points that were asked for, which a memory may have known.
        self.requests = 0
        #: The least time that a call has taken for each of its points.
        self.seconds_per_point = math.inf
        self.is_complex = False
        self._coarsest: np.dtype[Any] = np.dtype(np.float64)
        self._home = _SESSION, os.getpid()
        self._witness: Witness | None = None

    def fork(self) -> Self:
        """A copy for one task, whose calls then change nothing for any other."""
        twin = copy.copy(self)
        twin.evaluations, twin._witness = 0, None
        return twin

    @property
    def precision(self) -> "np.finfo[Any]":
        """Of the coarsest floating-point type that `f` has returned."""
        return np.finfo(self._coarsest)

    @property
    def usage(self) -> CallStatistics:
        witnessed = self._witness.calls() if self._witness else None
        return CallStatistics(
            self.evaluations, self.is_complex, self.precision.dtype.name, witnessed
        )

    def confirm(
        self, usage: CallStatistics, rtol: float, atol: float = 0.0, scale: float = 0.0
    ) -> CallStatistics:
        """Raise unless a worker's copy gave this function's values. These calls are not counted."""
        if (calls := usage.witnessed) is not None:
            twin, scale = self.fork(), max(scale, float(abs(calls.values).max()))
            eps = float(np.finfo(usage.precision).eps)

            def values(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
                return twin(lambda: [array.copy() for array in arrays])

            if change := change_of(values, calls, rtol, atol, scale, eps):
                raise another_function(change)
        return usage._replace(witnessed=None)

    def absorb(self, usage: CallStatistics) -> None:
        """Count the calls of a fork as its own."""
        self.evaluations += usage.evaluations
        self.is_complex |= usage.is_complex
        self._note_precision(np.dtype(usage.precision))

    def _note_precision(self, dtype: np.dtype[Any]) -> None:
        self._coarsest = max(self._coarsest, dtype, key=lambda own: np.finfo(own).eps)

    def __call__(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        """The values at some points. `arguments` makes their arrays anew, as `f` may alter them."""
        start = time.perf_counter()
        with user_blas_threads():
            values = self._values(arguments)
        seconds = (time.perf_counter() - start) / max(len(values), 1)
        self.seconds_per_point = min(self.seconds_per_point, seconds)
        if len(values) and self._home != (_SESSION, os.getpid()):
            self._witness = self._witness or Witness()
            self._witness.note(Calls(arguments(), values))
        return values

    def _values(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        if self._takes_arrays is False:
            return self._pointwise(arguments())
        arrays = arguments()
        count = len(arrays[0])
        self.evaluations += count
        try:
            result = self._f(*arrays)
        except SCALAR_CODE_ERRORS as error:
            if self._takes_arrays or not self._takes_scalars(arguments(), error):
                raise
            reason = f"{type(error).__name__}: {error}"
        else:
            self._takes_arrays = True
            values = self._numbers(result)
            if values.ndim == 0 and count > 1:
                return self._one_by_one(arguments(), values)
            return _flat(values, count)
        self._takes_arrays = False
        values = self._pointwise(arguments())
        self._warn(f"f does not take arrays ({reason})")
        return values

    def _takes_scalars(self, arrays: Sequence[NDArray[Any]], error: Exception) -> bool:
        """Whether `error` came from handing arrays to a function written for scalars."""
        if any(hint in str(error) for hint in _SCALAR_CODE_HINTS):
            return True
        self.evaluations += 1
        try:
            self._f(*(array[:1].tolist()[0] for array in arrays))
        except Exception:
            return False
        self.evaluations += len(arrays[0])
        try:
            self._f(*arrays)
        except SCALAR_CODE_ERRORS:
            return True
        return False  # The error did not recur, so arrays were not its cause.

    def _pointwise(self, arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return self._call_each(zip(*(array.tolist() for array in arrays), strict=True))

    def _one_by_one(self, arrays: Sequence[NDArray[Any]], single: NDArray[Any]) -> NDArray[Any]:
        """Handle one number for many points: a constant, or a reduction such as norm([x, y])."""
        values = self._call_each(zip(*(array[:, None] for array in arrays), strict=True))
        if (values != single).any():
            self._warn("f returns one number for a whole array of points")
        return values

    def _call_each(self, points: Any) -> NDArray[Any]:
        results = [self._f(*point) for point in points]
        self.evaluations += len(results)
        if any(np.ndim(result) for result in results if not isinstance(result, int | float)):
            return np.concatenate([_flat(self._numbers(result), 1) for result in results])
        return self._numbers(results)

    def _numbers(self, result: Any) -> NDArray[Any]:
        if np.ma.is_masked(result):
            result = np.ma.filled(result * 1.0, np.nan)
        try:
            values = to_numpy(result) if backend_of(result) == "torch" else np.asarray(result)
        except ValueError:
            raise ValueError("f must return one value per point, got a ragged shape") from None
        if values.dtype.kind == "O":
            values = _from_objects(values)
        kind = values.dtype.kind
        if kind not in "biufc":
            raise TypeError(f"f must return numbers, got dtype {values.dtype}")
        if kind in "fc" and values.dtype.char not in "dD":
            self._note_precision(values.dtype)
        self.is_complex |= kind == "c"
        return values.astype(np.complex128 if kind == "c" else np.float64, copy=False)

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"{cause}, so it is called point by point, which is slow. "
                "Write it with element-wise numpy functions, and numpy.where in place of `if`.",
                UserWarning,
            )


def _flat(values: NDArray[Any], count: int) -> NDArray[Any]:
    if values.size != count or count not in (1, *values.shape):
        is_array = values.size > count and not values.size % count
        raise ValueError(
            f"f must return one value per point, but returned shape {values.shape} "
            f"for {count} point{'s' * (count != 1)}"
            + ". To interpolate an array at each point, name its axes in outputs"
            * is_array
        )
    return values.reshape(count)


def _from_objects(values: NDArray[Any]) -> NDArray[Any]:
    """Convert Python integers, fractions, mpmath numbers and the like."""
    try:
        numbers = np.array([complex(value) for value in values.flat]).reshape(values.shape)
    except (TypeError, ValueError):
        raise TypeError(f"f must return numbers, got {values.flat[0]!r}") from None
    return numbers if numbers.imag.any() else numbers.real


# Two calls with so many points show which axis of the result counts them.
_PROBES = (2, 3)


class ArrayValued(UserFunction):
    """Its last arguments are the indices. Neighbours that differ only in those share one point."""

    def __init__(self, f: Callable[..., Any], grid: DigitGrid, names: Sequence[str]) -> None:
        """A few calls on the grid, which lacks the `names` of the indices, find the shape."""
        super().__init__(f)
        codes = uniform_points(chain_of(grid), max(_PROBES), np.random.default_rng(0))

        def points(count: int) -> list[NDArray[Any]]:
            self.evaluations += count
            return coding_of(grid).coordinates(0 * codes[:, :1], codes[:, :count])

        #: The axis of the points in what `f` returns; None if it takes one at a time.
        self._axis: int | None = None
        try:
            few, more = (self._numbers(f(*points(count))).shape for count in _PROBES)
        except SCALAR_CODE_ERRORS as error:
            reason = f"{type(error).__name__}: {error}"
        else:
            reason = f"it returns the shape {few} for {_PROBES[0]} points, and {more} for one more"
            axes = [k for k, sizes in enumerate(zip(few, more, strict=False)) if sizes == _PROBES]
            self._axis = axes[0] if len(axes) == 1 else None
        if self._axis is None:
            self.shape = self._numbers(f(*(array.tolist()[0] for array in points(1)))).shape
        else:
            self.shape = few[: self._axis] + few[self._axis + 1 :]
        if len(self.shape) != len(names) or not math.prod(self.shape):
            raise ValueError(
                f"outputs={tuple(names)} needs one axis for each name after that of the points, "
                f"but f returns the shape {self.shape} for each point"
            )
        if self._axis is None:
            self._warn(f"f does not take arrays ({reason})")

    def _values(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        arrays, count = arguments(), len(self.shape)
        is_new = np.zeros(len(arrays[0]), bool)
        for array in arrays[:-count]:
            is_new[1:] |= array[1:] != array[:-1]
        is_new[:1] = True
        table = self._table([array[is_new] for array in arrays[:-count]])
        return table[np.cumsum(is_new) - 1, *arrays[-count:]]

    def _table(self, points: Sequence[NDArray[Any]]) -> NDArray[Any]:
        shape = len(points[0]), *self.shape
        self.evaluations += shape[0]
        if self._axis is None:
            each = zip(*(array.tolist() for array in points), strict=True)
            table = self._numbers([self._f(*point) for point in each])
        else:
            table = self._numbers(self._f(*points))
            table = np.moveaxis(table, self._axis, 0) if table.ndim == len(shape) else table
        if table.shape != shape and (shape[0], table.shape) != (1, self.shape):
            raise ValueError(f"f must keep to the shape {shape}, but returned {table.shape}")
        return table.reshape(shape)
