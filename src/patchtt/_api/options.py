"""Checks of the options that the entry points share."""

from typing import Any

from .._atomic import PathLike, as_path
from .._budget.svd import ByQuimb, BySvd
from .._budget.target import Target
from .._budget.truncation import Truncation
from .._checks import tolerance, whole_number
from .._grid.digits import DigitGrid
from .._grid.order import Cap, parse_order
from .._quimb.compress import compression_methods
from .._running.checkpoint import Checkpoint
from .._running.refine import NO_LIMITS, SizeLimits
from .._running.schedule import Execution
from .._running.workers import as_executor

MAX_PARAMS = 10**8
MAX_PATCHES = 10**5
_HERE = Execution()


def cap(max_bond: Any) -> Cap:
    if isinstance(max_bond, str):
        if max_bond != "auto":
            raise ValueError(f"max_bond must be a number, None or 'auto', got {max_bond!r}")
        return "auto"
    return None if max_bond is None else whole_number(max_bond, "max_bond", 1)


def size_limits(max_params: Any = MAX_PARAMS, max_patches: Any = MAX_PATCHES) -> SizeLimits:
    params = whole_number(max_params, "max_params", 1)
    return SizeLimits(params, whole_number(max_patches, "max_patches", 1))


def execution(
    backend: str, progbar: Any, executor: Any, checkpoint: PathLike | None = None
) -> Execution:
    if checkpoint is not None and backend != "numpy":
        raise ValueError(f"a checkpoint cannot keep {backend} arrays: call .to('numpy') first")
    records = None if checkpoint is None else Checkpoint(as_path(checkpoint, "checkpoint"))
    return Execution(bool(progbar), as_executor(executor, backend), records)


def target(
    rtol: Any, max_bond: Any = "auto", limits: SizeLimits = NO_LIMITS, how: Execution = _HERE
) -> Target:
    """The default limits suit operations whose result cannot outgrow their input by much."""
    return Target(tolerance(rtol, "rtol"), cap(max_bond), limits, execution=how)


def compression_target(
    grid: DigitGrid, rtol: Any, max_bond: Any, order: Any, how: Execution
) -> Target:
    """The target of a call whose purpose is a small result."""
    steps = None if isinstance(order, str) and order == "auto" else parse_order(order, grid)
    return target(rtol, max_bond, how=how)._replace(order=steps, compact=True)


def truncation(method: Any) -> Truncation:
    if method == "auto":
        return BySvd()
    if method not in compression_methods():
        raise ValueError(
            f"unknown method {method!r}: use 'auto', or one of quimb's {compression_methods()}"
        )
    return ByQuimb(method)
