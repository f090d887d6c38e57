"""The mean bound: measure it, and interpolate again the regions that take too much of it."""

import logging
from typing import NamedTuple

import numpy as np

from .._grid.projector import Projector, volume_fraction
from .._linalg.norms import MEAN_SLACK
from .._refine.loop import TooLarge
from .._refine.schedule import Task
from .._sampling.sampler import Sampler, Samples
from .._search.ascent import PointErrors, concatenate_errors, errors_at, errors_of_zero
from .._search.leverage import importance_sample
from .._search.lines import can_follow, follow_features, has_lines, is_error_ridge
from .._tt.cores import zeros
from .messages import about_a_line, about_the_mean
from .tasks import SAFETY, MeanErrorBudget, RegionReport, WarmStart
from .tiling import Leaf, Tiling

_log = logging.getLogger("patchtt")

_ROUNDS = 4
# The mean error is only estimated, so it must stay below this share of its bound.
_MARGIN = 0.5
# Uniform points may all miss a part of the grid that should hold so many of them.
_UNSEEN = 8
# A line that they miss matters only if it is so many times the mean error that is allowed.
_THIN = 1000
# A ridge that is tall enough would take any number of patches. It gets so many more than it had.
# Splits that lead towards no peak seldom pay, and get fewer.
_MORE_PATCHES, _TIMES_PATCHES, _INSISTING = 2000, 8, 128


class MeanError(NamedTuple):
    #: As an rtol; 0 if it is below atol.
    error: float
    #: Why it is above the tolerance, if it is.
    warning: str | None = None


class _Means(NamedTuple):
    """Over one region."""

    modulus: float
    error: float


def hold_mean(run: Tiling, even: Samples) -> MeanError:
    """`even` are uniform samples of the whole grid."""
    rtol, atol, _ = run.attempt.tolerance
    if not rtol or not run.scale:
        return MeanError(0.0)
    # One lucky point on a peak would raise the mean by any factor.
    mean = float((np.sort(abs(even.values))[:-_UNSEEN] / len(even.values)).sum())
    if run.error <= max(atol, MEAN_SLACK * rtol * mean):
        return MeanError(0.0)
    errors = np.concatenate([own.sizes for _, own in run.compare(even)])
    error = errors.mean() + _UNSEEN / len(errors) * run.error
    if error <= _MARGIN * max(atol, MEAN_SLACK * rtol * mean):
        return MeanError(_relative(errors.mean(), mean, atol))
    return _in_rounds(run, even)


def _in_rounds(run: Tiling, even: Samples) -> MeanError:
    rtol, atol, _ = run.attempt.tolerance
    found: dict[Projector, _Means] = {}
    cause: RegionReport | TooLarge | None = None
    for number in range(_ROUNDS + 1):
        found, leaves = _measured(run, even, found), dict(run.leaves)
        shares = np.array([volume_fraction(run.attempt.grid, region) for region in found])
        mean, error = shares @ [(own.modulus, own.error) for own in found.values()]
        _log.info("the mean error is %.3g beside a mean of %.3g", error, mean)
        ceiling = run.attempt.tolerance.at(run.scale)
        quota = MeanErrorBudget(ceiling, atol, SAFETY * mean, MEAN_SLACK * rtol, insist=number > 0)
        is_met = error <= _MARGIN * max(atol, MEAN_SLACK * rtol * mean)
        regions = [
            region
            for region, leaf in leaves.items()
            if run.attempt.orbits.first(region)[0] == region
            if (not is_met and _takes_too_much(leaf, found[region], quota))
            or (not number and _may_lack_a_line(run, leaf, quota))
        ]
        if not regions or number == _ROUNDS:
            break
        tasks = [_again(leaves[region], found[region], quota, run.scale) for region in regions]
        count = len(run.patches)
        most = 2 * count + _INSISTING if number else _TIMES_PATCHES * count + _MORE_PATCHES
        limits = run.limits._replace(max_patches=min(most, run.limits.max_patches))
        if cause := run.replace(tasks, limits):
            if is_met:
                return MeanError(_relative(error, mean, atol), about_a_line(run, cause))
            break
        found = {
            region: found[region]
            for region, new in run.leaves.items()
            if region in leaves and leaves[region].patch is new.patch
        }
    relative = _relative(error, mean, atol)
    return MeanError(relative, about_the_mean(run, relative, cause) if relative > rtol else None)


def _relative(error: float, mean: float, atol: float) -> float:
    return float(error / (MEAN_SLACK * mean)) if error > atol and mean else 0.0


def _measured(
    run: Tiling, even: Samples, known: dict[Projector, _Means]
) -> dict[Projector, _Means]:
    """The means of every leaf, of which some are known."""
    parts, none = {p: own.samples for p, own in run.compare(even)}, even.take(np.arange(0))
    found: dict[Projector, _Means] = {}
    for region, leaf in run.leaves.items():
        if region not in found:
            means = known.get(region) or _means(run, leaf, parts.get(region, none))
            found |= dict.fromkeys(run.attempt.orbits.of(region), means)
    return found


def _means(run: Tiling, leaf: Leaf, even: Samples) -> _Means:
    (finding, patch), attempt = leaf, run.attempt
    grant, quota = finding.grant, finding.quota
    if grant and quota and finding.error <= _MARGIN * quota.at(SAFETY * grant.mean):
        return _Means(grant.mean, finding.error)  # No mean exceeds the largest error.
    sampler = Sampler(attempt.function, attempt.grid, finding.projector, run.scale)
    seen, cores = sampler.to_local(finding.seen), patch and patch.cores

    def errors(samples: Samples) -> PointErrors:
        return errors_at(sampler.chain, cores, samples) if cores else errors_of_zero(samples)

    rng = attempt.generator(finding.projector)
    found = importance_sample(
        sampler, cores, [errors_of_zero(seen), errors(seen)], sampler.to_local(even), rng
    )
    run.note_scale(sampler.scale, sampler.peak)
    return _Means(found.mean(abs(found.samples.values)), found.mean(errors(found.samples).sizes))


def _takes_too_much(leaf: Leaf, found: _Means, quota: MeanErrorBudget) -> bool:
    is_at_noise = leaf.finding.grant and leaf.finding.grant.is_at_noise
    return found.error > _MARGIN / 2 * quota.at(SAFETY * found.modulus) and not is_at_noise


def _may_lack_a_line(run: Tiling, leaf: Leaf, quota: MeanErrorBudget) -> bool:
    """No weighted points can measure a thin line that is below the tolerance of the peak."""
    (finding, patch), attempt = leaf, run.attempt
    sampler = Sampler(attempt.function, attempt.grid, finding.projector, run.scale)
    chain, bar = sampler.chain, _THIN * quota.at(0.0)
    if finding.error <= bar or not (has_lines(chain) and can_follow(chain)):
        return False
    cores, rng = patch.cores if patch else zeros(chain.dims), attempt.generator(finding.projector)
    parts = follow_features(sampler, cores, rng, check=True).errors if patch else []
    errors = concatenate_errors(
        [*parts, errors_at(chain, cores, sampler.to_local(finding.seen))]
    ).above(bar)
    return bool(len(errors.sizes)) and is_error_ridge(sampler, cores, errors, rng)


def _again(leaf: Leaf, found: _Means, quota: MeanErrorBudget, scale: float) -> Task[WarmStart]:
    finding, grant, allowed = leaf.finding, leaf.finding.grant, quota.at(SAFETY * found.modulus)
    if grant and grant.allowed <= 2 * allowed:  # It has tried that.
        quota = quota._replace(ceiling=max(grant.allowed / 4, quota.atol))
    return Task(
        finding.projector, WarmStart(finding.seen, scale, None, quota._replace(guide=leaf.patch))
    )
