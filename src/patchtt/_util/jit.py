"""Loops that numba compiles on first use, keeps in its cache, and runs without the GIL.

numba notices a change only in the file of the kernel itself. After editing a kernel that one in
another file calls, delete the ``__pycache__`` folders.

The file has the decorators first, and then what a kernel needs to call BLAS and LAPACK.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import get_cython_function_address, intrinsic, overload, register_jitable

from .interrupts import make_forks_wait

_Function = TypeVar("_Function", bound=Callable[..., Any])

# These let sums vectorise. They assume finite input, which the entry points guarantee.
_FAST_MATH = {"nnan", "ninf", "nsz", "reassoc", "contract"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

#: Makes a constant an ordinary integer. numba would compile a kernel anew for each literal one.
as_variable: Callable[[int], Any] = np.int64

make_forks_wait(global_compiler_lock)  # numba also holds it while it loads a kernel from its cache.


def kernel(function: _Function) -> _Function:
    """Compile `function`, and let the compiler reorder its floating-point operations."""
    return numba.njit(function, cache=True, fastmath=_FAST_MATH, **_OPTIONS)


def exact_kernel(function: _Function) -> _Function:
    """Compile `function` so that it rounds exactly as numpy would, and sees NaN and infinity."""
    return numba.njit(function, cache=True, fastmath=False, **_OPTIONS)


def interpreted(function: _Function) -> _Function:
    """The source of a kernel, which then calls the Python side of functions made `in_kernels`."""
    return function.py_func  # type: ignore[attr-defined]


def subroutine(function: _Function) -> _Function:
    """An `exact_kernel` when a kernel calls it, and otherwise plain Python. It compiles faster."""
    return register_jitable(fastmath=False, **_OPTIONS)(function)


def fast_subroutine(function: _Function) -> _Function:
    """A `subroutine` that is compiled as a `kernel`."""
    return register_jitable(fastmath=_FAST_MATH, **_OPTIONS)(function)


def in_kernels(compiled: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Let kernels call the decorated function, for which they get the subroutine `compiled`.

    The Python side can then give a large matrix to several threads, which no kernel can start.
    """

    def register(function: _Function) -> _Function:
        options = {"fastmath": False, **_OPTIONS}
        overload(function, jit_options=options, strict=False)(lambda *arguments: compiled)
        return function

    return register


def fortran_routine(library: str, name: str, num_arguments: int) -> Any:
    """A routine of scipy's "blas" or "lapack", for kernels. All of its arguments are pointers.

    Kernels find it by its name, since they could not be cached with its address in them.
    """
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"patchtt_{name}", address)
    return types.ExternalFunction(f"patchtt_{name}", types.void(*[types.voidptr] * num_arguments))


@intrinsic
def by_reference(typing_context: Any, value: Any) -> Any:
    """Within a kernel, a pointer to a copy of a number, for a `fortran_routine`.

    A float is followed by a zero, and so serves as a complex number too. An integer serves as one
    of any width and as a letter, since numba's platforms store the lowest byte first.
    """
    stored = types.complex128 if isinstance(value, types.Float) else types.int64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(stored), generate
