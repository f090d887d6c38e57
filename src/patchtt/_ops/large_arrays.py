"""Patches for an array that is too large to hold, which is read one box after another.

The norm of the whole array is known only at the end. A box's error is therefore relative to a blend
of its norm and of its share of the boxes that came before. If the result is to be one train, the
boxes get half of the tolerance, and the compression that joins them gets the rest.
"""

import math
import time
from collections.abc import Callable, Iterator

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
from .._patches.patch import Patch, total_params
from .._patches.patched_tt import PatchedTT
from .._refine.loop import TooLarge
from .._util.display import progress_bar
from .linear import compress
from .operands import as_patched_tt, with_ledger

_BOX_POINTS = 2**25  # The points that are held at once.
_TILE_POINTS = 2**21  # A box is truncated in tiles of this size, to bound the work arrays.
_PROGRESS_FORMAT = "{n}/{total} boxes|{bar}| {elapsed}"


def from_boxes(
    like: PatchedTT, read: Callable[[tuple[slice, ...]], Array], target: Target
) -> PatchedTT:
    """The array of which `read` gives the box for some slices, on the grid of `like`."""
    start = time.perf_counter()
    is_one_train = target.max_bond is None
    rtol = target.rtol / 2 if is_one_train else target.rtol
    result = _patch_each_box(like.grid, read, target._replace(rtol=rtol))
    boxes = as_patched_tt(like, result, [], target, start)
    if boxes.failure or not is_one_train:
        return boxes
    ledger = ErrorLedger(target.rtol, boxes.report.error)
    joined = compress(boxes, target._replace(rtol=ledger.remaining_after(rtol)))
    ledger.charge(joined.report.error)
    return with_ledger(joined, ledger)


def _patch_each_box(
    grid: DigitGrid, read: Callable[[tuple[slice, ...]], Array], target: Target
) -> Result:
    """The patches of all boxes, or of those before a failure."""
    truncation = target.truncation
    regions = list(_boxes(grid, target.order or SplitOrder(grid.sites), Projector()))
    quiet = target._replace(compact=False, execution=target.execution._replace(progbar=False))
    patches: list[Patch] = []
    size = error = ZERO
    failure = None
    with progress_bar(target.execution.progbar, len(regions), _PROGRESS_FORMAT, 0) as bar:
        for region in regions:
            problems = tiles(grid, region, read(_slices(grid, region)), 0.0, points=_TILE_POINTS)
            if box_size := Norms.of_disjoint(tile.estimate(truncation) for tile in problems):
                allowed = target.rtol * blend(box_size, size / Norms.of_copies(len(regions)))
                box_target = quiet._replace(rtol=allowed.smallest_ratio(box_size))
                result = approximate(grid, problems, box_target)
                patches += result.patches
                failure = result.failure
                size = Norms.of_disjoint([size, box_size])
                error = Norms.of_disjoint([error, result.error * truncation.slack * box_size])
            del problems  # Free this box before the next one is read.
            try:
                target.limits.check(total_params(patches), len(patches))
            except TooLarge as limit:
                failure = f"{limit}. Loosen rtol, or raise that limit."
            if failure:
                return Result(patches, math.inf, failure)
            if bar is not None:
                bar.update()
    return Result(patches, truncation.relative(error, size))


def _boxes(grid: DigitGrid, order: SplitOrder, region: Projector) -> Iterator[Projector]:
    """Small parts of a `region` that fix only leading digits, in the `order` as far as possible."""
    if math.prod(part.stop - part.start for part in _slices(grid, region)) <= _BOX_POINTS:
        yield region
        return
    free = (digit for step in order.steps for digit in step if digit not in region)
    leading = next((name, k) for name, k in free if k == 0 or (name, k - 1) in region)
    for part in split(grid, region, [leading]):
        yield from _boxes(grid, order, part)


def _slices(grid: DigitGrid, box: Projector) -> tuple[slice, ...]:
    spans = (span_in(grid, name, box) for name in grid.names)
    return tuple(slice(first, last + 1) for first, last in spans)
