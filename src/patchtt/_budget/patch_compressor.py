"""One step of adaptive patching: compute a region, truncate it, and accept or split it.

This is the adaptive patching of Grosso et al. for the result of an operation. `PatchCompressor` is
what the refinement loop calls for each region, and it goes through these steps:

1. If the region's parts are cheaper to compute than the whole, split it at once. Only
   `solve` makes use of that.
2. Let the problem's kernel compute a *fine* train, within about a third of the region's allowance.
   If the kernel gives up because its bonds pass the cap, split the region.
3. Truncate the fine train by the rest of the allowance. Where no split is foreseen, a pointwise
   kernel spends the whole allowance in step 2, and this step falls away.
4. Accept the result as a patch if its bonds are within the cap. Otherwise split the region, and let
   the parts start from the fine train.

Each attempt leaves an `Account` of its errors. The end of the class writes attempts to a checkpoint
and reads them back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from .._grid.chain import chain_of, sqrt_count
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, split
from .._grid.split_order import SplitOrder, next_digits
from .._linalg.backend import contiguous
from .._patches.packing import pack, unpack
from .._patches.patch import Patch
from .._refine.checkpoint import Record
from .._refine.forecast import Subject
from .._refine.schedule import Outcome, Task
from .._sampling.function import CallStatistics, UserFunction
from .._sampling.sampler import Sampler
from .._tci.tci import Tolerance
from .._tt.cores import Cores, max_bond, num_params
from .._tt.rounding import norm
from .._tt.scale import times_power_of_two
from .greedy_split import greedy_split
from .growth import check_growth
from .norms import ONES, ZERO, Norms, RegionWeight
from .problem import KernelFailure, RegionProblem, SumProblem
from .share import Share, cautious
from .target import Target
from .truncation import Approximation, Request

#: Under "auto", patches up to this bond are never split, and are merged if that saves entries.
SMALL_BOND = 32
_KERNEL_SHARE = 0.35  # Of a region's allowance. The truncation gets what the kernel leaves.
_PATCH_SHARE = 0.7  # Of the budget, if there are several patches. The rest goes to merging them.
_PATCH_SHARE_OF_ONE_TRAIN = 0.3  # The same, if all patches have to be merged.
# A fine train has higher ranks than the truncated one, so a kernel stops only well above the cap.
_FINE_CAP_FACTOR = 1.5
# A region that is too large for its kernel counts towards the size limit as one such bond at most.
_ABANDONED_BOND = 1000
_UNREACHABLE_BOND = 10**4  # No kernel gets this far, so a higher cap is none.


class Assignment(NamedTuple):
    """What the task for one region consists of."""

    problem: RegionProblem
    share: Share
    #: The final train, if a batch has computed it already.
    solution: Approximation | None = None


class Account(NamedTuple):
    """What one attempt has spent, before its children spend more."""

    projector: Projector
    #: The error that the truncation or the children started from.
    kernel_error: Norms
    #: The truncation's error, and the size and the rounding floor of what it started from. It has
    #: cores only if the region was split: those of the fine train that the children are parts of.
    approximation: Approximation
    children: Sequence[Projector] = ()
    #: Whether the region was split by its estimated cost, before any kernel ran.
    is_planned: bool = False
    usage: CallStatistics = CallStatistics()


RegionTask: TypeAlias = Task[Assignment]
RegionOutcome: TypeAlias = Outcome[Assignment, Account]


@runtime_checkable
class _MeasuresLargestError(Protocol):
    """A problem that can search for the worst point of a train that was made elsewhere."""

    def largest_error(self, cores: Cores | None) -> float: ...


@dataclass(frozen=True)
class PatchCompressor:
    """Approximates the result on one region, and splits the region if that fails or pays."""

    grid: DigitGrid
    target: Target

    @property
    def patch_share(self) -> float:
        """The part of the budget that the patches may spend if there are several."""
        return _PATCH_SHARE_OF_ONE_TRAIN if self.target.max_bond is None else _PATCH_SHARE

    @property
    def largest_unsplit(self) -> float:
        """The bond up to which a patch is accepted at once."""
        is_compact = self.target.max_bond == "auto" and self.target.compact
        return SMALL_BOND if is_compact else self._cap

    @property
    def _cap(self) -> float:
        return self.target.max_bond if isinstance(self.target.max_bond, int) else math.inf

    @property
    def _order(self) -> SplitOrder:
        return self.target.order or SplitOrder(self.grid.sites)

    def __call__(self, task: RegionTask) -> RegionOutcome:
        if task.inherited.solution is not None:
            return _accepted(task.projector, ZERO, task.inherited.solution)
        outcome = self._attempt(task)
        function = task.inherited.problem.user_function
        return outcome if function is None else _with_usage(outcome, function.usage)

    def confirmed(self, task: RegionTask, outcome: RegionOutcome) -> RegionOutcome:
        """The outcome of a worker, once this process has checked its calls of the function."""
        function = task.inherited.problem.user_function
        if function is None:
            return outcome
        return _with_usage(outcome, function.confirm(outcome.report.usage, self.target.rtol))

    def subject(self, task: RegionTask, functions: list[UserFunction]) -> Subject | None:
        """What a forecast needs of a region. The `functions` get each copy that it calls."""
        problem, share, _ = task.inherited
        if self._order.greedy or (sampled := problem.sampled()) is None:
            return None

        def sampler_on(region: Projector) -> Sampler:
            part = problem.restricted(region)
            on_part = part.sampled() if part else None
            assert on_part, "a part of a sampled problem is sampled too"
            functions.append(on_part.sampler.function)
            return on_part.sampler

        # No kernel allows a point less than this, so the forecast errs on the low side.
        allowed = share._replace(fraction=ONES).allowed(share.ambient or ZERO)
        at_point = allowed.largest
        if not self.target.pointwise:
            at_point = allowed.l2 / sqrt_count(sampled.sampler.chain.size)
        tolerance = Tolerance(
            max(share.rtol, sampled.noise.rtol), max(at_point, sampled.noise.atol)
        )
        cap = int(min(self._cap, sampled.max_bond))
        return Subject(task.projector, sampler_on, tolerance, self._order, cap, cap)

    def _attempt(self, task: RegionTask) -> RegionOutcome:
        """The four steps of the module's docstring."""
        problem, share, _ = task.inherited
        truncation = self.target.truncation
        check_growth(self.grid, problem, self.target, share.allowed)
        digits = next_digits(self._order, self.grid, task.projector)
        regions = split(self.grid, task.projector, digits) if digits else []
        request = self._request(problem, share, can_split=bool(regions))

        is_free_to_split = self.target.max_bond == "auto" and bool(regions)
        if is_free_to_split and (cheaper := problem.cheaper_parts(regions, request)):
            parts, error = cheaper
            outcome = self._split(task, parts, error, self._estimated(problem), params=0)
            return replace(outcome, report=outcome.report._replace(is_planned=True))

        fine = problem.approximate(request)
        if fine is None:
            if not regions:
                raise KernelFailure("the operands' bonds are too large. Compress them first.")
            passed = sampled.max_bond if (sampled := problem.sampled()) else _ABANDONED_BOND
            bond = int(min(self._cap, passed, _ABANDONED_BOND, self._largest_affordable_bond / 8))
            parts = _restricted(problem, regions)
            return self._split(task, parts, ZERO, self._estimated(problem), params=bond**2)

        truncated = self._truncate(task, fine)
        if fine.cores and not fine.is_final and not problem.knows_its_size:
            allowed = request.allowed(truncated.size)
            if fine.error.exceeds(2 * allowed + len(self.grid.sites) * truncated.floor):
                # The kernel took the result to be far larger than it is.
                fine = problem.approximate(Request(truncation, lambda _: allowed, math.inf)) or fine
                truncated = self._truncate(task, fine)
        kernel_error = ZERO if fine.is_final else fine.error

        if truncated.cores and (bond := max_bond(truncated.cores)) > self.largest_unsplit:
            if self._order.greedy:
                regions = self._greedy_regions(task, kernel_error, truncated)
            outcome = self._split_computed(task, regions, fine, truncated)
            if bond > self._cap or self._entries_of_parts(outcome) < num_params(truncated.cores):
                return outcome
        return _accepted(task.projector, kernel_error, truncated)

    @property
    def _largest_affordable_bond(self) -> float:
        """A fine train with a larger bond would leave more entries than the whole result may."""
        return max(_FINE_CAP_FACTOR * math.isqrt(self.target.limits.max_params), SMALL_BOND)

    def _request(self, problem: RegionProblem, share: Share, *, can_split: bool) -> Request:
        """What the kernel may spend, and the bond at which it is to give up."""
        # The greedy choice is made on the whole train, however large.
        cap = math.inf if self._order.greedy else _FINE_CAP_FACTOR * self._cap
        if can_split and self._largest_affordable_bond < min(cap, _UNREACHABLE_BOND):
            cap = self._largest_affordable_bond
        # Parts that start from the fine train need some of the region's allowance.
        may_need_fine_train = math.isfinite(self.largest_unsplit) and not problem.has_quick_parts
        whole = None if may_need_fine_train else share.allowed
        return Request(self.target.truncation, share.scaled(_KERNEL_SHARE).allowed, cap, whole)

    def _estimated(self, problem: RegionProblem) -> Approximation:
        """What is known of a region that is split before it has been computed."""
        return Approximation(None, size=cautious(problem.estimate(self.target.truncation)))

    def _truncate(self, task: RegionTask, fine: Approximation) -> Approximation:
        """Spend what the kernel has left of the allowance."""
        if fine.cores is None:
            return fine._replace(error=fine.error if fine.is_final else ZERO, size=ZERO)
        if fine.is_final:
            return fine

        def left(size: Norms) -> Norms:
            return task.inherited.share.allowed(size - fine.error) - fine.error

        patch = Patch(task.projector, fine.cores)
        result = self.target.truncation.truncate(self.grid, patch, left, fine.noise)
        result = result._replace(diagnostic=fine.diagnostic, inverse_norm=fine.inverse_norm)
        return result._replace(floor=result.floor.maximum(fine.floor))

    def _greedy_regions(
        self, task: RegionTask, kernel_error: Norms, truncated: Approximation
    ) -> list[Projector]:
        """The parts of the split that most lowers the largest bond, at the region's tolerance."""
        cores = truncated.cores or []
        left = task.inherited.share.allowed(truncated.size) - kernel_error
        rtol = left.maximum(truncated.floor).smallest_ratio(truncated.size)
        per_bond = rtol * norm(cores) / math.sqrt(len(cores))
        digits = greedy_split(chain_of(self.grid, task.projector), cores, per_bond)
        return split(self.grid, task.projector, digits)

    def _split_computed(
        self,
        task: RegionTask,
        regions: Sequence[Projector],
        fine: Approximation,
        truncated: Approximation,
    ) -> RegionOutcome:
        """Split a region that has been computed. Its parts start from the fine train if need be."""
        known = truncated._replace(cores=None, error=ZERO, noise=0.0)
        spent = ZERO
        if fine.cores and not task.inherited.problem.has_quick_parts:
            noise = 0.0 if self.target.pointwise else known.floor.l2 / math.sqrt(len(fine.cores))
            known = known._replace(cores=list(map(contiguous, fine.cores)), noise=noise)
            spent = fine.error
        params = num_params(truncated.cores or []) // 4
        return self._split(task, self._parts(task, regions, known), spent, known, params=params)

    def _parts(
        self, task: RegionTask, regions: Sequence[Projector], known: Approximation
    ) -> list[RegionProblem]:
        """The problems on some `regions`: parts of the `known` train, or else of the task's."""
        if not known.cores:
            return _restricted(task.inherited.problem, regions)
        patch = Patch(task.projector, known.cores)
        return _restricted(SumProblem(self.grid, task.projector, [patch], known.noise), regions)

    def _split(
        self,
        task: RegionTask,
        parts: Sequence[RegionProblem],
        spent: Norms,
        known: Approximation,
        *,
        params: int,
    ) -> RegionOutcome:
        """Hand the `parts` what is left of the allowance after `spent`.

        Until they are done, the region counts towards the size limit with `params` entries.
        """
        if not parts:
            return Outcome(Account(task.projector, spent, known._replace(size=ZERO)))
        share = task.inherited.share.divided(len(parts), known.size, spent)
        if task.inherited.share.ambient is None:  # The result is no longer one patch.
            share = share.scaled(self.patch_share)
        children = [Task(part.projector, Assignment(part, share)) for part in parts]
        account = Account(task.projector, spent, known, [part.projector for part in parts])
        return Outcome(account, children=children, params=params)

    def _entries_of_parts(self, outcome: RegionOutcome) -> int:
        """The entries of the children of a trial split, if none of them is split further."""
        plain = replace(self, target=self.target._replace(max_bond="auto", compact=False))
        patches = (plain(child).patch for child in outcome.children)
        return sum(num_params(patch.cores) for patch in patches if patch)

    def record(self, outcome: RegionOutcome) -> Record | None:
        """What a checkpoint keeps of an attempt, or None if it has to be made again."""
        account, known = outcome.report, outcome.report.approximation
        if account.is_planned or known.diagnostic:
            return None

        def stored(norms: Norms) -> float | list[float]:
            return list(map(float, norms)) if self.target.pointwise else float(norms.l2)

        facts = {
            "error": stored(account.kernel_error),
            "norm": stored(known.size),
            "rounding": stored(known.error),
            "floor": stored(known.floor),
            "children": [list(child.items()) for child in account.children],
            "params": outcome.params,
            "noise": known.noise,
            "exponent": self.target.exponent,
        }
        if known.inverse_norm:
            facts["inverse_norm"] = float(known.inverse_norm)
        patch = Patch(account.projector, known.cores) if known.cores else outcome.patch
        return Record(facts, pack(self.grid, [patch] if patch else []))

    def replay(self, task: RegionTask, record: Record) -> RegionOutcome | None:
        """The outcome that a `record` keeps, or None if the attempt has to be made again."""
        facts = record.facts
        shift = facts.get("exponent", 0) - self.target.exponent

        def restored(key: str) -> Norms:
            value = np.ldexp(facts.get(key, 0.0), shift).tolist()
            return Norms(*value) if isinstance(value, list) else Norms(l2=value)

        patches = unpack(self.grid, record.arrays)
        cores = list(patches[0].cores) if patches else None
        if cores and shift:
            cores = list(times_power_of_two(cores, shift))
        kernel_error = restored("error")
        known = Approximation(
            cores, restored("rounding"), restored("norm"), restored("floor"), restored("noise").l2
        )._replace(inverse_norm=facts.get("inverse_norm", 0.0))
        regions = [Projector((tuple(d), v) for d, v in child) for child in facts["children"]]
        is_pointwise = isinstance(facts["error"], list)
        if is_pointwise != self.target.pointwise:
            return None if is_pointwise else self._adopt(task, regions, kernel_error, known)
        if not regions:
            return _accepted(task.projector, kernel_error, known)
        parts = self._parts(task, regions, known)
        return self._split(task, parts, kernel_error, known, params=facts["params"])

    def _adopt(
        self,
        task: RegionTask,
        regions: Sequence[Projector],
        kernel_error: Norms,
        known: Approximation,
    ) -> RegionOutcome | None:
        """Take a record in the Frobenius norm into a pointwise result, unless it lost a feature."""
        problem, share, _ = task.inherited
        if regions:
            parts = _restricted(problem, regions)
            return self._split(task, parts, ZERO, self._estimated(problem), params=0)
        if not isinstance(problem, _MeasuresLargestError):
            return None
        root_of_points = sqrt_count(math.prod(self.grid.shape))
        size = replace(problem.estimate(self.target.truncation), l2=known.size.l2 / root_of_points)
        rms = (kernel_error + known.error).l2 / root_of_points
        mean = rms * RegionWeight(self.grid, task.projector).factors.l2  # By Cauchy and Schwarz.
        error = Norms(problem.largest_error(known.cores), mean, rms)
        allowed = share._replace(fraction=ONES).allowed(size)
        if error.largest > allowed.largest or error.mean > allowed.mean:
            return None
        return _accepted(task.projector, ZERO, Approximation(known.cores, error, size))


def _accepted(region: Projector, kernel_error: Norms, truncated: Approximation) -> RegionOutcome:
    """The outcome in which a truncated train becomes the region's patch."""
    patch = Patch(region, tuple(truncated.cores)) if truncated.cores else None
    return Outcome(Account(region, kernel_error, truncated._replace(cores=None, noise=0.0)), patch)


def _restricted(problem: RegionProblem, regions: Sequence[Projector]) -> list[RegionProblem]:
    return [part for region in regions if (part := problem.restricted(region))]


def _with_usage(outcome: RegionOutcome, usage: CallStatistics) -> RegionOutcome:
    return replace(outcome, report=outcome.report._replace(usage=usage))
