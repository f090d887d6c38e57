"""Sums, products, element-wise functions, inverses, transforms and convolutions, with options."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._formula.inherited import of_step
from .._grid.digit_grid import checked_names
from .._grid.split_order import BondCap
from .._linalg.norms import LARGEST, RMS
from .._ops import inherited, linear
from .._ops.contraction import products
from .._ops.convolution.convolve import convolve as convolution
from .._ops.elementwise import arrays, function
from .._ops.elementwise.inverse import inverse as inverse_at_each_point
from .._ops.fourier import transform
from .._patches.patched_tt import PatchedTT, have_values
from .._util.files import PathLike
from .._util.threads import public_call
from . import options
from .collection import PatchCollection, from_quimb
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
    """``F + G``, computed at once, with options that are as for `contract`.

    By default, `rtol` is the mean of the operands' tolerances, weighted by their sizes.
    """
    first, second = terms = checked_operands([F, G])
    if rtol is None and first.rtol != second.rtol and have_values(*terms):
        norm = LARGEST if first.pointwise or second.pointwise else RMS
        rtol = linear.rtol_of_sum([t.rtol for t in terms], [t.sizes.logs[norm] for t in terms])
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    target = options.target([first, second], *settings)
    linear.check_terms(first, second)
    return PatchCollection._wrap(of_step(np.add, terms, linear.add(terms, target), target))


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
    result = products.contract(first, second, names, target, method)
    if names:
        return PatchCollection._wrap(inherited.contracted(result, first, second, names))
    return PatchCollection._wrap(of_step(np.multiply, [first, second], result, target))


@public_call
def elementwise(
    fn: Callable[..., Any],
    *operands: PatchCollection | Train,
    inputs: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = options.MAX_PARAMS,
    max_patches: int | None = options.MAX_PATCHES,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection | Any:
    """Any element-wise function of collections, by cross interpolation.

    The error is estimated from samples, as for `interpolate`. With `inputs` or `outputs`, the
    function takes or returns a small array at each point, as with the core dimensions of
    `xarray.apply_ufunc`. The result is a number if no variable is left.

    Parameters
    ----------
    fn : callable
        It gets one array of values per operand, on their backend, whose first axis is that of the
        points. It returns one such array.
    *operands : PatchCollection, MatrixProductState or MatrixProductOperator
        Their variables, layouts and patches may differ.
    inputs : str or sequence of str
        Short variables that are further axes of the arrays which `fn` gets, in this order. An
        operand gets only those that it has.
    outputs : str or sequence of str
        Names for the further axes of the array that `fn` returns. One that is among the `inputs`
        keeps its axis and its place. Any other becomes a new variable, as for `interpolate`. The
        tolerance is relative to all entries together.
    rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
        As for `contract`.

    Examples
    --------
    >>> from patchtt import Grid, interpolate
    >>> G = interpolate(lambda w: 1 / (w + 0.5j), Grid({"w": (-4, 4)}, bits=30))
    >>> dressed = elementwise(lambda g: 1 / (1 / g - 1), G)
    >>> round(complex(dressed(1.0)).imag, 5)
    -2.0
    >>> def hamiltonian(k):
    ...     return np.array([[np.cos(k), 1 + 0 * k], [1 + 0 * k, -np.cos(k)]])
    >>> H = interpolate(hamiltonian, Grid({"k": (0, 3)}, bits=30), outputs=("a", "b"))
    >>> bands = elementwise(np.linalg.eigvalsh, H, inputs=("a", "b"), outputs="n")
    >>> round(float(bands(k=0, n=1)) ** 2, 6)
    2.0
    """
    if not callable(fn) or isinstance(fn, PatchCollection):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}")
    if not operands:
        raise TypeError("elementwise needs at least one collection")
    sources = checked_operands(operands)
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    target = options.target(sources, *settings)
    if any(are_masks := [isinstance(F, PatchCollection) and F._is_mask for F in operands]):
        fn = partial(_on_exact_masks, fn, are_masks)
    inputs, outputs = options.name_list(inputs, "inputs"), options.name_list(outputs, "outputs")
    if inputs or outputs:
        return PatchCollection._wrap(arrays.of_arrays(fn, sources, inputs, outputs, target))
    names = inherited.operand_names(len(sources))
    return PatchCollection._wrap(function.elementwise(fn, sources, target, names))


def _on_exact_masks(fn: Callable[..., Any], are_masks: Sequence[bool], *arguments: Any) -> Any:
    """Call `fn` with exactly 0 or 1 for each mask, whose train is that only up to rounding."""
    pairs = zip(arguments, are_masks, strict=True)
    return fn(*((v.real > 0.5) + 0 * v.real if is_mask else v for v, is_mask in pairs))


@public_call
def inv(
    F: PatchCollection | Train,
    rows: str | Sequence[str],
    cols: str | Sequence[str],
    *,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """The inverse of a small matrix at each point of the other variables, on the same grid.

    Parameters
    ----------
    F : PatchCollection or MatrixProductOperator
        The matrices. For a large one, use `solve`.
    rows, cols : str or sequence of str
        The variables that make the matrix. Several count as one index, the last running fastest.
    rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
        As for `contract`.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is singular, or is so up to the rounding errors of the largest. It gives the
        point. This is a kind of `ValueError`.

    Examples
    --------
    >>> def shear(x):
    ...     return np.array([[1 + x, x], [0 * x, 1 + 0 * x]])
    >>> F = interpolate(shear, Grid({"x": (0, 2)}, bits=30), outputs=("a", "b"))
    >>> inv(F, "a", "b").sel(x=1).to_dense().round(6) + 0
    array([[ 0.5, -0.5],
           [ 0. ,  1. ]])
    """
    (source,) = checked_operands([F])
    sides = options.matrix_sides(source.grid, rows, cols)
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    target = options.target([source], *settings)
    return PatchCollection._wrap(inverse_at_each_point(source, *sides, target))


@public_call
def fft(
    F: PatchCollection | Train,
    *names: str,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """The discrete Fourier transform over the named variables, or over all, as `numpy.fft.fftn`.

    Each variable keeps its name and its axis, and position k holds frequency k. The order of the
    digits on the chain changes, which the result's grid records. `frequencies` of that grid gives
    the frequencies as a collection, whereas `coordinate` still gives the old variable.

    Parameters
    ----------
    F : PatchCollection, MatrixProductState or MatrixProductOperator
        Each variable to transform must have a power of two as its length.
    *names : str
        The variables to transform.
    rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
        As for `contract`.

    Examples
    --------
    >>> import numpy as np
    >>> from patchtt import Grid, interpolate
    >>> F = interpolate(lambda x: np.cos(6 * np.pi * x), Grid({"x": (0, 1)}, bits=30))
    >>> round(abs(complex(fft(F).at(3))) / 2**30, 6)
    0.5
    """
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    return _transform(F, names, settings, inverse=False)


@public_call
def ifft(
    F: PatchCollection | Train,
    *names: str,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """The inverse of `fft`, with the same arguments, as `numpy.fft.ifftn`."""
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    return _transform(F, names, settings, inverse=True)


@public_call
def convolve(
    F: PatchCollection | Train,
    G: PatchCollection | Train,
    *names: str,
    boundary: str | Mapping[str, str] = "wrap",
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: BondCap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """``R(x)``, the sum over the points s of ``F(s) G(x - s)``, in coordinates and on `F`'s grid.

    Multiply by the spacing for an integral. Other variables are as in `multiply`.

    Parameters
    ----------
    F, G : PatchCollection, MatrixProductState or MatrixProductOperator
        The kernel `G` may have other bounds and another length. Each difference of two points of
        `F` must fall on its grid, or on the continuation of that.
    *names : str
        The variables to convolve over; by default, all that the two share.
    boundary : str or mapping
        How `G` goes on beyond its ends: ``"wrap"``, ``"zero"`` or ``"antiperiodic"``, or one of
        these for each name.
    rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
        As for `contract`.

    Examples
    --------
    >>> F = from_dense([0, 1, 0, 2])
    >>> convolve(F, from_dense([1, 10]), boundary="zero").to_dense().round(6) + 0
    array([ 0.,  1., 10.,  2.])
    """
    first, kernel = checked_operands([F, G])
    shared = [name for name in first.grid.names if name in kernel.grid.names]
    over = checked_names(names or shared, first.grid.names, "convolve")
    if not checked_names(over, kernel.grid.names, "convolve, for the kernel,"):
        raise ValueError(
            f"{first.grid.names} and {kernel.grid.names} share no variable: use rename"
        )
    beyond = options.boundaries(boundary, over, "wrap")
    settings = rtol, pointwise, max_bond, max_params, max_patches, progbar, executor
    target = options.target([first, kernel], *settings)
    result = convolution(first, kernel, beyond, target)
    return PatchCollection._wrap(
        inherited.contracted(result, first, kernel, over, is_convolution=True)
    )


def _transform(
    F: PatchCollection | Train, names: Sequence[str], settings: Sequence[Any], *, inverse: bool
) -> PatchCollection:
    """`fft` or `ifft`, with their `settings` in the order that `options.target` takes."""
    (source,) = checked_operands([F])
    known = source.grid.names
    over = checked_names(names or known, known, "ifft" if inverse else "fft")
    for name in over:
        source.grid.variables[name].lattice("the Fourier transform")  # It must be evenly spaced.
    target = options.target([source], *settings)
    result = transform.transform(source, over, target, inverse=inverse)
    return PatchCollection._wrap(inherited.transformed(result, source, over))


def checked_operands(values: Sequence[Any]) -> list[PatchedTT]:
    """The user's operands as patched trains. quimb objects take the first collection's grid."""
    collections = [value for value in values if isinstance(value, PatchCollection)]
    first = collections[0] if collections else from_quimb(values[0])
    return [first._operand(value) for value in values]
