"""Samples of a function on one region of a grid, taken in batches of bounded size."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._grid.grid import Grid
from .._grid.layout import Digit
from .function import Function

#: The most points in one call of the function. Its temporary arrays then stay in cache.
BATCH = 2**13


class Samples(NamedTuple):
    """Points, as codes, and the function's values there."""

    codes: Codes
    values: NDArray[Any]

    def take(self, which: NDArray[Any]) -> "Samples":
        return Samples(self.codes[:, which], self.values[which])


def joined(parts: list[Samples]) -> Samples:
    codes, values = zip(*parts, strict=True)
    return Samples(np.concatenate(codes, axis=1), np.concatenate(values))


class Sampler:
    """Evaluates a function at codes of the region's free digits, and notes the largest value."""

    def __init__(
        self, function: Function, grid: Grid, fixed: Mapping[Digit, int], scale: float = 0.0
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

    def block(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        """The matrix of values at each sum of a row and a column."""
        height, width = rows.shape[1], columns.shape[1]
        result = np.empty((height, width), complex if self.function.is_complex else float)
        # Words are exact as floats, and one conversion here saves one for each point.
        row_words, column_words = (rows + self.origin).astype(float), columns.astype(float)
        step = max(1, BATCH // max(1, width))
        for i in range(0, height, step):
            for j in range(0, width, BATCH):
                top, side = row_words[:, i : i + step], column_words[:, j : j + BATCH]
                values = self._batch((top[:, :, None] + side[:, None, :]).reshape(len(top), -1))
                if values.dtype.kind == "c" and result.dtype.kind != "c":
                    result = result.astype(complex)
                result[i : i + step, j : j + BATCH] = values.reshape(top.shape[1], -1)
        return result

    def _batch(self, words: NDArray[np.float64]) -> NDArray[Any]:
        coding = self.chain.coding
        values = self.function(lambda: coding.coordinates(words))
        moduli = np.abs(values)
        largest = moduli.argmax()  # The first NaN, if there is one.
        if not moduli[largest] <= self.scale:
            point = words[:, largest, None].astype(np.int64)
            if not np.isfinite(moduli[largest]):
                what = "NaN" if np.isnan(moduli[largest]) else "an infinite value (inf)"
                raise ValueError(
                    f"f returned {what} at {coding.describe(point)}. It must be finite at every "
                    "grid point: give it a value there, or shift the grid off the singularity."
                )
            self.scale, self.peak = float(moduli[largest]), point
        return values
