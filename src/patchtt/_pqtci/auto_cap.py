"""The automatic bond cap, which follows the bonds that a sweep has found so far.

The paper leaves the cap chi_p to the user, and shows that too low a cap causes overpatching. A
split divides the bonds at coarse scales among the children, but each child repeats the bonds at
fine scales, where all span much the same functions. So it pays only if the bonds are already larger
than those fine ones, and still rising. A bond that is merely large is no reason to split.

For example, let a smooth function need a bond of 60, and each site halve two variables. The bonds
4, 16, 45, 70, 74 have levelled off, and the sweep goes on. The bonds 4, 16, 45, 70, 95 are still
rising, as they do along a curve, and the region is split. But if a small part of the region also
needs a bond near 95, then the features are everywhere, no split would lower it, and it may rise.

`AutoCap` applies this rule during a sweep. The last functions serve the merging of siblings.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, intersection, volume_fraction
from .._grid.split_order import SplitOrder, next_digits
from .._linalg.prrlu import PivotThreshold, prrlu
from .._sampling.points import QuasiRandomPoints, uniform_points
from .._sampling.sampler import Sampler
from .._tt.cores import Cores, num_params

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

        That is so for a sum of many plane waves, of which every part of the region holds all. Along
        a curve it is not, since a part holds only its own piece. We tell the two apart on one small
        random part, by estimating some of the bonds that the sweep has not reached yet. Let r be
        the last of the `bonds` so far. There are two conditions:

        1. The part's fine cores are costly, compared with the cores of bond r that a split shrinks.
        2. They are no smaller than those of the whole region, so the split would not shrink them.

        The estimates rest on random rows, which stand for all rows if r is nearly the number of
        prefixes. A lower r is a sign of local features, which such rows miss. The first condition
        is then stricter: the part's bonds have to be large over a long stretch of sites.
        """
        whole, part = self.sampler, self._random_part()
        if part is None:
            return False
        num_prefixes = math.prod(whole.chain.dims[: len(bonds) - 1])
        is_full_rank = bonds[-1] >= _NEARLY_FULL * min(num_prefixes, 2**30)
        if not is_full_rank and not self._stays_large(part, bonds):
            return False
        fine_bonds = self._costly_fine_bonds(part, bonds[-1], accept_steep=is_full_rank)
        if fine_bonds is None:
            return False
        if len(fine_bonds) == 1:  # The last site alone needs a bond near r.
            return True
        # The second condition, at the coarsest bond that was estimated.
        site = whole.chain.sites.index(part.chain.sites[1 - len(fine_bonds)])
        whole_bond = self._estimate_bond(whole, site, math.ceil(fine_bonds[-1] / _SHARE_OF_WHOLE))
        return _SHARE_OF_WHOLE * whole_bond <= fine_bonds[-1]

    def _stays_large(self, part: Sampler, bonds: Sequence[int]) -> bool:
        """Whether the `part` still has a large bond, 2/3 of the way from the sweep to the end."""
        sites_ahead = len(self.sampler.dims) - len(bonds)
        site = max(len(part.dims) - 1 - sites_ahead // 3, 0)
        least = int(_LONG_STRETCH_SHARE * bonds[-1])
        return self._estimate_bond(part, site, least) > least

    def _costly_fine_bonds(
        self, part: Sampler, bond: int, *, accept_steep: bool
    ) -> list[int] | None:
        """The bonds of the `part` from its fine end, starting with 1, until their cores are costly.

        They are costly once they hold as many parameters as one scale of cores with this `bond`.
        The result is None if the chain ends before that. If the bonds rise so steeply that they
        come near `bond` first, the result has those before, or is None unless we `accept_steep`.
        """
        dims, plateau = part.dims, int(_PLATEAU_SHARE * bond)
        params_of_scale = _indices_per_scale(part.chain.grid) * bond**2
        fine_bonds = [1]
        while _params_between(dims[::-1], fine_bonds) < params_of_scale:
            site = len(dims) - len(fine_bonds)
            if math.prod(dims[:site]) <= plateau:  # Too few prefixes are left for a large bond.
                return None
            rank = self._estimate_bond(part, site, min(fine_bonds[-1] * dims[site], plateau))
            if rank > plateau:
                return fine_bonds if accept_steep else None
            fine_bonds.append(rank)
        return fine_bonds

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
