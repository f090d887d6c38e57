"""Pivoted LU that goes on until the residual is small in three norms.

Multipliers stay small, and an entry is noise only beside the entries of its own row and column.
So a background keeps its digits beside a peak of any height.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cross.lu import (
    TIE,
    RowBasis,
    Threshold,
    invert_unit_lower,
    reciprocal_of,
    row_basis,
    unit_for,
)
from .._jit import kernel
from .._threads import each, slices
from .._train.linalg import by_rows
from .._train.moduli import top_of
from .volume import LARGEST, MEAN, Sizes, rough_from

# Larger blocks get their first pivots by panels.
_CACHE_BYTES = 2**21
# A pivot may be this many times below the largest, if its volume is that many times larger.
_GROWTH, _HEAVIER = 4.0, 30.0
# The columns that a triangular solve takes at once, and the multiplications worth a thread.
_BLOCK, _SLICE_WORK = 32, 2**23
# Up to this rank, a product with the inverse costs less than a solve.
_INVERTED = 96


class Side(NamedTuple):
    """What is known of each row of a block, or of each column."""

    #: An entry is noise if it is below the floors of both its row and its column.
    floors: NDArray[np.float64]
    #: The means and the mean squares of the cardinal functions, as two rows.
    volumes: NDArray[np.float64]

    def table(self, unit: float, repeats: int) -> NDArray[np.float64]:
        """The floors times a `unit` above the volumes, with each column repeated."""
        result = np.empty((3, len(self.floors) * repeats))
        _tabulate(self.floors, unit, self.volumes, repeats, result)
        return result


@kernel
def _tabulate(
    floors: NDArray[Any],
    unit: float,
    volumes: NDArray[Any],
    repeats: int,
    table: NDArray[np.float64],
) -> None:
    for k in range(len(floors)):
        for j in range(k * repeats, (k + 1) * repeats):
            table[0, j], table[1, j], table[2, j] = floors[k] * unit, volumes[0, k], volumes[1, k]


def eliminate(
    block: NDArray[Any], rows: Side, columns: Side, allowed: Sizes, max_rank: float
) -> RowBasis | None:
    """Some rows that give the others to within `allowed`; None if that takes over `max_rank`.

    The `rest` of the result has the shape of the block, and its units.
    """
    (height, width), parts = block.shape, block.itemsize // 8
    room = int(min(height, width, max_rank))
    scale = top_of(block)
    unit = unit_for(scale)
    limits = np.minimum(allowed, 1e100 * scale) * unit
    basis: RowBasis | None
    if block.nbytes > _CACHE_BYTES:
        level = max(allowed[LARGEST], rows.floors.max())
        if (basis := row_basis(block, Threshold(level, level, 1, scale), room)) is None:
            return None
        basis = basis._replace(rest=basis.rest[:, :width])
    else:
        none = np.zeros(0, np.int64)
        basis = RowBasis(none, none, block[:, :0], np.multiply(block, unit, order="C"))
    if not len(basis.rows) or (_left_by(basis, rows, columns) > limits).any():
        basis = _continued(basis, rows.table(unit, 1), columns.table(unit, parts), limits, room)
        if basis is None:
            return None
    floats = basis.rest.view(float)
    by_rows(lambda part: np.divide(floats[part], unit, out=floats[part]), floats)
    return basis


def _left_by(basis: RowBasis, rows: Side, columns: Side) -> Sizes:
    upper = basis.rest[basis.rows]
    basis.rest[basis.rows] = 0
    sizes = rough_from(basis.rest, rows.volumes, columns.volumes)
    basis.rest[basis.rows] = upper
    return sizes


def _continued(
    basis: RowBasis, down: NDArray[np.float64], along: NDArray[np.float64], limits: Sizes, room: int
) -> RowBasis | None:
    """With further pivots, one at a time. None if they need more `room`."""
    rest, rank = np.ascontiguousarray(basis.rest), len(basis.rows)
    (height, width), parts = rest.shape, rest.itemsize // 8
    pivots, lower = np.empty((2, height), np.int64), np.zeros((height, room), rest.dtype)
    if rank:
        pivots[0, :rank], pivots[1, :rank], lower[:, :rank] = basis[:3]
    state = rest.view(float), lower.view(float), pivots, rank
    sums, lines = np.zeros((3, height)), np.zeros((2, width * parts))
    rank = _eliminate(*state, down, along, limits, parts, sums, np.empty(height, bool), lines)
    if rank < 0 and room < min(height, width):
        return None
    rank = room if rank < 0 else rank
    return RowBasis(pivots[0, :rank], pivots[1, :rank], lower[:, :rank], rest)


@kernel
def _eliminate(
    rest: NDArray[np.float64],
    lower: NDArray[np.float64],
    pivots: NDArray[np.int64],
    rank: int,
    down: NDArray[np.float64],
    along: NDArray[np.float64],
    allowed: NDArray[np.float64],
    parts: int,
    sums: NDArray[np.float64],
    is_open: NDArray[np.bool_],
    lines: NDArray[np.float64],
) -> int:
    """Go on from `rank` pivots, in place. Returns the rank, or -1 if `lower` has no room for it.

    Complex entries are two floats each. `down` and `along` hold the floors, the means and the mean
    squares of the rows and of the columns. `sums` gets for each row its sum of squares, and its
    shares of the mean and of the mean square.
    """
    height, width = rest.shape
    for i in range(height):
        is_open[i] = True
    for k in range(rank):
        is_open[pivots[0, k]] = False
    upper, turned = lines[0], lines[1]  # The pivot row, and i times it.
    means, squares = along[1], along[2]
    has_volume = False
    for j in range(width):
        has_volume |= squares[j] != 0
    row, column, norm, inverse = -1, 0, 0, 1.0 + 0j
    while True:
        for i in range(height):
            if not is_open[i]:
                continue
            factor = 0j
            if row >= 0:
                factor = _entry(rest, i, column, parts) * inverse
                size = factor.real**2 + factor.imag**2
                if factor == 0 or size > 1.02 * _GROWTH**2:  # That row needs no more digits.
                    continue
                lower[i, (rank - 1) * parts] = factor.real
                if parts == 2:
                    lower[i, 2 * rank - 1] = factor.imag
            real, imag, line = factor.real, factor.imag, rest[i]
            length = mean = square = 0.0
            if has_volume:
                for j in range(width):
                    line[j] = value = line[j] - real * upper[j] - imag * turned[j]
                    length += value * value
                    mean += means[j] * abs(value)
                    square += squares[j] * (value * value)
            else:
                for j in range(width):
                    line[j] = value = line[j] - real * upper[j] - imag * turned[j]
                    length += value * value
            sums[0, i], sums[1, i], sums[2, i] = length, down[1, i] * mean, down[2, i] * square

        # The norm that last needed a pivot goes first, since ruling one out takes a pass.
        for _ in range(3):
            row, column = _choose(rest, sums, is_open, down, along, allowed, norm, parts)
            if row >= 0:
                break
            norm = (norm + 2) % 3
        if row < 0:
            return rank
        if rank * parts == lower.shape[1]:
            return -1
        pivots[0, rank], pivots[1, rank] = row, column // parts
        lower[row, rank * parts], is_open[row] = 1.0, False
        inverse, rank = reciprocal_of(_entry(rest, row, column, parts)), rank + 1
        sums[0, row] = sums[1, row] = sums[2, row] = 0.0
        for j in range(width):
            upper[j] = rest[row, j]
        for j in range(0, width * (parts - 1), 2):
            turned[j], turned[j + 1] = -upper[j + 1], upper[j]


@kernel
def _choose(
    rest: NDArray[np.float64],
    sums: NDArray[np.float64],
    is_open: NDArray[np.bool_],
    down: NDArray[np.float64],
    along: NDArray[np.float64],
    allowed: NDArray[np.float64],
    norm: int,
    parts: int,
) -> tuple[int, int]:
    """A pivot that lowers one norm of the residual; row -1 if that is small enough, or noise."""
    height, width = rest.shape
    own, limit = sums[norm], allowed[norm] if norm == MEAN else allowed[norm] ** 2
    least = limit if norm == LARGEST else 0.0
    while True:
        total, most, row = 0.0, least, -1
        for i in range(height):
            total += own[i]
            if own[i] > most:
                most, row = own[i] / TIE, i
        if row < 0 or total <= limit:
            return -1, -1
        most, column = least, -1
        for j in range(0, width, 2 if parts == 2 else 1):
            square = rest[row, j] ** 2 + (rest[row, j + 1] ** 2 if parts == 2 else 0.0)
            weight = 1.0 if norm == LARGEST else along[1, j] ** 2 if norm == MEAN else along[2, j]
            if weight * square > most and square > min(down[0, row], along[0, j]) ** 2:
                most, column = weight * square / TIE, j
        if column >= 0:
            break
        own[row] = 0.0  # Until the row changes, it has nothing to offer.

    # The largest entry of that column is the pivot, among the rows that still matter.
    most = abs(_entry(rest, row, column, parts)) ** 2 / TIE
    for i in range(height):
        square = rest[i, column] ** 2 + (rest[i, column + 1] ** 2 if parts == 2 else 0.0)
        if is_open[i] and square > most and square > min(down[0, i], along[0, column]) ** 2:
            matters = 4 * height * own[i] > limit
            if norm == LARGEST or matters or square > allowed[LARGEST] ** 2:
                most, row = square / TIE, i
    # A function that is wide gets a pivot of large volume, even if that is somewhat smaller. The
    # cardinal functions of a peak's pivots then vanish there, and stay narrow.
    least, heaviest = most / _GROWTH**2, _HEAVIER * down[1, row]
    for i in range(height):
        if down[1, i] > heaviest and is_open[i]:
            square = rest[i, column] ** 2 + (rest[i, column + 1] ** 2 if parts == 2 else 0.0)
            if square > max(least, min(down[0, i], along[0, column]) ** 2):
                heaviest, row = down[1, i] / TIE, i
    return row, column


@kernel
def _entry(rest: NDArray[np.float64], row: int, column: int, parts: int) -> complex:
    return complex(rest[row, column], rest[row, column + 1] if parts == 2 else 0.0)


def weights_of(rows: NDArray[np.int64], lower: NDArray[Any]) -> NDArray[Any]:
    """The matrix that gives every row from the pivot rows."""
    if not (rank := len(rows)):
        return lower
    if rank <= _INVERTED:
        return with_own_rows(lower @ invert_unit_lower(lower, rows), rows)
    triangle, weights = lower[rows], np.empty(lower.shape, lower.dtype)
    # A solve by blocks is as fast as a product, and unlike scipy's it lets other threads run.
    blocks = [slice(start, start + _BLOCK) for start in range(0, rank, _BLOCK)][::-1]
    inverses = [invert_unit_lower(triangle[own, own]) for own in blocks]
    others = np.delete(np.arange(len(lower)), rows)

    def solve(part: slice) -> None:
        known = lower[others[part]]
        for own, inverse in zip(blocks, inverses, strict=True):
            known[:, own] = (
                known[:, own] - known[:, own.stop :] @ triangle[own.stop :, own]
            ) @ inverse
        weights[others[part]] = known

    each(solve, slices(len(others), len(others) * rank**2 // _SLICE_WORK))
    return with_own_rows(weights, rows)


def with_own_rows(weights: NDArray[Any], rows: NDArray[np.int64]) -> NDArray[Any]:
    """The same array, in which each pivot row now gives exactly itself."""
    _set_unit_rows(weights, rows)
    return weights


@kernel
def _set_unit_rows(weights: NDArray[Any], rows: NDArray[np.int64]) -> None:
    for k in range(len(rows)):
        for j in range(weights.shape[1]):
            weights[rows[k], j] = j == k
