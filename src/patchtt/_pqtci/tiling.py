"""The accepted regions of one pQTCI run, and the rounds of refinement that make and revise them.

`Tiling.refine` is the paper's recursion. `merge_siblings` undoes the splits that did not pay, much
as the paper suggests against overpatching, but by interpolating the parent anew.
`check_across_faces` finds the features that enter a region from its neighbour, `check_on_lattice`
finds isolated ones, and `redo_leaves` serves the mean bound. With symmetries, every leaf is stored
together with its images, so that all of these steps see the whole grid.
"""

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
from .._refine.forecast import Subject
from .._refine.loop import NO_LIMITS, Forecasts, SizeLimits, Stop, TooLarge, refine
from .._refine.schedule import Execution, Task
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import PointErrors, errors_at, errors_of_zero, no_errors
from .._tci.tci import TCIStatus
from .._tt.cores import num_params, zeros
from .auto_cap import siblings_repeat_fine_scales
from .lattice import Lattice
from .patch_interpolator import DENSE_SIZE, PatchInterpolator
from .survey import spot_check_samples
from .tasks import PatchOutcome, PatchTask, RegionReport, WarmStart, split_digits

_log = logging.getLogger("patchtt")

_RESTART_FACTOR = 4  # Patches made for a tolerance this many times too tight are not worth keeping.
_FACE_MARGIN = 0.96  # A patch that was checked in full may come this near to the tolerance.
_SPLITS_BEFORE_FORECAST = 16  # A forecast then adds a few percent at most.
_LATTICE_NOTE = "lattice"  # Part of a file name in checkpoints.

#: A region that could be neither accepted nor split, or a limit that was reached.
Failure = RegionReport | TooLarge


class Leaf(NamedTuple):
    """An accepted region. Its patch is None if the function is zero there."""

    report: RegionReport
    patch: Patch | None


@dataclass
class Tiling:
    """What a run has found so far. Its methods raise `Stop` after a failure or for a restart."""

    interpolator: PatchInterpolator
    limits: SizeLimits
    execution: Execution
    #: The largest modulus seen.
    scale: float
    leaves: dict[Projector, Leaf] = field(default_factory=dict)
    failure: Failure | None = None
    #: A point whose value is so large that the run should start again.
    new_peak: Codes | None = None
    last_split: Projector = field(default_factory=Projector)
    #: The absolute tolerance at the root, which all regions inherit.
    _root_tolerance: float | None = None
    #: The children of each region that was split, parents before children.
    _children: dict[Projector, list[Projector]] = field(default_factory=dict)

    @property
    def patches(self) -> list[Patch]:
        """The patches of the leaves that are not zero."""
        return [leaf.patch for leaf in self.leaves.values() if leaf.patch]

    @property
    def error(self) -> float:
        """The largest error found in an accepted region."""
        return max(leaf.report.error for leaf in self.leaves.values())

    def sampler_on(self, region: Projector) -> Sampler:
        """A new sampler of the function on a region, which starts from the run's scale."""
        return Sampler(self.interpolator.function, self.interpolator.grid, region, self.scale)

    def refine(self, tasks: Sequence[PatchTask], progbar: bool = False) -> None:
        """Cover with leaves some regions that have none."""
        orbits = self.interpolator.orbits
        settled = set(self.leaves)
        self._run_round(orbits.representative_tasks(tasks), self._collect, self.limits, progbar)
        if orbits:  # The loop has neither counted nor sampled the images.
            self.limits.check(*self._size())
            spots = [spot_check_samples(report.seen) for report in self._reports_outside(settled)]
            self._verify_symmetries(concatenate_samples(spots))

    def _run_round(
        self,
        tasks: Sequence[PatchTask],
        collect: Callable[[PatchOutcome], None],
        limits: SizeLimits,
        progbar: bool = False,
    ) -> None:
        """Run the loop. Every attempt starts from the function as it is now, whenever it runs."""
        function = self.interpolator.function

        def count_and_collect(outcome: PatchOutcome) -> None:
            function.add_statistics(outcome.report.usage)
            collect(outcome)

        def count_only(outcome: PatchOutcome) -> None:
            function.evaluations += outcome.report.usage.evaluations

        refine(
            self.interpolator.grid,
            tasks,
            replace(self.interpolator, function=function.fork()),
            count_and_collect,
            limits,
            self.execution._replace(progbar=progbar),
            taken=self._size(),
            discard=count_only,
            forecasts=Forecasts(self._subject, _SPLITS_BEFORE_FORECAST),
        )

    def _subject(self, task: PatchTask) -> Subject | None:
        """What a forecast needs. It cannot follow greedy splits, or those for the mean bound."""
        if task.inherited.budget or self.interpolator.order.greedy:
            return None
        return self.interpolator.subject(task.projector, self.interpolator.function, self.scale)

    def _collect(self, outcome: PatchOutcome) -> None:
        report, region = outcome.report, outcome.report.projector
        self.update_scale(report.scale, report.peak)
        if report.status is TCIStatus.CONVERGED:
            self._add_orbit(report, outcome.patch)
        elif outcome.children:
            self.last_split = region
            self._children[region] = split(self.interpolator.grid, region, split_digits(outcome))
        else:
            self.failure = report
            raise Stop

    def update_scale(self, scale: float, peak: Codes | None) -> None:
        """Note the modulus `scale` at the point `peak`, and stop if it calls for a restart."""
        self.scale = max(self.scale, scale)
        allowed = self.interpolator.tolerance.at(scale)
        if self._root_tolerance is None:
            self._root_tolerance = allowed
        if allowed > _RESTART_FACTOR * self._root_tolerance and peak is not None:
            self.new_peak = peak
            raise Stop

    def merge_siblings(self) -> None:
        """From the leaves up, try as one patch the siblings that look larger than their parent."""
        untried = dict(self._children)
        while parents := [
            parent
            for parent, children in untried.items()
            if all(child in self.leaves for child in children)
        ]:
            tasks = []
            for parent in parents:
                children = untried.pop(parent)
                leaves = [self.leaves[child] for child in children]
                trains = [leaf.patch.cores for leaf in leaves if leaf.patch]
                if siblings_repeat_fine_scales(self.interpolator.grid, trains):
                    known = concatenate_samples([leaf.report.seen for leaf in leaves])
                    start = WarmStart(known, self.scale, params_to_beat=self._params_of(children))
                    tasks.append(Task(parent, start))
            self._run_round(tasks, self._keep_if_smaller, NO_LIMITS)

    def _keep_if_smaller(self, outcome: PatchOutcome) -> None:
        children = self._children[outcome.report.projector]
        if outcome.patch and outcome.patch_params < self._params_of(children):
            self._collect(outcome)
            self._remove_orbits(children)

    def check_across_faces(self, settled: Collection[Projector] = ()) -> None:
        """Check each leaf where a neighbour has structure, and redo those that fail.

        The points that the `settled` leaves ask for have been checked already.
        """
        sampler = self.sampler_on(Projector())
        while True:
            codes = np.hstack([report.across for report in self._reports_outside(settled)])
            if not codes.shape[1]:
                return
            samples = sampler.points(codes)
            self.update_scale(sampler.scale, sampler.peak)
            if not (failed := self._tasks_for_wrong_leaves(samples)):
                return
            _log.info("%d regions fail beside a neighbour, and are made again", len(failed))
            settled = self._replace_leaves(failed, samples)

    def check_on_lattice(self, lattice: Lattice) -> bool:
        """Check each leaf on the lattice, and redo those that fail. Returns whether any did."""
        unchecked, has_failed = list(self.leaves), False
        while len((samples := self._suspects_on(lattice, unchecked)).values):
            largest = errors_of_zero(samples).worst(1)
            self.update_scale(largest.largest, largest.samples.codes)
            # A leaf that has a tighter tolerance for the mean bound is held only to that of all.
            allowed = _FACE_MARGIN * self.interpolator.tolerance.at(self.scale)
            parts = []
            for region, errors in self.errors_by_leaf(samples):
                report, patch = self.leaves[region]
                report = report._replace(error=max(report.error, errors.largest))
                self.leaves[region] = Leaf(report, patch)
                parts.append(errors.above(allowed).samples)
            missed = concatenate_samples(parts)
            if not len(missed.values) or not (failed := self._tasks_for_wrong_leaves(missed)):
                break
            _log.info("%d regions fail on the lattice, and are made again", len(failed))
            has_failed = True
            settled = self._replace_leaves(failed, missed)
            self.check_across_faces(settled)
            unchecked = [region for region in self.leaves if region not in settled]
        return has_failed

    def _suspects_on(self, lattice: Lattice, regions: Sequence[Projector]) -> Samples:
        """The points at which the lattice shows some leaves to be worse than their reports say.

        A checkpoint keeps them, so that a run which resumes does not sample the lattice again.
        """
        checkpoint, orbits = self.execution.checkpoint, self.interpolator.orbits
        if checkpoint and (stored := checkpoint.load_note(_LATTICE_NOTE)):
            return Samples(stored["codes"], stored["values"])
        allowed = _FACE_MARGIN * self.interpolator.tolerance.at(self.scale)
        parts = [no_errors(self.sampler_on(Projector())).samples]
        for region in regions:
            if orbits.representative(region)[0] != region or not lattice.meets(region):
                continue
            (report, patch), sampler = self.leaves[region], self.sampler_on(region)
            if sampler.chain.size > DENSE_SIZE:  # A smaller one was checked in full.
                cores = patch.cores if patch else zeros(sampler.chain.dims)
                parts.append(lattice.suspects(sampler, cores, report.error, allowed))
        samples = concatenate_samples(parts)
        if checkpoint:
            checkpoint.store_note(_LATTICE_NOTE, samples._asdict())
        return samples

    def _replace_leaves(self, tasks: Sequence[PatchTask], samples: Samples) -> set[Projector]:
        """Run the `tasks` of leaves that were wrong at some `samples`. Returns the other leaves."""
        self._verify_symmetries(samples)
        self._remove_orbits(task.projector for task in tasks)
        settled = set(self.leaves)
        self.refine(tasks)
        return settled

    def _tasks_for_wrong_leaves(self, samples: Samples) -> list[PatchTask]:
        """Add the samples to their leaves, and make a new task for each leaf that misses one."""
        tasks = []
        for region, errors in self.errors_by_leaf(samples):
            report, patch = self.leaves[region]
            seen = concatenate_samples([report.seen, errors.samples])
            report = report._replace(seen=seen, error=max(report.error, errors.largest))
            self.leaves[region] = Leaf(report, patch)
            local = report.local_tolerance
            allowed = local.allowed if local else self.interpolator.tolerance.at(self.scale)
            if errors.largest > _FACE_MARGIN * allowed:
                guide = patch if report.budget else None
                start = WarmStart(seen, self.scale, budget=report.budget, guide=guide)
                tasks.append(Task(region, start))
        return tasks

    def errors_by_leaf(self, samples: Samples) -> Iterator[tuple[Projector, PointErrors]]:
        """Each leaf that holds some of the samples, and its errors there."""
        grid, regions = self.interpolator.grid, list(self.leaves)
        for number, points in locate(grid, regions, build_tree(grid, regions), samples.codes):
            region = regions[number]
            cores = patch.cores if (patch := self.leaves[region].patch) else None
            yield region, errors_at(chain_of(grid, region), cores, samples.take(points))

    def redo_leaves(self, tasks: Sequence[PatchTask], limits: SizeLimits) -> Failure | None:
        """Make some leaves again within `limits`. If that fails, keep the old ones, and say why."""
        old_leaves, old_limits = dict(self.leaves), self.limits
        self._remove_orbits(task.projector for task in tasks)
        settled = set(self.leaves)
        self.limits = limits
        try:
            self.refine(tasks, self.execution.progbar)
            self.check_across_faces(settled)
        except Stop as stop:
            if self.new_peak is not None:
                raise
            cause = stop if isinstance(stop, TooLarge) else self.failure
            self.leaves = old_leaves
            self.failure = None
            return cause
        finally:
            self.limits = old_limits
        return None

    def _add_orbit(self, report: RegionReport, patch: Patch | None) -> None:
        """Accept a region and its images. Only the region asks for checks of its neighbours."""
        grid, orbits = self.interpolator.grid, self.interpolator.orbits
        self.leaves[report.projector] = Leaf(report, patch)
        for region, motion in list(orbits.images(report.projector).items())[1:]:
            seen = orbits.move_samples(report.seen, motion)
            moved = report._replace(projector=region, seen=seen, across=seen.codes[:, :0])
            image = Patch(region, patch_image(grid, patch, motion).cores) if patch else None
            self.leaves[region] = Leaf(moved, image)

    def _remove_orbits(self, regions: Iterable[Projector]) -> None:
        for region in regions:
            for image in self.interpolator.orbits.images(region):
                self.leaves.pop(image, None)

    def _verify_symmetries(self, samples: Samples) -> None:
        sampler = self.sampler_on(Projector())
        self.interpolator.orbits.verify(sampler, samples, self.interpolator.tolerance)

    def _reports_outside(self, regions: Collection[Projector]) -> list[RegionReport]:
        return [leaf.report for region, leaf in self.leaves.items() if region not in regions]

    def _params_of(self, regions: Iterable[Projector]) -> int:
        patches = (self.leaves[region].patch for region in regions)
        return sum(num_params(patch.cores) for patch in patches if patch)

    def _size(self) -> SizeLimits:
        return SizeLimits(self._params_of(self.leaves), len(self.patches))
