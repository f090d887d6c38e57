"""Edge detection by finite differences: where a function has a kink, a jump or a thin ridge.

Beside a pole, errors fall off slowly, and an ascent leads up to them. Beside a *sharp* feature the
function is smooth, so only the costly search in `lines.py` finds them. `sharpness` decides
whether that search runs.

We sample short *cuts* of equally spaced points through the pivots, along each variable and at each
scale. A cut shows a sharp feature if its high differences are large in one stretch and negligible
in another. For a function of trains we also ask whether the feature is only one of theirs.

In one variable a feature is a point, and a train that puts it a little to one side is wrong only
on the few points in between. The train's own structure does not lead there reliably, so
`samples_at_edges`, at the end of the file, reads the function alone. It scans the region at a
coarse spacing, and then zooms in on each peak of the fourth differences. These shrink with the
spacing as h^4 where the function is smooth, but only as h at a kink, and not at all at a jump.
"""

import math
import operator
from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes
from .._sampling.points import uniform_in_cells
from .._sampling.sampler import Sampler, Samples

POINTS_PER_CUT = 16  # Enough for a feature and a quiet stretch beside it.
_CUTS_PER_SCALE = 8  # Each goes through another pivot.
_CUTS_PER_DISTANCE = 2  # For each distance along a face on which a jump was found.
_STRETCH = 3  # A stretch has this many differences, since a single one may vanish by chance.
_CONTRAST = 300  # Differences fall by this factor from a sharp feature to a quiet stretch.
_ORDER = 4  # The order of the differences,
_FINEST_ORDER = 6  # and a higher one that removes a background which the grid barely resolves.
# Places between two grid points. They reach past both, so that a feature has quiet on either side.
_SUBSTEPS = np.linspace(-0.75, 1.75, 2 * POINTS_PER_CUT)

_ZOOM = 4  # The spacing falls by this factor in each step of a zoom.
# The largest difference is within one spacing of its edge, so the next window holds that edge.
_WINDOW = np.arange(-2 * _ZOOM, 2 * _ZOOM + 1)
_SCANNED_PER_EDGE = 256  # Few edges then lie so close together that they show as one.
_MAX_POSITIONS = 2**50  # A fraction of the region tells no more positions apart.


class Sharpness(Enum):
    """Whether a function has sharp features, and where they come from."""

    NONE = auto()
    #: A function of trains only passes on, or magnifies, the features and errors of those.
    INHERITED = auto()
    #: The function itself makes them.
    OWN = auto()


class _Cuts(NamedTuple):
    """Short rows of equally spaced points, each along one variable."""

    #: With axes (word, cut, point).
    codes: Codes
    #: For each cut, the word that changes along it.
    words: NDArray[np.int64]
    #: Whether its points are neighbours on the grid.
    is_finest: NDArray[np.bool_]
    #: The number of its first point past a face of the cells that could hold a whole cut, or 0.
    faces: NDArray[np.int64]


def sharpness(sampler: Sampler, pivots: Mapping[int, Codes], allowed: float) -> Sharpness:
    """Look for sharp features above the tolerance `allowed`, on cuts through some `pivots`.

    These are given by the number of sites before their bond. Only on those sites does a pivot
    locate a feature, so a cut takes pivots whose bond is at least as fine as its scale.
    """
    pivots = {bond: codes for bond, codes in sorted(pivots.items()) if codes.size}
    if not pivots or not _scales(sampler.chain).size:
        return Sharpness.NONE
    cuts = _cuts_through(sampler.chain, pivots)
    on_grid = _shows_feature(_values_on(sampler, cuts.codes), cuts.is_finest, allowed)
    if not on_grid.any():
        return Sharpness.NONE
    # A feature is inherited if it is gone when the operands go straight from value to value.
    between = sampler.between(cuts.codes, _SUBSTEPS)
    if between is None or not np.isfinite(between).all():
        return Sharpness.OWN
    # A kink is slighter between closer values, in proportion to their distance.
    off_grid = _shows_feature(between, cuts.is_finest, allowed / POINTS_PER_CUT)
    if not off_grid[on_grid].any() and _stay_on_faces(sampler, cuts, on_grid, allowed):
        return Sharpness.NONE
    return Sharpness.OWN if off_grid.any() else Sharpness.INHERITED


@lru_cache(maxsize=256)
def _scales(chain: Chain) -> NDArray[np.int64]:
    """A table with a column for each run of a variable's free digits that can hold a cut.

    Its rows are the site, the word and the weight of the run's finest digit, the number of points
    in the run, and that in its smallest cell which holds a cut. Successive runs overlap by half.
    """
    sites = {digit: site for site, digits in enumerate(chain.digits) for digit in digits}
    places, scales = chain.coding.places, []
    for name, count in chain.grid.counts.items():
        finest = count - 1
        while finest >= 0:
            run = []
            for digit in ((name, k) for k in range(finest, -1, -1)):
                if digit not in sites or places[digit].word != places[name, finest].word:
                    break
                run.append(places[digit])
                if (points := math.prod(place.radix for place in run)) >= 2 * POINTS_PER_CUT:
                    break
            if run and points >= POINTS_PER_CUT:
                sizes = accumulate((place.radix for place in run), operator.mul)
                cell = next(size for size in sizes if size >= POINTS_PER_CUT)
                scales.append((sites[name, finest], run[0].word, run[0].weight, points, cell))
            finest -= max(len(run) // 2, 1)
    return np.array(scales, np.int64).T


def _cuts_through(chain: Chain, pivots: Mapping[int, Codes]) -> _Cuts:
    """For each scale, cuts that are centred on pivots from its own bond to the last."""
    site, word, weight, count, cell = np.repeat(_scales(chain), _CUTS_PER_SCALE, axis=1)
    bonds, pool, each = list(pivots), np.hstack(list(pivots.values())), np.arange(len(site))
    offsets = np.cumsum([0, *(codes.shape[1] for codes in pivots.values())])
    first = offsets[np.minimum(np.searchsorted(bonds, site), len(bonds) - 1)]
    chosen = first + each % _CUTS_PER_SCALE * (pool.shape[1] - 1 - first) // (_CUTS_PER_SCALE - 1)
    codes = np.repeat(pool[:, chosen, None], POINTS_PER_CUT, axis=2)
    centres = codes[word, each, 0] // weight % count
    starts = np.clip(centres - POINTS_PER_CUT // 2, 0, count - POINTS_PER_CUT)
    steps = (starts - centres)[:, None] + np.arange(POINTS_PER_CUT)
    codes[word, each] += steps * weight[:, None]
    faces = -starts % cell
    return _Cuts(codes, word, weight == 1, np.where(faces < POINTS_PER_CUT, faces, 0))


def _values_on(sampler: Sampler, cuts: Codes) -> NDArray[Any]:
    return sampler.points(cuts.reshape(len(cuts), -1)).values.reshape(cuts.shape[1:])


def _shows_feature(
    values: NDArray[Any], is_finest: NDArray[np.bool_], allowed: float
) -> NDArray[np.bool_]:
    """For each cut, whether its run of values along the last axis, or one of several, is sharp."""
    runs = values.reshape(-1, values.shape[-1])
    is_finest = is_finest.repeat(len(runs) // len(values))
    found = _has_quiet_stretch(runs, allowed)
    found[is_finest] |= _ends_abruptly(runs[is_finest], allowed)
    return np.asarray(found.reshape(len(values), -1).any(axis=1))


def _has_quiet_stretch(runs: NDArray[Any], allowed: float) -> NDArray[np.bool_]:
    """Whether each run has a feature, and near it nothing above the tolerance."""
    stretches, level = _differences_by_stretch(runs, _ORDER), allowed / 2**_ORDER
    loud, quiet = stretches.max(axis=1), stretches.min(axis=1)
    return (loud > level) & (quiet < np.minimum(loud / _CONTRAST, level))


def _ends_abruptly(runs: NDArray[Any], allowed: float) -> NDArray[np.bool_]:
    """Whether a feature ends within a few points, even on a background that is never quiet."""
    stretches = _differences_by_stretch(runs, _FINEST_ORDER)
    pairs = np.array([stretches[:, :-_STRETCH], stretches[:, _STRETCH:]])
    loud, quiet = pairs.max(axis=0), pairs.min(axis=0)
    return ((loud > allowed / 2**_FINEST_ORDER) & (quiet < loud / _CONTRAST)).any(axis=1)


def _differences_by_stretch(runs: NDArray[Any], order: int) -> NDArray[np.float64]:
    """The largest difference of an `order` in each stretch of each run, over 2**order."""
    sizes = abs(np.diff(runs / 2**order, order))
    count = sizes.shape[1] - _STRETCH + 1
    return np.maximum.reduce([sizes[:, k : k + count] for k in range(_STRETCH)])


def _stay_on_faces(sampler: Sampler, cuts: _Cuts, found: NDArray[np.bool_], allowed: float) -> bool:
    """Whether the features that were `found` are jumps from one cell to the next, and no lines.

    An operand's errors jump there, and a function may magnify them. Inside the cells it is then
    smooth, so there is nothing to follow. A line that crosses or grazes a face soon leaves it, and
    shows in the cuts that end on that face, from either side and at all distances along it.
    """
    if not (cuts.is_finest & (cuts.faces > 0))[found].all():
        return False
    depths = np.arange(len(sampler.dims)).repeat(_CUTS_PER_DISTANCE)
    numbers, depths = (axis.ravel() for axis in np.meshgrid(np.flatnonzero(found), depths))
    each = np.arange(len(numbers))
    on_face, words = cuts.codes[:, numbers, cuts.faces[numbers]], cuts.words[numbers]
    moved = uniform_in_cells(sampler.chain, on_face, depths, np.random.default_rng(0))
    codes = np.repeat(moved[:, :, None], 2 * POINTS_PER_CUT, axis=2)
    codes[words, each] = on_face[words, each, None] + np.arange(-POINTS_PER_CUT, POINTS_PER_CUT)
    runs = _values_on(sampler, codes).reshape(-1, POINTS_PER_CUT)
    return not (_has_quiet_stretch(runs, allowed) | _ends_abruptly(runs, allowed)).any()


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
