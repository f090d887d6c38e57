"""Transforms between Matsubara frequencies and imaginary time, by Eckhoff's method.

The pair is G(i nu) = integral of exp(i nu tau) G(tau) over (0, beta), and G(tau) = sum over all
nu of exp(-i nu tau) G(i nu) / beta. Continued with a sign -1 for fermions, G(tau) jumps at 0, and
so do its derivatives. These jumps are the coefficients of the tail of G(i nu) in powers of
1 / (i nu). A discrete Fourier transform (DFT) on M points with the step h = beta / M folds that
tail back into the box. The Euler-Maclaurin formula says by how much:

    h sum_j exp(i nu tau_j) G(tau_j) = G(i nu) + h sum_p d_p w^(p)(i nu h).

Here w(z) = 1 / z - 1 / (exp(z) - 1), w^(p) is its derivative of order p, and d_p is the jump of the
Taylor coefficient p of G in the variable tau / h. The *box* is the M lowest frequencies. One-sided
polynomials through a few times on each side of the jump give d = E G, for a small matrix E.

`to_matsubara` subtracts the last sum from the DFT. `to_imaginary_time` solves the same equation
for G(tau). If g and U_p are the plain transforms of G(i nu) and of h w^(p), then G = g + U d, and
so d = (1 - E U)^-1 E g. The two calls are therefore exact inverses, whatever the data. In each,
the result is a plain transform plus a correction that is a sum of a few products: the jumps d_p,
which depend on the other variables, times *profiles*, which depend on the last variable alone.

The source is Eckhoff, Math. Comp. 64, 671.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy
from numpy.polynomial.polynomial import polyder, polyval

from .. import Grid, PatchCollection, add, contract, fft, from_dense, ifft, interpolate, multiply
from .._api.composite import inner_steps, log_norms, of_stages, of_transform, timed, with_warning
from ._arguments import Array, Cap, Options, checked_options, real_number
from ._stages import largest_modulus

_ORDERS = 3  # The terms of the tail, and the times on each side. More would magnify the noise.
_SERIES_TERMS = 30  # Each term of w's series is a quarter of the one before, at the box's edge.
_PROFILE_RTOL = 1e-13  # Functions of the last variable alone are cheap, and get no share.
_SPIKE_ORDER = 6  # The difference at tau = 0 that shows a spike. A resolved G(tau) has none.
_MAX_SPIKE = 1e-3  # Relative to the result. A lower one may be just the rest of the tail.
_ROUGH_RTOL = 0.1  # A first estimate of the jumps gives only their size.
# Of the tolerance: for the plain transform, the jumps, the correction, and the sum.
_SHARES = (0.5, 0.1, 0.1, 0.3)


@timed
def to_imaginary_time(
    G: PatchCollection,
    *,
    beta: float,
    bosonic: bool = False,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """``G(tau)``, the sum of ``exp(-i nu tau) G(i nu) / beta`` over all Matsubara frequencies.

    The sum is continued beyond the box with the tail that `G` shows, up to the third power of
    ``1 / (i nu)``. So the value at 0 is G(0+), and nothing rings. For M frequencies and energies
    up to E, the rest of the tail leaves a relative error of about ``(beta E / M)**3``.

    Parameters
    ----------
    G : PatchCollection
        Its last variable is the index n on ``range(-M // 2, M // 2)``, for a power of two M. It
        must decay with n, so subtract any constant, such as a Hartree term. There is a warning if
        it has no such tail, as the result of a convolution over the box has not.
    beta : float
        The inverse temperature.
    bosonic : bool
        Whether the frequencies are ``2 n pi / beta``, and not ``(2 n + 1) pi / beta``.
    rtol : float, optional
        The error of the result, for `G` as stored. By default, `G`'s own.
    pointwise, max_bond, max_params, max_patches, progbar, executor
        As for `contract`.

    Returns
    -------
    PatchCollection
        With complex values. Its last variable is ``tau``, with M points on ``(0, beta)``.
    """
    beta = real_number(beta, "beta", positive=True)
    options = checked_options(
        {"G": G}, rtol, pointwise, max_bond, max_params, max_patches, executor
    )
    box = _Box(G, "tau", beta, bosonic)
    if G.grid.axes[box.name] != box.indices:
        raise ValueError(
            f"the last axis, {box.name!r}, must be the Matsubara indices {box.indices}, got "
            f"{G.grid.axes[box.name]}: use transpose or relabel"
        )
    with inner_steps():
        profiles = box.to_times(box.folded_tails(G), {"rtol": _PROFILE_RTOL, "max_bond": None})
        # These are U at the ends, with axes (time, p), and (1 - E U)^-1 E, with axes (p, time).
        at_ends = profiles.at(box.ends[:, None], np.arange(box.orders))
        weights = np.linalg.solve(np.eye(box.orders) - box.jump_matrix @ at_ends, box.jump_matrix)
        # An error of the plain transform at the ends enters the correction too.
        gain = float(abs(at_ends @ weights).sum(axis=1).max()) + 1
        first = options | {"rtol": _SHARES[0] * options["rtol"] / gain, "progbar": progbar}
        plain = box.to_times(G, first)
        result = box.corrected(plain, gain, plain, weights, profiles, options)
        result = result.relabel(**{box.name: (0.0, beta)}).rename(**{box.name: "tau"})
        spike = _spike_at_zero(result)
    result = of_transform(result, G)
    if spike <= max(_MAX_SPIKE, math.sqrt(options["rtol"])):
        return result
    return with_warning(
        result,
        min(spike, 1.0),
        "the result is wrong near tau = 0 and tau = beta, since G does not follow a tail in powers "
        "of 1 / nu up to the edge of its box. The box may be too small, or G may hold a constant. "
        "A bubble or another convolution over the box never has such a tail: for its values in "
        "imaginary time, multiply those of its factors.",
    )


def _spike_at_zero(G: PatchCollection) -> float:
    """A high difference of the first values in tau, relative to the largest value of `G`."""
    if G.shape[-1] <= 2 * _SPIKE_ORDER or not len(G):
        return 0.0
    steps = range(1 << _SPIKE_ORDER.bit_length())  # A power of two of points is an exact slice.
    weights = np.array([(-1.0) ** j * math.comb(_SPIKE_ORDER, j) for j in steps])
    stencil = from_dense(weights, Grid({"tau": steps}), rtol=0).astype(G.dtype).to(G.backend)
    first = G.isel(tau=slice(len(steps))).relabel(tau=steps)
    difference = contract(first, stencil, over="tau", rtol=_ROUGH_RTOL)
    if len(G.shape) == 1:
        return float(abs(difference)) / largest_modulus(G)
    return math.exp(log_norms(difference)[0] - log_norms(G)[0])


@timed
def to_matsubara(
    G: PatchCollection,
    *,
    beta: float,
    bosonic: bool = False,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """``G(i nu)``, the integral of ``exp(i nu tau) G(tau)``: the inverse of `to_imaginary_time`.

    The last variable of `G` has a power of two M of points on ``(0, beta)``, and its value at 0 is
    G(0+). It becomes ``n`` on ``range(-M // 2, M // 2)``. The jumps of `G` and of two derivatives
    between the ends give the result its tail. The other arguments are as for `to_imaginary_time`.
    """
    beta = real_number(beta, "beta", positive=True)
    options = checked_options(
        {"G": G}, rtol, pointwise, max_bond, max_params, max_patches, executor
    )
    box = _Box(G, "n", beta, bosonic)
    axis = G.grid.axes[box.name]
    if not isinstance(axis, tuple) or axis[0] or not math.isclose(axis[1], beta, rel_tol=1e-12):
        raise ValueError(
            f"the last axis, {box.name!r}, must be the interval (0, {beta:g}) with points='left', "
            f"got {axis}: check beta, or put the time last with transpose"
        )
    with inner_steps():
        times = G.relabel(**{box.name: box.indices})
        first = options | {"rtol": _SHARES[0] * options["rtol"], "progbar": progbar}
        plain = box.to_frequencies(times, first)
        result = box.corrected(
            plain, 1.0, times, -box.jump_matrix, box.folded_tails(plain), options
        )
    return of_transform(result.rename(**{box.name: "n"}), G)


class _Box:
    """The last variable of `G`, which is to become `new_name`, and the transforms along it.

    Until the end it keeps its name, and has the `indices` as its axis in both domains.
    """

    def __init__(self, G: PatchCollection, new_name: str, beta: float, bosonic: bool) -> None:
        *others, self.name = G.grid.names
        count = G.shape[-1]
        if not isinstance(bosonic, bool | np.bool_):
            raise TypeError(f"bosonic must be True or False, got {bosonic!r}")
        if count < 2 or count & (count - 1):
            raise ValueError(
                f"the last variable, {self.name!r}, needs a power of two of at least 2 points, "
                f"but has {count}"
            )
        if new_name in others:
            raise ValueError(f"the last variable becomes {new_name!r}, so rename the one that is")
        self.indices, self.orders = range(-count // 2, count // 2), min(_ORDERS, count // 2)
        self._beta, self._count, self._offset = beta, count, Fraction(not bosonic, 2)
        self._order_name = "_".join([*G.grid.names, "order"])  # No variable has so long a name.
        steps = np.arange(self.orders)
        #: The positions of the times beside the jump: the first few, and then the last few.
        self.ends = np.array([*range(self.orders), *range(count - self.orders, count)])
        after, before = (np.vander(x, increasing=True) for x in (steps, steps - self.orders))
        sign = 1 if bosonic else -1
        #: The matrix E, with axes (p, time), which takes the values at the `ends` to the jumps.
        self.jump_matrix = np.hstack([np.linalg.inv(after), -sign * np.linalg.inv(before)])

    def to_times(self, F: PatchCollection, options: Options) -> PatchCollection:
        """The sum of exp(-i nu tau) F / beta over the box."""
        cycles = self._count // 2 - self._offset
        return fft(F, self.name, **options).modulate(**{self.name: cycles}) / self._beta

    def to_frequencies(self, F: PatchCollection, options: Options) -> PatchCollection:
        """The inverse of `to_times`."""
        cycles = self._offset - self._count // 2
        return ifft(F.modulate(**{self.name: cycles}), self.name, **options) * self._beta

    def folded_tails(self, like: PatchCollection) -> PatchCollection:
        """The functions h w^(p)(i nu h) of n and p, with the digits of n as in `like`."""
        k = np.arange(1, _SERIES_TERMS)
        series = np.zeros(2 * _SERIES_TERMS)  # In the variable z / (2 pi), from Bernoulli numbers.
        series[0], series[2 * k - 1] = 0.5, (-1.0) ** k * scipy.special.zeta(2 * k) / np.pi
        derivatives = [polyder(series, p, 1 / (2 * np.pi)) for p in range(self.orders)]
        table = np.array([np.pad(row, (0, p)) for p, row in enumerate(derivatives)]).T

        def tails(n: Array, p: Array) -> Array:
            z = 1j * (n + float(self._offset)) / self._count
            return polyval(z, table[:, p], tensor=False) * (self._beta / self._count)

        return self._interpolated(tails, like)

    def _interpolated(self, f: Callable[[Array, Array], Array], like: PatchCollection) -> Any:
        """The train of `f(n, p)`, with the digits of n as in `like`.

        The `ends` are pivots, since `f` may vanish everywhere else.
        """
        axes = {self.name: self.indices}
        digits = [[(self.name, k)] for k in range(self._count.bit_length() - 1)]
        # The grid of that variable alone is the default one only if its coarse digits come first.
        if like.isel(**dict.fromkeys(like.grid.names[:-1], 0)).grid != Grid(axes):
            digits.reverse()  # A transform leaves them so. Any other order costs some swaps later.
        axes[self._order_name] = range(self.orders)
        grid = Grid(axes, layout=[*digits, self._order_name])
        pivots = [(self.indices[end], p) for end in self.ends for p in range(self.orders)]
        return interpolate(f, grid, rtol=_PROFILE_RTOL, max_bond=None, pivots=pivots)

    def corrected(
        self,
        plain: PatchCollection,
        gain: float,
        times: PatchCollection,
        weights: Array,
        profiles: PatchCollection,
        options: Options,
    ) -> PatchCollection:
        """A `plain` transform plus the `profiles` times the jumps, with the report of all steps.

        The jumps are the `weights` times the values of the function of `times` at the `ends`. The
        error of `plain` counts `gain` times.
        """
        # Of the three norms, the Frobenius contract has only the last.
        rtol, norms = options["rtol"], slice(None) if options["pointwise"] else slice(2, None)

        def stencils(n: Array, p: Array) -> Array:
            return ((n[..., None] == self.ends + self.indices.start) * weights[p]).sum(axis=-1)

        def ratio(*factors: PatchCollection, over: PatchCollection) -> float:
            """The size of an outer product relative to another function, in the worst norm."""
            if not all(map(len, (*factors, over))):
                return 0.0
            return float(np.exp(sum(map(log_norms, factors)) - log_norms(over))[norms].max())

        stencil, profiles = (
            F.astype(plain.dtype).to(plain.backend)
            for F in (self._interpolated(stencils, times), profiles)
        )
        # Jumps that are small beside the function may be mere noise, and need few digits.
        inner = options | {"rtol": _ROUGH_RTOL, "max_bond": "auto"}
        jumps = contract(times, stencil, over=self.name, **inner)
        # This factor turns a relative error of the jumps into one relative to `plain`.
        weight = self.orders * ratio(jumps, profiles, over=plain)
        allowed = [min(share * rtol / (weight or 1.0), _ROUGH_RTOL) for share in _SHARES]
        jumps = contract(times, stencil, over=self.name, **inner | {"rtol": allowed[1]})
        # On the grid of `plain`, the correction needs no swaps of digits to be added.
        ones = interpolate(lambda *point: np.ones_like(point[0], float), plain.grid)
        ones = ones.astype(plain.dtype).to(plain.backend)
        spread = multiply(ones, profiles, rtol=_PROFILE_RTOL, max_bond=None)
        correction = contract(spread, jumps, over=self._order_name, **inner | {"rtol": allowed[2]})
        result = add(plain, correction, **options | {"rtol": _SHARES[3] * rtol})
        error = gain * plain.report.error + weight * (jumps.report.error + correction.report.error)
        return of_stages(result, rtol, error * ratio(plain, over=result) + result.report.error)
