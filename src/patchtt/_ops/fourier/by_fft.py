"""A transform by the FFT of a dense array, with no more bits than the function's band needs.

The fine digits are fixed at random values. The frequencies outside the band then fold into it with
random phases, so their norm is also, on average, that of the error that they leave there.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._budget.approximate import approximate
from ..._budget.problem import TILE_POINTS, TileProblem, tiles
from ..._budget.target import Target
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector, compatible
from ..._linalg.backend import frobenius_norm
from ..._linalg.dense import map_row_slices
from ..._patches.patch import Patch, gross_norm, restrict
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..._patches.values import patches_to_dense
from ..._sampling.oracle import in_double
from ..._tt.rounding import NOISE_IN_EPS
from ..._util import threads
from ..._util.memory import memory_shortage
from ..operands import restore_result_scale
from ..shifts import modulate
from .band import Band, band_on_lines, confirmed
from .check import ExactTransform
from .operator import bits_of, coarse_first, output_grid

_MOST_POINTS = 2**27
# An array of up to so many points is taken whole.
_SMALL = 2**18
# In multiplications: a point of the array from first to last; and for trains, an entry times its
# rank, and a site of a patch.
_POINT, _ENTRY_AND_RANK, _SITE = 300, 80, 10**6
# What the band's errors may take of the tolerance.
_BAND_SHARE = 0.6
# At a tighter tolerance, the rounding errors of the array would be taken for structure.
_TIGHTEST_IN_EPS = 1000


def by_array(
    source: PatchedTT, names: Sequence[str], target: Target, inverse: bool
) -> tuple[PatchedTT, float] | None:
    """The transform and its error; None where trains are cheaper, or the array will not do."""
    eps = float(np.finfo(source.dtype).eps)
    if source.backend != "numpy" or not source.patches or target.rtol < _TIGHTEST_IN_EPS * eps:
        return None
    grid, most = source.grid, min(_cost_of_steps(source, names) / _POINT, _MOST_POINTS)
    patches, exponent = factor_out_scale(grid, source.patches)
    patches = [Patch(projector, in_double(cores)) for projector, cores in patches]
    wide = with_patches(source, patches, dtype=np.dtype(complex), host=None)
    check = None
    if math.prod(grid.shape) <= min(most, _SMALL):
        bands: dict[str, Band] | None = {name: Band(len(bits_of(grid, name))) for name in names}
    else:
        check = ExactTransform(source, names, inverse)
        bands = _bands(wide, names, target, most, check)
    if bands is None:
        return None
    rng = np.random.default_rng(0)
    fine = {
        d: int(rng.integers(2)) for n, band in bands.items() for d in bits_of(grid, n)[band.bits :]
    }
    coarse = _without(grid, fine)
    if memory_shortage(2 * wide.dtype.itemsize * math.prod(coarse.shape)):
        return None

    spectrum = _spectrum(wide, coarse, fine, names, inverse)
    exponent += sum(
        -bands[n].bits if inverse else len(bits_of(grid, n)) - bands[n].bits for n in names
    )
    spent = math.hypot(*(band.in_norm for band in bands.values()))
    # The band's errors have nothing to do with those of the truncation, so they add as squares.
    rtol, at_one = math.sqrt(target.rtol**2 - spent**2) if fine else target.rtol, 0.0
    if fine and check and target.pointwise:
        at_one = max(band.at_one for band in bands.values()) / check.concentration
    rest = target._replace(rtol=min(rtol, target.rtol - at_one))
    grid = coarse_first(output_grid(grid, names))
    flat = spectrum.ravel()
    norm = math.hypot(*map_row_slices(lambda part: frobenius_norm(flat[part]), flat))
    noise = NOISE_IN_EPS * 2.0**-52 * norm / sqrt_count(spectrum.size)
    works: list[TileProblem] = []
    for region, corner in _corners(grid, spectrum, bands):
        works += tiles(
            grid, region, corner, noise, points=TILE_POINTS if target.max_bond else math.inf
        )
    outcome = restore_result_scale(approximate(grid, works, rest), exponent, source.dtype)
    result = with_patches(source, outcome.patches, grid=grid, failure=outcome.failure)
    if not fine or not check or outcome.failure:
        return result, outcome.error
    result = modulate(result, {n: (1 if inverse else -1) * _position(grid, n, fine) for n in names})
    found = check.error_of(result, thorough=False)
    error = max(math.hypot(spent, outcome.error), found.in_norm)
    error = max(error, at_one + outcome.error, found.error) if target.pointwise else error
    return (result, error) if error <= target.rtol else None


def _cost_of_steps(source: PatchedTT, names: Sequence[str]) -> float:
    """The bonds of the joined train are guessed to be those at which it has as many entries."""
    grid, squares = source.grid, np.zeros(len(source.grid.sites))
    for projector, cores in source.patches:
        squares[list(chain_of(grid, projector).sites)] += [core.shape[2] ** 2 for core in cores]
    dims = np.array(grid.site_dims, float)
    before = np.cumsum(np.log(dims))
    bonds = np.minimum(
        np.sqrt(squares), np.exp(np.minimum(before, before[-1] - before).clip(max=99))
    )
    work = _ENTRY_AND_RANK * (dims * np.append(1, bonds[:-1]) * bonds**2).sum()
    return len(names) * work + _SITE * len(dims) * (len(source.patches) + 4 * len(names))


def _bands(
    source: PatchedTT, names: Sequence[str], target: Target, most: float, check: ExactTransform
) -> dict[str, Band] | None:
    """None if they do not fit in the `most` points."""
    grid, norm, bands = source.grid, gross_norm(source.patches), dict[str, Band]()
    others = math.prod(own.length for name, own in grid.variables.items() if name not in names)
    room = int(math.log2(most) - math.log2(others))
    if room < len(names) or not norm:
        return None
    allowed = _BAND_SHARE * target.rtol
    at_one = allowed * check.concentration if target.pointwise else math.inf
    for number, name in enumerate(names, 1):
        guess = max((band.bits for band in bands.values()), default=0)
        limits = Band(room - (len(names) - number), allowed / math.sqrt(len(names)), at_one)
        band = band_on_lines(source, name, norm / sqrt_count(math.prod(grid.shape)), limits, guess)
        if band is None:
            break
        bands[name], room = band, room - band.bits
    else:
        confirm = partial(confirmed, norm=norm, rtol=target.rtol, is_partial=others > 1)
        bands = {name: confirm(source, name, band) for name, band in bands.items()}
        if math.hypot(*(band.in_norm for band in bands.values())) <= 1.3 * allowed and all(
            band.at_one <= at_one for band in bands.values()
        ):
            return bands
    return (
        {n: Band(len(bits_of(grid, n))) for n in names} if math.prod(grid.shape) <= most else None
    )


def _without(grid: DigitGrid, digits: Mapping[Digit, int]) -> DigitGrid:
    """The grid on which some digits have only the value 0."""
    variables = (
        replace(
            own, radices=tuple(1 if (name, k) in digits else n for k, n in enumerate(own.radices))
        )
        for name, own in grid.variables.items()
    )
    return DigitGrid(variables, grid.sites)


def _spectrum(
    source: PatchedTT,
    coarse: DigitGrid,
    fine: Mapping[Digit, int],
    names: Sequence[str],
    inverse: bool,
) -> NDArray[Any]:
    """The plain sums over the samples."""
    inside = (patch for patch in source.patches if compatible(patch.projector, fine))
    parts = (restrict(source.grid, patch, fine) for patch in inside)
    patches = [Patch(Projector({**own, **dict.fromkeys(fine, 0)}), cores) for own, cores in parts]
    return (scipy.fft.ifftn if inverse else scipy.fft.fftn)(
        patches_to_dense(coarse, patches, source.array([0])),
        axes=[coarse.names.index(name) for name in names],
        norm="forward" if inverse else "backward",
        overwrite_x=True,
        workers=threads.available_threads(),
    )


def _corners(
    grid: DigitGrid, spectrum: NDArray[Any], bands: Mapping[str, Band]
) -> Iterator[tuple[Projector, NDArray[Any]]]:
    """The regions of the low frequencies of each sign, and their values."""
    cut = [name for name, band in bands.items() if band.bits < len(bits_of(grid, name))]
    for signs in np.ndindex((2,) * len(cut)):
        corner, fixed = spectrum, dict[Digit, int]()
        for name, sign in zip(cut, signs, strict=True):
            corner = np.split(corner, 2, grid.names.index(name))[sign]
            fixed |= dict.fromkeys(bits_of(grid, name)[: 1 - bands[name].bits], sign)
        yield Projector(fixed), corner


def _position(grid: DigitGrid, name: str, digits: Mapping[Digit, int]) -> Fraction:
    return Fraction(sum(digits.get(d, 0) << k for k, d in enumerate(reversed(bits_of(grid, name)))))
