"""Adding a step to formulas.

No train is computed here, but all that can be told without one is: the grid, the type and the
tolerance of the result, and whether it is a mask. So operands that do not fit each other, or a
function that does not take their type, are refused on the line that has the mistake.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._linalg.backend import detached, is_tracked, known_values, with_precision_of
from .._linalg.norms import LARGEST, RMS
from .._ops.contraction.products import form_of_product
from .._ops.linear import check_terms, rtol_of_sum, with_unprimed_rows
from .._ops.operands import joint_zero, promoted
from .._patches.patched_tt import Care, PatchedTT, have_values
from .._patches.terms import Terms, scaled_terms, summed_terms
from .._util.errors import user_place
from .graph import Formula, Leaf, Node, Step
from .polynomial import is_linear, linear_combination
from .sensitivity import Sensitivity

Operand: TypeAlias = Formula | bool | float | complex

#: Those whose cores the user gets as they are, and can change in place.
MUTABLE_BACKENDS = ("torch", "cupy")

# Their results are masks if their arguments are, as numpy's are booleans.
_KEEP_MASKS = {np.multiply, np.maximum, np.minimum, np.absolute, np.real, np.conjugate}
# numpy has these for booleans and integers only.
_LOGICAL_OF_BITWISE: dict[Any, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


def add_step(function: Callable[..., Any], operands: Sequence[Operand]) -> Formula:
    """The formula ``function(*operands)``. At least one of the operands is a formula."""
    are_masks = [x.last.is_mask if isinstance(x, Formula) else type(x) is bool for x in operands]
    if function in _LOGICAL_OF_BITWISE:
        if not all(are_masks):
            raise TypeError(
                "&, |, ^ and ~ take masks, which are the results of comparisons. Put each "
                "comparison in brackets, as in (F > 0) & (F < 1). Arithmetic on a mask gives "
                "numbers, so write ~M for 1 - M"
            )
        function = _LOGICAL_OF_BITWISE[function]
    formulas = [operand for operand in operands if isinstance(operand, Formula)]
    if function in (np.add, np.subtract) and len(formulas) == 2:
        check_terms(*(formula.outline for formula in formulas))
    kind = _kind_of_result(function, operands)
    keeps_masks = function in _KEEP_MASKS and all(are_masks)
    is_mask = kind == "b" or keeps_masks or (function is np.where and all(are_masks[1:]))

    table: dict[Node, Leaf | Step] = {}
    for formula in formulas:  # A step that one operand has stored counts as stored for all.
        table |= {n: e for n, e in formula.table.items() if not isinstance(table.get(n), Leaf)}
    arguments = tuple(x.root if isinstance(x, Formula) else 1.0 * x for x in operands)
    like = _like_result(function, [formula.like for formula in formulas], is_complex=kind == "c")
    step = Step(function, arguments, like, is_mask, user_place())
    if terms := operator_terms(function, operands):
        care = max(formula.outline.care for formula in formulas)
        step = step._replace(like=with_unprimed_rows(replace(like, care=care, terms=terms)))
    root = Node()
    table[root] = _with_tolerances(step, formulas)
    result = Formula(table, root)
    # A `host` is the device of a collection of jax whose cores are held as numpy's.
    if len({(formula.like.device, formula.like.host) for formula in formulas}) > 1:
        promoted(result.stored_values)  # This raises, unless those on other devices are zero.
    return result


def operator_terms(function: Callable[..., Any], operands: Sequence[Any]) -> Terms[PatchedTT]:
    """The terms of a sum or a multiple of operators that know theirs, and otherwise none."""
    known = [x.outline.terms for x in operands if isinstance(x, Formula)]
    numbers = [x for x in operands if not isinstance(x, Formula)]
    if function in (np.add, np.subtract) and not numbers:
        return summed_terms([known[0], scaled_terms(known[1], function(0.0, 1.0).item())])
    if function is np.negative:
        return scaled_terms(known[0], -1.0)
    if function in (np.multiply, np.divide) and numbers:
        is_reciprocal = function is np.divide and isinstance(operands[1], Formula)
        return () if is_reciprocal else scaled_terms(known[0], function(1.0, numbers[0]).item())
    return ()


def _with_tolerances(step: Step, operands: Sequence[Formula]) -> Step:
    """The `step` with its `rtol`: that of `rtol_of_sum` for a sum, and otherwise the loosest.

    A large exact term tightens a sum, so that the sum keeps its digits. It does not tighten a
    function of that sum, such as 1 / (i nu - Sigma), since the user has asked for no more there.
    """
    rtols, asked = [x.like.rtol for x in operands], [x.asked_rtol for x in operands]
    rtol = asked_rtol = max(asked)
    if is_linear(step):
        rtol = max(rtols)
        do_differ = len(set(zip(rtols, asked, strict=True))) > 1
        if do_differ and all(have_values(*x.stored_values) for x in operands):
            sizes = [_log_size(x, LARGEST if step.like.pointwise else RMS) for x in operands]
            rtol = rtol_of_sum(rtols, sizes)
            asked_rtol = rtol_of_sum(asked, sizes) if all(asked) else asked_rtol
    like = step.like if rtol == step.like.rtol else replace(step.like, rtol=rtol)
    return step._replace(like=like, asked_rtol=asked_rtol)


def _log_size(term: Formula, norm: int) -> float:
    """The logarithm of about the size of a `term` that is not computed yet, in one `norm`."""
    if not all(map(is_linear, term.steps.values())):
        return math.log(Sensitivity(term).sizes[term.root])
    logs = [
        math.log(abs(factor)) + (term.part(node).outline.sizes.logs[norm] if node else 0.0)
        for (node, _), factor in linear_combination(term).items()
    ]
    return max(logs, default=-math.inf)


def _kind_of_result(function: Callable[..., Any], operands: Sequence[Operand]) -> str:
    """numpy's letter for the kind of number that the function returns, from a trial on ones."""
    ones = [np.ones(1, x.like.dtype) if isinstance(x, Formula) else 1.0 * x for x in operands]
    with np.errstate(all="ignore"):
        return str(function(*ones).dtype.kind)


def _like_result(
    function: Callable[..., Any], likes: Sequence[PatchedTT], *, is_complex: bool
) -> PatchedTT:
    """A zero like the result, from zeros that are like the operands."""
    like = joint_zero(likes)
    is_product = function is np.multiply and len(likes) == 2
    return replace(
        like,
        care=Care.NONE,
        terms=(),
        dtype=with_precision_of(like.dtype, is_complex=is_complex),
        rtol=max(operand.rtol for operand in likes),
        pointwise=any(operand.pointwise for operand in likes),
        form=form_of_product(likes[0], likes[1], like.grid.names) if is_product else like.form,
    )


def as_of_now(formula: Formula) -> Formula:
    """The formula as the operand of a step, safe from what happens before that step is computed.

    The user may change cores of torch and cupy in place, as an optimiser does, so a step takes a
    copy of such a leaf. The copy is kept while it is current, so that the leaf counts only once. A
    step under ``torch.no_grad()`` cuts the gradient, as it would for arrays.
    """
    if formula.like.backend not in MUTABLE_BACKENDS:
        return formula
    if formula.steps:
        is_cut = any(_needs_gradient(core) and not is_tracked(core) for core in formula.cores)
        return formula.with_cores(detached) if is_cut else formula
    if not formula.copy or not all(map(_is_current, formula.copy.cores, formula.cores)):
        formula.copy = formula.with_cores(lambda core: core + 0)
    return formula.copy


def _needs_gradient(core: Any) -> bool:
    return getattr(core, "requires_grad", False)


def _is_current(copy: Any, core: Any) -> bool:
    """Whether the `copy` of a core still has its values, and is tracked if the core is."""
    if known_values(core) is None:  # It has none that could change.
        return True
    return _needs_gradient(copy) == is_tracked(core) and bool((copy == core).all())
