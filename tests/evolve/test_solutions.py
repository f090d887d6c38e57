"""`evolve` against closed forms on fine grids, and against scipy on coarse ones."""

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import force_route
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply
from scipy.special import erf

import patchtt as ptt
from patchtt.operators import derivative, diagonal, diffusion, identity, laplacian

slow = pytest.mark.slow


def assert_within(u, values, exact, rtol):
    """The tolerance holds, and the report is not below the truth."""
    error = abs(values - exact).max() / abs(exact).max()
    assert error <= rtol
    assert error - u.report.inherited_error <= u.report.error <= rtol


def random_points(lower, upper, bits):
    return lower + (upper - lower) * np.random.default_rng(0).integers(2**bits, size=500) / 2**bits


def matrix_of(A):
    values = A.to_dense()
    return values.reshape(round(values.size**0.5), -1)


def by_scipy(A, u0, time, f=lambda t, u: 0):
    matrix, shape = matrix_of(A), u0.grid.shape

    def slope(t, u):
        return matrix @ u + np.ravel(f(t, u.reshape(shape)))

    start = u0.to_dense().ravel().astype(np.result_type(matrix, u0.dtype))
    solution = solve_ivp(slope, (0, time), start, "DOP853", rtol=1e-10, atol=1e-12)
    return solution.y[:, -1].reshape(shape)


def heat_kernel(x, t, width):
    variance = width**2 + 2 * t
    return width / np.sqrt(variance) * np.exp(-(x**2) / (2 * variance))


@slow
def test_the_number_of_steps_does_not_depend_on_the_bits():
    counts = []
    for bits in (24, 40):
        grid, steps = ptt.Grid({"x": (-1, 1)}, bits=bits), []
        u0 = ptt.interpolate(lambda x: heat_kernel(x - 0.1, 0, 1e-6), grid, pivots=[0.1])
        u = ptt.evolve(
            laplacian(grid), u0, 5e-3, rtol=1e-3, callback=lambda t, u, s=steps: s.append(t)
        )
        x = random_points(-1, 1, bits)
        assert_within(u, u(x), heat_kernel(x - 0.1, 5e-3, 1e-6), 1e-3)
        counts.append(len(steps))
    assert counts[1] <= counts[0] + 1 <= 12


@slow
def test_a_coherent_state_keeps_its_norm_and_energy():
    def exact(x, t):
        return np.exp(
            -((x - np.cos(t)) ** 2) / 2 - 1j * (t / 2 + x * np.sin(t) - np.sin(2 * t) / 4)
        )

    grid = ptt.Grid({"x": (-8, 8)}, bits=24)
    H = diagonal(ptt.interpolate(lambda x: x * x / 2, grid)) - laplacian(grid) / 2
    psi0, x = ptt.interpolate(lambda x: exact(x, 0), grid), random_points(-8, 8, 24)
    for time, psi in zip((0.5, 1), ptt.evolve(-1j * H, psi0, [0.5, 1], rtol=1e-4), strict=True):
        assert_within(psi, psi(x), exact(x, time), 1e-4)
        assert abs(psi.norm() / psi0.norm() - 1) < 1e-4
        assert abs(H.expectation(psi.normalize()) - 1) < 1e-4


@slow
def test_a_soliton():
    grid = ptt.Grid({"x": (-16, 16)}, bits=20)
    psi0 = ptt.interpolate(lambda x: np.exp(1j * x) / np.cosh(x), grid)
    psi = ptt.evolve(
        0.5j * laplacian(grid), psi0, 0.3, f=lambda t, u: 1j * abs(u) ** 2 * u, rtol=1e-3
    )
    x = random_points(-16, 16, 20)
    assert_within(psi, psi(x), np.exp(1j * x) / np.cosh(x - 0.3), 1e-3)


@slow
def test_burgers_equation_against_the_cole_hopf_transform():
    def exact(x, t):
        decay = np.exp(-0.2 * t)
        return 0.4 * decay * np.sin(x) / (1.2 + decay * np.cos(x))

    grid = ptt.Grid({"x": (0, 2 * np.pi)}, bits=20)
    u = ptt.evolve(
        0.2 * laplacian(grid, boundary="wrap"),
        ptt.interpolate(lambda x: exact(x, 0), grid),
        0.5,
        f=lambda t, u: -u * u.differentiate("x", periodic=True),
        rtol=1e-3,
    )
    x = random_points(0, 2 * np.pi, 20)
    assert_within(u, u(x), exact(x, 0.5), 1e-3)


@slow
def test_a_wall_that_is_suddenly_heated():
    grid, steps = ptt.Grid({"x": (0, 1)}, bits=30), []
    u = ptt.evolve(
        laplacian(grid, boundary={"x": ("zero", "reflect")}),
        0 * ptt.interpolate(np.cos, grid),
        0.1,
        boundary_values={"x": (1, 0)},
        callback=lambda t, u: steps.append(t),
        rtol=1e-3,
    )
    x, k = random_points(0, 1, 30), np.pi * (np.arange(20)[:, None] + 0.5)
    assert_within(u, u(x), 1 - (2 / k * np.sin(k * x) * np.exp(-0.1 * k**2)).sum(axis=0), 1e-3)
    assert len(steps) < 15


@slow
@pytest.mark.parametrize("scheme", ["centered", "backward"])
def test_advection_without_diffusion(scheme):
    grid, x = ptt.Grid({"x": (-5, 5)}, bits=40), random_points(-5, 5, 40)
    u0 = ptt.interpolate(lambda x: np.exp(-x * x), grid)
    u = ptt.evolve(-derivative(grid, "x", scheme=scheme, boundary="wrap"), u0, 0.3, rtol=1e-4)
    assert_within(u, u(x), np.exp(-((x - 0.3) ** 2)), 1e-4)


@slow
def test_a_wave_whose_tail_meets_the_wall():
    """The tail is 4e-6 there, and no step can follow the jump that this makes."""
    grid, x = ptt.Grid({"x": (-5, 5)}, bits=30), random_points(-2, 2, 30)
    A, psi0 = 0.5j * laplacian(grid), ptt.interpolate(lambda x: np.exp(-x * x / 2), grid)
    psi = ptt.evolve(A, psi0, 0.2, rtol=1e-5)
    assert_within(psi, psi(x), np.exp(-x * x / (2 + 0.4j)) / np.sqrt(1 + 0.2j), 1e-5)
    with pytest.raises(ptt.ConvergenceError, match="4e-06 of the initial state"):
        ptt.evolve(A, psi0, 0.2, rtol=1e-6)


def test_the_default_tolerance_is_that_of_the_operands():
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    u0 = ptt.interpolate(lambda x: np.sin(2 * np.pi * x), grid)
    u, x = ptt.evolve(laplacian(grid, boundary="wrap"), u0, 0.002), random_points(0, 1, 20)
    assert u.rtol == 1e-8
    assert_within(u, u(x), np.exp(-0.008 * np.pi**2) * np.sin(2 * np.pi * x), 1e-8)


LINE = ptt.Grid({"x": (0, 1)}, bits=5)


def on_line(function):
    return ptt.interpolate(function, LINE, rtol=1e-12)


OPERATORS = {
    "reflecting": lambda: 0.1 * laplacian(LINE, boundary="reflect") - 2 * identity(LINE),
    "advection": lambda: derivative(LINE, "x", boundary="wrap"),
    "upwind": lambda: -derivative(LINE, "x", scheme="backward"),
    "drift": lambda: 0.02 * laplacian(LINE) + derivative(LINE, "x"),
    "potential": lambda: 0.02j * laplacian(LINE) - 3j * diagonal(on_line(np.cos)),
    "diffusion": lambda: diffusion(on_line(lambda x: 0.01 + 0.02 * x)),
    "kernel": lambda: ptt.interpolate(lambda x, y: np.cos(x - 2 * y), identity(LINE).grid) / 8,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_linear_equations(name):
    A, u0 = OPERATORS[name](), on_line(lambda x: np.exp(-40 * (x - 0.5) ** 2))
    u = ptt.evolve(A, u0, 0.1, rtol=1e-4)
    assert_within(u, u.to_dense(), expm_multiply(0.1 * matrix_of(A), u0.to_dense()), 1e-4)


@pytest.mark.parametrize("route", ["resolvents", pytest.param("solve", marks=slow)])
@pytest.mark.parametrize("ends", [("zero", "reflect"), ("reflect", "reflect")])
def test_boundary_values(route, ends):
    A = 0.1 * laplacian(LINE, boundary={"x": ends}) - identity(LINE)
    u0, sources = on_line(lambda x: 1 + x * x), np.zeros(32)
    sources[0], sources[-1] = 0.1 * 32 ** (2 if ends[0] == "zero" else 1), 0.1 * 32 * 2
    with force_route("evolve", route):
        u = ptt.evolve(A, u0, 0.1, boundary_values={"x": (1, 2)}, rtol=1e-3)
    assert_within(u, u.to_dense(), by_scipy(A, u0, 0.1, lambda t, u: sources), 1e-3)


@slow
@pytest.mark.parametrize("layout", ["fused", "serial"])
def test_two_variables_with_a_boundary_function(layout):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 2)}, bits=4, layout=layout)
    A = 0.1 * laplacian(grid, boundary={"x": "zero", "y": "wrap"})
    u0 = ptt.interpolate(lambda x, y: np.cos(np.pi * y + x), grid)
    wall, sources = u0.isel(x=0), np.zeros((16, 16))
    sources[0] = 0.1 * 16**2 * wall.to_dense()
    options = {"boundary_values": {"x": (wall, 0)}, "rtol": 1e-3}
    u = ptt.evolve(A, u0, 0.2, f=lambda t, u: u - u * u, **options)
    assert_within(u, u.to_dense(), by_scipy(A, u0, 0.2, lambda t, u: u - u * u + sources), 1e-3)


@slow
def test_fields_with_their_own_diffusivities():
    grid = ptt.Grid({"field": range(2), "x": (0, 1)}, bits=5)
    u0 = ptt.interpolate(lambda field, x: 1 + np.cos(2 * np.pi * x + field) / 2, grid)
    diffusivities = ptt.from_dense(np.array([0.1, 0.0]), ptt.Grid({"field": range(2)}))
    A = diffusivities * laplacian(LINE, boundary="wrap")

    def rates(u):
        prey, predators = u[..., 0], u[..., 1]
        return np.stack([prey * (1 - predators), predators * (prey - 1)], axis=-1)

    def f(t, u):
        return ptt.elementwise(rates, u, inputs=("field",), outputs=("field",))

    u = ptt.evolve(A, u0, 0.5, f=f, rtol=1e-3)
    matrix = 0.1 * matrix_of(laplacian(LINE, boundary="wrap"))

    def slope(t, u):
        return rates(u.T).T + np.outer([1, 0], matrix @ u[0])

    assert_within(u, u.to_dense(), by_scipy(0 * identity(grid), u0, 0.5, slope), 1e-3)


@slow
def test_a_spin_chain():
    H, psi0 = qtn.MPO_ham_heis(10), qtn.MPS_neel_state(10)
    psi = ptt.evolve(-1j * H, psi0, 1.0, rtol=1e-4)
    exact = expm_multiply(-1j * qu.ham_heis(10, sparse=True), np.ravel(psi0.to_dense()))
    error = np.linalg.norm(np.ravel(psi.to_mps().to_dense()) - exact)
    assert error <= psi.report.error <= 1e-4


def test_the_mean_energy_of_a_state_costs_no_steps():
    H, psi0 = qtn.MPO_ham_heis(6, bz=5.0), qtn.MPS_computational_state("000010")
    steps = []
    psi = ptt.evolve(-1j * H, psi0, 1.0, rtol=1e-4, callback=lambda t, u: steps.append(t))
    exact = expm_multiply(-1j * np.asarray(H.to_dense()), np.ravel(psi0.to_dense()))
    assert np.linalg.norm(np.ravel(psi.to_mps().to_dense()) - exact) <= 1e-4
    assert len(steps) < 10


@slow
def test_a_diffusivity_that_varies_on_a_stiff_grid():
    grid = ptt.Grid({"x": (0, 1)}, bits=8)
    A = diffusion(ptt.interpolate(lambda x: 1 + x, grid), boundary="reflect")
    u0 = ptt.interpolate(lambda x: 2 + np.cos(np.pi * x), grid)
    u = ptt.evolve(A, u0, 0.05, rtol=1e-3)
    rates, modes = np.linalg.eigh(matrix_of(A))
    assert_within(u, u.to_dense(), modes * np.exp(0.05 * rates) @ modes.T @ u0.to_dense(), 1e-3)


@slow
@pytest.mark.parametrize("factor", [-1, -1j])
def test_a_wall_that_is_too_high_to_be_explicit(factor):
    wall = diagonal(on_line(lambda x: 1e5 * (x >= 0.75)))
    A = factor * (wall - 0.01 * laplacian(LINE))
    levels, modes = np.linalg.eigh(matrix_of(A) / factor)
    u0 = ptt.from_dense(modes[:, 0] + modes[:, 1], LINE, rtol=1e-12)
    u = ptt.evolve(A, u0, 0.5, rtol=1e-3)
    assert_within(u, u.to_dense(), modes[:, :2] @ np.exp(0.5 * factor * levels[:2]), 1e-3)


@slow
@pytest.mark.parametrize("varies", [False, True])
def test_boundary_values_with_a_drift(varies):
    velocity, sources = on_line(lambda x: 1 + x) if varies else 1, np.zeros(32)
    A = 0.1 * laplacian(LINE) - velocity * derivative(LINE, "x")
    sources[0], u0 = 0.1 * 32**2 + 16, on_line(lambda x: 1 - x)
    u = ptt.evolve(A, u0, 0.1, boundary_values={"x": (1, 0)}, rtol=1e-3)
    assert_within(u, u.to_dense(), by_scipy(A, u0, 0.1, lambda t, u: sources), 1e-3)


@slow
def test_a_jump_that_drifts_and_diffuses():
    """The diffusivity varies in form only, so the solution is a sum of two error functions."""
    grid = ptt.Grid({"x": (-1, 1)}, bits=14)
    A = diffusion(ptt.interpolate(np.ones_like, grid)) - derivative(grid, "x")
    u = ptt.evolve(A, ptt.interpolate(lambda x: 1.0 * (abs(x) < 0.25), grid), 0.01, rtol=1e-2)
    x = random_points(-1, 1, 14)
    exact = (erf((x + 0.24) / 0.2) - erf((x - 0.26) / 0.2)) / 2
    assert abs(u(x) - exact).max() < 2e-3


@slow
@pytest.mark.parametrize("onset", [0.0, 0.37])
def test_a_source_that_is_switched_on(onset):
    shape = on_line(np.cos)
    u = ptt.evolve(None, 0 * shape, 1, f=lambda t, u: (t > onset) * t**7 * shape, rtol=1e-3)
    assert_within(u, u.to_dense(), (1 - onset**8) / 8 * shape.to_dense(), 1e-3)


@slow
def test_a_source_that_jumps():
    u0 = on_line(np.cos)
    u = ptt.evolve(None, u0, 1, f=lambda t, u: float(t > 0.33), rtol=1e-3)
    assert_within(u, u.to_dense(), u0.to_dense() + 0.67, 1e-3)


@slow
def test_the_tolerance_holds_where_errors_grow():
    """The logistic equation keeps the errors that the small values had beside the large ones."""
    u0 = on_line(lambda x: 10 ** (-5 * x))
    u = ptt.evolve(None, u0, 9, f=lambda t, u: u - u * u, rtol=1e-2)
    assert_within(u, u.to_dense(), 1 / (1 + (1 / u0.to_dense() - 1) * np.exp(-9)), 1e-2)


@slow
def test_a_steady_state_at_which_stability_limits_the_step():
    u = ptt.evolve(None, on_line(np.cos), 30, f=lambda t, u: u - u * u * u, rtol=1e-3)
    assert_within(u, u.to_dense(), np.ones(32), 1e-3)


@slow
def test_a_narrow_peak_survives_beside_a_background():
    grid = ptt.Grid({"x": (0, 1)}, bits=60)
    u0 = ptt.interpolate(lambda x: 1 + np.exp(-x / 1e-17), grid, pivots=[0])
    u = ptt.evolve(-identity(grid), u0, 0.2, rtol=1e-2)
    assert abs(u(0) - 2 * np.exp(-0.2)) < 1e-2
