"""Patched interpolation from start to end: survey, refine, check across faces, hold the mean."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._cross.cross import LARGEST_DENSE
from .._cross.sampler import Sampler, Samples, joined, least_scale
from .._cross.survey import even_part, irreproducibility, survey
from .._grid.codes import Codes
from .._grid.projector import Projector
from .._patches.patch import Patch
from .._running.limits import SizeLimits, Stop, TooLarge
from .._running.schedule import Execution
from .._running.task import Task
from . import failures
from .attempt import DENSE_SIZE, Attempt
from .finding import Heritage, divided
from .mean_bound import MeanError, hold_mean
from .orbits import Orbits
from .resume import check_function
from .run import Run

_log = logging.getLogger("patchtt")

# A function that takes longer for a point is not evaluated on a whole grid just to be sure.
_CHEAP_SECONDS = 2e-6


class Interpolated(NamedTuple):
    patches: list[Patch]
    #: The worse of the largest and the mean error, as an rtol.
    error: float = math.inf
    failure: str | None = None
    doubt: str | None = None


def run_interpolation(
    attempt: Attempt, pivots: Codes, limits: SizeLimits, execution: Execution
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
            return Interpolated([], failure=failures.too_small(sampler.scale))
        is_cheap = not function.memory and function.seconds_per_point < _CHEAP_SECONDS
        attempt = replace(attempt, every_point=is_cheap and sampler.chain.size <= LARGEST_DENSE)
        change = irreproducibility(sampler, surveys[-1])
        if change > max(attempt.tolerance.at(sampler.scale), 100 * sampler.noise):
            return Interpolated([], failure=failures.irreproducible(change))
        even = len(even_part(surveys[-1], attempt.search).values)
        claimed.confirm(sampler, surveys[-1], attempt.tolerance, even)
        if execution.checkpoint and len(surveys) == 1:
            check_function(execution.checkpoint, sampler, surveys[0], attempt.tolerance)
        run = Run(attempt, limits, execution, sampler.scale)
        mean = _refined(run, surveys)
        if run.peak is None:
            break
        _log.info("starting again, since f reaches %.3g and not %.3g", run.scale, sampler.scale)
        pivots = run.peak
    if failure := failures.explain(run, surveys[-1]):
        return Interpolated(run.patches, failure=failure)
    if not run.scale:
        every_point = attempt.every_point or sampler.chain.size <= DENSE_SIZE
        return Interpolated([], 0.0, doubt=failures.all_zero(every_point))
    return Interpolated(run.patches, max(run.error / run.scale, mean.error), doubt=mean.doubt)


def _refined(run: Run, surveys: list[Samples]) -> MeanError:
    """The run notes why it stopped, if it did."""
    try:
        heritage, digits = Heritage(joined(surveys), run.scale), run.attempt.orbits.first_split()
        roots = divided(run.attempt.grid, Task(Projector(), heritage), digits)
        run.refine(roots, run.execution.progbar)
        if run.attempt.max_bond == "auto":
            run.rejoin()
        run.audit()
        return hold_mean(run, even_part(surveys[-1], run.attempt.search))
    except TooLarge as limit:
        run.failure = limit
    except Stop:
        pass
    return MeanError(math.inf)
