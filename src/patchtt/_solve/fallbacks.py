"""The AMEn solver as a whole: the plain sweeps, and the remedies for what they cannot do.

- A feature whose share of the norm is below rounding gets iterative refinement. The residual is
  truncated pointwise, and the correction has so small a norm that its rounding hides nothing.
- If the Galerkin systems of an indefinite matrix are no guide, as for a permutation or a central
  difference, the normal equations are solved instead.
- A singular system is shifted slightly, so that the failure carries a solution if there is one.
- The effect of rounding errors in the matrix's cores is measured by perturbing them.
"""

import math

import numpy as np

from .._grid.chain import sqrt_count
from .._interpolative.truncate import truncate_pointwise
from .._linalg.norms import LARGEST, RMS
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, add
from .amen import AMEnSweeps
from .convergence import (
    FIRST_TOLERANCES,
    NEAR_ROUNDING,
    NO_DIGIT,
    TRUNCATION_SHARE,
    Failure,
    Solution,
    SweepProblem,
    sweep_to_convergence,
    tolerances_for,
)
from .interfaces import FROBENIUS, PEAK, NormPair
from .local import LocalSolver
from .system import ROUNDING_BOUND_FACTOR, TRIAL_SAFETY_FACTOR, TTSystem, perturbed

_MAX_REFINEMENTS = 3
_RESIDUAL_SHARE = 0.1  # The share of the goal for truncating the residual.
_CORRECTION_SHARE = 0.6  # The share for solving with it.
_PEAK_GAIN = 3  # An inverse may magnify single values this much more than it magnifies norms.
_MAX_BOND_FOR_NORMAL_EQUATIONS = 40  # They square the matrix's bond.
_SHIFT = 1e-11  # For a singular matrix, relative to its terms.
_PERTURBATION = 16  # In units of the cores' eps.
_LAST_PROBED_SITE = 3  # The bases hold the solution, so the first few sites show how it moves.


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
    is_rounding = best.relative_error < NEAR_ROUNDING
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
    solution, solver = sweep_to_convergence(problem)
    size, goal = solution.size, problem.goal(solution.cores, solution.size)
    bound = ROUNDING_BOUND_FACTOR * problem.eps * solution.condition
    if solution.failure or not (bound * size > TRUNCATION_SHARE * goal).any():
        return solution, solver.is_definite
    system = problem.system
    matrix = [perturbed(core, _PERTURBATION * problem.eps, problem.eps) for core in system.matrix]
    if all(map(np.array_equal, matrix, system.matrix)):  # The cores are exact.
        return solution, solver.is_definite
    trial = _sweeps(TTSystem(matrix, system.rhs), solution.cores, solver.slices, pointwise=False)
    statistics = trial.sweep(FIRST_TOLERANCES, _LAST_PROBED_SITE)
    moved = 1.0
    if trial.solver.can_solve(statistics):
        moved = statistics.change[FROBENIUS] / size[FROBENIUS]
    noise = size * min(TRIAL_SAFETY_FACTOR * moved / _PERTURBATION, bound, 1.0)
    failure = Failure.ILL_CONDITIONED if (noise > goal).any() else None
    return solution._replace(error=solution.error + noise, failure=failure), solver.is_definite


def _solve_shifted(problem: SweepProblem) -> Solution:
    """Three sweeps on a singular system plus a small multiple of the identity."""
    start = problem.start(None)
    first_site = _sweeps(problem.system, start, 1, pointwise=False).sweep(FIRST_TOLERANCES, 0)
    system = problem.system.shifted(_SHIFT * first_site.gross_norm)
    sweeps = _sweeps(system, start, 1, pointwise=problem.pointwise)
    statistics = sweeps.sweep(FIRST_TOLERANCES)
    for _ in range(2):
        if sweeps.solver.can_solve(statistics) and statistics.size[FROBENIUS]:
            goal = np.array([math.sqrt(_SHIFT) * statistics.size[FROBENIUS], math.inf])
            statistics = sweeps.sweep(tolerances_for(goal, statistics.size, statistics.change))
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
    residual, discarded = _truncate(problem.system.residual(x), _RESIDUAL_SHARE * goal / gain)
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
