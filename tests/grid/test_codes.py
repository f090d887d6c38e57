import doctest
from fractions import Fraction

import numpy as np
import pytest
from helpers import digit_grid, grids, in_chain_order, points, size
from hypothesis import given
from hypothesis import strategies as st

from patchtt import _grid
from patchtt._grid.chain import chain_of
from patchtt._grid.codes import coding_of, exact_array
from patchtt._grid.grid import checked_grid, public_grid


def coordinates(grid, codes):
    coding = coding_of(grid)
    return coding.coordinates(codes, coding.origin({}))


def test_the_example_of_the_vocabulary_holds():
    failed, attempted = doctest.testmod(_grid)
    assert attempted and not failed


def test_coordinates_follow_the_formula_to_the_last_bit():
    grid = digit_grid({"x": (-np.pi, 0.7)}, bits=12)
    chain = chain_of(grid)
    for cut in (0, 5, 12):
        (x,) = chain.coding.coordinates(chain.every(range(cut)), chain.every(range(cut, 12)))
        np.testing.assert_array_equal(x, points((-np.pi, 0.7), 12))


@given(grids().map(checked_grid))
def test_site_indices_and_codes_agree(grid):
    chain = chain_of(grid)
    codes = chain.every(range(len(chain.dims)))
    flat = np.ravel_multi_index(coordinates(grid, codes), grid.shape)
    expected = in_chain_order(np.arange(size(grid)).reshape(grid.shape), public_grid(grid))
    np.testing.assert_array_equal(flat, expected)
    indices = chain.indices(codes)
    np.testing.assert_array_equal(np.ravel_multi_index(indices, chain.dims), np.arange(size(grid)))
    np.testing.assert_array_equal(chain.codes(indices), codes)


@given(
    st.sampled_from([range(2**130), range(-(2**63), 2**63), range(7, -(3**60) * 5 + 7, -5)]),
    st.fractions(0, 1),
)
def test_long_ranges_are_exact(axis, where):
    grid = digit_grid({"i": axis})
    position = int(where * (grid.shape[0] - 1))
    codes = coding_of(grid).at([exact_array([position])])
    assert coordinates(grid, codes)[0].tolist() == [axis[position]]
    np.testing.assert_array_equal(coding_of(grid).nearest([exact_array([axis[position]])]), codes)


@given(st.floats(-1, 1), st.sampled_from([3, 40, 60, 110, 170]))
def test_nearest_point_of_an_interval(x, bits):
    grid = digit_grid({"x": (-1, 1)}, bits=bits)
    position = 0
    words = coding_of(grid).nearest([np.array([x])])[:, 0].tolist()
    for word, word_size in zip(words, grid.variables["x"].word_sizes, strict=True):
        assert 0 <= word < word_size
        position = position * word_size + word
    exact = min((Fraction(x) + 1) * 2 ** (bits - 1), 2**bits - 1)
    assert abs(position - exact) <= 0.5 + 2.0 ** (min(bits, 40) - 52)


@pytest.mark.parametrize("axis", [range(-3, 9), range(0, 12, 2), range(9, -9, -3), range(8, 0, -2)])
def test_nearest_point_of_a_range(axis):
    grid = digit_grid({"i": axis})
    x = np.random.default_rng(0).uniform(min(axis), max(axis), 500)
    expected = abs(x[:, None] - np.array(axis)).argmin(axis=1)
    np.testing.assert_array_equal(coding_of(grid).nearest([x])[0], expected)


def test_fractions_reach_the_ends_and_vary_every_digit():
    chain = chain_of(digit_grid({"i": range(2**130)}))
    fractions = np.r_[0.0, 1.0, np.random.default_rng(0).random(500)][None]
    indices = chain.indices(chain.at_fractions(fractions, 0, 130))
    assert not indices[:, 0].any() and indices[:, 1].all()
    assert abs(indices[:, 2:].mean(axis=1) - 0.5).max() < 0.15
