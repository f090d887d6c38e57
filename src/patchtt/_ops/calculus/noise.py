"""The noise of a patched train, as a finite difference along one variable meets it.

A truncation errs differently in each cell of the grid, and so leaves jumps between the cells. They
tell the noise better than the tolerance does, which an exact train does not use up and a train with
a history may exceed. All figures are relative to the largest modulus.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._grid.projector import Projector
from ..._patches.patched_tt import PatchedTT
from .lines import Lines, Points
from .stencil import Stencil

_LEAST_NOISE = 2e-15  # No train is evaluated better in double precision.
# The noise may exceed the tolerance by these factors: after some operations, and at single points
# of a function that is bounded only in the Frobenius norm.
_NOISE_EXCESS_POINTWISE = 100
_NOISE_EXCESS_FROBENIUS = 10_000
_MANY_JUMPS = 8  # A truncation leaves small jumps in more places than this.
_LARGEST_NOISE = 1e-3  # Higher jumps belong to the function, however many they are.
_NOISE_ROUGHNESS = 16  # Noise that alternates in sign is rougher than its jumps, up to this factor.
_PAST_ERRORS = 30  # Smooth errors from earlier operations may be this much above the noise.


class Noise(NamedTuple):
    """The errors of a function's values. But for the `tolerance`, each is above the one before."""

    rounding: float
    #: The largest of its error and of the jumps between its cells.
    measured: float
    #: No step is shortened for what lies within this. In a time loop that is the error of earlier
    #: steps, which a shorter one would make grow.
    tolerance: float
    #: A larger roughness is that of a feature.
    most: float


def measure_noise(source: PatchedTT, lines: Lines, stencil: Stencil) -> tuple[Noise, Points]:
    """The noise of a `source`, and its telling points from the roughest on.

    At the finest level a resolved function has no roughness, so that the train's jumps show.
    """
    points = lines.telling_points(Projector())
    around = lines.around(points, [1], stencil.width, stencil.place, periodic=stencil.periodic)
    jumps = stencil.read(*around).roughness[:, 0, -1]
    rounding = max(_LEAST_NOISE, 2 * float(np.finfo(source.dtype).eps))
    reported = max(source.report.error, rounding)
    excess = _NOISE_EXCESS_POINTWISE if source.pointwise else _NOISE_EXCESS_FROBENIUS
    # A higher jump belongs to the function, unless there are many like it.
    highest = excess * max(reported, source.rtol)
    if jumps.max() > highest:
        highest = max(highest, _NOISE_ROUGHNESS * _common_jump(lines, stencil, jumps))
    measured = float(jumps[jumps <= highest].max(initial=reported))
    tolerance = min(source.rtol, _PAST_ERRORS * measured)
    if not stencil.periodic:  # The fits at the ends lose far more by a step that is too long.
        tolerance /= 4
    most = _NOISE_ROUGHNESS * measured
    if source.report.inherited_error:  # Earlier steps have left errors that no jump shows.
        most = max(most, _NOISE_ROUGHNESS * source.rtol)
    return Noise(rounding, measured, tolerance, most), points[:, np.argsort(-jumps)]


def _common_jump(lines: Lines, stencil: Stencil, jumps: NDArray[np.float64]) -> float:
    """The height that small `jumps` at the telling points reach in many places, or else 0.

    They are noise whatever the tolerance says, since an earlier step may have had a looser one.
    Unlike a kink or a wave, a jump is no rougher at the next level.
    """
    points, stride = lines.telling_points(Projector()), lines.grid.variables[lines.name].radices[-1]
    if lines.length < stencil.width * stride:
        return 0.0
    around = lines.around(points, [stride], stencil.width, stencil.place, periodic=stencil.periodic)
    is_jump = stencil.read(*around).roughness[:, 0, -1] < 1.5 * jumps
    heights = np.where(is_jump & (jumps < _LARGEST_NOISE), jumps, 0.0)
    order = np.argsort(-heights)
    firsts = np.sort(np.unique(points[lines.axis, order] // stencil.width, return_index=True)[1])
    return float(heights[order[firsts[_MANY_JUMPS]]]) if len(firsts) > _MANY_JUMPS else 0.0
