"""The largest moduli of a matrix, in one pass.

numpy would take several, and give up the interpreter's lock for each. With two threads at work,
getting it back often costs more than a pass over a small matrix.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._jit import exact_kernel
from .linalg import SLICED, by_rows

Tops: TypeAlias = tuple[NDArray[np.float64], NDArray[np.float64], float]
"""The largest modulus in each row of a matrix, in each column, and in all."""

_NONE = np.zeros((0, 0))


def floats_of(matrix: NDArray[Any]) -> tuple[NDArray[np.float64], int]:
    """A matrix in double precision as floats, and how many of them make one entry."""
    own = np.ascontiguousarray(matrix, complex if matrix.dtype.kind == "c" else float)
    return own.view(float), own.itemsize // 8


def row_tops(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """The largest modulus in each row of a matrix."""
    return tops(matrix)[0]


def top_of(matrix: NDArray[Any]) -> float:
    return tops(matrix.T if matrix.flags.f_contiguous else matrix)[2]


def tops(matrix: NDArray[Any], spare: NDArray[Any] | None = None) -> Tops:
    """Of a matrix, or of the matrix less a `spare` one, over which that difference is written."""
    if spare is not None and not (spare.dtype == matrix.dtype and _is_plain(spare)):
        matrix, spare = np.subtract(matrix, spare, out=spare), None
    if matrix.size < SLICED:
        return _tops_of(matrix, spare)
    parts = by_rows(
        lambda own: _tops_of(matrix[own], None if spare is None else spare[own]), matrix
    )
    rows, columns, largest = zip(*parts, strict=True)
    return np.concatenate(rows), np.max(columns, axis=0), float(np.max(largest))


def largest_few(sizes: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """The numbers of the few largest sizes, in falling order. Of equal ones the first leads."""
    order = np.empty(min(count, len(sizes)), np.int64)
    _rank(sizes, order)
    return order


@exact_kernel
def _rank(sizes: NDArray[np.float64], order: NDArray[np.int64]) -> None:
    for i in range(len(sizes)):
        place = min(i, len(order))
        while place and sizes[order[place - 1]] < sizes[i]:
            if place < len(order):
                order[place] = order[place - 1]
            place -= 1
        if place < len(order):
            order[place] = i


def _is_plain(matrix: NDArray[Any]) -> bool:
    return matrix.flags.c_contiguous and matrix.dtype.char in "dD"


def _tops_of(matrix: NDArray[Any], spare: NDArray[Any] | None) -> Tops:
    (floats, parts), (height, width) = floats_of(matrix), matrix.shape
    room = np.empty(1 + height + 2 * width)
    _tops(floats, _NONE if spare is None else spare.view(float), parts, room, room.view(np.int64))
    return room[1 : 1 + height], room[1 + height : 1 + height + width], room.item(0)


@exact_kernel
def _tops(
    floats: NDArray[np.float64],
    spare: NDArray[np.float64],
    parts: int,
    room: NDArray[np.float64],
    bits: NDArray[np.int64],
) -> None:
    """`room` gets the tops of all, of the rows and of the columns, and then one row's moduli.

    `bits` is the same memory.
    """
    first, width = 1 + len(floats), floats.shape[1] // parts
    columns, moduli, ordered = bits[first:], room[first + width :], bits[first + width :]
    bits[0] = 0
    for j in range(width):
        columns[j] = 0
    for i in range(len(floats)):
        line = floats[i]
        if len(spare):
            given, line = line, spare[i]
            for j in range(len(line)):
                line[j] = given[j] - line[j]
        bits[1 + i] = moduli_in(line, parts, moduli, ordered)
        bits[0] = max(bits[0], bits[1 + i])
        for j in range(width):
            columns[j] = max(columns[j], ordered[j] & (2**63 - 1))
    for j in range(width * (parts - 1)):
        if columns[j] >> 52 < 1023 - 450:  # Beside larger ones, its squares may have underflowed.
            columns[j] = 0
            for i in range(len(floats)):
                line = spare[i] if len(spare) else floats[i]
                if line[2 * j] != 0 or line[2 * j + 1] != 0:
                    room[first + j] = max(room[first + j], math.hypot(line[2 * j], line[2 * j + 1]))


@exact_kernel
def moduli_in(
    line: NDArray[np.float64], parts: int, moduli: NDArray[np.float64], bits: NDArray[np.int64]
) -> int:
    """Fill `moduli`, whose `bits` order as they do, and return those of the largest.

    Unlike a maximum of floats, that of integers vectorises and keeps a NaN.
    """
    for is_careful in range(2):
        if parts == 1:
            for j in range(len(moduli)):
                moduli[j] = abs(line[j])
        elif is_careful:
            for j in range(len(moduli)):
                moduli[j] = math.hypot(line[2 * j], line[2 * j + 1])
        else:
            for j in range(len(moduli)):
                moduli[j] = math.sqrt(line[2 * j] ** 2 + line[2 * j + 1] ** 2)
        top = nonzero = 0
        for j in range(len(bits)):
            top = max(top, bits[j] & (2**63 - 1))
        if parts == 1 or abs((top >> 52) - 1023) < 200:  # The squares were well in range.
            break
        for j in range(len(line)):
            nonzero += line[j] != 0
        if not nonzero:
            break
    return top
