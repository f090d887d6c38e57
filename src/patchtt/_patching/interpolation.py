"""One run of patched interpolation: survey, refine, and keep the tolerance global."""

from dataclasses import dataclass, field

import numpy as np

from .._cross.cross import Status
from .._cross.sampler import Sampler, Samples, joined
from .._cross.survey import irreproducibility, survey
from .._grid.codes import Codes
from .._grid.projector import Projector
from .patch import Patch
from .pqtci import Attempt, Finding, Heritage
from .refine import Outcome, SizeLimits, Task, TooLarge, refine

# Patches made for a tolerance this many times too tight are not worth keeping.
_RESTART_FACTOR = 4


class _Stop(Exception):
    """Ends a refinement early; the run says why."""


@dataclass
class Run:
    """What a refinement has found so far."""

    attempt: Attempt
    #: The largest modulus seen, and the largest error of an accepted region.
    scale: float
    error: float = 0.0
    patches: list[Patch] = field(default_factory=list)
    failure: str | None = None
    #: A value so large that the refinement should start again.
    peak: Codes | None = None
    #: The tolerance at the root, which all regions inherit.
    assumed: float | None = None

    def collect(self, outcome: Outcome[Heritage, Finding]) -> None:
        finding = outcome.note
        self.scale = max(self.scale, finding.scale)
        allowed = self.attempt.tolerance.at(finding.scale)
        if self.assumed is None:
            self.assumed = allowed
        if allowed > _RESTART_FACTOR * self.assumed:
            self.peak = finding.peak
            raise _Stop
        if finding.status is Status.CONVERGED:
            self.error = max(self.error, finding.error)
            self.patches += [outcome.patch] if outcome.patch else []
        elif not outcome.children:
            self.failure = _explain(finding, self.attempt)
            raise _Stop


def run_interpolation(attempt: Attempt, pivots: Codes, limits: SizeLimits, progbar: bool) -> Run:
    """Survey the grid and refine; start again whenever the largest value was badly underrated."""
    sampler = Sampler(attempt.function, attempt.grid, {})
    rng = np.random.default_rng(attempt.seed)
    surveys: list[Samples] = []
    while True:
        surveys.append(survey(sampler, pivots, rng))
        run = Run(attempt, sampler.scale)
        change = irreproducibility(sampler, surveys[-1])
        if change > max(attempt.tolerance.at(sampler.scale), 100 * sampler.noise):
            run.failure = _IRREPRODUCIBLE.format(change=change)
            return run
        root = Task(Projector(), Heritage(joined(surveys), sampler.scale))
        try:
            refine(attempt.grid, [root], attempt, run.collect, limits, progbar=progbar)
        except TooLarge as limit:
            run.failure = _TOO_LARGE.format(limit=limit)
        except _Stop:
            pass
        if run.peak is None:
            return run
        pivots = run.peak


_TOO_LARGE = (
    "{limit}. If f has noise or no structure at this accuracy, loosen rtol or atol, or use fewer "
    "bits. Otherwise try another layout or a larger max_bond, or raise that limit."
)
_IRREPRODUCIBLE = (
    "two calls of f differ by {change:.2g} at the same point, which is more than the tolerance. "
    "If f has random noise, set atol above it. If f mixes the points of a batch, as x / x.max() "
    "or numpy.cumsum do, make it element-wise."
)


def _explain(finding: Finding, attempt: Attempt) -> str:
    """Why a region that cannot be split was not accepted."""
    if finding.status is Status.REACHED_CAP:
        limit = f"one train needs blocks of more than max_params={attempt.max_entries:,} entries"
        return _TOO_LARGE.format(limit=limit)
    reached = f"the relative error stays at {finding.error / finding.scale:.1e}"
    if finding.status is Status.IMPRECISE:
        precision = attempt.function.precision
        return (
            f"{reached}, the limit of {precision.dtype} precision. Loosen rtol or atol"
            f"{', or compute f in float64' if precision.bits < 64 else ''}."
        )
    return f"{reached}. Loosen rtol or atol, or give max_bond a number so that regions can split."
