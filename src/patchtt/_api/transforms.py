"""`fft` and `ifft`."""

from typing import Any

from .._algebra.fourier.transform import transform
from .._grid.layout import checked_names
from .._grid.order import Cap
from .._threads import one_call
from . import options
from .collection import PatchCollection
from .operations import operand_contents
from .types import Train, Workers


@one_call
def fft(
    F: PatchCollection | Train,
    *names: str,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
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
    return _transform(
        F,
        names,
        rtol,
        pointwise,
        max_bond,
        (max_params, max_patches),
        progbar,
        executor,
        inverse=False,
    )


@one_call
def ifft(
    F: PatchCollection | Train,
    *names: str,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """The inverse of `fft`, with the same arguments, as `numpy.fft.ifftn`."""
    return _transform(
        F,
        names,
        rtol,
        pointwise,
        max_bond,
        (max_params, max_patches),
        progbar,
        executor,
        inverse=True,
    )


def _transform(
    F: PatchCollection | Train,
    names: tuple[str, ...],
    rtol: Any,
    pointwise: Any,
    max_bond: Any,
    sizes: tuple[Any, Any],
    progbar: bool,
    executor: Workers,
    *,
    inverse: bool,
) -> PatchCollection:
    (source,) = operand_contents([F])
    known = source.grid.names
    over = checked_names(names or known, known, "ifft" if inverse else "fft")
    how = options.execution(source.shown_backend, progbar, executor)
    target = options.target(
        [source], rtol, pointwise, max_bond, options.size_limits(*sizes, operands=[source]), how
    )
    return PatchCollection._wrap(transform(source, over, target, inverse=inverse))
