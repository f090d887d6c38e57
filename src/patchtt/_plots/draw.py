"""The four plots of a collection: its values, its tiling, its tree of patches and its bonds.

Their arguments are those of the public plot methods, where they are explained. Each draws on the
matplotlib axes `ax`, or in a new figure if that is None, and returns the axes.
"""

import itertools
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._grid.digit_grid import Digit
from .._grid.projector import Branch, Tree, compatible
from .._grid.variables import Listed
from .._patches.patched_tt import PatchedTT
from .._patches.values import locate
from .._tt.cores import max_bond
from .._util.interrupts import imported
from .pixels import Pixels, View, view_of

Style: TypeAlias = Mapping[str, Any]  # The user's keyword arguments for matplotlib.

_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs, "angle": np.angle}


def values(
    source: PatchedTT,
    pivots_of: Callable[[Mapping[Digit, int]], Codes],
    names: Sequence[str],
    at: Any,
    window: Any,
    part: Any,
    outlines: bool,
    ax: Any,
    style: Style,
) -> Any:
    """Draw the values, as lines over one variable or as an image over two.

    `pivots_of` takes the fixed digits of the slice that is shown, and gives points on its features.
    """
    if part not in (None, *_PARTS):
        raise ValueError(f"part must be one of {list(_PARTS)}, got {part!r}")
    view, ax = _prepare_view(source, names, at, window, ax)
    pixels = Pixels(source, view, pivots_of(view.fixed()))
    if part:
        parts = {part: _PARTS[part]}
    elif source.dtype.kind == "c":
        parts = {"real": np.real, "imag": np.imag}
    else:
        parts = {"": np.real}  # Real values need no label.
    if len(view.spans) == 2:
        label = next(iter(parts))
        _draw_image(ax, view, pixels.image(parts[label]), label, style)
    else:
        _draw_lines(ax, pixels, parts, style)
    if outlines:
        _draw_outlines(ax, view, source)
    return ax


def tiling(
    source: PatchedTT, names: Sequence[str], at: Any, window: Any, ax: Any, style: Style
) -> Any:
    """Draw the regions of the patches, coloured by their largest bond dimension."""
    view, ax = _prepare_view(source, names, at, window, ax)
    mesh = view.codes(view.mesh(random.Random(0)))  # So that fine digits take all their values.
    codes = mesh.reshape(len(mesh), -1)
    largest = np.full(codes.shape[1], np.nan)
    projectors = [patch.projector for patch in source.patches]
    for number, points in locate(source.grid, projectors, source.tree, codes):
        largest[points] = max_bond(source.patches[number].cores)
    colorbar = _draw_image(ax, view, largest.reshape(-1, mesh.shape[-1]), "largest bond", style)
    colorbar.ax.locator_params("y", integer=True)
    if len(view.spans) == 1:
        ax.set_yticks([])
    _draw_outlines(ax, view, source)
    return ax


def tree(source: PatchedTT, ax: Any, style: Style) -> Any:
    """Draw the decision tree. A patch is a leaf, as deep as the digits that single it out."""
    ax = _axes(ax)
    leaves: list[tuple[int, int]] = []  # The depth and the largest bond of each patch.
    x: list[float] = []
    y: list[float] = []

    def place(node: Tree, depth: int) -> float:
        """Add the leaves and the edges below a node, and return its x."""
        if not isinstance(node, Branch):
            leaves.extend((depth, max_bond(source.patches[k].cores)) for k in node)
            return len(leaves) - 1
        children = [place(child, depth + 1) for child in node.children.values()]
        middle = (children[0] + children[-1]) / 2
        for child in children:
            x.extend([middle, child, np.nan])
            y.extend([depth, depth + 1, np.nan])
        return middle

    place(source.tree, 0)
    depths, largest = np.reshape(leaves, (-1, 2)).T
    ax.plot(x, y, color="grey", linewidth=0.6, zorder=1)
    dots = ax.scatter(range(len(leaves)), depths, **{"c": largest, "s": 18, "zorder": 2, **style})
    ax.figure.colorbar(dots, ax=ax, label="largest bond").ax.locator_params("y", integer=True)
    ax.set(xticks=[], ylabel="fixed digits")
    ax.yaxis.set_inverted(True)
    ax.locator_params("y", integer=True)
    return ax


def bonds(source: PatchedTT, ax: Any, style: Style) -> Any:
    """Draw the bond dimensions of each patch along the sites of the grid.

    A bond passes unchanged through the sites that a patch fixes, as in the patch's quimb object.
    """
    ax = _axes(ax)
    sites = np.arange(len(source.grid.sites) + 1)
    lines = np.empty((len(sites), len(source.patches)), int)
    for number, (projector, cores) in enumerate(source.patches):
        sizes = np.array([1, *(core.shape[2] for core in cores)])
        lines[:, number] = sizes[np.searchsorted(chain_of(source.grid, projector).sites, sites)]
    drawn = ax.plot(sites, lines, linewidth=1, alpha=0.8)
    for number, line in enumerate(drawn):
        # The legend gets one entry for all the lines.
        line.set(**{key: value for key, value in style.items() if key != "label" or number == 0})
    if "label" in style:
        ax.legend()
    ax.set(xlabel="sites to the left", ylabel="bond")
    ax.locator_params(integer=True)
    return ax


def _axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        plt = imported("matplotlib.pyplot")
    except ImportError as error:
        raise ImportError("plots need matplotlib, which patchtt's extra 'plot' installs") from error
    return plt.subplots(layout="constrained")[1]


def _prepare_view(
    source: PatchedTT, names: Sequence[str], at: Any, window: Any, ax: Any
) -> tuple[View, Any]:
    """The view at the resolution of the axes, and the axes with their labels set."""
    view_of(source.grid, names, at, window, (1, 1))  # Bad arguments leave no empty figure.
    ax = _axes(ax)
    view = view_of(source.grid, names, at, window, ax.bbox.size)
    ax.set_xlabel(view.spans[0].variable.name)
    if len(view.spans) == 2:
        ax.set_ylabel(view.spans[1].variable.name)
    if view.others:
        variables = source.grid.variables
        fixed = {name: variables[name].coordinate_at(m) for name, m in view.others.items()}
        ax.set_title(", ".join(f"{name} = {x:.6g}" for name, x in fixed.items()))
    return view, ax


def _draw_lines(ax: Any, pixels: Pixels, parts: Mapping[str, Any], style: Style) -> None:
    """Draw a line for each part. If the user fixes their colour, the second one is dashed."""
    label = style.get("label")
    needs_dashes = style.keys() & {"color", "c"} and not style.keys() & {"linestyle", "ls"}
    for number, (name, part) in enumerate(parts.items()):
        options = dict(style)
        options["label"] = f"{label} ({name})" if label and len(parts) > 1 else label or name
        if number > 0 and needs_dashes:
            options["linestyle"] = "--"
        ax.plot(*pixels.line(part), **options)
    if label or any(parts):
        ax.legend()


def _draw_image(ax: Any, view: View, data: NDArray[Any], label: str, style: Style) -> Any:
    """Draw a value for each pixel, and return the colour bar. One variable gives a strip."""
    if any(isinstance(span.variable, Listed) for span in view.spans):
        x, y = _with_strip([list(map(span.edge, span.borders())) for span in view.spans])
        image = ax.pcolormesh(x, y, data, **style)
    else:
        x, y = _with_strip([(span.edge(span.start), span.edge(span.stop)) for span in view.spans])
        defaults = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        image = ax.imshow(data, **{"extent": [*x, *y], **defaults, **style})
    return ax.figure.colorbar(image, ax=ax, label=style.get("label", label))


def _draw_outlines(ax: Any, view: View, source: PatchedTT) -> None:
    """Draw a box around each piece of a patch. All are one line with gaps, which stays quick."""
    fixed = view.fixed()
    boxes = dict.fromkeys(
        box
        for patch in source.patches
        if compatible(patch.projector, fixed)
        for box in itertools.product(*(span.pieces(patch.projector) for span in view.spans))
    )
    x: list[float] = []
    y: list[float] = []
    for (left, right), (bottom, top) in map(_with_strip, boxes):
        x += left, right, right, left, left, np.nan
        y += bottom, bottom, top, top, bottom, np.nan
    transform = ax.transData if len(view.spans) == 2 else ax.get_xaxis_transform()
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.plot(x, y, color="black", linewidth=0.5 if len(boxes) < 1000 else 0.1, transform=transform)
    ax.set(**limits)


def _with_strip(edges: Sequence[Sequence[float]]) -> Sequence[Sequence[float]]:
    """The edges along x and y. With a single variable, y runs from 0 to 1."""
    return edges if len(edges) == 2 else [edges[0], (0, 1)]
