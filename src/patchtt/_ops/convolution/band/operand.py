"""An operand of the band route: the spectra of its slices, and the basis that joins them.

The spectra
-----------
A band of M frequencies divides the N points of a variable into M cells. A slice is averaged over
the positions x within each cell with the weights exp(-2 pi i t x M / N), where t is the *tilt*.
These are a product over the fine digits, so a mean costs no more than a single value. Let c_q be
the Fourier coefficients of the slice. After a division by the response of this filter, the DFT of
the means is, for u = q / M and N >> M,

    c'_q = c_q + sum_{l != 0} c_{q + l M} (u - t) / (u - t + l).

The plain means, with t = 0, give the slice's spectrum. They read every point, and they suppress the
truncation errors of the operand's fine digits, which samples would alias to low frequencies. A
second filter, with a small t, changes each alias by about t / u of itself. So the difference of the
two over that ratio, the *deviation*, shows the aliasing at each frequency.

The basis
---------
It is fitted to the operand's samples on a coarse grid, for all n. An error in one coefficient of an
operand counts as much as that coefficient of the other is large, which gives the weights. Too few
samples can miss a thin feature, such as the Fermi surface at a low temperature. So the basis must
also give the operand's means over cells, to which it was not fitted. If it does not, it is fitted
again to more samples and with a tighter tolerance.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from ...._grid.chain import chain_of, free_digits, sqrt_count
from ...._grid.digit_grid import Digit, DigitGrid, subgrid
from ...._grid.projector import Projector, compatible, without_variables
from ...._patches.layout import relayout_patches
from ...._patches.patch import Patch, gross_norm, remove_digits, restrict, widen
from ...._patches.patched_tt import PatchedTT, with_patches
from ...._patches.values import reorder_digits
from ...._tt.cores import Cores, absorb_unit_sites, exact_train, fuse, scaled, to_dense
from ...._util import threads
from ...._util.routes import RouteDeclined
from ...exact import in_numpy
from ...fourier.sampling import coarse_samples, plane_waves, sums_with_products, unit_vectors
from .basis import SKETCH_COLUMNS, Basis, Term, basis_of_terms, overlaps
from .spectra import Shape, frequencies, on_band

PROBES = 8  # Exact sums at this many random frequencies give a size to about one digit.
_TILT = 0.25  # The t of the second filter. Its response is still 0.3 at the edge of the band.
_MAX_WRITTEN_POINTS = 2**22  # The exact train of this many values has a bond of 2,048.

_RESIDUAL_SHARE = 0.15  # Of the tolerance, for a basis. It counts before the result's terms cancel.
_DIGIT_SHARES = (0.01, 0.004, 0.002, 0.001)  # Of the tolerance, for each digit, in each fit.
_MAX_SAMPLES = 2**15  # The sketch of more would take too much memory.


class Roles(NamedTuple):
    """The names of the variables of a convolution's result, by what the band route does to them."""

    #: The variable n that is expanded in a basis, if there is one.
    leading: str | None
    #: Those that are not summed over, such as orbital indices.
    components: tuple[str, ...]
    #: The variables x, which are transformed.
    sampled: tuple[str, ...]

    def leading_digits(self, grid: DigitGrid) -> list[Digit]:
        """The digits of n, from the coarsest."""
        return grid.digits_of(self.leading) if self.leading else []

    def slice_grid(self, grid: DigitGrid) -> DigitGrid:
        """The `grid` without n, with its variables in the order of the axes of a spectrum."""
        names = [name for name in (*self.components, *self.sampled) if name in grid.names]
        return DigitGrid([grid.variables[name] for name in names], subgrid(grid, names).sites)

    def leading_first(self, grid: DigitGrid, slice_grid: DigitGrid) -> DigitGrid:
        """The `grid` with one site for each digit of n, and then the sites of a `slice_grid`."""
        leading_sites = ((digit,) for digit in self.leading_digits(grid))
        return grid.with_sites((*leading_sites, *slice_grid.sites))


class Operand:
    """A `source` in any layout, whose variables have these `roles`.

    It is read at positions that are ahead by the `offsets`, as a convolution's kernel may be.
    """

    def __init__(self, source: PatchedTT, roles: Roles, offsets: Mapping[str, int]) -> None:
        source, variables = in_numpy(source), source.grid.variables
        self.roles, self._offsets = roles, offsets
        self._leading = roles.leading_digits(source.grid)
        self._slice_grid = roles.slice_grid(source.grid)
        self._lengths = [variables[name].length for name in roles.sampled]
        #: The lengths of the component axes, which are 1 where the source lacks a variable.
        self.components = tuple(
            variables[n].length if n in variables else 1 for n in roles.components
        )
        #: The 2-norm over n and the components of the root mean square over x.
        self.norm = gross_norm(source.patches) / sqrt_count(math.prod(self._lengths))
        if not self.norm:
            raise RouteDeclined("an operand vanishes")
        #: The given source over its `norm`, so that spectra are in the range of single precision.
        self.source = with_patches(
            source, [Patch(p, scaled(cores, 1 / self.norm)) for p, cores in source.patches]
        )

    def length(self, name: str) -> int:
        """The number of points of a variable."""
        return self.source.grid.variables[name].length

    def offset(self, name: str | None) -> int:
        """By how much a variable is read ahead."""
        return self._offsets.get(name or "", 0)

    def phases(self, name: str, q: Sequence[int]) -> NDArray[Any]:
        """The factors by which the `offset` of a variable multiplies its frequencies `q`."""
        offset, length = self.offset(name), self.length(name)
        return np.exp(2j * np.pi * np.array([int(k) * offset % length / length for k in q]))

    def _filter(self, band: Shape, tilt: float) -> dict[Digit, NDArray[Any]]:
        """The weights of the digits within a cell of a `band`, for t = `tilt`."""
        grid, weights = self._slice_grid, {}
        for name, length, count in zip(self.roles.sampled, self._lengths, band, strict=True):
            for digit in (d for d in grid.digits_of(name) if grid.weight(d) < length // count):
                turns = np.arange(grid.radix(digit)) * (grid.weight(digit) * count / length)
                weights[digit] = np.exp(-2j * np.pi * tilt * turns) / grid.radix(digit)
        return weights

    def _spectrum(self, means: NDArray[Any], tilt: float) -> NDArray[Any]:
        """The aliased spectrum from the `means` over cells, which are overwritten."""
        factors, band = [], means.shape[-len(self._lengths) :]
        for name, length, count in zip(self.roles.sampled, self._lengths, band, strict=True):
            q, step = np.array(frequencies(count)), count / length
            u = q / count - tilt
            response = np.exp(1j * np.pi * u * (1 - step)) * np.sinc(u) / np.sinc(u * step)
            ahead = np.exp(2j * np.pi * q * (self.offset(name) % length / length))
            factors.append(ahead / response)
        axes, workers = range(-len(band), 0), threads.available_threads()
        unordered = scipy.fft.fftn(
            means, axes=axes, norm="forward", overwrite_x=True, workers=workers
        )
        spectrum = scipy.fft.fftshift(unordered, axes)
        for axis, factor in zip(axes, factors, strict=True):
            spectrum *= factor.astype(spectrum.dtype).reshape(-1, *[1] * (-1 - axis))
        return spectrum

    def _separated(
        self, patches: Iterable[Patch], band: Shape
    ) -> Iterator[tuple[Cores, NDArray[Any], NDArray[np.int64]]]:
        """Each of some `patches` on the coarse grid of a `band`, as a train over n times values.

        The values have the axes (last bond, point). The flat indices of those points come last.
        """
        grid, count = self.source.grid, len(self._leading)
        moved = self.roles.leading_first(grid, self._slice_grid)
        for patch in (_in_layout(grid, patch, moved) for patch in patches):
            region = without_variables(patch.projector, [self.roles.leading or ""])
            cores, chain = widen(moved, patch, region).cores, chain_of(self._slice_grid, region)
            codes = chain.every(range(len(chain.dims))) + chain.coding.origin(region)
            positions = dict(
                zip(self._slice_grid.names, chain.coding.positions(codes), strict=True)
            )
            cells = [positions.get(name, np.zeros(1, int)) for name in self.roles.components]
            for name, length, n in zip(self.roles.sampled, self._lengths, band, strict=True):
                cells.append((positions[name] // (length // n)).astype(np.int64))
            values = fuse(cores[count:])[:, :, 0] if cores[count:] else np.ones((1, 1))
            yield cores[:count], values, np.ravel_multi_index(cells, (*self.components, *band))

    def mean_terms(self, band: Shape) -> list[Term]:
        """The function for all n, with its flat spectrum on a small `band` as columns."""
        grid, weights, terms = self.source.grid, self._filter(band, 0.0), []
        coarse = (_filtered(grid, patch, weights) for patch in self.source.patches)
        for cores, values, points in self._separated(coarse, band):
            means = np.zeros((len(values), *self.components, *band), complex)
            means.reshape(len(values), -1)[:, points] = values
            terms.append(Term(cores, self._spectrum(means, 0.0).reshape(len(values), -1)))
        return terms

    def sampled_terms(
        self, band: Shape, mixer: NDArray[Any], rng: np.random.Generator
    ) -> list[Term]:
        """The function for all n, with its samples on a `band`'s grid times a `mixer` as columns.

        Unlike means, samples alias all frequencies in full, so that the columns stand for them too.
        """
        grid = self.source.grid
        fine = {d: int(rng.integers(grid.radix(d))) for d in self._filter(band, 0.0)}
        patches = (p for p in self.source.patches if compatible(p.projector, fine))
        parts = self._separated((restrict(grid, patch, fine) for patch in patches), band)
        return [Term(cores, values @ mixer[points]) for cores, values, points in parts]

    def slice_at(self, node: Sequence[int]) -> list[Patch]:
        """The patches of the slice at the position of n that has the digits `node`."""
        fixed, parts = dict(zip(self._leading, node, strict=True)), []
        for patch in self.source.patches:
            if compatible(patch.projector, fixed):
                region, cores = restrict(self.source.grid, patch, fixed)
                parts.append(Patch(Projector({d: region[d] for d in region - fixed.keys()}), cores))
        return parts

    def spectrum(
        self, patches: Sequence[Patch], band: Shape, dtype: DTypeLike, tilt: float = 0.0
    ) -> NDArray[Any]:
        """The aliased spectrum of a slice's `patches` on a `band`, with t = `tilt`."""
        weights, layers = self._filter(band, tilt), defaultdict[Any, list[Patch]](list)
        for patch in patches:  # Patches that differ within a cell overlap on the coarse grid.
            within_cell = tuple(map(patch.projector.get, weights))
            layers[within_cell].append(_filtered(self._slice_grid, patch, weights))
        fine = dict.fromkeys(weights, 0)
        arrays = (
            coarse_samples(self._slice_grid, layer, fine, dtype)
            for layer in layers.values() or [[]]
        )
        return self._spectrum(reduce(operator.iadd, arrays).reshape(*self.components, *band), tilt)

    def is_whole(self, band: Shape) -> bool:
        """Whether a `band` holds all frequencies, so that there is no aliasing."""
        return list(band) == self._lengths

    def deviation(
        self, patches: Sequence[Patch], band: Shape, spectrum: NDArray[Any]
    ) -> NDArray[Any]:
        """The estimated aliasing error in the `spectrum` of a slice's `patches` on a `band`."""
        tilted = self.spectrum(patches, band, spectrum.dtype, _TILT)
        tilted -= spectrum
        tilted *= self._deviation_gains(band)
        return tilted

    def _deviation_gains(self, band: Shape) -> NDArray[np.float32]:
        """The nearest alias over its change by the second filter, at each frequency of a `band`.

        With l = -sign(u) in the module's formula, that is u (1 - |u| + t sign(u)) / t. The ratios
        of the variables that the band does not hold in full are added in quadrature.
        """
        squares = []
        for count, length in zip(band, self._lengths, strict=True):
            u = np.array(frequencies(count), np.float32) / count
            squares.append((u * (1 - abs(u) + _TILT * np.sign(u)) / _TILT * (count < length)) ** 2)
        return np.sqrt(reduce(np.add.outer, squares))

    def exact_coefficients(self, indices: Mapping[str, Sequence[int]]) -> NDArray[Any]:
        """Coefficients from every point, as sums over n and means over x.

        `indices` has their frequencies in n and x, and their positions in the components.
        """
        grid, factors = self.source.grid, dict[Digit, NDArray[Any]]()
        for name in grid.names:
            form = unit_vectors if name in self.roles.components else plane_waves
            factors |= form(grid, name, indices[name])
        for digit in (digit for name in self.roles.sampled for digit in grid.digits_of(name)):
            factors[digit] = factors[digit] / grid.radix(digit)
        phases = math.prod(self.phases(name, indices[name]) for name in self._offsets)
        return sums_with_products(grid, self.source.patches, factors) * phases


def _filtered(grid: DigitGrid, patch: Patch, weights: Mapping[Digit, NDArray[Any]]) -> Patch:
    """The sum of a patch times the `weights` of some digits, as a patch that fixes those at 0."""
    region = patch.projector

    def weighted_sum(core: NDArray[Any], axis: int, digit: Digit) -> NDArray[Any]:
        values = np.moveaxis(core, axis, 0)
        return reduce(operator.iadd, map(operator.mul, weights[digit], values))

    cores = absorb_unit_sites(
        *remove_digits(chain_of(grid, region), patch.cores, weights, weighted_sum)
    )
    factor = math.prod(weights[digit][region[digit]] for digit in region.keys() & weights.keys())
    return Patch(Projector({**region, **dict.fromkeys(weights, 0)}), scaled(cores, factor))


def _in_layout(old: DigitGrid, patch: Patch, new: DigitGrid) -> Patch:
    """A patch in a `new` layout, with only rounding errors lost.

    Swaps of digits would have to keep the patch's truncation errors, which have no low rank in
    another order. A small patch is therefore written out instead.
    """
    region = patch.projector
    before, after = free_digits(old, region), free_digits(new, region)
    if before == after or chain_of(old, region).size > _MAX_WRITTEN_POINTS:
        return relayout_patches(old, [patch], new, pointwise=True)[0]
    values = reorder_digits(old, to_dense(patch.cores), before, after)
    return Patch(region, exact_train(values, chain_of(new, region).dims))


def fitted_bases(f: Operand, g: Operand, bands: Sequence[Shape], rtol: float) -> list[Basis]:
    """The bases of `f` and `g` for a convolution within `rtol`, from the first of some `bands`."""
    rng = np.random.default_rng(0)
    first, second = (_Means(operand, bands[0], rng) for operand in (f, g))
    return [_fitted_basis(a, b, bands, rtol, rng) for a, b in ((first, second), (second, first))]


class _Means:
    """The spectrum of an `operand` on a small `band`, for all n.

    Its 2-norms over n come from the coefficients at a few random frequencies in n.
    """

    def __init__(self, operand: Operand, band: Shape, rng: np.random.Generator) -> None:
        self.operand, self._band, self._terms = operand, band, operand.mean_terms(band)
        self._waves = []
        if name := operand.roles.leading:
            t = [int(operand.length(name) * u) for u in rng.random(PROBES)]
            self._waves = list(plane_waves(operand.source.grid, name, t).values())
        self._coefficients = self._sums(self._waves, PROBES)
        #: The 2-norm over n and the components, at each frequency.
        self.amplitudes = self._norms(self._coefficients)

    def _sums(self, factors: Sequence[NDArray[Any]], count: int) -> Any:
        return sum(overlaps(cores, factors, count) @ columns for cores, columns in self._terms)

    def _norms(self, coefficients: NDArray[Any]) -> NDArray[np.float64]:
        return np.linalg.norm(coefficients.reshape(-1, *self._band), axis=0) / math.sqrt(PROBES)

    def residuals(self, basis: Basis) -> NDArray[np.float64]:
        """The `amplitudes` of the error of the interpolation in a `basis`."""
        digits = zip(basis.radices, zip(*basis.nodes, strict=True), strict=True)
        at_nodes = self._sums([np.eye(radix)[:, values] for radix, values in digits], len(basis))
        interpolated = overlaps(basis.cores, self._waves, PROBES) @ at_nodes
        return self._norms(self._coefficients - interpolated)


def _fitted_basis(
    means: _Means, other: _Means, bands: Sequence[Shape], rtol: float, rng: np.random.Generator
) -> Basis:
    """The first basis that holds the `means`, or else the last. The route's check then decides."""
    operand, band = means.operand, bands[0]
    allowed = _RESIDUAL_SHARE * rtol * (means.amplitudes * other.amplitudes).sum()
    larger = (b for b in bands[1:] if math.prod((*operand.components, *b)) <= _MAX_SAMPLES)
    for share in _DIGIT_SHARES:
        # The frequencies that samples alias count by the root mean square of the other's spectrum.
        floor = np.sqrt(np.mean(other.amplitudes**2))
        weights = np.hypot(on_band([other.amplitudes], band)[0].real, floor)
        terms = operand.sampled_terms(band, _mixer(weights, operand.components, rng), rng)
        if not terms:
            raise RouteDeclined("an operand vanishes on the coarse grid")
        basis = basis_of_terms(terms, share * rtol)
        if (means.residuals(basis) * other.amplitudes).sum() <= allowed:
            break
        band = next(larger, band)
    return basis


def _mixer(
    weights: NDArray[np.float64], components: Shape, rng: np.random.Generator
) -> NDArray[Any]:
    """A matrix that takes samples to random sums of their spectrum, with `weights` and without.

    Its axes are (flat sample, column), with the two sets of columns that `basis_of_terms` takes.
    """
    signs = rng.choice([-1.0, 1.0], (*components, *weights.shape, SKETCH_COLUMNS))
    both = np.concatenate([signs * scipy.fft.ifftshift(weights)[..., None], signs], axis=-1)
    axes = range(len(components), both.ndim - 1)
    mixer = scipy.fft.fftn(both, axes=axes, norm="forward").reshape(-1, 2 * SKETCH_COLUMNS)
    return mixer / math.sqrt(SKETCH_COLUMNS)
