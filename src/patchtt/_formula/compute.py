"""The value of a formula, by one of the two routes of the operation "formula".

1. "kernels" does sums and products by their own algorithms (`polynomial.py`).
2. "interpolation" hands the whole formula to `elementwise`, as one function of its leaves. It never
   stores an intermediate, so those may overflow or have no low rank.

A formula such as ``exp(V) * psi`` can take either. Kernels are tried if the leaves under the steps
that are not polynomial are small beside the others, and give way if those steps turn out large.

Any error or warning is reworded here, since it arises on a later line than the one that caused it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from .._budget.target import Target
from .._budget.truncation import PointwiseTruncation
from .._linalg.backend import detached, is_tracked, recording_gradients
from .._ops import exact
from .._ops.elementwise.function import elementwise
from .._ops.operands import on_joint_grid
from .._patches.patch import total_params
from .._patches.patched_tt import PatchedTT, have_values, on_host, values_at
from .._refine.loop import SizeLimits
from .._util.errors import NotFinite
from .._util.routes import Route, RouteDeclined, take_cheapest_route
from .graph import Formula, Leaf, Node, nodes_under
from .inherited import leaf_names, of_formula
from .polynomial import as_result_of, by_kernels, is_polynomial, is_scaling, scaled
from .values import FormulaFunction

TargetFor: TypeAlias = Callable[[Sequence[PatchedTT]], Target]

_SMALL_BESIDE = 4  # Leaves are small beside others that have this many times their entries.
_TOO_LONG = (
    "The formula grew so long that an older step was stored, which rounds its small values. If "
    "they matter, give the whole formula to one elementwise."
)


def value_of(formula: Formula, target_for: TargetFor) -> PatchedTT:
    """The formula on its leaves. It is computed once, and may carry a failure or a warning.

    `target_for` gives the target of an operation on some operands.
    """
    last = formula.last
    if isinstance(last, Leaf):
        return last.value
    if formula.value is None:
        with recording_gradients(formula.like.backend):
            target = target_for(formula.stored_values)._replace(rtol=formula.like.rtol)
            if is_tracked(formula.like.array(1)):  # On this device even a constant has no values.
                target = target._replace(tracked=True)
            if is_scaling(last):  # It adds no error, and its operand may be known already.
                value = scaled(last, value_of(formula.part(last.operands[0]), target_for))
            else:
                value = _with_messages(formula, target)
            formula.value = on_host(as_result_of(formula, value, target))
    return formula.value


def _with_messages(formula: Formula, target: Target) -> PatchedTT:
    """The value, with the name of the last step in its failure, its warning or an exception."""
    try:
        result = _by_cheapest_route(formula, target)
    except Exception as error:
        if not isinstance(error, NotFinite):  # That names the step at which it began.
            error.add_note(_naming(formula, formula.root))
        if any(leaf.was_step for leaf in formula.leaves.values()):
            error.add_note(_TOO_LONG)
        raise
    return replace(
        result,
        failure=result.failure and f"{result.failure} {_naming(formula, formula.root)}",
        warning=result.warning and f"{result.warning} {_naming(formula, formula.root)}",
    )


def _naming(formula: Formula, node: Node) -> str:
    function, place = formula.steps[node].function, formula.steps[node].place
    return f"This arose in the step {function.__name__} at {place}, which is {formula.text(node)}."


def _by_cheapest_route(formula: Formula, target: Target) -> PatchedTT:
    """The value by either route. A node is *hard* if no kernel can compute it or take it."""
    hard = [node for node, entry in formula.table.items() if not is_polynomial(entry)]
    under_hard = set().union(*(nodes_under(formula.table, node) for node in hard))
    entries = {node: total_params(leaf.value.patches) for node, leaf in formula.leaves.items()}
    entries_under_hard = sum(count for node, count in entries.items() if node in under_hard)
    other_entries = sum(entries.values()) - entries_under_hard
    are_small = _SMALL_BESIDE * entries_under_hard < other_entries

    def small_part(part: Formula, target: Target) -> PatchedTT:
        if isinstance(part.last, Leaf):
            return part.last.value
        limits = SizeLimits(other_entries, target.limits.max_patches)
        try:
            result = _by_interpolation(part, target._replace(limits=limits), None)
        except NotFinite:
            raise RouteDeclined("an inner result is not finite") from None
        if result.warning:
            raise RouteDeclined(f"an inner result is in doubt: {result.warning}")
        return result

    names = leaf_names(formula)

    def kernels() -> PatchedTT:
        value = as_result_of(formula, by_kernels(formula, target, small_part), target)
        return of_formula(formula, value, target, names)

    # A mask has no error but the place of its jumps, and that is not counted.
    followed = None if formula.last.is_mask else names
    routes = [
        Route("kernels", kernels, 0 if are_small or not hard else math.inf),
        Route("interpolation", partial(_by_interpolation, formula, target, followed)),
    ]
    return take_cheapest_route("formula", routes)


def _by_interpolation(formula: Formula, target: Target, names: Sequence[str] | None) -> PatchedTT:
    """One `elementwise` of the whole formula. The `names` of the leaves are as it takes them."""
    like, function, leaves = formula.like, FormulaFunction(formula), formula.stored_values
    if formula.last.is_mask:
        # Every point counts, and any tolerance far below 1 gives the same ranks.
        rtol = math.sqrt(np.finfo(like.dtype).eps)
        target = target._replace(rtol=rtol, truncation=PointwiseTruncation())
        if target.tracked and have_values(*leaves):  # A mask has no gradient.
            leaves = formula.with_cores(detached).stored_values
            target = target._replace(tracked=False)
    zero = replace(like, dtype=np.finfo(like.dtype).dtype)
    operands = on_joint_grid([zero, *leaves], target)[1:]
    try:
        result = elementwise(function, operands, target, names, is_ours=True)
    except NotFinite as error:
        values = [values_at(exact.in_numpy(operand), error.point, (1,)) for operand in operands]
        naming = _naming(formula, function.first_not_finite(values))
        raise NotFinite(f"{error} {naming}", error.point) from None
    return replace(result, spectral=like.spectral)
