"""Swapping a train's indices, and dropping its idle bonds, without losing a single point."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._train.cores import Cores, fuse, mirrored
from .._train.linalg import svd
from .._train.reorder import permute_within, separated
from .columns import spanning
from .elimination import Side, eliminate, weights_of
from .priority import importance
from .source import NOISE, Train
from .sweep import sweep
from .volume import WHOLE, Sizes, Volume, rough_from

# Rounding errors that have been through many swaps or shifts are this many times those of one step.
_WORN = 16
# The largest error of a swap is about this many times its largest residual.
_OVERSHOOT = 4


def without_idle_bonds(cores: Cores, noise: float) -> list[NDArray[Any]] | None:
    """The same train without the bonds that hold only rounding errors; None if it is zero."""
    source = Train(cores, max(noise, _WORN * NOISE))
    swept = sweep(source, spanning(source), np.zeros_like, math.inf)
    assert swept is not None  # No bond passes that cap.
    return swept.cores


def _with_values_first(cores: Cores) -> tuple[list[NDArray[Any]], list[Volume]]:
    """The same train with weights in all cores but the first, and the volume after each site."""
    columns = spanning(Train(cores))
    later = [
        own.weights.T.reshape(len(own.environment), core.shape[1], -1)
        for own, core in zip(columns, cores[1:], strict=False)
    ]
    first = cores[0] @ columns[0].environment.T
    return [first, *(core.astype(first.dtype) for core in later)], [own.volume for own in columns]


def reorder_pointwise(
    cores: Cores, dims: Sequence[Sequence[int]], keys: Sequence[int], allowed: Sizes
) -> tuple[list[NDArray[Any]], Sizes]:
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
    pair: NDArray[Any], dim: int, left: Volume, right: Volume, allowed: Sizes
) -> tuple[NDArray[Any], NDArray[Any], Sizes]:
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

    def error(rank: int) -> Sizes:
        return rough_from(u[:, rank:] @ vh[rank:], down, along)

    rank = max(int((s > _WORN * NOISE * s[0]).sum()), 1)
    if allowed.all():
        rank = bisect.bisect_left(
            range(rank), True, 1, key=lambda k: bool((error(k) <= allowed).all())
        )
    sides = Side(np.zeros(len(u)), down), Side(np.zeros(rank), np.zeros((2, rank)))
    basis = eliminate(u[:, :rank], *sides, np.zeros(3), math.inf)
    assert basis is not None  # No rank is too large.
    return weights_of(basis.rows, basis.lower), u[basis.rows, :rank] @ vh[:rank], error(rank)
