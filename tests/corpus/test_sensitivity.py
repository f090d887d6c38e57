"""Guards against storing the noise that a function makes by magnifying rounding errors.

Beside a pole or a root, a ufunc magnifies the rounding of its operand. The result must stay small,
keep its digits elsewhere, and warn if it misses a tolerance that the user gave.
"""

import numpy as np
import pytest

import patchtt as ptt

GRID = ptt.Grid({"x": (-4, 4)}, bits=30)
X = ptt.coordinate(GRID, "x")
ANYWHERE = np.random.default_rng(0).integers(2**30, size=2000)


def near(x):
    steps = np.unique((2 ** np.linspace(0, 24, 400)).astype(int))
    return round((x + 4) * 2**27) + np.concatenate([-steps, [0], steps])


@pytest.mark.parametrize(
    ("formula", "steepest", "rtol"),
    [
        (lambda x: 1 / (x + 1e-6j), 0, 1e-7),
        (lambda x: 1 / (x - 0.3 + 1e-6j), 0.3, 1e-7),
        (lambda x: 1 / (2 * np.cos(x) - 0.3 + 1e-5j), np.arccos(0.15), 1e-7),
        (lambda x: 1e-3 / ((x - 0.3) ** 2 + 1e-6), 0.3, 1e-6),
        (lambda x: np.sqrt(1 + np.cos(x)), np.pi, 1e-6),
        (lambda x: np.sqrt(abs(x)), 0, 1e-9),
    ],
)
def test_the_noise_at_a_pole_is_not_stored(formula, steepest, rtol):
    F, points = formula(X), np.concatenate([ANYWHERE, near(steepest)])
    exact = formula(points / 2**27 - 4)
    error, background = abs(F.at(points) - exact), slice(len(ANYWHERE))
    assert F.num_params < 20_000
    assert error.max() < rtol * abs(exact).max()
    assert error[background].mean() < 10 * rtol * abs(exact[background]).mean()


def test_a_pole_between_two_points_leaves_the_others_their_digits():
    np.testing.assert_allclose(np.tan(X).at(ANYWHERE), np.tan(ANYWHERE / 2**27 - 4), 1e-7, 1e-8)


def test_a_tolerance_of_the_users_is_not_given_up_in_silence():
    band = ptt.interpolate(lambda x: 2 * np.cos(x) - 0.3 + 1e-6j, GRID, rtol=1e-13)
    F = ptt.elementwise(np.reciprocal, band)
    assert F.rtol == 1e-13 < 100 * F.rtol < F.report.error
    points = near(np.arccos(0.15))
    assert abs(F.at(points) - 1 / band.at(points)).max() < 3 * F.report.error * 1e6 < 1
