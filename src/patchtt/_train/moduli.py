"""The largest moduli of a matrix, in one pass.

numpy would take several, and give up the interpreter's lock for each. With two threads at work,
getting it back often costs more than a pass over a small matrix.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._jit import exact_kernel
from .linalg import by_rows


def floats_of(matrix: NDArray[Any]) -> tuple[NDArray[np.float64], int]:
    """A matrix in double precision as floats, and how many of them make one entry."""
    own = np.ascontiguousarray(matrix, complex if matrix.dtype.kind == "c" else float)
    return own.view(float), own.itemsize // 8


def row_tops(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """The largest modulus in each row of a matrix."""
    first, *others = by_rows(partial(_tops_of, matrix), matrix)
    return np.concatenate([first, *others]) if others else first


def top_of(matrix: NDArray[Any]) -> float:
    own = matrix.T if matrix.flags.f_contiguous else matrix
    return float(row_tops(own).max())


def _tops_of(matrix: NDArray[Any], rows: slice) -> NDArray[np.float64]:
    floats, parts = floats_of(matrix[rows])
    room = np.empty(len(floats) + matrix.shape[1])
    _row_tops(floats, parts, room, room.view(np.int64))
    return room[: len(floats)]


@exact_kernel
def _row_tops(
    floats: NDArray[np.float64], parts: int, room: NDArray[np.float64], bits: NDArray[np.int64]
) -> None:
    """`room` gets the result, and then holds one row's moduli. `bits` is the same memory."""
    moduli, ordered = room[len(floats) :], bits[len(floats) :]
    for i in range(len(floats)):
        bits[i] = moduli_in(floats[i], parts, moduli, ordered)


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
