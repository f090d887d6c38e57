"""Any function of collections, applied point by point."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._budget.approximate import approximate_overlay
from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation
from ..._grid.chain import chain_of
from ..._grid.codes import coding_of
from ..._grid.projector import Projector
from ..._linalg.backend import concrete_where_possible, is_tracked
from ..._patches.patch import restrict
from ..._patches.patched_tt import PatchedTT, off_host, values_at, with_patches
from ..._sampling.function import UserFunction
from ..._sampling.sampler import least_scale
from ..._search.level_sets import SubgridFeature
from ..._tci.tci import LARGEST_DENSE
from ..._tt.cores import Cores, zeros
from ..operands import as_patched_tt, on_joint_grid
from .diagnostics import (
    LOST,
    flushed,
    have_levels,
    is_chosen,
    is_faint,
    sensitivity,
    tied,
    underflows,
)
from .problem import ElementwiseProblem, Thin, for_pivots, result_type

# So many points take some seconds.
_MOST_SAMPLED = 2**26
_THIN = (
    "fn has a window that is too narrow to follow. It picks scattered points, and the result may "
    "lack some. Widen it, or use more bits if its operands cross it between two grid points."
)
_ALL_ZERO = (
    "every sample of fn was zero, and so is the result. If fn is a narrow window, it may have been "
    "missed: widen it, or give the whole formula to interpolate, with a point on it in pivots."
)


def elementwise(
    fn: Callable[..., Any], operands: Sequence[PatchedTT], target: Target, *, is_ours: bool = False
) -> PatchedTT:
    """A function that `is_ours` takes the arrays of any backend, in any thread."""
    start = time.perf_counter()
    operands = on_joint_grid(operands, target)
    host = None if is_ours else operands[0].host
    if (host or operands[0].backend != "numpy") and _has_parameters(fn, operands):
        operands, target = list(map(off_host, operands)), target._replace(tracked=True)
    elif host:
        fn = host.calling(fn, operands[0].dtype)
    least, is_lost = least_scale(target.rtol), False
    if not target.tracked:
        are_faint = [is_faint(operand, least) for operand in operands]
        operands = [
            with_patches(o, []) if f else o for o, f in zip(operands, are_faint, strict=True)
        ]
        is_lost = any(are_faint)
    lead = operands[0]
    aimed, noise, doubt, chosen = target, 0.0, None, {}
    if is_ours and target.pointwise and not target.tracked:
        rtol, aim, mean_slack, noise, doubt = sensitivity(fn, operands, target.rtol)
        chosen = {"chosen_rtol": aim} if is_chosen(target.rtol, operands) else {}
        target = target._replace(rtol=rtol)
        aimed = target._replace(rtol=aim, truncation=PointwiseTruncation(mean_slack))
    function = for_pivots(fn, lead.array([0]))
    if is_flushed := not target.tracked and underflows(function, operands, least):
        fn = flushed(fn, least)
        function = for_pivots(fn, lead.array([0]))
    result, function, lacks = _covered(fn, function, operands, aimed, is_ours)
    doubt = doubt or lacks
    if not target.tracked and not result.failure:
        doubt = doubt or tied(function, operands)
    result = result._replace(error=max(result.error, noise))
    is_lost |= is_flushed and not result.patches
    dtype = result_type(lead.dtype, function)
    contents = as_patched_tt(
        lead, result, operands, target, start, rtol=aimed.rtol, dtype=dtype, **chosen
    )
    report = replace(contents.report, evaluations=function.evaluations)
    return replace(contents, report=report, warning=LOST if is_lost else contents.warning or doubt)


def _covered(
    fn: Callable[..., Any],
    function: UserFunction,
    operands: Sequence[PatchedTT],
    target: Target,
    is_ours: bool,
) -> tuple[Result, UserFunction, str | None]:
    """The result, the function with what its calls showed, and a warning of what it may lack."""
    lead, grid, doubt = operands[0], operands[0].grid, None
    owned = [(k, patch) for k, operand in enumerate(operands) for patch in operand.patches]
    works: list[ElementwiseProblem] = []

    def work_on(thin: Thin, region: Projector, members: Sequence[int]) -> ElementwiseProblem:
        nonlocal function
        trains: list[Cores] = [[lead.array(core) for core in zeros(chain_of(grid, region).dims)]]
        trains *= len(operands)
        for k, patch in (owned[member] for member in members[:-1]):
            trains[k] = restrict(grid, patch, region).cores
        works.append(ElementwiseProblem(grid, region, trains, fn, function.fork(), is_ours, thin))
        if len(works) == 1:  # The first calls settle how fn takes its arguments, for all.
            works[0].settle()
            function = works[0].function.fork()
        return works[-1]

    # The last projector covers the grid, since fn need not be zero where its operands are.
    regions = [*(patch.projector for _, patch in owned), Projector()]
    points, thin = math.prod(grid.shape), Thin.SEARCHED if is_ours else Thin.RAISED
    try:
        result = approximate_overlay(grid, regions, partial(work_on, thin), target)
    except SubgridFeature:
        thin = Thin.ALL_SAMPLED if points <= _MOST_SAMPLED else Thin.SEARCHED
        # One of a few levels, as of a particle number, holds many points that lie in a pattern.
        doubt = _THIN if thin is Thin.SEARCHED and not all(have_levels(operands)) else None
        result = approximate_overlay(grid, regions, partial(work_on, thin), target)
    for usage in result.usages or (work.function.usage for work in works):
        function.absorb(usage)
    if thin is Thin.RAISED and owned and points > LARGEST_DENSE and not result.patches:
        doubt = _ALL_ZERO
    return result, function, doubt


def _has_parameters(fn: Callable[..., Any], operands: Sequence[PatchedTT]) -> bool:
    """Whether `fn` brings in arrays of its own that a gradient may be taken for."""
    origin = np.zeros((coding_of(operands[0].grid).num_words, 2), np.int64)
    values = [values_at(operand, origin, (2,)) for operand in operands]
    with concrete_where_possible(operands[0].shown_backend):
        return is_tracked(fn(*values))
