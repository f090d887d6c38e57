"""Block DMRG: the sweeps of `_solve/amen.py`, with an eigenproblem at each site.

All vectors of the block share their bases, so degenerate levels converge together and stay
orthogonal. Each is weighted by the accuracy that it needs, and the guards then add little to the
bonds. With b = value * x, the residual and its enrichment are those of a linear system.

As in `solve`, the error is estimated from what the sweeps still change, extrapolated as a geometric
series. Levels near `sigma` are reached by growing the block from below. If there are too many
below, they are the lowest levels of the folded operator (A - sigma)^2 instead.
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
from .._solve.interfaces import FROBENIUS, Environment, Frame, SweepStatistics, SweepTolerances
from .._solve.local import LocalMatrix
from .._solve.system import Site, TTSystem, mirrored_matrix, plus_identity
from .._tt.cores import Cores, add, max_bond, mirrored, scaled
from .._tt.matrices import MatrixCores, as_vector, matrix_product
from .._tt.rounding import norm, truncate
from .._util.routes import RouteDeclined
from .levels import GUARDS, Levels, Wanted, require_hermitian
from .lobpcg import lobpcg, orthonormal

_log = logging.getLogger("patchtt")

_STALL_SWEEPS = 8  # The sweeps have stalled if this many together do not halve the error.
_MAX_CORE_ENTRIES = 2**22  # Of a whole block. A sweep would take many minutes beyond that.
_MAX_LEVELS_BELOW = 24  # With more levels below sigma than this, folding is cheaper.
_FOLDED_SHARE = 0.03  # The tolerance for the folded operator, relative to that for A.
_MARGIN = 2  # The safety factor of the estimates.
_RATES = (0.1, 0.9)  # The least and the most of its error that a sweep is taken to leave.
_SHARE_OF_ERROR = 0.01  # Far from the goal, a sweep aims at this share of the error.
_TIGHTENING = 0.1  # The factor on that aim once a sweep no longer halves the error.
_ROUNDING = 10  # The rounding error of a value, in unit roundoffs of the matrix's terms.
_VECTOR_SHARE = 0.1  # The share of a vector's error for taking it out of the block.

_MAX_WHOLE_SIZE = 1500  # Up to this size, new vectors come from the whole local matrix.
_PLAIN_CONDITION = 3e3  # Up to this, LOBPCG is faster without a preconditioner.
_PLAIN_ITERATIONS = 10  # At each site. The next sites gain more than further ones would.
_MAX_ITERATIONS = 40  # The same with a preconditioner.
_LEAST_SHIFT = 8 * EPS  # Relative to a matrix's terms, this keeps it definite in doubles.
_SHIFT_GROWTH = 8  # A shift that does not reach below the spectrum grows by this factor.

_START_BOND = 6  # The random part of the first bases has this many directions beyond the block's.
_MAX_STAGGERED = 3  # The variables that get alternating signs. Each doubles the first bases.

# The vectors carry weights that make 1 the size of what a bond may discard.
_TOLERANCES = SweepTolerances(np.array([1.0, math.inf]), math.inf, np.zeros(2))

_STALLED = (
    "the sweeps have stalled. The eigenvectors may have no low rank in this layout, or the levels "
    "may lie too densely. Loosen rtol, try another layout, or pass a good x0"
)
_TOO_LARGE = (
    "the eigenvectors have no low rank in this layout. Loosen rtol, ask for fewer levels, or try "
    "another layout"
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
    try:
        block = _sweep_to_convergence(operator, wanted, guesses, report)
    except RouteDeclined:
        block = _folded(operator, wanted, guesses, report)
    chosen, vectors = wanted.among(block.values), []
    errors = block.vector_errors[chosen].copy()
    for number, weights in enumerate(np.eye(len(block.values))[chosen]):
        cores = _combination(block.cores, weights)
        # For a stiff matrix the bases are kept whole, since a staircase would have a huge energy.
        vector, lost = truncate(
            scaled(cores, 1 / norm(cores)), _VECTOR_SHARE * errors[number] ** 2, 4 * EPS
        )
        assert vector is not None  # Its norm is 1.
        vectors.append(vector)
        errors[number] += lost
    failure = wanted.verdict(block.values, block.errors[chosen], errors, block.cause)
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
    """The block. It declines if too many levels lie below `sigma`.

    Each pass of the loop sets the accuracy of one sweep, runs it, estimates the error of each level
    from how far its value has dropped, and then stops, goes on, or enlarges the block.
    """
    size, sites = wanted.k + GUARDS, len(operator.cores)
    solver = _LocalEigensolver(wanted)
    start = _start(operator, guesses, size)
    sweeps = AMEnSweeps(TTSystem(operator.cores, start), start, solver, pointwise=False)
    misses: list[float] = []
    tightening, slices = 1.0, MAX_SLICES
    for number in range(MAX_SWEEPS):
        if size > len(solver.values):
            sweeps.widen(size)
            statistics = sweeps.sweep(_TOLERANCES, last_site=0)
            errors = gains = np.full(len(solver.values), math.inf)
            misses.clear()
        # The errors that this sweep aims at, and the precision that its products need for them.
        values, gross = solver.values, statistics.gross_norm
        window = wanted.windows(values)[wanted.among(values).stop - 1]
        aims = np.maximum(
            tightening * wanted.goals(values), _SHARE_OF_ERROR * np.minimum(errors, window)
        )
        aims = np.maximum(aims, UNIT_ROUNDOFFS[MAX_SLICES] * gross)
        enough = (
            s
            for s in range(MAX_SLICES)
            if UNIT_ROUNDOFFS[s] * gross < EPS**0.25 * window * wanted.rtol
        )
        slices, solver.slices = solver.slices, next(enough, MAX_SLICES)
        solver.begin_sweep(aims / sites, gross)

        statistics = sweeps.sweep(_TOLERANCES)
        values, gross = solver.values, statistics.gross_norm
        chosen, goals = wanted.among(values), wanted.goals(values)
        size_of_values = abs(values).max() + values[-1] - values[0]
        rounding = _ROUNDING * (
            UNIT_ROUNDOFFS[min(slices, solver.slices)] * gross + EPS * abs(values)
        )
        allowed = operator.known_error * size_of_values + operator.eps * gross + rounding.max()
        require_hermitian(solver.asymmetry, size_of_values, allowed / (size_of_values or 1.0))

        # If each sweep leaves the share `rate` of the error, a geometric series gives what is left.
        # A residual r also shows that a value is too high by at least |r|^2 / |A|.
        with np.errstate(invalid="ignore", divide="ignore"):
            rate = np.nan_to_num(np.sqrt(solver.gains / gains), nan=0.0).clip(*_RATES)
        gains = solver.gains
        margin = _MARGIN * np.maximum(rate / (1 - rate), 1)
        from_residual = (statistics.residual[FROBENIUS] / solver.weights) ** 2 / (gross or 1.0)
        errors = np.maximum(margin * gains, from_residual / sites) + solver.unsolved
        # A site leaves a vector as it is once its value is good enough, so that error counts too.
        windows = np.maximum(wanted.windows(values), window or math.inf)
        vector_errors = np.sqrt(margin**2 * solver.moves + solver.unsolved / windows)
        goals[chosen] = wanted.tolerances(values)
        miss = max(
            (errors / np.maximum(goals / 2, rounding)).max(),
            (vector_errors[chosen] ** 2).max() / wanted.rtol * 2,
        )
        cores = sweeps.solution
        _log.debug(
            "sweep %d: %d levels, bond %d, %.2g times the goal",
            number,
            len(values),
            max_bond(cores[:-1] or cores),
            miss,
        )
        report(miss)

        cause = _AT_ROUNDING if (rounding > errors)[chosen].all() else _STALLED
        block = _Block(
            values,
            _combination(cores, np.diag(1 / solver.weights)),
            errors + rounding,
            vector_errors,
            cause,
        )
        misses.append(miss)
        # Only values that have settled show how many levels the block needs.
        if len(misses) > 1 and (errors < np.maximum(values[-1] - values[0], goals))[:-1].all():
            size = max(size, wanted.block_size(values))
        if chosen.start > _MAX_LEVELS_BELOW:
            raise RouteDeclined("too many levels lie below sigma")
        if size > len(values):
            continue
        if miss <= 1 and len(misses) > 1:
            break
        if max(core.size for core in cores) * len(values) > _MAX_CORE_ENTRIES:
            return block._replace(cause=_TOO_LARGE, errors=np.maximum(block.errors, 2 * goals))
        if has_stalled(misses, _STALL_SWEEPS):
            break
        if len(misses) > 1 and miss > misses[-2] / 2 and miss < 1 / _SHARE_OF_ERROR:
            tightening *= _TIGHTENING
    return block


def _start(operator: SweepOperator, guesses: Sequence[Cores], size: int) -> Cores:
    """A train whose bases hold the `guesses`, random functions, and smooth ones of all widths.

    Sweeps on a stiff matrix cannot get from a smooth function to one that changes sign from point
    to point, which may lie as low. So each smooth function also comes with those signs.
    """
    grid, rng = operator.grid, np.random.default_rng(0)
    bonds = [1, *[size + _START_BOND] * (len(grid.sites) - 1), 1]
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
    functions = [*guesses, random, *smooth]
    dtype = np.result_type(operator.cores[0], *(function[0] for function in functions))
    return [core.astype(dtype) for core in add(functions)]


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


def _folded(
    operator: SweepOperator,
    wanted: Wanted,
    guesses: Sequence[Cores],
    report: Callable[[float], None],
) -> _Block:
    """The levels nearest `sigma`, from the lowest of (A - sigma)^2.

    Those at equal distances on both sides are then told apart by the Rayleigh-Ritz method for A.
    """
    assert wanted.sigma is not None
    shifted = plus_identity(operator.cores, -wanted.sigma)
    square = operator._replace(cores=matrix_product(shifted, shifted), eps=max(operator.eps, EPS))
    lowest = Wanted(wanted.k, None, _FOLDED_SHARE * wanted.rtol)
    folded = _sweep_to_convergence(square, lowest, guesses, report)

    squares, windows = folded.values, lowest.windows(folded.values)
    ties = squares - squares[wanted.k - 1] <= math.sqrt(lowest.rtol) * windows[wanted.k - 1]
    count = int(np.count_nonzero(ties))
    offsets, rotation = np.linalg.eigh(_projected(shifted, folded.cores)[:count, :count])
    variances = abs(abs(rotation.T) ** 2 @ squares[:count] - offsets**2)
    reach = math.sqrt(max(squares[-1], squares[count - 1] + windows[count - 1], 0))
    errors = np.maximum(variances, folded.errors[:count].max()) / np.maximum(
        reach - abs(offsets), EPS * reach
    )
    # The block ends with a zero vector, which stands for the nearest level outside.
    mixing = np.zeros((count + 1, len(squares)), rotation.dtype)
    mixing[:count, :count] = rotation.T
    return _Block(
        wanted.sigma + np.append(offsets, reach),
        _combination(folded.cores, mixing),
        np.append(errors, 0),
        np.full(count + 1, folded.vector_errors[:count].max()),
        folded.cause,
    )


def _projected(matrix: MatrixCores, block: Cores) -> Dense:
    """The `matrix` between the vectors of a `block`."""
    if len(block[0]) > 1:
        matrix, block = mirrored_matrix(matrix), mirrored(block)
    interface = Frame.at_end(pointwise=False).galerkin
    for site, core in zip(matrix, block, strict=True):
        interface = interface.extended(Site(site, core), core, MAX_SLICES)
        interface = interface.projected(core.reshape(-1, core.shape[2]), MAX_SLICES)
    return interface.matrix.high[:, 0]


class _LocalEigensolver:
    """Finds the lowest eigenvectors of each local matrix, and notes what a sweep has changed."""

    def __init__(self, wanted: Wanted) -> None:
        self.slices = MAX_SLICES
        self.values = np.zeros(0)
        #: The norm of each vector in the block.
        self.weights = np.zeros(0)
        #: For each level, how far its value has dropped, and the square of how far it has moved.
        self.gains = self.moves = np.zeros(0)
        #: The largest error of each value that a local iteration has left.
        self.unsolved = np.zeros(0)
        #: That of the last local matrix between the vectors.
        self.asymmetry = 0.0
        self._wanted, self._aims = wanted, np.zeros(0)

    def begin_sweep(self, aims: Dense, gross_norm: float) -> None:
        """Let each site of the next sweep leave the errors `aims` in the values."""
        self._aims = aims
        self.weights = np.sqrt(np.maximum(gross_norm / aims, 1 / _SHARE_OF_ERROR))
        self.gains, self.moves, self.unsolved = np.zeros((3, len(aims)))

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
        if count > len(self.values):  # The block has grown.
            more = np.eye(size) if size <= _MAX_WHOLE_SIZE else rng.normal(size=(count, size))
            start = more.astype(core.dtype) if len(more) == size else np.vstack([start, more])
            block = lobpcg(multiply, lambda r, _: r, start, count, lambda values: 0 * values, 0)
            start, self.values = block.vectors, block.values
            self.begin_sweep(np.full(count, math.inf), 0.0)
        start = orthonormal(start, start[:0])
        precondition, iterations = self._preconditioner(
            matrix, start.reshape(count, *shape), is_mirrored
        )
        block = lobpcg(multiply, precondition, start, count, lambda _: self._aims, iterations)

        outside = block.vectors - (block.vectors @ start.conj().T) @ start
        self.values, self.asymmetry = block.values, abs(block.matrix - block.matrix.conj().T).max()
        self.gains += np.maximum(block.first_values - block.values, 0)
        self.moves += np.linalg.norm(outside, axis=1) ** 2
        self.unsolved = np.maximum(self.unsolved, block.errors)
        weighted = (self.weights[:, None] * block.vectors).reshape(count, *shape)
        return np.moveaxis(weighted, 0, 2).reshape(core.shape) - core

    def _preconditioner(
        self, matrix: LocalMatrix, cores: Dense, is_mirrored: bool
    ) -> tuple[Callable[[Dense, Dense], Dense], int]:
        """An approximate inverse of the `matrix` minus a shift, and the iterations worth making."""
        values, gross = self.values, matrix.gross_norm
        window = self._wanted.windows(values)[self._wanted.among(values).stop - 1]
        window = max(window, UNIT_ROUNDOFFS[MAX_SLICES] * gross) or 1.0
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
