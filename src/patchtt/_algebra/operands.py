"""Bringing the operands of an operation together, and its result back into contents."""

import cmath
import numbers
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._budget.target import Result
from .._grid.align import joint_grid, only
from .._patches.contents import Contents, exact
from .._patches.move import move_all
from .._patches.patch import widen
from .._patches.report import Report
from .._train.backend import backend_of, cast, dtype_of


def promoted(operands: Sequence[Contents]) -> list[Contents]:
    """The operands in one type. They must share a backend."""
    backends = sorted({operand.backend for operand in operands})
    if len(backends) > 1:
        raise ValueError(f"the operands are on the backends {backends}: move them with .to(...)")
    dtype = np.result_type(*(operand.dtype for operand in operands))
    return [op if op.dtype == dtype else replace(op, dtype=dtype) for op in operands]


def as_scalar(value: Any, like: Contents | None) -> Any:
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


def on_joint_grid(operands: Sequence[Contents]) -> list[Contents]:
    """The operands in one type and on one grid, each constant along the variables it lacks."""
    operands = promoted(operands)
    grid = operands[0].grid
    for operand in operands[1:]:
        grid = joint_grid(grid, operand.grid)
    form = next((op.form for op in operands if set(op.grid.names) == set(grid.names)), None)
    result = []
    for operand in operands:
        own = only(grid, operand.grid.names)
        moved = move_all(operand.grid, operand.patches, own)
        patches = [widen(grid, patch, patch.projector, own) for patch in moved]
        result.append(exact(operand, patches, grid=grid, form=form or operand.form.as_state()))
    return result


def finished(
    like: Contents, result: Result, sources: Sequence[Contents], start: float, **changes: Any
) -> Contents:
    """The result of an approximate operation on `sources` that began at the time `start`."""
    report = Report(
        converged=result.failure is None and all(source.report.converged for source in sources),
        error=result.error,
        seconds=time.perf_counter() - start,
    )
    return replace(like, patches=result.patches, report=report, failure=result.failure, **changes)
