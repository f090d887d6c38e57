"""Bringing the operands of an operation together, and its result back into contents."""

import cmath
import math
import numbers
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._budget.target import Result, Target
from .._grid.digit_grid import joint_grid, subgrid
from .._linalg.backend import backend_of, cast, check_devices, dtype_of
from .._patches.layout import relayout_patches
from .._patches.patch import widen
from .._patches.patched_tt import Care, PatchedTT, Report, off_host, with_patches
from .._patches.scale import restore_scale

# An error is far from the tolerance at this factor. So many rounding units, in double and in single
# precision, are what any operation may lose, and count as far only at that factor's fourth power.
FAR = 10
_ORDINARY_IN_EPS = (10_000, 300)
# An rtol of 0 allows any rounding error that leaves a few digits.
_FEW_DIGITS, _NO_DIGIT = 1e-3, 0.1
#: A tolerance below this comes from functions of exact operands, or asks for as much.
NEARLY_EXACT = 1e-11


def promoted(operands: Sequence[PatchedTT]) -> list[PatchedTT]:
    """The operands in one type. They must share a backend, and a device unless they are zero."""
    backends = sorted({operand.shown_backend for operand in operands})
    if len(backends) > 1:
        raise ValueError(f"the operands are on the backends {backends}: move them with .to(...)")
    if any(operand.backend == "jax" for operand in operands):
        operands = list(map(off_host, operands))
    places = [(own.device, own.host) for own in operands if own.patches]
    check_devices((host.device if host else device for device, host in places), "the operands")
    device, host = places[0] if places else (operands[0].device, operands[0].host)
    dtype = np.result_type(*(operand.dtype for operand in operands))
    return [
        own
        if (own.dtype, own.device, own.host) == (dtype, device, host)
        else replace(own, dtype=dtype, device=device, host=host)
        for own in operands
    ]


def as_scalar(value: Any, like: PatchedTT | None) -> Any:
    """A Python number, or an array of no dimensions like the cores; None for anything else."""
    if getattr(value, "ndim", None) == 0 and not isinstance(value, np.ndarray | np.generic):
        if like is None or backend_of(value) != like.backend:
            return _number(value)
        real = np.finfo(like.dtype).dtype
        return cast(value, np.result_type(real, 1j) if dtype_of(value).kind == "c" else real)
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        return None
    value = _number(value)
    if not cmath.isfinite(value):
        raise ValueError(f"the scalar {value} is not finite")
    return value


def _number(value: Any) -> complex | float:
    is_complex = isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))
    return complex(value) if is_complex else float(value)


def on_joint_grid(operands: Sequence[PatchedTT], target: Target) -> list[PatchedTT]:
    """The operands in one type and on one grid, each constant along the variables it lacks."""
    operands = promoted(operands)
    grid = operands[0].grid
    for operand in operands[1:]:
        grid = joint_grid(grid, operand.grid)
    form = next((op.form for op in operands if set(op.grid.names) == set(grid.names)), None)
    result = []
    for operand in operands:
        own = subgrid(grid, operand.grid.names)
        moved = relayout_patches(operand.grid, operand.readable, own, pointwise=target.pointwise)
        patches = [widen(grid, patch, patch.projector, own) for patch in moved]
        result.append(
            with_patches(operand, patches, grid=grid, form=form or operand.form.as_state())
        )
    return result


def as_patched_tt(
    like: PatchedTT,
    result: Result,
    sources: Sequence[PatchedTT],
    target: Target,
    start: float,
    **changes: Any,
) -> PatchedTT:
    """The result of an approximate operation on `sources` that began at the time `start`."""
    eps, error = float(np.finfo(changes.get("dtype", like.dtype)).eps), result.error
    if result.patches:  # Storing the cores rounds them, whatever precision they were made in.
        error = max(
            error, eps * math.sqrt(len(result.patches[0].cores)) * (1 + 3 * target.pointwise)
        )
    report = Report(
        converged=result.failure is None and all(source.report.converged for source in sources),
        error=error,
        seconds=time.perf_counter() - start,
    )
    facts: dict[str, Any] = {
        "pointwise": target.pointwise,
        "warning": _doubt(error, target.rtol, eps),
    }
    facts |= {"chosen_rtol": max(own.chosen_rtol for own in (like, *sources)), **changes}
    facts |= {"report": report, "failure": result.failure, "is_shifted": False}
    facts["care"] = min(target.care, Care.ROUNDED) if result.error else target.care
    return replace(like, patches=result.patches, **facts)


def rounding_level(rtol: float, eps: float) -> float:
    """The relative error that a result may have from rounding alone, whatever its tolerance."""
    return min(_ORDINARY_IN_EPS[eps > 1e-10] * eps, FAR**4 * rtol) if rtol else _FEW_DIGITS


def _doubt(error: float, rtol: float, eps: float) -> str | None:
    """What to tell a user whose result misses its tolerance by far."""
    if error <= max(FAR * rtol, rounding_level(rtol, eps)):
        return None
    if error > _NO_DIGIT:
        return (
            "no digit of the result is left: it is as small as the rounding errors of its "
            "operands. If their terms should cancel, it is zero to that accuracy; otherwise "
            "use a form that subtracts less, such as differences over a wider step."
        )
    wider = ", use double precision" * (eps > 1e-10)
    return (
        f"the result's relative error may be {error:.1g}, far above rtol={rtol:.2g}, because of "
        f"the rounding errors of its operands. Loosen rtol{wider} "
        "or use a form that subtracts less."
    )


def restore_result_scale(result: Result, exponent: int, dtype: np.dtype[Any]) -> Result:
    return result._replace(patches=restore_scale(result.patches, exponent, dtype))


def silent_if_zero(result: PatchedTT) -> PatchedTT:
    """A symmetry often makes a long sum or an imaginary part vanish, which needs no warning."""
    return result if result.patches else replace(result, warning=None)
