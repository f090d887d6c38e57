"""The sweeps of the alternating minimal energy method (AMEn) of Dolgov and Savostyanov.

A sweep visits the cores in turn. At each, a `LocalSolver` solves the Galerkin system between the
orthonormal bases on both sides. The next bond then gets a new basis, with three kinds of direction:
those that the solution needs; a few spare ones, which later solves turn towards the error; and the
residual enrichment. In a pointwise solve, the enrichment includes spikes at the sample points with
the worst residual, since a narrow feature has no weight in the residual's norm.

The same sweeps serve a block of eigenvectors. These share all cores but the one being solved for,
whose right bond also counts them (Dolgov, Khoromskij, Oseledets and Savostyanov). The
file ends with what both uses share around the sweeps: their first bases, and the test for a stall.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._grid.chain import Chain
from .._grid.digit_grid import DigitGrid
from .._linalg.dense import svd
from .._linalg.extended_precision import Dense
from .._tt.cores import Cores, mirrored
from .._tt.rounding import left_orthogonal
from .interfaces import (
    FROBENIUS,
    NO_ROWS,
    PEAK,
    Environment,
    Frame,
    SweepStatistics,
    SweepTolerances,
)
from .local import CORE_NOISE
from .system import Site, TTSystem

MAX_SWEEPS = 80  # In one run.
LAYER_RATIO = 4  # Each boundary layer in the first bases is this many times thinner than the last.
MIN_MULTISCALE_LENGTH = 2**7  # The sweeps find all scales of a shorter variable by themselves.

_SPARE_DIRECTIONS = 2  # A bond keeps these beyond what the solution needs.
_GROWTH = 0.25  # A bond that has none to spare grows by this fraction.
_MIN_BOND = 8  # Enrichment fills every bond up to this size, which costs next to nothing.
# With the exponent 1, a slope would count as much as its function. The spare directions make up
# for the difference.
_ENERGY_EXPONENT = 2 / 3
_RESIDUAL_NOISE = 8 * CORE_NOISE  # The rounding errors of a residual, relative to its terms.


class CoreSolver(Protocol):
    """What a sweep asks of the solver of its local problems. `LocalSolver` describes it."""

    slices: int

    def can_solve(self, statistics: SweepStatistics) -> bool: ...

    def right_hand_side(self, site: Site, core: Dense, *, is_basis: bool) -> Site: ...

    def correction(
        self,
        core: Dense,
        environment: Environment,
        tolerances: SweepTolerances,
        statistics: SweepStatistics,
        rng: np.random.Generator,
        *,
        position: int,
        is_mirrored: bool,
    ) -> Dense: ...


_Solver = TypeVar("_Solver", bound=CoreSolver)


class AMEnSweeps(Generic[_Solver]):
    """An iterate for a `system`, beginning with the train `start`, and the sweeps that improve it.

    Every sweep runs from left to right and ends by mirroring the iterate and the system. Between
    sweeps, all cores but the first are thus orthonormal, and `_frames[k]` covers the last k sites.
    """

    def __init__(self, system: TTSystem, start: Cores, solver: _Solver, *, pointwise: bool) -> None:
        self.solver = solver
        self._width = 1  # The number of vectors.
        self._sites = list(map(Site, system.matrix, system.rhs))
        matrix = [np.ascontiguousarray(core.swapaxes(0, 3)) for core in reversed(system.matrix)]
        self._mirrored_sites = list(map(Site, matrix, mirrored(system.rhs)))
        self._is_mirrored = False
        self._inverse_norm = 0.0
        self._rng = np.random.default_rng(0)
        self._frames = [Frame.at_end(pointwise=pointwise)]
        cores = left_orthogonal(mirrored(start))
        for site, core in zip(self._mirrored_sites, cores[:-1], strict=False):
            frame = self._frames[-1]
            weights = self._rng.normal(size=core.shape[2])
            tests = self._sketch_basis(np.zeros((len(frame.sketch.rhs.high) * core.shape[1], 0)), 2)
            with_rhs = solver.right_hand_side(site, core, is_basis=True)
            self._frames.append(
                frame.advanced(with_rhs, core, solver.slices, tests, weights, NO_ROWS)
            )
        self._cores = mirrored(cores)

    @property
    def solution(self) -> list[Dense]:
        """The iterate. The vectors of a block are counted by the outer bond at one of its ends."""
        first = self._cores[0]
        cores = [first.reshape(first.shape[1], self._width, -1).swapaxes(0, 1), *self._cores[1:]]
        return mirrored(cores) if self._is_mirrored else cores

    def widen(self, width: int) -> None:
        """Make a block of the start and zero vectors, of a `width` that the first site can hold."""
        _, dim, rank = self._cores[0].shape
        self._width = min(width, dim * rank)
        self._cores[0] = np.pad(self._cores[0], ((0, 0), (0, 0), (0, (self._width - 1) * rank)))

    def sweep(self, tolerances: SweepTolerances, last_site: float = math.inf) -> SweepStatistics:
        """Improve each core in turn.

        The sweep breaks off after `last_site`, or where the solver's precision does not suffice.
        No further sweep is possible then, unless that was at the first site.
        """
        statistics = SweepStatistics(self._inverse_norm)
        cores, frames = self._cores, self._frames[:1]
        for k, site in enumerate(self._mirrored_sites if self._is_mirrored else self._sites):
            environment = Environment(frames[-1], site, self._frames[-1 - k].repeated(self._width))
            correction = self.solver.correction(
                cores[k],
                environment,
                tolerances,
                statistics,
                self._rng,
                position=len(cores) - 1 - k if self._is_mirrored else k,
                is_mirrored=self._is_mirrored,
            )
            if not self.solver.can_solve(statistics):
                return statistics
            cores[k] = cores[k] + correction
            statistics.change = np.hypot(statistics.change, environment.norms_of(correction))
            # The peak that earlier sites saw counts for less, as the solution has moved since.
            earlier_peak = statistics.size[PEAK] * (1 - 1 / len(cores))
            statistics.size = np.maximum(environment.norms_of(cores[k]), (0.0, earlier_peak))
            if k >= last_site:
                return statistics
            if k + 1 < len(cores):
                frames.append(self._advance(k, environment, tolerances, statistics))
        self._cores, self._frames = mirrored(cores), frames
        self._cores[0] = self._cores[0].swapaxes(0, 1).reshape(1, cores[-1].shape[1], -1)
        self._is_mirrored = not self._is_mirrored
        self._inverse_norm = statistics.inverse_norm
        return statistics

    def _advance(
        self,
        k: int,
        environment: Environment,
        tolerances: SweepTolerances,
        statistics: SweepStatistics,
    ) -> Frame:
        """Truncate and enrich the bond after core `k`, and return the frame on its left.

        The core becomes orthonormal, and the norms of the residual are noted in `statistics`.
        """
        left, site, right = environment
        rank, dim, _ = shape = self._cores[k].shape
        basis, weights, rows, count = _truncate(self._cores[k], environment, tolerances, statistics)
        core = (basis @ (weights[:, None] * rows)).reshape(shape)
        site = self.solver.right_hand_side(site, core, is_basis=False)

        residual = left.galerkin.extended(site, core).residual(right.sketch)
        enrichment = svd(residual - basis @ (basis.conj().T @ residual))[0][:, :count]
        leading, sizes, _ = svd(left.sketch.extended(site, core).residual(right.sketch))
        residual_peak, worst = 0.0, NO_ROWS
        if left.points and right.points:
            residual = left.points.interface.extended(site, core).residual(right.points.interface)
            residual_peak = abs(residual).max()
            noise = _RESIDUAL_NOISE * statistics.gross_norm * environment.norms_of(core)[PEAK]
            harmless = tolerances.truncation[PEAK] / (statistics.inverse_norm or 1.0)
            worst = _pivot_rows(residual, (count + 1) // 2, max(harmless, noise))
            enrichment = np.hstack([left.points.spikes(worst, dim), enrichment])[:, : count + 1]
        residual_norms = np.array([np.linalg.norm(sizes), residual_peak])
        statistics.residual = np.fmax(statistics.residual, residual_norms)

        basis = np.linalg.qr(np.hstack([basis, enrichment]))[0]
        coefficients = basis.conj().T @ core.reshape(len(basis), -1)
        self._cores[k] = basis.reshape(rank, dim, -1)
        following = self._cores[k + 1]
        following = np.tensordot(
            coefficients.reshape(-1, self._width, len(following)), following, 1
        )
        self._cores[k + 1] = following.swapaxes(1, 2).reshape(
            len(following), following.shape[2], -1
        )
        weights = np.append(weights, np.zeros(basis.shape[1] - len(weights)))
        tests = self._sketch_basis(leading, count)
        site = self.solver.right_hand_side(site, self._cores[k], is_basis=True)
        return left.advanced(site, self._cores[k], self.solver.slices, tests, weights, worst)

    def _sketch_basis(self, leading: Dense, count: int) -> Dense:
        """Test functions that can show `count` directions of the residual on the way back.

        They are its `leading` directions and at least one random one.
        """
        leading = leading[:, : count + 1]
        random = self._rng.normal(size=(len(leading), count + 2 - leading.shape[1]))
        return np.linalg.qr(np.hstack([leading, random]))[0]


def _truncate(
    core: Dense, environment: Environment, tolerances: SweepTolerances, statistics: SweepStatistics
) -> tuple[Dense, Dense, Dense, int]:
    """The three factors of a truncated SVD of `core`, and the number of directions to add.

    A direction is needed if its norm or its largest value at a sample point exceeds the tolerance.
    """
    u, s, vh = svd(core.reshape(-1, core.shape[2]))
    functions = u.reshape(*core.shape[:2], -1)
    norms, peaks = s, s * environment.peaks_of(functions, vh)
    if tolerances.weighs_energy:
        norms = s * _energy_weights(functions, vh, environment, statistics)
    allowed = tolerances.truncation
    with np.errstate(over="ignore"):
        scores = np.maximum(norms / allowed[FROBENIUS], peaks / allowed[PEAK])
    scores[s <= CORE_NOISE * s[0]] = 0
    needed = int(np.count_nonzero(scores > 1))
    kept = np.sort(np.argsort(-scores, kind="stable")[: needed + _SPARE_DIRECTIONS])
    count = 1 if len(kept) == needed + _SPARE_DIRECTIONS else 2 + int(_GROWTH * needed)
    return u[:, kept], s[kept], vh[kept], max(count, _MIN_BOND - len(kept))


def _energy_weights(
    functions: Dense, rows: Dense, environment: Environment, statistics: SweepStatistics
) -> Dense:
    """How much more than its norm each singular direction counts, by its Rayleigh quotient.

    A slope within a cell is tiny, but without it the function that it belongs to is a staircase,
    which a stiff matrix suppresses as a whole.
    """
    left, site, right = environment
    applied = left.galerkin.extended(site, functions).matrix.high
    on_left = np.einsum("pj,psj->sj", functions.reshape(len(applied), -1).conj(), applied)
    on_right = np.einsum("jc,csj->sj", rows.conj(), right.galerkin.matrix.high @ rows.T)
    energies = abs((on_left * on_right).sum(axis=0))
    relative = energies / statistics.gross_norm * statistics.condition**0.5
    return np.maximum(relative, 1) ** _ENERGY_EXPONENT


def _pivot_rows(matrix: Dense, count: int, threshold: float) -> Dense:
    """The rows of up to `count` pivots above `threshold`, in an LU with complete pivoting."""
    rows = []
    for _ in range(count):
        row, column = divmod(int(abs(matrix).argmax()), matrix.shape[1])
        if not abs(matrix[row, column]) > threshold:
            break
        rows.append(row)
        matrix = matrix - np.outer(matrix[:, column] / matrix[row, column], matrix[row])
    return np.array(rows, np.int64)


def multiscale_lengths(grid: DigitGrid, names: Iterable[str]) -> dict[str, int]:
    """The lengths of those `names` that are so long that the first bases must hold their scales.

    At a bond between two variables, a sweep improves the scales that the bases have and finds only
    the next one. A `boundary_layer` of each width supplies the others.
    """
    lengths = {name: grid.variables[name].length for name in names}
    return {name: length for name, length in lengths.items() if length >= MIN_MULTISCALE_LENGTH}


def boundary_layer(
    chain: Chain, lengths: Mapping[str, int], rate: float, *, is_upper: bool = False
) -> Cores:
    """exp(-rate * d) on a `chain` with norm 1, where d is the distance from a corner.

    The distance is the sum over the variables in `lengths`, each in units of its length. The corner
    is that of their first points, or if it `is_upper` that of their last.
    """
    cores = []
    for digits in chain.digits:
        exponent = np.zeros(1)
        for digit in digits:
            step = rate * chain.grid.weight(digit) / lengths.get(digit[0], math.inf)
            distances = step * np.arange(chain.grid.radix(digit))
            exponent = np.add.outer(exponent, distances[::-1] if is_upper else distances).ravel()
        values = np.exp(-exponent) * (exponent < 40)  # The rest is below rounding.
        cores.append((values / np.linalg.norm(values)).reshape(1, -1, 1))
    return cores


def has_stalled(errors: Sequence[float], sweeps: int) -> bool:
    """Whether the last `sweeps` together have failed to halve the least of the earlier `errors`."""
    return min(errors[-sweeps:]) > min(errors[:-sweeps], default=math.inf) / 2
