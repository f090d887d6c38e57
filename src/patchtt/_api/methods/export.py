"""The way out: to quimb, to files, and to other arrays."""

import copy
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Self, overload

from ... import _algebra as algebra
from ... import _budget as budget
from ... import _files as files
from ..._atomic import PathLike, as_path
from ..._quimb import convert
from ..._threads import one_call_each
from .. import options
from ..types import MatrixProductOperator, MatrixProductState, Train
from .base import Base


@one_call_each
class Export(Base):
    def __iter__(self) -> Iterator[Train]:
        return (self[k] for k in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Train: ...

    @overload
    def __getitem__(self, index: slice) -> list[Train]: ...

    def __getitem__(self, index: int | slice) -> Train | list[Train]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"patch {index} is out of range for {len(self)} patches")
        form = self._contents.form.readable_on(self._grid)
        return convert.write(self._grid, self._contents.patches[index], form, self._contents.shown)

    def to_mps(
        self, *, rtol: float | None = None, pointwise: bool | None = None
    ) -> MatrixProductState:
        """The patches summed into one quimb MPS, with the site dimensions ``grid.site_dims``.

        `rtol` and `pointwise` default to the collection's own. With no `rtol`, a collection of one
        patch is handed over as it is.
        """
        form = self._contents.form.as_state()
        return algebra.handover.to_train(
            self._contents, self._grid, form, self._one_train(rtol, pointwise)
        )

    def to_mpo(
        self,
        rows: str | Sequence[str],
        cols: str | Sequence[str],
        *,
        rtol: float | None = None,
        pointwise: bool | None = None,
    ) -> MatrixProductOperator:
        """Like `to_mps`, as an MPO with the named variables on its upper and its lower indices.

        Unless the layout is fused, the k-th site of the rows is joined to that of the columns.
        """
        upper, lower = ([names] if isinstance(names, str) else names for names in (rows, cols))
        grid = algebra.handover.operator_grid(self._grid, upper, lower)
        form = self._contents.form.as_operator(upper)
        return algebra.handover.to_train(
            self._contents, grid, form, self._one_train(rtol, pointwise)
        )

    def _one_train(
        self, rtol: float | None, pointwise: bool | None
    ) -> "budget.target.Target | None":
        target = options.target([self._contents], rtol, pointwise, None)
        return None if rtol is None and len(self) < 2 else target

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file for `load`. A save that fails leaves an earlier file as it was."""
        files.collection.write(self._contents, as_path(path))

    def to(self, backend: str) -> Self:
        """The collection on an autoray backend, such as "torch", "jax" or "numpy"."""
        return self._wrap(algebra.storage.on_backend(self._contents, backend))

    def astype(self, dtype: Any) -> Self:
        """The collection in single or double precision. Use `real` to drop imaginary parts."""
        return self._wrap(algebra.storage.astype(self._contents, dtype))

    # What quimb.tensor.pack and unpack call

    def copy(self) -> Self:
        """A collection that shares this one's cores."""
        return copy.copy(self)

    def get_params(self) -> list[list[Any]]:
        """The cores of each patch, with axes (left, site, right). torch's are not copies."""
        return algebra.storage.params(self._contents)

    def set_params(self, params: Sequence[Sequence[Any]]) -> None:
        """Replace the cores by others of the same shapes. No other call changes a collection.

        numpy arrays are copied. Others are kept as they are, so that gradients reach them.
        """
        self._contents = algebra.storage.with_params(self._contents, params)
