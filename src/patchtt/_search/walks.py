"""Random points at which to test a train: spread over its cells, or drawn from the train itself.

A walker starts on a random index of a bond, and crosses each core along an entry that is chosen by
its squared modulus. Every index of the bond gets its share of walkers. So one that stands for a
thin ridge or a jump is visited as often as one that stands for the smooth background.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes
from .._sampling.points import QuasiRandomPoints
from .._tt.cores import Cores, mirrored, num_params
from .._util.jit import kernel

# Small trains get the most points: they are cheap to evaluate, and a train that has missed a
# feature is small.
_POINTS_TIMES_PARAMS = 2**22
_MIN_POINTS = 768
_MAX_POINTS = 4096


def fresh_count(cores: Cores) -> int:
    """The number of `fresh_points` in one round of a search on this train."""
    return min(max(_POINTS_TIMES_PARAMS // num_params(cores), _MIN_POINTS), _MAX_POINTS)


def fresh_points(chain: Chain, cores: Cores, count: int, rng: np.random.Generator) -> Codes:
    """`count` random points, each of which joins a prefix to a suffix at a random bond.

    Either side is a walk through the train, or quasi-random. The latter favours the faces of the
    bond's cells, where errors peak. One point in eight has no bond, and is spread over the region.
    """
    length = len(cores)
    sizes = np.cumsum([0] + [len(core) for core in cores[1:]])
    bonds = np.searchsorted(sizes, rng.random(count) * sizes[-1])
    pattern = np.arange(count) % 8
    walks_left, walks_right = (pattern >= 2) & (pattern < 7), pattern >= 5
    bonds[pattern == 0] = 0

    spread = QuasiRandomPoints(chain, rng)
    prefixes = chain.indices(rng.permutation(spread.take(0, count, 0, length), axis=1))
    suffixes = chain.indices(spread.take(0, count, bonds, length))
    indices = np.where(np.arange(length)[:, None] < bonds, prefixes, suffixes)
    starts = rng.random(count)
    walk(cores, indices, np.where(walks_right, bonds, length), starts, rng)
    walk(mirrored(cores), indices[::-1], np.where(walks_left, length - bonds, length), starts, rng)
    return chain.codes(indices)


def walk(
    cores: Cores,
    indices: Indices,
    first_sites: NDArray[np.int64],
    starts: NDArray[np.float64],
    rng: np.random.Generator,
) -> None:
    """Overwrite ``indices[first_sites[p]:, p]`` by a walk to the right, for each point p.

    `starts` picks the index of the bond on which each walker starts, as a fraction of its size.
    """
    states = np.zeros(len(first_sites), dtype=np.int64)
    for site, core in enumerate(cores):
        entries, draws = core.reshape(len(core), -1), rng.random(len(states))
        _cross_core(entries, core.shape[2], site, first_sites, starts, draws, states, indices[site])


@kernel
def _cross_core(
    entries: NDArray[Any],
    right: int,
    site: int,
    first_sites: NDArray[np.int64],
    starts: NDArray[np.float64],
    draws: NDArray[np.float64],
    states: NDArray[np.int64],
    index: NDArray[np.int64],
) -> None:
    """Draw each walker's `index` on one site, and move its bond index in `states` past the core."""
    left, width = entries.shape
    cumulative = np.empty((left, width))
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
