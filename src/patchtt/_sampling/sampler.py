"""Samples of the user's function on one region of a grid, taken in batches of bounded size.

Points are integer codes, as in `_grid/codes.py`. A sampler's codes are *local*: they leave the
digits that its region fixes at zero, and adding `origin` gives codes of the whole grid.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes, all_pairs, distinct_points, with_each_index
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.variables import Spaced
from .._tt.cores import Cores
from .._tt.index_sets import MultiIndexOracle, MultiIndices
from .._util.errors import NotFinite
from .._util.memory import require_memory
from .function import UserFunction

#: The most points in one call of the function. Its temporary arrays then stay in cache.
BATCH = 2**13
BYTES_PER_SAMPLE = 32  # With the copies that the decomposition of a block makes.


class Samples(NamedTuple):
    """Points, as codes, and the function's values there."""

    codes: Codes
    values: NDArray[Any]

    def take(self, which: NDArray[Any] | slice) -> "Samples":
        """The samples that numbers, a mask or a slice select."""
        return Samples(self.codes[:, which], self.values[which])


def concatenate_samples(parts: list[Samples]) -> Samples:
    """The samples of all `parts`, in order."""
    codes, values = zip(*parts, strict=True)
    return Samples(np.concatenate(codes, axis=1), np.concatenate(values))


def least_scale(rtol: float) -> float:
    """The modulus below which the spacing of subnormal floats keeps a function from `rtol`."""
    return 100 * math.ulp(0.0) / min(max(rtol, 1e-14), 1e-2)


class Sampler(MultiIndexOracle):
    """Evaluates a function on the region of some `fixed` digits, and notes its largest modulus.

    `scale` is the largest modulus known so far. A subclass whose function takes the values of some
    trains, and not coordinates, passes those as `trains`.

    Besides the blocks at a bond that every `BlockOracle` gives, a sampler gives the values at any
    `points`, and a `block` whose rows and columns divide the digits in any way.
    """

    def __init__(
        self,
        function: UserFunction,
        grid: DigitGrid,
        fixed: Mapping[Digit, int],
        scale: float = 0.0,
        trains: Sequence[Cores] = (),
    ) -> None:
        self.function = function
        self.chain = chain_of(grid, fixed)
        super().__init__(self.chain.tables, trains)
        self.origin = self.chain.coding.origin(fixed)
        #: The largest modulus known.
        self.scale = scale
        #: Where that is, as a code of the whole grid, if this sampler found it.
        self.peak: Codes | None = None

    @property
    def noise(self) -> float:
        """The rounding error of the samples, and of a few steps of arithmetic on them."""
        return max(float(self.function.precision.eps), 2.0**-50) * self.scale

    def values(self, prefixes: MultiIndices, suffixes: MultiIndices) -> NDArray[Any]:
        return self.of_blocks(prefixes.train_blocks(suffixes), prefixes.codes, suffixes.codes)

    def block(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        """The matrix of values at each sum of a row and a column."""
        result = self._evaluate(rows, columns)
        self._note_largest(result, rows, columns)
        return result

    def of_blocks(self, blocks: list[NDArray[Any]], rows: Codes, columns: Codes) -> NDArray[Any]:
        """Like `block`, given the values of each of the `trains` there. It may overwrite those."""
        return self.block(rows, columns)

    def points(self, codes: Codes) -> Samples:
        """The values at some points."""
        return Samples(codes, self.block(np.zeros_like(self.origin), codes)[0])

    def every(self) -> NDArray[Any]:
        """All values of the region, flat, with the last site running fastest."""
        sites = range(len(self.dims))
        rows, columns = sites[: len(sites) // 2], sites[len(sites) // 2 :]
        return self.block(self.chain.every(rows), self.chain.every(columns)).reshape(-1)

    def anew(self, codes: Codes) -> NDArray[Any]:
        """One call of the function at codes of the whole grid, whatever its cache holds."""
        return self.function(partial(self.chain.coding.coordinates, 0 * self.origin, codes))

    def to_local(self, samples: Samples) -> Samples:
        """Samples in the region, from codes of the whole grid to local ones."""
        return samples._replace(codes=samples.codes - self.origin)

    def between(self, lines: Codes, places: NDArray[np.float64]) -> NDArray[Any] | None:
        """The function between grid points, if its `trains` were linear from each to the next.

        `lines` has axes (word, line, point), and `places` are fractions of a step. The result has
        axes (line, step, place). It is None if there are no trains, or if it would show nothing.
        """
        return None

    def suspects(self, cores: Cores, *, sharp: bool) -> list[Samples]:
        """Points at which the train `cores` is likely to be wrong, if the function's form tells.

        A function is `sharp` if it may itself make a feature that cannot be seen from a distance.
        """
        return []

    def _evaluate(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        """The values of `block`, not yet checked."""
        rows = rows + self.origin
        if self.function.shape:
            return self._evaluate_outputs(rows, columns)
        return self._in_batches(rows, columns, BATCH)

    def _evaluate_outputs(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        """A block of a function that returns an array, whose indices are a code's last words.

        All outputs of each distinct point are asked for side by side, so that one call serves them.
        """
        shape = self.function.shape
        axes, outputs = len(shape), math.prod(shape)
        distinct_rows, row_numbers = distinct_points(rows[:-axes])
        distinct_columns, column_numbers = distinct_points(columns[:-axes])
        table = self._in_batches(
            np.pad(distinct_rows, ((0, axes), (0, 0))),
            with_each_index(distinct_columns, shape),
            BATCH * outputs,
        )
        row_outputs = np.ravel_multi_index(tuple(rows[-axes:]), shape)
        column_outputs = np.ravel_multi_index(tuple(columns[-axes:]), shape)
        places = column_numbers * outputs + column_outputs + row_outputs[:, None]
        return table[row_numbers[:, None], places]

    def _in_batches(self, rows: Codes, columns: Codes, batch: int) -> NDArray[Any]:
        """A block on the whole grid, with at most `batch` points in each call."""
        height, width = rows.shape[1], columns.shape[1]
        require_memory(BYTES_PER_SAMPLE * height * width, "a block of samples")
        result = np.empty((height, width), complex if self.function.is_complex else float)
        step = max(1, batch // width)
        for i in range(0, height, step):
            for j in range(0, width, batch):
                some_rows, some_columns = rows[:, i : i + step], columns[:, j : j + batch]
                values = self._one_batch(some_rows, some_columns)
                if values.dtype.kind == "c" and result.dtype.kind != "c":
                    result = result.astype(complex)
                result[i : i + step, j : j + batch] = values.reshape(some_rows.shape[1], -1)
        return result

    def _one_batch(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        cache = self.function.cache
        self.function.requests += rows.shape[1] * columns.shape[1]
        if cache is None:
            return self.function(partial(self.chain.coding.coordinates, rows, columns))
        values = cache.recall(all_pairs(rows, columns), self.anew)
        self.function.is_complex |= bool(values.imag.any())  # Another task may have stored them.
        return values if self.function.is_complex else values.real

    def _note_largest(self, block: NDArray[Any], rows: Codes, columns: Codes) -> None:
        """Update `scale` and `peak` from a block, and raise if one of its values is not finite."""
        moduli = np.abs(block)
        i, j = divmod(int(moduli.argmax()), block.shape[1])  # The first NaN, if there is one.
        if moduli[i, j] <= self.scale:
            return
        point = self.origin + rows[:, i, None] + columns[:, j, None]
        if not np.isfinite(moduli[i, j]):
            what = "NaN" if np.isnan(moduli[i, j]) else "an infinite value (inf)"
            raise NotFinite(
                f"the function returned {what} at {self.chain.coding.describe(point)}. "
                f"It must be finite at every grid point.{self._remedy()}",
                point,
            )
        self.scale, self.peak = float(moduli[i, j]), point

    def _remedy(self) -> str:
        """Advice on a value that is not finite. Formulas tend to fail at bounds and at centres."""
        variables = self.chain.grid.variables.values()
        if any(isinstance(axis, Spaced) and axis.points != "middle" for axis in variables):
            return ' The axis ptt.Interval(a, b, points="middle") avoids its bounds and its centre.'
        return ""
