"""Bounds on the size of a result, and a look ahead that tells when refinement would pass them."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from .._memory import shortage
from .._train.cores import num_params
from .schedule import Schedule, Ticket
from .task import Hint, Note, Outcome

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
    if cause := shortage(params * _BYTES_PER_ENTRY):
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
