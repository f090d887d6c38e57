"""Exact operations on the cores of a train."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._linalg.backend import Array, array_like, cast, concatenate, dtype_of, transpose
from .._util.memory import require_memory
from .._util.threads import cached_property

Cores: TypeAlias = Sequence[Array]

_WRITE = 100


def num_params(cores: Cores) -> int:
    return sum(math.prod(core.shape) for core in cores)


def max_bond(cores: Cores) -> int:
    return max(core.shape[2] for core in cores)


def zeros(dims: Sequence[int], dtype: Any = np.float64) -> list[Array]:
    return [np.zeros((1, dim, 1), dtype) for dim in dims]


def scaled(cores: Cores, factor: Any) -> tuple[Array, ...]:
    return (cores[0] * factor, *cores[1:])


def mirrored(cores: Cores) -> list[Array]:
    """The same train, read from its other end."""
    if isinstance(cores, CachedCores):
        return list(cores.turned)
    return [cast(transpose(core, (2, 1, 0)), dtype_of(core)) for core in reversed(cores)]


class CachedCores(tuple[Array, ...]):
    """Cores that are `mirrored` only once, however often that is asked for."""

    @cached_property
    def turned(self) -> list[Array]:
        return mirrored(list(self))

    @cached_property
    def groups(self) -> dict[range, Array]:
        """The runs of its cores that were fused for an evaluation."""
        return {}


def extend_prefixes(vectors: Array, core: Array) -> Array:
    """Each vector times the matrix of each index, which runs fastest among the rows."""
    product = vectors.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    return product.reshape(-1, core.shape[2])


def fuse(cores: Cores) -> Array:
    """Contract neighbouring cores into one, whose site index is theirs in row-major order."""
    result = cores[0]
    for core in cores[1:]:
        left, _, right = core.shape
        product = result.reshape(-1, left) @ core.reshape(left, -1)
        result = product.reshape(result.shape[0], -1, right)
    return result


def cheapest_unfolding(cores: Cores) -> tuple[int, Array, Array]:
    """The cheapest cut, and the two matrices whose product is the train unfolded there."""
    lefts, dims, rights = np.array([core.shape for core in cores], float).T
    before = np.cumprod(dims)
    after = before[-1] / before
    # Each entry that is written costs as much as some multiplications.
    rightwards = np.cumsum(before * rights * (lefts + _WRITE))
    leftwards = np.cumsum((after * dims * lefts * (rights + _WRITE))[::-1])[::-1]
    cut = int(np.argmin(rightwards + np.append(leftwards[1:], 0) + before[-1] * rights)) + 1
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
    """The sum of trains on the same sites, with their bonds side by side."""
    if len(trains) == 1:
        return list(trains[0])
    first, *rest = zip(*trains, strict=True)
    if not rest:
        return [sum(first[1:], first[0])]
    entries = len(trains) * sum(map(num_params, trains))  # If their bonds are alike.
    require_memory(entries * dtype_of(first[0]).itemsize, f"the sum of {len(trains)} trains")
    return [concatenate(first, 2), *map(_block_diagonal, rest[:-1]), concatenate(rest[-1], 0)]


def _block_diagonal(cores: Cores) -> Array:
    if isinstance(cores[0], np.ndarray):
        shapes, a, b = [core.shape for core in cores], 0, 0
        shape = sum(own[0] for own in shapes), shapes[0][1], sum(own[2] for own in shapes)
        result = np.zeros(shape, np.result_type(*cores))
        for core, (left, _, right) in zip(cores, shapes, strict=True):
            result[a : a + left, :, b : b + right] = core
            a, b = a + left, b + right
        return result
    width, before, rows = sum(core.shape[2] for core in cores), 0, []
    for core in cores:
        left, dim, right = core.shape
        gaps = (
            array_like(np.zeros((left, dim, n)), core) for n in (before, width - before - right)
        )
        rows.append(concatenate([next(gaps), core, next(gaps)], 2))
        before += right
    return concatenate(rows, 0)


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
    if waiting:
        result[-1:] = [fuse(result[-1:] + waiting)]
    return result


def real_part(cores: Cores) -> list[Array]:
    """A real train for the real part, with each entry a + ib written as [[a, b], [-b, a]]."""
    result = []
    for site, core in enumerate(cores):
        rows = [[core.real, core.imag], [-core.imag, core.real]][: 2 if site else 1]
        columns = 2 if site < len(cores) - 1 else 1
        result.append(concatenate([concatenate(row[:columns], 2) for row in rows], 0))
    return result


def exact_train(values: Array, dims: Sequence[int]) -> list[Array]:
    """An exact train of all values: the middle core holds them, and the others are identities."""
    total, before, cores = math.prod(dims), 1, []
    middle = next(k for k in range(len(dims)) if math.prod(dims[: k + 1]) ** 2 >= total)
    for site, dim in enumerate(dims):
        after = total // (before * dim)
        left, right = (
            before if site <= middle else dim * after,
            before * dim if site < middle else after,
        )
        core = values if site == middle else array_like(np.eye(max(left, right)), values)
        cores.append(core.reshape(left, dim, right))
        before *= dim
    return cores


def perturbed(core: Array, size: float, rng: np.random.Generator) -> Array:
    """Each entry off by about this share of itself, as rounding leaves it."""
    return core * array_like(1 + size * rng.normal(size=core.shape), core)
