"""The operation ``fn(A, B, ...)`` for a function `fn` of the values of some collections.

The operands' patches cut the grid into regions on each of which every operand is one train, or
zero. Each region is an `ElementwiseProblem`, and `approximate_overlay` does the rest. Before that,
a `Probe` of the function finds the narrow features that it makes, and the noise above which the fit
has to aim.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.target import Result, Target
from ..._grid.chain import chain_of
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._linalg.backend import (
    Array,
    array_like,
    concrete_where_possible,
    is_tracked,
    to_numpy,
)
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, off_host, values_at, with_patches
from ..._sampling.function import UserFunction
from ..._sampling.sampler import least_scale
from ..._search.level_sets import SubgridFeature
from ..._tci.tci import LARGEST_DENSE
from ..._tt.cores import Cores, zeros
from ..operands import as_patched_tt, on_joint_grid, rounding_warning
from . import underflow
from .features import Features, find_features
from .gentle import is_gentle
from .inherited import with_inherited
from .noise import Noise, measure_noise
from .probe import Probe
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
_TIES = (
    "the function jumps at a value that an operand has at many points, so rounding decides "
    "on which side each of them falls. Put the threshold between two of the operand's values."
)
_UNDERFLOW = (
    "the values of an operand or of the result are too small for double precision, and count as "
    "0. Multiply the operands by a constant first."
)


def elementwise(
    fn: Callable[..., Any],
    operands: Sequence[PatchedTT],
    target: Target,
    names: Sequence[str] | None,
    *,
    is_ours: bool = False,
) -> PatchedTT:
    """The collection ``fn(*operands)``, where `fn` takes one array of values for each operand.

    A warning calls the operands by their `names`. Without those, their errors are not followed.
    A function that `is_ours` takes the arrays of any backend, in any thread, and has no ties.
    """
    start, given = time.perf_counter(), operands
    operands = on_joint_grid(operands, target)
    host = None if is_ours else operands[0].host
    if (host or operands[0].backend != "numpy") and _has_tracked_parameters(fn, operands):
        operands = list(map(off_host, operands))
        target = target._replace(tracked=True)
    elif host:
        fn = host.as_numpy_function(fn, operands[0].dtype)

    least = least_scale(target.rtol)
    are_faint = [not target.tracked and underflow.is_faint(op, least) for op in operands]
    operands = [
        with_patches(operand, []) if is_faint else operand
        for operand, is_faint in zip(operands, are_faint, strict=True)
    ]
    first, like = operands[0], operands[0].array([0])

    probe, features, noise, underflows = None, Features.none(first.grid), Noise(), False
    if have_values(operands):
        probe = Probe(fn if is_ours else on_numpy(fn, like), operands)
        if not is_ours:
            probe.check_points_are_independent()
        features = find_features(probe)
        if is_gentle(probe):
            features = features._replace(is_gentle=True, is_exhaustive=True)
        noise, features = measure_noise(probe, features, target.rtol)
        underflows = not target.tracked and underflow.underflows(probe, features, least)
    if underflows or (noise.is_everything and not target.tracked):
        fn = underflow.flushed_to_zero(fn, least if underflows else math.inf)
    aim = noise.aim(target, float(np.finfo(first.dtype).eps))

    result, function, omission = _on_regions(fn, operands, features, aim, is_ours=is_ours)
    result = result._replace(error=max(result.error, noise.relative(pointwise=target.pointwise)))
    dtype = result_type(first.dtype, function)
    mapped = as_patched_tt(first, result, operands, target, start, rtol=target.rtol, dtype=dtype)

    noise = noise._replace(has_ties=noise.has_ties and not is_ours)
    mapped = replace(mapped, report=replace(mapped.report, evaluations=function.evaluations))
    if any(are_faint) or (underflows and not result.patches):
        mapped = replace(mapped, warning=_UNDERFLOW)
    elif probe:
        mapped = with_warning(mapped, omission, probe, noise)
    named = {} if names is None else dict(zip(names, given, strict=True))
    return with_inherited(mapped, probe, features, named) if probe else mapped


def have_values(operands: Sequence[PatchedTT]) -> bool:
    """Whether all cores are known, which they are not under ``jax.jit``."""
    return all(operand.sizes.are_known for operand in operands if operand.backend == "jax")


def with_warning(result: PatchedTT, omission: str | None, probe: Probe, noise: Noise) -> PatchedTT:
    """The `result` with its warning of rounding errors, or else of an `omission` in the fit."""
    cancellation = probe.typical_steps.cancellation
    rounding = rounding_warning(result.report.error, result.rtol, result.dtype, cancellation)
    return replace(result, warning=rounding or _confirmed(omission, probe, noise))


def _confirmed(omission: str | None, probe: Probe, noise: Noise) -> str | None:
    """The warning of what the result may lack, unless the function's steps tell otherwise."""
    if omission == _ALL_ZERO:
        return None if probe.typical_steps.is_complete else omission
    # A level, as of a particle number, holds many points in a pattern that a search finds.
    if omission and not all(probe.have_levels):
        return omission
    return _TIES if noise.has_ties and any(probe.have_levels) else None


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
    operands: Sequence[PatchedTT],
    features: Features,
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
        inside = features.within(grid, region)
        return ElementwiseProblem(grid, region, trains, fn, fork, is_ours, policy, features=inside)

    function = UserFunction(on_numpy(fn, first.array([0])))
    return on_regions(grid, regions, problem_on, function, target, features)


def _on_scattered_points(grid: DigitGrid) -> tuple[OnSubgridFeature, str | None]:
    """What to do about a window that picks scattered points, and what to tell the user."""
    if math.prod(grid.shape) <= _MAX_SAMPLED_POINTS:
        return OnSubgridFeature.SAMPLE_ALL, None
    return OnSubgridFeature.SEARCH, _WINDOW_TOO_NARROW


def on_regions(
    grid: DigitGrid,
    regions: Sequence[Projector],
    make_problem: Callable[
        [Projector, Sequence[int], _Function, OnSubgridFeature], ElementwiseProblem
    ],
    function: _Function,
    target: Target,
    features: Features,
) -> tuple[Result, _Function, str | None]:
    """The result, the `function` with the record of its calls, and a warning of what is missing.

    The `regions` are those of the operands' patches and then the whole grid. `make_problem` gets a
    piece of their overlay, the numbers of the regions that cover it, and a fork of the function.
    The `features` of the function tell whether it may have windows that are too narrow to follow.
    """
    policy = OnSubgridFeature.SEARCH if features.is_exhaustive else OnSubgridFeature.RAISE
    warning = None
    if features.has_subgrid_window:
        policy, warning = _on_scattered_points(grid)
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

    try:
        result = approximate_overlay(grid, regions, problem_on, target)
    except SubgridFeature:
        policy, warning = _on_scattered_points(grid)
        result = approximate_overlay(grid, regions, problem_on, target)
    else:
        is_large = len(regions) > 1 and math.prod(grid.shape) > LARGEST_DENSE
        if policy is OnSubgridFeature.RAISE and is_large and not result.patches:
            warning = _ALL_ZERO
    for usage in result.usages or (problem.function.usage for problem in problems):
        function.add_statistics(usage)
    return result, function, warning
