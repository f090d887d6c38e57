"""The compiled passes over a matrix, against numpy at any scale."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from patchtt._linalg.norms import (
    excess,
    max_moduli,
    row_max_moduli,
    top_k,
    weighted_norms,
)
from patchtt._linalg.prrlu import interpolation_weights


@given(
    st.integers(1, 40),
    st.integers(1, 70),
    st.sampled_from([1, 1j]),
    st.sampled_from([1e-280, 1e-160, 1e-60, 1, 1e60, 1e160, 1e280]),
    st.sampled_from("CF"),
)
def test_sizes_at_any_scale(height, width, phase, scale, order):
    rng = np.random.default_rng(height * width)
    plain = rng.normal(size=(height, width)) + phase * rng.normal(size=(height, width))
    plain *= 10.0 ** rng.integers(-12, 1, (height, 1)) * (rng.random((height, 1)) < 0.8)
    matrix, moduli = np.array(scale * plain, order=order), abs(plain)
    np.testing.assert_allclose(row_max_moduli(matrix) / scale, moduli.max(axis=1), rtol=1e-14)
    np.testing.assert_allclose(max_moduli(matrix)[2] / scale, moduli.max(), rtol=1e-14)
    down, along = rng.random((2, height)), rng.random((2, width))
    exact = moduli.max(), down[0] @ moduli @ along[0], (down[1] @ moduli**2 @ along[1]) ** 0.5
    np.testing.assert_allclose(weighted_norms(matrix, down, along) / scale, exact, rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, float, np.complex64, complex])
def test_a_matrix_in_several_slices(dtype):
    matrix = np.random.default_rng(0).normal(size=(701, 600)).astype(dtype)[:, ::2]
    np.testing.assert_allclose(row_max_moduli(matrix), abs(matrix).max(axis=1), rtol=1e-14)


@pytest.mark.parametrize("dtype", [float, complex])
def test_what_is_not_finite_shows(dtype):
    found = row_max_moduli(np.array([[1, np.nan, 2], [1, -np.inf, 2], [1, -3, 2]], dtype))
    np.testing.assert_array_equal(found, [np.nan, np.inf, 3])


@pytest.mark.parametrize("rank", [1, 32, 96, 97, 200])
def test_weights_give_the_lower_factor_back(rank):
    rng = np.random.default_rng(rank)
    lower, rows = rng.normal(size=(300, rank)) * (0.1 + 0.1j), rng.permutation(300)[:rank]
    lower[rows] = np.tril(lower[rows], -1) + np.eye(rank)
    weights = interpolation_weights(rows, lower)
    np.testing.assert_array_equal(weights[rows], np.eye(rank))
    np.testing.assert_allclose(weights @ lower[rows], lower, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 5), (700, 400)])
@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, 1j), (1 + 1j, 1j)])
def test_the_tops_of_a_difference_with_columns_far_apart(shape, first, second):
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.choice([0, -160, -250], shape[1])
    matrix, spare = (factor * scales * rng.normal(size=shape) for factor in (first, second))
    difference = matrix - spare
    rows, columns, largest = max_moduli(matrix, spare)
    np.testing.assert_array_equal(spare, difference)
    np.testing.assert_allclose(rows, abs(difference).max(axis=1), rtol=1e-14)
    np.testing.assert_allclose(columns, abs(difference).max(axis=0), rtol=1e-14)
    np.testing.assert_allclose(largest, abs(difference).max(), rtol=1e-14)


@given(st.lists(st.integers(0, 5), max_size=30), st.integers(1, 8))
def test_the_largest_few_are_those_of_a_stable_sort(sizes, count):
    sizes = np.array(sizes, float)
    assert top_k(sizes, count).tolist() == np.argsort(-sizes, kind="stable")[:count].tolist()


def test_excess_over_an_allowance():
    allowed = np.array([2, 0, np.inf])
    assert excess(np.array([1.0, 0, 7]), allowed) == 0.5
    assert excess(np.array([1.0, 1e-300, 7]), allowed) == np.inf
    assert np.isnan(excess(np.array([np.nan, 1, 7]), allowed))
