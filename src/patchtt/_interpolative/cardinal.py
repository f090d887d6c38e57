"""How much of a region each pivot stands for, and the sizes of a function that follow from it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.dense import matmul
from .._linalg.norms import _IN_CACHE, as_floats, moduli_in
from .._linalg.prrlu import power_of_two_scale
from .._util.jit import kernel
from .._util.threads import even_slices, parallel_map

_LARGE = 128  # So many pivots are worth a thread.


class CardinalWeights(NamedTuple):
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
        parallel_map(lambda k: np.matmul(gram, blocks[k], out=result[k]), range(len(blocks)))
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

    def after(self, weights: NDArray[Any]) -> "CardinalWeights":
        """The volume one site on. `weights` writes each (index, pivot) through the new pivots."""
        width = weights.shape[1]
        gram = matmul(weights.conj().T, self.times(weights))
        room = np.zeros(2 * width)
        _handed_on(*as_floats(weights), self.means, gram, room, room.view(np.int64))
        return CardinalWeights(room[:width], gram)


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


WHOLE = CardinalWeights(np.ones(1), np.ones((1, 1)))
"""At an end of the chain."""


def rms_at(
    block: NDArray[Any], largest: float, left: CardinalWeights, right: CardinalWeights
) -> float:
    """Of the function that has the values `block` at the (index, pivot) rows and the columns."""
    unit, blocks = power_of_two_scale(largest), block.reshape(-1, len(left.means), block.shape[1])

    def square(indices: slice) -> complex:
        own = blocks[indices].reshape(-1, block.shape[1]) * unit
        return np.vdot(left.times(own), right.along(own))

    squares = parallel_map(square, even_slices(len(blocks), block.size // _IN_CACHE))
    return math.sqrt(abs(sum(squares)) / len(blocks)) / unit
