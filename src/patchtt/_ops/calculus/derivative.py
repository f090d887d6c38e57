"""The derivative of the function that a patched train samples, by finite differences.

The function is known only to its tolerance, so a difference over one step of a fine grid is noise.
The `Stencil` therefore acts on the leading digits alone, and `choose_steps` says on how many in
each region. Each region's product is truncated at its own noise, since a tolerance relative to the
largest value of all would drop the background beside a front again.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from ..._budget.target import Target
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, total_params
from ..._patches.patched_tt import PatchedTT, Report, with_patches
from ..._refine.loop import TooLarge
from ..exact import times
from ..inherited import rounded
from ..linear import compress
from ..operands import NO_DIGIT, held_by, warning_level
from .application import Application
from .banded import strided_operator, with_ordered_digits
from .stencil import Stencil
from .steps import Step, choose_steps

_LOOSEST_TRUNCATION = 1e-3  # Whatever the noise is, the truncation leaves these digits.
_MARGIN = 2  # The estimate is close to the true error, which the report has to cover.
_TIGHTEST_RTOL = 1e-14  # No function is known better in double precision.


def differentiate(
    source: PatchedTT, name: str, stencil: Stencil, target: Target, *, is_rtol_given: bool
) -> PatchedTT:
    """The derivative along `name`, whose order and ends the central `stencil` states.

    It is truncated at its noise. If `is_rtol_given`, it may also spend the `target`'s tolerance.
    """
    start = time.perf_counter()
    source.grid.variables[name].lattice("differentiate")
    if stencil.length <= stencil.order and not stencil.periodic:
        raise ValueError(
            f"{stencil.length} points of {name!r} have no derivative of order {stencil.order}"
        )
    rtol, limit = held_by(source.dtype, target.rtol), warning_level(target.rtol, source.dtype)
    like = replace(source, rtol=rtol, pointwise=target.pointwise, earlier_error=0.0)
    like = replace(like, is_shifted=False)
    if not source.patches:
        return like
    operand = with_ordered_digits(source, name)
    # A background is to keep two thirds of the digits: more than the half at which we warn.
    steps, noise = choose_steps(operand, name, stencil, limit ** (4 / 3), target.limits.max_patches)
    size, worst = max(step.size for step in steps), max(steps, key=lambda step: step.error)
    if not size:
        return with_patches(like, [], report=Report(error=1.0))

    inherited = worst.error / size
    spare_rtol = target.rtol - _MARGIN * inherited if is_rtol_given else 0.0
    result = _on_all_regions(operand, name, [s for s in steps if s.size], target, spare_rtol)
    error = _MARGIN * inherited + result.report.error
    if error > NO_DIGIT:  # The estimate is of first order, and then even the size is in doubt.
        error, inherited = 1.0, max(inherited, 1 / _MARGIN)
    report = replace(
        result.report,
        error=error,
        inherited_error=min(inherited, 1.0),
        seconds=time.perf_counter() - start,
    )
    derivative = with_patches(
        like,
        relayout_patches(operand.grid, result.patches, source.grid, pointwise=target.pointwise),
        report=report,
        care=result.care,
        failure=result.failure,
        warning=_warning(name, stencil, worst, noise, error, limit) if error > limit else None,
    )
    if len(steps) == 1 or target.max_bond is None:
        return derivative
    # Each region is truncated at its noise, which is within its error, or at the `spare_rtol`.
    errors = ((_MARGIN * s.error + max(spare_rtol, 0.0) * s.size) / size for s in steps)
    shares = [min(of_region / error, 1.0) for of_region in errors]
    regions = [step.region for step in steps]
    return replace(derivative, error_shares=tuple(zip(regions, shares, strict=True)))


def _on_all_regions(
    source: PatchedTT,
    name: str,
    steps: Sequence[Step],
    target: Target,
    spare_rtol: float,
) -> PatchedTT:
    """The stencils of all `steps`, with the error of the truncations alone.

    Each region may lose `spare_rtol` of its own size, or its noise if that is more.
    """
    grid, size = source.grid, max(step.size for step in steps)
    spacing = grid.variables[name].lattice("differentiate").step
    patches, error, finest = list[Patch](), 0.0, math.inf
    for step in steps:
        rtol = max(min(step.noise / step.size, _LOOSEST_TRUNCATION), spare_rtol)
        stencil = step.stencil
        rows, wraps = stencil.rows(step.degree), stencil.is_banded_throughout
        operator = strided_operator(grid, name, step.depth, rows, stencil.reach, wraps)
        product = Application(operator, source, pointwise=target.pointwise, region=step.region)
        part = product.truncated(target._replace(rtol=rtol))
        for _ in range(stencil.order):  # One power at a time, as all together may be out of range.
            part = times(part, float(1 / (spacing * grid.weight((name, step.depth - 1)))))
        patches += part.patches
        error = max(error, part.report.error * step.size / size)
        finest = min(finest, rtol * step.size / size)
        if part.failure:
            return with_patches(part, patches)
    result = with_patches(part, patches, report=replace(part.report, error=error))
    if target.max_bond is None and len(patches) > 1:
        result = compress(result, target._replace(rtol=finest))
        result = replace(result, report=replace(result.report, error=error + result.report.error))
    try:
        target.limits.check(total_params(result.patches), len(result.patches))
    except TooLarge as cause:
        return replace(result, failure=f"{cause}. Give a looser rtol, or raise that limit.")
    return result


def _warning(
    name: str, stencil: Stencil, worst: Step, noise: float, error: float, limit: float
) -> str:
    """Why the derivative has an `error` above the `limit`, and what would give it more digits."""
    what = f"the derivative of order {stencil.order} along {name!r}"
    size = "no digit" if error > NO_DIGIT else f"a relative error of {error:.1g}"
    if worst.is_rough:
        ends = "a mismatch between its ends" if stencil.periodic else "a rough end"
        return (
            f"{what} may have {size} near a kink, a jump, {ends} or a feature too sharp to tell "
            "from those. Tighten the operand's rtol, or use more bits if it is a few points wide."
        )
    # A tighter function allows a shorter step, which takes back a part of the gain.
    power = (2 * stencil.half + 1) / (2 * stencil.half + 1 - stencil.order)
    factor = (_MARGIN * error / min(limit, _LOOSEST_TRUNCATION)) ** power
    rtol = 10.0 ** math.floor(math.log10(noise / factor))
    advice = (
        f"Make it {rounded(factor)} times more accurate, with rtol={rtol:.0e} or less."
        if rtol >= _TIGHTEST_RTOL
        else "No rtol suffices in double precision: interpolate the derivative from a formula."
    )
    return f"{what} may have {size}, since its operand is known only to {noise:.1g}. {advice}"
