import re
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from helpers import ZONE, assert_contract, caps, collections, green, grids, layouts, rtols
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._util.routes import close_route, force_route

FACTORS = {"zero": 0, "wrap": 1, "antiperiodic": -1}
BOUNDARIES = st.sampled_from(list(FACTORS))


def mapped(array, shape, matrix, offsets, kinds):
    places = np.tensordot(matrix, np.indices(shape), 1).T + offsets
    turns, places = np.divmod(places, array.shape)
    signs = np.where(turns == 0, 1, np.array([FACTORS[kind] for kind in kinds]) ** abs(turns))
    return array[tuple(np.moveaxis(places, -1, 0))].T * signs.prod(axis=-1).T


@pytest.mark.parametrize("route", ["dense", "operator"])
@given(st.data(), collections(), grids(), rtols, caps, st.booleans())
def test_random_maps(route, data, F, grid, rtol, cap, pointwise):
    slopes = st.lists(st.sampled_from([0, 0, 1, 1, -1, 2, -3]), min_size=3, max_size=3)
    matrix = np.array([data.draw(slopes)[: len(grid.names)] for _ in F.shape])
    offsets = np.array([data.draw(st.integers(-n, n)) * data.draw(st.booleans()) for n in F.shape])
    kinds = [data.draw(BOUNDARIES) for _ in F.shape]
    with force_route("substitute", route), mock.patch(SMALL, 0):
        R = F.substitute(
            lambda *p: matrix @ np.array(p) + offsets,
            grid,
            boundary=dict(zip(F.grid.names, kinds, strict=True)),
            rtol=rtol,
            max_bond=cap,
            pointwise=pointwise,
        )
    exact = mapped(F.to_dense(), grid.shape, matrix, offsets, kinds)
    assert R.grid == grid
    if abs(exact).max() > 1e-6 * abs(F.to_dense()).max():
        assert_contract(R, exact, rtol, cap, floor=1e-9)
    else:
        assert abs(R.to_dense()).max() <= 1e-5 * abs(F.to_dense()).max()


SMALL = "patchtt._ops.calculus.application._MAX_BONDS_PER_REGION"


@given(st.data(), collections())
def test_slices_shifts_and_flips(data, F):
    dense, close = F.to_dense(), {"abs": 1e-11 * abs(F.to_dense()).max(), "rel": 0}
    parts = [data.draw(st.slices(n).filter(lambda s, n=n: range(n)[s])) for n in F.shape]
    part = F.isel(**dict(zip(F.grid.names, parts, strict=True)))
    assert part.to_dense() == pytest.approx(dense[tuple(parts)], **close)
    assert part.grid.axes["x"] == range(F.shape[0])[parts[0]]
    assert np.asarray(F.isel(x=-1)) == pytest.approx(dense[-1], **close)
    assert F.flip().to_dense() == pytest.approx(np.flip(dense), **close)
    steps = data.draw(st.integers(-F.shape[0] - 1, F.shape[0] + 1))
    offsets = [-steps] + [0] * (F.ndim - 1)
    exact = mapped(dense, F.shape, np.eye(F.ndim, dtype=int), offsets, ["zero"] * F.ndim)
    assert F.shift(x=steps).to_dense() == pytest.approx(exact, **close)


@settings(max_examples=15)
@given(st.data(), st.sampled_from([2, 3, 4]))
def test_adjoint_and_trace(data, count):
    axes = dict.fromkeys("abcd", range(count))
    A = data.draw(collections(ptt.Grid(axes, layout=data.draw(layouts(axes)))))
    matrix = A.to_dense().reshape(count**2, -1)
    close = {"abs": 1e-11 * abs(matrix).max(), "rel": 0}
    assert A.H.grid == A.grid
    assert A.H.to_dense().reshape(matrix.shape) == pytest.approx(matrix.conj().T, **close)
    assert A.trace() == pytest.approx(np.trace(matrix), **close)


def peak(x, y, width=1e-9):
    return np.cos(x + y) + width**2 / (width**2 + (x - 0.25) ** 2 + (y + 0.125) ** 2)


@pytest.fixture(scope="module")
def narrow():
    grid = ptt.Grid({"x": (-1, 1), "y": (-1, 1)}, bits=40)
    return ptt.interpolate(peak, grid, rtol=1e-4, pivots=[(0.25, -0.125)])


@pytest.mark.parametrize(
    ("forward", "centre"),
    [
        (lambda x, y: (-x, y), (-0.25, -0.125)),
        (lambda x, y: (x + 12345 / 2**39, y - 0.5), (0.25 - 12345 / 2**39, 0.375)),
        (lambda x, y: (x + y, y), (0.375, -0.125)),
        (lambda x, y: (y, 2 * x), (-0.0625, 0.25)),
    ],
)
def test_a_narrow_peak_is_moved(narrow, forward, centre):
    rng = np.random.default_rng(0)
    steps = np.rint(rng.normal(size=(2, 2000)) * 2 ** rng.uniform(0, 34, 2000)) / 2**39
    x, y = np.array(centre)[:, None] + steps
    R = narrow.substitute(forward)
    assert abs(R(x, y) - narrow(*forward(x, y))).max() <= 2e-4
    assert R(*centre) == pytest.approx(peak(0.25, -0.125), abs=4e-4)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved", "serial"])
def test_a_new_variable_on_70_bits_and_unequal_ones(layout):
    F = ptt.interpolate(lambda x: np.exp(np.sin(2 * np.pi * x)), ptt.Grid({"x": (0, 1)}, bits=70))
    grid = ptt.Grid({"k": (0, 1), "q": (0, 2.0**-8)}, bits={"k": 70, "q": 6}, layout=layout)
    R = F.substitute(lambda k, q: (k + q,), grid, boundary="wrap")
    k, q = np.append(np.random.default_rng(0).random(50), 0.9999), grid.coords("q")[:, None]
    assert R(k, q) == pytest.approx(np.exp(np.sin(2 * np.pi * (k + q))), abs=1e-7)


@pytest.mark.slow
def test_deep_patches_as_a_band_of_two_variables():
    grid = ptt.Grid({"x": (0, 1)}, bits=30)
    F = ptt.interpolate(lambda x: 1 / (1 + (1e5 * (x - 0.3)) ** 2), grid, rtol=1e-4, max_bond=3)
    R = F.substitute(lambda k, q: (k - q,), ptt.Grid({"k": (0, 1), "q": (0, 1)}, bits=30))
    x = np.rint((0.3 + 1e-5 * np.linspace(-9, 9, 40)) * 2**30) / 2**30
    assert R(x + 0.375, 0.375) == pytest.approx(F(x), abs=1e-4)


@pytest.mark.slow
def test_many_small_patches_are_joined_before_they_become_thin_bands():
    """Taken one by one, they would need minutes."""
    F = ptt.interpolate(
        lambda x: np.cos(9 * x) + np.sin(3e4 * x) * np.exp(-(((x - 0.3) / 1e-3) ** 2)),
        ptt.Grid({"x": (0, 1)}, bits=24),
        rtol=1e-9,
        max_bond=4,
        pivots=[0.3],
    )
    grid = ptt.Grid({"k": (0, 1), "q": (0, 1)}, bits=24)
    R = F.substitute(lambda k, q: (k + q,), grid, boundary="wrap", rtol=1e-5)
    x = np.rint((0.3 + 1e-3 * np.linspace(-3, 3, 40)) * 2**24) / 2**24
    assert R(x + 0.375, 0.625) == pytest.approx(F(x), abs=2e-5)


@pytest.mark.slow
def test_a_slice_whose_digits_do_not_line_up():
    grid = ptt.Grid({"n": range(2**40)})
    F = ptt.interpolate(lambda n: 1 + 1 / (1 + (n - 7e8) ** 2 / 100), grid, pivots=[7 * 10**8])
    part, n = F.isel(n=slice(5, 5 + 10**9)), 7 * 10**8 + np.arange(-50, 50)
    assert part(n) == pytest.approx(F(n), abs=3e-8)


@pytest.mark.slow
def test_patches_with_an_executor_and_a_diagonal():
    G = ptt.interpolate(green(0.3), ptt.Grid(ZONE, bits=9), rtol=1e-4, max_bond=20)
    dense, step = G.to_dense(), 2 * np.pi / 512
    with ThreadPoolExecutor(2) as pool:
        R = G.substitute(lambda x, y: (x - 77 * step, -y), boundary="wrap", executor=pool)
    assert_contract(R, np.roll(dense[:, ::-1], (77, 1), (0, 1)), 1e-4)
    line = G.substitute(lambda k: (k, k), ptt.Grid({"k": ZONE["kx"]}, bits=9))
    assert_contract(line, np.diagonal(dense), 1e-4)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x, y: (x * y, y), {}, "must be affine"),
        (lambda x, y: (np.sin(x), y), {}, "must be affine"),
        (lambda x, y: (abs(x), y), {}, "must be affine"),
        (lambda x, y: (x % 1, y), {}, "must be affine"),
        (lambda x, y: (x if x else y, y), {}, "must be affine"),
        (lambda x, y: (x, y + 0.01), {}, "'y' falls between"),
        (lambda x, y: (x / 2, y), {}, "'x' falls between"),
        (lambda x: (x, x), {}, "one argument for each"),
        (lambda x, y: x, {}, "one coordinate for each"),
        (lambda x, y: (x, y), {"boundary": "periodic"}, "boundary must be"),
        (lambda x, y: (x, y), {"boundary": {"z": "wrap"}}, "unknown variable 'z'"),
    ],
)
def test_bad_maps(function, options, message):
    F = ptt.from_dense(np.ones((8, 8)), ptt.Grid({"x": (0, 1), "y": (0, 1)}, bits=3))
    with pytest.raises(ValueError, match=message):
        F.substitute(function, **options)


@pytest.mark.parametrize("height", [1, 1e6])
def test_the_tolerance_holds_even_if_a_peak_leaves_the_grid(height):
    x, y = np.ogrid[:64, :64]
    array = np.cos(x * y / 50) / (1 + x / 9) + height * (x == 2) * (y == 30)
    F = ptt.from_dense(array, rtol=1e-12, pointwise=True, max_bond=None)
    with force_route("substitute", "in_turn"):
        R = F.substitute(lambda x, y: (x + 5, 70 - y), rtol=1e-3)
    assert_contract(R, mapped(array, F.shape, np.diag([1, -1]), [5, 70], ["zero"] * 2), 1e-3)


def routes_that_ran(caplog):
    return [text for text in caplog.messages if re.fullmatch("substitute: .* ran", text)]


@pytest.mark.parametrize("route", ["operator", "dense", "interpolation"])
def test_each_route_on_a_shift_and_a_mirror(route, caplog):
    x, y = np.ogrid[:64, :64]
    array = np.cos(x * y / 500) / (1 + x / 9)
    F = ptt.from_dense(array, rtol=1e-12, pointwise=True)
    with force_route("substitute", route), caplog.at_level("DEBUG", "patchtt.routes"):
        R = F.substitute(lambda x, y: (x + 5, 70 - y), boundary="wrap", rtol=1e-6)
    assert routes_that_ran(caplog) == [f"substitute: route {route} ran"]
    assert_contract(R, mapped(array, F.shape, np.diag([1, -1]), [5, 70], ["wrap"] * 2), 1e-6)


def test_a_sum_of_serial_variables_is_taken_in_another_layout(caplog):
    array = np.cos(np.arange(128) / 20)
    grid = ptt.Grid({"k": range(128), "q": range(128)}, layout="serial")
    with close_route("substitute", "dense"), caplog.at_level("DEBUG", "patchtt.routes"):
        R = ptt.from_dense(array).substitute(lambda k, q: (k + q,), grid, boundary="wrap")
    assert routes_that_ran(caplog) == ["substitute: route other_layout ran"]
    assert R.grid == grid
    assert_contract(R, mapped(array, grid.shape, np.array([[1, 1]]), [0], ["wrap"]), 1e-8)


def test_two_shifts_in_turn_share_the_tolerance(caplog):
    x, y = np.ogrid[:64, :64]
    array = np.cos(x * y / 500) / (1 + x / 9)
    F = ptt.from_dense(array, rtol=1e-12, pointwise=True)
    with force_route("substitute", "in_turn"), caplog.at_level("DEBUG", "patchtt.routes"):
        R = F.substitute(lambda x, y: (x + 5, 70 - y), boundary="wrap", rtol=1e-6)
    assert routes_that_ran(caplog)[-1] == "substitute: route in_turn ran"
    assert_contract(R, mapped(array, F.shape, np.diag([1, -1]), [5, 70], ["wrap"] * 2), 1e-6)
