"""Sweeps until the error of the solution is within its goal, or the cause is known why not.

On a fine grid a residual says little about the error. The estimate is therefore the change that
sweeps still make, in bases with directions to spare. Each rounds anew, so it covers that too.
"""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._train.cores import Cores, add, max_bond, scaled
from .frames import Norms, Seen
from .precise import UNITS, Dense
from .sweep import MOST_CONDITION, Aim, Sweeps
from .system import UNLUCKY, WORST_IN_EPS, System

_log = logging.getLogger("patchtt")

_MOST_SWEEPS, _PATIENCE, _RESTARTS = 80, 4, 3
# What one bond may discard, and one iterative solve leave, of the goal.
_CUT, _UNSOLVED = 0.1, 0.5
# No sweep is trusted to gain more than this, and none is taken to gain less than this.
_FASTEST, _SLOWEST, _MARGIN = 0.03, 0.8, 1.5
# The sweeps have stalled if the last few together have gained less than this.
_GAIN = 2
# In units of the goal: an error that the next sweep will not mend, and one that it should.
_FAR, _NEAR = 300, 30
_ROUNDING, _TINY = 50 * UNITS[0], 1e-250
# Plain doubles serve if they would for so many times the condition number of the first sweep.
_SAFETY = 100
_NEAR_ROUNDING = 1e3 * _ROUNDING
# A looser cut leaves bases so poor that the sweeps wander.
_LOOSEST = 3e-3
_MOST_NORMAL_BOND, _MOST_RESIDUAL_BOND = 40, 2500
_NO_DIGIT, _SHIFT = 0.1, 1e-11
_FIRST_AIM = Aim(Norms(_TINY, _TINY), math.inf, Norms(0.0, 0.0))
_DISTURBANCE, _PROBED_SITES = 16, 3


class Cause(Enum):
    SINGULAR = (
        "the system is singular, or so ill-conditioned that no digit of x is left. Fix what it "
        "leaves free, as with a boundary value or a small multiple of the identity, or use fewer "
        "bits"
    )
    CONDITION = (
        "the system is nearly singular, and its conditioning has eaten the digits of x. Loosen "
        "rtol, use fewer bits, or build the operator from ptt.operators, which are not rounded"
    )
    GRAINY = (
        "x has features so narrow that rounding errors hide their values. Loosen rtol, use fewer "
        "bits, or pass pointwise=False"
    )
    STALLED = (
        "the sweeps have stalled. The system may be nearly singular, or x may have no low rank in "
        "this layout. Loosen rtol, try another layout, or pass a good x0"
    )


class Solution(NamedTuple):
    cores: list[Dense]
    size: Norms
    #: As `Norms`.
    error: Dense
    #: An estimate from below of the matrix's condition number.
    condition: float
    #: And of the norm of its inverse.
    inverse: float
    #: Why the error is not within the goal.
    cause: Cause | None = None

    @property
    def relative(self) -> float:
        return float(self.error[0]) / self.size.frobenius if self.size.frobenius else math.inf


class Task(NamedTuple):
    system: System
    #: Trains whose bases the first sweep starts from, by the number of stalls so far.
    guides: Callable[[int], Sequence[Cores]]
    guess: Cores | None
    #: The errors that a solution of some size may have.
    goal_for: Callable[[Cores, Norms], Norms]
    #: Called with each iterate and its goal. It may raise, to end the sweeps.
    watch: Callable[[Cores, Norms], None]
    pointwise: bool
    #: The relative rounding errors of the matrix's cores.
    eps: float

    def may_refine(self, solution: Solution) -> bool:
        """Whether a residual can be written out, and has enough digits at each point."""
        bond = max_bond(solution.cores) * max(core.shape[3] for core in self.system.matrix)
        noise = _ROUNDING * solution.condition * solution.size.largest
        return bond <= _MOST_RESIDUAL_BOND and noise < self.goal(*solution[:2])[1]

    def goal(self, cores: Cores, size: Norms) -> Dense:
        return np.maximum(self.goal_for(cores, size), _ROUNDING * np.array(size) + _TINY)


def by_sweeps(task: Task) -> Solution:
    """Where local systems are no guide, as for a shift, the normal equations step in."""
    best, is_definite = _converged(task)
    bond = max(core.shape[3] for core in task.system.matrix)
    # What rounding has stopped, they would only make worse.
    is_close = best.relative < _NEAR_ROUNDING or best.cause is Cause.CONDITION
    if best.cause and not is_definite and not is_close and bond <= _MOST_NORMAL_BOND:
        task = task._replace(system=task.system.normal())
        other, _ = _converged(task)
        if not other.cause or other.relative <= best.relative or best.relative > _NO_DIGIT:
            best = other._replace(
                condition=math.sqrt(other.condition), inverse=math.sqrt(other.inverse)
            )
    return (
        _regularised(task) if best.cause is Cause.SINGULAR and best.relative > _NO_DIGIT else best
    )


def _regularised(task: Task) -> Solution:
    """For a singular system. A slight shift finds a solution if there is one."""
    start = _start(task, None, 0)
    first = Sweeps(task.system, start, 1, pointwise=False).sweep(_FIRST_AIM, 0)
    sweeps = Sweeps(task.system.shifted(_SHIFT * first.gross), start, 1, pointwise=task.pointwise)
    seen = sweeps.sweep(_FIRST_AIM)
    for _ in range(2):
        if seen.condition <= MOST_CONDITION[1]:
            seen = sweeps.sweep(_aim(_SHIFT**0.5 * np.array(seen.size) + _TINY, seen.change))
    return Solution(
        sweeps.solution, seen.size, np.array(seen.size), math.inf, math.inf, Cause.SINGULAR
    )


def _converged(task: Task) -> tuple[Solution, bool]:
    """The best solution, and whether the matrix appears to be definite."""
    slices, guess, stalls = 1, task.guess, []
    for number in itertools.count():
        start = _start(task, guess, len(stalls))
        sweeps = Sweeps(task.system, start, slices, pointwise=task.pointwise)
        solution, needs_digits = _swept(task, sweeps, _CUT ** len(stalls), is_first=not number)
        slices, has_digits = sweeps.slices + needs_digits, solution.relative < _NO_DIGIT
        guess = solution.cores if has_digits else guess
        if solution.cause is Cause.STALLED and not needs_digits:
            stalls.append(solution)
            if has_digits and len(stalls) <= _RESTARTS and solution.relative > _NEAR_ROUNDING:
                continue
            solution = min(stalls, key=lambda own: own.relative)
        if not needs_digits or slices == len(UNITS):
            break
    return _with_floor(task, solution, sweeps.slices), sweeps.is_definite


def _start(task: Task, guess: Cores | None, stalls: int) -> Cores:
    silent = [scaled(guide, 0) for guide in task.guides(stalls)]
    return add([guess, *silent] if guess else silent)


def _swept(task: Task, sweeps: Sweeps, tightness: float, *, is_first: bool) -> tuple[Solution, bool]:
    """The best solution, and whether the precision has stopped the sweeps."""
    best = Solution(sweeps.solution, Norms(0.0, 0.0), np.zeros(2), math.inf, math.inf)
    aim, since = _FIRST_AIM, 0
    changes: list[Dense] = []
    misses: list[float] = []
    for number in range(_MOST_SWEEPS):
        seen = sweeps.sweep(aim)
        if seen.condition > MOST_CONDITION[sweeps.slices]:
            return best._replace(cause=Cause.SINGULAR), True
        cores, size = sweeps.solution, np.array(seen.size)
        goal, floor = task.goal(cores, seen.size), UNITS[sweeps.slices] * seen.condition * size
        changes.append(seen.change)
        error = _error(changes, seen) + floor
        present = Solution(cores, seen.size, error, seen.condition, seen.inverse)
        misses.append(float((error / goal).max()) if number else math.inf)
        _log.debug("sweep %d: bond %d, %.2g times the goal", number, max_bond(cores), misses[-1])
        if misses[-1] <= 1:
            # The estimate is no bound, so no later truncation may spend what it leaves.
            return present._replace(error=np.where(np.isfinite(goal), goal, 0.0)), False
        if (
            number
            and error[0] <= goal[0]
            and _is_grainy(changes, seen)
            and task.may_refine(present)
        ):
            return present._replace(cause=Cause.GRAINY), False
        if misses[-1] == min(misses):
            is_noise = floor[0] > 1e-3 * error[0]
            best = present._replace(cause=Cause.CONDITION if is_noise else Cause.STALLED)
        rtol = float(goal[0] / (size[0] or goal[0]))
        if _slices_for(seen.condition, rtol) > sweeps.slices:
            return best, True
        if is_first and not _slices_for(_SAFETY * seen.condition, rtol):
            sweeps.slices = 0
        task.watch(cores, Norms(*goal))
        if not since and number > 1 and min(misses[:-2]) / 2 < min(misses[-2:]) < _NEAR:
            # So near the goal, what still changes is mostly what the last sweep has cut.
            tightness, since = tightness * _CUT, number
        if number - since >= _PATIENCE and min(misses[-_PATIENCE:]) > min(misses[:-_PATIENCE]) / _GAIN:
            break
        aim = _aim(tightness * goal * min(_LOOSEST / rtol, 1.0), seen.change)
    return best, False


def _is_grainy(changes: Sequence[Dense], seen: Seen) -> bool:
    """Whether what still changes is rounding of the whole norm, gathered on a few points."""
    grain = 10 * UNITS[0] * seen.size.frobenius * seen.leverage
    return bool(min(own[1] for own in changes[-3:-1]) / 4 < changes[-1][1] <= grain)


def _aim(goal: Dense, change: Dense) -> Aim:
    cut = Norms(*(_CUT * goal))
    if (change > _FAR * goal).any():
        return Aim(cut, math.inf, Norms(*np.maximum(cut, 1e-3 * change)))
    return Aim(cut, _UNSOLVED * goal[0], cut)


def _slices_for(condition: float, rtol: float) -> int:
    enough = (
        count
        for count, (unit, most) in enumerate(zip(UNITS, MOST_CONDITION, strict=True))
        if 10 * unit * condition <= rtol and condition <= most
    )
    return next(enough, len(UNITS) - 1)


def _error(changes: Sequence[Dense], seen: Seen) -> Dense:
    """What the sweeps to come would still change, and no less than the residual proves."""
    first, before, last = (changes[max(len(changes) - back, 0)] for back in (3, 2, 1))
    rate = np.sqrt(last / np.maximum(first, _TINY)).clip(_FASTEST, _SLOWEST)
    error = _MARGIN * np.maximum(last, rate * before) * np.maximum(rate / (1 - rate), 1)
    return np.max([error, seen.residual / seen.gross, (seen.unsolved * seen.inverse, 0)], axis=0)


def _with_floor(task: Task, solution: Solution, slices: int) -> Solution:
    """Count in what the rounding errors of the matrix's cores do to the solution."""
    size, goal = np.array(solution.size), task.goal(solution.cores, solution.size)
    worst = WORST_IN_EPS * task.eps * solution.condition
    if solution.cause or (worst * size <= _CUT * goal).all():
        return solution
    if (other := task.system.disturbed(_DISTURBANCE * task.eps, task.eps)) is None:
        return solution
    sweeps = Sweeps(other, solution.cores, slices, pointwise=False)
    seen = sweeps.sweep(_FIRST_AIM, _PROBED_SITES)
    moved = seen.change[0] / size[0] if seen.condition <= MOST_CONDITION[slices] else 1.0
    floor = size * min(UNLUCKY * moved / _DISTURBANCE, worst, 1.0)
    cause = Cause.CONDITION if (floor > goal).any() else None
    return solution._replace(error=solution.error + floor, cause=cause)
