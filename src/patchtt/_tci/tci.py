"""Cross interpolation of one region: sweep, search for errors, and repeat until none is left."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._grid.codes import Codes, first_occurrences
from .._linalg.prrlu import PivotThreshold
from .._sampling.points import QuasiRandomPoints
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import errors_of_zero
from .._search.global_pivots import SEARCH_MARGIN, GlobalPivotFinder
from .._search.lines import past_faces
from .._tt.cores import CachedCores, Cores, max_bond, to_dense
from .sweep import Guides, SweepResult, TCILimits, dense_sweep, tci_sweep

# The pivot threshold as a share of the tolerance: errors add up over bonds and grow between pivots.
_THRESHOLD = 0.35
_SMALL_BOND_SHARE = 0.1
_RAMP = 50
_DENSE_MARGIN = 0.95
_SAMPLES_PER_EFFORT = 20_000  # A round of a search costs as much as this many samples in a block.

_FIRST_SEEDS = 2
_NEW_SEEDS = 16
_MARKS = 2**12
_PATIENCE = 6  # Sweeps without growth of the train.
_DENSE_PER_SAMPLE = 2
#: The most points that are checked one by one.
LARGEST_DENSE = 2**22


class TCIStatus(enum.Enum):
    CONVERGED = enum.auto()
    #: A bond needs more than the cap, or a block more entries than allowed.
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
    rtol: float
    atol: float
    #: What the sweeps aim at, if that is lower. It may lie below the rounding of the largest value,
    #: which no check could confirm there, since the error of a pivot follows the size of its row.
    aim: float = math.inf

    def at(self, scale: float) -> float:
        """The error allowed when the largest modulus is `scale`."""
        return max(self.atol, self.rtol * scale)


@dataclass(frozen=True)
class TCIResult:
    """The result of one interpolation."""

    status: TCIStatus
    #: The train if converged, unless it is zero. It keeps what the checks have made of it.
    cores: CachedCores | None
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
    chain = sampler.chain
    before = sampler.function.requests
    goal = PivotGoal(sampler, tolerance, limits.bond)
    checker = GlobalPivotFinder(sampler, rng, limits.least_effort, limits.effort)
    memory = sampler.function.memory  # With one, all regions share columns, and so samples.
    spread = QuasiRandomPoints(chain, np.random.default_rng(memory.seed) if memory else rng)
    seeds = _first_seeds(known)
    path, marks = range(len(chain.dims)), seeds[:, :0]
    earlier: dict[int, Codes] = {}
    dense = sampler.every() if chain.size <= dense_size else None
    largest, idle = 0, 0
    while True:
        if dense is None:
            guides = Guides(earlier, chain.indices(seeds), chain.indices(marks), likely)
            likely = ()
            found = tci_sweep(sampler, path, guides, spread, goal.threshold, limits)
        else:
            found = dense_sweep(dense, chain, goal.threshold(), limits)
        seen = concatenate_samples([known, *found.seen.values()])
        if found.cores is None:
            return TCIResult(TCIStatus.REACHED_CAP, None, math.inf, seen, found)

        train = CachedCores(found.cores)
        if found.params:
            pivots = {cut: own.codes for cut, own in found.seen.items()}
            checker.detect_sharpness(found.cores, pivots, goal.allowed)
        # What a memory really knew depends on which tasks ran before, so it must not decide here.
        spent = sampler.function.requests - before + (checker.rounds - 1) * _SAMPLES_PER_EFFORT
        if dense is None and chain.size <= min(_DENSE_PER_SAMPLE * spent, LARGEST_DENSE):
            dense = sampler.every()
        beside, across = past_faces(chain, sampler.origin, found.seen)
        if dense is None:
            checks = concatenate_samples([seen, sampler.points(beside)]) if beside.size else seen
            errors, passed = checker(train, checks, goal.allowed)
            error = errors.largest
            dense = sampler.every() if passed and limits.every_point else None
        if dense is not None:
            error = float(abs(to_dense(found.cores) - dense).max())
            passed = error <= _DENSE_MARGIN * goal.allowed
            if passed and found.params and not limits.every_point:
                checker.look_across(found.cores)
        if passed:
            cores, across = train if found.params else None, np.hstack([across, checker.across])
            return TCIResult(TCIStatus.CONVERGED, cores, error, seen, found, across)

        grew = found.params > 1.02 * largest
        if not grew and goal.allowed < 4 * sampler.noise and error < 100 * sampler.noise:
            return TCIResult(TCIStatus.IMPRECISE, None, error, seen, found)
        idle, largest = (0, found.params) if grew else (idle + 1, largest)
        if idle == _PATIENCE or error > limits.mendable * goal.allowed:
            return TCIResult(TCIStatus.STALLED, None, error, seen, found)
        if not grew or dense is not None:
            goal.share /= 2
        if dense is None:
            failed = errors.above(
                min(SEARCH_MARGIN * goal.allowed, error) / 2
            )  # The scale may have risen.
            count = max(_NEW_SEEDS, max_bond(found.cores))
            worst = failed.worst(count).samples
            new = worst.codes
            seeds = np.unique(np.concatenate([seeds, new], axis=1), axis=1)
            if checker.sharp:
                worst = concatenate_samples([worst, errors.above(goal.allowed).samples])
                marks = np.hstack([rng.permutation(worst.codes, axis=1), marks])[:, :_MARKS]
            known = concatenate_samples([known, worst])
            known = known.take(first_occurrences(known.codes))
            earlier = found.pivots
            path = path[::-1] if earlier else range(len(chain.dims))


def recheck(
    sampler: Sampler,
    cores: Cores,
    known: Samples,
    allowed: float,
    limits: TCILimits,
    rng: np.random.Generator,
) -> tuple[float, Codes]:
    """The error of a given train, and the points to check its neighbours on."""
    checker = GlobalPivotFinder(sampler, rng, 1, limits.effort)
    if limits.every_point:
        return float(abs(to_dense(cores) - sampler.every()).max()), checker.across
    checker.detect_sharpness(cores, None, allowed)
    return checker(cores, known, allowed / SEARCH_MARGIN).errors.largest, checker.across


def draft_sweep(
    sampler: Sampler,
    known: Samples,
    tolerance: Tolerance,
    limits: TCILimits,
    rng: np.random.Generator,
) -> SweepResult:
    """One sweep, guided by the `known` points, without a search for errors."""
    goal = PivotGoal(sampler, tolerance, limits.bond)
    chain = sampler.chain
    guides = rng.permutation(known.codes[:, abs(known.values) > goal.threshold().high], axis=1)
    seeds, spread = chain.indices(_first_seeds(known)), QuasiRandomPoints(chain, rng, guides)
    path, alone = range(len(chain.dims)), Guides({}, seeds, seeds[:, :0])
    return tci_sweep(sampler, path, alone, spread, goal.threshold, limits)


def _first_seeds(known: Samples) -> Codes:
    if not len(known.values):
        return known.codes
    return errors_of_zero(known).worst(_FIRST_SEEDS).samples.codes


@dataclass
class PivotGoal:
    """The accuracy to aim for. It follows the sampler, whose scale may grow with any sample."""

    sampler: Sampler
    tolerance: Tolerance
    cap: int
    share: float = _THRESHOLD

    @property
    def allowed(self) -> float:
        return self.tolerance.at(self.sampler.scale)

    def threshold(self) -> PivotThreshold:
        aim = self.tolerance.aim
        high = self.share * min(self.allowed, aim)
        low = max(_SMALL_BOND_SHARE * high, self.sampler.noise * (aim >= self.allowed))
        return PivotThreshold(low, high, min(self.cap, _RAMP), self.sampler.scale)
