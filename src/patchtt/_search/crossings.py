"""Candidates for a function of trains: the points where two of their ridges cross.

If f has a narrow ridge along x and g one along y, then ``minimum(f, g)`` has a peak where they
cross, and shows nothing anywhere else. No search for errors leads there. The trains f and g need no
pivot there, and neither does f + g, whose value follows from the ridges. But f * g needs one.

So the *joint pivots* of a bond are chosen by prrLU to span the partial products of all trains, and
also products of random combinations of them. Those products stand in for the unknown function, as
the terms of its Taylor series would. The tallest crossings get their pivots first.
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

_FEW_CANDIDATES = 16  # Up to this number, keeping all costs less than choosing.
_SMALL_BOND = 48  # Above it pivots are costly, and only tall crossings get one.
_MAX_PRODUCTS = 192  # The number of products stops doubling here.
_OVERSAMPLING = 2  # Random products beyond the number of pivots that are taken from them.
_MAX_FACTORS = 4  # A product of k factors shows where k ridges meet.
_PRODUCT_WEIGHT = 1e-5  # Products are scaled down, so that the trains get their pivots first.
_NEGLIGIBLE = 4e-10  # After that scaling, this share of a product is at the level of rounding.
_IDENTITY_ATOL = 1e-12  # The rounding errors of the unit rows of an interpolative gauge.


class _Bond(NamedTuple):
    """The function on the candidate prefixes of one bond, times its pivot suffixes."""

    values: NDArray[Any]
    rows: Codes
    columns: Codes
    #: The numbers of the bond's pivots among its candidates, on the left and on the right.
    left: NDArray[np.int64]
    right: NDArray[np.int64]


class JointPivots:
    """Nested pivots that touch every feature of a sampler's trains, and the crossings of those.

    A function such as a minimum `may_hide` two ridges, and make their crossing as tall as they are,
    however faint that is. It gets more products, in which faint terms weigh more.
    """

    def __init__(self, sampler: Sampler, *, may_hide: bool) -> None:
        self._rng, self._may_hide = np.random.default_rng(0), may_hide
        variables = len(sampler.chain.grid.names)
        self._factors = min(max(len(sampler.trains), variables, 2), _MAX_FACTORS)
        spanning = _spanning_prefix_products(sampler)

        def choose_suffixes(site: int, candidates: MultiIndices) -> NDArray[np.int64]:
            return self._choose(candidates, spanning[site - 1])

        def choose_prefixes(site: int, candidates: MultiIndices) -> NDArray[np.int64]:
            return self._choose(candidates, self.rights[site].products)

        sweep = nested_index_sets(sampler, choose_suffixes, left=False)
        rights = [(nested.members, nested.rows) for nested in sweep][::-1]
        #: For each bond, the pivots on its right, and those on its left.
        self.rights = [suffixes for suffixes, _ in rights]
        self.lefts: list[MultiIndices] = []
        self._bonds: list[_Bond] = []
        sweep = nested_index_sets(sampler, choose_prefixes, left=True)
        for nested, (suffixes, right) in zip(sweep, rights, strict=True):
            values, rows = sampler.values(nested.candidates, suffixes), nested.candidates.codes
            self._bonds.append(_Bond(values, rows, suffixes.codes, nested.rows, right))
            self.lefts.append(nested.members)

    def suspects(self, cores: Cores) -> Iterator[Samples]:
        """For each bond, where the train `cores` differs most from the function on its block."""
        train, bonds = TrainOracle(cores), self._bonds
        lefts = nested_index_sets(train, lambda site, _: bonds[site].left, left=True)
        sweep = nested_index_sets(train, lambda site, _: bonds[site - 1].right, left=False)
        rights = [nested.members for nested in sweep]
        for bond, nested, suffixes in zip(bonds, lefts, reversed(rights), strict=True):
            fitted = train.values(nested.candidates, suffixes)
            yield worst_columns(bond.rows, bond.columns, bond.values, fitted).samples

    def _choose(self, candidates: MultiIndices, far: list[NDArray[Any]]) -> NDArray[np.int64]:
        """The numbers of the candidates that span the trains, and more for their products.

        `far` holds each train's partial products on the other side of the bond. The number of
        random products doubles until the pivots leave less than a share `rtol` of them.
        """
        if len(candidates) <= _FEW_CANDIDATES:
            return np.arange(len(candidates))
        near = candidates.products
        # Pivots that the gauge shows need no elimination, and interpolate the products at once.
        given = _gauge_pivots(near)
        linear = near[0][:, :0] if len(given) else balanced_products(candidates)
        bond = linear.shape[1] + len(given)
        if self._may_hide:
            count, rtol = max(_SMALL_BOND, bond), 1e-6
        else:
            count, rtol = (16, 1e-4) if bond <= _SMALL_BOND else (8, 3e-2)
        terms = list(map(self._terms, near, far))
        cutoff = Cutoff(atol=_NEGLIGIBLE * _PRODUCT_WEIGHT)
        while True:
            block = self._random_products(terms, count + _OVERSAMPLING)
            block = block - near[0] @ block[given] if len(given) else np.hstack([linear, block])
            lu = prrlu(block.T, cutoff, linear.shape[1] + count)  # Few long rows are quickest.
            rows = np.union1d(given, lu.columns)
            # The last pivot among the products shows what more of them would leave.
            pivots = abs(lu.pivots())[lu.rows >= linear.shape[1]]
            is_resolved = len(pivots) < count or pivots[count - 1] <= rtol * _PRODUCT_WEIGHT
            if is_resolved or len(rows) == len(block) or count >= _MAX_PRODUCTS:
                return rows
            count *= 2

    def _terms(self, near: NDArray[Any], far: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Factors A and B such that the columns of ``A @ B.T`` span a train at the candidates.

        If the function may hide features, each term is weighted by a root of its size, so that a
        product of faint terms is no fainter than they are.
        """
        if not self._may_hide:
            return near, far
        lu = prrlu(near @ far.T, NUMERICAL_RANK)
        sizes = abs(lu.pivots())
        sizes *= power_of_two_scale(sizes.max(initial=0.0))
        return lu.lower, np.diag(sizes ** (1 / self._factors))

    def _random_products(
        self, terms: Sequence[tuple[NDArray[Any], NDArray[Any]]], count: int
    ) -> NDArray[Any]:
        """Products of factors 1 + (a random sum of the `terms`), with axes (candidate, product)."""
        sums: Any = 1.0
        for first, second in terms:
            weights = self._rng.standard_normal((self._factors * count, len(second)))
            sums = sums + _rescale(first @ real_matmul(weights, second).T, 1.0)
        factors = sums.reshape(-1, self._factors, count).swapaxes(0, 1)
        return _rescale(reduce(np.multiply, factors), _PRODUCT_WEIGHT)


def _spanning_prefix_products(sampler: Sampler) -> list[list[NDArray[Any]]]:
    """For each bond, the partial products of each train at prefixes that span all trains."""
    sites = list(zip(*sampler.trains, strict=True))[:-1]
    unfoldings = ([core.reshape(-1, core.shape[2]) for core in cores] for cores in sites)
    if all(len(_gauge_pivots(matrices)) for matrices in unfoldings):
        return [[np.eye(core.shape[2])] for (core,) in sites]

    def choose(_: int, candidates: MultiIndices) -> NDArray[np.int64]:
        given = _gauge_pivots(candidates.products)
        return given if len(given) else spanning_rows(candidates)

    return [nested.members.products for nested in nested_index_sets(sampler, choose, left=True)]


def _gauge_pivots(products: list[NDArray[Any]]) -> NDArray[np.int64]:
    """The pivots of a single train in an interpolative gauge, and otherwise an empty array."""
    return _identity_rows(products[0]) if len(products) == 1 else np.zeros(0, np.int64)


@kernel
def _identity_rows(block: NDArray[Any]) -> NDArray[np.int64]:
    """The numbers of rows that together make an identity matrix, or none if there are no such."""
    rows = np.full(block.shape[1], -1, np.int64)
    for i in range(len(block)):
        column = -1  # Of the row's only entry, if that is 1.
        for j in range(block.shape[1]):
            entry = block[i, j]
            if abs(entry.real) + abs(entry.imag) > _IDENTITY_ATOL:
                if column >= 0 or abs(entry.real - 1) + abs(entry.imag) > _IDENTITY_ATOL:
                    column = -1
                    break
                column = j
        if column >= 0 and rows[column] < 0:
            rows[column] = i
    return rows if rows.min() >= 0 else rows[:0]


def _rescale(block: NDArray[Any], size: float) -> NDArray[Any]:
    """Scale a block in place, so that its largest modulus is about `size`."""
    block *= size * power_of_two_scale(float(abs(block).max()))
    return block
