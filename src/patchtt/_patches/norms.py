"""Frobenius norms of several patches."""

import math
from collections.abc import Sequence

from .._threads import each
from .._train import stacks
from .._train.backend import detached, finite
from .._train.rounding import gram_norm, norm
from .patch import Patch, are_heavy


def total_norm(patches: Sequence[Patch]) -> float:
    """The Frobenius norm of disjoint patches."""
    return math.hypot(*(norm(patch.cores) for patch in patches))


def gross_norm(patches: Sequence[Patch]) -> float:
    """The size of some terms before any cancellation between them, which sets their noise."""
    norms = (gram_norm([detached(core) for core in patch.cores]) for patch in patches)
    return math.hypot(*(finite(float(norm), norm) for norm in norms))


def gross_norms(patches: Sequence[Patch]) -> list[float]:
    """`gross_norm` of each. They have been `normalised`."""
    known: dict[int, float] = {}
    for numbers in stacks.groups([patch.cores] for patch in patches):
        own = stacks.norms(stacks.stacked([patches[number].cores for number in numbers]))
        known.update(zip(numbers, own.tolist(), strict=True))
    return each(
        lambda number: known.get(number) or gross_norm([patches[number]]),
        range(len(patches)),
        worthwhile=len(known) < len(patches) and are_heavy(patches),
    )
