"""The inverse and the exponential of a constant three-point stencil, as trains of small bond.

The stencil is L = -(c d2/dx2 + v d/dx), with centred differences. Its entries grow as 4^bits, but
those of its resolvent (s + L)^-1 are bounded and are known in closed form, so nothing cancels.

The resolvent
-------------
Take a cell of n points, numbered from 1, with *ghost* points 0 and M = n + 1 just outside it. The
solutions of (s + L) u = 0 are combinations of z1^k and z2^k, where |z1| <= |z2|. Two of them are
1 at one ghost and 0 at the other. With E(k) = 1 - (z1 / z2)^k, these *shape functions* are

    phi_0(k) = z1^k E(M - k) / E(M),        phi_1(k) = z2^(k - M) E(k) / E(M),

and psi_0 and psi_1 are the same for the transposed stencil. The Green's function G of the cell with
zeros at its ghosts is a product of such solutions on either side of its diagonal.

A digit splits a cell into smaller ones. Between two of those, G solves the homogeneous equation in
both of its arguments, except for the small cell's own G on the diagonal. So it is the interpolant
sum_ab G(ghost a, ghost b) phi_a psi_b, and each shape function is likewise interpolated from its
values at the ghosts. The five bond indices thus stand for G and the four products phi_a psi_b of
the present cell, whatever s is. The kinds of the ends only add such products to G on the whole
line, by the Woodbury formula.

The exponential
---------------
exp(-x) on a ray of the right half plane is approximated by partial fractions sum_j r_j / (z_j + x),
which the AAA algorithm finds (Nakatsukasa, Sete and Trefethen, SIAM J. Sci. Comput. 40, A1494).
exp(-t L) is then a sum of resolvents, and is rounded to a bond of 10 to 30.
"""

import cmath
import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._patches.terms import Ends
from ..._tt.cores import add, real_part, scaled
from ..._tt.matrices import as_matrices, as_vector
from ..._tt.rounding import NOISE_IN_EPS, left_orthogonal, truncate_orthogonal
from .banded import DigitCores

_EPS = float(np.finfo(float).eps)
# A double root z1 = z2 = 1 is split by this decay over the whole line, which changes no digit.
_LEAST_DECAY = 1e-20
_SAMPLES = 600  # Of exp(-x) on the real axis. A ray on which it oscillates gets more.
_MIDDLE_OF_RAY = 9  # Half of the samples lie where the modulus is above exp(-_MIDDLE_OF_RAY).
#: Partial fractions in doubles get no closer to exp(-x).
LEAST_RATIONAL_ERROR = 1e-14


class ConstantStencil(NamedTuple):
    """L = -(diffusivity d2/dx2 + velocity d/dx) on one variable, with centred differences.

    A forward or backward difference is a centred one plus or minus half a step of diffusivity.
    """

    radices: tuple[int, ...]
    step: float
    ends: Ends
    diffusivity: complex
    velocity: complex = 0.0

    @property
    def neighbours(self) -> tuple[complex, complex]:
        """Minus the weights of u[m - 1] and of u[m + 1]."""
        mean, half = self.diffusivity / self.step**2, self.velocity / (2 * self.step)
        return mean - half, mean + half

    def eigenvalue(self, number: int) -> complex:
        """The eigenvalue without the velocity, by its `number` among the distinct ones from 0."""
        zeros, period = self.ends.count("zero"), 2 if "wrap" in self.ends else 1
        angle = period * math.pi * (number + zeros / 2) / (math.prod(self.radices) + zeros / 2)
        return self.diffusivity * (2 * math.sin(min(angle, math.pi) / 2) / self.step) ** 2


class _Solutions:
    """The solutions of (s + L) u = 0 for a `stencil` and a `shift` s, as in the module's text.

    The stencil's row is -lower u[m - 1] + (lower + upper) u[m] - upper u[m + 1]. The roots are held
    as z1 = signs[0] exp(log_small) and z2 = signs[1] exp(log_large).
    """

    def __init__(self, stencil: ConstantStencil, shift: complex) -> None:
        self.lower, self.upper = stencil.neighbours
        drift = stencil.velocity / stencil.step
        # With z = 1 + w, the roots solve upper w^2 + (drift - s) w - s = 0, where nothing cancels.
        linear = complex(drift - shift)
        root = np.sqrt(linear**2 + 4 * self.upper * shift)
        large = -(linear + (root if (linear.conjugate() * root).real > 0 else -root)) / 2
        least = _LEAST_DECAY / math.prod(stencil.radices)
        steps = (large / self.upper, -shift / large) if large else (least, -least)
        logs = sorted(map(scipy.special.log1p, map(complex, steps)), key=np.real)
        if logs[0].real < -1:  # 1 + w has lost digits, but z1 z2 = lower / upper.
            logs[0] = np.log(complex(self.lower / self.upper)) - logs[1]
        # At a cell Peclet number above 4, one root is near -1. Its logarithm, with i pi in it,
        # would lose a digit for each three bits. So that of its negative is kept, and a sign.
        self.signs = [1.0, 1.0]
        if abs(stencil.diffusivity) < abs(stencil.velocity) * stencil.step / 4:
            ratio = 2 * stencil.diffusivity / (stencil.velocity * stencil.step)
            k = int(np.argmax(np.abs(np.imag(logs))))
            logs[k], self.signs[k] = complex(-2 * np.arctanh(ratio) - logs[1 - k]), -1.0
        self.log_small, self.log_large = logs

    def small(self, k: Any) -> Any:
        """z1^k."""
        return np.exp(self.log_small * k) * self.signs[0] ** k

    def large(self, k: Any) -> Any:
        """z2^k."""
        return np.exp(self.log_large * k) * self.signs[1] ** k

    def e(self, k: Any) -> Any:
        """E(k) = 1 - (z1 / z2)^k, without cancellation where the roots are close."""
        sign = math.prod(self.signs) ** k
        return (1 - sign) - sign * np.expm1((self.log_small - self.log_large) * k)

    def shapes(self, k: Any, ghost: Any, *, transposed: bool = False) -> NDArray[Any]:
        """phi_0 and phi_1, or the psi, on a new last axis. `ghost` is M."""
        if transposed:
            both = self.large(-k) * self.e(ghost - k), self.small(ghost - k) * self.e(k)
        else:
            both = self.small(k) * self.e(ghost - k), self.large(k - ghost) * self.e(k)
        return np.stack(both, axis=-1) / np.expand_dims(self.e(ghost), -1)

    def green(self, row: Any, column: Any, ghost: Any, is_below: Any) -> NDArray[Any]:
        """G by its formula for below the diagonal where `is_below`, and else by that for above."""
        low, high = np.where(is_below, column, row), np.where(is_below, row, column)
        decay = np.exp(np.where(is_below, self.log_small, self.log_large) * (row - column))
        decay = decay * np.where(is_below, *self.signs) ** (row - column)
        wronskian = self.upper * self.large(1.0) * self.e(1)
        return np.asarray(decay * self.e(low) / self.e(ghost) * self.e(ghost - high) / wronskian)

    def end_conditions(self, length: int, ends: Ends) -> tuple[NDArray[Any], NDArray[Any]]:
        """C and S, such that with C X = S the inverse is G + sum_ab X_ab phi_a psi_b.

        The solution is G b plus the ghosts' values times phi_0 and phi_1. At the first point G b is
        psi_0 b / upper, and at the last psi_1 b / lower. Each end gives one linear condition.
        """
        ghost = length + 1.0
        first, last = self.shapes(np.array([1.0, length]), ghost)
        common = np.exp((self.log_small - self.log_large) * length) * self.e(1)
        common *= math.prod(self.signs) ** (length % 2)
        # These are 1 - phi_0(1) and 1 - phi_1(n), of the order of the spacing.
        drops = [
            (common - (sign * np.expm1(log) + (sign - 1)) * self.e(length)) / self.e(ghost)
            for log, sign in zip((self.log_small, -self.log_large), self.signs, strict=True)
        ]
        sources = np.diag([1 / self.upper, 1 / self.lower])
        conditions = np.array([[drops[0], -first[1]], [-last[0], drops[1]]])
        if "wrap" in ends:  # The two conditions are nearly opposite, so their sum replaces one.
            conditions = np.array([[1 - last[0], -last[1]], conditions.sum(axis=0)])
            sources = np.array([sources[1], sources.sum(axis=0)])
        for end, kind in enumerate(ends):
            if kind == "zero":
                conditions[end], sources[end] = np.eye(2)[end], 0
        scales = abs(conditions).max(axis=1, keepdims=True)
        return conditions / scales, sources / scales


def resolvent(stencil: ConstantStencil, shift: complex, end: int | None = None) -> DigitCores:
    """The inverse of shift + L, with a bond of 5. A singular one raises `LinAlgError`.

    Given an `end`, 0 for the lower and 1 for the upper, it is instead the diagonal matrix of the
    inverse's first or last column, with a bond of 2. That is the response to a boundary value.
    """
    solutions, radices = _Solutions(stencil, shift), stencil.radices
    matrix = np.linalg.solve(*solutions.end_conditions(math.prod(radices), stencil.ends))
    # The last digit has the values themselves, since a cell of one point can be nearly singular.
    points, ghost = np.arange(1.0, radices[-1] + 1), radices[-1] + 1.0
    phi, psi = (solutions.shapes(points, ghost, transposed=flag) for flag in (False, True))
    if end is None:
        cores = _by_digit(_green_cores, solutions, radices)
        start = np.append(1, matrix)
        green = solutions.green(points[:, None], points, ghost, points[:, None] >= points)
        last = np.stack([green, *(np.outer(a, b) for a in phi.T for b in psi.T)])
    else:
        cores = _by_digit(_shape_cores, solutions, radices)
        length = math.prod(radices)
        start = matrix @ solutions.shapes((1.0, length)[end], length + 1.0, transposed=True)
        start[end] += 1 / (solutions.lower, solutions.upper)[end]
        last = np.stack([np.diag(a) for a in phi.T])
    cores[-1] = last[..., None]
    cores[0] = np.tensordot(start, cores[0], 1)[None]
    is_real = not any(np.iscomplex([shift, stencil.diffusivity, stencil.velocity]))
    return [core.real.copy() for core in cores] if is_real else cores


def _by_digit(build: Any, solutions: _Solutions, radices: Sequence[int]) -> DigitCores:
    """The cores that `build` makes, in one call for all digits of the same radix."""
    sizes = np.array([float(math.prod(radices[k + 1 :])) for k in range(len(radices))])
    cores: dict[int, NDArray[Any]] = {}
    for radix in set(radices):
        digits = np.flatnonzero(np.equal(radices, radix))
        size = sizes[digits, None, None]
        # The places of the ghosts in the large cell, with the axes (digit, small cell, ghost).
        places = size * np.arange(radix)[:, None] + (size + 1) * np.arange(2)
        cores.update(zip(digits.tolist(), build(solutions, places, radix * size + 1), strict=True))
    return [cores[k] for k in range(len(radices))]


def _green_cores(solutions: _Solutions, places: NDArray[Any], ghost: NDArray[Any]) -> NDArray[Any]:
    """Cores whose bond indices stand for G and the four products of shape functions.

    The axes are (digit, left bond, row, column, right bond). The bond index 0 is G, and
    1 + 2 a + b is phi_a psi_b. `places` is as in `_by_digit`, and `ghost` is M of each large cell.
    """
    count, radix, _ = places.shape
    phi, psi = (solutions.shapes(places, ghost, transposed=flag) for flag in (False, True))
    cores = np.zeros((count, 5, radix, radix, 5), complex)
    cores[:, 0, :, :, 0] = np.eye(radix)
    rows, columns = places[:, :, None, :, None], places[:, None, :, None, :]
    order = np.subtract.outer(np.arange(radix), np.arange(radix))[:, :, None, None]
    is_below = np.where(order == 0, rows >= columns, order > 0)
    green = solutions.green(rows, columns, ghost[..., None, None], is_below)
    cores[:, 0, :, :, 1:] = green.reshape(count, radix, radix, 4)
    products = np.einsum("nica,njdb->nabijcd", phi, psi)
    cores[:, 1:, :, :, 1:] = products.reshape(count, 4, radix, radix, 4)
    return cores


def _shape_cores(solutions: _Solutions, places: NDArray[Any], ghost: NDArray[Any]) -> NDArray[Any]:
    """Diagonal cores whose bond indices stand for phi_0 and phi_1, on axes as in `_green_cores`."""
    return np.einsum("nica,ij->naijc", solutions.shapes(places, ghost), np.eye(places.shape[1]))


def magnification(stencil: ConstantStencil, shift: complex) -> float:
    """The factor by which the `resolvent` magnifies rounding errors.

    It is near 1 unless minus the `shift` is near an eigenvalue, of the whole line or of a cell.
    """
    solutions, length = _Solutions(stencil, shift), math.prod(stencil.radices)
    with np.errstate(all="ignore"):
        cores = _by_digit(_green_cores, solutions, stencil.radices)
        shapes = np.max([abs(core[1:]).max() for core in cores])
        conditions = solutions.end_conditions(length, stencil.ends)[0]
        if not np.isfinite(shapes + abs(conditions).sum()):
            return math.inf
        return float(max(shapes, 1.0) * np.linalg.cond(conditions))


def exponential(
    stencil: ConstantStencil,
    time: complex,
    rtol: float,
    end: int | None = None,
    *,
    shift: complex = 0.0,
) -> DigitCores:
    """exp(-time (shift + L)) for a stencil without velocity, to about `rtol` in the 2-norm.

    The error is relative to the decay of the lowest mode. The product of `time` and the
    diffusivity must have a positive real part. `end` is as for `resolvent`.
    """
    rate, unit = complex(time * stencil.diffusivity), stencil._replace(diffusivity=1.0)
    lowest, angle = abs(unit.eigenvalue(0)), round(cmath.phase(rate), 14)
    if not lowest:  # Once all else has decayed nothing changes, but the resolvents lose digits.
        rate *= min(1.0, -math.log(_EPS) / (abs(unit.eigenvalue(1)) * rate.real))
    digits = math.ceil(-math.log10(max(rtol, LEAST_RATIONAL_ERROR)))
    poles, residues = _partial_fractions(angle, digits)
    # The decay of the lowest mode is taken out, so that the error is relative to it.
    pairs = zip(poles / abs(rate) - lowest, residues / abs(rate), strict=True)
    total = add([scaled(as_vector(resolvent(unit, pole, end)), weight) for pole, weight in pairs])
    cores = left_orthogonal(total if angle else real_part(total))
    # The Frobenius norm bounds the 2-norm, which for a column is its norm.
    size = float(np.linalg.norm(cores[-1]))
    rounded = truncate_orthogonal(cores, rtol * min(size, 1.0), NOISE_IN_EPS * _EPS * size).cores
    decay = np.exp(-time * (shift + stencil.eigenvalue(0)))
    return as_matrices(scaled(rounded, decay) if rounded else scaled(cores, 0.0))


@lru_cache(maxsize=256)
def _partial_fractions(angle: float, digits: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The z_j and r_j for which sum_j r_j / (z_j + x) is exp(-x e^(i angle)) for all x >= 0.

    It is right to about these `digits`. For an angle of 0 only one of each conjugate pair is
    listed, and the approximation is the real part of the sum.
    """
    # AAA locates poles to an absolute error, so it works in a variable y that lies in (-1, 1).
    middle = _MIDDLE_OF_RAY / math.cos(angle)
    y = np.polynomial.chebyshev.chebpts1(int(_SAMPLES / math.cos(angle)))
    x = middle * (1 + y) / (1 - y)
    values = np.exp(-x * np.exp(1j * angle)) if angle else np.exp(-x)
    with warnings.catch_warnings(action="ignore"):  # It announces that it drops idle poles.
        in_y = scipy.interpolate.AAA(y, values, rtol=0.3 * 10.0**-digits).poles()
    poles = -middle * (1 + in_y) / (1 - in_y)
    # AAA's residues have too few digits, and its approximant does not vanish at infinity.
    if angle:
        return poles, _least_squares(1 / (poles + x[:, None]), values)
    poles = poles[poles.imag >= 0]
    fractions = 1 / (poles + x[:, None])
    parts = _least_squares(np.hstack([fractions.real, -fractions.imag]), values)
    return poles, parts[: len(poles)] + 1j * parts[len(poles) :]


def _least_squares(matrix: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """The least-squares solution, with one step of iterative refinement."""
    solution = np.linalg.lstsq(matrix, values, rcond=_EPS)[0]
    return np.asarray(solution + np.linalg.lstsq(matrix, values - matrix @ solution, rcond=_EPS)[0])
