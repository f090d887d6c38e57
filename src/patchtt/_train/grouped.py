"""Neighbouring cores as one, if so many points pass through them that it saves multiplications.

A point then takes one matrix for the group, and skips the bonds inside it.
"""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from .cores import Cores, TwoWay, fuse

MOST_DIM = 16
_FEWEST_POINTS, _MOST_ENTRIES = 256, 2**21
# A train that keeps its groups is taken to be asked for so many points in all.
_POINTS_IF_KEPT = 2**12
# In real multiplications: one matrix product, moving a point's entry, and sorting it for an index.
_CALL, _MOVE, _SORT = 50_000, 16, 40


def grouped(cores: Cores, indices: NDArray[np.int64]) -> tuple[Cores, NDArray[np.int64]]:
    """The same points of the same numpy train, on fewer sites if that pays."""
    count, known = indices.shape[1], {}
    if count < _FEWEST_POINTS:
        return cores, indices
    if isinstance(cores, TwoWay):
        count, known = max(count, _POINTS_IF_KEPT), cores.groups
    shapes, is_complex = tuple(core.shape for core in cores), cores[0].dtype.kind == "c"
    groups = _cheapest(shapes, 1 << (count.bit_length() - 1), is_complex)
    if len(groups) == len(cores):
        return cores, indices
    try:
        # If a train's scale is uneven, only the products from its ends need be in range.
        with np.errstate(over="raise", under="raise", invalid="raise"):
            known |= {own: fuse(cores[own.start : own.stop]) for own in groups if own not in known}
    except FloatingPointError:
        return cores, indices
    joint = indices[[own.start for own in groups]]
    for row, own in zip(joint, groups, strict=True):
        for site in own[1:]:
            row *= shapes[site][1]
            row += indices[site]
    return [known[own] for own in groups], joint


@lru_cache(maxsize=256)
def _cheapest(shapes: Sequence[tuple[int, ...]], count: int, is_complex: bool) -> list[range]:
    """The groups that take the least work for so many points, their own products included."""
    dims, weight = [dim for _, dim, _ in shapes], 4 if is_complex else 1
    # Points that share a beginning or an ending are multiplied once.
    beginnings, endings = (list(accumulate(way, operator.mul)) for way in (dims, dims[::-1]))
    best: list[tuple[float, int]] = [(0.0, 0)] + [(math.inf, 0)] * len(shapes)
    for start, (left, _, _) in enumerate(shapes):
        dim, table = 1, 0
        for site in range(start, len(shapes)):
            inner, own, right = shapes[site]
            dim *= own
            if site > start:
                if dim > MOST_DIM or left * dim * right > _MOST_ENTRIES:
                    break
                table += weight * left * dim * inner * right + _CALL
            points = min(count, beginnings[site], endings[-1 - start])
            each = weight * left * right + _MOVE * (left + right) + _SORT * dim
            cost = best[start][0] + table + points * each + dim * _CALL
            best[site + 1] = min(best[site + 1], (cost, start))
    groups, stop = [], len(shapes)
    while stop:
        groups.append(range(best[stop][1], stop))
        stop = groups[-1].start
    return groups[::-1]
