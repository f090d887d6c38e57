"""Values of a train at many points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel
from .backend import Array, concatenate, transpose
from .cores import Cores, fuse
from .grouped import MOST_DIM, grouped
from .shared import evaluate_shared, products_shared

_CHUNK_ENTRIES = 2**17  # Of the partial products in flight, so that they stay in cache.
_TABLE_ENTRIES = 2**23
# Sorting points into one matrix product per index pays above these sizes.
_BLAS_MATRIX_ENTRIES = 600
_BLAS_POINTS_PER_INDEX = 16
# Finding what points share pays from so many multiplications a site, up to these sizes.
_SHARED_WORK, _SHARED_ENTRIES = 2**15, 2**21


def evaluate(cores: Cores, indices: NDArray[np.int64]) -> Array:
    """The values at points given as indices with axes (site, point)."""
    if isinstance(cores[0], np.ndarray):
        cores, indices = grouped(cores, indices)
    if _pays_to_share(cores, indices.shape[1]):
        return evaluate_shared(cores, indices)
    cores, rows = _tabulate_ends(cores, indices)
    chunk = max(256, _CHUNK_ENTRIES // max(core.shape[2] for core in cores))
    parts = [
        _products(cores, [row[start : start + chunk] for row in rows])[:, 0]
        for start in range(0, max(indices.shape[1], 1), chunk)
    ]
    return parts[0] if len(parts) == 1 else concatenate(parts, 0)


def _pays_to_share(cores: Cores, count: int) -> bool:
    if not isinstance(cores[0], np.ndarray) or len(cores) < 2:
        return False
    _, dims, bonds = zip(*(core.shape for core in cores), strict=True)
    is_costly = count * sum(bond**2 for bond in bonds) > _SHARED_WORK * len(cores)
    return is_costly and max(dims) <= MOST_DIM and count * max(bonds) <= _SHARED_ENTRIES


def left_products(cores: Cores, indices: NDArray[np.int64]) -> NDArray[Any]:
    """For each point, the product of its matrices in the first cores of a numpy train."""
    if _pays_to_share(cores, indices.shape[1]):
        return products_shared(cores, indices)
    return _products(cores, list(indices))


def _products(cores: Cores, rows: list[NDArray[np.int64]]) -> Array:
    """For each point, the product of its matrices from the first core on."""
    vectors = cores[0][0][rows[0]]
    for core, row in zip(cores[1:], rows[1:], strict=True):
        vectors = advance(vectors, core, row)
    return vectors


def advance(vectors: Array, core: Array, index: NDArray[np.int64]) -> Array:
    """``vectors[p] @ core[:, index[p], :]`` for each point p. Numpy arrays are C-contiguous."""
    left, dim, right = core.shape
    if not isinstance(core, np.ndarray):
        if dim > left:
            return (vectors[:, None, :] @ transpose(core, (1, 0, 2))[index])[:, 0]
        return (vectors @ core.reshape(left, -1)).reshape(-1, dim, right)[
            np.arange(len(index)), index
        ]
    if left == 1:
        return vectors * core[0].take(index, axis=0)
    result = np.zeros((len(index), right), core.dtype)
    if left * right < _BLAS_MATRIX_ENTRIES or len(index) < _BLAS_POINTS_PER_INDEX * dim:
        _advance_each(vectors, core, index, result)
    else:
        for value in range(dim):
            points = np.flatnonzero(index == value)
            result[points] = vectors.take(points, axis=0) @ core[:, value, :]
    return result


def _tabulate_ends(
    cores: Cores, indices: NDArray[np.int64]
) -> tuple[Cores, list[NDArray[np.int64]]]:
    """Fuse the sites at each end into a table, as long as it is cheaper than the points."""
    cores, rows = list(cores), list(indices)
    for end in (0, -2):
        while len(cores) > 1:
            first, second = cores[end], cores[end + 1]
            size = first.shape[1] * second.shape[1]
            if size > indices.shape[1] or size * first.shape[0] * second.shape[2] > _TABLE_ENTRIES:
                break
            pair = slice(end, end + 2 or None)
            cores[pair] = [fuse([first, second])]
            rows[pair] = [rows[end] * second.shape[1] + rows[end + 1]]
    return cores, rows


@kernel
def _advance_each(
    vectors: NDArray[Any], core: NDArray[Any], index: NDArray[np.int64], result: NDArray[Any]
) -> None:
    left, _, right = core.shape
    for p in range(len(index)):
        s = index[p]
        for a in range(0, left - 3, 4):
            v0, v1, v2, v3 = vectors[p, a], vectors[p, a + 1], vectors[p, a + 2], vectors[p, a + 3]
            for b in range(right):
                result[p, b] += (
                    v0 * core[a, s, b]
                    + v1 * core[a + 1, s, b]
                    + v2 * core[a + 2, s, b]
                    + v3 * core[a + 3, s, b]
                )
        for a in range(left - left % 4, left):
            v0 = vectors[p, a]
            for b in range(right):
                result[p, b] += v0 * core[a, s, b]
