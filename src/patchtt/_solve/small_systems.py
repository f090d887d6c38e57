"""Many tiny systems, one at each point of the labels, as an element-wise function of A and b.

Sweeps treat all systems as one large one, whose condition is that of the worst and whose spectrum
is that of all together, so they converge slowly. Here LAPACK solves single systems exactly, and
cross interpolation chooses the few that make up the train of x.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._grid.chain import chain_of
from .._grid.projector import Projector, without_variables
from .._linalg.extended_precision import Dense
from .._ops.elementwise.array_probe import with_outputs_at
from .._ops.elementwise.array_problem import ArrayOperands, ArrayProblem, guide
from .._ops.elementwise.features import Features
from .._ops.elementwise.inverse import Regularity, checked_inverse, regularity
from .._ops.elementwise.problem import OnSubgridFeature
from .._patches.patch import Patch
from .._sampling.of_arrays import ArrayFunction, Signature
from .._tci.of_arrays import entries_at
from .equation import Equation, column

#: The rounding errors of x are at most this many times the condition number times those of A.
NOISE_FACTOR = 8
MAX_UNKNOWNS = 32  # Each sample of a larger system costs more than the sweeps save.
_MAX_RIGHT_HAND_SIDES = 32  # This many share one factorisation. Any others count as more systems.


def small_systems(
    equation: Equation, region: Projector, matrix: Sequence[Patch], rhs: Sequence[Patch], eps: float
) -> tuple[ArrayProblem, Regularity]:
    """The problem whose result is x on a `region`, and how far A is from singular there.

    The patches of A and b lie inside the region, and `eps` is the rounding unit of A's cores.
    """
    grid, solved = equation.grid, equation.solved
    outputs = [*solved, *_shared_right_hand_sides(equation)]
    inputs = [*solved, *map(column, solved), *outputs[len(solved) :]]
    labels, on_labels = grid.without(outputs), without_variables(region, outputs)
    operands = ArrayOperands(
        [(equation.matrix_grid, matrix), (grid, rhs)], inputs, labels, rhs[0].cores[0]
    )
    arrays = operands.on(on_labels, range(len(operands.patches)))
    found = regularity(labels, on_labels, arrays[0], eps)
    fn = partial(_solutions, equation.counts(region)[1], found.rounding)
    function = ArrayFunction(fn, Signature(operands.shapes, operands.shapes[1]))
    guides = [guide(grid, region, outputs, cores) for cores in arrays]
    problem = ArrayProblem(
        grid, region, guides, fn, function, True, OnSubgridFeature.SEARCH, arrays, outputs, True
    )
    if found.singular:
        return problem, found
    # The poles of x are where A is nearest to singular, and so is its noise.
    entries = [entries_at(chain_of(labels, on_labels), cores, found.points) for cores in arrays]
    heights = abs(function.table(np.hstack(entries))).max(axis=1)
    floors = NOISE_FACTOR * eps * found.conditions * heights
    poles = Features(found.points, 0 * floors, floors)
    return replace(problem, features=with_outputs_at(poles, grid, outputs)), found


def _shared_right_hand_sides(equation: Equation) -> list[str]:
    """The shortest of the variables that label right-hand sides, as far as they are few enough."""
    lengths = {name: equation.grid.variables[name].length for name in equation.rhs_labels}
    names = sorted(lengths, key=lengths.__getitem__)
    while math.prod(lengths[name] for name in names) > _MAX_RIGHT_HAND_SIDES:
        names.pop()
    return names


def _solutions(unknowns: int, rounding: float, a: Dense, b: Dense) -> Dense:
    inverses = checked_inverse(a.reshape(-1, unknowns, unknowns), rounding)
    x: Dense = inverses @ b.reshape(len(b), unknowns, -1)
    return x.reshape(b.shape)
