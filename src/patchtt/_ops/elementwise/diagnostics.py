"""What an element-wise function makes of the errors that its operands already have.

A threshold that falls on a level of an operand with few values, such as the energy of spins.

Element-wise functions whose operands or results are too small for double precision.

A train holds values of any size, but a function gets and returns them as floats. The last floats
are evenly spaced, and refinement would take their steps for features.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._grid.chain import chain_of
from ..._grid.codes import Codes, all_pairs, coding_of
from ..._grid.digit_grid import DigitGrid
from ..._linalg.norms import MEAN_SLACK
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT, values_at, with_patches
from ..._patches.scale import factor_out_scale
from ..._sampling.function import UserFunction
from ..._sampling.points import uniform_points
from ..._tt.cores import perturbed
from ..exact import in_numpy
from ..extremes import extreme_points, feature_points
from ..operands import FAR, NEARLY_EXACT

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
    warning: str | None = None


def is_chosen(rtol: float, operands: Sequence[PatchedTT]) -> bool:
    """Whether a tolerance is ours to choose, since it comes from exact operands alone."""
    return rtol == max(operand.chosen_rtol for operand in operands) or not rtol


def sensitivity(fn: Callable[..., Any], operands: Sequence[PatchedTT], rtol: float) -> Sensitivity:
    """The aim is `rtol`, unless that is so far below the noise that a fit would store the noise."""
    grid, jumps, given = operands[0].grid, getattr(fn, "jumps", False), rtol
    if math.prod(grid.shape) <= _SMALL or (jumps and rtol):
        return Sensitivity(rtol, rtol, warning=None if jumps else _magnified(fn, operands))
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


def _peaks(operands: Sequence[PatchedTT], rtol: float) -> Codes:
    """Where an exponential of an operand is largest, if the operand's rounding may matter there."""
    codes = anywhere(operands, _FEW)
    peaks = [
        extreme_points(operand)
        for operand, own in zip(operands, values_of(operands, codes), strict=True)
        if _ABOVE_NOISE * _rounding(operand) * abs(own).max() > rtol
    ]
    return np.hstack([codes[:, :0], *peaks])


def _steepest(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> Codes:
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


def _above_noise(fn: Callable[..., Any], operands: Sequence[PatchedTT], peaks: Codes) -> float:
    """A tolerance for a function of exact operands, which would otherwise store their rounding."""
    codes = np.hstack([anywhere(operands, _SMALL), peaks, *map(feature_points, operands)])
    values, rounding = values_of(operands, codes), _rounding(operands[0])
    changes = _changes(fn, values, [rounding * abs(own).max() for own in values])
    return _ABOVE_NOISE * max(float(changes.max(initial=0.0, where=changes < _JUMP)), rounding)


def _mean_noise(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> float:
    """Relative to the mean modulus, on random points. It is infinite if they cannot tell."""
    values = values_of(operands, anywhere(operands, _POINTS))
    changes = _changes(fn, values, [_rounding(operands[0]) * abs(own).max() for own in values])
    with np.errstate(all="ignore"):
        moduli = abs(1.0 * fn(*values))
        noise = float(changes.mean() * moduli.max() / moduli.mean())
    return math.inf if math.isnan(noise) else noise


def _noise_at(
    fn: Callable[..., Any], operands: Sequence[PatchedTT], peaks: Codes, poles: Codes
) -> float:
    """The relative error that the rounding of the operands' cores leaves at the `peaks`.

    The `poles` count towards the function's largest modulus only.
    """
    if not peaks.size:
        return 0.0
    codes, rng = np.hstack([poles, peaks, anywhere(operands, _FEW)]), np.random.default_rng(0)

    def rounded(operand: PatchedTT) -> PatchedTT:
        size, own = _rounding(operand) / 4, in_numpy(operand)
        patches = [Patch(p, [perturbed(c, size, rng) for c in cores]) for p, cores in own.patches]
        return with_patches(own, patches)

    values, others = values_of(operands, codes), values_of(list(map(rounded, operands)), codes)
    changes = _changes(fn, values, [b - a for a, b in zip(values, others, strict=True)])
    changes = changes[poles.shape[1] :]
    return min(float(changes.max(initial=0.0, where=~np.isnan(changes))), 1.0)


def _magnified(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> str | None:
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


def _rounding(operand: PatchedTT) -> float:
    return 4 * float(np.finfo(operand.dtype).eps)


def anywhere(operands: Sequence[PatchedTT], count: int) -> Codes:
    return uniform_points(chain_of(operands[0].grid), count, np.random.default_rng(0))


def values_of(operands: Sequence[PatchedTT], codes: Codes) -> list[NDArray[Any]]:
    return [values_at(in_numpy(operand), codes, codes.shape[1:]) for operand in operands]


def _changes(
    fn: Callable[..., Any], values: Sequence[NDArray[Any]], errors: Sequence[Any]
) -> NDArray[np.float64]:
    """Relative to the function's largest modulus."""
    with np.errstate(all="ignore"):
        here = 1.0 * fn(*values)
        moved = fn(*(own + error for own, error in zip(values, errors, strict=True)))
        return abs(moved - here) / abs(here).max()


_PROBES, _POINTS_TIES = 256, 4096
# Values within so many rounding units of the largest are on one level.
_LEVEL_IN_EPS = (2**16, 2**6)
# A level with this share of the points may be a background of small values that do differ.
_BACKGROUND = 0.75
# Relative to the largest: the least distance of two levels, and the least jump of the function.
_GAP, _JUMP_TIES = 1e-4, 1e-3


def tied(function: UserFunction, operands: Sequence[PatchedTT]) -> str | None:
    """What to tell a user whose function differs between points that are on the same levels."""
    if not any(have_levels(operands)):
        return None
    # Rare levels lie between the extremes and the typical points.
    chain, rng = chain_of(operands[0].grid), np.random.default_rng(0)
    typical = chain.indices(anywhere(operands, _POINTS_TIES))
    extremes = chain.indices(np.hstack([anywhere(operands, 1), *map(extreme_points, operands)]))
    is_typical = rng.random(typical.shape) < rng.random(_POINTS_TIES) ** 2
    indices = np.where(is_typical, typical, rng.choice(extremes, _POINTS_TIES, axis=1))
    values = values_of(operands, chain.codes(indices))
    keys = np.array(list(map(_levels, values)))
    _, first, numbers = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    results = function(lambda: [own.astype(float) for own in values])
    if not (abs(results - results[first[numbers.ravel()]]) > _JUMP_TIES * abs(results).max()).any():
        return None
    return (
        "the function jumps at a value that an operand has at many points, so rounding decides "
        "on which side each of them falls. Put the threshold between two of the operand's values."
    )


def have_levels(operands: Sequence[PatchedTT]) -> list[bool]:
    """For each operand, whether it takes only a few values."""
    if operands[0].dtype.kind == "c":
        return [False] * len(operands)
    return list(map(_has_levels, values_of(operands, anywhere(operands, _PROBES))))


def _has_levels(values: NDArray[Any]) -> bool:
    _, first, counts = np.unique(_levels(values), return_index=True, return_counts=True)
    are_apart = (np.diff(values[first]) > _GAP * abs(values).max()).all()
    return bool(
        are_apart and 2 * len(counts) < len(values) and counts.max() < _BACKGROUND * len(values)
    )


def _levels(values: NDArray[Any]) -> NDArray[np.float64]:
    eps = float(np.finfo(values.dtype).eps)
    return np.rint(values / (abs(values).max() or 1.0) / (_LEVEL_IN_EPS[eps > 1e-10] * eps)) + 0.0


_FIRST, _MORE = 16, 512

LOST = (
    "the values of an operand or of the result are too small for double precision, and count as "
    "0. Multiply the operands by a constant first."
)


def is_faint(operand: PatchedTT, least: float) -> bool:
    """Whether it is not zero, but stays below the `least` modulus. Singles are read as doubles."""
    if not operand.patches or np.finfo(operand.dtype).bits < 64:
        return False
    plain = in_numpy(operand)
    patches, exponent = factor_out_scale(plain.grid, plain.patches)
    if exponent >= 0:
        return False
    own = [with_patches(plain, patches)]
    largest = max(abs(values_of(own, codes)[0]).max() for codes in _probes(own))
    return bool(largest and np.ldexp(largest, exponent) < least)


def underflows(function: UserFunction, operands: Sequence[PatchedTT], least: float) -> bool:
    """Whether samples of the result stay below the `least` modulus, and are not exactly zero."""
    signs: list[Any] = []
    for codes in _probes(operands):
        values = [own.astype(np.result_type(own, float)) for own in values_of(operands, codes)]
        with np.errstate(all="ignore", under="call", call=lambda *sign: signs.append(sign)):
            largest = abs(function(partial(copy.deepcopy, values))).max()
        if not largest < least or not (largest or signs):
            return False
    return True


def flushed(fn: Callable[..., Any], least: float) -> Callable[..., Any]:
    """The function with 0 for its values below the `least` modulus."""

    def call(*values: Any) -> Any:
        result = fn(*values)
        result = np.asarray(result) if isinstance(result, list | tuple) else result
        return result * (abs(result) >= least)

    return call


def _probes(operands: Sequence[PatchedTT]) -> Iterator[Codes]:
    """A few points, which nearly always settle it, and then those where a peak may be."""
    yield anywhere(operands, _FIRST)
    peaks = (find(own) for own in operands for find in (feature_points, extreme_points))
    yield np.hstack([anywhere(operands, _MORE), *peaks])
