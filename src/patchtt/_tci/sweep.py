"""The pivots of one bond, from columns that are added until they outnumber its rank well.

Rook pivoting: sample the rows and columns that pivots lie in, and few others.

It takes about half the samples of a full search, for several times the arithmetic.

One sweep of cross interpolation along a chain.

At each bond the rows are the pivots so far times the next site, and pivoted LU picks the new
pivots among them. The columns are the two-site ones, the following site times the pivots of the
sweep before, together with the seeds and with as many spread points as the rank calls for.
The first sweep has no earlier pivots and relies on the spread points, which is often enough.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes, all_pairs
from .._linalg.prrlu import TIE, Cutoff, InterpolativeDecomposition, PivotThreshold, prrlu
from .._sampling.points import QuasiRandomPoints
from .._sampling.sampler import Sampler, Samples
from .._tt.cores import mirrored, zeros

# Columns per pivot. Where ranks still rise, features are finer than the columns can resolve.
_OVERSAMPLING = 2.6
_RISING_OVERSAMPLING = 4.0
_SPARE = 12
_MIN_SPREAD = 8
_REFIT_RANK = 12  # Smaller bonds have a low threshold, and errors to spare.


class BondMatrix(NamedTuple):
    """The values at each sum of a row and a column, and their prrLU up to the cap."""

    rows: Codes
    #: The sites of the columns, from the nearest.
    ahead: range
    columns: Codes
    values: NDArray[Any]
    basis: InterpolativeDecomposition

    def landmarks(self) -> Samples:
        """The pivots; if the rank is over the cap, the largest entry of each row."""
        if self.basis.converged:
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
    spread: QuasiRandomPoints
    threshold: Callable[[], PivotThreshold]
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


def full_search(bond: Bond) -> BondMatrix | None:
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

        basis = prrlu(values, bond.threshold(), bond.cap)
        if not basis.converged or complete or basis.rank == height:
            return BondMatrix(rows, bond.ahead, columns, values, basis)
        wanted = bond.width(basis.rank)
        if wanted <= 1.1 * width:
            return BondMatrix(rows, bond.ahead, columns, values, basis)


_SMALLEST_BLOCK = 500
# Shares of the rank: the columns taken on trust, those beyond the pivots, and the test rows.
_START, _SPARE_ROOK, _TESTS = 0.8, 0.12, 0.2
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


def rook_search(bond: Bond) -> BondMatrix | None:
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
        block = BondMatrix(
            bond.rows,
            bond.ahead,
            entries.columns[:, chosen],
            values,
            prrlu(values, threshold, bond.cap),
        )
        if not block.basis.converged or (rank := block.basis.rank) == height:
            return block
        if not entries.widen(rank):
            return None
        others = np.setdiff1d(np.arange(entries.columns.shape[1]), chosen)
        spare = int(_SPARE_ROOK * rank) + _FEWEST
        if len(chosen) >= rank + spare / 2 and len(others):
            new = _worst_columns(entries, block.basis, others, threshold)
        else:  # Without spare columns, no row would show an error.
            new = others[:spare]
        if not len(new):
            return block
        chosen = np.concatenate([chosen, new])


def _worst_columns(
    entries: _Entries, basis: InterpolativeDecomposition, others: Numbers, threshold: PivotThreshold
) -> Numbers:
    """The other columns that hold new pivots, in the rows with the largest errors so far."""
    rank = basis.rank
    lengths = abs(basis.residual()).max(axis=1)
    lengths[basis.rows] = -1
    tests = np.argsort(-lengths, kind="stable")[
        : min(int(_TESTS * rank) + _FEWEST, len(lengths) - rank)
    ]
    errors = entries.get(tests, others)
    if rank:
        errors = errors - _core_weights(basis)[tests] @ entries.get(basis.rows, others)
    return others[prrlu(errors, Cutoff(atol=threshold.at(rank))).columns]


def _core_weights(basis: InterpolativeDecomposition) -> NDArray[Any]:
    """The interpolation weights of a bond, fitted to all its columns where that pays."""
    return basis.weights(basis.refit() if _REFIT_RANK <= basis.rank < len(basis.lower) else None)


# Beyond this site dimension, two-site columns give way to the bond's own earlier pivots.
_TWO_SITE_DIM = 16
_FIRST_GUESS, _SURPRISE = 32, 1.15
MAX_EFFORT = 256


class TCILimits(NamedTuple):
    """A sweep stops at once if a bond needs more than `bond`, or a block more than `entries`."""

    bond: int
    entries: int
    #: Scales the number of columns. Below 1, rare points may be far off, though not typical ones.
    care: float = 1.0
    #: The fewest and the most rounds of one search for errors.
    least_effort: int = 1
    effort: int = MAX_EFFORT
    #: Whether a train that passes its search is then compared on every point.
    every_point: bool = False
    #: An error of this many times the tolerance is not mended.
    mendable: float = math.inf
    #: Lowers the cap on each bond, given those before it and whether the sweep is a later one.
    steer: Callable[[Sequence[int], bool], int] | None = None

    def cap(self, bonds: Sequence[int], mending: bool) -> int:
        return min(self.bond, self.steer(bonds, mending)) if self.steer else self.bond


class Guides(NamedTuple):
    """What a sweep takes over from those before it."""

    #: The pivots of a sweep the other way, if any.
    earlier: dict[int, Codes]
    #: The train reproduces the function at each of these, to within the sum of the thresholds.
    seeds: Indices
    #: Points on thin features. Each row gets a column through the first one that lies in its cell.
    marks: Indices
    #: For a first sweep, by bond: columns that span a function like this one.
    likely: Sequence[Codes] = ()


@dataclass(frozen=True)
class SweepResult:
    """What a sweep found."""

    #: The train; None if a limit was reached.
    cores: list[NDArray[Any]] | None
    #: By site, the pivots over the sites swept up to and including it.
    pivots: dict[int, Codes]
    #: The landmarks of each block, by the number of sites to the left of its bond.
    seen: dict[int, Samples]
    #: The entries of the cores, or a rough lower bound on them if a limit was reached.
    params: int
    #: By site, the columns that its pivots were chosen on.
    columns: dict[int, Codes] = field(default_factory=dict)
    #: The block at which the sweep stopped, if it passed the cap.
    overflow: BondMatrix | None = None


def tci_sweep(
    sampler: Sampler,
    path: range,
    guides: Guides,
    spread: QuasiRandomPoints,
    threshold: Callable[[], PivotThreshold],
    limits: TCILimits,
) -> SweepResult:
    """Visit the sites in `path`."""
    chain, (earlier, seeds, marks, likely) = sampler.chain, guides
    kept = chain.coding.origin({})
    seed_tails, mark_tails = chain.codes(seeds), chain.codes(marks)
    homes = np.zeros(marks.shape[1], np.int64)  # The row that is most like the cell of each mark.
    steps: list[InterpolativeDecomposition | NDArray[Any]] = []
    pivots: dict[int, Codes] = {}
    seen: dict[int, Samples] = {}
    columns: dict[int, Codes] = {}
    ranks = [1, 1]
    params = 0
    for step, site in enumerate(path[:-1]):
        ahead = path[step + 1 :]
        rows = all_pairs(kept, chain.tables[site])
        seed_tails = seed_tails - chain.tables[site][:, seeds[site]]
        mark_tails = mark_tails - chain.tables[site][:, marks[site]]
        homes = homes * chain.dims[site] + marks[site]
        bond = Bond(
            sampler,
            rows,
            ahead,
            np.hstack([seed_tails, mark_tails[:, np.unique(homes, return_index=True)[1]]]),
            likely[step] if likely else _two_site(sampler, ahead, earlier, kept),
            spread,
            threshold,
            guess=ranks[-1] * _trend(ranks, likely, step) if step else _FIRST_GUESS,
            cap=limits.cap(ranks[1:], bool(earlier)),
            entries=limits.entries,
            care=limits.care,
        )
        block = (rook_search if sampler.function.memory else full_search)(bond)
        if block:
            seen[max(site, ahead[0])] = block.landmarks()
        if block is None or not block.basis.converged:
            return SweepResult(
                None, pivots, seen, params + rows.shape[1] * kept.shape[1], {}, block
            )
        basis, columns[site] = block.basis, block.columns
        if not basis.rank:
            return SweepResult(zeros(chain.dims), {}, seen, 0)
        # The weights wait if the sweep may well reach a limit. Otherwise the block is in the cache.
        if len(homes) or likely:
            steps.append(own := _core_weights(basis))
            homes = abs(own[homes]).argmax(axis=1)
        else:
            steps.append(basis)
        kept = pivots[site] = rows[:, basis.rows]
        ranks.append(kept.shape[1])
        params += basis.lower.size

    weights = (
        _core_weights(own) if isinstance(own, InterpolativeDecomposition) else own for own in steps
    )
    cores = [
        own.reshape(-1, chain.dims[site], own.shape[1])
        for own, site in zip(weights, path, strict=False)
    ]
    cores.append(sampler.block(kept, chain.tables[path[-1]])[:, :, None])
    dtype = np.result_type(*cores)
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    params += cores[-1].size
    return SweepResult(cores if path.step > 0 else mirrored(cores), pivots, seen, params, columns)


def _trend(ranks: Sequence[int], likely: Sequence[Codes], step: int) -> float:
    """How the rank may change from the last bond to this one."""
    if likely:
        return _SURPRISE * (likely[step].shape[1] + 1) / (likely[step - 1].shape[1] + 1)
    return (ranks[-1] / ranks[-2]) ** 0.5


def _two_site(sampler: Sampler, ahead: range, earlier: dict[int, Codes], like: Codes) -> Codes:
    """The columns that the sweep before contributes to the bond in front of `ahead`."""
    if not earlier or len(ahead) < 2:
        return like[:, :0]
    if sampler.chain.dims[ahead[0]] > _TWO_SITE_DIM:
        return earlier[ahead[0]]
    return all_pairs(sampler.chain.tables[ahead[0]], earlier[ahead[1]])


def dense_sweep(
    dense: NDArray[Any], chain: Chain, threshold: PivotThreshold, limits: TCILimits
) -> SweepResult:
    """A sweep in which every column is known."""
    cores: list[NDArray[Any]] = []
    seen: dict[int, Samples] = {}
    dims, kept = chain.dims, chain.coding.origin({})
    rest, params = dense.reshape(1, -1), 0
    for site, dim in enumerate(dims[:-1]):
        block, rows = rest.reshape(len(rest) * dim, -1), all_pairs(kept, chain.tables[site])
        basis = prrlu(block, threshold, limits.cap([1, *(c.shape[2] for c in cores)], False))
        ahead = range(site + 1, len(dims))
        found = BondMatrix(rows, ahead, chain.every(ahead), block, basis)
        if not basis.converged:
            return SweepResult(None, {}, seen, params + len(block) * len(rest), {}, found)
        seen[site + 1] = found.landmarks()
        if not basis.rank:
            return SweepResult(zeros(dims), {}, {}, 0)
        cores.append(_core_weights(basis).reshape(len(rest), dim, -1))
        kept, rest, params = rows[:, basis.rows], block[basis.rows], params + basis.lower.size
    if abs(rest).max() <= threshold.low:
        return SweepResult(zeros(dims), {}, {}, 0)
    return SweepResult([*cores, rest[:, :, None].copy()], {}, seen, params + rest.size)
