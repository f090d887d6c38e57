"""The compatible pairs of patches of two operands, and how their digits line up in the product.

Each variable has one of the four *roles* of `ImplicitProduct` in the product
C(e, p, q) = sum_s A(e, p, s) B(e, s, q). `ContractionPlan` orders the digits within each site by
their roles, so that a core only has to be reshaped to show these indices. It then finds the
compatible pairs, and writes the product of a pair as an implicit train, or as a dense array.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._grid.chain import chain_of, free_digits
from ..._grid.digit_grid import Digit, DigitGrid, joint_grid, subgrid
from ..._grid.projector import (
    Projector,
    build_tree,
    compatible,
    intersection,
    overlap_candidates,
    volume_fraction,
    without_variables,
)
from ..._linalg.backend import Array, array_like
from ..._patches.patch import Patch, gross_norms, restrict
from ..._patches.values import reorder_digits
from ..._tt.cores import Cores, to_dense
from ..._tt.product import ImplicitProduct, Slot

_ROLES = _ELEMENTWISE, _FIRST_ONLY, _SUMMED, _SECOND_ONLY = range(4)  # These are e, p, s and q.


class PatchPair(NamedTuple):
    """Two compatible patches, one of each operand."""

    first: Patch
    second: Patch
    #: The product of the norms of the operands' whole patches, which bounds the product's norm.
    bound: float = 0.0
    #: The same for these parts of the patches, if each norm is spread evenly over its patch.
    size: float = 0.0

    @property
    def projector(self) -> Projector:
        """The digits that either patch fixes."""
        return intersection(self.first.projector, self.second.projector)


class ContractionPlan:
    """The grids of a product that sums over the variables `summed`, on one common row of sites."""

    def __init__(self, first: DigitGrid, second: DigitGrid, summed: Collection[str]) -> None:
        self.summed = frozenset(summed)
        self._roles = dict.fromkeys(second.names, _SECOND_ONLY)
        for name in first.names:
            self._roles[name] = _ELEMENTWISE if name in second.names else _FIRST_ONLY
        self._roles.update(dict.fromkeys(summed, _SUMMED))
        joint = joint_grid(first, second)
        sites = tuple(tuple(sorted(site, key=lambda d: self._roles[d[0]])) for site in joint.sites)
        self._joint = joint.with_sites(sites)
        #: The grids on which the operands have to be given, and on which the product is computed.
        self.first = subgrid(self._joint, first.names)
        self.second = subgrid(self._joint, second.names)
        self.result = self._joint.without(summed)
        #: The result's grid as the user gets it. It differs from `result` only within sites.
        self.final = joint.without(summed)

    def compatible_pairs(
        self, firsts: Sequence[Patch], seconds: Sequence[Patch], *, with_norms: bool
    ) -> Iterator[PatchPair]:
        """The pairs of patches that agree on all digits that both fix, not yet restricted.

        A decision tree on the shared digits spares trying all pairs. Their `bound` and `size` are
        zero unless they are asked for `with_norms`.
        """
        unshared = {name for name, role in self._roles.items() if role == _SECOND_ONLY}
        tree = build_tree(
            self.second, [without_variables(patch.projector, unshared) for patch in seconds]
        )
        first_norms, second_norms = (
            gross_norms(side) if with_norms else [0.0] * len(side) for side in (firsts, seconds)
        )
        for first, norm in zip(firsts, first_norms, strict=True):
            for number in sorted(overlap_candidates(tree, first.projector)):
                if compatible(first.projector, seconds[number].projector):
                    bound = norm * second_norms[number]
                    yield PatchPair(first, seconds[number], bound, bound)

    def output_region(self, pair: PatchPair) -> Projector:
        """The region of the result to which a pair contributes."""
        return without_variables(pair.projector, self.summed) if self.summed else pair.projector

    def restrict(self, pair: PatchPair, region: Projector) -> PatchPair:
        """The parts of two patches that meet each other and contribute to a `region`."""
        fixed = intersection(pair.projector, region)
        parts, fraction = [], 1.0
        for grid, patch in ((self.first, pair.first), (self.second, pair.second)):
            part = restrict(grid, patch, fixed)
            parts.append(part)
            if part is not patch:
                whole = volume_fraction(grid, patch.projector)
                fraction *= volume_fraction(grid, part.projector) / whole
        return PatchPair(parts[0], parts[1], pair.bound, pair.size * math.sqrt(fraction))

    def implicit_product(self, pair: PatchPair) -> ImplicitProduct:
        """The product of a restricted pair, with one slot for each site that has a free digit."""
        firsts, seconds = iter(pair.first.cores), iter(pair.second.cores)
        sites: list[list[Slot]] = []
        slots: list[Slot] = []
        for digits in chain_of(self._joint, pair.projector).digits:
            roles = {self._roles[name] for name, _ in digits}
            e, p, s, q = self._sizes_by_role(digits)
            first = _with_indices(next(firsts), e, p, s) if roles - {_SECOND_ONLY} else None
            second = _with_indices(next(seconds), e, s, q) if roles - {_FIRST_ONLY} else None
            slots.append(Slot(first, second))
            if roles - {_SUMMED}:  # The result has a site here.
                sites.append(slots)
                slots = []
        # A patch with no free digit is one number, which takes a further slot.
        slots += [Slot(_with_indices(core, 1, 1, 1), None) for core in firsts]
        slots += [Slot(None, _with_indices(core, 1, 1, 1)) for core in seconds]
        unit = array_like(np.ones((1, 1, 1)), pair.first.cores[0])
        return ImplicitProduct(sites or [[Slot(None, None)]], slots, unit)

    def dense_product(self, pairs: Sequence[PatchPair], region: Projector) -> Array:
        """The sum of the products of `pairs` on all points of their `region`, in chain order."""
        total: Array = 0
        for pair in pairs:
            free = free_digits(self._joint, pair.projector)
            e, p, s, q = ([d for d in free if self._roles[d[0]] == role] for role in _ROLES)
            batch, _, inner, _ = self._sizes_by_role(free)
            first = _values(self.first, pair.first, e + p + s).reshape(batch, -1, inner)
            second = _values(self.second, pair.second, e + s + q).reshape(batch, inner, -1)
            total = total + (first * second if inner == 1 else first @ second)
        return reorder_digits(self.result, total, e + p + q, free_digits(self.result, region))

    def index_sizes(self, pair: PatchPair) -> list[int]:
        """The numbers of values that e, p, s and q take in a restricted pair."""
        return self._sizes_by_role(free_digits(self._joint, pair.projector))

    def _sizes_by_role(self, digits: Sequence[Digit]) -> list[int]:
        sizes = [1] * len(_ROLES)
        for digit in digits:
            sizes[self._roles[digit[0]]] *= self._joint.radix(digit)
        return sizes


def without_dead_states(cores: Cores) -> list[Array]:
    """A sparse train with only the bond indices that lie on a nonzero path from end to end.

    Most indices of an operator drop out like this once it is cut down to one pair of regions. The
    result is empty if no path is left, as for a stencil between two regions that do not touch.
    """
    live = [np.ones(1, bool)]
    for core in cores:
        live.append(core[live[-1]].any(axis=(0, 1)))
    if not live[-1].any():
        return []
    for site in reversed(range(len(cores))):
        live[site] = live[site] & cores[site][:, :, live[site + 1]].any(axis=(1, 2))
    return [core[live[site]][:, :, live[site + 1]] for site, core in enumerate(cores)]


def _with_indices(core: Array, *dims: int) -> Array:
    """A core whose site index is written as several indices."""
    return core.reshape(core.shape[0], *dims, core.shape[2])


def _values(grid: DigitGrid, patch: Patch, order: Sequence[Digit]) -> Array:
    """All values of a patch, flat, with its free digits in this `order`."""
    return reorder_digits(grid, to_dense(patch.cores), free_digits(grid, patch.projector), order)
