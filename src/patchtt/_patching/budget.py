"""Adaptive patching within one Frobenius budget, for every operation but `interpolate`.

An operation is described as `Work` on disjoint regions. A kernel turns one region's work into a
*fine* train, well inside the region's allowance; an SVD, whose error is known exactly, spends
the rest. Regions are disjoint, so their errors add as squares. The squared allowance of a region
is rtol^2 / 2 times the sum of its own squared norm and of its *ambient* share of the total. The
first term keeps the total within bounds, the second spares small regions needless accuracy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._cross.function import Usage
from .._grid.chain import chain_of
from .._grid.grid import Grid
from .._grid.projector import Projector, split
from .._train.backend import contiguous, eps_of, magnitude
from .._train.cores import Cores, max_bond, num_params
from .._train.rounding import truncate_orthogonal
from .cap import Cap
from .checkpoint import Record
from .greedy import by_singular_values
from .merge import NOISE_IN_EPS, MergeRule, merge
from .order import Order, next_digits
from .packing import pack, unpack
from .patch import Patch
from .refine import SizeLimits, TooLarge, refine
from .schedule import Execution
from .task import Outcome, Task
from .work import KernelFailure, Terms, Work

_KERNEL_SHARE = 0.35
# Estimates of a norm are divided by this, since one that is too high would spend too much.
_NORM_SAFETY = 2
_REGIONS_PER_ESTIMATE = 16
# Kept back, so that rounding in the bookkeeping cannot tip the total over rtol.
_RESERVE = 0.01
# What the patches may spend if there are several; the rest goes to merging them.
_PATCH_SHARE = 0.7
_PATCH_SHARE_OF_ONE_TRAIN = 0.3
# A fine train has higher ranks than the rounded one, so a kernel stops only well above the cap.
_FINE_CAP_FACTOR, _FINE_CAP_SPARE = 1.5, 8
# Under "auto", patches this small are merged if that saves entries, and are never split.
_SMALL_BOND = 32
_SPLIT_SAVING = 0.97
# A region too large for its kernel counts towards the size limit as one bond of this size.
_LARGE_BOND = 1000


class Target(NamedTuple):
    """What the caller asks of the result."""

    rtol: float
    max_bond: Cap
    limits: SizeLimits
    order: Order | None = None
    #: Whether "auto" spends time on trial splits to save entries.
    compact: bool = False
    execution: Execution = Execution()


class Result(NamedTuple):
    patches: list[Patch]
    #: Relative to the norm of the result.
    error: float
    failure: str | None = None
    #: Of each attempt.
    usages: Sequence[Usage] = ()


class _Share(NamedTuple):
    """A region's work, and its claim on the budget."""

    work: Work
    #: None while one region is the whole result.
    ambient: float | None
    #: The part of the region's allowance that is still unspent.
    fraction: float


class _Account(NamedTuple):
    """What one attempt spent, before its children spend more."""

    projector: Projector
    #: The error of the fine train, or of the children's work.
    error: float
    #: The norm of the fine train, or an estimate, and what the SVD discarded.
    norm: float = 0.0
    rounding: float = 0.0
    children: Sequence[Projector] = ()
    #: The train that the children are parts of, if they are.
    fine: Patch | None = None
    #: Whether the region was split by its estimated cost, before any kernel ran.
    planned: bool = False
    usage: Usage = Usage()


def approximate(grid: Grid, works: Sequence[Work], target: Target) -> Result:
    """Patches for the work on some disjoint regions."""
    result, norm = _run(grid, works, target, _low_norm(works) if len(works) > 1 else None)
    if result.error > target.rtol and not result.failure and norm is not None:
        result, _ = _run(grid, works, target, norm)
    return result


def _low_norm(works: Sequence[Work]) -> float:
    """A norm that the result very likely exceeds. The largest regions suffice for that."""
    if works[0].rough_size() is not None:
        ranked = sorted(works, key=lambda work: work.rough_size() or 0.0, reverse=True)
        works = ranked[: 1 + len(works) // _REGIONS_PER_ESTIMATE]
    return math.hypot(*(work.estimate_norm() for work in works)) / _NORM_SAFETY


def _run(
    grid: Grid, works: Sequence[Work], target: Target, total: float | None
) -> tuple[Result, float | None]:
    """The result, and its true norm if the budget rested on a higher estimate of it."""
    target = target._replace(rtol=target.rtol * (1 - _RESERVE))
    attempt = _Attempt(grid, target._replace(execution=Execution()))
    ambient = None if total is None else total / math.sqrt(len(works))
    fraction = 1.0 if len(works) == 1 else attempt.patch_share
    roots = [Task(work.projector, _Share(work, ambient, fraction)) for work in works]
    patches: list[Patch] = []
    accounts: dict[Projector, _Account] = {}
    ambients: list[float] = []

    def collect(outcome: Outcome[_Share, _Account]) -> None:
        accounts[outcome.note.projector] = outcome.note._replace(fine=None)
        patches.extend([outcome.patch] if outcome.patch else [])
        if not ambients:
            ambients.extend(task.hint.ambient or 0.0 for task in outcome.children)

    failure = None
    try:
        refine(grid, roots, attempt, collect, target.limits, target.execution)
    except TooLarge as limit:
        failure = f"{limit}. Loosen rtol, or raise that limit."
    except KernelFailure as cause:
        failure = str(cause)
    usages = [account.usage for account in accounts.values()]
    if failure:
        return Result(patches, math.inf, failure, usages), None

    def spent(projectors: Sequence[Projector], *, rounding: bool) -> float:
        own = (accounts[projector] for projector in projectors)
        return math.hypot(
            *(a.error + rounding * a.rounding + spent(a.children, rounding=rounding) for a in own)
        )

    regions = [work.projector for work in works]
    error = spent(regions, rounding=True)
    norm = math.hypot(*(a.norm for a in accounts.values() if not a.children))
    norm -= spent(regions, rounding=False)
    rule = _merge_rule(target)
    if len(patches) > 1 and rule is not None:
        left = max(target.rtol * norm - error, 0.0)
        patches, more = merge(grid, patches, left, rule)
        error += more
    assumed = math.hypot(*ambients) if total is None else total
    # With nothing left, the result cancelled, unless rtol allowed all of it to go.
    relative = error / max(norm, error) if error and (patches or target.rtol >= 1) else 0.0
    return Result(patches, relative, None, usages), norm if assumed > norm and patches else None


def _merge_rule(target: Target) -> MergeRule | None:
    if target.max_bond is None:
        return MergeRule()
    if target.order is not None:  # Every split was needed, or paid.
        return None
    if target.max_bond == "auto":
        return MergeRule(smaller=True, largest_part=math.inf if target.compact else _SMALL_BOND)
    return MergeRule(cap=target.max_bond)


@dataclass(frozen=True)
class _Attempt:
    """Approximates the work of one region, and splits it if that fails or pays."""

    grid: Grid
    target: Target

    @property
    def patch_share(self) -> float:
        return _PATCH_SHARE_OF_ONE_TRAIN if self.target.max_bond is None else _PATCH_SHARE

    def __call__(self, task: Task[_Share]) -> Outcome[_Share, _Account]:
        return _noting(self._try(task), usage=task.hint.work.usage())

    def record(self, outcome: Outcome[_Share, _Account]) -> Record | None:
        account = outcome.note
        if account.planned:
            return None
        facts = {
            "error": account.error,
            "norm": account.norm,
            "rounding": account.rounding,
            "children": [list(child.items()) for child in account.children],
            "params": outcome.params,
        }
        patch = outcome.patch or account.fine
        return Record(facts, pack(self.grid, [patch] if patch else []))

    def replay(self, task: Task[_Share], record: Record) -> Outcome[_Share, _Account]:
        facts, patch = record.facts, next(iter(unpack(self.grid, record.arrays)), None)
        error, norm = facts["error"], facts["norm"]
        regions = [Projector((tuple(d), v) for d, v in child) for child in facts["children"]]
        if not regions:
            return Outcome(_Account(task.projector, error, norm, facts["rounding"]), patch)
        return self._split(task, self._parts(task, regions, patch), error, norm, facts["params"])

    def _try(self, task: Task[_Share]) -> Outcome[_Share, _Account]:
        share, projector = task.hint, task.projector
        work, auto = share.work, self.target.max_bond == "auto"
        cap = self.target.max_bond if isinstance(self.target.max_bond, int) else math.inf
        order = self.target.order or Order(self.grid._sites)
        digits = next_digits(order, self.grid, projector)
        regions = split(self.grid, projector, digits) if digits else []

        def for_kernel(norm: float) -> float:
            return _KERNEL_SHARE * self._allowance(share, norm)

        if auto and regions and (cheaper := work.cheaper_parts(regions, for_kernel)):
            outcome = self._split(task, *cheaper, work.estimate_norm() / _NORM_SAFETY, 0)
            return _noting(outcome, planned=True)
        # The greedy choice is made on the whole train, however large.
        fine_cap = math.inf if order.greedy else _FINE_CAP_FACTOR * cap + _FINE_CAP_SPARE
        fine = work.approximate(for_kernel, fine_cap)
        if fine is None:
            if not regions:
                raise KernelFailure("the operands' bonds are too large. Compress them first.")
            parts, norm = self._parts(task, regions, None), work.estimate_norm() / _NORM_SAFETY
            return self._split(task, parts, 0.0, norm, int(min(cap, _LARGE_BOND)) ** 2)
        if fine.cores:
            own = for_kernel(magnitude(fine.cores[-1]))
            if fine.error > 2 * own + len(fine.cores) * self._noise(work, fine.cores):
                # The kernel took the norm to be far higher than it is.
                fine = work.approximate(lambda _: own, math.inf) or fine
        if fine.cores is None:
            return Outcome(_Account(projector, fine.error))

        norm, noise = magnitude(fine.cores[-1]), self._noise(work, fine.cores)
        allowed = max(self._allowance(share, norm - fine.error) - fine.error, 0.0)
        rounded = truncate_orthogonal(fine.cores, allowed, noise)
        account = _Account(projector, fine.error, norm, rounded.error)
        if rounded.cores is None:
            return Outcome(account)
        bond = max_bond(rounded.cores)
        if bond > cap or (auto and self.target.compact and bond > _SMALL_BOND):
            if order.greedy:
                chain, each = chain_of(self.grid, projector), allowed / math.sqrt(len(fine.cores))
                digits = by_singular_values(chain, rounded.cores, max(each, noise))
                regions = split(self.grid, projector, digits)
            # The children start from the fine train, so that no product is computed twice.
            whole = Patch(projector, [contiguous(core) for core in fine.cores])
            parts = self._parts(task, regions, whole)
            outcome = self._split(task, parts, fine.error, norm, num_params(rounded.cores) // 4)
            if bond > cap or self._size(outcome) < _SPLIT_SAVING * num_params(rounded.cores):
                return _noting(outcome, fine=whole)
        return Outcome(account, patch=Patch(projector, rounded.cores))

    def _parts(
        self, task: Task[_Share], regions: Sequence[Projector], fine: Patch | None
    ) -> list[Work]:
        """The work of the children: parts of the task's, or of its fine train."""
        work = task.hint.work
        if fine:
            work = Terms(self.grid, task.projector, [fine], self._noise(work, fine.cores))
        return [part for region in regions if (part := work.restricted(region))]

    def _allowance(self, share: _Share, norm: float) -> float:
        if share.ambient is not None:
            norm = math.hypot(norm, share.ambient) / math.sqrt(2)
        return share.fraction * self.target.rtol * max(norm, 0.0)

    @staticmethod
    def _noise(work: Work, cores: Cores) -> float:
        norm = magnitude(cores[-1])
        return max(work.noise(norm), NOISE_IN_EPS * eps_of(cores[-1]) * norm)

    def _split(
        self, task: Task[_Share], parts: Sequence[Work], error: float, norm: float, params: int
    ) -> Outcome[_Share, _Account]:
        """Hand the parts what is left of the allowance after `error`."""
        share = task.hint
        ambient = (norm if share.ambient is None else share.ambient) / math.sqrt(len(parts) or 1)
        allowance = self._allowance(share, norm)
        fraction = share.fraction * max(1 - error / allowance if allowance else 1.0, 0.1)
        if share.ambient is None:
            fraction *= self.patch_share
        children = [Task(part.projector, _Share(part, ambient, fraction)) for part in parts]
        regions = [part.projector for part in parts]
        account = _Account(task.projector, error, norm if parts else 0.0, children=regions)
        return Outcome(account, children=children, params=params if children else 0)

    def _size(self, outcome: Outcome[_Share, _Account]) -> int:
        """The entries of the children of a trial split, if none is split further."""
        plain = replace(self, target=self.target._replace(max_bond="auto", compact=False))
        patches = (plain(child).patch for child in outcome.children)
        return sum(num_params(patch.cores) for patch in patches if patch)


def _noting(outcome: Outcome[_Share, _Account], **changes: Any) -> Outcome[_Share, _Account]:
    return replace(outcome, note=outcome.note._replace(**changes))
