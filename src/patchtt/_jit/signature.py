"""The types of a kernel's arguments, which are arrays and numbers."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Strided: TypeAlias = Annotated[NDArray[Any], "strided"]
"""For a parameter that is not worth a second compilation when its array is contiguous."""


class Kind(NamedTuple):
    #: numpy's for its type.
    character: str
    #: None for a number.
    ndim: int | None = None
    #: None if either will do.
    is_strided: bool | None = False


class Signature(NamedTuple):
    kinds: tuple[Kind, ...]
    #: A kernel that Python calls returns an "int", a "float" or nothing.
    result: str | None


def kind_of(argument: Any, annotation: Any) -> Kind | None:
    """None for what only numba's own calls can pass."""
    if isinstance(argument, np.ndarray):
        dtype, flags = argument.dtype, argument.flags
        is_plain = argument.ndim and flags.aligned and dtype.isnative and dtype.kind in "biufc"
        is_strided = None if annotation is Strided else not flags.c_contiguous
        return Kind(dtype.char, argument.ndim, is_strided) if is_plain else None
    if isinstance(argument, int | np.integer):
        return Kind("l")
    return Kind("d") if isinstance(argument, float) else None
