"""Bounding the formula of a long loop, by storing some of its older steps.

Once a formula passes `USUAL_LIMITS`, a step is computed and becomes a leaf. That rounds it relative
to its largest value, so the choice matters. A partial sum of Boltzmann factors would lose its small
values, on which a later logarithm depends. Two measures from `sensitivity.py` decide:

- The *loss* of a step says how much less is known of its small values once it is stored. A step
  with a large loss is stored only when the formula passes `HARD_LIMITS`. A result that depends on
  what was lost then has that in its inherited error.
- The *magnification* says what the steps so far make of its error. The least is preferred.

A loop such as ``u = u + dt * A.apply(u)`` brings a new leaf each time, and would always be near the
limit, with six terms in each sum. Once it has passed the limit, such a *running sum* is therefore
stored whenever a leaf joins it.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from .._patches.patched_tt import PatchedTT
from .graph import Formula, Leaf, Node, nodes_under
from .polynomial import is_linear, linear_combination
from .sensitivity import Sensitivity


class Size(NamedTuple):
    """The numbers of leaves and of steps in a formula."""

    leaves: int
    steps: int

    @classmethod
    def of(cls, formula: Formula) -> "Size":
        return cls(len(formula.leaves), len(formula.steps))

    def exceeds(self, limits: "Size") -> bool:
        return self.leaves > limits.leaves or self.steps > limits.steps


#: The manual promises 32 steps. Calls such as `numpy.round` take up to three of ours.
USUAL_LIMITS = Size(leaves=6, steps=96)
HARD_LIMITS = Size(leaves=32, steps=512)
_HARMLESS_LOSS = 100  # Storing a step may cost two digits of its small values.
_RECENT_STEPS = 32  # A step that has this many after it has shown what is done with its errors.
# A cut that is made to save steps has to remove this many. If none does, the next try comes as many
# steps later.
_STRIDE = 24


def bounded(formula: Formula, stored: Callable[[Formula], PatchedTT]) -> Formula:
    """The `formula`, with some older steps made leaves if it has passed the limits.

    `stored` computes a part of it, and raises or warns as if the user had asked for that value.
    """

    def storing(nodes: Collection[Node]) -> Formula:
        table = dict(formula.table)
        for node in nodes:
            part = formula.part(node)
            table[node] = Leaf(stored(part), part.last.is_mask, was_step=True)
        return Formula(table, formula.root)

    for node in _running_sums(formula):
        part = formula.part(node)
        is_sum = all(map(is_linear, part.steps.values()))  # Its leaves have errors as large.
        if is_sum or Sensitivity(part).losses[node] <= _HARMLESS_LOSS:
            formula = storing([node])
    if Size.of(formula).exceeds(USUAL_LIMITS) and _has_grown(formula):
        while Size.of(formula).exceeds(USUAL_LIMITS) and (nodes := _steps_to_store(formula)):
            formula = storing(nodes)
    return formula


def _operands(formula: Formula) -> list[Formula]:
    return list(map(formula.part, dict.fromkeys(formula.steps[formula.root].operands)))


def _running_sums(formula: Formula) -> list[Node]:
    """The operands that add other terms to a stored step, and that the last step adds a leaf to."""
    stored = {node for node, leaf in formula.leaves.items() if leaf.was_step}
    sums = []
    for part in _operands(formula) if stored else ():
        terms = linear_combination(part) if len(part.leaves) < len(formula.leaves) else {}
        if len(terms) > 1 and any(term.node in stored for term in terms):
            sums.append(part.root)
    return sums


def _has_grown(formula: Formula) -> bool:
    """Whether its last step has added a leaf or begun a stride, so that a new try may succeed."""
    size, before = Size.of(formula), list(map(Size.of, _operands(formula)))
    strides = [(steps - 1) // _STRIDE for _, steps in (size, *before)]
    has_new_leaf = size.leaves > max(leaves for leaves, _ in before)
    return has_new_leaf or strides[0] > max(strides[1:]) or size.exceeds(HARD_LIMITS)


class _Cut(NamedTuple):
    """Steps to store together, which cuts the graph there, and the size of the formula left."""

    nodes: list[Node]
    left: Size
    #: Whether they are linear combinations of leaves.
    is_linear: bool


def _steps_to_store(formula: Formula) -> Collection[Node]:
    """The best cut that shortens the formula. There is none if each would lose too much."""
    size, sensitivity = Size.of(formula), Sensitivity(formula)
    is_forced = size.exceeds(HARD_LIMITS)
    limits = HARD_LIMITS if is_forced else USUAL_LIMITS
    max_loss = math.inf if is_forced else _HARMLESS_LOSS

    def shortens(cut: _Cut) -> bool:
        has_fewer_steps = size.steps > limits.steps and cut.left.steps <= size.steps - _STRIDE
        return has_fewer_steps or limits.leaves < size.leaves > cut.left.leaves

    def harm(cut: _Cut) -> float:
        return max(sensitivity.magnifications[node] for node in cut.nodes)

    storable = {node for node, loss in sensitivity.losses.items() if loss <= max_loss}
    cuts = [cut for cut in _cuts(formula, storable) if shortens(cut) and harm(cut) < math.inf]
    if not cuts:
        return [part.root for part in _operands(formula) if part.steps and is_forced]
    # Steps to come may yet magnify the error of a recent step, unless it is a mere sum of leaves.
    # Of the other cuts the latest leaves the least. If there are none, the oldest is the safest.
    cuts = [c for c in reversed(cuts) if c.is_linear or c.left.steps >= _RECENT_STEPS] or cuts
    return min(cuts, key=lambda cut: (harm(cut), len(cut.nodes))).nodes


def _cuts(formula: Formula, storable: set[Node]) -> list[_Cut]:
    """For each `storable` step, from the oldest on, the cut that frees its history.

    In a loop that updates u and v from each other, storing u alone would free nothing, since v
    still depends on all earlier steps. So a cut has every step of that history which a later one
    uses. But one with under half of the history stays: it is a term that the loop does not change,
    and may be one that must not be stored.
    """
    steps = formula.steps
    operands = {node: step.operands for node, step in steps.items()}
    history = {leaf: {leaf} for leaf in formula.leaves}  # Each node, and all that it depends on.
    for node in steps:
        history[node] = {node}.union(*(history[operand] for operand in operands[node]))
    cuts = []
    for node in (node for node in steps if node in storable and node is not formula.root):
        old = history[node]
        used = {operand for later in steps.keys() - old for operand in operands[later]} & old
        nodes = [step for step in steps if step in used and 2 * len(history[step]) > len(old)]
        if storable.issuperset(nodes):
            left = nodes_under({n: s for n, s in steps.items() if n not in nodes}, formula.root)
            steps_left = len(left & steps.keys()) - len(nodes)
            are_sums = all(is_linear(steps[step]) for step in old & steps.keys())
            cuts.append(_Cut(nodes, Size(len(left) - steps_left, steps_left), are_sums))
    return cuts
