"""Patched cross interpolation (pQTCI in Grosso et al.), as attempts for the refinement loop."""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np

from .._cross.cross import Cross, Goal, Status, Tolerance, cross, recheck
from .._cross.function import Function
from .._cross.noise import ABOVE_NOISE, is_noisy, noise_at, suspects_among
from .._cross.sampler import Sampler, Samples, joined
from .._cross.skeleton import skeleton
from .._cross.survey import a_few
from .._cross.sweep import Limits
from .._cross.witness import another_function
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.order import Cap, Order, next_digits
from .._grid.projector import Projector, share
from .._patches.patch import Patch, restrict
from .._running.checkpoint import Record
from .._running.task import Outcome, Task
from .._train.cores import max_bond, zeros
from .cap import LAST_CAP, SHRINK, AutoCap, fine_bond, within_entries
from .finding import Finding, Heritage, children, finding_of
from .greedy import by_pivots
from .orbits import Orbits
from .quota import ABOVE_ROUNDING, Grant, Quota, outlook
from .records import as_record, from_record

#: A region of at most this many points is sampled and checked in full.
DENSE_SIZE = 2**16
# No noise that the survey let pass changes a sample by this many times the tolerance.
_ANOTHER_FUNCTION = 10
# Noise above this share of the tolerance is fitted like structure.
_FITTED_NOISE = 0.2
# The mean bound is not worth storing noise for, so it gives way to less of it.
_NOISE_FOR_MEAN = 0.05
# Above this share of the grid, a region so many times too large to store is split before any test
# for noise. A part without noise then gets finished.
_EARLY, _HUGE = 1 / 4, 2**12
_WARY_GROWTH, _SMALL_BOND = 2, 32


@dataclass(frozen=True)
class Attempt:
    """Interpolates the region of a task, and splits it if that fails."""

    function: Function
    grid: DigitGrid
    tolerance: Tolerance
    #: None forbids splitting.
    max_bond: Cap
    max_entries: int
    order: Order
    seed: int
    orbits: Orbits
    #: Multiplies the points that look for missed features.
    search: int = 1
    #: Noise on more points than this cannot be stored.
    max_params: int = 2**62
    #: Whether each patch is compared with the function on every point.
    every_point: bool = False

    def __call__(self, task: Task[Heritage]) -> Outcome[Heritage, Finding]:
        return self._one_of_each_orbit(task, self._try(task))

    def _one_of_each_orbit(
        self, task: Task[Heritage], outcome: Outcome[Heritage, Finding]
    ) -> Outcome[Heritage, Finding]:
        if not self.orbits or not outcome.children:
            return outcome
        digits = (digit for digit in outcome.children[0].projector if digit not in task.projector)
        parts = children(self.grid, task, self.orbits.closed(digits), outcome.note)
        return replace(outcome, children=self.orbits.firsts(parts))

    def _try(self, task: Task[Heritage]) -> Outcome[Heritage, Finding]:
        region, (known, scale, _, quota) = task.projector, task.hint
        rng = self.generator(region)
        sampler = Sampler(self.function.fork(), self.grid, region, scale)
        if change := self._random_change(sampler, a_few(known)):
            return Outcome(
                finding_of(task, sampler, Status.RANDOM, change, sampler.own(known), None)
            )
        if quota:
            return self._within_quota(task, sampler, quota, rng)
        return self._within(task, sampler, sampler.own(known), self.tolerance, rng)

    def _within(
        self,
        task: Task[Heritage],
        sampler: Sampler,
        known: Samples,
        tolerance: Tolerance,
        rng: np.random.Generator,
    ) -> Outcome[Heritage, Finding]:
        region, limits = task.projector, self._limits(sampler, task, tolerance, rng)
        result = cross(sampler, known, tolerance, limits, DENSE_SIZE, rng)
        finding = finding_of(task, sampler, result.status, result.error, result.seen, result.across)
        if result.status is Status.CONVERGED:
            return Outcome(finding, Patch(region, tuple(result.cores)) if result.cores else None)
        if task.hint.rival:
            return Outcome(finding)
        if result.status is not Status.IMPRECISE:
            finding = self._with_noise(finding, sampler, tolerance.at(sampler.scale), rng)
        if finding.status in (Status.IMPRECISE, Status.NOISY) or not self.max_bond:
            return Outcome(finding)
        digits = self._digits(sampler, region, result, tolerance)
        stuck = isinstance(limits.steer, AutoCap) and limits.steer.shared
        params = result.sweep.params * SHRINK**stuck if digits else 0
        finding = finding._replace(usage=sampler.function.usage)
        return Outcome(finding, children=children(self.grid, task, digits, finding), params=params)

    def _with_noise(
        self, finding: Finding, sampler: Sampler, allowed: float, rng: np.random.Generator
    ) -> Finding:
        """A failure as one of noise, with its level as the error, if that is what it is."""
        extent = min(self.max_params, DENSE_SIZE) if finding.quota else self.max_params
        level = allowed * (_NOISE_FOR_MEAN if finding.quota else _FITTED_NOISE)
        is_early = share(self.grid, finding.projector) > _EARLY and self.max_bond
        if sampler.chain.size <= extent or (is_early and sampler.chain.size > _HUGE * extent):
            return finding
        whole = Sampler(sampler.function, self.grid, {}, sampler.scale)
        suspects = suspects_among(finding.seen, sampler, rng)
        if is_noisy(whole, suspects, level, extent, rng):
            noise = noise_at(whole, suspects, level, rng)
            finding = finding._replace(status=Status.NOISY, error=noise)
        return finding._replace(usage=sampler.function.usage)

    def _within_quota(
        self, task: Task[Heritage], sampler: Sampler, quota: Quota, rng: np.random.Generator
    ) -> Outcome[Heritage, Finding]:
        """Split towards a peak, or else keep the region's own tolerance as far as noise lets it."""
        guide = quota.guide and restrict(self.grid, quota.guide, task.projector)
        sampler.scale = 0.0  # Rounding errors follow the region's own values.
        known, rtol = sampler.own(task.hint.known), self.tolerance.rtol
        view = outlook(sampler, known, quota._replace(guide=guide), rtol, rng)
        digits = view.towards if self.max_bond else []
        if self.max_bond and quota.insist and view.is_beyond_precision and not digits:
            digits = next_digits(self.order, self.grid, task.projector)
        finding = finding_of(task, sampler, Status.REACHED_CAP, math.inf, view.known, None)
        is_steep = view.is_beyond_precision or bool(digits and view.is_steep)
        # One train of low rank is best for later operations, so each leaf first gets that chance.
        is_leaf = quota.guide is not None and quota.guide.projector == task.projector
        if digits and is_steep and (quota.insist or not is_leaf):
            return Outcome(finding, children=children(self.grid, task, digits, finding))

        known = view.known
        if guide and (pivots := sampler.chain.codes(skeleton(guide.cores))).size:
            known = joined([known, sampler.points(pivots)])
        allowed = first = min(max(view.allowed, ABOVE_ROUNDING * sampler.noise), quota.ceiling)
        wary = self._wary(guide) if is_steep else self
        aim = view.allowed
        while True:
            attempt = wary if allowed < quota.ceiling else self
            outcome = attempt._within(task, sampler, known, Tolerance(0.0, allowed, aim), rng)
            finding = outcome.note._replace(grant=Grant(view.mean, allowed, bool(allowed > first)))
            is_noise = finding.status in (Status.IMPRECISE, Status.NOISY)
            if finding.status is Status.CONVERGED or (attempt is self and not is_noise):
                break
            if digits:  # The noise may be that of the peak alone.
                return Outcome(finding, children=children(self.grid, task, digits, finding))
            if aim >= allowed:
                if allowed == quota.ceiling:
                    break
                noise = finding.error if is_noise else allowed
                allowed = min(max(4 * allowed, ABOVE_NOISE * noise), quota.ceiling)
            aim = math.inf
        return replace(outcome, note=finding)

    def _wary(self, guide: Patch | None) -> "Attempt":
        """With a cap near the guide's bond. A leap beyond it is noise, or calls for a split."""
        cap = _WARY_GROWTH * max(max_bond(guide.cores) if guide else 0, _SMALL_BOND)
        return replace(self, max_bond=cap) if self.max_bond in ("auto", None) else self

    def confirmed(
        self, task: Task[Heritage], outcome: Outcome[Heritage, Finding]
    ) -> Outcome[Heritage, Finding]:
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        usage = self.function.confirm(outcome.note.usage, rtol, atol, task.hint.scale)
        return replace(outcome, note=outcome.note._replace(usage=usage))

    def record(self, outcome: Outcome[Heritage, Finding]) -> Record | None:
        status = outcome.note.status
        is_limited = self.max_bond is None or status in (Status.NOISY, Status.RANDOM)
        if is_limited and status is not Status.CONVERGED and not outcome.children:
            return None  # A larger max_params may help.
        return as_record(self.grid, outcome)

    def replay(self, task: Task[Heritage], record: Record) -> Outcome[Heritage, Finding] | None:
        outcome = from_record(self.grid, task, record)
        if outcome and outcome.note.status is Status.CONVERGED and "followed" not in record.facts:
            finding = self._rechecked(outcome.note, outcome.patch)
            return finding and Outcome(finding, outcome.patch)
        return outcome and self._one_of_each_orbit(task, outcome)

    def _rechecked(self, finding: Finding, patch: Patch | None) -> Finding | None:
        """A region of an earlier release, which followed no features; None if it lost one."""
        region, allowed = finding.projector, self.tolerance.at(finding.scale)
        sampler = Sampler(self.function.fork(), self.grid, region, finding.scale)
        cores, known = (
            patch.cores if patch else zeros(sampler.chain.dims),
            sampler.own(finding.seen),
        )
        limits = Limits(LAST_CAP, self.max_entries, every_point=self.every_point)
        error, across = recheck(sampler, cores, known, allowed, limits, self.generator(region))
        if error > allowed:
            return None
        return finding._replace(
            error=max(finding.error, error),
            across=np.hstack([finding.across, across]),
            usage=finding.usage._replace(evaluations=sampler.function.evaluations),
        )

    def _random_change(self, sampler: Sampler, earlier: Samples) -> float:
        """How much f differs from call to call, if that is far above the tolerance; else 0."""
        if not len(earlier.values):
            return 0.0
        bar = _ANOTHER_FUNCTION * max(self.tolerance.at(sampler.scale), 100 * sampler.noise)
        now = sampler.anew(earlier.codes)
        if (change := float(abs(now - earlier.values).max())) <= bar:
            return 0.0
        if abs(sampler.anew(earlier.codes) - now).max() > bar / _ANOTHER_FUNCTION**2:
            return change
        raise another_function(change)

    def _limits(
        self, sampler: Sampler, task: Task[Heritage], tolerance: Tolerance, rng: np.random.Generator
    ) -> Limits:
        limits = Limits(
            self.max_entries,
            self.max_entries,
            least_effort=self.search,
            every_point=self.every_point,
        )
        if self.max_bond != "auto":
            return limits._replace(bond=self.max_bond or self.max_entries)
        if task.hint.rival:
            steer = within_entries(sampler.chain.dims, task.hint.rival)
            return limits._replace(bond=LAST_CAP, steer=steer)
        rtol = tolerance.at(sampler.scale) / (sampler.scale or 1.0)
        fine = fine_bond(self.grid, rtol)
        threshold = Goal(sampler, tolerance, LAST_CAP).threshold
        auto = AutoCap(sampler, task.projector, self.order, threshold, fine, rng)
        return limits._replace(bond=LAST_CAP, steer=auto)

    def generator(self, projector: Projector) -> np.random.Generator:
        """Random numbers that depend on the seed and the region, and on nothing that ran before."""
        key = repr((self.seed, sorted(projector.items()))).encode()
        return np.random.default_rng(int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))

    def _digits(
        self, sampler: Sampler, region: Projector, failed: Cross, tolerance: Tolerance
    ) -> list[Digit]:
        overflow = failed.sweep.overflow
        if not self.order.greedy or overflow is None:
            return next_digits(self.order, self.grid, region)
        cap = self.max_bond if isinstance(self.max_bond, int) else LAST_CAP
        return by_pivots(sampler, overflow, Goal(sampler, tolerance, cap).threshold())
