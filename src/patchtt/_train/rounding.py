"""Norms, and SVD truncation with a known Frobenius error."""

import math
from typing import NamedTuple

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from .backend import Array, constant, detached, finite, magnitude, to_numpy
from .cores import Cores
from .linalg import qr, svd, triangle

#: Singular values this many times the rounding unit of the operands' norm are noise.
NOISE_IN_EPS = 4


class Rounded(NamedTuple):
    #: None if nothing is left of the train.
    cores: list[Array] | None
    #: The Frobenius norm of what was discarded.
    error: float


class Budget:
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
        finite(s[0] + self.allowed + self.noise, values)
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
    return finite(float(stable_norm(cores)), cores[0])


def stable_norm(cores: Cores) -> Array:
    """The norm, with no gradient. QR keeps it accurate for a difference of near equals."""
    carry = constant(np.ones((1, 1)), cores[0])
    for core in map(detached, cores):
        product = carry @ core.reshape(core.shape[0], -1)
        carry = triangle(product.reshape(-1, core.shape[2]))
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
    gram, logarithm = constant(np.ones((1, 1)), cores[0]), 0.0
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
    total = magnitude(cores[-1])
    if total <= max(allowed, noise * (1 + len(cores) / 4)):  # Rounding errors grow with length.
        return Rounded(None, total)
    budget = Budget(allowed, noise, bond)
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
