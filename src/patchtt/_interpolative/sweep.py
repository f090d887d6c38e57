"""The sweep from the left, which truncates each bond on its values at the columns.

The rows at a bond are the prefixes kept so far, each extended by every index of the site. The cut
of that block gives a core of interpolation weights and the prefixes of the next bond. The last core
holds values. The sweep learns the norms of the function and of its rounding errors as it goes.

The file holds the result, the sweep, its compiled run over the bonds of a small train, the
estimates of norms, the shares of the bonds in the allowed error, and the check of a cut.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import checked_finite
from .._linalg.floats import PLAIN, TRANSPOSED, Floats, Numbers, as_numbers, product, take_rows
from .._linalg.norms import (
    LARGEST,
    MEAN,
    MEAN_SLACK,
    RMS,
    NormArray,
    fill_moduli,
    max_moduli,
    top_k,
)
from .._sampling.oracle import Environment, TruncationOracle
from .._tt.index_sets import BlockOracle, SetT
from .._tt.packed import (
    Packed,
    PackedTrain,
    empty_pack,
    empty_product,
    extended,
    matrix_at,
    new_matrix_at,
    store,
    unpack_cores,
)
from .._tt.sizes import resampling_factors
from .._util.jit import exact_kernel, subroutine
from .bond import CHAIN_END, Block, CardinalWeights, Cut, bond_of, cut_bond, next_cardinal
from .columns import Columns, PackedColumns, SmallTrainColumns

_TOLERATED_EXCESS = 1.25  # A bond may take this multiple of its share, which saves a second cut.
_SUSPECTS = 6  # The rows of each bond from which the search for the largest error starts.
_ADDED_COLUMNS = 32  # A cut that fails on other suffixes takes in this many, then twice as many.
_STALE = 1.1  # The allowed error is asked for again once a norm has changed by this factor.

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


class PackedSuspects(NamedTuple):
    """The prefixes of the `Suspects` of all bonds of a small train."""

    exact: Packed
    fitted: Packed


class TruncationSweep(NamedTuple):
    """The result of a sweep. Its norms are estimates from the values at the pivots."""

    #: None if the function is dropped altogether.
    cores: list[NDArray[Any]] | None
    #: The norms of the function, of all that the bonds discarded, and of the rounding errors.
    sizes: NormArray
    error: NormArray
    floor: NormArray
    suspects: Sequence[Suspects] | PackedSuspects


class _Ledger(NamedTuple):
    """What a sweep knows of norms so far. Its arrays change in place."""

    #: Those of the function, and what they were when the `total` was last asked for.
    sizes: NormArray
    asked: NormArray
    #: The error that is allowed, the error of the bonds so far, and the rounding errors.
    total: NormArray
    spent: NormArray
    floor: NormArray
    #: The `gain` of the last cut.
    gain: NormArray
    #: For each site, the mean rounding error of its block.
    mean_floors: Floats
    #: For each bond, its claim on the allowed error, in any unit.
    claims: Floats

    def ask(self, allowed: AllowedError) -> None:
        """Find out the `total` error that is allowed for the present `sizes`."""
        self.asked[:] = self.sizes
        self.total[:] = allowed(self.sizes.copy())

    def dropped(self) -> TruncationSweep:
        """The result of a sweep that keeps nothing, so that the whole function is its error."""
        return TruncationSweep(None, self.sizes, np.maximum(self.spent, self.sizes), self.floor, [])


def truncation_sweep(
    oracle: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: AllowedError,
    cap: float,
) -> TruncationSweep | None:
    """A train whose error on the `columns` is about what is `allowed`.

    Returns None as soon as a bond passes the `cap`, and raises `TooFewColumns`.
    """
    ledger, last = _new_ledger(oracle.dims, columns), len(columns) - 1

    def block_at(site: int, kept: Any, left: CardinalWeights) -> tuple[SetT, Block]:
        """The rows at a site, and their block of values, of which the ledger takes note."""
        rows, right = oracle.extend(kept, site, left=True), columns[site]
        block = Block(*_values_and_noise(oracle, rows, right.suffixes), left, right.cardinal)
        if site == 0:  # Nothing has been discarded yet, so this bond shows the whole function.
            ledger.sizes[:] = with_sampled_mean(oracle, columns, block.sizes())
            ledger.ask(allowed)
        if _observe(ledger, site, block.bond.rough_sizes, block.bond.noise_sizes) and site < last:
            ledger.ask(allowed)
        return rows, block

    cores: list[NDArray[Any]] = []
    suspects: Any = []
    rows, block = block_at(0, oracle.empty(left=True), CHAIN_END)
    if isinstance(columns, SmallTrainColumns) and cap == math.inf and last:
        # One kernel does the work of the loop below, which halves the time of a small sum.
        cores, suspects, kept, left = _cut_small_train(oracle, columns, ledger, allowed)
        if not len(kept):
            return ledger.dropped()
        rows, block = block_at(last, kept, left)
    for site in range(len(cores), last):
        right = columns[site]
        if (cut := _checked_cut(oracle, rows, right.others, block, ledger, site, cap)) is None:
            return None
        _spend(ledger, cut.error, cut.gain)
        if right.are_too_few_for(rank := len(cut.rows)):
            raise TooFewColumns([*(core.shape[2] for core in cores), rank])
        if not rank:
            return ledger.dropped()
        weights = as_numbers(cut.weights, block.parts)
        worst, where = _largest_residuals(cut.residual, block.parts, len(right.cardinal.means))
        suspects.append(Suspects(oracle.take(rows, worst), weights.take(worst, axis=0), where))
        cores.append(weights.reshape(oracle.dims[site], -1, rank).swapaxes(0, 1))
        rows, block = block_at(site + 1, oracle.take(rows, cut.rows), block.left.after(weights))

    is_noise = (abs(block.values) <= block.noise).all()
    if is_noise or (not last and (ledger.sizes <= ledger.total).all()):
        return ledger.dropped()
    cores.append(block.values.reshape(oracle.dims[last], -1, 1).swapaxes(0, 1))
    dtype = np.result_type(*{core.dtype for core in cores})
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    # The columns may have overrated the root mean square. That of the train is exact.
    ledger.sizes[RMS] = min(ledger.sizes[RMS], block.sizes()[RMS] or np.inf)
    return TruncationSweep(cores, ledger.sizes, ledger.spent, ledger.floor, suspects)


def _cut_small_train(
    oracle: TruncationOracle[Any],
    columns: SmallTrainColumns,
    ledger: _Ledger,
    allowed: AllowedError,
) -> tuple[list[NDArray[Any]], PackedSuspects, Environment, CardinalWeights]:
    """All cores but the last, the suspects, and the prefixes and moments of the last bond.

    No prefixes are left if the function is dropped altogether.
    """
    train, last = columns.train, len(columns) - 1
    cores = empty_pack(last, len(train.cores.entries))
    suspects = PackedSuspects(*(empty_pack(last, _SUSPECTS * train.total_bond) for _ in range(2)))
    noise = np.array([oracle.noise, *oracle.hidden_noise])
    site, kept, left = 0, empty_product(train.parts), CHAIN_END.with_parts(train.parts)
    while True:
        site, kept, left, largest = _cut_bonds(
            train, columns.packed, noise, ledger, cores, suspects, site, kept, left
        )
        checked_finite(largest, as_numbers(kept, train.parts))
        if site == last or not len(kept):
            break
        ledger.ask(allowed)
    unpacked = unpack_cores(cores, oracle.dims[:site], train.parts)
    return unpacked, suspects, as_numbers(kept, train.parts), left


@exact_kernel
def _cut_bonds(
    train: PackedTrain,
    columns: PackedColumns,
    noise: Floats,
    ledger: _Ledger,
    cores: Packed,
    suspects: PackedSuspects,
    site: int,
    kept: Floats,
    left: CardinalWeights,
) -> tuple[int, Floats, CardinalWeights, float]:
    """The loop of `truncation_sweep` as a kernel, from `site` on. It fills `cores` and `suspects`.

    It stops at the last site, if no prefix is left, if the allowed error has to be asked for again,
    or at an overflow. It returns that site, its prefixes and moments, and the last block's noise.
    """
    parts, largest = train.parts, 0.0
    while site < len(train.dims) - 1:
        rows, suffixes = extended(kept, train, site, True), matrix_at(columns.suffixes, site)
        values = product(rows, PLAIN, suffixes, TRANSPOSED, parts)
        right = CardinalWeights(
            matrix_at(columns.volumes, site), matrix_at(columns.grams, site), parts
        )
        bond = bond_of(values, _noise(rows, suffixes, values, parts, noise), left, right)
        largest = bond.noise_sizes[LARGEST]
        if not largest < math.inf or _observe(ledger, site, bond.rough_sizes, bond.noise_sizes):
            break
        share, most = _share(ledger, site)
        cut = cut_bond(bond, share, ledger.gain, most, math.inf)
        _spend(ledger, cut.error, cut.gain)
        kept = take_rows(rows, cut.rows, rows.shape[1])
        if not len(kept):
            break
        worst = _largest_residuals(cut.residual, parts, len(suffixes))[0]
        store(suspects.exact, site, take_rows(rows, worst, rows.shape[1]))
        store(suspects.fitted, site, take_rows(cut.weights, worst, cut.weights.shape[1]))
        _store_core(cores, site, cut.weights, train.dims[site])
        site, left = site + 1, next_cardinal(left, cut.weights)
    return site, kept, left, largest


@subroutine
def _store_core(cores: Packed, site: int, weights: Floats, dim: int) -> None:
    """Store `weights`, which have axes ((index, pivot), new pivot), as a core."""
    count, width = len(weights) // dim, weights.shape[1]
    core = new_matrix_at(cores, site, count, dim * width)
    for i in range(len(weights)):
        pivot, start = i % count, i // count * width
        for j in range(width):
            core[pivot, start + j] = weights[i, j]


@subroutine
def _noise(prefixes: Floats, suffixes: Floats, values: Floats, parts: int, noise: Floats) -> Floats:
    """The second result of `_values_and_noise`, for a train with this `noise` and hidden noise."""
    result = product(_moduli(prefixes, parts), PLAIN, _moduli(suffixes, parts), TRANSPOSED, 1)
    moduli = _moduli(values, parts)
    for i in range(len(result)):
        for j in range(result.shape[1]):
            result[i, j] = noise[0] * result[i, j] + (noise[1] * moduli[i, j] + noise[2])
    return result


@subroutine
def _moduli(floats: Floats, parts: int) -> Floats:
    result = np.empty((len(floats), floats.shape[1] // parts))
    for i in range(len(floats)):
        fill_moduli(floats, i, parts, result[i])
    return result


@exact_kernel
def _largest_residuals(residual: Floats, parts: int, width: int) -> tuple[Numbers, Numbers]:
    """The rows and the columns of the suspects, within the first `width` columns."""
    moduli, heights = np.empty(width), np.empty(len(residual))
    for i in range(len(residual)):
        heights[i] = fill_moduli(residual, i, parts, moduli)
    rows = top_k(heights, min(_SUSPECTS, len(heights)))
    columns = np.zeros(len(rows), np.int64)
    for k in range(len(rows)):
        fill_moduli(residual, rows[k], parts, moduli)
        for j in range(width):
            if moduli[j] > moduli[columns[k]]:
                columns[k] = j
    return rows, columns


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
    if largest <= MEAN_SLACK * rms or not len(columns[0].cardinal.gram):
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
        if site == len(columns) - 1:
            break
        factors = resampling_factors(means, rng.random())
        if not len(kept := np.flatnonzero(factors)):
            break
        prefixes, weights = oracle.take(prefixes, kept), weights[kept] * factors[kept]
    return float(means.sum())


def _new_ledger(dims: Sequence[int], columns: Sequence[Columns[SetT]]) -> _Ledger:
    """A bond's claim grows with its entries, since each rank that it saves is worth more."""
    if isinstance(columns, SmallTrainColumns):
        widths = columns.packed.suffixes.places[:, 1].tolist()
    else:
        widths = [len(bond.cardinal.means) for bond in columns]
    claims, height = [], 1
    for dim, width in zip(dims[:-1], widths, strict=False):
        height = min(height * dim, 2**30)
        claims.append(width**2 if width < height else height**2 / 8)  # It may keep all rows.
    sizes, asked, total, spent, floor = np.zeros((5, 3))
    gain, mean_floors = np.ones(3), np.zeros(len(dims))
    return _Ledger(sizes, asked, total, spent, floor, gain, mean_floors, np.array(claims, float))


@exact_kernel
def _observe(ledger: _Ledger, site: int, seen: Floats, noise: Floats) -> bool:
    """Take in the rough norms `seen` in one block, and of its `noise`. Is the `total` now stale?

    Estimates from volumes err on the high side, since they ignore that cardinal functions cancel.
    So the least mean is kept, and the noise is scaled down by the factor by which the volumes of
    this bond overrate the function.
    """
    sizes, asked, floor = ledger.sizes, ledger.asked, ledger.floor
    sizes[LARGEST] = max(sizes[LARGEST], seen[LARGEST])
    if seen[MEAN]:
        sizes[MEAN] = min(sizes[MEAN], seen[MEAN])
    for norm in range(3):
        bond_floor = noise[norm] * (min(sizes[norm], seen[norm]) / max(seen[norm], 1e-300))
        floor[norm] = max(floor[norm], bond_floor)
        if norm == MEAN:
            ledger.mean_floors[site] = bond_floor
    # A tall peak times a volume that is too high would make any one bond's mean too high.
    upper_half = top_k(ledger.mean_floors[: site + 1], site // 2 + 1)
    floor[MEAN] = ledger.mean_floors[upper_half[-1]]
    return sizes[LARGEST] > _STALE * asked[LARGEST] or _STALE * sizes[MEAN] < asked[MEAN]


@exact_kernel
def _share(ledger: _Ledger, site: int) -> tuple[NormArray, NormArray]:
    """The error at which the bond after `site` aims, and the most that it may take."""
    claims, so_far, to_come = ledger.claims, 0.0, 0.0
    for k in range(len(claims)):
        so_far += claims[k] if k <= site else 0.0
        to_come += claims[k] if k >= site else 0.0
    whole = so_far + to_come - claims[site]
    aims, limits = np.empty(3), np.empty(3)
    for norm in range(3):
        total, spent = ledger.total[norm], ledger.spent[norm]
        power = 1.0 if norm == MEAN else 2.0  # As in `_spend`.
        used = (spent / total) ** power if spent < total else 1.0
        # What earlier bonds left over goes to the later ones, but not all to the last few.
        share = claims[site] / whole * min(max((1 - used) * whole / to_come, 0.5), 2.0)
        aims[norm] = total * share ** (1 / power)
        # A cut that overshoots may stay, if all bonds so far are still within their shares.
        unspent = total * max(so_far / whole - used, 0.0) ** (1 / power)
        limits[norm] = max(max(_TOLERATED_EXCESS * aims[norm], unspent), ledger.floor[norm])
    return aims, limits


@exact_kernel
def _spend(ledger: _Ledger, error: NormArray, gain: NormArray) -> None:
    """Take in a cut. Means add, while peaks of the error seldom meet and so add as squares."""
    spent = ledger.spent
    for norm in range(3):
        ledger.gain[norm] = gain[norm]
        if norm == MEAN:
            spent[norm] += error[norm]
        else:
            spent[norm] = math.hypot(spent[norm], error[norm])


def _checked_cut(
    oracle: TruncationOracle[SetT],
    rows: SetT,
    others: SetT | None,
    block: Block,
    ledger: _Ledger,
    site: int,
    cap: float,
) -> Cut | None:
    """The cut of the `block` after a `site` within its share, or None if that passes the `cap`.

    If the columns are a sample, its error also counts the `others` at the block's `rows`. Those on
    which it is too large join the block, which is then cut again.
    """
    share, most = _share(ledger, site)
    if others is None:
        return block.cut(share, ledger.gain, most, cap)
    values = oracle.values(rows, others)
    limit = max(_TOLERATED_EXCESS * share[LARGEST], ledger.floor[LARGEST])
    for count in (_ADDED_COLUMNS, 2 * _ADDED_COLUMNS, 4 * _ADDED_COLUMNS, 0):
        if (cut := block.cut(share, ledger.gain, most, cap)) is None:
            return None
        weights = as_numbers(cut.weights, block.parts)
        _, errors, largest = max_moduli(values, weights @ values.take(cut.rows, axis=0))
        worst = top_k(errors, min(int(np.count_nonzero(errors > limit)), count))
        if not len(worst):
            break
        block = block.with_columns(*_values_and_noise(oracle, rows, oracle.take(others, worst)))
    assert cut is not None
    return cut._replace(error=np.maximum(cut.error, (largest, 0, 0)))
