"""Fourier coefficients in a basis of the leading variable n, and their convolution over n.

`Factors` writes each patch of an operand as f(n, x) = sum_a U(n, a) t_a(x), with a dense matrix U
of orthonormal columns, and a train t in the other variables x whose first bond is a. From these
come a basis for the dependence on n, and the Fourier coefficients over x of any combinations
sum_n w(n) f(n, x). No array over both n and x is ever formed. Without a leading variable, n has one
value.

A `Spectra` holds f_q(n) = sum_a B(n, a) A(a, q), for the frequencies q of a coarse grid. With the
DFT over n, the convolution r_q = f_q * g_q becomes a product of two vectors for each q. Forming all
of these would take an array over both n and q. So `convolved_spectra` uses the discrete empirical
interpolation method (DEIM): the products at some random q give a basis V, a pivoted QR of V gives
as many nodes J, and every product p is interpolated from its values there, p = V V[J]^-1 p[J].

Errors are estimated from random probes: for a Gaussian vector w, E |w . d|^2 = |d|^2.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid, subgrid
from ..._grid.projector import compatible, without_variables
from ..._grid.variables import Integers
from ..._linalg.backend import frobenius_norm
from ..._linalg.dense import left_singular, qr, svd
from ..._linalg.norms import NormArray
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT
from ..._sampling.points import uniform_points
from ..._tt.cores import fuse, mirrored
from ..._tt.evaluate import left_products
from ..._tt.rounding import PROBE_MARGIN, triangular_factor
from ..._util import threads
from ..fourier.sampling import coarse_samples, overlaps_with_products
from .problem import allowed_errors, as_rtol

_COMPONENT = "\0component"  # Numbers several functions of x. No user's variable has this name.
_BASIS_LINES = 1024  # The random lines along n from which the basis comes.
_FUNCTIONS_PER_PASS = 16  # Dense arrays are mixed in batches, since a pass over them is slow.
PROBES = 2  # Few suffice, since each bound is a sum over many frequencies.
_CHUNK_COLUMNS = 2**12  # This many frequencies at a time stay in the cache.
_BASIS_COLUMNS = 256  # The expected number of frequencies from which the product's basis comes.
_RANDOM_LINES = 7  # The lines along n that estimate a mean.
_MAIN_VECTORS = 6  # The first vectors of a basis, which hold nearly all of a function.
_TAIL_PEAK_OVER_RMS = 10  # A generous ratio for what the other vectors add.

Shape: TypeAlias = tuple[int, ...]
"""The number of points of a coarse grid in each variable but the leading one."""


class _Term(NamedTuple):
    """One patch, as a matrix U on some `positions` of n, times a train t."""

    positions: NDArray[np.int64]
    matrix: NDArray[Any]
    train: Patch


class Factors:
    """The factors of a `source`, without a patch's singular values below `rtol` of its largest."""

    def __init__(self, source: PatchedTT, leading: str | None, rtol: float) -> None:
        #: The grid of the variables x.
        self.grid = source.grid.without([leading] if leading else [])
        self._terms: list[_Term] = []
        norms, root = [], sqrt_count(math.prod(self.grid.shape))
        for patch in source.patches:
            positions, matrix, (region, cores) = _separated(source.grid, patch, leading)
            # With t = L Q and orthonormal functions Q, U L has the singular values of U t.
            u, s, _ = svd(matrix @ triangular_factor(mirrored(cores)).T / root)
            kept = u[:, : max(int((s > rtol * s[0]).sum()), 1)]
            first = fuse([(kept.conj().T @ matrix)[:, None], cores[0]])
            self._terms.append(_Term(positions, kept, Patch(region, [first, *cores[1:]])))
            norms.append(frobenius_norm(s))
        #: The 2-norm over n of the root mean square over x.
        self.norm = math.hypot(*norms)
        length = source.grid.variables[leading].length if leading else 1
        self._vectors, self._values = self._svd_of_random_lines(length)

    def _svd_of_random_lines(self, length: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """The left singular vectors and the values of f(n, x) at random points x."""
        codes = uniform_points(chain_of(self.grid), _BASIS_LINES, np.random.default_rng(0))
        matrices, values, points = [], [], np.arange(_BASIS_LINES)
        for positions, matrix, (region, cores) in self._terms:
            chain = chain_of(self.grid, region)
            agree = (chain.coding.values(codes, d, points) == value for d, value in region.items())
            inside = math.prod(agree, start=np.ones(_BASIS_LINES, bool))
            indices = chain.indices(codes[:, inside])
            values.append(np.zeros((matrix.shape[1], _BASIS_LINES), complex))
            values[-1][:, inside] = left_products(mirrored(cores), indices[::-1]).T
            matrices.append(np.zeros((length, matrix.shape[1]), complex))
            matrices[-1][positions] = matrix
        q, r = qr(np.hstack(matrices))
        vectors, singular = left_singular(r @ np.vstack(values))
        return q @ vectors, singular

    def basis(self, rtol: float) -> NDArray[Any]:
        """Orthonormal functions of n, as columns, that hold the random lines within `rtol`."""
        return _leading_vectors(self._vectors, self._values, rtol)

    def aliased_coefficients(
        self, rows: NDArray[Any], shape: Shape, offsets: Sequence[int]
    ) -> NDArray[Any]:
        """The coefficients of the combinations w in `rows`, with axes (row, flat frequency).

        They come from a coarse grid of some `shape`, whose first point is at the `offsets`.
        """
        grid, fine = self.grid, dict[Digit, int]()
        for name, length, count, offset in zip(grid.names, grid.shape, shape, offsets, strict=True):
            digits = (d for d in grid.digits_of(name) if grid.weight(d) < length // count)
            fine |= {d: offset // grid.weight(d) % grid.radix(d) for d in digits}
        groups: dict[bytes, list[_Term]] = {}  # Terms on the same positions n are disjoint in x.
        for term in self._terms:
            if compatible(term.train.projector, fine):
                groups.setdefault(term.positions.tobytes(), []).append(term)
        samples = np.zeros((len(rows), math.prod(shape)), complex)
        mixers, functions = [], []
        for number, group in enumerate(groups.values(), 1):
            mixer, values = self._sampled_group(rows, group, fine)
            mixers.append(mixer)
            functions.append(values)
            if number == len(groups) or sum(map(len, functions)) >= _FUNCTIONS_PER_PASS:
                mixer = np.hstack(mixers)
                for chunk in _column_chunks(samples):
                    samples[chunk] += mixer @ np.vstack([values[chunk] for values in functions])
                mixers, functions = [], []
        options = {"norm": "forward", "overwrite_x": True, "workers": threads.available_threads()}
        spectra = scipy.fft.fftn(samples.reshape(-1, *shape), shape, **options)
        spectra *= shift_phases(shape, [-o / n for o, n in zip(offsets, grid.shape, strict=True)])
        return spectra.reshape(len(rows), -1)

    def _sampled_group(
        self, rows: NDArray[Any], group: Sequence[_Term], fine: Mapping[Digit, int]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """A group's part of the samples, as a matrix times the flat samples of some functions.

        These are the fewest of three: one for each position n, each index a, or each row.
        """
        mixer, heads = rows[:, group[0].positions], [term.matrix for term in group]
        if len(group) == 1:
            mixer, heads = mixer @ heads[0], [np.eye(heads[0].shape[1])]
        if len(rows) < mixer.shape[1]:
            mixer, heads = np.eye(len(rows)), [mixer @ head for head in heads]
        variables = [Integers(_COMPONENT, (mixer.shape[1],)), *self.grid.variables.values()]
        grid = DigitGrid(variables, (((_COMPONENT, 0),), *self.grid.sites))
        patches = []
        for head, (_, _, (region, train)) in zip(heads, group, strict=True):
            cores = [head[None].astype(complex), *train]
            has_sites = chain_of(self.grid, region).digits[0]
            patches.append(Patch(region, cores if has_sites else [fuse(cores)]))
        return mixer, coarse_samples(grid, patches, fine).reshape(mixer.shape[1], -1)

    def exact_coefficients(
        self, rows: NDArray[Any], frequencies: Sequence[NDArray[np.int64]]
    ) -> NDArray[Any]:
        """Like `aliased_coefficients`, from every point, for a list of frequencies per variable."""
        grid, waves = self.grid, {}
        for name, length, q in zip(grid.names, grid.shape, frequencies, strict=True):
            for digit in grid.digits_of(name):
                turns = np.outer(np.arange(grid.radix(digit)), q) * (grid.weight(digit) / length)
                waves[digit] = np.exp(-2j * np.pi * turns) / grid.radix(digit)
        total = np.zeros((len(rows), len(frequencies[0])), complex)
        for positions, matrix, train in self._terms:
            inside, overlaps = overlaps_with_products(grid, train, waves)
            total[:, inside] += rows[:, positions] @ matrix @ overlaps
        return total


def _separated(grid: DigitGrid, patch: Patch, leading: str | None) -> _Term:
    """A patch with the cores of the `leading` variable multiplied out."""
    if leading is None:
        return _Term(np.zeros(1, np.int64), np.ones((1, 1)), patch)
    chain = chain_of(subgrid(grid, [leading]), patch.projector)
    count = sum(map(bool, chain.digits))
    fixed = {digit: value for digit, value in patch.projector.items() if digit[0] == leading}
    positions = (chain.every(range(count)) + chain.coding.origin(fixed))[0]
    matrix = fuse(patch.cores[:count])[0] if count else np.ones((1, 1))
    cores = patch.cores[count:] or [np.ones((1, 1, 1))]
    return _Term(positions, matrix, Patch(without_variables(patch.projector, [leading]), cores))


class Spectra(NamedTuple):
    """A function f(n, x), by its Fourier coefficients over x."""

    #: The matrix B, with orthonormal columns.
    basis: NDArray[Any]
    #: The matrix A. Each row is a flat array of the `shape`, in the order of the FFT.
    arrays: NDArray[Any]
    shape: Shape

    def norms(self) -> NDArray[np.float64]:
        """The 2-norm of f_q over n, for each frequency q."""
        parts = self.arrays.view(float)
        return np.sqrt(np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1))

    def peaks(self) -> NDArray[np.float64]:
        """A bound on the largest modulus of the DFT of f_q over n, for each frequency q."""
        tops = abs(scipy.fft.fft(self.basis, axis=0)).max(axis=0)
        return reduce(np.add, (top * abs(row) for top, row in zip(tops, self.arrays, strict=True)))

    def rms(self) -> float:
        """The root mean square of f over n and x, by Parseval's theorem."""
        return frobenius_norm(self.arrays) / math.sqrt(len(self.basis))

    def largest_norm(self) -> float:
        """An upper estimate of the 2-norm of f over n, at the point x where that is largest."""
        tail = float(np.linalg.norm(self.arrays[_MAIN_VECTORS:]))
        return math.sqrt(self._squared_norms().max()) + _TAIL_PEAK_OVER_RMS * tail

    def sizes(self) -> NormArray:
        """The norms of f. The largest and the mean modulus come from a few lines, and are low."""
        rms, squares = self.rms(), self._squared_norms()
        if len(self.basis) == 1:
            return np.array([math.sqrt(squares.max()), np.sqrt(squares).mean(), rms])
        anywhere = np.random.default_rng(0).integers(len(squares), size=_RANDOM_LINES)
        points = np.transpose(np.unravel_index(np.append(squares.argmax(), anywhere), self.shape))
        values = [self.arrays @ shift_phases(self.shape, x / self.shape).ravel() for x in points]
        lines = abs(self.basis @ np.transpose(values))
        largest = max(float(lines.max()), rms)
        mean = min(np.median(lines[:, 1:].mean(axis=0)), rms)
        return np.array([largest, max(mean, rms * rms / (largest or 1.0)), rms])

    def _squared_norms(self) -> NDArray[np.float64]:
        """The squared 2-norm over n at each point of the coarse grid, from the main vectors."""
        arrays = self.arrays[:_MAIN_VECTORS].reshape(-1, *self.shape)
        values = (scipy.fft.ifftn(array, norm="forward").ravel() for array in arrays)
        return reduce(np.add, (abs(row) ** 2 for row in values))


def convolved_spectra(f: Spectra, g: Spectra, offset: int, target: Target) -> tuple[Spectra, float]:
    """The sum over s of f_q(s) g_q(n - s + `offset`) for each q, and its error as an rtol."""
    length, rng = len(f.basis), np.random.default_rng(0)
    if length == 1:
        return Spectra(f.basis * g.basis, f.arrays * g.arrays, f.shape), 0.0
    wave = np.exp(2j * np.pi * (np.arange(length) * (offset % length) % length) / length)
    left = scipy.fft.fft(f.basis, axis=0) * wave[:, None] / math.sqrt(length)
    right = scipy.fft.fft(g.basis, axis=0)
    # A frequency is likely to be drawn if its product is large, or if it has a direction to itself.
    weights = f.norms() * g.norms()
    scores = (_fractions(weights) + _fractions(weights**2) + _leverage(f) + _leverage(g)) / 4
    chances = np.minimum(_BASIS_COLUMNS * scores, 1.0)
    picks = np.flatnonzero(rng.random(len(chances)) < chances)
    columns = (left @ f.arrays[:, picks]) * (right @ g.arrays[:, picks]) / np.sqrt(chances[picks])
    vectors, values = left_singular(columns)
    basis_rtol = target.rtol / 3
    for _ in range(5):  # If this many tries fail, the frequencies have missed a direction.
        basis = _leading_vectors(vectors, values, basis_rtol)
        nodes = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        solver = np.linalg.inv(basis[nodes])
        probes = complex_gaussian(rng, PROBES, length)
        probes[:, nodes] -= probes @ basis @ solver  # They now see the error of the interpolation.
        bilinear_forms = [(left.T * probe) @ right for probe in probes]
        coefficients = np.empty((len(nodes), len(weights)), complex)
        result = Spectra(scipy.fft.ifft(basis, axis=0, norm="ortho"), coefficients, f.shape)
        missed = np.empty((PROBES, len(weights)), complex)
        for chunk in _column_chunks(coefficients):
            a, b = f.arrays[chunk], g.arrays[chunk]
            coefficients[chunk] = solver @ ((left[nodes] @ a) * (right[nodes] @ b))
            missed[chunk] = [((form @ b) * a).sum(axis=0) for form in bilinear_forms]
        error = _probed_rtol(result._replace(arrays=missed), result.sizes(), target)
        if error <= target.rtol or len(nodes) == len(values):
            break
        basis_rtol *= target.rtol / error / 2
    return result, error


def sharp_and_smooth(
    spectra: Spectra, small: Shape, sizes: NormArray, target: Target
) -> tuple[list[Spectra], float]:
    """Split a function of some `sizes` in two, of which the second needs only a `small` shape.

    The basis is rotated to the singular vectors of the high frequencies, which only the first few
    vectors then keep. Returns the parts that have any vectors, and the error as an rtol.
    """
    basis, arrays, shape = spectra
    low = np.ravel_multi_index(np.ix_(*map(signed_frequencies, small)), shape, "wrap").ravel()
    at_low, rng = arrays[:, low], np.random.default_rng(0)
    arrays[:, low] = 0  # For now, since a copy would be large.
    gram = sum(arrays[chunk] @ arrays[chunk].conj().T for chunk in _column_chunks(arrays))
    squares, vectors = np.linalg.eigh(gram)
    rotation = vectors[:, ::-1].conj().T
    tails = np.sqrt(np.cumsum(abs(squares))) / math.sqrt(len(basis))
    fewest = max(int((tails > allowed_errors(sizes, target)[1] / 2).sum()), 1)
    for count in range(fewest, len(rotation) + 1):
        dropped = complex_gaussian(rng, PROBES, len(rotation) - count) @ rotation[count:] @ arrays
        error = _probed_rtol(spectra._replace(arrays=dropped), sizes, target)
        if error <= target.rtol:
            break
    arrays[:, low] = at_low
    basis = basis @ rotation.conj().T
    sharp = Spectra(basis[:, :count], rotation[:count] @ arrays, shape)
    smooth = Spectra(basis[:, count:], rotation[count:] @ at_low, small)
    return [part for part in (sharp, smooth) if len(part.arrays)], error


def _probed_rtol(probes: Spectra, sizes: NormArray, target: Target) -> float:
    """An error as an rtol, from `probes` whose arrays are random combinations of it over n."""
    factor = PROBE_MARGIN / math.sqrt(PROBES)
    return as_rtol((factor * probes.largest_norm(), factor * probes.rms()), sizes, target)


def _fractions(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values / (values.sum() or 1.0)


def _leverage(spectra: Spectra) -> NDArray[np.float64]:
    """Each frequency's share in the squared norm of a row of A, on average over the rows."""
    return _fractions(reduce(np.add, (_fractions(abs(row) ** 2) for row in spectra.arrays)))


def signed_frequencies(count: int) -> NDArray[np.int64]:
    """The frequencies 0, 1, ..., -2, -1 of an FFT of `count` points."""
    return scipy.fft.ifftshift(np.arange(count) - count // 2)


def shift_phases(shape: Shape, shifts: Iterable[float]) -> NDArray[Any]:
    """The factors that take the coefficients of f(x) to those of f(x + `shifts`), in periods."""
    pairs = zip(map(signed_frequencies, shape), shifts, strict=True)
    return reduce(np.multiply.outer, (np.exp(2j * np.pi * q * shift) for q, shift in pairs))


def _leading_vectors(vectors: NDArray[Any], values: NDArray[Any], rtol: float) -> NDArray[Any]:
    """The singular `vectors`, at least one, that hold a matrix within `rtol` in its norm."""
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    return vectors[:, : max(int((tails > rtol * tails[0]).sum()), 1)]


def complex_gaussian(rng: np.random.Generator, *shape: int) -> NDArray[Any]:
    """Independent normal numbers with E |w|^2 = 1."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)


def _column_chunks(matrix: NDArray[Any]) -> Iterator[tuple[slice, slice]]:
    """Indices that cover a wide matrix, a few of its columns at a time."""
    return (np.s_[:, k : k + _CHUNK_COLUMNS] for k in range(0, matrix.shape[1], _CHUNK_COLUMNS))
