"""Formulas written step by step: their values, when they are computed, and what they remember."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.special
from helpers import assert_identical, frobenius_error, max_error

import patchtt as ptt
from patchtt._formula.history import HARD_LIMITS, USUAL_LIMITS
from patchtt._util.routes import force_route

LINE = ptt.Grid({"x": (0, 1)}, bits=30)
PLANE = ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=8)
ZONE = dict.fromkeys(["kx", "ky"], (-np.pi, np.pi))
POINTS = np.random.default_rng(0).random(500)


@pytest.fixture(scope="module")
def x():
    return ptt.coordinate(LINE, "x")


@pytest.fixture(scope="module")
def band():
    grid = ptt.Grid(ZONE, bits=8)
    return ptt.interpolate(lambda kx, ky: -2 * np.cos(kx) - 2 * np.cos(ky) + 0.3, grid)


def wave(number, grid=PLANE, **options):
    return ptt.interpolate(lambda x, y: 1 / (1.5 + np.sin(4 * x * y + number)), grid, **options)


@pytest.mark.parametrize("beta", [5, 10, 50, 500])
def test_the_fermi_function(band, beta):
    exact = scipy.special.expit(-beta * band.to_dense())
    assert max_error((1 / (np.exp(beta * band) + 1)).to_dense(), exact) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "filling"), [(10, 0.427502), (50, 0.424453)])
def test_the_filling_of_a_large_zone(beta, filling):
    E = ptt.interpolate(lambda x, y: 0.3 - 2 * np.cos(x) - 2 * np.cos(y), ptt.Grid(ZONE, bits=12))
    assert (1 / (np.exp(beta * E) + 1)).mean() == pytest.approx(filling, abs=1e-6)


def test_a_logarithm_of_a_sum_with_a_huge_term(band):
    exact = np.logaddexp(0, -40 * band.to_dense())
    assert max_error(np.log(1 + np.exp(-40 * band)).to_dense(), exact) < 1e-8


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6])
def test_a_narrow_peak_of_a_coordinate(x, width):
    area = (1 / np.cosh((x - 0.3) / width) ** 2).integrate()
    assert area == pytest.approx(2 * width, rel=1e-8)


def test_the_lorentzian_of_a_band():
    e = ptt.interpolate(lambda k: -2 * np.cos(k), ptt.Grid({"k": (-np.pi, np.pi)}, bits=30))
    eta = 1e-5
    exact = -2 * (1 / np.sqrt(0.3 + 1j * eta - 2) / np.sqrt(0.3 + 1j * eta + 2)).imag
    assert (eta / np.pi / ((e - 0.3) ** 2 + eta**2)).integrate() == pytest.approx(exact, rel=1e-6)


def test_an_intermediate_without_low_rank_is_no_error(x):
    phase = 1e5 * np.exp(9 * x)
    one = np.sin(phase) ** 2 + np.cos(phase) ** 2
    assert one.max_bond() == 1
    assert one.mean() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize(
    "formula",
    [
        lambda F, G, H: (F + 1e9 * G) - 1e9 * G,
        lambda F, G, H: F * G + H,
        lambda F, G, H: ((F * G) * H) * (F - G),
        lambda F, G, H: (1e4 + F * G) * (1e4 - H) - 1e8,
        lambda F, G, H: ((F + 1e4j * G) * (H + 1e-4j)).real,
        lambda F, G, H: (F * (1 + 2j * G)).conj().imag + F + G + H + 1,
    ],
)
def test_a_polynomial_keeps_one_tolerance_by_its_kernels(formula, pointwise):
    leaves = [wave(k, rtol=1e-4).compress(pointwise=pointwise) for k in range(3)]
    result = formula(*leaves)
    exact = formula(*(leaf.to_dense().astype(np.longdouble) for leaf in leaves))
    error = (max_error if pointwise else frobenius_error)(result.to_dense(), exact)
    assert error <= 1e-4
    assert error <= 1.5 * result.report.error + 1e-9
    assert (result.rtol, result.pointwise, result.report.evaluations) == (1e-4, pointwise, 0)


def test_a_factor_that_is_large_where_a_sum_is_small():
    grid = ptt.Grid({"x": (0, 30)}, bits=30)
    falling = [ptt.interpolate(lambda x, c=c: np.exp(-c * x), grid) for c in (2, 3)]
    rising = ptt.interpolate(lambda x: np.exp(2 * x), grid)
    at = 30 * POINTS
    exact = (falling[0](at) + falling[1](at)) * rising(at)
    assert max_error(((falling[0] + falling[1]) * rising)(at), exact) < 1e-8


def test_the_residual_of_a_product_is_that_of_its_leaves():
    F, G = wave(0, rtol=1e-4), wave(1, rtol=1e-4)
    stored = ptt.multiply(F, G)
    exact = F.to_dense() * G.to_dense() - stored.to_dense()
    assert max_error((F * G - stored).to_dense(), exact) < 1e-4


def test_one_sum_or_product_is_one_call_of_its_kernel():
    F, G = wave(0), wave(1)
    assert_identical(F + G, ptt.add(F, G))
    assert_identical(F * G, ptt.multiply(F, G))


def test_a_function_of_a_small_leaf_times_a_large_one_takes_the_kernel():
    grid = ptt.Grid({"x": (0, 1)}, bits=16)
    psi = ptt.from_quimb(qtn.MPS_rand_state(16, 24, seed=0), grid).compress(rtol=1e-6)
    V = ptt.interpolate(np.cos, grid, rtol=1e-6).compress(pointwise=False)
    result = np.exp(-1j * V) * psi
    assert result.report.evaluations == 0
    assert frobenius_error(result.to_dense(), np.exp(-1j * V.to_dense()) * psi.to_dense()) < 1e-6
    overflowing = np.exp(2000 * V) * psi
    with pytest.raises(ValueError, match="step exp"):
        overflowing.norm()


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_mask_removes_huge_values_of_a_large_leaf(pointwise):
    grid = ptt.Grid({"x": (0, 1)}, bits=16)
    x = ptt.coordinate(grid, "x").compress(pointwise=pointwise, rtol=1e-10)
    F = ptt.interpolate(lambda x: np.exp(70 * x), grid).compress(pointwise=pointwise)
    ripples = ptt.from_quimb(qtn.MPS_rand_state(16, 12, seed=0), grid)
    mask = (x < 0.3).roll(x=0)
    exact = mask.to_dense() * F.to_dense() * ripples.to_dense()
    assert frobenius_error((mask * (F * ripples)).to_dense(), exact) < 1e-8


def test_the_routes_agree():
    F, G = wave(0), wave(1)
    with force_route("formula", "interpolation"):
        result = F * G - 2 * F
        assert result.report.evaluations
    assert max_error(result.to_dense(), (F * G - 2 * F).to_dense()) < 2e-8


def test_leaves_of_other_layouts_variables_and_types():
    F = wave(0, ptt.Grid(PLANE.axes, bits=8, layout="serial"), max_bond=20)
    G = 1j * wave(1).transpose()
    z = ptt.coordinate(ptt.Grid({"z": range(3)}), "z")
    result = np.exp(G * z) / (1 + np.maximum(F, z))
    assert (result.grid.names, result.dtype) == (("y", "x", "z"), complex)
    f, g, levels = F.to_dense().T[..., None], G.to_dense()[..., None], np.arange(3)
    assert max_error(result.to_dense(), np.exp(g * levels) / (1 + np.maximum(f, levels))) < 1e-8
    assert (F + z - z).grid == (F + z).grid


def test_looking_at_an_intermediate_changes_nothing():
    F, G = wave(0), wave(1)

    def results(look):
        kept = []
        for make in (
            lambda: F * G,
            lambda: kept[0] + F,
            lambda: kept[1] * kept[0] - G,
            lambda: np.exp(9 * kept[2]),
            lambda: 2 * kept[3],
            lambda: 1 / (kept[4] + 1),
        ):
            kept.append(make())
            look(kept[-1])
        return kept[::-1]

    for unseen, seen in zip(results(id), results(len), strict=True):
        assert_identical(unseen, seen)


def test_a_step_tells_its_grid_and_type_without_being_computed(x):
    huge = np.exp(1000 * x.compress(rtol=1e-6)) * 1j
    assert (huge.grid, huge.dtype, huge.rtol, huge.backend) == (LINE, complex, 1e-6, "numpy")
    assert "exp(F1 * 1000)" in repr(huge)
    assert "exp(F1 * 1000)" in huge._repr_html_()
    with pytest.raises(ValueError, match="grids do not match"):
        huge + ptt.coordinate(PLANE, "x")
    with pytest.raises(TypeError, match="floor"):
        np.floor(huge)


def test_an_error_names_the_step_that_caused_it(x):
    root = np.sqrt(x - 0.5)
    result = np.where(x > 0.2, np.cos(root) + 1, np.log(x - 2))
    line = test_an_error_names_the_step_that_caused_it.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"NaN at x=0\..* sqrt at test_steps.py, line {line},"):
        np.where(x > 0.2, np.cos(root) + 1, 0).sum()
    with pytest.raises(ValueError, match=r"step (log|sqrt) at"):
        result.sum()


def test_a_warning_names_its_step_and_comes_once():
    logarithm = np.log(ptt.interpolate(lambda x: np.exp(-20 * x * x), LINE))
    with pytest.warns(ptt.AccuracyWarning, match="step log at test_steps.py") as caught:
        logarithm.max_bond()
    assert caught[0].filename == __file__
    assert logarithm.report.inherited_error > 1e-4


def test_a_failure_names_its_step_and_has_a_partial_result(monkeypatch):
    monkeypatch.setattr("patchtt._api.options.MAX_PARAMS", 10)
    noise = np.sin(1e4 * ptt.coordinate(PLANE, "x") * ptt.coordinate(PLANE, "y") ** 2)
    with pytest.raises(ptt.ConvergenceError, match="step sin at") as caught:
        noise.norm()
    assert not caught.value.partial.report.converged


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda F: pickle.loads(pickle.dumps(F))]
)
def test_a_copy_keeps_the_formula(band, duplicate):
    huge = np.exp(500 * band)
    assert_identical(1 / (duplicate(huge) + 1), 1 / (huge + 1))


def test_a_saved_or_compressed_collection_is_a_leaf(band, tmp_path):
    steep = np.exp(10 * band)
    steep.save(tmp_path / "steep.h5")
    for stored in (ptt.load(tmp_path / "steep.h5"), steep.compress()):
        assert (
            max_error(np.arctan(stored / 1e18).to_dense(), np.arctan(stored.to_dense() / 1e18))
            < 1e-8
        )
        assert not stored._formula.steps


def test_threads_and_workers_compute_a_formula(band):
    fermi = 1 / (np.exp(10 * band) + 1)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda F: F.mean(), [fermi, fermi])
        assert ptt.multiply(2 * fermi, band, executor=pool).mean() < 0
    assert first == second == pytest.approx(scipy.special.expit(-10 * band.to_dense()).mean())


def test_thirty_two_steps_on_six_leaves():
    grid = ptt.Grid(PLANE.axes, bits=5)
    leaves = [wave(k, grid, rtol=1e-3) for k in range(6)]

    def formula(*leaves):
        total = np.exp(60 * sum(leaves))
        for _ in range(7):
            total = np.clip(total + 1, 0, np.inf) * 1.1
        return np.log(total) - 50 * leaves[0]

    exact = formula(*(leaf.to_dense() for leaf in leaves))
    assert max_error(formula(*leaves).to_dense(), exact) < 1e-3


def test_a_long_loop_never_stores_a_step_that_the_next_would_magnify():
    grid = ptt.Grid({"x": (-1, 1)}, bits=10)
    E = ptt.interpolate(np.sin, grid)

    def loop(E, count):
        n, m = 0.5 + 0 * E, 0.1 * E
        for _ in range(count):
            n = 0.5 * n + 0.5 / (np.exp(60 * (E + 0.01 * (n - m))) + 1)
            m = np.log(1 + np.exp(40 * (0.3 * m + 0.1 * n))) / 40
        return n + m

    for count in (9, 33):
        assert max_error(loop(E, count).to_dense(), loop(E.to_dense(), count)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("has_new_leaves", [False, True])
def test_a_long_loop_holds_a_bounded_formula(has_new_leaves):
    start = ptt.interpolate(np.cos, ptt.Grid({"x": (0, 1)}, bits=6), rtol=1e-10)
    u, exact = start.compress(), start.to_dense()
    first_core = weakref.ref(u._tt.patches[0].cores[0])
    for _ in range(40 if has_new_leaves else 700):
        u = u + 0.01 * np.cos(u.flip() if has_new_leaves else u)
        exact = exact + 0.01 * np.cos(exact[::-1] if has_new_leaves else exact)
        assert len(u._formula.steps) <= USUAL_LIMITS.steps
        assert len(u._formula.leaves) <= USUAL_LIMITS.leaves
    gc.collect()
    assert first_core() is None
    assert max_error(u.to_dense(), exact) < 1e-8


def test_a_running_sum_goes_back_to_two_terms():
    u = wave(0, ptt.Grid(PLANE.axes, bits=4))
    for _ in range(2 * USUAL_LIMITS.leaves):
        u = u + 0.1 * u.flip()
    assert len(u._formula.leaves) == 2


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_formula_that_is_only_rounding_errors_is_zero(pointwise):
    G = ptt.interpolate(lambda x: 2 + np.cos(5 * x), LINE).compress(pointwise=pointwise)
    nothing = np.sqrt(G) ** 2 / G - 1
    assert len(nothing) == 0
    assert nothing.report.error == 1


@pytest.mark.slow
def test_a_root_and_a_jump_that_touch_an_extremum():
    F = ptt.interpolate(lambda x: np.cos(5 * x), ptt.Grid({"x": (0, 1)}, bits=40))
    root = np.sqrt(1 - F * F)
    assert abs(root(POINTS) - abs(np.sin(5 * POINTS))).max() < root.report.error < 1e-5
    np.testing.assert_allclose(np.floor(2 * F)(POINTS), np.floor(2 * F(POINTS)), atol=1e-8)


def test_a_fractional_power_of_values_that_are_negative_within_their_tolerance():
    F = ptt.interpolate(lambda x: np.sin(3 * x) - 1e-9, ptt.Grid({"x": (0, 1)}, bits=10))
    assert max_error((F**1.5).to_dense(), F.to_dense().clip(0) ** 1.5) < 1e-8


def bands(count):
    grid = ptt.Grid({"k": (-np.pi, np.pi)}, bits=12)
    return [
        ptt.interpolate(lambda k, j=j: -2 * np.cos(k) + 0.02 * j * np.sin(k), grid)
        for j in range(count)
    ]


@pytest.mark.parametrize(("leaves", "terms"), [(9, 1), (1, 40)])
def test_a_long_sum_of_boltzmann_factors_keeps_its_small_values(leaves, terms):
    def free_energy(energies):
        return np.log(sum(np.exp(-20 * E * (1 + j / 40)) for E in energies for j in range(terms)))

    energies = bands(leaves)
    exact = free_energy([E.to_dense() for E in energies])
    assert max_error(free_energy(energies).to_dense(), exact) < 1e-8


def test_a_formula_that_needs_what_a_stored_step_has_lost_warns():
    energies = bands(HARD_LIMITS.leaves + 2)
    total = sum(np.exp(-8 * E) for E in energies)
    exact = sum(np.exp(-8 * E.to_dense()) for E in energies)
    assert len(total._formula.leaves) <= HARD_LIMITS.leaves
    assert max_error(total.to_dense(), exact) < 3e-8
    probability = 1 / (1 + total)
    with pytest.warns(ptt.AccuracyWarning, match="the formula grew long"):
        error = max_error(probability.to_dense(), 1 / (1 + exact))
    assert error < 3 * probability.report.inherited_error


def test_a_chebyshev_recursion():
    X = ptt.interpolate(lambda x: 0.9 * np.cos(6 * x), LINE)
    previous, T = X**0, X
    for _ in range(39):
        previous, T = T, 2 * X * T - previous
    assert max_error(T(POINTS), np.cos(40 * np.arccos(X(POINTS)))) < 1e-7


def test_a_function_that_mixes_points_is_refused(x):
    with pytest.raises(ValueError, match="each point alone"):
        ptt.elementwise(lambda v: v / np.linalg.norm(v), x)
    vector = ptt.interpolate(lambda x: np.array([x, 1 + x]), LINE, outputs="a")
    with pytest.raises(ValueError, match="each point alone"):
        ptt.elementwise(lambda v: v / np.linalg.norm(v), vector, inputs="a", outputs="a")
