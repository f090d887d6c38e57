"""What to tell a user whose interpolation falls short, and what to try."""

import math

import numpy as np

from .._linalg.norms import MEAN_SLACK
from .._refine.loop import TooLarge
from .._sampling.points import uniform_points
from .._sampling.sampler import Sampler, Samples
from .._search.ascent import errors_of_zero
from .._tci.noise import ABOVE_NOISE, noise_at
from .._tci.tci import TCIStatus
from .tasks import RegionReport
from .tiling import Tiling

_TOO_LARGE = (
    "{limit}. If f has noise or no structure at this accuracy, loosen rtol or atol, or use fewer "
    "bits. Otherwise try another layout or a larger max_bond, or raise that limit."
)
# Noise is measured at so many of the largest samples and in the last region split, and elsewhere.
_LARGEST, _OTHERS = 8, 32
# Noise that needs a tolerance above this is not worth the name.
_NO_STRUCTURE = 0.1


def irreproducible(change: float) -> str:
    return (
        f"two calls of f differ by {change:.2g} at the same point, which is more than the "
        "tolerance. If f has random noise, set atol above it. If f mixes the points of a batch, as "
        "x / x.max() or numpy.cumsum do, make it element-wise."
    )


def too_small(largest: float) -> str:
    return (
        f"the largest sample of f is {largest:.2g}, where double precision has too few digits. "
        "Multiply f by a constant, or pass a point on its peak in pivots."
    )


def all_zero(every_point: bool) -> str:
    if every_point:
        return "every sample of f was zero, and so is the result. Each point of the grid was tried."
    return (
        "every sample of f was zero, and so is the result. If f has a narrow peak, pass a point on "
        "it in pivots, or raise search."
    )


def explain(run: Tiling, survey: Samples) -> str | None:
    """Why a run stopped, if it did."""
    attempt, failure = run.attempt, run.failure
    if failure is None:
        return None
    if isinstance(failure, RegionReport) and failure.status is TCIStatus.RANDOM:
        return irreproducible(failure.error)
    noise = _noise(run, survey)
    if isinstance(failure, RegionReport) and failure.status is TCIStatus.NOISY:
        room = f"max_params={run.limits.max_params:,} and "
        room += f"max_patches={run.limits.max_patches:,}" if attempt.max_bond else "one train"
        advice = _about_noise(max(noise, failure.error), run.scale)
        return f"noise above the tolerance does not fit in {room}. {advice}"
    advice = f" {_about_noise(noise, run.scale)}" * (
        ABOVE_NOISE * noise > attempt.tolerance.at(run.scale)
    )
    if isinstance(failure, TooLarge):
        return _TOO_LARGE.format(limit=failure) + advice
    if failure.status is TCIStatus.REACHED_CAP:
        return _TOO_LARGE.format(limit=_one_train(run)) + advice
    reached = f"the relative error stays at {failure.error / failure.scale:.1e}"
    if failure.status is TCIStatus.IMPRECISE:
        precision = attempt.function.precision
        return (
            f"{reached}, the limit of {precision.dtype} precision. Loosen rtol or atol"
            f"{', or compute f in float64' if precision.bits < 64 else ''}.{advice}"
        )
    return (
        f"{reached}. Loosen rtol or atol, or give max_bond a number so that regions can split."
        f"{advice}"
    )


def about_the_mean(run: Tiling, error: float, cause: RegionReport | TooLarge | None) -> str:
    """For a result that misses the mean bound. The error is as an rtol."""
    return (
        f"the largest error is within the tolerance, but the mean error is about "
        f"{MEAN_SLACK * error:.1g} of the mean of abs(f), and an integral may be off by as much: "
        f"{_obstacle(run, cause)}. This would be within the bound of "
        f"rtol={_rounded_up(2 * error):.0e}."
    )


def about_a_line(run: Tiling, cause: RegionReport | TooLarge) -> str:
    return (
        "the largest error is within the tolerance, but the mean error and an integral may not be, "
        f"since f has a thin feature below that tolerance: {_obstacle(run, cause)}."
    )


def _obstacle(run: Tiling, cause: RegionReport | TooLarge | None) -> str:
    grants = (leaf.finding.grant for leaf in run.leaves.values())
    if isinstance(cause, TooLarge):
        return f"to resolve the background of its peak, {cause}"
    if isinstance(cause, RegionReport) and cause.status is TCIStatus.REACHED_CAP:
        return f"to resolve the background of its peak, {_one_train(run)}"
    if run.attempt.max_bond or any(grant and grant.is_at_noise for grant in grants):
        return "the noise of f hides the background of its peak"
    return "one train cannot resolve the background of so tall a peak, but max_bond='auto' can"


def _one_train(run: Tiling) -> str:
    return f"one train needs blocks of more than max_params={run.attempt.max_entries:,} entries"


def _noise(run: Tiling, survey: Samples) -> float:
    sampler = Sampler(run.attempt.function, run.attempt.grid, {}, run.scale)
    largest = errors_of_zero(survey).worst(_LARGEST).samples
    rng, last = (
        np.random.default_rng(0),
        Sampler(sampler.function, run.attempt.grid, run.last_split),
    )
    stuck = uniform_points(last.chain, _LARGEST, rng) + last.origin
    points = np.hstack([largest.codes, survey.codes[:, -_OTHERS:], stuck])
    level = run.attempt.tolerance.at(run.scale) / ABOVE_NOISE
    return max(noise_at(sampler, points, level, rng), sampler.noise)


def _about_noise(noise: float, scale: float) -> str:
    rtol = _rounded_up(ABOVE_NOISE * noise / scale)
    level = f"f has noise of about {noise:.1g}, which is {noise / scale:.1g} of its largest value"
    if rtol > _NO_STRUCTURE:
        return f"{level}. It has no structure to keep on this grid, however far you loosen rtol."
    return f"{level}. Compute it more accurately, or loosen rtol: use rtol={rtol:.0e} or more."


def _rounded_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit
