"""What the refinement loop hands out, and what comes back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from .._grid.projector import Projector
from .._patches.patch import Patch
from .checkpoint import Record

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
