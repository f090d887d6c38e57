"""Merging patches into fewer, from the leaves of their tree up, within one allowance.

Each node of the tree adds the trains of its children and truncates the sum. A merge stays inside
its node's region, so the errors of siblings are disjoint, while those of a node and its children
add. A node of height h, with the fraction f of all leaves, may bring the error of its subtree up to
h / (h + 1) of the part of the allowance that belongs to f. So every level gets a share, and the
root spends what is left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Branch, Projector, Tree, build_tree, common_region, intersection
from .._linalg.backend import eps_of
from .._patches.patch import Patch, gross_norm, restrict, widen
from .._tt.cores import add, max_bond, num_params
from .._tt.rounding import NOISE_IN_EPS
from .norms import ZERO, Norms
from .truncation import Truncation

#: At most this many terms are added with their bonds side by side.
FEW_TERMS = 4
# If all is to become one train, the nodes below the root spend at most this part of the allowance.
_INNER_SHARE = 0.6
# Merges up to this bond are cheap. One that does not pay may still lead to one that does.
_CHEAP_BOND = 16
_MAX_JOINED_BOND = 20_000  # For the bonds of all patches side by side, in a join by one sweep.
# After this many merges in a row that did not pay, only one node in this many is tried.
_MAX_MISSES = 24

_Sum: TypeAlias = tuple[list[Patch], Norms]  # Disjoint patches, and their error.


@dataclass(frozen=True)
class MergeRule:
    """Which siblings to merge. By default, all."""

    #: The largest bond of a merged patch.
    cap: float = math.inf
    #: Whether a merged patch must have no more entries than its parts.
    smaller: bool = False
    #: The largest bond of parts that are worth a try.
    largest_part: float = math.inf


class _Subtree(NamedTuple):
    """What has become of the patches below one node."""

    #: The form that is kept unless an ancestor merges it.
    best: _Sum
    #: The same as at most one patch, or None if the rule excludes that for all ancestors.
    whole: _Sum | None
    height: int
    leaves: int


def merge(
    grid: DigitGrid,
    patches: Sequence[Patch],
    allowed: Norms,
    rule: MergeRule,
    truncation: Truncation,
) -> _Sum:
    """Disjoint patches with the same sum to within `allowed`, and their error.

    Terms that overlap are added, whatever the `rule`.
    """
    if rule == MergeRule() and is_large_join(patches):
        region = common_region([patch.projector for patch in patches])
        if joined := truncation.join(grid, region, patches, lambda _: allowed):
            return [Patch(region, joined.cores)] if joined.cores else [], joined.error
    tree = build_tree(grid, [patch.projector for patch in patches])
    all_leaves = _count_leaves(tree)
    below_root = allowed if rule.smaller else _INNER_SHARE * allowed
    misses = 0

    def visit(node: Tree, region: Projector) -> _Subtree:
        nonlocal misses
        if not isinstance(node, Branch):
            terms = [restrict(grid, patches[member], region) for member in node]
            leaf = _add(grid, terms, ZERO, truncation) if len(terms) > 1 else (terms, ZERO)
            return _Subtree(leaf, leaf, height=0, leaves=1)
        children = [
            visit(child, intersection(region, {node.digit: value}))
            for value, child in node.children.items()
        ]
        height = 1 + max(child.height for child in children)
        leaves = sum(child.leaves for child in children)
        apart = _Subtree(_side_by_side([child.best for child in children]), None, height, leaves)
        wholes = [child.whole for child in children if child.whole is not None]
        parts, spent = _side_by_side(wholes)
        if len(wholes) < len(children) or _bond(parts) > min(rule.largest_part, rule.cap):
            return apart
        if rule.smaller:
            misses += 1
            if misses > _MAX_MISSES and misses % _MAX_MISSES:
                return apart
        limit = allowed if leaves == all_leaves else below_root * height / (height + 1)
        left = limit * Norms.of_copies(leaves / all_leaves) - spent
        merged, error = _add(grid, parts, left, truncation)
        whole = merged, spent + error
        if _bond(merged) > rule.cap:
            return apart
        if not rule.smaller or _entries(merged) <= _entries(apart.best[0]):
            misses = 0
            return _Subtree(whole, whole, height, leaves)
        return apart._replace(whole=whole) if _bond(merged) <= _CHEAP_BOND else apart

    return visit(tree, Projector()).best


def is_large_join(patches: Sequence[Patch]) -> bool:
    """Whether one sweep over all patches beats a tree of merges, each of which is soon small."""
    bonds = [max_bond(patch.cores) for patch in patches]
    return len(bonds) > 2 and max(bonds) > _CHEAP_BOND and sum(bonds) <= _MAX_JOINED_BOND


def noise_of_sum(terms: Sequence[Patch]) -> float:
    """The Frobenius norm of the rounding errors that `terms` bring into their sum."""
    if len(terms) < 2:
        return 0.0
    return NOISE_IN_EPS * eps_of(terms[0].cores[0]) * gross_norm(terms)


def _add(grid: DigitGrid, terms: Sequence[Patch], allowed: Norms, truncation: Truncation) -> _Sum:
    """The truncated sum as at most one patch, on the smallest region that holds all terms."""
    spent = ZERO
    if len(terms) > FEW_TERMS:  # By halves, so that bonds never add up over many terms.
        middle = len(terms) // 2
        first, first_error = _add(grid, terms[:middle], ZERO, truncation)
        second, second_error = _add(grid, terms[middle:], ZERO, truncation)
        terms, spent = first + second, first_error + second_error
    if not terms:
        return [], spent
    region = common_region([term.projector for term in terms])
    cores = truncation.gauged(add([widen(grid, term, region).cores for term in terms]))
    noise = 0.0 if truncation.pointwise else noise_of_sum(terms)  # Pivoting sees it for itself.
    result = truncation.truncate(grid, Patch(region, cores), lambda _: allowed - spent, noise)
    return [Patch(region, result.cores)] if result.cores else [], spent + result.error


def _count_leaves(node: Tree) -> int:
    return sum(map(_count_leaves, node.children.values())) if isinstance(node, Branch) else 1


def _side_by_side(sums: Sequence[_Sum]) -> _Sum:
    patches = [patch for part, _ in sums for patch in part]
    return patches, Norms.of_disjoint(error for _, error in sums)


def _bond(patches: Sequence[Patch]) -> int:
    return max((max_bond(patch.cores) for patch in patches), default=0)


def _entries(patches: Sequence[Patch]) -> int:
    return sum(num_params(patch.cores) for patch in patches)
