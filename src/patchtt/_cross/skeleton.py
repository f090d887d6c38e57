"""The pivots of a given train: points that together touch every feature it stores."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Indices
from .._train.cores import Cores, mirrored
from .lu import RowBasis, Threshold, full_basis

_NOISE = 2.0**-48


def skeleton(cores: Cores) -> Indices:
    """For each bond, the points of a non-singular cross matrix. The cores are numpy doubles."""
    lefts, rights = _nested_pivots(cores), _nested_pivots(mirrored(cores))[::-1]
    points = [np.zeros((len(cores), 0), dtype=np.int64)]
    for (prefixes, left), (suffixes, right) in zip(lefts, rights, strict=True):
        basis = _pivots(left @ right.T)
        points.append(np.vstack([prefixes[:, basis.rows], suffixes[::-1, basis.columns]]))
    return np.hstack(points)


def _nested_pivots(cores: Cores) -> list[tuple[Indices, NDArray[Any]]]:
    """For each bond, prefixes whose partial products span it, and those products up to a factor."""
    result = []
    prefixes, products = np.zeros((0, 1), dtype=np.int64), np.ones((1, 1))
    for core in cores[:-1]:
        left, dim, right = core.shape
        block = (products @ core.reshape(left, -1)).reshape(-1, right)
        sizes = abs(block).max(axis=0, initial=0.0)
        # A direction counts the same however small its weight in this gauge.
        rows = _pivots(block / np.where(sizes > 0, sizes, 1.0)).rows
        prefixes = np.vstack([prefixes[:, rows // dim], rows % dim])
        products = block[rows] / (sizes.max() or 1.0)
        result.append((prefixes, products))
    return result


def _pivots(block: NDArray[Any]) -> RowBasis:
    scale = float(abs(block).max(initial=0.0))
    return full_basis(block, Threshold(_NOISE * scale, 0.0, 1, scale))
