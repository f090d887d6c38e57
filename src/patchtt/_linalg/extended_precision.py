"""Matrix products and an interpolative decomposition with more digits than a double has.

The product is the error-free splitting of Ozaki, Ogita, Oishi and Rump, and costs a few plain
products. Each factor is cut into slices whose entries have so few bits that BLAS multiplies two
slices without rounding. Only the products of the small remainders are rounded.

The decomposition is Gauss-Jordan elimination with complete pivoting, in double-double arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._util.jit import exact_kernel

Dense: TypeAlias = NDArray[Any]

EPS = 2.0**-53
#: The unit roundoff of `ozaki_product` with 0, 1 and 2 slices.
UNIT_ROUNDOFFS = (EPS, 2.0**-73, 2.0**-94)
MAX_SLICES = len(UNIT_ROUNDOFFS) - 1
#: What `interpolating_rows` takes for rounding noise, relative to the largest entry of a column.
NOISE_LEVEL = 8 * UNIT_ROUNDOFFS[MAX_SLICES]
_SPLITTER = 2.0**27 + 1  # Multiplying by it splits a double into two halves of 26 bits.


class DoubleDouble(NamedTuple):
    """An array as the unevaluated sum of its nearest doubles and of what those leave out."""

    high: Dense
    low: Dense | None = None

    def map(self, function: Callable[[Dense], Dense]) -> "DoubleDouble":
        """Apply an exact linear `function`, such as a transposition, to both parts."""
        return DoubleDouble(function(self.high), None if self.low is None else function(self.low))

    def reshape(self, *shape: int) -> "DoubleDouble":
        return self.map(lambda part: part.reshape(shape))

    def transpose(self, *axes: int) -> "DoubleDouble":
        return self.map(lambda part: part.transpose(axes))


def concatenated(parts: Sequence[DoubleDouble], axis: int) -> DoubleDouble:
    """The `parts` joined along an `axis`."""
    lows = [np.zeros_like(high) if low is None else low for high, low in parts]
    return DoubleDouble(np.concatenate([p.high for p in parts], axis), np.concatenate(lows, axis))


def ozaki_product(first: DoubleDouble, second: DoubleDouble, slices: int) -> DoubleDouble:
    """``first @ second``, with each factor cut into 0, 1 or 2 exact `slices` and a remainder.

    The error is about ``UNIT_ROUNDOFFS[slices]`` times the largest terms of the row and column.
    """
    if not slices:
        return DoubleDouble(first.high @ second.high)
    # A term may be a tiny entry times a huge one, so the inner index is equilibrated first.
    scales = np.ldexp(1.0, np.frexp(abs(first.high).max(axis=0) + 2.0**-600)[1])
    first = first.map(lambda part: part / scales)
    second = second.map(lambda part: part * scales[:, None])
    bits = (51 - len(scales).bit_length()) // 2  # A sum of products of slices then fits a double.
    a, a_remainders = _split(first, 1, bits, slices)
    b, b_remainders = _split(second, 0, bits, slices)
    rounded = a[0] @ b_remainders[-1] + a_remainders[-1] @ second.high
    if slices == 1:
        return _two_sum(a[0] @ b[0], rounded)
    high, low = _two_sum(a[0] @ b[0], a[0] @ b[1] + a[1] @ b[0])
    return _two_sum(high, low + (rounded + a[1] @ b_remainders[0]))


def _split(
    matrix: DoubleDouble, axis: int, bits: int, count: int
) -> tuple[list[Dense], list[Dense]]:
    """The leading `count` slices of `bits` bits each, and the remainder after each of them.

    Adding and subtracting a large shift rounds all entries along `axis` to multiples of one unit.
    """
    rest = matrix.high
    shift = np.ldexp(0.75, np.frexp(abs(rest).max(axis=axis, keepdims=True))[1] + 54 - bits)
    if rest.dtype.kind == "c":
        shift = shift * (1 + 1j)
    slices, remainders = [], []
    for _ in range(count):
        slices.append((rest + shift) - shift)
        rest = rest - slices[-1]
        remainders.append(rest if matrix.low is None else rest + matrix.low)
        shift = shift * 2.0**-bits
    return slices, remainders


def _two_sum(first: Dense, second: Dense) -> DoubleDouble:
    """A sum and its exact rounding error."""
    total = first + second
    part = total - first
    return DoubleDouble(total, (first - (total - part)) + (second - part))


def interpolating_rows(matrix: DoubleDouble) -> tuple[NDArray[np.int64], Dense]:
    """Some rows, and weights with ``matrix == weights @ matrix[rows]`` up to `NOISE_LEVEL`.

    That holds before the weights are rounded to doubles, which changes each relative to itself.
    """
    scales = np.ldexp(1.0, np.frexp(abs(matrix.high).max(axis=0))[1])
    low = np.zeros_like(matrix.high) if matrix.low is None else matrix.low
    high, low = (np.ascontiguousarray(part / scales) for part in (matrix.high, low))
    parts = 2 if high.dtype.kind == "c" else 1
    rows, columns = np.full((2, len(high)), -1)
    scratch = np.zeros((2, parts, 2, parts * len(scales)))
    rank = _gauss_jordan(high.view(float), low.view(float), rows, columns, *scratch)
    weights = high[:, columns[:rank]]
    weights[rows[:rank]] = np.eye(rank)
    return rows[:rank], weights


# In the kernels below, a complex entry is two neighbouring numbers. A *pair of rows* holds a row
# and, if it is complex, i times that row. Its axes are (times 1 or i, high or low part, number).


@exact_kernel
def _gauss_jordan(
    high: Dense, low: Dense, rows: Dense, columns: Dense, pivot_row: Dense, normalised: Dense
) -> int:
    """Eliminate in place down to `NOISE_LEVEL`, list the pivots' `rows` and `columns`, count them.

    In each other row, the column of a pivot ends up with the weight of that pivot's row. The last
    two arguments are room for pairs of rows.
    """
    (height, width), parts = high.shape, len(pivot_row)
    is_open_row, is_open = np.ones(height), np.ones(width)
    for rank in range(height):
        largest, row, start = NOISE_LEVEL, -1, 0
        for i in range(height):
            for j in range(width if is_open_row[i] else 0):
                if abs(high[i, j]) * is_open[j] > largest:
                    largest, row, start = abs(high[i, j]), i, j - j % parts
        if row < 0:
            return rank
        rows[rank], columns[rank] = row, start // parts
        is_open_row[row] = is_open[start] = is_open[start + parts - 1] = 0.0
        for j in range(width):
            pivot_row[0, 0, j], pivot_row[0, 1, j] = high[row, j], low[row, j]
        _normalise(pivot_row, start, normalised)
        for i in range(height):
            if is_open_row[i]:
                real, imaginary = _taken(high[i], low[i], start, parts)
                _add_multiple(high[i], low[i], -real[0], -real[1], normalised[0])
                _add_multiple(high[i], low[i], -imaginary[0], -imaginary[1], normalised[-1])
    return height


@exact_kernel
def _taken(high: Dense, low: Dense, start: int, parts: int) -> Any:
    """Set an entry to zero, and give the high and low halves of its real and imaginary parts."""
    last = start + parts - 1
    entry = (high[start], low[start]), ((parts - 1) * high[last], (parts - 1) * low[last])
    high[start] = low[start] = high[last] = low[last] = 0.0
    return entry


@exact_kernel
def _normalise(row: Dense, start: int, result: Dense) -> None:
    """Divide a `row` by its pivot at `start`, with -1 in the pivot's own place, into a pair."""
    parts = len(row)
    _write_times_i(row)
    # The reciprocal in doubles, and its correction by one Newton step, from the pivot times it.
    rough = 1 / complex(row[0, 0, start], (parts - 1) * row[0, 0, start + parts - 1])
    _write_multiple(result[0], rough, 0j, row)
    real, imaginary = _taken(result[0, 0], result[0, 1], start, parts)
    correction = rough * complex((1 - real[0]) - real[1], -imaginary[0] - imaginary[1])
    _taken(row[0, 0], row[0, 1], start, parts)
    row[0, 0, start] = -1.0
    _write_times_i(row)
    _write_multiple(result[0], rough, correction, row)
    _write_times_i(result)


@exact_kernel
def _write_times_i(pair: Dense) -> None:
    """Complete a pair of rows from its first."""
    for j in range(0, pair.shape[2] if len(pair) == 2 else 0, 2):
        for k in range(2):
            pair[1, k, j], pair[1, k, j + 1] = -pair[0, k, j + 1], pair[0, k, j]


@exact_kernel
def _write_multiple(result: Dense, factor: complex, factor_low: complex, pair: Dense) -> None:
    """Write a complex multiple of the row of a `pair` into the two lines of the `result`."""
    for j in range(result.shape[1]):
        result[0, j] = result[1, j] = 0.0
    _add_multiple(result[0], result[1], factor.real, factor_low.real, pair[0])
    _add_multiple(result[0], result[1], factor.imag, factor_low.imag, pair[-1])


@exact_kernel
def _add_multiple(high: Dense, low: Dense, factor: float, factor_low: float, row: Dense) -> None:
    """Add a real multiple of a `row`, whose two lines are its high and its low parts."""
    if factor == 0:
        return
    a_top = _SPLITTER * factor - (_SPLITTER * factor - factor)
    a_rest = factor - a_top
    for j in range(len(high)):
        b = row[0, j]
        b_top = _SPLITTER * b - (_SPLITTER * b - b)
        b_rest = b - b_top
        product = factor * b
        error = ((a_top * b_top - product) + a_top * b_rest + a_rest * b_top) + a_rest * b_rest
        total = high[j] + product
        part = total - high[j]
        rest = (high[j] - (total - part)) + (product - part)
        rest += low[j] + (error + factor * row[1, j] + factor_low * b)
        high[j] = total + rest
        low[j] = rest - (high[j] - total)
