"""One sweep of cross interpolation along a chain.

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
from .._train.cores import mirrored, zeros
from .bond import Block, Bond, full_search
from .lu import RowBasis, Threshold, row_basis
from .rook import rook_search
from .sampler import Sampler, Samples
from .spread import Spread

# Beyond this site dimension, two-site columns give way to the bond's own earlier pivots.
_TWO_SITE_DIM = 16
_FIRST_GUESS, _SURPRISE = 32, 1.15
MAX_EFFORT = 256


class Limits(NamedTuple):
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
class Sweep:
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
    overflow: Block | None = None


def sweep(
    sampler: Sampler,
    path: range,
    guides: Guides,
    spread: Spread,
    threshold: Callable[[], Threshold],
    limits: Limits,
) -> Sweep:
    """Visit the sites in `path`."""
    chain, (earlier, seeds, marks, likely) = sampler.chain, guides
    kept = chain.coding.origin({})
    seed_tails, mark_tails = chain.codes(seeds), chain.codes(marks)
    homes = np.zeros(marks.shape[1], np.int64)  # The row that is most like the cell of each mark.
    steps: list[RowBasis | NDArray[Any]] = []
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
        if block is None or block.basis is None:
            return Sweep(None, pivots, seen, params + rows.shape[1] * kept.shape[1], {}, block)
        basis, columns[site] = block.basis, block.columns
        if not len(basis.rows):
            return Sweep(zeros(chain.dims), {}, seen, 0)
        # The weights wait if the sweep may well reach a limit. Otherwise the block is in the cache.
        if len(homes) or likely:
            steps.append(own := basis.weights())
            homes = abs(own[homes]).argmax(axis=1)
        else:
            steps.append(basis)
        kept = pivots[site] = rows[:, basis.rows]
        ranks.append(kept.shape[1])
        params += basis.lower.size

    weights = (own.weights() if isinstance(own, RowBasis) else own for own in steps)
    cores = [
        own.reshape(-1, chain.dims[site], own.shape[1])
        for own, site in zip(weights, path, strict=False)
    ]
    cores.append(sampler.block(kept, chain.tables[path[-1]])[:, :, None])
    dtype = np.result_type(*cores)
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    params += cores[-1].size
    return Sweep(cores if path.step > 0 else mirrored(cores), pivots, seen, params, columns)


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


def decompose(dense: NDArray[Any], chain: Chain, threshold: Threshold, limits: Limits) -> Sweep:
    """A sweep in which every column is known."""
    cores: list[NDArray[Any]] = []
    seen: dict[int, Samples] = {}
    dims, kept = chain.dims, chain.coding.origin({})
    rest, params = dense.reshape(1, -1), 0
    for site, dim in enumerate(dims[:-1]):
        block, rows = rest.reshape(len(rest) * dim, -1), all_pairs(kept, chain.tables[site])
        basis = row_basis(block, threshold, limits.cap([1, *(c.shape[2] for c in cores)], False))
        ahead = range(site + 1, len(dims))
        found = Block(rows, ahead, chain.every(ahead), block, basis)
        if basis is None:
            return Sweep(None, {}, seen, params + len(block) * len(rest), {}, found)
        seen[site + 1] = found.landmarks()
        if not len(basis.rows):
            return Sweep(zeros(dims), {}, {}, 0)
        cores.append(basis.weights().reshape(len(rest), dim, -1))
        kept, rest, params = rows[:, basis.rows], block[basis.rows], params + basis.lower.size
    if abs(rest).max() <= threshold.low:
        return Sweep(zeros(dims), {}, {}, 0)
    return Sweep([*cores, rest[:, :, None].copy()], {}, seen, params + rest.size)
