"""The weights of the cardinal functions on one side of a bond, and their passage along a train.

The package's docstring defines them. If a core W writes each (index s, old pivot k) through the new
pivots, the new cardinal functions are u'_j(x, s) = sum_k u_k(x) W[s, k, j]. Their Gram matrix is
therefore the mean over s of W[s]^H G W[s].
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.dense import matmul
from .._linalg.norms import IN_CACHE_ENTRIES, as_floats, fill_moduli
from .._linalg.prrlu import power_of_two_scale
from .._util.jit import kernel
from .._util.threads import even_slices, parallel_map

_MIN_THREADED_PIVOTS = 128  # A product with a smaller Gram matrix is not worth a thread.


class CardinalWeights(NamedTuple):
    """Averages of the cardinal functions on one side of a bond, over the points of that side."""

    #: An estimate of the mean modulus of each function.
    means: NDArray[np.float64]
    #: The mean of conj(u_i) u_k, or None if each function is 1 at a single point and otherwise 0.
    gram: NDArray[Any] | None

    def gram_on_prefixes(self, matrix: NDArray[Any]) -> NDArray[Any]:
        """The Gram matrix applied to the pivot of a matrix with axes ((index, pivot), column)."""
        blocks = matrix.reshape(-1, len(self.means), matrix.shape[1])
        gram = np.diag(self.means) if self.gram is None else self.gram
        if len(self.means) < _MIN_THREADED_PIVOTS:
            return (gram @ blocks).reshape(matrix.shape)
        result = np.empty(blocks.shape, np.result_type(gram, matrix))
        parallel_map(lambda k: np.matmul(gram, blocks[k], out=result[k]), range(len(blocks)))
        return result.reshape(matrix.shape)

    def gram_on_suffixes(self, matrix: NDArray[Any]) -> NDArray[Any]:
        """The Gram matrix applied to the pivot of a matrix with axes (row, pivot)."""
        return matrix * self.means if self.gram is None else matrix @ self.gram.T

    def volumes(self, dim: int = 1) -> NDArray[np.float64]:
        """The mean moduli and the mean squares, as two rows, of each (index, pivot).

        The index belongs to one more site of size `dim`, which divides each pivot's volume.
        """
        return _divided(self.means, self.means if self.gram is None else self.gram.diagonal(), dim)

    def after(self, weights: NDArray[Any]) -> "CardinalWeights":
        """Those of the next bond, for a core of `weights` with axes ((index, pivot), new pivot)."""
        gram = matmul(weights.conj().T, self.gram_on_prefixes(weights))
        gram *= len(self.means) / len(weights)
        return CardinalWeights(_next_means(*as_floats(weights), self.means, gram), gram)


#: At an end of the chain there is one empty pivot, whose cardinal function is 1.
CHAIN_END = CardinalWeights(np.ones(1), np.ones((1, 1)))


def interpolant_rms(
    block: NDArray[Any], largest: float, left: CardinalWeights, right: CardinalWeights
) -> float:
    """The exact root mean square of the function that interpolates `block`.

    The block has axes ((index, left pivot), right pivot). Its `largest` modulus serves to keep the
    squares in range.
    """
    unit = power_of_two_scale(largest)
    by_index = block.reshape(-1, len(left.means), block.shape[1])

    def square(indices: slice) -> complex:
        part = by_index[indices].reshape(-1, block.shape[1]) * unit
        return np.vdot(left.gram_on_prefixes(part), right.gram_on_suffixes(part))

    squares = parallel_map(square, even_slices(len(by_index), block.size // IN_CACHE_ENTRIES))
    return math.sqrt(abs(sum(squares)) / len(by_index)) / unit


@kernel
def _divided(means: NDArray[Any], squares: NDArray[Any], dim: int) -> NDArray[np.float64]:
    """`dim` copies of the volumes, each a `dim`-th as large. Every bond calls this four times."""
    result = np.empty((2, dim * len(means)))
    for index in range(dim):
        for k in range(len(means)):
            result[0, index * len(means) + k] = means[k] / dim
            result[1, index * len(means) + k] = abs(squares[k].real) / dim
    return result


@kernel
def _next_means(
    weights: NDArray[np.float64], parts: int, means: NDArray[Any], gram: NDArray[Any]
) -> NDArray[np.float64]:
    """Estimate the mean moduli at the next bond, whose `gram` matrix is known.

    The triangle inequality gives sum_k m_k |W[s, k, j]|, averaged over s. That bound would grow
    from site to site, so no pivot hands on more than its volume, and no mean exceeds its root mean
    square. `weights` and `parts` come from `as_floats`.
    """
    width, fraction = len(gram), len(means) / len(weights)
    result, moduli = np.zeros(width), np.empty(width)
    for i in range(len(weights)):
        fill_moduli(weights[i], parts, moduli)
        total = 0.0
        for j in range(width):
            total += moduli[j]
        share = means[i % len(means)] * fraction / max(total, 1.0)
        for j in range(width):
            result[j] += share * moduli[j]
    for j in range(width):
        result[j] = min(result[j], math.sqrt(abs(gram[j, j].real)))
    return result
