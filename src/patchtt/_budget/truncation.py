"""The two ways to lower the bonds of one patch, one for each contract.

`SVDTruncation` is TT rounding by singular value decompositions, and keeps the Frobenius contract.
`PointwiseTruncation` uses interpolative decompositions, and keeps the pointwise one. Both implement
`Truncation`, which is all that the rest of the budget knows of them.

The file begins with what is asked of one region (`Request`) and what comes back (`Approximation`).
It ends with two variants that a user asks for by name, `by_quimb` and `capped`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from itertools import accumulate, pairwise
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
from .._linalg.norms import LARGEST, MEAN, MEAN_SLACK, norms_of_values
from .._patches.patch import Patch, widen
from .._quimb.compress import can_compress, compress_pair
from .._sampling.oracle import TrainOracle, TruncationOracle, in_double, like_operands, noise_of
from .._tt.cores import Cores, add, max_bond, mirrored, scaled
from .._tt.product import as_product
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
_QUIMB_TRIES = 8  # Settings to try before the result of the built-in truncation stands.
_BOND_GROWTH = 1.25  # From one try to the next, if the bond was what limited the accuracy.
_BISECTIONS = 7  # They find a tolerance between 1e-16 and 1 to within a factor of two.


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
    #: Why the train misses its allowance and is only the best that could be had, if it is.
    diagnostic: str | None = None
    #: For the solution of a linear system, the norm of the inverse.
    inverse_norm: float = 0.0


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
        labels, is_mirrored = partition
        oriented = mirrored if is_mirrored else list
        trains = []
        for projector, cores in patches:
            orthogonal = Patch(projector, oriented(left_orthogonal(oriented(cores))))
            trains.append(oriented(widen(grid, orthogonal, region).cores))
        size = Norms(l2=math.hypot(*(frobenius_norm(cores[-1]) for cores in trains)))
        budget = RoundingBudget(allowed(size).l2, NOISE_IN_EPS * eps_of(trains[0][0]) * size.l2)
        joined = oriented(join_orthogonal(trains, labels, budget)) if size else None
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
        labels, is_mirrored = partition
        # This sweep runs from the left, and so needs the fixed digits on the right.
        oriented = list if is_mirrored else mirrored
        weight, like = RegionWeight(grid, region), patches[0].cores[0]
        trains = [oriented(in_double(widen(grid, patch, region).cores)) for patch in patches]
        oracle = UnionOracle(trains, noise_of(like))
        fit = fit_spanned(oracle, oracle.columns(labels[::-1]), weight.on_region(allowed))
        # The sweep spreads some rounding error of the largest values over the whole region. Beside
        # a tall peak that can be more than the mean bound allows, and only a tree of merges serves.
        spread = oracle.noise * fit.sizes
        allowed_mean = weight.on_region(allowed)(fit.sizes)[MEAN]
        if spread[LARGEST] > max(allowed_mean, MEAN_SLACK * spread[MEAN]):
            return None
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


def _prefix_partition(
    grid: DigitGrid, region: Projector, parts: Sequence[Projector]
) -> tuple[list[list[Hashable]], bool] | None:
    """Labels for disjoint `parts` that each fix the first digits of the chain; None for others.

    At any bond, two such parts have either the same single point on the left, or no point in
    common. So one sweep can join them all, with each patch in a separate gauge. Returns a label for
    each bond and part, which parts with the same point share, and whether the chain is mirrored.
    """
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
        lengths = accumulate(map(len, sites[:-1]))
        return [[prefix[:length] for prefix in prefixes] for length in lengths], is_mirrored
    return None


def by_quimb(method: str, *, pointwise: bool) -> Truncation:
    """The truncation by `method`, one of quimb's ways to compress a 1D tensor network."""
    return _PointwiseByQuimb(method) if pointwise else _FrobeniusByQuimb(method)


def capped(bond: int, *, pointwise: bool) -> Truncation:
    """The truncation that leaves no larger `bond`, and reports the error that this takes."""
    return _PointwiseCapped(bond) if pointwise else SVDTruncation(bond)


def distance(truncation: Truncation, grid: DigitGrid, patch: Patch, other: Cores) -> Norms:
    """A bound on the difference between a `patch` and an `other` train on the same region."""
    size = truncation.size_of(grid, Patch(patch.projector, add([patch.cores, scaled(other, -1)])))
    return 2 * size if truncation.pointwise else size  # Pivots show only most of the largest value.


class _ByQuimb(Truncation):
    """Tries tighter settings of quimb's method until its measured error is allowed.

    The built-in truncation, which is the next base class, supplies the first bond to try, since
    some methods take no cutoff. Its result stands where the method cannot get that far: "dm" does
    not get below 1e-8, and no method keeps a narrow peak.
    """

    def __init__(self, method: str) -> None:
        super().__init__()
        self._method = method

    def join(
        self, grid: DigitGrid, region: Projector, patches: Sequence[Patch], allowed: Allowance
    ) -> None:
        """Declines, since the method is to make the last truncation."""

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        built_in = super().truncate  # type: ignore[safe-super]
        reference = built_in(grid, patch, allowed, noise)
        limit = allowed(reference.size)
        dims = [core.shape[1] for core in patch.cores]
        is_at_floor = limit.smallest_ratio(reference.floor) <= 1
        if not reference.cores or is_at_floor or not can_compress(dims):
            return reference
        bond = max_bond(reference.cores)
        cutoff = limit.smallest_ratio(reference.size) / math.sqrt(len(dims))
        for _ in range(_QUIMB_TRIES):
            cores = compress_pair(as_product(patch.cores), self._method, bond, cutoff)
            error = distance(self, grid, patch, cores)
            if error <= limit:
                break
            if max_bond(cores) < bond:
                cutoff *= max(limit.smallest_ratio(error) / 2, 0.01)
            else:
                bond = math.ceil(_BOND_GROWTH * bond)
        else:
            return reference
        # Some methods give every bond the largest size, whatever it holds.
        padded = Patch(patch.projector, self.gauged(cores))
        trimmed = built_in(grid, padded, lambda _: limit - error, noise)
        return reference._replace(cores=trimmed.cores, error=error + trimmed.error)


class _FrobeniusByQuimb(_ByQuimb, SVDTruncation):
    """quimb's method under the Frobenius contract."""


class _PointwiseByQuimb(_ByQuimb, PointwiseTruncation):
    """quimb's method under the pointwise contract."""


class _PointwiseCapped(PointwiseTruncation):
    """The better of the SVD's cut, which may lose a narrow peak, and the tightest pivoted fit.

    That fit is found by bisection on the logarithm of its tolerance.
    """

    def __init__(self, bond: int) -> None:
        super().__init__()
        self._bond = bond

    def truncate(
        self, grid: DigitGrid, patch: Patch, allowed: Allowance, noise: float
    ) -> Approximation:
        uncapped = super().truncate(grid, patch, allowed, noise)
        if not uncapped.cores or max_bond(uncapped.cores) <= self._bond:
            return uncapped
        size = uncapped.size
        cores = truncate_orthogonal(left_orthogonal(patch.cores), 0.0, 0.0, self._bond).cores
        error = distance(self, grid, patch, cores or patch.cores)
        tight, loose = math.log(eps_of(patch.cores[0])), math.log(self.relative(error, size) or 1.0)
        for step in range(_BISECTIONS):
            middle = (tight + loose) / 2 if step else loose
            limit = (math.exp(middle) * self.slack * size).maximum(allowed(size))
            fit = super().truncate(grid, patch, lambda _: limit, noise)  # noqa: B023
            if fit.cores and max_bond(fit.cores) <= self._bond:
                loose = middle
                if self.relative(fit.error, size) < self.relative(error, size):
                    cores, error = fit.cores, fit.error
            elif step:
                tight = middle
            else:  # Pivoting does not even match the SVD.
                break
        return uncapped._replace(cores=cores, error=error)

    def relative(self, error: Norms, size: Norms) -> float:
        """This may exceed 1, since a cut can be wrong by more than the largest value."""
        return error.largest_ratio(self.slack * size)
