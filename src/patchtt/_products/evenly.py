"""Cross interpolation of a function of trains, with one threshold for all points.

A block of samples of an operand is the product of its partial products at the rows and at the
columns, as in alternating cross interpolation (arXiv:2604.00037). So the sampler that serves a
user's function serves here too, started from points that follow the operands' own structure.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._budget.work import KernelFailure
from .._cached import cached_property
from .._cross.cross import LARGEST_DENSE, Cross, Status, Tolerance, cross, draft
from .._cross.function import Function
from .._cross.sampler import Samples, joined
from .._cross.search import climb, fresh_count, fresh_points, moduli
from .._cross.skeleton import skeleton
from .._cross.spread import uniform
from .._cross.sweep import MAX_EFFORT, Limits, Sweep
from .._grid.chain import root
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, share
from .._pointwise.source import like_operands
from .._pointwise.volume import Sizes, sizes_of
from .._train.backend import Array, dtype_of
from .._train.cores import Cores, max_bond, num_params
from .._train.rounding import gram_norm, left_orthogonal
from .sampler import TrainSampler

_SEED_POINTS, _TYPICAL_POINTS = 768, 512
_ROUGH_RTOL = 1e-3
_DRAFT_CARE = 0.5  # A draft answers for the typical point only, and needs fewer columns.
_SPARSE = 1e-3  # Of the largest modulus.
_MIN_EFFORT, _EFFORT_TIMES_PARAMS = 4, 2**22
_SURVEY_POINTS_PER_EFFORT = 64
# Values of a train carry the rounding errors of a product of many matrices.
_NOISE_IN_EPS = {np.dtype(np.float64): 256, np.dtype(np.float32): 16}
_MAX_BLOCK_ENTRIES = 2**26
# A region is split once its bond passes this multiple of the operands', or of a small bond.
_BOND_GROWTH, _SMALL_BOND = 3, 48


class Evenly:
    def __init__(
        self,
        function: Function,
        grid: DigitGrid,
        region: Projector,
        trains: Sequence[Cores],
        *,
        is_product: bool = False,
    ) -> None:
        self.sampler = TrainSampler(function, grid, region, trains)
        self._trains, self._share, self._is_product = trains, share(grid, region), is_product

    @property
    def largest(self) -> float:
        """The largest modulus that a first look finds."""
        return float(abs(self.known.values).max())

    @property
    def typical(self) -> Samples:
        """At independent points, which no sweep is told of."""
        return self._first_look[1]

    @cached_property
    def sizes(self) -> Sizes:
        """As far as a first look and the typical points tell."""
        return np.maximum(sizes_of(self.typical.values), (self.largest, 0, 0))

    @property
    def known(self) -> Samples:
        """Samples at the operands' pivots and along their structure, and the largest values."""
        return self._first_look[0]

    @cached_property
    def _first_look(self) -> tuple[Samples, Samples]:
        sampler, rng = self.sampler, np.random.default_rng(0)
        chain = sampler.chain
        # A product is large only where each factor is, so one factor's pivots reach all of it.
        leading = [min(sampler.trains, key=num_params)] if self._is_product else []
        points = [chain.codes(skeleton(cores)) for cores in leading]
        least = _SEED_POINTS if self._is_product else 0  # It has no joint pivots.
        points += [
            fresh_points(chain, cores, np.clip(fresh_count(cores), least, _SEED_POINTS), rng)
            for cores in sampler.trains
        ]
        # The function may have features of its own, so the region gets its share of a survey.
        count = int(self._share * _SURVEY_POINTS_PER_EFFORT * self.effort)
        samples = sampler.points(np.hstack([uniform(chain, _TYPICAL_POINTS + count, rng), *points]))
        typical, samples = (samples.take(k) for k in np.s_[:_TYPICAL_POINTS, _TYPICAL_POINTS:])
        if not self._is_product:
            samples = joined([samples, *sampler.joint.largest()])
        summits = climb(sampler, None, moduli(samples), math.inf)
        return joined([summits.samples, samples]), typical

    @property
    def effort(self) -> int:
        """The most rounds of a search. Single points of a large train are costly."""
        affordable = _EFFORT_TIMES_PARAMS // sum(map(num_params, self._trains))
        return min(max(affordable, _MIN_EFFORT), MAX_EFFORT)

    @property
    def floor(self) -> float:
        """The rounding error of a sample, relative to the largest."""
        precision = np.finfo(dtype_of(self._trains[0][0]))
        return _NOISE_IN_EPS[precision.dtype] * float(precision.eps)

    @property
    def bond_limit(self) -> int:
        return _BOND_GROWTH * max(_SMALL_BOND, *map(max_bond, self._trains))

    @cached_property
    def rough_norm(self) -> float:
        rough = self.draft(_ROUGH_RTOL, 0.0, self.bond_limit)
        if rough.cores and rough.params:
            return float(gram_norm(rough.cores))
        typical = float(np.median(abs(self.known.values))) * root(self.sampler.chain.size)
        return max(self.sampler.scale, typical)

    def draft(self, rtol: float, atol: float, cap: float, retry: int = 0) -> Sweep:
        """One quick sweep, whose error is not known. Each `retry` takes more samples."""
        # A result that is negligible at most points has features that few columns would miss.
        sparse = np.mean(abs(self.known.values) > _SPARSE * self.sampler.scale) < 0.5
        limits = self._limits(cap)._replace(care=_DRAFT_CARE * 2 ** (retry + sparse))
        tolerance, rng = self._tolerance(rtol, atol), np.random.default_rng(retry)
        return draft(self.sampler, self.known, tolerance, limits, rng)

    def within(self, atol: float, cap: float, mendable: float = math.inf) -> Cross | None:
        """A train within `atol` at each point; None if it needs a split.

        Also None after an error of over `mendable` times that.
        """
        rng, tolerance = np.random.default_rng(1), self._tolerance(0.0, atol)
        is_small = math.prod(self.sampler.chain.grid.shape) <= LARGEST_DENSE
        limits = self._limits(cap)._replace(every_point=is_small, mendable=mendable)
        likely = [codes for codes, _ in self.sampler.joint.rights]
        found = cross(self.sampler, self.known, tolerance, limits, 0, rng, likely)
        if found.status is Status.IMPRECISE:
            raise KernelFailure(
                f"fn returns {self.sampler.function.precision.dtype} values, whose precision is "
                "too low for this rtol. Loosen it."
            )
        return found if found.status is Status.CONVERGED else None

    def _tolerance(self, rtol: float, atol: float) -> Tolerance:
        return Tolerance(max(rtol, self.floor), atol)

    def _limits(self, cap: float) -> Limits:
        return Limits(int(min(cap, _MAX_BLOCK_ENTRIES)), _MAX_BLOCK_ENTRIES, effort=self.effort)


def orthogonal_cores(sweep: Sweep, like: Array) -> list[Array] | None:
    """A sweep's train, left-orthogonal and like an operand's cores; None if it is zero."""
    if not sweep.cores or not sweep.params:
        return None
    return left_orthogonal(like_operands(sweep.cores, like))
