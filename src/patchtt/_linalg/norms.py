"""The largest moduli of a matrix, in one pass.

numpy would take several, and give up the interpreter's lock for each. With two threads at work,
getting it back often costs more than a pass over a small matrix.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._util.jit import exact_kernel, kernel
from .dense import MIN_SLICED_ENTRIES, map_row_slices

MaxModuli: TypeAlias = tuple[NDArray[np.float64], NDArray[np.float64], float]
"""The largest modulus in each row of a matrix, in each column, and in all."""

_NONE = np.zeros((0, 0))


def as_floats(matrix: NDArray[Any]) -> tuple[NDArray[np.float64], int]:
    """A matrix in double precision as floats, and how many of them make one entry."""
    own = np.ascontiguousarray(matrix, complex if matrix.dtype.kind == "c" else float)
    return own.view(float), own.itemsize // 8


def row_max_moduli(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """The largest modulus in each row of a matrix."""
    return max_moduli(matrix)[0]


def max_modulus(matrix: NDArray[Any]) -> float:
    return max_moduli(matrix.T if matrix.flags.f_contiguous else matrix)[2]


def max_moduli(matrix: NDArray[Any], spare: NDArray[Any] | None = None) -> MaxModuli:
    """Of a matrix, or of the matrix less a `spare` one, over which that difference is written."""
    if spare is not None and not (spare.dtype == matrix.dtype and _is_plain(spare)):
        matrix, spare = np.subtract(matrix, spare, out=spare), None
    if matrix.size < MIN_SLICED_ENTRIES:
        return _tops_of(matrix, spare)
    parts = map_row_slices(
        lambda own: _tops_of(matrix[own], None if spare is None else spare[own]), matrix
    )
    rows, columns, largest = zip(*parts, strict=True)
    return np.concatenate(rows), np.max(columns, axis=0), float(np.max(largest))


def top_k(sizes: NDArray[np.float64], count: int) -> NDArray[np.int64]:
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


def _tops_of(matrix: NDArray[Any], spare: NDArray[Any] | None) -> MaxModuli:
    (floats, parts), (height, width) = as_floats(matrix), matrix.shape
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


NormArray: TypeAlias = NDArray[np.float64]
"""The largest modulus of a function on a region, its mean modulus and its root mean square."""

LARGEST, MEAN, RMS = range(3)
#: The mean error may be this many times larger, relatively, than the other two.
MEAN_SLACK = 100
_IN_CACHE = 2**16


@exact_kernel
def excess(sizes: NDArray[Any], allowed: NDArray[Any]) -> float:
    """The largest ratio of a size to its allowance, or NaN if there is one."""
    largest = 0.0
    for k in range(len(sizes)):
        ratio = sizes[k] / allowed[k] if sizes[k] else 0.0
        if math.isnan(ratio) or ratio > largest:
            largest = ratio
    return largest


def norms_of_values(values: NDArray[Any]) -> NormArray:
    """From all values of a region."""
    if values.size > _IN_CACHE and len(values) > 1:
        parts = np.array_split(values, min(len(values), -(-values.size // _IN_CACHE)))
        (tops, means, roots), shares = (
            np.transpose(list(map(norms_of_values, parts))),
            [len(p) / len(values) for p in parts],
        )
        return np.array([tops.max(), means @ shares, math.hypot(*roots * np.sqrt(shares))])
    if values.size > _IN_CACHE:
        return norms_of_values(values[0])
    moduli = abs(values).ravel()
    largest = float(moduli.max())
    unit = 1.0 if moduli.dtype == float and 1e-100 < largest < 1e100 else largest or 1.0
    moduli = moduli if unit == 1 else moduli / unit
    mean, rms = moduli.sum() / len(moduli), math.sqrt(moduli @ moduli / len(moduli))
    return np.array([largest, unit * mean, unit * rms])


def weighted_norms(
    values: NDArray[Any], down: NDArray[np.float64], along: NDArray[np.float64]
) -> NormArray:
    """The sizes of a function with these values, if its terms neither add up nor cancel.

    `down` and `along` are the volumes of the rows and the columns, from `Volume.across`.
    """
    if values.size < MIN_SLICED_ENTRIES:
        return _rough_of(values, down, along)
    parts = map_row_slices(lambda part: _rough_of(values[part], down[:, part], along), values)
    tops, means, roots = zip(*parts, strict=True)
    return np.array([max(tops), sum(means), math.hypot(*roots)])


def _rough_of(
    values: NDArray[Any], down: NDArray[np.float64], along: NDArray[np.float64]
) -> NormArray:
    room = np.empty(3 + 2 * len(values) + values.shape[1])
    _rough(*as_floats(values), down, np.ascontiguousarray(along), room, room.view(np.int64))
    return room[:3].copy()


@kernel
def _rough(
    floats: NDArray[np.float64],
    parts: int,
    down: NDArray[Any],
    along: NDArray[np.float64],
    room: NDArray[np.float64],
    bits: NDArray[np.int64],
) -> None:
    """`room` gets the sizes, each row's top and relative mean square, and one row's moduli."""
    height = len(floats)
    moduli, ordered = room[3 + 2 * height :], bits[3 + 2 * height :]
    bits[0], room[1] = 0, 0.0
    for i in range(height):
        bits[3 + i] = moduli_in(floats[i], parts, moduli, ordered)
        bits[0] = max(bits[0], bits[3 + i])
        unit, mean, square = 1 / max(room[3 + i], 1e-300), 0.0, 0.0
        for j in range(len(moduli)):
            mean += along[0, j] * moduli[j]
            moduli[j] *= unit
        for j in range(len(moduli)):
            square += along[1, j] * moduli[j] ** 2
        room[1] += down[0, i] * mean
        room[3 + height + i] = down[1, i] * square
    largest, square = max(room[0], 1e-300), 0.0
    for i in range(height):
        room[3 + i] = max(room[3 + i], 1e-300) / largest
    for i in range(height):
        square += room[3 + i] ** 2 * room[3 + height + i]
    room[2] = largest * math.sqrt(square)
