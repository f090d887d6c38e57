"""Rolls, reflections, phases and new axes."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import (
    ZONE,
    assert_contract,
    collections,
    frobenius_error,
    green,
    random_collection,
    rngs,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt


def some_names(F):
    return st.lists(st.sampled_from(F.grid.names), unique=True)


@settings(max_examples=120)
@given(collections(rtol=0.3), st.data())
def test_roll_against_numpy(F, data):
    shifts = {name: data.draw(st.integers(-40, 40)) for name in data.draw(some_names(F))}
    steps = [shifts.get(name, 0) for name in F.grid.names]
    result = F.roll(**shifts)
    assert (result.grid, result.dtype) == (F.grid, F.dtype)
    assert_contract(result, np.roll(F.to_dense(), steps, range(len(steps))), 0)


@given(collections(rtol=0.3), st.data())
def test_reflect_against_numpy(F, data):
    names = data.draw(some_names(F))
    axes = [F.grid.names.index(name) for name in names or F.grid.names]
    assert_contract(F.reflect(*names), np.roll(np.flip(F.to_dense(), axes), 1, axes), 0)


@pytest.mark.slow
@settings(max_examples=20)
@given(rngs, st.integers(-600, 600))
def test_roll_of_patches_on_scattered_digits(rng, shift):
    F = random_collection(ptt.Grid({"x": range(512)}), rng, splits=120)
    assert_contract(F.roll(x=shift), np.roll(F.to_dense(), shift), 0)


@pytest.mark.parametrize("bits", [64, 130])
@pytest.mark.parametrize("shift", [1, -1, -12345, 2**63 + 5, 2**130, 1 - 2**131])
def test_the_points_that_wrap_around_are_kept(bits, shift):
    length = 2**bits
    F = ptt.interpolate(lambda x: 1 + x, ptt.Grid({"x": (0, 1)}, bits=bits))
    positions = [(shift + k) % length for k in (-2, -1, 0, 1)] + [0, length - 1, length // 3]
    exact = [1 + (m - shift) % length / length for m in positions]
    assert F.roll(x=shift).at(positions) == pytest.approx(exact, rel=1e-8)


def test_reflect_keeps_position_0():
    F = ptt.interpolate(lambda x: x, ptt.Grid({"x": (0, 1)}, bits=64))
    assert F.reflect("x").at([0, 1, 2**62]) == pytest.approx([0, 1, 0.75], abs=1e-8)


def test_repeated_rolls_do_not_pile_up_bonds():
    F = rolled = ptt.interpolate(lambda x: 1 / (1.01 - x), ptt.Grid({"x": (0, 1)}, bits=20))
    for _ in range(30):
        rolled = rolled.roll(x=7001)
    assert rolled.max_bond() <= 3 * F.max_bond()  # A carry doubles it, and rounding adds some.
    assert frobenius_error(rolled.to_dense(), np.roll(F.to_dense(), 30 * 7001)) <= 1e-12


@pytest.mark.slow
def test_a_rolled_collection_stays_patched():
    F = ptt.interpolate(green(0.1), ptt.Grid(ZONE, bits=12), rtol=1e-3, max_bond=20)
    rolled, (i, j) = F.roll(kx=777), np.random.default_rng(0).integers(2**12, size=(2, 1000))
    assert rolled.at((i + 777) % 2**12, j) == pytest.approx(F.at(i, j), rel=1e-10)
    assert rolled.max_bond() <= 4 * 20 and len(F) <= len(rolled) <= 4 * len(F)


@given(collections(), st.data())
def test_modulate_against_numpy(F, data):
    numbers = st.one_of(st.fractions(-9, 9), st.floats(-9, 9), st.integers(-9, 9).map(np.int8))
    cycles = {name: data.draw(numbers) for name in data.draw(some_names(F))}
    turns = sum(
        float(cycles.get(name, 0)) * m / len(m.ravel())
        for name, m in zip(F.grid.names, np.indices(F.grid.shape, sparse=True), strict=True)
    )
    result = F.modulate(**cycles)
    assert result.num_params == F.num_params
    assert_contract(result, F.to_dense() * np.exp(2j * np.pi * turns), 0)


def test_a_phase_is_accurate_at_the_far_end():
    ones = ptt.interpolate(lambda m: 1, ptt.Grid({"m": range(2**50)}))
    wave = ones.modulate(m=Fraction(3, 14) * 2**50)  # theta = 3 pi / 7
    for m in (1, 2**49 + 12345, 2**50 - 1):
        assert wave.at(m) == pytest.approx(np.exp(1j * np.pi * (3 * m % 14) / 7), abs=1e-14)
    signs = ones.modulate(m=2**49)
    assert signs.dtype == float and signs.at([2**50 - 2, 2**50 - 1]).tolist() == [1, -1]


def test_half_integer_frequencies():
    values, m = np.random.default_rng(0).normal(size=32), np.arange(32)
    exact = np.exp(-2j * np.pi * np.outer(m + 0.5, m) / 32) @ values
    result = ptt.fft(ptt.from_dense(values).modulate(x0=-0.5))
    assert frobenius_error(result.to_dense(), exact) <= 2e-8


def test_relabel_keeps_positions():
    F = ptt.from_dense(np.arange(48.0).reshape(8, 6))
    G = F.relabel(x0=(-1, 1), x1=range(10, -2, -2))
    assert G.grid.axes == {"x0": (-1, 1), "x1": range(10, -2, -2)}
    assert G(0.0, 8) == pytest.approx(25)
    assert G.relabel(**F.grid.axes).grid == F.grid


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda F: F.roll(x0=0.5), TypeError, "shift of 'x0' must be a whole number"),
        (lambda F: F.roll(y=1), ValueError, "unknown variable 'y'"),
        (lambda F: F.reflect("x0", "x0"), ValueError, "twice"),
        (lambda F: F.modulate(x0=1j), TypeError, "real number"),
        (lambda F: F.modulate(x0=np.nan), ValueError, "finite"),
        (lambda F: F.relabel(x0=range(9)), ValueError, "'x0' has 8 points"),
        (lambda F: F.relabel(x1=(0, 1)), ValueError, "power of two"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(ptt.from_dense(np.ones((8, 6))))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "serial"])
@pytest.mark.parametrize("max_bond", [20, None])
@pytest.mark.parametrize("f", [green(0.05), lambda x, y: x * x + y * y < 4])
def test_bonds_of_very_different_weights_stay_exact(layout, max_bond, f):
    F = ptt.interpolate(f, ptt.Grid(ZONE, bits=8, layout=layout), rtol=1e-11, max_bond=max_bond)
    exact = np.roll(F.to_dense(), (77, -30), (0, 1))
    assert abs(F.roll(kx=77, ky=-30).to_dense() - exact).max() <= 1e-12 * abs(exact).max()
