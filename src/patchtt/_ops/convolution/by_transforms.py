"""A convolution by transforms of trains, whose tolerances follow from bounds on their effects.

The factors need only the Frobenius norm, since each value of the result is an inner product of the
two. The largest error that their product leaves is at most its mean error.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.norms import Norms
from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation, SVDTruncation
from ..._grid.chain import sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid, digit_direction
from ..._grid.projector import Projector, compatible
from ..._grid.variables import Integers
from ..._interpolative.sampled import estimate_norms
from ..._linalg.norms import LARGEST, RMS, NormArray
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, restrict, total_norm
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._sampling.oracle import TrainOracle, in_double
from ..contraction.products import contract
from ..fourier.transform import transform
from ..linear import real
from ..scalars import norms_on_grid
from ..shifts import modulate
from .problem import Problem, as_rtol, goal

_PILOT_RTOL, _PASSES = 0.02, 5
# Of the tolerance: for the two factors, their product, the transform back and the real part.
_SHARES, _REAL_SHARE, _ROOM = np.array([0.4, 0.3, 0.3]), 0.3, 0.7
_FLOOR_IN_EPS = 10


class _Pass(NamedTuple):
    result: PatchedTT
    sizes: NormArray
    #: The largest and the root mean square error for each unit of each stage's tolerance.
    gains: NDArray[np.float64]
    #: The stages' own errors, in the same two norms.
    errors: NDArray[np.float64]


def by_transforms(problem: Problem, target: Target) -> Result | None:
    periods = {name: _period(problem, name) for name in problem.readings}
    if not problem.sums_all or not all(periods.values()):
        return None
    is_real, floor = (
        problem.first.dtype.kind != "c",
        _FLOOR_IN_EPS * np.finfo(problem.first.dtype).eps,
    )
    own = target._replace(rtol=target.rtol * (1 - _REAL_SHARE * is_real))
    rtols, inner = np.full((2, 3), _PILOT_RTOL), own._replace(truncation=SVDTruncation())
    for number in range(_PASSES):
        result, sizes, gains, errors = _one_pass(problem, periods, rtols, inner)
        if result.failure:
            return Result([], math.inf, result.failure)
        error = as_rtol(bounds := (gains * errors).sum(axis=1), sizes, own)
        if number and (error <= own.rtol or (rtols <= floor).all()):
            break
        allowed = _ROOM * np.array(goal(sizes, own))[:, None] * _SHARES / np.maximum(gains, 1e-300)
        # With an error as large as the result, not even its size is known.
        allowed = allowed if bounds[1] < 3 * sizes[RMS] else rtols * _PILOT_RTOL
        rtols, inner = np.maximum(np.minimum(allowed, rtols), floor), own
    ledger = ErrorLedger(target.rtol, error)
    if is_real:
        result = real(result, target._replace(rtol=_REAL_SHARE * target.rtol))
        ledger.charge(result.report.error)
    patches = relayout_patches(
        result.grid, result.patches, problem.grid, pointwise=target.pointwise
    )
    return Result(patches, ledger.total, result.failure)


def _period(problem: Problem, name: str) -> int:
    """The length at which a circular convolution gives the result; 0 if there is none."""
    slope, offset, beyond = problem.readings[name]
    variables = [own.grid.variables[name] for own in (problem.first, problem.kernel)]
    n, m = (variable.length for variable in variables)
    if slope != 1 or any(set(variable.radices) != {2} for variable in variables):
        return 0
    if beyond or not -n < offset < n + m:
        return n * problem.is_circular(name)
    return 1 << (max(n + m - 1 - offset, offset + n, n, m) - 1).bit_length()


def _one_pass(
    problem: Problem, periods: Mapping[str, int], rtols: NDArray[np.float64], target: Target
) -> _Pass:
    """`rtols` has what the largest error allows each stage, and what the other does."""
    names, (factors, product, back) = list(periods), rtols.min(axis=0)
    # Patching the factors takes longer than the product that it would speed up.
    cap = target.max_bond if isinstance(target.max_bond, int) else None
    in_norm = target._replace(rtol=factors, truncation=SVDTruncation(), max_bond=cap)
    f, g = (
        transform(_padded(own, periods), names, in_norm, inverse=False)
        for own in (problem.first, problem.kernel)
    )
    g = modulate(g, {name: Fraction(own.offset) for name, own in problem.readings.items()})
    middle = in_norm._replace(rtol=product)
    if target.pointwise:
        middle = middle._replace(rtol=rtols[1, 1], truncation=_ForMean(rtols[0, 1] / rtols[1, 1]))
    stages = [f, g, P := contract(f, g, (), middle)]
    stages.append(whole := transform(P, names, target._replace(rtol=back), inverse=True))
    result = replace(
        _window(whole, problem.grid), failure=next((s.failure for s in stages if s.failure), None)
    )

    count = math.prod(periods.values())
    norms = [total_norm(own.patches) / sqrt_count(count) for own in (f, g, P)]
    sizes = norms_on_grid(result)
    own = sizes if result.grid.shape == whole.grid.shape else norms_on_grid(whole)
    spill = sqrt_count(count) / sqrt_count(math.prod(result.grid.shape))
    peaks = [
        max(
            (estimate_norms(TrainOracle(in_double(p.cores)))[LARGEST] for p in own.patches),
            default=0,
        )
        for own in (f, g)
    ]
    both = norms[0] * norms[1]
    largest = [2 * both, both, own[LARGEST]]
    crossed = min((norms[0] * peaks[1] + norms[1] * peaks[0]) / sqrt_count(count), 2 * both)
    gains = np.array([largest, spill * np.array([crossed, norms[2] / sqrt_count(count), own[RMS]])])
    errors = np.tile(
        [max(f.report.error, g.report.error), P.report.error, whole.report.error], (2, 1)
    )
    errors[0, 1] *= rtols[0, 1] / rtols[1, 1]
    return _Pass(result, sizes, gains, errors)


class _ForMean(PointwiseTruncation):
    """With a bound of its own on the mean error, and none to speak of on the largest."""

    def __init__(self, slack: float) -> None:
        self.slack = Norms(max(slack, 100.0), slack, 1.0)


def _padded(source: PatchedTT, periods: Mapping[str, int]) -> PatchedTT:
    """With leading digits that are 0 in every patch, so that no core changes."""
    grid = source.grid
    more = {name: n.bit_length() - 1 - grid.counts[name] for name, n in periods.items()}
    sites = []
    for site in grid.sites:
        run = [tuple((name, k + more[name]) for name, k in site)]
        for name in (name for name, k in site if not k):
            new: list[tuple[Digit, ...]] = [((name, k),) for k in range(more[name])]
            run = run + new[::-1] if digit_direction(grid, name) < 0 else new + run
        sites += run
    zeros = {(name, k): 0 for name in more for k in range(more[name])}
    patches = [
        Patch(Projector(zeros | {(n, k + more[n]): v for (n, k), v in projector.items()}), cores)
        for projector, cores in source.patches
    ]
    variables = [Integers(name, (2,) * (grid.counts[name] + more[name])) for name in grid.names]
    return with_patches(source, patches, grid=DigitGrid(variables, tuple(sites)))


def _window(source: PatchedTT, like: DigitGrid) -> PatchedTT:
    """The inverse of `_padded`."""
    more = {name: source.grid.counts[name] - count for name, count in like.counts.items()}
    zeros = {(name, k): 0 for name in more for k in range(more[name])}
    parts = (
        restrict(source.grid, p, zeros) for p in source.patches if compatible(p.projector, zeros)
    )
    patches = [
        Patch(
            Projector(((n, k - more[n]), v) for (n, k), v in projector.items() if k >= more[n]),
            cores,
        )
        for projector, cores in parts
    ]
    sites = (tuple((n, k - more[n]) for n, k in site if k >= more[n]) for site in source.grid.sites)
    return with_patches(source, patches, grid=like.with_sites(tuple(filter(None, sites))))
