"""`solve`, which brings its operands onto matching grids for the solver in _solve/."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._grid.digit_grid import DigitGrid, checked_names, joint_grid, subgrid
from .._grid.split_order import BondCap
from .._ops import exact, quimb_objects
from .._ops.calculus import operators
from .._ops.contraction import products
from .._ops.operands import USUAL_RTOL, as_scalar
from .._patches.patched_tt import PatchedTT
from .._quimb import convert
from .._solve import equation
from .._solve.solve import solve as solve_system
from .._util.files import PathLike
from .._util.threads import public_call
from . import options
from .collection import PatchCollection, from_quimb
from .options import Train, Workers


@public_call
def solve(
    A: PatchCollection | Train,
    b: PatchCollection | Train | complex,
    *,
    boundary_values: Mapping[str, Sequence[Any]] | None = None,
    rows: str | Sequence[str] | None = None,
    cols: str | Sequence[str] | None = None,
    x0: PatchCollection | Train | None = None,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
    checkpoint: PathLike | None = None,
) -> PatchCollection:
    """The x with ``A.apply(x) == b``, on the grid of `b`.

    The operator may be real or complex, and need not be symmetric or definite. Ranks adapt.
    `report.inherited_error` estimates what the errors of `A` and `b` do to x, and gives a warning
    if that takes half of its digits.

    Parameters
    ----------
    A : PatchCollection or MatrixProductOperator
        A square operator. Unless they are named, its rows and columns are as for `apply`.
    b : PatchCollection, MatrixProductState, MatrixProductOperator or number
        The right-hand side. A number is a constant on the rows of `A`.
    boundary_values : mapping, optional
        For some names a pair, for the lower and the upper end. At a ``"zero"`` end it is the value
        one step outside, and at a ``"reflect"`` end the outward derivative. Each is a number, or a
        collection over the other variables. `A` must be a sum of terms from `patchtt.operators`.
    rows, cols : str or sequence of str, optional
        The variables of `A` that make its matrix. Its others label independent systems. `b` has
        the rows, and its variables that `A` lacks label further right-hand sides.
    x0 : PatchCollection or MatrixProductState, optional
        A guess, which saves sweeps if it is good.
    rtol : float, optional
        The error of x, and not only of the residual. By default, the looser tolerance of `A` and
        `b`, or 1e-8 if both are exact. x then keeps their `rtol` of 0.
    pointwise, max_bond, max_params, max_patches, progbar, executor, checkpoint
        As for `contract`. Each region of independent systems is one task.

    Raises
    ------
    ConvergenceError
        If the system is singular, its conditioning leaves too few digits, or the sweeps stall.
        It names the cause, and its `partial` is the best x that was found.

    Examples
    --------
    >>> from patchtt import Grid, operators
    >>> grid = Grid({"x": (0, 1)}, bits=40)
    >>> u = solve(-operators.laplacian(grid), 8, boundary_values={"x": (0, 2)})
    >>> round(float(u(0.5)), 7)
    2.0
    """
    rows = None if rows is None else options.name_list(rows)
    cols = None if cols is None else options.name_list(cols)
    A, b = as_collections(A, b, rows)
    rhs = b._tt
    matrix, system = equation.matched(A._tt, rhs, rows, cols)
    guess = None if x0 is None else _checked_guess(b._operand(x0), rhs, matrix)
    ends = checked_boundary_values(boundary_values, system, [rhs, matrix])
    operands = [matrix, rhs, *ends.values()]
    are_exact = rtol is None and not any(operand.rtol for operand in operands)
    rtol = USUAL_RTOL if are_exact else rtol  # No iterative solution is exact.
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor, checkpoint
    target = options.target(operands, *settings)
    if target.tracked:
        raise TypeError("no gradient passes through solve: detach the cores of A and b first")
    x = solve_system(matrix, rhs, guess, system, ends, target)
    return PatchCollection._wrap(replace(x, rtol=0.0) if are_exact else x)


def checked_boundary_values(
    given: Any, names: Sequence[str], operands: Sequence[PatchedTT]
) -> dict[tuple[str, int], PatchedTT]:
    """The user's boundary values for some of the `names`, by name and end, 0 for the lower one.

    A number becomes a constant like the first of the `operands`. A collection may have their
    variables, but for the one whose end it is on.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"boundary_values must be a dict such as {{{names[0]!r}: (lower, upper)}}")
    checked_names(given, names, "boundary_values")
    values = {}
    for name, pair in given.items():
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise TypeError(f"boundary_values[{name!r}] must be a pair, for the two ends")
        known = {other for operand in operands for other in operand.grid.names} - {name}
        for end, value in enumerate(pair):
            if isinstance(value, PatchCollection):
                if not set(value.grid.names) <= known:
                    raise ValueError(
                        f"a boundary value at an end of {name!r} is a function of the other "
                        f"variables, but this one has {value.grid.names}: take a slice with isel"
                    )
                for operand in operands:
                    joint_grid(operand.grid, value._grid)  # This raises if a variable differs.
                values[name, end] = value._tt
            elif (number := as_scalar(value, None)) is not None:
                values[name, end] = _constant(number, operands[0], operands[0].grid)
            else:
                raise TypeError(
                    f"a boundary value must be a number or a PatchCollection, got {value!r}"
                )
    return values


def _constant(number: complex, like: PatchedTT, grid: DigitGrid) -> PatchedTT:
    """An exact constant on a `grid`, with the backend of `like`."""
    zero = PatchedTT(
        grid, [], np.finfo(like.dtype).dtype, like.backend, device=like.device, host=like.host
    )
    return exact.times(exact.ones_like(replace(zero, pointwise=like.pointwise)), number)


def as_collections(
    A: Any, b: Any, rows: Sequence[str] | None
) -> tuple[PatchCollection, PatchCollection]:
    """Both operands as collections. A quimb object takes its grid from the other operand."""
    if isinstance(A, PatchCollection) and (number := as_scalar(b, None)) is not None:
        names = checked_names(rows or products.rows_and_columns(A._tt)[0], A._grid.names, "rows")
        like = replace(A._tt, pointwise=A.pointwise or bool(A._tt.terms))
        return A, A._wrap(_constant(number, like, subgrid(A._grid, names)))
    for name, operand in (("A", A), ("b", b)):
        if not isinstance(operand, PatchCollection) and not convert.is_train(operand):
            raise TypeError(
                f"{name} must be a PatchCollection or a quimb MPS or MPO, got "
                f"{type(operand).__name__}: make one with interpolate or from_dense"
            )
    if not isinstance(A, PatchCollection):
        b = b if isinstance(b, PatchCollection) else from_quimb(b)
        return PatchCollection._wrap(_operator_for(A, b._tt)), b
    if isinstance(b, PatchCollection):
        return A, b
    known = [name for name in rows or products.rows_and_columns(A._tt)[0] if name in A._grid.names]
    return A, A._wrap(quimb_objects.as_operand(b, A._tt, [subgrid(A._grid, known), A._grid]))


def _operator_for(tn: Any, rhs: PatchedTT) -> PatchedTT:
    """A quimb MPO as an operator whose rows are those of the right-hand side."""
    plain = quimb_objects.from_train(tn, None)
    if plain.form.rows is None:
        raise TypeError("A must be an operator, got a MatrixProductState")
    rows = subgrid(rhs.grid, rhs.form.rows or rhs.grid.names)
    square = operators.square_grid(rows, lambda name: equation.column(equation.column(name)))
    if square.site_dims != plain.grid.site_dims:
        raise ValueError(
            f"A acts on sites of the dimensions {subgrid(plain.grid, plain.form.rows).site_dims}, "
            f"but b has {rows.site_dims}"
        )
    return quimb_objects.beside(quimb_objects.from_train(tn, square, rows.names), rhs)


def _checked_guess(guess: PatchedTT, rhs: PatchedTT, matrix: PatchedTT) -> PatchedTT:
    if not set(guess.grid.names) <= {*rhs.grid.names, *matrix.grid.names}:
        raise ValueError(f"x0 has the variables {guess.grid.names}, but b has {rhs.grid.names}")
    for operand in (rhs, matrix):
        joint_grid(operand.grid, guess.grid)  # This raises if a shared variable differs.
    return guess
