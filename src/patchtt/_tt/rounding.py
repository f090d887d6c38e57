"""Norms, and SVD truncation with a known Frobenius error.

A train from all its values, with a known Frobenius error.

Trains with orthogonal left sides as one, by a single sweep from the right.
"""

import math
from collections.abc import Hashable, Sequence
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import (
    Array,
    array_like,
    checked_finite,
    concatenate,
    detached,
    frobenius_norm,
    to_numpy,
)
from .._linalg.dense import left_singular, matmul, qr, qr_triangle, real_matmul, svd
from .cores import Cores

#: Singular values this many times the rounding unit of the operands' norm are noise.
NOISE_IN_EPS = 4


class Rounded(NamedTuple):
    #: None if nothing is left of the train.
    cores: list[Array] | None
    #: The Frobenius norm of what was discarded.
    error: float


class RoundingBudget:
    """A Frobenius error to spend over the bonds of one train. Their errors add as squares.

    Singular values up to `noise` are rounding errors, and go whatever the budget. So do those
    beyond the first `most`.
    """

    def __init__(self, allowed: float, noise: float, most: float = math.inf) -> None:
        self.allowed, self.noise, self._most = allowed, noise, most
        self.spent = 0.0

    def part(self, share: float) -> float:
        """The error that is this share of what is left."""
        used = self.spent / (self.allowed or 1.0)
        return self.allowed * math.sqrt(share * max(1 - used**2, 0.0))

    def rank(self, values: Array, share: float, weights: NDArray[np.float64] | float = 1.0) -> int:
        """How many singular values to keep, for at most `share` of what is left, and charge it.

        `weights` multiplies the error of each rank from 0 to the number of values.
        """
        s = to_numpy(values).astype(float)
        checked_finite(s[0] + self.allowed + self.noise, values)
        unit = max(s[0], self.allowed) or 1.0  # Keeps the squares in range.
        tails = np.zeros(len(s) + 1)
        tails[:-1] = np.cumsum((s[::-1] / unit) ** 2)[::-1]
        tails *= weights**2
        left = max((self.allowed / unit) ** 2 - (self.spent / unit) ** 2, 0.0)
        within = int(np.argmax(tails <= left * share))
        rank = max(1, int(min(within, int(np.count_nonzero(s > self.noise)), self._most)))
        self.spent = math.hypot(self.spent, unit * math.sqrt(tails[rank]))
        return rank


def norm(cores: Cores) -> float:
    """The Frobenius norm."""
    return checked_finite(float(stable_norm(cores)), cores[0])


def stable_norm(cores: Cores) -> Array:
    """The norm, with no gradient. QR keeps it accurate for a difference of near equals."""
    carry = array_like(np.ones((1, 1)), cores[0])
    for core in map(detached, cores):
        product = carry @ core.reshape(core.shape[0], -1)
        carry = qr_triangle(product.reshape(-1, core.shape[2]))
    return abs(carry[0, 0])


def gram_norm(cores: Cores) -> Array:
    """The norm by matrix products alone: quick, but blind to cancellation."""
    if isinstance(cores[0], np.ndarray) and (plain := _unscaled_norm(cores)):
        return plain
    square, logarithm = squared_norm(cores)
    return abs(square) ** 0.5 * ar.do("exp", logarithm)


def _unscaled_norm(cores: Cores) -> Array | None:
    """None unless every Gram matrix is well within the range of its type."""
    gram, least = np.ones((1, 1), cores[0].dtype), float(np.finfo(cores[0].dtype).tiny) ** 0.25
    with np.errstate(all="ignore"):
        for core in cores:
            gram = _next_gram(gram, core)
            if not least < abs(gram.trace()) < 1 / least:
                return None
    return abs(gram[0, 0].real) ** 0.5


def _next_gram(gram: Array, core: Array) -> Array:
    left, _, right = core.shape
    return core.reshape(-1, right).conj().T @ (gram @ core.reshape(left, -1)).reshape(-1, right)


def squared_norm(cores: Cores) -> tuple[Array, Array]:
    """The squared norm as ``square * exp(2 * logarithm)``, with the gradient in the square."""
    gram, logarithm = array_like(np.ones((1, 1)), cores[0]), 0.0
    for core in cores:
        size = _size_of(core)
        gram = _next_gram(gram, core / size)
        growth = _size_of(gram)
        gram = gram / growth
        logarithm = logarithm + ar.do("log", size) + ar.do("log", growth) / 2
    return gram[0, 0].real, logarithm


def _size_of(array: Array) -> Array:
    largest = abs(detached(array)).max()
    return largest + (largest == 0)


def left_orthogonal(cores: Cores) -> list[Array]:
    """The same train with all its weight in the last core."""
    result = list(cores)
    for site in range(len(result) - 1):
        left, dim, right = result[site].shape
        q, r = qr(result[site].reshape(-1, right))
        result[site] = q.reshape(left, dim, -1)
        following = result[site + 1]
        result[site + 1] = (r @ following.reshape(right, -1)).reshape(len(r), *following.shape[1:])
    return result


def truncate(cores: Cores, allowed: float, noise: float) -> Rounded:
    """Lower the bonds while discarding at most `allowed` in all."""
    return truncate_orthogonal(left_orthogonal(cores), allowed, noise)


def truncate_orthogonal(
    cores: Cores, allowed: float, noise: float, bond: float = math.inf
) -> Rounded:
    """`truncate` for a left-orthogonal train. The result has all its weight in the first core."""
    cores = list(cores)
    total = frobenius_norm(cores[-1])
    if total <= max(allowed, noise * (1 + len(cores) / 4)):  # Rounding errors grow with length.
        return Rounded(None, total)
    budget = RoundingBudget(allowed, noise, bond)
    # A bond's share follows its size, since each rank saved on it is worth that much more.
    sizes = np.cumsum([0] + [core.shape[0] for core in cores[1:]])
    for site in range(len(cores) - 1, 0, -1):
        left, dim, right = cores[site].shape
        u, s, vh = svd(cores[site].reshape(left, -1))
        rank = budget.rank(s, left / sizes[site])
        cores[site] = vh[:rank].reshape(rank, dim, right)
        before = cores[site - 1]
        product = before.reshape(-1, left) @ (u[:, :rank] * s[:rank])
        cores[site - 1] = product.reshape(*before.shape[:2], rank)
    return Rounded(cores, budget.spent)


# Larger arrays are first cut down to their rank in the middle of the chain.
_LARGE = 2**16
# That takes this share of the budget, by an estimate that is multiplied by a margin.
_SHARE, _MARGIN = 0.4, 1.5
_SAMPLE, _LARGE_SIDE = 32, 512


def tt_svd(
    values: Array, dims: Sequence[int], budget: RoundingBudget, cap: float
) -> list[Array] | None:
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


def leading_rows(matrix: Array, budget: RoundingBudget, share: float) -> tuple[Array, Array]:
    """A matrix as some coefficients times orthonormal rows, for a share of the budget."""
    rows = None
    if isinstance(matrix, np.ndarray) and min(matrix.shape) >= _LARGE_SIDE:
        allowed = max(_SHARE * budget.part(share), 2 * _MARGIN * budget.noise)
        found, error = _row_space(matrix, allowed, 0.7 * min(matrix.shape))
        if error <= allowed:
            share *= 1 - min(error / (budget.part(share) or 1.0), 1.0) ** 2
            budget.spent = math.hypot(budget.spent, error)
            rows, matrix = found, matmul(matrix, found.conj().T)
    v, s = left_singular(matrix.T)
    v = v[:, : budget.rank(s, share)]
    return matmul(matrix, v.conj()), v.T if rows is None else matmul(v.T, rows)


def _row_space(matrix: NDArray[Any], allowed: float, most: float) -> tuple[NDArray[Any], float]:
    """Orthonormal rows from random mixtures of a matrix's, and a bound on what they miss."""
    rng, basis, count = np.random.default_rng(0), matrix[:0], _SAMPLE
    while True:
        mixed = real_matmul(rng.normal(size=(count, len(matrix))), matrix)
        mixed -= (mixed @ basis.conj().T) @ basis
        error = _MARGIN * frobenius_norm(mixed) / math.sqrt(count)
        if len(basis) >= most or (len(basis) and error <= allowed):
            return basis, error
        new = qr(mixed.T)[0].T
        if len(basis):  # What was rounding noise is not orthogonal to the earlier rows.
            new = qr((new - (new @ basis.conj().T) @ basis).T)[0].T
        basis = np.vstack([basis, new])
        count = max(_SAMPLE, len(basis) // 4)


def _from_the_left(
    rest: Array, dims: Sequence[int], budget: RoundingBudget, cap: float, later: int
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


def join_orthogonal(
    trains: Sequence[Cores], labels: Sequence[Sequence[Hashable]], budget: RoundingBudget
) -> list[Array]:
    """Their sum, with all its weight in the first core. Each is left-orthogonal.

    At each bond, trains with the same label have the same left side, and others orthogonal ones.
    """
    carries = dict.fromkeys(range(len(trains)), array_like(np.ones((1, 1)), trains[0][0]))
    # A bond's share follows its size, since each rank saved on it is worth that much more.
    sizes = [
        sum(len(cores[site]) ** 2 for cores in trains) ** 0.5 for site in range(len(trains[0]))
    ]
    result = []
    for site in reversed(range(len(trains[0]))):
        blocks: dict[int, Array] = {}
        firsts: dict[Hashable, int] = {}
        for number, carry in carries.items():
            left, dim, right = (core := trains[number][site]).shape
            block = (core.reshape(-1, right) @ carry).reshape(left, -1)
            first = firsts.setdefault(labels[site - 1][number] if site else None, number)
            blocks[first] = block if first == number else blocks[first] + block
        rows = concatenate(list(blocks.values()), 0)
        if site:
            weights, rows = leading_rows(rows, budget, sizes[site] / sum(sizes[1 : site + 1]))
            ends = np.cumsum([len(block) for block in blocks.values()]).tolist()
            carries = {
                k: weights[end - len(blocks[k]) : end] for k, end in zip(blocks, ends, strict=True)
            }
        result.append(rows.reshape(len(rows), dim, -1))
    return result[::-1]
