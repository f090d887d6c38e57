"""Points that join the beginning of one pivot to the end of another, with any indices between.

The kinds of cell along a straight line recur at every scale, as carries do in a sum. So a kind that
the train lacks at one bond leads within a few sites to one that it has, even if the line's points
lie too far apart to touch.
"""

import math

import numpy as np

from .._grid.chain import Indices
from .._grid.codes import all_pairs
from .._train.cores import Cores, fuse, mirrored
from .sampler import Sampler
from .search import Errors, merged, worst_columns
from .skeleton import Prefixes, nested_pivots


def spliced(sampler: Sampler, cores: Cores, usual: int, most: int) -> Errors | None:
    """The worst errors in blocks of up to `usual` points, or up to `most` for two sites."""
    chain, length = sampler.chain, len(cores)
    end = Prefixes(np.zeros((0, 1), np.int64), np.ones((1, 1)), 1.0)
    lefts, rights = [end, *nested_pivots(cores)], [end, *nested_pivots(mirrored(cores))][::-1]

    def size(start: int, stop: int) -> int:
        return len(cores[start]) * math.prod(chain.dims[start:stop]) * cores[stop - 1].shape[2]

    def placed(indices: Indices, first: int) -> Indices:
        return chain.codes(np.pad(indices, ((first, length - first - len(indices)), (0, 0))))

    parts, stop = [], length
    while stop > 1:
        start = stop - 2
        while start and size(start - 1, stop) <= usual:
            start -= 1
        left, right, cut = lefts[start], rights[stop - 1], (start + stop) // 2
        if size(start, stop) <= max(usual, most) and left.products.size and right.products.size:
            rows = all_pairs(placed(left.indices, 0), chain.every(range(start, cut)))
            columns = all_pairs(chain.every(range(cut, stop)), placed(right.indices[::-1], stop))
            first = fuse([left.products[None] * left.factor, *cores[start:cut]])[0]
            second = fuse([*cores[cut:stop], right.products.T[:, :, None] * right.factor])[..., 0]
            values = sampler.block(rows, columns)
            parts.append(worst_columns(rows, columns, values, first @ second))
        stop = stop - max((stop - start) // 2, 1) if start else 0
    return merged(parts) if parts else None
