"""The tasks of the refinement loop, and where their outcomes come from.

`Task`, `Outcome` and `Approximator` are all that an algorithm must know in order to use the loop.
The `Schedule` gets each outcome from a checkpoint, from an executor or by a direct call. With an
executor, a task goes out as soon as its parent has returned. The loop still takes the outcomes in
breadth-first order, so nothing that it decides depends on which came first.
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
from .workers import LocalWorkers, RemoteFunction

_log = logging.getLogger("patchtt")

#: What a region inherits from its parent, such as samples or a share of the error.
InheritedT = TypeVar("InheritedT")
#: What an attempt reports to the caller of the loop, such as its error.
ReportT = TypeVar("ReportT")


@dataclass(frozen=True)
class Task(Generic[InheritedT]):
    """A region to approximate, and what its parent passed on."""

    projector: Projector
    inherited: InheritedT


@dataclass(frozen=True)
class Outcome(Generic[InheritedT, ReportT]):
    """The end of one attempt: a patch, or children that cover the region, or neither for zero."""

    report: ReportT
    patch: Patch | None = None
    children: Sequence[Task[InheritedT]] = ()
    #: A rough lower bound on the parameters that the children will need together.
    params: int = 0

    @property
    def patch_params(self) -> int:
        """The parameters of the patch; 0 if there is none."""
        return num_params(self.patch.cores) if self.patch else 0


class Approximator(Protocol[InheritedT, ReportT]):
    """An algorithm that approximates one region, and can store its outcome as plain data."""

    def __call__(self, task: Task[InheritedT]) -> Outcome[InheritedT, ReportT]:
        """Make one attempt, which must depend on the task alone."""

    def confirmed(
        self, task: Task[InheritedT], outcome: Outcome[InheritedT, ReportT]
    ) -> Outcome[InheritedT, ReportT]:
        """An executor's outcome. Raises if the worker's copy of the user's function differs."""

    def record(self, outcome: Outcome[InheritedT, ReportT]) -> Record | None:
        """What a checkpoint keeps; None if the attempt is to run again."""

    def replay(self, task: Task[InheritedT], record: Record) -> Outcome[InheritedT, ReportT] | None:
        """The inverse of `record`; None if the attempt has to run again."""


class Execution(NamedTuple):
    """How a call runs. None of this changes its result."""

    progbar: bool = False
    executor: Executor | LocalWorkers | None = None
    checkpoint: Checkpoint | None = None

    def holding_checkpoint(
        self, call: Callable[[], Mapping[str, Any]]
    ) -> AbstractContextManager[None]:
        """Hold the checkpoint, if there is one, for the call whose arguments `call` describes."""
        return self.checkpoint.open(**call()) if self.checkpoint else nullcontext()


class Parent(NamedTuple):
    """The task whose split has made a job."""

    task: Task[Any]
    num_children: int


@dataclass(eq=False)
class Job:
    """A task in a schedule, with how far it has got."""

    task: Task[Any]
    parent: Parent | None = None
    started: bool = False
    #: What its attempt raised in a worker. It is raised again only when the job's turn comes.
    error: Exception | None = None
    outcome: Outcome[Any, Any] | None = None
    children: Sequence["Job"] = ()


class Schedule:
    """The jobs of one round of refinement, as a context that holds the executor.

    Jobs run ahead of the loop only until there are `max_params` parameters or `max_tasks` tasks.
    """

    def __init__(
        self, attempt: Approximator[Any, Any], execution: Execution, max_params: int, max_tasks: int
    ) -> None:
        self._attempt = attempt
        self._executor = execution.executor
        self._checkpoint = execution.checkpoint
        self._remote: RemoteFunction | None = None
        self._params_left = max_params
        self._tasks_left = max_tasks
        self._waiting: deque[Job] = deque()
        self._running: dict[Future[Any], Job] = {}
        self._returned: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._untaken: set[Job] = set()
        self._max_running = math.inf
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if self._checkpoint:
            self._checkpoint.next_round()
        executor = self._executor
        if isinstance(executor, LocalWorkers):
            # These get only enough to keep busy, so no task ever has to be withdrawn.
            self._max_running = 2 * executor.number + 1
            executor = self._exits.enter_context(executor.lease())
        if executor:
            self._remote = RemoteFunction(executor, partial(_timed, self._attempt))
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cancel()
        self._exits.__exit__(*failure)

    def add(self, task: Task[Any], parent: Parent | None = None) -> Job:
        """A new job, which may start before it is asked for if there is an executor."""
        job = Job(task, parent)
        self._tasks_left -= 1
        if self._remote and self._tasks_left >= 0:
            self._waiting.append(job)
        return job

    def peek(self, job: Job, *, alone: bool = False) -> Outcome[Any, Any]:
        """Wait for a job's outcome, or raise its error. Others start meanwhile, unless `alone`."""
        self._start(job)
        while job.outcome is None:
            if job.error:
                raise job.error
            while self._waiting and len(self._running) < self._max_running and not alone:
                if self._params_left < 0:
                    self._waiting.clear()
                else:
                    self._start(self._waiting.popleft())
            self._receive()
        return job.outcome

    def take(self, job: Job) -> Outcome[Any, Any]:
        """Like `peek`, but the schedule then lets go of the outcome."""
        outcome = self.peek(job)
        self._untaken.remove(job)
        return outcome

    def drain(self) -> list[Outcome[Any, Any]]:
        """Start no more jobs, wait for the running ones, and return the outcomes not yet taken."""
        self._cancel()
        while self._running:
            self._receive()
        return [job.outcome for job in self._untaken if job.outcome]

    def _start(self, job: Job) -> None:
        """Replay a job from the checkpoint, or else submit it, or else run it here."""
        if job.started:
            return
        job.started = True
        record = self._checkpoint.load(job.task.projector) if self._checkpoint else None
        if record and (outcome := self._attempt.replay(job.task, record)):
            self._finish(job, outcome)
        elif self._remote:
            future = self._remote.submit(job.task)
            self._running[future] = job
            future.add_done_callback(self._returned.put)
        else:
            self._store_and_finish(job, *_timed(self._attempt, job.task))

    def _receive(self) -> None:
        """Wait until any job returns from the executor, and keep its outcome or its error."""
        if isinstance(self._executor, CallerAssistedPool):
            while self._returned.empty() and self._executor.run_next_job():
                pass
        future = self._returned.get()
        if self._remote and (job := self._running.pop(future, None)):
            try:
                outcome, seconds = self._remote.result(future)
                outcome = self._attempt.confirmed(job.task, outcome)
            except Exception as error:
                job.error = error
            else:
                self._store_and_finish(job, outcome, seconds)

    def _store_and_finish(self, job: Job, outcome: Outcome[Any, Any], seconds: float) -> None:
        whole = job.parent and job.parent.task.projector
        _log.debug("%s, a part of %s, took %.3g s", job.task.projector, whole, seconds)
        if self._checkpoint and (record := self._attempt.record(outcome)):
            self._checkpoint.store(job.task.projector, record)
        self._finish(job, outcome)

    def _finish(self, job: Job, outcome: Outcome[Any, Any]) -> None:
        self._params_left -= outcome.patch_params
        self._untaken.add(job)
        job.outcome = outcome
        parent = Parent(job.task, len(outcome.children))
        job.children = [self.add(child, parent) for child in outcome.children]

    def _cancel(self) -> None:
        """Withdraw the jobs that the user's executor lets go. Dask lets go of running ones too."""
        if not isinstance(self._executor, LocalWorkers):
            running = self._running.items()
            self._running = {future: job for future, job in running if not future.cancel()}


def _timed(attempt: Approximator[Any, Any], task: Task[Any]) -> tuple[Outcome[Any, Any], float]:
    """The outcome of an attempt, and its seconds."""
    start = time.perf_counter()
    return attempt(task), time.perf_counter() - start
