"""Running sums: each patch's own, and a carry from the patches before it."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.chain import chain_of
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector, intersection
from ..._grid.variables import Listed
from ..._linalg.backend import dtype_of
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, restrict, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..._patches.values import sum_over
from ..._refine.schedule import Execution
from ..._tt.cores import scaled
from ..._tt.scale import times_power_of_two
from ..._util.memory import require_memory
from .. import integrals
from ..contraction.products import contract
from ..exact import select, times
from ..linear import add_up
from ..operands import as_patched_tt, restore_result_scale
from .application import Application
from .banded import DigitCores, along, ordered


def cumulative(source: PatchedTT, name: str, target: Target, *, integrate: bool) -> PatchedTT:
    start, variable, own = time.perf_counter(), source.grid.variables[name], ordered(source, name)
    patches, exponent = factor_out_scale(own.grid, own.patches)
    own, factor = (
        with_patches(own, patches, dtype=dtype_of(patches[0].cores[0]) if patches else own.dtype),
        1.0,
    )
    rounding = target._replace(rtol=0.0, max_bond="auto", execution=Execution())
    if not integrate:
        terms = _running(own, name, 1.0, [], rounding)
    elif isinstance(variable, Listed):  # Each point has half of the gap before it and after it.
        halves = np.diff(variable.nodes.points) / 2
        before, after = (
            _weighted(own, name, np.pad(halves, side), rounding) for side in ((1, 0), (0, 1))
        )
        terms = _running(before, name, 1.0, [], rounding) + _running(after, name, 0.0, [], rounding)
    else:
        factor = float(variable.lattice("an integral").step)
        terms = _running(own, name, 0.5, _first_slice(own, name, -0.5), rounding)
    terms = relayout_patches(own.grid, terms, source.grid, pointwise=target.pointwise)
    result = restore_result_scale(
        add_up(source.grid, terms, target, own.dtype), exponent, source.dtype
    )
    return times(as_patched_tt(source, result, [source], target, start, rtol=target.rtol), factor)


def _weighted(source: PatchedTT, name: str, values: NDArray[Any], target: Target) -> PatchedTT:
    cores = integrals.spread(source.grid, name, integrals.listed(source.grid, name, values))
    weights = with_patches(source, [Patch(Projector(), list(map(source.array, cores)))])
    return contract(source, weights, (), target)


def _first_slice(source: PatchedTT, name: str, factor: float) -> list[Patch]:
    first = select(replace(source, host=None), {name: 0}, by_position=True)
    patches = (
        first.patches
        if isinstance(first, PatchedTT)
        else [Patch(Projector(), [first.reshape(1, 1, 1)])]
    )
    return [Patch(projector, scaled(cores, factor)) for projector, cores in patches]


def _running(
    source: PatchedTT, name: str, diagonal: float, initial: Sequence[Patch], rounding: Target
) -> list[Patch]:
    """Overlapping terms of the running sum, in which a point's own value has some weight."""
    grid = source.grid
    cores = _triangle(grid.variables[name].radices, diagonal)
    product = Application(
        along(grid, grid, name, cores, AffineRow({name: 1})), source, pointwise=rounding.pointwise
    )
    prefixes = [_prefix(grid, name, patch.projector) for patch in source.patches]
    regions = (Projector(zip(grid.digits_of(name), own, strict=False)) for own in prefixes)
    pieces = [(own, k) for k, region in enumerate(regions) if (own := product.piece(region, k))]
    carries = _Carries(source, name, prefixes, rounding)
    return [*product.multiplied(pieces), *carries.terms((), initial)]


def _triangle(radices: Sequence[int], diagonal: float) -> DigitCores:
    """Its states say whether the column's digits have fallen below the row's."""
    require_memory(100 * max(radices) ** 2, f"an operator on a digit of {max(radices)} values")
    cores = []
    for radix in radices:
        core = np.zeros((2, radix, radix, 2))
        core[0, :, :, 0], core[0, :, :, 1], core[1, :, :, 1] = np.eye(radix), np.tri(radix, k=-1), 1
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1] @ np.array([[diagonal], [1.0]])
    return cores


def _prefix(grid: DigitGrid, name: str, projector: Projector) -> tuple[int, ...]:
    """The values of the leading digits that are fixed."""
    return tuple(
        map(
            projector.__getitem__, itertools.takewhile(projector.__contains__, grid.digits_of(name))
        )
    )


class _Carries:
    """Totals up the tree of prefixes and carries down it, as patches of the other variables.

    They are added to rounding, since a carry may cancel, and its error spreads far.
    """

    def __init__(
        self, source: PatchedTT, name: str, prefixes: Sequence[tuple[int, ...]], rounding: Target
    ) -> None:
        self._source, self._name, self._rounding = source, name, rounding
        self._rest = source.grid.without([name])
        self._own: dict[tuple[int, ...], list[Patch]] = {}
        for prefix, patch in zip(prefixes, source.patches, strict=True):
            (region, cores), exponent = sum_over(source.grid, patch, [name], mean=False)
            total = Patch(region, times_power_of_two(cores, exponent) if exponent else cores)
            self._own.setdefault(prefix, []).append(total)
        self._inner = {prefix[:k] for prefix in prefixes for k in range(len(prefix))}
        self._totals: dict[tuple[int, ...], Sequence[Patch]] = {}

    def _children(self, prefix: tuple[int, ...]) -> list[tuple[int, ...]]:
        count = self._source.grid.radix((self._name, len(prefix))) if prefix in self._inner else 0
        return [(*prefix, value) for value in range(count)]

    def _total(self, prefix: tuple[int, ...]) -> Sequence[Patch]:
        if prefix not in self._totals:
            below = (patch for child in self._children(prefix) for patch in self._total(child))
            self._totals[prefix] = self._added([*self._own.get(prefix, ()), *below])
        return self._totals[prefix]

    def _added(self, terms: Sequence[Patch]) -> Sequence[Patch]:
        if len(terms) < 2:
            return terms
        if not self._rest.names:
            return [Patch(Projector(), [sum(term.cores[0] for term in terms)])]
        result = add_up(self._rest, terms, self._rounding, self._source.dtype)
        if result.failure:
            raise MemoryError(f"the totals of the patches do not fit: {result.failure}")
        return result.patches

    def terms(self, prefix: tuple[int, ...], carry: Sequence[Patch]) -> Iterator[Patch]:
        children = self._children(prefix)
        if not children:
            yield from (self._spread(patch, prefix) for patch in carry)
        for number, child in enumerate(children, 1):
            yield from self.terms(child, carry)
            if number < len(children) and self._total(child):
                carry = self._added([*carry, *self._total(child)])

    def _spread(self, patch: Patch, prefix: tuple[int, ...]) -> Patch:
        grid = self._source.grid
        region = intersection(
            patch.projector, dict(zip(grid.digits_of(self._name), prefix, strict=False))
        )
        if self._rest.names:
            return restrict(grid, widen(grid, patch, patch.projector, self._rest), region)
        ones = [self._source.array(np.ones((1, dim, 1))) for dim in chain_of(grid, region).dims]
        return Patch(region, scaled(ones, patch.cores[0]))
