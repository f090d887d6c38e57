"""Sweeps until the goal is met. They start again when they need more digits, or richer bases."""

import itertools
import logging
import math

import numpy as np

from .._train.cores import max_bond
from .frames import Aim, Norms
from .precise import UNITS
from .problem import NEAR_ROUNDING, NO_DIGIT, ROUNDING, Cause, Problem, Solution
from .progress import FIRST_AIM, Progress, aim_for
from .sweep import MOST_CONDITION, Sweeps

_log = logging.getLogger("patchtt")

_MOST_SWEEPS = 80
# After each stall the cut is tighter by this factor. The sweeps give up after so many stalls that
# have not halved the error.
_TIGHTER, _IN_VAIN = 0.5, 2
# Plain doubles serve if they would for so many times the condition number that has been seen.
_SAFETY = 100
_MOST_RESIDUAL_BOND = 2500
# Beyond this condition number the bases of several variables lock too firmly to trust any estimate.
_MOST_WITH_SCALES = 1e13


def converged(problem: Problem) -> tuple[Solution, Sweeps]:
    """The best solution, and the last sweeps."""
    slices, guess, aim, in_vain = 1, problem.guess, FIRST_AIM, 0
    stalls: list[Solution] = []
    most = _MOST_WITH_SCALES if problem.has_many_scales else math.inf
    for number in itertools.count():
        start = problem.start(guess, len(stalls))
        sweeps = Sweeps(problem.system, start, slices, pointwise=problem.pointwise, condition=most)
        solution, needs_digits = _swept(problem, sweeps, aim, len(stalls), is_first=not number)
        slices, has_digits = sweeps.slices + needs_digits, solution.relative < NO_DIGIT
        if has_digits:
            goal = problem.goal(solution.cores, solution.size)
            guess, aim = solution.cores, aim_for(goal, solution.size, solution.error)
            aim = aim._replace(minds_energy=problem.has_many_scales)
        if needs_digits and slices < len(UNITS):
            continue
        if solution.cause is not Cause.STALLED:
            break
        misses = [_miss(problem, own) for own in (*stalls, solution)]
        in_vain += misses[-1] > min(misses[:-1], default=math.inf) / 2
        stalls.append(solution)
        if not has_digits or in_vain >= _IN_VAIN or solution.relative < NEAR_ROUNDING:
            return stalls[int(np.argmin(misses))], sweeps
    return solution, sweeps


def _miss(problem: Problem, solution: Solution) -> float:
    return float((solution.error / problem.goal(solution.cores, solution.size)).max())


def _swept(
    problem: Problem, sweeps: Sweeps, aim: Aim, stalls: int, *, is_first: bool
) -> tuple[Solution, bool]:
    """The best solution from one start, and whether the precision has stopped the sweeps."""
    best = Solution(sweeps.solution, Norms(0.0, 0.0), np.zeros(2), math.inf, math.inf)
    progress = Progress(has_many_scales=problem.has_many_scales, has_stalled=stalls > 0)
    for number in range(_MOST_SWEEPS):
        seen = sweeps.sweep(aim)
        if not sweeps.can_solve(seen):
            return best._replace(cause=Cause.SINGULAR), True
        cores, size = sweeps.solution, np.array(seen.size)
        goal, floor = problem.goal(cores, seen.size), UNITS[sweeps.slices] * seen.condition * size
        error, miss = progress.error(seen, floor, goal), progress.misses[-1]
        present = Solution(cores, seen.size, error, seen.condition, seen.inverse)
        _log.debug("sweep %d: bond %d, %.2g times the goal", number, max_bond(cores), miss)
        if miss <= 1:  # The estimate is no bound, so no later truncation may spend what it leaves.
            return present._replace(error=np.where(np.isfinite(goal), goal, 0.0)), False
        if error[0] <= goal[0] and progress.is_grainy(seen) and _may_refine(problem, present):
            return present._replace(cause=Cause.GRAINY), False
        is_locked = progress.is_locked() and present.relative < NO_DIGIT
        if miss == min(progress.misses) or is_locked:
            is_noise = floor[0] > 1e-3 * error[0]
            best = present._replace(cause=Cause.CONDITION if is_noise else Cause.STALLED)
        rtol = float(goal[0] / (size[0] or goal[0]))
        if _slices_for(seen.condition, rtol) > sweeps.slices:
            return best, True
        if is_first and not _slices_for(_SAFETY * seen.condition, rtol):
            sweeps.slices = 0
        problem.watch(cores, Norms(*goal))
        aim = aim_for(_TIGHTER**stalls * progress.tightness() * goal, seen.size, seen.change)
        aim = aim._replace(minds_energy=progress.may_lock)
        if is_locked or progress.has_stalled():
            break
    return best, False


def _slices_for(condition: float, rtol: float) -> int:
    enough = (
        count
        for count, (unit, most) in enumerate(zip(UNITS, MOST_CONDITION, strict=True))
        if 10 * unit * condition <= rtol and condition <= most
    )
    return next(enough, len(UNITS) - 1)


def _may_refine(problem: Problem, solution: Solution) -> bool:
    """Whether a residual can be written out, and has enough digits at each point."""
    bond = max_bond(solution.cores) * problem.system.bond
    noise = ROUNDING * solution.condition * solution.size.largest
    return bond <= _MOST_RESIDUAL_BOND and noise < problem.goal(solution.cores, solution.size)[1]
