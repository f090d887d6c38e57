"""Points spread over a region, at which to sample where nothing is known yet.

`QuasiRandomPoints` supplies the columns of a first sweep. It rests on the Kronecker sequence
x_k = frac(shift + k * alpha), which has low discrepancy. The other functions draw independent
points: uniform ones, in given cells, or by the weights of an integral.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, chain_of
from .._grid.codes import Codes, coding_of
from .._grid.digit_grid import DigitGrid
from .._grid.variables import Listed

_OVERHANG = 1.08  # Widens the unit cube before clipping, which puts some points on each face.
_MAX_CORNERS = 8  # A cube with more corners than this has some of them picked at random.
# The sequence leaves a gap beside each corner, where a feature that clips the cell could hide.
_NEAR_CORNER_STEP = 1 / 28  # So points this far from each corner are put in,
_NEAR_CORNER_START = 32  # after this many points of the sequence.
_WEIGHTED_POINTS = 2**11  # Enough to estimate a mean to a few per cent.


class QuasiRandomPoints:
    """An endless, randomly shifted sequence of points, the first of which are corners.

    The rest follow a Kronecker sequence, mapped to the density of Chebyshev nodes. That is where
    interpolation needs its samples, and where the tails of a neighbour's features enter. Every
    other point is taken from the `guides`, if there are any, until they run out.
    """

    def __init__(self, chain: Chain, rng: np.random.Generator, guides: Codes | None = None) -> None:
        self._chain = chain
        self._guides = None if guides is None else chain.indices(guides)
        num_variables = len(chain.grid.names)
        self._shift = rng.random((num_variables, 1))
        if 2**num_variables <= _MAX_CORNERS:
            self._corners = np.arange(2**num_variables) >> np.arange(num_variables)[:, None] & 1
        else:
            self._corners = rng.integers(2, size=(num_variables, _MAX_CORNERS))
            self._corners[:, :2] = (0, 1)
        #: The points computed so far, in the unit cube, with the axes (variable, point).
        self._fractions = self._corners.astype(float)

    def take(self, first: int, last: int, start: Any, stop: Any) -> Codes:
        """The points `first:last`, on the sites `start:stop`, which may differ between points."""
        if last > self._fractions.shape[1]:
            self._fractions = self._compute_fractions(max(last, 2 * first, 256))
        if self._guides is None:
            return self._chain.at_fractions(self._fractions[:, first:last], start, stop)
        first_guide, last_guide = (min(end // 2, self._guides.shape[1]) for end in (first, last))
        guides = np.zeros_like(self._guides[:, first_guide:last_guide])
        guides[start:stop] = self._guides[start:stop, first_guide:last_guide]
        fractions = self._fractions[:, first - first_guide : last - last_guide]
        spread = self._chain.at_fractions(fractions, start, stop)
        return np.concatenate([spread, self._chain.codes(guides)], axis=1)

    def _compute_fractions(self, count: int) -> NDArray[np.float64]:
        """The corners, `count` points of the sequence, and among them points near the corners."""
        num_variables = len(self._shift)
        cube = self._shift + _kronecker_steps(num_variables) * np.arange(count)
        centred = np.clip((cube - np.floor(cube) - 0.5) * _OVERHANG, -0.5, 0.5)
        early, late = np.hsplit((1 + np.sin(np.pi * centred)) / 2, [_NEAR_CORNER_START])
        # From each corner, go along each of the first three edges, and inwards.
        steps = np.vstack([np.eye(num_variables)[:3], np.ones(num_variables)]) * _NEAR_CORNER_STEP
        near_corners = [abs(self._corners - step[:, None]) for step in steps]
        return np.hstack([self._corners, early, *near_corners, late])


def kronecker_points(variables: int, count: int) -> NDArray[np.float64]:
    """A Kronecker sequence in the unit cube, with the axes (variable, point)."""
    return (0.5 + _kronecker_steps(variables) * np.arange(count)) % 1


@lru_cache(maxsize=16)
def _kronecker_steps(dimension: int) -> NDArray[np.float64]:
    """The step alpha, as a column: the inverse powers of the root of x**(dimension + 1) = x + 1."""
    if dimension > 4:  # Those powers crowd together in many dimensions; arbitrary steps do not.
        return np.random.default_rng(dimension).random((dimension, 1))
    root = 2.0  # Converges to that generalised golden ratio.
    for _ in range(64):
        root = (1 + root) ** (1 / (dimension + 1))
    return root ** -np.arange(1.0, dimension + 1)[:, None]


def uniform_points(chain: Chain, count: int, rng: np.random.Generator) -> Codes:
    """Independent points of a chain's region, each as likely as any other."""
    fractions = rng.random((len(chain.grid.names), count))
    return chain.at_fractions(fractions, 0, len(chain.dims))


def uniform_in_cells(
    chain: Chain, points: Codes, depths: NDArray[np.int64], rng: np.random.Generator
) -> Codes:
    """For each point k, one that shares its first `depths[k]` sites and is uniform on the rest."""
    is_shared = np.arange(len(chain.dims))[:, None] < depths
    anywhere = uniform_points(chain, len(depths), rng)
    return chain.codes(np.where(is_shared, chain.indices(points), chain.indices(anywhere)))


def uniform_and_weighted_points(grid: DigitGrid) -> tuple[Codes, Codes] | None:
    """Uniform points, and the same with each variable on `Nodes` drawn anew by its weights.

    Such weights can be very uneven. The result is None if no variable is on nodes.
    """
    variables = list(grid.variables.values())
    if not any(isinstance(variable, Listed) for variable in variables):
        return None
    rng = np.random.default_rng(0)
    plain = uniform_points(chain_of(grid), _WEIGHTED_POINTS, rng)
    positions = coding_of(grid).positions(plain)
    for axis, variable in enumerate(variables):
        if isinstance(variable, Listed) and (weights := abs(variable.nodes.weights)).any():
            positions[axis] = rng.choice(len(weights), _WEIGHTED_POINTS, p=weights / weights.sum())
    return plain, coding_of(grid).at(positions)
