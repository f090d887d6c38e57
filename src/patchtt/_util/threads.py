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
from contextlib import contextmanager, nullcontext, suppress
from contextvars import copy_context
from functools import cache, partial, wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import loky
import scipy.linalg  # noqa: F401  # Its BLAS has to be loaded before we look for it.
from threadpoolctl import ThreadpoolController

from .interrupts import signals_kept_from_kernels

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_P = ParamSpec("_P")

_MAX_THREADS = 8  # More would mostly wait for the interpreter's lock.


class _BlasState:
    """What the threads of the process have in common."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        #: The identifiers of the threads that are in a call.
        self.callers: set[int] = set()
        #: The user's count of each library that is held to one thread for the whole process.
        self.user_counts: dict[Any, int] = {}


class _ThreadState(threading.local):
    """What the current thread may do."""

    #: How many of our calls it is in, one inside the other.
    depth = 0
    #: How many threads it may use. This is 0 outside of our calls.
    threads = 0
    #: Whether it runs a piece of parallel work, and so may not start more.
    is_worker = False
    #: Its helpers, which last as long as its outermost call. Starting one takes a millisecond.
    pool: ThreadPoolExecutor | None = None

    def __init__(self) -> None:
        #: The user's count of each library that is held to one thread for this thread alone.
        self.user_counts: dict[Any, int] = {}


_blas = _BlasState()
_thread = _ThreadState()


@contextmanager
def managed_blas(*, is_worker: bool = False) -> Iterator[None]:
    """Hold BLAS to one thread, and make the user's number of BLAS threads available to our work.

    A block that `is_worker` runs beside others, and gets no threads but the one that it is on.
    """
    before = _thread.depth, _thread.threads, _thread.is_worker
    try:
        _thread.depth += 1
        _thread.is_worker |= is_worker
        with _blas.lock:
            _blas.callers.add(threading.get_ident())
            allowed = _hold_blas()
        _thread.threads = 1 if _thread.is_worker else allowed
        yield
    finally:
        _thread.depth, _thread.threads, _thread.is_worker = before
        if not _thread.depth:
            with _blas.lock:
                _blas.callers.discard(threading.get_ident())
                _release_blas(for_process=not _blas.callers)
            if _thread.pool:
                pool, _thread.pool = _thread.pool, None
                pool.shutdown()


def _hold_blas() -> int:
    """Give each library one thread. Returns the number that the user allows all of them.

    OpenBLAS without OpenMP has one count for the process, which the last call to end gives back.
    Others, such as MKL, may have a count for each thread, so each thread gives back its own.
    """
    counts = []
    for library in _blas_libraries():
        is_shared = library.internal_api == "openblas" and library.threading_layer != "openmp"
        user_counts = _blas.user_counts if is_shared else _thread.user_counts
        if (count := library.get_num_threads() or 1) != 1:
            user_counts[library] = count
            _set_count(library, 1)
        counts.append(user_counts.get(library, 1))
    return min(counts, default=_MAX_THREADS)


def _release_blas(*, for_process: bool) -> None:
    """Give back the user's counts for this thread, and perhaps those `for_process` as well."""
    for user_counts in [_thread.user_counts, *([_blas.user_counts] if for_process else [])]:
        for library, count in user_counts.items():
            if library.get_num_threads() == 1:  # Otherwise the user has set another since.
                _set_count(library, count)
        user_counts.clear()


def _set_count(library: Any, count: int) -> None:
    """Set the number of a library's threads, whichever thread of ours or the user's set it last.

    From version 3.8 on, threadpoolctl lets the first thread that sets OpenBLAS own it, and ignores
    all others. But the last of overlapping calls may be in any thread, so none stays the owner.
    """
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(count)
    disown(force=True)


def _forget_other_threads() -> None:
    """End the calls of the threads that a forked child lacks."""
    _thread.pool = None
    _blas.callers &= {threading.get_ident()}
    if not _blas.callers:
        _release_blas(for_process=True)
    _cpu_count.cache_clear()
    _blas.lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_blas.lock.acquire,
        after_in_parent=_blas.lock.release,
        after_in_child=_forget_other_threads,
    )


@cache
def _blas_libraries() -> list[Any]:
    """The BLAS of numpy, and that of scipy if that is another one. Apple's is never found."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def public_call(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """Decorate a public function so that it runs inside `managed_blas`, and Ctrl-C is safe."""

    @wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _Result:
        with nullcontext() if _thread.depth else signals_kept_from_kernels(), managed_blas():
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
    is_alone = False
    try:
        with _blas.lock:
            if is_alone := _thread.depth == len(_blas.callers) == 1 and _thread.threads > 1:
                _release_blas(for_process=True)
        yield
    finally:
        if is_alone:
            with _blas.lock:
                _hold_blas()


def available_threads() -> int:
    """The number of threads that the work in hand may use, the current one included."""
    return 1 if _thread.threads < 2 else min(_thread.threads, _cpu_count(), _MAX_THREADS)


@cache
def _cpu_count() -> int:
    """The cores that the process's affinity and its cgroup's quota allow."""
    return loky.cpu_count()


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
