"""Features that only a neighbour or a larger search can reveal."""

import numpy as np
import pytest
from helpers import digit_grid, max_error
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._cross.faces import past_faces
from patchtt._cross.sampler import Samples
from patchtt._grid.chain import chain_of
from patchtt._grid.codes import coding_of
from patchtt._pqtci.run import Run


def error_near_a_peak(bits, offsets, width, **options):
    """A peak that only its pivot reveals, whose sides lie in cells with quite other digits."""
    centre = 2 ** (bits - 1) + np.array(offsets)[:, None]

    def f(*positions):
        squares = ((positions - centre) ** 2.0).sum(axis=0)
        background = np.sin(90 * (positions[0] / 2**bits) * (positions[-1] / 2**bits))
        return np.exp(-squares / (2 * width**2)) + background

    grid = ptt.Grid(dict.fromkeys("ij"[: len(offsets)], range(2**bits)))
    F = ptt.interpolate(f, grid, rtol=1e-3, pivots=centre.T, **options)
    near = centre + np.random.default_rng(0).integers(-7 * width, 7 * width, (len(centre), 9000))
    return abs(F.at(*near) - f(*near)).max()


@pytest.mark.slow
@pytest.mark.parametrize("max_bond", [30, None])
@pytest.mark.parametrize(
    ("bits", "offsets"), [(24, (70, 5000)), (24, (3333, 140)), (60, (-110, 777777))]
)
def test_a_peak_is_followed_past_the_faces_of_cells_and_patches(bits, offsets, max_bond):
    assert error_near_a_peak(bits, offsets, 40, max_bond=max_bond) <= 1e-3


def test_no_patch_finds_its_side_of_that_peak_alone(monkeypatch):
    monkeypatch.setattr(Run, "audit", lambda self: None)
    assert error_near_a_peak(24, (70, 5000), 40, max_bond=30) > 0.1


@pytest.mark.parametrize("seed", range(10))
def test_a_peak_two_points_wide(seed):
    assert error_near_a_peak(24, (-4419 + seed,), 2, seed=seed) <= 1e-3


@given(st.sampled_from([8, 54, 110]), st.data())
def test_points_past_faces(bits, data):
    grid = digit_grid({"i": range(2**bits)})
    position, cut = data.draw(st.integers(0, 2**bits - 1)), data.draw(st.integers(1, bits - 2))
    region = {("i", 0): position >> (bits - 1)}
    chain, origin = chain_of(grid, region), coding_of(grid).origin(region)
    pivot = Samples(chain.coding.at([np.array([position], object)]) - origin, np.ones(1))
    inside, outside = past_faces(chain, origin, {cut: pivot})
    found = [
        chain.coding.coordinates(c, 0 * origin)[0].tolist() for c in (inside + origin, outside)
    ]
    size = 2 ** (bits - 1 - cut)
    faces = {
        p for p in (position // size * size - 1, position // size * size + size) if 0 <= p < 2**bits
    }
    assert set(found[0]) == {p for p in faces if p >> (bits - 1) == region["i", 0]}
    assert set(found[1]) == faces - set(found[0])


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
