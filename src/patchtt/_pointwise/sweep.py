"""The sweep from the left, which truncates each bond on the values at its columns."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._train.backend import finite
from .._train.moduli import row_tops
from .bond import Block, Cut
from .columns import Columns
from .mean import with_sampled_mean
from .source import Environment, Source
from .volume import LARGEST, MEAN, RMS, WHOLE, Sizes

# The errors of the bonds add as these powers: peaks of the error seldom meet, and means do add.
_POWERS = np.array([2, 1, 2])
# A bond may take this many times its share, which is cheaper than cutting it again.
_OVERSHOOT = 1.25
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
    kept, volume, shares = source.end(left=True), WHOLE, _shares(source.dims, columns)
    cores: list[NDArray[Any]] = []
    suspects: list[Suspects] = []
    floors: list[Sizes] = []
    sizes, error, floor, gain = np.zeros(3), np.zeros(3), np.zeros(3), np.ones(3)
    for site, (dim, right) in enumerate(zip(source.dims, columns, strict=True)):
        rows = source.extend(kept, site, left=True)
        values = source.values(rows, right.environment)
        noise = _noise(source, rows, right.environment, values)
        block = Block(values, noise, volume, right.volume)
        sizes, own = _noted(sizes, block, first=not site)
        if not site:
            sizes = with_sampled_mean(source, columns, sizes)
        floors.append(own)
        floor = np.maximum(floor, own)
        # A tall peak times a volume that is too high would make any one bond's mean too high.
        floor[MEAN] = sorted(own[MEAN] for own in floors)[len(floors) // 2]
        total = allowed(sizes)
        if site == len(columns) - 1:
            if (abs(values) <= noise).all() or (not site and (sizes <= total).all()):
                return Swept(None, sizes, np.maximum(error, sizes), floor, suspects)
            cores.append(values.reshape(dim, -1, 1).swapaxes(0, 1))
            break
        # What earlier bonds left over goes to the later ones, but not all to the last few.
        share = np.minimum(
            _combined(total, error, -1) * (shares[site] / shares[site:].sum()) ** (1 / _POWERS),
            total * (2 * shares[site]) ** (1 / _POWERS),
        )
        share = np.maximum(share, total * (shares[site] / 2) ** (1 / _POWERS))
        # A cut that overshoots may stay, if all bonds so far are still within their shares.
        unspent = _combined(total * shares[: site + 1].sum() ** (1 / _POWERS), error, -1)
        most = np.maximum(np.maximum(_OVERSHOOT * share, unspent), floor)
        cutter = partial(_cut, share=share, gain=gain, most=most, cap=cap)
        if right.others is None:
            cut = cutter(block)
        else:
            limit = max(_OVERSHOOT * share[LARGEST], floor[LARGEST])
            cut = _cut_for_all(source, rows, right.others, block, cutter, limit)
        if cut is None:
            return None
        error, gain = _combined(error, cut.error, 1), cut.gain
        if right.is_short_of(len(cut.rows)):
            raise TooFewColumns([*(core.shape[2] for core in cores), len(cut.rows)])
        if not len(cut.rows):
            return Swept(None, sizes, np.maximum(error, sizes), floor, [])
        residual = cut.residual[:, : len(right.volume.means)]
        worst = np.argsort(-row_tops(residual))[:_SUSPECTS]
        where = abs(residual[worst]).argmax(axis=1)
        suspects.append(Suspects(rows[worst], cut.weights[worst], where))
        cores.append(cut.weights.reshape(dim, -1, len(cut.rows)).swapaxes(0, 1))
        kept, volume = rows[cut.rows], volume.after(cut.weights)
    dtype = np.result_type(*{core.dtype for core in cores})
    cores = [np.ascontiguousarray(core, dtype) for core in cores]
    return Swept(cores, sizes, error, floor, suspects)


def _shares(dims: Sequence[int], columns: Sequence[Columns]) -> NDArray[np.float64]:
    """Of each bond. It follows the entries, since each rank saved is worth that much more."""
    claims, height = [], 1
    for dim, own in zip(dims[:-1], columns, strict=False):
        height = min(height * dim, 2**30)
        width = len(own.volume.means)
        claims.append(width**2 if width < height else height**2 / 8)  # It may keep all its rows.
    return np.array(claims, float) / (sum(claims) or 1)


def _cut(block: Block, share: Sizes, gain: Sizes, most: Sizes, cap: float) -> Cut | None:
    """The gain of the bond before is a good guess, and otherwise the bond's own is."""
    for _ in range(3):
        cut = block.cut(share, gain, cap)
        if cut is None or (cut.error <= most).all():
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
        errors = abs(values - cut.weights @ values[cut.rows]).max(axis=0)
        worst = np.argsort(-errors)[: min(int((errors > limit).sum()), _MORE_COLUMNS << number)]
        if not len(worst) or number == _MENDINGS:
            return cut._replace(error=np.maximum(cut.error, (errors.max(), 0, 0)))
        block = block.with_points(
            values[:, worst], _noise(source, rows, others[worst], values[:, worst])
        )
    return None


def _noise(
    source: Source, rows: Environment, columns: Environment, values: NDArray[Any]
) -> NDArray[Any]:
    noise = source.noise * source.gross(rows, columns, values)
    if any(source.hidden_noise):
        noise += source.hidden_noise[0] * abs(values) + source.hidden_noise[1]
    finite(float(noise.max()), values)
    return noise


def _combined(first: Sizes, second: Sizes, sign: int) -> Sizes:
    unit = np.maximum(np.maximum(first, second), 1e-300)  # Keeps the squares in range.
    total = (first / unit) ** _POWERS + sign * (second / unit) ** _POWERS
    return unit * np.maximum(total, 0) ** (1 / _POWERS)


def _noted(sizes: Sizes, block: Block, *, first: bool) -> tuple[Sizes, Sizes]:
    """The function's sizes, with what one more bond shows, and those of that bond's noise."""
    own, noise = block.roughly(block.values), block.roughly(block.noise)
    if first:
        return block.sizes(), noise
    # Estimates of volumes err on the high side, and a mean that is too high would spend too much.
    mean = min(sizes[MEAN], own[MEAN]) if own[MEAN] else sizes[MEAN]
    sizes = np.array([max(sizes[LARGEST], own[LARGEST]), mean, sizes[RMS]])
    return sizes, noise * (np.minimum(sizes, own) / np.maximum(own, 1e-300))
