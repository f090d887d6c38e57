"""What the errors of an operator's entries and of its operand do to a product or a solution.

The error of a potential is 1e-26 of a Laplacian's entries, and still decides that of a solution.
So an operator of `patchtt.operators`, whose sums and products are exact, keeps an `OperatorError`
for the functions that went into it. It stands for two kinds of perturbation:

- A potential or a kernel adds a matrix dA, whose norm is that of its own error.
- A coefficient in a product with a stencil changes that term relatively. Counted as a dA, it would
  be as large as if the stencil no longer cancelled.

To first order, y = A x and x = A^-1 b then have the errors

    |dy| = |A| |dx| + |dA| |x|,      |dx| = |A^-1| (|db| + |dA| |x|),

and each has the relative change too. The norm of a matrix is its largest row sum. Where a sum or an
inverse averages an error over many points, it counts with its mean, however tall a narrow peak is.
As in `inherited.py`, sizes are held as logarithms.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .._linalg.norms import LARGEST, MEAN, RMS
from .._patches.patch import primed, row_variables
from .._patches.patched_tt import OperatorError, PatchedTT, Report, have_values
from .._tt.cores import max_bond
from .exact import in_numpy
from .inherited import Effect, log_count, log_errors, ratio, relative_to, with_effects
from .scalars import log_norm

_STENCILS = "A stencil magnifies errors less on fewer bits, and differentiate chooses its own step."


def errors_of(source: PatchedTT) -> OperatorError:
    """Those that an operator keeps. Of a plain function, only the reported one is filled in."""
    return source.operator_error if source.care else OperatorError(reported=source.known_error)


def _has_errors(result: PatchedTT, *operands: PatchedTT) -> bool:
    """Whether some operand has an error of either kind, and the `result` can be measured."""
    inexact = (each.patches and (each.known_error or any(errors_of(each))) for each in operands)
    return not result.failure and any(inexact) and have_values(result, *operands)


def log_added_error(operator: PatchedTT, columns: Collection[str]) -> float:
    """The norm of dA. A plain function without any of the `columns` counts as a diagonal."""
    error = operator.operator_error.added if operator.care else operator.known_error
    if not error or not operator.patches:
        return -math.inf
    if operator.care:
        return math.log(error) + _log_rms(operator)
    if operator.pointwise:
        return float(log_errors(operator)[MEAN]) + log_count(operator, columns)
    return math.log(error) + _log_matrix_norm(operator, columns)


def _log_matrix_norm(operator: PatchedTT, columns: Collection[str]) -> float:
    """An estimate of the largest row sum, from below and for sparse and dense rows alike."""
    count, sizes = log_count(operator, columns), operator.sizes.logs
    return float(max(sizes[LARGEST], sizes[RMS] + count / 2, sizes[MEAN] + count))


def _log_rms(source: PatchedTT) -> float:
    """The unit of `OperatorError.added`. It has to be right even if two stencils have cancelled."""
    return float(log_norm(in_numpy(source))) - log_count(source, source.grid.names) / 2


def _columns(source: PatchedTT) -> list[str]:
    """The columns, as far as quimb's form or primes tell them."""
    if source.form.rows is None:
        return list(map(primed, row_variables(source.grid)))
    return [name for name in source.grid.names if name not in source.form.rows]


# Building an operator


def with_errors_of_terms(result: PatchedTT, terms: Sequence[PatchedTT]) -> PatchedTT:
    """A sum with the errors of its `terms`, each on its own grid, if it is an operator."""
    if not result.care or not _has_errors(result, *terms):
        return result
    columns = {name for term in terms for name in _columns(term)}
    added = [log_added_error(term, columns) for term in terms]
    return _with_errors(result, terms, added, max(errors_of(term).relative for term in terms))


def with_errors_of_factors(result: PatchedTT, first: PatchedTT, second: PatchedTT) -> PatchedTT:
    """A product with the errors of its two factors, if it is an operator."""
    if not result.care or not _has_errors(result, first, second):
        return result
    added, relative = [], errors_of(first).relative + errors_of(second).relative
    for factor, other in ((first, second), (second, first)):
        error = log_added_error(factor, _columns(factor))
        if error == -math.inf:
            continue
        # Nothing cancels in a plain function, or in a multiple of the identity.
        if other.care and any(max_bond(patch.cores) > 1 for patch in other.patches):
            relative += ratio(error, _log_matrix_norm(factor, _columns(factor)))
        else:
            added.append(error + _log_matrix_norm(other, _columns(other)))
    return _with_errors(result, [first, second], added, relative)


def _with_errors(
    result: PatchedTT, sources: Sequence[PatchedTT], added: Sequence[float], relative: float
) -> PatchedTT:
    total = float(np.logaddexp.reduce([-math.inf, *added]))
    share = math.exp(total - _log_rms(result)) if total > -math.inf and result.patches else 0.0
    reported = max(errors_of(source).reported for source in sources)
    return replace(result, operator_error=OperatorError(share, relative, reported))


# Using an operator


def applied(
    result: PatchedTT, operator: PatchedTT, operand: PatchedTT, columns: Collection[str]
) -> PatchedTT:
    """The product of an `operator` that has a `Care` and an `operand`, with its inherited error."""
    if not _has_errors(result, operator, operand):
        return result
    if result.care:  # It keeps its errors for the call that uses it.
        rows = _columns(result)
        error = ratio(log_added_error(result, rows), _log_matrix_norm(result, rows))
        effect = _effect_of_entries(result, error + errors_of(result).relative)
        return with_effects(result, [effect._replace(cancellation=math.inf)])
    operand_errors, count = log_errors(operand), log_count(operator, columns)
    # Only the rough part of an error is magnified in full, and that lies on few of the points.
    if operand.pointwise and operand_errors[LARGEST] > -math.inf:
        operand_errors = math.log(operand.known_error) + operand.sizes.logs
    errors = operand_errors + _log_matrix_norm(operator, columns)
    # The largest row sum may be that of a few rows, as at the peak of a potential.
    errors[MEAN] = min(errors[MEAN], operand_errors[LARGEST] + operator.sizes.logs[MEAN] + count)
    added = relative_to(result, log_added_error(operator, columns) + operand.sizes.logs)
    of_operand = Effect("the function that it acts on", operand, relative_to(result, errors))
    of_entries = _effect_of_entries(operator, added + _relative_error(operator))
    reported = with_effects(result, [of_operand, of_entries])
    if reported.warning and not result.warning and of_operand.error > of_entries.error:
        return replace(reported, warning=f"{reported.warning} {_STENCILS}")
    return reported


def solved_for(
    x: PatchedTT,
    A: PatchedTT,
    b: PatchedTT,
    columns: Collection[str],
    log_inverse_norm: float,
    boundary_values: Sequence[PatchedTT],
) -> PatchedTT:
    """The solution of A x = b with its inherited error. A boundary value hands on its own."""
    if not x.patches or not _has_errors(x, A, b, *boundary_values):
        return x
    size = x.sizes.logs[LARGEST if x.pointwise else RMS]
    of_b = max(ratio(log_inverse_norm + log_errors(b)[MEAN], size), b.known_error)
    of_a = ratio(log_inverse_norm + log_added_error(A, columns), 0.0) + _relative_error(A)
    of_ends = [Effect("a boundary value", value, value.known_error) for value in boundary_values]
    return with_effects(x, [Effect("b", b, of_b), _effect_of_entries(A, of_a), *of_ends])


def _relative_error(operator: PatchedTT) -> float:
    """That of its coefficients, or that of the whole, which the mean leaves out at a tall peak."""
    return max(errors_of(operator).relative, operator.known_error)


def _effect_of_entries(operator: PatchedTT, error: float) -> Effect:
    """The effect whose operand is the least accurate function that went into the `operator`."""
    reported = errors_of(operator).reported
    if not operator.care or not reported:
        return Effect("the operator", operator, error)
    source = replace(operator, report=Report(error=reported), rtol=reported)
    return Effect("a potential, kernel or coefficient in the operator", source, error)
