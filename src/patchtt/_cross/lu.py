"""Pivoted LU, used to express all rows of a block through a few of them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel

# Candidates this close to the best count as equal, and the first is taken. Otherwise rounding
# would break the ties of a symmetric function, and a mere change of scale would change ranks.
TIE = 1 - 2.0**-10
_REFIT_RANK = 24  # Smaller bonds have a low threshold, and errors to spare.
_PADDING = 16  # Rows padded to a multiple of this many floats leave no scalar loop remainder.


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


class RowBasis(NamedTuple):
    """The pivots of a block, at ``(rows[k], columns[k])``, and its factors."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    lower: NDArray[Any]
    #: The upper factor in the pivot rows, and the residual in the others.
    rest: NDArray[Any]

    def weights(self) -> NDArray[Any]:
        """The matrix with ``block ~ weights @ block[rows]``."""
        rank = len(self.rows)
        if rank == len(self.lower):
            return np.eye(rank, dtype=self.lower.dtype)[np.argsort(self.rows)]
        lower = self.lower + self._refit() if rank >= _REFIT_RANK else self.lower
        return lower @ _invert_unit_lower(self.lower[self.rows])

    def _refit(self) -> NDArray[Any]:
        """The change of `lower` that fits all columns by least squares, not only the pivots'.

        It halves the error between the samples.
        """
        upper = self.rest[self.rows]
        pivots = upper[np.arange(len(upper)), self.columns]
        upper /= pivots[:, None]  # Now well conditioned; the shift below covers the exceptions.
        adjoint = upper.conj().T
        gram = upper @ adjoint
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        change = (self.rest @ adjoint) @ (np.linalg.inv(gram) / pivots)
        change[self.rows] = 0
        return change


def row_basis(block: NDArray[Any], threshold: Threshold, max_rank: int) -> RowBasis | None:
    """Eliminate until no entry exceeds the threshold; None as soon as that needs over `max_rank`.

    `block` is a finite float64 or complex128 matrix. It is not changed.
    """
    height, width = block.shape
    room = min(height, width, max_rank)
    parts = block.itemsize // 8
    rows, columns = np.empty(room, np.int64), np.empty(room, np.int64)
    lower = np.zeros((height, room), block.dtype)
    rest = np.zeros((height, width + -width % (_PADDING // parts)), block.dtype)
    unit = math.ldexp(1.0, -max(math.frexp(threshold.scale)[1], -1000))  # Changes no digit.
    np.multiply(block, unit, out=rest[:, :width])
    low, high = min(threshold.low * unit, 2.0), min(threshold.high * unit, 1e100)
    rank = _eliminate(
        rest.view(float), lower.view(float), parts, rows, columns, low, high, threshold.ramp
    )
    if rank > room and room == max_rank < min(height, width):
        return None
    rank = min(rank, room)
    return RowBasis(rows[:rank], columns[:rank], lower[:, :rank], rest)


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
) -> int:
    """Gaussian elimination in place. Returns the rank, or one more than `rows` has room for.

    The matrices are viewed as floats, with `parts` = 2 for each complex entry; compilers
    vectorise that form but not complex arithmetic. The update of a row also sums its squares,
    so that each pivot takes one pass over the block.
    """
    height, width = rest.shape
    lengths = np.empty(height)  # Squared; 0 for a row that is done.
    upper, turned = np.empty(width), np.empty(width)  # The pivot row, and i times it.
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
            reciprocal = 1.0 / complex(upper[column], upper[column + 1])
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
                for j in range(0, rest.shape[1], parts):
                    square = rest[i, j] ** 2 + (rest[i, j + 1] ** 2 if parts == 2 else 0.0)
                    if square > bar:
                        column, bar = j, square / TIE
                if column >= 0:
                    return i, column
    return -1, -1


@kernel
def _invert_unit_lower(triangle: NDArray[Any]) -> NDArray[Any]:
    inverse = np.zeros(triangle.shape, triangle.dtype)
    for i in range(len(triangle)):
        inverse[i, i] = 1.0
        for k in range(i):
            factor = triangle[i, k]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]
    return inverse
