"""The pivots of one bond, from columns that are added until they outnumber its rank well."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes
from .lu import TIE, RowBasis, Threshold, row_basis
from .sampler import Sampler, Samples
from .spread import Spread

# Columns per pivot. Where ranks still rise, features are finer than the columns can resolve.
_OVERSAMPLING = 2.6
_RISING_OVERSAMPLING = 4.0
_SPARE = 12
_MIN_SPREAD = 8


class Block(NamedTuple):
    """The values at each sum of a row and a column, and a basis unless the rank is over the cap."""

    rows: Codes
    #: The sites of the columns, from the nearest.
    ahead: range
    columns: Codes
    values: NDArray[Any]
    basis: RowBasis | None

    def landmarks(self) -> Samples:
        """The pivots; without a basis, the largest entry of each row."""
        if self.basis is not None:
            i, j = self.basis.rows, self.basis.columns
        else:
            moduli = abs(self.values)
            j = (moduli >= TIE * moduli.max(axis=1, keepdims=True)).argmax(axis=1)
            i = np.arange(len(j))
        return Samples(self.rows[:, i] + self.columns[:, j], self.values[i, j])


@dataclass(frozen=True)
class Bond:
    """What is known of a bond before it is sampled."""

    sampler: Sampler
    rows: Codes
    #: The sites of the columns, from the nearest.
    ahead: range
    #: Columns that the basis has to fit, and others that are tried before the spread points.
    seeds: Codes
    known: Codes
    spread: Spread
    threshold: Callable[[], Threshold]
    guess: float
    cap: int
    #: The most entries of a block, and a factor on its number of columns.
    entries: int
    care: float

    def width(self, rank: float) -> float:
        """The columns needed to trust a rank."""
        dim = self.sampler.chain.dims[self.ahead[0] - self.ahead.step]
        rise = min(max(3 * (rank * dim / self.rows.shape[1] - 1), 0), 1)
        oversampling = _OVERSAMPLING + (_RISING_OVERSAMPLING - _OVERSAMPLING) * rise
        return self.care * oversampling * rank + _SPARE

    @property
    def space(self) -> int:
        """The number of all possible columns."""
        return math.prod(self.sampler.chain.dims[site] for site in self.ahead)

    def spread_columns(self, first: int, last: int) -> Codes:
        return self.spread.take(first, last, min(self.ahead), max(self.ahead) + 1)


def full_search(bond: Bond) -> Block | None:
    """Sample every row in every column. None if the block would have too many entries."""
    rows, height = bond.rows, bond.rows.shape[1]
    # To show that the rank is full, or over the cap, takes few more columns than that rank.
    ceiling = min(height, bond.cap + 1)
    wanted = ceiling * 1.2 + _MIN_SPREAD if bond.guess >= ceiling else bond.width(bond.guess)
    known = np.hstack([bond.seeds, bond.known])
    columns, values, used = rows[:, :0], np.empty((height, 0)), 0
    while True:
        count = max(int(wanted) - columns.shape[1] - known.shape[1], _MIN_SPREAD)
        width = columns.shape[1] + known.shape[1] + count
        complete = bond.space <= 1.5 * width
        if height * (bond.space if complete else width) > bond.entries:
            return None
        if complete:
            columns = bond.sampler.chain.every(bond.ahead)
            values = bond.sampler.block(rows, columns)
        else:
            new = np.hstack([known, bond.spread_columns(used, used + count)])
            columns, more = np.hstack([columns, new]), bond.sampler.block(rows, new)
            values = np.hstack([values, more]) if used else more
            known, used = known[:, :0], used + count

        basis = row_basis(values, bond.threshold(), bond.cap)
        if basis is None or complete or len(basis.rows) == height:
            return Block(rows, bond.ahead, columns, values, basis)
        wanted = bond.width(len(basis.rows))
        if wanted <= 1.1 * width:
            return Block(rows, bond.ahead, columns, values, basis)
