"""`eigsh`, which checks its arguments for the eigensolver in _eigen/."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._eigen import eigsh as eigensolver
from .._eigen.levels import Wanted
from .._grid.digit_grid import DigitGrid, joint_grid
from .._grid.split_order import BondCap
from .._ops import linear, quimb_objects
from .._patches.patch import total_params
from .._patches.patched_tt import PatchedTT
from .._quimb import convert
from .._util.checks import tolerance, whole_number
from .._util.errors import ConvergenceError
from .._util.threads import public_call
from . import options
from .collection import PatchCollection, from_quimb
from .options import Train, Workers


@public_call
def eigsh(
    A: PatchCollection | Train,
    k: int = 1,
    *,
    sigma: float | None = None,
    x0: PatchCollection | Train | Sequence[PatchCollection | Train] | None = None,
    rtol: float = 1e-8,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> tuple[NDArray[np.float64], list[PatchCollection]]:
    """The `k` lowest eigenvalues of a Hermitian operator, and their eigenvectors.

    It needs no guess. A degenerate level appears as often as its multiplicity. A sum of the
    differences and potentials of `operators` may have any number of bits in up to three variables.
    Any other operator, such as a spin chain of quimb, gets block DMRG.

    Parameters
    ----------
    A : PatchCollection or MatrixProductOperator
        A real symmetric or complex Hermitian operator. Its rows and columns are as for `apply`.
    k : int
        The number of eigenvalues.
    sigma : float, optional
        Find the eigenvalues nearest to this instead. The cost grows with the number of levels
        between it and the nearer end of the spectrum.
    x0 : PatchCollection or MatrixProductState, or a sequence of them, optional
        Guesses, which save sweeps of DMRG if they are good. The other methods need none.
    rtol : float
        The error of each value, relative to the larger of its modulus and the gap to the next
        level. The vectors are right, and orthogonal, to its square root in the Frobenius norm.
    pointwise : bool, optional
        Whether later operations on the vectors bound their own errors at every point.
    max_bond : int, None or "auto"
        A vector is one train, unless a number is given: it is then split into patches of that bond.
    max_params, max_patches : int, optional
        The size of a vector at which to give up.
    progbar : bool
        Show the share of the digits that has been reached.
    executor : int, concurrent.futures.Executor or distributed.Client, optional
        Where to compute those patches.

    Returns
    -------
    values : numpy.ndarray
        In ascending order.
    vectors : list of PatchCollection
        Of norm 1, on the grid of the rows. `report.error` estimates the error of each, and
        `report.inherited_error` what the errors of the operator's potentials and entries do to it.

    Raises
    ------
    ValueError
        If `A` is not Hermitian.
    ConvergenceError
        If `rtol` cannot be met. It names the cause, and its `partial` is the best pair of values
        and vectors that was found.

    Examples
    --------
    >>> from patchtt import Grid, interpolate, operators
    >>> grid = Grid({"x": (-8, 8)}, bits=40)
    >>> V = operators.diagonal(interpolate(lambda x: x * x / 2, grid))
    >>> values, vectors = eigsh(V - operators.laplacian(grid) / 2, k=3)
    >>> values.round(7)
    array([0.5, 1.5, 2.5])
    """
    if not isinstance(A, PatchCollection) and not convert.is_train(A):
        raise TypeError(
            f"A must be a PatchCollection or a quimb MPO, got {type(A).__name__}: make one with "
            "ptt.operators, interpolate or from_dense"
        )
    operator = A if isinstance(A, PatchCollection) else from_quimb(A)
    outline = operator._like if operator._like.terms else operator._tt
    if outline.form.rows is None and len(outline.grid.names) % 2:
        raise TypeError(f"A must be an operator, but it is a function of {outline.grid.names}")
    grid = eigensolver.row_grid(outline)
    wanted = Wanted(whole_number(k, "k", 1), _checked_sigma(sigma), tolerance(rtol, "rtol"))
    if wanted.k > math.prod(grid.shape):
        raise ValueError(f"k is {k}, but A has only {math.prod(grid.shape)} eigenvalues")
    if not 0 < wanted.rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, got {rtol!r}")
    settings = 0.0, bool(options.flag(pointwise)), max_bond, max_params, max_patches
    target = options.target([outline], *settings, executor=executor)
    if target.tracked:
        raise TypeError("no gradient passes through eigsh: detach the cores of A first")
    given = [] if x0 is None else x0 if isinstance(x0, list | tuple) else [x0]
    guesses = [_checked_guess(guess, grid) for guess in given]

    levels, found = eigensolver.eigsh(
        outline, lambda: operator._tt, wanted, guesses, progbar=bool(progbar)
    )
    vectors = []
    for number, vector in enumerate(found):
        if (
            isinstance(target.max_bond, int)
            or total_params(vector.patches) > target.limits.max_params
        ):
            vector = replace(
                vector, patches=PatchCollection._wrap(linear.compress(vector, target))._tt.patches
            )
        is_told = any(earlier.warning for earlier in found[:number])
        vector = replace(
            vector, pointwise=target.pointwise, warning=None if is_told else vector.warning
        )
        vectors.append(PatchCollection._wrap(vector))
    if levels.failure:
        raise ConvergenceError(f"did not converge: {levels.failure}", (levels.values, vectors))
    return levels.values, vectors


def _checked_sigma(sigma: Any) -> float | None:
    if sigma is None:
        return None
    if isinstance(sigma, bool) or not isinstance(sigma, numbers.Real):
        raise TypeError(f"sigma must be a real number, got {sigma!r}")
    if not math.isfinite(sigma):
        raise ValueError(f"sigma must be finite, got {sigma!r}")
    return float(sigma)


def _checked_guess(guess: Any, grid: DigitGrid) -> PatchedTT:
    """A user's guess as a function of the variables of the `grid`."""
    if convert.is_train(guess):
        return quimb_objects.from_train(guess, grid)
    if not isinstance(guess, PatchCollection):
        raise TypeError(f"x0 must be a PatchCollection or a quimb MPS, got {type(guess).__name__}")
    if set(guess._grid.names) != set(grid.names):
        raise ValueError(
            f"x0 has the variables {guess._grid.names}, but A has the rows {grid.names}"
        )
    joint_grid(grid, guess._grid)  # This raises if a variable differs.
    return guess._tt
