"""The sparse route: an operator's terms as a sparse matrix, for a coarse grid without low rank.

LOBPCG runs on all points, as for a drum with a round wall. Its preconditioner is the LU
decomposition of A - s, where s is Gershgorin's lower bound on the spectrum. Unlike Lanczos' method,
a block finds every copy of a degenerate level.
"""

import math

import numpy as np
import scipy

from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import EPS, Dense
from .._patches.patched_tt import PatchedTT
from .._patches.terms import Terms
from .._solve.sparse import sparse_lu, sparse_matrices
from .._util.routes import RouteDeclined
from .dense import as_train
from .levels import GUARDS, Levels, Wanted, require_hermitian
from .lobpcg import MAX_BLOCK_ENTRIES, lobpcg

_MAX_ITERATIONS = 200
_ITERATION_SHARE = 0.01  # The share of a value's error at which LOBPCG aims.
_MARGIN = 3  # The safety factor of its estimates.
_ROUNDING = 2 * EPS  # The error of a value, relative to the terms of A where its vector is.
_STALLED = "the iteration has stalled, or rounding errors hide the levels. Loosen rtol"


def by_sparse_lu(
    grid: DigitGrid, terms: Terms[PatchedTT], wanted: Wanted, known_error: float
) -> Levels:
    """The `wanted` levels of an operator with these `terms`, whose relative error is known."""
    matrix, moduli = sparse_matrices(grid, terms)
    require_hermitian(abs(matrix - matrix.conj().T).max(), abs(matrix).max(), known_error)
    matrix, points = (matrix + matrix.conj().T) / 2, math.prod(grid.shape)
    diagonal, row_sums = matrix.diagonal().real, moduli.sum(axis=1)
    bound = (diagonal + abs(diagonal) - abs(matrix).sum(axis=1)).min()
    # The bound can be the lowest level itself, so the shift stays a typical gap below it.
    shift = bound - row_sums.min() / points**2 - EPS**0.75 * np.median(row_sums)
    factors = sparse_lu(grid, matrix - shift * scipy.sparse.eye_array(points))

    def precondition(residuals: Dense, values: Dense) -> Dense:
        # Outside the block, the inverse of A - value is larger than that of A - s by at most this.
        windows = np.maximum(wanted.windows(values), wanted.windows(values)[wanted.k - 1])
        return factors.solve(residuals.T).T * (1 + (values - shift) / windows)[:, None]

    def rounding(vectors: Dense) -> Dense:
        return _ROUNDING * abs(vectors) ** 2 @ row_sums

    rng, size = np.random.default_rng(0), wanted.k + GUARDS
    vectors = np.zeros((0, points), matrix.dtype)
    while size > len(vectors):
        if size * points > MAX_BLOCK_ENTRIES or 3 * size > points:
            raise RouteDeclined("the block would be too large")
        noise = rng.normal(size=(points, size - len(vectors))).astype(matrix.dtype)
        block = lobpcg(
            lambda rows: (matrix @ rows.T).T,
            precondition,
            np.vstack([vectors, factors.solve(noise).T]),
            size,
            lambda values: _ITERATION_SHARE * wanted.goals(values),
            _MAX_ITERATIONS,
        )
        values, vectors, size = block.values, block.vectors, wanted.block_size(block.values)

    chosen, gaps = wanted.among(values), wanted.gaps(values)
    unsolved, noise = _MARGIN * block.errors[chosen], rounding(vectors[chosen])
    # A truncation by d changes the energy of a vector by at most d^2 |A|.
    dropped = np.sqrt(wanted.goals(values)[chosen] / row_sums.max()) / 2
    errors = np.sqrt(unsolved / wanted.windows(values)[chosen] + dropped**2) + noise / gaps
    failure = wanted.verdict(values, unsolved + noise, errors, _STALLED)
    trains = [as_train(grid, *pair) for pair in zip(vectors[chosen], dropped, strict=True)]
    return Levels(values[chosen], trains, errors, gaps, failure)
