"""Truncation that bounds the largest error, the mean error and the Frobenius norm.

A size is the largest modulus, the mean modulus and the root mean square of a function that is zero
outside its region, over the whole grid.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._grid.chain import chain_of, root
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, share
from .._patches.patch import Patch, widen
from .._patches.prefixes import prefixes_of
from .._pointwise.fit import Fitted, fit_spanned, fit_train, sizes_of_train
from .._pointwise.source import Source, Train, in_double, like_operands, noise_of
from .._pointwise.table import Table, fit_table
from .._pointwise.union import Union
from .._pointwise.volume import MEAN_SLACK, Sizes
from .._train.backend import Array, eps_of, magnitude
from .._train.cores import Cores, mirrored
from .._train.rounding import NOISE_IN_EPS, norm
from .truncation import Allowance, Fine, Request, Truncated, Truncation

_POWERS = np.array([0, 1, 0.5])
# Rounding errors this many times those of the result alone come from a cancellation.
_CANCELLED = 1000


class ByPivots(Truncation):
    """Pivoted LU in an interpolative gauge, checked by a search for the worst point."""

    pointwise, zero, slack = True, np.zeros(3), np.array([1, MEAN_SLACK, 1])

    def __init__(self, mean_slack: float = MEAN_SLACK) -> None:
        self.slack = np.array([1, mean_slack, 1])

    def together(self, sizes: Iterable[Sizes]) -> Sizes:
        rows = [(self.zero + size).tolist() for size in sizes]
        largest, mean, rms = zip((0.0, 0.0, 0.0), *rows, strict=True)
        return np.array([max(largest), sum(mean), math.hypot(*rms)])

    def growth(self, count: float) -> Sizes:
        return count**_POWERS

    def size_of(self, grid: DigitGrid, patch: Patch) -> Sizes:
        return weight_of(grid, patch.projector) * sizes_of_train(in_double(patch.cores))

    def gauged(self, cores: Cores) -> list[Array]:
        return list(cores)

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        weight, like = weight_of(grid, patch.projector), patch.cores[0]
        source = Train(in_double(patch.cores), noise_of(like))
        if noise:
            allow_for(source, noise, norm(patch.cores), eps_of(like))
        fitted = fit_train(source, on_region(allowed, weight))
        fine = as_fine(fitted, weight, like, is_final=True)
        return Truncated(fine.cores, fine.error, fine.size, fine.floor)

    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Fine | None:
        weight, source = (
            weight_of(grid, region),
            Table(in_double([values])[0], chain_of(grid, region).dims),
        )
        source.noise = noise_of(values)
        allow_for(source, noise, magnitude(values), eps_of(values))
        allowed = on_region(request.whole or request.allowed, weight)
        fitted = fit_table(source, allowed, request.cap)
        return fitted and as_fine(fitted, weight, values, is_final=bool(request.whole))

    def joined(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Truncated | None:
        if not (prefixes := prefixes_of(grid, region, [patch.projector for patch in patches])):
            return None
        # This sweep runs from the left, and so needs the fixed digits on the right.
        turned, like = list if prefixes.is_mirrored else mirrored, patches[0].cores[0]
        trains = [turned(in_double(widen(grid, patch, region).cores)) for patch in patches]
        source, weight = Union(trains, noise_of(like)), weight_of(grid, region)
        fitted = fit_spanned(
            source, source.columns(prefixes.labels[::-1]), on_region(allowed, weight)
        )
        fine = as_fine(fitted, weight, like, is_final=True)
        return Truncated(fine.cores and turned(fine.cores), fine.error, fine.size, fine.floor)


def weight_of(grid: DigitGrid, region: Projector) -> Sizes:
    """What turns sizes on a region into sizes on the grid."""
    return max(share(grid, region), 1e-300) ** _POWERS


def on_region(allowed: Allowance, weight: Sizes) -> Callable[[Sizes], Sizes]:
    return lambda sizes: np.minimum(allowed(weight * sizes), 1e300 * weight) / weight


def as_fine(fitted: Fitted, weight: Sizes, like: Array, *, is_final: bool) -> Fine:
    cores = fitted.cores and like_operands(fitted.cores, like)
    size = weight * fitted.sizes if is_final else None
    return Fine(cores, weight * fitted.error, 0.0, weight * fitted.floor / 2, size)


def allow_for(source: Source, noise: float, norm: float, eps: float) -> None:
    """Tell a source of rounding errors that its own terms do not show, by their Frobenius norm."""
    if noise > _CANCELLED * NOISE_IN_EPS * eps * norm:
        source.hidden_noise = noise / max(norm, noise), noise / root(math.prod(source.dims))
