"""One sweep of cross interpolation along a chain.

At each bond the rows are the pivots so far times the next site, and pivoted LU picks the new
pivots among them. The columns are the two-site ones, the following site times the pivots of the
sweep before, together with the seeds and with as many spread points as the rank calls for.
The first sweep has no earlier pivots and relies on the spread points, which is often enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._grid.codes import Codes, all_pairs
from .._train.cores import mirrored, zeros
from .lu import TIE, RowBasis, Threshold, row_basis
from .sampler import Sampler, Samples
from .spread import Spread

# Columns per pivot. Where ranks still rise, features are finer than the columns can resolve.
_OVERSAMPLING = 2.6
_RISING_OVERSAMPLING = 4.0
_SPARE = 12
_MIN_SPREAD = 8
# Beyond this site dimension, two-site columns give way to the bond's own earlier pivots.
_TWO_SITE_DIM = 16
MAX_EFFORT = 256


class Limits(NamedTuple):
    """A sweep stops at once if a bond needs more than `bond`, or a block more than `entries`."""

    bond: int
    entries: int
    #: Scales the number of columns. Below 1, rare points may be far off, though not typical ones.
    care: float = 1.0
    #: The most rounds of one search for errors.
    effort: int = MAX_EFFORT


@dataclass(frozen=True)
class Sweep:
    """What a sweep found."""

    #: The train; None if a limit was reached.
    cores: list[NDArray[Any]] | None
    #: By site, the pivots over the sites swept up to and including it.
    pivots: dict[int, Codes]
    #: The pivot entries of every block; of one that was over the cap, each row's largest.
    seen: list[Samples]
    #: The entries of the cores, or a rough lower bound on them if a limit was reached.
    params: int
    #: By site, the columns that its pivots were chosen on.
    columns: dict[int, Codes] = field(default_factory=dict)


def sweep(
    sampler: Sampler,
    path: range,
    earlier: dict[int, Codes],
    seeds: Indices,
    spread: Spread,
    threshold: Callable[[], Threshold],
    limits: Limits,
) -> Sweep:
    """Visit the sites in `path`. `earlier` are the pivots of a sweep the other way, if any.

    The train reproduces the function at each seed, to within the sum of the thresholds.
    """
    chain = sampler.chain
    kept = chain.coding.origin({})
    seed_tails = chain.codes(seeds)
    bases: list[RowBasis] = []
    pivots: dict[int, Codes] = {}
    seen: list[Samples] = []
    columns: dict[int, Codes] = {}
    ranks = [1, 1]
    params = 0
    for step, site in enumerate(path[:-1]):
        ahead = path[step + 1 :]
        rows = all_pairs(kept, chain.tables[site])
        seed_tails = seed_tails - chain.tables[site][:, seeds[site]]
        known = np.concatenate([seed_tails, _two_site(sampler, ahead, earlier, kept)], axis=1)
        guess = ranks[-1] * (ranks[-1] / ranks[-2]) ** 0.5 if step else rows.shape[1]
        basis, entries, columns[site] = _bond(
            sampler, rows, ahead, known, guess, spread, threshold, limits
        )
        seen.append(entries)
        if basis is None:
            return Sweep(None, pivots, seen, params + rows.shape[1] * kept.shape[1])
        if not len(basis.rows):
            return Sweep(zeros(chain.dims), {}, seen, 0)
        bases.append(basis)
        kept = pivots[site] = rows[:, basis.rows]
        ranks.append(kept.shape[1])
        params += basis.lower.size

    cores = [
        basis.weights().reshape(-1, chain.dims[site], len(basis.rows))
        for basis, site in zip(bases, path, strict=False)
    ]
    cores.append(sampler.block(kept, chain.tables[path[-1]])[:, :, None])
    dtype = np.result_type(*cores)
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    params += cores[-1].size
    return Sweep(cores if path.step > 0 else mirrored(cores), pivots, seen, params, columns)


def _two_site(sampler: Sampler, ahead: range, earlier: dict[int, Codes], like: Codes) -> Codes:
    """The columns that the sweep before contributes to the bond in front of `ahead`."""
    if not earlier or len(ahead) < 2:
        return like[:, :0]
    if sampler.chain.dims[ahead[0]] > _TWO_SITE_DIM:
        return earlier[ahead[0]]
    return all_pairs(sampler.chain.tables[ahead[0]], earlier[ahead[1]])


def _bond(
    sampler: Sampler,
    rows: Codes,
    ahead: range,
    known: Codes,
    guess: float,
    spread: Spread,
    threshold: Callable[[], Threshold],
    limits: Limits,
) -> tuple[RowBasis | None, Samples, Codes]:
    """Add columns until they outnumber the rank well. Returns the basis, its pivots and them."""
    chain = sampler.chain
    height = rows.shape[1]
    start, stop = min(ahead), max(ahead) + 1
    space = math.prod(chain.dims[site] for site in ahead)
    # To show that the rank is full, or over the cap, takes few more columns than that rank.
    before = height // chain.dims[ahead[0] - ahead.step]
    ceiling = min(height, limits.bond + 1)
    wanted = ceiling * 1.2 + _MIN_SPREAD if guess >= ceiling else _width(guess, before, limits.care)
    columns, block, used = rows[:, :0], np.empty((height, 0)), 0
    while True:
        count = max(int(wanted) - columns.shape[1] - known.shape[1], _MIN_SPREAD)
        width = columns.shape[1] + known.shape[1] + count
        complete = space <= 1.5 * width
        if height * (space if complete else width) > limits.entries:
            return None, Samples(rows[:, :0], np.empty(0)), columns
        if complete:
            columns = chain.every(ahead)
            block = sampler.block(rows, columns)
        else:
            new = np.concatenate([known, spread.take(used, used + count, start, stop)], axis=1)
            columns = np.concatenate([columns, new], axis=1)
            more = sampler.block(rows, new)
            block = np.concatenate([block, more], axis=1) if used else more
            known, used = known[:, :0], used + count

        basis = row_basis(block, threshold(), limits.bond)
        if basis is None:
            moduli = abs(block)
            j = (moduli >= TIE * moduli.max(axis=1, keepdims=True)).argmax(axis=1)
            return None, Samples(rows + columns[:, j], block[np.arange(height), j]), columns
        rank = len(basis.rows)
        wanted = _width(rank, before, limits.care)
        if complete or rank == height or wanted <= 1.1 * width:
            i, j = basis.rows, basis.columns
            return basis, Samples(rows[:, i] + columns[:, j], block[i, j]), columns


def _width(rank: float, before: int, care: float) -> float:
    """The columns needed to trust a rank, given the rank of the bond before."""
    rise = min(max(3 * (rank / before - 1), 0), 1)
    return care * (_OVERSAMPLING + (_RISING_OVERSAMPLING - _OVERSAMPLING) * rise) * rank + _SPARE
