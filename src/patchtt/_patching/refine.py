"""The refinement loop: try a region, then accept it or split it.

The loop does not know how a region is approximated. An attempt is a function of its task alone,
so the result does not depend on the order in which tasks run.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from tqdm.auto import tqdm

from .._grid.grid import Grid
from .._grid.projector import Projector, share
from .._train.cores import num_params
from .patch import Patch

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


class SizeLimits(NamedTuple):
    """Bounds on a result. Regions that are still open count towards them."""

    max_params: int
    max_patches: int


class TooLarge(Exception):
    """Refinement would pass one of its size limits, which the message names."""


def refine(
    grid: Grid,
    roots: Sequence[Task[Hint]],
    attempt: Callable[[Task[Hint]], Outcome[Hint, Note]],
    collect: Callable[[Outcome[Hint, Note]], None],
    limits: SizeLimits,
    *,
    progbar: bool,
    taken: SizeLimits | None = None,
) -> None:
    """Pass the outcome of every attempt to `collect`, until no region is open or it raises.

    The order is breadth first: input with no structure then reaches a limit while its regions
    are still open, before memory has gone into patches. `taken` is what other regions already
    use of the limits.
    """
    tasks = deque((root, 0.0) for root in roots)
    params, patches = (float(taken.max_params), taken.max_patches) if taken else (0.0, 0)
    patches += len(roots)
    bar_format = "{percentage:3.0f}% of the domain|{bar}| {elapsed}{postfix}"
    empty = max(1 - sum(share(grid, root.projector) for root in roots), 0.0)
    with tqdm(total=1.0, initial=empty, disable=not progbar, bar_format=bar_format) as bar:
        while tasks:
            task, expected = tasks.popleft()
            outcome = attempt(task)
            collect(outcome)
            tasks.extend((c, outcome.params / len(outcome.children)) for c in outcome.children)
            params += outcome.params - expected
            patches += len(outcome.children) - 1
            if outcome.patch is not None:
                params += num_params(outcome.patch.cores)
                patches += 1
            if params > limits.max_params:
                raise TooLarge(f"the result needs more than max_params={limits.max_params:,}")
            if patches > limits.max_patches:
                raise TooLarge(f"the result needs more than max_patches={limits.max_patches:,}")
            if progbar:
                done = share(grid, task.projector)
                done -= sum(share(grid, child.projector) for child in outcome.children)
                bar.set_postfix(patches=patches - len(tasks), open=len(tasks), refresh=False)
                bar.update(min(max(done, 0.0), 1.0 - bar.n))
