"""A second solve, for features whose share of the norm is below rounding.

The residual is truncated at every point. The correction that it gives has so small a norm that its
own rounding errors hide nothing.
"""

import math

import numpy as np

from .._grid.chain import root
from .._pointwise.fit import Fitted, fit_train
from .._pointwise.source import Train
from .._pointwise.volume import LARGEST, RMS
from .._train.cores import Cores, add
from .fallbacks import by_sweeps
from .frames import Norms
from .precise import Dense
from .problem import Cause, Problem, Solution
from .system import System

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
        system, own = System(problem.system.matrix, residual), Norms(*(_FOR_CORRECTION * goal))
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
    """A pointwise truncation within some `Norms`, and those of its error."""
    points = root(math.prod(core.shape[1] for core in cores))
    sizes = np.array([allowed[1], allowed[0] / points, allowed[0] / points])
    fitted: Fitted = fit_train(Train(cores), lambda _: sizes)
    error = np.maximum(fitted.error, fitted.floor)
    return fitted.cores, np.array([error[RMS] * points, error[LARGEST]])
