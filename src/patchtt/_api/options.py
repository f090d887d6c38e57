"""Checks of the options that the entry points share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._atomic import PathLike, as_path
from .._budget.pivots import ByPivots
from .._budget.quimb_methods import by_quimb
from .._budget.svd import BySvd
from .._budget.target import Target
from .._checks import tolerance, whole_number
from .._grid.digits import DigitGrid
from .._grid.order import Cap, parse_order
from .._patches.contents import Contents
from .._patches.patch import any_tracked
from .._quimb.compress import compression_methods
from .._running.checkpoint import Checkpoint
from .._running.limits import NO_LIMITS, SizeLimits
from .._running.schedule import Execution
from .._running.workers import as_executor
from .._train.cores import num_params

MAX_PARAMS = 10**8
MAX_PATCHES = 10**5
GROWTH = 4
_HERE = Execution()


def cap(max_bond: Any) -> Cap:
    if isinstance(max_bond, str):
        if max_bond != "auto":
            raise ValueError(f"max_bond must be a number, None or 'auto', got {max_bond!r}")
        return "auto"
    return None if max_bond is None else whole_number(max_bond, "max_bond", 1)


def size_limits(
    max_params: Any = None, max_patches: Any = None, operands: Sequence[Contents] = ()
) -> SizeLimits:
    """None is the usual limit, or more where the operands are themselves near that."""
    if max_params is None:
        entries = sum(num_params(patch.cores) for own in operands for patch in own.patches)
        max_params = max(MAX_PARAMS, GROWTH * entries)
    if max_patches is None:
        max_patches = max(MAX_PATCHES, GROWTH * sum(len(own.patches) for own in operands))
    params = whole_number(max_params, "max_params", 1)
    return SizeLimits(params, whole_number(max_patches, "max_patches", 1))


def execution(
    backend: str, progbar: Any, executor: Any, checkpoint: PathLike | None = None
) -> Execution:
    if checkpoint is not None and backend != "numpy":
        raise ValueError(f"a checkpoint cannot keep {backend} arrays: call .to('numpy') first")
    records = None if checkpoint is None else Checkpoint(as_path(checkpoint, "checkpoint"))
    return Execution(bool(progbar), as_executor(executor, backend), records)


def flag(pointwise: Any) -> bool:
    if pointwise is not None and not isinstance(pointwise, bool | np.bool_):
        raise TypeError(f"pointwise must be True, False or None, got {pointwise!r}")
    return bool(pointwise)


def target(
    operands: Sequence[Contents],
    rtol: Any = None,
    pointwise: Any = None,
    max_bond: Any = "auto",
    limits: SizeLimits = NO_LIMITS,
    how: Execution = _HERE,
) -> Target:
    """With None, the tolerance is the operands' loosest, and the result is pointwise if any is.

    Operations that cannot split need no limits.
    """
    rtol = max(operand.rtol for operand in operands) if rtol is None else rtol
    pointwise = any(operand.pointwise for operand in operands) if pointwise is None else pointwise
    return Target(
        tolerance(rtol, "rtol"),
        cap(max_bond),
        limits,
        execution=how,
        truncation=ByPivots() if flag(pointwise) else BySvd(),
        tracked=any(own.backend != "numpy" and any_tracked(own.patches) for own in operands),
    )


def for_compression(plain: Target, grid: DigitGrid, order: Any, method: Any = "auto") -> Target:
    """The target of a call whose purpose is a small result."""
    steps = None if isinstance(order, str) and order == "auto" else parse_order(order, grid)
    if method != "auto":
        if method not in compression_methods():
            raise ValueError(
                f"unknown method {method!r}: use 'auto', or one of quimb's {compression_methods()}"
            )
        plain = plain._replace(truncation=by_quimb(method, pointwise=plain.pointwise))
    return plain._replace(order=steps, compact=True)
