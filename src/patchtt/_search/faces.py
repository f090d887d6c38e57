"""Points just past the faces of the cells that pivots lie in.

The sites before a bond divide the grid into *cells*, one for each prefix. A narrow feature that was
found in one cell may go on in the next, whose digits can all be different, as those of 0111 and
1000 are. Neither a sweep nor an ascent, which change a few digits at a time, leads there.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain
from .._grid.codes import Codes

_MAX_POINTS = 2**13  # If pivots times variables are more than this, the variables take turns.


def past_faces(chain: Chain, origin: Codes, pivots: Mapping[int, Codes]) -> tuple[Codes, Codes]:
    """Move each pivot along each variable, to one step past the nearer face of its cell.

    `pivots` are in local codes, by the number of sites before their bond. Returns the points that
    stay in the region at `origin`, in local codes, and the others, in codes of the whole grid.
    """
    if not pivots:
        return origin[:, :0], origin[:, :0]
    codes = np.hstack(list(pivots.values())) + origin
    bonds = np.repeat(list(pivots), [group.shape[1] for group in pivots.values()])
    stride = 1 + len(bonds) * len(chain.grid.names) // _MAX_POINTS
    moved = []
    for number, (name, variable) in enumerate(chain.grid.variables.items()):
        turn = slice(number % stride, None, stride)
        first, sizes = chain.coding.places[name, 0].word, variable.word_sizes
        points = codes[:, turn].copy()
        _cross_face(
            points[first : first + len(sizes)], sizes, cell_widths(chain, name)[bonds[turn]]
        )
        moved.append(points)
    points = chain.coding.normalised_sums(np.hstack(moved))
    local = chain.codes(chain.indices(points))
    stays = (points - local == origin).all(axis=0)
    return local[:, stays], points[:, ~stays]


@lru_cache(maxsize=1024)
def cell_widths(chain: Chain, name: str) -> NDArray[np.int64]:
    """The width along the variable `name` of the cells before each site, with axes (site, 2).

    A width is the place of the finest digit that the cell fixes: the number of its word among
    those of the variable, and its weight in that word.
    """
    places, count = chain.coding.places, chain.grid.counts[name]
    ahead = {digit for digits in chain.digits for digit in digits}
    widths = []
    for digits in chain.digits:
        finest = places[name, max((k for k in range(count) if (name, k) not in ahead), default=0)]
        widths.append((finest.word - places[name, 0].word, finest.weight))
        ahead -= set(digits)
    return np.array(widths)


def _cross_face(words: Codes, sizes: tuple[int, ...], widths: NDArray[np.int64]) -> None:
    """Move points in place, by the `words` of one variable. Their carries are left undone."""
    word, weight = widths.T
    for k in range(len(sizes)):
        points = np.flatnonzero(word == k)
        offsets = words[k, points] % weight[points]
        fraction = words[k + 1, points] / sizes[k + 1] if k + 1 < len(sizes) else 0.5
        upwards = offsets + fraction >= weight[points] / 2
        # Go to the first point of the next cell, or to that of this cell and one step back.
        words[k, points] += np.where(upwards, weight[points], 0) - offsets
        words[k + 1 :, points] = 0
        words[-1, points[~upwards]] -= 1
