"""Tensor cross interpolation (TCI) of one region, to a tolerance at every point.

The method is that of Oseledets and Tyrtyshnikov, in the form with prrLU and global pivots of Nunez
Fernandez et al. `tci` repeats three steps:

1. Sweep along the chain, and choose nested pivots at each bond (`sweep.py`, `bond.py`).
2. Search for points at which the train is wrong (`_search/global_pivots.py`), or compare on every
   point if the region is small. Stop if there are none.
3. Add the worst points as global pivots, and turn round. Also halve the threshold for pivots where
   the error is no missed feature: if it is slight, if the last global pivots did not make the train
   grow, or if the sweep has seen every point.

Unlike in ordinary TCI, the residuals within a sweep never decide that it has converged.
"""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._grid.chain import Chain
from .._grid.codes import Codes, first_occurrences
from .._linalg.prrlu import PivotThreshold
from .._sampling.points import QuasiRandomPoints
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import PointErrors, errors_of_zero
from .._search.global_pivots import MISSED_FEATURE, SEARCH_MARGIN, GlobalPivotFinder
from .._tt.cores import Cores, max_bond, to_dense
from .sweep import SweepResult, SweepStart, TCILimits, dense_sweep, tci_sweep

#: The most points that are visited one by one. The documentation promises this number.
LARGEST_DENSE = 2**22
_DENSE_MARGIN = 0.95  # Such a check leaves this much room for the rounding of later evaluations.
_SAMPLES_PER_ROUND = 20_000  # A round of a search costs as much as this many samples in a block.

# The pivot threshold as a share of the tolerance: errors add up over bonds and grow between pivots.
_THRESHOLD_SHARE = 0.35
_SMALL_BOND_SHARE = 0.1  # Small bonds, on which pivots are cheap, start at this share of that,
_FULL_THRESHOLD_RANK = 50  # and reach all of it at this rank.

_INITIAL_PIVOTS = 2  # The first sweep goes through this many of the largest known values.
_MIN_NEW_PIVOTS = 16  # A search adds this many global pivots, or as many as the largest bond.
_MAX_FEATURE_POINTS = 2**12  # The newest are kept.
_GROWTH = 1.02  # A train has grown if it has this many times the parameters of any before.
_SLIGHT_EXCESS = 4  # An error below this many tolerances is no sign of a missed feature.
_PATIENCE = 6  # An attempt ends after this many sweeps without growth of the train,
_MAX_STUCK_SWEEPS = 4  # or after this many in which a global pivot keeps the largest error.


class TCIStatus(enum.Enum):
    """How an attempt ended. Checkpoints store the names."""

    CONVERGED = enum.auto()
    #: A bond needs more than the cap, or its matrix more entries than allowed.
    REACHED_CAP = enum.auto()
    #: Sweeps no longer lower the error.
    STALLED = enum.auto()
    #: The tolerance is below the rounding error of the samples.
    IMPRECISE = enum.auto()
    #: The function has noise above the tolerance, on more points than could be stored.
    NOISY = enum.auto()
    #: Two calls of the function differ.
    RANDOM = enum.auto()


class Tolerance(NamedTuple):
    """The largest error allowed at any point. `rtol` refers to the largest modulus."""

    rtol: float
    atol: float
    #: What the sweeps aim at, if that is lower. It may lie below the rounding of the largest value,
    #: which no check could confirm there, since the error of a pivot follows the size of its row.
    aim: float = math.inf

    def at(self, scale: float) -> float:
        """The error allowed when the largest modulus is `scale`."""
        return max(self.atol, self.rtol * scale)


@dataclass
class PivotGoal:
    """The accuracy to aim for. It follows the sampler, whose scale may grow with any sample."""

    sampler: Sampler
    tolerance: Tolerance
    cap: int
    share: float = _THRESHOLD_SHARE

    @property
    def allowed(self) -> float:
        return self.tolerance.at(self.sampler.scale)

    def threshold(self) -> PivotThreshold:
        """The size below which the prrLU of a bond takes no more pivots."""
        high = self.share * min(self.allowed, self.tolerance.aim)
        low = _SMALL_BOND_SHARE * high
        if self.tolerance.aim >= self.allowed:
            low = max(low, self.sampler.noise)
        return PivotThreshold(low, high, min(self.cap, _FULL_THRESHOLD_RANK), self.sampler.scale)


@dataclass(frozen=True)
class TCIResult:
    """The result of one interpolation."""

    status: TCIStatus
    #: The train if converged, unless it is zero.
    cores: Cores | None
    #: The largest error found.
    error: float
    #: Points that a later attempt on this region should be checked against.
    seen: Samples
    #: The last sweep.
    sweep: SweepResult
    #: If converged, points of the whole grid on which the neighbouring regions should be checked.
    across: Codes | None = None


def tci(
    sampler: Sampler,
    known: Samples,
    tolerance: Tolerance,
    limits: TCILimits,
    dense_size: int,
    rng: np.random.Generator,
    likely: Sequence[Codes] = (),
) -> TCIResult:
    """Interpolate the sampler's region, and check the result on the `known` points among others.

    A region is sampled and checked in full if it has at most `dense_size` points, or once the
    sweeps and searches cost half as much as that would. The first sweep takes the `likely` columns.
    """
    chain, cache = sampler.chain, sampler.function.cache
    earlier_requests = sampler.function.requests
    goal = PivotGoal(sampler, tolerance, limits.bond)
    finder = GlobalPivotFinder(sampler, rng, limits.min_rounds, limits.max_rounds)
    # With a cache, all regions draw the same columns, and so share their samples.
    spread = QuasiRandomPoints(chain, np.random.default_rng(cache.seed) if cache else rng)
    path, start = range(len(chain.dims)), _first_start(sampler, known, likely)
    dense = sampler.every() if chain.size <= dense_size else None
    most_params, sweeps, idle_sweeps, stuck_sweeps, last_error = 0, 0, 0, 0, math.inf
    while True:
        if dense is None:
            sweep = tci_sweep(sampler, path, start, spread, goal.threshold, limits)
        else:
            sweep = dense_sweep(dense, chain, goal.threshold(), limits)
        seen = concatenate_samples([known, *sweep.seen.values()])
        if sweep.cores is None:
            return TCIResult(TCIStatus.REACHED_CAP, None, math.inf, seen, sweep)

        # We count requests, since what a cache really held depends on which tasks ran before.
        spent = sampler.function.requests - earlier_requests
        spent += (finder.rounds - 1) * _SAMPLES_PER_ROUND
        if dense is None and chain.size <= min(2 * spent, LARGEST_DENSE):
            dense = sampler.every()
        train, across = sweep.cores, None
        pivots = {bond: samples.codes for bond, samples in sweep.seen.items()}
        if dense is None:
            errors, passed, across = finder(train, seen, goal.allowed, pivots)
            error = errors.largest
            dense = sampler.every() if passed and limits.every_point else None
        if dense is not None:
            error = float(abs(to_dense(train) - dense).max())
            passed = error <= _DENSE_MARGIN * goal.allowed
        if passed:
            if across is None and not limits.every_point:
                across = finder.points_across(train, pivots, goal.allowed)
            cores = train if sweep.params else None
            return TCIResult(TCIStatus.CONVERGED, cores, error, seen, sweep, across)

        grew = sweep.params > _GROWTH * most_params
        # The tolerance and the error are both near the rounding of the samples.
        if not grew and goal.allowed < 4 * sampler.noise and error < 100 * sampler.noise:
            return TCIResult(TCIStatus.IMPRECISE, None, error, seen, sweep)
        idle_sweeps, most_params = (0, sweep.params) if grew else (idle_sweeps + 1, most_params)
        sweeps += 1
        # A train is exact on its pivots. An error that stays on one is the noise of the samples.
        is_stuck = dense is None and error > last_error / 2 and _is_pivot(chain, errors, start)
        stuck_sweeps, last_error = (stuck_sweeps + 1 if is_stuck else 0), error
        if (
            idle_sweeps == _PATIENCE
            or stuck_sweeps == _MAX_STUCK_SWEEPS
            or sweeps >= limits.max_sweeps
        ):
            return TCIResult(TCIStatus.STALLED, None, error, seen, sweep)
        # A slight excess after a two-site sweep is no missed feature, but a threshold too loose.
        is_slight = bool(start.earlier) and error < _SLIGHT_EXCESS * goal.allowed
        lacks_feature = finder.is_sharp and error > MISSED_FEATURE * goal.allowed
        if (is_slight or not grew or dense is not None) and not lacks_feature:
            goal.share /= 2
        if dense is not None:
            continue

        # The search may have raised the scale, so that even its worst error is now allowed.
        failed = errors.above(min(SEARCH_MARGIN * goal.allowed, error) / 2)
        count = max(_MIN_NEW_PIVOTS, max_bond(train))
        wrong, on_features = failed.worst(count).samples, start.feature_points
        # The worst points along a sharp feature tend to share one cause.
        new = failed.far_apart(chain, count) if finder.is_sharp else chain.indices(wrong.codes)
        global_pivots = np.hstack([start.global_pivots, new])
        if finder.is_sharp:
            wrong = concatenate_samples([wrong, errors.above(goal.allowed).samples])
            newest = rng.permutation(wrong.codes, axis=1)[:, :_MAX_FEATURE_POINTS]
            on_features = np.hstack([chain.indices(newest), on_features])[:, :_MAX_FEATURE_POINTS]
        known = concatenate_samples([known, wrong])
        known = known.take(first_occurrences(known.codes))
        start = SweepStart(sweep.pivots, np.unique(global_pivots, axis=1), on_features)
        path = path[::-1] if sweep.pivots else range(len(chain.dims))


def _is_pivot(chain: Chain, errors: PointErrors, start: SweepStart) -> bool:
    """Whether the point of the largest error was among the global pivots at the sweep's `start`."""
    worst = chain.indices(errors.worst(1).samples.codes)
    return bool((start.global_pivots == worst).all(axis=0).any())


def recheck(
    sampler: Sampler,
    cores: Cores,
    known: Samples,
    allowed: float,
    limits: TCILimits,
    rng: np.random.Generator,
) -> tuple[float, Codes]:
    """The worst error found in a given train, and the points to check its neighbours on.

    The search stops early only at an error above `allowed`, without the margin of a new train.
    """
    if limits.every_point:
        return float(abs(to_dense(cores) - sampler.every()).max()), sampler.origin[:, :0]
    finder = GlobalPivotFinder(sampler, rng, 1, limits.max_rounds)
    verdict = finder(cores, known, allowed / SEARCH_MARGIN)
    return verdict.errors.largest, verdict.across


def draft_sweep(
    sampler: Sampler,
    known: Samples,
    tolerance: Tolerance,
    limits: TCILimits,
    rng: np.random.Generator,
) -> SweepResult:
    """One sweep without a search for errors. Half its columns go through large `known` values."""
    chain, goal = sampler.chain, PivotGoal(sampler, tolerance, limits.bond)
    guides = rng.permutation(known.codes[:, abs(known.values) > goal.threshold().high], axis=1)
    start, spread = _first_start(sampler, known), QuasiRandomPoints(chain, rng, guides)
    return tci_sweep(sampler, range(len(chain.dims)), start, spread, goal.threshold, limits)


def _first_start(sampler: Sampler, known: Samples, likely: Sequence[Codes] = ()) -> SweepStart:
    largest = sampler.chain.indices(errors_of_zero(known).worst(_INITIAL_PIVOTS).samples.codes)
    return SweepStart({}, largest, largest[:, :0], likely)
