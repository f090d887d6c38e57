"""The sites that a projector leaves free, and the ways to address points on them."""

import math
from collections.abc import Collection, Iterable
from functools import lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._util.jit import kernel
from .._util.threads import cached_property
from .codes import Codes, all_pairs, coding_of
from .digit_grid import Digit, DigitGrid

Indices: TypeAlias = NDArray[np.int64]
"""Points as the index of each free site, with axes (site, point)."""

# The columns of a chain's table of free digits.
_VARIABLE, _RADIX, _WORD, _WEIGHT, _SITE, _STRIDE = range(6)


class Chain:
    """The sites of a grid that keep a free digit. Its codes leave the fixed digits at zero.

    With no free digit it has one site of dimension 1, so that a train always has a core.
    """

    def __init__(self, grid: DigitGrid, fixed: Collection[Digit]) -> None:
        self.grid = grid
        self.coding = coding_of(grid)
        free = [tuple(digit for digit in site if digit not in fixed) for site in grid.sites]
        #: The grid's number of each site.
        self.sites = tuple(k for k, digits in enumerate(free) if digits) or (0,)
        self.digits = tuple(free[k] for k in self.sites)
        self.dims = tuple(math.prod(map(grid.radix, digits)) for digits in self.digits)
        self.size = math.prod(self.dims)

    @cached_property
    def lengths(self) -> NDArray[np.float64]:
        """For each variable, how many of its values the free digits give."""
        free = [digit for digits in self.digits for digit in digits]
        own = ([self.grid.radix(d) for d in free if d[0] == name] for name in self.grid.names)
        return np.array([min(math.prod(radices), 2**1000) for radices in own], float)

    @cached_property
    def tables(self) -> tuple[Codes, ...]:
        """For each site, the code of each of its indices."""
        tables = []
        for digits in self.digits:
            table = self.coding.origin({})
            for digit in digits:
                unit = self.coding.origin({digit: 1})
                table = all_pairs(table, unit * np.arange(self.grid.radix(digit)))
            tables.append(table)
        return tuple(tables)

    @cached_property
    def _free_digits(self) -> NDArray[np.int64]:
        """One row per free digit, by variable and then from the most significant."""
        numbers = {name: k for k, name in enumerate(self.grid.names)}
        rows = {}
        for site, digits in enumerate(self.digits):
            stride = self.dims[site]
            for digit in digits:
                word, weight, radix = self.coding.places[digit]
                stride //= radix
                rows[digit] = (numbers[digit[0]], radix, word, weight, site, stride)
        return np.array([rows[digit] for digit in sorted(rows)], dtype=np.int64).reshape(-1, 6)

    def every(self, sites: Iterable[int]) -> Codes:
        """All combinations of the indices of some sites; the last runs fastest."""
        return reduce(all_pairs, (self.tables[site] for site in sites), self.coding.origin({}))

    def indices(self, codes: Codes) -> Indices:
        result = np.zeros((len(self.dims), codes.shape[1]), dtype=np.int64)
        _move_digits(np.ascontiguousarray(codes), result, self._free_digits, _WORD, _SITE)
        return result

    def codes(self, indices: Indices) -> Codes:
        result = np.zeros((self.coding.num_words, indices.shape[1]), dtype=np.int64)
        _move_digits(np.ascontiguousarray(indices), result, self._free_digits, _SITE, _WORD)
        return result

    def onto_faces(self, codes: Codes, rng: np.random.Generator) -> Codes:
        """Move each point to either side of the nearest face of the cells of a random digit."""
        count = codes.shape[1]
        if not len(self._free_digits):
            return codes
        digits = self._free_digits[rng.integers(len(self._free_digits), size=count)]
        where, weights = (digits[:, _WORD], np.arange(count)), digits[:, _WEIGHT]
        moved = codes.copy()
        faces = (codes[where] + weights // 2) // weights * weights
        moved[where] = np.maximum(faces - rng.integers(2, size=count), 0)
        return self.codes(self.indices(moved))  # Drops carries into digits that are not free.

    def at_fractions(self, fractions: NDArray[np.float64], start: Any, stop: Any) -> Codes:
        """Points on the sites `start:stop`, from numbers in [0, 1] with axes (variable, point).

        `start` and `stop` are numbers, or arrays with one for each point.
        A variable's digits on those sites are read as one number: 0 makes it least, 1 greatest.
        """
        result = np.zeros((self.coding.num_words, fractions.shape[1]), dtype=np.int64)
        spans = np.empty((2, fractions.shape[1]), dtype=np.int64)
        spans[0], spans[1] = start, stop
        _expand_fractions(fractions.copy(), result, self._free_digits, spans)
        return result


def sqrt_count(count: int) -> float:
    """The square root of a number of points, which may itself be too large for a float."""
    return math.exp(math.log(count) / 2)


def chain_of(grid: DigitGrid, fixed: Iterable[Digit] = ()) -> Chain:
    """The chain left free by some fixed digits. Regions of one shape share it."""
    return _cached_chain(grid, frozenset(fixed))


_cached_chain = lru_cache(maxsize=256)(Chain)


@kernel
def _move_digits(
    source: NDArray[np.int64], target: NDArray[np.int64], digits: NDArray[np.int64], a: int, b: int
) -> None:
    """Add each digit, read at the (row, weight) in columns a, a + 1, at those in b, b + 1."""
    for k in range(len(digits)):
        radix, weight, new_weight = digits[k, _RADIX], digits[k, a + 1], digits[k, b + 1]
        old, new = source[digits[k, a]], target[digits[k, b]]
        if radix == 2 and weight & (weight - 1) == 0:
            for p in range(len(old)):
                new[p] += new_weight if old[p] & weight else 0
        else:
            for p in range(len(old)):
                new[p] += old[p] // weight % radix * new_weight


@kernel
def _expand_fractions(
    fractions: NDArray[np.float64],
    codes: Codes,
    digits: NDArray[np.int64],
    spans: NDArray[np.int64],
) -> None:
    for k in range(len(digits)):
        site, radix, weight = digits[k, _SITE], float(digits[k, _RADIX]), digits[k, _WEIGHT]
        rest, word = fractions[digits[k, _VARIABLE]], codes[digits[k, _WORD]]
        for p in range(len(rest)):
            if spans[0, p] <= site < spans[1, p]:
                value = min(np.floor(rest[p] * radix), radix - 1)
                left = rest[p] * radix - value
                # Refill the low bits, or digits past the 53rd would be zero. 0 and 1 stay put.
                rest[p] = left + 1e-6 * left * (1 - left)
                word[p] += int(value) * weight
