"""The search for the highest value of a real train.

Some prefixes are compared on some suffixes, site by site and from both ends in turn. The train's
pivots are always among them, and those touch every feature that it stores, however narrow.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._tt.cores import Cores, to_dense
from .._tt.index_sets import IndexedTrain, MultiIndices, nested_index_sets, nested_pivots

_PASSES, _NARROW = 4, 16
# The prefixes of a wide pass are scored on so many suffixes, beside the pivots.
_SUFFIXES = 48
# A prefix may hold a value above its score by this share of the spread of its samples.
_DOUBT = 0.5


class Highest(NamedTuple):
    value: float
    indices: Indices
    #: The lowest value that was seen.
    lowest: float


def beam_maximum(cores: Cores, width: int = _NARROW) -> Highest:
    """Narrow passes from both ends, and then one in which up to `width` prefixes go on."""
    dims = [core.shape[1] for core in cores]
    if len(dims) == 1 or math.prod(dims) <= 256 * width:
        values = to_dense(cores)
        point = np.array(np.unravel_index([values.argmax()], dims))
        return Highest(float(values.max()), point, float(values.min()))
    train, rng = IndexedTrain(cores), np.random.default_rng(0)
    pivots = {left: nested_pivots(train, left=left) for left in (True, False)}

    def at_random(_: int, candidates: MultiIndices) -> NDArray[np.int64]:
        return rng.permutation(len(candidates))[:_SUFFIXES]

    drawn = zip(nested_index_sets(train, at_random, left=False), pivots[False], strict=True)
    random = [train.join(nested.members, spanning) for nested, spanning in drawn]
    best, others = Highest(-math.inf, np.zeros((len(dims), 1), np.int64), math.inf), random
    for number in range(_PASSES):
        left = number % 2 == 0
        found, others = _one_pass(train, pivots[left], others, _NARROW, best, left=left)
        rose, best = found.value > best.value, _better(best, found)
        if number and not rose:
            break
    if width <= _NARROW:
        return best
    return _better(best, _one_pass(train, pivots[True], random, width, best, left=True)[0])


def _better(first: Highest, second: Highest) -> Highest:
    return (second if second.value > first.value else first)._replace(
        lowest=min(first.lowest, second.lowest)
    )


def _one_pass(
    train: IndexedTrain,
    pivots: list[MultiIndices],
    others: list[MultiIndices],
    width: int,
    known: Highest,
    *,
    left: bool,
) -> tuple[Highest, list[MultiIndices]]:
    """`others` are the sets on the far side, from the shortest. Returns the near ones likewise."""
    kept, lowest = [train.empty(left=left)], math.inf
    best = -math.inf, kept[0].codes
    for step, far in enumerate([*others[::-1], train.empty(left=not left)]):
        near = train.extend(kept[-1], step if left else len(others) - step, left=left)
        values = train.values(far, near)  # A train's block is the same from either side.
        scores, lows = values.max(axis=0), values.min(axis=0)
        order, lowest = np.argsort(-scores), min(lowest, float(lows.min()))
        if scores[top := order[0]] > best[0]:
            point = near.codes[:, [top]] + far.codes[:, [values[:, top].argmax()]]
            best = float(scores[top]), point
        if step < len(pivots):
            hopes = (scores + _DOUBT * (scores - lows))[order] > max(best[0], known.value)
            # The best prefix for each suffix keeps rivals alive that only a later site can rank.
            winners = np.unique(values.argmax(axis=1))
            winners = winners[np.argsort(-scores[winners])[:_NARROW]]
            rows = np.concatenate([order[:_NARROW], order[hopes][:width], winners])
            kept.append(train.join(train.take(near, np.unique(rows)), pivots[step]))
            # Only a narrow pass is read again.
            kept[:-1] = kept[:-1] if width <= _NARROW else []
    return Highest(*best, lowest), kept[1:]
