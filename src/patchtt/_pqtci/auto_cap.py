"""The automatic cap of an interpolation, which follows the bonds that a sweep has found so far.

A split divides the bonds at coarse scales among the children, but each child repeats the bonds at
fine scales, where all span much the same functions. So it pays only if the bonds are already
larger than those fine ones, and still rising. A bond that is merely large is no reason to split.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, intersection, volume_fraction
from .._grid.split_order import SplitOrder, next_digits
from .._linalg.prrlu import PivotThreshold, row_basis
from .._sampling.points import QuasiRandomPoints, uniform_points
from .._sampling.sampler import Sampler
from .._tt.cores import Cores, num_params

#: Beyond this bond a region is split even so, since time and memory grow faster than entries.
LAST_CAP = 512
#: How many times smaller the part of a region is that is compared with the whole.
SHRINK = 16

# Bonds that grow by less than this over one scale have levelled off.
_LEVEL = 1.1
# Later sweeps mend a train that fitted, and may raise its bonds by this factor.
_MENDING = 1.4
_NEARLY = 0.9
# The part's fine bonds must reach this share of the present bond, and this share of the whole's.
_PLATEAU, _SHARED = 0.7, 0.87
# A long stretch still has this share of the present bond two thirds of the way to the end.
_LONG_STRETCH = 0.35
_ROWS_PER_RANK = 1.6
# Children are tried as one patch if their fine scales hold this share of their entries.
_MOSTLY_FINE = 0.6


def fine_bond(grid: DigitGrid, rtol: float) -> int:
    """A few times the bond of a smooth function, which grows with the digits that are asked for."""
    digits = min(max(-math.log10(rtol), 0), 15) if rtol else 15
    return int(16 + 6 * digits * min(len(grid.names), 2))


def _scale(grid: DigitGrid) -> int:
    """The number of indices in one scale: a halving of each variable, up to three of them."""
    return 1 << min(len(grid.names), 3)


@dataclass
class AutoCap:
    """The cap on each bond of one region in turn."""

    sampler: Sampler
    projector: Projector
    order: SplitOrder
    threshold: Callable[[], PivotThreshold]
    #: Bonds may rise freely for one more scale after they pass this.
    fine: int
    rng: np.random.Generator
    #: Whether a small part of the region was seen to need the bonds of the whole.
    shared: bool = field(default=False, init=False)
    _largest: int = field(default=0, init=False)

    def __call__(self, bonds: Sequence[int], mending: bool) -> int:
        """The cap on the next bond of a sweep that has found the given ones, from the first, 1."""
        if mending:
            return max(int(_MENDING * max(self._largest, self.fine)), *bonds)
        self._largest = max(bonds)
        dims, site, scale = self.sampler.chain.dims, len(bonds) - 1, _scale(self.sampler.chain.grid)
        back = next((k for k in range(site, 0, -1) if math.prod(dims[k : site + 1]) >= scale), 0)
        if bonds[back] <= self.fine:
            return LAST_CAP
        rising = bonds[-1] > max(bonds[:-1]) and math.prod(dims[site + 1 :]) > bonds[-1]
        if rising and self._is_shared(bonds):
            self.shared = True
            return LAST_CAP
        return min(math.ceil(_LEVEL ** (1 / (site + 1 - back)) * self._largest), LAST_CAP)

    def _is_shared(self, bonds: Sequence[int]) -> bool:
        """Whether a small part has fine bonds near the last of these, and the whole no larger.

        That is so for many plane waves, say, where each split would multiply the entries.
        """
        whole, part = self.sampler, self._part()
        if part is None:
            return False
        dims, target, ranks = part.chain.dims, int(_PLATEAU * bonds[-1]), [1]
        # Random rows miss local features, which show as bonds that do not fill their rows. Then
        # only a long stretch of large fine bonds is evidence.
        full = bonds[-1] >= _NEARLY * min(math.prod(whole.chain.dims[: len(bonds) - 1]), 2**30)
        later = len(whole.chain.dims) - len(bonds)
        least = int(_LONG_STRETCH * bonds[-1])
        if not full and self._rank(part, max(len(dims) - 1 - later // 3, 0), least) <= least:
            return False
        while _entries(dims[::-1], ranks) < _scale(whole.chain.grid) * bonds[-1] ** 2:
            site = len(dims) - len(ranks)
            if math.prod(dims[:site]) <= target:
                return False
            rank = self._rank(part, site, min(ranks[-1] * dims[site], target))
            if rank > target:
                if not full or len(ranks) == 1:
                    return full
                break
            ranks.append(rank)
        site = whole.chain.sites.index(part.chain.sites[1 - len(ranks)])
        return _SHARED * self._rank(whole, site, math.ceil(ranks[-1] / _SHARED)) <= ranks[-1]

    def _part(self) -> Sampler | None:
        """A random descendant of the region."""
        grid, region = self.sampler.chain.grid, self.projector
        while volume_fraction(grid, region) * SHRINK > volume_fraction(grid, self.projector):
            if not (digits := next_digits(self.order, grid, region)):
                return None
            region = intersection(
                region, {d: int(self.rng.integers(grid.radix(d))) for d in digits}
            )
        return Sampler(self.sampler.function, grid, region, self.sampler.scale)

    def _rank(self, sampler: Sampler, site: int, most: int) -> int:
        """The bond before a site, from random rows; `most` + 1 if it is larger than `most`."""
        chain, count = sampler.chain, int(_ROWS_PER_RANK * most) + 8
        indices = chain.indices(uniform_points(chain, count, self.rng))
        indices[site:] = 0
        if math.prod(chain.dims[site:]) <= count:
            columns = chain.every(range(site, len(chain.dims)))
        else:
            columns = QuasiRandomPoints(chain, self.rng).take(0, count, site, len(chain.dims))
        basis = row_basis(sampler.block(chain.codes(indices), columns), self.threshold(), most)
        return most + 1 if basis is None else len(basis.rows)


def mostly_repeat(grid: DigitGrid, siblings: Sequence[Cores]) -> bool:
    """Whether several siblings have most entries at fine scales, which one train would share."""
    fine = []
    for cores in siblings:
        bonds, dims = np.array([len(core) for core in cores]), [core.shape[1] for core in cores]
        peak = int(np.argmax(bonds >= _NEARLY * bonds.max()))
        after = (k for k in range(peak, len(dims)) if math.prod(dims[peak:k]) >= _scale(grid))
        fine.append(num_params(cores[next(after, len(dims)) :]))
    total = sum(map(num_params, siblings))
    return sum(fine) > _MOSTLY_FINE * total and max(fine) < _MOSTLY_FINE * sum(fine)


def within_entries(dims: Sequence[int], entries: int) -> Callable[[Sequence[int], bool], int]:
    """A cap on each bond of a sweep, which stops it once the train has this many entries."""

    def cap(bonds: Sequence[int], mending: bool) -> int:
        left = entries - _entries(dims, bonds)
        return LAST_CAP if mending else max(left // (bonds[-1] * dims[len(bonds) - 1]), 1)

    return cap


def _entries(dims: Sequence[int], bonds: Sequence[int]) -> int:
    """Of the cores between some bonds."""
    return sum(a * dim * b for a, dim, b in zip(bonds, dims, bonds[1:], strict=False))
