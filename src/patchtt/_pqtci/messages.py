"""What to tell a user whose interpolation falls short, and what to try.

Failures come first and warnings after them. A failure is often due to noise, so its level is
measured here, in order to name a tolerance that would work.
"""

import math

import numpy as np

from .._grid.projector import Projector
from .._linalg.norms import MEAN_SLACK
from .._refine.loop import TooLarge
from .._sampling.points import uniform_points
from .._sampling.sampler import Samples
from .._search.ascent import errors_of_zero
from .._tci.noise import ABOVE_NOISE, noise_at
from .._tci.tci import TCIStatus
from .tasks import RegionReport
from .tiling import Failure, Tiling

_TOO_LARGE = (
    "{limit}. If f has noise or no structure at this accuracy, loosen rtol or atol, or use fewer "
    "bits. Otherwise try another layout or a larger max_bond, or raise that limit."
)
_NOISE_SUSPECTS = 8  # Noise is measured at this many large samples, and in the last region split,
_NOISE_ELSEWHERE = 32  # and at this many random points.
_MAX_USEFUL_RTOL = 0.1  # A function whose noise needs a looser tolerance has no structure to keep.


def irreproducible(change: float) -> str:
    """The failure for a function whose values differ by `change` from call to call."""
    return (
        f"two calls of f differ by {change:.2g} at the same point, which is more than the "
        "tolerance. If f has random noise, set atol above it. If f mixes the points of a batch, as "
        "x / x.max() or numpy.cumsum do, make it element-wise."
    )


def too_small(largest: float) -> str:
    """The failure for a function whose `largest` sample is close to underflow."""
    return (
        f"the largest sample of f is {largest:.2g}, where double precision has too few digits. "
        "Multiply f by a constant, or pass a point on its peak in pivots."
    )


def explain_failure(tiling: Tiling, survey: Samples) -> str | None:
    """Why a run stopped, if it did. The `survey` supplies points at which to measure noise."""
    interpolator, failure = tiling.interpolator, tiling.failure
    if failure is None:
        return None
    if isinstance(failure, RegionReport) and failure.status is TCIStatus.RANDOM:
        return irreproducible(failure.error)
    noise = _measure_noise(tiling, survey)
    if isinstance(failure, RegionReport) and failure.status is TCIStatus.NOISY:
        max_params, max_patches = tiling.limits
        patches = f"max_patches={max_patches:,}" if interpolator.max_bond else "one train"
        return (
            f"noise above the tolerance does not fit in max_params={max_params:,} and {patches}. "
            + _noise_advice(max(noise, failure.error), tiling.scale)
        )
    if limit := _limit_reached(tiling, failure):
        message = _TOO_LARGE.format(limit=limit)
    else:
        assert isinstance(failure, RegionReport)
        message = _stagnation(failure, interpolator.function.precision)
    if ABOVE_NOISE * noise > interpolator.tolerance.at(tiling.scale):
        message += " " + _noise_advice(noise, tiling.scale)
    return message


def _limit_reached(tiling: Tiling, failure: Failure | None) -> str | None:
    """The limit on size that caused a failure, if one did."""
    if isinstance(failure, TooLarge):
        return str(failure)
    if failure and failure.status is TCIStatus.REACHED_CAP:
        entries = tiling.interpolator.max_entries
        too_large = f"one train needs blocks of more than max_params={entries:,} entries"
        return failure.excess or too_large
    return None


def _stagnation(report: RegionReport, precision: "np.finfo[np.floating]") -> str:
    """The failure for a region whose error no longer falls."""
    reached = f"the relative error stays at {report.error / report.scale:.1e}"
    if report.status is not TCIStatus.IMPRECISE:
        return (
            f"{reached}. Loosen rtol or atol, or give max_bond a number so that regions can split."
        )
    remedy = ", or compute f in float64" if precision.bits < 64 else ""
    return f"{reached}, the limit of {precision.dtype} precision. Loosen rtol or atol{remedy}."


def _measure_noise(tiling: Tiling, survey: Samples) -> float:
    """The absolute noise of the function, which is at least its rounding error."""
    rng = np.random.default_rng(0)
    whole_grid, last_split = tiling.sampler_on(Projector()), tiling.sampler_on(tiling.last_split)
    largest = errors_of_zero(survey).worst(_NOISE_SUSPECTS).samples.codes
    in_last_split = uniform_points(last_split.chain, _NOISE_SUSPECTS, rng) + last_split.origin
    points = np.hstack([largest, survey.codes[:, -_NOISE_ELSEWHERE:], in_last_split])
    level = tiling.interpolator.tolerance.at(tiling.scale) / ABOVE_NOISE
    return max(noise_at(whole_grid, points, level, rng), whole_grid.noise)


def _noise_advice(noise: float, scale: float) -> str:
    rtol = _round_up_to_one_digit(ABOVE_NOISE * noise / scale)
    level = f"f has noise of about {noise:.1g}, which is {noise / scale:.1g} of its largest value"
    if rtol > _MAX_USEFUL_RTOL:
        return f"{level}. It has no structure to keep on this grid, however far you loosen rtol."
    return f"{level}. Compute it more accurately, or loosen rtol: use rtol={rtol:.0e} or more."


def all_zero(every_point: bool) -> str:
    """The warning for a result of zero, which is certain only if `every_point` was sampled."""
    if every_point:
        return "every sample of f was zero, and so is the result. Each point of the grid was tried."
    return (
        "every sample of f was zero, and so is the result. If f has a narrow peak, pass a point on "
        "it in pivots, or raise search."
    )


def mean_missed(tiling: Tiling, reached: float, failure: Failure | None) -> str:
    """The warning for a result that meets the mean bound only for the rtol `reached`."""
    return (
        f"the largest error is within the tolerance, but the mean error is about "
        f"{MEAN_SLACK * reached:.1g} of the mean of abs(f), and an integral may be off by as much: "
        f"{_obstacle(tiling, failure)}. This would be within the bound of "
        f"rtol={_round_up_to_one_digit(2 * reached):.0e}."
    )


def thin_line_missed(tiling: Tiling, failure: Failure) -> str:
    """The warning for a line below the tolerance, which a `failure` has left unresolved."""
    return (
        "the largest error is within the tolerance, but the mean error and an integral may not be, "
        f"since f has a thin feature below that tolerance: {_obstacle(tiling, failure)}."
    )


def weighted_mean_missed(relative_error: float) -> str:
    """The warning for a result that misses the mean bound under the weights of `Nodes`."""
    return (
        f"an integral may be off by {relative_error:.1g} of that of abs(f), since the "
        "weights of the nodes lie where f is far below its largest value. Multiply f by the weight "
        "function, and divide the weights by it."
    )


def _obstacle(tiling: Tiling, failure: Failure | None) -> str:
    """What kept the mean error from falling further."""
    if limit := _limit_reached(tiling, failure):
        return f"to resolve the background of its peak, {limit}"
    tolerances = (leaf.report.local_tolerance for leaf in tiling.leaves.values())
    if tiling.interpolator.max_bond or any(local and local.is_at_noise for local in tolerances):
        return "the noise of f hides the background of its peak"
    return "one train cannot resolve the background of so tall a peak, but max_bond='auto' can"


def _round_up_to_one_digit(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit
