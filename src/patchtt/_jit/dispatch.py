"""A function that finds, or makes, the machine code for each kind of arguments."""

import os
import platform
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import Any, TypeVar, cast

from numpy import ndarray

from . import compiling, store
from .linking import linked
from .signature import Signature, kind_of

_F = TypeVar("_F", bound=Callable[..., Any])

# These let sums vectorise. They assume finite input, which the entry points guarantee.
_FAST_MATH = {"nnan", "ninf", "nsz", "reassoc", "contract"}
_DEBUGGING = ("NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK")

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # Another thread may be holding it.
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.RLock()))


def kernel(function: _F) -> _F:
    """Compile `function`, whose floating-point operations may be reordered.

    It must not allocate or raise, since it runs without numba's runtime.
    """
    return cast(_F, Kernel(cast(FunctionType, function), _FAST_MATH))


def exact_kernel(function: _F) -> _F:
    """A `kernel` that rounds exactly as numpy would, unless one of the other kind calls it."""
    return cast(_F, Kernel(cast(FunctionType, function), set()))


def can_link() -> bool:
    system = sys.platform, platform.machine(), sys.implementation.name
    is_debugged = any(os.environ.get(name, "0") != "0" for name in _DEBUGGING)
    return system == ("linux", "x86_64", "cpython") and not is_debugged


class Kernel:
    def __init__(self, function: FunctionType, fastmath: set[str]) -> None:
        self._function, self._fastmath = function, fastmath
        self._by_key: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self._linked: dict[Signature, Callable[..., Any] | None] = {}
        self._dispatchers: dict[bool, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        key = tuple(
            [
                (own.dtype, own.ndim, own.flags.num) if isinstance(own, ndarray) else type(own)
                for own in arguments
            ]
        )
        if (call := self._by_key.get(key)) is None:
            with _lock:
                call = self._own_code(arguments) or self._dispatcher(is_inner=False)
                self._by_key[key] = call
        return call(*arguments)

    def _own_code(self, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        kinds = tuple(kind for kind in map(kind_of, arguments) if kind)
        if len(kinds) < len(arguments) or not can_link():
            return None
        signature = Signature(kinds, self._function.__annotations__["return"] is not None)
        if signature not in self._linked:
            inner = partial(self._dispatcher, is_inner=True)
            make = partial(compiling.machine_code, inner, signature, self._fastmath)
            code = store.kept(self._function, signature, (self._meaning(), _method()), make)
            self._linked[signature] = linked(code, signature) if code else None
        return self._linked[signature]

    def _callees(self) -> dict[str, "Kernel"]:
        names = self._function.__globals__
        return {
            name: names[name]
            for name in self._function.__code__.co_names
            if isinstance(names.get(name), Kernel)
        }

    def _meaning(self) -> list[Any]:
        callees = [own._meaning() for own in self._callees().values()]
        return [store.meaning(self._function), sorted(self._fastmath), callees]

    def _dispatcher(self, *, is_inner: bool) -> Callable[..., Any]:
        """numba's form of it, for Python or for other compiled code alone."""
        if is_inner not in self._dispatchers:
            callees = {k: own._dispatcher(is_inner=is_inner) for k, own in self._callees().items()}
            function = FunctionType(self._function.__code__, self._function.__globals__ | callees)
            self._dispatchers[is_inner] = compiling.jitted(function, self._fastmath, is_inner)
        return self._dispatchers[is_inner]


@cache
def _method() -> list[Any]:
    """A change in how kernels are compiled outdates them all."""
    members = (own for own in vars(compiling).values() if isinstance(own, FunctionType))
    return list(map(store.meaning, members))
