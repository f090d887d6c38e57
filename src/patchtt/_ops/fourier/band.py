"""The band of a function: how many bits of frequency hold its transform, whatever the grid's.

So many coarse digits are then enough to sample it. Random lines through the grid find the number,
and a probe of the whole function confirms it, since lines can miss a narrow feature.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector
from ..._linalg.dense import map_row_slices
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, widen
from ..._patches.patched_tt import PatchedTT
from ..._tt.sketch import RandomProbe
from ..._util.threads import parallel_map
from ..contraction.plan import ContractionPlan, PatchPair
from ..exact import rename
from .operator import INPUT, bits_of, operator_for

_LINES, _FEWEST_LINES, _LINE_POINTS = 48, 4, 2**20
# The lines of a wider band would take more time and memory than the array that they are to spare.
_FEWEST_BITS, _MOST_BITS, _STRIDE = 3, 20, 3
_PROBE_COLUMNS = 24
_SHARED_POINTS = 2**10  # In each patch, they are worth a thread.
# A probe of so many columns is seldom too low by more than this factor.
_MARGIN = 1.6
_OPERATOR_SHARE = 0.03


class Band(NamedTuple):
    bits: int
    #: What sampling with so many bits costs the transform, relative to its norm: in that norm, and
    #: at most at any one frequency.
    in_norm: float = 0.0
    at_one: float = 0.0


def band_on_lines(
    source: PatchedTT, name: str, rms: float, allowed: Band, guess: int
) -> Band | None:
    """The fewest bits whose errors are allowed; None if that is more bits than are."""
    whole, rng = len(bits_of(source.grid, name)), np.random.default_rng(0)
    most = min(allowed.bits, whole - 1, _MOST_BITS)

    def suffices(bits: int, count: int) -> Band | None:
        band = _errors(source, name, bits, count, rms, rng)
        return band if band.in_norm <= allowed.in_norm and band.at_one <= allowed.at_one else None

    low, high, step = _FEWEST_BITS - 1, most + 1, max(guess - _FEWEST_BITS, _STRIDE)
    while high - low > 1:  # Upwards in strides, since lines grow dearer, and then by bisection.
        bits = (low + high) // 2 if high <= most else min(low + step, most)
        low, high = (low, bits) if suffices(bits, _FEWEST_LINES) else (bits, high)
        step = 1 if bits == guess - 1 else _STRIDE
    for bits in range(high, most + 1):
        if band := suffices(bits, _count(bits)):
            return band
    return Band(whole) if whole <= allowed.bits else None


def _count(bits: int) -> int:
    return min(max(_LINE_POINTS >> bits, _FEWEST_LINES), _LINES)


def _errors(
    source: PatchedTT, name: str, bits: int, count: int, rms: float, rng: np.random.Generator
) -> Band:
    """Two samples of a line that differ in their fine digits have the same transform, but for the
    frequencies that they fold into the band. Each folded one is also missing from its own place.
    """
    spectra = _spectra(source, name, bits, count, rng)
    squares = (abs(spectra[:count] - spectra[count:]) ** 2).mean(axis=0) / rms**2
    # With one bit to spare, half of the pairs have the same fine digits.
    squares /= 1 - 0.5 ** (len(bits_of(source.grid, name)) - bits)
    return Band(bits, math.sqrt(squares.sum()), math.sqrt(squares.max() / 2))


def confirmed(
    source: PatchedTT, name: str, band: Band, norm: float, rtol: float, *, is_partial: bool
) -> Band:
    """With the errors that the whole function has, if they are larger than those on the lines."""
    if band.bits == len(bits_of(source.grid, name)):
        return band
    operator, _ = operator_for(source, name, _OPERATOR_SHARE * rtol, False, beyond=band.bits)
    function = rename(source, {name: INPUT})
    plan = ContractionPlan(function.grid, operator.grid, [INPUT])
    firsts = relayout_patches(function.grid, function.patches, plan.first, pointwise=False)
    (second,) = relayout_patches(operator.grid, operator.patches, plan.second, pointwise=False)
    factors = (PatchPair(widen(plan.first, own, Projector()), second, (0, 0), 0) for own in firsts)
    pairs = [plan.pair(own, Projector()) for own in factors]
    outside = RandomProbe(pairs, plan.result.site_dims, _PROBE_COLUMNS).norm
    error = (
        _MARGIN * math.sqrt(2) * outside / (norm * sqrt_count(source.grid.variables[name].length))
    )
    # What all lines missed is narrow in another variable. If that is transformed too, it is spread
    # over many frequencies.
    missed = math.sqrt(max(error**2 - band.in_norm**2, 0.0) / 2)
    share = 1.0 if is_partial else min(5 / _count(band.bits), 1.0)
    return Band(band.bits, max(error, band.in_norm), max(band.at_one, missed * math.sqrt(share)))


def _spectra(
    source: PatchedTT, name: str, bits: int, count: int, rng: np.random.Generator
) -> NDArray[Any]:
    """The mean transforms along so many random lines, and again with other fine digits."""
    grid, own = source.grid, bits_of(source.grid, name)
    digits = (digit for site in grid.sites for digit in site if digit not in own)
    fixed = {digit: np.tile(rng.integers(grid.radix(digit), size=count), 2) for digit in digits}
    fixed |= {digit: rng.integers(2, size=2 * count) for digit in own[bits:]}
    lines = np.zeros((2 * count, 2**bits), complex)
    write = partial(_write_lines, grid, along=own[:bits], fixed=fixed, lines=lines)
    parallel_map(
        write, source.patches, worthwhile=lines.size >= _SHARED_POINTS * len(source.patches)
    )
    offsets: Any = sum(fixed[digit] * 0.5 ** (k + 1) for k, digit in enumerate(own[bits:]))

    def transform(part: slice) -> None:
        phases = np.exp(-2j * np.pi * np.outer(offsets[part], np.fft.fftfreq(2**bits)))
        lines[part] = scipy.fft.fft(lines[part], norm="forward", overwrite_x=True) * phases

    map_row_slices(transform, lines)
    return lines


def _write_lines(
    grid: DigitGrid,
    patch: Patch,
    along: Sequence[Digit],
    fixed: Mapping[Digit, NDArray[np.int64]],
    lines: NDArray[Any],
) -> None:
    """A patch's part of each line. `fixed` has the value of every other digit on each."""
    weights = {digit: 2**k for k, digit in enumerate(reversed(along))}
    agree = (fixed[digit] == value for digit, value in patch.projector.items() if digit in fixed)
    inside = np.flatnonzero(math.prod(agree, start=np.ones(len(lines), bool)))
    if not len(inside):
        return
    matrices, steps = [], []
    for core, held in zip(patch.cores, chain_of(grid, patch.projector).digits, strict=True):
        index, step = np.zeros((len(inside), 1), np.int64), np.zeros(1, np.int64)
        for digit in held:
            index = index * grid.radix(digit)
            if digit in fixed:
                index += fixed[digit][inside, None]
            else:
                index = (index[:, :, None] + (0, 1)).reshape(len(inside), -1)
                step = (step[:, None] + (0, weights[digit])).ravel()
        matrices.append((core, index))
        steps.append(step)
    # From both ends, so that the long axis of positions meets only one bond.
    sizes = np.cumprod([len(step) for step in steps])
    cut = int(np.searchsorted(sizes * sizes, sizes[-1])) + 1
    left = right = np.ones((len(inside), 1, 1))
    for core, index in matrices[:cut]:
        own = core[:, index].transpose(1, 0, 2, 3).reshape(len(inside), len(core), -1)
        left = (left @ own).reshape(len(inside), -1, core.shape[2])
    for core, index in reversed(matrices[cut:]):
        own = core[:, index].transpose(1, 0, 2, 3).reshape(len(inside), -1, core.shape[2])
        right = (own @ right).reshape(len(inside), len(core), -1)
    places = np.array([sum(weights.get(d, 0) * value for d, value in patch.projector.items())])
    for step in steps:
        places = (places[:, None] + step).ravel()
    lines[inside[:, None], places] = (left @ right).reshape(len(inside), -1)
