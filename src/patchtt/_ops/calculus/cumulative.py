"""Running sums and integrals along one variable, as a prefix sum over the tree of patches.

The leading digits that a patch fixes, its prefix, give an interval of the variable. Within that
interval, its running sum is a product with a triangular matrix of ones, which has bond 2. Beyond
it, the patch contributes its total. `_Offsets` accumulates these totals, and all the terms are
added with one truncation at the end.
"""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.affine import AffineRow
from ..._grid.chain import chain_of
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
from ..contraction.products import contract
from ..exact import select, times
from ..integrals import on_all_sites, train_of_values
from ..linear import add_up
from ..operands import as_patched_tt, restore_result_scale
from .application import Application
from .banded import lower_triangle, operator_along, with_ordered_digits

_Prefix: TypeAlias = tuple[int, ...]
"""The values of a variable's leading digits."""


def cumulative(source: PatchedTT, name: str, target: Target, *, integrate: bool) -> PatchedTT:
    """The running sum along `name` or, to `integrate`, the trapezoidal rule from its start."""
    start = time.perf_counter()
    variable = source.grid.variables[name]
    operand = with_ordered_digits(source, name)
    patches, exponent = factor_out_scale(operand.grid, operand.patches)
    dtype = dtype_of(patches[0].cores[0]) if patches else operand.dtype
    operand = with_patches(operand, patches, dtype=dtype)
    rounding = target._replace(rtol=0.0, max_bond="auto", execution=Execution())
    spacing = 1.0
    if not integrate:
        terms = _running_terms(operand, name, 1.0, [], rounding)
    elif isinstance(variable, Listed):
        # A point weighs half of the gap before it at once, and half of the gap after it later.
        half_gaps = np.diff(variable.nodes.points) / 2
        before = _weighted(operand, name, np.pad(half_gaps, (1, 0)), rounding)
        after = _weighted(operand, name, np.pad(half_gaps, (0, 1)), rounding)
        terms = _running_terms(before, name, 1.0, [], rounding)
        terms += _running_terms(after, name, 0.0, [], rounding)
    else:
        spacing = float(variable.lattice("an integral").step)
        terms = _running_terms(operand, name, 0.5, _first_slice(operand, name, -0.5), rounding)
    terms = relayout_patches(operand.grid, terms, source.grid, pointwise=target.pointwise)
    total = restore_result_scale(add_up(source.grid, terms, target, dtype), exponent, source.dtype)
    return times(as_patched_tt(source, total, [source], target, start, rtol=target.rtol), spacing)


def _weighted(source: PatchedTT, name: str, values: NDArray[Any], target: Target) -> PatchedTT:
    """The product with one of `values` at each position of a variable."""
    cores = on_all_sites(source.grid, name, train_of_values(source.grid, name, values))
    weights = with_patches(source, [Patch(Projector(), list(map(source.array, cores)))])
    return contract(source, weights, (), target)


def _first_slice(source: PatchedTT, name: str, factor: float) -> list[Patch]:
    """`factor` times the values at a variable's first position, as patches of the others."""
    first = select(replace(source, host=None), {name: 0})
    if not isinstance(first, PatchedTT):
        return [Patch(Projector(), scaled([first.reshape(1, 1, 1)], factor))]
    return [Patch(projector, scaled(cores, factor)) for projector, cores in first.patches]


def _running_terms(
    source: PatchedTT, name: str, diagonal: float, initial: Sequence[Patch], rounding: Target
) -> list[Patch]:
    """Overlapping terms of a running sum that starts from `initial`, a function of the others.

    The value at the current point counts with the weight `diagonal`.
    """
    grid = source.grid
    cores = lower_triangle(grid.variables[name].radices, diagonal)
    operator = operator_along(grid, grid, name, cores, AffineRow({name: 1}))
    product = Application(operator, source, pointwise=rounding.pointwise)
    digits = grid.digits_of(name)
    prefixes, pieces = [], []
    for number, (projector, _) in enumerate(source.patches):
        leading = {d: projector[d] for d in itertools.takewhile(projector.__contains__, digits)}
        prefixes.append(tuple(leading.values()))
        if piece := product.piece(Projector(leading), number):
            pieces.append((piece, number))
    offsets = _Offsets(source, name, prefixes, rounding)
    return [*product.multiplied(pieces), *offsets.terms((), initial)]


class _Offsets:
    """For each interval, the total of the patches before it, as patches of the other variables.

    Totals are gathered up the tree of the patches' `prefixes`, and offsets are handed down it.
    They are added to `rounding`, since an offset may cancel, and its error spreads far.
    """

    def __init__(
        self, source: PatchedTT, name: str, prefixes: Sequence[_Prefix], rounding: Target
    ) -> None:
        self._source, self._name, self._rounding = source, name, rounding
        self._others = source.grid.without([name])
        self._patch_totals: dict[_Prefix, list[Patch]] = {}
        for prefix, patch in zip(prefixes, source.patches, strict=True):
            (region, cores), exponent = sum_over(source.grid, patch, [name], mean=False)
            total = Patch(region, times_power_of_two(cores, exponent) if exponent else cores)
            self._patch_totals.setdefault(prefix, []).append(total)
        self._inner_nodes = {prefix[:k] for prefix in prefixes for k in range(len(prefix))}
        self._subtree_totals: dict[_Prefix, Sequence[Patch]] = {}

    def terms(self, prefix: _Prefix, offset: Sequence[Patch]) -> Iterator[Patch]:
        """The offsets of all leaves below `prefix`, on the whole grid, given its `offset`."""
        children = self._children(prefix)
        if not children:
            yield from (self._constant_on(prefix, patch) for patch in offset)
        for child in children:
            yield from self.terms(child, offset)
            if child != children[-1] and self._subtree_total(child):
                offset = self._add([*offset, *self._subtree_total(child)])

    def _children(self, prefix: _Prefix) -> list[_Prefix]:
        if prefix not in self._inner_nodes:
            return []
        radix = self._source.grid.radix((self._name, len(prefix)))
        return [(*prefix, value) for value in range(radix)]

    def _subtree_total(self, prefix: _Prefix) -> Sequence[Patch]:
        if prefix not in self._subtree_totals:
            terms = list(self._patch_totals.get(prefix, ()))
            for child in self._children(prefix):
                terms += self._subtree_total(child)
            self._subtree_totals[prefix] = self._add(terms)
        return self._subtree_totals[prefix]

    def _add(self, terms: Sequence[Patch]) -> Sequence[Patch]:
        if len(terms) < 2:
            return terms
        if not self._others.names:
            return [Patch(Projector(), [sum(term.cores[0] for term in terms)])]
        result = add_up(self._others, terms, self._rounding, self._source.dtype)
        if result.failure:
            raise MemoryError(f"the totals of the patches do not fit: {result.failure}")
        return result.patches

    def _constant_on(self, prefix: _Prefix, patch: Patch) -> Patch:
        """A patch of the other variables, made constant along the interval of `prefix`."""
        grid = self._source.grid
        interval = dict(zip(grid.digits_of(self._name), prefix, strict=False))
        region = intersection(patch.projector, interval)
        if self._others.names:
            return restrict(grid, widen(grid, patch, patch.projector, self._others), region)
        ones = [self._source.array(np.ones((1, dim, 1))) for dim in chain_of(grid, region).dims]
        return Patch(region, scaled(ones, patch.cores[0]))
