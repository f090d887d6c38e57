"""Extreme values, and random points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _algebra as algebra
from ..._checks import whole_number
from ..._grid.codes import coding_of
from ..._patches.contents import values_at
from ..._threads import one_call_each
from ..types import Scalar
from .base import Base


@one_call_each
class Searching(Base):
    def max(self) -> Scalar:
        """The largest value of a real collection on the whole grid.

        Up to 2**22 points, all are compared. Beyond, a search starts from the pivots of each patch,
        which touch every feature that it stores. Among very many peaks of nearly the same height,
        as in a random state, it may end on one that is not quite the highest.
        """
        return values_at(self._contents, algebra.extremes.highest_point(self._contents, 1), ())

    def min(self) -> Scalar:
        """The smallest value, found as for `max`."""
        return values_at(self._contents, algebra.extremes.highest_point(self._contents, -1), ())

    def argmax(self) -> dict[str, int]:
        """The position of `max` in each variable, as `at` and `isel` take it."""
        return self._positions(1)

    def argmin(self) -> dict[str, int]:
        """The position of `min` in each variable."""
        return self._positions(-1)

    def _positions(self, sign: int) -> dict[str, int]:
        positions = coding_of(self._grid).positions(
            algebra.extremes.highest_point(self._contents, sign)
        )
        return {name: int(own[0]) for name, own in zip(self._grid.names, positions, strict=True)}

    def sample(self, n: int, *, seed: int = 0) -> dict[str, NDArray[Any]]:
        """The coordinates of `n` independent grid points, drawn in proportion to ``abs(F)**2``.

        The draw is exact, and takes no weights of an axis into account.
        """
        rng = np.random.default_rng(whole_number(seed, "seed", 0))
        codes = algebra.drawing.draw(self._contents, whole_number(n, "n", 0), rng)
        coding = coding_of(self._grid)
        return dict(
            zip(self._grid.names, coding.coordinates(coding.origin({}), codes), strict=True)
        )
