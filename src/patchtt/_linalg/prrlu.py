"""The partial rank-revealing LU decomposition (prrLU), as an interpolative decomposition.

Gaussian elimination with pivoting, stopped after r pivots, writes a block as A = L U + S, where S
is the Schur complement. The pivot rows I then give all rows: A = W A[I] + S with W = L L[I]^-1.
This is the matrix cross interpolation on which tensor cross interpolation (TCI) is built.

There are two entry points, whose stopping rules also decide how pivots are chosen:

- `prrlu` takes a `Cutoff` or a `PivotThreshold`, and stops once no entry of S is above a level. The
  pivot is the largest entry of the longest row, which takes one pass over the block for each pivot.
- `eliminate` takes `NormBounds`, and stops once S is small in three weighted norms. An entry counts
  as noise only beside the entries of its own row and column, so a background keeps its digits
  beside a peak of any height. It works on matrices of floats, so that kernels can call it.

The file holds the stopping rules, the result, the elimination under each rule, the Schur update
that both share, the variant by panels for large blocks, and the weights W with their refit.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util.jit import as_variable, exact_kernel, fast_subroutine, in_kernels, kernel, subroutine
from .._util.threads import even_slices, parallel_map, run_beside
from .floats import (
    ADJOINT,
    PLAIN,
    Floats,
    Numbers,
    as_floats,
    as_numbers,
    copy_scaled,
    divide_by_gram,
    divide_by_unit_lower,
    product,
    take_rows,
)
from .norms import LARGEST, MEAN, NormArray, fill_moduli, max_moduli

#: Candidates this close to the best count as equal, and the first is taken. Otherwise rounding
#: would break the ties of a symmetric function, and a mere change of scale would change ranks.
TIE = 1 - 2.0**-10

MAX_MULTIPLIER = 4.0  # Under `NormBounds`, a pivot may be this factor below its column's largest,
_VOLUME_ADVANTAGE = 30.0  # if the volume of its row is this factor larger.
_ROW_PADDING = 32  # Rows of a multiple of this many floats leave no scalar loop remainder.
_CACHE_BYTES = 2**22  # A larger block is eliminated by panels, which is 1.8 times faster.
_PANEL_ROWS = 48  # Enough pivots for their update to run at the speed of a matrix product.
_SKETCH_COLUMNS = 64  # Some more than a panel has rows, so that the sketch can tell them apart.
_SLICE_BYTES = 2**19  # A thread updates a slice of a block that stays in its cache.


class Cutoff(NamedTuple):
    """Stop once no entry exceeds both `atol` and `rtol` times the block's largest modulus."""

    rtol: float = 0.0
    atol: float = 0.0


#: Stop once only the rounding errors of the largest entries are left.
NUMERICAL_RANK = Cutoff(rtol=16 * 2.0**-52)


class PivotThreshold(NamedTuple):
    """Stop once no entry exceeds a level that rises with the rank, from `low` to `high`.

    The level reaches `high` at the rank `ramp`. One more pivot costs little on a small bond, so
    small bonds leave most of the tolerance to the large ones.
    """

    low: float
    high: float
    ramp: int
    #: A bound on the entries, which is used to keep their squares in range.
    scale: float

    def at(self, rank: int) -> float:
        """The largest entry that may be left after `rank` pivots."""
        return max(self.low, self.high * min(1.0, rank / self.ramp))


class Side(NamedTuple):
    """What `NormBounds` knows of each row of a block, or of each column."""

    #: An entry is noise if it is below the floors of both its row and its column.
    floors: Floats
    #: The mean moduli and the mean squares of the cardinal functions, as two rows.
    volumes: Floats


class NormBounds(NamedTuple):
    """Stop once the Schur complement is within `allowed`, apart from entries that are noise.

    The three norms are the largest modulus, the mean modulus and the root mean square. In the last
    two, an entry is weighted by the volumes of its row and its column.
    """

    allowed: NormArray
    rows: Side
    columns: Side
    #: The largest modulus in the block.
    scale: float


class Elimination(NamedTuple):
    """The state of a prrLU as kernels hold it, with matrices of floats (see `floats.py`)."""

    #: The block times `unit`, in padded rows. Pivot rows turn into U, and the others into S.
    matrix: Floats
    unit: float
    #: The floats in one entry, and in one row of the block.
    parts: int
    width: int
    #: The factor L is its first columns.
    lower: Floats
    #: The places of the pivots. Until the elimination stops, they have room for the largest rank.
    rows: Numbers
    columns: Numbers
    #: False if the largest rank allowed was reached before the stopping rule was met.
    converged: bool


class InterpolativeDecomposition:
    """The result of `prrlu`: ``block = lower @ upper + residual``, in the units of the block.

    The k-th pivot is at ``(rows[k], columns[k])``, and ``lower[rows]`` is a unit triangle.
    `converged` is False if the elimination reached `max_rank` before its stopping rule was met.
    """

    def __init__(self, state: Elimination) -> None:
        self._state = state
        self.rank, self.converged = len(state.rows), state.converged
        self.rows, self.columns = state.rows, state.columns
        self.lower = as_numbers(state.lower, state.parts)[:, : self.rank]

    def pivots(self) -> NDArray[Any]:
        """The value of each pivot at the time it was chosen."""
        return self.upper()[np.arange(self.rank), self.columns]

    def upper(self) -> NDArray[Any]:
        """The upper factor, with axes (pivot, column)."""
        matrix, unit, parts, width, *_ = self._state
        return as_numbers(matrix[self.rows, :width] * (1 / unit), parts)

    def residual(self) -> NDArray[Any]:
        """The Schur complement, as a new array shaped like the block. Its pivot rows are zero."""
        return as_numbers(schur_complement(self._state), self._state.parts)

    def weights(self) -> NDArray[Any]:
        """The matrix W with ``block ~ W @ block[rows]``, which is exact on the pivot columns."""
        return interpolation_weights(self.rows, self.lower)

    def refitted_weights(self) -> NDArray[Any]:
        """The matrix W that fits all columns of the block, by `least_squares`."""
        matrix, _, parts, width, *_ = self._state
        is_other = np.ones(len(matrix), bool)
        is_other[self.rows] = False
        upper, sizes = normalized_rows(matrix, parts, self.rows, width)
        change = least_squares(matrix[is_other, :width], upper, upper, parts)
        lower = self.lower.copy()
        lower[is_other] += as_numbers(change, parts) / sizes
        return interpolation_weights(self.rows, lower)


@exact_kernel
def start_elimination(floats: Floats, parts: int, scale: float, max_rank: float) -> Elimination:
    """The state before the first pivot, for a block of `floats` whose moduli reach `scale`."""
    (height, width), unit = floats.shape, power_of_two_scale(scale)
    room = int(min(height, width // parts, max_rank))
    matrix = np.empty((height, width + -width % _ROW_PADDING))
    copy_scaled(floats, unit, matrix)
    rows, columns = np.empty(room, np.int64), np.empty(room, np.int64)
    lower = np.zeros((height, room * parts))
    return Elimination(matrix, unit, parts, width, lower, rows, columns, room == 0)


@fast_subroutine
def _stopped(state: Elimination, rank: int, converged: bool) -> Elimination:
    """The result after `rank` pivots. Whatever a full rank leaves is rounding, and so converged."""
    matrix, unit, parts, width, lower, rows, columns, _ = state
    converged = converged or rank == min(len(matrix), width // parts)
    return Elimination(matrix, unit, parts, width, lower, rows[:rank], columns[:rank], converged)


@subroutine
def power_of_two_scale(scale: float) -> float:
    """A factor that brings entries of this size near 1, and changes no digit."""
    return math.ldexp(1.0, -min(max(math.frexp(scale)[1], -1000), 1023))


@exact_kernel
def schur_complement(state: Elimination) -> Floats:
    """What an elimination has left, in the units of the block and with zeros in the pivot rows."""
    residual = np.empty((len(state.matrix), state.width))
    copy_scaled(state.matrix, 1 / state.unit, residual)
    for row in state.rows:
        for j in range(state.width):
            residual[row, j] = 0.0
    return residual


def prrlu(
    block: NDArray[Any], stop: Cutoff | PivotThreshold, max_rank: float = math.inf
) -> InterpolativeDecomposition:
    """Eliminate until the rule `stop` is met, or until there are `max_rank` pivots.

    `block` is a finite float64 or complex128 matrix. It is not changed.
    """
    floats, parts = as_floats(block)
    if isinstance(stop, Cutoff):
        scale = max_moduli(as_numbers(floats, parts))[2]
        level = max(stop.rtol * scale, stop.atol)
        stop = PivotThreshold(level, level, 1, scale)
    state = start_elimination(floats, parts, float(stop.scale), float(max_rank))
    return InterpolativeDecomposition(_eliminate_to_threshold(state, stop))


def _eliminate_to_threshold(state: Elimination, threshold: PivotThreshold) -> Elimination:
    """Take a `state` from its start to the `threshold`, at first by panels if it is large."""
    # The entries are at most 1 in these units. Any higher level acts alike, and could overflow.
    low, high = min(threshold.low * state.unit, 2.0), min(threshold.high * state.unit, 1e100)
    rank = 0
    if state.matrix.nbytes > _CACHE_BYTES and len(state.rows) > _PANEL_ROWS:
        rank = _eliminate_panels(state, PivotThreshold(low, high, threshold.ramp, 1.0))
    return threshold_loop(state, rank, low, high, threshold.ramp)


@kernel
def threshold_loop(
    state: Elimination, rank: int, low: float, high: float, ramp: int
) -> Elimination:
    """Go on from `rank` pivots, one at a time, to a `PivotThreshold` in the units of the state."""
    matrix, _, parts, _, lower, rows, columns, _ = state
    no_volumes = np.zeros((3, 0))
    loop = _start_loop(matrix, rows[:rank], no_volumes, no_volumes)
    lengths = loop[1][0]
    while True:
        level = max(low, high * min(1.0, rank / ramp))
        row, column = _pivot_above(matrix, lengths, parts, level)
        if row < 0 or rank == len(rows):
            return _stopped(state, rank, row < 0)
        rows[rank], columns[rank] = row, column // parts
        _schur_update(matrix, lower, parts, rank, row, column, loop, no_volumes, no_volumes, 1e150)
        rank += 1


@fast_subroutine
def _pivot_above(matrix: Floats, lengths: Floats, parts: int, level: float) -> tuple[int, int]:
    """The largest entry of the longest row, or else of the first that has one above `level`.

    The row is -1 if none has. `lengths` are the squared lengths of the rows.
    """
    longest = 0.0
    for i in range(len(lengths)):
        longest = max(longest, lengths[i])
    floor = level * level
    for needed in (max(longest * TIE, floor), floor):
        for i in range(len(lengths)):
            if lengths[i] > needed:
                column, to_beat = -1, floor
                for j in range(0, matrix.shape[1], 2 if parts == 2 else 1):
                    square = _squared_modulus(matrix, i, j, parts)
                    if square > to_beat:
                        column, to_beat = j, square / TIE
                if column >= 0:
                    return i, column
    return -1, -1


def _eliminate_at_once(
    floats: Floats, parts: int, bounds: NormBounds, max_rank: float
) -> Elimination:
    state = start_elimination(floats, parts, bounds.scale, max_rank)
    return _bounds_loop(state, as_variable(0), bounds)


@in_kernels(_eliminate_at_once)
def eliminate(floats: Floats, parts: int, bounds: NormBounds, max_rank: float) -> Elimination:
    """Eliminate in a block of `floats` until it keeps the `bounds`, or has `max_rank` pivots.

    Outside of kernels, the quicker rule of `prrlu` finds the first pivots of a large block.
    """
    state, rank = start_elimination(floats, parts, bounds.scale, max_rank), 0
    if 2 * state.matrix.nbytes > _CACHE_BYTES:
        level = max(bounds.allowed[LARGEST], bounds.rows.floors.max())
        first = _eliminate_to_threshold(state, PivotThreshold(level, level, 1, bounds.scale))
        if not first.converged:
            return first
        rank = len(first.rows)
    return _bounds_loop(state, rank, bounds)


@kernel
def _bounds_loop(state: Elimination, rank: int, bounds: NormBounds) -> Elimination:
    """Go on from `rank` pivots, one at a time, to the `bounds`."""
    matrix, unit, parts, _, lower, rows, columns, _ = state
    allowed = _scaled_allowance(bounds.allowed, bounds.scale, unit)
    row_table = _side_table(bounds.rows, unit, 1, len(matrix))
    column_table = _side_table(bounds.columns, unit, parts, matrix.shape[1])
    # Without volumes, the update is spared its weighted sums.
    volumes = np.zeros((3, 0))
    for j in range(matrix.shape[1]):
        if column_table[2, j]:
            volumes = column_table
            break
    loop = _start_loop(matrix, rows[:rank], row_table, volumes)
    is_open, sums, _ = loop
    norm = row = column = 0
    while True:
        # The norm that last needed a pivot goes first, since ruling one out takes a pass.
        for _attempt in range(3):
            row, column = _entry_to_lower(
                matrix, parts, sums[norm], row_table, column_table, allowed[norm], norm
            )
            if row >= 0:
                break
            norm = (norm + 2) % 3  # The largest error, then the root mean square, then the mean.
        if row < 0 or rank == len(rows):
            return _stopped(state, rank, row < 0)
        floor = column_table[0, column]
        row = _stable_pivot_row(
            matrix, parts, row, column, is_open, sums[norm], row_table, floor, allowed, norm
        )
        rows[rank], columns[rank] = row, column // parts
        largest = 1.01 * MAX_MULTIPLIER  # A row that would need more has digits enough.
        _schur_update(matrix, lower, parts, rank, row, column, loop, row_table, volumes, largest)
        rank += 1


@subroutine
def _scaled_allowance(allowed: NormArray, scale: float, unit: float) -> NormArray:
    """``allowed * unit`` for a block of this `scale`, but small enough to be squared."""
    result = np.empty(3)
    for norm in range(3):
        result[norm] = min(allowed[norm] * unit, 1e100 * (scale * unit))
    return result


@subroutine
def _side_table(side: Side, unit: float, parts: int, length: int) -> Floats:
    """A `Side` as three rows: scaled floors, means and mean squares, for each float of a line."""
    (floors, volumes), table = side, np.zeros((3, length))
    for k in range(len(floors)):
        for j in range(k * parts, (k + 1) * parts):
            table[0, j], table[1, j], table[2, j] = floors[k] * unit, volumes[0, k], volumes[1, k]
    return table


@fast_subroutine
def _entry_to_lower(
    matrix: Floats,
    parts: int,
    shares: Floats,
    row_table: Floats,
    column_table: Floats,
    allowed: float,
    norm: int,
) -> tuple[int, int]:
    """The entry that adds most to one `norm`, in the row that has the largest of its `shares`.

    The row is -1 if the norm is within `allowed`, or if only noise is left.
    """
    limit = allowed if norm == MEAN else allowed**2
    least = limit if norm == LARGEST else 0.0
    while True:
        total, to_beat, row = 0.0, least, -1
        for i in range(len(shares)):
            total += shares[i]
            if shares[i] > to_beat:
                to_beat, row = shares[i] / TIE, i
        if row < 0 or total <= limit:
            return -1, -1
        to_beat, column = least, -1
        for j in range(0, matrix.shape[1], 2 if parts == 2 else 1):
            square = weighted = _squared_modulus(matrix, row, j, parts)
            if norm != LARGEST:
                weighted *= column_table[1, j] ** 2 if norm == MEAN else column_table[2, j]
            if weighted > to_beat and square > min(row_table[0, row], column_table[0, j]) ** 2:
                to_beat, column = weighted / TIE, j
        if column >= 0:
            return row, column
        shares[row] = 0.0  # Until the row changes, it has nothing to offer.


@fast_subroutine
def _stable_pivot_row(
    matrix: Floats,
    parts: int,
    row: int,
    column: int,
    is_open: NDArray[np.bool_],
    shares: Floats,
    row_table: Floats,
    column_floor: float,
    allowed: Floats,
    norm: int,
) -> int:
    """The pivot of a `column` that was chosen in `row`, such that the multipliers stay small."""
    height = len(matrix)
    limit = allowed[norm] if norm == MEAN else allowed[norm] ** 2
    # The pivot is the largest entry of the column, among the rows that still matter.
    to_beat = _squared_modulus(matrix, row, column, parts) / TIE
    for i in range(height):
        square = _squared_modulus(matrix, i, column, parts)
        if is_open[i] and square > to_beat and square > min(row_table[0, i], column_floor) ** 2:
            matters = 4 * height * shares[i] > limit
            if norm == LARGEST or matters or square > allowed[LARGEST] ** 2:
                to_beat, row = square / TIE, i
    # A function that is wide gets a pivot of large volume, even if that is somewhat smaller. The
    # cardinal functions of a peak's pivots then vanish there, and stay narrow.
    least = to_beat / MAX_MULTIPLIER**2
    volume_to_beat = _VOLUME_ADVANTAGE * row_table[1, row]
    for i in range(height):
        if row_table[1, i] > volume_to_beat and is_open[i]:
            square = _squared_modulus(matrix, i, column, parts)
            if square > max(least, min(row_table[0, i], column_floor) ** 2):
                volume_to_beat, row = row_table[1, i] / TIE, i
    return row


@fast_subroutine
def _squared_modulus(matrix: Floats, row: int, column: int, parts: int) -> float:
    return matrix[row, column] ** 2 + (matrix[row, column + 1] ** 2 if parts == 2 else 0.0)


_LoopState = tuple[NDArray[np.bool_], Floats, Floats]
"""Which rows are not pivots yet, the sums of each row, and room for two rows.

The sums have axes (norm, row). They are the row's squared length, and its shares of the mean
modulus and of the mean square. They are zero for a pivot row.
"""


@fast_subroutine
def _start_loop(
    matrix: Floats, pivot_rows: Numbers, row_table: Floats, column_table: Floats
) -> _LoopState:
    """The state of a loop that starts with some pivots. The tables are as in `_schur_update`."""
    height, width = matrix.shape
    is_open, sums = np.empty(height, np.bool_), np.zeros((3, height))
    for i in range(height):
        is_open[i] = True
    for row in pivot_rows:
        is_open[row] = False
    for i in range(height):
        if not is_open[i]:
            continue
        length = mean = square = 0.0
        for j in range(width):
            length += matrix[i, j] ** 2
        sums[0, i] = length
        if column_table.size:
            for j in range(width):
                mean += column_table[1, j] * abs(matrix[i, j])
                square += column_table[2, j] * matrix[i, j] ** 2
            sums[1, i], sums[2, i] = row_table[1, i] * mean, row_table[2, i] * square
    return is_open, sums, np.zeros((2, width))


@fast_subroutine
def _schur_update(
    matrix: Floats,
    lower: Floats,
    parts: int,
    rank: int,
    row: int,
    column: int,
    loop: _LoopState,
    row_table: Floats,
    column_table: Floats,
    max_multiplier: float,
) -> None:
    """Subtract multiples of the pivot `row` that clear the `column`, and note them in `lower`.

    The update of a row also forms its sums, so that each pivot takes one pass over the block. The
    weighted sums are left out if `column_table` is empty. A row whose multiplier would exceed
    `max_multiplier` stays as it is.
    """
    height, width = matrix.shape
    is_open, sums, scratch = loop
    upper, turned = scratch[0], scratch[1]  # The pivot row, and i times it.
    for j in range(width):
        upper[j] = matrix[row, j]
    if parts == 2:
        for j in range(0, width, 2):
            turned[j], turned[j + 1] = -upper[j + 1], upper[j]
    is_open[row] = False
    sums[0, row] = sums[1, row] = sums[2, row] = 0.0
    lower[row, rank * parts] = 1.0
    inverse = 1 / complex(upper[column], upper[column + 1] if parts == 2 else 0.0)
    for i in range(height):
        if not is_open[i]:
            continue
        if parts == 2:
            multiplier = complex(matrix[i, column], matrix[i, column + 1]) * inverse
            real, imag = multiplier.real, multiplier.imag
        else:
            real, imag = matrix[i, column] * inverse.real, 0.0
        if (real == 0 and imag == 0) or real * real + imag * imag > max_multiplier**2:
            continue
        lower[i, rank * parts] = real
        if parts == 2:
            lower[i, 2 * rank + 1] = imag
        length = mean = square = 0.0
        if column_table.size:
            for j in range(width):
                matrix[i, j] = value = matrix[i, j] - real * upper[j] - imag * turned[j]
                length += value * value
                mean += column_table[1, j] * abs(value)
                square += column_table[2, j] * (value * value)
            sums[1, i], sums[2, i] = row_table[1, i] * mean, row_table[2, i] * square
        elif parts == 2:
            for j in range(width):
                matrix[i, j] = value = matrix[i, j] - real * upper[j] - imag * turned[j]
                length += value * value
        else:
            for j in range(width):
                matrix[i, j] = value = matrix[i, j] - real * upper[j]
                length += value * value
        sums[0, i] = length


class _Panel(NamedTuple):
    """Some pivots that are eliminated together, and their parts of the two factors."""

    rows: Numbers
    columns: Numbers
    lower: NDArray[Any]
    upper: NDArray[Any]


def _eliminate_panels(state: Elimination, threshold: PivotThreshold) -> int:
    """Find the first pivots of a large block, with one matrix product per panel; their number.

    A panel's rows are the pivots of a narrow random sketch of the block. The sketch is updated
    apart from the block, so that one thread can choose the next rows while the others subtract
    the last panel.
    """
    matrix, lower = as_numbers(state.matrix, state.parts), as_numbers(state.lower, state.parts)
    rng = np.random.default_rng(0)
    slices = even_slices(len(matrix), matrix.nbytes // _SLICE_BYTES)
    # Plain signs would cancel the equal columns of a symmetric function.
    factors = rng.choice([-1.0, 1.0], matrix.shape[1]) * rng.uniform(0.5, 1, matrix.shape[1])
    sketch = np.vstack(parallel_map(lambda part: _sketch_of(matrix[part], factors), slices))

    def subtract(panel: _Panel, place: slice, part: slice) -> None:
        matrix[part] -= panel.lower[part] @ panel.upper
        lower[part, place] = panel.lower[part]

    def next_rows(panel: _Panel, rank: int) -> Numbers:
        if len(panel.rows) < _PANEL_ROWS // 4 or rank + _PANEL_ROWS >= len(state.rows):
            return panel.rows[:0]
        sketch[:] -= panel.lower @ _sketch_of(panel.upper, factors)
        sketch[panel.rows] = 0
        return _leading_rows(sketch)

    uppers = []
    rank, rows = 0, _leading_rows(sketch)
    while len(rows) and (panel := _panel_among(matrix, rows, threshold)):
        place = slice(rank, rank + len(panel.rows))
        rank = place.stop
        state.rows[place], state.columns[place] = panel.rows, panel.columns
        threshold = threshold._replace(low=threshold.at(rank))
        updates = [partial(subtract, panel, place, part) for part in slices]
        rows = run_beside(partial(next_rows, panel, rank), updates)
        matrix[panel.rows] = 0  # Later panels must leave these rows alone.
        uppers.append((panel.rows, panel.upper))
    for rows, upper in uppers:
        matrix[rows] = upper
    return rank


@kernel
def _sketch_of(matrix: NDArray[Any], factors: Floats) -> NDArray[Any]:
    """Add the columns, times their `factors`, onto those of a sketch in turn."""
    sketch = np.zeros((len(matrix), _SKETCH_COLUMNS), matrix.dtype)
    for i in range(len(matrix)):
        for start in range(0, matrix.shape[1], _SKETCH_COLUMNS):
            entries = matrix[i, start : start + _SKETCH_COLUMNS]
            multipliers = factors[start : start + _SKETCH_COLUMNS]
            for j in range(len(entries)):
                sketch[i, j] += multipliers[j] * entries[j]
    return sketch


def _leading_rows(sketch: NDArray[Any]) -> Numbers:
    return prrlu(sketch, PivotThreshold(0.0, 0.0, 1, 1.0), _PANEL_ROWS).rows


def _panel_among(matrix: NDArray[Any], rows: Numbers, threshold: PivotThreshold) -> _Panel | None:
    """The pivots among some rows of the matrix, or None if there is none."""
    basis = prrlu(matrix[rows], threshold)
    if not (rank := basis.rank):
        return None
    chosen, columns, upper, pivots = basis.rows, basis.columns, basis.upper(), basis.pivots()
    triangle = upper[:, columns] / pivots[:, None]
    inverse, parts = as_floats(np.eye(rank, dtype=matrix.dtype))
    divide_by_unit_lower(inverse, as_floats(triangle.T)[0], parts)
    inverse = as_numbers(inverse, parts).T / pivots
    lower = np.empty((len(matrix), rank), matrix.dtype)

    def solve(part: slice) -> Floats:
        np.matmul(matrix[part].take(columns, axis=1), inverse, out=lower[part])
        return abs(lower[part]).max(axis=0)

    slices = even_slices(len(matrix), 2 * lower.nbytes // _SLICE_BYTES)
    largest = np.max(parallel_map(solve, slices), axis=0)
    # The sketch can hide a row far longer than a pivot's. The panel then ends before that pivot.
    count = int(np.argmax(np.append(largest > 2 * math.sqrt(matrix.shape[1]), True)))
    if not count:
        return None
    rows, lower = rows[chosen[:count]], lower[:, :count]
    lower[rows] = basis.lower[chosen[:count], :count]
    return _Panel(rows, columns[:count], lower, upper[:count])


def interpolation_weights(rows: Numbers, lower: NDArray[Any]) -> NDArray[Any]:
    """The matrix ``lower @ inv(lower[rows])``, which gives every row from the pivot `rows`."""
    floats, parts = as_floats(lower)
    return as_numbers(weights_of_floats(floats, parts, rows), parts)


@exact_kernel
def weights_of_floats(lower: Floats, parts: int, rows: Numbers) -> Floats:
    """The `interpolation_weights`, where the lower factor is the first columns of `lower`."""
    weights = np.empty((len(lower), len(rows) * parts))
    if len(rows) < len(lower):
        copy_scaled(lower, 1.0, weights)
        divide_by_unit_lower(weights, take_rows(lower, rows, weights.shape[1]), parts)
    for k in range(len(rows)):  # Each pivot row gives exactly itself.
        for j in range(weights.shape[1]):
            weights[rows[k], j] = j == k * parts
    return weights


@exact_kernel
def normalized_rows(matrix: Floats, parts: int, rows: Numbers, width: int) -> tuple[Floats, Floats]:
    """``matrix[rows, :width]`` with each row divided by its largest modulus, and those moduli."""
    result = take_rows(matrix, rows, width)
    sizes, moduli = np.empty(len(rows)), np.empty(width // parts)
    for i in range(len(rows)):
        sizes[i] = fill_moduli(result, i, parts, moduli)
        for j in range(width):
            result[i, j] /= sizes[i]
    return result, sizes


@subroutine
def least_squares(residual: Floats, upper: Floats, weighted: Floats, parts: int) -> Floats:
    """The C that minimises ``residual - C @ upper``, by the normal equations, or zeros.

    An elimination fits only the pivot columns. Fitting all of them about halves the error between
    the samples. `upper` is the factor U as `normalized_rows`, which is well conditioned. `weighted`
    is `upper` with the Gram matrix of the columns applied to each row.
    """
    result = product(residual, PLAIN, weighted, ADJOINT, parts)
    if divide_by_gram(result, product(upper, PLAIN, weighted, ADJOINT, parts), parts):
        return result
    return np.zeros((len(result), result.shape[1]))
