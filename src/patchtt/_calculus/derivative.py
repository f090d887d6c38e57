"""The derivative of the function that a collection samples."""

import math
import time
from dataclasses import replace

import numpy as np

from .._algebra.exact import times
from .._algebra.storage import in_numpy
from .._budget.target import Target
from .._patches.contents import Contents, exact
from .._patches.move import move_all
from .._patches.report import Report
from .._patches.scale import normalised
from .applying import Application
from .banded import ordered
from .stencils import Stencil, strided
from .steps import NO_DIGIT, Step, choose_step

# A tolerance that the user gave is missed by far at this factor.
_FAR = 10
# The error that advice aims at, and the tightest rtol that it may name.
_USEFUL, _TIGHTEST = 1e-3, 1e-14


def differentiate(
    source: Contents, name: str, stencil: Stencil, target: Target, *, is_asked: bool
) -> Contents:
    """Unless the tolerance `is_asked` for, the result takes that of its own noise."""
    start, spacing = time.perf_counter(), source.grid.variables[name].lattice("differentiate").step
    if stencil.length <= stencil.order and not stencil.periodic:
        raise ValueError(
            f"{stencil.length} points of {name!r} have no derivative of order {stencil.order}"
        )
    if not source.patches:
        return exact(source, [], pointwise=target.pointwise)
    own = ordered(source, name)
    plain = in_numpy(own)
    rounding = 4 * float(np.finfo(source.dtype).eps)
    plain = exact(plain, normalised(own.grid, plain.patches)[0], rtol=max(source.rtol, rounding))
    step = choose_step(plain, name, stencil)
    if step.is_zero:
        return exact(source, [], pointwise=target.pointwise, report=Report(error=1.0))
    stencil, stride = step.stencil, own.grid.weight((name, step.depth - 1))
    rtol = min(step.noise, NO_DIGIT / 100)
    rtol = max(rtol, target.rtol - step.error) if is_asked else rtol
    operator = strided(own.grid, name, step.depth, stencil.row, stencil.width, stencil.periodic)
    result = Application(operator, own, pointwise=target.pointwise).truncated(
        target._replace(rtol=rtol)
    )
    for _ in range(stencil.order):  # One power at a time, since all together may be out of range.
        result = times(result, float(1 / (spacing * stride)))
    error = min(step.error + result.report.error, 1.0)
    is_far = error > (min(_FAR * target.rtol, NO_DIGIT) if is_asked else NO_DIGIT)
    return replace(
        result,
        grid=source.grid,
        patches=move_all(own.grid, result.patches, source.grid, pointwise=target.pointwise),
        rtol=max(rtol, target.rtol * is_asked),
        report=replace(result.report, error=error, seconds=time.perf_counter() - start),
        doubt=_doubt(name, step, target.rtol * is_asked) if is_far else None,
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
