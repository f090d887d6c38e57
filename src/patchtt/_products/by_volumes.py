"""A function of trains, pivoted on their own features with a threshold for each pivot's volume.

The function may make features of its own, so the result is checked as an interpolation is.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._cached import cached_property
from .._cross.check import MARGIN, Checker
from .._cross.cross import LARGEST_DENSE
from .._cross.sampler import Sampler
from .._cross.search import measured
from .._pointwise.fit import MARGINS, Fitted
from .._pointwise.function import OfTrains
from .._pointwise.sampled import Check, fit_sampled, typical_errors
from .._pointwise.sweep import Swept
from .._pointwise.volume import LARGEST, RMS, Sizes, sizes_of
from .._train.cores import to_dense, zeros
from .evenly import Evenly

# A small region of a large grid is checked in full if it has at most so many points per sample.
_POINTS_PER_SAMPLE = 4
# So many of the worst points go into the next sweep.
_SEEDS = 16
_SMALL_BOND = 48


def by_volumes(
    source: OfTrains,
    evenly: Evenly,
    allowed: Callable[[Sizes], Sizes],
    cap: float,
    *,
    pointwise: bool,
) -> Fitted | None:
    bonds = np.array([[core.shape[2] for core in cores] for cores in evenly.sampler.trains], float)
    # Small bonds may well multiply, and spare columns cost them less than another sweep.
    counts = np.maximum(2 * bonds.max(axis=0), np.minimum(bonds.prod(axis=0), _SMALL_BOND)) + _SEEDS
    check, most = _Checker(source, evenly, allowed), 2 * evenly.bond_limit
    fitted = fit_sampled(
        source, counts.astype(int).tolist(), allowed, cap, check, lambda own: max(own) <= most
    )
    return None if fitted and not pointwise and _lacks_a_peak(evenly, fitted, allowed) else fitted


def _lacks_a_peak(evenly: Evenly, fitted: Fitted, allowed: Callable[[Sizes], Sizes]) -> bool:
    """A peak that is gone may have been too narrow to count in the norm, or never seen."""
    chain, summits = evenly.sampler.chain, evenly.sampler.summits
    errors = measured(chain, fitted.cores or zeros(chain.dims), summits).sizes
    limit = allowed(fitted.sizes)[RMS] / (fitted.sizes[RMS] or 1.0) * fitted.sizes[LARGEST]
    return bool((errors > np.maximum(abs(summits.values) / 2, limit)).any())


def can_sample_all(sampler: Sampler) -> bool:
    affordable = min(_POINTS_PER_SAMPLE * sampler.function.evaluations, LARGEST_DENSE)
    return math.prod(sampler.chain.grid.shape) <= LARGEST_DENSE or sampler.chain.size <= affordable


class _Checker:
    def __init__(self, source: OfTrains, evenly: Evenly, allowed: Callable[[Sizes], Sizes]) -> None:
        self._source, self._evenly, self._allowed = source, evenly, allowed
        self._rng = np.random.default_rng(1)
        self._checker = Checker(evenly.sampler, self._rng, 1, evenly.effort)

    def __call__(self, swept: Swept) -> Check:
        evenly, sampler, chain = self._evenly, self._evenly.sampler, self._evenly.sampler.chain
        cores = swept.cores or zeros(chain.dims)
        if can_sample_all(sampler):
            wrong = self._every - to_dense(cores)
            places = np.argpartition(-abs(wrong), _SEEDS)[:_SEEDS]
            return Check(sizes_of(wrong), np.array(np.unravel_index(places, chain.dims)))
        sizes = typical_errors(self._source, swept, self._rng)
        bar = self._allowed(swept.sizes)[LARGEST] / MARGINS[LARGEST]
        bar = max(bar, len(cores) * swept.floor[LARGEST])
        self._checker.glance(cores, None, bar / MARGIN)
        errors, _ = self._checker(cores, evenly.known, evenly.known.codes[:, :0], bar / MARGIN)
        worst = errors.worst(_SEEDS)
        sizes[LARGEST] = MARGINS[LARGEST] * errors.largest
        return Check(sizes, chain.indices(worst.samples.codes[:, worst.sizes > bar / 2]))

    @cached_property
    def _every(self) -> NDArray[Any]:
        return self._evenly.sampler.every()
