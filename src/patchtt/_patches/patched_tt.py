"""How a collection appears to quimb.

How a collection was made.

The value behind a `PatchCollection`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._grid.codes import Codes
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Tree, build_tree, regions
from .._linalg.backend import (
    Array,
    JaxHost,
    array_like,
    cast,
    check_available,
    device_of,
    host_for,
    host_of,
    known_values,
    to_backend,
)
from .._util.display import table
from .._util.threads import cached_property
from . import values
from .patch import Patch
from .scale import balanced
from .values import patches_to_dense


@dataclass(frozen=True)
class QuimbForm:
    """How patches appear to quimb: as states, or as operators if `rows` is given."""

    #: The ids of the site indices, or of the upper and the lower indices.
    index_ids: tuple[str, ...] = ("k{}",)
    site_tag_id: str = "I{}"
    #: The variables on an operator's upper indices.
    rows: frozenset[str] | None = None

    def as_state(self) -> "QuimbForm":
        return QuimbForm(self.index_ids[:1], self.site_tag_id)

    def readable_on(self, grid: DigitGrid) -> "QuimbForm":
        """This form if its rows can be read back from quimb on the grid; otherwise a state's."""
        if self.rows is None:
            return self
        names = names_for(self.index_ids)
        if set(names) == set(grid.names):
            readable = self.rows == set(names[:1])
        else:
            readable = all(rows_first(s, self.rows) == list(range(len(s))) for s in grid.sites)
        return self if readable else self.as_state()

    def as_operator(self, rows: Collection[str]) -> "QuimbForm":
        ids = ("k{}", "b{}") if self.rows is None else self.index_ids
        return QuimbForm(ids, self.site_tag_id, frozenset(rows))


def rows_first(digits: Sequence[Digit], rows: Collection[str]) -> list[int]:
    """The order that a site's digits have in an MPO."""
    return sorted(range(len(digits)), key=lambda k: digits[k][0] not in rows)


def names_for(ids: tuple[str, ...]) -> list[str]:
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
    evaluations : int
        The number of points that the function received.
    seconds : float
        The wall-clock time.
    """

    converged: bool = True
    error: float = 0.0
    evaluations: int = 0
    seconds: float = 0.0

    def __repr__(self) -> str:
        return (
            f"Report(converged={self.converged}, error={self.error:.2g}, "
            f"evaluations={self.evaluations}, seconds={self.seconds:.3g})"
        )

    def _repr_html_(self) -> str:
        rows = [("converged", self.converged), ("error", f"{self.error:.2g}")]
        rows += [("evaluations", f"{self.evaluations:,}")] * bool(self.evaluations)
        return table("Report", [*rows, ("seconds", f"{self.seconds:.3g}")])


#: The largest bond of an operator that `Care.ROUNDED` keeps exact.
EXACT_BOND = 128


class Care(IntEnum):
    """What sums and products of operators may lose, whatever their tolerance.

    An operator's small entries can matter as much as its large ones: there are far more of them, or
    the large ones cancel.
    """

    NONE = 0
    #: Only rounding errors, and nothing up to `EXACT_BOND`.
    ROUNDED = 1
    #: Nothing, as long as the result fits.
    EXACT = 2


@dataclass(frozen=True, eq=False)
class PatchedTT:
    """Disjoint patches on a grid. Their cores are converted to `dtype`."""

    grid: DigitGrid
    patches: Sequence[Patch]
    dtype: np.dtype[Any]
    backend: str = "numpy"
    #: The tolerance of operators on this collection; 0 for one that was copied exactly.
    rtol: float = 0.0
    form: QuimbForm = field(default_factory=QuimbForm)
    report: Report = field(default_factory=Report)
    #: Whether operations bound the error at every point, and not only in the Frobenius norm.
    pointwise: bool = False
    #: Why the patches are only a partial result, if they are.
    failure: str | None = None
    #: Why the operation that made them was far less accurate than asked, until the user is told.
    warning: str | None = None
    #: Whether a shift has multiplied the bonds since they were last truncated.
    is_shifted: bool = False
    #: A tolerance that ufuncs chose by their noise. Nobody asked for an `rtol` that equals it.
    chosen_rtol: float = 0.0
    care: Care = Care.NONE
    #: The variables whose positions are frequencies, for plots. Files do not keep it.
    spectral: frozenset[str] = frozenset()
    #: That of the cores. It outlasts them in a collection that has become zero.
    device: Any = None
    #: Set if the cores are numpy's, but the user holds the collection as one of jax.
    host: JaxHost | None = None

    def __post_init__(self) -> None:
        patches = tuple(_stored(patch, self.dtype) for patch in self.patches)
        object.__setattr__(self, "patches", patches)
        if patches:
            object.__setattr__(self, "device", device_of(patches[0].cores[0]))
        if self.host:
            check_available("jax", self.dtype)

    def __getstate__(self) -> dict[str, Any]:
        """jax cannot pickle a device."""
        return {**vars(self), "device": None if self.backend == "jax" else self.device}

    @property
    def shown_backend(self) -> str:
        return "jax" if self.host else self.backend

    def shown(self, array: Array) -> Array:
        """An array or a number like the cores, as the user gets it."""
        return self.host.shown(array) if self.host else array

    @cached_property
    def tree(self) -> Tree:
        return build_tree(self.grid, [patch.projector for patch in self.patches])

    @cached_property
    def _even(self) -> bool:
        return all(a is b for a, b in zip(balanced(self.patches), self.patches, strict=True))

    @property
    def readable(self) -> Sequence[Patch]:
        """The patches in a form whose values can be multiplied out from either end."""
        return self.patches if self._even else balanced(self.patches)

    def array(self, entries: Any) -> Array:
        """Numpy values as an array like the cores."""
        entries = np.asarray(entries, self.dtype)
        if self.patches:
            return array_like(entries, self.patches[0].cores[0])
        return to_backend(entries, self.backend, self.device)


def _stored(patch: Patch, dtype: np.dtype[Any]) -> Patch:
    if type(patch.cores) is tuple and all(
        type(core) is np.ndarray and core.dtype == dtype and core.flags.carray
        for core in patch.cores
    ):
        return patch
    return Patch(patch.projector, tuple(cast(core, dtype) for core in patch.cores))


def on_host(source: PatchedTT) -> PatchedTT:
    """With numpy's cores in place of jax's, if all of them have values and are on the CPU."""
    cores = (core for patch in source.patches for core in patch.cores)
    host = host_for(source.device) if source.backend == "jax" else None
    if not host or any(host_of(core) != host for core in cores):
        return source
    patches = [Patch(p, [np.array(core) for core in cores]) for p, cores in source.patches]
    return replace(source, patches=patches, backend="numpy", device=None, host=host)


def off_host(source: PatchedTT) -> PatchedTT:
    """The inverse of `on_host`, for work with arrays that jax traces."""
    if not (host := source.host):
        return source
    patches = [Patch(p, list(map(host.shown, cores))) for p, cores in source.patches]
    return replace(source, patches=patches, backend="jax", device=host.device, host=None)


def check_disjoint(source: PatchedTT) -> None:
    for _, members in regions(source.tree):
        if len(members) > 1:
            a, b = (f"{k} on {dict(source.patches[k].projector)}" for k in members[:2])
            raise ValueError(f"the patches {a} and {b} overlap")


def with_patches(source: PatchedTT, patches: Sequence[Patch], **changes: Any) -> PatchedTT:
    """The result of an operation that adds no error. The report carries over."""
    return replace(source, patches=patches, **changes)


def values_at(source: PatchedTT, codes: Codes, shape: tuple[int, ...]) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        flat = values.patch_values_at(
            source.grid, source.readable, source.tree, codes, source.array([0])
        )
    return source.shown(_in_range(flat).reshape(shape)[()])


def dense_values(source: PatchedTT) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        dense = patches_to_dense(source.grid, source.readable, source.array([0]))
    return source.shown(_in_range(dense))


def _in_range(array: Array) -> Array:
    known = known_values(array)
    if known is not None and not np.isfinite(known).all():
        raise OverflowError(
            f"the values are too large for {known.dtype}: normalize() works at any scale"
        )
    return array
