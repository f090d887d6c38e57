"""One variable: its digits, and the map between positions and coordinates.

A position is held as one or more *words*, most significant first. Each word packs whole digits
and stays below 2**52, so it is exact as an int64 and as a float64, however long the variable is.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._jit import exact_kernel

_WORD_LIMIT = 2**52
_TRIAL_DIVISION_LIMIT = 2**16
# Sums and differences of two integers below this fit in an int64.
_INT64_SAFE = 2**62


def prime_factors(number: int) -> tuple[int, ...]:
    """The factors of `number` in ascending order; those above 2**16 are left multiplied."""
    factors = []
    divisor = 2
    while divisor * divisor <= number and divisor <= _TRIAL_DIVISION_LIMIT:
        if number % divisor:
            divisor += 1
        else:
            factors.append(divisor)
            number //= divisor
    return (*factors, number)


@dataclass(frozen=True)
class Variable(ABC):
    """A named index, written in digits with the given radices, most significant first."""

    name: str
    radices: tuple[int, ...]

    @cached_property
    def length(self) -> int:
        return math.prod(self.radices)

    @cached_property
    def words(self) -> tuple[tuple[int, ...], ...]:
        """The radices, grouped by the word that holds them."""
        groups: list[list[int]] = [[]]
        for radix in self.radices:
            if math.prod(groups[-1]) * radix > _WORD_LIMIT:
                groups.append([])
            groups[-1].append(radix)
        return tuple(map(tuple, groups))

    @cached_property
    def word_sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.words))

    @property
    @abstractmethod
    def axis(self) -> Any:
        """The axis as a user writes it."""

    @property
    @abstractmethod
    def extent(self) -> float:
        """The number of points times their spacing."""

    @abstractmethod
    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        """The coordinate of each sum of a row and a column, both (word, point), as a flat array."""

    @abstractmethod
    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        """The words of the points nearest to a flat array of coordinates."""

    def at(self, positions: NDArray[Any]) -> list[NDArray[np.int64]]:
        """The words of a flat array of positions."""
        positions = self._real(positions, "position")
        whole = _round_to_integers(positions, wide=self.length >= _INT64_SAFE)
        self._reject(positions, whole != positions, "position", "is not a whole number")
        outside = (whole < 0) | (whole >= self.length)
        self._reject(positions, outside, "position", f"is out of range 0..{self.length - 1}")
        return self._split(whole)

    def _split(self, positions: NDArray[Any]) -> list[NDArray[np.int64]]:
        words = []
        for size in self.word_sizes[:0:-1]:
            words.append((positions % size).astype(np.int64))
            positions = positions // size
        return [positions.astype(np.int64), *reversed(words)]

    def _real(self, values: NDArray[Any], what: str) -> NDArray[Any]:
        """Check that `values` are finite real numbers."""
        try:
            if values.dtype.kind == "O":
                finite = np.array([isinstance(v, int) or math.isfinite(v) for v in values], bool)
            elif values.dtype.kind in "biuf":
                finite = np.isfinite(values)
            else:
                raise TypeError(f"got dtype {values.dtype}")
        except TypeError as error:
            raise TypeError(f"{what}s of {self.name!r} must be real numbers: {error}") from None
        self._reject(values, ~finite, what, "is not finite")
        return values

    def _reject(self, values: NDArray[Any], bad: NDArray[np.bool_], what: str, why: str) -> None:
        if bad.any():
            raise ValueError(f"the {what} {self.name}={values[bad][0]} {why}")


@dataclass(frozen=True)
class Interval(Variable):
    """The points lower + m (upper - lower) / length."""

    lower: float
    upper: float

    def __str__(self) -> str:
        return f"({self.lower:.16g}, {self.upper:.16g})"

    @property
    def axis(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def extent(self) -> float:
        return self.upper - self.lower

    @cached_property
    def _steps(self) -> NDArray[np.float64]:
        """What one unit of each word adds to the coordinate."""
        steps = [self.upper - self.lower]
        for size in self.word_sizes:
            steps.append(steps[-1] / size)
        return np.array(steps[1:])

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        result = np.empty(rows.shape[1] * columns.shape[1])
        _fill_coordinates(result, rows, columns, self.lower, self._steps)
        return result

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        coordinates = self._real(coordinates, "coordinate")
        # An end of the interval, rounded to the caller's precision, still counts as inside.
        single = coordinates.dtype == np.float32
        slack = (2.0**-23 if single else 2.0**-51) * max(abs(self.lower), abs(self.upper))
        x = coordinates.astype(np.float64)
        outside = (x < self.lower - slack) | (x > self.upper + slack)
        self._reject(x, outside, "coordinate", f"is out of range [{self.lower}, {self.upper}]")
        x = np.clip(x, self.lower, self.upper)

        # Each word takes what the earlier ones left, with its sign; carries then settle the signs.
        words, reached = [], np.full_like(x, self.lower)
        for step, size in zip(self._steps, self.word_sizes, strict=True):
            word = np.rint(np.clip(x - reached, -step * size, step * size) / step)
            reached += word * step
            words.append(word.astype(np.int64))
        for k in range(len(words) - 1, 0, -1):
            carry, words[k] = np.divmod(words[k], self.word_sizes[k])
            words[k - 1] += carry
        past_the_end = words[0] >= self.word_sizes[0]
        for word, size in zip(words, self.word_sizes, strict=True):
            word[past_the_end] = size - 1
        return words


@dataclass(frozen=True)
class Integers(Variable):
    """The integers start + m step."""

    start: int = 0
    step: int = 1

    def __str__(self) -> str:
        return str(self.axis)

    @property
    def axis(self) -> range:
        return range(self.start, self._stop, self.step)

    @property
    def extent(self) -> float:
        return float(self.length * abs(self.step))

    @property
    def _stop(self) -> int:
        return self.start + self.length * self.step

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        words = (rows[:, :, None] + columns[:, None, :]).reshape(len(rows), -1)
        ends = (self.start, self._stop - self.step, self.step)
        fits = all(-(2**63) <= end < 2**63 for end in ends)
        dtype = np.int64 if fits else object
        # In an int64 the steps may wrap around, but the result, which fits, is exact.
        positions = words[0].astype(dtype, copy=False)
        for word, size in zip(words[1:], self.word_sizes[1:], strict=True):
            positions = positions * size + word.astype(dtype, copy=False)
        return positions * self.step + self.start

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        coordinates = self._real(coordinates, "coordinate")
        low, high = sorted((self.start, self._stop - self.step))
        wide = 2 * max(abs(self.start), abs(self._stop)) >= _INT64_SAFE
        whole = _round_to_integers(coordinates, wide=wide)
        self._reject(coordinates, (whole < low) | (whole > high), "coordinate", f"is out of {self}")
        stride = abs(self.step)
        distance = abs(whole - self.start)
        if stride % 2 == 0:  # Rounding may have moved a coordinate onto a midpoint.
            distance = distance - ((coordinates < whole) if self.step > 0 else coordinates > whole)
        return self._split((distance + stride // 2) // stride)


def _round_to_integers(values: NDArray[Any], *, wide: bool) -> NDArray[Any]:
    """Round to int64, or to Python integers if `wide` or if the values need them."""
    if values.dtype.kind != "O" and not wide:
        rounded = np.rint(values.astype(np.float64)) if values.dtype.kind == "f" else values
        if not len(values) or max(-int(rounded.min()), int(rounded.max())) < _INT64_SAFE:
            return rounded.astype(np.int64)
    return np.array([int(round(value)) for value in values.tolist()], dtype=object)  # noqa: RUF046


@exact_kernel
def _fill_coordinates(
    result: NDArray[np.float64],
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    lower: float,
    steps: NDArray[np.float64],
) -> None:
    """Words are added before they are scaled, so a point's coordinate never depends on the cut."""
    width = columns.shape[1]
    side = np.empty(width)
    for word in range(len(steps)):
        step = steps[word]
        for j in range(width):
            side[j] = columns[word, j]
        for i in range(rows.shape[1]):
            top, line = float(rows[word, i]), result[i * width : (i + 1) * width]
            for j in range(width):
                line[j] = (line[j] if word else lower) + (top + side[j]) * step
