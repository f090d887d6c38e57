"""The values at one bond, and the choice of the rows that give all the others."""

import math
import operator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._threads import each, slices
from .._train.linalg import moduli_of, times
from .elimination import Side, eliminate, weights_of
from .volume import LARGEST, MEAN, RMS, Sizes, Volume, rms_at, rough_from

# A smaller bond gains too little from fitting its weights to all columns.
_REFIT_RANK = 8
_SHARED_RANK, _JOBS = 128, 6
# The largest entry of a residual is about this many times its root mean square.
_SPIKINESS = 10
_MOST_OVERSHOOT = 5.0
_LEAST_GAIN = np.array([0.15, 0.2, 0.03])


class Cut(NamedTuple):
    rows: NDArray[np.int64]
    #: What gives each row from those.
    weights: NDArray[Any]
    #: The moduli of what that leaves, and its sizes.
    residual: NDArray[Any]
    error: Sizes
    #: Those over the sizes that the elimination saw.
    gain: Sizes


class Block:
    """The values at the (index, pivot) rows and the columns, with their rounding errors."""

    def __init__(
        self, values: NDArray[Any], noise: NDArray[Any], left: Volume, right: Volume
    ) -> None:
        self.values, self.noise, self.left, self.right = values, noise, left, right
        self._rows = Side(noise.max(axis=1), left.across(len(values) // len(left.means)))
        self._columns = Side(noise.max(axis=0), right.across(1))

    def with_points(self, values: NDArray[Any], noise: NDArray[Any]) -> "Block":
        """With more columns, which count as single points."""
        (means, gram), more = self.right, (0, values.shape[1])
        right = Volume(np.pad(means, more), None if gram is None else np.pad(gram, more))
        return Block(
            np.hstack([self.values, values]), np.hstack([self.noise, noise]), self.left, right
        )

    def roughly(self, moduli: NDArray[Any]) -> Sizes:
        return rough_from(moduli, self._rows.volumes, self._columns.volumes)

    def sizes(self) -> Sizes:
        """Of the function, if nothing on the left has been discarded."""
        largest, mean, _ = self.roughly(abs(self.values))
        rms = rms_at(self.values, largest, self.left, self.right)
        return np.array([largest, min(mean, rms), rms])

    def cut(self, allowed: Sizes, gain: Sizes, cap: float) -> Cut | None:
        """Aim at `allowed`, if the `gain` is as given. None if that passes the cap."""
        basis = eliminate(self.values, self._rows, self._columns, allowed / gain, cap)
        if basis is None:
            return None
        rows, lower, rest = basis.rows, basis.lower, basis.rest
        upper = rest[rows]
        rest[rows] = 0
        moduli = moduli_of(rest)
        error = seen = self.roughly(moduli)
        if (error > allowed / 30).any():  # Otherwise the bond is as good as exact.
            if len(rows) >= _REFIT_RANK and allowed.all():
                change = self._refit(upper, rest, allowed)
                refitted = times(-change, upper)
                refitted += rest
                better = self.roughly(new := moduli_of(refitted))
                before, after = (_excess(own, allowed) for own in (error, better))
                # Rough sizes overlook cancellation, and may then rule out a far smaller residual.
                if better[LARGEST] < error[LARGEST] and after >= before:
                    before = _excess(self._calibrated(rest, moduli, error), allowed)
                    after = _excess(self._calibrated(refitted, new, better), allowed)
                if after < before:
                    lower, rest, moduli, error = lower + change, refitted, new, better
            error = self._calibrated(rest, moduli, error)
            gain = np.clip(error / np.maximum(seen, 1e-300), _LEAST_GAIN, 5)
        return Cut(rows, weights_of(rows, lower), moduli, error, gain)

    def _calibrated(self, rest: NDArray[Any], moduli: NDArray[Any], rough: Sizes) -> Sizes:
        """A residual overshoots between its pivots. Its exact root mean square shows how much."""
        largest, down, along = rough[LARGEST], self._rows.volumes[0], self._columns.volumes[0]
        rms = rms_at(rest, largest, self.left, self.right)
        plain = largest * math.sqrt(down @ (moduli / (largest or 1.0)) ** 2 @ along)
        return np.array(
            [largest, rough[MEAN] * min(max(rms / (plain or 1.0), 1.0), _MOST_OVERSHOOT), rms]
        )

    def _refit(self, upper: NDArray[Any], rest: NDArray[Any], allowed: Sizes) -> NDArray[Any]:
        """The multiples of the pivot rows that take most from the rest, by least squares."""
        sizes = abs(upper).max(axis=1)
        unit = (upper / sizes[:, None]).T
        # Each column counts by its volume, and as a single point.
        points = min(_SPIKINESS * allowed[RMS] / allowed[LARGEST], 1e3) ** 2 / len(unit)
        adjoint = (self.right.times(unit) + points * unit).conj()
        adjoint = adjoint if np.iscomplexobj(unit) else adjoint.real  # Columns may be complex.
        gram = times(unit.T, adjoint)
        gram.flat[:: len(gram) + 1] *= 1 + 1e-10
        if len(gram) < _SHARED_RANK:
            return times(rest, times(adjoint, np.linalg.inv(gram) / sizes))
        # Threads cannot share the inverse, so the others get a product that does not need it.
        jobs = [partial(np.matmul, rest[part], adjoint) for part in slices(len(rest), _JOBS)]
        inverse, *parts = each(operator.call, [partial(np.linalg.inv, gram), *jobs])
        return times(np.vstack(parts), inverse / sizes)


def _excess(error: Sizes, allowed: Sizes) -> float:
    return float((error / allowed).max())
