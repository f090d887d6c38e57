"""Merging patches up their tree, within one budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Branch, Projector, Tree, build_tree, common_region, intersection
from .._linalg.backend import eps_of
from .._patches.patch import Patch, gross_norm, restrict, widen
from .._tt.cores import add, max_bond, num_params
from .._tt.rounding import NOISE_IN_EPS
from .truncation import Size, Truncation

# When all is to become one train, its last truncation keeps at least the rest of the budget.
_INNER_SHARE = 0.6
# A merge that does not pay may still lead to one that does, as long as its bond is this small.
_SMALL_BOND = 16
_MOST_JOINED = 20_000  # The bonds of all patches side by side.
# After so many merges in a row that did not pay, only one family in this many is tried.
_MISSES = 24


class Merged(NamedTuple):
    patches: list[Patch]
    error: Size


@dataclass(frozen=True)
class MergeRule:
    """Which siblings to merge. By default, all."""

    #: The largest bond of a merged patch.
    cap: float = math.inf
    #: Whether a merged patch must have no more entries than its parts.
    smaller: bool = False
    #: The largest bond of parts that are worth a try.
    largest_part: float = math.inf


def is_large_join(patches: Sequence[Patch]) -> bool:
    """Whether one sweep over all patches beats a tree of merges, each of which is soon small."""
    bonds = [max_bond(patch.cores) for patch in patches]
    return len(bonds) > 2 and max(bonds, default=0) > _SMALL_BOND and sum(bonds) <= _MOST_JOINED


def merge(
    grid: DigitGrid,
    patches: Sequence[Patch],
    allowed: Size,
    rule: MergeRule,
    truncation: Truncation,
) -> Merged:
    """Disjoint patches with the same sum to within `allowed`. Overlapping terms are added.

    A merge stays inside its node's region, so the errors of siblings are disjoint, while those
    of a node and its children add.
    """
    if rule == MergeRule() and is_large_join(patches):
        region = common_region([patch.projector for patch in patches])
        if whole := truncation.joined(grid, region, patches, lambda _: allowed):
            return Merged([Patch(region, whole.cores)] if whole.cores else [], whole.error)
    tree = build_tree(grid, [patch.projector for patch in patches])
    leaves, misses = _count_leaves(tree), 0
    inner = allowed * (1.0 if rule.smaller else _INNER_SHARE)

    def visit(node: Tree, path: Projector) -> _Subtree:
        nonlocal misses
        if not isinstance(node, Branch):
            terms = [restrict(grid, patches[member], path) for member in node]
            leaf = _add(grid, terms, 0.0, truncation) if len(terms) > 1 else Merged(terms, 0.0)
            return _Subtree(leaf, leaf, 0, 1)
        below = [visit(c, intersection(path, {node.digit: v})) for v, c in node.children.items()]
        height, count = 1 + max(b.height for b in below), sum(b.leaves for b in below)
        best = _side_by_side([subtree.best for subtree in below], truncation)
        wholes = [subtree.whole for subtree in below if subtree.whole is not None]
        parts = _side_by_side(wholes, truncation)
        if len(wholes) < len(below) or _bond(parts) > min(rule.largest_part, rule.cap):
            return _Subtree(best, None, height, count)
        misses += rule.smaller
        if misses > _MISSES and misses % _MISSES:
            return _Subtree(best, None, height, count)
        # What a subtree may have spent grows towards the root, so that each level gets a share.
        limit = allowed if count == leaves else inner * height / (height + 1)
        left = np.maximum(limit * truncation.growth(count / leaves) - parts.error, 0.0)
        added = _add(grid, parts.patches, left, truncation)
        whole = Merged(added.patches, parts.error + added.error)
        if _bond(whole) > rule.cap:
            return _Subtree(best, None, height, count)
        if not rule.smaller or _size(whole) <= _size(best):
            misses = 0
            return _Subtree(whole, whole, height, count)
        return _Subtree(best, whole if _bond(whole) <= _SMALL_BOND else None, height, count)

    return visit(tree, Projector()).best


class _Subtree(NamedTuple):
    best: Merged
    #: The subtree as at most one patch, unless that is ruled out.
    whole: Merged | None
    height: int
    leaves: int


def _count_leaves(node: Tree) -> int:
    return sum(map(_count_leaves, node.children.values())) if isinstance(node, Branch) else 1


def _side_by_side(parts: Sequence[Merged], truncation: Truncation) -> Merged:
    patches = [patch for part in parts for patch in part.patches]
    return Merged(patches, truncation.together(part.error for part in parts))


def _bond(merged: Merged) -> int:
    return max((max_bond(patch.cores) for patch in merged.patches), default=0)


def _size(merged: Merged) -> int:
    return sum(num_params(patch.cores) for patch in merged.patches)


def _add(
    grid: DigitGrid, patches: Sequence[Patch], allowed: Size, truncation: Truncation
) -> Merged:
    """The sum on the smallest region that holds all terms."""
    spent = 0.0
    if len(patches) > 4:  # By halves, so that bonds never add up over many terms.
        middle = len(patches) // 2
        halves = [
            _add(grid, half, 0.0, truncation) for half in (patches[:middle], patches[middle:])
        ]
        patches, spent = halves[0].patches + halves[1].patches, halves[0].error + halves[1].error
    if not patches:
        return Merged([], spent)
    projector = common_region([patch.projector for patch in patches])
    cores = add([widen(grid, patch, projector).cores for patch in patches])
    noise = noise_of_sum(patches, truncation)
    whole, left = Patch(projector, truncation.gauged(cores)), np.maximum(allowed - spent, 0.0)
    rounded = truncation.truncate(grid, whole, lambda _: left, noise)
    return Merged([Patch(projector, rounded.cores)] if rounded.cores else [], spent + rounded.error)


def noise_of_sum(terms: Sequence[Patch], truncation: Truncation) -> float:
    """The rounding error that terms bring into their sum. Pivoting sees that for itself."""
    if truncation.pointwise or len(terms) < 2:
        return 0.0
    return NOISE_IN_EPS * eps_of(terms[0].cores[0]) * gross_norm(terms)
