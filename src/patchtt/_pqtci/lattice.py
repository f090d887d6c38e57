"""A stratified lattice on which the finished patches are compared with the function.

The lattice enumerates the leading digits of every variable, and fixes all others at random. So it
has one point in each of some 2**19 equal cells, and cannot miss a feature that covers a cell. Its
points are a product of one set of indices for each site. A train is therefore written out on them
by a few matrix products, and the check costs little more than the calls of the function.

The random points of `survey.py` are still needed. Together they have far more values of each single
variable, and so find a thin ridge that runs between two planes of the lattice.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from .._grid.codes import all_pairs
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Projector
from .._sampling.sampler import Sampler, Samples, concatenate_samples
from .._search.ascent import PointErrors, concatenate_errors, coordinate_ascent, worst_of_each_row
from .._tt.cores import Cores, cheapest_unfolding

_POINTS = 2**19  # A cheap function takes some 10 ms for these.
_MAX_VALUES = 2**23  # A function with many outputs gets fewer points, so as to keep within this.
_BLOCK_VALUES = 2**16  # Values are compared in blocks of this size, which stay in cache.


class Lattice:
    """A product of evenly spaced points of each variable, with a random shift.

    The last `num_outputs` variables of the `grid` are the indices of an array-valued function, and
    keep all their values. `effort` multiplies the number of points.
    """

    def __init__(
        self, grid: DigitGrid, num_outputs: int, effort: int, rng: np.random.Generator
    ) -> None:
        self._grid = grid
        num_inputs = len(grid.names) - num_outputs
        points = effort * min(_POINTS, _MAX_VALUES / math.prod(grid.shape[num_inputs:]))
        counts = _counts_of_digits(grid, grid.names[:num_inputs], points)
        #: The values that each digit takes, in ascending order.
        self._values: dict[Digit, NDArray[np.int64]] = {}
        for digit in sorted(grid.site_of):
            radix = grid.radix(digit)
            count = counts.get(digit, radix)
            shifted = rng.integers(radix) + np.arange(count) * radix // count
            self._values[digit] = np.sort(shifted % radix)

    def meets(self, region: Projector) -> bool:
        """Whether the region holds a point of the lattice."""
        return all(value in self._values[digit] for digit, value in region.items())

    def suspects(self, sampler: Sampler, cores: Cores, reported: float, allowed: float) -> Samples:
        """A train's worst point and others above `allowed`, if it is worse than was `reported`.

        Even an error within the tolerance may be the foot of a peak, so the worst points climb. The
        result is in codes of the whole grid.
        """
        errors = self.errors(sampler, cores)
        if errors.largest <= reported:
            return errors.samples.take(slice(0))
        errors = concatenate_errors([coordinate_ascent(sampler, cores, errors), errors])
        found = concatenate_samples([errors.worst(1).samples, errors.above(allowed).samples])
        return found._replace(codes=found.codes + sampler.origin)

    def errors(self, sampler: Sampler, cores: Cores) -> PointErrors:
        """The large errors of a train on the sampler's region, which the lattice must meet.

        The lattice is unfolded into a matrix, and the result has the worst point of each suffix.
        """
        chain = sampler.chain
        indices = [self._indices_of_site(digits) for digits in chain.digits]
        tables = [table[:, kept] for table, kept in zip(chain.tables, indices, strict=True)]
        cut, left, right = cheapest_unfolding(
            [core.take(kept, axis=1) for core, kept in zip(cores, indices, strict=True)]
        )
        prefixes = reduce(all_pairs, tables[:cut])
        suffixes = reduce(all_pairs, tables[cut:], np.zeros_like(sampler.origin))
        step, parts = max(_BLOCK_VALUES // prefixes.shape[1], 1), []
        for first in range(0, suffixes.shape[1], step):
            batch = slice(first, first + step)
            fitted = right[:, batch].T @ left.T
            parts.append(worst_of_each_row(sampler, suffixes[:, batch], prefixes, fitted))
        return concatenate_errors(parts)

    def _indices_of_site(self, digits: Sequence[Digit]) -> NDArray[np.int64]:
        """The indices on the lattice of a site that holds these `digits`."""
        indices = np.zeros(1, np.int64)
        for digit in digits:
            indices = np.add.outer(indices * self._grid.radix(digit), self._values[digit]).ravel()
        return indices


def _counts_of_digits(grid: DigitGrid, names: Sequence[str], points: float) -> dict[Digit, int]:
    """How many values each digit of the variables `names` takes, for a given number of `points`.

    We halve the spacing of the variable in which it is widest, until there are enough points or the
    grid has no more. A digit of a large radix thus takes only some of its values.
    """
    strides = {digit: grid.radix(digit) for name in names for digit in grid.digits_of(name)}
    counts = dict.fromkeys(strides, 1)

    def spacing(digit: Digit) -> float:
        return strides[digit] * grid.weight(digit) / grid.variables[digit[0]].length

    while math.prod(counts.values()) < points:
        # The coarsest digit of each variable that still lacks a value.
        unfinished: dict[str, Digit] = {}
        for digit in (digit for digit, stride in strides.items() if stride > 1):
            unfinished.setdefault(digit[0], digit)
        if not unfinished:
            break
        digit = max(reversed(unfinished.values()), key=spacing)
        strides[digit] = math.ceil(strides[digit] / 2)
        counts[digit] = math.ceil(grid.radix(digit) / strides[digit])
    return counts
