"""Running tasks in other threads and processes.

`as_executor` reads the user's argument. Scheduling and transport are left to a standard `Executor`.
If the user asks for a number of workers, `LocalWorkers` lends a pool of processes, which serves one
call at a time and waits for the next in between. `RemoteFunction` calls one function on any of
these, and sends it by cloudpickle, so that it may hold lambdas.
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
import loky
import psutil

from .._util.checks import whole_number
from .._util.threads import managed_blas

_IDLE_SECONDS = 300  # Workers wait this long for the next call, which saves it their imports.
_PR_SET_PDEATHSIG = 1  # Linux's prctl option for a signal upon the death of the parent.

# At most one idle pool, keyed by all that its workers took over from this process at their start.
_idle_pools: dict[tuple[Any, ...], Any] = {}
_pools_lock = threading.Lock()
atexit.register(_idle_pools.clear)  # A pool that lasts until modules are torn down complains.

# In a worker: the latest function that it has unpickled, by its label.
_unpickled: dict[str, Any] = {}
_unpickled_lock = threading.Lock()


def as_executor(executor: Any, backend: str) -> "Executor | LocalWorkers | None":
    """Check the user's `executor` argument, for work on the arrays of a `backend`."""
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


class LocalWorkers(NamedTuple):
    """A request for a `number` of worker processes on this machine."""

    number: int

    @contextmanager
    def lease(self) -> Iterator[Executor]:
        """Lend the idle pool if it fits, or else a new one.

        An exception ends the workers at once, with whatever they run or have imported.
        """
        is_main_thread = threading.current_thread() is threading.main_thread()
        key = os.getpid(), self.number, is_main_thread, os.getcwd(), *sys.path
        with _pools_lock:
            pool = _idle_pools.pop(key, None)
        if not _is_alive(pool):
            pool = loky.ProcessPoolExecutor(
                self.number,
                timeout=_IDLE_SECONDS,
                initializer=_end_with_parent,
                initargs=(os.getpid(), is_main_thread),
            )
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        with _pools_lock:
            for (owner, *_), other in _idle_pools.items():
                if owner == os.getpid():  # After a fork, the pool is still the parent's.
                    other.shutdown(wait=False)
            _idle_pools.clear()
            _idle_pools[key] = pool


def _is_alive(pool: Any) -> bool:
    """Whether there is a pool, and none of its workers was killed while it waited."""
    with suppress(BrokenExecutor):
        return pool is not None and pool.submit(bool, 1).result()
    return False


def _end_with_parent(parent: int, from_main_thread: bool) -> None:
    """Make a worker end with its parent, even with one that was killed before this ran."""
    signal.signal(signal.SIGINT, lambda *_: None)  # The parent handles Ctrl-C.
    if sys.platform == "linux" and from_main_thread:
        # This also ends compiled code that holds the interpreter's lock. It goes by the thread
        # that started the process, which must therefore last.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent if os.name == "posix" else psutil.pid_exists(parent):
            time.sleep(0.25)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class RemoteFunction:
    """Calls one function on an executor, with one BLAS thread."""

    def __init__(self, executor: Executor, function: Callable[[Any], Any]) -> None:
        self._executor = executor
        self._function = _Cloudpickled(function, label=secrets.token_hex())

    def submit(self, argument: Any) -> "Future[Any]":
        """Start a call. Pass its future to `result`."""
        try:
            return self._executor.submit(_call_in_worker, self._function, _Cloudpickled(argument))
        except Exception:
            self._function.raise_if_unpicklable()
            raise

    def result(self, future: "Future[Any]") -> Any:
        """The value of a finished call, or its exception."""
        self._function.raise_if_unpicklable()
        return future.result().value()


class _Cloudpickled:
    """A value that is serialised by cloudpickle, but only if it leaves its process.

    A worker unpickles a value that has a `label` only once, for as long as no other arrives.
    """

    def __init__(self, value: Any, label: str | None = None, data: bytes | None = None) -> None:
        self._value = value
        self._label = label
        self._data = data
        self._failure: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            self._data = self._data or cloudpickle.dumps(self._value)
        except Exception as error:
            self._failure = error
            raise
        return _Cloudpickled, (None, self._label, self._data)

    def raise_if_unpicklable(self) -> None:
        """Explain a failure to pickle, which each executor would report in its own way."""
        if self._failure:
            raise TypeError(
                f"the function cannot be sent to other processes ({self._failure}): open files and "
                "the like inside it, or use a ThreadPoolExecutor"
            ) from self._failure

    def value(self) -> Any:
        """The value, unpickled if it came from another process."""
        if self._value is not None or self._data is None:
            return self._value
        if self._label is None:
            return pickle.loads(self._data)
        with _unpickled_lock:
            if self._label not in _unpickled:
                _unpickled.clear()
                _unpickled[self._label] = pickle.loads(self._data)
            return _unpickled[self._label]


def _call_in_worker(function: _Cloudpickled, argument: _Cloudpickled) -> _Cloudpickled:
    with managed_blas(is_worker=True):
        return _Cloudpickled(function.value()(argument.value()))
