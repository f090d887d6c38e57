"""The particle-hole bubble, as a convolution over momenta and frequencies."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from .. import Grid, Interval, Nodes, PatchCollection, add, convolve, interpolate, multiply
from . import _dense
from ._stages import Cap, Gains, Stages, checked_accuracy, largest, patching, real_number

# Of the tolerance: for the occupied states, their correlation, its mirror image, and the sum.
_SHARES = (0.3, 0.4, 0.15, 0.15)
_FERMI_RTOL, _ROUGH = 1e-13, 0.01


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
        The cap on the result's patches, and on those of any factors in space and time.
    max_params, max_patches : int, optional
        As for `contract`.
    progbar : bool
        Show the progress.
    executor : optional
        As for `contract`.

    Returns
    -------
    PatchCollection
        With the names of `G`. Momenta start at 0, and the last axis is ``range(-M // 2, M // 2)``.
    """
    beta = real_number(beta, "beta", positive=True)
    patched = patching(max_bond, max_params, max_patches, executor)
    rtol, pointwise = checked_accuracy(rtol, pointwise, patched, G=G)
    cells, count = _sizes(G)
    chi = _correlation(G, G, rtol=rtol, pointwise=pointwise, progbar=progbar, **patched)
    return _as_transfers(chi / (cells * beta), G.grid, range(-count // 2, count // 2))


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
    rtol, pointwise = checked_accuracy(rtol, pointwise, patched, GR=GR)
    (cells, count), (name, window) = _sizes(GR), list(GR.grid.axes.items())[-1]
    if not isinstance(window, tuple) or not math.isclose(window[0], -window[1], rel_tol=1e-14):
        raise ValueError(
            f"the last axis, {name!r}, must be an interval (-W, W) with points='left', got {window}"
        )
    step = (window[1] - window[0]) / count

    def on_arrays(own: PatchCollection) -> Any:
        return _dense.retarded(own, expit(-beta * step * np.arange(-count // 2, count // 2)))

    chi = _dense.attempt(on_arrays, GR, rtol=rtol, pointwise=pointwise, **patched)
    if chi is None:
        fermi = _fermi(name, count, beta * step).relabel(**{name: window})
        fermi = fermi.astype(np.finfo(GR.dtype).dtype)
        with Stages(4, progbar) as stage:
            rough = GR.to("numpy").compress(rtol=_ROUGH, pointwise=False, max_bond=None)
            run, pilot = (
                partial(
                    _both_terms, own, fermi, stage, pointwise, {**patched, "pointwise": at_points}
                )
                for own, at_points in ((GR, pointwise), (rough, False))
            )
            chi = stage.within(rtol, _SHARES, run, pilot=pilot, care=(_ROUGH, 1, 1, 1))
    return _as_transfers(chi * (-step / (np.pi * cells)), GR.grid, window)


def _both_terms(
    GR: PatchCollection,
    fermi: PatchCollection,
    stage: Stages,
    pointwise: bool,
    options: dict[str, Any],
    *tolerances: float,
) -> tuple[PatchCollection, list[Gains]]:
    """The correlation of ``fermi * GR.imag`` with GR, plus its mirrored conjugate.

    If the bubble is to be `pointwise`, it comes with the gains of its largest error too.
    """
    occupying, first, second, last = tolerances
    # The Frobenius norm suffices here, since each value of the result is an inner product.
    with stage("occupy"):
        weighed = multiply(GR, fermi.to(GR.backend), rtol=occupying / 3, pointwise=False)
        occupied = weighed.imag
    with stage("correlate"):
        term = _correlation(occupied, GR, rtol=first, **options)
    with stage("mirror"):
        other = term.substitute(lambda *p: [-x for x in p], boundary="wrap", rtol=second, **options)
    with stage("add"):
        chi = add(term, other.conj(), rtol=last, **options)
    worst = 2 * float(GR.norm()) * float(weighed.norm() + 2 * occupied.norm()) / 3
    one, both = float(term.norm()), float(chi.norm())
    gains = [Gains(both, [worst * math.sqrt(math.prod(GR.shape)), 2 * one, one, both])]
    if pointwise:
        one, both = largest(term), largest(chi)
        gains.append(Gains(both, [worst, 2 * one, one, both]))
    return chi, gains


def _correlation(A: PatchCollection, B: PatchCollection, **options: Any) -> PatchCollection:
    """The sum over k of A(k) B(k + q), on whole numbers q, of which the last is centred."""
    starts = [0] * (A.ndim - 1) + [-A.shape[-1] // 2]
    axes = zip(A.grid.names, starts, A.shape, strict=True)
    kernel = A.flip().relabel(**{name: range(1 - n - start, 1 - start) for name, start, n in axes})
    axes = zip(A.grid.names, starts, A.shape, strict=True)
    first = B.relabel(**{name: range(start, start + n) for name, start, n in axes})
    return convolve(first, kernel, **options)


def _as_transfers(chi: PatchCollection, grid: Grid, last: Any) -> PatchCollection:
    """With momenta that start at 0, and an axis for the frequency."""
    axes: dict[str, Any] = {}
    for name, axis in grid.axes.items():
        if isinstance(axis, range):
            axes[name] = range(0, axis.stop - axis.start, axis.step)
        else:
            lower, upper = (axis.a, axis.b) if isinstance(axis, Interval) else axis
            axes[name] = 0.0, upper - lower
    return chi.relabel(**{**axes, grid.names[-1]: last})


def _sizes(G: PatchCollection) -> tuple[int, int]:
    """The numbers of momenta and of frequencies."""
    *momenta, count = G.grid.shape
    if count < 2:
        raise ValueError(f"the last variable, {G.grid.names[-1]!r}, needs at least 2 frequencies")
    for name, length in zip(G.grid.names, G.grid.shape, strict=True):
        if length & (length - 1):
            raise ValueError(f"a bubble needs a power of two, but {name!r} has {length} points")
        axis = G.grid.axes[name]
        if isinstance(axis, Nodes) or (isinstance(axis, Interval) and axis.points == "ends"):
            raise ValueError(
                f"a bubble needs evenly spaced points over one period, but {name!r} is {axis}"
            )
    return math.prod(momenta), count


def _fermi(name: str, count: int, slope: float) -> PatchCollection:
    """On whole numbers, since a low temperature would magnify the rounding of frequencies."""
    grid = Grid({name: range(-count // 2, count // 2)})
    return interpolate(
        lambda j: expit(-slope * j), grid, rtol=_FERMI_RTOL, max_bond=None, pivots=[-1, 0]
    )
