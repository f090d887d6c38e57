"""The route "trains": a transform as one product with the QFT operator for each variable.

The patches are joined along a variable before its turn, which costs less than transforming each
separately. Every step is unitary up to a factor, so the relative errors e_i of the joins, operators
and truncations carry over unchanged in the Frobenius norm: the total is prod_i (1 + e_i) - 1.

The largest and the mean error do not carry over, since a transform gathers a faint wave into a
peak. Under the pointwise contract, the steps are therefore tightened in advance by the
`PeakRatios`, and repeated more tightly if exact sums find the result outside the tolerance.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.ledger import ErrorLedger
from ..._budget.norms import Norms
from ..._budget.problem import SumProblem
from ..._budget.target import Target
from ..._budget.truncation import PointwiseTruncation, SVDTruncation
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector, without_variables
from ..._patches.layout import relayout_patches
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..contraction.products import contract
from ..exact import rename
from ..operands import as_patched_tt, restore_result_scale
from .check import ExactTransform
from .operator import INPUT, coarse_first, fourier_operator, output_grid

_OPERATOR_SHARE = 0.05  # Of a step's tolerance, for its operator.
_JOIN_SHARE = 0.4  # Of a step's tolerance. A join is cheap beside a product, and can be tighter.
_MAX_SVD_TRIES = 2  # The first measures the error, by which the second is corrected.
_MAX_PIVOTED_TRIES = 4  # Each is at least ten times tighter than the one before.
_MIN_SVD_SHARE = 0.02  # Where the SVD needs a smaller share of the tolerance, pivoting is cheaper.
_TOTAL_OVER_SINGLE = 6  # The steps discard over this many times the norm of any one dropped wave.


def transform_by_trains(
    source: PatchedTT, names: Sequence[str], target: Target, inverse: bool
) -> tuple[PatchedTT, float]:
    """The transform over the variables `names`, and its relative error."""
    if not target.pointwise or target.tracked:
        return _in_steps(source, names, target, inverse)
    exact = ExactTransform(source, names, inverse)
    ratios = exact.peak_ratios()

    # If a few frequencies hold most of the Frobenius norm, that bounds the largest error too. The
    # SVD then goes first, since it leaves far fewer entries.
    rtol = target.rtol * min(_TOTAL_OVER_SINGLE * ratios.over_norm, 1.0)
    for _ in range(_MAX_SVD_TRIES):
        if rtol <= _MIN_SVD_SHARE * target.rtol or not exact.sees_other_variables:
            break
        by_svd = target._replace(rtol=rtol, truncation=SVDTruncation())
        result, error = _in_steps(source, names, by_svd, inverse)
        if result.failure:
            return result, math.inf
        measured = exact.error_of(result)
        if measured.pointwise <= target.rtol:
            return result, max(error, measured.pointwise)
        rtol = rtol * target.rtol / measured.pointwise / 2

    # A faint wave that an early step dropped would be a peak that no sample finds.
    tightening = min(_TOTAL_OVER_SINGLE * max(ratios.over_norm, ratios.over_largest / 2), 1.0)
    target = target._replace(truncation=_AboveRoundingOfSums())
    best, least_measured = (source, math.inf), math.inf
    for _ in range(_MAX_PIVOTED_TRIES):
        result, error = _in_steps(source, names, target, inverse, tightening)
        if result.failure:
            return result, math.inf
        measured = exact.error_of(result)
        if measured.pointwise <= target.rtol:
            return result, max(error, measured.pointwise)
        has_stalled = measured.pointwise > least_measured / 2
        if not least_measured < measured.pointwise:
            best, least_measured = (result, max(error, measured.above_rounding)), measured.pointwise
        if has_stalled or tightening * target.rtol < np.finfo(source.dtype).eps:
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
    source: PatchedTT, names: Sequence[str], target: Target, inverse: bool, tightening: float = 1.0
) -> tuple[PatchedTT, float]:
    """The transform, one variable after another, and the total relative error of the steps.

    All but the last truncation take only `tightening` times their share of the tolerance.
    Variables that no patch fixes go first, while the patches are still apart.
    """
    result, pending = source, list(names)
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
            result = _apply_qft(result, name, step, tightening * _OPERATOR_SHARE * share, inverse)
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
