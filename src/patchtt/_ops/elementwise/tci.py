"""Three kinds of tensor cross interpolation (TCI) for a function of some trains on one region.

A block of samples of an operand is the product of its partial products at the rows and at the
columns, as in alternating cross interpolation (arXiv:2604.00037). So the algorithms for a user's
function serve here too, started from points that follow the operands' structure.

- `UniformTCI` has one pivot threshold for all points. It also holds the samples that all three use.
- `single_sweep_tci` is one sweep of that, whose error in the mean and in the root mean square (RMS)
  is then bounded from independent points. It is the quickest where one threshold suits all bounds.
- `weighted_tci` is pointwise truncation on the operands' pivots, with a threshold for each pivot
  that follows the volume of its cardinal function. The function may make new features, so the
  result is checked by the search of a TCI.

The last two raise `RouteDeclined` if they fail.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._budget.problem import KernelFailure
from ..._grid.chain import Chain, Indices, sqrt_count
from ..._grid.codes import Codes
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
from ..._sampling.sampler import Samples, concatenate_samples
from ..._search.ascent import errors_at, errors_of_zero
from ..._search.global_pivots import MISSED_FEATURE, SEARCH_MARGIN, GlobalPivotFinder
from ..._search.walks import fresh_count, fresh_points
from ..._tci.of_trains import TrainSampler
from ..._tci.sweep import MAX_ROUNDS, SweepResult, TCILimits
from ..._tci.tci import LARGEST_DENSE, TCIResult, TCIStatus, Tolerance, draft_sweep, tci
from ..._tt.cores import Cores, max_bond, num_params, to_dense, zeros
from ..._tt.index_sets import train_pivots
from ..._tt.rounding import gram_norm, left_orthogonal
from ..._util.routes import RouteDeclined
from ..._util.threads import cached_property

_TYPICAL_POINTS = 512  # Random points that no sweep is told of.
_MAX_SEED_POINTS = 768  # For each operand.
_SURVEY_POINTS_PER_EFFORT = 64  # Random points of the whole grid, for features that fn makes.
_MIN_EFFORT = 4  # The effort of a search for errors is its number of rounds.
_EFFORT_TIMES_PARAMS = 2**22  # Points of large trains are costly, so these get shorter searches.
# Values of a train carry the rounding errors of a product of many matrices.
_NOISE_IN_EPS = {np.dtype(np.float64): 256, np.dtype(np.float32): 16}
_MAX_BLOCK_ENTRIES = 2**26  # A larger block of complex samples would take more than 1 GiB.
_SMALL_BOND = 48  # Up to here, bonds may well multiply, and spare columns cost little.
_MAX_BOND_GROWTH = 3  # Over the operands' bond or a small one. Beyond it, the region is split.
_POINTS_PER_SAMPLE = 4  # A region with no more points per sample so far is sampled in full.

_UNSEEN_ERROR = 1.6  # The worst error is taken to be this many times what a search finds.
_WORST_TO_RMS = 16  # A tolerance at each point leaves an RMS error at least this many times lower.
# One threshold may give the largest values this many times the accuracy that they need. That adds
# a few pivots to each bond, and costs far less than the repeated sweeps of a weighted TCI.
_MAX_EXCESS_ACCURACY = 64
_MAX_EXCESS_IN_NOISE = 4  # The same, if the threshold is below what the function's noise permits.
_MIN_ATOL_IN_NOISE = 1e4  # Closer to the rounding errors, only weights can tell them from features.
_MAX_SWEEPS = 4  # An error that three further sweeps do not mend has another cause than the pivots.

_TALL_PEAK = 16  # A peak this many times above all typical points is shown to a weighted TCI,
_MAX_TOPS = 16  # by this many points on such peaks,
_MAX_FLANK_POINTS = 144  # and this many around them.
_NEW_SEEDS = 16  # The worst points that a weighted TCI takes into its next sweep.

RegionAllowance: TypeAlias = Callable[[NormArray], NormArray]
"""The three norms that an error may have over the region, as a function of those of the result."""

PointwiseMethod: TypeAlias = Callable[["UniformTCI", RegionAllowance, float], PointwiseFit | None]
"""`single_sweep_tci` or `weighted_tci`. The last argument is the bond at which to give up."""


class UniformTCI:
    """TCI of a `function` of the values of some `trains`, which all cover one `region`.

    `features` are points of the region, as codes of the whole grid, at which the function itself
    may make a narrow feature. A tolerance below its `floor` would make a fit store its noise. If
    the function `is_product`, it is large only where each factor is. `make_sampler` takes the first
    four arguments, and differs from the default for a function of small arrays.
    """

    def __init__(
        self,
        function: UserFunction,
        grid: DigitGrid,
        region: Projector,
        trains: Sequence[Cores],
        features: Codes | None = None,
        *,
        floor: float = 0.0,
        is_product: bool = False,
        make_sampler: Callable[..., TrainSampler] = TrainSampler,
    ) -> None:
        self.sampler = make_sampler(function, grid, region, trains)
        self._trains, self.floor = trains, floor
        origin = self.sampler.origin
        self._features = origin[:, :0] if features is None else features - origin
        self._volume = volume_fraction(grid, region)
        self._is_product = is_product
        self._is_small_grid = math.prod(grid.shape) <= LARGEST_DENSE
        precision = np.finfo(dtype_of(trains[0][0]))
        #: The rounding error of a sample, relative to the largest.
        self.noise = _NOISE_IN_EPS[precision.dtype] * float(precision.eps)
        #: The bond beyond which the region is better split.
        self.max_bond = _MAX_BOND_GROWTH * max(_SMALL_BOND, *map(max_bond, trains))
        self.is_serial = _is_serial(self.sampler.chain)
        if self.is_serial and not is_product:
            self.max_bond *= 2
        affordable = _EFFORT_TIMES_PARAMS // sum(map(num_params, trains))
        #: The most rounds of a search for errors.
        self.max_rounds = min(max(affordable, _MIN_EFFORT), MAX_ROUNDS)

    def interpolate(self, atol: float, cap: float, max_sweeps: float = math.inf) -> TCIResult:
        """A train within `atol` at each point, unless a bond passes `cap` or the sweeps stall."""
        limits = self._limits(cap)._replace(every_point=self._is_small_grid, max_sweeps=max_sweeps)
        tolerance, rng = Tolerance(self.noise, atol), np.random.default_rng(1)
        # The operands' joint pivots let the first sweep see their narrow features.
        columns = [suffixes.codes for suffixes in self.sampler.joint.rights]
        known, peak = self.seeds, self.sampler.peak
        if peak is not None and self.sampler.scale > MISSED_FEATURE * self.largest:
            # An earlier sweep has met a peak that the seeds lack, and that a search may miss.
            known = concatenate_samples([self.sampler.points(peak - self.sampler.origin), known])
        found = tci(self.sampler, known, tolerance, limits, 0, rng, columns)
        if found.status is TCIStatus.IMPRECISE:
            raise KernelFailure(
                f"fn returns {self.sampler.function.precision.dtype} values, whose precision is "
                "too low for this rtol. Loosen it."
            )
        return found

    def draft(self, rtol: float, atol: float, cap: float, retry: int = 0) -> SweepResult:
        """One quick sweep, whose error is not known. Each `retry` takes twice the columns."""
        # A draft answers for the typical point only, so it starts from half the usual columns.
        limits = self._limits(cap)._replace(column_factor=2.0 ** (retry - 1))
        tolerance, rng = Tolerance(max(rtol, self.noise), atol), np.random.default_rng(retry)
        return draft_sweep(self.sampler, self.seeds, tolerance, limits, rng)

    def _limits(self, cap: float) -> TCILimits:
        return TCILimits(
            int(min(cap, _MAX_BLOCK_ENTRIES)), _MAX_BLOCK_ENTRIES, max_rounds=self.max_rounds
        )

    @property
    def typical(self) -> Samples:
        """Samples at random points, which no sweep is told of."""
        return self._first_samples[0]

    @property
    def seeds(self) -> Samples:
        """Samples of a survey, of the operands' structure and of the features, to start from."""
        return self._first_samples[1]

    @cached_property
    def _first_samples(self) -> tuple[Samples, Samples]:
        chain, trains, rng = self.sampler.chain, self.sampler.trains, np.random.default_rng(0)
        points, least = [], 0
        if self._is_product:  # One factor's pivots reach all of it, and no search follows.
            points.append(chain.codes(train_pivots(min(trains, key=num_params))))
            least = _MAX_SEED_POINTS
        for cores in trains:
            count = np.clip(fresh_count(cores), least, _MAX_SEED_POINTS)
            points.append(fresh_points(chain, cores, count, rng))
        effort = _MIN_EFFORT if self.sampler.is_gentle else self.max_rounds
        survey = int(self._volume * _SURVEY_POINTS_PER_EFFORT * effort)
        uniform = uniform_points(chain, _TYPICAL_POINTS + survey, rng)
        samples = self.sampler.points(np.hstack([uniform, *points, self._features]))
        return samples.take(np.s_[:_TYPICAL_POINTS]), samples.take(np.s_[_TYPICAL_POINTS:])

    @cached_property
    def guides(self) -> Indices:
        """Points on the tall peaks that the function makes, for the columns of a weighted TCI.

        Those are their tops. In several variables they are also points at all distances, since few
        other columns come near a peak in all variables at once.
        """
        chain, seeds = self.sampler.chain, self.seeds
        heights = errors_of_zero(seeds.take(np.s_[len(seeds.values) - self._features.shape[1] :]))
        if heights.largest <= _TALL_PEAK * abs(self.typical.values).max():
            return chain.indices(self._features[:, :0])
        tops = heights.above(heights.largest / 2).far_apart(chain, _MAX_TOPS)
        flanks = np.random.default_rng(0).permutation(self._features, axis=1)
        count = _MAX_FLANK_POINTS if len(chain.grid.names) > 1 else 0
        return np.hstack([tops, chain.indices(flanks[:, :count])])

    @property
    def largest(self) -> float:
        """The largest modulus among the `seeds`."""
        return float(abs(self.seeds.values).max())

    @cached_property
    def sampled_norms(self) -> NormArray:
        """The result's norms over the region, as far as the first samples show them."""
        return np.maximum(norms_of_values(self.typical.values), (self.largest, 0, 0))

    @cached_property
    def rough_norm(self) -> float:
        """The result's Frobenius norm, from a draft of three digits if that has a result."""
        rough = self.draft(1e-3, 0.0, self.max_bond)
        if rough.cores and rough.params:
            return float(gram_norm(rough.cores))
        median = float(np.median(abs(self.seeds.values)))
        return max(self.sampler.scale, median * sqrt_count(self.sampler.chain.size))

    @cached_property
    def oracle(self) -> ElementwiseOracle:
        """The function as pointwise truncation takes it."""
        return ElementwiseOracle(
            self.sampler.chain, self._trains, self.sampler.of_blocks, self.guides
        )

    @property
    def can_sample_all(self) -> bool:
        """Whether the whole grid is small, or the samples so far cost nearly as much as all."""
        affordable = min(_POINTS_PER_SAMPLE * self.sampler.function.evaluations, LARGEST_DENSE)
        return self._is_small_grid or self.sampler.chain.size <= affordable


def _is_serial(chain: Chain) -> bool:
    """Whether a variable begins late on the chain, where a split hardly lowers the bonds."""
    names = [{name for name, _ in digits} for digits in chain.digits]
    return set().union(*names[: len(names) // 3 + 1]) != set().union(*names)


def orthogonal_cores(sweep: SweepResult, like: Array) -> list[Array] | None:
    """A sweep's train, left-orthogonal and in arrays of the kind of `like`; None if it is zero."""
    if not sweep.cores or not sweep.params:
        return None
    return left_orthogonal(like_operands(sweep.cores, like))


def single_sweep_tci(
    uniform: UniformTCI, allowed: RegionAllowance, cap: float, rms: float | None = None
) -> PointwiseFit | None:
    """A train within all three bounds from a `uniform` TCI of one sweep, or of a few.

    It is None if the ranks are so high that the region is better split, whichever route follows.
    `rms` is the result's root mean square, if that is known better than the first samples show it.
    """
    chain, sizes = uniform.sampler.chain, uniform.sampled_norms
    limits = allowed(sizes if rms is None else np.array([sizes[LARGEST], sizes[MEAN], rms]))
    for_worst_point = limits[LARGEST] / (_UNSEEN_ERROR * SEARCH_MARGIN)
    atol = min(for_worst_point, _WORST_TO_RMS * min(limits[MEAN], limits[RMS]))
    is_above_noise = atol > uniform.floor
    if atol <= limits[LARGEST] / (_MAX_EXCESS_ACCURACY if is_above_noise else _MAX_EXCESS_IN_NOISE):
        raise RouteDeclined("one threshold would ask too much of the largest values")
    if atol <= _MIN_ATOL_IN_NOISE * uniform.noise * sizes[LARGEST]:
        raise RouteDeclined("the tolerance is too near the rounding errors")
    found = uniform.interpolate(atol, cap, _MAX_SWEEPS)
    is_too_large = found.status is TCIStatus.REACHED_CAP and cap >= uniform.max_bond
    if is_too_large and is_above_noise and not uniform.is_serial:
        return None
    if not found.cores:
        raise RouteDeclined("it gives no train")
    typical = errors_at(chain, found.cores, uniform.typical).sizes
    error = _error_bounds(typical, _UNSEEN_ERROR * found.error)
    largest = uniform.sampler.scale
    rms = min(float(gram_norm(found.cores)) / sqrt_count(chain.size), largest)
    # Half the sampled mean is a cautious guess, and the other two norms bound the true one.
    sizes = np.array([largest, np.clip(sizes[MEAN] / 2, rms / largest * rms, rms), rms])
    if not (error <= allowed(sizes)).all():
        raise RouteDeclined("the typical points do not confirm its error")
    return PointwiseFit(list(found.cores), sizes, error, uniform.noise * sizes, True)


def _error_bounds(typical: NDArray[np.float64], worst: float) -> NormArray:
    """Bounds on the norms of an error, from its moduli at `typical` points and at the `worst` one.

    The sample's moments are raised by three standard errors. The n points may also have missed a
    share 3 / n of the region, which counts at the worst height.
    """
    worst = max(worst, MARGINS[LARGEST] * typical.max())
    relative, count = typical / (worst or 1.0), len(typical)
    mean, square = (
        min(power.mean() + 3 * (power.std() / math.sqrt(count) + 1 / count), 1.0)
        for power in (relative, relative**2)
    )
    return worst * np.array([1, min(mean, math.sqrt(square)), math.sqrt(square)])


def weighted_tci(uniform: UniformTCI, allowed: RegionAllowance, cap: float) -> PointwiseFit:
    """A train within all three bounds, by pointwise truncation of the `uniform` TCI's function."""
    bonds = np.array([[core.shape[2] for core in cores] for cores in uniform.sampler.trains], float)
    ranks = np.maximum(2 * bonds.max(axis=0), np.minimum(bonds.prod(axis=0), _SMALL_BOND))
    columns = (ranks + _NEW_SEEDS).astype(int).tolist()

    def are_affordable(columns: Sequence[int]) -> bool:
        return max(columns) <= 2 * uniform.max_bond

    check = _Checker(uniform, allowed)
    fit = fit_sampled(uniform.oracle, columns, allowed, cap, check, are_affordable, uniform.guides)
    if fit is None:
        raise RouteDeclined("its bonds pass the cap, or it keeps failing its check")
    return fit


class _Checker:
    """Measures the error of each sweep of a `weighted_tci`, on all points or by a search."""

    def __init__(self, uniform: UniformTCI, allowed: RegionAllowance) -> None:
        self._uniform, self._allowed = uniform, allowed
        self._rng = np.random.default_rng(1)
        self._finder = GlobalPivotFinder(uniform.sampler, self._rng, 1, uniform.max_rounds)

    def __call__(self, sweep: TruncationSweep) -> Check:
        chain, seeds = self._uniform.sampler.chain, self._uniform.seeds
        cores = sweep.cores or zeros(chain.dims)
        if self._uniform.can_sample_all:
            residual = self._all_values - to_dense(cores)
            places = np.argpartition(-abs(residual), _NEW_SEEDS)[:_NEW_SEEDS]
            return Check(norms_of_values(residual), np.array(np.unravel_index(places, chain.dims)))
        norms = typical_errors(self._uniform.oracle, sweep, self._rng)
        limit = self._allowed(sweep.sizes)[LARGEST] / MARGINS[LARGEST]
        limit = max(limit, len(cores) * sweep.floor[LARGEST])
        errors = self._finder(cores, seeds, limit / SEARCH_MARGIN).errors
        norms[LARGEST] = MARGINS[LARGEST] * errors.largest
        worst = errors.worst(_NEW_SEEDS)
        return Check(norms, chain.indices(worst.samples.codes[:, worst.sizes > limit / 2]))

    @cached_property
    def _all_values(self) -> NDArray[Any]:
        return self._uniform.sampler.every()


def lacks_a_peak(uniform: UniformTCI, fit: PointwiseFit, allowed: RegionAllowance) -> bool:
    """Whether a `fit` in the Frobenius norm has lost a peak at an extremum of the operands.

    No sweep may have seen such a peak, so its width is unknown. A tall one always counts. A low one
    counts if it is still there at a random point of a cell around it that is so large that the peak
    would break the bound by filling it.
    """
    sampler, summits = uniform.sampler, uniform.sampler.threshold_candidates
    chain, allowed_rms = sampler.chain, allowed(fit.sizes)[RMS]
    cores = fit.cores or zeros(chain.dims)
    errors = errors_at(chain, cores, summits).sizes
    is_lost = errors > np.maximum(abs(summits.values) / 2, allowed_rms)
    if not len(heights := errors[is_lost]):
        return False
    if heights.max() > allowed_rms / (fit.sizes[RMS] or 1.0) * fit.sizes[LARGEST]:
        return True
    # A cell fixes the first sites, as long as its share of the region stays large enough.
    dims, indices = np.array(chain.dims)[:, None], chain.indices(summits.codes[:, is_lost])
    is_fixed = np.cumprod(1 / dims, axis=0) > (2 * allowed_rms / heights) ** 2
    indices = np.where(
        is_fixed, indices, np.random.default_rng(0).integers(dims, size=indices.shape)
    )
    nearby = errors_at(chain, cores, sampler.points(chain.codes(indices))).sizes
    return bool((nearby > heights / 2).any())
