"""The sweep from the left, which truncates each bond on the values at its columns."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._train.moduli import largest_few, row_tops, tops
from .bond import Block, Cut
from .columns import Columns
from .mean import with_sampled_mean
from .shares import OVERSHOOT, Shares
from .source import Environment, Source
from .volume import LARGEST, MEAN, WHOLE, Sizes, excess

_SUSPECTS = 6
# A cut that fails on other suffixes takes in so many of them, and twice as many each further time.
_MORE_COLUMNS, _MENDINGS = 32, 3


class TooFewColumns(Exception):
    """The last of the ranks so far may be higher than its columns can show."""

    def __init__(self, ranks: Sequence[int]) -> None:
        self.ranks = ranks


class Suspects(NamedTuple):
    """Where one bond has its largest residuals."""

    #: The prefixes, in the source and in the new train.
    exact: Environment
    new: Environment
    #: The numbers of the columns.
    columns: NDArray[np.int64]


class Swept(NamedTuple):
    #: None if nothing is left.
    cores: list[NDArray[Any]] | None
    #: The function's sizes, and the sum of what the bonds discarded, as their pivots show them.
    sizes: Sizes
    error: Sizes
    #: The sizes of its rounding errors.
    floor: Sizes
    suspects: Sequence[Suspects]


def sweep(
    source: Source, columns: Sequence[Columns], allowed: Callable[[Sizes], Sizes], cap: float
) -> Swept | None:
    """A train within ``allowed(sizes)`` on the columns. None as soon as a bond passes the cap."""
    kept, volume = source.end(left=True), WHOLE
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
                return Swept(None, sizes, np.maximum(shares.spent, sizes), floor, suspects)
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
            return Swept(None, sizes, np.maximum(shares.spent, sizes), floor, [])
        residual = cut.residual[:, : len(right.volume.means)]
        worst = largest_few(row_tops(residual), _SUSPECTS)
        where = abs(residual.take(worst, axis=0)).argmax(axis=1)
        suspects.append(Suspects(rows.take(worst, axis=0), cut.weights.take(worst, axis=0), where))
        cores.append(cut.weights.reshape(dim, -1, len(cut.rows)).swapaxes(0, 1))
        kept, volume = rows[cut.rows], volume.after(cut.weights)
    dtype = np.result_type(*{core.dtype for core in cores})
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    return Swept(cores, sizes, shares.spent, floor, suspects)


def _cut(block: Block, share: Sizes, gain: Sizes, most: Sizes, cap: float) -> Cut | None:
    """The gain of the bond before is a good guess, and otherwise the bond's own is."""
    for _ in range(3):
        cut = block.cut(share, gain, cap)
        if cut is None or excess(cut.error, most) <= 1:
            break
        gain = np.maximum(gain, 1.2 * cut.gain)
    return cut


def _cut_for_all(
    source: Source,
    rows: Environment,
    others: Environment,
    block: Block,
    cutter: Callable[[Block], Cut | None],
    limit: float,
) -> Cut | None:
    """A cut that also holds on the other suffixes. Those that pass the `limit` join the block."""
    values = source.values(rows, others)
    for number in itertools.count():
        if (cut := cutter(block)) is None:
            break
        _, errors, largest = tops(values, cut.weights @ values.take(cut.rows, axis=0))
        if not largest > limit or number == _MENDINGS:
            return cut._replace(error=np.maximum(cut.error, (largest, 0, 0)))
        worst = np.argsort(-errors)[: min(int((errors > limit).sum()), _MORE_COLUMNS << number)]
        block = block.with_points(*_with_noise(source, rows, others[worst]))
    return None


def _with_noise(
    source: Source, rows: Environment, columns: Environment
) -> tuple[NDArray[Any], NDArray[Any]]:
    values, noise = source.with_gross(rows, columns)
    noise = source.noise * noise
    if any(source.hidden_noise):
        noise += source.hidden_noise[0] * abs(values) + source.hidden_noise[1]
    return values, noise


def _noted(sizes: Sizes, block: Block, *, first: bool) -> tuple[Sizes, Sizes]:
    """The function's sizes, with what one more bond shows, and those of that bond's noise."""
    own, noise = block.roughly(block.values), block.roughly(block.noise)
    if first:
        return block.sizes(), noise
    (largest, mean, rms), seen = sizes.tolist(), own.tolist()
    # Estimates of volumes err on the high side, and a mean that is too high would spend too much.
    known = max(largest, seen[LARGEST]), min(mean, seen[MEAN] or mean), rms
    shares = [min(a, b) / max(b, 1e-300) for a, b in zip(known, seen, strict=True)]
    return np.array(known), noise * shares
