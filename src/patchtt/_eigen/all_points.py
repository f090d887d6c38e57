"""The two routes that hold vectors on all points of the grid.

"dense" writes a small operator out, for LAPACK. "sparse" makes a sparse matrix of an operator's
terms, for a coarse grid without low rank, such as a drum with a round wall. LOBPCG then runs with
the LU decomposition of A - s as its preconditioner, where s is Gershgorin's lower bound on the
spectrum. Unlike Lanczos' method, a block finds every copy of a degenerate level.
"""

import math

import numpy as np
import scipy

from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import EPS, Dense
from .._patches.patch import primed
from .._patches.patched_tt import PatchedTT
from .._patches.terms import Terms
from .._patches.values import patches_to_dense, reorder_digits
from .._solve.sparse import sparse_lu, sparse_matrices
from .._tt.cores import Cores
from .._tt.rounding import NOISE_IN_EPS, RoundingBudget, tt_svd
from .._util.routes import RouteDeclined
from .levels import GUARDS, Levels, Wanted, require_hermitian
from .lobpcg import MAX_BLOCK_ENTRIES, lobpcg

_DENSE_ROUNDING = 8 * EPS  # The error of a value, relative to the norm of the matrix.
_DISTINCT = 1000  # Values further apart than this many errors are certainly not equal.
_AT_ROUNDING = "the levels are below the rounding errors of the largest one. Loosen rtol"

_MAX_ITERATIONS = 200
_ITERATION_SHARE = 0.01  # The share of a value's error at which LOBPCG aims.
_MARGIN = 3  # The safety factor of its estimates.
_SPARSE_ROUNDING = 2 * EPS  # The error of a value, relative to the terms of A where its vector is.
_STALLED = "the iteration has stalled, or rounding errors hide the levels. Loosen rtol"


def by_lapack(operator: PatchedTT, grid: DigitGrid, wanted: Wanted, known_error: float) -> Levels:
    """The `wanted` levels of an `operator` with the rows of a `grid`, and primed columns."""
    entries = patches_to_dense(operator.grid, operator.readable, np.zeros(1, operator.dtype))
    axes = [operator.grid.names.index(name) for name in (*grid.names, *map(primed, grid.names))]
    matrix = entries.transpose(axes).reshape(np.prod(grid.shape), -1)
    require_hermitian(abs(matrix - matrix.conj().T).max(), abs(matrix).max(), known_error)
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)

    size = abs(values).max() or 1.0
    chosen, error = wanted.among(values), _DENSE_ROUNDING * size
    # The block ends on a distinct level. Above the highest there is none, so one is made up.
    block = np.append(values, values[-1] + 3 * size + 2 * abs(wanted.sigma or 0))
    distinct = int(np.searchsorted(block, values[chosen.stop - 1] + _DISTINCT * error))
    block = block[: max(chosen.stop + GUARDS, distinct + 1)]
    gaps = wanted.gaps(block)
    failure = wanted.verdict(block, np.full(wanted.k, error), error / gaps, _AT_ROUNDING)
    trains = [_as_train(grid, vector) for vector in vectors.T[chosen]]
    return Levels(values[chosen], trains, error / gaps, gaps, failure)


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
        return _SPARSE_ROUNDING * abs(vectors) ** 2 @ row_sums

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
    trains = [_as_train(grid, *pair) for pair in zip(vectors[chosen], dropped, strict=True)]
    return Levels(values[chosen], trains, errors, gaps, failure)


def _as_train(grid: DigitGrid, vector: Dense, allowed: float = 0.0) -> Cores:
    """A `vector` of all points, first variable slowest, as a train within an `allowed` error."""
    by_variable = [digit for name in grid.names for digit in grid.digits_of(name)]
    values = reorder_digits(grid, vector, by_variable, [d for site in grid.sites for d in site])
    budget = RoundingBudget(allowed, NOISE_IN_EPS * EPS)
    cores = tt_svd(values.ravel(), grid.site_dims, budget, np.inf)
    assert cores is not None  # No bond passes that cap.
    return cores
