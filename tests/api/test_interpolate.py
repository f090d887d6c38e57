import logging
import pickle

import numpy as np
import pytest
from helpers import (
    LAYOUTS,
    ZONE,
    assert_disjoint,
    dtypes,
    green,
    grids,
    max_error,
    random_array,
    rngs,
    sample,
    scales,
)
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt

UNIT = {"x": (0, 1)}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("max_bond", [20, "auto", None])
def test_green_function_on_every_point(layout, max_bond):
    grid = ptt.Grid(ZONE, bits=10, layout=layout)
    F = ptt.interpolate(green(0.1), grid, rtol=1e-6, max_bond=max_bond)
    error = max_error(F.to_dense(), sample(green(0.1), ZONE, 10))
    assert F.report.converged and error / 4 <= F.report.error <= error * 1.01 <= 1e-6
    if max_bond is None:
        assert len(F) == 1
    elif max_bond == 20:
        assert len(F) > 1 and F.max_bond() <= 20


def test_the_main_job():
    def f(kx, ky):
        return green(1e-2)(kx, ky).real

    F = ptt.interpolate(f, ptt.Grid(ZONE, bits=15), rtol=1e-7)
    positions = np.random.default_rng(1).integers(2**15, size=(2, 10**5))
    assert max_error(F.at(*positions), f(*(positions * 2 * np.pi / 2**15 - np.pi))) <= 1e-7
    assert F.num_params <= 1.8e6


@given(grids(), rngs, dtypes, scales, st.sampled_from([1, 2, 5, None, "auto"]))
def test_any_small_array(grid, rng, dtype, scale, max_bond):
    array = random_array(rng, grid.shape, dtype) * scale
    F = ptt.interpolate(lambda *index: array[index], grid, rtol=1e-3, max_bond=max_bond)
    assert max_error(F.to_dense(), array) <= 1e-3
    assert not isinstance(max_bond, int) or F.max_bond() <= max_bond


def test_mixed_axes_and_unequal_bits():
    axes, bits = {"x": (0, 2), "n": range(-45, 45), "y": (-1, 1)}, {"x": 9, "y": 4}

    def f(x, n, y):
        assert n.dtype == np.int64 and x.ndim == 1
        return np.exp(1j * x * y) / (1 + (n / 10 - x) ** 2)

    F = ptt.interpolate(f, ptt.Grid(axes, bits=bits, layout=[("x", "n"), "y"]), max_bond=30)
    assert max_error(F.to_dense(), sample(f, axes, {**bits, "n": None})) <= 1e-8


def test_large_sites():
    axes = {"i": range(1009), "j": range(1013)}

    def f(i, j):
        return 1 / (10.0 + i + j)

    F = ptt.interpolate(f, ptt.Grid(axes, layout="serial"))
    assert max_error(F.to_dense(), sample(f, axes)) <= 1e-8
    assert F.report.evaluations < 1.5 * 1009 * 1013  # One check of every point, and the sweeps.


@pytest.mark.parametrize("order", [[3, 1], ["ky"], [("kx", 4), ("ky", 0), 2]])
def test_projectors_follow_the_order(order):
    grid = ptt.Grid(ZONE, bits=9)
    F = ptt.interpolate(green(0.3), grid, rtol=1e-5, max_bond=40, order=order)
    first = {3: ("kx", 3), "ky": ("ky", 0)}.get(order[0], order[0])
    assert all(next(iter(projector)) == first for projector in F.projectors)
    assert max_error(F.to_dense(), sample(green(0.3), ZONE, 9)) <= 1e-5
    assert_disjoint(F)


@pytest.mark.slow
@pytest.mark.parametrize("max_bond", [24, "auto"])
@pytest.mark.parametrize("factor", [1e-40, 1e40, 1e-250])
def test_scale_changes_neither_patches_nor_ranks(factor, max_bond):
    def shapes(c):
        grid = ptt.Grid(ZONE, bits=12)
        F = ptt.interpolate(lambda *k: c * green(0.05)(*k), grid, rtol=1e-5, max_bond=max_bond)
        return F.projectors, [patch.bond_sizes() for patch in F]

    assert shapes(factor) == shapes(1.0)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result():
    def values(seed):
        F = ptt.interpolate(green(0.2), ptt.Grid(ZONE, bits=12), rtol=1e-4, max_bond=20, seed=seed)
        return F.at(np.arange(4096), 1000)

    np.testing.assert_array_equal(values(3), values(np.int64(3)))
    assert (values(3) != values(4)).any()


def test_the_tolerance_is_global():
    def f(x):  # Noise far below the tolerance of the peak.
        return np.exp(-(((x - 0.2) / 0.01) ** 2)) + 1e-9 * np.sin(1e12 * x * x)

    F = ptt.interpolate(f, ptt.Grid(UNIT, bits=30), rtol=1e-6, max_bond=4, order="sequential")
    assert all(projector["x", 0] == 0 for projector in F.projectors)
    assert F(0.9) == 0


@pytest.mark.slow
def test_a_maximum_found_late_loosens_every_patch(caplog):
    def f(x):  # The cusp leads the pivots to the peak, which no random point hits.
        d = x - 1e-7 - 0.75
        return np.sin(30 * x * x) + abs(d) ** 0.5 + 1e12 * np.exp(-((d / 1e-9) ** 2))

    with caplog.at_level(logging.INFO, "patchtt"):
        F = ptt.interpolate(f, ptt.Grid(UNIT, bits=40), rtol=1e-8, max_bond=6, order="sequential")
    x = 0.75 + 1e-7 + np.linspace(-1e-8, 1e-8, 201)
    x = np.rint(x * 2**40) / 2**40
    assert max_error(F(x), f(x)) <= 1e-8
    assert "starting again" in caplog.text


def test_atol():
    grid = ptt.Grid(ZONE, bits=10)
    F = ptt.interpolate(green(0.2), grid, rtol=0, atol=1e-3)
    assert 1e-5 < abs(F.to_dense() - sample(green(0.2), ZONE, 10)).max() <= 1e-3
    assert len(ptt.interpolate(green(0.2), grid, atol=1e4)) == 0


@pytest.mark.parametrize(
    "pivots", [[(0.25, 77)], (0.25, 77), np.array([[0.25, 77.0]]), {"n": [77], "x": 0.25}]
)
def test_pivots_reveal_a_single_point(pivots):
    grid = ptt.Grid({"x": (0, 1), "n": range(2**20)}, bits=20)
    F = ptt.interpolate(lambda x, n: 1 + 5 * ((x == 0.25) & (n == 77)), grid, pivots=pivots)
    assert F(0.25, 77) == pytest.approx(6)
    assert F.sum() == pytest.approx(2**40 + 5, abs=0.01)


@pytest.mark.slow
def test_many_pivots():
    spikes = np.unique(np.random.default_rng(0).integers(2**40, size=120))
    grid = ptt.Grid({"i": range(2**40)})
    F = ptt.interpolate(lambda i: np.isin(i, spikes), grid, pivots=spikes)
    np.testing.assert_allclose(F(spikes), 1)
    assert F.sum() == pytest.approx(len(spikes))


def noise(x):
    return np.sin(1e13 * x * x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_params": 10**5}, "max_params=100,000"),
        ({"max_patches": 30, "max_bond": 4}, "max_patches=30"),
        ({"max_params": 10**5, "max_bond": None}, "one train"),
    ],
)
def test_size_limits(options, message):
    with pytest.raises(ptt.ConvergenceError, match=message + ".*loosen rtol"):
        ptt.interpolate(noise, ptt.Grid(UNIT, bits=40), **options)


@pytest.mark.slow
def test_noise_reaches_the_default_limit():
    with pytest.raises(ptt.ConvergenceError, match="max_params=100,000,000"):
        ptt.interpolate(noise, ptt.Grid(UNIT, bits=40))


def test_the_error_carries_the_finished_patches():
    grid = ptt.Grid(UNIT, bits=40)
    with pytest.raises(ptt.ConvergenceError) as caught:
        ptt.interpolate(lambda x: np.where(x < 0.5, x, noise(x)), grid, max_bond=8, max_patches=20)
    partial = pickle.loads(pickle.dumps(caught.value)).partial
    assert not partial.report.converged and "converged=False" in repr(partial)
    assert partial(0.25) == pytest.approx(0.25)


def test_a_tolerance_below_double_precision():
    with pytest.raises(ptt.ConvergenceError, match="float64 precision"):
        ptt.interpolate(np.exp, ptt.Grid(UNIT, bits=30), rtol=1e-18)
    assert ptt.interpolate(np.exp, ptt.Grid(UNIT, bits=30), rtol=1e-14).max_bond() == 1


@pytest.mark.slow
def test_progress_bar(capsys):
    grid = ptt.Grid(ZONE, bits=8)
    ptt.interpolate(green(0.5), grid, max_bond=10)
    assert capsys.readouterr() == ("", "")
    ptt.interpolate(green(0.5), grid, max_bond=10, progbar=True)
    assert "100% of the domain" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rtol": 0}, ValueError, "rtol must be positive unless atol"),
        ({"rtol": -1e-3}, ValueError, "rtol must be finite and not negative"),
        ({"rtol": np.nan}, ValueError, "rtol must be finite"),
        ({"rtol": "1e-3"}, TypeError, "rtol must be a real number"),
        ({"atol": -1}, ValueError, "atol must be finite and not negative"),
        ({"max_bond": 0}, ValueError, "max_bond must be at least 1"),
        ({"max_bond": 2.5}, TypeError, "max_bond must be a whole number"),
        ({"max_bond": "best"}, ValueError, "max_bond must be a number, None or 'auto'"),
        ({"order": "backwards"}, ValueError, "unknown order"),
        ({"order": [9]}, ValueError, "sites 0..3"),
        ({"order": ["y"]}, ValueError, "unknown variable 'y'"),
        ({"order": [("x", 4)]}, ValueError, "digits 0..3"),
        ({"order": [0.5]}, TypeError, "cannot read 0.5"),
        ({"pivots": [1.5]}, ValueError, r"pivots.*x=1\.5 is out of range"),
        ({"pivots": [(0.1, 0.2)]}, ValueError, "pivots must be points"),
        ({"search": 0}, ValueError, "search must be at least 1"),
        ({"seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        ptt.interpolate(np.sin, ptt.Grid(UNIT, bits=4), **options)


def test_bad_grids():
    with pytest.raises(TypeError, match=r"patchtt\.Grid"):
        ptt.interpolate(np.sin, UNIT)
    with pytest.raises(ValueError, match="layout='interleaved'"):
        ptt.interpolate(np.sin, ptt.Grid({f"s{k}": range(2) for k in range(40)}))
