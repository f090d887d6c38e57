"""An estimate of the largest bond that a train would have with its indices in another order.

A bond of the new order divides the indices into two sides, which may alternate many times along the
old chain. Each alternation can multiply the rank. For the identity it does, so that 30 bits need a
bond of 2**30 in the serial layout, and the swaps would take hours to fill the memory.

We slide a window along the old chain. Its values, between a random combination of the train's pivot
prefixes and one of its pivot suffixes, form a small matrix of the two sides. The ratio of its rank
to that without the last index is the factor by which that index raises the bond. A kernel of finite
width stops raising it at the scale of that width, and the windows there see that.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.prrlu import Cutoff, prrlu
from .cores import Cores, max_bond, to_dense
from .index_sets import IndexedTrain, nested_pivots
from .reorder import split_sites_exactly

_WINDOW_POINTS = 2**16
_LARGE_PIVOTS = Cutoff(rtol=1e-3)  # Hardly any tolerance would drop these.
# A window counts if its rank is this many times the train's own bond. A lower rank may be that of
# the same few functions in every window, as for a sum of plane waves.
_ABOVE_OWN_BOND = 2


def reordered_bonds(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int]
) -> list[float]:
    """For each index, a low estimate of the largest bond that it and the earlier ones will need.

    The `cores` are numpy doubles. The other arguments are those of `reorder`.
    """
    least_rank = _ABOVE_OWN_BOND * max_bond(cores)
    cores = split_sites_exactly(cores, dims)
    sizes = [core.shape[1] for core in cores]
    cuts = (np.less(keys, key) for key in sorted(set(keys)))
    is_row = max(cuts, key=lambda side: np.count_nonzero(np.diff(side)))
    lefts, rights = (_random_boundaries(cores, left=left) for left in (True, False))

    def rank(start: int, stop: int) -> int:
        first, last = lefts[start][None, None], rights[len(cores) - stop][:, None, None]
        values = to_dense([first, *cores[start:stop], last]).reshape(sizes[start:stop])
        rows = np.flatnonzero(is_row[start:stop]).tolist()
        height = math.prod(sizes[start + row] for row in rows)
        matrix = np.moveaxis(values, rows, range(len(rows))).reshape(height, -1)
        return max(prrlu(matrix, _LARGE_PIVOTS).rank, 1)

    bonds, start = [1.0], 0
    for stop in range(1, len(cores) + 1):
        while start < stop - 1 and math.prod(sizes[start:stop]) > _WINDOW_POINTS:
            start += 1
        whole = rank(start, stop)
        if start == 0:
            bonds.append(whole)
        else:
            bonds.append(bonds[-1] * (whole / rank(start, stop - 1) if whole >= least_rank else 1))
    return bonds[1:]


def _random_boundaries(cores: Cores, *, left: bool) -> list[NDArray[Any]]:
    """For 0, 1, 2, ... sites from one end, a random combination of the pivots' partial products."""
    rng, pivots = np.random.default_rng(0), nested_pivots(IndexedTrain(cores), left=left)
    return [np.ones(1), *(rng.normal(size=len(each)) @ each.products[0] for each in pivots)]
