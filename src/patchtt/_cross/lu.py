"""Pivoted LU, used to express all rows of a block through a few of them."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel
from .._threads import each, slices
from .._train.linalg import times

# Candidates this close to the best count as equal, and the first is taken. Otherwise rounding
# would break the ties of a symmetric function, and a mere change of scale would change ranks.
TIE = 1 - 2.0**-10
_REFIT_RANK = 12  # Smaller bonds have a low threshold, and errors to spare.
# Larger blocks take this many pivots at a time, from a sketch of this many columns.
_CACHE_BYTES, _CHUNK_BYTES = 2**22, 2**19
_PANEL, _SKETCH = 48, 64
_WORTH_ALIGNING = 256
_PADDING = 32  # Rows padded to a multiple of this many floats leave no scalar loop remainder.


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
        return lower @ invert_unit_lower(self.lower[self.rows])

    def _refit(self) -> NDArray[Any]:
        """The change of `lower` that fits all columns by least squares, not only the pivots'.

        It halves the error between the samples.
        """
        upper = self.rest[self.rows]
        pivots = upper[np.arange(len(upper)), self.columns]
        upper *= 1 / pivots[:, None]  # Now well conditioned; the shift below covers the exceptions.
        adjoint = upper.conj().T
        gram = upper @ adjoint
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        change, others = np.zeros_like(self.lower), np.delete(np.arange(len(self.lower)), self.rows)
        change[others] = (self.rest[others] @ adjoint) @ (np.linalg.inv(gram) / pivots)
        return change


def row_basis(block: NDArray[Any], threshold: Threshold, max_rank: int) -> RowBasis | None:
    """Eliminate until no entry exceeds the threshold; None as soon as that needs over `max_rank`.

    `block` is a finite float64 or complex128 matrix. It is not changed.
    """
    basis, complete = _pivoted(block, threshold, max_rank)
    return basis if complete or max_rank >= min(block.shape) else None


def _pivoted(block: NDArray[Any], threshold: Threshold, max_rank: int) -> tuple[RowBasis, bool]:
    """The `rest` of the result is padded, and multiplied by ``unit_for(threshold.scale)``."""
    height, width = block.shape
    room = min(height, width, max_rank)
    padded = width + -width % (_PADDING * 8 // block.itemsize)
    rest = _aligned(height * padded * block.itemsize // 8).view(block.dtype).reshape(height, padded)
    rest[:, width:] = 0
    unit = unit_for(threshold.scale)
    np.multiply(block, unit, out=rest[:, :width])
    low, high = min(threshold.low * unit, 2.0), min(threshold.high * unit, 1e100)
    scaled = Threshold(low, high, threshold.ramp, 1.0)
    by_panels = rest.nbytes > _CACHE_BYTES and room > _PANEL
    return (_by_panels if by_panels else _in_place)(rest, scaled, room)


def _aligned(count: int) -> NDArray[np.float64]:
    """Room for so many floats, from the start of a cache line. No vector then spans two lines."""
    if count < _WORTH_ALIGNING:
        return np.empty(count)
    room = np.empty(count + 8)
    return room[-room.ctypes.data % 64 // 8 :][:count]


def unit_for(scale: float) -> float:
    """A factor that brings entries of this size near 1, and changes no digit."""
    return math.ldexp(1.0, -max(math.frexp(scale)[1], -1000))


def leading_basis(block: NDArray[Any], rtol: float, count: int, atol: float = 0.0) -> RowBasis:
    """The first `count` pivots, or those above the tolerance if they are fewer."""
    scale = float(abs(block).max())
    level = max(rtol * scale, atol)
    return _pivoted(block, Threshold(level, level, 1, scale), count)[0]


def full_basis(block: NDArray[Any], threshold: Threshold) -> RowBasis:
    """`row_basis` with no limit on the rank."""
    basis = row_basis(block, threshold, min(block.shape))
    assert basis is not None  # No rank exceeds the smaller side.
    return basis


def _in_place(rest: NDArray[Any], threshold: Threshold, room: int) -> tuple[RowBasis, bool]:
    """Up to `room` pivots, and whether they left no entry above the threshold."""
    rows, columns = np.empty(room, np.int64), np.empty(room, np.int64)
    lower = np.zeros((len(rest), room), rest.dtype)
    parts = rest.itemsize // 8
    floats = rest.view(float)
    scratch, limits = _aligned(len(rest) + 2 * floats.shape[1]), threshold[:3]
    needed = _eliminate(floats, lower.view(float), parts, rows, columns, *limits, scratch)
    rank = min(needed, room)
    return RowBasis(rows[:rank], columns[:rank], lower[:, :rank], rest), needed <= room


def _by_panels(rest: NDArray[Any], threshold: Threshold, room: int) -> tuple[RowBasis, bool]:
    """`_in_place` for a block too large for the cache, with one matrix product per panel.

    A panel's rows are the pivots of a narrow random sketch of the block.
    """
    height, width = rest.shape
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, width))
    parts: list[RowBasis] = []
    rank, sketch = 0, np.zeros((height, _SKETCH), rest.dtype)
    _fold(rest, signs[0], sketch)
    while rank + _PANEL < room:
        rows = _in_place(sketch, Threshold(0.0, 0.0, 1, 1.0), _PANEL)[0].rows
        panel, _ = _in_place(rest[rows], threshold, len(rows))
        if not len(panel.rows):
            break
        rows, upper = rows[panel.rows], panel.rest[panel.rows]
        pivots = upper[np.arange(len(rows)), panel.columns]
        inverse = invert_unit_lower((upper[:, panel.columns] / pivots[:, None]).T.copy()).T
        lower = times(rest.take(panel.columns, axis=1), inverse / pivots)
        # The sketch can hide a row far longer than a pivot's. The panel then ends before that one.
        largest = abs(lower.view(float)).max(axis=0).reshape(len(rows), -1).max(axis=1)
        count = int(np.argmax(np.append(largest > 2 * math.sqrt(width), True)))
        if not count:
            break
        rows, upper, lower = rows[:count], upper[:count], lower[:, :count]
        own = np.roll(signs[(len(parts) + 1) % 2], len(parts) + 1)
        chunks = slices(height, rest.nbytes // _CHUNK_BYTES)
        sketch = np.vstack(each(partial(_updated, rest, lower, upper, own), chunks))
        rest[rows], sketch[rows], lower[rows] = 0, 0, panel.lower[panel.rows[:count], :count]
        parts.append(RowBasis(rows, panel.columns[:count], lower, upper))
        rank += len(rows)
        threshold = threshold._replace(low=threshold.at(rank))
        if len(rows) < _PANEL // 4:
            break
    last, complete = _in_place(rest, threshold, room - rank)
    for part in parts:
        rest[part.rows] = part.rest
    rows, columns, lower = (np.hstack([part[k] for part in (*parts, last)]) for k in range(3))
    return RowBasis(rows, columns, lower, rest), complete


def _updated(
    rest: NDArray[Any], lower: NDArray[Any], upper: NDArray[Any], signs: NDArray[Any], part: slice
) -> NDArray[Any]:
    """Take a panel from some rows, and give their next sketch while they are in the cache."""
    rest[part] -= lower[part] @ upper
    sketch = np.zeros((len(rest[part]), _SKETCH), rest.dtype)
    _fold(rest[part], signs, sketch)
    return sketch


@kernel
def _fold(rest: NDArray[Any], signs: NDArray[np.float64], sketch: NDArray[Any]) -> None:
    """Add the columns, with signs, onto those of the sketch in turn."""
    for i in range(len(rest)):
        for start in range(0, rest.shape[1], _SKETCH):
            row, own = rest[i, start : start + _SKETCH], signs[start : start + _SKETCH]
            for j in range(len(row)):
                sketch[i, j] += own[j] * row[j]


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


def invert_unit_lower(triangle: NDArray[Any]) -> NDArray[Any]:
    inverse = np.zeros(triangle.shape, triangle.dtype)
    _substitute(triangle, inverse)
    return inverse


@kernel
def _substitute(triangle: NDArray[Any], inverse: NDArray[Any]) -> None:
    for i in range(len(triangle)):
        inverse[i, i] = 1.0
        for k in range(i):
            factor = triangle[i, k]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]
