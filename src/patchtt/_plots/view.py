"""The part of a grid that a picture shows, and the positions that belong to each pixel.

A `Span` is one axis of a picture. A `View` has one or two of them, and holds the other variables at
fixed positions. `view_of` reads it from the arguments of a plot.
"""

import itertools
import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, exact_array
from .._grid.digit_grid import Digit, DigitGrid, checked_name, checked_names
from .._grid.projector import Projector
from .._grid.variables import Variable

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


@dataclass(frozen=True)
class View:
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

    def title(self) -> str:
        """The coordinates of the variables that are not shown."""
        return ", ".join(
            f"{name} = {self.grid.variables[name].coordinate_at(position):.6g}"
            for name, position in self.others.items()
        )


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
