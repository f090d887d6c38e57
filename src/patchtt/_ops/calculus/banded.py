"""Operators on one variable, from one core for each digit. Banded matrices are the usual ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid, digit_direction, subgrid, with_sorted_digits
from ..._grid.projector import Projector
from ..._linalg.backend import frobenius_norm
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._tt.cores import fuse, mirrored
from ..._tt.rounding import RoundingBudget, tt_svd
from ..._util.memory import require_memory
from .application import GridOperator, input_name

DigitCores: TypeAlias = list[NDArray[Any]]
"""From the most significant digit, each with axes (left, output, input, right)."""

Rows: TypeAlias = Callable[[int, int], tuple[int, NDArray[Any]]]
"""For a row and the number of rows: its first column, and weights with axes (column, last bond)."""

# How the digits so far of a column compare with those of its row, and two kinds of row.
_SAME, _NEXT, _PREVIOUS, _FIRST, _LAST = range(5)


def banded(radices: Sequence[int], rows: Rows, width: int, *, periodic: bool) -> DigitCores:
    """A matrix whose rows are alike, except within `width` of its ends.

    The last digits make groups of at least so many rows, which read only the neighbouring groups.
    """
    top = max((k for k in range(len(radices)) if math.prod(radices[k:]) >= width), default=0)
    size, tail = math.prod(radices[top:]), rows(0, max(math.prod(radices), width))[1].shape[1]
    require_memory(
        200 * size * size * tail, f"an operator on a digit of {size} values", "use small primes"
    )
    count = size if not top and not periodic else size * (1 + 2 * -(-width // size))
    matrix = np.zeros((count, count, tail))
    for row in range(count):
        start, weights = rows(row, count)
        matrix[row, start : start + len(weights)] = weights
    groups = count // size
    blocks, middle = matrix.reshape(groups, size, groups, size, tail), groups // 2
    if not top:
        return _by_digits(blocks[middle].sum(axis=1)[None], radices)
    inner = [blocks[middle, :, middle + step] for step in (0, 1, -1)]
    ends = [(blocks[k, :, k] - inner[0]) * (not periodic) for k in (0, -1)]
    cores = [*map(_comparing, radices[:top]), *_by_digits(np.array(inner + ends), radices[top:])]
    states = np.array([1, periodic, periodic, not periodic, not periodic])
    return [np.tensordot(states, cores[0], 1)[None], *cores[1:]]


def second_difference(radices: Sequence[int], boundary: str) -> DigitCores:
    """In whole numbers, which no rounding touches."""
    wraps, reflects = boundary == "wrap", boundary == "reflect"
    count = 5 if reflects else 3
    cores = [_comparing(radix)[:count, :, :, :count] for radix in radices]
    cores[0] = np.tensordot([1, wraps, wraps, 1, 1][:count], cores[0], 1)[None]
    cores[-1] = (cores[-1] @ [-2, 1, 1, 1, 1][:count])[..., None]
    return cores


def _comparing(radix: int) -> NDArray[Any]:
    core = np.zeros((5, radix, radix, 5))
    for state, step in ((_SAME, 0), (_NEXT, 1), (_PREVIOUS, -1)):
        core[_SAME, :, :, state] = np.eye(radix, k=step)
    for state, row, column in ((_NEXT, -1, 0), (_PREVIOUS, 0, -1), (_FIRST, 0, 0), (_LAST, -1, -1)):
        core[state, row, column, state] = 1
    return core


def _by_digits(blocks: NDArray[Any], radices: Sequence[int]) -> DigitCores:
    """From axes (state, row, column, last bond)."""
    if len(radices) == 1:
        return [blocks]
    states, count, tail = len(blocks), len(radices), blocks.shape[-1]
    order = (axis for k in range(1, count + 1) for axis in (k, count + k))
    flat = blocks.reshape(states, *radices, *radices, tail).transpose(0, *order, -1).ravel()
    dims = [states * radices[0] ** 2, *(radix**2 for radix in radices[1:])]
    dims[-1] *= tail
    cores = tt_svd(flat, dims, RoundingBudget(0.0, 2.0**-52 * frobenius_norm(flat)), math.inf) or []
    lefts = [states, *map(len, cores[1:])]
    return [c.reshape(left, n, n, -1) for c, left, n in zip(cores, lefts, radices, strict=True)]


def identity(radix: int) -> NDArray[Any]:
    require_memory(8 * radix**2, f"an operator on a digit of {radix} values", "use small primes")
    return np.eye(radix)[None, :, :, None]


def ordered(source: PatchedTT, name: str) -> PatchedTT:
    """In a layout in which a variable's digits run one way, as its operators need."""
    grid = with_sorted_digits(source.grid, [name])
    return with_patches(
        source,
        relayout_patches(source.grid, source.readable, grid, pointwise=source.pointwise),
        grid=grid,
    )


def along(
    source: DigitGrid, target: DigitGrid, name: str, cores: DigitCores, row: AffineRow
) -> GridOperator:
    """The operator that keeps all other variables. The target may have more digits of this one."""
    inputs, count = input_name(name), source.counts[name]
    sites = [
        (*own, *((inputs, k) for n, k in own if n == name and k < count)) for own in target.sites
    ]
    variables = [*target.variables.values(), replace(source.variables[name], name=inputs)]
    joint, others = DigitGrid(variables, tuple(sites)), [n for n in source.names if n != name]
    rows = {other: AffineRow({other: 1}) for other in others} | {name: row}
    own = on_sites(subgrid(joint, [name, inputs]), name, inputs, cores)
    return GridOperator(target, joint, own, rows, dict(zip(others, others, strict=True)))


def on_sites(grid: DigitGrid, output: str, input_: str, cores: DigitCores) -> list[NDArray[Any]]:
    """On a grid of the two variables whose digits of one number share a site."""
    step, sites, fused = digit_direction(grid, output), [], []
    for site in grid.sites[::step]:
        numbers = sorted(k for name, k in site if name == output)
        sites.append(tuple(d for k in numbers for d in ((output, k), (input_, k)) if d in site))
        fused.append(
            fuse([cores[k].reshape(len(cores[k]), -1, cores[k].shape[3]) for k in numbers])
        )
    patch = Patch(Projector(), fused if step > 0 else mirrored(fused))
    return list(
        relayout_patches(grid.with_sites(tuple(sites[::step])), [patch], grid, pointwise=True)[
            0
        ].cores
    )
