"""What interpolation decides by itself: when to split, on what, and when to undo it."""

import numpy as np
import pytest
from helpers import (
    ZONE,
    assert_contract,
    assert_disjoint,
    green,
    grids,
    max_error,
    random_array,
    rngs,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._pqtci import auto_cap
from patchtt._pqtci.tiling import Tiling

SQUARE = dict.fromkeys("xy", (0, 1))


def periodic(length):
    """The sum of `length` plane waves, whose bonds no split lowers."""
    period = np.random.default_rng(0).normal(size=length)
    return lambda i: period[i % length]


def test_shared_bonds_rise_without_a_split():
    f = periodic(131)
    F = ptt.interpolate(f, ptt.Grid({"i": range(2**26)}), rtol=1e-4)
    assert len(F) == 1 and F.max_bond() == 131
    assert F.at(2**26 - 1) == pytest.approx(f(2**26 - 1))


@pytest.mark.slow
def test_a_split_that_did_not_pay_is_undone(monkeypatch):
    def f(i):  # Bonds that peak at a coarse scale, and then stay at 29 for long.
        return periodic(131)(i >> 26) + periodic(29)(i)

    monkeypatch.setattr(auto_cap.AutoCap, "_part_needs_same_bonds", lambda self, bonds: False)
    grid, positions = ptt.Grid({"i": range(2**40)}), np.arange(10**4) * 10**8
    F, whole = (ptt.interpolate(f, grid, rtol=1e-4, max_bond=c) for c in ("auto", None))
    assert max_error(F.at(positions), f(positions)) <= 1e-4
    monkeypatch.setattr(Tiling, "merge_siblings", lambda self: None)
    left_split = ptt.interpolate(f, grid, rtol=1e-4)
    assert F.num_params < 0.8 * left_split.num_params
    assert F.num_params <= 1.05 * whole.num_params


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "axes", "bits", "rtol", "gain"),
    [
        (lambda x: np.sin(1e5 * x * x), {"x": (0, 1)}, 24, 1e-6, 2),
        (green(0.02), ZONE, 12, 1e-3, 1.3),
        (lambda x, y: np.sin(90 * (x * x + y**3 + x * y)), SQUARE, 14, 1e-6, 1 / 1.05),
    ],
)
def test_auto_against_one_train(f, axes, bits, rtol, gain):
    grid = ptt.Grid(axes, bits=bits)
    F, whole = (ptt.interpolate(f, grid, rtol=rtol, max_bond=c) for c in ("auto", None))
    assert gain * F.num_params <= whole.num_params


@pytest.mark.parametrize("layout", ["fused", "interleaved"])
def test_greedy_on_a_grid_that_is_not_sampled_in_full(layout):
    first, second = periodic(11), periodic(13)

    def f(i, j):
        return np.where(j & 2, first(i + 3 * j), second(2 * i + j))

    grid = ptt.Grid(dict.fromkeys("ij", range(2**20)), layout=layout)
    F = ptt.interpolate(f, grid, max_bond=18, order="greedy")
    assert [dict(p) for p in F.projectors] == [{("j", 18): 0}, {("j", 18): 1}]
    positions = np.random.default_rng(0).integers(2**20, size=(2, 1000))
    assert max_error(F.at(*positions), f(*positions)) <= 1e-8


@pytest.mark.parametrize("layout", ["fused", "interleaved"])
@pytest.mark.parametrize("digit", [("i", 0), ("j", 2), ("i", 5)])
def test_greedy_finds_the_digit_that_matters(layout, digit):
    axes = dict.fromkeys("ij", range(64))
    grid, rng = ptt.Grid(axes, layout=layout), np.random.default_rng(0)
    i, j = np.indices(grid.shape)
    waves = [sum(np.exp(1j * (a * i + b * j)) for a, b in rng.normal(size=(5, 2))) for _ in "01"]
    array = np.where({"i": i, "j": j}[digit[0]] >> (5 - digit[1]) & 1, *waves)
    for F in (
        ptt.from_dense(array, grid, max_bond=5, order="greedy"),
        ptt.from_dense(array, grid, max_bond=None).compress(max_bond=5, order="greedy"),
        ptt.interpolate(lambda i, j: array[i, j], grid, max_bond=6, order="greedy"),
    ):
        assert [dict(p) for p in F.projectors] == [{digit: 0}, {digit: 1}]
        assert max_error(F.to_dense(), array) <= 1e-8


@settings(max_examples=40)
@given(grids(), rngs, st.sampled_from([1, 2, 4, "auto"]))
def test_greedy_on_any_array(grid, rng, max_bond):
    array = random_array(rng, grid.shape, complex)
    assert_contract(
        ptt.from_dense(array, grid, rtol=0.01, max_bond=max_bond, order="greedy"),
        array,
        0.01,
        max_bond,
    )
    F = ptt.interpolate(lambda *k: array[k], grid, rtol=0.01, max_bond=max_bond, order="greedy")
    assert max_error(F.to_dense(), array) <= 0.01
    assert_disjoint(F)
