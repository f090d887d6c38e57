"""The band of a function: the number b of coarse bits on which it has to be sampled.

Let T^2 be the sum of |c_q|^2 over the frequencies outside -2^b / 2 <= q < 2^b / 2. Sampling drops
these, and also folds them into the band (see `sampling`). The expected squared error of the
coefficients is therefore 2 T^2. So is the expected squared difference between two samplings at
independent offsets, which can be measured.

`find_bands` measures that difference on random lines through the grid, for one variable at a time.
Lines can miss a narrow feature, so it confirms the outcome with a randomised estimate of T from
the high-pass Fourier operator, which sees every point.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._tt.sketch import RandomProbe
from ..._util.routes import RouteDeclined
from ..._util.threads import available_threads, parallel_map
from ..contraction.plan import ContractionPlan, PatchPair
from ..exact import rename
from .check import ExactTransform
from .operator import INPUT, bits_of, fourier_operator

_BAND_SHARE = 0.6  # Of the tolerance, for the errors of all bands together.
_OPERATOR_SHARE = 0.03  # Of the tolerance, for the operator that confirms a band.
_MIN_BITS = 3  # A narrower band would save nothing.
_MAX_BITS = 20  # The lines of a wider band would cost more than the array that they are to spare.
_BITS_PER_STEP = 3  # The search goes upwards in steps, since lines grow dearer, and then bisects.
_MIN_LINES = 4  # These are enough to steer the search.
_MAX_LINES = 48  # These measure the band that it ends on, unless they have over 2^_MAX_BITS points.
_MIN_THREAD_POINTS = 2**10  # A patch with fewer points on the lines is not worth a thread.
_PROBE_COLUMNS = 24  # The random vectors that estimate T.
_PROBE_MARGIN = 1.6  # Their estimate is seldom too low by more than this factor.


class Band(NamedTuple):
    """A number of coarse bits, and the errors of sampling on them over the transform's norm."""

    bits: int
    #: The error in the Frobenius norm.
    in_norm: float = 0.0
    #: The largest error at one frequency.
    largest: float = 0.0


def find_bands(exact: ExactTransform, target: Target, max_points: float) -> dict[str, Band]:
    """The band of each transformed variable. Declines if the samples would exceed `max_points`."""
    names, grid = exact.names, exact.source.grid
    source = with_patches(exact.source, exact.patches, dtype=np.dtype(complex), host=None)
    other_points = math.prod(grid.without(names).shape)
    bits_left = int(math.log2(max_points) - math.log2(other_points))
    if bits_left < len(names) or not exact.norm:
        raise RouteDeclined("the operand is zero, or its other variables have too many points")
    in_norm = _BAND_SHARE * target.rtol
    largest = in_norm * exact.peak_over_norm if target.pointwise else math.inf
    rms = exact.norm / sqrt_count(math.prod(grid.shape))
    bands: dict[str, Band] = {}
    for name in names:
        later_variables = len(names) - len(bands) - 1
        limits = Band(bits_left - later_variables, in_norm / math.sqrt(len(names)), largest)
        bands[name] = _narrowest_band(source, name, rms, limits)
        bits_left -= bands[name].bits
    for name, band in bands.items():
        if band.bits < len(bits_of(grid, name)):
            error = _probed_error(source, name, band.bits, target.rtol) / exact.norm
            # What all lines missed is narrow in another variable. If that is transformed too, it
            # is spread over many frequencies.
            missed = math.sqrt(max(error**2 - band.in_norm**2, 0.0) / 2)
            if other_points == 1:
                missed *= math.sqrt(min(5 / _line_count(band.bits), 1.0))
            bands[name] = Band(band.bits, max(error, band.in_norm), max(band.largest, missed))
    # The probe's error includes a margin, and may therefore pass the share a little.
    is_within = math.hypot(*(band.in_norm for band in bands.values())) <= 1.3 * in_norm
    if not is_within or any(band.largest > largest for band in bands.values()):
        raise RouteDeclined("the operand has a feature between the samples")
    return bands


def _narrowest_band(source: PatchedTT, name: str, rms: float, limits: Band) -> Band:
    """The band of fewest bits that keeps the `limits` on random lines.

    `rms` is the root mean square of the function, which is the norm of its coefficients.
    """
    all_bits = len(bits_of(source.grid, name))
    max_bits = min(limits.bits, all_bits - 1, _MAX_BITS)
    rng = np.random.default_rng(0)

    def measure(bits: int, count: int) -> Band:
        first, second = np.split(_coefficients_on_lines(source, name, bits, count, rng), 2)
        squares = (abs(first - second) ** 2).mean(axis=0) / rms**2
        squares /= 1 - 0.5 ** (all_bits - bits)  # Pairs with the same offset show nothing.
        return Band(bits, math.sqrt(squares.sum()), math.sqrt(squares.max() / 2))

    def suffices(band: Band) -> bool:
        return band.in_norm <= limits.in_norm and band.largest <= limits.largest

    too_few, enough = _MIN_BITS - 1, max_bits + 1
    while enough - too_few > 1:
        upwards = min(too_few + _BITS_PER_STEP, max_bits)
        bits = upwards if enough > max_bits else (too_few + enough) // 2
        if suffices(measure(bits, _MIN_LINES)):
            enough = bits
        else:
            too_few = bits
    for bits in range(enough, max_bits + 1):
        if suffices(band := measure(bits, _line_count(bits))):
            return band
    if all_bits > limits.bits:
        raise RouteDeclined(f"the band of {name!r} has over {max_bits} bits")
    return Band(all_bits)


def _line_count(bits: int) -> int:
    return min(max(2**_MAX_BITS >> bits, _MIN_LINES), _MAX_LINES)


def _coefficients_on_lines(
    source: PatchedTT, name: str, bits: int, count: int, rng: np.random.Generator
) -> NDArray[Any]:
    """The aliased coefficients on `count` random lines, and on the same lines at other offsets.

    The axes are (line, frequency), with 2 `count` lines.
    """
    grid, along = source.grid, bits_of(source.grid, name)
    others = (digit for site in grid.sites for digit in site if digit not in along)
    fixed = {digit: np.tile(rng.integers(grid.radix(digit), size=count), 2) for digit in others}
    fixed |= {digit: rng.integers(2, size=2 * count) for digit in along[bits:]}
    lines = np.zeros((2 * count, 2**bits), complex)
    write = partial(_write_lines, grid, along=along[:bits], fixed=fixed, lines=lines)
    is_large = lines.size >= _MIN_THREAD_POINTS * len(source.patches)
    parallel_map(write, source.patches, worthwhile=is_large)
    offsets: Any = sum(fixed[digit] * 0.5 ** (k + 1) for k, digit in enumerate(along[bits:]))
    phases = np.exp(-2j * np.pi * np.outer(offsets, np.fft.fftfreq(2**bits)))
    workers = available_threads()
    return scipy.fft.fft(lines, norm="forward", overwrite_x=True, workers=workers) * phases


def _write_lines(
    grid: DigitGrid,
    patch: Patch,
    along: Sequence[Digit],
    fixed: Mapping[Digit, NDArray[np.int64]],
    lines: NDArray[Any],
) -> None:
    """Write a patch's part of the `lines`, which run through all values of the bits `along`.

    `fixed` has the value of every other digit on each line.
    """
    weights = {digit: 2**k for k, digit in enumerate(reversed(along))}
    agree = (fixed[digit] == value for digit, value in patch.projector.items() if digit in fixed)
    inside = np.flatnonzero(math.prod(agree, start=np.ones(len(lines), bool)))
    if not len(inside):
        return
    # The indices that each line takes on each site, and the positions on it that they spell.
    indices = []
    positions = np.array([sum(weights.get(d, 0) * value for d, value in patch.projector.items())])
    for digits in chain_of(grid, patch.projector).digits:
        index = np.zeros((len(inside), 1), np.int64)
        for digit in digits:
            index = index * grid.radix(digit)
            if digit in fixed:
                index += fixed[digit][inside, None]
            else:
                index = (index[:, :, None] + (0, 1)).reshape(len(inside), -1)
                positions = (positions[:, None] + (0, weights[digit])).ravel()
        indices.append(index)
    # Contract from both ends, so that the long axis of positions meets only one bond.
    sizes = np.cumprod([index.shape[1] for index in indices])
    cut = int(np.searchsorted(sizes * sizes, sizes[-1])) + 1
    sites = list(zip(patch.cores, indices, strict=True))
    left = right = np.ones((len(inside), 1, 1))
    for core, index in sites[:cut]:
        matrices = core[:, index].swapaxes(0, 1).reshape(len(inside), len(core), -1)
        left = (left @ matrices).reshape(len(inside), -1, core.shape[2])
    for core, index in reversed(sites[cut:]):
        matrices = core[:, index].swapaxes(0, 1).reshape(len(inside), -1, core.shape[2])
        right = (matrices @ right).reshape(len(inside), len(core), -1)
    lines[inside[:, None], positions] = (left @ right).reshape(len(inside), -1)


def _probed_error(source: PatchedTT, name: str, bits: int, rtol: float) -> float:
    """A probable bound on the error sqrt(2) T, in the units of the function's Frobenius norm."""
    operator, _ = fourier_operator(source, name, _OPERATOR_SHARE * rtol, False, beyond_bits=bits)
    function = rename(source, {name: INPUT})
    plan = ContractionPlan(function.grid, operator.grid, [INPUT])
    firsts = relayout_patches(function.grid, function.patches, plan.first, pointwise=False)
    (second,) = relayout_patches(operator.grid, operator.patches, plan.second, pointwise=False)
    widened = (widen(plan.first, patch, Projector()) for patch in firsts)
    pairs = [plan.implicit_product(PatchPair(first, second)) for first in widened]
    outside = RandomProbe(pairs, plan.result.site_dims, _PROBE_COLUMNS).norm
    return _PROBE_MARGIN * math.sqrt(2) * outside / sqrt_count(source.grid.variables[name].length)
