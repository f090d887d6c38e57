"""Bounds on the size of a result, and a look ahead that tells when refinement would pass them.

The refinement loop: try a region, then accept it or split it.

The loop does not know how a region is approximated. An attempt is a function of its task alone,
so the result does not depend on where and when tasks run.
"""

import random
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._grid.digit_grid import DigitGrid
from .._grid.projector import volume_fraction
from .._tt.cores import num_params
from .._util.display import progress_bar
from .._util.memory import memory_shortage
from .schedule import Attempting, Execution, Hint, Note, Outcome, Schedule, Task, Ticket

# Refinement ends once the odds are this long against its keeping a limit.
_ODDS = 10**4
_MOST_DIVES = 40
# From this depth on, a dive is not kept waiting by other tasks.
_DEEP = 3
_BYTES_PER_ENTRY = 8

HOPELESS = "since splitting does not lower its bonds enough"


class Stop(Exception):
    """Ends a refinement in good order: the tasks that are running are waited for."""


class TooLarge(Stop):
    """Refinement would pass one of its size limits, which the message names."""


class SizeLimits(NamedTuple):
    """Bounds on a result. Regions that are still open count towards them."""

    max_params: int
    max_patches: int

    def check(self, params: float, patches: float) -> None:
        if params > self.max_params:
            raise TooLarge(f"the work needs more than max_params={self.max_params:,}")
        if patches > self.max_patches:
            raise TooLarge(f"the work needs more than max_patches={self.max_patches:,}")


NO_LIMITS = SizeLimits(2**62, 2**62)


def check_memory(params: float) -> None:
    """Whether so many more entries fit."""
    if cause := memory_shortage(params * _BYTES_PER_ENTRY):
        raise TooLarge(f"the rest of the result {cause}")


def look_ahead(
    schedule: Schedule[Hint, Note],
    tickets: Sequence[Ticket[Hint, Note]],
    limits: SizeLimits,
    taken: tuple[float, int],
) -> None:
    """Raise `TooLarge` if the open regions would all but surely pass a limit.

    A *dive* follows one random child after another down to a patch. Counting each region on its way
    once for every sibling that it stands for estimates the size of the tree without bias (Knuth,
    1975). Half of a stake is bet on each estimate's ratio to the limit. If the limit holds, the
    stake grows by a factor n with a chance of at most 1 / n. The schedule keeps all outcomes, so a
    dive that shows nothing has cost nothing.
    """
    rng, stakes = random.Random(len(tickets)), [1.0, 1.0]
    for _ in range(_MOST_DIVES):
        ticket, weight, depth, sizes = rng.choice(tickets), len(tickets), 0, [0.0, 0.0]
        while True:
            outcome = schedule.peek(ticket, alone=depth >= _DEEP)
            sizes = [max(old, weight * new) for old, new in zip(sizes, _size(outcome), strict=True)]
            after = [
                stake * (1 + (used + size) / limit) / 2
                for stake, used, size, limit in zip(stakes, taken, sizes, limits, strict=True)
            ]
            try:
                limits.check(
                    *(limit * own / _ODDS for limit, own in zip(limits, after, strict=True))
                )
            except TooLarge as limit:
                raise TooLarge(f"{limit}, {HOPELESS}") from None
            if not ticket.children:
                break
            weight, depth = weight * len(ticket.children), depth + 1
            ticket = rng.choice(ticket.children)
        stakes = after
        if max(stakes) < 1:
            return


def _size(outcome: Outcome[Hint, Note]) -> tuple[int, int]:
    """The least entries and regions that it stands for."""
    if outcome.patch:
        return num_params(outcome.patch.cores), 1
    return outcome.params, len(outcome.children)


# The loop looks ahead when so many regions are open, and again each time that they have doubled.
_FIRST_LOOK = 8
# It makes sure of its memory after every so many entries, with room for this many times as much.
_MEMORY_STEP, _MEMORY_ROOM = 2**21, 8


def refine(
    grid: DigitGrid,
    roots: Sequence[Task[Hint]],
    attempt: Attempting[Hint, Note],
    collect: Callable[[Outcome[Hint, Note]], None],
    limits: SizeLimits,
    execution: Execution,
    *,
    taken: SizeLimits | None = None,
    discard: Callable[[Outcome[Hint, Note]], None] = lambda _: None,
) -> None:
    """Pass the outcome of every attempt to `collect`, until no region is open or it raises.

    The order is breadth first: input with no structure then reaches a limit while its regions
    are still open, before memory has gone into patches. `taken` is what other regions already
    use of the limits. After a `Stop`, `discard` gets what had been computed in advance.
    """
    bar_format = "{percentage:3.0f}% of the domain|{bar}| {elapsed}{postfix}"
    empty = 1 - sum(volume_fraction(grid, root.projector) for root in roots if execution.progbar)
    with (
        Schedule(attempt, execution, limits.max_params, 2 * limits.max_patches) as schedule,
        progress_bar(execution.progbar, 1.0, bar_format, max(empty, 0.0)) as bar,
    ):

        def show(task: Task[Hint], children: Sequence[Task[Hint]], **counts: int) -> None:
            if execution.progbar:
                done = volume_fraction(grid, task.projector)
                done -= sum(volume_fraction(grid, child.projector) for child in children)
                bar.set_postfix(**counts, refresh=False)
                bar.update(min(max(done, 0.0), 1.0 - bar.n))

        try:
            _loop(schedule, roots, collect, limits, taken or SizeLimits(0, 0), show)
            return
        except Stop as own:
            stop = own
        except MemoryError as error:
            stop = TooLarge(f"the work ran out of memory ({error})")
        for unused in schedule.rest():
            discard(unused)
    raise stop


def _loop(
    schedule: Schedule[Hint, Note],
    roots: Sequence[Task[Hint]],
    collect: Callable[[Outcome[Hint, Note]], None],
    limits: SizeLimits,
    taken: SizeLimits,
    show: Callable[..., None],
) -> None:
    tickets = deque((schedule.add(root), 0.0) for root in roots)
    (params, patches), expected = taken, 0.0
    next_look, next_memory = _FIRST_LOOK, float(params + _MEMORY_STEP)
    while tickets:
        if len(tickets) >= next_look and limits != NO_LIMITS:
            look_ahead(schedule, [ticket for ticket, _ in tickets], limits, (params, patches))
            next_look = 2 * len(tickets)
        ticket, own = tickets.popleft()
        outcome = schedule.take(ticket)
        tickets.extend((c, outcome.params / len(ticket.children)) for c in ticket.children)
        expected += outcome.params - own
        if outcome.patch is not None:
            params, patches = params + num_params(outcome.patch.cores), patches + 1
        collect(outcome)
        limits.check(params + expected, patches + len(tickets))
        if tickets and params + expected > next_memory:
            check_memory(max(expected, _MEMORY_ROOM * _MEMORY_STEP))
            next_memory = params + expected + _MEMORY_STEP
        show(ticket.task, outcome.children, patches=patches, open=len(tickets))
