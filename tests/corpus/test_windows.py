"""Guards against `elementwise` missing a narrow window on the values of its operands.

Such a window selects thin shells or scattered points, which few samples meet. These grids are too
large to be checked on every point, so the result must hold them all or come with a warning.
"""

import numpy as np
import pytest
from scipy.optimize import brentq

import patchtt as ptt


def hiding_its_steps(fn):
    """The same function, of which `elementwise` sees only the values."""
    return lambda *values: fn(*map(np.asarray, values))


@pytest.fixture(scope="module")
def band():
    grid = ptt.Grid(dict.fromkeys("xy", (-np.pi, np.pi)), bits=12)
    B = ptt.interpolate(lambda x, y: -2 * np.cos(x) - 2 * np.cos(y), grid)
    return B, B.to_dense()


@pytest.mark.parametrize(
    ("fn", "pointwise"),
    [
        (lambda v: 1.0 * (abs(v + 3.1) < 0.02), False),
        (hiding_its_steps(lambda v: np.exp(-(((v + 3.1) / 1e-3) ** 2))), False),
        (lambda v: 1.0 * (abs(v + 3.1) < 1e-3), True),
        (hiding_its_steps(lambda v: 1.0 * (abs(v + 1.1) < 1e-3)), True),
    ],
)
def test_a_fermi_shell(band, fn, pointwise):
    B, dense = band
    exact = fn(dense)
    error = ptt.elementwise(fn, B, pointwise=pointwise).to_dense() - exact
    assert np.linalg.norm(error) <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize(
    ("waves", "fn"),
    [(300, lambda v: 1.0 * (abs(v - 0.3) < 2e-3)), (100, lambda v: np.where(abs(v) < 1e-3, 0, v))],
)
def test_every_passage_of_a_wave_through_a_window(waves, fn, pointwise):
    F = ptt.interpolate(lambda x: np.sin(waves * x), ptt.Grid({"x": (0, 1)}, bits=23))
    exact = fn(F.to_dense())
    error = ptt.elementwise(fn, F, pointwise=pointwise).to_dense() - exact
    assert np.linalg.norm(error) <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("bits", "steps", "frequency"), [(23, 10, 6.6), (30, 1000, 6.6), (30, 1000, 6.63)]
)
def test_a_window_that_few_passages_show_is_found_on_all(bits, steps, frequency):
    def wave(x):
        return np.cos(frequency * np.pi * x) + x / 2

    F = ptt.interpolate(wave, ptt.Grid({"x": (0, 1)}, bits=bits), rtol=1e-13)
    result = ptt.elementwise(hiding_its_steps(lambda v: abs(v - 0.3) < 10 * steps / 2**bits), F)
    x = np.linspace(0, 1, 100)
    crossings = np.flatnonzero(np.diff(wave(x) > 0.3))
    roots = [brentq(lambda t: wave(t) - 0.3, x[k], x[k + 1]) for k in crossings]
    assert len(roots) == 7
    np.testing.assert_allclose(result(roots), 1)


def bowl(bits, layout):
    grid = ptt.Grid(
        dict.fromkeys("xy", (0, 1)), bits=dict(zip("xy", bits, strict=True)), layout=layout
    )
    return ptt.interpolate(lambda x, y: (x - 0.47) ** 2 + (y - 0.52) ** 2, grid, rtol=1e-12)


@pytest.mark.parametrize(
    ("layout", "pointwise", "fn"),
    [
        ("serial", True, lambda r: 1.0 * (abs(r - 0.09) < 2e-5)),
        ("serial", False, lambda r: 1.0 * (abs(r - 0.2) < 2e-5)),
        ("serial", True, lambda r: np.tanh(9 * r) + np.exp(-(((r - 0.1) / 1e-5) ** 2))),
        ("fused", False, lambda r: 1 + r + np.exp(-(((r - 0.2) / 1e-5) ** 2))),
    ],
)
def test_a_shell_of_scattered_points(layout, pointwise, fn):
    R = bowl((12, 11), layout)
    exact = fn(R.to_dense())
    error = ptt.elementwise(fn, R, rtol=1e-6, pointwise=pointwise).to_dense() - exact
    assert np.linalg.norm(error) <= 1e-6 * np.linalg.norm(exact)


def test_a_shell_in_four_short_variables():
    grid = ptt.Grid(dict.fromkeys("abcd", (0, 6)), bits={"a": 6, "b": 6, "c": 6, "d": 5})
    B = ptt.interpolate(lambda *k: sum(np.cos(kn + n) for n, kn in enumerate(k)), grid)

    def fn(v):
        return 1.0 * (abs(v - 3.1) < 1e-4)

    assert abs(ptt.elementwise(fn, B).to_dense() - fn(B.to_dense())).max() <= 1e-8


@pytest.mark.slow
def test_scattered_points_among_too_many_to_sample_warn():
    with pytest.warns(UserWarning, match="scattered points"):
        ptt.elementwise(lambda r: 1.0 * (abs(r - 0.01) < 2e-6), bowl((14, 13), "fused"))


def test_one_value_of_a_particle_number_needs_no_warning():
    N = ptt.interpolate(
        lambda *n: sum(n), ptt.Grid(dict.fromkeys("abcdefghij", range(8)), layout="serial")
    )
    count = np.polynomial.polynomial.polypow(np.ones(8), 10)[30]
    assert ptt.elementwise(lambda n: 1.0 * (abs(n - 30) < 0.1), N).sum() == pytest.approx(count)


def test_a_window_far_thinner_than_a_grid_step_warns():
    R = bowl((30, 30), "fused")
    with pytest.warns(UserWarning, match="scattered points"):
        ptt.elementwise(lambda r: 1.0 * (abs(r - 0.01) < 1e-13), R)
    with pytest.warns(UserWarning, match="every sample of fn was zero"):
        ptt.elementwise(hiding_its_steps(lambda r: 1.0 * (abs(r - 0.01) < 1e-13)), R)


def test_a_window_within_a_jump_of_the_operand_is_no_scattered_one():
    F = ptt.interpolate(
        lambda x, y: x + (y > 0.3) * 2, ptt.Grid(dict.fromkeys("xy", (0, 1)), bits=14)
    )
    result = ptt.elementwise(lambda v: v + (abs(v - 1.5) < 0.1), F)
    np.testing.assert_allclose(result(0.5, [0.25, 0.5]), [0.5, 2.5])


def test_a_function_need_not_take_the_values_between_those_of_its_operand():
    def lookup(v):
        if (abs(v - np.rint(v)) > 1e-6).any():
            raise KeyError("not a whole number")
        return np.array([2.0, 5.0, 3.0])[np.rint(v).astype(int)]

    steps = ptt.interpolate(lambda x: np.floor(3 * x), ptt.Grid({"x": (0, 1)}, bits=30))
    np.testing.assert_allclose(ptt.elementwise(lookup, steps)([0.1, 0.5, 0.9]), [2, 5, 3])


def waves(*frequencies, bits=26):
    grid = ptt.Grid({"x": (0, 1)}, bits=bits)
    return [ptt.interpolate(lambda x, k=k: np.sin(k * x), grid, rtol=1e-10) for k in frequencies]


def crossings(f):
    x = np.linspace(0, 1, 10**5)
    return np.array([brentq(f, x[k], x[k + 1]) for k in np.flatnonzero(np.diff(f(x) > 0))])


@pytest.mark.parametrize("level", [lambda a, b: a * b - 0.3, lambda a, b: a - b - 0.1])
def test_every_window_on_two_operands(level):
    window = hiding_its_steps(lambda a, b: abs(level(a, b)) < 1e-4)
    R = ptt.elementwise(window, *waves(300, 77), rtol=1e-5)
    centres = crossings(lambda x: level(np.sin(300 * x), np.sin(77 * x)))
    assert len(centres) > 70
    np.testing.assert_allclose(R(centres), 1, atol=1e-5)


@pytest.mark.slow
def test_a_thousand_windows_along_one_variable():
    R = ptt.elementwise(lambda v: abs(v - 0.3) < 1e-3, *waves(3000), rtol=1e-5)
    centres = crossings(lambda x: np.sin(3000 * x) - 0.3)
    assert len(centres) > 950
    np.testing.assert_allclose(R(centres), 1, atol=1e-5)


@pytest.mark.slow
def test_windows_on_two_operands_that_the_finest_steps_miss():
    def comb(a, b):
        return abs((a - b + 0.2) % 0.4 - 0.2) < 3e-6

    operands = waves(60, 7, bits=36)
    centres = crossings(lambda x: np.sin(np.pi * (np.sin(60 * x) - np.sin(7 * x)) / 0.4))[1:]
    assert len(centres) > 80
    np.testing.assert_allclose(ptt.elementwise(comb, *operands, rtol=1e-3)(centres), 1, atol=1e-3)
    with pytest.warns(UserWarning, match="too narrow to follow"):
        ptt.elementwise(hiding_its_steps(comb), *operands, rtol=1e-3)


@pytest.mark.parametrize(
    ("level", "height", "rtol"), [(0.3, 0.3, 3e-4), (0.7, -0.3, 3e-4), (0.7, 1e-4, 1e-7)]
)
def test_a_shallow_window_on_a_concentrated_peak_counts_in_the_frobenius_norm(level, height, rtol):
    """No single point of the window is off by as much as the whole allowance."""
    centre, width = int(0.37 * 2**50), 10**8

    def peak(i):
        return np.exp(-(((i - centre) / width) ** 2) / 2)

    def fn(v):
        return v * (1 + height * (abs(v - level) < 1e-3))

    F = ptt.interpolate(peak, ptt.Grid({"i": range(2**50)}), rtol=1e-10, pivots=[(centre,)])
    points = centre + np.arange(-4 * width, 4 * width, 10_001)
    exact = fn(F.at(points))
    error = ptt.elementwise(fn, F, rtol=rtol, pointwise=False).at(points) - exact
    assert np.linalg.norm(error) <= rtol * np.linalg.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize("height", [1e-4, 1e-5, 1e-7])
def test_a_low_island_beside_a_concentrated_peak_counts_in_the_frobenius_norm(height):
    """The island is far below the tolerance of the peak, but has millions of times its points."""
    length, centre = 2**50, int(0.13 * 2**50)
    grid = ptt.Grid({"i": range(length)})
    peak = ptt.interpolate(
        lambda i: np.exp(-(((i - centre) / 1e3) ** 2) / 2), grid, pivots=[centre]
    )
    wave = ptt.interpolate(lambda i: np.cos(30 * (i / length - 0.41)), grid, rtol=1e-13)
    operands = peak, wave, ptt.coordinate(grid, "i") / length

    def fn(p, w, x):
        return p + height * np.maximum(1 + 1e8 * (w - 1), 0) * np.exp(-1600 * (x - 0.415) ** 2)

    result = ptt.elementwise(hiding_its_steps(fn), *operands, rtol=1e-4, pointwise=False)
    step = 10**7
    points = int(0.41 * length) + step * np.arange(-1000, 1000)
    error = result.at(points) - fn(*(F.at(points) for F in operands))
    assert np.linalg.norm(error) * step**0.5 <= 1e-4 * result.norm()
