"""The survey: random samples of the whole grid, taken before the first sweep.

It shows where the function is not small and how large it gets, and its points are checked on every
patch later. A few of them are also taken twice, to detect a function that is random. A checkpoint
keeps the survey, and recognises its function by it.
"""

import numpy as np

from .._grid.codes import Codes
from .._grid.projector import Projector
from .._refine.checkpoint import Checkpoint, Record
from .._sampling.points import QuasiRandomPoints, uniform_points
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import coordinate_ascent, errors_of_zero
from .._tci.tci import Tolerance

_ROUNDING_BETWEEN_CALLS = 100  # Two calls at one point may differ by this many rounding errors.
_MACHINE_DIFFERENCE = 0.25  # Values may differ by this share of the tolerance, as machines do.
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


def allowed_change(sampler: Sampler, tolerance: Tolerance, share: float = 1.0) -> float:
    """How far two calls at one point may differ: by a `share` of the tolerance, or by rounding."""
    return max(share * tolerance.at(sampler.scale), _ROUNDING_BETWEEN_CALLS * sampler.noise)


def irreproducibility(sampler: Sampler, samples: Samples) -> float:
    """How much a few samples change when each is taken again in a call by itself."""
    codes, values = spot_check_samples(samples)
    again = np.array([sampler.anew(point[:, None])[0] for point in codes.T])
    return float(abs(again - values).max())


def require_same_function(
    checkpoint: Checkpoint, sampler: Sampler, surveyed: Samples, tolerance: Tolerance
) -> None:
    """Raise unless the function agrees with the stored survey and a few points of each record.

    A checkpoint that has no survey yet gets this one.
    """
    allowed = allowed_change(sampler, tolerance, _MACHINE_DIFFERENCE)

    def compare(then: Samples, now: Samples) -> None:
        is_same_point = (now.codes == then.codes).all(axis=0)
        changes = abs(now.values - then.values) * is_same_point
        if changes.max() > allowed:
            worst = int(changes.argmax())
            point = sampler.chain.coding.describe(then.codes[:, [worst]])
            raise checkpoint.refusal(
                f"it is that of another function, which was {then.values[worst]:.12g} at {point} "
                f"and is now {now.values[worst]:.12g}"
            )

    if survey_record := checkpoint.load(Projector()):
        stored = Samples(survey_record.arrays["codes"], survey_record.arrays["values"])
        # The random points come last, after those that rounding could have changed.
        last = np.arange(-min(len(surveyed.values), len(stored.values)), 0)
        compare(stored.take(last), surveyed.take(last))
    records = checkpoint.scan(["spot_codes", "spot_values"])
    parts = [Samples(arrays["spot_codes"], arrays["spot_values"]) for arrays in records]
    if any(len(part.values) for part in parts):
        spots = concatenate_samples(parts)
        # A separate sampler keeps these points from changing the scale that the run starts from.
        separate = Sampler(sampler.function.fork(), sampler.chain.grid, {})
        compare(spots, separate.points(spots.codes))
        sampler.function.evaluations += separate.function.evaluations
    if not survey_record:
        checkpoint.store(Projector(), Record({}, surveyed._asdict()))
