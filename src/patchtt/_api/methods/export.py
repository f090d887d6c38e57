"""The methods that hand a collection to quimb, a file, another array library or the screen."""

import copy
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self, overload

from ..._budget.target import Target
from ..._formula.polynomial import is_polynomial
from ..._formula.steps import MUTABLE_BACKENDS
from ..._io import collection, labelled
from ..._linalg.backend import read_only, to_numpy
from ..._ops import exact, extremes, quimb_objects
from ..._ops.fourier.spectrum import centred, is_crowded
from ..._patches.patched_tt import dense_values
from ..._plots import draw, pixels
from ..._quimb import convert
from ..._util.display import table
from ..._util.files import PathLike, as_path
from ..._util.threads import public_methods
from .. import options
from ..options import MatrixProductOperator, MatrixProductState, Train
from .base import Base

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_methods
class Export(Base):
    """Patches as quimb objects, files, backends, the cores as parameters, and pictures."""

    def __iter__(self) -> Iterator[Train]:
        return (self[k] for k in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Train: ...

    @overload
    def __getitem__(self, index: slice) -> list[Train]: ...

    def __getitem__(self, index: int | slice) -> Train | list[Train]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if isinstance(index, Base):
            raise TypeError("F[k] is a patch. To select by a mask M, use np.where(M, F, 0)")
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

    def to_xarray(self) -> Any:
        """The dense values as an `xarray.DataArray`, with the grid's names and coordinates.

        Its attributes describe the grid, so that `from_dense` gives the same one back.
        """
        values = to_numpy(self._exact_if_mask(dense_values(self._tt)))
        return labelled.data_array(values, self._grid)

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file for `load`. A save that fails leaves an earlier file as it was."""
        collection.write(self._tt, as_path(path), is_mask=self._is_mask)

    def to(self, backend: str) -> Self:
        """The collection on an autoray backend, such as "torch", "jax" or "numpy"."""
        return self._moved(exact.on_backend(self._tt, backend))

    def astype(self, dtype: Any) -> Self:
        """The collection in single or double precision. Use `real` to drop imaginary parts.

        Single precision raises a nonzero `rtol` to 1e-5, and adds its rounding to `report.error`.
        """
        result = exact.converted(self._tt, dtype)
        return self._wrap(result) if result.dtype.kind == "c" else self._moved(result)

    # What quimb.tensor.pack and unpack call

    def copy(self) -> Self:
        """A collection that shares this one's cores."""
        return copy.copy(self)

    def get_params(self) -> list[list[Any]]:
        """The cores of each patch, with axes (left, site, right). torch's are not copies."""
        if self._formula.steps and self._like.backend in MUTABLE_BACKENDS:
            self._tt = self._tt  # The user may change the cores, so its formula no longer holds.
        return [[self._tt.shown(read_only(core)) for core in p.cores] for p in self._tt.patches]

    def set_params(self, params: Sequence[Sequence[Any]]) -> None:
        """Replace the cores by others of the same shapes. No other call changes a collection.

        numpy arrays are copied. Others are kept as they are, so that gradients reach them.
        """
        self._tt = exact.with_params(self._tt, params)

    # Text, tables and pictures. Each picture returns its matplotlib axes.

    @property
    def _shows_its_formula(self) -> bool:
        """Whether to leave it uncomputed, since it may be a step that has no train of its own."""
        steps = self._formula.steps.values()
        return self._formula.value is None and not all(map(is_polynomial, steps))

    def __repr__(self) -> str:
        if self._shows_its_formula:
            return (
                f"PatchCollection(not yet computed: {self._formula.text()}, "
                f"dtype={self.dtype}, grid={self.grid})"
            )
        return (
            f"PatchCollection(patches={len(self)}, max_bond={self.max_bond()}, "
            f"num_params={self.num_params}, dtype={self.dtype}, "
            f"{'' if self.report.converged else 'converged=False, '}grid={self.grid})"
        )

    def _repr_html_(self) -> str:
        settings = [
            ("type", f"{self.dtype}, {self.backend}"),
            ("rtol", f"{self.rtol:.2g}, {'pointwise' if self.pointwise else 'Frobenius'}"),
        ]
        if self._shows_its_formula:
            rows = [("not yet computed", self._formula.text()), *settings]
            return table("PatchCollection", rows) + self.grid._repr_html_()
        sizes = [
            ("patches", f"{len(self):,}"),
            ("largest bond", self.max_bond()),
            ("parameters", f"{self.num_params:,}"),
        ]
        tables = table("PatchCollection", [*sizes, *settings]), self.grid._repr_html_()
        return "".join(tables) + self.report._repr_html_()

    def plot(
        self,
        *names: str,
        at: Mapping[str, Any] | None = None,
        window: Mapping[str, Any] | None = None,
        part: Literal["real", "imag", "abs", "angle"] | None = None,
        outlines: bool = False,
        spectrum: bool | None = None,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> "Axes":
        """A line over one variable or a map over two.

        A peak narrower than a pixel shows at its height, and a finer oscillation as its envelope.

        Parameters
        ----------
        *names : str
            The variables to show. By default, the first two that `at` leaves.
        at : mapping, optional
            The coordinates of the others. By default, the middle of each axis.
        window : mapping, optional
            A pair of coordinates for a variable that is shown, to zoom in.
        part : str, optional
            Of complex values. By default a map shows the real part, and a line both parts.
        outlines : bool
            Draw the edges of the patches.
        spectrum : bool, optional
            Show whole frequencies with 0 in the middle, zoomed in on those that matter. A `window`
            is then in those. By default this is done for a result of `fft` that would otherwise be
            squeezed into the ends of its axes.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **style
            For matplotlib, such as `color` and `label` of a line, or `cmap` and `norm` of a map.
        """
        source = self._tt
        shown = pixels.view_of(self._grid, names, at, None, (1, 1)).spans
        frequencies = [span.variable.name for span in shown]
        if spectrum is None:
            frequencies = [name for name in frequencies if name in source.spectral and not window]
        if frequencies and (spectrum is None or spectrum):
            zoomed, windows = centred(source, frequencies)
            if spectrum or is_crowded(source, windows):
                source, window = zoomed, {**windows, **(window or {})}
        pivots = partial(extremes.features_within, source)
        return draw.values(source, pivots, names, at, window, part, outlines, ax, style)

    def plot_patches(
        self,
        *names: str,
        at: Mapping[str, Any] | None = None,
        window: Mapping[str, Any] | None = None,
        tree: bool = False,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> "Axes":
        """The tiling, or the `tree` of splits, coloured by the largest bond of each patch.

        The other options are as for `plot`. Regions that are zero stay blank. Patches that differ
        only in digits finer than a pixel appear as a mixture of their colours.
        """
        if not tree:
            return draw.tiling(self._tt, names, at, window, ax, style)
        if names or at or window:
            raise ValueError("the tree shows all patches, and takes no names, at or window")
        return draw.tree(self._tt, ax, style)

    def plot_bonds(self, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The bonds along the chain, with one line for each patch, in a `style` of matplotlib's."""
        return draw.bonds(self._tt, ax, style)
