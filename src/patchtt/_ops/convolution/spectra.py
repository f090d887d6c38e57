"""Fourier coefficients in a basis of the leading variable n, and their convolution over n.

A `Spectra` holds f_q(n) = sum_a B(n, a) A(a, q), for the frequencies q of a coarse grid. With the
DFT over n, the convolution r_q = f_q * g_q becomes a product of two vectors for each q. Forming all
of these would take an array over both n and q. So `convolved_spectra` uses the discrete empirical
interpolation method (DEIM): the products at some random q give a basis V, a pivoted QR of V gives
as many nodes J, and every product p is interpolated from its values there, p = V V[J]^-1 p[J].

Errors are estimated from random probes: for a Gaussian vector w, E |w . d|^2 = |d|^2.
"""

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._linalg.backend import frobenius_norm
from ..._linalg.dense import left_singular
from ..._linalg.norms import NormArray
from .problem import allowed_errors, as_rtol

PROBES = 2  # Few suffice, since each bound is a sum over many frequencies.
PROBE_MARGIN = 1.5  # The factor on an error that is estimated from them.
_CHUNK_COLUMNS = 2**12  # This many frequencies at a time stay in the cache.
_BASIS_COLUMNS = 256  # The expected number of frequencies from which the product's basis comes.
_MAX_BASIS_TRIES = 5  # If these fail, the frequencies have missed a direction.
_RANDOM_LINES = 7  # The lines along n that estimate a mean.
_MAIN_VECTORS = 6  # The first vectors of a basis, which hold nearly all of a function.
_TAIL_PEAK_OVER_RMS = 10  # A generous ratio for what the other vectors add.

Shape: TypeAlias = tuple[int, ...]
"""The number of points of a coarse grid in each variable but the leading one."""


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
    for _ in range(_MAX_BASIS_TRIES):
        basis = leading_vectors(vectors, values, basis_rtol)
        nodes = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        solver = np.linalg.inv(basis[nodes])
        probes = complex_gaussian(rng, PROBES, length)
        probes[:, nodes] -= probes @ basis @ solver  # They now see the error of the interpolation.
        bilinear_forms = [(left.T * probe) @ right for probe in probes]
        coefficients = np.empty((len(nodes), len(weights)), complex)
        result = Spectra(scipy.fft.ifft(basis, axis=0, norm="ortho"), coefficients, f.shape)
        missed = np.empty((PROBES, len(weights)), complex)
        for chunk in column_chunks(coefficients):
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
    gram = sum(arrays[chunk] @ arrays[chunk].conj().T for chunk in column_chunks(arrays))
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


def leading_vectors(vectors: NDArray[Any], values: NDArray[Any], rtol: float) -> NDArray[Any]:
    """The singular `vectors`, at least one, that hold a matrix within `rtol` in its norm."""
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    return vectors[:, : max(int((tails > rtol * tails[0]).sum()), 1)]


def complex_gaussian(rng: np.random.Generator, *shape: int) -> NDArray[Any]:
    """Independent normal numbers with E |w|^2 = 1."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)


def column_chunks(matrix: NDArray[Any]) -> Iterator[tuple[slice, slice]]:
    """Indices that cover a wide matrix, a few of its columns at a time."""
    return (np.s_[:, k : k + _CHUNK_COLUMNS] for k in range(0, matrix.shape[1], _CHUNK_COLUMNS))
