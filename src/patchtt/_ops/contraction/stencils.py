"""Products with a stencil, whose huge entries cancel, in extended precision.

On 30 bits a Laplacian's entries are 1e18 times its result, so doubles leave no digit of that. Here
the *interface* of the exact product, which holds the values of the functions to the left of a bond,
is carried along the chain with 94 bits.

- For a number, that is all. A third train may close each site, as for an expectation value.
- For a train, each site keeps only the rows of the interface that interpolate all others, as in
  cross interpolation. The weights are the core. To the right of every bond then stand slices of the
  result itself, so nothing is left to cancel, and doubles can hold the cores.

No operand may be rounded on the way, as `restrict` would do by multiplying cores. So patches are
widened to the whole chain, and a region is a mask on their cores. A stencil reaches across the
faces of patches, so the terms of neighbours are added before anything is rounded.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._budget.problem import estimate_pointwise
from ..._budget.target import Result
from ..._grid.chain import chain_of, sqrt_count
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector, compatible, split
from ..._linalg.extended_precision import (
    EPS,
    MAX_SLICES,
    NOISE_LEVEL,
    Dense,
    DoubleDouble,
    concatenated,
    interpolating_rows,
    ozaki_product,
)
from ..._linalg.norms import MEAN_SLACK
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch, gross_norm, restrict, total_norm, widen
from ..._patches.patched_tt import PatchedTT
from ..._patches.scale import factor_out_scale
from ..._tt.cores import Cores
from ..._tt.product import ImplicitProduct, Slot, factor_bonds
from ..._tt.sketch import RandomProbe
from ..._util.threads import cached_property
from ..exact import in_numpy
from .plan import ContractionPlan, PatchPair, without_dead_states

_WHOLE = Projector()


class _Part(NamedTuple):
    """A region of the result, and the terms that are not zero there."""

    region: Projector
    terms: list[ImplicitProduct]


class StencilProduct:
    """The product of two factors, summed over the keys of `rows`, in numpy's arrays.

    `rows` gives for each summed column the row in whose neighbourhood it counts, if there is one.
    All results have to be multiplied by 2 to the power `exponent`.
    """

    def __init__(self, first: PatchedTT, second: PatchedTT, rows: Mapping[str, str | None]) -> None:
        self.plan = plan = ContractionPlan(first.grid, second.grid, rows)
        self._firsts, first_exponent = _in_layout(first, plan.first)
        self._seconds, second_exponent = _in_layout(second, plan.second)
        self._rows = rows
        self.exponent = first_exponent + second_exponent
        has_one_layout = all(
            list(map(set, old.sites)) == list(map(set, new.sites))
            for old, new in ((first.grid, plan.first), (second.grid, plan.second))
        )
        #: The rounding unit. Moving digits into another layout rounds a factor to doubles.
        self.unit = NOISE_LEVEL if has_one_layout else EPS

    @cached_property
    def gross_norm(self) -> float:
        """The norm that the result would have if one factor were noise, and nothing cancelled."""
        count = math.prod(self.plan.first.variables[name].length for name in self._rows)
        return gross_norm(self._firsts) * gross_norm(self._seconds) / sqrt_count(count)

    @property
    def work(self) -> float:
        """Roughly the number of entries that the eliminations for `patches` update."""
        dims = np.array(self.plan.result.site_dims, float)
        total = 0.0
        for _, terms in self._parts:
            bonds = np.array(list(map(factor_bonds, terms)), float).prod(axis=2).sum(axis=0)
            ranks = np.minimum(bonds, np.exp(np.cumsum(np.log(dims)).clip(max=99)))
            total += (dims * ranks**2 * bonds).sum()
        return total

    def rough_norm(self) -> float:
        """An estimate of the result's norm in doubles, which adds `EPS` times the `gross_norm`."""
        dims = self.plan.result.site_dims
        return math.hypot(*(RandomProbe(terms, dims).norm for _, terms in self._parts))

    def number(self) -> complex:
        """The result, if it has no variables."""
        return sum(_sweep(terms, lambda _, rows: rows).item() for _, terms in self._parts)

    def overlap(self, state: PatchedTT) -> tuple[complex, int]:
        """The sum of the result times the conjugate of a `state`, and the exponent of that sum."""
        grid = self.plan.result
        patches, exponent = _in_layout(state, grid)
        total = sum(
            _overlap(terms, widen(grid, patch, _WHOLE).cores)
            for region, terms in self._parts
            for patch in patches
            if compatible(patch.projector, region)
        )
        return total, self.exponent + exponent

    def patches(self, *, pointwise: bool) -> Result:
        """The result on the plan's `final` grid, with its rounding error.

        It is not truncated. The stencil magnifies the operand's errors far above any tolerance, so
        that would save little. And it would spoil the smooth part, which an overlap still recovers.
        """
        grid = self.plan.result
        trains = ((region, _interpolated(terms)) for region, terms in self._parts)
        patches = [restrict(grid, Patch(_WHOLE, cores), part) for part, cores in trains if cores]
        size = total_norm(patches)
        if pointwise and size:  # Rounding errors are spread out, so the mean bound may be tighter.
            mean = estimate_pointwise(grid, patches).mean * sqrt_count(math.prod(grid.shape))
            size = min(size, MEAN_SLACK * mean) if mean else size
        noise = self.unit * math.sqrt(len(grid.sites)) * self.gross_norm
        if size <= noise:
            return Result([], 1.0)
        stored = EPS * max(sum(map(len, patch.cores)) for patch in patches)
        moved = relayout_patches(grid, patches, self.plan.final, pointwise=pointwise)
        return Result(moved, noise / size + stored)

    @cached_property
    def _parts(self) -> list[_Part]:
        """The result, cut along the patches of both factors."""
        plan, pairs = self.plan, []
        for pair in plan.compatible_pairs(self._firsts, self._seconds, with_norms=False):
            first = widen(plan.first, pair.first, _WHOLE)
            second = widen(plan.second, pair.second, _WHOLE)
            pairs += _masked_pairs(plan, [PatchPair(first, second)], pair.projector)
        # A patch of the second factor is felt around the rows that lie beside its columns.
        cuts = [
            Projector(
                ((row, k), value)
                for (name, k), value in patch.projector.items()
                if (row := self._rows.get(name, name)) and (row, k) in plan.result.site_of
            )
            for patch in self._seconds
        ]
        cuts += [plan.output_region(PatchPair(patch, Patch(_WHOLE, ()))) for patch in self._firsts]
        return list(self._cut(_WHOLE, pairs, cuts))

    def _cut(
        self, region: Projector, pairs: Sequence[PatchPair], cuts: Sequence[Projector]
    ) -> Iterator[_Part]:
        """The parts of a `region`, split on the digit that most `cuts` fix until none is left."""
        cuts = [cut for cut in cuts if compatible(cut, region)]
        votes = Counter(digit for cut in cuts for digit in cut if digit not in region)
        if len(pairs) > 1 and votes:
            ((digit, _),) = votes.most_common(1)
            for part in split(self.plan.result, region, [digit]):
                yield from self._cut(part, _masked_pairs(self.plan, pairs, part), cuts)
        elif pairs:
            yield _Part(region, list(map(self.plan.implicit_product, pairs)))


def _masked_pairs(
    plan: ContractionPlan, pairs: Iterable[PatchPair], region: Projector
) -> list[PatchPair]:
    """Some `pairs` on the whole chain with zeros outside a `region`, less those that vanish."""

    def masked(grid: DigitGrid, patch: Patch) -> Patch:
        fixed = Projector((d, value) for d, value in region.items() if d in grid.site_of)
        if not fixed:
            return patch
        ones = [np.ones((1, dim, 1)) for dim in chain_of(grid, fixed).dims]
        masks = widen(grid, Patch(fixed, ones), _WHOLE).cores
        return Patch(_WHOLE, without_dead_states(list(map(np.multiply, patch.cores, masks))))

    result = []
    for pair in pairs:
        first = masked(plan.first, pair.first)
        if first.cores and (second := masked(plan.second, pair.second)).cores:
            result.append(PatchPair(first, second))
    return result


def _in_layout(source: PatchedTT, grid: DigitGrid) -> tuple[list[Patch], int]:
    """The patches in doubles and in the layout of a `grid`, and the exponent taken out of them."""
    patches, exponent = factor_out_scale(source.grid, in_numpy(source).patches)
    return relayout_patches(source.grid, patches, grid, pointwise=source.pointwise), exponent


def _interpolated(terms: Sequence[ImplicitProduct]) -> list[Dense] | None:
    """The sum of the `terms` as a train in an interpolative gauge, or None if it is zero."""
    cores: list[Dense] = []

    def pivot_rows(_: int, interface: DoubleDouble) -> DoubleDouble:
        rows, weights = interpolating_rows(interface)
        if not len(rows):  # A row of zeros stands for all.
            rows, weights = np.zeros(1, np.int64), np.zeros((len(weights), 1))
        left = cores[-1].shape[2] if cores else 1
        cores.append(weights.reshape(-1, left, len(rows)).swapaxes(0, 1))
        return interface.map(lambda part: part[rows])

    values = _sweep(terms, pivot_rows)
    return [*cores[:-1], cores[-1] @ values] if values.any() else None


def _overlap(terms: Sequence[ImplicitProduct], state: Cores) -> complex:
    """The sum of the `terms` times the conjugate of a `state`, over all points."""

    def projected(site: int, interface: DoubleDouble) -> DoubleDouble:
        tests = state[site].conj().transpose(2, 1, 0).reshape(state[site].shape[2], -1)
        return ozaki_product(DoubleDouble(tests), interface, MAX_SLICES)

    return complex(_sweep(terms, projected).item())


def _sweep(
    terms: Sequence[ImplicitProduct], reduced: Callable[[int, DoubleDouble], DoubleDouble]
) -> Dense:
    """Carry the interface of a sum along the chain, and give the last rows' values as a column.

    At each site the interface has a row for each pair of a site index and an earlier row, and the
    bonds of all terms as its columns. ``reduced(site, interface)`` gives the rows to go on with.
    """
    lefts = [DoubleDouble(np.ones((1, 1, 1)))] * len(terms)
    for site in range(len(terms[0].sites)):
        lefts = [_extend(left, term.sites[site]) for left, term in zip(lefts, terms, strict=True)]
        high, low = reduced(site, _side_by_side(lefts))
        shapes = [(len(high), *left.high.shape[1:]) for left in lefts]
        ends = np.cumsum([a * b for _, a, b in shapes[:-1]], dtype=int)
        assert low is not None
        blocks = zip(np.split(high, ends, 1), np.split(low, ends, 1), shapes, strict=True)
        lefts = [DoubleDouble(*parts).reshape(*shape) for *parts, shape in blocks]
    values = _side_by_side([_extend(left, t.tail) for left, t in zip(lefts, terms, strict=True)])
    return ozaki_product(values, DoubleDouble(np.ones((len(terms), 1))), MAX_SLICES).high


def _side_by_side(lefts: Sequence[DoubleDouble]) -> DoubleDouble:
    return concatenated([left.reshape(len(left.high), -1) for left in lefts], 1)


def _extend(left: DoubleDouble, slots: Sequence[Slot]) -> DoubleDouble:
    """As `extend` to the right, for slots that have no element-wise index."""
    for first, second in slots:
        count, a, b = left.high.shape
        first = np.eye(a).reshape(a, 1, 1, a) if first is None else first[:, 0]
        second = np.eye(b).reshape(b, 1, 1, b) if second is None else second[:, 0]
        (_, p, s, next_a), (_, _, q, next_b) = first.shape, second.shape
        left = ozaki_product(left.reshape(-1, b), DoubleDouble(second.reshape(b, -1)), MAX_SLICES)
        left = left.reshape(count, a, s, q, next_b).transpose(3, 0, 4, 1, 2).reshape(-1, a * s)
        left = ozaki_product(
            left, DoubleDouble(first.swapaxes(1, 2).reshape(a * s, -1)), MAX_SLICES
        )
        left = left.reshape(q * count, next_b, p, next_a).transpose(2, 0, 3, 1)
        left = left.reshape(-1, next_a, next_b)
    return left
