"""The noise that an element-wise function makes out of rounding errors, by Monte Carlo arithmetic.

Beside a pole, a function magnifies the rounding errors of its operands, and in ``(F + 1e9) - 1e9``
those of its own steps. Noise has full rank, so a fit that aims below it never ends. To measure it,
the operands' cores and the result of each step get random errors of one rounding unit. The function
is compared before and after, at random points and around its features, and the fit aims just above
the largest change. A jump is no noise, and is told from it by not growing with the errors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._budget.truncation import PointwiseTruncation
from ..._grid.chain import chain_of
from ..._grid.codes import Codes
from ..._linalg.backend import frobenius_norm
from ..._linalg.norms import MEAN_SLACK
from ..._sampling.tape import is_rounded
from .features import FEW_POINTS, Features
from .probe import Probe

_ABOVE_NOISE = 30  # A fit takes pivots down to about this factor below its tolerance.
_PLAIN_IN_EPS = 4  # Every fit allows for this much noise.
_CORE_ERROR_IN_EPS = 0.25  # The standard deviation of a rounding error, relative to the value.
# Multiples of the errors. Even the smaller is too large to be rounded away itself.
_SMALL, _LARGE = 4, 64
_MIN_GROWTH = 1.5  # Of a change between those two. That of a square root at 0 is 3.
# The noise of exact operands' steps is the same in every call, so a fit can store it on few points:
_STORABLE_DISTANCE = 64  # those within this many grid steps of a feature.
_MAX_AIM = 0.5  # With a tolerance of 1, the fit could be zero.
_MISSED_PEAK = 4  # A value this many times above all samples is on a peak that they have missed.
_MIN_TIE_JUMP = 1e-3  # Of the function's largest modulus.


class Noise(NamedTuple):
    """The noise of a function in three norms, each relative to the same norm of its values."""

    largest: float = 0.0
    mean: float = 0.0
    rms: float = 0.0
    #: Whether rounding decides on which side of a jump some of the random points fall.
    has_ties: bool = False
    #: Whether no value stands out of the noise, as when the terms of a difference are equal.
    is_everything: bool = False

    def relative(self, *, pointwise: bool) -> float:
        """The least error that a result can report."""
        if self.is_everything:
            return 1.0
        return self.largest if pointwise else self.rms

    def aim(self, target: Target, eps: float) -> Target:
        """The `target` with the tolerances at which a fit stores no noise."""
        noise, least = self.rms, target.rtol
        if target.pointwise:  # An SVD finds the level of plain rounding for itself.
            noise, least = self.largest, least or _ABOVE_NOISE * _PLAIN_IN_EPS * eps
        rtol = min(_ABOVE_NOISE * noise, _MAX_AIM) if noise > _PLAIN_IN_EPS * eps else 0.0
        if rtol <= least or not target.pointwise:
            return target._replace(rtol=max(rtol, least))
        # The noise of a peak is no reason to loosen the mean bound, which holds the background.
        # That bound is slack times rtol, so the slack falls as far as the mean noise permits.
        slack = MEAN_SLACK * min(max(least, _ABOVE_NOISE * self.mean) / rtol, 1.0)
        return target._replace(rtol=rtol, truncation=PointwiseTruncation(slack))


def measure_noise(probe: Probe, features: Features, rtol: float) -> tuple[Noise, Features]:
    """The noise that matters at the tolerance `rtol`, and the `features` with their floors."""
    moved_at = probe.with_errors(_SMALL * _CORE_ERROR_IN_EPS * probe.eps)

    def changes_at(codes: Codes, arguments: list[NDArray[Any]]) -> _Changes:
        moved = moved_at(codes)
        return _changes(probe, arguments, [b - a for a, b in zip(arguments, moved, strict=True)])

    moduli, noise, jumps = changes_at(probe.random_points, probe.typical)
    has_ties = bool((jumps > _MIN_TIE_JUMP * moduli.max()).any())
    if math.prod(probe.grid.shape) <= FEW_POINTS:
        return Noise(has_ties=has_ties), features
    # On random points the noise is widespread, and a fit needs room for the worst of it.
    everywhere, mean = noise.max(), _ratio(noise.mean(), moduli.mean())
    features = features._replace(widespread_floor=_ABOVE_NOISE * float(everywhere))
    weights = np.full(len(noise), 1 / len(noise))
    if features.codes.size:
        near = changes_at(features.codes, probe.arguments(features.codes))
        if not any(map(is_rounded, probe.typical)):
            near.noise[features.distances < _STORABLE_DISTANCE] = 0
        floors = _ABOVE_NOISE * near.noise
        if len(probe.grid.names) == 1 and not has_ties:
            flips = near.jumps > _MIN_TIE_JUMP * moduli.max()
            floors[flips & (features.distances >= _STORABLE_DISTANCE)] = np.inf
        features = features._replace(floors=floors)
        moduli, noise = np.append(moduli, near.moduli), np.append(noise, near.noise)
        # A point stands for a stretch about as long as its distance from the feature.
        stretches = np.maximum(features.distances, 1) / chain_of(probe.grid).lengths.max()
        weights = np.append(weights, stretches)

    # The weights are shares of the grid, so weighted sums estimate means over it.
    roots = np.sqrt(weights)
    largest, rms = moduli.max(), frobenius_norm(roots * moduli)
    rms_noise = max(everywhere, frobenius_norm(roots * noise))
    if _ABOVE_NOISE * max(_ratio(noise.max(), largest), _ratio(rms_noise, rms)) > rtol:
        # The noise would loosen the tolerance, unless the function is far larger on a peak of an
        # operand that no point has met. Such a peak may be wide enough to make up the whole norm.
        on_peaks = _moduli(probe.call(probe.arguments(probe.peaks))[0]).max()
        if on_peaks > _MISSED_PEAK * largest:
            rms = on_peaks
        largest = max(largest, on_peaks)
    mean = max(mean, _ratio((weights * noise).sum(), (weights * moduli).sum()))
    ratios = _ratio(noise.max(), largest), mean, _ratio(rms_noise, rms)
    return Noise(*ratios, has_ties, bool(0 < largest < _ABOVE_NOISE * everywhere)), features


def _ratio(noise: float, size: float) -> float:
    """At most 1. It is 0 for a function that is zero, which leaves nothing to fit."""
    return float(min(noise, size) / size) if size else 0.0


class _Changes(NamedTuple):
    """At each of some points: the modulus of a function, its noise, and any jump at the point."""

    moduli: NDArray[np.float64]
    noise: NDArray[np.float64]
    jumps: NDArray[np.float64]


def _changes(probe: Probe, arguments: list[NDArray[Any]], errors: list[NDArray[Any]]) -> _Changes:
    """What `errors` in the `arguments`, which are `_SMALL` rounding units, do to the function.

    They are applied with both signs, since a function may be constant on one side. A change that
    does not grow when they are made larger is a jump, unless the values keep falling. That is a
    pole nearer than the errors, whose value is all noise.
    """

    def moved(units: int) -> NDArray[Any]:
        pairs = zip(arguments, errors, strict=True)
        return probe.call([value + units / _SMALL * error for value, error in pairs], units)[0]

    exact, noise, jumps = moved(0), [], []
    for sign in (1, -1):
        near, far = moved(sign * _SMALL), moved(sign * _LARGE)
        with np.errstate(all="ignore"):
            change, further = _moduli(near - exact), _moduli(far - near)
            grows = further > _MIN_GROWTH * change
            grows |= (far != 0) & (_MIN_GROWTH * abs(far) < np.minimum(abs(near), abs(exact)))
            # Beside the zero of a root, a change grows so slowly that one unit does nearly as much.
            is_linear = further > _LARGE / _SMALL / 2 * change
        noise.append(np.where(is_linear, change / _SMALL, np.where(grows, change, 0.0)))
        jumps.append(np.where(grows, 0.0, change))
    return _Changes(_moduli(exact), np.maximum(*noise), np.maximum(*jumps))


def _moduli(values: NDArray[Any]) -> NDArray[np.float64]:
    """Zero stands for a value that is not finite, which the fit will refuse with its point."""
    return np.nan_to_num(abs(values).astype(float), nan=0.0, posinf=0.0)
