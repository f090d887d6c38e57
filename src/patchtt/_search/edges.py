"""The kinks and jumps of a function of one variable, by edge detection with fourth differences.

In one variable a feature is a point, and a train that puts it a little to one side is wrong only
on the few points in between. The train's own structure does not lead there reliably, so this
search reads the function alone. It scans the region at a coarse spacing, and then zooms in on each
peak of the fourth differences. These shrink with the spacing as h^4 where the function is smooth,
but only as h at a kink, and not at all at a jump.
"""

import numpy as np
from numpy.typing import NDArray

from .._sampling.sampler import Sampler, Samples

_ORDER = 4
_ZOOM = 4  # The spacing falls by this factor in each step.
# The largest difference is within one spacing of its edge, so the next window holds that edge.
_WINDOW = np.arange(-2 * _ZOOM, 2 * _ZOOM + 1)
_SCANNED_PER_EDGE = 256  # Few edges then lie so close together that they show as one.
_MAX_POSITIONS = 2**50  # A fraction of the region tells no more positions apart.


def samples_at_edges(sampler: Sampler, count: int, allowed: float) -> Samples:
    """The points around up to `count` edges, in a region with only one variable of many points.

    Differences below the `allowed` error are taken for a smooth function.
    """
    chain = sampler.chain
    length = min(chain.size, _MAX_POSITIONS)

    def sample(positions: NDArray[np.int64]) -> tuple[Samples, NDArray[np.float64]]:
        """The samples at some rows of positions, and the differences along each row."""
        fractions = (positions.clip(0, length - 1).ravel() + 0.5) / length
        for_all_variables = np.tile(fractions, (len(chain.grid.names), 1))
        samples = sampler.points(chain.at_fractions(for_all_variables, 0, len(chain.dims)))
        return samples, abs(np.diff(samples.values.reshape(positions.shape) / 2**_ORDER, _ORDER))

    spacing = 1
    while _ZOOM * spacing * _SCANNED_PER_EDGE * count <= length:
        spacing *= _ZOOM
    positions = np.arange(-_ORDER * spacing, length + _ORDER * spacing, spacing)
    samples, differences = sample(positions)
    before, middle, after = differences[:-2], differences[1:-1], differences[2:]
    peaks = np.flatnonzero((middle >= before) & (middle > after) & (middle > allowed / 2**_ORDER))
    highest = peaks[np.argsort(-middle[peaks], kind="stable")[:count]]
    centres = positions[highest + 1 + _ORDER // 2]
    while spacing > 1 and len(centres):
        spacing //= _ZOOM
        samples, differences = sample(centres[:, None] + spacing * _WINDOW)
        centres = centres + spacing * _WINDOW[differences.argmax(axis=1) + _ORDER // 2]
    return samples
