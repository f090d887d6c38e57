"""Patched cross interpolation (pQTCI in Grosso et al.), as attempts for the refinement loop.

The greedy choice of a split: Algorithm 1 of Grosso et al.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._grid.codes import all_pairs
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, volume_fraction
from .._grid.split_order import BondCap, SplitOrder, best_split, next_digits
from .._linalg.prrlu import PivotThreshold, full_basis
from .._patches.patch import Patch, restrict
from .._refine.checkpoint import Record
from .._refine.schedule import Outcome, Task
from .._sampling.function import UserFunction
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._sampling.witness import another_function
from .._search.ascent import spot_check_samples
from .._tci.noise import ABOVE_NOISE, is_noisy, noise_at, suspects_among
from .._tci.sweep import BondMatrix, TCILimits
from .._tci.tci import PivotGoal, TCIResult, TCIStatus, Tolerance, recheck, tci
from .._tt.cores import max_bond, zeros
from .._tt.index_sets import train_pivots
from .auto_cap import LAST_CAP, SHRINK, AutoCap, fine_bond, within_entries
from .checkpointing import as_record, from_record
from .orbits import Orbits
from .tasks import (
    ABOVE_ROUNDING,
    LocalTolerance,
    MeanErrorBudget,
    RegionReport,
    WarmStart,
    children,
    finding_of,
    outlook,
)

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
class PatchInterpolator:
    """Interpolates the region of a task, and splits it if that fails."""

    function: UserFunction
    grid: DigitGrid
    tolerance: Tolerance
    #: None forbids splitting.
    max_bond: BondCap
    max_entries: int
    order: SplitOrder
    seed: int
    orbits: Orbits
    #: Multiplies the points that look for missed features.
    search: int = 1
    #: Noise on more points than this cannot be stored.
    max_params: int = 2**62
    #: Whether each patch is compared with the function on every point.
    every_point: bool = False

    def __call__(self, task: Task[WarmStart]) -> Outcome[WarmStart, RegionReport]:
        return self._one_of_each_orbit(task, self._try(task))

    def _one_of_each_orbit(
        self, task: Task[WarmStart], outcome: Outcome[WarmStart, RegionReport]
    ) -> Outcome[WarmStart, RegionReport]:
        if not self.orbits or not outcome.children:
            return outcome
        digits = (digit for digit in outcome.children[0].projector if digit not in task.projector)
        parts = children(self.grid, task, self.orbits.closed(digits), outcome.note)
        return replace(outcome, children=self.orbits.firsts(parts))

    def _try(self, task: Task[WarmStart]) -> Outcome[WarmStart, RegionReport]:
        region, (known, scale, _, quota) = task.projector, task.hint
        rng = self.generator(region)
        sampler = Sampler(self.function.fork(), self.grid, region, scale)
        if change := self._random_change(sampler, spot_check_samples(known)):
            return Outcome(
                finding_of(task, sampler, TCIStatus.RANDOM, change, sampler.to_local(known), None)
            )
        if quota:
            return self._within_quota(task, sampler, quota, rng)
        return self._within(task, sampler, sampler.to_local(known), self.tolerance, rng)

    def _within(
        self,
        task: Task[WarmStart],
        sampler: Sampler,
        known: Samples,
        tolerance: Tolerance,
        rng: np.random.Generator,
    ) -> Outcome[WarmStart, RegionReport]:
        region, limits = task.projector, self._limits(sampler, task, tolerance, rng)
        result = tci(sampler, known, tolerance, limits, DENSE_SIZE, rng)
        finding = finding_of(task, sampler, result.status, result.error, result.seen, result.across)
        if result.status is TCIStatus.CONVERGED:
            return Outcome(finding, Patch(region, tuple(result.cores)) if result.cores else None)
        if task.hint.rival:
            return Outcome(finding)
        if result.status is not TCIStatus.IMPRECISE:
            finding = self._with_noise(finding, sampler, tolerance.at(sampler.scale), rng)
        if finding.status in (TCIStatus.IMPRECISE, TCIStatus.NOISY) or not self.max_bond:
            return Outcome(finding)
        digits = self._digits(sampler, region, result, tolerance)
        stuck = isinstance(limits.steer, AutoCap) and limits.steer.shared
        params = result.sweep.params * SHRINK**stuck if digits else 0
        finding = finding._replace(usage=sampler.function.usage)
        return Outcome(finding, children=children(self.grid, task, digits, finding), params=params)

    def _with_noise(
        self, finding: RegionReport, sampler: Sampler, allowed: float, rng: np.random.Generator
    ) -> RegionReport:
        """A failure as one of noise, with its level as the error, if that is what it is."""
        extent = min(self.max_params, DENSE_SIZE) if finding.quota else self.max_params
        level = allowed * (_NOISE_FOR_MEAN if finding.quota else _FITTED_NOISE)
        is_early = volume_fraction(self.grid, finding.projector) > _EARLY and self.max_bond
        if sampler.chain.size <= extent or (is_early and sampler.chain.size > _HUGE * extent):
            return finding
        whole = Sampler(sampler.function, self.grid, {}, sampler.scale)
        suspects = suspects_among(finding.seen, sampler, rng)
        if is_noisy(whole, suspects, level, extent, rng):
            noise = noise_at(whole, suspects, level, rng)
            finding = finding._replace(status=TCIStatus.NOISY, error=noise)
        return finding._replace(usage=sampler.function.usage)

    def _within_quota(
        self,
        task: Task[WarmStart],
        sampler: Sampler,
        quota: MeanErrorBudget,
        rng: np.random.Generator,
    ) -> Outcome[WarmStart, RegionReport]:
        """Split towards a peak, or else keep the region's own tolerance as far as noise lets it."""
        guide = quota.guide and restrict(self.grid, quota.guide, task.projector)
        sampler.scale = 0.0  # Rounding errors follow the region's own values.
        known, rtol = sampler.to_local(task.hint.known), self.tolerance.rtol
        view = outlook(sampler, known, quota._replace(guide=guide), rtol, rng)
        digits = view.towards if self.max_bond else []
        if self.max_bond and quota.insist and view.is_beyond_precision and not digits:
            digits = next_digits(self.order, self.grid, task.projector)
        finding = finding_of(task, sampler, TCIStatus.REACHED_CAP, math.inf, view.known, None)
        is_steep = view.is_beyond_precision or bool(digits and view.is_steep)
        # One train of low rank is best for later operations, so each leaf first gets that chance.
        is_leaf = quota.guide is not None and quota.guide.projector == task.projector
        if digits and is_steep and (quota.insist or not is_leaf):
            return Outcome(finding, children=children(self.grid, task, digits, finding))

        known = view.known
        if guide and (pivots := sampler.chain.codes(train_pivots(guide.cores))).size:
            known = concatenate_samples([known, sampler.points(pivots)])
        allowed = first = min(max(view.allowed, ABOVE_ROUNDING * sampler.noise), quota.ceiling)
        wary = self._wary(guide) if is_steep else self
        aim = view.allowed
        while True:
            attempt = wary if allowed < quota.ceiling else self
            outcome = attempt._within(task, sampler, known, Tolerance(0.0, allowed, aim), rng)
            finding = outcome.note._replace(
                grant=LocalTolerance(view.mean, allowed, bool(allowed > first))
            )
            is_noise = finding.status in (TCIStatus.IMPRECISE, TCIStatus.NOISY)
            if finding.status is TCIStatus.CONVERGED or (attempt is self and not is_noise):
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

    def _wary(self, guide: Patch | None) -> "PatchInterpolator":
        """With a cap near the guide's bond. A leap beyond it is noise, or calls for a split."""
        cap = _WARY_GROWTH * max(max_bond(guide.cores) if guide else 0, _SMALL_BOND)
        return replace(self, max_bond=cap) if self.max_bond in ("auto", None) else self

    def confirmed(
        self, task: Task[WarmStart], outcome: Outcome[WarmStart, RegionReport]
    ) -> Outcome[WarmStart, RegionReport]:
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        usage = self.function.confirm(outcome.note.usage, rtol, atol, task.hint.scale)
        return replace(outcome, note=outcome.note._replace(usage=usage))

    def record(self, outcome: Outcome[WarmStart, RegionReport]) -> Record | None:
        status = outcome.note.status
        is_limited = self.max_bond is None or status in (TCIStatus.NOISY, TCIStatus.RANDOM)
        if is_limited and status is not TCIStatus.CONVERGED and not outcome.children:
            return None  # A larger max_params may help.
        return as_record(self.grid, outcome)

    def replay(
        self, task: Task[WarmStart], record: Record
    ) -> Outcome[WarmStart, RegionReport] | None:
        outcome = from_record(self.grid, task, record)
        if (
            outcome
            and outcome.note.status is TCIStatus.CONVERGED
            and "followed" not in record.facts
        ):
            finding = self._rechecked(outcome.note, outcome.patch)
            return finding and Outcome(finding, outcome.patch)
        return outcome and self._one_of_each_orbit(task, outcome)

    def _rechecked(self, finding: RegionReport, patch: Patch | None) -> RegionReport | None:
        """A region of an earlier release, which followed no features; None if it lost one."""
        region, allowed = finding.projector, self.tolerance.at(finding.scale)
        sampler = Sampler(self.function.fork(), self.grid, region, finding.scale)
        cores, known = (
            patch.cores if patch else zeros(sampler.chain.dims),
            sampler.to_local(finding.seen),
        )
        limits = TCILimits(LAST_CAP, self.max_entries, every_point=self.every_point)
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
        self,
        sampler: Sampler,
        task: Task[WarmStart],
        tolerance: Tolerance,
        rng: np.random.Generator,
    ) -> TCILimits:
        limits = TCILimits(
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
        threshold = PivotGoal(sampler, tolerance, LAST_CAP).threshold
        auto = AutoCap(sampler, task.projector, self.order, threshold, fine, rng)
        return limits._replace(bond=LAST_CAP, steer=auto)

    def generator(self, projector: Projector) -> np.random.Generator:
        """Random numbers that depend on the seed and the region, and on nothing that ran before."""
        key = repr((self.seed, sorted(projector.items()))).encode()
        return np.random.default_rng(int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))

    def _digits(
        self, sampler: Sampler, region: Projector, failed: TCIResult, tolerance: Tolerance
    ) -> list[Digit]:
        overflow = failed.sweep.overflow
        if not self.order.greedy or overflow is None:
            return next_digits(self.order, self.grid, region)
        cap = self.max_bond if isinstance(self.max_bond, int) else LAST_CAP
        return by_pivots(sampler, overflow, PivotGoal(sampler, tolerance, cap).threshold())


_ROWS_PER_RANK = 3
_MOST_ENTRIES = 2**23


def by_pivots(sampler: Sampler, overflow: BondMatrix, threshold: PivotThreshold) -> list[Digit]:
    """The split that most lowers the rank of the pivot matrix at which a sweep stopped."""
    chain, coding = sampler.chain, sampler.chain.coding
    rows, columns, basis = overflow.rows, overflow.columns, full_basis(overflow.values, threshold)
    # Among rows that the rank nearly fills, fixing any digit halves it. So the bond moves on.
    for site in overflow.ahead[:-1]:
        entries = rows.shape[1] * chain.dims[site] * columns.shape[1]
        if rows.shape[1] >= _ROWS_PER_RANK * len(basis.rows) or entries > _MOST_ENTRIES:
            break
        rows = all_pairs(rows, chain.tables[site])
        columns = np.unique(coding.sort_by(columns, chain.digits[site])[1], axis=1)
        basis = full_basis(sampler.block(rows, columns), threshold)
    sides = rows[:, basis.rows], columns[:, basis.columns]

    def rank(fixed: Mapping[Digit, int]) -> int:
        rows, columns = (np.unique(coding.sort_by(side, list(fixed))[1], axis=1) for side in sides)
        return len(full_basis(sampler.block(rows + coding.origin(fixed), columns), threshold).rows)

    return best_split(chain, rank)
