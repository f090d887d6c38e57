"""The sampler for a function of small arrays, which are the values of array-valued trains.

An *array-valued train* has a left bond of n in place of 1, so its value at a point is a vector of n
entries. It lives on the *labels*, which are the variables that are no axis of an array. The result
is an ordinary train on the labels and the *outputs*, which may lie anywhere on its chain. Rows or
columns of a block that differ only in their outputs share their calls of the function.

The sweeps and searches take their first pivots from scalar trains on the result's chain. They get a
*guide* for each operand, which holds a random combination of the operand's entries for each output.
It has all the features of these entries, and no larger bonds than they have together.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes, all_pairs, distinct_points, first_occurrences
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, without_variables
from .._sampling.of_arrays import ArrayFunction, located
from .._sampling.oracle import in_double
from .._sampling.sampler import BATCH, Sampler, Samples
from .._search.extrema import broad_summits, local_extrema
from .._search.level_sets import level_set_candidates
from .._tt.cores import Cores, mirrored
from .._tt.evaluate import left_products
from .._util.threads import cached_property
from .of_trains import TrainSampler, bond_between

_BATCH_ENTRIES = 2**18  # The most numbers that one call of the function takes and returns.


class ArraySampler(TrainSampler):
    """Evaluates a `function` of the values of some `arrays`, which are array-valued trains.

    The `guides` are on the chain of the `region`, and the `arrays` on that chain without the
    variables `outputs`. A function that `is_smooth` has no kinks, jumps or windows to look for.
    """

    function: ArrayFunction

    def __init__(
        self,
        function: ArrayFunction,
        grid: DigitGrid,
        region: Projector,
        guides: Sequence[Cores],
        *,
        arrays: Sequence[Cores],
        outputs: Sequence[str],
        is_smooth: bool,
    ) -> None:
        super().__init__(function, grid, region, guides)
        self._arrays = [in_double(cores) for cores in arrays]
        self._mirrored_arrays = [mirrored(cores) for cores in self._arrays]
        self._is_smooth = is_smooth
        #: The function's summary as a scalar function of a train for each entry, on the labels.
        self.summary = TrainSampler(
            function,
            grid.without(outputs),
            without_variables(region, outputs),
            [train for cores in self._arrays for train in entry_trains(cores)],
        )
        coding = self.chain.coding
        self._output_words = [coding.rows_of[name].start for name in outputs]
        self._label_words = np.setdiff1d(np.arange(coding.num_words), self._output_words)

    def of_blocks(self, blocks: list[NDArray[Any]], rows: Codes, columns: Codes) -> NDArray[Any]:
        return self.block(rows, columns)  # The guides' values tell nothing of the function's.

    def every(self) -> NDArray[Any]:
        return Sampler.every(self)

    def between(self, lines: Codes, places: NDArray[np.float64]) -> NDArray[Any] | None:
        return None

    @cached_property
    def threshold_candidates(self) -> Samples:
        """Samples at the extrema of the guides, and where the summary is abrupt between those."""
        broad = broad_summits(self.chain, self.trains)
        parts = [local_extrema(self, self.joint, broad)]
        if not self._is_smooth:
            is_label = [name in self.summary.chain.grid.names for name in self.chain.grid.names]
            on_labels = broad._replace(points=broad.points[is_label])
            windows = level_set_candidates(self.summary, on_labels, self.tolerated_window)
            parts.append(self.with_all_outputs(windows))
        codes = np.hstack(parts)
        return self.points(codes[:, first_occurrences(codes)])

    def with_all_outputs(self, points: Codes) -> Codes:
        """Each of some `points` of the labels, with each output that the region has."""
        codes = np.zeros((len(self.origin), points.shape[1]), np.int64)
        codes[self._label_words] = points
        for digits in self.chain.digits:
            for digit in digits:
                if digit[0] not in self.summary.chain.grid.names:
                    values = np.arange(self.chain.grid.radix(digit))
                    codes = all_pairs(codes, self.chain.coding.origin({digit: 1}) * values)
        return codes

    @property
    def _is_threshold_likely(self) -> bool:
        return not self._is_smooth and super()._is_threshold_likely

    @property
    def _may_hide(self) -> bool:
        return not self._is_smooth and super()._may_hide

    @cached_property
    def _is_flat_somewhere(self) -> bool:
        return self.summary._is_flat_somewhere

    def _evaluate(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        """Compute all outputs on tiles of the distinct labels, and pick those that are wanted."""
        signature = self.function.signature
        row_outputs, column_outputs = map(self._output_numbers, (rows + self.origin, columns))
        rows, row_numbers = distinct_points(rows[self._label_words])
        columns, column_numbers = distinct_points(columns[self._label_words])
        entries_on = self._entries(*map(self.summary.chain.indices, (rows, columns)))
        batch = min(_BATCH_ENTRIES // (signature.num_entries + signature.num_outputs) + 1, BATCH)
        width = min(columns.shape[1], batch)
        result = np.empty((len(row_numbers), len(column_numbers)))
        column_tiles = _tiles(column_numbers, width)
        for some_rows, i in _tiles(row_numbers, batch // width):
            for some_columns, j in column_tiles:
                entries = entries_on(some_rows, some_columns)
                describe = partial(self._describe, rows[:, some_rows], columns[:, some_columns])
                flat = entries.reshape(-1, signature.num_entries)
                table = located(self.function.table, flat, describe)
                points = (row_numbers[i, None] - some_rows.start) * entries.shape[1]
                points = points + (column_numbers[j] - some_columns.start)
                result = result.astype(np.result_type(result, table), copy=False)
                result[np.ix_(i, j)] = table[points, row_outputs[i, None] + column_outputs[j]]
        return result.astype(complex, copy=False) if self.function.is_complex else result

    def _output_numbers(self, codes: Codes) -> NDArray[np.int64]:
        """The places in the flat array of outputs. Like codes, those of partial points add up."""
        numbers = np.zeros(codes.shape[1], np.int64)
        for word, length in zip(self._output_words, self.function.signature.result, strict=True):
            numbers = numbers * length + codes[word]
        return numbers

    def _entries(self, rows: Indices, columns: Indices) -> Callable[[slice, slice], NDArray[Any]]:
        """A function for the entries on slices of a block, with axes (row, column, entry).

        With a bond between the rows and the columns, they take one product for each operand.
        """
        if bond_between(columns, rows):
            transposed = self._entries(columns, rows)
            return lambda i, j: transposed(j, i).swapaxes(0, 1)
        if cut := bond_between(rows, columns):
            factors = [
                (
                    _prefix_matrices(cores[:cut], rows[:cut]),
                    left_products(turned[:-cut], columns[cut:][::-1]),
                )
                for cores, turned in zip(self._arrays, self._mirrored_arrays, strict=True)
            ]
            return lambda i, j: np.concatenate([b[j] @ a[i].mT for a, b in factors], axis=2)

        def point_by_point(i: slice, j: slice) -> NDArray[Any]:
            indices = all_pairs(rows[:, i], columns[:, j])[::-1]
            entries = np.hstack(
                [left_products(turned, indices) for turned in self._mirrored_arrays]
            )
            return entries.reshape(rows[:, i].shape[1], -1, entries.shape[1])

        return point_by_point

    def _describe(self, rows: Codes, columns: Codes, number: int) -> str:
        """The labels of the point that has this `number` in a block."""
        point = self.summary.origin + all_pairs(rows, columns)[:, number, None]
        return self.summary.chain.coding.describe(point)


def entry_trains(cores: Cores) -> list[Cores]:
    """An ordinary train for each entry of an array-valued one."""
    return [[cores[0][entry : entry + 1], *cores[1:]] for entry in range(len(cores[0]))]


def entries_at(chain: Chain, cores: Cores, codes: Codes) -> NDArray[Any]:
    """The values of an array-valued train on a `chain` at some points, with axes (point, entry)."""
    return np.asarray(left_products(mirrored(cores), chain.indices(codes)[::-1]))


def _prefix_matrices(cores: Cores, indices: Indices) -> NDArray[Any]:
    """The products of the first `cores` of an array-valued train, as (prefix, entry, bond)."""
    count, dim, bond = cores[0].shape
    for_each_entry = indices.repeat(count, axis=1)
    for_each_entry[0] += np.tile(dim * np.arange(count), indices.shape[1])
    products = left_products([cores[0].reshape(1, -1, bond), *cores[1:]], for_each_entry)
    return products.reshape(indices.shape[1], count, -1)


def _tiles(numbers: NDArray[np.int64], size: int) -> list[tuple[slice, NDArray[np.int64]]]:
    """Slices of `size` consecutive numbers, each with the places in `numbers` that it covers."""
    starts = range(0, int(numbers.max()) + 1, size)
    order = np.argsort(numbers, kind="stable")
    places = np.split(order, np.searchsorted(numbers[order], starts[1:]))
    return [(slice(start, start + size), part) for start, part in zip(starts, places, strict=True)]
