"""The values of disjoint patches: at points, summed over variables, and as a dense array.

A dense array has one axis per variable, whereas a train runs over the digits in the order of the
sites. `patches_to_dense` and `reorder_digits` convert between the two. The first views the array as
a matrix whose entry (i, j) lies at ``rows[i] + columns[j]``, so it needs no full-size index.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.codes import Codes, coding_of
from .._grid.digit_grid import Digit, DigitGrid
from .._grid.projector import Branch, Projector, Tree, without_variables
from .._linalg.backend import Array, concatenate, dtype_of, transpose
from .._linalg.dense import IN_CACHE_ENTRIES
from .._tt.cores import absorb_unit_sites, cheapest_unfolding
from .._tt.evaluate import evaluate
from .._tt.scale import balance_scale, looks_balanced, max_exponent, scale_of
from .._util.jit import kernel
from .._util.memory import require_memory
from .._util.threads import parallel_map
from .patch import Patch, remove_digits

_CHUNK_COLUMNS = 2**10  # A block of a dense array is at most this wide, so that it has many rows.
_MIN_KERNEL_ENTRIES = 2**18  # Smaller arrays do not repay loading a compiled kernel, or a thread.


def patch_values_at(
    grid: DigitGrid, patches: Sequence[Patch], tree: Tree, codes: Codes, zero: Array
) -> Array:
    """The value at each point of `codes`, or 0 where it lies in no patch.

    `tree` is the patches' decision tree. `zero` is a 0 of shape (1,), on their backend.
    """
    # Gathering, unlike assigning, works on every backend and keeps gradients.
    sources = np.zeros(codes.shape[1], dtype=np.int64)
    parts, count = [zero], 1
    for number, points in locate(grid, [patch.projector for patch in patches], tree, codes):
        patch = patches[number]
        chain = chain_of(grid, patch.projector)
        for start in range(0, len(points), IN_CACHE_ENTRIES):
            chunk = points[start : start + IN_CACHE_ENTRIES]
            parts.append(evaluate(patch.cores, chain.indices(codes.take(chunk, axis=1))))
            sources[chunk] = np.arange(count, count + len(chunk))
            count += len(chunk)
    return concatenate(parts, 0)[sources]


def locate(
    grid: DigitGrid, projectors: Sequence[Projector], tree: Tree, codes: Codes
) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """For each region that holds some of the points `codes`, its number and those of the points.

    `tree` is the decision tree of the disjoint `projectors`.
    """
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
        elif node:  # A leaf. The branches above need not have tested all digits of its region.
            projector = projectors[node[0]]
            for digit in projector.keys() - tested:
                points = points[coding.values(codes, digit, points) == projector[digit]]
            if len(points):
                yield node[0], points

    return visit(tree, np.arange(codes.shape[1]), frozenset())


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
    if not looks_balanced(cores, max_exponent(cores[0]) // 2) and (scale := scale_of(cores)):
        shift = 0 if scale.is_zero else scale.total
        cores = balance_scale(cores, scale, -shift)
        exponent += shift
    region = without_variables(patch.projector, names)
    return Patch(region, absorb_unit_sites(cores, kept)), exponent


def patches_to_dense(grid: DigitGrid, patches: Sequence[Patch], zero: Array) -> Array:
    """All values, as an array of the grid's shape. `zero` is a 0 of shape (1,), on its backend."""
    size, dtype = math.prod(grid.shape), dtype_of(zero)
    in_place = isinstance(zero, np.ndarray)
    require_memory(
        size * (dtype.itemsize if in_place else 3 * dtype.itemsize + 8),
        f"a dense array of 2**{math.log2(size):.4g} points",
        "evaluate at the points you need instead",
    )
    if in_place:
        result = np.zeros(size, dtype)
        is_large = size >= max(_MIN_KERNEL_ENTRIES, IN_CACHE_ENTRIES * len(patches))
        parallel_map(partial(_write_patch, grid, result), patches, worthwhile=is_large)
        return result.reshape(grid.shape)
    # Other backends cannot assign, and gather their values instead.
    sources = np.zeros(size, np.int64)
    parts, count = [zero], 1
    for patch in patches:
        rows, columns, left, right = _unfolded(grid, patch)
        parts.append((left @ right).reshape(-1))
        sources[(rows[:, None] + columns).ravel()] = np.arange(count, count + len(parts[-1]))
        count += len(parts[-1])
    return concatenate(parts, 0)[sources].reshape(grid.shape)


def _unfolded(grid: DigitGrid, patch: Patch) -> tuple[Any, Any, Array, Array]:
    """The places of a patch's rows and columns in the flat array, and its two matrix factors."""
    # A grid this small has one word per variable, which is its position.
    strides = np.array([math.prod(grid.shape[k + 1 :]) for k in range(len(grid.shape))])
    chain = chain_of(grid, patch.projector)
    cut, left, right = cheapest_unfolding(patch.cores)
    rows = strides @ (chain.every(range(cut)) + chain.coding.origin(patch.projector))
    columns = strides @ chain.every(range(cut, len(patch.cores)))
    return rows, columns, left, right


def _write_patch(grid: DigitGrid, result: NDArray[Any], patch: Patch) -> None:
    """Write a patch into the flat array, each block while it is still in the cache."""
    rows, columns, left, right = _unfolded(grid, patch)
    if len(result) < _MIN_KERNEL_ENTRIES:
        result[rows[:, None] + columns] = left @ right
        return
    order = np.argsort(columns)
    columns, right = columns[order], right[:, order]

    def write_rows(part: slice) -> None:
        for first in range(0, len(columns), _CHUNK_COLUMNS):
            strip = slice(first, first + _CHUNK_COLUMNS)
            _scatter(left[part] @ right[:, strip], rows[part], columns[strip], result)

    step = IN_CACHE_ENTRIES // min(len(columns), _CHUNK_COLUMNS)
    parallel_map(write_rows, [slice(start, start + step) for start in range(0, len(rows), step)])


@kernel
def _scatter(
    block: NDArray[Any], rows: NDArray[np.int64], columns: NDArray[np.int64], result: NDArray[Any]
) -> None:
    for i in range(len(rows)):
        line = result[rows[i] :]
        for j in range(len(columns)):
            line[columns[j]] = block[i, j]


def reorder_digits(
    grid: DigitGrid, values: Array, old: Sequence[Digit], new: Sequence[Digit]
) -> Array:
    """Row-major values over the digits `old`, as a flat array over the same digits in `new`."""
    place = {digit: k for k, digit in enumerate(d for d in new if grid.radix(d) > 1)}
    # Digits that stay neighbours share an axis, since transposing many axes is slow.
    runs: list[list[Digit]] = []
    for digit in (digit for digit in old if digit in place):
        if runs and place[runs[-1][-1]] + 1 == place[digit]:
            runs[-1].append(digit)
        else:
            runs.append([digit])
    shape = [math.prod(map(grid.radix, run)) for run in runs]
    order = sorted(range(len(runs)), key=lambda k: place[runs[k][0]])
    if isinstance(values, np.ndarray) and order != sorted(order):
        require_memory(values.nbytes, "a copy of the array in the order of its sites")
    return transpose(values.reshape(shape or [1]), order or [0]).reshape(-1)
