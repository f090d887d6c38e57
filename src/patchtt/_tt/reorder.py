"""Changing the order of a train's indices, by a bubble sort that swaps neighbouring cores.

A swap contracts two cores, exchanges their site indices and splits them again. `bubble_sort` says
which neighbours to swap, and leaves the split to its caller. `reorder` splits by a truncated SVD,
`reorder_tracked` in a way that a gradient can pass, and `_interpolative/reorder.py` within bounds
at every point.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._linalg.backend import Array, array_like, detached, eps_of, frobenius_norm, transpose
from .._linalg.dense import svd
from .cores import Cores, fuse, mirrored
from .rounding import NOISE_IN_EPS, Rounded, RoundingBudget, left_orthogonal

_MAX_EXACT_BOND = 1024  # Exact swaps multiply the bonds, which must not grow without bound.


def bubble_sort(
    cores: Cores, keys: Sequence[int], sweep: Callable[[list[Array], list[bool]], None]
) -> list[Array]:
    """The train with its cores sorted by their `keys`, by one or more sweeps to and fro.

    ``sweep(cores, swaps)`` goes from left to right, and swaps the cores k and k + 1 in place if
    ``swaps[k]``. The train is mirrored between sweeps, so that each starts where the last has left
    the centre of the gauge.
    """
    cores, keys, is_mirrored = list(cores), list(keys), False
    while True:
        swaps = []
        for site in range(len(keys) - 1):
            swaps.append(keys[site] > keys[site + 1])
            keys[site : site + 2] = sorted(keys[site : site + 2])
        sweep(cores, swaps)
        if keys == sorted(keys):
            return mirrored(cores) if is_mirrored else cores
        cores, keys, is_mirrored = mirrored(cores), _mirrored_keys(keys), not is_mirrored


def _mirrored_keys(keys: Sequence[int]) -> list[int]:
    return [-key for key in reversed(keys)]


def inversions(keys: Sequence[int]) -> int:
    """The number of swaps of neighbours that sort the `keys`."""
    return sum(a > b for k, a in enumerate(keys) for b in keys[k + 1 :])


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
    cores = mirrored(left_orthogonal(mirrored(cores)))
    noise = NOISE_IN_EPS * eps_of(cores[0]) * frobenius_norm(cores[0])
    splitting = RoundingBudget(0.0, noise)
    cores = _split_sites_by_svd(cores, dims, splitting)
    swaps_left, spent = inversions(keys), 0.0

    def sweep(cores: list[Array], swaps: list[bool]) -> None:
        nonlocal swaps_left, spent
        for site, is_swap in enumerate(swaps):
            pair = slice(site, site + 2)
            if is_swap:
                budget = RoundingBudget(max(allowed - spent, 0.0) / swaps_left, noise)
                dim = cores[site + 1].shape[1]
                cores[pair] = _split_by_svd(fuse_swapped(*cores[pair]), dim, budget)
                spent += budget.spent  # Different sweeps' errors are not orthogonal, so they add.
                swaps_left -= 1
                on_swap(len(cores[site + 1]))
            else:
                cores[pair] = left_orthogonal(cores[pair])

    # The centre is now on the last site, so the sort starts there.
    cores = mirrored(bubble_sort(mirrored(cores), _mirrored_keys(keys), sweep))
    return Rounded(cores, splitting.spent + spent)


def _split_sites_by_svd(
    cores: Cores, dims: Sequence[Sequence[int]], budget: RoundingBudget
) -> list[Array]:
    """One core for each index. The orthogonality centre moves from the first site to the last."""
    result: list[Array] = []
    for core, sizes in zip(cores, dims, strict=True):
        if result:
            result[-1], core = left_orthogonal([result[-1], core])
        for size in sizes[:-1]:
            first, core = _split_by_svd(core, size, budget)
            result.append(first)
        result.append(core)
    return result


def _split_by_svd(core: Array, dim: int, budget: RoundingBudget) -> tuple[Array, Array]:
    """Two cores from one. The first is left-orthogonal, and has the site dimension `dim`."""
    left, _, right = core.shape
    u, s, vh = svd(core.reshape(left * dim, -1))
    rank = budget.rank(s, 1.0)
    rest = s[:rank, None] * vh[:rank]
    return u[:, :rank].reshape(left, dim, rank), rest.reshape(rank, -1, right)


def reorder_tracked(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int]
) -> tuple[list[Array], bool]:
    """`reorder` without truncation, for cores with a gradient, and whether that stays exact.

    Where an exact swap would make too large a bond, it projects on singular vectors instead, which
    count as constants.
    """
    is_exact = True

    def sweep(cores: list[Array], swaps: list[bool]) -> None:
        nonlocal is_exact
        for site in np.flatnonzero(swaps).tolist():
            pair, dim = fuse_swapped(cores[site], cores[site + 1]), cores[site + 1].shape[1]
            matrix = pair.reshape(len(pair) * dim, -1)
            if min(matrix.shape) <= _MAX_EXACT_BOND:
                cores[site : site + 2] = _split_exactly(pair, dim)
                continue
            budget = RoundingBudget(0.0, NOISE_IN_EPS * eps_of(pair) * frobenius_norm(pair))
            first, second = _split_by_svd(detached(pair), dim, budget)
            projected = first.reshape(len(matrix), -1).conj().T @ matrix
            cores[site : site + 2], is_exact = (first, projected.reshape(second.shape)), False

    cores = bubble_sort(split_sites_exactly(cores, dims), keys, sweep)
    return cores, is_exact


def split_sites_exactly(cores: Cores, dims: Sequence[Sequence[int]]) -> list[Array]:
    """One core for each index, without arithmetic. `dims` lists the indices' sizes by site."""
    result = []
    for core, sizes in zip(cores, dims, strict=True):
        for size in sizes[:-1]:
            first, core = _split_exactly(core, size)
            result.append(first)
        result.append(core)
    return result


def _split_exactly(core: Array, dim: int) -> tuple[Array, Array]:
    """Two cores from one, of which the smaller is an identity. The first has `dim` indices."""
    left, _, right = core.shape
    matrix = core.reshape(left * dim, -1)
    identity = array_like(np.eye(min(matrix.shape)), core)
    first, second = (identity, matrix) if len(identity) == len(matrix) else (matrix, identity)
    return first.reshape(left, dim, -1), second.reshape(len(identity), -1, right)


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
