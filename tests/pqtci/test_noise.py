"""A tolerance below the noise of a function, and functions that only look noisy."""

import re

import numpy as np
import pytest
from helpers import hashed

import patchtt as ptt

B = 2.0**-30


def unit(names, bits):
    return ptt.Grid(dict.fromkeys(names, (0, 1)), bits=bits)


def two_scales(x):
    return np.cos(x / B) * np.cos(x / (4 * 5**0.5 * B)) * np.exp(-x * x) + 2 * np.exp(-x)


@pytest.mark.parametrize(
    ("f", "grid", "level"),
    [
        (two_scales, ptt.Grid({"x": (0, np.log(20))}, bits=40), 3e-8),
        (lambda x: (1e9 + np.sin(5 * x)) - 1e9, unit("x", 40), 6e-8),
        (lambda x: np.exp(x) + 1e-6 * hashed(x), unit("x", 60), 1e-6),
        (lambda x, y: np.cos(x * y) + 1e-6 * hashed(x), unit("xy", 30), 1e-6),
        (lambda x, y: np.cos(x * y) + 1e-6 * hashed(x, y), unit("xy", 15), 1e-6),
    ],
)
def test_the_error_has_the_level_and_an_rtol_that_works(attempts, f, grid, level):
    with pytest.raises(ptt.ConvergenceError) as caught:
        ptt.interpolate(f, grid)
    assert attempts() <= 4
    found = re.search(r"noise of about (\S+),.*use rtol=(\S+) ", str(caught.value))
    assert level / 3 < float(found[1]) < 3 * level
    assert ptt.interpolate(f, grid, rtol=float(found[2])).max_bond() < 30


def test_noise_that_can_be_stored_is():
    F = ptt.interpolate(hashed, unit("x", 18))
    assert abs(F.to_dense() - hashed(np.arange(2**18) / 2**18)).max() <= 1e-8


def test_waves_too_fine_for_the_grid_are_no_noise():
    steps = np.random.default_rng(0).integers(2**28, size=(12, 1))

    def f(i):
        return np.cos(2 * np.pi * (steps * i % 2**28) / 2**28).sum(axis=0) * np.cos(i / 2**22)

    F = ptt.interpolate(f, ptt.Grid({"i": range(2**28)}), max_bond=40)
    i = np.arange(0, 2**28, 2**20 + 1)
    assert len(F) > 1 and abs(F(i) - f(i)).max() <= 12e-8


def test_a_peak_that_no_sample_touches():
    with pytest.warns(ptt.AccuracyWarning, match="every sample of f was zero.*pivots"):
        F = ptt.interpolate(lambda x: np.exp(-1e20 * (x - 0.3) ** 2), unit("x", 40))
    assert len(F) == 0
