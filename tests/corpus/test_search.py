"""Guards against losing a small peak, or the side of it that lies in another cell or patch.

Only a neighbour's pivots or a larger search can reveal these features.
"""

import numpy as np
import pytest
from corpus.checks import max_error, seeds
from corpus.narrow import error_near_a_peak

import patchtt as ptt


@pytest.mark.slow
@pytest.mark.parametrize("max_bond", [30, None])
@pytest.mark.parametrize(
    ("bits", "offsets"), [(24, (70, 5000)), (24, (3333, 140)), (60, (-110, 777777))]
)
def test_a_peak_is_followed_past_the_faces_of_cells_and_patches(bits, offsets, max_bond):
    assert error_near_a_peak(bits, offsets, 40, max_bond=max_bond) <= 1e-3


@pytest.mark.parametrize("seed", seeds(120, slow=[40, 43, 52]))
def test_a_random_peak_whose_flank_crosses_a_coarse_face(seed):
    rng = np.random.default_rng([seed, 1])
    count = int(rng.choice([1, 2, 2, 3]))
    bits, width = {1: 30, 2: 22, 3: 14}[count], 10 ** rng.uniform(0, 1.7 if count < 3 else 0.7)
    centre = rng.integers(100, 2**bits - 100, count)[:, None]
    face = int(rng.integers(1, 8)) * 2 ** (bits - 3)
    centre[0] = face + int(rng.choice([-1, 1]) * width * rng.uniform(1.5, 4))
    frequency = rng.choice([3, 40])

    def f(*positions):
        squares = ((np.array(positions) - centre) ** 2.0).sum(axis=0) / width**2
        peak = (1 + squares / 4) ** -4 if seed % 2 else np.exp(-squares / 2)
        return peak + np.sin(frequency * (positions[0] / 2**bits) * (positions[-1] / 2**bits))

    layout = str(rng.choice(["fused", "interleaved", "serial"]))
    grid = ptt.Grid(dict.fromkeys("ijk"[:count], range(2**bits)), layout=layout)
    F = ptt.interpolate(f, grid, rtol=1e-4, pivots=centre.T, max_bond=[None, 30, "auto"][seed % 3])
    steps = np.rint(rng.normal(size=(count, 9000)) * 3 * width).astype(int)
    near = np.clip(centre + steps, 0, 2**bits - 1)
    assert abs(F.at(*near) - f(*near)).max() <= 1e-4 * max(1, abs(f(*near)).max())


@pytest.mark.parametrize("seed", range(10))
def test_a_peak_two_points_wide(seed):
    assert error_near_a_peak(24, (-4419 + seed,), 2, seed=seed) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("width", [2.5e-6, 2.5e-8])
def test_more_search_finds_smaller_features(width, seed):
    def f(x):  # Above the tolerance on 2e-5 or 2e-7 of the grid.
        return 1 + np.exp(-(((x - 0.3217) / width) ** 2))

    F = ptt.interpolate(f, ptt.Grid({"x": (0, 1)}, bits=30), search=30, seed=seed)
    assert F.integrate() == pytest.approx(1 + width * np.sqrt(np.pi), rel=1e-8)
    assert F(0.3217) == pytest.approx(2, abs=1e-3)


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


@pytest.mark.parametrize("seed", [5, 23, 35, 45, 47, 69])
def test_an_oblique_peak_whose_tails_are_below_the_tolerance(seed):
    """No pivot is given, and the first pass of an ascent ends on the far flank."""
    rng = np.random.default_rng([seed, 22])
    centre, width = rng.integers(128, 896, 3), 10 ** rng.uniform(0, 0.7) / 2
    shear, slope = np.eye(3) + rng.uniform(-0.6, 0.6, (3, 3)), seed // 2 % 2 / 1024

    def f(i, j, k):
        offsets = (np.stack([i, j, k], axis=-1) - centre) @ shear.T / width
        return 1 + slope * i + (1 + (offsets**2).sum(axis=-1)) ** -3

    layout = ["fused", "interleaved", "serial"][seed // 4 % 3]
    F = ptt.interpolate(f, ptt.Grid(dict.fromkeys("ijk", range(1024)), layout=layout), rtol=1e-3)
    near = np.mgrid[-10:11, -10:11, -10:11].reshape(3, -1) + centre[:, None]
    assert abs(F.at(*near) - f(*near)).max() <= 1e-3 * f(*centre)
