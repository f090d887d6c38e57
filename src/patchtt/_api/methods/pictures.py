"""Text, tables and pictures. Each picture returns its matplotlib axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from ..._display import table
from ..._plots import draw
from ..._threads import one_call_each
from .base import Base

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@one_call_each
class Pictures(Base):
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
        ax: "Axes | None" = None,
    ) -> "Axes":
        """A line over one variable or a map over two, from one grid point for each pixel.

        A feature narrower than a pixel may not show; a `window` brings it out.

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
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        """
        return draw.values(self._contents, names, at, window, part, outlines, ax)

    def plot_patches(
        self,
        *names: str,
        at: Mapping[str, Any] | None = None,
        window: Mapping[str, Any] | None = None,
        tree: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The tiling, or the `tree` of splits, coloured by the largest bond of each patch.

        The other options are as for `plot`. Regions that are zero stay blank. Patches that differ
        only in digits finer than a pixel appear as a mixture of their colours.
        """
        if not tree:
            return draw.tiling(self._contents, names, at, window, ax)
        if names or at or window:
            raise ValueError("the tree shows all patches, and takes no names, at or window")
        return draw.tree(self._contents, ax)

    def plot_bonds(self, *, ax: "Axes | None" = None) -> "Axes":
        """The bonds along the chain, with one line for each patch."""
        return draw.bonds(self._contents, ax)
