import pickle

import numpy as np
import pytest
from helpers import assert_identical, layouts, random_collection, rngs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

import patchtt as ptt


def gauss(count):
    points, weights = np.polynomial.legendre.leggauss(count)
    return ptt.Nodes((points + 1) / 2, weights / 2)


UNEVEN = np.array([-3.0, -1, 0, 0.5, 2, 7])
#: Each with its points and its weights at 3 bits.
AXES = [
    (ptt.Interval(-1, 3), np.arange(8) / 2 - 1, np.full(8, 0.5)),
    (ptt.Interval(-1, 3, points="middle"), np.arange(8) / 2 - 0.75, np.full(8, 0.5)),
    (ptt.Interval(0.1, 0.8, "ends"), np.linspace(0.1, 0.8, 8), np.array([1, *[2] * 6, 1]) / 20),
    (ptt.Nodes(UNEVEN.tolist()), UNEVEN, np.array([1, 1.5, 0.75, 1, 3.25, 2.5])),
    (ptt.Nodes([1, 2, 4], np.array([3, -1, 2])), np.array([1.0, 2, 4]), np.array([3.0, -1, 2])),
    (range(5, -7, -3), np.array([5, 2, -1, -4]), np.full(4, 3.0)),
]


@st.composite
def on_any_axes(draw):
    chosen = draw(st.lists(st.sampled_from(AXES), min_size=1, max_size=3))
    axes = {name: axis[0] for name, axis in zip("xyz", chosen, strict=False)}
    counted = {name: range(len(axis[1])) for name, axis in zip("xyz", chosen, strict=False)}
    grid = ptt.Grid(axes, bits=3, layout=draw(layouts(counted)))
    return random_collection(grid, draw(rngs), draw(st.sampled_from([float, complex]))), chosen


@settings(max_examples=15)
@given(on_any_axes())
def test_values_slices_and_integrals(case):
    F, chosen = case
    dense, close = F.to_dense(), {"abs": 1e-10 * (1 + F.norm())}
    assert F(*np.ix_(*(axis[1] + 0.0 for axis in chosen))) == pytest.approx(dense, **close)
    integral = dense
    for axis, (name, (_, points, weights)) in enumerate(zip("xyz", chosen, strict=False)):
        assert F.grid.coords(name) == pytest.approx(points, abs=1e-15)
        along = np.broadcast_to(np.expand_dims(points, tuple(range(1, F.ndim - axis))), F.shape)
        assert np.asarray(ptt.coordinate(F.grid, name)) == pytest.approx(along, abs=1e-14)
        near = 0.8 * points[1] + 0.2 * points[2]
        assert np.asarray(F.sel(**{name: near})) == pytest.approx(dense.take(1, axis), **close)
        expected = np.tensordot(weights, dense, (0, axis))
        assert np.asarray(F.integrate(name)) == pytest.approx(expected, **close)
        expected = cumulative_trapezoid(dense, points, axis=axis, initial=0)
        assert np.asarray(F.cumulative_integrate(name)) == pytest.approx(expected, **close)
        integral = np.tensordot(weights, integral, 1)
    assert F.integrate() == pytest.approx(integral, **close)
    assert F.mean() == pytest.approx(dense.mean(), **close)


@given(on_any_axes(), st.integers(0, 1), st.sampled_from([None, -1]), st.integers(1, 3))
def test_slices_keep_their_coordinates_also_in_files(tmp_path_factory, case, start, stop, step):
    (F, chosen), path = case, tmp_path_factory.mktemp("axes") / "slice.h5"
    part = F.isel(x=slice(start, stop, step))
    assert part.grid.coords("x") == pytest.approx(chosen[0][1][start:stop:step], abs=1e-14)
    part.save(path)
    assert_identical(ptt.load(path), part)
    assert_identical(pickle.loads(pickle.dumps(part)), part)


def test_a_left_interval_is_the_pair():
    assert ptt.Grid({"x": ptt.Interval(0, 1)}, bits=4) == ptt.Grid({"x": (0, 1)}, bits=4)
    grid = ptt.Grid({name: axis[0] for name, axis in zip("abcdef", AXES, strict=True)}, bits=3)
    assert ptt.Grid(grid.axes, bits=3) == grid


@pytest.mark.parametrize("bits", [3, 40, 70])
def test_bounds_are_avoided_or_met_exactly(bits):
    middle = ptt.Grid({"x": ptt.Interval(0.1, 0.7, "middle")}, bits=bits)
    ends = ptt.Grid({"x": ptt.Interval(0.1, 0.7, "ends")}, bits=bits)
    inside = ptt.interpolate(lambda x: 1.0 * ((x > 0.1) & (x < 0.7)), middle, pivots=[0.1, 0.7])
    assert inside.min() == pytest.approx(1)
    line = ptt.interpolate(lambda x: np.where(x <= 0.7, x, np.nan), ends, pivots=[0.7])
    assert (line(0.1), line(0.7), line.integrate()) == pytest.approx((0.1, 0.7, 0.24), abs=1e-8)


def test_a_singular_bound_names_its_remedy():
    with pytest.raises(ValueError, match='points="middle"'), np.errstate(divide="ignore"):
        ptt.interpolate(np.log, ptt.Grid({"x": (0, 1)}, bits=40))
    F = ptt.interpolate(np.log, ptt.Grid({"x": ptt.Interval(0, 1, points="middle")}, bits=40))
    assert F.integrate() == pytest.approx(-1, abs=1e-7)


def test_a_narrow_slice_keeps_its_spacing():
    F = ptt.interpolate(np.cos, ptt.Grid({"x": (-np.pi, np.pi)}, bits=60))
    part = F.isel(x=slice(2**58 * 3 // 2, 2**58 * 3 // 2 + 1000))
    assert part.integrate() == pytest.approx(0.5**0.5 * 2000 * np.pi / 2**60, rel=1e-9, abs=0)


def test_many_interleaved_variables_with_weights():
    axes = {f"x{k}": ptt.Interval(0, 1, "ends") for k in range(6)}
    F = ptt.interpolate(lambda *x: sum(x), ptt.Grid(axes, bits=5, layout="interleaved"))
    assert F.integrate() == pytest.approx(3, rel=1e-12)


def test_the_corner_peak_in_30_variables():
    slopes = np.linspace(0.02, 0.1, 30)
    grid = ptt.Grid({f"x{k}": gauss(8) for k in range(30)}, layout="auto")
    F = ptt.interpolate(lambda *x: (1 + slopes @ np.array(x)) ** -31.0, grid, rtol=1e-5)
    t, weights = np.polynomial.laguerre.laggauss(80)
    factors = (-np.expm1(-t[:, None] * slopes) / slopes).prod(axis=1)
    assert F.integrate() == pytest.approx(weights @ factors / np.prod(np.arange(1.0, 31)), rel=1e-3)


def test_a_checkpoint_tells_axes_apart(tmp_path):
    grid = ptt.Grid({"x": gauss(9), "y": ptt.Interval(0, 1, "middle")}, bits=5)
    first = ptt.interpolate(np.hypot, grid, checkpoint=tmp_path)
    assert_identical(ptt.interpolate(np.hypot, grid, checkpoint=tmp_path), first)
    with pytest.raises(ValueError, match="grid"):
        ptt.interpolate(np.hypot, ptt.Grid({**grid.axes, "y": (0, 1)}, bits=5), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("axes", "bits", "dims"),
    [
        (dict.fromkeys("xyzt", (0, 1)), 2, (16, 16)),
        (dict.fromkeys("abcde", range(15)), None, (15,) * 5),
        (dict.fromkeys("abc", range(257)), None, (257,) * 3),
        (dict.fromkeys("abcde", (0, 1)), 6, (2,) * 30),
        ({"x": (0, 1), "y": (0, 1), "n": range(101)}, 6, (101, *[4] * 6)),
    ],
)
def test_the_automatic_layout(axes, bits, dims):
    assert ptt.Grid(axes, bits=bits, layout="auto").site_dims == dims


@pytest.mark.parametrize(
    ("axes", "bits"),
    [
        ({f"x{k}": (0, 1) for k in range(14)}, 20),
        ({f"x{k}": (0, 1) for k in range(21)}, 2),
        ({"n": range(1000003), "x": (0, 1)}, 20),
        (dict.fromkeys("abcde", range(15)), None),
        (dict.fromkeys("abc", range(257)), None),
    ],
)
def test_wide_sites_name_the_automatic_layout_before_any_call(axes, bits):
    with pytest.raises((UserWarning, ValueError), match='layout="auto"'):
        ptt.interpolate(lambda *x: 1 / 0, ptt.Grid(axes, bits=bits))


@pytest.mark.slow
def test_twenty_variables():
    grid = ptt.Grid({f"x{k}": (0, 1) for k in range(20)}, bits=20, layout="auto")
    F = ptt.interpolate(lambda *x: 1 / (1 + 2 * sum(x)), grid, rtol=1e-5)
    x = np.random.default_rng(0).random((20, 200)) * np.logspace(-5, 0, 200)
    assert F(*x) == pytest.approx(1 / (1 + 2 * x.sum(axis=0)), abs=2e-5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ptt.Interval(0, 1, "mid"), ValueError, "'left', 'middle' or 'ends'"),
        (lambda: ptt.Interval(1, 0), ValueError, "reversed"),
        (lambda: ptt.Interval(0, 1j), TypeError, "real bounds"),
        (lambda: ptt.Nodes([1, 3, 2]), ValueError, "2.0 follows 3.0"),
        (lambda: ptt.Nodes([]), ValueError, "at least one"),
        (lambda: ptt.Nodes([[1, 2]]), TypeError, "flat list"),
        (lambda: ptt.Nodes([1, 2], [1]), ValueError, "one finite weight"),
        (lambda: ptt.Grid({"x": np.linspace(0, 1, 5)}), TypeError, "Nodes"),
        (lambda: ptt.Grid({"x": (0, 1)}, bits=60).coords("x"), MemoryError, "ptt.coordinate"),
    ],
)
def test_bad_axes(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_what_needs_even_spacing_says_so():
    F = ptt.interpolate(np.exp, ptt.Grid({"x": gauss(8)}))
    for call in (
        lambda: ptt.fft(F),
        lambda: ptt.convolve(F, F),
        lambda: F.differentiate("x"),
        lambda: F.substitute(lambda x: x / 2),
        lambda: F.resample(x=4),
    ):
        with pytest.raises(ValueError, match="evenly spaced"):
            call()
    assert np.asarray(F.substitute(lambda x: 1 - x)) == pytest.approx(np.asarray(F)[::-1])
    with pytest.raises(ValueError, match="out of range"):
        F(1.5)
    with pytest.raises(ValueError, match="do not match"):
        F + F.relabel(x=ptt.Nodes(gauss(8).points))


@pytest.mark.slow
def test_weights_that_lie_where_the_function_is_small():
    laguerre, hermite = np.polynomial.laguerre.laggauss, np.polynomial.hermite.hermgauss
    F = ptt.interpolate(lambda x: x**6, ptt.Grid({"x": ptt.Nodes(*laguerre(32))}))
    assert F.integrate() == pytest.approx(720, rel=1e-6)
    G = ptt.interpolate(lambda x: np.exp(3 * x), ptt.Grid({"x": ptt.Nodes(*hermite(32))}))
    assert G.integrate() == pytest.approx(np.sqrt(np.pi) * np.exp(2.25), rel=1e-6)
    with pytest.warns(ptt.AccuracyWarning, match="weights of the nodes"):
        F.compress(rtol=1e-6).integrate()
    with pytest.warns(ptt.AccuracyWarning, match="weights of the nodes"):
        ptt.interpolate(lambda x: x**12, ptt.Grid({"x": ptt.Nodes(*laguerre(64))}))
