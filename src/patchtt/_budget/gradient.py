"""Results that a gradient can pass through.

A truncation that is exact to 1e-8 may still drop the very direction in which a result changes. So
nothing is truncated while the cores are tracked, as long as the result fits. Otherwise the cores
follow the exact result on their pivots, which keeps the part of a change that they can hold.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, build_tree, compatible, overlap_candidates
from .._grid.split_order import BondCap
from .._interpolative.columns import spanning_columns
from .._linalg.backend import array_like, cast, detached, dtype_of, transpose
from .._patches.patch import Patch
from .._sampling.oracle import TrainOracle, in_double
from .._tt.cores import max_bond, mirrored, num_params
from .._tt.product import extend, right_end
from .._util.errors import warn
from .problem import MOST_UNTRUNCATED, RegionProblem, SumProblem
from .target import Result, Target

_APPROXIMATE = (
    "the result had to be truncated, which leaves its gradient only approximate. Gradients are "
    "exact through sums, shifts, small products with no max_bond, and scalar results such as "
    "F.overlap(G), F.norm() and A.expectation(psi)."
)


def with_gradient(
    grid: DigitGrid,
    works: Sequence[RegionProblem],
    target: Target,
    truncated: Callable[[Target], Result],
) -> Result:
    patches = None if target.compact else untruncated(works, target.max_bond)
    if patches is not None:
        result = Result(patches, 0.0)
    else:
        result = truncated(target)
        tree = build_tree(grid, [work.projector for work in works])
        own = [
            _following(patch, works, overlap_candidates(tree, patch.projector))
            for patch in result.patches
        ]
        result = result._replace(patches=own)
        warn(_APPROXIMATE)
    if target.max_bond is None and len(result.patches) > 1:
        whole = SumProblem(grid, Projector(), result.patches).untruncated()
        result = result._replace(patches=[Patch(Projector(), whole)])
    return result


def untruncated(works: Sequence[RegionProblem], cap: BondCap) -> list[Patch] | None:
    patches, entries = [], 0
    for work in works:
        cores = work.untruncated()
        if cores is None or (isinstance(cap, int) and max_bond(cores) > cap):
            return None
        entries += 0 if isinstance(work, SumProblem) else num_params(cores)
        if entries > 4 * MOST_UNTRUNCATED:
            return None
        patches.append(Patch(work.projector, cores))
    return patches


def _following(patch: Patch, works: Sequence[RegionProblem], near: Iterable[int]) -> Patch:
    """The same patch, with the slopes of the train that interpolates the exact result."""
    work = next(works[k] for k in near if compatible(works[k].projector, patch.projector))
    part, like = work.restricted(patch.projector), patch.cores[0]
    assert part is not None  # It gave this patch.
    pairs, function = part.formula()
    cores = in_double(patch.cores)
    columns, rows = (
        spanning_columns(TrainOracle(cores)),
        spanning_columns(TrainOracle(mirrored(cores)))[::-1],
    )

    rights = [[right_end(pair) for pair in pairs]]
    for site in range(len(cores) - 1, 0, -1):
        sides = zip(pairs, rights[-1], strict=True)
        extended = (
            extend(right, pair.sites[site][::-1], rightwards=False) for pair, right in sides
        )
        rights.append([right[columns[site - 1].rows] for right in extended])
    lefts, result = [pair.unit for pair in pairs], []
    for site, core in enumerate(cores):
        lefts = [
            extend(left, p.sites[site], rightwards=True)
            for p, left in zip(pairs, lefts, strict=True)
        ]
        blocks = [
            left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
            for left, right in zip(lefts, rights.pop(), strict=True)
        ]
        exact = cast(function(*(block.reshape(-1) for block in blocks)), dtype_of(like))
        change = (exact - detached(exact)).reshape(blocks[0].shape)  # Zero, but for its slope.
        if site == len(cores) - 1:
            matrix = (
                array_like(TrainOracle(cores).extend(rows[site].environment, site, left=True), like)
                + change
            )
        else:
            own = rows[site + 1]
            inverse = np.linalg.pinv(own.environment @ columns[site].environment.T, 1e-14)
            matrix = array_like(own.weights, like)
            matrix = matrix + (change - matrix @ change[own.rows]) @ array_like(inverse, like)
            lefts = [left[own.rows] for left in lefts]
        result.append(transpose(matrix.reshape(core.shape[1], -1, matrix.shape[1]), (1, 0, 2)))
    return Patch(patch.projector, result)
