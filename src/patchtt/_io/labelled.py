"""xarray's labelled arrays, whose dimensions and coordinates stand for the variables of a grid.

`unlabelled` brings such an array into a grid's order, and `variables_of` infers the variables if
there is no grid. Coordinates have often been rounded on their way through a file, so they are
compared only to the digits that they have. Points alone tell neither an axis's weights nor the
layout, so `data_array` also writes those into attributes, which count as long as they still fit.
"""

import json
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.digit_grid import DigitGrid, Sites, build_sites, subgrid
from .._grid.grid import describe_grid, grid_from_description
from .._grid.variables import Nodes, Spaced, Variable, prime_factors, variable_for
from .._util.interrupts import imported

_AXIS_KEY, _LAYOUT_KEY = "patchtt_axis", "patchtt_layout"
_UNUSABLE_ATTRIBUTE = (KeyError, TypeError, ValueError)
# Coordinates that are off by more were meant so, however few digits they have.
_MAX_ROUNDING_OF_SPAN = 1 / 200
_MAX_ROUNDING_OF_GAP = 1 / 4
_DOUBLE_PRECISION = 1e-12  # This leaves room for coordinates that were summed step by step.
_SINGLE_PRECISION = 2.0**-22


def is_labelled(array: Any) -> bool:
    """Whether this is a `DataArray`. Finding out does not import xarray."""
    xarray = sys.modules.get("xarray")  # Whoever holds one has imported it.
    if xarray and isinstance(array, xarray.Dataset):
        raise TypeError(f"a Dataset holds the arrays {list(array)}: pass one, as in dataset[name]")
    return xarray is not None and isinstance(array, xarray.DataArray)


def data_array(values: NDArray[Any], grid: DigitGrid) -> Any:
    """The dense `values` on a `grid` as a `DataArray`."""
    try:
        xarray = imported("xarray")
    except ImportError as error:
        raise ImportError("this needs xarray, which patchtt's extra 'xarray' installs") from error
    coordinates = {}
    for name, variable in grid.variables.items():
        axis = json.dumps(describe_grid(subgrid(grid, [name])))
        coordinates[name] = (name, variable.every_coordinate(), {_AXIS_KEY: axis})
    layout = json.dumps(grid.sites)
    return xarray.DataArray(values, coordinates, grid.names, attrs={_LAYOUT_KEY: layout})


def unlabelled(array: Any, grid: DigitGrid) -> Any:
    """The values of a `DataArray`, with the grid's order of variables and of their points.

    The result is an `xarray.Variable`, which still reads a file only when it is sliced.
    """
    if set(array.dims) != set(grid.names):
        if array.dims == tuple(f"dim_{k}" for k in range(len(grid.names))):  # It has no names.
            return array.variable
        raise ValueError(
            f"the array has the dimensions {array.dims}, but the grid the variables {grid.names}: "
            "rename them, or pass array.values to go by position"
        )
    orders = {}
    for name, variable in grid.variables.items():
        if array.sizes[name] != variable.length:
            raise ValueError(
                f"{name!r} has {array.sizes[name]} points in the array, but {variable.length} in "
                "the grid"
            )
        if (labels := _numeric_labels(array, name)) is not None:
            orders[name] = _order_of(labels, variable)
    return array.variable.isel(orders).transpose(*grid.names)


def variables_of(array: Any) -> list[Variable]:
    """A variable for each dimension of a `DataArray`."""
    names = {name for name in array.dims if isinstance(name, str) and name}
    if not names or not array.size or len(names) < array.ndim:
        raise ValueError(
            "the array needs an entry, and distinct strings as the names of its dimensions; got "
            f"{array.dims} with the shape {array.shape}"
        )
    return [_variable_of(array, name) for name in array.dims]


def saved_sites(array: Any, variables: Sequence[Variable]) -> Sites | None:
    """The layout that `data_array` wrote, if the array has it and it suits the `variables`."""
    with suppress(*_UNUSABLE_ATTRIBUTE):
        return build_sites(json.loads(array.attrs[_LAYOUT_KEY]), variables)
    return None


def _variable_of(array: Any, name: str) -> Variable:
    """The saved axis, or else the simplest one that has the coordinates."""
    length, labels = array.sizes[name], _numeric_labels(array, name)
    with suppress(*_UNUSABLE_ATTRIBUTE):
        description = json.loads(array[name].attrs[_AXIS_KEY])
        (saved,) = grid_from_description(description).variables.values()
        if saved.length == length:
            if labels is not None:
                _order_of(labels, saved)
            return replace(saved, name=name)
    if labels is None:
        return variable_for(name, range(length), None)
    points = np.sort(labels)
    if not np.isfinite(points).all() or (points[1:] == points[:-1]).any():
        raise ValueError(
            f"the coordinates of {name!r} must be finite and distinct. To go by position, pass "
            f"array.drop_vars({name!r})"
        )
    if labels.dtype.kind in "iu":
        if len(set(np.diff(points).tolist())) <= 1:
            step = int(points[1]) - int(points[0]) if length > 1 else 1
            axis = range(int(points[0]), int(points[-1]) + 1, step)
            descends = (labels[1:] < labels[:-1]).all() and length > 1
            return variable_for(name, axis[::-1] if descends else axis, None)
    elif length > 1:
        lower, upper = (float(str(end)) for end in points[[0, -1]])  # float32's 0.1 means 0.1.
        spaced = Spaced(name, prime_factors(length), lower, upper, "ends")
        if _agree(points, spaced.every_coordinate()).all():
            return spaced
    return variable_for(name, Nodes(points), None)


def _numeric_labels(array: Any, name: str) -> NDArray[Any] | None:
    """The coordinates of a dimension; None if it has none, or others such as strings or dates."""
    has_numbers = name in array.coords and array[name].dtype.kind in "iuf"
    return np.asarray(array[name]) if has_numbers else None


def _order_of(labels: NDArray[Any], variable: Variable) -> slice | NDArray[np.intp]:
    """The index that puts `labels` in the order of a variable's points. Raises if they differ."""
    points = variable.every_coordinate()
    order = np.argsort(labels, kind="stable")[:: -1 if points[0] > points[-1] else 1]
    if not (agree := _agree(labels[order], points)).all():
        k = np.argmin(agree)
        raise ValueError(
            f"the coordinates of {variable.name!r} are not the grid's: the array has "
            f"{labels[order][k]} where the grid has {points[k]}. Leave the grid out to use the "
            f"array's, or pass array.drop_vars({variable.name!r}) to go by position"
        )
    return slice(None) if (np.diff(order) == 1).all() else order


def _agree(labels: NDArray[Any], points: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each label is its point, but for the rounding that the labels show."""
    if labels.dtype.kind != "f" and points.dtype.kind != "f":
        return labels == points
    x, points = labels.astype(float), points.astype(float)
    if not np.isfinite(x).all() or not (largest := abs(x).max()):
        return x == points
    is_single = largest < np.finfo(np.float32).max and (x == x.astype(np.float32)).all()
    precision = _SINGLE_PRECISION if is_single else _DOUBLE_PRECISION
    decimal = _last_decimal_unit(x, precision) if labels.dtype.kind == "f" else 0
    slack = max(precision * largest, min(decimal, _MAX_ROUNDING_OF_SPAN * np.ptp(points)))
    gaps = abs(np.gradient(points)) if len(points) > 1 else math.inf
    return abs(x - points) <= np.minimum(slack, _MAX_ROUNDING_OF_GAP * gaps)


def _last_decimal_unit(x: NDArray[np.float64], precision: float) -> float:
    """A unit of the largest number's last digit, with as many digits as any of them needs."""
    decades = np.floor(np.log10(abs(x[x != 0])))
    mantissas = x[x != 0] / 10**decades
    decimals = 0
    while abs(mantissas - mantissas.round(decimals)).max() > 10 * precision:
        decimals += 1
    return 10 ** (decades.max() - decimals)
