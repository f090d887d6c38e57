"""What an operation has to compute on one region, and the two simplest cases: sums and arrays.

An operation describes its result as one `RegionProblem` for each of some disjoint regions, and
`approximate` does the rest. Three methods are required. A problem that knows more about its exact
result says so by its base class: `ExplicitProblem` for gradients and exact operators, and
`MultilinearProblem` for the shortcuts that sums and products of trains allow.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of, free_digits
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, compatible, intersection
from .._interpolative.sampled import estimate_norms
from .._linalg.backend import Array, eps_of, frobenius_norm
from .._linalg.norms import norms_of_values
from .._patches.patch import Patch, gross_norm, restrict, widen
from .._patches.values import reorder_digits
from .._sampling.function import UserFunction
from .._sampling.oracle import FeatureOracle, TrainOracle, in_double
from .._sampling.sampler import Sampler
from .._tci.tci import Tolerance
from .._tt.cores import Cores, add, exact_train, num_params, to_dense
from .._tt.evaluate import evaluate
from .._tt.product import ImplicitProduct, as_product
from .._tt.rounding import NOISE_IN_EPS, norm
from .._util.threads import cached_property
from .merge import FEW_TERMS, MergeRule, is_large_join, merge, noise_of_sum
from .norms import ZERO, Norms, RegionWeight
from .truncation import Approximation, PointwiseTruncation, Request, Truncation

#: The most entries of a train that nothing has truncated, unless it is a sum.
MOST_UNTRUNCATED = 2**24
#: The points of a tile. A larger one takes longer for each point, but leaves fewer entries.
TILE_POINTS = 2**20
_MIN_DENSE_SUM = 2**17  # A sum on fewer points is quick even at full rank.
_RANDOM_POINTS = 64  # For the rough size of a region.


class KernelFailure(Exception):
    """A kernel cannot meet its allowance; the message says what to try."""


class RoughSize(NamedTuple):
    """What can be said about the size of a region's result at next to no cost."""

    #: Regions with a higher priority probably have larger results.
    priority: float
    #: The norms that random points have shown, if any were drawn.
    seen: Norms = ZERO


class Sampled(NamedTuple):
    """A result that a cross interpolation computes from its samples."""

    sampler: Sampler
    #: The bond at which the kernel gives up, whatever the cap.
    max_bond: int
    #: The error that rounding leaves at a point.
    noise: Tolerance


class RegionProblem(ABC):
    """What is to be computed on one region."""

    projector: Projector
    #: Whether its parts are quicker to compute anew than from a train for the whole.
    has_quick_parts = False
    #: Whether it takes its allowance from the size of its result, so a second try is no better.
    knows_its_size = False

    @abstractmethod
    def estimate(self, truncation: Truncation) -> Norms:
        """The size of the exact result in the norms of a `truncation`, to within a small factor."""

    @abstractmethod
    def approximate(self, request: Request) -> Approximation | None:
        """A train within the allowance, and a bound on its error.

        None asks for a split, because a bond passed the cap or the kernel would need too much.
        """

    @abstractmethod
    def restricted(self, projector: Projector) -> "RegionProblem | None":
        """The problem on a part of the region, or None if the result is zero there."""

    def rough_size(self, *, may_sample: bool) -> RoughSize | None:
        """A far cheaper stand-in for `estimate`, if there is one.

        With `may_sample` the caller has use for the pointwise norms on a few random points.
        """
        return None

    def cheaper_parts(
        self, projectors: Sequence[Projector], request: Request
    ) -> tuple[Sequence["RegionProblem"], Norms] | None:
        """The problems on these parts and their error, if they cost less than the whole."""
        return None

    def largest_core_size(self) -> int:
        """The entries of its largest array, or 0 if it is not to run in a thread of ours."""
        return 0

    def sampled(self) -> Sampled | None:
        """The result as samples, if nothing but those tells how large its bonds get."""
        return None

    @property
    def user_function(self) -> UserFunction | None:
        """The function whose calls have to be counted and confirmed, if the problem has one."""
        return None


class LocalFormula(NamedTuple):
    """A result at each point, as a `function` of the values of some implicit trains there."""

    pairs: Sequence[ImplicitProduct]
    function: Callable[..., Array] = lambda *terms: sum(terms)


class ExplicitProblem(RegionProblem):
    """A problem whose exact result can be written down, by steps that a gradient can pass."""

    @abstractmethod
    def untruncated(self) -> Cores | None:
        """The exact result as a train, or None if that is too large."""

    @abstractmethod
    def formula(self) -> LocalFormula:
        """The exact result point by point."""


class Operands(NamedTuple):
    """Trains on a region's sites whose sum is a result, or two whose element-wise product is."""

    trains: Sequence[Cores]
    is_product: bool = False


class MultilinearProblem(ExplicitProblem):
    """A sum or a product of trains, whose exact result is a train with known bonds."""

    @abstractmethod
    def exact_bonds(self) -> NDArray[np.float64] | None:
        """The bond to the right of each site in `untruncated`; None if `oracle` is not cheap."""

    @abstractmethod
    def oracle(self) -> FeatureOracle[Any]:
        """The exact result, for blocks of its values."""

    @abstractmethod
    def plain_operands(self) -> Operands | None:
        """The trains to add or multiply, if the problem is no more than that."""


@dataclass(frozen=True)
class SumProblem(MultilinearProblem):
    """The sum of some patches: disjoint ones inside the region, or ones that each cover it."""

    grid: DigitGrid
    projector: Projector
    patches: Sequence[Patch]
    #: As in `Approximation`.
    noise: float = 0.0

    @property
    def _terms_cover_region(self) -> bool:
        return all(len(patch.projector) == len(self.projector) for patch in self.patches)

    @property
    def _is_short_sum(self) -> bool:
        """Whether the terms are added with their bonds side by side, and not by `merge`."""
        return len(self.patches) <= FEW_TERMS and self._terms_cover_region

    @property
    def _is_dense(self) -> bool:
        """Whether the terms of a short sum have more entries than their region has points."""
        points = chain_of(self.grid, self.projector).size
        entries = sum(num_params(patch.cores) for patch in self.patches)
        return self._is_short_sum and _MIN_DENSE_SUM <= points <= entries

    def _dense(self) -> "DenseProblem":
        terms = [to_dense(patch.cores) for patch in self.patches]
        noise = NOISE_IN_EPS * eps_of(terms[0]) * math.hypot(*map(frobenius_norm, terms))
        return DenseProblem(self.grid, self.projector, sum(terms), max(self.noise, noise))

    def estimate(self, truncation: Truncation) -> Norms:
        if self._is_dense:
            return self._dense().estimate(truncation)
        if not truncation.pointwise:
            may_cancel = self._is_short_sum and len(self.patches) > 1
            return Norms(l2=norm(self.untruncated()) if may_cancel else gross_norm(self.patches))
        terms = [Patch(self.projector, self.untruncated())] if self._is_short_sum else self.patches
        return estimate_pointwise(self.grid, terms)

    def approximate(self, request: Request) -> Approximation | None:
        if self._is_dense:
            return self._dense().approximate(request)
        truncation = request.truncation
        if request.whole and not self.noise and is_large_join(self.patches):
            joined = truncation.join(self.grid, self.projector, self.patches, request.whole)
            if joined is not None:
                return joined
        noise = self.noise
        # Pivoting sees the rounding errors of terms that lie side by side for itself.
        if not truncation.pointwise or (self._terms_cover_region and not self._is_short_sum):
            noise = max(noise, noise_of_sum(self.patches))
        if self._is_short_sum:
            return Approximation(truncation.gauged(self.untruncated()), noise=noise)
        # Terms that overlap may cancel, and then no allowance is known before they are added.
        allowed = ZERO if self._terms_cover_region else request.allowed(self.estimate(truncation))
        rule = MergeRule(cap=request.cap)
        patches, error = merge(self.grid, self.patches, allowed, rule, truncation)
        if len(patches) != 1:
            return None if patches else Approximation(None, error)
        cores = replace(self, patches=patches).untruncated()
        return Approximation(truncation.gauged(cores), error, noise=noise)

    def restricted(self, projector: Projector) -> Self | None:
        inside = (patch for patch in self.patches if compatible(patch.projector, projector))
        patches = [restrict(self.grid, patch, projector) for patch in inside]
        return replace(self, projector=projector, patches=patches) if patches else None

    def rough_size(self, *, may_sample: bool) -> RoughSize | None:
        if not may_sample:
            return None
        if self._terms_cover_region:
            trains = [patch.cores for patch in self.patches]
            seen = norms_on_random_points(self.grid, self.projector, trains, sum)
        else:
            seen = self.estimate(PointwiseTruncation())
        return RoughSize(seen.largest, seen)

    def largest_core_size(self) -> int:
        return sum(largest_core_size(patch.cores) for patch in self.patches)

    def untruncated(self) -> Cores:
        return add([widen(self.grid, patch, self.projector).cores for patch in self.patches])

    def formula(self) -> LocalFormula:
        terms = (widen(self.grid, patch, self.projector) for patch in self.patches)
        return LocalFormula([as_product(term.cores) for term in terms])

    def exact_bonds(self) -> NDArray[np.float64] | None:
        if not self._is_short_sum:
            return None
        bonds = [[core.shape[2] for core in patch.cores] for patch in self.patches]
        return np.sum(bonds, axis=0, dtype=float)

    def oracle(self) -> FeatureOracle[Any]:
        return TrainOracle(in_double(self.untruncated()))

    def plain_operands(self) -> Operands | None:
        is_plain = self._is_short_sum and not self.noise
        return Operands([patch.cores for patch in self.patches]) if is_plain else None


@dataclass(frozen=True)
class DenseProblem(ExplicitProblem):
    """A result of which every value on the region is known."""

    grid: DigitGrid
    projector: Projector
    #: Flat, in the order of the region's chain.
    values: Array
    #: As in `Approximation`.
    noise: float = 0.0
    has_quick_parts = True

    def estimate(self, truncation: Truncation) -> Norms:
        return truncation.size_of_values(self.grid, self.projector, self.values)

    def approximate(self, request: Request) -> Approximation | None:
        truncation = request.truncation
        return truncation.decompose(self.grid, self.projector, self.values, request, self.noise)

    def restricted(self, projector: Projector) -> Self:
        values, num_prefixes = self.values, 1
        for digit in free_digits(self.grid, self.projector):
            radix = self.grid.radix(digit)
            if digit in projector:
                values = values.reshape(num_prefixes, radix, -1)[:, projector[digit]]
            else:
                num_prefixes *= radix
        noise = self.noise * math.sqrt(math.prod(values.shape) / len(self.values))
        return replace(self, projector=projector, values=values.reshape(-1), noise=noise)

    def largest_core_size(self) -> int:
        return largest_core_size([self.values])

    def untruncated(self) -> Cores:
        return exact_train(self.values, chain_of(self.grid, self.projector).dims)

    def formula(self) -> LocalFormula:
        return LocalFormula([as_product(self.untruncated())])


@dataclass(frozen=True)
class TileProblem(RegionProblem):
    """A `DenseProblem` from a view of a large array, which is copied only when its turn comes."""

    grid: DigitGrid
    projector: Projector
    #: The values on the region, with one axis for each variable.
    box: NDArray[Any]
    #: The rounding error of one value.
    noise: float
    has_quick_parts = True

    def estimate(self, truncation: Truncation) -> Norms:
        if truncation.pointwise:
            return self._pointwise_norms
        return truncation.size_of_values(self.grid, self.projector, self.box)

    def approximate(self, request: Request) -> Approximation | None:
        return self._copied().approximate(request)

    def restricted(self, projector: Projector) -> DenseProblem:
        return self._copied().restricted(projector)

    def largest_core_size(self) -> int:
        return self.box.size

    @cached_property
    def _pointwise_norms(self) -> Norms:
        return RegionWeight(self.grid, self.projector).to_grid(norms_of_values(self.box))

    def _copied(self) -> DenseProblem:
        grid, region = self.grid, self.projector
        orders = _digits_by_variable(grid, region), free_digits(grid, region)
        flat = reorder_digits(grid, self.box, *orders)
        return DenseProblem(grid, region, flat, self.noise * math.sqrt(self.box.size))


def tiles(
    grid: DigitGrid, region: Projector, box: NDArray[Any], noise: float, points: float = TILE_POINTS
) -> list[TileProblem]:
    """Cut a `box` of values into tiles of at most `points` points. `noise` is that of one value.

    The box has one axis for each variable, so its `region` fixes only leading digits. A cut takes
    the first free digit of the chain if that leads its variable, and else halves the longest axis.
    """
    if box.size <= points:
        return [TileProblem(grid, region, box, noise)]
    free = [digit for digit in _digits_by_variable(grid, region) if grid.radix(digit) > 1]
    leading = dict(reversed(free))  # The number of each variable's first free digit.
    name, number = next(digit for site in grid.sites for digit in site if digit in free)
    if number != leading[name]:
        name = grid.names[int(np.argmax(box.shape))]
    digit = name, leading[name]
    result = []
    for value, part in enumerate(np.split(box, grid.radix(digit), grid.names.index(name))):
        result += tiles(grid, intersection(region, {digit: value}), part, noise, points=points)
    return result


def _digits_by_variable(grid: DigitGrid, region: Projector) -> list[Digit]:
    """The digits that a region does not fix, variable by variable."""
    digits = ((name, k) for name, count in grid.counts.items() for k in range(count))
    return [digit for digit in digits if digit not in region]


def largest_core_size(cores: Cores) -> int:
    """The entries of the largest core, or 0 unless the cores are numpy's."""
    return max(core.size for core in cores) if isinstance(cores[0], np.ndarray) else 0


def estimate_pointwise(grid: DigitGrid, patches: Sequence[Patch]) -> Norms:
    """A quick estimate of the three pointwise norms of some disjoint patches."""
    return Norms.of_disjoint(
        RegionWeight(grid, region).to_grid(estimate_norms(TrainOracle(in_double(cores))))
        for region, cores in patches
    )


def norms_on_random_points(
    grid: DigitGrid, region: Projector, trains: Sequence[Cores], combine: Callable[..., Array]
) -> Norms:
    """The pointwise norms on a few random points of what `combine` makes of the trains' values."""
    dims = np.array(chain_of(grid, region).dims)[:, None]
    indices = np.random.default_rng(0).integers(dims, size=(len(dims), _RANDOM_POINTS))
    values = combine(evaluate(in_double(cores), indices) for cores in trains)
    return RegionWeight(grid, region).to_grid(norms_of_values(values))
