"""One bond: the moments of the cardinal functions on its two sides, and its truncation.

The truncation is an interpolative decomposition A = W A[I] + S of the bond's values. A prrLU picks
the rows I, and stops once the residual S is small in three norms that are estimated from the
volumes of the pivots. A least-squares refit of W then spreads the residual over all columns, and
the Gram matrices of the cardinal functions measure what is left. The package's docstring defines
these terms. The file has `CardinalWeights` first, and then the `Block` of values with its cut.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import checked_finite
from .._linalg.dense import IN_CACHE_ENTRIES, map_row_slices, matmul
from .._linalg.norms import (
    LARGEST,
    RMS,
    NormArray,
    as_floats,
    excess,
    fill_moduli,
    max_moduli,
    weighted_norms,
)
from .._linalg.prrlu import NormBounds, Side, power_of_two_scale, prrlu
from .._util.jit import kernel
from .._util.threads import cached_property, even_slices, parallel_map

_MIN_THREADED_PIVOTS = 128  # A product with a smaller Gram matrix is not worth a thread.
_NEGLIGIBLE = 1 / 30  # A residual below this share of its allowance is not refitted or measured.
_MIN_REFIT_RANK = 8  # A smaller bond gains too little from a refit.
_PEAK_TO_RMS = 10  # The largest entry of a residual is about this factor above its rms.
_MAX_GAIN = 5.0  # An estimate from volumes is not corrected upwards by more than this factor,
_MIN_GAIN = np.array([0.15, 0.2, 0.03])  # nor expected to fall by more than these.


class CardinalWeights:
    """Averages of the cardinal functions on one side of a bond, over the points of that side.

    `means` estimates the mean modulus of each function. `gram` is the mean of conj(u_i) u_k, or
    None if each function is 1 at a single point and otherwise 0. The `volumes` follow from these.
    """

    def __init__(
        self, means: NDArray[np.float64], gram: Any, volumes: NDArray[np.float64] | None = None
    ) -> None:
        self.means, self.gram, self._volumes = means, gram, volumes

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
        volumes = self._volumes
        if volumes is None:
            squares = self.means if self.gram is None else abs(self.gram.diagonal().real)
            volumes = np.array([self.means, squares])
        return volumes if dim == 1 else _divided(volumes, dim)

    def after(self, weights: NDArray[Any]) -> "CardinalWeights":
        """Those of the next bond, for a core of `weights` with axes ((index, pivot), new pivot).

        With these weights W, the new cardinal functions are u'_j(x, s) = sum_k u_k(x) W[s, k, j].
        Their Gram matrix is therefore the mean over the index s of W[s]^H G W[s].
        """
        gram = matmul(weights.conj().T, self.gram_on_prefixes(weights))
        gram *= len(self.means) / len(weights)
        volumes = np.empty((2, len(gram)))
        _fill_volumes(*as_floats(weights), self.means, as_floats(gram)[0], volumes)
        return CardinalWeights(volumes[0], gram, volumes)


#: At an end of the chain there is one empty pivot, whose cardinal function is 1.
CHAIN_END = CardinalWeights(np.ones(1), np.ones((1, 1)), np.ones((2, 1)))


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

    if block.size < 2 * IN_CACHE_ENTRIES:
        total = square(slice(None))
    else:
        total = sum(
            parallel_map(square, even_slices(len(by_index), block.size // IN_CACHE_ENTRIES))
        )
    return math.sqrt(abs(total) / len(by_index)) / unit


@kernel
def _divided(volumes: NDArray[np.float64], dim: int) -> NDArray[np.float64]:
    """`dim` copies of the `volumes`, each a `dim`-th as large."""
    count = volumes.shape[1]
    result = np.empty((2, dim * count))
    for index in range(dim):
        for k in range(count):
            result[0, index * count + k] = volumes[0, k] / dim
            result[1, index * count + k] = volumes[1, k] / dim
    return result


@kernel
def _fill_volumes(
    weights: NDArray[np.float64],
    parts: int,
    means: NDArray[np.float64],
    gram: NDArray[np.float64],
    volumes: NDArray[np.float64],
) -> None:
    """Estimate the mean moduli at the next bond, whose `gram` matrix gives the mean squares.

    The triangle inequality gives sum_k m_k |W[s, k, j]|, averaged over s. That bound would grow
    from site to site, so no pivot hands on more than its volume, and no mean exceeds its root mean
    square. Both matrices and `parts` come from `as_floats`.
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
        volumes[1, j] = abs(gram[j, parts * j])
        volumes[0, j] = min(result[j], math.sqrt(volumes[1, j]))


class Cut(NamedTuple):
    """A truncated bond: ``values = weights @ values[rows] + residual``."""

    rows: NDArray[np.int64]
    weights: NDArray[Any]
    residual: NDArray[Any]
    #: The norms of the function that interpolates the residual.
    error: NormArray
    #: The ratio of `error` to the estimate at which the elimination stopped.
    gain: NormArray


class Block:
    """The values at a bond, with axes ((index, left pivot), right pivot).

    `noise` is the rounding error of each value. `left` and `right` belong to the pivots.
    """

    def __init__(
        self,
        values: NDArray[Any],
        noise: NDArray[Any],
        left: CardinalWeights,
        right: CardinalWeights,
    ) -> None:
        self.values, self.noise, self.left, self.right = values, noise, left, right
        row_floors, column_floors, largest = max_moduli(noise)
        checked_finite(largest, values)
        self.rows = Side(row_floors, left.volumes(len(values) // len(left.means)))
        self.columns = Side(column_floors, right.volumes())
        #: The `estimate` of the values.
        self.rough_sizes = self.estimate(values)

    def with_columns(self, values: NDArray[Any], noise: NDArray[Any]) -> "Block":
        """The block with more columns. They have no volume, so only their largest error counts."""
        means, gram = self.right.means, self.right.gram
        added = (0, values.shape[1])
        right = CardinalWeights(np.pad(means, added), None if gram is None else np.pad(gram, added))
        values, noise = np.hstack([self.values, values]), np.hstack([self.noise, noise])
        return Block(values, noise, self.left, right)

    def estimate(self, entries: NDArray[Any]) -> NormArray:
        """The norms of the interpolant of `entries` by volumes alone, which ignore cancellation."""
        return weighted_norms(entries, self.rows.volumes, self.columns.volumes)

    def sizes(self) -> NormArray:
        """The norms of the function that interpolates the values, with an exact rms."""
        largest, mean, _ = self.rough_sizes.tolist()
        rms = interpolant_rms(self.values, largest, self.left, self.right)
        return np.array([largest, min(mean, rms), rms])

    def cut(self, allowed: NormArray, gain: NormArray, cap: float) -> Cut | None:
        """Truncate to an error of about `allowed`, given a guess at the `gain` of the result.

        Returns None if that takes more than `cap` rows.
        """
        bounds = NormBounds(allowed / gain, self.rows, self.columns, self.rough_sizes.item(LARGEST))
        basis = prrlu(self.values, bounds, cap)
        if not basis.converged:
            return None
        residual, correction = _Residual(self, basis.residual()), None
        error = estimate = residual.estimate
        if excess(estimate, allowed) > _NEGLIGIBLE:
            if basis.rank >= _MIN_REFIT_RANK and all(allowed.tolist()):
                change = basis.refit(partial(self._refit_metric, allowed))
                refitted = residual.minus(matmul(change, basis.upper()))
                if refitted.is_below(residual, allowed):
                    correction, residual = change, refitted
            error = residual.sizes
            gain = np.minimum(
                np.maximum(error / np.maximum(estimate, 1e-300), _MIN_GAIN), _MAX_GAIN
            )
        return Cut(basis.rows, basis.weights(correction), residual.values, error, gain)

    def _refit_metric(self, allowed: NormArray, rows: NDArray[Any]) -> NDArray[Any]:
        """Weigh each column by its volume, for the rms, and as a point, for the largest error.

        The fit minimises (rms / allowed rms)^2 + (largest / allowed largest)^2, in which the
        largest error is taken to be `_PEAK_TO_RMS` times the root mean square of a row's entries.
        """
        as_point = min(_PEAK_TO_RMS * allowed[RMS] / allowed[LARGEST], 1e3) ** 2 / rows.shape[1]
        weighted = self.right.gram_on_suffixes(rows) + as_point * rows
        # The cardinal functions may be complex where the values are not.
        return weighted if np.iscomplexobj(rows) else weighted.real


class _Residual:
    """What a cut leaves of a block, with a cheap estimate of its norms and a costly measure."""

    def __init__(self, block: Block, values: NDArray[Any]) -> None:
        self._block, self.values, self.estimate = block, values, block.estimate(values)

    def minus(self, fitted: NDArray[Any]) -> "_Residual":
        """The residual less `fitted`, which is overwritten."""
        map_row_slices(lambda s: np.subtract(self.values[s], fitted[s], out=fitted[s]), fitted)
        return _Residual(self._block, fitted)

    @cached_property
    def sizes(self) -> NormArray:
        """The norms, with an exact root mean square.

        An interpolant overshoots between its pivots. The ratio of its rms to that of a step
        function with the same values shows by how much, and corrects the mean.
        """
        block = self._block
        largest, mean, _ = self.estimate.tolist()
        rms = interpolant_rms(self.values, largest, block.left, block.right)
        steps = (side.volumes[:1].repeat(2, axis=0) for side in (block.rows, block.columns))
        overshoot = rms / (weighted_norms(self.values, *steps)[RMS] or 1.0)
        return np.array([largest, mean * min(max(overshoot, 1), _MAX_GAIN), rms])

    def is_below(self, other: "_Residual", allowed: NormArray) -> bool:
        """Whether this residual takes less of what is `allowed` than the `other`."""
        if excess(self.estimate, allowed) < excess(other.estimate, allowed):
            return True
        # Estimates overlook cancellation, and may then rule out a far smaller residual.
        is_lower = self.estimate[LARGEST] < other.estimate[LARGEST]
        return bool(is_lower and excess(self.sizes, allowed) < excess(other.sizes, allowed))
