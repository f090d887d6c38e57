"""Operations that round nothing and raise no bond.

The first half has scalar factors, slices, and new names and axes for the variables. The second half
holds the same function in other arrays: on another backend, in another type, or with new cores.
"""

import contextlib
import copy
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import coding_of, exact_array, flat_points
from .._grid.digit_grid import Digit, DigitGrid, checked_names, subgrid
from .._grid.projector import Projector, compatible, without_variables
from .._linalg.backend import (
    Array,
    backend_of,
    checked_backend,
    device_of,
    dtype_of,
    host_for,
    known_values,
    storage_dtype,
    to_backend,
    with_precision_of,
)
from .._patches.patch import Patch, any_tracked, primed, restrict, row_variables
from .._patches.patched_tt import PatchedTT, is_traced, on_host, values_at, with_patches, with_terms
from .._patches.scale import factor_out_scale
from .._patches.terms import Term, Terms, scaled_terms, with_coefficients, with_renamed_differences
from .._sampling.oracle import in_double
from .._tt.cores import Cores, scaled
from .._tt.scale import balance_scale, looks_balanced, max_exponent, scale_of, times_power_of_two
from .operands import SINGLE_RTOL, stored_error

_DTYPES = ("float32", "float64", "complex64", "complex128")


def conjugate(source: PatchedTT) -> PatchedTT:
    """The complex conjugate."""
    patches = [Patch(p, [core.conj() for core in cores]) for p, cores in source.patches]
    terms = tuple(term._replace(factor=term.factor.conjugate()) for term in source.terms)
    terms = with_coefficients(terms, lambda c: conjugate(c) if c.dtype.kind == "c" else c)
    return with_terms(with_patches(source, patches), terms)


def times(source: PatchedTT, factor: Any) -> PatchedTT:
    """The product with a `factor` from `as_scalar`. Only a complex one changes the type."""
    is_number = isinstance(factor, complex | float | int)
    is_complex = isinstance(factor, complex) if is_number else dtype_of(factor).kind == "c"
    dtype = np.result_type(source.dtype, 1j) if is_complex else source.dtype
    if is_number and factor == 0:
        return with_patches(source, [], dtype=dtype)
    patches = [Patch(p, _scaled_within_range(cores, factor)) for p, cores in source.patches]
    terms = scaled_terms(source.terms, factor) if is_number else ()
    return with_terms(with_patches(source, patches, dtype=dtype), terms)


def _scaled_within_range(cores: Cores, factor: Any) -> Cores:
    """The first core takes the factor, or all share it if that one would leave its range."""
    first = known_values(cores[0])
    number: Any = factor if isinstance(factor, complex | float | int) else known_values(factor)
    if first is None or number is None:
        return scaled(cores, factor)
    core_exponent, exponent = (math.frexp(float(np.max(abs(x))))[1] for x in (first, number))
    is_in_range = max(abs(core_exponent + exponent), abs(exponent)) <= max_exponent(cores[0]) // 2
    if is_in_range or exponent == 1:  # A factor such as -1 never calls for new scales.
        return scaled(cores, factor)
    half = -exponent // 2  # The whole power of two may be out of range.
    return times_power_of_two(scaled(cores, factor * 2.0**half * 2.0**half), -2 * half)


def ones_like(source: PatchedTT) -> PatchedTT:
    """The constant 1, with the grid, the type and the tolerance of the `source`."""
    cores = [source.array(np.ones((1, dim, 1))) for dim in source.grid.site_dims]
    return with_patches(source, [Patch(Projector(), cores)])


def positions_of(
    grid: DigitGrid, chosen: Mapping[str, Any], *, by_position: bool
) -> dict[str, int]:
    """The positions of one point of each of some variables.

    `chosen` gives these points by name, as the user's coordinates or else `by_position`.
    """
    if not checked_names(chosen, grid.names, "the call"):
        return {}
    for name, value in chosen.items():
        if is_traced(value):
            raise TypeError("a slice cannot be traced: F(x, y) and F.at(i, j) take traced points")
        if np.ndim(value) or isinstance(value, slice):
            raise TypeError(
                f"a slice takes one value of {name!r}, or in isel a slice of its positions; "
                f"got {value!r}"
            )
    chosen_grid = subgrid(grid, chosen)
    coding = coding_of(chosen_grid)
    _, point = flat_points(chosen_grid, (), chosen)
    if by_position:
        codes = coding.at(list(map(_counted_from_start, point, chosen_grid.shape)))
    else:
        codes = coding.nearest(point)
    return {n: int(m[0]) for n, m in zip(chosen_grid.names, coding.positions(codes), strict=True)}


def select(source: PatchedTT, chosen: Mapping[str, int]) -> Any:
    """The slice at one position of each of some variables, or a scalar if no other is left."""
    if not chosen:
        return source
    grid = source.grid
    chosen_grid = subgrid(grid, chosen)
    coding = coding_of(chosen_grid)
    codes = coding.at([exact_array([chosen[name]]) for name in chosen_grid.names])
    if len(chosen) == len(grid.names):
        return values_at(source, codes, ())
    fixed = {digit: int(coding.values(codes, digit, np.arange(1))[0]) for digit in coding.places}
    parts = patches_within(source, fixed)
    patches = [Patch(without_variables(p, chosen), cores) for p, cores in parts]
    return with_patches(source, patches, grid=grid.without(chosen), form=source.form.as_state())


def _counted_from_start(position: NDArray[Any], length: int) -> NDArray[Any]:
    """A single `position`, which counts back from the end if it is negative."""
    (value,) = position.tolist()
    is_negative = isinstance(value, numbers.Real) and -length <= float(value) < 0
    return exact_array([value + length]) if is_negative else position


def patches_within(source: PatchedTT, fixed: Mapping[Digit, int]) -> list[Patch]:
    """The parts of the patches in which some digits have the values `fixed`."""
    meeting = (patch for patch in source.readable if compatible(patch.projector, fixed))
    return [restrict(source.grid, patch, fixed) for patch in meeting]


def transpose(source: PatchedTT, names: Sequence[str]) -> PatchedTT:
    """The variables in the order of the `names`. No digit moves on the chain."""
    grid = DigitGrid([source.grid.variables[name] for name in names], source.grid.sites)
    return with_terms(replace(source, grid=grid), source.terms)


def relabel(source: PatchedTT, axes: Mapping[str, Any]) -> PatchedTT:
    """The same values on new `axes` for some variables, which then hold no frequencies."""
    return replace(source, grid=source.grid.with_axes(axes), spectral=source.spectral - axes.keys())


def rename(source: PatchedTT, names: Mapping[str, str]) -> PatchedTT:
    """Give variables new names, all at once. `names` maps some old ones to the new."""
    checked_names(names, source.grid.names, "rename")
    if not all(isinstance(name, str) and name for name in names.values()):
        raise TypeError(f"the new names must be non-empty strings, got {list(names.values())}")
    new = {name: names.get(name, name) for name in source.grid.names}
    if len(set(new.values())) < len(new):
        raise ValueError(f"renaming would give two variables the same name: {list(new.values())}")
    grid = DigitGrid(
        [replace(variable, name=new[name]) for name, variable in source.grid.variables.items()],
        tuple(tuple((new[name], k) for name, k in site) for site in source.grid.sites),
    )
    patches = [
        Patch(Projector(((new[name], k), value) for (name, k), value in projector.items()), cores)
        for projector, cores in source.patches
    ]
    form = source.form
    if form.rows is not None:
        form = form.as_operator([names.get(name, name) for name in form.rows])
    spectral = frozenset(names.get(name, name) for name in source.spectral)
    result = with_patches(source, patches, grid=grid, form=form, spectral=spectral)
    if source.terms and all(new[primed(n)] == primed(new[n]) for n in row_variables(source.grid)):
        return with_terms(result, renamed_terms(source.terms, names))
    return result


def renamed_terms(terms: Terms[PatchedTT], names: Mapping[str, str]) -> Terms[PatchedTT]:
    """The terms of an operator, some of whose variables get new `names`."""

    def renamed(function: PatchedTT) -> PatchedTT:
        changes = {old: names[old] for old in function.grid.names if names.get(old, old) != old}
        return rename(function, changes) if changes else function

    return with_coefficients(with_renamed_differences(terms, names), renamed)


def on_backend(source: PatchedTT, backend: str, device: Any = None) -> PatchedTT:
    """The cores in the arrays of a `backend`. For jax on the CPU they stay numpy's."""
    if not isinstance(backend, str):
        raise TypeError(f"the backend must be a name such as 'torch', got {backend!r}")
    if checked_backend(backend) == source.shown_backend and device is None:
        return source
    # Moving a sample first makes the call fail alike with and without patches.
    device = device_of(to_backend(np.zeros(1, source.dtype), backend, device))
    if backend == "jax" and source.backend == "numpy" and (host := host_for(device)):
        return replace(source, host=host)
    patches = [
        Patch(projector, [to_backend(core, backend, device) for core in cores])
        for projector, cores in source.patches
    ]
    moved = with_patches(source, patches, backend=backend, device=device, host=None)
    return with_terms(moved, source.terms)


def astype(source: PatchedTT, dtype: Any) -> PatchedTT:
    """The cores in a `dtype` of any backend, rebalanced if it has a narrower range."""
    name = str(dtype).removeprefix("torch.")
    with contextlib.suppress(TypeError):  # numpy does not know bfloat16.
        name = np.dtype(name if name in _DTYPES else dtype).name
    if name not in _DTYPES:
        raise ValueError(f"dtype must be one of {_DTYPES}, got {name}")
    dtype = np.dtype(name)
    if source.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(f"{dtype} would drop the imaginary part: use .real for that")
    patches = source.patches
    if np.finfo(dtype).bits < np.finfo(source.dtype).bits:
        patches = [_balanced_for(dtype, source.grid, patch) for patch in patches]
    return with_patches(source, patches, dtype=dtype)


def converted(source: PatchedTT, dtype: Any) -> PatchedTT:
    """`astype` for the user. A lower precision shows in the tolerance and in the report."""
    result = astype(source, dtype)
    if np.finfo(result.dtype).bits >= np.finfo(source.dtype).bits:
        return result
    error = source.report.error + stored_error(result.patches, result.dtype, pointwise=True)
    rtol = source.rtol and max(source.rtol, SINGLE_RTOL)
    return replace(result, rtol=rtol, report=replace(source.report, error=error))


def _balanced_for(dtype: np.dtype[Any], grid: DigitGrid, patch: Patch) -> Patch:
    """The patch with cores whose partial products stay well within the range of `dtype`."""
    limit = np.finfo(dtype).maxexp
    scale = None if looks_balanced(patch.cores, limit // 2) else scale_of(patch.cores)
    if not scale or scale.is_balanced(limit // 2):
        return patch
    log_rms = scale.total - math.log2(chain_of(grid, patch.projector).size) / 2
    if log_rms >= limit:
        raise ValueError(f"the values overflow {dtype}")
    return Patch(patch.projector, balance_scale(patch.cores, scale))


def with_params(source: PatchedTT, new: Sequence[Sequence[Array]]) -> PatchedTT:
    """The same patches with `new` cores, which may also be quimb's placeholders for cores."""
    shapes = [[tuple(core.shape) for core in patch.cores] for patch in source.patches]
    if [[tuple(core.shape) for core in cores] for cores in new] != shapes:
        raise ValueError("the params must have the structure and the shapes of get_params()")
    patches = [Patch(p.projector, tuple(c)) for p, c in zip(source.patches, new, strict=True)]
    if not patches or (backend := backend_of(new[0][0])) == "quimb":
        skeleton = copy.copy(source)  # The constructor would try to cast the placeholders.
        object.__setattr__(skeleton, "patches", tuple(patches))
        return skeleton
    if checked_backend(backend) == "numpy":
        patches = [Patch(p, [np.array(core) for core in cores]) for p, cores in patches]
    dtype = storage_dtype(np.result_type(*{dtype_of(core) for cores in new for core in cores}))
    return on_host(with_patches(source, patches, dtype=dtype, host=None, backend=backend))


def in_numpy(source: PatchedTT) -> PatchedTT:
    """The cores as numpy's, in double precision and without gradients, for decisions."""
    patches = [Patch(projector, in_double(cores)) for projector, cores in source.patches]
    dtype = np.result_type(source.dtype, float)
    return with_patches(source, patches, dtype=dtype, backend="numpy", device=None, host=None)


def as_coefficient(source: PatchedTT) -> PatchedTT:
    """A function as a `Term` holds it, with cores that no user can change in place."""
    plain = in_numpy(source)
    if source.backend == "numpy":
        return plain
    return with_patches(plain, [Patch(p, list(map(np.array, cores))) for p, cores in plain.patches])


def terms_of_coefficient(source: PatchedTT) -> Terms[PatchedTT]:
    """The terms of the multiplication by a function. They are unknown if it has a gradient."""
    if source.backend != "numpy" and any_tracked(source.patches):
        return ()
    return (Term(1.0, None, as_coefficient(source)),)


def rescaled_in_numpy(source: PatchedTT) -> PatchedTT:
    """`in_numpy`, times a power of two that keeps a search through its values from overflowing."""
    plain = in_numpy(source)
    return with_patches(plain, factor_out_scale(plain.grid, plain.patches)[0])


def like_source(result: PatchedTT, source: PatchedTT) -> PatchedTT:
    """The inverse of `in_numpy(source)`, for a `result` that may have become complex."""
    narrow = astype(result, with_precision_of(source.dtype, is_complex=result.dtype.kind == "c"))
    return replace(on_backend(narrow, source.backend, source.device), host=source.host)
