"""A region's products as work for the budget: which kernel runs, and whether a split is cheaper."""

import math
from dataclasses import dataclass, replace
from typing import Self

from ..._budget.growth import num_entries
from ..._budget.norms import Norms, RegionWeight
from ..._budget.problem import (
    MOST_UNTRUNCATED,
    LocalFormula,
    MultilinearProblem,
    Operands,
    RoughSize,
    largest_core_size,
    norms_on_random_points,
)
from ..._budget.truncation import Approximation, Request, Truncation
from ..._grid.projector import Projector
from ..._interpolative.sampled import estimate_norms, largest_error
from ..._sampling.oracle import in_double
from ..._tt.cores import Cores, add, exact_train
from ..._tt.product import multiply_out
from ..._util.threads import cached_property
from .kernels import KERNELS, GivesWay, QuimbMethod
from .product import Product

# What leaving out tiny pairs may spend of the allowance.
_NEGLIGIBLE_SHARE = 0.2


@dataclass(frozen=True)
class ContractionProblem(Product, MultilinearProblem):
    #: "auto", or the name of a kernel or of a method of quimb's.
    method: str

    def estimate(self, truncation: Truncation) -> Norms:
        if not self.pointwise:
            return Norms(l2=self.probe.norm)
        return RegionWeight(self.plan.result, self.projector).to_grid(estimate_norms(self.oracle()))

    def rough_size(self, *, may_sample: bool) -> RoughSize:
        if self.plan.summed or not may_sample:
            return RoughSize(sum(pair.size for pair in self.factors))
        seen = norms_on_random_points(self.plan.result, self.projector, self.trains, math.prod)
        return RoughSize(seen.largest, seen)

    def largest_core_size(self) -> int:
        is_ours = self.method == "auto" or self.method in KERNELS  # quimb has threads of its own.
        return is_ours * sum(
            largest_core_size(patch.cores) for pair in self.factors for patch in pair[:2]
        )

    def plain_operands(self) -> Operands | None:
        return None if self.plan.summed or self.method != "auto" else Operands(self.trains, True)

    def untruncated(self) -> Cores | None:
        multiplied = num_entries(self.exact_bonds(), self.dims)
        dense = 2 * self.plan.dense_size(self.factors, self.projector)[0]
        if min(multiplied, dense) > MOST_UNTRUNCATED:
            return None
        if dense < multiplied:
            return exact_train(self.plan.dense_product(self.factors, self.projector), self.dims)
        return add([multiply_out(pair) for pair in self.pairs])

    def formula(self) -> LocalFormula:
        return LocalFormula(self.pairs)

    def largest_error(self, cores: Cores | None) -> float:
        return largest_error(self.oracle(), cores and in_double(cores), self.columns)

    def restricted(self, projector: Projector) -> Self:
        factors = [self.plan.restrict(pair, projector) for pair in self.factors]
        return replace(self, projector=projector, factors=factors)

    def approximate(self, request: Request) -> Approximation | None:
        if self.pointwise:
            return self._by_method(request)
        # Pairs too small to matter are left out. The allowance is no less than that for norm 0.
        each = _NEGLIGIBLE_SHARE * request.allowed_norm(0.0) / len(self.factors)
        kept = [pair for pair in self.factors if math.prod(pair.norms) > each]
        if len(kept) == len(self.factors):
            return self._by_method(request)
        bounds = (math.prod(pair.norms) for pair in self.factors)
        lost = Norms(l2=sum(bound for bound in bounds if bound <= each))
        if not kept:
            return Approximation(None, lost)
        rest = request._replace(allowed=lambda size: request.allowed(size) - lost)
        result = replace(self, factors=kept)._by_method(rest)
        return result and result._replace(error=lost + result.error)

    def _by_method(self, request: Request) -> Approximation | None:
        costs, name = dict(self._costs), None if self.method == "auto" else self.method
        while True:
            name = name or min(costs, key=costs.__getitem__)
            costs.pop(name, None)
            kernel = KERNELS.get(name) or QuimbMethod(name)
            try:
                fine = kernel.run(self, request, min(costs.values(), default=math.inf))
            except GivesWay as handover:
                name = handover.successor
            else:
                return fine and fine._replace(noise=max(fine.noise, self.hidden_noise()))

    @cached_property
    def _costs(self) -> dict[str, float]:
        """The estimated cost of each kernel that applies."""
        return {name: kernel.cost(self) for name, kernel in KERNELS.items() if kernel.applies(self)}
