"""The cells in which a train has thin features, found from its cores by their leverage scores.

Take the unfolding matrix at a bond, whose rows are the cells before it. The *leverage* of a cell is
the squared length of its row in an orthonormal basis of the columns. A cell that is like many
others has little, so the few that a line or a surface passes through stand out, however faint it
is. With left-orthogonal cores, that row is the product of the cores along the cell's prefix.

`cells_of_high_leverage` lists such cells if they are few. If they are many, `cells_at_exits` picks
those at which a feature leaves a larger cell, for each kind of cell that the train knows.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._linalg.prrlu import Cutoff, prrlu
from .._tt.cores import Cores, extend_prefixes
from .._tt.index_sets import IndexedTrain, MultiIndices, nested_index_sets

_ABOVE_AVERAGE = 1.5  # A cell stands out if it has this many times the average leverage,
_SHARE_OF_SURFACE = 0.05  # and this share of what each cell on a surface across the region has.
_CELLS_PER_RESERVE = 8  # For this many cells that may be traced, one need not stand out.
_MAX_VARIABLES = 4  # Exits are sought along at most this many variables.


def orthonormal(cores: Cores) -> list[NDArray[Any]]:
    """Left-orthogonal cores that span the same space as these at each bond."""
    result, rest = [], np.ones((1, 1))
    for core in cores:
        q, rest = np.linalg.qr(extend_prefixes(rest, core))
        result.append(q.reshape(-1, core.shape[1], q.shape[1]))
        rest = rest / (abs(rest).max() or 1.0)
    return result


def squared_lengths(vectors: NDArray[Any]) -> NDArray[np.float64]:
    """The squared Euclidean norm of each row."""
    return np.vecdot(vectors, vectors).real


def cells_of_high_leverage(
    chain: Chain, basis: Cores, count: int, rng: np.random.Generator
) -> tuple[Indices, bool]:
    """The prefixes of about `count` cells at most, and whether all that stand out are among them.

    `basis` holds the `orthonormal` cores of the first sites of `chain`. At each site the cells are
    divided, and the parts are drawn by their leverage without replacement.
    """
    vectors, cells, has_all = np.ones((1, 1)), 1.0, True
    steps: list[tuple[NDArray[np.int64], ...]] = []
    for site, core in enumerate(basis):
        vectors, cells = extend_prefixes(vectors, core), min(cells * core.shape[1], 1e300)
        leverage = squared_lengths(vectors)
        surface = cells ** (1 - 1 / max(len(chain.grid.names), 2))
        least = max(_ABOVE_AVERAGE * core.shape[2] / cells, _SHARE_OF_SURFACE / surface)
        stands_out = leverage > least
        keys = leverage / rng.exponential(size=len(leverage))
        # A feature may not stand out yet at a coarse scale, as a jump in four variables does not.
        reserve = count // _CELLS_PER_RESERVE ** (1 if site < len(basis) - 1 else 2)
        kept = np.union1d(_largest(keys * stands_out, count), _largest(keys, reserve))
        vectors = vectors[kept]
        has_all &= bool(stands_out.sum() <= count)
        steps.append(np.divmod(kept, core.shape[1]))

    prefixes, rows = np.zeros((len(basis), len(vectors)), np.int64), np.arange(len(vectors))
    for site, (parents, indices) in reversed(list(enumerate(steps))):
        prefixes[site], rows = indices[rows], parents[rows]
    return prefixes, has_all


def cells_at_exits(
    chain: Chain, basis: Cores, count: int, rng: np.random.Generator
) -> tuple[Indices, NDArray[np.int64]]:
    """From each kind of cell at each scale, follow its features down to where they leave it.

    The kinds are the children of each bond's pivots, since a train that is right in those is right
    in all cells. Returns the prefixes of about `count` cells after the last core of `basis`, and
    the outward normal of the face that each lies on, with axes (variable, cell). Some descents head
    for no face and have the normal 0. They find a kink in one variable, which reaches no face.
    """
    names, starts = chain.grid.names, _children_of_pivots(basis)
    variables = rng.permutation(len(names))[:_MAX_VARIABLES]
    faces = [(0, 0), *((variable, side) for variable in variables for side in (-1, 1))]
    prefixes, normals = [], []
    for variable, side in faces:
        face = [_on_face(chain, site, names[variable], side) for site in range(len(basis))]
        prefixes.append(_descend(basis, starts, face, count // len(faces), rng))
        normals.append(np.zeros((len(names), prefixes[-1].shape[1]), np.int64))
        normals[-1][variable] = side
    return np.hstack(prefixes), np.hstack(normals)


def _children_of_pivots(basis: Cores) -> list[MultiIndices]:
    """For each site, the pivots of the bond before it times all its indices."""

    def choose(_: int, candidates: MultiIndices) -> NDArray[np.int64]:
        (vectors,) = candidates.products
        lengths = np.maximum(np.sqrt(squared_lengths(vectors)), 1e-300)[:, None]
        # Rows that are mere rounding errors must not count as much as the others.
        return prrlu(vectors / np.sqrt(lengths), Cutoff(rtol=1e-15)).rows

    sweep = nested_index_sets(IndexedTrain(basis), choose, left=True, length=len(basis))
    return [nested.candidates for nested in sweep]


def _on_face(chain: Chain, site: int, name: str, side: int) -> NDArray[np.int64]:
    """The indices of a site where a variable is least (`side` -1) or greatest (1); all for 0."""
    digits = [digit for digit in chain.digits[site] if side and digit[0] == name]
    values = chain.coding.separate_digits(chain.tables[site], digits)[0]
    return np.flatnonzero(values == (values.max() if side > 0 else 0))


def _descend(
    basis: Cores,
    starts: Sequence[MultiIndices],
    face: Sequence[NDArray[np.int64]],
    count: int,
    rng: np.random.Generator,
) -> Indices:
    """Extend about `count` of the `starts` to the end, towards the most leverage on one face.

    `face` lists the indices of each site that stay on it. At each site, the descents under way take
    one step, and new ones begin.
    """
    grams, total = _leverage_on_face(basis, face), sum(map(len, starts))
    prefixes, vectors, cells = np.zeros((0, 0), np.int64), np.zeros((0, 1)), 1.0
    for core, indices, gram, children in zip(basis, face, grams, starts, strict=True):
        parts = extend_prefixes(vectors, core[:, indices])
        scores = _quadratic_form(parts, gram).reshape(len(vectors), len(indices))
        best = (scores / rng.exponential(size=scores.shape) ** 0.5).argmax(axis=1)
        prefixes = np.vstack([prefixes, indices[best]])
        vectors = parts[np.arange(len(best)) * len(indices) + best]

        (rows,), cells = children.products, min(cells * core.shape[1], 1e300)
        scores = _quadratic_form(rows, gram)
        if len(rows) < cells:
            scores[scores * cells <= _ABOVE_AVERAGE * gram.trace().real] = 0
        new = _largest(scores * rng.random(len(rows)), math.ceil(count * len(rows) / total))
        prefixes = np.hstack([prefixes, children.codes[: len(prefixes), new]])
        vectors = np.vstack([vectors, rows[new]])
        vectors /= np.maximum(abs(vectors).max(axis=1, keepdims=True), 1e-300)
    return prefixes


def _leverage_on_face(basis: Cores, face: Sequence[NDArray[np.int64]]) -> list[NDArray[Any]]:
    """After each core, the Gram matrix that sums the leverage of a cell's parts on a face.

    Finer parts have less each, so they count more, until every scale of a line weighs the same.
    """
    grams, unit = [np.eye(basis[-1].shape[2])], 1.0
    for core, indices in zip(basis[:0:-1], face[:0:-1], strict=True):
        part = core[:, indices]
        finer = (part @ grams[-1]).reshape(len(core), -1) @ part.reshape(len(core), -1).conj().T
        gram = min(len(indices), 2) * finer + unit * np.eye(len(core))
        size = abs(gram).max() or 1.0
        grams.append(gram / size)
        unit /= size
    return grams[::-1]


def _quadratic_form(vectors: NDArray[Any], gram: NDArray[Any]) -> NDArray[np.float64]:
    return abs(np.vecdot(vectors, vectors @ gram))


def _largest(keys: NDArray[np.float64], count: int) -> NDArray[np.int64]:
    """The places of up to `count` of the largest positive keys, in ascending order."""
    least = np.partition(keys, -count - 1)[-count - 1] if len(keys) > count else 0.0
    return np.flatnonzero(keys > least)
