"""The values at one bond, and the choice of the rows that give all the others."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.backend import checked_finite
from .._linalg.dense import map_row_slices, matmul
from .._linalg.norms import (
    LARGEST,
    RMS,
    NormArray,
    excess,
    max_moduli,
    weighted_norms,
)
from .._linalg.prrlu import NormBounds, Side, prrlu
from .._util.threads import cached_property
from .cardinal import CardinalWeights, rms_at

# A smaller bond gains too little from fitting its weights to all columns.
_REFIT_RANK = 8
# The largest entry of a residual is about this many times its root mean square.
_SPIKINESS = 10
_MOST_OVERSHOOT = 5.0
_LEAST_GAIN = np.array([0.15, 0.2, 0.03])


class Cut(NamedTuple):
    rows: NDArray[np.int64]
    #: What gives each row from those.
    weights: NDArray[Any]
    #: What that leaves, and its sizes.
    residual: NDArray[Any]
    error: NormArray
    #: Those over the sizes that the elimination saw.
    gain: NormArray


class Block:
    """The values at the (index, pivot) rows and the columns, with their rounding errors."""

    def __init__(
        self,
        values: NDArray[Any],
        noise: NDArray[Any],
        left: CardinalWeights,
        right: CardinalWeights,
    ) -> None:
        self.values, self.noise, self.left, self.right = values, noise, left, right
        down, along, largest = max_moduli(noise)
        checked_finite(largest, values)
        self.rows = Side(down, left.across(len(values) // len(left.means)))
        self.columns = Side(along, right.across(1))

    def with_points(self, values: NDArray[Any], noise: NDArray[Any]) -> "Block":
        """With more columns, which count as single points."""
        means, gram = self.right.means, self.right.gram
        width = len(means) + values.shape[1]
        if gram is not None:
            gram, own = np.zeros((width, width), gram.dtype), gram
            gram[: len(own), : len(own)] = own
        right = CardinalWeights(np.concatenate([means, np.zeros(values.shape[1])]), gram)
        return Block(
            np.hstack([self.values, values]), np.hstack([self.noise, noise]), self.left, right
        )

    def roughly(self, values: NDArray[Any]) -> NormArray:
        return weighted_norms(values, self.rows.volumes, self.columns.volumes)

    def sizes(self) -> NormArray:
        """Of the function, if nothing on the left has been discarded."""
        largest, mean, _ = self.roughly(self.values)
        rms = rms_at(self.values, largest, self.left, self.right)
        return np.array([largest, min(mean, rms), rms])

    def cut(self, allowed: NormArray, gain: NormArray, cap: float) -> Cut | None:
        """Aim at `allowed`, if the `gain` is as given. None if that passes the cap."""
        basis = prrlu(self.values, NormBounds(allowed / gain, self.rows, self.columns), cap)
        if not basis.converged:
            return None
        rest, correction = _Residual(self, basis.residual()), None
        error = seen = rest.rough
        if excess(seen, allowed) > 1 / 30:  # Otherwise the bond is as good as exact.
            if basis.rank >= _REFIT_RANK and all(allowed.tolist()):
                change = basis.refit(partial(self._refit_metric, allowed))
                refitted = rest.without(matmul(change, basis.upper()))
                if refitted.is_below(rest, allowed):
                    correction, rest = change, refitted
            error = rest.sizes
            gain = np.minimum(np.maximum(error / np.maximum(seen, 1e-300), _LEAST_GAIN), 5)
        return Cut(basis.rows, basis.weights(correction), rest.values, error, gain)

    def _refit_metric(self, allowed: NormArray, rows: NDArray[Any]) -> NDArray[Any]:
        """In a refit, each column counts by its volume, and also as a single point."""
        points = min(_SPIKINESS * allowed[RMS] / allowed[LARGEST], 1e3) ** 2 / rows.shape[1]
        weighted = self.right.along(rows) + points * rows
        # Columns may be complex where the values are not.
        return weighted if np.iscomplexobj(rows) else weighted.real


class _Residual:
    """What a cut leaves of a block."""

    def __init__(self, block: Block, values: NDArray[Any]) -> None:
        self._block, self.values, self.rough = block, values, block.roughly(values)

    def without(self, spare: NDArray[Any]) -> "_Residual":
        """The difference is written over the `spare` values."""
        map_row_slices(
            lambda part: np.subtract(self.values[part], spare[part], out=spare[part]), spare
        )
        return _Residual(self._block, spare)

    @cached_property
    def sizes(self) -> NormArray:
        """A residual overshoots between its pivots. Its exact root mean square shows how much."""
        block, (largest, mean, _) = self._block, self.rough.tolist()
        rms = rms_at(self.values, largest, block.left, block.right)
        means = (side.volumes[:1].repeat(2, axis=0) for side in (block.rows, block.columns))
        plain = weighted_norms(self.values, *means)[RMS]
        return np.array([largest, mean * min(max(rms / (plain or 1.0), 1), _MOST_OVERSHOOT), rms])

    def is_below(self, other: "_Residual", allowed: NormArray) -> bool:
        if excess(self.rough, allowed) < excess(other.rough, allowed):
            return True
        # Rough sizes overlook cancellation, and may then rule out a far smaller residual.
        is_lower = self.rough[LARGEST] < other.rough[LARGEST]
        return bool(is_lower and excess(self.sizes, allowed) < excess(other.sizes, allowed))
