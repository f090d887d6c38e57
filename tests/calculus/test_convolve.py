import contextlib

import numpy as np
import pytest
import scipy.signal
from helpers import assert_contract, caps, collections, dense_on, layouts, random_collection, rngs
from hypothesis import given, settings
from hypothesis import strategies as st

import patchtt as ptt
from patchtt._util.routes import close_route, force_route

ROUTES = ("dense", "band", "transforms", "toeplitz")


@contextlib.contextmanager
def only(route):
    """Force a route and close the others, so that it is an error if this one declines."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(force_route("convolve", route))
        for other in set(ROUTES) - {route}:
            stack.enter_context(close_route("convolve", other))
        yield


def direct(F, G, names, kinds):
    """On the variables x, y and z, of which an operand may lack those that are not summed."""
    f, g = (dense_on(operand, "xyz") for operand in (F, G))
    total, axes = 0, ["xyz".index(name) for name in names]
    for source in np.ndindex(*(f.shape[axis] for axis in axes)):
        weight, kernel = f, g
        for axis, name, kind, s in zip(axes, names, kinds, source, strict=True):
            x, of_g = F.grid.coords(name), G.grid.axes[name]
            turns, places = np.divmod((x - x[s] - of_g.start) // of_g.step, len(of_g))
            signs = {"zero": turns == 0, "wrap": 1 + 0 * turns, "antiperiodic": 1 - turns % 2 * 2}[
                kind
            ]
            kernel = kernel.take(places, axis) * signs.reshape(-1, *[1] * (2 - axis))
            weight = weight.take([s], axis)
        total = total + weight * kernel
    return total


def check(F, G, names, kinds, rtol, cap, pointwise):
    boundary = dict(zip(names, kinds, strict=True))
    R = ptt.convolve(F, G, *names, boundary=boundary, rtol=rtol, max_bond=cap, pointwise=pointwise)
    assert set(R.grid.names) == {*F.grid.names, *G.grid.names}
    assert R.grid == F.grid or R.ndim > F.ndim
    exact = direct(F, G, names, kinds)
    exact = np.moveaxis(exact, ["xyz".index(name) for name in R.grid.names], range(R.ndim))
    if abs(exact).max() > 1e-5 * F.norm() * G.norm():
        assert_contract(R, exact.reshape(R.shape), rtol, cap, floor=1e-9)


@pytest.mark.parametrize("route", ["dense", "toeplitz"])
@settings(max_examples=25)
@given(st.data(), st.sampled_from([1e-6, 0.02]), caps, st.booleans())
def test_any_axes_and_other_variables(route, data, rtol, cap, pointwise):
    names, operands = data.draw(st.sampled_from(["x", "xy"])), []
    for step in (data.draw(st.sampled_from([1, 2, -1])), 1):
        starts = {name: data.draw(st.integers(-5, 2)) for name in names}
        axes = {
            n: range(a, a + step * data.draw(st.integers(1, 9)), step) for n, a in starts.items()
        }
        axes |= {"z": range(3)} if data.draw(st.booleans()) else {}
        operands.append(data.draw(collections(ptt.Grid(axes, layout=data.draw(layouts(axes))))))
    kinds = [data.draw(st.sampled_from(["zero", "wrap", "antiperiodic"])) for _ in names]
    with only(route) if route == "toeplitz" else contextlib.nullcontext():
        check(*operands, names, kinds, rtol, cap, pointwise)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["band", "transforms"])
@settings(max_examples=8)
@given(st.data(), rngs, st.sampled_from([1e-6, 0.02]), caps, st.booleans())
def test_powers_of_two(route, data, rng, rtol, cap, pointwise):
    names = data.draw(st.sampled_from(["x", "xy", "xyz"]))
    kinds = [
        "wrap" if route == "band" else data.draw(st.sampled_from(["zero", "wrap"])) for _ in names
    ]
    axes = {name: range(-2, 2 ** data.draw(st.integers(2, 3)) - 2) for name in names}
    grid = ptt.Grid(axes, layout=data.draw(layouts(axes)))
    dtype = data.draw(st.sampled_from([float, complex]))
    F, G = (random_collection(grid, rng, dtype, holes=False) for _ in range(2))
    with only(route):
        check(F, G, names, kinds, rtol, cap, pointwise)


def gaussian(centre, width, bits=40):
    grid = ptt.Grid({"x": (-1, 1)}, bits=bits)
    return ptt.interpolate(
        lambda x: np.exp(-(((x - centre) / width) ** 2)), grid, rtol=1e-11, pivots=[centre]
    )


@pytest.mark.slow
@pytest.mark.parametrize("route", ["toeplitz", pytest.param("transforms", marks=pytest.mark.slow)])
@pytest.mark.parametrize("boundary", ["zero", "wrap"])
def test_narrow_peaks_on_40_bits(route, boundary):
    width = 2.0**-24
    F, G = gaussian(0.75, width) + gaussian(-0.5, width), gaussian(0.5, width)
    with only(route):
        R = ptt.convolve(F, G, boundary=boundary, rtol=1e-5) / (2**39 * width * np.sqrt(np.pi / 2))
    x = width * np.arange(-40, 40) / 8
    bump = np.exp(-((x / width) ** 2) / 2)
    assert R(x) == pytest.approx(bump, abs=1e-5)
    assert R(x - 0.75) == pytest.approx(bump * (boundary == "wrap"), abs=1e-5)


@pytest.mark.parametrize(
    ("layout", "factor", "pointwise"),
    [("fused", 1, True), pytest.param("interleaved", 1j, False, marks=pytest.mark.slow)],
)
def test_a_padded_convolution_moves_to_the_serial_layout(layout, factor, pointwise, caplog):
    grid = ptt.Grid(dict.fromkeys("xy", range(-64, 64)), layout=layout)
    F = ptt.interpolate(lambda x, y: np.exp(-((x - 9) ** 2 + y * y) / 90), grid, max_bond=20)
    G = ptt.interpolate(lambda x, y: factor * (0.3 + x * x + 2 * y * y) ** -0.5, grid)
    with close_route("convolve", "dense"), caplog.at_level("DEBUG", "patchtt.routes"):
        R = ptt.convolve(F, G, boundary="zero", rtol=1e-4, pointwise=pointwise)
    assert "convolve: route serial ran" in caplog.messages and R.grid == grid
    assert_contract(R, scipy.signal.fftconvolve(F.to_dense(), G.to_dense())[64:192, 64:192], 1e-4)


def poisson_kernel(r, x):
    return (1 - r**2) / (1 - 2 * r * np.cos(x) + r**2)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "interleaved"])
def test_a_band_on_2_times_30_bits(layout):
    grid = ptt.Grid(dict.fromkeys("xy", (-np.pi, np.pi)), bits=30, layout=layout)
    F, G = (
        ptt.interpolate(
            lambda x, y, r=r: poisson_kernel(r, x - 1) * poisson_kernel(r / 2, x + y), grid
        )
        for r in (0.6, 0.5)
    )
    with only("band"):
        R = ptt.convolve(F, G, rtol=1e-5) / 2**60
    x, y = np.rint(np.random.default_rng(0).uniform(-1, 1, (2, 500)) * 2**29) * np.pi / 2**29
    exact = poisson_kernel(0.3, x - 2) * poisson_kernel(0.075, x + y)
    assert R.dtype == float
    assert R(x, y) == pytest.approx(exact, abs=1e-5 * exact.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra",
    [
        lambda x: 1e5 * np.exp(-(((x - 0.3) / 1e-8) ** 2)),
        lambda x: 1e-2 * np.cos(np.pi * (2**20 + 3) * x),
    ],
    ids=["a spike between the samples", "a ripple that they alias"],
)
def test_the_band_misses_nothing(extra):
    grid = ptt.Grid({"x": (-1, 1)}, bits=32)
    F = ptt.interpolate(lambda x: 1 + extra(x), grid, rtol=1e-9, pivots=[0.3])
    G = ptt.interpolate(lambda x: poisson_kernel(0.5, np.pi * x), grid)
    with force_route("convolve", "band"), close_route("convolve", "transforms"):
        R = ptt.convolve(F, G, rtol=1e-5) / 2**32
    x = np.linspace(-1, 1, 64, endpoint=False)
    exact = 1 + (extra(0.3) > 1) * 5e-4 * np.sqrt(np.pi) * poisson_kernel(0.5, np.pi * (x - 0.3))
    assert R(x) == pytest.approx(exact, abs=1e-5)


def test_the_band_declines_a_narrow_peak_at_once(caplog):
    width = 2.0**-24
    F = gaussian(0.5, width)
    with force_route("convolve", "band"), caplog.at_level("DEBUG", "patchtt.routes"):
        R = ptt.convolve(F, F, rtol=1e-5)
    assert "route band declined, since the spectra have not decayed" in caplog.text
    assert R(-1) == pytest.approx(2**39 * width * np.sqrt(np.pi / 2), rel=1e-5)


def test_the_log_names_the_route_and_why_one_declined(caplog):
    caplog.set_level("DEBUG", "patchtt.routes")
    F = ptt.from_dense([0.0, 1, 0, 2])
    with force_route("convolve", "band"):
        R = ptt.convolve(F, F, boundary="zero")
    assert "route band declined, since the sum is not circular" in caplog.text
    assert "convolve: route dense ran" in caplog.messages
    assert R.to_dense() == pytest.approx([0, 0, 1, 0])


def test_bad_operands():
    F = ptt.from_dense(np.ones(8), ptt.Grid({"x": ptt.Interval(-1, 1, "middle")}, bits=3))
    with pytest.raises(ValueError, match="a point at 0"):
        ptt.convolve(F, F)
    with pytest.raises(ValueError, match="share no variable"):
        ptt.convolve(F, F.rename(x="y"))
    with pytest.raises(ValueError, match="for the kernel"):
        ptt.convolve(F, F.rename(x="y"), "x")
