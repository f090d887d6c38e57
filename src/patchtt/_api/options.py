"""Types of the public calls.

A union with `Any` lets an editor follow the usual case and still accepts the others: an array of
torch or jax, or the number that is left of a collection once its last variable is gone.

Checks of the options that the entry points share.
"""

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._budget.target import Target
from .._budget.truncation import PointwiseTruncation, SVDTruncation
from .._budget.truncation_variants import by_quimb
from .._grid.digit_grid import DigitGrid, checked_names
from .._grid.split_order import BondCap, parse_order
from .._patches.patch import any_tracked
from .._patches.patched_tt import PatchedTT
from .._quimb.compress import compression_methods
from .._refine.checkpoint import Checkpoint
from .._refine.loop import NO_LIMITS, SizeLimits
from .._refine.schedule import Execution
from .._refine.workers import as_executor
from .._tt.cores import num_params
from .._util.checks import tolerance, whole_number
from .._util.files import PathLike, as_path

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, MatrixProductState
else:  # quimb is imported only when it is needed.
    MatrixProductOperator = MatrixProductState = Any

__all__ = ["Entries", "MatrixProductOperator", "MatrixProductState", "Scalar", "Train", "Workers"]

Scalar: TypeAlias = np.inexact[Any] | Any
Entries: TypeAlias = NDArray[np.inexact[Any]] | Any
Train: TypeAlias = MatrixProductState | MatrixProductOperator
#: A number of local workers, an executor, or a Dask client.
Workers: TypeAlias = int | Executor | Any | None


MAX_PARAMS = 10**8
MAX_PATCHES = 10**5
GROWTH = 4
_HERE = Execution()
_BEYOND = {"zero": 0, "wrap": 1, "antiperiodic": -1}


def cap(max_bond: Any) -> BondCap:
    if isinstance(max_bond, str):
        if max_bond != "auto":
            raise ValueError(f"max_bond must be a number, None or 'auto', got {max_bond!r}")
        return "auto"
    return None if max_bond is None else whole_number(max_bond, "max_bond", 1)


def size_limits(
    max_params: Any = None, max_patches: Any = None, operands: Sequence[PatchedTT] = ()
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


def flag(value: Any, what: str = "pointwise") -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{what} must be True, False or None, got {value!r}")
    return bool(value)


def boundary_kinds(
    boundary: Any, names: Sequence[str], default: str, known: Collection[str]
) -> dict[str, str]:
    given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    checked_names(given, names, "boundary")
    for kind in given.values():
        if not isinstance(kind, str) or kind not in known:
            raise ValueError(
                f"boundary must be one of {list(known)}, or a dict of them; got {kind!r}"
            )
    return {name: given.get(name, default) for name in names}


def boundaries(boundary: Any, names: Sequence[str], default: str) -> dict[str, int]:
    """For each name, what one length beyond the end multiplies a value by."""
    kinds = boundary_kinds(boundary, names, default, _BEYOND)
    return {name: _BEYOND[kind] for name, kind in kinds.items()}


def target(
    operands: Sequence[PatchedTT],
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
        truncation=PointwiseTruncation() if flag(pointwise) else SVDTruncation(),
        tracked=any(own.backend != "numpy" and any_tracked(own.patches) for own in operands),
    )


def parsed(
    operands: Sequence[PatchedTT],
    rtol: Any,
    pointwise: Any,
    max_bond: Any,
    sizes: tuple[Any, Any],
    progbar: Any,
    executor: Any,
    checkpoint: PathLike | None = None,
) -> Target:
    """The options of `contract`. `sizes` are the limits on entries and on patches."""
    how = execution(operands[0].shown_backend, progbar, executor, checkpoint)
    return target(operands, rtol, pointwise, max_bond, size_limits(*sizes, operands), how)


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
