"""Narrow windows on an operand's values, on grids that are not checked on every point."""

import numpy as np
import pytest

import patchtt as ptt


@pytest.fixture(scope="module")
def band():
    grid = ptt.Grid(dict.fromkeys("xy", (-np.pi, np.pi)), bits=12)
    B = ptt.interpolate(lambda x, y: -2 * np.cos(x) - 2 * np.cos(y), grid)
    return B, B.to_dense()


@pytest.mark.parametrize(
    ("fn", "pointwise"),
    [
        (lambda v: 1.0 * (abs(v + 3.1) < 0.02), False),
        (lambda v: np.exp(-(((v + 3.1) / 1e-3) ** 2)), False),
        (lambda v: 1.0 * (abs(v + 3.1) < 1e-3), True),
        (lambda v: 1.0 * (abs(v + 1.1) < 1e-3), True),
    ],
)
def test_a_fermi_shell(band, fn, pointwise):
    B, dense = band
    exact = fn(dense)
    error = ptt.elementwise(fn, B, pointwise=pointwise).to_dense() - exact
    assert np.linalg.norm(error) <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize(
    ("waves", "fn"),
    [(300, lambda v: 1.0 * (abs(v - 0.3) < 2e-3)), (100, lambda v: np.where(abs(v) < 1e-3, 0, v))],
)
def test_every_passage_of_a_wave_through_a_window(waves, fn, pointwise):
    F = ptt.interpolate(lambda x: np.sin(waves * x), ptt.Grid({"x": (0, 1)}, bits=23))
    exact = fn(F.to_dense())
    error = ptt.elementwise(fn, F, pointwise=pointwise).to_dense() - exact
    assert np.linalg.norm(error) <= 1e-8 * np.linalg.norm(exact)


def test_a_function_need_not_take_the_values_between_those_of_its_operand():
    def lookup(v):
        if (abs(v - np.rint(v)) > 1e-6).any():
            raise KeyError("not a whole number")
        return np.array([2.0, 5.0, 3.0])[np.rint(v).astype(int)]

    steps = ptt.interpolate(lambda x: np.floor(3 * x), ptt.Grid({"x": (0, 1)}, bits=30))
    np.testing.assert_allclose(ptt.elementwise(lookup, steps)([0.1, 0.5, 0.9]), [2, 5, 3])
