"""The routes of `elementwise`, and above all the single sweep, which only large grids take."""

import logging

import numpy as np
import pytest
import scipy.special
from corpus.narrow import Feature, Scene, errors, points_near, random_scene
from helpers import assert_contract, green

import patchtt as ptt
from patchtt._grid.projector import Projector
from patchtt._ops.elementwise.features import is_gentle
from patchtt._ops.elementwise.probe import Probe
from patchtt._ops.elementwise.tci import UniformTCI, _error_bounds, single_sweep_tci
from patchtt._sampling.function import UserFunction
from patchtt._sampling.sampler import concatenate_samples
from patchtt._search.ascent import errors_at
from patchtt._util.routes import RouteDeclined, close_route, force_route

SINGLE_SWEEP_RAN = "elementwise: route single sweep ran"


@pytest.fixture
def log(caplog):
    """The log of the routes that ran or declined."""
    caplog.set_level(logging.DEBUG, "patchtt.routes")
    with caplog.filtering(lambda record: ": route " in record.getMessage()):
        yield caplog


def assert_near_features(result, fn, operands, scenes, rtol):
    centres = [feature.centre for scene in scenes for feature in scene.features]
    points, weights = points_near(centres, scenes[0].bits, np.random.default_rng(0), 10_000)
    found = errors(result.at(*points), fn(*(F.at(*points) for F in operands)), weights)
    assert found.max() <= result.report.error <= rtol


@pytest.mark.parametrize(("names", "bits", "seed"), [("x", 40, 0), ("x", 60, 1), ("xy", 20, 2)])
@pytest.mark.parametrize("scale", [1e-40, 1e40j])
def test_narrow_features_of_two_operands(log, names, bits, seed, scale):
    rng = np.random.default_rng(seed)
    scenes = [random_scene(rng, names, bits, 1, dtype) for dtype in (float, complex)]
    operands = [scene.interpolated(1e-5) for scene in scenes]

    def fn(a, b):
        return scale * np.exp(a) / (1 + b)

    assert_near_features(ptt.elementwise(fn, *operands), fn, operands, scenes, 1e-5)
    assert SINGLE_SWEEP_RAN in log.messages


def test_a_tall_peak_is_left_to_the_volumes(log):
    scene = Scene("x", 40, np.ones((1, 1)), [Feature("bump", (3**24,), 50.0, 20.0)])
    F = scene.interpolated(1e-7)
    assert_near_features(np.exp(F), np.exp, [F], [scene], 1e-7)
    assert log.messages[0].startswith("elementwise: route single sweep declined")
    assert SINGLE_SWEEP_RAN not in log.messages


def test_an_error_that_no_sweep_mends_ends_the_single_sweep_early():
    grid = ptt.Grid({"x": ptt.Interval(-4, 4, points="middle")}, bits=30)
    gamma = ptt.interpolate(scipy.special.gamma, grid)._tt
    function, (patch,) = UserFunction(np.reciprocal), gamma.patches
    uniform = UniformTCI(function, gamma.grid, patch.projector, [patch.cores])
    # The poles leave rounding errors above this tolerance at single points between them.
    with pytest.raises(RouteDeclined, match="gives no train"):
        single_sweep_tci(uniform, lambda sizes: sizes * (5e-10, 1e-6, 1e-8), 200)
    assert function.evaluations < 4e6  # Sweeping on until the bonds fill up takes 11 million.


@pytest.mark.slow
def test_noise_on_a_pivot_ends_an_attempt():
    grid = ptt.Grid({"x": ptt.Interval(-4, 4, points="middle")}, bits=30)
    gamma = ptt.interpolate(scipy.special.gamma, grid)
    result, points = ptt.elementwise(np.reciprocal, gamma), np.arange(0, 2**30, 100_003)
    assert abs(result.at(points) - 1 / gamma.at(points)).max() < 1e-8 * 4.1
    assert result.report.evaluations < 3e7  # Storing the noise up to the cap takes 90 million.


@pytest.mark.parametrize("pointwise", [True, False])
def test_one_threshold_serves_a_moderate_peak(log, pointwise):
    grid = ptt.Grid({"x": (0, 1)}, bits=23)
    D = ptt.interpolate(lambda x: x - 0.3 + 2e-5j, grid, rtol=1e-12)
    result = ptt.elementwise(np.reciprocal, D, rtol=1e-5, pointwise=pointwise)
    exact = 1 / D.to_dense()
    error = abs(result.to_dense() - exact)
    assert np.linalg.norm(error) <= result.report.error * np.linalg.norm(exact)
    assert result.report.error <= 1e-5
    assert not pointwise or error.max() <= 1e-5 * abs(exact).max()
    assert log.messages[-1] == SINGLE_SWEEP_RAN


@pytest.mark.parametrize(
    ("fn", "height", "expected"),
    [
        (np.exp, 1, True),
        (lambda v: np.sin(v) * v**2, 1, True),
        (lambda v: np.exp(-(v**2)), 100, False),  # It is abrupt only on the peak.
        (lambda v: np.maximum(v, 0.9), 1, False),
        (lambda v: np.exp(np.asarray(v)), 1, False),
        (lambda v: v / (2 + v), 1, False),
    ],
)
def test_gentleness_covers_the_values_on_a_narrow_peak(fn, height, expected):
    F = Scene("x", 40, np.ones((1, 1)) / 2, [Feature("bump", (3**24,), 50.0, height)])
    assert is_gentle(Probe(fn, [F.interpolated(1e-7)._tt])) is expected


def test_steps_that_no_switch_shows_are_not_gentle():
    F = ptt.interpolate(np.sin, ptt.Grid({"x": (0, 3)}, bits=30))
    assert is_gentle(Probe(lambda v: (50 * v).astype(int), [F._tt])) is False


@pytest.mark.parametrize("route", ["dense", "single sweep", "weighted TCI", "uniform TCI"])
def test_any_route_keeps_the_pointwise_contract(log, route):
    F = ptt.interpolate(lambda x: np.sin(9 * x), ptt.Grid({"x": (0, 1)}, bits=16))
    with force_route("elementwise", route):
        assert_contract(ptt.elementwise(np.exp, F, rtol=1e-6), np.exp(F.to_dense()), 1e-6)
    assert log.messages == [f"elementwise: route {route} ran"]


def test_a_small_grid_is_sampled_in_full_if_the_weighted_tci_fails(log):
    F = ptt.interpolate(lambda x: np.sin(9 * x), ptt.Grid({"x": (0, 1)}, bits=16))
    with close_route("elementwise", "weighted TCI"):
        assert_contract(ptt.elementwise(np.exp, F, rtol=1e-6), np.exp(F.to_dense()), 1e-6)
    assert log.messages == ["elementwise: route dense ran"]


@pytest.mark.slow
def test_uniform_tci_splits_off_a_peak_whose_rounding_would_drown_the_background():
    length, centre = 2**50, int(0.13 * 2**50)
    F = ptt.interpolate(
        lambda i: (
            1e6 * np.exp(-(((i - centre) / 4) ** 2) / 2) + 1e-6 * (2 + np.sin(9 * i / length))
        ),
        ptt.Grid({"i": range(length)}),
        rtol=1e-13,
        pivots=[centre],
    )

    def fn(v):
        return v * np.exp(-1e-7 * v)

    with close_route("elementwise", "weighted TCI"):
        result = ptt.elementwise(fn, F, rtol=1e-10, pointwise=False)
    points = np.random.default_rng(0).integers(length, size=500)
    errors = result.at(points) - fn(F.at(points))
    assert np.sqrt(np.mean(errors**2) * length) < 1e-10 * result.norm()


@pytest.mark.slow
def test_a_patched_dyson_step_on_every_point(log):
    grid = ptt.Grid(dict.fromkeys(("kx", "ky"), (-np.pi, np.pi)), bits={"kx": 12, "ky": 11})
    G = ptt.interpolate(green(0.3), grid, rtol=1e-3, max_bond=12)

    def dyson(g):
        return 1 / (1 / g - 0.3 + 0.01j)

    assert_contract(ptt.elementwise(dyson, G), dyson(G.to_dense()), 1e-3)
    assert SINGLE_SWEEP_RAN in log.messages


def test_the_operands_pivots_show_a_spike_that_a_train_lacks():
    spike = Feature("spike", (5**17,), 1.0, 0.25)
    whole, plain = (Scene("x", 40, np.ones((1, 1)), spikes) for spikes in ([spike], []))
    grid = ptt.Grid({"x": range(2**40)})
    F = whole.interpolated(1e-9, max_bond=None)._tt
    (lacking,) = ptt.interpolate(lambda x: 3 * plain(x), grid, rtol=1e-9)._tt.patches
    uniform = UniformTCI(UserFunction(lambda a: 3 * a), F.grid, Projector(), [F.patches[0].cores])
    found = errors_at(
        uniform.sampler.chain,
        lacking.cores,
        concatenate_samples(list(uniform.sampler.joint.suspects(lacking.cores))),
    )
    assert found.largest == pytest.approx(0.75)


@pytest.mark.parametrize("share", [1, 0.1, 0.01, 1e-3, 1e-9])
def test_bounds_from_points_hold_for_an_error_on_few_of_them(share):
    rng, truth = np.random.default_rng(0), np.array([1, share, share**0.5])
    bounds = np.array([_error_bounds(1.0 * (rng.random(512) < share), 1.0) for _ in range(300)])
    assert (bounds >= truth).all(axis=1).mean() > 0.98
    assert np.median(bounds[:, 2]) < 1.7 * truth[2] + 0.1
