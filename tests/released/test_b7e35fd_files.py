"""The collections that the release b7e35fd saved, in version 2 of the format, open whole."""

import json

import h5py
import numpy as np
import pytest
from helpers import frobenius_error, max_error
from released_calls import (
    FOLDER_B7E35FD,
    GAUSS_RULE,
    LINE,
    PLANE,
    X,
    grid_of_every_axis,
    harmonics,
    on_every_point,
    potential,
    saved,
    second_differences,
    separable,
    summary,
    wave,
)

import patchtt as ptt

SUMMARIES = json.loads((FOLDER_B7E35FD / "summaries.json").read_text())


@pytest.mark.parametrize("name", SUMMARIES)
def test_patches_tolerance_and_report_come_back_exactly(name):
    with h5py.File(FOLDER_B7E35FD / f"{name}.h5") as file:
        assert file.attrs["version"] == 2
    assert summary(saved(name)) == SUMMARIES[name]


def test_nodes_and_every_other_kind_of_axis():
    F = saved("nodes")
    assert F.grid == grid_of_every_axis()
    np.testing.assert_allclose(F.grid.axes["t"].weights, GAUSS_RULE[1], rtol=1e-13)
    u, v, n = (np.arange(8) + 0.5) / 8, np.linspace(-1, 2, 4), [7, 4, 1]
    exact = separable(*np.ix_(GAUSS_RULE[0], u, v, n))
    assert max_error(F.to_dense(), exact) <= 1e-10
    # The midpoint and trapezoid rules are exact here, since the function is linear in u and v.
    assert F.integrate("t", "u", "v")(4) == pytest.approx(2 * np.sinh(1) * 7.5, rel=1e-9)


def test_outputs():
    F = saved("outputs")
    assert (F.grid.names, F.shape) == (("x", "row", "column"), (128, 2, 3))
    assert max_error(F.to_dense(), harmonics(X)) <= 1e-8


def test_a_slice_that_is_narrower_than_the_rounding_of_its_bounds():
    F = saved("narrow-slice")
    assert F.shape == (16,)
    assert F.integrate() / 2.0**-56 == pytest.approx(np.exp(1.5), rel=1e-10)


def test_the_laplacian_still_solves():
    u = ptt.solve(-saved("laplacian"), ptt.interpolate(potential, LINE), rtol=1e-7)
    assert max_error(saved("laplacian").to_dense(), second_differences()) < 1e-14
    assert max_error(u.to_dense(), np.linalg.solve(-second_differences(), potential(X))) <= 1e-7


def test_a_sum_with_the_laplacian_is_still_exact_whatever_the_tolerance():
    # The other term is no operator of `ptt.operators`, and is far below the sum's tolerance.
    laplacian, small = saved("laplacian"), 1e-3 * np.diag(potential(X))
    H = ptt.add(laplacian, ptt.from_dense(small, laplacian.grid, rtol=1e-12), rtol=1e-2)
    assert max_error(H.to_dense() - second_differences(), small) < 1e-7
    assert H.max_bond() > laplacian.max_bond()


def test_a_sum_with_a_diagonal_operator_still_loses_only_rounding_errors():
    V, small = saved("diagonal"), 1e-5 * np.cos(np.outer(X, 3 * X))
    assert max_error(V.to_dense(), np.diag(potential(X))) <= 1e-3
    H = ptt.add(V, ptt.from_dense(small, V.grid, rtol=1e-10), rtol=1e-2)
    assert max_error(H.to_dense() - V.to_dense(), small) < 1e-5


def test_a_sum_of_saved_operators_solves():
    V = saved("diagonal")
    psi = ptt.solve(V - saved("laplacian"), saved("potential"), rtol=1e-7)
    exact = np.linalg.solve(V.to_dense() - second_differences(), potential(X))
    assert max_error(psi.to_dense(), exact) <= 1e-7


def test_a_solution():
    exact = np.linalg.solve(-second_differences(), potential(X))
    assert max_error(saved("solution").to_dense(), exact) <= 1e-6


@pytest.mark.parametrize(("name", "function"), [("product", np.square), ("elementwise", np.tanh)])
def test_a_pointwise_result(name, function):
    F = saved(name)
    assert F.grid == PLANE and F.pointwise and len(F) > 1
    assert max_error(F.to_dense(), function(on_every_point(wave, PLANE))) <= 1e-3


def test_a_spectrum_in_single_precision_and_the_frobenius_norm():
    F = saved("spectrum")
    assert F.dtype == np.complex64 and not F.pointwise
    assert frobenius_error(F.to_dense(), np.fft.fft(on_every_point(wave, PLANE))) <= 1e-3


def test_a_partial_result_without_patches():
    F = saved("partial")
    assert (len(F), F.grid, F.report.converged, F.report.error) == (0, PLANE, False, np.inf)
    assert not F.to_dense().any()
