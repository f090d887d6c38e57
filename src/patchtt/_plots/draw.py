"""Values, the tiling, the tree and the bonds of a collection."""

import itertools
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
from .pixels import Pixels
from .view import View, view_of

_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs, "angle": np.angle}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt  # noqa: PLC0415
    except ImportError as error:
        raise ImportError("plots need matplotlib, which patchtt's extra 'plot' installs") from error
    return plt.subplots(layout="constrained")[1]


def _view(
    source: PatchedTT, names: Sequence[str], at: Any, window: Any, ax: Any
) -> tuple[View, Any]:
    view_of(source.grid, names, at, window, (1, 1))  # Bad arguments leave no empty figure.
    ax = _axes(ax)
    view = view_of(source.grid, names, at, window, ax.bbox.size)
    ax.set_xlabel(view.spans[0].variable.name)
    if len(view.spans) == 2:
        ax.set_ylabel(view.spans[1].variable.name)
    if view.others:
        ax.set_title(view.title())
    return view, ax


def values(
    source: PatchedTT,
    pivots_of: Callable[[Mapping[Digit, int]], Codes],
    names: Sequence[str],
    at: Any,
    window: Any,
    part: Any,
    outlines: bool,
    ax: Any,
    style: Mapping[str, Any],
) -> Any:
    """`pivots_of` gives points on the features of a slice."""
    if part not in (None, *_PARTS):
        raise ValueError(f"part must be one of {list(_PARTS)}, got {part!r}")
    view, ax = _view(source, names, at, window, ax)
    pixels = Pixels(source, view, pivots_of(view.fixed()))
    parts = [part] if part else ["real", "imag"] if source.dtype.kind == "c" else [""]
    if len(view.spans) == 2:
        _image(ax, view, pixels.image(_PARTS[parts[0] or "real"](pixels.values)), parts[0], style)
    else:
        _lines(ax, pixels, parts, style)
    if outlines:
        _outline(ax, view, source)
    return ax


def _lines(ax: Any, pixels: Pixels, parts: Sequence[str], style: Mapping[str, Any]) -> None:
    label = style.get("label")
    for number, part in enumerate(parts):
        own = {**style, "label": f"{label} ({part})" if label and len(parts) > 1 else label or part}
        if number and style.keys() & {"color", "c"} and not style.keys() & {"linestyle", "ls"}:
            own["linestyle"] = "--"
        ax.plot(*pixels.line(_PARTS[part or "real"](pixels.values)), **own)
    if label or parts[0]:
        ax.legend()


def tiling(
    source: PatchedTT, names: Sequence[str], at: Any, window: Any, ax: Any, style: Mapping[str, Any]
) -> Any:
    view, ax = _view(source, names, at, window, ax)
    mesh = view.codes(view.mesh(random.Random(0)))  # So that fine digits take all their values.
    shape, codes = mesh.shape, mesh.reshape(len(mesh), -1)
    bonds, projectors = np.full(codes.shape[1], np.nan), [p.projector for p in source.patches]
    for number, points in locate(source.grid, projectors, source.tree, codes):
        bonds[points] = max_bond(source.patches[number].cores)
    _image(ax, view, bonds.reshape(-1, shape[-1]), "largest bond", style).ax.locator_params(
        "y", integer=True
    )
    if len(view.spans) == 1:
        ax.set_yticks([])
    _outline(ax, view, source)
    return ax


def _image(ax: Any, view: View, data: NDArray[Any], label: str, style: Mapping[str, Any]) -> Any:
    """A `label` in the style is that of the colour bar."""
    if any(isinstance(span.variable, Listed) for span in view.spans):
        edges = [[span.edges(own, own)[0] for own in span.borders()] for span in view.spans]
        image = ax.pcolormesh(*[*edges, [0, 1]][:2], data, **style)
    else:
        usual = {"extent": [*view.extent(), 0, 1][:4], "origin": "lower", "aspect": "auto"}
        image = ax.imshow(data, **{**usual, "interpolation": "nearest", **style})
    return ax.figure.colorbar(image, ax=ax, label=style.get("label", label))


def _outline(ax: Any, view: View, source: PatchedTT) -> None:
    """All boxes are one line with gaps, which stays quick for any number of them."""
    fixed = view.fixed()
    boxes = {
        box: None
        for patch in source.patches
        if compatible(patch.projector, fixed)
        for box in itertools.product(*(span.pieces(patch.projector) for span in view.spans))
    }
    x: list[float] = []
    y: list[float] = []
    for box in boxes:
        edges = [
            edge for span, run in zip(view.spans, box, strict=True) for edge in span.edges(*run)
        ]
        left, right, bottom, top = [*edges, 0, 1][:4]
        x += left, right, right, left, left, np.nan
        y += bottom, bottom, top, top, bottom, np.nan
    transform = ax.transData if len(view.spans) == 2 else ax.get_xaxis_transform()
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.plot(x, y, color="black", linewidth=0.5 if len(boxes) < 1000 else 0.1, transform=transform)
    ax.set(**limits)


def tree(source: PatchedTT, ax: Any, style: Mapping[str, Any]) -> Any:
    """Each patch is a leaf, as deep as the digits that tell it from the others."""
    ax, leaves, x, y = _axes(ax), list[tuple[int, int]](), list[float](), list[float]()

    def place(node: Tree, depth: int) -> float:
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
    depths, bonds = np.reshape(leaves, (-1, 2)).T
    ax.plot(x, y, color="grey", linewidth=0.6, zorder=1)
    dots = ax.scatter(range(len(leaves)), depths, **{"c": bonds, "s": 18, "zorder": 2, **style})
    ax.figure.colorbar(dots, ax=ax, label="largest bond").ax.locator_params("y", integer=True)
    ax.set(xticks=[], ylabel="fixed digits")
    ax.yaxis.set_inverted(True)
    ax.locator_params("y", integer=True)
    return ax


def bonds(source: PatchedTT, ax: Any, style: Mapping[str, Any]) -> Any:
    """A bond passes through the sites that a patch fixes, as in the patch's quimb object."""
    ax, sites = _axes(ax), np.arange(len(source.grid.sites) + 1)
    lines = np.empty((len(sites), len(source.patches)), int)
    for number, (projector, cores) in enumerate(source.patches):
        sizes = np.array([1, *(core.shape[2] for core in cores)])
        lines[:, number] = sizes[np.searchsorted(chain_of(source.grid, projector).sites, sites)]
    drawn = ax.plot(sites, lines, linewidth=1, alpha=0.8)
    for number, line in enumerate(drawn):
        line.set(**{key: own for key, own in style.items() if key != "label" or not number})
    if "label" in style:
        ax.legend()
    ax.set(xlabel="sites to the left", ylabel="bond")
    ax.locator_params(integer=True)
    return ax
