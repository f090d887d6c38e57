"""The sweeps on one region, in the budget's terms: sizes, allowances and splits."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._budget.pivots import on_region, weight_of
from .._budget.truncation import Request, Size
from .._budget.work import KernelFailure
from .._grid.chain import chain_of, root
from .._grid.digits import DigitGrid
from .._grid.order import Order, next_digits
from .._grid.projector import Projector, split
from .._patches.patch import Patch, restrict
from .._pointwise.sampled import rough_sizes
from .._pointwise.source import Train
from .._pointwise.volume import LARGEST, MEAN, MEAN_SLACK, RMS
from .._running.limits import SizeLimits
from .._train.cores import Cores, max_bond, num_params
from .._train.rounding import truncate
from .equation import Equation
from .frames import Norms
from .guides import guides, has_many_scales
from .joining import joined, matrix_on
from .precise import Dense
from .problem import Cause, Problem
from .refinement import refined
from .system import System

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


def order_of(equation: Equation) -> Order:
    """Wide digits that label, then those of systems and of right-hand sides, site by site."""
    grid, steps = equation.grid, []
    for names in (equation.systems, equation.sides):
        steps += [tuple(digit for digit in site if digit[0] in names) for site in grid.sites]
    wide = [(digit,) for step in steps for digit in step if grid.radix(digit) > _WIDE_DIGIT]
    return Order((*wide, *steps, *grid.sites))


def on_trains(
    equation: Equation,
    region: Projector,
    patches: tuple[Sequence[Patch], ...],
    request: Request,
    accuracy: Accuracy,
) -> tuple[list[Dense] | None, Size, Size, float, Cause | None]:
    """From the patches of the matrix, of the right-hand side and of a guess.

    Returns the solution, its error and size, the condition number, and why the error is too large.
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
    zero, weight, points = request.truncation.zero, weight_of(grid, region), root(chain.size)
    if matrix is None or rhs is None:
        return None, zero, zero, math.inf if rhs else 1.0, Cause.SINGULAR

    def goal_for(cores: Cores, norms: Norms) -> Norms:
        if not pointwise:
            return Norms(request.allowed(norms.frobenius), math.inf)
        allowed = on_region(request.allowed, weight)(_sizes(cores, norms, points))
        return Norms(min(allowed[MEAN], allowed[RMS]) * points, allowed[LARGEST])

    def watch(cores: Cores, goal: Norms) -> None:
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
    size, error = norms.frobenius, frobenius
    if pointwise:
        size = weight * _sizes(cores, norms, points)
        error = weight * (largest, frobenius / points, frobenius / points)
    # An estimate beyond the size only says that no digit is left.
    error = np.minimum(error, request.truncation.slack * size)
    return cores, error, size, condition if cause is not Cause.SINGULAR else math.inf, cause


def _sizes(cores: Cores, norms: Norms, points: float) -> Size:
    """The mean is measured only where a bound on it could make its tolerance the tightest."""
    rms = norms.frobenius / points
    mean = rms * min(rms / (norms.largest or 1.0), 1.0)
    if mean * MEAN_SLACK < rms:
        mean = max(mean, rough_sizes(Train(cores))[MEAN])
    return np.array([norms.largest, mean, rms])


def _rank(grid: DigitGrid, patch: Patch, allowed: float, region: Projector) -> int:
    cores = truncate(restrict(grid, patch, region).cores, allowed, 0.0).cores
    return max_bond(cores) if cores else 0
