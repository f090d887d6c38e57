"""Dropping the idle indices of a train's bonds, without changing any value by more than rounding.

`without_idle_bonds` is a pointwise truncation that allows no error. `without_idle_blocks` serves
cores that are mostly exact zeros, as after a shift, where each carry has a block to itself. Blocks
with no column in common cannot depend on each other, and eliminating them apart is many times
cheaper.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores
from .._util.jit import kernel
from .columns import ACCUMULATED_NOISE, row_basis, spanning_columns
from .sweep import truncation_sweep


class _Group(NamedTuple):
    """Some `old` indices of a bond, as combinations of a run of its `new` ones."""

    old: NDArray[np.int64]
    new: slice
    #: With axes (old, new).
    coefficients: NDArray[Any]


def without_idle_bonds(cores: Cores, noise: float) -> list[NDArray[Any]] | None:
    """The train without the indices that hold only a relative `noise`, or None if it is zero."""
    oracle = TrainOracle(cores, max(noise, ACCUMULATED_NOISE))
    swept = truncation_sweep(oracle, spanning_columns(oracle), np.zeros_like, math.inf)
    assert swept is not None  # No bond passes that cap.
    return swept.cores


def without_idle_blocks(cores: Cores) -> list[NDArray[Any]] | None:
    """The train after one sweep from the right over its blocks, or None if it is zero."""
    cores, patterns, reached = list(cores), [], np.ones(1, bool)
    for core in cores:
        patterns.append(core != 0)
        patterns[-1][~reached] = False  # What no prefix reaches.
        reached = patterns[-1].any(axis=(0, 1))
    groups = [_Group(np.zeros(1, np.int64), slice(0, 1), np.ones((1, 1)))]
    for site in range(len(cores) - 1, 0, -1):
        cores[site], groups = _eliminate_blocks(cores[site], patterns[site], groups)
        if not groups:
            return None
    cores[0] = np.concatenate([cores[0][:, :, g.old] @ g.coefficients for g in groups], axis=2)
    for site in range(len(cores) - 1):
        (left, dim, right), after = cores[site].shape, cores[site + 1]
        if left * dim < right:  # The bond has more indices than its left side has points.
            product = cores[site].reshape(-1, right) @ after.reshape(right, -1)
            cores[site] = np.eye(left * dim, dtype=after.dtype).reshape(left, dim, -1)
            cores[site + 1] = product.reshape(-1, *after.shape[1:])
    return cores if cores[0].any() else None


def _eliminate_blocks(
    core: NDArray[Any], pattern: NDArray[np.bool_], groups: Sequence[_Group]
) -> tuple[NDArray[Any], list[_Group]]:
    """The core between new indices on both sides, and the groups of the bond on its left.

    `pattern` marks its non-zero entries, and `groups` belong to the bond on its right. A cell is an
    index of the site together with one such group. Cells of zeros are never formed.
    """
    touches = np.stack([pattern.take(g.old, axis=2).any(axis=2) for g in groups], axis=2)
    labels = _component_labels(touches.reshape(len(core), -1))
    row_labels, cell_labels = labels[: len(core)], labels[len(core) :]
    new_groups, pieces, rank = [], [], 0
    for label in np.unique(cell_labels[cell_labels < len(core)]):  # The blocks that are not empty.
        rows = np.flatnonzero(row_labels == label)
        numbers = np.flatnonzero(cell_labels == label).tolist()
        cells = [(number // len(groups), groups[number % len(groups)]) for number in numbers]
        parts = [core[rows[:, None], index, g.old] @ g.coefficients for index, g in cells]
        if (block := np.hstack(parts)).any():
            kept, weights = row_basis(block.T, np.zeros((2, block.shape[1])))
            new = slice(rank, rank + len(kept))
            rank = new.stop
            new_groups.append(_Group(rows, new, block[:, kept]))
            ends = np.cumsum([part.shape[1] for part in parts[:-1]], dtype=int)
            for (index, group), piece in zip(cells, np.hsplit(weights.T, ends), strict=True):
                pieces.append(((new, index, group.new), piece))
    result = np.zeros((rank, core.shape[1], groups[-1].new.stop), core.dtype)
    for place, piece in pieces:
        result[place] = piece
    return result, new_groups


@kernel
def _component_labels(pattern: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Union-find: for each row and then each column, the first member of its component."""
    height, width = pattern.shape
    labels = np.arange(height + width)
    for i in range(height):
        for j in range(width):
            if pattern[i, j]:
                first, second = _root(labels, i), _root(labels, height + j)
                labels[max(first, second)] = min(first, second)
    for k in range(height + width):
        labels[k] = _root(labels, k)
    return labels


@kernel
def _root(labels: NDArray[np.int64], k: int) -> int:
    while labels[k] != k:
        labels[k] = labels[labels[k]]
        k = labels[k]
    return k
