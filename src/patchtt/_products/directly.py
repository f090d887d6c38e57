"""A function of trains, interpolated as a user's function would be.

That takes one sweep, on the operands' own columns and spread ones. It serves where one threshold
suits all three bounds. The result is searched as any interpolation, and then compared at each index
of each site between the operands' pivots, which touch every feature that they store.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cross.check import MARGIN
from .._cross.sampler import Sampler
from .._cross.search import Errors, climb, measured, merged, worst_columns
from .._cross.skeleton import Prefixes, Sides
from .._grid.chain import root
from .._grid.codes import Codes, all_pairs
from .._pointwise.fit import MARGINS, Fitted
from .._pointwise.volume import LARGEST, MEAN, Sizes, sizes_of
from .._train.cores import Cores, mirrored
from .._train.rounding import gram_norm
from .evenly import Evenly

# The worst error is taken to be this many times what a search from single points finds.
_HIDDEN = 2.0
# A tolerance at each point leaves a root mean square error at least this many times lower.
_ABOVE_TYPICAL = 16
# The largest values may get this many times the accuracy that they need.
_NEEDLESS = 4
# Closer to the rounding errors, only volumes can tell them from features.
_ABOVE_ROUNDING = 1e4
_DEVIATIONS = 3


def directly(evenly: Evenly, allowed: Callable[[Sizes], Sizes], cap: float) -> Fitted | None:
    """None if this way does not serve."""
    sampler, sizes = evenly.sampler, sizes_of(evenly.typical.values)
    sizes[LARGEST] = max(sizes[LARGEST], evenly.largest)
    limits = allowed(sizes)
    atol = min(limits[LARGEST] / (_HIDDEN * MARGIN), _ABOVE_TYPICAL * limits[MEAN:].min())
    if atol <= max(limits[LARGEST] / _NEEDLESS, _ABOVE_ROUNDING * evenly.floor * sizes[LARGEST]):
        return None
    found = evenly.within(atol, cap, is_trial=True)
    if found is None or not found.cores:
        return None
    cores, largest = found.cores, sampler.scale
    worst = merged([_between(sampler, cores, sides) for sides in evenly.sides])
    if worst.largest > found.error:  # Otherwise the search has climbed from worse points.
        worst = merged([worst, climb(sampler, cores, worst, limits[LARGEST] / _HIDDEN)])
    most = max(_HIDDEN * found.error, MARGINS[LARGEST] * worst.largest)
    error = _bounds(measured(sampler.chain, cores, evenly.typical).sizes, most)
    rms = min(float(gram_norm(cores)) / root(sampler.chain.size), largest)
    sizes = np.array([largest, np.clip(sizes[MEAN] / 2, rms / largest * rms, rms), rms])
    if not (error <= allowed(sizes)).all():
        return None
    return Fitted(cores, sizes, error, evenly.floor * sizes, True)


def _between(sampler: Sampler, cores: Cores, sides: Sequence[Sides]) -> Errors:
    """The worst errors at each index of each site, between an operand's pivots on either side."""
    chain, trains, parts = sampler.chain, [cores, *sampler.trains], []
    lefts = _nested(trains, chain.tables, [left for left, _ in sides])
    turned, endings = [mirrored(cores), *sampler.turned], [right for _, right in sides[::-1]]
    rights = list(_nested(turned, chain.tables[::-1], endings))[::-1]
    for (rows, first), (columns, second), right in zip(lefts, rights, endings[::-1], strict=True):
        if rows.size and right.rows.size:
            columns = columns[:, right.rows]
            own, *blocks = (a @ b[right.rows].T for a, b in zip(first, second, strict=True))
            values = sampler.of_blocks(blocks, rows, columns)
            parts.append(worst_columns(rows, columns, values, abs(values - own)))
    return merged(parts or [measured(chain, cores, sampler.points(0 * sampler.origin))])


def _nested(
    trains: Sequence[Cores], tables: Sequence[Codes], pivots: Sequence[Prefixes]
) -> Iterator[tuple[Codes, list[NDArray[Any]]]]:
    """For each bond, the children of the pivots before it, and each train's products there."""
    codes, products = 0 * tables[0][:, :1], [np.ones((1, 1))] * len(trains)
    for table, own, *cores in zip(tables, pivots, *trains, strict=False):
        codes = all_pairs(codes, table)
        products = [
            (before @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            for before, core in zip(products, cores, strict=True)
        ]
        yield codes, products
        codes, products = codes[:, own.rows], [block[own.rows] for block in products]


def _bounds(typical: NDArray[np.float64], most: float) -> Sizes:
    """On the sizes of an error, from its moduli at independent points and the `most` it can be.

    The points may have missed a few in so many, which then count at that height.
    """
    most = max(most, MARGINS[LARGEST] * typical.max())
    unit, count = typical / (most or 1.0), len(typical)
    mean, square = (
        min(own.mean() + _DEVIATIONS * (own.std() / math.sqrt(count) + 1 / count), 1.0)
        for own in (unit, unit**2)
    )
    return most * np.array([1, min(mean, math.sqrt(square)), math.sqrt(square)])
