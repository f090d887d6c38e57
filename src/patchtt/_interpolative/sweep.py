"""The sweep from the left, which truncates each bond on its values at the columns.

The rows at a bond are the prefixes kept so far, each extended by every index of the site. The cut
of that block gives a core of interpolation weights and the prefixes of the next bond. The last core
holds values. The sweep learns the norms of the function and of its rounding errors as it goes.

The file holds the result, the sweep, its estimates of norms, the shares of the bonds in the allowed
error, and the retries of one cut. Norms are plain floats in places, because numpy would take longer
over three numbers, and other threads would wait for the interpreter meanwhile.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from statistics import median_high
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._linalg.norms import (
    LARGEST,
    MEAN,
    MEAN_SLACK,
    RMS,
    NormArray,
    excess,
    max_moduli,
    row_max_moduli,
    top_k,
)
from .._sampling.oracle import Environment, TruncationOracle
from .._tt.index_sets import BlockOracle, SetT
from .bond import CHAIN_END, Block, Cut
from .columns import Columns

# The errors of the bonds add as these powers: peaks of the error seldom meet, and means do add.
_POWERS = (2, 1, 2)
_TOLERATED_EXCESS = 1.25  # A bond may take this multiple of its share, which saves a second cut.
_SUSPECTS = 6  # The rows of each bond from which the search for the largest error starts.
_PARTICLES = 32  # The prefixes that survive each site, on average, when the mean is sampled.
_ADDED_COLUMNS = 32  # A cut that fails on other suffixes takes in this many, then twice as many.

AllowedError: TypeAlias = Callable[[NormArray], NormArray]
"""The errors that a function may have, given its norms."""


class TooFewColumns(Exception):
    """The last of the `ranks` so far may be higher than its sample of columns can show."""

    def __init__(self, ranks: Sequence[int]) -> None:
        self.ranks = ranks


class Suspects(NamedTuple):
    """The rows and the columns at which one bond has its largest residuals."""

    #: The prefixes, as an index set of the oracle and as partial products of the new train.
    exact: Any
    fitted: Environment
    #: The numbers of the columns.
    columns: NDArray[np.int64]


class TruncationSweep(NamedTuple):
    """The result of a sweep. Its norms are estimates from the values at the pivots."""

    #: None if the function is dropped altogether.
    cores: list[NDArray[Any]] | None
    #: The norms of the function, of all that the bonds discarded, and of the rounding errors.
    sizes: NormArray
    error: NormArray
    floor: NormArray
    suspects: Sequence[Suspects]


def truncation_sweep(
    oracle: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: AllowedError,
    cap: float,
) -> TruncationSweep | None:
    """A train whose error on the `columns` is about what is `allowed`.

    Returns None as soon as a bond passes the `cap`, and raises `TooFewColumns`.
    """
    kept, left = oracle.empty(left=True), CHAIN_END
    shares = _Shares(oracle.dims, [len(bond.cardinal.means) for bond in columns])
    cores: list[NDArray[Any]] = []
    suspects: list[Suspects] = []
    mean_floors: list[float] = []
    floor, gain = np.zeros(3), np.ones(3)
    for site, (dim, right) in enumerate(zip(oracle.dims, columns, strict=True)):
        rows = oracle.extend(kept, site, left=True)
        values, noise = _values_and_noise(oracle, rows, right.suffixes)
        block = Block(values, noise, left, right.cardinal)
        if site == 0:  # Nothing has been discarded yet, so this bond shows the whole function.
            sizes = with_sampled_mean(oracle, columns, block.sizes())
            total = allowed(sizes)
        seen, bond_floor = _updated_norms(sizes, block)
        if seen.tolist() != sizes.tolist():
            sizes, total = seen, allowed(seen)
        mean_floors.append(bond_floor.item(MEAN))
        floor = np.maximum(floor, bond_floor)
        # A tall peak times a volume that is too high would make any one bond's mean too high.
        floor[MEAN] = median_high(mean_floors)
        if site == len(columns) - 1:
            if (abs(values) <= noise).all() or (site == 0 and (sizes <= total).all()):
                break
            cores.append(values.reshape(dim, -1, 1).swapaxes(0, 1))
            dtype = np.result_type(*{core.dtype for core in cores})
            cores = [np.ascontiguousarray(core, dtype) for core in cores]
            # The columns may have overrated the root mean square. That of the train is exact.
            sizes = np.minimum(sizes, (np.inf, np.inf, block.sizes()[RMS] or np.inf))
            return TruncationSweep(cores, sizes, np.array(shares.spent), floor, suspects)

        share, most = shares.at(site, total)
        cutter = partial(_cut, share=share, gain=gain, most=np.maximum(most, floor), cap=cap)
        if right.others is None:
            cut = cutter(block)
        else:
            limit = max(_TOLERATED_EXCESS * share[LARGEST], floor[LARGEST])
            cut = _checked_cut(oracle, rows, right.others, block, cutter, limit)
        if cut is None:
            return None
        shares.spend(cut.error)
        rank = len(cut.rows)
        if right.are_too_few_for(rank):
            raise TooFewColumns([*(core.shape[2] for core in cores), rank])
        if rank == 0:
            suspects = []
            break

        residual = cut.residual[:, : len(right.cardinal.means)]
        worst = top_k(row_max_moduli(residual), _SUSPECTS)
        where = abs(residual.take(worst, axis=0)).argmax(axis=1)
        suspects.append(Suspects(oracle.take(rows, worst), cut.weights.take(worst, axis=0), where))
        cores.append(cut.weights.reshape(dim, -1, rank).swapaxes(0, 1))
        kept, left, gain = oracle.take(rows, cut.rows), left.after(cut.weights), cut.gain
    return TruncationSweep(None, sizes, np.maximum(shares.spent, sizes), floor, suspects)


def _values_and_noise(
    oracle: TruncationOracle[SetT], prefixes: SetT, suffixes: SetT
) -> tuple[NDArray[Any], NDArray[Any]]:
    """A block of values, and the rounding error of each."""
    values, terms = oracle.values_and_term_sizes(prefixes, suffixes)
    noise = oracle.noise * terms
    if any(oracle.hidden_noise):
        relative, absolute = oracle.hidden_noise
        noise += relative * abs(values) + absolute
    return values, noise


def with_sampled_mean(
    oracle: BlockOracle[SetT], columns: Sequence[Columns[SetT]], sizes: NormArray
) -> NormArray:
    """The norms `sizes` of the oracle's function, with a sampled mean where that is lower.

    Volumes can overrate the mean modulus of a concentrated function by any factor, because the
    cardinal functions of a tall peak's pivots may each reach far, and cancel there. The allowed
    mean error would then be too high, and a power law would lose its tails.
    """
    largest, mean, rms = sizes
    # No mean is below rms^2 / largest. If even that is loose enough, its bound never binds.
    if largest <= MEAN_SLACK * rms or columns[0].cardinal.gram is None:
        return sizes
    # The sampled mean is lowered for safety, since a high one would allow too much error.
    sampled = max(0.8 * _sampled_mean(oracle, columns), rms / largest * rms)
    return np.array([largest, min(mean, sampled), rms])


def _sampled_mean(oracle: BlockOracle[SetT], columns: Sequence[Columns[SetT]]) -> float:
    """The mean modulus, by sequential Monte Carlo over prefixes that grow site by site.

    A prefix weighs as much as the share of all prefixes for which it stands. The volumes of the
    columns only guide the resampling, so the estimate at the last site has no bias.
    """
    rng = np.random.default_rng(0)
    prefixes, weights = oracle.empty(left=True), np.ones(1)
    for site, (dim, right) in enumerate(zip(oracle.dims, columns, strict=True)):
        prefixes, weights = oracle.extend(prefixes, site, left=True), np.tile(weights / dim, dim)
        means = weights * (abs(oracle.values(prefixes, right.suffixes)) @ right.cardinal.means)
        if not means.any():
            break
        if site < len(columns) - 1 and len(weights) > _PARTICLES:  # Systematic resampling.
            chances = _survival_chances(means)
            marks = np.floor(np.cumsum(chances) + rng.random())
            kept = np.flatnonzero(np.diff(marks, prepend=0))
            prefixes, weights = oracle.take(prefixes, kept), weights[kept] / chances[kept]
    return float(means.sum())


def _survival_chances(means: NDArray[Any]) -> NDArray[Any]:
    """In proportion to the means but at most 1, such that they sum to `_PARTICLES`."""
    falling = np.sort(means)[::-1]
    levels = np.cumsum(falling[::-1])[::-1][:_PARTICLES] / np.arange(_PARTICLES, 0, -1)
    level = levels[np.argmax(falling[:_PARTICLES] <= levels)]
    return np.minimum(means, level) / level if level else 1.0 * (means > 0)


def _updated_norms(sizes: NormArray, block: Block) -> tuple[NormArray, NormArray]:
    """The function's `sizes` after seeing one more block, and the norms of that block's noise.

    Estimates from volumes err on the high side, since they ignore that cardinal functions cancel.
    So the least mean is kept, and the noise is scaled down by the factor by which the volumes of
    this bond overrate the function.
    """
    (largest, mean, rms), seen = sizes.tolist(), block.rough_sizes.tolist()
    known = max(largest, seen[LARGEST]), min(mean, seen[MEAN] or mean), rms
    factors = [min(a, b) / max(b, 1e-300) for a, b in zip(known, seen, strict=True)]
    return np.array(known), block.estimate(block.noise) * factors


class _Shares:
    """The division of the allowed error among the bonds, which have `widths` columns.

    A bond's share grows with its number of entries, since each rank saved there is worth more.
    """

    def __init__(self, dims: Sequence[int], widths: Sequence[int]) -> None:
        claims, height = [], 1
        for dim, width in zip(dims[:-1], widths, strict=False):
            height = min(height * dim, 2**30)
            claims.append(width**2 if width < height else height**2 / 8)  # It may keep all rows.
        total = sum(claims)
        self._fractions = [claim / total for claim in claims]
        self._so_far = list(accumulate(self._fractions))
        self._to_come = list(accumulate(reversed(self._fractions)))[::-1]
        self.spent = [0.0, 0.0, 0.0]

    def spend(self, error: NormArray) -> None:
        terms = zip(self.spent, error.tolist(), _POWERS, strict=True)
        self.spent = [a + b if power == 1 else math.hypot(a, b) for a, b, power in terms]

    def at(self, site: int, allowed: NormArray) -> tuple[NormArray, NormArray]:
        """The error at which the bond after `site` aims, and the most that it may take."""
        aims, limits = [], []
        for total, spent, power in zip(allowed.tolist(), self.spent, _POWERS, strict=True):
            used = (spent / total) ** power if spent < total else 1.0
            # What earlier bonds left over goes to the later ones, but not all to the last few.
            share = self._fractions[site] * min(max((1 - used) / self._to_come[site], 1 / 2), 2)
            aims.append(total * share ** (1 / power))
            # A cut that overshoots may stay, if all bonds so far are still within their shares.
            unspent = max(self._so_far[site] - used, 0.0) ** (1 / power)
            limits.append(max(_TOLERATED_EXCESS * aims[-1], total * unspent))
        return np.array(aims), np.array(limits)


def _cut(
    block: Block, share: NormArray, gain: NormArray, most: NormArray, cap: float
) -> Cut | None:
    """Cut with the `gain` of the bond before, and if the error passes `most`, with that found."""
    for _ in range(3):
        cut = block.cut(share, gain, cap)
        if cut is None or excess(cut.error, most) <= 1:
            break
        gain = np.maximum(gain, 1.2 * cut.gain)
    return cut


def _checked_cut(
    oracle: TruncationOracle[SetT],
    rows: SetT,
    others: SetT,
    block: Block,
    cutter: Callable[[Block], Cut | None],
    limit: float,
) -> Cut | None:
    """A cut whose error counts the `others` too. Those with errors over `limit` join the block."""
    values = oracle.values(rows, others)
    for count in (_ADDED_COLUMNS, 2 * _ADDED_COLUMNS, 4 * _ADDED_COLUMNS, 0):
        if (cut := cutter(block)) is None:
            return None
        _, errors, largest = max_moduli(values, cut.weights @ values.take(cut.rows, axis=0))
        worst = top_k(errors, min(int(np.count_nonzero(errors > limit)), count))
        if not len(worst):
            break
        block = block.with_columns(*_values_and_noise(oracle, rows, oracle.take(others, worst)))
    assert cut is not None
    return cut._replace(error=np.maximum(cut.error, (largest, 0, 0)))
