"""`PatchCollection`, the face of a patched function."""

import math
import operator
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from . import _quimb
from ._checks import tolerance
from ._grid.codes import coding_of, flat_points
from ._grid.grid import Grid, checked_grid
from ._grid.layout import Digit, checked_name
from ._grid.projector import Projector, Tree, build_tree, regions
from ._patching.merge import add_overlapping, merge_all, total_norm
from ._patching.patch import Patch, widen
from ._patching.values import sum_over, to_dense, values_at
from ._report import Report
from ._train import cores as train


class PatchCollection:
    """A function on a grid, stored as disjoint patches and zero where no patch lies.

    A collection is immutable. Iterating over it yields each patch as a quimb MPS or MPO of full
    length that is zero outside its region, with a tag such as ``"PATCH:x[0]=1"`` per fixed digit.

    Parameters
    ----------
    patches : iterable of MatrixProductState or MatrixProductOperator
        Tagged patches, such as iteration yields. They are copied. They must not overlap, and
        each must be zero outside the region that its tags describe.
    grid : Grid
        The grid of the patches.
    """

    def __init__(self, patches: Iterable[Any], grid: Grid) -> None:
        checked_grid(grid)
        if _quimb.is_train(patches):
            patches = [patches]
        read = [_quimb.read_tagged(tn, grid) for tn in patches]
        forms = [form for _, form in read] or [_quimb.Form()]
        if any(form.rows != forms[0].rows for form in forms):
            raise ValueError("the patches must be all MPS, or all MPO with the same dimensions")
        self._fill(grid, [patch for patch, _ in read], 0.0, Report(), forms[0], None)
        for _, members in regions(self._tree):
            if len(members) > 1:
                a, b = (f"{k} on {dict(self._patches[k].projector)}" for k in members[:2])
                raise ValueError(f"the patches {a} and {b} overlap")

    @classmethod
    def _from_patches(
        cls,
        grid: Grid,
        patches: Sequence[Patch],
        *,
        rtol: float,
        report: Report,
        form: _quimb.Form | None = None,
        dtype: Any = None,
    ) -> Self:
        """Wrap patches that are known to be disjoint, without a copy."""
        collection = cls.__new__(cls)
        collection._fill(grid, patches, rtol, report, form or _quimb.Form(), dtype)
        return collection

    def _fill(
        self,
        grid: Grid,
        patches: Sequence[Patch],
        rtol: float,
        report: Report,
        form: _quimb.Form,
        dtype: Any,
    ) -> None:
        if dtype is None:
            dtype = np.result_type(*({patch.cores[0].dtype for patch in patches} or {float}))
        self._grid, self._rtol, self._report, self._form = grid, rtol, report, form
        self._dtype = np.dtype(dtype)
        self._patches = tuple(
            Patch(projector, tuple(np.ascontiguousarray(core, dtype) for core in cores))
            for projector, cores in patches
        )

    @cached_property
    def _tree(self) -> Tree:
        return build_tree(self._grid, [patch.projector for patch in self._patches])

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self._grid

    @property
    def projectors(self) -> tuple[Mapping[Digit, int], ...]:
        """For each patch, a read-only mapping from (name, digit number) to the fixed value."""
        return tuple(patch.projector for patch in self._patches)

    @property
    def report(self) -> Report:
        """How the collection was made."""
        return self._report

    @property
    def num_params(self) -> int:
        """The number of stored entries. Fixed sites store none."""
        return sum(train.num_params(patch.cores) for patch in self._patches)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries."""
        return self._dtype

    @property
    def backend(self) -> str:
        """The autoray name of the library that holds the cores."""
        return "numpy"

    def max_bond(self) -> int:
        """The largest bond of any patch; 0 if there is no patch."""
        return max((train.max_bond(patch.cores) for patch in self._patches), default=0)

    def __len__(self) -> int:
        return len(self._patches)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"patch {index} is out of range for {len(self)} patches")
        return _quimb.write(self._grid, self._patches[index], self._form)

    def __repr__(self) -> str:
        return (
            f"PatchCollection(patches={len(self)}, max_bond={self.max_bond()}, "
            f"num_params={self.num_params}, dtype={self._dtype}, "
            f"{'' if self._report.converged else 'converged=False, '}grid={self._grid})"
        )

    def __call__(self, /, *coordinates: Any, **named: Any) -> Any:
        """The values at the grid points nearest to the coordinates, which broadcast.

        Coordinates come in the grid's order or by name. The upper end of an interval is accepted.
        """
        shape, arrays = flat_points(self._grid, coordinates, named)
        return self._values(coding_of(self._grid).nearest(arrays), shape)

    def at(self, /, *positions: Any, **named: Any) -> Any:
        """The values at positions counted from 0, which broadcast. Any Python integer works."""
        shape, arrays = flat_points(self._grid, positions, named)
        return self._values(coding_of(self._grid).at(arrays), shape)

    def _values(self, codes: Any, shape: tuple[int, ...]) -> Any:
        values = values_at(self._grid, self._patches, self._tree, codes, self._dtype)
        return values.reshape(shape)[()]

    def to_dense(self) -> Any:
        """An array of shape ``grid.shape``. Raises `MemoryError` at once if it cannot fit."""
        return to_dense(self._grid, self._patches, self._dtype)

    def to_mps(self, *, rtol: float | None = None) -> Any:
        """The patches summed into one quimb MPS, with the site dimensions ``grid.site_dims``.

        The error is at most `rtol` times the Frobenius norm; None means the tolerance that the
        collection was made with. With None, a collection of one patch is handed over as it is.
        """
        patch: Patch | None
        if rtol is None and len(self) == 1:
            patch = self._patches[0]
        else:
            budget = (self._rtol if rtol is None else tolerance(rtol, "rtol")) * self.norm()
            patch = merge_all(self._grid, self._patches, self._tree, budget)
        if patch is None:
            patch = Patch(Projector(), tuple(train.zeros(self._grid.site_dims, self._dtype)))
        cores = tuple(core.copy() for core in widen(self._grid, patch, Projector()).cores)
        form = self._form if self._form.rows is None else _quimb.Form()
        return _quimb.write(self._grid, Patch(Projector(), cores), form, shared=False)

    def sum(self, *names: str) -> Any:
        """The sum over the named variables, as a collection; over all or none, as a number."""
        return self._reduce(names, integrate=False)

    def integrate(self, *names: str) -> Any:
        """Like `sum`, times the spacing of each variable: the rectangle rule on the grid."""
        return self._reduce(names, integrate=True)

    def _reduce(self, names: Sequence[str], *, integrate: bool) -> Any:
        start = time.perf_counter()
        grid = self._grid
        names = [checked_name(name, grid.names, "the call") for name in names] or grid.names
        if len(set(names)) < len(names):
            raise ValueError(f"a variable is named twice in {names}")
        # An integral is a mean times a volume, which stays in range where a sum would overflow.
        factor = math.prod(grid._variables[name].extent for name in names) if integrate else 1
        parts = [sum_over(grid, patch, names, mean=integrate) for patch in self._patches]
        parts = [Patch(projector, (cores[0] * factor, *cores[1:])) for projector, cores in parts]
        if len(names) == len(grid.names):
            return np.array([part.cores[0].item() for part in parts], self._dtype).sum()
        rest = grid._without(names)
        patches, error = add_overlapping(rest, parts, self._rtol)
        seconds = time.perf_counter() - start
        report = Report(converged=self._report.converged, error=error, seconds=seconds)
        return self._from_patches(rest, patches, rtol=self._rtol, report=report, dtype=self._dtype)

    def norm(self) -> float:
        """The Frobenius norm: the root of the sum of squared moduli over all grid points."""
        return total_norm(self._patches)


def from_quimb(tn: Any, grid: Grid | None = None) -> PatchCollection:
    """An exact copy of a quimb MPS or MPO, as a collection of one patch.

    Parameters
    ----------
    tn : MatrixProductState or MatrixProductOperator
        An open chain. Its tags are ignored; its index ids are kept for handing patches back.
    grid : Grid, optional
        A grid with the same site dimensions. On a site of an MPO the row digits come first.
        By default there is one integer variable per index id: ``k``, and ``b`` for the columns.
    """
    grid, patch, form = _quimb.read(tn, None if grid is None else checked_grid(grid))
    return PatchCollection._from_patches(grid, [patch], rtol=0.0, report=Report(), form=form)
