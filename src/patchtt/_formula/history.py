"""Bounding the formula of a long loop, by storing one of its older steps.

Once a formula has too many steps or leaves, some step is computed and becomes a leaf. That gives up
the protection against its error, so the place matters: in a loop over ``1 / (exp(500 * E) + 1)``,
the exponential must never be the one. A reverse sweep through the steps, as in automatic
differentiation, therefore finds at some random points how far the later steps magnify an error of
each step. The step to store is one that they magnify least.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._grid.chain import chain_of
from .._grid.codes import coding_of
from .._ops.exact import in_numpy
from .._patches.patched_tt import PatchedTT, values_at
from .._sampling.points import uniform_points
from .graph import Formula, Leaf, Node, nodes_under
from .polynomial import is_linear
from .values import FormulaFunction, changes_of

MAX_LEAVES = 6
#: The manual promises 32 steps. Calls such as `numpy.round` take up to three of ours.
MAX_STEPS = 96
_RECENT_STEPS = 32  # A step that has this many after it has shown what is done with its errors.
_POINTS = 256
_NEARLY_AS_GOOD = 4  # A magnification within this factor of the least is accepted too.
_TRIAL_ERROR = 1e-8  # Relative to the largest modulus. Its effect gives the slopes of a step.


def bounded(formula: Formula, stored: Callable[[Formula], PatchedTT]) -> Formula:
    """The formula within the limits. `stored` gives the value of a part that becomes a leaf."""
    while not _fits(formula):
        table = dict(formula.table)
        for node in _steps_to_store(formula):
            table[node] = Leaf(stored(formula.part(node)), table[node].is_mask)
        formula = Formula(table, formula.root)
    return formula


def _fits(formula: Formula) -> bool:
    return len(formula.leaves) <= MAX_LEAVES and len(formula.steps) <= MAX_STEPS


def _steps_to_store(formula: Formula) -> Collection[Node]:
    """Steps that bring the formula within the limits; at worst, the operands of its last step."""
    steps = formula.steps
    operands = {node: step.operands for node, step in steps.items()}
    under = {leaf: {leaf} for leaf in formula.leaves}  # Each node and all that it depends on.
    for node in steps:
        under[node] = {node}.union(*(under[operand] for operand in operands[node]))
    cuts, settled = {}, []
    for node in list(steps)[:-1]:
        # Coupled quantities share a history, so other long steps that lead out of it go too.
        used_later = {n for later in steps.keys() - under[node] for n in operands[later]}
        exits = (n for n in steps if n in under[node] and n in used_later)
        cut = [n for n in exits if 2 * len(under[n]) > len(under[node])]
        left = nodes_under({n: step for n, step in steps.items() if n not in cut}, formula.root)
        steps_left = len(left & steps.keys()) - len(cut)
        if steps_left <= MAX_STEPS and len(left) - steps_left <= MAX_LEAVES:
            cuts[node] = cut
            is_sum = all(is_linear(steps[n]) for n in under[node] if n in steps)
            if is_sum or steps_left >= _RECENT_STEPS:
                settled.append(node)
    if not cuts:
        return [node for node in steps[formula.root].operands if node in steps]
    magnifications = _magnifications(formula)
    harm = {node: max(magnifications[n] for n in cut) for node, cut in cuts.items()}
    # The latest settled step leaves the shortest formula. Of the others, the oldest is the safest.
    candidates = [node for node in reversed(settled) if harm[node] < np.inf] or list(cuts)
    least = min(harm[node] for node in candidates)
    return min((cuts[n] for n in candidates if harm[n] <= _NEARLY_AS_GOOD * least), key=len)


def _magnifications(formula: Formula) -> dict[Node, float]:
    """For each step, the most that a later one magnifies its error, relative to their sizes."""
    if not formula.has_known_values:
        return dict.fromkeys(formula.steps, 1.0)
    grid, function = formula.like.grid, FormulaFunction(formula)
    codes = uniform_points(chain_of(grid), _POINTS, np.random.default_rng(0))
    positions = dict(zip(grid.names, coding_of(grid).positions(codes), strict=True))
    arrays = []
    for leaf in formula.stored_values:
        points = coding_of(leaf.grid).at([positions[name] for name in leaf.grid.names])
        arrays.append(values_at(in_numpy(leaf), points, (_POINTS,)))
    values = function.all_values(arrays)
    sizes = {n: abs(v).max(initial=1e-300, where=np.isfinite(v)) for n, v in values.items()}
    # At each point, the largest relative change of a later step for a unit of change in this one.
    slopes: dict[Any, Any] = dict.fromkeys(values, 0.0)
    magnifications = {}
    with np.errstate(all="ignore"):
        for node, step in reversed(function.steps.items()):
            slope = np.maximum(slopes[node], 1 / sizes[node])
            is_finite = np.isfinite(values[node]).all()
            magnifications[node] = float(np.max(slope) * sizes[node]) if is_finite else np.inf
            errors = [_TRIAL_ERROR * sizes[a] if isinstance(a, Node) else 0 for a in step.arguments]
            changes = changes_of(step, values, errors)
            for argument, error, change in zip(step.arguments, errors, changes, strict=True):
                if error:
                    through_step = np.nan_to_num(slope * change / error, nan=0.0, posinf=0.0)
                    slopes[argument] = np.maximum(slopes[argument], through_step)
    return magnifications
