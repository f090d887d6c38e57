"""The operation ``fn(A, B, ...)`` for a function `fn` of the values of some collections.

The operands' patches cut the grid into regions on each of which every operand is one train, or
zero. Each region is an `ElementwiseProblem`, and `approximate_overlay` does the rest. The
diagnostics before and after it may change the tolerance, or attach a warning to the result.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation
from ..._grid.chain import chain_of
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._linalg.backend import Array, array_like, concrete_where_possible, is_tracked, to_numpy
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, off_host, values_at, with_patches
from ..._sampling.function import UserFunction
from ..._sampling.sampler import least_scale
from ..._search.level_sets import SubgridFeature
from ..._tci.tci import LARGEST_DENSE
from ..._tt.cores import Cores, zeros
from ..operands import as_patched_tt, on_joint_grid
from . import diagnostics
from .problem import ElementwiseProblem, OnSubgridFeature, result_type

_Function = TypeVar("_Function", bound=UserFunction)

_MAX_SAMPLED_POINTS = 2**26  # Sampling a grid of this size in full takes some seconds.
_WINDOW_TOO_NARROW = (
    "fn has a window that is too narrow to follow. It picks scattered points, and the result may "
    "lack some. Widen it, or use more bits if its operands cross it between two grid points."
)
_ALL_ZERO = (
    "every sample of fn was zero, and so is the result. If fn is a narrow window, it may have been "
    "missed: widen it, or give the whole formula to interpolate, with a point on it in pivots."
)
_UNDERFLOW = (
    "the values of an operand or of the result are too small for double precision, and count as "
    "0. Multiply the operands by a constant first."
)


def elementwise(
    fn: Callable[..., Any], operands: Sequence[PatchedTT], target: Target, *, is_ours: bool = False
) -> PatchedTT:
    """The collection ``fn(*operands)``, where `fn` takes one array of values for each operand.

    A function that `is_ours` comes from an operator or a ufunc. It takes the arrays of any backend
    in any thread, and has no narrow windows.
    """
    start = time.perf_counter()
    operands = on_joint_grid(operands, target)
    host = None if is_ours else operands[0].host
    if (host or operands[0].backend != "numpy") and _has_tracked_parameters(fn, operands):
        operands = list(map(off_host, operands))
        target = target._replace(tracked=True)
    elif host:
        fn = host.as_numpy_function(fn, operands[0].dtype)

    least = least_scale(target.rtol)
    are_faint = [not target.tracked and diagnostics.is_faint(op, least) for op in operands]
    operands = [
        with_patches(operand, []) if is_faint else operand
        for operand, is_faint in zip(operands, are_faint, strict=True)
    ]
    first = operands[0]

    sensitivity, aim, changes = diagnostics.Sensitivity(target.rtol, target.rtol), target, {}
    if is_ours and target.pointwise and not target.tracked:
        sensitivity = diagnostics.sensitivity(fn, operands, target.rtol)
        if diagnostics.is_rtol_free(target.rtol, operands):
            changes["chosen_rtol"] = sensitivity.aim
        truncation = PointwiseTruncation(sensitivity.mean_slack)
        aim = target._replace(rtol=sensitivity.aim, truncation=truncation)
        target = target._replace(rtol=sensitivity.rtol)

    function = UserFunction(on_numpy(fn, first.array([0])))
    underflows = not target.tracked and diagnostics.underflows(function, operands, least)
    if underflows:
        fn = diagnostics.flushed_to_zero(fn, least)
        function = UserFunction(on_numpy(fn, first.array([0])))

    result, function, omission = _on_regions(fn, function, operands, aim, is_ours=is_ours)
    warning = sensitivity.warning or omission
    if not warning and not target.tracked and not result.failure:
        warning = diagnostics.warning_on_ties(function, operands)
    result = result._replace(error=max(result.error, sensitivity.noise))
    dtype = result_type(first.dtype, function)
    mapped = as_patched_tt(
        first, result, operands, target, start, rtol=aim.rtol, dtype=dtype, **changes
    )
    is_lost = any(are_faint) or (underflows and not result.patches)
    report = replace(mapped.report, evaluations=function.evaluations)
    return replace(
        mapped, report=report, warning=_UNDERFLOW if is_lost else mapped.warning or warning
    )


def _has_tracked_parameters(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> bool:
    """Whether `fn` brings in arrays that a gradient may be taken for."""
    origin = np.zeros((coding_of(operands[0].grid).num_words, 2), np.int64)
    values = [values_at(operand, origin, (2,)) for operand in operands]
    with concrete_where_possible(operands[0].shown_backend):
        return is_tracked(fn(*values))


def on_numpy(fn: Callable[..., Any], like: Array) -> Callable[..., Any]:
    """`fn` for the numpy samples of a cross interpolation, which it gets as arrays like `like`."""
    if isinstance(like, np.ndarray):
        return fn
    return lambda *values: to_numpy(fn(*(array_like(v, like) for v in values)))


def _on_regions(
    fn: Callable[..., Any],
    function: UserFunction,
    operands: Sequence[PatchedTT],
    target: Target,
    *,
    is_ours: bool,
) -> tuple[Result, UserFunction, str | None]:
    """`on_regions` for a function of one value of each operand."""
    first, grid = operands[0], operands[0].grid
    patches = [(k, patch) for k, operand in enumerate(operands) for patch in operand.patches]
    # The last projector covers the grid, since fn need not be zero where its operands are.
    regions = [*(patch.projector for _, patch in patches), Projector()]

    def problem_on(
        region: Projector, numbers: Sequence[int], fork: UserFunction, policy: OnSubgridFeature
    ) -> ElementwiseProblem:
        zero = [first.array(core) for core in zeros(chain_of(grid, region).dims)]
        trains: list[Cores] = [zero] * len(operands)
        for k, patch in (patches[number] for number in numbers[:-1]):
            trains[k] = restrict(grid, patch, region).cores
        return ElementwiseProblem(grid, region, trains, fn, fork, is_ours, policy)

    result, function, warning = on_regions(
        grid, regions, problem_on, function, target, is_ours=is_ours
    )
    # A level, as of a particle number, holds many points in a pattern that a search finds.
    if warning == _WINDOW_TOO_NARROW and all(diagnostics.have_levels(operands)):
        warning = None
    return result, function, warning


def on_regions(
    grid: DigitGrid,
    regions: Sequence[Projector],
    make_problem: Callable[
        [Projector, Sequence[int], _Function, OnSubgridFeature], ElementwiseProblem
    ],
    function: _Function,
    target: Target,
    *,
    is_ours: bool,
) -> tuple[Result, _Function, str | None]:
    """The result, the `function` with the record of its calls, and a warning of what is missing.

    The `regions` are those of the operands' patches and then the whole grid. `make_problem` gets a
    piece of their overlay, the numbers of the regions that cover it, and a fork of the function.
    """
    policy = OnSubgridFeature.SEARCH if is_ours else OnSubgridFeature.RAISE
    problems: list[ElementwiseProblem] = []

    def problem_on(region: Projector, numbers: Sequence[int]) -> ElementwiseProblem:
        nonlocal function
        fork = function.fork()
        problem = make_problem(region, numbers, fork, policy)
        if not problems:  # What the first calls show of fn holds for all regions.
            problem.make_first_calls()
            function = fork.fork()
        problems.append(problem)
        return problem

    num_points, warning = math.prod(grid.shape), None
    try:
        result = approximate_overlay(grid, regions, problem_on, target)
    except SubgridFeature:
        is_small = num_points <= _MAX_SAMPLED_POINTS
        policy = OnSubgridFeature.SAMPLE_ALL if is_small else OnSubgridFeature.SEARCH
        warning = None if is_small else _WINDOW_TOO_NARROW
        result = approximate_overlay(grid, regions, problem_on, target)
    else:
        if not is_ours and len(regions) > 1 and num_points > LARGEST_DENSE and not result.patches:
            warning = _ALL_ZERO
    for usage in result.usages or (problem.function.usage for problem in problems):
        function.add_statistics(usage)
    return result, function, warning
