"""Any number of patches as four flat arrays, for files and checkpoints.

- "counts" has the number of fixed digits of each patch.
- "fixed" has a row of (variable number, digit number, value) for each of those digits.
- "bonds" has the right bond dimension of each core.
- "cores" has the entries of all cores, in row-major order.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._grid.chain import chain_of
from .._grid.digit_grid import DigitGrid
from .._grid.projector import Projector
from .._linalg.backend import to_numpy
from .patch import Patch

ARRAY_NAMES = ("counts", "fixed", "bonds", "cores")

Arrays: TypeAlias = Mapping[str, NDArray[Any]]


def pack(grid: DigitGrid, patches: Sequence[Patch]) -> dict[str, NDArray[Any]]:
    """The four arrays by name. The cores get their common type."""
    entries = np.concatenate([np.empty(0, bool), *_flat_cores(patches)])
    return {**pack_shapes(grid, patches), "cores": entries}


def pack_shapes(grid: DigitGrid, patches: Sequence[Patch]) -> dict[str, NDArray[Any]]:
    """All arrays but that of the cores."""
    return {
        "counts": np.array([len(patch.projector) for patch in patches], np.int64),
        "fixed": pack_projectors(grid, [patch.projector for patch in patches]),
        "bonds": np.fromiter((core.shape[2] for p in patches for core in p.cores), np.int64),
    }


def pack_projectors(grid: DigitGrid, projectors: Sequence[Projector]) -> NDArray[np.int64]:
    """The array "fixed" of some projectors."""
    numbers = {name: k for k, name in enumerate(grid.names)}
    rows = [(numbers[name], k, value) for p in projectors for (name, k), value in p.items()]
    return np.array(rows, np.int64).reshape(-1, 3)


def entry_runs(patches: Sequence[Patch], size: int) -> Iterator[NDArray[Any]]:
    """The array "cores" in parts, with no copy of much more than `size` entries."""
    waiting: list[NDArray[Any]] = []
    count = 0
    for core in _flat_cores(patches):
        if waiting and count + len(core) > size:
            yield np.concatenate(waiting) if len(waiting) > 1 else waiting[0]
            waiting, count = [], 0
        waiting.append(core)
        count += len(core)
    if waiting:
        yield np.concatenate(waiting) if len(waiting) > 1 else waiting[0]


def _flat_cores(patches: Sequence[Patch]) -> Iterator[NDArray[Any]]:
    return (to_numpy(core).ravel() for patch in patches for core in patch.cores)


def unpack(grid: DigitGrid, arrays: Arrays) -> list[Patch]:
    """The inverse of `pack`, with views of its cores. Sizes that disagree raise `ValueError`."""
    counts, fixed, bonds, entries = (arrays[name] for name in ARRAY_NAMES)
    if [counts.ndim, fixed.shape[1:], bonds.ndim, entries.ndim] != [1, (3,), 1, 1]:
        raise ValueError("an array has the wrong number of axes")
    if (counts < 0).any() or sum(counts.tolist()) != len(fixed) or (bonds < 1).any():
        raise ValueError("the counts of fixed digits or the bonds are impossible")
    rights = iter(bonds.tolist())
    patches, used = [], 0
    for rows in np.split(fixed, np.cumsum(counts))[:-1]:
        projector = _unpack_projector(grid, rows)
        cores, left = [], 1
        for dim in chain_of(grid, projector).dims:
            right = next(rights, 0)
            size = left * dim * right
            if not 0 < size <= len(entries) - used:
                raise ValueError("the bonds declare more entries than there are")
            cores.append(entries[used : used + size].reshape(left, dim, right))
            left = right
            used += size
        if left != 1:
            raise ValueError("the last bond of a patch is not 1")
        patches.append(Patch(projector, tuple(cores)))
    if used < len(entries) or next(rights, 0):
        raise ValueError("there are more entries or bonds than the patches have")
    return patches


def _unpack_projector(grid: DigitGrid, rows: NDArray[np.int64]) -> Projector:
    """The projector of one patch's rows of "fixed", which are checked against the grid."""
    names, values = grid.names, {}
    for number, k, value in rows.tolist():
        known = 0 <= number < len(names) and 0 <= k < grid.counts[names[number]]
        if not known or not 0 <= value < grid.radix((names[number], k)):
            raise ValueError(f"the grid has no variable, digit and value {number, k, value}")
        values[names[number], k] = value
    if len(values) < len(rows):
        raise ValueError("a patch fixes a digit twice")
    return Projector(values)
