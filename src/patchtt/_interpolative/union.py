"""The sum of disjoint trains as a source. Its columns are those of all trains together."""

from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.dense import moduli_of, side_by_side
from .._sampling.oracle import Environment, EnvironmentOracle, TrainOracle
from .._tt.cores import Cores, max_bond
from .._util.threads import cached_property, even_slices, parallel_map
from .cardinal import CardinalWeights
from .columns import Columns, spanning_columns

_HEAVY_BOND, _SLICE, _FEWEST_ROWS = 48, 2**15, 96


class _Blocks:
    """A matrix of zeros and some blocks, with what a sweep asks of an array."""

    __array_ufunc__ = None  # An array times this comes to `__rmatmul__`.

    def __init__(
        self, blocks: Sequence[tuple[int, int, NDArray[Any]]], shape: tuple[int, int]
    ) -> None:
        """Each block comes with its first row and its first column."""
        self._blocks = [(slice(i, i + len(b)), slice(j, j + b.shape[1]), b) for i, j, b in blocks]
        self.shape, self.dtype = shape, np.result_type(*{block.dtype for _, _, block in blocks})

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "_Blocks":
        return _Blocks([(i.start, j.start, abs(b)) for i, j, b in self._blocks], self.shape)

    def __getitem__(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        result = np.zeros((len(rows), self.shape[1]), self.dtype)
        for i, j, block in self._blocks:
            inside = (i.start <= rows) & (rows < i.stop)
            result[inside, j] = block[rows[inside] - i.start]
        return result

    def __rmatmul__(self, other: NDArray[Any]) -> NDArray[Any]:
        result = np.empty((len(other), self.shape[1]), np.result_type(self.dtype, other))

        def multiply(part: slice) -> None:
            result[part] = 0
            for i, j, block in self._blocks:
                result[part, j] += other[part, i] @ block

        parallel_map(
            multiply,
            even_slices(len(other), min(result.size // _SLICE, len(other) // _FEWEST_ROWS)),
        )
        return result

    @cached_property
    def T(self) -> "_Blocks":
        return _Blocks([(j.start, i.start, b.T) for i, j, b in self._blocks], self.shape[::-1])

    def diagonal(self) -> NDArray[Any]:
        return np.concatenate([block.diagonal() for _, _, block in self._blocks])


class UnionOracle(EnvironmentOracle):
    """An environment holds those of the trains side by side."""

    def __init__(self, trains: Sequence[Cores], noise: float) -> None:
        self._trains, self.noise = [TrainOracle(cores) for cores in trains], noise
        self.dims, self._is_heavy = self._trains[0].dims, max(map(max_bond, trains)) > _HEAVY_BOND
        bonds = np.array([[*map(len, cores), 1] for cores in trains])
        self._starts = np.vstack([0 * bonds[0], bonds.cumsum(axis=0)]).T.tolist()

    def empty(self, *, left: bool) -> Environment:
        return np.hstack([train.empty(left=left) for train in self._trains])

    def extend(self, members: Environment, site: int, *, left: bool) -> Environment:
        parts = np.split(members, self._starts[site + (not left)][1:-1], axis=1)

        def extended(number: int) -> Environment:
            return self._trains[number].extend(parts[number], site, left=left)

        is_heavy = self._is_heavy and members.size > _SLICE // 2
        return side_by_side(parallel_map(extended, range(len(parts)), worthwhile=is_heavy))

    def take(self, members: Environment, rows: NDArray[np.int64]) -> Environment:
        return members[rows]  # The suffixes of its columns are `_Blocks`.

    def values(self, prefixes: Environment, suffixes: Environment) -> NDArray[Any]:
        return prefixes @ suffixes.T

    def values_and_term_sizes(
        self, prefixes: Environment, suffixes: Environment
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        return self.values(prefixes, suffixes), self.values(moduli_of(prefixes), abs(suffixes))

    def columns(self, labels: Sequence[Sequence[Hashable]]) -> list[Columns[Environment]]:
        """At each bond, trains with the same label have the same single suffix, and others none."""
        sides = parallel_map(spanning_columns, self._trains, worthwhile=self._is_heavy)
        result, later = [Columns(self.empty(left=False), sides[0][-1].volume)], [0] * len(sides)
        for site in reversed(range(len(labels))):
            owners = {label: k for k, label in reversed(list(enumerate(labels[site])))}
            distinct = sorted(owners.values())
            own = [sides[k][site] for k in distinct]
            *edges, count = accumulate((len(c.environment) for c in own), initial=0)
            place = dict(zip(distinct, edges, strict=True))
            places, starts = (
                [place[owners[label]] for label in labels[site]],
                self._starts[site + 1],
            )
            blocks = zip(places, starts, (side[site].environment for side in sides), strict=False)
            grams: Any = [(k, k, c.volume.gram) for k, c in zip(edges, own, strict=True)]
            matrices: Any = (
                _Blocks(list(blocks), (count, starts[-1])),
                _Blocks(grams, (count, count)),
            )
            rows = []
            for k in distinct:
                index, after = np.divmod(sides[k][site].rows, len(sides[k][site + 1].environment))
                rows.append(index * len(result[-1].environment) + later[k] + after)
            volume = CardinalWeights(np.concatenate([c.volume.means for c in own]), matrices[1])
            result.append(Columns(matrices[0], volume, None, np.concatenate(rows)))
            later = places
        return result[::-1]
