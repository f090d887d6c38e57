"""Sums of patches: disjoint ones into one train, and overlapping ones into disjoint ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._grid.grid import Grid
from .._grid.projector import Branch, Projector, Tree, build_tree, common, narrowed, regions
from .._train.cores import add
from .._train.rounding import norm, truncate
from .patch import Patch, restrict, widen

# The share of a merge's budget that its children may spend. What they leave comes back.
_CHILDREN_SHARE = 0.6
_NOISE_IN_EPS = 4


class _Sum(NamedTuple):
    patch: Patch | None
    error: float


def total_norm(patches: Sequence[Patch]) -> float:
    """The Frobenius norm of disjoint patches."""
    return math.hypot(*(norm(patch.cores) for patch in patches))


def merge_all(grid: Grid, patches: Sequence[Patch], tree: Tree, budget: float) -> Patch | None:
    """Sum disjoint patches up their tree, to within `budget` in the Frobenius norm.

    A merge stays inside its node's region, so the errors of siblings add as squares.
    """

    def merge(node: Tree, path: Projector, budget: float) -> _Sum:
        if not isinstance(node, Branch):
            parts = [restrict(grid, patches[member], path) for member in node]
            # A merge further up truncates the leaf, if there is one.
            return _Sum(parts[0], 0.0) if path else _add(grid, parts, budget)
        each = _CHILDREN_SHARE * budget / math.sqrt(len(node.children))
        sums = [merge(c, narrowed(path, {node.digit: v}), each) for v, c in node.children.items()]
        spent = math.hypot(*(part.error for part in sums))
        parts = [part.patch for part in sums if part.patch is not None]
        merged = _add(grid, parts, budget - spent)
        return _Sum(merged.patch, spent + merged.error)

    return merge(tree, Projector(), budget).patch


def add_overlapping(grid: Grid, patches: Sequence[Patch], rtol: float) -> tuple[list[Patch], float]:
    """Disjoint patches with the same sum to within `rtol`, and their relative Frobenius error."""
    tree = build_tree(grid, [patch.projector for patch in patches])
    # The terms may cancel, so the budget is only known once they are added to full precision.
    sums = (
        _add(grid, [restrict(grid, patches[member], path) for member in members], 0.0).patch
        for path, members in regions(tree)
    )
    exact = [patch for patch in sums if patch is not None]
    if not exact:
        return [], 0.0
    total = total_norm(exact)
    rounded = [_add(grid, [patch], rtol * total / math.sqrt(len(exact))) for patch in exact]
    error = math.hypot(*(part.error for part in rounded)) / total
    return [part.patch for part in rounded if part.patch is not None], error


def _add(grid: Grid, patches: Sequence[Patch], budget: float) -> _Sum:
    """The sum on the smallest region that holds all terms."""
    if len(patches) > 2:  # By halves, so that bonds never add up over more than two terms.
        middle = len(patches) // 2
        halves = (_add(grid, half, 0.0).patch for half in (patches[:middle], patches[middle:]))
        patches = [patch for patch in halves if patch is not None]
    if not patches:
        return _Sum(None, 0.0)
    projector = common([patch.projector for patch in patches])
    cores = add([widen(grid, patch, projector).cores for patch in patches])
    noise = _NOISE_IN_EPS * float(np.finfo(cores[0].dtype).eps) * total_norm(patches)
    rounded = truncate(cores, budget, noise)
    return _Sum(Patch(projector, tuple(rounded.cores)) if rounded.cores else None, rounded.error)
