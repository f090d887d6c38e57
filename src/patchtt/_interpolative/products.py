"""An element-wise function of some trains as a source, at a cost of chi^3.

A sum of products of two trains as a source, with columns that are chosen by pivoting.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes
from .._linalg.backend import dtype_of
from .._linalg.norms import max_moduli
from .._linalg.prrlu import leading_basis
from .._sampling.oracle import NOISE, BlockOracle, Environment, TrainOracle, in_double, noise_of
from .._tt.cores import Cores
from .._tt.product import ImplicitProduct, extend, factor_bonds, map_cores, right_end
from .._util.threads import cached_property
from .columns import left_pivots

# A function may magnify the rounding errors of its arguments.
_MAGNIFIED = 16


class ElementwiseOracle(BlockOracle):
    """An environment holds those of the trains side by side, the point's code, and its bond."""

    def __init__(
        self,
        chain: Chain,
        trains: Sequence[Cores],
        function: Callable[[list[NDArray[Any]], Codes, Codes], NDArray[Any]],
    ) -> None:
        """`function` gets a block of each train's values, and the codes of its rows and columns."""
        self.dims, self._chain, self._function = chain.dims, chain, function
        self.noise = max(_MAGNIFIED * NOISE, noise_of(trains[0][0]))
        self._trains = [TrainOracle(in_double(cores)) for cores in trains]
        self._dtype = np.result_type(float, *{dtype_of(c) for cores in trains for c in cores})
        bonds = np.array([[*map(len, cores), 1] for cores in trains])
        ends = np.vstack([0 * bonds[0], bonds.cumsum(axis=0)]).T.tolist()
        #: For each bond, the columns of each train.
        self._spans = [list(itertools.starmap(slice, itertools.pairwise(own))) for own in ends]

    def end(self, *, left: bool) -> Environment:
        place = [0] * self._chain.coding.num_words + [0 if left else len(self.dims)]
        return np.array([[1] * len(self._trains) + place], self._dtype)

    def extend(self, environment: Environment, site: int, *, left: bool) -> Environment:
        old, new = self._spans[site + 1 - left], self._spans[site + left]
        move = self._moves[left][site]
        dim, _, width = move.shape
        result = np.empty((dim, len(environment), new[-1].stop + width), self._dtype)
        for train, before, after in zip(self._trains, old, new, strict=True):
            train.extend_into(result[:, :, after], environment[:, before], site, left=left)
        np.add(environment[:, -width:], move, out=result[:, :, -width:])
        return result.reshape(-1, result.shape[2])

    @cached_property
    def _moves(self) -> list[list[NDArray[Any]]]:
        """For suffixes and for prefixes, what each index of each site adds to the code and bond.

        A word of a code is below 2**52, so a float holds it exactly.
        """
        words = np.hstack(self._chain.tables).T
        both = np.ones((2, len(words), 1, words.shape[1] + 1), self._dtype)
        both[:, :, 0, :-1], both[0, :, 0, -1] = words, -1
        ends = list(itertools.pairwise([0, *itertools.accumulate(self.dims)]))
        return [[own[start:stop] for start, stop in ends] for own in both]

    def values(self, left: Environment, right: Environment) -> NDArray[Any]:
        return self._function(self._blocks(left, right), self._codes(left), self._codes(right))

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """The features are values at the prefixes that span the trains and their products."""
        self._prefixes = [self.end(left=True)]
        for site, count in enumerate(counts[:-1]):
            candidates = self.extend(self._prefixes[-1], site, left=True)
            rows = rng.permutation(len(candidates))
            if len(rows) > count:
                own = self._balanced(candidates)
                first, second = (own @ rng.normal(size=(own.shape[1], count)) for _ in range(2))
                pivots = leading_basis(first * (1 + second), 16 * NOISE, count).rows
                rows = np.append(pivots, rows[~np.isin(rows, pivots)])[:count]
            self._prefixes.append(candidates[rows])

    def own_features(self, right: Environment, site: int, rng: np.random.Generator) -> NDArray[Any]:
        return self._balanced(right)

    def features(
        self, right: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        return self.values(self._prefixes[site], right).T

    def _balanced(self, environment: Environment) -> NDArray[Any]:
        """The trains' part of it. A direction counts the same however small it is in this gauge."""
        own = environment[:, : -1 - self._chain.coding.num_words]
        return own / np.maximum(max_moduli(environment)[1][: own.shape[1]], 1e-290)

    def point(self, left: Environment, right: Environment) -> Indices:
        return self._chain.indices(self._codes(left[None]) + self._codes(right[None]))

    def _blocks(self, left: Environment, right: Environment) -> list[NDArray[Any]]:
        spans = self._spans[int(left.item(0, -1).real)]
        return [left[:, own] @ right[:, own].T for own in spans]

    def _codes(self, environment: Environment) -> Codes:
        return environment[:, -1 - self._chain.coding.num_words : -1].real.T.astype(np.int64)


class HadamardOracle(ElementwiseOracle):
    """The element-wise product of two trains."""

    # With no sum to mix them, the factors' own features already span more of it.
    cheap_columns = 96

    def __init__(self, chain: Chain, trains: Sequence[Cores]) -> None:
        super().__init__(chain, trains, _product)
        self.noise = noise_of(trains[0][0])

    def values(self, left: Environment, right: Environment) -> NDArray[Any]:
        return _product(self._blocks(left, right))

    def with_gross(
        self, left: Environment, right: Environment
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        (first, second), gross = self._blocks(left, right), self._blocks(abs(left), abs(right))
        return first * second, abs(first) * gross[1] + gross[0] * abs(second)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """Products of random mixtures need no prefixes."""

    def features(
        self, right: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        first, second = (
            right[:, span] @ (own[site] * rng.standard_normal((len(own[site]), count)))
            for span, own in zip(self._spans[site], self._heights, strict=True)
        )
        first *= second
        return first

    @cached_property
    def _heights(self) -> list[list[NDArray[Any]]]:
        """For each train and site, about the largest modulus of each function on its left."""
        result = []
        for train in self._trains:
            left = train.end(left=True)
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


class ContractionOracle(BlockOracle):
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

    def end(self, *, left: bool) -> Environment:
        return _joined([pair.unit if left else right_end(pair) for pair in self._pairs])

    def extend(self, environment: Environment, site: int, *, left: bool) -> Environment:
        parts = zip(self._pairs, self._parts(environment, site + (not left)), strict=True)
        step = 1 if left else -1
        return _joined(
            [extend(part, pair.sites[site][::step], rightwards=left) for pair, part in parts]
        )

    def values(self, left: Environment, right: Environment) -> NDArray[Any]:
        return left @ right.T

    def own_features(self, right: Environment, site: int, rng: np.random.Generator) -> NDArray[Any]:
        """Each pivot of one factor, with a random mixture of the other's."""
        own = []
        for part, pivots in zip(self._parts(right, site), self._pivots, strict=True):
            (first, second), mixed = (
                pivots[site],
                [rng.normal(size=len(p)) @ p for p in pivots[site]],
            )
            own += [(part @ mixed[1]) @ first.T, (mixed[0] @ part) @ second.T]
        return np.hstack(own)

    def features(
        self, right: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        total: Any = 0
        for number, part in enumerate(self._parts(right, site)):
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
