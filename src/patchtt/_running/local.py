"""Our own worker processes. They serve one call at a time, and wait for the next in between."""

import atexit
import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import psutil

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
