"""The operation ``fn(A, B, ...)`` for a function `fn` of the values of some collections.

An `ElementwiseFit` takes three steps:

1. A `Probe` of the function finds the narrow features that it makes, the noise above which the fit
   has to aim, and whether its values underflow.
2. The operands' patches cut the grid into regions on each of which every operand is one train, or
   zero. Each region is an `ElementwiseProblem`, and `approximate_overlay` solves them all.
3. The report gets the noise, and what the function makes of its operands' errors.

A train holds values of any size, but the function gets and returns them as floats. The smallest
floats are evenly spaced, and refinement would take their steps for features. So an operand or a
result that stays below `least_scale` counts as zero.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.target import Result, Target
from ..._grid.chain import chain_of
from ..._grid.codes import coding_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._linalg.backend import array_like, concrete_where_possible, is_tracked, to_numpy
from ..._linalg.norms import LARGEST
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, have_values, off_host, values_at, with_patches
from ..._sampling.function import UserFunction
from ..._sampling.sampler import least_scale
from ..._search.level_sets import SubgridFeature
from ..._tci.tci import LARGEST_DENSE
from ..._tt.cores import Cores, zeros
from ..inherited import has_inherited, with_effects
from ..operands import as_patched_tt, on_joint_grid, rounding_warning
from .features import Features, find_features, is_gentle
from .inherited import effects_on
from .noise import Noise, measure_noise
from .probe import Probe
from .problem import ElementwiseProblem, OnSubgridFeature, result_type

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
    start = time.perf_counter()
    named = {} if names is None else dict(zip(names, operands, strict=True))
    operands = on_joint_grid(operands, target)
    host = None if is_ours else operands[0].host
    if (host or operands[0].backend != "numpy") and _has_tracked_parameters(fn, operands):
        operands = list(map(off_host, operands))
        target = target._replace(tracked=True)
    elif host:
        fn = host.as_numpy_function(fn, operands[0].dtype)

    fit = ElementwiseFit(fn, operands, target, start, is_ours=is_ours)
    operands, grid = fit.operands, operands[0].grid
    if have_values(*operands):
        probe = Probe(fit.fn if is_ours else fit.numpy_fn, operands)
        fit.examine(probe)
        if is_gentle(probe):
            fit.features = fit.features._replace(is_gentle=True, is_exhaustive=True)

    patches = [(k, patch) for k, operand in enumerate(operands) for patch in operand.patches]
    # The last projector covers the grid, since fn need not be zero where its operands are.
    regions = [*(patch.projector for _, patch in patches), Projector()]

    def problem_on(
        region: Projector, numbers: Sequence[int], function: UserFunction, policy: OnSubgridFeature
    ) -> ElementwiseProblem:
        zero = [operands[0].array(core) for core in zeros(chain_of(grid, region).dims)]
        trains: list[Cores] = [zero] * len(operands)
        for k, patch in (patches[number] for number in numbers[:-1]):
            trains[k] = restrict(grid, patch, region).cores
        inside = fit.features.within(grid, region)
        return ElementwiseProblem(
            grid, region, trains, fit.fn, function, is_ours, policy, features=inside
        )

    return fit.result(operands[0], regions, problem_on, UserFunction(fit.numpy_fn), named)


def _has_tracked_parameters(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> bool:
    """Whether `fn` brings in arrays that a gradient may be taken for."""
    origin = np.zeros((coding_of(operands[0].grid).num_words, 2), np.int64)
    values = [values_at(operand, origin, (2,)) for operand in operands]
    with concrete_where_possible(operands[0].shown_backend):
        return is_tracked(fn(*values))


class ElementwiseFit:
    """The three steps of the module's docstring, for a function of values or of small arrays.

    The call began at the time `start`, and the other arguments are as for `elementwise`. Its caller
    lets it `examine` a probe if the operands have values, and then takes the `result`.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        operands: Sequence[PatchedTT],
        target: Target,
        start: float,
        *,
        is_ours: bool,
    ) -> None:
        self._target, self._start, self._is_ours = target, start, is_ours
        #: The function for arrays of the operands' backend. `examine` may flush its values to zero.
        self.fn = fn
        # Values that are flushed to zero would have no gradient.
        self._least = 0.0 if target.tracked else least_scale(target.rtol)
        are_faint = [_is_faint(operand, self._least) for operand in operands]
        #: With zero in place of those whose values underflow.
        self.operands = [
            with_patches(operand, []) if is_faint else operand
            for operand, is_faint in zip(operands, are_faint, strict=True)
        ]
        self._has_faint_operand, self._underflows = any(are_faint), False
        self._probe: Probe | None = None
        #: What the probe has shown.
        self.features, self.noise = Features.none(operands[0].grid), Noise()

    @property
    def numpy_fn(self) -> Callable[..., Any]:
        """`fn` for the numpy samples of a cross interpolation."""
        fn, like = self.fn, self.operands[0].array([0])
        if isinstance(like, np.ndarray):
            return fn
        return lambda *values: to_numpy(fn(*(array_like(v, like) for v in values)))

    def examine(self, probe: Probe) -> None:
        """Step 1, with a `probe` of the function on the operands."""
        self._probe = probe
        if not self._is_ours:
            probe.check_points_are_independent()
        self.noise, self.features = measure_noise(probe, find_features(probe), self._target.rtol)
        self._underflows = _underflows(probe, self.features, self._least)
        if self._underflows:
            self.fn = _flushed_to_zero(self.fn, self._least)
        elif self.noise.is_everything and not self._target.tracked:
            self.fn = _flushed_to_zero(self.fn, math.inf)

    def result(
        self,
        like: PatchedTT,
        regions: Sequence[Projector],
        make_problem: Callable[..., ElementwiseProblem],
        function: UserFunction,
        named: Mapping[str, PatchedTT],
    ) -> PatchedTT:
        """Steps 2 and 3. The result has the grid and the settings of `like`.

        The `regions` are those of the operands' patches and then the whole grid. `make_problem`
        gets a piece of their overlay, the numbers of the regions that cover it, a fork of the
        `function` that calls `numpy_fn`, and an `OnSubgridFeature`. `named` has the operands whose
        errors are to be followed, under the names that a warning gives them.
        """
        target, probe = self._target, self._probe
        aim = self.noise.aim(target, float(np.finfo(like.dtype).eps))
        fitted, function, omission = self._on_regions(
            like.grid, regions, make_problem, function, aim
        )
        error = max(fitted.error, self.noise.relative(pointwise=target.pointwise))
        changes = {"rtol": target.rtol, "dtype": result_type(like.dtype, function)}
        result = as_patched_tt(
            like, fitted._replace(error=error), self.operands, target, self._start, **changes
        )
        if probe:
            result = replace(result, warning=self._warning(result, probe, omission))
            if has_inherited(result, list(named.values())):
                result = with_effects(result, effects_on(result, probe, self.features, named))
        evaluations = function.evaluations + (probe.evaluations if probe else 0)
        return replace(result, report=replace(result.report, evaluations=evaluations))

    def _on_regions(
        self,
        grid: DigitGrid,
        regions: Sequence[Projector],
        make_problem: Callable[..., ElementwiseProblem],
        function: UserFunction,
        target: Target,
    ) -> tuple[Result, UserFunction, str | None]:
        """The patches, the `function` with the record of its calls, and what they may lack."""
        policy = OnSubgridFeature.SEARCH if self.features.is_exhaustive else OnSubgridFeature.RAISE
        omission = None
        if self.features.has_subgrid_window:
            policy, omission = _on_scattered_points(grid)
        problems: list[ElementwiseProblem] = []

        def problem_on(region: Projector, numbers: Sequence[int]) -> ElementwiseProblem:
            nonlocal function
            problem = make_problem(region, numbers, function.fork(), policy)
            if not problems:  # What the first calls show of fn holds for all regions.
                problem.make_first_calls()
                function = problem.function.fork()
            problems.append(problem)
            return problem

        try:
            result = approximate_overlay(grid, regions, problem_on, target)
        except SubgridFeature:
            policy, omission = _on_scattered_points(grid)
            result = approximate_overlay(grid, regions, problem_on, target)
        is_large = len(regions) > 1 and math.prod(grid.shape) > LARGEST_DENSE
        is_unseen = policy is OnSubgridFeature.RAISE and is_large and not result.patches
        if is_unseen and self._probe and not self._probe.typical_steps.is_complete:
            omission = _ALL_ZERO
        for usage in result.usages or (problem.function.usage for problem in problems):
            function.add_statistics(usage)
        return result, function, omission

    def _warning(self, result: PatchedTT, probe: Probe, omission: str | None) -> str | None:
        """The gravest of an underflow, rounding errors, an `omission` in the fit, and ties."""
        if self._has_faint_operand or (self._underflows and not result.patches):
            return _UNDERFLOW
        error, cancellation = result.report.error, probe.typical_steps.cancellation
        if rounding := rounding_warning(error, result.rtol, result.dtype, cancellation):
            return rounding
        # A level, as of a particle number, holds many points in a pattern that a search finds.
        if omission == _ALL_ZERO or (omission and not all(probe.have_levels)):
            return omission
        has_ties = self.noise.has_ties and not self._is_ours and any(probe.have_levels)
        return _TIES if has_ties else None


def _on_scattered_points(grid: DigitGrid) -> tuple[OnSubgridFeature, str | None]:
    """What to do about a window that picks scattered points, and what to tell the user."""
    if math.prod(grid.shape) <= _MAX_SAMPLED_POINTS:
        return OnSubgridFeature.SAMPLE_ALL, None
    return OnSubgridFeature.SEARCH, _WINDOW_TOO_NARROW


def _is_faint(operand: PatchedTT, least: float) -> bool:
    """Whether it is not zero, but stays below the `least` modulus. Singles are read as doubles."""
    if not least or np.finfo(operand.dtype).bits < 64:
        return False
    return bool(-math.inf < operand.sizes.logs[LARGEST] < math.log(least))


def _underflows(probe: Probe, features: Features, least: float) -> bool:
    """Whether samples of the result stay below the `least` modulus, and are not exactly zero."""
    if not abs(probe.typical_results).max() < least:
        return False
    if not (probe.typical_results.any() or probe.typical_steps.has_underflow):
        return False
    codes = np.hstack([probe.random_points, probe.peaks, features.codes])
    results, steps = probe.call(probe.arguments(codes))
    return bool(abs(results).max() < least and (results.any() or steps.has_underflow))


def _flushed_to_zero(fn: Callable[..., Any], least: float) -> Callable[..., Any]:
    """The function with 0 for its values below the `least` modulus."""

    def flushed(*values: Any) -> Any:
        result = fn(*values)
        result = np.asarray(result) if isinstance(result, list | tuple) else result
        return result * (abs(result) >= least)

    return flushed
