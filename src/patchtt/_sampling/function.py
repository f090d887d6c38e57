"""The user's function, made to return one float64 or complex128 value for each point.

`UserFunction` finds out whether it takes arrays or only scalars, checks what it returns, and counts
its calls. Each task works on a fork, whose `CallStatistics` the caller adds up afterwards.
`ArrayValued` turns a function that returns an array at each point into a scalar function of the
point and of that array's indices.
"""

import copy
import math
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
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
from .witness import Calls, Witness, changed_function_error, largest_change

# What code written for one point raises when it is handed arrays, and words of such messages.
_SCALAR_CODE_ERRORS = (TypeError, ValueError, IndexError, AttributeError)
_SCALAR_CODE_HINTS = ("scalar", "truth value", "unhashable", "numpy.ndarray")
# With the process id, which a fork changes, this tells processes apart across machines.
_PROCESS_TOKEN = secrets.token_hex(8)
_PROBE_COUNTS = (2, 3)  # Calls with these numbers of points show which axis of a result is theirs.


class CallStatistics(NamedTuple):
    """What some calls of a function have cost and shown."""

    evaluations: int = 0
    is_complex: bool = False
    #: The name of the coarsest floating-point type that it returned.
    precision: str = "float64"
    #: A selection of the calls, if they were made in another process than the caller's.
    witnessed: Calls | None = None


class UserFunction:
    """Calls `f` on arrays if it takes them, and point by point if not."""

    #: The shape of the array at each point, whose indices are the grid's last variables.
    shape: tuple[int, ...] = ()

    def __init__(self, f: Callable[..., Any], cache: SampleCache | None = None) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {type(f).__name__}")
        self._f = f
        #: Holds samples for reuse, if `f` is so costly that saving calls is worth more arithmetic.
        self.cache = cache
        self._takes_arrays: bool | None = None  # Settled by the first call.
        self._warned = False
        #: The number of points that `f` has received.
        self.evaluations = 0
        #: The number of points that were asked for, including those that the cache held.
        self.requests = 0
        self._was_called_by_points = False
        self.is_complex = False
        self._coarsest_dtype: np.dtype[Any] = np.dtype(np.float64)
        self._home_process = _PROCESS_TOKEN, os.getpid()
        self._witness: Witness | None = None

    def fork(self) -> Self:
        """A copy for one task, whose calls then change nothing for any other."""
        twin = copy.copy(self)
        twin.evaluations = 0
        twin._witness = None
        return twin

    @property
    def precision(self) -> "np.finfo[Any]":
        """The limits of the coarsest floating-point type that `f` has returned."""
        return np.finfo(self._coarsest_dtype)

    @property
    def is_cheap(self) -> bool:
        """Whether `f` may be given many more points than its interpolation needs, to check that.

        It may unless it was declared expensive or had to be called point by point. Its real speed
        is never measured, since a result would then depend on the machine and its load.
        """
        return self.cache is None and not self._was_called_by_points

    @property
    def usage(self) -> CallStatistics:
        """The statistics of the calls so far."""
        witnessed = self._witness.calls() if self._witness else None
        precision = self.precision.dtype.name
        return CallStatistics(self.evaluations, self.is_complex, precision, witnessed)

    def confirm(
        self, usage: CallStatistics, rtol: float, atol: float = 0.0, scale: float = 0.0
    ) -> CallStatistics:
        """Raise unless a worker's copy, whose statistics are `usage`, gave this function's values.

        The tolerance is `rtol` times the largest modulus, which is at least `scale`, or `atol`. The
        repeated calls are not counted. Returns `usage` without the calls that it had kept.
        """
        if (calls := usage.witnessed) is not None:
            twin = self.fork()
            scale = max(scale, float(abs(calls.values).max()))
            eps = float(np.finfo(usage.precision).eps)

            def evaluate(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
                return twin(lambda: [array.copy() for array in arrays])

            if change := largest_change(evaluate, calls, rtol, atol, scale, eps):
                raise changed_function_error(change)
        return usage._replace(witnessed=None)

    def add_statistics(self, usage: CallStatistics) -> None:
        """Add the statistics of a fork to those of this function."""
        self.evaluations += usage.evaluations
        self.is_complex |= usage.is_complex
        self._note_precision(np.dtype(usage.precision))

    def _note_precision(self, dtype: np.dtype[Any]) -> None:
        if np.finfo(dtype).eps > self.precision.eps:
            self._coarsest_dtype = dtype

    def __call__(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        """The values at some points. `arguments` makes their arrays anew, as `f` may alter them."""
        with user_blas_threads():
            values = self._evaluate(arguments)
        if len(values):
            self._keep_for_caller(lambda: Calls(arguments(), values))
        return values

    def _keep_for_caller(self, calls: Callable[[], Calls]) -> None:
        """In another process than the caller's, let the witness see some `calls`."""
        if self._home_process != (_PROCESS_TOKEN, os.getpid()):
            self._witness = self._witness or Witness()
            self._witness.add(calls())

    def _evaluate(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        """Call `f` on arrays. If the first call shows that it takes none, go point by point."""
        if self._takes_arrays is False:
            return self._call_each(_scalar_points(arguments()))
        arrays = arguments()
        count = len(arrays[0])
        self.evaluations += count
        try:
            result = self._f(*arrays)
        except _SCALAR_CODE_ERRORS as error:
            if self._takes_arrays or not self._is_scalar_code(arguments(), error):
                raise
            reason = f"{type(error).__name__}: {error}"
        else:
            self._takes_arrays = True
            values = self._as_numbers(result)
            if values.ndim or count <= 1:
                return _as_vector(values, count)
            # One number for many points is a constant, or a reduction such as norm([x, y]).
            each = self._call_each(zip(*(array[:, None] for array in arguments()), strict=True))
            if (each != values).any():
                self._warn_once_of_slowness("f returns one number for a whole array of points")
            return each
        self._takes_arrays = False
        values = self._call_each(_scalar_points(arguments()))
        self._warn_once_of_slowness(f"f does not take arrays ({reason})")
        return values

    def _is_scalar_code(self, arrays: Sequence[NDArray[Any]], error: Exception) -> bool:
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
        except _SCALAR_CODE_ERRORS:
            return True
        return False  # The error did not recur, so arrays were not its cause.

    def _call_each(self, points: Iterable[Sequence[Any]]) -> NDArray[Any]:
        """Call `f` once for each point. It may return a number, or an array that holds one."""
        self._was_called_by_points = True
        results = [self._f(*point) for point in points]
        self.evaluations += len(results)
        if any(np.ndim(result) for result in results if not isinstance(result, int | float)):
            return np.concatenate([_as_vector(self._as_numbers(result), 1) for result in results])
        return self._as_numbers(results)

    def _as_numbers(self, result: Any) -> NDArray[Any]:
        """Convert what `f` returned to double precision, and note its type. Masked is NaN."""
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

    def _warn_once_of_slowness(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"{cause}, so it is called point by point, which is slow. "
                "Write it with element-wise numpy functions, and numpy.where in place of `if`.",
                UserWarning,
            )


def _scalar_points(arrays: Sequence[NDArray[Any]]) -> Iterable[tuple[Any, ...]]:
    """The arguments of each point in turn, as Python numbers."""
    return zip(*(array.tolist() for array in arrays), strict=True)


def _as_vector(values: NDArray[Any], count: int) -> NDArray[Any]:
    """The values as a vector. Raises unless they are `count` numbers along one axis."""
    if values.size == count and count in (1, *values.shape):
        return values.reshape(count)
    points = "1 point" if count == 1 else f"{count} points"
    message = f"f must return one value per point, but returned shape {values.shape} for {points}"
    if values.size > count and values.size % count == 0:
        message += ". To interpolate an array at each point, name its axes in outputs"
    raise ValueError(message)


def _from_objects(values: NDArray[Any]) -> NDArray[Any]:
    """Convert Python integers, fractions, mpmath numbers and the like."""
    try:
        numbers = np.array([complex(value) for value in values.flat]).reshape(values.shape)
    except (TypeError, ValueError):
        raise TypeError(f"f must return numbers, got {values.flat[0]!r}") from None
    return numbers if numbers.imag.any() else numbers.real


class ArrayValued(UserFunction):
    """A function whose last arguments are indices into the array that `f` returns at a point.

    `names` are the names of these indices, which the `grid` does not hold. A few calls on that grid
    find the shape of the array.
    """

    def __init__(self, f: Callable[..., Any], grid: DigitGrid, names: Sequence[str]) -> None:
        super().__init__(f)
        codes = uniform_points(chain_of(grid), max(_PROBE_COUNTS), np.random.default_rng(0))

        def points(count: int) -> list[NDArray[Any]]:
            self.evaluations += count
            return coding_of(grid).coordinates(0 * codes[:, :1], codes[:, :count])

        #: The axis of the points in what `f` returns; None if it takes one at a time.
        self._point_axis: int | None = None
        try:
            few, more = (self._as_numbers(f(*points(count))).shape for count in _PROBE_COUNTS)
        except _SCALAR_CODE_ERRORS as error:
            reason = f"{type(error).__name__}: {error}"
        else:
            count = _PROBE_COUNTS[0]
            reason = f"it returns the shape {few} for {count} points, and {more} for one more"
            lengths = zip(few, more, strict=False)
            axes = [axis for axis, pair in enumerate(lengths) if pair == _PROBE_COUNTS]
            self._point_axis = axes[0] if len(axes) == 1 else None
        if self._point_axis is None:
            self.shape = self._as_numbers(f(*(array.tolist()[0] for array in points(1)))).shape
        else:
            self.shape = few[: self._point_axis] + few[self._point_axis + 1 :]
        if len(self.shape) != len(names) or not math.prod(self.shape):
            raise ValueError(
                f"outputs={tuple(names)} needs one axis for each name after that of the points, "
                f"but f returns the shape {self.shape} for each point"
            )
        if self._point_axis is None:
            self._warn_once_of_slowness(f"f does not take arrays ({reason})")

    def _evaluate(self, arguments: Callable[[], Sequence[NDArray[Any]]]) -> NDArray[Any]:
        """Pick entries of the arrays. Neighbours that differ only in indices share one point."""
        arrays = arguments()
        coordinates, indices = arrays[: -len(self.shape)], arrays[-len(self.shape) :]
        is_new = np.zeros(len(arrays[0]), bool)
        is_new[:1] = True
        for array in coordinates:
            is_new[1:] |= array[1:] != array[:-1]
        table = self._arrays_at([array[is_new] for array in coordinates])
        return table[np.cumsum(is_new) - 1, *indices]

    def _arrays_at(self, points: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """The arrays at some points, with the axes (point, *indices)."""
        shape = len(points[0]), *self.shape
        self.evaluations += shape[0]
        if self._point_axis is None:
            self._was_called_by_points = True
            table = self._as_numbers([self._f(*point) for point in _scalar_points(points)])
        else:
            table = self._as_numbers(self._f(*points))
            if table.ndim == len(shape):
                table = np.moveaxis(table, self._point_axis, 0)
        is_squeezed = shape[0] == 1 and table.shape == self.shape
        if table.shape != shape and not is_squeezed:
            raise ValueError(f"f must keep to the shape {shape}, but returned {table.shape}")
        return table.reshape(shape)
