import math

import numpy as np
import pytest
from helpers import ZONE, assert_contract, caps, dense_on, green, operand_pairs
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt


@given(operand_pairs(), st.sampled_from([1e-8, 0.03]), caps)
def test_any_function_of_any_operands(pair, rtol, max_bond):
    def fn(a, b):
        return np.cos(a) + abs(b) * a

    F, G = (operand / (operand.norm() or 1) for operand in pair)
    result = ptt.elementwise(fn, F, G, rtol=rtol, max_bond=max_bond)
    names = result.grid.names
    assert_contract(result, fn(dense_on(F, names), dense_on(G, names)), rtol, max_bond)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved"])
@pytest.mark.parametrize("max_bond", ["auto", 40])
@pytest.mark.parametrize("pointwise", [False, True])
def test_a_dyson_step(layout, max_bond, pointwise):
    grid = ptt.Grid(ZONE, bits=10, layout=layout)
    G = ptt.interpolate(green(0.3), grid, rtol=1e-7, max_bond=60)
    sigma = ptt.interpolate(lambda kx, ky: 0.4 * np.cos(kx) - 0.1j + 0 * ky, grid)
    result = ptt.elementwise(
        lambda g, s: 1 / (1 / g - s), G, sigma, rtol=1e-5, max_bond=max_bond, pointwise=pointwise
    )
    assert_contract(result, 1 / (1 / G.to_dense() - sigma.to_dense()), 1e-5, max_bond)
    assert result.report.evaluations > 0


def test_a_peak_that_only_the_operand_knows_of():
    def peak(x):
        return np.exp(-(((x - 0.3) / 1e-9) ** 2))

    F = ptt.interpolate(peak, ptt.Grid({"x": (0, 1)}, bits=40), pivots=[0.3], rtol=1e-12)
    cube = ptt.elementwise(lambda v: v**3, F, rtol=1e-6)
    assert cube.integrate() == pytest.approx(1e-9 * math.sqrt(math.pi / 3), rel=1e-4)


@pytest.fixture(scope="module")
def F():
    return ptt.interpolate(lambda x: 2 + np.sin(9 * x), ptt.Grid({"x": (0, 1)}, bits=18))


@pytest.mark.parametrize("power", [0, 1, 2, 3, 7, -1, 0.5, np.int64(4)])
def test_powers(F, power):
    assert_contract(F**power, F.to_dense() ** power, 1e-8)


def test_division(F):
    dense = F.to_dense()
    assert_contract(3 / F, 3 / dense, 1e-8)
    assert_contract((F + 1) / F, (F + 1).to_dense() / dense, 1e-8)


def test_the_type_follows_the_function(F):
    wave = ptt.elementwise(lambda v: np.exp(1j * v), F)
    assert_contract(wave, np.exp(1j * F.to_dense()), 1e-8)
    assert ptt.elementwise(abs, wave).dtype == float
    root = ptt.elementwise(lambda v: np.emath.sqrt(v - 1.5), F, rtol=1e-4, max_bond=8)
    assert_contract(root, np.emath.sqrt(F.to_dense() - 1.5), 1e-4)


def test_scalar_functions(F):
    with pytest.warns(UserWarning, match="point by point"):
        assert_contract(ptt.elementwise(math.log, F), np.log(F.to_dense()), 1e-8)


@pytest.mark.parametrize("bits", [6, 30])
def test_a_function_that_is_not_finite_where_there_is_no_patch(bits):
    F = ptt.interpolate(lambda x: x > 0.5, ptt.Grid({"x": (0, 1)}, bits=bits))
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match=r"infinite.* at x="):
        (1 / (F * 0)).sum()


def test_bad_calls(F):
    with pytest.raises(TypeError, match="fn must be a function"):
        ptt.elementwise(F, np.exp)
    with pytest.raises(TypeError, match="at least one"):
        ptt.elementwise(np.exp)
    with pytest.raises(ptt.ConvergenceError, match="max_params"):
        ptt.elementwise(lambda v: np.sin(1e12 * v), F, max_params=10**4)


def test_every_stored_peak_survives():
    centres = np.random.default_rng(8).random(8)

    def peaks(x):
        return 2 + np.sin(5 * x) + np.exp(-(((x[:, None] - centres) / 1e-6) ** 2)).sum(axis=1)

    F = ptt.interpolate(peaks, ptt.Grid({"x": (0, 1)}, bits=30), pivots=centres)
    for operand in (F, F.compress(rtol=1e-12, max_bond=None)):
        np.testing.assert_allclose((1 / operand)(centres), 1 / operand(centres), rtol=1e-5)


@pytest.mark.parametrize("height", [1, 1e-4])
def test_every_stored_spike_survives(height):
    values = 2 + np.sin(np.arange(2**20) / 1e5)
    values[[123457, 500001, 876543]] += height
    F = ptt.from_dense(values, rtol=1e-11, max_bond=None)
    assert_contract(F**3, F.to_dense() ** 3, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn", [lambda a: np.exp(-((a - 0.3) ** 2) / 1e-6), lambda a: abs(a - 0.3) < 1e-3]
)
@pytest.mark.parametrize("pointwise", [False, True])
def test_features_that_the_function_makes(fn, pointwise):
    F = ptt.interpolate(lambda x: np.sin(200 * x) + 0.3 * x, ptt.Grid({"x": (0, 1)}, bits=20))
    assert_contract(
        ptt.elementwise(fn, F, rtol=1e-6, pointwise=pointwise), fn(F.to_dense()) * 1.0, 1e-6
    )


@pytest.mark.parametrize(
    "fn", [np.abs, lambda e: 1.0 * (e < -0.3), lambda e: 1.0 * (abs(e - 1.1) < 1e-3)]
)
def test_kinks_and_jumps_that_the_function_makes_on_a_curve(fn):
    band = (
        ptt.interpolate(lambda x, y: -2 * np.cos(x) - 2 * np.cos(y), ptt.Grid(ZONE, bits=9)) + 0.01
    )
    assert_contract(ptt.elementwise(fn, band, rtol=1e-6), fn(band.to_dense()), 1e-6)
