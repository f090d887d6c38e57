"""Sums and products of the states of one evolution, which all lie on one grid."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._budget.target import Target
from .._budget.truncation import SVDTruncation
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Branch, Projector, Tree, build_tree, compatible, intersection
from .._linalg.norms import RMS, NormArray
from .._ops import exact, linear
from .._ops.contraction.products import contract
from .._ops.operands import on_joint_grid
from .._patches.patch import restrict
from .._patches.patched_tt import Care, PatchedTT, Report, with_patches
from .._solve.equation import column

#: The tolerance of a function of which only the size counts.
ROUGH_RTOL = 0.03


class Stopped(Exception):
    """The evolution cannot go on. The message says why, and what to try."""


class StepTooLong(Exception):
    """A trial step has left the range in which its error could be estimated."""


def plain(source: PatchedTT) -> PatchedTT:
    """The values of a `source` in numpy, without anything that would steer an operation."""
    if source.failure:
        raise Stopped(source.failure)
    values = exact.in_numpy(source)
    return PatchedTT(values.grid, values.patches, values.dtype, pointwise=values.pointwise)


class StateArithmetic(NamedTuple):
    """Operations whose results lie on the `grid`, each to the relative error of the `target`."""

    grid: DigitGrid
    target: Target

    def at(self, rtol: float) -> "StateArithmetic":
        """The same operations at another tolerance."""
        return self._replace(target=self.target._replace(rtol=rtol))

    def by_svd(self) -> "StateArithmetic":
        """The same operations under the Frobenius contract."""
        return self._replace(target=self.target._replace(truncation=SVDTruncation()))

    def sum(self, weights: Iterable[complex], terms: Iterable[PatchedTT]) -> PatchedTT:
        """A linear combination."""
        scaled = [exact.times(term, weight) for weight, term in zip(weights, terms, strict=True)]
        return self.as_state(linear.add(scaled, self.target))

    def product(self, function: PatchedTT, state: PatchedTT) -> PatchedTT:
        """The product at each point."""
        return self.as_state(contract(state, function, (), self.target))

    def apply(self, matrix: PatchedTT, state: PatchedTT) -> PatchedTT:
        """The product with a `matrix` whose columns are named by `column`.

        Its rows are cut along the patches of the `state`, so the refinement starts from those.
        """
        columns = {n: column(n) for n in self.grid.names if column(n) in matrix.grid.names}
        regions = (patch.projector for patch in state.patches)
        matrix = _cut(matrix, [Projector((d, r[d]) for d in r if d[0] in columns) for r in regions])
        renamed = exact.rename(state, columns)
        return self.as_state(contract(matrix, renamed, list(columns.values()), self.target))

    def retiled(self, state: PatchedTT, earlier: PatchedTT) -> PatchedTT:
        """The truncated `state`, whose refinement starts from the patches of an `earlier` one."""
        return self.sum([1], [_cut(state, [patch.projector for patch in earlier.patches])])

    def as_state(self, result: PatchedTT) -> PatchedTT:
        """A `result` in numpy on the grid, constant along the variables that it lacks."""
        if result.failure:
            raise Stopped(result.failure)
        if result.grid != self.grid:
            zero = PatchedTT(self.grid, [], result.dtype)
            result = on_joint_grid([zero, result], self.target)[1]
        return replace(result, warning=None, care=Care.NONE, report=Report())

    def relative(self, error: PatchedTT, *states: PatchedTT) -> float:
        """The size of an `error` as an rtol of the largest of the `states`."""
        if not error.patches:
            return 0.0
        with np.errstate(invalid="ignore", over="ignore"):
            logs = error.sizes.logs - np.max([state.sizes.logs for state in states], axis=0)
            ratios: NormArray = np.exp(np.nan_to_num(logs, nan=-math.inf))
        if not self.target.pointwise:
            return float(ratios[RMS])
        return float((ratios / list(self.target.truncation.slack)).max())

    def distance(self, state: PatchedTT, other: PatchedTT) -> PatchedTT:
        """The difference of two states, to the digit or two that its size is needed to."""
        return self.at(ROUGH_RTOL).sum([1, -1], [state, other])


def _cut(source: PatchedTT, regions: Sequence[Projector]) -> PatchedTT:
    """The same values, in patches that cross no border of some `regions`."""
    if len(regions) < 2:
        return source
    grid = source.grid
    patches = [
        restrict(grid, patch, tile)
        for tile in _tiles(grid, build_tree(grid, regions), Projector())
        for patch in source.patches
        if compatible(patch.projector, tile)
    ]
    return with_patches(source, patches)


def _tiles(grid: DigitGrid, tree: Tree, region: Projector) -> Iterator[Projector]:
    """The leaves of a `tree` on a `region`, and the gaps between them."""
    if not isinstance(tree, Branch):
        yield region
        return
    for value in range(grid.radix(tree.digit)):
        part = intersection(region, {tree.digit: value})
        yield from _tiles(grid, tree.children.get(value, ()), part)
