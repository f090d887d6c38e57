"""The route "transforms": the convolution theorem r = IDFT(P), P = F G, with each stage on trains.

The operands are padded with zeros to N points in all, on which the convolution is circular. Write
|.| for the 2-norm. The relative error e of each stage then adds at most this to the error of r:

    stage                      largest error    rms error
    F = DFT(f), G = DFT(g)     2 e |f| |g|      e (|f| max|G| + |g| max|F|) / sqrt(N)
    P = F G                    e |f| |g|        e |P| / N
    r = IDFT(P)                e max|r|         e rms(r)

The first stage needs only the Frobenius norm, since each value of r is an inner product of f and
g. The largest error that the second leaves is at most its mean error. A coarse pilot pass finds
the factors of e in this table, the *gains*. These set the tolerances of the next pass.

The transforms of padded operands are many times slower where the digits of long variables
alternate. The route "serial" therefore moves the operands to the serial layout, as a part of the
first stage, and the result back. It declines if a bond passes its cap on the way there. That
happens if the truncation errors in an operand must be kept, since they have a low rank only in
their own layout.
"""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ..._budget.ledger import ErrorLedger
from ..._budget.norms import Norms
from ..._budget.problem import estimate_pointwise
from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation, SVDTruncation
from ..._grid.chain import sqrt_count
from ..._grid.digit_grid import (
    Digit,
    DigitGrid,
    digit_direction,
    has_alternating_digits,
    serial_grid,
)
from ..._grid.projector import Projector, compatible
from ..._grid.variables import Integers
from ..._linalg.norms import LARGEST, RMS, NormArray
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, restrict, total_norm
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._util.routes import RouteDeclined
from ..contraction.products import contract
from ..fourier.transform import transform
from ..linear import real, relayout, serial_bond_cap
from ..shifts import modulate
from .problem import Convolution, allowed_errors, as_rtol

_PILOT_RTOL = 0.02  # The gains are needed to a digit or two.
_MAX_PASSES = 5  # The pilot and one more suffice, unless the result nearly cancels.
_STAGE_SHARES = np.array([0.4, 0.3, 0.3])  # Of the allowed errors, for the three stages.
_SAFETY = 0.7  # A pass aims below the allowed errors, since its gains will differ a little.
_REAL_SHARE = 0.3  # Of the tolerance, for the real part of the result if the operands are real.
_MIN_RTOL_IN_EPS = 10  # No stage can do better.

# For the route "serial".
_MIN_SERIAL_LENGTH = 2**7  # The digits of shorter variables may as well alternate.
_MOVE_SHARE = 0.7  # Of the first stage's tolerance, for moving the operands.
_RETURN_SHARE = 0.5  # Of the whole tolerance, for moving the result back.
_REAL_SHARE_IF_MOVED = 0.05  # More error in the real part would raise the bonds on the way back.


def is_faster_in_serial(problem: Convolution) -> bool:
    """Whether the convolution is padded, and the digits of long variables alternate."""
    grids = problem.first.grid, problem.kernel.grid
    is_padded = not all(map(problem.is_circular, problem.positions))
    return is_padded and any(has_alternating_digits(grid, _MIN_SERIAL_LENGTH) for grid in grids)


def convolve_by_transforms(problem: Convolution, target: Target, *, in_serial: bool) -> Result:
    """The convolution, if it sums over all variables, and these can be padded to powers of two.

    With `in_serial`, the transforms are taken in the serial layout.
    """
    if not problem.sums_all:
        raise RouteDeclined("some variable is not summed over")
    periods = {name: _period(problem, name) for name in problem.positions}
    is_real = problem.first.dtype.kind != "c"
    min_rtol = _MIN_RTOL_IN_EPS * np.finfo(problem.first.dtype).eps
    real_share = is_real * (_REAL_SHARE_IF_MOVED if in_serial else _REAL_SHARE)
    stages = target._replace(rtol=target.rtol * (1 - real_share - in_serial * _RETURN_SHARE))
    rtols = np.full((2, 3), _PILOT_RTOL)  # With axes (largest or rms error, stage).
    for count in range(_MAX_PASSES):
        pass_target = stages if count else stages._replace(truncation=SVDTruncation())
        result, sizes, gains, errors = _run_pass(problem, periods, rtols, pass_target, in_serial)
        if result.failure:
            return Result([], math.inf, result.failure)
        largest, rms = (gains * errors).sum(axis=1)
        error = as_rtol((largest, rms), sizes, stages)
        if count and (error <= stages.rtol or (rtols <= min_rtol).all()):
            break
        if rms < 3 * sizes[RMS]:
            allowed = np.outer(_SAFETY * np.array(allowed_errors(sizes, stages)), _STAGE_SHARES)
            rtols = np.minimum(allowed / np.maximum(gains, 1e-300), rtols)
        else:  # With an error as large as the result, not even its size is known.
            rtols = rtols * _PILOT_RTOL
        rtols = np.maximum(rtols, min_rtol)
    ledger = ErrorLedger(target.rtol, error)
    if is_real:
        result = real(result, target._replace(rtol=real_share * target.rtol))
        ledger.charge(result.report.error)
    grid = problem.grid
    if in_serial and not result.failure:
        rtol = max(ledger.remaining, ledger.remaining_after((1 - _RETURN_SHARE) * target.rtol))
        result = relayout(result, grid, target._replace(rtol=rtol))
        ledger.charge(result.report.error)
    patches = relayout_patches(result.grid, result.patches, grid, pointwise=target.pointwise)
    return Result(patches, ledger.total, result.failure)


def _period(problem: Convolution, name: str) -> int:
    """The power of two at which a circular convolution over a variable gives the result."""
    slope, offset, beyond = problem.positions[name]
    variables = [operand.grid.variables[name] for operand in (problem.first, problem.kernel)]
    n, m = (variable.length for variable in variables)
    if slope == 1 and all(set(variable.radices) == {2} for variable in variables):
        if problem.is_circular(name):
            return n
        if not beyond and -n < offset < n + m:
            return 1 << (max(n + m - 1 - offset, offset + n, n, m) - 1).bit_length()
    raise RouteDeclined(f"no binary period makes the sum over {name!r} circular")


def _run_pass(
    problem: Convolution,
    periods: Mapping[str, int],
    rtols: NDArray[np.float64],
    target: Target,
    in_serial: bool,
) -> tuple[PatchedTT, NormArray, NDArray[np.float64], NDArray[np.float64]]:
    """The result of the three stages, its norms, the gains, and the errors that the stages report.

    The last two and the `rtols` have the axes (largest or rms error, stage).
    """
    names = list(periods)
    forward_rtol, product_rtol, inverse_rtol = rtols.min(axis=0)
    # Patching the factors takes longer than the product that it would speed up.
    cap = target.max_bond if isinstance(target.max_bond, int) else None
    forward = target._replace(rtol=forward_rtol, truncation=SVDTruncation(), max_bond=cap)
    operands, first_stage = [problem.first, problem.kernel], ErrorLedger(forward_rtol)
    if in_serial:
        operands = _in_serial_layout(problem, forward._replace(rtol=_MOVE_SHARE * forward_rtol))
        first_stage.charge(max(f.report.error for f in operands))
        forward = forward._replace(rtol=first_stage.remaining)
    F, G = (transform(_padded(f, periods), names, forward, inverse=False) for f in operands)
    first_stage.charge(max(F.report.error, G.report.error))
    G = modulate(G, {name: Fraction(problem.positions[name].offset) for name in names})
    mean_slack = rtols[0, 1] / rtols[1, 1]  # The mean error of P bounds the largest of r.
    product = forward._replace(rtol=product_rtol)
    if target.pointwise:
        product = forward._replace(rtol=rtols[1, 1], truncation=_MeanTruncation(mean_slack))
    P = contract(F, G, (), product)
    padded = transform(P, names, target._replace(rtol=inverse_rtol), inverse=True)
    result = _unpadded(padded, problem.grid)
    failure = F.failure or G.failure or P.failure or padded.failure
    result = with_patches(result, result.patches, failure=failure)

    # The gains are the factors of e in the table of the module's docstring.
    root = sqrt_count(math.prod(periods.values()))
    f_norm, g_norm, r_norm = (total_norm(stage.patches) / root for stage in (F, G, P))
    sizes = result.sizes.norms
    padded_sizes = sizes if result.grid.shape == padded.grid.shape else padded.sizes.norms
    largest = [2 * f_norm * g_norm, f_norm * g_norm, padded_sizes[LARGEST]]
    f_peak, g_peak = (estimate_pointwise(each.grid, each.patches).largest for each in (F, G))
    from_factors = (f_norm * g_peak + g_norm * f_peak) / root
    rms = np.array([min(from_factors, largest[0]), r_norm / root, padded_sizes[RMS]])
    rms *= root / sqrt_count(math.prod(result.grid.shape))  # All error may lie in the result.
    reported = np.array([first_stage.total, P.report.error, padded.report.error])
    errors = np.array([reported * (1, mean_slack, 1), reported])
    return result, sizes, np.array([largest, rms]), errors


def _in_serial_layout(problem: Convolution, target: Target) -> list[PatchedTT]:
    """The two operands in one serial layout. It declines if their bonds grow too large there."""
    operands, names = (problem.first, problem.kernel), problem.grid.names
    cap = serial_bond_cap(patch.cores for f in operands for patch in f.patches)
    moved = [relayout(f, serial_grid(f.grid, names), target, cap) for f in operands]
    if failure := moved[0].failure or moved[1].failure:
        raise RouteDeclined(failure)
    return moved


class _MeanTruncation(PointwiseTruncation):
    """Allows the mean error `mean_slack` times the tolerance, and hardly bounds the largest."""

    def __init__(self, mean_slack: float) -> None:
        self.slack = Norms(max(mean_slack, 100.0), mean_slack, 1.0)


def _padded(source: PatchedTT, periods: Mapping[str, int]) -> PatchedTT:
    """The source with zeros up to the `periods`: every patch fixes the new leading bits at 0."""
    grid = source.grid
    added = {name: n.bit_length() - 1 - grid.counts[name] for name, n in periods.items()}
    sites = []
    for site in grid.sites:
        run = [tuple((name, k + added[name]) for name, k in site)]
        for name in (name for name, k in site if k == 0):
            new: list[tuple[Digit, ...]] = [((name, k),) for k in range(added[name])]
            run = run + new[::-1] if digit_direction(grid, name) < 0 else new + run
        sites += run
    zeros = {(name, k): 0 for name in added for k in range(added[name])}
    patches = [
        Patch(Projector(zeros | {(n, k + added[n]): v for (n, k), v in projector.items()}), cores)
        for projector, cores in source.patches
    ]
    variables = [Integers(name, (2,) * (grid.counts[name] + added[name])) for name in grid.names]
    return with_patches(source, patches, grid=DigitGrid(variables, tuple(sites)))


def _unpadded(source: PatchedTT, grid: DigitGrid) -> PatchedTT:
    """The first positions of a padded function, on the variables of a `grid`."""
    added = {name: source.grid.counts[name] - count for name, count in grid.counts.items()}
    zeros = {(name, k): 0 for name in added for k in range(added[name])}
    patches = []
    for patch in source.patches:
        if compatible(patch.projector, zeros):
            region, cores = restrict(source.grid, patch, zeros)
            fixed = {(n, k - added[n]): v for (n, k), v in region.items() if k >= added[n]}
            patches.append(Patch(Projector(fixed), cores))
    sites = (tuple((n, k - added[n]) for n, k in s if k >= added[n]) for s in source.grid.sites)
    return with_patches(source, patches, grid=grid.with_sites(tuple(filter(None, sites))))
