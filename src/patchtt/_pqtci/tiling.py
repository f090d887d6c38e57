"""The regions of one interpolation: refine, undo bad splits, and check across faces."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._grid.chain import chain_of
from .._grid.codes import Codes
from .._grid.projector import Projector, build_tree, split
from .._patches.layout import patch_image
from .._patches.patch import Patch
from .._patches.values import locate
from .._refine.loop import NO_LIMITS, SizeLimits, Stop, TooLarge, refine
from .._refine.schedule import Execution, Outcome, Task
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import PointErrors, errors_at, errors_of_zero, spot_check_samples
from .._tci.tci import TCIStatus
from .._tt.cores import num_params
from .auto_cap import mostly_repeat
from .patch_interpolator import PatchInterpolator
from .tasks import RegionReport, WarmStart

_log = logging.getLogger("patchtt")

# Patches made for a tolerance this many times too tight are not worth keeping.
_RESTART_FACTOR = 4
# A patch that was checked in full may come this near to the tolerance.
_AUDIT_MARGIN = 0.96


class Leaf(NamedTuple):
    """An accepted region."""

    finding: RegionReport
    #: None if it is zero.
    patch: Patch | None

    @property
    def params(self) -> int:
        return num_params(self.patch.cores) if self.patch else 0


@dataclass
class Tiling:
    """What a refinement has found so far."""

    attempt: PatchInterpolator
    limits: SizeLimits
    execution: Execution
    #: The largest modulus seen.
    scale: float
    #: The region that could be neither accepted nor split, or the limit that was reached.
    failure: RegionReport | TooLarge | None = None
    leaves: dict[Projector, Leaf] = field(default_factory=dict)
    #: A value so large that the refinement should start again.
    peak: Codes | None = None
    #: The tolerance at the root, which all regions inherit.
    _assumed: float | None = None
    #: The region that was split last.
    last_split: Projector = field(default_factory=Projector)
    #: The children of each region that was split, parents before children.
    _families: dict[Projector, list[Projector]] = field(default_factory=dict)

    @property
    def patches(self) -> list[Patch]:
        return [leaf.patch for leaf in self.leaves.values() if leaf.patch]

    @property
    def error(self) -> float:
        """The largest error found in an accepted region."""
        return max(leaf.finding.error for leaf in self.leaves.values())

    def refine(self, roots: Sequence[Task[WarmStart]], progbar: bool = False) -> None:
        """Interpolate some regions that have no leaf."""
        taken = SizeLimits(self._params_of(self.leaves), len(self.patches))
        orbits, before = self.attempt.orbits, set(self.leaves)
        self._round(orbits.firsts(roots), self._collect, self.limits, progbar=progbar, taken=taken)
        if orbits:
            self.limits.check(self._params_of(self.leaves), len(self.patches))
            new = (leaf.finding.seen for p, leaf in self.leaves.items() if p not in before)
            self._confirm_symmetries(concatenate_samples(list(map(spot_check_samples, new))))

    def _confirm_symmetries(self, samples: Samples) -> None:
        sampler = Sampler(self.attempt.function, self.attempt.grid, {}, self.scale)
        self.attempt.orbits.confirm(sampler, samples, self.attempt.tolerance)

    def _accept(self, finding: RegionReport, patch: Patch | None) -> None:
        """A region and its images, whose neighbours are checked with those of the region."""
        grid, orbits = self.attempt.grid, self.attempt.orbits
        self.leaves[finding.projector] = Leaf(finding, patch)
        for region, motion in list(orbits.of(finding.projector).items())[1:]:
            seen = orbits.moved(finding.seen, motion)
            own = finding._replace(projector=region, seen=seen, across=seen.codes[:, :0])
            self.leaves[region] = Leaf(
                own, patch and Patch(region, patch_image(grid, patch, motion).cores)
            )

    def _forget(self, regions: Iterable[Projector]) -> None:
        for region in regions:
            for own in self.attempt.orbits.of(region):
                self.leaves.pop(own, None)

    def _round(
        self,
        roots: Sequence[Task[WarmStart]],
        collect: Callable[[Outcome[WarmStart, RegionReport]], None],
        limits: SizeLimits,
        *,
        progbar: bool = False,
        taken: SizeLimits | None = None,
    ) -> None:
        """Every attempt starts from the function as it is now, whenever it runs."""
        function = self.attempt.function

        def counted(outcome: Outcome[WarmStart, RegionReport]) -> None:
            function.absorb(outcome.note.usage)
            collect(outcome)

        def discard(outcome: Outcome[WarmStart, RegionReport]) -> None:
            function.evaluations += outcome.note.usage.evaluations

        attempt = replace(self.attempt, function=function.fork())
        execution = self.execution._replace(progbar=progbar)
        refine(
            attempt.grid, roots, attempt, counted, limits, execution, taken=taken, discard=discard
        )

    def _collect(self, outcome: Outcome[WarmStart, RegionReport]) -> None:
        finding = outcome.note
        self.note_scale(finding.scale, finding.peak)
        if finding.status is TCIStatus.CONVERGED:
            self._accept(finding, outcome.patch)
        elif outcome.children:
            self.last_split = finding.projector
            parent, child = finding.projector, outcome.children[0].projector
            digits = [digit for digit in child if digit not in parent]
            self._families[parent] = split(self.attempt.grid, parent, digits)
        else:
            self.failure = finding
            raise Stop

    def note_scale(self, scale: float, peak: Codes | None) -> None:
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
        while ready := [p for p, own in untried.items() if all(c in self.leaves for c in own)]:
            tasks = [self._as_one(parent, untried.pop(parent)) for parent in ready]
            self._round([task for task in tasks if task], self._keep_if_smaller, NO_LIMITS)

    def _as_one(self, parent: Projector, children: Sequence[Projector]) -> Task[WarmStart] | None:
        leaves = [self.leaves[child] for child in children]
        if not mostly_repeat(self.attempt.grid, [one.patch.cores for one in leaves if one.patch]):
            return None
        known = concatenate_samples([leaf.finding.seen for leaf in leaves])
        return Task(parent, WarmStart(known, self.scale, self._params_of(children)))

    def _params_of(self, regions: Iterable[Projector]) -> int:
        return sum(self.leaves[region].params for region in regions)

    def _keep_if_smaller(self, outcome: Outcome[WarmStart, RegionReport]) -> None:
        children = self._families[outcome.note.projector]
        if outcome.patch and num_params(outcome.patch.cores) < self._params_of(children):
            self._collect(outcome)
            self._forget(children)

    def replace(
        self, tasks: Sequence[Task[WarmStart]], limits: SizeLimits
    ) -> RegionReport | TooLarge | None:
        """Make some leaves again. If that fails, all stays as it was, and the cause is returned."""
        leaves, usual = dict(self.leaves), self.limits
        self._forget(task.projector for task in tasks)
        settled, self.limits = set(self.leaves), limits
        try:
            self.refine(tasks, self.execution.progbar)
            self.audit(settled)
        except Stop as stop:
            if self.peak is not None:
                raise
            cause = stop if isinstance(stop, TooLarge) else self.failure
            self.leaves, self.failure = leaves, None
            return cause
        finally:
            self.limits = usual
        return None

    def audit(self, settled: Collection[Projector] = ()) -> None:
        """Check each region where a neighbour has structure, and redo those that fail.

        The neighbours of the `settled` regions have been checked for them.
        """
        sampler = Sampler(self.attempt.function, self.attempt.grid, {}, self.scale)
        while True:
            new = [leaf.finding.across for p, leaf in self.leaves.items() if p not in settled]
            codes = np.hstack(new)
            if not codes.shape[1]:
                return
            samples = sampler.points(codes)
            self.note_scale(sampler.scale, sampler.peak)
            failed = self._failing(samples)
            if not failed:
                return
            _log.info("%d regions fail beside a neighbour, and are made again", len(failed))
            self._confirm_symmetries(samples)
            self._forget(task.projector for task in failed)
            settled = set(self.leaves)
            self.refine(failed)

    def compare(self, samples: Samples) -> Iterator[tuple[Projector, PointErrors]]:
        """Each leaf that holds some of the samples, and its errors there."""
        grid, regions = self.attempt.grid, list(self.leaves)
        for number, points in locate(grid, regions, build_tree(grid, regions), samples.codes):
            region, own = regions[number], samples.take(points)
            patch = self.leaves[region].patch
            if patch:
                yield region, errors_at(chain_of(grid, region), patch.cores, own)
            else:
                yield region, errors_of_zero(own)

    def _failing(self, samples: Samples) -> list[Task[WarmStart]]:
        """A new task for each leaf that is wrong at one of the samples. The others note them."""
        tasks = []
        for region, errors in self.compare(samples):
            finding, patch = self.leaves[region]
            finding = finding._replace(
                seen=concatenate_samples([finding.seen, errors.samples]),
                error=max(finding.error, errors.largest),
            )
            self.leaves[region] = Leaf(finding, patch)
            grant = finding.grant
            allowed = grant.allowed if grant else self.attempt.tolerance.at(self.scale)
            if errors.largest > _AUDIT_MARGIN * allowed:
                quota = finding.quota and finding.quota._replace(guide=patch)
                tasks.append(Task(region, WarmStart(finding.seen, self.scale, None, quota)))
        return tasks
