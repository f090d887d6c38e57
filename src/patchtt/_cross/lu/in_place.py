"""Gaussian elimination with one pass over the block for each pivot."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit import kernel
from .basis import RowBasis

# Candidates this close to the best count as equal, and the first is taken. Otherwise rounding
# would break the ties of a symmetric function, and a mere change of scale would change ranks.
TIE = 1 - 2.0**-10


class Threshold(NamedTuple):
    """The largest entry that may be left uneliminated.

    It rises with the rank, to `high` at rank `ramp`. One more pivot costs little on a small bond,
    so small bonds leave most of the tolerance to the large ones.
    """

    low: float
    high: float
    ramp: int
    #: A bound on the entries, which is used to keep their squares in range.
    scale: float

    def at(self, rank: int) -> float:
        return max(self.low, self.high * min(1.0, rank / self.ramp))


def aligned(count: int) -> NDArray[np.float64]:
    """Room for so many floats, from the start of a cache line. No vector then spans two lines."""
    room = np.empty(count + 8)
    start = _to_next_line(room[:1])
    return room[start : start + count]


@kernel
def _to_next_line(floats: NDArray[np.float64]) -> int:
    return (64 - floats.ctypes.data % 64) % 64 // 8


def in_place(rest: NDArray[Any], threshold: Threshold, room: int) -> tuple[RowBasis, bool]:
    """Up to `room` pivots, and whether they left no entry above the threshold."""
    rows, columns = np.empty(room, np.int64), np.empty(room, np.int64)
    lower = np.zeros((len(rest), room), rest.dtype)
    parts = rest.itemsize // 8
    floats = rest.view(float)
    scratch, limits = aligned(len(rest) + 2 * floats.shape[1]), threshold[:3]
    needed = _eliminate(floats, lower.view(float), parts, rows, columns, *limits, scratch)
    rank = min(needed, room)
    return RowBasis(rows[:rank], columns[:rank], lower[:, :rank], rest), needed <= room


@kernel
def _eliminate(
    rest: NDArray[np.float64],
    lower: NDArray[np.float64],
    parts: int,
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    low: float,
    high: float,
    ramp: int,
    scratch: NDArray[np.float64],
) -> int:
    """Gaussian elimination in place. Returns the rank, or one more than `rows` has room for.

    The matrices are viewed as floats, with `parts` = 2 for each complex entry; compilers
    vectorise that form but not complex arithmetic. The update of a row also sums its squares,
    so that each pivot takes one pass over the block.
    """
    height, width = rest.shape
    upper, turned = scratch[:width], scratch[width : 2 * width]  # The pivot row, and i times it.
    lengths = scratch[2 * width :]  # Squared; 0 for a row that is done.
    for i in range(height):
        length = 0.0
        for j in range(width):
            length += rest[i, j] ** 2
        lengths[i] = length

    for rank in range(len(rows) + 1):
        row, column = _choose_pivot(rest, lengths, parts, max(low, high * min(1.0, rank / ramp)))
        if row < 0:
            return rank
        if rank == len(rows):
            break
        rows[rank], columns[rank] = row, column // parts
        lengths[row] = 0.0
        lower[row, rank * parts] = 1.0
        for j in range(width):
            upper[j] = rest[row, j]
        if parts == 1:
            inverse = 1.0 / upper[column]
            for i in range(height):
                if lengths[i] > 0:
                    real = lower[i, rank] = rest[i, column] * inverse
                    length = 0.0
                    for j in range(width):
                        rest[i, j] = value = rest[i, j] - real * upper[j]
                        length += value * value
                    lengths[i] = length
        else:
            for j in range(0, width, 2):
                turned[j], turned[j + 1] = -upper[j + 1], upper[j]
            reciprocal = reciprocal_of(complex(upper[column], upper[column + 1]))
            for i in range(height):
                if lengths[i] > 0:
                    factor = complex(rest[i, column], rest[i, column + 1]) * reciprocal
                    real = lower[i, 2 * rank] = factor.real
                    imag = lower[i, 2 * rank + 1] = factor.imag
                    length = 0.0
                    for j in range(width):
                        rest[i, j] = value = rest[i, j] - real * upper[j] - imag * turned[j]
                        length += value * value
                    lengths[i] = length
    return len(rows) + 1


@kernel
def _choose_pivot(
    rest: NDArray[np.float64], lengths: NDArray[np.float64], parts: int, limit: float
) -> tuple[int, int]:
    """The largest entry of the longest row that has one above `limit`; row -1 if none has."""
    longest = 0.0
    for i in range(len(lengths)):
        longest = max(longest, lengths[i])
    floor = limit * limit
    for needed in (max(longest * TIE, floor), floor):
        for i in range(len(lengths)):
            if lengths[i] > needed:
                column, bar = -1, floor
                for j in range(0, rest.shape[1], 2 if parts == 2 else 1):
                    square = rest[i, j] ** 2 + (rest[i, j + 1] ** 2 if parts == 2 else 0.0)
                    if square > bar:
                        column, bar = j, square / TIE
                if column >= 0:
                    return i, column
    return -1, -1


@kernel
def reciprocal_of(number: complex) -> complex:
    """Dividing by a complex number could raise."""
    unit = 1.0 / max(abs(number.real), abs(number.imag))
    real, imag = number.real * unit, number.imag * unit
    factor = unit / (real * real + imag * imag)
    return complex(real * factor, -imag * factor)
