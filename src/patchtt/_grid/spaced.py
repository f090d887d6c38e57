"""A variable whose points divide an interval evenly."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property
from .._jit import exact_kernel
from .kinds import Interval, Points
from .variable import Lattice, Variable, length_of, radices_for

# Bounds that give the width to this share need no width of their own.
_SAME_WIDTH = 1e-14


@dataclass(frozen=True)
class Spaced(Variable):
    lower: float
    upper: float
    points: Points = "left"
    #: Of a slice that is so narrow that the rounding of its bounds would change its integrals.
    width: float | None = None

    def __str__(self) -> str:
        kind = f", points={self.points!r}" * (self.points != "left")
        return f"({self.lower:.16g}, {self.upper:.16g}{kind})"

    @property
    def axis(self) -> tuple[float, float] | Interval:
        if self.points == "left" or self.lower == self.upper:
            return self.lower, self.upper
        return Interval(self.lower, self.upper, self.points)

    @property
    def has_equal_weights(self) -> bool:
        return self.points != "ends"

    @property
    def _span(self) -> Fraction:
        return Fraction(self.width or self.upper - self.lower)

    def lattice(self, purpose: str) -> Lattice:
        step = self._span / (self.length - (self.points == "ends"))
        return Lattice(Fraction(self.lower) + step / 2 * (self.points == "middle"), step)

    def sliced(self, positions: range) -> "Spaced":
        count, (first, step) = length_of(positions), self.lattice("a slice")
        if positions.step < 0 and count > 1:
            raise ValueError(f"the coordinates of {self.name!r} cannot descend: use flip")
        points = "middle" if self.points == "ends" and count == 1 else self.points
        first, step = first + step * positions.start, step * abs(positions.step)
        first, span = first - step / 2 * (points == "middle"), step * (count - (points == "ends"))
        lower, upper = float(first), float(first + span)
        is_same = math.isclose(upper - lower, span, rel_tol=_SAME_WIDTH)
        radices = radices_for(self.name, count)
        return Spaced(self.name, radices, lower, upper, points, None if is_same else float(span))

    @cached_property
    def _steps(self) -> NDArray[np.float64]:
        """What one unit of each word adds to the coordinate."""
        sizes, step = self.word_sizes, self.lattice("a step").step
        return np.array([float(step * math.prod(sizes[k + 1 :])) for k in range(len(sizes))])

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        result = self._unrounded(rows, columns)
        # A function may be singular at a bound, or undefined beyond it.
        if self.points == "middle":
            inner = np.nextafter([self.lower, self.upper], [self.upper, self.lower])
            np.clip(result, *inner, out=result)
        elif self.points == "ends":
            result[result >= self._last] = self.upper
        return result

    def _unrounded(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        result, offset = np.empty(rows.shape[1] * columns.shape[1]), 0.5 * (self.points == "middle")
        side = np.empty(columns.shape[1])
        _fill_coordinates(result, rows, columns, self.lower, self._steps, offset, side)
        return result

    @cached_property
    def _last(self) -> float:
        words = np.array(self.word_sizes)[:, None] - 1
        return min(float(self._unrounded(words, 0 * words)[0]), self.upper)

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
        for k, (step, size) in enumerate(zip(self._steps, self.word_sizes, strict=True), 1):
            rest = np.clip(x - reached, -step * size, step * size) / step
            is_centred = self.points == "middle" and k == len(self.words)
            word = np.floor(rest) if is_centred else np.rint(rest)
            reached += word * step
            words.append(word.astype(np.int64))
        for k in range(len(words) - 1, 0, -1):
            carry, words[k] = np.divmod(words[k], self.word_sizes[k])
            words[k - 1] += carry
        past_the_end, before_the_start = words[0] >= self.word_sizes[0], words[0] < 0
        for word, size in zip(words, self.word_sizes, strict=True):
            word[past_the_end], word[before_the_start] = size - 1, 0
        return words


@exact_kernel
def _fill_coordinates(
    result: NDArray[np.float64],
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    lower: float,
    steps: NDArray[np.float64],
    offset: float,
    side: NDArray[np.float64],
) -> None:
    """Words are added before they are scaled, so a point's coordinate never depends on the cut."""
    width = columns.shape[1]
    for word in range(len(steps)):
        step = steps[word]
        for j in range(width):
            side[j] = columns[word, j] + (offset if word == len(steps) - 1 else 0.0)
        for i in range(rows.shape[1]):
            top, line = float(rows[word, i]), result[i * width : (i + 1) * width]
            for j in range(width):
                line[j] = (line[j] if word else lower) + (top + side[j]) * step
