"""The values of a train at many points, as products of one matrix from each core.

Every point carries a row vector along the chain, and `advance` takes all of them across one site.
`left_products` repeats that step, and for very many points `evaluate` first fuses sites, so that it
takes fewer. The points of a sweep or a search are fewer, but share prefixes and suffixes, which a
`_PrefixTree` multiplies only once. Without it, `elementwise` takes a fifth longer at large bonds.
`WindowEvaluator` serves searches that try all indices in one window of sites after another.
Points are given as indices with axes (site, point).
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array, concatenate, transpose
from .._util.jit import kernel
from .cores import Cores, extend_prefixes, fuse, mirrored

_CHUNK_ENTRIES = 2**17  # The vectors in flight stay in cache if they have this many entries.
_MAX_TABLE_ENTRIES = 2**23  # This limits the memory of a tabulated end.
_MIN_POINTS_TO_FUSE = 2**10  # Fewer points do not repay fusing the sites between the ends.
_MAX_FUSED_DIM = 16  # With more matrices on a site, too few points meet each.
_BLAS_MATRIX_ENTRIES = 600  # Sorting points by index for BLAS pays for matrices this large,
_BLAS_POINTS_PER_INDEX = 16  # if each matrix meets this many points.
_MIN_TREE_WORK = 2**15  # A prefix tree pays from this many multiplications on each site,
_MAX_TREE_POINTS = 2**14  # and up to this many points. Beyond that, fused sites are faster.


def evaluate(cores: Cores, indices: NDArray[np.int64]) -> Array:
    """The value at each point, on the backend of the cores."""
    if _tree_pays(cores, indices.shape[1]):
        return _evaluate_by_trees(cores, indices)
    cores, rows = _fuse_sites(cores, indices)
    chunk = max(256, _CHUNK_ENTRIES // max(core.shape[2] for core in cores))
    parts = [
        _advance_all(cores, [row[start : start + chunk] for row in rows])[:, 0]
        for start in range(0, max(indices.shape[1], 1), chunk)
    ]
    return parts[0] if len(parts) == 1 else concatenate(parts, 0)


def _fuse_sites(cores: Cores, indices: NDArray[np.int64]) -> tuple[Cores, list[NDArray[np.int64]]]:
    """The same train and points on fewer sites, as far as fusing costs less than it saves."""
    cores, rows = list(cores), list(indices)
    count = indices.shape[1]

    def fuse_with_next(site: int) -> None:
        dim = cores[site + 1].shape[1]
        cores[site] = fuse([cores[site], cores[site + 1]])
        rows[site] = rows[site] * dim + rows[site + 1]
        del cores[site + 1], rows[site + 1]

    def fused_shape(site: int) -> tuple[int, int, int]:
        (left, dim, _), (_, next_dim, right) = cores[site].shape, cores[site + 1].shape
        return left, dim * next_dim, right

    # Each end becomes a table of vectors, with no more rows than there are points.
    for end in (0, -2):
        while len(cores) > 1:
            left, dim, right = fused_shape(end)
            if dim > count or left * dim * right > _MAX_TABLE_ENTRIES:
                break
            fuse_with_next(end)
    if count < _MIN_POINTS_TO_FUSE or not isinstance(cores[0], np.ndarray):
        return cores, rows
    # In between, a point then takes one matrix for several sites. If a train's scale is uneven,
    # only the products from its ends need be in range, and fusing stops at the first that is not.
    site = 1
    with suppress(FloatingPointError), np.errstate(over="raise", under="raise", invalid="raise"):
        while site < len(cores) - 1:
            left, dim, right = fused_shape(site)
            inner = cores[site].shape[2]
            saved = count * (inner * (left + right) - left * right)
            if dim <= _MAX_FUSED_DIM and saved > left * dim * inner * right:
                fuse_with_next(site)
            else:
                site += 1
    return cores, rows


def left_products(cores: Cores, indices: NDArray[np.int64]) -> Array:
    """The product of each point's matrices in the first cores of a train, as (point, bond)."""
    if not _tree_pays(cores, indices.shape[1]):
        return _advance_all(cores, list(indices))
    tree = _PrefixTree.of(indices, cores)
    return tree.products([core.swapaxes(0, 1) for core in cores]).take(tree.nodes[-1], axis=0)


def _advance_all(cores: Cores, indices: list[NDArray[np.int64]]) -> Array:
    vectors = cores[0][0][indices[0]]
    for core, index in zip(cores[1:], indices[1:], strict=True):
        vectors = advance(vectors, core, index)
    return vectors


def advance(vectors: Array, core: Array, index: NDArray[np.int64]) -> Array:
    """``vectors[p] @ core[:, index[p], :]`` for each point p. Numpy arrays are C-contiguous."""
    left, dim, right = core.shape
    if not isinstance(core, np.ndarray):
        # Either gather each point's matrix, or apply all and select: whichever takes less memory.
        if dim > left:
            return (vectors[:, None, :] @ transpose(core, (1, 0, 2))[index])[:, 0]
        for_every_index = extend_prefixes(vectors, core).reshape(-1, dim, right)
        return for_every_index[np.arange(len(index)), index]
    if left == 1:
        return vectors * core[0].take(index, axis=0)
    result = np.zeros((len(index), right), core.dtype)
    if left * right < _BLAS_MATRIX_ENTRIES or len(index) < _BLAS_POINTS_PER_INDEX * dim:
        _advance_point_by_point(vectors, core, index, result)
    else:
        for value in range(dim):
            points = np.flatnonzero(index == value)
            result[points] = vectors.take(points, axis=0) @ core[:, value, :]
    return result


@kernel
def _advance_point_by_point(
    vectors: NDArray[Any], core: NDArray[Any], index: NDArray[np.int64], result: NDArray[Any]
) -> None:
    """Add the products to `result`. Four rows go at once, which saves loads and stores."""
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


def _tree_pays(cores: Cores, count: int) -> bool:
    if not isinstance(cores[0], np.ndarray) or len(cores) < 2 or count > _MAX_TREE_POINTS:
        return False
    _, dims, bonds = zip(*(core.shape for core in cores), strict=True)
    work = count * sum(bond**2 for bond in bonds)
    return work > _MIN_TREE_WORK * len(cores) and max(dims) <= _MAX_FUSED_DIM


def _evaluate_by_trees(cores: Cores, indices: NDArray[np.int64]) -> NDArray[Any]:
    """Let prefixes and suffixes meet at the bond that takes the fewest multiplications."""
    prefixes, suffixes = _PrefixTree.of(indices, cores), _PrefixTree.of(indices[::-1], cores)
    more_from_left = prefixes.starts[:, -1] - suffixes.starts[::-1, -1]
    extra_work = more_from_left * [len(core) * core.shape[2] for core in cores]
    cut = int(np.cumsum(extra_work[:-1]).argmin()) + 1
    left = prefixes.products([core.swapaxes(0, 1) for core in cores[:cut]])
    right = suffixes.products([core.transpose(1, 2, 0) for core in reversed(cores[cut:])])
    left = left.astype(np.result_type(left, right), copy=False)
    return _dot_rows(left, right, prefixes.nodes[cut - 1], suffixes.nodes[len(cores) - cut - 1])


@kernel
def _dot_rows(
    left: NDArray[Any], right: NDArray[Any], i: NDArray[np.int64], j: NDArray[np.int64]
) -> NDArray[Any]:
    """``left[i[p]] @ right[j[p]]`` for each p, without gathering the rows."""
    result = np.empty(len(i), left.dtype)
    for p in range(len(i)):
        row, column = left[i[p]], right[j[p]]
        total = row[0] * column[0]
        for k in range(1, len(row)):
            total += row[k] * column[k]
        result[p] = total
    return result


class _PrefixTree(NamedTuple):
    """The distinct prefixes of some points, as the nodes of a tree with a level for each site.

    The nodes of a level are numbered in the order of their last index.
    """

    #: With axes (site, point): the node on which each point lies.
    nodes: NDArray[np.int64]
    #: With axes (site, node): the node of the level before that each extends.
    parents: NDArray[np.int64]
    #: With axes (site, index): the first node with each index. The last column counts the nodes.
    starts: NDArray[np.int64]

    @classmethod
    def of(cls, indices: NDArray[np.int64], cores: Cores) -> "_PrefixTree":
        dim = max(core.shape[1] for core in cores)
        return cls(*_grow_tree(np.ascontiguousarray(indices), dim))

    def products(self, sites: list[NDArray[Any]]) -> NDArray[Any]:
        """The vector of each node after the first `sites`, which have axes (index, near, far)."""
        vectors = np.ones((1, 1), sites[0].dtype)
        for site, matrices in enumerate(sites):
            starts = self.starts[site].tolist()
            before = vectors.take(self.parents[site, : starts[-1]], axis=0)
            vectors = np.empty((len(before), matrices.shape[2]), np.result_type(before, matrices))
            for matrix, start, stop in zip(matrices, starts, starts[1:], strict=False):
                np.matmul(before[start:stop], matrix, out=vectors[start:stop])
        return vectors


@kernel
def _grow_tree(indices: NDArray[np.int64], dim: int) -> tuple[NDArray[np.int64], ...]:
    """The fields of a `_PrefixTree`, by a counting sort on each site. No index reaches `dim`."""
    sites, points = indices.shape
    nodes, parents = np.empty((sites, points), np.int64), np.empty((sites, points + 1), np.int64)
    starts, width = np.empty((sites, dim + 1), np.int64), 1
    for site in range(sites):
        # First a mark for each (index, parent) that occurs, and then its number.
        numbers = np.zeros(dim * width, np.int32)
        for p in range(points):
            nodes[site, p] = indices[site, p] * width + (nodes[site - 1, p] if site else 0)
            numbers[nodes[site, p]] = 1
        count = 0
        for index in range(dim):
            starts[site, index] = count
            for parent in range(width):  # Unused ones are written over, which spares a branch.
                occurs = numbers[index * width + parent]
                numbers[index * width + parent], parents[site, count] = count, parent
                count += occurs
        for p in range(points):
            nodes[site, p] = numbers[nodes[site, p]]
        starts[site, dim] = width = count
    return nodes, parents, starts


class WindowEvaluator:
    """A numpy train's values at points that move in one window of sites after another.

    The `windows` cover the chain in order. For each in turn, call `values` and then `choose`. The
    products on both sides of the window are kept, so the sweep passes over the chain only twice.
    """

    def __init__(self, cores: Cores, indices: NDArray[np.int64], windows: Sequence[range]) -> None:
        self._cores, turned = cores, mirrored(cores)
        self._left = right = np.ones((indices.shape[1], 1), cores[0].dtype)
        #: The windows to come, from the last, each with the products beyond it as (point, bond).
        self._ahead: list[tuple[range, NDArray[Any]]] = []
        for window in reversed(windows):
            self._ahead.append((window, right))
            if window.start > 0:
                for site in reversed(window):
                    right = advance(right, turned[-1 - site], indices[site])

    def values(self) -> NDArray[Any]:
        """The values with axes (point, indices of the next window in row-major order)."""
        window, right = self._ahead[-1]
        for site in window:
            self._left = extend_prefixes(self._left, self._cores[site])
        self._left = self._left.reshape(len(right), -1, right.shape[1])
        return (self._left @ right[:, :, None])[:, :, 0]

    def choose(self, moves: NDArray[np.int64]) -> None:
        """Move each point to its column `moves[point]` of the `values`, and leave the window."""
        self._ahead.pop()
        self._left = self._left[np.arange(len(moves)), moves]
