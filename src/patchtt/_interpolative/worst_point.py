"""The point at which a truncated train differs most from its source, by beam search.

The search runs on the error, source minus train. It is guided by the *suspects*, the rows and
columns at which each bond of the truncation left its largest residuals. Without them it may find
less than half of the largest error. With them it finds most of it, and its callers add a margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.norms import row_max_moduli
from .._sampling.oracle import Environment, TrainOracle, TruncationOracle
from .._search.beam import beam_search
from .._tt.cores import Cores, zeros
from .._tt.index_sets import BlockOracle, SetT
from .columns import Columns
from .sweep import Suspects, TruncationSweep

_WIDTH = 16  # The prefixes in the beam, and the columns of the first bond that they are scored on.


class WorstPoint(NamedTuple):
    """The largest error that was found, and its point if the source's index sets record that."""

    error: float
    point: Indices | None


@dataclass(slots=True)
class _Pair(Generic[SetT]):
    """The same prefixes, or suffixes, as index sets of the source and of the train."""

    exact: SetT
    fitted: Environment

    def __len__(self) -> int:
        return len(self.fitted)

    @property
    def nbytes(self) -> int:
        return self.exact.nbytes + self.fitted.nbytes


class _ErrorOracle(BlockOracle[_Pair[SetT]]):
    """A source minus the train of some `cores`."""

    def __init__(self, source: BlockOracle[SetT], cores: Cores) -> None:
        self.dims, self._source, self.train = source.dims, source, TrainOracle(cores)

    def empty(self, *, left: bool) -> _Pair[SetT]:
        return _Pair(self._source.empty(left=left), self.train.empty(left=left))

    def extend(self, members: _Pair[SetT], site: int, *, left: bool) -> _Pair[SetT]:
        exact = self._source.extend(members.exact, site, left=left)
        return _Pair(exact, self.train.extend(members.fitted, site, left=left))

    def take(self, members: _Pair[SetT], rows: NDArray[np.int64]) -> _Pair[SetT]:
        return _Pair(self._source.take(members.exact, rows), self.train.take(members.fitted, rows))

    def join(self, first: _Pair[SetT], second: _Pair[SetT]) -> _Pair[SetT]:
        exact = self._source.join(first.exact, second.exact)
        return _Pair(exact, self.train.join(first.fitted, second.fitted))

    def values(self, prefixes: _Pair[SetT], suffixes: _Pair[SetT]) -> NDArray[Any]:
        exact = self._source.values(prefixes.exact, suffixes.exact)
        return exact - self.train.values(prefixes.fitted, suffixes.fitted)


def worst_point(
    source: TruncationOracle[SetT], columns: Sequence[Columns[SetT]], swept: TruncationSweep
) -> WorstPoint:
    """Search for the largest error of the train that was `swept` on these `columns` of a source."""
    errors = _ErrorOracle(source, swept.cores or zeros(source.dims))
    suffixes = _suspect_suffixes(source, errors.train, columns, swept.suspects)
    largest = 0.0  # Over all bonds, since each has rounding errors of its own.

    def score(site: int, candidates: _Pair[SetT]) -> NDArray[np.float64]:
        nonlocal largest
        moduli = row_max_moduli(errors.values(candidates, suffixes[site]))
        largest = max(largest, float(moduli.max()))
        return moduli

    guides = [_Pair(suspects.exact, suspects.new) for suspects in swept.suspects]
    worst = errors.take(beam_search(errors, score, _WIDTH, guides), np.arange(1))
    point = source.point(worst.exact, source.empty(left=False)) if largest else None
    return WorstPoint(largest, point)


def _suspect_suffixes(
    source: BlockOracle[SetT],
    train: TrainOracle,
    columns: Sequence[Columns[SetT]],
    suspects: Sequence[Suspects],
) -> list[_Pair[SetT]]:
    """For each site, the suspect columns after it, and the ends of those of earlier sites."""
    # From the left, number the chosen columns, and split each into an index and a later column.
    chosen, parts = [], []
    numbers = np.arange(min(len(columns[0].suffixes), _WIDTH))
    for site, bond in enumerate(columns[:-1]):
        if site < len(suspects):
            numbers = np.union1d(numbers, suspects[site].columns)
        chosen.append(numbers)
        indices, later = np.divmod(bond.rows[numbers], len(columns[site + 1].suffixes))
        parts.append((indices, later))
        numbers = np.unique(later)
    chosen.append(numbers)

    # From the right, multiply the train's matrices along them.
    suffixes = [_Pair(columns[-1].suffixes, train.empty(left=False))]
    for site, (indices, later) in reversed(list(enumerate(parts))):
        extended = train.extend(suffixes[-1].fitted, site + 1, left=False)
        rows = indices * len(suffixes[-1]) + chosen[site + 1].searchsorted(later)
        suffixes.append(_Pair(source.take(columns[site].suffixes, chosen[site]), extended[rows]))
    return suffixes[::-1]
