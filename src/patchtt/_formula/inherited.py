"""What the errors of its leaves do to a formula that the kernels have computed.

For sums and products, the running error bound of `polynomial.py` also serves here, and needs only
the norms of the leaves. It assumes that each error meets the largest value of the other factor. If
that bound would warn, or if a step is not polynomial, the errors are tried at single points, as for
any element-wise function.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._budget.target import Target
from .._linalg.norms import LARGEST, RMS, NormArray
from .._ops import inherited
from .._ops.elementwise.features import find_features
from .._ops.elementwise.inherited import effects_on
from .._ops.elementwise.probe import Probe
from .._ops.inherited import Effect, log_product
from .._ops.operands import on_joint_grid, rounding_warning
from .._patches.patched_tt import PatchedTT, have_values
from .graph import Formula, Leaf, Node, Step
from .polynomial import is_linear, is_polynomial, linear_combination
from .values import FormulaFunction


def leaf_names(formula: Formula) -> list[str]:
    """What a warning calls each leaf. The numbers are those of `Formula.text`."""
    stored = ", an older step that was stored because the formula grew long,"
    leaves = enumerate(formula.leaves.values(), 1)
    return [f"F{number}{stored * leaf.was_step}" for number, leaf in leaves]


def of_step(
    function: Callable[..., Any], operands: Sequence[PatchedTT], result: PatchedTT, target: Target
) -> PatchedTT:
    """`of_formula` for the `result` of a single sum or product that was computed at once."""
    table: dict[Node, Leaf | Step] = {Node(): Leaf(operand) for operand in operands}
    step, root = Step(function, tuple(table), replace(result, patches=[]), False, ""), Node()
    formula = Formula(table | {root: step}, root)
    return of_formula(formula, result, target, inherited.operand_names(len(operands)))


def of_formula(
    formula: Formula, result: PatchedTT, target: Target, names: Sequence[str]
) -> PatchedTT:
    """The `result` with its inherited error and its warning. The `names` are those of the leaves.

    The kernels' warning of rounding errors is dropped if cancellation in a sum explains it.
    """
    leaves = formula.stored_values
    if result.failure or not have_values(result, *leaves):
        return result
    if not result.warning and not inherited.has_inherited(result, leaves):
        return result
    is_bounded = all(map(is_polynomial, formula.steps.values()))
    effects, cancellation = _by_norms(formula, result, names) if is_bounded else ([], 1.0)
    if formula.like.terms:  # A sum of operators keeps its errors for the call that uses it.
        effects = [effect._replace(cancellation=math.inf) for effect in effects]
    needs_points = not is_bounded or inherited.is_alarming(result, effects)
    needs_points = needs_points or bool(_rounding(result, cancellation))
    if needs_points and not result.care:  # Points would only meet the zeros of an operator.
        operands = on_joint_grid([formula.like, *leaves], target)[1:]
        probe = Probe(FormulaFunction(formula), operands)
        effects = effects_on(
            result, probe, find_features(probe), dict(zip(names, leaves, strict=True))
        )
        cancellation = max(cancellation, probe.typical_steps.cancellation)
    return inherited.with_effects(replace(result, warning=_rounding(result, cancellation)), effects)


def _rounding(result: PatchedTT, cancellation: float) -> str | None:
    """The warning of the kernels, if a `cancellation` does not explain it."""
    return result.warning and rounding_warning(
        result.report.error, result.rtol, result.dtype, cancellation
    )


def _by_norms(
    formula: Formula, result: PatchedTT, names: Sequence[str]
) -> tuple[list[Effect], float]:
    """The effect of each leaf on a polynomial, and the factor by which its last sum cancels.

    Each node gets a table of bounds on the logarithms of three norms. The first row is for its
    values, and each further row for its error from one leaf, to first order.
    """
    zero = np.full((1 + len(names), 3), -np.inf)
    bounds: dict[Node | None, NormArray] = {None: np.vstack([np.zeros(3), zero[1:]])}
    for row, (node, leaf) in enumerate(formula.leaves.items(), 1):
        bounds[node] = zero.copy()
        bounds[node][[0, row]] = leaf.value.sizes.logs, inherited.log_errors(leaf.value)
    for node, step in formula.steps.items():
        if is_linear(step):
            coefficients = linear_combination(formula.part(node)).items()
            terms = [bounds[term.node] + math.log(abs(factor)) for term, factor in coefficients]
        elif step.function in (np.real, np.imag):  # Either is a sum with the conjugate.
            terms = [bounds[step.operands[0]]]
        else:  # The error of A B is e(A) B + A e(B).
            a, b = bounds[step.operands[0]], bounds[step.operands[-1]]
            terms = [log_product(a, b[0]), np.vstack([zero[0], log_product(a[0], b[1:])])]
        bounds[node] = np.logaddexp.reduce([zero, *terms])
    # Cancellation shows only against terms whose sizes are known, and not merely bounded. Those are
    # the leaves of a linear combination, or the one leaf of a real or imaginary part.
    steps = list(formula.steps.values())
    is_part = len(steps) == 1 and steps[0].function in (np.real, np.imag)
    norm, largest_term = LARGEST if result.pointwise else RMS, -math.inf
    if is_part or all(map(is_linear, steps)):
        largest_term = max((term[0, norm] for term in terms), default=-math.inf)
    size = result.sizes.logs[norm]
    cancellation = max(inherited.ratio(largest_term, size), 1.0)
    if largest_term > size == -math.inf:
        cancellation = math.inf
    leaves = zip(names, formula.stored_values, bounds[formula.root][1:], strict=True)
    return [
        Effect(name, leaf, inherited.relative_to(result, errors), cancellation)
        for name, leaf, errors in leaves
    ], cancellation
