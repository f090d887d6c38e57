"""Patched interpolation from start to end: survey, refine, check across faces, hold the mean.

The mean bound under the weights of `Nodes`.

Those of a Gauss-Laguerre rule lie where a growing function is far below its largest value.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._grid.codes import Codes
from .._grid.projector import Projector, build_tree
from .._linalg.norms import MEAN_SLACK
from .._patches.patch import Patch
from .._patches.values import patch_values_at
from .._refine.loop import SizeLimits, Stop, TooLarge
from .._refine.schedule import Execution, Task
from .._sampling.points import plain_and_weighted
from .._sampling.sampler import Sampler, Samples, concatenate_samples, least_scale
from .._search.ascent import irreproducibility, survey, uniform_part
from .._tci.tci import LARGEST_DENSE
from . import messages
from .checkpointing import check_function
from .mean_bound import MeanError, hold_mean
from .orbits import Orbits
from .patch_interpolator import DENSE_SIZE, PatchInterpolator
from .tasks import WarmStart, divided
from .tiling import Tiling

_log = logging.getLogger("patchtt")

# A function that takes longer for a point is not evaluated on a whole grid just to be sure.
_CHEAP_SECONDS = 2e-6


class Interpolated(NamedTuple):
    patches: list[Patch]
    #: The worse of the largest and the mean error, as an rtol.
    error: float = math.inf
    failure: str | None = None
    warning: str | None = None


def pqtci(
    attempt: PatchInterpolator, pivots: Codes, limits: SizeLimits, execution: Execution
) -> Interpolated:
    """Survey the grid and refine; start again whenever the largest value was badly underrated."""
    function = attempt.function
    sampler, rng = Sampler(function, attempt.grid, {}), np.random.default_rng(attempt.seed)
    surveys, claimed = list[Samples](), attempt.orbits
    if not attempt.max_bond or not claimed.can_split(attempt.order.steps):
        attempt = replace(attempt, orbits=Orbits(attempt.grid))
    while True:
        surveys.append(survey(sampler, pivots, attempt.search, rng))
        rtol, atol, _ = attempt.tolerance
        if atol < sampler.scale < least_scale(rtol) and sampler.chain.size > LARGEST_DENSE:
            return Interpolated([], failure=messages.too_small(sampler.scale))
        is_cheap = not function.memory and function.seconds_per_point < _CHEAP_SECONDS
        attempt = replace(attempt, every_point=is_cheap and sampler.chain.size <= LARGEST_DENSE)
        change = irreproducibility(sampler, surveys[-1])
        if change > max(attempt.tolerance.at(sampler.scale), 100 * sampler.noise):
            return Interpolated([], failure=messages.irreproducible(change))
        even = len(uniform_part(surveys[-1], attempt.search).values)
        claimed.confirm(sampler, surveys[-1], attempt.tolerance, even)
        if execution.checkpoint and len(surveys) == 1:
            check_function(execution.checkpoint, sampler, surveys[0], attempt.tolerance)
        run = Tiling(attempt, limits, execution, sampler.scale)
        mean = _refined(run, surveys)
        if run.peak is None:
            break
        _log.info("starting again, since f reaches %.3g and not %.3g", run.scale, sampler.scale)
        pivots = run.peak
    if failure := messages.explain(run, surveys[-1]):
        return Interpolated(run.patches, failure=failure)
    if not run.scale:
        every_point = attempt.every_point or sampler.chain.size <= DENSE_SIZE
        return Interpolated([], 0.0, warning=messages.all_zero(every_point))
    return Interpolated(run.patches, max(run.error / run.scale, mean.error), warning=mean.warning)


def _refined(run: Tiling, surveys: list[Samples]) -> MeanError:
    """The run notes why it stopped, if it did."""
    try:
        heritage, digits = (
            WarmStart(concatenate_samples(surveys), run.scale),
            run.attempt.orbits.first_split(),
        )
        roots = divided(run.attempt.grid, Task(Projector(), heritage), digits)
        run.refine(roots, run.execution.progbar)
        if run.attempt.max_bond == "auto":
            run.rejoin()
        run.audit()
        return hold_mean(run, uniform_part(surveys[-1], run.attempt.search))
    except TooLarge as limit:
        run.failure = limit
    except Stop:
        pass
    return MeanError(math.inf)


_TRIES, _MARGIN, _TIGHTEST = 3, 0.5, 4e-15


def pqtci_with_weights(
    attempt: PatchInterpolator, pivots: Codes, limits: SizeLimits, execution: Execution
) -> tuple[Interpolated, float]:
    """A run whose weighted mean error is within its bound too, and the rtol that this took."""
    run, (asked, atol, _) = pqtci(attempt, pivots, limits, execution), attempt.tolerance
    if run.failure or not asked or not (points := plain_and_weighted(attempt.grid)):
        return run, asked
    grid, rtol = attempt.grid, asked
    codes, exact = Sampler(attempt.function, grid, {}).points(points[1])
    allowed = max(MEAN_SLACK * asked * abs(exact).mean(), atol)
    for number in range(_TRIES + 1):
        tree = build_tree(grid, [patch.projector for patch in run.patches])
        error = abs(patch_values_at(grid, run.patches, tree, codes, np.zeros(1)) - exact).mean()
        if error <= _MARGIN * allowed or not allowed:
            return run, rtol
        tighter = max(min(rtol, run.error or rtol) * allowed / error / 10, _TIGHTEST)
        if number == _TRIES or tighter >= rtol:
            break
        own = replace(attempt, tolerance=attempt.tolerance._replace(rtol=tighter))
        if (again := pqtci(own, pivots, limits, execution)).failure:
            break
        run, rtol = again._replace(warning=run.warning), tighter
    if error <= allowed:
        return run, rtol
    doubt = (
        f"an integral may be off by {error / abs(exact).mean():.1g} of that of abs(f), since the "
        "weights of the nodes lie where f is far below its largest value. Multiply f by the weight "
        "function, and divide the weights by it."
    )
    return run._replace(error=max(run.error, float(asked * error / allowed)), warning=doubt), rtol
