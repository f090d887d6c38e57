"""The same function in other arrays: another backend or type, and the cores as parameters."""

import contextlib
import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._grid.chain import chain_of
from .._patches.contents import Contents, exact, on_host
from .._patches.patch import Patch
from .._pointwise.source import in_double
from .._train.backend import (
    Array,
    backend_of,
    checked_backend,
    device_of,
    dtype_of,
    inexact,
    read_only,
    to_backend,
)
from .._train.jax_host import host_for
from .._train.scale import evened, looks_even, scale_of
from .exact import map_cores

_DTYPES = ("float32", "float64", "complex64", "complex128")


def on_backend(source: Contents, backend: str, device: Any = None) -> Contents:
    if not isinstance(backend, str):
        raise TypeError(f"the backend must be a name such as 'torch', got {backend!r}")
    if checked_backend(backend) == source.shown_backend and device is None:
        return source
    # This fails alike with and without patches.
    device = device_of(to_backend(np.zeros(1, source.dtype), backend, device))
    if backend == "jax" and source.backend == "numpy" and (host := host_for(device)):
        return replace(source, host=host)
    source = replace(source, host=None)
    return map_cores(
        source, lambda c: to_backend(c, backend, device), backend=backend, device=device
    )


def astype(source: Contents, dtype: Any) -> Contents:
    """The collection in another type."""
    name = str(dtype).removeprefix("torch.")
    with contextlib.suppress(TypeError):  # numpy does not know bfloat16.
        name = np.dtype(name if name in _DTYPES else dtype).name
    if name not in _DTYPES:
        raise ValueError(f"dtype must be one of {_DTYPES}, got {name}")
    dtype = np.dtype(name)
    if source.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(f"{dtype} would drop the imaginary part: use .real for that")
    info, patches = np.finfo(dtype), list(source.patches)
    for number, (projector, cores) in enumerate(patches):
        narrows = info.bits < np.finfo(source.dtype).bits and not looks_even(
            cores, info.maxexp // 2
        )
        if narrows and (scale := scale_of(cores)) and not scale.is_even(info.maxexp // 2):
            typical = scale.total - math.log2(chain_of(source.grid, projector).size) / 2
            if typical >= info.maxexp:
                raise ValueError(f"the values overflow {dtype}")
            patches[number] = Patch(projector, evened(cores, scale))
    return replace(source, patches=patches, dtype=dtype)


def params(source: Contents) -> list[list[Array]]:
    return [[source.shown(read_only(core)) for core in patch.cores] for patch in source.patches]


def with_params(source: Contents, new: Sequence[Sequence[Array]]) -> Contents:
    """The same patches with other cores, which may also be quimb's placeholders for cores."""
    shapes = [[tuple(core.shape) for core in patch.cores] for patch in source.patches]
    if [[tuple(core.shape) for core in cores] for cores in new] != shapes:
        raise ValueError("the params must have the structure and the shapes of get_params()")
    patches = [Patch(p.projector, tuple(c)) for p, c in zip(source.patches, new, strict=True)]
    if not patches or backend_of(new[0][0]) == "quimb":
        skeleton = copy.copy(source)
        object.__setattr__(skeleton, "patches", tuple(patches))
        return skeleton
    if backend_of(new[0][0]) == "numpy":
        patches = [Patch(p, [np.array(core) for core in cores]) for p, cores in patches]
    checked_backend(backend_of(new[0][0]))
    dtype = inexact(np.result_type(*{dtype_of(core) for cores in new for core in cores}))
    return on_host(exact(source, patches, dtype=dtype, host=None, backend=backend_of(new[0][0])))


def in_numpy(source: Contents) -> Contents:
    """In double precision and without gradients, for decisions and searches."""
    patches = [Patch(projector, in_double(cores)) for projector, cores in source.patches]
    dtype = np.result_type(source.dtype, float)
    return exact(source, patches, dtype=dtype, backend="numpy", device=None, host=None)


def like(result: Contents, source: Contents) -> Contents:
    """The inverse of `in_numpy`, for a result that may have become complex."""
    real = np.finfo(source.dtype).dtype
    narrow = astype(result, np.result_type(real, 1j) if result.dtype.kind == "c" else real)
    return replace(on_backend(narrow, source.backend, source.device), host=source.host)
