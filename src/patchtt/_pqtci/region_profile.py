"""The shape of the function on a region that is to be interpolated again for the mean bound.

Importance sampling gives the mean modulus, and with it the region's share of the error. If the tall
samples crowd into a narrow range of some variable, the region holds a peak. Splitting that variable
parts the peak from its background, which is cheaper than one very accurate train for both.
"""

import math
from typing import NamedTuple

import numpy as np

from .._grid.codes import first_occurrences
from .._grid.digit_grid import Digit
from .._patches.patch import Patch
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import errors_of_zero
from .importance import importance_sample
from .tasks import MeanErrorBudget

ABOVE_ROUNDING = 64  # A tolerance must be this many times the rounding error of the largest value.
_STEEP_RATIO = 100  # Splitting towards a peak is cheaper than a train this much tighter than rtol.
_PEAK_CONTRAST = 10  # A value stands out from another if it is this many times larger.
_SLICES = 1024  # The range of a variable is cut into about this many slices.
_PEAK_SLICES = 8  # A peak is confined to this many of them.
_PEAK_SHARE = 0.4  # This share of the tall points must lie in those slices.


class RegionProfile(NamedTuple):
    """What sampling has shown of a region."""

    #: The earlier samples and the new ones, in local codes.
    known: Samples
    #: The mean modulus, and the tolerance that the budget gives for it.
    mean: float
    allowed: float
    #: The digit whose split leads towards a peak, if there is one.
    towards_peak: list[Digit]
    #: Whether `allowed` is far below rtol times the region's largest value.
    is_steep: bool
    #: Whether it is even below the rounding error of that value.
    is_beyond_precision: bool


def profile_region(
    sampler: Sampler,
    known: Samples,
    guide: Patch | None,
    budget: MeanErrorBudget,
    rtol: float,
    rng: np.random.Generator,
) -> RegionProfile:
    """Sample a region by the leverage of `guide`, an earlier patch on exactly that region.

    The `known` samples are in local codes. The scale of the `sampler` is raised to their largest.
    """
    cores = guide.cores if guide else None
    no_samples = known.take(np.arange(0))
    weighted = importance_sample(sampler, cores, [errors_of_zero(known)], no_samples, rng)
    mean = weighted.mean(abs(weighted.samples.values))
    drawn = weighted.on_features
    known = concatenate_samples([known, drawn])
    sampler.scale = max(sampler.scale, float(abs(known.values).max()))
    tall = drawn.take(abs(drawn.values) > math.sqrt(sampler.scale) * math.sqrt(mean))
    allowed = budget.tolerance_for(mean)
    # Where the guide is mostly error, its leverage says nothing of the function's shape.
    has_peak = sampler.scale > max(_STEEP_RATIO * mean, _PEAK_CONTRAST * budget.ceiling)
    return RegionProfile(
        known.take(first_occurrences(known.codes)),
        mean,
        allowed,
        towards_peak=_digit_towards_peak(sampler, tall) if has_peak else [],
        is_steep=_STEEP_RATIO * allowed < rtol * sampler.scale,
        is_beyond_precision=allowed < ABOVE_ROUNDING * sampler.noise,
    )


def _digit_towards_peak(sampler: Sampler, tall: Samples) -> list[Digit]:
    """The coarsest free digit of the variables that confine the tall points, if any do."""
    chain, radix = sampler.chain, sampler.chain.grid.radix
    free = sorted(digit for digits in chain.digits for digit in digits if radix(digit) > 1)
    candidates = []
    for name in chain.grid.names:
        digits = [digit for digit in free if digit[0] == name]
        slices = np.cumprod([float(radix(digit)) for digit in digits[: _SLICES.bit_length()]])
        if not digits or slices[-1] < _PEAK_SLICES**2:
            continue
        leading = digits[: 1 + int((slices < _SLICES).sum())]
        slice_numbers, _ = chain.coding.separate_digits(tall.codes, leading)
        counts = np.sort(np.unique(slice_numbers, return_counts=True)[1])
        # The first point in a slice shows nothing, since a ridge has some in every slice.
        crowd = (counts[-_PEAK_SLICES:] - 1).sum()
        if crowd >= max(_PEAK_SHARE * len(slice_numbers), _PEAK_SLICES):
            candidates.append(digits[0])
    return sorted(candidates, key=lambda digit: digit[1])[:1]
