"""Reordering the indices of a train by swaps of neighbours, within pointwise bounds.

This is a bubble sort in the interpolative gauge. Each pass carries the matrix of values along the
chain and swaps the neighbours that are out of order. The train is then mirrored, so that the
cardinal functions that this pass left behind lie ahead of the next.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._linalg.dense import svd
from .._linalg.norms import NormArray, weighted_norms
from .._sampling.oracle import TrainOracle
from .._tt.cores import Cores, fuse
from .._tt.reorder import bubble_sort, fuse_swapped, inversions, split_sites_exactly
from .bond import CHAIN_END, CardinalWeights, divided
from .columns import ACCUMULATED_NOISE, importance, row_basis, spanning_columns

_OVERSHOOT = 4  # The error of a swap is about this factor above its residual at the pivots.


def reorder_pointwise(
    cores: Cores,
    dims: Sequence[Sequence[int]],
    keys: Sequence[int],
    allowed: NormArray,
    on_swap: Callable[[int], None] = lambda bond: None,
) -> tuple[list[NDArray[Any]], NormArray]:
    """A train with one core for each index, in the order of their `keys`, and its error.

    `dims` lists the sizes of the indices that make up each site of `cores`. `on_swap` is told the
    bond that each step leaves, and may raise.
    """
    cores, rights = _in_gauge(split_sites_exactly(cores, dims))
    count = max(inversions(keys), 1)
    # The errors of different swaps add as squares, but their means simply add.
    per_swap = allowed / (_OVERSHOOT * np.array([count**0.5, count, count**0.5]))
    errors = [np.zeros(3)]

    def sweep(cores: list[NDArray[Any]], swaps: list[bool]) -> None:
        lefts = [CHAIN_END]
        for site, is_swap in enumerate(swaps):
            first, second = cores[site : site + 2]
            if is_swap:
                pair, dim, share = fuse_swapped(first, second), second.shape[1], per_swap
            else:
                pair, dim, share = fuse([first, second]), first.shape[1], np.zeros(3)
            weights, values, error = _split(pair, dim, lefts[-1], rights[site + 1], share)
            cores[site] = weights.reshape(dim, len(pair), -1).swapaxes(0, 1)
            cores[site + 1] = values.reshape(len(values), -1, pair.shape[2])
            lefts.append(lefts[-1].after(weights))
            errors.append(error)
            on_swap(len(values))
        rights[:] = lefts[::-1]

    cores = bubble_sort(cores, keys, sweep)
    largest, mean, rms = np.transpose(errors)
    return cores, _OVERSHOOT * np.array([math.hypot(*largest), mean.sum(), math.hypot(*rms)])


def _in_gauge(cores: Cores) -> tuple[list[NDArray[Any]], list[CardinalWeights]]:
    """The train with its values in the first core, and the cardinal weights after each site."""
    columns = spanning_columns(TrainOracle(cores))
    first = cores[0] @ columns[0].suffixes.T
    later = [
        bond.weights.T.reshape(len(bond.suffixes), core.shape[1], -1).astype(first.dtype)
        for bond, core in zip(columns, cores[1:], strict=False)
    ]
    return [first, *later], [bond.cardinal for bond in columns]


def _split(
    pair: NDArray[Any], dim: int, left: CardinalWeights, right: CardinalWeights, allowed: NormArray
) -> tuple[NDArray[Any], NDArray[Any], NormArray]:
    """Split two fused cores of values after their first index, which has size `dim`.

    Returns interpolation weights with axes ((index, pivot), new pivot), the values at the new
    pivots, and the error. The values are truncated by a weighted SVD, since the residual of an
    elimination would be noise of high rank for the swaps that follow.
    """
    values = pair.reshape(len(pair), dim, -1).swapaxes(0, 1).reshape(dim * len(pair), -1)
    row_volumes = divided(left.volumes, dim)
    column_volumes = divided(right.volumes, pair.shape[1] // dim)
    moduli = abs(values)
    by_row = importance(moduli.max(axis=1), row_volumes)[:, None]
    by_column = importance(moduli.max(axis=0), column_volumes)
    u, s, vh = svd(by_row * values * by_column)
    u, vh = u / by_row, s[:, None] * vh / by_column

    def error(rank: int) -> NormArray:
        return weighted_norms(u[:, rank:] @ vh[rank:], row_volumes, column_volumes)

    rank = max(int((s > ACCUMULATED_NOISE * s[0]).sum()), 1)
    if allowed.all():
        rank = bisect.bisect_left(range(rank), True, 1, key=lambda k: all(error(k) <= allowed))
    rows, weights = row_basis(u[:, :rank], row_volumes)
    return weights, u[rows, :rank] @ vh[:rank], error(rank)
