"""The route "band": a circular convolution on as coarse a grid as the product of the spectra needs.

That product falls off twice as fast as each spectrum, so neither operand has to be resolved. A
*leading variable* n of L points, such as a Matsubara frequency, is not sampled but expanded in a
small basis. Let f_q(n) be the Fourier coefficients over the other variables. Up to a constant, the
result has r_q = f_q * g_q, a convolution over n. Errors d_q of the f_q therefore give

    largest error <= sum_q |d_q| |g_q|,    rms error <= sqrt(sum_q |d_q|^2 p_q^2 / L),

and likewise for g. Here |.| is the 2-norm over n, and p_q bounds the DFT of g_q over n.

Three measurements give the |d_q|: random combinations of what the basis leaves out, a second
sampling at other offsets, which shows the aliasing (see `fourier.sampling`), and a few exact
coefficients, which see what lies between the samples. The bases and the coarse grid grow until the
bounds are met. The product is then turned into one train on the fine grid, and compressed.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Result, Target
from ..._grid.digit_grid import DigitGrid, digit_direction, subgrid
from ..._grid.projector import Projector
from ..._linalg.norms import NormArray
from ..._patches.patch import Patch
from ..._patches.patched_tt import with_patches
from ..._tt.cores import add, real_part, scaled
from ..._tt.rounding import PROBE_MARGIN
from ..._tt.scale import times_power_of_two
from ..._util.memory import memory_shortage
from ..._util.routes import RouteDeclined
from ..exact import in_numpy
from ..fourier.sampling import MAX_ARRAY_POINTS
from ..linear import compress
from .problem import Convolution, as_rtol
from .spectra import (
    PROBES,
    Factors,
    Shape,
    Spectra,
    complex_gaussian,
    convolved_spectra,
    sharp_and_smooth,
    shift_phases,
    signed_frequencies,
)
from .upsampling import cell_sites, upsampled_train

_log = logging.getLogger("patchtt")

# Shares of the tolerance. The final compression gets what they leave.
_BASIS_SHARE = 0.12  # The bases of the two operands.
_ALIASING_SHARE = 0.3  # The coarse grid.
_PRODUCT_SHARE = 0.1  # The basis of the product.
_SMOOTH_SHARE = 0.04  # For the smooth part of the product, both its split and its train.
_TRAIN_SHARE = 0.2  # The train of the product.

_MIN_RTOL = 1e-11  # Below this, the smallest shares would be rounding errors.
_MAX_LEADING_POINTS = 2**15  # The leading variable is written out in full.
_FIRST_COARSE_BITS = 12  # Of all sampled variables together.
_MIN_SPLIT_GAIN = 8  # A smooth part needs more vectors than this, and as many times fewer points.
_EXACT_COEFFICIENTS = 12  # Besides q = 0. A narrow feature shows in nearly all of them.
# The second sampling moves by such fractions of the stride, so that no alias keeps its phase.
_SECOND_OFFSETS = (0.38, 0.27, 0.6, 0.45, 0.7)


class _Sampled(NamedTuple):
    """The coefficients of one operand on a coarse grid, and their errors."""

    spectra: Spectra
    #: The norms |d_q|, with axes (from the basis or from aliasing, frequency).
    errors: NDArray[np.float64]
    #: What lies between the samples adds up to this to one coefficient.
    missed: float
    #: It adds this to the squared norm.
    missed_square: float


def leading_variable(grid: DigitGrid) -> str | None:
    """The variable that has the first sites to itself, if one has and is short enough."""
    name = grid.sites[0][0][0]
    sites = subgrid(grid, [name]).sites
    is_apart = len(grid.names) > 1 and grid.sites[: len(sites)] == sites
    return name if is_apart and grid.variables[name].length <= _MAX_LEADING_POINTS else None


def convolve_by_band(problem: Convolution, target: Target, max_entries: float) -> Result:
    """The convolution, if the coefficients of an operand need at most `max_entries` numbers."""
    first, kernel, positions = problem
    if first.backend != "numpy" or kernel.grid.sites != first.grid.sites:
        raise RouteDeclined("the operands have no numpy cores, or differ in their layouts")
    if not problem.sums_all or not all(map(problem.is_circular, positions)):
        raise RouteDeclined("the sum is not circular in every variable")
    if target.rtol < _MIN_RTOL:
        raise RouteDeclined("the tolerance is near the rounding errors of the arrays")
    leading = leading_variable(first.grid)
    max_entries = min(max_entries, MAX_ARRAY_POINTS // 2)
    product, sizes, error = _product_spectra(problem, leading, target, max_entries)

    sampled = first.grid.without([leading] if leading else [])
    parts = [product]
    small = _coarse_shape(sampled, _FIRST_COARSE_BITS // len(sampled.names))
    gain = min(len(product.arrays), math.prod(product.shape) / math.prod(small))
    # The noise of the operands fills most of a large basis, but only at the lowest frequencies.
    if gain > _MIN_SPLIT_GAIN and cell_sites(sampled, small) is not None:
        split = target._replace(rtol=_SMOOTH_SHARE * target.rtol)
        parts, split_error = sharp_and_smooth(product, small, sizes, split)
        error += split_error
    trains = []
    for part, share in zip(parts, (_TRAIN_SHARE, _SMOOTH_SHARE), strict=False):
        part_target = target._replace(rtol=share * target.rtol)
        train, train_error = upsampled_train(first.grid, leading, part, sizes, part_target)
        trains.append(train)
        error += train_error
    cores = add(trains) if first.dtype.kind == "c" else real_part(add(trains))
    count = math.prod(sampled.shape)  # The coefficients are means, and this may exceed a float.
    power = count.bit_length() - 1
    cores = times_power_of_two(scaled(cores, count / 2**power), power)

    ledger = ErrorLedger(target.rtol, error)
    one_train = with_patches(in_numpy(first), [Patch(Projector(), cores)])
    result = compress(one_train, target._replace(rtol=ledger.remaining))
    ledger.charge(result.report.error)
    return Result(result.patches, ledger.total, result.failure)


def _product_spectra(
    problem: Convolution, leading: str | None, target: Target, max_entries: float
) -> tuple[Spectra, NormArray, float]:
    """The r_q on the first coarse grid that suffices, the norms of r, and the error as an rtol."""
    basis_rtol = basis_limit = _BASIS_SHARE * target.rtol
    negligible = 1e-3 * _BASIS_SHARE * target.rtol
    operands = [Factors(in_numpy(f), leading, negligible) for f in (problem.first, problem.kernel)]
    grid = operands[0].grid
    leading_offset = problem.positions[leading].offset if leading else 0
    shifts = [problem.positions[n].offset % v.length / v.length for n, v in grid.variables.items()]
    product_target = target._replace(rtol=_PRODUCT_SHARE * target.rtol)
    bits = _FIRST_COARSE_BITS // len(grid.names)
    while True:
        shape = _coarse_shape(grid, bits)
        entries = math.prod(shape) * max(f.basis(basis_rtol).shape[1] for f in operands)
        if entries > max_entries or memory_shortage(64 * entries) or basis_rtol < 1e-15:
            raise RouteDeclined(f"the coefficients on {shape} points are too many")
        f, g = (_sample(operand, shape, basis_rtol, k) for k, operand in enumerate(operands))
        g.spectra.arrays[:] *= shift_phases(shape, shifts).ravel()
        product, product_error = convolved_spectra(
            f.spectra, g.spectra, leading_offset, product_target
        )
        sizes = product.sizes()
        basis_error, aliasing = (as_rtol(bounds, sizes, target) for bounds in _error_bounds(f, g))
        del f, g
        points = (len(product.arrays), *shape)
        message = "a convolution on %s points has the errors %.1e, %.1e"
        _log.info(message, points, basis_error, aliasing)
        has_cells = cell_sites(grid, shape) is not None
        if basis_error + aliasing <= (_BASIS_SHARE + _ALIASING_SHARE) * target.rtol and has_cells:
            if product_error > product_target.rtol:
                raise RouteDeclined("no small basis holds the product")
            return product, sizes, basis_error + aliasing + product_error
        del product
        if basis_error > basis_limit:
            basis_rtol *= min(basis_limit / basis_error, 1 / 1.5) / 1.5
        if aliasing > _ALIASING_SHARE * target.rtol or not has_cells:
            if shape == grid.shape:
                raise RouteDeclined("even the whole grid does not meet the tolerance")
            # One more bit at best squares the error, so a size that is sure to fail is skipped.
            is_hopeless = 0.01 * aliasing**2 > target.rtol
            bits += 2 if is_hopeless and entries * 4 ** len(shape) <= max_entries else 1


def _coarse_shape(grid: DigitGrid, bits: int) -> Shape:
    """2^bits points for each binary variable whose digits run from coarse to fine; else all.

    A stride of 2 is not taken, since no second sampling would differ in every alias.
    """
    shape = []
    for name, variable in grid.variables.items():
        is_suitable = set(variable.radices) == {2} and digit_direction(grid, name) > 0
        shape.append(2**bits if is_suitable and variable.length >= 4 * 2**bits else variable.length)
    return tuple(shape)


def _sample(factors: Factors, shape: Shape, basis_rtol: float, seed: int) -> _Sampled:
    """The coefficients of an operand from a coarse grid of some `shape`, and their errors."""
    rng = np.random.default_rng(seed)
    basis = factors.basis(basis_rtol)
    strides = [length // count for length, count in zip(factors.grid.shape, shape, strict=True)]
    offsets, second_offsets = [], []
    for axis, stride in enumerate(strides):
        fraction = _SECOND_OFFSETS[(axis + 2 * seed) % len(_SECOND_OFFSETS)]
        offsets.append(int(rng.random() * stride))
        second_offsets.append((offsets[-1] + round(fraction * stride)) % stride)
    spectra = Spectra(basis, factors.aliased_coefficients(basis.conj().T, shape, offsets), shape)
    norms = spectra.norms()

    # The second sampling takes random combinations of what the basis leaves out, and what it holds.
    count = min(PROBES, len(basis))
    inside = complex_gaussian(rng, count, basis.shape[1]) if len(basis) > 1 else np.ones((1, 1))
    outside = complex_gaussian(rng, count, len(basis))
    rows = np.vstack([outside - outside @ basis @ basis.conj().T, inside @ basis.conj().T])
    probes = factors.aliased_coefficients(rows, shape, second_offsets)

    chances = (norms + 1e-300) / (norms + 1e-300).sum()
    picks = np.append(0, rng.choice(len(norms), _EXACT_COEFFICIENTS, p=chances))
    indices = zip(shape, np.unravel_index(picks, shape), strict=True)
    exact = factors.exact_coefficients(rows, [signed_frequencies(n)[k] for n, k in indices])
    missed = float(_probed_norms(exact - probes[:, picks]).max())

    probes[count:] -= inside @ spectra.arrays
    errors = np.array([_probed_norms(probes[:count]), _probed_norms(probes[count:])])
    if max(strides) == 1:
        return _Sampled(spectra, errors, 0.0, 0.0)
    square_in_basis = factors.norm**2 - float(errors[0] @ errors[0]) / PROBE_MARGIN**2
    return _Sampled(spectra, errors, missed, abs(float(norms @ norms) - square_in_basis))


def _probed_norms(probes: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Probable bounds on the norms of vectors, from a column of random combinations of each."""
    return PROBE_MARGIN * np.sqrt((abs(probes) ** 2).mean(axis=0))


def _error_bounds(f: _Sampled, g: _Sampled) -> NDArray[np.float64]:
    """The errors of r, with axes (from the bases or from the coarse grid, largest or rms)."""
    bounds = np.zeros((2, 2))
    root = math.sqrt(len(f.spectra.basis))
    for operand, other in ((f, g.spectra), (g, f.spectra)):
        peaks = other.peaks()
        bounds[:, 0] += operand.errors @ other.norms()
        bounds[:, 1] += np.linalg.norm(operand.errors * peaks, axis=1) / root
        # A narrow feature between the samples adds a copy of the other operand.
        bounds[1] += operand.missed * np.array([other.largest_norm(), np.linalg.norm(peaks) / root])
    # With such a feature in both, it adds a narrow peak.
    peak = math.sqrt(f.missed_square * g.missed_square)
    bounds[1] += peak * np.array([1, min(f.spectra.shape) ** -0.5])
    return bounds
