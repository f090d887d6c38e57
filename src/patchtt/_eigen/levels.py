"""Which levels are wanted, and how accurate each level of a block of Ritz values has to be.

The routes iterate on a *block*: the lowest levels, up to the wanted ones and a few *guards* beyond.
The guards show that the wanted levels end where they seem to, and how large the gaps are. A level's
*window* is its distance from the top of the block. If a Ritz value has the error e, then its vector
has at most sqrt(e / window) outside the block, and two vectors of the block are mixed by at most
sqrt(e e') / gap. Levels closer than sqrt(rtol) times the window count as one degenerate level.

All `values` here are ascending.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.extended_precision import Dense
from .._tt.cores import Cores

GUARDS = 2  # With only one, a block could end on a level that it has not found yet.
_MAX_GUARDS = 16  # A block grows no further to get clear of a cluster.
_GUARD_SHARE = 0.01  # The error of a guard may be this share of its distance from the wanted ones.
_ASYMMETRY_MARGIN = 100  # The known errors of an operator may be this much larger on few vectors.


class Levels(NamedTuple):
    """The wanted levels, as a route has found them."""

    values: Dense
    #: Trains of norm 1 on the grid of the operator's rows.
    vectors: Sequence[Cores]
    #: The estimated error of each vector.
    errors: Dense
    #: The distance from each level to the nearest other one.
    gaps: Dense
    #: Why they miss the tolerance, if they do.
    failure: str | None = None

    def negated(self) -> "Levels":
        """The same levels as those of minus the operator."""
        values, vectors, errors, gaps, failure = self
        return Levels(-values[::-1], vectors[::-1], errors[::-1], gaps[::-1], failure)


class Wanted(NamedTuple):
    """The `k` lowest levels or those nearest `sigma`, to the tolerance `rtol`."""

    k: int
    sigma: float | None
    rtol: float

    def negated(self) -> "Wanted":
        """The same levels of minus the operator, which only a `sigma` can name."""
        assert self.sigma is not None
        return self._replace(sigma=-self.sigma)

    def among(self, values: Dense) -> slice:
        """The wanted ones of some `values`."""
        if self.sigma is None:
            return slice(0, self.k)
        # A run of k values moves up while the value that enters is nearer than the one that leaves.
        start = int(np.count_nonzero(values[self.k :] + values[: -self.k] < 2 * self.sigma))
        return slice(start, start + self.k)

    def block_size(self, values: Dense, clearance: float = 0.0) -> int:
        """The size that the block of these `values` should have.

        It grows until it has its guards, and until its top is a `clearance` above the wanted levels
        and distinct from them.
        """
        stop = self.among(values).stop
        last = values[stop - 1]
        is_clear = values[-1] - last > max(clearance, math.sqrt(self.rtol) * abs(last))
        if stop == len(values) or not is_clear:
            larger = len(values) + max(GUARDS, len(values) // 2)
            return max(len(values), min(larger, stop + max(_MAX_GUARDS, stop // 2)))
        return max(len(values), stop + GUARDS)

    def windows(self, values: Dense) -> Dense:
        """The distance of each level from the top of the block, or the resolution of its value."""
        return np.maximum(values[-1] - values, math.sqrt(self.rtol) * abs(values))

    def top_window(self, values: Dense) -> float:
        """The window of the highest wanted level. Nothing outside the block is nearer to them."""
        return float(self.windows(values)[self.among(values).stop - 1])

    def gaps(self, values: Dense) -> Dense:
        """The distance of each wanted level from the nearest one that is distinct from it."""
        chosen = self.among(values)
        windows = self.windows(values)[chosen, None]
        distances = abs(values - values[chosen, None])
        return np.where(distances > math.sqrt(self.rtol) * windows, distances, windows).min(axis=1)

    def tolerances(self, values: Dense) -> Dense:
        """The errors that `rtol` allows the wanted values."""
        return self.rtol * np.maximum(abs(values[self.among(values)]), self.gaps(values))

    def goals(self, values: Dense) -> Dense:
        """The error of each value at which the wanted values and vectors are accurate enough.

        A guard at a distance d with the error e mixes into a wanted vector, whose error is rtol
        times the window w, by sqrt(e rtol w) / d. That stays below sqrt(rtol) if e < d^2 / w.
        """
        chosen, windows, window = self.among(values), self.windows(values), self.top_window(values)
        distances = np.maximum(values[chosen.start] - values, values - values[chosen.stop - 1])
        unmixed = distances * np.minimum(distances / (window or math.inf), 1)
        goals = np.maximum(_GUARD_SHARE * unmixed, self.rtol * window)
        goals[chosen] = np.minimum(self.rtol * windows[chosen], self.tolerances(values))
        return np.maximum(goals, np.finfo(float).tiny ** 0.5)

    def verdict(self, values: Dense, errors: Dense, vector_errors: Dense, cause: str) -> str | None:
        """None if the errors of the wanted values and vectors are allowed, and else a message."""
        tolerances = self.tolerances(values)
        if (errors <= tolerances).all() and (vector_errors <= math.sqrt(self.rtol)).all():
            return None
        return (
            f"{cause}. The error of the values is up to about {errors.max():.1g}, and that of the "
            f"vectors {min(vector_errors.max(), 1):.1g}."
        )


def require_hermitian(asymmetry: float, size: float, known_error: float) -> None:
    """Refuse an operator if A - A^H is larger than the `known_error` of its entries explains."""
    if asymmetry > _ASYMMETRY_MARGIN * known_error * size:
        raise ValueError(
            "eigsh needs a Hermitian operator, but A differs from its adjoint by "
            f"{asymmetry / size:.1g} of its size. A coefficient belongs inside a second "
            "difference, as in diffusion(a), and a first difference needs the factor 1j. If the "
            "cause is only the truncation of A, pass (A + A.H) / 2."
        )
