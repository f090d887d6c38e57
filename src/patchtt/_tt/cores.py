"""Exact operations on a tensor train, which is a sequence of cores with axes (left, site, right).

The value at the indices (i_1, ..., i_L) is the matrix product G_1[:, i_1, :] ... G_L[:, i_L, :].
Nothing here truncates, and everything works on any backend.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._linalg.backend import Array, array_like, concatenate, contiguous, dtype_of, transpose
from .._util.memory import require_memory

Cores: TypeAlias = Sequence[Array]

_WRITE_COST = 100  # Writing one entry to memory takes as long as this many multiplications.


def num_params(cores: Cores) -> int:
    """The number of entries in all cores."""
    return sum([math.prod(core.shape) for core in cores])


def max_bond(cores: Cores) -> int:
    """The largest bond dimension."""
    return max(core.shape[2] for core in cores)


def zeros(dims: Sequence[int], dtype: Any = np.float64) -> list[Array]:
    """The zero train with the site dimensions `dims`."""
    return [np.zeros((1, dim, 1), dtype) for dim in dims]


def scaled(cores: Cores, factor: Any) -> tuple[Array, ...]:
    """The train times a number, which goes into the first core."""
    return (cores[0] * factor, *cores[1:])


def mirrored(cores: Cores) -> list[Array]:
    """The same train, read from its other end."""
    return [contiguous(transpose(core, (2, 1, 0))) for core in reversed(cores)]


def extend_prefixes(vectors: Array, core: Array) -> Array:
    """Every vector times every matrix of a core. The rows run over (vector, site index)."""
    product = vectors.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    return product.reshape(-1, core.shape[2])


def fuse(cores: Cores) -> Array:
    """Contract neighbouring cores into one, whose site index is theirs in row-major order."""
    result = cores[0]
    for core in cores[1:]:
        result = extend_prefixes(result, core).reshape(len(result), -1, core.shape[2])
    return result


def cheapest_unfolding(cores: Cores) -> tuple[int, Array, Array]:
    """The train as a product of two matrices, split at the bond where that costs least.

    Returns the number of sites left of that bond, and the factors with axes (indices of those
    sites, bond) and (bond, indices of the other sites).
    """
    lefts, dims, rights = np.array([core.shape for core in cores], float).T
    rows = np.cumprod(dims)
    columns = rows[-1] / rows
    cost_of_left = np.cumsum(rows * rights * (lefts + _WRITE_COST))
    cost_of_right = np.cumsum((columns * dims * lefts * (rights + _WRITE_COST))[::-1])[::-1]
    cut = int(np.argmin(cost_of_left + np.append(cost_of_right[1:], 0) + rows[-1] * rights)) + 1
    left = fuse(cores[:cut])[0]
    right = array_like(np.ones((1, 1)), left)
    for core in reversed(cores[cut:]):
        right = (core.reshape(-1, len(right)) @ right).reshape(len(core), -1)
    return cut, left, right


def to_dense(cores: Cores) -> Array:
    """All values, flat, with the last site running fastest."""
    _, left, right = cheapest_unfolding(cores)
    return (left @ right).reshape(-1)


def add(trains: Sequence[Cores]) -> list[Array]:
    """The sum of trains on the same sites. Its cores are block diagonal, so the bonds add up."""
    if len(trains) == 1:
        return list(trains[0])
    first, *rest = zip(*trains, strict=True)
    if not rest:
        return [sum(first[1:], first[0])]
    entries = len(trains) * sum(map(num_params, trains))  # This assumes similar bonds.
    require_memory(entries * dtype_of(first[0]).itemsize, f"the sum of {len(trains)} trains")
    return [concatenate(first, 2), *map(_block_diagonal, rest[:-1]), concatenate(rest[-1], 0)]


def _block_diagonal(cores: Cores) -> Array:
    """One core that has the given ones along the diagonal of its two bonds."""
    height, width = sum(map(len, cores)), sum([core.shape[2] for core in cores])
    row = column = 0
    if isinstance(cores[0], np.ndarray):
        result = np.zeros((height, cores[0].shape[1], width), np.result_type(*cores))
        for core in cores:
            left, _, right = core.shape
            result[row : row + left, :, column : column + right] = core
            row += left
            column += right
        return result
    strips = []  # Other backends cannot assign to a slice.
    for core in cores:
        left, dim, right = core.shape
        before = array_like(np.zeros((left, dim, column)), core)
        after = array_like(np.zeros((left, dim, width - column - right)), core)
        strips.append(concatenate([before, core, after], 2))
        column += right
    return concatenate(strips, 0)


def absorb_unit_sites(cores: Cores, keep: Sequence[bool]) -> list[Array]:
    """Multiply the cores not kept, each of site dimension 1, into their neighbours.

    If none is kept, the result is one core of shape (1, 1, 1).
    """
    result: list[Array] = []
    waiting: list[Array] = []
    for core, kept in zip(cores, keep, strict=True):
        waiting.append(core)
        if kept:
            result.append(fuse(waiting))
            waiting = []
    if waiting:  # From the right, where the bond is 1, these are products with a vector.
        last = waiting.pop()
        for core in reversed(result[-1:] + waiting):
            last = fuse([core, last])
        result[-1:] = [last]
    return result


def real_part(cores: Cores) -> list[Array]:
    """A real train for the real part, with each entry a + ib written as [[a, b], [-b, a]]."""
    result = []
    for site, core in enumerate(cores):
        blocks = [[core.real, core.imag], [-core.imag, core.real]]
        if site == 0:
            blocks = blocks[:1]
        if site == len(cores) - 1:
            blocks = [row[:1] for row in blocks]
        result.append(concatenate([concatenate(row, 2) for row in blocks], 0))
    return result


def exact_train(values: Array, dims: Sequence[int]) -> list[Array]:
    """An exact train of all values: the middle core holds them, and the others are identities."""
    total = math.prod(dims)
    middle = next(k for k in range(len(dims)) if math.prod(dims[: k + 1]) ** 2 >= total)
    cores, left = [], 1
    for site, dim in enumerate(dims):
        right = left * dim if site < middle else math.prod(dims[site + 1 :])
        core = values if site == middle else array_like(np.eye(max(left, right)), values)
        cores.append(core.reshape(left, dim, right))
        left = right
    return cores


def perturbed(core: Array, size: float, rng: np.random.Generator) -> Array:
    """The core with random relative errors of about `size`, which imitate rounding errors."""
    return core * array_like(1 + size * rng.normal(size=core.shape), core)
