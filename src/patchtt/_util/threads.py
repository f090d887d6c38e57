"""The threads of one call: BLAS gets one, and the other cores take whole pieces of work.

BLAS threads wait for each other at every small matrix, which makes a run many times slower as soon
as another program wants a core. Pieces that idle threads take for themselves do not. How work is
cut never depends on the number of threads, and so no result does.

`functools.cached_property` as it is from Python 3.12 on.

That of Python 3.11 has one lock for all instances, so threads would take turns at their regions.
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

# The interpreter's lock leaves little for more.
_MOST_THREADS = 8


class _Blas:
    """BLAS has one setting for the process, and the user's threads may be in several calls."""

    def __init__(self) -> None:
        self.lock, self.calls = threading.RLock(), 0
        #: The user's setting for each library.
        self.theirs: list[tuple[Any, int]] = []

    def set(self, *, theirs: bool) -> None:
        for library, count in self.theirs:
            if count != 1:
                library.set_num_threads(count if theirs else 1)


class _Role(threading.local):
    #: How many threads this one may use. It is 0 outside of our calls.
    threads = 0
    is_worker = False
    #: Its helpers, which last as long as its outermost call. Starting one takes a millisecond.
    pool: ThreadPoolExecutor | None = None


_blas, _role = _Blas(), _Role()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_blas, "lock", threading.RLock()))
    os.register_at_fork(after_in_child=lambda: setattr(_role, "pool", None))


@cache
def _libraries() -> list[Any]:
    """The BLAS of numpy, and that of scipy if it brings its own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def managed_blas(*, is_worker: bool = False) -> Iterator[None]:
    """A call uses as many threads as the user allows BLAS, and a worker's task only its own."""
    before = _role.threads, _role.is_worker
    with _blas.lock:
        if not _blas.calls:
            _blas.theirs = [(blas, blas.get_num_threads() or 1) for blas in _libraries()]
        _blas.calls += 1
    try:
        _blas.set(theirs=False)  # Some libraries keep a setting for each thread as well.
        _role.is_worker |= is_worker
        counts = [count for _, count in _blas.theirs] or [_cores()]
        _role.threads = 1 if _role.is_worker else min(counts)
        yield
    finally:
        _role.threads, _role.is_worker = before
        with _blas.lock:
            _blas.calls -= 1
            if not _blas.calls:
                _blas.set(theirs=True)
        if _role.pool and not _role.threads:
            pool, _role.pool = _role.pool, None
            pool.shutdown()


def public_call(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """A public function that runs `managed`."""

    @wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _Result:
        with managed_blas():
            return function(*arguments, **options)

    return call


def public_methods(cls: type[_Item]) -> type[_Item]:
    """A class whose public methods, operators and properties are each `one_call`."""
    for name, member in list(vars(cls).items()):
        if isinstance(member, property) and member.fget:
            setattr(cls, name, property(public_call(member.fget)))
        elif inspect.isfunction(member) and (name.endswith("_") or not name.startswith("_")):
            setattr(cls, name, public_call(member))
    return cls


@contextmanager
def user_blas_threads() -> Iterator[None]:
    """The user's function gets the user's BLAS threads, unless it runs beside other work."""
    is_alone = _blas.calls == 1 and _role.threads > 1
    try:
        if is_alone:
            _blas.set(theirs=True)
        yield
    finally:
        if is_alone:
            _blas.set(theirs=False)


def available_threads() -> int:
    """The threads that the work in hand may use."""
    return 1 if _role.threads < 2 else min(_role.threads, _cores(), _MOST_THREADS)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], *, worthwhile: bool = True
) -> list[_Result]:
    """``list(map(function, items))``. This thread and the idle ones each take the next item."""
    items = list(items)
    if not worthwhile or len(items) < 2 or (count := min(available_threads(), len(items))) < 2:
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
                pending.clear()

    _role.pool, helpers = _role.pool or Pool(_MOST_THREADS - 1), []
    with suppress(RuntimeError):  # No more threads can be started.
        for _ in range(count - 1):
            helpers.append(_role.pool.submit(copy_context().run, work))
    try:
        work()
    finally:
        started = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in started:
        helper.result()
    return results


class Pool(ThreadPoolExecutor):
    def __init__(self, count: int) -> None:
        super().__init__(count, "patchtt")


class CallerAssistedPool(Pool):
    """Threads whose caller takes jobs too, since its memory is mapped already and theirs is not."""

    def __init__(self, count: int) -> None:
        super().__init__(count - 1)
        self._jobs: deque[tuple[Future[Any], Callable[[], Any]]] = deque()

    def submit(
        self, fn: Callable[_P, _Result], /, *args: _P.args, **kwargs: _P.kwargs
    ) -> Future[_Result]:
        future: Future[_Result] = Future()
        self._jobs.append((future, partial(fn, *args, **kwargs)))
        super().submit(self.help)
        return future

    def help(self) -> bool:
        """Do the next job in this thread. False if there is none."""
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


def run_beside(function: Callable[[], _Result], others: Iterable[Callable[[], Any]]) -> _Result:
    """The result of a call that threads cannot share. Meanwhile the idle ones make the `others`."""
    return parallel_map(lambda call: call(), [function, *others])[0]


def even_slices(length: int, count: int) -> list[slice]:
    """About `count` even parts of a range, in a number that two threads can share."""
    count = min(count + count % 2, length) if count > 1 else 1
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


__all__ = ["cached_property"]

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
