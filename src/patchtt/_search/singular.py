"""The point at which a small matrix is nearest to singular, by compass search and Newton's method.

The smallest singular value is the distance to the nearest singular matrix. Towards a singular point
it falls like the distance from that point, at all scales and whatever the other singular values do.
A compass search follows it down to the single grid point, from many starts, since each band has
minima of its own.

Such a search crawls in a narrow valley between the axes. So it also tries Gauss-Newton steps, which
make U^H A V vanish for the last k singular vectors U and V. With k = 1 that is the step to a simple
zero, and with k = 2 to a Dirac point. The derivatives are differences of the compass points.
Newton's method on the squared singular value (`newton.py`) would stop short of many such points.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes
from .._sampling.points import kronecker_points
from .._tt.cores import Cores, mirrored
from .._tt.evaluate import left_products

_STARTING_POINTS = 1024  # The search starts from the lowest of these,
_CLIMBERS = 96  # which are this many.
_MAX_STEPS = 200  # A few for each bit of a double.
_MAX_MULTIPLICITY = 4  # The most singular values that a Newton step takes to 0 together.
_LEVEL = 0.01  # A climber is at a smooth minimum once no trial differs from it by this share.
_MAX_LENGTH = 2.0**52  # The points that a double can tell apart along one variable.
_SLOPE_RTOL = 1e-6  # A Newton step ignores directions whose slope is relatively smaller.


class LeastRegular(NamedTuple):
    """The minima of the smallest singular value that a search of one region has found."""

    #: As local codes, from the lowest.
    points: Codes
    singular_values: NDArray[np.float64]
    #: The largest singular value among the starting points. Rounding errors are relative to it.
    scale: float


def least_regular(chain: Chain, matrix: Cores, size: int) -> LeastRegular:
    """Search an array-valued train of numpy doubles, which holds a `matrix` of `size` rows.

    Points are the centres of grid cells as fractions of the region, with the variable last.
    """
    turned, lengths = mirrored(matrix), np.minimum(chain.lengths, _MAX_LENGTH)
    variables = len(lengths)

    def centred(points: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray((np.floor(points * lengths).clip(0, lengths - 1) + 0.5) / lengths)

    def matrices_at(points: NDArray[np.float64]) -> NDArray[Any]:
        indices = chain.indices(_codes(chain, points.reshape(-1, variables)))
        return np.reshape(left_products(turned, indices[::-1]), (*points.shape[:-1], size, size))

    count = min(_STARTING_POINTS, 4 * chain.size)
    points = np.unique(centred(kronecker_points(variables, count).T), axis=0)
    spectra = np.linalg.svdvals(matrices_at(points))
    lowest = np.argsort(spectra[:, -1], kind="stable")[:_CLIMBERS]
    points, heights = points[lowest], spectra[lowest, -1]
    steps, active = np.full(len(points), count ** (-1 / variables)), np.arange(len(points))
    directions = np.vstack([np.zeros(variables), np.eye(variables), -np.eye(variables)])
    for _ in range(_MAX_STEPS):
        here, each = points[active, None], np.arange(len(active))
        compass = centred(here + directions * np.maximum(steps[active, None, None], 1 / lengths))
        around = matrices_at(compass)
        newton = centred(here + _newton_steps(compass, around))
        trials = np.hstack([compass, newton])  # The first trial of each climber is where it is.
        tried = np.linalg.svdvals(np.hstack([around, matrices_at(newton)]))[:, :, -1]
        best = tried.argmin(axis=1)
        points[active], heights[active] = trials[each, best], tried[each, best]
        has_gained = heights[active] < (1 - _LEVEL) * tried[:, 0]
        is_level = np.ptp(tried[:, : len(directions)], axis=1) <= _LEVEL * heights[active]
        moves = abs(points[active] - here[:, 0]).max(axis=1)
        steps[active] = np.where(has_gained, np.minimum(steps[active], moves), steps[active] / 2)
        active = active[has_gained | (~is_level & (steps[active] * lengths.max() >= 0.5))]
        if not len(active):
            break
    order = np.argsort(heights, kind="stable")
    return LeastRegular(_codes(chain, points[order]), heights[order], float(spectra.max()))


def _newton_steps(compass: NDArray[np.float64], matrices: NDArray[Any]) -> NDArray[np.float64]:
    """A step for each multiplicity k, with axes (climber, k, variable).

    The `compass` of a climber is its point, then a step up along each variable, and a step down.
    """
    variables = compass.shape[2]
    left, _, right = np.linalg.svd(matrices[:, 0])
    rotated = left.conj().mT[:, None] @ matrices @ right.conj().mT[:, None]
    up, down = np.s_[:, 1 : 1 + variables], np.s_[:, 1 + variables :]
    spans = (compass[up] - compass[down]).sum(axis=2)[:, :, None, None]
    slopes = (rotated[up] - rotated[down]) / np.where(spans > 0, spans, np.inf)
    steps = []
    for k in range(1, min(len(left[0]), _MAX_MULTIPLICITY) + 1):
        blocks = np.hstack([rotated[:, :1], slopes])[:, :, -k:, -k:].reshape(len(left), -1, k * k)
        terms = np.concatenate([blocks.real, blocks.imag], axis=2)
        steps.append(-terms[:, :1] @ np.linalg.pinv(terms[:, 1:], _SLOPE_RTOL))
    return np.hstack(steps)


def _codes(chain: Chain, points: NDArray[np.float64]) -> Codes:
    """The cells that hold some `points`. Unlike `Chain.at_fractions`, this is exact to the cell."""
    grid, places = chain.grid, chain.coding.places
    free = {digit for site in chain.digits for digit in site}
    codes = np.zeros((chain.coding.num_words, len(points)), np.int64)
    for name, rest in zip(grid.names, points.T, strict=True):
        for word, weight, radix in (places[d] for d in grid.digits_of(name) if d in free):
            rest, value = np.modf(rest * radix)
            codes[word] += weight * value.astype(np.int64)
    return codes
