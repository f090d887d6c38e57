"""Points just past the faces of the cells that pivots lie in.

A bond cuts the grid into cells. A narrow feature found in one of them may go on in the next, whose
digits can all be different, so that no change of a few digits leads there.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes
from .sampler import Samples

_MOST_POINTS = 2**13
# On a bond this small a feature may have one pivot only, so each gets more attention.
_FEW_PIVOTS = 40


def lone_pivots(pivots: Mapping[int, Samples]) -> list[Codes]:
    """The pivots of the small bonds."""
    return [own.codes for own in pivots.values() if len(own.values) <= _FEW_PIVOTS]


def past_faces(chain: Chain, origin: Codes, pivots: Mapping[int, Samples]) -> tuple[Codes, Codes]:
    """Move each pivot along each variable, one step past the nearer face of its cell, or both.

    `pivots` are by the number of sites before their bond. Returns the points that stay in the
    region at `origin`, as its own codes, and those that leave it, as codes of the whole grid.
    """
    groups = [(cut, own.codes, False) for cut, own in pivots.items()]
    groups += [(cut, codes, True) for cut, codes, _ in groups if codes.shape[1] <= _FEW_PIVOTS]
    if not groups:
        return origin[:, :0], origin[:, :0]
    places, parts, sides = zip(*groups, strict=True)
    codes, counts = np.hstack(parts) + origin, [part.shape[1] for part in parts]
    cuts, far = np.repeat(places, counts), np.repeat(sides, counts)
    # With very many pivots and variables, they take turns.
    step = 1 + len(cuts) * len(chain.grid.names) // _MOST_POINTS
    moved = []
    for number, (name, variable) in enumerate(chain.grid.variables.items()):
        own = slice(number % step, None, step)
        first, sizes = chain.coding.places[name, 0].word, variable.word_sizes
        points = codes[:, own].copy()
        cells = cell_sizes(chain, name)[cuts[own]]
        _move(points[first : first + len(sizes)], sizes, cells, far[own])
        moved.append(points)
    points = chain.coding.carried(np.hstack(moved))
    free = chain.codes(chain.indices(points))
    stays = (points - free == origin).all(axis=0)
    return free[:, stays], points[:, ~stays]


@lru_cache(maxsize=1024)
def cell_sizes(chain: Chain, name: str) -> NDArray[np.int64]:
    """For each cut, the word of a variable and the weight of its finest digit that is not ahead."""
    places, count = chain.coding.places, chain.grid.counts[name]
    ahead = {digit for digits in chain.digits for digit in digits}
    result = []
    for digits in chain.digits:
        finest = max((k for k in range(count) if (name, k) not in ahead), default=0)
        result.append(
            (places[name, finest].word - places[name, 0].word, places[name, finest].weight)
        )
        ahead -= set(digits)
    return np.array(result)


def _move(
    words: Codes, sizes: tuple[int, ...], cells: NDArray[np.int64], far: NDArray[np.bool_]
) -> None:
    """Change the words of one variable in place, without their carries."""
    word, weight = cells.T
    for k in range(len(sizes)):
        own = np.flatnonzero(word == k)
        offsets = words[k, own] % weight[own]
        within = words[k + 1, own] / sizes[k + 1] if k + 1 < len(sizes) else 0.5
        upper = (offsets + within >= weight[own] / 2) != far[own]
        words[k, own] += upper * weight[own] - offsets
        words[k + 1 :, own] = 0
        words[-1, own] -= ~upper
