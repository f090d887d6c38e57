"""What an operation has to compute on one region, and the simplest cases: sums and arrays.

A dense array as work for the budget, in boxes that are each decomposed on their own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, compatible, intersection
from .._interpolative.sampled import estimate_norms
from .._linalg.backend import Array, frobenius_norm
from .._linalg.norms import NormArray, norms_of_values
from .._patches.patch import Patch, gross_norm, restrict, widen
from .._patches.values import reorder_digits
from .._sampling.function import CallStatistics
from .._sampling.oracle import BlockOracle, TrainOracle, in_double
from .._tt.cores import Cores, add, exact_train
from .._tt.evaluate import evaluate
from .._tt.product import ImplicitProduct, as_product
from .._tt.rounding import norm
from .._util.threads import cached_property
from .merge import MergeRule, is_large_join, merge, noise_of_sum
from .truncation import (
    Allowance,
    Approximation,
    PointwiseTruncation,
    Request,
    Size,
    SVDTruncation,
    Truncation,
    weight_of,
)

_FEW_TERMS = 4  # Are added with their bonds side by side.
_GLANCE_POINTS = 64
#: A train that nothing has truncated may have so many entries, unless it is a sum.
MOST_UNTRUNCATED = 2**24


class KernelFailure(Exception):
    """A kernel cannot meet its allowance; the message says what to try."""


class LocalFormula(NamedTuple):
    """A result at each point, as a function of the values of some implicit trains."""

    pairs: Sequence[ImplicitProduct]
    function: Callable[..., Array] = lambda *terms: sum(terms)


class Parts(NamedTuple):
    """Trains on a region's sites whose sum is a result, or two whose element-wise product is."""

    trains: Sequence[Cores]
    is_product: bool = False


class RegionProblem(ABC):
    """What is to be computed on one region."""

    projector: Projector
    #: Whether its parts are quicker to compute anew than from a train for the whole.
    has_quick_parts = False
    #: Whether it takes its allowance from its own result, so that a second try is no better.
    knows_its_size = False

    @abstractmethod
    def estimate(self, truncation: Truncation) -> Size:
        """The size of the exact result, to within a small factor."""

    def sampled_norms(self) -> NormArray | None:
        """The three sizes on a few random points, if that is far cheaper than `estimate`."""
        return None

    def usage(self) -> CallStatistics:
        """The calls so far of the user's function, if the work has one."""
        return CallStatistics()

    def confirm(self, usage: CallStatistics, rtol: float) -> CallStatistics:
        """As `Function.confirm`, if the work has a user's function."""
        return usage

    def rough_size(self) -> float | None:
        """A number that ranks regions by their norm, if one is far cheaper than `estimate`."""
        return None

    @abstractmethod
    def approximate(self, request: Request) -> Approximation | None:
        """A gauged train within the allowance, and a bound on its error.

        None asks for a split, because a bond passed the cap or the kernel would need too much.
        """

    @abstractmethod
    def untruncated(self) -> Cores | None:
        """The exact result, by steps that a gradient can pass; None if it is too large."""

    @abstractmethod
    def formula(self) -> LocalFormula: ...

    @abstractmethod
    def restricted(self, projector: Projector) -> Self | None:
        """The work on a part of the region; None if it is zero."""

    def cheaper_parts(
        self, projectors: Sequence[Projector], allowed: Allowance
    ) -> tuple[list[Self], float] | None:
        """The work on each part, and its error, if together they cost less than the whole."""
        return None

    def exact_parts(self) -> Parts | None:
        """If the work is no more than that."""
        return None

    def largest_core_size(self) -> int:
        """The entries of its largest array, if that is numpy's and no user's function is called."""
        return 0

    def most_bonds(self) -> NDArray[np.float64] | None:
        """The bonds of `untruncated`, if `source` is cheap."""
        return None

    def source(self) -> BlockOracle:
        """The exact result, for blocks of its values."""
        return TrainOracle(in_double(self.untruncated() or []))

    def largest_error(self, cores: Cores | None) -> float:
        """Of a train for the region that was made in the Frobenius norm, if the work can tell."""
        return math.inf


@dataclass(frozen=True)
class SumProblem(RegionProblem):
    """The sum of some patches: disjoint ones inside the region, or ones that each cover it."""

    grid: DigitGrid
    projector: Projector
    patches: Sequence[Patch]
    #: As that of a `Approximation`.
    noise: float = 0.0

    def estimate(self, truncation: Truncation) -> Size:
        few = len(self.patches) <= _FEW_TERMS and self._covering()
        if not truncation.pointwise:
            return (
                norm(self.untruncated())
                if few and len(self.patches) > 1
                else gross_norm(self.patches)
            )
        return truncation.together(
            weight_of(self.grid, region) * estimate_norms(TrainOracle(in_double(cores)))
            for region, cores in (
                [Patch(self.projector, self.untruncated())] if few else self.patches
            )
        )

    def sampled_norms(self) -> NormArray:
        if not self._covering():
            return self.estimate(PointwiseTruncation())
        return norms_on_random_points(
            self.grid, self.projector, [patch.cores for patch in self.patches], sum
        )

    def most_bonds(self) -> NDArray[np.float64] | None:
        if len(self.patches) > _FEW_TERMS or not self._covering():
            return None
        return np.sum([[core.shape[2] for core in p.cores] for p in self.patches], 0, float)

    def largest_core_size(self) -> int:
        return sum(largest_core_size(patch.cores) for patch in self.patches)

    def exact_parts(self) -> Parts | None:
        is_plain = len(self.patches) <= _FEW_TERMS and self._covering() and not self.noise
        return Parts([patch.cores for patch in self.patches]) if is_plain else None

    def _covering(self) -> bool:
        return all(len(patch.projector) == len(self.projector) for patch in self.patches)

    def approximate(self, request: Request) -> Approximation | None:
        (truncation, allowed, cap, _), patches, error = (
            request,
            self.patches,
            request.truncation.zero,
        )
        if request.whole and not self.noise and is_large_join(patches):
            joined = truncation.joined(self.grid, self.projector, patches, request.whole)
            if joined:
                return Approximation(
                    joined.cores, joined.error, floor=joined.floor, size=joined.size
                )
        noise = max(self.noise, noise_of_sum(patches, truncation))
        if len(patches) > _FEW_TERMS or not self._covering():
            # Terms that overlap may cancel, and then no budget is known before they are added.
            budget = 0.0 if self._covering() else allowed(self.estimate(truncation))
            patches, error = merge(self.grid, patches, budget, MergeRule(cap=cap), truncation)
            if len(patches) != 1:
                return None if patches else Approximation(None, error)
            if truncation.pointwise and self._covering():  # What cancelled no longer shows.
                noise = max(noise, noise_of_sum(self.patches, SVDTruncation()))
        return Approximation(
            truncation.gauged(replace(self, patches=patches).untruncated()), error, noise
        )

    def untruncated(self) -> Cores:
        return add([widen(self.grid, patch, self.projector).cores for patch in self.patches])

    def formula(self) -> LocalFormula:
        return LocalFormula(
            [as_product(widen(self.grid, p, self.projector).cores) for p in self.patches]
        )

    def restricted(self, projector: Projector) -> Self | None:
        inside = (patch for patch in self.patches if compatible(patch.projector, projector))
        patches = [restrict(self.grid, patch, projector) for patch in inside]
        return replace(self, projector=projector, patches=patches) if patches else None


@dataclass(frozen=True)
class DenseProblem(RegionProblem):
    """Every value of the region, flat, in the order of its chain."""

    grid: DigitGrid
    projector: Projector
    values: Array
    #: As that of a `Approximation`.
    noise: float = 0.0
    has_quick_parts = True

    def estimate(self, truncation: Truncation) -> Size:
        if not truncation.pointwise:
            return frobenius_norm(self.values)
        return weight_of(self.grid, self.projector) * norms_of_values(in_double([self.values])[0])

    def approximate(self, request: Request) -> Approximation | None:
        return request.truncation.decompose(
            self.grid, self.projector, self.values, request, self.noise
        )

    def largest_core_size(self) -> int:
        return largest_core_size([self.values])

    def untruncated(self) -> Cores:
        return exact_train(self.values, chain_of(self.grid, self.projector).dims)

    def formula(self) -> LocalFormula:
        return LocalFormula([as_product(self.untruncated())])

    def restricted(self, projector: Projector) -> Self:
        values, before = self.values, 1
        for digit in (d for held in chain_of(self.grid, self.projector).digits for d in held):
            radix = self.grid.radix(digit)
            if digit in projector:
                values = values.reshape(before, radix, -1)[:, projector[digit]]
            else:
                before *= radix
        noise = self.noise * math.sqrt(math.prod(values.shape) / len(self.values))
        return replace(self, projector=projector, values=values.reshape(-1), noise=noise)


def largest_core_size(cores: Cores) -> int:
    return max(core.size for core in cores) if isinstance(cores[0], np.ndarray) else 0


def norms_on_random_points(
    grid: DigitGrid, region: Projector, trains: Sequence[Cores], combine: Callable[..., Array]
) -> NormArray:
    """The sizes of a combination of some trains' values, on random points."""
    dims = np.array(chain_of(grid, region).dims)[:, None]
    indices = np.random.default_rng(0).integers(dims, size=(len(dims), _GLANCE_POINTS))
    values = combine(evaluate(in_double(cores), indices) for cores in trains)
    return weight_of(grid, region) * norms_of_values(values)


# The time for a point grows with the rank of its box, and the entries of the result fall.
TILE_POINTS = 2**20


@dataclass(frozen=True)
class TileProblem(RegionProblem):
    """Like `DenseProblem`, from a view of an array that is copied only in its turn."""

    grid: DigitGrid
    projector: Projector
    box: NDArray[Any]
    #: The rounding error of a value.
    noise: float
    has_quick_parts = True

    def estimate(self, truncation: Truncation) -> Size:
        if truncation.pointwise:
            return weight_of(self.grid, self.projector) * self._sizes
        return frobenius_norm(self.box)

    def largest_core_size(self) -> int:
        return self.box.size

    def approximate(self, request: Request) -> Approximation | None:
        return self._values().approximate(request)

    def untruncated(self) -> Cores:
        return self._values().untruncated()

    def formula(self) -> LocalFormula:
        return self._values().formula()

    def restricted(self, projector: Projector) -> Any:
        return self._values().restricted(projector)

    @cached_property
    def _sizes(self) -> NormArray:
        return norms_of_values(self.box)

    def _values(self) -> DenseProblem:
        chain = [digit for held in chain_of(self.grid, self.projector).digits for digit in held]
        flat = reorder_digits(self.grid, self.box, _free(self.grid, self.projector), chain)
        return DenseProblem(self.grid, self.projector, flat, self.noise * math.sqrt(self.box.size))


def tiles(
    grid: DigitGrid,
    region: Projector,
    box: NDArray[Any],
    noise: float,
    *,
    points: float = TILE_POINTS,
) -> list[TileProblem]:
    """For the values of a region that fixes only leading digits.

    Cuts follow the chain where that starts with a leading digit, and else the longest axis.
    """
    if box.size <= points:
        return [TileProblem(grid, region, box, noise)]
    free = [digit for digit in _free(grid, region) if grid.radix(digit) > 1]
    leading = dict(reversed(free))
    name, k = next(digit for site in grid.sites for digit in site if digit in free)
    name = name if k == leading[name] else grid.names[int(np.argmax(box.shape))]
    digit = name, leading[name]
    parts = np.split(box, grid.radix(digit), grid.names.index(name))
    regions = (intersection(region, {digit: value}) for value in range(len(parts)))
    return [
        t
        for own, part in zip(regions, parts, strict=True)
        for t in tiles(grid, own, part, noise, points=points)
    ]


def _free(grid: DigitGrid, region: Projector) -> list[Digit]:
    digits = ((name, k) for name, count in grid.counts.items() for k in range(count))
    return [digit for digit in digits if digit not in region]
