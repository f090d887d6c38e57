"""Coordinate ascent on the error of a train, or on the modulus of a function.

A point tries all indices of a few neighbouring sites and moves to the best, from the coarsest sites
to the finest. On a quantics grid that is a search over all scales, so one pass leads from the far
tail of a peak to its top. A few points climb side by side, and each step is one block of samples.

The file begins with `PointErrors`, in which every search returns what it has found.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import Chain, Indices
from .._grid.codes import Codes
from .._linalg.norms import max_moduli, top_k
from .._linalg.prrlu import TIE
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._tt.cores import Cores
from .._tt.evaluate import WindowEvaluator, evaluate

_CLIMBERS = 16  # This many of the worst points climb.
_WINDOW_SIZE = 16  # One step tries neighbouring sites with up to this many indices together.
_MAX_STEP_POINTS = 2**14  # Fewer points climb where one site alone is very large.
_THRIFT = 4  # The searches that need many points give an expensive function this many times fewer.


class PointErrors(NamedTuple):
    """Samples, and the modulus of a train's error at each."""

    samples: Samples
    sizes: NDArray[np.float64]

    @property
    def largest(self) -> float:
        return float(self.sizes.max(initial=0.0))

    def take(self, which: NDArray[Any]) -> "PointErrors":
        return PointErrors(self.samples.take(which), self.sizes[which])

    def above(self, level: float) -> "PointErrors":
        return self.take(self.sizes > level)

    def worst(self, count: int) -> "PointErrors":
        """The `count` largest. Near ties keep their order, so that rounding cannot reorder them."""
        cutoff = np.partition(self.sizes, -count)[-count] if count < len(self.sizes) else 0.0
        which = np.flatnonzero(self.sizes >= cutoff * TIE**2)
        with np.errstate(divide="ignore"):
            levels = np.log(self.sizes[which] / (self.largest or 1.0)) / np.log(TIE)
        return self.take(which[np.argsort(np.rint(levels), kind="stable")[:count]])

    def far_apart(self, chain: Chain, count: int) -> Indices:
        """Up to `count` large errors that lie in different cells, as multi-indices.

        Each is the worst of the points that share the shortest prefix with those chosen before.
        """
        indices = chain.indices(self.samples.codes[:, np.argsort(-self.sizes, kind="stable")])
        chosen, shared = [0], np.zeros(indices.shape[1], int)
        for _ in range(count - 1):
            same = np.logical_and.accumulate(indices == indices[:, chosen[-1:]])
            shared = np.maximum(shared, same.sum(axis=0))
            chosen.append(int(shared.argmin()))
        return indices[:, np.unique(chosen)]


def errors_at(chain: Chain, cores: Cores | None, samples: Samples) -> PointErrors:
    """The errors at some samples, in local codes, of the train `cores`. None stands for zero."""
    fitted = evaluate(cores, chain.indices(samples.codes)) if cores else 0.0
    return PointErrors(samples, abs(fitted - samples.values))


def errors_of_zero(samples: Samples) -> PointErrors:
    """The errors of the zero train, which are the moduli of the samples."""
    return PointErrors(samples, abs(samples.values))


def no_errors(sampler: Sampler) -> PointErrors:
    """The result of a search that had no point to look at."""
    return errors_of_zero(Samples(sampler.origin[:, :0], np.zeros(0)))


def concatenate_errors(parts: list[PointErrors]) -> PointErrors:
    """The errors of all `parts`, in order."""
    samples, sizes = zip(*parts, strict=True)
    return PointErrors(concatenate_samples(list(samples)), np.concatenate(sizes))


def worst_columns(
    rows: Codes, columns: Codes, values: NDArray[Any], fitted: NDArray[Any]
) -> PointErrors:
    """The worst point in each of the few worst columns of a block of `values`.

    `fitted` holds a train's values on the block, and is overwritten.
    """
    residual = fitted.astype(np.result_type(values, fitted), copy=False)
    j = top_k(max_moduli(values, residual)[1], _CLIMBERS)  # This subtracts in place.
    sizes = abs(residual.take(j, axis=1))
    i = sizes.argmax(axis=0)
    return PointErrors(Samples(rows[:, i] + columns[:, j], values[i, j]), sizes.max(axis=0))


def worst_of_each_row(
    sampler: Sampler, rows: Codes, columns: Codes, fitted: NDArray[Any]
) -> PointErrors:
    """Sample a block, on which a train has the values `fitted`, and keep each row's worst point."""
    values = sampler.block(rows, columns)
    sizes = abs(values - fitted)
    each, best = np.arange(len(sizes)), argmax_of_rows(sizes)
    return PointErrors(Samples(rows + columns[:, best], values[each, best]), sizes[each, best])


def argmax_of_rows(sizes: NDArray[np.float64]) -> NDArray[np.int64]:
    """For each row, the first column that is within a near tie of the largest."""
    return np.asarray((sizes >= TIE * sizes.max(axis=1, keepdims=True)).argmax(axis=1))


def thrift_of(sampler: Sampler) -> int:
    """The divisor of a search's budget of points: 1, unless the function is expensive."""
    return _THRIFT if sampler.function.cache else 1


def coordinate_ascent(
    sampler: Sampler, cores: Cores | None, start: PointErrors, *, shifted: bool = False
) -> PointErrors:
    """Move the worst points of `start` uphill in the error of `cores`, and return where they end.

    Without `cores` they climb the modulus of the function. A `shifted` pass groups the sites
    differently, and so has moves that an earlier pass lacked.
    """
    chain = sampler.chain
    count = max(1, min(_CLIMBERS, _MAX_STEP_POINTS // max(chain.dims)))
    indices = chain.indices(start.worst(count).samples.codes)
    codes, windows = chain.codes(indices), _windows(chain.dims, shifted)
    # A function of trains gets their values from the same evaluators as the train in question.
    trains = [*sampler.trains, cores] if cores else sampler.trains
    evaluators = [WindowEvaluator(train, indices, windows) for train in trains]
    for window in windows:
        for site in window:
            codes -= chain.tables[site].take(indices[site], axis=1)
        moves = chain.every(window)
        blocks = [evaluator.values() for evaluator in evaluators]
        values = sampler.of_blocks(blocks[: len(sampler.trains)], codes, moves)
        sizes = abs(values - blocks[-1] if cores else values)
        best = argmax_of_rows(sizes)
        codes += moves.take(best, axis=1)
        for evaluator in evaluators:
            evaluator.choose(best)
    each = np.arange(len(best))
    return PointErrors(Samples(codes, values[each, best]), sizes[each, best])


def _windows(dims: tuple[int, ...], shifted: bool) -> list[range]:
    """Cut the chain into the runs of sites that one step changes together.

    If they are `shifted`, the first run is half as long.
    """
    windows, start = [], 0
    size = math.isqrt(_WINDOW_SIZE) if shifted else 1
    for site, dim in enumerate(dims):
        if site > start and size * dim > _WINDOW_SIZE:
            windows.append(range(start, site))
            start, size = site, 1
        size *= dim
    return [*windows, range(start, len(dims))]
