"""Banded matrices on one variable as matrix product operators, with one core for each digit.

Rows and columns are cut into blocks so wide that the matrix is block tridiagonal. An automaton
compares the leading digits of a row and a column to tell which block they lie in, and a TT-SVD of
the few distinct blocks gives the cores of the last digits. The weights of a stencil come from a
least-squares fit of a polynomial, in the Chebyshev basis. The second half of the file puts such
cores, banded or not, on the sites of a grid.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid, digit_direction, subgrid, with_sorted_digits
from ..._grid.projector import Projector
from ..._linalg.backend import frobenius_norm
from ..._patches.layout import relayout_patches
from ..._patches.patch import Patch
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.terms import Ends
from ..._tt.automaton import Automaton, Move
from ..._tt.cores import fuse, mirrored
from ..._tt.rounding import RoundingBudget, tt_svd
from ..._util.memory import require_memory
from .application import GridOperator, input_name

DigitCores: TypeAlias = list[NDArray[Any]]
"""From the most significant digit, each with axes (left, output, input, right)."""

Rows: TypeAlias = Callable[[int, int], tuple[int, NDArray[Any]]]
"""For a row and the number of rows: its first column, and weights with axes (column, last bond)."""

# The states of the comparison. As far as their digits have been read, the column is the same as the
# row, the next or the previous one; or both are the first, or both the last.
_SAME, _NEXT, _PREVIOUS, _FIRST, _LAST = range(5)


def fitting_weights(count: int, degree: int, points: ArrayLike, order: int = 0) -> NDArray[Any]:
    """The weights, with axes (sample, point), that give a derivative of an `order` at `points`.

    They fit a polynomial of a `degree` to `count` samples at 0, 1, ... by least squares.
    """
    half = max(count - 1, 1) / 2
    samples = chebyshev.chebvander(np.arange(count) / half - 1, degree)
    derivatives = chebyshev.chebder(np.eye(degree + 1), order, 1 / half)
    return np.linalg.pinv(samples).T @ chebyshev.chebval(np.asarray(points) / half - 1, derivatives)


def banded(radices: Sequence[int], rows: Rows, width: int, *, periodic: bool) -> DigitCores:
    """A matrix whose `rows` reach at most `width` columns to each side of the diagonal.

    The rows are shifts of each other, except within `width` of the ends unless it is `periodic`.
    The last bond stays open, and is that of the weights which `rows` gives.
    """
    leading = max((k for k in range(len(radices)) if math.prod(radices[k:]) >= width), default=0)
    size = math.prod(radices[leading:])
    last_bond = rows(0, max(math.prod(radices), width))[1].shape[1]
    _require_operator_memory(200 * last_bond, size)
    # A small matrix of the same kind, whose middle row of blocks is out of reach of both ends.
    count = 1 + 2 * math.ceil(width / size) if leading or periodic else 1
    matrix = np.zeros((count * size, count * size, last_bond))
    for row in range(len(matrix)):
        start, weights = rows(row, len(matrix))
        matrix[row, start : start + len(weights)] = weights
    blocks, middle = matrix.reshape(count, size, count, size, last_bond), count // 2
    if not leading:  # There is a single block, onto which a periodic band wraps.
        return _split_into_digits(blocks[middle].sum(axis=1)[None], radices)
    by_state = np.zeros((5, size, size, last_bond))
    for state, step in ((_SAME, 0), (_NEXT, 1), (_PREVIOUS, -1)):
        by_state[state] = blocks[middle, :, middle + step]
    if not periodic:  # The paths through _FIRST and _LAST add to that through _SAME.
        by_state[_FIRST] = blocks[0, :, 0] - by_state[_SAME]
        by_state[_LAST] = blocks[-1, :, -1] - by_state[_SAME]
    kind = "wrap" if periodic else "reflect"
    comparison = _comparison(radices[:leading], (kind, kind))
    first, *rest = _split_into_digits(by_state, radices[leading:])
    return [*comparison.cores(), first[comparison.states[-1]], *rest]


def three_point_stencil(radices: Sequence[int], weights: Sequence[float], ends: Ends) -> DigitCores:
    """The matrix with the `weights` of u[m - 1], u[m] and u[m + 1] in row m. Nothing is rounded."""
    lower, middle, upper = weights
    accepted = {_SAME: middle, _NEXT: upper, _PREVIOUS: lower, _FIRST: lower, _LAST: upper}
    return _comparison(radices, ends, accepted.__getitem__).cores()


def lower_triangle(radices: Sequence[int], diagonal: float) -> DigitCores:
    """The matrix with ones below its `diagonal`, which takes running sums.

    The automaton's state says whether the column has fallen below the row.
    """
    _require_operator_memory(100, max(radices))
    while_equal = {
        radix: [(np.eye(radix, dtype=bool), False, 1), (np.tri(radix, k=-1, dtype=bool), True, 1)]
        for radix in set(radices)
    }

    def moves(site: int, is_below: bool) -> Sequence[Move[bool]]:
        return [(..., True, 1)] if is_below else while_equal[radices[site]]

    shapes = [(radix, radix) for radix in radices]
    return Automaton(shapes, {False: 1}, moves, lambda below: 1 if below else diagonal).cores()


def _require_operator_memory(bytes_per_entry: int, size: int) -> None:
    what = f"an operator on a digit of {size} values"
    require_memory(bytes_per_entry * size**2, what, "use small primes")


def _comparison(
    radices: Sequence[int], ends: Ends, accept: Callable[[int], float] | None = None
) -> Automaton[int]:
    """The automaton that compares a row with a column, from their most significant digits.

    If the `ends` wrap, the first position is next to the last. An end of the diagonal that reflects
    has a second path. `accept` weighs the outcomes, as for any `Automaton`.
    """
    # Once two neighbours differ, the lower goes on with its highest digits and the upper with 0.
    corners = {_NEXT: (-1, 0), _PREVIOUS: (0, -1), _FIRST: (0, 0), _LAST: (-1, -1)}
    bands = {
        radix: [
            (np.eye(radix, k=step, dtype=bool), state, 1)
            for state, step in ((_SAME, 0), (_NEXT, 1), (_PREVIOUS, -1))
        ]
        for radix in set(radices)
    }

    def moves(site: int, state: int) -> Sequence[Move[int]]:
        return bands[radices[site]] if state == _SAME else [(corners[state], state, 1)]

    wraps, (first, last) = "wrap" in ends, (kind == "reflect" for kind in ends)
    start = {_SAME: 1, _NEXT: wraps, _PREVIOUS: wraps, _FIRST: first, _LAST: last}
    return Automaton([(radix, radix) for radix in radices], start, moves, accept)


def _split_into_digits(blocks: NDArray[Any], radices: Sequence[int]) -> DigitCores:
    """The TT-SVD, to rounding, of `blocks` with axes (first bond, row, column, last bond)."""
    if len(radices) == 1:
        return [blocks]
    first_bond, last_bond, count = len(blocks), blocks.shape[-1], len(radices)
    paired = (axis for k in range(1, count + 1) for axis in (k, count + k))
    flat = blocks.reshape(first_bond, *radices, *radices, -1).transpose(0, *paired, -1).ravel()
    dims = [radix**2 for radix in radices]
    dims[0] *= first_bond
    dims[-1] *= last_bond
    cores = tt_svd(flat, dims, RoundingBudget(0.0, 2.0**-52 * frobenius_norm(flat)), math.inf) or []
    lefts = [first_bond, *map(len, cores[1:])]
    return [c.reshape(left, n, n, -1) for c, left, n in zip(cores, lefts, radices, strict=True)]


def with_ordered_digits(source: PatchedTT, name: str) -> PatchedTT:
    """The same values in a layout in which a variable's digits run one way, as operators need."""
    grid = with_sorted_digits(source.grid, [name])
    patches = relayout_patches(source.grid, source.readable, grid, pointwise=source.pointwise)
    return with_patches(source, patches, grid=grid)


def strided_operator(
    grid: DigitGrid, name: str, depth: int, rows: Rows, width: int, periodic: bool = False
) -> GridOperator:
    """A matrix as for `banded`, on the first `depth` digits of the variable `name`.

    It leaves the later digits alone, so its neighbours lie one stride of those apart.
    """
    radices = grid.variables[name].radices
    cores = banded(radices[:depth], rows, width, periodic=periodic)
    for radix in radices[depth:]:
        _require_operator_memory(8, radix)
        cores.append(np.eye(radix)[None, :, :, None])
    halo = width * math.prod(radices[depth:])
    return operator_along(grid, grid, name, cores, AffineRow({name: 1}, 0, int(periodic), halo))


def operator_along(
    source: DigitGrid, target: DigitGrid, name: str, cores: DigitCores, row: AffineRow
) -> GridOperator:
    """The operator that applies `cores` to the variable `name`, and keeps all the others.

    The target may have more digits of that variable. `row` bounds the positions that it reads.
    """
    column, count = input_name(name), source.counts[name]
    sites = tuple(
        (*site, *((column, k) for n, k in site if n == name and k < count)) for site in target.sites
    )
    variables = [*target.variables.values(), replace(source.variables[name], name=column)]
    joint = DigitGrid(variables, sites)
    kept = {other: other for other in source.names if other != name}
    rows = {other: AffineRow({other: 1}) for other in kept} | {name: row}
    site_cores = cores_on_sites(subgrid(joint, [name, column]), name, column, cores)
    return GridOperator(target, joint, site_cores, rows, kept)


def cores_on_sites(
    grid: DigitGrid, output: str, input_: str, cores: DigitCores
) -> list[NDArray[Any]]:
    """The `cores` fused into one for each site, with axes (left, site, right).

    The `grid` has only the variables `output` and `input_`, whose k-th digits share a site.
    """
    is_coarsest_first = digit_direction(grid, output) > 0
    flat = [core.reshape(len(core), -1, core.shape[3]) for core in cores]
    sites, fused = [], []
    for site in grid.sites:
        numbers = sorted(k for name, k in site if name == output)
        sites.append(tuple(d for k in numbers for d in ((output, k), (input_, k)) if d in site))
        fused.append(fuse([flat[k] for k in numbers]))
    patch = Patch(Projector(), fused if is_coarsest_first else mirrored(fused[::-1]))
    (patch,) = relayout_patches(grid.with_sites(tuple(sites)), [patch], grid, pointwise=True)
    return list(patch.cores)
