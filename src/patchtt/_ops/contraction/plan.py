"""How the digits of two operands line up in their product, and which patches meet."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import Digit, DigitGrid, joint_grid, subgrid
from ..._grid.projector import (
    Projector,
    build_tree,
    compatible,
    intersection,
    overlap_candidates,
    volume_fraction,
    without,
)
from ..._linalg.backend import Array, array_like
from ..._patches.patch import Patch, gross_norms, restrict, widen
from ..._patches.values import reorder_digits
from ..._tt.cores import Cores, max_bond, to_dense
from ..._tt.product import ImplicitProduct, Slot

# The roles of a variable, in the order that their digits take on a site.
_BOTH, _FIRST, _SUMMED, _SECOND = range(4)


class PatchPair(NamedTuple):
    """Two patches that fix the same digits of the variables they share."""

    first: Patch
    second: Patch
    #: The norms of the two, or of the patches that they are parts of.
    norms: tuple[float, float]
    #: The product of the norms if each were spread evenly over that larger patch.
    size: float


class ContractionPlan:
    """The grids of a product: one for each operand and one for the result, on a common chain."""

    def __init__(self, first: DigitGrid, second: DigitGrid, summed: Collection[str]) -> None:
        self.summed = frozenset(summed)
        self._roles = dict.fromkeys(second.names, _SECOND)
        for name in first.names:
            self._roles[name] = (
                _SUMMED if name in summed else _BOTH if name in self._roles else _FIRST
            )
        joint = joint_grid(first, second)
        #: The result's grid as the user gets it. It differs from `result` only within sites.
        self.final = joint.without(summed)
        # The result lists the first operand's variables, then the second's.
        sites = tuple(tuple(sorted(site, key=lambda d: self._roles[d[0]])) for site in joint.sites)
        self._joint = joint.with_sites(sites)
        self.first, self.second = (
            subgrid(self._joint, first.names),
            subgrid(self._joint, second.names),
        )
        self.result = self._joint.without(summed)

    def meetings(
        self, firsts: Sequence[Patch], seconds: Sequence[Patch], *, with_norms: bool
    ) -> Iterator[PatchPair]:
        """The pairs of patches that agree on the shared digits, found through an index.

        They have yet to be restricted to where they meet.
        """
        own = {name for name, role in self._roles.items() if role == _SECOND}
        tree = build_tree(self.second, [without(patch.projector, own) for patch in seconds])
        sides = (gross_norms(own) if with_norms else [0.0] * len(own) for own in (seconds, firsts))
        norms = next(sides)
        for first, norm in zip(firsts, next(sides), strict=True):
            for number in sorted(overlap_candidates(tree, first.projector)):
                second = seconds[number]
                if compatible(first.projector, second.projector):
                    yield PatchPair(first, second, (norm, norms[number]), norm * norms[number])

    def met(self, factors: PatchPair) -> PatchPair:
        return self.restrict(
            factors, intersection(factors.first.projector, factors.second.projector)
        )

    def restrict(self, factors: PatchPair, projector: Projector) -> PatchPair:
        first = restrict(self.first, factors.first, projector)
        second = restrict(self.second, factors.second, projector)
        if first is factors.first and second is factors.second:
            return factors
        shrink = volume_fraction(self.first, first.projector) / volume_fraction(
            self.first, factors.first.projector
        )
        shrink *= volume_fraction(self.second, second.projector) / volume_fraction(
            self.second, factors.second.projector
        )
        return PatchPair(first, second, factors.norms, factors.size * math.sqrt(shrink))

    def region(self, factors: PatchPair) -> Projector:
        """Where the product of two patches lies."""
        both = intersection(factors.first.projector, factors.second.projector)
        return without(both, self.summed) if self.summed else both

    def pair(self, factors: PatchPair, region: Projector) -> ImplicitProduct:
        """The cores of two patches that cover a region, slot by slot."""
        fixed = factors.first.projector.keys() | factors.second.projector.keys()
        chain = chain_of(self._joint, fixed)
        firsts, seconds = iter(factors.first.cores), iter(factors.second.cores)
        sites: list[list[Slot]] = []
        slots: list[Slot] = []
        for digits in chain.digits:
            roles = {self._roles[name] for name, _ in digits}
            e, p, s, q = (self._size(digits, role) for role in range(4))
            first = _shaped(next(firsts), e, p, s) if roles - {_SECOND} else None
            second = _shaped(next(seconds), e, s, q) if roles - {_FIRST} else None
            slots.append(Slot(first, second))
            if roles - {_SUMMED}:
                sites, slots = [*sites, slots], []
        # A patch with no free digit is one number, which takes a slot of its own.
        slots += [Slot(_shaped(core, 1, 1, 1), None) for core in firsts]
        slots += [Slot(None, _shaped(core, 1, 1, 1)) for core in seconds]
        unit = array_like(np.ones((1, 1, 1)), factors.first.cores[0])
        return ImplicitProduct(sites or [[Slot(None, None)]], slots, unit)

    def _size(self, digits: Sequence[Digit], role: int) -> int:
        return math.prod(self._joint.radix(d) for d in digits if self._roles[d[0]] == role)

    def broadcast(self, factors: PatchPair, region: Projector) -> list[Cores]:
        """The factors of an element-wise product as trains on the result's sites."""
        grids = self.first, self.second
        return [
            widen(self.result, f, region, g).cores for f, g in zip(factors[:2], grids, strict=True)
        ]

    def _free(self, factors: PatchPair) -> list[list[Digit]]:
        """The free digits in each role."""
        fixed = factors.first.projector.keys() | factors.second.projector.keys()
        digits = [digit for held in chain_of(self._joint, fixed).digits for digit in held]
        return [[d for d in digits if self._roles[d[0]] == role] for role in range(4)]

    def _sizes(self, factors: PatchPair) -> list[int]:
        return [math.prod(map(self._joint.radix, digits)) for digits in self._free(factors)]

    def has_elementwise(self, factors: PatchPair) -> bool:
        """Whether a free digit belongs to both factors and to their product."""
        return self._sizes(factors)[_BOTH] > 1

    def root_of_shared_points(self, factors: PatchPair) -> float:
        e, _, s, _ = self._sizes(factors)
        return sqrt_count(e * s)

    def dense_size(self, factors: Sequence[PatchPair], region: Projector) -> tuple[int, int]:
        """The entries that `dense_product` holds at once, and its multiplications."""
        entries = work = 0
        for pair in factors:
            e, p, s, q = self._sizes(pair)
            entries = max(entries, e * (p * s + s * q + p * q))
            work += (
                e * s * (p * q + p * max_bond(pair.first.cores) + q * max_bond(pair.second.cores))
            )
        return entries, work

    def dense_product(self, factors: Sequence[PatchPair], region: Projector) -> Array:
        """Every value of the sum of products on a region, in the order of its chain."""
        total: Array = 0
        for pair in factors:
            e, p, s, q = self._free(pair)
            count, _, inner, _ = self._sizes(pair)
            first = _dense(self.first, pair.first, e + p + s).reshape(count, -1, inner)
            second = _dense(self.second, pair.second, e + s + q).reshape(count, inner, -1)
            total = total + (first * second if inner == 1 else first @ second)
        chain = [digit for held in chain_of(self.result, region).digits for digit in held]
        return reorder_digits(self.result, total, e + p + q, chain)


def _shaped(core: Array, *dims: int) -> Array:
    return core.reshape(core.shape[0], *dims, core.shape[2])


def _dense(grid: DigitGrid, patch: Patch, order: Sequence[Digit]) -> Array:
    held = [digit for digits in chain_of(grid, patch.projector).digits for digit in digits]
    return reorder_digits(grid, to_dense(patch.cores), held, order)
