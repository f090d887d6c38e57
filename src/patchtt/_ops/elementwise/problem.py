"""An element-wise function of some trains as work for the budget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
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
from ..._interpolative.products import ElementwiseOracle
from ..._interpolative.sampled import estimate_norms
from ..._interpolative.truncate import MARGINS
from ..._linalg.backend import Array, array_like, cast, detached, dtype_of, known_values, to_numpy
from ..._linalg.norms import LARGEST, RMS, NormArray
from ..._patches.patch import Patch, restrict
from ..._sampling.function import UserFunction
from ..._sampling.oracle import like_operands
from ..._sampling.points import uniform_points
from ..._tt.cores import Cores, max_bond, num_params, to_dense
from ..._tt.product import as_product
from ..._tt.rounding import left_orthogonal
from ..._util.threads import cached_property
from .tci import UniformTCI, can_sample_all, orthogonal_cores, single_sweep_tci, weighted_tci

# A region of so many points is computed from all its values. So is a larger one with fewer points
# than its operands' entries times their bond, which is what pivoting costs.
_DENSE_SIZE, _MOST_DENSE = 2**14, 2**24
# The largest modulus of a concentrated result is this many times its root mean square.
_CONCENTRATED = 1000
_FIRST_POINTS = 16


class Thin(Enum):
    """What becomes of the scattered points of a window that is thinner than a step of the grid."""

    RAISED = auto()
    ALL_SAMPLED = auto()
    SEARCHED = auto()


@dataclass(frozen=True)
class ElementwiseProblem(ExplicitProblem):
    """A function of some trains on one region."""

    grid: DigitGrid
    projector: Projector
    trains: Sequence[Cores]
    #: The function on the trains' backend, and as the pivot search calls it.
    fn: Callable[..., Array]
    function: UserFunction
    #: Whether several threads may call it.
    is_ours: bool = False
    thin: Thin = Thin.SEARCHED

    def estimate(self, truncation: Truncation) -> Norms:
        chain = self._evenly.sampler.chain
        if chain.size <= _DENSE_SIZE:
            return self._dense().estimate(truncation)
        if truncation.pointwise:
            return self._weight.to_grid(self._rough_sizes)
        if self._is_concentrated:
            return Norms(l2=float(self._rough_sizes[RMS]) * sqrt_count(chain.size))
        return Norms(l2=self._evenly.rough_norm)

    def rough_size(self, *, may_sample: bool) -> RoughSize | None:
        if not may_sample:
            return None
        if self._evenly.sampler.chain.size <= _DENSE_SIZE:
            seen = self.estimate(PointwiseTruncation())
        else:
            seen = self._weight.to_grid(self._evenly.sizes)
        return RoughSize(seen.largest, seen)

    def settle(self) -> None:
        """Let the first calls show how `fn` takes its arguments, and what it returns."""
        if known_values(self.trains[0][0]) is not None:
            self._evenly.sampler.points(
                uniform_points(self._evenly.sampler.chain, _FIRST_POINTS, np.random.default_rng(0))
            )

    def untruncated(self) -> Cores | None:
        size = chain_of(self.grid, self.projector).size
        return self._dense().untruncated() if 8 * size <= MOST_UNTRUNCATED else None

    def formula(self) -> LocalFormula:
        return LocalFormula([as_product(cores) for cores in self.trains], self.fn)

    @property
    def dtype(self) -> np.dtype[Any]:
        return result_type(dtype_of(self.trains[0][0]), self.function)

    def largest_core_size(self) -> int:
        return self.is_ours * sum(map(largest_core_size, self.trains))

    @property
    def user_function(self) -> UserFunction:
        return self.function

    def restricted(self, projector: Projector) -> Self:
        patches = (Patch(self.projector, cores) for cores in self.trains)
        trains = [restrict(self.grid, patch, projector).cores for patch in patches]
        function = self.function.fork()
        return replace(self, projector=projector, trains=trains, function=function)

    def approximate(self, request: Request) -> Approximation | None:
        if self.thin is Thin.ALL_SAMPLED:
            is_small = self._evenly.sampler.chain.size <= TILE_POINTS
            return self._dense().approximate(request) if is_small else None
        worth = sum(num_params(cores) * max_bond(cores) for cores in self.trains)
        if self._evenly.sampler.chain.size <= min(max(worth, _DENSE_SIZE), _MOST_DENSE):
            return self._dense().approximate(request)
        within = self._at_points if request.truncation.pointwise else self._in_norm
        return within(request, min(request.cap, self._evenly.bond_limit))

    def _at_points(self, request: Request, cap: float) -> Approximation | None:
        evenly, weight = self._evenly, self._weight
        allowed = weight.on_region(request.whole or request.allowed)
        fitted = None if can_sample_all(evenly.sampler) else single_sweep_tci(evenly, allowed, cap)
        if fitted := fitted or weighted_tci(self._source, evenly, allowed, cap, pointwise=True):
            return as_approximation(fitted, weight, self._like, is_final=bool(request.whole))
        if can_sample_all(evenly.sampler):
            return self._dense().approximate(request)
        # One threshold for all points is better at following the features that `fn` itself makes.
        sizes = np.maximum(self._rough_sizes / 2, (evenly.largest, 0, 0))
        limits, floor = weight.on_region(request.allowed)(sizes), evenly.floor * evenly.largest
        if limits.min() < floor < limits[LARGEST]:
            return None  # Only its parts can tell the background from the rounding of a peak.
        if (found := evenly.within(limits.min(), cap)) is None:
            return None
        error = np.minimum(MARGINS[LARGEST] * found.error, np.maximum(limits, evenly.floor * sizes))
        return Approximation(
            like_operands(found.cores, self._like) if found.cores else None, weight.to_grid(error)
        )

    def _in_norm(self, request: Request, cap: float) -> Approximation | None:
        evenly, allowed, points = (
            self._evenly,
            request.allowed_norm,
            sqrt_count(self._evenly.sampler.chain.size),
        )

        def as_sizes(sizes: NormArray) -> NormArray:
            return allowed(sizes[RMS] * points) / np.array([1, 1, points])

        if self._is_concentrated and (
            fitted := weighted_tci(self._source, evenly, as_sizes, cap, pointwise=False)
        ):
            cores = fitted.cores and left_orthogonal(like_operands(fitted.cores, self._like))
            error, floor = points * fitted.error[RMS], points * fitted.floor[RMS] / 2
            return Approximation(cores, Norms(l2=error), floor=Norms(l2=floor))
        norm = evenly.rough_norm
        hidden = evenly.floor * norm < allowed(norm) < evenly.floor * evenly.largest * points
        if hidden and self._is_concentrated:
            return None  # Only its parts can tell the background from the rounding of a peak.
        # An error this large at every point would just use up the allowance.
        if (found := evenly.within(2 * allowed(norm) / points, cap)) is None:
            return None
        # If rounding kept the error above that, it sits where the function does.
        error = found.error * points
        if error > allowed(norm):
            error = max(allowed(norm), found.error * norm / (evenly.sampler.scale or 1.0))
        return Approximation(orthogonal_cores(found.sweep, self._like), Norms(l2=error))

    @cached_property
    def _evenly(self) -> UniformTCI:
        evenly = UniformTCI(self.function, self.grid, self.projector, self.trains)
        evenly.sampler.minds_thin = self.thin is Thin.RAISED
        return evenly

    @property
    def _weight(self) -> RegionWeight:
        return RegionWeight(self.grid, self.projector)

    @property
    def _like(self) -> Array:
        """An array of the result's backend, device and type."""
        return cast(abs(detached(self.trains[0][0][:1, :1, :1])), self.dtype)

    @cached_property
    def _source(self) -> ElementwiseOracle:
        return ElementwiseOracle(
            self._evenly.sampler.chain, self.trains, self._evenly.sampler.of_blocks
        )

    @cached_property
    def _rough_sizes(self) -> NormArray:
        return estimate_norms(self._source)

    @property
    def _is_concentrated(self) -> bool:
        """Whether one threshold for all points would ask far too much of the largest values."""
        return bool(self._rough_sizes[LARGEST] > _CONCENTRATED * self._rough_sizes[RMS])

    def _dense(self) -> DenseProblem:
        """Every value. The sampler goes first on any backend, to name the point of a NaN."""
        if known_values(self.trains[0][0]) is not None:
            values = self._evenly.sampler.every()
        if not isinstance(self.trains[0][0], np.ndarray):
            values = self.fn(*map(to_dense, self.trains))
            self.function.is_complex |= dtype_of(values).kind == "c"
        return DenseProblem(self.grid, self.projector, cast(values, self.dtype))


def for_pivots(fn: Callable[..., Any], like: Array) -> UserFunction:
    """`fn` as the pivot search calls it: on numpy samples, which it gets as arrays like `like`."""
    if isinstance(like, np.ndarray):
        return UserFunction(fn)
    return UserFunction(lambda *values: to_numpy(fn(*(array_like(v, like) for v in values))))


def result_type(operands: np.dtype[Any], function: UserFunction) -> np.dtype[Any]:
    """The operands' precision, and complex if the function has returned complex values."""
    real = np.finfo(operands).dtype
    return np.result_type(real, 1j) if function.is_complex else real
