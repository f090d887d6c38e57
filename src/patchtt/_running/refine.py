"""The refinement loop: try a region, then accept it or split it.

The loop does not know how a region is approximated. An attempt is a function of its task alone,
so the result does not depend on where and when tasks run.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._display import progress_bar
from .._grid.digits import DigitGrid
from .._grid.projector import share
from .._train.cores import num_params
from .schedule import Execution, Schedule
from .task import Attempting, Hint, Note, Outcome, Task


class SizeLimits(NamedTuple):
    """Bounds on a result. Regions that are still open count towards them."""

    max_params: int
    max_patches: int

    def check(self, params: float, patches: int) -> None:
        if params > self.max_params:
            raise TooLarge(f"the result needs more than max_params={self.max_params:,}")
        if patches > self.max_patches:
            raise TooLarge(f"the result needs more than max_patches={self.max_patches:,}")


NO_LIMITS = SizeLimits(2**62, 2**62)


class Stop(Exception):
    """Ends a refinement in good order: the tasks that are running are waited for."""


class TooLarge(Stop):
    """Refinement would pass one of its size limits, which the message names."""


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
    use of the limits. After a `Stop`, `discard` gets what an executor had computed in advance.
    """
    params, patches = (float(taken.max_params), taken.max_patches) if taken else (0.0, 0)
    patches += len(roots)
    bar_format = "{percentage:3.0f}% of the domain|{bar}| {elapsed}{postfix}"
    empty = max(1 - sum(share(grid, root.projector) for root in roots), 0.0)
    with (
        Schedule(attempt, execution, limits.max_params, 2 * limits.max_patches) as schedule,
        progress_bar(execution.progbar, 1.0, bar_format, empty) as bar,
    ):
        tickets = deque((schedule.add(root), 0.0) for root in roots)
        while tickets:
            ticket, expected = tickets.popleft()
            outcome = schedule.take(ticket)
            tickets.extend((c, outcome.params / len(ticket.children)) for c in ticket.children)
            params += outcome.params - expected
            patches += len(outcome.children) - 1
            if outcome.patch is not None:
                params += num_params(outcome.patch.cores)
                patches += 1
            try:
                collect(outcome)
                limits.check(params, patches)
            except Stop:
                for unused in schedule.rest():
                    discard(unused)
                raise
            if execution.progbar:
                done = share(grid, ticket.task.projector)
                done -= sum(share(grid, child.projector) for child in outcome.children)
                bar.set_postfix(patches=patches - len(tickets), open=len(tickets), refresh=False)
                bar.update(min(max(done, 0.0), 1.0 - bar.n))
