"""What a kernel is, and the unit of its cost: a multiplication in a large matrix product.

The product multiplied out, which suits a factor of tiny bond.

Matrix products on all values of a small region.

Randomised truncation of all pairs at once, which suits any product in the Frobenius norm.

A matrix product through small bases for each variable, checked by the probe.

Cross interpolation of an element-wise product, checked by the probe.

Any product at every point: its columns are chosen by pivoting, where a sketch mixes them.

One of quimb's methods, with tighter settings until the probe is satisfied.

The kernels for the products of one region: one file, and one line below, for each.
"""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..._budget.norms import Norms, RegionWeight
from ..._budget.problem import DenseProblem, KernelFailure
from ..._budget.truncation import (
    Approximation,
    Request,
    SVDTruncation,
    as_approximation,
    declare_hidden_noise,
    rounding_floor,
)
from ..._budget.truncation_variants import distance
from ..._grid.chain import sqrt_count
from ..._interpolative.sampled import Check, fit_sampled, typical_errors
from ..._interpolative.sweep import TruncationSweep
from ..._linalg.backend import cast, eps_of, frobenius_norm
from ..._linalg.norms import LARGEST, RMS
from ..._patches.patch import Patch
from ..._quimb.compress import can_compress, compress_pair
from ..._sampling.function import UserFunction
from ..._sampling.oracle import like_operands
from ..._tt.cores import add, max_bond
from ..._tt.ladder import LadderThreshold, build_ladder, zip_ladder
from ..._tt.product import ImplicitProduct, map_cores, multiply_out
from ..._tt.rounding import RoundingBudget, left_orthogonal, truncate_orthogonal
from ..._tt.sketch import randomized_rounding, sketch_work
from ..._util.memory import memory_shortage
from ..elementwise.tci import UniformTCI, orthogonal_cores
from .product import SAFETY, Product

#: The cost of an SVD, per entry and rank.
SVD = 25
_CALL = 10**5  # One small array operation.
_BYTES_PER_ENTRY = 16

#: A kernel that checks itself stops after so many sweeps.
SWEEPS = 3
#: It may pass its allowance by this factor: another sweep costs more than a tighter truncation.
OVERDRAFT = 1.7


class GivesWay(Exception):
    """A kernel hands a product to the one that it names, or else to the cheapest other."""

    def __init__(self, successor: str | None = None) -> None:
        self.successor = successor


class Kernel(Protocol):
    def applies(self, product: Product) -> bool:
        """Whether ``method="auto"`` may choose this kernel."""

    def cost(self, product: Product) -> float: ...

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        """As `RegionProblem.approximate`, or raise `GivesWay`. `rival` is the next best cost."""


def fits(entries: float, most: float) -> bool:
    """Whether a kernel may hold so many entries. If not, smaller regions will do."""
    return entries <= most and not memory_shortage(_BYTES_PER_ENTRY * entries)


def calls(product: Product) -> float:
    """The cost of one small operation on each site of each pair."""
    return _CALL * len(product.dims) * len(product.pairs)


def eliminations(product: Product) -> float:
    """The entries of the result times their rank, by the first guess of the ranks."""
    columns = product.columns
    return (np.array(product.dims, float) * columns * columns * columns).sum()


# That is no worse than a sketch as long as it stays near the larger factor's bond.
_FACTOR, _SPARE = 2, 24


class Exact:
    def applies(self, product: Product) -> bool:
        multiplied = product.exact_bonds()
        return multiplied.max() <= _FACTOR * product.bonds.max() + _SPARE

    def cost(self, product: Product) -> float:
        multiplied = product.exact_bonds()
        return SVD * (multiplied**3 * product.dims).sum() / 2 + 8 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        cores = add([multiply_out(pair) for pair in product.pairs])
        return Approximation(request.truncation.gauged(cores))


_MAX_ENTRIES, _COPIES = 2**26, 2
_PASSES = 3
_MOVE = 100  # The cost of moving one entry in a transposition of many axes.


class Dense:
    def applies(self, product: Product) -> bool:
        entries = product.plan.dense_size(product.factors, product.projector)[0]
        return fits(_COPIES * entries, _COPIES * _MAX_ENTRIES)

    def cost(self, product: Product) -> float:
        entries, work = product.plan.dense_size(product.factors, product.projector)
        size, rank = math.prod(product.dims), max(product.columns)
        # A large array is first cut down to its rank by matrix products.
        decomposition = min(
            SVD / 2 * size * rank, _PASSES * size * rank + SVD * eliminations(product)
        )
        return work + _MOVE * entries * len(product.pairs) + decomposition + 6 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        if not self.applies(product):
            raise ValueError("the patches are too large for method='dense': use 'auto'")
        values = product.plan.dense_product(product.factors, product.projector)
        noise = product.hidden_noise()
        return DenseProblem(product.plan.result, product.projector, values, noise).approximate(
            request
        )


_MAX_ENTRIES_SKETCH = 2**28
_MANY_COLUMNS, _SAFETY_OF_MANY, _SHARE = 128, 1.2, 0.8
# The probe has few columns, and is believed only if it finds this many times more.
_PROBE_NOISE = 1.3


class Sketch:
    def applies(self, product: Product) -> bool:
        return not product.pointwise

    def cost(self, product: Product) -> float:
        work = sketch_work(product.pairs, product.dims, product.columns)
        return work + SVD * eliminations(product) + 12 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        if product.pointwise:
            raise GivesWay("pivoted")
        cap, whole = request.cap, request.whole
        # The estimate from many columns is close, and what a truncation then discards is
        # orthogonal to its error. So the sketch may take most of the allowance, at far lower ranks.
        whole = whole if max(product.columns) >= _MANY_COLUMNS else None
        safety = _SAFETY_OF_MANY if whole else SAFETY

        def budget_for(norm: float) -> RoundingBudget:
            allowed = _SHARE * whole(Norms(l2=norm)).l2 if whole else request.allowed_norm(norm)
            return RoundingBudget(allowed / safety, product.noise(norm))

        has_room = partial(fits, most=_MAX_ENTRIES_SKETCH)
        arguments = product.pairs, product.dims, product.columns, budget_for, cap, has_room
        try:
            with np.errstate(over="raise", invalid="raise") if whole else nullcontext():
                result = randomized_rounding(
                    *arguments, _in_single(product, budget_for) if whole else None
                )
        except FloatingPointError:
            result = randomized_rounding(*arguments)
        if not result or not result.cores or not whole:
            return result and Approximation(result.cores, Norms(l2=safety * result.error))
        size = frobenius_norm(result.cores[-1])
        error = max(safety * result.error, product.error_of(result.cores) / SAFETY / _PROBE_NOISE)
        allowed = whole(Norms(l2=size)).l2
        if error > max(allowed, product.floor()):
            return self.run(product, request._replace(whole=None), rival)
        left = allowed * math.sqrt(max(1 - (error / (allowed or 1.0)) ** 2, 0))
        noise = product.noise(size)
        cores, more = truncate_orthogonal(result.cores, left, noise)
        floor = rounding_floor(noise, len(product.dims))
        return Approximation(
            cores, Norms(l2=math.hypot(error, more)), Norms(l2=size), floor, is_final=True
        )


def _in_single(
    product: Product, budget_for: Callable[[float], RoundingBudget]
) -> list[ImplicitProduct] | None:
    """The pairs in single precision, if that moves the product by less than a sketch may.

    Their sketches take half the time, and only choose the bases. All values stay in double.
    """
    unit, probe = product.pairs[0].unit, product.probe
    allowed, eps = budget_for(probe.norm).allowed, float(np.finfo(np.float32).eps)
    if not isinstance(unit, np.ndarray) or eps_of(unit) >= eps or allowed <= eps * probe.norm:
        return None
    lowered = partial(cast, dtype=np.complex64 if unit.dtype.kind == "c" else np.float32)
    twins = [map_cores(pair, lowered)._replace(unit=lowered(unit)) for pair in product.pairs]
    return twins if probe.distance(*twins) <= allowed else None


# Per entry of the factors and rank. The size of the bases is not known beforehand, so the kernel
# is tried with a wide margin, and gives way if they grow.
_COST = 100
# With a factor of such a bond, a sketch has the same cost in the other, and no such risk.
_THIN_BOND = 16
# The first threshold of its truncations, and the share of the allowance for zipping it.
_THRESHOLD, _ZIP_SHARE = 0.15, 0.4


class Ladder:
    def applies(self, product: Product) -> bool:
        is_matrix = bool(product.plan.summed) and not product.plan.has_elementwise(
            product.factors[0]
        )
        is_thin = product.bonds.max(axis=(0, 1)).min() <= _THIN_BOND
        return is_matrix and not product.pointwise and not is_thin

    def cost(self, product: Product) -> float:
        cubes = (product.bonds**3).sum(axis=(0, 2))
        return _COST * (cubes * product.dims).sum() + 40 * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        allowed, cap = request.allowed_norm, request.cap
        norm = product.probe.norm
        goal, floor = allowed(norm), product.floor()
        rtol = _THRESHOLD * goal / (norm or 1.0)
        noise = eps_of(product.pairs[0].unit)
        for _ in range(SWEEPS):
            ladder = build_ladder(product.pairs, LadderThreshold(rtol, norm, noise), rival)
            if ladder is None:
                break
            error = SAFETY * product.probe.distance(ladder)
            if error <= max((OVERDRAFT - _ZIP_SHARE) * goal, floor):
                result = zip_ladder(ladder, RoundingBudget(_ZIP_SHARE * goal, noise * norm), cap)
                return result and Approximation(result.cores, Norms(l2=error + result.error))
            if rtol <= noise:
                break
            rtol *= goal / error / 2
        raise GivesWay


# A typical point's error is this many times smaller than the worst one's.
_WORST_TO_TYPICAL = 14
# A product is concentrated if its largest modulus is this many times the root mean square.
_CONCENTRATED, _LOOSEST = 200, 4
# Its error falls more slowly than the threshold, since it spreads over more points.
_SPREADING = 1.3


class Cross:
    def applies(self, product: Product) -> bool:
        return not product.plan.summed and not product.pointwise

    def cost(self, product: Product) -> float:
        return SVD * eliminations(product) + (100 + 4 * len(product.dims)) * calls(product)

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        if product.pointwise:
            raise GivesWay("pivoted")
        allowed, cap, trains = request.allowed_norm, request.cap, product.trains
        like, grid = trains[0][0], product.plan.result
        work = UniformTCI(
            UserFunction(operator.mul), grid, product.projector, trains, is_product=True
        )
        goal = allowed(product.probe.norm)
        points = sqrt_count(math.prod(product.dims))
        even = _WORST_TO_TYPICAL * goal / points
        # A concentrated product has its errors on few points, so each may be larger. Sweeps with
        # too loose a threshold are cheap, and show how the error falls with it.
        peak = work.largest * points / (product.probe.norm or 1.0)
        atol = even * (peak / _LOOSEST if peak > _CONCENTRATED else 1.0)
        limit, number = min(cap, 3 * max(product.columns)), 0
        while number < SWEEPS:
            sweep = work.draft(0.0, atol, limit, number)
            if sweep.cores is None:
                if limit == cap:
                    return None
                break
            cores = orthogonal_cores(sweep, like)
            error = product.error_of(cores)
            if error <= max(OVERDRAFT * goal, product.floor()):
                return Approximation(cores, Norms(l2=error))
            if atol > even:
                atol = max(even, atol * min(goal / error, 0.5) ** _SPREADING)
            else:
                atol, number = atol * max(goal / error / 2, 0.25), number + 1
        raise GivesWay("sketch")


_MAX_ENTRIES_PIVOTED = 2**28
# The costs of an element-wise product per entry and rank, and of a sum relative to a sketch.
_ELEMENTWISE, _SUMMED = 100, 3
# What cannot matter of an operand, and of the result, relative to the tolerance.
_RESOLUTION, _COVERAGE = 1e-3, 0.1
# The probe is a second opinion here, and needs less of a margin than on its own.
_SAFETY = 1.4
# Random points do for a check if the largest modulus is within this of the root mean square.
_SPREAD_OUT = 100


class Pivoted:
    def applies(self, product: Product) -> bool:
        return product.pointwise

    def cost(self, product: Product) -> float:
        own = _ELEMENTWISE * eliminations(product) + 60 * calls(product)
        if not product.plan.summed:
            return own
        return own + _SUMMED * sketch_work(product.pairs, product.dims, product.columns)

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        source, like = product.oracle(), product.pairs[0].unit
        weight, points = (
            RegionWeight(product.plan.result, product.projector),
            sqrt_count(math.prod(product.dims)),
        )
        allowed = weight.on_region(request.whole or request.allowed)
        # Relative to the factors, since those that avoid each other, or cancel, need more digits.
        size = product.evenly_spread / points or 1.0
        typical = min(product.probe.norm / points, size) if product.plan.summed else size
        rtol = min(allowed(np.full(3, typical))[RMS] / size, 1.0)
        source.coverage = _COVERAGE * rtol
        if product.plan.summed:
            declare_hidden_noise(source, product.hidden_noise(), product.probe.norm, eps_of(like))
            source.resolution = max(source.resolution, _RESOLUTION * rtol)

        def check(swept: TruncationSweep) -> Check:
            if not product.plan.summed and swept.sizes[LARGEST] < _SPREAD_OUT * swept.sizes[RMS]:
                return Check(typical_errors(source, swept, np.random.default_rng(0)))
            error = product.error_of(swept.cores and like_operands(swept.cores, like))
            return Check(
                np.array([0, 0, _SAFETY / SAFETY * max(error - product.floor(), 0) / points])
            )

        fitted = fit_sampled(
            source, product.columns, allowed, request.cap, check, partial(_fits, product)
        )
        return fitted and as_approximation(fitted, weight, like, is_final=bool(request.whole))


def _fits(product: Product, counts: Sequence[int]) -> bool:
    """Whether the environments for so many columns fit in memory."""
    bonds = product.bonds
    widths = bonds.prod(axis=2) if product.plan.summed else bonds.sum(axis=2)
    entries = np.maximum(counts, bonds.sum(axis=(0, 2))) * (widths.sum(axis=0) + counts)
    return fits(2 * entries.sum() + 3 * (entries * product.dims).max(), _MAX_ENTRIES_PIVOTED)


_TRIES = 8
# Relative to its norm, the error of an SVD is some ten times larger at its worst point.
_TIGHTER = 0.05


@dataclass(frozen=True)
class QuimbMethod:
    method: str

    def applies(self, product: Product) -> bool:
        return False  # It runs only if it is named.

    def cost(self, product: Product) -> float:
        return math.inf

    def run(self, product: Product, request: Request, rival: float) -> Approximation | None:
        if not can_compress(product.dims):
            raise GivesWay("sketch")
        if product.pointwise:
            return self._checked(product, request)
        allowed, cap = request.allowed_norm, request.cap
        goal = allowed(product.probe.norm)
        cutoff = goal / (product.probe.norm or 1.0) / SAFETY / math.sqrt(len(product.dims))
        bond, error = max(product.columns), math.inf
        for _ in range(_TRIES):
            limit = int(min(bond, cap))
            trains = [compress_pair(p, self.method, limit, cutoff) for p in product.pairs]
            cores = left_orthogonal(add(trains))
            error = product.error_of(cores)
            if error <= max(goal, product.floor()):
                return Approximation(cores, Norms(l2=error))
            if max(map(max_bond, trains)) < limit:
                cutoff *= min(goal / error, 0.1)
            elif limit < cap - 1:
                bond *= 2
            else:
                return None
        raise KernelFailure(
            f"method={self.method!r} leaves a relative error of {error / product.probe.norm:.1e}. "
            "Loosen rtol, or use method='auto'."
        )

    def _checked(self, product: Product, request: Request) -> Approximation | None:
        """The method's result if it is as good at every point as the pivoted one, or else that."""
        (truncation, allowed, cap, _), grid = request, product.plan.result
        fine = Pivoted().run(
            product, Request(truncation, lambda s: 0.25 * allowed(s), cap), math.inf
        )
        if not fine or not fine.cores:
            return fine
        reference = Patch(product.projector, fine.cores)
        size = truncation.size_of(grid, reference)
        limit = allowed(size)
        rtol = _TIGHTER * limit.smallest_ratio(size)
        own = self.run(
            replace(product, pointwise=False),
            Request(SVDTruncation(), lambda norms: rtol * norms, cap),
            0,
        )
        if not own or not own.cores:
            return fine
        error = fine.error + distance(truncation, grid, reference, own.cores)
        return fine._replace(cores=own.cores, error=error) if error <= limit else fine


#: Of kernels that cost the same, the first is taken.
KERNELS: dict[str, Kernel] = {
    "sketch": Sketch(),
    "exact": Exact(),
    "dense": Dense(),
    "cross": Cross(),
    "ladder": Ladder(),
    "pivoted": Pivoted(),
}
