"""TT rounding and TT-SVD with a known Frobenius error (Oseledets, SIAM J. Sci. Comput. 33, 2295).

Both truncate an SVD at each bond, in a gauge where the errors of the bonds are orthogonal and add
as squares. A `RoundingBudget` chooses the ranks and keeps that sum. Large numpy matrices are first
reduced by an adaptive randomised range finder.

The file has four parts: norms, the rounding of a train (`truncate`), the rounding of a sum of
orthogonal trains (`join_orthogonal`), and the decomposition of a dense array (`tt_svd`).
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
from .cores import Cores, extend_prefixes

NOISE_IN_EPS = 4  # Singular values below this many rounding units of the norm are noise.

WORST_ROUNDING_IN_EPS = 1000  # What a long computation, such as a user's or quimb's, may lose.
PROBE_MARGIN = 1.5  # A norm that is estimated from random vectors is overstated by this factor.
_FINDER_BLOCK = 32  # The range finder draws at least this many random vectors at a time.
_FINDER_SHARE = 0.4  # It may spend this share of the error, and the SVDs spend the rest.
_FINDER_MIN_SIDE = 512  # It is faster than one SVD only if both sides of a matrix are this long.
_FINDER_MIN_ENTRIES = 2**16  # It is faster than the many SVDs of a TT-SVD from this size on.


class Rounded(NamedTuple):
    """The result of a truncation."""

    #: None if nothing is left of the train.
    cores: list[Array] | None
    #: The Frobenius norm of what was discarded.
    error: float


class RoundingBudget:
    """A Frobenius error, `allowed`, to spend over the bonds of one train.

    Singular values up to `noise` are rounding errors, and go whatever the budget. So do those
    beyond the first `max_rank`. `spent` is the error so far.
    """

    def __init__(self, allowed: float, noise: float, max_rank: float = math.inf) -> None:
        self.allowed = allowed
        self.noise = noise
        self._max_rank = max_rank
        self.spent = 0.0

    def part(self, share: float) -> float:
        """The error whose square is `share` of what is left of the squared budget."""
        used = self.spent / (self.allowed or 1.0)
        return self.allowed * math.sqrt(share * max(1 - used**2, 0.0))

    def charge(self, error: float) -> None:
        """Record an error that is orthogonal to the earlier ones."""
        self.spent = math.hypot(self.spent, error)

    def rank(self, values: Array, share: float, weights: NDArray[np.float64] | None = None) -> int:
        """How many singular values to keep, for at most `share` of what is left, and charge it.

        `weights` multiplies the error of each rank from 0 to the number of values.
        """
        s = to_numpy(values).tolist()
        checked_finite(s[0] + self.allowed + self.noise, values)
        unit = max(s[0], self.allowed) or 1.0  # This keeps the squares in range.
        tails = list(accumulate([(value / unit) ** 2 for value in reversed(s)], initial=0.0))[::-1]
        if weights is not None:
            tails = (weights**2 * tails).tolist()
        limit = share * max((self.allowed / unit) ** 2 - (self.spent / unit) ** 2, 0.0)
        rank = 0
        while rank < min(len(s), self._max_rank) and tails[rank] > limit and s[rank] > self.noise:
            rank += 1
        rank = max(rank, 1)
        self.charge(unit * math.sqrt(tails[rank]))
        return rank


def norm(cores: Cores) -> float:
    """The Frobenius norm as a float. An overflow raises an error."""
    return checked_finite(float(stable_norm(cores)), cores[0])


def stable_norm(cores: Cores) -> Array:
    """The norm, with no gradient. QR keeps it accurate for a difference of near equals."""
    return abs(triangular_factor([detached(core) for core in cores])[0, 0])


def triangular_factor(cores: Cores) -> Array:
    """The R of a QR decomposition of some cores, with their last bond as the columns."""
    triangle = qr_triangle(cores[0].reshape(-1, cores[0].shape[2]))
    for core in cores[1:]:
        triangle = qr_triangle(extend_prefixes(triangle, core))
    return triangle


def gram_norm(cores: Cores) -> Array:
    """The norm by matrix products alone: quick, but blind to cancellation."""
    if isinstance(cores[0], np.ndarray) and (unscaled := _unscaled_norm(cores)):
        return unscaled
    square, logarithm = squared_norm(cores)
    return abs(square) ** 0.5 * ar.do("exp", logarithm)


def _unscaled_norm(cores: Cores) -> Array | None:
    """The norm without rescaling, or None unless every Gram matrix is well within range."""
    gram = np.ones((1, 1), cores[0].dtype)
    smallest = float(np.finfo(gram.dtype).tiny) ** 0.5
    with np.errstate(all="ignore"):
        for core in cores:
            gram = next_gram(gram, core)
            if not smallest < np.vdot(gram, gram).real < 1 / smallest:
                return None
    return abs(gram[0, 0].real) ** 0.5


def next_gram(gram: Array, core: Array) -> Array:
    """The Gram matrix of the functions left of a core's right bond, from that of its left bond."""
    return core.reshape(-1, core.shape[2]).conj().T @ extend_prefixes(gram, core)


def squared_norm(cores: Cores) -> tuple[Array, Array]:
    """The squared norm as ``square * exp(2 * logarithm)``, with the gradient in the square."""
    gram, logarithm = array_like(np.ones((1, 1)), cores[0]), 0.0
    for core in cores:
        size = _largest_or_one(core)
        gram = next_gram(gram, core / size)
        growth = _largest_or_one(gram)
        gram = gram / growth
        logarithm = logarithm + ar.do("log", size) + ar.do("log", growth) / 2
    return gram[0, 0].real, logarithm


def _largest_or_one(array: Array) -> Array:
    largest = abs(detached(array)).max()
    return largest + (largest == 0)  # jax cannot trace a branch.


def truncate(cores: Cores, allowed: float, noise: float) -> Rounded:
    """TT rounding, which discards at most `allowed`, and all singular values up to `noise`."""
    return truncate_orthogonal(left_orthogonal(cores), allowed, noise)


def left_orthogonal(cores: Cores) -> list[Array]:
    """The same train with its orthogonality centre on the last site, by a sweep of QRs."""
    result = list(cores)
    for site, following in enumerate(cores[1:]):
        left, dim, right = result[site].shape
        q, r = qr(result[site].reshape(-1, right))
        result[site] = q.reshape(left, dim, -1)
        result[site + 1] = (r @ following.reshape(right, -1)).reshape(len(r), *following.shape[1:])
    return result


def truncate_orthogonal(
    cores: Cores, allowed: float, noise: float, bond: float = math.inf
) -> Rounded:
    """`truncate` for a left-orthogonal train. The result has its centre on the first site.

    No bond of the result is larger than `bond`, whatever error that makes.
    """
    cores = list(cores)
    total = frobenius_norm(cores[-1])
    if total <= max(allowed, noise * (1 + len(cores) / 4)):  # Rounding errors grow with length.
        return Rounded(None, total)
    budget = RoundingBudget(allowed, noise, bond)
    # A bond's share follows its size, since each rank saved on it is worth that much more.
    bond_sums = list(accumulate(map(len, cores[1:]), initial=0))
    for site in range(len(cores) - 1, 0, -1):
        left, dim, right = cores[site].shape
        u, s, vh = svd(cores[site].reshape(left, -1))
        rank = budget.rank(s, left / bond_sums[site])
        cores[site] = vh[:rank].reshape(rank, dim, right)
        before = cores[site - 1]
        product = before.reshape(-1, left) @ (u[:, :rank] * s[:rank])
        cores[site - 1] = product.reshape(*before.shape[:2], rank)
    return Rounded(cores, budget.spent)


def join_orthogonal(
    trains: Sequence[Cores], labels: Sequence[Sequence[Hashable]], budget: RoundingBudget
) -> list[Array]:
    """The rounded sum of left-orthogonal trains, by a single sweep from the right.

    `labels[site][number]` names the left side of a train at the bond after a site. Trains with the
    same label have the same left side, and others have orthogonal ones, so the sum needs no QR.
    The result has its orthogonality centre on the first site.
    """
    carries = dict.fromkeys(range(len(trains)), array_like(np.ones((1, 1)), trains[0][0]))
    # A bond's share follows its size, as in `truncate_orthogonal`.
    sizes = [sum(len(core) ** 2 for core in cores) ** 0.5 for cores in zip(*trains, strict=True)]
    result = []
    for site in reversed(range(len(sizes))):
        blocks: dict[int, Array] = {}  # The first train of a label stands for all of them.
        first_with: dict[Hashable, int] = {}
        for number, carry in carries.items():
            core = trains[number][site]
            left, dim, right = core.shape
            block = (core.reshape(-1, right) @ carry).reshape(left, -1)
            first = first_with.setdefault(labels[site - 1][number] if site else None, number)
            blocks[first] = block if first == number else blocks[first] + block
        rows = concatenate(list(blocks.values()), 0)
        if site:
            weights, rows = leading_rows(rows, budget, sizes[site] / sum(sizes[1 : site + 1]))
            carries = {}
            for number, block in blocks.items():
                carries[number], weights = weights[: len(block)], weights[len(block) :]
        result.append(rows.reshape(len(rows), dim, -1))
    return result[::-1]


def leading_rows(matrix: Array, budget: RoundingBudget, share: float) -> tuple[Array, Array]:
    """A truncated SVD as coefficients times orthonormal rows, for a `share` of the budget."""
    rows = None
    if isinstance(matrix, np.ndarray) and min(matrix.shape) >= _FINDER_MIN_SIDE:
        part = budget.part(share)
        found, error = _find_row_space(matrix, part, budget.noise, 0.7 * min(matrix.shape))
        if error is not None:
            share *= 1 - min(error / (part or 1.0), 1.0) ** 2
            budget.charge(error)
            rows = found
            matrix = matmul(matrix, rows.conj().T)
    v, s = left_singular(matrix.T)
    v = v[:, : budget.rank(s, share)]
    return matmul(matrix, v.conj()), v.T if rows is None else matmul(v.T, rows)


def tt_svd(
    values: Array, dims: Sequence[int], budget: RoundingBudget, cap: float
) -> list[Array] | None:
    """A left-orthogonal train of row-major `values`. None as soon as a bond passes `cap`.

    The plain TT-SVD would pass over the whole array at each of the first sites. A large array is
    therefore first reduced to its rank at the middle bond, and the halves are decomposed in turn.
    """
    size = math.prod(dims)
    cut = 1 + int(np.argmin([abs(math.log(n * n / size)) for n in accumulate(dims, mul)]))
    matrix = values.reshape(math.prod(dims[:cut]), -1)
    is_large = size >= _FINDER_MIN_ENTRIES and min(matrix.shape) >= 4 * _FINDER_BLOCK
    if not (is_large and isinstance(values, np.ndarray)):
        return _svd_sweep(values.reshape(1, -1), dims, budget, cap)
    hopeless_rank = 2 * (cap + _FINDER_BLOCK)
    max_rank = min(min(matrix.shape) / 2, hopeless_rank)
    rows, error = _find_row_space(matrix, budget.allowed, budget.noise, max_rank)
    if error is None:
        if len(rows) >= hopeless_rank:
            return None
        return _svd_sweep(values.reshape(1, -1), dims, budget, cap)
    budget.charge(error)
    reduced = (matrix @ rows.conj().T).reshape(1, -1)
    left_half = _svd_sweep(reduced, [*dims[:cut], len(rows)], budget, cap, len(dims) - cut - 1)
    if left_half is None:
        return None
    right_half = _svd_sweep(left_half[-1][:, :, 0] @ rows, dims[cut:], budget, cap)
    return None if right_half is None else left_half[:-1] + right_half


def _svd_sweep(
    rest: Array, dims: Sequence[int], budget: RoundingBudget, cap: float, later_bonds: int = 0
) -> list[Array] | None:
    """The plain TT-SVD of `rest`, with axes (bond, sites). `later_bonds` share the budget too."""
    cores = []
    for site, dim in enumerate(dims[:-1]):
        block = rest.reshape(len(rest) * dim, -1)
        u, s = left_singular(block)
        rank = budget.rank(s, 1 / (len(dims) - 1 - site + later_bonds))
        if rank > cap:
            return None
        cores.append(u[:, :rank].reshape(len(rest), dim, rank))
        rest = u[:, :rank].conj().T @ block
    return [*cores, rest[:, :, None] * 1]  # The product is never a view of the caller's array.


def _find_row_space(
    matrix: NDArray[Any], allowed: float, noise: float, max_rank: float
) -> tuple[NDArray[Any], float | None]:
    """The randomised range finder: orthonormal rows that span a matrix's, and their error.

    Each block of random combinations of rows first estimates what the basis misses, and then
    joins it. The error is None if `max_rank` rows still miss more than its share of `allowed`.
    """
    target = max(_FINDER_SHARE * allowed, 2 * PROBE_MARGIN * noise)
    rng = np.random.default_rng(0)
    basis = matrix[:0]
    while True:
        count = max(_FINDER_BLOCK, len(basis) // 4)
        missed = real_matmul(rng.normal(size=(count, len(matrix))), matrix)
        missed -= (missed @ basis.conj().T) @ basis
        error = PROBE_MARGIN * frobenius_norm(missed) / math.sqrt(count)
        if len(basis) and error <= target:
            return basis, error
        if len(basis) >= max_rank:
            return basis, None
        new = qr(missed.T)[0].T
        if len(basis):  # What was rounding noise is not orthogonal to the earlier rows.
            new = qr((new - (new @ basis.conj().T) @ basis).T)[0].T
        basis = np.vstack([basis, new])
