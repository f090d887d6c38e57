"""Running a function on the user's executor. Scheduling and transport are the executor's."""

import pickle
import secrets
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from .._checks import whole_number
from .._threads import managed
from .local import LocalWorkers


def as_executor(executor: Any, backend: str) -> Executor | LocalWorkers | None:
    """The user's `executor` argument, for work on the arrays of a backend."""
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return executor
    if backend != "numpy":
        raise ValueError(
            f"other processes would lose the device, settings and gradients of {backend} arrays: "
            "call .to('numpy') first, or use a ThreadPoolExecutor"
        )
    if isinstance(executor, Executor):
        return executor
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(executor, distributed.Client):
        return executor.get_executor(pure=False)
    try:
        count = whole_number(executor, "the number of workers in executor", 1)
    except TypeError:
        raise TypeError(
            "executor must be a number of workers, a concurrent.futures.Executor or a Dask Client, "
            f"got {executor!r}"
        ) from None
    return LocalWorkers(count)


class Remote:
    """Calls one function on an executor, with one BLAS thread."""

    def __init__(self, executor: Executor, function: Callable[[Any], Any]) -> None:
        self._executor, self._function = executor, _Parcel(function, secrets.token_hex())

    def submit(self, argument: Any) -> "Future[Any]":
        try:
            return self._executor.submit(_call, self._function, _Parcel(argument))
        except Exception:
            self._function.raise_failure()
            raise

    def result(self, future: "Future[Any]") -> Any:
        self._function.raise_failure()
        return future.result().open()


class _Parcel:
    """A value that travels by cloudpickle, and so may hold lambdas, if it travels at all.

    A worker unpacks a parcel that has a `label` only once for as long as no other arrives.
    """

    def __init__(self, value: Any, label: str | None = None, data: bytes | None = None) -> None:
        self._value, self._label, self._data = value, label, data
        self._failure: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            self._data = self._data or cloudpickle.dumps(self._value)
        except Exception as error:
            self._failure = error
            raise
        return _Parcel, (None, self._label, self._data)

    def raise_failure(self) -> None:
        if self._failure:
            raise TypeError(
                f"the function cannot be sent to other processes ({self._failure}): open files and "
                "the like inside it, or use a ThreadPoolExecutor"
            ) from self._failure

    def open(self) -> Any:
        if self._value is not None or self._data is None:
            return self._value
        if self._label is None:
            return pickle.loads(self._data)
        with _unpacking:
            if self._label not in _unpacked:
                _unpacked.clear()
                _unpacked[self._label] = pickle.loads(self._data)
            return _unpacked[self._label]


_unpacking = threading.Lock()
_unpacked: dict[str, Any] = {}


def _call(function: _Parcel, argument: _Parcel) -> _Parcel:
    with managed(is_worker=True):
        return _Parcel(function.open()(argument.open()))
