"""One sweep of tensor cross interpolation (TCI) along a chain, in either direction.

The sweep builds nested pivot sets I_l, each a subset of I_{l-1} times the indices s_l of one site.
At each bond `bond.py` picks I_l among those rows, and the core is the matrix that interpolates all
of them from the chosen ones. The last core holds the values F(I_{L-1} s_L).

Ordinary TCI starts from one pivot, and needs several sweeps because the columns of a bond come from
the sweep before. Our first sweep has no earlier pivots. It relies on quasi-random columns, and is
often the only one. Later sweeps add the two-site columns and those through the global pivots.

`dense_sweep` does the same for a region whose values are all known.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes, all_pairs
from .._linalg.prrlu import InterpolativeDecomposition, PivotThreshold, prrlu
from .._sampling.points import QuasiRandomPoints
from .._sampling.sampler import Sampler, Samples
from .._tt.cores import mirrored, zeros
from .bond import Bond, BondMatrix, core_weights, full_search, rook_search

MAX_ROUNDS = 256  # The most rounds of random points in one search for global pivots.
_MAX_TWO_SITE_DIM = 16  # A larger site would make too many two-site columns.
_FIRST_RANK = 32  # The rank expected of the first bond.
_RANK_HEADROOM = 1.15  # A rank may rise this much faster than that of a similar function.


class TCILimits(NamedTuple):
    """The limits on one interpolation, and the effort of its checks."""

    #: A sweep stops at once if a bond needs more pivots, or its matrix more entries, than these.
    bond: int
    entries: int
    #: Scales the number of columns. Below 1, rare points may be far off, though not typical ones.
    column_factor: float = 1.0
    #: The fewest and the most rounds of one search for global pivots.
    min_rounds: int = 1
    max_rounds: int = MAX_ROUNDS
    #: Whether a train that passes its search is then compared on every point.
    every_point: bool = False
    #: An attempt that has not converged after this many sweeps has stalled.
    max_sweeps: float = math.inf
    #: Lowers the cap on each bond, given those before it and whether the sweep is a later one.
    adaptive_cap: Callable[[Sequence[int], bool], int] | None = None

    def cap(self, bonds: Sequence[int], is_later_sweep: bool) -> int:
        """The largest rank of the bond that follows `bonds`."""
        return (
            min(self.bond, self.adaptive_cap(bonds, is_later_sweep))
            if self.adaptive_cap
            else self.bond
        )


class SweepStart(NamedTuple):
    """The sources of a sweep's columns, other than the quasi-random ones."""

    #: The `pivots` of the sweep before, which ran the other way. A first sweep has none.
    earlier: Mapping[int, Codes]
    #: Every bond gets a column through each of these, so that the train reproduces them.
    global_pivots: Indices
    #: Errors on thin features, too many to be global pivots. Each row of a bond gets a column
    #: through the first one whose prefix it stands for, so a long curve needs few sweeps.
    feature_points: Indices
    #: For a first sweep, by bond: columns that span a function like this one.
    likely: Sequence[Codes] = ()


@dataclass(frozen=True)
class SweepResult:
    """The train and the pivots of one sweep."""

    #: The train; None if a limit was reached.
    cores: list[NDArray[Any]] | None
    #: The nested pivot sets: by site, the codes on the sites swept up to and including it.
    pivots: dict[int, Codes]
    #: The `pivot_samples` of each bond, by the number of sites to its left.
    seen: dict[int, Samples]
    #: The entries of the cores, 0 for the zero train, or a rough lower bound after a limit.
    params: int
    #: The matrix at which the sweep stopped, if it passed the cap.
    overflow: BondMatrix | None = None


def tci_sweep(
    sampler: Sampler,
    path: range,
    start: SweepStart,
    spread: QuasiRandomPoints,
    threshold: Callable[[], PivotThreshold],
    limits: TCILimits,
) -> SweepResult:
    """Visit all sites in the order of `path`, and pivot until `threshold()` is met at each bond."""
    chain, (earlier, global_pivots, feature_points, likely) = sampler.chain, start
    search = rook_search if sampler.function.cache else full_search
    prefixes = chain.coding.origin({})
    pivot_suffixes, feature_suffixes = chain.codes(global_pivots), chain.codes(feature_points)
    feature_rows = np.zeros(feature_points.shape[1], np.int64)  # The row most like each prefix.
    factors: list[InterpolativeDecomposition | NDArray[Any]] = []
    pivots: dict[int, Codes] = {}
    seen: dict[int, Samples] = {}
    ranks, params = [1], 0
    for step, site in enumerate(path[:-1]):
        ahead, table = path[step + 1 :], chain.tables[site]
        rows = all_pairs(prefixes, table)
        required = pivot_suffixes = pivot_suffixes - table[:, global_pivots[site]]
        if len(feature_rows):
            feature_suffixes = feature_suffixes - table[:, feature_points[site]]
            feature_rows = feature_rows * chain.dims[site] + feature_points[site]
            _, one_per_row = np.unique(feature_rows, return_index=True)
            required = np.hstack([pivot_suffixes, feature_suffixes[:, one_per_row]])
        bond = Bond(
            sampler,
            rows,
            ahead,
            required=required,
            suggested=likely[step] if likely else _two_site_columns(chain, ahead, earlier),
            spread=spread,
            threshold=threshold,
            expected_rank=_next_rank(ranks, likely),
            cap=limits.cap(ranks, bool(earlier)),
            max_entries=limits.entries,
            column_factor=limits.column_factor,
        )
        matrix = search(bond)
        if matrix:
            seen[max(site, ahead[0])] = matrix.pivot_samples()
        if matrix is None or not matrix.basis.converged:
            return SweepResult(None, pivots, seen, params + rows.shape[1] * ranks[-1], matrix)
        basis = matrix.basis
        if not basis.rank:
            return SweepResult(zeros(chain.dims), {}, seen, 0)
        if len(feature_rows) or likely:
            factors.append(weights := core_weights(basis))
            feature_rows = abs(weights[feature_rows]).argmax(axis=1)
        else:  # The weights wait, since such a sweep may well reach a limit and not need them.
            factors.append(basis)
        prefixes = pivots[site] = rows[:, basis.rows]
        ranks.append(basis.rank)
        params += basis.lower.size

    cores = []
    for factor, rank in zip(factors, ranks[:-1], strict=True):
        weights = factor if isinstance(factor, np.ndarray) else core_weights(factor)
        cores.append(weights.reshape(rank, -1, weights.shape[1]))
    cores.append(sampler.block(prefixes, chain.tables[path[-1]])[:, :, None])
    dtype = np.result_type(*cores)
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    params += cores[-1].size
    return SweepResult(cores if path.step > 0 else mirrored(cores), pivots, seen, params)


def _two_site_columns(chain: Chain, ahead: range, earlier: Mapping[int, Codes]) -> Codes:
    """The columns s_{l+1} J_{l+2} on the sites `ahead`, or only J_{l+1} beside a large site."""
    if not earlier or len(ahead) < 2:
        return chain.tables[0][:, :0]
    if chain.dims[ahead[0]] > _MAX_TWO_SITE_DIM:
        return earlier[ahead[0]]
    return all_pairs(chain.tables[ahead[0]], earlier[ahead[1]])


def _next_rank(ranks: Sequence[int], likely: Sequence[Codes]) -> float:
    """Extrapolate the `ranks` so far, which start with 1, or follow the `likely` columns."""
    step = len(ranks) - 1
    if not step:
        return _FIRST_RANK
    if not likely:
        return ranks[-1] * math.sqrt(ranks[-1] / ranks[-2])
    growth = (likely[step].shape[1] + 1) / (likely[step - 1].shape[1] + 1)
    return float(ranks[-1] * _RANK_HEADROOM * growth)


def dense_sweep(
    dense: NDArray[Any], chain: Chain, threshold: PivotThreshold, limits: TCILimits
) -> SweepResult:
    """A sweep to the right on all columns, given the `dense` values of the whole region."""
    cores: list[NDArray[Any]] = []
    seen: dict[int, Samples] = {}
    prefixes, rest = chain.coding.origin({}), dense.reshape(1, -1)
    ranks, params = [1], 0
    for site, dim in enumerate(chain.dims[:-1]):
        ahead, rows = range(site + 1, len(chain.dims)), all_pairs(prefixes, chain.tables[site])
        values = rest.reshape(len(rest) * dim, -1)
        basis = prrlu(values, threshold, limits.cap(ranks, False))
        matrix = BondMatrix(rows, ahead, chain.every(ahead), values, basis)
        if not basis.converged:
            return SweepResult(None, {}, seen, params + len(values) * len(rest), matrix)
        if not basis.rank:
            return SweepResult(zeros(chain.dims), {}, {}, 0)
        seen[site + 1] = matrix.pivot_samples()
        cores.append(core_weights(basis).reshape(len(rest), dim, -1))
        prefixes, rest = rows[:, basis.rows], values[basis.rows]
        ranks.append(basis.rank)
        params += basis.lower.size
    if abs(rest).max() <= threshold.low:
        return SweepResult(zeros(chain.dims), {}, {}, 0)
    return SweepResult([*cores, rest[:, :, None].copy()], {}, seen, params + rest.size)
