"""The value behind a `PatchCollection`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._grid.codes import Codes
from .._grid.digits import DigitGrid
from .._grid.projector import Tree, build_tree, regions
from .._train.backend import Array, cast, constant, device_of, known_values, to_backend
from . import values
from .form import Form
from .patch import Patch
from .report import Report
from .scale import balanced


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
    #: That of the cores. It outlasts them in a collection that has become zero.
    device: Any = None

    def __post_init__(self) -> None:
        patches = tuple(
            Patch(projector, tuple(cast(core, self.dtype) for core in cores))
            for projector, cores in self.patches
        )
        object.__setattr__(self, "patches", patches)
        if patches:
            object.__setattr__(self, "device", device_of(patches[0].cores[0]))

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
    return _in_range(flat).reshape(shape)[()]


def dense_values(source: Contents) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return _in_range(values.to_dense(source.grid, source.readable, source.array([0])))


def _in_range(array: Array) -> Array:
    known = known_values(array)
    if known is not None and not np.isfinite(known).all():
        raise OverflowError(
            f"the values are too large for {known.dtype}: normalize() works at any scale"
        )
    return array
