"""What an element-wise function makes of the errors that its operands already have.

There are three diagnostics, each of which tries the function on a few points:

- `sensitivity` measures how far the function magnifies the operands' rounding errors. A fit below
  that level would store noise, so it aims higher.
- `warning_on_ties` finds a threshold that falls on a level of an operand with few values, such as
  the energy of some spins.
- `is_faint` and `underflows` find values that are too small for double precision. A train holds
  values of any size, but the function gets and returns them as floats. The smallest floats are
  evenly spaced, and refinement would take their steps for features.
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

_FEW_POINTS = 32  # They show the order of magnitude of an operand.
_SOME_POINTS = 512  # They show its typical values.
_SMALL_GRID = 2**14  # A fit can store any noise on this many points.
_ABOVE_NOISE = 30  # A tolerance has to be this many times the noise.
_MAX_NOISE = 1e-5  # A larger relative change is a jump of the function.
_MAX_ASCENT_STEPS = 64
_MIN_RISE = 1.2  # An ascent of the slope ends once no step raises it by this factor.
_MIN_POLE_DISTANCE = 128  # A fit can store the noise on the points that are nearer to a pole.

_TIE_POINTS = 4096
_LEVEL_WIDTH = 2.0**-36  # Of the largest modulus. Values that are closer differ only by rounding.
_MIN_LEVEL_GAP = 1e-4  # Of the largest modulus.
_MAX_LEVEL_SHARE = 0.75  # A level with more of the points may be small values that do differ.
_MIN_TIE_JUMP = 1e-3  # Of the function's largest modulus.


class Sensitivity(NamedTuple):
    """The tolerances for a function of given operands."""

    #: The tolerance that the result answers for.
    rtol: float
    #: The tolerance to aim at. It is `rtol`, unless a fit would then store noise.
    aim: float
    #: The slack of the mean bound. The noise of a peak is no reason to loosen the background.
    mean_slack: float = MEAN_SLACK
    #: The relative error that comes from the operands' rounding.
    noise: float = 0.0
    #: What to tell the user about the effect of their other errors.
    warning: str | None = None


def is_rtol_free(rtol: float, operands: Sequence[PatchedTT]) -> bool:
    """Whether a tolerance is ours to choose, since it comes from exact operands alone."""
    return rtol == max(operand.chosen_rtol for operand in operands) or not rtol


def sensitivity(fn: Callable[..., Any], operands: Sequence[PatchedTT], asked: float) -> Sensitivity:
    """The tolerances for `fn`, which takes numpy arrays, if the caller has `asked` for this one."""
    grid, jumps = operands[0].grid, getattr(fn, "jumps", False)
    if math.prod(grid.shape) <= _SMALL_GRID or (jumps and asked):
        warning = None if jumps else _warning_on_errors(fn, operands)
        return Sensitivity(asked, asked, warning=warning)
    peaks = _peaks(operands, asked)
    rtol = aim = asked or _rtol_for_exact_operands(fn, operands, peaks)
    if jumps:
        return Sensitivity(rtol, rtol)
    poles = _steepest_points(fn, operands) if asked < NEARLY_EXACT else peaks[:, :0]
    noise = _noise_at(fn, operands, np.hstack([peaks, _points_around(grid, poles)]), poles)
    is_free = is_rtol_free(asked, operands)
    if noise > (1 / FAR if is_free else FAR) * rtol:
        aim = max(min(_ABOVE_NOISE * noise, _MAX_NOISE), rtol)
    if is_free and aim < _MAX_NOISE:
        rtol = aim
    slack: float = MEAN_SLACK
    if aim > asked:
        least = MEAN_SLACK * max(asked, _ABOVE_NOISE * _rounding(operands[0]))
        slack = min(max(least, _ABOVE_NOISE * _mean_noise(fn, operands), aim) / aim, slack)
    return Sensitivity(rtol, aim, slack, noise, _warning_on_errors(fn, operands))


def _peaks(operands: Sequence[PatchedTT], rtol: float) -> Codes:
    """Where an exponential of an operand is largest, if the operand's rounding may matter there."""
    codes = _random_points(operands, _FEW_POINTS)
    errors = zip(operands, _rounding_errors(operands, _values(operands, codes)), strict=True)
    peaks = [extreme_points(operand) for operand, error in errors if _ABOVE_NOISE * error > rtol]
    return np.hstack([codes[:, :0], *peaks])


def _rtol_for_exact_operands(
    fn: Callable[..., Any], operands: Sequence[PatchedTT], peaks: Codes
) -> float:
    """A tolerance that is just too loose to store the effect of the operands' rounding."""
    codes = [_random_points(operands, _SMALL_GRID), peaks, *map(feature_points, operands)]
    values = _values(operands, np.hstack(codes))
    changes = _relative_changes(fn, values, _rounding_errors(operands, values))
    noise = float(changes.max(initial=0.0, where=changes < _MAX_NOISE))
    return _ABOVE_NOISE * max(noise, _rounding(operands[0]))


def _steepest_points(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> Codes:
    """Maxima of the function's slope, such as its poles and the zeros of a root.

    They are climbed from the four steepest random points, by steps of one unit of any digit.
    """
    coding, codes = coding_of(operands[0].grid), _random_points(operands, _SOME_POINTS)
    units = np.hstack([coding.origin({digit: 1}) for digit in coding.places])
    steps = np.hstack([0 * units[:, :1], units, -units])
    values = _values(operands, codes)
    increments = [16 * error for error in _rounding_errors(operands, values)]

    def slopes(values: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        return np.nan_to_num(_relative_changes(fn, values, increments), nan=0.0, posinf=0.0)

    points = codes[:, np.argsort(-slopes(values), kind="stable")[:4]]
    for _ in range(_MAX_ASCENT_STEPS):
        trials = [coding.normalised_sums(point[:, None] + steps) for point in points.T]
        ends = np.cumsum([trial.shape[1] for trial in trials[:-1]])
        heights = np.split(slopes(_values(operands, np.hstack(trials))), ends)
        if not any(height.max() > _MIN_RISE * height[0] for height in heights):
            break
        points = np.transpose([t[:, h.argmax()] for t, h in zip(trials, heights, strict=True)])
    return points


def _points_around(grid: DigitGrid, poles: Codes) -> Codes:
    """Points on both sides of the `poles`, at all distances but the shortest."""
    coding = coding_of(grid)
    digits = [digit for digit in coding.places if grid.weight(digit) >= _MIN_POLE_DISTANCE]
    steps = np.hstack([poles[:, :0], *(coding.origin({digit: 1}) for digit in digits)])
    return coding.normalised_sums(all_pairs(poles, np.hstack([steps, -steps])))


def _noise_at(
    fn: Callable[..., Any], operands: Sequence[PatchedTT], points: Codes, poles: Codes
) -> float:
    """The relative error that the rounding of the operands' cores leaves at some `points`.

    The `poles` count towards the function's largest modulus only.
    """
    if not points.size:
        return 0.0
    codes = np.hstack([poles, points, _random_points(operands, _FEW_POINTS)])
    rng = np.random.default_rng(0)

    def rounded(operand: PatchedTT) -> PatchedTT:
        eps, plain = float(np.finfo(operand.dtype).eps), in_numpy(operand)
        patches = [Patch(p, [perturbed(c, eps, rng) for c in cores]) for p, cores in plain.patches]
        return with_patches(plain, patches)

    values, moved = _values(operands, codes), _values(list(map(rounded, operands)), codes)
    errors = [after - before for before, after in zip(values, moved, strict=True)]
    changes = _relative_changes(fn, values, errors)[poles.shape[1] :]
    return min(float(changes.max(initial=0.0, where=~np.isnan(changes))), 1.0)


def _mean_noise(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> float:
    """The mean noise over the mean modulus on random points, or infinity if they cannot tell."""
    values = _values(operands, _random_points(operands, _SOME_POINTS))
    changes = _relative_changes(fn, values, _rounding_errors(operands, values))
    with np.errstate(all="ignore"):
        moduli = abs(1.0 * fn(*values))
        noise = float(changes.mean() * moduli.max() / moduli.mean())
    return math.inf if math.isnan(noise) else noise


def _warning_on_errors(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> str | None:
    """What to tell a user if the errors that the operands report leave no digit of the result."""
    values = _values(operands, _random_points(operands, _SOME_POINTS))
    errors = []
    for operand, array in zip(operands, values, strict=True):
        size = min(abs(array).max(), MEAN_SLACK * abs(array).mean())
        errors.append(max(operand.report.error, _rounding(operand)) * size)
    if not (_relative_changes(fn, values, errors) > 0.1).any():
        return None
    return (
        "the result may have no digit where an operand is small, since that is known only relative "
        "to its largest value. Give the whole formula to interpolate or to one call of elementwise."
    )


def _relative_changes(
    fn: Callable[..., Any], values: Sequence[NDArray[Any]], errors: Sequence[Any]
) -> NDArray[np.float64]:
    """How far `errors` in the operands' `values` move the function, over its largest modulus."""
    with np.errstate(all="ignore"):
        exact = 1.0 * fn(*values)  # It may return booleans.
        moved = fn(*(value + error for value, error in zip(values, errors, strict=True)))
        return abs(moved - exact) / abs(exact).max()


def _rounding(operand: PatchedTT) -> float:
    """The rounding error of an operand's values, relative to the largest."""
    return 4 * float(np.finfo(operand.dtype).eps)


def _rounding_errors(operands: Sequence[PatchedTT], values: Sequence[NDArray[Any]]) -> list[float]:
    """The absolute rounding error of each operand, as far as some of its `values` show its size."""
    return [_rounding(op) * abs(array).max() for op, array in zip(operands, values, strict=True)]


def _random_points(operands: Sequence[PatchedTT], count: int) -> Codes:
    return uniform_points(chain_of(operands[0].grid), count, np.random.default_rng(0))


def _values(operands: Sequence[PatchedTT], codes: Codes) -> list[NDArray[Any]]:
    """The values of each operand at some points, as numpy doubles."""
    return [values_at(in_numpy(operand), codes, codes.shape[1:]) for operand in operands]


def warning_on_ties(function: UserFunction, operands: Sequence[PatchedTT]) -> str | None:
    """What to tell a user whose function differs between points that are on the same levels."""
    if not any(have_levels(operands)):
        return None
    # Rare levels lie between the extremes and the typical points, so the two are mixed by sites.
    chain, rng = chain_of(operands[0].grid), np.random.default_rng(0)
    typical = chain.indices(_random_points(operands, _TIE_POINTS))
    extremes = np.hstack([_random_points(operands, 1), *map(extreme_points, operands)])
    is_typical = rng.random(typical.shape) < rng.random(_TIE_POINTS) ** 2
    extreme = rng.choice(chain.indices(extremes), _TIE_POINTS, axis=1)
    values = _values(operands, chain.codes(np.where(is_typical, typical, extreme)))
    levels = np.array(list(map(_level_numbers, values)))
    _, firsts, groups = np.unique(levels, axis=1, return_index=True, return_inverse=True)
    results = function(lambda: [array.astype(float) for array in values])
    jumps = abs(results - results[firsts[groups.ravel()]])
    if not (jumps > _MIN_TIE_JUMP * abs(results).max()).any():
        return None
    return (
        "the function jumps at a value that an operand has at many points, so rounding decides "
        "on which side each of them falls. Put the threshold between two of the operand's values."
    )


def have_levels(operands: Sequence[PatchedTT]) -> list[bool]:
    """For each operand, whether it takes only a few real values."""
    if operands[0].dtype.kind == "c":
        return [False] * len(operands)
    return list(map(_lie_on_levels, _values(operands, _random_points(operands, 256))))


def _lie_on_levels(values: NDArray[Any]) -> bool:
    _, firsts, counts = np.unique(_level_numbers(values), return_index=True, return_counts=True)
    are_apart = (np.diff(values[firsts]) > _MIN_LEVEL_GAP * abs(values).max()).all()
    are_few = 2 * len(counts) < len(values)
    return bool(are_apart and are_few and counts.max() < _MAX_LEVEL_SHARE * len(values))


def _level_numbers(values: NDArray[Any]) -> NDArray[np.float64]:
    """Whole numbers that are equal for values that differ only by rounding errors."""
    return np.rint(values / (abs(values).max() or 1.0) / _LEVEL_WIDTH) + 0.0  # That makes -0 zero.


def is_faint(operand: PatchedTT, least: float) -> bool:
    """Whether it is not zero, but stays below the `least` modulus. Singles are read as doubles."""
    if not operand.patches or np.finfo(operand.dtype).bits < 64:
        return False
    plain = in_numpy(operand)
    patches, exponent = factor_out_scale(plain.grid, plain.patches)
    if exponent >= 0:
        return False
    scaled = [with_patches(plain, patches)]
    largest = max(abs(_values(scaled, codes)[0]).max() for codes in _trial_points(scaled))
    return bool(largest and np.ldexp(largest, exponent) < least)


def underflows(function: UserFunction, operands: Sequence[PatchedTT], least: float) -> bool:
    """Whether samples of the result stay below the `least` modulus, and are not exactly zero."""
    signals: list[Any] = []
    for codes in _trial_points(operands):
        values = [array.astype(np.result_type(array, float)) for array in _values(operands, codes)]
        with np.errstate(all="ignore", under="call", call=lambda *signal: signals.append(signal)):
            largest = abs(function(partial(copy.deepcopy, values))).max()
        if not largest < least or not (largest or signals):
            return False
    return True


def _trial_points(operands: Sequence[PatchedTT]) -> Iterator[Codes]:
    """A few points, which nearly always settle it, and then those where a peak may be."""
    yield _random_points(operands, _FEW_POINTS // 2)
    peaks = (find(operand) for operand in operands for find in (feature_points, extreme_points))
    yield np.hstack([_random_points(operands, _SOME_POINTS), *peaks])


def flushed_to_zero(fn: Callable[..., Any], least: float) -> Callable[..., Any]:
    """The function with 0 for its values below the `least` modulus."""

    def flushed(*values: Any) -> Any:
        result = fn(*values)
        result = np.asarray(result) if isinstance(result, list | tuple) else result
        return result * (abs(result) >= least)

    return flushed
