"""AMEn sweeps until the error meets a goal, with restarts and fallbacks where they fail.

On a fine grid a residual says little about the error. The estimate is therefore the change that
the sweeps still make, in bases with directions to spare, extrapolated as a geometric series. Each
sweep rounds anew, so the estimate covers rounding too.

With a stiff matrix in several variables, continuity across the faces of cells can *lock* bases that
lack a scale: each sweep then makes only a small part of the change that is due. A slow rate raises
the estimate's margin, and leads to a restart.

`_sweep_from` is one run, `_History` estimates its error, and `_sweep_to_convergence` restarts for
more digits or richer bases. Around them, `solve_by_amen` has remedies for what sweeps cannot do:

- A feature whose share of the norm is below rounding gets iterative refinement. The residual is
  truncated pointwise, and the correction has so small a norm that its rounding hides nothing.
- If the Galerkin systems of an indefinite matrix are no guide, as for a permutation or a central
  difference, the normal equations are solved instead.
- A singular system is shifted slightly, so that the failure carries a solution if there is one.
- The effect of rounding errors in the matrix's cores is measured by perturbing them.
"""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._grid.chain import sqrt_count
from .._interpolative.truncate import truncate_pointwise
from .._linalg.norms import LARGEST, RMS
from .._ops.operands import NO_DIGIT
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, add, max_bond, scaled
from .amen import AMEnSweeps
from .extended_precision import EPS, MAX_SLICES, UNIT_ROUNDOFFS, Dense
from .interfaces import FROBENIUS, PEAK, NormPair, SweepStatistics, SweepTolerances
from .local import MAX_CONDITION, LocalSolver
from .system import ROUNDING_BOUND_FACTOR, TRIAL_SAFETY_FACTOR, TTSystem, perturbed

_log = logging.getLogger("patchtt")

_NEAR_ROUNDING = 5e4 * EPS  # Below this relative error, rounding is what stops the sweeps.
_MIN_RTOL = 50 * EPS  # No goal is tighter.
_MAX_RTOL = 3e-3  # A looser goal leaves bases so poor that the sweeps wander.
_TINY = 1e-250  # Stands in for zero in a divisor.

_TRUNCATION_SHARE = 0.1  # The share of the goal that one bond, or the residual, may discard.
_LOCAL_SOLVE_SHARE = 0.5  # The share of the goal that an iterative local solve may leave.
_SHARE_OF_CHANGE = 1e-3  # Far from the goal, it may leave this share of the last change instead.
_FAR_FROM_GOAL = 300  # In units of the goal, an error that the next sweep will not remove.
_NEAR_GOAL = 30  # Likewise, one that it should remove.

_FASTEST_RATE = 0.03  # No sweep is trusted to leave less of the error than this.
_SLOWEST_RATE = 0.8  # None is taken to leave more.
_MARGIN = 1.5  # The safety factor of the error estimate.
_MARGIN_IF_STIFF = 2.5  # The same where the bases could lock.
_MARGIN_IF_LOCKED = 15  # The same where they seem to have locked.
_STIFF_CONDITION = 1e5  # Bases can lock from this condition number on.
_LOCKED_RATE = 0.35  # A slower rate shows that they have.
_UNLOCKED_SWEEPS = 3  # Fresh bases hold every scale for this many sweeps.
_MAX_MULTISCALE_CONDITION = 1e13  # Beyond it, they lock too firmly to trust any estimate.

_MAX_SWEEPS = 80  # In one run.
_STALL_SWEEPS = 4  # A run has stalled if this many sweeps together do not halve the error.
_MAX_FUTILE_RESTARTS = 2  # The solve gives up after this many restarts that do not halve it.
_CONDITION_MARGIN = 100  # The condition number may prove this much larger than it first seems.
_MAX_RESIDUAL_BOND = 2500  # A larger residual is not written out for iterative refinement.

_MAX_REFINEMENTS = 3
_CORRECTION_SHARE = 0.6  # The share of the goal for the solve in a step of refinement.
_PEAK_GAIN = 3  # An inverse may magnify single values this much more than it magnifies norms.
_MAX_BOND_FOR_NORMAL_EQUATIONS = 40  # They square the matrix's bond.
_SHIFT = 1e-11  # For a singular matrix, relative to its terms.
_PERTURBATION = 16  # In units of the cores' eps.
_LAST_PROBED_SITE = 3  # The bases hold the solution, so the first few sites show how it moves.

# For a sweep that knows nothing of the solution's size, and so discards only noise.
_FIRST_TOLERANCES = SweepTolerances(np.full(2, _TINY), math.inf, np.zeros(2))


class Failure(Enum):
    """Why a solution misses its goal. The value is the message for the user."""

    SINGULAR = (
        "the system is singular, or so ill-conditioned that no digit of x is left. Fix what it "
        "leaves free, as with a boundary value or a small multiple of the identity, or use fewer "
        "bits"
    )
    ILL_CONDITIONED = (
        "the system is nearly singular, and its conditioning has eaten the digits of x. Loosen "
        "rtol, or use fewer bits. A stencil loses far fewer if it comes from ptt.operators and is "
        "never compressed"
    )
    NOISY_PEAKS = (
        "x has features so narrow that rounding errors hide their values. Loosen rtol, use fewer "
        "bits, or pass pointwise=False"
    )
    STALLED = (
        "the sweeps have stalled. The system may be nearly singular, or x may have no low rank in "
        "this layout. Loosen rtol, try another layout, or pass a good x0"
    )


class Solution(NamedTuple):
    """An iterate with its norms, its estimated error, and lower bounds for the matrix."""

    cores: list[Dense]
    size: NormPair
    error: NormPair
    condition: float = math.inf
    inverse_norm: float = math.inf
    failure: Failure | None = None

    @property
    def relative_error(self) -> float:
        size = float(self.size[FROBENIUS])
        return float(self.error[FROBENIUS]) / size if size else math.inf


class SweepProblem(NamedTuple):
    """A system, with all that the sweeps need to know of the call that it comes from."""

    system: TTSystem
    #: Gives the trains whose bases a run starts from, for the number of restarts so far.
    starting_functions: Callable[[int], Sequence[Cores]]
    guess: Cores | None
    #: Gives the error that an iterate with certain norms may have.
    allowed_error: Callable[[Cores, NormPair], NormPair]
    #: Is called with each iterate and its goal. It may raise, to end the sweeps.
    check_iterate: Callable[[Cores, NormPair], None]
    pointwise: bool
    #: The relative rounding error of the matrix's cores.
    eps: float
    #: Whether the matrix couples several long variables.
    is_multiscale: bool

    def goal(self, cores: Cores, size: NormPair) -> NormPair:
        """The allowed error, but no less than rounding leaves."""
        return np.maximum(self.allowed_error(cores, size), _MIN_RTOL * size + _TINY)

    def start(self, guess: Cores | None, restarts: int = 0) -> Cores:
        """A train with the values of `guess`, whose bases also hold the starting functions."""
        zeros = [scaled(function, 0) for function in self.starting_functions(restarts)]
        return add([guess, *zeros] if guess else zeros)


def solve_by_amen(problem: SweepProblem) -> Solution:
    """The best solution that can be found. Its `failure` is None if it meets the goal."""
    solution = _solve_with_fallbacks(problem)
    for _ in range(_MAX_REFINEMENTS):
        if solution.failure is not Failure.NOISY_PEAKS:
            break
        solution = _refine(problem, solution)
    return solution


def _solve_with_fallbacks(problem: SweepProblem) -> Solution:
    """Solve the system itself, and on failure its normal equations or a shifted system."""
    best, is_definite = _solve_with_rounding_error(problem)
    # The normal equations would only make worse what rounding has stopped.
    is_rounding = best.relative_error < _NEAR_ROUNDING
    may_help = best.failure in (Failure.SINGULAR, Failure.STALLED) and not is_rounding
    is_affordable = problem.system.matrix_bond <= _MAX_BOND_FOR_NORMAL_EQUATIONS
    if may_help and is_affordable and not is_definite:
        problem = problem._replace(system=problem.system.normal_equations())
        normal, _ = _solve_with_rounding_error(problem)
        is_better = not normal.failure or normal.relative_error <= best.relative_error
        if is_better or best.relative_error > NO_DIGIT:
            best = normal._replace(
                condition=normal.condition**0.5, inverse_norm=normal.inverse_norm**0.5
            )
    if best.failure is Failure.SINGULAR and best.relative_error > NO_DIGIT:
        return _solve_shifted(problem)
    return best


def _solve_with_rounding_error(problem: SweepProblem) -> tuple[Solution, bool]:
    """A solution whose error counts the rounding of A's cores, and whether A seems definite."""
    solution, solver = _sweep_to_convergence(problem)
    size, goal = solution.size, problem.goal(solution.cores, solution.size)
    bound = ROUNDING_BOUND_FACTOR * problem.eps * solution.condition
    if solution.failure or not (bound * size > _TRUNCATION_SHARE * goal).any():
        return solution, solver.is_definite
    system = problem.system
    matrix = [perturbed(core, _PERTURBATION * problem.eps, problem.eps) for core in system.matrix]
    if all(map(np.array_equal, matrix, system.matrix)):  # The cores are exact.
        return solution, solver.is_definite
    trial = _sweeps(TTSystem(matrix, system.rhs), solution.cores, solver.slices, pointwise=False)
    statistics = trial.sweep(_FIRST_TOLERANCES, _LAST_PROBED_SITE)
    moved = 1.0
    if trial.solver.can_solve(statistics):
        moved = statistics.change[FROBENIUS] / size[FROBENIUS]
    noise = size * min(TRIAL_SAFETY_FACTOR * moved / _PERTURBATION, bound, 1.0)
    failure = Failure.ILL_CONDITIONED if (noise > goal).any() else None
    return solution._replace(error=solution.error + noise, failure=failure), solver.is_definite


def _solve_shifted(problem: SweepProblem) -> Solution:
    """Three sweeps on a singular system plus a small multiple of the identity."""
    start = problem.start(None)
    first_site = _sweeps(problem.system, start, 1, pointwise=False).sweep(_FIRST_TOLERANCES, 0)
    system = problem.system.shifted(_SHIFT * first_site.gross_norm)
    sweeps = _sweeps(system, start, 1, pointwise=problem.pointwise)
    statistics = sweeps.sweep(_FIRST_TOLERANCES)
    for _ in range(2):
        if sweeps.solver.can_solve(statistics) and statistics.size[FROBENIUS]:
            goal = np.array([math.sqrt(_SHIFT) * statistics.size[FROBENIUS], math.inf])
            statistics = sweeps.sweep(_tolerances_for(goal, statistics.size, statistics.change))
    return Solution(sweeps.solution, statistics.size, statistics.size, failure=Failure.SINGULAR)


def _sweeps(system: TTSystem, start: Cores, slices: int, *, pointwise: bool) -> AMEnSweeps:
    solver = LocalSolver(slices, is_hermitian=system.is_hermitian)
    return AMEnSweeps(system, start, solver, pointwise=pointwise)


def _refine(problem: SweepProblem, solution: Solution) -> Solution:
    """One step of iterative refinement, from a residual that is accurate at every point."""
    goal = problem.goal(solution.cores, solution.size)
    gain = solution.inverse_norm * np.array([1, _PEAK_GAIN])
    # Without its noisy peaks, the solution has a far smaller bond.
    x = _truncate(solution.cores, np.maximum(solution.error, goal))[0] or solution.cores
    residual, discarded = _truncate(problem.system.residual(x), _TRUNCATION_SHARE * goal / gain)
    error = gain * discarded
    failure = Failure.ILL_CONDITIONED if (error > goal).any() else None
    if residual:
        correction = _solve_with_fallbacks(
            problem._replace(
                system=TTSystem(problem.system.matrix, residual),
                starting_functions=lambda _: [residual],
                guess=None,
                allowed_error=lambda *_: _CORRECTION_SHARE * goal,
                check_iterate=lambda *_: None,
            )
        )
        x = add([x, correction.cores])
        error = error + correction.error
        failure = correction.failure or failure
    return solution._replace(cores=list(x), error=error, failure=failure)


def _truncate(cores: Cores, allowed: NormPair) -> tuple[Cores | None, NormPair]:
    """A pointwise truncation within `allowed`, which is None for zero, and its error."""
    root_count = sqrt_count(math.prod(core.shape[1] for core in cores))
    rms = allowed[FROBENIUS] / root_count
    sizes = np.array([allowed[PEAK], rms, rms])
    fit = truncate_pointwise(TrainOracle(cores), lambda _: sizes)
    error = np.maximum(fit.error, fit.floor)
    return fit.cores, np.array([error[RMS] * root_count, error[LARGEST]])


def _sweep_to_convergence(problem: SweepProblem) -> tuple[Solution, LocalSolver]:
    """The best solution of all runs, and the local solver of the last run."""
    system, guess, tolerances = problem.system, problem.guess, _FIRST_TOLERANCES
    limit = _MAX_MULTISCALE_CONDITION if problem.is_multiscale else math.inf
    slices, futile_restarts = 1, 0
    stalled: list[Solution] = []
    misses: list[float] = []  # Their errors, in units of the goal.
    for run in itertools.count():
        solver = LocalSolver(slices, is_hermitian=system.is_hermitian, max_condition=limit)
        start = problem.start(guess, len(stalled))
        sweeps = AMEnSweeps(system, start, solver, pointwise=problem.pointwise)
        solution, needs_digits = _sweep_from(
            problem, sweeps, tolerances, len(stalled), may_lower_precision=run == 0
        )
        slices = solver.slices + 1 if needs_digits else solver.slices
        has_digits = solution.relative_error < NO_DIGIT
        if has_digits:
            guess = solution.cores
            goal = problem.goal(solution.cores, solution.size)
            tolerances = _tolerances_for(goal, solution.size, solution.error)
            tolerances = tolerances._replace(weighs_energy=problem.is_multiscale)
        if needs_digits and slices <= MAX_SLICES:
            continue
        if solution.failure is not Failure.STALLED:
            break
        miss = float((solution.error / problem.goal(solution.cores, solution.size)).max())
        if miss > min(misses, default=math.inf) / 2:
            futile_restarts += 1
        stalled.append(solution)
        misses.append(miss)
        is_hopeless = not has_digits or solution.relative_error < _NEAR_ROUNDING
        if is_hopeless or futile_restarts >= _MAX_FUTILE_RESTARTS:
            return stalled[int(np.argmin(misses))], solver
    return solution, solver


def _tolerances_for(goal: NormPair, size: NormPair, change: NormPair) -> SweepTolerances:
    """Those of the next sweep, for an iterate of some `size` that has just moved by `change`."""
    goal = goal * min(_MAX_RTOL * size[FROBENIUS] / goal[FROBENIUS] or 1.0, 1.0)
    truncation = _TRUNCATION_SHARE * goal
    if (change > _FAR_FROM_GOAL * goal).any():
        likely_error = np.maximum(truncation, _SHARE_OF_CHANGE * change)
        return SweepTolerances(truncation, math.inf, likely_error)
    return SweepTolerances(truncation, _LOCAL_SOLVE_SHARE * goal[FROBENIUS], truncation)


def _sweep_from(
    problem: SweepProblem,
    sweeps: AMEnSweeps,
    tolerances: SweepTolerances,
    restarts: int,
    *,
    may_lower_precision: bool,
) -> tuple[Solution, bool]:
    """The best solution of one run, and whether the run has ended for lack of precision."""
    solver = sweeps.solver
    best = Solution(sweeps.solution, np.zeros(2), np.zeros(2))
    history = _History(is_multiscale=problem.is_multiscale, is_restart=restarts > 0)
    for number in range(_MAX_SWEEPS):
        statistics = sweeps.sweep(tolerances)
        if not solver.can_solve(statistics):
            return best._replace(failure=Failure.SINGULAR), True
        cores, size, condition = sweeps.solution, statistics.size, statistics.condition
        goal = problem.goal(cores, size)
        noise = UNIT_ROUNDOFFS[solver.slices] * condition * size
        error = history.record(statistics, noise, goal)
        present = Solution(cores, size, error, condition, statistics.inverse_norm)
        miss = history.misses[-1]
        _log.debug("sweep %d: bond %d, %.2g times the goal", number, max_bond(cores), miss)

        if miss <= 1:  # The estimate is no bound, so no later truncation may spend what it leaves.
            return present._replace(error=np.where(np.isfinite(goal), goal, 0.0)), False
        only_peaks_miss = error[FROBENIUS] <= goal[FROBENIUS]
        has_noisy_peaks = only_peaks_miss and history.has_noisy_peaks(statistics)
        if has_noisy_peaks and _is_refinable(problem, present):
            return present._replace(failure=Failure.NOISY_PEAKS), False
        is_locked = history.is_locked() and present.relative_error < NO_DIGIT
        if miss == min(history.misses) or is_locked:
            is_noise = noise[FROBENIUS] > 1e-3 * error[FROBENIUS]
            cause = Failure.ILL_CONDITIONED if is_noise else Failure.STALLED
            best = present._replace(failure=cause)

        rtol = float(goal[FROBENIUS] / (size[FROBENIUS] or goal[FROBENIUS]))
        if _slices_needed(condition, rtol) > solver.slices:
            return best, True
        if may_lower_precision and _slices_needed(_CONDITION_MARGIN * condition, rtol) == 0:
            solver.slices = 0
        problem.check_iterate(cores, goal)
        tighter_goal = 0.5**restarts * history.tightening() * goal
        tolerances = _tolerances_for(tighter_goal, size, statistics.change)
        tolerances = tolerances._replace(weighs_energy=history.is_stiff)
        if is_locked or history.has_stalled():
            break
    return best, False


def _slices_needed(condition: float, rtol: float) -> int:
    """The lowest precision, as for `ozaki_product`, that reaches `rtol` with a digit to spare."""
    for slices in range(MAX_SLICES):
        if 10 * UNIT_ROUNDOFFS[slices] * condition <= rtol and condition <= MAX_CONDITION[slices]:
            return slices
    return MAX_SLICES


def _is_refinable(problem: SweepProblem, solution: Solution) -> bool:
    """Whether the residual is small enough to write out, and has enough digits at each point."""
    bond = max_bond(solution.cores) * problem.system.matrix_bond
    noise = _MIN_RTOL * solution.condition * solution.size[PEAK]
    return bond <= _MAX_RESIDUAL_BOND and noise < problem.goal(solution.cores, solution.size)[PEAK]


class _History:
    """The changes that the sweeps of one run have made, and what follows from them."""

    def __init__(self, *, is_multiscale: bool, is_restart: bool) -> None:
        #: The error after each sweep, in units of the goal.
        self.misses: list[float] = []
        #: Whether the bases could lock.
        self.is_stiff = False
        self._is_multiscale = is_multiscale
        self._unlocked_sweeps = _UNLOCKED_SWEEPS if is_restart else 0
        self._changes: list[NormPair] = []
        self._tightened_at = 0

    def record(self, statistics: SweepStatistics, noise: NormPair, goal: NormPair) -> NormPair:
        """Note a sweep, and return the error of its iterate.

        That is the rounding `noise` plus what further sweeps would still change, or what the
        residual proves if that is more. The first sweep alone never meets the `goal`.
        """
        previous_change = self._changes[-1] if self._changes else statistics.change
        self._changes.append(statistics.change)
        self.is_stiff = self._is_multiscale and statistics.condition > _STIFF_CONDITION
        rate = self._rate()
        if self.is_stiff:
            is_locked = (rate > _LOCKED_RATE) & (len(self._changes) > self._unlocked_sweeps)
            margin = np.where(is_locked, _MARGIN_IF_LOCKED, _MARGIN_IF_STIFF)
        else:
            margin = _MARGIN * np.maximum(rate / (1 - rate), 1)
        to_come = margin * np.maximum(statistics.change, rate * previous_change)
        proven = statistics.residual / statistics.gross_norm
        unsolved = np.array([statistics.local_residual * statistics.inverse_norm, 0])
        error = noise + np.max([to_come, proven, unsolved], axis=0)
        self.misses.append(float((error / goal).max()) if self.misses else math.inf)
        return error

    def _rate(self) -> NormPair:
        """The ratio of successive changes, on average over the last two sweeps."""
        first, last = self._changes[-3:][0], self._changes[-1]
        return np.sqrt(last / np.maximum(first, _TINY)).clip(_FASTEST_RATE, _SLOWEST_RATE)

    def has_noisy_peaks(self, statistics: SweepStatistics) -> bool:
        """Whether what still changes is the rounding of the whole norm, gathered on few points."""
        noise = 10 * EPS * statistics.size[FROBENIUS] * statistics.leverage
        earlier = min((change[PEAK] for change in self._changes[-3:-1]), default=math.inf)
        return bool(earlier / 4 < statistics.change[PEAK] <= noise)

    def is_locked(self) -> bool:
        is_slow = bool(self._rate()[FROBENIUS] > _LOCKED_RATE)
        return self.is_stiff and is_slow and len(self.misses) > _UNLOCKED_SWEEPS

    def has_stalled(self) -> bool:
        if len(self.misses) - self._tightened_at <= _STALL_SWEEPS:
            return False
        return min(self.misses[-_STALL_SWEEPS:]) > min(self.misses[:-_STALL_SWEEPS]) / 2

    def tightening(self) -> float:
        """A factor on the goal, which drops for good once the error stops halving near the goal.

        What still changes there may be only what the sweep before has truncated.
        """
        recent, earlier = min(self.misses[-2:]), min(self.misses[:-2], default=math.inf)
        if not self._tightened_at and earlier / 2 < recent < _NEAR_GOAL:
            self._tightened_at = len(self.misses) - 1
        return _TRUNCATION_SHARE if self._tightened_at else 1.0
