"""Values of a numpy train at points that share beginnings or endings, each multiplied once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel
from .cores import Cores


class _Tree(NamedTuple):
    """The different beginnings of some points. After each site they are sorted by its index."""

    #: By site: the number of each point's beginning, and of the one that each beginning extends.
    owners: NDArray[np.int64]
    parents: NDArray[np.int64]
    #: By site and index: how many beginnings have a lower one. The last column is their count.
    starts: NDArray[np.int64]


def evaluate_shared(cores: Cores, indices: NDArray[np.int64]) -> NDArray[Any]:
    """Beginnings and endings meet at the bond that takes the fewest multiplications."""
    dims = [core.shape[1] for core in cores]
    first, last = _tree(indices, dims), _tree(indices[::-1], dims[::-1])
    sizes = np.array([len(core) * core.shape[2] for core in cores])
    dearer = (first.starts[:, -1] - last.starts[::-1, -1]) * sizes
    cut = int(np.cumsum(dearer[:-1]).argmin()) + 1
    left = _products([core.swapaxes(0, 1) for core in cores[:cut]], first)
    right = _products([core.transpose(1, 2, 0) for core in cores[cut:][::-1]], last)
    result = np.empty(indices.shape[1], np.result_type(left, right))
    _pair(left, right, first.owners[cut - 1], last.owners[len(cores) - cut - 1], result)
    return result


def products_shared(cores: Cores, indices: NDArray[np.int64]) -> NDArray[Any]:
    """For each point, the product of its matrices in the first cores of a train."""
    tree = _tree(indices, [core.shape[1] for core in cores])
    return _products([core.swapaxes(0, 1) for core in cores], tree).take(tree.owners[-1], axis=0)


def _tree(indices: NDArray[np.int64], dims: list[int]) -> _Tree:
    (sites, count), dim = indices.shape, max(dims)
    owners, parents = np.empty((2, sites, count), np.int64)
    tree = _Tree(owners, parents, np.empty((sites, dim + 1), np.int64))
    numbers = np.empty(count * dim + 1, np.int32)
    _grow(np.ascontiguousarray(indices), np.array(dims), *tree, numbers)
    return tree


def _products(sites: list[NDArray[Any]], tree: _Tree) -> NDArray[Any]:
    """For each beginning. A site has a matrix for each index."""
    vectors = np.ones((1, 1), sites[0].dtype)
    for matrices, parents, starts in zip(sites, tree.parents, tree.starts.tolist(), strict=False):
        if starts[-1] == len(matrices) * len(vectors):  # Each goes on with every index.
            vectors = (vectors @ matrices).reshape(starts[-1], -1)
            continue
        before = vectors.take(parents[: starts[-1]], axis=0)
        vectors = np.empty((len(before), matrices.shape[2]), np.result_type(before, matrices))
        for matrix, start, stop in zip(matrices, starts, starts[1:], strict=False):
            np.matmul(before[start:stop], matrix, out=vectors[start:stop])
    return vectors


@kernel
def _grow(
    indices: NDArray[np.int64],
    dims: NDArray[np.int64],
    owners: NDArray[np.int64],
    parents: NDArray[np.int64],
    starts: NDArray[np.int64],
    numbers: NDArray[np.int32],
) -> None:
    """`numbers` has room for each (index, beginning)."""
    sites, points = indices.shape
    count = 1
    for site in range(sites):
        own, parent, dim = owners[site], parents[site], dims[site]
        for k in range(dim * count):
            numbers[k] = 0
        for p in range(points):
            own[p] = indices[site, p] * count + (owners[site - 1, p] if site else 0)
            numbers[own[p]] = 1
        found = 0
        for index in range(dim):
            starts[site, index] = found
            for k in range(count):
                is_used = numbers[index * count + k]
                numbers[index * count + k] = found
                if found < points:  # Most are written over: a branch on `is_used` would be slow.
                    parent[found] = k
                found += is_used
        for p in range(points):
            own[p] = numbers[own[p]]
        for index in range(dim, starts.shape[1]):
            starts[site, index] = found
        count = found


@kernel
def _pair(
    left: NDArray[Any],
    right: NDArray[Any],
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    result: NDArray[Any],
) -> None:
    for p in range(len(result)):
        first, second = left[rows[p]], right[columns[p]]
        total = first[0] * second[0]
        for k in range(1, len(first)):
            total += first[k] * second[k]
        result[p] = total
