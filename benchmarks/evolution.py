"""Evolution in time, against seemps' split step and against spectral codes in numpy."""

import functools

import numpy as np
import scipy.fft
from measure import Table, measure
from seemps.evolution.hdaf import split_step
from seemps.state import DEFAULT_STRATEGY, MPS

import patchtt as ptt
from patchtt.operators import diagonal, laplacian

BITS = 30
VISCOSITY, STEEPEST, SLOPE = 0.01 / np.pi, 1.6037 / np.pi, 152.00516  # Basdevant et al., 1986


def coherent_state(x, t):
    phase = t / 2 + 2 * x * np.sin(t) - np.sin(2 * t)
    return np.exp(-((x - 2 * np.cos(t)) ** 2) / 2 - 1j * phase)


def soliton(x, t):
    return np.exp(1j * x) / np.cosh(x - t)


def spot(x, y, t):
    """Heat on the periodic unit square, whose width is 1e-6 at first and 0.1 at t = 0.005."""
    variance = 1e-12 + 2 * t
    across, along = (
        sum(np.exp(-((z + image) ** 2) / (2 * variance)) for image in (-1, 0, 1))
        for z in (x - 0.4, y - 0.55)
    )
    return 1e-12 / variance * across * along


def error_of(values, exact):
    return abs(values - exact).max() / abs(exact).max()


def sampled_error(exact, time):
    """The largest error on random points of a state's grid."""

    def error(u):
        rng = np.random.default_rng(0)
        ends = (u.grid.axes[name] for name in u.grid.names)
        points = [
            lower + (upper - lower) * rng.integers(2**BITS, size=10**4) / 2**BITS
            for lower, upper in ends
        ]
        return error_of(u(*points), exact(*points, time))

    return error


def periodic_line(half, count):
    """The points of (-half, half), and their wave numbers."""
    points = np.linspace(-half, half, count, endpoint=False)
    return points, 2 * np.pi * scipy.fft.fftfreq(count, 2 * half / count)


def lawson(rates, nonlinear, values, time, steps):
    """The classical Runge-Kutta method with an integrating factor, on Fourier coefficients."""
    h, u = time / steps, scipy.fft.fft(values)
    half = np.exp(h * rates / 2)
    for _ in range(steps):
        a = nonlinear(u)
        b = nonlinear(half * (u + h / 2 * a))
        c = nonlinear(half * u + h / 2 * b)
        d = nonlinear(half * (half * u + h * c))
        u = half * (half * (u + h / 6 * a) + h / 3 * (b + c)) + h / 6 * d
    return u


def spectral_wave(exact, half, count, steps, potential):
    """A run for i u' = -u'' / 2 + potential(x, u) u, with its error at t = 1."""
    x, k = periodic_line(half, count)

    def nonlinear(coefficients):
        u = scipy.fft.ifft(coefficients)
        return scipy.fft.fft(-1j * potential(x, u) * u)

    return measure(
        lambda: lawson(-0.5j * k * k, nonlinear, exact(x, 0), 1.0, steps),
        lambda u: error_of(scipy.fft.ifft(u), exact(x, 1)),
        repeats=5,
    )


def by_seemps(steps, cutoff):
    x, _ = periodic_line(10, 2**10)
    state = MPS.from_vector(coherent_state(x, 0), [2] * 10, normalize=False)
    strategy = DEFAULT_STRATEGY.replace(tolerance=cutoff, simplification_tolerance=cutoff)
    return measure(
        lambda: split_step(
            lambda x: x * x / 2, 1.0, state, -10, 10, 20 / 2**10, True, steps, strategy
        ),
        lambda result: error_of(result.to_vector(), coherent_state(x, 1)),
    )


def oscillator_runs():
    grid = ptt.Grid({"x": (-10, 10)}, bits=BITS)
    H = diagonal(ptt.interpolate(lambda x: x * x / 2, grid)) - laplacian(grid) / 2
    psi = ptt.interpolate(lambda x: coherent_state(x, 0), grid)
    ptt.evolve(-1j * H, psi, 0.01, rtol=1e-3)  # Compilation is left out.
    for rtol in (1e-6, 1.5e-5):
        job = functools.partial(ptt.evolve, -1j * H, psi, 1.0, rtol=rtol)
        yield f"rtol={rtol:.1e}", measure(job, sampled_error(coherent_state, 1))
    runs = [by_seemps(steps, cutoff) for steps in (360, 400) for cutoff in (1e-13, 1e-14, 1e-15)]
    yield (
        "seemps, 10 bits",
        min((run for run in runs if run.value <= 1e-6), key=lambda run: run.seconds),
    )
    yield "numpy, 64 points", spectral_wave(coherent_state, 10, 64, 70, lambda x, u: x * x / 2)


def soliton_runs():
    grid = ptt.Grid({"x": (-20, 20)}, bits=BITS)
    A, psi = 0.5j * laplacian(grid), ptt.interpolate(lambda x: soliton(x, 0), grid)
    job = functools.partial(
        ptt.evolve, A, psi, 1.0, f=lambda t, u: 1j * u * u.conj() * u, rtol=1e-5
    )
    yield "rtol=1e-05", measure(job, sampled_error(soliton, 1))
    yield "numpy, 256 points", spectral_wave(soliton, 20, 256, 40, lambda x, u: -(abs(u) ** 2))


def burgers(bits, viscosity, **options):
    grid = ptt.Grid({"x": (-1, 1)}, bits=bits)
    return ptt.evolve(
        viscosity * laplacian(grid, boundary="wrap"),
        ptt.interpolate(lambda x: -np.sin(np.pi * x), grid),
        STEEPEST,
        f=lambda t, u: -u * u.differentiate("x", periodic=True),
        **options,
    )


def burgers_runs():
    yield (
        "rtol=1e-04",
        measure(
            lambda: burgers(BITS, VISCOSITY, rtol=1e-4),
            lambda u: abs(u.differentiate("x", periodic=True)(0.0) / SLOPE + 1),
        ),
    )
    x, k = periodic_line(1, 2048)

    def nonlinear(u):
        return -0.5j * k * scipy.fft.fft(scipy.fft.ifft(u) ** 2)

    yield (
        "numpy, 2,048 points",
        measure(
            lambda: lawson(-VISCOSITY * k * k, nonlinear, -np.sin(np.pi * x), STEEPEST, 500),
            lambda u: abs(scipy.fft.ifft(1j * k * u)[1024].real / SLOPE + 1),
            repeats=5,
        ),
    )


def heat_runs():
    for layout in ("serial", "fused"):
        grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=BITS, layout=layout)
        u = ptt.interpolate(lambda x, y: spot(x, y, 0), grid, pivots=[(0.4, 0.55)])
        job = functools.partial(ptt.evolve, laplacian(grid, boundary="wrap"), u, 0.005, rtol=1e-4)
        yield f"rtol=1e-04, {layout}", measure(job, sampled_error(spot, 0.005))


def against_peers():
    table = Table(
        f"evolve on {BITS} bits for each variable", "problem", "run", "time", "GB", "error"
    )
    problems = {
        "coherent state": oscillator_runs,
        "soliton": soliton_runs,
        "Burgers' slope": burgers_runs,
        "heat in two variables": heat_runs,
    }
    for problem, runs in problems.items():
        for name, run in runs():
            table.row(problem, name, run, f"{run.peak_gb:.1f}", f"{run.value:.1e}")


def circular_front(**options):
    """Fisher's equation, for a front that is 0.01 wide."""
    grid = ptt.Grid({"x": (-1, 1), "y": (-1, 1)}, bits=10)
    u = ptt.interpolate(
        lambda x, y: 1 / (1 + np.exp(100 * np.hypot(x - 0.1, y) - 50)),
        grid,
        rtol=1e-5,
        max_bond=options["max_bond"],
    )
    return ptt.evolve(1e-4 * laplacian(grid), u, 0.05, f=lambda t, u: u - u * u, **options)


def patches():
    """Patches that follow a front, against one train."""
    table = Table("rtol=1e-2", "problem", "max_bond", "time", "GB", "patches", "entries")
    problems = {
        "Burgers": (functools.partial(burgers, 20, 0.03), 4),
        "circular front": (circular_front, 32),
    }
    for name, (job, cap) in problems.items():
        for max_bond in (None, cap):
            run = measure(
                functools.partial(job, rtol=1e-2, max_bond=max_bond),
                lambda u: (len(u), u.num_params),
            )
            table.row(name, max_bond, run, f"{run.peak_gb:.1f}", *run.value)
