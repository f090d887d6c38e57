"""The step of a derivative: as long as the function's finest feature allows, to tame its noise.

At each step, a difference of high order shows what a stencil would not fit. It stays at the noise
until the step nears the width of a feature, and then rises steeply. All steps are tried,
since a long one can miss a ripple.

The derivative of the function that a collection samples.
"""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Target
from ..._grid.chain import chain_of
from ..._grid.codes import coding_of
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, Report, values_at, with_patches
from ..._patches.scale import factor_out_scale
from ..._sampling.points import uniform_points
from ..exact import in_numpy, times
from ..extremes import feature_points
from .application import Application
from .banded import ordered
from .stencils import Stencil, differences, strided

_RANDOM_POINTS, _MOST_POINTS, _END_POINTS = 16, 600, 40
_LEAST_NOISE = 1e-14
# Noise may be this many times the tolerance: after some operations, or at points in the norm alone.
_MORE_NOISE = {True: 100, False: 10_000}
# Over so many levels, noise is flat, and the differences at a kink grow this many times or more.
_LEVELS, _KINK_GROWTH = 3, 4
#: A relative error that leaves no digit.
NO_DIGIT = 0.1
# Above this error, lower degrees are tried.
_LOOSE = 1e-3
# The step suits the usual noise, which is this share of the worst that the tolerance allows.
_USUAL = 0.03
# Beside a kink, the noise that the step leaves everywhere else.
_NOISE_AT_A_KINK = 1e-4


class Step(NamedTuple):
    stencil: Stencil
    #: The number of leading digits that it acts on.
    depth: int
    #: Relative to the derivative's largest value: its error, and the noise away from the ends.
    error: float
    noise: float
    #: The function's own relative noise.
    tolerance: float
    #: Whether the error is that of a feature which no step resolves.
    is_rough: bool = False
    is_zero: bool = False


def choose_step(source: PatchedTT, name: str, widest: Stencil) -> Step:
    """The source is numpy's, and of a moderate scale."""
    radices, noise = (
        source.grid.variables[name].radices,
        max(source.rtol, source.report.error, _LEAST_NOISE),
    )
    depths = [d for d in range(len(radices), 0, -1) if math.prod(radices[:d]) >= widest.width]
    depths = depths or [len(radices)]
    strides = [math.prod(radices[depth:]) for depth in depths]
    lines, ends, scale = _sampled(source, name, strides, widest)
    sizes = abs(np.diff(lines, widest.order)).max(axis=(1, 2))

    def everywhere(power: int, depth: int) -> float:
        """The largest difference, by a search over all points."""
        operator = strided(source.grid, name, depth, differences(power), power + 1, widest.periodic)
        return Application(operator, source, pointwise=True).largest() / scale

    rounding = 2**widest.order * _LEAST_NOISE
    if (sizes <= rounding).all() and everywhere(widest.order, depths[-1]) <= 10 * rounding:
        return Step(widest, depths[-1], 1.0, 1.0, noise, is_zero=True)

    def profile_of(stencil: Stencil) -> _Profile:
        rough = abs(np.diff(lines, stencil.power))
        at_ends = np.maximum(rough[:, -2 * ends : -ends, 0], rough[:, -ends:, -1]).max(axis=1)
        both = np.column_stack([rough.max(axis=(1, 2)), at_ends])
        return _Profile(
            stencil, depths, np.array(strides, float), both, sizes, _MORE_NOISE[source.pointwise]
        )

    profile = profile_of(widest)
    step = profile.best(noise)
    # A function with few digits is better served by a lower degree, which magnifies noise less.
    for reach in range(widest.reach - 1, 1, -1):
        if step.error > _LOOSE and not step.is_rough:
            other = profile_of(replace(widest, reach=reach))
            if (own := other.best(noise)).error < step.error and not own.is_rough:
                profile, step = other, own
    # Samples can miss a kink between cells that are no pivots.
    level = depths.index(step.depth)
    expected = max(2 * profile.rough[level, 0], 2.0 ** (step.stencil.power - 2) * step.tolerance)
    if everywhere(step.stencil.power, step.depth) <= expected:
        return step
    found = [everywhere(step.stencil.power, depth) for depth in depths[: level + 1]]
    profile.rough[: level + 1, 0] = np.maximum(profile.rough[: level + 1, 0], found)
    return profile.best(noise)


class _Profile(NamedTuple):
    """By level, from the finest, and relative to the function's largest modulus."""

    stencil: Stencil
    depths: list[int]
    strides: NDArray[np.float64]
    #: The largest difference of the stencil's power: anywhere, and at the ends.
    rough: NDArray[np.float64]
    #: The same of the derivative's order.
    sizes: NDArray[np.float64]
    #: How many times the tolerance the noise may be.
    more: float

    def best(self, noise: float) -> Step:
        (stencil, depths, strides, rough, sizes, more), power = self, self.stencil.power
        gain = 2.0 ** (power - 2)  # Of that difference, on a jump.
        above = np.append(np.flatnonzero(rough[:, 0] > more * gain * noise), len(rough))[0]
        noise = max(noise, 2 * rough[: max(above - _LEVELS, 0), 0].max(initial=0.0) / gain)
        is_signal, smooth = rough > gain * noise, rough.copy()
        for k in reversed(range(len(rough) - 1)):  # Below the noise, a smooth function falls on.
            falling = 4 * smooth[k + 1] * (strides[k] / strides[k + 1]) ** power
            smooth[k] = np.where(is_signal[k], rough[k], np.minimum(rough[k], falling))
        first = int(np.append(np.flatnonzero(is_signal[:, 0]), len(rough) - 1)[0])
        units = (strides[first] / strides) ** stencil.order
        bias = stencil.bias * (stencil.length > 3)
        unresolved = np.maximum.accumulate(bias[0] * (rough * is_signal)[:, 0] * units)
        errors = (stencil.gain * noise + smooth @ bias) * units + unresolved
        likely = errors - (1 - _USUAL) * stencil.gain * noise * units
        slopes, level = np.maximum(sizes * units, 1e-300), int(likely[: first + 2].argmin())
        if errors[level] > NO_DIGIT * slopes[level]:
            level = int(errors[: first + 2].argmin())
        quiet = stencil.central_gain * noise * units / slopes
        error, later = errors[level] / slopes[level], rough[first + _LEVELS :: _LEVELS, 0]
        is_kink = error > NO_DIGIT and len(later) > 1 and later[1] > _KINK_GROWTH * later[0]
        if is_kink:
            level = int(np.append(np.flatnonzero(quiet <= _NOISE_AT_A_KINK), quiet.argmin())[0])
        is_rough = is_kink or bool(is_signal[0, 0] and stencil.gain * noise < NO_DIGIT * sizes[0])
        return Step(stencil, depths[level], float(error), float(quiet[level]), noise, is_rough)


def _sampled(
    source: PatchedTT, name: str, strides: list[int], stencil: Stencil
) -> tuple[NDArray[Any], int, float]:
    """Values with axes (level, line, point), over the largest modulus, which comes last.

    The lines pass through the features. So many at the end start at the first point, and as many
    then stop at the last.
    """
    grid, coding, rng = source.grid, coding_of(source.grid), np.random.default_rng(0)
    features, length, power = feature_points(source), stencil.length, stencil.power
    scale = abs(values_at(source, features, features.shape[1:])).max()
    features = rng.permutation(features, axis=1)[:, :_MOST_POINTS]
    positions = coding.positions(
        np.hstack([uniform_points(chain_of(grid), _RANDOM_POINTS, rng), features])
    )
    axis, ends = grid.names.index(name), _END_POINTS if len(grid.names) > 1 else 1
    ends = min(ends, len(positions[0]))
    kind = object if length >= 2**56 else np.int64
    steps = np.array(strides, kind)[:, None, None]
    starts = positions[axis].astype(kind)[:, None] - power // 2 * steps
    last = length - 1 - power * steps
    starts = starts if stencil.periodic else np.maximum(np.minimum(starts, last), 0)
    starts = np.hstack([starts, (0 * last).repeat(ends, axis=1), last.repeat(ends, axis=1)])
    lines = (starts + steps * np.arange(power + 1).astype(kind)) % length
    others = (np.concatenate([own, own[:ends], own[:ends]])[:, None] for own in positions)
    points = [
        lines if k == axis else np.broadcast_to(own, lines.shape) for k, own in enumerate(others)
    ]
    values = values_at(source, coding.at([own.ravel() for own in points]), lines.shape)
    scale = float(max(scale, abs(values).max())) or 1.0
    return values / scale, ends, scale


# A tolerance that the user gave is missed by far at this factor.
_FAR = 10
# The error that advice aims at, and the tightest rtol that it may name.
_USEFUL, _TIGHTEST = 1e-3, 1e-14


def differentiate(
    source: PatchedTT, name: str, stencil: Stencil, target: Target, *, is_asked: bool
) -> PatchedTT:
    """Unless the tolerance `is_asked` for, the result takes that of its own noise."""
    start, spacing = time.perf_counter(), source.grid.variables[name].lattice("differentiate").step
    if stencil.length <= stencil.order and not stencil.periodic:
        raise ValueError(
            f"{stencil.length} points of {name!r} have no derivative of order {stencil.order}"
        )
    if not source.patches:
        return with_patches(source, [], pointwise=target.pointwise)
    own = ordered(source, name)
    plain = in_numpy(own)
    rounding = 4 * float(np.finfo(source.dtype).eps)
    plain = with_patches(
        plain, factor_out_scale(own.grid, plain.patches)[0], rtol=max(source.rtol, rounding)
    )
    step = choose_step(plain, name, stencil)
    if step.is_zero:
        return with_patches(source, [], pointwise=target.pointwise, report=Report(error=1.0))
    stencil, stride = step.stencil, own.grid.weight((name, step.depth - 1))
    rtol = min(step.noise, NO_DIGIT / 100)
    ledger = ErrorLedger(target.rtol, step.error)
    rtol = max(rtol, ledger.remaining) if is_asked else rtol
    operator = strided(own.grid, name, step.depth, stencil.row, stencil.width, stencil.periodic)
    result = Application(operator, own, pointwise=target.pointwise).truncated(
        target._replace(rtol=rtol)
    )
    for _ in range(stencil.order):  # One power at a time, since all together may be out of range.
        result = times(result, float(1 / (spacing * stride)))
    ledger.charge(result.report.error)
    error = min(ledger.total, 1.0)
    is_far = error > (min(_FAR * target.rtol, NO_DIGIT) if is_asked else NO_DIGIT)
    return replace(
        result,
        grid=source.grid,
        patches=relayout_patches(own.grid, result.patches, source.grid, pointwise=target.pointwise),
        rtol=max(rtol, target.rtol * is_asked),
        report=replace(result.report, error=error, seconds=time.perf_counter() - start),
        warning=_doubt(name, step, target.rtol * is_asked) if is_far else None,
    )


def _doubt(name: str, step: Step, asked: float) -> str:
    stencil = step.stencil
    what = f"the derivative of order {stencil.order} along {name!r}"
    size = "no digit" if step.error > NO_DIGIT else f"a relative error of {step.error:.1g}"
    if step.is_rough:
        ends = ", or between its ends" * stencil.periodic
        return (
            f"{what} may have {size} near a kink, a jump or a feature a few points wide{ends}. "
            "Use more bits for such a feature; beside a kink, a tighter rtol narrows the error."
        )
    # A tighter function allows a shorter step, which takes back a part of the gain.
    power = (stencil.degree + 1) / max(stencil.degree + 1 - stencil.order, 1)
    rtol = step.tolerance * (min(asked or _USEFUL, _USEFUL) / step.error) ** power
    advice = (
        f"Interpolate it with rtol={10.0 ** math.floor(math.log10(rtol)):.0e} or less."
        if rtol >= _TIGHTEST
        else "No rtol suffices in double precision: interpolate the derivative from a formula."
    )
    cause = f"the function is known only to {step.tolerance:.1g}"
    return f"{what} may have {size}, since {cause}. {advice}"
