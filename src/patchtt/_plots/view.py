"""The part of a grid that a picture shows, and the points that stand for its pixels."""

import itertools
import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import Codes, coding_of, exact_array, flat_points
from .._grid.digits import DigitGrid
from .._grid.layout import checked_name, checked_names
from .._grid.projector import Projector
from .._grid.variable import Variable

# A fixed digit is not outlined if it cuts a patch into pieces under this many pixels, or too many.
_FEWEST_PIXELS, _MOST_PIECES = 4, 32


class Span(NamedTuple):
    """The positions `start:stop` of one variable, on so many pixels."""

    variable: Variable
    start: int
    stop: int
    pixels: int

    def samples(self, scattered: bool = False) -> list[int]:
        """The middle of each pixel, or `scattered` positions, whose fine digits take all values."""
        length = self.stop - self.start
        count = min(length, self.pixels)
        cells = itertools.pairwise(self.start + k * length // count for k in range(count + 1))
        rng = random.Random(0)
        return [rng.randrange(a, b) if scattered else (a + b) // 2 for a, b in cells]

    def coordinate(self, position: float) -> float:
        axis = self.variable.axis
        if isinstance(axis, range):
            return float(axis.start + axis.step * position)
        return axis[0] + (axis[1] - axis[0]) * (position / self.variable.length)

    def edges(self, start: int, stop: int) -> tuple[float, float]:
        """Of some positions, each of which fills the cell around it."""
        return self.coordinate(start - 0.5), self.coordinate(stop - 0.5)

    def pieces(self, projector: Projector) -> list[tuple[int, int]]:
        """The runs of positions that a region holds, down to the size of a few pixels."""
        name, width, starts = self.variable.name, self.variable.length, [0]
        last = max((k for own, k in projector if own == name), default=-1)
        result, smallest = [(0, width)], _FEWEST_PIXELS * (self.stop - self.start) / self.pixels
        for k, radix in enumerate(self.variable.radices[: last + 1]):
            width //= radix
            if (name, k) in projector:
                starts = [start + projector[name, k] * width for start in starts]
                result = [(start, start + width) for start in starts]
            elif width < 2 * smallest or len(starts) * radix > _MOST_PIECES:
                break
            else:
                starts = [start + value * width for start in starts for value in range(radix)]
            starts = [s for s in starts if s < self.stop and s + width > self.start]
        return [(a, b) for a, b in result if a < self.stop and b > self.start]


@dataclass(frozen=True)
class View:
    """One or two variables to show, and the position of each of the others."""

    grid: DigitGrid
    spans: Sequence[Span]
    others: Mapping[str, int]

    def codes(self, scattered: bool = False) -> tuple[tuple[int, ...], Codes]:
        """The shape of the picture, with the first variable last, and its points."""
        positions: dict[str, Any] = dict(self.others)
        for axis, span in enumerate(self.spans):
            positions[span.variable.name] = exact_array(span.samples(scattered)).reshape(
                -1, *[1] * axis
            )
        shape, flat = flat_points(self.grid, (), positions)
        return shape, coding_of(self.grid).at(flat)

    def extent(self) -> list[float]:
        return [edge for span in self.spans for edge in span.edges(span.start, span.stop)]

    def title(self) -> str:
        spans = {name: Span(self.grid.variables[name], 0, 1, 1) for name in self.others}
        return ", ".join(f"{n} = {spans[n].coordinate(k):.6g}" for n, k in self.others.items())

    def meets(self, projector: Projector) -> bool:
        """Whether a region reaches the slice that is shown."""
        return all(
            self.others[name] // math.prod(radices[k + 1 :]) % radices[k] == value
            for (name, k), value in projector.items()
            if name in self.others and (radices := self.grid.variables[name].radices)
        )


def view_of(
    grid: DigitGrid, names: Sequence[str], at: Any, window: Any, pixels: Sequence[float]
) -> View:
    """Read the arguments of a plot."""
    at, window = _by_name(at, grid, "at"), _by_name(window, grid, "window")
    shown = (
        checked_names(names, grid.names, "the plot") or [n for n in grid.names if n not in at][:2]
    )
    if not 1 <= len(shown) <= 2 or at.keys() & set(shown) or window.keys() - set(shown):
        raise ValueError(
            f"a plot shows one or two variables, which may have a window, and is at one value of "
            f"the others: got {shown}, a window on {list(window)} and values for {list(at)}"
        )
    spans = []
    for name, count in zip(shown, pixels, strict=False):
        variable = grid.variables[name]
        if name in window and np.shape(window[name]) != (2,):
            raise ValueError(f"the window of {name!r} must be a pair of coordinates")
        ends = [_position(variable, end) for end in window.get(name, ())] or [
            0,
            variable.length - 1,
        ]
        spans.append(Span(variable, min(ends), max(ends) + 1, max(math.ceil(count), 1)))
    others = {
        name: _position(variable, at[name]) if name in at else variable.length // 2
        for name, variable in grid.variables.items()
        if name not in shown
    }
    return View(grid, spans, others)


def _by_name(value: Any, grid: DigitGrid, what: str) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{what} must map names of variables to coordinates, got {value!r}")
    return {checked_name(name, grid.names, what): own for name, own in (value or {}).items()}


def _position(variable: Variable, coordinate: Any) -> int:
    if np.ndim(coordinate):
        raise ValueError(f"{variable.name!r} needs a single coordinate, got {coordinate!r}")
    position = 0
    words: list[NDArray[np.int64]] = variable.nearest(exact_array([coordinate]))
    for word, size in zip(words, variable.word_sizes, strict=True):
        position = position * size + int(word[0])
    return position
