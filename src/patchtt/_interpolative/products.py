"""An element-wise function of some trains as a source, at a cost of chi^3.

A sum of products of two trains as a source, with columns that are chosen by pivoting.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes
from .._linalg.backend import dtype_of
from .._linalg.prrlu import Cutoff, prrlu
from .._sampling.oracle import (
    NOISE,
    Environment,
    EnvironmentOracle,
    FeatureOracle,
    TrainOracle,
    in_double,
    noise_of,
)
from .._tt.cores import Cores
from .._tt.index_sets import MultiIndexOracle, MultiIndices, balanced_products, nested_index_sets
from .._tt.product import ImplicitProduct, extend, factor_bonds, map_cores, right_end
from .._util.threads import cached_property
from .columns import left_pivots

# A function may magnify the rounding errors of its arguments.
_MAGNIFIED = 16


class ElementwiseOracle(MultiIndexOracle, FeatureOracle[MultiIndices]):
    """A function of the values that some trains have at one point."""

    def __init__(
        self,
        chain: Chain,
        trains: Sequence[Cores],
        function: Callable[[list[NDArray[Any]], Codes, Codes], NDArray[Any]],
    ) -> None:
        """`function` gets a block of each train's values, and the codes of its rows and columns."""
        dtype = np.result_type(float, *{dtype_of(core) for cores in trains for core in cores})
        doubles = [[np.asarray(core, dtype) for core in in_double(cores)] for cores in trains]
        super().__init__(chain.tables, doubles)
        self._chain, self._function = chain, function
        self.noise = max(_MAGNIFIED * NOISE, noise_of(trains[0][0]))

    def values(self, prefixes: MultiIndices, suffixes: MultiIndices) -> NDArray[Any]:
        return self._function(prefixes.train_blocks(suffixes), prefixes.codes, suffixes.codes)

    def point(self, prefix: MultiIndices, suffix: MultiIndices) -> Indices:
        return self._chain.indices(prefix.codes + suffix.codes)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """The features are values at the prefixes that span the trains and their products."""

        def choose(site: int, candidates: MultiIndices) -> NDArray[np.int64]:
            rows, count = rng.permutation(len(candidates)), counts[site]
            if len(rows) <= count:
                return rows
            products = balanced_products(candidates)
            shape = products.shape[1], count
            first, second = (products @ rng.normal(size=shape) for _ in range(2))
            pivots = prrlu(first * (1 + second), Cutoff(rtol=16 * NOISE)).rows
            return np.append(pivots, rows[~np.isin(rows, pivots)])[:count]

        sweep = nested_index_sets(self, choose, left=True)
        self._prefixes = [self.empty(left=True), *(nested.members for nested in sweep)]

    def operand_features(
        self, suffixes: MultiIndices, site: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        return balanced_products(suffixes)

    def features(
        self, suffixes: MultiIndices, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        return self.values(self._prefixes[site], suffixes).T


class HadamardOracle(ElementwiseOracle):
    """The element-wise product of two trains."""

    # With no sum to mix them, the factors' own features already span more of it.
    cheap_columns = 96

    def __init__(self, chain: Chain, trains: Sequence[Cores]) -> None:
        super().__init__(chain, trains, _product)
        self.noise = noise_of(trains[0][0])

    def values_and_term_sizes(
        self, prefixes: MultiIndices, suffixes: MultiIndices
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        first, second = prefixes.train_blocks(suffixes)
        pairs = zip(prefixes.products, suffixes.products, strict=True)
        first_terms, second_terms = (abs(left) @ abs(right).T for left, right in pairs)
        return first * second, abs(first) * second_terms + first_terms * abs(second)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """Products of random mixtures need no prefixes."""

    def features(
        self, suffixes: MultiIndices, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        first, second = (
            products @ (heights[site] * rng.standard_normal((len(heights[site]), count)))
            for products, heights in zip(suffixes.products, self._heights, strict=True)
        )
        first *= second
        return first

    @cached_property
    def _heights(self) -> list[list[NDArray[Any]]]:
        """For each train and site, about the largest modulus of each function on its left."""
        result = []
        for train in map(TrainOracle, self.trains):
            left = train.empty(left=True)
            heights: list[NDArray[Any]] = [np.ones((1, 1))]
            for site in range(len(self.dims) - 1):
                left = train.extend(left, site, left=True)
                moduli = abs(left)
                heights.append(moduli.max(axis=0)[:, None])
                left = left.take(sorted(set(moduli.argmax(axis=0).tolist())), axis=0)
            result.append(heights)
        return result


def _product(blocks: list[NDArray[Any]], *_: Codes) -> NDArray[Any]:
    """It needs no codes, and is written over the first block."""
    return np.multiply(blocks[0], blocks[1], out=blocks[0])


class ContractionOracle(EnvironmentOracle, FeatureOracle[Environment]):
    """An environment holds, pair after pair, a matrix on the bonds of its two factors."""

    def __init__(self, pairs: Sequence[ImplicitProduct], dims: Sequence[int]) -> None:
        self.dims, self.noise = dims, noise_of(pairs[0].unit)
        self._pairs = [
            map_cores(pair, lambda core: in_double([core])[0])._replace(
                unit=in_double([pair.unit])[0]
            )
            for pair in pairs
        ]
        #: For each pair, the bonds before each site and after the last.
        self._bonds = [[(1, 1), *factor_bonds(pair)] for pair in pairs]

    def empty(self, *, left: bool) -> Environment:
        return _joined([pair.unit if left else right_end(pair) for pair in self._pairs])

    def extend(self, members: Environment, site: int, *, left: bool) -> Environment:
        parts = zip(self._pairs, self._parts(members, site + (not left)), strict=True)
        step = 1 if left else -1
        return _joined(
            [extend(part, pair.sites[site][::step], rightwards=left) for pair, part in parts]
        )

    def values(self, prefixes: Environment, suffixes: Environment) -> NDArray[Any]:
        return prefixes @ suffixes.T

    def operand_features(
        self, suffixes: Environment, site: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        """Each pivot of one factor, with a random mixture of the other's."""
        own = []
        for part, pivots in zip(self._parts(suffixes, site), self._pivots, strict=True):
            (first, second), mixed = (
                pivots[site],
                [rng.normal(size=len(p)) @ p for p in pivots[site]],
            )
            own += [(part @ mixed[1]) @ first.T, (mixed[0] @ part) @ second.T]
        return np.hstack(own)

    def features(
        self, suffixes: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        total: Any = 0
        for number, part in enumerate(self._parts(suffixes, site)):
            sides = (
                self._pivots[number][site] if self.resolution < 1 else map(np.eye, part.shape[1:])
            )
            total = total + _on_products(
                part, *(p.T @ rng.normal(size=(len(p), count)) for p in sides)
            )
        return total

    def _parts(self, environment: Environment, bond: int) -> list[NDArray[Any]]:
        shapes = [own[bond] for own in self._bonds]
        parts = np.split(environment, np.cumsum([a * b for a, b in shapes[:-1]], dtype=int), axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]

    @cached_property
    def _pivots(self) -> list[list[tuple[NDArray[Any], ...]]]:
        """For each pair and site, the left pivots of both factors."""
        return [
            list(zip(*(_pivots_of(pair, k) for k in range(2)), strict=True)) for pair in self._pairs
        ]


def _pivots_of(pair: ImplicitProduct, factor: int) -> list[NDArray[Any]]:
    groups = [
        [core for s in slots if (core := s[factor]) is not None]
        for slots in (*pair.sites, pair.tail)
    ]
    cores = [core.reshape(len(core), -1, core.shape[-1]) for group in groups for core in group]
    pivots = [*(left_pivots(cores) if cores else ()), np.ones((1, 1))]
    return [pivots[before] for before in np.cumsum([0, *map(len, groups[:-2])])]


def _joined(parts: Sequence[NDArray[Any]]) -> Environment:
    flat = [part.reshape(len(part), -1) for part in parts]
    return flat[0] if len(flat) == 1 else np.hstack(flat)


def _on_products(part: NDArray[Any], first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Each matrix of an environment between the k-th columns of `first` and `second`, for all k."""
    if len(first) > len(second):  # The larger bond goes into the matrix product.
        part, first, second = part.mT, second, first
    result = np.zeros((len(part), first.shape[1]), np.result_type(part, first, second))
    for index, weights in enumerate(first):
        result += (np.ascontiguousarray(part[:, index]) @ second) * weights
    return result
