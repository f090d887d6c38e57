"""A region's own tolerance, from its share of the integral, as in adaptive quadrature.

What an attempt on a region takes over, and what it hands on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._grid.codes import Codes, coding_of, first_occurrences
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector, split
from .._patches.patch import Patch
from .._refine.schedule import Task
from .._sampling.function import CallStatistics
from .._sampling.points import uniform_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import errors_of_zero
from .._search.leverage import importance_sample
from .._tci.tci import TCIStatus

# An estimate of a mean that is too high would spend too much.
SAFETY = 0.7
#: A tolerance must be this many times the rounding error of the largest value.
ABOVE_ROUNDING = 64
# Splitting towards a peak is cheaper than a train with this much more accuracy than rtol.
_MUCH_TIGHTER = 100
_RESOLVED = 10
# A peak is confined in a variable if this share of its points lie in so few of so many slices.
_MOST, _FEW, _SLICES = 0.4, 8, 1024


class MeanErrorBudget(NamedTuple):
    """Half of the mean error goes to all regions evenly, and half by their own means."""

    #: The tolerance for the largest error, and the floor under both.
    ceiling: float
    atol: float
    #: The mean modulus on the whole grid, and the error allowed for each unit of a mean.
    mean: float
    rate: float
    #: Whether to split at the limit of precision even along a ridge, which takes many patches.
    insist: bool = False
    #: The train so far, on the region or a larger one. It knows the features.
    guide: Patch | None = None

    def at(self, mean: float) -> float:
        """The tolerance of a region with this mean modulus."""
        return min(max(self.atol, self.rate * (self.mean + mean) / 2), self.ceiling)


class LocalTolerance(NamedTuple):
    """What a region made of its quota."""

    #: Its mean modulus, and its tolerance.
    mean: float
    allowed: float
    #: Whether noise kept that above the quota's.
    is_at_noise: bool


class Outlook(NamedTuple):
    """What a region looks like before it is interpolated again."""

    known: Samples
    #: Its mean modulus, and the tolerance that its quota gives it.
    mean: float
    allowed: float
    #: The digit that leads towards a peak, if there is one.
    towards: list[Digit]
    #: Whether the region had better be split at once, or else must be if it is to keep its quota.
    is_steep: bool
    is_beyond_precision: bool


def outlook(
    sampler: Sampler, known: Samples, quota: MeanErrorBudget, rtol: float, rng: np.random.Generator
) -> Outlook:
    """The quota's guide is on the sampler's region. The sampler gets the region's own scale."""
    cores = quota.guide and quota.guide.cores
    found = importance_sample(
        sampler, cores, [errors_of_zero(known)], known.take(np.arange(0)), rng
    )
    mean, drawn = found.mean(abs(found.samples.values)), found.on_features
    known = concatenate_samples([known, drawn])
    sampler.scale = max(sampler.scale, float(abs(known.values).max()))
    tall = drawn.take(abs(drawn.values) > math.sqrt(sampler.scale) * math.sqrt(mean))
    allowed = quota.at(SAFETY * mean)
    # Where the guide is mostly error, its leverage says nothing of the function's shape.
    has_peak = sampler.scale > max(_MUCH_TIGHTER * mean, _RESOLVED * quota.ceiling)
    return Outlook(
        known.take(first_occurrences(known.codes)),
        mean,
        allowed,
        _towards(sampler, tall, rng) if has_peak else [],
        _MUCH_TIGHTER * allowed < rtol * sampler.scale,
        allowed < ABOVE_ROUNDING * sampler.noise,
    )


def _towards(sampler: Sampler, tall: Samples, rng: np.random.Generator) -> list[Digit]:
    """The coarsest free digit of the variables that confine the tall points."""
    chain, choices = sampler.chain, []
    free = sorted(
        digit for digits in chain.digits for digit in digits if chain.grid.radix(digit) > 1
    )
    for name in chain.grid.names:
        own = [digit for digit in free if digit[0] == name]
        slices = np.cumprod(
            [float(chain.grid.radix(digit)) for digit in own[: _SLICES.bit_length()]]
        )
        if not own or slices[-1] < _FEW**2:
            continue
        numbers = chain.coding.sort_by(tall.codes, own[: 1 + int((slices < _SLICES).sum())])[0]
        counts = np.sort(np.unique(numbers, return_counts=True)[1])
        # The first point in a slice shows nothing, since a ridge has some in every slice.
        is_crowded = (counts[-_FEW:] - 1).sum() >= max(_MOST * len(numbers), _FEW)
        if is_crowded and _falls_along(sampler, tall, own, rng):
            choices.append(own[0])
    return sorted(choices, key=lambda digit: digit[1])[:1]


def _falls_along(
    sampler: Sampler, tall: Samples, digits: list[Digit], rng: np.random.Generator
) -> bool:
    """Whether tall points fall when moved along a variable. On a ridge along it, they do not."""
    coding, anywhere = sampler.chain.coding, uniform_points(sampler.chain, len(tall.values), rng)
    own, other = (coding.sort_by(codes, digits)[1] for codes in (tall.codes, anywhere))
    moved = sampler.points(own + anywhere - other)
    return bool(np.mean(_RESOLVED * abs(moved.values) < abs(tall.values)) > _MOST)


class WarmStart(NamedTuple):
    """What a region takes over from earlier attempts."""

    #: Samples in the region, as codes of the whole grid.
    known: Samples
    #: The largest modulus that they saw.
    scale: float
    #: For a region that was split before: the entries of its children, which it has to undercut.
    rival: int | None = None
    #: For a region that is made again for the mean bound.
    quota: MeanErrorBudget | None = None


class RegionReport(NamedTuple):
    """What the run as a whole must know of one attempt. Codes are of the whole grid."""

    projector: Projector
    status: TCIStatus
    error: float
    scale: float
    #: The point of modulus `scale`, if the attempt found a new largest value.
    peak: Codes | None
    #: Samples that another attempt on the region should be checked against.
    seen: Samples
    #: Points that the neighbours should be checked on.
    across: Codes
    usage: CallStatistics
    #: For a region that was made for the mean bound.
    quota: MeanErrorBudget | None = None
    grant: LocalTolerance | None = None


def finding_of(
    task: Task[WarmStart],
    sampler: Sampler,
    status: TCIStatus,
    error: float,
    seen: Samples,
    across: Codes | None,
) -> RegionReport:
    seen, quota = seen._replace(codes=seen.codes + sampler.origin), task.hint.quota
    return RegionReport(
        task.projector,
        status,
        error,
        max(sampler.scale, task.hint.scale),
        sampler.peak if sampler.scale > task.hint.scale else None,
        seen,
        seen.codes[:, :0] if across is None else across,
        sampler.function.usage,
        quota and quota._replace(guide=None),
    )


def children(
    grid: DigitGrid, task: Task[WarmStart], digits: Sequence[Digit], finding: RegionReport
) -> list[Task[WarmStart]]:
    """The parts of a region after an attempt; none without digits."""
    heritage = WarmStart(finding.seen, finding.scale, None, task.hint.quota)
    return divided(grid, Task(task.projector, heritage), digits) if digits else []


def divided(
    grid: DigitGrid, task: Task[WarmStart], digits: Sequence[Digit]
) -> list[Task[WarmStart]]:
    """Split a region, and hand each part the samples that lie in it."""
    known = task.hint.known
    numbers, _ = coding_of(grid).sort_by(known.codes, digits)
    return [
        Task(region, task.hint._replace(known=known.take(numbers == number)))
        for number, region in enumerate(split(grid, task.projector, digits))
    ]
