"""A linear system A x = b whose matrix and right-hand side are single tensor trains.

The cores of A are never rounded or orthogonalised, so that the terms of a stencil still cancel
exactly. `perturbed` imitates any rounding that they have suffered before, to measure its effect.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._budget.truncation import Approximation, Request
from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import Dense
from .._tt.cores import Cores, add, scaled
from .._tt.matrices import MatrixCores, as_matrices, as_vector, matrix_product, matrix_times_vector
from .._tt.rounding import norm
from .._util.threads import cached_property

#: A pilot solve finds the sizes that set the tolerances of the real one, to a digit or two.
PILOT_RTOL = 1e-2
#: The true effect of the cores' rounding can be this many times what one `perturbed` trial shows.
TRIAL_SAFETY_FACTOR = 200
_MAX_ASYMMETRY = 1e-13  # A matrix that is relatively this close to its adjoint is Hermitian.
_EXACT_TRAILING_ZEROS = 12  # A mantissa that ends in this many zeros has not been rounded.


class Site(NamedTuple):
    """The cores of A and of b at one site."""

    matrix: Dense
    rhs: Dense


@dataclass(frozen=True)
class TTSystem:
    """A and b on the same sites. The cores of `matrix` have axes (left, row, column, right)."""

    matrix: MatrixCores
    rhs: Cores

    @property
    def matrix_bond(self) -> int:
        return max(core.shape[3] for core in self.matrix)

    @cached_property
    def asymmetry(self) -> float:
        """The Frobenius norm of A - A^H, over that of A."""
        matrix, adjoint = as_vector(self.matrix), as_vector(_adjoint(self.matrix))
        return norm(add([matrix, scaled(adjoint, -1)])) / (norm(matrix) or 1.0)

    @property
    def is_hermitian(self) -> bool:
        return self.asymmetry <= _MAX_ASYMMETRY

    def normal_equations(self) -> "TTSystem":
        """A^H A x = A^H b, which is positive definite for any regular A."""
        adjoint = _adjoint(self.matrix)
        return TTSystem(
            matrix_product(adjoint, self.matrix), matrix_times_vector(adjoint, self.rhs)
        )

    def shifted(self, shift: float) -> "TTSystem":
        """With `shift` times the identity added to A, in the direction of A's trace."""
        trace = np.ones(1)
        for core in self.matrix:
            trace = trace @ core.trace(axis1=1, axis2=2) / core.shape[1]
        factor = shift * (np.sign(trace[0]) or 1)
        identity = [np.eye(core.shape[1]).reshape(1, -1, 1) for core in self.matrix]
        cores = add([as_vector(self.matrix), scaled(identity, factor)])
        return TTSystem(as_matrices(cores), self.rhs)

    def residual(self, x: Cores) -> list[Dense]:
        """b - A x as an untruncated train."""
        return add([self.rhs, scaled(matrix_times_vector(self.matrix, x), -1)])


#: Solves a system on a grid from a guess, and declines once a bond of x passes the request's cap.
Sweeps: TypeAlias = Callable[[DigitGrid, TTSystem, Cores | None, Request], Approximation]


def perturbed(array: Dense, size: float, eps: float) -> Dense:
    """`array` with relative errors of about `size`, in the pattern of a rounding to `eps`.

    Rounding treats equal mantissas alike and leaves short ones alone, so each error is a hash of
    the mantissa. A stencil of whole numbers times one factor thus stays a stencil.
    """
    if array.dtype.kind == "c":
        return perturbed(array.real, size, eps) + 1j * perturbed(array.imag, size, eps)
    state = (abs(np.frexp(array)[0]) * (2 / eps)).astype(np.uint64)
    is_rounded = state % np.uint64(2**_EXACT_TRAILING_ZEROS) > 0
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        state = state * np.uint64(multiplier)
        state ^= state >> np.uint64(31)
    noise = state / 2.0**64 - 0.5
    return array * (1 + size * is_rounded * (noise + np.copysign(0.5, noise)))


def _adjoint(matrix: MatrixCores) -> list[Dense]:
    return [core.swapaxes(1, 2).conj() for core in matrix]
