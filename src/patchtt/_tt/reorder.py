"""Changing the order of a train's indices, by a bubble sort that swaps neighbouring cores.

A swap contracts two cores, exchanges their site indices and splits them again. `reorder` splits
by a truncated SVD, and `reorder_tracked` in a way that a gradient can pass.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._linalg.backend import Array, array_like, detached, eps_of, frobenius_norm, transpose
from .._linalg.dense import svd
from .cores import Cores, fuse, mirrored
from .rounding import NOISE_IN_EPS, Rounded, RoundingBudget, left_orthogonal

_MAX_EXACT_BOND = 1024  # Exact swaps multiply the bonds, which must not grow without bound.


def reorder(
    cores: Cores,
    dims: Sequence[Sequence[int]],
    keys: Sequence[int],
    allowed: float,
    on_swap: Callable[[int], None] = lambda bond: None,
) -> Rounded:
    """A train with one core per index, sorted by `keys`, to within the Frobenius error `allowed`.

    `dims` lists the sizes of the indices that make up each site, and `keys` has one per index.
    `on_swap` is told the bond that each swap leaves, and may raise.
    """
    cores = left_orthogonal(cores)
    noise = NOISE_IN_EPS * eps_of(cores[0]) * frobenius_norm(cores[-1])
    cores, error = _split_sites(cores, dims, noise)
    # Sweeps run rightwards from the orthogonality centre, so the train is mirrored before each.
    cores, is_mirrored = mirrored(left_orthogonal(cores)), True
    keys = [-key for key in reversed(keys)]
    swaps = inversions(keys)
    spent = 0.0
    while swaps:
        for site in range(len(cores) - 1):
            pair = slice(site, site + 2)
            if keys[site] > keys[site + 1]:
                keys[pair] = keys[site + 1], keys[site]
                budget = RoundingBudget(max(allowed - spent, 0.0) / swaps, noise)
                cores[pair] = _split(fuse_swapped(*cores[pair]), cores[site + 1].shape[1], budget)
                spent += budget.spent  # Different sweeps' errors are not orthogonal, so they add.
                swaps -= 1
                on_swap(len(cores[site + 1]))
            else:
                cores[pair] = left_orthogonal(cores[pair])
        cores, is_mirrored = mirrored(cores), not is_mirrored
        keys = [-key for key in reversed(keys)]
    return Rounded(mirrored(cores) if is_mirrored else cores, error + spent)


def inversions(keys: Sequence[int]) -> int:
    """The number of swaps of neighbours that sort the `keys`."""
    return sum(a > b for k, a in enumerate(keys) for b in keys[k + 1 :])


def _split_sites(cores: Cores, dims: Sequence[Sequence[int]], noise: float) -> tuple[Cores, float]:
    """One core per index of a left-orthogonal train, and the norm of the `noise` that was cut."""
    cores = mirrored(cores)
    budget = RoundingBudget(0.0, noise)
    result: list[Array] = []
    for site, sizes in enumerate(reversed(dims)):
        core = permute_within(cores[site], sizes, range(len(sizes))[::-1])
        for size in reversed(sizes[1:]):
            first, core = _split(core, size, budget)
            result.append(first)
        if site + 1 < len(cores):
            core, cores[site + 1] = left_orthogonal([core, cores[site + 1]])
        result.append(core)
    return mirrored(result), budget.spent


def fuse_swapped(first: Array, second: Array) -> Array:
    """Two neighbouring cores as one, with the site index of the second running slowest."""
    return permute_within(fuse([first, second]), (first.shape[1], second.shape[1]), (1, 0))


def permute_within(core: Array, dims: Sequence[int], order: Sequence[int]) -> Array:
    """Transpose the indices, of sizes `dims`, that make up one core's site index, by `order`."""
    if list(order) == sorted(order):
        return core
    left, _, right = core.shape
    moved = transpose(core.reshape(left, *dims, right), (0, *(k + 1 for k in order), len(dims) + 1))
    return moved.reshape(left, -1, right)


def _split(core: Array, dim: int, budget: RoundingBudget) -> tuple[Array, Array]:
    """Two cores from one by an SVD. The first is left-orthogonal, with the site dimension `dim`."""
    left, _, right = core.shape
    u, s, vh = svd(core.reshape(left * dim, -1))
    rank = budget.rank(s, 1.0)
    rest = s[:rank, None] * vh[:rank]
    return u[:, :rank].reshape(left, dim, rank), rest.reshape(rank, -1, right)


def reorder_tracked(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int]
) -> tuple[list[Array], bool]:
    """`reorder` without truncation, for cores with a gradient, and whether that stays exact.

    A swap puts an identity on its smaller side. Where that grows too large, it projects on
    singular vectors, which count as constants.
    """
    sites = zip(cores, dims, strict=True)
    cores = [part for core, sizes in sites for part in split_site_exactly(core, sizes)]
    keys, is_exact = list(keys), True
    while keys != sorted(keys):
        for site in range(len(cores) - 1):
            if keys[site] <= keys[site + 1]:
                continue
            keys[site], keys[site + 1] = keys[site + 1], keys[site]
            dim, next_dim = cores[site].shape[1], cores[site + 1].shape[1]
            pair = fuse_swapped(cores[site], cores[site + 1])
            matrix = pair.reshape(len(pair) * next_dim, -1)
            height, width = matrix.shape
            if min(height, width) > _MAX_EXACT_BOND:
                budget = RoundingBudget(0.0, NOISE_IN_EPS * eps_of(pair) * frobenius_norm(pair))
                first = _split(detached(pair), next_dim, budget)[0].reshape(height, -1)
                second = first.conj().T @ matrix
                is_exact = False
            elif height <= width:
                first, second = array_like(np.eye(height), pair), matrix
            else:
                first, second = matrix, array_like(np.eye(width), pair)
            cores[site] = first.reshape(len(pair), next_dim, -1)
            cores[site + 1] = second.reshape(len(second), dim, -1)
    return cores, is_exact


def split_site_exactly(core: Array, dims: Sequence[int]) -> list[Array]:
    """One core for each index, of sizes `dims`, of a site. All but the last are identities."""
    result = []
    for dim in dims[:-1]:
        left, _, right = core.shape
        result.append(array_like(np.eye(left * dim), core).reshape(left, dim, -1))
        core = core.reshape(left * dim, -1, right)
    return [*result, core]
