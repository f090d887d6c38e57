"""The three applications by direct sums and by dense arrays, without tensor trains."""

import numba
import numpy as np
import scipy.fft
from scipy.special import expit

from patchtt.physics._atom import Atom

BETA, WINDOW = 100.0, 16.0
ATOM = Atom(U=3.0, beta=1.0, sign=1)


def band(kx, ky, mu):
    return -2 * np.cos(kx) - 2 * np.cos(ky) - mu


def matsubara_green(mu, beta=BETA):
    return lambda kx, ky, n: 1 / (1j * (2 * n + 1) * np.pi / beta - band(kx, ky, mu))


def retarded_green(delta):
    return lambda kx, ky, w: 1 / (w - band(kx, ky, 1.0) + 1j * delta)


def lindhard(beta, qx, qy, m):
    """The bubble over all frequencies at mu = 1. The mean over momenta is right to about 1e-8."""
    count = 12 * int(beta)
    k, total = 2 * np.pi * np.arange(count) / count, 0
    for kx in np.array_split(k[:, None], count // 16):
        first, second = band(kx, k, 1.0), band(kx + qx, k + qy, 1.0)
        occupied, gap = expit(-beta * first), first - second + (2j * np.pi * m / beta if m else 0)
        is_level = abs(gap) < 1e-9
        terms = (occupied - expit(-beta * second)) / np.where(is_level, 1, gap)
        total += np.where(is_level, -beta * occupied * (1 - occupied), terms).sum()
    return total / count**2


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
            detuning = frequencies[0][j] - energies[0][k]
            a, b = frequencies[1][j] - energies[1][k], frequencies[2][j] - energies[2][k]
            weight = fermi[j] * delta / np.pi / (detuning * detuning + delta * delta)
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
