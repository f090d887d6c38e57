"""The survey: random samples of the whole grid, taken before the first sweep.

It shows where the function is not small and how large it gets, and its points are checked on every
patch later. A few of them are also taken twice, to detect a function that is random.
"""

import numpy as np

from .._grid.codes import Codes
from .._sampling.points import QuasiRandomPoints, uniform_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import coordinate_ascent, errors_of_zero

_UNIFORM_POINTS = 2**14  # These almost surely meet a feature on 1/2000 of the grid.
_SPREAD_POINTS = 2**10  # These favour the faces and corners, which uniform points never reach.
_SPOT_CHECKS = 8  # This many samples are taken again, to see whether the function has changed.


def survey(sampler: Sampler, pivots: Codes, effort: int, rng: np.random.Generator) -> Samples:
    """Sample the user's `pivots` and random points, and climb from the largest values.

    `effort` multiplies the number of uniform points. They come last, and a checkpoint recognises
    its function by them, so they must stay the same for a given seed.
    """
    chain = sampler.chain
    spread = QuasiRandomPoints(chain, rng).take(0, _SPREAD_POINTS, 0, len(chain.dims))
    uniform = uniform_points(chain, effort * _UNIFORM_POINTS, rng)
    samples = sampler.points(np.hstack([pivots, spread, uniform]))
    maxima = coordinate_ascent(sampler, None, errors_of_zero(samples))
    return concatenate_samples([maxima.samples, samples])


def uniform_part(samples: Samples, effort: int) -> Samples:
    """The uniform points of a survey with this `effort`."""
    return samples.take(np.arange(-effort * _UNIFORM_POINTS, 0))


def spot_check_samples(samples: Samples) -> Samples:
    """The largest sample, and a few from all over the list."""
    if len(samples.values) <= _SPOT_CHECKS:
        return samples
    picks = np.linspace(0, len(samples.values) - 1, _SPOT_CHECKS - 1).astype(int)
    return samples.take(np.append(picks, abs(samples.values).argmax()))


def irreproducibility(sampler: Sampler, samples: Samples) -> float:
    """How much a few samples change when each is taken again in a call by itself."""
    codes, values = spot_check_samples(samples)
    again = np.array([sampler.anew(point[:, None])[0] for point in codes.T])
    return float(abs(again - values).max())
