"""One run of patched interpolation: survey, refine, undo bad splits, and check across faces."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._cross.cross import Status
from .._cross.sampler import Sampler, Samples, joined
from .._cross.survey import irreproducibility, survey
from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._grid.projector import Projector, build_tree
from .._patches.patch import Patch
from .._patches.values import locate
from .._running.refine import NO_LIMITS, SizeLimits, Stop, TooLarge, refine
from .._running.schedule import Execution
from .._running.task import Outcome, Task
from .._train.cores import num_params
from .._train.evaluate import evaluate
from .attempt import Attempt, Finding, Heritage
from .cap import mostly_repeat
from .resume import check_function

_log = logging.getLogger("patchtt")

# Patches made for a tolerance this many times too tight are not worth keeping.
_RESTART_FACTOR = 4
# A patch that was checked in full may come this near to the tolerance.
_AUDIT_MARGIN = 0.96


class _Leaf(NamedTuple):
    """An accepted region."""

    finding: Finding
    #: None if it is zero.
    patch: Patch | None

    @property
    def params(self) -> int:
        return num_params(self.patch.cores) if self.patch else 0


@dataclass
class Run:
    """What a refinement has found so far."""

    attempt: Attempt
    limits: SizeLimits
    execution: Execution
    #: The largest modulus seen.
    scale: float
    failure: str | None = None
    #: A value so large that the refinement should start again.
    peak: Codes | None = None
    #: The tolerance at the root, which all regions inherit.
    _assumed: float | None = None
    _leaves: dict[Projector, _Leaf] = field(default_factory=dict)
    #: The children of each region that was split, parents before children.
    _families: dict[Projector, list[Projector]] = field(default_factory=dict)

    @property
    def patches(self) -> list[Patch]:
        return [leaf.patch for leaf in self._leaves.values() if leaf.patch]

    @property
    def error(self) -> float:
        """The largest error found in an accepted region."""
        return max(leaf.finding.error for leaf in self._leaves.values())

    def refine(self, roots: Sequence[Task[Heritage]], progbar: bool = False) -> None:
        """Interpolate some regions that have no leaf."""
        taken = SizeLimits(self._params_of(self._leaves), len(self.patches))
        self._round(roots, self._collect, self.limits, progbar=progbar, taken=taken)

    def _round(
        self,
        roots: Sequence[Task[Heritage]],
        collect: Callable[[Outcome[Heritage, Finding]], None],
        limits: SizeLimits,
        *,
        progbar: bool = False,
        taken: SizeLimits | None = None,
    ) -> None:
        """Every attempt starts from the function as it is now, whenever it runs."""
        function = self.attempt.function

        def counted(outcome: Outcome[Heritage, Finding]) -> None:
            function.absorb(outcome.note.usage)
            collect(outcome)

        def discard(outcome: Outcome[Heritage, Finding]) -> None:
            function.evaluations += outcome.note.usage.evaluations

        attempt = replace(self.attempt, function=function.fork())
        execution = self.execution._replace(progbar=progbar)
        refine(
            attempt.grid, roots, attempt, counted, limits, execution, taken=taken, discard=discard
        )

    def _collect(self, outcome: Outcome[Heritage, Finding]) -> None:
        finding = outcome.note
        self._note_scale(finding.scale, finding.peak)
        if finding.status is Status.CONVERGED:
            self._leaves[finding.projector] = _Leaf(finding, outcome.patch)
        elif outcome.children:
            self._families[finding.projector] = [child.projector for child in outcome.children]
        else:
            self.failure = _explain(finding, self.attempt)
            raise Stop

    def _note_scale(self, scale: float, peak: Codes | None) -> None:
        self.scale = max(self.scale, scale)
        allowed = self.attempt.tolerance.at(scale)
        if self._assumed is None:
            self._assumed = allowed
        if allowed > _RESTART_FACTOR * self._assumed and peak is not None:
            self.peak = peak
            raise Stop

    def rejoin(self) -> None:
        """Try again as one patch each family that looks larger than its parent would have been."""
        untried = dict(self._families)
        while ready := [p for p, own in untried.items() if all(c in self._leaves for c in own)]:
            tasks = [self._as_one(parent, untried.pop(parent)) for parent in ready]
            self._round([task for task in tasks if task], self._keep_if_smaller, NO_LIMITS)

    def _as_one(self, parent: Projector, children: Sequence[Projector]) -> Task[Heritage] | None:
        leaves = [self._leaves[child] for child in children]
        if not mostly_repeat(self.attempt.grid, [one.patch.cores for one in leaves if one.patch]):
            return None
        known = joined([leaf.finding.seen for leaf in leaves])
        return Task(parent, Heritage(known, self.scale, self._params_of(children)))

    def _params_of(self, regions: Iterable[Projector]) -> int:
        return sum(self._leaves[region].params for region in regions)

    def _keep_if_smaller(self, outcome: Outcome[Heritage, Finding]) -> None:
        children = self._families[outcome.note.projector]
        if outcome.patch and num_params(outcome.patch.cores) < self._params_of(children):
            self._collect(outcome)
            for child in children:
                del self._leaves[child]

    def audit(self) -> None:
        """Check each region where a neighbour has structure, and redo those that fail."""
        sampler = Sampler(self.attempt.function, self.attempt.grid, {}, self.scale)
        settled: set[Projector] = set()
        while True:
            new = [leaf.finding.across for p, leaf in self._leaves.items() if p not in settled]
            codes = np.hstack(new)
            if not codes.shape[1]:
                return
            samples = sampler.points(codes)
            self._note_scale(sampler.scale, sampler.peak)
            failed = self._failing(samples)
            if not failed:
                return
            _log.info("%d regions fail beside a neighbour, and are made again", len(failed))
            for task in failed:
                del self._leaves[task.projector]
            settled = set(self._leaves)
            self.refine(failed)

    def _failing(self, samples: Samples) -> list[Task[Heritage]]:
        """A new task for each leaf that is wrong at one of the samples. The others note them."""
        grid, regions, tasks = self.attempt.grid, list(self._leaves), []
        for number, points in locate(grid, regions, build_tree(grid, regions), samples.codes):
            region, own = regions[number], samples.take(points)
            finding, patch = self._leaves[region]
            indices = chain_of(grid, region).indices(own.codes)
            error = float(abs(own.values - (evaluate(patch.cores, indices) if patch else 0)).max())
            finding = finding._replace(
                seen=joined([finding.seen, own]), error=max(finding.error, error)
            )
            self._leaves[region] = _Leaf(finding, patch)
            if error > _AUDIT_MARGIN * self.attempt.tolerance.at(self.scale):
                tasks.append(Task(region, Heritage(finding.seen, self.scale)))
        return tasks


def run_interpolation(
    attempt: Attempt, pivots: Codes, limits: SizeLimits, execution: Execution
) -> Run:
    """Survey the grid and refine; start again whenever the largest value was badly underrated."""
    sampler = Sampler(attempt.function, attempt.grid, {})
    rng = np.random.default_rng(attempt.seed)
    surveys: list[Samples] = []
    while True:
        surveys.append(survey(sampler, pivots, attempt.search, rng))
        run = Run(attempt, limits, execution, sampler.scale)
        change = irreproducibility(sampler, surveys[-1])
        if change > max(attempt.tolerance.at(sampler.scale), 100 * sampler.noise):
            run.failure = _IRREPRODUCIBLE.format(change=change)
            return run
        if execution.checkpoint and len(surveys) == 1:
            check_function(execution.checkpoint, sampler, surveys[0], attempt.tolerance)
        try:
            root = Task(Projector(), Heritage(joined(surveys), sampler.scale))
            run.refine([root], execution.progbar)
            if attempt.max_bond == "auto":
                run.rejoin()
            run.audit()
        except TooLarge as limit:
            run.failure = _TOO_LARGE.format(limit=limit)
        except Stop:
            pass
        if run.peak is None:
            return run
        _log.info("starting again, since f reaches %.3g and not %.3g", run.scale, sampler.scale)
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
