"""A first look at the whole grid: where the function is not small, and how large it gets."""

import math

import numpy as np

from .._grid.codes import Codes
from .sampler import Sampler, Samples, joined
from .search import climb, moduli
from .spread import Spread, uniform

_UNIFORM_POINTS = 2**14
_SPREAD_POINTS = 2**10
_REPEATED_POINTS = 8


def survey(sampler: Sampler, pivots: Codes, effort: int, rng: np.random.Generator) -> Samples:
    """Sample the pivots and random points, and climb from the largest values to the maximum."""
    chain = sampler.chain
    near_faces = Spread(chain, rng).take(0, _SPREAD_POINTS, 0, len(chain.dims))
    codes = np.hstack([pivots, near_faces, uniform(chain, effort * _UNIFORM_POINTS, rng)])
    samples = sampler.points(codes)
    # No modulus is large enough to stop at.
    summits = climb(sampler, None, moduli(samples), math.inf)
    return joined([summits.samples, samples])


def even_part(samples: Samples, effort: int) -> Samples:
    """The uniform points of a survey."""
    return samples.take(np.arange(-effort * _UNIFORM_POINTS, 0))


def a_few(samples: Samples) -> Samples:
    """The largest sample, and some from all over the list."""
    if len(samples.values) <= _REPEATED_POINTS:
        return samples
    picks = np.linspace(0, len(samples.values) - 1, _REPEATED_POINTS - 1).astype(int)
    return samples.take(np.append(picks, abs(samples.values).argmax()))


def irreproducibility(sampler: Sampler, samples: Samples) -> float:
    """How much a few samples change when each is taken again on its own."""
    codes, values = a_few(samples)
    again = np.array([sampler.anew(point[:, None])[0] for point in codes.T])
    return float(abs(again - values).max())
