"""Text, tables and pictures. Each picture returns its matplotlib axes."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from ..._ops import extremes
from ..._ops.fourier.spectrum import centred, is_crowded
from ..._plots import draw, view
from ..._util.display import table
from ..._util.threads import public_methods
from .base import Base

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_methods
class Pictures(Base):
    """The summaries for a terminal and a notebook, and the plots."""

    def __repr__(self) -> str:
        return (
            f"PatchCollection(patches={len(self)}, max_bond={self.max_bond()}, "
            f"num_params={self.num_params}, dtype={self.dtype}, "
            f"{'' if self.report.converged else 'converged=False, '}grid={self.grid})"
        )

    def _repr_html_(self) -> str:
        rows = [
            ("patches", f"{len(self):,}"),
            ("largest bond", self.max_bond()),
            ("parameters", f"{self.num_params:,}"),
            ("type", f"{self.dtype}, {self.backend}"),
            ("rtol", f"{self.rtol:.2g}, {'pointwise' if self.pointwise else 'Frobenius'}"),
        ]
        return table("PatchCollection", rows) + self.grid._repr_html_() + self.report._repr_html_()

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
        shown = view.view_of(self._grid, names, at, None, (1, 1)).spans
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
