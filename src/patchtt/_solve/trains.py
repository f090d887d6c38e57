"""Sums and products of single trains, each within an absolute error.

A solution that is put together from hundreds of pieces needs each piece to an error that is
relative to the whole. So these steps take an allowance in `Norms`, where the public calls take an
rtol. They run the same kernels, under either contract.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._budget.norms import ZERO, Norms
from .._budget.problem import SumProblem
from .._budget.target import Target
from .._budget.truncation import Approximation, Request, Truncation
from .._grid.affine import AffineRow
from .._grid.digit_grid import DigitGrid, subgrid
from .._grid.projector import Projector
from .._interpolative.sampled import LEAST_SAMPLED_RTOL
from .._ops.calculus.application import input_name
from .._ops.calculus.banded import DigitCores, operator_along
from .._ops.contraction.plan import ContractionPlan
from .._ops.contraction.problem import ContractionProblem
from .._ops.exact import in_numpy, rename
from .._ops.linear import as_one_train
from .._patches.layout import relayout_patches
from .._patches.patch import Patch, widen
from .._patches.patched_tt import PatchedTT, with_patches
from .._refine.loop import NO_LIMITS, SizeLimits
from .._tt.cores import Cores, num_params, scaled
from .._util.routes import RouteDeclined

_WHOLE = Projector()
# A sum may lose this share of the mean error of its terms, so that no bond fills with their noise.
_SHARE_OF_NOISE = 0.25


def one_train(function: PatchedTT, grid: DigitGrid, limits: SizeLimits = NO_LIMITS) -> Cores | None:
    """A `function` as one numpy train on a `grid`, or None if it is zero. Only rounding is lost.

    It is constant along the variables that it lacks. The `limits` hold for joining its patches.
    """
    plain, layout = in_numpy(function), subgrid(grid, function.grid.names)
    moved = relayout_patches(plain.grid, plain.readable, layout, pointwise=True)
    joined = as_one_train(with_patches(plain, moved, grid=layout), Target(0.0, None, limits))
    return widen(grid, joined.patches[0], _WHOLE, layout).cores if joined.patches else None


class Inexact(NamedTuple):
    """A train, which is None for zero, and the errors of all steps that have made it."""

    cores: Cores | None
    error: Norms = ZERO

    def times(self, factor: complex) -> "Inexact":
        return Inexact(self.cores and scaled(self.cores, factor), abs(factor) * self.error)


class TrainArithmetic(NamedTuple):
    """Steps on numpy trains on the whole of a `grid`. They decline beyond `max_params` entries."""

    grid: DigitGrid
    truncation: Truncation
    max_params: int

    def ones(self) -> Cores:
        """The constant 1."""
        return [np.ones((1, dim, 1)) for dim in self.grid.site_dims]

    def size(self, cores: Cores | None) -> Norms:
        """The norms of a train."""
        return self.truncation.size_of(self.grid, Patch(_WHOLE, cores)) if cores else ZERO

    def sum(self, terms: Sequence[Inexact], allowed: Norms) -> Inexact:
        """The sum of a few `terms`, with a further error of at most `allowed`."""
        error = sum((term.error for term in terms), ZERO)
        trains = _in_one_type([term.cores for term in terms if term.cores])
        if not trains:
            return Inexact(None, error)
        problem = SumProblem(self.grid, _WHOLE, [Patch(_WHOLE, cores) for cores in trains])
        total = self._finished(self.grid, problem.approximate(self._request(allowed)), allowed)
        return Inexact(total.cores, total.error + error)

    def pairwise_sum(self, terms: Iterable[Inexact], allowed: Norms) -> Inexact:
        """The sum of many `terms` along a binary tree, with the error `allowed` in each addition.

        If neighbours are alike, only the last few additions have the bond of the whole sum.
        """
        partial: list[tuple[int, Inexact]] = []  # Each with the number of its terms.
        for term in terms:
            count = 1
            while partial and partial[-1][0] == count:
                count *= 2
                term = self._added(partial.pop()[1], term, count, allowed)
            partial.append((count, term))
        total, total_count = Inexact(None), 0
        for count, term in reversed(partial):
            total_count += count
            total = self._added(term, total, total_count, allowed)
        return total

    def _added(self, first: Inexact, second: Inexact, count: int, allowed: Norms) -> Inexact:
        """The sum of two partial sums, which have `count` terms together."""
        error = first.error + second.error
        if first.cores and second.cores:
            return self.sum([first, second], allowed.maximum(_SHARE_OF_NOISE * error / count))
        return Inexact(first.cores or second.cores, error)

    def product(self, first: Cores, second: Cores, allowed: Norms) -> Inexact:
        """The product of two functions at each point."""
        return self._contracted(self.grid, first, self.grid, second, (), allowed)

    def along(self, name: str, matrix: DigitCores, operand: Inexact, allowed: Norms) -> Inexact:
        """A `matrix` on the variable `name` times an `operand`, whose error it must not magnify."""
        if not operand.cores:
            return operand
        column = input_name(name)
        operator = operator_along(self.grid, self.grid, name, matrix, AffineRow({name: 1}))
        line = subgrid(operator.joint, [name, column])
        inputs = rename(PatchedTT(self.grid, [], np.dtype(float)), {name: column}).grid
        product = self._contracted(inputs, operand.cores, line, operator.cores, [column], allowed)
        return Inexact(product.cores, product.error + operand.error)

    def _contracted(
        self,
        first_grid: DigitGrid,
        first: Cores,
        second_grid: DigitGrid,
        second: Cores,
        over: Sequence[str],
        allowed: Norms,
    ) -> Inexact:
        plan, pointwise = ContractionPlan(first_grid, second_grid, over), self.truncation.pointwise
        first, second = _in_one_type([first, second])
        (pair,) = plan.compatible_pairs(
            relayout_patches(first_grid, [Patch(_WHOLE, first)], plan.first, pointwise=True),
            relayout_patches(second_grid, [Patch(_WHOLE, second)], plan.second, pointwise=True),
            with_norms=True,
        )
        problem = ContractionProblem(plan, _WHOLE, [pair], pointwise, "auto")
        cores, error = self._finished(
            plan.result, problem.approximate(self._request(allowed)), allowed
        )
        if cores:
            layout = plan.result.with_sites(self.grid.sites)
            patches = relayout_patches(plan.result, [Patch(_WHOLE, cores)], layout, pointwise=True)
            cores = patches[0].cores
        return Inexact(cores, error)

    def _request(self, allowed: Norms) -> Request:
        return Request(self.truncation, lambda _: allowed / 3, math.inf, lambda _: allowed)

    def _finished(self, grid: DigitGrid, fine: Approximation | None, allowed: Norms) -> Inexact:
        """What a kernel has returned, truncated with the rest of the allowance."""
        if fine is None:
            raise RouteDeclined("a step has no low rank")
        cores, error, floor = fine.cores, fine.error, fine.floor
        if cores and not fine.is_final:
            left, least = allowed - error, LEAST_SAMPLED_RTOL * self.truncation.slack
            final = self.truncation.truncate(
                grid, Patch(_WHOLE, cores), lambda size: left.maximum(least * size), fine.noise
            )
            cores, error, floor = final.cores, error + final.error, floor.maximum(final.floor)
        if cores and num_params(cores) > self.max_params:
            raise RouteDeclined(f"a step needs more than max_params={self.max_params:,} entries")
        return Inexact(cores, error.maximum(floor))


def _in_one_type(trains: Sequence[Cores]) -> list[Cores]:
    dtype = np.result_type(float, *{core.dtype for cores in trains for core in cores})
    return [[core.astype(dtype, copy=False) for core in cores] for cores in trains]
