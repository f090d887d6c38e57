"""The methods that hand a collection to quimb, to a file or to another array library."""

import copy
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Self, overload

from ..._budget.target import Target
from ..._io import collection
from ..._ops import exact, quimb_objects
from ..._quimb import convert
from ..._util.files import PathLike, as_path
from ..._util.threads import public_methods
from .. import options
from ..options import MatrixProductOperator, MatrixProductState, Train
from .base import Base


@public_methods
class Export(Base):
    """Patches as quimb objects, files, backends, and the cores as parameters."""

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
        form = self._tt.form.readable_on(self._grid)
        return convert.patch_to_quimb(self._grid, self._tt.patches[index], form, self._tt.shown)

    def to_mps(
        self, *, rtol: float | None = None, pointwise: bool | None = None
    ) -> MatrixProductState:
        """The patches summed into one quimb MPS, with the site dimensions ``grid.site_dims``.

        `rtol` and `pointwise` default to the collection's own. With no `rtol`, a collection of one
        patch is handed over as it is.
        """
        form = self._tt.form.as_state()
        return quimb_objects.to_train(self._tt, self._grid, form, self._one_train(rtol, pointwise))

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
        upper, lower = options.name_list(rows), options.name_list(cols)
        grid = quimb_objects.operator_grid(self._grid, upper, lower)
        form = self._tt.form.as_operator(upper)
        return quimb_objects.to_train(self._tt, grid, form, self._one_train(rtol, pointwise))

    def _one_train(self, rtol: float | None, pointwise: bool | None) -> Target | None:
        """The target for joining the patches, or None if there is nothing to join or truncate."""
        target = self._unlimited_target(rtol, pointwise, max_bond=None)
        return None if rtol is None and len(self) < 2 else target

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file for `load`. A save that fails leaves an earlier file as it was."""
        collection.write(self._tt, as_path(path))

    def to(self, backend: str) -> Self:
        """The collection on an autoray backend, such as "torch", "jax" or "numpy"."""
        return self._wrap(exact.on_backend(self._tt, backend))

    def astype(self, dtype: Any) -> Self:
        """The collection in single or double precision. Use `real` to drop imaginary parts."""
        return self._wrap(exact.astype(self._tt, dtype))

    # What quimb.tensor.pack and unpack call

    def copy(self) -> Self:
        """A collection that shares this one's cores."""
        return copy.copy(self)

    def get_params(self) -> list[list[Any]]:
        """The cores of each patch, with axes (left, site, right). torch's are not copies."""
        return exact.params(self._tt)

    def set_params(self, params: Sequence[Sequence[Any]]) -> None:
        """Replace the cores by others of the same shapes. No other call changes a collection.

        numpy arrays are copied. Others are kept as they are, so that gradients reach them.
        """
        self._tt = exact.with_params(self._tt, params)
