"""Values of disjoint patches: at points, as a dense array, and summed over variables."""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of
from .._grid.digits import DigitGrid
from .._grid.layout import Digit
from .._grid.projector import Branch, Projector, Tree, without
from .._train.backend import Array, concatenate
from .._train.cores import absorb
from .._train.evaluate import evaluate
from .._train.scale import evened, looks_even, reach_of, scale_of
from .patch import Patch, remove_digits

_CHUNK = 2**16


def locate(
    grid: DigitGrid, projectors: Sequence[Projector], tree: Tree, codes: Codes
) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """The number of each region of the tree that points lie in, and the numbers of those points."""
    coding = coding_of(grid)

    def visit(
        node: Tree, points: NDArray[np.int64], tested: frozenset[Digit]
    ) -> Iterator[tuple[int, NDArray[np.int64]]]:
        if isinstance(node, Branch):
            values = coding.values(codes, node.digit, points)
            for value, child in node.children.items():
                selected = points.compress(values == value)
                if len(selected):
                    yield from visit(child, selected, tested | {node.digit})
        elif node:
            projector = projectors[node[0]]
            for digit in projector.keys() - tested:
                points = points[coding.values(codes, digit, points) == projector[digit]]
            if len(points):
                yield node[0], points

    return visit(tree, np.arange(codes.shape[1]), frozenset())


def values_at(
    grid: DigitGrid, patches: Sequence[Patch], tree: Tree, codes: Codes, zero: Array
) -> Array:
    """The value at each point: that of the patch it lies in, or else `zero`, of shape (1,)."""
    # Gathering, unlike assigning, works on every backend and keeps gradients.
    parts, sources, count = [zero], np.zeros(codes.shape[1], dtype=np.int64), 1
    for number, points in locate(grid, [patch.projector for patch in patches], tree, codes):
        patch = patches[number]
        chain = chain_of(grid, patch.projector)
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            parts.append(evaluate(patch.cores, chain.indices(codes.take(chunk, axis=1))))
            sources[chunk] = np.arange(count, count + len(chunk))
            count += len(chunk)
    return concatenate(parts, 0)[sources]


def sum_over(
    grid: DigitGrid, patch: Patch, names: Collection[str], *, mean: bool
) -> tuple[Patch, int]:
    """A patch summed or averaged over some variables, as a patch on the grid without them.

    It has yet to be multiplied by 2 to the exponent that comes with it.
    """

    def reduce(core: Array, axis: int, digit: Digit) -> Array:
        return core.mean(axis) if mean else core.sum(axis)

    digits = {digit for site in grid.sites for digit in site if digit[0] in names}
    cores, kept = remove_digits(chain_of(grid, patch.projector), patch.cores, digits, reduce)
    exponent = 0
    if mean:  # The patch covers one value of each fixed digit.
        count = math.prod(grid.radix(d) for d in patch.projector if d in digits)
        exponent = 1 - count.bit_length()
        cores[0] = cores[0] * (2**-exponent / count)
    if not looks_even(cores, reach_of(cores[0]) // 2) and (scale := scale_of(cores)):
        shift = 0 if scale.is_zero else scale.total
        cores, exponent = evened(cores, scale, -shift), exponent + shift
    return Patch(without(patch.projector, names), absorb(cores, kept)), exponent
