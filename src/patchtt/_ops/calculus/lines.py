"""Values of a patched train on short lines along one variable, and where to put such lines.

High differences on a line show how smooth the train is there, and how noisy. Two kinds of points
show all that a train holds. Its pivots lie on its features. Its jumps lie at the faces between
cells, and each face is the middle of the cell one size larger. The values in any cell are a linear
combination of those in the pivots' cells of that size. So if a train jumps in the middle of some
cell, it also does in the middle of a pivot's cell, and only those middles have to be looked at.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._grid.affine import span_in
from ..._grid.chain import chain_of
from ..._grid.codes import Codes, coding_of, first_occurrences
from ..._grid.digit_grid import digit_direction
from ..._grid.projector import Projector
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT, values_at
from ..._sampling.points import uniform_points
from ..._tt.index_sets import pivot_points
from ..exact import patches_within, rescaled_in_numpy

Points: TypeAlias = NDArray[Any]
"""Positions with axes (variable, point). They are Python integers if they may overflow."""

_RANDOM_POINTS = 32  # These add to the pivots of a region.


class Lines:
    """The lines along the variable `name` of a `source`, whose digits of it run one way.

    All values are relative to the `source`'s largest modulus, as its pivots show that.
    """

    def __init__(self, source: PatchedTT, name: str) -> None:
        self._source = rescaled_in_numpy(source)
        self.grid, self.name = source.grid, name
        #: The row of `Points` that has this variable, and its number of points.
        self.axis, self.length = self.grid.names.index(name), self.grid.variables[name].length
        self._integer = np.int64 if max(self.grid.shape) < 2**62 else object
        self._samples: dict[Projector, Points] = {}
        self._scale = 1.0
        self._scale = float(abs(self.values_at(self.sample_points(Projector()))).max()) or 1.0

    def values_at(self, points: Points) -> NDArray[Any]:
        """The values at some `points`, whose second axis may be several."""
        codes = coding_of(self.grid).at([positions.ravel() for positions in points])
        return values_at(self._source, codes, points.shape[1:]) / self._scale

    def around(
        self, points: Points, strides: list[int], width: int, place: int, *, periodic: bool = False
    ) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """For each point and each of the `strides`, the values on `width` points that far apart.

        Returns them with axes (point, stride, place on the line), and the place of each point. That
        is the given `place`, unless the line has had to move inwards from an end. A `periodic` line
        wraps around instead.
        """
        steps, positions = np.array(strides, self._integer), points[self.axis][:, None]
        places = np.full((points.shape[1], len(strides)), place)
        if not periodic:
            before, after = positions // steps, (self.length - 1 - positions) // steps
            places = np.maximum(np.minimum(places, before), width - 1 - after).astype(np.int64)
        offsets = (np.arange(width) - places[..., None]).astype(self._integer) * steps[:, None]
        lines = np.broadcast_to(points[..., None, None], (len(points), *offsets.shape)).copy()
        lines[self.axis] = (lines[self.axis] + offsets) % self.length
        return self.values_at(lines), places

    def box(self, region: Projector) -> tuple[Points, Points]:
        """The first and the last point of a `region`."""
        spans = [span_in(self.grid, name, region) for name in self.grid.names]
        first, last = np.array(spans, self._integer).T
        return first[:, None], last[:, None]

    def sample_points(self, region: Projector) -> Points:
        """The pivots and corners of all patches in a `region`, some middles, and random points."""
        if region not in self._samples:
            coding, rng = coding_of(self.grid), np.random.default_rng(0)
            drawn = uniform_points(chain_of(self.grid, region), _RANDOM_POINTS, rng)
            parts = [drawn + coding.origin(region)]
            parts += map(self._points_of_patch, patches_within(self._source, region))
            codes = np.hstack(parts)
            positions = coding.positions(codes[:, first_occurrences(codes)])
            self._samples[region] = np.array([each.astype(self._integer) for each in positions])
        return self._samples[region]

    def _points_of_patch(self, patch: Patch) -> Codes:
        """The corners and pivots of a patch, and where the pivots' cells are cut in two."""
        grid, coding, chain = self.grid, coding_of(self.grid), chain_of(self.grid, patch.projector)
        origin = coding.origin(patch.projector)
        corners = chain.codes(np.array([[0, core.shape[1] - 1] for core in patch.cores])) + origin
        pivots = [chain.codes(indices) + origin for indices in pivot_points(patch.cores)]
        # The pivots that tell apart the cells of a site are those of its bond with coarser digits.
        is_coarsest_first = digit_direction(grid, self.name) > 0
        cells = [corners, *pivots] if is_coarsest_first else [*pivots, corners]
        parts = [corners, *pivots]
        for codes, digits in zip(cells, chain.digits, strict=True):
            for digit in (digit for digit in digits if digit[0] == self.name):
                positions = coding.positions(codes)
                weight, radix = grid.weight(digit), grid.radix(digit)
                starts = positions[self.axis] // (weight * radix) * (weight * radix)
                positions[self.axis] = starts + radix // 2 * weight
                parts.append(coding.at(positions))
        return np.hstack(parts)
