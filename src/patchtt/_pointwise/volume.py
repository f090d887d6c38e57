"""How much of a region each pivot stands for, and the sizes of a function that follow from it."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._cross.lu import unit_for
from .._jit import exact_kernel, kernel
from .._threads import each, slices
from .._train.linalg import SLICED, by_rows, times
from .._train.moduli import floats_of, moduli_in

Sizes: TypeAlias = NDArray[np.float64]
"""The largest modulus of a function on a region, its mean modulus and its root mean square."""

LARGEST, MEAN, RMS = range(3)
#: The mean error may be this many times larger, relatively, than the other two.
MEAN_SLACK = 100

_LARGE = 128  # So many pivots are worth a thread.
_IN_CACHE = 2**16


class Volume(NamedTuple):
    """Of the cardinal functions on one side of a bond, on average over that side's points."""

    #: The mean modulus of each, as an estimate.
    means: NDArray[np.float64]
    #: The mean of conj(u) v for each two of them. None if each is a single point.
    gram: NDArray[Any] | None

    def times(self, matrix: NDArray[Any]) -> NDArray[Any]:
        """The Gram matrix applied to each block of a matrix whose rows are (index, pivot)."""
        blocks = matrix.reshape(-1, len(self.means), matrix.shape[1])
        if self.gram is None:
            return (self.means[:, None] * blocks).reshape(matrix.shape)
        if len(self.means) < _LARGE:
            return (self.gram @ blocks).reshape(matrix.shape)
        result, gram = np.empty(blocks.shape, np.result_type(self.gram, matrix)), self.gram
        each(lambda k: np.matmul(gram, blocks[k], out=result[k]), range(len(blocks)))
        return result.reshape(matrix.shape)

    def along(self, matrix: NDArray[Any]) -> NDArray[Any]:
        """The Gram matrix applied to each row of a matrix."""
        return matrix * self.means if self.gram is None else matrix @ self.gram.T

    def across(self, dim: int) -> NDArray[np.float64]:
        """The means and the mean squares, as two rows, of each (index, pivot) of a site."""
        if self.gram is None:
            return np.tile(self.means / dim, (2, dim))
        result = np.empty((2, dim * len(self.means)))
        _spread(self.means, self.gram.diagonal(), result)
        return result

    def after(self, weights: NDArray[Any]) -> "Volume":
        """The volume one site on. `weights` writes each (index, pivot) through the new pivots."""
        width = weights.shape[1]
        gram = times(weights.conj().T, self.times(weights))
        room = np.zeros(2 * width)
        _handed_on(*floats_of(weights), self.means, gram, room, room.view(np.int64))
        return Volume(room[:width], gram)


@kernel
def _spread(means: NDArray[Any], squares: NDArray[Any], result: NDArray[np.float64]) -> None:
    dim = result.shape[1] // len(means)
    for index in range(dim):
        for k in range(len(means)):
            result[0, index * len(means) + k] = means[k] / dim
            result[1, index * len(means) + k] = abs(squares[k].real) / dim


@kernel
def _handed_on(
    weights: NDArray[np.float64],
    parts: int,
    before: NDArray[Any],
    gram: NDArray[Any],
    room: NDArray[np.float64],
    bits: NDArray[np.int64],
) -> None:
    """`room` holds zeros. It gets the means of the new pivots, and then one row's moduli.

    The `gram` matrix goes from a sum over the indices of the site to their mean.
    """
    width, part = len(gram), len(before) / len(weights)
    for i in range(width):
        for j in range(width):
            gram[i, j] *= part
    moduli, ordered = room[width:], bits[width:]
    for i in range(len(weights)):
        moduli_in(weights[i], parts, moduli, ordered)
        total = 0.0
        for j in range(width):
            total += moduli[j]
        # Moduli alone would grow from site to site, so no pivot hands on more than it has.
        share = before[i % len(before)] * part / max(total, 1.0)
        for j in range(width):
            room[j] += share * moduli[j]
    for j in range(width):
        room[j] = min(room[j], math.sqrt(abs(gram[j, j].real)))


WHOLE = Volume(np.ones(1), np.ones((1, 1)))
"""At an end of the chain."""


@exact_kernel
def excess(sizes: NDArray[Any], allowed: NDArray[Any]) -> float:
    """The largest ratio of a size to its allowance, or NaN if there is one."""
    largest = 0.0
    for k in range(len(sizes)):
        ratio = sizes[k] / allowed[k] if sizes[k] else 0.0
        if math.isnan(ratio) or ratio > largest:
            largest = ratio
    return largest


def rms_at(block: NDArray[Any], largest: float, left: Volume, right: Volume) -> float:
    """Of the function that has the values `block` at the (index, pivot) rows and the columns."""
    unit, blocks = unit_for(largest), block.reshape(-1, len(left.means), block.shape[1])

    def square(indices: slice) -> complex:
        own = blocks[indices].reshape(-1, block.shape[1]) * unit
        return np.vdot(left.times(own), right.along(own))

    squares = each(square, slices(len(blocks), block.size // _IN_CACHE))
    return math.sqrt(abs(sum(squares)) / len(blocks)) / unit


def sizes_of(values: NDArray[Any]) -> Sizes:
    """From all values of a region."""
    if values.size > _IN_CACHE and len(values) > 1:
        parts = np.array_split(values, min(len(values), -(-values.size // _IN_CACHE)))
        (tops, means, roots), shares = (
            np.transpose(list(map(sizes_of, parts))),
            [len(p) / len(values) for p in parts],
        )
        return np.array([tops.max(), means @ shares, math.hypot(*roots * np.sqrt(shares))])
    if values.size > _IN_CACHE:
        return sizes_of(values[0])
    moduli = abs(values).ravel()
    largest = float(moduli.max())
    unit = 1.0 if moduli.dtype == float and 1e-100 < largest < 1e100 else largest or 1.0
    moduli = moduli if unit == 1 else moduli / unit
    mean, rms = moduli.sum() / len(moduli), math.sqrt(moduli @ moduli / len(moduli))
    return np.array([largest, unit * mean, unit * rms])


def rough_from(
    values: NDArray[Any], down: NDArray[np.float64], along: NDArray[np.float64]
) -> Sizes:
    """The sizes of a function with these values, if its terms neither add up nor cancel.

    `down` and `along` are the volumes of the rows and the columns, from `Volume.across`.
    """
    if values.size < SLICED:
        return _rough_of(values, down, along)
    parts = by_rows(lambda part: _rough_of(values[part], down[:, part], along), values)
    tops, means, roots = zip(*parts, strict=True)
    return np.array([max(tops), sum(means), math.hypot(*roots)])


def _rough_of(values: NDArray[Any], down: NDArray[np.float64], along: NDArray[np.float64]) -> Sizes:
    room = np.empty(3 + 2 * len(values) + values.shape[1])
    _rough(*floats_of(values), down, np.ascontiguousarray(along), room, room.view(np.int64))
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
