"""A region's products as work for the budget: which kernel runs, and whether a split is cheaper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._budget.pivots import weight_of
from .._budget.truncation import Allowance, Fine, Request, Size, Truncation
from .._budget.work import MOST_UNTRUNCATED, Formula, Parts, Work, at_a_glance, heft_of
from .._cached import cached_property
from .._grid.projector import Projector
from .._pointwise.sampled import largest_error, rough_sizes
from .._pointwise.source import in_double
from .._pointwise.volume import Sizes
from .._train.cores import Cores, add, verbatim
from .._train.pair import multiply_out
from .kernels import KERNELS
from .kernels.protocol import GivesWay
from .kernels.quimb import QuimbMethod
from .plan import trimmed
from .product import SAFETY, Product

# What leaving out tiny pairs may spend of the allowance.
_NEGLIGIBLE_SHARE = 0.2
# A split is tried above this cost, and taken if it leaves at most this share of it.
_WORTH_A_TRIAL = 2 * 10**9
_SAVING = 0.75


@dataclass(frozen=True)
class Products(Product, Work):
    #: "auto", or the name of a kernel or of a method of quimb's.
    method: str
    #: Whether the factors are far more accurate than the result has to be.
    has_slack: bool

    def estimate(self, truncation: Truncation) -> Size:
        if not self.pointwise:
            return self.probe.norm
        return weight_of(self.plan.result, self.projector) * rough_sizes(self.source())

    def glance(self) -> Sizes | None:
        if self.plan.summed:
            return None
        return at_a_glance(self.plan.result, self.projector, self.trains, math.prod)

    def heft(self) -> int:
        is_ours = self.method == "auto" or self.method in KERNELS  # quimb has threads of its own.
        return is_ours * sum(heft_of(patch.cores) for pair in self.factors for patch in pair[:2])

    def exact_parts(self) -> Parts | None:
        return None if self.plan.summed or self.method != "auto" else Parts(self.trains, True)

    def untruncated(self) -> Cores | None:
        bonds = self.most_bonds()
        multiplied = (np.append(1, bonds[:-1]) * bonds * self.dims).sum()
        dense = 2 * self.plan.dense_size(self.factors, self.projector)[0]
        if min(multiplied, dense) > MOST_UNTRUNCATED:
            return None
        if dense < multiplied:
            return verbatim(self.plan.dense_product(self.factors, self.projector), self.dims)
        return add([multiply_out(pair) for pair in self.pairs])

    def formula(self) -> Formula:
        return Formula(self.pairs)

    def largest_error(self, cores: Cores | None) -> float:
        return largest_error(self.source(), cores and in_double(cores), self.columns)

    def rough_size(self) -> float:
        return sum(pair.size for pair in self.factors)

    def restricted(self, projector: Projector) -> Self:
        factors = [self.plan.restrict(pair, projector) for pair in self.factors]
        return replace(self, projector=projector, factors=factors)

    def approximate(self, request: Request) -> Fine | None:
        if self.pointwise:
            return self._by_method(request)
        # Pairs too small to matter are left out. The allowance is no less than that for norm 0.
        each = _NEGLIGIBLE_SHARE * request.allowed(0.0) / len(self.factors)
        kept = [pair for pair in self.factors if math.prod(pair.norms) > each]
        if len(kept) == len(self.factors):
            return self._by_method(request)
        lost = sum(math.prod(pair.norms) for pair in self.factors if math.prod(pair.norms) <= each)
        if not kept:
            return Fine(None, lost)
        rest = request._replace(allowed=lambda norm: request.allowed(norm) - lost)
        result = replace(self, factors=kept)._by_method(rest)
        return result and result._replace(error=lost + result.error)

    def _by_method(self, request: Request) -> Fine | None:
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

    def cheaper_parts(
        self, projectors: Sequence[Projector], allowed: Allowance
    ) -> tuple[list[Self], float] | None:
        # For the chi^3 kernel, truncating the factors alone would cost more than the product.
        cost = min(self._costs.values())
        if self.method != "auto" or not self.plan.summed or cost < _WORTH_A_TRIAL:
            return None
        parts, errors = [self.restricted(projector) for projector in projectors], []
        if self.has_slack:
            each = allowed(self.probe.norm) / SAFETY / math.sqrt(len(parts))
            lean = [trimmed(part.factors, each) for part in parts]
            errors = [error for _, error in lean]
            parts = [replace(p, factors=f) for p, (f, _) in zip(parts, lean, strict=True) if f]
        if sum(min(part._costs.values()) for part in parts) > _SAVING * cost:
            return None
        return parts, math.hypot(*errors)
