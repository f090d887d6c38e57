"""Axes and variables: their digits, and the map between positions and coordinates.

A user writes an axis as a range, a pair of bounds, an `Interval` or `Nodes`. `variable_for` makes a
`Variable` of it: `Integers` for a range, `Spaced` for an interval and `Listed` for nodes.

A variable may have more points than a machine integer can count. So a position is held as one or
more *words*, most significant first. Each word packs whole digits and stays below 2**52, so it is
exact both as an int64 and as a float64. Up to 52 bits there is one word, the position itself.
"""

import math
import reprlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util.checks import whole_number
from .._util.jit import exact_kernel
from .._util.threads import cached_property

_WORD_LIMIT = 2**52  # The most values of one word.
_INT64_SAFE = 2**62  # Sums and differences of two integers below this fit in an int64.
_SINGLE_EPS = 2.0**-23  # The rounding error of a coordinate that is given in single precision.

Points: TypeAlias = Literal["left", "middle", "ends"]


@dataclass(frozen=True)
class Interval:
    """An axis of ``2**bits`` evenly spaced points between `a` and `b`.

    Parameters
    ----------
    a, b : float
        The bounds.
    points : str
        ``"left"``: the left end of each cell, as the pair ``(a, b)`` gives. ``"middle"``: the
        centres of the cells, which avoid both bounds and have a mirror symmetry. ``"ends"``: as
        `numpy.linspace`, and integrated by the trapezoid rule.

    Examples
    --------
    >>> Grid({"x": Interval(0, 1, points="middle")}, bits=2).coords("x")
    array([0.125, 0.375, 0.625, 0.875])
    """

    a: float
    b: float
    points: Points = "left"

    def __init__(self, a: float, b: float, points: Points = "left") -> None:
        if not isinstance(points, str) or points not in ("left", "middle", "ends"):
            raise ValueError(f"points must be 'left', 'middle' or 'ends', got {points!r}")
        try:
            lower, upper = _real_vector([a, b], "bounds").tolist()
        except TypeError:
            raise TypeError(f"an Interval needs two real bounds, got {a!r} and {b!r}") from None
        _check_bounds(lower, upper, "an Interval")
        vars(self).update(a=lower, b=upper, points=str(points))


class Nodes:
    """An axis of any ascending points, such as those of a Gauss rule.

    Parameters
    ----------
    points : array_like
        The coordinates. The prime factors of their number become the digits.
    weights : array_like, optional
        One for each point, for `PatchCollection.integrate`. By default, the trapezoid rule's.

    Examples
    --------
    >>> grid = Grid({"x": Nodes(*np.polynomial.legendre.leggauss(8))})
    >>> round(float(interpolate(np.exp, grid).integrate() / np.sinh(1)), 9)
    2.0
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None) -> None:
        x = _real_vector(points, "points")
        if not len(x) or not np.isfinite(x).all():
            raise ValueError("Nodes needs at least one point, and all must be finite")
        if len(descents := np.flatnonzero(x[1:] <= x[:-1])):
            k = int(descents[0])
            raise ValueError(
                f"the points of Nodes must ascend, but {x[k + 1]} follows {x[k]}: sort them and "
                "their weights, and remove repeats"
            )
        w = _trapezoid_weights(x) if weights is None else _real_vector(weights, "weights")
        if w.shape != x.shape or not np.isfinite(w).all():
            raise ValueError(f"Nodes needs one finite weight for each of its {len(x)} points")
        # As bytes they cannot change, and compare quickly. Adding 0 turns -0.0 into 0.0.
        self._points, self._weights = (x + 0).tobytes(), (w + 0).tobytes()

    @property
    def points(self) -> NDArray[np.float64]:
        """The coordinates."""
        return np.frombuffer(self._points)

    @property
    def weights(self) -> NDArray[np.float64]:
        """The weights."""
        return np.frombuffer(self._weights)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Nodes):
            return NotImplemented
        return (self._points, self._weights) == (other._points, other._weights)

    def __hash__(self) -> int:
        return hash((self._points, self._weights))

    def __repr__(self) -> str:
        x = self.points
        return f"Nodes({len(x)} from {x[0]:g} to {x[-1]:g}, total weight {self.weights.sum():g})"


class Lattice(NamedTuple):
    """The evenly spaced coordinates ``first + m * step``, in exact arithmetic."""

    first: Fraction
    step: Fraction


@dataclass(frozen=True)
class Variable(ABC):
    """A named index, written in digits of the given `radices`, most significant first."""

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
        """The number of values of each word."""
        return tuple(map(math.prod, self.words))

    @property
    @abstractmethod
    def axis(self) -> Any:
        """The axis as a user writes it."""

    @abstractmethod
    def lattice(self, purpose: str) -> Lattice:
        """The exact coordinates. If they are uneven, the error names the caller's `purpose`."""

    @abstractmethod
    def sliced(self, positions: range) -> "Variable":
        """The variable that has only the points at some `positions`, and digits for that many."""

    @property
    def has_equal_weights(self) -> bool:
        """Whether an integral is the sum times the spacing."""
        return True

    @property
    def extent(self) -> float:
        """The number of points times their spacing."""
        return float(self.length * abs(self.lattice("an extent").step))

    def coordinate_at(self, position: Any) -> float:
        """The coordinate at a position that may be fractional, or a little outside the axis."""
        first, step = self.lattice("a coordinate")
        return float(first + step * Fraction(position))

    def every_coordinate(self) -> NDArray[Any]:
        words = np.array(self.at(np.arange(self.length)))
        return self.coordinates(np.zeros((len(words), 1), np.int64), words)

    def positions_of(self, words: Any) -> NDArray[Any]:
        """The inverse of `at`. Positions that may not fit in an int64 are Python integers."""
        return self._join_words(words, np.int64 if self.length < _INT64_SAFE else object)

    @abstractmethod
    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        """The coordinate of each sum of a row and a column, as a flat array.

        `rows` and `columns` hold words, with axes (word, point). The column runs fastest.
        """

    @abstractmethod
    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        """The words of the points nearest to a flat array of coordinates."""

    def at(self, positions: NDArray[Any]) -> list[NDArray[np.int64]]:
        """The words of a flat array of positions, which are checked as a user's input."""
        positions = self._checked_reals(positions, "position")
        whole = _round_to_integers(positions, wide=self.length >= _INT64_SAFE)
        self._reject(positions, whole != positions, "position", "is not a whole number")
        outside = (whole < 0) | (whole >= self.length)
        self._reject(positions, outside, "position", f"is out of range 0..{self.length - 1}")
        return self._split_into_words(whole)

    def carry(self, words: Any) -> None:
        """Propagate carries in place, so that only the first word can be out of its range."""
        for k in range(len(words) - 1, 0, -1):
            carry, words[k] = np.divmod(words[k], self.word_sizes[k])
            words[k - 1] += carry

    def _join_words(self, words: Any, dtype: Any) -> NDArray[Any]:
        positions = words[0].astype(dtype)
        for word, size in zip(words[1:], self.word_sizes[1:], strict=True):
            positions = positions * size + word.astype(dtype, copy=False)
        return positions

    def _split_into_words(self, positions: NDArray[Any]) -> list[NDArray[np.int64]]:
        words = []
        for size in reversed(self.word_sizes[1:]):
            words.append((positions % size).astype(np.int64))
            positions = positions // size
        return [positions.astype(np.int64), *reversed(words)]

    def _checked_reals(self, values: NDArray[Any], what: str) -> NDArray[Any]:
        """Return `values` if they are finite real numbers. Errors call each a `what`."""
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
        """Raise an error about the first of the `values` that is marked as `bad`, if any is."""
        if bad.any():
            raise ValueError(f"the {what} {self.name}={values[bad][0]} {why}")

    def _reject_descent(self, positions: range) -> None:
        if positions.step < 0 and _length_of(positions) > 1:
            raise ValueError(f"the coordinates of {self.name!r} cannot descend: use flip")


@dataclass(frozen=True)
class Integers(Variable):
    """A variable whose coordinates are the integers ``start + m * step``."""

    start: int = 0
    step: int = 1

    def __str__(self) -> str:
        return str(self.axis)

    @property
    def axis(self) -> range:
        return range(self.start, self.start + self.length * self.step, self.step)

    def lattice(self, purpose: str) -> Lattice:
        return Lattice(Fraction(self.start), Fraction(self.step))

    def sliced(self, positions: range) -> "Integers":
        start, step = self.axis[positions.start], self.step * positions.step
        return Integers(self.name, _radices_for(self.name, _length_of(positions)), start, step)

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        words = (rows[:, :, None] + columns[:, None, :]).reshape(len(rows), -1)
        fits = all(-(2**63) <= n < 2**63 for n in (self.start, self.axis[-1], self.step))
        # In an int64 the product may wrap around, but the result, which fits, is exact.
        return self._join_words(words, np.int64 if fits else object) * self.step + self.start

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        coordinates = self._checked_reals(coordinates, "coordinate")
        low, high = sorted((self.start, self.axis[-1]))
        wide = 2 * max(abs(self.start), abs(self.axis.stop)) >= _INT64_SAFE
        whole = _round_to_integers(coordinates, wide=wide)
        self._reject(coordinates, (whole < low) | (whole > high), "coordinate", f"is out of {self}")
        stride = abs(self.step)
        distance = abs(whole - self.start)
        if stride % 2 == 0:  # Rounding may have moved a coordinate forwards onto a midpoint.
            was_moved = coordinates < whole if self.step > 0 else coordinates > whole
            distance = distance - was_moved
        return self._split_into_words((distance + stride // 2) // stride)


@dataclass(frozen=True)
class Spaced(Variable):
    """A variable whose points divide an interval evenly. `points` is as in `Interval`."""

    lower: float
    upper: float
    points: Points = "left"
    #: Given for a slice so narrow that the rounding of its bounds would change its integrals.
    width: float | None = None

    def __str__(self) -> str:
        kind = "" if self.points == "left" else f", points={self.points!r}"
        return f"({self.lower:.16g}, {self.upper:.16g}{kind})"

    @property
    def axis(self) -> tuple[float, float] | Interval:
        if self.points == "left" or self.lower == self.upper:
            return self.lower, self.upper
        return Interval(self.lower, self.upper, self.points)

    @property
    def has_equal_weights(self) -> bool:
        return self.points != "ends"

    def lattice(self, purpose: str) -> Lattice:
        cells = self.length - 1 if self.points == "ends" else self.length
        step = Fraction(self.width or self.upper - self.lower) / cells
        offset = step / 2 if self.points == "middle" else 0
        return Lattice(Fraction(self.lower) + offset, step)

    def sliced(self, positions: range) -> "Spaced":
        self._reject_descent(positions)
        count = _length_of(positions)
        points = "middle" if self.points == "ends" and count == 1 else self.points
        old = self.lattice("a slice")
        step = old.step * abs(positions.step)
        start = old.first + old.step * positions.start
        if points == "middle":
            start -= step / 2
        span = step * (count - 1 if points == "ends" else count)
        lower, upper = float(start), float(start + span)
        width = None if math.isclose(upper - lower, span, rel_tol=1e-14) else float(span)
        return Spaced(self.name, _radices_for(self.name, count), lower, upper, points, width)

    @cached_property
    def _word_steps(self) -> NDArray[np.float64]:
        """What one unit of each word adds to the coordinate."""
        sizes, step = self.word_sizes, self.lattice("a step").step
        return np.array([float(step * math.prod(sizes[k + 1 :])) for k in range(len(sizes))])

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        result = self._unclipped(rows, columns)
        # A function may be singular at a bound, or undefined beyond it.
        if self.points == "middle":
            inner = np.nextafter([self.lower, self.upper], [self.upper, self.lower])
            np.clip(result, *inner, out=result)
        elif self.points == "ends":
            result[result >= self._last_coordinate] = self.upper
        return result

    def _unclipped(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        offset = 0.5 if self.points == "middle" else 0.0
        result = np.empty(rows.shape[1] * columns.shape[1])
        _fill_coordinates(result, rows, columns, self.lower, self._word_steps, offset)
        return result

    @cached_property
    def _last_coordinate(self) -> float:
        """The last point as it is computed, which rounding may leave short of the upper bound."""
        words = np.array(self.word_sizes)[:, None] - 1
        return min(float(self._unclipped(words, np.zeros_like(words))[0]), self.upper)

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        coordinates = self._checked_reals(coordinates, "coordinate")
        # An end of the interval, rounded to the caller's precision, still counts as inside.
        precision = _SINGLE_EPS if coordinates.dtype == np.float32 else 2.0**-51
        slack = precision * max(abs(self.lower), abs(self.upper))
        x = coordinates.astype(np.float64)
        outside = (x < self.lower - slack) | (x > self.upper + slack)
        self._reject(x, outside, "coordinate", f"is out of range [{self.lower}, {self.upper}]")
        x = np.clip(x, self.lower, self.upper)

        # Each word takes what the earlier ones left, with its sign; carries then settle the signs.
        words = []
        reached = np.full_like(x, self.lower)
        for k, (step, size) in enumerate(zip(self._word_steps, self.word_sizes, strict=True), 1):
            rest = np.clip(x - reached, -step * size, step * size) / step
            is_centred = self.points == "middle" and k == len(self.words)
            word = np.floor(rest) if is_centred else np.rint(rest)
            reached += word * step
            words.append(word.astype(np.int64))
        self.carry(words)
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
) -> None:
    """Write ``lower + sum_w (rows[w, i] + columns[w, j]) * steps[w]`` for all pairs (i, j).

    `offset` is added to the last word. Words are added before they are scaled, so the coordinate
    of a point does not depend on how its digits are divided between the row and the column.
    """
    width = columns.shape[1]
    column_words = np.empty(width)
    for word in range(len(steps)):
        step = steps[word]
        for j in range(width):
            column_words[j] = columns[word, j] + (offset if word == len(steps) - 1 else 0.0)
        for i in range(rows.shape[1]):
            row_word = float(rows[word, i])
            line = result[i * width : (i + 1) * width]
            for j in range(width):
                line[j] = (line[j] if word else lower) + (row_word + column_words[j]) * step


@dataclass(frozen=True)
class Listed(Variable):
    """A variable whose points and quadrature weights are listed one by one."""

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
        self._reject_descent(positions)
        x, w = self.nodes.points, self.nodes.weights
        is_default = np.array_equal(w, _trapezoid_weights(x))
        nodes = Nodes(x[positions], None if is_default else w[positions])
        return Listed(self.name, _radices_for(self.name, len(positions)), nodes)

    def coordinate_at(self, position: Any) -> float:
        return float(np.interp(float(position), np.arange(-1, self.length + 1), self._padded))

    @property
    def _padded(self) -> NDArray[np.float64]:
        """The points with one more at each end, which enclose the bounds of a Gauss rule."""
        return np.pad(self.nodes.points, 1, "reflect", reflect_type="odd")

    def coordinates(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        return self.nodes.points[(rows[0, :, None] + columns[0]).ravel()]

    def nearest(self, coordinates: NDArray[Any]) -> list[NDArray[np.int64]]:
        x = self._checked_reals(coordinates, "coordinate").astype(float)
        low, high = self._padded[[0, -1]]
        # A single point has no gap around it, so rounding alone would put a coordinate outside.
        slack = _SINGLE_EPS * max(abs(low), abs(high)) if self.length == 1 else 0.0
        outside = (x < low - slack) | (x > high + slack)
        self._reject(x, outside, "coordinate", f"is out of range of {self}")
        return [self.nearest_positions(x)]

    def nearest_positions(self, coordinates: NDArray[Any]) -> NDArray[np.int64]:
        """The position of the nearest point to each coordinate, however far away that is."""
        points = self.nodes.points
        return np.searchsorted(points[:-1] + np.diff(points) / 2, coordinates)


def variable_for(name: Any, axis: Any, bits: int | Mapping[str, int] | None) -> Variable:
    """The variable that a user's `name`, `axis` and `bits` describe, as `Grid` takes them.

    A plain number of `bits` applies only to intervals. A mapping must agree with any kind of axis.
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"the name of a variable must be a non-empty string, got {name!r}")
    named_bits = None
    if isinstance(bits, Mapping) and name in bits:
        named_bits = whole_number(bits[name], f"bits of {name!r}", 1)
    if not isinstance(axis, range | Nodes):
        return _interval_variable(name, axis, bits if isinstance(bits, int) else named_bits)
    length = _length_of(axis) if isinstance(axis, range) else len(axis.points)
    if not length:
        raise ValueError(f"the axis of {name!r} is empty: {axis}")
    if named_bits is not None and 2**named_bits != length:
        raise ValueError(f"bits gives {name!r} 2**{named_bits} points, but its {axis} has {length}")
    if isinstance(axis, range):
        return Integers(name, _radices_for(name, length), axis.start, axis.step)
    return Listed(name, _radices_for(name, length), axis)


def _interval_variable(name: str, axis: Any, bits: int | None) -> Spaced:
    try:
        if isinstance(axis, str | set | Mapping):
            raise TypeError
        lower, upper = (axis.a, axis.b) if isinstance(axis, Interval) else map(float, axis)
    except (TypeError, ValueError):
        raise TypeError(
            f"the axis of {name!r} must be a pair of real bounds (a, b), a range, an Interval or "
            f"Nodes(points), got {reprlib.repr(axis)}"
        ) from None
    _check_bounds(lower, upper, repr(name))
    if bits is None:
        raise ValueError(f"the interval {name!r} needs bits, as in Grid(..., bits=20)")
    if math.ldexp(upper - lower, -bits) < sys.float_info.min:
        raise ValueError(f"{bits} bits make the spacing of {name!r} too small for a float")
    points = axis.points if isinstance(axis, Interval) else "left"
    return Spaced(name, (2,) * bits, lower, upper, points)


def _check_bounds(lower: float, upper: float, owner: str) -> None:
    """Reject bounds that are not finite and ascending. The message names their `owner`."""
    if not math.isfinite(upper - lower):
        raise ValueError(f"the bounds of {owner} must be finite, got ({lower}, {upper})")
    if lower >= upper:
        fault = "equal" if lower == upper else "reversed"
        raise ValueError(f"the bounds of {owner} are {fault}: ({lower}, {upper}) needs a < b")


def _trapezoid_weights(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weights of the trapezoid rule: half of the gap on each side of a point."""
    halves = np.diff(points) / 2
    return np.append(halves, 0) + np.append(0, halves)


def _real_vector(values: Any, what: str) -> NDArray[np.float64]:
    try:
        array = np.asarray(values)
        if array.ndim != 1 or array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"the {what} must be a flat list of real numbers") from None


def _length_of(axis: range) -> int:
    """The length of a range, also beyond the 63 bits at which `len` overflows."""
    return (axis[-1] - axis[0]) // axis.step + 1 if axis else 0


def _radices_for(name: str, length: int) -> tuple[int, ...]:
    """The prime factors of a variable's `length`, each of which must fit in a word."""
    radices = prime_factors(length)
    if radices[-1] > _WORD_LIMIT:
        raise ValueError(
            f"the length of {name!r} has the factor {radices[-1]}, too large for one digit: "
            "extend the range to a length with small factors, such as a power of two"
        )
    return radices


def prime_factors(number: int) -> tuple[int, ...]:
    """The factors of `number` in ascending order. Those above 2**16 are left multiplied."""
    factors = []
    divisor = 2
    while divisor * divisor <= number and divisor <= 2**16:  # Larger ones take too long to find.
        if number % divisor:
            divisor += 1
        else:
            factors.append(divisor)
            number //= divisor
    return (*factors, number)


def _round_to_integers(values: NDArray[Any], *, wide: bool) -> NDArray[Any]:
    """Round to int64, or to Python integers if `wide` or if the values need them."""
    if values.dtype.kind != "O" and not wide:
        rounded = np.rint(values.astype(np.float64)) if values.dtype.kind == "f" else values
        if not len(values) or max(-int(rounded.min()), int(rounded.max())) < _INT64_SAFE:
            return rounded.astype(np.int64)
    return np.array([int(round(value)) for value in values.tolist()], dtype=object)  # noqa: RUF046
