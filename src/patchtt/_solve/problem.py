"""The linear systems of one region, as a problem for the error budget.

`LinearSystemProblem` chooses the route. "dense" writes the systems out for LAPACK. "elementwise"
interpolates the solutions of tiny systems that are too many for that. "amen" first joins the
region's patches into single trains, which is far faster than iterating over patches, and sweeps
over those. The cost of sweeps is known only as they go, so they count their multiplications and
give way to a direct solver where that proves cheaper. An operator that knows its terms also has the
routes of `differential.py`. A region whose arrays would be too large is split on the variables that
label its systems or right-hand sides.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._budget.approximate import approximate
from .._budget.norms import ZERO, Norms, RegionWeight
from .._budget.problem import KernelFailure, RegionProblem, SumProblem
from .._budget.target import Target
from .._budget.truncation import Approximation, PointwiseTruncation, Request, Truncation
from .._grid.chain import Chain, chain_of, free_digits, sqrt_count
from .._grid.digit_grid import DigitGrid, has_alternating_digits, subgrid
from .._grid.projector import Projector, compatible, without_variables
from .._grid.split_order import SplitOrder
from .._interpolative.sampled import estimate_norms
from .._linalg.extended_precision import Dense
from .._linalg.norms import LARGEST, MEAN, MEAN_SLACK, RMS, NormArray
from .._ops.calculus.operators import square_grid
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, on_diagonal, restrict, widen
from .._refine.loop import NO_LIMITS, SizeLimits
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, max_bond, num_params
from .._tt.matrices import as_matrices
from .._tt.rounding import norm, truncate
from .._util.memory import MAX_DENSE_ENTRIES
from .._util.routes import Route, RouteDeclined, is_forced, take_cheapest_route
from .._util.threads import cached_property
from .amen import LAYER_RATIO, MIN_MULTISCALE_LENGTH, boundary_layer, multiscale_lengths
from .convergence import OVERDRAFT, Failure, SweepProblem, solve_by_amen
from .dense import compressed, solve_dense
from .differential import DifferentialSystem
from .equation import Equation, column
from .interfaces import FROBENIUS, PEAK, NormPair
from .small_systems import MAX_UNKNOWNS, NOISE_FACTOR, small_systems
from .system import TTSystem

_MAX_ENTRIES_PER_TASK = 2**22  # Larger dense arrays are split, if they hold several problems.
_MAX_ENTRIES_IN_ALL = 2**34  # Of all tasks together.
_COMPRESSION_COST = 3000  # Multiplications to compress one entry of a dense solution.
_SITE_COST = 10**8  # Multiplications for all sweeps over one site, at low rank.
_PRODUCTS_PER_SITE = 200  # How often those sweeps apply a site's local matrix.
_GREEN_COST = 8  # That of the Green's operator in several variables, over that of such sweeps.
_SWEEPS_SHARE = 0.5  # Sweeps give way to a direct solver before they pass this share of its cost.
_MAX_COST_GROWTH = 4  # From one sweep to the next, as their bonds grow.
_MAX_BOND_FOR_RETRY = 32  # Sweeps for more digits than LAPACK gave are too slow beyond this bond.
# A labelling digit with more values is split before any sweep, as A's core would have their square.
_MAX_LABEL_RADIX = 16

_RHS_RTOL = 1e-2  # The first bases need only the outline of the right-hand side.
_UNLIMITED = sys.float_info.max  # The cost of the last resort, which are sweeps without a budget.


class Accuracy(NamedTuple):
    """What one call asks of all its regions, and how exact its matrix is."""

    rtol: float
    #: The rounding unit of the matrix's cores.
    eps: float
    #: The relative error that passes as rounding, whatever the rtol.
    rounding: float
    limits: SizeLimits


def label_order(equation: Equation) -> SplitOrder:
    """Splits fix labelling digits of large radix, then those of systems and of right-hand sides."""
    grid, steps = equation.grid, []
    for names in (equation.system_labels, equation.rhs_labels):
        steps += [tuple(digit for digit in site if digit[0] in names) for site in grid.sites]
    large = [(digit,) for step in steps for digit in step if grid.radix(digit) > _MAX_LABEL_RADIX]
    return SplitOrder((*large, *steps, *grid.sites))


@dataclass(frozen=True)
class LinearSystemProblem(RegionProblem):
    """A x = b on a region that fixes no solved variable. The patches lie inside that region."""

    equation: Equation
    projector: Projector
    matrix: Sequence[Patch]
    rhs: Sequence[Patch]
    guess: Sequence[Patch]
    accuracy: Accuracy
    #: The same system by its terms, if those are known and the region is the whole grid.
    differential: DifferentialSystem | None = None
    knows_its_size = True

    def estimate(self, truncation: Truncation) -> Norms:
        """Nothing is known before the solve, so each region's error is relative to itself."""
        return ZERO

    def restricted(self, projector: Projector) -> Self:
        def inside(grid: DigitGrid, patches: Sequence[Patch]) -> list[Patch]:
            overlapping = (patch for patch in patches if compatible(patch.projector, projector))
            return [restrict(grid, patch, projector) for patch in overlapping]

        matrix = inside(self.equation.matrix_grid, self.matrix)
        rhs, guess = inside(self.equation.grid, self.rhs), inside(self.equation.grid, self.guess)
        part = replace(self, projector=projector, matrix=matrix, rhs=rhs, guess=guess)
        return replace(part, differential=None) if projector else part

    def cheaper_parts(
        self, projectors: Sequence[Projector], request: Request
    ) -> tuple[list[Self], Norms] | None:
        return (list(map(self.restricted, projectors)), ZERO) if self._splits_arrays() else None

    def largest_core_size(self) -> int:
        return self._dense_entries if self._is_dense_cheaper else 0

    def approximate(self, request: Request) -> Approximation | None:
        if not self.rhs:
            return Approximation(None)
        if not self.matrix:
            return Approximation(None, diagnostic=Failure.SINGULAR.value)
        if self._splits_arrays():
            return None
        limit = self.differential and self.differential.limit_of_sweeps
        inaccurate: list[Approximation] = []
        try:
            x = take_cheapest_route("solve", self._routes(request, inaccurate, not limit))
        except RouteDeclined as refusal:
            if not limit:
                return None
            advice = f"Such an equation can have at most {limit} bits for each variable."
            x = Approximation(None, diagnostic=f"{refusal.last_reason}. {advice}")
            return inaccurate[0] if inaccurate else x
        # If the sweeps have failed too, the better of the two failures is the partial result.
        if not (inaccurate and x and x.diagnostic):
            return x
        is_worse = x.diagnostic == Failure.SINGULAR.value or x.error.exceeds(inaccurate[0].error)
        return inaccurate[0] if is_worse else x

    def _routes(
        self, request: Request, inaccurate: list[Approximation], may_sweep: bool
    ) -> list[Route[Approximation | None]]:
        """The routes that are open, with their costs in multiplications.

        All that work on trains count as costing what sweeps do at a low rank, so they are tried in
        the order in which they are listed. A direct solver that has too few digits adds its result
        to `inaccurate` and declines, since the sweeps' extended precision may do better.
        """
        equation, by_terms, low_rank = self.equation, self.differential, self._sweeps_cost
        systems, unknowns, _ = equation.counts(self.projector)
        routes: list[Route[Approximation | None]] = []

        def offer(name: str, run: Callable[..., Any], cost: float, is_open: bool = True) -> None:
            routes.append(Route(name, partial(run, request), cost if is_open else math.inf))

        def direct(solve: Callable[[Request], Approximation], may_decline: bool = True) -> Any:
            return partial(self._judged, solve, inaccurate if may_decline else None)

        # From a region that is too large for one call of LAPACK, it is a split that takes over.
        fits = self._is_dense_cheaper or self._dense_entries <= MAX_DENSE_ENTRIES / 2
        dense_cost = self._dense_cost if fits else math.inf
        # That of the cheapest route after the sweeps. Their first try may spend a share of it.
        takeover_cost = math.inf if self._is_dense_cheaper else dense_cost
        may_retry = self._matrix_bond <= _MAX_BOND_FOR_RETRY
        offer("dense", direct(self._by_lapack, may_retry), dense_cost)
        are_tiny = systems > 1 and unknowns <= MAX_UNKNOWNS and not self._is_dense_cheaper
        offer("elementwise", self._point_by_point, 0.0, are_tiny)
        if by_terms:
            is_line, is_stiff = len(equation.grid.names) == 1, by_terms.is_stiff
            by_integrals = partial(by_terms.by_integrals, sweeps=self._sweep)
            # Where sweeps can still cope, they are several times faster for a smooth solution.
            green_cost = low_rank * (_GREEN_COST if by_terms.suits_sweeps else 1)
            green_cost = green_cost if is_stiff else math.inf
            offer("green", direct(by_terms.by_green), green_cost)
            offer("integral", direct(by_integrals), green_cost, is_line)
            by_gcr = partial(self._by_preconditioning, by_terms, inaccurate)
            offer("preconditioned", direct(by_gcr), green_cost, not is_line)
            offer("sparse", direct(by_terms.by_sparse_lu), max(by_terms.sparse_cost, low_rank))
            takeover_cost = min(takeover_cost, by_terms.sparse_cost, green_cost)
            alternates = has_alternating_digits(equation.grid, MIN_MULTISCALE_LENGTH)
            may_move = may_sweep and alternates and not equation.rhs_labels
            moved = partial(self._in_serial_layout, by_terms, _SWEEPS_SHARE * green_cost)
            offer("serial", moved, low_rank, may_move)
        budget = math.inf if is_forced("solve", "amen") else _SWEEPS_SHARE * takeover_cost
        offer("amen", partial(self._by_amen, budget), low_rank, may_sweep and budget < math.inf)
        offer("amen", partial(self._by_amen, math.inf), _UNLIMITED, may_sweep)
        return routes

    def _judged(
        self,
        solve: Callable[[Request], Approximation],
        inaccurate: list[Approximation] | None,
        request: Request,
    ) -> Approximation:
        """The result of a direct solver with its failure. See `_routes` for `inaccurate`."""
        x = solve(request)
        failure = self._failure(request, x.error, x.size, x.inverse_norm, Failure.ILL_CONDITIONED)
        if failure and x.inverse_norm < math.inf and inaccurate is not None:
            inaccurate.append(x._replace(diagnostic=Failure.ILL_CONDITIONED.value))
            raise RouteDeclined("doubles have too few digits")
        return x._replace(diagnostic=failure and (x.diagnostic or failure.value))

    @cached_property
    def _matrix_bond(self) -> float:
        """Roughly that of the matrix as one train."""
        return math.hypot(*(max_bond(patch.cores) for patch in self.matrix))

    @cached_property
    def _dense_entries(self) -> int:
        systems, unknowns, columns = self.equation.counts(self.projector)
        return systems * unknowns * (unknowns + columns)

    @cached_property
    def _dense_cost(self) -> float:
        """In multiplications."""
        systems, unknowns, columns = self.equation.counts(self.projector)
        per_entry = unknowns / 3 + columns + self._matrix_bond + 100
        return systems * unknowns * (unknowns * per_entry + _COMPRESSION_COST * columns)

    @cached_property
    def _is_dense_cheaper(self) -> bool:
        """Whether LAPACK is cheaper even than sweeps that keep a low rank."""
        unknowns = self.equation.counts(self.projector)[1]
        if 2 * unknowns**2 > MAX_DENSE_ENTRIES or self._dense_entries > _MAX_ENTRIES_IN_ALL:
            return False
        return self._dense_cost <= self._sweeps_cost

    @cached_property
    def _sweeps_cost(self) -> float:
        """In multiplications, if x has a low rank."""
        bond, dims = self._matrix_bond, self.equation.grid.site_dims
        rank = bond + math.hypot(*(max_bond(patch.cores) for patch in self.rhs))
        local_product = rank**2 * max(dims) * bond * (2 * rank + max(dims) * bond)
        per_site = _SITE_COST + _PRODUCTS_PER_SITE * local_product
        return len(dims) * per_site

    def _splits_arrays(self) -> bool:
        """Whether the dense route is cheaper, but its arrays are too large for one task."""
        systems, unknowns, columns = self.equation.counts(self.projector)
        is_large = self._dense_entries > _MAX_ENTRIES_PER_TASK
        return is_large and (systems > 1 or columns > unknowns) and self._is_dense_cheaper

    def _by_lapack(self, request: Request) -> Approximation:
        grid, region, accuracy = self.equation.grid, self.projector, self.accuracy
        x, errors, inverse_norm, worst = solve_dense(
            self.equation, region, self.matrix, self.rhs, accuracy.eps, accuracy.rtol
        )
        train = compressed(grid, region, x, errors, inverse_norm, request)
        if inverse_norm == math.inf and self.equation.system_labels:
            diagnostic = _singular(f"the matrix is nearest to singular at {worst}")
            return train._replace(diagnostic=diagnostic)
        return train

    @staticmethod
    def _by_preconditioning(
        system: DifferentialSystem, inaccurate: Sequence[Approximation], request: Request
    ) -> Approximation:
        if inaccurate:  # Its preconditioner has the same rounding errors as the route "green".
            raise RouteDeclined("doubles have too few digits")
        return system.by_preconditioning(request)

    def _point_by_point(self, request: Request) -> Approximation | None:
        """The route for many tiny systems. It declines if doubles have too few digits."""
        eps, rtol = self.accuracy.eps, self.accuracy.rtol
        problem, found = small_systems(self.equation, self.projector, self.matrix, self.rhs, eps)
        if found.singular:
            return Approximation(None, diagnostic=_singular(found.singular))
        condition = float(found.conditions.max())
        if NOISE_FACTOR * eps * condition > rtol:
            raise RouteDeclined("doubles have too few digits")
        # No split of the labels lowers the bond that the entries of one solution need.
        cap = max(request.cap, 2 * problem.function.signature.num_outputs)
        try:
            x = problem.approximate(request._replace(cap=cap))
        except np.linalg.LinAlgError as error:
            return Approximation(None, diagnostic=_singular(str(error)))
        return x and x._replace(inverse_norm=found.inverse_norm)

    def _by_amen(self, budget: float, request: Request) -> Approximation:
        """The route by sweeps.

        With a finite `budget` of multiplications, it declines if it would pass that or fails.
        """
        grid, region = self.equation.grid, self.projector
        labels = (d for d in free_digits(grid, region) if d[0] not in self.equation.solved)
        if any(grid.radix(digit) > _MAX_LABEL_RADIX for digit in labels):
            raise RouteDeclined("a labelling digit has many values")
        matrix = _matrix_train(self.equation, region, self.matrix)
        rhs = _joined(grid, region, self.rhs)
        if rhs is None:
            return Approximation(None)
        if matrix is None:
            return Approximation(None, diagnostic=Failure.SINGULAR.value)
        guess = _joined(grid, region, self.guess)
        system = TTSystem(matrix, rhs)
        return self._sweep(grid, system, guess, request._replace(cap=math.inf), budget)

    def _in_serial_layout(
        self, system: DifferentialSystem, budget: float, request: Request
    ) -> Approximation:
        """The route by sweeps in another layout. It leaves every failure to those in this one."""
        x = system.by_serial_sweeps(request, partial(self._sweep, budget=budget))
        if self._failure(request, x.error, x.size, x.inverse_norm, Failure.STALLED):
            raise RouteDeclined("its steps together have too much error")
        return x

    def _sweep(
        self,
        grid: DigitGrid,
        system: TTSystem,
        guess: Cores | None,
        request: Request,
        budget: float = math.inf,
    ) -> Approximation:
        """AMEn sweeps in the layout of a `grid`. They decline once a bond passes the cap."""
        region = self.projector
        chain, weight = chain_of(grid, region), RegionWeight(grid, region)
        root_count, truncation = sqrt_count(chain.size), request.truncation

        def allowed_error(cores: Cores, size: NormPair) -> NormPair:
            if not truncation.pointwise:
                return np.array([request.allowed_norm(float(size[FROBENIUS])), math.inf])
            allowed = weight.on_region(request.allowed)(_pointwise_norms(cores, size, root_count))
            return np.array([min(allowed[MEAN], allowed[RMS]) * root_count, allowed[LARGEST]])

        costs: list[float] = []

        def check_iterate(cores: Cores, cost: float) -> None:
            growth = min(cost / costs[-1], _MAX_COST_GROWTH) if costs and costs[-1] else 1.0
            costs.append(cost)
            if sum(costs) + growth * cost > budget:
                raise RouteDeclined("the sweeps would cost more than a direct solver")
            if max_bond(cores) > request.cap:
                raise RouteDeclined(f"a bond of x passes {request.cap}")
            if num_params(cores) > (limit := self.accuracy.limits.max_params):
                raise KernelFailure(
                    f"x needs more than max_params={limit:,} entries. Loosen rtol, try another "
                    "layout, or raise that limit."
                )

        long_variables = multiscale_lengths(grid, self.equation.solved)
        x = solve_by_amen(
            SweepProblem(
                system,
                partial(_starting_functions, chain, system.rhs, long_variables),
                guess,
                allowed_error,
                check_iterate,
                truncation.pointwise,
                self.accuracy.eps,
                is_multiscale=len(long_variables) > 1,
            )
        )
        if truncation.pointwise:
            rms = x.error[FROBENIUS] / root_count
            size = weight.to_grid(_pointwise_norms(x.cores, x.size, root_count))
            error = weight.to_grid(np.array([x.error[PEAK], rms, rms]))
        else:
            size, error = Norms(l2=float(x.size[FROBENIUS])), Norms(l2=float(x.error[FROBENIUS]))
        error = error.minimum(truncation.slack * size)  # More would only say that no digit is left.
        inverse_norm = math.inf if x.failure is Failure.SINGULAR else x.inverse_norm
        failure = self._failure(request, error, size, inverse_norm, x.failure or Failure.STALLED)
        if failure and budget < math.inf:
            raise RouteDeclined("the sweeps have failed")
        cores, diagnostic = truncation.gauged(x.cores), failure and failure.value
        return Approximation(cores, error, size, diagnostic=diagnostic, inverse_norm=inverse_norm)

    def _failure(
        self, request: Request, error: Norms, size: Norms, inverse_norm: float, cause: Failure
    ) -> Failure | None:
        """None if the `error` is acceptable, and otherwise its `cause`, or that A is singular.

        It is acceptable within the region's whole allowance, which is `OVERDRAFT` times what the
        request aims at, or if rounding alone explains it.
        """
        if inverse_norm == math.inf:
            return Failure.SINGULAR
        rounding = self.accuracy.rounding * request.truncation.slack * size
        if not error.exceeds(rounding.maximum(OVERDRAFT * request.allowed(size))):
            return None
        is_only_noise = cause is Failure.ILL_CONDITIONED and error.exceeds(0.5 * size)
        return Failure.SINGULAR if is_only_noise else cause


def _singular(where: str) -> str:
    """The failure of a labelled system, with a sentence on `where` that is."""
    return f"{Failure.SINGULAR.value} {where[0].upper()}{where[1:]}."


def _matrix_train(
    equation: Equation, region: Projector, patches: Sequence[Patch]
) -> list[Dense] | None:
    """A as an operator on the region's chain, diagonal in the labels; None if it is zero."""
    square = square_grid(equation.grid, column)
    inside = without_variables(region, equation.rhs_labels)
    grid = subgrid(square, equation.matrix_grid.names)
    moved = relayout_patches(equation.matrix_grid, patches, grid, pointwise=True)
    if (cores := _joined(grid, inside, moved)) is None:
        return None
    labelled = subgrid(square, [*grid.names, *equation.rhs_labels])
    patch = widen(labelled, Patch(inside, cores), region, grid)
    labels = [*equation.system_labels, *equation.rhs_labels]
    patch = on_diagonal(square, patch, labelled, labels, column)
    return as_matrices(patch.cores)


def _joined(grid: DigitGrid, region: Projector, patches: Sequence[Patch]) -> Cores | None:
    """The patches as one train on a region, with only rounding errors lost at each point."""
    if len(patches) > 1:
        exactly = Target(0.0, None, NO_LIMITS, truncation=PointwiseTruncation())
        result = approximate(grid, [SumProblem(grid, region, patches)], exactly)
        if result.failure:
            raise KernelFailure(result.failure)
        patches = result.patches
    return widen(grid, patches[0], region).cores if patches else None


def _pointwise_norms(cores: Cores, size: NormPair, root_count: float) -> NormArray:
    """The three norms of a train of a known `size` on ``root_count**2`` points.

    The mean modulus is at least rms**2 / peak. It is measured only where that bound would make its
    tolerance the tightest.
    """
    rms = size[FROBENIUS] / root_count
    mean = rms * min(rms / (size[PEAK] or 1.0), 1.0)
    if mean * MEAN_SLACK < rms:
        mean = max(mean, estimate_norms(TrainOracle(cores))[MEAN])
    return np.array([size[PEAK], mean, rms])


def _starting_functions(
    chain: Chain, rhs: Cores, lengths: dict[str, int], restarts: int
) -> list[Cores]:
    """What the bases of a first sweep hold: an outline of `rhs`, a constant, and boundary layers.

    The layers are for several long variables, which have these `lengths`. At first they alternate
    between two opposite corners. After some `restarts` they lie in both, and steps of the golden
    ratio put their widths between all earlier ones.
    """
    outline = truncate(rhs, _RHS_RTOL * norm(rhs), 0.0).cores
    functions: list[Cores] = [outline] if outline else []
    functions.append(boundary_layer(chain, {}, 0))
    if len(lengths) > 1:
        for k in range(math.ceil(math.log(max(lengths.values()), LAYER_RATIO))):
            rate = LAYER_RATIO ** (k + restarts * 0.618 % 1)
            corners = (False, True) if restarts else (k % 2 == 1,)
            functions += [boundary_layer(chain, lengths, rate, is_upper=up) for up in corners]
    return functions
