"""Weighted points for the mean of a function or of a train's error, however concentrated it is.

The points are of three kinds: uniform ones, those in cells of each size that are drawn by the
train's leverage, and those in cells of each size around some anchors. Each is weighted by the
density of all kinds together, as in multiple importance sampling.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._train.cores import Cores, zeros
from .._train.evaluate import advance
from .sampler import Sampler, Samples, joined
from .search import Errors
from .spread import uniform
from .trace import orthonormal

_UNIFORM, _BY_LEVERAGE, _BY_ANCHORS = 256, 512, 256
_ANCHORS = 8
# The golden ratio spreads the depths of any number of points evenly.
_STRIDE = (5**0.5 - 1) / 2


class Weighted(NamedTuple):
    samples: Samples
    weights: NDArray[np.float64]
    #: Those of them that were drawn by leverage.
    on_features: Samples

    def mean(self, sizes: NDArray[np.float64]) -> float:
        """Over the region, of what has these sizes at the samples."""
        return float(self.weights @ sizes)


def weighted(
    sampler: Sampler,
    cores: Cores | None,
    known: Sequence[Errors],
    even: Samples,
    rng: np.random.Generator,
) -> Weighted:
    """Points for the means of some sizes, each `known` at some points. The `even` are uniform."""
    chain, known = sampler.chain, [own for own in known if len(own.sizes)]
    plain = joined([sampler.points(uniform(chain, _UNIFORM, rng)), even])
    if not known and not cores:
        return Weighted(plain, np.full(len(plain.values), 1 / len(plain.values)), plain)
    basis, length = orthonormal(cores or zeros(chain.dims)), len(chain.dims)
    indices = chain.indices(uniform(chain, _BY_LEVERAGE + _BY_ANCHORS * bool(known), rng))
    depths = (
        1
        + (rng.integers(length) + _STRIDE * length * np.arange(indices.shape[1])).astype(int)
        % length
    )
    _draw(basis, indices[:, :_BY_LEVERAGE], depths[:_BY_LEVERAGE], rng)
    anchors = np.hstack(
        [indices[:, :0], *(own.worst(_ANCHORS**3).apart(chain, _ANCHORS) for own in known)]
    )
    if known:
        own = anchors[:, rng.integers(anchors.shape[1], size=_BY_ANCHORS)]
        coarse = np.arange(length)[:, None] < depths[_BY_LEVERAGE:]
        indices[:, _BY_LEVERAGE:] = np.where(coarse, own, indices[:, _BY_LEVERAGE:])
    samples = joined([sampler.points(chain.codes(indices)), plain])
    density = len(plain.values) + _density(basis, anchors, chain.indices(samples.codes))
    return Weighted(samples, 1 / density, samples.take(np.arange(_BY_LEVERAGE)))


def _draw(
    basis: Cores, indices: Indices, depths: NDArray[np.int64], rng: np.random.Generator
) -> None:
    """Overwrite each point's first sites by a cell that is drawn with its share of the leverage."""
    order = np.argsort(-depths, kind="stable")
    vectors: NDArray[Any] = np.zeros((0, basis[-1].shape[2]))
    for site, core in reversed(list(enumerate(basis))):
        left, dim, right = core.shape
        active = order[: int((depths > site).sum())]
        starts = np.eye(right)[rng.integers(right, size=len(active) - len(vectors))]
        options = (np.vstack([vectors, starts]) @ core.reshape(-1, right).T).reshape(-1, left, dim)
        chances = (abs(options) ** 2).sum(axis=1)
        best = (chances / rng.exponential(size=chances.shape)).argmax(axis=1)
        each = np.arange(len(best))
        indices[site, active] = best
        vectors = options[each, :, best] / np.sqrt(chances[each, best])[:, None]


def _density(basis: Cores, anchors: Indices, indices: Indices) -> NDArray[np.float64]:
    """The number of points that are not uniform, times their density against uniform."""
    count = indices.shape[1]
    vectors, inside = np.ones((count, 1), basis[0].dtype), np.ones((anchors.shape[1], count), bool)
    total, cells = np.zeros(count), 1.0
    for site, core in enumerate(basis):
        vectors, cells = advance(vectors, core, indices[site]), min(cells * core.shape[1], 1e250)
        inside &= anchors[site][:, None] == indices[site]
        total += cells * _BY_LEVERAGE * np.vecdot(vectors, vectors).real / core.shape[2]
        total += cells * _BY_ANCHORS * inside.sum(axis=0) / max(len(inside), 1)
    return total / len(basis)
