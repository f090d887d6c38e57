"""Points spread over a region, to sample where nothing is known yet.

Points in proportion to the weights of an integral, which `Nodes` can make very uneven.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, chain_of
from .._grid.codes import Codes, coding_of
from .._grid.digit_grid import DigitGrid
from .._grid.variables import Listed

# Widens the unit cube before clipping, which puts some points exactly on each face.
_OVERHANG = 1.08
_CORNERS = 8
# The sequence leaves a gap beside each corner, where a feature that clips the cell could hide.
_CORNER_STEP, _BEFORE_NEAR_CORNERS = 1 / 28, 32


class QuasiRandomPoints:
    """An endless, randomly shifted sequence of points, the first of which are corners.

    The rest follow a low-discrepancy sequence, mapped to the density of Chebyshev nodes. That is
    where interpolation needs its samples, and where the tails of a neighbour's features enter.
    """

    def __init__(self, chain: Chain, rng: np.random.Generator, guides: Codes | None = None) -> None:
        """Every other point is taken from the `guides`, if there are any, until they run out."""
        self._chain = chain
        self._guides = None if guides is None else chain.indices(guides)
        count = len(chain.grid.names)
        self._shift = rng.random((count, 1))
        if 2**count <= _CORNERS:
            self._corners = np.arange(2**count) >> np.arange(count)[:, None] & 1
        else:
            self._corners = rng.integers(2, size=(count, _CORNERS))
            self._corners[:, :2] = (0, 1)
        self._fractions = self._corners.astype(float)

    def take(self, first: int, last: int, start: Any, stop: Any) -> Codes:
        """The points `first:last`, on the sites `start:stop`, which may differ between points."""
        if last > self._fractions.shape[1]:
            steps = _steps(len(self._shift)) * np.arange(max(last, 2 * first, 256))
            cube = self._shift + steps
            cube = np.clip((cube - np.floor(cube) - 0.5) * _OVERHANG, -0.5, 0.5)
            early, late = np.hsplit((1 + np.sin(np.pi * cube)) / 2, [_BEFORE_NEAR_CORNERS])
            self._fractions = np.hstack([self._corners, early, self._near_corners(), late])
        if self._guides is None:
            return self._chain.at_fractions(self._fractions[:, first:last], start, stop)
        a, b = (min(end // 2, self._guides.shape[1]) for end in (first, last))
        guides = np.zeros_like(self._guides[:, a:b])
        guides[start:stop] = self._guides[start:stop, a:b]
        spread = self._chain.at_fractions(self._fractions[:, first - a : last - b], start, stop)
        return np.concatenate([spread, self._chain.codes(guides)], axis=1)

    def _near_corners(self) -> NDArray[np.float64]:
        """Points a small step from each corner: along each of the first edges, and inwards."""
        count = len(self._corners)
        steps = np.vstack([np.eye(count)[:3], np.ones(count)]) * _CORNER_STEP
        return np.hstack([abs(self._corners - step[:, None]) for step in steps])


def uniform_points(chain: Chain, count: int, rng: np.random.Generator) -> Codes:
    """Independent points, each as likely as any other."""
    fractions = rng.random((len(chain.grid.names), count))
    return chain.at_fractions(fractions, 0, len(chain.dims))


def in_cells(
    chain: Chain, points: Codes, depths: NDArray[np.int64], rng: np.random.Generator
) -> Codes:
    """For each point, one that shares its first so many sites, and is uniform on the others."""
    coarse = np.arange(len(chain.dims))[:, None] < depths
    anywhere = uniform_points(chain, len(depths), rng)
    return chain.codes(np.where(coarse, chain.indices(points), chain.indices(anywhere)))


def even_fractions(variables: int, count: int) -> NDArray[np.float64]:
    """Points of the unit cube that leave no large gap."""
    return (0.5 + _steps(variables) * np.arange(count)) % 1


@lru_cache(maxsize=16)
def _steps(count: int) -> NDArray[np.float64]:
    """The steps of a Kronecker sequence in `count` dimensions, as a column."""
    if count > 4:  # The steps below crowd together in many dimensions; arbitrary ones do not.
        return np.random.default_rng(count).random((count, 1))
    root = 2.0  # Converges to the generalised golden ratio, the root of x**(count + 1) = x + 1.
    for _ in range(64):
        root = (1 + root) ** (1 / (count + 1))
    return root ** -np.arange(1.0, count + 1)[:, None]


_POINTS = 2**11


def plain_and_weighted(grid: DigitGrid) -> tuple[Codes, Codes] | None:
    """Uniform points, and the same moved by the weights; None if no variable is on nodes."""
    variables, rng = list(grid.variables.values()), np.random.default_rng(0)
    if not any(isinstance(variable, Listed) for variable in variables):
        return None
    chain = chain_of(grid)
    plain = chain.at_fractions(rng.random((len(variables), _POINTS)), 0, len(chain.dims))
    positions = coding_of(grid).positions(plain)
    for axis, variable in enumerate(variables):
        if isinstance(variable, Listed) and (weights := abs(variable.nodes.weights)).any():
            positions[axis] = rng.choice(len(weights), _POINTS, p=weights / weights.sum())
    return plain, coding_of(grid).at(positions)
