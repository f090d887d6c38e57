"""The value behind a `PatchCollection`, and the exact operations on it."""

import cmath
import copy
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import autoray as ar
import numpy as np

from .._grid.codes import Codes, coding_of, flat_points
from .._grid.grid import Grid
from .._grid.layout import Digit, checked_names
from .._grid.projector import Projector, Tree, build_tree, compatible, regions, without
from .._patching import values
from .._patching.budget import Result
from .._patching.merge import total_norm
from .._patching.patch import Patch, restrict
from .._quimb import Form
from .._report import Report
from .._train.backend import (
    Array,
    backend_of,
    cast,
    concatenate,
    constant,
    detached,
    dtype_of,
    inexact,
    read_only,
    to_backend,
)
from .._train.cores import scaled
from .._train.rounding import gram_norm, stable_norm
from .align import only

_DTYPES = ("float32", "float64", "complex64", "complex128")


@dataclass(frozen=True, eq=False)
class Contents:
    """Disjoint patches on a grid. Their cores are converted to `dtype`."""

    grid: Grid
    patches: Sequence[Patch]
    dtype: np.dtype[Any]
    backend: str = "numpy"
    #: The tolerance of operators on this collection; 0 for one that was copied exactly.
    rtol: float = 0.0
    form: Form = field(default_factory=Form)
    report: Report = field(default_factory=Report)
    #: Why the patches are only a partial result, if they are.
    failure: str | None = None

    def __post_init__(self) -> None:
        patches = tuple(
            Patch(projector, tuple(cast(core, self.dtype) for core in cores))
            for projector, cores in self.patches
        )
        object.__setattr__(self, "patches", patches)

    @cached_property
    def tree(self) -> Tree:
        return build_tree(self.grid, [patch.projector for patch in self.patches])

    def array(self, entries: Any) -> Array:
        """Numpy values as an array like the cores."""
        entries = np.asarray(entries, self.dtype)
        if self.patches:
            return constant(entries, self.patches[0].cores[0])
        return to_backend(entries, self.backend)


def check_disjoint(source: Contents) -> None:
    for _, members in regions(source.tree):
        if len(members) > 1:
            a, b = (f"{k} on {dict(source.patches[k].projector)}" for k in members[:2])
            raise ValueError(f"the patches {a} and {b} overlap")


def exact(source: Contents, patches: Sequence[Patch], **changes: Any) -> Contents:
    """The result of an operation that adds no error. The report carries over."""
    return replace(source, patches=patches, **changes)


def finished(
    like: Contents, result: Result, sources: Sequence[Contents], start: float, **changes: Any
) -> Contents:
    """The result of an approximate operation on `sources` that began at the time `start`."""
    report = Report(
        converged=result.failure is None and all(source.report.converged for source in sources),
        error=result.error,
        seconds=time.perf_counter() - start,
    )
    return replace(like, patches=result.patches, report=report, failure=result.failure, **changes)


def map_cores(source: Contents, function: Callable[[Array], Array], **changes: Any) -> Contents:
    patches = [Patch(p, [function(core) for core in cores]) for p, cores in source.patches]
    return exact(source, patches, **changes)


def promoted(operands: Sequence[Contents]) -> list[Contents]:
    """The operands in one type. They must share a backend."""
    backends = sorted({operand.backend for operand in operands})
    if len(backends) > 1:
        raise ValueError(f"the operands are on the backends {backends}: move them with .to(...)")
    dtype = np.result_type(*(operand.dtype for operand in operands))
    return [op if op.dtype == dtype else replace(op, dtype=dtype) for op in operands]


def as_scalar(value: Any, like: Contents | None) -> Any:
    """A Python number, or an array of no dimensions like the cores; None for anything else."""
    if getattr(value, "ndim", None) == 0 and not isinstance(value, np.ndarray | np.generic):
        if like is None or backend_of(value) != like.backend:
            return _number(value)
        real = np.finfo(like.dtype).dtype
        return cast(value, np.result_type(real, 1j) if dtype_of(value).kind == "c" else real)
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        return None
    value = _number(value)
    if not cmath.isfinite(value):
        raise ValueError(f"the scalar {value} is not finite")
    return value


def _number(value: Any) -> complex | float:
    is_complex = isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))
    return complex(value) if is_complex else float(value)


def times(source: Contents, factor: Any) -> Contents:
    """The product with a scalar from `as_scalar`. Only a complex one changes the type."""
    is_number = isinstance(factor, complex | float | int)
    is_complex = isinstance(factor, complex) if is_number else dtype_of(factor).kind == "c"
    dtype = np.result_type(source.dtype, 1j) if is_complex else source.dtype
    patches = [] if is_number and factor == 0 else source.patches
    return exact(source, [Patch(p, scaled(cores, factor)) for p, cores in patches], dtype=dtype)


def ones_like(source: Contents) -> Contents:
    cores = [source.array(np.ones((1, dim, 1))) for dim in source.grid.site_dims]
    return exact(source, [Patch(Projector(), cores)])


def values_at(source: Contents, codes: Codes, shape: tuple[int, ...]) -> Array:
    flat = values.values_at(source.grid, source.patches, source.tree, codes, source.array([0]))
    return flat.reshape(shape)[()]


def norm(source: Contents) -> Any:
    """A float with numpy; otherwise an array that carries gradients."""
    if source.backend == "numpy":
        return total_norm(source.patches)
    if not source.patches:
        return source.array(0).real
    norms = concatenate([gram_norm(patch.cores).reshape(1) for patch in source.patches], 0)
    largest = detached(norms).max()
    largest = largest + (largest == 0)
    rough = ((norms / largest) ** 2).sum() ** 0.5 * largest
    # The gradient is that of the quick formula, and the value that of the stable one.
    stable = concatenate([stable_norm(patch.cores).reshape(1) for patch in source.patches], 0)
    return rough - detached(rough) + ((stable / largest) ** 2).sum() ** 0.5 * largest


def select(source: Contents, chosen: Mapping[str, Any], *, by_position: bool) -> Any:
    """The slice at one point of each of some variables; a scalar if no other is left."""
    grid = source.grid
    if not checked_names(chosen, grid.names, "the call"):
        return source
    for name, value in chosen.items():
        if np.ndim(value) or isinstance(value, slice):
            raise TypeError(f"a slice takes one value of {name!r}, got {value!r}")
    part = only(grid, chosen)
    coding, (_, flat) = coding_of(part), flat_points(part, (), chosen)
    codes = coding.at(flat) if by_position else coding.nearest(flat)
    if len(chosen) == len(grid.names):
        return values_at(source, codes, ())
    fixed = {digit: int(coding.values(codes, digit, np.arange(1))[0]) for digit in coding.places}
    inside = (patch for patch in source.patches if compatible(patch.projector, fixed))
    parts = (restrict(grid, patch, fixed) for patch in inside)
    patches = [Patch(without(projector, chosen), cores) for projector, cores in parts]
    return exact(source, patches, grid=grid._without(chosen), form=source.form.as_state())


def on_backend(source: Contents, backend: str) -> Contents:
    if not isinstance(backend, str):
        raise TypeError(f"the backend must be a name such as 'torch', got {backend!r}")
    to_backend(np.zeros(1, source.dtype), backend)  # Fails alike with and without patches.
    return map_cores(source, lambda core: to_backend(core, backend), backend=backend)


def astype(source: Contents, dtype: Any) -> Contents:
    """The collection in another type. Its tolerance cannot stay below that type's precision."""
    name = str(dtype).removeprefix("torch.")
    dtype = np.dtype(name if name in _DTYPES else dtype)
    if dtype.name not in _DTYPES:
        raise ValueError(f"dtype must be one of {_DTYPES}, got {dtype}")
    if source.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(f"{dtype} would drop the imaginary part: use .real for that")
    result = replace(source, dtype=dtype)
    if not all(ar.do("isfinite", c).all() for patch in result.patches for c in patch.cores):
        raise ValueError(f"the entries overflow {dtype}")
    return result


def params(source: Contents) -> list[list[Array]]:
    return [[read_only(core) for core in patch.cores] for patch in source.patches]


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
    dtype = inexact(np.result_type(*{dtype_of(core) for cores in new for core in cores}))
    return exact(source, patches, dtype=dtype, backend=backend_of(new[0][0]))


def relabel(source: Contents, axes: Mapping[str, Any]) -> Contents:
    return exact(source, source.patches, grid=source.grid._with_axes(axes))


def rename(source: Contents, names: Mapping[str, str]) -> Contents:
    """Give variables new names, all at once."""

    checked_names(names, source.grid.names, "rename")
    if not all(isinstance(name, str) and name for name in names.values()):
        raise TypeError(f"the new names must be non-empty strings, got {list(names.values())}")

    def digit(old: Digit) -> Digit:
        return names.get(old[0], old[0]), old[1]

    variables = [replace(v, name=names.get(n, n)) for n, v in source.grid._variables.items()]
    new = [variable.name for variable in variables]
    if len(set(new)) < len(new):
        raise ValueError(f"renaming would give two variables the same name: {new}")
    sites = tuple(tuple(map(digit, site)) for site in source.grid._sites)
    patches = [
        Patch(Projector((digit(d), value) for d, value in projector.items()), cores)
        for projector, cores in source.patches
    ]
    form = source.form
    if form.rows is not None:
        form = replace(form, rows=frozenset(names.get(name, name) for name in form.rows))
    return exact(source, patches, grid=Grid._from_parts(variables, sites), form=form)
