"""The automatic cap of an interpolation: it rises where splitting would not lower the bonds."""

import math
from typing import Literal, TypeAlias

import numpy as np

from .._cross.cross import Cross
from .._cross.lu import Threshold, row_basis
from .._cross.sampler import Sampler
from .._cross.search import Errors
from .._grid.projector import Projector, narrowed, share
from .order import Order, next_digits

Cap: TypeAlias = int | Literal["auto"] | None

#: The cap that a region starts with, and the highest that it may double to.
FIRST_CAP, LAST_CAP = 96, 384
#: How many times smaller the part of a region is that `stays_over` looks at.
SHRINK = 16
_ROWS_PER_RANK = 2.5
_NEARLY_FULL = 0.9


def stays_over(
    cap: int,
    sampler: Sampler,
    projector: Projector,
    order: Order,
    failed: Cross,
    allowed: float,
    rng: np.random.Generator,
) -> bool:
    """Whether a much smaller part of a region, around its largest sample, still passes the cap.

    That is so for many plane waves, say, where each split would multiply the entries for nothing.
    One block is sampled, at the first bond of the part that has rows to spare.
    """
    grid, coding = sampler.chain.grid, sampler.chain.coding
    seen, pivots = failed.seen, failed.sweep.pivots
    if not len(seen.values):  # The region was sampled in full, and is small anyway.
        return False
    # A rank that falls short of its rows on the way to the cap comes from local features.
    reached = max((codes.shape[1] for codes in pivots.values()), default=1)
    if reached < _NEARLY_FULL * min(math.prod(sampler.chain.dims[site] for site in pivots), 2**30):
        return False
    point = Errors(seen, abs(seen.values)).worst(1).samples.codes
    part = projector
    while share(grid, part) * SHRINK > share(grid, projector):
        if not (digits := next_digits(order, grid, part)):
            return False
        values = {digit: int(coding.values(point, digit, np.arange(1))[0]) for digit in digits}
        part = narrowed(part, values)

    inner = Sampler(sampler.function, grid, part, sampler.scale)
    dims, count = inner.chain.dims, int(_ROWS_PER_RANK * cap)
    bond = next((k for k in range(len(dims)) if math.prod(dims[:k]) >= count), len(dims))
    if math.prod(dims[bond:]) <= cap:
        return False
    sides = []
    for start, stop in ((0, bond), (bond, len(dims))):
        fractions = rng.random((len(grid.names), 4 * count))
        points = np.unique(inner.chain.at_fractions(fractions, start, stop), axis=1)
        sides.append(rng.permutation(points, axis=1)[:, :count])
    block = inner.block(*sides)
    level = max(allowed, inner.noise)
    return row_basis(block, Threshold(level, level, 1, inner.scale), cap) is None
