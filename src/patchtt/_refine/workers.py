"""Our own worker processes. They serve one call at a time, and wait for the next in between.

Running a function on the user's executor. Scheduling and transport are the executor's.
"""

import atexit
import ctypes
import os
import pickle
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import cloudpickle
import psutil

from .._util.checks import whole_number
from .._util.threads import managed_blas

# Workers wait this long for the next call, which saves it their seconds of imports.
_IDLE_SECONDS = 300
_PR_SET_PDEATHSIG = 1

# At most one pool, by all that its workers took over from this process when they started.
_idle: dict[tuple[Any, ...], Any] = {}
_lending = threading.Lock()
atexit.register(_idle.clear)  # A pool that lasts until modules are torn down complains.


class LocalWorkers(NamedTuple):
    number: int

    @contextmanager
    def lease(self) -> Iterator[Executor]:
        """An exception ends the workers at once, with whatever they run or have imported."""
        is_main = threading.current_thread() is threading.main_thread()
        key = os.getpid(), self.number, is_main, os.getcwd(), *sys.path
        with _lending:
            pool = _idle.pop(key, None)
        if not _works(pool):
            import loky  # noqa: PLC0415  # It sets up multiprocessing, which few runs need.

            pool = loky.ProcessPoolExecutor(
                self.number,
                timeout=_IDLE_SECONDS,
                initializer=_follow_parent,
                initargs=(os.getpid(), is_main),
            )
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        with _lending:
            for (owner, *_), other in _idle.items():
                if owner == os.getpid():
                    other.shutdown(wait=False)
            _idle.clear()
            _idle[key] = pool


def _works(pool: Any) -> bool:
    """A worker may have been killed while it waited."""
    with suppress(BrokenExecutor):
        return pool is not None and pool.submit(bool, 1).result()
    return False


def _follow_parent(parent: int, from_main_thread: bool) -> None:
    """End with the parent, even one that was killed before this ran. Ctrl-C is its business."""
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform == "linux" and from_main_thread:
        # This also ends compiled code that holds the interpreter's lock. It goes by the thread
        # that started the process, which must therefore last.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent if os.name == "posix" else psutil.pid_exists(parent):
            time.sleep(0.25)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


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
    with managed_blas(is_worker=True):
        return _Parcel(function.open()(argument.open()))
