"""Dense spectra in a basis of the leading variable, and the same for their convolution."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._pointwise.volume import Sizes
from ..._train.backend import magnitude
from ..._train.linalg import left_singular
from .factors import frequencies_of, phases
from .problem import as_rtol, goal

_CHUNK = 2**12
_COLUMNS, _PROBES, _MARGIN, _TRIES = 256, 2, 1.5, 5
_SAMPLED_POINTS, _LEADING, _SPIKINESS = 7, 6, 10


class Spectra(NamedTuple):
    #: Orthonormal columns.
    basis: NDArray[Any]
    #: For each, the mean transform over the other variables, flat.
    arrays: NDArray[Any]

    def norms(self) -> NDArray[np.float64]:
        """Over the leading variable, at each frequency."""
        parts = self.arrays.view(float)
        return np.sqrt(np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1))

    def transformed(self) -> NDArray[Any]:
        return scipy.fft.fft(self.basis, axis=0)

    def peaks(self) -> NDArray[np.float64]:
        """At each frequency, a bound on the transform over the leading variable."""
        tops = abs(self.transformed()).max(axis=0)
        return reduce(np.add, (top * abs(row) for top, row in zip(tops, self.arrays, strict=True)))

    def _squares(self, shape: Sequence[int]) -> NDArray[np.float64]:
        """The squared norm over the leading variable, at each point of the coarse grid.

        The first vectors of the basis hold nearly all of it.
        """
        rows = (
            scipy.fft.ifftn(row.reshape(shape), norm="forward") for row in self.arrays[:_LEADING]
        )
        return reduce(np.add, (abs(row.ravel()) ** 2 for row in rows))

    def largest_norm(self, shape: Sequence[int]) -> float:
        rest = float(np.linalg.norm(self.arrays[_LEADING:]))
        return math.sqrt(self._squares(shape).max()) + _SPIKINESS * rest

    def sizes(self, shape: Sequence[int]) -> Sizes:
        """The first two are from a few lines, and err on the low side."""
        rms, squares = magnitude(self.arrays) / math.sqrt(len(self.basis)), self._squares(shape)
        if len(self.basis) == 1:
            return np.array([math.sqrt(squares.max()), np.sqrt(squares).mean(), rms])
        anywhere = np.random.default_rng(0).integers(len(squares), size=_SAMPLED_POINTS)
        points = np.transpose(np.unravel_index(np.append(squares.argmax(), anywhere), shape))
        values = [self.arrays @ phases(shape, point / shape).ravel() for point in points]
        lines = abs(self.basis @ np.transpose(values))
        largest = max(float(lines.max()), rms)
        mean = min(np.median(lines[:, 1:].mean(axis=0)), rms)
        return np.array([largest, max(mean, rms * rms / (largest or 1.0)), rms])


def gaussian(rng: np.random.Generator, *shape: int) -> NDArray[Any]:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)


def norms_of(probes: NDArray[Any]) -> NDArray[np.float64]:
    """Of the vectors that these are random combinations of."""
    return np.sqrt((abs(probes) ** 2).mean(axis=0))


def product_of(
    f: Spectra, g: Spectra, offset: int, shape: Sequence[int], target: Target
) -> tuple[Spectra, float]:
    """The convolution over the leading variable at each frequency, and its error as an rtol.

    Some frequencies give a basis for it. The others need only its values at as many nodes.
    """
    count, rng = len(f.basis), np.random.default_rng(0)
    if count == 1:
        return Spectra(f.basis * g.basis, f.arrays * g.arrays), 0.0
    wave = np.exp(2j * np.pi * (np.arange(count) * (offset % count) % count) / count)
    left, right = f.transformed() * wave[:, None] / math.sqrt(count), g.transformed()
    weights = f.norms() * g.norms()
    scores = (_shares(weights) + _shares(weights**2) + _leverage(f) + _leverage(g)) / 4
    chances = np.minimum(_COLUMNS * scores, 1.0)
    picks = np.flatnonzero(rng.random(len(chances)) < chances)
    columns = (left @ f.arrays[:, picks]) * (right @ g.arrays[:, picks]) / np.sqrt(chances[picks])
    vectors, values = left_singular(columns)
    tails, level = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]), target.rtol / 3
    tries = _TRIES
    while True:
        tries -= 1
        basis = vectors[:, : max(int((tails > level * tails[0]).sum()), 1)]
        nodes = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        solver, probes = np.linalg.inv(basis[nodes]), gaussian(rng, _PROBES, count)
        probes[:, nodes] -= probes @ basis @ solver  # They now see what the nodes miss.
        forms = [(left.T * probe) @ right for probe in probes]
        arrays, missed = (np.empty((n, len(weights)), complex) for n in (len(nodes), _PROBES))
        for start in range(0, len(weights), _CHUNK):
            part = np.s_[:, start : start + _CHUNK]
            a, b = f.arrays[part], g.arrays[part]
            arrays[part] = solver @ ((left[nodes] @ a) * (right[nodes] @ b))
            missed[part] = [((form @ b) * a).sum(axis=0) for form in forms]
        result = Spectra(scipy.fft.ifft(basis, axis=0, norm="ortho"), arrays)
        error = _probed(Spectra(basis, missed), shape, result.sizes(shape), target)
        if error <= target.rtol or len(nodes) == len(values) or not tries:
            return result, error
        level *= target.rtol / error / 2
        del arrays, result


def _probed(probes: Spectra, shape: Sequence[int], sizes: Sizes, target: Target) -> float:
    """An error as an rtol, from random combinations of it."""
    factor, rms = (
        _MARGIN / math.sqrt(_PROBES),
        magnitude(probes.arrays) / math.sqrt(len(probes.basis)),
    )
    return as_rtol((factor * probes.largest_norm(shape), factor * rms), sizes, target)


def sharp_and_smooth(
    spectra: Spectra, shape: Sequence[int], small: Sequence[int], sizes: Sizes, target: Target
) -> tuple[Spectra, Spectra, float]:
    """In a basis of which the last vectors need only a small shape, and the error as an rtol."""
    low = np.ravel_multi_index(np.ix_(*map(frequencies_of, small)), shape, "wrap").ravel()
    high, centre, rng = spectra.arrays, spectra.arrays[:, low], np.random.default_rng(0)
    high[:, low] = 0
    chunks = (high[:, start : start + _CHUNK] for start in range(0, high.shape[1], _CHUNK))
    squares, turn = np.linalg.eigh(sum(chunk @ chunk.conj().T for chunk in chunks))
    turn, tails = turn[:, ::-1].conj().T, np.sqrt(np.cumsum(abs(squares)))[::-1]
    count = max(int((tails / math.sqrt(len(spectra.basis)) > goal(sizes, target)[1] / 2).sum()), 1)
    while True:
        lost = gaussian(rng, _PROBES, len(turn) - count) @ turn[count:] @ high
        if (error := _probed(spectra._replace(arrays=lost), shape, sizes, target)) <= target.rtol:
            break
        count += 1
    high[:, low], basis = centre, spectra.basis @ turn.conj().T
    sharp, smooth = turn[:count] @ high, turn[count:] @ centre
    return Spectra(basis[:, :count], sharp), Spectra(basis[:, count:], smooth), error


def _shares(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values / (values.sum() or 1.0)


def _leverage(spectra: Spectra) -> NDArray[np.float64]:
    """How much of some vector of the basis each frequency has to itself."""
    return _shares(reduce(np.add, (_shares(abs(row) ** 2) for row in spectra.arrays)))
