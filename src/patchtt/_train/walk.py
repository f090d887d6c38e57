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
        _cross_core(core, site, first_sites, starts, draws[site], states, indices[site])


@kernel
def _cross_core(
    core: NDArray[Any],
    site: int,
    first_sites: NDArray[np.int64],
    starts: NDArray[np.float64],
    draws: NDArray[np.float64],
    states: NDArray[np.int64],
    index: NDArray[np.int64],
) -> None:
    left, dim, right = core.shape
    entries = core.reshape(left, dim * right)
    cumulative = np.empty(entries.shape)
    for a in range(left):
        largest = 1e-300
        for k in range(dim * right):
            largest = max(largest, abs(entries[a, k].real) + abs(entries[a, k].imag))
        total = 0.0
        for k in range(dim * right):
            entry = entries[a, k] * (1 / largest)
            total += entry.real**2 + entry.imag**2
            cumulative[a, k] = total
    for p in range(len(states)):
        if first_sites[p] <= site:
            a = int(starts[p] * left) if first_sites[p] == site else states[p]
            target = draws[p] * cumulative[a, -1]
            k, span = 0, dim * right
            while span > 1:  # Bisection for the first sum above the target.
                half = span // 2
                k += half if cumulative[a, k + half - 1] <= target else 0
                span -= half
            index[p], states[p] = k // right, k % right
