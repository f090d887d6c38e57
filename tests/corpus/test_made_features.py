"""Guards against `elementwise` missing a narrow feature that its function makes, or storing noise.

The operands are smooth, and the grids far too large for any sample to meet the feature by chance.
Each result is compared with the function of its operands' values, at all distances from it.
"""

import numpy as np
import pytest
import scipy.special

import patchtt as ptt

LINE = ptt.Grid({"x": (0, 1)}, bits=40)
X, STEP = ptt.coordinate(LINE, "x"), 2.0**-40
CENTRE = np.array([0.3, 0.62, 0.41])


def points_around(centres, shape):
    """The positions at some fractions of the grid, at all distances from those, and anywhere."""
    rng, lengths = np.random.default_rng(0), np.array(shape)[:, None]
    on = np.rint(np.reshape(centres, (len(shape), -1)) * lengths).astype(np.int64)
    offsets = rng.normal(size=(len(shape), 4000)) * lengths.max() ** rng.random(4000) / 2
    near = rng.choice(on, 4000, axis=1) + np.rint(offsets).astype(np.int64)
    return np.hstack([on, near, rng.integers(lengths, size=(len(shape), 500))]).clip(0, lengths - 1)


def error_of(result, fn, operands, centres):
    points = points_around(centres, result.shape)
    with np.errstate(all="ignore"):
        exact = 1.0 * fn(*(operand.at(*points) for operand in operands))
    return abs(result.at(*points) - exact).max() / abs(exact).max()


def assert_right(fn, operands, centres, bound, **options):
    with np.errstate(all="ignore"):
        result = ptt.elementwise(fn, *operands, **options)
    assert error_of(result, fn, operands, centres) < bound
    return result


@pytest.mark.parametrize(
    ("fn", "centre"),
    [
        (lambda x: 1 + np.exp(-(((x - 0.3) / 1e-7) ** 2)), 0.3),
        (lambda x: 1 + np.exp(-(((x - 0.3) / (3 * STEP)) ** 2)), 0.3),
        (lambda x: x + np.exp(-(((x - 0.3) * (x - 0.300001) / 1e-16) ** 2)), [0.3, 0.300001]),
        (lambda x: 1 + (abs((x - 0.3) * (x - 0.300033)) < 1e-4 * STEP), [0.3, 0.300033]),
        (lambda x: scipy.special.erf(1e11 * (x - 0.3)) - scipy.special.erf(1e10 * (x - 0.3)), 0.3),
        (lambda x: (x > 0.3) & (x < 0.3 + 3 * STEP), 0.3),
        (lambda x: abs(x - 0.3) < 2 * STEP, 0.3),
        (lambda x: np.floor(x / (4 * STEP)) == 12345678, 12345678 * 4 * STEP),
        (lambda x: np.clip(abs(x - 0.3) / STEP, 1, 5), 0.3),
        (lambda x: x == 0.25, 0.25),
        (lambda x: x != 0.25, 0.25),
        (lambda x: np.where(x > 0, np.log(x), 0), 0),
    ],
)
def test_a_feature_of_a_few_points_on_40_bits(fn, centre):
    assert assert_right(fn, [X], centre, 1e-12).rtol == 0


@pytest.mark.slow
@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("width", [1e-2, 1e-6, 1e-10])
def test_the_integral_of_a_narrow_peak(width, pointwise):
    with np.errstate(over="ignore"):
        F = ptt.elementwise(lambda x: 1 / np.cosh((x - 0.3) / width) ** 2, X, pointwise=pointwise)
    assert F.integrate() == pytest.approx(2 * width, rel=1e-11, abs=0)


@pytest.mark.parametrize("pointwise", [True, False])
def test_the_peaks_of_a_spectral_function(pointwise):
    band = ptt.interpolate(lambda k: -2 * np.cos(k), ptt.Grid({"k": (0, 2 * np.pi)}, bits=30))
    G = ptt.elementwise(lambda e: 1 / (e - 0.3 + 1e-5j), band, pointwise=pointwise)
    A = ptt.elementwise(lambda e: 1e-5 / ((e - 0.3) ** 2 + 1e-10), band, pointwise=pointwise)
    exact = 2 * np.pi / np.sqrt(4 - (0.3 - 1e-5j) ** 2)
    assert G.integrate() == pytest.approx(-1j * exact, rel=1e-5)
    assert A.integrate() == pytest.approx(exact.real, rel=1e-5)


@pytest.mark.whole_corpus
def test_the_peaks_at_many_crossings():
    wave = ptt.interpolate(lambda x: np.sin(200 * x), ptt.Grid({"x": (0, 1)}, bits=30))
    roots = np.add.outer([np.arcsin(0.3), np.pi - np.arcsin(0.3)], 2 * np.pi * np.arange(32)) / 200
    assert_right(lambda v: 1e-5 / ((v - 0.3) ** 2 + 1e-10), [wave], roots, 1e-6, rtol=1e-6)


def test_a_feature_reaches_each_patch():
    F = ptt.interpolate(lambda x: np.sin(9 * x), ptt.Grid({"x": (0, 1)}, bits=30), max_bond=None)
    roots = (np.pi / 2 + np.array([-1, 1, 3]) * np.pi / 3 + [0, 0, 2 * np.pi / 3]) / 9
    R = assert_right(lambda v: v + (abs(v - 0.5) < 2e-8), [F], roots, 1e-8, max_bond=4)
    assert len(R) > 1


def spot(*offsets):
    return 1 + np.exp(-sum(offset**2 for offset in offsets))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "shape"),
    [
        (2, spot),
        (2, lambda u, v: spot(u + v, (u - 2 * v) / 10)),
        (2, lambda u, v: 1 + np.exp(-u * u) * np.exp(-((u - v) ** 2))),
        (3, lambda u, v, w: (abs(u) < 1) & (v > 0) & (v < 1) & (abs(w) < 1)),
        pytest.param(3, spot, marks=pytest.mark.slow),
    ],
)
def test_a_spot_of_a_few_points(variables, shape):
    grid = ptt.Grid(dict.fromkeys("xyz"[:variables], (0, 1)), bits=60 // variables)
    centre, width = CENTRE[:variables], 3 / 2 ** (60 // variables)

    def fn(*point):
        return shape(*((x - a) / width for x, a in zip(point, centre, strict=True)))

    assert_right(fn, [ptt.coordinate(grid, name) for name in grid.names], centre, 1e-8, rtol=1e-8)


@pytest.mark.whole_corpus
def test_a_coulomb_potential_on_serial_digits_stays_one_train():
    axis = ptt.Interval(-1, 1, points="middle")
    grid = ptt.Grid(dict.fromkeys("xyz", axis), bits=16, layout="serial")
    operands = [ptt.coordinate(grid, name) for name in "xyz"]

    def fn(x, y, z):
        return 1 / np.sqrt(x * x + y * y + z * z)

    assert len(assert_right(fn, operands, [0.5] * 3, 1e-8, rtol=1e-8)) == 1


def test_a_single_point_that_is_not_finite_is_named():
    at = 0.25 + 77 * STEP
    plane = ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=40)
    x, y = (ptt.coordinate(plane, name) for name in "xy")
    with np.errstate(all="ignore"):
        with pytest.raises(ValueError, match=f"NaN at x={at}"):
            ptt.elementwise(lambda x: np.sin(x - at) / (x - at), X)
        with pytest.raises(ValueError, match=f"infinite.* at x={at}, y=0.625"):
            ptt.elementwise(lambda x, y: 1 / ((x - at) ** 2 + (y - 0.625) ** 2), x, y)


def test_the_noise_of_a_functions_own_steps_is_reported_and_not_stored():
    F = ptt.interpolate(lambda x: np.cos(5 * x), LINE)
    R = ptt.elementwise(lambda v: (v + 1e9) - 1e9, F)
    assert (R.rtol, R.num_params < 1000) == (1e-8, True)
    assert error_of(R, lambda v: v, [F], 0.5) < R.report.error < 5e-6


def test_noise_at_one_end_leaves_the_rest_its_digits():
    u = ptt.coordinate(ptt.Grid({"u": ptt.Interval(0, 1, points="middle")}, bits=30), "u")
    with pytest.warns(ptt.AccuracyWarning, match="rounding errors"):
        R = ptt.elementwise(lambda u: (1 - np.cos(u)) / u**2, u)
    assert R.num_params < 5000
    assert R.integrate() == pytest.approx(scipy.special.sici(1)[0] + np.cos(1) - 1, rel=1e-6)


def test_a_jump_is_no_noise():
    F = ptt.interpolate(lambda x: 0.9 * np.cos(5 * x), LINE)
    R = ptt.elementwise(lambda v: v + np.floor(2 * v) + (v > 0.3), F, rtol=1e-10)
    assert R.report.error <= 1e-10


def test_a_function_that_changes_its_arguments_or_hides_its_steps():
    def in_place(x):
        x -= 0.3
        x[abs(x) > 2 * STEP] = 0
        return x / STEP

    def plain_only(x):
        if type(x) is not np.ndarray:
            raise TypeError("no subclasses")
        return np.cos(x)

    assert_right(in_place, [X], 0.3, 1e-12)
    assert_right(plain_only, [X], 0.3, 1e-12)
