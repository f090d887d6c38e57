"""The operators against dense matrices, and their sums against those that lose a potential."""

import math
from functools import reduce

import numpy as np
import pytest
from helpers import collections, grids
from hypothesis import given
from hypothesis import strategies as st

import patchtt as ptt
from patchtt.operators import diagonal, identity, laplacian

BOUNDARIES = st.sampled_from(["zero", "reflect", "wrap"])


def matrix(A):
    return A.to_dense().reshape(math.isqrt(math.prod(A.shape)), -1)


def second_difference(length, boundary):
    mode = {"zero": "constant", "reflect": "edge", "wrap": "wrap"}[boundary]
    return np.diff(np.pad(np.eye(length), ((1, 1), (0, 0)), mode), 2, axis=0)


@given(grids().filter(lambda grid: math.prod(grid.shape) < 300), st.data())
def test_the_laplacian_in_any_layout(grid, data):
    kinds = {name: data.draw(BOUNDARIES) for name in grid.names}
    exact = 0
    for k, name in enumerate(grid.names):
        factors = [np.eye(length) for length in grid.shape]
        factors[k] = second_difference(grid.shape[k], kinds[name])
        exact = exact + reduce(np.kron, factors)
    np.testing.assert_allclose(matrix(laplacian(grid, boundary=kinds)), exact, atol=1e-12)


@given(collections().filter(lambda F: math.prod(F.shape) < 300))
def test_diagonals_and_the_identity(F):
    values = F.to_dense().ravel()
    D = diagonal(F)
    assert D.grid.names == (*F.grid.names, *(f"{name}'" for name in F.grid.names))
    np.testing.assert_allclose(matrix(D), np.diag(values), atol=1e-13 * abs(values).max())
    np.testing.assert_array_equal(matrix(identity(F.grid)), np.eye(len(values)))


def test_spacings_and_quimb():
    axes = {"x": ptt.Interval(0, 7, points="ends"), "n": range(0, 9, 3), "y": (0, 1)}
    grid = ptt.Grid(axes, bits={"x": 3, "y": 1}, layout="serial")
    parts = [second_difference(length, "zero") for length in grid.shape]
    exact = np.kron(parts[0], np.eye(6)) + np.kron(np.eye(8), np.kron(parts[1] / 9, np.eye(2)))
    mpo = laplacian(grid).to_mpo(["x", "n", "y"], ["x'", "n'", "y'"])
    np.testing.assert_allclose(mpo.to_dense(), exact + np.kron(np.eye(24), 4 * parts[2]))


@pytest.mark.slow
def test_a_potential_survives_beside_entries_of_1e18(tmp_path):
    """sin(pi x) on these points is an eigenvector, so the solution is known."""
    grid, step = ptt.Grid({"x": (0, 1)}, bits=30), 2.0**-30
    energy = (2 / step * np.sin(np.pi * step / (1 + step) / 2)) ** 2
    wave = ptt.interpolate(lambda x: np.sin(np.pi * (x + step) / (1 + step)), grid, rtol=1e-12)
    V = ptt.interpolate(lambda x: 30 * abs(x - 0.5), grid, max_bond=2)
    weight = 1 + ptt.coordinate(grid, "x")
    laplacian(grid).save(tmp_path / "laplacian.h5")
    H = diagonal(V) - diagonal(weight).apply(ptt.load(tmp_path / "laplacian.h5"))
    x = np.linspace(0, 0.999, 100)
    u = ptt.solve(H, ptt.multiply(energy * weight + V, wave, rtol=1e-12), rtol=1e-7)
    np.testing.assert_allclose(u(x), wave(x), rtol=0, atol=1e-7)


def test_a_cap_still_holds_for_sums_with_the_laplacian():
    grid = ptt.Grid({"x": (0, 1)}, bits=4)
    L, V = laplacian(grid), diagonal(ptt.coordinate(grid, "x"))
    capped = ptt.add(L, V, max_bond=3)
    assert capped.max_bond() <= 3 < (L + V).max_bond()
    np.testing.assert_allclose(matrix(capped), matrix(L) + matrix(V), atol=1e-11)
    assert len(L - L) == 0


def test_bad_input():
    grid = ptt.Grid({"x": range(4)})
    with pytest.raises(ValueError, match="boundary must be one of"):
        laplacian(grid, boundary="periodic")
    with pytest.raises(ValueError, match="a finite difference"):
        laplacian(ptt.Grid({"x": ptt.Nodes([0, 1, 3, 7])}))
    with pytest.raises(ValueError, match="already has"):
        identity(identity(grid).grid)
    with pytest.raises(TypeError, match=r"patchtt\.Grid"):
        identity({"x": range(4)})
    with pytest.raises(TypeError, match="MatrixProductState"):
        diagonal(np.ones(4))


def test_a_kernel_survives_beside_the_identity():
    grid = ptt.Grid({"x": ptt.Interval(0, 1, points="middle")}, bits=30)
    K = ptt.interpolate(
        lambda x, y: np.exp(-5 * (x - y) ** 2) / 2**30, identity(grid).grid, rtol=1e-4
    )
    u = ptt.solve(identity(grid) - K, ptt.interpolate(lambda x: 1 + 0 * x, grid), rtol=1e-7)
    x, image = np.linspace(0, 0.99, 50), ptt.contract(K, u.rename(x="x'"), over="x'", rtol=1e-10)
    np.testing.assert_allclose(u(x) - image(x), 1, 4e-7)


def test_a_difference_times_a_rough_velocity_still_cancels():
    grid = ptt.Grid({"x": (0, 1)}, bits=16)
    one, v = identity(grid), ptt.interpolate(lambda x: 1.5 + np.cos(6 * x), grid, rtol=1e-4)
    A = one + v * ((one - one.roll(x=1)) * 2**16) - 0.01 * laplacian(grid, boundary="wrap")
    u = ptt.solve(A, ptt.interpolate(lambda x: 1 + 0 * x, grid), rtol=1e-6)
    np.testing.assert_allclose(u(np.linspace(0, 0.99, 50)), 1, 1e-6)


def test_operators_on_some_of_the_variables():
    grid = ptt.Grid({"x": range(4), "y": range(3)})
    gx, gy = (ptt.Grid({name: grid.axes[name]}) for name in "xy")
    b = ptt.from_dense(np.arange(12).reshape(4, 3) ** 2, grid)
    exact = matrix(laplacian(grid)) + np.kron(np.diag(range(4)), np.eye(3))
    V = diagonal(ptt.coordinate(gx, "x"))
    for A in (
        V + laplacian(grid),
        laplacian(gx) + laplacian(gy) + V,
        (laplacian(gx) + V) * identity(gy) + identity(gx) * laplacian(gy),
    ):
        np.testing.assert_allclose(
            A.apply(b).to_dense().ravel(), exact @ b.to_dense().ravel(), 1e-7
        )


def test_coefficients_and_operators_in_the_second_variable():
    grid = ptt.Grid({"x": range(4), "y": range(4)})
    gx, gy = (ptt.Grid({name: range(4)}) for name in "xy")
    values, line, eye = np.arange(16.0).reshape(4, 4) ** 2, second_difference(4, "zero"), np.eye(4)
    b, W, w = ptt.from_dense(values, grid), 2 + ptt.coordinate(gy, "y"), np.diag(2.0 + np.arange(4))
    plain = ptt.from_dense(w + 1, identity(gy).grid)
    cases = [
        (W * identity(grid), np.kron(eye, w)),
        (W * laplacian(gx) + laplacian(gy), np.kron(line, w) + np.kron(eye, line)),
        (identity(grid) - laplacian(gx) / W, np.eye(16) - np.kron(line, np.linalg.inv(w))),
        (laplacian(gy), np.kron(eye, line)),
        (plain, np.kron(eye, w + 1)),
    ]
    for A, exact in cases:
        image = (exact @ values.ravel()).reshape(4, 4)
        np.testing.assert_allclose(A.apply(b).to_dense(), image, atol=1e-5)
        np.testing.assert_allclose(A.expectation(b), np.vdot(values, image), 1e-7)
        np.testing.assert_allclose(ptt.solve(A, A.apply(b)).to_dense(), values, atol=1e-4)
    np.testing.assert_allclose((W * identity(grid)).trace(), 4 * w.trace())
    both = laplacian(gy).apply(laplacian(grid)).apply(b).to_dense()
    np.testing.assert_allclose(both, (line @ values + values @ line) @ line, atol=1e-5)
    with pytest.warns(UserWarning, match="fewer variables"):
        plain + ptt.from_dense(w, identity(gx).grid)


def test_diffusion_with_a_coefficient_from_differences():
    grid = ptt.Grid({"x": (0, 2 * np.pi)}, bits=24)
    one, step = identity(grid), 2 * np.pi / 2**24
    D = (one - one.roll(x=1)) / step
    V = ptt.interpolate(lambda x: 2 + np.sin(x - step / 2), grid, rtol=1e-12)
    b = ptt.interpolate(lambda x: 3 * np.sin(x) - np.cos(2 * x), grid, rtol=1e-12)
    x = grid.axes["x"][1] * np.arange(64) / 64
    u = ptt.solve(one + D.H.apply(V * D), b, rtol=1e-7)
    np.testing.assert_allclose(u(x), np.sin(x), atol=1e-7)
