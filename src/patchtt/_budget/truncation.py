"""What the budget needs to know of a way to truncate: its norms, and how it lowers bonds.

Disjoint patches that each fix the first few digits of the chain, as splits along it leave them.

At any bond, two of them either have the same single point on the left, or no point in common. So
one sweep can join them all, with each patch in a gauge of its own.

Truncation in the Frobenius norm, which suits quantum states and data.

Truncation that bounds the largest error, the mean error and the Frobenius norm.

A size is the largest modulus, the mean modulus and the root mean square of a function that is zero
outside its region, over the whole grid.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._grid.chain import chain_of, sqrt_count
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, volume_fraction
from .._interpolative.truncate import (
    DenseOracle,
    PointwiseFit,
    fit_spanned,
    train_norms,
    truncate_dense,
    truncate_pointwise,
)
from .._interpolative.union import UnionOracle
from .._linalg.backend import Array, eps_of, frobenius_norm
from .._linalg.norms import MEAN_SLACK, NormArray
from .._patches.patch import Patch, widen
from .._sampling.oracle import BlockOracle, TrainOracle, in_double, like_operands, noise_of
from .._tt.cores import Cores, mirrored
from .._tt.rounding import (
    NOISE_IN_EPS,
    RoundingBudget,
    join_orthogonal,
    left_orthogonal,
    norm,
    truncate_orthogonal,
    tt_svd,
)

Size: TypeAlias = Any
"""How large a function or an error is: a float, or an array with one entry for each norm."""

Allowance: TypeAlias = Callable[[Size], Size]
"""The error that a result of some size may have."""


class Diagnostic(NamedTuple):
    """What the user has to be told of a region whose work still gave a train."""

    message: str
    #: Whether that is only the best that could be had.
    is_failure: bool


class Approximation(NamedTuple):
    """A train for a region's work that is well within its allowance."""

    #: In the gauge that the truncation starts from. None if the work is zero.
    cores: list[Array] | None
    error: Size
    #: The Frobenius norm of rounding errors that came from terms larger than the result.
    noise: float = 0.0
    #: The size of the kernel's own rounding errors, if it knows that.
    floor: Size = 0.0
    #: The size of the result, if the kernel has spent the `whole` allowance on it.
    size: Size | None = None
    diagnostic: Diagnostic | None = None


class Truncated(NamedTuple):
    #: None if nothing is left of the train.
    cores: list[Array] | None
    error: Size
    #: The size of the train before, and that of its rounding errors.
    size: Size
    floor: Size


class Truncation(ABC):
    """One replaceable piece of every operation: the norms of its error, and how it is spent."""

    #: Whether it bounds the error at every point.
    pointwise: bool
    #: Whether it is the SVD and nothing else, which can be done for many trains at once.
    is_plain_svd = False
    #: The size of nothing.
    zero: Size
    #: The relative error in each norm that counts as an rtol of 1.
    slack: Size

    @abstractmethod
    def together(self, sizes: Iterable[Size]) -> Size:
        """The size of a function that has these sizes on disjoint regions."""

    @abstractmethod
    def growth(self, count: float) -> Size:
        """How many times larger so many disjoint regions of one size are than each."""

    @abstractmethod
    def size_of(self, grid: DigitGrid, patch: Patch) -> Size: ...

    @abstractmethod
    def gauged(self, cores: Cores) -> list[Array]:
        """The same train in the form that `truncate` takes."""

    @abstractmethod
    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        """Lower the bonds of a gauged patch, whose `noise` is as that of a `Approximation`."""

    @abstractmethod
    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: "Request", noise: float
    ) -> Approximation | None:
        """A gauged train from all its values; None as soon as a bond passes the cap."""

    def joined(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Truncated | None:
        """Disjoint patches as one train on a region, if one sweep can do that."""
        return None

    def relative(self, error: Size, size: Size) -> float:
        """The worst of the errors, as an rtol. It is 1 if no digit is left."""
        errors = np.atleast_1d(error)
        larger = np.maximum(self.slack * size, errors)
        return float((errors / np.where(larger > 0, larger, 1)).max())


class Request(NamedTuple):
    """What is asked of a region's work."""

    truncation: Truncation
    allowed: Allowance
    #: The bond at which to give up, so that the region is split.
    cap: float
    #: The region's whole allowance, for a kernel whose result no truncation would improve.
    whole: Allowance | None = None


class PrefixPartition(NamedTuple):
    #: For each bond and patch, a label that patches share if they have the same point on its left.
    labels: list[list[Hashable]]
    #: Whether that holds for the chain read from its other end.
    is_mirrored: bool


def prefix_partition(
    grid: DigitGrid, region: Projector, parts: Sequence[Projector]
) -> PrefixPartition | None:
    """None unless the parts of the region are of that kind."""
    sites = [[d for d in held if grid.radix(d) > 1] for held in chain_of(grid, region).digits]
    for is_mirrored in (False, True):
        order = sites[::-1] if is_mirrored else sites
        digits = [digit for site in order for digit in site]
        own = [tuple(part[digit] for digit in digits if digit in part) for part in parts]
        if any(
            d not in part for part, key in zip(parts, own, strict=True) for d in digits[: len(key)]
        ):
            continue
        ordered = sorted(own)
        if any(all(digit in part for digit in order[-1]) for part in parts):
            return None  # Its weight would not be in the last core.
        if any(b[: len(a)] == a for a, b in pairwise(ordered)):
            return None
        labels, count = list[list[Hashable]](), 0
        for site in order[:-1]:
            count += len(site)
            labels.append([key[:count] for key in own])
        return PrefixPartition(labels, is_mirrored)
    return None


class SVDTruncation(Truncation):
    """Sweeps of SVDs in an orthogonal gauge, whose error is known exactly."""

    pointwise, zero, slack = False, 0.0, 1.0

    def __init__(self, bond: float = math.inf) -> None:
        """`truncate` cuts to this bond, whatever is allowed."""
        self._bond, self.is_plain_svd = bond, type(self) is SVDTruncation and bond == math.inf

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
        size = frobenius_norm(patch.cores[-1])
        noise = max(noise, NOISE_IN_EPS * eps_of(patch.cores[-1]) * size)
        cores, error = truncate_orthogonal(patch.cores, allowed(size), noise, self._bond)
        return Truncated(cores, error, size, noise * math.sqrt(len(patch.cores)))

    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Approximation | None:
        total = frobenius_norm(values)
        noise = max(noise, NOISE_IN_EPS * eps_of(values) * total)
        if total <= noise:
            return Approximation(None, total)
        if request.whole and total <= request.whole(total):
            return Approximation(None, total, size=total)
        budget = RoundingBudget(request.allowed(total), noise)
        cores = tt_svd(values, chain_of(grid, region).dims, budget, request.cap)
        return None if cores is None else Approximation(cores, budget.spent, noise)

    def joined(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Truncated | None:
        if not (prefixes := prefix_partition(grid, region, [patch.projector for patch in patches])):
            return None
        turned = mirrored if prefixes.is_mirrored else list
        own = [Patch(p, turned(left_orthogonal(turned(cores)))) for p, cores in patches]
        trains = [turned(widen(grid, patch, region).cores) for patch in own]
        size = math.hypot(*(frobenius_norm(cores[-1]) for cores in trains))
        budget = RoundingBudget(allowed(size), NOISE_IN_EPS * eps_of(trains[0][0]) * size)
        cores = turned(join_orthogonal(trains, prefixes.labels, budget)) if size else None
        return Truncated(cores, budget.spent, size, budget.noise * math.sqrt(len(trains[0])))


_POWERS = np.array([0, 1, 0.5])
# Rounding errors this many times those of the result alone come from a cancellation.
_CANCELLED = 1000


class PointwiseTruncation(Truncation):
    """Pivoted LU in an interpolative gauge, checked by a search for the worst point."""

    pointwise, zero, slack = True, np.zeros(3), np.array([1, MEAN_SLACK, 1])

    def __init__(self, mean_slack: float = MEAN_SLACK) -> None:
        self.slack = np.array([1, mean_slack, 1])

    def together(self, sizes: Iterable[NormArray]) -> NormArray:
        rows = [(self.zero + size).tolist() for size in sizes]
        largest, mean, rms = zip((0.0, 0.0, 0.0), *rows, strict=True)
        return np.array([max(largest), sum(mean), math.hypot(*rms)])

    def growth(self, count: float) -> NormArray:
        return count**_POWERS

    def size_of(self, grid: DigitGrid, patch: Patch) -> NormArray:
        return weight_of(grid, patch.projector) * train_norms(in_double(patch.cores))

    def gauged(self, cores: Cores) -> list[Array]:
        return list(cores)

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Truncated:
        weight, like = weight_of(grid, patch.projector), patch.cores[0]
        source = TrainOracle(in_double(patch.cores), noise_of(like))
        if noise:
            allow_for(source, noise, norm(patch.cores), eps_of(like))
        fitted = truncate_pointwise(source, on_region(allowed, weight))
        fine = as_approximation(fitted, weight, like, is_final=True)
        return Truncated(fine.cores, fine.error, fine.size, fine.floor)

    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Approximation | None:
        weight, source = (
            weight_of(grid, region),
            DenseOracle(in_double([values])[0], chain_of(grid, region).dims),
        )
        source.noise = noise_of(values)
        allow_for(source, noise, frobenius_norm(values), eps_of(values))
        allowed = on_region(request.whole or request.allowed, weight)
        fitted = truncate_dense(source, allowed, request.cap)
        return fitted and as_approximation(fitted, weight, values, is_final=bool(request.whole))

    def joined(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Truncated | None:
        if not (prefixes := prefix_partition(grid, region, [patch.projector for patch in patches])):
            return None
        # This sweep runs from the left, and so needs the fixed digits on the right.
        turned, like = list if prefixes.is_mirrored else mirrored, patches[0].cores[0]
        trains = [turned(in_double(widen(grid, patch, region).cores)) for patch in patches]
        source, weight = UnionOracle(trains, noise_of(like)), weight_of(grid, region)
        fitted = fit_spanned(
            source, source.columns(prefixes.labels[::-1]), on_region(allowed, weight)
        )
        fine = as_approximation(fitted, weight, like, is_final=True)
        return Truncated(fine.cores and turned(fine.cores), fine.error, fine.size, fine.floor)


def weight_of(grid: DigitGrid, region: Projector) -> NormArray:
    """What turns sizes on a region into sizes on the grid."""
    return max(volume_fraction(grid, region), 1e-300) ** _POWERS


def on_region(allowed: Allowance, weight: NormArray) -> Callable[[NormArray], NormArray]:
    return lambda sizes: np.minimum(allowed(weight * sizes), 1e300 * weight) / weight


def as_approximation(
    fitted: PointwiseFit, weight: NormArray, like: Array, *, is_final: bool
) -> Approximation:
    cores = fitted.cores and like_operands(fitted.cores, like)
    size = weight * fitted.sizes if is_final else None
    return Approximation(cores, weight * fitted.error, 0.0, weight * fitted.floor / 2, size)


def allow_for(source: BlockOracle, noise: float, norm: float, eps: float) -> None:
    """Tell a source of rounding errors that its own terms do not show, by their Frobenius norm."""
    if noise > _CANCELLED * NOISE_IN_EPS * eps * norm:
        source.hidden_noise = noise / max(norm, noise), noise / sqrt_count(math.prod(source.dims))
