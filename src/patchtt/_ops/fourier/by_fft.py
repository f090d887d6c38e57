"""The route "dense": a transform by the FFT of samples on the coarse bits that the band needs.

The fine bits are fixed at a random offset o, and the samples are transformed. The frequencies of
the band lie in the corners of the grid, which are decomposed into patches; the result is zero
elsewhere. A last factor exp(-2 pi i q o / N) undoes the offset.

The *band* of a variable is the number b of its sampled bits. Let T^2 be the sum of |c_q|^2 over the
frequencies outside -2^b / 2 <= q < 2^b / 2. Sampling drops these, and also folds them into the band
(see `sampling`). The expected squared error of the coefficients is therefore 2 T^2. So is the
expected squared difference between two samplings at independent offsets.

`_find_bands` measures that difference on random lines through the grid, for one variable at a time.
It skips the bands that exact sums at random frequencies already rule out. Lines can miss a narrow
feature, so it confirms the outcome with a randomised estimate of T from the high-pass Fourier
operator, which sees every point.

The aliasing errors a_v of the variables and the error t of the decomposition are independent, so
the relative error in the Frobenius norm is sqrt(sum_v a_v^2 + t^2). At a single frequency they add.
Exact sums at random frequencies check the result.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._budget.approximate import approximate
from ..._budget.problem import TILE_POINTS, tiles
from ..._budget.target import Result, Target
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector
from ..._linalg.backend import frobenius_norm
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._sampling.oracle import NOISE
from ..._tt.sketch import MIN_COLUMNS, RandomProbe
from ..._util.memory import require_memory
from ..._util.routes import RouteDeclined
from ..._util.threads import available_threads, parallel_map
from ..contraction.plan import ContractionPlan, PatchPair
from ..exact import rename
from ..operands import restore_result_scale
from ..shifts import modulate
from .check import ExactTransform
from .operator import INPUT, bits_of, coarse_first, fourier_operator, output_grid
from .sampling import MAX_ARRAY_POINTS, coarse_samples

_SMALL_GRID_POINTS = 2**18  # Transforming all of these is quicker than a search for the band.
_MIN_RTOL_IN_EPS = 1000  # Below this, the array's rounding errors would be taken for structure.

_BAND_SHARE = 0.6  # Of the tolerance, for the errors of all bands together.
_OPERATOR_SHARE = 0.03  # Of the tolerance, for the operator that confirms a band.
_MIN_BITS = 3  # A narrower band would save nothing.
_MAX_BITS = 20  # The lines of a wider band would cost more than the array that they are to spare.
_TAIL_MARGIN = 2  # A few exact sums seldom overstate T by more than this factor.
_BITS_PER_STEP = 3  # The search goes upwards in steps, since lines grow dearer, and then bisects.
_MIN_LINES = 4  # These are enough to steer the search.
_MAX_LINES = 48  # These measure the band that it ends on, unless they have over 2^_MAX_BITS points.
_MIN_THREAD_POINTS = 2**10  # A patch with fewer points on the lines is not worth a thread.
_PROBE_MARGIN = 1.6  # The estimate of T is seldom too low by more than this factor.
_PROBE_EXCESS = 1.3  # With that margin in it, the error may pass the bands' share by this factor.
_UNLUCKY_LINES = 5  # A feature that this many lines should meet is missed with a chance of 1%.


class _Band(NamedTuple):
    """A number of coarse bits, and the errors of sampling on them over the transform's norm."""

    bits: int
    #: The error in the Frobenius norm.
    in_norm: float = 0.0
    #: The largest error at one frequency.
    largest: float = 0.0


def transform_by_fft(
    exact: ExactTransform, target: Target, max_points: float
) -> tuple[PatchedTT, float]:
    """The `exact` transform to the `target`, from at most `max_points` samples, and its error."""
    source, names, inverse = exact.source, exact.names, exact.inverse
    if source.backend != "numpy" or not source.patches:
        raise RouteDeclined("the operand is zero, or has no numpy cores")
    if target.rtol < _MIN_RTOL_IN_EPS * np.finfo(source.dtype).eps:
        raise RouteDeclined("the tolerance is near the rounding errors of an array")
    grid = source.grid
    bands = _sampled_bands(exact, target, min(max_points, MAX_ARRAY_POINTS))
    rng = np.random.default_rng(0)
    fine = {d: int(rng.integers(2)) for n in names for d in bits_of(grid, n)[bands[n].bits :]}
    require_memory(32 * (math.prod(grid.shape) >> len(fine)), "the array of samples")
    spectrum = (scipy.fft.ifftn if inverse else scipy.fft.fftn)(
        coarse_samples(grid, exact.patches, fine),
        axes=[grid.names.index(name) for name in names],
        norm="forward" if inverse else "backward",  # Plain sums, in both directions.
        overwrite_x=True,
        workers=available_threads(),
    )
    # The inverse is a mean over the samples. Otherwise each stands for the points of its cell.
    exponent = exact.exponent + (-sum(b.bits for b in bands.values()) if inverse else len(fine))

    in_norm = math.hypot(*(band.in_norm for band in bands.values()))
    largest = 0.0
    if fine and target.pointwise:
        largest = max(band.largest for band in bands.values()) / exact.peak_over_norm
    rtol = min(target.rtol * math.sqrt(1 - (in_norm / target.rtol) ** 2), target.rtol - largest)
    new_grid = coarse_first(output_grid(grid, names))
    outcome = _decomposed(new_grid, spectrum, bands, target._replace(rtol=rtol))
    outcome = restore_result_scale(outcome, exponent, source.dtype)
    result = with_patches(source, outcome.patches, grid=new_grid, failure=outcome.failure)
    if not fine or outcome.failure:
        return result, outcome.error

    offsets = {n: sum(fine.get(d, 0) * grid.weight(d) for d in bits_of(grid, n)) for n in names}
    result = modulate(result, {n: Fraction(o if inverse else -o) for n, o in offsets.items()})
    measured = exact.error_of(result, search_below=0.0)
    error = max(math.hypot(in_norm, outcome.error), measured.in_norm)
    if target.pointwise:
        error = max(error, largest + outcome.error, measured.pointwise)
    if not error <= target.rtol:
        raise RouteDeclined(f"the result has the error {error:.1e}")
    return result, error


def _sampled_bands(exact: ExactTransform, target: Target, max_points: float) -> dict[str, _Band]:
    """The bands of the function, or all bits if the grid is small or a search fails and it fits."""
    grid = exact.source.grid
    if math.prod(grid.shape) > min(max_points, _SMALL_GRID_POINTS):
        try:
            return _find_bands(exact, target, max_points)
        except RouteDeclined:
            if math.prod(grid.shape) > max_points:
                raise
    return {name: _Band(len(bits_of(grid, name))) for name in exact.names}


def _find_bands(exact: ExactTransform, target: Target, max_points: float) -> dict[str, _Band]:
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
    share = in_norm / math.sqrt(len(names))
    least = {name: 1 + int((exact.tails(name) > _TAIL_MARGIN * share).sum()) for name in names}
    if sum(least.values()) > bits_left:
        raise RouteDeclined(f"exact sums show that the bands need at least the bits {least}")
    bands: dict[str, _Band] = {}
    for name in names:
        later_variables = len(names) - len(bands) - 1
        limits = _Band(bits_left - later_variables, share, largest)
        bands[name] = _narrowest_band(source, name, rms, limits, least[name], max_points)
        bits_left -= bands[name].bits
    for name, band in bands.items():
        if band.bits < len(bits_of(grid, name)):
            error = _probed_error(source, name, band.bits, target.rtol) / exact.norm
            # What all lines missed is narrow in another variable. If that is transformed too, it
            # is spread over many frequencies.
            missed = math.sqrt(max(error**2 - band.in_norm**2, 0.0) / 2)
            if other_points == 1:
                missed *= math.sqrt(min(_UNLUCKY_LINES / _line_count(band.bits), 1.0))
            bands[name] = _Band(band.bits, max(error, band.in_norm), max(band.largest, missed))
    is_within = math.hypot(*(band.in_norm for band in bands.values())) <= _PROBE_EXCESS * in_norm
    if not is_within or any(band.largest > largest for band in bands.values()):
        raise RouteDeclined("the operand has a feature between the samples")
    return bands


def _narrowest_band(
    source: PatchedTT, name: str, rms: float, limits: _Band, least_bits: int, max_points: float
) -> _Band:
    """The band of fewest bits, from `least_bits` on, that keeps the `limits` on random lines.

    `rms` is the root mean square of the function, which is the norm of its coefficients. The lines
    of one measurement have at most `max_points`.
    """
    all_bits = len(bits_of(source.grid, name))
    max_bits = min(limits.bits, all_bits - 1, _MAX_BITS)
    while max_bits > 0 and _line_count(max_bits) << max_bits > max_points:
        max_bits -= 1
    rng = np.random.default_rng(0)

    def measure(bits: int, count: int) -> _Band:
        first, second = np.split(_coefficients_on_lines(source, name, bits, count, rng), 2)
        squares = (abs(first - second) ** 2).mean(axis=0) / rms**2
        squares /= 1 - 0.5 ** (all_bits - bits)  # Pairs with the same offset show nothing.
        return _Band(bits, math.sqrt(squares.sum()), math.sqrt(squares.max() / 2))

    def suffices(band: _Band) -> bool:
        return band.in_norm <= limits.in_norm and band.largest <= limits.largest

    too_few, enough = max(least_bits, _MIN_BITS) - 1, max_bits + 1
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
    return _Band(all_bits)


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
    outside = RandomProbe(pairs, plan.result.site_dims, MIN_COLUMNS).norm
    return _PROBE_MARGIN * math.sqrt(2) * outside / sqrt_count(source.grid.variables[name].length)


def _decomposed(
    grid: DigitGrid, spectrum: NDArray[Any], bands: Mapping[str, _Band], target: Target
) -> Result:
    """Patches on the `grid` of frequencies, from the FFT of the samples.

    The leading bits of a low frequency are all 0 if it is positive, and all 1 if it is negative.
    Each combination of signs is therefore one region, in a corner of the grid.
    """
    noise = NOISE * frobenius_norm(spectrum) / sqrt_count(spectrum.size)
    tile_points = TILE_POINTS if target.max_bond else math.inf
    narrow = [name for name, band in bands.items() if band.bits < len(bits_of(grid, name))]
    problems = []
    for signs in np.ndindex((2,) * len(narrow)):
        corner, fixed = spectrum, dict[Digit, int]()
        for name, sign in zip(narrow, signs, strict=True):
            corner = np.split(corner, 2, grid.names.index(name))[sign]
            fixed |= dict.fromkeys(bits_of(grid, name)[: 1 - bands[name].bits], sign)
        problems += tiles(grid, Projector(fixed), corner, noise, points=tile_points)
    return approximate(grid, problems, target)
