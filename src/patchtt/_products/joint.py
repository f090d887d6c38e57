"""Pivots that touch every feature of some trains, and the points where such features cross.

A function of trains can differ from all its other values where two ridges meet. No train has a
pivot there, since sums give its own value. Products of the trains' values do need one.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cross.lu import leading_basis, unit_for
from .._cross.sampler import Sampler, Samples
from .._cross.search import worst_columns
from .._cross.skeleton import balanced, pivots_of
from .._grid.codes import Codes, all_pairs
from .._train.cores import Cores, mirrored
from .._train.evaluate import advance

# The products at first, and the share of them that pivots may leave: at a small bond, at a large
# one, and for a function that may hide features. The tallest crossings get their pivots first.
_SMALL, _LARGE, _HIDING, _SMALL_BOND = (16, 1e-4), (8, 3e-2), (48, 1e-6), 48
_MOST_CROSSINGS, _SPARE, _NEGLIGIBLE = 192, 2, 4e-10
# Products weigh so much less than the trains' own directions, which thus get their pivots first.
_LIGHT = 1e-5
_MOST_FACTORS, _IDENTITY = 4, 1e-12

Products = list[NDArray[Any]]
"""For each train, the product of its matrices at some prefixes or suffixes."""


class Side(NamedTuple):
    codes: Codes
    products: Products
    #: Their numbers among the (earlier pivot, index).
    rows: NDArray[np.int64]


class Joint:
    """For each bond of a sampler's trains, the pivots on its left and on its right."""

    def __init__(self, sampler: Sampler, *, may_hide: bool) -> None:
        """A function such as a minimum `may_hide` two ridges, so nothing leads to their crossing.

        It can also make that as tall as the ridges, however faint they are.
        """
        self._sampler, self._rng, self._may_hide = sampler, np.random.default_rng(0), may_hide
        variables = len(sampler.chain.grid.names)
        self._factors = min(max(len(sampler.trains), variables, 2), _MOST_FACTORS)
        tables = sampler.chain.tables
        own = _sides(sampler.trains, tables, _spanning)
        self.rights = _sides(sampler.turned, tables[::-1], partial(self._crossing, own))[::-1]
        self.lefts = _sides(sampler.trains, tables, partial(self._crossing, self.rights[::-1]))

    def _crossing(self, others: Sequence[Side], step: int, near: Products) -> NDArray[np.int64]:
        """The rows that span the trains, and more until their products leave little."""
        far, given = others[-1 - step].products, _given(near)
        # Where the trains' own pivots are given, only what they leave of the products needs more.
        own = near[0][:, :0] if len(given) else _directions(near)
        bond = own.shape[1] + len(given)
        count, little = _SMALL if bond <= _SMALL_BOND else _LARGE
        if self._may_hide:
            count, little = max(_HIDING[0], bond), _HIDING[1]
        terms = list(map(self._terms, near, far))
        while True:
            products = _LIGHT * self._products(terms, count + _SPARE)
            block = (
                products - near[0] @ products[given] if len(given) else np.hstack([own, products])
            )
            basis = leading_basis(block, 0.0, own.shape[1] + count, _NEGLIGIBLE * _LIGHT)
            rows = np.union1d(given, basis.rows)
            pivots = abs(basis.rest[basis.rows, basis.columns])[basis.columns >= own.shape[1]]
            if len(pivots) < count or len(rows) == len(block) or count >= _MOST_CROSSINGS:
                return rows
            # The last pivot among the products shows what more of them would leave.
            if pivots[count - 1] <= little * _LIGHT * unit_for(abs(block).max()):
                return rows
            count *= 2

    def _terms(self, near: NDArray[Any], far: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Two factors of a train's values. Faint terms are raised if they may matter as much."""
        if not self._may_hide:
            return near, far.T
        basis = pivots_of(near @ far.T)
        sizes = abs(basis.rest[basis.rows, basis.columns])
        return basis.lower, np.diag(sizes ** (1 / self._factors))

    def _products(
        self, terms: Sequence[tuple[NDArray[Any], NDArray[Any]]], count: int
    ) -> NDArray[Any]:
        """For each row, so many products of random sums of the trains' terms."""
        sums = [
            _unit(
                first @ (second @ self._rng.normal(size=(second.shape[1], self._factors * count)))
            )
            for first, second in terms
        ]
        return _unit((1 + np.sum(sums, axis=0)).reshape(-1, self._factors, count).prod(axis=1))

    def summits(self) -> Iterator[Samples]:
        """For each bond, the largest values of the function between the pivots."""
        for left, right in zip(self.lefts, self.rights, strict=True):
            blocks = [a @ b.T for a, b in zip(left.products, right.products, strict=True)]
            values = self._sampler.of_blocks(blocks, left.codes, right.codes)
            yield worst_columns(left.codes, right.codes, values, abs(values)).samples

    def suspects(self, cores: Cores) -> Iterator[Samples]:
        """Where a train differs most from the function: at each index of a site, between pivots."""
        sampler, suffixes = self._sampler, [np.ones((1, 1), cores[0].dtype)]
        for core, right in zip(mirrored(cores), self.rights[::-1], strict=False):
            earlier, index = np.divmod(right.rows, core.shape[1])
            suffixes.append(advance(suffixes[-1][earlier], core, index))
        trains = [cores, *sampler.trains]
        kept = _start(trains, sampler.chain.tables)
        for site, (left, right) in enumerate(zip(self.lefts, self.rights, strict=True)):
            rows, products = _children(
                kept, [own[site] for own in trains], sampler.chain.tables[site]
            )
            pairs = zip(products, [suffixes[-1 - site], *right.products], strict=True)
            own, *blocks = (a @ b.T for a, b in pairs)
            values = sampler.of_blocks(blocks, rows, right.codes)
            yield worst_columns(rows, right.codes, values, abs(values - own)).samples
            kept = Side(left.codes, [block[left.rows] for block in products], left.rows)


def _sides(
    trains: Sequence[Cores],
    tables: Sequence[Codes],
    choose: Callable[[int, Products], NDArray[np.int64]],
) -> list[Side]:
    """Prefixes for each bond, which are chosen among the children of those before."""
    sides = [_start(trains, tables)]
    for site, table in enumerate(tables[:-1]):
        codes, products = _children(sides[-1], [cores[site] for cores in trains], table)
        rows = choose(site, products)
        rows = rows if len(rows) else np.zeros(1, np.int64)
        sides.append(Side(codes[:, rows], [block[rows] for block in products], rows))
    return sides[1:]


def _spanning(_: int, products: Products) -> NDArray[np.int64]:
    return given if len(given := _given(products)) else pivots_of(_directions(products)).rows


def _given(products: Products) -> NDArray[np.int64]:
    """The pivots that a single train in an interpolative gauge shows, or else none."""
    block, none = products[0], np.zeros(0, np.int64)
    if len(products) > 1 or abs(block[:, -1] - 1).min() > _IDENTITY:
        return none
    rows = abs(block.real - 1).argmin(axis=0)
    return rows if abs(block[rows] - np.eye(len(rows))).max() <= _IDENTITY else none


def _directions(products: Products) -> NDArray[Any]:
    return np.hstack(list(map(balanced, products)))


def _start(trains: Sequence[Cores], tables: Sequence[Codes]) -> Side:
    return Side(0 * tables[0][:, :1], [np.ones((1, 1))] * len(trains), np.zeros(1, np.int64))


def _children(side: Side, cores: Sequence[NDArray[Any]], table: Codes) -> tuple[Codes, Products]:
    return all_pairs(side.codes, table), [
        (before @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        for before, core in zip(side.products, cores, strict=True)
    ]


def _unit(block: NDArray[Any]) -> NDArray[Any]:
    return block * unit_for(float(abs(block).max()))
