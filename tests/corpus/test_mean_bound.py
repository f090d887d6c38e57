"""Guards against a wrong integral beside a tall peak or a singularity.

A tolerance relative to the peak alone would drop a background that holds much of the integral.
The integrals are compared with closed forms, and a limit that stands in the way must warn.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from corpus.checks import assert_identical, hashed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import gamma

import patchtt as ptt

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from chern_number import TRANSITION, curvature

LINE = ptt.Grid({"x": (0, 1)}, bits=40)


def power_law(x):
    return (x + 2.0**-41) ** -0.9


# The Hurwitz zeta function gives its sum: (zeta(0.9, 1/2) - zeta(0.9, 2^40 + 1/2)) / 16.
POWER_LAW_INTEGRAL = 9.489556190


def lorentzian(centre, width):
    """With its integral over (0, 1), which is near 1."""
    integral = (np.arctan((1 - centre) / width) + np.arctan(centre / width)) / np.pi
    return lambda x: width / np.pi / ((x - centre) ** 2 + width**2), integral


@pytest.mark.slow
@pytest.mark.parametrize("max_bond", ["auto", None, 8])
def test_an_integrable_singularity(max_bond):
    F = ptt.interpolate(power_law, LINE, max_bond=max_bond)
    assert F(0.3) == pytest.approx(0.3**-0.9, rel=1e-5)
    assert F.integrate() == pytest.approx(POWER_LAW_INTEGRAL, rel=1e-6)
    assert F.report.error <= 1e-8


@settings(max_examples=4)
@given(st.floats(0.1, 0.9), st.integers(6, 9), st.sampled_from([1e-40, 1, -1j, 1e40]))
def test_a_peak_of_any_height_keeps_its_background(centre, digits, factor):
    peak, integral = lorentzian(centre, 10.0**-digits)
    F = ptt.interpolate(lambda x: factor * (peak(x) + x * x), LINE, rtol=1e-6, pivots=[centre])
    assert F.integrate() / factor == pytest.approx(integral + 1 / 3, rel=1e-4)


def test_a_second_peak_below_the_tolerance_of_the_first():
    def f(x):
        return np.exp(-(((x - 0.25) / 1e-10) ** 2)) + 1e-5 * np.exp(-(((x - 0.7) / 1e-6) ** 2))

    F = ptt.interpolate(f, LINE, rtol=1e-4, pivots=[0.25, 0.7])
    assert F.integrate() == pytest.approx(np.sqrt(np.pi) * 1.1e-10, rel=1e-2, abs=0)


@pytest.mark.slow
def test_a_tall_ridge_along_one_variable_stays_one_train():
    def f(s, b):
        return (1 + 1 / (1 + 0.1 * s**2.0 + 0.2 * b**2.0)) / (1 + s**4.0)

    n = 2**26
    F = ptt.interpolate(f, ptt.Grid(dict.fromkeys("sb", range(-n, n))), rtol=1e-6)
    ridge = (1 / (1 + np.arange(-1e4, 1e4) ** 4)).sum()
    assert len(F) == 1 and F.sum() == pytest.approx(2 * n * ridge, rel=1e-4)


def test_a_singular_diagonal_stays_one_train():
    grid, gap = ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=36), 1e-8
    F = ptt.interpolate(lambda x, y: 1 / (abs(x - y) + gap), grid, rtol=1e-7)
    assert len(F) == 1
    assert F.integrate() == pytest.approx(2 * ((1 + gap) * np.log(1 + 1 / gap) - 1), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("line", [lambda i, j: i == j, lambda i, j: j == 12345])
def test_a_thin_line_that_fades_below_the_tolerance(line):
    n, start = 2**22, (0, 0 if line(0, 0) else 12345)
    grid = ptt.Grid(dict.fromkeys("ij", range(n)))
    F = ptt.interpolate(lambda i, j: line(i, j) / (1.0 + i), grid, rtol=1e-4, pivots=[start])
    assert F.sum() == pytest.approx(np.log(n) + np.euler_gamma, rel=1e-2)


def test_a_limit_that_leaves_such_a_line_out_gets_a_warning():
    grid = ptt.Grid(dict.fromkeys("ij", range(2**26)))
    with pytest.warns(ptt.AccuracyWarning, match="thin feature.*max_params=5,000"):
        ptt.interpolate(
            lambda i, j: (i == j) / (1.0 + i), grid, rtol=1e-5, pivots=[(0, 0)], max_params=5000
        )


def test_a_narrow_peak_on_no_background_stays_one_train():
    def f(x, y):
        return np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 1e-12)

    grid = ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=30)
    F = ptt.interpolate(f, grid, rtol=1e-6, pivots=[(0.3, 0.6)])
    assert len(F) == 1 and F.integrate() == pytest.approx(np.pi * 1e-12, rel=1e-4, abs=0)


@pytest.mark.slow
def test_the_chern_number():
    zone = ptt.Grid(dict.fromkeys("ab", (0, 2 * np.pi)), bits=30)
    assert ptt.interpolate(curvature(TRANSITION - 1e-5), zone).integrate() == pytest.approx(1, 1e-5)


@pytest.mark.slow
def test_genzs_corner_peak_on_gauss_nodes():
    count, slope = 20, 0.25
    nodes, weights = np.polynomial.legendre.leggauss(7)
    nodes, weights = slope * (nodes + 1) / 2, weights / 2

    def f(*indices):
        return np.prod(weights[[*indices]], 0) / (1 + nodes[[*indices]].sum(0)) ** (count + 1)

    def laplace(t):  # Its integral is the sum of f.
        return gamma.pdf(t, count + 1) * (weights @ np.exp(-t * nodes)) ** count

    grid = ptt.Grid({f"x{k}": range(7) for k in range(count)}, layout="serial")
    exact = quad(laplace, 0, 100, epsabs=0)[0]
    assert ptt.interpolate(f, grid, rtol=1e-5).sum() == pytest.approx(exact, rel=1e-3, abs=0)


def test_atol_is_a_floor_under_the_mean_bound():
    F = ptt.interpolate(power_law, LINE, atol=1e3)
    assert len(F) == 1 and F(0.3) != pytest.approx(0.3**-0.9, rel=1e-3)


def test_a_limit_leaves_a_result_with_a_warning():
    with pytest.warns(ptt.AccuracyWarning, match="mean error.*max_params=3,000"):
        F = ptt.interpolate(power_law, LINE, max_params=3000)
    assert abs(F.integrate() / POWER_LAW_INTEGRAL - 1) <= 200 * F.report.error
    assert F(0) == pytest.approx(power_law(0), rel=1e-8) and F.report.converged


@pytest.mark.slow
def test_noise_on_the_background_leaves_a_result_with_a_warning():
    (peak, _), grid = lorentzian(0.5, 1e-5), ptt.Grid({"x": (0, 1)}, bits=24)
    with pytest.warns(ptt.AccuracyWarning, match="noise of f"):
        F = ptt.interpolate(lambda x: peak(x) + 5e-4 * hashed(x), grid, rtol=1e-6, pivots=[0.5])
    assert F(0.5) == pytest.approx(peak(0.5), rel=1e-6) and F.report.error > 1e-6


@pytest.mark.slow
def test_it_resumes_and_is_the_same_on_workers(tmp_path, attempts):
    call = {"f": power_law, "grid": ptt.Grid({"x": (0, 1)}, bits=30), "rtol": 1e-7, "max_bond": 5}
    whole = ptt.interpolate(**call, checkpoint=tmp_path)
    assert attempts() > 5
    assert_identical(ptt.interpolate(**call, checkpoint=tmp_path), whole)
    assert attempts() == 0
    with ThreadPoolExecutor(2) as pool:
        assert_identical(ptt.interpolate(**call, executor=pool), whole)


def test_a_tall_peak_of_low_rank_stays_one_train():
    """Splitting towards it at once would make some thirty patches, in three times as long."""
    F = ptt.interpolate(lambda x: 1 / (1e-16 + (x - 0.25) ** 2), ptt.Grid({"x": (0, 1)}, bits=40))
    assert len(F) == 1
    assert F.integrate() == pytest.approx(np.pi * 1e8 - 1 / 0.25 - 1 / 0.75, rel=1e-6)
