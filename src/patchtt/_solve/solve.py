"""Solving for whole collections: independent regions are tasks of the refinement loop."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._budget.approximate import approximate_overlay
from .._budget.target import Result, Target
from .._grid.digit_grid import DigitGrid, joint_grid, subgrid
from .._grid.grid import describe
from .._grid.projector import Projector, without
from .._ops.calculus.substitution import then_relayout
from .._ops.contraction.products import fingerprint
from .._ops.exact import in_numpy, like_source
from .._ops.operands import as_patched_tt, promoted, restore_result_scale, rounding_level
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, widen
from .._patches.patched_tt import PatchedTT
from .._patches.scale import factor_out_scale, restore_scale
from .equation import Equation, column
from .problem import Accuracy, LinearSystemProblem, order_of
from .system import Cause


def solve(
    matrix: PatchedTT,
    rhs: PatchedTT,
    guess: PatchedTT | None,
    solved: Sequence[str],
    target: Target,
) -> PatchedTT:
    """The matrix is as `matched` leaves it. Its layout leads, since moving it would round it."""
    start, shown = time.perf_counter(), promoted([matrix, rhs])[1]
    if guess and guess.dtype.kind == "c" and shown.dtype.kind != "c":
        raise TypeError("x0 is complex, but A and b are real: pass x0.real")
    operands = list(map(in_numpy, promoted([matrix, rhs, *([guess] if guess else [])])))
    rows = matrix.grid.without(list(map(column, solved)))
    final = joint_grid(rhs.grid, rows)
    equation = Equation(final.with_sites(joint_grid(rows, rhs.grid).sites), matrix.grid, solved)
    eps, stored = (float(np.finfo(own.dtype).eps) for own in (matrix, shown))
    rtol = max(target.rtol, stored)  # No more digits can be stored.
    is_truncated = not matrix.report.evaluations and matrix.report.error > rounding_level(1.0, eps)
    truncated = matrix.report.error if is_truncated else 0.0
    accuracy = Accuracy(rtol, eps, rounding_level(target.rtol, eps), truncated, target.limits)
    with target.execution.holding_checkpoint(
        lambda: {
            "pointwise": target.pointwise,
            "operation": "solve",
            "grids": [describe(matrix.grid), describe(rhs.grid)],
            "rtol": target.rtol,
            "max_bond": target.max_bond,
            "operands": list(map(fingerprint, operands[:2])),
        }
    ):
        first = target._replace(rtol=rtol / (1 + (equation.grid != final)))
        x, doubts = _on_grid(equation, operands, accuracy, first)
    rest = target._replace(rtol=rtol, execution=target.execution._replace(checkpoint=None))
    moved = like_source(then_relayout(replace(x, failure=None), final, rest), shown)
    result = Result(moved.patches, moved.report.error, x.failure or moved.failure)
    form = rhs.form if final.names == rhs.grid.names else rhs.form.as_state()
    doubt = {"warning": doubts[0]} if doubts else {}
    return as_patched_tt(
        moved, result, [matrix, rhs], target, start, rtol=target.rtol, form=form, **doubt
    )


def _on_grid(
    equation: Equation, operands: Sequence[PatchedTT], accuracy: Accuracy, target: Target
) -> tuple[PatchedTT, list[str]]:
    """The solution in the equation's layout, and the warnings that go with it."""
    start, grid, (matrix, rhs, *guess) = time.perf_counter(), equation.grid, operands
    (terms, down), (sides, up) = (factor_out_scale(own.grid, own.patches) for own in (matrix, rhs))
    sides = _spread(rhs.grid, sides, grid, target)
    guesses = [patch for own in guess for patch in _spread(own.grid, own.readable, grid, target)]
    groups = terms, sides, restore_scale(guesses, down - up, rhs.dtype)
    labels = [*equation.solved, *map(column, equation.solved)]
    members = [(kind, patch) for kind, own in enumerate(groups[:2]) for patch in own]
    order = order_of(equation)

    def work_on(region: Projector, numbers: Sequence[int]) -> LinearSystemProblem:
        own = ([members[k][1] for k in numbers if members[k][0] == kind] for kind in (0, 1))
        return LinearSystemProblem(
            equation, region, next(own), next(own), groups[2], accuracy
        ).restricted(region)

    has_labels = len(grid.names) > len(equation.solved)
    scaled = target._replace(exponent=up - down, order=order if has_labels else None)
    regions = (without(patch.projector, labels) for _, patch in members)
    result = approximate_overlay(grid, regions, work_on, scaled)
    failures, doubts = (
        [t.message for t in result.diagnostics if t.is_failure == own] for own in (True, False)
    )
    if failures:
        error, is_singular = result.error or math.inf, Cause.SINGULAR.value in failures[0]
        message = failures[0] + f" The error of x is about {min(error, 1):.1g}." * (not is_singular)
        message += " That holds for one of the labelled systems at least." * has_labels
        result = result._replace(failure=message, error=math.inf if is_singular else error)
    result = restore_result_scale(result, up - down, rhs.dtype)
    return as_patched_tt(rhs, result, [], target, start, grid=grid), doubts


def _spread(
    source: DigitGrid, patches: Sequence[Patch], grid: DigitGrid, target: Target
) -> list[Patch]:
    """In a grid's layout, and constant along the variables that they lack."""
    own = subgrid(grid, source.names)
    moved = relayout_patches(source, patches, own, pointwise=target.pointwise)
    return [widen(grid, patch, patch.projector, own) for patch in moved]
