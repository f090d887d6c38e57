"""The oracle of a sum of disjoint patches, from which one sweep makes a single train.

Each patch fixes the last digits of the chain. Two patches whose fixed digits differ beyond a bond
have no suffix in common there, so their cardinal functions are disjoint. The columns of the sum are
then those of its patches side by side, and need no elimination. The matrix of their partial
products and their Gram matrix are block sparse, and are never formed in full.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.dense import map_row_slices
from .._linalg.floats import as_numbers
from .._sampling.oracle import Environment, EnvironmentOracle, TrainOracle
from .._tt.cores import Cores, max_bond
from .._util.threads import cached_property, even_slices, parallel_map
from .bond import CHAIN_END, CardinalWeights
from .columns import Columns, spanning_columns

_MAX_SERIAL_BOND = 48  # Trains with no larger bond are not worth a thread each.
_ENTRIES_PER_THREAD = 2**15  # A thread gets at least this many entries of a product,
_ROWS_PER_THREAD = 96  # and enough rows for an efficient matrix product.


class UnionOracle(EnvironmentOracle):
    """The sum of some `trains`. An environment holds their partial products side by side."""

    def __init__(self, trains: Sequence[Cores], noise: float) -> None:
        self._trains = [TrainOracle(cores) for cores in trains]
        self.dims, self.noise = self._trains[0].dims, noise
        self._is_large = max(map(max_bond, trains)) > _MAX_SERIAL_BOND
        bonds = np.array([[*map(len, cores), 1] for cores in trains])
        #: For each bond, where each train's part of an environment starts, and where the last ends.
        self._starts = np.vstack([0 * bonds[0], bonds.cumsum(axis=0)]).T.tolist()

    def empty(self, *, left: bool) -> Environment:
        return np.hstack([train.empty(left=left) for train in self._trains])

    def extend(self, members: Environment, site: int, *, left: bool) -> Environment:
        parts = np.split(members, self._starts[site if left else site + 1][1:-1], axis=1)

        def extended(number: int) -> Environment:
            return self._trains[number].extend(parts[number], site, left=left)

        is_large = self._is_large and 2 * members.size > _ENTRIES_PER_THREAD
        blocks = parallel_map(extended, range(len(parts)), worthwhile=is_large)
        shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
        result = np.empty(shape, np.result_type(*{block.dtype for block in blocks}))
        map_row_slices(lambda s: np.concatenate([b[s] for b in blocks], 1, out=result[s]), result)
        return result

    def take(self, members: Environment, rows: NDArray[np.int64]) -> Environment:
        return members[rows]  # The members may be `_BlockSparse`.

    def values(self, prefixes: Environment, suffixes: Environment) -> NDArray[Any]:
        return prefixes @ suffixes.T

    def values_and_term_sizes(
        self, prefixes: Environment, suffixes: Environment
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        moduli = np.empty(prefixes.shape, prefixes.real.dtype)
        map_row_slices(lambda part: np.abs(prefixes[part], out=moduli[part]), prefixes)
        return self.values(prefixes, suffixes), self.values(moduli, abs(suffixes))

    def columns(self, labels: Sequence[Sequence[Hashable]]) -> list[Columns[Environment]]:
        """Columns that span the sum at each bond.

        ``labels[site]`` has one label for each train. After that site, trains with the same label
        have one and the same suffix, and trains with different labels have none in common.
        """
        by_train = parallel_map(spanning_columns, self._trains, worthwhile=self._is_large)
        result = [Columns(self.empty(left=False), CHAIN_END)]
        later_offsets = [0] * len(by_train)
        for site in reversed(range(len(labels))):
            first_column: dict[Hashable, int] = {}
            volumes, grams, rows, count = [], [], [], 0
            for label, columns, offset in zip(labels[site], by_train, later_offsets, strict=True):
                if label not in first_column:
                    first_column[label] = count
                    cardinal = columns[site].cardinal
                    volumes.append(cardinal.volumes)
                    grams.append((count, count, as_numbers(cardinal.gram, cardinal.parts)))
                    index, later = np.divmod(columns[site].rows, len(columns[site + 1].suffixes))
                    rows.append(index * len(result[-1].suffixes) + offset + later)
                    count += len(columns[site].suffixes)
            offsets = [first_column[label] for label in labels[site]]
            starts = self._starts[site + 1]
            blocks = zip(offsets, starts, (c[site].suffixes for c in by_train), strict=False)
            suffixes: Any = _BlockSparse(list(blocks), (count, starts[-1]))
            gram: Any = _BlockSparse(grams, (count, count))
            cardinal = CardinalWeights(np.hstack(volumes), gram, gram.dtype.itemsize // 8)
            result.append(Columns(suffixes, cardinal, np.concatenate(rows)))
            later_offsets = offsets
        return result[::-1]


class _BlockSparse:
    """A matrix that is zero outside some blocks, with the operations that a sweep asks of it.

    Each block is given as (first row, first column, array).
    """

    __array_ufunc__ = None  # An array times this matrix then comes to `__rmatmul__`.

    def __init__(self, blocks: Sequence[tuple[int, int, Any]], shape: tuple[int, int]) -> None:
        self._blocks = [(slice(i, i + len(b)), slice(j, j + b.shape[1]), b) for i, j, b in blocks]
        self.shape, self.dtype = shape, np.result_type(*{block.dtype for _, _, block in blocks})

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "_BlockSparse":
        return _BlockSparse([(i.start, j.start, abs(b)) for i, j, b in self._blocks], self.shape)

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

        threads = min(result.size // _ENTRIES_PER_THREAD, len(other) // _ROWS_PER_THREAD)
        parallel_map(multiply, even_slices(len(other), threads))
        return result

    @cached_property
    def T(self) -> "_BlockSparse":
        return _BlockSparse([(j.start, i.start, b.T) for i, j, b in self._blocks], self.shape[::-1])
