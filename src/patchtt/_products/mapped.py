"""Element-wise functions of trains by cross interpolation, at a cost of chi^3.

A block of samples of an operand is the product of its partial products at the rows and at the
columns, as in alternating cross interpolation (arXiv:2604.00037). So the sampler that serves a
user's function serves here too, started from points that follow the operands' own structure.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._budget.pivots import as_fine, on_region, weight_of
from .._budget.truncation import Fine, Request, Size, Truncation
from .._budget.work import MOST_UNTRUNCATED, Formula, KernelFailure, Values, Work
from .._cross.cross import Cross, Status, Tolerance, cross, draft, first_effort, next_effort
from .._cross.function import Function, Usage
from .._cross.sampler import Samples, joined
from .._cross.search import Errors, climb, fresh_points, search
from .._cross.skeleton import skeleton
from .._cross.spread import uniform
from .._cross.sweep import MAX_EFFORT, Limits, Sweep
from .._grid.chain import chain_of, root
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, share
from .._patches.patch import Patch, restrict
from .._pointwise.fit import Fitted
from .._pointwise.function import OfTrains
from .._pointwise.sampled import Check, fit_sampled, rough_sizes, typical_errors
from .._pointwise.source import like_operands
from .._pointwise.sweep import Swept
from .._pointwise.volume import LARGEST, RMS, Sizes, sizes_of
from .._train.backend import (
    Array,
    cast,
    constant,
    detached,
    dtype_of,
    is_tracked,
    known_values,
    to_numpy,
)
from .._train.cores import Cores, max_bond, num_params, to_dense, zeros
from .._train.evaluate import evaluate
from .._train.pair import as_pair
from .._train.rounding import gram_norm, left_orthogonal
from .sampler import TrainSampler

# A region is computed from all its values up to the first size, and checked on them to the second.
_DENSE_SIZE, _EVERY_POINT = 2**14, 2**22
# The largest modulus of a concentrated result is this many times its root mean square.
_CONCENTRATED = 1000
# A search finds most of the worst error, and so many of its points go into the next sweep.
_MARGIN, _SEEDS = 1.5, 16
_SEED_POINTS = 768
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


@dataclass(frozen=True)
class Mapped(Work):
    """A function of some trains on one region."""

    grid: DigitGrid
    projector: Projector
    trains: Sequence[Cores]
    #: The function on the trains' backend, and as the pivot search calls it.
    fn: Callable[..., Array]
    function: Function
    is_product: bool = False

    def estimate(self, truncation: Truncation) -> Size:
        chain = self._sampler.chain
        if chain.size <= _DENSE_SIZE:
            return self._dense().estimate(truncation)
        if truncation.pointwise:
            return weight_of(self.grid, self.projector) * self._rough_sizes
        return (
            self._rough_sizes[RMS] * root(chain.size) if self._is_concentrated else self._rough_norm
        )

    def settle(self) -> None:
        """Let the first calls show how `fn` takes its arguments, and what it returns."""
        if known_values(self.trains[0][0]) is not None:
            self._sampler.points(uniform(self._sampler.chain, _SEEDS, np.random.default_rng(0)))

    def has_parameters(self) -> bool:
        """Whether `fn` brings in arrays of its own that a gradient may be taken for."""
        if isinstance(self.trains[0][0], np.ndarray):
            return False
        first = np.zeros((len(self.trains[0]), 2), np.int64)
        return is_tracked(self.fn(*(evaluate(cores, first) for cores in self.trains)))

    def untruncated(self) -> Cores | None:
        size = chain_of(self.grid, self.projector).size
        return self._dense().untruncated() if 8 * size <= MOST_UNTRUNCATED else None

    def formula(self) -> Formula:
        return Formula([as_pair(cores) for cores in self.trains], self.fn)

    @property
    def dtype(self) -> np.dtype[Any]:
        return result_type(dtype_of(self.trains[0][0]), self.function)

    @property
    def largest(self) -> float:
        """The largest modulus that a first look finds."""
        return float(abs(self._known.values).max())

    def usage(self) -> Usage:
        return self.function.usage

    def restricted(self, projector: Projector) -> Self:
        patches = (Patch(self.projector, cores) for cores in self.trains)
        trains = [restrict(self.grid, patch, projector).cores for patch in patches]
        return replace(self, projector=projector, trains=trains, function=self.function.fork())

    def approximate(self, request: Request) -> Fine | None:
        chain, (truncation, allowed, cap, _) = self._sampler.chain, request
        if chain.size <= _DENSE_SIZE:
            return self._dense().approximate(request)
        cap, points = min(cap, self._bond_limit), root(chain.size)
        if truncation.pointwise:
            weight = weight_of(self.grid, self.projector)
            if fitted := self._by_volumes(on_region(request.whole or allowed, weight), cap):
                return as_fine(fitted, weight, self._like, is_final=bool(request.whole))
            if chain.size <= _EVERY_POINT:
                return self._dense().approximate(request)
            fitted = self._evenly(on_region(allowed, weight), cap)
            return fitted and as_fine(fitted, weight, self._like, is_final=False)

        def in_norm(sizes: Sizes) -> Sizes:
            return allowed(sizes[RMS] * points) / np.array([1, 1, points])

        if self._is_concentrated and (fitted := self._by_volumes(in_norm, cap)):
            cores, error, _, floor, _ = as_fine(
                fitted, np.full(3, points), self._like, is_final=False
            )
            return Fine(cores and left_orthogonal(cores), error[RMS], 0.0, floor[RMS])
        # An error this large at every point would just use up the allowance.
        norm = self._rough_norm
        found = self._cross(2 * allowed(norm) / points, cap)
        if found is None:
            return None
        # If rounding kept the error above that, it sits where the function does.
        error = found.error * points
        if error > allowed(norm):
            if (
                self._is_concentrated
                and self._rough_sizes[LARGEST] * self._floor > allowed(norm) / points
            ):
                return None  # Or on a background below that rounding, which only parts can see.
            error = max(allowed(norm), found.error * norm / (self._sampler.scale or 1.0))
        return Fine(self.cores_of(found.sweep), error)

    def _by_volumes(self, allowed: Callable[[Sizes], Sizes], cap: float) -> Fitted | None:
        """Pivoting on the operands' own features, with a threshold for each pivot's volume."""
        sampler, chain, rng = self._sampler, self._sampler.chain, np.random.default_rng(1)

        effort = 1

        def check(swept: Swept) -> Check:
            nonlocal effort
            if chain.size <= _EVERY_POINT:
                wrong = self._every - (to_dense(swept.cores) if swept.cores else 0)
                worst = np.argpartition(-abs(wrong), _SEEDS)[:_SEEDS]
                return Check(sizes_of(wrong), np.array(np.unravel_index(worst, chain.dims)))
            cores, bar = swept.cores or zeros(chain.dims), allowed(swept.sizes)[LARGEST] / _MARGIN
            bar = max(bar, len(cores) * swept.floor[LARGEST])
            effort = max(effort, first_effort(cores, bar, self._effort))
            errors = search(sampler, cores, self._known, self._known.codes[:, :0], bar, effort, rng)
            effort = next_effort(effort, errors.largest, bar, self._effort)
            found = errors.worst(_SEEDS)
            sizes = typical_errors(self._source, swept, rng)
            sizes[LARGEST] = _MARGIN * errors.largest
            return Check(sizes, chain.indices(found.samples.codes[:, found.sizes > bar / 2]))

        bonds = np.array([[core.shape[2] for core in cores] for cores in self.trains]).max(axis=0)
        counts, most = (2 * bonds + _SEEDS).tolist(), 2 * self._bond_limit
        return fit_sampled(self._source, counts, allowed, cap, check, lambda own: max(own) <= most)

    def _evenly(self, allowed: Callable[[Sizes], Sizes], cap: float) -> Fitted | None:
        """With one threshold for all points, which also follows features that `fn` itself makes."""
        sizes = np.maximum(self._rough_sizes / 2, (self.largest, 0, 0))
        limits, floor = allowed(sizes), self._floor * self.largest
        if limits.min() < floor < limits[LARGEST]:
            return None  # Only its parts can tell the background from the rounding of a peak.
        found = self._cross(limits.min(), cap)
        if found is None:
            return None
        error = np.minimum(
            _MARGIN * found.error, np.maximum(limits, floor * sizes / (sizes[LARGEST] or 1.0))
        )
        return Fitted(found.cores, sizes, error, np.zeros(3), True)

    def _cross(self, atol: float, cap: float) -> Cross | None:
        """A train within `atol` at each point; None if it needs a split."""
        rng, tolerance = np.random.default_rng(1), self._tolerance(0.0, atol)
        found = cross(self._sampler, self._known, tolerance, self._limits(cap), 0, rng)
        if found.status is Status.IMPRECISE:
            raise KernelFailure(
                f"fn returns {self.function.precision.dtype} values, whose precision is too low "
                "for this rtol. Loosen it."
            )
        return found if found.status is Status.CONVERGED else None

    def draft(self, rtol: float, atol: float, cap: float, retry: int = 0) -> Sweep:
        """One quick sweep, whose error is not known. Each `retry` takes more samples."""
        # A result that is negligible at most points has features that few columns would miss.
        sparse = np.mean(abs(self._known.values) > _SPARSE * self._sampler.scale) < 0.5
        limits = self._limits(cap)._replace(care=_DRAFT_CARE * 2 ** (retry + sparse))
        tolerance, rng = self._tolerance(rtol, atol), np.random.default_rng(retry)
        return draft(self._sampler, self._known, tolerance, limits, rng)

    def _tolerance(self, rtol: float, atol: float) -> Tolerance:
        return Tolerance(max(rtol, self._floor), atol)

    @property
    def _floor(self) -> float:
        """The rounding error of a sample, relative to the largest."""
        precision = np.finfo(dtype_of(self.trains[0][0]))
        return _NOISE_IN_EPS[precision.dtype] * float(precision.eps)

    @property
    def _like(self) -> Array:
        """An array of the result's backend, device and type."""
        return cast(abs(detached(self.trains[0][0][:1, :1, :1])), self.dtype)

    @cached_property
    def _source(self) -> OfTrains:
        return OfTrains(self._sampler.chain, self.trains, self._sampler.of_blocks)

    @cached_property
    def _rough_sizes(self) -> Sizes:
        return rough_sizes(self._source)

    @property
    def _is_concentrated(self) -> bool:
        """Whether one threshold for all points would ask far too much of the largest values."""
        return bool(self._rough_sizes[LARGEST] > _CONCENTRATED * self._rough_sizes[RMS])

    def cores_of(self, sweep: Sweep) -> list[Array] | None:
        """A sweep's train, left-orthogonal and like the operands' cores; None if it is zero."""
        if not sweep.cores or not sweep.params:
            return None
        return left_orthogonal(like_operands(sweep.cores, self._like))

    @cached_property
    def _rough_norm(self) -> float:
        rough = self.draft(_ROUGH_RTOL, 0.0, self._bond_limit)
        if rough.cores and rough.params:
            return float(gram_norm(rough.cores))
        typical = float(np.median(abs(self._known.values))) * root(self._sampler.chain.size)
        return max(self._sampler.scale, typical)

    @property
    def _bond_limit(self) -> int:
        return _BOND_GROWTH * max(_SMALL_BOND, *map(max_bond, self.trains))

    @cached_property
    def _sampler(self) -> TrainSampler:
        return TrainSampler(self.function, self.grid, self.projector, self.trains)

    @cached_property
    def _known(self) -> Samples:
        """Samples at the operands' pivots and along their structure, and the largest values."""
        sampler, rng = self._sampler, np.random.default_rng(0)
        chain = sampler.chain
        # A product is large only where each factor is, so one factor's pivots reach all of it.
        leading = [min(sampler.trains, key=num_params)] if self.is_product else sampler.trains
        points = [chain.codes(skeleton(cores)) for cores in leading]
        points += [fresh_points(chain, cores, _SEED_POINTS, rng) for cores in sampler.trains]
        # The function may have features of its own, so the region gets its share of a survey.
        count = int(share(self.grid, self.projector) * _SURVEY_POINTS_PER_EFFORT * self._effort)
        samples = sampler.points(np.hstack([*points, uniform(chain, count, rng)]))
        moduli = Errors(samples, abs(samples.values))
        summits = climb(sampler, zeros(chain.dims), moduli, math.inf)
        return joined([summits.samples, samples])

    @property
    def _effort(self) -> int:
        """The most rounds of a search. Single points of a large train are costly."""
        affordable = _EFFORT_TIMES_PARAMS // sum(map(num_params, self.trains))
        return min(max(affordable, _MIN_EFFORT), MAX_EFFORT)

    def _limits(self, cap: float) -> Limits:
        return Limits(int(min(cap, _MAX_BLOCK_ENTRIES)), _MAX_BLOCK_ENTRIES, effort=self._effort)

    @cached_property
    def _every(self) -> NDArray[Any]:
        return self._sampler.every()

    def _dense(self) -> Values:
        """Every value. The sampler goes first on any backend, to name the point of a NaN."""
        if known_values(self.trains[0][0]) is not None:
            values = self._every
        if not isinstance(self.trains[0][0], np.ndarray):
            values = self.fn(*map(to_dense, self.trains))
            self.function.is_complex |= dtype_of(values).kind == "c"
        return Values(self.grid, self.projector, cast(values, self.dtype))


def for_pivots(fn: Callable[..., Any], like: Array) -> Function:
    """`fn` as the pivot search calls it: on numpy samples, which it gets as arrays like `like`."""
    if isinstance(like, np.ndarray):
        return Function(fn)
    return Function(lambda *values: to_numpy(fn(*(constant(v, like) for v in values))))


def result_type(operands: np.dtype[Any], function: Function) -> np.dtype[Any]:
    """The operands' precision, and complex if the function has returned complex values."""
    real = np.finfo(operands).dtype
    return np.result_type(real, 1j) if function.is_complex else real
