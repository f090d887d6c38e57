"""The chain of a region: the sites that its projector leaves free, and the points on them.

A patch has one core for each site of its chain, and sites are numbered along the chain unless
something else is said. Cores are indexed by multi-indices, while points travel as codes, and
`Chain` translates between the two.
"""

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
"""Points as multi-indices: the index of each site of a chain, with axes (site, point)."""

# The columns of a chain's table of free digits. One unit of a digit adds its weight to a word of
# the code, and its stride to the index of a site.
_VARIABLE, _RADIX, _WORD, _WEIGHT, _SITE, _STRIDE = range(6)


class Chain:
    """The sites of a grid that keep a digit which is not `fixed`. Get one from `chain_of`.

    A chain knows which digits are fixed but not their values, so its codes leave them at zero.
    With no free digit it has one site of dimension 1, so that a train always has a core.
    """

    def __init__(self, grid: DigitGrid, fixed: Collection[Digit]) -> None:
        self.grid = grid
        self.coding = coding_of(grid)
        free = [tuple(digit for digit in site if digit not in fixed) for site in grid.sites]
        #: The number that each site has in the grid.
        self.sites = tuple(k for k, digits in enumerate(free) if digits) or (0,)
        #: The free digits of each site.
        self.digits = tuple(free[k] for k in self.sites)
        self.dims = tuple(math.prod(map(grid.radix, digits)) for digits in self.digits)
        #: The number of points in the region.
        self.size = math.prod(self.dims)

    @cached_property
    def lengths(self) -> NDArray[np.float64]:
        """The number of points of each variable within the region, capped to fit in a float."""
        lengths = dict.fromkeys(self.grid.names, 1)
        for digits in self.digits:
            for digit in digits:
                lengths[digit[0]] *= self.grid.radix(digit)
        return np.array([min(length, 2**1000) for length in lengths.values()], float)

    @cached_property
    def tables(self) -> tuple[Codes, ...]:
        """For each site, the code of each value of its index, with axes (word, index)."""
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
        """A table with a row for each free digit, by variable and then from the coarsest."""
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
        """The codes of all combinations of the indices of some `sites`. The last runs fastest."""
        return reduce(all_pairs, (self.tables[site] for site in sites), self.coding.origin({}))

    def indices(self, codes: Codes) -> Indices:
        """The multi-indices of some points. Their fixed digits are ignored."""
        result = np.zeros((len(self.dims), codes.shape[1]), dtype=np.int64)
        _move_digits(np.ascontiguousarray(codes), result, self._free_digits, _WORD, _SITE)
        return result

    def codes(self, indices: Indices) -> Codes:
        """The codes of some multi-indices, with the fixed digits at zero."""
        result = np.zeros((self.coding.num_words, indices.shape[1]), dtype=np.int64)
        _move_digits(np.ascontiguousarray(indices), result, self._free_digits, _SITE, _WORD)
        return result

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


def chain_of(grid: DigitGrid, fixed: Iterable[Digit] = ()) -> Chain:
    """The chain that some `fixed` digits leave free. Regions of one shape share it."""
    return _cached_chain(grid, frozenset(fixed))


_cached_chain = lru_cache(maxsize=256)(Chain)


def free_digits(grid: DigitGrid, fixed: Iterable[Digit] = ()) -> list[Digit]:
    """The digits that are not `fixed`, in the order of the chain."""
    return [digit for site in chain_of(grid, fixed).digits for digit in site]


def sqrt_count(count: int) -> float:
    """The square root of a number of points, which may itself be too large for a float."""
    return math.exp(math.log(count) / 2)


@kernel
def _move_digits(
    source: NDArray[np.int64],
    target: NDArray[np.int64],
    digits: NDArray[np.int64],
    read: int,
    write: int,
) -> None:
    """Read each free digit from the points in `source`, and add it to those in `target`.

    `read` and `write` are the columns of `digits` with a digit's row in these arrays, `_WORD` or
    `_SITE`. The column after each has the digit's weight in that row.
    """
    for k in range(len(digits)):
        radix = digits[k, _RADIX]
        old, weight = source[digits[k, read]], digits[k, read + 1]
        new, new_weight = target[digits[k, write]], digits[k, write + 1]
        if radix == 2 and weight & (weight - 1) == 0:  # A mask is much faster than a division.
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
    """Expand the `fractions` in the free digits on each point's span of sites, into `codes`."""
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
