"""The local problem of a sweep: the Galerkin system for one core, with all others fixed.

`LocalSolver` solves for the correction to a core from a residual in extended precision, so that
successive sweeps act as iterative refinement. `LocalMatrix` has the linear algebra: Cholesky or LU
while that is cheaper, and otherwise CG or GCROT with a block Jacobi preconditioner. A matrix that
is too ill-conditioned for doubles gets Rump's preconditioner. Nothing here knows how a sweep moves.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy

from .._linalg.extended_precision import (
    EPS,
    MAX_SLICES,
    Dense,
    DoubleDouble,
    concatenated,
    ozaki_product,
)
from .._util.interrupts import imported
from .._util.threads import cached_property
from .interfaces import FROBENIUS, PEAK, Environment, SweepStatistics, SweepTolerances
from .system import Site

#: The condition number beyond which 0, 1 and 2 slices leave too few digits.
MAX_CONDITION = (1e12, 1e13, 1e26)
#: The rounding errors of a core, relative to its norm.
CORE_NOISE = 4 * EPS

_FIRST_SWEEP_RTOL = 1e-4  # For iterations on a core, before the size of the solution is known.
# The error that iterations leave is oscillatory, and so below the bound from their residual by
# about the root of the condition number. This fraction of that factor is relied on.
_TRUSTED_SMOOTHING = 1 / 30
_MIN_ITERATIONS = 10  # With time for fewer, iterations are not worth a try.
_MAX_ITERATIONS = 3000  # Where no direct solve could take over.
_KRYLOV_DIMENSION = 60  # GCROT restarts after this many iterations.
_MIN_KRYLOV_RTOL = 1e-13  # Iterations in doubles get no further.
_MAX_DIRECT_SIZE = 6000  # Such a complex matrix takes 0.6 GB.
_MAX_RUMP_SIZE = 2500  # Products in extended precision hold many matrices of this size.
_ITERATION_OVERHEAD = 1.5e6  # What one iteration costs beside its products, in multiplications.
_COST_PER_ENTRY = 30  # What writing out one entry of the matrix costs, likewise.

#: Applies the inverse of a matrix to some columns.
_Inverse: TypeAlias = Callable[[Dense], Dense]


class LocalSolution(NamedTuple):
    """The solution of one local system, and what the solve has shown of its matrix."""

    correction: Dense
    #: A lower bound on the norm of the inverse. It is infinite for a singular matrix.
    inverse_norm: float
    #: The norm of the residual that iterations have left.
    residual: float = 0.0
    #: Whether the matrix may be Hermitian and definite.
    is_definite: bool = False
    has_converged: bool = True
    iterations: int = 0


class LocalSolver:
    """Solves the local systems of successive sweeps, and remembers which methods have failed."""

    def __init__(self, slices: int, *, is_hermitian: bool, max_condition: float = math.inf) -> None:
        #: The precision of residuals, as for `ozaki_product`. It may be lowered at any time.
        self.slices = slices
        #: Whether all local matrices so far may have been Hermitian and definite.
        self.is_definite = is_hermitian
        self._max_condition = max_condition
        self._failed_iterations: dict[int, int] = {}  # By site, the most that did not suffice.

    def can_solve(self, statistics: SweepStatistics) -> bool:
        """Whether the precision suffices for the condition number that a sweep has found."""
        return statistics.condition <= min(MAX_CONDITION[self.slices], self._max_condition)

    def right_hand_side(self, site: Site, core: Dense, *, is_basis: bool) -> Site:
        """The `site` with its core of b, which for a linear system does not depend on x.

        `core` is the iterate's, or if it `is_basis` the orthonormal one that replaces it.
        """
        return site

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
        """What must be added to `core` to solve its system. `statistics` is updated.

        `position` counts the site from the start of the chain, and `is_mirrored` says whether the
        environment has that start on its right.
        """
        left, right = environment.left.galerkin, environment.right.galerkin
        site = environment.site
        residual = left.extended(site, core, self.slices).residual(right, self.slices)
        residual = residual.reshape(core.shape)
        matrix = LocalMatrix(left.matrix, site.matrix, right.matrix, is_hermitian=self.is_definite)
        statistics.gross_norm = max(statistics.gross_norm, matrix.gross_norm)
        inverse_norm = max(statistics.previous_inverse_norm, statistics.inverse_norm)
        condition = inverse_norm * statistics.gross_norm
        leverage = environment.leverage()
        statistics.leverage = max(statistics.leverage, leverage)

        # Iterations get as long as a direct solve would take, unless they have failed here before.
        solution, budget = None, matrix.affordable_iterations()
        needed = max(2 * self._failed_iterations.get(position, 0), condition**0.25, _MIN_ITERATIONS)
        if budget > needed or not matrix.fits_in_memory:
            allowed = _allowed_error(core, tolerances, condition, leverage)
            atol = allowed / (inverse_norm or math.inf)
            # The preconditioner needs the coarse digits on its left.
            upright, axes = (matrix.mirrored(), (2, 1, 0)) if is_mirrored else (matrix, (0, 1, 2))
            solution = upright.iterate(residual.transpose(axes), core.transpose(axes), atol, budget)
            solution = solution._replace(correction=solution.correction.transpose(axes))
            statistics.cost += solution.iterations * matrix.iteration_cost
            if not solution.has_converged and matrix.fits_in_memory:
                self._failed_iterations[position] = budget
                solution = None
        if solution is None:
            solution = matrix.solve(residual, self.slices, rng)
            statistics.cost += matrix.direct_cost

        self.is_definite &= solution.is_definite
        statistics.inverse_norm = max(statistics.inverse_norm, solution.inverse_norm)
        statistics.local_residual = max(statistics.local_residual, solution.residual)
        return solution.correction


def _allowed_error(
    core: Dense, tolerances: SweepTolerances, condition: float, leverage: float
) -> float:
    """How large the bound on a core's error may be that follows from its residual."""
    size = float(np.linalg.norm(core))
    likely = tolerances.likely_error[FROBENIUS]
    if leverage:
        likely = min(likely, tolerances.likely_error[PEAK] / leverage)
    slack = max(_TRUSTED_SMOOTHING * math.sqrt(condition), 1.0)
    allowed = min(tolerances.guaranteed_error, slack * (likely or _FIRST_SWEEP_RTOL * size))
    return float(max(allowed, CORE_NOISE * size))


class LocalMatrix:
    """The matrix that acts on one core: a `core` of A between two interface matrices.

    `left` and `right` have the axes (test function, bond of A, basis function).
    """

    def __init__(
        self, left: DoubleDouble, core: Dense, right: DoubleDouble, *, is_hermitian: bool
    ) -> None:
        self._left, self._core, self._right = left, core, right
        self._is_hermitian = is_hermitian
        self._shape = len(left.high), core.shape[1], len(right.high)
        self._size = math.prod(self._shape)
        self.fits_in_memory = self._size <= _MAX_DIRECT_SIZE

    def mirrored(self) -> "LocalMatrix":
        core = self._core.swapaxes(0, 3)
        return LocalMatrix(self._right, core, self._left, is_hermitian=self._is_hermitian)

    def shifted(self, shift: float) -> "LocalMatrix":
        """With `shift` times the identity added, through one more index of both bonds."""
        left, right = (
            concatenated([side, DoubleDouble(np.eye(len(side.high))[:, None])], 1)
            for side in (self._left, self._right)
        )
        core = np.pad(self._core, ((0, 1), (0, 0), (0, 0), (0, 1)))
        core[-1, :, :, -1] = shift * np.eye(self._shape[1])
        return LocalMatrix(left, core, right, is_hermitian=self._is_hermitian)

    def multiplier(self, slices: int) -> Callable[[Dense], Dense]:
        """A function that multiplies flat cores, given as rows, at a precision of `slices`."""
        if not slices:
            arrays = self._left.high, self._core, self._right.high
            contract = _contraction(*(array.shape for array in arrays), self._shape)
            return lambda rows: np.array(
                [contract(*arrays, x.reshape(self._shape)).ravel() for x in rows]
            )
        rank = self._shape[2]
        height = self._size // rank
        left = self._left_with_site(slices).reshape(-1, height)
        right = self._right.reshape(rank, -1).transpose(1, 0)

        def multiply(rows: Dense) -> Dense:
            columns = DoubleDouble(
                rows.reshape(-1, height, rank).swapaxes(0, 1).reshape(height, -1)
            )
            half = ozaki_product(left, columns, slices).reshape(height, -1, len(rows), rank)
            half = half.transpose(2, 0, 1, 3).reshape(len(rows) * height, -1)
            return ozaki_product(half, right, slices).high.reshape(rows.shape)

        return multiply

    def definite_inverse(self) -> _Inverse | None:
        """The inverse by Cholesky's method, or None unless the matrix is definite."""
        return _cholesky(self._to_dense())

    @cached_property
    def gross_norm(self) -> float:
        """The size of its terms before they cancel."""
        left, right = (abs(side.high).max(axis=(0, 2)) for side in (self._left, self._right))
        return float(np.linalg.norm(left[:, None] * abs(self._core).max(axis=(1, 2)) * right))

    @property
    def iteration_cost(self) -> float:
        """In multiplications."""
        left, dim, right = self._shape
        bond = max(self._core.shape[0], self._core.shape[3])
        products = self._size * ((bond + dim + 4) * (left + right) + bond**2 * dim)
        return float(_ITERATION_OVERHEAD + products)

    @property
    def direct_cost(self) -> float:
        """That of writing the matrix out and factorising it, in multiplications."""
        bond = max(self._core.shape[0], self._core.shape[3])
        factorising = self._size / (6 if self._is_hermitian else 3)
        cost = float(self._size**2 * (factorising + bond + _COST_PER_ENTRY))
        return 3 * cost if self._core.dtype.kind == "c" else cost

    def affordable_iterations(self) -> int:
        """The number of iterations that cost as much as a direct solve."""
        if not self.fits_in_memory:
            return _MAX_ITERATIONS
        return int(self.direct_cost / self.iteration_cost)

    def solve(self, rhs: Dense, slices: int, rng: np.random.Generator) -> LocalSolution:
        """Solve directly for `rhs`, which is shaped like a core and has a precision of `slices`."""
        cholesky = self.definite_inverse() if self._is_hermitian else None
        solution = _solve_and_probe(cholesky or lu_inverse(self._to_dense()), rhs, rng)
        is_beyond_doubles = solution.inverse_norm * self.gross_norm > MAX_CONDITION[1]
        if is_beyond_doubles and slices == MAX_SLICES and self._size <= _MAX_RUMP_SIZE:
            solution = _solve_and_probe(self._rump_inverse(rng), rhs, rng)
            return solution._replace(is_definite=self._is_hermitian)
        return solution._replace(is_definite=cholesky is not None)

    def _left_with_site(self, slices: int = 0) -> DoubleDouble:
        """The left interface times the core of A, with the axes of an interface matrix."""
        rank, dim, _ = self._shape
        bond = len(self._core)
        left = self._left.transpose(0, 2, 1).reshape(-1, bond)
        product = ozaki_product(left, DoubleDouble(self._core.reshape(bond, -1)), slices)
        product = product.reshape(rank, rank, dim, dim, -1).transpose(0, 2, 4, 1, 3)
        return product.reshape(rank * dim, -1, rank * dim)

    def _to_dense(self) -> Dense:
        left = np.ascontiguousarray(self._left_with_site().high.swapaxes(1, 2))
        return (left[:, None] @ np.ascontiguousarray(self._right.high)).reshape(self._size, -1)

    def _rump_inverse(self, rng: np.random.Generator) -> _Inverse:
        """The inverse of M as (R M)^-1 R, where R is an inverse that was computed in doubles.

        R need not have one right digit. If R M is formed in extended precision, its condition
        number is still about 15 digits smaller than that of M (Rump).
        """
        rank = self._shape[2]
        rows = self._size // rank
        left = self._left_with_site(MAX_SLICES).transpose(0, 2, 1).reshape(rows**2, -1)
        right = self._right.transpose(1, 0, 2).reshape(-1, rank**2)
        matrix = ozaki_product(left, right, MAX_SLICES).reshape(rows, rows, rank, rank)
        matrix = matrix.transpose(0, 2, 1, 3).reshape(self._size, -1)
        # A random diagonal of the size of rounding errors keeps the LU from a zero pivot.
        shifts = CORE_NOISE * self.gross_norm * rng.uniform(1, 2, self._size)
        rough = DoubleDouble(lu_inverse(matrix.high + np.diag(shifts))(np.eye(self._size)))
        inverse = lu_inverse(ozaki_product(rough, matrix, MAX_SLICES).high)
        return lambda columns: inverse(ozaki_product(rough, DoubleDouble(columns), MAX_SLICES).high)

    def iterate(self, rhs: Dense, core: Dense, atol: float, iterations: int) -> LocalSolution:
        """Solve for `rhs` by CG or GCROT, to a residual of `atol` or for this many `iterations`.

        `core` is the present core of x, to which the preconditioner is adapted.
        """
        scale = float(np.linalg.norm(rhs))
        if scale <= atol:
            return LocalSolution(0 * rhs, 0.0, scale, self._is_hermitian)
        times = self.multiplier(0)

        def operator(apply: Callable[[Dense], Dense]) -> Any:
            return scipy.sparse.linalg.LinearOperator(
                (self._size, self._size),
                lambda vector: apply(vector.reshape(self._shape)).ravel(),
                dtype=core.dtype,
            )

        products = 0

        def multiply(x: Dense) -> Any:
            nonlocal products
            products += 1
            return times(x[None])

        matrix, b = operator(multiply), rhs.ravel() / scale
        rtol = max(atol / scale, _MIN_KRYLOV_RTOL)
        options = {"rtol": rtol, "M": operator(self.block_jacobi(core))}
        with np.errstate(all="ignore"):
            if self._is_hermitian:
                x, info = scipy.sparse.linalg.cg(matrix, b, maxiter=iterations, **options)
            else:
                m = min(_KRYLOV_DIMENSION, iterations)
                cycles = math.ceil(iterations / m)
                x, info = scipy.sparse.linalg.gcrotmk(
                    matrix, b, m=m, k=10, maxiter=cycles, **options
                )
            residual = float(np.linalg.norm(b - matrix @ x)) if info else rtol
        if not math.isfinite(residual):
            return LocalSolution(0 * rhs, 0.0, scale, has_converged=False, iterations=products)
        inverse_norm = float(np.linalg.norm(x)) / (1 + residual)
        correction = scale * x.reshape(rhs.shape)
        return LocalSolution(
            correction, inverse_norm, scale * residual, self._is_hermitian, not info, products
        )

    def block_jacobi(self, core: Dense) -> Callable[[Dense], Dense]:
        """A preconditioner that inverts one block on the right basis for each left function.

        The left functions are the eigenvectors of the matrix averaged over the right side with the
        density matrix of `core`, or rather of its Hermitian or its skew part, whichever is larger.
        """
        left, right = self._left_with_site().high, self._right.high
        x = core.reshape(len(left), -1)
        density = x.conj().T @ x if x.any() else np.eye(len(right))
        mean = np.einsum("cd,csd->s", density, right) @ left
        mean -= np.eye(len(mean)) * mean.trace() / len(mean)
        hermitian = mean + mean.conj().T
        if x.dtype.kind == "c":
            hermitian = max(hermitian, (mean - mean.conj().T) * 1j, key=np.linalg.norm)
        basis = np.linalg.eigh(hermitian)[1]
        rotated = (left.reshape(-1, len(basis)) @ basis).reshape(left.shape)
        blocks = np.tensordot(np.einsum("pa,psa->as", basis.conj(), rotated), right, (1, 1))
        try:
            inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return lambda y: y
        adjoint = basis.conj().T
        return lambda y: basis @ (inverses @ (adjoint @ y.reshape(x.shape))[..., None])[..., 0]


def _solve_and_probe(inverse: _Inverse, rhs: Dense, rng: np.random.Generator) -> LocalSolution:
    """Solve for `rhs`, and estimate the norm of the inverse by two steps of inverse iteration."""
    with np.errstate(all="ignore"):
        x, probe = inverse(np.stack([rhs.ravel(), rng.normal(size=rhs.size)], 1)).T
        norm = float(np.linalg.norm(inverse(probe.conj()[:, None] / np.linalg.norm(probe))))
        norm = max(norm, float(np.linalg.norm(probe)) / math.sqrt(len(probe)))
        if not math.isfinite(norm + float(np.linalg.norm(x))):
            return LocalSolution(0 * rhs, math.inf)
    return LocalSolution(x.reshape(rhs.shape), norm)


def _cholesky(matrix: Dense) -> _Inverse | None:
    """None unless the Hermitian `matrix` is definite, of either sign. It is overwritten."""
    (potrf,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
    (trsv,) = scipy.linalg.get_blas_funcs(("trsv",), (matrix,))
    sign = np.sign(matrix[0, 0].real)
    if sign < 0:
        np.negative(matrix, out=matrix)
    factor, info = potrf(matrix.T, lower=True, overwrite_a=True, clean=False)

    def solve(columns: Dense) -> Dense:
        # One column at a time, since LAPACK's solve for a few columns takes three times as long.
        forward = (trsv(factor, column, lower=True) for column in columns.T.conj())
        return sign * np.transpose([trsv(factor, y, lower=True, trans=2) for y in forward]).conj()

    return None if info else solve


def lu_inverse(matrix: Dense) -> _Inverse:
    """It overwrites `matrix`, and gives infinities without a warning if that is singular."""
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, _ = getrf(matrix.T, overwrite_a=True)
    return lambda columns: getrs(factors, pivots, columns, trans=1)[0]


@lru_cache(maxsize=1024)
def _contraction(*shapes: tuple[int, ...]) -> Any:
    """The product of a left interface, a core of A, a right interface and a core of x."""
    cotengra = imported("cotengra")
    return cotengra.einsum_expression("arb,rijs,csd,bjd->aic", *shapes, optimize="optimal")
