"""Guards against values that vanish in silence at the lower end of double precision.

An element-wise function must keep values that have enough digits, and warn if it loses the others.
"""

import numpy as np
import pytest

import patchtt as ptt

GRID = ptt.Grid({"x": (0, 1)}, bits=30)


@pytest.fixture(scope="module")
def wave():
    return ptt.interpolate(lambda x: 1.5 + np.sin(5 * x), GRID)


@pytest.mark.parametrize(
    ("scale", "call"),
    [
        (1e-150, lambda F: (F * F * F) / (F * F)),
        (1e-150, lambda F: np.sqrt(F * F * F)),
        (1e-150, lambda F: F**3),
        (1e-107, lambda F: F**3),
        (1e-150, lambda F: ptt.elementwise(lambda u: u * u * u, F)),
        (1e-107, lambda F: ptt.elementwise(lambda u: u * u * u, F)),
        (1e-160, lambda F: ptt.elementwise(np.sqrt, 1e-160 * F)),
        (1e-170, lambda F: ptt.elementwise(lambda u: np.outer(u * u, [1, 2]), F, outputs="a")),
        (1e-160, lambda F: ptt.elementwise(lambda u: np.outer(u, [1, 2]), 1e-160 * F, outputs="a")),
    ],
)
def test_values_that_are_lost_give_a_warning(wave, scale, call):
    with pytest.warns(ptt.AccuracyWarning, match="too small for double precision"):
        assert len(call(scale * wave)) == 0


@pytest.mark.parametrize(
    ("call", "power"), [(lambda F: (F * F * F) / (F * F), 1), (lambda F: np.sqrt(F * F * F), 1.5)]
)
def test_a_step_with_few_digits_counts_as_noise(wave, call, power):
    result = call(1e-107 * wave)
    with pytest.warns(ptt.AccuracyWarning, match="rounding errors"):
        value = result(np.pi / 10)
    assert abs(value / 2.5e-107**power - 1) < result.report.error < 0.03


def test_values_with_enough_digits_are_kept(wave):
    F = 1e-104 * wave
    assert ((F * F * F) / (F * F))(0.0) == pytest.approx(1.5e-104, rel=1e-7, abs=0)
    assert (F**3 / 1e-300)(0.0) == pytest.approx(3.375e-12, rel=1e-7, abs=0)


def test_a_peak_whose_tails_underflow(wave):
    peak = ptt.elementwise(lambda u: np.exp(-1e7 * (2.5 - u)), wave.compress(rtol=1e-12), rtol=1e-4)
    assert peak(np.pi / 10) == pytest.approx(np.exp(-1e7 * (2.5 - wave(np.pi / 10))), rel=1e-3)


def test_interpolating_values_with_few_digits():
    with pytest.raises(ptt.ConvergenceError, match="too few digits"):
        ptt.interpolate(lambda x: 1e-321 * (1.5 + np.sin(5 * x)), GRID)
    assert len(ptt.interpolate(lambda x: 1e-321 * (1.5 + x), GRID, atol=1e-300)) == 0
