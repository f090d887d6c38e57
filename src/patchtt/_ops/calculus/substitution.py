"""The substitution R(p) = F(A p + b) of an affine map of positions.

The operation "substitute" tries these routes in order:

1. "in_turn" shifts or mirrors one variable after another, since their carries would multiply.
2. "operator" applies the map as a matrix product operator whose states are carries (affine.py).
3. "dense" reads the source at every point of a small target, and patches that array.
4. "other_layout" applies the operator in a layout of the target that needs fewer carries, and then
   changes the layout.
5. "interpolation" runs pQTCI on the source's values.

An operator with many states waits until after the fourth. The file has the entry points, then the
routes that apply an operator, and then those that read values.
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
from ..._grid.affine import AffineRow, boundary_factors
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.split_order import SplitOrder
from ..._grid.variables import Integers
from ..._linalg.norms import RMS
from ..._patches.patched_tt import PatchedTT, Report, values_at, with_patches
from ..._pqtci.orbits import Orbits
from ..._pqtci.patch_interpolator import PatchInterpolator
from ..._pqtci.pqtci import pqtci
from ..._sampling.function import UserFunction
from ..._tci.tci import LARGEST_DENSE, Tolerance
from ..._tt.cores import max_bond
from ..._util.routes import Route, RouteDeclined, take_cheapest_route
from ..exact import in_numpy, like_source
from ..extremes import feature_points
from ..linear import compress, from_values, relayout
from ..operands import with_ledger
from .affine import FEW_STATES, layout_by_weight, operator_for
from .application import Application, GridOperator

_MAX_REGIONS_PER_PATCH = 32  # If an operator would make more, the patches are joined first.
_SPARE_PATCHES = 8  # They are added to that count, since a few hundred regions cost little.
_MAX_EXACT_BOND = 1500  # A product that is to be exact is multiplied out up to this bond.
_MIN_BOND_IN_TURN = 32  # At smaller bonds, one product is quicker than several,
_MAX_SKETCHED_STATES = 8  # and so it is in the Frobenius norm for an operator of up to this bond.
_EARLY_SHARE = 0.2  # Of rtol. The last step would store the noise of looser earlier ones.
_TIGHTEST_RTOL = 1e-12  # An interpolation cannot be exact, so this stands for an rtol of 0.

Positions: TypeAlias = Sequence[NDArray[Any]]  # A flat array for each variable of the target.
ValuesAt: TypeAlias = Callable[[PatchedTT, Positions], Any]  # The new values, from a source.
Pivots: TypeAlias = Callable[[], Positions]  # On their features, and perhaps outside the target.


def substitute(
    source: PatchedTT,
    grid: DigitGrid,
    rows: Mapping[str, AffineRow],
    target: Target,
    *,
    prefer_exact: bool = False,
) -> PatchedTT:
    """The function on `grid` that reads each variable of the `source` at its position in `rows`.

    With `prefer_exact`, nothing is truncated if the map only moves digits, or if the tolerance is
    zero and the exact product is small.
    """
    operator = operator_for(source.grid, grid, rows)

    def by_operator() -> PatchedTT:
        if operator is None:
            raise RouteDeclined("the map has too many carries")
        return _apply(operator, source, target, prefer_exact)

    def in_other_layout() -> PatchedTT:
        other = operator_for(source.grid, layout_by_weight(grid, rows), rows)
        if other is None or _num_states(other) >= _num_states(operator):
            raise RouteDeclined("no other layout needs fewer carries")
        first = _apply(other, source, target._replace(rtol=target.rtol / 2), prefer_exact)
        return then_relayout(first, grid, target)

    values, pivots = partial(_mapped_values, grid, rows), partial(_preimages, source, grid, rows)
    states = _num_states(operator)
    is_large = any(max_bond(patch.cores) >= _MIN_BOND_IN_TURN for patch in source.patches)
    pays_in_turn = is_large and (target.pointwise or states > _MAX_SKETCHED_STATES)
    routes = [  # The costs only rank them. Those of the `sampling_routes` are 1 and 4.
        Route(
            "in_turn",
            partial(_in_turn, source, grid, rows, target),
            0 if pays_in_turn else math.inf,
        ),
        Route("operator", by_operator, 0 if states <= FEW_STATES else 3),
        Route("other_layout", in_other_layout, 2),
        *sampling_routes(source, grid, values, pivots, target),
    ]
    return take_cheapest_route("substitute", routes)


def substitute_exactly(
    source: PatchedTT, grid: DigitGrid, rows: Mapping[str, AffineRow], target: Target
) -> PatchedTT:
    """`substitute` to rounding. The result keeps the source's tolerance for later operations."""
    result = substitute(source, grid, rows, target._replace(rtol=0.0), prefer_exact=True)
    error = max(source.report.error, result.report.error)
    return replace(result, rtol=source.rtol, report=replace(source.report, error=error))


def sliced(source: PatchedTT, slices: Mapping[str, slice], target: Target) -> PatchedTT:
    """The source at `slices` of the positions of some variables, to rounding."""
    grid = source.grid
    rows = {name: AffineRow({name: 1}) for name in grid.names}
    for name, part in slices.items():
        every = range(grid.variables[name].length)
        if not (positions := every[part]):
            raise ValueError(f"{part} of {name!r}, which has {every.stop} points, is empty")
        if positions != every:
            grid = grid.sliced(name, positions)
            rows[name] = AffineRow({name: positions.step}, positions.start)
    return source if grid is source.grid else substitute_exactly(source, grid, rows, target)


def _in_turn(
    source: PatchedTT, grid: DigitGrid, rows: Mapping[str, AffineRow], target: Target
) -> PatchedTT:
    """Move all variables but one, and then that one, with the tolerance shared between the two."""
    only_moves = all(row.slopes in ({name: 1}, {name: -1}) for name, row in rows.items())
    if grid != source.grid or not only_moves or not target.rtol or target.tracked:
        raise RouteDeclined("the map is no truncated shift or mirror on the same grid")
    # A step of one point, as in the mirror of a left grid, carries only along the faces.
    steps = {name: row.offset + (row.slopes[name] < 0) for name, row in rows.items()}
    moved = [name for name, step in steps.items() if (step + 1) % grid.variables[name].length > 2]
    if len(moved) < 2:
        raise RouteDeclined("at most one variable has carries")

    name, unmoved = moved[0], {name: AffineRow({name: 1}) for name in rows}
    early = target._replace(rtol=_EARLY_SHARE * target.rtol, max_bond="auto")
    first = substitute(source, grid, {**rows, name: unmoved[name]}, early)
    if first.failure:
        return first
    ledger, first_error = ErrorLedger(target.rtol), first.report.error
    late = target._replace(rtol=ledger.remaining_after(early.rtol))
    last = substitute(first, grid, {**unmoved, name: rows[name]}, late)
    if last.failure or not last.patches:
        raise RouteDeclined("the last step leaves nothing")
    if not rows[name].beyond:  # The first error is relative to values that may have left the grid.
        ratios = first.sizes.norms / last.sizes.norms
        first_error *= max(ratios.max() if target.pointwise else ratios[RMS], 1.0)
    ledger.charge(first_error)
    ledger.charge(last.report.error)
    if ledger.total > target.rtol:
        raise RouteDeclined("the largest values have left the grid, and their error remains")
    report = replace(last.report, seconds=first.report.seconds + last.report.seconds)
    return with_ledger(replace(last, report=report), ledger)


def _num_states(operator: GridOperator | None) -> float:
    if operator is None:
        return math.inf
    return max_bond(operator.cores) if operator.cores else 1


def _apply(
    operator: GridOperator, source: PatchedTT, target: Target, prefer_exact: bool
) -> PatchedTT:
    """The product of the `operator` with the `source`. `prefer_exact` is as for `substitute`."""
    product = Application(operator, source, pointwise=target.pointwise)
    max_regions = _MAX_REGIONS_PER_PATCH * (len(source.patches) + _SPARE_PATCHES)
    if not target.tracked and product.has_more_regions_than(max_regions):
        # This happens in G(k + q), where a small patch is a long thin band of the target.
        joined = compress(source, target._replace(rtol=0.0, max_bond=None))
        if joined.failure:
            return product.result([], failure=joined.failure)
        source = with_patches(source, joined.patches)
        product = Application(operator, source, pointwise=target.pointwise)
    if prefer_exact:
        is_affordable = not target.rtol and product.largest_product_bond() <= _MAX_EXACT_BOND
        if is_affordable or product.only_moves_digits:
            return product.exactly()
    return product.truncated(target)


def then_relayout(first: PatchedTT, grid: DigitGrid, target: Target) -> PatchedTT:
    """Bring the result of a `first` step, which had half of the tolerance, onto the `grid`."""
    if first.failure or first.grid == grid:
        return replace(first, rtol=target.rtol)
    ledger = ErrorLedger(target.rtol, first.report.error)
    # A first step that rounding has kept above its half is no reason to store that noise.
    rtol = max(ledger.remaining, ledger.remaining_after(target.rtol / 2))
    result = relayout(first, grid, target._replace(rtol=rtol))
    ledger.charge(result.report.error)
    return with_ledger(result, ledger)


def sampling_routes(
    source: PatchedTT, grid: DigitGrid, values: ValuesAt, pivots: Pivots, target: Target
) -> list[Route[PatchedTT]]:
    """The routes "dense" and "interpolation" to a function on `grid` that is made of the `source`.

    `values` computes it at some positions, and `pivots` gives the positions of its features.
    """

    def at_every_point() -> PatchedTT:
        positions = np.indices(grid.shape).reshape(len(grid.shape), -1)
        array = values(replace(source, host=None), list(positions)).reshape(grid.shape)
        like = with_patches(source, [], grid=grid, rtol=target.rtol, form=source.form.as_state())
        return from_values(like, array, target)

    dense_cost = 1 if math.prod(grid.shape) <= LARGEST_DENSE else math.inf
    return [
        Route("dense", at_every_point, dense_cost),
        Route("interpolation", lambda: _interpolated(source, grid, values, pivots(), target), 4),
    ]


def _interpolated(
    source: PatchedTT, grid: DigitGrid, values: ValuesAt, pivots: Positions, target: Target
) -> PatchedTT:
    """The `values` by pQTCI, which runs on a grid whose coordinates are the positions."""
    if target.tracked:
        raise ValueError(
            "between these grids the values are interpolated anew, which no gradient can pass: "
            "use axes whose digits match"
        )
    start, plain = time.perf_counter(), in_numpy(source)
    integers = DigitGrid([Integers(n, v.radices) for n, v in grid.variables.items()], grid.sites)
    rtol = max(target.rtol or source.rtol, _TIGHTEST_RTOL)
    interpolator = PatchInterpolator(
        function=UserFunction(lambda *positions: values(plain, positions)),
        grid=integers,
        tolerance=Tolerance(rtol, 0.0),
        max_bond=target.max_bond,
        max_params=target.limits.max_params,
        order=SplitOrder(grid.sites),
        seed=0,
        orbits=Orbits(integers),
    )
    inside = [np.clip(p.astype(object), 0, n - 1) for p, n in zip(pivots, grid.shape, strict=True)]
    run = pqtci(interpolator, coding_of(integers).at(inside), target.limits, target.execution)
    converged = source.report.converged and not run.failure
    result = replace(
        plain,
        grid=grid,
        patches=run.patches,
        rtol=rtol,
        form=source.form.as_state(),
        report=Report(converged=converged, error=run.error, seconds=time.perf_counter() - start),
        pointwise=target.pointwise,
        failure=run.failure,
        warning=run.warning if run.patches else None,
    )
    return like_source(result, source)


def _mapped_values(
    grid: DigitGrid, rows: Mapping[str, AffineRow], source: PatchedTT, positions: Positions
) -> Any:
    """The source's values at the images of some `positions` on the `grid`."""
    by_name = dict(zip(grid.names, positions, strict=True))
    boundary_signs, images = np.ones(1), []
    for name, variable in source.grid.variables.items():
        row = rows[name]
        may_overflow = max(variable.length, *map(abs, row.reach(grid, {}))) >= 2**60
        image = np.full(len(positions[0]), row.offset, object if may_overflow else np.int64)
        for other, slope in row.slopes.items():
            image = image + slope * by_name[other].astype(image.dtype)
        boundary_signs = boundary_signs * boundary_factors(image // variable.length, row.beyond)
        images.append(image % variable.length)
    codes = coding_of(source.grid).at(images)
    return values_at(source, codes, codes.shape[1:]) * source.array(boundary_signs)


def _preimages(source: PatchedTT, grid: DigitGrid, rows: Mapping[str, AffineRow]) -> Positions:
    """The positions on the `grid` that the map sends to the source's features.

    We can find them only if each variable moves by itself. No other map is interpolated.
    """
    used = [name for row in rows.values() for name in row.slopes]
    if len(set(used)) < len(used) or any(len(row.slopes) > 1 for row in rows.values()):
        raise ValueError(
            "the map has too many carries from digit to digit. Use small coefficients, and lengths "
            "with the same prime factors, such as powers of two"
        )
    features = coding_of(source.grid).positions(feature_points(source))
    pivots = dict.fromkeys(grid.names, 0 * features[0])
    for (name, variable), feature in zip(source.grid.variables.items(), features, strict=True):
        row = rows[name]
        for other, slope in row.slopes.items():
            distance = feature.astype(object) - row.offset
            if row.beyond:
                distance %= variable.length if slope > 0 else -variable.length
            pivots[other] = distance // slope
    return list(pivots.values())
