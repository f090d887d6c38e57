"""`PatchCollection`, the public face of a `PatchedTT`. Its methods are in methods/, by topic.

The functions after it make collections from quimb objects, arrays, coordinates and files, and
exchange quimb objects with ITensors.
"""

import math
import posixpath
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import autoray as ar
import numpy as np

from .._budget.target import Target
from .._grid.digit_grid import DigitGrid, Sites, build_sites, checked_name
from .._grid.grid import Grid, checked_grid
from .._grid.projector import Projector
from .._grid.split_order import BondCap
from .._grid.variables import Variable, variable_for
from .._io import collection, itensors, labelled
from .._linalg.backend import (
    backend_of,
    cast,
    device_of,
    dtype_of,
    host_of,
    is_tracked,
    storage_dtype,
    to_numpy,
)
from .._ops import integrals, large_arrays, linear, quimb_objects
from .._ops.fourier.frequencies import frequency_train
from .._patches.patch import Patch
from .._patches.patched_tt import PatchedTT, on_host
from .._quimb import convert
from .._util.checks import tolerance
from .._util.files import PathLike, as_path
from .._util.routes import Route, take_cheapest_route
from .._util.threads import public_call
from . import options
from .methods.export import Export
from .methods.linear_algebra import LinearAlgebra
from .methods.numpy_calls import NumpyCalls, register_with_autoray
from .methods.reading import Reading
from .methods.transforming import Transforming
from .options import Train, Workers
from .usage import explaining_usage

_MAX_POINTS_READ_WHOLE = 2**22  # The documentation of `from_dense` promises this.


@explaining_usage
class PatchCollection(Reading, LinearAlgebra, Transforming, Export, NumpyCalls):
    """A function on a grid, stored as disjoint patches and zero where no patch lies.

    A collection is immutable. Iterating over it yields each patch as a quimb MPS or MPO of full
    length that is zero outside its region, with a tag such as ``"PATCH:x[0]=1"`` per fixed digit.

    ``+``, ``-``, ``*``, ``/`` and ``**`` work point by point, with numbers, with collections and
    with a quimb object on the right. Variables are matched by name, and one that only one operand
    has broadcasts. ``@`` sums over all shared variables. Each keeps the looser `rtol` of the
    operands, or in a sum their mean weighted by size: at every point if either is `pointwise`, and
    otherwise in the Frobenius norm.

    Comparisons give masks, which ``&``, ``|`` and ``~`` combine. numpy's ufuncs, `numpy.where`,
    `abs` and ``2**F`` give collections too. These element-wise steps are computed when the result
    is needed, as one operation, so the tolerance holds for a whole formula. `numpy.sum`,
    `numpy.max`, `numpy.roll` and their like call the methods. Any other function of numpy gets the
    dense array, if that has at most 2**27 points. `autoray.do` calls these same functions.

    Parameters
    ----------
    patches : iterable of MatrixProductState or MatrixProductOperator
        Tagged patches, such as iteration yields. They are copied. They must not overlap, and
        each must be zero outside the region that its tags describe.
    grid : Grid
        The grid of the patches.
    pointwise : bool
        Whether operations are to keep narrow features, as those of an interpolated function.
    """

    def __init__(self, patches: Iterable[Train], grid: Grid, *, pointwise: bool = False) -> None:
        patches = [patches] if convert.is_train(patches) else patches
        tt = quimb_objects.from_tagged(patches, checked_grid(grid))
        self._tt = replace(on_host(tt), pointwise=options.flag(pointwise))


register_with_autoray(PatchCollection)


def from_quimb(tn: Train, grid: Grid | None = None, *, pointwise: bool = False) -> PatchCollection:
    """An exact copy of a quimb MPS or MPO, as a collection of one patch.

    Its tolerance is 0, so operators on it truncate rounding errors only, until
    `PatchCollection.compress` gives it another.

    Parameters
    ----------
    tn : MatrixProductState or MatrixProductOperator
        An open chain. Its tags are ignored; its index ids are kept for handing patches back.
    grid : Grid, optional
        A grid with the same site dimensions. On a site of an MPO the row digits come first.
        By default there is one integer variable per index id: ``k``, and ``b`` for the columns.
    pointwise : bool
        Whether operations are to keep narrow features, as those of an interpolated function.
    """
    tt = quimb_objects.from_train(tn, None if grid is None else checked_grid(grid))
    return PatchCollection._wrap(replace(tt, pointwise=options.flag(pointwise)))


@public_call
def from_dense(
    array: Any,
    grid: Grid | None = None,
    *,
    rtol: float = 1e-8,
    pointwise: bool = False,
    max_bond: BondCap = "auto",
    order: str | Sequence[Any] = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Workers = None,
) -> PatchCollection:
    """Patch an array, to within `rtol` of its Frobenius norm.

    Parameters
    ----------
    array : array_like
        Of any shape, on any backend. Beyond 2**22 points, one that is read by slices, such as an
        HDF5 dataset or a memory map, is patched box by box. `order` says how to cut those.
        An `xarray.DataArray` is matched with the grid by its names and coordinates.
    grid : Grid, optional
        A grid of the array's shape. By default the axes are the integer variables ``x0``,
        ``x1``, ... in the fused layout, or in the interleaved one if sites would be very large.
        The default for a `DataArray` has its names and coordinates.
    pointwise : bool
        Bound the largest and the mean error too, here and in operations on the result.
    rtol, max_bond, order, max_params, max_patches, progbar, executor
        As for `interpolate`.

    Examples
    --------
    >>> F = from_dense(np.add.outer(np.arange(30), np.arange(12)))
    >>> F.grid.names, F.max_bond()
    (('x0', 'x1'), 2)
    """
    digits = None if grid is None else checked_grid(grid)
    if labelled.is_labelled(array):
        if digits is None:
            variables = labelled.variables_of(array)
            digits = _laid_out(variables, labelled.saved_sites(array, variables))
        array = labelled.unlabelled(array, digits)
    rtol, backend = tolerance(rtol, "rtol"), _backend_for(array)

    def prepare(values: Any, dtype: np.dtype[Any], device: Any) -> tuple[PatchedTT, Target]:
        """A zero with the grid and the type of the result, and the target."""
        final = _grid_for(tuple(values.shape), digits)
        like = PatchedTT(final, [], dtype, backend, rtol, device=device, host=host_of(array))
        limit = max_params
        if limit is None:
            limit = max(options.MAX_PARAMS, options.GROWTH * math.prod(values.shape))
        settings = rtol, pointwise, max_bond, limit, max_patches, progbar, executor
        return like, options.for_compression(options.target([like], *settings), final, order)

    def in_boxes() -> PatchedTT:
        like, target = prepare(array, storage_dtype(np.dtype(array.dtype)), None)
        return large_arrays.from_boxes(like, lambda box: _checked_array(array[box]), target)

    def whole() -> PatchedTT:
        values = _checked_array(array)
        like, target = prepare(values, dtype_of(values), device_of(values))
        return linear.from_values(like, values, target._replace(tracked=is_tracked(values)))

    # Only one route is open: an array that declines to give a box cannot be read whole either.
    is_lazy = backend == "numpy" and _is_read_by_slices(array)
    is_large = is_lazy and math.prod(array.shape) > _MAX_POINTS_READ_WHOLE
    routes = [Route("whole", whole, math.inf if is_large else 0)]
    if is_lazy:
        routes.append(Route("boxes", in_boxes, 0 if is_large else math.inf))
    return PatchCollection._wrap(take_cheapest_route("from_dense", routes))


def _backend_for(array: Any) -> str:
    """The backend of the cores for an array. Those of jax on the CPU are numpy's."""
    is_kept = backend_of(array) in ("torch", "jax", "cupy") and not host_of(array)
    return backend_of(array) if is_kept else "numpy"


def _is_read_by_slices(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return isinstance(array, np.memmap)
    is_array = all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__"))
    return is_array and not isinstance(array, PatchCollection) and not host_of(array)


def _checked_array(array: Any) -> Any:
    """The user's array as one of finite entries, on a backend and in a type that cores can have."""
    if _backend_for(array) == "numpy":
        if np.ma.is_masked(array):
            raise ValueError("the array has masked entries: fill them first")
        array = to_numpy(array) if host_of(array) else np.asarray(array)
    if array.ndim == 0 or 0 in array.shape:
        raise ValueError(f"the array needs an axis and an entry, got shape {tuple(array.shape)}")
    array = cast(array, storage_dtype(dtype_of(array)))
    if not ar.do("isfinite", array).all():
        raise ValueError("the array holds NaN or infinite entries")
    return array


def _grid_for(shape: tuple[int, ...], grid: DigitGrid | None) -> DigitGrid:
    """The user's `grid` for an array of this `shape`, or the default one."""
    if grid is None:
        return _laid_out([variable_for(f"x{k}", range(n), None) for k, n in enumerate(shape)])
    if shape != grid.shape:
        raise ValueError(f"the array has the shape {shape}, but the grid {grid.shape}")
    return grid


def _laid_out(variables: Sequence[Variable], sites: Sites | None = None) -> DigitGrid:
    """The grid of an array's `variables`, on the given `sites` or in the default layout."""
    grid = DigitGrid(variables, sites or build_sites("fused", variables))
    if sites is None and max(grid.site_dims) > 16:  # Larger fused sites would be slow.
        return grid.with_sites(build_sites("interleaved", variables))
    return grid


def coordinate(grid: Grid, name: str) -> PatchCollection:
    """A variable as a pointwise collection on the whole grid. It is exact, and its `rtol` is 0.

    On the grid of an `fft` it is still the variable itself. The frequencies are `frequencies`.

    Examples
    --------
    >>> x = coordinate(Grid({"x": Interval(0, 1, points="middle")}, bits=40), "x")
    >>> round(float((x * x).integrate()), 12)
    0.333333333333
    """
    digits = checked_grid(grid)
    cores = integrals.coordinate_train(digits, checked_name(name, digits.names, "coordinate"))
    patch = Patch(Projector(), integrals.on_all_sites(digits, name, cores))
    return PatchCollection._wrap(PatchedTT(digits, [patch], np.dtype(float), pointwise=True))


def frequencies(grid: Grid, name: str) -> PatchCollection:
    """`numpy.fft.fftfreq` of a variable, in cycles per unit, as a collection on the whole grid.

    The grid is usually that of an `fft`, whose position k holds the k-th of these frequencies. The
    variable must be evenly spaced. The result is pointwise and exact, and its `rtol` is 0.

    Examples
    --------
    >>> frequencies(Grid({"t": (0, 2)}, bits=2), "t").to_dense()
    array([ 0. ,  0.5, -1. , -0.5])
    """
    digits = checked_grid(grid)
    cores = frequency_train(digits, checked_name(name, digits.names, "frequencies"))
    patch = Patch(Projector(), integrals.on_all_sites(digits, name, cores))
    tt = PatchedTT(digits, [patch], np.dtype(float), pointwise=True, spectral=frozenset([name]))
    return PatchCollection._wrap(tt)


def load(path: PathLike) -> PatchCollection:
    """The collection that `PatchCollection.save` wrote, with numpy arrays.

    Raises
    ------
    ValueError
        If the file is truncated, corrupted, foreign, or of a newer format.
    BlockingIOError
        If another program has it open for writing.
    """
    value, is_mask = collection.read(as_path(path))
    return PatchCollection._wrap(value, is_mask=is_mask)


def load_itensors(path: PathLike, name: str | None = None) -> Train:
    """An MPS or MPO from an HDF5 file of ITensors, as a quimb object with dense arrays.

    `name` is its group, and may be left out if the file holds only one. An MPO's primed indices
    become the upper ones. `from_quimb` puts the result on a grid.
    """
    group = None if name is None else _group_name(name)
    return convert.from_arrays(itensors.read_itensors(as_path(path), group))


def save_itensors(tn: Train, path: PathLike, name: str = "psi") -> None:
    """Write a quimb MPS or MPO, such as `PatchCollection.to_mps` gives, for ITensors to read.

    It becomes the group `name`, in double precision. The file's other objects are kept. Calls
    for one file take turns, and one that another program has open for writing is refused.
    """
    arrays = [to_numpy(array) for array in convert.site_arrays(tn)]
    itensors.write_itensors(arrays, as_path(path), _group_name(name))


def _group_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip("/"):
        raise TypeError(f"name must be a non-empty string, got {name!r}")
    return posixpath.normpath(name)
