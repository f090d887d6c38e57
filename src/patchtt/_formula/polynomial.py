"""Sums and products by their kernels, within one tolerance for the whole formula.

Sums, differences and factors are collected into linear combinations, each of which is one sum of
trains. So ``(F + 1e9) - 1e9`` is F, and ``a * F + b * G`` truncates once. A formula of one sum or
one product is then a single call of its kernel, with the whole tolerance.

In any other, the inner results are computed to a tighter tolerance, and their errors are carried
along in all three norms of the pointwise contract (running error analysis):

    |e(A + B)| <= |e(A)| + |e(B)|,      |e(A * B)| <= |e(A)| max|B| + |e(B)| max|A|.

The bound grows where terms cancel, or where a factor is large and the other small. Random points
predict that, and give the first tolerance. If the bound still fails, the inner results are computed
again, as much tighter as it says.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._budget.target import Target
from .._interpolative.sampled import LEAST_SAMPLED_RTOL
from .._linalg.norms import LARGEST, MEAN_SLACK, RMS, NormArray
from .._ops import exact, linear
from .._ops.contraction.products import contract
from .._ops.inherited import log_product
from .._ops.operands import on_joint_grid, rounding_warning
from .._patches.patched_tt import PatchedTT
from .._util.routes import RouteDeclined
from .graph import Formula, Leaf, Node, Step
from .sensitivity import Sensitivity

_LAST_SHARE = 0.5  # Of the tolerance, for the last step. The inner results share the rest.
# No inner result is asked for less, by the bits of its type. A kernel would chase rounding errors.
_LEAST_RTOL = {32: 2.0**-20, 64: LEAST_SAMPLED_RTOL}
# Beyond this number one cross interpolation is quicker, and in a recursion the bound explodes.
_MAX_INNER_RESULTS = 5
_MAX_TRACKED_INNER_RESULTS = 96  # Exact kernels give the better gradient.
_MAX_FACTOR = 1e100  # Larger factors are not collected, since their products could overflow.
_MAX_MAGNIFICATION = 1000  # A product that magnifies its factors' rounding errors more declines.

#: The factor of each function that scales its operand, from the number that it is given.
_FACTORS: dict[Any, Callable[..., Any]] = {
    np.conjugate: lambda: 1.0,
    np.negative: lambda: -1.0,
    np.multiply: lambda number: number,
    np.divide: lambda number: 1 / number,
}


def is_scaling(step: Step) -> bool:
    """Whether a step is a multiple or the complex conjugate of its one operand."""
    is_reciprocal = step.function is np.divide and isinstance(step.arguments[1], Node)
    return step.function in _FACTORS and len(step.operands) == 1 and not is_reciprocal


def scaled(step: Step, operand: PatchedTT) -> PatchedTT:
    """The result of a step that `is_scaling`, from the value of its `operand`."""
    return Term(step.operands[0], step.function is np.conjugate).times(_factor(step), operand)


def _factor(step: Step) -> Any:
    return _FACTORS[step.function](*(a for a in step.arguments if not isinstance(a, Node)))


def is_linear(step: Step) -> bool:
    """Whether a step is a sum, a difference or a scaling."""
    return step.function in (np.add, np.subtract) or is_scaling(step)


def is_polynomial(entry: Leaf | Step) -> bool:
    """Whether a kernel can do a step, or take a leaf. To a kernel, a mask is only nearly 0 or 1."""
    if isinstance(entry, Leaf):
        return not entry.is_mask
    return is_linear(entry) or entry.function in (np.multiply, np.square, np.real, np.imag)


class Term(NamedTuple):
    """One term of a linear combination, without its coefficient. A node of None is the number 1."""

    node: Node | None
    is_conjugate: bool = False

    def times(self, coefficient: Any, value: PatchedTT) -> PatchedTT:
        """The term with a `coefficient`, if its node has this `value`. Nothing is rounded."""
        value = exact.conjugate(value) if self.is_conjugate else value
        return value if coefficient == 1 else exact.times(value, coefficient)


def linear_combination(formula: Formula) -> dict[Term, Any]:
    """The coefficients of the nodes that a formula is linear in. Those that cancel are left out."""
    forms: dict[Node, dict[Term, Any]] = {}
    for node, entry in formula.table.items():
        if not (isinstance(entry, Step) and is_linear(entry)):
            forms[node] = {Term(node): 1.0}
            continue
        forms[node] = _combined(entry, forms)
        sizes = [abs(value) for value in forms[node].values()]
        if node is not formula.root and not all(1 / _MAX_FACTOR < s < _MAX_FACTOR for s in sizes):
            forms[node] = {Term(node): 1.0}
    return forms[formula.root]


def _combined(step: Step, forms: dict[Node, dict[Term, Any]]) -> dict[Term, Any]:
    """The coefficients of a linear `step`, from the `forms` of the nodes before it."""
    first = forms[step.operands[0]]
    if step.function is np.conjugate:
        is_complex = step.like.dtype.kind == "c"
        return {
            Term(node, is_complex and node is not None and not is_conjugate): value.conjugate()
            for (node, is_conjugate), value in first.items()
        }
    if is_scaling(step):
        factor = _factor(step)
        return {term: factor * value for term, value in first.items() if factor}
    left, right = (forms[a] if isinstance(a, Node) else {Term(None): a} for a in step.arguments)
    sign, total = (1 if step.function is np.add else -1), dict(left)
    for term, value in right.items():
        total[term] = total.get(term, 0.0) + sign * value
    return {term: value for term, value in total.items() if value}


def as_result_of(formula: Formula, value: PatchedTT, target: Target) -> PatchedTT:
    """A `value` with the grid, type and tolerance of a formula, whose leaves may have cancelled."""
    like = formula.like
    value = replace(value, dtype=like.dtype, rtol=like.rtol, pointwise=like.pointwise)
    return value if value.grid == like.grid else on_joint_grid([like, value], target)[1]


@dataclass
class _Bounded:
    """A computed `value`, and a bound on its `error` against its formula, relative in each norm."""

    value: PatchedTT
    error: NormArray

    @property
    def log_size(self) -> NormArray:
        """The logarithms of the norms, since a train can hold values beyond floating point."""
        return self.value.sizes.logs

    @property
    def log_error(self) -> NormArray:
        """The logarithms of the norms of the error."""
        with np.errstate(divide="ignore"):
            return np.log(self.error) + self.log_size if self.error.any() else np.full(3, -np.inf)


def by_kernels(formula: Formula, target: Target, other: Callable[..., PatchedTT]) -> PatchedTT:
    """The value of a formula whose last steps are polynomial.

    It makes the passes of the module's docstring, until the bound is within the `target`'s rtol.
    ``other(part, target)`` computes a part whose last node fails `is_polynomial`.
    """
    least = min(_LEAST_RTOL[np.finfo(formula.like.dtype).bits], target.rtol)
    inner_rtol = (1 - _LAST_SHARE) * target.rtol
    inner = _truncated_inner_results(formula)
    if len(inner) > (_MAX_TRACKED_INNER_RESULTS if target.tracked else _MAX_INNER_RESULTS):
        raise RouteDeclined("it has too many inner results")
    if inner and inner_rtol and not target.tracked:
        magnifications = Sensitivity(formula).magnifications
        inner_rtol /= sum(min(magnifications[node], 1 / least) for node in inner)
    while True:
        inner_rtol = max(_power_of_two_below(inner_rtol), least)
        attempt = _Pass(target, inner_rtol, other, is_last=inner_rtol == least)
        result = attempt.bounded(formula, target.rtol)
        error = _as_rtol(result.error, pointwise=target.pointwise)
        last_step_error = result.value.report.error
        if error <= max(target.rtol, last_step_error) or attempt.is_last or result.value.failure:
            break
        inner_rtol *= (1 - _LAST_SHARE) * target.rtol / error
    value = result.value
    if error <= last_step_error:
        return value
    error = min(error, 1.0)
    warning = rounding_warning(error, target.rtol, value.dtype) if value.patches else value.warning
    return replace(value, report=replace(value.report, error=error), warning=warning)


def _truncated_inner_results(formula: Formula) -> set[Node]:
    """The steps but the last whose values a `_Pass` computes and truncates."""
    needed, truncated = {formula.root}, set()
    for node, step in reversed(formula.steps.items()):
        if node not in needed:
            continue
        if is_linear(step):
            terms = linear_combination(formula.part(node))
            needed.update(term.node for term in terms if term.node)
        elif is_polynomial(step):
            needed.update(step.operands)
        if not is_linear(step) or len(terms) > 1:
            truncated.add(node)
    return truncated - {formula.root}


def _power_of_two_below(rtol: float) -> float:
    """Few distinct tolerances let the next formula use the inner results of the last."""
    return 2.0 ** math.floor(math.log2(rtol)) if rtol else 0.0


def _as_rtol(error: NormArray, *, pointwise: bool) -> float:
    return float((error / (1, MEAN_SLACK, 1)).max() if pointwise else error[RMS])


@dataclass
class _Pass:
    """Computes a formula once, with one tolerance for all its inner results."""

    target: Target
    inner_rtol: float
    #: As for `by_kernels`.
    other: Callable[..., PatchedTT]
    #: Whether the inner results can be made no more accurate.
    is_last: bool
    _inner: dict[Node, _Bounded] = field(default_factory=dict)

    def bounded(self, formula: Formula, rtol: float) -> _Bounded:
        """The value of a formula, whose last truncation aims at `rtol`."""
        step = formula.last
        if not is_polynomial(step):
            return self._with_errors(self.other(formula, self.target._replace(rtol=rtol)), [])
        if isinstance(step, Leaf):
            return _Bounded(step.value, np.zeros(3))
        if is_linear(step):
            total = self._sum(formula, rtol)
            return _Bounded(as_result_of(formula, total.value, self.target), total.error)
        operands = [self._inner_result(formula, node) for node in step.operands]
        target = self._target_after(operands, rtol)
        if step.function in (np.real, np.imag):
            whole = operands[0].value
            if step.function is np.imag:
                whole = exact.times(whole, -1j if whole.dtype.kind == "c" else 0)
            return self._with_errors(linear.real(whole, target), [operands[0].log_error])
        first, second = operands[0], operands[-1]
        product = contract(first.value, second.value, (), target)
        errors = [self._times(a, b) for a, b in ((first, second), (second, first)) if a.error.any()]
        result = self._with_errors(product, errors)
        if self.is_last:
            self._check_magnification(result, operands)
        return result

    def _inner_result(self, formula: Formula, node: Node) -> _Bounded:
        """The value of an argument. A collection that holds that part keeps it for next time."""
        if node not in self._inner:
            part, target = formula.part(node), self.target
            options = self.inner_rtol, target.pointwise, target.tracked
            kept = part.as_inner
            if kept is None or kept[0] != options:
                kept = part.as_inner = options, self.bounded(part, self.inner_rtol)
            if kept[1].value.failure:
                raise RouteDeclined(f"an inner result is too large: {kept[1].value.failure}")
            self._inner[node] = kept[1]
        return self._inner[node]

    def _target_after(self, operands: Sequence[_Bounded], rtol: float) -> Target:
        share = _LAST_SHARE if any(operand.error.any() for operand in operands) else 1.0
        return self.target._replace(rtol=share * rtol)

    def _sum(self, formula: Formula, rtol: float) -> _Bounded:
        """A linear combination, as one sum of trains."""
        like, terms = formula.like, []
        for term, factor in linear_combination(formula).items():
            if term.node is None:
                inner = _Bounded(exact.ones_like(like), np.zeros(3))
            else:
                inner = self._inner_result(formula, term.node)
            terms.append(_Bounded(term.times(factor, inner.value), inner.error))
        if len(terms) > 1 or like.care:  # An operator may have to gain identities.
            total = linear.add([like, *(t.value for t in terms)], self._target_after(terms, rtol))
            return self._with_errors(total, [term.log_error for term in terms])
        return terms[0] if terms else _Bounded(like, np.zeros(3))

    def _times(self, inexact: _Bounded, factor: _Bounded) -> NormArray:
        """The logarithms of the norms of the error of `inexact`, times a `factor`."""
        error, size = inexact.log_error, factor.log_size
        if self.target.pointwise:
            return log_product(error, size)
        # The error may all sit where the factor is largest. In the last pass it is rounding, which
        # is spread out, and that worst case would only raise false alarms for quantum states.
        return error + size[RMS if self.is_last else LARGEST]

    def _with_errors(self, value: PatchedTT, inherited: Sequence[NormArray]) -> _Bounded:
        """The result of a kernel, which has `inherited` errors whose logarithms are given."""
        if self.target.tracked:  # It has truncated nothing, and its values may not be known.
            return _Bounded(value, np.zeros(3))
        slack = (1, MEAN_SLACK, 1) if self.target.pointwise else (1, 1, 1)
        result = _Bounded(value, value.report.error * np.array(slack, float))
        total = np.logaddexp.reduce([np.full(3, -np.inf), *inherited])
        if total.max() > -np.inf:
            result.error = result.error + np.exp(np.minimum(total - result.log_size, 0))
        return result

    def _check_magnification(self, product: _Bounded, factors: Sequence[_Bounded]) -> None:
        """Decline a product that magnifies rounding errors, which values at single points avoid."""
        norm = LARGEST if self.target.pointwise else RMS
        before = max(product.value.report.error, *(factor.error[norm] for factor in factors))
        if product.error[norm] > max(self.target.rtol, _MAX_MAGNIFICATION * before):
            raise RouteDeclined("a factor is large where another has lost its digits")
