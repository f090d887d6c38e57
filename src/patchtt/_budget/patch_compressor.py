"""One attempt of an operation on a region: compute it, truncate it, and accept or split it.

A kernel turns the region's work into a *fine* train, well inside the region's allowance, and the
truncation spends the rest.

The greedy choice of a split for a known train, after Algorithm 1 of Grosso et al.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._grid.chain import Chain, chain_of, sqrt_count
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, split
from .._grid.split_order import SplitOrder, best_split, next_digits
from .._linalg.backend import Array, contiguous
from .._linalg.dense import left_singular, qr_triangle
from .._linalg.norms import RMS
from .._patches.packing import pack, unpack
from .._patches.patch import Patch
from .._refine.checkpoint import Record
from .._refine.schedule import Outcome, Task
from .._sampling.function import CallStatistics
from .._tt.cores import Cores, max_bond, mirrored, num_params
from .._tt.rounding import RoundingBudget, left_orthogonal, norm
from .._tt.scale import times_power_of_two
from .batches import Solved
from .growth import check_growth
from .problem import KernelFailure, RegionProblem, SumProblem
from .target import Target
from .truncation import Approximation, Diagnostic, Request, Size, Truncated, Truncation, weight_of

_SIZES = ("error", "norm", "rounding", "floor")  # As a record names them.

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
_NO_BOND = 10**4  # No kernel gets this far.


class Share(NamedTuple):
    """A region's work, and its claim on the budget."""

    work: RegionProblem
    #: None while one region is the whole result.
    ambient: Size | None
    #: The part of the region's allowance that is still unspent.
    fraction: Size


class Account(NamedTuple):
    """What one attempt spent, before its children spend more."""

    projector: Projector
    #: The error of the fine train, or of the children's work.
    error: Size
    #: The size of the fine train, or an estimate, and what the truncation discarded.
    size: Size = 0.0
    rounding: Size = 0.0
    #: The size of the rounding errors.
    floor: Size = 0.0
    children: Sequence[Projector] = ()
    #: The train that the children are parts of, if they are, and its noise.
    fine: Patch | None = None
    noise: float = 0.0
    #: Whether the region was split by its estimated cost, before any kernel ran.
    planned: bool = False
    usage: CallStatistics = CallStatistics()
    diagnostic: Diagnostic | None = None


@dataclass(frozen=True)
class PatchCompressor:
    """Approximates the work of one region, and splits it if that fails or pays."""

    grid: DigitGrid
    target: Target

    @property
    def patch_share(self) -> float:
        return _PATCH_SHARE_OF_ONE_TRAIN if self.target.max_bond is None else _PATCH_SHARE

    @property
    def largest_unsplit(self) -> float:
        """The bond up to which a patch is accepted at once."""
        cap = self.target.max_bond
        if cap == "auto" and self.target.compact:
            return SMALL_BOND
        return cap if isinstance(cap, int) else math.inf

    def __call__(self, task: Task[Share]) -> Outcome[Share, Account]:
        if isinstance(work := task.hint.work, Solved) and (fine := work.fine).cores:
            account = Account(task.projector, 0.0, fine.size, fine.error, fine.floor)
            return Outcome(account, Patch(task.projector, tuple(fine.cores)))
        return _noting(self._try(task), usage=task.hint.work.usage())

    def confirmed(
        self, task: Task[Share], outcome: Outcome[Share, Account]
    ) -> Outcome[Share, Account]:
        return _noting(outcome, usage=task.hint.work.confirm(outcome.note.usage, self.target.rtol))

    def record(self, outcome: Outcome[Share, Account]) -> Record | None:
        account, zero = outcome.note, self.target.truncation.zero
        if account.planned or account.diagnostic:
            return None
        sizes = account.error, account.size, account.rounding, account.floor
        facts = {
            **{name: np.add(zero, size).tolist() for name, size in zip(_SIZES, sizes, strict=True)},
            "children": [list(child.items()) for child in account.children],
            "params": outcome.params,
            "noise": account.noise,
            "exponent": self.target.exponent,
        }
        patch = outcome.patch or account.fine
        return Record(facts, pack(self.grid, [patch] if patch else []))

    def replay(self, task: Task[Share], record: Record) -> Outcome[Share, Account] | None:
        facts, patch = record.facts, next(iter(unpack(self.grid, record.arrays)), None)
        shift = facts.get("exponent", 0) - self.target.exponent
        sizes: list[Size] = [np.ldexp(facts.get(name, 0.0), shift) for name in (*_SIZES, "noise")]
        error, size, rounding, floor, noise = sizes
        if patch and shift:
            patch = Patch(patch.projector, times_power_of_two(patch.cores, shift))
        regions = [Projector((tuple(d), v) for d, v in child) for child in facts["children"]]
        if np.ndim(error) != self.target.truncation.pointwise:
            return (
                None
                if np.ndim(error)
                else self._adopt(task, patch, regions, error + rounding, size)
            )
        if not regions:
            return Outcome(Account(task.projector, error, size, rounding, floor), patch)
        parts = self._parts(task, regions, patch, noise)
        return _noting(self._split(task, parts, error, size, facts["params"]), floor=floor)

    def _adopt(
        self,
        task: Task[Share],
        patch: Patch | None,
        regions: Sequence[Projector],
        error: float,
        norm: float,
    ) -> Outcome[Share, Account] | None:
        """Take a record in the Frobenius norm into a pointwise result, unless it lost a feature."""
        share, truncation = task.hint, self.target.truncation
        if regions:
            parts = self._parts(task, regions)
            return self._split(task, parts, truncation.zero, low_size(share.work, truncation), 0)
        points, size = sqrt_count(math.prod(self.grid.shape)), share.work.estimate(truncation)
        size[RMS], rms = norm / points, error / points
        mean = rms * weight_of(self.grid, task.projector)[RMS]
        errors = np.array([share.work.largest_error(patch and patch.cores), mean, rms])
        if (errors > self._allowance(share._replace(fraction=1.0), size))[:RMS].any():
            return None
        return Outcome(Account(task.projector, truncation.zero, size, errors), patch)

    def _try(self, task: Task[Share]) -> Outcome[Share, Account]:
        share, projector, truncation = task.hint, task.projector, self.target.truncation
        work, auto = share.work, self.target.max_bond == "auto"
        cap = self.target.max_bond if isinstance(self.target.max_bond, int) else math.inf
        order = self.target.order or SplitOrder(self.grid.sites)
        digits = next_digits(order, self.grid, projector)
        regions = split(self.grid, projector, digits) if digits else []
        for_kernel = partial(
            self._allowance, share._replace(fraction=_KERNEL_SHARE * share.fraction)
        )

        entries, whole_allowance = self.target.limits.max_params, partial(self._allowance, share)
        check_growth(self.grid, work, self.target, whole_allowance)
        if auto and regions and (cheaper := work.cheaper_parts(regions, for_kernel)):
            outcome = self._split(task, *cheaper, low_size(work, truncation), 0)
            return _noting(outcome, planned=True)
        # The greedy choice is made on the whole train, however large.
        fine_cap = math.inf if order.greedy else _FINE_CAP_FACTOR * cap
        # A train with a larger bond has more entries than the whole result may.
        roomy = max(_FINE_CAP_FACTOR * math.isqrt(entries), SMALL_BOND)
        fine_cap = roomy if regions and roomy < min(fine_cap, _NO_BOND) else fine_cap
        # The parts of a region would need some of its allowance.
        may_split = math.isfinite(cap) or (auto and self.target.compact)
        everything = None if may_split and not work.has_quick_parts else whole_allowance
        fine = work.approximate(Request(truncation, for_kernel, fine_cap, everything))
        if fine is None:
            if not regions:
                raise KernelFailure("the operands' bonds are too large. Compress them first.")
            parts, size = self._parts(task, regions), low_size(work, truncation)
            return self._split(task, parts, 0.0, size, int(min(cap, _LARGE_BOND, roomy / 8)) ** 2)
        rounded = self._truncate(task, fine)
        own = for_kernel(rounded.size)
        is_rough = fine.cores is not None and fine.size is None and not work.knows_its_size
        if is_rough and np.any(fine.error > 2 * own + len(self.grid.sites) * rounded.floor):
            # The kernel took the result to be far larger than it is.
            fine = work.approximate(Request(truncation, lambda _: own, math.inf)) or fine
            rounded = self._truncate(task, fine)
        account = Account(
            projector,
            fine.error,
            rounded.size,
            rounded.error,
            rounded.floor,
            diagnostic=fine.diagnostic,
        )
        if fine.size is not None:  # It is the size before any loss, and owes nothing to the error.
            account = account._replace(error=truncation.zero, rounding=fine.error)
        if fine.cores is None or rounded.cores is None:
            return Outcome(account)

        if max_bond(rounded.cores) > self.largest_unsplit:
            if order.greedy:
                regions = self._greedy_regions(task, fine, rounded)
            outcome = self._split_known(task, regions, fine, rounded)
            if max_bond(rounded.cores) > cap or self._size(outcome) < num_params(rounded.cores):
                return _noting(outcome, diagnostic=fine.diagnostic)
        return Outcome(account, patch=Patch(projector, rounded.cores))

    def _greedy_regions(
        self, task: Task[Share], fine: Approximation, rounded: Truncated
    ) -> list[Projector]:
        cores, spent = rounded.cores or [], fine.error if fine.size is None else 0.0
        allowed = np.maximum(self._allowance(task.hint, rounded.size) - spent, rounded.floor)
        error = np.min(allowed / np.maximum(rounded.size, 1e-300))
        each = error * norm(cores) / math.sqrt(len(cores))
        digits = by_singular_values(chain_of(self.grid, task.projector), cores, each)
        return split(self.grid, task.projector, digits)

    def _split_known(
        self,
        task: Task[Share],
        regions: Sequence[Projector],
        fine: Approximation,
        rounded: Truncated,
    ) -> Outcome[Share, Account]:
        """Split a region that has been computed. The children start from its fine train."""
        whole, noise, spent = None, 0.0, 0.0
        if fine.cores and not task.hint.work.has_quick_parts:
            whole, spent = Patch(task.projector, list(map(contiguous, fine.cores))), fine.error
            noise = 0.0 if self.target.pointwise else rounded.floor / math.sqrt(len(fine.cores))
        parts = self._parts(task, regions, whole, noise)
        outcome = self._split(
            task, parts, spent, rounded.size, num_params(rounded.cores or []) // 4
        )
        return _noting(outcome, fine=whole, noise=noise, floor=rounded.floor)

    def _truncate(self, task: Task[Share], fine: Approximation) -> Truncated:
        """Spend what the kernel left of the allowance."""
        if fine.cores is None or fine.size is not None:
            return Truncated(fine.cores, 0.0, fine.size if fine.cores else 0.0, fine.floor)

        def left(size: Size) -> Size:
            return np.maximum(self._allowance(task.hint, size - fine.error) - fine.error, 0.0)

        patch = Patch(task.projector, fine.cores)
        result = self.target.truncation.truncate(self.grid, patch, left, fine.noise)
        return result._replace(floor=np.maximum(result.floor, fine.floor))

    def _parts(
        self,
        task: Task[Share],
        regions: Sequence[Projector],
        fine: Patch | None = None,
        noise: float = 0.0,
    ) -> list[RegionProblem]:
        """The work of the children: parts of the task's, or of its fine train."""
        work = SumProblem(self.grid, task.projector, [fine], noise) if fine else task.hint.work
        return [part for region in regions if (part := work.restricted(region))]

    def allowance(self, ambient: Size | None, fraction: Size, size: Size) -> Size:
        """For a region of some size, with the other parts of its `Share`."""
        truncation, size = self.target.truncation, np.maximum(size, 0.0)
        if ambient is not None:
            size = truncation.together([size, ambient]) / truncation.growth(2)
        return fraction * self.target.rtol * truncation.slack * size

    def _allowance(self, share: Share, size: Size) -> Size:
        return self.allowance(share.ambient, share.fraction, size)

    def _split(
        self,
        task: Task[Share],
        parts: Sequence[RegionProblem],
        error: Size,
        size: Size,
        params: int,
    ) -> Outcome[Share, Account]:
        """Hand the parts what is left of the allowance after `error`."""
        share = task.hint
        ambient = size if share.ambient is None else share.ambient
        ambient = ambient / self.target.truncation.growth(len(parts) or 1)
        allowance = self._allowance(share, size)
        fraction = share.fraction * np.maximum(
            1 - error / np.where(allowance > 0, allowance, math.inf), 0.1
        )
        if share.ambient is None:
            fraction = fraction * self.patch_share
        children = [Task(part.projector, Share(part, ambient, fraction)) for part in parts]
        regions = [part.projector for part in parts]
        account = Account(task.projector, error, size if parts else 0.0, children=regions)
        return Outcome(account, children=children, params=params if children else 0)

    def _size(self, outcome: Outcome[Share, Account]) -> int:
        """The entries of the children of a trial split, if none is split further."""
        plain = replace(self, target=self.target._replace(max_bond="auto", compact=False))
        patches = (plain(child).patch for child in outcome.children)
        return sum(num_params(patch.cores) for patch in patches if patch)


def _noting(outcome: Outcome[Share, Account], **changes: Any) -> Outcome[Share, Account]:
    return replace(outcome, note=outcome.note._replace(**changes))


def low_size(work: RegionProblem, truncation: Truncation) -> Size:
    return lowered(work.estimate(truncation))


def lowered(size: Size) -> Size:
    """Half of what is only estimated, since a size that is too high would spend too much."""
    return size / ((1, 2, 2) if np.ndim(size) else 2)


def by_singular_values(chain: Chain, cores: Cores, allowed: float) -> list[Digit]:
    """The split that most lowers the largest bond of a train, if that may lose `allowed`."""
    cut = 1 + int(np.argmax([core.shape[2] for core in cores[:-1]] or [0]))
    # Each half runs towards the cut, and is orthogonal but for its last core.
    halves = left_orthogonal(cores[:cut]), left_orthogonal(mirrored(cores[cut:]))
    whole = [_factor(half) if half else None for half in halves]

    def rank(fixed: Mapping[Digit, int]) -> int:
        site = next(k for k, held in enumerate(chain.digits) if fixed.keys() <= set(held))
        side, place = (0, site) if site < cut else (1, len(cores) - 1 - site)
        core, *rest = halves[side][place:]
        held = chain.digits[site]
        core = core.reshape(len(core), *map(chain.grid.radix, held), -1)
        core = core[(slice(None), *(fixed.get(digit, slice(None)) for digit in held))]
        own, other = _factor([core.reshape(len(core), -1, core.shape[-1]), *rest]), whole[1 - side]
        values = left_singular(own if other is None else own @ other.T)[1]
        return RoundingBudget(allowed, 0.0).rank(values, 1.0) if values[0] > allowed else 0

    return best_split(chain, rank)


def _factor(cores: Cores) -> Array:
    """The R of a QR decomposition of some cores, with their last bond as the columns."""
    carry = qr_triangle(cores[0].reshape(-1, cores[0].shape[2]))
    for core in cores[1:]:
        carry = qr_triangle((carry @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]))
    return carry
