import numpy as np
import pytest
from helpers import assert_contract, frobenius_error

import patchtt as ptt
from patchtt.physics import to_imaginary_time, to_matsubara

ZONE = (0, 2 * np.pi)
BOTH_STATISTICS = pytest.mark.parametrize("bosonic", [False, True])


def pole(energy, n, beta, bosonic):
    return 1 / (1j * (2 * n + (not bosonic)) * np.pi / beta - energy)


def decay(energy, tau, beta, bosonic):
    """The transform of a `pole`, written so that nothing overflows."""
    sign, gap = 1 if bosonic else -1, abs(energy)
    forward = np.where(energy > 0, -np.exp(-gap * tau), sign * np.exp(-gap * (beta - tau)))
    return forward / (1 - sign * np.exp(-gap * beta))


def box(bits):
    return range(-(2 ** (bits - 1)), 2 ** (bits - 1))


def near_the_ends(bits):
    """Positions at all distances from both ends of an axis."""
    steps = np.unique(np.geomspace(1, 2 ** (bits - 1), 60).astype(int))
    return np.r_[steps - 1, 2**bits - steps]


@BOTH_STATISTICS
def test_a_pole_on_a_small_box_does_not_ring(bosonic):
    n, tau = np.array(box(10)), np.arange(1024) / 256
    G = ptt.from_dense(pole(-0.7, n, 4, bosonic), ptt.Grid({"m": box(10)}), rtol=1e-10)
    g = to_imaginary_time(G, beta=4, bosonic=bosonic)
    assert g.grid.axes == {"tau": (0, 4)} and g.rtol == 1e-10
    assert g.to_dense() == pytest.approx(decay(-0.7, tau, 4, bosonic), abs=2e-8)
    back = to_matsubara(g, beta=4, bosonic=bosonic)
    assert back.grid.axes == {"n": box(10)}
    assert back.to_dense() == pytest.approx(G.to_dense(), abs=1e-9)


@pytest.mark.slow
@BOTH_STATISTICS
def test_poles_on_2_to_the_30_points(bosonic):
    def both(form):
        return lambda x: 0.3 * form(-1.5, x, 200, bosonic) + 0.9 * form(0.02, x, 200, bosonic)

    G = ptt.interpolate(both(pole), ptt.Grid({"n": box(30)}), rtol=1e-11)
    g, j = to_imaginary_time(G, beta=200, bosonic=bosonic, rtol=1e-8), near_the_ends(30)
    assert g.at(j) == pytest.approx(both(decay)(j * 200 / 2**30), abs=2e-8)
    g = ptt.interpolate(both(decay), ptt.Grid({"t": (0, 200)}, bits=30), rtol=1e-12)
    G, n = to_matsubara(g, beta=200, bosonic=bosonic, rtol=1e-9), (j + 2**29) % 2**30 - 2**29
    assert G(n) == pytest.approx(both(pole)(n), abs=5e-8)
    assert G(n) == pytest.approx(both(pole)(n), rel=1e-3)  # The tail is right too.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "bits", "pointwise"),
    [(["n", "k"], 24, True), (["k", "n"], 16, False), ("fused", 13, True)],
)
def test_a_band_whose_tail_depends_on_the_momentum(layout, bits, pointwise):
    def band(form):
        return lambda k, x: (2 + np.sin(k)) * form(0.4 - np.cos(k), x, 10, False)

    grid = ptt.Grid({"k": ZONE, "n": box(bits)}, bits=12, layout=layout)
    G = ptt.interpolate(band(pole), grid, rtol=1e-10)
    g = to_imaginary_time(G, beta=10, rtol=1e-7, pointwise=pointwise)
    x, j = np.arange(0, 4096, 37)[:, None], near_the_ends(bits)
    k, tolerance = x * np.pi / 2048, 3e-7 if pointwise else 1e-5
    assert g.at(x, j) == pytest.approx(band(decay)(k, j * 10 / 2**bits), abs=tolerance)
    assert g.report.error <= 1e-7 and g.report.inherited_error > 0
    n = (j + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    assert to_matsubara(g, beta=10)(k, n) == pytest.approx(band(pole)(k, n), abs=10 * tolerance)


@pytest.mark.slow
@BOTH_STATISTICS
def test_a_continuous_spectrum_against_sparse_ir(bosonic):
    sparse_ir = pytest.importorskip("sparse_ir")
    basis = sparse_ir.FiniteTempBasis("B" if bosonic else "F", 10.0, 2.0, 1e-8)
    coefficients = basis.s * np.random.default_rng(0).normal(size=basis.size)
    values = coefficients @ basis.uhat(2 * np.array(box(12)) + (not bosonic))
    times = coefficients @ basis.u(np.arange(4096) * 10 / 4096)
    G = ptt.from_dense(values, ptt.Grid({"n": box(12)}), rtol=1e-10)
    g = ptt.from_dense(times, ptt.Grid({"tau": (0, 10)}, bits=12), rtol=1e-10)
    options = {"beta": 10, "bosonic": bosonic}
    assert to_imaginary_time(G, **options).to_dense() == pytest.approx(times, abs=1e-7)
    assert to_matsubara(g, **options).to_dense() == pytest.approx(values, abs=1e-7)


@pytest.mark.parametrize(("bits", "pointwise"), [(1, True), (2, False), (6, True)])
@pytest.mark.filterwarnings("ignore:the result is wrong near tau")
def test_the_tolerance_and_the_inverse_hold_for_any_data(bits, pointwise):
    values = np.random.default_rng(bits).normal(size=(3, 2**bits))
    G = ptt.from_dense(values, ptt.Grid({"a": range(3), "n": box(bits)}), rtol=0)
    exact = to_imaginary_time(G, beta=3)
    assert frobenius_error(to_matsubara(exact, beta=3).to_dense(), values) < 1e-11
    rough = to_imaginary_time(G, beta=3, rtol=0.1, pointwise=pointwise, max_bond=3)
    assert_contract(rough, exact.to_dense(), 0.1, 3)


def test_zero_and_single_precision():
    values = pole(0.5, np.array(box(8)), 2, False).astype(np.complex64)
    G = ptt.from_dense(values, ptt.Grid({"n": box(8)}), rtol=1e-4)
    assert to_imaginary_time(0 * G, beta=2).norm() == 0
    g = to_imaginary_time(G, beta=2)
    assert g.dtype == np.complex64 and g(0) == pytest.approx(decay(0.5, 0, 2, False), abs=1e-3)


@pytest.mark.parametrize(
    ("call", "axes", "options", "error", "message"),
    [
        (to_imaginary_time, {"n": range(4)}, {}, ValueError, r"indices range\(-2, 2\)"),
        (to_imaginary_time, {"n": range(-3, 3)}, {}, ValueError, "power of two"),
        (to_imaginary_time, {"tau": range(2), "n": box(2)}, {}, ValueError, "becomes 'tau'"),
        (to_imaginary_time, {"n": box(2)}, {"bosonic": "B"}, TypeError, "True or False"),
        (to_matsubara, {"tau": (0, 2)}, {}, ValueError, r"the interval \(0, 1\)"),
        (to_matsubara, {"tau": (0, 1)}, {"rtol": -1}, ValueError, "rtol"),
    ],
)
def test_bad_input(call, axes, options, error, message):
    grid = ptt.Grid(axes, bits=2)
    with pytest.raises(error, match=message):
        call(ptt.from_dense(np.ones(grid.shape), grid), beta=1, **options)


@pytest.mark.parametrize("kind", ["bubble", "constant"])
def test_a_function_without_a_tail_warns(kind):
    grid = ptt.Grid({"k": range(2), "n": range(-512, 512)})
    G = ptt.interpolate(lambda k, n: 1 / (1j * (2 * n + 1) * np.pi / 4 - 0.3 - k), grid)
    F = ptt.physics.matsubara_bubble(G, beta=4) if kind == "bubble" else G.isel(k=0) + 1e-3
    with pytest.warns(ptt.AccuracyWarning, match="wrong near tau = 0"):
        result = to_imaginary_time(F, beta=4, bosonic=kind == "bubble")
    assert result.report.inherited_error > 0.1


def test_a_bubble_warns_of_a_frequency_that_is_not_last():
    G = ptt.from_dense(np.ones((8, 4)), ptt.Grid({"n": range(-4, 4), "k": (0, 2 * np.pi)}, bits=2))
    with pytest.warns(UserWarning, match="Put the frequency last"):
        ptt.physics.matsubara_bubble(G, beta=1)
