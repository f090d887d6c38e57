"""Bounding the formula of a long loop, by storing some of its older steps.

Once a formula has too many steps or leaves, some step is computed and becomes a leaf. That gives up
the protection against its error, so the place matters: in a loop over ``1 / (exp(500 * E) + 1)``,
the exponential must never be the one. The step to store is one whose error the later steps magnify
least (`sensitivity.py`).

A loop such as ``u = u + dt * A.apply(u)`` brings a new leaf each time, and would always be near the
limit, with six terms in each sum. Once it has passed the limit, such a *running sum* is therefore
stored whenever a leaf joins it.
"""

import math
from collections.abc import Callable, Collection

from .._patches.patched_tt import PatchedTT
from .graph import Formula, Leaf, Node, nodes_under
from .polynomial import is_linear, linear_combination
from .sensitivity import Sensitivity

MAX_LEAVES = 6
#: The manual promises 32 steps. Calls such as `numpy.round` take up to three of ours.
MAX_STEPS = 96
_RECENT_STEPS = 32  # A step that has this many after it has shown what is done with its errors.
_LEAST_GAIN = 24  # Storing has to remove this many steps, so that it is not needed again at once.
_NEARLY_AS_GOOD = 4  # A magnification within this factor of the least is accepted too.
_MAX_GROWTH = 4  # A sum that is this many times its stored term is more than an update of that.


def bounded(formula: Formula, stored: Callable[[Formula], PatchedTT]) -> Formula:
    """The formula within the limits. `stored` gives the value of a part that becomes a leaf."""

    def storing(nodes: Collection[Node]) -> Formula:
        table = dict(formula.table)
        for node in nodes:
            table[node] = Leaf(stored(formula.part(node)), table[node].is_mask, was_step=True)
        return Formula(table, formula.root)

    if any(leaf.was_step for leaf in formula.leaves.values()):
        operands = formula.steps[formula.root].operands
        if sums := [node for node in operands if _is_running_sum(node, formula)]:
            formula = storing(sums)
    while len(formula.leaves) > MAX_LEAVES or len(formula.steps) > MAX_STEPS:
        formula = storing(_steps_to_store(formula))
    return formula


def _is_running_sum(node: Node, formula: Formula) -> bool:
    """Whether a `node` updates a stored step by other terms, and the `formula` adds a leaf."""
    part = formula.part(node)
    if len(part.leaves) == len(formula.leaves) or len(terms := linear_combination(part)) < 2:
        return False
    stored = [n for n, _ in terms if n in part.leaves and part.leaves[n].was_step]
    if not stored:
        return False
    sizes = Sensitivity(part).sizes
    return sizes[node] <= _MAX_GROWTH * sizes[stored[0]]


def _steps_to_store(formula: Formula) -> Collection[Node]:
    """Steps that bring the formula within the limits; at worst, the operands of its last step."""
    steps = formula.steps
    operands = {node: step.operands for node, step in steps.items()}
    under = {leaf: {leaf} for leaf in formula.leaves}  # Each node and all that it depends on.
    for node in steps:
        under[node] = {node}.union(*(under[operand] for operand in operands[node]))
    most_steps = MAX_STEPS - (_LEAST_GAIN if len(steps) > MAX_STEPS else 0)
    cuts, settled = {}, []
    for node in list(steps)[:-1]:
        # Coupled quantities share a history, so other long steps that lead out of it go too.
        used_later = {n for later in steps.keys() - under[node] for n in operands[later]}
        exits = (n for n in steps if n in under[node] and n in used_later)
        cut = [n for n in exits if 2 * len(under[n]) > len(under[node])]
        left = nodes_under({n: step for n, step in steps.items() if n not in cut}, formula.root)
        steps_left = len(left & steps.keys()) - len(cut)
        if steps_left <= most_steps and len(left) - steps_left <= MAX_LEAVES:
            cuts[node] = cut
            is_sum = all(is_linear(steps[n]) for n in under[node] if n in steps)
            if is_sum or steps_left >= _RECENT_STEPS:
                settled.append(node)
    if not cuts:
        return [node for node in steps[formula.root].operands if node in steps]
    magnifications = Sensitivity(formula).magnifications
    harm = {node: max(magnifications[n] for n in cut) for node, cut in cuts.items()}
    # The latest settled step leaves the shortest formula. Of the others, the oldest is the safest.
    candidates = [node for node in reversed(settled) if harm[node] < math.inf] or list(cuts)
    least = min(harm[node] for node in candidates)
    return min((cuts[n] for n in candidates if harm[n] <= _NEARLY_AS_GOOD * least), key=len)
