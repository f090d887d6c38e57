"""The functions that the benchmarks compress. Most are from Grosso et al."""

import numba
import numpy as np

import patchtt as ptt


def square(names, bounds, bits, layout="fused"):
    return ptt.Grid(dict.fromkeys(names, bounds), bits=bits, layout=layout)


def zone(bits=15, layout="fused"):
    return square(("kx", "ky"), (-np.pi, np.pi), bits, layout)


def green(delta, omega=0.1):
    """The real part of the square lattice's Green's function."""
    return lambda kx, ky: (1 / (omega + 2 * np.cos(kx) + 2 * np.cos(ky) + 1j * delta)).real


def oscillating_gaussians(x, y):
    first, second = np.hypot(x - 0.2, y - 0.2), np.hypot(x - 0.8, y - 0.8)
    return 1e4 * (
        np.exp(-(first**2) / 0.02) * np.sin(1e3 * first)
        + np.exp(-(second**2) / 0.005) * np.sin(500 * second) / 2
    )


def cosine_then_exponential(x):
    """The paper's first example of overpatching."""
    return np.where(x < 0, np.cos(x), np.exp(-abs(x)))


def waves_everywhere(x, y):
    """The example of overpatching in the paper's appendix."""
    smooth = 1 + np.exp(-0.4 * (x * x + y * y)) + np.cos(x + y)
    smooth += np.exp(-x * x) * np.sin(x * y) + np.exp(-y * y) * np.cos(3 * x * y)
    waves = 0.05 * np.cos(100 * (2 * x - 4 * y)) + 5e-4 * np.cos(1e3 * (7 * y - 2 * x))
    return smooth + waves + 1e-5 * np.cos(2e8 * x)


PEAK_WIDTH = 0.002
PEAKS = np.random.default_rng(7).random((200, 3))  # The centre, and the height less 1/2.


@numba.njit(fastmath=True)
def random_peaks(x, y):
    result = np.zeros(len(x))
    for p in range(len(x)):
        for k in range(len(PEAKS)):
            exponent = ((x[p] - PEAKS[k, 0]) ** 2 + (y[p] - PEAKS[k, 1]) ** 2) / (2 * PEAK_WIDTH**2)
            if exponent < 700:
                result[p] += (0.5 + PEAKS[k, 2]) * np.exp(-exponent)
    return result


def cubic_green(x, y, z):
    return (1 / (0.1 + 2 * (np.cos(x) + np.cos(y) + np.cos(z)) + 0.6j)).real


def chirp(x):
    return np.sin(1e6 * x * x)


_ANGLES = np.pi / 4 * np.array([1, 3, 5, 7])
_WIDTHS = 2.0 ** -np.arange(2, 6)


def four_gaussians(x, s):
    """The first factor of the paper's matrix product."""
    terms = zip(np.cos(_ANGLES), np.sin(_ANGLES), _WIDTHS, strict=True)
    return 1e3 * sum(np.exp(-((x - a) ** 2 + (s - b) ** 2) / w**2) for a, b, w in terms)


def four_cusps(s, y):
    """The second factor of the paper's matrix product."""
    terms = zip(np.cos(_ANGLES) + 2 * _WIDTHS, np.sin(_ANGLES) + _WIDTHS, _WIDTHS, strict=True)
    return 1e3 * sum(np.exp(-np.hypot(s - a, y - b) / w**2) for a, b, w in terms)


def bubble_factors(momenta=64, frequencies=2048, beta=100, mu=1, delta=0.3, window=16):
    """The two factors of the real-time bubble, as dense arrays over (x, y, t)."""
    k = 2 * np.pi * np.arange(momenta) / momenta
    energy = -2 * np.cos(k)[:, None, None] - 2 * np.cos(k)[:, None] - mu
    nu = 2 * window * (np.arange(frequencies) / frequencies - 0.5)
    retarded = 1 / (nu - energy + 1j * delta)
    lesser = -1j * (1 - np.tanh(beta * nu / 2)) * retarded.imag
    signs = (-1) ** np.arange(frequencies)
    return -(signs * np.fft.fftn(lesser)).conj(), signs * np.fft.fftn(retarded)
