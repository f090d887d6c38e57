"""The exact product on one output region, in the forms that the kernels work on.

The product is never formed unless it is small. A `RandomProbe` of it stands in for it: the probe
gives its norm, and the error of any train that a kernel proposes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.truncation import CANCELLATION
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.projector import Projector
from ..._interpolative.products import ContractionOracle, HadamardOracle
from ..._linalg.backend import Array, eps_of
from ..._patches.patch import widen
from ..._sampling.oracle import FeatureOracle
from ..._tt.cores import Cores, add, perturbed
from ..._tt.product import ImplicitProduct, as_product, factor_bonds, map_cores, multiply_out
from ..._tt.rounding import NOISE_IN_EPS
from ..._tt.sketch import RandomProbe, planned_columns
from ..._util.threads import cached_property
from .plan import ContractionPlan, PatchPair

#: Sketches and probes only estimate an error, so their figures are multiplied by this.
SAFETY = 2.5
# The first guess of the result's ranks, as a multiple of the larger factor's.
_GROWTH = 1.5
_GROWTH_IF_SUMMED = 1.15
_GROWTH_IF_SMALL = 3  # Small bonds grow more, and spare columns cost less than a second sweep.
_SMALL_BOND = 40


@dataclass(frozen=True)
class RegionProduct:
    """The sum of the products of some `pairs` of patches, all restricted to one output region."""

    plan: ContractionPlan
    projector: Projector
    pairs: Sequence[PatchPair]
    #: Whether the result keeps the pointwise contract, which only some kernels can.
    pointwise: bool

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The site dimensions of the result."""
        return chain_of(self.plan.result, self.projector).dims

    @cached_property
    def terms(self) -> list[ImplicitProduct]:
        """The product of each pair."""
        return [self.plan.implicit_product(pair) for pair in self.pairs]

    @property
    def like(self) -> Array:
        """An array with the backend, the device and the type of the result."""
        return self.terms[0].unit

    @cached_property
    def trains(self) -> list[Cores]:
        """The two factors of a product without a sum, as trains on the result's sites."""
        (pair,), plan = self.pairs, self.plan
        return [
            widen(plan.result, pair.first, self.projector, plan.first).cores,
            widen(plan.result, pair.second, self.projector, plan.second).cores,
        ]

    def oracle(self) -> FeatureOracle[Any]:
        """The exact result, for blocks of its values."""
        if self.plan.summed:
            return ContractionOracle(self.terms, self.dims)
        return HadamardOracle(chain_of(self.plan.result, self.projector), self.trains)

    def multiplied_out(self) -> list[Array]:
        """The exact result as a train."""
        return add([multiply_out(term) for term in self.terms])

    def exact_bonds(self) -> NDArray[np.float64]:
        """The bond to the right of each site in `multiplied_out`."""
        return self.bonds.prod(axis=2).sum(axis=0)

    @cached_property
    def bonds(self) -> NDArray[np.float64]:
        """The factors' bonds to the right of each site, with axes (pair, site, factor)."""
        return np.array([factor_bonds(term) for term in self.terms], float)

    @cached_property
    def columns(self) -> list[int]:
        """For each bond, the columns that a sketch needs by a first guess of the result's rank."""
        if self.plan.summed:
            growth = _GROWTH_IF_SUMMED
        else:
            growth = _GROWTH_IF_SMALL if self.bonds.max() <= _SMALL_BOND else _GROWTH
        return planned_columns(self.terms, self.dims, growth)

    @cached_property
    def index_sizes(self) -> list[list[int]]:
        """For each pair, the numbers of values of the indices e, p, s and q."""
        return [self.plan.index_sizes(pair) for pair in self.pairs]

    @property
    def dense_entries(self) -> int:
        """The entries that a product of dense arrays holds at once."""
        return max(e * (p * s + s * q + p * q) for e, p, s, q in self.index_sizes)

    @cached_property
    def probe(self) -> RandomProbe:
        """A few random projections of the exact result."""
        return RandomProbe(self.terms, self.dims)

    def error_of(self, cores: Cores | None) -> float:
        """A likely bound on the Frobenius error of a train, or of zero for None."""
        return SAFETY * (self.probe.distance(as_product(cores)) if cores else self.probe.norm)

    @property
    def error_floor(self) -> float:
        """The `error_of` a train that is exact but for rounding."""
        return SAFETY * len(self.dims) * self.noise(self.probe.norm)

    def noise(self, norm: float) -> float:
        """The Frobenius norm of the rounding errors at one bond, if the result has this `norm`."""
        size = self.incoherent_norm
        if size > CANCELLATION * norm:  # The factors may just avoid each other, and nothing cancel.
            size = min(size, self._sensitivity)
        return NOISE_IN_EPS * eps_of(self.like) * max(size, norm)

    def hidden_noise(self) -> float:
        """The `noise`, unless a truncation can see it in the cores for itself."""
        return self.noise(self.probe.norm) if self.plan.summed or not self.pointwise else 0.0

    @cached_property
    def incoherent_norm(self) -> float:
        """The norm that the result would have if one factor were noise of the same norm."""
        pairs = zip(self.pairs, self.index_sizes, strict=True)
        return math.hypot(*(pair.size / sqrt_count(e * s) for pair, (e, _, s, _) in pairs))

    @cached_property
    def _sensitivity(self) -> float:
        """The change of the result for each unit of relative error in the factors' entries."""
        step = math.sqrt(eps_of(self.like))
        perturb = partial(perturbed, size=step, rng=np.random.default_rng(0))
        return self.probe.distance(*(map_cores(term, perturb) for term in self.terms)) / step
