"""The tasks of pQTCI: what an attempt on a region starts from, and what it reports.

All points here are codes of the whole grid, so that they can pass from region to region.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from .._grid.codes import Codes, coding_of
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, split
from .._patches.patch import Patch
from .._refine.schedule import Outcome, Task
from .._sampling.function import CallStatistics
from .._sampling.sampler import Sampler, Samples
from .._tci.tci import TCIStatus

MEAN_DISCOUNT = 0.7  # Scales an estimated mean, since one that is too high allows too much error.


class MeanErrorBudget(NamedTuple):
    """The mean error allowed. Half goes to the regions by volume, and half by their integrals."""

    #: The tolerance for the largest error, which no region may exceed.
    ceiling: float
    atol: float
    #: The mean modulus of the function on the whole grid, already discounted.
    global_mean: float
    #: The mean error allowed, relative to a mean modulus.
    mean_rtol: float
    #: Whether to split at the limit of precision even along a ridge, which takes many patches.
    split_ridges: bool = False

    def tolerance_for(self, local_mean: float) -> float:
        """The absolute tolerance of a region with this estimated mean modulus."""
        share = self.mean_rtol * (self.global_mean + MEAN_DISCOUNT * local_mean) / 2
        return min(max(self.atol, share), self.ceiling)


class LocalTolerance(NamedTuple):
    """The tolerance that a region took from the budget. Checkpoints store it by position."""

    #: The mean modulus on the region.
    mean: float
    allowed: float
    #: Whether noise kept `allowed` above the region's share of the budget.
    is_at_noise: bool


class WarmStart(NamedTuple):
    """What a region takes over from earlier attempts."""

    #: Samples in the region, which supply its initial pivots.
    known: Samples
    #: The largest modulus seen so far.
    scale: float
    #: For siblings that are tried as one patch: the parameters that they have together.
    params_to_beat: int | None = None
    #: For a region that is interpolated again for the mean bound.
    budget: MeanErrorBudget | None = None
    #: With a budget: the patch so far, on this region or a larger one, which knows the features.
    guide: Patch | None = None


class RegionReport(NamedTuple):
    """What the run as a whole must know of one attempt."""

    projector: Projector
    status: TCIStatus
    error: float
    scale: float
    #: The point of modulus `scale`, if the attempt found a new largest value.
    peak: Codes | None
    #: Samples that another attempt on the region should be checked against.
    seen: Samples
    #: Points beyond the faces of the region, on which its neighbours should be checked.
    across: Codes
    usage: CallStatistics
    #: Both are set for a region that was interpolated for the mean bound.
    budget: MeanErrorBudget | None = None
    local_tolerance: LocalTolerance | None = None
    #: Why one train would be too large, if a forecast has ended the attempt.
    excess: str | None = None


PatchTask: TypeAlias = Task[WarmStart]
PatchOutcome: TypeAlias = Outcome[WarmStart, RegionReport]


def make_report(
    task: PatchTask,
    sampler: Sampler,
    status: TCIStatus,
    error: float,
    seen: Samples,
    across: Codes | None = None,
) -> RegionReport:
    """The report of an attempt that used `sampler`, in whose local codes `seen` is given."""
    return RegionReport(
        task.projector,
        status,
        error,
        scale=max(sampler.scale, task.inherited.scale),
        peak=sampler.peak if sampler.scale > task.inherited.scale else None,
        seen=seen._replace(codes=seen.codes + sampler.origin),
        across=seen.codes[:, :0] if across is None else across,
        usage=sampler.function.usage,
        budget=task.inherited.budget,
    )


def child_tasks(
    grid: DigitGrid, task: PatchTask, digits: Sequence[Digit], report: RegionReport
) -> list[PatchTask]:
    """The parts of a region, which start from what its attempt saw; none without `digits`."""
    if not digits:
        return []
    start = task.inherited._replace(known=report.seen, scale=report.scale, params_to_beat=None)
    return split_task(grid, Task(task.projector, start), digits)


def split_task(grid: DigitGrid, task: PatchTask, digits: Sequence[Digit]) -> list[PatchTask]:
    """One task for each value of the `digits`, with the samples that lie in its region."""
    known = task.inherited.known
    numbers, _ = coding_of(grid).separate_digits(known.codes, digits)
    return [
        Task(region, task.inherited._replace(known=known.take(numbers == number)))
        for number, region in enumerate(split(grid, task.projector, digits))
    ]


def split_digits(outcome: PatchOutcome) -> list[Digit]:
    """The digits that the children of an outcome fix and their parent does not."""
    child = outcome.children[0].projector if outcome.children else Projector()
    return [digit for digit in child if digit not in outcome.report.projector]
