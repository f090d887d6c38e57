"""An element-wise function of some trains as a source, at a cost of chi^3."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property
from .._cross.lu import leading_basis
from .._grid.chain import Chain, Indices
from .._grid.codes import Codes
from .._train.backend import dtype_of
from .._train.cores import Cores
from .._train.moduli import tops
from .source import NOISE, Environment, Source, Train, in_double, noise_of

# A function may magnify the rounding errors of its arguments.
_MAGNIFIED = 16


class OfTrains(Source):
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
        self._trains = [Train(in_double(cores)) for cores in trains]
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
        return own / np.maximum(tops(environment)[1][: own.shape[1]], 1e-290)

    def point(self, left: Environment, right: Environment) -> Indices:
        return self._chain.indices(self._codes(left[None]) + self._codes(right[None]))

    def _blocks(self, left: Environment, right: Environment) -> list[NDArray[Any]]:
        spans = self._spans[int(left.item(0, -1).real)]
        return [left[:, own] @ right[:, own].T for own in spans]

    def _codes(self, environment: Environment) -> Codes:
        return environment[:, -1 - self._chain.coding.num_words : -1].real.T.astype(np.int64)


class Hadamard(OfTrains):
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
