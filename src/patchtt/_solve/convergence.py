"""The error of an iterate, from the sweeps that led to it, and whether more will help.

On a fine grid a residual says little about the error. The estimate is therefore the change that
sweeps still make, in bases with directions to spare. Each rounds anew, so it covers that too.

Sweeps until the goal is met. They start again when they need more digits, or richer bases.

What stands behind the plain sweeps: the normal equations, a shift, and a look at rounding.

A second solve, for features whose share of the norm is below rounding.

The residual is truncated at every point. The correction that it gives has so small a norm that its
own rounding errors hide nothing.
"""

import itertools
import logging
import math

import numpy as np

from .._grid.chain import sqrt_count
from .._interpolative.truncate import PointwiseFit, truncate_pointwise
from .._linalg.norms import LARGEST, RMS
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, add, max_bond
from .amen import MOST_CONDITION, AMEnSweeps
from .extended_precision import UNITS, Dense
from .frames import Aim, Seen, SweepNorms
from .system import (
    NEAR_ROUNDING,
    NO_DIGIT,
    ROUNDING,
    TINY,
    UNLUCKY,
    WORST_IN_EPS,
    Cause,
    Problem,
    Solution,
    System,
)

#: What one bond may discard of the goal.
CUT = 0.1
# What an iterative solve may leave of the goal, or of the last change while that is large.
_OF_GOAL, _OF_CHANGE = 0.5, 1e-3
# A looser goal leaves bases so poor that the sweeps wander.
_LOOSEST = 3e-3
# No sweep is trusted to gain more than this, and none is taken to gain less than this.
_FASTEST, _SLOWEST, _MARGIN = 0.03, 0.8, 1.5
# In units of the goal: an error that the next sweep will not mend, and one that it should.
_FAR, _NEAR = 300, 30
# The sweeps have stalled if so many together gain less than this.
_PATIENCE, _GAIN = 4, 2
# Continuity across faces can lock bases that lack a scale. Each sweep then makes only a small part
# of the change that is due. That may happen from this condition number on, and shows at this rate.
_STIFF, _LOCKED_RATE = 1e5, 0.35
_MARGIN_IF_FREE, _MARGIN_IF_LOCKED, _FREE_SWEEPS = 2.5, 15, 3

FIRST_AIM = Aim(SweepNorms(TINY, TINY), math.inf, SweepNorms(0.0, 0.0))


def aim_for(goal: Dense, size: SweepNorms, change: Dense) -> Aim:
    goal = goal * min(_LOOSEST * size.frobenius / goal[0] or 1.0, 1.0)
    cut = SweepNorms(*(CUT * goal))
    if (change > _FAR * goal).any():
        return Aim(cut, math.inf, SweepNorms(*np.maximum(cut, _OF_CHANGE * change)))
    return Aim(cut, _OF_GOAL * goal[0], cut)


class Progress:
    """Of the sweeps since one start."""

    def __init__(self, *, has_many_scales: bool, has_stalled: bool) -> None:
        self._has_many_scales, self.may_lock = has_many_scales, False
        # The rich bases after a stall hold every scale for the first few sweeps.
        self._free_sweeps = _FREE_SWEEPS * has_stalled
        self._changes: list[Dense] = []
        #: The error after each sweep, in units of the goal.
        self.misses: list[float] = []
        self._tightened = 0

    def error(self, seen: Seen, floor: Dense, goal: Dense) -> Dense:
        """What the sweeps to come would still change, and no less than the residual proves."""
        self._changes.append(seen.change)
        self.may_lock = self._has_many_scales and seen.condition > _STIFF
        rate, before = self._rate, self._changes[-2:][0]
        margin = _MARGIN * np.maximum(rate / (1 - rate), 1)
        if self.may_lock:
            is_locked = (rate > _LOCKED_RATE) & (len(self._changes) > self._free_sweeps)
            margin = np.where(is_locked, _MARGIN_IF_LOCKED, _MARGIN_IF_FREE)
        proven = seen.residual / seen.gross, (seen.unsolved * seen.inverse, 0)
        error = floor + np.max([margin * np.maximum(seen.change, rate * before), *proven], axis=0)
        self.misses.append(float((error / goal).max()) if self.misses else math.inf)
        return error

    @property
    def _rate(self) -> Dense:
        """What is left of the change after one sweep, on average over the last two."""
        first, last = self._changes[-3:][0], self._changes[-1]
        return np.sqrt(last / np.maximum(first, TINY)).clip(_FASTEST, _SLOWEST)

    def is_grainy(self, seen: Seen) -> bool:
        """Whether what still changes is rounding of the whole norm, gathered on a few points."""
        grain = 10 * UNITS[0] * seen.size.frobenius * seen.leverage
        earlier = min((own[1] for own in self._changes[-3:-1]), default=math.inf)
        return bool(earlier / 4 < seen.change[1] <= grain)

    def is_locked(self) -> bool:
        return self.may_lock and len(self.misses) > 3 and bool(self._rate[0] > _LOCKED_RATE)

    def has_stalled(self) -> bool:
        if len(self.misses) - self._tightened <= _PATIENCE:
            return False
        return min(self.misses[-_PATIENCE:]) > min(self.misses[:-_PATIENCE]) / _GAIN

    def tightness(self) -> float:
        """Near the goal, what still changes may be only what the sweep before has cut."""
        recent, earlier = self.misses[-2:], self.misses[:-2]
        if not self._tightened and min(earlier, default=math.inf) / _GAIN < min(recent) < _NEAR:
            self._tightened = len(self.misses) - 1
        return CUT if self._tightened else 1.0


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


def converged(problem: Problem) -> tuple[Solution, AMEnSweeps]:
    """The best solution, and the last sweeps."""
    slices, guess, aim, in_vain = 1, problem.guess, FIRST_AIM, 0
    stalls: list[Solution] = []
    most = _MOST_WITH_SCALES if problem.has_many_scales else math.inf
    for number in itertools.count():
        start = problem.start(guess, len(stalls))
        sweeps = AMEnSweeps(
            problem.system, start, slices, pointwise=problem.pointwise, condition=most
        )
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
    problem: Problem, sweeps: AMEnSweeps, aim: Aim, stalls: int, *, is_first: bool
) -> tuple[Solution, bool]:
    """The best solution from one start, and whether the precision has stopped the sweeps."""
    best = Solution(sweeps.solution, SweepNorms(0.0, 0.0), np.zeros(2), math.inf, math.inf)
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
        problem.watch(cores, SweepNorms(*goal))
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
        trial = AMEnSweeps(other, solution.cores, sweeps.slices, pointwise=False)
        seen = trial.sweep(FIRST_AIM, _PROBED_SITES)
        moved = seen.change[0] / size[0] if trial.can_solve(seen) else 1.0
        floor = size * min(UNLUCKY * moved / _DISTURBANCE, worst, 1.0)
        cause = Cause.CONDITION if (floor > goal).any() else None
        solution = solution._replace(error=solution.error + floor, cause=cause)
    return solution, sweeps.is_definite


def _regularised(problem: Problem) -> Solution:
    """For a singular system. A slight shift finds a solution if there is one."""
    start = problem.start(None)
    gross = AMEnSweeps(problem.system, start, 1, pointwise=False).sweep(FIRST_AIM, 0).gross
    sweeps = AMEnSweeps(
        problem.system.shifted(_SHIFT * gross), start, 1, pointwise=problem.pointwise
    )
    seen = sweeps.sweep(FIRST_AIM)
    for _ in range(2):
        if sweeps.can_solve(seen) and seen.size.frobenius:
            goal = np.array([1, math.inf]) * math.sqrt(_SHIFT) * seen.size.frobenius
            seen = sweeps.sweep(aim_for(goal, seen.size, seen.change))
    size = seen.size
    return Solution(sweeps.solution, size, np.array(size), math.inf, math.inf, Cause.SINGULAR)


_ROUNDS = 3
# The shares of the goal. An inverse may magnify single points some times more than norms.
_FOR_RESIDUAL, _FOR_CORRECTION, _AT_POINTS = 0.1, 0.6, 3


def refined(problem: Problem) -> Solution:
    solution = by_sweeps(problem)
    for _ in range(_ROUNDS):
        if solution.cause is not Cause.GRAINY:
            break
        solution = _corrected(problem, solution)
    return solution


def _corrected(problem: Problem, solution: Solution) -> Solution:
    goal, gain = (
        problem.goal(solution.cores, solution.size),
        solution.inverse * np.array([1, _AT_POINTS]),
    )
    # Without its grains, the solution has a far smaller bond.
    x = _fitted(solution.cores, np.maximum(solution.error, goal))[0] or solution.cores
    residual, lost = _fitted(problem.system.residual(x), _FOR_RESIDUAL * goal / gain)
    error, cause = gain * lost, None
    if residual:
        system, own = System(problem.system.matrix, residual), SweepNorms(*(_FOR_CORRECTION * goal))
        correction = by_sweeps(
            problem._replace(
                system=system,
                guides=lambda _: [residual],
                guess=None,
                goal_for=lambda *_: own,
                watch=lambda *_: None,
            )
        )
        x, error, cause = add([x, correction.cores]), error + correction.error, correction.cause
    cause = cause or (Cause.CONDITION if (gain * lost > goal).any() else None)
    return solution._replace(cores=list(x), error=error, cause=cause)


def _fitted(cores: Cores, allowed: Dense) -> tuple[Cores | None, Dense]:
    """A pointwise truncation within some `SweepNorms`, and those of its error."""
    points = sqrt_count(math.prod(core.shape[1] for core in cores))
    sizes = np.array([allowed[1], allowed[0] / points, allowed[0] / points])
    fitted: PointwiseFit = truncate_pointwise(TrainOracle(cores), lambda _: sizes)
    error = np.maximum(fitted.error, fitted.floor)
    return fitted.cores, np.array([error[RMS] * points, error[LARGEST]])
