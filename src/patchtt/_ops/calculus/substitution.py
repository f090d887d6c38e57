"""A collection on points that no operator of small bond reaches.

A collection at the positions that an affine map gives, by the route that suits the map.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Target
from ..._grid.affine import AffineRow, signs_after
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.split_order import SplitOrder
from ..._grid.variables import Integers
from ..._patches.patched_tt import PatchedTT, Report, values_at, with_patches
from ..._pqtci.orbits import Orbits
from ..._pqtci.patch_interpolator import PatchInterpolator
from ..._pqtci.pqtci import pqtci
from ..._sampling.function import UserFunction
from ..._tci.tci import Tolerance
from ..._tt.cores import max_bond
from ..exact import in_numpy, like_source
from ..extremes import feature_points
from ..linear import compress, from_values, relayout
from .affine import FEW_STATES, by_weight, operator_for
from .application import Application, GridOperator

#: A target of so many points is computed at each.
MOST_DENSE = 2**22
_TIGHTEST = 1e-12

Values: TypeAlias = Callable[[PatchedTT, Sequence[NDArray[Any]]], Any]


def feature_positions(source: PatchedTT) -> list[NDArray[Any]]:
    return coding_of(source.grid).positions(feature_points(source))


def at_points(
    source: PatchedTT,
    grid: DigitGrid,
    values: Values,
    pivots: Callable[[], Sequence[NDArray[Any]]],
    target: Target,
) -> PatchedTT:
    """`values` gets the source and flat positions on the grid. Pivots may lie outside it."""
    if math.prod(grid.shape) > MOST_DENSE:
        return _interpolated(source, grid, values, pivots(), target)
    positions = np.indices(grid.shape).reshape(len(grid.shape), -1)
    array = values(replace(source, host=None), list(positions)).reshape(grid.shape)
    empty = with_patches(source, [], grid=grid, rtol=target.rtol, form=source.form.as_state())
    return from_values(empty, array, target)


def _interpolated(
    source: PatchedTT,
    grid: DigitGrid,
    values: Values,
    pivots: Sequence[NDArray[Any]],
    target: Target,
) -> PatchedTT:
    if target.tracked:
        raise ValueError(
            "between these grids the values are interpolated anew, which no gradient can pass: "
            "use axes whose digits match"
        )
    start, plain = time.perf_counter(), in_numpy(source)
    counted = DigitGrid([Integers(n, v.radices) for n, v in grid.variables.items()], grid.sites)
    function = UserFunction(lambda *positions: values(plain, positions))
    tolerance = Tolerance(max(target.rtol or source.rtol, _TIGHTEST), 0.0)
    room = max(target.limits.max_params, 2**20)
    attempt = PatchInterpolator(
        function,
        counted,
        tolerance,
        target.max_bond,
        room,
        SplitOrder(grid.sites),
        0,
        Orbits(counted),
    )
    inside = [
        np.clip(own.astype(object), 0, n - 1) for own, n in zip(pivots, grid.shape, strict=True)
    ]
    run = pqtci(attempt, coding_of(counted).at(inside), target.limits, target.execution)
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
        warning=run.warning if run.patches else None,
    )
    return like_source(result, source)


# Patches are joined first if each would make more regions than this.
_MORE_REGIONS = 32
# An exact result is multiplied out up to this bond.
_MOST_MULTIPLIED = 1500


def substitute(
    source: PatchedTT,
    grid: DigitGrid,
    rows: Mapping[str, AffineRow],
    target: Target,
    *,
    plain: bool = False,
) -> PatchedTT:
    """If the call is `plain`, a map that only moves digits truncates nothing."""
    operator = operator_for(source.grid, grid, rows)
    if _states(operator) > FEW_STATES and math.prod(grid.shape) <= MOST_DENSE:
        operator = None
    elif _states(operator) > FEW_STATES:
        other = operator_for(source.grid, by_weight(grid, rows), rows)
        if other and _states(other) < _states(operator):
            first = _applied(other, source, target._replace(rtol=target.rtol / 2), plain)
            return then_relayout(first, grid, target)
    if operator is None:
        values, pivots = partial(_values, grid, rows), partial(_pivots, source, grid, rows)
        return at_points(source, grid, values, pivots, target)
    return _applied(operator, source, target, plain)


def _states(operator: GridOperator | None) -> float:
    return math.inf if operator is None else max_bond(operator.cores) if operator.cores else 1


def _applied(operator: GridOperator, source: PatchedTT, target: Target, plain: bool) -> PatchedTT:
    product = Application(operator, source, pointwise=target.pointwise)
    if not target.tracked and product.count_exceeds(_MORE_REGIONS * (len(source.patches) + 8)):
        # As in G(k + q), where a small patch is a long thin band of the target.
        joined = compress(source, target._replace(rtol=0.0, max_bond=None))
        if joined.failure:
            return product.result([], failure=joined.failure)
        product = Application(
            operator, with_patches(source, joined.patches), pointwise=target.pointwise
        )
    is_small = plain and not target.rtol and product.largest_product() <= _MOST_MULTIPLIED
    return (
        product.exactly()
        if is_small or (plain and product.only_moves_digits)
        else product.truncated(target)
    )


def then_relayout(first: PatchedTT, grid: DigitGrid, target: Target) -> PatchedTT:
    """With what a first step has left of the tolerance."""
    if first.failure or first.grid == grid:
        return replace(first, rtol=target.rtol)
    ledger = ErrorLedger(target.rtol, first.report.error)
    # A first step that rounding has kept above its half is no reason to store that noise.
    rtol = max(ledger.remaining, ledger.remaining_after(target.rtol / 2))
    result = relayout(first, grid, target._replace(rtol=rtol))
    ledger.charge(result.report.error)
    report = replace(result.report, error=ledger.total)
    return replace(result, rtol=target.rtol, report=report)


def exactly(
    source: PatchedTT, grid: DigitGrid, rows: Mapping[str, AffineRow], target: Target
) -> PatchedTT:
    """To rounding, and with the source's tolerance for later operations."""
    result = substitute(source, grid, rows, target._replace(rtol=0.0), plain=True)
    error = max(source.report.error, result.report.error)
    return replace(result, rtol=source.rtol, report=replace(source.report, error=error))


def sliced(source: PatchedTT, slices: Mapping[str, slice], target: Target) -> PatchedTT:
    grid, rows = source.grid, {name: AffineRow({name: 1}) for name in source.grid.names}
    for name, part in slices.items():
        every = range(grid.variables[name].length)
        if not (positions := every[part]):
            raise ValueError(f"{part} of {name!r}, which has {every.stop} points, is empty")
        if positions != every:
            grid, rows[name] = (
                grid.sliced(name, positions),
                AffineRow({name: positions.step}, positions.start),
            )
    return source if grid is source.grid else exactly(source, grid, rows, target)


def _values(
    grid: DigitGrid,
    rows: Mapping[str, AffineRow],
    source: PatchedTT,
    positions: Sequence[NDArray[Any]],
) -> Any:
    """At flat arrays of the target's positions."""
    own, factors, places = dict(zip(grid.names, positions, strict=True)), np.ones(1), []
    for name, variable in source.grid.variables.items():
        row = rows[name]
        is_wide = max(variable.length, *map(abs, row.reach(grid, {}))) >= 2**60
        place = np.full(len(positions[0]), row.offset, object if is_wide else np.int64)
        for other, slope in row.slopes.items():
            place = place + slope * own[other].astype(place.dtype)
        factors = factors * signs_after(place // variable.length, row.beyond)
        places.append(place % variable.length)
    codes = coding_of(source.grid).at(places)
    return values_at(source, codes, codes.shape[1:]) * source.array(factors)


def _pivots(
    source: PatchedTT, grid: DigitGrid, rows: Mapping[str, AffineRow]
) -> list[NDArray[Any]]:
    """Where each variable only moves by itself, the source's features can guide interpolation."""
    used = [name for row in rows.values() for name in row.slopes]
    if len(set(used)) < len(used) or any(len(row.slopes) > 1 for row in rows.values()):
        raise ValueError(
            "the map has too many carries from digit to digit. Use small coefficients, and lengths "
            "with the same prime factors, such as powers of two"
        )
    features = dict(zip(source.grid.names, feature_positions(source), strict=True))
    pivots = {name: 0 * features[source.grid.names[0]] for name in grid.names}
    for name, row in rows.items():
        for other, slope in row.slopes.items():
            distance = features[name].astype(object) - row.offset
            if row.beyond:
                distance %= source.grid.variables[name].length * (1 if slope > 0 else -1)
            pivots[other] = distance // slope
    return list(pivots.values())
