"""The derivative of the function that a patched train samples, by finite differences.

The function is known only to its tolerance, so a difference over one step of a fine grid is noise.
The stencil therefore acts on the leading digits alone. Each number of digits is a *level* with a
step h, and we choose the level that balances the two errors of a derivative of order n,

    (gain * noise + bias * D) / h^n.

Here D is the lowest difference that the stencil does not fit. It stays at the noise until the step
nears the width of a feature, and then rises steeply. It is sampled on lines through the pivots, and
at all levels, since a long step can miss a ripple.

A `Stencil` holds the weights, and says how they magnify noise and truncation errors.
`differentiate` applies it, `_choose_step` gathers the differences, and `_best_step` weighs them.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Target
from ..._grid.chain import chain_of
from ..._grid.codes import coding_of
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, Report, values_at, with_patches
from ..._sampling.points import uniform_points
from ..._util.threads import cached_property
from ..exact import rescaled_in_numpy, times
from ..extremes import feature_points
from ..operands import FAR, NO_DIGIT
from .application import Application
from .banded import Rows, fitting_weights, strided_operator, with_ordered_digits

# A one-sided fit takes this many points. It then magnifies noise ten times less than interpolation.
_ONE_SIDED_POINTS = 16
_RANDOM_LINES = 16  # These add to the lines through the pivots.
_MAX_PIVOT_LINES = 600  # This bounds the time for many patches.
_END_LINES = 40  # At each end of the variable, where the one-sided stencils err most.
_LEAST_NOISE = 1e-14  # No function is known better in double precision.
# The noise may exceed the tolerance by these factors: after some operations, and at single points
# of a function that is bounded only in the Frobenius norm.
_NOISE_EXCESS_POINTWISE = 100
_NOISE_EXCESS_FROBENIUS = 10_000
_USUAL_NOISE = 0.03  # The step suits this share of the worst noise that the tolerance allows.
_LEVEL_GAP = 3  # Over this many levels noise stays flat,
_KINK_GROWTH = 4  # and the differences at a kink grow at least by this factor.
_NOISE_BESIDE_KINK = 1e-4  # No step resolves a kink, so we take the shortest with this noise.
_USEFUL_ERROR = 1e-3  # Above it, lower degrees are tried. The advice in a warning aims at it.


@dataclass(frozen=True)
class Stencil:
    """A derivative from points one unit apart: central, and one-sided near the ends."""

    #: The order of the derivative.
    order: int
    #: The number of points on the grid.
    length: int
    periodic: bool
    #: The points on each side for a first derivative.
    reach: int = 5

    @property
    def half(self) -> int:
        """The points on each side of the central stencil."""
        half = self.reach + (self.order - 1) // 2
        return half if self.periodic else min(half, self.length // 2)

    @property
    def degree(self) -> int:
        """The highest degree of a polynomial on which the stencil is exact."""
        return 2 * self.half if self.periodic else min(2 * self.half, self.length - 1)

    @property
    def width(self) -> int:
        """The most points that any row reads."""
        if self.periodic:
            return 2 * self.half + 1
        return min(max(_ONE_SIDED_POINTS, self.degree + 4), self.length)

    @property
    def error_order(self) -> int:
        """The order of the lowest difference that it does not fit, if the grid has room for it."""
        return self.degree + 1 if self.periodic else min(self.degree + 1, self.length - 1)

    @cached_property
    def _central(self) -> NDArray[Any]:
        return fitting_weights(2 * self.half + 1, 2 * self.half, [self.half], self.order)

    @cached_property
    def _one_sided(self) -> NDArray[Any]:
        return fitting_weights(self.width, self.degree, np.arange(self.width), self.order)

    def row(self, row: int, count: int) -> tuple[int, NDArray[Any]]:
        """The `Rows` of the stencil's matrix."""
        if self.half <= row < count - self.half:
            return row - self.half, self._central
        start = 0 if row < self.half else count - self.width
        return start, self._one_sided[:, [row - start]]

    @property
    def central_gain(self) -> float:
        """The error for each unit of noise, away from the ends."""
        return float(abs(self._central).sum())

    @property
    def gain(self) -> float:
        """The error for each unit of noise, at the worst point."""
        return self.central_gain if self.periodic else float(abs(self._one_sided).sum(axis=0).max())

    @property
    def bias(self) -> NDArray[np.float64]:
        """The error for each unit of the lowest difference beyond the fit: inside, and at an end.

        Inside it is that of a feature too narrow for the step, which exceeds Taylor's remainder.
        """
        power, offsets = self.degree + 1, np.arange(self.width, dtype=float)
        moments = (self._one_sided * (offsets[:, None] - offsets) ** power).sum(axis=0)
        at_end = 0.0 if self.periodic else abs(moments).max() / math.factorial(power)
        return np.array([2.0 ** (self.order + 1 - power), at_end])


class _Step(NamedTuple):
    """A stencil at one level, and the accuracy that it gives."""

    stencil: Stencil
    #: The number of leading digits that it acts on.
    depth: int
    #: The estimated error, relative to the derivative's largest value.
    error: float
    #: The same for the noise alone, away from the ends.
    noise: float
    #: The relative noise of the function.
    function_noise: float
    #: Whether the error is that of a feature which no step resolves.
    is_rough: bool


class _Levels(NamedTuple):
    """The levels from the finest on. Values are relative to the function's largest modulus."""

    depths: list[int]
    #: The steps, in points of the grid.
    strides: NDArray[np.float64]
    #: The largest difference of the derivative's order.
    differences: NDArray[np.float64]
    #: The function's noise as its tolerance states it, and the most that it may really be.
    noise: float
    max_noise: float


def differentiate(
    source: PatchedTT, name: str, widest: Stencil, target: Target, *, is_rtol_given: bool
) -> PatchedTT:
    """The derivative along `name`, by the stencil `widest` or by one of a lower degree.

    Unless the user has given the target's `rtol`, the result is truncated at its noise.
    """
    start = time.perf_counter()
    spacing = source.grid.variables[name].lattice("differentiate").step
    if widest.length <= widest.order and not widest.periodic:
        raise ValueError(
            f"{widest.length} points of {name!r} have no derivative of order {widest.order}"
        )
    if not source.patches:
        return replace(source, pointwise=target.pointwise)
    operand = with_ordered_digits(source, name)
    rounding = 4 * float(np.finfo(source.dtype).eps)
    noise = max(source.rtol, source.report.error, rounding, _LEAST_NOISE)
    step = _choose_step(rescaled_in_numpy(operand), name, widest, noise)
    if step is None:
        return with_patches(source, [], pointwise=target.pointwise, report=Report(error=1.0))

    given_rtol = target.rtol if is_rtol_given else 0.0
    ledger = ErrorLedger(given_rtol, step.error)
    rtol = max(min(step.noise, NO_DIGIT / 100), ledger.remaining)
    grid, stencil = operand.grid, step.stencil
    operator = strided_operator(
        grid, name, step.depth, stencil.row, stencil.width, stencil.periodic
    )
    product = Application(operator, operand, pointwise=target.pointwise)
    result = product.truncated(target._replace(rtol=rtol))
    for _ in range(stencil.order):  # One power at a time, since all together may be out of range.
        result = times(result, float(1 / (spacing * grid.weight((name, step.depth - 1)))))
    ledger.charge(result.report.error)
    error = min(ledger.total, 1.0)
    is_far = error > NO_DIGIT or (is_rtol_given and error > FAR * given_rtol)
    return replace(
        result,
        grid=source.grid,
        patches=relayout_patches(grid, result.patches, source.grid, pointwise=target.pointwise),
        rtol=max(rtol, given_rtol),
        report=replace(result.report, error=error, seconds=time.perf_counter() - start),
        warning=_accuracy_warning(name, step, given_rtol) if is_far else None,
    )


def _choose_step(source: PatchedTT, name: str, widest: Stencil, noise: float) -> _Step | None:
    """The best step for a source of this relative `noise`. None if the derivative vanishes."""
    radices = source.grid.variables[name].radices
    depths = [d for d in range(len(radices), 0, -1) if math.prod(radices[:d]) >= widest.width]
    depths = depths or [len(radices)]
    strides = [math.prod(radices[depth:]) for depth in depths]
    lines, end_lines, scale = _sample_lines(source, name, strides, widest)

    def searched_difference(order: int, depth: int) -> float:
        """The largest difference of an order, by a search over all points."""
        rows = _forward_differences(order)
        operator = strided_operator(source.grid, name, depth, rows, order + 1, widest.periodic)
        return Application(operator, source, pointwise=True).largest() / scale

    def sampled_roughness(stencil: Stencil) -> NDArray[np.float64]:
        moduli = abs(np.diff(lines, stencil.error_order))
        at_ends = np.maximum(moduli[:, -2 * end_lines : -end_lines, 0], moduli[:, -end_lines:, -1])
        return np.column_stack([moduli.max(axis=(1, 2)), at_ends.max(axis=1)])

    sizes = abs(np.diff(lines, widest.order)).max(axis=(1, 2))
    rounding = 2**widest.order * _LEAST_NOISE
    if (sizes <= rounding).all() and searched_difference(widest.order, depths[-1]) <= 10 * rounding:
        return None
    excess = _NOISE_EXCESS_POINTWISE if source.pointwise else _NOISE_EXCESS_FROBENIUS
    levels = _Levels(depths, np.array(strides, float), sizes, noise, excess * noise)
    step = _best_step(widest, levels, sampled_roughness(widest))
    # A function with few digits is better served by a lower degree, which magnifies noise less.
    for reach in range(widest.reach - 1, 1, -1):
        if step.error > _USEFUL_ERROR and not step.is_rough:
            narrower = replace(widest, reach=reach)
            other = _best_step(narrower, levels, sampled_roughness(narrower))
            if other.error < step.error and not other.is_rough:
                step = other

    # The lines can miss a kink between cells that hold no pivot, so a search confirms the step.
    roughness = sampled_roughness(step.stencil)
    order, level = step.stencil.error_order, depths.index(step.depth)
    expected = max(2 * roughness[level, 0], 2.0 ** (order - 2) * step.function_noise)
    if searched_difference(order, step.depth) <= expected:
        return step
    found = [searched_difference(order, depth) for depth in depths[: level + 1]]
    roughness[: level + 1, 0] = np.maximum(roughness[: level + 1, 0], found)
    return _best_step(step.stencil, levels, roughness)


def _forward_differences(order: int) -> Rows:
    """The forward differences of an `order`. Those that would pass the end are zero."""
    weights = np.diff(np.eye(order + 1), order)

    def rows(row: int, count: int) -> tuple[int, NDArray[Any]]:
        return row, weights if row + order < count else weights[:0]

    return rows


def _sample_lines(
    source: PatchedTT, name: str, strides: list[int], stencil: Stencil
) -> tuple[NDArray[Any], int, float]:
    """Values on short lines along `name`, each just long enough for the stencil's roughness.

    Returns the values with axes (level, line, point), a count n, and the largest modulus, by which
    the values have been divided. The last 2 n lines lie at the ends: n of them start at the first
    position, and then n stop at the last. The others are centred on pivots and on random points.
    """
    grid, coding, rng = source.grid, coding_of(source.grid), np.random.default_rng(0)
    features = feature_points(source)
    largest = abs(values_at(source, features, features.shape[1:])).max()
    features = rng.permutation(features, axis=1)[:, :_MAX_PIVOT_LINES]
    centres = np.hstack([uniform_points(chain_of(grid), _RANDOM_LINES, rng), features])
    end_lines = min(_END_LINES, centres.shape[1]) if len(grid.names) > 1 else 1
    positions = coding.positions(np.hstack([centres, *2 * [centres[:, :end_lines]]]))

    axis, length, order = grid.names.index(name), stencil.length, stencil.error_order
    integer = object if length >= 2**56 else np.int64
    steps = np.array(strides, integer)[:, None, None]
    starts = positions[axis].astype(integer)[:, None] - order // 2 * steps
    last_start = length - 1 - order * steps
    if not stencil.periodic:
        starts = np.maximum(np.minimum(starts, last_start), 0)
    starts[:, -2 * end_lines : -end_lines] = 0
    starts[:, -end_lines:] = last_start
    lines = (starts + steps * np.arange(order + 1).astype(integer)) % length
    points = [np.broadcast_to(position[:, None], lines.shape) for position in positions]
    points[axis] = lines
    values = values_at(source, coding.at([point.ravel() for point in points]), lines.shape)
    scale = float(max(largest, abs(values).max())) or 1.0
    return values / scale, end_lines, scale


def _best_step(stencil: Stencil, levels: _Levels, roughness: NDArray[np.float64]) -> _Step:
    """The level at which a `stencil` errs least.

    `roughness` has the largest difference of its `error_order` at each level, in two columns:
    anywhere, and at the ends.
    """
    strides, anywhere = levels.strides, roughness[:, 0]
    jump_gain = 2.0 ** (stencil.error_order - 2)  # That difference across a jump of height 1.

    # Well below the first level that noise cannot explain, the differences measure the real noise.
    beyond_noise = _first(anywhere > jump_gain * levels.max_noise, len(strides))
    measured = anywhere[: max(beyond_noise - _LEVEL_GAP, 0)].max(initial=0.0)
    noise = max(levels.noise, 2 * measured / jump_gain)
    is_signal = roughness > jump_gain * noise
    first_signal = _first(is_signal[:, 0], len(strides) - 1)

    # Hidden by the noise, the differences of a smooth function go on falling as a power of h.
    smooth = roughness.copy()
    for k in reversed(range(len(strides) - 1)):
        falling = 4 * smooth[k + 1] * (strides[k] / strides[k + 1]) ** stencil.error_order
        smooth[k] = np.where(is_signal[k], roughness[k], np.minimum(roughness[k], falling))

    inverse_powers = (strides[first_signal] / strides) ** stencil.order  # 1 / h^n, kept in range.
    bias = stencil.bias if stencil.length > 3 else np.zeros(2)
    # A feature that shows at one level is missed by all longer steps, whatever they show.
    unresolved = np.maximum.accumulate(bias[0] * (anywhere * is_signal[:, 0]) * inverse_powers)
    errors = (stencil.gain * noise + smooth @ bias) * inverse_powers + unresolved
    usual_errors = errors - (1 - _USUAL_NOISE) * stencil.gain * noise * inverse_powers
    derivatives = np.maximum(levels.differences * inverse_powers, 1e-300)
    level = int(usual_errors[: first_signal + 2].argmin())
    if errors[level] > NO_DIGIT * derivatives[level]:
        level = int(errors[: first_signal + 2].argmin())
    error = float(errors[level] / derivatives[level])

    inner_noise = stencil.central_gain * noise * inverse_powers / derivatives
    coarser = anywhere[first_signal + _LEVEL_GAP :: _LEVEL_GAP]
    is_kink = error > NO_DIGIT and len(coarser) > 1 and coarser[1] > _KINK_GROWTH * coarser[0]
    if is_kink:
        level = _first(inner_noise <= _NOISE_BESIDE_KINK, int(inner_noise.argmin()))
    needs_more_bits = is_signal[0, 0] and stencil.gain * noise < NO_DIGIT * levels.differences[0]
    is_rough = bool(is_kink or needs_more_bits)
    return _Step(stencil, levels.depths[level], error, float(inner_noise[level]), noise, is_rough)


def _first(flags: NDArray[np.bool_], default: int) -> int:
    return int(flags.argmax()) if flags.any() else default


def _accuracy_warning(name: str, step: _Step, given_rtol: float) -> str:
    """Why the derivative has few digits, and what would give it more."""
    stencil = step.stencil
    what = f"the derivative of order {stencil.order} along {name!r}"
    size = "no digit" if step.error > NO_DIGIT else f"a relative error of {step.error:.1g}"
    if step.is_rough:
        ends = ", or between its ends" if stencil.periodic else ""
        return (
            f"{what} may have {size} near a kink, a jump or a feature a few points wide{ends}. "
            "Use more bits for such a feature; beside a kink, a tighter rtol narrows the error."
        )
    # A tighter function allows a shorter step, which takes back a part of the gain.
    power = (stencil.degree + 1) / max(stencil.degree + 1 - stencil.order, 1)
    aim = min(given_rtol or _USEFUL_ERROR, _USEFUL_ERROR)
    rtol = step.function_noise * (aim / step.error) ** power
    advice = (
        f"Interpolate it with rtol={10.0 ** math.floor(math.log10(rtol)):.0e} or less."
        if rtol >= _LEAST_NOISE
        else "No rtol suffices in double precision: interpolate the derivative from a formula."
    )
    cause = f"the function is known only to {step.function_noise:.1g}"
    return f"{what} may have {size}, since {cause}. {advice}"
