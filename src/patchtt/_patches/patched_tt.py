"""The patched tensor train: the immutable value behind a `PatchCollection`.

A `PatchedTT` is a sum of tensor trains on disjoint regions of one grid, and is zero elsewhere.
Beside its patches it holds what steers later operations, and files keep all of that. The file
begins with those parts (`QuimbForm`, `Report`, `Care`), and ends with the functions that move a
value between backends and read its entries, also at points that jax traces.
"""

import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, Tree, build_tree, regions
from .._linalg.backend import (
    Array,
    JaxHost,
    array_like,
    backend_of,
    cast,
    check_available,
    device_of,
    dtype_of,
    host_for,
    host_of,
    is_tracked,
    known_values,
    to_backend,
)
from .._tt.evaluate import advance
from .._util.display import table
from .._util.threads import cached_property
from .patch import Patch
from .scale import balanced
from .sizes import Sizes
from .terms import Terms
from .values import locate, patch_values_at, patches_to_dense


@dataclass(frozen=True)
class QuimbForm:
    """How patches appear to quimb: as states, or as operators if `rows` is given."""

    #: The ids of the site indices, or of the upper and the lower indices.
    index_ids: tuple[str, ...] = ("k{}",)
    site_tag_id: str = "I{}"
    #: The variables on an operator's upper indices.
    rows: frozenset[str] | None = None

    def as_state(self) -> "QuimbForm":
        """The form of a state with the same site tags and upper indices."""
        return QuimbForm(self.index_ids[:1], self.site_tag_id)

    def readable_on(self, grid: DigitGrid) -> "QuimbForm":
        """This form if its rows can be read back from quimb on the grid; otherwise a state's."""
        if self.rows is None:
            return self
        names = names_for(self.index_ids)
        if set(names) == set(grid.names):
            readable = self.rows == set(names[:1])
        else:
            orders = (rows_first(site, self.rows) for site in grid.sites)
            readable = all(order == sorted(order) for order in orders)
        return self if readable else self.as_state()

    def as_operator(self, rows: Collection[str]) -> "QuimbForm":
        """The form of an operator that has the variables `rows` on its upper indices."""
        ids = ("k{}", "b{}") if self.rows is None else self.index_ids
        return QuimbForm(ids, self.site_tag_id, frozenset(rows))


def rows_first(digits: Sequence[Digit], rows: Collection[str]) -> list[int]:
    """The order that a site's `digits` have in an MPO: those of the `rows` come first."""
    return sorted(range(len(digits)), key=lambda k: digits[k][0] not in rows)


def names_for(ids: tuple[str, ...]) -> list[str]:
    """The names of the variables that stand for quimb's index `ids`, such as "k" for "k{}"."""
    names = [id_.replace("{}", "") for id_ in ids]
    return names if all(names) and len(set(names)) == len(names) else ["k", "b"][: len(ids)]


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a collection was made.

    Attributes
    ----------
    converged : bool
        False only for the partial result that a `ConvergenceError` carries.
    error : float
        The estimated relative error of the step that made the collection. After `interpolate`
        it is the largest error found over the largest modulus found, or the mean error as an
        rtol if that is worse.
    inherited_error : float
        The estimated relative error that the errors of the step's direct operands cause in the
        result. The errors of earlier steps are not added to it.
    evaluations : int
        The number of points that the function received.
    seconds : float
        The wall-clock time.
    """

    converged: bool = True
    error: float = 0.0
    inherited_error: float = 0.0
    evaluations: int = 0
    seconds: float = 0.0

    def __repr__(self) -> str:
        return (
            f"Report(converged={self.converged}, error={self.error:.2g}, "
            f"inherited_error={self.inherited_error:.2g}, "
            f"evaluations={self.evaluations}, seconds={self.seconds:.3g})"
        )

    def _repr_html_(self) -> str:
        rows = [("converged", self.converged), ("error", f"{self.error:.2g}")]
        if self.inherited_error:
            rows.append(("inherited error", f"{self.inherited_error:.2g}"))
        if self.evaluations:
            rows.append(("evaluations", f"{self.evaluations:,}"))
        return table("Report", [*rows, ("seconds", f"{self.seconds:.3g}")])


#: The largest bond of an operator that `Care.ROUNDED` keeps exact.
EXACT_BOND = 128


class Care(IntEnum):
    """What sums and products of operators may lose, whatever their tolerance.

    An operator's small entries can matter as much as its large ones: there are far more of them, or
    the large ones cancel.
    """

    #: As much as the tolerance allows.
    NONE = 0
    #: Only rounding errors, and nothing up to `EXACT_BOND`.
    ROUNDED = 1
    #: Nothing, as long as the result fits.
    EXACT = 2


class OperatorError(NamedTuple):
    """The errors of the functions that went into an operator, by exact sums and products."""

    #: The norm of the matrix that the errors of potentials and kernels add. Its unit is the root
    #: mean square of the operator's entries, so that it holds for any multiple.
    added: float = 0.0
    #: The relative error of the coefficients that multiply its stencils.
    relative: float = 0.0
    #: The largest `Report.error` of all those functions, for messages.
    reported: float = 0.0


@dataclass(frozen=True, eq=False)
class PatchedTT:
    """Disjoint patches on a grid, whose cores are converted to `dtype`.

    The fields from `rtol` to `spectral` steer later calls. A new field of that kind has to be saved
    by _io/collection.py, so that a collection computes the same after `save` and `load`.
    """

    grid: DigitGrid
    patches: Sequence[Patch]
    dtype: np.dtype[Any]
    #: The library that holds the cores.
    backend: str = "numpy"
    #: The tolerance of operators on this collection; 0 for one that was copied exactly.
    rtol: float = 0.0
    form: QuimbForm = field(default_factory=QuimbForm)
    report: Report = field(default_factory=Report)
    #: Whether operations bound the error at every point, and not only in the Frobenius norm.
    pointwise: bool = False
    care: Care = Care.NONE
    #: It counts only with a `care`.
    operator_error: OperatorError = field(default_factory=OperatorError)
    #: Those of a differential operator, if they are known. Any change of the patches drops them.
    terms: "Terms[PatchedTT]" = ()
    #: The relative error that its values had before a change of form, or before they were sliced.
    earlier_error: float = 0.0
    #: For a derivative, regions that tile the grid, each with the share of the reported error that
    #: it has. Any change of the patches drops them.
    error_shares: tuple[tuple[Projector, float], ...] = ()
    #: Whether a shift has multiplied the bonds since they were last truncated. Only then is it
    #: worth the time for the next shift to search large bonds for dependent indices.
    is_shifted: bool = False
    #: The variables whose positions are frequencies, for plots.
    spectral: frozenset[str] = frozenset()

    #: The device of the cores. It outlasts them in a collection that has become zero.
    device: Any = None
    #: Set if the cores are numpy's, but the user holds the collection as one of jax.
    host: JaxHost | None = None

    # These two travel with the result of an operation until it reaches the user. They are then
    # raised or shown, and cleared, so no operand has them.
    #: Why the patches are only a partial result, if they are.
    failure: str | None = None
    #: Why the result is far less accurate than was asked, if it is.
    warning: str | None = None

    #: The norms of the patches. They outlast any change of the other fields.
    sizes: Sizes = field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        # `replace` hands on the `sizes` of the original, which tell whether its patches changed.
        patches, before = self.patches, self.sizes
        if self.terms and before and not before.are_of(self.grid, patches):
            object.__setattr__(self, "terms", ())
        if not (before and before.patches is patches and _has_dtype(patches, self.dtype)):
            patches = tuple(_with_dtype(patch, self.dtype) for patch in patches)
        if not (before and before.are_of(self.grid, patches)):
            object.__setattr__(self, "sizes", Sizes(self.grid, patches))
            if before:
                object.__setattr__(self, "error_shares", ())
        object.__setattr__(self, "patches", patches)
        if patches:
            object.__setattr__(self, "device", device_of(patches[0].cores[0]))
        if self.host:
            check_available("jax", self.dtype)

    def __getstate__(self) -> dict[str, Any]:
        """jax cannot pickle a device."""
        return {**vars(self), "device": None if self.backend == "jax" else self.device}

    @property
    def known_error(self) -> float:
        """The relative error with which it counts as an operand."""
        return min(max(self.report.error, self.earlier_error), 1.0)

    @property
    def shown_backend(self) -> str:
        """The backend as the user sees it."""
        return "jax" if self.host else self.backend

    def shown(self, array: Array) -> Array:
        """An array or a number like the cores, as the user gets it."""
        return self.host.shown(array) if self.host else array

    @cached_property
    def tree(self) -> Tree:
        """The tree of splits whose leaves hold the numbers of the patches."""
        return build_tree(self.grid, [patch.projector for patch in self.patches])

    @cached_property
    def _is_balanced(self) -> bool:
        return all(a is b for a, b in zip(balanced(self.patches), self.patches, strict=True))

    @property
    def readable(self) -> Sequence[Patch]:
        """The patches in a form whose values can be multiplied out from either end."""
        return self.patches if self._is_balanced else balanced(self.patches)

    def array(self, entries: Any) -> Array:
        """Numpy values as an array like the cores."""
        entries = np.asarray(entries, self.dtype)
        if self.patches:
            return array_like(entries, self.patches[0].cores[0])
        return to_backend(entries, self.backend, self.device)


def _has_dtype(patches: Sequence[Patch], dtype: np.dtype[Any]) -> bool:
    """Whether the `patches` of another `PatchedTT`, whose cores are all alike, have this type."""
    return not patches or dtype_of(patches[0].cores[0]) == dtype


def _with_dtype(patch: Patch, dtype: np.dtype[Any]) -> Patch:
    """The patch with a tuple of contiguous cores of that type. Most have that already."""
    if type(patch.cores) is tuple and all(
        type(core) is np.ndarray and core.dtype == dtype and core.flags.carray
        for core in patch.cores
    ):
        return patch
    return Patch(patch.projector, tuple(cast(core, dtype) for core in patch.cores))


def have_values(*sources: PatchedTT) -> bool:
    """Whether the entries of all cores are known, which they are not under ``jax.jit``."""
    patches = (patch for source in sources if source.backend != "numpy" for patch in source.patches)
    return all(known_values(core) is not None for patch in patches for core in patch.cores)


def on_host(source: PatchedTT) -> PatchedTT:
    """The value with numpy's cores in place of jax's, if all have values and are on the CPU."""
    cores = (core for patch in source.patches for core in patch.cores)
    host = host_for(source.device) if source.backend == "jax" else None
    if not host or any(host_of(core) != host for core in cores):
        return source
    patches = [Patch(p, [np.array(core) for core in cores]) for p, cores in source.patches]
    moved = replace(source, patches=patches, backend="numpy", device=None, host=host)
    return with_terms(moved, source.terms)


def off_host(source: PatchedTT) -> PatchedTT:
    """The inverse of `on_host`, for work with arrays that jax traces."""
    if not (host := source.host):
        return source
    patches = [Patch(p, list(map(host.shown, cores))) for p, cores in source.patches]
    return replace(source, patches=patches, backend="jax", device=host.device, host=None)


def check_disjoint(source: PatchedTT) -> None:
    """Raise a `ValueError` that names two patches if any overlap."""
    for _, members in regions(source.tree):
        if len(members) > 1:
            a, b = (f"{k} on {dict(source.patches[k].projector)}" for k in members[:2])
            raise ValueError(f"the patches {a} and {b} overlap")


def with_patches(source: PatchedTT, patches: Sequence[Patch], **changes: Any) -> PatchedTT:
    """The result of an operation that adds no error. The report carries over."""
    return replace(source, patches=patches, **changes)


def with_terms(source: PatchedTT, terms: Terms[PatchedTT]) -> PatchedTT:
    """The `source` as an operator that has these `terms`."""
    return replace(source, terms=terms) if terms or source.terms else source


def values_at(source: PatchedTT, codes: Codes, shape: tuple[int, ...]) -> Array:
    """The values at the points with these `codes`, as the user's array of this `shape`."""
    with np.errstate(over="ignore", invalid="ignore"):
        flat = patch_values_at(source.grid, source.readable, source.tree, codes, source.array([0]))
    return source.shown(_checked_finite(flat).reshape(shape)[()])


def dense_values(source: PatchedTT) -> Array:
    """All values, as the user's array of the grid's shape."""
    with np.errstate(over="ignore", invalid="ignore"):
        dense = patches_to_dense(source.grid, source.readable, source.array([0]))
    return source.shown(_checked_finite(dense))


def _checked_finite(array: Array) -> Array:
    known = known_values(array)
    if known is not None and not np.isfinite(known).all():
        raise OverflowError(
            f"the values are too large for {known.dtype}: normalize() works at any scale"
        )
    return array


def is_traced(value: Any) -> bool:
    """Whether a value is one of jax's tracers."""
    return backend_of(value) == "jax" and is_tracked(value)


def traced_values(
    source: PatchedTT, points: Sequence[Any], codes_of: Callable[[Sequence[Any]], Codes]
) -> Array:
    """The values at `points` that jax traces, as under ``jit`` and ``vmap``, broadcast together.

    `points` has one array for each variable. `codes_of` finds points on the grid, and gets each
    variable's as a flat numpy array. It runs in a callback, since positions may have more bits than
    jax's integers. With numpy cores, the callback also evaluates them. With jax cores, which may be
    traced too, it only finds each point's patch and indices, and jax evaluates every patch at every
    point.
    """
    if source.backend not in ("numpy", "jax"):
        raise ValueError(f"jax cannot trace a collection of {source.backend}: use .to('jax')")
    jax = sys.modules["jax"]
    check_available("jax", source.dtype)
    shape = np.broadcast_shapes(*map(np.shape, points))

    def callback(function: Callable[[Codes], NDArray[Any]], dtype: Any, *axes: int) -> Array:
        """Trace a numpy function whose result has the further `axes` for each point."""

        def in_numpy(*traced: Any) -> NDArray[Any]:
            given = iter(map(np.asarray, traced))
            arrays = np.broadcast_arrays(*(next(given) if is_traced(p) else p for p in points))
            result = function(codes_of([array.ravel() for array in arrays]))
            return result.reshape((*arrays[0].shape, *axes)).astype(dtype)

        traced = (jax.numpy.broadcast_to(p, shape) for p in points if is_traced(p))
        result_type = jax.ShapeDtypeStruct((*shape, *axes), dtype)
        return jax.pure_callback(in_numpy, result_type, *traced, vmap_method="broadcast_all")

    if source.backend == "numpy":
        on_numpy = replace(source, host=None)
        return callback(lambda codes: values_at(on_numpy, codes, codes.shape[1:]), source.dtype)

    grid, projectors, tree = source.grid, [p.projector for p in source.patches], source.tree
    width = 1 + len(grid.sites)

    def patch_and_indices(codes: Codes) -> NDArray[Any]:
        """A row for each point: the number of its patch, or -1, and then its site indices."""
        table = np.zeros((codes.shape[1], width), np.int64)
        table[:, 0] = -1
        for number, inside in locate(grid, projectors, tree, codes):
            indices = chain_of(grid, projectors[number]).indices(codes[:, inside])
            table[inside, 0] = number
            table[inside, 1 : 1 + len(indices)] = indices.T
        return table

    table = callback(patch_and_indices, np.int32, width).reshape(-1, width)
    total = jax.numpy.zeros(len(table), source.dtype)
    for number, (_, cores) in enumerate(source.readable):
        inside = table[:, 0] == number
        vectors = inside[:, None].astype(source.dtype)
        for site, core in enumerate(cores):
            vectors = advance(vectors, core, table[:, 1 + site] * inside)
        total = total + vectors[:, 0]
    return total.reshape(shape)
