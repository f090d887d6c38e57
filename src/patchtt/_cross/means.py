"""The mean modulus of a function and of a train's error, however concentrated either is.

The points are of three kinds: uniform ones, those in cells of each size that are drawn by the
train's leverage, and those in cells of each size around some anchors. Each is weighted by the
density of all kinds together, which is the balance heuristic of Veach and Guibas.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._train.cores import Cores, zeros
from .._train.evaluate import advance
from .sampler import Sampler, Samples, joined
from .search import Errors, measured
from .spread import uniform
from .trace import orthonormal

_UNIFORM, _BY_LEVERAGE, _BY_ANCHORS = 512, 1024, 512
_ANCHORS = 8


class Means(NamedTuple):
    """Over one region."""

    modulus: float
    error: float
    #: The points that were drawn by leverage.
    on_features: Samples


def means(
    sampler: Sampler, cores: Cores | None, known: Samples, even: Samples, rng: np.random.Generator
) -> Means:
    """The anchors are the largest and the worst of the `known`. The `even` ones are uniform."""
    chain = sampler.chain
    cores = cores or zeros(chain.dims)
    anchors = _anchors(chain, measured(chain, cores, known))
    basis, length = orthonormal(cores), len(cores)
    codes = uniform(chain, _BY_LEVERAGE + _BY_ANCHORS * bool(anchors.size) + _UNIFORM, rng)
    indices = chain.indices(codes)
    depths = 1 + rng.permutation(indices.shape[1]) % length
    _draw(basis, indices[:, :_BY_LEVERAGE], depths[:_BY_LEVERAGE], rng)
    if anchors.size:
        part = slice(_BY_LEVERAGE, _BY_LEVERAGE + _BY_ANCHORS)
        own = anchors[:, rng.integers(anchors.shape[1], size=_BY_ANCHORS)]
        indices[:, part] = np.where(
            np.arange(length)[:, None] < depths[part], own, indices[:, part]
        )
    samples = joined([sampler.points(chain.codes(indices)), even])
    weights = 1 / (
        _UNIFORM + len(even.values) + _density(basis, anchors, chain.indices(samples.codes))
    )
    errors = measured(chain, cores, samples).sizes
    drawn = samples.take(np.arange(_BY_LEVERAGE))
    return Means(float(weights @ abs(samples.values)), float(weights @ errors), drawn)


def _anchors(chain: Chain, known: Errors) -> Indices:
    if not len(known.sizes):
        return chain.indices(known.samples.codes)
    largest = Errors(known.samples, abs(known.samples.values))
    return np.hstack([_apart(chain, own) for own in (largest, known)])


def _apart(chain: Chain, errors: Errors) -> Indices:
    """The worst point, and then each time the worst of those that part from the others earliest."""
    indices = chain.indices(errors.worst(_ANCHORS**3).samples.codes)
    chosen, shared = [0], np.zeros(indices.shape[1], int)
    for _ in range(_ANCHORS - 1):
        same = np.logical_and.accumulate(indices == indices[:, chosen[-1:]])
        shared = np.maximum(shared, same.sum(axis=0))
        chosen.append(int(shared.argmin()))
    return indices[:, chosen]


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
