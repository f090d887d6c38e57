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
from .source import NOISE, Environment, Source, Train, in_double, noise_of, unique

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
        self._ends = np.vstack([0 * bonds[0], bonds.cumsum(axis=0)]).T.tolist()

    def end(self, *, left: bool) -> Environment:
        place = [0] * self._chain.coding.num_words + [0 if left else len(self.dims)]
        return np.hstack([*(train.end(left=left) for train in self._trains), [place]])

    def extend(self, environment: Environment, site: int, *, left: bool) -> Environment:
        ends, table = self._ends[site + left], self._chain.tables[site]
        shape = self.dims[site], len(environment), ends[-1] + len(table) + 1
        result = np.empty(shape, self._dtype)
        parts = zip(self._trains, self._parts(environment), itertools.pairwise(ends), strict=True)
        for train, part, (start, stop) in parts:
            train.extend_into(result[:, :, start:stop], part, site, left=left)
        # A word of a code is below 2**52, so a float holds it exactly.
        result[:, :, ends[-1] : -1] = environment[:, -1 - len(table) : -1] + table.T[:, None]
        result[:, :, -1] = site + left
        return result.reshape(-1, shape[2])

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
        return own / np.maximum(abs(own).max(axis=0), 1e-290)

    def point(self, left: Environment, right: Environment) -> Indices:
        return self._chain.indices(self._codes(left[None]) + self._codes(right[None]))

    def _blocks(self, left: Environment, right: Environment) -> list[NDArray[Any]]:
        return [a @ b.T for a, b in zip(self._parts(left), self._parts(right), strict=True)]

    def _parts(self, environment: Environment) -> list[NDArray[Any]]:
        ends = self._ends[int(environment[0, -1].real)]
        return [environment[:, start:stop] for start, stop in itertools.pairwise(ends)]

    def _codes(self, environment: Environment) -> Codes:
        return environment[:, -1 - self._chain.coding.num_words : -1].real.T.astype(np.int64)


class Hadamard(OfTrains):
    """The element-wise product of two trains."""

    # With no sum to mix them, the factors' own features already span more of it.
    cheap_columns = 96

    def __init__(self, chain: Chain, trains: Sequence[Cores]) -> None:
        super().__init__(chain, trains, _product)
        self.noise = noise_of(trains[0][0])

    def gross(self, left: Environment, right: Environment, values: NDArray[Any]) -> NDArray[Any]:
        (first, second), gross = self._blocks(left, right), self._blocks(abs(left), abs(right))
        return abs(first) * gross[1] + gross[0] * abs(second)

    def prepare(self, counts: Sequence[int], rng: np.random.Generator) -> None:
        """Products of random mixtures need no prefixes."""

    def features(
        self, right: Environment, site: int, count: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        first, second = (
            part @ (heights[site][:, None] * rng.normal(size=(part.shape[1], count)))
            for part, heights in zip(self._parts(right), self._heights, strict=True)
        )
        return first * second

    @cached_property
    def _heights(self) -> list[list[NDArray[Any]]]:
        """For each train and site, about the largest modulus of each function on its left."""
        result = []
        for train in self._trains:
            left, heights = train.end(left=True), [np.ones(1)]
            for site in range(len(self.dims) - 1):
                left = train.extend(left, site, left=True)
                moduli = abs(left)
                heights.append(moduli.max(axis=0))
                left = left[unique(moduli.argmax(axis=0))]
            result.append(heights)
        return result


def _product(blocks: list[NDArray[Any]], rows: Codes, columns: Codes) -> NDArray[Any]:
    return blocks[0] * blocks[1]
