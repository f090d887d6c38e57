"""A collection on points that no operator of small bond reaches."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._algebra.extremes import feature_points
from .._algebra.linear import from_values
from .._algebra.storage import in_numpy, like
from .._budget.target import Target
from .._cross.cross import Tolerance
from .._cross.function import Function
from .._grid.codes import coding_of
from .._grid.digits import DigitGrid
from .._grid.order import Order
from .._grid.variable import Integers
from .._patches.contents import Contents, exact
from .._patches.report import Report
from .._pqtci.attempt import Attempt
from .._pqtci.interpolation import run_interpolation
from .._pqtci.orbits import Orbits

#: A target of so many points is computed at each.
MOST_DENSE = 2**22
_TIGHTEST = 1e-12

Values: TypeAlias = Callable[[Contents, Sequence[NDArray[Any]]], Any]


def feature_positions(source: Contents) -> list[NDArray[Any]]:
    return coding_of(source.grid).positions(feature_points(source))


def at_points(
    source: Contents,
    grid: DigitGrid,
    values: Values,
    pivots: Callable[[], Sequence[NDArray[Any]]],
    target: Target,
) -> Contents:
    """`values` gets the source and flat positions on the grid. Pivots may lie outside it."""
    if math.prod(grid.shape) > MOST_DENSE:
        return _interpolated(source, grid, values, pivots(), target)
    positions = np.indices(grid.shape).reshape(len(grid.shape), -1)
    array = values(replace(source, host=None), list(positions)).reshape(grid.shape)
    empty = exact(source, [], grid=grid, rtol=target.rtol, form=source.form.as_state())
    return from_values(empty, array, target)


def _interpolated(
    source: Contents,
    grid: DigitGrid,
    values: Values,
    pivots: Sequence[NDArray[Any]],
    target: Target,
) -> Contents:
    if target.tracked:
        raise ValueError(
            "between these grids the values are interpolated anew, which no gradient can pass: "
            "use axes whose digits match"
        )
    start, plain = time.perf_counter(), in_numpy(source)
    counted = DigitGrid([Integers(n, v.radices) for n, v in grid.variables.items()], grid.sites)
    function = Function(lambda *positions: values(plain, positions))
    tolerance = Tolerance(max(target.rtol or source.rtol, _TIGHTEST), 0.0)
    room = max(target.limits.max_params, 2**20)
    attempt = Attempt(
        function, counted, tolerance, target.max_bond, room, Order(grid.sites), 0, Orbits(counted)
    )
    inside = [
        np.clip(own.astype(object), 0, n - 1) for own, n in zip(pivots, grid.shape, strict=True)
    ]
    run = run_interpolation(attempt, coding_of(counted).at(inside), target.limits, target.execution)
    seconds, is_whole = time.perf_counter() - start, source.report.converged and not run.failure
    result = replace(
        plain,
        grid=grid,
        patches=run.patches,
        rtol=tolerance.rtol,
        form=source.form.as_state(),
        report=Report(converged=is_whole, error=run.error, seconds=seconds),
        pointwise=target.pointwise,
        failure=run.failure,
        doubt=run.doubt if run.patches else None,
    )
    return like(result, source)
