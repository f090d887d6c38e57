"""A function that finds, or makes, the machine code for each kind of arguments."""

import os
import platform
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import Any, TypeVar, cast

from . import compiling, store
from .builtin import builtin_for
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
        #: Each returns NotImplemented for other kinds of arguments than its own.
        self._calls: list[Callable[..., Any]] = []
        self._linked: dict[Signature, Callable[..., Any] | None] = {}
        self._dispatchers: dict[bool, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        for call in self._calls:
            if (result := call(*arguments)) is not NotImplemented:
                return result
        with _lock:
            if not can_link():
                self._calls = [self._dispatcher(is_inner=False)]
            call = self._own_code(arguments) or self._dispatcher(is_inner=False)
        return call(*arguments)

    def _own_code(self, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        names, annotations = self._function.__code__.co_varnames, self._function.__annotations__
        given = map(kind_of, arguments, map(annotations.get, names))
        kinds = tuple(kind for kind in given if kind)
        if len(kinds) < len(arguments) or not can_link():
            return None
        result = annotations["return"]
        signature = Signature(kinds, result and result.__name__)
        if signature not in self._linked:
            inner = partial(self._dispatcher, is_inner=True)
            make = partial(compiling.machine_code, inner, signature, self._fastmath)
            origin = self._meaning(), _method(), builtin_for("", signature)
            code = store.kept(self._function, signature, origin, make)
            self._linked[signature] = linked(code) if code else None
            self._calls = [call for call in self._linked.values() if call]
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
