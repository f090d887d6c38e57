"""`report.inherited_error` against closed forms, its warning, and the tolerance of a sum."""

import numpy as np
import pytest
from corpus.checks import max_error, sample
from corpus.narrow import errors

import patchtt as ptt

LINE = {"x": (0, 1)}
PLANE = {"x": (-1, 1), "y": (-1, 1)}


def on(axes, f, bits=20, **options):
    return ptt.interpolate(f, ptt.Grid(axes, bits=bits), **options)


def assert_told(result, exact, excess=300):
    """The figure is at least a third of the true error, and at most `excess` times it."""
    error = max_error(result.to_dense(), exact)
    assert error / 3 <= result.report.inherited_error <= excess * error


def gaussian(x):
    return np.exp(-20 * x * x)


@pytest.mark.parametrize("call", [np.log, lambda F: ptt.elementwise(np.log, F)])
def test_a_logarithm_magnifies_the_error_in_a_tail(call):
    F = on(LINE, gaussian)
    with pytest.warns(ptt.AccuracyWarning, match=r"known only to .* with rtol=1e-1\d") as caught:
        result = call(F)
        assert_told(result, sample(lambda x: -20 * x * x, LINE, 20))
    assert result.report.error < 1e-8 == result.rtol
    advice = float(str(caught[0].message).split("rtol=")[1][:5])
    assert call(on(LINE, gaussian, rtol=advice).compress(rtol=0) * 1).report.converged


@pytest.mark.parametrize(
    "new_form", [lambda F: F.merge(), lambda F: F.compress(rtol=1e-9).compress().flip()]
)
def test_a_change_of_form_hands_on_the_error(new_form, tmp_path):
    new_form(on(LINE, lambda x: gaussian(x) + 1e-6, rtol=1e-4)).save(tmp_path / "F.h5")
    with pytest.warns(ptt.AccuracyWarning):
        assert (1 / ptt.load(tmp_path / "F.h5")).report.inherited_error > 0.1


def test_a_derivative_counts_with_the_error_of_each_region(tmp_path):
    axes = {"b": (0.1, 20)}
    curvature = on(axes, lambda b: -np.log(np.sinh(b / 2)), rtol=1e-11)
    curvature = curvature.differentiate("b", 2, rtol=1e-8)
    curvature.save(tmp_path / "F.h5")
    heat = ptt.coordinate(curvature.grid, "b") ** 2 * ptt.load(tmp_path / "F.h5")
    assert_told(heat, sample(lambda b: (b / 2 / np.sinh(b / 2)) ** 2, axes, 20))


def test_a_slice_in_a_tail():
    F = on(PLANE, lambda x, y: gaussian(x) * gaussian(y), bits=12)
    with pytest.warns(ptt.AccuracyWarning):
        tail = F.sel(x=-0.875)
    assert_told(tail, sample(lambda y: gaussian(0.875) * gaussian(y), {"y": (-1, 1)}, 12))
    assert F.sel(x=0.125).report.inherited_error < 1e-7
    with pytest.warns(ptt.AccuracyWarning):
        F.isel(x=slice(0, 256))
    with pytest.warns(ptt.AccuracyWarning):
        F.shift(x=2**12 - 256)


def test_a_slice_on_which_the_function_vanishes_does_not_warn():
    F = on(PLANE, lambda x, y: np.sin(3 * x) * np.cos(y), bits=12)
    assert abs(F.sel(x=0).to_dense()).max() < 1e-14


@pytest.mark.parametrize("multiply", [np.multiply, ptt.multiply])
def test_a_product_of_a_large_and_a_small_factor(multiply):
    axes = {"x": (0, 40)}
    F, G = on(axes, lambda x: np.exp(x) / (1 + x), 30), on(axes, lambda x: np.exp(-x), 30)
    with pytest.warns(ptt.AccuracyWarning, match="(F1|the first operand) is known only"):
        product = multiply(F, G)
        assert product.report.inherited_error > abs(product(1) - 0.5) / 3


def test_a_contraction_of_a_large_and_a_small_factor():
    F = on({"x": (0, 20), "y": (0, 1)}, lambda x, y: np.exp(x) / (1 + x + y), 10)
    G = on({"x": (0, 20)}, lambda x: np.exp(-x), 10)
    exact = sample(lambda x, y: 1 / (1 + x + y), dict(F.grid.axes), 10).sum(axis=0)
    with pytest.warns(ptt.AccuracyWarning, match="the first operand"):
        assert_told(F @ G, exact, excess=1e4)


def test_operands_whose_small_values_are_accurate_do_not_warn():
    up, down = (on({"x": (0, 40)}, lambda x, sign=sign: np.exp(sign * x), 30) for sign in (1, -1))
    assert (up * down).report.inherited_error < 1e-12
    assert np.log(down).report.inherited_error < 1e-12


def test_the_background_of_a_tall_peak_is_held_by_the_mean_bound():
    grid = ptt.Grid({"x": ptt.Interval(0, 1, points="middle")}, bits=30)
    product = ptt.interpolate(lambda x: 1 / x, grid) * ptt.coordinate(grid, "x")
    at = np.geomspace(1e-9, 0.99, 500)
    assert abs(product(at) - 1).max() / 3 < product.report.inherited_error < 1e-4


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_spectral_derivative_does_not_warn(pointwise):
    packet = on({"x": (-9, 11)}, lambda x: np.exp(-x * x), bits=22).compress(pointwise=pointwise)
    spectrum = ptt.fft(packet)
    assert (ptt.frequencies(spectrum.grid, "x") * spectrum).report.inherited_error < 1e-4


def test_a_sum_that_cancels_excuses_only_its_own_operands():
    F, G = on(LINE, gaussian), on(LINE, np.cos)
    with pytest.warns(ptt.AccuracyWarning, match="F1 is known"):
        len(np.log(F) + (G - G.compress(rtol=1e-5)))


def test_the_flank_of_a_tall_peak_has_the_error_of_its_top():
    def f(x):
        return 1 + 1e7 * np.exp(-(((x - 0.3) / 2**-30) ** 2))

    F = on(LINE, f, bits=40, pivots=[0.3], rtol=1e-12).compress(rtol=1e-8)
    at = np.round(0.3 * 2**40 + np.arange(-8000, 8000)) / 2**40
    with pytest.warns(ptt.AccuracyWarning):
        result = np.log(F)
        error = max_error(result(at), np.log(f(at)))
    assert error / 3 < result.report.inherited_error < 300 * error


@pytest.mark.parametrize(
    "residual",
    [
        lambda F, G: F - G,
        lambda F, G: ptt.add(F, -G),
        lambda F, G: (F - G) * F,
        lambda F, G: F * F - G * G,
        lambda F, G: np.sinh(F - G),
        lambda F, G: ptt.elementwise(lambda a, b: (a - b) / (a + b), F, G),
        lambda F, G: (F + 1j * (F - G)).imag,
    ],
)
def test_cancellation_in_a_sum_is_reported_without_a_warning(residual):
    F = on(LINE, lambda x: 1 / (1 + x), 12, rtol=1e-6)
    G = on(LINE, lambda x: 1 / (1 + x) + 1e-5 * x, 12, rtol=1e-6)
    assert 1e-3 < residual(F, G).report.inherited_error < 10


def test_the_place_of_a_jump_is_not_counted():
    F = on(LINE, lambda x: np.sin(5 * np.exp(x)), bits=30)
    assert (F > 0.3).report.inherited_error == 0
    for result in (np.where(F > 0.3, F, 2), np.floor(3 * F + 0.1), abs(F), np.maximum(F, 0)):
        assert result.report.inherited_error < 1e-7


def test_a_matrix_that_is_nearly_singular():
    def matrix(x):
        a = 1 / (1 + x)
        return np.array([[a + 1e-4, a], [a, a]])

    F = on(LINE, matrix, 12, outputs=("a", "b"), rtol=1e-5)
    exact = np.linalg.inv(matrix(np.arange(2**12) / 2**12).transpose(2, 0, 1))
    with pytest.warns(ptt.AccuracyWarning):
        inverse = ptt.inv(F, "a", "b")
    assert max_error(inverse.to_dense(), exact) / 3 < inverse.report.inherited_error


def wavy(x, y):
    return np.sin(4 * x + 2 * y * y) / (1.2 + x * y)


LINEAR = {
    "sum": (lambda F: F.sum("x"), lambda f: f.sum(0)),
    "mean": (lambda F: F.mean("y"), lambda f: f.mean(1)),
    "integrate": (lambda F: F.integrate("x"), lambda f: f.mean(0) * 2),
    "cumsum": (lambda F: F.cumsum("x"), lambda f: f.cumsum(0)),
    "fft": (ptt.fft, np.fft.fftn),
    "ifft": (lambda F: ptt.ifft(F, "y"), np.fft.ifft),
    "contract": (lambda F: F @ F.rename(x="z"), lambda f: f @ f.T),
    "product": (lambda F: F * F.flip("x"), lambda f: f * f[::-1]),
    "compress": (lambda F: F.compress(rtol=0), np.positive),
    "relayout": (lambda F: F.relayout("serial"), np.positive),
}


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("name", LINEAR)
def test_linear_and_bilinear_calls(name, pointwise):
    call, on_array = LINEAR[name]
    f = sample(wavy, PLANE, 7)
    F = ptt.from_dense(f, ptt.Grid(PLANE, bits=7), rtol=1e-5, pointwise=pointwise)
    norm = (lambda a: abs(a).max()) if pointwise else np.linalg.norm
    error = norm(on_array(F.to_dense()) - on_array(f)) / norm(on_array(f))
    assert error / 3 <= call(F).report.inherited_error < 1e-3


def test_a_convergent_loop_neither_warns_nor_accumulates():
    bare = on({"w": (-4, 4)}, lambda w: 1 / (w + 0.3j), bits=8, rtol=1e-6)
    G, figures = bare, []
    for _ in range(100):
        G = ptt.add(0.5 * G, 0.5 * ptt.elementwise(lambda g0, g: g0 / (1 - g0 * g), bare, G))
        figures.append(G.report.inherited_error)
    assert max(figures) < 1e-5
    assert G.rtol == 1e-6


@pytest.mark.parametrize("pointwise", [True, False])
def test_shifts_in_a_loop_do_not_accumulate(pointwise):
    F = on({"x": (-1, 1)}, gaussian, 10, rtol=1e-10).compress(rtol=1e-5, pointwise=pointwise)
    first = F.shift(x=1).report.inherited_error
    for _ in range(12):
        F = F.shift(x=1).compress()
    assert F.shift(x=1).report.inherited_error < 5 * first


def test_bonds_that_the_user_has_cut_do_not_warn_again():
    F = on(PLANE, wavy, 7).truncate(4)
    assert F.report.error > 1e-3
    assert (F * F).report.inherited_error > 1e-3


def test_the_figure_is_saved_and_does_not_depend_on_the_scale(tmp_path):
    F = on(PLANE, wavy, 7)
    figure = (F * F).report.inherited_error
    (F * F).save(tmp_path / "F.h5")
    assert ptt.load(tmp_path / "F.h5").report.inherited_error == figure > 0
    huge = F * 1e300 * 1e300
    assert ptt.multiply(huge, F).report.inherited_error == pytest.approx(figure, rel=0.01)


# Only the user loosens a tolerance.


@pytest.mark.parametrize("add", [np.add, ptt.add])
def test_a_small_rough_term_does_not_loosen_a_large_accurate_one(add):
    accurate, rough = on(LINE, gaussian, rtol=1e-11), on(LINE, np.sqrt, rtol=1e-3)
    total = add(accurate, 1e-8 * rough)
    assert total.rtol == pytest.approx(2e-11, rel=0.1)
    assert max_error(total.to_dense(), accurate.to_dense() + 1e-8 * rough.to_dense()) < total.rtol
    assert np.exp(total).rtol == total.rtol
    assert add(accurate, 1e-8 * np.sin(rough)).rtol < 3e-11
    assert add(accurate, rough).rtol == pytest.approx(5e-4, rel=0.1)
    assert (accurate * rough).rtol == 1e-3


def test_an_exact_term_counts_with_the_default_tolerance():
    F = on(LINE, gaussian)
    x = ptt.coordinate(F.grid, "x")
    assert (F + 1e6 * x).rtol == 1e-8
    assert (x + 1e-9 * F.compress(rtol=1e-2)).rtol == pytest.approx(1e-8, rel=0.1)
    assert (x + x * x).rtol == 0


def test_exact_frequencies_leave_a_dyson_loop_its_tolerance():
    frequency = 0.03j * (2 * ptt.coordinate(ptt.Grid({"n": range(-(2**9), 2**9)}), "n") + 1)
    G = (1 / (frequency + 0.3)).compress(rtol=1e-3)
    for _ in range(3):
        G = (1 / (frequency + 0.3 - 0.01 * G)).compress()
    assert G.rtol == 1e-3


def test_single_precision_has_a_tolerance_that_it_can_hold():
    F = on(PLANE, wavy, 9)
    exact, single = F.to_dense(), F.astype("float32")
    assert max_error(single.to_dense(), exact) <= single.report.error <= single.rtol == 1e-5
    values = single.astype(float).to_dense()
    for result, exact in ((single * single, values**2), (np.exp(single), np.exp(values))):
        assert max_error(result.to_dense(), exact) <= result.rtol == 1e-5
    assert ptt.from_dense(values.astype("float32")).rtol == 1e-5
    assert F.compress(rtol=1e-3).astype("float32").rtol == 1e-3


def test_the_error_of_an_svd_may_lie_on_one_narrow_feature():
    grid, x = ptt.Grid({"x": range(2**16)}), np.arange(2**16)
    exact = np.cos(x / 9000) + 0.05 * np.exp(-(((x - 12345) / 7) ** 2))
    F = ptt.from_dense(exact, grid, rtol=1e-5)
    assert_told(F + ptt.interpolate(lambda x: 1 + 0 * x, grid), exact + 1, excess=10)
    assert_told(F.compress(rtol=0, pointwise=True), exact, excess=10)
    part = slice(12288, 12416)
    error = errors(F.to_dense()[part], exact[part])[2]
    assert error <= F.isel(x=part).report.inherited_error <= 10 * error


@pytest.mark.parametrize(
    "call", [lambda F: F.compress(), lambda F: F.shift(x=0), abs, lambda F: F * 2 + 1e-9]
)
def test_an_interpolant_with_a_peak_is_less_accurate_in_the_frobenius_norm(call):
    def f(x):
        return np.exp(np.cos(x / 3000)) + 1e3 * np.exp(-(((x - 12345) / 2) ** 2))

    F = ptt.interpolate(f, ptt.Grid({"x": range(2**16)}), rtol=1e-6, pivots=[12345])
    error = errors(F.to_dense(), f(np.arange(2**16))).max()
    assert 10 * F.report.error < error < 3 * call(F).report.inherited_error < 30 * error
