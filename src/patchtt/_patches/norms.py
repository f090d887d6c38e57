"""Frobenius norms of several patches."""

import math
from collections.abc import Sequence

from .._train.backend import detached, finite
from .._train.rounding import gram_norm, norm
from .patch import Patch


def total_norm(patches: Sequence[Patch]) -> float:
    """The Frobenius norm of disjoint patches."""
    return math.hypot(*(norm(patch.cores) for patch in patches))


def gross_norm(patches: Sequence[Patch]) -> float:
    """The size of some terms before any cancellation between them, which sets their noise."""
    norms = (gram_norm([detached(core) for core in patch.cores]) for patch in patches)
    return math.hypot(*(finite(float(norm), norm) for norm in norms))
