"""A collection as a few functions of its leading variable times dense arrays of the others.

Dense spectra in a basis of the leading variable, and the same for their convolution.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.codes import Codes, coding_of
from ..._grid.digit_grid import Digit, DigitGrid, subgrid
from ..._grid.projector import Projector, compatible, volume_fraction, without
from ..._grid.variables import Integers, Variable
from ..._linalg.backend import frobenius_norm
from ..._linalg.dense import left_singular, qr, qr_triangle, svd
from ..._linalg.norms import NormArray
from ..._patches.patch import Patch, restrict
from ..._patches.patched_tt import PatchedTT
from ..._patches.values import patches_to_dense
from ..._sampling.points import uniform_points
from ..._tt.cores import fuse, mirrored
from ..._tt.evaluate import left_products
from ..._util import threads
from .problem import as_rtol, goal

_COMPONENT = "\0component"  # A name that nothing else can have.
_LINES, _AT_ONCE, _CHUNK = 1024, 16, 2**12


class _Part(NamedTuple):
    """A patch as a matrix on positions of the leading variable, times a train of the others."""

    positions: NDArray[np.int64]
    matrix: NDArray[Any]
    #: Its first bond is that of the matrix.
    rest: Patch


class Factors:
    """Without a leading variable, that has a single position."""

    def __init__(self, source: PatchedTT, name: str | None, floor: float) -> None:
        """What is below the `floor`, relative to each patch, is left out at once."""
        grid = source.grid
        self.grid, self.length = (
            grid.without([name or ""]),
            grid.variables[name].length if name else 1,
        )
        self._parts, norms, scale = (
            list[_Part](),
            list[float](),
            sqrt_count(math.prod(self.grid.shape)),
        )
        for patch in source.patches:
            positions, matrix, (region, cores) = _split(grid, patch, name)
            # Through the triangle of the rest, the matrix has the patch's own singular values.
            u, s, _ = svd(matrix @ _triangle(cores) / scale)
            kept = u[:, : max(int((s > floor * s[0]).sum()), 1)]
            first = fuse([(kept.conj().T @ matrix)[:, None], cores[0]])
            self._parts.append(_Part(positions, kept, Patch(region, [first, *cores[1:]])))
            norms.append(frobenius_norm(s))
        #: Over the leading variable, and as a root mean square over the others.
        self.norm = math.hypot(*norms)
        self._vectors, self._values = self._sampled()

    def _sampled(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The singular vectors and values of some random lines along the leading variable."""
        codes = uniform_points(chain_of(self.grid), _LINES, np.random.default_rng(0))
        matrices, lines, points = [], [], np.arange(_LINES)
        for positions, matrix, (region, cores) in self._parts:
            chain = chain_of(self.grid, region)
            agree = (chain.coding.values(codes, d, points) == value for d, value in region.items())
            inside = math.prod(agree, start=np.ones(_LINES, bool))
            lines.append(np.zeros((matrix.shape[1], _LINES), complex))
            indices = chain.indices(codes[:, inside])[::-1]
            lines[-1][:, inside] = left_products(mirrored(cores), indices).T
            matrices.append(np.zeros((self.length, matrix.shape[1]), complex))
            matrices[-1][positions] = matrix
        q, r = qr(np.hstack(matrices))
        vectors, values = left_singular(r @ np.vstack(lines))
        return q @ vectors, values

    def basis(self, rtol: float) -> NDArray[Any]:
        tails = np.sqrt(np.cumsum(self._values[::-1] ** 2)[::-1])
        return self._vectors[:, : max(int((tails > rtol * tails[0]).sum()), 1)]

    def spectra(
        self, rows: NDArray[Any], shape: Sequence[int], offsets: Sequence[int]
    ) -> NDArray[Any]:
        """The mean transform over the other variables of some combinations of the leading one.

        It is estimated on a coarse grid of some shape, whose first point has the given positions.
        """
        fine, variables = dict[Digit, int](), []
        for (name, own), count, offset in zip(
            self.grid.variables.items(), shape, offsets, strict=True
        ):
            digits = [
                d for d in self.grid.digits_of(name) if self.grid.weight(d) < own.length // count
            ]
            fine |= {d: offset // self.grid.weight(d) % self.grid.radix(d) for d in digits}
            variables.append(
                replace(
                    own,
                    radices=(*own.radices[: len(own.radices) - len(digits)], *[1] * len(digits)),
                )
            )
        total = np.zeros((len(rows), math.prod(shape)), complex)
        groups: dict[bytes, list[_Part]] = {}
        for part in self._parts:
            if compatible(part.rest.projector, fine):
                groups.setdefault(part.positions.tobytes(), []).append(part)
        waiting: list[tuple[NDArray[Any], NDArray[Any]]] = []
        for number, group in enumerate(groups.values(), 1):
            # As few functions as possible are written out, and many are then mixed in one pass.
            mix, firsts = rows[:, group[0].positions], [part.matrix for part in group]
            if len(group) == 1:
                mix, firsts = mix @ firsts[0], [np.eye(firsts[0].shape[1])]
            if len(rows) < mix.shape[1]:
                mix, firsts = np.eye(len(rows)), [mix @ first for first in firsts]
            waiting.append(
                (mix, self._dense(variables, fine, firsts, [part.rest for part in group]))
            )
            if number == len(groups) or sum(len(own) for _, own in waiting) >= _AT_ONCE:
                mix = np.hstack([own for own, _ in waiting])
                for start in range(0, total.shape[1], _CHUNK):
                    chunk = np.s_[:, start : start + _CHUNK]
                    total[chunk] += mix @ np.vstack([own[chunk] for _, own in waiting])
                waiting = []
        axes = range(1, len(shape) + 1)
        total = scipy.fft.fftn(
            total.reshape(-1, *shape), None, axes, "forward", True, threads.available_threads()
        )
        total *= phases(
            shape, [-offset / n for offset, n in zip(offsets, self.grid.shape, strict=True)]
        )
        return total.reshape(len(rows), -1)

    def _dense(
        self,
        variables: list[Variable],
        fine: Mapping[Digit, int],
        firsts: list[NDArray[Any]],
        parts: list[Patch],
    ) -> NDArray[Any]:
        count = len(firsts[0])
        grid = DigitGrid(
            [Integers(_COMPONENT, (count,)), *variables], (((_COMPONENT, 0),), *self.grid.sites)
        )
        patches = []
        for first, patch in zip(firsts, parts, strict=True):
            region, cores = restrict(self.grid, patch, fine)
            head = first[None].astype(complex)
            cores = (
                [head, *cores] if chain_of(self.grid, region).digits[0] else [fuse([head, *cores])]
            )
            patches.append(Patch(Projector({**region, **dict.fromkeys(fine, 0)}), cores))
        return patches_to_dense(grid, patches, np.zeros(1, complex)).reshape(count, -1)

    def exactly(self, rows: NDArray[Any], frequencies: NDArray[np.int64]) -> NDArray[Any]:
        """Like `spectra`, from every point, at frequencies with axes (variable, number)."""
        total = np.zeros((len(rows), frequencies.shape[1]), complex)
        coding, lengths = coding_of(self.grid), np.array(self.grid.shape, float)[:, None]

        def waves(codes: Codes) -> NDArray[Any]:
            shares = np.array(coding.positions(codes), float) / lengths
            return np.exp(-2j * np.pi * shares.T @ frequencies)

        for positions, matrix, (region, cores) in self._parts:
            chain = chain_of(self.grid, region)
            vectors = waves(chain.coding.origin(region)) * volume_fraction(self.grid, region)
            for core, table in zip(cores[::-1], chain.tables[::-1], strict=True):
                vectors = (
                    core.reshape(len(core), -1)
                    @ (waves(table)[:, None] * vectors).reshape(-1, vectors.shape[1])
                    / core.shape[1]
                )
            total += rows[:, positions] @ matrix @ vectors
        return total


def frequencies_of(count: int) -> NDArray[np.int64]:
    return scipy.fft.ifftshift(np.arange(count) - count // 2)


def phases(shape: Sequence[int], shifts: Sequence[float]) -> NDArray[Any]:
    """What moves a function back by these shares of its periods, on a spectrum of some shape."""
    waves = (np.exp(2j * np.pi * frequencies_of(n) * s) for n, s in zip(shape, shifts, strict=True))
    return reduce(np.multiply.outer, waves)


def _split(grid: DigitGrid, patch: Patch, name: str | None) -> _Part:
    if name is None:
        return _Part(np.zeros(1, np.int64), np.ones((1, 1)), patch)
    own = subgrid(grid, [name])
    chain, region = chain_of(own, patch.projector), without(patch.projector, [name])
    count = sum(map(bool, chain.digits))
    fixed = {digit: value for digit, value in patch.projector.items() if digit[0] == name}
    positions = (chain.every(range(count)) + chain.coding.origin(fixed))[0]
    matrix = fuse(patch.cores[:count])[0] if count else np.ones((1, 1))
    return _Part(positions, matrix, Patch(region, patch.cores[count:] or [np.ones((1, 1, 1))]))


def _triangle(cores: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The matrix that gives the functions at a train's first bond from orthonormal ones."""
    carry = np.ones((1, 1))
    for core in mirrored(cores):
        carry = qr_triangle((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
    return carry.T


_CHUNK_SPECTRA = 2**12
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

    def sizes(self, shape: Sequence[int]) -> NormArray:
        """The first two are from a few lines, and err on the low side."""
        rms, squares = (
            frobenius_norm(self.arrays) / math.sqrt(len(self.basis)),
            self._squares(shape),
        )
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
        for start in range(0, len(weights), _CHUNK_SPECTRA):
            part = np.s_[:, start : start + _CHUNK_SPECTRA]
            a, b = f.arrays[part], g.arrays[part]
            arrays[part] = solver @ ((left[nodes] @ a) * (right[nodes] @ b))
            missed[part] = [((form @ b) * a).sum(axis=0) for form in forms]
        result = Spectra(scipy.fft.ifft(basis, axis=0, norm="ortho"), arrays)
        error = _probed(Spectra(basis, missed), shape, result.sizes(shape), target)
        if error <= target.rtol or len(nodes) == len(values) or not tries:
            return result, error
        level *= target.rtol / error / 2
        del arrays, result


def _probed(probes: Spectra, shape: Sequence[int], sizes: NormArray, target: Target) -> float:
    """An error as an rtol, from random combinations of it."""
    factor, rms = (
        _MARGIN / math.sqrt(_PROBES),
        frobenius_norm(probes.arrays) / math.sqrt(len(probes.basis)),
    )
    return as_rtol((factor * probes.largest_norm(shape), factor * rms), sizes, target)


def sharp_and_smooth(
    spectra: Spectra, shape: Sequence[int], small: Sequence[int], sizes: NormArray, target: Target
) -> tuple[Spectra, Spectra, float]:
    """In a basis of which the last vectors need only a small shape, and the error as an rtol."""
    low = np.ravel_multi_index(np.ix_(*map(frequencies_of, small)), shape, "wrap").ravel()
    high, centre, rng = spectra.arrays, spectra.arrays[:, low], np.random.default_rng(0)
    high[:, low] = 0
    chunks = (
        high[:, start : start + _CHUNK_SPECTRA] for start in range(0, high.shape[1], _CHUNK_SPECTRA)
    )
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
