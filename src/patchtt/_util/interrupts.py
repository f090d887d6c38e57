"""Work that neither Ctrl-C nor a fork may cut in two.

An import that Ctrl-C interrupts leaves packages half made, and many fail for the rest of the
process. A child that is forked while another thread imports or compiles inherits locks that nobody
will release. So both wait until such work is done. Ctrl-C also waits while numba turns the results
of a kernel into Python objects, where an exception would crash the interpreter.
"""

import _thread
import importlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

_import_lock = threading.RLock()

# The signals whose handlers may raise: Ctrl-C, the timers, and those that end a batch job.
_RAISING_NAMES = "INT", "ALRM", "VTALRM", "PROF", "TERM", "HUP", "USR1", "USR2", "XCPU"
_RAISING = [number for number in signal.Signals if number.name[3:] in _RAISING_NAMES]
# The modules of the Python functions that numba calls to make arrays and named tuples.
_CALLED_BY_KERNELS = ("numba.core.serialize", "namedtuple_")


def make_forks_wait(compiler_lock: Any) -> None:
    """Let a fork wait until no other thread is in `imported` or holds the `compiler_lock`."""
    if hasattr(os, "register_at_fork"):
        # An import may compile, so its lock has to be taken first, by the hook that is added last.
        for lock in (compiler_lock, _import_lock):
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )


@cache
def imported(name: str) -> Any:
    """A module that is optional or slow to import, and so is imported only when it is needed."""
    with signals_held(), _import_lock:
        return importlib.import_module(name)


@contextmanager
def signals_held() -> Iterator[Callable[[], None]]:
    """Defer Python's signal handlers until the block ends, or calls the function that it gets."""
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():  # No other thread runs handlers.
        installed = {number: signal.getsignal(number) for number in signal.valid_signals()}
        handlers = {number: handler for number, handler in installed.items() if callable(handler)}
    pending: list[Any] = []

    def deliver() -> None:
        while pending:
            number, frame = pending.pop(0)
            handlers[number](number, frame)

    def hold(*arguments: Any) -> None:
        pending.append(arguments)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield deliver
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is hold:
                signal.signal(number, handler)
        deliver()


@contextmanager
def signals_kept_from_kernels() -> Iterator[None]:
    """Within this block, a signal that arrives during a kernel is handled just after its return."""
    wrapped = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _RAISING:
                if callable(handler := signal.getsignal(number)):
                    wrapped[number] = handler, partial(_handle_outside_kernels, handler)
                    signal.signal(number, wrapped[number][1])
        yield
    finally:
        for number, (handler, wrapper) in wrapped.items():
            if signal.getsignal(number) is wrapper:
                signal.signal(number, handler)


def _handle_outside_kernels(handler: Callable[..., Any], number: int, frame: Any) -> Any:
    """Call the `handler`, or defer the signal if the `frame` is one that a kernel has called."""
    if not (frame and frame.f_globals.get("__name__", "").startswith(_CALLED_BY_KERNELS)):
        return handler(number, frame)
    # The signal is sent again when Python discards this object. Had this function sent it, it
    # would have been handled at once, still inside the same frame.
    resend = staticmethod(partial(_thread.interrupt_main, signal.Signals(number)))
    return type("Deferred", (), {"__del__": resend})()
