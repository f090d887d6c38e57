"""Truncation in the Frobenius norm, which suits quantum states and data."""

import math
from collections.abc import Iterable, Sequence

from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import Projector
from .._patches.patch import Patch, widen
from .._patches.prefixes import prefixes_of
from .._train.backend import Array, eps_of, magnitude
from .._train.cores import Cores, mirrored
from .._train.decompose import decompose
from .._train.join import join
from .._train.rounding import (
    NOISE_IN_EPS,
    Budget,
    left_orthogonal,
    norm,
    truncate_orthogonal,
)
from .truncation import Allowance, Fine, Request, Truncated, Truncation


class BySvd(Truncation):
    """Sweeps of SVDs in an orthogonal gauge, whose error is known exactly."""

    pointwise, zero, slack = False, 0.0, 1.0

    def __init__(self, bond: float = math.inf) -> None:
        """`truncate` cuts to this bond, whatever is allowed."""
        self._bond, self.is_plain_svd = bond, type(self) is BySvd and bond == math.inf

    def together(self, sizes: Iterable[float]) -> float:
        return math.hypot(*sizes)

    def growth(self, count: float) -> float:
        return math.sqrt(count)

    def size_of(self, grid: DigitGrid, patch: Patch) -> float:
        return norm(patch.cores)

    def gauged(self, cores: Cores) -> list[Array]:
        return left_orthogonal(cores)

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        size = magnitude(patch.cores[-1])
        noise = max(noise, NOISE_IN_EPS * eps_of(patch.cores[-1]) * size)
        cores, error = truncate_orthogonal(patch.cores, allowed(size), noise, self._bond)
        return Truncated(cores, error, size, noise * math.sqrt(len(patch.cores)))

    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Fine | None:
        total = magnitude(values)
        noise = max(noise, NOISE_IN_EPS * eps_of(values) * total)
        if total <= noise:
            return Fine(None, total)
        if request.whole and total <= request.whole(total):
            return Fine(None, total, size=total)
        budget = Budget(request.allowed(total), noise)
        cores = decompose(values, chain_of(grid, region).dims, budget, request.cap)
        return None if cores is None else Fine(cores, budget.spent, noise)

    def joined(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Truncated | None:
        if not (prefixes := prefixes_of(grid, region, [patch.projector for patch in patches])):
            return None
        turned = mirrored if prefixes.is_mirrored else list
        own = [Patch(p, turned(left_orthogonal(turned(cores)))) for p, cores in patches]
        trains = [turned(widen(grid, patch, region).cores) for patch in own]
        size = math.hypot(*(magnitude(cores[-1]) for cores in trains))
        budget = Budget(allowed(size), NOISE_IN_EPS * eps_of(trains[0][0]) * size)
        cores = turned(join(trains, prefixes.labels, budget)) if size else None
        return Truncated(cores, budget.spent, size, budget.noise * math.sqrt(len(trains[0])))
