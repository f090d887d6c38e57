"""The factors of a block, and the weights that give all its rows from the pivots'.

Gaussian elimination with one pass over the block for each pivot.

Elimination of a block too large for the cache, with one matrix product per panel of pivots.

A panel's rows are the pivots of a narrow random sketch of the block. The sketch is updated apart
from the block, so that one thread can choose the next rows while the others take the last panel.

The pivots of a block: it is scaled, padded, and eliminated in the way that suits its size.

Pivoted LU that goes on until the residual is small in three norms.

Multipliers stay small, and an entry is noise only beside the entries of its own row and column.
So a background keeps its digits beside a peak of any height.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util.jit import kernel
from .._util.threads import even_slices, parallel_map, run_beside
from .dense import map_row_slices, side_by_side
from .norms import LARGEST, MEAN, NormArray, max_modulus, weighted_norms

_REFIT_RANK = 12  # Smaller bonds have a low threshold, and errors to spare.


class InterpolativeDecomposition(NamedTuple):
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
        return lower @ invert_unit_lower(self.lower, self.rows)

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


def invert_unit_lower(lower: NDArray[Any], rows: NDArray[np.int64] | None = None) -> NDArray[Any]:
    """The inverse of a triangle with a unit diagonal, which may be some `rows` of the matrix."""
    inverse = np.empty((lower.shape[1],) * 2, lower.dtype)
    _substitute(lower, np.arange(len(inverse)) if rows is None else rows, inverse)
    return inverse


@kernel
def _substitute(lower: NDArray[Any], rows: NDArray[np.int64], inverse: NDArray[Any]) -> None:
    for i in range(len(rows)):
        for j in range(len(rows)):
            inverse[i, j] = i == j
        for k in range(i):
            factor = lower[rows[i], k]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]


# Candidates this close to the best count as equal, and the first is taken. Otherwise rounding
# would break the ties of a symmetric function, and a mere change of scale would change ranks.
TIE = 1 - 2.0**-10


class PivotThreshold(NamedTuple):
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


def in_place(
    rest: NDArray[Any], threshold: PivotThreshold, room: int
) -> tuple[InterpolativeDecomposition, bool]:
    """Up to `room` pivots, and whether they left no entry above the threshold."""
    rows, columns = np.empty(room, np.int64), np.empty(room, np.int64)
    lower = np.zeros((len(rest), room), rest.dtype)
    parts = rest.itemsize // 8
    floats = rest.view(float)
    scratch, limits = aligned(len(rest) + 2 * floats.shape[1]), threshold[:3]
    needed = _eliminate(floats, lower.view(float), parts, rows, columns, *limits, scratch)
    rank = min(needed, room)
    return InterpolativeDecomposition(
        rows[:rank], columns[:rank], lower[:, :rank], rest
    ), needed <= room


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


PANEL, _SKETCH = 48, 64
_CHUNK_BYTES = 2**19


def by_panels(
    rest: NDArray[Any], threshold: PivotThreshold, room: int
) -> tuple[InterpolativeDecomposition, bool]:
    """The same as `in_place`, with `room` for more than a panel."""
    rng, chunks = np.random.default_rng(0), even_slices(len(rest), rest.nbytes // _CHUNK_BYTES)
    # Plain signs would cancel the equal columns of a symmetric function.
    factors = rng.choice([-1.0, 1.0], rest.shape[1]) * rng.uniform(0.5, 1, rest.shape[1])
    sketch = np.vstack(parallel_map(lambda part: _folded(rest[part], factors), chunks))
    parts: list[InterpolativeDecomposition] = []
    rank, rows = 0, _leading_rows(sketch)
    while len(rows) and (panel := _panel(rest, rows, threshold)):
        parts.append(panel)
        rank += len(panel.rows)
        threshold = threshold._replace(low=threshold.at(rank))
        goes_on = len(panel.rows) >= PANEL // 4 and rank + PANEL < room
        ahead = partial(_next_rows, sketch, panel, factors) if goes_on else rows[:0].copy
        rows = run_beside(ahead, [partial(_take, rest, panel, own) for own in chunks])
        rest[panel.rows] = 0
    last, complete = in_place(rest, threshold, room - rank)
    for part in parts:
        rest[part.rows] = part.rest
    rows, columns = (np.hstack([part[k] for part in (*parts, last)]) for k in range(2))
    lower = side_by_side([part.lower for part in (*parts, last)])
    return InterpolativeDecomposition(rows, columns, lower, rest), complete


def _panel(
    rest: NDArray[Any], rows: NDArray[np.int64], threshold: PivotThreshold
) -> InterpolativeDecomposition | None:
    """The pivots among some rows, if any. Its own `rest` holds just the pivot rows."""
    own, _ = in_place(rest[rows], threshold, len(rows))
    if not len(own.rows):
        return None
    rows, upper = rows[own.rows], own.rest[own.rows]
    pivots = upper[np.arange(len(rows)), own.columns]
    inverse = invert_unit_lower((upper[:, own.columns] / pivots[:, None]).T).T / pivots
    lower = np.empty((len(rest), len(rows)), rest.dtype)

    def solve(part: slice) -> NDArray[np.float64]:
        np.matmul(rest[part].take(own.columns, axis=1), inverse, out=lower[part])
        return abs(lower[part]).max(axis=0)

    largest = np.max(
        parallel_map(solve, even_slices(len(rest), 2 * lower.nbytes // _CHUNK_BYTES)), axis=0
    )
    # The sketch can hide a row far longer than a pivot's. The panel then ends before that one.
    count = int(np.argmax(np.append(largest > 2 * math.sqrt(rest.shape[1]), True)))
    rows, lower = rows[:count], lower[:, :count]
    lower[rows] = own.lower[own.rows[:count], :count]
    return (
        InterpolativeDecomposition(rows, own.columns[:count], lower, upper[:count])
        if count
        else None
    )


def _take(rest: NDArray[Any], panel: InterpolativeDecomposition, part: slice) -> None:
    rest[part] -= panel.lower[part] @ panel.rest


def _next_rows(
    sketch: NDArray[Any], panel: InterpolativeDecomposition, factors: NDArray[np.float64]
) -> NDArray[np.int64]:
    sketch -= panel.lower @ _folded(panel.rest, factors)
    sketch[panel.rows] = 0
    return _leading_rows(sketch)


def _leading_rows(sketch: NDArray[Any]) -> NDArray[np.int64]:
    return in_place(sketch.copy(), PivotThreshold(0.0, 0.0, 1, 1.0), PANEL)[0].rows


def _folded(rest: NDArray[Any], factors: NDArray[np.float64]) -> NDArray[Any]:
    sketch = np.zeros((len(rest), _SKETCH), rest.dtype)
    _fold(rest, factors, sketch)
    return sketch


@kernel
def _fold(rest: NDArray[Any], factors: NDArray[np.float64], sketch: NDArray[Any]) -> None:
    """Add the columns, with factors, onto those of the sketch in turn."""
    for i in range(len(rest)):
        for start in range(0, rest.shape[1], _SKETCH):
            row, own = rest[i, start : start + _SKETCH], factors[start : start + _SKETCH]
            for j in range(len(row)):
                sketch[i, j] += own[j] * row[j]


_CACHE_BYTES = 2**22
_PADDING = 32  # Rows padded to a multiple of this many floats leave no scalar loop remainder.


def row_basis(
    block: NDArray[Any], threshold: PivotThreshold, max_rank: int
) -> InterpolativeDecomposition | None:
    """Eliminate until no entry exceeds the threshold; None as soon as that needs over `max_rank`.

    `block` is a finite float64 or complex128 matrix. It is not changed.
    """
    basis, complete = _pivoted(block, threshold, max_rank)
    return basis if complete or max_rank >= min(block.shape) else None


def _pivoted(
    block: NDArray[Any], threshold: PivotThreshold, max_rank: int
) -> tuple[InterpolativeDecomposition, bool]:
    """The `rest` of the result is padded, and multiplied by ``unit_for(threshold.scale)``."""
    height, width = block.shape
    room = min(height, width, max_rank)
    padded = width + -width % (_PADDING * 8 // block.itemsize)
    rest = aligned(height * padded * block.itemsize // 8).view(block.dtype).reshape(height, padded)
    unit = power_of_two_scale(threshold.scale)
    low, high = min(threshold.low * unit, 2.0), min(threshold.high * unit, 1e100)
    scaled = PivotThreshold(low, high, threshold.ramp, 1.0)
    map_row_slices(lambda part: _fill(block[part], unit, rest[part]), rest)
    is_large = rest.nbytes > _CACHE_BYTES and room > PANEL
    return (by_panels if is_large else in_place)(rest, scaled, room)


@kernel
def _fill(block: NDArray[Any], unit: float, rest: NDArray[Any]) -> None:
    height, width = block.shape
    for i in range(height):
        for j in range(width):
            rest[i, j] = block[i, j] * unit
        for j in range(width, rest.shape[1]):
            rest[i, j] = 0


def power_of_two_scale(scale: float) -> float:
    """A factor that brings entries of this size near 1, and changes no digit."""
    return math.ldexp(1.0, -max(math.frexp(scale)[1], -1000))


def leading_basis(
    block: NDArray[Any], rtol: float, count: int, atol: float = 0.0
) -> InterpolativeDecomposition:
    """The first `count` pivots, or those above the tolerance if they are fewer."""
    scale = max_modulus(block)
    return pivots_above(block, scale, max(rtol * scale, atol), count)


def pivots_above(
    block: NDArray[Any], scale: float, level: float, count: int
) -> InterpolativeDecomposition:
    """`leading_basis` for a block whose largest modulus is known to be `scale`."""
    return _pivoted(block, PivotThreshold(level, level, 1, scale), count)[0]


def full_basis(block: NDArray[Any], threshold: PivotThreshold) -> InterpolativeDecomposition:
    """`row_basis` with no limit on the rank."""
    basis = row_basis(block, threshold, min(block.shape))
    assert basis is not None  # No rank exceeds the smaller side.
    return basis


# Larger blocks get their first pivots by panels.
_CACHE_BYTES_ELIMINATION = 2**21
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
    block: NDArray[Any], rows: Side, columns: Side, allowed: NormArray, max_rank: float
) -> InterpolativeDecomposition | None:
    """Some rows that give the others to within `allowed`; None if that takes over `max_rank`.

    The `rest` of the result has the shape of the block, and its units.
    """
    (height, width), parts = block.shape, block.itemsize // 8
    room = int(min(height, width, max_rank))
    scale = max_modulus(block)
    unit = power_of_two_scale(scale)
    limits = np.minimum(allowed, 1e100 * scale) * unit
    basis: InterpolativeDecomposition | None
    if block.nbytes > _CACHE_BYTES_ELIMINATION:
        level = max(allowed[LARGEST], rows.floors.max())
        if (basis := row_basis(block, PivotThreshold(level, level, 1, scale), room)) is None:
            return None
        basis = basis._replace(rest=basis.rest[:, :width])
    else:
        none = np.zeros(0, np.int64)
        basis = InterpolativeDecomposition(
            none, none, block[:, :0], np.multiply(block, unit, order="C")
        )
    if not len(basis.rows) or (_left_by(basis, rows, columns) > limits).any():
        basis = _continued(basis, rows.table(unit, 1), columns.table(unit, parts), limits, room)
        if basis is None:
            return None
    floats = basis.rest.view(float)
    map_row_slices(lambda part: np.divide(floats[part], unit, out=floats[part]), floats)
    return basis


def _left_by(basis: InterpolativeDecomposition, rows: Side, columns: Side) -> NormArray:
    upper = basis.rest[basis.rows]
    basis.rest[basis.rows] = 0
    sizes = weighted_norms(basis.rest, rows.volumes, columns.volumes)
    basis.rest[basis.rows] = upper
    return sizes


def _continued(
    basis: InterpolativeDecomposition,
    down: NDArray[np.float64],
    along: NDArray[np.float64],
    limits: NormArray,
    room: int,
) -> InterpolativeDecomposition | None:
    """With further pivots, one at a time. None if they need more `room`."""
    rest, rank = np.ascontiguousarray(basis.rest), len(basis.rows)
    (height, width), parts = rest.shape, rest.itemsize // 8
    pivots, lower = np.empty((2, height), np.int64), np.zeros((height, room), rest.dtype)
    if rank:
        pivots[0, :rank], pivots[1, :rank], lower[:, :rank] = basis[:3]
    state = rest.view(float), lower.view(float), pivots, rank
    sums, lines = np.zeros((3, height)), np.zeros((2, width * parts))
    rank = _eliminate_elimination(
        *state, down, along, limits, parts, sums, np.empty(height, bool), lines
    )
    if rank < 0 and room < min(height, width):
        return None
    rank = room if rank < 0 else rank
    return InterpolativeDecomposition(pivots[0, :rank], pivots[1, :rank], lower[:, :rank], rest)


@kernel
def _eliminate_elimination(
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

    parallel_map(solve, even_slices(len(others), len(others) * rank**2 // _SLICE_WORK))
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
