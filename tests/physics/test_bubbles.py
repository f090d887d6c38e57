import itertools
import logging

import numpy as np
import pytest
from helpers import (
    caps,
    dtypes,
    frobenius_error,
    layouts,
    random_collection,
    rngs,
    scales,
    trains_only,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import patchtt as ptt
from patchtt.physics import matsubara_bubble, retarded_bubble

pytestmark = pytest.mark.usefixtures("route")

ZONE = (0, 2 * np.pi)
TOLERANCES = st.sampled_from([0.0, 1e-8, 1e-3, 0.1])


def ahead(array, position):
    """The array at (k + q, n + m), for a position of the result."""
    *q, m = position
    steps = [*q, m - array.shape[-1] // 2]
    return np.roll(array, [-step for step in steps], range(array.ndim))


def matsubara_sum(G, beta):
    sums = [(G * ahead(G, at)).sum() for at in np.ndindex(G.shape)]
    return np.reshape(sums, G.shape) / (beta * G[..., 0].size)


def retarded_sum(GR, beta, window):
    frequencies, step = np.linspace(-window, window, GR.shape[-1], endpoint=False, retstep=True)
    weight = -expit(-beta * frequencies) * GR.imag / np.pi
    sums = [
        (weight * ahead(GR, at) + ahead(weight, at) * GR.conj()).sum()
        for at in np.ndindex(GR.shape)
    ]
    return np.reshape(sums, GR.shape) * step / GR[..., 0].size


def band(kx, ky, mu):
    return -2 * np.cos(kx) - 2 * np.cos(ky) - mu


def matsubara_green(count, beta=5, mu=1, bits=3, rtol=1e-12):
    axes = {"kx": ZONE, "ky": ZONE, "n": range(-count // 2, count // 2)}
    grid = ptt.Grid(axes, bits=bits, layout=["n", ("kx", "ky")])
    return ptt.interpolate(
        lambda x, y, n: 1 / (1j * (2 * n + 1) * np.pi / beta - band(x, y, mu)), grid, rtol=rtol
    )


def retarded_green(mu=1, rtol=1e-12):
    grid = ptt.Grid({"kx": ZONE, "ky": ZONE, "w": (-16, 16)}, bits={"kx": 3, "ky": 3, "w": 8})
    return ptt.interpolate(lambda x, y, w: 1 / (w - band(x, y, mu) + 0.5j), grid, rtol=rtol)


@st.composite
def random_greens(draw):
    """Without any symmetry, on lattices of 0 to 2 dimensions, in any layout."""
    lengths = draw(st.lists(st.sampled_from([1, 2, 4]), max_size=2))
    axes = {name: range(length) for name, length in zip("xy", lengths, strict=False)}
    axes["w"] = range(draw(st.sampled_from([2, 4, 16])))
    grid = ptt.Grid(axes, layout=draw(layouts(axes)))
    return random_collection(grid, draw(rngs), draw(dtypes), draw(scales))


@settings(max_examples=30)
@given(random_greens(), TOLERANCES, caps)
def test_matsubara_against_the_direct_sum(G, rtol, cap):
    chi = matsubara_bubble(G, beta=2.5, rtol=rtol, max_bond=cap)
    assert frobenius_error(chi.to_dense(), matsubara_sum(G.to_dense(), 2.5)) <= rtol + 1e-11
    assert len(chi) <= 1 if cap is None else cap == "auto" or chi.max_bond() <= cap


@pytest.mark.slow
@settings(max_examples=30)
@given(random_greens(), TOLERANCES, caps)
def test_retarded_against_the_direct_sum(G, rtol, cap):
    chi = retarded_bubble(G.relabel(w=(-3, 3)), beta=1.5, rtol=rtol, max_bond=cap)
    assert frobenius_error(chi.to_dense(), retarded_sum(G.to_dense(), 1.5, 3)) <= rtol + 1e-11


def test_matsubara_reference_values():
    chi = matsubara_bubble(matsubara_green(64), beta=5)
    expected = [-0.0948064048937, -0.165113734006, -0.147635361614, -0.0947292460372]
    kx, ky = np.pi / 4 * np.array([[0, 4, 1, 1], [0, 4, 2, 2]])
    assert chi(kx, ky, [0, 0, 0, 1]) == pytest.approx(expected, abs=1e-11)


@pytest.mark.slow
def test_retarded_reference_values():
    chi = retarded_bubble(retarded_green(), beta=5)
    expected = [-0.129642125514, -0.174758810026, -0.140433841178 - 0.0596424828032j]
    assert chi.at([0, 4, 1], [0, 4, 2], [128, 128, 136]) == pytest.approx(expected, abs=1e-11)
    assert chi(np.pi, np.pi, 6) == pytest.approx(0.0118618848936 - 0.123828747377j, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [12, 20])
def test_lindhard_limit(bits):
    chi = matsubara_bubble(matsubara_green(2**bits), beta=5, rtol=1e-9)
    k = np.pi / 4 * np.arange(8)
    energy = band(k[:, None], k, 1)
    other = np.roll(energy, (-1, -2), (0, 1))
    terms = (expit(-5 * energy) - expit(-5 * other)) / (2j * np.pi / 5 + energy - other)
    tail = 5 / (np.pi**2 * 2**bits)
    assert chi(k[1], k[2], 1) - terms.mean() == pytest.approx(tail, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_tolerance_holds_for_an_empty_band_where_the_bubble_nearly_cancels(rtol):
    G = matsubara_green(256, beta=20, mu=-5, bits=2)
    exact = matsubara_sum(G.to_dense(), 20)
    assert frobenius_error(matsubara_bubble(G, beta=20, rtol=rtol).to_dense(), exact) <= rtol
    GR = retarded_green(mu=-7).isel(ky=0)
    exact = retarded_sum(GR.to_dense(), 5, 16)
    assert frobenius_error(retarded_bubble(GR, beta=5, rtol=rtol).to_dense(), exact) <= rtol


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1e4, 1e9])
def test_a_low_temperature_on_many_frequencies(beta):
    grid = ptt.Grid({"w": (-7.3, 7.3)}, bits=20)
    GR = ptt.interpolate(lambda w: 1 / (w + 0.01j), grid, rtol=1e-9)
    w, step = np.linspace(-7.3, 7.3, 2**20, endpoint=False, retstep=True)
    values = GR.to_dense()
    exact = -2 * step / np.pi * (expit(-beta * w) * values.imag * values.real).sum()
    assert retarded_bubble(GR, beta=beta)(0) == pytest.approx(exact, rel=1e-7)


def test_the_axes_of_the_result_are_transfers():
    grid = ptt.Grid({"x": (-np.pi, np.pi), "y": range(-4, 4, 2), "n": range(8)}, bits=2)
    chi = matsubara_bubble(ptt.interpolate(lambda x, y, n: x + y * n, grid), beta=1)
    assert chi.grid.axes == {"x": ZONE, "y": range(0, 8, 2), "n": range(-4, 4)}


def test_zero_and_single_precision():
    G = matsubara_green(16, bits=2, rtol=1e-4)
    assert matsubara_bubble(0 * G, beta=5).norm() == 0
    chi = matsubara_bubble(G.astype(np.complex64), beta=np.int64(5))
    assert chi.dtype == np.complex64
    assert frobenius_error(chi.to_dense(), matsubara_sum(G.to_dense(), 5)) < 1e-4


@trains_only()
def test_stages_are_shown_and_logged(capsys, caplog):
    GR = ptt.from_dense([1j, 2, 3j, 4], ptt.Grid({"w": (-1, 1)}, bits=2))
    with caplog.at_level(logging.INFO, "patchtt"):
        retarded_bubble(GR, beta=5, progbar=True)
    assert "4/4 stages" in capsys.readouterr().err
    assert caplog.messages[-1].startswith("add: ")


@pytest.mark.slow
def test_a_fine_lattice_is_summed_on_a_coarse_one(caplog):
    with caplog.at_level(logging.INFO, "patchtt"):
        chi = matsubara_bubble(matsubara_green(64, beta=2, bits=20, rtol=1e-7), beta=2, rtol=1e-4)
    assert any(message.startswith("a convolution on") for message in caplog.messages)
    k, z = np.arange(96) * np.pi / 48, 1j * np.pi * (np.arange(-32, 32)[:, None, None] + 0.5)
    G = 1 / (z - band(k[:, None], k, 1))
    for x, y, m in ((0, 0, 0), (123457, 400001, 0), (2**19 + 1, 99999, -3)):
        qx, qy = np.pi * x / 2**19, np.pi * y / 2**19
        moved = np.roll(1 / (z - band(k[:, None] + qx, k + qy, 1)), -m, axis=0)
        assert chi.at(x, y, m + 32) == pytest.approx((G * moved).sum() / 96**2 / 2, abs=1e-5)


@pytest.mark.parametrize("bubble", [matsubara_bubble, retarded_bubble])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"beta": 0}, ValueError, "beta must be finite and positive"),
        ({"beta": np.inf}, ValueError, "beta must be finite"),
        ({"beta": "1"}, TypeError, "beta must be a real number"),
        ({"beta": 1, "rtol": -1}, ValueError, "rtol"),
        ({"beta": 1, "max_bond": "big"}, ValueError, "max_bond"),
    ],
)
def test_bad_options(bubble, options, error, message):
    with pytest.raises(error, match=message):
        bubble(ptt.from_dense(np.ones(4), ptt.Grid({"w": (-1, 1)}, bits=2)), **options)


def test_bad_operands():
    with pytest.raises(TypeError, match="G must be a PatchCollection, got ndarray"):
        matsubara_bubble(np.ones((4, 4)), beta=1)
    with pytest.raises(ValueError, match="power of two"):
        matsubara_bubble(ptt.from_dense(np.ones((3, 4))), beta=1)
    with pytest.raises(ValueError, match="at least 2 frequencies"):
        matsubara_bubble(ptt.from_dense(np.ones((4, 1))), beta=1)
    for axis in (range(-2, 2), (0, 1)):
        with pytest.raises(ValueError, match=r"an interval \(-W, W\)"):
            retarded_bubble(ptt.from_dense(np.ones(4)).rename(x0="w").relabel(w=axis), beta=1)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_bubble_keeps_the_peak_that_a_narrow_feature_makes(rtol):
    grid, width = ptt.Grid({"k": range(2**40), "n": range(2)}, layout="serial"), 2.0**8
    bump = ptt.interpolate(
        lambda k, n: np.exp(-(((k - 2**39 - 2**20) / width) ** 2)),
        grid,
        rtol=1e-10,
        pivots=[(2**39 + 2**20, 0)],
    )
    G, q = 1 + 1e4 * bump, np.array([0, 100, 300, 2**30])
    area = 1e4 * width * np.pi**0.5 / 2**40
    exact = 2 * (1 + 2 * area + 1e4 * area / 2**0.5 * np.exp(-((q / width) ** 2) / 2))
    chi = matsubara_bubble(G, beta=1, rtol=rtol)
    assert chi.pointwise and abs(chi(q, 0) - exact).max() <= rtol * exact.max()


@pytest.mark.parametrize("pointwise", [True, False])
def test_the_reports_are_those_of_one_operation(pointwise):
    grid = ptt.Grid({"k": ZONE, "w": (-8, 8)}, bits={"k": 3, "w": 7})
    k, w = np.meshgrid(np.arange(8) * np.pi / 4, np.arange(-64, 64) / 8, indexing="ij")
    exact = 1 / (w + 2 * np.cos(k) + 0.3 + 1j)
    G = ptt.from_dense(exact, grid, rtol=1e-4, pointwise=pointwise)
    for bubble, by_sum in (
        (matsubara_bubble, lambda g: matsubara_sum(g, 2)),
        (retarded_bubble, lambda g: retarded_sum(g, 2, 8)),
    ):
        chi, of_stored = bubble(G, beta=2, rtol=1e-3), by_sum(G.to_dense())
        assert chi.rtol == 1e-3
        assert frobenius_error(chi.to_dense(), of_stored) <= chi.report.error * 1.001 <= 1e-3
        assert frobenius_error(of_stored, by_sum(exact)) <= 3 * chi.report.inherited_error < 0.1


def test_the_report_has_the_time_of_the_whole_call(monkeypatch):
    """On a clock that advances by one second each time it is read."""
    G, clock = matsubara_green(16, bits=2), itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr("time.perf_counter", lambda: float(next(clock)))
        chi = matsubara_bubble(G, beta=5)
    assert chi.report.seconds == next(clock) - 1
