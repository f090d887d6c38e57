"""What the refinement loop hands out, and what comes back.

Where the outcome of a task comes from: a checkpoint, this process, or an executor.

With an executor, a task goes out as soon as its parent has returned. The refinement loop still
takes the outcomes in its own order, so nothing that it decides depends on which came first.
"""

import logging
import math
import queue
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from .._grid.projector import Projector
from .._patches.patch import Patch
from .._tt.cores import num_params
from .._util.threads import CallerAssistedPool
from .checkpoint import Checkpoint, Record
from .workers import LocalWorkers, Remote

Hint = TypeVar("Hint")
Note = TypeVar("Note")


@dataclass(frozen=True)
class Task(Generic[Hint]):
    """A region to approximate, and what its parent passed on."""

    projector: Projector
    hint: Hint


@dataclass(frozen=True)
class Outcome(Generic[Hint, Note]):
    """The end of one attempt: a patch, or children that cover the region, or neither for zero."""

    #: What the caller of the loop wants to know of the attempt.
    note: Note
    patch: Patch | None = None
    children: Sequence[Task[Hint]] = ()
    #: A rough lower bound on the entries that the children will need together.
    params: int = 0


class Attempting(Protocol[Hint, Note]):
    """An attempt, which is a function of its task alone, and its outcome as plain data."""

    def __call__(self, task: Task[Hint]) -> Outcome[Hint, Note]: ...

    def confirmed(self, task: Task[Hint], outcome: Outcome[Hint, Note]) -> Outcome[Hint, Note]:
        """An executor's outcome. Raises if it came from another copy of the user's function."""

    def record(self, outcome: Outcome[Hint, Note]) -> Record | None:
        """What a checkpoint keeps; None if the attempt is to run again."""

    def replay(self, task: Task[Hint], record: Record) -> Outcome[Hint, Note] | None:
        """The inverse of `record`; None if the attempt has to run again."""


_log = logging.getLogger("patchtt")


class Execution(NamedTuple):
    """How a call runs. None of this changes its result."""

    progbar: bool = False
    executor: Executor | LocalWorkers | None = None
    checkpoint: Checkpoint | None = None

    def holding_checkpoint(
        self, call: Callable[[], Mapping[str, Any]]
    ) -> AbstractContextManager[None]:
        """The checkpoint, if there is one, is held for the call with these arguments."""
        return self.checkpoint.open(**call()) if self.checkpoint else nullcontext()


@dataclass(eq=False)
class Ticket(Generic[Hint, Note]):
    """A task on its way."""

    task: Task[Hint]
    parent: Projector | None = None
    started: bool = False
    error: Exception | None = None
    outcome: Outcome[Hint, Note] | None = None
    children: Sequence["Ticket[Hint, Note]"] = ()


class Schedule(Generic[Hint, Note]):
    """One round of tasks. Past `params` entries or `tasks` tasks, none starts before its turn."""

    def __init__(
        self, attempt: Attempting[Hint, Note], execution: Execution, params: int, tasks: int
    ) -> None:
        self._attempt, (_, self._executor, self._checkpoint) = attempt, execution
        self._remote: Remote | None = None
        self._params, self._tasks = params, tasks
        self._waiting: deque[Ticket[Hint, Note]] = deque()
        self._running: dict[Future[Any], Ticket[Hint, Note]] = {}
        self._returned: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._untaken: set[Ticket[Hint, Note]] = set()
        self._exits = ExitStack()
        # Our own workers get only enough to keep busy, so no task ever has to be withdrawn.
        own = self._executor
        self._most_running = 2 * own.number + 1 if isinstance(own, LocalWorkers) else math.inf

    def __enter__(self) -> Self:
        if self._checkpoint:
            self._checkpoint.next_round()
        if executor := self._executor:
            if isinstance(executor, LocalWorkers):
                executor = self._exits.enter_context(executor.lease())
            self._remote = Remote(executor, partial(_timed, self._attempt))
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cancel()
        self._exits.__exit__(*failure)

    def add(self, task: Task[Hint], parent: Projector | None = None) -> Ticket[Hint, Note]:
        ticket: Ticket[Hint, Note] = Ticket(task, parent)
        self._tasks -= 1
        if self._remote and self._tasks >= 0:
            self._waiting.append(ticket)
        return ticket

    def peek(self, ticket: Ticket[Hint, Note], *, alone: bool = False) -> Outcome[Hint, Note]:
        """Wait for an outcome, and raise its error. Other tasks start meanwhile, unless `alone`."""
        self._start(ticket)
        while ticket.outcome is None:
            if ticket.error:
                raise ticket.error
            while self._waiting and len(self._running) < self._most_running and not alone:
                if self._params < 0:
                    self._waiting.clear()
                else:
                    self._start(self._waiting.popleft())
            self._receive()
        return ticket.outcome

    def take(self, ticket: Ticket[Hint, Note]) -> Outcome[Hint, Note]:
        """`peek`, for the last time."""
        outcome = self.peek(ticket)
        self._untaken.remove(ticket)
        return outcome

    def _cancel(self) -> None:
        """Withdraw the tasks that no worker has begun."""
        if not isinstance(self._executor, LocalWorkers):
            self._running = {f: ticket for f, ticket in self._running.items() if not f.cancel()}

    def rest(self) -> list[Outcome[Hint, Note]]:
        """Start no more tasks, wait for the running ones, and give the outcomes not yet taken."""
        self._cancel()
        while self._running:
            self._receive()
        return [ticket.outcome for ticket in self._untaken if ticket.outcome]

    def _start(self, ticket: Ticket[Hint, Note]) -> None:
        if ticket.started:
            return
        ticket.started = True
        record = self._checkpoint and self._checkpoint.load(ticket.task.projector)
        if outcome := record and self._attempt.replay(ticket.task, record):
            self._finish(ticket, outcome, None)
        elif self._remote:
            future = self._remote.submit(ticket.task)
            self._running[future] = ticket
            future.add_done_callback(self._returned.put)
        else:
            self._finish(ticket, *_timed(self._attempt, ticket.task))

    def _receive(self) -> None:
        while (
            isinstance(own := self._executor, CallerAssistedPool)
            and self._returned.empty()
            and own.help()
        ):
            pass
        future = self._returned.get()
        if self._remote and (ticket := self._running.pop(future, None)):
            try:
                outcome, seconds = self._remote.result(future)
                outcome = self._attempt.confirmed(ticket.task, outcome)
            except Exception as error:
                ticket.error = error
            else:
                self._finish(ticket, outcome, seconds)

    def _finish(
        self, ticket: Ticket[Hint, Note], outcome: Outcome[Hint, Note], seconds: float | None
    ) -> None:
        """`seconds` is None for an outcome from the checkpoint."""
        region = ticket.task.projector
        if seconds is not None:
            _log.debug("%s, a part of %s, took %.3g s", region, ticket.parent, seconds)
            if self._checkpoint and (record := self._attempt.record(outcome)):
                self._checkpoint.store(region, record)
        self._params -= num_params(outcome.patch.cores) if outcome.patch else 0
        self._untaken.add(ticket)
        ticket.outcome = outcome
        ticket.children = [self.add(child, region) for child in outcome.children]


def _timed(attempt: Attempting[Hint, Note], task: Task[Hint]) -> tuple[Outcome[Hint, Note], float]:
    start = time.perf_counter()
    return attempt(task), time.perf_counter() - start
