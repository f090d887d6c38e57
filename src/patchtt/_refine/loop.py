"""The adaptive patching algorithm of Grosso et al.: try a region, then accept it or split it.

The paper's recursion is a queue of open regions here. The loop does not know how a region is
approximated, so that pQTCI and all operations share it. An attempt is a function of its task alone,
and the result therefore does not depend on where and when tasks run (see `schedule.py`).

The loop also keeps the limits on the size of a result. Input without structure would take long to
reach them, so two estimates of the size of the whole tree end it early. `_look_ahead` follows
random splits, which serves any problem whose regions are hard everywhere. `_check_forecast` needs
samples of the result, but can follow a jump or a kink along a curve (`forecast.py`).
"""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import volume_fraction
from .._util.display import progress_bar
from .._util.memory import memory_shortage
from .forecast import SAMPLE_SIZE, RegionSample, Subject, find_excess
from .schedule import Approximator, Execution, InheritedT, Job, Outcome, ReportT, Schedule, Task

_FIRST_LOOK_AHEAD = 8  # Open regions at the first look ahead. Each doubling brings another.
_ODDS_TO_GIVE_UP = 10**4  # Refinement ends once the odds are this long against its keeping a limit.
_MAX_PATHS = 40  # Random paths in one look ahead.
_PRIORITY_DEPTH = 3  # From this depth on, a path is not kept waiting by other tasks.
# A split with this many parameters counts twice. Its work grows as their power 3/2.
_COSTLY_SPLIT = 2**17
_MEMORY_INTERVAL = 2**21  # Free memory is checked each time the result gains this many parameters.
_MEMORY_RESERVE = 8 * _MEMORY_INTERVAL  # At least this many more must then fit.
_BAR_FORMAT = "{percentage:3.0f}% of the domain|{bar}| {elapsed}{postfix}"

SPLITTING_DOES_NOT_HELP = "since splitting does not lower its bonds enough"


class Stop(Exception):
    """Ends a refinement in good order: the tasks that are running are waited for."""


class TooLarge(Stop):
    """Refinement would pass one of its size limits, which the message names."""


class SizeLimits(NamedTuple):
    """Bounds on a result. Regions that are still open count towards them."""

    max_params: int
    max_patches: int

    def check(self, params: float, patches: float) -> None:
        """Raise `TooLarge` if a result of this size passes a bound."""
        if params > self.max_params:
            raise TooLarge(f"the work needs more than max_params={self.max_params:,}")
        if patches > self.max_patches:
            raise TooLarge(f"the work needs more than max_patches={self.max_patches:,}")


NO_LIMITS = SizeLimits(2**62, 2**62)


class Forecasts(NamedTuple):
    """How the loop gets forecasts of the size of a result."""

    #: What a forecast needs of a task that has been split; None if its result cannot be sampled.
    subject: Callable[[Task[Any]], Subject | None]
    #: The splits before the first forecast, beside which it costs little. Each doubling brings one.
    first: int


def refine(
    grid: DigitGrid,
    roots: Sequence[Task[InheritedT]],
    attempt: Approximator[InheritedT, ReportT],
    collect: Callable[[Outcome[InheritedT, ReportT]], None],
    limits: SizeLimits,
    execution: Execution,
    *,
    taken: SizeLimits | None = None,
    discard: Callable[[Outcome[InheritedT, ReportT]], None] = lambda _: None,
    forecasts: Forecasts | None = None,
) -> None:
    """Run `attempt` on the `roots` and all their descendants, and pass each outcome to `collect`.

    The order is breadth first: input with no structure then reaches a limit while its regions
    are still open, before memory has gone into patches. `taken` is what other regions already
    use of the `limits`. `collect` may raise `Stop`. Before a `Stop` is passed on, `discard` gets
    the outcomes that had been computed in advance.
    """
    finished = max(1 - _volume(grid, roots), 0.0) if execution.progbar else 0.0
    with (
        Schedule(attempt, execution, limits.max_params, 2 * limits.max_patches) as schedule,
        progress_bar(execution.progbar, 1.0, _BAR_FORMAT, finished) as bar,
    ):
        try:
            taken = taken or SizeLimits(0, 0)
            _breadth_first(grid, schedule, roots, collect, limits, taken, forecasts, bar)
            return
        except Stop as error:
            stop = error
        except MemoryError as error:
            stop = TooLarge(f"the work ran out of memory ({error})")
        for unused in schedule.drain():
            discard(unused)
    raise stop


def _volume(grid: DigitGrid, tasks: Sequence[Task[Any]]) -> float:
    return sum(volume_fraction(grid, task.projector) for task in tasks)


def _breadth_first(
    grid: DigitGrid,
    schedule: Schedule,
    roots: Sequence[Task[Any]],
    collect: Callable[[Outcome[Any, Any]], None],
    limits: SizeLimits,
    taken: SizeLimits,
    forecasts: Forecasts | None,
    bar: Any,
) -> None:
    """The loop itself. Each open job has a share of the parameters that its parent expected."""
    open_jobs = deque((schedule.add(root), 0.0) for root in roots)
    params, patches = taken
    open_params = 0.0
    next_look_ahead = _FIRST_LOOK_AHEAD
    next_memory_check = float(params + _MEMORY_INTERVAL)
    splits, untried_roots = 0.0, len(roots)
    # A grid whose values would all fit needs no forecast.
    is_large = math.prod(grid.shape) > limits.max_params and limits != NO_LIMITS
    next_forecast = forecasts.first if forecasts and is_large else math.inf
    while open_jobs:
        if forecasts and splits >= next_forecast:
            parts = [job for job, _ in open_jobs][untried_roots:]
            _check_forecast(forecasts, parts, 1 - untried_roots / len(roots), limits)
            next_forecast = 2 * splits
        if len(open_jobs) >= next_look_ahead and limits != NO_LIMITS:
            _look_ahead(schedule, [job for job, _ in open_jobs], limits, (params, patches))
            next_look_ahead = 2 * len(open_jobs)

        job, share = open_jobs.popleft()
        outcome = schedule.take(job)
        open_jobs.extend((child, outcome.params / len(job.children)) for child in job.children)
        splits += bool(job.children) + (outcome.params / _COSTLY_SPLIT) ** 1.5
        untried_roots = max(untried_roots - 1, 0)
        open_params += outcome.params - share
        if outcome.patch is not None:
            params += outcome.patch_params
            patches += 1
        collect(outcome)

        limits.check(params + open_params, patches + len(open_jobs))
        if open_jobs and params + open_params > next_memory_check:
            if cause := memory_shortage(8 * max(open_params, _MEMORY_RESERVE)):  # Bytes of doubles.
                raise TooLarge(f"the rest of the result {cause}")
            next_memory_check = params + open_params + _MEMORY_INTERVAL
        if bar is not None:
            finished = _volume(grid, [job.task]) - _volume(grid, outcome.children)
            bar.set_postfix(patches=patches, open=len(open_jobs), refresh=False)
            bar.update(min(max(finished, 0.0), 1.0 - bar.n))


def _check_forecast(
    forecasts: Forecasts, parts: Sequence[Job], tried_share: float, limits: SizeLimits
) -> None:
    """Raise `TooLarge` if a forecast for the open `parts` of split regions passes a limit by far.

    Many parts are trivial, so the forecast starts from their parents, which are known not to be.
    `tried_share` is the share of the roots that have had their attempt.
    """
    rng = np.random.default_rng(len(parts))
    parents = [job.parent for job in parts if job.parent]
    # A parent counts by the share of its children that are still open.
    shares = np.array([1 / parent.num_children for parent in parents])
    weight = float(shares.sum())
    drawn = rng.choice(len(parents), SAMPLE_SIZE, p=shares / weight)
    if subjects := [subject for k in drawn if (subject := forecasts.subject(parents[k].task))]:
        weight *= len(subjects) / SAMPLE_SIZE
        if excess := find_excess(RegionSample(subjects, weight, weight / tried_share), limits, rng):
            raise TooLarge(excess)


def _look_ahead(
    schedule: Schedule, open_jobs: Sequence[Job], limits: SizeLimits, taken: tuple[int, int]
) -> None:
    """Raise `TooLarge` if the open regions would all but surely pass a limit.

    A path follows one random child after another down to a patch. Counting each region on it once
    for every sibling that it stands for estimates the size of the tree without bias (Knuth, 1975).
    Half of a stake is bet on each estimate's ratio to the limit. If the limit holds, the stake
    grows by a factor n with a chance of at most 1 / n. The schedule keeps all outcomes, so a path
    that shows nothing has cost nothing. Sizes and stakes are pairs: parameters, and patches.
    """
    rng = random.Random(len(open_jobs))
    stakes = [1.0, 1.0]
    for _ in range(_MAX_PATHS):
        job = rng.choice(open_jobs)
        weight = len(open_jobs)
        sizes = [0, 0]
        depth = 0
        while True:
            outcome = schedule.peek(job, alone=depth >= _PRIORITY_DEPTH)
            least = (outcome.params, len(job.children))
            if outcome.patch:
                least = (outcome.patch_params, 1)
            sizes = [max(size, weight * new) for size, new in zip(sizes, least, strict=True)]
            new_stakes = [
                stake * (1 + (used + size) / limit) / 2
                for stake, used, size, limit in zip(stakes, taken, sizes, limits, strict=True)
            ]
            try:  # A stake passes the odds just when this multiple of its limit passes the limit.
                limits.check(
                    limits.max_params * new_stakes[0] / _ODDS_TO_GIVE_UP,
                    limits.max_patches * new_stakes[1] / _ODDS_TO_GIVE_UP,
                )
            except TooLarge as limit:
                raise TooLarge(f"{limit}, {SPLITTING_DOES_NOT_HELP}") from None
            if not job.children:
                break
            weight *= len(job.children)
            depth += 1
            job = rng.choice(job.children)
        stakes = new_stakes
        if max(stakes) < 1:
            return
