"""The two ways to lower the bonds of one patch, one for each contract.

`SVDTruncation` is TT rounding by singular value decompositions, and keeps the Frobenius contract.
`PointwiseTruncation` uses interpolative decompositions, and keeps the pointwise one. Both implement
`Truncation`, which is all that the rest of the budget knows of them.

The file begins with what is asked of one region (`Request`) and what comes back (`Approximation`).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from .._grid.chain import chain_of, sqrt_count
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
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
from .._linalg.norms import MEAN_SLACK, norms_of_values
from .._patches.patch import Patch, widen
from .._sampling.oracle import TrainOracle, TruncationOracle, in_double, like_operands, noise_of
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
from .norms import ONES, ZERO, Allowance, Norms, RegionWeight

#: Terms that are this many times larger than their sum, or its rounding errors, have cancelled.
CANCELLATION = 1000


class Request(NamedTuple):
    """What is asked of the kernel that computes one region."""

    truncation: "Truncation"
    #: The kernel's part of the region's allowance. A truncation afterwards spends the rest.
    allowed: Allowance
    #: The bond at which to give up, so that the region is split.
    cap: float
    #: The region's whole allowance, if a kernel may spend that and return a final train.
    whole: Allowance | None = None

    def allowed_norm(self, norm: float) -> float:
        """`allowed` under the Frobenius contract, for a result of this Frobenius `norm`."""
        return self.allowed(Norms(l2=norm)).l2

    def after_spending(self, error: Norms) -> "Request":
        """The request for the rest of the work, once a first step has made this `error`."""
        allowed, whole = self.allowed, self.whole
        return self._replace(
            allowed=lambda size: allowed(size) - error,
            whole=None if whole is None else lambda size: whole(size) - error,
        )


class Diagnostic(NamedTuple):
    """What the user has to be told about a region that still gave a train."""

    message: str
    #: Whether the train misses its allowance, and is only the best that could be had.
    is_failure: bool


class Approximation(NamedTuple):
    """A train for one region, from a kernel or from a truncation, and what is known about it."""

    #: None if the result is zero, or if nothing is left of it.
    cores: list[Array] | None
    error: Norms = ZERO
    #: The size of the result before that error was made. Only a final train has to know it.
    size: Norms = ZERO
    #: The size of the rounding errors, as far as it is known. No tolerance gets below it.
    floor: Norms = ZERO
    #: The Frobenius norm of rounding errors from terms that were larger than the result, which a
    #: truncation cannot see in the cores.
    noise: float = 0.0
    #: Whether it has spent the whole allowance. If not, the cores are `Truncation.gauged`.
    is_final: bool = False
    diagnostic: Diagnostic | None = None


class Truncation(ABC):
    """The norms in which an operation measures its error, and the method that spends it."""

    #: Whether it keeps the pointwise contract.
    pointwise: bool
    #: The relative error in each norm that counts as an rtol of 1.
    slack: Norms
    #: Whether it is the SVD and nothing else, which can be done for many trains at once.
    is_plain_svd = False

    @abstractmethod
    def size_of(self, grid: DigitGrid, patch: Patch) -> Norms:
        """The norms of a patch."""

    @abstractmethod
    def size_of_values(self, grid: DigitGrid, region: Projector, values: Array) -> Norms:
        """The norms of the function that has these `values` on all points of a `region`."""

    @abstractmethod
    def gauged(self, cores: Cores) -> list[Array]:
        """The same train in the form that `truncate` takes."""

    @abstractmethod
    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        """A final train for a gauged patch. `noise` is as in `Approximation`."""

    @abstractmethod
    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Approximation | None:
        """A train from all `values` of a region, flat. None as soon as a bond passes the cap."""

    @abstractmethod
    def join(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Approximation | None:
        """Disjoint patches as one final train on a `region`; None unless one sweep can do that."""

    def relative(self, error: Norms, size: Norms) -> float:
        """The worst of the relative errors, as an rtol. It is 1 if no digit is left."""
        return error.largest_ratio((self.slack * size).maximum(error))


class SVDTruncation(Truncation):
    """Sweeps of SVDs in an orthogonal gauge, whose error in the Frobenius norm is known exactly."""

    pointwise = False
    slack = ONES

    def __init__(self, bond: float = math.inf) -> None:
        """`truncate` cuts to this `bond`, whatever error is allowed."""
        self._bond = bond
        self.is_plain_svd = type(self) is SVDTruncation and bond == math.inf

    def size_of(self, grid: DigitGrid, patch: Patch) -> Norms:
        return Norms(l2=norm(patch.cores))

    def size_of_values(self, grid: DigitGrid, region: Projector, values: Array) -> Norms:
        return Norms(l2=frobenius_norm(values))

    def gauged(self, cores: Cores) -> list[Array]:
        return left_orthogonal(cores)

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        size = Norms(l2=frobenius_norm(patch.cores[-1]))
        noise = max(noise, NOISE_IN_EPS * eps_of(patch.cores[-1]) * size.l2)
        cores, error = truncate_orthogonal(patch.cores, allowed(size).l2, noise, self._bond)
        floor = rounding_floor(noise, len(patch.cores))
        return Approximation(cores, Norms(l2=error), size, floor, is_final=True)

    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Approximation | None:
        size = self.size_of_values(grid, region, values)
        noise = max(noise, NOISE_IN_EPS * eps_of(values) * size.l2)
        if size.l2 <= noise:
            return Approximation(None, error=size)
        if request.whole and size <= request.whole(size):
            return Approximation(None, error=size, size=size, is_final=True)
        budget = RoundingBudget(request.allowed(size).l2, noise)
        cores = tt_svd(values, chain_of(grid, region).dims, budget, request.cap)
        return None if cores is None else Approximation(cores, Norms(l2=budget.spent), noise=noise)

    def join(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Approximation | None:
        partition = _prefix_partition(grid, region, [patch.projector for patch in patches])
        if partition is None:
            return None
        oriented = mirrored if partition.is_mirrored else list
        trains = []
        for projector, cores in patches:
            orthogonal = Patch(projector, oriented(left_orthogonal(oriented(cores))))
            trains.append(oriented(widen(grid, orthogonal, region).cores))
        size = Norms(l2=math.hypot(*(frobenius_norm(cores[-1]) for cores in trains)))
        budget = RoundingBudget(allowed(size).l2, NOISE_IN_EPS * eps_of(trains[0][0]) * size.l2)
        joined = oriented(join_orthogonal(trains, partition.labels, budget)) if size else None
        floor = rounding_floor(budget.noise, len(trains[0]))
        return Approximation(joined, Norms(l2=budget.spent), size, floor, is_final=True)


def rounding_floor(noise: float, num_sites: int) -> Norms:
    """The rounding error of a sweep of SVDs that makes an independent `noise` at each site."""
    return Norms(l2=noise * math.sqrt(num_sites))


class PointwiseTruncation(Truncation):
    """Pivoted LU in an interpolative gauge, checked by a search for the worst point."""

    pointwise = True

    def __init__(self, mean_slack: float = MEAN_SLACK) -> None:
        """The relative error in the mean may be `mean_slack` times the tolerance."""
        self.slack = Norms(1.0, mean_slack, 1.0)

    def size_of(self, grid: DigitGrid, patch: Patch) -> Norms:
        return RegionWeight(grid, patch.projector).to_grid(train_norms(in_double(patch.cores)))

    def size_of_values(self, grid: DigitGrid, region: Projector, values: Array) -> Norms:
        return RegionWeight(grid, region).to_grid(norms_of_values(in_double([values])[0]))

    def gauged(self, cores: Cores) -> list[Array]:
        return list(cores)

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        weight, like = RegionWeight(grid, patch.projector), patch.cores[0]
        oracle = TrainOracle(in_double(patch.cores), noise_of(like))
        if noise:
            declare_hidden_noise(oracle, noise, norm(patch.cores), eps_of(like))
        fit = truncate_pointwise(oracle, weight.on_region(allowed))
        return as_approximation(fit, weight, like, is_final=True)

    def decompose(
        self, grid: DigitGrid, region: Projector, values: Array, request: Request, noise: float
    ) -> Approximation | None:
        weight = RegionWeight(grid, region)
        oracle = DenseOracle(in_double([values])[0], chain_of(grid, region).dims)
        oracle.noise = noise_of(values)
        declare_hidden_noise(oracle, noise, frobenius_norm(values), eps_of(values))
        allowed = weight.on_region(request.whole or request.allowed)
        fit = truncate_dense(oracle, allowed, request.cap)
        if fit is None:
            return None
        return as_approximation(fit, weight, values, is_final=request.whole is not None)

    def join(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> Approximation | None:
        partition = _prefix_partition(grid, region, [patch.projector for patch in patches])
        if partition is None:
            return None
        # This sweep runs from the left, and so needs the fixed digits on the right.
        oriented = list if partition.is_mirrored else mirrored
        weight, like = RegionWeight(grid, region), patches[0].cores[0]
        trains = [oriented(in_double(widen(grid, patch, region).cores)) for patch in patches]
        oracle = UnionOracle(trains, noise_of(like))
        fit = fit_spanned(oracle, oracle.columns(partition.labels[::-1]), weight.on_region(allowed))
        joined = as_approximation(fit, weight, like, is_final=True)
        return joined._replace(cores=oriented(joined.cores)) if joined.cores else joined


def as_approximation(
    fit: PointwiseFit, weight: RegionWeight, like: Array, *, is_final: bool
) -> Approximation:
    """A pointwise `fit` of one region, with norms over the grid and cores of the kind of `like`."""
    return Approximation(
        like_operands(fit.cores, like) if fit.cores else None,
        error=weight.to_grid(fit.error),
        size=weight.to_grid(fit.sizes),
        floor=0.5 * weight.to_grid(fit.floor),
        is_final=is_final,
    )


def declare_hidden_noise(
    oracle: TruncationOracle[Any], noise: float, norm: float, eps: float
) -> None:
    """Tell an `oracle` of rounding errors from a cancellation, which its terms do not show.

    `noise` and `norm` are the Frobenius norms of those errors and of the oracle's values, and `eps`
    is the rounding unit of the operands.
    """
    if noise > CANCELLATION * NOISE_IN_EPS * eps * norm:
        oracle.hidden_noise = noise / max(norm, noise), noise / sqrt_count(math.prod(oracle.dims))


class _PrefixPartition(NamedTuple):
    """Disjoint patches that each fix the first digits of the chain, as splits along it leave them.

    At any bond, two of them have either the same single point on the left, or no point in common.
    So one sweep can join them all, with each patch in a separate gauge.
    """

    #: For each bond and patch, a label that patches share if they have the same point on its left.
    labels: list[list[Hashable]]
    #: Whether that holds for the chain read from its other end.
    is_mirrored: bool


def _prefix_partition(
    grid: DigitGrid, region: Projector, parts: Sequence[Projector]
) -> _PrefixPartition | None:
    """The labels of the `parts` of a `region`, or None if they are no such partition."""
    chain = [[d for d in held if grid.radix(d) > 1] for held in chain_of(grid, region).digits]
    for is_mirrored in (False, True):
        sites = chain[::-1] if is_mirrored else chain
        digits = [digit for site in sites for digit in site]
        prefixes = [tuple(part[digit] for digit in digits if digit in part) for part in parts]
        if not all(
            digit in part
            for part, prefix in zip(parts, prefixes, strict=True)
            for digit in digits[: len(prefix)]
        ):
            continue
        if any(all(digit in part for digit in sites[-1]) for part in parts):
            return None  # The norm of such a patch would not be in the last core.
        if any(b[: len(a)] == a for a, b in pairwise(sorted(prefixes))):
            return None  # Two parts overlap.
        labels: list[list[Hashable]] = []
        length = 0
        for site in sites[:-1]:
            length += len(site)
            labels.append([prefix[:length] for prefix in prefixes])
        return _PrefixPartition(labels, is_mirrored)
    return None
