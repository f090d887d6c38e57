"""A region's patches as single trains. Solving on those is far faster than iterating over them.

The sweeps on one region, in the budget's terms: sizes, allowances and splits.

The systems of one region as work for the budget: dense or by sweeps, whichever is cheaper.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._budget.approximate import approximate
from .._budget.norms import ZERO, Norms, RegionWeight
from .._budget.problem import DenseProblem, KernelFailure, RegionProblem, SumProblem
from .._budget.target import Target
from .._budget.truncation import (
    Approximation,
    Diagnostic,
    PointwiseTruncation,
    Request,
    Truncation,
)
from .._grid.chain import chain_of, sqrt_count
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector, compatible, split, without
from .._grid.split_order import SplitOrder, next_digits
from .._interpolative.sampled import estimate_norms
from .._linalg.norms import LARGEST, MEAN, MEAN_SLACK, RMS, NormArray
from .._ops.calculus.operators import square_grid
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, on_diagonal, restrict, widen
from .._refine.loop import NO_LIMITS, SizeLimits
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, max_bond, num_params
from .._tt.rounding import truncate
from .._util.threads import cached_property
from .amen import guides, has_many_scales
from .convergence import refined
from .dense import densely
from .equation import Equation, column
from .extended_precision import Dense
from .frames import SweepNorms
from .system import Cause, Problem, System


def joined(grid: DigitGrid, region: Projector, patches: Sequence[Patch]) -> Cores | None:
    """One train on a region, with only rounding errors lost at each point."""
    if len(patches) > 1:
        exactly = Target(0.0, None, NO_LIMITS, truncation=PointwiseTruncation())
        patches, _, failure, *_ = approximate(grid, [SumProblem(grid, region, patches)], exactly)
        if failure:
            raise KernelFailure(failure)
    return widen(grid, patches[0], region).cores if patches else None


def matrix_on(
    equation: Equation, region: Projector, patches: Sequence[Patch]
) -> list[Dense] | None:
    """Cores on the region's chain, diagonal in the variables that are not solved for."""
    square, inside = square_grid(equation.grid, column), without(region, equation.sides)
    own = subgrid(square, equation.matrix_grid.names)
    patches = relayout_patches(equation.matrix_grid, patches, own, pointwise=True)
    if (cores := joined(own, inside, patches)) is None:
        return None
    whole = subgrid(square, [*own.names, *equation.sides])
    patch = widen(whole, Patch(inside, cores), region, own)
    patch = on_diagonal(square, patch, whole, [*equation.systems, *equation.sides], column)
    dims = chain_of(equation.grid, region).dims
    return [core.reshape(len(core), n, n, -1) for core, n in zip(patch.cores, dims, strict=True)]


# A labelling digit of more values is split before any sweep.
_WIDE_DIGIT = 16
# From this bond on, a region is split if the cubes of its parts' bonds add up to less.
_WORTH_A_TRIAL = 100


class Accuracy(NamedTuple):
    rtol: float
    #: The rounding unit of the matrix's cores.
    eps: float
    #: The relative error that passes as rounding, whatever the rtol.
    rounding: float
    #: The relative error of the step that made the matrix.
    matrix_error: float
    limits: SizeLimits


class SplitPays(Exception):
    """The parts of a region are cheaper to solve than the whole."""


def order_of(equation: Equation) -> SplitOrder:
    """Wide digits that label, then those of systems and of right-hand sides, site by site."""
    grid, steps = equation.grid, []
    for names in (equation.systems, equation.sides):
        steps += [tuple(digit for digit in site if digit[0] in names) for site in grid.sites]
    wide = [(digit,) for step in steps for digit in step if grid.radix(digit) > _WIDE_DIGIT]
    return SplitOrder((*wide, *steps, *grid.sites))


def on_trains(
    equation: Equation,
    region: Projector,
    patches: tuple[Sequence[Patch], ...],
    request: Request,
    accuracy: Accuracy,
) -> tuple[Approximation, float, Cause | None]:
    """From the patches of the matrix, of the right-hand side and of a guess.

    Returns the solution, not yet gauged, the condition number, and why the error is too large.
    """
    grid, pointwise = equation.grid, request.truncation.pointwise
    chain = chain_of(grid, region)
    digits = [
        d for d in next_digits(order_of(equation), grid, region) if d[0] not in equation.solved
    ]
    if any(grid.radix(digit) > _WIDE_DIGIT for digit in digits):
        raise SplitPays
    matrix = matrix_on(equation, region, patches[0])
    rhs, guess = (joined(grid, region, own) for own in patches[1:])
    weight, points = RegionWeight(grid, region), sqrt_count(chain.size)
    if matrix is None or rhs is None:
        return Approximation(None), math.inf if rhs else 1.0, Cause.SINGULAR

    def goal_for(cores: Cores, norms: SweepNorms) -> SweepNorms:
        if not pointwise:
            return SweepNorms(request.allowed_norm(norms.frobenius), math.inf)
        allowed = weight.on_region(request.allowed)(_sizes(cores, norms, points))
        return SweepNorms(min(allowed[MEAN], allowed[RMS]) * points, allowed[LARGEST])

    def watch(cores: Cores, goal: SweepNorms) -> None:
        if num_params(cores) > accuracy.limits.max_params:
            raise KernelFailure(
                f"x needs more than max_params={accuracy.limits.max_params:,} entries. Loosen "
                "rtol, try another layout, or raise that limit."
            )
        if digits and max_bond(cores) >= _WORTH_A_TRIAL:
            rank = partial(_rank, grid, Patch(region, cores), goal.frobenius)
            if sum(rank(part) ** 3 for part in split(grid, region, digits)) < rank(region) ** 3:
                raise SplitPays

    start = partial(guides, chain, rhs, equation.solved)
    problem = Problem(
        System(matrix, rhs),
        start,
        guess,
        goal_for,
        watch,
        pointwise,
        accuracy.eps,
        has_many_scales(chain, equation.solved),
    )
    cores, norms, (frobenius, largest), condition, _, cause = refined(problem)
    size, error = Norms(l2=norms.frobenius), Norms(l2=frobenius)
    if pointwise:
        size = weight.to_grid(_sizes(cores, norms, points))
        error = weight.to_grid(np.array([largest, frobenius / points, frobenius / points]))
    # An estimate beyond the size only says that no digit is left.
    solution = Approximation(cores, error.minimum(request.truncation.slack * size), size)
    return solution, condition if cause is not Cause.SINGULAR else math.inf, cause


def _sizes(cores: Cores, norms: SweepNorms, points: float) -> NormArray:
    """The mean is measured only where a bound on it could make its tolerance the tightest."""
    rms = norms.frobenius / points
    mean = rms * min(rms / (norms.largest or 1.0), 1.0)
    if mean * MEAN_SLACK < rms:
        mean = max(mean, estimate_norms(TrainOracle(cores))[MEAN])
    return np.array([norms.largest, mean, rms])


def _rank(grid: DigitGrid, patch: Patch, allowed: float, region: Projector) -> int:
    cores = truncate(restrict(grid, patch, region).cores, allowed, 0.0).cores
    return max_bond(cores) if cores else 0


# The entries of the arrays that one dense task holds, the most for one system, and for all tasks.
_TASK_ENTRIES, _MOST_ENTRIES, _ALL_ENTRIES = 2**22, 2**26, 2**34
# In multiplications: compressing one entry of a solution, and one site of sweeps at low rank.
_COMPRESSING, _ONE_SITE = 3000, 10**8
_PRODUCTS_PER_SITE = 200
# An operator whose bond is larger gets no second chance by sweeps.
_SMALL_BOND = 32
# A kernel is allowed a third of a region's tolerance, and may take this many times that.
_AT_A_PINCH = 2.5
_MAGNIFIED = 0.01


@dataclass(frozen=True)
class LinearSystemProblem(RegionProblem):
    equation: Equation
    #: It fixes no solved variable. The patches below lie inside it.
    projector: Projector
    matrix: Sequence[Patch]
    rhs: Sequence[Patch]
    guess: Sequence[Patch]
    accuracy: Accuracy
    knows_its_size = True

    def estimate(self, truncation: Truncation) -> Norms:
        """Nothing is known before the solve, so each region is held to its own size."""
        return ZERO

    def restricted(self, projector: Projector) -> Self:
        grid, matrix_grid, _ = self.equation
        matrix, rhs, guess = (
            [restrict(own, p, projector) for p in patches if compatible(p.projector, projector)]
            for own, patches in ((matrix_grid, self.matrix), (grid, self.rhs), (grid, self.guess))
        )
        return replace(self, projector=projector, matrix=matrix, rhs=rhs, guess=guess)

    @cached_property
    def _bond(self) -> float:
        """Of the matrix as one train, roughly."""
        return math.hypot(*(max_bond(patch.cores) for patch in self.matrix))

    @cached_property
    def _entries(self) -> int:
        systems, unknowns, sides = self.equation.counts(self.projector)
        return systems * unknowns * (unknowns + sides)

    @cached_property
    def _is_dense(self) -> bool:
        systems, unknowns, sides = self.equation.counts(self.projector)
        if 2 * unknowns**2 > _MOST_ENTRIES or self._entries > _ALL_ENTRIES:
            return False
        each = unknowns * (unknowns / 3 + sides + self._bond + 100) + _COMPRESSING * sides
        dims, dim = self.equation.grid.site_dims, max(self.equation.grid.site_dims)
        rank = self._bond + math.hypot(*(max_bond(patch.cores) for patch in self.rhs))
        product = rank**2 * dim * self._bond * (2 * rank + dim * self._bond)
        return systems * unknowns * each <= len(dims) * (_ONE_SITE + _PRODUCTS_PER_SITE * product)

    @property
    def _is_too_large(self) -> bool:
        """Whether it is dense, and should be split before its arrays are written."""
        systems, unknowns, sides = self.equation.counts(self.projector)
        is_large = self._entries > _TASK_ENTRIES and (systems > 1 or sides > unknowns)
        return is_large and self._is_dense

    def cheaper_parts(
        self, projectors: Sequence[Projector], request: Request
    ) -> tuple[list[Self], Norms] | None:
        return (list(map(self.restricted, projectors)), ZERO) if self._is_too_large else None

    def largest_core_size(self) -> int:
        return self._entries if self._is_dense else 0

    def approximate(self, request: Request) -> Approximation | None:
        if not self.rhs:
            return Approximation(None)
        if not self.matrix:
            return Approximation(None, diagnostic=_failure(Cause.SINGULAR))
        if self._is_too_large:
            return None
        if self._is_dense:
            fine = self._densely(request)
            # The sweeps have more digits.
            if fine.diagnostic != _failure(Cause.CONDITION) or self._bond > _SMALL_BOND:
                return fine
        try:
            solution, condition, cause = on_trains(
                self.equation,
                self.projector,
                (self.matrix, self.rhs, self.guess),
                request,
                self.accuracy,
            )
        except SplitPays:
            return None
        cores, error, size, *_ = solution
        trouble = self._trouble(request, error, size, condition, cause or Cause.STALLED)
        return Approximation(cores and request.truncation.gauged(cores), error, diagnostic=trouble)

    def _densely(self, request: Request) -> Approximation:
        grid, truncation = self.equation.grid, request.truncation
        rtol, eps, *_ = self.accuracy
        solved = densely(self.equation, self.projector, self.matrix, self.rhs, eps, rtol)
        error = truncation.size_of_values(grid, self.projector, solved.errors)
        size = truncation.size_of_values(grid, self.projector, solved.values)
        rest = request.after_spending(error)._replace(cap=math.inf)
        fine = DenseProblem(grid, self.projector, solved.values).approximate(rest)
        assert fine is not None  # No bond passes that cap.
        trouble = self._trouble(request, error, size, solved.condition, Cause.CONDITION)
        return fine._replace(error=fine.error + error, diagnostic=trouble)

    def _trouble(
        self, request: Request, error: Norms, size: Norms, condition: float, cause: Cause
    ) -> Diagnostic | None:
        accuracy, truncation = self.accuracy, request.truncation
        rounding = accuracy.rounding * truncation.slack * size
        most = rounding.maximum(_AT_A_PINCH * request.allowed(size))
        if error.exceeds(most) or condition == math.inf:
            is_noise = cause is Cause.CONDITION and error.exceeds(0.5 * size)
            return _failure(Cause.SINGULAR if is_noise or condition == math.inf else cause)
        if accuracy.matrix_error * condition > _MAGNIFIED:
            message = (
                f"A was truncated to {accuracy.matrix_error:.1g} of its size, and this system "
                f"magnifies errors up to {condition:.1g} times. x is right for A as it is stored, "
                "but may be far from what was meant: build A with a tighter rtol."
            )
            return Diagnostic(message, is_failure=False)
        return None


def _failure(cause: Cause) -> Diagnostic:
    return Diagnostic(f"{cause.value}.", is_failure=True)
