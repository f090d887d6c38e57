"""The value behind a `PatchCollection`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._cached import cached_property
from .._grid.codes import Codes
from .._grid.digits import DigitGrid
from .._grid.projector import Tree, build_tree, regions
from .._train.backend import (
    Array,
    cast,
    check_available,
    constant,
    device_of,
    known_values,
    to_backend,
)
from .._train.jax_host import JaxHost, host_for, host_of
from . import values
from .dense import to_dense
from .form import Form
from .patch import Patch
from .report import Report
from .scale import balanced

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
class Contents:
    """Disjoint patches on a grid. Their cores are converted to `dtype`."""

    grid: DigitGrid
    patches: Sequence[Patch]
    dtype: np.dtype[Any]
    backend: str = "numpy"
    #: The tolerance of operators on this collection; 0 for one that was copied exactly.
    rtol: float = 0.0
    form: Form = field(default_factory=Form)
    report: Report = field(default_factory=Report)
    #: Whether operations bound the error at every point, and not only in the Frobenius norm.
    pointwise: bool = False
    #: Why the patches are only a partial result, if they are.
    failure: str | None = None
    #: Why the operation that made them was far less accurate than asked, until the user is told.
    doubt: str | None = None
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
            return constant(entries, self.patches[0].cores[0])
        return to_backend(entries, self.backend, self.device)


def _stored(patch: Patch, dtype: np.dtype[Any]) -> Patch:
    if type(patch.cores) is tuple and all(
        type(core) is np.ndarray and core.dtype == dtype and core.flags.carray
        for core in patch.cores
    ):
        return patch
    return Patch(patch.projector, tuple(cast(core, dtype) for core in patch.cores))


def on_host(source: Contents) -> Contents:
    """With numpy's cores in place of jax's, if all of them have values and are on the CPU."""
    cores = (core for patch in source.patches for core in patch.cores)
    host = host_for(source.device) if source.backend == "jax" else None
    if not host or any(host_of(core) != host for core in cores):
        return source
    patches = [Patch(p, [np.array(core) for core in cores]) for p, cores in source.patches]
    return replace(source, patches=patches, backend="numpy", device=None, host=host)


def off_host(source: Contents) -> Contents:
    """The inverse of `on_host`, for work with arrays that jax traces."""
    if not (host := source.host):
        return source
    patches = [Patch(p, list(map(host.shown, cores))) for p, cores in source.patches]
    return replace(source, patches=patches, backend="jax", device=host.device, host=None)


def check_disjoint(source: Contents) -> None:
    for _, members in regions(source.tree):
        if len(members) > 1:
            a, b = (f"{k} on {dict(source.patches[k].projector)}" for k in members[:2])
            raise ValueError(f"the patches {a} and {b} overlap")


def exact(source: Contents, patches: Sequence[Patch], **changes: Any) -> Contents:
    """The result of an operation that adds no error. The report carries over."""
    return replace(source, patches=patches, **changes)


def values_at(source: Contents, codes: Codes, shape: tuple[int, ...]) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        flat = values.values_at(source.grid, source.readable, source.tree, codes, source.array([0]))
    return source.shown(_in_range(flat).reshape(shape)[()])


def dense_values(source: Contents) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        dense = to_dense(source.grid, source.readable, source.array([0]))
    return source.shown(_in_range(dense))


def _in_range(array: Array) -> Array:
    known = known_values(array)
    if known is not None and not np.isfinite(known).all():
        raise OverflowError(
            f"the values are too large for {known.dtype}: normalize() works at any scale"
        )
    return array
