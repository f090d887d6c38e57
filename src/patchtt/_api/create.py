"""Collections from arrays and from quimb objects.

Reading files, and writing those of ITensors.
"""

import math
import posixpath
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import autoray as ar
import numpy as np

from .._grid.digit_grid import checked_name
from .._grid.grid import Grid, checked_grid
from .._grid.projector import Projector
from .._grid.split_order import BondCap
from .._io import collection, itensors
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
from .._patches.patch import Patch
from .._patches.patched_tt import PatchedTT
from .._quimb import convert
from .._util.checks import tolerance
from .._util.files import PathLike, as_path
from .._util.threads import public_call
from . import options
from .collection import PatchCollection
from .options import Train, Workers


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
    digits = None if grid is None else checked_grid(grid)
    contents = quimb_objects.from_train(tn, digits)
    return PatchCollection._wrap(replace(contents, pointwise=options.flag(pointwise)))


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
    grid : Grid, optional
        A grid of the array's shape. By default the axes are the integer variables ``x0``,
        ``x1``, ... in the fused layout, or in the interleaved one if sites would be very large.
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
    how = options.execution(backend := _backend_for(array), progbar, executor)
    host, is_lazy = host_of(array), backend == "numpy" and _is_lazy(array)
    array = array if is_lazy else _checked(array, backend)
    dtype = storage_dtype(np.dtype(array.dtype) if is_lazy else dtype_of(array))
    grid = _grid_for(tuple(array.shape)) if grid is None else grid
    digits = checked_grid(grid)
    if tuple(array.shape) != grid.shape:
        raise ValueError(f"the array has the shape {tuple(array.shape)}, but the grid {grid.shape}")
    rtol = tolerance(rtol, "rtol")
    where = ("numpy", None) if is_lazy else (backend_of(array), device_of(array))
    empty = PatchedTT(digits, [], dtype, where[0], rtol, device=where[1], host=host)
    if max_params is None:
        max_params = max(options.MAX_PARAMS, options.GROWTH * math.prod(array.shape))
    limits = options.size_limits(max_params, max_patches)
    target = options.target([empty], rtol, pointwise, max_bond, limits, how)
    target = options.for_compression(target, digits, order)
    if is_lazy:
        return PatchCollection._wrap(
            large_arrays.from_boxes(empty, lambda box: _checked(array[box], backend), target)
        )
    target = target._replace(tracked=is_tracked(array))
    return PatchCollection._wrap(linear.from_values(empty, array, target))


def _is_lazy(array: Any) -> bool:
    is_array = all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__"))
    is_held = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
    return (
        is_array
        and not is_held
        and not isinstance(array, PatchCollection)
        and math.prod(array.shape) > _LAZY_POINTS
    )


def _checked(array: Any, backend: str) -> Any:
    if host_of(array) or backend == "numpy":
        if np.ma.is_masked(array):
            raise ValueError("the array has masked entries: fill them first")
        array = to_numpy(array) if host_of(array) else np.asarray(array)
    if array.ndim == 0 or 0 in array.shape:
        raise ValueError(f"the array needs an axis and an entry, got shape {tuple(array.shape)}")
    array = cast(array, storage_dtype(dtype_of(array)))
    if not ar.do("isfinite", array).all():
        raise ValueError("the array holds NaN or infinite entries")
    return array


def coordinate(grid: Grid, name: str) -> PatchCollection:
    """A variable as a pointwise collection on the whole grid. It is exact, and its `rtol` is 0.

    Examples
    --------
    >>> x = coordinate(Grid({"x": Interval(0, 1, points="middle")}, bits=40), "x")
    >>> round(float((x * x).integrate()), 12)
    0.333333333333
    """
    digits = checked_grid(grid)
    own = integrals.coordinate(digits, checked_name(name, digits.names, "coordinate"))
    patch = Patch(Projector(), integrals.spread(digits, name, own))
    return PatchCollection._wrap(PatchedTT(digits, [patch], np.dtype(float), pointwise=True))


def _backend_for(array: Any) -> str:
    return backend_of(array) if backend_of(array) in ("torch", "jax", "cupy") else "numpy"


def _grid_for(shape: tuple[int, ...]) -> Grid:
    axes = {f"x{k}": range(length) for k, length in enumerate(shape)}
    fused = Grid(axes)
    return fused if max(fused.site_dims) <= _LARGEST_SITE else Grid(axes, layout="interleaved")


_LARGEST_SITE, _LAZY_POINTS = 16, 2**22


def load(path: PathLike) -> PatchCollection:
    """The collection that `PatchCollection.save` wrote, with numpy arrays.

    Raises
    ------
    ValueError
        If the file is truncated, corrupted, foreign, or of a newer format.
    BlockingIOError
        If another program has it open for writing.
    """
    return PatchCollection._wrap(collection.read(as_path(path)))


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
