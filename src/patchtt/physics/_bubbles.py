"""The particle-hole bubble, as a product in space and time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.special import expit

from .. import Grid, PatchCollection, fft, ifft, interpolate, multiply
from . import _dense
from ._arguments import Cap, checked_accuracy, patching, real_number
from ._stages import Gains, Stages

#: How a product is truncated: in the Frobenius norm, so unless that loses a tail, or at each point.
_Kind: TypeAlias = Literal["norm", "checked", "pointwise"]

# Of the tolerance, for the transform back; of the rest, for the factors and for their product.
_BACK, _SHARES = 0.2, (0.75, 0.25)
# In real time, the long tails that late stages would drop add up at small momentum transfers.
_REAL_BACK, _REAL_SHARES = 0.04, (0.45, 0.45, 0.1)
# Relative to its norm, a bubble's error is some times larger at its worst point.
_AT_POINTS = 0.25
_FOR_TAILS = 0.01  # Makes up for the looser bound on the mean.
_FERMI_RTOL = 1e-13


def matsubara_bubble(
    G: PatchCollection,
    *,
    beta: float,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """The bubble ``chi(q, m) = sum over k, n of G(k, n) G(k + q, n + m) / (V beta)``.

    V is the number of momenta. Both sums wrap around, with no change of sign. For M frequencies,
    that leaves chi above the Lindhard function by about ``beta / (pi**2 M)``.

    Parameters
    ----------
    G : PatchCollection
        The Green's function of any number of momenta, each over one period, and of the fermionic
        frequencies ``(2 n + 1) pi / beta``, which come last. Every length is a power of two.
    beta : float
        The inverse temperature.
    rtol : float, optional
        The error of the result, for `G` as stored. By default, `G`'s own.
    pointwise : bool, optional
        As for `contract`.
    max_bond : int, None or "auto"
        The cap on the patches of the factors in space and time, their product and the result.
    max_params, max_patches : int, optional
        As for `contract`, for each stage.
    progbar : bool
        Show the stages.
    executor : optional
        As for `contract`. Only patched factors gain from it.

    Returns
    -------
    PatchCollection
        With the names of `G`. Momenta start at 0, and the last axis is ``range(-M // 2, M // 2)``.
    """
    beta = real_number(beta, "beta", positive=True)
    patched = patching(max_bond, max_params, max_patches, executor)
    whole = {**patched, "max_bond": None, "executor": None}
    rtol, pointwise = checked_accuracy(rtol, pointwise, patched, G=G)
    cells, count = _sizes(G)

    def product(factors: float, own: float, kind: _Kind) -> tuple[PatchCollection, list[Gains]]:
        with stage("transform"):
            g = fft(G, rtol=0.7 * factors, pointwise=False, **whole)
        with stage("reflect"):
            h = g
            for name in G.grid.names:
                h = h.reflect(name).compress(rtol=0.4 * factors / len(G.grid.names), **whole)
        result = _product(*_patched(g, h, 0.1 * factors, patched, stage), own, kind, patched, stage)
        norm = float(result.norm())
        return result, [Gains(norm, [2 * _typical(g) * float(g.norm()), norm])]

    chi = _dense.attempt(_dense.matsubara, G, power=2, rtol=rtol, pointwise=pointwise, **patched)
    if chi is None:
        with Stages(5, progbar) as stage:
            chi = _bubble(product, rtol, _BACK, _SHARES, pointwise, patched, stage)
    return _from_zero(chi / (cells * beta)).relabel(
        **{G.grid.names[-1]: range(-count // 2, count // 2)}
    )


def retarded_bubble(
    GR: PatchCollection,
    *,
    beta: float,
    rtol: float | None = None,
    pointwise: bool | None = None,
    max_bond: Cap = "auto",
    max_params: int | None = None,
    max_patches: int | None = None,
    progbar: bool = False,
    executor: Any = None,
) -> PatchCollection:
    """The retarded bubble in equilibrium, on real frequencies with the step S.

    With ``A = -GR.imag / pi``, the Fermi function f and V momenta, ``chi(q, w)`` is S / V times
    the sum over k and v of ``f(v) A(k, v) (GR(k + q, v + w) + conj(GR(k - q, v - w)))``.
    All sums wrap around.

    The arguments are as for `matsubara_bubble`, but the last axis of `GR`, and of the result, is
    an interval ``(-W, W)``. Frequencies count from the chemical potential. W should exceed the
    band edge by the largest frequency of interest and a margin, and S should be below a quarter
    of both the broadening and ``pi / beta``.
    """
    beta = real_number(beta, "beta", positive=True)
    patched = patching(max_bond, max_params, max_patches, executor)
    whole = {**patched, "max_bond": None, "executor": None}
    rtol, pointwise = checked_accuracy(rtol, pointwise, patched, GR=GR)
    (cells, count), (name, window) = _sizes(GR), list(GR.grid.axes.items())[-1]
    if isinstance(window, range) or not math.isclose(window[0], -window[1], rel_tol=1e-14):
        raise ValueError(f"the last axis, {name!r}, must be an interval (-W, W), got {window}")
    step = (window[1] - window[0]) / count
    fermi = _fermi(name, count, beta * step).relabel(**{name: window})
    fermi = fermi.astype(np.finfo(GR.dtype).dtype).to(GR.backend)

    def product(
        retarded: float, lesser: float, own: float, kind: _Kind
    ) -> tuple[PatchCollection, list[Gains]]:
        with stage("transform"):
            g = fft(GR, rtol=0.9 * retarded, pointwise=False, **whole)
        with stage("occupy"):
            weighed = multiply(GR, fermi, rtol=0.2 * lesser, pointwise=False)
            occupied = weighed.imag
        with stage("transform lesser"):
            h = fft(occupied, rtol=0.5 * lesser, **whole).conj()
        factors = _patched(g, h, 0.1 * min(retarded, lesser), patched, stage)
        result = _product(*factors, own / 2, kind, patched, stage)
        # The transform multiplies every norm by the root of the number of points.
        size = 0.2 * float(weighed.norm()) * math.sqrt(cells * count) + 0.8 * float(h.norm())
        gains = [_typical(h) * float(g.norm()), _typical(g) * size, float(result.norm())]
        return (real := result.real), [Gains(float(real.norm()), gains)]

    def on_arrays(own: PatchCollection) -> Any:
        return _dense.retarded(own, expit(-beta * step * np.arange(-count // 2, count // 2)))

    chi = _dense.attempt(on_arrays, GR, power=2, rtol=rtol, pointwise=pointwise, **patched)
    if chi is None:
        with Stages(6, progbar) as stage:
            chi = _bubble(product, rtol, _REAL_BACK, _REAL_SHARES, pointwise, patched, stage)
    return _from_zero(chi * (-2 * step / (np.pi * cells)))


def _bubble(
    product: Callable[..., tuple[PatchCollection, list[Gains]]],
    rtol: float,
    back: float,
    shares: Sequence[float],
    pointwise: bool,
    options: Any,
    stage: Stages,
) -> PatchCollection:
    """The transform of a product in space and time, which takes the share `back` of `rtol`.

    The factors need only the Frobenius norm, even for a pointwise result: each value of a bubble
    is an inner product of the two.
    """

    def finished(P: PatchCollection, factor: float) -> PatchCollection:
        if not pointwise:
            return _transform_back(P, back * rtol, options, stage)
        own = factor * back * rtol
        chi = _transform_back(P, 0.7 * own, options, stage)
        return chi if chi.pointwise else chi.compress(rtol=0.3 * own, pointwise=True, **options)

    def again(factor: float, at_points: bool) -> PatchCollection:
        own = (factor * tolerance for tolerance in tolerances)
        return finished(product(*own, kind="pointwise" if at_points else "checked")[0], factor)

    early = (1 - back) * rtol / (1 + rtol) * (_AT_POINTS if pointwise else 1)
    P, tolerances = stage.within(
        early, shares, partial(product, kind="checked" if pointwise else "norm")
    )
    return stage.confirmed(rtol, finished(P, 1), again) if pointwise else finished(P, 1)


def _sizes(G: PatchCollection) -> tuple[int, int]:
    """The numbers of momenta and of frequencies."""
    *momenta, count = G.grid.shape
    if count < 2:
        raise ValueError(f"the last variable, {G.grid.names[-1]!r}, needs at least 2 frequencies")
    for name, length in zip(G.grid.names, G.grid.shape, strict=True):
        if length & (length - 1):
            raise ValueError(f"a bubble needs a power of two, but {name!r} has {length} points")
    return math.prod(momenta), count


def _fermi(name: str, count: int, slope: float) -> PatchCollection:
    """On whole numbers, since a low temperature would magnify the rounding of frequencies."""
    grid = Grid({name: range(-count // 2, count // 2)})
    return interpolate(
        lambda j: expit(-slope * j), grid, rtol=_FERMI_RTOL, max_bond=None, pivots=[-1, 0]
    )


def _patched(
    g: PatchCollection, h: PatchCollection, rtol: float, options: Any, stage: Stages
) -> tuple[PatchCollection, PatchCollection]:
    with stage("patch"):
        if options["max_bond"] not in ("auto", None):
            g, h = (factor.compress(rtol=rtol, **options) for factor in (g, h))
    return g, h


def _product(
    g: PatchCollection, h: PatchCollection, rtol: float, kind: _Kind, options: Any, stage: Stages
) -> PatchCollection:
    with stage("multiply"):
        if kind != "pointwise":
            P = multiply(g, h, rtol=rtol, **options)
            # A long tail of little norm is a narrow peak of the bubble, most often at the origin,
            # where the bubble is this plain sum.
            if kind == "norm" or abs(g.overlap(h.conj()) - P.sum()) <= rtol * g.norm() * h.norm():
                return P
        return multiply(g, h, rtol=rtol * _FOR_TAILS, pointwise=True, **options)


def _typical(g: PatchCollection) -> float:
    """The modulus of `g` where its weight lies, by which it scales the other factor's error."""
    norm = float(g.norm())
    return float(multiply(g / norm, g, rtol=0.2).norm()) if norm else 0.0


def _transform_back(
    P: PatchCollection, rtol: float, options: Any, stage: Stages
) -> PatchCollection:
    """To frequencies with 0 in the middle."""
    with stage("transform back"):
        return ifft(P.modulate(**{P.grid.names[-1]: P.grid.shape[-1] // 2}), rtol=rtol, **options)


def _from_zero(chi: PatchCollection) -> PatchCollection:
    """With momentum transfers that start at 0."""
    *momenta, _ = chi.grid.axes.items()
    return chi.relabel(
        **{
            name: range(0, axis.stop - axis.start, axis.step)
            if isinstance(axis, range)
            else (0.0, axis[1] - axis[0])
            for name, axis in momenta
        }
    )
