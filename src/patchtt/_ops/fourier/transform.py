"""Fourier transforms: the choice of a route for the operation "fft", and the general route.

The size of the dense array is known only after a search for the function's band. So the route
"dense" goes first, and declines as soon as its array would cost more than the route "trains".

The route "trains" takes one product with the QFT operator for each variable. The patches are joined
along a variable before its turn, which costs less than transforming each separately. Every step is
unitary up to a factor, so the relative errors e_i of the joins, operators and truncations carry
over unchanged in the Frobenius norm: the total is prod_i (1 + e_i) - 1.

The largest and the mean error do not carry over, since a transform gathers a faint wave into a
peak. Under the pointwise contract, the steps are therefore tightened in advance by the
`peak_ratios`, and repeated more tightly if exact sums find the result outside the tolerance.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.ledger import ErrorLedger
from ..._budget.norms import Norms
from ..._budget.problem import SumProblem
from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation, SVDTruncation
from ..._grid.chain import chain_of
from ..._grid.digit_grid import DigitGrid, with_sorted_digits
from ..._grid.projector import Projector, without_variables
from ..._patches.layout import relayout_patches
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..._util.routes import Route, RouteDeclined, is_forced, take_cheapest_route
from ..contraction.products import contract
from ..exact import rename
from ..linear import compress
from ..operands import as_patched_tt, restore_result_scale
from .by_fft import transform_by_fft
from .check import ExactTransform
from .operator import INPUT, coarse_first, fourier_operator, output_grid

# Measured costs, in multiplications.
_COST_PER_POINT = 300  # A point of the array, from its sampling to its decomposition.
_COST_PER_ENTRY_AND_BOND = 80  # An entry of a train times its bond, for each variable.
_COST_PER_SITE = 10**6  # The overhead of one site of one patch.

_OPERATOR_SHARE = 0.05  # Of a step's tolerance, for its operator.
_JOIN_SHARE = 0.4  # Of a step's tolerance. A join is cheap beside a product, and can be tighter.
_MIN_SVD_SHARE = 0.02  # Where the SVD needs a smaller share of the tolerance, pivoting is cheaper.
_TOTAL_OVER_SINGLE = 6  # The steps discard over this many times the norm of any one dropped wave.
_MAX_TRIES = 4  # Of pointwise truncation. Each is at least ten times tighter than the one before.


def transform(
    source: PatchedTT, names: Sequence[str], target: Target, *, inverse: bool
) -> PatchedTT:
    """The Fourier transform over the variables `names`, or its `inverse`.

    Position q of the result holds the frequency q.
    """
    start = time.perf_counter()
    for name in names:
        length = source.grid.variables[name].length
        if length & (length - 1):
            raise ValueError(
                f"the Fourier transform needs a power of two, but {name!r} has {length} points: "
                "name only the variables to transform, or use another range"
            )
    names = [name for name in names if source.grid.variables[name].length > 1]
    grid = with_sorted_digits(source.grid, names)
    patches = relayout_patches(source.grid, source.readable, grid, pointwise=target.pointwise)
    operand = with_patches(source, patches, grid=grid, dtype=np.result_type(source.dtype, 1j))
    if not names:
        return compress(operand, target)

    exact = ExactTransform(operand, names, inverse)

    routes = [
        Route("dense", partial(_transform_by_array, exact, target)),
        Route("trains", partial(_transform_by_trains, exact, target)),
    ]
    result, error = take_cheapest_route("fft", routes)
    outcome = Result(result.patches, error, result.failure)
    changes = {"rtol": target.rtol, "form": source.form, "spectral": source.spectral ^ set(names)}
    return as_patched_tt(result, outcome, [source], target, start, **changes)


def _transform_by_array(exact: ExactTransform, target: Target) -> tuple[PatchedTT, float]:
    """The route "dense", on an array that costs less than the route "trains" would."""
    cost = math.inf if is_forced("fft", "dense") else _cost_of_trains(exact.source, exact.names)
    try:
        return transform_by_fft(exact, target, cost / _COST_PER_POINT)
    except MemoryError as shortage:  # Trains need far less.
        raise RouteDeclined(f"the memory ran out ({shortage})") from None


def _cost_of_trains(source: PatchedTT, names: Sequence[str]) -> float:
    """The cost of the route "trains", if joining the patches keeps their number of entries."""
    grid = source.grid
    squared_bonds = np.zeros(len(grid.sites))
    for projector, cores in source.patches:
        sites = list(chain_of(grid, projector).sites)
        squared_bonds[sites] += [core.shape[2] ** 2 for core in cores]
    dims = np.array(grid.site_dims, float)
    log_rows = np.cumsum(np.log(dims))
    full_ranks = np.exp(np.minimum(log_rows, log_rows[-1] - log_rows).clip(max=99))
    bonds = np.minimum(np.sqrt(squared_bonds), full_ranks)
    step = _COST_PER_ENTRY_AND_BOND * (dims * np.append(1, bonds[:-1]) * bonds**2).sum()
    return len(names) * step + _COST_PER_SITE * len(dims) * (len(source.patches) + 2 * len(names))


def _transform_by_trains(exact: ExactTransform, target: Target) -> tuple[PatchedTT, float]:
    """The route "trains": an approximation of the `exact` transform, and its relative error."""
    if not target.pointwise or target.tracked:
        return _in_steps(exact, target)
    over_norm, over_largest = exact.peak_ratios(enough=1 / _TOTAL_OVER_SINGLE)
    if target.rtol and exact.sees_other_variables:
        by_svd = _pointwise_by_svd(exact, target, min(_TOTAL_OVER_SINGLE * over_norm, 1.0))
        if by_svd:
            return by_svd
    # A faint wave that an early step dropped would be a peak that no sample finds.
    tightening = min(_TOTAL_OVER_SINGLE * max(over_norm, over_largest / 2), 1.0)
    return _pointwise_by_pivoting(exact, target, tightening)


def _pointwise_by_svd(
    exact: ExactTransform, target: Target, share: float
) -> tuple[PatchedTT, float] | None:
    """The transform by SVDs at a `share` of the tolerance, if exact sums find it right everywhere.

    If a few frequencies hold most of the Frobenius norm, that norm bounds the largest error too.
    The SVD then leaves far fewer entries than pivoting does.
    """
    for _ in range(2):  # The first try measures the error, by which the second is corrected.
        if share <= _MIN_SVD_SHARE:
            break
        by_svd = target._replace(rtol=share * target.rtol, truncation=SVDTruncation())
        result, error = _in_steps(exact, by_svd)
        if result.failure:
            return result, math.inf
        measured = exact.error_of(result, search_below=target.rtol).pointwise
        if measured <= target.rtol:
            return result, max(error, measured)
        share *= target.rtol / measured / 2
    return None


def _pointwise_by_pivoting(
    exact: ExactTransform, target: Target, tightening: float
) -> tuple[PatchedTT, float]:
    """The transform by pointwise truncations, with more `tightening` until exact sums confirm it.

    If rounding errors keep it from the tolerance, the best try stands, with its measured error.
    """
    target = target._replace(truncation=_AboveRoundingOfSums())
    best, least_measured = (exact.source, math.inf), math.inf
    for _ in range(_MAX_TRIES):
        result, error = _in_steps(exact, target, tightening)
        if result.failure:
            return result, math.inf
        measured = exact.error_of(result)
        if measured.pointwise <= target.rtol:
            return result, max(error, measured.pointwise)
        has_stalled = measured.pointwise > least_measured / 2
        if not least_measured < measured.pointwise:
            best, least_measured = (result, max(error, measured.above_rounding)), measured.pointwise
        if has_stalled or tightening * target.rtol < np.finfo(result.dtype).eps:
            break
        tightening *= min(target.rtol / measured.pointwise / 4, 0.1)
    return best


class _AboveRoundingOfSums(PointwiseTruncation):
    """Ignores a mean error below the rounding of the largest value, which every sum carries."""

    def relative(self, error: Norms, size: Norms) -> float:
        if error.mean <= np.finfo(float).eps * size.largest:
            error = replace(error, mean=0.0)
        return super().relative(error, size)


def _in_steps(
    exact: ExactTransform, target: Target, tightening: float = 1.0
) -> tuple[PatchedTT, float]:
    """The transform, one variable after another, and the total relative error of the steps.

    All but the last truncation take only `tightening` times their share of the tolerance.
    Variables that no patch fixes go first, while the patches are still apart.
    """
    result, pending = exact.source, list(exact.names)
    ledger = ErrorLedger(target.rtol)
    intermediate = target._replace(max_bond="auto")
    while pending and not result.failure:
        fixed = Counter(name for patch in result.patches for name, _ in patch.projector)
        pending.sort(key=lambda name: -fixed[name])
        group = _interleaved_with(result.grid, pending[-1], pending)
        joins = _JOIN_SHARE if any(fixed[name] for name in pending) else 0.0
        share = ledger.remaining / (len(pending) + joins)
        if any(fixed[name] for name in group):
            step = intermediate._replace(rtol=tightening * _JOIN_SHARE * share)
            result = _join_along(result, group, step)
        else:
            name = pending.pop()
            step = intermediate._replace(rtol=tightening * share)
            if not pending:
                step = target._replace(rtol=share)
            operator_rtol = tightening * _OPERATOR_SHARE * share
            result = _apply_qft(result, name, step, operator_rtol, exact.inverse)
        ledger.charge(result.report.error)
    grid = coarse_first(result.grid)
    patches = relayout_patches(result.grid, result.patches, grid, pointwise=result.pointwise)
    return with_patches(result, patches, grid=grid), ledger.total


def _interleaved_with(grid: DigitGrid, name: str, names: Sequence[str]) -> list[str]:
    """Those of `names` that have a digit between the first and the last site of `name`."""
    sites = [grid.site_of[digit] for digit in grid.digits_of(name)]
    between = {other for site in grid.sites[min(sites) : max(sites) + 1] for other, _ in site}
    return [other for other in names if other in between]


def _join_along(source: PatchedTT, names: Sequence[str], target: Target) -> PatchedTT:
    """The same function, in patches that fix no digit of the variables `names`."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = factor_out_scale(grid, source.patches)

    def sum_on(region: Projector, members: Sequence[int]) -> SumProblem:
        return SumProblem(grid, region, [restrict(grid, patches[k], region) for k in members])

    regions = (without_variables(patch.projector, names) for patch in patches)
    result = approximate_overlay(grid, regions, sum_on, target)
    result = restore_result_scale(result, exponent, source.dtype)
    return as_patched_tt(source, result, [], target, start)


def _apply_qft(
    source: PatchedTT, name: str, target: Target, operator_rtol: float, inverse: bool
) -> PatchedTT:
    """The transform over one variable. Its report includes the error of the operator."""
    operator, error = fourier_operator(source, name, operator_rtol, inverse)
    ledger = ErrorLedger(target.rtol, error)
    target = target._replace(rtol=ledger.remaining)
    product = contract(rename(source, {name: INPUT}), operator, [INPUT], target)
    ledger.charge(product.report.error)
    report = replace(product.report, error=ledger.total)
    grid = output_grid(source.grid, [name])
    patches = relayout_patches(product.grid, product.patches, grid, pointwise=target.pointwise)
    return with_patches(product, patches, grid=grid, report=report)
