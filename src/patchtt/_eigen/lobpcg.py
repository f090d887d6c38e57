"""Knyazev's locally optimal block preconditioned conjugate gradient method (LOBPCG).

Each step is the Rayleigh-Ritz method on the span of the block, its preconditioned residuals and its
last step. The basis is kept orthonormal, and vectors that have converged get no new directions.
Vectors are the rows of matrices.

The product of a residual with its preconditioned form estimates the error of a value. A poor
preconditioner understates that error, by a factor that shows in how far the values drop afterwards.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._linalg.extended_precision import EPS, Dense

#: The iteration holds about twelve arrays of the size of the block, so callers keep it below this.
MAX_BLOCK_ENTRIES = 2**25
_GRADE = 1e-4  # Eigenvalues below this share of a matrix's norm are computed again by themselves.
_NOISE = 100 * EPS  # A value may drop by this share of the block's scale through rounding alone.
_DEPENDENT = 1e-13  # A unit vector is dropped if the square of what it adds to a span is smaller.


class RitzBlock(NamedTuple):
    """Approximations to the lowest eigenpairs."""

    values: Dense
    vectors: Dense
    #: The estimated error of each value.
    errors: Dense
    #: The factor by which the preconditioner has been seen to understate each error.
    understatement: Dense
    #: The matrix of A between the vectors, as computed. It shows whether A is Hermitian.
    matrix: Dense
    #: The Ritz values that the start had.
    first_values: Dense
    iterations: int


def lobpcg(
    multiply: Callable[[Dense], Dense],
    precondition: Callable[[Dense, Dense], Dense],
    start: Dense,
    count: int,
    goals: Callable[[Dense], Dense],
    max_iterations: int,
    least_understatement: Dense | float = 1.0,
) -> RitzBlock:
    """The lowest `count` eigenpairs, from the span of `start`, which must have that dimension.

    ``precondition(residuals, values)`` should be near the inverse of A - value outside the block.
    ``goals(values)`` gives the errors at which to stop.
    """
    basis = orthonormal(start, start[:0])
    image, history = multiply(basis), []
    for iteration in range(max_iterations + 1):
        projected = basis.conj() @ image.T
        values, rotation = graded_eigh((projected + projected.conj().T) / 2)
        values, rotation = values[:count], rotation[:, :count].T
        vectors, products = rotation @ basis, rotation @ image
        residuals = products - values[:, None] * vectors
        directions = precondition(residuals, values)
        estimates = abs(np.array(list(map(np.vdot, residuals, directions))))
        history.append((values, estimates))
        understatement = np.maximum(_understatement(history), least_understatement)
        errors = understatement * estimates
        is_active = errors > goals(values)
        if not is_active.any() or iteration == max_iterations:
            break
        steps = orthonormal(rotation[is_active] * (np.arange(len(basis)) >= count), rotation)
        kept = np.vstack([vectors, steps @ basis])
        directions = orthonormal(directions[is_active], kept)
        if not len(directions):
            break
        basis = np.vstack([kept, directions])
        image = np.vstack([products, steps @ image, multiply(directions)])
    matrix = vectors.conj() @ products.T
    return RitzBlock(values, vectors, errors, understatement, matrix, history[0][0], iteration)


def _understatement(history: Sequence[tuple[Dense, Dense]]) -> Dense:
    """The largest ratio of a value's later drop to its estimated error, from pairs of the two.

    The first half of the `history` does not count, as the levels may have changed places there.
    """
    values, estimates = np.swapaxes(history[len(history) // 2 :], 0, 1)
    drops = values - values[-1] - _NOISE * (abs(values[-1]) + np.ptp(values[-1]))
    ratios = np.divide(drops, estimates, out=np.zeros_like(drops), where=estimates > 0)
    return np.minimum(ratios.max(axis=0), len(history) ** 2)  # As for conjugate gradients.


def orthonormal(rows: Dense, known: Dense) -> Dense:
    """An orthonormal basis for what the `rows` add to the orthonormal rows `known`.

    It is Cholesky's QR with pivoting, twice. That mixes the rows no more than it must, which
    matters when their energies differ by many orders of magnitude.
    """
    for _ in range(2):
        norms = np.sqrt([np.vdot(row, row).real for row in rows])
        if not norms.any():
            return rows[:0]
        rows = rows - (known @ rows.conj().T).conj().T @ known
        norms[norms == 0] = np.inf
        gram = rows @ rows.conj().T / norms / norms[:, None]
        if gram.diagonal().real.max() <= _DEPENDENT:
            return rows[:0]
        (pstrf,) = scipy.linalg.get_lapack_funcs(("pstrf",), (gram,))
        factor, pivots, rank, _ = pstrf(gram, tol=_DEPENDENT, lower=True)
        mixing = np.zeros((rank, len(rows)), gram.dtype)
        mixing[:, pivots[:rank] - 1] = np.linalg.inv(np.tril(factor[:rank, :rank]))
        rows = (mixing / norms) @ rows
    return rows


def graded_eigh(matrix: Dense) -> tuple[Dense, Dense]:
    """`numpy.linalg.eigh` for a graded matrix, whose small eigenvalues are accurate too."""
    values, vectors = np.linalg.eigh(matrix)
    is_small = abs(values) < _GRADE * abs(values).max()
    if is_small.any():
        small = vectors[:, is_small]
        values[is_small], rotation = graded_eigh(small.conj().T @ matrix @ small)
        vectors[:, is_small] = small @ rotation
    return values, vectors
