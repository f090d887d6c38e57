"""Whether the function in hand is the one that a checkpoint was made for."""

import numpy as np

from .._cross.cross import Tolerance
from .._cross.sampler import Sampler, Samples, joined
from .._grid.projector import Projector
from .._running.checkpoint import Checkpoint, Record

# The share of the tolerance by which values may differ, as they do between machines.
_SAME = 0.25
_SPOT = ("spot_codes", "spot_values")


def check_function(
    checkpoint: Checkpoint, sampler: Sampler, survey: Samples, tolerance: Tolerance
) -> None:
    """Compare the survey and a few points of each record, before anything is added to them."""
    allowed = max(_SAME * tolerance.at(sampler.scale), 100 * sampler.noise)

    def compare(then: Samples, now: Samples) -> None:
        changes = abs(now.values - then.values) * (now.codes == then.codes).all(axis=0)
        if changes.max() > allowed:
            k = int(changes.argmax())
            point = sampler.chain.coding.describe(then.codes[:, [k]])
            raise checkpoint.refusal(
                f"it is that of another function, which was {then.values[k]:.12g} at {point} "
                f"and is now {now.values[k]:.12g}"
            )

    first = checkpoint.load(Projector())
    if first:
        # The random points come last, after those that rounding could have changed.
        last = np.arange(-min(len(survey.values), len(first.arrays["values"])), 0)
        earlier = Samples(first.arrays["codes"], first.arrays["values"])
        compare(earlier.take(last), survey.take(last))
    spots = [Samples(*(arrays[name] for name in _SPOT)) for arrays in checkpoint.scan(_SPOT)]
    if spots and len((then := joined(spots)).values):
        # Its own sampler, so that these points cannot change the scale that the run starts from.
        own = Sampler(sampler.function.fork(), sampler.chain.grid, {})
        compare(then, own.points(then.codes))
        sampler.function.evaluations += own.function.evaluations
    if not first:
        checkpoint.store(Projector(), Record({}, survey._asdict()))
