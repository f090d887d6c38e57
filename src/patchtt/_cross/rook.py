"""Rook pivoting: sample the rows and columns that pivots lie in, and few others.

It takes about half the samples of a full search, for several times the arithmetic.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .bond import Block, Bond, full_search
from .lu import RowBasis, Threshold, full_basis, row_basis

_SMALLEST_BLOCK = 500
# Shares of the rank: the columns taken on trust, those beyond the pivots, and the test rows.
_START, _SPARE, _TESTS = 0.8, 0.12, 0.2
_FEWEST = 4
# With few spare columns the least-squares refit gains little, so the threshold is lower.
_THRESHOLD = 0.5

Numbers = NDArray[np.intp]


class _Entries:
    """The block that a full search would sample, filled in on demand."""

    def __init__(self, bond: Bond) -> None:
        self._bond, self._used = bond, 0
        self.columns = bond.rows[:, :0]
        self._values: NDArray[Any] = np.zeros((bond.rows.shape[1], 0))
        self._present = np.zeros(self._values.shape, bool)

    def widen(self, rank: float) -> bool:
        """Offer the columns that a rank calls for. False if they would be too many."""
        bond, height = self._bond, len(self._values)
        count = max(int(bond.width(rank)) - bond.known.shape[1], 2 * _FEWEST)
        if count <= 1.1 * self._used:
            return True
        parts = [self.columns, bond.seeds, bond.known, bond.spread_columns(self._used, count)]
        if bond.space <= 1.5 * bond.width(rank):
            parts.append(bond.sampler.chain.every(bond.ahead))
        codes, self._used = np.hstack(parts), count
        self.columns = codes[:, np.sort(np.unique(codes, axis=1, return_index=True)[1])]
        if height * self.columns.shape[1] > bond.entries:
            return False
        more = (0, 0), (0, self.columns.shape[1] - self._values.shape[1])
        self._values, self._present = np.pad(self._values, more), np.pad(self._present, more)
        return True

    def get(self, rows: Numbers, columns: Numbers) -> NDArray[Any]:
        i, j = np.nonzero(~self._present[np.ix_(rows, columns)])
        if len(i):
            i, j = rows[i], columns[j]
            new = self._bond.sampler.points(self._bond.rows[:, i] + self.columns[:, j]).values
            self._values = self._values.astype(np.result_type(self._values, new), copy=False)
            self._values[i, j], self._present[i, j] = new, True
        return self._values[np.ix_(rows, columns)]


def rook_search(bond: Bond) -> Block | None:
    """Alternate between columns and rows: each shows where the other has its largest errors."""
    height = bond.rows.shape[1]
    if height * min(bond.width(bond.guess), bond.space) < _SMALLEST_BLOCK:
        return full_search(bond)
    entries, rank = _Entries(bond), min(bond.guess, bond.cap, height)
    if not entries.widen(rank):
        return None
    chosen = np.arange(entries.columns.shape[1])[: bond.seeds.shape[1] + int(_START * rank) + 1]
    while True:
        values = entries.get(np.arange(height), chosen)
        threshold = bond.threshold()
        threshold = threshold._replace(high=_THRESHOLD * threshold.high)
        block = Block(
            bond.rows,
            bond.ahead,
            entries.columns[:, chosen],
            values,
            row_basis(values, threshold, bond.cap),
        )
        if block.basis is None or (rank := len(block.basis.rows)) == height:
            return block
        if not entries.widen(rank):
            return None
        others = np.setdiff1d(np.arange(entries.columns.shape[1]), chosen)
        spare = int(_SPARE * rank) + _FEWEST
        if len(chosen) >= rank + spare / 2 and len(others):
            new = _worst_columns(entries, block.basis, others, threshold)
        else:  # Without spare columns, no row would show an error.
            new = others[:spare]
        if not len(new):
            return block
        chosen = np.concatenate([chosen, new])


def _worst_columns(
    entries: _Entries, basis: RowBasis, others: Numbers, threshold: Threshold
) -> Numbers:
    """The other columns that hold new pivots, in the rows with the largest errors so far."""
    rank = len(basis.rows)
    lengths = abs(basis.rest).max(axis=1)
    lengths[basis.rows] = -1
    tests = np.argsort(-lengths, kind="stable")[
        : min(int(_TESTS * rank) + _FEWEST, len(lengths) - rank)
    ]
    errors = entries.get(tests, others)
    if rank:
        errors = errors - basis.weights()[tests] @ entries.get(basis.rows, others)
    level = threshold.at(rank)
    return others[full_basis(errors, Threshold(level, level, 1, threshold.scale)).columns]
