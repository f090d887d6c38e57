"""Solves that move to the serial layout, against scipy's sparse solver."""

import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg
from helpers import assert_contract, digit_grid

import patchtt as ptt
from patchtt._solve.constant_part import constant_operator
from patchtt._tt.cores import to_dense
from patchtt._util.routes import close_route
from patchtt.operators import diagonal, identity, laplacian


@pytest.fixture(autouse=True)
def no_sparse_solver():
    with close_route("solve", "sparse"):
        yield


def second_difference(length):
    return sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(length, length))


def source(x, y):
    return np.exp(-((x - 50) ** 2 + (y - 70) ** 2) / 400) + x * y / 1e4


@pytest.mark.parametrize(
    ("layout", "length", "shift", "pointwise"),
    [
        ("fused", 128, 0, True),
        pytest.param("interleaved", 135, 0, False, marks=pytest.mark.slow),
        pytest.param("fused", 135, 0.003 + 0.002j, True, marks=pytest.mark.slow),
    ],
)
def test_the_tolerance_holds_for_all_steps_together(layout, length, shift, pointwise, caplog):
    grid = ptt.Grid({"x": range(128), "y": range(length)}, layout=layout)
    V = ptt.interpolate(lambda x, y: 1 / (100 + x + 2 * y), grid, rtol=1e-6)
    b = ptt.interpolate(source, grid, rtol=1e-6, max_bond=12)
    A = diagonal(V) - laplacian(grid) / 3 - shift * identity(grid)
    with close_route("solve", "amen"), caplog.at_level("DEBUG", "patchtt.routes"):
        x = ptt.solve(A, b, rtol=1e-5, pointwise=pointwise)
    stencil = sparse.kronsum(second_difference(length), second_difference(128))
    matrix = sparse.diags_array(V.to_dense().ravel() - shift) - stencil / 3
    exact = scipy.sparse.linalg.spsolve(matrix.tocsc(), b.to_dense().ravel()).reshape(b.shape)
    assert "solve: route serial ran" in caplog.messages
    assert len(b) > 1 and x.grid == grid
    assert_contract(x, exact, 1e-5)


@pytest.mark.parametrize("boundary", ["zero", "reflect", "wrap"])
def test_stencils_move_without_rounding(boundary):
    axes = {"x": (0, 0.7), "y": (0, 1.3)}
    A = laplacian(ptt.Grid(axes, bits=3, layout="fused"), boundary=boundary) * 0.3
    serial = digit_grid(axes, bits=3, layout="serial")
    (patch,) = constant_operator(serial, A._tt.terms).patches
    moved = to_dense(patch.cores).reshape((2,) * 12)
    moved = moved.transpose(*range(0, 12, 2), *range(1, 12, 2)).reshape(A.shape)
    assert moved == pytest.approx(A.to_dense(), rel=1e-15, abs=0)
    for term in A._tt.terms:  # The entries of each cancel exactly if they differ by powers of two.
        (patch,) = constant_operator(serial, (term,)).patches
        mantissas = abs(np.frexp(to_dense(patch.cores))[0])
        assert len(set(mantissas[mantissas > 0])) == 1


def test_a_coefficient_of_a_stencil_stays_in_its_layout(caplog):
    grid = ptt.Grid({"x": range(128), "y": range(128)})
    a = ptt.interpolate(lambda x, y: 1 + (x + y) / 200, grid)
    A, b = a * laplacian(grid), ptt.interpolate(source, grid)
    with caplog.at_level("DEBUG", "patchtt.routes"):
        x = ptt.solve(A, b, rtol=1e-3)
    stencil = sparse.kronsum(second_difference(128), second_difference(128))
    exact = scipy.sparse.linalg.spsolve(stencil.tocsc(), (b.to_dense() / a.to_dense()).ravel())
    assert "solve: route amen ran" in caplog.messages
    assert_contract(x, exact.reshape(b.shape), 1e-3)


def test_a_well_conditioned_system_stays_in_its_layout(caplog):
    grid = ptt.Grid({"x": range(128), "y": range(128)})
    A, b = 5 * identity(grid) - laplacian(grid), ptt.interpolate(source, grid, rtol=1e-3)
    with caplog.at_level("DEBUG", "patchtt.routes"):
        x = ptt.solve(A, b)
    assert "solve: route amen ran" in caplog.messages
    assert (A.apply(x) - b).norm() < 1e-2 * b.norm()
