"""What an element-wise function makes of the errors that its operands already have."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._cross.spread import uniform
from .._grid.chain import chain_of
from .._grid.codes import Codes, all_pairs, coding_of
from .._grid.digits import DigitGrid
from .._patches.contents import Contents, exact, values_at
from .._patches.patch import Patch
from .._pointwise.volume import MEAN_SLACK
from .._train.cores import perturbed
from .extremes import extreme_points, feature_points
from .operands import FAR, NEARLY_EXACT
from .storage import in_numpy

# A grid of so many points can store any noise.
_SMALL, _POINTS, _FEW = 2**14, 2**9, 32
# A larger change than `_JUMP` is no noise.
_ABOVE_NOISE, _JUMP, _NO_DIGIT = 30, 1e-5, 0.1
# A climb goes on while the slope, measured over so many rounding errors, rises by this factor.
_CLIMBERS, _MOST_STEPS, _SLOPE_STEP, _RISE = 4, 64, 16, 1.2
_STORED = 128


class Sensitivity(NamedTuple):
    """Of one of our functions, on given operands."""

    #: The tolerance that the result answers for, and the one to aim at.
    rtol: float
    aim: float
    #: That of the mean bound. The noise of a peak is no reason to loosen the background as much.
    mean_slack: float = MEAN_SLACK
    #: The relative error from the operands' rounding, and a warning about their other errors.
    noise: float = 0.0
    doubt: str | None = None


def is_chosen(rtol: float, operands: Sequence[Contents]) -> bool:
    """Whether a tolerance is ours to choose, since it comes from exact operands alone."""
    return rtol == max(operand.chosen_rtol for operand in operands) or not rtol


def sensitivity(fn: Callable[..., Any], operands: Sequence[Contents], rtol: float) -> Sensitivity:
    """The aim is `rtol`, unless that is so far below the noise that a fit would store the noise."""
    grid, jumps, given = operands[0].grid, getattr(fn, "jumps", False), rtol
    if math.prod(grid.shape) <= _SMALL or (jumps and rtol):
        return Sensitivity(rtol, rtol, doubt=None if jumps else _magnified(fn, operands))
    peaks = _peaks(operands, rtol)
    rtol = aim = rtol or _above_noise(fn, operands, peaks)
    if jumps:
        return Sensitivity(rtol, rtol)
    poles = _steepest(fn, operands) if given < NEARLY_EXACT else peaks[:, :0]
    noise = _noise_at(fn, operands, np.hstack([peaks, _around(grid, poles)]), poles)
    if noise > (1 / FAR if is_chosen(given, operands) else FAR) * rtol:
        aim = max(min(_ABOVE_NOISE * noise, _JUMP), rtol)
    if is_chosen(given, operands) and aim < _JUMP:
        rtol = aim
    slack: float = MEAN_SLACK
    if aim > given:
        least = MEAN_SLACK * max(given, _ABOVE_NOISE * _rounding(operands[0]))
        slack = min(max(least, _ABOVE_NOISE * _mean_noise(fn, operands), aim) / aim, slack)
    return Sensitivity(rtol, aim, slack, noise, _magnified(fn, operands))


def _peaks(operands: Sequence[Contents], rtol: float) -> Codes:
    """Where an exponential of an operand is largest, if the operand's rounding may matter there."""
    codes = anywhere(operands, _FEW)
    peaks = [
        extreme_points(operand)
        for operand, own in zip(operands, values_of(operands, codes), strict=True)
        if _ABOVE_NOISE * _rounding(operand) * abs(own).max() > rtol
    ]
    return np.hstack([codes[:, :0], *peaks])


def _steepest(fn: Callable[..., Any], operands: Sequence[Contents]) -> Codes:
    """Points uphill in the function's slope, such as its poles and the zeros of a root."""
    coding, codes = coding_of(operands[0].grid), anywhere(operands, _POINTS)
    steps = np.hstack([coding.origin({digit: 1}) for digit in coding.places])
    steps, values = np.hstack([0 * steps[:, :1], steps, -steps]), values_of(operands, codes)
    errors = [_SLOPE_STEP * _rounding(operands[0]) * abs(own).max() for own in values]

    def slopes(values: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        return np.nan_to_num(_changes(fn, values, errors), nan=0.0, posinf=0.0)

    points = codes[:, np.argsort(-slopes(values), kind="stable")[:_CLIMBERS]]
    for _ in range(_MOST_STEPS):
        trials = [coding.carried(point[:, None] + steps) for point in points.T]
        ends = np.cumsum([own.shape[1] for own in trials[:-1]])
        heights = np.split(slopes(values_of(operands, np.hstack(trials))), ends)
        if not any(own.max() > _RISE * own[0] for own in heights):
            break
        points = np.transpose([a[:, b.argmax()] for a, b in zip(trials, heights, strict=True)])
    return points


def _around(grid: DigitGrid, points: Codes) -> Codes:
    """At all distances but the shortest: a fit can store the noise of a few points."""
    coding = coding_of(grid)
    far = [coding.origin({digit: 1}) for digit in coding.places if grid.weight(digit) >= _STORED]
    steps = np.hstack([points[:, :0], *far])
    return coding.carried(all_pairs(points, np.hstack([steps, -steps])))


def _above_noise(fn: Callable[..., Any], operands: Sequence[Contents], peaks: Codes) -> float:
    """A tolerance for a function of exact operands, which would otherwise store their rounding."""
    codes = np.hstack([anywhere(operands, _SMALL), peaks, *map(feature_points, operands)])
    values, rounding = values_of(operands, codes), _rounding(operands[0])
    changes = _changes(fn, values, [rounding * abs(own).max() for own in values])
    return _ABOVE_NOISE * max(float(changes.max(initial=0.0, where=changes < _JUMP)), rounding)


def _mean_noise(fn: Callable[..., Any], operands: Sequence[Contents]) -> float:
    """Relative to the mean modulus, on random points. It is infinite if they cannot tell."""
    values = values_of(operands, anywhere(operands, _POINTS))
    changes = _changes(fn, values, [_rounding(operands[0]) * abs(own).max() for own in values])
    with np.errstate(all="ignore"):
        moduli = abs(1.0 * fn(*values))
        noise = float(changes.mean() * moduli.max() / moduli.mean())
    return math.inf if math.isnan(noise) else noise


def _noise_at(
    fn: Callable[..., Any], operands: Sequence[Contents], peaks: Codes, poles: Codes
) -> float:
    """The relative error that the rounding of the operands' cores leaves at the `peaks`.

    The `poles` count towards the function's largest modulus only.
    """
    if not peaks.size:
        return 0.0
    codes, rng = np.hstack([poles, peaks, anywhere(operands, _FEW)]), np.random.default_rng(0)

    def rounded(operand: Contents) -> Contents:
        size, own = _rounding(operand) / 4, in_numpy(operand)
        patches = [Patch(p, [perturbed(c, size, rng) for c in cores]) for p, cores in own.patches]
        return exact(own, patches)

    values, others = values_of(operands, codes), values_of(list(map(rounded, operands)), codes)
    changes = _changes(fn, values, [b - a for a, b in zip(values, others, strict=True)])
    changes = changes[poles.shape[1] :]
    return min(float(changes.max(initial=0.0, where=~np.isnan(changes))), 1.0)


def _magnified(fn: Callable[..., Any], operands: Sequence[Contents]) -> str | None:
    """What to tell a user if the errors that the operands report leave no digit of the result."""
    values, errors = values_of(operands, anywhere(operands, _POINTS)), []
    for operand, own in zip(operands, values, strict=True):
        size = min(abs(own).max(), MEAN_SLACK * abs(own).mean())
        errors.append(max(operand.report.error, _rounding(operand)) * size)
    if not (_changes(fn, values, errors) > _NO_DIGIT).any():
        return None
    return (
        "the result may have no digit where an operand is small, since that is known only relative "
        "to its largest value. Give the whole formula to interpolate or to one call of elementwise."
    )


def _rounding(operand: Contents) -> float:
    return 4 * float(np.finfo(operand.dtype).eps)


def anywhere(operands: Sequence[Contents], count: int) -> Codes:
    return uniform(chain_of(operands[0].grid), count, np.random.default_rng(0))


def values_of(operands: Sequence[Contents], codes: Codes) -> list[NDArray[Any]]:
    return [values_at(in_numpy(operand), codes, codes.shape[1:]) for operand in operands]


def _changes(
    fn: Callable[..., Any], values: Sequence[NDArray[Any]], errors: Sequence[Any]
) -> NDArray[np.float64]:
    """Relative to the function's largest modulus."""
    with np.errstate(all="ignore"):
        here = 1.0 * fn(*values)
        moved = fn(*(own + error for own, error in zip(values, errors, strict=True)))
        return abs(moved - here) / abs(here).max()
