"""What an attempt on a region takes over, and what it hands on."""

from collections.abc import Sequence
from typing import NamedTuple

from .._cross.cross import Status
from .._cross.function import Usage
from .._cross.sampler import Sampler, Samples
from .._grid.codes import Codes, coding_of
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.projector import Projector, split
from .._running.task import Task
from .quota import Grant, Quota


class Heritage(NamedTuple):
    """What a region takes over from earlier attempts."""

    #: Samples in the region, as codes of the whole grid.
    known: Samples
    #: The largest modulus that they saw.
    scale: float
    #: For a region that was split before: the entries of its children, which it has to undercut.
    rival: int | None = None
    #: For a region that is made again for the mean bound.
    quota: Quota | None = None


class Finding(NamedTuple):
    """What the run as a whole must know of one attempt. Codes are of the whole grid."""

    projector: Projector
    status: Status
    error: float
    scale: float
    #: The point of modulus `scale`, if the attempt found a new largest value.
    peak: Codes | None
    #: Samples that another attempt on the region should be checked against.
    seen: Samples
    #: Points that the neighbours should be checked on.
    across: Codes
    usage: Usage
    #: For a region that was made for the mean bound.
    quota: Quota | None = None
    grant: Grant | None = None


def finding_of(
    task: Task[Heritage],
    sampler: Sampler,
    status: Status,
    error: float,
    seen: Samples,
    across: Codes | None,
) -> Finding:
    seen, quota = seen._replace(codes=seen.codes + sampler.origin), task.hint.quota
    return Finding(
        task.projector,
        status,
        error,
        max(sampler.scale, task.hint.scale),
        sampler.peak if sampler.scale > task.hint.scale else None,
        seen,
        seen.codes[:, :0] if across is None else across,
        sampler.function.usage,
        quota and quota._replace(guide=None),
    )


def children(
    grid: DigitGrid, task: Task[Heritage], digits: Sequence[Digit], finding: Finding
) -> list[Task[Heritage]]:
    """The parts of a region after an attempt; none without digits."""
    heritage = Heritage(finding.seen, finding.scale, None, task.hint.quota)
    return divided(grid, Task(task.projector, heritage), digits) if digits else []


def divided(grid: DigitGrid, task: Task[Heritage], digits: Sequence[Digit]) -> list[Task[Heritage]]:
    """Split a region, and hand each part the samples that lie in it."""
    known = task.hint.known
    numbers, _ = coding_of(grid).sort_by(known.codes, digits)
    return [
        Task(region, task.hint._replace(known=known.take(numbers == number)))
        for number, region in enumerate(split(grid, task.projector, digits))
    ]
