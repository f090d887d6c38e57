"""The threads of one call: BLAS gets one, and the other cores take whole pieces of work.

BLAS threads wait for each other at every small matrix, which makes a run many times slower as soon
as another program wants a core. Pieces that idle threads take for themselves do not. How work is
cut into pieces never depends on the number of threads, and so no result does.

Every public call runs inside `managed_blas`, which holds BLAS to one thread and lets `parallel_map`
use as many threads as the user had allowed BLAS. The file ends with the thread pools, and with a
`cached_property` that does not make threads wait.
"""

import functools
import inspect
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache, partial, wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  # Its BLAS has to be loaded before we look for it.
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_P = ParamSpec("_P")

_MAX_THREADS = 8  # More would mostly wait for the interpreter's lock.


class _BlasState:
    """The thread counts of BLAS. They hold for the process, which may be in several calls."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.active_calls = 0
        #: Each library, with the number of threads that the user had set for it.
        self.user_counts: list[tuple[Any, int]] = []

    def set_counts(self, *, single: bool) -> None:
        """Give each library a `single` thread, or else the user's number."""
        for library, count in self.user_counts:
            if count != 1:
                library.set_num_threads(1 if single else count)


class _ThreadState(threading.local):
    """What the current thread may do."""

    #: How many threads it may use. This is 0 outside of our calls.
    threads = 0
    #: Whether it runs a piece of parallel work, and so may not start more.
    is_worker = False
    #: Its helpers, which last as long as its outermost call. Starting one takes a millisecond.
    pool: ThreadPoolExecutor | None = None


_blas = _BlasState()
_thread = _ThreadState()
if hasattr(os, "register_at_fork"):  # A forked child lacks the other threads of its parent.
    os.register_at_fork(after_in_child=lambda: setattr(_blas, "lock", threading.RLock()))
    os.register_at_fork(after_in_child=lambda: setattr(_thread, "pool", None))


@contextmanager
def managed_blas(*, is_worker: bool = False) -> Iterator[None]:
    """Hold BLAS to one thread, and make the user's number of BLAS threads available to our work.

    A block that `is_worker` runs beside others, and gets no threads but the one that it is on.
    """
    before = _thread.threads, _thread.is_worker
    with _blas.lock:
        if not _blas.active_calls:
            _blas.user_counts = [(blas, blas.get_num_threads() or 1) for blas in _blas_libraries()]
        _blas.active_calls += 1
    try:
        _blas.set_counts(single=True)  # In every call, as some libraries keep a count per thread.
        _thread.is_worker |= is_worker
        counts = [count for _, count in _blas.user_counts] or [_cpu_count()]
        _thread.threads = 1 if _thread.is_worker else min(counts)
        yield
    finally:
        _thread.threads, _thread.is_worker = before
        with _blas.lock:
            _blas.active_calls -= 1
            if not _blas.active_calls:
                _blas.set_counts(single=False)
        if _thread.pool and not _thread.threads:
            pool, _thread.pool = _thread.pool, None
            pool.shutdown()


@cache
def _blas_libraries() -> list[Any]:
    """The BLAS of numpy, and that of scipy if that is another one."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def public_call(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """Decorate a public function so that it runs inside `managed_blas`."""

    @wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _Result:
        with managed_blas():
            return function(*arguments, **options)

    return call


def public_methods(cls: type[_Item]) -> type[_Item]:
    """Decorate a class so that each public method, operator and property is a `public_call`."""
    for name, member in list(vars(cls).items()):
        if isinstance(member, property) and member.fget:
            setattr(cls, name, property(public_call(member.fget)))
        elif inspect.isfunction(member) and (name.endswith("_") or not name.startswith("_")):
            setattr(cls, name, public_call(member))
    return cls


@contextmanager
def user_blas_threads() -> Iterator[None]:
    """Give BLAS its threads back for the user's function, unless that runs beside other work."""
    is_alone = _blas.active_calls == 1 and _thread.threads > 1
    try:
        if is_alone:
            _blas.set_counts(single=False)
        yield
    finally:
        if is_alone:
            _blas.set_counts(single=True)


def available_threads() -> int:
    """The number of threads that the work in hand may use, the current one included."""
    return 1 if _thread.threads < 2 else min(_thread.threads, _cpu_count(), _MAX_THREADS)


def _cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], *, worthwhile: bool = True
) -> list[_Result]:
    """``list(map(function, items))``, in which this thread and its helpers each take the next item.

    A caller whose items are too small to pay for threads passes ``worthwhile=False``.
    """
    items = list(items)
    count = min(available_threads(), len(items)) if worthwhile and len(items) > 1 else 1
    if count == 1:
        return [function(item) for item in items]
    pending = list(enumerate(items))[::-1]
    results: list[Any] = [None] * len(pending)

    def work() -> None:
        with managed_blas(is_worker=True):
            try:
                while True:
                    try:
                        number, item = pending.pop()
                    except IndexError:
                        return
                    results[number] = function(item)
            finally:
                pending.clear()  # After a failure, the other threads stop too.

    _thread.pool = _thread.pool or Pool(_MAX_THREADS - 1)
    helpers = []
    with suppress(RuntimeError):  # No more threads can be started.
        for _ in range(count - 1):
            helpers.append(_thread.pool.submit(copy_context().run, work))
    try:
        work()
    finally:
        started = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in started:
        helper.result()  # Raises what the helper raised.
    return results


def run_beside(function: Callable[[], _Result], others: Iterable[Callable[[], Any]]) -> _Result:
    """The result of `function`, which is serial work. Meanwhile idle threads call the `others`."""
    return parallel_map(lambda call: call(), [function, *others])[0]


def even_slices(length: int, count: int) -> list[slice]:
    """Cut ``range(length)`` into about `count` slices of nearly equal length.

    A count above 1 is rounded up to an even one, so that two threads finish together.
    """
    count = min(count + count % 2, length) if count > 1 else 1
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


class Pool(ThreadPoolExecutor):
    """A pool of `count` threads that bear the library's name."""

    def __init__(self, count: int) -> None:
        super().__init__(count, "patchtt")


class CallerAssistedPool(Pool):
    """A pool of `count` threads, one of which is the caller's: it takes jobs by `run_next_job`.

    The caller's memory is mapped already, while a new thread must first get pages from the system.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count - 1)
        self._jobs: deque[tuple[Future[Any], Callable[[], Any]]] = deque()

    def submit(
        self, fn: Callable[_P, _Result], /, *args: _P.args, **kwargs: _P.kwargs
    ) -> Future[_Result]:
        future: Future[_Result] = Future()
        self._jobs.append((future, partial(fn, *args, **kwargs)))
        super().submit(self.run_next_job)
        return future

    def run_next_job(self) -> bool:
        """Run the next job in this thread. Returns False if there is none."""
        try:
            future, job = self._jobs.popleft()
        except IndexError:
            return False
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
        return True


__all__ = ["cached_property"]

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """`functools.cached_property` as it is from Python 3.12 on, without a lock.

        Python 3.11 has one lock for all instances, so threads would take turns at their regions.
        """

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
