"""Loops that numba compiles on first use, keeps in its cache, and runs without the GIL.

numba notices a change only in the file of the kernel itself. After editing a kernel that one in
another file calls, delete the ``__pycache__`` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from .interrupts import make_forks_wait

_Function = TypeVar("_Function", bound=Callable[..., Any])

# These let sums vectorise. They assume finite input, which the entry points guarantee.
_FAST_MATH = {"nnan", "ninf", "nsz", "reassoc", "contract"}

make_forks_wait(global_compiler_lock)  # numba also holds it while it loads a kernel from its cache.


def kernel(function: _Function) -> _Function:
    """Compile `function`, and let the compiler reorder its floating-point operations."""
    return numba.njit(function, cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)


def exact_kernel(function: _Function) -> _Function:
    """Compile `function` so that it rounds exactly as numpy would, and sees NaN and infinity."""
    return numba.njit(function, cache=True, nogil=True, error_model="numpy", fastmath=False)


def subroutine(function: _Function) -> _Function:
    """A `kernel` that only kernels call. Its callers compile faster, unless it allocates arrays."""
    return register_jitable(error_model="numpy", fastmath=_FAST_MATH)(function)
