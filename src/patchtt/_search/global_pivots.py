"""The search for global pivots: points at which a train is wrong, although no sweep has shown it.

A sweep of TCI sees only points that begin with a pivot, and few of those, so it can end with a
train that lacks a whole feature. After each sweep we therefore compare the train with its function
elsewhere. The train is accepted if no large error turns up, and otherwise the worst points join the
next sweep as global pivots (Nunez Fernandez et al.).

Where to look is the subject of `GENERATORS`, at the end of this file. Each entry has a function
that takes the `Search` so far and returns the errors at some new candidates, and a condition for
when it applies. `GlobalPivotFinder` runs through the list, and remembers from one train of a
region to the next how much effort the function has called for.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._grid.codes import Codes
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import Cores, max_bond
from .._tt.index_sets import pivot_points
from .._util.threads import cached_property
from .ascent import (
    PointErrors,
    concatenate_errors,
    coordinate_ascent,
    errors_at,
    no_errors,
    thrift_of,
)
from .faces import past_faces
from .lines import FeatureTrace, can_follow, has_lines
from .sharpness import Sharpness, samples_at_edges, sharpness
from .spins import can_flip, errors_near_extremes
from .walks import fresh_count, fresh_points

#: A search finds most of the true worst error but not all of it, so it must stay below this share.
SEARCH_MARGIN = 0.4
_TRACE_MARGIN = 0.7  # Whole blocks along a feature leave less unseen.
#: An error of this many tolerances is a missed feature, and no threshold that was too loose.
MISSED_FEATURE = 100
_ENOUGH_MISSED_POINTS = 256  # The next sweep gains nothing from more.
_CLOSE_CALL = 0.6  # An error above this share of what passes gets further rounds,
_CLOSE_CALL_ROUNDS = 2  # up to this many.
_STEEP_GAIN = 2  # An ascent that multiplies the error by more than this is repeated,
_MAX_ASCENTS = 4  # up to this many passes in all.
_EDGES_PER_RANK = 4  # Each edge adds about 1 to the largest bond. The rest are false alarms.


class Verdict(NamedTuple):
    """The outcome of one search."""

    errors: PointErrors
    passed: bool
    #: Points of the whole grid at which the train's features enter other regions.
    across: Codes


@dataclass
class Search:
    """One search on one train: what the generators start from, and what they have found so far."""

    sampler: Sampler
    cores: Cores
    known: Samples
    #: The pivots of the sweep that made the train, if any, by the number of sites before the bond.
    pivots: Mapping[int, Codes]
    allowed: float
    sharpness: Sharpness
    #: The number of rounds of random points.
    rounds: int
    rng: np.random.Generator
    #: The errors from each generator that has run, with its margin.
    found: list[tuple[PointErrors, float]] = field(default_factory=list)
    across: list[Codes] = field(default_factory=list)
    has_random_points: bool = False

    @property
    def passes(self) -> bool:
        return all(errors.largest <= margin * self.allowed for errors, margin in self.found)

    @property
    def single_points(self) -> PointErrors:
        """The errors so far, without those along a trace, which are held to another margin."""
        parts = [errors for errors, margin in self.found if margin == SEARCH_MARGIN]
        return concatenate_errors(parts)

    @cached_property
    def trace(self) -> FeatureTrace:
        trace = FeatureTrace(self.sampler, self.cores, self.rng)
        self.across.append(trace.across)
        return trace

    def compare(self, samples: Samples) -> PointErrors:
        return errors_at(self.sampler.chain, self.cores, samples)


class GlobalPivotFinder:
    """Searches the successive trains of one region, harder once they have shown the need.

    A search has between `min_rounds` and `max_rounds` rounds of random points.
    """

    def __init__(
        self, sampler: Sampler, rng: np.random.Generator, min_rounds: int, max_rounds: int
    ) -> None:
        self._sampler, self._rng = sampler, rng
        self._min_rounds, self._max_rounds = min_rounds, max_rounds
        self._needed_rounds = 1
        self._sharpness = Sharpness.NONE

    @property
    def rounds(self) -> int:
        return max(self._needed_rounds, self._min_rounds)

    @property
    def is_sharp(self) -> bool:
        """Whether the function is known to have a feature that cannot be seen from a distance."""
        return self._sharpness is not Sharpness.NONE

    def __call__(
        self,
        cores: Cores,
        known: Samples,
        allowed: float,
        pivots: Mapping[int, Codes] | None = None,
    ) -> Verdict:
        """Search for points at which the error of `cores` may exceed `allowed`.

        The `known` samples are in local codes. `pivots` are those of the sweep that made the train,
        by the number of sites before their bond.
        """
        sampler, pivots = self._sampler, pivots or {}
        self._detect_sharpness(cores, pivots, allowed)
        search = Search(
            sampler, cores, known, pivots, allowed, self._sharpness, self.rounds, self._rng
        )
        for generator in GENERATORS:
            if generator.applies(search):
                search.found.append((generator.errors(search), generator.margin))
        errors = concatenate_errors([errors for errors, _ in search.found])

        if self.is_sharp:  # Another search means that this one failed, so f is trusted no longer.
            self._sharpness = Sharpness.OWN
        if search.has_random_points and errors.largest > MISSED_FEATURE * allowed:
            # Where one feature was missed, there may be more.
            self._needed_rounds = min(4 * self._needed_rounds, self._max_rounds)
        return Verdict(errors, search.passes, np.hstack([sampler.origin[:, :0], *search.across]))

    def points_across(self, cores: Cores, pivots: Mapping[int, Codes], allowed: float) -> Codes:
        """Only the `across` of a verdict, for a train that has been checked on every point."""
        self._detect_sharpness(cores, pivots, allowed)
        _, across = past_faces(self._sampler.chain, self._sampler.origin, pivots)
        if not self.is_sharp:
            return across
        return np.hstack([across, FeatureTrace(self._sampler, cores, self._rng).across])

    def _detect_sharpness(self, cores: Cores, pivots: Mapping[int, Codes], allowed: float) -> None:
        chain = self._sampler.chain
        if self.is_sharp or not can_follow(chain):
            return
        pivots = pivots or dict(enumerate(map(chain.codes, pivot_points(cores)), 1))
        self._sharpness = sharpness(self._sampler, pivots, allowed)


def _known_points(search: Search) -> PointErrors:
    """The user's pivots, the survey, and the pivots of earlier sweeps and of larger regions."""
    return search.compare(search.known)


def _past_cell_faces(search: Search) -> PointErrors:
    """The flank of a narrow peak in the next cell, to which no change of a few digits leads."""
    inside, outside = past_faces(search.sampler.chain, search.sampler.origin, search.pivots)
    search.across.append(outside)
    if not inside.size:
        return no_errors(search.sampler)
    return search.compare(search.sampler.points(inside))


def _suspects_of_the_oracle(search: Search) -> PointErrors:
    """For a function of trains, the points where their features cross or reach a threshold."""
    suspects = search.sampler.suspects(search.cores, sharp=search.sharpness is Sharpness.OWN)
    return search.compare(concatenate_samples(suspects)) if suspects else no_errors(search.sampler)


def _tiles_along_lines(search: Search) -> PointErrors:
    """A missing piece of a kink, a jump or a thin ridge, beside which the train is exact."""
    return search.trace.errors_on_tiles()


def _splices_of_pivots(search: Search) -> PointErrors:
    """A missing piece of a line whose points do not touch."""
    return search.trace.errors_on_splices()


def _edges_in_one_variable(search: Search) -> PointErrors:
    """One of many kinks or jumps that the train has put a few points to one side."""
    count = _EDGES_PER_RANK * max_bond(search.cores) // thrift_of(search.sampler)
    return search.compare(samples_at_edges(search.sampler, count, search.allowed))


def _random_and_walk_points(search: Search) -> PointErrors:
    """A feature of which nothing is known, and errors that have grown between the pivots."""
    search.has_random_points = True
    count = fresh_count(search.cores)
    points = fresh_points(search.sampler.chain, search.cores, count, search.rng)
    return search.compare(search.sampler.points(points))


def _ascent_from_the_worst(search: Search) -> PointErrors:
    """The top of an error of which the candidates so far have met only the foot."""
    return coordinate_ascent(search.sampler, search.cores, search.single_points)


def _further_ascents(search: Search) -> PointErrors:
    """A peak whose far tails are below the tolerance, and which one pass has only approached.

    The passes go on while each multiplies the error. They start from the preceding generator.
    """
    *earlier, (errors, _) = search.found
    before = max(found.largest for found, margin in earlier if margin == SEARCH_MARGIN)
    for number in range(1, _MAX_ASCENTS):
        if errors.largest <= _STEEP_GAIN * before:
            break
        before = errors.largest
        errors = coordinate_ascent(search.sampler, search.cores, errors, shifted=number % 2 == 1)
        if errors.largest > SEARCH_MARGIN * search.allowed:
            return errors
    return no_errors(search.sampler)


def _random_restarts(search: Search) -> PointErrors:
    """Further rounds of random points and ascent, if they are asked for or the call was close."""
    limit, worst = SEARCH_MARGIN * search.allowed, search.single_points.largest
    errors = no_errors(search.sampler)
    for done in range(1, search.rounds + _CLOSE_CALL_ROUNDS):
        if worst > limit or (done >= search.rounds and worst < _CLOSE_CALL * limit):
            break
        new = _random_and_walk_points(search)
        if new.largest <= limit:
            new = coordinate_ascent(search.sampler, search.cores, new)
        if new.largest > worst:
            errors, worst = new, new.largest
    return errors


def _spin_flips(search: Search) -> PointErrors:
    """An isolated point among the highest or lowest of a function of many short variables."""
    known, limit = search.single_points.samples, SEARCH_MARGIN * search.allowed
    return errors_near_extremes(search.sampler, search.cores, known, limit)


def _needs_trace(search: Search) -> bool:
    """Whether the function is sharp, and the next sweep does not yet have enough to repair."""
    if search.sharpness is Sharpness.NONE:
        return False
    missed = search.single_points.above(MISSED_FEATURE * search.allowed)
    return len(missed.sizes) <= _ENOUGH_MISSED_POINTS


def _needs_edges(search: Search) -> bool:
    return _needs_trace(search) and not has_lines(search.sampler.chain)


def _needs_random_points(search: Search) -> bool:
    """A smooth function gets them even after a failure, since they supply more global pivots."""
    return search.passes or search.sharpness is Sharpness.NONE


class CandidateGenerator(NamedTuple):
    """One place to look for errors."""

    errors: Callable[[Search], PointErrors]
    applies: Callable[[Search], bool] = lambda _: True
    #: The train fails at an error above this share of the tolerance.
    margin: float = SEARCH_MARGIN


#: In the order in which they run. The ascent starts from the single points that come before it.
GENERATORS = (
    CandidateGenerator(_known_points),
    CandidateGenerator(_past_cell_faces),
    CandidateGenerator(_suspects_of_the_oracle),
    CandidateGenerator(_tiles_along_lines, _needs_trace, _TRACE_MARGIN),
    CandidateGenerator(_splices_of_pivots, _needs_trace, _TRACE_MARGIN),
    CandidateGenerator(_edges_in_one_variable, _needs_edges, _TRACE_MARGIN),
    CandidateGenerator(_random_and_walk_points, _needs_random_points),
    CandidateGenerator(_ascent_from_the_worst, lambda search: search.passes),
    CandidateGenerator(_further_ascents, lambda search: search.passes),
    CandidateGenerator(_random_restarts, lambda search: search.passes),
    CandidateGenerator(
        _spin_flips, lambda search: search.passes and can_flip(search.sampler.chain)
    ),
)
