"""Values of a train at many points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel
from .cores import Cores, fuse

_CHUNK_ENTRIES = 2**17  # Of the partial products in flight, so that they stay in cache.
# Sorting points into one matrix product per index pays above these sizes.
_BLAS_MATRIX_ENTRIES = 600
_BLAS_POINTS_PER_INDEX = 16


def evaluate(cores: Cores, indices: NDArray[np.int64]) -> NDArray[Any]:
    """The values at points given as indices with axes (site, point)."""
    count = indices.shape[1]
    cores, rows = _tabulate_ends(cores, indices)
    result = np.empty(count, np.result_type(*cores))
    chunk = max(256, _CHUNK_ENTRIES // max(core.shape[2] for core in cores))
    for start in range(0, count, chunk):
        part = slice(start, start + chunk)
        vectors = cores[0][0].take(rows[0][part], axis=0)
        for core, row in zip(cores[1:], rows[1:], strict=True):
            vectors = advance(vectors, core, row[part])
        result[part] = vectors[:, 0]
    return result


def advance(vectors: NDArray[Any], core: NDArray[Any], index: NDArray[np.int64]) -> NDArray[Any]:
    """``vectors[p] @ core[:, index[p], :]`` for each point p. All arrays are C-contiguous."""
    left, dim, right = core.shape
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
            if size > indices.shape[1] or size * first.shape[0] * second.shape[2] > _CHUNK_ENTRIES:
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
