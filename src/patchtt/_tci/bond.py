"""The pivots of one bond, by a partial rank-revealing LU decomposition (prrLU) of its matrix.

In two-site TCI the matrix of the bond after site l is Pi = F(I_{l-1} s_l, s_{l+1} J_{l+2}), where I
and J are the pivots of the neighbouring bonds. Ours has the same rows. Its columns are those of Pi
that an earlier sweep supplies, those through the global pivots, and quasi-random suffixes, which
are added until the columns outnumber the rank well. So a bond reaches its full rank in one visit,
where that of Pi can only grow by the dimension of a site.

`full_search` samples the whole matrix. `rook_search` alternates between rows and columns, as in the
block rook pivoting of Nunez Fernandez et al. It serves expensive functions, since it takes about
half the samples for several times the arithmetic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, first_occurrences
from .._linalg.prrlu import Cutoff, InterpolativeDecomposition, PivotThreshold, prrlu
from .._sampling.points import QuasiRandomPoints
from .._sampling.sampler import Sampler, Samples
from .._search.ascent import argmax_of_rows

_OVERSAMPLING = 2.6  # Columns per pivot.
_RISING_OVERSAMPLING = 4.0  # Where ranks still rise, features are finer than the columns resolve.
_EXTRA_COLUMNS = 12  # These are added to those per pivot, for the sake of small ranks.
_MIN_NEW_COLUMNS = 8  # Every matrix gets this many quasi-random columns.
_MIN_REFIT_RANK = 12  # Smaller bonds have a low threshold, and need no least-squares fit.

_MIN_ROOK_ENTRIES = 500  # On a smaller matrix, rook pivoting saves nothing.
_ROOK_START = 0.8  # Per expected pivot, this many columns are sampled without a test.
_ROOK_SURPLUS = 0.12  # Per pivot, the sampled columns beyond the rank,
_ROOK_TEST_ROWS = 0.2  # and the rows in which the others are tested.
_ROOK_MINIMUM = 4  # This is added to both counts.
_ROOK_THRESHOLD = 0.5  # The least-squares fit gains little from few columns, so we aim lower.


class BondMatrix(NamedTuple):
    """The values at each sum of a row and a column, and their prrLU up to the cap."""

    rows: Codes
    #: The sites of the columns, from the nearest.
    ahead: range
    columns: Codes
    values: NDArray[Any]
    basis: InterpolativeDecomposition

    def pivot_samples(self) -> Samples:
        """The pivots; if the rank is over the cap, the largest entry of each row."""
        if self.basis.converged:
            i, j = self.basis.rows, self.basis.columns
        else:
            i, j = np.arange(len(self.values)), argmax_of_rows(abs(self.values))
        return Samples(self.rows[:, i] + self.columns[:, j], self.values[i, j])


@dataclass(frozen=True)
class Bond:
    """What is known of a bond before its matrix is sampled."""

    sampler: Sampler
    rows: Codes
    #: The sites of the columns, from the nearest.
    ahead: range
    #: The columns through the global pivots, which are always sampled.
    required: Codes
    #: Columns that are tried before the quasi-random ones, such as those of the two-site matrix.
    suggested: Codes
    spread: QuasiRandomPoints
    #: It is asked for anew after each sample, since it follows the largest value seen.
    threshold: Callable[[], PivotThreshold]
    expected_rank: float
    cap: int
    max_entries: int
    #: A factor on the oversampling.
    column_factor: float

    def columns_to_trust(self, rank: float) -> float:
        """The number of columns on which a `rank` must be found to be believed."""
        last_rank = self.rows.shape[1] / self.sampler.dims[self.ahead[0] - self.ahead.step]
        rise = min(max(3 * (rank / last_rank - 1), 0), 1)
        oversampling = _OVERSAMPLING + (_RISING_OVERSAMPLING - _OVERSAMPLING) * rise
        return self.column_factor * oversampling * rank + _EXTRA_COLUMNS

    @property
    def num_suffixes(self) -> int:
        return math.prod(self.sampler.dims[site] for site in self.ahead)

    def spread_columns(self, first: int, last: int) -> Codes:
        return self.spread.take(first, last, min(self.ahead), max(self.ahead) + 1)


def full_search(bond: Bond) -> BondMatrix | None:
    """Sample every row in every column. None if the matrix would have too many entries."""
    rows, height = bond.rows, bond.rows.shape[1]
    ceiling = min(height, bond.cap + 1)
    if bond.expected_rank < ceiling:
        wanted = bond.columns_to_trust(bond.expected_rank)
    else:  # To show that the rank is full, or over the cap, takes few more columns than that rank.
        wanted = 1.2 * ceiling + _MIN_NEW_COLUMNS
    columns = np.hstack([bond.required, bond.suggested])
    values, num_spread = np.empty((height, 0)), 0
    while True:
        count = max(int(wanted) - columns.shape[1], _MIN_NEW_COLUMNS)
        width = columns.shape[1] + count
        is_complete = bond.num_suffixes <= 1.5 * width  # Then we may as well take all suffixes.
        if height * (bond.num_suffixes if is_complete else width) > bond.max_entries:
            return None
        if is_complete:
            columns, values = bond.sampler.chain.every(bond.ahead), values[:, :0]
        else:
            columns = np.hstack([columns, bond.spread_columns(num_spread, num_spread + count)])
            num_spread += count
        new = bond.sampler.block(rows, columns[:, values.shape[1] :])
        values = np.hstack([values, new]) if values.size else new

        basis = prrlu(values, bond.threshold(), bond.cap)
        wanted = bond.columns_to_trust(basis.rank)
        if not basis.converged or is_complete or basis.rank == height or wanted <= 1.1 * width:
            return BondMatrix(rows, bond.ahead, columns, values, basis)


def rook_search(bond: Bond) -> BondMatrix | None:
    """Like `full_search`, but sample only the columns that hold pivots, and few others, in full.

    The chosen columns show which rows are fitted worst, and those rows show which columns to add.
    """
    height = bond.rows.shape[1]
    width = min(bond.columns_to_trust(bond.expected_rank), bond.num_suffixes)
    if height * width < _MIN_ROOK_ENTRIES:
        return full_search(bond)
    matrix, rank = _LazyMatrix(bond), min(bond.expected_rank, bond.cap, height)
    if not matrix.widen(rank):
        return None
    chosen = np.arange(matrix.width)[: bond.required.shape[1] + int(_ROOK_START * rank) + 1]
    while True:
        values = matrix.get(np.arange(height), chosen)
        threshold = bond.threshold()
        threshold = threshold._replace(high=_ROOK_THRESHOLD * threshold.high)
        basis = prrlu(values, threshold, bond.cap)
        result = BondMatrix(bond.rows, bond.ahead, matrix.columns[:, chosen], values, basis)
        if not basis.converged or basis.rank == height:
            return result
        if not matrix.widen(basis.rank):
            return None
        others = np.setdiff1d(np.arange(matrix.width), chosen)
        surplus = int(_ROOK_SURPLUS * basis.rank) + _ROOK_MINIMUM
        if len(chosen) >= basis.rank + surplus / 2 and len(others):
            new = _columns_with_new_pivots(matrix, basis, others, threshold)
        else:  # Without a surplus of columns, no row would show an error.
            new = others[:surplus]
        if not len(new):
            return result
        chosen = np.concatenate([chosen, new])


def core_weights(basis: InterpolativeDecomposition) -> NDArray[Any]:
    """The matrix that gives all rows from the pivot rows, which is TCI's T P^-1 and our core.

    Where it pays, it is fitted to all sampled columns by least squares, not only to the pivots.
    """
    is_worth_a_fit = _MIN_REFIT_RANK <= basis.rank < len(basis.lower)
    return basis.refitted_weights() if is_worth_a_fit else basis.weights()


class _LazyMatrix:
    """The matrix that a full search would sample, filled in on demand."""

    def __init__(self, bond: Bond) -> None:
        self._bond, self._num_spread = bond, 0
        self.columns = np.hstack([bond.required, bond.suggested])
        self._values: NDArray[Any] = np.zeros((bond.rows.shape[1], 0))
        self._is_sampled = np.zeros(self._values.shape, bool)

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    def widen(self, rank: float) -> bool:
        """Add the columns that a `rank` calls for. False if they would be too many."""
        bond, wanted = self._bond, self._bond.columns_to_trust(rank)
        count = max(int(wanted) - bond.suggested.shape[1], _MIN_NEW_COLUMNS)
        if count <= 1.1 * self._num_spread:
            return True
        codes = np.hstack([self.columns, bond.spread_columns(self._num_spread, count)])
        if bond.num_suffixes <= 1.5 * wanted:
            codes = np.hstack([codes, bond.sampler.chain.every(bond.ahead)])
        self.columns, self._num_spread = codes[:, first_occurrences(codes)], count
        if len(self._values) * self.width > bond.max_entries:
            return False
        padding = (0, 0), (0, self.width - self._values.shape[1])
        self._values = np.pad(self._values, padding)
        self._is_sampled = np.pad(self._is_sampled, padding)
        return True

    def get(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        """A submatrix, by the numbers of its rows and columns."""
        i, j = np.nonzero(~self._is_sampled[np.ix_(rows, columns)])
        if len(i):
            i, j = rows[i], columns[j]
            new = self._bond.sampler.points(self._bond.rows[:, i] + self.columns[:, j]).values
            self._values = self._values.astype(np.result_type(self._values, new), copy=False)
            self._values[i, j], self._is_sampled[i, j] = new, True
        return self._values[np.ix_(rows, columns)]


def _columns_with_new_pivots(
    matrix: _LazyMatrix,
    basis: InterpolativeDecomposition,
    others: NDArray[np.int64],
    threshold: PivotThreshold,
) -> NDArray[np.int64]:
    """Those of the `others` that a prrLU picks on the residual of the worst rows so far."""
    row_errors = abs(basis.residual()).max(axis=1)
    row_errors[basis.rows] = -1
    count = min(int(_ROOK_TEST_ROWS * basis.rank) + _ROOK_MINIMUM, len(row_errors) - basis.rank)
    tests = np.argsort(-row_errors, kind="stable")[:count]
    residual = matrix.get(tests, others)
    if basis.rank:
        residual = residual - core_weights(basis)[tests] @ matrix.get(basis.rows, others)
    return others[prrlu(residual, Cutoff(atol=threshold.at(basis.rank))).columns]
