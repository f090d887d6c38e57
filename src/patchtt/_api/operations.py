"""Sums, products and element-wise functions, with their options spelled out."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .._grid.digit_grid import checked_names
from .._grid.split_order import BondCap
from .._ops import linear
from .._ops.contraction import products
from .._ops.elementwise import function
from .._patches.patched_tt import PatchedTT
from .._util.files import PathLike
from .._util.threads import public_call
from . import options
from .collection import PatchCollection
from .create import from_quimb
from .options import Train, Workers


@public_call
def add(
    F: PatchCollection | Train,
    G: PatchCollection | Train,
    *,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """``F + G`` with options, which are as for `contract`."""
    first, second = checked_operands([F, G])
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    target = options.target([first, second], *settings)
    return PatchCollection._wrap(linear.add(first, second, target))


def multiply(
    F: PatchCollection | Train,
    G: PatchCollection | Train,
    *,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    method: str = "auto",
    max_params: int | None = options.MAX_PARAMS,
    max_patches: int | None = options.MAX_PATCHES,
    progbar: bool = False,
    executor: Workers = None,
    checkpoint: PathLike | None = None,
) -> PatchCollection:
    """The element-wise product: `contract` with nothing summed.

    A variable that only one factor has broadcasts.
    """
    return contract(
        F,
        G,
        over=(),
        rtol=rtol,
        pointwise=pointwise,
        max_bond=max_bond,
        method=method,
        max_params=max_params,
        max_patches=max_patches,
        progbar=progbar,
        executor=executor,
        checkpoint=checkpoint,
    )


@public_call
def contract(
    A: PatchCollection | Train,
    B: PatchCollection | Train,
    *,
    over: str | Iterable[str],
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    method: str = "auto",
    max_params: int | None = options.MAX_PARAMS,
    max_patches: int | None = options.MAX_PATCHES,
    progbar: bool = False,
    executor: Workers = None,
    checkpoint: PathLike | None = None,
) -> PatchCollection | Any:
    """The product of two collections, summed over some of the variables they share.

    Other shared variables are element-wise. The result has the remaining variables of `A` and
    then the new ones of `B`, and is a number if none is left.

    Parameters
    ----------
    A, B : PatchCollection, MatrixProductState or MatrixProductOperator
        Their layouts and patches may differ.
    over : str or iterable of str
        The variables to sum.
    rtol : float, optional
        The error, relative to the result. By default, the looser tolerance of the operands.
    pointwise : bool, optional
        True bounds the largest error, the mean error and the Frobenius norm, and False the last
        alone, which is quicker. By default, true if either operand is pointwise.
    max_bond : int, None or "auto"
        The cap on the bonds of a patch, which costs no accuracy; None for one train.
        ``"auto"`` splits where that saves time.
    method : str
        The kernel: ``"auto"``, ``"sketch"``, ``"cross"`` (element-wise only), ``"dense"``, or
        a method of quimb's ``tensor_network_1d_compress``. All keep the tolerance.
    max_params, max_patches : int or None
        The size of result at which to give up with a `ConvergenceError`. None is the default here,
        or four times the operands' size if that is more.
    progbar : bool
        Show the share of the domain that is finished.
    executor : int, concurrent.futures.Executor or distributed.Client, optional
        Where to compute the patches: a number of local workers, or any executor.
    checkpoint : str or Path, optional
        A folder that keeps each finished patch. The same call resumes from it.

    Examples
    --------
    >>> from patchtt import Grid, interpolate
    >>> A = interpolate(lambda x, s: x * s, Grid({"x": range(4), "s": range(4)}))
    >>> round(float(contract(A, A.rename(x="y"), over="s")(2, 3)), 6)
    84.0
    """
    first, second = checked_operands([A, B])
    names = checked_names(options.name_list(over), first.grid.names, "over")
    checked_names(names, second.grid.names, "over, for the second operand,")
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor, checkpoint
    target = options.target([first, second], *settings)
    return PatchCollection._wrap(products.contract(first, second, names, target, method))


@public_call
def elementwise(
    fn: Callable[..., Any],
    *operands: PatchCollection | Train,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = options.MAX_PARAMS,
    max_patches: int | None = options.MAX_PATCHES,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """Any element-wise function of collections, by cross interpolation.

    `fn` gets one 1-D array of values per operand, on their backend. The options are as for
    `contract`. The error is estimated from samples, as for `interpolate`.

    Examples
    --------
    >>> from patchtt import Grid, interpolate
    >>> G = interpolate(lambda w: 1 / (w + 0.5j), Grid({"w": (-4, 4)}, bits=30))
    >>> dressed = elementwise(lambda g: 1 / (1 / g - 1), G)
    >>> round(complex(dressed(1.0)).imag, 5)
    -2.0
    """
    if not callable(fn) or isinstance(fn, PatchCollection):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}")
    if not operands:
        raise TypeError("elementwise needs at least one collection")
    sources = checked_operands(operands)
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    target = options.target(sources, *settings)
    return PatchCollection._wrap(function.elementwise(fn, sources, target))


def checked_operands(values: Sequence[Any]) -> list[PatchedTT]:
    """The user's operands as patched trains. quimb objects take the first collection's grid."""
    collections = [value for value in values if isinstance(value, PatchCollection)]
    first = collections[0] if collections else from_quimb(values[0])
    return [first._operand(value) for value in values]
