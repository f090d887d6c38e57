"""What stands behind the plain sweeps: the normal equations, a shift, and a look at rounding."""

import math

import numpy as np

from .convergence import converged
from .problem import NEAR_ROUNDING, NO_DIGIT, Cause, Problem, Solution
from .progress import CUT, FIRST_AIM, aim_for
from .sweep import Sweeps
from .system import UNLUCKY, WORST_IN_EPS

_MOST_NORMAL_BOND = 40
# Relative to the matrix's terms.
_SHIFT = 1e-11
# In rounding units. Its effect is read from the first few sites, whose bases hold the solution.
_DISTURBANCE, _PROBED_SITES = 16, 3


def by_sweeps(problem: Problem) -> Solution:
    """Where local systems are no guide, as for a permutation, the normal equations step in."""
    best, is_definite = _with_floor(problem)
    # What rounding has stopped, they would only make worse.
    is_close = best.relative < NEAR_ROUNDING or best.cause in (Cause.CONDITION, Cause.GRAINY)
    if best.cause and not is_definite and not is_close and problem.system.bond <= _MOST_NORMAL_BOND:
        problem = problem._replace(system=problem.system.normal())
        other, _ = _with_floor(problem)
        if not other.cause or other.relative <= best.relative or best.relative > NO_DIGIT:
            best = other._replace(condition=other.condition**0.5, inverse=other.inverse**0.5)
    is_lost = best.cause is Cause.SINGULAR and best.relative > NO_DIGIT
    return _regularised(problem) if is_lost else best


def _with_floor(problem: Problem) -> tuple[Solution, bool]:
    """With the effect of the matrix's own rounding errors, and whether it seems to be definite."""
    solution, sweeps = converged(problem)
    size, goal = np.array(solution.size), problem.goal(solution.cores, solution.size)
    worst = WORST_IN_EPS * problem.eps * solution.condition
    matters = not solution.cause and (worst * size > CUT * goal).any()
    if matters and (other := problem.system.disturbed(_DISTURBANCE * problem.eps, problem.eps)):
        trial = Sweeps(other, solution.cores, sweeps.slices, pointwise=False)
        seen = trial.sweep(FIRST_AIM, _PROBED_SITES)
        moved = seen.change[0] / size[0] if trial.can_solve(seen) else 1.0
        floor = size * min(UNLUCKY * moved / _DISTURBANCE, worst, 1.0)
        cause = Cause.CONDITION if (floor > goal).any() else None
        solution = solution._replace(error=solution.error + floor, cause=cause)
    return solution, sweeps.is_definite


def _regularised(problem: Problem) -> Solution:
    """For a singular system. A slight shift finds a solution if there is one."""
    start = problem.start(None)
    gross = Sweeps(problem.system, start, 1, pointwise=False).sweep(FIRST_AIM, 0).gross
    sweeps = Sweeps(problem.system.shifted(_SHIFT * gross), start, 1, pointwise=problem.pointwise)
    seen = sweeps.sweep(FIRST_AIM)
    for _ in range(2):
        if sweeps.can_solve(seen) and seen.size.frobenius:
            goal = np.array([1, math.inf]) * math.sqrt(_SHIFT) * seen.size.frobenius
            seen = sweeps.sweep(aim_for(goal, seen.size, seen.change))
    size = seen.size
    return Solution(sweeps.solution, size, np.array(size), math.inf, math.inf, Cause.SINGULAR)
