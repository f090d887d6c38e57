"""Operations that change no bond: scalar factors, slices and new names.

The same function in other arrays: another backend or type, and the cores as parameters.
"""

import contextlib
import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import coding_of, exact_array, flat_points
from .._grid.digit_grid import Digit, DigitGrid, checked_names, subgrid
from .._grid.projector import Projector, compatible, without
from .._linalg.backend import (
    Array,
    backend_of,
    checked_backend,
    device_of,
    dtype_of,
    host_for,
    known_values,
    read_only,
    storage_dtype,
    to_backend,
)
from .._patches.patch import Patch, restrict
from .._patches.patched_tt import PatchedTT, on_host, values_at, with_patches
from .._patches.traced import is_traced
from .._sampling.oracle import in_double
from .._tt.cores import Cores, scaled
from .._tt.scale import balance_scale, looks_balanced, max_exponent, scale_of, times_power_of_two


def map_cores(source: PatchedTT, function: Callable[[Array], Array], **changes: Any) -> PatchedTT:
    patches = [Patch(p, [function(core) for core in cores]) for p, cores in source.patches]
    return with_patches(source, patches, **changes)


def times(source: PatchedTT, factor: Any) -> PatchedTT:
    """The product with a scalar from `as_scalar`. Only a complex one changes the type."""
    is_number = isinstance(factor, complex | float | int)
    is_complex = isinstance(factor, complex) if is_number else dtype_of(factor).kind == "c"
    dtype = np.result_type(source.dtype, 1j) if is_complex else source.dtype
    patches = [] if is_number and factor == 0 else source.patches
    return with_patches(
        source, [Patch(p, _scaled(cores, factor)) for p, cores in patches], dtype=dtype
    )


def _scaled(cores: Cores, factor: Any) -> Cores:
    """The first core takes the factor, or all share it if that one would leave its range."""
    first = known_values(cores[0])
    size: Any = factor if isinstance(factor, complex | float | int) else known_values(factor)
    if first is not None and size is not None:
        own, power = (math.frexp(float(np.max(abs(part))))[1] for part in (first, size))
        if max(abs(own + power), abs(power)) > max_exponent(cores[0]) // 2 and power != 1:
            half = 2.0 ** (-power // 2)
            return times_power_of_two(scaled(cores, factor * half * half), -2 * (-power // 2))
    return scaled(cores, factor)


def ones_like(source: PatchedTT) -> PatchedTT:
    cores = [source.array(np.ones((1, dim, 1))) for dim in source.grid.site_dims]
    return with_patches(source, [Patch(Projector(), cores)])


def select(source: PatchedTT, chosen: Mapping[str, Any], *, by_position: bool) -> Any:
    """The slice at one point of each of some variables; a scalar if no other is left."""
    grid = source.grid
    if not checked_names(chosen, grid.names, "the call"):
        return source
    for name, value in chosen.items():
        if is_traced(value):
            raise TypeError("a slice cannot be traced: F(x, y) and F.at(i, j) take traced points")
        if np.ndim(value) or isinstance(value, slice):
            raise TypeError(
                f"a slice takes one value of {name!r}, or in isel a slice of its positions; "
                f"got {value!r}"
            )
    part = subgrid(grid, chosen)
    coding, (_, flat) = coding_of(part), flat_points(part, (), chosen)
    if by_position:
        flat = [_from_the_end(own, n) for own, n in zip(flat, part.shape, strict=True)]
    codes = coding.at(flat) if by_position else coding.nearest(flat)
    if len(chosen) == len(grid.names):
        return values_at(source, codes, ())
    fixed = {digit: int(coding.values(codes, digit, np.arange(1))[0]) for digit in coding.places}
    inside = (patch for patch in source.readable if compatible(patch.projector, fixed))
    parts = (restrict(grid, patch, fixed) for patch in inside)
    patches = [Patch(without(projector, chosen), cores) for projector, cores in parts]
    return with_patches(source, patches, grid=grid.without(chosen), form=source.form.as_state())


def _from_the_end(position: NDArray[Any], length: int) -> NDArray[Any]:
    (value,) = position.tolist()
    is_negative = isinstance(value, numbers.Real) and -length <= float(value) < 0
    return exact_array([value + length]) if is_negative else position


def transpose(source: PatchedTT, names: Sequence[str]) -> PatchedTT:
    grid = DigitGrid([source.grid.variables[name] for name in names], source.grid.sites)
    return with_patches(source, source.patches, grid=grid)


def relabel(source: PatchedTT, axes: Mapping[str, Any]) -> PatchedTT:
    return with_patches(
        source,
        source.patches,
        grid=source.grid.with_axes(axes),
        spectral=source.spectral - axes.keys(),
    )


def rename(source: PatchedTT, names: Mapping[str, str]) -> PatchedTT:
    """Give variables new names, all at once."""

    checked_names(names, source.grid.names, "rename")
    if not all(isinstance(name, str) and name for name in names.values()):
        raise TypeError(f"the new names must be non-empty strings, got {list(names.values())}")

    def digit(old: Digit) -> Digit:
        return names.get(old[0], old[0]), old[1]

    variables = [replace(v, name=names.get(n, n)) for n, v in source.grid.variables.items()]
    new = [variable.name for variable in variables]
    if len(set(new)) < len(new):
        raise ValueError(f"renaming would give two variables the same name: {new}")
    sites = tuple(tuple(map(digit, site)) for site in source.grid.sites)
    patches = [
        Patch(Projector((digit(d), value) for d, value in projector.items()), cores)
        for projector, cores in source.patches
    ]
    form, spectral = source.form, frozenset(names.get(name, name) for name in source.spectral)
    if form.rows is not None:
        form = replace(form, rows=frozenset(names.get(name, name) for name in form.rows))
    return with_patches(
        source, patches, grid=DigitGrid(variables, sites), form=form, spectral=spectral
    )


_DTYPES = ("float32", "float64", "complex64", "complex128")


def on_backend(source: PatchedTT, backend: str, device: Any = None) -> PatchedTT:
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


def astype(source: PatchedTT, dtype: Any) -> PatchedTT:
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
        narrows = info.bits < np.finfo(source.dtype).bits and not looks_balanced(
            cores, info.maxexp // 2
        )
        if narrows and (scale := scale_of(cores)) and not scale.is_even(info.maxexp // 2):
            typical = scale.total - math.log2(chain_of(source.grid, projector).size) / 2
            if typical >= info.maxexp:
                raise ValueError(f"the values overflow {dtype}")
            patches[number] = Patch(projector, balance_scale(cores, scale))
    return replace(source, patches=patches, dtype=dtype)


def params(source: PatchedTT) -> list[list[Array]]:
    return [[source.shown(read_only(core)) for core in patch.cores] for patch in source.patches]


def with_params(source: PatchedTT, new: Sequence[Sequence[Array]]) -> PatchedTT:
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
    dtype = storage_dtype(np.result_type(*{dtype_of(core) for cores in new for core in cores}))
    return on_host(
        with_patches(source, patches, dtype=dtype, host=None, backend=backend_of(new[0][0]))
    )


def in_numpy(source: PatchedTT) -> PatchedTT:
    """In double precision and without gradients, for decisions and searches."""
    patches = [Patch(projector, in_double(cores)) for projector, cores in source.patches]
    dtype = np.result_type(source.dtype, float)
    return with_patches(source, patches, dtype=dtype, backend="numpy", device=None, host=None)


def like_source(result: PatchedTT, source: PatchedTT) -> PatchedTT:
    """The inverse of `in_numpy`, for a result that may have become complex."""
    real = np.finfo(source.dtype).dtype
    narrow = astype(result, np.result_type(real, 1j) if result.dtype.kind == "c" else real)
    return replace(on_backend(narrow, source.backend, source.device), host=source.host)
