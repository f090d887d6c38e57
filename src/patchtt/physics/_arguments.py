"""Checks of the arguments that the applications share."""

import math
from typing import Any, Literal, TypeAlias

import numpy as np

from .. import PatchCollection, from_dense

Cap: TypeAlias = int | Literal["auto"] | None


def real_number(value: Any, name: str, *, positive: bool = False) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value) or (positive and value <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, got {value!r}")
    return float(value)


def patching(
    max_bond: Cap, max_params: int | None, max_patches: int | None, executor: Any
) -> dict[str, Any]:
    """The options that each stage is given."""
    limits = {"max_params": max_params, "max_patches": max_patches}
    return {**limits, "max_bond": max_bond, "executor": executor}


def checked_accuracy(
    rtol: float | None, pointwise: bool | None, options: dict[str, Any], **operands: Any
) -> tuple[float, bool]:
    """The tolerance of a call and its kind, by default the operands'. Bad options fail at once."""
    for name, operand in operands.items():
        if not isinstance(operand, PatchCollection):
            raise TypeError(
                f"{name} must be a PatchCollection, got {type(operand).__name__}: "
                "make one with interpolate, from_dense or from_quimb"
            )
    if rtol is None:
        rtol = max(operand.rtol for operand in operands.values())
    if pointwise is None:
        pointwise = any(operand.pointwise for operand in operands.values())
    trial = from_dense([1.0], rtol=rtol, pointwise=pointwise, **options)
    return trial.rtol, trial.pointwise
