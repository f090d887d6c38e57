"""Refusing arithmetic on an operator that would act entry by entry by mistake.

An operator of `patchtt.operators` is a function of its rows and columns, so ``H - 0.4`` would
subtract from every entry and ``np.exp(H)`` would turn every zero into a one. The user nearly always
means the matrix operation, so the error names its call. Linear combinations of operators,
coefficients and Kronecker products are right as they stand. So are the functions that only make
sense as a look at the entries, and their results are no longer operators.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._patches.patch import primed, row_variables
from .._patches.patched_tt import PatchedTT

_ALLOWED = {
    *(np.negative, np.conjugate, np.real, np.imag, np.absolute, np.fabs, np.sign, np.arctan2),
    *(np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
    *(np.isfinite, np.isinf, np.isnan, np.signbit, np.rint, np.floor, np.ceil, np.trunc),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
    *(np.where, np.maximum, np.minimum, np.fmax, np.fmin),
}
_POWER = "For a power, write A.apply(A), and for an inverse, ptt.solve(A, b)"
_INVERSE = "To apply its inverse, write ptt.solve(A, b)"
_MEANT: dict[Any, str] = {np.power: _POWER, np.square: _POWER, np.reciprocal: _INVERSE}
_FUNCTION = (
    "A function of the matrix follows from a series in A.apply(psi), or from a rational "
    "approximation with ptt.solve. For a diagonal one, write ptt.operators.diagonal(f(V))"
)


def refuse_if_mistaken(function: Callable[..., Any], operands: Sequence[Any]) -> None:
    """Raise a `TypeError` if a step was probably meant as a matrix operation.

    Each of the `operands` is a `PatchedTT` or a scalar.
    """
    operators = [operand for operand in operands if _is_operator(operand)]
    if not operators or function in _ALLOWED:
        return
    if function in (np.add, np.subtract):
        for term in operands:
            _check_term(operators[0], term)
    elif function is np.multiply:
        if len(operators) == 2 and _sides(operators[0])[0] & set(operators[1].grid.names):
            meant = "For the matrix product, write A.apply(B)"
            raise _refusal("* of two operators", meant, "ptt.multiply(A, B)")
    elif function is np.divide:
        if _is_operator(operands[1]):
            raise _refusal("dividing by an operator", _INVERSE, "ptt.elementwise")
    else:
        meant = _MEANT.get(function, _FUNCTION)
        raise _refusal(f"{function.__name__} of an operator", meant, "ptt.elementwise")


def _is_operator(operand: Any) -> bool:
    """Whether it descends from `patchtt.operators`, and is not just one row or column of that."""
    return isinstance(operand, PatchedTT) and bool(operand.care) and all(_sides(operand))


def _sides(operand: PatchedTT) -> tuple[set[str], set[str]]:
    """The rows and the columns, as far as primes or quimb's form tell them."""
    if rows := set(row_variables(operand.grid)):
        return rows, set(map(primed, rows))
    rows = set(operand.form.rows or ())
    return rows, set(operand.grid.names) - rows


def _check_term(operator: PatchedTT, term: Any) -> None:
    """A term of a sum must have rows and columns, or be the 0 with which `sum` starts."""
    if not isinstance(term, PatchedTT):
        is_number = isinstance(term, float | complex | bool)
        if not is_number or term:
            shift = f"{term:g}" if isinstance(term, float) else "c"
            meant = f"For a shift, use {shift} * ptt.operators.identity(grid)"
            raise _refusal("a sum of an operator and a number", meant, "ptt.elementwise")
        return
    rows, columns = (side & set(term.grid.names) for side in _sides(operator))
    if (rows and columns) or all(_sides(term)):
        return
    meant = "For a potential, use ptt.operators.diagonal(V)"
    if not rows and not columns:
        meant = f"For a shift at each point of F, use F * ptt.operators.identity(grid). {meant}"
    raise _refusal("a sum of an operator and a function", meant, "ptt.add(A, V)")


def _refusal(what: str, meant: str, on_entries: str) -> TypeError:
    return TypeError(
        f"{what} would act entry by entry. {meant}. If the entries are meant, use {on_entries}."
    )
