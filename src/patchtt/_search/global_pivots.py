"""Whether a train fits its function: follow its thin features, and then search all over."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._grid.codes import Codes
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import CachedCores, Cores, num_params
from .._tt.index_sets import pivot_points
from .ascent import (
    PointErrors,
    concatenate_errors,
    errors_at,
    random_restart_ascent,
)
from .lines import can_follow, follow_features, has_lines
from .sharpness import Sharpness, sharpness
from .spins import around_extremes, can_flip

#: A search finds most of the true worst error but not all of it, so it must stay below this share.
SEARCH_MARGIN = 0.4
_FOLLOWED_MARGIN = 0.7
#: An error this many times the tolerance is a missed feature, and no threshold that was too loose.
GROSS = 100
_PARAMS_PER_EFFORT, _MANY_FEATURES = 500, 32
# So many wrong points give a sweep enough to mend, without a look for more.
_PLENTY = 256


class Verdict(NamedTuple):
    errors: PointErrors
    passed: bool


@dataclass
class GlobalPivotFinder:
    """Checks the successive trains of one region, with more care once they have shown the need."""

    sampler: Sampler
    rng: np.random.Generator
    #: The fewest and the most rounds of one search.
    least: int
    most: int
    #: Whether the function is known to have a feature that cannot be seen from a distance.
    sharp: bool = field(default=False, init=False)
    #: Points of the whole grid at which the last train's features enter other regions.
    across: Codes = field(init=False)
    _is_inherited: bool = field(default=False, init=False)
    _effort: int = field(default=1, init=False)

    def __post_init__(self) -> None:
        self.across = self.sampler.origin[:, :0]

    @property
    def rounds(self) -> int:
        return max(self._effort, self.least)

    def detect_sharpness(
        self, cores: Cores, pivots: Mapping[int, Codes] | None, allowed: float
    ) -> None:
        """Note whether a train has sharp features. `pivots` are by the sites before their bond."""
        if not self.sharp and can_follow(chain := self.sampler.chain):
            pivots = pivots or dict(enumerate(map(chain.codes, pivot_points(cores)), 1))
            found = sharpness(self.sampler, pivots, allowed)
            self.sharp, self._is_inherited = (
                found is not Sharpness.NONE,
                found is Sharpness.INHERITED,
            )
            if self.sharp and not has_lines(chain):
                # Nothing leads from one such feature to the next, and a large train has many.
                enough = min(num_params(cores) // _PARAMS_PER_EFFORT, _MANY_FEATURES, self.most)
                self._effort = max(self._effort, enough)

    def look_across(self, cores: Cores) -> None:
        """For a train that was checked on every point."""
        if self.sharp:
            self.across = follow_features(self.sampler, cores, self.rng, check=False).across

    def __call__(self, cores: Cores, known: Samples, allowed: float) -> Verdict:
        cores = cores if isinstance(cores, CachedCores) else CachedCores(cores)
        # A second check means that the first failed, and the function is then not trusted.
        is_own, self._is_inherited = self.sharp and not self._is_inherited, False
        everywhere = concatenate_samples([known, *self.sampler.suspects(cores, sharp=is_own)])
        parts, known = [], everywhere
        if self.sharp:
            parts.append(errors_at(self.sampler.chain, cores, known))
            if (parts[0].sizes > GROSS * allowed).sum() > _PLENTY:
                return Verdict(parts[0], False)
            followed, self.across = follow_features(self.sampler, cores, self.rng, check=True)
            bar = _FOLLOWED_MARGIN * allowed
            parts += followed
            if any(own.largest > bar for own in followed):
                return Verdict(concatenate_errors(parts), False)
            known = parts[0].worst(_PLENTY).samples
        bar = SEARCH_MARGIN * allowed
        errors = random_restart_ascent(self.sampler, cores, known, bar, self.rounds, self.rng)
        if errors.largest <= bar and can_flip(self.sampler.chain):
            starts = concatenate_samples([everywhere, errors.samples])
            errors = concatenate_errors([errors, around_extremes(self.sampler, cores, starts, bar)])
        if errors.largest <= bar:
            return Verdict(concatenate_errors([errors, *parts]), True)
        if errors.largest > GROSS * allowed:
            # Where one feature was missed, there may be more.
            self._effort = min(4 * self._effort, self.most)
        return Verdict(errors, False)
