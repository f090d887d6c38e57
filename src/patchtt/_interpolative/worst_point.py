"""The search for the largest error of a truncated train, between its pivots.

Two beam searches run on the function minus the train, one from each end. The file has them first
for any oracle, and then as one kernel for a small train.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._linalg.floats import PLAIN, TRANSPOSED, Floats, Numbers, gemm, product, take_rows
from .._linalg.norms import max_moduli, max_moduli_of_floats, row_max_moduli, top_k
from .._sampling.oracle import Environment, TrainOracle, TruncationOracle
from .._search.beam import beam_search
from .._tt.cores import Cores, zeros
from .._tt.index_sets import BlockOracle, SetT
from .._tt.packed import (
    PackedTrain,
    empty_pack,
    empty_product,
    extended,
    matrix_at,
    pack_train,
    store,
)
from .._util.jit import as_variable, exact_kernel, subroutine
from .columns import Columns, PackedColumns, SmallTrainColumns
from .sweep import PackedSuspects, Suspects, TruncationSweep

_BEAM_WIDTH = 64  # The prefixes in the beam, and the first columns on which they are scored.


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


class ErrorOracle(BlockOracle[_Pair[SetT]]):
    """A source minus the train of some `cores`, where None stands for zero."""

    def __init__(self, source: BlockOracle[SetT], cores: Cores | None) -> None:
        self.dims, self.source = source.dims, source
        self.train = TrainOracle(cores or zeros(source.dims))

    def empty(self, *, left: bool) -> _Pair[SetT]:
        return _Pair(self.source.empty(left=left), self.train.empty(left=left))

    def extend(self, members: _Pair[SetT], site: int, *, left: bool) -> _Pair[SetT]:
        exact = self.source.extend(members.exact, site, left=left)
        return _Pair(exact, self.train.extend(members.fitted, site, left=left))

    def take(self, members: _Pair[SetT], rows: NDArray[np.int64]) -> _Pair[SetT]:
        return _Pair(self.source.take(members.exact, rows), self.train.take(members.fitted, rows))

    def join(self, first: _Pair[SetT], second: _Pair[SetT]) -> _Pair[SetT]:
        exact = self.source.join(first.exact, second.exact)
        return _Pair(exact, self.train.join(first.fitted, second.fitted))

    def values(self, prefixes: _Pair[SetT], suffixes: _Pair[SetT]) -> NDArray[Any]:
        exact = self.source.values(prefixes.exact, suffixes.exact)
        return exact - self.train.values(prefixes.fitted, suffixes.fitted)


def worst_point(
    source: TruncationOracle[SetT], columns: Sequence[Columns[SetT]], swept: TruncationSweep
) -> tuple[float, Indices | None]:
    """The largest error of the train that was `swept` on these `columns`, by beam search.

    Its point is returned too, if the index sets of the `source` record that. The search is guided
    by the *suspects*, the rows and columns at which each bond left its largest residuals. Without
    them it may find less than half of the largest error, and with them it finds most of it.

    The errors of the bonds add up most at a suffix that need be no column. So a second search runs
    from the right, and scores all suffixes on the best prefixes of the first.
    """
    if isinstance(swept.suspects, PackedSuspects):
        assert isinstance(columns, SmallTrainColumns) and swept.cores
        fitted = pack_train(swept.cores, columns.train.parts)
        return _search_small_train(columns.train, fitted, columns.packed, swept.suspects), None
    errors = ErrorOracle(source, swept.cores)
    suffixes = _suspect_suffixes(errors, columns, swept.suspects)
    largest = 0.0  # Over all bonds, since each has rounding errors of its own.
    prefixes = [errors.empty(left=True)]  # The best ones before each site.

    def score(site: int, candidates: _Pair[SetT]) -> NDArray[np.float64]:
        nonlocal largest
        moduli = row_max_moduli(errors.values(candidates, suffixes[site]))
        largest = max(largest, moduli.item(moduli.argmax()))
        prefixes.append(errors.take(candidates, top_k(moduli, _BEAM_WIDTH)))
        return moduli

    guides = [_Pair(suspects.exact, suspects.fitted) for suspects in swept.suspects]
    worst = errors.take(beam_search(errors, score, _BEAM_WIDTH, guides), np.arange(1))
    point = source.point(worst.exact, source.empty(left=False)) if largest else None

    beam = errors.empty(left=False)
    for site in reversed(range(len(errors.dims))):
        candidates = errors.extend(beam, site, left=False)
        moduli = max_moduli(errors.values(prefixes[site], candidates))[1]
        beam = errors.take(candidates, top_k(moduli, _BEAM_WIDTH))
    if moduli.max() > largest:
        worst = errors.take(candidates, top_k(moduli, 1))
        return float(moduli.max()), source.point(source.empty(left=True), worst.exact)
    return largest, point


def _suspect_suffixes(
    errors: ErrorOracle[SetT], columns: Sequence[Columns[SetT]], suspects: Sequence[Suspects]
) -> list[_Pair[SetT]]:
    """For each site, the suspect columns after it, and the ends of those of earlier sites."""
    # From the left, number the chosen columns, and split each into an index and a later column.
    chosen, parts = [], []
    numbers = set(range(min(len(columns[0].suffixes), _BEAM_WIDTH)))
    for site, bond in enumerate(columns[:-1]):
        if site < len(suspects):
            numbers.update(suspects[site].columns.tolist())
        chosen.append(np.array(sorted(numbers), np.int64))
        indices, later = np.divmod(bond.rows[chosen[-1]], len(columns[site + 1].suffixes))
        parts.append((indices, later))
        numbers = set(later.tolist())
    chosen.append(np.array(sorted(numbers), np.int64))

    # From the right, multiply the train's matrices along them.
    source, train = errors.source, errors.train
    suffixes = [_Pair(columns[-1].suffixes, train.empty(left=False))]
    for site, (indices, later) in reversed(list(enumerate(parts))):
        extended = train.extend(suffixes[-1].fitted, site + 1, left=False)
        rows = indices * len(suffixes[-1]) + chosen[site + 1].searchsorted(later)
        suffixes.append(
            _Pair(source.take(columns[site].suffixes, chosen[site]), extended.take(rows, axis=0))
        )
    return suffixes[::-1]


@exact_kernel
def _search_small_train(
    source: PackedTrain, train: PackedTrain, columns: PackedColumns, suspects: PackedSuspects
) -> float:
    """The searches of `worst_point` as a kernel. The columns are so few that all are suspects."""
    num_sites, parts, width = len(source.dims), source.parts, as_variable(_BEAM_WIDTH)
    on_columns = empty_pack(num_sites, columns.rows.shape[1] * train.total_bond)
    fitted = empty_product(parts)
    for site in range(num_sites - 1, -1, -1):
        store(on_columns, site, fitted)
        if site:
            rows = columns.rows[site - 1, : columns.suffixes.places[site - 1, 1]]
            fitted = extended(fitted, train, site, False)
            fitted = take_rows(fitted, rows, fitted.shape[1])

    # The best prefixes before each site.
    best_exact = empty_pack(num_sites + 1, width * source.total_bond)
    best_fitted = empty_pack(num_sites + 1, width * train.total_bond)
    exact, fitted, largest, count = empty_product(parts), empty_product(parts), 0.0, 1
    for site in range(num_sites):
        store(best_exact, site, exact[:count])
        store(best_fitted, site, fitted[:count])
        exact, fitted = extended(exact, source, site, True), extended(fitted, train, site, True)
        others = matrix_at(columns.suffixes, site), matrix_at(on_columns, site)
        best, highest = _worst_members(exact, fitted, *others, parts, width)
        largest, count = max(largest, highest), len(best)
        if site < num_sites - 1:
            exact = _joined(exact, best, matrix_at(suspects.exact, site))
            fitted = _joined(fitted, best, matrix_at(suspects.fitted, site))

    exact, fitted, highest = empty_product(parts), empty_product(parts), 0.0
    for site in range(num_sites - 1, -1, -1):
        exact, fitted = extended(exact, source, site, False), extended(fitted, train, site, False)
        others = matrix_at(best_exact, site), matrix_at(best_fitted, site)
        best, highest = _worst_members(exact, fitted, *others, parts, width)
        exact = take_rows(exact, best, exact.shape[1])
        fitted = take_rows(fitted, best, fitted.shape[1])
    return max(largest, highest)


@subroutine
def _worst_members(
    exact: Floats, fitted: Floats, exact_ends: Floats, fitted_ends: Floats, parts: int, count: int
) -> tuple[Numbers, float]:
    """The `count` members of a set with the largest errors on some other ends, and the largest."""
    errors = product(exact_ends, PLAIN, exact, TRANSPOSED, parts)
    gemm(-1.0, fitted_ends, PLAIN, fitted, TRANSPOSED, 1.0, errors, parts)
    _, moduli, largest = max_moduli_of_floats(errors, parts)
    return top_k(moduli, count), largest


@subroutine
def _joined(members: Floats, rows: Numbers, guides: Floats) -> Floats:
    """``members[rows]``, and below them the `guides`."""
    result = np.empty((len(rows) + len(guides), members.shape[1]))
    for i in range(len(result)):
        source, row = (members, rows[i]) if i < len(rows) else (guides, i - len(rows))
        for j in range(members.shape[1]):
            result[i, j] = source[row, j]
    return result
