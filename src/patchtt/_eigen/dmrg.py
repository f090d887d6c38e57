"""Block DMRG: the sweeps of `_solve/amen.py`, with an eigenproblem at each site.

All vectors of the block share their bases, so degenerate levels converge together and stay
orthogonal. Each is weighted by the accuracy that it needs, and the guards then add little to the
bonds. With b = value * x, the residual and its enrichment are those of a linear system.

As in `solve`, the error is estimated from what the sweeps still change, extrapolated as a geometric
series. Levels near `sigma` are reached by growing the block from the nearer end of the spectrum.
Sweeps on the folded operator (A - sigma)^2 would be faster, but they settle on any localised level
near sigma, and nothing shows that a nearer one was missed.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._grid.chain import chain_of
from .._grid.digit_grid import DigitGrid
from .._linalg.extended_precision import EPS, MAX_SLICES, UNIT_ROUNDOFFS, Dense
from .._solve.amen import (
    LAYER_RATIO,
    MAX_SWEEPS,
    AMEnSweeps,
    boundary_layer,
    has_stalled,
    multiscale_lengths,
)
from .._solve.interfaces import FROBENIUS, Environment, SweepStatistics, SweepTolerances
from .._solve.local import LocalMatrix
from .._solve.system import Site, TTSystem
from .._tt.cores import Cores, add, max_bond, mirrored, scaled
from .._tt.matrices import MatrixCores, as_vector
from .._tt.rounding import norm, truncate
from .levels import GUARDS, Levels, Wanted, require_hermitian
from .lobpcg import lobpcg, orthonormal

_log = logging.getLogger("patchtt")

_STALL_SWEEPS = 8  # The sweeps have stalled if this many together do not halve the error.
_MAX_CORE_ENTRIES = 2**22  # Of a whole block. A sweep would take many minutes beyond that.
_MAX_BLOCK = 128  # The most levels to which a block grows on its way to sigma.
_MARGIN = 2  # The safety factor of the estimates.
_RATES = (0.1, 0.9)  # The least and the most of its error that a sweep is taken to leave.
_SHARE_OF_ERROR = 0.01  # Far from the goal, a sweep aims at this share of the error.
_TIGHTENING = 0.1  # The factor on that aim once a sweep no longer halves the error.
_ROUNDING = 10  # The rounding error of a value, in unit roundoffs of the matrix's terms.
_VECTOR_SHARE = 0.1  # The share of a vector's error for taking it out of the block.

_PLAIN_CONDITION = 3e3  # Up to this, LOBPCG is faster without a preconditioner.
_PLAIN_ITERATIONS = 10  # At each site. The next sites gain more than further ones would.
_MAX_ITERATIONS = 40  # The same with a preconditioner.
_LEAST_SHIFT = 8 * EPS  # Relative to a matrix's terms, this keeps it definite in doubles.
_SHIFT_GROWTH = 8  # A shift that does not reach below the spectrum grows by this factor.

_RANDOM_BOND = 10  # The random directions in the first bases, which break every symmetry.
_EXTRA_LOW_STATES = 32  # Those bases hold this many more low states than the block has vectors.
_MAX_STAGGERED = 3  # The variables that get alternating signs. Each doubles the first bases.

# The vectors carry weights that make 1 the size of what a bond may discard.
_TOLERANCES = SweepTolerances(np.array([1.0, math.inf]), math.inf, np.zeros(2))

_SWEEP_FORMAT = "sweep %d: %d levels, bond %d, %.2g times the goal"
_STALLED = (
    "the sweeps have stalled. The eigenvectors may have no low rank in this layout, or the levels "
    "may lie too densely. Loosen rtol, try another layout, or pass a good x0"
)
_TOO_LARGE = (
    "the eigenvectors have no low rank in this layout. Loosen rtol, ask for fewer levels, or try "
    "another layout"
)
_FAR_FROM_SIGMA = (
    "too many levels lie between sigma and the end of the spectrum. The sweeps have to find them "
    "all to know which are nearest. Move sigma towards an end, or use fewer sites"
)
_AT_ROUNDING = (
    "the entries of A cancel to their rounding errors. Loosen rtol or use fewer bits. A sum of "
    "ptt.operators' differences and potentials that was never compressed has no such limit"
)


class SweepOperator(NamedTuple):
    """A Hermitian matrix as one train, with what is known of its errors."""

    grid: DigitGrid
    cores: MatrixCores
    #: The relative error of the functions that went into it.
    known_error: float
    #: The relative rounding error of its cores, which is 0 if they are exact.
    eps: float


class _Block(NamedTuple):
    """The outcome of the sweeps, for every level of the block."""

    values: Dense
    #: A train whose first bond counts the vectors, or else its last one.
    cores: Cores
    errors: Dense
    vector_errors: Dense
    #: What has kept the errors from being smaller.
    cause: str


def by_sweeps(
    operator: SweepOperator,
    wanted: Wanted,
    guesses: Sequence[Cores],
    report: Callable[[float], None],
) -> Levels:
    """The `wanted` levels. The first bases hold the `guesses`.

    `report` is called after each sweep with the error in units of the goal.
    """
    if wanted.sigma is not None:
        negated = operator._replace(cores=scaled(operator.cores, -1))
        if _levels_below(negated, -wanted.sigma) < _levels_below(operator, wanted.sigma):
            return _from_below(negated, wanted.negated(), guesses, report).negated()
    return _from_below(operator, wanted, guesses, report)


def _levels_below(operator: SweepOperator, sigma: float) -> int:
    """A quick lower bound on the number of levels below `sigma`, as far as a block could reach."""
    return int(np.count_nonzero(_low_states(operator.cores, _MAX_BLOCK // 2)[1] < sigma))


def _from_below(
    operator: SweepOperator,
    wanted: Wanted,
    guesses: Sequence[Cores],
    report: Callable[[float], None],
) -> Levels:
    """The `wanted` levels, taken out of a block that holds all lower ones too."""
    block = _sweep_to_convergence(operator, wanted, guesses, report)
    chosen, vectors = wanted.among(block.values), []
    errors = block.vector_errors[chosen].copy()
    for number, weights in enumerate(np.eye(len(block.values))[chosen]):
        cores = _combination(block.cores, weights)
        # Only the square of its error may be cut. For a stiff matrix, a larger cut would leave a
        # staircase, which has a huge energy.
        vector, lost = truncate(
            scaled(cores, 1 / norm(cores)), _VECTOR_SHARE * errors[number] ** 2, 4 * EPS
        )
        assert vector is not None  # Its norm is 1.
        vectors.append(vector)
        errors[number] += lost
    failure = wanted.verdict(block.values, block.errors[chosen], errors, block.cause)
    if wanted.sigma is not None and chosen.stop == len(block.values):
        failure, errors = f"{_FAR_FROM_SIGMA}.", np.ones(wanted.k)
    return Levels(block.values[chosen], vectors, errors, wanted.gaps(block.values), failure)


def _combination(cores: Cores, weights: Dense) -> list[Dense]:
    """The combinations of a block's vectors with a vector or the rows of a matrix of `weights`."""
    if len(cores[0]) == 1:
        return mirrored(_combination(mirrored(cores), weights))
    return [np.tensordot(np.atleast_2d(weights), cores[0], 1), *cores[1:]]


def _sweep_to_convergence(
    operator: SweepOperator,
    wanted: Wanted,
    guesses: Sequence[Cores],
    report: Callable[[float], None],
) -> _Block:
    """The block of the lowest levels, up to the `wanted` ones if it gets that far.

    Each pass of the loop sets the accuracy of one sweep, runs it, estimates the error of each level
    from how far its value has dropped, and then stops, goes on, or enlarges the block.
    """
    size, values, tightening = wanted.k + GUARDS, np.zeros(0), 1.0
    for number in range(MAX_SWEEPS):
        if size > len(values):  # A larger block needs fresh bases, which hold its further levels.
            solver, start = _LocalEigensolver(wanted), _start(operator, guesses, size)
            sweeps = AMEnSweeps(TTSystem(operator.cores, start), start, solver, pointwise=False)
            sweeps.widen(size)
            statistics = sweeps.sweep(_TOLERANCES, last_site=0)
            values, errors = solver.values, np.full(len(solver.values), math.inf)
            misses: list[float] = []  # The error after each sweep, in units of the goal.
            # Ritz values are upper bounds, so this many levels certainly lie below sigma.
            if wanted.sigma is not None and values[-1] < wanted.sigma:
                if size > _MAX_BLOCK:
                    return _Block(values, sweeps.solution, errors, np.ones(size), _FAR_FROM_SIGMA)
                size = max(wanted.block_size(values), size + 1)
                continue
        aims = tightening * wanted.goals(solver.values)
        solver.begin_sweep(aims, errors, statistics.gross_norm, len(operator.cores))
        statistics = sweeps.sweep(_TOLERANCES)

        values, cores = solver.values, sweeps.solution
        errors, vector_errors, rounding = solver.estimates(statistics, len(cores))
        spread = abs(values).max() + values[-1] - values[0]
        known = operator.known_error * spread + operator.eps * statistics.gross_norm
        require_hermitian(solver.asymmetry, spread, (known + rounding.max()) / (spread or 1.0))
        chosen, goals = wanted.among(values), wanted.goals(values)
        goals[chosen] = wanted.tolerances(values)
        miss = max(
            (errors / np.maximum(goals / 2, rounding)).max(),
            (vector_errors[chosen] ** 2).max() / wanted.rtol * 2,
        )
        misses.append(miss)
        _log.debug(_SWEEP_FORMAT, number, len(values), max_bond(cores[:-1] or cores), miss)
        report(miss)

        cause = _AT_ROUNDING if (rounding > errors)[chosen].all() else _STALLED
        unweighted = _combination(cores, np.diag(1 / solver.weights))
        block = _Block(values, unweighted, errors + rounding, vector_errors, cause)
        # Only values that have settled show how many levels the block needs.
        if len(misses) > 1 and (errors < np.maximum(values[-1] - values[0], goals))[:-1].all():
            size = max(size, wanted.block_size(values))
        # The sweeps end once they converge, outgrow their limits or stall.
        if miss <= 1 and len(misses) > 1 and size == len(values):
            break
        if max(core.size for core in cores) * size > _MAX_CORE_ENTRIES:
            return block._replace(cause=_TOO_LARGE, errors=np.maximum(block.errors, 2 * goals))
        if size > len(values):
            if size > _MAX_BLOCK + wanted.k and chosen.stop == len(values):
                break
            continue
        if has_stalled(misses, _STALL_SWEEPS):
            break
        if len(misses) > 1 and misses[-2] / 2 < miss < 1 / _SHARE_OF_ERROR:
            tightening *= _TIGHTENING
    return block


def _start(operator: SweepOperator, guesses: Sequence[Cores], size: int) -> Cores:
    """A train whose bases hold the `guesses`, random and smooth functions, and low states.

    Sweeps on a stiff matrix cannot get from a smooth function to one that changes sign from point
    to point, which may lie as low. So each smooth function also comes with those signs.
    """
    grid, rng = operator.grid, np.random.default_rng(0)
    bonds = [1, *[_RANDOM_BOND] * (len(grid.sites) - 1), 1]
    shapes = zip(bonds, grid.site_dims, bonds[1:], strict=False)
    random = [rng.normal(size=shape) / math.sqrt(shape[0] * shape[1]) for shape in shapes]
    chain, lengths = chain_of(grid), multiscale_lengths(grid, grid.names)
    smooth = [boundary_layer(chain, {}, 0)]
    if lengths and max_bond(as_vector(operator.cores)) > 1:
        for k in range(math.ceil(math.log(min(max(lengths.values()), 1 / EPS), LAYER_RATIO))):
            smooth += [
                boundary_layer(chain, lengths, LAYER_RATIO**k, is_upper=up) for up in (False, True)
            ]
        for name in list(lengths)[:_MAX_STAGGERED]:
            smooth += [_staggered(grid, function, name) for function in smooth]
    functions = [
        *guesses,
        random,
        _low_states(operator.cores, size + _EXTRA_LOW_STATES)[0],
        *smooth,
    ]
    dtype = np.result_type(operator.cores[0], *(function[0] for function in functions))
    return [core.astype(dtype) for core in add(functions)]


def _low_states(matrix: MatrixCores, count: int) -> tuple[Cores, Dense]:
    """A train whose basis right of each bond holds the `count` lowest states of those sites.

    This is Wilson's numerical renormalisation group, with the mean over all sites further left.
    Sweeps alone cannot turn a whole domain of spins over, and would rest in a local minimum. The
    second result has the Ritz values of the whole chain in those bases.
    """
    means = [np.ones(1)]
    for core in matrix[:-1]:
        means.append(means[-1] @ core.trace(axis1=1, axis2=2) / core.shape[1])
    cores, projected = [], np.ones((1, 1, 1))  # Its axes are (bond, state, state).
    for core, mean in zip(reversed(matrix), reversed(means), strict=True):
        extended = np.tensordot(core, projected, 1).swapaxes(2, 3)
        extended = extended.reshape(len(core), core.shape[1] * projected.shape[1], -1)
        values, states = np.linalg.eigh(np.tensordot(mean, extended, 1))
        states = states[:, :count]
        projected = states.conj().T @ extended @ states
        cores.append(states.T.reshape(states.shape[1], core.shape[1], -1))
    return [cores[-1][:1], *reversed(cores[:-1])], values


def _staggered(grid: DigitGrid, cores: Cores, name: str) -> Cores:
    """A function times (-1)^n, where n is the index of the variable `name`."""
    result = []
    for core, site in zip(cores, grid.sites, strict=True):
        signs: Dense = np.ones(1)
        for digit in site:
            sign = -1 if digit[0] == name and grid.weight(digit) % 2 else 1
            signs = np.kron(signs, sign ** np.arange(grid.radix(digit)))
        result.append(core * signs[:, None])
    return result


class _LocalEigensolver:
    """Finds the lowest eigenvectors of each local matrix, and notes what a sweep has changed."""

    def __init__(self, wanted: Wanted) -> None:
        #: The precision of products, as for `ozaki_product`.
        self.slices = MAX_SLICES
        self.values = np.zeros(0)
        #: The norm of each vector in the block, root(|A| / aim). A truncation by 1 then changes its
        #: energy by at most the aim.
        self.weights = np.zeros(0)
        #: That of the last local matrix between the vectors.
        self.asymmetry = 0.0
        self._wanted, self._least_slices, self._window = wanted, MAX_SLICES, 0.0
        self._reset(np.zeros(0), 0.0)

    def _reset(self, aims: Dense, gross_norm: float) -> None:
        """Let each site leave the errors `aims` in the values, and clear the sweep's records."""
        self._aims = aims
        self.weights = np.sqrt(np.maximum(gross_norm / aims, 1 / _SHARE_OF_ERROR))
        # For each level: how far its value has dropped in this sweep, the square of how far its
        # vector has moved, and the largest error that a local iteration has left.
        self._drops, self._moves, self._unsolved = np.zeros((3, len(aims)))

    def begin_sweep(self, goals: Dense, errors: Dense, gross_norm: float, sites: int) -> None:
        """Set the accuracy and the precision of a sweep over some `sites`.

        It aims at the `goals` for the errors of the values, or at a share of their present `errors`
        if that is more. Those are infinite for a new block. `gross_norm` is the matrix's.
        """
        self._earlier_drops = np.where(np.isinf(errors), math.inf, self._drops)
        window = self._window = self._wanted.top_window(self.values)
        aims = np.maximum(goals, _SHARE_OF_ERROR * np.minimum(errors, window))
        self._reset(np.maximum(aims, UNIT_ROUNDOFFS[MAX_SLICES] * gross_norm) / sites, gross_norm)
        # Rounding stays about four digits below the error that the values may have.
        harmless = EPS**0.25 * window * self._wanted.rtol
        enough = (s for s in range(MAX_SLICES) if UNIT_ROUNDOFFS[s] * gross_norm < harmless)
        # The interfaces on one side still have the precision of the sweep before.
        earlier, self.slices = self.slices, next(enough, MAX_SLICES)
        self._least_slices = min(earlier, self.slices)

    def estimates(self, statistics: SweepStatistics, sites: int) -> tuple[Dense, Dense, Dense]:
        """After a sweep, the errors of the values and of the vectors, and the values' rounding.

        If each sweep leaves the share `rate` of the error, a geometric series gives what is left.
        A residual r also shows that a value is too high by at least |r|^2 / |A|.
        """
        gross = statistics.gross_norm
        with np.errstate(invalid="ignore", divide="ignore"):
            rate = np.nan_to_num(np.sqrt(self._drops / self._earlier_drops), nan=0.0).clip(*_RATES)
        margin = _MARGIN * np.maximum(rate / (1 - rate), 1)
        from_residual = (statistics.residual[FROBENIUS] / self.weights) ** 2 / (gross or 1.0)
        errors = np.maximum(margin * self._drops, from_residual / sites) + self._unsolved
        # A site leaves a vector as it is once its value is good enough, so that error counts too.
        windows = np.maximum(self._wanted.windows(self.values), self._window or math.inf)
        vector_errors = np.sqrt(margin**2 * self._moves + self._unsolved / windows)
        rounding = UNIT_ROUNDOFFS[self._least_slices] * gross + EPS * abs(self.values)
        return errors, vector_errors, _ROUNDING * rounding

    def can_solve(self, statistics: SweepStatistics) -> bool:
        return True

    def right_hand_side(self, site: Site, core: Dense, *, is_basis: bool) -> Site:
        """Each vector times its value. The interfaces of b are thus those of the bases."""
        factors = 1 if is_basis else np.repeat(self.values, core.shape[2] // len(self.values))
        return Site(site.matrix, core * factors)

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
    ) -> Dense:
        """What must be added to the block's `core` to give the weighted eigenvectors."""
        left, right = environment.left.galerkin.matrix, environment.right.galerkin.matrix
        matrix = LocalMatrix(left, environment.site.matrix, right, is_hermitian=True)
        statistics.gross_norm = max(statistics.gross_norm, matrix.gross_norm)
        shape = (*core.shape[:2], len(right.high))
        count, size = core.shape[2] // shape[2], math.prod(shape)
        start = np.moveaxis(core.reshape(*shape[:2], count, -1), 2, 0).reshape(count, size)
        multiply = matrix.multiplier(self.slices)
        if not len(self.values):  # At the very first site, the block comes from the whole matrix.
            start = np.eye(size, dtype=core.dtype)
            block = lobpcg(multiply, lambda r, _: r, start, count, lambda values: 0 * values, 0)
            start, self.values = block.vectors, block.values
            self._reset(np.full(count, math.inf), 0.0)
        start = orthonormal(start, start[:0])
        precondition, iterations = self._preconditioner(
            matrix, start.reshape(count, *shape), is_mirrored
        )
        block = lobpcg(multiply, precondition, start, count, lambda _: self._aims, iterations)

        outside = block.vectors - (block.vectors @ start.conj().T) @ start
        self.values, self.asymmetry = block.values, abs(block.matrix - block.matrix.conj().T).max()
        self._drops += np.maximum(block.first_values - block.values, 0)
        self._moves += np.linalg.norm(outside, axis=1) ** 2
        self._unsolved = np.maximum(self._unsolved, block.errors)
        weighted = (self.weights[:, None] * block.vectors).reshape(count, *shape)
        return np.moveaxis(weighted, 0, 2).reshape(core.shape) - core

    def _preconditioner(
        self, matrix: LocalMatrix, cores: Dense, is_mirrored: bool
    ) -> tuple[Callable[[Dense, Dense], Dense], int]:
        """An approximate inverse of the `matrix` minus a shift, and the iterations worth making."""
        values, gross = self.values, matrix.gross_norm
        window = max(self._wanted.top_window(values), UNIT_ROUNDOFFS[MAX_SLICES] * gross) or 1.0
        affordable = matrix.affordable_iterations() / len(cores)
        if gross < _PLAIN_CONDITION * window and affordable > _PLAIN_ITERATIONS:
            return lambda residuals, _: residuals / window, _PLAIN_ITERATIONS
        depth = max(values[-1] - values[0], window, _LEAST_SHIFT * gross)
        if matrix.fits_in_memory and affordable < _MAX_ITERATIONS:
            while not (inverse := matrix.shifted(depth - values[0]).definite_inverse()):
                depth *= _SHIFT_GROWTH
            factor = 1 + depth / window  # The shift makes the inverse too small by up to this.
            return lambda residuals, _: factor * inverse(residuals.T).T, _MAX_ITERATIONS
        # Block Jacobi needs the coarse digits on its left.
        shifted, axes = matrix.shifted(depth - values[0]), (2, 1, 0) if is_mirrored else (0, 1, 2)
        jacobi = (shifted.mirrored() if is_mirrored else shifted).block_jacobi(
            cores[0].transpose(axes)
        )

        def precondition(residuals: Dense, _: Dense) -> Dense:
            upright = (row.reshape(cores[0].shape).transpose(axes) for row in residuals)
            return np.array([jacobi(x).reshape(x.shape).transpose(axes).ravel() for x in upright])

        return precondition, _MAX_ITERATIONS
