"""The mean bound: measure it, and interpolate again the regions that take too much of it."""

import logging
from typing import NamedTuple

import numpy as np

from .._cross.means import Means, means
from .._cross.sampler import Sampler, Samples
from .._grid.projector import Projector, share
from .._pointwise.columns import MEAN_SLACK
from .._running.refine import TooLarge
from .._running.task import Task
from .attempt import Finding, Heritage
from .failures import about_the_mean
from .quota import SAFETY, Quota
from .run import Leaf, Run

_log = logging.getLogger("patchtt")

_ROUNDS = 4
# The mean error is only estimated, so it must stay below this share of its bound.
_MARGIN = 0.5
# Uniform points may all miss a part of the grid that should hold so many of them.
_UNSEEN = 8
# A ridge that is tall enough would take any number of patches. It gets so many more than it had.
_MORE_PATCHES, _TIMES_PATCHES = 2000, 8


class MeanError(NamedTuple):
    #: As an rtol; 0 if it is below atol.
    error: float
    #: Why it is above the tolerance, if it is.
    doubt: str | None = None


def hold_mean(run: Run, even: Samples) -> MeanError:
    """`even` are uniform samples of the whole grid."""
    rtol, atol = run.attempt.tolerance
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

    found: dict[Projector, Means] = {}
    limits = run.limits._replace(
        max_patches=min(run.limits.max_patches, _MORE_PATCHES + _TIMES_PATCHES * len(run.patches))
    )
    cause: Finding | TooLarge | None = None
    for number in range(_ROUNDS + 1):
        found = _measured(run, even, found)
        shares = np.array([share(run.attempt.grid, region) for region in found])
        mean, error = shares @ [(own.modulus, own.error) for own in found.values()]
        if error <= _MARGIN * max(atol, MEAN_SLACK * rtol * mean) or number == _ROUNDS:
            break
        _log.info("the mean error is %.3g beside a mean of %.3g", error, mean)
        ceiling = run.attempt.tolerance.at(run.scale)
        quota = Quota(ceiling, atol, SAFETY * mean, MEAN_SLACK * rtol, insist=number > 0)
        tasks = [
            task
            for region, own in found.items()
            if (task := _again(run.leaves[region], own, quota, run.scale))
        ]
        before = {region: leaf.patch for region, leaf in run.leaves.items()}
        if not tasks or (cause := run.replace(tasks, limits)):
            break
        found = {p: found[p] for p, new in run.leaves.items() if before.get(p, new) is new.patch}
    relative = _relative(error, mean, atol)
    return MeanError(relative, about_the_mean(run, relative, cause) if relative > rtol else None)


def _relative(error: float, mean: float, atol: float) -> float:
    return float(error / (MEAN_SLACK * mean)) if error > atol and mean else 0.0


def _measured(run: Run, even: Samples, known: dict[Projector, Means]) -> dict[Projector, Means]:
    """The means of every leaf."""
    attempt, found = run.attempt, {}
    parts = {region: own.samples for region, own in run.compare(even)}
    for region, (finding, patch) in run.leaves.items():
        if region in known:
            found[region] = known[region]
            continue
        sampler = Sampler(attempt.function, attempt.grid, region, run.scale)
        seen, own = finding.seen, parts.get(region, even.take(np.arange(0)))
        local = sampler.own(seen), sampler.own(own)
        found[region] = means(sampler, patch and patch.cores, *local, attempt.generator(region))
        run.note_scale(sampler.scale, sampler.peak)
    return found


def _again(leaf: Leaf, found: Means, quota: Quota, scale: float) -> Task[Heritage] | None:
    finding, allowed = leaf.finding, quota.at(SAFETY * found.modulus)
    if found.error <= _MARGIN / 2 * allowed or finding.is_at_noise:
        return None
    if finding.quota and finding.allowed <= 2 * allowed:  # It has tried that.
        quota = quota._replace(ceiling=max(finding.allowed / 4, quota.atol))
    return Task(
        finding.projector, Heritage(finding.seen, scale, None, quota._replace(guide=leaf.patch))
    )
