"""Random points drawn from a train itself, which gather where the train has structure.

A walker starts on a random index of a bond and crosses each core along an entry chosen by its
squared modulus. Every index of the bond gets its share of walkers, so one that stands for a thin
ridge or a jump is visited as often as one that stands for the smooth background.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel
from .cores import Cores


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
