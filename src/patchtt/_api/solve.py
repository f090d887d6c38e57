"""`solve`, which brings its operands onto matching grids for the solver in _solve/."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._grid.digit_grid import joint_grid, subgrid
from .._grid.split_order import BondCap
from .._ops import quimb_objects
from .._ops.calculus import operators
from .._ops.contraction import products
from .._ops.operands import USUAL_RTOL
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
    b: PatchCollection | Train,
    *,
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
    b : PatchCollection, MatrixProductState or MatrixProductOperator
        The right-hand side.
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
    >>> from patchtt import Grid, interpolate, operators
    >>> grid = Grid({"x": (0, 1)}, bits=20)
    >>> u = solve(-operators.laplacian(grid), interpolate(lambda x: 8 + 0 * x, grid))
    >>> round(float(u(0.5)), 5)
    1.0
    """
    rows = None if rows is None else options.name_list(rows)
    cols = None if cols is None else options.name_list(cols)
    A, b = _as_collections(A, b, rows)
    rhs = b._tt
    matrix, system = equation.matched(A._tt, rhs, rows, cols)
    guess = None if x0 is None else _checked_guess(b._operand(x0), rhs, matrix)
    are_exact = rtol is None and not (matrix.rtol or rhs.rtol)
    rtol = USUAL_RTOL if are_exact else rtol  # No iterative solution is exact.
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor, checkpoint
    target = options.target([matrix, rhs], *settings)
    if target.tracked:
        raise TypeError("no gradient passes through solve: detach the cores of A and b first")
    x = solve_system(matrix, rhs, guess, system, target)
    return PatchCollection._wrap(replace(x, rtol=0.0) if are_exact else x)


def _as_collections(
    A: Any, b: Any, rows: Sequence[str] | None
) -> tuple[PatchCollection, PatchCollection]:
    """Both operands as collections. A quimb object takes its grid from the other operand."""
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
