"""The particle-hole bubbles of Grosso et al., on imaginary and on real frequencies.

Both are cyclic correlations over momenta and frequencies, which `convolve` computes. The retarded
bubble is such a correlation plus its mirrored conjugate, and has a route on dense arrays too.
"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from .. import Grid, Interval, Nodes, PatchCollection, add, convolve, interpolate, multiply
from .._api.composite import inner_steps, of_correlation, timed
from ._arguments import Cap, Options, checked_options, real_number
from ._dense import dense_or_trains, dense_retarded_sum
from ._stages import Sensitivity, Stages, largest_modulus

# Of the tolerance: for the occupied states, their correlation, its mirror image, and the sum.
_SHARES = (0.3, 0.4, 0.15, 0.15)
_FERMI_RTOL = 1e-13  # The Fermi function is cheap, and gets no share.
_PILOT_COMPRESSION = 0.01  # The pilot run takes a Green's function of this accuracy.


@timed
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
    that leaves chi above the Lindhard function by about ``beta / (pi**2 M)``. The cost hardly
    depends on M, so a box of 2**30 frequencies removes that error at each low frequency. Its sum
    over all frequencies stays, so take a sum rule or an equal-time value from G in imaginary time.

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
    options = checked_options(
        {"G": G}, rtol, pointwise, max_bond, max_params, max_patches, executor
    )
    volume, count = _checked_sizes(G)
    _warn_if_misplaced(G)
    with inner_steps():
        chi = _correlation(G, G, options | {"progbar": progbar})
    chi = of_correlation(chi, "G", G)
    return _on_transfers(chi / (volume * beta), G.grid, range(-count // 2, count // 2))


@timed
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
    options = checked_options(
        {"GR": GR}, rtol, pointwise, max_bond, max_params, max_patches, executor
    )
    volume, count = _checked_sizes(GR)
    name = GR.grid.names[-1]
    window = GR.grid.axes[name]
    if not isinstance(window, tuple) or not math.isclose(window[0], -window[1], rel_tol=1e-14):
        raise ValueError(
            f"the last axis, {name!r}, must be an interval (-W, W) with points='left', got {window}"
        )
    step = (window[1] - window[0]) / count

    def fermi(j: Any) -> Any:
        """Of whole steps, since a low temperature would magnify the rounding of frequencies."""
        return scipy.special.expit(-beta * step * j)

    def on_trains() -> PatchCollection:
        steps = Grid({name: range(-count // 2, count // 2)})
        f = interpolate(fermi, steps, rtol=_FERMI_RTOL, max_bond=None, pivots=[-1, 0])
        f = f.relabel(**{name: window}).astype(np.finfo(GR.dtype).dtype)
        with Stages(4, progbar) as stages:
            rough = GR.to("numpy").compress(rtol=_PILOT_COMPRESSION, pointwise=False, max_bond=None)
            calculation = partial(_retarded_sum, GR, f, stages, options)
            pilot = partial(_retarded_sum, rough, f, stages, options, is_pilot=True)
            # The first stage has by far the largest gain.
            return stages.run_within(options["rtol"], _SHARES, calculation, pilot, (0.01, 1, 1, 1))

    on_arrays = partial(dense_retarded_sum, GR, fermi, options)
    with inner_steps():
        chi = dense_or_trains(on_arrays, on_trains, [GR], options["rtol"])
    mean_of_terms = of_correlation(chi / 2, "GR", GR)
    return _on_transfers(mean_of_terms * (-2 * step / (np.pi * volume)), GR.grid, window)


def _warn_if_misplaced(G: PatchCollection) -> None:
    """Warn if the last variable is evidently not the Matsubara frequency."""
    *others, last = G.grid.names
    boxes = [
        n
        for n, count in zip(G.grid.names, G.shape, strict=True)
        if G.grid.axes[n] == range(-count // 2, count // 2)
    ]
    if last == "tau" or (last not in boxes and set(boxes) & set(others)):
        warnings.warn(
            f"matsubara_bubble takes the last variable, {last!r}, as the frequency, and the others "
            "as momenta. Put the frequency last with transpose. For orbital indices, use convolve.",
            stacklevel=3,
        )


def _checked_sizes(G: PatchCollection) -> tuple[int, int]:
    """The numbers of momenta and of frequencies, if the grid allows a bubble."""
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


def _retarded_sum(
    GR: PatchCollection,
    fermi: PatchCollection,
    stages: Stages,
    options: Options,
    tolerances: Sequence[float],
    *,
    is_pilot: bool = False,
) -> tuple[PatchCollection, list[Sensitivity]]:
    """The correlation of ``fermi * GR.imag`` with GR, plus its mirrored conjugate."""
    pointwise = options["pointwise"] and not is_pilot
    first, second, last = (options | {"rtol": t, "pointwise": pointwise} for t in tolerances[1:])
    # The Frobenius norm suffices here, since each value of the result is an inner product.
    with stages.stage("occupy"):
        weighted = multiply(GR, fermi.to(GR.backend), rtol=tolerances[0] / 3, pointwise=False)
        occupied = weighted.imag
    with stages.stage("correlate"):
        term = _correlation(occupied, GR, first)
    with stages.stage("mirror"):
        mirrored = term.substitute(lambda *point: [-x for x in point], boundary="wrap", **second)
    with stages.stage("add"):
        chi = add(term, mirrored.conj(), **last)
    # The Cauchy-Schwarz inequality bounds the effect of the first stage on each value.
    gain = 2 * float(GR.norm()) * float(weighted.norm() + 2 * occupied.norm()) / 3
    one, both = float(term.norm()), float(chi.norm())
    sensitivities = [Sensitivity(both, [gain * math.sqrt(math.prod(GR.shape)), 2 * one, one, both])]
    if options["pointwise"]:
        one, both = largest_modulus(term), largest_modulus(chi)
        sensitivities.append(Sensitivity(both, [gain, 2 * one, one, both]))
    return chi, sensitivities


def _correlation(A: PatchCollection, B: PatchCollection, options: Options) -> PatchCollection:
    """The sum over k of A(k) B(k + q), on whole numbers q, of which the last is centred."""
    starts = [0] * (A.ndim - 1) + [-A.shape[-1] // 2]
    axes = list(zip(A.grid.names, starts, A.shape, strict=True))
    kernel = A.flip().relabel(**{name: range(1 - n - start, 1 - start) for name, start, n in axes})
    signal = B.relabel(**{name: range(start, start + n) for name, start, n in axes})
    return convolve(signal, kernel, **options)


def _on_transfers(chi: PatchCollection, grid: Grid, frequencies: Any) -> PatchCollection:
    """`chi` with the momenta of `grid` moved to start at 0, and `frequencies` as its last axis."""
    axes: dict[str, Any] = {}
    for name, axis in grid.axes.items():
        if isinstance(axis, range):
            axes[name] = range(0, axis.stop - axis.start, axis.step)
        else:
            lower, upper = (axis.a, axis.b) if isinstance(axis, Interval) else axis
            axes[name] = 0.0, upper - lower
    return chi.relabel(**{**axes, grid.names[-1]: frequencies})
