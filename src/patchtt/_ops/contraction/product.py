"""The products on one output region, and what every kernel may want to know of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._grid.chain import chain_of
from ..._grid.projector import Projector
from ..._interpolative.products import ContractionOracle, HadamardOracle
from ..._linalg.backend import eps_of
from ..._sampling.oracle import FeatureOracle
from ..._tt.cores import Cores, max_bond, perturbed
from ..._tt.product import ImplicitProduct, as_product, factor_bonds, map_cores
from ..._tt.rounding import NOISE_IN_EPS
from ..._tt.sketch import RandomProbe, planned_columns
from ..._util.threads import cached_property
from .plan import ContractionPlan, PatchPair

#: Sketches and probes estimate errors; the estimates are multiplied by this before use.
SAFETY = 2.5
# The first guess of the result's ranks, relative to the larger factor's.
_GROWTH, _GROWTH_IF_SUMMED = 1.5, 1.15
# Small bonds grow more, and spare columns cost them less than a second sweep.
_SMALL_BOND, _GROWTH_IF_SMALL = 40, 3
# Noise this many times above that of the result alone is estimated more carefully.
_SUSPICIOUS = 1000


@dataclass(frozen=True)
class Product:
    """The sum of the products of some pairs of patches that all cover the region."""

    plan: ContractionPlan
    projector: Projector
    factors: Sequence[PatchPair]
    #: Whether the result is bounded at every point, which only some kernels do.
    pointwise: bool

    @cached_property
    def bonds(self) -> NDArray[np.float64]:
        """The bond to the right of each site, with axes (pair, site, factor)."""
        return np.array([factor_bonds(pair) for pair in self.pairs], float)

    @cached_property
    def pairs(self) -> list[ImplicitProduct]:
        return [self.plan.pair(factors, self.projector) for factors in self.factors]

    @cached_property
    def dims(self) -> tuple[int, ...]:
        return chain_of(self.plan.result, self.projector).dims

    @cached_property
    def probe(self) -> RandomProbe:
        return RandomProbe(self.pairs, self.dims)

    @cached_property
    def columns(self) -> list[int]:
        bond = max(max_bond(patch.cores) for pair in self.factors for patch in pair[:2])
        growth = _GROWTH_IF_SMALL if bond <= _SMALL_BOND else _GROWTH
        growth = _GROWTH_IF_SUMMED if self.plan.summed else growth
        return planned_columns(self.pairs, self.dims, growth)

    def exact_bonds(self) -> NDArray[np.float64]:
        """The bonds of the product multiplied out."""
        return self.bonds.prod(axis=2).sum(axis=0)

    def noise(self, norm: float) -> float:
        unit = NOISE_IN_EPS * eps_of(self.pairs[0].unit)
        size = self.evenly_spread
        if size > _SUSPICIOUS * norm:  # The factors may avoid each other, and nothing cancel.
            size = min(size, self._sensitivity)
        return unit * max(size, norm)

    @cached_property
    def evenly_spread(self) -> float:
        """The norm of the result if one factor were replaced by noise of the same norm."""
        sizes = (pair.size / self.plan.root_of_shared_points(pair) for pair in self.factors)
        return math.hypot(*sizes)

    @cached_property
    def _sensitivity(self) -> float:
        """The change of the result for each unit of relative error in the factors' entries."""
        step, rng = math.sqrt(eps_of(self.pairs[0].unit)), np.random.default_rng(0)
        return (
            self.probe.distance(
                *(map_cores(p, partial(perturbed, size=step, rng=rng)) for p in self.pairs)
            )
            / step
        )

    @cached_property
    def trains(self) -> list[Cores]:
        """The factors of an element-wise product, on the result's sites."""
        return self.plan.broadcast(self.factors[0], self.projector)

    def oracle(self) -> FeatureOracle[Any]:
        if not self.plan.summed:
            return HadamardOracle(chain_of(self.plan.result, self.projector), self.trains)
        return ContractionOracle(self.pairs, self.dims)

    def hidden_noise(self) -> float:
        """The noise, as far as the truncation cannot see it in the cores."""
        return self.noise(self.probe.norm) if self.plan.summed or not self.pointwise else 0.0

    def error_of(self, cores: Cores | None) -> float:
        return SAFETY * (self.probe.distance(as_product(cores)) if cores else self.probe.norm)

    def floor(self) -> float:
        """The error that rounding alone may show in the probe."""
        return SAFETY * len(self.dims) * self.noise(self.probe.norm)
