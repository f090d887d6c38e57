"""One step of pQTCI: run TCI on a region under the bond cap, then accept the patch or split it.

`PatchInterpolator._interpolate_or_split` is steps 1 to 4 of the algorithm in `pqtci.py`. Before it
splits, it tests whether noise caused the failure, which no split would cure. A task that carries a
budget for the mean error first works out a tolerance for its region, in `_interpolate_for_mean`.
The last methods let the refinement loop verify the outcomes of workers and keep them in a
checkpoint.
"""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np

from .._grid.codes import first_occurrences
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, volume_fraction
from .._grid.split_order import BondCap, SplitOrder, next_digits
from .._patches.packing import pack, unpack
from .._patches.patch import Patch, restrict
from .._refine.checkpoint import Record
from .._refine.forecast import Subject
from .._refine.schedule import Outcome
from .._sampling.function import CallStatistics, UserFunction
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._sampling.witness import changed_function_error
from .._search.ascent import errors_of_zero
from .._tci.noise import ABOVE_NOISE, is_noisy, noise_at, suspects_among
from .._tci.sweep import TCILimits
from .._tci.tci import PivotGoal, TCIStatus, Tolerance, recheck, tci
from .._tt.cores import Cores, max_bond, zeros
from .._util.memory import BATCH_ENTRIES
from .auto_cap import (
    MAX_AUTO_BOND,
    PART_RATIO,
    AutoCap,
    OneTrainCap,
    cap_by_params,
    fine_scale_bond,
    typical_cap,
)
from .greedy_order import greedy_split
from .importance import digit_towards_peak, importance_sample
from .orbits import Orbits
from .survey import allowed_change, spot_check_samples
from .tasks import (
    LocalTolerance,
    MeanErrorBudget,
    PatchOutcome,
    PatchTask,
    RegionReport,
    child_tasks,
    make_report,
    split_digits,
)

DENSE_SIZE = 2**16  # A region of at most this many points is sampled and checked in full.
_MAX_SAMPLE_CHANGE = 10  # In tolerances. No noise that passed the survey moves a sample further.
_FITTED_NOISE = 0.2  # Noise above this share of the tolerance is fitted like structure.
_FITTED_NOISE_FOR_MEAN = 0.05  # The mean bound is not worth storing noise, so it yields sooner.
# A region is split before any test for noise, so that a part without noise gets finished, if it is
# above this share of the grid and also this many times too large to store.
_UNTESTED_VOLUME = 1 / 4
_UNTESTED_OVERSIZE = 2**12
_ABOVE_ROUNDING = 64  # A tolerance must be this many times the largest value's rounding error.
_STEEP_RATIO = 100  # Splitting towards a peak is cheaper than a train this much tighter than rtol.
_PEAK_CONTRAST = 10  # A value stands out from another if it is this many times larger.
_MIN_GUIDE_BOND = 32  # A smaller bond may well more than double under a tighter tolerance.

_NOISE_STATUSES = (TCIStatus.IMPRECISE, TCIStatus.NOISY)


@dataclass(frozen=True)
class PatchInterpolator:
    """Interpolates the region of a task, and splits it if that fails."""

    function: UserFunction
    grid: DigitGrid
    #: The paper's tau. Its rtol refers to the largest sample on the whole grid.
    tolerance: Tolerance
    #: The paper's bond cap chi_p, or "auto". None forbids splitting.
    max_bond: BondCap
    #: The limit on the size of the result. Noise on more points than this cannot be stored.
    max_params: int
    #: The patching order.
    order: SplitOrder
    seed: int
    orbits: Orbits
    #: Multiplies the points that look for missed features.
    search: int = 1
    #: Whether each patch is compared with the function on every point.
    every_point: bool = False
    #: Whether a lattice looks for isolated features. A caller that passes them all needs none.
    uses_lattice: bool = False

    @property
    def max_entries(self) -> int:
        """The most entries in one block of samples. Even a small result needs some room."""
        return max(self.max_params, BATCH_ENTRIES)

    def __call__(self, task: PatchTask) -> PatchOutcome:
        """Make one attempt on the region of a task."""
        rng = self.rng_for(task.projector)
        sampler = Sampler(self.function.fork(), self.grid, task.projector, task.inherited.scale)
        known = sampler.to_local(task.inherited.known)
        if change := self._change_between_calls(sampler, spot_check_samples(task.inherited.known)):
            return Outcome(make_report(task, sampler, TCIStatus.RANDOM, change, known))
        if task.inherited.budget:
            outcome = self._interpolate_for_mean(task, sampler, known, task.inherited.budget, rng)
        else:
            outcome = self._interpolate_or_split(task, sampler, known, self.tolerance, rng)
        return self._one_child_per_orbit(task, outcome)

    def rng_for(self, region: Projector) -> np.random.Generator:
        """Random numbers that depend on the seed and the region, and on nothing that ran before."""
        key = repr((self.seed, sorted(region.items()))).encode()
        return np.random.default_rng(int.from_bytes(hashlib.blake2b(key, digest_size=16).digest()))

    def subject(self, region: Projector, function: UserFunction, scale: float) -> Subject:
        """What a forecast needs of a region. It calls this copy of the `function`."""
        if isinstance(self.max_bond, int):
            cap = highest_cap = self.max_bond
        else:
            cap = typical_cap(self.grid, self.tolerance.at(scale) / (scale or 1.0))
            highest_cap = MAX_AUTO_BOND if self.max_bond else cap

        def sampler_on(part: Projector) -> Sampler:
            return Sampler(function, self.grid, part, scale)

        is_one_train = self.max_bond is None
        return Subject(
            region, sampler_on, self.tolerance, self.order, cap, highest_cap, is_one_train
        )

    def _change_between_calls(self, sampler: Sampler, earlier: Samples) -> float:
        """How much a random f differs from call to call; 0 unless that is far above the tolerance.

        If f repeats itself now but differs from the `earlier` samples, it was replaced: raise.
        """
        if not len(earlier.values):
            return 0.0
        limit = _MAX_SAMPLE_CHANGE * allowed_change(sampler, self.tolerance)
        now = sampler.anew(earlier.codes)
        change = float(abs(now - earlier.values).max())
        if change <= limit:
            return 0.0
        if abs(sampler.anew(earlier.codes) - now).max() > limit / _MAX_SAMPLE_CHANGE**2:
            return change
        raise changed_function_error(change)

    def _interpolate_or_split(
        self,
        task: PatchTask,
        sampler: Sampler,
        known: Samples,
        tolerance: Tolerance,
        rng: np.random.Generator,
    ) -> PatchOutcome:
        """Run TCI from the `known` samples, and return its patch, or else the region's children."""
        region = task.projector
        limits = self._tci_limits(task, sampler, tolerance, rng)
        result = tci(sampler, known, tolerance, limits, DENSE_SIZE, rng)
        report = make_report(task, sampler, result.status, result.error, result.seen, result.across)
        if result.status is TCIStatus.CONVERGED:
            return Outcome(report, Patch(region, tuple(result.cores)) if result.cores else None)
        if isinstance(limits.adaptive_cap, OneTrainCap) and limits.adaptive_cap.cause:
            report = report._replace(excess=limits.adaptive_cap.cause)
        if task.inherited.params_to_beat:  # The siblings stay as they are.
            return Outcome(report)
        if result.status is not TCIStatus.IMPRECISE:
            report = self._diagnose_noise(report, sampler, tolerance.at(sampler.scale), rng)
        if report.status in _NOISE_STATUSES or not self.max_bond:
            return Outcome(report)

        if self.order.greedy and result.sweep.overflow is not None:
            cap = self.max_bond if isinstance(self.max_bond, int) else MAX_AUTO_BOND
            threshold = PivotGoal(sampler, tolerance, cap).threshold()
            digits = greedy_split(sampler, result.sweep.overflow, threshold)
        else:
            digits = next_digits(self.order, self.grid, region)
        expected_params = result.sweep.params if digits else 0
        if isinstance(limits.adaptive_cap, AutoCap) and limits.adaptive_cap.parts_share_bonds:
            expected_params *= PART_RATIO
        report = report._replace(usage=sampler.function.usage)
        return Outcome(report, None, child_tasks(self.grid, task, digits, report), expected_params)

    def _tci_limits(
        self, task: PatchTask, sampler: Sampler, tolerance: Tolerance, rng: np.random.Generator
    ) -> TCILimits:
        """The bond cap of one attempt, fixed or automatic, and the effort of its checks."""
        limits = TCILimits(
            MAX_AUTO_BOND, self.max_entries, min_rounds=self.search, every_point=self.every_point
        )
        if self.max_bond is None and not task.inherited.budget:
            subject = self.subject(task.projector, sampler.function, sampler.scale)
            one_train = OneTrainCap(subject, sampler.chain.dims, self.max_params)
            limits = limits._replace(adaptive_cap=one_train)
        if self.max_bond != "auto":
            return limits._replace(bond=self.max_bond or self.max_entries)
        if params := task.inherited.params_to_beat:
            return limits._replace(adaptive_cap=cap_by_params(sampler.chain.dims, params))
        rtol = tolerance.at(sampler.scale) / (sampler.scale or 1.0)
        threshold = PivotGoal(sampler, tolerance, MAX_AUTO_BOND).threshold
        fine_bond = fine_scale_bond(self.grid, rtol)
        cap = AutoCap(sampler, task.projector, self.order, threshold, fine_bond, rng)
        return limits._replace(adaptive_cap=cap)

    def _diagnose_noise(
        self, report: RegionReport, sampler: Sampler, allowed: float, rng: np.random.Generator
    ) -> RegionReport:
        """Mark a failure as NOISY, with the noise as its error, if there is too much to store."""
        if report.budget:
            storable = min(self.max_params, DENSE_SIZE)
            level = allowed * _FITTED_NOISE_FOR_MEAN
        else:
            storable = self.max_params
            level = allowed * _FITTED_NOISE
        size = sampler.chain.size
        is_large = volume_fraction(self.grid, report.projector) > _UNTESTED_VOLUME
        is_split_first = self.max_bond and is_large and size > _UNTESTED_OVERSIZE * storable
        if size <= storable or is_split_first:
            return report
        whole_grid = Sampler(sampler.function, self.grid, {}, sampler.scale)
        suspects = suspects_among(report.seen, sampler, rng)
        if is_noisy(whole_grid, suspects, level, storable, rng):
            noise = noise_at(whole_grid, suspects, level, rng)
            report = report._replace(status=TCIStatus.NOISY, error=noise)
        return report._replace(usage=sampler.function.usage)

    def _interpolate_for_mean(
        self,
        task: PatchTask,
        sampler: Sampler,
        known: Samples,
        budget: MeanErrorBudget,
        rng: np.random.Generator,
    ) -> PatchOutcome:
        """Split towards a peak, or else meet the region's share of the `budget` if noise allows.

        Importance sampling gives the mean modulus, and with it that share. If one train cannot hold
        a peak and its background at a low rank, splits part the two.

        The sweeps aim at the share. The tolerance of their check is the share too, but at least a
        multiple of the rounding error, and at most the tolerance of the whole grid. After a failure
        we split towards the peak if there is one, and otherwise loosen first the aim and then the
        tolerance, step by step up to that of the grid.
        """
        region, old_patch = task.projector, task.inherited.guide
        guide = restrict(self.grid, old_patch, region).cores if old_patch else None
        sampler.scale = 0.0  # Rounding errors follow the values in this region alone.
        no_samples = known.take(np.arange(0))
        weighted = importance_sample(sampler, guide, [errors_of_zero(known)], no_samples, rng)
        mean = weighted.mean(abs(weighted.samples.values))
        share = budget.tolerance_for(mean)
        known = concatenate_samples([known, weighted.on_features])
        sampler.scale = max(sampler.scale, float(abs(known.values).max()))
        known = known.take(first_occurrences(known.codes))

        # Where the guide is mostly error, its leverage says nothing of the function's shape.
        has_peak = sampler.scale > max(_STEEP_RATIO * mean, _PEAK_CONTRAST * budget.ceiling)
        digits = digit_towards_peak(sampler, weighted.on_features, mean) if has_peak else []
        is_beyond_precision = share < _ABOVE_ROUNDING * sampler.noise
        is_far_below_peak = _STEEP_RATIO * share < self.tolerance.rtol * sampler.scale
        is_steep = is_beyond_precision or (bool(digits) and is_far_below_peak)
        if not self.max_bond:
            digits = []
        elif budget.split_ridges and is_beyond_precision and not digits:
            digits = next_digits(self.order, self.grid, region)
        # One train of low rank is quickest, and best for later operations. So a whole patch gets
        # that chance before it is split.
        is_whole_patch = old_patch is not None and old_patch.projector == region
        if digits and is_steep and (budget.split_ridges or not is_whole_patch):
            report = make_report(task, sampler, TCIStatus.REACHED_CAP, math.inf, known)
            return Outcome(report, children=child_tasks(self.grid, task, digits, report))

        tightest = min(max(share, _ABOVE_ROUNDING * sampler.noise), budget.ceiling)
        capped = self._capped_near(guide) if is_steep else self
        allowed, aim = tightest, share
        while True:
            interpolator = capped if allowed < budget.ceiling else self
            tolerance = Tolerance(0.0, allowed, aim)
            outcome = interpolator._interpolate_or_split(task, sampler, known, tolerance, rng)
            local = LocalTolerance(mean, allowed, is_at_noise=bool(allowed > tightest))
            report = outcome.report._replace(local_tolerance=local)
            is_noise = report.status in _NOISE_STATUSES
            if report.status is TCIStatus.CONVERGED or (interpolator is self and not is_noise):
                break
            if digits:  # The noise, or the large bond, may be that of the peak alone.
                return Outcome(report, children=child_tasks(self.grid, task, digits, report))
            # First stop aiming below the rounding error, and only then loosen the tolerance.
            if aim >= allowed:
                if allowed == budget.ceiling:
                    break
                noise = report.error if is_noise else allowed
                allowed = min(max(4 * allowed, ABOVE_NOISE * noise), budget.ceiling)
            aim = math.inf
        return replace(outcome, report=report)

    def _capped_near(self, guide: Cores | None) -> "PatchInterpolator":
        """A copy capped at twice the guide's bond. A larger leap is noise, or calls for a split."""
        if self.max_bond not in ("auto", None):
            return self
        guide_bond = max_bond(guide) if guide else 0
        return replace(self, max_bond=2 * max(guide_bond, _MIN_GUIDE_BOND))

    def _one_child_per_orbit(self, task: PatchTask, outcome: PatchOutcome) -> PatchOutcome:
        """Widen a split until it respects the symmetries, and drop the children that are images."""
        if not self.orbits or not outcome.children:
            return outcome
        digits = self.orbits.closure(split_digits(outcome))
        children = child_tasks(self.grid, task, digits, outcome.report)
        return replace(outcome, children=self.orbits.representative_tasks(children))

    def confirmed(self, task: PatchTask, outcome: PatchOutcome) -> PatchOutcome:
        """A worker's outcome, once some of its calls have been repeated in this process."""
        rtol, atol = self.tolerance.rtol, self.tolerance.atol
        usage = self.function.confirm(outcome.report.usage, rtol, atol, task.inherited.scale)
        return replace(outcome, report=outcome.report._replace(usage=usage))

    def record(self, outcome: PatchOutcome) -> Record | None:
        """What a checkpoint keeps; None for a failure that a larger max_params may cure.

        The keys are part of the file format. `quota` is the `MeanErrorBudget`, `grant` the
        `LocalTolerance`, and `followed` says that the patch was checked along its features.
        Of the children, only the split is kept.
        """
        report, status = outcome.report, outcome.report.status
        has_failed = status is not TCIStatus.CONVERGED and not outcome.children
        if has_failed and (self.max_bond is None or status in (TCIStatus.NOISY, TCIStatus.RANDOM)):
            return None
        facts = {
            "status": status.name,
            "error": report.error,
            "scale": report.scale,
            "is_complex": report.usage.is_complex,
            "precision": report.usage.precision,
            "split": split_digits(outcome),
            "params": int(outcome.params),
            "followed": True,
            "quota": _budget_as_list(report.budget),
            "grant": report.local_tolerance,
        }
        arrays = pack(self.grid, [outcome.patch] if outcome.patch else [])
        arrays["seen_codes"], arrays["seen_values"] = report.seen
        arrays["spot_codes"], arrays["spot_values"] = spot_check_samples(report.seen)
        arrays["across"] = report.across
        if report.peak is not None:
            arrays["peak"] = report.peak
        return Record(facts, arrays)

    def replay(self, task: PatchTask, record: Record) -> PatchOutcome | None:
        """The inverse of `record`; None if the attempt has to run again, as for another budget."""
        facts, arrays = record
        stored, wanted = facts.get("quota", []), _budget_as_list(task.inherited.budget)
        if len(stored) != len(wanted) or not np.allclose(stored, wanted, rtol=0.01, atol=0):
            return None
        report = RegionReport(
            task.projector,
            TCIStatus[facts["status"]],
            facts["error"],
            facts["scale"],
            arrays.get("peak"),
            Samples(arrays["seen_codes"], arrays["seen_values"]),
            arrays["across"],
            CallStatistics(0, facts["is_complex"], facts["precision"]),
            task.inherited.budget,
            LocalTolerance(*facts["grant"]) if facts.get("grant") else None,
        )
        patch = next(iter(unpack(self.grid, arrays)), None)
        if report.status is TCIStatus.CONVERGED and "followed" not in facts:
            return self._recheck_along_features(report, patch)
        children = child_tasks(self.grid, task, list(map(tuple, facts["split"])), report)
        return self._one_child_per_orbit(task, Outcome(report, patch, children, facts["params"]))

    def _recheck_along_features(
        self, report: RegionReport, patch: Patch | None
    ) -> PatchOutcome | None:
        """Check a stored patch whose features were never followed; None if it has lost one."""
        region = report.projector
        allowed = self.tolerance.at(report.scale)
        sampler = Sampler(self.function.fork(), self.grid, region, report.scale)
        cores = patch.cores if patch else zeros(sampler.chain.dims)
        known = sampler.to_local(report.seen)
        limits = TCILimits(MAX_AUTO_BOND, self.max_entries, every_point=self.every_point)
        error, across = recheck(sampler, cores, known, allowed, limits, self.rng_for(region))
        if error > allowed:
            return None
        report = report._replace(
            error=max(report.error, error),
            across=np.hstack([report.across, across]),
            usage=report.usage._replace(evaluations=sampler.function.evaluations),
        )
        return Outcome(report, patch)


def _budget_as_list(budget: MeanErrorBudget | None) -> list[float]:
    if budget is None:
        return []
    return [float(budget.ceiling), float(budget.global_mean), float(budget.split_ridges)]
