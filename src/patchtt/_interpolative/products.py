"""Oracles for products and element-wise functions of trains, which are never formed as trains.

The product of two trains of bond dimension chi has a bond of chi^2, so columns that span it would
be too many. These oracles suggest a sample of them instead, through random features of the suffixes
(see `FeatureOracle`). There is one for any element-wise function and one for the element-wise
product, both at a cost of chi^3, and one for a sum of contractions.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes, first_occurrences
from .._linalg.backend import dtype_of
from .._linalg.norms import row_max_moduli
from .._linalg.prrlu import Cutoff, prrlu
from .._sampling.oracle import (
    Environment,
    EnvironmentOracle,
    FeatureOracle,
    TrainOracle,
    in_double,
    noise_of,
)
from .._tt.cores import Cores, mirrored
from .._tt.index_sets import MultiIndexOracle, MultiIndices, balanced_products, nested_index_sets
from .._tt.product import ImplicitProduct, extend, factor_bonds, map_cores, right_end
from .._util.threads import cached_property
from .columns import ACCUMULATED_NOISE, importance, spanning_columns


class ElementwiseOracle(MultiIndexOracle, FeatureOracle[MultiIndices]):
    """A function of the values that some `trains` on one `chain` have at the same point.

    `function` gets a block of each train's values, and the codes of the blocks' rows and columns.
    The features of a suffix are the function's values at some prefixes. Those include the prefixes
    of the `guides`: points, with axes (site, point), on peaks that the function itself makes.
    """

    def __init__(
        self,
        chain: Chain,
        trains: Sequence[Cores],
        function: Callable[[list[NDArray[Any]], Codes, Codes], NDArray[Any]],
        guides: Indices | None = None,
    ) -> None:
        dtype = np.result_type(float, *{dtype_of(core) for cores in trains for core in cores})
        doubles = [[np.asarray(core, dtype) for core in in_double(cores)] for cores in trains]
        super().__init__(chain.tables, doubles)
        self._chain, self._function = chain, function
        self._guides = np.zeros((len(chain.dims), 0), np.int64) if guides is None else guides
        # A function may magnify the rounding errors of its arguments.
        self.noise = max(ACCUMULATED_NOISE, noise_of(trains[0][0]))

    def values(self, prefixes: MultiIndices, suffixes: MultiIndices) -> NDArray[Any]:
        return self._function(prefixes.train_blocks(suffixes), prefixes.codes, suffixes.codes)

    def point(self, prefix: MultiIndices, suffix: MultiIndices) -> Indices:
        return self._chain.indices(prefix.codes + suffix.codes)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """Pick prefixes that span the trains and their products, and fill up with random ones."""

        def choose(site: int, candidates: MultiIndices) -> NDArray[np.int64]:
            rows, count = rng.permutation(len(candidates)), counts[site]
            if len(rows) <= count:
                return rows
            products = balanced_products(candidates)
            shape = products.shape[1], count
            first, second = (products @ rng.normal(size=shape) for _ in range(2))
            pivots = prrlu(first * (1 + second), Cutoff(rtol=ACCUMULATED_NOISE)).rows
            return np.append(pivots, rows[~np.isin(rows, pivots)])[:count]

        sweep = nested_index_sets(self, choose, left=True)
        self._prefixes = [self.empty(left=True), *(nested.members for nested in sweep)]
        if count := self._guides.shape[1]:
            parents = np.arange(count)

            def follow(site: int, _: MultiIndices) -> NDArray[np.int64]:
                return self._guides[site] * count + parents if site else self._guides[site]

            for site, nested in enumerate(nested_index_sets(self, follow, left=True), 1):
                distinct = self.take(nested.members, first_occurrences(nested.members.codes))
                self._prefixes[site] = self.join(self._prefixes[site], distinct)

    def operand_features(
        self, suffixes: MultiIndices, site: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        return balanced_products(suffixes)

    def features(
        self, suffixes: MultiIndices, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        return self.values(self._prefixes[site], suffixes).T


class HadamardOracle(ElementwiseOracle):
    """The element-wise product of two trains.

    A feature is the product of two random combinations, one of each train's partial products.
    """

    cheap_columns = 96  # With no sum to mix them, the factors' features already span more of it.

    def __init__(self, chain: Chain, trains: Sequence[Cores]) -> None:
        super().__init__(chain, trains, lambda b, *_: np.multiply(b[0], b[1], out=b[0]))
        self.noise = noise_of(trains[0][0])

    def values_and_term_sizes(
        self, prefixes: MultiIndices, suffixes: MultiIndices
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        first, second = prefixes.train_blocks(suffixes)
        pairs = zip(prefixes.products, suffixes.products, strict=True)
        first_terms, second_terms = (abs(left) @ abs(right).T for left, right in pairs)
        return first * second, abs(first) * second_terms + first_terms * abs(second)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """These features need no prefixes."""

    def features(
        self, suffixes: MultiIndices, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        first, second = (
            products @ (scales[site] * rng.standard_normal((len(scales[site]), count)))
            for products, scales in zip(suffixes.products, self._left_scales, strict=True)
        )
        first *= second
        return first

    @cached_property
    def _left_scales(self) -> list[list[NDArray[Any]]]:
        """For each train and site, about the largest modulus of each partial product before it."""

        def largest_rows(_: int, candidates: Environment) -> NDArray[np.int64]:
            return np.bincount(abs(candidates).argmax(axis=0)).nonzero()[0]

        def scales(cores: Cores) -> list[NDArray[Any]]:
            sweep = nested_index_sets(TrainOracle(cores), largest_rows, left=True)
            return [np.ones((1, 1)), *(abs(n.members).max(axis=0)[:, None] for n in sweep)]

        return list(map(scales, self.trains))


class ContractionOracle(EnvironmentOracle, FeatureOracle[Environment]):
    """A sum of contractions of `pairs` of trains, with free indices of sizes `dims`.

    An environment holds, pair after pair, a flattened matrix on the bonds of the two factors. A
    feature is that matrix between two random combinations of the factors' pivot prefixes.
    """

    def __init__(self, pairs: Sequence[ImplicitProduct], dims: Sequence[int]) -> None:
        def double(core: Any) -> NDArray[Any]:
            return in_double([core])[0]

        self.dims, self.noise = dims, noise_of(pairs[0].unit)
        self._pairs = [map_cores(pair, double)._replace(unit=double(pair.unit)) for pair in pairs]
        #: For each pair, the bonds of both factors before each site and after the last.
        self._bonds = [[(1, 1), *factor_bonds(pair)] for pair in pairs]

    def empty(self, *, left: bool) -> Environment:
        return _flattened([pair.unit if left else right_end(pair) for pair in self._pairs])

    def extend(self, members: Environment, site: int, *, left: bool) -> Environment:
        slots = [pair.sites[site] if left else pair.sites[site][::-1] for pair in self._pairs]
        parts = zip(self._matrices(members, site if left else site + 1), slots, strict=True)
        return _flattened([extend(*part, rightwards=left) for part in parts])

    def values(self, prefixes: Environment, suffixes: Environment) -> NDArray[Any]:
        return prefixes @ suffixes.T

    def operand_features(
        self, suffixes: Environment, site: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        """Each pivot of one factor, with a random combination of the other's."""
        features = []
        for matrices, pivots in zip(self._matrices(suffixes, site), self._pivots, strict=True):
            first, second = pivots[site]
            first_mix, second_mix = (rng.normal(size=len(p)) @ p for p in (first, second))
            features += [(matrices @ second_mix) @ first.T, (first_mix @ matrices) @ second.T]
        return np.hstack(features)

    def features(
        self, suffixes: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        total: Any = 0
        for number, matrices in enumerate(self._matrices(suffixes, site)):
            is_rough = self.resolution >= 1  # A rough estimate is not worth finding the pivots.
            bases = map(np.eye, matrices.shape[1:]) if is_rough else self._pivots[number][site]
            first, second = (basis.T @ rng.normal(size=(len(basis), count)) for basis in bases)
            total = total + _bilinear_forms(matrices, first, second)
        return total

    def _matrices(self, environment: Environment, site: int) -> list[NDArray[Any]]:
        """Each pair's part of an environment before `site`, with axes (member, bond, bond)."""
        parts, start = [], 0
        for bonds in self._bonds:
            first, second = bonds[site]
            parts.append(environment[:, start : start + first * second].reshape(-1, first, second))
            start += first * second
        return parts

    @cached_property
    def _pivots(self) -> list[list[tuple[NDArray[Any], NDArray[Any]]]]:
        """For each pair and site, the pivot prefixes of both factors."""
        return [
            list(zip(_factor_pivots(pair, 0), _factor_pivots(pair, 1), strict=True))
            for pair in self._pairs
        ]


def _flattened(parts: Sequence[NDArray[Any]]) -> Environment:
    """The inverse of `ContractionOracle._matrices`."""
    flat = [part.reshape(len(part), -1) for part in parts]
    return flat[0] if len(flat) == 1 else np.hstack(flat)


def _bilinear_forms(
    matrices: NDArray[Any], first: NDArray[Any], second: NDArray[Any]
) -> NDArray[Any]:
    """``first[:, k] @ matrices[m] @ second[:, k]``, with axes (m, k)."""
    if len(first) > len(second):  # The larger bond goes into the matrix product.
        matrices, first, second = matrices.mT, second, first
    result = np.zeros((len(matrices), first.shape[1]), np.result_type(matrices, first, second))
    for index, weights in enumerate(first):
        result += (np.ascontiguousarray(matrices[:, index]) @ second) * weights
    return result


def _factor_pivots(pair: ImplicitProduct, factor: int) -> list[NDArray[Any]]:
    """The `_pivot_prefixes` of one factor, at each site of the product."""
    by_site = [
        [core for slot in slots if (core := slot[factor]) is not None]
        for slots in (*pair.sites, pair.tail)
    ]
    cores = [core.reshape(len(core), -1, core.shape[-1]) for group in by_site for core in group]
    pivots = [*(_pivot_prefixes(cores) if cores else ()), np.ones((1, 1))]
    return [pivots[before] for before in np.cumsum([0, *map(len, by_site[:-2])])]


def _pivot_prefixes(cores: Cores) -> list[NDArray[Any]]:
    """For each core, the partial products of the prefixes that span the train before it.

    Each is scaled by its `importance`. Times the partial product of a suffix they give values, of
    which a small one is a small part of the function in each of the three norms.
    """
    train = TrainOracle(cores)
    result, suffixes = [], train.empty(left=False)
    from_last = spanning_columns(TrainOracle(mirrored(cores)))
    for site, pivots in zip(reversed(range(len(cores))), from_last, strict=True):
        # A few suffixes, chosen greedily, tell how large each pivot's values are.
        suffixes = train.extend(suffixes, site, left=False)
        moduli = abs(pivots.suffixes @ suffixes.T)
        suffixes = suffixes.take(np.bincount(moduli.argmax(axis=1)).nonzero()[0], axis=0)
        scale = importance(row_max_moduli(moduli), pivots.cardinal.volumes)
        result.append(pivots.suffixes * scale[:, None])
    return result[::-1]
