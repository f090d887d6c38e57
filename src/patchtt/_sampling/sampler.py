"""Samples of a function on one region of a grid, taken in batches of bounded size."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes, all_pairs, with_each_index
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.variables import Spaced
from .._tt.cores import CachedCores, Cores
from .._util.memory import require_memory
from .function import UserFunction

#: The most points in one call of the function. Its temporary arrays then stay in cache.
BATCH = 2**13
_BYTES_PER_SAMPLE = 32  # With the copies that its decomposition makes.


class Samples(NamedTuple):
    """Points, as codes, and the function's values there."""

    codes: Codes
    values: NDArray[Any]

    def take(self, which: NDArray[Any] | slice) -> "Samples":
        return Samples(self.codes[:, which], self.values[which])


def concatenate_samples(parts: list[Samples]) -> Samples:
    codes, values = zip(*parts, strict=True)
    return Samples(np.concatenate(codes, axis=1), np.concatenate(values))


def least_scale(rtol: float) -> float:
    """For a function that stays below this, the steps between the smallest floats matter."""
    return 100 * math.ulp(0.0) / min(max(rtol, 1e-14), 1e-2)


class Sampler:
    """Evaluates a function at codes of the region's free digits, and notes the largest value."""

    #: If the function is one of some trains' values: those.
    trains: Sequence[CachedCores] = ()

    def __init__(
        self,
        function: UserFunction,
        grid: DigitGrid,
        fixed: Mapping[Digit, int],
        scale: float = 0.0,
    ) -> None:
        self.function = function
        self.chain = chain_of(grid, fixed)
        self.origin = self.chain.coding.origin(fixed)
        #: The largest modulus known, and where it is if this sampler found it.
        self.scale = scale
        self.peak: Codes | None = None

    @property
    def noise(self) -> float:
        """The rounding error of the samples, and of a few steps of arithmetic on them."""
        return max(float(self.function.precision.eps), 2.0**-50) * self.scale

    def points(self, codes: Codes) -> Samples:
        """The values at some points."""
        return Samples(codes, self.block(np.zeros_like(self.origin), codes)[0])

    def to_local(self, samples: Samples) -> Samples:
        """Samples in the region, from codes of the whole grid to its own."""
        return samples._replace(codes=samples.codes - self.origin)

    def every(self) -> NDArray[Any]:
        """All values of the region, flat, with the last site running fastest."""
        sites = range(len(self.chain.dims))
        rows, columns = sites[: len(sites) // 2], sites[len(sites) // 2 :]
        return self.block(self.chain.every(rows), self.chain.every(columns)).reshape(-1)

    def block(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        """The matrix of values at each sum of a row and a column."""
        result = self._values(rows, columns)
        self._note_largest(result, rows + self.origin, columns)
        return result

    def of_blocks(self, blocks: list[NDArray[Any]], rows: Codes, columns: Codes) -> NDArray[Any]:
        """Like `block`, given the values of its `trains` there."""
        return self.block(rows, columns)

    def between(self, lines: Codes, places: NDArray[np.float64]) -> NDArray[Any] | None:
        """The function if its `trains` went straight from each point of some lines to the next.

        The axes are (line, step, place). None if it has no trains, or has no use for this.
        """
        return None

    def suspects(self, cores: Cores, *, sharp: bool) -> list[Samples]:
        """Points at which a train is likely to be wrong, if the function's form tells of any.

        It is `sharp` if it may itself make a feature that cannot be seen from a distance.
        """
        return []

    def _values(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        if not (shape := self.function.shape):
            return self._in_batches(rows + self.origin, columns, BATCH)
        # All indices of each different point, side by side, so that one call of f serves them.
        sides, count = (rows + self.origin, columns), len(shape)
        (top, i), (side, j) = (_different(own[:-count]) for own in sides)
        top, size = np.pad(top, ((0, count), (0, 0))), math.prod(shape)
        table = self._in_batches(top, with_each_index(side, shape), BATCH * size)
        first, second = (np.ravel_multi_index(tuple(own[-count:]), shape) for own in sides)
        return table[i[:, None], j * size + second + first[:, None]]

    def _in_batches(self, rows: Codes, columns: Codes, batch: int) -> NDArray[Any]:
        height, width = rows.shape[1], columns.shape[1]
        require_memory(_BYTES_PER_SAMPLE * height * width, "a block of samples")
        result = np.empty((height, width), complex if self.function.is_complex else float)
        step = max(1, batch // width)
        for i in range(0, height, step):
            for j in range(0, width, batch):
                top, side = rows[:, i : i + step], columns[:, j : j + batch]
                values = self._batch(top, side)
                if values.dtype.kind == "c" and result.dtype.kind != "c":
                    result = result.astype(complex)
                result[i : i + step, j : j + batch] = values.reshape(top.shape[1], -1)
        return result

    def _batch(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        memory = self.function.memory
        self.function.requests += rows.shape[1] * columns.shape[1]
        if memory is None:
            return self.function(partial(self.chain.coding.coordinates, rows, columns))
        values = memory.recall(all_pairs(rows, columns), self.anew)
        self.function.is_complex |= bool(values.imag.any())  # Another task may have stored them.
        return values if self.function.is_complex else values.real

    def anew(self, codes: Codes) -> NDArray[Any]:
        """One call of the function, on points of the whole grid, whatever the memory holds."""
        return self.function(partial(self.chain.coding.coordinates, 0 * self.origin, codes))

    def _note_largest(self, block: NDArray[Any], rows: Codes, columns: Codes) -> None:
        moduli = np.abs(block)
        i, j = divmod(int(moduli.argmax()), block.shape[1])  # The first NaN, if there is one.
        if not moduli[i, j] <= self.scale:
            point = rows[:, i, None] + columns[:, j, None]
            if not np.isfinite(moduli[i, j]):
                what = "NaN" if np.isnan(moduli[i, j]) else "an infinite value (inf)"
                raise ValueError(
                    f"the function returned {what} at {self.chain.coding.describe(point)}. "
                    f"It must be finite at every grid point.{self._remedy()}"
                )
            self.scale, self.peak = float(moduli[i, j]), point

    def _remedy(self) -> str:
        """Bounds, and round numbers between them, are where formulas tend to fail."""
        variables = self.chain.grid.variables.values()
        advice = ' The axis ptt.Interval(a, b, points="middle") avoids its bounds and its centre.'
        return advice * any(isinstance(own, Spaced) and own.points != "middle" for own in variables)


def _different(codes: Codes) -> tuple[Codes, NDArray[np.int64]]:
    """Each point once, and the number of each among those."""
    order = np.lexsort(codes)
    is_new, numbers = np.diff(codes[:, order], prepend=-1).any(axis=0), np.empty_like(order)
    numbers[order] = np.cumsum(is_new) - 1
    return codes[:, order[is_new]], numbers
