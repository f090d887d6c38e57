"""Guards against missing the few states of many spins that a threshold selects or clips.

Variables of two values have no coarse and fine scales that would lead a search to those states.
The results are compared on every point near the summits, or with a count of the states.
"""

import itertools
import math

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


def bonds(*spins):
    signs = 2.0 * np.array(spins) - 1
    return -(signs[1:] * signs[:-1]).sum(axis=0)


def moment(*spins):
    return (2.0 * np.array(spins) - 1).sum(axis=0)


def cold_and_balanced(energy, magnetisation):
    """With up to two domain walls, the states are the rotations of half ups and half downs."""
    return np.where((energy < 6 - COUNT) & (abs(magnetisation) < 1), np.exp(-energy / 30), 0)


HALVES = np.arange(COUNT) // (COUNT // 2)
PARTITION_SUM = 2 * np.exp((COUNT - 3) / 30) + (COUNT - 2) * np.exp((COUNT - 5) / 30)


@pytest.mark.parametrize("pointwise", [True, False])
def test_low_lying_states_of_one_sector(pointwise):
    E, M = ptt.interpolate(bonds, GRID), ptt.interpolate(moment, GRID)
    weights = ptt.elementwise(cold_and_balanced, E, M, pointwise=pointwise)
    assert weights.sum() == pytest.approx(PARTITION_SUM)


def test_exchanges_lead_from_a_ground_state_to_the_rest_of_its_sector():
    weights = ptt.interpolate(
        lambda *s: cold_and_balanced(bonds(*s), moment(*s)), GRID, pivots=[HALVES, 1 - HALVES]
    )
    assert weights.sum() == pytest.approx(PARTITION_SUM)


def test_the_sign_of_a_magnetisation_is_zero_where_that_is():
    signs = np.sign(ptt.interpolate(moment, GRID))
    assert (signs * signs).sum() == pytest.approx(2**COUNT - math.comb(COUNT, COUNT // 2))


def test_small_values_of_an_exponential_are_no_level():
    grid = ptt.Grid({"n": range(8), "x": (0, 1)}, bits={"x": 10}, layout="serial")
    F = ptt.from_dense(np.exp(-8.0 * np.arange(8))[:, None] * np.ones(1024), grid, pointwise=True)
    np.testing.assert_allclose(
        ptt.elementwise(np.log, F).at(np.arange(3), 5), [0, -8, -16], atol=1e-3
    )


def test_a_threshold_on_a_level_warns_and_one_between_two_counts_the_states():
    grid = ptt.Grid({f"s{k}": range(2) for k in range(16)}, layout="serial")
    E = ptt.interpolate(lambda *s: bonds(*s) / 3, grid)
    with pytest.warns(ptt.AccuracyWarning, match="between two of the operand's values"):
        ptt.elementwise(lambda e: 1.0 * (e <= -11 / 3), E)
    count = ptt.elementwise(lambda e: 1.0 * (e <= -10 / 3), E).sum()
    assert count == pytest.approx(2 * sum(math.comb(15, walls) for walls in range(3)))
