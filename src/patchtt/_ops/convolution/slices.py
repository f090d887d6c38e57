"""One operand of the band route: its slices at the nodes of a basis, each on its own band.

A band of M frequencies divides the N points of a variable into M cells. A slice is averaged over
the positions x within each cell with the weights exp(-2 pi i t x M / N), where t is the *tilt*.
These are a product over the fine digits, so a mean costs no more than a single value. Let c_q be
the Fourier coefficients of the slice. After a division by the response of this filter, the DFT of
the means is, for u = q / M and N >> M,

    c'_q = c_q + sum_{l != 0} c_{q + l M} (u - t) / (u - t + l).

The plain means, with t = 0, give the slice's spectrum. They read every point, and they suppress the
truncation errors of the operand's fine digits, which samples would alias to low frequencies. A
second filter, with a small t, changes each alias by about t / u of itself. So the difference of the
two over that ratio, the *deviation*, shows the aliasing at each frequency. The operand may have any
layout.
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

from ..._grid.chain import chain_of, free_digits, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import Projector, compatible, without_variables
from ..._linalg.dense import IN_CACHE_ENTRIES
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, gross_norm, remove_digits, restrict, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.values import reorder_digits
from ..._tt.cores import Cores, absorb_unit_sites, exact_train, fuse, scaled, to_dense
from ..._util import threads
from ..._util.routes import RouteDeclined
from ..fourier.sampling import coarse_samples, overlaps_with_products
from .bands import (
    Shape,
    centre,
    frequencies,
    gathered,
    inner_products,
    product_norms,
    product_sums,
    shell,
    spectrum_of,
)
from .basis import Basis, Term

_TILT = 0.25  # The t of the second filter. Its response is still 0.3 at the edge of the band.
_MAX_WRITTEN_POINTS = 2**22  # The exact train of so many values has a bond of 2,048.
_BATCH_ENTRIES = 2**24  # The deviations that exist at one time, unless one alone has more.
_PEAK_MARGIN = 2  # The largest error may lie between the coarse points, or have other phases.


class Roles(NamedTuple):
    """The names of the variables of a convolution's result, by what the band route does to them."""

    #: The variable n that is expanded in a basis, if there is one.
    leading: str | None
    #: Those that are not summed over, such as orbital indices.
    components: tuple[str, ...]
    #: The variables x, which are transformed.
    sampled: tuple[str, ...]


def plane_waves(grid: DigitGrid, name: str, q: Sequence[int]) -> dict[Digit, NDArray[Any]]:
    """exp(-2 pi i q x / length) for several q, as a factor (value, q) for each digit of x."""
    length, waves = grid.variables[name].length, {}
    for digit in grid.digits_of(name):
        weight = grid.weight(digit)
        turns = [int(k) * weight % length / length for k in q]  # Exact for integers of any size.
        waves[digit] = np.exp(-2j * np.pi * np.outer(np.arange(grid.radix(digit)), turns))
    return waves


def unit_vectors(grid: DigitGrid, name: str, x: Sequence[int]) -> dict[Digit, NDArray[Any]]:
    """The functions that are 1 at one of the positions `x`, in the form of `plane_waves`."""
    digits = ((d, grid.weight(d), grid.radix(d)) for d in grid.digits_of(name))
    return {d: np.eye(radix)[:, [int(k) // step % radix for k in x]] for d, step, radix in digits}


def sums_with_products(source: PatchedTT, factors: Mapping[Digit, NDArray[Any]]) -> NDArray[Any]:
    """The sums over the grid of a `source` times each of some products over the digits."""
    total = np.zeros(next(iter(factors.values())).shape[1], complex)
    for patch in source.patches:
        inside, overlaps = overlaps_with_products(source.grid, patch, factors)
        total[inside] += overlaps[0]
    return total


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


class Operand:
    """A `source` with numpy cores, which is read at positions that are ahead by the `offsets`."""

    def __init__(self, source: PatchedTT, roles: Roles, offsets: Mapping[str, int]) -> None:
        self.roles, self._offsets = roles, offsets
        self._leading = source.grid.digits_of(roles.leading) if roles.leading else []
        variables = source.grid.variables
        names = [name for name in (*roles.components, *roles.sampled) if name in variables]
        sites = source.grid.without([roles.leading] if roles.leading else []).sites
        #: The grid of a slice, with its variables in the order of the axes of a spectrum.
        self._grid = DigitGrid([variables[name] for name in names], sites)
        self._lengths = [variables[name].length for name in roles.sampled]
        #: The lengths of the component axes, which are 1 where the source lacks a variable.
        self.components = tuple(variables[n].length if n in names else 1 for n in roles.components)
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

    def _filter(self, band: Shape, tilt: float) -> dict[Digit, NDArray[Any]]:
        """The weights of the digits within a cell of a `band`, for t = `tilt`."""
        grid, weights = self._grid, {}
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
        return spectrum_of(means, factors, threads.available_threads())

    def _separated(
        self, patches: Iterable[Patch], band: Shape
    ) -> Iterator[tuple[Cores, NDArray[Any], NDArray[np.int64]]]:
        """Each of some `patches` on the coarse grid of a `band`, as a train over n times values.

        The values have the axes (last bond, point). Their flat places on that grid come last.
        """
        grid, count = self.source.grid, len(self._leading)
        moved = grid.with_sites((*((digit,) for digit in self._leading), *self._grid.sites))
        for patch in (_in_layout(grid, patch, moved) for patch in patches):
            region = without_variables(patch.projector, [self.roles.leading or ""])
            cores, chain = widen(moved, patch, region).cores, chain_of(self._grid, region)
            codes = chain.every(range(len(chain.dims))) + chain.coding.origin(region)
            positions = dict(zip(self._grid.names, chain.coding.positions(codes), strict=True))
            places = [positions.get(name, np.zeros(1, int)) for name in self.roles.components]
            for name, length, n in zip(self.roles.sampled, self._lengths, band, strict=True):
                places.append((positions[name] // (length // n)).astype(np.int64))
            values = fuse(cores[count:])[:, :, 0] if cores[count:] else np.ones((1, 1))
            yield cores[:count], values, np.ravel_multi_index(places, (*self.components, *band))

    def mean_terms(self, band: Shape) -> list[Term]:
        """The function for all n, with its flat spectrum on a small `band` as columns."""
        grid, weights, terms = self.source.grid, self._filter(band, 0.0), []
        coarse = (_filtered(grid, patch, weights) for patch in self.source.patches)
        for cores, values, places in self._separated(coarse, band):
            means = np.zeros((len(values), *self.components, *band), complex)
            means.reshape(len(values), -1)[:, places] = values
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
        return [Term(cores, values @ mixer[places]) for cores, values, places in parts]

    def slice_at(self, node: Sequence[int]) -> list[Patch]:
        """The patches of the slice at the position of n that has the digits `node`."""
        fixed, parts = dict(zip(self._leading, node, strict=True)), []
        for patch in self.source.patches:
            if compatible(patch.projector, fixed):
                region, cores = restrict(self.source.grid, patch, fixed)
                parts.append(Patch(Projector({d: region[d] for d in region - fixed.keys()}), cores))
        return parts

    def aliased_spectrum(
        self, patches: Sequence[Patch], band: Shape, tilt: float, dtype: DTypeLike
    ) -> NDArray[Any]:
        """The spectrum of a slice's `patches` on a `band`, by the filter with t = `tilt`."""
        weights, layers = self._filter(band, tilt), defaultdict[Any, list[Patch]](list)
        for patch in patches:  # Patches that differ within a cell overlap on the coarse grid.
            within_cell = tuple(map(patch.projector.get, weights))
            layers[within_cell].append(_filtered(self._grid, patch, weights))
        fine = dict.fromkeys(weights, 0)
        arrays = (
            coarse_samples(self._grid, layer, fine, dtype) for layer in layers.values() or [[]]
        )
        return self._spectrum(reduce(operator.iadd, arrays).reshape(*self.components, *band), tilt)

    def is_whole(self, band: Shape) -> bool:
        """Whether a `band` holds all frequencies, so that there is no aliasing."""
        return list(band) == self._lengths

    def deviation_gains(self, band: Shape) -> NDArray[np.float32]:
        """The nearest alias over its change by the second filter, at each frequency of a `band`.

        With l = -sign(u) in the module's formula, that is u (1 - |u| + t sign(u)) / t. The ratios
        of the variables that the band does not hold in full are added in quadrature.
        """
        squares = []
        for count, length in zip(band, self._lengths, strict=True):
            u = np.array(frequencies(count), np.float32) / count
            squares.append((u * (1 - abs(u) + _TILT * np.sign(u)) / _TILT * (count < length)) ** 2)
        return np.sqrt(reduce(np.add.outer, squares))

    def exact_coefficients(self, places: Mapping[str, Sequence[int]]) -> NDArray[Any]:
        """Coefficients from every point, as sums over n and means over x.

        `places` has their frequencies in n and x, and their positions in the components.
        """
        grid, factors, turns = self.source.grid, dict[Digit, NDArray[Any]](), np.zeros(())
        for name, variable in grid.variables.items():
            form = unit_vectors if name in self.roles.components else plane_waves
            factors |= form(grid, name, places[name])
            offset, length = self.offset(name), variable.length
            turns = turns + np.array([int(q) * offset % length / length for q in places[name]])
        for digit in (digit for name in self.roles.sampled for digit in grid.digits_of(name)):
            factors[digit] = factors[digit] / grid.radix(digit)
        return sums_with_products(self.source, factors) * np.exp(2j * np.pi * turns)


class Slices:
    """The spectra of an `operand` at the nodes of its `basis`.

    The slices that are *open* lie on the band of the latest level, and the others on smaller ones.
    """

    def __init__(self, operand: Operand, basis: Basis) -> None:
        self.operand, self.basis = operand, basis
        self._patches = list(map(operand.slice_at, basis.nodes))
        self.spectra = [np.zeros(0)] * len(basis)
        self.levels = np.zeros(len(basis), np.int64)
        #: The numbers of the open slices.
        self.open = np.arange(len(basis))

    def refine(self, level: int, band: Shape, dtype: DTypeLike) -> None:
        """Compute the open slices on the `band` of a new `level`."""
        for number in self.open:
            self.spectra[number] = self.operand.aliased_spectrum(
                self._patches[number], band, 0.0, dtype
            )
        self.levels[self.open] = level

    def _deviation(self, number: int, band: Shape) -> NDArray[Any]:
        """The estimate of the aliasing error in an open slice, at each frequency of its `band`."""
        spectrum = self.spectra[number]
        tilted = self.operand.aliased_spectrum(self._patches[number], band, _TILT, spectrum.dtype)
        tilted -= spectrum
        tilted *= self.operand.deviation_gains(band)
        return tilted

    def missing_square(self, bands: Sequence[Shape]) -> float:
        """By how much the squared norm of the spectra differs from 1, that of the operand."""
        missing = 1.0
        for level in range(self.levels.max() + 1):
            numbers = np.flatnonzero(self.levels >= level)
            spectra, gram = [self.spectra[k] for k in numbers], self.basis.gram[numbers][:, numbers]
            points = IN_CACHE_ENTRIES // len(numbers) // math.prod(self.operand.components)
            for box in shell(bands, level, points):
                missing -= (gram.T * inner_products(gathered(spectra, box))).sum().real
        return abs(missing)

    def errors_times(
        self, other: "Slices", band: Shape, rng: np.random.Generator
    ) -> NDArray[np.float64]:
        """The errors of the convolution over x of each open slice with each slice of the `other`.

        The axes are (largest or rms error, open slice, other slice). With the deviation d and the
        other's spectrum g, the second is the 2-norm of d g. The first is at most its 1-norm, but is
        far lower unless the phases agree. By how much is measured on a random combination of the g.
        """
        errors = np.zeros((2, len(self.open), len(other.spectra)))
        if not len(self.open) or self.operand.is_whole(band):
            return errors
        example = self.spectra[self.open[0]]
        mixture = np.zeros((*other.operand.components, *band), example.dtype)
        for spectrum, norm in zip(other.spectra, other.basis.two_norms, strict=True):
            phase = complex(norm * np.exp(2j * np.pi * rng.random()))
            centre(mixture, spectrum.shape[-len(band) :])[...] += phase * spectrum
        step = max(_BATCH_ENTRIES // example.size, 1)
        for batch in (slice(start, start + step) for start in range(0, len(self.open), step)):
            deviations = [self._deviation(number, band) for number in self.open[batch]]
            coherences = np.array([[_coherence(d * mixture, len(band))] for d in deviations])
            for level in np.unique(other.levels):
                numbers = np.flatnonzero(other.levels == level)
                spectra = [other.spectra[k] for k in numbers]
                one_norms, two_norms = _pair_norms(deviations, spectra, len(band))
                errors[:, batch, numbers] = np.maximum(coherences * one_norms, two_norms), two_norms
            del deviations
        return errors


def _coherence(spectrum: NDArray[Any], count: int) -> float:
    """The largest modulus of a function of `count` variables over the 1-norm of its `spectrum`.

    The ratio is raised by `_PEAK_MARGIN`, up to 1. The `spectrum` may be overwritten.
    """
    axes = tuple(range(-count, 0))
    one_norm = float(abs(spectrum).sum(axis=axes).max())
    options = {"norm": "forward", "overwrite_x": True, "workers": threads.available_threads()}
    largest = float(abs(scipy.fft.ifftn(spectrum, axes=axes, **options)).max())
    return min(_PEAK_MARGIN * largest / (one_norm or 1.0), 1.0)


def _pair_norms(
    first: Sequence[NDArray[Any]], second: Sequence[NDArray[Any]], count: int
) -> NDArray[Any]:
    """The `product_norms` of spectra over `count` variables, on the band of the `second`."""
    band, sums = second[0].shape[-count:], np.zeros(())
    points = IN_CACHE_ENTRIES * math.prod(band) // (len(first) + len(second)) // second[0].size
    for box in shell([band], 0, points):
        sums = sums + product_sums(gathered(first, box), gathered(second, box))
    return product_norms(sums)
