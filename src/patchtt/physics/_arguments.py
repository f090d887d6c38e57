"""The types and the checks of the arguments that the applications share."""

import math
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import PatchCollection, from_dense

Array: TypeAlias = NDArray[Any]
Cap: TypeAlias = int | Literal["auto"] | None
#: Keywords that `contract`, `add` and `from_dense` all take.
Options: TypeAlias = dict[str, Any]


def real_number(value: Any, name: str, *, positive: bool = False) -> float:
    """`value` as a finite float. `name` is that of the parameter, for the error message."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value) or (positive and value <= 0):
        wanted = "finite and positive" if positive else "finite"
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return float(value)


def checked_options(
    operands: dict[str, PatchCollection],
    rtol: float | None,
    pointwise: bool | None,
    max_bond: Cap,
    max_params: int | None,
    max_patches: int | None,
    executor: Any,
) -> Options:
    """A call's options as keywords, with the accuracy of the named `operands` as the default."""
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
    options: Options = {"max_bond": max_bond, "max_params": max_params, "max_patches": max_patches}
    # A trivial call makes bad options fail at once, with the library's usual messages.
    trial = from_dense([1.0], rtol=rtol, pointwise=pointwise, executor=executor, **options)
    return options | {"rtol": trial.rtol, "pointwise": trial.pointwise, "executor": executor}
