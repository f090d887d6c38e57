"""The max norm, the mean modulus and the root mean square of values, at any scale.

The first part defines these three norms and computes them, and the second finds the largest moduli
in the rows and columns of a matrix. The kernels pass over a matrix once. numpy would take several
passes, and give up the interpreter's lock for each. With two threads at work, getting it back often
costs more than a pass over a small matrix.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._util.jit import exact_kernel, kernel
from .dense import IN_CACHE_ENTRIES, map_row_slices
from .floats import as_floats

LARGEST, MEAN, RMS = range(3)  # The places of the norms in a `NormArray`.
STEPWISE_RMS = 3  # The place of one more, in the result of `weighted_norms_of_floats`.
MEAN_SLACK = 100  # The mean error may be this many times larger, relatively, than the other two.
MEAN_MARGIN = 0.5  # A mean error that is only sampled must stay below this share of its bound.

NormArray: TypeAlias = NDArray[np.float64]
"""The largest modulus of a function on a region, its mean modulus and its root mean square."""

MaxModuli: TypeAlias = tuple[NDArray[np.float64], NDArray[np.float64], float]
"""The largest modulus in each row of a matrix, in each column, and in all."""


def norms_of_values(values: NDArray[Any]) -> NormArray:
    """The three norms of a function, from all its values on a region."""
    if values.size > IN_CACHE_ENTRIES:
        if len(values) == 1:
            return norms_of_values(values[0])
        parts = np.array_split(values, min(len(values), math.ceil(values.size / IN_CACHE_ENTRIES)))
        shares = [len(part) / len(values) for part in parts]
        maxima, means, roots = np.transpose([norms_of_values(part) for part in parts])
        return np.array([maxima.max(), means @ shares, math.hypot(*roots * np.sqrt(shares))])
    moduli = abs(values).ravel()
    largest = float(moduli.max())
    unit = 1.0
    if largest and not (moduli.dtype == float and 1e-100 < largest < 1e100):
        unit = largest  # The squares could leave the range.
        moduli = moduli / unit
    mean = moduli.sum() / len(moduli)
    rms = math.sqrt(moduli @ moduli / len(moduli))
    return np.array([largest, unit * mean, unit * rms])


def weighted_norms(
    values: NDArray[Any], down: NDArray[np.float64], along: NDArray[np.float64]
) -> NormArray:
    """Estimates of the norms of the sum of ``values[i, j] * u_i * v_j`` over i and j.

    `down` and `along` each have two rows: the mean moduli and the mean squares of the cardinal
    functions u_i and v_j. The estimates assume that the terms neither add up nor cancel.
    """
    return weighted_norms_of_floats(*as_floats(values), down, along)[:STEPWISE_RMS]


@kernel
def weighted_norms_of_floats(
    floats: NDArray[np.float64], parts: int, down: NDArray[np.float64], along: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The `weighted_norms`, and then the root mean square if the u_i and v_j were step functions.

    Each row's squares are taken relative to its largest modulus, so that they stay in range.
    """
    moduli = np.empty(floats.shape[1] // parts)
    maxima = np.empty(len(floats))
    squares = np.empty((2, len(floats)))
    mean = 0.0
    for i in range(len(floats)):
        maxima[i] = fill_moduli(floats, i, parts, moduli)
        factor = 1 / max(maxima[i], 1e-300)
        row_mean = row_square = row_steps = 0.0
        for j in range(len(moduli)):
            row_mean += along[0, j] * moduli[j]
            moduli[j] *= factor
        for j in range(len(moduli)):
            row_square += along[1, j] * moduli[j] ** 2
            row_steps += along[0, j] * moduli[j] ** 2
        mean += down[0, i] * row_mean
        squares[0, i], squares[1, i] = down[1, i] * row_square, down[0, i] * row_steps
    largest = _maximum(maxima)
    unit = max(largest, 1e-300)
    for i in range(len(floats)):  # In one loop with the next, the compiler might square `unit`.
        maxima[i] = max(maxima[i], 1e-300) / unit
    square = steps = 0.0
    for i in range(len(floats)):
        square += maxima[i] ** 2 * squares[0, i]
        steps += maxima[i] ** 2 * squares[1, i]
    result = np.empty(4)
    result[LARGEST], result[MEAN] = largest, mean
    result[RMS], result[STEPWISE_RMS] = unit * math.sqrt(square), unit * math.sqrt(steps)
    return result


@exact_kernel
def excess(sizes: NDArray[Any], allowed: NDArray[Any]) -> float:
    """The largest ratio of a size to its allowance, or NaN if there is one. 0 / 0 counts as 0."""
    largest = 0.0
    for k in range(len(allowed)):
        ratio = sizes[k] / allowed[k] if sizes[k] else 0.0
        if math.isnan(ratio) or ratio > largest:
            largest = ratio
    return largest


def row_max_moduli(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """The largest modulus in each row of a matrix."""
    return max_moduli(matrix)[0]


def max_moduli(matrix: NDArray[Any], fitted: NDArray[Any] | None = None) -> MaxModuli:
    """The largest moduli of `matrix`, or of ``matrix - fitted``, which then overwrites `fitted`."""
    if matrix.size < 2 * IN_CACHE_ENTRIES:
        return max_moduli_of_floats(*as_floats(_difference(matrix, fitted)))

    def of_slice(part: slice) -> MaxModuli:
        block = _difference(matrix[part], None if fitted is None else fitted[part])
        return max_moduli_of_floats(*as_floats(block))

    parts = map_row_slices(of_slice, matrix)
    rows, columns, largest = zip(*parts, strict=True)
    return np.concatenate(rows), np.max(columns, axis=0), float(np.max(largest))


def _difference(matrix: NDArray[Any], fitted: NDArray[Any] | None) -> NDArray[Any]:
    return matrix if fitted is None else np.subtract(matrix, fitted, out=fitted)


@exact_kernel
def max_moduli_of_floats(floats: NDArray[np.float64], parts: int) -> MaxModuli:
    """`max_moduli` for kernels."""
    height, width = len(floats), floats.shape[1] // parts
    rows = np.empty(height)
    columns = np.zeros(width)
    moduli = np.empty(width)
    for i in range(height):
        rows[i] = fill_moduli(floats, i, parts, moduli)
        for j in range(width):
            columns[j] = np.maximum(columns[j], moduli[j])
    for j in range(width):
        # The squares of a tiny complex column may have underflowed unnoticed beside larger ones.
        if parts == 2 and columns[j] < 2.0**-450:
            columns[j] = 0
            for i in range(height):
                real, imaginary = floats[i, 2 * j], floats[i, 2 * j + 1]
                if real != 0 or imaginary != 0:
                    columns[j] = max(columns[j], math.hypot(real, imaginary))
    return rows, columns, _maximum(rows)


@exact_kernel
def fill_moduli(
    floats: NDArray[np.float64], i: int, parts: int, moduli: NDArray[np.float64]
) -> float:
    """Write the first moduli of row `i` to `moduli`, and return the largest."""
    if parts == 1:
        for j in range(len(moduli)):
            moduli[j] = abs(floats[i, j])
        return _maximum(moduli)
    is_zero = True
    for j in range(len(moduli)):
        real, imaginary = floats[i, 2 * j], floats[i, 2 * j + 1]
        moduli[j] = math.sqrt(real * real + imaginary * imaginary)
        is_zero &= (real == 0) & (imaginary == 0)
    largest = _maximum(moduli)
    if 2.0**-199 <= largest < 2.0**200 or is_zero:
        return largest
    for j in range(len(moduli)):  # The squares may have left the range. This is safe, but slow.
        moduli[j] = math.hypot(floats[i, 2 * j], floats[i, 2 * j + 1])
    return _maximum(moduli)


@exact_kernel
def _maximum(moduli: NDArray[np.float64]) -> float:
    """The largest of some moduli, or NaN if there is one.

    Read as integers, moduli keep their order and NaN comes last. Unlike a maximum of floats that
    keeps NaN, a maximum of integers vectorises, which makes the kernels up to twice as fast.
    """
    largest = np.uint64(0)
    for j in range(len(moduli)):
        largest = max(largest, np.float64(moduli[j]).view(np.uint64))
    return np.uint64(largest).view(np.float64)


@exact_kernel
def top_k(sizes: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """The places of the `count` largest sizes, in falling order, by a stable insertion sort."""
    order = np.empty(min(count, len(sizes)), np.int64)
    for i in range(len(sizes)):
        place = min(i, len(order))
        while place and sizes[order[place - 1]] < sizes[i]:
            if place < len(order):
                order[place] = order[place - 1]
            place -= 1
        if place < len(order):
            order[place] = i
    return order
