"""The kernels of a contraction: algorithms that compute the product on one output region.

For factors of bond chi, they are:

- `exact` multiplies the cores out, which suits a factor of tiny bond, or two of small bond.
- `dense` multiplies the arrays of all values, which suits a small region.
- `sketch` and `final_sketch` round all pairs at once by random projections. They take any product
  under the Frobenius contract, at a cost of chi^3 times the result's bond.
- `ladder` takes a matrix product of smooth functions, at a cost of chi^3.
- `cross` is tensor cross interpolation of an element-wise product, at a cost of chi^3.
- `pivoted` takes any product under the pointwise contract. It chooses by pivoting the columns that
  a sketch would mix.
- `by_quimb` runs one of quimb's methods, such as the paper's zip-up and variational fit.

A kernel returns a train with a bound on its error, or None if the region has to be split because a
bond passes the cap or memory is short. It raises `RouteDeclined` to leave the region to another
kernel. One that cannot bound its error measures it with the probe, and tries again more tightly.

The kernels work on a `RegionProduct`, which never forms the exact product unless it is small. Its
`RandomProbe` stands in for it, and gives its norm and the error of any train.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.norms import Allowance, Norms, RegionWeight
from ..._budget.problem import DenseProblem, KernelFailure
from ..._budget.truncation import (
    CANCELLATION,
    Approximation,
    Request,
    SVDTruncation,
    as_approximation,
    declare_hidden_noise,
    distance,
    rounding_floor,
)
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.projector import Projector
from ..._interpolative.products import ContractionOracle, HadamardOracle
from ..._interpolative.sampled import LEAST_SAMPLED_RTOL, Check, fit_sampled, typical_errors
from ..._interpolative.sweep import TruncationSweep
from ..._linalg.backend import Array, cast, eps_of, frobenius_norm
from ..._linalg.norms import LARGEST, MEAN_SLACK, RMS, NormArray
from ..._patches.patch import Patch, widen
from ..._quimb.compress import can_compress, compress_pair
from ..._sampling.function import UserFunction
from ..._sampling.oracle import FeatureOracle, like_operands
from ..._tt.cores import Cores, add, max_bond, perturbed
from ..._tt.ladder import LadderThreshold, build_ladder, zip_ladder
from ..._tt.product import ImplicitProduct, as_product, factor_bonds, map_cores, multiply_out
from ..._tt.rounding import NOISE_IN_EPS, RoundingBudget, left_orthogonal, truncate_orthogonal
from ..._tt.sketch import RandomProbe, planned_columns, randomized_rounding
from ..._util.memory import MAX_DENSE_ENTRIES, memory_shortage
from ..._util.routes import RouteDeclined
from ..._util.threads import cached_property
from ..elementwise.tci import UniformTCI, orthogonal_cores
from .plan import ContractionPlan, PatchPair

_SAFETY = 2.5  # Sketches and probes only estimate an error, which is then multiplied by this.
# The first guess of the result's ranks, as a multiple of the larger factor's.
_GROWTH = 1.5
_GROWTH_IF_SUMMED = 1.15
_GROWTH_IF_SMALL = 3  # Small bonds grow more, and spare columns cost less than a second sweep.
_SMALL_BOND = 40

_MAX_ENTRIES = 2**28  # A kernel that would hold more has its region split.
_MAX_SWEEPS = 3  # The ladder and the cross interpolation decline after this many failed checks.
_OVERDRAFT = 1.7  # They may pass the allowance, as a sweep costs more than a tighter truncation.

_FINAL_SKETCH_SHARE = 0.8  # Of the region's whole allowance. An SVD spends the rest.
_FINAL_SKETCH_SAFETY = 1.2  # In place of `_SAFETY`, since many columns give a close estimate.
_PROBE_SCATTER = 1.3  # The probe has fewer, and overrules them only by more than this factor.

_LADDER_THRESHOLD = 0.15  # Of the allowance, for each truncation of the first sweep.
_ZIP_SHARE = 0.4  # Of the allowance, for turning the ladder into one train.

_WORST_TO_TYPICAL = 14  # The ratio of a cross interpolation's threshold to its typical error.

_RESOLUTION = 1e-3  # Features of an operand below this share of the tolerance cannot matter.
_COVERAGE = 0.1  # The same for the features of the result.
_PIVOTED_SAFETY = 1.4  # In place of `_SAFETY`, since the probe is only a second opinion there.
_SPREAD_OUT = 100  # Random points check a product whose peak is within this factor of its RMS.

_MAX_QUIMB_TRIES = 8  # Each doubles the bond, or makes the cutoff at least ten times smaller.
_SVD_TO_POINTWISE = 0.05  # An SVD's relative error is some ten times larger at its worst point.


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

    @property
    def is_thin(self) -> bool:
        """Whether the `exact_bonds` stay near those of the larger factor."""
        return bool(self.exact_bonds().max() <= 2 * self.bonds.max() + 24)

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
        return _SAFETY * (self.probe.distance(as_product(cores)) if cores else self.probe.norm)

    @property
    def error_floor(self) -> float:
        """The `error_of` a train that is exact but for rounding."""
        return _SAFETY * len(self.dims) * self.noise(self.probe.norm)

    def noise(self, norm: float) -> float:
        """The Frobenius norm of the rounding errors at one bond, if the result has this `norm`."""
        size = self.incoherent_norm
        if size > CANCELLATION * norm:  # The factors may just avoid each other, and nothing cancel.
            size = min(size, self._sensitivity)
        return NOISE_IN_EPS * eps_of(self.like) * max(size, norm)

    def hidden_noise(self, norm: float | None = None) -> float:
        """The `noise`, unless a truncation can see it in the cores for itself.

        The probe gives the result's `norm` if that is not known.
        """
        if self.pointwise and not self.plan.summed:
            return 0.0
        norm = self.probe.norm if norm is None else norm
        # Pivoting has to be told only of a cancellation. The factor 2 allows for the probe's error.
        is_seen = self.pointwise and 2 * self.incoherent_norm < CANCELLATION * norm
        return 0.0 if is_seen else self.noise(norm)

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


def exact(product: RegionProduct, request: Request) -> Approximation:
    """The product multiplied out, which as a rule leaves the whole allowance to the truncation.

    Its rounding errors follow the product of the terms of both factors, even where each factor's
    own terms cancel. `pivoted` sums those first. So a pointwise product that is not thin is
    truncated here, and is left to that kernel if rounding keeps it from its allowance.
    """
    cores = request.truncation.gauged(product.multiplied_out())
    if not product.pointwise or product.is_thin:
        return Approximation(cores)
    patch, allowed = Patch(product.projector, cores), request.whole or request.allowed
    result = request.truncation.truncate(
        product.plan.result, patch, allowed, product.hidden_noise()
    )
    if result.error.maximum(result.floor).exceeds(allowed(result.size)):
        raise RouteDeclined("its rounding errors pass the allowance")
    return result._replace(is_final=bool(request.whole))


def dense(product: RegionProduct, request: Request) -> Approximation | None:
    """The decomposition of all values of the product, which matrix products compute."""
    if not fits_dense(product):
        raise ValueError("the patches are too large for method='dense': use 'auto'")
    values = product.plan.dense_product(product.pairs, product.projector)
    problem = DenseProblem(product.plan.result, product.projector, values, product.hidden_noise())
    return problem.approximate(request)


def fits_dense(product: RegionProduct) -> bool:
    """Whether there is room for the arrays of the `dense` kernel."""
    return product.dense_entries <= MAX_DENSE_ENTRIES and _fits(2 * product.dense_entries)


def _fits(entries: float) -> bool:
    """Whether a kernel may hold this number of complex doubles."""
    return entries <= _MAX_ENTRIES and not memory_shortage(16 * entries)


def sketch(product: RegionProduct, request: Request) -> Approximation | None:
    """Randomised rounding of the sum of all pairs, within the kernel's part of the allowance."""

    def budget_for(norm: float) -> RoundingBudget:
        return RoundingBudget(request.allowed_norm(norm) / _SAFETY, product.noise(norm))

    rounded = randomized_rounding(
        product.terms, product.dims, product.columns, budget_for, request.cap, _fits
    )
    if rounded is None:
        return None
    return Approximation(rounded.cores, Norms(l2=_SAFETY * rounded.error))


def final_sketch(
    product: RegionProduct, request: Request, whole: Allowance
) -> Approximation | None:
    """A `sketch` of many columns that spends most of the region's `whole` allowance.

    Its estimate of the error is close, and what an SVD then discards is orthogonal to that error.
    So it can stop at far lower ranks, and may choose its bases in single precision.
    """

    def budget_for(norm: float) -> RoundingBudget:
        allowed = _FINAL_SKETCH_SHARE * whole(Norms(l2=norm)).l2
        return RoundingBudget(allowed / _FINAL_SKETCH_SAFETY, product.noise(norm))

    arguments = product.terms, product.dims, product.columns, budget_for, request.cap, _fits
    try:
        with np.errstate(over="raise", invalid="raise"):
            twins = _in_single_precision(product, budget_for(product.probe.norm).allowed)
            rounded = randomized_rounding(*arguments, twins)
    except FloatingPointError:  # Single precision has too little range, or too few digits.
        rounded = randomized_rounding(*arguments)
    if rounded is None:
        return None
    assert rounded.cores is not None  # A sketch keeps at least one vector at each bond.
    norm = frobenius_norm(rounded.cores[-1])
    probed = product.error_of(rounded.cores) / _SAFETY / _PROBE_SCATTER
    budget = RoundingBudget(whole(Norms(l2=norm)).l2, product.noise(norm))
    budget.charge(max(_FINAL_SKETCH_SAFETY * rounded.error, probed))
    if budget.spent > max(budget.allowed, product.error_floor):
        raise RouteDeclined("the probe finds more error than the whole allowance")
    cores, discarded = truncate_orthogonal(rounded.cores, budget.part(1.0), budget.noise)
    budget.charge(discarded)
    floor = rounding_floor(budget.noise, len(product.dims))
    return Approximation(cores, Norms(l2=budget.spent), Norms(l2=norm), floor, is_final=True)


def _in_single_precision(product: RegionProduct, allowed: float) -> list[ImplicitProduct] | None:
    """The terms in single precision, or None if that moves their sum by more than `allowed`.

    Their sketches take half the time, and only choose the bases. All values stay in double.
    """
    like, eps = product.like, float(np.finfo(np.float32).eps)
    is_numpy_double = isinstance(like, np.ndarray) and eps_of(like) < eps
    if not is_numpy_double or allowed <= eps * product.probe.norm:
        return None
    lowered = partial(cast, dtype=np.complex64 if like.dtype.kind == "c" else np.float32)
    twins = [map_cores(term, lowered)._replace(unit=lowered(like)) for term in product.terms]
    return twins if product.probe.distance(*twins) <= allowed else None


def ladder(product: RegionProduct, request: Request, max_work: float) -> Approximation | None:
    """A matrix product through small bases for the rows, the columns and the summed variables.

    The size of the bases is not known beforehand, so it declines once they look set to take more
    than `max_work` multiplications.
    """
    norm, eps = product.probe.norm, eps_of(product.like)
    allowed = request.allowed_norm(norm)
    rtol = _LADDER_THRESHOLD * allowed / (norm or 1.0)
    for _ in range(_MAX_SWEEPS):
        built = build_ladder(product.terms, LadderThreshold(rtol, norm, eps), max_work)
        if built is None:
            raise RouteDeclined("its bases grow until another kernel is cheaper")
        error = _SAFETY * product.probe.distance(built)
        if error <= max((_OVERDRAFT - _ZIP_SHARE) * allowed, product.error_floor):
            budget = RoundingBudget(_ZIP_SHARE * allowed, eps * norm)
            if (zipped := zip_ladder(built, budget, request.cap)) is None:
                return None
            return Approximation(zipped.cores, Norms(l2=error + zipped.error))
        if rtol <= eps:
            break
        rtol *= allowed / error / 2
    raise RouteDeclined("the probe keeps finding too much error")


def cross(product: RegionProduct, request: Request) -> Approximation | None:
    """Cross interpolation of an element-wise product, in single sweeps that the probe checks."""
    grid, region = product.plan.result, product.projector
    tci = UniformTCI(UserFunction(operator.mul), grid, region, product.trains, is_product=True)
    allowed = request.allowed_norm(product.probe.norm)
    atol = _WORST_TO_TYPICAL * allowed / sqrt_count(math.prod(product.dims))
    cap = min(request.cap, 3 * max(product.columns))
    for failures in range(_MAX_SWEEPS):
        sweep = tci.draft(0.0, atol, cap, failures)
        if sweep.cores is None:
            if cap == request.cap:
                return None
            raise RouteDeclined("its bonds grow far beyond their estimate")
        cores = orthogonal_cores(sweep, product.like)
        error = product.error_of(cores)
        if error <= max(_OVERDRAFT * allowed, product.error_floor):
            return Approximation(cores, Norms(l2=error))
        atol *= max(allowed / error / 2, 0.25)
    raise RouteDeclined("the probe keeps finding too much error")


def pivoted(product: RegionProduct, request: Request) -> Approximation | None:
    """Pointwise truncation of the product, on columns that span its factors and its features."""
    oracle = product.oracle()
    weight = RegionWeight(product.plan.result, product.projector)
    asked = weight.on_region(request.whole or request.allowed)

    def allowed(sizes: NormArray) -> NormArray:
        return np.maximum(asked(sizes), LEAST_SAMPLED_RTOL * sizes * (1, MEAN_SLACK, 1))

    root_of_points = sqrt_count(math.prod(product.dims))
    # Relative to the factors, since those that avoid each other, or cancel, need more digits.
    scale = product.incoherent_norm / root_of_points or 1.0
    typical = min(product.probe.norm / root_of_points, scale) if product.plan.summed else scale
    rtol = min(allowed(np.full(3, typical))[RMS] / scale, 1.0)
    oracle.coverage = _COVERAGE * rtol
    if product.plan.summed:
        noise, eps = product.hidden_noise(), eps_of(product.like)
        declare_hidden_noise(oracle, noise, product.probe.norm, eps)
        oracle.resolution = max(oracle.resolution, _RESOLUTION * rtol)

    def check(sweep: TruncationSweep) -> Check:
        if not product.plan.summed and sweep.sizes[LARGEST] < _SPREAD_OUT * sweep.sizes[RMS]:
            return Check(typical_errors(oracle, sweep, np.random.default_rng(0)))
        cores = like_operands(sweep.cores, product.like) if sweep.cores else None
        error = max(product.error_of(cores) - product.error_floor, 0)
        return Check(np.array([0, 0, _PIVOTED_SAFETY / _SAFETY * error / root_of_points]))

    def environments_fit(columns: Sequence[int]) -> bool:
        bonds = product.bonds
        widths = product.exact_bonds() if product.plan.summed else bonds.sum(axis=(0, 2))
        entries = np.maximum(columns, bonds.sum(axis=(0, 2))) * (widths + columns)
        return _fits(2 * entries.sum() + 3 * (entries * product.dims).max())

    fit = fit_sampled(oracle, product.columns, allowed, request.cap, check, environments_fit)
    if fit is None:
        return None
    return as_approximation(fit, weight, product.like, is_final=bool(request.whole))


def by_quimb(product: RegionProduct, request: Request, method: str) -> Approximation | None:
    """The sum of the pairs, each compressed by this `method` of quimb's."""
    if not can_compress(product.dims):
        raise RouteDeclined("quimb needs a bond, and an index on each site")
    if product.pointwise:
        return _by_quimb_pointwise(product, request, method)
    norm = product.probe.norm
    allowed = request.allowed_norm(norm)
    cutoff = allowed / (norm or 1.0) / _SAFETY / math.sqrt(len(product.dims))
    bond, error = max(product.columns), math.inf
    for _ in range(_MAX_QUIMB_TRIES):
        bond = int(min(bond, request.cap))
        trains = [compress_pair(term, method, bond, cutoff) for term in product.terms]
        cores = left_orthogonal(add(trains))
        error = product.error_of(cores)
        if error <= max(allowed, product.error_floor):
            return Approximation(cores, Norms(l2=error))
        if max(map(max_bond, trains)) < bond:
            cutoff *= min(allowed / error, 0.1)
        elif bond < request.cap - 1:
            bond *= 2
        else:
            return None
    raise KernelFailure(
        f"method={method!r} leaves a relative error of {error / norm:.1e}. "
        "Loosen rtol, or use method='auto'."
    )


def _by_quimb_pointwise(
    product: RegionProduct, request: Request, method: str
) -> Approximation | None:
    """quimb's result if it is close to a `pivoted` one at every point, and otherwise that one."""
    truncation, allowed, cap, _ = request
    by_pivots = pivoted(product, Request(truncation, lambda size: 0.25 * allowed(size), cap))
    if by_pivots is None or not by_pivots.cores:
        return by_pivots
    grid, reference = product.plan.result, Patch(product.projector, by_pivots.cores)
    size = truncation.size_of(grid, reference)
    rtol = _SVD_TO_POINTWISE * allowed(size).smallest_ratio(size)
    in_norm = Request(SVDTruncation(), lambda norms: rtol * norms, cap)
    candidate = by_quimb(replace(product, pointwise=False), in_norm, method)
    if candidate is None or not candidate.cores:
        return by_pivots
    error = by_pivots.error + distance(truncation, grid, reference, candidate.cores)
    if error <= allowed(size):
        return by_pivots._replace(cores=candidate.cores, error=error)
    return by_pivots
