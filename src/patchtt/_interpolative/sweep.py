"""The mean modulus of a concentrated function, from weighted points.

Volumes can overrate it by any factor: the cardinal functions of a tall peak's pivots may each reach
far, and cancel there. A few prefixes that are resampled site by site give it without bias.

How the bonds of a sweep share an allowance.

The three sizes are plain floats here. numpy would take longer over so few, and other threads would
wait for the interpreter meanwhile.

The sweep from the left, which truncates each bond on the values at its columns.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.norms import (
    LARGEST,
    MEAN,
    MEAN_SLACK,
    NormArray,
    excess,
    max_moduli,
    row_max_moduli,
    top_k,
)
from .._sampling.oracle import Environment, TruncationOracle
from .._tt.index_sets import SetT
from .bond import Block, Cut
from .cardinal import WHOLE
from .columns import Columns

_PREFIXES = 32
# The sampled mean is lowered by this, since one that is too high would spend too much.
_SAFETY = 0.8


def with_sampled_mean(
    source: TruncationOracle[SetT], columns: Sequence[Columns[SetT]], sizes: NormArray
) -> NormArray:
    largest, mean, rms = sizes
    # No mean is below rms^2 / largest. If even that is loose enough, its bound never binds.
    if largest <= MEAN_SLACK * rms or columns[0].volume.gram is None:
        return sizes
    return np.array(
        [largest, min(mean, max(_SAFETY * _sampled(source, columns), rms / largest * rms)), rms]
    )


def _sampled(source: TruncationOracle[SetT], columns: Sequence[Columns[SetT]]) -> float:
    rng, prefixes, weights = np.random.default_rng(0), source.empty(left=True), np.ones(1)
    for site, (dim, right) in enumerate(zip(source.dims, columns, strict=True)):
        prefixes, weights = source.extend(prefixes, site, left=True), np.tile(weights / dim, dim)
        means = weights * (abs(source.values(prefixes, right.environment)) @ right.volume.means)
        if site < len(columns) - 1 and len(weights) > _PREFIXES and means.any():
            chances = _chances(means)
            marks = np.floor(np.cumsum(chances) + rng.random())
            kept = np.flatnonzero(np.diff(marks, prepend=0))
            prefixes, weights = source.take(prefixes, kept), weights[kept] / chances[kept]
        elif not means.any():
            break
    return float(means.sum())


def _chances(means: NDArray[Any]) -> NDArray[Any]:
    """In proportion to the means but at most 1, such that `_PREFIXES` are kept on average."""
    falling = np.sort(means)[::-1]
    levels = np.cumsum(falling[::-1])[::-1][:_PREFIXES] / np.arange(_PREFIXES, 0, -1)
    level = levels[np.argmax(falling[:_PREFIXES] <= levels)]
    return np.minimum(means, level) / level if level else 1.0 * (means > 0)


# The errors of the bonds add as these powers: peaks of the error seldom meet, and means do add.
_POWERS = (2, 1, 2)
#: A bond may take this many times its share, which is cheaper than cutting it again.
OVERSHOOT = 1.25


class Shares:
    """A bond's share follows its entries, since each rank saved is worth that much more."""

    def __init__(self, dims: Sequence[int], widths: Sequence[int]) -> None:
        """Each bond has one of the `widths` as its number of columns."""
        claims, height = [], 1
        for dim, width in zip(dims[:-1], widths, strict=False):
            height = min(height * dim, 2**30)
            claims.append(width**2 if width < height else height**2 / 8)  # It may keep all rows.
        total = sum(claims)
        self._own = [claim / total for claim in claims]
        self._so_far = list(accumulate(self._own))
        self._to_come = list(accumulate(reversed(self._own)))[::-1]
        self._spent = [0.0, 0.0, 0.0]

    @property
    def spent(self) -> NormArray:
        return np.array(self._spent)

    def spend(self, error: NormArray) -> None:
        sizes = zip(self._spent, error.tolist(), _POWERS, strict=True)
        self._spent = [a + b if power == 1 else math.hypot(a, b) for a, b, power in sizes]

    def at(self, site: int, allowed: NormArray) -> tuple[NormArray, NormArray]:
        """What a bond aims at, and the most that it may take."""
        own, aims, limits = self._own[site], [], []
        for total, spent, power in zip(allowed.tolist(), self._spent, _POWERS, strict=True):
            used = (spent / total) ** power if spent < total else 1.0
            # What earlier bonds left over goes to the later ones, but not all to the last few.
            share = own * min(max((1 - used) / self._to_come[site], 1 / 2), 2)
            aims.append(total * share ** (1 / power))
            # A cut that overshoots may stay, if all bonds so far are still within their shares.
            unspent = max(self._so_far[site] - used, 0.0) ** (1 / power)
            limits.append(total * max(OVERSHOOT * share ** (1 / power), unspent))
        return np.array(aims), np.array(limits)


_SUSPECTS = 6
# A cut that fails on other suffixes takes in so many of them, and twice as many each further time.
_MORE_COLUMNS, _MENDINGS = 32, 3


class TooFewColumns(Exception):
    """The last of the ranks so far may be higher than its columns can show."""

    def __init__(self, ranks: Sequence[int]) -> None:
        self.ranks = ranks


class Suspects(NamedTuple):
    """Where one bond has its largest residuals."""

    #: The prefixes, as index sets of the source and of the new train.
    exact: Any
    new: Environment
    #: The numbers of the columns.
    columns: NDArray[np.int64]


class TruncationSweep(NamedTuple):
    #: None if nothing is left.
    cores: list[NDArray[Any]] | None
    #: The function's sizes, and the sum of what the bonds discarded, as their pivots show them.
    sizes: NormArray
    error: NormArray
    #: The sizes of its rounding errors.
    floor: NormArray
    suspects: Sequence[Suspects]


def truncation_sweep(
    source: TruncationOracle[SetT],
    columns: Sequence[Columns[SetT]],
    allowed: Callable[[NormArray], NormArray],
    cap: float,
) -> TruncationSweep | None:
    """A train within ``allowed(sizes)`` on the columns. None as soon as a bond passes the cap."""
    kept, volume = source.empty(left=True), WHOLE
    shares = Shares(source.dims, [len(own.volume.means) for own in columns])
    cores: list[NDArray[Any]] = []
    suspects: list[Suspects] = []
    mean_floors: list[float] = []
    sizes, floor, gain = np.zeros(3), np.zeros(3), np.ones(3)
    for site, (dim, right) in enumerate(zip(source.dims, columns, strict=True)):
        rows = source.extend(kept, site, left=True)
        values, noise = _with_noise(source, rows, right.environment)
        block = Block(values, noise, volume, right.volume)
        before, (sizes, own) = sizes.tolist(), _noted(sizes, block, first=not site)
        if not site:
            sizes = with_sampled_mean(source, columns, sizes)
        mean_floors.append(own.item(MEAN))
        floor = np.maximum(floor, own)
        # A tall peak times a volume that is too high would make any one bond's mean too high.
        floor[MEAN] = sorted(mean_floors)[len(mean_floors) // 2]
        if not site or sizes.tolist() != before:
            total = allowed(sizes)
        if site == len(columns) - 1:
            if (abs(values) <= noise).all() or (not site and (sizes <= total).all()):
                return TruncationSweep(
                    None, sizes, np.maximum(shares.spent, sizes), floor, suspects
                )
            cores.append(values.reshape(dim, -1, 1).swapaxes(0, 1))
            break
        share, most = shares.at(site, total)
        cutter = partial(_cut, share=share, gain=gain, most=np.maximum(most, floor), cap=cap)
        if right.others is None:
            cut = cutter(block)
        else:
            limit = max(OVERSHOOT * share[LARGEST], floor[LARGEST])
            cut = _cut_for_all(source, rows, right.others, block, cutter, limit)
        if cut is None:
            return None
        shares.spend(cut.error)
        gain = cut.gain
        if right.is_short_of(len(cut.rows)):
            raise TooFewColumns([*(core.shape[2] for core in cores), len(cut.rows)])
        if not len(cut.rows):
            return TruncationSweep(None, sizes, np.maximum(shares.spent, sizes), floor, [])
        residual = cut.residual[:, : len(right.volume.means)]
        worst = top_k(row_max_moduli(residual), _SUSPECTS)
        where = abs(residual.take(worst, axis=0)).argmax(axis=1)
        suspects.append(Suspects(source.take(rows, worst), cut.weights.take(worst, axis=0), where))
        cores.append(cut.weights.reshape(dim, -1, len(cut.rows)).swapaxes(0, 1))
        kept, volume = source.take(rows, cut.rows), volume.after(cut.weights)
    dtype = np.result_type(*{core.dtype for core in cores})
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    return TruncationSweep(cores, sizes, shares.spent, floor, suspects)


def _cut(
    block: Block, share: NormArray, gain: NormArray, most: NormArray, cap: float
) -> Cut | None:
    """The gain of the bond before is a good guess, and otherwise the bond's own is."""
    for _ in range(3):
        cut = block.cut(share, gain, cap)
        if cut is None or excess(cut.error, most) <= 1:
            break
        gain = np.maximum(gain, 1.2 * cut.gain)
    return cut


def _cut_for_all(
    source: TruncationOracle[SetT],
    rows: SetT,
    others: SetT,
    block: Block,
    cutter: Callable[[Block], Cut | None],
    limit: float,
) -> Cut | None:
    """A cut that also holds on the other suffixes. Those that pass the `limit` join the block."""
    values = source.values(rows, others)
    for number in itertools.count():
        if (cut := cutter(block)) is None:
            break
        _, errors, largest = max_moduli(values, cut.weights @ values.take(cut.rows, axis=0))
        if not largest > limit or number == _MENDINGS:
            return cut._replace(error=np.maximum(cut.error, (largest, 0, 0)))
        worst = np.argsort(-errors)[: min(int((errors > limit).sum()), _MORE_COLUMNS << number)]
        block = block.with_points(*_with_noise(source, rows, source.take(others, worst)))
    return None


def _with_noise(
    source: TruncationOracle[SetT], rows: SetT, columns: SetT
) -> tuple[NDArray[Any], NDArray[Any]]:
    values, noise = source.values_and_term_sizes(rows, columns)
    noise = source.noise * noise
    if any(source.hidden_noise):
        noise += source.hidden_noise[0] * abs(values) + source.hidden_noise[1]
    return values, noise


def _noted(sizes: NormArray, block: Block, *, first: bool) -> tuple[NormArray, NormArray]:
    """The function's sizes, with what one more bond shows, and those of that bond's noise."""
    own, noise = block.roughly(block.values), block.roughly(block.noise)
    (largest, mean, rms), seen = (block.sizes() if first else sizes).tolist(), own.tolist()
    # Estimates of volumes err on the high side, and a mean that is too high would spend too much.
    known = max(largest, seen[LARGEST]), min(mean, seen[MEAN] or mean), rms
    shares = [min(a, b) / max(b, 1e-300) for a, b in zip(known, seen, strict=True)]
    return np.array(known), noise * shares
