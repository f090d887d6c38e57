"""What an element-wise function makes of its operands' errors, by trying them at single points.

Each operand in turn is moved up and down by its `LocalError`. The points are random ones, the
function's narrow features, the highest points of the operands and of the result, and a ladder at
all distances from an operand's tall peaks. The figure is the largest change over the result's
largest modulus. Beside a peak, the ratio of the root mean squares can be higher, since
`interpolate` does not bound that one. It then raises the figure, but adds to no warning.

Where a jump lies is not counted, since any error at all would change the value there completely.
So each comparison keeps its outcome, and of the two changes the smaller counts: at most one of them
crosses another kind of jump, or leaves the function's domain.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._grid.codes import Codes, coding_of, points_on
from ..._grid.digit_grid import DigitGrid
from ..._linalg.norms import LARGEST, RMS
from ..._patches.patched_tt import PatchedTT, with_patches
from ..extremes import feature_points
from ..inherited import MEAN_EXCESS, Effect, LocalError, ratio
from .features import FEW_POINTS, Features
from .probe import Probe

_POINTS_OF_A_KIND = 512  # The most from each kind of points in the docstring.
_LADDERS = 4  # For each operand.
_SEARCHED_PATCHES = 16  # Of the result. Their pivots stand in for features that were not sought.


def effects_on(
    result: PatchedTT, probe: Probe, features: Features, operands: Mapping[str, PatchedTT]
) -> list[Effect]:
    """The effect of each of the `operands`, which are given by name, on a function's `result`.

    The `probe` calls that function, and the `features` are those that it makes.
    """
    grid, rng = probe.grid, np.random.default_rng(0)
    local = {name: LocalError(op) for name, op in operands.items() if op.patches and op.known_error}
    parts = [points_on(grid, each.grid, each.sizes.tops) for each in (*operands.values(), result)]
    parts += [_ladder(grid, error.anchors, rng) for error in local.values()]
    is_zero = features.distances == 0
    parts += [features.codes[:, is_zero], features.codes[:, ~is_zero]]
    # A small grid has had no search for features, since the fit sees all of its points.
    if not features.is_exhaustive or math.prod(grid.shape) <= FEW_POINTS:
        some = result.patches[:: len(result.patches) // _SEARCHED_PATCHES + 1]
        parts.append(points_on(grid, result.grid, feature_points(with_patches(result, some))))
    special = np.hstack([part[:, :: part.shape[1] // _POINTS_OF_A_KIND + 1] for part in parts])

    count = _POINTS_OF_A_KIND
    codes = np.hstack([probe.random_points[:, :count], special])
    pairs = zip(probe.typical, probe.arguments(special), strict=True)
    arguments = [np.append(random[:count], others) for random, others in pairs]
    positions = dict(zip(grid.names, coding_of(grid).positions(codes), strict=True))
    owners = np.repeat(list(operands), probe.arguments_per_operand).tolist()

    effects = []
    for name, error in local.items():
        size = operands[name].sizes.norms[LARGEST]
        moves = [
            size * error.at(positions, abs(values) / size) * _directions(values, rng)
            if owner == name
            else 0.0
            for owner, values in zip(owners, arguments, strict=True)
        ]
        # One call takes three copies of the points, so that the tape can hold comparisons fixed.
        moved = [np.hstack([a, a + e, a - e]) for a, e in zip(arguments, moves, strict=True)]
        results, steps = probe.call(moved, period=codes.shape[1])
        with np.errstate(all="ignore"):
            exact, up, down = results.reshape(3, -1)
            changes = np.nan_to_num(np.fmin(abs(up - exact), abs(down - exact)), posinf=0.0)
            relative = ratio(np.log(changes.max()), result.sizes.logs[LARGEST])
            typical = np.log(math.hypot(*changes[:count]) / math.sqrt(count))
        effect = Effect(name, operands[name], relative, steps.cancellation)
        if operands[name].pointwise:
            in_rms = ratio(typical, result.sizes.logs[RMS])
            effect = effect.at_worst(min(in_rms, MEAN_EXCESS * relative))
        effects.append(effect)
    return effects


def _directions(values: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """Random signs, or random phases for complex `values`."""
    phases = np.exp(2j * np.pi * rng.random(len(values)))
    return phases if values.dtype.kind == "c" else np.sign(phases.real)


def _ladder(
    grid: DigitGrid, anchors: Mapping[str, NDArray[Any]], rng: np.random.Generator
) -> Codes:
    """Points in random directions from some `anchors`, at distances that halve down to one step."""
    available = len(next(iter(anchors.values())))
    chosen = range(0, available, available // _LADDERS + 1)
    rungs = [(k, level) for k in chosen for level in range(max(grid.shape).bit_length())]
    positions = []
    for name, length in zip(grid.names, grid.shape, strict=True):
        steps = rng.integers(-(2**30), 2**30, len(rungs)).tolist()
        ladder = [
            int(anchors[name][k] if name in anchors else length // 2)
            + (step * length >> (30 + level))
            for (k, level), step in zip(rungs, steps, strict=True)
        ]
        positions.append(np.array([min(max(m, 0), length - 1) for m in ladder], object))
    return coding_of(grid).at(positions) if rungs else coding_of(grid).origin({})[:, :0]
