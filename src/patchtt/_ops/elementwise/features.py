"""The points at which an element-wise function makes narrow features out of smooth operands.

They are the zeros of its switches (`_search/switches.py`). The search runs once on the whole grid,
and each region then takes the points that lie in it as seeds of its cross interpolation.

A function is *gentle* if it makes no features at all. It is then spared the searches for summits
and level sets, which serve functions that compare or cut off their arguments.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._grid.chain import chain_of
from ..._grid.codes import Codes, coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._linalg.norms import LARGEST
from ..._sampling.tape import Tape
from ..._search.newton import Positions
from ..._search.switches import SwitchSearch
from ..._tt.cores import num_params
from .probe import Probe

#: On a region of up to this many points every value is computed, and any noise can be stored.
FEW_POINTS = 2**14
_ZEROS_TIMES_PARAMS = 2**25  # Points of large trains are costly, so fewer zeros are followed.
_MIN_ZEROS, _MAX_ZEROS = 256, 4096  # The limits on their number, whatever the trains.
_NEIGHBOURS_PER_ZERO = 8  # Of the most zeros. Beyond that, a random sample of them is kept.
_TESTED_ZEROS = 32  # For a window between grid points.
_TIE_IN_EPS = 256  # Values that are closer, relative to the largest, may differ only by rounding.
_QUIET = 1e-3  # Beside a thin window, the function changes by less than this share of its height.
_JUMP = 1e-2  # An operand that changes by more of its size in one step skips the values between.

_BOX_SIZE = 3  # Times each operand's largest modulus, which is known only roughly.
_LINES, _POINTS_PER_LINE = 16, 128  # Through that box.
# Differences of a high order show what no switch does, such as a conversion to integers.
_ORDER = 12
_SMOOTH = 1e-6  # On each line they stay below this share of the largest modulus.


class Features(NamedTuple):
    """Points on and around the narrow features of a function, as codes of the whole grid."""

    #: The zeros of its switches come first.
    codes: Codes
    #: The number of grid steps from each point to its zero.
    distances: NDArray[np.float64]
    #: The least error that a fit can have at each, given the function's noise there. It is infinite
    #: where a jump is approached so slowly that rounding decides the side of many points.
    floors: NDArray[np.float64]
    #: Whether the function is known to have no other narrow features of its own.
    is_exhaustive: bool = False
    #: Whether it has a window thinner than a grid step, whose points may be scattered.
    has_subgrid_window: bool = False
    #: The least error that a fit can have anywhere, given the function's noise at random points.
    widespread_floor: float = 0.0
    #: Whether it is smooth on all values that its operands take.
    is_gentle: bool = False

    @classmethod
    def none(cls, grid: DigitGrid, *, is_exhaustive: bool = False) -> "Features":
        return cls(coding_of(grid).origin({})[:, :0], np.zeros(0), np.zeros(0), is_exhaustive)

    def within(self, grid: DigitGrid, region: Projector) -> "Features":
        """The points that lie in a region."""
        coding, inside = coding_of(grid), np.arange(len(self.distances))
        for digit, value in region.items():
            inside = inside[coding.values(self.codes, digit, inside) == value]
        codes, distances = self.codes[:, inside], self.distances[inside]
        return self._replace(codes=codes, distances=distances, floors=self.floors[inside])


def find_features(probe: Probe) -> Features:
    """Search the switches that the `probe` has recorded, unless all of them are harmless."""
    grid, steps = probe.grid, probe.typical_steps
    if math.prod(grid.shape) <= FEW_POINTS:
        return Features.none(grid, is_exhaustive=True)
    numbers = [
        number
        for number, (values, harmless) in enumerate(steps.switches)
        if (abs(values) > harmless).any() and (values != values[0]).any()
    ]
    if not numbers:
        return Features.none(grid, is_exhaustive=steps.is_complete and not steps.switches)

    def arguments_at(points: Positions) -> list[NDArray[Any]]:
        values = probe.arguments(coding_of(grid).at(list(points.reshape(len(points), -1))))
        return [array.reshape(points.shape[1:]) for array in values]

    def switches_of(arguments: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        switches = probe.call([array.ravel() for array in arguments])[1].switches
        if len(switches) != len(steps.switches):  # The function has taken other steps this time.
            return np.full((len(numbers), *arguments[0].shape), np.nan)
        return np.array([switches[k].values.reshape(arguments[0].shape) for k in numbers])

    params = sum(
        max((num_params(patch.cores) for patch in operand.patches), default=1)
        for operand in probe.operands
    )
    budget = min(max(_ZEROS_TIMES_PARAMS // params, _MIN_ZEROS), _MAX_ZEROS)
    search = SwitchSearch(lambda at: switches_of(arguments_at(at)), chain_of(grid).lengths, budget)
    with np.errstate(all="ignore"):
        zeros = search.zeros()
        is_exhaustive, has_subgrid_window = steps.is_complete and search.is_exhaustive, False
        points = search.on_survey.points[:, :_TESTED_ZEROS]
        switches = search.on_survey.switches[:_TESTED_ZEROS]
        if len(switches) and not is_exhaustive:
            across, each = arguments_at(search.steps_across(points)), np.arange(len(switches))
            has_subgrid_window = _opens_between(
                probe, across, lambda arguments: switches_of(arguments)[switches, each]
            )
    around, distances = search.neighbours(zeros)
    kept = np.random.default_rng(0).permutation(len(distances))[: _NEIGHBOURS_PER_ZERO * budget]
    codes = coding_of(grid).at(list(np.hstack([zeros, around[:, kept]])))
    distances = np.append(np.zeros(zeros.shape[1]), distances[kept])
    return Features(codes, distances, 0 * distances, is_exhaustive, has_subgrid_window)


def _opens_between(
    probe: Probe,
    across: Sequence[NDArray[Any]],
    switch_of: Callable[[Sequence[NDArray[Any]]], NDArray[np.float64]],
) -> bool:
    """Whether the function stands out at a zero between grid points, and at none of those.

    `across` has each operand's values one step before and after some zeros, with axes (side, zero,
    variable), and is interpolated linearly. `switch_of` gives each zero's own switch. A window
    that is only as wide as the operands' rounding errors is an equality, and does not count.
    """

    def at(places: NDArray[np.float64]) -> list[NDArray[Any]]:
        return [(a + b)[..., None] / 2 + (b - a)[..., None] / 2 * places for a, b in across]

    # Places count grid steps from the zero's grid point. Subdivision finds where its switch is 0.
    middle, width = np.zeros((*across[0].shape[1:], 1)), 1.0
    while width > np.finfo(float).eps:
        places = middle + width * np.linspace(-1, 1, 17)
        best = np.nan_to_num(abs(switch_of(at(places))), nan=np.inf).argmin(axis=2, keepdims=True)
        middle, width = np.take_along_axis(places, best, axis=2), width / 8
    pairs = zip(across, probe.typical, strict=True)
    step = np.max([abs(b - a) / 2 / (abs(typical).max() or 1.0) for (a, b), typical in pairs], 0)
    beside = middle + _TIE_IN_EPS * probe.eps / step[..., None]  # Just past a tie.
    places = np.concatenate([beside, 0 * middle + np.arange(-2, 3)], axis=2)
    results = probe.call([array.ravel() for array in at(places)])[0].reshape(places.shape)
    between, on_five_grid_points = results[..., 0], results[..., 1:]
    heights = abs(between - on_five_grid_points[..., 2])
    is_lone = _QUIET * heights > abs(np.diff(on_five_grid_points)).sum(axis=2)  # Those are flat.
    is_tall = heights > _TIE_IN_EPS * probe.eps * abs(probe.typical_results).max()
    return bool((is_lone & is_tall & (abs(beside[..., 0]) < 1) & (step < _JUMP)).any())


def is_gentle(probe: Probe) -> bool:
    """Whether the `probe`'s function is abrupt nowhere, and so has only its operands' features.

    For ``exp(F)`` that depends on how large F gets, perhaps only on a peak that no random point
    meets. So the function is tried along some lines through a box that holds all values of its
    operands.
    """
    if not _are_harmless(probe.typical_steps):
        return False
    rng, arguments = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for operand in probe.operands:
            real, imaginary = rng.uniform(-1, 1, (2, 2, _LINES))
            starts, stops = real + 1j * imaginary if operand.dtype.kind == "c" else real
            size = _BOX_SIZE * operand.sizes.norms[LARGEST]
            arguments.append(size * np.linspace(starts, stops, _POINTS_PER_LINE, axis=1).ravel())
        results, steps = probe.call(arguments)
        lines = results.reshape(_LINES, _POINTS_PER_LINE)
        roughness = abs(np.diff(lines, _ORDER)).max(axis=1)
        is_smooth = (roughness <= _SMOOTH * abs(lines).max(axis=1)).all()
        return bool(is_smooth and np.isfinite(lines).all() and _are_harmless(steps))


def _are_harmless(steps: Tape) -> bool:
    """Whether all steps are known, and none was abrupt at the points that it has seen."""
    return steps.is_complete and all((abs(s.values) <= s.harmless).all() for s in steps.switches)
