"""A collection as a few functions of its leading variable times dense arrays of the others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ... import _threads as threads
from ..._cross.spread import uniform
from ..._grid.align import only
from ..._grid.chain import chain_of, root
from ..._grid.codes import Codes, coding_of
from ..._grid.digits import DigitGrid
from ..._grid.layout import Digit
from ..._grid.projector import Projector, compatible, share, without
from ..._grid.variable import Integers, Variable
from ..._patches.contents import Contents
from ..._patches.dense import to_dense
from ..._patches.patch import Patch, restrict
from ..._train.backend import magnitude
from ..._train.cores import fuse, mirrored
from ..._train.evaluate import left_products
from ..._train.linalg import left_singular, qr, svd, triangle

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

    def __init__(self, source: Contents, name: str | None, floor: float) -> None:
        """What is below the `floor`, relative to each patch, is left out at once."""
        grid = source.grid
        self.grid, self.length = (
            grid.without([name or ""]),
            grid.variables[name].length if name else 1,
        )
        self._parts, norms, scale = list[_Part](), list[float](), root(math.prod(self.grid.shape))
        for patch in source.patches:
            positions, matrix, (region, cores) = _split(grid, patch, name)
            # Through the triangle of the rest, the matrix has the patch's own singular values.
            u, s, _ = svd(matrix @ _triangle(cores) / scale)
            kept = u[:, : max(int((s > floor * s[0]).sum()), 1)]
            first = fuse([(kept.conj().T @ matrix)[:, None], cores[0]])
            self._parts.append(_Part(positions, kept, Patch(region, [first, *cores[1:]])))
            norms.append(magnitude(s))
        #: Over the leading variable, and as a root mean square over the others.
        self.norm = math.hypot(*norms)
        self._vectors, self._values = self._sampled()

    def _sampled(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The singular vectors and values of some random lines along the leading variable."""
        codes = uniform(chain_of(self.grid), _LINES, np.random.default_rng(0))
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
            total.reshape(-1, *shape), None, axes, "forward", True, threads.available()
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
        return to_dense(grid, patches, np.zeros(1, complex)).reshape(count, -1)

    def exactly(self, rows: NDArray[Any], frequencies: NDArray[np.int64]) -> NDArray[Any]:
        """Like `spectra`, from every point, at frequencies with axes (variable, number)."""
        total = np.zeros((len(rows), frequencies.shape[1]), complex)
        coding, lengths = coding_of(self.grid), np.array(self.grid.shape, float)[:, None]

        def waves(codes: Codes) -> NDArray[Any]:
            shares = np.array(coding.positions(codes), float) / lengths
            return np.exp(-2j * np.pi * shares.T @ frequencies)

        for positions, matrix, (region, cores) in self._parts:
            chain = chain_of(self.grid, region)
            vectors = waves(chain.coding.origin(region)) * share(self.grid, region)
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
    own = only(grid, [name])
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
        carry = triangle((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
    return carry.T
