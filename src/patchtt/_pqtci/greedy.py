"""The greedy choice of a split: Algorithm 1 of Grosso et al."""

from collections.abc import Mapping

import numpy as np

from .._cross.bond import Block
from .._cross.lu import Threshold, full_basis
from .._cross.sampler import Sampler
from .._grid.codes import all_pairs
from .._grid.layout import Digit
from .._grid.order import best_split

_ROWS_PER_RANK = 3
_MOST_ENTRIES = 2**23


def by_pivots(sampler: Sampler, overflow: Block, threshold: Threshold) -> list[Digit]:
    """The split that most lowers the rank of the pivot matrix at which a sweep stopped."""
    chain, coding = sampler.chain, sampler.chain.coding
    rows, columns, basis = overflow.rows, overflow.columns, full_basis(overflow.values, threshold)
    # Among rows that the rank nearly fills, fixing any digit halves it. So the bond moves on.
    for site in overflow.ahead[:-1]:
        entries = rows.shape[1] * chain.dims[site] * columns.shape[1]
        if rows.shape[1] >= _ROWS_PER_RANK * len(basis.rows) or entries > _MOST_ENTRIES:
            break
        rows = all_pairs(rows, chain.tables[site])
        columns = np.unique(coding.sort_by(columns, chain.digits[site])[1], axis=1)
        basis = full_basis(sampler.block(rows, columns), threshold)
    sides = rows[:, basis.rows], columns[:, basis.columns]

    def rank(fixed: Mapping[Digit, int]) -> int:
        rows, columns = (np.unique(coding.sort_by(side, list(fixed))[1], axis=1) for side in sides)
        return len(full_basis(sampler.block(rows + coding.origin(fixed), columns), threshold).rows)

    return best_split(chain, rank)
