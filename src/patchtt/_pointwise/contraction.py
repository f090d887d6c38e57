"""A sum of products of two trains as a source, with columns that are chosen by pivoting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property
from .._train.pair import Pair, bonds, extend, map_cores, right_end
from .columns import left_pivots
from .source import Environment, Source, in_double, noise_of


class Contraction(Source):
    """An environment holds, pair after pair, a matrix on the bonds of its two factors."""

    def __init__(self, pairs: Sequence[Pair], dims: Sequence[int]) -> None:
        self.dims, self.noise = dims, noise_of(pairs[0].unit)
        self._pairs = [
            map_cores(pair, lambda core: in_double([core])[0])._replace(
                unit=in_double([pair.unit])[0]
            )
            for pair in pairs
        ]
        #: For each pair, the bonds before each site and after the last.
        self._bonds = [[(1, 1), *bonds(pair)] for pair in pairs]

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


def _pivots_of(pair: Pair, factor: int) -> list[NDArray[Any]]:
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
