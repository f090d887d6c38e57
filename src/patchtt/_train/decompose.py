"""A train from all its values, with a known Frobenius error."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .backend import Array, magnitude
from .linalg import left_singular, qr, real_times, times
from .rounding import Budget

# Larger arrays are first cut down to their rank in the middle of the chain.
_LARGE = 2**16
# That takes this share of the budget, by an estimate that is multiplied by a margin.
_SHARE, _MARGIN = 0.4, 1.5
_SAMPLE, _LARGE_SIDE = 32, 512


def decompose(values: Array, dims: Sequence[int], budget: Budget, cap: float) -> list[Array] | None:
    """A left-orthogonal train; None as soon as a bond passes the cap.

    SVDs from the left would pass over the whole array at each of the first sites.
    """
    size = math.prod(dims)
    cut = 1 + int(np.argmin([abs(math.log(n * n / size)) for n in accumulate(dims, mul)]))
    matrix = values.reshape(math.prod(dims[:cut]), -1)
    if size < _LARGE or min(matrix.shape) < 4 * _SAMPLE or not isinstance(values, np.ndarray):
        return _from_the_left(values.reshape(1, -1), dims, budget, cap, 0)
    allowed = max(_SHARE * budget.allowed, 2 * _MARGIN * budget.noise)
    rows, error = _row_space(matrix, allowed, min(min(matrix.shape) / 2, 2 * cap + 2 * _SAMPLE))
    if error > allowed:
        if len(rows) >= 2 * cap + 2 * _SAMPLE:
            return None
        return _from_the_left(values.reshape(1, -1), dims, budget, cap, 0)
    budget.spent = math.hypot(budget.spent, error)
    left = (matrix @ rows.conj().T).reshape(1, -1)
    first = _from_the_left(left, [*dims[:cut], len(rows)], budget, cap, len(dims) - cut - 1)
    second = first and _from_the_left(first[-1][:, :, 0] @ rows, dims[cut:], budget, cap, 0)
    return first and second and first[:-1] + second


def leading_rows(matrix: Array, budget: Budget, share: float) -> tuple[Array, Array]:
    """A matrix as some coefficients times orthonormal rows, for a share of the budget."""
    rows = None
    if isinstance(matrix, np.ndarray) and min(matrix.shape) >= _LARGE_SIDE:
        allowed = max(_SHARE * budget.part(share), 2 * _MARGIN * budget.noise)
        found, error = _row_space(matrix, allowed, 0.7 * min(matrix.shape))
        if error <= allowed:
            share *= 1 - min(error / (budget.part(share) or 1.0), 1.0) ** 2
            budget.spent = math.hypot(budget.spent, error)
            rows, matrix = found, times(matrix, found.conj().T)
    v, s = left_singular(matrix.T)
    v = v[:, : budget.rank(s, share)]
    return times(matrix, v.conj()), v.T if rows is None else times(v.T, rows)


def _row_space(matrix: NDArray[Any], allowed: float, most: float) -> tuple[NDArray[Any], float]:
    """Orthonormal rows from random mixtures of a matrix's, and a bound on what they miss."""
    rng, basis, count = np.random.default_rng(0), matrix[:0], _SAMPLE
    while True:
        mixed = real_times(rng.normal(size=(count, len(matrix))), matrix)
        mixed -= (mixed @ basis.conj().T) @ basis
        error = _MARGIN * magnitude(mixed) / math.sqrt(count)
        if len(basis) >= most or (len(basis) and error <= allowed):
            return basis, error
        new = qr(mixed.T)[0].T
        if len(basis):  # What was rounding noise is not orthogonal to the earlier rows.
            new = qr((new - (new @ basis.conj().T) @ basis).T)[0].T
        basis = np.vstack([basis, new])
        count = max(_SAMPLE, len(basis) // 4)


def _from_the_left(
    rest: Array, dims: Sequence[int], budget: Budget, cap: float, later: int
) -> list[Array] | None:
    """`rest` has a row for each index of the first bond, and `later` bonds share the budget."""
    cores = []
    for site, dim in enumerate(dims[:-1]):
        block = rest.reshape(len(rest) * dim, -1)
        u, s = left_singular(block)
        rank = budget.rank(s, 1 / (len(dims) - 1 - site + later))
        if rank > cap:
            return None
        cores.append(u[:, :rank].reshape(len(rest), dim, rank))
        rest = u[:, :rank].conj().T @ block
    return [*cores, rest[:, :, None] * 1]  # Never a view of the caller's array.
