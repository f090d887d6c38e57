"""Pivots that touch every feature of some trains, and the points where such features cross.

A function of trains can differ from all its other values where two ridges meet. No train has a
pivot there, since sums give its own value. Products of the trains' values do need one.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, all_pairs
from .._linalg.dense import real_matmul
from .._linalg.norms import max_modulus
from .._linalg.prrlu import pivots_above, power_of_two_scale
from .._sampling.sampler import Sampler, Samples
from .._tt.cores import Cores, extend_prefixes, mirrored
from .._tt.evaluate import PartialProducts, advance
from .._tt.index_sets import equilibrate_columns, pivots_of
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


class _Step(NamedTuple):
    """The children of the pivots before a site, and the numbers of the new pivots among them."""

    codes: Codes
    products: PartialProducts
    rows: NDArray[np.int64]

    def kept(self) -> PartialProducts:
        return [block[self.rows] for block in self.products]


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
        trains, tables = sampler.trains, sampler.chain.tables
        self._factors = min(max(len(trains), len(sampler.chain.grid.names), 2), _MOST_FACTORS)
        choose = partial(self._crossing, _spanning_products(trains, tables)[::-1])
        #: For each bond, the pivots on its right.
        self.rights: list[tuple[Codes, PartialProducts]] = []
        numbers: list[NDArray[np.int64]] = []
        for step in _steps([cores.turned for cores in trains], tables[::-1], choose):
            self.rights.insert(0, (step.codes[:, step.rows], step.kept()))
            numbers.append(step.rows)
        lefts = _steps(trains, tables, partial(self._crossing, [own for _, own in self.rights]))
        self._bonds: list[_Bond] = []
        for step, (columns, products) in zip(lefts, self.rights, strict=True):
            blocks = [a @ b.T for a, b in zip(step.products, products, strict=True)]
            values = sampler.of_blocks(blocks, step.codes, columns)
            self._bonds.append(_Bond(values, step.codes, columns, step.rows, numbers.pop()))

    @property
    def lefts(self) -> list[NDArray[np.int64]]:
        """For each bond, the numbers of its pivots among the children of those before."""
        return [bond.left for bond in self._bonds]

    def _crossing(
        self, others: Sequence[PartialProducts], step: int, near: PartialProducts
    ) -> NDArray[np.int64]:
        """The rows that span the trains, and more until their products leave little."""
        if len(near[0]) <= _FEW_ROWS:
            return np.arange(len(near[0]))
        far, given = others[step], _given(near)
        # Where the trains' own pivots are given, only what they leave of the products needs more.
        own = near[0][:, :0] if len(given) else _directions(near)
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
            largest = max_modulus(block)
            basis = pivots_above(block.T, largest, _NEGLIGIBLE * _LIGHT, own.shape[1] + count)
            rows = np.array(sorted({*given.tolist(), *basis.columns.tolist()}), np.int64)
            pivots = abs(basis.rest[basis.rows, basis.columns])[basis.rows >= own.shape[1]]
            if len(pivots) < count or len(rows) == len(block) or count >= _MOST_CROSSINGS:
                return rows
            # The last pivot among the products shows what more of them would leave.
            if pivots[count - 1] <= little * _LIGHT * power_of_two_scale(largest):
                return rows
            count *= 2

    def _terms(self, near: NDArray[Any], far: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """A train's values are ``first @ second.T``. Faint terms are raised if they may matter."""
        if not self._may_hide:
            return near, far
        basis = pivots_of(near @ far.T)
        sizes = abs(basis.rest[basis.rows, basis.columns])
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

    def largest(self) -> Iterator[Samples]:
        """For each bond, the largest values of the function between the pivots."""
        for values, rows, columns, left, _ in self._bonds:
            yield worst_columns(rows[:, left], columns, values.take(left, axis=0)).samples

    def suspects(self, cores: Cores) -> Iterator[Samples]:
        """Where a train differs most from the function: at each index of a site, between pivots."""
        prefixes = np.ones((1, 1), cores[0].dtype)
        suffixes = [prefixes]
        for core, bond in zip(mirrored(cores), self._bonds[::-1], strict=False):
            earlier, index = np.divmod(bond.right, core.shape[1])
            suffixes.append(advance(suffixes[-1][earlier], core, index))
        for core, (values, rows, columns, left, _) in zip(cores, self._bonds, strict=False):
            prefixes = extend_prefixes(prefixes, core)
            yield worst_columns(rows, columns, values, prefixes @ suffixes.pop().T).samples
            prefixes = prefixes[left]


def _steps(
    trains: Sequence[Cores],
    tables: Sequence[Codes],
    choose: Callable[[int, PartialProducts], NDArray[np.int64]],
) -> Iterator[_Step]:
    """For each bond, prefixes that are chosen among the children of those before."""
    codes, kept = 0 * tables[0][:, :1], [np.ones((1, 1))] * len(trains)
    for site, table in enumerate(tables[:-1]):
        products = [
            extend_prefixes(own, cores[site]) for own, cores in zip(kept, trains, strict=True)
        ]
        rows = choose(site, products)
        step = _Step(
            all_pairs(codes, table), products, rows if len(rows) else np.zeros(1, np.int64)
        )
        yield step
        codes, kept = step.codes[:, step.rows], step.kept()


def _spanning_products(trains: Sequence[Cores], tables: Sequence[Codes]) -> list[PartialProducts]:
    """At the prefixes that span the trains themselves, for each bond."""
    sites = list(zip(*trains, strict=True))[:-1]
    if all(len(_given([core.reshape(-1, core.shape[2]) for core in own])) for own in sites):
        return [[np.eye(core.shape[2])] for (core,) in sites]
    return [step.kept() for step in _steps(trains, tables, _spanning)]


def _spanning(_: int, products: PartialProducts) -> NDArray[np.int64]:
    return given if len(given := _given(products)) else pivots_of(_directions(products)).rows


def _given(products: PartialProducts) -> NDArray[np.int64]:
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


def _directions(products: PartialProducts) -> NDArray[Any]:
    return np.concatenate(list(map(equilibrate_columns, products)), axis=1)


def _scaled(block: NDArray[Any], size: float) -> NDArray[Any]:
    block *= size * power_of_two_scale(float(abs(block).max()))
    return block
