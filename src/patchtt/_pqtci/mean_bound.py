"""The bound on the mean error, enforced region by region as in adaptive quadrature.

The paper's tolerance is relative to the largest value, so the background of a tall peak may be lost
although it carries much of the integral. We also ask for

    mean |f - patches| <= max(atol, MEAN_SLACK * rtol * mean |f|).

The largest error or the uniform samples of the survey usually show that this holds. Otherwise both
means are estimated on each leaf by importance sampling, and the leaves that take more than their
share are interpolated again under a `MeanErrorBudget`. If such a round fails, the earlier patches
stay, so that the mean bound can cause a warning but never costs a result.
"""

import logging
from typing import NamedTuple

import numpy as np

from .._grid.projector import Projector, volume_fraction
from .._linalg.norms import MEAN_MARGIN, MEAN_SLACK
from .._refine.loop import SizeLimits
from .._refine.schedule import Task
from .._sampling.sampler import Samples
from .._search.ascent import concatenate_errors, errors_at, errors_of_zero
from .._search.lines import FeatureTrace, can_follow, has_lines, is_error_ridge
from .._tt.cores import zeros
from . import messages
from .importance import importance_sample
from .tasks import MEAN_DISCOUNT, MeanErrorBudget, PatchTask, WarmStart
from .tiling import Failure, Leaf, Tiling

_log = logging.getLogger("patchtt")

_MAX_ROUNDS = 4  # After these, a bound that is still missed is reported.
_UNSEEN_POINTS = 8  # Uniform points may all miss a part of the grid that should hold this many.
_THIN_LINE_HEIGHT = 1000  # In allowed mean errors. A line that they miss matters only above this.


class MeanError(NamedTuple):
    """The mean error of a result."""

    #: The rtol whose bound it would just meet; 0 if it is below atol or known to be small.
    error: float
    #: Why it is above the tolerance, if it is.
    warning: str | None = None


class _LeafMeans(NamedTuple):
    """The means of the function's modulus and of the error over one leaf."""

    modulus: float
    error: float


def enforce_mean_bound(tiling: Tiling, uniform: Samples) -> MeanError:
    """Revise the leaves until the bound holds. `uniform` are uniform samples of the whole grid."""
    rtol, atol, _ = tiling.interpolator.tolerance
    if not rtol or not tiling.scale:
        return MeanError(0.0)
    # The largest samples are left out, since one lucky point on a peak raises a mean by any factor.
    mean = float((np.sort(abs(uniform.values))[:-_UNSEEN_POINTS] / len(uniform.values)).sum())
    allowed = max(atol, MEAN_SLACK * rtol * mean)
    if tiling.error <= allowed:
        return MeanError(0.0)
    errors = np.concatenate([part.sizes for _, part in tiling.errors_by_leaf(uniform)])
    if errors.mean() + _UNSEEN_POINTS / len(errors) * tiling.error <= MEAN_MARGIN * allowed:
        return MeanError(_as_rtol(errors.mean(), mean, atol))
    return _refine_in_rounds(tiling, uniform)


def _as_rtol(error: float, mean: float, atol: float) -> float:
    return float(error / (MEAN_SLACK * mean)) if error > atol and mean else 0.0


def _refine_in_rounds(tiling: Tiling, uniform: Samples) -> MeanError:
    """Estimate the means, redo the leaves above their share, and repeat."""
    interpolator = tiling.interpolator
    rtol, atol, _ = interpolator.tolerance
    means: dict[Projector, _LeafMeans] = {}
    failure: Failure | None = None
    for round_number in range(_MAX_ROUNDS + 1):
        is_first = round_number == 0
        means = _means_by_leaf(tiling, uniform, means)
        volumes = np.array([volume_fraction(interpolator.grid, region) for region in means])
        mean, error = volumes @ list(means.values())
        _log.info("the mean error is %.3g beside a mean of %.3g", error, mean)
        reached = _as_rtol(error, mean, atol)
        is_met = error <= MEAN_MARGIN * max(atol, MEAN_SLACK * rtol * mean)
        ceiling = interpolator.tolerance.at(tiling.scale)
        budget = MeanErrorBudget(
            ceiling, atol, MEAN_DISCOUNT * mean, MEAN_SLACK * rtol, split_ridges=not is_first
        )
        old_leaves = dict(tiling.leaves)
        tasks = [
            _tighter_task(leaf, means[region], budget, tiling.scale)
            for region, leaf in old_leaves.items()
            if interpolator.orbits.representative(region)[0] == region
            if (not is_met and _exceeds_share(leaf, means[region], budget))
            or (is_first and _may_lack_a_line(tiling, leaf, budget))
        ]
        if not tasks or round_number == _MAX_ROUNDS:
            break
        if failure := tiling.redo_leaves(tasks, _limits_of_round(tiling, budget)):
            if is_met:
                return MeanError(reached, messages.thin_line_missed(tiling, failure))
            break
        means = {
            region: means[region]
            for region, leaf in tiling.leaves.items()
            if region in old_leaves and old_leaves[region].patch is leaf.patch
        }
    warning = messages.mean_missed(tiling, reached, failure) if reached > rtol else None
    return MeanError(reached, warning)


def _means_by_leaf(
    tiling: Tiling, uniform: Samples, known: dict[Projector, _LeafMeans]
) -> dict[Projector, _LeafMeans]:
    """The means of every leaf. Those that are not `known` are estimated, once for each orbit."""
    samples_in = {region: errors.samples for region, errors in tiling.errors_by_leaf(uniform)}
    no_samples = uniform.take(np.arange(0))
    result: dict[Projector, _LeafMeans] = {}
    for region, leaf in tiling.leaves.items():
        if region not in result:
            samples = samples_in.get(region, no_samples)
            means = known.get(region) or _estimate_means(tiling, leaf, samples)
            result |= dict.fromkeys(tiling.interpolator.orbits.images(region), means)
    return result


def _estimate_means(tiling: Tiling, leaf: Leaf, uniform: Samples) -> _LeafMeans:
    """The means of one leaf by importance sampling, given the `uniform` samples that lie in it."""
    report, patch = leaf
    local, budget = report.local_tolerance, report.budget
    if local and budget and report.error <= MEAN_MARGIN * budget.tolerance_for(local.mean):
        return _LeafMeans(local.mean, report.error)  # No mean exceeds the largest error.
    sampler = tiling.sampler_on(report.projector)
    cores = patch.cores if patch else None
    seen = sampler.to_local(report.seen)
    rng = tiling.interpolator.rng_for(report.projector)
    integrands = [errors_of_zero(seen), errors_at(sampler.chain, cores, seen)]
    weighted = importance_sample(sampler, cores, integrands, sampler.to_local(uniform), rng)
    tiling.update_scale(sampler.scale, sampler.peak)
    samples, errors = errors_at(sampler.chain, cores, weighted.samples)
    return _LeafMeans(weighted.mean(abs(samples.values)), weighted.mean(errors))


def _exceeds_share(leaf: Leaf, means: _LeafMeans, budget: MeanErrorBudget) -> bool:
    """Whether a leaf takes too much of the budget, and noise does not keep it from doing better."""
    local = leaf.report.local_tolerance
    if local and local.is_at_noise:
        return False
    return means.error > MEAN_MARGIN / 2 * budget.tolerance_for(means.modulus)


def _may_lack_a_line(tiling: Tiling, leaf: Leaf, budget: MeanErrorBudget) -> bool:
    """Whether a leaf's errors form a thin line, which no weighted points could measure."""
    report, patch = leaf
    sampler = tiling.sampler_on(report.projector)
    chain = sampler.chain
    height = _THIN_LINE_HEIGHT * budget.tolerance_for(0.0)
    if report.error <= height or not (has_lines(chain) and can_follow(chain)):
        return False
    cores = patch.cores if patch else zeros(chain.dims)
    rng = tiling.interpolator.rng_for(report.projector)
    parts = [errors_at(chain, cores, sampler.to_local(report.seen))]
    if patch:
        trace = FeatureTrace(sampler, cores, rng)
        parts += [trace.errors_on_tiles(), trace.errors_on_splices()]
    errors = concatenate_errors(parts).above(height)
    return bool(len(errors.sizes)) and is_error_ridge(sampler, cores, errors, rng)


def _tighter_task(
    leaf: Leaf, means: _LeafMeans, budget: MeanErrorBudget, scale: float
) -> PatchTask:
    """A task that makes a leaf again, and more tightly than its share if it has tried that."""
    report, patch = leaf
    tried = report.local_tolerance
    if tried and tried.allowed <= 2 * budget.tolerance_for(means.modulus):
        budget = budget._replace(ceiling=max(tried.allowed / 4, budget.atol))
    return Task(report.projector, WarmStart(report.seen, scale, budget=budget, guide=patch))


def _limits_of_round(tiling: Tiling, budget: MeanErrorBudget) -> SizeLimits:
    """Bound the new patches, since a ridge that is tall enough would take any number of them.

    Splits that lead towards no peak seldom pay, so a round that makes them gets fewer.
    """
    count = len(tiling.patches)
    most = 2 * count + 128 if budget.split_ridges else 8 * count + 2000
    return tiling.limits._replace(max_patches=min(most, tiling.limits.max_patches))
