"""The steps of the band route in order, and the check of its result.

The check shares neither the coarse grids nor the bases with the product. It compares with Fourier
coefficients that are summed over every point of the operands, and with their exact norms, which
also see what lies beyond the bands.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._budget.ledger import ErrorLedger
from ...._budget.target import Result, Target
from ...._grid.digit_grid import subgrid
from ...._linalg.norms import NormArray
from ...._patches.patch import Patch
from ...._patches.patched_tt import with_patches
from ...._tt.cores import real_part
from ...._util.routes import RouteDeclined
from ...exact import in_numpy
from ...fourier.sampling import MAX_ARRAY_POINTS, plane_waves, sums_with_products, unit_vectors
from ...linear import relayout
from ..problem import Convolution
from .basis import Basis, overlaps
from .operand import PROBES, Operand, Roles
from .product import (
    ALIASING_SHARE,
    MAX_SMALL_POINTS,
    SHELL_SHARE,
    Product,
    SliceProduct,
    Slices,
    allowed_per_rtol,
)
from .regions import patches_of
from .spectra import Shape, frequencies, nested_bands, on_band

_log = logging.getLogger("patchtt")

_PATCH_SHARE = 0.3  # Of the tolerance. The last compression gets what it and the product leave.
_MIN_RTOL = 1e-11  # Below this, the smallest shares would be rounding errors.
_MIN_ROUGHNESS = 1e-4  # A variable with a lower `_roughness` is better sampled than made leading.
_DECAY_MARGIN = 30  # A coefficient this far above the tolerance shows that a band is hopeless.

_CHECKED_POINTS = 2**12  # The check and the final norms read a band of at most this size.
_CHECKED_COEFFICIENTS = 32  # A narrow feature shows in nearly all of them.
_MAX_ATTEMPTS = 3  # After this many failed checks, the route declines.
_MAX_TIGHTENING = 30  # With a needlessly low tolerance, the bases would hold the operands' noise.


def convolve_by_band(problem: Convolution, target: Target, max_entries: float) -> Result:
    """The convolution, if the spectra of its operands need at most `max_entries` numbers."""
    first, kernel, positions = problem
    if first.backend != "numpy":
        raise RouteDeclined("the operands have no numpy cores")
    if not all(map(problem.is_circular, positions)):
        raise RouteDeclined("the sum is not circular in every variable")
    if any(first.grid.variables[n].radices != kernel.grid.variables[n].radices for n in positions):
        raise RouteDeclined("the operands differ in their digits")
    if target.rtol < _MIN_RTOL:
        raise RouteDeclined("the tolerance is near the rounding errors of the arrays")
    grid = problem.grid
    roles = _roles(problem)
    components = math.prod(grid.variables[name].length for name in roles.components)
    variables = [grid.variables[name] for name in roles.sampled]
    bands = nested_bands(variables, min(max_entries, MAX_ARRAY_POINTS) / components)
    if not bands or components * math.prod(bands[0]) > MAX_SMALL_POINTS:
        raise RouteDeclined("even the smallest band has too many coefficients")
    offsets = {name: position.offset for name, position in positions.items()}
    f, g = Operand(first, roles, {}), Operand(kernel, roles, offsets)
    _require_decay(f, g, bands[-1], target.rtol)
    product, unit, error = _checked_product(f, g, bands, target, max_entries)

    layout, patches, spent = patches_of(product, grid, roles, _PATCH_SHARE * target.rtol * unit)
    del product
    # So far, the operands had the norm 1, and the sums over x were means.
    log_scale = sum(map(math.log, (f.norm, g.norm, *(variable.length for variable in variables))))
    for k, (region, cores) in enumerate(patches):
        cores = cores if first.dtype.kind == "c" else real_part(cores)
        patches[k] = Patch(region, [core * math.exp(log_scale / len(cores)) for core in cores])
    ledger = ErrorLedger(target.rtol, error + spent * _PATCH_SHARE * target.rtol)
    unmoved = with_patches(in_numpy(first), patches, grid=layout)
    result = relayout(unmoved, grid, target._replace(rtol=ledger.remaining))
    ledger.charge(result.report.error)
    return Result(result.patches, ledger.total, result.failure)


def _roles(problem: Convolution) -> Roles:
    """The roles of the variables. The first operand is roughest along the leading one.

    If all are smooth, it is one that has the first sites to itself, since the result then stays in
    its layout. A single summed variable is always sampled.
    """
    grid, leading = problem.grid, None
    summed = [name for name in grid.names if name in problem.positions]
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
    high = [int(length * share) for share in rng.uniform(0.25, 0.75, PROBES)]
    factors = plane_waves(grid, name, [*high, *(k % 2 for k in range(PROBES))])
    for other in grid.variables.values():
        if other.name != name:
            points = [int(other.length * share) for share in rng.random(PROBES)]
            factors |= unit_vectors(grid, other.name, 2 * points)
    sums = sums_with_products(grid, source.patches, factors)
    upper, lowest = np.linalg.norm(sums.reshape(2, -1), axis=1)
    return float(min(upper / (lowest or math.inf), 1.0) * math.log(length))


def _random_indices(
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
    aliased = [(n, size) for n, size in zip(names, band, strict=True) if size < f.length(n)]
    if not aliased:
        return
    indices = _random_indices([f, g], PROBES, rng)
    for name, size in zip(names, band, strict=True):  # On the axes, and between them.
        is_zero = np.arange(PROBES) % 2
        indices[name] = np.where(is_zero, 0, rng.integers(-size, size, PROBES)).tolist()
    for k in range(PROBES):  # In one variable, each frequency lies outside the band.
        name, size = aliased[k // 2 % len(aliased)]
        indices[name][k] = int(rng.integers(size // 2, size))
    a, b = (abs(operand.exact_coefficients(indices)) for operand in (f, g))
    if max(a.max(), b.max()) > _DECAY_MARGIN * rtol or np.median(a * b) * math.prod(band) > rtol:
        raise RouteDeclined(f"the spectra have not decayed within {band} frequencies")


def _checked_product(
    first: Operand, kernel: Operand, bands: Sequence[Shape], target: Target, max_entries: float
) -> tuple[Product, NormArray, float]:
    """A product that passes the check, the errors that an rtol of 1 allows it, and its own rtol."""
    working_rtol, allowed = target.rtol, (ALIASING_SHARE + SHELL_SHARE) * target.rtol
    for _ in range(_MAX_ATTEMPTS):
        slices = SliceProduct(first, kernel, bands, working_rtol, target.pointwise)
        product = slices.compute(max_entries)
        small = max([bands[0], *(b for b in product.bands if math.prod(b) <= _CHECKED_POINTS)])
        unit = allowed_per_rtol(
            product.basis, on_band(product.spectra, small), small, target.pointwise
        )
        estimate = product.basis.relative(product.errors, unit)
        check = float((_checked_errors(slices.f, slices.g, product, small) / unit).max())
        counts = [np.bincount(each.levels).tolist() for each in (slices.f, slices.g)]
        message = "a convolution on %s has %s slices per level, the error %.1e and the check %.1e"
        _log.info(message, product.bands[-1], counts, estimate, check)
        if (error := max(estimate, check)) <= allowed:
            return product, unit, error
        del slices, product  # The next attempt needs their memory.
        working_rtol *= max(allowed / error / 2, 1 / _MAX_TIGHTENING)
    raise RouteDeclined("the exact coefficients or norms show more than the samples do")


def _checked_errors(f: Slices, g: Slices, product: Product, band: Shape) -> NormArray:
    """The three norms of the error in the `product` of `f` and `g`, by sums over every point."""
    errors = _errors_on_band(f, g, product, band)
    # A narrow feature in both operands makes a narrow peak, which only their norms show. By
    # Cauchy-Schwarz, its height is at most the product of the norms that the spectra miss.
    height = math.sqrt(f.missing_square(product.bands)) * math.sqrt(g.missing_square(product.bands))
    # To lie beyond the widest band, it must be narrower than a cell in at least one variable. So
    # it fills at most this share of the volume, which limits its 2-norm.
    volume = 1 / min(product.bands[-1])
    return np.maximum(errors, [height, 0.0, height * math.sqrt(volume)])


def _errors_on_band(f: Slices, g: Slices, product: Product, band: Shape) -> NormArray:
    """The three norms of the error, as some exact coefficients within a small `band` show them.

    The frequencies q are drawn with chances that follow the moduli of the products, and the sums
    over them are Horvitz-Thompson estimates. A random frequency in n gives the 2-norm over n. No
    coefficient of the error exceeds its 1-norm, so some low frequencies in n bound that from below.
    """
    rng, roles = np.random.default_rng(2), f.operand.roles
    of_result = on_band(product.spectra, band)
    of_f, of_g = (
        np.broadcast_to(on_band(each.spectra, band), (len(each.basis), *of_result.shape[1:]))
        for each in (f, g)
    )
    # The 2-norms over n, for each component and each q.
    size_of_f, size_of_g = (
        np.sqrt(np.tensordot(each.basis.two_norms**2, abs(spectra) ** 2, 1))
        for each, spectra in ((f, of_f), (g, of_g))
    )
    moduli = size_of_f * size_of_g + np.finfo(float).tiny
    components = moduli.size // math.prod(band)  # The largest error is estimated for each.
    chances = np.minimum(_CHECKED_COEFFICIENTS * math.sqrt(components) * moduli / moduli.sum(), 1.0)
    picks = np.argwhere(rng.random(chances.shape) < chances)

    # The `count` random picks are followed by the largest product, at low frequencies in n.
    count, top = len(picks), np.unravel_index(moduli.argmax(), moduli.shape)
    at = tuple(np.vstack([picks, *[top] * PROBES]).T)
    indices = _random_indices([f.operand, g.operand], count + PROBES, rng)
    for name, index in zip((*roles.components, *roles.sampled), at, strict=True):
        indices[name] = index.tolist()
    for name, size in zip(roles.sampled, band, strict=True):
        indices[name] = [frequencies(size)[k] for k in indices[name]]
    waves, phases = [], np.ones(1)
    if roles.leading:
        length, in_n = f.operand.length(roles.leading), indices[roles.leading]
        in_n[count:] = [int(length ** (k / PROBES)) - 1 for k in range(PROBES)]
        waves = list(plane_waves(f.operand.source.grid, roles.leading, in_n).values())
        phases = g.operand.phases(roles.leading, in_n)

    def approximate(basis: Basis, spectra: NDArray[Any]) -> NDArray[Any]:
        return (overlaps(basis.cores, waves, count + PROBES) * spectra[:, *at].T).sum(axis=1)

    a, b = f.operand.exact_coefficients(indices), g.operand.exact_coefficients(indices)
    from_operands = abs(a - approximate(f.basis, of_f)) * size_of_g[at]
    from_operands += abs(b - phases * approximate(g.basis, of_g)) * size_of_f[at]
    in_result = abs(a * b - approximate(product.basis, of_result))
    component = np.ravel_multi_index(at, moduli.shape)[:count] // math.prod(band)
    largest = np.bincount(component, (from_operands / chances[at])[:count], 1).max()
    two_norm = math.sqrt((in_result**2 / chances[at])[:count].sum() / components)
    return np.array([largest, in_result.max() / components, two_norm])
