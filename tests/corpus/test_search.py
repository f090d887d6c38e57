"""Guards against losing a small peak, or the side of it that lies in another cell or patch.

Only a neighbour's pivots or a larger search can reveal these features.
"""

import numpy as np
import pytest
from corpus.checks import max_error
from corpus.narrow import error_near_a_peak

import patchtt as ptt


@pytest.mark.slow
@pytest.mark.parametrize("max_bond", [30, None])
@pytest.mark.parametrize(
    ("bits", "offsets"), [(24, (70, 5000)), (24, (3333, 140)), (60, (-110, 777777))]
)
def test_a_peak_is_followed_past_the_faces_of_cells_and_patches(bits, offsets, max_bond):
    assert error_near_a_peak(bits, offsets, 40, max_bond=max_bond) <= 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_a_peak_two_points_wide(seed):
    assert error_near_a_peak(24, (-4419 + seed,), 2, seed=seed) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_more_search_finds_smaller_features(seed):
    def f(x):  # Above the tolerance on 2e-5 of the grid.
        return 1 + np.exp(-(((x - 0.3217) / 2.5e-6) ** 2))

    F = ptt.interpolate(f, ptt.Grid({"x": (0, 1)}, bits=30), search=30, seed=seed)
    assert F.integrate() == pytest.approx(1 + 2.5e-6 * np.sqrt(np.pi), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_many_narrow_peaks(seed):
    centres = np.random.default_rng(7).random((2, 25, 1))

    def f(x, y):
        return np.exp(-((x - centres[0]) ** 2 + (y - centres[1]) ** 2) / (2 * 0.003**2)).sum(axis=0)

    F = ptt.interpolate(f, ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=14), rtol=1e-4, seed=seed)
    near = (centres + np.random.default_rng(0).normal(size=(2, 25, 400)) * 0.006).reshape(2, -1)
    near = np.clip(np.rint(near * 2**14), 0, 2**14 - 1) / 2**14
    assert max_error(F(*near), f(*near)) <= 1e-4
