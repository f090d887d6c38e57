"""What an operation has to compute on one region, and the simplest cases: sums and arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._cross.function import Usage
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, compatible
from .._patches.norms import gross_norm
from .._patches.patch import Patch, restrict, widen
from .._pointwise.sampled import rough_sizes
from .._pointwise.source import Source, Train, in_double
from .._pointwise.volume import Sizes, sizes_of
from .._train.backend import Array, magnitude
from .._train.cores import Cores, add, verbatim
from .._train.evaluate import evaluate
from .._train.pair import Pair, as_pair
from .._train.rounding import norm
from .merge import MergeRule, is_large_join, merge, noise_of_sum
from .pivots import ByPivots, weight_of
from .svd import BySvd
from .truncation import Allowance, Fine, Request, Size, Truncation

_FEW_TERMS = 4  # Are added with their bonds side by side.
_GLANCE_POINTS = 64
#: A train that nothing has truncated may have so many entries, unless it is a sum.
MOST_UNTRUNCATED = 2**24


class KernelFailure(Exception):
    """A kernel cannot meet its allowance; the message says what to try."""


class Formula(NamedTuple):
    """A result at each point, as a function of the values of some implicit trains."""

    pairs: Sequence[Pair]
    function: Callable[..., Array] = lambda *terms: sum(terms)


class Parts(NamedTuple):
    """Trains on a region's sites whose sum is a result, or two whose element-wise product is."""

    trains: Sequence[Cores]
    is_product: bool = False


class Work(ABC):
    """What is to be computed on one region."""

    projector: Projector
    #: Whether its parts are quicker to compute anew than from a train for the whole.
    has_quick_parts = False
    #: Whether it takes its allowance from its own result, so that a second try is no better.
    knows_its_size = False

    @abstractmethod
    def estimate(self, truncation: Truncation) -> Size:
        """The size of the exact result, to within a small factor."""

    def glance(self) -> Sizes | None:
        """The three sizes on a few random points, if that is far cheaper than `estimate`."""
        return None

    def usage(self) -> Usage:
        """The calls so far of the user's function, if the work has one."""
        return Usage()

    def confirm(self, usage: Usage, rtol: float) -> Usage:
        """As `Function.confirm`, if the work has a user's function."""
        return usage

    def rough_size(self) -> float | None:
        """A number that ranks regions by their norm, if one is far cheaper than `estimate`."""
        return None

    @abstractmethod
    def approximate(self, request: Request) -> Fine | None:
        """A gauged train within the allowance, and a bound on its error.

        None asks for a split, because a bond passed the cap or the kernel would need too much.
        """

    @abstractmethod
    def untruncated(self) -> Cores | None:
        """The exact result, by steps that a gradient can pass; None if it is too large."""

    @abstractmethod
    def formula(self) -> Formula: ...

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

    def heft(self) -> int:
        """The entries of its largest array, if that is numpy's and no user's function is called."""
        return 0

    def most_bonds(self) -> NDArray[np.float64] | None:
        """The bonds of `untruncated`, if `source` is cheap."""
        return None

    def source(self) -> Source:
        """The exact result, for blocks of its values."""
        return Train(in_double(self.untruncated() or []))

    def largest_error(self, cores: Cores | None) -> float:
        """Of a train for the region that was made in the Frobenius norm, if the work can tell."""
        return math.inf


@dataclass(frozen=True)
class Terms(Work):
    """The sum of some patches: disjoint ones inside the region, or ones that each cover it."""

    grid: DigitGrid
    projector: Projector
    patches: Sequence[Patch]
    #: As that of a `Fine`.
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
            weight_of(self.grid, region) * rough_sizes(Train(in_double(cores)))
            for region, cores in (
                [Patch(self.projector, self.untruncated())] if few else self.patches
            )
        )

    def glance(self) -> Sizes:
        if not self._covering():
            return self.estimate(ByPivots())
        return at_a_glance(self.grid, self.projector, [patch.cores for patch in self.patches], sum)

    def most_bonds(self) -> NDArray[np.float64] | None:
        if len(self.patches) > _FEW_TERMS or not self._covering():
            return None
        return np.sum([[core.shape[2] for core in p.cores] for p in self.patches], 0, float)

    def heft(self) -> int:
        return sum(heft_of(patch.cores) for patch in self.patches)

    def exact_parts(self) -> Parts | None:
        is_plain = len(self.patches) <= _FEW_TERMS and self._covering() and not self.noise
        return Parts([patch.cores for patch in self.patches]) if is_plain else None

    def _covering(self) -> bool:
        return all(len(patch.projector) == len(self.projector) for patch in self.patches)

    def approximate(self, request: Request) -> Fine | None:
        (truncation, allowed, cap, _), patches, error = (
            request,
            self.patches,
            request.truncation.zero,
        )
        if request.whole and not self.noise and is_large_join(patches):
            joined = truncation.joined(self.grid, self.projector, patches, request.whole)
            if joined:
                return Fine(joined.cores, joined.error, floor=joined.floor, size=joined.size)
        noise = max(self.noise, noise_of_sum(patches, truncation))
        if len(patches) > _FEW_TERMS or not self._covering():
            # Terms that overlap may cancel, and then no budget is known before they are added.
            budget = 0.0 if self._covering() else allowed(self.estimate(truncation))
            patches, error = merge(self.grid, patches, budget, MergeRule(cap=cap), truncation)
            if len(patches) != 1:
                return None if patches else Fine(None, error)
            if truncation.pointwise and self._covering():  # What cancelled no longer shows.
                noise = max(noise, noise_of_sum(self.patches, BySvd()))
        return Fine(truncation.gauged(replace(self, patches=patches).untruncated()), error, noise)

    def untruncated(self) -> Cores:
        return add([widen(self.grid, patch, self.projector).cores for patch in self.patches])

    def formula(self) -> Formula:
        return Formula([as_pair(widen(self.grid, p, self.projector).cores) for p in self.patches])

    def restricted(self, projector: Projector) -> Self | None:
        inside = (patch for patch in self.patches if compatible(patch.projector, projector))
        patches = [restrict(self.grid, patch, projector) for patch in inside]
        return replace(self, projector=projector, patches=patches) if patches else None


@dataclass(frozen=True)
class Values(Work):
    """Every value of the region, flat, in the order of its chain."""

    grid: DigitGrid
    projector: Projector
    values: Array
    #: As that of a `Fine`.
    noise: float = 0.0
    has_quick_parts = True

    def estimate(self, truncation: Truncation) -> Size:
        if not truncation.pointwise:
            return magnitude(self.values)
        return weight_of(self.grid, self.projector) * sizes_of(in_double([self.values])[0])

    def approximate(self, request: Request) -> Fine | None:
        return request.truncation.decompose(
            self.grid, self.projector, self.values, request, self.noise
        )

    def heft(self) -> int:
        return heft_of([self.values])

    def untruncated(self) -> Cores:
        return verbatim(self.values, chain_of(self.grid, self.projector).dims)

    def formula(self) -> Formula:
        return Formula([as_pair(self.untruncated())])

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


def heft_of(cores: Cores) -> int:
    return max(core.size for core in cores) if isinstance(cores[0], np.ndarray) else 0


def at_a_glance(
    grid: DigitGrid, region: Projector, trains: Sequence[Cores], combine: Callable[..., Array]
) -> Sizes:
    """The sizes of a combination of some trains' values, on random points."""
    dims = np.array(chain_of(grid, region).dims)[:, None]
    indices = np.random.default_rng(0).integers(dims, size=(len(dims), _GLANCE_POINTS))
    values = combine(evaluate(in_double(cores), indices) for cores in trains)
    return weight_of(grid, region) * sizes_of(values)
