"""Points as integer codes.

The code of a point is a column with its position in each variable. A variable of more than 52 bits
takes several rows, its *words* (see `variables`). So n points are an int64 array of shape (words,
n): the positions (x, y) = (7, 2) and (0, 5) are ``[[7, 0], [2, 5]]``.

A partial point, such as a row or a column of a TCI pivot matrix, has zeros for the digits that it
does not set. Points that set different digits combine by addition, with no carries. So the block of
all pairs of a row and a column is one broadcast sum, and no array of digits is ever formed for it.

The functions at the end of the file read the points that a user passes.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .digit_grid import Digit, DigitGrid, checked_name

Codes: TypeAlias = NDArray[np.int64]
"""Points as integer codes, with axes (word, point)."""


class Place(NamedTuple):
    """Where a digit sits in a code: its value is ``codes[word] // weight % radix``."""

    word: int
    weight: int
    radix: int


class Coding:
    """The translation between codes, digits, positions and coordinates on one grid."""

    def __init__(self, grid: DigitGrid) -> None:
        self._variables = tuple(grid.variables.values())
        #: The rows of a code that hold each variable.
        self.rows_of: dict[str, slice] = {}
        self.places: dict[Digit, Place] = {}
        self.num_words = 0
        for variable in self._variables:
            first_word = self.num_words
            digits = iter(grid.digits_of(variable.name))
            for radices in variable.words:
                for k, radix in enumerate(radices):
                    weight = math.prod(radices[k + 1 :])
                    self.places[next(digits)] = Place(self.num_words, weight, radix)
                self.num_words += 1
            self.rows_of[variable.name] = slice(first_word, self.num_words)

    def coordinates(self, rows: Codes, columns: Codes) -> list[NDArray[Any]]:
        """The coordinates of all sums of a row and a column, as a new flat array per variable."""
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
        pairs = zip(self._variables, self.rows_of.values(), strict=True)
        return [variable.coordinates(rows[span], columns[span]) for variable, span in pairs]

    def nearest(self, coordinates: Sequence[NDArray[Any]]) -> Codes:
        """The grid points nearest to one flat array of coordinates per variable."""
        pairs = zip(self._variables, coordinates, strict=True)
        return np.array([word for variable, values in pairs for word in variable.nearest(values)])

    def at(self, positions: Sequence[NDArray[Any]]) -> Codes:
        """The grid points at one flat array of positions per variable."""
        pairs = zip(self._variables, positions, strict=True)
        return np.array([word for variable, values in pairs for word in variable.at(values)])

    def positions(self, codes: Codes) -> list[NDArray[Any]]:
        """The positions of the points in each variable. This is the inverse of `at`."""
        return [v.positions_of(codes[self.rows_of[v.name]]) for v in self._variables]

    def normalised_sums(self, sums: Codes) -> Codes:
        """Sums or differences of codes as valid codes, without those that leave the grid."""
        codes = sums.copy()
        inside = np.ones(sums.shape[1], bool)
        for variable in self._variables:
            words = codes[self.rows_of[variable.name]]
            variable.carry(words)
            inside &= (words[0] >= 0) & (words[0] < variable.word_sizes[0])
        return codes[:, inside]

    def describe(self, code: Codes) -> str:
        """The coordinates of one point, of shape (words, 1), as text for a message."""
        pairs = zip(self._variables, self.coordinates(code, np.zeros_like(code)), strict=True)
        return ", ".join(f"{variable.name}={values.tolist()[0]!r}" for variable, values in pairs)

    def origin(self, fixed: Mapping[Digit, int]) -> Codes:
        """The point, of shape (words, 1), that has the `fixed` digits and zeros elsewhere."""
        code = [0] * self.num_words
        for digit, value in fixed.items():
            word, weight, _ = self.places[digit]
            code[word] += value * weight
        return np.array(code, dtype=np.int64)[:, None]

    def values(self, codes: Codes, digit: Digit, points: NDArray[np.int64]) -> NDArray[np.int64]:
        """The value of one digit in the columns `points` of the `codes`."""
        word, weight, radix = self.places[digit]
        high = codes[word].take(points) // weight
        return high - high // radix * radix  # numpy vectorises // by a scalar, but not %.

    def table(self, codes: Codes, digits: Sequence[Digit]) -> NDArray[np.int64]:
        """The values of several `digits` at all points, with axes (digit, point)."""
        words, weights, radices = map(np.array, zip(*map(self.places.get, digits), strict=True))
        return codes[words] // weights[:, None] % radices[:, None]

    def separate_digits(
        self, codes: Codes, digits: Sequence[Digit]
    ) -> tuple[NDArray[np.int64], Codes]:
        """Separate some `digits` from the points.

        Returns each point's values of these digits, read as one number in which the last digit runs
        fastest, and the codes with these digits set to zero.
        """
        points = np.arange(codes.shape[1])
        numbers = np.zeros_like(points)
        for digit in digits:
            value = self.values(codes, digit, points)
            numbers = numbers * self.places[digit].radix + value
            codes = codes - self.origin({digit: 1}) * value
        return numbers, codes


@lru_cache(maxsize=64)
def coding_of(grid: DigitGrid) -> Coding:
    """The coding of a grid, which equal grids share."""
    return Coding(grid)


def all_pairs(first: Codes, second: Codes) -> Codes:
    """Every sum of a point of `first` and a point of `second`; the latter runs fastest."""
    return (first[:, :, None] + second[:, None, :]).reshape(len(first), -1)


def with_each_index(codes: Codes, shape: Sequence[int]) -> Codes:
    """Extend each point by each index into an array of a `shape`. The index runs fastest."""
    indices = np.indices(shape).reshape(len(shape), -1)
    return np.vstack([codes.repeat(indices.shape[1], axis=1), np.tile(indices, codes.shape[1])])


def first_occurrences(codes: Codes) -> NDArray[np.int64]:
    """The column in which each distinct point first occurs, in ascending order."""
    order = np.lexsort(codes)
    return np.sort(order[np.diff(codes[:, order], prepend=-1).any(axis=0)])


def distinct_points(codes: Codes) -> tuple[Codes, NDArray[np.int64]]:
    """Each point once, and for each of the given points its number among those."""
    order = np.lexsort(codes)
    is_new = np.diff(codes[:, order], prepend=-1).any(axis=0)
    numbers = np.empty_like(order)
    numbers[order] = np.cumsum(is_new) - 1
    return codes[:, order[is_new]], numbers


def in_grid_order(
    grid: DigitGrid, positional: Sequence[Any], named: Mapping[str, Any]
) -> list[Any]:
    """One argument for each variable, from the `positional` and `named` ones of a user's call."""
    given = dict(zip(grid.names, positional, strict=False))
    for name, values in named.items():
        if checked_name(name, grid.names, "the call") in given:
            raise TypeError(f"the variable {name!r} is given twice")
        given[name] = values
    count = len(positional) + len(named)
    if count != len(grid.names):
        raise TypeError(f"expected one argument for each of {grid.names}, got {count}")
    return [given[name] for name in grid.names]


def flat_points(
    grid: DigitGrid, positional: Sequence[Any], named: Mapping[str, Any]
) -> tuple[tuple[int, ...], list[NDArray[Any]]]:
    """Broadcast one argument per variable. Returns their shape, and flat arrays in grid order."""
    arrays = list(map(exact_array, in_grid_order(grid, positional, named)))
    shape = np.broadcast_shapes(*{array.shape for array in arrays})
    return shape, [np.broadcast_to(array, shape).reshape(-1) for array in arrays]


def exact_array(values: Any) -> NDArray[Any]:
    """Like `numpy.asarray`, but large Python integers never turn into floats."""
    array = np.asarray(values)
    if array.dtype.kind == "f" and isinstance(values, list | tuple) and (abs(array) > 2**53).any():
        return np.array(values, dtype=object)
    return array


def points_on(grid: DigitGrid, other: DigitGrid, codes: Codes) -> Codes:
    """Points of an `other` grid on `grid`, at the first position of any variable that it lacks."""
    if other == grid:
        return codes
    positions = dict(zip(other.names, coding_of(other).positions(codes), strict=True))
    zeros = np.zeros(codes.shape[1], np.int64)
    return coding_of(grid).at([positions.get(name, zeros) for name in grid.names])
