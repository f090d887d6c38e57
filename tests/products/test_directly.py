"""The one-sweep route of `elementwise`, which only large grids take."""

import numpy as np
import pytest
from corpus.narrow import Feature, Scene, errors, points_near, random_scene
from helpers import assert_contract, green

import patchtt as ptt
from patchtt._grid.projector import Projector
from patchtt._ops.elementwise import problem
from patchtt._ops.elementwise.tci import UniformTCI, _bounds, single_sweep_tci
from patchtt._sampling.function import UserFunction
from patchtt._sampling.sampler import concatenate_samples
from patchtt._search.ascent import errors_at


@pytest.fixture
def served(monkeypatch):
    """For each region, whether the route gave its train."""
    outcomes = []

    def noting(*arguments):
        fitted = single_sweep_tci(*arguments)
        outcomes.append(fitted is not None)
        return fitted

    monkeypatch.setattr(problem, "single_sweep_tci", noting)
    return outcomes


def assert_near_features(result, fn, operands, scenes, rtol):
    centres = [feature.centre for scene in scenes for feature in scene.features]
    points, weights = points_near(centres, scenes[0].bits, np.random.default_rng(0), 10_000)
    found = errors(result.at(*points), fn(*(F.at(*points) for F in operands)), weights)
    assert found.max() <= result.report.error <= rtol


@pytest.mark.parametrize(("names", "bits", "seed"), [("x", 40, 0), ("x", 60, 1), ("xy", 20, 2)])
@pytest.mark.parametrize("scale", [1e-40, 1e40j])
def test_narrow_features_of_two_operands(served, names, bits, seed, scale):
    rng = np.random.default_rng(seed)
    scenes = [random_scene(rng, names, bits, 1, dtype) for dtype in (float, complex)]
    operands = [scene.interpolated(1e-5) for scene in scenes]

    def fn(a, b):
        return scale * np.exp(a) / (1 + b)

    assert_near_features(ptt.elementwise(fn, *operands), fn, operands, scenes, 1e-5)
    assert any(served)


def test_a_tall_peak_is_left_to_the_volumes(served):
    scene = Scene("x", 40, np.ones((1, 1)), [Feature("bump", (3**24,), 50.0, 20.0)])
    F = scene.interpolated(1e-7)
    assert_near_features(np.exp(F), np.exp, [F], [scene], 1e-7)
    assert served
    assert not any(served)


@pytest.mark.slow
def test_a_patched_dyson_step_on_every_point(served):
    grid = ptt.Grid(dict.fromkeys(("kx", "ky"), (-np.pi, np.pi)), bits={"kx": 12, "ky": 11})
    G = ptt.interpolate(green(0.3), grid, rtol=1e-3, max_bond=12)

    def dyson(g):
        return 1 / (1 / g - 0.3 + 0.01j)

    assert_contract(ptt.elementwise(dyson, G), dyson(G.to_dense()), 1e-3)
    assert any(served)


def test_the_operands_pivots_show_a_spike_that_a_train_lacks():
    spike = Feature("spike", (5**17,), 1.0, 0.25)
    whole, plain = (Scene("x", 40, np.ones((1, 1)), own) for own in ([spike], []))
    grid = ptt.Grid({"x": range(2**40)})
    F = whole.interpolated(1e-9, max_bond=None)._tt
    (lacking,) = ptt.interpolate(lambda x: 3 * plain(x), grid, rtol=1e-9)._tt.patches
    evenly = UniformTCI(UserFunction(lambda a: 3 * a), F.grid, Projector(), [F.patches[0].cores])
    found = errors_at(
        evenly.sampler.chain,
        lacking.cores,
        concatenate_samples(list(evenly.sampler.joint.suspects(lacking.cores))),
    )
    assert found.largest == pytest.approx(0.75)


@pytest.mark.parametrize("share", [1, 0.1, 0.01, 1e-3, 1e-9])
def test_bounds_from_points_hold_for_an_error_on_few_of_them(share):
    rng, truth = np.random.default_rng(0), np.array([1, share, share**0.5])
    bounds = np.array([_bounds(1.0 * (rng.random(512) < share), 1.0) for _ in range(300)])
    assert (bounds >= truth).all(axis=1).mean() > 0.98
    assert np.median(bounds[:, 2]) < 1.7 * truth[2] + 0.1
