"""The route "dense": a transform by the FFT of samples on the coarse bits that the band needs.

The fine bits are fixed at a random offset o, and the samples are transformed. The frequencies of
the band lie in the corners of the grid, which are decomposed into patches; the result is zero
elsewhere. A last factor exp(-2 pi i q o / N) undoes the offset.

The aliasing errors a_v of the variables (see `band`) and the error t of the decomposition are
independent, so the relative error in the Frobenius norm is sqrt(sum_v a_v^2 + t^2). At a single
frequency they add. Exact sums at random frequencies check the result.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._budget.approximate import approximate
from ..._budget.problem import TILE_POINTS, TileProblem, tiles
from ..._budget.target import Result, Target
from ..._grid.chain import sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector
from ..._linalg.backend import frobenius_norm
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._tt.rounding import NOISE_IN_EPS
from ..._util import threads
from ..._util.memory import require_memory
from ..._util.routes import RouteDeclined
from ..operands import restore_result_scale
from ..shifts import modulate
from .band import Band, find_bands
from .check import ExactTransform
from .operator import bits_of, coarse_first, output_grid
from .sampling import MAX_ARRAY_POINTS, coarse_samples

_SMALL_GRID_POINTS = 2**18  # Transforming all of these is quicker than a search for the band.
_MIN_RTOL_IN_EPS = 1000  # Below this, the array's rounding errors would be taken for structure.


def transform_by_fft(
    source: PatchedTT, names: Sequence[str], target: Target, inverse: bool, max_points: float
) -> tuple[PatchedTT, float]:
    """The transform and its relative error, from an array of at most `max_points` samples."""
    if source.backend != "numpy" or not source.patches:
        raise RouteDeclined("the operand is zero, or has no numpy cores")
    if target.rtol < _MIN_RTOL_IN_EPS * np.finfo(source.dtype).eps:
        raise RouteDeclined("the tolerance is near the rounding errors of an array")
    grid, exact = source.grid, ExactTransform(source, names, inverse)
    bands = _sampled_bands(exact, target, min(max_points, MAX_ARRAY_POINTS))
    rng = np.random.default_rng(0)
    fine = {d: int(rng.integers(2)) for n in names for d in bits_of(grid, n)[bands[n].bits :]}
    require_memory(32 * (math.prod(grid.shape) >> len(fine)), "the array of samples")
    spectrum = (scipy.fft.ifftn if inverse else scipy.fft.fftn)(
        coarse_samples(grid, exact.patches, fine),
        axes=[grid.names.index(name) for name in names],
        norm="forward" if inverse else "backward",  # Plain sums, in both directions.
        overwrite_x=True,
        workers=threads.available_threads(),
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
    measured = exact.error_of(result, search=False)
    error = max(math.hypot(in_norm, outcome.error), measured.in_norm)
    if target.pointwise:
        error = max(error, largest + outcome.error, measured.pointwise)
    if not error <= target.rtol:
        raise RouteDeclined(f"the result has the error {error:.1e}")
    return result, error


def _sampled_bands(exact: ExactTransform, target: Target, max_points: float) -> dict[str, Band]:
    """The bands of the function, or all bits if the grid is small or a search fails and it fits."""
    grid = exact.source.grid
    if math.prod(grid.shape) > min(max_points, _SMALL_GRID_POINTS):
        try:
            return find_bands(exact, target, max_points)
        except RouteDeclined:
            if math.prod(grid.shape) > max_points:
                raise
    return {name: Band(len(bits_of(grid, name))) for name in exact.names}


def _decomposed(
    grid: DigitGrid, spectrum: NDArray[Any], bands: Mapping[str, Band], target: Target
) -> Result:
    """Patches on the `grid` of frequencies, from the FFT of the samples."""
    noise = NOISE_IN_EPS * 2.0**-52 * frobenius_norm(spectrum) / sqrt_count(spectrum.size)
    tile_points = TILE_POINTS if target.max_bond else math.inf
    problems: list[TileProblem] = []
    for region, corner in _corners(grid, spectrum, bands):
        problems += tiles(grid, region, corner, noise, points=tile_points)
    return approximate(grid, problems, target)


def _corners(
    grid: DigitGrid, spectrum: NDArray[Any], bands: Mapping[str, Band]
) -> Iterator[tuple[Projector, NDArray[Any]]]:
    """The regions of the low frequencies of each sign, and their values.

    The leading bits of a low frequency are all 0 if it is positive, and all 1 if it is negative.
    """
    narrow = [name for name, band in bands.items() if band.bits < len(bits_of(grid, name))]
    for signs in np.ndindex((2,) * len(narrow)):
        corner, fixed = spectrum, dict[Digit, int]()
        for name, sign in zip(narrow, signs, strict=True):
            corner = np.split(corner, 2, grid.names.index(name))[sign]
            fixed |= dict.fromkeys(bits_of(grid, name)[: 1 - bands[name].bits], sign)
        yield Projector(fixed), corner
