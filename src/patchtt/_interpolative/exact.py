"""Swapping a train's indices, and dropping its idle bonds, without losing a single point.

Dropping idle bonds block by block, where a train's cores are mostly exact zeros.

After a shift, each carry has its own block, since the finer digits decide it. Blocks with no column
in common cannot depend on each other, and eliminating them apart is many times cheaper.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._linalg.dense import svd
from .._linalg.norms import NormArray, weighted_norms
from .._linalg.prrlu import down_to_noise, prrlu
from .._sampling.oracle import NOISE, TrainOracle
from .._tt.cores import Cores, fuse, mirrored
from .._tt.reorder import permute_within, separated
from .._util.jit import kernel
from .cardinal import WHOLE, CardinalWeights
from .columns import importance, spanning_columns
from .sweep import truncation_sweep

# Rounding errors that have been through many swaps or shifts are this many times those of one step.
_WORN = 16
# The largest error of a swap is about this many times its largest residual.
_OVERSHOOT = 4


def without_idle_bonds(cores: Cores, noise: float) -> list[NDArray[Any]] | None:
    """The same train without the bonds that hold only rounding errors; None if it is zero."""
    source = TrainOracle(cores, max(noise, _WORN * NOISE))
    swept = truncation_sweep(source, spanning_columns(source), np.zeros_like, math.inf)
    assert swept is not None  # No bond passes that cap.
    return swept.cores


def _with_values_first(cores: Cores) -> tuple[list[NDArray[Any]], list[CardinalWeights]]:
    """The same train with weights in all cores but the first, and the volume after each site."""
    columns = spanning_columns(TrainOracle(cores))
    later = [
        own.weights.T.reshape(len(own.environment), core.shape[1], -1)
        for own, core in zip(columns, cores[1:], strict=False)
    ]
    first = cores[0] @ columns[0].environment.T
    return [first, *(core.astype(first.dtype) for core in later)], [own.volume for own in columns]


def reorder_pointwise(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int], allowed: NormArray
) -> tuple[list[NDArray[Any]], NormArray]:
    """A train with one core per index, sorted by `keys`, and its error.

    `dims` lists the sizes of the indices that make up each site.
    """
    apart = [
        part for core, sizes in zip(cores, dims, strict=True) for part in separated(core, sizes)
    ]
    cores, rights = _with_values_first(apart)
    keys, turned = list(keys), False
    swaps = sum(a > b for k, a in enumerate(keys) for b in keys[k + 1 :])
    # The errors of different swaps add as squares, but their means simply add.
    each = allowed / (_OVERSHOOT * np.array([swaps**0.5, swaps, swaps**0.5]).clip(min=1))
    errors = [np.zeros(3)]
    while True:
        lefts = [WHOLE]
        for site in range(len(cores) - 1):
            dim, next_dim = cores[site].shape[1], cores[site + 1].shape[1]
            pair, own = fuse(cores[site : site + 2]), np.zeros(3)
            if keys[site] > keys[site + 1]:
                keys[site : site + 2] = keys[site + 1], keys[site]
                pair, own, swaps = permute_within(pair, (dim, next_dim), (1, 0)), each, swaps - 1
                dim = next_dim
            weights, kept, error = _split(pair, dim, lefts[-1], rights[site + 1], own)
            cores[site] = weights.reshape(dim, len(pair), -1).swapaxes(0, 1)
            cores[site + 1] = kept.reshape(len(kept), -1, pair.shape[2])
            lefts.append(lefts[-1].after(weights))
            errors.append(error)
        cores, keys, turned = mirrored(cores), [-key for key in reversed(keys)], not turned
        rights = lefts[::-1]
        if not swaps:
            largest, mean, rms = np.transpose(errors)
            total = np.array([math.hypot(*largest), mean.sum(), math.hypot(*rms)])
            return mirrored(cores) if turned else cores, _OVERSHOOT * total


def _split(
    pair: NDArray[Any], dim: int, left: CardinalWeights, right: CardinalWeights, allowed: NormArray
) -> tuple[NDArray[Any], NDArray[Any], NormArray]:
    """Two fused cores of values as weights on (index, pivot) times the values of some rows.

    The values are projected on singular vectors. What an elimination leaves would be noise of high
    rank for the swaps that follow.
    """
    values = pair.reshape(len(pair), dim, -1).swapaxes(0, 1).reshape(dim * len(pair), -1)
    moduli, down, along = abs(values), left.across(dim), right.across(pair.shape[1] // dim)
    by_row, by_column = (
        importance(moduli.max(axis=1), down)[:, None],
        importance(moduli.max(axis=0), along),
    )
    u, s, vh = svd(by_row * values * by_column)
    u, vh = u / by_row, s[:, None] * vh / by_column

    def error(rank: int) -> NormArray:
        return weighted_norms(u[:, rank:] @ vh[rank:], down, along)

    rank = max(int((s > _WORN * NOISE * s[0]).sum()), 1)
    if allowed.all():
        rank = bisect.bisect_left(
            range(rank), True, 1, key=lambda k: bool((error(k) <= allowed).all())
        )
    basis = prrlu(u[:, :rank], down_to_noise(u[:, :rank], 0.0, down))
    return basis.weights(), u[basis.rows, :rank] @ vh[:rank], error(rank)


class _Group(NamedTuple):
    """Some old indices of a bond, as sums of a run of its new ones."""

    old: NDArray[np.int64]
    new: slice
    values: NDArray[Any]


def without_idle_blocks(cores: Cores) -> list[NDArray[Any]] | None:
    """The same train to rounding at every point, by a sweep from the right; None if it is zero."""
    cores, patterns, reached = list(cores), [], np.ones(1, bool)
    for core in cores:
        patterns.append(core != 0)
        patterns[-1][~reached] = False  # What no prefix reaches.
        reached = patterns[-1].any(axis=(0, 1))
    groups = [_Group(np.zeros(1, np.int64), slice(0, 1), np.ones((1, 1)))]
    for site in range(len(cores) - 1, 0, -1):
        cores[site], groups = _regrouped(cores[site], patterns.pop(), groups)
        if not groups:
            return None
    cores[0] = np.concatenate([cores[0][:, :, own.old] @ own.values for own in groups], axis=2)
    for site in range(len(cores) - 1):  # A bond with more indices than its left side has points.
        (left, dim, right), after = cores[site].shape, cores[site + 1]
        if left * dim >= right:
            continue
        product = cores[site].reshape(-1, right) @ after.reshape(right, -1)
        cores[site] = np.eye(left * dim, dtype=after.dtype).reshape(left, dim, -1)
        cores[site + 1] = product.reshape(-1, *after.shape[1:])
    return cores if cores[0].any() else None


def _regrouped(
    core: NDArray[Any], pattern: NDArray[np.bool_], groups: Sequence[_Group]
) -> tuple[NDArray[Any], list[_Group]]:
    """The core between new indices on both sides, and the groups on its left.

    A cell is an index of the site with a group on the right. Cells of zeros are never formed.
    """
    touches = np.stack([pattern.take(own.old, axis=2).any(axis=2) for own in groups], axis=2)
    found, pieces, count = [], [], 0
    for rows, numbers in _blocks(touches.reshape(len(core), -1)):
        cells = [(number // len(groups), groups[number % len(groups)]) for number in numbers]
        parts = [core[rows[:, None], index, own.old] @ own.values for index, own in cells]
        values, weights = _spanned(np.hstack(parts))
        if len(weights):
            found.append(_Group(rows, slice(count, count := count + len(weights)), values))
            ends = np.cumsum([part.shape[1] for part in parts[:-1]], dtype=int)
            for (index, own), piece in zip(cells, np.hsplit(weights, ends), strict=True):
                pieces.append(((found[-1].new, index, own.new), piece))
    result = np.zeros((count, core.shape[1], groups[-1].new.stop), core.dtype)
    for place, piece in pieces:
        result[place] = piece
    return result, found


def _blocks(pattern: NDArray[np.bool_]) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """The rows and the columns of each connected part."""
    labels = np.arange(sum(pattern.shape))
    _connect(pattern, labels)
    rows, columns = labels[: len(pattern)], labels[len(pattern) :]
    for label in np.unique(columns[columns < len(pattern)]):
        yield np.flatnonzero(rows == label), np.flatnonzero(columns == label)


@kernel
def _connect(pattern: NDArray[np.bool_], labels: NDArray[np.int64]) -> None:
    """From a number for each row and then each column, to the least number of its part."""
    height, width = pattern.shape
    for i in range(height):
        for j in range(width):
            if pattern[i, j]:
                first, second = _root(labels, i), _root(labels, height + j)
                labels[max(first, second)] = min(first, second)
    for k in range(height + width):
        labels[k] = _root(labels, k)


@kernel
def _root(labels: NDArray[np.int64], k: int) -> int:
    while labels[k] != k:
        labels[k] = labels[labels[k]]
        k = labels[k]
    return k


def _spanned(block: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Some of its columns, and the weights that give all columns from them."""
    if block.shape[1] == 1 and block.any():
        return block, np.ones((1, 1))
    # A row counts the same however small it is in this gauge.
    unit = np.multiply(block.T, 1 / np.maximum(abs(block).max(axis=1), 1e-290), order="C")
    basis = prrlu(unit, down_to_noise(unit, 4 * NOISE))
    return block[:, basis.rows], basis.weights().T
