"""A function of some trains on one region as a `RegionProblem`, and the choice of its route.

The routes of the operation "elementwise" are tried in this order:

1. "dense" computes every value, if the region is small.
2. "single sweep" serves if one threshold suits all bounds of the contract.
3. "weighted TCI" serves any other pointwise result. Under the Frobenius contract it goes before the
   single sweep, but takes only a result that is concentrated on few points.
4. "dense" again, for a pointwise result whose samples have by now cost nearly as much.
5. "uniform TCI" is the best at following features that the function itself makes. It never
   declines, so the region is split if this fails too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from typing import Any, Self

import numpy as np

from ..._budget.norms import Norms, RegionWeight
from ..._budget.problem import (
    MOST_UNTRUNCATED,
    TILE_POINTS,
    DenseProblem,
    ExplicitProblem,
    LocalFormula,
    RoughSize,
    Sampled,
    largest_core_size,
)
from ..._budget.truncation import (
    Approximation,
    PointwiseTruncation,
    Request,
    Truncation,
    as_approximation,
)
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._interpolative.sampled import estimate_norms
from ..._interpolative.truncate import MARGINS, PointwiseFit
from ..._linalg.backend import Array, cast, detached, dtype_of, known_values, with_precision_of
from ..._linalg.norms import LARGEST, RMS, NormArray
from ..._patches.patch import Patch, restrict
from ..._sampling.function import UserFunction
from ..._sampling.oracle import like_operands
from ..._sampling.points import uniform_points
from ..._tci.of_trains import TrainSampler
from ..._tci.tci import TCIStatus, Tolerance
from ..._tt.cores import Cores, max_bond, num_params, to_dense
from ..._tt.product import as_product
from ..._tt.rounding import left_orthogonal
from ..._util.routes import Route, RouteDeclined, take_cheapest_route
from ..._util.threads import cached_property
from .features import FEW_POINTS, Features
from .tci import (
    PointwiseMethod,
    UniformTCI,
    lacks_a_peak,
    orthogonal_cores,
    single_sweep_tci,
    weighted_tci,
)

_MAX_DENSE_REGION = 2**24  # Up to this size, all values are computed if pivoting would cost more.
_CONCENTRATED = 1000  # The ratio of largest modulus to RMS at which one threshold asks too much.
# In the Frobenius norm, a point of a concentrated result may be off by this many times rtol times
# the largest modulus. Such an error fits the bound on 1% of the peak, and sweeps see a wider one.
_MAX_POINT_EXCESS = 10
_MAX_POINT_TO_RMS = 32  # In any other result, by this many times the RMS error that is allowed.


class OnSubgridFeature(Enum):
    """What to do about a window of `fn` so narrow that it picks scattered grid points."""

    #: Raise `SubgridFeature`, so that the operation starts again with one of the other two.
    RAISE = auto()
    SAMPLE_ALL = auto()
    #: Keep the points that the searches happen to find.
    SEARCH = auto()


@dataclass(frozen=True)
class ElementwiseProblem(ExplicitProblem):
    """A function of the values of some `trains` on one region."""

    grid: DigitGrid
    projector: Projector
    trains: Sequence[Cores]
    #: The function for arrays of the trains' backend.
    fn: Callable[..., Array]
    #: The same for numpy samples, with a record of its calls.
    function: UserFunction
    #: Whether `fn` may be called from several threads at once. That of a user is not.
    is_thread_safe: bool
    on_subgrid_feature: OnSubgridFeature
    #: The points of the region on and around the narrow features that `fn` makes.
    features: Features | None = field(default=None, kw_only=True)

    def approximate(self, request: Request) -> Approximation | None:
        if self.on_subgrid_feature is OnSubgridFeature.SAMPLE_ALL:
            return self._by_all_values(request) if self._num_points <= TILE_POINTS else None
        pivoting_cost = sum(num_params(cores) * max_bond(cores) for cores in self.trains)
        is_small = self._num_points <= min(max(pivoting_cost, FEW_POINTS), _MAX_DENSE_REGION)
        if self._floor == math.inf and not is_small:
            return None  # Two samples of one point may differ, so only all values at once serve.
        routes = [
            Route("dense", partial(self._by_all_values, request), 0 if is_small else math.inf)
        ]
        capped = request._replace(cap=min(request.cap, self._tci.max_bond))
        sweep_cost = math.inf if self._tci.can_sample_all else 0
        if request.truncation.pointwise:
            single_sweep = partial(self._pointwise, single_sweep_tci, capped)
            routes += [
                Route("single sweep", single_sweep, sweep_cost),
                Route("weighted TCI", partial(self._pointwise, weighted_tci, capped)),
                Route("dense", partial(self._by_all_values_if_affordable, request)),
                Route("uniform TCI", partial(self._uniform_pointwise, capped)),
            ]
        else:
            routes += [
                Route("weighted TCI", partial(self._weighted_in_norm, capped)),
                Route("single sweep", partial(self._single_sweep_in_norm, capped), sweep_cost),
                Route("uniform TCI", partial(self._uniform_in_norm, capped)),
            ]
        return take_cheapest_route("elementwise", routes)

    def _by_all_values(self, request: Request) -> Approximation | None:
        return self._dense().approximate(request)

    def _by_all_values_if_affordable(self, request: Request) -> Approximation | None:
        if not self._tci.can_sample_all:
            raise RouteDeclined("the region has too many points")
        return self._by_all_values(request)

    def _pointwise(self, method: PointwiseMethod, request: Request) -> Approximation | None:
        """The result of a `method` that may spend the whole allowance in all three norms."""
        allowed = self._weight.on_region(request.whole or request.allowed)
        fit = method(self._tci, allowed, request.cap)
        if fit is None:
            return None
        return as_approximation(fit, self._weight, self._like, is_final=bool(request.whole))

    def _uniform_pointwise(self, request: Request) -> Approximation | None:
        """TCI with the tightest of the three bounds as the tolerance at every point."""
        tci = self._tci
        sizes = np.maximum(self._rough_norms / 2, (tci.largest, 0, 0))
        limits = self._weight.on_region(request.allowed)(sizes)
        if limits.min() < tci.noise * tci.largest < limits[LARGEST]:
            return None  # Only its parts can tell the background from the rounding of a peak.
        found = tci.interpolate(limits.min(), request.cap)
        if found.status is not TCIStatus.CONVERGED:
            return None
        error = np.minimum(MARGINS[LARGEST] * found.error, np.maximum(limits, tci.noise * sizes))
        cores = like_operands(found.cores, self._like) if found.cores else None
        return Approximation(cores, self._weight.to_grid(error))

    def _weighted_in_norm(self, request: Request) -> Approximation:
        """`weighted_tci` with the pointwise bounds that follow from the Frobenius one.

        That bound would let a single point be off by the whole allowance. But a point that is far
        off may be one of very many, on a feature that no sweep has seen, so it fails the check.
        """
        if not (self._is_concentrated or self._has_noisy_feature(request)):
            raise RouteDeclined("one threshold suits all points")

        def allowed(sizes: NormArray) -> NormArray:
            rms = self._allowed_rms(request, sizes)
            limit, share = rms * self._root_of_points, _MAX_POINT_EXCESS * rms / (sizes[RMS] or 1.0)
            return np.array([min(limit, max(share * sizes[LARGEST], self._floor)), limit, rms])

        fit = weighted_tci(self._tci, allowed, request.cap)
        if lacks_a_peak(self._tci, fit, allowed):
            raise RouteDeclined("its train lacks a peak")
        return self._in_norm(fit)

    def _single_sweep_in_norm(self, request: Request) -> Approximation | None:
        """`single_sweep_tci`, with the Frobenius bound as one on the root mean square."""
        if self._is_concentrated or self._has_noisy_feature(request):
            raise RouteDeclined("one threshold does not suit all points")

        def allowed(sizes: NormArray) -> NormArray:
            return self._allowed_rms(request, sizes) * np.array([_MAX_POINT_TO_RMS, 1, 1])

        rough_rms = self._tci.rough_norm / self._root_of_points
        fit = single_sweep_tci(self._tci, allowed, request.cap, rough_rms)
        return None if fit is None else self._in_norm(fit)

    def _allowed_rms(self, request: Request, sizes: NormArray) -> float:
        """The Frobenius bound as one on the RMS error of a result that has these `sizes`."""
        return request.allowed_norm(sizes[RMS] * self._root_of_points) / self._root_of_points

    def _in_norm(self, fit: PointwiseFit) -> Approximation:
        """A `fit` as the SVD takes it: left-orthogonal, and with its error in the 2-norm."""
        cores = left_orthogonal(like_operands(fit.cores, self._like)) if fit.cores else None
        error, floor = (Norms(l2=self._root_of_points * n[RMS]) for n in (fit.error, fit.floor / 2))
        return Approximation(cores, error, floor=floor)

    def _uniform_in_norm(self, request: Request) -> Approximation | None:
        """TCI with the tolerance at which errors on all points would just use up the allowance."""
        if self._has_noisy_feature(request):
            return None
        tci, root_of_points = self._tci, self._root_of_points
        norm = tci.rough_norm
        allowed = request.allowed_norm(norm)
        rounding_of_peak = tci.noise * tci.largest * root_of_points
        if tci.noise * norm < allowed < rounding_of_peak and self._is_concentrated:
            return None  # Only its parts can tell the background from the rounding of a peak.
        found = tci.interpolate(2 * allowed / root_of_points, request.cap)
        if found.status is not TCIStatus.CONVERGED:
            return None
        error = found.error * root_of_points
        if error > allowed:  # That is rounding, which sits where the result does.
            error = max(allowed, found.error * norm / (tci.sampler.scale or 1.0))
        return Approximation(orthogonal_cores(found.sweep, self._like), Norms(l2=error))

    def _has_noisy_feature(self, request: Request) -> bool:
        """Whether the noise on a feature is above the RMS error that the Frobenius bound allows."""
        if not self._floor:
            return False
        rounding = self._tci.noise * self._tci.largest
        return self._floor > max(self._allowed_rms(request, self._rough_norms), rounding)

    @property
    def _floor(self) -> float:
        """The least error that a fit can have on the noisiest feature of the region."""
        return float(self.features.floors.max(initial=0.0)) if self.features else 0.0

    def _dense(self) -> DenseProblem:
        """Every value. The sampler goes first on any backend, to name the point of a NaN."""
        if known_values(self.trains[0][0]) is not None:
            values = self._tci.sampler.every()
        if not isinstance(self.trains[0][0], np.ndarray):
            values = self.fn(*map(to_dense, self.trains))
            self.function.is_complex |= dtype_of(values).kind == "c"
        return DenseProblem(self.grid, self.projector, cast(values, self._dtype))

    def make_first_calls(self) -> None:
        """Let a few calls show how `fn` takes its arguments, and what it returns."""
        if known_values(self.trains[0][0]) is not None:
            sampler = self._tci.sampler
            sampler.points(uniform_points(sampler.chain, 16, np.random.default_rng(0)))

    def restricted(self, projector: Projector) -> Self:
        patches = (Patch(self.projector, cores) for cores in self.trains)
        trains = [restrict(self.grid, patch, projector).cores for patch in patches]
        features = self.features and self.features.within(self.grid, projector)
        function = self.function.fork()
        return replace(
            self, projector=projector, trains=trains, function=function, features=features
        )

    def estimate(self, truncation: Truncation) -> Norms:
        if self._num_points <= FEW_POINTS:
            return self._dense().estimate(truncation)
        if truncation.pointwise:
            return self._weight.to_grid(self._rough_norms)
        if self._is_concentrated:
            return Norms(l2=float(self._rough_norms[RMS]) * self._root_of_points)
        return Norms(l2=self._tci.rough_norm)

    def rough_size(self, *, may_sample: bool) -> RoughSize | None:
        if not may_sample:
            return None
        if self._num_points <= FEW_POINTS:
            seen = self.estimate(PointwiseTruncation())
        else:
            seen = self._weight.to_grid(self._tci.sampled_norms)
        return RoughSize(seen.largest, seen)

    def untruncated(self) -> Cores | None:
        return self._dense().untruncated() if 8 * self._num_points <= MOST_UNTRUNCATED else None

    def formula(self) -> LocalFormula:
        return LocalFormula([as_product(cores) for cores in self.trains], self.fn)

    def largest_core_size(self) -> int:
        return sum(map(largest_core_size, self.trains)) if self.is_thread_safe else 0

    def sampled(self) -> Sampled | None:
        if self.on_subgrid_feature is OnSubgridFeature.SAMPLE_ALL or self._floor == math.inf:
            return None
        tci = self._tci
        return Sampled(tci.sampler, tci.max_bond, Tolerance(tci.noise, self._floor))

    @property
    def user_function(self) -> UserFunction:
        return self.function

    @cached_property
    def _tci(self) -> UniformTCI:
        """It holds the samples of the region, which all routes share."""
        features = self.features or Features.none(self.grid)
        arguments = self.function, self.grid, self.projector, self.trains, features.codes
        floor = max(self._floor, features.widespread_floor)
        tci = UniformTCI(*arguments, floor=floor, make_sampler=self._make_sampler)
        tci.sampler.is_gentle = features.is_gentle
        tci.sampler.raises_on_subgrid_feature = self.on_subgrid_feature is OnSubgridFeature.RAISE
        return tci

    @property
    def _make_sampler(self) -> Callable[..., TrainSampler]:
        return TrainSampler

    @cached_property
    def _rough_norms(self) -> NormArray:
        """The result's norms over the region, from pivots that find its peaks."""
        return estimate_norms(self._tci.oracle, self._tci.guides)

    @property
    def _is_concentrated(self) -> bool:
        return bool(self._rough_norms[LARGEST] > _CONCENTRATED * self._rough_norms[RMS])

    @property
    def _num_points(self) -> int:
        return chain_of(self.grid, self.projector).size

    @property
    def _root_of_points(self) -> float:
        """The Frobenius norm of a function on the region, over its root mean square."""
        return sqrt_count(self._num_points)

    @property
    def _weight(self) -> RegionWeight:
        return RegionWeight(self.grid, self.projector)

    @property
    def _dtype(self) -> np.dtype[Any]:
        return result_type(dtype_of(self.trains[0][0]), self.function)

    @property
    def _like(self) -> Array:
        """An array of the result's backend, device and type."""
        return cast(abs(detached(self.trains[0][0][:1, :1, :1])), self._dtype)


def result_type(operands: np.dtype[Any], function: UserFunction) -> np.dtype[Any]:
    """The precision of the `operands`, and complex if the `function` has returned such values."""
    return with_precision_of(operands, is_complex=function.is_complex)
