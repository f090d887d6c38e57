"""One variable: its digits, and the map between positions and coordinates.

A position is held as one or more *words*, most significant first. Each word packs whole digits
and stays below 2**52, so it is exact as an int64 and as a float64, however long the variable is.

A variable whose points divide an interval evenly.

A variable whose points are listed one by one.

Variables from the axes that users write.
"""

import math
import reprlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util.checks import whole_number
from .._util.jit import exact_kernel
from .._util.threads import cached_property
from .axes import Interval, Nodes, Points, check_bounds, trapezoid_weights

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


@dataclass(frozen=True)
class Listed(Variable):
    nodes: Nodes

    def __str__(self) -> str:
        return repr(self.nodes)

    @property
    def axis(self) -> Nodes:
        return self.nodes

    @property
    def has_equal_weights(self) -> bool:
        return False

    def lattice(self, purpose: str) -> Lattice:
        raise ValueError(
            f"{purpose} needs evenly spaced points, but {self.name!r} is on Nodes. To go by "
            f"their positions, use relabel({self.name}=range({self.length})) first"
        )

    def sliced(self, positions: range) -> "Listed":
        """Weights stay with their points, unless they were the trapezoid rule's."""
        if positions.step < 0 and len(positions) > 1:
            raise ValueError(f"the coordinates of {self.name!r} cannot descend: use flip")
        x, w = self.nodes.points, self.nodes.weights
        is_default = np.array_equal(w, trapezoid_weights(x))
        nodes = Nodes(x[positions], None if is_default else w[positions])
        return Listed(self.name, radices_for(self.name, len(positions)), nodes)

    def coordinate_at(self, position: Any) -> float:
        return float(np.interp(float(position), np.arange(-1, self.length + 1), self._extended))

    @property
    def _extended(self) -> NDArray[np.float64]:
        """With one more gap at each end, within which the bounds of a Gauss rule lie."""
        return np.pad(self.nodes.points, 1, "reflect", reflect_type="odd")

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        return self.nodes.points[(rows[0, :, None] + columns[0]).ravel()]

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        x, points = self._real(coordinates, "coordinate").astype(float), self.nodes.points
        low, high = self._extended[[0, -1]]
        slack = 2.0**-23 * max(abs(low), abs(high)) * (self.length == 1)
        outside = (x < low - slack) | (x > high + slack)
        self._reject(x, outside, "coordinate", f"is out of range of {self}")
        return [np.searchsorted(points[:-1] + np.diff(points) / 2, x)]


def variable_for(name: Any, axis: Any, bits: int | Mapping[str, int] | None) -> Variable:
    if not isinstance(name, str) or not name:
        raise TypeError(f"the name of a variable must be a non-empty string, got {name!r}")
    own_bits = None
    if isinstance(bits, Mapping) and name in bits:
        own_bits = whole_number(bits[name], f"bits of {name!r}", 1)
    if isinstance(axis, range):
        if not axis:
            raise ValueError(f"the axis of {name!r} is empty: {axis}")
        return Integers(
            name, _radices(name, axis, length_of(axis), own_bits), axis.start, axis.step
        )
    if isinstance(axis, Nodes):
        return Listed(name, _radices(name, axis, len(axis.points), own_bits), axis)
    return _interval(name, axis, bits if isinstance(bits, int) else own_bits)


def _radices(name: str, axis: range | Nodes, length: int, bits: int | None) -> tuple[int, ...]:
    if bits is not None and 2**bits != length:
        raise ValueError(f"bits gives {name!r} 2**{bits} points, but its {axis} has {length}")
    return radices_for(name, length)


def _interval(name: str, axis: Any, bits: int | None) -> Spaced:
    try:
        if isinstance(axis, str | set | Mapping):
            raise TypeError
        lower, upper = (axis.a, axis.b) if isinstance(axis, Interval) else map(float, axis)
    except (TypeError, ValueError):
        raise TypeError(
            f"the axis of {name!r} must be a pair of real bounds (a, b), a range, an Interval or "
            f"Nodes(points), got {reprlib.repr(axis)}"
        ) from None
    check_bounds(lower, upper, repr(name))
    if bits is None:
        raise ValueError(f"the interval {name!r} needs bits, as in Grid(..., bits=20)")
    if math.ldexp(upper - lower, -bits) < sys.float_info.min:
        raise ValueError(f"{bits} bits make the spacing of {name!r} too small for a float")
    points = axis.points if isinstance(axis, Interval) else "left"
    return Spaced(name, (2,) * bits, lower, upper, points)
