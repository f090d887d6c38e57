"""The linear systems of one region, as a problem for the error budget.

`LinearSystemProblem` chooses the route. "dense" writes the systems out for LAPACK. "elementwise"
interpolates the solutions of tiny systems that are too many for that. "amen" first joins the
region's patches into single trains, which is far faster than iterating over patches, and sweeps
over those. The cost of sweeps is known only as they go, so they count their multiplications and
give way to a direct solver where that proves cheaper. "serial" runs them in another layout. An
operator that knows its terms also has the routes of `differential.py`. A region
that is better solved in parts is split on the variables that label its systems or right-hand sides.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._budget.approximate import approximate
from .._budget.norms import ZERO, Norms, RegionWeight
from .._budget.problem import DenseProblem, KernelFailure, RegionProblem, SumProblem
from .._budget.target import Target
from .._budget.truncation import Approximation, PointwiseTruncation, Request, Truncation
from .._grid.chain import Chain, chain_of, sqrt_count
from .._grid.digit_grid import Digit, DigitGrid, has_alternating_digits, subgrid
from .._grid.projector import Projector, compatible, split, without_variables
from .._grid.split_order import SplitOrder, next_digits
from .._interpolative.sampled import estimate_norms
from .._linalg.extended_precision import Dense
from .._linalg.norms import LARGEST, MEAN, MEAN_SLACK, RMS, NormArray
from .._ops.calculus.operators import square_grid
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, on_diagonal, restrict, widen
from .._refine.loop import NO_LIMITS, SizeLimits
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, max_bond, num_params
from .._tt.rounding import norm, truncate
from .._util.memory import MAX_DENSE_ENTRIES
from .._util.routes import Route, RouteDeclined, is_forced, take_cheapest_route
from .._util.threads import cached_property
from .convergence import OVERDRAFT, Failure, SweepProblem, solve_by_amen
from .dense import solve_dense
from .differential import DifferentialSystem
from .equation import Equation, column
from .interfaces import FROBENIUS, PEAK, NormPair
from .serial import solve_in_serial_layout
from .small_systems import MAX_UNKNOWNS, NOISE_FACTOR, small_systems
from .system import TTSystem

_MAX_ENTRIES_PER_TASK = 2**22  # Larger dense arrays are split, if they hold several problems.
_MAX_ENTRIES_IN_ALL = 2**34  # Of all tasks together.
_COMPRESSION_COST = 3000  # Multiplications to compress one entry of a dense solution.
_SITE_COST = 10**8  # Multiplications for all sweeps over one site, at low rank.
_PRODUCTS_PER_SITE = 200  # How often those sweeps apply a site's local matrix.
_SWEEPS_SHARE = 0.5  # Sweeps give way to LAPACK before they pass this share of its cost.
_MAX_COST_GROWTH = 4  # From one sweep to the next, as their bonds grow.
_MAX_BOND_FOR_RETRY = 32  # Sweeps for more digits than LAPACK gave are too slow beyond this bond.
_MAX_LABEL_RADIX = 16  # A labelling digit with more values is split before any sweep.
_MIN_BOND_FOR_SPLIT = 100  # From this bond of x on, the sweeps check whether a split would pay.

_RHS_RTOL = 1e-2  # The first bases need only the outline of the right-hand side.
_WIDTH_RATIO = 4  # Each boundary layer is this many times thinner than the one before.
_MIN_MULTISCALE_LENGTH = 2**7  # The sweeps find all scales of a shorter variable by themselves.

_SINGULAR = f"{Failure.SINGULAR.value}."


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
            return Approximation(None, diagnostic=_SINGULAR)
        if self._splits_arrays():
            return None
        if self.differential and (limit := self.differential.limit_of_sweeps):
            return self._on_fine_grid(request, limit)
        systems, unknowns, _ = self.equation.counts(self.projector)
        are_tiny = systems > 1 and unknowns <= MAX_UNKNOWNS and not self._is_dense_cheaper
        # The costs only give the order. From a region that is too large for one call of LAPACK, it
        # is a split that takes over.
        is_open = not self._is_dense_cheaper and self._dense_entries <= MAX_DENSE_ENTRIES / 2
        dense_cost = 0.0 if self._is_dense_cheaper else 2.0 if is_open else math.inf
        sparse_cost = self.differential.sparse_cost if self.differential else math.inf
        direct_cost = min(self._dense_cost if is_open else math.inf, sparse_cost)
        budget = math.inf if is_forced("solve", "amen") else _SWEEPS_SHARE * direct_cost
        grid = self.equation.grid
        has_labels = len(grid.names) > len(self.equation.solved)
        may_move = not has_labels and has_alternating_digits(grid, _MIN_MULTISCALE_LENGTH)
        declined: list[Approximation] = []
        routes: list[Route[Approximation | None]] = [
            Route("dense", partial(self._by_lapack, request, declined), dense_cost),
            Route(
                "elementwise", partial(self._point_by_point, request), 0 if are_tiny else math.inf
            ),
            *self._routes_by_terms(request, declined),
            Route(
                "serial", partial(self._in_serial_layout, request), 0.8 if may_move else math.inf
            ),
            Route(
                "amen",
                partial(self._by_amen, request, budget),
                1.0 if direct_cost < math.inf else math.inf,
            ),
            Route("amen", partial(self._by_amen, request, math.inf), 3.0),
        ]
        try:
            x = take_cheapest_route("solve", routes)
        except RouteDeclined:
            return None
        if not (declined and x and x.diagnostic):
            return x
        is_worse = x.diagnostic == _SINGULAR or x.error.exceeds(declined[0].error)
        return declined[0] if is_worse else x

    def _on_fine_grid(self, request: Request, limit: int) -> Approximation:
        """The solution of an equation that is beyond the sweeps' `limit` of bits, or a refusal."""
        declined: list[Approximation] = []
        try:
            return take_cheapest_route("solve", self._routes_by_terms(request, declined))
        except RouteDeclined as refusal:
            advice = f"Such an equation can have at most {limit} bits for each variable."
            refused = Approximation(None, diagnostic=f"{refusal.last_reason}. {advice}")
            return declined[0] if declined else refused

    def _routes_by_terms(
        self, request: Request, declined: list[Approximation]
    ) -> list[Route[Approximation]]:
        """Those of `differential.py`. One that has too few digits adds its x to `declined`."""
        if not (system := self.differential):
            return []

        def checked(solve: Callable[[Request], Approximation]) -> Approximation:
            if declined and solve == system.by_preconditioning:  # It rounds as "green" does.
                raise RouteDeclined("rounding errors pass the allowance")
            x = solve(request)
            failure = self._failure(
                request, x.error, x.size, x.inverse_norm, Failure.ILL_CONDITIONED
            )
            x = x._replace(diagnostic=_message(failure))
            if failure and x.inverse_norm < math.inf:
                declined.append(x._replace(diagnostic=_message(Failure.ILL_CONDITIONED)))
                raise RouteDeclined("rounding errors pass the allowance")
            return x

        stiff = 0.5 if system.is_stiff else math.inf
        sparse = 0.7 if system.sparse_cost < self._sweeps_cost else 1.5
        by_integrals = partial(system.by_integrals, sweeps=self._sweep)
        is_line = len(self.equation.grid.names) == 1
        return [
            Route("green", partial(checked, system.by_green), stiff),
            Route("integral", partial(checked, by_integrals), stiff if is_line else math.inf),
            Route(
                "preconditioned",
                partial(checked, system.by_preconditioning),
                math.inf if is_line else stiff,
            ),
            Route(
                "sparse",
                partial(checked, system.by_sparse_lu),
                sparse if system.sparse_cost < math.inf else math.inf,
            ),
        ]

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

    def _by_lapack(self, request: Request, declined: list[Approximation]) -> Approximation:
        """The dense route. It declines if the sweeps' extended precision should do better.

        Its result is then added to `declined`, in case they do worse.
        """
        grid, region, accuracy = self.equation.grid, self.projector, self.accuracy
        x, errors, inverse_norm, worst = solve_dense(
            self.equation, region, self.matrix, self.rhs, accuracy.eps, accuracy.rtol
        )
        error = request.truncation.size_of_values(grid, region, errors)
        size = request.truncation.size_of_values(grid, region, x)
        failure = self._failure(request, error, size, inverse_norm, Failure.ILL_CONDITIONED)
        rest = request.after_spending(error)._replace(cap=math.inf)
        train = DenseProblem(grid, region, x).approximate(rest)
        assert train is not None  # No bond passes that cap.
        diagnostic = _message(failure)
        if failure is Failure.SINGULAR and self.equation.system_labels:
            diagnostic = _singular(f"the matrix is nearest to singular at {worst}")
        train = train._replace(
            error=train.error + error, diagnostic=diagnostic, inverse_norm=inverse_norm
        )
        if failure is Failure.ILL_CONDITIONED and self._matrix_bond <= _MAX_BOND_FOR_RETRY:
            declined.append(train)
            raise RouteDeclined("doubles have too few digits")
        return train

    def _point_by_point(self, request: Request) -> Approximation | None:
        """The route for many tiny systems. It declines as the dense route does."""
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

    def _by_amen(self, request: Request, budget: float) -> Approximation:
        """The route by sweeps. It declines if the parts of the region are cheaper to solve.

        With a finite `budget` of multiplications, it also declines if it would pass that or stalls.
        """
        grid = self.equation.grid
        if any(grid.radix(digit) > _MAX_LABEL_RADIX for digit in self._next_labels):
            raise RouteDeclined("a labelling digit has many values")
        matrix, rhs = self._trains
        if rhs is None:
            return Approximation(None)
        if matrix is None:
            return Approximation(None, diagnostic=_SINGULAR)
        guess = _joined(grid, self.projector, self.guess)
        system = TTSystem(matrix, rhs)
        return self._sweep(grid, system, guess, request._replace(cap=math.inf), budget)

    def _in_serial_layout(self, request: Request) -> Approximation:
        """The route by sweeps in another layout. It leaves every failure to those in this one."""
        matrix, rhs = self._trains
        if matrix is None or rhs is None:
            raise RouteDeclined("an operand is zero")
        x = solve_in_serial_layout(self.equation.grid, TTSystem(matrix, rhs), request, self._sweep)
        if self._failure(request, x.error, x.size, x.inverse_norm, Failure.STALLED):
            raise RouteDeclined("its steps together have too much error")
        return x

    @cached_property
    def _next_labels(self) -> list[Digit]:
        """The labelling digits that a split would fix."""
        following = next_digits(label_order(self.equation), self.equation.grid, self.projector)
        return [digit for digit in following if digit[0] not in self.equation.solved]

    @cached_property
    def _trains(self) -> tuple[list[Dense] | None, Cores | None]:
        """A and b as single trains, each None if it is zero."""
        matrix = _matrix_train(self.equation, self.projector, self.matrix)
        return matrix, _joined(self.equation.grid, self.projector, self.rhs)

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

        def check_iterate(cores: Cores, goal: NormPair, cost: float) -> None:
            growth = min(cost / costs[-1], _MAX_COST_GROWTH) if costs and costs[-1] else 1.0
            costs.append(cost)
            if sum(costs) + growth * cost > budget:
                raise RouteDeclined("the sweeps would cost more than a direct solver")
            if max_bond(cores) > request.cap:
                raise RouteDeclined(f"a bond of x passes {request.cap}")
            self._check_iterate(self._next_labels, cores, goal)

        lengths = {name: grid.variables[name].length for name in self.equation.solved}
        long_variables = {name: n for name, n in lengths.items() if n >= _MIN_MULTISCALE_LENGTH}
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
        if failure is Failure.STALLED and budget < math.inf:
            raise RouteDeclined("the sweeps have stalled")
        cores, diagnostic = truncation.gauged(x.cores), _message(failure)
        return Approximation(cores, error, size, diagnostic=diagnostic, inverse_norm=inverse_norm)

    def _check_iterate(self, digits: Sequence[Digit], cores: Cores, goal: NormPair) -> None:
        """End the sweeps if an iterate is too large, or if a split on `digits` would pay."""
        grid, limit = self.equation.grid, self.accuracy.limits.max_params
        if num_params(cores) > limit:
            raise KernelFailure(
                f"x needs more than max_params={limit:,} entries. Loosen rtol, try another "
                "layout, or raise that limit."
            )

        def cost(region: Projector) -> int:
            part = restrict(grid, Patch(self.projector, cores), region)
            truncated = truncate(part.cores, goal[FROBENIUS], 0.0).cores
            return max_bond(truncated) ** 3 if truncated else 0

        may_split = bool(digits) and max_bond(cores) >= _MIN_BOND_FOR_SPLIT
        if may_split and sum(map(cost, split(grid, self.projector, digits))) < cost(self.projector):
            raise RouteDeclined("the parts of the region have much smaller bonds")

    def _failure(
        self, request: Request, error: Norms, size: Norms, inverse_norm: float, cause: Failure
    ) -> Failure | None:
        """None if the `error` is acceptable, and otherwise its `cause`, or that A is singular."""
        if inverse_norm == math.inf:
            return Failure.SINGULAR
        rounding = self.accuracy.rounding * request.truncation.slack * size
        if not error.exceeds(rounding.maximum(OVERDRAFT * request.allowed(size))):
            return None
        is_only_noise = cause is Failure.ILL_CONDITIONED and error.exceeds(0.5 * size)
        return Failure.SINGULAR if is_only_noise else cause


def _message(failure: Failure | None) -> str | None:
    return f"{failure.value}." if failure else None


def _singular(where: str) -> str:
    """The failure of a labelled system, with a sentence on `where` that is."""
    return f"{_SINGULAR} {where[0].upper()}{where[1:]}."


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
    dims = chain_of(equation.grid, region).dims
    return [core.reshape(len(core), n, n, -1) for core, n in zip(patch.cores, dims, strict=True)]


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

    At a bond between two variables, a sweep improves the scales that the bases have and finds only
    the next one. So if several variables are long, with these `lengths`, layers of all widths
    supply the others. At first they alternate between two opposite corners. After some `restarts`
    they lie in both, and steps of the golden ratio put their widths between all earlier ones.
    """
    outline = truncate(rhs, _RHS_RTOL * norm(rhs), 0.0).cores
    functions: list[Cores] = [outline] if outline else []
    functions.append(boundary_layer(chain, {}, 0, is_upper=False))
    if len(lengths) > 1:
        for k in range(math.ceil(math.log(max(lengths.values()), _WIDTH_RATIO))):
            rate = _WIDTH_RATIO ** (k + restarts * 0.618 % 1)
            corners = (False, True) if restarts else (k % 2 == 1,)
            functions += [boundary_layer(chain, lengths, rate, is_upper=up) for up in corners]
    return functions


def boundary_layer(chain: Chain, lengths: dict[str, int], rate: float, *, is_upper: bool) -> Cores:
    """exp(-rate * d), normalised, where d sums the distances from a corner over the `lengths`."""
    cores = []
    for digits in chain.digits:
        exponent = np.zeros(1)
        for digit in digits:
            step = rate * chain.grid.weight(digit) / lengths.get(digit[0], math.inf)
            distances = step * np.arange(chain.grid.radix(digit))
            exponent = np.add.outer(exponent, distances[::-1] if is_upper else distances).ravel()
        values = np.exp(-exponent) * (exponent < 40)  # The rest is below rounding.
        cores.append((values / np.linalg.norm(values)).reshape(1, -1, 1))
    return cores
