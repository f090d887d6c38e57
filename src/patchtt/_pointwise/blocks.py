"""Dropping idle bonds block by block, where a train's cores are mostly exact zeros.

After a shift, each carry has its own block, since the finer digits decide it. Blocks with no column
in common cannot depend on each other, and eliminating them apart is many times cheaper.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit import kernel
from .._train.cores import Cores
from .elimination import Side, eliminate, weights_of
from .source import NOISE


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
    height, width = unit.shape
    rows = Side(4 * NOISE * abs(unit).max(axis=1), np.zeros((2, height)))
    basis = eliminate(unit, rows, Side(np.ones(width), np.zeros((2, width))), np.zeros(3), math.inf)
    assert basis is not None  # No rank is too large.
    return block[:, basis.rows], weights_of(basis.rows, basis.lower).T
