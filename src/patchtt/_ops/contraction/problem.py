"""The product on one output region as a `RegionProblem`, and the choice of its kernel.

The kernels are the routes of the operation "contract". Under ``method="auto"`` they are tried in
the order of their estimated costs, whose unit is one multiplication in a large matrix product. Any
other method names one kernel, and if that declines, the general one follows: "pivoted" for a
pointwise result, and otherwise "sketch".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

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
from ..._linalg.backend import frobenius_norm
from ..._sampling.oracle import in_double
from ..._tt.cores import Cores, exact_train, max_bond
from ..._tt.sketch import sketch_work
from ..._util.memory import MAX_DENSE_ENTRIES
from ..._util.routes import Route, take_cheapest_route
from . import kernels
from .kernels import RegionProduct

#: The values of ``method`` that are not quimb's.
METHODS = ("auto", "cross", "dense", "sketch")

_NEGLIGIBLE_SHARE = 0.2  # Of the allowance, for leaving out tiny pairs.
_MIN_FINAL_SKETCH_COLUMNS = 128  # With fewer, a sketch's estimate of its error is too rough.
_THIN_BOND = 16  # With such a factor a sketch costs as little as a ladder, and cannot fail.
_SMALL_EXACT_BOND = 128  # Beyond this bond, only a thin product is worth multiplying out.
_SVD_COST = 25  # For each entry of a matrix and each unit of its rank.
_CALL_COST = 10**5  # Of one small array operation.


@dataclass(frozen=True)
class ContractionProblem(RegionProduct, MultilinearProblem):
    """The product on one output region, with the `method` that the user has asked for."""

    method: str

    def approximate(self, request: Request) -> Approximation | None:
        if self.pointwise:
            return self._run_kernel(request)
        # Pairs too small to matter are left out. The allowance is no less than that for norm 0.
        negligible = _NEGLIGIBLE_SHARE * request.allowed_norm(0.0) / len(self.pairs)
        kept = [pair for pair in self.pairs if pair.bound > negligible]
        if len(kept) == len(self.pairs):
            return self._run_kernel(request)
        lost = Norms(l2=sum(pair.bound for pair in self.pairs if pair.bound <= negligible))
        if not kept:
            return Approximation(None, lost)
        result = replace(self, pairs=kept)._run_kernel(request.after_spending(lost))
        return None if result is None else result._replace(error=lost + result.error)

    def _run_kernel(self, request: Request) -> Approximation | None:
        result = take_cheapest_route("contract", self._routes(request))
        if result is None:
            return None
        norm = None
        if result.cores and not (self.pointwise or result.is_final):  # The cores are orthogonal.
            norm = frobenius_norm(result.cores[-1])
        return result._replace(noise=max(result.noise, self.hidden_noise(norm)))

    def _routes(self, request: Request) -> list[Route[Approximation | None]]:
        """The kernels that suit this product, and that `method` allows."""
        is_auto, is_summed = self.method == "auto", bool(self.plan.summed)
        suitable: dict[str, Callable[..., Approximation | None]] = {}
        if self.method not in METHODS:
            suitable["quimb"] = partial(kernels.by_quimb, method=self.method)
        if self.method in ("auto", "cross") and not self.pointwise and not is_summed:
            suitable["cross"] = kernels.cross

        # Unless the user insists on "dense", a general kernel takes what the others decline.
        if self.method == "dense":
            suitable["dense"] = kernels.dense
        elif self.pointwise:
            suitable["pivoted"] = kernels.pivoted
        else:
            if request.whole and max(self.columns) >= _MIN_FINAL_SKETCH_COLUMNS:
                suitable["final sketch"] = partial(kernels.final_sketch, whole=request.whole)
            suitable["sketch"] = kernels.sketch

        costs = _estimated_costs(self) if is_auto else {}
        if is_auto:
            suitable |= {"exact": kernels.exact, "dense": kernels.dense}
            is_matrix_product = is_summed and all(e == 1 for e, *_ in self.index_sizes)
            if is_matrix_product and not self.pointwise:
                next_best = min(costs[name] for name in suitable)
                suitable["ladder"] = partial(kernels.ladder, max_work=next_best)
        return [
            Route(name, partial(kernel, self, request), costs.get(name, 0.0))
            for name, kernel in suitable.items()
        ]

    def restricted(self, projector: Projector) -> Self:
        pairs = [self.plan.restrict(pair, projector) for pair in self.pairs]
        return replace(self, projector=projector, pairs=pairs)

    def estimate(self, truncation: Truncation) -> Norms:
        if not self.pointwise:
            return Norms(l2=self.probe.norm)
        return RegionWeight(self.plan.result, self.projector).to_grid(estimate_norms(self.oracle()))

    def rough_size(self, *, may_sample: bool) -> RoughSize:
        if self.plan.summed or not may_sample:
            return RoughSize(sum(pair.size for pair in self.pairs))
        seen = norms_on_random_points(self.plan.result, self.projector, self.trains, math.prod)
        return RoughSize(seen.largest, seen)

    def largest_core_size(self) -> int:
        if self.method not in METHODS:  # quimb starts threads for itself.
            return 0
        patches = (patch for pair in self.pairs for patch in (pair.first, pair.second))
        return sum(largest_core_size(patch.cores) for patch in patches)

    def plain_operands(self) -> Operands | None:
        if self.plan.summed or self.method != "auto":
            return None
        return Operands(self.trains, is_product=True)

    def untruncated(self) -> Cores | None:
        by_cores, by_arrays = num_entries(self.exact_bonds(), self.dims), 2 * self.dense_entries
        if min(by_cores, by_arrays) > MOST_UNTRUNCATED:
            return None
        if by_arrays < by_cores:
            return exact_train(self.plan.dense_product(self.pairs, self.projector), self.dims)
        return self.multiplied_out()

    def formula(self) -> LocalFormula:
        return LocalFormula(self.terms)

    def largest_error(self, cores: Cores | None) -> float:
        """The error at the worst point of a train from a checkpoint, or of zero for None."""
        return largest_error(self.oracle(), in_double(cores) if cores else None, self.columns)


def _estimated_costs(product: RegionProduct) -> dict[str, float]:
    """The cost of each kernel. It is infinite for one that is not worth a try.

    Each formula adds the kernel's large matrix products, its decompositions, and its small array
    operations. The numerical factors are empirical.
    """
    dims, columns = np.array(product.dims, float), np.array(product.columns, float)
    calls = _CALL_COST * len(dims) * len(product.pairs)  # One on each site of each pair.
    svds = _SVD_COST * (dims * columns**3).sum()  # One at each bond of the result.
    sketching = sketch_work(product.terms, product.dims, product.columns)
    costs = dict.fromkeys(("exact", "dense", "ladder"), math.inf)
    costs["sketch"] = costs["final sketch"] = sketching + svds + 12 * calls
    costs["cross"] = svds + (100 + 4 * len(dims)) * calls
    costs["pivoted"] = 4 * svds + 60 * calls + (3 * sketching if product.plan.summed else 0)
    exact_bonds = product.exact_bonds()
    if product.is_thin or exact_bonds.max() <= _SMALL_EXACT_BOND:
        costs["exact"] = _SVD_COST / 2 * (dims * exact_bonds**3).sum() + 8 * calls
    if product.dense_entries <= MAX_DENSE_ENTRIES:
        products = sum(
            e * s * (p * q + p * max_bond(pair.first.cores) + q * max_bond(pair.second.cores))
            for pair, (e, p, s, q) in zip(product.pairs, product.index_sizes, strict=True)
        )
        transpositions = 100 * product.dense_entries * len(product.pairs)
        # A large array is first cut down to its rank by three matrix products.
        one_pass = dims.prod() * columns.max()
        decomposition = min(_SVD_COST / 2 * one_pass, 3 * one_pass + svds)
        cost = products + transpositions + decomposition + 6 * calls
        general = costs["pivoted" if product.pointwise else "sketch"]  # Neither ever declines.
        if cost < general and kernels.fits_dense(product):  # Asking for free memory is slow.
            costs["dense"] = cost
    if product.bonds.max(axis=(0, 1)).min() > _THIN_BOND:
        costs["ladder"] = 100 * (dims * (product.bonds**3).sum(axis=(0, 2))).sum() + 40 * calls
    return costs
