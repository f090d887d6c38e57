"""One variable: its digits, and the map between positions and coordinates.

A position is held as one or more *words*, most significant first. Each word packs whole digits
and stays below 2**52, so it is exact as an int64 and as a float64, however long the variable is.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property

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


def length_of(axis: range) -> int:
    """len() overflows beyond 63 bits."""
    return (axis[-1] - axis[0]) // axis.step + 1 if axis else 0


def radices_for(name: str, length: int) -> tuple[int, ...]:
    radices = prime_factors(length)
    if radices[-1] > _WORD_LIMIT:
        raise ValueError(
            f"the length of {name!r} has the factor {radices[-1]}, too large for one digit: "
            "extend the range to a length with small factors, such as a power of two"
        )
    return radices


class Lattice(NamedTuple):
    """Evenly spaced points, exactly."""

    first: Fraction
    step: Fraction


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

    @abstractmethod
    def lattice(self, purpose: str) -> Lattice:
        """Raises an error that names the `purpose` if the points are not evenly spaced."""

    @abstractmethod
    def sliced(self, positions: range) -> "Variable":
        """The variable of some of its points."""

    @property
    def has_equal_weights(self) -> bool:
        """Whether an integral is the sum times the spacing."""
        return True

    @property
    def extent(self) -> float:
        """The number of points times their spacing."""
        return float(self.length * abs(self.lattice("an extent").step))

    def coordinate_at(self, position: Any) -> float:
        """Also between the points, and a little beyond them."""
        first, step = self.lattice("a coordinate")
        return float(first + step * Fraction(position))

    def every_coordinate(self) -> NDArray[Any]:
        return self.coordinates_of(np.arange(self.length))

    def coordinates_of(self, positions: NDArray[Any]) -> NDArray[Any]:
        words = np.array(self.at(positions))
        return self.coordinates(np.zeros((len(words), 1), np.int64), words)

    def positions_of(self, words: Any) -> NDArray[Any]:
        """The inverse of `at`. They are Python integers if they may not fit in an int64."""
        positions = words[0].astype(np.int64 if self.length < _INT64_SAFE else object)
        for word, size in zip(words[1:], self.word_sizes[1:], strict=True):
            positions = positions * size + word.astype(positions.dtype)
        return positions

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
class Integers(Variable):
    """The integers start + m step."""

    start: int = 0
    step: int = 1

    def __str__(self) -> str:
        return str(self.axis)

    @property
    def axis(self) -> range:
        return range(self.start, self._stop, self.step)

    def lattice(self, purpose: str) -> Lattice:
        return Lattice(Fraction(self.start), Fraction(self.step))

    def sliced(self, positions: range) -> "Integers":
        start, step = self.axis[positions.start], self.step * positions.step
        return Integers(self.name, radices_for(self.name, length_of(positions)), start, step)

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
