"""Points that differ from some others on two sites, for grids whose variables are all short.

There no feature can be followed along a variable. A train that lacks a pivot beside a spike is
right wherever one side of some bond is the spike's own, so changing a single site shows nothing.
"""

import numpy as np

from .._grid.chain import Chain
from .._grid.codes import Codes, distinct
from .sampler import Samples

_CENTRES, _MOST_EACH = 12, 1024


def flipped(chain: Chain, known: Samples, rng: np.random.Generator) -> Codes:
    """Around the known points whose values stand out most."""
    known = known.take(distinct(known.codes))
    far = abs(known.values - np.median(known.values.real))
    centres = chain.indices(known.codes[:, np.argsort(-far, kind="stable")[:_CENTRES]])
    dims = np.array(chain.dims)
    # A change is a site and what is added to its index.
    sites, shifts = np.nonzero(np.arange(1, dims.max()) < dims[:, None])
    if len(sites) ** 2 <= 2 * _MOST_EACH:
        pairs = np.array(np.triu_indices(len(sites), 1))
    else:
        pairs = rng.integers(len(sites), size=(2, _MOST_EACH))
    changes = np.zeros((len(dims), 1, pairs.shape[1]), np.int64)
    changes[sites[pairs], 0, np.arange(pairs.shape[1])] = shifts[pairs] + 1
    points = (centres[:, :, None] + changes) % dims[:, None, None]
    return chain.codes(points.reshape(len(dims), -1))
