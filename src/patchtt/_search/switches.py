"""Candidates for a function of trains: the zeros of its switches, down to single grid points.

A formula can make a narrow feature only where one of its steps is abrupt, which is where a *switch*
passes 0 or comes close to it (see `_sampling/tape.py`). Unlike the function, a switch shows from
afar where that is: in ``exp(-((x - a) / w)**2)`` it is a parabola. The search has four stages:

1. Survey some lines along the variables. Zoom in on each change of sign and on each sharp minimum
   of the modulus, by repeated subdivision. In one variable that finds them all.
2. In several variables, descend from the minima on the lines to those of the whole grid. That finds
   a spot, or a small island on which a switch has the other sign.
3. There, also descend to where the zeros of several switches meet, as at the corner of a small box
   or under a product of Gaussians.
4. Survey short lines through the points so far, at distances that grow geometrically. That parts
   zeros which lie close together.

Points are positions, held as floats with axes (variable, ...).
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .newton import FLAT, Positions, descend

_MIN_LENGTH = 32  # Along a shorter variable nothing is narrow, and a switch may be no curve at all.
_POINTS_ON_ONLY_LINE = 2**13  # The survey of one variable.
_POINTS_PER_LINE = 128  # In several variables,
_MIN_LINES, _MAX_LINES = 16, 64  # on a number of lines that follows the budget.
_POINTS_PER_ZERO = 4  # With fewer on a line, the survey is likely to have missed some zeros.
_SUBDIVISIONS = 16
_MAX_ZOOMS = 24  # Each gains at least three bits.
_WIDE = 2.0**-13  # Of a variable. Any sampling finds a valley whose flat floor is wider than this,
_MAX_WIDE_MINIMA = 8  # so only a few such minima are kept, in case that they are isolated.
_FAINT = 1e-12  # Of a switch's largest modulus. Zeros among smaller values may be rounding errors,
_MAX_FAINT_ZEROS = 32  # and so only a few of those are followed.
_ZEROS_PER_CURVE = 8  # In several variables, fewer zeros by this factor suffice: they form curves.
_MAX_CORNER_VARIABLES = 4  # A point has too many diagonal neighbours in more variables.


class Zeros(NamedTuple):
    """Grid points at which a switch passes 0, or comes closest to it."""

    points: Positions
    #: The number of the switch of each.
    switches: NDArray[np.int64]
    #: Whether it changes its sign there.
    passes: NDArray[np.bool_]


class SwitchSearch:
    """The search for the zeros of some switches on a grid whose variables have these `lengths`.

    `switches_at` takes points with axes (variable, point), and returns values with axes (switch,
    point), which may be NaN. No stage follows more than `budget` zeros.
    """

    def __init__(
        self,
        switches_at: Callable[[Positions], NDArray[np.float64]],
        lengths: NDArray[np.float64],
        budget: int,
    ) -> None:
        self._switches_at, self._rng = switches_at, np.random.default_rng(0)
        self._last = np.floor(np.nextafter(lengths, 0))
        self._long = np.flatnonzero(lengths >= _MIN_LENGTH)
        self._budget = budget if len(self._long) == 1 else budget // _ZEROS_PER_CURVE
        self._num_lines, self._line_points = 1, _POINTS_ON_ONLY_LINE
        if len(lengths) > 1:
            lines = _POINTS_PER_ZERO * budget // _POINTS_PER_LINE
            self._num_lines = min(max(lines, _MIN_LINES), _MAX_LINES)
            self._line_points = _POINTS_PER_LINE
        self._spacing = 1 / self._line_points
        #: Whether the search has followed every zero of a function of one variable.
        self.is_exhaustive = len(lengths) == 1 and len(self._long) == 1
        #: The zeros of the first stage.
        self.on_survey = Zeros(np.zeros((len(lengths), 0)), np.zeros(0, int), np.zeros(0, bool))

    def zeros(self) -> Positions:
        """The distinct points of all four stages."""
        if not len(self._long):
            return np.zeros((len(self._last), 0))
        lines = self._survey_lines()
        values = self._values(lines)
        finite = np.where(np.isfinite(values), abs(values), 0.0).reshape(len(values), -1)
        sizes = np.maximum(finite.max(axis=1), np.finfo(float).tiny)
        found = self.on_survey = self._on_lines(lines, values, _FAINT * sizes)
        if len(found.switches) * _POINTS_PER_ZERO > self._line_points:
            self.is_exhaustive = False
        points = [found.points]
        if len(self._long) > 1:
            points = [self._minima(lines, values), self._meetings(found, sizes), found.points]
        centres = _distinct(np.hstack(points))
        if centres.size:
            rays = self._rays(centres[:, : self._budget])
            rays = rays.reshape(len(rays), -1, rays.shape[-1])
            points.append(self._on_lines(rays, self._values(rays), 0 * sizes, ends=False).points)
        return _distinct(np.hstack(points))

    def steps_across(self, centres: Positions) -> Positions:
        """The nearest neighbours along each long variable: axes (variable, side, centre, axis)."""
        nearest = self._rays(centres)[..., 0].reshape(*centres.shape, 2, len(self._long))
        return nearest.swapaxes(1, 2)

    def neighbours(self, centres: Positions) -> tuple[Positions, NDArray[np.float64]]:
        """Points around the `centres` at all scales below the survey's, and their distances.

        The diagonal neighbours are among them, since each may lie in another cell.
        """
        rays = self._rays(centres)
        corners = np.zeros((len(centres), 0))
        if 1 < len(self._long) <= _MAX_CORNER_VARIABLES:
            corners = np.zeros((len(centres), 2 ** len(self._long)))
            corners[self._long] = np.transpose(list(product((-1, 1), repeat=len(self._long))))
        diagonal = self._on_grid(centres[:, :, None] + corners[:, None])
        along_rays = rays.reshape(*centres.shape, rays.shape[2] * rays.shape[3])
        points = np.concatenate([along_rays, diagonal], axis=2)
        distances = abs(points - centres[:, :, None]).max(axis=0)
        return points.reshape(len(points), -1), distances.ravel()

    def _values(self, points: Positions) -> NDArray[np.float64]:
        """The switches, with the axes of the `points` after the first."""
        values = self._switches_at(points.reshape(len(points), -1))
        return values.reshape(len(values), *points.shape[1:])

    def _on_grid(self, points: Positions) -> Positions:
        return np.asarray(np.clip(np.rint(points).T, 0, self._last).T)

    def _survey_lines(self) -> Positions:
        """Whole lines along each long variable in turn, with axes (variable, line, point).

        Their points are jittered, so that no wave looks constant on them.
        """
        count, each = self._line_points, np.arange(self._num_lines)
        along = (np.arange(count) + self._rng.uniform(0.25, 0.75, (len(each), count))) / count
        along[:, 0], along[:, -1] = 0, 1
        fractions = self._rng.random((len(self._last), len(each), 1)).repeat(count, axis=2)
        fractions[self._long[each % len(self._long)], each] = along
        return self._on_grid(fractions * (self._last + 1)[:, None, None] - 0.5)

    def _rays(self, centres: Positions) -> Positions:
        """Points 1, 2, 4, ... steps from the `centres`: axes (variable, centre, ray, point)."""
        bits = min(np.log2(2 * self._spacing * self._last.max() + 2), 3 * _MAX_ZOOMS)
        distances = 2 ** np.arange(bits)
        axes = np.eye(len(centres))[:, self._long]
        directions = np.hstack([axes, -axes])
        return self._on_grid(centres[:, :, None, None] + directions[:, None, :, None] * distances)

    def _on_lines(
        self,
        lines: Positions,
        values: NDArray[np.float64],
        faint: NDArray[np.float64],
        *,
        ends: bool = True,
    ) -> Zeros:
        """The zeros that the switches' `values` show on some `lines`, if need be at their `ends`.

        Those between values that are `faint` for their switch come last.
        """
        passes = np.zeros(values.shape, bool)
        passes[..., :-1] = abs(np.diff(np.sign(values))) > 0
        is_minimum, around = _minima_of_modulus(values)
        is_sharp = is_minimum & (around > (1 + FLAT) * abs(values))
        is_sharp[..., [0, -1]] &= ends
        switch, line, point = np.nonzero(passes | is_sharp)
        is_faint = around[switch, line, point] < faint[switch]
        order = self._rng.permutation(len(switch))
        chosen = np.append(order[~is_faint[order]], order[is_faint[order]][:_MAX_FAINT_ZEROS])
        self.is_exhaustive &= len(chosen) <= self._budget
        switch, line, point = (axis[chosen[: self._budget]] for axis in (switch, line, point))
        before = np.where(passes[switch, line, point], point, np.maximum(point - 1, 0))
        after = np.minimum(point + 1, lines.shape[2] - 1)
        return self._zoom(lines[:, line, before], lines[:, line, after], switch)

    def _zoom(self, starts: Positions, stops: Positions, switches: NDArray[np.int64]) -> Zeros:
        """Narrow each segment to its switch's first change of sign, or else its least modulus."""
        found = Zeros(starts.copy(), switches, np.zeros(len(switches), bool))
        active, is_kept = np.arange(len(switches)), np.ones(len(switches), bool)
        for _ in range(_MAX_ZOOMS):
            if not len(active):
                break
            each = np.arange(len(active))
            points = np.rint(np.linspace(starts, stops, _SUBDIVISIONS + 1, axis=2))
            values = self._values(points)[switches[active], each]
            changes = abs(np.diff(np.sign(values))) > 0
            moduli, passes = np.nan_to_num(abs(values), nan=np.inf), changes.any(axis=1)
            best = np.where(passes, changes.argmax(axis=1), moduli.argmin(axis=1))
            before = np.where(passes, best, np.maximum(best - 1, 0))
            after = np.minimum(best + 1, _SUBDIVISIONS)
            best = np.where(moduli[each, after] < moduli[each, best], after, best)
            found.points[:, active], found.passes[active] = points[:, each, best], passes

            least, resolution = moduli[each, best], np.maximum(np.spacing(stops), 1)
            is_finest = (abs(stops - starts) <= _SUBDIVISIONS * resolution).all(axis=0)
            is_flat = ~passes & (moduli.max(axis=1) <= (1 + FLAT) * least)
            is_wide = (abs(stops - starts) > _WIDE * self._last[:, None]).any(axis=0)
            is_kept[active[is_flat & is_wide]] = False
            goes_on = ~is_finest & ~is_flat
            starts, stops = points[:, each, before][:, goes_on], points[:, each, after][:, goes_on]
            active = active[goes_on]
        return Zeros(found.points[:, is_kept], switches[is_kept], found.passes[is_kept])

    def _minima(self, lines: Positions, values: NDArray[np.float64]) -> Positions:
        """Where a descent from the minima on the `lines` finds a sharp one, or passes 0."""
        switch, line, point = np.nonzero(_minima_of_modulus(values)[0])
        chosen = self._rng.permutation(len(switch))[: 2 * self._budget]
        switch, line, point = switch[chosen], line[chosen], point[chosen]
        signs = np.sign(values[switch, line, point])

        def heights_at(points: Positions, numbers: NDArray[np.int64]) -> NDArray[np.float64]:
            values = self._values(points)[switch[numbers], np.arange(len(numbers))]
            return np.asarray(signs[numbers, None] * values)

        ends, is_sharp = self._descend(heights_at, lines[:, line, point])
        if not ends.size:
            return ends
        return ends[:, is_sharp | (heights_at(ends[:, :, None], np.arange(len(signs)))[:, 0] <= 0)]

    def _meetings(self, found: Zeros, sizes: NDArray[np.float64]) -> Positions:
        """Common zeros of random sets of those switches that have been `found` to have zeros.

        Each set minimises a sum over its members: the square of one that changes its sign, and the
        modulus of one that only touches 0, which is likely to be a square already.
        """
        numbers = np.unique(found.switches)
        if len(numbers) < 2:
            return found.points[:, :0]
        count, most = self._budget, min(len(numbers), len(self._long))
        members = self._rng.permuted(np.tile(numbers, (count, 1)), axis=1)[:, :most]
        is_counted = np.arange(most) < self._rng.integers(2, most + 1, (count, 1))
        powers = np.where(np.isin(members, found.switches[found.passes]), 2, 1)
        # Each starts on a random zero of its first member.
        is_of_first = members[:, :1] == found.switches
        starts = found.points[:, (is_of_first * self._rng.random(is_of_first.shape)).argmax(axis=1)]

        def heights_at(points: Positions, sets: NDArray[np.int64]) -> NDArray[np.float64]:
            values = self._values(points)[members[sets], np.arange(len(sets))[:, None]]
            terms = abs(values / sizes[members[sets], None]) ** powers[sets, :, None]
            return np.asarray(terms.sum(axis=1, where=is_counted[sets, :, None]))

        ends, is_sharp = self._descend(heights_at, starts)
        return ends[:, is_sharp]

    def _descend(
        self,
        heights_at: Callable[[Positions, NDArray[np.int64]], NDArray[np.float64]],
        starts: Positions,
    ) -> tuple[Positions, NDArray[np.bool_]]:
        """The ends of a descent, and whether each is in a minimum too sharp for the survey."""
        ends, radii = descend(heights_at, starts, self._last, self._long, self._spacing)
        is_sharp = radii < FLAT * self._spacing
        is_sharp[np.flatnonzero(is_sharp & (radii > _WIDE))[_MAX_WIDE_MINIMA:]] = False
        return ends, is_sharp


def _minima_of_modulus(
    values: NDArray[np.float64],
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Along the last axis: the minima between values of one sign, and the larger neighbour."""
    padded = np.concatenate([values[..., 1:2], values, values[..., -2:-1]], axis=-1)
    signs = np.sign(values)
    before, after, moduli = signs * padded[..., :-2], signs * padded[..., 2:], abs(values)
    return (moduli < before) & (moduli <= after), np.maximum(abs(before), abs(after))


def _distinct(points: Positions) -> Positions:
    """Each point once, in the order of its first occurrence."""
    return points[:, np.sort(np.unique(points, axis=1, return_index=True)[1])]
