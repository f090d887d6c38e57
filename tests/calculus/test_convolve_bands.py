"""The band route of `convolve` on Green's functions, whose slices need very different grids."""

import numpy as np
import pytest
import scipy.fft
from helpers import assert_contract
from scipy.special import expit

import patchtt as ptt
from patchtt._util.routes import force_route

ZONE = (0, 2 * np.pi)


@pytest.fixture(autouse=True)
def band_route(caplog):
    """Every test here must end on the band route."""
    with force_route("convolve", "band"), caplog.at_level("DEBUG", "patchtt.routes"):
        yield
    assert "convolve: route band ran" in [record.message for record in caplog.get_records("call")]


def energy(*momenta):
    """A dispersion with no symmetry."""
    return 0.3 - sum(np.cos(k + 0.4 * a) / (1 + a) for a, k in enumerate(momenta, 1))


def green(beta, shift=0.0):
    return lambda *x: 1 / (1j * (2 * x[-1] + 1) * np.pi / beta - energy(*x[:-1]) - shift)


def by_fft(f, g, axes):
    """The circular convolution of arrays whose last axis is centred."""
    product = scipy.fft.fftn(f, axes=axes) * scipy.fft.fftn(np.fft.ifftshift(g, -1), axes=axes)
    return scipy.fft.ifftn(product, axes=axes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "bits", "beta", "layout", "pointwise"),
    [
        ("x", 12, 200, ["n", "x"], True),
        ("x", 12, 200, ["x", "n"], False),
        ("xy", 7, 12, "fused", True),
        ("xyz", 5, 2, ["n", ("x", "y", "z")], True),
    ],
)
def test_one_to_three_momenta_against_the_fft(names, bits, beta, layout, pointwise):
    grid = ptt.Grid({**dict.fromkeys(names, ZONE), "n": range(-16, 16)}, bits=bits, layout=layout)
    F, G = (ptt.interpolate(green(beta, shift), grid, rtol=1e-7) for shift in (0, -0.5))
    R = ptt.convolve(F, G, rtol=1e-4, pointwise=pointwise)
    assert R.grid == grid
    assert_contract(R, by_fft(F.to_dense(), G.to_dense(), range(R.ndim)), 1e-4)


@pytest.mark.slow
def test_an_operand_that_is_no_more_accurate_than_the_result():
    """Its truncation errors are rough, and must neither widen the bands nor spoil the bases."""
    axes = {"x": ZONE, "y": ZONE, "n": range(-32, 32)}
    G = ptt.interpolate(green(20), ptt.Grid(axes, bits=8, layout=["n", ("x", "y")]), rtol=1e-4)
    assert_contract(ptt.convolve(G, G), by_fft(G.to_dense(), G.to_dense(), range(3)), 1e-4)


@pytest.mark.slow
def test_wide_bands_of_values_beyond_single_precision():
    grid = ptt.Grid({"x": ZONE}, bits=20)
    F = ptt.interpolate(lambda x: 1e-30 / (1 - 0.9998 * np.exp(1j * x)), grid)
    exact = scipy.fft.ifft(scipy.fft.fft(F.to_dense()) ** 2)
    assert_contract(ptt.convolve(F, F, rtol=1e-4), exact, 1e-4)


@pytest.mark.slow
def test_orbital_indices():
    def of_orbitals(a, b, k, n):
        return (1 + a + 2j * b) * green(40, 0.2 * a - 0.3 * b)(k, n)

    axes = {"a": range(2), "b": range(3), "k": ZONE, "n": range(-32, 32)}
    F = ptt.interpolate(of_orbitals, ptt.Grid(axes, bits=11, layout=["a", "b", "n", "k"]))
    G = F.isel(b=1).rename(a="b2")
    R = ptt.convolve(F, G, "k", "n", rtol=1e-5).transpose("a", "b", "b2", "k", "n")
    assert_contract(R, by_fft(F.to_dense()[:, :, None], G.to_dense(), (-2, -1)), 1e-5)


@pytest.mark.slow
def test_a_box_of_2_to_the_30_frequencies_gives_the_lindhard_function():
    grid = ptt.Grid({"k": ZONE, "n": range(-(2**29), 2**29)}, bits=30, layout=["n", "k"])
    chi = ptt.physics.matsubara_bubble(ptt.interpolate(green(50), grid), beta=50, rtol=1e-6)
    rng = np.random.default_rng(0)
    x, m = rng.integers(2**30, size=(200, 1)), (2 ** rng.uniform(-3, 12, (200, 1))).astype(int)
    k = np.arange(2000) * np.pi / 1000
    first, second = energy(k), energy(k + x * np.pi / 2**29)
    terms = (expit(-50 * first) - expit(-50 * second)) / (2j * np.pi * m / 50 + first - second)
    exact = terms.mean(axis=1)
    assert chi.at(x, m + 2**29)[:, 0] == pytest.approx(exact, abs=1e-6 * abs(exact).max())


@pytest.mark.slow
def test_a_fermi_surface_between_the_first_samples():
    """The first basis misses it, and the first product fails its check."""
    beta, half = 5000, 2**19
    grid = ptt.Grid({"k": ZONE, "n": range(-half, half)}, bits=24, layout=["n", "k"])
    G = ptt.interpolate(
        lambda k, n: 1 / (1j * (2 * n + 1) * np.pi / beta + 2 * np.cos(k) + 1), grid, rtol=1e-7
    )
    chi = ptt.physics.matsubara_bubble(G, beta=beta, rtol=1e-4)
    x = np.array([2**24 // 3, 2**24 // 3, 2**24 // 3 + 5000, 12345, 2**23, 2**22])[:, None]
    m = np.array([0, 1, 0, 2, 0, 40])[:, None]
    k = (np.arange(2**17) + 0.3) * np.pi / 2**16
    first, second = (-2 * np.cos(k + q) - 1 for q in (0, x * np.pi / 2**23))
    occupations = expit(-beta * first) - expit(-beta * second)
    exact = (occupations / (2j * np.pi * m / beta + first - second)).mean(axis=1)
    found = chi.at(x, m + half)[:, 0] - beta / (2 * half * np.pi**2)
    assert found == pytest.approx(exact, abs=1e-4 * abs(exact).max())
