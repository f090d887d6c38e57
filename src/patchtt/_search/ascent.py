"""Random points drawn from a train itself, which gather where the train has structure.

A walker starts on a random index of a bond and crosses each core along an entry chosen by its
squared modulus. Every index of the bond gets its share of walkers, so one that stands for a thin
ridge or a jump is visited as often as one that stands for the smooth background.

The search for a train's worst error, on points that did not build it.

A first look at the whole grid: where the function is not small, and how large it gets.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes
from .._linalg.norms import max_moduli, top_k
from .._linalg.prrlu import TIE
from .._sampling.points import QuasiRandomPoints, uniform_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import Cores, mirrored, num_params
from .._tt.evaluate import WindowEvaluator, evaluate
from .._util.jit import kernel


def walk(
    cores: Cores,
    indices: NDArray[np.int64],
    first_sites: NDArray[np.int64],
    starts: NDArray[np.float64],
    rng: np.random.Generator,
) -> None:
    """Overwrite ``indices[first_sites[p]:, p]`` by a walk to the right, for each point p.

    `starts` picks the index of the bond on which each walker starts, as a fraction of its size.
    """
    states = np.zeros(len(first_sites), dtype=np.int64)
    draws = rng.random(indices.shape)
    for site, core in enumerate(cores):
        entries = core.reshape(len(core), -1)
        cumulative, walkers = np.empty(entries.shape), (first_sites, starts, draws[site], states)
        _cross_core(entries, core.shape[2], cumulative, site, *walkers, indices[site])


@kernel
def _cross_core(
    entries: NDArray[Any],
    right: int,
    cumulative: NDArray[np.float64],
    site: int,
    first_sites: NDArray[np.int64],
    starts: NDArray[np.float64],
    draws: NDArray[np.float64],
    states: NDArray[np.int64],
    index: NDArray[np.int64],
) -> None:
    left, width = entries.shape
    for a in range(left):
        largest = 1e-300
        for k in range(width):
            largest = max(largest, abs(entries[a, k].real) + abs(entries[a, k].imag))
        total = 0.0
        for k in range(width):
            entry = entries[a, k] * (1 / largest)
            total += entry.real**2 + entry.imag**2
            cumulative[a, k] = total
    for p in range(len(states)):
        if first_sites[p] <= site:
            a = int(starts[p] * left) if first_sites[p] == site else states[p]
            target = draws[p] * cumulative[a, -1]
            k, span = 0, width
            while span > 1:  # Bisection for the first sum above the target.
                half = span // 2
                k += half if cumulative[a, k + half - 1] <= target else 0
                span -= half
            index[p], states[p] = k // right, k % right


# Fresh points per search. Small trains get the most: they are cheap to evaluate, and a train
# that has missed a feature is small.
_FEWEST_FRESH = 768
_MOST_FRESH = 4096
_FRESH_TIMES_PARAMS = 2**22

# Rounds added when the worst error found is above this share of what is allowed.
_EXTRA_ROUNDS = 2
_NEAR = 0.6

_CLIMBERS = 16
_WINDOW = 16  # A climber tries all indices of neighbouring sites, up to this many, in one step.
_STEP_POINTS = 2**14  # Bounds climbers times window, for large sites.


class PointErrors(NamedTuple):
    """Samples, and the modulus of a train's error at each."""

    samples: Samples
    sizes: NDArray[np.float64]

    @property
    def largest(self) -> float:
        return float(self.sizes.max())

    def above(self, bar: float) -> "PointErrors":
        return PointErrors(self.samples.take(self.sizes > bar), self.sizes[self.sizes > bar])

    def apart(self, chain: Chain, count: int) -> Indices:
        """The worst point, then each time the worst of those that part from the others first."""
        indices = chain.indices(self.samples.codes[:, np.argsort(-self.sizes, kind="stable")])
        chosen, shared = [0], np.zeros(indices.shape[1], int)
        for _ in range(count - 1):
            same = np.logical_and.accumulate(indices == indices[:, chosen[-1:]])
            shared = np.maximum(shared, same.sum(axis=0))
            chosen.append(int(shared.argmin()))
        return indices[:, np.unique(chosen)]

    def worst(self, count: int) -> "PointErrors":
        """The `count` largest. Near ties keep their order, so that rounding cannot reorder them."""
        cutoff = np.partition(self.sizes, -count)[-count] if count < len(self.sizes) else 0.0
        which = np.flatnonzero(self.sizes >= cutoff * TIE**2)
        with np.errstate(divide="ignore"):
            levels = np.log(self.sizes[which] / (self.largest or 1.0)) / np.log(TIE)
        which = which[np.argsort(np.rint(levels), kind="stable")[:count]]
        return PointErrors(self.samples.take(which), self.sizes[which])


def errors_of_zero(samples: Samples) -> PointErrors:
    """The errors of the zero train."""
    return PointErrors(samples, abs(samples.values))


def errors_at(chain: Chain, cores: Cores, samples: Samples) -> PointErrors:
    return PointErrors(samples, abs(evaluate(cores, chain.indices(samples.codes)) - samples.values))


def concatenate_errors(parts: list[PointErrors]) -> PointErrors:
    samples, sizes = zip(*parts, strict=True)
    return PointErrors(concatenate_samples(list(samples)), np.concatenate(sizes))


def worst_columns(
    rows: Codes, columns: Codes, values: NDArray[Any], fitted: NDArray[Any] | None = None
) -> PointErrors:
    """Of a block less its `fitted` values, which are lost, the worst point in a few columns."""
    spare = None if fitted is None else fitted.astype(np.result_type(values, fitted), copy=False)
    j = top_k(max_moduli(values, spare)[1], _CLIMBERS)
    sizes = abs((values if spare is None else spare).take(j, axis=1))
    i = sizes.argmax(axis=0)
    return PointErrors(Samples(rows[:, i] + columns[:, j], values[i, j]), sizes.max(axis=0))


def random_restart_ascent(
    sampler: Sampler,
    cores: Cores,
    known: Samples,
    allowed: float,
    effort: int,
    rng: np.random.Generator,
) -> PointErrors:
    """Compare on the known points and on fresh ones, then climb from the worst of them.

    `effort` multiplies the number of points. The search ends early at an error above `allowed`.
    """
    chain, count = sampler.chain, fresh_count(cores)

    def one_round(earlier: list[Samples]) -> PointErrors:
        fresh = sampler.points(fresh_points(chain, cores, count, rng))
        errors = errors_at(chain, cores, concatenate_samples([*earlier, fresh]))
        return (
            errors
            if errors.largest > allowed
            else coordinate_ascent(sampler, cores, errors, allowed)
        )

    worst = one_round([known])
    for done in range(1, effort + _EXTRA_ROUNDS):
        if worst.largest > allowed or (done >= effort and worst.largest < _NEAR * allowed):
            break
        worst = max(worst, one_round([]), key=lambda errors: errors.largest)
    return worst


def fresh_count(cores: Cores) -> int:
    return min(max(_FRESH_TIMES_PARAMS // num_params(cores), _FEWEST_FRESH), _MOST_FRESH)


def fresh_points(chain: Chain, cores: Cores, count: int, rng: np.random.Generator) -> Codes:
    """Points of several kinds, each made of the two sides of a random bond.

    A side is spread, since errors peak on the faces of a bond's cells, or follows the train's
    structure by a walk. Some points have no bond, and are spread over the region or uniform.
    """
    length = len(cores)
    sizes = np.cumsum([0] + [len(core) for core in cores[1:]])
    bonds = np.searchsorted(sizes, rng.random(count) * sizes[-1])
    kinds = np.arange(count) % 8
    bonds[kinds == 0] = 0
    spread = QuasiRandomPoints(chain, rng)
    lefts = rng.permutation(spread.take(0, count, 0, length), axis=1)
    indices = chain.indices(spread.take(0, count, bonds, length))
    indices = np.where(np.arange(length)[:, None] < bonds, chain.indices(lefts), indices)
    starts = rng.random(count)
    walk(cores, indices, np.where(kinds >= 5, bonds, length), starts, rng)
    on_left = (kinds >= 2) & (kinds < 7)
    walk(mirrored(cores), indices[::-1], np.where(on_left, length - bonds, length), starts, rng)
    return chain.codes(indices)


def coordinate_ascent(
    sampler: Sampler, cores: Cores | None, start: PointErrors, allowed: float
) -> PointErrors:
    """Move the worst points uphill in error, for as long as they might come to exceed `allowed`.

    With no `cores` they climb the modulus of the function.
    """
    chain = sampler.chain
    climbers = start.worst(max(1, min(_CLIMBERS, _STEP_POINTS // max(chain.dims))))
    trains = [(own, mirrored(own)) for own in (*sampler.trains, cores) if own]
    return _climb_once(sampler, trains, chain.indices(climbers.samples.codes), _windows(chain.dims))


def _windows(dims: tuple[int, ...]) -> list[range]:
    """Cut the chain into runs of sites."""
    windows, start, size = [], 0, 1
    for site, dim in enumerate(dims):
        if site > start and size * dim > _WINDOW:
            windows.append(range(start, site))
            start, size = site, 1
        size *= dim
    return [*windows, range(start, len(dims))]


def _climb_once(
    sampler: Sampler, trains: Sequence[tuple[Cores, Cores]], indices: Indices, windows: list[range]
) -> PointErrors:
    """From coarse to fine, give each point the indices in each window that are worst for it.

    `trains` are the sampler's and then the one in question, if any, each also mirrored.
    """
    chain, each, count = sampler.chain, np.arange(indices.shape[1]), len(sampler.trains)
    codes, passes = (
        chain.codes(indices),
        [WindowEvaluator(*both, indices, windows) for both in trains],
    )
    for window in windows:
        for site in window:
            codes -= chain.tables[site].take(indices[site], axis=1)
        moves = chain.every(window)
        blocks = [train.values() for train in passes]
        values = sampler.of_blocks(blocks[:count], codes, moves)
        sizes = abs(values - blocks[count] if len(blocks) > count else values)
        best = (sizes >= TIE * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
        codes += moves.take(best, axis=1)
        for train in passes:
            train.choose(best)
    return PointErrors(Samples(codes, values[each, best]), sizes[each, best])


_UNIFORM_POINTS = 2**14
_SPREAD_POINTS = 2**10
_REPEATED_POINTS = 8


def survey(sampler: Sampler, pivots: Codes, effort: int, rng: np.random.Generator) -> Samples:
    """Sample the pivots and random points, and climb from the largest values to the maximum."""
    chain = sampler.chain
    near_faces = QuasiRandomPoints(chain, rng).take(0, _SPREAD_POINTS, 0, len(chain.dims))
    codes = np.hstack([pivots, near_faces, uniform_points(chain, effort * _UNIFORM_POINTS, rng)])
    samples = sampler.points(codes)
    # No modulus is large enough to stop at.
    summits = coordinate_ascent(sampler, None, errors_of_zero(samples), math.inf)
    return concatenate_samples([summits.samples, samples])


def uniform_part(samples: Samples, effort: int) -> Samples:
    """The uniform points of a survey."""
    return samples.take(np.arange(-effort * _UNIFORM_POINTS, 0))


def spot_check_samples(samples: Samples) -> Samples:
    """The largest sample, and some from all over the list."""
    if len(samples.values) <= _REPEATED_POINTS:
        return samples
    picks = np.linspace(0, len(samples.values) - 1, _REPEATED_POINTS - 1).astype(int)
    return samples.take(np.append(picks, abs(samples.values).argmax()))


def irreproducibility(sampler: Sampler, samples: Samples) -> float:
    """How much a few samples change when each is taken again on its own."""
    codes, values = spot_check_samples(samples)
    again = np.array([sampler.anew(point[:, None])[0] for point in codes.T])
    return float(abs(again - values).max())
