"""An array that is too large to hold, patched one box after another."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from .._budget.approximate import approximate
from .._budget.ledger import ErrorLedger
from .._budget.norms import ZERO, Norms
from .._budget.problem import tiles
from .._budget.share import blend
from .._budget.target import Result, Target
from .._grid.affine import span_in
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector, split
from .._grid.split_order import SplitOrder
from .._linalg.backend import Array
from .._patches.patch import Patch
from .._patches.patched_tt import PatchedTT
from .._refine.loop import TooLarge
from .._tt.cores import num_params
from .._util.display import progress_bar
from .linear import compress
from .operands import as_patched_tt

_BOX_POINTS, _TILE_POINTS = 2**25, 2**21


def from_boxes(
    like: PatchedTT, read: Callable[[tuple[slice, ...]], Array], target: Target
) -> PatchedTT:
    """Each box is held to its own size, and to its share of those that have been read."""
    start, grid, truncation = time.perf_counter(), like.grid, target.truncation
    regions = list(_regions(grid, target.order or SplitOrder(grid.sites), Projector()))
    rtol = target.rtol / (2 if target.max_bond is None else 1)
    quiet = target._replace(compact=False, execution=target.execution._replace(progbar=False))
    patches: list[Patch] = []
    size = error = ZERO
    failure = None
    with progress_bar(
        target.execution.progbar, len(regions), "{n}/{total} boxes|{bar}| {elapsed}", 0
    ) as bar:
        for region in regions:
            spans = (span_in(grid, name, region) for name in grid.names)
            works = tiles(
                grid,
                region,
                read(tuple(slice(a, b + 1) for a, b in spans)),
                0.0,
                points=_TILE_POINTS,
            )
            box_size = Norms.of_disjoint(tile.estimate(truncation) for tile in works)
            if box_size:
                allowed = rtol * blend(box_size, size / Norms.of_copies(len(regions)))
                box_target = quiet._replace(rtol=allowed.smallest_ratio(box_size))
                result = approximate(grid, works, box_target)
                patches, failure = [*patches, *result.patches], result.failure
                size = Norms.of_disjoint([size, box_size])
                error = Norms.of_disjoint([error, result.error * truncation.slack * box_size])
            del works
            try:
                target.limits.check(sum(num_params(patch.cores) for patch in patches), len(patches))
            except TooLarge as limit:
                failure = f"{limit}. Loosen rtol, or raise that limit."
            if failure:
                return as_patched_tt(like, Result(patches, math.inf, failure), [], target, start)
            if bar is not None:
                bar.update()
    whole = as_patched_tt(
        like, Result(patches, truncation.relative(error, size)), [], target, start
    )
    if target.max_bond is not None:
        return whole
    ledger = ErrorLedger(target.rtol, whole.report.error)
    joined = compress(whole, target._replace(rtol=ledger.remaining_after(rtol)))
    ledger.charge(joined.report.error)
    report = replace(joined.report, error=ledger.total)
    return replace(joined, rtol=target.rtol, report=report)


def _regions(grid: DigitGrid, order: SplitOrder, region: Projector) -> Iterator[Projector]:
    """Boxes fix only leading digits, as far as possible in the given order."""
    spans = (span_in(grid, name, region) for name in grid.names)
    if math.prod(b + 1 - a for a, b in spans) <= _BOX_POINTS:
        yield region
        return
    free = (digit for step in order.steps for digit in step if digit not in region)
    digit = next((name, k) for name, k in free if not k or (name, k - 1) in region)
    for part in split(grid, region, [digit]):
        yield from _regions(grid, order, part)
