"""The vertices of the Hubbard atom at half filling.

The closed forms are those of Thunström, Gunnarsson, Ciuchi and Rohringer, Phys. Rev. B 98, 235107
(2018). Below, a and b are the frequencies of n and n + m, c and d are those of n2 and n2 + m, and
u = U^2 / 4. Each vertex is a smooth function plus terms on three planes: the *diagonal* n = n2, the
*crossed* plane n + n2 + m = -1, and the *static* plane m = 0.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from .. import Grid, PatchCollection, interpolate
from ._arguments import Array, Cap, Options, real_number

_SIGNS = {"density": 1, "magnetic": -1}
_MAX_BITS = 50  # Frequencies must stay exact in float64.
_SEEDS = 2000  # Pivots for each plane, which a random search would miss.


def hubbard_atom(
    *,
    U: float,
    beta: float,
    bits: int,
    channel: Literal["density", "magnetic"] = "density",
    rtol: float = 1e-8,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> tuple[PatchCollection, PatchCollection, PatchCollection]:
    """The irreducible vertex, the bare bubble and the full vertex, as `bethe_salpeter` takes them.

    Each is a function of ``n``, ``n2`` and ``m``, which run from ``-2**(bits - 1)`` to
    ``2**(bits - 1) - 1``. The fermionic frequencies are ``(2 n + 1) pi / beta`` and the bosonic
    ones ``2 m pi / beta``. The bubble is ``-beta G(n) G(n + m)`` where n = n2, and 0 elsewhere.
    The other options are as for `interpolate`.

    In the density channel the irreducible vertex diverges, first at ``beta U = 3.628`` and 5.137.
    Within a distance d of ``beta U = 3.962``, where two of its poles cancel, its closed form has
    a relative error of about ``2e-16 / d**2``.
    """
    if channel not in _SIGNS:
        raise ValueError(f"channel must be 'density' or 'magnetic', got {channel!r}")
    if real_number(bits, "bits") not in range(1, _MAX_BITS + 1):
        raise ValueError(f"bits must be a whole number from 1 to {_MAX_BITS}, got {bits!r}")
    atom = Atom(real_number(U, "U"), real_number(beta, "beta", positive=True), _SIGNS[channel])
    half = 2 ** (int(bits) - 1)
    grid = Grid(dict.fromkeys(("n", "n2", "m"), range(-half, half)))
    options: Options = {"max_bond": max_bond, "max_params": max_params, "max_patches": max_patches}
    options |= {"rtol": rtol, "pivots": _plane_pivots(half)}
    options |= {"progbar": progbar, "executor": executor}
    chi0 = interpolate(atom.chi0, grid, **options)
    if not U:  # The vertices vanish, which needs no warning that every sample was zero.
        return 0 * chi0, chi0, 0 * chi0
    gamma, full = (interpolate(f, grid, **options) for f in (atom.gamma, atom.full))
    return gamma, chi0, full


def _plane_pivots(half: int) -> Array:
    """Points on the three planes within the grid, at all distances from where a or b is small."""
    rng = np.random.default_rng(0)
    scales = half ** np.minimum(rng.uniform(0, 1.5, (2, _SEEDS)), 1)
    i, j = np.floor(scales * rng.uniform(-1, 1, scales.shape)).astype(int)
    planes = [(i, i, j), (i, i, j - i), (i, -1 - i - j, j), (i, -1 - j, j - i), (i, j, 0 * i)]
    points = np.hstack(planes).T
    return np.unique(points[((-half <= points) & (points < half)).all(axis=1)], axis=0)


@dataclass(frozen=True)
class Atom:
    """The closed forms in one channel, as functions of arrays of whole numbers n, n2 and m."""

    U: float
    beta: float
    #: 1 in the density channel, -1 in the magnetic one.
    sign: int

    def chi0(self, n: Array, n2: Array, m: Array) -> Array:
        """The bare bubble, with G(n) = -i a / (a^2 + u)."""
        a, b = self._frequencies(n, n + m)
        u = self.U**2 / 4
        return (n == n2) * self.beta * a * b / ((a * a + u) * (b * b + u))

    def full(self, n: Array, n2: Array, m: Array) -> Array:
        """The full vertex: that of parallel spins, plus `sign` times that of opposite ones."""
        U, beta, u = self.U, self.beta, self.U**2 / 4
        a, b, c, d = self._frequencies(n, n + m, n2, n2 + m)
        wa, wb, wd = (1 + u / (y * y) for y in (a, b, d))
        diagonal, crossed, static = 1.0 * (n == n2), 1.0 * (n + n2 + m == -1), 1.0 * (m == 0)
        p, q = scipy.special.expit(-beta * U / 2), scipy.special.expit(beta * U / 2)
        parallel = beta * u * wa * wd * (diagonal - static)
        smooth = U - U * u * (a * a + b * b + c * c + d * d + 6 * u) / (2 * a * b * c * d)
        planes = q * wa * (2 * diagonal + static) - p * wb * (2 * crossed + static)
        return parallel + self.sign * (smooth + beta * u * wd * planes)

    def gamma(self, n: Array, n2: Array, m: Array) -> Array:
        """The irreducible vertex. A2 and B2 are the squares of the channel's constants."""
        U, beta, sign, u = self.U, self.beta, self.sign, self.U**2 / 4
        a, b, c, d = self._frequencies(n, n + m, n2, n2 + m)
        A2 = (1 + 2 * sign) * u
        B2 = u * (4 * scipy.special.expit(sign * beta * U / 2) - 1)
        x = a * b
        diagonal, crossed = 1.0 * (n == n2), 1.0 * (n + n2 + m == -1)
        planes = (diagonal - crossed) * A2 / (x - A2) + (diagonal + crossed) * B2 / (x - B2)
        smooth = sign * U - U * self._q_over_t(m, B2) / ((x - B2) * (c * d - B2))
        return smooth + beta * (a * a + u) * (b * b + u) / (2 * x) * planes

    def _frequencies(self, *indices: Array) -> list[Array]:
        return [(2 * n + 1) * (np.pi / self.beta) for n in indices]

    def _q_over_t(self, m: Array, B2: float) -> Array:
        """Q / T, for Q = (B2 + u)^2 + u omega^2 and T = sign + U tan(beta (s + omega) / 4) / s.

        Here s^2 = 4 B2 + omega^2. The tangent's argument is reduced by a multiple of pi.
        """
        U, beta, u = self.U, self.beta, self.U**2 / 4
        omega = np.maximum(abs(m), 1) * (2 * np.pi / beta)
        s = np.emath.sqrt(4 * B2 + omega**2)
        tangent = np.tan(beta * B2 / (s + omega))
        T = self.sign + U * np.where(s == 0, beta / 4, (tangent / np.where(s == 0, 1, s)).real)
        return np.where(m == 0, self._static_q_over_t(B2), ((B2 + u) ** 2 + u * omega**2) / T)

    def _static_q_over_t(self, B2: float) -> float:
        """Q / T at m = 0, without cancellation.

        In the channel that has a free moment, both vanish as exp(-beta |U|) at low temperature.
        """
        U, beta = self.U, self.beta
        y = -self.sign * beta * U / 2
        p = float(scipy.special.expit(-y))
        if y < 3:
            s = np.emath.sqrt(4 * B2)
            slope = (np.tan(beta * s / 4) / s).real if s else beta / 4
            return (U * U * p) ** 2 / (self.sign + U * slope)
        if y > 45:  # What follows, without the terms that are below rounding.
            return self.sign * U**4 / (4 * y - 2)
        root = math.sqrt(1 - 4 * p)
        gap, decay = 4 * p / (1 + root), math.exp(-y * root)
        excess = math.expm1(-y * gap - math.log1p(math.exp(-y)) - 2 * math.log1p(-gap / 2))
        return -self.sign * (U * U * p) ** 2 * root * (1 + decay) / ((1 + root) * decay * excess)
