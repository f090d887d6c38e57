"""The system for one core, with all others fixed: direct while it is small, then iterative."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import cotengra
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._util.threads import cached_property
from .extended_precision import UNITS, Dense, Wide, product

_SMALL, _MOST_DIRECT, _MOST_WIDE = 150, 6000, 2500
# A factorisation in doubles gains enough digits up to this condition number.
_CONDITION = 1e13
# In multiplications: what an iteration costs beside its products, and writing out an entry.
_OVERHEAD, _WRITING = 1.5e6, 30
_MOST_ITERATIONS, _RESTART = 3000, 60


class Step(NamedTuple):
    change: Dense
    #: An estimate from below of the norm of the inverse. It is infinite for a singular system.
    inverse: float
    #: The norm of the residual that an iteration has left.
    unsolved: float = 0.0
    #: Whether the matrix may be Hermitian and definite.
    is_definite: bool = False
    is_done: bool = True


class Local:
    """The matrix between two sides, each with axes (test function, bond, basis function)."""

    def __init__(self, left: Wide, core: Dense, right: Wide, *, is_hermitian: bool) -> None:
        self._left, self._core, self._right, self._is_hermitian = left, core, right, is_hermitian
        self._shape = len(left.high), core.shape[1], len(right.high)
        self.size, dim = math.prod(self._shape), core.shape[1]
        # On a site that only labels systems, each index has a system of its own.
        is_diagonal = not core[:, ~np.eye(dim, dtype=bool)].any()
        self._blocks = dim if is_diagonal and self.size > _SMALL else 1

    def mirrored(self) -> "Local":
        core = self._core.swapaxes(0, 3)
        return Local(self._right, core, self._left, is_hermitian=self._is_hermitian)

    @cached_property
    def gross(self) -> float:
        """The size of its terms before they cancel, which rounding errors follow."""
        left, right = (abs(side.high).max(axis=(0, 2)) for side in (self._left, self._right))
        return float(np.linalg.norm(left[:, None] * abs(self._core).max(axis=(1, 2)) * right))

    def _with_site(self, slices: int = 0) -> Wide:
        """The left side with the site, in the same axes."""
        (rank, dim, _), states = self._shape, len(self._core)
        left = self._left.each(lambda m: m.swapaxes(1, 2).reshape(-1, states))
        both = product(left, Wide(self._core.reshape(states, -1)), slices)
        return both.each(
            lambda m: (
                m.reshape(rank, rank, dim, dim, -1)
                .transpose(0, 2, 4, 1, 3)
                .reshape(rank * dim, -1, rank * dim)
            )
        )

    def iterations_worth(self) -> int:
        """How many iterations to try before a direct solve."""
        if not self.fits:
            return _MOST_ITERATIONS
        (left, dim, right), states = self._shape, max(self._core.shape[::3])
        each = _OVERHEAD + self.size * ((states + dim + 4) * (left + right) + states**2 * dim)
        block = self.size / self._blocks
        direct = self.size * block * (block / (6 if self._is_hermitian else 3) + states + _WRITING)
        direct *= 3 if self._core.dtype.kind == "c" else 1
        return int(direct / each)

    @property
    def fits(self) -> bool:
        return self.size <= _MOST_DIRECT * self._blocks

    def direct(self, residual: Dense, slices: int, rng: np.random.Generator) -> Step:
        if self._blocks > 1:
            steps = [
                Local(
                    self._left,
                    self._core[:, [k]][:, :, [k]],
                    self._right,
                    is_hermitian=self._is_hermitian,
                ).direct(residual[:, [k]], slices, rng)
                for k in range(self._blocks)
            ]
            change = np.concatenate([step.change for step in steps], axis=1)
            return Step(
                change,
                max(step.inverse for step in steps),
                is_definite=all(step.is_definite for step in steps),
            )
        left = np.ascontiguousarray(self._with_site().high.swapaxes(1, 2))
        right = np.ascontiguousarray(self._right.high)

        def matrix() -> Dense:
            return (left[:, None] @ right).reshape(self.size, self.size)

        definite = _cholesky(matrix()) if self._is_hermitian else None
        step = _step(definite or _lu(matrix()), residual, rng)
        if step.inverse * self.gross > _CONDITION and slices > 1 and self.size <= _MOST_WIDE:
            return self._wide_step(residual, rng)
        return step._replace(is_definite=definite is not None)

    def _wide_step(self, residual: Dense, rng: np.random.Generator) -> Step:
        """An inverse without one right digit still takes 15 digits off the condition (Rump)."""
        count, rank, slices = self.size // self._shape[2], self._shape[2], len(UNITS) - 1
        matrix = product(
            self._with_site(slices).each(lambda m: m.swapaxes(1, 2).reshape(count**2, -1)),
            self._right.each(lambda m: m.swapaxes(0, 1).reshape(-1, rank**2)),
            slices,
        ).each(lambda m: m.reshape(count, count, rank, rank).swapaxes(1, 2).reshape(self.size, -1))
        nudge = 4 * UNITS[0] * self.gross * rng.uniform(1, 2, self.size)
        rough = Wide(_lu(matrix.high + np.diag(nudge))(np.eye(self.size)))
        inner = _lu(product(rough, matrix, slices).high)
        step = _step(
            lambda columns: inner(product(rough, Wide(columns), slices).high), residual, rng
        )
        return step._replace(is_definite=self._is_hermitian)

    def iterative(self, residual: Dense, x: Dense, aim: float, most: int) -> Step:
        """Until the residual's norm is below `aim`. `x` is the present core."""
        arrays = self._left.high, self._core, self._right.high
        contract, linalg = _contraction(*(a.shape for a in arrays)), scipy.sparse.linalg
        unit, shape = float(np.linalg.norm(residual)), (self.size, self.size)
        if unit <= aim:
            return Step(0 * residual, 0.0, unit, self._is_hermitian)
        matrix = linalg.LinearOperator(
            shape, lambda v: contract(*arrays, v.reshape(self._shape)).ravel(), dtype=x.dtype
        )
        inverse = linalg.LinearOperator(shape, self._preconditioner(x), dtype=x.dtype)
        rhs, options = residual.ravel() / unit, {"rtol": max(aim / unit, 1e-13), "M": inverse}
        with np.errstate(all="ignore"):
            if self._is_hermitian:
                change, info = linalg.cg(matrix, rhs, maxiter=most, **options)
            else:
                inner = min(_RESTART, most)
                change, info = linalg.gcrotmk(
                    matrix, rhs, m=inner, k=10, maxiter=-(-most // inner), **options
                )
            left = float(np.linalg.norm(rhs - matrix @ change)) if info else max(aim / unit, 1e-13)
        if not math.isfinite(left):
            return Step(0 * residual, 0.0, unit, is_done=False)
        gain = float(np.linalg.norm(change)) / (1 + left)
        return Step(
            unit * change.reshape(residual.shape), gain, unit * left, self._is_hermitian, not info
        )

    def _preconditioner(self, x: Dense) -> Callable[[Dense], Dense]:
        """Block Jacobi, in the eigenvectors of what the left side is in the mean field of `x`."""
        left, right = self._with_site().high, self._right.high
        x = x.reshape(len(left), -1)
        density = x.conj().T @ x if x.any() else np.eye(len(right))
        field = np.einsum("cd,csd->s", density, right) @ left
        field -= np.eye(len(field)) * field.trace() / len(field)
        parts = field + field.conj().T, (field - field.conj().T) * 1j
        basis = np.linalg.eigh(max(parts[: 1 + (x.dtype.kind == "c")], key=np.linalg.norm))[1]
        turned = (left.reshape(-1, len(basis)) @ basis).reshape(left.shape)
        blocks = np.tensordot(np.einsum("pa,psa->as", basis.conj(), turned), right, (1, 1))
        try:
            inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return lambda vector: vector
        adjoint = basis.conj().T
        return lambda v: (
            basis @ (inverses @ (adjoint @ v.reshape(x.shape))[..., None])[..., 0]
        ).ravel()


@lru_cache(maxsize=1024)
def _contraction(*shapes: tuple[int, ...]) -> Any:
    core = shapes[0][2], shapes[1][2], shapes[2][2]
    return cotengra.einsum_expression("arb,rijs,csd,bjd->aic", *shapes, core, optimize="optimal")


def _cholesky(matrix: Dense) -> Callable[[Dense], Dense] | None:
    """None unless it is definite, of either sign. The matrix is overwritten, as by `_lu`."""
    (factor,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
    (halfway,) = scipy.linalg.get_blas_funcs(("trsv",), (matrix,))
    if (sign := np.sign(matrix[0, 0].real)) < 0:
        np.negative(matrix, out=matrix)
    triangle, info = factor(matrix.T, lower=True, overwrite_a=True, clean=False)

    def solve(columns: Dense) -> Dense:
        """One by one, since LAPACK's solve for a few columns takes three times as long."""
        halves = (halfway(triangle, own, lower=True) for own in columns.T.conj())
        return (
            sign * np.transpose([halfway(triangle, b, lower=True, trans=2) for b in halves]).conj()
        )

    return None if info else solve


def _lu(matrix: Dense) -> Callable[[Dense], Dense]:
    factor, solve = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, _ = factor(matrix.T, overwrite_a=True)
    return lambda b: solve(factors, pivots, b, trans=1)[0]


def _step(solve: Callable[[Dense], Dense], residual: Dense, rng: np.random.Generator) -> Step:
    """Two steps of inverse iteration go along, which find the smallest singular value."""
    with np.errstate(all="ignore"):
        change, probe = solve(np.stack([residual.ravel(), rng.normal(size=residual.size)], 1)).T
        inverse = float(np.linalg.norm(solve(probe.conj()[:, None] / np.linalg.norm(probe))))
        inverse = max(inverse, float(np.linalg.norm(probe)) / math.sqrt(len(probe)))
        if not math.isfinite(inverse + float(np.linalg.norm(change))):
            return Step(0 * residual, math.inf)
    return Step(change.reshape(residual.shape), inverse)
