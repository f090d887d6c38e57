"""The types of the public calls, and the checks that turn their options into a `Target`.

A union with `Any` lets an editor follow the usual case and still accepts the others: an array of
torch or jax, or the number that is left of a collection once its last variable is gone.
"""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._budget.target import Target
from .._budget.truncation import PointwiseTruncation, SVDTruncation, by_quimb
from .._grid.digit_grid import DigitGrid, checked_names
from .._grid.split_order import BondCap, parse_order
from .._patches.patch import any_tracked, total_params
from .._patches.patched_tt import PatchedTT
from .._patches.terms import END_KINDS, Ends
from .._quimb.compress import compression_methods
from .._refine.checkpoint import Checkpoint
from .._refine.loop import SizeLimits
from .._refine.schedule import Execution
from .._refine.workers import as_executor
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

# The default sizes of a result at which a call gives up, before it fills the memory.
MAX_PARAMS = 10**8
MAX_PATCHES = 10**5
GROWTH = 4  # In any case, a result may by default be this many times as large as its operands.
_BOUNDARY_FACTORS = {"zero": 0, "wrap": 1, "antiperiodic": -1}


def target(
    operands: Sequence[PatchedTT],
    rtol: Any = None,
    pointwise: Any = None,
    max_bond: Any = "auto",
    max_params: Any = None,
    max_patches: Any = None,
    progbar: Any = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
) -> Target:
    """The target of an operation on the `operands`, from options as `contract` documents them."""
    how_to_run = execution(operands[0].shown_backend, progbar, executor, checkpoint)
    limits = size_limits(max_params, max_patches, operands)
    if rtol is None:
        rtol = max(operand.rtol for operand in operands)
    if pointwise is None:
        pointwise = any(operand.pointwise for operand in operands)
    return Target(
        tolerance(rtol, "rtol"),
        bond_cap(max_bond),
        limits,
        execution=how_to_run,
        truncation=PointwiseTruncation() if flag(pointwise) else SVDTruncation(),
        tracked=any(op.backend != "numpy" and any_tracked(op.patches) for op in operands),
    )


def for_compression(target: Target, grid: DigitGrid, order: Any, method: Any = "auto") -> Target:
    """The `target` of a call whose purpose is a small result, with the options of `compress`."""
    steps = None if isinstance(order, str) and order == "auto" else parse_order(order, grid)
    if method != "auto":
        if method not in compression_methods():
            raise ValueError(
                f"unknown method {method!r}: use 'auto', or one of quimb's {compression_methods()}"
            )
        target = target._replace(truncation=by_quimb(method, pointwise=target.pointwise))
    return target._replace(order=steps, compact=True)


def execution(
    backend: str, progbar: Any, executor: Any, checkpoint: PathLike | None = None
) -> Execution:
    """How a call is to run, if that is possible with the arrays of this `backend`."""
    if checkpoint is not None and backend != "numpy":
        raise ValueError(f"a checkpoint cannot keep {backend} arrays: call .to('numpy') first")
    records = None if checkpoint is None else Checkpoint(as_path(checkpoint, "checkpoint"))
    return Execution(bool(progbar), as_executor(executor, backend), records)


def size_limits(
    max_params: Any, max_patches: Any, operands: Sequence[PatchedTT] = ()
) -> SizeLimits:
    """The limits of a result. None is the usual one, or more if the `operands` are near that."""
    patches = [patch for operand in operands for patch in operand.patches]
    if max_params is None:
        max_params = max(MAX_PARAMS, GROWTH * total_params(patches))
    if max_patches is None:
        max_patches = max(MAX_PATCHES, GROWTH * len(patches))
    params = whole_number(max_params, "max_params", 1)
    return SizeLimits(params, whole_number(max_patches, "max_patches", 1))


def bond_cap(max_bond: Any) -> BondCap:
    """Check the option `max_bond`."""
    if isinstance(max_bond, str):
        if max_bond != "auto":
            raise ValueError(f"max_bond must be a number, None or 'auto', got {max_bond!r}")
        return "auto"
    return None if max_bond is None else whole_number(max_bond, "max_bond", 1)


def flag(value: Any, what: str = "pointwise") -> bool:
    """Check a boolean option, which a message calls `what`. None is False."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{what} must be True, False or None, got {value!r}")
    return bool(value)


def name_list(names: str | Iterable[str], what: str = "the argument") -> list[str]:
    """The names in an argument that may also be a single one, which a message calls `what`."""
    if not isinstance(names, Iterable):
        raise TypeError(f"{what} must be a name or a sequence of names, got {names!r}")
    return [names] if isinstance(names, str) else list(names)


def matrix_sides(grid: DigitGrid, rows: Any, cols: Any) -> tuple[list[str], list[str]]:
    """Check the arguments `rows` and `cols`, which name the variables that make a matrix."""
    if rows is None or cols is None:
        raise TypeError("rows and cols must be named together")
    rows, cols = name_list(rows, "rows"), name_list(cols, "cols")
    if not rows or not cols:
        raise ValueError("rows and cols must each name at least one variable")
    checked_names([*rows, *cols], grid.names, "rows and cols together")
    return rows, cols


def boundary_ends(boundary: Any, names: Sequence[str]) -> dict[str, Ends]:
    """The kinds of both ends of each name, from a kind or a pair for all, or a mapping for some."""
    given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    checked_names(given, names, "boundary")
    ends = {}
    for name in names:
        kind = given.get(name, "zero")
        pair = tuple(kind) if isinstance(kind, tuple | list) else (kind, kind)
        if len(pair) != 2 or not all(isinstance(end, str) and end in END_KINDS for end in pair):
            raise ValueError(
                f"boundary must be one of {list(END_KINDS)}, a pair of them for the lower and the "
                f"upper end, or a dict of those; got {kind!r}"
            )
        if pair.count("wrap") == 1:
            raise ValueError(f"'wrap' joins the two ends of {name!r}, so both must have it")
        ends[name] = pair
    return ends


def boundaries(boundary: Any, names: Sequence[str], default: str) -> dict[str, int]:
    """For each name, the factor that a value takes one period beyond the end."""
    given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    checked_names(given, names, "boundary")
    for kind in given.values():
        if not isinstance(kind, str) or kind not in _BOUNDARY_FACTORS:
            raise ValueError(
                f"boundary must be one of {list(_BOUNDARY_FACTORS)}, or a dict of them; "
                f"got {kind!r}"
            )
    return {name: _BOUNDARY_FACTORS[given.get(name, default)] for name in names}
