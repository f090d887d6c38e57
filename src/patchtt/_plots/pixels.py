"""The lowest and the highest value in each pixel, so that nothing finer than a pixel is lost.

Random points give the envelope of an oscillation. Narrow peaks come from the collection's pivots:
from climbs that start there, and from the same fine digits in every other cell, since a train holds
only one pivot for all peaks that are alike.
"""

import math
import random
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._grid.codes import Codes, coding_of
from .._linalg.backend import to_numpy
from .._patches.patched_tt import PatchedTT, values_at
from .view import Span, View

# The points for random samples, and again for repeats of pivots: of a line, and of a map.
_POINTS = (2**16, 2**20)
# Large bonds get fewer, for so many multiplications.
_WORK = 2**32
_MOST_SAMPLES, _CLIMBERS, _STEPS = 64, 48, 10
# A pixel whose values differ by this share of the picture's range, and by more than the
# means around it, has finer structure.
_VISIBLE = 0.004


class Pixels:
    """Samples of a view, each with the number of its pixel. The first ones are the middles."""

    def __init__(self, source: PatchedTT, view: View, pivots: Codes) -> None:
        self._source, self._view = source, view
        self.shape = tuple(len(span.borders()) - 1 for span in view.spans[::-1])
        self._parts: list[tuple[NDArray[Any], ...]] = []
        self._add(view.mesh())
        count, budget = math.prod(self.shape), _POINTS[len(self.shape) - 1]
        if (points := math.prod(span.stop - span.start for span in view.spans)) <= budget:
            ranges = (span.array(range(span.start, span.stop)) for span in view.spans)
            self._add(np.ix_(*ranges) if points > count else [own[:0] for own in ranges])
        else:
            costs = (sum(len(core) ** 2 for core in patch.cores) for patch in source.patches)
            rng, budget = random.Random(0), min(budget, _WORK // max(costs, default=1))
            for _ in range(min(max(budget // count, 2), _MOST_SAMPLES)):
                self._add(view.mesh(rng))
            self._follow(pivots, budget)
        self.numbers, self.values, self.places = map(np.concatenate, zip(*self._parts, strict=True))

    def _values(self, positions: Sequence[NDArray[Any]]) -> NDArray[Any]:
        codes = self._view.codes(positions)
        return to_numpy(values_at(self._source, codes.reshape(len(codes), -1), codes.shape[1:]))

    def _add(self, positions: Sequence[NDArray[Any]]) -> None:
        values, spans = self._values(positions), self._view.spans
        pixels = [span.pixels_of(own) for span, own in zip(spans, positions, strict=True)]
        numbers = np.ravel_multi_index(np.broadcast_arrays(*pixels[::-1]), self.shape)
        places = (
            np.broadcast_to(positions[0], values.shape).ravel() if len(spans) == 1 else np.zeros(0)
        )
        self._parts.append((numbers.ravel(), values.ravel(), places))

    def _follow(self, pivots: Codes, budget: int) -> None:
        grid, spans = self._source.grid, self._view.spans
        named = dict(zip(grid.names, coding_of(grid).positions(pivots), strict=True))
        points = [span.array(named[span.variable.name]) for span in spans]
        cells = list(map(_cell, spans))
        corners = [own - own % cell for own, cell in zip(points, cells, strict=True)]
        usual = self._values([own + cell // 3 for own, cell in zip(corners, cells, strict=True)])
        heights = abs(self._values(points) - usual)
        is_shown = np.all(
            [(s.start <= own) & (own < s.stop) for s, own in zip(spans, points, strict=True)], 0
        )
        self._add([own[is_shown] for own in points])
        # One climber for each cell, and those that the view shows first.
        order, seen = np.lexsort([-heights, ~is_shown]), dict[Any, int]()
        for k in order:
            seen.setdefault(tuple(own[k] for own in corners), k)
        chosen = list(seen.values())[:_CLIMBERS]
        tops = self._climbed([own[chosen] for own in points], usual[chosen], cells)
        starts = [
            s.array(range(s.start // c * c, s.stop, c)) for s, c in zip(spans, cells, strict=True)
        ]
        offsets = dict.fromkeys(
            zip(*(own % cell for own, cell in zip(tops, cells, strict=True)), strict=True)
        )
        for offset in list(offsets)[: max(budget // math.prod(map(len, starts)), 1)]:
            repeats = zip(spans, starts, offset, strict=True)
            self._add(
                np.ix_(*(np.clip(own + step, s.start, s.stop - 1) for s, own, step in repeats))
            )
        self._add([np.clip(own, s.start, s.stop - 1) for s, own in zip(spans, tops, strict=True)])

    def _climbed(
        self, points: list[NDArray[Any]], usual: NDArray[Any], cells: Sequence[int]
    ) -> list[NDArray[Any]]:
        """Away from the usual values, in steps of all lengths within a cell."""
        moves, spans = [[0] * len(cells)], self._view.spans
        for axis, cell in enumerate(cells):
            steps = (sign * 2**k for k in range(cell.bit_length() - 1) for sign in (1, -1))
            moves += [[step * (k == axis) for k in range(len(cells))] for step in steps]
        lows = [(own - own % cell)[:, None] for own, cell in zip(points, cells, strict=True)]
        for _ in range(_STEPS):
            sides = zip(spans, points, zip(*moves, strict=True), lows, cells, strict=True)
            tried = [
                np.clip(own[:, None] + s.array(m), low, low + c - 1) for s, own, m, low, c in sides
            ]
            best = abs(self._values(tried) - usual[:, None]).argmax(axis=1)
            if not best.any():
                break
            points = [own[np.arange(len(best)), best] for own in tried]
        return points

    def line(self, values: NDArray[Any]) -> tuple[list[float], NDArray[Any]]:
        """The lowest and the highest of each pixel's values, at their own coordinates."""
        order = np.lexsort([values, self.numbers])
        firsts = np.flatnonzero(np.diff(self.numbers[order], prepend=-1))
        ends = order[np.union1d(firsts, np.append(firsts[1:], len(order)) - 1)]
        places, picks = np.unique(self.places[ends], return_index=True)
        return list(map(self._view.spans[0].coordinate, places.tolist())), values[ends[picks]]

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """The middle of each pixel. Where that does not tell all, its most remarkable value."""
        middle, low, high = (values[: math.prod(self.shape)].copy() for _ in range(3))
        np.minimum.at(low, self.numbers, values)
        np.maximum.at(high, self.numbers, values)
        mean = np.bincount(self.numbers, values) / np.bincount(self.numbers)
        middle, low, high, mean = (own.reshape(self.shape) for own in (middle, low, high, mean))
        slope = ndimage.maximum_filter(mean, 3) - ndimage.minimum_filter(mean, 3)
        is_fine = high - low > np.maximum(slope, _VISIBLE * (high.max() - low.min()))
        # A pixel's neighbours fill the gaps of an envelope, and make a peak wide enough to see.
        usual, is_near = ndimage.uniform_filter(mean, 5), ndimage.maximum_filter(is_fine, 3)
        top, bottom = ndimage.maximum_filter(high, 3), ndimage.minimum_filter(low, 3)
        cases = [
            is_near & (usual - bottom > 3 * (top - usual)),
            is_near & (top - usual > 3 * (usual - bottom)),
            ndimage.uniform_filter(1.0 * is_near, 7) > 0.9,
            is_fine & (high - usual > usual - low),
            is_fine,
        ]
        return np.select(cases, [bottom, top, top, high, low], middle)


def _cell(span: Span) -> int:
    """The positions that share the digits which a pixel can resolve."""
    widths = (
        math.prod(span.variable.radices[k:]) for k in range(len(span.variable.radices), -1, -1)
    )
    pixel = (span.stop - span.start) / span.pixels
    return next((width for width in widths if width >= pixel), span.variable.length)
