"""Derivatives beside narrow features, their tolerances, and what their reports say."""

import warnings

import numpy as np
import pytest

import patchtt as ptt

slow = pytest.mark.slow


def on_grid(x, bits):
    return np.clip(np.rint(np.asarray(x) * 2.0**bits), 0, 2**bits - 1) / 2.0**bits


def at_distances(centre, nearest, bits):
    distances = np.geomspace(nearest, 1, 400)
    return on_grid(centre + np.concatenate([-distances, distances]), bits)


def front(x, centre, width, order=0):
    t = np.tanh((x - centre) / width)
    return [t, (1 - t**2) / width, -2 * t * (1 - t**2) / width**2][order]


def assert_honest(D, values, exact):
    error = abs(values - exact).max() / abs(exact).max()
    assert error <= D.report.error
    assert error / 3 <= D.report.inherited_error <= 20 * error


def test_a_loop_keeps_its_tolerance():
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    u = ptt.interpolate(lambda x: np.exp(np.sin(2 * np.pi * x)), grid)
    for _ in range(4):
        u = u - 1e-12 * u.differentiate("x", periodic=True)
    assert u.rtol == 1e-8
    assert u.differentiate("x", rtol=1e-6).rtol == 1e-6
    exact = np.exp(np.sin(2 * np.pi * grid.coords("x")))
    assert abs(u.to_dense() - exact).max() < 1e-8 * np.e


@slow
def test_burgers_equation_by_explicit_steps():
    viscosity, dt, x = 0.02, 2e-3, np.arange(-64, 64) / 64
    u = ptt.interpolate(lambda x: -np.sin(np.pi * x), ptt.Grid({"x": (-1, 1)}, bits=20))
    v, k = -np.sin(np.pi * x), 1j * np.pi * np.arange(65)
    for _ in range(40):
        slope, curvature = (u.differentiate("x", n, periodic=True) for n in (1, 2))
        u = u + dt * (viscosity * curvature - u * slope)
        slope, curvature = (np.fft.irfft(k**n * np.fft.rfft(v)) for n in (1, 2))
        v = v + dt * (viscosity * curvature - v * slope)
    assert abs(u(x) - v).max() < 5e-8
    assert (u.rtol, len(u)) == (1e-8, 1)
    assert u.max_bond() <= 12


@pytest.mark.parametrize(
    ("f", "first", "second"),
    [
        (np.log1p, lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2),
        (lambda x: x**3 - x, lambda x: 3 * x**2 - 1, lambda x: 6 * x),
        (
            lambda x: np.exp(-20 * x**2),
            lambda x: -40 * x * np.exp(-20 * x**2),
            lambda x: (1600 * x**2 - 40) * np.exp(-20 * x**2),
        ),
    ],
)
def test_smooth_functions_have_one_patch_and_a_sharp_report(f, first, second):
    F = ptt.interpolate(f, ptt.Grid({"x": (0, 1)}, bits=30))
    x = on_grid(np.random.default_rng(0).uniform(-0.01, 1.01, 5000), 30)
    for order, exact in ((1, first), (2, second)):
        D = F.differentiate("x", order)
        assert len(D) == 1
        assert_honest(D, D(x), exact(x))


def test_noise_that_the_tolerance_does_not_state():
    F = ptt.interpolate(np.log1p, ptt.Grid({"x": (0, 1)}, bits=30), rtol=1e-6).compress(rtol=1e-12)
    with pytest.warns(ptt.AccuracyWarning, match="known only to"):
        D = F.differentiate("x")
    x = on_grid(np.linspace(0, 1, 1001), 30)
    assert_honest(D, D(x), 1 / (1 + x))
    assert D.report.error < 1e-3


@pytest.mark.parametrize("centres", [[0.25], pytest.param([0.1, 0.37, 0.8], marks=slow)])
def test_a_background_beside_fronts(centres):
    def f(x, order=0):
        return (-9) ** (order // 2) * np.sin(3 * x) + sum(front(x, c, 1e-5, order) for c in centres)

    D = ptt.interpolate(f, ptt.Grid({"x": (0, 1)}, bits=40), pivots=centres).differentiate("x", 2)
    x = np.concatenate([at_distances(centre, 1e-8, 40) for centre in centres])
    assert_honest(D, D(x), f(x, 2))
    far = x[abs(x[:, None] - centres).min(axis=1) > 1e-3]
    assert D(far) == pytest.approx(f(far, 2), abs=1e-2)
    assert D(0.7) == pytest.approx(-9 * np.sin(2.1), rel=1e-6)
    assert len(D) <= 30 * len(centres)


@pytest.mark.parametrize("end", [0, pytest.param(1, marks=slow)])
def test_a_rough_end(end):
    F = ptt.interpolate(lambda x: abs(x - end) ** 1.5, ptt.Grid({"x": (0, 1)}, bits=30))
    with pytest.warns(ptt.AccuracyWarning, match="rough end"):
        D = F.differentiate("x")
    x = at_distances(end, 1e-10, 30)
    exact, is_far = 1.5 * np.sign(x - end) * abs(x - end) ** 0.5, abs(x - end) > 1e-2
    assert_honest(D, D(x), exact)
    assert D.report.error < 1e-2
    assert D(x[is_far]) == pytest.approx(exact[is_far], abs=3e-6)


@pytest.mark.filterwarnings("ignore::patchtt.AccuracyWarning")
@pytest.mark.parametrize(
    ("centre", "power", "rtol"), [(0, 3.5, 1e-8), (0, 2.5, 1e-6), (0.3, 3, 1e-8)]
)
def test_the_report_covers_a_weak_singularity(centre, power, rtol):
    grid, x = ptt.Grid({"x": (0, 1)}, bits=30), at_distances(centre, 1e-10, 30)
    D = ptt.interpolate(lambda x: abs(x - centre) ** power, grid, rtol=rtol).differentiate("x", 2)
    assert_honest(D, D(x), power * (power - 1) * abs(x - centre) ** (power - 2))


@slow
def test_a_jump_leaves_the_background():
    F = ptt.interpolate(lambda x: np.sin(3 * x) + (x > 0.3), ptt.Grid({"x": (0, 1)}, bits=24))
    with pytest.warns(ptt.AccuracyWarning, match="jump"):
        D = F.differentiate("x")
    x = at_distances(0.3, 1e-5, 24)
    assert D(x) == pytest.approx(3 * np.cos(3 * x), abs=1e-5)


@slow
def test_equal_peaks_of_which_only_one_has_pivots():
    def f(x, order=0):
        u = (x % 0.5 - 0.2) / 1e-4
        return np.exp(-(u**2)) * ((4 * u**2 - 2) * 1e8 if order else 1) + np.exp(x)

    F = ptt.interpolate(f, ptt.Grid({"x": (0, 1)}, bits=26), pivots=[0.2, 0.7])
    D, x = F.differentiate("x", 2), np.hstack([at_distances(c, 1e-7, 26) for c in (0.2, 0.7)])
    assert_honest(D, D(x), f(x, 2))
    assert D([0.1, 0.6, 0.9]) == pytest.approx(np.exp([0.1, 0.6, 0.9]), rel=1e-5)


@slow
def test_a_peak_that_is_found_after_the_region_beside_it_is_done():
    centres = [0.6245725601838306, 0.5063858288023829, 0.28405259706180414, 0.31251019096946936]
    centres += [0.06623433117086769, 0.09376261120908119, 0.032795134676685524]
    width = 2.748774109016337e-06
    F = ptt.interpolate(
        lambda x: np.sin(3 * x) + np.exp(-(((x[..., None] - centres) / width) ** 2)).sum(axis=-1),
        ptt.Grid({"x": (0, 1)}, bits=30),
        pivots=centres,
    )
    x = np.concatenate([at_distances(centre, 3e-3, 30) for centre in centres])
    x = x[abs(x[:, None] - centres).min(axis=1) > 3e-3]
    assert F.differentiate("x")(x) == pytest.approx(3 * np.cos(3 * x), abs=1e-5)


def test_a_kink_in_one_patch_leaves_the_background_some_digits():
    F = ptt.interpolate(lambda x: np.sin(3 * x) + abs(x - 0.3), ptt.Grid({"x": (0, 1)}, bits=30))
    with pytest.warns(ptt.AccuracyWarning, match="kink"):
        D = F.differentiate("x", max_patches=1)
    x = at_distances(0.3, 1e-2, 30)
    assert D(x) == pytest.approx(3 * np.cos(3 * x) + np.sign(x - 0.3), abs=1.5e-4)


FEATURES = {
    "across": lambda x, y: (front(x, 0.3, 1e-4), front(x, 0.3, 1e-4, 2)),
    "along": lambda x, y: (x**2 * front(y, 0.6, 1e-4), 2 * front(y, 0.6, 1e-4)),
    "peak": lambda x, y: (
        (bell := np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 1e-6)),
        (4e12 * (x - 0.3) ** 2 - 2e6) * bell,
    ),
}


@slow
@pytest.mark.parametrize(
    ("kind", "layout"), [("across", "serial"), ("along", "fused"), ("peak", "interleaved")]
)
def test_two_variables(kind, layout):
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=20, layout=layout)
    F = ptt.interpolate(
        lambda x, y: np.sin(3 * x + y) + FEATURES[kind](x, y)[0], grid, pivots=[(0.3, 0.6)]
    )
    offsets = np.random.default_rng(0).normal(size=(2, 5000)) * np.geomspace(1e-5, 1, 5000)
    x, y = on_grid(np.array([[0.3], [0.6]]) + offsets, 20)
    D, exact = F.differentiate("x", 2), FEATURES[kind](x, y)[1] - 9 * np.sin(3 * x + y)
    assert_honest(D, D(x, y), exact)
    is_far = abs(x - 0.3) + (kind == "peak") * abs(y - 0.6) > 0.1
    assert D(x, y)[is_far] == pytest.approx(exact[is_far], abs=1e-3)
    assert (len(D) == 1) == (kind == "along")


@slow
def test_a_periodic_complex_peak_on_another_length():
    length, sharpness = 3**7 * 5**2 * 4, 1e6
    angle = 2 * np.pi / length

    def parts(n):
        return np.exp(1j * angle * n), np.exp(sharpness * (np.cos(angle * n) - 1))

    F = ptt.interpolate(
        lambda n: sum(parts(n)), ptt.Grid({"n": range(length)}), pivots=[0, length - 1]
    )
    D, n = F.differentiate("n", 2, periodic=True), np.arange(length)
    wave, peak = parts(n)
    exact = -wave + peak * ((sharpness * np.sin(angle * n)) ** 2 - sharpness * np.cos(angle * n))
    values = D.to_dense() / angle**2
    assert_honest(D, values, exact)
    assert abs(values - exact)[length // 20 : -length // 20].max() < 1e-4


def test_one_train_if_asked_and_limits():
    grid = ptt.Grid({"x": (0, 1)}, bits=20)
    F = ptt.interpolate(lambda x: np.sin(3 * x) + front(x, 0.3, 2e-3), grid)
    D = F.differentiate("x", 2, max_bond=None)
    assert len(D) == 1
    assert D(0.75) == pytest.approx(-9 * np.sin(2.25), rel=1e-5)
    assert 1 < len(F.differentiate("x", 2, max_patches=3)) <= 3
    with pytest.raises(ptt.ConvergenceError, match="max_params"):
        F.differentiate("x", 2, max_params=1000)


@slow
def test_a_gradient_passes_through_the_regions():
    torch = pytest.importorskip("torch")
    grid = ptt.Grid({"x": (0, 1)}, bits=16)
    F = ptt.interpolate(lambda x: np.sin(3 * x) + front(x, 0.3, 2e-3), grid).to("torch")
    factor = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    D = (F * factor).differentiate("x", 2)
    D(0.75).backward()
    assert len(D) > 1
    assert float(factor.grad) == pytest.approx(-9 * np.sin(2.25), rel=1e-5)


@pytest.mark.parametrize(
    ("points", "bits"), [("left", 14), ("middle", 12), ("ends", 11), ("middle", 6)]
)
@pytest.mark.parametrize(
    ("f", "warns"),
    [
        (lambda x: np.sin(600 * x), True),
        (lambda x: np.sqrt(1 - x), None),
        (lambda x: abs(x - 0.3), None),
        (lambda x: np.sin(30 * x), False),
    ],
)
def test_resampling_reports_what_the_old_grid_missed(f, warns, points, bits):
    F = ptt.interpolate(f, ptt.Grid({"x": ptt.Interval(0, 1, points)}, bits=8), rtol=1e-12)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        R = F.resample(x=bits)
    exact = f(R.grid.coords("x"))
    assert R.report.inherited_error >= abs(R.to_dense() - exact).max() / abs(exact).max() / 3
    assert warns in (None, bool(caught))
    assert all("8 bits do not resolve" in str(each.message) for each in caught)


def test_resampling_names_the_variable_and_coarsening_loses_nothing():
    grid = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=7)
    F = ptt.interpolate(lambda x, y: np.exp(x) * np.sin(200 * y), grid)
    with pytest.warns(ptt.AccuracyWarning, match="along 'y'"):
        F.resample(x=9, y=9)
    assert F.resample(x=9, y=5).report.inherited_error < 1e-8


@pytest.mark.filterwarnings("ignore::patchtt.AccuracyWarning")
@pytest.mark.parametrize(("height", "k", "rtol"), [(1e-3, 3000, 1e-4), (1e-7, 1e5, 1e-8)])
def test_a_ripple_just_above_the_tolerance_is_differentiated(height, k, rtol):
    grid, x = ptt.Grid({"x": (0, 1)}, bits=20), np.arange(2**20) / 2**20
    F = ptt.interpolate(lambda x: np.sin(2 * x) + height * np.sin(k * x), grid, rtol=rtol)
    slope, exact = F.differentiate("x"), 2 * np.cos(2 * x) + height * k * np.cos(k * x)
    error = abs(slope.to_dense() - exact).max()
    assert error < min(slope.report.error * abs(exact).max(), height * k / 10)


def test_a_boundary_layer_at_a_loose_tolerance():
    F = ptt.interpolate(
        lambda x: x + np.exp(-x / 1e-4), ptt.Grid({"x": (0, 1)}, bits=20), rtol=1e-3
    )
    assert F.differentiate("x")(0) == pytest.approx(-9999, rel=1e-3)
