"""Exact operations on the cores of a train."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Cores: TypeAlias = Sequence[Array]


def num_params(cores: Cores) -> int:
    return sum(core.size for core in cores)


def max_bond(cores: Cores) -> int:
    return max(core.shape[2] for core in cores)


def zeros(dims: Sequence[int], dtype: Any = np.float64) -> list[Array]:
    return [np.zeros((1, dim, 1), dtype) for dim in dims]


def mirrored(cores: Cores) -> list[Array]:
    """The same train, read from its other end."""
    return [np.ascontiguousarray(core.transpose(2, 1, 0)) for core in reversed(cores)]


def fuse(cores: Cores) -> Array:
    """Contract neighbouring cores into one, whose site index is theirs in row-major order."""
    result = cores[0]
    for core in cores[1:]:
        left, _, right = core.shape
        product = result.reshape(-1, left) @ core.reshape(left, -1)
        result = product.reshape(result.shape[0], -1, right)
    return result


def halves(cores: Cores) -> tuple[int, Array, Array]:
    """A cut near the middle, and the two matrices whose product is the train unfolded there."""
    sizes = np.cumsum([np.log(core.shape[1]) for core in cores])
    cut = int(np.argmin(abs(sizes - sizes[-1] / 2))) + 1
    left = fuse(cores[:cut])[0]
    right = fuse(cores[cut:])[:, :, 0] if cut < len(cores) else np.ones((1, 1), left.dtype)
    return cut, left, right


def to_dense(cores: Cores) -> Array:
    """All values, flat, with the last site running fastest."""
    _, left, right = halves(cores)
    return (left @ right).reshape(-1)


def add(trains: Sequence[Cores]) -> list[Array]:
    """The sum of trains on the same sites, with their bonds side by side."""
    cores = [_block_diagonal(group) for group in zip(*trains, strict=True)]
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def _block_diagonal(cores: Cores) -> Array:
    shape = (sum(c.shape[0] for c in cores), cores[0].shape[1], sum(c.shape[2] for c in cores))
    result = np.zeros(shape, np.result_type(*cores))
    left = right = 0
    for core in cores:
        result[left : left + core.shape[0], :, right : right + core.shape[2]] = core
        left, right = left + core.shape[0], right + core.shape[2]
    return result


def absorb(cores: Cores, keep: Sequence[bool]) -> list[Array]:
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
    if waiting:
        result[-1:] = [fuse(result[-1:] + waiting)]
    return result
