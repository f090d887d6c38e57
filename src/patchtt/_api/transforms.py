"""`fft`, `ifft` and `convolve`."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._grid.digit_grid import checked_names
from .._grid.split_order import BondCap
from .._ops.convolution.convolve import convolve as convolution
from .._ops.fourier import transform
from .._util.threads import public_call
from . import options
from .collection import PatchCollection
from .operations import checked_operands
from .options import Train, Workers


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
    digits on the chain changes, which the result's grid records.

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
    return PatchCollection._wrap(convolution(first, kernel, beyond, target))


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
    return PatchCollection._wrap(transform.transform(source, over, target, inverse=inverse))
