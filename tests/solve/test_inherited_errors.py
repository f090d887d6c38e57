"""`report.inherited_error` of `apply` and `solve`, against the same call on exact arrays."""

import numpy as np
import pytest

import patchtt as ptt
from patchtt._util.routes import force_route
from patchtt.operators import diagonal, identity, laplacian

GRID = ptt.Grid({"x": (0, 1)}, bits=8)
X, ONE, L = GRID.coords("x"), identity(GRID), laplacian(GRID)
D = (ONE - ONE.shift(x=1)) * 2**8


def bump(x):
    return 1 + np.exp(-30 * (x - 0.4) ** 2)


def kernel(x, y):
    return 0.03 / (1 + 30 * (x - y) ** 2) / 4


def exactly(f, grid=GRID):
    return ptt.from_dense(f(*np.ix_(*map(grid.coords, grid.names))), grid, rtol=0, pointwise=True)


def roughly(f, grid=GRID):
    return ptt.interpolate(f, grid, rtol=1e-3)


SYSTEMS = {
    "source": lambda make: (-L, make(bump)),
    "potential": lambda make: (diagonal(20 * make(bump)) - L, exactly(bump)),
    "near a level": lambda make: (-(L + 5 * diagonal(make(bump))).H / 7, exactly(bump)),
    "multiple of the identity": lambda make: (make(bump) * ONE * 20 - L, exactly(bump)),
    "coefficient": lambda make: (D.H.apply(make(bump) * D), exactly(bump)),
    "kernel": lambda make: (ONE - make(kernel, ONE.grid), exactly(bump)),
}


def true_error(F, exact):
    return abs(F.to_dense() - exact).max() / abs(exact).max()


@pytest.mark.filterwarnings("ignore::patchtt.AccuracyWarning")
@pytest.mark.parametrize("route", ["dense", "amen"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_solutions(name, route):
    exact = np.linalg.solve(*(F.to_dense() for F in SYSTEMS[name](exactly)))
    with force_route("solve", route):
        x = ptt.solve(*SYSTEMS[name](roughly), rtol=1e-7)
    error = true_error(x, exact)
    assert error / 3 < x.report.inherited_error < 300 * error  # Errors of both signs average out.


def test_a_potential_keeps_its_error_through_a_file_on_a_fine_grid(tmp_path):
    grid = ptt.Grid({"x": (0, 1)}, bits=24)
    V, b = ptt.interpolate(bump, grid, rtol=1e-2), ptt.interpolate(bump, grid)
    (3 * (diagonal(20 * V) - laplacian(grid))).save(tmp_path / "A.h5")
    with pytest.warns(ptt.AccuracyWarning, match="a potential, .* more accurate, with rtol="):
        x = ptt.solve(ptt.load(tmp_path / "A.h5"), 3 * b)
    exact = ptt.solve(diagonal(20 * b) - laplacian(grid), b)
    error = abs(x(X) - exact(X)).max() / exact.max()
    assert error / 3 < x.report.inherited_error < 100 * error
    assert exact.report.inherited_error < 1e-7


def test_the_laplacian_of_an_interpolated_gaussian():
    grid = ptt.Grid({"x": (-8, 8)}, bits=14)
    with pytest.warns(ptt.AccuracyWarning, match="acts on .* more accurate"):
        y = laplacian(grid).apply(ptt.interpolate(lambda x: np.exp(-x * x / 2), grid))
    error = true_error(y, np.diff(np.pad(np.exp(-(grid.coords("x") ** 2) / 2), 1), 2) * 2**20)
    assert y.report.error < 1e-8 and error / 3 < y.report.inherited_error < 30 * error


def test_a_product_with_a_rough_potential():
    A, psi = SYSTEMS["potential"](roughly)
    y = (A + L).apply(psi)
    error = true_error(y, 20 * bump(X) ** 2)
    assert error / 3 < y.report.inherited_error < 30 * error


@pytest.mark.slow
def test_a_nearly_singular_integral_equation():
    grid, width = ptt.Grid({"x": ptt.Interval(-1, 1, points="middle")}, bits=30), 1e-3
    one = identity(grid)
    K = ptt.interpolate(lambda x, y: 2 * width / (width**2 + (x - y) ** 2), one.grid)
    u = ptt.solve(2 * np.pi * one - K * 2.0**-29, ptt.interpolate(lambda x: 1 + 0 * x, grid))
    error = abs(u.integrate() / 250.78258 - 1)
    assert error / 3 < u.report.inherited_error < 1e-4


@pytest.mark.parametrize(
    ("bits", "steps"), [(6, 100), pytest.param(16, 20, marks=pytest.mark.slow)]
)
def test_inverse_iteration_accumulates_nothing(bits, steps):
    grid = ptt.Grid({"x": (-8, 8)}, bits=bits)
    H = diagonal(ptt.interpolate(lambda x: np.hypot(1, x), grid)) - laplacian(grid) / 2
    psi = ptt.interpolate(lambda x: np.exp(-x * x), grid)
    for _ in range(steps):
        psi = ptt.solve(H, psi, x0=psi).normalize()
    assert psi.rtol == 1e-8 and psi.report.inherited_error < 1e-6


def test_a_narrow_source_does_not_warn():
    grid = ptt.Grid({"x": (0, 1)}, bits=28)
    b = ptt.interpolate(lambda x: np.exp(-(((x - 0.5) / 1e-6) ** 2)), grid, pivots=[(0.5,)])
    assert ptt.solve(-laplacian(grid), b).report.inherited_error < 1e-5


def test_exact_operands_hand_on_no_tolerance():
    x = ptt.solve(-L, ptt.coordinate(GRID, "x"))
    assert x.rtol == 0 and x.report.error < 1e-8 and x.report.inherited_error < 1e-13


def test_many_tiny_systems_and_their_checkpoint(tmp_path):
    band, chain = ptt.Grid({"w": (0, 1)}, bits=24), ptt.Grid({"n": range(2)})
    shift = ptt.interpolate(lambda w: bump(w) + 0.1j, band, rtol=1e-5)
    A, b = shift * identity(chain) + laplacian(chain), ptt.from_dense([1, 1], chain, rtol=0)
    x, resumed = (ptt.solve(A, b, rows="n", cols="n'", checkpoint=tmp_path) for _ in range(2))
    error = abs(1 / (shift(X) - 1) - 1 / (bump(X) + 0.1j - 1)).max() / 10
    assert error / 3 < x.report.inherited_error < 100 * error
    assert resumed.report.inherited_error == x.report.inherited_error
