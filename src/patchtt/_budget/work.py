"""What an operation has to compute on one region, and the simplest cases: sums and arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from .._cross.function import Usage
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, compatible
from .._patches.norms import gross_norm
from .._patches.patch import Patch, restrict, widen
from .._train.backend import Array, eps_of, magnitude
from .._train.cores import add
from .._train.rounding import NOISE_IN_EPS, norm
from .merge import MergeRule, merge
from .truncation import Fine, Request

_FEW_TERMS = 4  # Are added with their bonds side by side.


class KernelFailure(Exception):
    """A kernel cannot meet its allowance; the message says what to try."""


class Work(ABC):
    """What is to be computed on one region."""

    projector: Projector

    @abstractmethod
    def estimate_norm(self) -> float:
        """The Frobenius norm of the exact result, to within a small factor."""

    def usage(self) -> Usage:
        """The calls so far of the user's function, if the work has one."""
        return Usage()

    def rough_size(self) -> float | None:
        """A number that ranks regions by their norm, if one is far cheaper than `estimate_norm`."""
        return None

    @abstractmethod
    def noise(self, norm: float) -> float:
        """The operands' rounding error in a result of about this norm."""

    @abstractmethod
    def approximate(self, request: Request) -> Fine | None:
        """A gauged train within the allowance, and a bound on its error.

        None asks for a split, because a bond passed the cap or the kernel would need too much.
        """

    @abstractmethod
    def restricted(self, projector: Projector) -> Self | None:
        """The work on a part of the region; None if it is zero."""

    def cheaper_parts(
        self, projectors: Sequence[Projector], allowed: Callable[[float], float]
    ) -> tuple[list[Self], float] | None:
        """The work on each part, and its error, if together they cost less than the whole."""
        return None


@dataclass(frozen=True)
class Terms(Work):
    """The sum of some patches: disjoint ones inside the region, or ones that each cover it."""

    grid: DigitGrid
    projector: Projector
    patches: Sequence[Patch]
    #: The noise, if the terms come from larger operands.
    least_noise: float = 0.0

    def estimate_norm(self) -> float:
        if 1 < len(self.patches) <= _FEW_TERMS and self._covering():
            return norm(add([patch.cores for patch in self.patches]))
        return gross_norm(self.patches)

    def _covering(self) -> bool:
        return all(len(patch.projector) == len(self.projector) for patch in self.patches)

    def noise(self, norm: float) -> float:
        gross = gross_norm(self.patches) if len(self.patches) > 1 else 0.0
        return max(self.least_noise, NOISE_IN_EPS * eps_of(self.patches[0].cores[0]) * gross)

    def approximate(self, request: Request) -> Fine | None:
        (truncation, allowed, cap), patches, error = request, self.patches, 0.0
        if len(patches) > _FEW_TERMS or not self._covering():
            # Terms that overlap may cancel, and then no budget is known before they are added.
            budget = 0.0 if self._covering() else allowed(self.estimate_norm())
            patches, error = merge(self.grid, patches, budget, MergeRule(cap=cap), truncation)
            if len(patches) != 1:
                return None if patches else Fine(None, error)
        trains = [widen(self.grid, patch, self.projector).cores for patch in patches]
        return Fine(truncation.gauged(add(trains)), error)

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
    least_noise: float = 0.0

    def estimate_norm(self) -> float:
        return magnitude(self.values)

    def noise(self, norm: float) -> float:
        return self.least_noise

    def approximate(self, request: Request) -> Fine | None:
        chain, (truncation, allowed, cap) = chain_of(self.grid, self.projector), request
        return truncation.decompose(chain, self.values, allowed, self.least_noise, cap)

    def restricted(self, projector: Projector) -> Self:
        values, before = self.values, 1
        for digit in (d for held in chain_of(self.grid, self.projector).digits for d in held):
            radix = self.grid.radix(digit)
            if digit in projector:
                values = values.reshape(before, radix, -1)[:, projector[digit]]
            else:
                before *= radix
        return replace(self, projector=projector, values=values.reshape(-1))
