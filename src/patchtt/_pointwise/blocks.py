"""Dropping idle bonds block by block, where a train's cores are mostly exact zeros.

After a shift, each carry has its own block, since the finer digits decide it. Blocks with no column
in common cannot depend on each other, and eliminating them apart is many times cheaper.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._train.cores import Cores
from .elimination import Side, eliminate, weights_of
from .source import NOISE


def without_idle_blocks(cores: Cores) -> list[NDArray[Any]] | None:
    """The same train to rounding at every point, by a sweep from the right; None if it is zero."""
    cores, reached = list(cores), np.ones(1, bool)
    for site, core in enumerate(cores):  # What no prefix reaches.
        core = core[reached]
        reached = core.any(axis=(0, 1))
        if not reached.any():
            return None
        cores[site] = core[:, :, reached]
    for site in range(len(cores) - 1, 0, -1):
        (left, dim, right), before = cores[site].shape, cores[site - 1]
        matrix, kept, absorbed = cores[site].reshape(left, -1), [], []
        for rows, columns in _blocks(matrix != 0):
            values, weights = _spanned(matrix[np.ix_(rows, columns)])
            kept.append(np.zeros((len(weights), dim * right), matrix.dtype))
            kept[-1][:, columns] = weights
            absorbed.append(before.reshape(-1, left)[:, rows] @ values)
        if not sum(map(len, kept)):
            return None
        cores[site] = np.vstack(kept).reshape(-1, dim, right)
        cores[site - 1] = np.hstack(absorbed).reshape(*before.shape[:2], -1)
    for site in range(len(cores) - 1):  # A bond with more indices than its left side has points.
        (left, dim, right), after = cores[site].shape, cores[site + 1]
        if left * dim >= right:
            continue
        product = cores[site].reshape(-1, right) @ after.reshape(right, -1)
        cores[site] = np.eye(left * dim, dtype=after.dtype).reshape(left, dim, -1)
        cores[site + 1] = product.reshape(-1, *after.shape[1:])
    return cores if cores[0].any() else None


def _blocks(pattern: NDArray[np.bool_]) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """The rows and the columns of each connected part."""
    waiting = pattern.any(axis=1)
    while waiting.any():
        rows = np.arange(len(pattern)) == waiting.argmax()
        new, columns = rows, np.zeros(pattern.shape[1], bool)
        while new.any():
            columns |= pattern[new].any(axis=0)
            new = (pattern & columns).any(axis=1) & ~rows
            rows = rows | new
        waiting &= ~rows
        yield np.flatnonzero(rows), np.flatnonzero(columns)


def _spanned(block: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Some of its columns, and the weights that give all columns from them."""
    # A row counts the same however small it is in this gauge.
    unit = (block / np.maximum(abs(block).max(axis=1), 1e-290)[:, None]).T
    height, width = unit.shape
    rows = Side(4 * NOISE * abs(unit).max(axis=1), np.zeros((2, height)))
    basis = eliminate(unit, rows, Side(np.ones(width), np.zeros((2, width))), np.zeros(3), math.inf)
    assert basis is not None  # No rank is too large.
    return block[:, basis.rows], weights_of(basis.rows, basis.lower).T
