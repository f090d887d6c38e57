"""Automatic bond caps, which follow the bonds that a sweep has found so far.

The paper leaves the cap chi_p to the user, and shows that too low a cap causes overpatching. A
split divides the bonds at coarse scales among the children, but each child repeats the bonds at
fine scales, where all span much the same functions. So it pays only if the bonds are already larger
than those fine ones, and still rising. A bond that is merely large is no reason to split.

For example, let a smooth function need a bond of 60, and each site halve two variables. The bonds
4, 16, 45, 70, 74 have levelled off, and the sweep goes on. The bonds 4, 16, 45, 70, 95 are still
rising, as they do along a curve, and the region is split. But if a small part of the region also
needs a bond near 95, then the features are everywhere, no split would lower it, and it may rise.

`AutoCap` applies this rule during a sweep, and the functions after it serve the merging of
siblings. The file ends with `OneTrainCap`, for an interpolation that may not split.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, intersection, volume_fraction
from .._grid.split_order import SplitOrder, next_digits
from .._linalg.prrlu import PivotThreshold, prrlu
from .._refine.forecast import SAMPLE_SIZE, RegionSample, Subject, find_excess
from .._refine.loop import NO_LIMITS
from .._sampling.points import QuasiRandomPoints, uniform_points
from .._sampling.sampler import Sampler
from .._tt.cores import Cores, num_params
from .._util.threads import cached_property

MAX_AUTO_BOND = 512  # Beyond it a region is always split: time and memory outgrow the parameters.
PART_RATIO = 16  # The part of a region that is compared with the whole is this many times smaller.
_LEVEL_GROWTH = 1.1  # Bonds that grow by less than this over one scale have levelled off.
_LATER_SWEEP_GROWTH = 1.4  # Later sweeps correct a train that fitted, and may raise its bonds.
_TYPICAL_OVERSHOOT = 1.5  # Bonds pass `fine_scale_bond` by this factor in their last free scale.
_NEARLY_FULL = 0.9  # A bond at this share of some maximum counts as having reached it.
_PLATEAU_SHARE = 0.7  # A fine bond above this share of the present bond is about as large.
_SHARE_OF_WHOLE = 0.87  # A part that has this share of the whole's bond needs the same functions.
_LONG_STRETCH_SHARE = 0.35  # A long stretch of large bonds keeps this much for 2/3 of the way.
_ROWS_PER_RANK = 1.6  # The oversampling of a rank estimate.
_MOSTLY_FINE = 0.6  # Siblings are tried as one if fine scales hold this share of their parameters.


@dataclass
class AutoCap:
    """The cap on each bond of one region in turn."""

    sampler: Sampler
    projector: Projector
    order: SplitOrder
    #: Gives the present threshold for pivots, which follows the largest sample.
    threshold: Callable[[], PivotThreshold]
    #: Bonds may rise freely for one more scale after they pass this.
    fine_bond: int
    rng: np.random.Generator
    #: Whether a small part of the region was seen to need the bonds of the whole.
    parts_share_bonds: bool = field(default=False, init=False)
    _largest_bond: int = field(default=0, init=False)

    def __call__(self, bonds: Sequence[int], is_later_sweep: bool) -> int:
        """The cap on the next bond, given the `bonds` of this sweep so far, which start with 1."""
        if is_later_sweep:
            return max(int(_LATER_SWEEP_GROWTH * max(self._largest_bond, self.fine_bond)), *bonds)
        self._largest_bond = max(bonds)
        dims, site = self.sampler.chain.dims, len(bonds) - 1
        scale_size = _indices_per_scale(self.sampler.chain.grid)
        scale_start = site
        while scale_start > 0 and math.prod(dims[scale_start : site + 1]) < scale_size:
            scale_start -= 1
        if bonds[scale_start] <= self.fine_bond:
            return MAX_AUTO_BOND
        is_rising = bonds[-1] > max(bonds[:-1]) and math.prod(dims[site + 1 :]) > bonds[-1]
        if is_rising and self._part_needs_same_bonds(bonds):
            self.parts_share_bonds = True
            return MAX_AUTO_BOND
        growth_per_site = _LEVEL_GROWTH ** (1 / (site + 1 - scale_start))
        return min(math.ceil(growth_per_site * self._largest_bond), MAX_AUTO_BOND)

    def _part_needs_same_bonds(self, bonds: Sequence[int]) -> bool:
        """Whether a split would only copy large fine cores into every child.

        We look ahead of the sweep, at the bonds of the whole region and of one small random part.
        From the present bond to the fine end of the chain, they might be:

                          whole                     part
            plane waves   128 131 131 64 16 4       128 131 131 64 16 4
            a curve        95 130  80 40 16 4        30  40  35 25 12 4

        Every part holds all the waves, so each child would repeat the cores of the whole. It holds
        only its own piece of the curve, and there a split pays. The last few bonds are alike in
        both cases. So we compare at the first bond, from the fine end, behind which the cores are
        costly enough to matter.
        """
        whole, part, present = self.sampler, self._random_part(), bonds[-1]
        if part is None:
            return False
        # Bonds are estimated from random rows. If the rank is below the number of prefixes, there
        # may be local features, which such rows miss, and we ask for more evidence.
        num_prefixes = math.prod(whole.dims[: len(bonds) - 1])
        may_be_local = present < _NEARLY_FULL * min(num_prefixes, 2**30)
        if may_be_local and not self._stays_large(part, bonds):
            return False

        # The bonds of the part from its fine end, until its cores outweigh one scale of ours.
        fine_bonds, large = [1], int(_PLATEAU_SHARE * present)
        costly = _indices_per_scale(whole.chain.grid) * present**2
        while _params_between(part.dims[::-1], fine_bonds) < costly:
            site = len(part.dims) - len(fine_bonds)
            if math.prod(part.dims[:site]) <= large:  # Too few prefixes are left for a large bond.
                return False
            bond = self._estimate_bond(part, site, min(fine_bonds[-1] * part.dims[site], large))
            if bond > large:  # They rise so steeply that they are large before they are costly.
                if may_be_local:
                    return False
                break
            fine_bonds.append(bond)
        if len(fine_bonds) == 1:  # The last site alone needs a large bond.
            return True

        same_site = whole.chain.sites.index(part.chain.sites[1 - len(fine_bonds)])
        highest = fine_bonds[-1] / _SHARE_OF_WHOLE
        return self._estimate_bond(whole, same_site, math.ceil(highest)) <= highest

    def _stays_large(self, part: Sampler, bonds: Sequence[int]) -> bool:
        """Whether the `part` still has a large bond, 2/3 of the way from the sweep to the end."""
        sites_ahead = len(self.sampler.dims) - len(bonds)
        site = max(len(part.dims) - 1 - sites_ahead // 3, 0)
        least = int(_LONG_STRETCH_SHARE * bonds[-1])
        return self._estimate_bond(part, site, least) > least

    def _random_part(self) -> Sampler | None:
        """A sampler on a random descendant of the region; None if it has none small enough."""
        grid, part = self.sampler.chain.grid, self.projector
        while volume_fraction(grid, part) * PART_RATIO > volume_fraction(grid, self.projector):
            if not (digits := next_digits(self.order, grid, part)):
                return None
            values = {digit: int(self.rng.integers(grid.radix(digit))) for digit in digits}
            part = intersection(part, values)
        return Sampler(self.sampler.function, grid, part, self.sampler.scale)

    def _estimate_bond(self, sampler: Sampler, site: int, max_rank: int) -> int:
        """The bond before a site, by prrLU of random rows; `max_rank` + 1 if it is any larger."""
        chain = sampler.chain
        count = int(_ROWS_PER_RANK * max_rank) + 8
        prefixes = chain.indices(uniform_points(chain, count, self.rng))
        prefixes[site:] = 0
        if math.prod(chain.dims[site:]) <= count:
            columns = chain.every(range(site, len(chain.dims)))
        else:
            columns = QuasiRandomPoints(chain, self.rng).take(0, count, site, len(chain.dims))
        basis = prrlu(sampler.block(chain.codes(prefixes), columns), self.threshold(), max_rank)
        return basis.rank if basis.converged else max_rank + 1


def fine_scale_bond(grid: DigitGrid, rtol: float) -> int:
    """A few times the bond of a smooth function, which grows with the decimals asked for."""
    decimals = min(max(-math.log10(rtol), 0), 15) if rtol else 15
    return int(16 + 6 * decimals * min(len(grid.names), 2))


def typical_cap(grid: DigitGrid, rtol: float) -> int:
    """About the bond at which `AutoCap` splits a region whose bonds keep rising."""
    return int(_TYPICAL_OVERSHOOT * fine_scale_bond(grid, rtol))


def siblings_repeat_fine_scales(grid: DigitGrid, siblings: Sequence[Cores]) -> bool:
    """Whether several trains have most parameters at fine scales, which one train would share.

    The fine scales of a train begin one scale after its largest bond.
    """
    scale_size = _indices_per_scale(grid)
    fine_params = []
    for cores in siblings:
        bonds = np.array([len(core) for core in cores])
        dims = [core.shape[1] for core in cores]
        peak = first_fine = int(np.argmax(bonds >= _NEARLY_FULL * bonds.max()))
        while first_fine < len(dims) and math.prod(dims[peak:first_fine]) < scale_size:
            first_fine += 1
        fine_params.append(num_params(cores[first_fine:]))
    is_mostly_fine = sum(fine_params) > _MOSTLY_FINE * sum(map(num_params, siblings))
    return is_mostly_fine and max(fine_params) < _MOSTLY_FINE * sum(fine_params)


def cap_by_params(dims: Sequence[int], max_params: int) -> Callable[[Sequence[int], bool], int]:
    """A cap like `AutoCap`, which stops the first sweep once its train has `max_params` entries."""

    def cap(bonds: Sequence[int], is_later_sweep: bool) -> int:
        if is_later_sweep:
            return MAX_AUTO_BOND
        remaining = max_params - _params_between(dims, bonds)
        return max(remaining // (bonds[-1] * dims[len(bonds) - 1]), 1)

    return cap


def _indices_per_scale(grid: DigitGrid) -> int:
    """The number of indices in one scale: a halving of each variable, up to three of them."""
    return 1 << min(len(grid.names), 3)


def _params_between(dims: Sequence[int], bonds: Sequence[int]) -> int:
    """The parameters of the leading cores of a train, as far as its `bonds` are known."""
    return sum(left * dim * right for left, dim, right in zip(bonds, dims, bonds[1:], strict=False))


@dataclass
class OneTrainCap:
    """A cap on the bonds of one train, which holds only if even patches would be far too large.

    One train has no splits after which the refinement loop would ask for a forecast, and a sweep
    would take minutes to reach a block of `max_params` entries. So the sweep asks for one itself.
    A forecast cannot tell bonds that keep growing from ones that level off above its own cap. So
    the sweep may still go up to the highest level at which a train would keep `max_params`.
    """

    subject: Subject
    dims: Sequence[int]
    max_params: int
    _is_capped: bool = False

    def __call__(self, bonds: Sequence[int], is_later_sweep: bool) -> int:
        """The cap on the next bond, given the `bonds` of this sweep so far, which start with 1."""
        highest_level = max(math.isqrt(self.max_params // sum(self.dims)), MAX_AUTO_BOND)
        may_pass = len(bonds) > 1 and bonds[-1] ** 2 > highest_level * bonds[-2]
        self._is_capped = may_pass and self._excess is not None
        return highest_level if self._is_capped else NO_LIMITS.max_params

    @property
    def cause(self) -> str | None:
        """Why the last bond was capped, if it was."""
        return self._excess if self._is_capped else None

    @cached_property
    def _excess(self) -> str | None:
        sample = RegionSample([self.subject] * SAMPLE_SIZE, 1.0, 1.0)
        limits = self.max_params, NO_LIMITS.max_patches
        return find_excess(sample, limits, np.random.default_rng(0))
