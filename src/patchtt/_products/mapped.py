"""Element-wise functions of trains by cross interpolation, at a cost of chi^3.

A block of samples of an operand is the product of its partial products at the rows and at the
columns, as in alternating cross interpolation (arXiv:2604.00037). So the sampler that serves a
user's function serves here too, started from points that follow the operands' own structure.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import autoray as ar
import numpy as np
from numpy.typing import NDArray

from .._budget.svd import BySvd
from .._budget.truncation import Fine, Request
from .._budget.work import KernelFailure, Values, Work
from .._cross.cross import Status, Tolerance, cross, draft
from .._cross.function import Function, Usage
from .._cross.sampler import BATCH, Sampler, Samples, joined
from .._cross.search import Errors, climb, fresh_points
from .._cross.skeleton import skeleton
from .._cross.spread import uniform
from .._cross.sweep import MAX_EFFORT, Limits, Sweep
from .._grid.chain import Chain, chain_of, root
from .._grid.codes import Codes, all_pairs
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, share
from .._patches.patch import Patch, restrict
from .._train.backend import Array, cast, constant, dtype_of, qr, to_numpy
from .._train.cores import Cores, max_bond, mirrored, num_params, to_dense, zeros
from .._train.evaluate import evaluate_block
from .._train.rounding import gram_norm, left_orthogonal

_DENSE_SIZE = 2**14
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


class _TrainSampler(Sampler):
    """Samples a function of trains, from double-precision numpy copies of them."""

    def __init__(self, work: "Mapped") -> None:
        super().__init__(work.function, work.grid, work.projector)
        self.trains = [
            [cast(to_numpy(core), np.result_type(dtype_of(core), float)) for core in cores]
            for cores in work.trains
        ]
        self._turned = [mirrored(cores) for cores in self.trains]

    def _values(self, rows: Codes, columns: Codes) -> NDArray[Any]:
        blocks = _blocks(self.chain, self.trains, self._turned, rows, columns)
        flat = [block.reshape(-1) for block in blocks]
        result = flat[0]  # Each batch of the function's values replaces its arguments.
        for start in range(0, len(result), BATCH):
            part = slice(start, start + BATCH)
            values = self.function(partial(_copies, flat, part))
            result = result.astype(np.result_type(result, values), copy=False)
            result[part] = values
        return (result if self.function.is_complex else result.real).reshape(blocks[0].shape)


def _copies(arrays: Sequence[NDArray[Any]], part: slice) -> list[NDArray[Any]]:
    return [array[part].copy() for array in arrays]


def _blocks(
    chain: Chain, trains: Sequence[Cores], turned: Sequence[Cores], rows: Codes, columns: Codes
) -> list[Array]:
    sides = chain.indices(rows), chain.indices(columns)
    return [evaluate_block(*both, *sides) for both in zip(trains, turned, strict=True)]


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

    def estimate_norm(self) -> float:
        if self._sampler.chain.size <= _DENSE_SIZE:
            return self._dense().estimate_norm()
        return self._rough_norm

    @property
    def dtype(self) -> np.dtype[Any]:
        return result_type(dtype_of(self.trains[0][0]), self.function)

    @property
    def largest(self) -> float:
        """The largest modulus that a first look finds."""
        return float(abs(self._known.values).max())

    def usage(self) -> Usage:
        return self.function.usage

    def noise(self, norm: float) -> float:
        return 0.0

    def restricted(self, projector: Projector) -> Self:
        patches = (Patch(self.projector, cores) for cores in self.trains)
        trains = [restrict(self.grid, patch, projector).cores for patch in patches]
        return replace(self, projector=projector, trains=trains, function=self.function.fork())

    def approximate(self, request: Request) -> Fine | None:
        chain, (_, allowed, cap) = chain_of(self.grid, self.projector), request
        if chain.size <= _DENSE_SIZE:
            return self._dense().approximate(request)
        # An error this large at every point would just use up the allowance.
        norm, points = self._rough_norm, root(chain.size)
        result = self.interpolate(2 * allowed(norm) / points, min(cap, self._bond_limit))
        if result is None:
            return None
        # If rounding kept the error above that, it sits where the function does.
        error = result.error * points
        if error > allowed(norm):
            error = max(allowed(norm), result.error * norm / (self._sampler.scale or 1.0))
        return Fine(result.cores, error)

    def interpolate(self, atol: float, cap: float) -> Fine | None:
        """A left-orthogonal train within `atol` at each point, and the largest error found."""
        rng = np.random.default_rng(1)
        found = cross(
            self._sampler, self._known, self._tolerance(0.0, atol), self._limits(cap), 0, rng
        )
        if found.status is Status.IMPRECISE:
            raise KernelFailure(
                f"fn returns {self.function.precision.dtype} values, whose precision is too low "
                "for this rtol. Loosen it."
            )
        if found.status is not Status.CONVERGED:
            return None
        if found.cores is None or found.sweep.columns:
            return Fine(self.cores_of(found.sweep), found.error)
        # It was sampled in full.
        return self._dense().approximate(Request(BySvd(), lambda _: atol / 2, cap))

    def draft(self, rtol: float, atol: float, cap: float, retry: int = 0) -> Sweep:
        """One quick sweep, whose error is not known. Each `retry` takes more samples."""
        # A result that is negligible at most points has features that few columns would miss.
        sparse = np.mean(abs(self._known.values) > _SPARSE * self._sampler.scale) < 0.5
        limits = self._limits(cap)._replace(care=_DRAFT_CARE * 2 ** (retry + sparse))
        tolerance, rng = self._tolerance(rtol, atol), np.random.default_rng(retry)
        return draft(self._sampler, self._known, tolerance, limits, rng)

    def _tolerance(self, rtol: float, atol: float) -> Tolerance:
        precision = np.finfo(dtype_of(self.trains[0][0]))
        return Tolerance(max(rtol, _NOISE_IN_EPS[precision.dtype] * float(precision.eps)), atol)

    def cores_of(self, sweep: Sweep) -> list[Array] | None:
        """A sweep's train, left-orthogonal and like the operands' cores; None if it is zero."""
        if not sweep.cores or not sweep.params:
            return None
        if isinstance(self.trains[0][0], np.ndarray):
            return left_orthogonal([cast(core, self.dtype) for core in sweep.cores])
        return left_orthogonal(self._on_backend(sweep))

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
    def _sampler(self) -> _TrainSampler:
        return _TrainSampler(self)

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

    def _dense(self) -> Values:
        """Every value. The sampler goes first on any backend, to name the point of a NaN."""
        values = self._sampler.every()
        if not isinstance(self.trains[0][0], np.ndarray):
            values = self.fn(*map(to_dense, self.trains))
        return Values(self.grid, self.projector, cast(values, self.dtype))

    def _on_backend(self, sweep: Sweep) -> list[Array]:
        """The train through the pivots of a sweep, computed on the operands' backend."""
        chain = chain_of(self.grid, self.projector)
        turned = [mirrored(cores) for cores in self.trains]

        def block(rows: Codes, columns: Codes) -> Array:
            blocks = _blocks(chain, self.trains, turned, rows, columns)
            values = self.fn(*(block.reshape(-1) for block in blocks))
            return cast(values, self.dtype).reshape(blocks[0].shape)

        cores, kept = [], chain.coding.origin({})
        for site, pivots in sweep.pivots.items():
            columns = sweep.columns[site]
            q, r = qr(block(pivots, columns).T)
            values = block(all_pairs(kept, chain.tables[site]), columns)
            weights = ar.do("linalg.solve", r, q.conj().T @ values.T).T
            cores.append(weights.reshape(kept.shape[1], chain.dims[site], -1))
            kept = pivots
        rightwards = 0 in sweep.pivots or not sweep.pivots
        cores.append(block(kept, chain.tables[-1 if rightwards else 0])[:, :, None])
        return cores if rightwards else mirrored(cores)


def for_pivots(fn: Callable[..., Any], like: Array) -> Function:
    """`fn` as the pivot search calls it: on numpy samples, which it gets as arrays like `like`."""
    if isinstance(like, np.ndarray):
        return Function(fn)
    return Function(lambda *values: to_numpy(fn(*(constant(v, like) for v in values))))


def result_type(operands: np.dtype[Any], function: Function) -> np.dtype[Any]:
    """The operands' precision, and complex if the function has returned complex values."""
    real = np.finfo(operands).dtype
    return np.result_type(real, 1j) if function.is_complex else real
