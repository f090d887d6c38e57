"""Results that a gradient can pass through.

A truncation that is exact to 1e-8 may still drop the very direction in which a result changes. So
nothing is truncated while the cores are tracked, as long as the result fits. Otherwise the
truncated cores get the derivatives of the cross interpolation of the exact result on their pivots,
which keeps the part of a change that their bonds can hold.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, build_tree, compatible, overlap_candidates
from .._grid.split_order import BondCap
from .._interpolative.columns import spanning_columns
from .._linalg.backend import Array, array_like, cast, detached, dtype_of, transpose
from .._patches.patch import Patch
from .._sampling.oracle import TrainOracle, in_double
from .._tt.cores import Cores, max_bond, mirrored, num_params
from .._tt.product import extend, right_end
from .._util.errors import warn
from .problem import MOST_UNTRUNCATED, ExplicitProblem, LocalFormula, RegionProblem, SumProblem
from .target import Result, Target

_MOST_UNTRUNCATED_IN_ALL = 4 * MOST_UNTRUNCATED  # The entries of all regions together.
_APPROXIMATE_GRADIENT = (
    "the result had to be truncated, which leaves its gradient only approximate. Gradients are "
    "exact through sums, shifts, small products with no max_bond, and scalar results such as "
    "F.overlap(G), F.norm() and A.expectation(psi)."
)


def with_gradient(
    grid: DigitGrid,
    problems: Sequence[RegionProblem],
    target: Target,
    truncated: Callable[[], Result],
) -> Result:
    """The exact result if it fits, and else what `truncated` returns, with derivatives attached."""
    patches = None if target.compact else untruncated(problems, target.max_bond)
    if patches is not None:
        result = Result(patches, 0.0)
    else:
        result, patches = truncated(), []
        tree = build_tree(grid, [problem.projector for problem in problems])
        for region, cores in result.patches:
            near = (problems[k] for k in overlap_candidates(tree, region))
            part = next(p for p in near if compatible(p.projector, region)).restricted(region)
            if not isinstance(part, ExplicitProblem):
                raise TypeError("no gradient passes through this operation")
            patches.append(Patch(region, _with_derivatives(cores, part.formula())))
        warn(_APPROXIMATE_GRADIENT)
    if target.max_bond is None and len(patches) > 1:
        patches = [Patch(Projector(), SumProblem(grid, Projector(), patches).untruncated())]
    return result._replace(patches=patches)


def untruncated(problems: Sequence[RegionProblem], cap: BondCap) -> list[Patch] | None:
    """The exact results as patches, or None if a bond passes the `cap` or they are too large."""
    patches, entries = [], 0
    for problem in problems:
        cores = problem.untruncated() if isinstance(problem, ExplicitProblem) else None
        if cores is None or (isinstance(cap, int) and max_bond(cores) > cap):
            return None
        if not isinstance(problem, SumProblem):
            entries += num_params(cores)
        if entries > _MOST_UNTRUNCATED_IN_ALL:
            return None
        patches.append(Patch(problem.projector, cores))
    return patches


def _with_derivatives(train: Cores, formula: LocalFormula) -> list[Array]:
    """The same train, with the derivatives of the interpolant of `formula` on its pivots.

    In the interpolative gauge a core is W = T P^-1, where T holds the exact values on the pivots
    around a site and P holds the pivot rows of T. So dW = (dT - W dP) P^-1. The last core is T.
    """
    pairs, function = formula
    like, cores = train[0], in_double(train)
    columns = spanning_columns(TrainOracle(cores))
    rows = spanning_columns(TrainOracle(mirrored(cores)))[::-1]

    # The operands on the pivot columns of each bond, from the last bond to the first.
    right_environments = [[right_end(pair) for pair in pairs]]
    for site in range(len(cores) - 1, 0, -1):
        extended = (
            extend(right, pair.sites[site][::-1], rightwards=False)
            for pair, right in zip(pairs, right_environments[-1], strict=True)
        )
        right_environments.append([right[columns[site - 1].rows] for right in extended])

    lefts, result = [pair.unit for pair in pairs], []
    for site, core in enumerate(cores):
        lefts = [
            extend(left, pair.sites[site], rightwards=True)
            for pair, left in zip(pairs, lefts, strict=True)
        ]
        blocks = [
            left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
            for left, right in zip(lefts, right_environments.pop(), strict=True)
        ]
        exact = cast(function(*(block.reshape(-1) for block in blocks)), dtype_of(like))
        change = (exact - detached(exact)).reshape(blocks[0].shape)  # dT, whose value is zero.
        if site == len(cores) - 1:
            values = TrainOracle(cores).extend(rows[site].suffixes, site, left=True)
            matrix = array_like(values, like) + change
        else:
            pivots = rows[site + 1]
            inverse = np.linalg.pinv(pivots.suffixes @ columns[site].suffixes.T, 1e-14)
            weights = array_like(pivots.weights, like)
            matrix = weights + (change - weights @ change[pivots.rows]) @ array_like(inverse, like)
            lefts = [left[pivots.rows] for left in lefts]
        result.append(transpose(matrix.reshape(core.shape[1], -1, matrix.shape[1]), (1, 0, 2)))
    return result
