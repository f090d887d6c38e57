"""Changing the order of a train's indices, by swapping neighbours."""

from collections.abc import Sequence

import numpy as np

from .._linalg.backend import Array, array_like, detached, eps_of, frobenius_norm, transpose
from .._linalg.dense import svd
from .cores import Cores, fuse, mirrored
from .rounding import NOISE_IN_EPS, Rounded, RoundingBudget, left_orthogonal

_LARGEST_IDENTITY = 1024


def permute_within(core: Array, dims: Sequence[int], order: Sequence[int]) -> Array:
    """Reorder the indices, of sizes `dims`, that make up one core's site index."""
    if list(order) == sorted(order):
        return core
    left, _, right = core.shape
    moved = transpose(core.reshape(left, *dims, right), (0, *(k + 1 for k in order), len(dims) + 1))
    return moved.reshape(left, -1, right)


def reorder(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int], allowed: float
) -> Rounded:
    """A train with one core per index, sorted by `keys`, to within `allowed`.

    `dims` lists the sizes of the indices that make up each site.
    """
    cores = left_orthogonal(cores)
    noise = NOISE_IN_EPS * eps_of(cores[0]) * frobenius_norm(cores[-1])
    # Sweeps run rightwards from the core that holds the weight, and the train turns after each.
    keys = [-key for key in reversed(keys)]
    cores, error = _separate(cores, dims, noise)
    cores = mirrored(left_orthogonal(cores))
    swaps = sum(a > b for k, a in enumerate(keys) for b in keys[k + 1 :])
    turned, spent = True, 0.0
    while swaps:
        # The truncations of one sweep are not orthogonal to those of another, so errors just add.
        for site in range(len(cores) - 1):
            dim, next_dim = cores[site].shape[1], cores[site + 1].shape[1]
            if keys[site] > keys[site + 1]:
                keys[site : site + 2] = keys[site + 1], keys[site]
                pair = permute_within(fuse(cores[site : site + 2]), (dim, next_dim), (1, 0))
                budget = RoundingBudget(max(allowed - spent, 0.0) / swaps, noise)
                cores[site : site + 2] = _split(pair, next_dim, budget)
                spent, swaps = spent + budget.spent, swaps - 1
            else:
                cores[site : site + 2] = left_orthogonal(cores[site : site + 2])
        cores, keys, turned = mirrored(cores), [-key for key in reversed(keys)], not turned
    return Rounded(mirrored(cores) if turned else cores, error + spent)


def _separate(cores: Cores, dims: Sequence[Sequence[int]], noise: float) -> tuple[Cores, float]:
    """One core per index, from a left-orthogonal train, without keeping rounding errors."""
    cores = mirrored(cores)
    budget = RoundingBudget(0.0, noise)
    result: list[Array] = []
    for site, sizes in enumerate(reversed(dims)):
        core = permute_within(cores[site], sizes, range(len(sizes))[::-1])
        for size in sizes[:0:-1]:
            first, core = _split(core, size, budget)
            result.append(first)
        if site + 1 < len(cores):
            core, cores[site + 1] = left_orthogonal([core, cores[site + 1]])
        result.append(core)
    return mirrored(result), budget.spent


def _split(core: Array, dim: int, budget: RoundingBudget) -> tuple[Array, Array]:
    """Two cores from one, the first orthogonal and with a site index of size `dim`."""
    left, _, right = core.shape
    u, s, vh = svd(core.reshape(left * dim, -1))
    rank = budget.rank(s, 1.0)
    return u[:, :rank].reshape(left, dim, rank), (s[:rank, None] * vh[:rank]).reshape(
        rank, -1, right
    )


def separated(core: Array, dims: Sequence[int]) -> list[Array]:
    """One core for each of the indices that make up a site. All but the last are identities."""
    result = []
    for dim in dims[:-1]:
        left, _, right = core.shape
        result.append(array_like(np.eye(left * dim), core).reshape(left, dim, -1))
        core = core.reshape(left * dim, -1, right)
    return [*result, core]


def reorder_tracked(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int]
) -> tuple[list[Array], bool]:
    """Like `reorder`, with no decomposition that a gradient could not pass. Says if that is exact.

    A swap puts an identity on its smaller side. Where that grows too large, it projects on
    singular vectors, which count as constants.
    """
    cores = [
        part for core, sizes in zip(cores, dims, strict=True) for part in separated(core, sizes)
    ]
    keys, is_exact = list(keys), True
    while keys != sorted(keys):
        for site in range(len(cores) - 1):
            if keys[site] > keys[site + 1]:
                keys[site : site + 2] = keys[site + 1], keys[site]
                dim, next_dim = cores[site].shape[1], cores[site + 1].shape[1]
                pair = permute_within(fuse(cores[site : site + 2]), (dim, next_dim), (1, 0))
                left, matrix = len(pair), pair.reshape(len(pair) * next_dim, -1)
                if min(matrix.shape) > _LARGEST_IDENTITY:
                    noise = NOISE_IN_EPS * eps_of(pair) * frobenius_norm(pair)
                    first = _split(detached(pair), next_dim, RoundingBudget(0.0, noise))[0].reshape(
                        len(matrix), -1
                    )
                    second, is_exact = first.conj().T @ matrix, False
                else:
                    identity = array_like(np.eye(min(matrix.shape)), pair)
                    first, second = (
                        (identity, matrix) if len(identity) == len(matrix) else (matrix, identity)
                    )
                cores[site] = first.reshape(left, next_dim, -1)
                cores[site + 1] = second.reshape(len(second), dim, -1)
    return cores, is_exact
