"""Guards against `solve` returning a wrong solution as if it had converged.

On a fine grid, conditioning can take all digits, sweeps can creep, and a narrow peak has no weight
in the residual. The solutions are compared with closed forms, at their features.
"""

import numpy as np
import pytest
import scipy.fft

import patchtt as ptt
from patchtt.operators import derivative, diagonal, identity, laplacian

slow = pytest.mark.slow


def constant(grid):
    return ptt.interpolate(lambda x, *_: np.ones(len(x)), grid)


def parabola_error(u):
    length = float(u.shape[0])
    m = np.floor(length * np.append(np.linspace(0, 0.999, 200), 0.5 ** np.arange(1, 40)))
    return 8 * abs(u.at(m) - (m + 1) * (length - m) / (2 * length**2)).max()


@pytest.mark.parametrize("bits", [15, 50])
def test_poisson_keeps_its_digits(bits):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    assert parabola_error(ptt.solve(-laplacian(grid), constant(grid))) < 1e-8


def test_a_rounded_laplacian_has_lost_them():
    grid = ptt.Grid({"x": (0, 1)}, bits=21)
    rounded = -laplacian(grid).compress()
    with pytest.raises(ptt.ConvergenceError, match="conditioning") as failure:
        ptt.solve(rounded, constant(grid))
    best = failure.value.partial
    assert 1e-8 < parabola_error(best) < 3 * best.report.error < 0.1


@slow
@pytest.mark.parametrize(("names", "bits"), [("x", 50), ("xy", 26)])
def test_too_many_bits(names, bits):
    grid = ptt.Grid(dict.fromkeys(names, (0, 1)), bits=bits, layout="serial")
    differences = [derivative(grid, name, scheme="backward") for name in names]
    first, *others = (D.H.apply(D) for D in differences)  # A product does not know its terms.
    with pytest.raises(ptt.ConvergenceError, match="ill-conditioned"):
        ptt.solve(sum(others, first), constant(grid))


@pytest.mark.parametrize("layout", ["serial", pytest.param("fused", marks=slow)])
def test_poisson_in_a_square(layout):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=8, layout=layout)
    b = ptt.interpolate(lambda x, y: 1 + np.sin(5 * x * y), ptt.Grid(grid.axes, bits=8))
    energies = (512 * np.sin(np.arange(1, 257) * np.pi / 514)) ** 2
    exact = scipy.fft.idstn(scipy.fft.dstn(b.to_dense(), 1) / np.add.outer(energies, energies), 1)
    u = ptt.solve(-laplacian(grid), b, rtol=1e-6)
    assert u.grid == b.grid
    assert abs(u.to_dense() - exact).max() < 1e-6 * exact.max()


@slow
def test_sweeps_that_stall_start_again():
    """The solution is the integral over time of a product of two solutions of the heat equation."""
    length = 2**13
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=13, layout="serial")
    u = ptt.solve(-laplacian(grid), constant(grid), rtol=1e-8)
    times, places = np.exp(np.arange(-45, 2, 0.25)), np.r_[0:20, 20:length:37, length - 1]
    energies = (2 * length * np.sin(np.arange(1, length + 1) * np.pi / (2 * length + 2))) ** 2
    decays = np.exp(-np.minimum(np.outer(times, energies), 80))
    heat = scipy.fft.idst(scipy.fft.dst(np.ones(length), 1) * decays, 1)[:, places]
    exact = (heat.T * times / 4) @ heat
    assert abs(u.at(places[:, None], places) - exact).max() < 1e-8 * exact.max()


@slow
@pytest.mark.parametrize("bits", [19, 20])
def test_a_stall_near_the_goal_is_not_taken_for_a_singular_system(bits):
    """Away from the edges, the lowest 2,048 sine waves of each variable give the solution."""
    length, numbers = 2**bits, np.arange(1, 2049)
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=bits, layout="serial")
    b = ptt.interpolate(
        lambda x, y: np.exp(-50 * (x - 0.3) ** 2 - 50 * (y - 0.6) ** 2),
        grid,
        rtol=1e-10,
        max_bond=None,
    )
    u = ptt.solve(-laplacian(grid), b, rtol=1e-8)
    places, angles = np.arange(2, 15) * length // 16, np.pi * numbers / (length + 1)
    along_x, along_y = (
        np.sin(np.outer(places + 1, angles))
        * scipy.fft.dst(np.exp(-50 * (grid.coords("x") - centre) ** 2), 1)[:2048]
        / (length + 1)
        for centre in (0.3, 0.6)
    )
    energies = (2 * length * np.sin(angles / 2)) ** 2
    exact = along_x @ (1 / np.add.outer(energies, energies)) @ along_y.T
    assert abs(u.at(places[:, None], places) - exact).max() < 1e-8 * exact.max()


@slow
def test_inverse_iteration_for_an_oscillator():
    """What a sweep still changes must not pass for the effect of the potential's rounding."""
    grid = ptt.Grid({"x": (-7, 7), "y": (-7, 7)}, bits=20, layout="serial")
    potential = ptt.interpolate(lambda x, y: (x * x + y * y) / 2 - 0.99, grid)
    A = diagonal(potential) - laplacian(grid) / 2
    u = ptt.interpolate(lambda x, y: np.exp(-((x - 1) ** 2) - y * y), grid)
    for _ in range(5):
        u = ptt.solve(A, u)
        u = u / u(0, 0)
    x = -7 + 14 * np.arange(64) / 64
    assert abs(u(x[:, None], x) - np.exp(-np.add.outer(x * x, x * x) / 2)).max() < 2e-8


def test_a_central_difference_needs_the_normal_equations():
    """The matrix is regular but antisymmetric, so its projection on an odd basis is singular."""
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    b = ptt.interpolate(lambda x: np.exp(-50 * (x - 0.3) ** 2) + np.sin(9 * x), grid)
    u = ptt.solve(identity(grid).shift(x=1) - identity(grid).shift(x=-1), b, rtol=1e-6)
    values, exact = b.to_dense(), np.zeros(2**20)  # Row n reads u[n - 1] - u[n + 1] = b[n].
    exact[1::2] = -np.cumsum(values[::2])
    exact[-2::-2] = np.cumsum(values[::-2])
    assert abs(u.to_dense() - exact).max() < 1e-6 * abs(exact).max()


@pytest.mark.parametrize(
    ("bits", "width", "height", "rtol", "is_in_matrix"),
    [
        (45, 1e-12, 0.01, 1e-4, False),
        (45, 1e-12, 0.01, 1e-4, True),
        pytest.param(50, 1e-12, 1e9, 1e-6, False, marks=slow),
        pytest.param(60, 1e-14, 1, 1e-10, True, marks=slow),
    ],
)
def test_a_narrow_peak_survives(bits, width, height, rtol, is_in_matrix):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    peak = ptt.interpolate(
        lambda x: 2 + np.cos(3 * x) + height * np.exp(-(((x - 0.3) / width) ** 2)),
        grid,
        rtol=rtol / 10,
        pivots=[0.3],
    )
    smooth = ptt.interpolate(lambda x: 2 + np.sin(4 * x), grid, rtol=rtol)
    a, b = (peak, smooth) if is_in_matrix else (smooth, peak)
    u = ptt.solve(diagonal(a), b, rtol=rtol)
    near, far = 0.3 + np.outer([-1, 1], np.geomspace(width / 9, 0.2, 200)), np.linspace(0, 0.9, 99)
    assert abs(u(near) - b(near) / a(near)).max() < rtol * (b(near) / a(near)).max()
    assert abs(u(far) - b(far) / a(far)).mean() < 100 * rtol * (b(far) / a(far)).mean()


@pytest.mark.parametrize(
    ("wavenumber", "rtol", "seed"),
    [
        (9, 1e-3, 2),
        *(pytest.param(9, 1e-3, seed, marks=slow) for seed in (0, 1, 3, 4, 5, 6, 7, 8, 9)),
        pytest.param(9, 1e-2, 0, marks=slow),
        pytest.param(9, 1e-4, 0, marks=slow),
        pytest.param(30, 1e-3, 0, marks=slow),
    ],
)
def test_resonances_that_neither_operand_shows(wavenumber, rtol, seed):
    """The quotient of two smooth operands has poles. Each seed rounds the operands differently."""
    grid, damping = ptt.Grid({"x": (0, 1)}, bits=40), 1e-8
    poles = (np.arange(np.pi, wavenumber + 0.5, np.pi) - 0.5) / wavenumber
    near = np.add.outer(poles, np.outer([-1, 1], np.geomspace(1e-12, 0.005, 400))).ravel()
    a = ptt.interpolate(
        lambda x: np.sin(wavenumber * x + 0.5) + 1j * damping, grid, rtol=1e-13, seed=seed
    )
    u = ptt.solve(diagonal(a), a + damping * 0.1, rtol=rtol)
    exact = 1 + damping * 0.1 / a(near)
    assert abs(u(near) - exact).max() < rtol * abs(exact).max()


def volterra_equation(bits):
    """One of the first kind on (0, 5), by the midpoint rule. Its condition grows as 2**bits."""
    h = 5 / 2**bits
    grid = ptt.Grid({"t": (h / 2, 5 + h / 2)}, bits=bits)
    kernel = ptt.interpolate(
        lambda t, s: (1 + np.exp(s - t - h / 2)) * (s <= t) * h, identity(grid).grid
    )
    return kernel, ptt.interpolate(lambda t: t + h / 2, grid)


def volterra_error(u):
    length = u.shape[0]
    m = np.r_[0:50, 50 : length : length // 499, length - 50 : length]
    return abs(u.at(m) - 1 + np.exp(-2.5 * (m + 0.5) / length) / 2).max()


def test_a_smoothing_kernel_magnifies_the_rounding_of_the_right_hand_side():
    assert volterra_error(ptt.solve(*volterra_equation(24))) < 1e-8


@pytest.mark.parametrize("bits", [27, 30])
def test_a_failure_carries_the_best_iterate(bits):
    with pytest.raises(ptt.ConvergenceError, match="conditioning") as failure:
        ptt.solve(*volterra_equation(bits))
    best = failure.value.partial
    assert volterra_error(best) < 3 * best.report.error < 1e-5


def test_a_screened_point_source():
    """The lattice Green's function, on a background that has 1e9 times its norm."""
    grid, centre, decay = ptt.Grid({"n": range(2**44)}), 5 * 10**12, 0.05
    b = ptt.interpolate(lambda n: 1 + 0.01 * (n == centre), grid, pivots=[centre])
    mass = 2 * np.cosh(decay) - 2
    u = ptt.solve(mass * identity(grid) - laplacian(grid, boundary="wrap"), b, rtol=1e-6)
    steps = np.arange(-400, 400)
    exact = 1 / mass + 0.01 * np.exp(-decay * abs(steps)) / (2 * np.sinh(decay))
    assert abs(u(centre + steps) - exact).max() < 1e-6 * exact.max()


@slow
def test_a_resolvent_at_a_billion_frequencies():
    grid, frequencies = ptt.Grid({"n": range(4)}), ptt.Grid({"w": (-5, 1)}, bits=30)
    A = (ptt.coordinate(frequencies, "w") + 0.02j) * identity(grid) - laplacian(grid)
    x = ptt.solve(A, constant(grid), rows="n", cols="n'", rtol=1e-6)
    energies, vectors = np.linalg.eigh(laplacian(grid).to_dense())
    w = -5 + np.floor(np.linspace(0, 2**30 - 1, 2000)) * 6 / 2**30
    exact = vectors @ (vectors.sum(axis=0)[:, None] / (w + 0.02j - energies[:, None]))
    assert abs(x(np.arange(4)[:, None], w) - exact).max() < 1e-6 * abs(exact).max()


@slow
def test_sweeps_that_creep_are_not_taken_to_have_converged():
    """A box on a torus. Its solution is a sum of products of heat kernels, by the FFT."""
    length, rtol = 2**18, 6e-6
    sides = [
        ptt.interpolate(f, ptt.Grid({name: (0, 1)}, bits=18), max_bond=None)
        for name, f in (("x", lambda x: 1.0 * (x > 0.27)), ("y", lambda y: 1.0 * (y < 0.041)))
    ]
    b = sides[0] * sides[1]
    A = identity(b.grid) - laplacian(b.grid, boundary="wrap")
    u = ptt.solve(A, b, rtol=rtol, pointwise=False)
    times, places = np.exp(np.arange(-42, 4, 0.5)), np.arange(100, length, 400)
    energies = (2 * length * np.sin(np.pi * np.arange(length // 2 + 1) / length)) ** 2
    along_x, along_y = (
        np.array(
            [np.fft.irfft(spectrum * np.exp(-np.minimum(t * energies, 80)))[places] for t in times]
        )
        for spectrum in (np.fft.rfft(F.to_dense()) for F in sides)
    )
    exact = (along_x.T * times * np.exp(-times) / 2) @ along_y
    assert np.linalg.norm(u.at(places[:, None], places) - exact) < rtol * np.linalg.norm(exact)
