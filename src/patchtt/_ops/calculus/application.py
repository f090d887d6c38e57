"""The product of a matrix product operator of small bond with a collection, patch by patch.

The target is split into regions that each read few patches. The operator is cut into one piece for
each region and each patch that the region reads, and most of its states drop out of such a piece.
The product of the pieces with the collection is then an ordinary patched contraction, which
`Application` truncates or multiplies out exactly.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.affine import AffineRow, span_in
from ..._grid.chain import chain_of
from ..._grid.digit_grid import Digit, DigitGrid
from ..._grid.projector import (
    Projector,
    compatible,
    intersection,
    overlay,
    split,
    without_variables,
)
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, restrict, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._tt.cores import max_bond
from ..._tt.product import multiply_out
from ..._util.threads import cached_property
from ..contraction.plan import ContractionPlan, PatchPair, without_dead_states
from ..contraction.products import contract
from ..exact import rename
from ..operands import silent_if_zero
from ..shifts import exact_sum

# A region is not worth splitting while the bonds of the patches that it reads add up to only this.
_MAX_BONDS_PER_REGION = 64


def input_name(name: str) -> str:
    """The name of a source's variable as an operator's input, which no other variable can have."""
    return f"\0{name}"


class GridOperator(NamedTuple):
    """A linear map from the variables of a source to those of a target, as a single train."""

    target: DigitGrid
    #: The target's digits, with those of the inputs beside them.
    joint: DigitGrid
    #: On the joint grid without the `kept` variables.
    cores: Sequence[NDArray[Any]]
    #: For each variable of the source, the positions that a point of the target reads.
    rows: Mapping[str, AffineRow]
    #: The source's variables that are just one of the target's, with their names there.
    kept: Mapping[str, str]


class Application:
    """The product of an `operator` with a `source`, before it is computed.

    If `pointwise`, the exact steps keep small values beside large ones. Given a `region` of the
    target, the product is zero outside it.
    """

    def __init__(
        self,
        operator: GridOperator,
        source: PatchedTT,
        *,
        pointwise: bool,
        region: Projector | None = None,
    ) -> None:
        self._operator, self._source, self._pointwise = operator, source, pointwise
        self._region = region or Projector()
        joint, kept = operator.joint, operator.kept
        self._inputs = [input_name(name) for name in operator.rows if name not in kept]
        renamed = rename(source, {name: kept.get(name, input_name(name)) for name in operator.rows})
        variables = [joint.variables[name] for name in renamed.grid.names]
        self._operand = replace(renamed, grid=DigitGrid(variables, renamed.grid.sites))
        self._plan = ContractionPlan(joint, self._operand.grid, self._inputs)
        moving = joint.without(kept.values())
        if moving.names:
            self._train = widen(joint, Patch(Projector(), operator.cores), Projector(), moving)
        else:
            self._train = Patch(Projector(), [np.ones((1, dim, 1)) for dim in joint.site_dims])

    def truncated(self, target: Target) -> PatchedTT:
        """The product to the tolerance of `target`."""
        pieces = [piece for piece, _ in self.pieces]
        operator = with_patches(self._source, pieces, grid=self._operator.joint)
        product = silent_if_zero(contract(operator, self._operand, self._inputs, target))
        return replace(product, form=self.result([]).form)

    def exactly(self) -> PatchedTT:
        """The product multiplied out, with no truncation."""
        grid, terms = self._operator.target, self.multiplied(self.pieces)
        if not self.only_moves_digits:
            terms = exact_sum(grid, terms, is_again=True)
        return self.result(terms)

    def result(self, patches: Sequence[Patch], **changes: Any) -> PatchedTT:
        """A collection like the source, of `patches` on the target, with some fields changed."""
        grid, form = self._operator.target, self._source.form
        if (grid.names, grid.shape) != (self._source.grid.names, self._source.grid.shape):
            form = form.as_state()
        changes |= {"grid": grid, "form": form, "pointwise": self._pointwise}
        return with_patches(self._source, patches, **changes)

    def multiplied(self, pieces: Sequence[tuple[Patch, int]]) -> list[Patch]:
        """The exact products of some `pieces` with the patches that they read. They may overlap."""
        plan, terms = self._plan, []
        for pair in self._pairs(pieces):
            cores = multiply_out(plan.implicit_product(pair))
            terms.append(Patch(plan.output_region(pair), cores))
        return relayout_patches(plan.result, terms, plan.final, pointwise=self._pointwise)

    def _pairs(self, pieces: Sequence[tuple[Patch, int]]) -> list[PatchPair]:
        """Each piece with its patch, in the layouts of the contraction's plan."""
        plan, operand = self._plan, self._operand
        firsts, seconds = [piece for piece, _ in pieces], operand.readable
        firsts = relayout_patches(self._operator.joint, firsts, plan.first, pointwise=True)
        seconds = relayout_patches(operand.grid, seconds, plan.second, pointwise=self._pointwise)
        pairs = zip(firsts, pieces, strict=True)
        return [plan.restrict(PatchPair(first, seconds[k]), Projector()) for first, (_, k) in pairs]

    @property
    def only_moves_digits(self) -> bool:
        """Whether the pieces have bond 1 and do not overlap, so that no bond grows."""
        if any(max_bond(piece.cores) > 1 for piece, _ in self.pieces):
            return False
        regions = [without_variables(piece.projector, self._inputs) for piece, _ in self.pieces]
        return all(len(members) == 1 for _, members in overlay(self._operator.target, regions))

    def largest_product_bond(self) -> int:
        """The largest bond of a piece times that of its patch."""
        patches = self._source.patches
        bonds = (max_bond(piece.cores) * max_bond(patches[k].cores) for piece, k in self.pieces)
        return max(bonds, default=0)

    def has_more_regions_than(self, most: int) -> bool:
        """Whether the target splits into more than `most` regions. The count stops there."""
        regions = self._regions(self._region, range(len(self._source.patches)))
        return any(count > most for count, _ in enumerate(regions, 1))

    @cached_property
    def pieces(self) -> list[tuple[Patch, int]]:
        """The nonzero pieces of the operator, each with the number of the patch that it reads."""
        return [
            (piece, number)
            for region, numbers in self._regions(self._region, range(len(self._source.patches)))
            for number in numbers
            if (piece := self.piece(region, number))
        ]

    def piece(self, region: Projector, number: int) -> Patch | None:
        """The operator from the patch `number` to a `region` of the target. None if it is zero."""
        joint, patch_region = self._operator.joint, self._operand.patches[number].projector
        if not compatible(region, patch_region):
            return None
        projector, cores = restrict(joint, self._train, intersection(region, patch_region))
        if not (cores := without_dead_states(cores)):
            return None
        # An input digit that takes only one value, as along the face of a patch, is fixed too.
        fixed = {}
        for core, held in zip(cores, chain_of(joint, projector).digits, strict=True):
            used = np.argwhere(core.any(axis=(0, 2)).reshape(list(map(joint.radix, held))))
            for digit, values in zip(held, used.T, strict=True):
                if digit[0] in self._inputs and (values == values[0]).all():
                    fixed[digit] = int(values[0])
        projector, cores = restrict(joint, Patch(projector, cores), fixed)
        return Patch(projector, list(map(self._source.array, cores)))

    def _regions(
        self, region: Projector, numbers: Sequence[int]
    ) -> Iterator[tuple[Projector, Sequence[int]]]:
        """The parts of a `region`, each with the `numbers` of the patches that it may read."""
        target = self._operator.target
        for name, row in self._operator.rows.items():
            reach, spans = row.reach(target, region), self._spans[name]
            period = self._source.grid.variables[name].length if row.beyond else None
            numbers = [k for k in numbers if _spans_meet(reach, spans[k], period)]
        if digits := self._digits_to_split(region, numbers):
            for part in split(target, region, digits):
                yield from self._regions(part, numbers)
        elif numbers:
            yield region, numbers

    def _digits_to_split(self, region: Projector, numbers: Sequence[int]) -> list[Digit]:
        """The digits on the target's first site that tells some of the patches `numbers` apart."""
        patches = [self._source.patches[number] for number in numbers]
        if sum(max_bond(patch.cores) for patch in patches) <= _MAX_BONDS_PER_REGION:
            return []
        patch_counts = Counter(item for patch in patches for item in patch.projector.items())
        value_counts = Counter(digit for digit, _ in patch_counts)
        differing = [digit for digit, count in value_counts.items() if count > 1]
        if not differing:
            return []
        # Digits that all patches share go too, since the regions beside them are then empty.
        shared = [digit for (digit, _), count in patch_counts.items() if count == len(patches)]
        wanted = {d for digit in differing + shared for d in self._deciding_digits[digit]}
        for site in self._operator.target.sites:
            if digits := [digit for digit in site if digit in wanted and digit not in region]:
                return digits
        return []

    @cached_property
    def _spans(self) -> dict[str, list[tuple[int, int]]]:
        """For each variable of the source, the lowest and the highest position in each patch."""
        grid, patches = self._source.grid, self._source.patches
        return {name: [span_in(grid, name, p.projector) for p in patches] for name in grid.names}

    @cached_property
    def _deciding_digits(self) -> dict[Digit, list[Digit]]:
        """For each digit that a patch fixes, those of the target that do most to decide it."""
        grid, target = self._source.grid, self._operator.target
        result: dict[Digit, list[Digit]] = {}
        for digit in {digit for patch in self._source.patches for digit in patch.projector}:
            row, length = self._operator.rows[digit[0]], grid.variables[digit[0]].length
            result[digit] = []
            for name in row.slopes:
                steps = {d: abs(row.step(target, d, length)) for d in target.digits_of(name)}
                if finer := [d for d in steps if 0 < steps[d] <= grid.weight(digit) * row.ratio]:
                    result[digit].append(max(finer, key=steps.__getitem__))
        return result


def _spans_meet(first: tuple[int, int], second: tuple[int, int], period: int | None) -> bool:
    """Whether two closed intervals meet, if the first may move by whole periods."""
    (low, high), (start, end) = first, second
    if period is None:
        return low <= end and start <= high
    return (high - start) % period <= high - low + end - start
