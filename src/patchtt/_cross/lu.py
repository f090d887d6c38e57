"""Pivoted LU, used to express all rows of a block through a few of them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel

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


class RowBasis(NamedTuple):
    """``block ~ weights @ block[rows]``, with pivots at ``(rows[k], columns[k])``."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    weights: NDArray[Any]


def row_basis(block: NDArray[Any], threshold: Threshold, max_rank: int) -> RowBasis | None:
    """Eliminate until no entry exceeds the threshold; None as soon as that needs over `max_rank`.

    `block` is a finite, C-contiguous float64 or complex128 matrix. It is not changed.
    """
    height, width = block.shape
    room = min(height, width, max_rank)
    rows, columns = np.empty(room, np.int64), np.empty(room, np.int64)
    lower = np.zeros((height, room), block.dtype)
    # Squares of the entries must neither overflow nor vanish. A power of two changes no digit.
    flat = block.view(np.float64)
    unit = math.ldexp(1.0, -max(math.frexp(max(flat.max(), -flat.min()))[1], -1000))
    rest = block * unit
    low, high = (min(value * unit, 2.0) for value in threshold[:2])
    rank = _eliminate(rest, lower, rows, columns, low, high, threshold.ramp)
    if rank < 0:
        return None
    rows, columns = rows[:rank], columns[:rank]
    if rank == height:
        return RowBasis(np.arange(rank), columns[np.argsort(rows)], np.eye(rank, dtype=block.dtype))
    weights = lower[:, :rank].copy()
    if LS and 0 < rank < width:
        weights += _refit(rest, rows)
    _divide_by_pivot_rows(weights, rows)
    return RowBasis(rows, columns, weights)

LS = True

def _refit(rest: NDArray[Any], rows: NDArray[np.int64]) -> NDArray[Any]:
    """The change of L that fits all columns by least squares, and not just the pivot columns."""
    upper = rest[rows]
    adjoint = upper.conj().T
    gram = upper @ adjoint
    sizes = 1 / np.sqrt(gram.diagonal().real)
    # With rows of unit length, U is well conditioned; the small shift covers the exceptions.
    gram *= np.outer(sizes, sizes)
    gram.flat[:: len(gram) + 1] += 1e-10
    change = (rest @ adjoint) @ (np.linalg.inv(gram) * np.outer(sizes, sizes))
    change[rows] = 0
    return change


@kernel
def _eliminate(
    rest: NDArray[Any],
    lower: NDArray[Any],
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    low: float,
    high: float,
    ramp: int,
) -> int:
    """Gaussian elimination in place. Returns the rank, or -1 if `rows` has no room for it.

    The pivot is the largest entry of the longest row. Unlike the largest entry overall, that comes
    from sums which vectorise together with the update, in one pass over the block.
    Pivot rows of `rest` end as the rows of U, and the others as the residual.
    """
    height, width = rest.shape
    lengths = np.empty(height)  # Squared; -1 marks a pivot row.
    upper = np.empty(width, rest.dtype)
    for i in range(height):
        length = 0.0
        for j in range(width):
            length += rest[i, j].real ** 2 + rest[i, j].imag ** 2
        lengths[i] = length

    for rank in range(min(height, width)):
        limit = max(low, high * min(1.0, rank / ramp)) ** 2
        row = column = -1
        longest = 0.0
        for i in range(height):
            longest = max(longest, lengths[i])
        # If the longest row has no entry above the limit, a shorter one still may.
        for needed in (max(longest * TIE, limit), limit):
            for i in range(height):
                if row < 0 and lengths[i] > needed:
                    largest = 0.0
                    for j in range(width):
                        largest = max(largest, rest[i, j].real ** 2 + rest[i, j].imag ** 2)
                    if largest > limit:
                        row, column = i, 0
                        while (
                            rest[i, column].real ** 2 + rest[i, column].imag ** 2 < largest * TIE
                        ):
                            column += 1
        if row < 0:
            return rank
        if rank == len(rows):
            return -1

        rows[rank], columns[rank] = row, column
        lengths[row] = -1.0
        lower[row, rank] = 1.0
        for j in range(width):
            upper[j] = rest[row, j]
        inverse = 1.0 / upper[column]
        for i in range(height):
            if lengths[i] > 0:
                factor = rest[i, column] * inverse
                lower[i, rank] = factor
                length = 0.0
                for j in range(width):
                    value = rest[i, j] - factor * upper[j]
                    rest[i, j] = value
                    length += value.real**2 + value.imag**2
                lengths[i] = length
    return min(height, width)


@kernel
def _divide_by_pivot_rows(lower: NDArray[Any], rows: NDArray[np.int64]) -> None:
    """Multiply `lower` in place by the inverse of its unit triangular part ``lower[rows]``."""
    rank = len(rows)
    triangle = np.empty((rank, rank), lower.dtype)
    for k in range(rank):
        for j in range(rank):
            triangle[k, j] = lower[rows[k], j]
    for i in range(len(lower)):
        for k in range(rank - 1, 0, -1):
            factor = lower[i, k]
            for j in range(k):
                lower[i, j] -= factor * triangle[k, j]
