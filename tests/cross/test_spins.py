"""Thresholds on many short variables, compared on every point near the summits."""

import itertools

import numpy as np
import pytest

import patchtt as ptt

COUNT = 30
GRID = ptt.Grid({f"s{k}": range(2) for k in range(COUNT)}, layout="serial")


def bumps(seed):
    """The function, its centres, and the points within three flips of them."""
    centres = np.random.default_rng(seed).integers(0, 2, (6, COUNT))
    triples = np.array(list(itertools.combinations_with_replacement(range(COUNT + 1), 3)))
    flips = np.eye(COUNT + 1, COUNT, dtype=int)[triples].sum(axis=1) % 2

    def f(*spins):
        signs = 2.0 * np.transpose(spins) - 1
        return np.exp((signs @ (2 * centres.T - 1) - COUNT) / 8).sum(axis=1)

    return f, centres, (centres[:, None] ^ flips).reshape(-1, COUNT).T


@pytest.mark.parametrize(
    ("seed", "level", "factor", "expensive"),
    [(5, 0.95, 1, False), (5, 0.95, -1, False), (1, 0.8, 1j, False), (5, 0.95, 1, True)],
)
def test_interpolating_clipped_bumps(seed, level, factor, expensive):
    f, centres, near = bumps(seed)

    def clipped(*spins):
        return factor * np.minimum(f(*spins), level)

    F = ptt.interpolate(clipped, GRID, pivots=centres, expensive=expensive)
    assert abs(F.at(*near) - clipped(*near)).max() < 1e-8


@pytest.mark.parametrize("seed", [2, 5])
def test_clipping_interpolated_bumps(seed):
    f, centres, near = bumps(seed)
    F = ptt.interpolate(f, GRID, pivots=centres)
    assert abs(np.minimum(F, 0.95).at(*near) - np.minimum(F.at(*near), 0.95)).max() < 1e-8
