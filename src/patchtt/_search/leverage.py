"""The cells in which a train has thin features, found from its cores alone.

Take a bond, and the matrix whose rows are the cells before it. The *leverage* of a cell is the
squared length of its row in an orthonormal basis of that matrix. Cells like many others have
little, so the few that a line or a surface passes through stand out, however faint it is.

Weighted points for the mean of a function or of a train's error, however concentrated it is.

The points are of three kinds: uniform ones, those in cells of each size that are drawn by the
train's leverage, and those in cells of each size around some anchors. Each is weighted by the
density of all kinds together, as in multiple importance sampling.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._linalg.prrlu import Cutoff, prrlu
from .._sampling.points import uniform_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import Cores, extend_prefixes, zeros
from .._tt.evaluate import advance
from .._tt.index_sets import IndexedTrain, MultiIndices, nested_index_sets
from .ascent import PointErrors

_ABOVE_AVERAGE, _OF_A_SURFACE = 1.5, 0.05
# Of the cells that may be traced, one in so many need not stand out.
_SPARE = 8
_MOST_VARIABLES = 4


class Cells(NamedTuple):
    #: On the sites before some bond.
    indices: Indices
    #: For each variable and cell, -1 or 1 if a feature leaves through that face, or else 0.
    exits: NDArray[np.int64]


def orthonormal(cores: Cores) -> list[NDArray[Any]]:
    """Left-orthogonal cores that span what these do."""
    result, rest = [], np.ones((1, 1))
    for core in cores:
        q, rest = np.linalg.qr(extend_prefixes(rest, core))
        result.append(q.reshape(-1, core.shape[1], q.shape[1]))
        rest = rest / (abs(rest).max() or 1.0)
    return result


def along(chain: Chain, cores: Cores, count: int, rng: np.random.Generator) -> tuple[Indices, bool]:
    """Up to `count` cells drawn by leverage, and whether all that stand out are among them."""
    vectors, cells, complete = np.ones((1, 1)), 1.0, True
    steps: list[tuple[NDArray[np.int64], ...]] = []
    for number, core in enumerate(cores):
        vectors = extend_prefixes(vectors, core)
        leverage, cells = _squares(vectors), min(cells * core.shape[1], 1e300)
        stands_out = leverage > _bar(chain, core.shape[2], cells)
        keys = leverage / rng.exponential(size=len(leverage))
        # At a coarse scale, a faint feature may not stand out yet.
        spare = count // (_SPARE if number < len(cores) - 1 else _SPARE**2)
        kept = np.union1d(_largest(keys * stands_out, count), _largest(keys, spare))
        vectors, complete = vectors[kept], complete and stands_out.sum() <= count
        steps.append(np.divmod(kept, core.shape[1]))
    indices, own = np.zeros((len(cores), len(vectors)), np.int64), np.arange(len(vectors))
    for site, (parents, digits) in reversed(list(enumerate(steps))):
        indices[site], own = digits[own], parents[own]
    return indices, bool(complete)


def _bar(chain: Chain, bond: int, cells: float) -> float:
    """Above the average, and not far below what each cell of a surface across the region has."""
    surface = cells ** (1 - 1 / max(len(chain.grid.names), 2))
    return max(_ABOVE_AVERAGE * bond / cells, _OF_A_SURFACE / surface)


def to_faces(chain: Chain, cores: Cores, count: int, rng: np.random.Generator) -> Cells:
    """From each kind of cell at each scale, follow its features down to where they leave it.

    The kinds are the children of each bond's pivots. A train that is right in them is so in all.
    """
    kinds, parts = _kinds(cores), []
    names = chain.grid.names
    numbers = rng.permutation(len(names))[:_MOST_VARIABLES]
    for number, side in [(number, side) for number in numbers for side in (-1, 1)]:
        ways = [_on_face(chain, site, names[number], side) for site in range(len(cores))]
        indices = _descend(cores, kinds, ways, count // (2 * len(numbers)), rng)
        exits = np.zeros((len(names), indices.shape[1]), np.int64)
        exits[number] = side
        parts.append((indices, exits))
    return Cells(*map(np.hstack, zip(*parts, strict=True)))


def _kinds(cores: Cores) -> list[MultiIndices]:
    """After each core, the children of the pivots before it."""

    def choose(_: int, candidates: MultiIndices) -> NDArray[np.int64]:
        (vectors,) = candidates.products
        lengths = np.maximum(np.sqrt(_squares(vectors)), 1e-300)[:, None]
        # Rows that are mere rounding errors must not count as much as the others.
        return prrlu(vectors / np.sqrt(lengths), Cutoff(rtol=1e-15)).rows

    sweep = nested_index_sets(IndexedTrain(cores), choose, left=True, length=len(cores))
    return [nested.candidates for nested in sweep]


def _descend(
    cores: Cores,
    kinds: Sequence[MultiIndices],
    ways: Sequence[NDArray[np.int64]],
    count: int,
    rng: np.random.Generator,
) -> Indices:
    """From about `count` of the kinds, go on by the indices `ways` to where most leverage lies."""
    grams, total = _leverage_ahead(cores, ways), sum(map(len, kinds))
    indices, vectors, cells = np.zeros((0, 0), np.int64), np.zeros((0, 1)), 1.0
    for core, way, gram, children in zip(cores, ways, grams, kinds, strict=True):
        prefixes, (rows,) = children.codes[: len(indices) + 1], children.products
        ahead = extend_prefixes(vectors, core[:, way])
        scores = _weighed(ahead, gram).reshape(len(vectors), len(way))
        best = (scores / rng.exponential(size=scores.shape) ** 0.5).argmax(axis=1)
        scores, cells = _weighed(rows, gram), min(cells * core.shape[1], 1e300)
        if len(rows) < cells:
            scores *= scores * cells > _ABOVE_AVERAGE * gram.trace().real
        new = _largest(scores * rng.random(len(rows)), math.ceil(count * len(rows) / total))
        indices = np.hstack([np.vstack([indices, way[best]]), prefixes[:, new]])
        vectors = np.vstack([ahead[np.arange(len(best)) * len(way) + best], rows[new]])
        vectors /= np.maximum(abs(vectors).max(axis=1, keepdims=True), 1e-300)
    return indices


def _leverage_ahead(cores: Cores, ways: Sequence[NDArray[np.int64]]) -> list[NDArray[Any]]:
    """After each core, the quadratic form that sums the leverage of a cell's parts on the way.

    Finer parts have less each, so they count more, until every scale of a line weighs the same.
    """
    grams, unit = [np.eye(cores[-1].shape[2])], 1.0
    for core, way in zip(cores[:0:-1], ways[:0:-1], strict=True):
        part = core[:, way]
        ahead = (part @ grams[-1]).reshape(len(core), -1) @ part.reshape(len(core), -1).conj().T
        gram = min(len(way), 2) * ahead + unit * np.eye(len(core))
        size = abs(gram).max() or 1.0
        grams.append(gram / size)
        unit /= size
    return grams[::-1]


def _on_face(chain: Chain, site: int, name: str, side: int) -> NDArray[np.int64]:
    """The indices of a site at which a variable is least, or greatest; all for the side 0."""
    digits = [digit for digit in chain.digits[site] if side and digit[0] == name]
    values = chain.coding.sort_by(chain.tables[site], digits)[0]
    return np.flatnonzero(values == (values.max() if side > 0 else 0))


def _squares(vectors: NDArray[Any]) -> NDArray[np.float64]:
    return np.vecdot(vectors, vectors).real


def _weighed(vectors: NDArray[Any], gram: NDArray[Any]) -> NDArray[np.float64]:
    return abs(np.vecdot(vectors, vectors @ gram))


def _largest(keys: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """The numbers of up to `count` of the largest positive keys, in order."""
    least = np.partition(keys, -count - 1)[-count - 1] if len(keys) > count else 0.0
    return np.flatnonzero(keys > least)


_UNIFORM, _BY_LEVERAGE, _BY_ANCHORS = 256, 512, 256
_ANCHORS = 8
# The golden ratio spreads the depths of any number of points evenly.
_STRIDE = (5**0.5 - 1) / 2


class ImportanceSample(NamedTuple):
    samples: Samples
    weights: NDArray[np.float64]
    #: Those of them that were drawn by leverage.
    on_features: Samples

    def mean(self, sizes: NDArray[np.float64]) -> float:
        """Over the region, of what has these sizes at the samples."""
        return float(self.weights @ sizes)


def importance_sample(
    sampler: Sampler,
    cores: Cores | None,
    known: Sequence[PointErrors],
    even: Samples,
    rng: np.random.Generator,
) -> ImportanceSample:
    """Points for the means of some sizes, each `known` at some points. The `even` are uniform."""
    chain, known = sampler.chain, [own for own in known if len(own.sizes)]
    plain = concatenate_samples([sampler.points(uniform_points(chain, _UNIFORM, rng)), even])
    if not known and not cores:
        return ImportanceSample(plain, np.full(len(plain.values), 1 / len(plain.values)), plain)
    basis, length = orthonormal(cores or zeros(chain.dims)), len(chain.dims)
    indices = chain.indices(uniform_points(chain, _BY_LEVERAGE + _BY_ANCHORS * bool(known), rng))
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
    samples = concatenate_samples([sampler.points(chain.codes(indices)), plain])
    density = len(plain.values) + _density(basis, anchors, chain.indices(samples.codes))
    return ImportanceSample(samples, 1 / density, samples.take(np.arange(_BY_LEVERAGE)))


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
