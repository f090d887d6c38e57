"""The part of a grid that a picture shows, and the points that stand for its pixels."""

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

# A fixed digit is not outlined if it cuts a patch into pieces under this many pixels, or too many.
_FEWEST_PIXELS, _MOST_PIECES = 4, 32
_HALF = Fraction(1, 2)


class Span(NamedTuple):
    """The positions `start:stop` of one variable, on so many pixels."""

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
        return np.searchsorted(np.array(self.borders(), positions.dtype), positions, "right") - 1

    def array(self, positions: Any) -> NDArray[Any]:
        return np.array(positions, object if self.variable.length >= 2**61 else np.int64)

    def coordinate(self, position: Any) -> float:
        return self.variable.coordinate_at(position)

    def edges(self, start: int, stop: int) -> tuple[float, float]:
        """Of some positions, each of which fills the cell around it."""
        return self.coordinate(start - _HALF), self.coordinate(stop - _HALF)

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

    def codes(self, positions: Sequence[NDArray[Any]]) -> Codes:
        """From an array of positions for each span, which broadcast. Words come first."""
        given = dict(zip((span.variable.name for span in self.spans), positions, strict=True))
        shape, words = np.broadcast_shapes(*(own.shape for own in positions)), []
        for name, variable in self.grid.variables.items():
            own = given[name] if name in given else exact_array([self.others[name]])[0, ...]
            words += [
                np.broadcast_to(w.reshape(own.shape), shape) for w in variable.at(own.ravel())
            ]
        return np.array(words)

    def mesh(self, rng: random.Random | None = None) -> list[NDArray[Any]]:
        """A position in each pixel, on a picture with the first variable last."""
        return [
            span.array(span.samples(rng)).reshape(-1, *[1] * k) for k, span in enumerate(self.spans)
        ]

    def fixed(self) -> dict[Digit, int]:
        """The digits of the slice that is shown."""
        digits = (digit for name in self.others for digit in self.grid.digits_of(name))
        return {d: self.others[d[0]] // self.grid.weight(d) % self.grid.radix(d) for d in digits}

    def extent(self) -> list[float]:
        return [edge for span in self.spans for edge in span.edges(span.start, span.stop)]

    def title(self) -> str:
        spans = {name: Span(self.grid.variables[name], 0, 1, 1) for name in self.others}
        return ", ".join(f"{n} = {spans[n].coordinate(k):.6g}" for n, k in self.others.items())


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
    return int(variable.positions_of(variable.nearest(exact_array([coordinate])))[0])
