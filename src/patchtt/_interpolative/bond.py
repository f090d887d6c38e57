"""The truncation of one bond: an interpolative decomposition A = W A[I] + S of its values.

A prrLU picks the rows I, and stops once the residual S is small in three norms that are estimated
from the volumes of the pivots. A least-squares refit of W then spreads the residual over all
columns, and the Gram matrices of the cardinal functions measure what is left.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import checked_finite
from .._linalg.dense import map_row_slices, matmul
from .._linalg.norms import LARGEST, RMS, NormArray, excess, max_moduli, weighted_norms
from .._linalg.prrlu import NormBounds, Side, prrlu
from .._util.threads import cached_property
from .cardinal import CardinalWeights, interpolant_rms

_NEGLIGIBLE = 1 / 30  # A residual below this share of its allowance is not refitted or measured.
_MIN_REFIT_RANK = 8  # A smaller bond gains too little from a refit.
_PEAK_TO_RMS = 10  # The largest entry of a residual is about this factor above its rms.
_MAX_GAIN = 5.0  # An estimate from volumes is not corrected upwards by more than this factor,
_MIN_GAIN = np.array([0.15, 0.2, 0.03])  # nor expected to fall by more than these.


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

    def with_columns(self, values: NDArray[Any], noise: NDArray[Any]) -> "Block":
        """The block with more columns. They have no volume, so only their largest error counts."""
        means, gram = self.right
        added = (0, values.shape[1])
        right = CardinalWeights(np.pad(means, added), None if gram is None else np.pad(gram, added))
        values, noise = np.hstack([self.values, values]), np.hstack([self.noise, noise])
        return Block(values, noise, self.left, right)

    def estimate(self, entries: NDArray[Any]) -> NormArray:
        """The norms of the interpolant of `entries` by volumes alone, which ignore cancellation."""
        return weighted_norms(entries, self.rows.volumes, self.columns.volumes)

    def sizes(self) -> NormArray:
        """The norms of the function that interpolates the values, with an exact rms."""
        largest, mean, _ = self.estimate(self.values)
        rms = interpolant_rms(self.values, largest, self.left, self.right)
        return np.array([largest, min(mean, rms), rms])

    def cut(self, allowed: NormArray, gain: NormArray, cap: float) -> Cut | None:
        """Truncate to an error of about `allowed`, given a guess at the `gain` of the result.

        Returns None if that takes more than `cap` rows.
        """
        basis = prrlu(self.values, NormBounds(allowed / gain, self.rows, self.columns), cap)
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
            gain = (error / np.maximum(estimate, 1e-300)).clip(_MIN_GAIN, _MAX_GAIN)
        return Cut(basis.rows, basis.weights(correction), residual.values, error, gain)

    def _refit_metric(self, allowed: NormArray, rows: NDArray[Any]) -> NDArray[Any]:
        """Weigh each column by its volume, for the rms, and as a point, for the largest error."""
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
