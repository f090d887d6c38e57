"""An operand of the band route, separated at the bond behind its leading variable n.

Each patch is written as f(n, x) = sum_a U(n, a) t_a(x), with a dense matrix U of orthonormal
columns, and a train t in the other variables x whose first bond is a. From these factors come a
basis for the dependence on n, and the Fourier coefficients over x of any combinations
sum_n w(n) f(n, x). No array over both n and x is ever formed. Without a leading variable, n has one
value.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid, subgrid
from ..._grid.projector import compatible, without_variables
from ..._grid.variables import Integers
from ..._linalg.backend import frobenius_norm
from ..._linalg.dense import left_singular, qr, qr_triangle, svd
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT
from ..._sampling.points import uniform_points
from ..._tt.cores import Cores, fuse, mirrored
from ..._tt.evaluate import left_products
from ..._util import threads
from ..fourier.sampling import coarse_samples, overlaps_with_products
from .spectra import Shape, column_chunks, leading_vectors, shift_phases

_COMPONENT = "\0component"  # Numbers several functions of x. No user's variable has this name.
_LINES = 1024  # The random lines along n from which the basis comes.
_FUNCTIONS_PER_PASS = 16  # Dense arrays are mixed in batches, since a pass over them is slow.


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
            u, s, _ = svd(matrix @ _triangular_factor(cores) / root)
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
        codes = uniform_points(chain_of(self.grid), _LINES, np.random.default_rng(0))
        matrices, values, points = [], [], np.arange(_LINES)
        for positions, matrix, (region, cores) in self._terms:
            chain = chain_of(self.grid, region)
            agree = (chain.coding.values(codes, d, points) == value for d, value in region.items())
            inside = math.prod(agree, start=np.ones(_LINES, bool))
            indices = chain.indices(codes[:, inside])
            values.append(np.zeros((matrix.shape[1], _LINES), complex))
            values[-1][:, inside] = left_products(mirrored(cores), indices[::-1]).T
            matrices.append(np.zeros((length, matrix.shape[1]), complex))
            matrices[-1][positions] = matrix
        q, r = qr(np.hstack(matrices))
        vectors, singular = left_singular(r @ np.vstack(values))
        return q @ vectors, singular

    def basis(self, rtol: float) -> NDArray[Any]:
        """Orthonormal functions of n, as columns, that hold the random lines within `rtol`."""
        return leading_vectors(self._vectors, self._values, rtol)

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
                for chunk in column_chunks(samples):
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


def _triangular_factor(cores: Cores) -> NDArray[Any]:
    """The L of t = L Q with orthonormal functions Q, so that U L has the singular values of U t."""
    carry = np.ones((1, 1))
    for core in mirrored(cores):
        carry = qr_triangle((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
    return carry.T
