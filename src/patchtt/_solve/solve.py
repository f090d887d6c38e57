"""A x = b for whole collections.

The operands are brought to one layout and scaled to a size near 1. The patches of A and b on the
labelling variables then cut the grid into regions of independent systems, each of which is a
`LinearSystemProblem` and one task of the refinement loop.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._budget.approximate import approximate_overlay
from .._budget.target import Result, Target
from .._grid.digit_grid import DigitGrid, joint_grid, subgrid
from .._grid.grid import describe_grid
from .._grid.projector import Projector, without_variables
from .._ops.calculus.substitution import then_relayout
from .._ops.contraction.products import operand_digest
from .._ops.exact import in_numpy, like_source
from .._ops.operands import as_patched_tt, promoted, restore_result_scale, rounding_level
from .._ops.operator_errors import solved_for
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, widen
from .._patches.patched_tt import PatchedTT, with_patches
from .._patches.scale import factor_out_scale, restore_scale
from .._patches.terms import Terms, scaled_terms
from .boundary import Edge, edges_of, warn_of_forgotten_ends, with_edge_sources
from .convergence import Failure
from .differential import DifferentialSystem
from .equation import Equation, column
from .problem import Accuracy, LinearSystemProblem, label_order


def solve(
    matrix: PatchedTT,
    rhs: PatchedTT,
    guess: PatchedTT | None,
    solved: Sequence[str],
    boundary_values: Mapping[tuple[str, int], PatchedTT],
    target: Target,
) -> PatchedTT:
    """The solution on the grid of `rhs`, for a `matrix` and `solved` names as `matched` gives them.

    It is computed in the layout of the matrix and moved afterwards, since swapping the digits of
    a matrix would round it. The `boundary_values` are by name and end, 0 for the lower one.
    """
    start = time.perf_counter()
    data = list(boundary_values.values())
    like = promoted([matrix, rhs, *data])[1]  # It has the dtype and the backend of the result.
    if guess and guess.dtype.kind == "c" and like.dtype.kind != "c":
        raise TypeError("x0 is complex, but A and b are real: pass x0.real")
    operands = list(map(in_numpy, promoted([matrix, like, guess] if guess else [matrix, like])))
    rows = matrix.grid.without(list(map(column, solved)))
    final = joint_grid(rhs.grid, rows)
    equation = Equation(final.with_sites(joint_grid(rows, rhs.grid).sites), matrix.grid, solved)
    edges = edges_of(equation.grid, matrix.terms, boundary_values)
    warn_of_forgotten_ends(matrix.terms)
    rtol = max(target.rtol, float(np.finfo(like.dtype).eps))  # No more digits can be stored.
    eps = float(np.finfo(matrix.dtype).eps)
    accuracy = Accuracy(rtol, eps, rounding_level(target.rtol, eps), target.limits)
    with target.execution.holding_checkpoint(
        lambda: {
            "pointwise": target.pointwise,
            "operation": "solve",
            "grids": [describe_grid(matrix.grid), describe_grid(rhs.grid)],
            "rtol": target.rtol,
            "max_bond": target.max_bond,
            "operands": list(map(operand_digest, [*operands[:2], *data])),
            **({"ends": list(map(list, boundary_values))} if data else {}),
        }
    ):
        solving = target._replace(rtol=rtol if equation.grid == final else rtol / 2)
        x, log_inverse_norm = _solve_in_layout(
            equation, operands, matrix.terms, edges, accuracy, solving
        )
    moving = target._replace(rtol=rtol, execution=target.execution._replace(checkpoint=None))
    moved = like_source(then_relayout(replace(x, failure=None), final, moving), like)
    result = Result(moved.patches, moved.report.error, x.failure or moved.failure)
    form = rhs.form if final.names == rhs.grid.names else rhs.form.as_state()
    x = as_patched_tt(
        moved, result, [matrix, rhs, *data], target, start, rtol=target.rtol, form=form
    )
    return solved_for(x, matrix, rhs, list(map(column, solved)), log_inverse_norm, data)


def _solve_in_layout(
    equation: Equation,
    operands: Sequence[PatchedTT],
    terms: Terms[PatchedTT],
    edges: Sequence[Edge],
    accuracy: Accuracy,
    target: Target,
) -> tuple[PatchedTT, float]:
    """The solution on the equation's grid and log |A^-1|, from A, b and perhaps a guess."""
    start, grid = time.perf_counter(), equation.grid
    matrix, interior, *guesses = operands
    rhs = with_edge_sources(interior, grid, terms, edges, target.limits) if edges else interior
    a, a_exponent = factor_out_scale(matrix.grid, matrix.patches)
    b, b_exponent = factor_out_scale(rhs.grid, rhs.patches)
    exponent = b_exponent - a_exponent
    b = _broadcast(rhs.grid, b, grid, target)
    moved = [
        patch for guess in guesses for patch in _broadcast(guess.grid, guess.readable, grid, target)
    ]
    x0 = restore_scale(moved, -exponent, rhs.dtype)
    system = None
    if terms and not equation.system_labels:
        system = DifferentialSystem(
            grid,
            equation.solved,
            scaled_terms(terms, 2.0**-a_exponent),
            _times_power_of_two(interior, -b_exponent),
            [edge._replace(offset=_times_power_of_two(edge.offset, -exponent)) for edge in edges],
            with_patches(rhs, b, grid=grid),
            target.limits,
        )

    def problem_on(region: Projector, numbers: Sequence[int]) -> LinearSystemProblem:
        """`numbers` count through the patches of A and then those of b."""
        of_a = [a[k] for k in numbers if k < len(a)]
        of_b = [b[k - len(a)] for k in numbers if k >= len(a)]
        problem = LinearSystemProblem(equation, region, of_a, of_b, x0, accuracy, system)
        return problem.restricted(region)

    has_labels = len(grid.names) > len(equation.solved)
    scaled = target._replace(exponent=exponent, order=label_order(equation) if has_labels else None)
    rows_and_columns = [*equation.solved, *map(column, equation.solved)]
    regions = (without_variables(patch.projector, rows_and_columns) for patch in (*a, *b))
    if system and system.is_stiff:  # Its routes take all right-hand sides at once.
        regions = (Projector() for _ in (*a, *b))
    result = approximate_overlay(grid, regions, problem_on, scaled)
    if result.diagnostics:
        message, error = result.diagnostics[0], math.inf
        if Failure.SINGULAR.value not in message:
            error = result.error or math.inf
            message += f" The error of x is about {min(error, 1):.1g}."
        if has_labels:
            message += " That holds for one of the labelled systems at least."
        result = result._replace(failure=message, error=error)
    log_norm = math.log(result.inverse_norm) if result.inverse_norm else -math.inf
    result = restore_result_scale(result, exponent, rhs.dtype)
    return as_patched_tt(
        rhs, result, [], target, start, grid=grid
    ), log_norm - a_exponent * math.log(2)


def _times_power_of_two(source: PatchedTT, exponent: int) -> PatchedTT:
    plain = in_numpy(source)
    return with_patches(plain, restore_scale(plain.patches, exponent, plain.dtype))


def _broadcast(
    source: DigitGrid, patches: Sequence[Patch], grid: DigitGrid, target: Target
) -> list[Patch]:
    """Patches of the `source` grid on `grid`, constant along the variables that they lack."""
    layout = subgrid(grid, source.names)
    moved = relayout_patches(source, patches, layout, pointwise=target.pointwise)
    return [widen(grid, patch, patch.projector, layout) for patch in moved]
