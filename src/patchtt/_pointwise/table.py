"""A train for all values of a region, within three bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._train.decompose import decompose
from .._train.rounding import Budget
from .columns import Columns
from .fit import EVERY_POINT, Fitted, every_error, fit
from .source import Environment, Source
from .sweep import Swept
from .volume import RMS, Sizes, Volume, sizes_of

# An SVD's largest error gathers on edges and features. Over its root mean square, it is seldom more
# than this times the fourth root of the number of points.
_SPIKINESS = 1.25
_SVD_TRIES = 2
# It cannot hold a background within this factor of the rounding of a peak.
_ABOVE_ROUNDING = 30


class Table(Source):
    """All values. A prefix's environment holds its values at every suffix."""

    def __init__(self, values: NDArray[Any], dims: Sequence[int]) -> None:
        self._values, self.dims = values, dims

    def end(self, *, left: bool) -> Environment:
        return self._values[None]

    def extend(self, environment: Environment, site: int, *, left: bool) -> Environment:
        blocks = environment.reshape(len(environment), self.dims[site], -1)
        return blocks.swapaxes(0, 1).reshape(-1, blocks.shape[2])

    def values(self, left: Environment, right: Environment) -> NDArray[Any]:
        return left

    def every(self) -> NDArray[Any]:
        return self._values


def fit_table(source: Table, allowed: Callable[[Sizes], Sizes], cap: float) -> Fitted | None:
    """None as soon as a bond passes the cap. SVDs go first, being far quicker on a large table."""
    values, columns = source.every(), []
    if len(values) > EVERY_POINT:
        sizes = sizes_of(values)
        goal, floor = allowed(sizes), (source.noise + source.hidden_noise[0]) * sizes
        if (sizes <= goal).all():
            return Fitted(None, sizes, sizes, floor, True)
        rms = (goal / (_SPIKINESS * len(values) ** 0.25, 1, 1)).min()
        for _ in range(_SVD_TRIES):
            if rms < _ABOVE_ROUNDING * (floor[RMS] + source.hidden_noise[1]):
                break
            budget = Budget(0.99 * rms * math.sqrt(len(values)), 0.0)
            if (cores := decompose(values, source.dims, budget, cap)) is None:
                return None
            if ((error := sizes_of(every_error(source, cores))) <= goal).all():
                return Fitted(cores, sizes, error, floor, True)
            rms = error[RMS] * 0.7 * (goal / np.maximum(error, 1e-300)).min()
    for site in range(len(source.dims)):
        count = math.prod(source.dims[site + 1 :])
        columns.append(Columns(values[:0], Volume(np.broadcast_to(1 / count, count), None)))

    def measure(swept: Swept) -> Sizes:
        return sizes_of(every_error(source, swept.cores))

    return fit(source, columns, allowed, cap, measure)
