"""The types of a kernel's arguments, which are arrays and numbers."""

from typing import Any, NamedTuple

import numpy as np


class Kind(NamedTuple):
    #: numpy's for its type.
    character: str
    #: None for a number.
    ndim: int | None = None
    is_strided: bool = False


class Signature(NamedTuple):
    kinds: tuple[Kind, ...]
    #: A kernel that Python calls returns an "int", a "float" or nothing.
    result: str | None


def kind_of(argument: Any) -> Kind | None:
    """None for what only numba's own calls can pass."""
    if isinstance(argument, np.ndarray):
        dtype, flags = argument.dtype, argument.flags
        is_plain = argument.ndim and flags.aligned and dtype.isnative and dtype.kind in "biufc"
        return Kind(dtype.char, argument.ndim, not flags.c_contiguous) if is_plain else None
    if isinstance(argument, int | np.integer):
        return Kind("l")
    return Kind("d") if isinstance(argument, float) else None
