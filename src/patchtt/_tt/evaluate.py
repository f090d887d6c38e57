"""Neighbouring cores as one, if so many points pass through them that it saves multiplications.

A point then takes one matrix for the group, and skips the bonds inside it.

Values of a numpy train at points that share beginnings or endings, each multiplied once.

Values of a train at many points.

Products of some trains' first matrices, which start from those that are known already.

A train's values at some points whose indices change in one window of sites after another.
"""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import Array, concatenate, transpose
from .._util.jit import kernel
from .cores import CachedCores, Cores, extend_prefixes, fuse

MOST_DIM = 16
_FEWEST_POINTS, _MOST_ENTRIES = 256, 2**21
# A train that keeps its groups is taken to be asked for so many points in all.
_POINTS_IF_KEPT = 2**12
# In real multiplications: one matrix product, moving a point's entry, and sorting it for an index.
_CALL, _MOVE, _SORT = 50_000, 16, 40


def grouped(cores: Cores, indices: NDArray[np.int64]) -> tuple[Cores, NDArray[np.int64]]:
    """The same points of the same numpy train, on fewer sites if that pays."""
    count, known = indices.shape[1], {}
    if count < _FEWEST_POINTS:
        return cores, indices
    if isinstance(cores, CachedCores):
        count, known = max(count, _POINTS_IF_KEPT), cores.groups
    shapes, is_complex = tuple(core.shape for core in cores), cores[0].dtype.kind == "c"
    groups = _cheapest(shapes, 1 << (count.bit_length() - 1), is_complex)
    if len(groups) == len(cores):
        return cores, indices
    try:
        # If a train's scale is uneven, only the products from its ends need be in range.
        with np.errstate(over="raise", under="raise", invalid="raise"):
            known |= {own: fuse(cores[own.start : own.stop]) for own in groups if own not in known}
    except FloatingPointError:
        return cores, indices
    joint = indices[[own.start for own in groups]]
    for row, own in zip(joint, groups, strict=True):
        for site in own[1:]:
            row *= shapes[site][1]
            row += indices[site]
    return [known[own] for own in groups], joint


@lru_cache(maxsize=256)
def _cheapest(shapes: Sequence[tuple[int, ...]], count: int, is_complex: bool) -> list[range]:
    """The groups that take the least work for so many points, their own products included."""
    dims, weight = [dim for _, dim, _ in shapes], 4 if is_complex else 1
    # Points that share a beginning or an ending are multiplied once.
    beginnings, endings = (list(accumulate(way, operator.mul)) for way in (dims, dims[::-1]))
    best: list[tuple[float, int]] = [(0.0, 0)] + [(math.inf, 0)] * len(shapes)
    for start, (left, _, _) in enumerate(shapes):
        dim, table = 1, 0
        for site in range(start, len(shapes)):
            inner, own, right = shapes[site]
            dim *= own
            if site > start:
                if dim > MOST_DIM or left * dim * right > _MOST_ENTRIES:
                    break
                table += weight * left * dim * inner * right + _CALL
            points = min(count, beginnings[site], endings[-1 - start])
            each = weight * left * right + _MOVE * (left + right) + _SORT * dim
            cost = best[start][0] + table + points * each + dim * _CALL
            best[site + 1] = min(best[site + 1], (cost, start))
    groups, stop = [], len(shapes)
    while stop:
        groups.append(range(best[stop][1], stop))
        stop = groups[-1].start
    return groups[::-1]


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
        _products_evaluate(cores, [row[start : start + chunk] for row in rows])[:, 0]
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
    return _products_evaluate(cores, list(indices))


def _products_evaluate(cores: Cores, rows: list[NDArray[np.int64]]) -> Array:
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


PartialProducts: TypeAlias = list[NDArray[Any]]
"""For each train, the product of its matrices at some prefixes or suffixes."""

# Looking a prefix up pays from this bond on.
_LARGE_BOND = 24
_MIXER = 0x2545F4914F6CDD1D


class PrefixProducts(NamedTuple):
    #: With axes (site, prefix).
    prefixes: NDArray[np.int64]
    products: PartialProducts


def products_at(
    trains: Sequence[Cores], prefixes: NDArray[np.int64], known: PrefixProducts | None
) -> PrefixProducts:
    """The `known` prefixes serve if they are as long as these, or one site shorter."""
    cut = len(prefixes)
    is_large = max(len(cores[cut - 1]) for cores in trains) >= _LARGE_BOND
    if known is None or not is_large or not 0 <= cut - len(known.prefixes) <= 1:
        return PrefixProducts(prefixes, [left_products(cores[:cut], prefixes) for cores in trains])
    length, result = len(known.prefixes), []
    numbers = _nearest(known.prefixes, prefixes[:length])
    new = np.flatnonzero((known.prefixes[:, numbers] != prefixes[:length]).any(axis=0))
    for cores, products in zip(trains, known.products, strict=True):
        own = products.take(numbers, axis=0)
        if len(new):
            own[new] = left_products(cores[:length], prefixes[:length, new])
        result.append(own if length == cut else advance(own, cores[length], prefixes[length]))
    return PrefixProducts(prefixes, result)


def _nearest(known: NDArray[np.int64], prefixes: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each prefix, the number of a known one whose hash is equal if any is."""
    weights = np.full(len(known), _MIXER).cumprod()
    hashes = weights @ known
    order = hashes.argsort()
    return order.take(hashes.searchsorted(weights @ prefixes, sorter=order), mode="clip")


# From this bond on, it pays to enter a window from both sides.
_LARGE_BOND_PASSING = 40


class WindowEvaluator:
    def __init__(
        self, cores: Cores, turned: Cores, indices: NDArray[np.int64], windows: Sequence[range]
    ) -> None:
        """`turned` is the mirrored train, and the `windows` cover the chain in order."""
        self._cores, self._each = cores, np.arange(indices.shape[1])
        self._left = right = np.ones((indices.shape[1], 1), cores[0].dtype)
        #: For each window to come, from the last: the sites entered from the left, and the products
        #: beyond them, with axes (point, index of a further site if there is one, bond).
        self._ahead: list[tuple[range, NDArray[Any]]] = []
        for window in reversed(windows):
            sites, beyond = window, right[:, None]
            bond, dim, _ = cores[window[-1]].shape
            if len(window) > 1 and dim > 1 and bond >= _LARGE_BOND_PASSING:
                sites = window[:-1]
                beyond = extend_prefixes(right, turned[-window.stop]).reshape(len(right), dim, bond)
                right = beyond[self._each, indices[window[-1]]]
            self._ahead.append((sites, beyond))
            for site in reversed(sites) if window.start else ():
                right = advance(right, turned[-1 - site], indices[site])

    def values(self) -> NDArray[Any]:
        """For each point and all indices in the next window, of which the last runs fastest."""
        sites, beyond = self._ahead[-1]
        for site in sites:
            self._left = extend_prefixes(self._left, self._cores[site])
        self._left = self._left.reshape(len(beyond), -1, beyond.shape[2])
        return (self._left @ beyond.swapaxes(1, 2)).reshape(len(beyond), -1)

    def choose(self, moves: NDArray[np.int64]) -> None:
        """Give each point one of those, and go on."""
        sites, beyond = self._ahead.pop()
        first, last = np.divmod(moves, beyond.shape[1])
        self._left = self._left[self._each, first]
        if beyond.shape[1] > 1:
            self._left = advance(self._left, self._cores[sites.stop], last)
