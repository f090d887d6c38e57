"""Cross interpolation of a function of trains, with one threshold for all points.

A block of samples of an operand is the product of its partial products at the rows and at the
columns, as in alternating cross interpolation (arXiv:2604.00037). So the sampler that serves a
user's function serves here too, started from points that follow the operands' own structure.

A function of trains, interpolated as a user's function would be.

That takes one sweep, on the operands' own columns and spread ones, and no volumes. It serves where
one threshold suits all three bounds.

A function of trains, pivoted on their own features with a threshold for each pivot's volume.

The function may make features of its own, so the result is checked as an interpolation is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.problem import KernelFailure
from ..._grid.chain import sqrt_count
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector, volume_fraction
from ..._interpolative.products import ElementwiseOracle
from ..._interpolative.sampled import Check, fit_sampled, typical_errors
from ..._interpolative.sweep import TruncationSweep
from ..._interpolative.truncate import MARGINS, PointwiseFit
from ..._linalg.backend import Array, dtype_of
from ..._linalg.norms import LARGEST, MEAN, RMS, NormArray, norms_of_values
from ..._sampling.function import UserFunction
from ..._sampling.oracle import like_operands
from ..._sampling.points import uniform_points
from ..._sampling.sampler import Sampler, Samples
from ..._search.ascent import (
    errors_at,
    fresh_count,
    fresh_points,
)
from ..._search.global_pivots import SEARCH_MARGIN, GlobalPivotFinder
from ..._tci.of_trains import TrainSampler
from ..._tci.sweep import MAX_EFFORT, SweepResult, TCILimits
from ..._tci.tci import LARGEST_DENSE, TCIResult, TCIStatus, Tolerance, draft_sweep, tci
from ..._tt.cores import Cores, max_bond, num_params, to_dense, zeros
from ..._tt.index_sets import train_pivots
from ..._tt.rounding import gram_norm, left_orthogonal
from ..._util.threads import cached_property

_SEED_POINTS, _TYPICAL_POINTS = 768, 512
_ROUGH_RTOL = 1e-3
_DRAFT_CARE = 0.5  # A draft answers for the typical point only, and needs fewer columns.
_MIN_EFFORT, _EFFORT_TIMES_PARAMS = 4, 2**22
_SURVEY_POINTS_PER_EFFORT = 64
# Values of a train carry the rounding errors of a product of many matrices.
_NOISE_IN_EPS = {np.dtype(np.float64): 256, np.dtype(np.float32): 16}
_MAX_BLOCK_ENTRIES = 2**26
# A region is split once its bond passes this multiple of the operands', or of a small bond.
_BOND_GROWTH, _SMALL_BOND = 3, 48


class UniformTCI:
    def __init__(
        self,
        function: UserFunction,
        grid: DigitGrid,
        region: Projector,
        trains: Sequence[Cores],
        *,
        is_product: bool = False,
    ) -> None:
        self.sampler = TrainSampler(function, grid, region, trains)
        self._trains, self._share, self._is_product = (
            trains,
            volume_fraction(grid, region),
            is_product,
        )

    @property
    def largest(self) -> float:
        """The largest modulus that a first look finds."""
        return float(abs(self.known.values).max())

    @property
    def typical(self) -> Samples:
        """At independent points, which no sweep is told of."""
        return self._first_look[1]

    @cached_property
    def sizes(self) -> NormArray:
        """As far as a first look and the typical points tell."""
        return np.maximum(norms_of_values(self.typical.values), (self.largest, 0, 0))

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
        points = [chain.codes(train_pivots(cores)) for cores in leading]
        least = _SEED_POINTS if self._is_product else 0  # It has no joint pivots.
        points += [
            fresh_points(chain, cores, np.clip(fresh_count(cores), least, _SEED_POINTS), rng)
            for cores in sampler.trains
        ]
        # The function may have features of its own, so the region gets its share of a survey.
        count = int(self._share * _SURVEY_POINTS_PER_EFFORT * self.effort)
        samples = sampler.points(
            np.hstack([uniform_points(chain, _TYPICAL_POINTS + count, rng), *points])
        )
        typical, samples = (samples.take(k) for k in np.s_[:_TYPICAL_POINTS, _TYPICAL_POINTS:])
        return samples, typical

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
        typical = float(np.median(abs(self.known.values))) * sqrt_count(self.sampler.chain.size)
        return max(self.sampler.scale, typical)

    def draft(self, rtol: float, atol: float, cap: float, retry: int = 0) -> SweepResult:
        """One quick sweep, whose error is not known. Each `retry` takes more samples."""
        limits = self._limits(cap)._replace(care=_DRAFT_CARE * 2**retry)
        tolerance, rng = self._tolerance(rtol, atol), np.random.default_rng(retry)
        return draft_sweep(self.sampler, self.known, tolerance, limits, rng)

    def within(self, atol: float, cap: float, mendable: float = math.inf) -> TCIResult | None:
        """A train within `atol` at each point; None if it needs a split.

        Also None after an error of over `mendable` times that.
        """
        rng, tolerance = np.random.default_rng(1), self._tolerance(0.0, atol)
        is_small = math.prod(self.sampler.chain.grid.shape) <= LARGEST_DENSE
        limits = self._limits(cap)._replace(every_point=is_small, mendable=mendable)
        likely = [suffixes.codes for suffixes in self.sampler.joint.rights]
        found = tci(self.sampler, self.known, tolerance, limits, 0, rng, likely)
        if found.status is TCIStatus.IMPRECISE:
            raise KernelFailure(
                f"fn returns {self.sampler.function.precision.dtype} values, whose precision is "
                "too low for this rtol. Loosen it."
            )
        return found if found.status is TCIStatus.CONVERGED else None

    def _tolerance(self, rtol: float, atol: float) -> Tolerance:
        return Tolerance(max(rtol, self.floor), atol)

    def _limits(self, cap: float) -> TCILimits:
        return TCILimits(int(min(cap, _MAX_BLOCK_ENTRIES)), _MAX_BLOCK_ENTRIES, effort=self.effort)


def orthogonal_cores(sweep: SweepResult, like: Array) -> list[Array] | None:
    """A sweep's train, left-orthogonal and like an operand's cores; None if it is zero."""
    if not sweep.cores or not sweep.params:
        return None
    return left_orthogonal(like_operands(sweep.cores, like))


# The worst error is taken to be this many times what the search finds.
_HIDDEN = 1.6
# A tolerance at each point leaves a root mean square error at least this many times lower.
_ABOVE_TYPICAL = 16
# The largest values may get this many times the accuracy that they need.
_NEEDLESS = 4
# Closer to the rounding errors, only volumes can tell them from features.
_ABOVE_ROUNDING = 1e4
# An error of over so many times the tolerance is a feature that the columns do not resolve.
_MENDABLE = 2.0
_DEVIATIONS = 3


def single_sweep_tci(
    evenly: UniformTCI, allowed: Callable[[NormArray], NormArray], cap: float
) -> PointwiseFit | None:
    """None if this way does not serve."""
    sampler, sizes = evenly.sampler, evenly.sizes
    limits = allowed(sizes)
    atol = min(limits[LARGEST] / (_HIDDEN * SEARCH_MARGIN), _ABOVE_TYPICAL * limits[MEAN:].min())
    if atol <= max(limits[LARGEST] / _NEEDLESS, _ABOVE_ROUNDING * evenly.floor * sizes[LARGEST]):
        return None
    found = evenly.within(atol, cap, _MENDABLE)
    if found is None or not found.cores:
        return None
    cores, largest = found.cores, sampler.scale
    error = _bounds(errors_at(sampler.chain, cores, evenly.typical).sizes, _HIDDEN * found.error)
    rms = min(float(gram_norm(cores)) / sqrt_count(sampler.chain.size), largest)
    sizes = np.array([largest, np.clip(sizes[MEAN] / 2, rms / largest * rms, rms), rms])
    if not (error <= allowed(sizes)).all():
        return None
    return PointwiseFit(list(cores), sizes, error, evenly.floor * sizes, True)


def _bounds(typical: NDArray[np.float64], most: float) -> NormArray:
    """On the sizes of an error, from its moduli at independent points and the `most` it can be.

    The points may have missed a few in so many, which then count at that height.
    """
    most = max(most, MARGINS[LARGEST] * typical.max())
    unit, count = typical / (most or 1.0), len(typical)
    mean, square = (
        min(own.mean() + _DEVIATIONS * (own.std() / math.sqrt(count) + 1 / count), 1.0)
        for own in (unit, unit**2)
    )
    return most * np.array([1, min(mean, math.sqrt(square)), math.sqrt(square)])


# A small region of a large grid is checked in full if it has at most so many points per sample.
_POINTS_PER_SAMPLE = 4
# So many of the worst points go into the next sweep.
_SEEDS = 16
_SMALL_BOND_BY_VOLUMES = 48


def weighted_tci(
    source: ElementwiseOracle,
    evenly: UniformTCI,
    allowed: Callable[[NormArray], NormArray],
    cap: float,
    *,
    pointwise: bool,
) -> PointwiseFit | None:
    bonds = np.array([[core.shape[2] for core in cores] for cores in evenly.sampler.trains], float)
    # Small bonds may well multiply, and spare columns cost them less than another sweep.
    counts = (
        np.maximum(2 * bonds.max(axis=0), np.minimum(bonds.prod(axis=0), _SMALL_BOND_BY_VOLUMES))
        + _SEEDS
    )
    check, most = _Checker(source, evenly, allowed), 2 * evenly.bond_limit
    fitted = fit_sampled(
        source, counts.astype(int).tolist(), allowed, cap, check, lambda own: max(own) <= most
    )
    return None if fitted and not pointwise and _lacks_a_peak(evenly, fitted, allowed) else fitted


def _lacks_a_peak(
    evenly: UniformTCI, fitted: PointwiseFit, allowed: Callable[[NormArray], NormArray]
) -> bool:
    """A peak that is gone may have been too narrow to count in the norm, or never seen."""
    chain, summits = evenly.sampler.chain, evenly.sampler.summits
    errors = errors_at(chain, fitted.cores or zeros(chain.dims), summits).sizes
    limit = allowed(fitted.sizes)[RMS] / (fitted.sizes[RMS] or 1.0) * fitted.sizes[LARGEST]
    return bool((errors > np.maximum(abs(summits.values) / 2, limit)).any())


def can_sample_all(sampler: Sampler) -> bool:
    affordable = min(_POINTS_PER_SAMPLE * sampler.function.evaluations, LARGEST_DENSE)
    return math.prod(sampler.chain.grid.shape) <= LARGEST_DENSE or sampler.chain.size <= affordable


class _Checker:
    def __init__(
        self,
        source: ElementwiseOracle,
        evenly: UniformTCI,
        allowed: Callable[[NormArray], NormArray],
    ) -> None:
        self._source, self._evenly, self._allowed = source, evenly, allowed
        self._rng = np.random.default_rng(1)
        self._checker = GlobalPivotFinder(evenly.sampler, self._rng, 1, evenly.effort)

    def __call__(self, swept: TruncationSweep) -> Check:
        evenly, sampler, chain = self._evenly, self._evenly.sampler, self._evenly.sampler.chain
        cores = swept.cores or zeros(chain.dims)
        if can_sample_all(sampler):
            wrong = self._every - to_dense(cores)
            places = np.argpartition(-abs(wrong), _SEEDS)[:_SEEDS]
            return Check(norms_of_values(wrong), np.array(np.unravel_index(places, chain.dims)))
        sizes = typical_errors(self._source, swept, self._rng)
        bar = self._allowed(swept.sizes)[LARGEST] / MARGINS[LARGEST]
        bar = max(bar, len(cores) * swept.floor[LARGEST])
        self._checker.detect_sharpness(cores, None, bar / SEARCH_MARGIN)
        errors, _ = self._checker(
            cores, evenly.known, evenly.known.codes[:, :0], bar / SEARCH_MARGIN
        )
        worst = errors.worst(_SEEDS)
        sizes[LARGEST] = MARGINS[LARGEST] * errors.largest
        return Check(sizes, chain.indices(worst.samples.codes[:, worst.sizes > bar / 2]))

    @cached_property
    def _every(self) -> NDArray[Any]:
        return self._evenly.sampler.every()
