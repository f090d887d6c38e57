"""The route "band": a circular convolution in which each slice has its own coarse grid.

One *leading variable* n, such as a Matsubara frequency, need not be smooth and may be of any
length. The operands and the result are interpolated in it from their slices at some tens of nodes
(`basis`, `fitting`). In the other variables x, each slice is transformed on as coarse a grid as its
product with the other operand needs (`slices`, `bands`). A Green's function decays as
exp(-|nu| r / v), so only its lowest frequencies need a fine grid. The spectra are multiplied shell
by shell (`shells`), and each region of n returns to the fine grid from its own band (`upsampling`).

The bands come from the data. All slices start on a small one, and double it until their part in

    max |error of r_l| <= sum_ab |C_lab| sum_q (|d_a(q)| |g_b(q)| + |f_a(q)| |e_b(q)|)

is allowed. Here f_a, g_b and r_l are the spectra of the operands and of the result at their nodes,
q runs over the frequencies of x, and C_lab is the convolution of two cardinal functions at the node
l. The *deviations* d_a and e_b estimate the aliasing errors of f_a and g_b (`slices`).

An independent check follows, which shares neither the coarse grids nor the bases. It compares with
Fourier coefficients that are summed over every point of the operands, and with their exact norms,
which also see what lies beyond the bands. If it fails, the route starts again with a tighter
working tolerance, its *aim*, and at last declines. The three norms are the largest modulus, the
1-norm and the 2-norm, with sums over n and means over the other variables.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Result, Target
from ..._grid.digit_grid import DigitGrid, subgrid
from ..._grid.projector import Projector
from ..._linalg.norms import MEAN_SLACK, NormArray
from ..._patches.patch import Patch
from ..._patches.patched_tt import with_patches
from ..._tt.cores import fuse, real_part
from ..._util.memory import memory_shortage
from ..._util.routes import RouteDeclined
from ..exact import in_numpy
from ..fourier.sampling import MAX_ARRAY_POINTS
from ..linear import relayout
from .bands import Shape, frequencies, nested_bands, on_band
from .basis import Basis, convolved_basis, overlaps
from .fitting import fitted_bases
from .problem import Convolution
from .shells import Product, first_band_product, multiply_shells, regions_of, sizes_of, spectra_on
from .slices import Operand, Roles, Slices, plane_waves, sums_with_products, unit_vectors
from .upsampling import layout_for, upsampled_patches

_log = logging.getLogger("patchtt")

# Shares of the tolerance. The final compression gets what they leave.
_ALIASING_SHARE = 0.55  # The bands of the operands. A further level would cost most of all.
_SHELL_SHARE = 0.05  # The shells that are left out of the result.
_PATCH_SHARE = 0.3  # The patches of the result.
_REGION_SHARE = 0.25  # Of that last share, for the band and the rank of each region.
_LEVEL_SHARE = 0.1  # Of what is left for the bands, for the slices that end before the last level.
_BASIS_SHARE = 0.01  # For each digit of the result's basis, whose errors add up.

_MIN_RTOL = 1e-11  # Below this, the smallest shares would be rounding errors.
_MIN_SINGLE_RTOL = 3e-6  # From here on, the large spectra are held in single precision.
_MAX_SMALL_POINTS = 2**16  # A spectrum with more coefficients counts as large.
_CHECKED_POINTS = 2**12  # The final sizes and the check read a band of at most this size.
_ATTEMPTS = 3  # After so many failed checks, the route declines.
# An attempt aims at most this many times lower than the one before. The same factor is the margin
# of `_require_decay`, and limits how far aliasing is assumed to have raised the result's norms.
_TIGHTENING = 30
_EXACT_COEFFICIENTS = 32  # A narrow feature shows in nearly all of them.
_PROBES = 8  # The exact coefficients in each probe of roughness, decay or low frequencies.
_MIN_ROUGHNESS = 1e-4  # A variable with a lower `_roughness` is better sampled than made leading.


def convolve_by_band(problem: Convolution, target: Target, max_entries: float) -> Result:
    """The convolution, if the spectra of its operands need at most `max_entries` numbers."""
    first, kernel, positions = problem
    if first.backend != "numpy":
        raise RouteDeclined("the operands have no numpy cores")
    if not all(map(problem.is_circular, positions)):
        raise RouteDeclined("the sum is not circular in every variable")
    if target.rtol < _MIN_RTOL:
        raise RouteDeclined("the tolerance is near the rounding errors of the arrays")
    grid = problem.grid
    roles = _roles(problem)
    components = math.prod(grid.variables[name].length for name in roles.components)
    variables = [grid.variables[name] for name in roles.sampled]
    bands = nested_bands(variables, min(max_entries, MAX_ARRAY_POINTS) / components)
    if not bands or components * math.prod(bands[0]) > _MAX_SMALL_POINTS:
        raise RouteDeclined("even the smallest band has too many coefficients")
    offsets = {name: position.offset for name, position in positions.items()}
    f, g = Operand(in_numpy(first), roles, {}), Operand(in_numpy(kernel), roles, offsets)
    _require_decay(f, g, bands[-1], target.rtol)
    product, sizes, error = _checked_product(f, g, bands, target, max_entries)

    allowed = _PATCH_SHARE * target.rtol * _allowed_per_rtol(sizes, target)
    layout, patches, spent = _patches(grid, roles, product, allowed)
    del product
    # So far, the operands had the norm 1, and the sums over x were means.
    log_scale = sum(map(math.log, (f.norm, g.norm, *(variable.length for variable in variables))))
    for k, (region, cores) in enumerate(patches):
        cores = cores if first.dtype.kind == "c" else real_part(cores)
        patches[k] = Patch(region, [core * math.exp(log_scale / len(cores)) for core in cores])
    ledger = ErrorLedger(target.rtol, error + spent * _PATCH_SHARE * target.rtol)
    rough = with_patches(in_numpy(first), patches, grid=layout)
    result = relayout(rough, grid, target._replace(rtol=ledger.remaining))
    ledger.charge(result.report.error)
    return Result(result.patches, ledger.total, result.failure)


def _roles(problem: Convolution) -> Roles:
    """The roles of the variables. The first operand is roughest along the leading one.

    If all are smooth, it is one that has the first sites to itself, since the result then stays in
    its layout. A single summed variable is always sampled.
    """
    grid, leading = problem.grid, None
    summed = [name for name in grid.names if name in problem.positions]
    radices = ({f.grid.variables[n].radices for f in problem[:2]} for n in summed)
    if any(len(each) > 1 for each in radices) and len(summed) > 1:
        raise RouteDeclined("the operands differ in their digits")
    if len(summed) > 1:
        roughness = {name: _roughness(problem, name) for name in summed}
        leading = max(summed, key=roughness.__getitem__)
        if roughness[leading] < _MIN_ROUGHNESS:
            name = grid.sites[0][0][0]
            sites = subgrid(grid, [name]).sites
            leading = name if name in summed and grid.sites[: len(sites)] == sites else None
    components = tuple(name for name in grid.names if name not in summed)
    return Roles(leading, components, tuple(name for name in summed if name != leading))


def _roughness(problem: Convolution, name: str) -> float:
    """The size of the upper half of the spectrum along a variable, relative to the lowest waves.

    It is taken on random lines of the first operand and capped at 1. A factor log(length) then
    breaks ties in favour of long variables.
    """
    source, rng = in_numpy(problem.first), np.random.default_rng(0)
    grid, length = source.grid, source.grid.variables[name].length
    high = [int(length * share) for share in rng.uniform(0.25, 0.75, _PROBES)]
    factors = plane_waves(grid, name, [*high, *(k % 2 for k in range(_PROBES))])
    for other in grid.variables.values():
        if other.name != name:
            points = [int(other.length * share) for share in rng.random(_PROBES)]
            factors |= unit_vectors(grid, other.name, 2 * points)
    upper, lowest = np.linalg.norm(sums_with_products(source, factors).reshape(2, -1), axis=1)
    return float(min(upper / (lowest or math.inf), 1.0) * math.log(length))


def _random_places(
    operands: Sequence[Operand], count: int, rng: np.random.Generator
) -> dict[str, list[int]]:
    """Uniformly random positions, or frequencies, of every variable."""
    variables = {n: v for operand in operands for n, v in operand.source.grid.variables.items()}
    return {name: [int(v.length * u) for u in rng.random(count)] for name, v in variables.items()}


def _require_decay(f: Operand, g: Operand, band: Shape, rtol: float) -> None:
    """Decline at once if exact coefficients just beyond the largest `band` are far too large.

    No value of the result exceeds 1, the product of the operands' norms, so the coefficients can
    be compared with `rtol` itself.
    """
    rng, names = np.random.default_rng(0), f.roles.sampled
    axes = [(n, size) for n, size in zip(names, band, strict=True) if size < f.length(n)]
    if not axes:
        return
    places = _random_places([f, g], _PROBES, rng)
    for name, size in zip(names, band, strict=True):  # On the axes, and between them.
        is_zero = np.arange(_PROBES) % 2
        places[name] = np.where(is_zero, 0, rng.integers(-size, size, _PROBES)).tolist()
    for k in range(_PROBES):
        name, size = axes[k // 2 % len(axes)]
        places[name][k] = int(rng.integers(size // 2, size))
    a, b = (abs(operand.exact_coefficients(places)) for operand in (f, g))
    if max(a.max(), b.max()) > _TIGHTENING * rtol or np.median(a * b) * math.prod(band) > rtol:
        raise RouteDeclined(f"the spectra have not decayed within {band} frequencies")


def _allowed_per_rtol(sizes: NormArray, target: Target) -> NormArray:
    """The three errors that an rtol of 1 allows a result of these `sizes`.

    Without the pointwise bound, the first two are 1e100 times the 2-norm, and so limit nothing.
    """
    slack = np.array([1, MEAN_SLACK, 1] if target.pointwise else [1e100, 1e100, 1])
    return np.maximum(slack * np.where(slack > MEAN_SLACK, sizes[2], sizes), np.finfo(float).tiny)


def _checked_product(
    f: Operand, g: Operand, bands: Sequence[Shape], target: Target, max_entries: float
) -> tuple[Product, NormArray, float]:
    """The first `_product` whose checked error is within its share of the tolerance."""
    aim, allowed = target.rtol, (_ALIASING_SHARE + _SHELL_SHARE) * target.rtol
    for _ in range(_ATTEMPTS):
        product, sizes, error = _product(f, g, bands, target, aim, max_entries)
        if error <= allowed:
            return product, sizes, error
        del product
        # A needlessly low aim would make the bases hold the operands' truncation errors.
        aim *= max(allowed / error / 2, 1 / _TIGHTENING)
    raise RouteDeclined("the exact coefficients or norms show more than the samples do")


def _product(
    first: Operand,
    kernel: Operand,
    bands: Sequence[Shape],
    target: Target,
    aim: float,
    max_entries: float,
) -> tuple[Product, NormArray, float]:
    """The spectra of the result for the rtol `aim`, its norms, and its checked error as an rtol."""
    f, g = map(Slices, (first, kernel), fitted_bases(first, kernel, bands, aim))
    offset = kernel.offset(first.roles.leading)
    basis, weights = convolved_basis(f.basis, g.basis, offset, _BASIS_SHARE * aim)
    aliasing, lowest = _find_bands(f, g, basis, weights, bands, target, aim, max_entries)
    bands = bands[: max(*f.levels, *g.levels) + 1]
    unit = _allowed_per_rtol(sizes_of(basis, lowest, bands[0]), target)
    product = multiply_shells(f, g, basis, weights, lowest, bands, _SHELL_SHARE * aim * unit)

    small = max([bands[0], *(band for band in bands if math.prod(band) <= _CHECKED_POINTS)])
    sizes = sizes_of(basis, on_band(product.spectra, small), small)
    unit = _allowed_per_rtol(sizes, target)
    estimate = float((basis.norms(aliasing + product.dropped) / unit).max())
    check = float((_checked_errors(f, g, product, small) / unit).max())
    counts = [np.bincount(slices.levels).tolist() for slices in (f, g)]
    message = "a convolution on %s has %s slices on its levels, the error %.1e and the check %.1e"
    _log.info(message, bands[-1], counts, estimate, check)
    return product, sizes, max(estimate, check)


def _find_bands(
    f: Slices,
    g: Slices,
    basis: Basis,
    weights: NDArray[Any],
    bands: Sequence[Shape],
    target: Target,
    aim: float,
    max_entries: float,
) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Refine the slices until their aliasing is allowed.

    After each level, the slices with the least errors are *closed*: they keep their band, and
    their errors stay in the total. Returns the bound on the aliasing, with axes (largest or rms
    error, node of the result), and the `first_band_product`.
    """
    rng, closed = np.random.default_rng(1), np.zeros((2, len(basis)))
    for level, band in enumerate(bands):
        is_single = aim >= _MIN_SINGLE_RTOL and math.prod(band) > _MAX_SMALL_POINTS
        dtype = np.dtype(np.complex64 if is_single else complex)
        each = [math.prod(slices.operand.components) * math.prod(band) for slices in (f, g)]
        entries = len(f.open) * each[0] + len(g.open) * each[1]
        # Beside the spectra, there are a few temporary arrays for one deviation.
        if entries > max_entries or memory_shortage(dtype.itemsize * (entries + 4 * max(each))):
            break
        for slices in (f, g):
            slices.refine(level, band, dtype)
        errors = np.vstack(  # With axes (open slice, largest or rms error, node of the result).
            [
                np.einsum("lab,kab->akl", abs(weights[:, f.open]), f.errors_times(g, band, rng)),
                np.einsum("lab,kba->bkl", abs(weights[:, :, g.open]), g.errors_times(f, band, rng)),
            ]
        )
        lowest = first_band_product(f, g, weights, bands[0])
        unit = _allowed_per_rtol(sizes_of(basis, lowest, bands[0]), target)
        total = (basis.norms(closed + errors.sum(axis=0)) / unit).max()
        _log.debug(
            "a convolution on %s has the aliasing %.1e in %d slices", band, total, len(errors)
        )
        if total <= _ALIASING_SHARE * aim:
            return closed + errors.sum(axis=0), lowest
        unit /= 1 + min(total, _TIGHTENING)  # The aliasing may have raised the sizes.
        spent = (basis.norms(closed) / unit).max()
        limit = spent + _LEVEL_SHARE * max(_ALIASING_SHARE * aim - spent, 0.0)
        stays = np.ones(len(errors), bool)
        for k in np.argsort([(basis.norms(error) / unit).max() for error in errors]):
            if (basis.norms(closed + errors[k]) / unit).max() <= limit:
                closed, stays[k] = closed + errors[k], False
        if not stays.any():
            return closed, lowest
        f.open, g.open = f.open[stays[: len(f.open)]], g.open[stays[len(f.open) :]]
    raise RouteDeclined(f"the coefficients on {band} points are too many, or still too few")


def _checked_errors(f: Slices, g: Slices, product: Product, band: Shape) -> NormArray:
    """The three errors of the `product`, from exact coefficients on a small `band` and exact norms.

    The frequencies q are drawn with chances that follow the moduli of the products, and the sums
    over them are Horvitz-Thompson estimates. A random frequency in n gives the 2-norm over n. No
    coefficient of the error exceeds its 1-norm, so some low frequencies in n bound that from below.
    """
    rng, roles = np.random.default_rng(2), f.operand.roles
    stacks = [on_band(spectra, band) for spectra in (f.spectra, g.spectra, product.spectra)]
    *stacks, result = (np.broadcast_to(s, (len(s), *stacks[2].shape[1:])) for s in stacks)
    amplitudes = [
        np.sqrt(np.tensordot(slices.basis.two_norms**2, abs(stack) ** 2, 1))
        for slices, stack in zip((f, g), stacks, strict=True)
    ]
    moduli = amplitudes[0] * amplitudes[1] + np.finfo(float).tiny
    components = moduli.size // math.prod(band)  # The largest error is estimated for each.
    chances = np.minimum(_EXACT_COEFFICIENTS * math.sqrt(components) * moduli / moduli.sum(), 1.0)
    picks = np.argwhere(rng.random(chances.shape) < chances)
    # The `count` random picks are followed by the largest product, at low frequencies in n.
    count, top = len(picks), np.unravel_index(moduli.argmax(), moduli.shape)
    at = tuple(np.vstack([picks, *[top] * _PROBES]).T)
    places = _random_places([f.operand, g.operand], len(at[0]), rng)
    for name, index in zip((*roles.components, *roles.sampled), at, strict=True):
        places[name] = index.tolist()
    for name, size in zip(roles.sampled, band, strict=True):
        places[name] = [frequencies(size)[k] for k in places[name]]
    waves, phases = [], np.ones(1)
    if roles.leading:
        length, t = f.operand.length(roles.leading), places[roles.leading]
        t[count:] = [int(length ** (k / _PROBES)) - 1 for k in range(_PROBES)]
        waves = list(plane_waves(f.operand.source.grid, roles.leading, t).values())
        offset = g.operand.offset(roles.leading)
        phases = np.exp(2j * np.pi * np.array([k * offset % length / length for k in t]))

    def coefficients(basis: Basis, stack: NDArray[Any]) -> NDArray[Any]:
        return (overlaps(basis.cores, waves, len(at[0])) * stack[:, *at].T).sum(axis=1)

    a, b = f.operand.exact_coefficients(places), g.operand.exact_coefficients(places)
    of_first = abs(a - coefficients(f.basis, stacks[0])) * amplitudes[1][at]
    of_kernel = abs(b - phases * coefficients(g.basis, stacks[1])) * amplitudes[0][at]
    of_result = abs(a * b - coefficients(product.basis, result))
    component = np.ravel_multi_index(at, moduli.shape)[:count] // math.prod(band)
    largest = np.bincount(component, ((of_first + of_kernel) / chances[at])[:count], 1).max()
    two_norm = math.sqrt((of_result**2 / chances[at])[:count].sum() / components)

    # A narrow feature in both operands makes a narrow peak, which only their norms show. By
    # Cauchy-Schwarz, its height is at most the product of the norms that the spectra miss.
    peak = math.sqrt(f.missing_square(product.bands)) * math.sqrt(g.missing_square(product.bands))
    peak_norm = peak / math.sqrt(min(product.bands[-1]))
    return np.array([max(largest, peak), of_result.max() / components, max(two_norm, peak_norm)])


def _patches(
    grid: DigitGrid, roles: Roles, product: Product, allowed: NormArray
) -> tuple[DigitGrid, list[Patch], float]:
    """A layout with n first, the `product` on it, and the share of the `allowed` errors it has."""
    regions = regions_of(product, allowed, _REGION_SHARE)
    leading = grid.digits_of(roles.leading) if roles.leading else []
    sites = grid.without([roles.leading] if roles.leading else []).sites
    rest = DigitGrid([grid.variables[name] for name in (*roles.components, *roles.sampled)], sites)
    rest = layout_for(rest, {region.band for region in regions})
    patches, spent = [], max(region.spent for region in regions)
    for region in (region for region in regions if len(region.mixer)):
        limits = (1 - region.spent) * region.allowed
        tiles = upsampled_patches(rest, spectra_on(product, region), region.band, limits)
        # The core `link` chooses the function of n, and is contracted with the region's train.
        for (fixed, (link, *cores)), share in tiles:
            spent = max(spent, region.spent + (1 - region.spent) * share)
            head = [*region.cores[:-1], *(core @ link[0] for core in region.cores[-1:])]
            if not head:
                head, cores = [fuse([link, *cores[:1]])], cores[1:]
            prefix = dict(zip(leading, region.prefix, strict=False))
            patches.append(Patch(Projector({**prefix, **fixed}), [*head, *cores]))
    return grid.with_sites((*((digit,) for digit in leading), *rest.sites)), patches, spent
