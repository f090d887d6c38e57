"""Another number of bits on the same interval, by local polynomial interpolation.

The variables are resampled one after another. A coarser grid is a substitution with a stride, and a
finer one is a banded operator followed by cores that refine a polynomial. Grids that include both
ends share no digits, so that their values have to be sampled.

What the old grid did not resolve is estimated from its high differences, by `_interpolation_error`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._grid.variables import Spaced, Variable
from ..._linalg.chebyshev import chebyshev_nodes, from_nodes, refinement_core
from ..._patches.patched_tt import PatchedTT, values_at
from ..._util.routes import take_cheapest_route
from .. import inherited
from ..extremes import feature_points
from ..operands import NO_DIGIT, warning_level, with_ledger
from .application import Application
from .banded import (
    Rows,
    banded,
    fitting_weights,
    operator_along,
    strided_operator,
    with_ordered_digits,
)
from .lines import Lines
from .substitution import Positions, sampling_routes, substitute

_STENCIL_POINTS = 8  # A new value is interpolated from this many old ones.
_END_LINES = 16  # The error is estimated on this many lines at each end, besides the pivots'.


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
    result, ledger, unresolved = source, ErrorLedger(target.rtol), dict[str, float]()
    for done, name in enumerate(names):
        operand = with_ordered_digits(result, name)
        operand = replace(operand, report=replace(operand.report, error=0.0), earlier_error=0.0)
        changed = {**operand.grid.variables, name: variables[name]}
        grid = operand.grid.with_variables(changed.values())
        rtol = ledger.remaining / (len(names) - done)
        result = _resample_variable(operand, grid, name, target._replace(rtol=rtol))
        if result.failure:
            return result
        ledger.charge(result.report.error)
        result = with_ledger(result, ledger)
        unresolved[name] = _interpolation_error(operand, variables[name])
    result = replace(result, pointwise=target.pointwise)
    return _with_inherited(result, source, unresolved) if names else result


def _with_inherited(
    result: PatchedTT, source: PatchedTT, unresolved: Mapping[str, float]
) -> PatchedTT:
    """The `result` with the `source`'s error, and with what each variable has left `unresolved`."""
    result = replace(result, report=replace(result.report, inherited_error=0.0))
    is_coarser = any(result.grid.counts[name] < source.grid.counts[name] for name in unresolved)
    result = (inherited.selected if is_coarser else inherited.unchanged)(result, source)
    missed = sum(unresolved.values())
    total = result.report.inherited_error + missed
    result = replace(result, report=replace(result.report, inherited_error=total))
    if result.warning or missed <= warning_level(result.rtol, result.dtype):
        return result
    name = max(unresolved, key=unresolved.__getitem__)
    size = "no digit" if total > NO_DIGIT else f"a relative error of {total:.1g}"
    warning = (
        f"the resampled function may have {size}, since {source.grid.counts[name]} bits do not "
        f"resolve it along {name!r}. Start from more bits, or from a tighter rtol if it is noisy."
    )
    return replace(result, warning=warning)


def _interpolation_error(source: PatchedTT, new: Variable) -> float:
    """How far the values at the points of a `new` variable may be from the sampled function.

    Interpolation from n points x_j leaves the remainder prod(x - x_j) / n! times a difference of
    order n. Later terms fall as the differences of order n + 2 fall from those, which is slowly for
    a kink or a fast wave, and they are added as a geometric series. The error is relative to the
    largest modulus, and is taken at new points beside the train's features and at the ends.
    """
    old = source.grid.variables[new.name]
    (old_first, old_step), (first, step) = old.lattice("resample"), new.lattice("resample")
    offset, stride = (first - old_first) / old_step, step / old_step  # In old positions.
    if not source.patches or offset.denominator == stride.denominator == 1:
        return 0.0
    lines = Lines(source, new.name)
    points = lines.sample_points(Projector())
    ends = points[:, np.linspace(0, points.shape[1] - 1, _END_LINES).astype(int)]
    middles = [Fraction(1, 2), old.length - Fraction(3, 2)]
    cells = [int(position) + Fraction(1, 2) for position in points[lines.axis]]
    cells += np.repeat([-1, *middles, old.length], _END_LINES).tolist()
    points = np.hstack([points, *4 * [ends]])
    nearest = (min(max(round((cell - offset) / stride), 0), new.length - 1) for cell in cells)
    wanted = [offset + stride * position for position in nearest]
    points[lines.axis] = [max(math.floor(x), 0) for x in wanted]

    count, width = min(_STENCIL_POINTS, old.length - 1), min(_STENCIL_POINTS + 4, old.length)
    values, places = (each[:, 0] for each in lines.around(points, [1], width, width // 2))
    starts = np.clip(places - (count - 1) // 2, 0, width - count)
    fractions = [float(x - int(cell)) for x, cell in zip(wanted, points[lines.axis], strict=True)]
    distances = (places - starts + fractions)[:, None] - np.arange(count)
    factors = abs(distances.prod(axis=1)) / math.factorial(count)
    leading, later = (abs(np.diff(values, n)).max(axis=1, initial=0.0) for n in (count, count + 2))
    ratios = later / np.maximum(leading, 1e-300)
    # Inside, the terms fall by a further 4, and the series stops at the error of a jump.
    of_jump = 1 / math.comb(count - 1, count // 2)
    inside = np.minimum(4 * factors / np.maximum(1 - ratios / 4, 0.01), of_jump)
    # Beside a singular end they fall only as a power, which takes the square of the sum.
    is_at_end = places - starts != (count - 1) // 2
    sums = np.maximum(inside, is_at_end * factors / np.clip(abs(1 - ratios), 0.2, 1.0) ** 2)
    return float((sums * leading).max())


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
