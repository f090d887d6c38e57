"""Values of disjoint patches: at points, as a dense array, and summed over variables."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of
from .._grid.grid import Grid
from .._grid.layout import Digit
from .._grid.projector import Branch, Projector, Tree
from .._train.cores import Array, halves
from .._train.evaluate import evaluate
from .patch import Patch, remove_digits

_CHUNK = 2**16


def values_at(
    grid: Grid, patches: Sequence[Patch], tree: Tree, codes: Codes, dtype: Any
) -> NDArray[Any]:
    """The value at each point: that of the patch it lies in, or zero."""
    coding = coding_of(grid)

    def locate(
        node: Tree, points: NDArray[np.int64], tested: frozenset[Digit]
    ) -> Iterator[tuple[Patch, NDArray[np.int64]]]:
        if isinstance(node, Branch):
            values = coding.values(codes, node.digit, points)
            for value, child in node.children.items():
                selected = points.compress(values == value)
                if len(selected):
                    yield from locate(child, selected, tested | {node.digit})
        elif node:
            patch = patches[node[0]]
            for digit in patch.projector.keys() - tested:
                points = points[coding.values(codes, digit, points) == patch.projector[digit]]
            yield patch, points

    result = np.zeros(codes.shape[1], dtype)
    for patch, points in locate(tree, np.arange(len(result)), frozenset()):
        chain = chain_of(grid, patch.projector)
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            result[chunk] = evaluate(patch.cores, chain.indices(codes.take(chunk, axis=1)))
    return result


def to_dense(grid: Grid, patches: Sequence[Patch], dtype: Any) -> NDArray[Any]:
    """All values, as an array of the grid's shape."""
    size = math.prod(grid.shape)
    available = psutil.virtual_memory().available
    if size * np.dtype(dtype).itemsize > available:
        raise MemoryError(
            f"a dense array of 2**{math.log2(size):.4g} points does not fit in the "
            f"{available / 2**30:.1f} GiB of free memory; evaluate at the points you need instead"
        )
    # A grid this small has one word per variable, which is its position.
    strides = np.array([math.prod(grid.shape[k + 1 :]) for k in range(len(grid.shape))])
    result = np.zeros(size, dtype)
    for patch in patches:
        chain = chain_of(grid, patch.projector)
        cut, left, right = halves(patch.cores)
        rows = strides @ (chain.every(range(cut)) + chain.coding.origin(patch.projector))
        columns = strides @ chain.every(range(cut, len(patch.cores)))
        step = max(1, _CHUNK // len(columns))
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            result[rows[part, None] + columns] = left[part] @ right
    return result.reshape(grid.shape)


def sum_over(grid: Grid, patch: Patch, names: Collection[str], *, mean: bool) -> Patch:
    """A patch summed or averaged over some variables, as a patch on the grid without them."""

    def reduce(core: Array, axis: int, digit: Digit) -> Array:
        return core.mean(axis) if mean else core.sum(axis)

    digits = {digit for site in grid._sites for digit in site if digit[0] in names}
    first, *rest = remove_digits(chain_of(grid, patch.projector), patch.cores, digits, reduce)
    if mean:  # The patch covers one value of each fixed digit.
        first = first * math.prod(1 / grid._radix(d) for d in patch.projector if d in digits)
    projector = Projector((d, value) for d, value in patch.projector.items() if d not in digits)
    return Patch(projector, (first, *rest))
