"""AMEn sweeps until the error meets a goal, with restarts and fallbacks where they fail.

On a fine grid a residual says little about the error. The estimate is therefore the change that
the sweeps still make, in bases with directions to spare, extrapolated as a geometric series. Each
sweep rounds anew, so the estimate covers rounding too.

With a stiff matrix in several variables, continuity across the faces of cells can *lock* bases that
lack a scale: each sweep then makes only a small part of the change that is due. A slow rate raises
the estimate's margin, and leads to a restart.

Unless the matrix is Hermitian and definite, a Galerkin solution need not be near the best one in
its bases. It may magnify what a truncation has discarded by the condition number, and it may rest
for a sweep while it is still wrong. Such sweeps truncate more tightly when they make no progress,
and their estimate must be confirmed, by the residual or by further sweeps with tighter truncation.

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
from .._linalg.extended_precision import EPS, MAX_SLICES, UNIT_ROUNDOFFS, Dense
from .._linalg.norms import LARGEST, RMS
from .._ops.operands import NO_DIGIT
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, add, max_bond, scaled
from .amen import MAX_SWEEPS, AMEnSweeps, has_stalled
from .interfaces import FROBENIUS, PEAK, NormPair, SweepStatistics, SweepTolerances
from .local import MAX_CONDITION, LocalSolver
from .system import TRIAL_SAFETY_FACTOR, TTSystem, perturbed

_log = logging.getLogger("patchtt")

#: The goal is a kernel's third of the allowance. An error within all of it is still acceptable.
OVERDRAFT = 3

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

# If A is not definite, an estimate near the goal is doubted by these factors in successive sweeps.
_DOUBTS = (100, 100, 10, 1)

_STALL_SWEEPS = 4  # A run has stalled if this many sweeps together do not halve the error.
_MAX_FUTILE_RESTARTS = 2  # The solve gives up after this many restarts that do not halve it.
_NOISE_MARGIN = 1000  # An error within this factor of the estimated rounding may be due to it.
_CONDITION_MARGIN = 100  # The condition number may prove this much larger than it first seems.
_MAX_RESIDUAL_BOND = 2500  # A larger residual is not written out for iterative refinement.

_MAX_REFINEMENTS = 3
_CORRECTION_SHARE = 0.6  # The share of the goal for the solve in a step of refinement.
_PEAK_GAIN = 3  # An inverse may magnify single values this much more than it magnifies norms.
_MAX_BOND_FOR_NORMAL_EQUATIONS = 40  # They square the matrix's bond.
_SHIFT = 1e-11  # For a singular matrix, relative to its terms.
# Rounded cores move a solution by at most this multiple of eps times the sweeps' condition number.
# Compressed Laplacians reach up to 2.4, and kernels of the first kind 1.8.
_ROUNDING_BOUND = 3
# In units of the cores' eps. The effect of the first stands out from what a sweep would change
# anyway. The second is for a system that the first moves too far for a linear response.
_PERTURBATIONS = (2048, 16)
_LINEAR_RESPONSE = 0.01
_LAST_PROBED_SITE = 3  # The bases hold the solution, so the first few sites show how it moves.

# For a sweep that knows nothing of the solution's size, and so discards only noise.
_FIRST_TOLERANCES = SweepTolerances(np.full(2, _TINY), math.inf, np.zeros(2))


class Failure(Enum):
    """Why a solution misses its goal. The value is the message for the user."""

    SINGULAR = (
        "the system is singular, or so ill-conditioned that no digit of x is left. Fix what it "
        "leaves free, as with a boundary value or a small multiple of the identity, or use fewer "
        "bits."
    )
    ILL_CONDITIONED = (
        "the system is nearly singular, and its conditioning has eaten the digits of x. Loosen "
        "rtol, or use fewer bits. A stencil loses far fewer if it comes from ptt.operators and is "
        "never compressed."
    )
    NOISY_PEAKS = (
        "x has features so narrow that rounding errors hide their values. Loosen rtol, use fewer "
        "bits, or pass pointwise=False."
    )
    STALLED = (
        "the sweeps have stalled. The system may be nearly singular, or x may have no low rank in "
        "this layout. Loosen rtol, try another layout, or pass a good x0."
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
    #: Is called with each iterate that misses its goal, and the multiplications that its sweep
    #: took. It may raise, to end the sweeps.
    check_iterate: Callable[[Cores, float], None]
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
        refined = _refine(problem, solution)
        goal = problem.goal(solution.cores, solution.size)
        if refined.failure and (refined.error / goal).max() > (solution.error / goal).max():
            break
        solution = refined
    return solution


def _solve_with_fallbacks(problem: SweepProblem) -> Solution:
    """Solve the system itself, and on failure its normal equations or a shifted system."""
    best, is_definite = _solve_with_rounding_error(problem)
    # The normal equations square the condition number, and so may have fewer digits to offer.
    rounding = max(_NEAR_ROUNDING, problem.eps * best.condition * best.condition)
    is_rounding = best.relative_error < min(rounding, NO_DIGIT)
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
    error, failure = solution.error, solution.failure
    if failure in (Failure.SINGULAR, Failure.NOISY_PEAKS) or (error > OVERDRAFT * goal).any():
        return solution, solver.is_definite
    bound = _ROUNDING_BOUND * problem.eps * solution.condition
    if (bound * size > _TRUNCATION_SHARE * goal).any():
        sensitivity = _sensitivity_to_rounding(problem, solution, solver.slices)
        noise = size * min(TRIAL_SAFETY_FACTOR * sensitivity, bound, 1.0)
        error = np.hypot(error, noise)  # The two are independent.
        failure = Failure.ILL_CONDITIONED if (noise > goal).any() else failure
    # The estimate is no bound, so no later truncation may spend what it leaves of the goal.
    error = np.maximum(error, np.where(np.isfinite(goal), goal, 0.0))
    return solution._replace(error=error, failure=failure), solver.is_definite


def _sensitivity_to_rounding(problem: SweepProblem, solution: Solution, slices: int) -> float:
    """How far, relatively, the solution moves if the cores of A change by their rounding errors."""
    system, eps = problem.system, problem.eps
    for factor in _PERTURBATIONS:
        matrix = [perturbed(core, factor * eps, eps) for core in system.matrix]
        if all(map(np.array_equal, matrix, system.matrix)):  # The cores are exact.
            return 0.0
        trial = _sweeps(TTSystem(matrix, system.rhs), solution.cores, slices, pointwise=False)
        statistics = trial.sweep(_FIRST_TOLERANCES, _LAST_PROBED_SITE)
        moved = 1.0
        if trial.solver.can_solve(statistics):
            moved = float(statistics.change[FROBENIUS] / solution.size[FROBENIUS])
        if moved < _LINEAR_RESPONSE:
            break
    return moved / factor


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


def _sweeps(
    system: TTSystem, start: Cores, slices: int, *, pointwise: bool
) -> AMEnSweeps[LocalSolver]:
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
    slices, restarts, futile_restarts = 1, 0, 0
    best: Solution | None = None
    best_miss = math.inf  # Its error, in units of the goal.
    for run in itertools.count():
        solver = LocalSolver(slices, is_hermitian=system.is_hermitian, max_condition=limit)
        start = problem.start(guess, restarts)
        sweeps = AMEnSweeps(system, start, solver, pointwise=problem.pointwise)
        solution, needs_digits = _sweep_from(
            problem, sweeps, tolerances, restarts, may_lower_precision=run == 0
        )
        if solution.failure in (None, Failure.NOISY_PEAKS):
            return solution, solver
        goal = problem.goal(solution.cores, solution.size)
        has_digits = solution.relative_error < NO_DIGIT
        if has_digits:
            guess = solution.cores
            tolerances = _tolerances_for(goal, solution.size, solution.error)
            tolerances = tolerances._replace(weighs_energy=problem.is_multiscale)
        is_noisy = needs_digits or solution.failure is Failure.ILL_CONDITIONED
        slices = min(solver.slices + is_noisy, MAX_SLICES)
        if needs_digits and solver.slices < MAX_SLICES:
            continue
        restarts += 1
        miss = float((solution.error / goal).max()) if has_digits else math.inf
        futile_restarts += miss > best_miss / 2
        if best is None or miss < best_miss:
            best, best_miss = solution, miss
        if solution.failure is Failure.SINGULAR:
            return best._replace(failure=Failure.SINGULAR), solver
        least_noise = UNIT_ROUNDOFFS[MAX_SLICES] * solution.condition
        is_rounding = solution.relative_error < max(_NEAR_ROUNDING, _NOISE_MARGIN * least_noise)
        if needs_digits or not has_digits or is_rounding or futile_restarts >= _MAX_FUTILE_RESTARTS:
            break
    assert best is not None
    return best, solver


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
    sweeps: AMEnSweeps[LocalSolver],
    tolerances: SweepTolerances,
    restarts: int,
    *,
    may_lower_precision: bool,
) -> tuple[Solution, bool]:
    """The best solution of one run, and whether the run has ended for lack of precision."""
    solver = sweeps.solver
    best, best_number = Solution(sweeps.solution, np.zeros(2), np.zeros(2)), 0
    history = _History(is_multiscale=problem.is_multiscale, is_restart=restarts > 0)
    for number in range(MAX_SWEEPS):
        statistics = sweeps.sweep(tolerances)
        if not solver.can_solve(statistics):
            return best._replace(failure=Failure.SINGULAR), True
        cores, size, condition = sweeps.solution, statistics.size, statistics.condition
        goal = problem.goal(cores, size)
        noise = UNIT_ROUNDOFFS[solver.slices] * condition * size
        error = history.record(statistics, noise, goal, is_definite=solver.is_definite)
        present = Solution(cores, size, error, condition, statistics.inverse_norm)
        miss = float((error / goal).max()) if number else math.inf
        _log.debug("sweep %d: bond %d, %.2g times the goal", number, max_bond(cores), miss)

        if miss <= 1:
            return present, False
        only_peaks_miss = error[FROBENIUS] <= goal[FROBENIUS]
        has_noisy_peaks = only_peaks_miss and history.has_noisy_peaks(statistics)
        if has_noisy_peaks and _is_refinable(problem, present):
            return present._replace(failure=Failure.NOISY_PEAKS), False
        is_locked = history.is_locked() and present.relative_error < NO_DIGIT
        if history.misses[-1] == min(history.misses) or history.is_confirming or is_locked:
            is_noise = _NOISE_MARGIN * noise[FROBENIUS] > error[FROBENIUS]
            cause = Failure.ILL_CONDITIONED if is_noise else Failure.STALLED
            best, best_number = present._replace(failure=cause), number
        elif number == best_number + 1 and not solver.is_definite:  # It may only have rested.
            best = best._replace(error=np.maximum(best.error, statistics.change))

        rtol = float(goal[FROBENIUS] / (size[FROBENIUS] or goal[FROBENIUS]))
        if _slices_needed(condition, rtol) > solver.slices:
            return best, True
        if may_lower_precision and _slices_needed(_CONDITION_MARGIN * condition, rtol) == 0:
            solver.slices = 0
        problem.check_iterate(cores, statistics.cost)
        tighter_goal = 0.5**restarts * history.tightening * goal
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
        #: The estimated error after each sweep, in units of the goal and before any doubt.
        self.misses: list[float] = []
        #: Whether the bases could lock.
        self.is_stiff = False
        #: A factor on the goal from which the truncation follows. It only ever drops.
        self.tightening = 1.0
        self._doubted_sweeps = 0  # The number of the latest sweeps that were all near the goal.
        self._is_multiscale = is_multiscale
        self._unlocked_sweeps = _UNLOCKED_SWEEPS if is_restart else 0
        self._changes: list[NormPair] = []
        self._tightened_at = 0
        self._inverse_norm = 0.0  # The largest that any sweep has seen.

    @property
    def is_confirming(self) -> bool:
        """Whether the last sweep has borne out a doubted estimate."""
        return self._doubted_sweeps > 1

    def record(
        self, statistics: SweepStatistics, noise: NormPair, goal: NormPair, *, is_definite: bool
    ) -> NormPair:
        """Note a sweep, and return the error of its iterate.

        That is the rounding `noise` plus what further sweeps would still change, or what the
        residual proves if that is more. The first sweep alone never meets the `goal`. Unless the
        matrix `is_definite`, an error near the goal is raised towards the residual's upper bound.
        """
        previous_change = self._changes[-1] if self._changes else statistics.change
        self._changes.append(statistics.change)
        self._inverse_norm = max(self._inverse_norm, statistics.inverse_norm)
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
        if is_definite or self.misses[-1] > OVERDRAFT:
            self._doubted_sweeps = 0
            has_digits = error[FROBENIUS] < NO_DIGIT * statistics.size[FROBENIUS]
            self._tighten_if_stuck(1.0 if is_definite or not has_digits else statistics.condition)
            return error
        bound = statistics.residual * self._inverse_norm
        doubt: float = _DOUBTS[min(self._doubted_sweeps, len(_DOUBTS) - 1)]
        if doubt > 1 and statistics.inverse_norm:
            # Bases that have lost a resonance understate the change as they do the inverse.
            doubt *= self._inverse_norm / statistics.inverse_norm
        self._doubted_sweeps += 1
        self._tighten(1 / np.clip(_MARGIN * (bound / goal).max(), 1, _DOUBTS[0]))
        return np.clip(bound, error, doubt * error)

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
        is_in_doubt = 0 < self._doubted_sweeps < len(_DOUBTS)
        if is_in_doubt or len(self.misses) - self._tightened_at <= _STALL_SWEEPS:
            return False
        return has_stalled(self.misses, _STALL_SWEEPS)

    def _tighten_if_stuck(self, gain: float) -> None:
        """Truncate more tightly if the error has stopped halving.

        What still changes may be only what the sweep before has truncated. That is so near the
        goal, and also far from it if the local solves can magnify a truncation by a large `gain`.
        """
        recent, earlier = min(self.misses[-2:]), min(self.misses[:-2], default=math.inf)
        if earlier / 2 < recent < _NEAR_GOAL * gain:
            needed = max(self.tightening / max(recent, 1), 1 / gain, EPS)
            self._tighten(min(needed, _TRUNCATION_SHARE))

    def _tighten(self, factor: float) -> None:
        """Lower the `tightening` to `factor`. A large step restarts the count for a stall."""
        if factor <= _TRUNCATION_SHARE * self.tightening:
            self._tightened_at = len(self.misses) - 1
        self.tightening = min(self.tightening, factor)
