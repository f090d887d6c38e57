import math

import numpy as np
import pytest
from helpers import assert_contract, caps, collections, rtols
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt


def near(centre, width, bits=40):
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [centre + width * rng.normal(size=2000) * 3, rng.random(500), [0, 1 - 2.0**-bits]]
    )
    return np.rint(np.clip(x, 0, 1 - 2.0**-bits) * 2.0**bits) / 2.0**bits


@pytest.mark.parametrize(
    ("width", "cap"),
    [(1e-2, "auto"), (1e-6, "auto"), pytest.param(1e-2, 6, marks=pytest.mark.slow)],
)
def test_fronts(width, cap):
    grid, x = ptt.Grid({"x": (0, 1)}, bits=40), near(0.3, width)
    F = ptt.interpolate(
        lambda x: np.tanh((x - 0.3) / width),
        grid,
        rtol=1e-11 if cap == "auto" else 1e-9,
        max_bond=cap,
    )
    t, scale = np.tanh((x - 0.3) / width), F.rtol / 1e-11
    for order, exact, bound in (
        (1, (1 - t**2) / width, 1e-7),
        (2, -2 * t * (1 - t**2) / width**2, 1e-4),
    ):
        D = F.differentiate("x", order)
        assert abs(D(x) - exact).max() / abs(exact).max() <= D.report.error <= bound * scale


@pytest.mark.parametrize("points", ["left", "middle", "ends"])
@pytest.mark.parametrize("bits", [6, 11, 60])
def test_up_to_the_ends(points, bits):
    grid = ptt.Grid({"x": ptt.Interval(-1, 2, points)}, bits=bits)
    D = ptt.interpolate(lambda x: np.exp(1j * x) / (3 + x), grid, rtol=1e-10).differentiate("x")
    positions = [0, 1, 2, 5, 2 ** (bits - 1), 2**bits - 3, 2**bits - 1]
    x = ptt.coordinate(grid, "x").at(positions)
    exact = np.exp(1j * x) * (1j / (3 + x) - 1 / (3 + x) ** 2)
    assert abs(D.at(positions) - exact).max() / 0.56 <= D.report.error < 1e-6


@pytest.mark.parametrize("layout", ["fused", "serial", [[("x", k ^ 1)] for k in range(20)] + ["n"]])
def test_one_of_two_variables_periodically(layout):
    grid = ptt.Grid({"x": (0, 2 * np.pi), "n": range(1, 4)}, bits=20, layout=layout)
    F = ptt.interpolate(lambda x, n: np.exp(np.sin(n * x)), grid, rtol=1e-10)
    D, x, n = F.differentiate("x", periodic=True), grid.coords("x")[::4099, None], np.arange(1, 4)
    assert D.grid == grid
    assert D(x, n) == pytest.approx(n * np.cos(n * x) * np.exp(np.sin(n * x)), abs=1e-6)


@pytest.mark.parametrize("length", [2, 3, 7, 12, 45, 101, 3**9])
def test_polynomials_on_any_length(length):
    n, degree = np.arange(5, 5 - 2 * length, -2), min(length - 1, 3)
    F = ptt.from_dense(
        (n / length) ** degree, ptt.Grid({"n": range(5, 5 - 2 * length, -2)}), rtol=0
    )
    exact = degree * (n / length) ** (degree - 1) / length
    assert F.differentiate("n").to_dense() == pytest.approx(exact, abs=1e-9 / length)


def test_a_ripple_whose_period_divides_the_long_steps():
    grid, k = ptt.Grid({"x": (0, 1)}, bits=40), 2 * np.pi * 2**14
    F, x = ptt.interpolate(lambda x: x + 1e-3 * np.sin(k * x), grid, rtol=1e-10), near(0.5, 0.1)
    assert F.differentiate("x")(x) == pytest.approx(1 + 1e-3 * k * np.cos(k * x), abs=1e-2)


def test_few_digits_warn_with_an_rtol_that_works():
    grid, x = ptt.Grid({"x": (0, 1)}, bits=30), np.array([0, 0.5])
    with pytest.warns(ptt.AccuracyWarning, match="known only to") as caught:
        ptt.interpolate(np.log1p, grid, rtol=1e-4).differentiate("x", 3)
    rtol = float(str(caught[0].message).split("rtol=")[1].split()[0])
    D = ptt.interpolate(np.log1p, grid, rtol=rtol).differentiate("x", 3, rtol=1e-4)
    assert D(x) == pytest.approx(2 / (1 + x) ** 3, rel=1e-3)
    with pytest.warns(ptt.AccuracyWarning, match="relative error"):
        ptt.interpolate(np.log1p, grid, rtol=1e-5).differentiate("x", rtol=1e-9)


def test_an_exact_train_keeps_its_digits_under_a_loose_rtol():
    D = ptt.interpolate(np.exp, ptt.Grid({"x": (0, 1)}, bits=30), rtol=1e-4).differentiate("x", 3)
    assert abs(D(0.5) - math.exp(0.5)) / math.e < D.report.error < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0.3, 0.375])
def test_a_kink_warns_and_is_right_away_from_it(centre):
    F = ptt.interpolate(lambda x: abs(x - centre), ptt.Grid({"x": (0, 1)}, bits=40), rtol=1e-10)
    with pytest.warns(ptt.AccuracyWarning, match="kink"):
        D = F.differentiate("x")
    assert D([0, centre - 1e-3, centre + 1e-3, 1]) == pytest.approx([-1, -1, 1, 1], abs=1e-3)


def test_constants_scales_and_false_periods():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1e-30)}, bits=30)
    F = ptt.interpolate(lambda x, y: 1e40 * np.sin(1e30 * y), grid)
    assert F.differentiate("x").norm() == (0 * F).differentiate("y").norm() == 0
    assert F.differentiate("y", 2)(0.5, 0.5e-30) == pytest.approx(-1e100 * math.sin(0.5), rel=1e-4)
    with pytest.warns(ptt.AccuracyWarning, match="between its ends"):
        F.differentiate("y", periodic=True)
    with pytest.raises(ValueError, match="at least 1"):
        F.differentiate("x", 0)


@given(collections(), rtols, caps, st.booleans())
def test_running_sums(F, rtol, cap, pointwise):
    R = F.cumsum(F.grid.names[-1], rtol=rtol, max_bond=cap, pointwise=pointwise)
    assert R.grid == F.grid
    assert_contract(R, np.cumsum(F.to_dense(), -1), rtol, cap, floor=1e-10)


@pytest.mark.slow
def test_the_integral_across_a_narrow_peak():
    grid, width, x = ptt.Grid({"x": (0, 1), "n": range(1, 3)}, bits=60), 1e-9, near(0.3, 1e-9, 50)
    F = ptt.interpolate(
        lambda x, n: n * width / (width**2 + (x - 0.3) ** 2),
        grid,
        rtol=1e-5,
        pivots=[(0.3, 1)],
        max_bond=7,
    )
    exact = 2 * (np.arctan((x - 0.3) / width) + np.arctan(0.3 / width))
    assert len(F) > 4
    assert F.cumulative_integrate("x")(x, 2) == pytest.approx(exact, abs=1e-3 * 2 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize("points", ["left", "middle", "ends"])
@pytest.mark.parametrize(("old", "new"), [(8, 11), (8, 40), (11, 10), (40, 7)])
def test_resampling(points, old, new):
    def f(x, y):
        return np.sin(5 * x + y) / (1.5 + x)

    axes = {"x": ptt.Interval(0, 1, points), "y": range(3)}
    F = ptt.interpolate(f, ptt.Grid(axes, bits=old), rtol=1e-10, max_bond=4 if old < 20 else "auto")
    R, positions = F.resample(x=new, rtol=1e-8), np.linspace(0, 2**new - 1, 100).astype(int)
    assert R.grid == ptt.Grid(axes, bits=new)
    x = ptt.coordinate(R.grid, "x").at(positions, 2)
    assert R.at(positions, 2) == pytest.approx(f(x, 2), abs=2e-8)


def test_resampling_two_variables_keeps_a_narrow_peak():
    grid = ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=30, layout="serial")
    F = ptt.interpolate(
        lambda x, y: 1 + y * np.exp(-(((x - 0.25) * 2**24) ** 2)), grid, pivots=[(0.25, 1)]
    )
    R = F.resample(x=45, y=4)
    assert R.grid == ptt.Grid(grid.axes, bits={"x": 45, "y": 4}, layout="serial")
    x = np.arange(-50, 50) * 2.0**-29 * 1.25
    assert R(0.25 + x, 0.5) == pytest.approx(1 + np.exp(-((x * 2**24) ** 2)) / 2, abs=1e-7)
    with pytest.raises(ValueError, match="needs an interval"):
        ptt.from_dense([1, 2]).resample(x0=3)


def test_a_smooth_function_at_the_default_tolerance():
    x = np.arange(256) / 256
    F, s = (
        ptt.interpolate(lambda x: np.exp(np.sin(5 * x)), ptt.Grid({"x": (0, 1)}, bits=40)),
        np.sin(5 * x),
    )
    exact = 25 * (1 - s * s - s) * np.exp(s)
    assert F.differentiate("x", 2)(x) == pytest.approx(exact, abs=3e-5 * abs(exact).max())


def test_resampling_to_the_same_bits_keeps_its_options():
    F = ptt.interpolate(lambda x: np.exp(np.sin(9 * x)), ptt.Grid({"x": (0, 1)}, bits=8))
    capped = F.resample(x=8, max_bond=4, rtol=1e-3)
    assert capped.max_bond() <= 4 < F.resample(x=8).max_bond()
    assert abs(capped.to_dense() - F.to_dense()).max() < 1e-3 * np.e
