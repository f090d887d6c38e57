"""Pivots that touch every feature of some trains, and the points where such features cross.

A function of trains can differ from all its other values where two ridges meet. No train has a
pivot there, since sums give its own value. Products of the trains' values do need one.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes
from .._linalg.dense import real_matmul
from .._linalg.prrlu import NUMERICAL_RANK, Cutoff, power_of_two_scale, prrlu
from .._sampling.oracle import TrainOracle
from .._sampling.sampler import Sampler, Samples
from .._tt.cores import Cores
from .._tt.index_sets import MultiIndices, balanced_products, nested_index_sets, spanning_rows
from .._util.jit import kernel
from .ascent import worst_columns

# The products at first, and the share of them that pivots may leave: at a small bond, at a large
# one, and for a function that may hide features. The tallest crossings get their pivots first.
_SMALL, _LARGE, _HIDING, _SMALL_BOND = (16, 1e-4), (8, 3e-2), (48, 1e-6), 48
_MOST_CROSSINGS, _SPARE, _NEGLIGIBLE = 192, 2, 4e-10
# Products weigh so much less than the trains' own directions, which thus get their pivots first.
_LIGHT = 1e-5
_MOST_FACTORS, _IDENTITY = 4, 1e-12
_FEW_ROWS = 16  # So many are all kept.


class _Bond(NamedTuple):
    #: The function at the children of the earlier pivots on the left, and the pivots on the right.
    values: NDArray[Any]
    rows: Codes
    columns: Codes
    #: The numbers of its own pivots among the children, on the left and on the right.
    left: NDArray[np.int64]
    right: NDArray[np.int64]


class JointPivots:
    """For each bond of a sampler's trains, the pivots on its left and on its right."""

    def __init__(self, sampler: Sampler, *, may_hide: bool) -> None:
        """A function such as a minimum `may_hide` two ridges, so nothing leads to their crossing.

        It can also make that as tall as the ridges, however faint they are.
        """
        self._rng, self._may_hide = np.random.default_rng(0), may_hide
        variables = len(sampler.chain.grid.names)
        self._factors = min(max(len(sampler.trains), variables, 2), _MOST_FACTORS)
        spanning = _spanning_products(sampler)

        def choose_suffixes(site: int, candidates: MultiIndices) -> NDArray[np.int64]:
            return self._crossing(candidates, spanning[site - 1])

        def choose_prefixes(site: int, candidates: MultiIndices) -> NDArray[np.int64]:
            return self._crossing(candidates, self.rights[site].products)

        #: For each bond, the pivots on its right.
        self.rights: list[MultiIndices] = []
        numbers: list[NDArray[np.int64]] = []
        for nested in nested_index_sets(sampler, choose_suffixes, left=False):
            self.rights.insert(0, nested.members)
            numbers.insert(0, nested.rows)
        lefts = nested_index_sets(sampler, choose_prefixes, left=True)
        self._bonds: list[_Bond] = []
        for nested, suffixes, right in zip(lefts, self.rights, numbers, strict=True):
            values = sampler.values(nested.candidates, suffixes)
            rows = nested.candidates.codes
            self._bonds.append(_Bond(values, rows, suffixes.codes, nested.rows, right))

    @property
    def lefts(self) -> list[NDArray[np.int64]]:
        """For each bond, the numbers of its pivots among the children of those before."""
        return [bond.left for bond in self._bonds]

    def _crossing(self, candidates: MultiIndices, far: list[NDArray[Any]]) -> NDArray[np.int64]:
        """The rows that span the trains, and more until their products leave little."""
        if len(candidates) <= _FEW_ROWS:
            return np.arange(len(candidates))
        near = candidates.products
        given = _given(near)
        # Where the trains' own pivots are given, only what they leave of the products needs more.
        own = near[0][:, :0] if len(given) else balanced_products(candidates)
        bond = own.shape[1] + len(given)
        count, little = _SMALL if bond <= _SMALL_BOND else _LARGE
        if self._may_hide:
            count, little = max(_HIDING[0], bond), _HIDING[1]
        terms = list(map(self._terms, near, far))
        while True:
            products = self._products(terms, count + _SPARE)
            block = (
                products - near[0] @ products[given] if len(given) else np.hstack([own, products])
            )
            # An elimination is quickest on few and long rows.
            basis = prrlu(block.T, Cutoff(atol=_NEGLIGIBLE * _LIGHT), own.shape[1] + count)
            rows = np.array(sorted({*given.tolist(), *basis.columns.tolist()}), np.int64)
            pivots = abs(basis.pivots())[basis.rows >= own.shape[1]]
            if len(pivots) < count or len(rows) == len(block) or count >= _MOST_CROSSINGS:
                return rows
            # The last pivot among the products shows what more of them would leave.
            if pivots[count - 1] <= little * _LIGHT:
                return rows
            count *= 2

    def _terms(self, near: NDArray[Any], far: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """A train's values are ``first @ second.T``. Faint terms are raised if they may matter."""
        if not self._may_hide:
            return near, far
        basis = prrlu(near @ far.T, NUMERICAL_RANK)
        sizes = abs(basis.pivots())
        sizes *= power_of_two_scale(sizes.max(initial=0.0))
        return basis.lower, np.diag(sizes ** (1 / self._factors))

    def _products(
        self, terms: Sequence[tuple[NDArray[Any], NDArray[Any]]], count: int
    ) -> NDArray[Any]:
        """For each row, so many products of random sums of the trains' terms."""
        total: Any = 1.0
        for first, second in terms:
            weights = self._rng.standard_normal((self._factors * count, len(second)))
            total = total + _scaled(first @ real_matmul(weights, second).T, 1.0)
        factors = total.reshape(-1, self._factors, count).swapaxes(0, 1)
        return _scaled(reduce(np.multiply, factors), _LIGHT)

    def suspects(self, cores: Cores) -> Iterator[Samples]:
        """Where a train differs most from the function: at each index of a site, between pivots."""
        train, bonds = TrainOracle(cores), self._bonds
        lefts = nested_index_sets(train, lambda site, _: bonds[site].left, left=True)
        sweep = nested_index_sets(train, lambda site, _: bonds[site - 1].right, left=False)
        rights = [nested.members for nested in sweep]
        for bond, nested, suffixes in zip(bonds, lefts, reversed(rights), strict=True):
            fitted = train.values(nested.candidates, suffixes)
            yield worst_columns(bond.rows, bond.columns, bond.values, fitted).samples


def _spanning_products(sampler: Sampler) -> list[list[NDArray[Any]]]:
    """For each bond, the partial products at the prefixes that span the trains themselves."""
    sites = list(zip(*sampler.trains, strict=True))[:-1]
    if all(len(_given([core.reshape(-1, core.shape[2]) for core in own])) for own in sites):
        return [[np.eye(core.shape[2])] for (core,) in sites]
    return [nested.members.products for nested in nested_index_sets(sampler, _spanning, left=True)]


def _spanning(_: int, candidates: MultiIndices) -> NDArray[np.int64]:
    given = _given(candidates.products)
    return given if len(given) else spanning_rows(candidates)


def _given(products: list[NDArray[Any]]) -> NDArray[np.int64]:
    """The pivots that a single train in an interpolative gauge shows, or else none."""
    block, none = products[0], np.zeros(0, np.int64)
    if len(products) > 1:
        return none
    rows = np.empty(block.shape[1], np.int64)
    return rows if _find_identity(block, rows) else none


@kernel
def _find_identity(block: NDArray[Any], rows: NDArray[np.int64]) -> int:
    """Whether some of the rows make an identity matrix. Their numbers then go to `rows`."""
    height, width = block.shape
    for j in range(width):
        rows[j] = -1
    found = 0
    for i in range(height):
        one = -1
        for j in range(width):
            entry = block[i, j]
            if abs(entry.real) + abs(entry.imag) > _IDENTITY:
                is_one = one < 0 and abs(entry.real - 1) + abs(entry.imag) <= _IDENTITY
                one = j if is_one else -1
                if not is_one:
                    break
        if one >= 0 and rows[one] < 0:
            rows[one], found = i, found + 1
    return found == width


def _scaled(block: NDArray[Any], size: float) -> NDArray[Any]:
    block *= size * power_of_two_scale(float(abs(block).max()))
    return block
