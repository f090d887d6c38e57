"""One attempt of an operation on a region: compute it, truncate it, and accept or split it.

A kernel turns the region's work into a *fine* train, well inside the region's allowance, and the
truncation spends the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._cross.function import Usage
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.order import Order, next_digits
from .._grid.projector import Projector, split
from .._patches.packing import pack, unpack
from .._patches.patch import Patch
from .._running.checkpoint import Record
from .._running.task import Outcome, Task
from .._train.backend import contiguous, eps_of, magnitude
from .._train.cores import Cores, max_bond, num_params
from .._train.rounding import NOISE_IN_EPS
from .greedy import by_singular_values
from .target import Target
from .truncation import Request, Size, Truncation
from .work import KernelFailure, Terms, Work

_KERNEL_SHARE = 0.35
# What the patches may spend if there are several; the rest goes to merging them.
_PATCH_SHARE = 0.7
_PATCH_SHARE_OF_ONE_TRAIN = 0.3
# A fine train has higher ranks than the rounded one, so a kernel stops only well above the cap.
_FINE_CAP_FACTOR = 1.5
# Under "auto", patches this small are merged if that saves entries, and are never split.
SMALL_BOND = 32
# A region too large for its kernel counts towards the size limit as one bond of this size.
_LARGE_BOND = 1000


class Share(NamedTuple):
    """A region's work, and its claim on the budget."""

    work: Work
    #: None while one region is the whole result.
    ambient: Size | None
    #: The part of the region's allowance that is still unspent.
    fraction: float


class Account(NamedTuple):
    """What one attempt spent, before its children spend more."""

    projector: Projector
    #: The error of the fine train, or of the children's work.
    error: Size
    #: The size of the fine train, or an estimate, and what the truncation discarded.
    size: Size = 0.0
    rounding: Size = 0.0
    children: Sequence[Projector] = ()
    #: The train that the children are parts of, if they are.
    fine: Patch | None = None
    #: Whether the region was split by its estimated cost, before any kernel ran.
    planned: bool = False
    usage: Usage = Usage()


@dataclass(frozen=True)
class Attempt:
    """Approximates the work of one region, and splits it if that fails or pays."""

    grid: DigitGrid
    target: Target

    @property
    def patch_share(self) -> float:
        return _PATCH_SHARE_OF_ONE_TRAIN if self.target.max_bond is None else _PATCH_SHARE

    def __call__(self, task: Task[Share]) -> Outcome[Share, Account]:
        return _noting(self._try(task), usage=task.hint.work.usage())

    def record(self, outcome: Outcome[Share, Account]) -> Record | None:
        account = outcome.note
        if account.planned:
            return None
        facts = {
            "error": account.error,
            "norm": account.size,
            "rounding": account.rounding,
            "children": [list(child.items()) for child in account.children],
            "params": outcome.params,
        }
        patch = outcome.patch or account.fine
        return Record(facts, pack(self.grid, [patch] if patch else []))

    def replay(self, task: Task[Share], record: Record) -> Outcome[Share, Account]:
        facts, patch = record.facts, next(iter(unpack(self.grid, record.arrays)), None)
        error, norm = facts["error"], facts["norm"]
        regions = [Projector((tuple(d), v) for d, v in child) for child in facts["children"]]
        if not regions:
            return Outcome(Account(task.projector, error, norm, facts["rounding"]), patch)
        return self._split(task, self._parts(task, regions, patch), error, norm, facts["params"])

    def _try(self, task: Task[Share]) -> Outcome[Share, Account]:
        share, projector, truncation = task.hint, task.projector, self.target.truncation
        work, auto = share.work, self.target.max_bond == "auto"
        cap = self.target.max_bond if isinstance(self.target.max_bond, int) else math.inf
        order = self.target.order or Order(self.grid.sites)
        digits = next_digits(order, self.grid, projector)
        regions = split(self.grid, projector, digits) if digits else []

        def for_kernel(norm: float) -> float:
            return _KERNEL_SHARE * self._allowance(share, norm)

        if auto and regions and (cheaper := work.cheaper_parts(regions, for_kernel)):
            outcome = self._split(task, *cheaper, low_size(work, truncation), 0)
            return _noting(outcome, planned=True)
        # The greedy choice is made on the whole train, however large.
        fine_cap = math.inf if order.greedy else _FINE_CAP_FACTOR * cap
        fine = work.approximate(Request(truncation, for_kernel, fine_cap))
        if fine is None:
            if not regions:
                raise KernelFailure("the operands' bonds are too large. Compress them first.")
            parts, norm = self._parts(task, regions, None), low_size(work, truncation)
            return self._split(task, parts, 0.0, norm, int(min(cap, _LARGE_BOND)) ** 2)
        if fine.cores:
            own = for_kernel(magnitude(fine.cores[-1]))
            if fine.error > 2 * own + len(fine.cores) * self._noise(work, fine.cores):
                # The kernel took the norm to be far higher than it is.
                fine = work.approximate(Request(truncation, lambda _: own, math.inf)) or fine
        if fine.cores is None:
            return Outcome(Account(projector, fine.error))

        norm, noise = magnitude(fine.cores[-1]), self._noise(work, fine.cores)
        allowed = max(self._allowance(share, norm - fine.error) - fine.error, 0.0)
        whole = Patch(projector, fine.cores)
        rounded = truncation.truncate(self.grid, whole, lambda _: allowed, lambda _: noise)
        account = Account(projector, fine.error, norm, rounded.error)
        if rounded.cores is None:
            return Outcome(account)
        bond = max_bond(rounded.cores)
        if bond > cap or (auto and self.target.compact and bond > SMALL_BOND):
            if order.greedy:
                chain, each = chain_of(self.grid, projector), allowed / math.sqrt(len(fine.cores))
                digits = by_singular_values(chain, rounded.cores, max(each, noise))
                regions = split(self.grid, projector, digits)
            # The children start from the fine train, so that no product is computed twice.
            whole = Patch(projector, [contiguous(core) for core in fine.cores])
            parts = self._parts(task, regions, whole)
            outcome = self._split(task, parts, fine.error, norm, num_params(rounded.cores) // 4)
            if bond > cap or self._size(outcome) < num_params(rounded.cores):
                return _noting(outcome, fine=whole)
        return Outcome(account, patch=Patch(projector, rounded.cores))

    def _parts(
        self, task: Task[Share], regions: Sequence[Projector], fine: Patch | None
    ) -> list[Work]:
        """The work of the children: parts of the task's, or of its fine train."""
        work = task.hint.work
        if fine:
            work = Terms(self.grid, task.projector, [fine], self._noise(work, fine.cores))
        return [part for region in regions if (part := work.restricted(region))]

    def _allowance(self, share: Share, norm: float) -> float:
        if share.ambient is not None:
            truncation = self.target.truncation
            norm = truncation.together([norm, share.ambient]) / truncation.growth(2)
        return share.fraction * self.target.rtol * max(norm, 0.0)

    @staticmethod
    def _noise(work: Work, cores: Cores) -> float:
        norm = magnitude(cores[-1])
        return max(work.noise(norm), NOISE_IN_EPS * eps_of(cores[-1]) * norm)

    def _split(
        self, task: Task[Share], parts: Sequence[Work], error: float, norm: float, params: int
    ) -> Outcome[Share, Account]:
        """Hand the parts what is left of the allowance after `error`."""
        share = task.hint
        ambient = norm if share.ambient is None else share.ambient
        ambient = ambient / self.target.truncation.growth(len(parts) or 1)
        allowance = self._allowance(share, norm)
        fraction = share.fraction * max(1 - error / allowance if allowance else 1.0, 0.1)
        if share.ambient is None:
            fraction *= self.patch_share
        children = [Task(part.projector, Share(part, ambient, fraction)) for part in parts]
        regions = [part.projector for part in parts]
        account = Account(task.projector, error, norm if parts else 0.0, children=regions)
        return Outcome(account, children=children, params=params if children else 0)

    def _size(self, outcome: Outcome[Share, Account]) -> int:
        """The entries of the children of a trial split, if none is split further."""
        plain = replace(self, target=self.target._replace(max_bond="auto", compact=False))
        patches = (plain(child).patch for child in outcome.children)
        return sum(num_params(patch.cores) for patch in patches if patch)


def _noting(outcome: Outcome[Share, Account], **changes: Any) -> Outcome[Share, Account]:
    return replace(outcome, note=outcome.note._replace(**changes))


def low_size(work: Work, truncation: Truncation) -> Size:
    """Half an estimate, since one that is too high would spend too much."""
    return work.estimate_norm() / 2
