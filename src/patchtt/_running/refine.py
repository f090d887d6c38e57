"""The refinement loop: try a region, then accept it or split it.

The loop does not know how a region is approximated. An attempt is a function of its task alone,
so the result does not depend on where and when tasks run.
"""

from collections import deque
from collections.abc import Callable, Sequence

from .._display import progress_bar
from .._grid.digits import DigitGrid
from .._grid.projector import share
from .._train.cores import num_params
from .limits import NO_LIMITS, SizeLimits, Stop, TooLarge, check_memory, look_ahead
from .schedule import Execution, Schedule
from .task import Attempting, Hint, Note, Outcome, Task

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
    empty = 1 - sum(share(grid, root.projector) for root in roots if execution.progbar)
    with (
        Schedule(attempt, execution, limits.max_params, 2 * limits.max_patches) as schedule,
        progress_bar(execution.progbar, 1.0, bar_format, max(empty, 0.0)) as bar,
    ):

        def show(task: Task[Hint], children: Sequence[Task[Hint]], **counts: int) -> None:
            if execution.progbar:
                done = share(grid, task.projector)
                done -= sum(share(grid, child.projector) for child in children)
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
