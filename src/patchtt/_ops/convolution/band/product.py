"""The spectra of the band route's result, from slices that are each as fine as it needs.

At the nodes m_l of its basis, the result has the spectra

    r_l(q) = sum_ab C_lab f_a(q) g_b(q),

where f_a and g_b are the operands' spectra at their nodes, and C_lab = C_ab(m_l) as in basis.py.
If d_a and e_b are the aliasing errors of f_a and g_b, as their deviations estimate them, then

    max over x of the error of r_l <= sum_ab |C_lab| sum_q (|d_a(q)| |g_b(q)| + |f_a(q)| |e_b(q)|).

`SliceProduct` starts all slices on the smallest band, and doubles the bands of those that count in
this bound until it is small enough. It then multiplies them shell by shell. On each, only the
slices whose bands reach it take part, and only the r_l that are not negligible there are computed.
Far out, these are very few.

Errors *at the nodes* are arrays with the axes (largest or rms error over x, node). `Basis.relative`
turns them into an rtol.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from ...._linalg.dense import IN_CACHE_ENTRIES, qr_triangle
from ...._linalg.norms import MEAN_SLACK, NormArray
from ...._util import threads
from ...._util.memory import memory_shortage
from ...._util.routes import RouteDeclined
from .basis import Basis, convolved_basis
from .operand import Operand, fitted_bases
from .spectra import (
    PEAK_MARGIN,
    Shape,
    centre,
    frequencies,
    inner_products,
    product_norms,
    scatter,
    shell_blocks,
)

_log = logging.getLogger("patchtt")

ALIASING_SHARE = (
    0.55  # Of the tolerance, for the operands' bands. A further level costs most of all.
)
SHELL_SHARE = 0.05  # Of the tolerance, for the shells that are left out of the result.
_BASIS_SHARE = 0.01  # Of the tolerance, for each digit of the result's basis, whose errors add up.
_CLOSING_SHARE = 0.1  # Of what is left for the aliasing, for the slices that close at one level.
_MAX_INFLATION = 30  # Aliasing is assumed to raise the result's norms by no more than this factor.

MAX_SMALL_POINTS = 2**16  # A spectrum with more coefficients counts as large.
_MIN_SINGLE_RTOL = 3e-6  # From here on, large spectra save memory by single precision.
_BATCH_ENTRIES = 2**24  # The deviations that exist at one time, unless one alone has more.
_MIN_COLUMNS = 64  # A matrix product with fewer columns is slow.
_MEAN_POINTS = 64  # The mean modulus is taken on about this many points x.


class Product(NamedTuple):
    """The result of a convolution, by its spectra at the nodes of a basis."""

    basis: Basis
    #: The r_l, each on one of the `bands`.
    spectra: list[NDArray[Any]]
    bands: Sequence[Shape]
    #: For each level, a matrix H such that |v H| is the 2-norm of sum_l v_l r_l on its shell.
    shell_factors: list[NDArray[Any]]
    #: Bounds on the errors at the nodes, from the aliasing and from the shells that are left out.
    errors: NDArray[np.float64]


class Slices:
    """The spectra of an `operand` at the nodes of its `basis`.

    The *open* slices lie on the band of the latest level. The others have kept smaller ones.
    """

    def __init__(self, operand: Operand, basis: Basis) -> None:
        self.operand, self.basis = operand, basis
        self._patches = list(map(operand.slice_at, basis.nodes))
        self.spectra = [np.zeros(0)] * len(basis)
        #: For each slice, the level of its band.
        self.levels = np.zeros(len(basis), np.int64)
        #: The numbers of the open slices.
        self.open = np.arange(len(basis))

    def refine(self, level: int, band: Shape, dtype: DTypeLike) -> None:
        """Compute the open slices on the `band` of a new `level`."""
        for number in self.open:
            self.spectra[number] = self.operand.spectrum(self._patches[number], band, dtype)
        self.levels[self.open] = level

    def reaching(self, level: int) -> tuple[NDArray[np.int64], list[NDArray[Any]]]:
        """The numbers and the spectra of the slices whose bands hold the shell of a `level`."""
        numbers = np.flatnonzero(self.levels >= level)
        return numbers, [self.spectra[number] for number in numbers]

    def missing_square(self, bands: Sequence[Shape]) -> float:
        """By how much the squared norm of the spectra differs from 1, that of the operand."""
        missing = 1.0
        for level in range(self.levels.max() + 1):
            numbers, spectra = self.reaching(level)
            gram = self.basis.gram[numbers][:, numbers]
            for _, (block,) in shell_blocks(bands, level, spectra):
                missing -= (gram.T * inner_products(block)).sum().real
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
            deviations = [
                self.operand.deviation(self._patches[k], band, self.spectra[k])
                for k in self.open[batch]
            ]
            coherences = np.array([[_coherence(d * mixture, len(band))] for d in deviations])
            for level in np.unique(other.levels):
                numbers = np.flatnonzero(other.levels == level)
                spectra = [other.spectra[k] for k in numbers]
                common = spectra[0].shape[-len(band) :]
                one_norms, two_norms = product_norms([common], 0, deviations, spectra)
                errors[:, batch, numbers] = np.maximum(coherences * one_norms, two_norms), two_norms
            del deviations
        return errors


def _coherence(spectrum: NDArray[Any], count: int) -> float:
    """The largest modulus of a function of `count` variables over the 1-norm of its `spectrum`.

    The ratio is raised by `PEAK_MARGIN`, up to 1. The `spectrum` may be overwritten.
    """
    axes = tuple(range(-count, 0))
    one_norm = float(abs(spectrum).sum(axis=axes).max())
    options = {"norm": "forward", "overwrite_x": True, "workers": threads.available_threads()}
    largest = float(abs(scipy.fft.ifftn(spectrum, axes=axes, **options)).max())
    return min(PEAK_MARGIN * largest / (one_norm or 1.0), 1.0)


class SliceProduct:
    """The convolution of two operands within `rtol`, by slices on some of the nested `bands`.

    If it is not `pointwise`, only the 2-norm of its error is limited.
    """

    def __init__(
        self, first: Operand, kernel: Operand, bands: Sequence[Shape], rtol: float, pointwise: bool
    ) -> None:
        self._bands, self._rtol, self._pointwise = bands, rtol, pointwise
        self._components = np.broadcast_shapes(first.components, kernel.components)
        self.f, self.g = map(Slices, (first, kernel), fitted_bases(first, kernel, bands, rtol))
        offset = kernel.offset(first.roles.leading)
        # The weights are the C_lab.
        self._basis, self._weights = convolved_basis(
            self.f.basis, self.g.basis, offset, _BASIS_SHARE * rtol
        )

    def compute(self, max_entries: float) -> Product:
        """The product, unless the open slices of a level would have over `max_entries` numbers."""
        aliasing, on_first_band = self._refine(max_entries)
        product = self._multiply(on_first_band)
        return product._replace(errors=aliasing + product.errors)

    def _refine(self, max_entries: float) -> tuple[NDArray[np.float64], NDArray[Any]]:
        """Refine the slices until their aliasing is allowed.

        After each level, the slices with the least errors are *closed*: they keep their band, and
        their errors stay in the total. Returns that total at the nodes, and the product on the
        first band. This gives the result's norms, which change as the aliasing falls.
        """
        f, g, basis, allowed = self.f, self.g, self._basis, ALIASING_SHARE * self._rtol
        rng, closed = np.random.default_rng(1), np.zeros((2, len(basis)))
        for level, band in enumerate(self._bands):
            is_single = self._rtol >= _MIN_SINGLE_RTOL and math.prod(band) > MAX_SMALL_POINTS
            dtype = np.dtype(np.complex64 if is_single else complex)
            each = [math.prod(slices.operand.components) * math.prod(band) for slices in (f, g)]
            entries = len(f.open) * each[0] + len(g.open) * each[1]
            # Beside the spectra, there are a few temporary arrays for one deviation.
            if entries > max_entries or memory_shortage(dtype.itemsize * (entries + 4 * max(each))):
                break
            for slices in (f, g):
                slices.refine(level, band, dtype)
            errors = self._errors_of_open_slices(band, rng)
            on_first_band = self._multiply_first_band()
            unit = self._allowed_per_rtol(on_first_band)
            total = basis.relative(closed + errors.sum(axis=0), unit)
            message = "a convolution on %s has the aliasing %.1e in %d slices"
            _log.debug(message, band, total, len(errors))
            if total <= allowed:
                return closed + errors.sum(axis=0), on_first_band
            unit /= 1 + min(total, _MAX_INFLATION)
            spent = basis.relative(closed, unit)
            limit = spent + _CLOSING_SHARE * max(allowed - spent, 0.0)
            stays = np.ones(len(errors), bool)
            for k in np.argsort([basis.relative(error, unit) for error in errors]):
                if basis.relative(closed + errors[k], unit) <= limit:
                    closed, stays[k] = closed + errors[k], False
            if not stays.any():
                return closed, on_first_band
            f.open, g.open = f.open[stays[: len(f.open)]], g.open[stays[len(f.open) :]]
        raise RouteDeclined(f"the coefficients on {band} points are too many, or still too few")

    def _errors_of_open_slices(self, band: Shape, rng: np.random.Generator) -> NDArray[np.float64]:
        """The errors at the nodes from the aliasing of each open slice, of f and then of g."""
        f, g, moduli = self.f, self.g, abs(self._weights)
        of_f = np.einsum("lab,kab->akl", moduli[:, f.open], f.errors_times(g, band, rng))
        of_g = np.einsum("lab,kba->bkl", moduli[:, :, g.open], g.errors_times(f, band, rng))
        return np.vstack([of_f, of_g])

    def _multiply_first_band(self) -> NDArray[Any]:
        """All the r_l on the smallest band, with axes (l, *components, *band)."""
        result = np.empty((len(self._basis), *self._components, *self._bands[0]), complex)
        for box, blocks in shell_blocks(self._bands, 0, self.f.spectra, self.g.spectra):
            scatter(_combine(self._weights, *blocks), result, box)
        return result

    def _allowed_per_rtol(self, on_first_band: NDArray[Any]) -> NormArray:
        return allowed_per_rtol(self._basis, on_first_band, self._bands[0], self._pointwise)

    def _multiply(self, first: NDArray[Any]) -> Product:
        """The product of the refined slices, from the outermost shell to that on the `first` band.

        Its errors are those of the shells that are left out.
        """
        basis = self._basis
        bands = self._bands[: max(*self.f.levels, *self.g.levels) + 1]
        allowances = basis.allowances(SHELL_SHARE * self._rtol * self._allowed_per_rtol(first))
        dropped = np.zeros((2, len(basis)))
        spectra: dict[int, NDArray[Any]] = {}  # Those that reach beyond the first band.
        factors = [qr_triangle(first.reshape(len(first), -1).T).T]
        factors += [np.zeros((len(basis), 0))] * (len(bands) - 1)
        for level in range(len(bands) - 1, 0, -1):
            (rows, of_f), (columns, of_g) = self.f.reaching(level), self.g.reaching(level)
            if not (of_f and of_g):
                continue
            weights = self._weights[:, rows][:, :, columns]
            norms = product_norms(bands, level, of_f, of_g)
            bounds = dropped + np.einsum("lab,kab->kl", abs(weights), norms)
            for node in set(range(len(basis))) - spectra.keys():
                if (bounds <= allowances)[:, node].all():
                    dropped[:, node] = bounds[:, node]
                    continue
                shape = *self._components, *bands[level]
                if memory_shortage(of_f[0].itemsize * math.prod(shape)):
                    raise RouteDeclined("the spectra of the result do not fit in memory")
                spectra[node] = np.zeros(shape, of_f[0].dtype)
            if not (nodes := sorted(spectra)):
                continue
            gram, weights = np.zeros((len(nodes), len(nodes)), complex), weights[nodes]
            for box, blocks in shell_blocks(bands, level, of_f, of_g):
                block = _combine(weights, *blocks)
                gram += inner_products(block)
                scatter(block, map(spectra.__getitem__, nodes), box)
            factors[level] = np.zeros((len(basis), len(nodes)), complex)
            factors[level][nodes] = _square_root(gram)
        for node, spectrum in spectra.items():
            centre(spectrum, bands[0])[...] = first[node]
        every = [spectra.get(node, first[node]) for node in range(len(basis))]
        return Product(basis, every, bands, factors, dropped)


def _combine(weights: NDArray[Any], a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """The sums of the `weights` (l, a, b) times the products of two blocks of slices."""
    components = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    step, parts = (
        max(IN_CACHE_ENTRIES // weights[0].size // math.prod(components), _MIN_COLUMNS),
        [],
    )
    for start in range(0, a.shape[-1], step):
        pairs = a[..., :, None, start : start + step] * b[..., None, :, start : start + step]
        parts.append(
            weights.reshape(len(weights), -1) @ pairs.reshape(*components, weights[0].size, -1)
        )
    return np.concatenate(parts, axis=-1)


def _square_root(gram: NDArray[Any]) -> NDArray[Any]:
    """A matrix H with H H^H = `gram`, or with a little more where rounding hides the values."""
    scales = np.sqrt(gram.diagonal().real) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    return scales[:, None] * vectors * np.sqrt(abs(values) + len(gram) * np.finfo(float).eps)


def allowed_per_rtol(
    basis: Basis, spectra: NDArray[Any], band: Shape, pointwise: bool
) -> NormArray:
    """The three errors that an rtol of 1 allows a function. The first two count if `pointwise`.

    They come from low estimates of its norms, by its `spectra` at the nodes of a `basis` on a small
    `band`. Fejer's kernel smooths the function. It is positive, so it raises neither the largest
    nor the mean modulus.
    """
    rows, tiny = spectra.reshape(len(spectra), -1), np.finfo(float).tiny
    square = np.vdot(rows, basis.gram @ rows).real * math.prod(band) / rows.shape[1]
    two_norm = max(math.sqrt(max(square, 0.0)), tiny)
    if not pointwise:
        return np.array([math.inf, math.inf, two_norm])
    for k, count in enumerate(reversed(band)):
        window = 1 - abs(np.array(frequencies(count))) / (count // 2 or 1)
        spectra = spectra * window.reshape(-1, *[1] * k)
    axes = range(-len(band), 0)
    values = scipy.fft.ifftn(scipy.fft.ifftshift(spectra, axes), axes=axes, norm="forward")
    values = values.reshape(len(values), -1)
    points = np.random.default_rng(0).integers(values.shape[1], size=_MEAN_POINTS)
    weights, at_points = basis.quadrature
    # A point on a narrow peak would raise a mean far too much, but not the median.
    one_norm = np.median(weights @ abs(at_points @ values[:, points]))
    one_norm = max(one_norm, abs(values.mean(axis=1)).max())
    return np.maximum([abs(values).max(), MEAN_SLACK * one_norm, two_norm], tiny)
