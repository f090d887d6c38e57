"""What every operation does first and last.

Before it, the operands are brought to one type, one device and one grid. After it, the patches
become a `PatchedTT` with a report, and with a warning if rounding has taken half of its digits.
"""

import cmath
import math
import numbers
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._budget.ledger import ErrorLedger
from .._budget.target import Result, Target
from .._grid.digit_grid import joint_grid, subgrid
from .._linalg.backend import backend_of, cast, check_devices, dtype_of, with_precision_of
from .._patches.layout import relayout_or_tile
from .._patches.patch import Patch, widen
from .._patches.patched_tt import Care, OperatorError, PatchedTT, Report, off_host, with_patches
from .._patches.scale import restore_scale

#: A relative error that leaves no digit.
NO_DIGIT = 0.1
#: A tolerance below this comes from functions of exact operands, or asks for as much.
NEARLY_EXACT = 1e-11
#: The default tolerance. It stands in for an `rtol` of 0 wherever a figure is needed.
USUAL_RTOL = 1e-8
#: The tolerance that operations can keep in single precision.
SINGLE_RTOL = 1e-5


def promoted(operands: Sequence[PatchedTT]) -> list[PatchedTT]:
    """The operands in one type. They must share a backend, and a device unless they are zero."""
    backends = sorted({operand.shown_backend for operand in operands})
    if len(backends) > 1:
        raise ValueError(f"the operands are on the backends {backends}: move them with .to(...)")
    if any(operand.backend == "jax" for operand in operands):
        operands = list(map(off_host, operands))
    nonzero = [operand for operand in operands if operand.patches]
    check_devices((op.host.device if op.host else op.device for op in nonzero), "the operands")
    first = (nonzero or operands)[0]
    dtype = np.result_type(*(operand.dtype for operand in operands))
    return [
        operand
        if (operand.dtype, operand.device, operand.host) == (dtype, first.device, first.host)
        else replace(operand, dtype=dtype, device=first.device, host=first.host)
        for operand in operands
    ]


def as_scalar(value: Any, like: PatchedTT | None) -> Any:
    """The user's `value` as a Python number, or None if it is no scalar.

    An array of no dimensions on the backend of `like` stays one, so that gradients reach it.
    """
    if getattr(value, "ndim", None) == 0 and not isinstance(value, np.ndarray | np.generic):
        if like is None or backend_of(value) != like.backend:
            return _python_number(value)
        return cast(value, with_precision_of(like.dtype, is_complex=dtype_of(value).kind == "c"))
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        return None
    value = _python_number(value)
    if not cmath.isfinite(value):
        raise ValueError(f"the scalar {value} is not finite")
    return value


def _python_number(value: Any) -> complex | float:
    is_complex = isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))
    return complex(value) if is_complex else float(value)


def joint_zero(operands: Sequence[PatchedTT]) -> PatchedTT:
    """A zero with the type, the grid and the form of an element-wise result of the `operands`."""
    first, *others = operands = promoted(operands)
    grid = first.grid
    for operand in others:
        grid = grid if operand.grid == grid else joint_grid(grid, operand.grid)
    forms = (operand.form for operand in operands if set(operand.grid.names) == set(grid.names))
    return replace(first, patches=[], grid=grid, form=next(forms, first.form.as_state()))


def on_joint_grid(operands: Sequence[PatchedTT], target: Target) -> list[PatchedTT]:
    """The operands in one type and on one grid, each constant along the variables it lacks."""
    operands = promoted(operands)
    zero = joint_zero(operands)
    grid = zero.grid
    no_error: Any = np.zeros(3) if target.pointwise else 0.0
    result = []
    for operand in operands:
        part, moved = subgrid(grid, operand.grid.names), operand.readable
        if part.sites != operand.grid.sites:
            moved = [
                tile
                for patch in moved
                for tile in relayout_or_tile(operand.grid, patch, part, no_error)[0]
            ]
        patches = [widen(grid, patch, patch.projector, part) for patch in moved]
        result.append(with_patches(operand, patches, grid=grid, form=zero.form))
    return result


def as_patched_tt(
    like: PatchedTT,
    result: Result,
    sources: Sequence[PatchedTT],
    target: Target,
    start: float,
    **changes: Any,
) -> PatchedTT:
    """The `result` of an approximate operation on the `sources` that began at the time `start`.

    Its other fields are those of `like`, but for the `changes`.
    """
    dtype = changes.get("dtype", like.dtype)
    error = max(result.error, stored_error(result.patches, dtype, pointwise=target.pointwise))
    converged = result.failure is None and all(source.report.converged for source in sources)
    defaults = {
        "pointwise": target.pointwise,
        "warning": rounding_warning(error, target.rtol, dtype),
    }
    changes["rtol"] = held_by(dtype, changes.get("rtol", like.rtol))
    fields = {
        "report": Report(converged=converged, error=error, seconds=time.perf_counter() - start),
        "failure": result.failure,
        "earlier_error": 0.0,
        "error_shares": (),
        "is_shifted": False,
        "operator_error": OperatorError(),
        "care": min(target.care, Care.ROUNDED) if result.error else target.care,
    }
    return with_patches(like, result.patches, **(defaults | changes | fields))


def stored_error(patches: Sequence[Patch], dtype: np.dtype[Any], *, pointwise: bool) -> float:
    """The relative error of rounding the cores to `dtype`, in whatever they were computed."""
    error = float(np.finfo(dtype).eps) * math.sqrt(len(patches[0].cores)) if patches else 0.0
    return 4 * error if pointwise else error


def held_by(dtype: np.dtype[Any], rtol: float) -> float:
    """The tolerance to hand on: `rtol`, unless that is below the rounding of single precision."""
    eps = float(np.finfo(dtype).eps)
    return SINGLE_RTOL if _is_single(eps) and 0 < rtol < eps else rtol


def warning_level(rtol: float, dtype: np.dtype[Any]) -> float:
    """The relative error above which a result warns: half of the digits of `rtol` are then gone."""
    return math.sqrt(held_by(dtype, rtol or USUAL_RTOL))


def rounding_warning(
    error: float, rtol: float, dtype: np.dtype[Any], cancellation: float = 1.0
) -> str | None:
    """What to tell a user whose result has lost half of its digits to rounding.

    A loss by the factor of a `cancellation` in a sum does not count, since residuals are meant to
    cancel.
    """
    if error / cancellation <= max(warning_level(rtol, dtype), rtol):
        return None
    if error > NO_DIGIT:
        return (
            "no digit of the result is left: it is as small as the rounding errors of its "
            "operands. If their terms should cancel, it is zero to that accuracy; otherwise "
            "use a form that subtracts less, such as differences over a wider step."
        )
    wider = ", use double precision" if np.finfo(dtype).bits == 32 else ""
    return (
        f"the result's relative error may be {error:.1g}, far above rtol={rtol:.2g}, because of "
        f"the rounding errors of its operands. Loosen rtol{wider} "
        "or use a form that subtracts less."
    )


def rounding_level(rtol: float, eps: float) -> float:
    """The relative error that `solve` accepts from rounding alone, at a precision `eps`.

    Any operation may lose some rounding units. They count only if `rtol` is very far below them.
    An `rtol` of 0 allows any rounding error that leaves three digits.
    """
    ordinary_loss = (300 if _is_single(eps) else 10_000) * eps
    return min(ordinary_loss, 10_000 * rtol) if rtol else 1e-3


def _is_single(eps: float) -> bool:
    return eps > 1e-10


def restore_result_scale(result: Result, exponent: int, dtype: np.dtype[Any]) -> Result:
    """The `result` times 2**exponent, which undoes `factor_out_scale`."""
    return result._replace(patches=restore_scale(result.patches, exponent, dtype))


def with_ledger(result: PatchedTT, ledger: ErrorLedger) -> PatchedTT:
    """The `result` of the last of several steps, with the tolerance and the error of them all."""
    return replace(result, rtol=ledger.rtol, report=replace(result.report, error=ledger.total))


def silent_if_zero(result: PatchedTT) -> PatchedTT:
    """Drop the warning of a zero result. A symmetry often makes a sum or a real part vanish."""
    return result if result.patches else replace(result, warning=None)
