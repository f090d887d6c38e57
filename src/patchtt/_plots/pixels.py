"""The part of a grid that a picture shows, sampled so that nothing finer than a pixel is lost.

A `View` has a `Span` for each axis of the picture, and holds the other variables fixed.

One pixel may cover millions of grid points, so `Pixels` looks for the lowest and the highest value
in each. Random points give the envelope of an oscillation. Narrow peaks are found by compass
search from the collection's pivots. A train holds only one pivot for all peaks that are alike, so
the fine digits of each peak are also tried in every other *cell*. A cell is the set of positions
that share the digits which the pixels can resolve.
"""

import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from .._grid.codes import Codes, coding_of, exact_array
from .._grid.digit_grid import Digit, DigitGrid, checked_name, checked_names
from .._grid.projector import Projector
from .._grid.variables import Variable
from .._linalg.backend import to_numpy
from .._patches.patched_tt import PatchedTT, values_at

# The budget of points for a line and for an image. Random samples and copies of peaks each get it.
_MAX_POINTS = {1: 2**16, 2: 2**20}
_MAX_MULTIPLICATIONS = 2**32  # Lowers that budget for trains with large bonds.
_MAX_SAMPLES_PER_PIXEL = 64  # The envelope of an oscillation is smooth by then.
_MAX_COMPASS_ROUNDS = 12  # A climb that has not ended by then stops where it is.
_MAX_ASCENTS = 48  # An ascent costs two values per fine digit and step, so few pivots start one.
_VISIBLE_SHARE = 0.004  # Of an image's range of values. This is one of a colour map's 256 levels.
# A patch that is not connected is outlined piece by piece, as far as the eye can follow.
_MIN_PIECE_PIXELS = 8  # Pieces that would repeat within fewer pixels get one outline together,
_MAX_PIECES = 32  # and so do more pieces than this.


class Span(NamedTuple):
    """The positions `start:stop` of one variable, shown on a number of `pixels`."""

    variable: Variable
    start: int
    stop: int
    pixels: int

    def borders(self) -> list[int]:
        """The first position of each pixel, and the one after the last."""
        length = self.stop - self.start
        count = min(length, self.pixels)
        return [self.start + k * length // count for k in range(count + 1)]

    def samples(self, rng: random.Random | None = None) -> list[int]:
        """The middle of each pixel, or a random position in it."""
        cells = itertools.pairwise(self.borders())
        return [rng.randrange(a, b) if rng else (a + b) // 2 for a, b in cells]

    def pixels_of(self, positions: NDArray[Any]) -> NDArray[np.int64]:
        """The number of the pixel that holds each position."""
        return np.searchsorted(np.array(self.borders(), positions.dtype), positions, "right") - 1

    def array(self, positions: Any) -> NDArray[Any]:
        """Positions as an array, of Python integers if their sums might overflow an int64."""
        return np.array(positions, object if self.variable.length >= 2**61 else np.int64)

    def clip(self, positions: NDArray[Any]) -> NDArray[Any]:
        """The nearest positions that are shown."""
        return np.clip(positions, self.start, self.stop - 1)

    def edge(self, position: int) -> float:
        """The coordinate halfway between a position and the one before, where their cells meet."""
        return self.variable.coordinate_at(position - Fraction(1, 2))

    def pieces(self, projector: Projector) -> list[tuple[float, float]]:
        """The edges of the visible runs of positions in a region, down to a few pixels' width."""
        name = self.variable.name
        finest = max((k for fixed, k in projector if fixed == name), default=-1)
        min_width = _MIN_PIECE_PIXELS * (self.stop - self.start) / self.pixels
        width = self.variable.length
        starts = [0]
        runs = [(0, width)]
        for k, radix in enumerate(self.variable.radices[: finest + 1]):
            width //= radix
            if (name, k) in projector:
                starts = [start + projector[name, k] * width for start in starts]
                runs = [(start, start + width) for start in starts]
            elif width < min_width or len(starts) * radix > _MAX_PIECES:
                break
            else:
                starts = [start + value * width for start in starts for value in range(radix)]
            starts = [s for s in starts if s < self.stop and s + width > self.start]
        return [(self.edge(a), self.edge(b)) for a, b in runs if a < self.stop and b > self.start]


class View(NamedTuple):
    """One or two variables to show, and the position of each of the others."""

    grid: DigitGrid
    spans: Sequence[Span]
    others: Mapping[str, int]

    def codes(self, positions: Sequence[NDArray[Any]]) -> Codes:
        """The codes at an array of positions for each span, with axes (word, *broadcast shape)."""
        given = {name: exact_array([position]) for name, position in self.others.items()}
        given.update(zip((span.variable.name for span in self.spans), positions, strict=True))
        words = [
            word.reshape(given[name].shape)
            for name, variable in self.grid.variables.items()
            for word in variable.at(given[name].ravel())
        ]
        return np.array(np.broadcast_arrays(*words))

    def mesh(self, rng: random.Random | None = None) -> list[NDArray[Any]]:
        """The `Span.samples` of each span, shaped to broadcast to an image with axes (y, x)."""
        samples = [span.array(span.samples(rng)) for span in self.spans]
        return list(np.meshgrid(*samples, sparse=True))

    def fixed(self) -> dict[Digit, int]:
        """The values of the digits of the variables that are not shown."""
        return {
            digit: position // self.grid.weight(digit) % self.grid.radix(digit)
            for name, position in self.others.items()
            for digit in self.grid.digits_of(name)
        }


def view_of(
    grid: DigitGrid, names: Sequence[str], at: Any, window: Any, pixels: Sequence[float]
) -> View:
    """The view that a user's `names`, `at` and `window` ask for, on (width, height) `pixels`.

    By default it shows the first two variables that are not in `at`, with the others at the middle.
    """
    at = _by_name(at, grid, "at")
    window = _by_name(window, grid, "window")
    shown = checked_names(names, grid.names, "the plot")
    shown = shown or [name for name in grid.names if name not in at][:2]
    if not 1 <= len(shown) <= 2 or at.keys() & set(shown) or window.keys() - set(shown):
        raise ValueError(
            f"a plot shows one or two variables, which may have a window, and is at one value of "
            f"the others: got {shown}, a window on {list(window)} and values for {list(at)}"
        )
    spans = []
    for name, count in zip(shown, pixels, strict=False):
        variable = grid.variables[name]
        ends = [0, variable.length - 1]
        if name in window:
            if np.shape(window[name]) != (2,):
                raise ValueError(f"the window of {name!r} must be a pair of coordinates")
            ends = [_nearest_position(variable, end) for end in window[name]]
        spans.append(Span(variable, min(ends), max(ends) + 1, max(math.ceil(count), 1)))
    others = {
        name: _nearest_position(variable, at[name]) if name in at else variable.length // 2
        for name, variable in grid.variables.items()
        if name not in shown
    }
    return View(grid, spans, others)


def _by_name(value: Any, grid: DigitGrid, what: str) -> dict[str, Any]:
    """Check a user's optional mapping from the names of variables."""
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{what} must map names of variables to coordinates, got {value!r}")
    return {checked_name(name, grid.names, what): entry for name, entry in (value or {}).items()}


def _nearest_position(variable: Variable, coordinate: Any) -> int:
    if np.ndim(coordinate):
        raise ValueError(f"{variable.name!r} needs a single coordinate, got {coordinate!r}")
    return int(variable.positions_of(variable.nearest(exact_array([coordinate])))[0])


class Pixels:
    """Values of a collection in a view, each with the number of its pixel.

    The first values are those at the middles of the pixels. `pivots` are points on the features of
    the collection, which may lie outside the view.
    """

    def __init__(self, source: PatchedTT, view: View, pivots: Codes) -> None:
        self._source = source
        self._view = view
        self._shape = tuple(len(span.borders()) - 1 for span in reversed(view.spans))
        self._batches: list[tuple[NDArray[Any], ...]] = []
        self._record(view.mesh())
        num_pixels = math.prod(self._shape)
        num_points = math.prod(span.stop - span.start for span in view.spans)
        budget = _MAX_POINTS[len(view.spans)]
        if num_points > budget:
            costs = (sum(len(core) ** 2 for core in patch.cores) for patch in source.patches)
            budget = min(budget, _MAX_MULTIPLICATIONS // max(costs, default=1))
            rng = random.Random(0)  # Unlike numpy's generators, it draws integers of any size.
            for _ in range(min(max(budget // num_pixels, 2), _MAX_SAMPLES_PER_PIXEL)):
                self._record(view.mesh(rng))
            self._record_peaks(pivots, budget)
        elif num_points > num_pixels:
            self._record(np.ix_(*(span.array(range(span.start, span.stop)) for span in view.spans)))
        columns = map(np.concatenate, zip(*self._batches, strict=True))
        self._pixel_numbers, self._values, self._line_positions = columns

    def line(self, part: Callable[[Any], Any]) -> tuple[list[float], NDArray[Any]]:
        """The x and y of a line through the lowest and the highest value in each pixel.

        `part` makes the values real, as `numpy.abs` does.
        """
        values = part(self._values)
        order = np.lexsort([values, self._pixel_numbers])
        firsts = np.flatnonzero(np.diff(self._pixel_numbers[order], prepend=-1))
        lasts = np.append(firsts[1:], len(order)) - 1
        extremes = order[np.union1d(firsts, lasts)]
        positions, kept = np.unique(self._line_positions[extremes], return_index=True)
        variable = self._view.spans[0].variable
        return list(map(variable.coordinate_at, positions.tolist())), values[extremes[kept]]

    def image(self, part: Callable[[Any], Any]) -> NDArray[Any]:
        """A `part` of the value at the middle of each pixel, or an extreme one if that hides much.

        A pixel is unresolved if its values differ visibly, and by more than the means around it.
        """
        values, numbers = part(self._values), self._pixel_numbers
        middle, low, high = (values[: math.prod(self._shape)].copy() for _ in range(3))
        np.minimum.at(low, numbers, values)
        np.maximum.at(high, numbers, values)
        mean = np.bincount(numbers, values) / np.bincount(numbers)
        middle, low, high, mean = (flat.reshape(self._shape) for flat in (middle, low, high, mean))
        slope = scipy.ndimage.maximum_filter(mean, 3) - scipy.ndimage.minimum_filter(mean, 3)
        is_unresolved = high - low > np.maximum(slope, _VISIBLE_SHARE * (high.max() - low.min()))
        # A pixel's neighbours fill the gaps of an envelope, and make a peak wide enough to see.
        is_near = scipy.ndimage.maximum_filter(is_unresolved, 3)
        background = scipy.ndimage.uniform_filter(mean, 5)
        top, bottom = scipy.ndimage.maximum_filter(high, 3), scipy.ndimage.minimum_filter(low, 3)
        cases = [
            (is_near & (background - bottom > 3 * (top - background)), bottom),  # A narrow dip.
            (is_near & (top - background > 3 * (background - bottom)), top),  # A narrow peak.
            (scipy.ndimage.uniform_filter(1.0 * is_near, 7) > 0.9, top),  # An area of oscillation.
            (is_unresolved, np.where(high - background > background - low, high, low)),
        ]
        conditions, choices = zip(*cases, strict=True)
        return np.select(conditions, choices, middle)

    def _evaluate(self, positions: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """The values at an array of positions for each span, in their broadcast shape."""
        codes = self._view.codes(positions)
        return to_numpy(values_at(self._source, codes.reshape(len(codes), -1), codes.shape[1:]))

    def _record(self, positions: Sequence[NDArray[Any]]) -> None:
        """Evaluate some points in the view, and keep their values for the picture."""
        spans = self._view.spans
        pixels = [span.pixels_of(x) for span, x in zip(spans, positions, strict=True)]
        numbers = np.ravel_multi_index(np.broadcast_arrays(*reversed(pixels)), self._shape)
        line_positions = positions[0] if len(spans) == 1 else np.zeros(0)
        self._batches.append((numbers.ravel(), self._evaluate(positions).ravel(), line_positions))

    def _record_peaks(self, pivots: Codes, budget: int) -> None:
        """Record the pivots, the peaks near them, and up to `budget` copies in other cells."""
        grid, spans = self._source.grid, self._view.spans
        positions = dict(zip(grid.names, coding_of(grid).positions(pivots), strict=True))
        points = [span.array(positions[span.variable.name]) for span in spans]
        is_shown = np.all([span.clip(x) == x for span, x in zip(spans, points, strict=True)], 0)
        self._record([x[is_shown] for x in points])

        # A third of the way through a cell, the digits are far from those of any round position.
        widths = list(map(_cell_width, spans))
        corners = [x - x % width for x, width in zip(points, widths, strict=True)]
        background = self._evaluate([x + w // 3 for x, w in zip(corners, widths, strict=True)])
        heights = abs(self._evaluate(points) - background)
        # The highest pivot of each cell starts an ascent, and those that the view shows go first.
        highest: dict[tuple[int, ...], int] = {}
        for k in np.lexsort([-heights, ~is_shown]):
            highest.setdefault(tuple(x[k] for x in corners), k)
        chosen = list(highest.values())[:_MAX_ASCENTS]
        starts, base = [x[chosen] for x in points], background[chosen, None]
        peaks = _compass_search(lambda x: abs(self._evaluate(x) - base), starts, widths)
        self._record_copies(peaks, widths, budget)
        self._record([span.clip(x) for span, x in zip(spans, peaks, strict=True)])

    def _record_copies(self, peaks: list[NDArray[Any]], widths: Sequence[int], budget: int) -> None:
        """Record in every cell the points that have the same fine digits as the `peaks`."""
        spans = self._view.spans
        corners = [
            span.array(range(span.start // width * width, span.stop, width))
            for span, width in zip(spans, widths, strict=True)
        ]
        remainders = [x % width for x, width in zip(peaks, widths, strict=True)]
        offsets = list(dict.fromkeys(zip(*remainders, strict=True)))
        for offset in offsets[: max(budget // math.prod(map(len, corners)), 1)]:
            axes = zip(spans, corners, offset, strict=True)
            self._record(np.ix_(*(span.clip(x + shift) for span, x, shift in axes)))


def _cell_width(span: Span) -> int:
    """The number of positions in a cell: the smallest weight of a digit that spans a pixel."""
    pixel_width = (span.stop - span.start) / span.pixels
    width = 1
    for radix in reversed(span.variable.radices):
        if width < pixel_width:
            width *= radix
    return width


def _compass_search(
    height: Callable[[list[NDArray[Any]]], NDArray[Any]],
    points: list[NDArray[Any]],
    widths: Sequence[int],
) -> list[NDArray[Any]]:
    """Move the `points` uphill, each within its cell of a lattice with these `widths`.

    Each point tries a step of every power of two along every axis, and takes the best. It thus
    reaches the top of a peak of any width in a few rounds. `height` gets positions with axes
    (point, move). A step that would leave a cell stops at its face.
    """
    moves = [[0] * len(widths)]  # The first move is to stay.
    for axis, width in enumerate(widths):
        lengths = (sign * 2**k for k in range(width.bit_length() - 1) for sign in (1, -1))
        moves += [[length if k == axis else 0 for k in range(len(widths))] for length in lengths]
    for _ in range(_MAX_COMPASS_ROUNDS):
        trials = []
        for x, width, steps in zip(points, widths, zip(*moves, strict=True), strict=True):
            offsets = x[:, None] % width
            inside = (offsets + np.array(steps, x.dtype)).clip(0, width - 1)
            trials.append(x[:, None] - offsets + inside)
        best = height(trials).argmax(axis=1)
        if not best.any():
            break
        points = [x[np.arange(len(best)), best] for x in trials]
    return points
