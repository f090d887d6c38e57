"""Systems that the first route or the first pass cannot solve, each for one remedy of `solve`."""

import numpy as np
import pytest
from helpers import assert_contract

import patchtt as ptt
from patchtt._util.routes import force_route
from patchtt.operators import derivative, diagonal, diffusion, identity, laplacian

slow = pytest.mark.slow
LINE = ptt.Grid({"x": (0, 1)}, bits=40)
POINTS = np.arange(64) / 64


def exactly(function, grid=LINE, **options):
    return ptt.interpolate(function, grid, **{"rtol": 1e-12} | options)


@pytest.fixture
def routes(caplog):
    """Gives the outcomes of the routes of `solve` so far, such as "green declined"."""
    prefix = "solve: route "
    with caplog.at_level("DEBUG", "patchtt.routes"):
        yield lambda: [
            message.removeprefix(prefix).split(",")[0]
            for message in caplog.messages
            if message.startswith(prefix)
        ]


def test_a_varying_coefficient_on_a_ring():
    k = 2 * np.pi
    a = exactly(lambda x: 2 + np.cos(k * x))
    b = exactly(lambda x: (1 + 2 * k * k) * np.sin(k * x) + k * k * np.sin(2 * k * x))
    u = ptt.solve(identity(LINE) - diffusion(a, boundary="wrap"), b, rtol=1e-7)
    np.testing.assert_allclose(u(POINTS), np.sin(k * POINTS), rtol=0, atol=1e-7)


def test_a_shift_at_which_a_cell_resonates(routes):
    """Half of the line has this eigenvalue, but the whole line with a reflecting end has not."""
    k = 2 * np.pi
    A = laplacian(LINE, boundary=("zero", "reflect")) + k * k * identity(LINE)
    u = ptt.solve(A, 0, boundary_values={"x": (0, k)}, rtol=1e-7)
    np.testing.assert_allclose(u(POINTS), np.sin(k * POINTS), rtol=0, atol=1e-7)
    assert routes() == ["green declined", "integral ran"]


@slow
def test_a_slope_that_is_far_larger_than_the_solution():
    """A first pilot solve sees only the slope of this boundary layer."""
    width = 2.0**-32
    A = width**2 * diffusion(exactly(lambda x: 1 + x)) - width * derivative(LINE, "x")
    u = ptt.solve(A, 0, boundary_values={"x": (0, 1)}, rtol=1e-6)
    steps, ratio = np.arange(1, 2000, 50), (1 - 2**-10) / (1 + 2**-10)
    np.testing.assert_allclose(u(1 - steps * 2.0**-40), ratio**steps, rtol=0, atol=1e-6)


@slow
def test_a_thin_layer_beside_a_varying_velocity():
    width = 1e-7
    A = exactly(lambda x: 2 * x + 1) * derivative(LINE, "x") - 3 * width * laplacian(LINE)
    u = ptt.solve(A, 0, boundary_values={"x": (0, 1)}, rtol=1e-6)
    x = np.append(POINTS, 1 - np.arange(1, 30) * 2.0**-25)
    np.testing.assert_allclose(u(x), np.exp((x - 1) / width), rtol=0, atol=2e-6)


@slow
def test_a_potential_that_is_too_strong_for_the_iteration(caplog):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=4, layout="serial")
    A = diagonal(exactly(lambda x, y: 1e6 * (x * y) ** 8, grid)) - laplacian(grid)
    with force_route("solve", "preconditioned"), caplog.at_level("DEBUG", "patchtt.routes"):
        u = ptt.solve(A, 1, rtol=1e-6)
    assert "preconditioned declined, since the potential is too strong" in caplog.text
    exact = np.linalg.solve(A.to_dense().reshape(256, 256), np.ones(256))
    assert_contract(u, exact.reshape(16, 16), 1e-6)


def test_a_singular_system_is_not_left_to_the_sparse_solver(routes):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=5)
    with force_route("solve", "sparse"), pytest.raises(ptt.ConvergenceError, match="singular"):
        ptt.solve(laplacian(grid, boundary="reflect"), 1)
    assert routes()[0] == "sparse declined"


def test_differences_with_different_ends_go_to_the_sweeps():
    grid = ptt.Grid({"x": (0, 1)}, bits=12)
    A = laplacian(grid) + laplacian(grid, boundary="reflect")
    x, step = np.arange(4096) / 4096, 2.0**-12
    # Each ghost is half of the value beside it, which fixes the constant of the parabola.
    exact = (x * (x - 1 + step) - 2 * step) / 4
    assert_contract(ptt.solve(A, 1, rtol=1e-6), exact, 1e-6)
