"""Another number of bits on the same interval, by local polynomial interpolation.

The variables are resampled one after another. A coarser grid is a substitution with a stride, and a
finer one is a banded operator followed by cores that refine a polynomial. Grids that include both
ends share no digits, so that their values have to be sampled.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.variables import Spaced
from ..._linalg.chebyshev import chebyshev_nodes, from_nodes, refinement_core
from ..._patches.patched_tt import PatchedTT, values_at
from ..._util.routes import take_cheapest_route
from ..extremes import feature_points
from ..operands import with_ledger
from .application import Application
from .banded import (
    Rows,
    banded,
    fitting_weights,
    operator_along,
    strided_operator,
    with_ordered_digits,
)
from .substitution import Positions, sampling_routes, substitute

_STENCIL_POINTS = 8  # A new value is interpolated from this many old ones.


def resample(source: PatchedTT, bits: Mapping[str, int], target: Target) -> PatchedTT:
    """The source with other numbers of `bits` for some variables."""
    variables, old_bits = dict(source.grid.variables), source.grid.counts
    for name, count in bits.items():
        old = variables[name]
        if not isinstance(old, Spaced) or set(old.radices) != {2}:
            raise ValueError(
                f"resample needs an interval of 2**bits evenly spaced points, but {name!r} "
                f"is {old} with {old.length} points: take a slice with isel, or relabel it"
            )
        variables[name] = replace(old, radices=(2,) * count)
    # Coarsening goes first: it may drop the peak to which an earlier error was relative.
    names = [name for name in bits if bits[name] < old_bits[name]]
    names += [name for name in bits if bits[name] > old_bits[name]]
    result, ledger = source, ErrorLedger(target.rtol)
    for done, name in enumerate(names):
        operand = with_ordered_digits(result, name)
        operand = replace(operand, report=replace(operand.report, error=0.0))
        changed = {**operand.grid.variables, name: variables[name]}
        grid = operand.grid.with_variables(changed.values())
        rtol = ledger.remaining / (len(names) - done)
        result = _resample_variable(operand, grid, name, target._replace(rtol=rtol))
        if result.failure:
            return result
        ledger.charge(result.report.error)
        result = with_ledger(result, ledger)
    return replace(result, pointwise=target.pointwise)


def _resample_variable(source: PatchedTT, grid: DigitGrid, name: str, target: Target) -> PatchedTT:
    """The source on a `grid` that differs only in the bits of the variable `name`."""
    old, new = source.grid.variables[name], grid.variables[name]
    assert isinstance(old, Spaced)  # The caller has checked it.
    if old.points == "ends":
        return _between_ends(source, grid, name, target)
    if new.length > old.length:
        return _refined(source, grid, name, old.points == "middle", target)
    stride, offset = old.length // new.length, 0
    if old.points == "middle":  # Each new point lies halfway between two old ones.
        count = min(_STENCIL_POINTS, old.length)
        weights = _interpolation_rows([0.5], count)
        halfway = strided_operator(source.grid, name, len(old.radices), weights, count)
        source = Application(halfway, source, pointwise=target.pointwise).exactly()
        offset = stride // 2 - 1
    rows = {other: AffineRow({other: 1}) for other in grid.names}
    rows[name] = AffineRow({name: stride}, offset)
    return substitute(source, grid, rows, target)


def _interpolation_rows(distances: Any, count: int) -> Rows:
    """The matrix that interpolates at some `distances` from each point, from `count` around it."""

    def rows(row: int, length: int) -> tuple[int, NDArray[Any]]:
        start = min(max(row - (count - 1) // 2, 0), length - count)
        return start, fitting_weights(count, count - 1, row - start + np.asarray(distances))

    return rows


def _refined(
    source: PatchedTT, grid: DigitGrid, name: str, is_middle: bool, target: Target
) -> PatchedTT:
    """The old digits give a polynomial on each old cell, and the new digits evaluate it."""
    old = source.grid.variables[name]
    new_bits = grid.counts[name] - source.grid.counts[name]
    point_in_cell = 0.5 if is_middle else 0.0
    # Around the middle of a cell, a symmetric stencil has an odd number of points.
    count = min(_STENCIL_POINTS + 1 if is_middle else _STENCIL_POINTS, old.length)
    to_nodes = _interpolation_rows(chebyshev_nodes(count) - point_in_cell, count)
    cores = banded(old.radices, to_nodes, count, periodic=False)
    cores += [refinement_core(count, 2)[:, :, None]] * new_bits
    cores[-1] = cores[-1] @ from_nodes(count, [point_in_cell])
    reach = AffineRow({name: 1}, halo=count, ratio=2**new_bits)
    operator = operator_along(source.grid, grid, name, cores, reach)
    return Application(operator, source, pointwise=target.pointwise).truncated(target)


def _between_ends(source: PatchedTT, grid: DigitGrid, name: str, target: Target) -> PatchedTT:
    """Resample by values: the new position m lies at the old one m (old - 1) / (new - 1)."""
    axis = grid.names.index(name)
    old, new = source.grid.shape[axis], grid.shape[axis]
    count = min(_STENCIL_POINTS, old)

    def values(operand: PatchedTT, positions: Positions) -> Any:
        numerators = positions[axis].astype(object if old * new >= 2**62 else np.int64) * (old - 1)
        starts = np.clip(numerators // (new - 1) - (count - 1) // 2, 0, old - count)
        distances = ((numerators - starts * (new - 1)) / (new - 1)).astype(float)
        total: Any = 0
        for k, weights in enumerate(fitting_weights(count, count - 1, distances)):
            points = [*positions[:axis], starts + k, *positions[axis + 1 :]]
            samples = values_at(operand, coding_of(operand.grid).at(points), starts.shape)
            total = total + samples * operand.array(weights)
        return total

    def pivots() -> Positions:
        positions = coding_of(source.grid).positions(feature_points(source))
        positions[axis] = positions[axis].astype(object) * (new - 1) // (old - 1)
        return positions

    return take_cheapest_route("resample", sampling_routes(source, grid, values, pivots, target))
