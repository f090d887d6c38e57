"""Guards against taking noise for structure, and structure for noise.

A tolerance below the noise of a function must fail early and name an rtol that works. A function
that only looks noisy must still be interpolated.
"""

import re

import numpy as np
import pytest
from corpus.checks import hashed

import patchtt as ptt

B = 2.0**-30


def unit(names, bits):
    return ptt.Grid(dict.fromkeys(names, (0, 1)), bits=bits)


def two_scales(x):
    return np.cos(x / B) * np.cos(x / (4 * 5**0.5 * B)) * np.exp(-x * x) + 2 * np.exp(-x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "grid", "level"),
    [
        (two_scales, ptt.Grid({"x": (0, np.log(20))}, bits=40), 3e-8),
        (lambda x: (1e9 + np.sin(5 * x)) - 1e9, unit("x", 40), 6e-8),
        (lambda x: (1e10 + np.sin(3 * x)) - 1e10, unit("x", 40), 1e-6),
        (lambda x: 2 * (1 - np.cos(u := 2e-5 * (1 + x))) / u**2, unit("x", 40), 3e-7),
        (lambda x: np.exp(x) + 1e-6 * hashed(x), unit("x", 60), 1e-6),
        (lambda x, y: np.cos(x * y) + 1e-6 * hashed(x), unit("xy", 30), 1e-6),
        (lambda x, y: np.cos(x * y) + 1e-6 * hashed(x, y), unit("xy", 15), 1e-6),
    ],
)
def test_the_error_has_the_level_and_an_rtol_that_works(attempts, f, grid, level):
    with pytest.raises(ptt.ConvergenceError) as caught:
        ptt.interpolate(f, grid)
    assert attempts() <= 7
    found = re.search(r"noise of about (\S+),.*use rtol=(\S+) ", str(caught.value))
    assert level / 3 < float(found[1]) < 3 * level
    assert ptt.interpolate(f, grid, rtol=float(found[2])).max_bond() < 30


def test_noise_that_can_be_stored_is():
    F = ptt.interpolate(hashed, unit("x", 18))
    assert abs(F.to_dense() - hashed(np.arange(2**18) / 2**18)).max() <= 1e-8


def test_waves_too_fine_for_the_grid_are_no_noise():
    steps = np.random.default_rng(0).integers(2**28, size=(12, 2))

    def f(i):
        return np.cos(2 * np.pi * (steps[:, i >> 27] * i % 2**28) / 2**28).sum(axis=0)

    F = ptt.interpolate(f, ptt.Grid({"i": range(2**28)}), max_bond=40)
    i = np.arange(0, 2**28, 2**20 + 1)
    assert len(F) > 1 and abs(F(i) - f(i)).max() <= 12e-8


def test_a_fine_table_of_random_values_is_no_noise():
    def f(i):
        return hashed(i >> 24)

    F, i = ptt.interpolate(f, ptt.Grid({"i": range(2**40)})), np.arange(0, 2**40, 2**30 + 1)
    assert abs(F(i) - f(i)).max() <= 1e-8


def test_random_noise_on_a_small_part():
    rng = np.random.default_rng(0)

    def f(x, y):
        spot = np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.03**2)
        return np.cos(x + y) + 1e-5 * spot * rng.normal(size=len(x))

    with pytest.raises(ptt.ConvergenceError, match="noise"):
        ptt.interpolate(f, unit("xy", 20))


def test_a_peak_that_no_sample_touches():
    with pytest.warns(ptt.AccuracyWarning, match="every sample of f was zero.*pivots"):
        F = ptt.interpolate(lambda x: np.exp(-1e20 * (x - 0.3) ** 2), unit("x", 40))
    assert len(F) == 0
