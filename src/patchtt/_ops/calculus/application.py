"""An operator of small bond on a collection, patch by patch.

The operator is cut into one piece for each region of the target and each patch that the region
reads. Its product with the collection is then an ordinary patched contraction.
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
from ..._grid.projector import Projector, compatible, intersection, overlay, split
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, restrict, widen
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._tt.cores import max_bond
from ..._tt.product import multiply_out
from ..._util.threads import cached_property
from ..contraction.plan import ContractionPlan, PatchPair
from ..contraction.problem import ContractionProblem
from ..contraction.products import contract
from ..exact import rename
from ..operands import silent_if_zero
from ..shifts import exact_sum

# A region is split only if the bonds of the patches that it reads add up to more than this.
_SMALL_BONDS = 64


def input_name(name: str) -> str:
    """One that nothing else can have."""
    return f"\0{name}"


class GridOperator(NamedTuple):
    """From the variables of a source to those of a target."""

    target: DigitGrid
    #: With the inputs beside the target's digits. The cores may leave out the `kept` variables.
    joint: DigitGrid
    cores: Sequence[NDArray[Any]]
    #: For each variable of the source.
    rows: Mapping[str, AffineRow]
    #: The source's variables that are just one of the target's, with its name.
    kept: Mapping[str, str]

    def own_grid(self) -> DigitGrid:
        return self.joint.without(self.kept.values())


class Application:
    def __init__(self, operator: GridOperator, source: PatchedTT, *, pointwise: bool) -> None:
        self._operator, self._source, self._pointwise = operator, source, pointwise
        self._names = {name: operator.kept.get(name, input_name(name)) for name in operator.rows}
        self._inputs = [self._names[name] for name in operator.rows if name not in operator.kept]
        renamed, joint = rename(source, self._names), operator.joint
        variables = [joint.variables[name] for name in renamed.grid.names]
        self._operand = replace(renamed, grid=DigitGrid(variables, renamed.grid.sites))
        self._plan = ContractionPlan(joint, self._operand.grid, self._inputs)
        if operator.own_grid().names:
            whole = widen(
                joint, Patch(Projector(), operator.cores), Projector(), operator.own_grid()
            )
        else:
            whole = Patch(Projector(), [np.ones((1, dim, 1)) for dim in joint.site_dims])
        self._whole = whole

    def piece(self, region: Projector, number: int) -> Patch | None:
        """The operator between a region and a patch, without idle states; None if it is zero."""
        fixed = self._operand.patches[number].projector
        if not compatible(region, fixed):
            return None
        projector, cores = restrict(self._operator.joint, self._whole, intersection(region, fixed))
        live = [np.ones(1, bool)]
        for core in cores:
            live.append(core[live[-1]].any(axis=(0, 1)))
        for site in reversed(range(len(cores))):
            live[site] = live[site] & cores[site][:, :, live[site + 1]].any(axis=(1, 2))
        if not live[0].any():
            return None
        lean = [core[a][:, :, b] for core, a, b in zip(cores, live, live[1:], strict=False)]
        projector, cores = self._narrowed(Patch(projector, lean))
        return Patch(projector, list(map(self._source.array, cores)))

    def _narrowed(self, piece: Patch) -> Patch:
        """With the input digits fixed that have only one value, as along the face of a patch."""
        joint, fixed = self._operator.joint, {}
        for core, held in zip(piece.cores, chain_of(joint, piece.projector).digits, strict=True):
            used = np.argwhere(core.any(axis=(0, 2)).reshape(list(map(joint.radix, held))))
            for digit, values in zip(held, used.T, strict=True):
                if digit[0] in self._inputs and (values == values[0]).all():
                    fixed[digit] = int(values[0])
        return restrict(joint, piece, fixed)

    @cached_property
    def pieces(self) -> list[tuple[Patch, int]]:
        """Each with the number of the patch that it reads."""
        met = self._regions(Projector(), range(len(self._source.patches)))
        return [
            (own, k) for region, numbers in met for k in numbers if (own := self.piece(region, k))
        ]

    def count_exceeds(self, most: int) -> bool:
        """Whether there are more regions than that."""
        regions = self._regions(Projector(), range(len(self._source.patches)))
        return any(count > most for count, _ in enumerate(regions, 1))

    def _regions(
        self, region: Projector, candidates: Sequence[int]
    ) -> Iterator[tuple[Projector, Sequence[int]]]:
        """Split as long as that tells apart the patches that are read."""
        target, patches = self._operator.target, self._source.patches
        for (name, row), spans in zip(self._operator.rows.items(), self._spans, strict=True):
            (low, high), length = (
                row.reach(target, region),
                self._source.grid.variables[name].length,
            )
            period = length if row.beyond else None
            candidates = [k for k in candidates if _overlap(low, high, *spans[k], period)]
        digits: list[Digit] = []
        if sum(max_bond(patches[k].cores) for k in candidates) > _SMALL_BONDS:
            votes = Counter(item for k in candidates for item in patches[k].projector.items())
            kinds = Counter(digit for digit, _ in votes)
            telling = [digit for digit, count in kinds.items() if count > 1]
            # Digits that all share go too, since the regions beside them are then empty.
            telling += [
                d for (d, _), count in votes.items() if telling and count == len(candidates)
            ]
            wanted = {own for digit in telling for own in self._feeds[digit]} - region.keys()
            steps = ([digit for digit in site if digit in wanted] for site in target.sites)
            digits = next(filter(None, steps), [])
        if digits:
            for part in split(target, region, digits):
                yield from self._regions(part, candidates)
        elif candidates:
            yield region, candidates

    @cached_property
    def _spans(self) -> list[list[tuple[int, int]]]:
        grid, patches = self._source.grid, self._source.patches
        return [[span_in(grid, name, p.projector) for p in patches] for name in self._operator.rows]

    @cached_property
    def _feeds(self) -> dict[Digit, list[Digit]]:
        """For each digit that a patch fixes, those of the target that do most to decide it."""
        grid, target, result = self._source.grid, self._operator.target, dict[Digit, list[Digit]]()
        for digit in {digit for patch in self._source.patches for digit in patch.projector}:
            row, length = self._operator.rows[digit[0]], grid.variables[digit[0]].length
            result[digit] = []
            for name in row.slopes:
                steps = {d: abs(row.step(target, d, length)) for d in target.digits_of(name)}
                below = [d for d in steps if 0 < steps[d] <= grid.weight(digit) * row.ratio]
                result[digit] += [max(below, key=steps.__getitem__)] if below else []
        return result

    @property
    def only_moves_digits(self) -> bool:
        """Whether the product needs no larger bond than its patches have."""
        if any(max_bond(piece.cores) > 1 for piece, _ in self.pieces):
            return False
        regions = overlay(self._operator.target, [self._region(p) for p, _ in self.pieces])
        return all(len(members) == 1 for _, members in regions)

    def _region(self, piece: Patch) -> Projector:
        return Projector((d, v) for d, v in piece.projector.items() if d[0] not in self._inputs)

    def largest_product(self) -> int:
        """The largest bond of a piece times that of its patch."""
        patches = self._source.patches
        return max(
            (max_bond(p.cores) * max_bond(patches[k].cores) for p, k in self.pieces), default=0
        )

    def truncated(self, target: Target) -> PatchedTT:
        pieces = [piece for piece, _ in self.pieces]
        operator = with_patches(self._source, pieces, grid=self._operator.joint)
        product = silent_if_zero(contract(operator, self._operand, self._inputs, target))
        return replace(product, form=self.result([]).form)

    def exactly(self) -> PatchedTT:
        grid, terms = self._operator.target, self.multiplied(self.pieces)
        if not self.only_moves_digits:
            terms = exact_sum(grid, terms, pointwise=self._pointwise, is_again=True)
        return self.result(terms)

    def result(self, patches: Sequence[Patch], **changes: Any) -> PatchedTT:
        grid, form = self._operator.target, self._source.form
        is_same = (grid.names, grid.shape) == (self._source.grid.names, self._source.grid.shape)
        form = form if is_same else form.as_state()
        return with_patches(
            self._source, patches, grid=grid, form=form, pointwise=self._pointwise, **changes
        )

    def multiplied(self, pieces: Sequence[tuple[Patch, int]]) -> list[Patch]:
        """The products of some pieces with their patches, which may overlap."""
        plan, terms = self._plan, []
        for factors in self._factors(pieces):
            region = plan.region(factors)
            terms.append(Patch(region, multiply_out(plan.pair(factors, region))))
        return relayout_patches(plan.result, terms, plan.final, pointwise=self._pointwise)

    def largest(self) -> float:
        """The largest modulus of the product, by a search that does not build it."""
        plan, pairs, found = self._plan, self._factors(self.pieces), [0.0]
        for region, members in overlay(plan.result, list(map(plan.region, pairs))):
            factors = [plan.restrict(pairs[member], region) for member in members]
            found.append(
                ContractionProblem(plan, region, factors, True, "auto", False).largest_error(None)
            )
        return max(found)

    def _factors(self, pieces: Sequence[tuple[Patch, int]]) -> list[PatchPair]:
        plan, operand = self._plan, self._operand
        firsts = relayout_patches(
            self._operator.joint, [p for p, _ in pieces], plan.first, pointwise=True
        )
        seconds = relayout_patches(
            operand.grid, operand.readable, plan.second, pointwise=self._pointwise
        )
        pairs = zip(firsts, pieces, strict=True)
        return [plan.met(PatchPair(first, seconds[k], (0, 0), 0)) for first, (_, k) in pairs]


def _overlap(low: int, high: int, start: int, end: int, period: int | None) -> bool:
    """Whether two spans meet, if the first may move by whole periods."""
    if period is None:
        return low <= end and start <= high
    return (high - start) % period <= high - low + end - start
