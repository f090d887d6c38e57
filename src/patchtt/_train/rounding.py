"""Norms and SVD truncation of a train."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .cores import Array, Cores


class Rounded(NamedTuple):
    #: None if nothing is left of the train.
    cores: list[Array] | None
    #: The Frobenius norm of what was discarded.
    error: float


def norm(cores: Cores) -> float:
    """The Frobenius norm. QR keeps it accurate where the train is a difference of near equals."""
    carry: Array = np.ones((1, 1), cores[0].dtype)
    for core in cores:
        product = carry @ core.reshape(core.shape[0], -1)
        carry = np.linalg.qr(product.reshape(-1, core.shape[2]), mode="r")
    return float(abs(carry[0, 0]))


def truncate(cores: Cores, budget: float, noise: float) -> Rounded:
    """Lower the bonds while discarding at most `budget` in the Frobenius norm, over all bonds.

    Singular values up to `noise` are rounding errors, and go whatever the budget.
    """
    cores = _left_orthogonal(cores)
    total = norm([cores[-1].reshape(1, -1, 1)])
    if total <= max(budget, noise):
        return Rounded(None, total)
    # Relative to the norm, so that squares stay in range. A bond's share of what is left follows
    # its size, since each rank saved on it is worth that much more.
    allowed, spent = (budget / total) ** 2, 0.0
    sizes = np.cumsum([0] + [core.shape[0] for core in cores[1:]])
    for site in range(len(cores) - 1, 0, -1):
        left, dim, right = cores[site].shape
        u, s, vh = svd(cores[site].reshape(left, -1))
        tails = np.append(np.cumsum((s[::-1].astype(float) / total) ** 2)[::-1], 0.0)
        own = max(allowed - spent, 0.0) * left / sizes[site]
        rank = max(1, min(int((tails > own).sum()), int((s > noise).sum())))
        spent += tails[rank]
        cores[site] = np.ascontiguousarray(vh[:rank]).reshape(rank, dim, right)
        cores[site - 1] = cores[site - 1] @ (u[:, :rank] * s[:rank])
    return Rounded(cores, total * math.sqrt(spent))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by the slower LAPACK driver if the fast one fails to converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def _left_orthogonal(cores: Cores) -> list[Array]:
    result = list(cores)
    for site in range(len(result) - 1):
        left, dim, right = result[site].shape
        q, r = np.linalg.qr(result[site].reshape(-1, right))
        result[site] = q.reshape(left, dim, -1)
        following = result[site + 1]
        result[site + 1] = (r @ following.reshape(right, -1)).reshape(len(r), *following.shape[1:])
    return result
