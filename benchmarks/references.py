"""The three applications by direct sums and by dense arrays, without tensor trains."""

import numba
import numpy as np
import scipy.fft
from scipy.special import expit, psi

from patchtt.physics._atom import Atom

BETA, WINDOW = 100.0, 16.0
ATOM = Atom(U=3.0, beta=1.0, sign=1)
# At this temperature, a mean over so many momenta per axis is that over any more to 1e-8.
_MOMENTA = 1400


def band(kx, ky, mu):
    return -2 * np.cos(kx) - 2 * np.cos(ky) - mu


def matsubara_green(mu):
    return lambda kx, ky, n: 1 / (1j * (2 * n + 1) * np.pi / BETA - band(kx, ky, mu))


def retarded_green(delta):
    return lambda kx, ky, w: 1 / (w - band(kx, ky, 1.0) + 1j * delta)


def matsubara_sum(bits, mu, qx, qy, m):
    """At m >= 0. The sum over frequencies is split into partial fractions, which are digammas."""
    half, count = 2 ** (bits - 1), min(2**bits, _MOMENTA)
    k = 2 * np.pi * np.arange(count) / count
    first, second = band(k[:, None], k, mu), band(k[:, None] + qx, k + qy, mu)
    nudge = 1e-6 * (abs(first - second) < 1e-6)
    first, second = first - nudge, second + nudge

    def green_sum(energy, start, stop):
        z = 0.5 + 1j * BETA * energy / (2 * np.pi)
        return BETA / (2j * np.pi) * (psi(stop + z) - psi(start + z))

    total = 0
    for start, stop, shift in ((-half, half - m, m), (half - m, half, m - 2 * half)):
        terms = green_sum(first, start, stop) - green_sum(second, start + shift, stop + shift)
        total += (terms / (2j * np.pi * shift / BETA + first - second)).mean()
    return total / BETA


def static_lindhard(beta, count, x, y):
    """Over all frequencies, at the momentum of the positions x and y among count^2."""
    k = 2 * np.pi * np.arange(count) / count
    first = band(k[:, None], k, 1.0)
    own, gap = expit(-beta * first), first - np.roll(first, (-x, -y), (0, 1))
    is_level = abs(gap) < 1e-9
    terms = (own - np.roll(own, (-x, -y), (0, 1))) / np.where(is_level, 1, gap)
    return np.where(is_level, -beta * own * (1 - own), terms).mean()


def retarded_sum(k_bits, w_bits, delta, x, y, m):
    """At the momentum of the positions x and y, and m steps above zero frequency."""
    k = 2 * np.pi * np.arange(2**k_bits) / 2**k_bits
    w, step = np.linspace(-WINDOW, WINDOW, 2**w_bits, endpoint=False, retstep=True)
    energy = band(k[:, None], k, 1.0)
    ahead, behind = (np.roll(energy, (s * x, s * y), (0, 1)).ravel() for s in (-1, 1))
    frequencies = w, np.roll(w, -m), np.roll(w, m)
    total = _spectral_sum((energy.ravel(), ahead, behind), frequencies, expit(-BETA * w), delta)
    return total * step / energy.size


@numba.njit(fastmath=True)
def _spectral_sum(energies, frequencies, fermi, delta):
    real = imag = 0.0
    for k in range(len(energies[0])):
        for j in range(len(fermi)):
            own = frequencies[0][j] - energies[0][k]
            a, b = frequencies[1][j] - energies[1][k], frequencies[2][j] - energies[2][k]
            weight = fermi[j] * delta / np.pi / (own * own + delta * delta)
            over_a, over_b = weight / (a * a + delta * delta), weight / (b * b + delta * delta)
            real += a * over_a + b * over_b
            imag += delta * (over_b - over_a)
    return complex(real, imag)


def vertex_sum(bits, n, n2, m):
    i, (n, n2, m) = np.arange(2**bits) - 2 ** (bits - 1), (v[:, None] for v in (n, n2, m))
    terms = ATOM.gamma(n, i, m) * ATOM.chi0(i, i, m) * ATOM.full(i, n2, m)
    return ATOM.gamma(n, n2, m)[:, 0] - terms.sum(axis=1) / ATOM.beta**2


def sampled(f, *vectors):
    """A function of three variables on all their points, one plane at a time to save memory."""
    first, second, third = vectors
    plane = f(first[0], second[:, None], third)
    result = np.empty((len(first), *plane.shape), plane.dtype)
    for k, value in enumerate(first):
        result[k] = f(value, second[:, None], third)
    return result


def dense_matsubara_factors(G):
    """G is overwritten."""
    g = scipy.fft.fftn(G, overwrite_x=True)
    return g, np.roll(np.flip(g), 1, (0, 1, 2))


def dense_vertices(bits):
    """With the bosonic frequency first, as matrix products need."""
    i = np.arange(2**bits) - 2 ** (bits - 1)
    functions = ATOM.gamma, ATOM.chi0, ATOM.full
    return [sampled(lambda m, n, n2, f=f: f(n, n2, m), i, i, i) for f in functions]
