"""Differential equations that are solved from their terms, on coarse grids and on 40 bits."""

import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg
from stencils import ENDS, kronecker_sum, mode, second_difference

import patchtt as ptt
from patchtt._util.routes import force_route
from patchtt.operators import derivative, diagonal, diffusion, identity, laplacian

slow = pytest.mark.slow
LINE = ptt.Grid({"x": (0, 1)}, bits=40)
POINTS = np.array([0, 2**-40, 2**-20, *np.arange(1, 32) / 32, 1 - 2**-20, 1 - 2**-40])


def exactly(function, grid=LINE, **options):
    return ptt.interpolate(function, grid, **{"rtol": 1e-12} | options)


def assert_close(u, exact, rtol, *points):
    points = points or np.ix_(*[POINTS] * len(u.grid.names))
    expected = exact(*points)
    assert abs(u(*points) - expected).max() <= rtol * abs(expected).max()


@pytest.mark.parametrize("shift", [pytest.param(0, marks=slow), 3 + 40j, -30])
@pytest.mark.parametrize("ends", ENDS, ids="-".join)
def test_constant_coefficients_on_a_line(ends, shift):
    A = shift * identity(LINE) - laplacian(LINE, boundary={"x": ends})
    (low, first), (high, second) = mode(40, ends, 1), mode(40, ends, 7)
    b = exactly(lambda x: (shift + low) * first(x) + (shift + high) * second(x))
    if shift or "zero" in ends:
        assert_close(ptt.solve(A, b, rtol=1e-8), lambda x: first(x) + second(x), 1e-8)
    else:
        with pytest.raises(ptt.ConvergenceError, match="singular"):
            ptt.solve(A, b, rtol=1e-8)


def test_a_narrow_source_on_a_line():
    def bump(x):
        return np.exp(-(((x - 0.375) / 1e-6) ** 2))

    def source(x):
        return (2 - 4 * ((x - 0.375) / 1e-6) ** 2) * 1e12 * bump(x)

    # The large source has two moments of zero, so its errors would outweigh what it leaves behind.
    A, b = 1e10 * identity(LINE) - laplacian(LINE), exactly(source, pivots=[(0.375,)], rtol=1e-9)
    u = ptt.solve(A, b + 1e10 * exactly(bump, pivots=[(0.375,)], rtol=1e-9), rtol=1e-6)
    assert_close(u, bump, 1e-6, np.append(POINTS, 0.375 + np.arange(-40, 40) * 2.0**-23))


@pytest.mark.parametrize(
    "ends, values",
    [
        (("zero", "zero"), (1, np.e)),
        (("zero", "reflect"), (1, np.e)),
        (("reflect", "zero"), (-1, np.e)),
        (("reflect", "reflect"), (-1, np.e)),
    ],
)
@pytest.mark.parametrize("varies", [False, pytest.param(True, marks=slow)])
def test_boundary_values_on_a_line(ends, values, varies):
    V = diagonal(exactly(lambda x: 2 + x)) if varies else identity(LINE)
    b = exactly(lambda x: (1 + x) * np.exp(x)) if varies else 0
    A = V - laplacian(LINE, boundary={"x": ends})
    assert_close(ptt.solve(A, b, boundary_values={"x": values}, rtol=1e-8), np.exp, 1e-8)


def test_a_boundary_layer_of_advection():
    A = derivative(LINE, "x") - 1e-6 * laplacian(LINE)
    u = ptt.solve(A, 0, boundary_values={"x": (0, 1)}, rtol=1e-8)
    x = np.append(POINTS, 1 - np.arange(1, 30) * 2.0**-22)
    assert_close(u, lambda x: np.exp((x - 1) / 1e-6), 1e-8, x)


@pytest.mark.parametrize("contrast", [10, 1e6])
def test_a_jump_in_the_diffusivity(contrast):
    a = exactly(lambda x: np.where(x < 0.5, 1, contrast))
    u = ptt.solve(diffusion(a), 0, boundary_values={"x": (0, 1)}, rtol=1e-8)

    def resistance(x):
        return np.minimum(x, 0.5) + np.maximum(x - 0.5, 0) / contrast

    assert_close(u, lambda x: resistance(x) / resistance(1), 1e-8)


@slow
def test_every_coefficient_varies():
    a, v, c = (exactly(f) for f in (np.exp, np.cos, lambda x: 1j * x))
    A = v * derivative(LINE, "x") - diffusion(a) + diagonal(c)
    b = exactly(lambda x: 2 * x * np.cos(x) - 2 * (1 + x) * np.exp(x) + 1j * x**3)
    assert_close(ptt.solve(A, b, boundary_values={"x": (0, 1)}, rtol=1e-8), np.square, 1e-8)


def test_an_operator_from_a_file(tmp_path):
    (diagonal(exactly(lambda x: x)) - laplacian(LINE)).save(tmp_path / "A.h5")
    b = exactly(lambda x: (np.pi**2 + x) * np.sin(np.pi * x))
    u = ptt.solve(ptt.load(tmp_path / "A.h5"), b, rtol=1e-8)
    assert_close(u, lambda x: np.sin(np.pi * x), 1e-8)


@slow
@pytest.mark.parametrize(
    "layout, shift, ends",
    [
        ("fused", 0, [("zero", "zero"), ("zero", "reflect")]),
        ("serial", 3 + 40j, [("wrap", "wrap"), ("reflect", "zero")]),
        ("fused", 5, [("reflect", "reflect"), ("wrap", "wrap"), ("zero", "zero")]),
    ],
)
def test_constant_coefficients_in_several_variables(layout, shift, ends):
    boundary = dict(zip("xyz", ends, strict=False))
    grid = ptt.Grid(dict.fromkeys(boundary, (0, 1)), bits=40, layout=layout)
    products = [[mode(40, each, number) for each in ends] for number in (1, 2)]

    def combination(weights):
        return lambda *point: sum(
            weight
            * np.prod(
                np.broadcast_arrays(*(f(x) for (_, f), x in zip(modes, point, strict=True))), axis=0
            )
            for weight, modes in zip(weights, products, strict=True)
        )

    b = exactly(combination([shift + sum(value for value, _ in each) for each in products]), grid)
    u = ptt.solve(shift * identity(grid) - laplacian(grid, boundary=boundary), b, rtol=1e-6)
    assert_close(u, combination([1, 1]), 1e-6)


@slow
def test_a_narrow_source_in_two_variables():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=40, layout="serial")

    def squares(x, y):
        return ((x - 0.375) ** 2 + (y - 0.625) ** 2) / 1e-12

    b = exactly(
        lambda x, y: 1e12 * np.exp(-squares(x, y)), grid, pivots=[(0.375, 0.625)], rtol=1e-9
    )
    u = ptt.solve(1e8 * identity(grid) - laplacian(grid), b, rtol=1e-4)

    def exact(x, y):
        """The heat kernel's Laplace transform, by the trapezoidal rule in log t."""
        t = np.exp(np.arange(-30, 14, 0.2))
        terms = t * np.exp(-1e-4 * t - squares(x, y)[..., None] / (1 + 4 * t)) / (1 + 4 * t)
        return 0.2 * terms.sum(axis=-1)

    near = np.append(np.arange(-20, 20) * 2.0**-22, 2.0 ** -np.arange(2, 18))
    assert_close(u, exact, 1e-4, *np.ix_(0.375 + near, 0.625 + near))


@slow
def test_a_potential_in_two_variables():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=24, layout="serial")

    def exact(x, y):
        return np.sin(np.pi * x) * np.sin(2 * np.pi * y)

    A = diagonal(exactly(lambda x, y: 40 * x * y, grid)) - laplacian(grid)
    b = exactly(lambda x, y: (5 * np.pi**2 + 40 * x * y) * exact(x, y), grid)
    assert_close(ptt.solve(A, b, rtol=1e-4), exact, 1e-4)


@pytest.mark.parametrize("route", ["dense", "sparse", "amen", pytest.param("green", marks=slow)])
@pytest.mark.parametrize("layout", ["fused", "serial"])
def test_boundary_values_by_each_route(route, layout):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 2)}, bits={"x": 4, "y": 5}, layout=layout)
    x, y, step = np.arange(16) / 16, np.arange(32) / 16, 1 / 16
    ends = {"x": ("zero", "reflect"), "y": ("zero", "zero")}
    left = exactly(np.cos, ptt.Grid({"y": (0, 2)}, bits=5))
    top = exactly(np.exp, ptt.Grid({"x": (0, 1)}, bits=4))
    with force_route("solve", route):
        u = ptt.solve(
            2 * identity(grid) - laplacian(grid, boundary=ends),
            exactly(np.multiply, grid),
            boundary_values={"x": (left, 3), "y": (0, top)},
            rtol=1e-7,
        )
    b = np.outer(x, y)
    b[0] += np.cos(y) / step**2
    b[-1] += 3 / step
    b[:, -1] += np.exp(x) / step**2
    lines = [second_difference(16, step, ends["x"]), second_difference(32, step)]
    matrix = 2 * sparse.eye_array(512) - kronecker_sum(lines)
    exact = scipy.sparse.linalg.spsolve(matrix.tocsc(), b.ravel()).reshape(b.shape)
    np.testing.assert_allclose(u.to_dense(), exact, rtol=0, atol=1e-7 * abs(exact).max())


@pytest.mark.parametrize("bits", [3, 30])
def test_boundary_values_for_many_right_hand_sides(bits):
    line, labels = ptt.Grid({"x": (0, 1)}, bits=bits), ptt.Grid({"n": range(4)})
    n, step = ptt.coordinate(labels, "n"), 2.0**-bits
    u = ptt.solve(laplacian(line), 0 * n * exactly(np.exp, line), boundary_values={"x": (1, n)})
    x, k = np.ix_(np.arange(8) / 8, np.arange(4))
    exact = 1 + (k - 1) * (x + step) / (1 + step)
    np.testing.assert_allclose(u.transpose("x", "n")(x, k), exact, atol=1e-7)


@slow
def test_a_round_hole_goes_to_the_sparse_solver(caplog):
    grid, x = ptt.Grid({"x": (-1, 1), "y": (-1, 1)}, bits=8), np.arange(256) / 128 - 1
    wall = 1e6 * (np.hypot(x[:, None], x) < 0.4)
    A = diagonal(ptt.from_dense(wall, grid)) - laplacian(grid)
    with caplog.at_level("DEBUG", "patchtt.routes"):
        u = ptt.solve(A, 1, rtol=1e-8)
    matrix = sparse.diags_array(wall.ravel()) - kronecker_sum([second_difference(256, 1 / 128)] * 2)
    exact = scipy.sparse.linalg.spsolve(matrix.tocsc(), np.ones(256**2))
    np.testing.assert_allclose(u.to_dense().ravel(), exact, rtol=0, atol=1e-8 * exact.max())
    assert "solve: route sparse ran" in caplog.messages


@slow
def test_a_short_implicit_step_needs_no_green_function():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=24, layout="serial")
    A = identity(grid) - 1e-14 * diffusion(
        exactly(lambda x, y: 1 + x * y, grid), boundary="reflect"
    )
    assert_close(ptt.solve(A, exactly(np.add, grid), rtol=1e-5), np.add, 1e-5)


@pytest.mark.parametrize("kind", ["indefinite", "diffusion"])
def test_what_is_out_of_reach_is_refused(kind):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=40)
    if kind == "indefinite":
        A = -3000 * identity(grid) - laplacian(grid)
    else:
        A = -diffusion(exactly(lambda x, y: 1 + x * y, grid))
    with pytest.raises(ptt.ConvergenceError, match="at most 22 bits"):
        ptt.solve(A, 1)


def test_a_derivative_with_forgotten_ends_warns():
    grid = ptt.Grid({"x": (0, 1)}, bits=6)
    with pytest.warns(UserWarning, match="same boundary"):
        ptt.solve(derivative(grid, "x") - laplacian(grid, boundary=("zero", "reflect")), 1)


def test_an_equation_of_first_order():
    grid = ptt.Grid({"x": (0, 1)}, bits=40)
    A = derivative(grid, "x", scheme="backward") + identity(grid)
    assert_close(ptt.solve(A, 0, boundary_values={"x": (1, 0)}), lambda x: np.exp(-x), 1e-8)


@pytest.mark.parametrize(
    "A, values, message",
    [
        (laplacian(LINE, boundary="wrap") - identity(LINE), {"x": (0, 1)}, "wraps around"),
        (identity(LINE), {"x": (0, 1)}, "no term differentiates"),
        (laplacian(LINE).compress(), {"x": (0, 1)}, "terms are known"),
        (laplacian(LINE), {"y": (0, 1)}, "'y'"),
    ],
)
def test_bad_boundary_values(A, values, message):
    with pytest.raises(ValueError, match=message):
        ptt.solve(A, 1, boundary_values=values)
