"""Fourier transforms, one variable at a time, as products with the Fourier operator.

The operator reads a variable's digits from the most significant and writes them from the least.
No digit is moved to undo that: the result's grid says where each one is.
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
from ..._grid.projector import Projector, without
from ..._patches.layout import relayout_patches
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..contraction.products import contract
from ..exact import rename
from ..operands import as_patched_tt, restore_result_scale
from .check import ExactTransform, Found
from .operator import INPUT, coarse_first, operator_for, output_grid, span_of

# What the operator's own error may take of a step's tolerance.
_OPERATOR_SHARE = 0.05
_JOIN_SHARE = 0.4
_TRIES = 4
# The steps together discard over this many times the norm of any one thing that they drop.
_ONE_OF_MANY = 6
# Below this share of the tolerance, pivoting is the cheaper way to keep it at every point.
_TIGHTEST_SVD = 0.02


def in_steps(
    source: PatchedTT, names: Sequence[str], target: Target, inverse: bool
) -> tuple[PatchedTT, float]:
    """The transform, and its error."""
    if target.pointwise and not target.tracked:
        return _checked(source, list(names), target, inverse)
    return _in_steps(source, list(names), target, 1.0, inverse)


def _checked(
    source: PatchedTT, names: list[str], target: Target, inverse: bool
) -> tuple[PatchedTT, float]:
    """Only the Frobenius norm carries over from step to step, so the other two are measured.

    If a few frequencies hold most of that norm, it bounds the largest error too. The SVD then goes
    first, since it leaves far fewer entries.
    """
    exact = ExactTransform(source, names, inverse)
    outlook = exact.outlook()
    rtol = target.rtol * min(_ONE_OF_MANY * outlook.in_norm, 1.0)
    for _ in range(2):
        if rtol < _TIGHTEST_SVD * target.rtol or not outlook.sees_all:
            break
        in_norm = target._replace(rtol=rtol, truncation=SVDTruncation())
        result, error = _in_steps(source, list(names), in_norm, 1.0, inverse)
        if result.failure or (found := exact.error_of(result)).error <= target.rtol:
            return result, math.inf if result.failure else max(error, found.error)
        rtol = rtol * target.rtol / found.error / 2 if target.rtol else -1.0
    # A faint wave that an early step dropped would be a peak that no sample finds.
    care = min(_ONE_OF_MANY * max(outlook.in_norm, outlook.at_points / 2), 1.0)
    target = target._replace(truncation=_ForSums())
    best: tuple[Found, PatchedTT, float] | None = None
    for _ in range(_TRIES):
        result, error = _in_steps(source, list(names), target, care, inverse)
        if result.failure:
            return result, math.inf
        found = exact.error_of(result)
        if found.error <= target.rtol:
            return result, max(error, found.error)
        stalls = best is not None and found.error > best[0].error / 2
        best = best if best and best[0].error < found.error else (found, result, error)
        if stalls or care * target.rtol < np.finfo(source.dtype).eps:
            break
        care *= min(target.rtol / found.error / 4, 0.1)
    assert best is not None
    return best[1], max(best[2], best[0].above_rounding)


class _ForSums(PointwiseTruncation):
    """Each value of a transform is a sum, with a rounding error that follows the largest one."""

    def relative(self, error: Norms, size: Norms) -> float:
        if error.mean <= np.finfo(float).eps * size.largest:
            error = replace(error, mean=0.0)
        return super().relative(error, size)


def _in_steps(
    result: PatchedTT, names: list[str], target: Target, care: float, inverse: bool
) -> tuple[PatchedTT, float]:
    """Each step is unitary up to a factor, so the relative errors of the steps add.

    All but the last truncation, and the operators, take only `care` times their share. Variables
    that no patch fixes go first, while the patches are still apart.
    """
    ledger, inner = ErrorLedger(target.rtol), target._replace(max_bond="auto")
    while names and not result.failure:
        fixed = Counter(name for patch in result.patches for name, _ in patch.projector)
        names.sort(key=lambda name: -fixed[name])
        group = _on_the_same_sites(result.grid, names[-1], names)
        # A join is cheap beside a transform, and needs less of the tolerance.
        share = ledger.remaining / (len(names) + _JOIN_SHARE * any(fixed[name] for name in names))
        if any(fixed[name] for name in group):
            result = _join_along(result, group, inner._replace(rtol=care * _JOIN_SHARE * share))
        else:
            own = (
                inner._replace(rtol=care * share) if len(names) > 1 else target._replace(rtol=share)
            )
            name, operator_rtol = names.pop(), care * _OPERATOR_SHARE * share
            result = _transform_one(result, own, name, operator_rtol, inverse)
        ledger.charge(result.report.error)
    grid = coarse_first(result.grid)
    patches = relayout_patches(result.grid, result.patches, grid, pointwise=result.pointwise)
    return with_patches(result, patches, grid=grid), ledger.total


def _on_the_same_sites(grid: DigitGrid, name: str, names: Sequence[str]) -> list[str]:
    """The variables that have a digit between the first and the last of one of them."""
    first, last = span_of(grid, name)
    between = {other for site in grid.sites[first : last + 1] for other, _ in site}
    return [other for other in names if other in between]


def _join_along(source: PatchedTT, names: Sequence[str], target: Target) -> PatchedTT:
    """Patches that fix no digit of some variables. Transforming each on its own would cost more."""
    start, grid = time.perf_counter(), source.grid
    patches, exponent = factor_out_scale(grid, source.patches)

    def work_on(region: Projector, members: Sequence[int]) -> SumProblem:
        return SumProblem(
            grid, region, [restrict(grid, patches[member], region) for member in members]
        )

    regions = (without(patch.projector, names) for patch in patches)
    result = restore_result_scale(
        approximate_overlay(grid, regions, work_on, target), exponent, source.dtype
    )
    return as_patched_tt(source, result, [], target, start)


def _transform_one(
    source: PatchedTT, target: Target, name: str, operator_rtol: float, inverse: bool
) -> PatchedTT:
    operator, error = operator_for(source, name, operator_rtol, inverse)
    ledger = ErrorLedger(target.rtol, error)
    target = target._replace(rtol=ledger.remaining)
    product = contract(rename(source, {name: INPUT}), operator, [INPUT], target)
    grid = output_grid(source.grid, [name])
    ledger.charge(product.report.error)
    report = replace(product.report, error=ledger.total)
    patches = relayout_patches(product.grid, product.patches, grid, pointwise=target.pointwise)
    return with_patches(product, patches, grid=grid, report=report)
