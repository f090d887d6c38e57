"""Cross interpolation of one region: sweep, search for errors, and repeat until none is left."""

import enum
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes, all_pairs
from .._train.cores import Cores, max_bond, num_params, to_dense, zeros
from .bond import Block
from .faces import lone_pivots, past_faces
from .lu import Threshold, row_basis
from .sampler import Sampler, Samples, joined
from .search import Errors, has_jumps, search
from .spread import Spread
from .sweep import Limits, Sweep, sweep

# The pivot threshold as a share of the tolerance: errors add up over bonds and grow between pivots.
_THRESHOLD = 0.35
_SMALL_BOND_SHARE = 0.1
_RAMP = 50
# A search finds most of the true worst error but not all of it, so it must stay below this share.
_MARGIN = 0.4
_DENSE_MARGIN = 0.95

# An error this many times the tolerance is a missed feature, and where one was there may be more:
# each one makes the later searches of the region larger.
_GROSS = 100
_PARAMS_PER_EFFORT = 500
_SAMPLES_PER_EFFORT = 20_000  # A round of a search costs as much as this many samples in a block.

_FIRST_SEEDS = 2
_NEW_SEEDS = 16
_PATIENCE = 6  # Sweeps without growth of the train.
_DENSE_PER_SAMPLE = 2
_LARGEST_DENSE = 2**22


class Status(enum.Enum):
    CONVERGED = enum.auto()
    #: A bond needs more than the cap, or a block more entries than allowed.
    REACHED_CAP = enum.auto()
    #: Sweeps no longer lower the error.
    STALLED = enum.auto()
    #: The tolerance is below the rounding error of the samples.
    IMPRECISE = enum.auto()


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def at(self, scale: float) -> float:
        """The error allowed when the largest modulus is `scale`."""
        return max(self.atol, self.rtol * scale)


@dataclass(frozen=True)
class Cross:
    """The result of one interpolation."""

    status: Status
    #: The train if converged, unless it is zero.
    cores: list[NDArray[Any]] | None
    #: The largest error found.
    error: float
    #: Points that a later attempt on this region should be checked against.
    seen: Samples
    #: The last sweep.
    sweep: Sweep
    #: If converged, points of the whole grid on which the neighbouring regions should be checked.
    across: Codes | None = None


def cross(
    sampler: Sampler,
    known: Samples,
    tolerance: Tolerance,
    limits: Limits,
    dense_size: int,
    rng: np.random.Generator,
) -> Cross:
    """Interpolate the sampler's region, and check the result on the `known` points among others.

    A region is sampled and checked in full if it has at most `dense_size` points, or once the
    sweeps and searches cost half as much as that would.
    """
    chain = sampler.chain
    before = sampler.function.requests
    goal = Goal(sampler, tolerance, limits.bond)
    memory = sampler.function.memory  # With one, all regions share columns, and so samples.
    spread = Spread(chain, np.random.default_rng(memory.seed) if memory else rng)
    seeds = _first_seeds(known)
    path = range(len(chain.dims))
    earlier: dict[int, Codes] = {}
    dense = sampler.every() if chain.size <= dense_size else None
    largest, idle, effort, repeat = 0, 0, 1, memory is not None
    while True:
        if dense is None:
            indices = chain.indices(seeds)
            found = sweep(sampler, path, earlier, indices, spread, goal.threshold, limits)
        else:
            found = _decompose(dense, chain, goal.threshold(), limits)
        seen = joined([known, *found.seen.values()])
        if found.cores is None:
            return Cross(Status.REACHED_CAP, None, math.inf, seen, found)

        if dense is None and not largest and found.params:
            effort = max(effort, first_effort(found.cores, goal.allowed, limits.effort))
        rounds = max(effort, limits.least_effort)
        # What a memory really knew depends on which tasks ran before, so it must not decide here.
        spent = sampler.function.requests - before
        spent += (rounds - 1) * _SAMPLES_PER_EFFORT
        if dense is None and chain.size <= min(_DENSE_PER_SAMPLE * spent, _LARGEST_DENSE):
            dense = sampler.every()
        beside, across = past_faces(chain, sampler.origin, found.seen)
        if dense is None:
            checks = joined([seen, sampler.points(beside)]) if beside.size else seen
            anchors, bar = np.hstack([seeds, *lone_pivots(found.seen)]), _MARGIN * goal.allowed
            errors = search(sampler, found.cores, checks, anchors, bar, rounds, rng)
            error, margin = errors.largest, _MARGIN
        else:
            error, margin = float(abs(to_dense(found.cores) - dense).max()), _DENSE_MARGIN
        if error <= margin * goal.allowed:
            cores = found.cores if found.params else None
            return Cross(Status.CONVERGED, cores, error, seen, found, across)

        grew = found.params > 1.02 * largest
        if not grew and goal.allowed < 4 * sampler.noise and error < 100 * sampler.noise:
            return Cross(Status.IMPRECISE, None, error, seen, found)
        idle, largest = (0, found.params) if grew else (idle + 1, largest)
        if idle == _PATIENCE:
            return Cross(Status.STALLED, None, error, seen, found)
        # A slight excess after a two-site sweep is no missed feature, but a threshold too loose.
        if not grew or dense is not None or (earlier and error < 4 * goal.allowed):
            goal.share /= 2
        effort = next_effort(effort, error, goal.allowed, limits.effort)
        if dense is None:
            worst = errors.worst(max(_NEW_SEEDS, max_bond(found.cores)))
            failed = worst.samples.take(worst.sizes > margin * goal.allowed / 2)
            known = joined([known, failed])
            seeds = np.unique(np.concatenate([seeds, failed.codes], axis=1), axis=1)
            # With a memory, the first sweep is tried once more, since most of it is then free.
            earlier, repeat = {} if repeat else found.pivots, False
            path = path[::-1] if earlier else range(len(chain.dims))


def first_effort(cores: Cores, allowed: float, most: int) -> int:
    """The rounds of a search for errors, which are more for a train with jumps."""
    jumps = has_jumps(cores, _GROSS * allowed)
    return min(1 + num_params(cores) // _PARAMS_PER_EFFORT, most) if jumps else 1


def next_effort(effort: int, error: float, allowed: float, most: int) -> int:
    return min(4 * effort, most) if error > _GROSS * allowed else effort


def draft(
    sampler: Sampler, known: Samples, tolerance: Tolerance, limits: Limits, rng: np.random.Generator
) -> Sweep:
    """One sweep, guided by the `known` points, without a search for errors."""
    goal = Goal(sampler, tolerance, limits.bond)
    chain = sampler.chain
    guides = rng.permutation(known.codes[:, abs(known.values) > goal.threshold().high], axis=1)
    seeds, spread = chain.indices(_first_seeds(known)), Spread(chain, rng, guides)
    return sweep(sampler, range(len(chain.dims)), {}, seeds, spread, goal.threshold, limits)


def _first_seeds(known: Samples) -> Codes:
    if not len(known.values):
        return known.codes
    return Errors(known, abs(known.values)).worst(_FIRST_SEEDS).samples.codes


@dataclass
class Goal:
    """The accuracy to aim for. It follows the sampler, whose scale may grow with any sample."""

    sampler: Sampler
    tolerance: Tolerance
    cap: int
    share: float = _THRESHOLD

    @property
    def allowed(self) -> float:
        return self.tolerance.at(self.sampler.scale)

    def threshold(self) -> Threshold:
        high = self.share * self.allowed
        low = max(_SMALL_BOND_SHARE * high, self.sampler.noise)
        return Threshold(low, high, min(self.cap, _RAMP), self.sampler.scale)


def _decompose(dense: NDArray[Any], chain: Chain, threshold: Threshold, limits: Limits) -> Sweep:
    """A sweep in which every column is known."""
    cores: list[NDArray[Any]] = []
    seen: dict[int, Samples] = {}
    dims, kept = chain.dims, chain.coding.origin({})
    rest, params = dense.reshape(1, -1), 0
    for site, dim in enumerate(dims[:-1]):
        block, rows = rest.reshape(len(rest) * dim, -1), all_pairs(kept, chain.tables[site])
        basis = row_basis(block, threshold, limits.cap([1, *(c.shape[2] for c in cores)], False))
        ahead = range(site + 1, len(dims))
        found = Block(rows, ahead, chain.every(ahead), block, basis)
        if basis is None:
            return Sweep(None, {}, seen, params + len(block) * len(rest), {}, found)
        seen[site + 1] = found.landmarks()
        if not len(basis.rows):
            return Sweep(zeros(dims), {}, {}, 0)
        cores.append(basis.weights().reshape(len(rest), dim, -1))
        kept, rest, params = rows[:, basis.rows], block[basis.rows], params + basis.lower.size
    if abs(rest).max() <= threshold.low:
        return Sweep(zeros(dims), {}, {}, 0)
    return Sweep([*cores, rest[:, :, None].copy()], {}, seen, params + rest.size)
