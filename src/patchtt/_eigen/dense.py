"""The dense route: a small operator, written out and diagonalised by LAPACK."""

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import EPS, Dense
from .._patches.patch import primed
from .._patches.patched_tt import PatchedTT
from .._patches.values import patches_to_dense, reorder_digits
from .._tt.cores import Cores
from .._tt.rounding import NOISE_IN_EPS, RoundingBudget, tt_svd
from .levels import GUARDS, Levels, Wanted, require_hermitian

_ROUNDING = 8 * EPS  # The error of a value, relative to the norm of the matrix.
_DISTINCT = 1000  # Values further apart than this many errors are certainly not equal.
_AT_ROUNDING = "the levels are below the rounding errors of the largest one. Loosen rtol"


def by_lapack(operator: PatchedTT, grid: DigitGrid, wanted: Wanted, known_error: float) -> Levels:
    """The `wanted` levels of an `operator` with the rows of a `grid`, and primed columns."""
    entries = patches_to_dense(operator.grid, operator.readable, np.zeros(1, operator.dtype))
    axes = [operator.grid.names.index(name) for name in (*grid.names, *map(primed, grid.names))]
    matrix = entries.transpose(axes).reshape(np.prod(grid.shape), -1)
    require_hermitian(abs(matrix - matrix.conj().T).max(), abs(matrix).max(), known_error)
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)

    size = abs(values).max() or 1.0
    chosen, error = wanted.among(values), _ROUNDING * size
    # The block ends on a distinct level. Above the highest there is none, so one is made up.
    block = np.append(values, values[-1] + 3 * size + 2 * abs(wanted.sigma or 0))
    distinct = int(np.searchsorted(block, values[chosen.stop - 1] + _DISTINCT * error))
    block = block[: max(chosen.stop + GUARDS, distinct + 1)]
    gaps = wanted.gaps(block)
    failure = wanted.verdict(block, np.full(wanted.k, error), error / gaps, _AT_ROUNDING)
    trains = [as_train(grid, vector) for vector in vectors.T[chosen]]
    return Levels(values[chosen], trains, error / gaps, gaps, failure)


def as_train(grid: DigitGrid, vector: Dense, allowed: float = 0.0) -> Cores:
    """A `vector` of all points, first variable slowest, as a train within an `allowed` error."""
    by_variable = [digit for name in grid.names for digit in grid.digits_of(name)]
    values = reorder_digits(grid, vector, by_variable, [d for site in grid.sites for d in site])
    budget = RoundingBudget(allowed, NOISE_IN_EPS * EPS)
    cores = tt_svd(values.ravel(), grid.site_dims, budget, np.inf)
    assert cores is not None  # No bond passes that cap.
    return cores
