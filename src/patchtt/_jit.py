"""The one way kernels are compiled: on first use, cached on disk, without the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

# These let sums vectorise. They assume finite input, which the entry points guarantee.
_FAST_MATH = {"nnan", "ninf", "nsz", "reassoc", "contract"}


def kernel(function: _F) -> _F:
    """Compile `function` with numba, which may reorder its floating-point operations."""
    return _compile(function, _FAST_MATH)


def exact_kernel(function: _F) -> _F:
    """Compile `function` so that it rounds exactly as numpy would."""
    return _compile(function, set())


def _compile(function: _F, fastmath: set[str]) -> _F:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache folder, as on some clusters.
        return numba.njit(**options)(function)
