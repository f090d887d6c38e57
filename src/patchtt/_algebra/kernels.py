"""The kernels for the products of one output region, and the choice between them."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._grid.chain import chain_of, root
from .._grid.projector import Projector
from .._patching.merge import NOISE_IN_EPS
from .._patching.work import KernelFailure, Values, Work
from .._train.backend import eps_of, magnitude
from .._train.cores import Cores, add, max_bond
from .._train.ladder import Threshold, build_ladder, zip_ladder
from .._train.pair import Pair, as_pair, bonds, moduli, multiply_out
from .._train.rounding import Budget, Rounded, left_orthogonal
from .._train.sketch import Probe, compress, planned_columns, sketch_work
from .plan import Factors, Plan, trimmed
from .pointwise import Pointwise, for_pivots
from .quimb_kernel import compress_pair

Allowance = Callable[[float], float]

OWN_METHODS = ("auto", "cross", "dense", "sketch")

# Sketches and probes estimate errors; the estimates are multiplied by this before use.
_SAFETY = 2.5
_MAX_ENTRIES = 2**28
_MAX_DENSE_ENTRIES = 2**26
# The first guess of the result's ranks, relative to the larger factor's.
_GROWTH, _GROWTH_IF_SUMMED = 1.5, 1.15
# Small bonds grow more, and spare columns cost them less than a second sweep.
_SMALL_BOND, _GROWTH_IF_SMALL = 40, 3
# Multiplying out is no worse than a sketch as long as it stays near the larger factor's bond.
_EXACT_FACTOR, _EXACT_SPARE = 2, 24
# A typical point's error is this many times smaller than the worst one's.
_WORST_TO_TYPICAL = 14
# A product is concentrated if its largest modulus is this many times the root mean square.
_CONCENTRATED, _LOOSEST = 200, 4
# Its error falls more slowly than the threshold, since it spreads over more points.
_SPREADING = 1.3
# What leaving out tiny pairs may spend of the allowance.
_NEGLIGIBLE_SHARE = 0.2
# Noise this many times above that of the result alone is estimated more carefully.
_SUSPICIOUS = 1000
# Another sweep costs more than leaving the SVD a smaller part of the allowance.
_OVERDRAFT = 1.7
_SWEEPS = 3
_QUIMB_TRIES = 8
# The first threshold of a ladder's truncations, and the share of the allowance for zipping it.
_LADDER_THRESHOLD, _ZIP_SHARE = 0.15, 0.4

# Costs are counted in multiplications at the speed of a large matrix product.
_CALL = 10**5  # One small array operation.
_MOVE = 100  # Moving one entry in a transposition of many axes.
_SVD = 25  # Per entry and rank.
_LADDER = 100  # Per entry of the factors and rank.
_CROSS = 30  # Per entry of the result and rank.
# A split is tried above this cost, and taken if it leaves at most this share of it.
_WORTH_A_TRIAL = 2 * 10**9
_SAVING = 0.75


@dataclass(frozen=True)
class Products(Work):
    """The sum of the products of some pairs of patches that all cover the region."""

    plan: Plan
    projector: Projector
    factors: Sequence[Factors]
    method: str
    #: Whether the factors are far more accurate than the result has to be.
    has_slack: bool

    @cached_property
    def _pairs(self) -> list[Pair]:
        return [self.plan.pair(factors, self.projector) for factors in self.factors]

    @cached_property
    def _dims(self) -> tuple[int, ...]:
        return chain_of(self.plan.result, self.projector).dims

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self._pairs, self._dims)

    @cached_property
    def _columns(self) -> list[int]:
        bond = max(max_bond(patch.cores) for pair in self.factors for patch in pair[:2])
        growth = _GROWTH_IF_SMALL if bond <= _SMALL_BOND else _GROWTH
        growth = _GROWTH_IF_SUMMED if self.plan.summed else growth
        return planned_columns(self._pairs, self._dims, growth)

    def estimate_norm(self) -> float:
        return self._probe.norm

    def rough_size(self) -> float:
        return sum(pair.size for pair in self.factors)

    def noise(self, norm: float) -> float:
        unit = NOISE_IN_EPS * eps_of(self._pairs[0].unit)
        size = self._evenly_spread
        if size > _SUSPICIOUS * norm:  # The factors may avoid each other, and nothing cancel.
            size = min(size, self._without_signs)
        return unit * max(size, norm)

    @cached_property
    def _evenly_spread(self) -> float:
        """The norm of the result if one factor were replaced by noise of the same norm."""
        sizes = (pair.size / self.plan.root_of_shared_points(pair) for pair in self.factors)
        return math.hypot(*sizes)

    @cached_property
    def _without_signs(self) -> float:
        """The norm of the result if no term cancelled, which bounds its rounding errors."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return Probe([moduli(pair) for pair in self._pairs], self._dims).norm
        except OverflowError:
            return math.inf

    def restricted(self, projector: Projector) -> Self:
        factors = [self.plan.restrict(pair, projector) for pair in self.factors]
        return replace(self, projector=projector, factors=factors)

    def approximate(self, allowed: Allowance, cap: float) -> Rounded | None:
        # Pairs too small to matter are left out. The allowance is no less than that for norm 0.
        each = _NEGLIGIBLE_SHARE * allowed(0.0) / len(self.factors)
        kept = [pair for pair in self.factors if math.prod(pair.norms) > each]
        if len(kept) == len(self.factors):
            return self._by_method(allowed, cap)
        lost = sum(math.prod(pair.norms) for pair in self.factors if math.prod(pair.norms) <= each)
        if not kept:
            return Rounded(None, lost)
        result = replace(self, factors=kept)._by_method(lambda norm: allowed(norm) - lost, cap)
        return result and Rounded(result.cores, lost + result.error)

    def _by_method(self, allowed: Allowance, cap: float) -> Rounded | None:
        return self._by(self._cheapest() if self.method == "auto" else self.method, allowed, cap)

    def _cheapest(self, *excluded: str) -> str:
        return min((m for m in self._costs if m not in excluded), key=self._costs.__getitem__)

    def _by(self, method: str, allowed: Allowance, cap: float) -> Rounded | None:
        kernels = {
            "cross": self._by_cross,
            "dense": self._by_dense,
            "exact": self._by_exact,
            "ladder": self._by_ladder,
            "sketch": self._by_sketch,
        }
        # quimb's methods need a bond, and an index on every site.
        other = self._by_quimb if min(len(self._dims), *self._dims) > 1 else self._by_sketch
        return kernels.get(method, other)(allowed, cap)

    @cached_property
    def _costs(self) -> dict[str, float]:
        """The estimated cost of each kernel that applies."""
        pairs, dims, columns = self._pairs, self._dims, self._columns
        sizes = np.array([bonds(pair) for pair in pairs], float)  # (pair, site, factor)
        per_rank = np.array(dims, float) * columns * columns * columns
        calls = _CALL * len(dims) * len(pairs)
        costs = {"sketch": sketch_work(pairs, dims, columns) + _SVD * per_rank.sum() + 12 * calls}
        multiplied = sizes.prod(axis=2).sum(axis=0)
        if multiplied.max() <= _EXACT_FACTOR * sizes.max() + _EXACT_SPARE:
            costs["exact"] = _SVD * (multiplied**3 * dims).sum() / 2 + 8 * calls
        entries, work = self.plan.dense_size(self.factors, self.projector)
        if entries <= _MAX_DENSE_ENTRIES:
            decomposition = _SVD / 2 * math.prod(dims) * max(columns)
            costs["dense"] = work + _MOVE * entries * len(pairs) + decomposition + 6 * calls
        if not self.plan.summed:
            costs["cross"] = _CROSS * per_rank.sum() + (100 + 4 * len(dims)) * calls
        elif not self.plan.has_elementwise(self.factors[0]):
            # The size of its bases is not known beforehand, so it is tried with a wide margin.
            costs["ladder"] = _LADDER * ((sizes**3).sum(axis=(0, 2)) * dims).sum() + 40 * calls
        return costs

    def cheaper_parts(
        self, projectors: Sequence[Projector], allowed: Allowance
    ) -> tuple[list[Self], float] | None:
        # For the chi^3 kernel, truncating the factors alone would cost more than the product.
        cost = min(self._costs.values())
        if self.method != "auto" or not self.plan.summed or cost < _WORTH_A_TRIAL:
            return None
        parts, errors = [self.restricted(projector) for projector in projectors], []
        if self.has_slack:
            each = allowed(self.estimate_norm()) / _SAFETY / math.sqrt(len(parts))
            lean = [trimmed(part.factors, each) for part in parts]
            errors = [error for _, error in lean]
            parts = [replace(p, factors=f) for p, (f, _) in zip(parts, lean, strict=True) if f]
        if sum(min(part._costs.values()) for part in parts) > _SAVING * cost:
            return None
        return parts, math.hypot(*errors)

    def _by_exact(self, allowed: Allowance, cap: float) -> Rounded:
        return Rounded(left_orthogonal(add([multiply_out(pair) for pair in self._pairs])), 0.0)

    def _by_dense(self, allowed: Allowance, cap: float) -> Rounded | None:
        if self.plan.dense_size(self.factors, self.projector)[0] > _MAX_DENSE_ENTRIES:
            raise ValueError("the patches are too large for method='dense': use 'auto'")
        values = self.plan.dense_product(self.factors, self.projector)
        whole = Values(self.plan.result, self.projector, values, self.noise(magnitude(values)))
        return whole.approximate(allowed, cap)

    def _by_sketch(self, allowed: Allowance, cap: float) -> Rounded | None:
        def budget_for(norm: float) -> Budget:
            return Budget(allowed(norm) / _SAFETY, self.noise(norm))

        result = compress(self._pairs, self._dims, self._columns, budget_for, cap, _MAX_ENTRIES)
        return result and Rounded(result.cores, _SAFETY * result.error)

    def _by_cross(self, allowed: Allowance, cap: float) -> Rounded | None:
        """Cross interpolation, checked by the probe. What it cannot do is left to the sketch."""
        trains = self.plan.broadcast(self.factors[0], self.projector)
        function = for_pivots(operator.mul, trains[0][0])
        work = Pointwise(
            self.plan.result, self.projector, trains, operator.mul, function, is_product=True
        )
        goal = allowed(self._probe.norm)
        points = root(math.prod(self._dims))
        even = _WORST_TO_TYPICAL * goal / points
        # A concentrated product has its errors on few points, so each may be larger. Sweeps with
        # too loose a threshold are cheap, and show how the error falls with it.
        peak = work.largest * points / (self._probe.norm or 1.0)
        atol = even * (peak / _LOOSEST if peak > _CONCENTRATED else 1.0)
        limit, number = min(cap, 3 * max(self._columns)), 0
        while number < _SWEEPS:
            sweep = work.draft(0.0, atol, limit, number)
            if sweep.cores is None:
                return None if limit == cap else self._by_sketch(allowed, cap)
            cores = work.cores_of(sweep)
            error = self._error_of(cores)
            if error <= max(_OVERDRAFT * goal, self._floor()):
                return Rounded(cores, error)
            if atol > even:
                atol = max(even, atol * min(goal / error, 0.5) ** _SPREADING)
            else:
                atol, number = atol * max(goal / error / 2, 0.25), number + 1
        return self._by_sketch(allowed, cap)

    def _by_ladder(self, allowed: Allowance, cap: float) -> Rounded | None:
        """Small bases for each variable, checked by the probe. Large ones go to another kernel."""
        other, norm = self._cheapest("ladder"), self._probe.norm
        goal, floor = allowed(norm), self._floor()
        rtol = _LADDER_THRESHOLD * goal / (norm or 1.0)
        noise = eps_of(self._pairs[0].unit)
        for _ in range(_SWEEPS):
            ladder = build_ladder(self._pairs, Threshold(rtol, norm, noise), self._costs[other])
            if ladder is None:
                break
            error = _SAFETY * self._probe.distance(ladder)
            if error <= max((_OVERDRAFT - _ZIP_SHARE) * goal, floor):
                result = zip_ladder(ladder, Budget(_ZIP_SHARE * goal, noise * norm), cap)
                return result and Rounded(result.cores, error + result.error)
            if rtol <= noise:
                break
            rtol *= goal / error / 2
        return self._by(other, allowed, cap)

    def _by_quimb(self, allowed: Allowance, cap: float) -> Rounded | None:
        """One of quimb's methods, with tighter settings until the probe is satisfied."""
        goal = allowed(self._probe.norm)
        cutoff = goal / (self._probe.norm or 1.0) / _SAFETY / math.sqrt(len(self._dims))
        bond, error = max(self._columns), math.inf
        for _ in range(_QUIMB_TRIES):
            limit = int(min(bond, cap))
            trains = [compress_pair(p, self.method, limit, cutoff) for p in self._pairs]
            cores = left_orthogonal(add(trains))
            error = self._error_of(cores)
            if error <= max(goal, self._floor()):
                return Rounded(cores, error)
            if max(map(max_bond, trains)) < limit:
                cutoff *= min(goal / error, 0.1)
            elif limit < cap - 1:
                bond *= 2
            else:
                return None
        raise KernelFailure(
            f"method={self.method!r} leaves a relative error of {error / self._probe.norm:.1e}. "
            "Loosen rtol, or use method='auto'."
        )

    def _error_of(self, cores: Cores | None) -> float:
        return _SAFETY * (self._probe.distance(as_pair(cores)) if cores else self._probe.norm)

    def _floor(self) -> float:
        """The error that rounding alone may show in the probe."""
        return _SAFETY * len(self._dims) * self.noise(self._probe.norm)
