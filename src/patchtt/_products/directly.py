"""A function of trains, interpolated as a user's function would be.

That takes one sweep, on the operands' own columns and spread ones, and no volumes. It serves where
one threshold suits all three bounds.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._cross.check import MARGIN
from .._cross.search import measured
from .._grid.chain import root
from .._pointwise.fit import MARGINS, Fitted
from .._pointwise.volume import LARGEST, MEAN, Sizes
from .._train.cores import Cores
from .._train.rounding import gram_norm
from .evenly import Evenly

# The worst error is taken to be this many times what the search finds.
_HIDDEN = 1.6
# A tolerance at each point leaves a root mean square error at least this many times lower.
_ABOVE_TYPICAL = 16
# The largest values may get this many times the accuracy that they need.
_NEEDLESS = 4
# Closer to the rounding errors, only volumes can tell them from features.
_ABOVE_ROUNDING = 1e4
# An error of over so many times the tolerance is a feature that the columns do not resolve.
_MENDABLE = 2.0
_DEVIATIONS = 3
# Squares in single precision leave a root mean square of about 3e-4 of the largest value.
_FAR_ABOVE_ROUNDING = 0.02


def directly(evenly: Evenly, allowed: Callable[[Sizes], Sizes], cap: float) -> Fitted | None:
    """None if this way does not serve."""
    sampler, sizes = evenly.sampler, evenly.sizes
    limits = allowed(sizes)
    atol = min(limits[LARGEST] / (_HIDDEN * MARGIN), _ABOVE_TYPICAL * limits[MEAN:].min())
    if atol <= max(limits[LARGEST] / _NEEDLESS, _ABOVE_ROUNDING * evenly.floor * sizes[LARGEST]):
        return None
    found = evenly.within(atol, cap, _MENDABLE)
    if found is None or not found.cores:
        return None
    cores, largest = found.cores, sampler.scale
    error = _bounds(measured(sampler.chain, cores, evenly.typical).sizes, _HIDDEN * found.error)
    rms = min(_rms(cores, largest), largest)
    sizes = np.array([largest, np.clip(sizes[MEAN] / 2, rms / largest * rms, rms), rms])
    if not (error <= allowed(sizes)).all():
        return None
    return Fitted(list(cores), sizes, error, evenly.floor * sizes, True)


def _rms(cores: Cores, largest: float) -> float:
    """Of a sweep's train, in single precision unless that could be all rounding."""
    single = np.complex64 if np.iscomplexobj(cores[0]) else np.float32
    # One of the ends holds the values, and the other cores hold weights.
    sizes = [1.0] * len(cores)
    sizes[0], sizes[-1] = (float(abs(cores[k]).max()) or 1.0 for k in (0, -1))
    with np.errstate(under="ignore"):
        scaled = [
            (core / size if size != 1 else core).astype(single) * core.shape[1] ** -0.5
            for core, size in zip(cores, sizes, strict=True)
        ]
    if (rms := math.prod(sizes) * float(gram_norm(scaled))) > _FAR_ABOVE_ROUNDING * largest:
        return rms
    return float(gram_norm(cores)) / root(math.prod(core.shape[1] for core in cores))


def _bounds(typical: NDArray[np.float64], most: float) -> Sizes:
    """On the sizes of an error, from its moduli at independent points and the `most` it can be.

    The points may have missed a few in so many, which then count at that height.
    """
    most = max(most, MARGINS[LARGEST] * typical.max())
    unit, count = typical / (most or 1.0), len(typical)
    mean, square = (
        min(own.mean() + _DEVIATIONS * (own.std() / math.sqrt(count) + 1 / count), 1.0)
        for own in (unit, unit**2)
    )
    return most * np.array([1, min(mean, math.sqrt(square)), math.sqrt(square)])
