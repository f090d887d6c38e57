"""The greedy choice of the patching order: Algorithm 1 of Grosso et al.

Take the pivot matrix P of the largest bond. For a site l and a value v, let P(l, v) be the function
on the same pivots, with site l overwritten by v. The best site to split is the one with the least

    S_l = sum over v of rank(P(l, v)) ** 2,

which estimates the parameters of its children. `greedy_split` forms the matrices and their ranks,
and `best_split` minimises the sum. They differ from the paper in two ways. A sweep stops at the
first bond above the cap, so that bond or a slightly later one stands in for the largest. And the
single digits of a fused site are candidates too.
"""

from collections.abc import Mapping

import numpy as np

from .._grid.codes import Codes, all_pairs
from .._grid.digit_grid import Digit
from .._grid.split_order import best_split
from .._linalg.prrlu import PivotThreshold, prrlu
from .._sampling.sampler import Sampler
from .._tci.bond import BondMatrix

# Among rows that the rank nearly fills, fixing any digit halves it, which tells nothing.
_MIN_ROWS_PER_RANK = 3
_MAX_MATRIX_ENTRIES = 2**23  # Bounds the samples that the choice may cost.


def greedy_split(sampler: Sampler, overflow: BondMatrix, threshold: PivotThreshold) -> list[Digit]:
    """The digits to fix next, given the matrix `overflow` of the bond at which a sweep stopped.

    Ranks are those of a prrLU that stops at `threshold`.
    """
    coding = sampler.chain.coding
    pivots = _pivots_of_largest_bond(sampler, overflow, threshold)

    def rank(fixed: Mapping[Digit, int]) -> int:
        rows, columns = (_without_digits(sampler, side, list(fixed)) for side in pivots)
        return prrlu(sampler.block(rows + coding.origin(fixed), columns), threshold).rank

    return best_split(sampler.chain, rank)


def _pivots_of_largest_bond(
    sampler: Sampler, overflow: BondMatrix, threshold: PivotThreshold
) -> tuple[Codes, Codes]:
    """The row and column pivots of the first bond, from `overflow` on, that has enough rows."""
    chain = sampler.chain
    rows, columns = overflow.rows, overflow.columns
    basis = prrlu(overflow.values, threshold)
    for site in overflow.ahead[:-1]:
        entries = rows.shape[1] * chain.dims[site] * columns.shape[1]
        if rows.shape[1] >= _MIN_ROWS_PER_RANK * len(basis.rows) or entries > _MAX_MATRIX_ENTRIES:
            break
        rows = all_pairs(rows, chain.tables[site])
        columns = _without_digits(sampler, columns, list(chain.digits[site]))
        basis = prrlu(sampler.block(rows, columns), threshold)
    return rows[:, basis.rows], columns[:, basis.columns]


def _without_digits(sampler: Sampler, codes: Codes, digits: list[Digit]) -> Codes:
    """The distinct points that remain when some digits are set to zero."""
    return np.unique(sampler.chain.coding.separate_digits(codes, digits)[1], axis=1)
