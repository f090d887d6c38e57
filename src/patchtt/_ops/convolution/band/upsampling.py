"""Patches on a fine grid for band-limited functions, by piecewise Chebyshev interpolation.

The first sites of the chain choose a *cell*, which spans up to some tens of the shortest waves. A
wave whose phase grows by 2 t across a cell is interpolated on n Chebyshev nodes with an error below
4 (t / 2)^n / n!. Summed over the coefficients, this gives the number of nodes for each variable.

The values at these nodes, in all cells, are a dense table, which is cut into *tiles*. Each tile
becomes a patch by a sweep of interpolative decompositions from the left. On the coarse sites it
chooses cells, and on the fine ones it interpolates from the nodes of each chosen cell to those of
its parts. The patch is then compared with the polynomials at random points in every cell.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...._grid.chain import chain_of
from ...._grid.digit_grid import Digit, DigitGrid, build_sites, digit_direction
from ...._grid.projector import Projector
from ...._grid.variables import Integers
from ...._linalg.chebyshev import chebyshev_nodes, from_nodes, refinement_core
from ...._linalg.dense import real_matmul
from ...._linalg.norms import LARGEST, RMS, norms_of_values
from ...._linalg.prrlu import NUMERICAL_RANK, Cutoff, prrlu
from ...._patches.patch import Patch
from ...._patches.values import reorder_digits
from ...._tt.cores import fuse, mirrored
from ...._tt.evaluate import left_products
from ...._tt.reorder import permute_within
from ...._util.memory import memory_shortage
from ...._util.routes import RouteDeclined
from .spectra import PEAK_MARGIN, Shape, centre, frequencies

# The coarse points along a cell, by the number of interpolated variables; 4 for more. Wide cells
# need fewer nodes for each point, but the nodes of all variables multiply.
_CELL_WIDTH = {1: 32, 2: 16, 3: 8}
_MAX_CELL_NODES = 2**15  # The fine sites decompose matrices with this many columns.
_TILE_ENTRIES = 2**19  # Smaller tiles have lower ranks, but each has fine sites of its own.
_MAX_PADDING = 16  # A layout may ask for this many times more cells than the band has points.
_POLYNOMIAL_SHARE = 0.2  # Of the allowed error. The decompositions get the rest.
_FIRST_THRESHOLD = 1 / 8  # Of the allowed error, since those of the bonds add up and overshoot.
_PEAK_OVER_RMS = 3  # The largest error of a sweep is at least this many times its rms error.
_MAX_SWEEPS = (
    4  # If this many ever lower thresholds fail, rounding errors are taken to be the cause.
)


class _Axis(NamedTuple):
    """How the cells divide one variable, and where in them its functions are tabulated."""

    cells: int
    #: The sum of the moduli of the coefficients at each frequency.
    amplitudes: NDArray[np.float64]
    #: The Chebyshev nodes, as fractions of a cell. A cell of one point has the single node 0.
    nodes: NDArray[np.float64]


def layout_for(grid: DigitGrid, bands: Collection[Shape]) -> DigitGrid:
    """The `grid` if its layout suits these `bands` of its last variables, or else a fused one.

    It does not if it divides one variable far beyond its band before another has small cells.
    """

    def suits(band: Shape) -> bool:
        counts = _counts(grid, band)
        cells = _cell_counts(grid, _cell_sites(grid, counts))
        return math.prod(map(max, cells, counts)) <= _MAX_PADDING * math.prod(counts)

    if all(digit_direction(grid, name) > 0 for name in grid.names) and all(map(suits, bands)):
        return grid
    variables, smallest = grid.variables.values(), _counts(grid, min(bands))
    whole = [v for v, count in zip(variables, smallest, strict=True) if count == v.length]
    fused = build_sites("fused", [v for v in variables if v not in whole])
    return grid.with_sites((*((d,) for v in whole for d in grid.digits_of(v.name)), *fused))


def _counts(grid: DigitGrid, band: Shape) -> Shape:
    """The coarse points of every variable. Those before the `band`'s keep all their points."""
    return *grid.shape[: -len(band)], *band


def _cell_counts(grid: DigitGrid, cut: int) -> list[int]:
    """The number of cells into which the first `cut` sites divide each variable."""
    digits = [digit for site in grid.sites[:cut] for digit in site]
    return [math.prod(grid.radix(d) for d in digits if d[0] == name) for name in grid.names]


def _cell_sites(grid: DigitGrid, counts: Shape) -> int:
    """The number of first sites that choose a cell, for these `counts` of coarse points."""
    is_coarse = [n < length for n, length in zip(counts, grid.shape, strict=True)]
    widths = [_CELL_WIDTH.get(sum(is_coarse), 4) if coarse else 1 for coarse in is_coarse]
    for cut in range(len(grid.sites)):
        axes = zip(_cell_counts(grid, cut), widths, counts, strict=True)
        if all(cells * width >= n for cells, width, n in axes):
            return cut
    return len(grid.sites)


def upsampled_patches(
    grid: DigitGrid, spectra: NDArray[Any], band: Shape, allowed: NDArray[np.float64]
) -> Iterator[tuple[Patch, float]]:
    """Patches for several functions, each with the share of the `allowed` errors that it has.

    The `spectra` have an axis for the functions, and one for each variable of the `grid`, whose
    layout must suit the `band`. Each patch has one more site in front, which chooses the function.
    The errors are 2-norms over the functions: the largest, and the root mean square.
    """
    cut, count = _cell_sites(grid, spectra.shape[1:]), len(spectra)
    axes = _axes(grid, cut, spectra, band, _POLYNOMIAL_SHARE * allowed.min())
    nodes = [len(axis.nodes) for axis in axes]
    growth = max(a.cells * len(a.nodes) / n for a, n in zip(axes, spectra.shape[1:], strict=True))
    if math.prod(nodes) > _MAX_CELL_NODES or memory_shortage(growth * spectra.nbytes):
        raise RouteDeclined("the table of values at the Chebyshev nodes is too large")

    dims = grid.site_dims[:cut]
    sizes = (count * math.prod(dims[k:]) * math.prod(nodes) for k in range(cut))
    depth = sum(size > _TILE_ENTRIES for size in sizes)  # The first sites that choose a tile.
    fixed, tiles = [d for site in grid.sites[:depth] for d in site], _cell_counts(grid, depth)
    limits = (1 - _POLYNOMIAL_SHARE) * allowed
    components = len(grid.names) - len(band)
    for corner, values in _tiles(spectra, list(zip(axes, tiles, strict=True)), components):
        table = _in_order_of_sites(grid, grid.sites[depth:cut], values, nodes)
        cores, share = _fitted_tile(
            grid, cut, table.reshape(count, *dims[depth:], -1), axes, limits
        )
        ranges = zip(grid.names, corner, tiles, grid.shape, strict=True)
        starts = {name: number * (length // n) for name, number, n, length in ranges}
        region = Projector({d: starts[d[0]] // grid.weight(d) % grid.radix(d) for d in fixed})
        yield Patch(region, cores), _POLYNOMIAL_SHARE + (1 - _POLYNOMIAL_SHARE) * share


def _axes(
    grid: DigitGrid, cut: int, spectra: NDArray[Any], band: Shape, allowed: float
) -> list[_Axis]:
    """The cells that the first `cut` sites make, with the nodes that leave an `allowed` error."""
    norms = np.sqrt(reduce(np.add, (abs(row) ** 2 for row in spectra)))
    norms = norms.reshape(-1, *band).max(axis=0)
    amplitudes = [np.zeros(1)] * (len(grid.names) - len(band))
    amplitudes += [norms.sum(axis=tuple({*range(len(band))} - {k})) for k in range(len(band))]
    axes, counts = [], _cell_counts(grid, cut)
    for of_waves, cells, length in zip(amplitudes, counts, grid.shape, strict=True):
        nodes = np.zeros(1)
        if cells < length:
            nodes = chebyshev_nodes(_node_count(of_waves, cells, allowed / len(band)))
        axes.append(_Axis(cells, of_waves, nodes))
    return axes


def _node_count(amplitudes: NDArray[np.float64], cells: int, allowed: float) -> int:
    """The nodes per cell that interpolate waves of these `amplitudes` with an `allowed` error.

    Each wave counts with the bound 4 (t / 2)^n / n! of the module's docstring, but at most with 4.
    """
    t = np.pi * abs(np.arange(len(amplitudes)) - len(amplitudes) // 2) / cells
    bounds = np.full(len(amplitudes), 4.0)
    for count in itertools.count(1):
        bounds = bounds * t / (2 * count)
        if amplitudes @ np.minimum(bounds, 4.0) <= allowed:
            break
    return count


def _tiles(
    values: NDArray[Any], axes: Sequence[tuple[_Axis, int]], components: int
) -> Iterator[tuple[tuple[int, ...], NDArray[Any]]]:
    """The number of each tile along each axis, and the values of some Fourier series at its nodes.

    The `axes` are the last of `values`, and come with their numbers of tiles. Each becomes one axis
    for cells and one for nodes. The first few are `components`, and hold values already. Each strip
    of tiles goes on alone, so that the whole table never exists.
    """
    if not axes:
        yield (), values
        return
    (axis, tiles), position = axes[0], values.ndim - len(axes)
    if components > 0:
        values = np.expand_dims(values, position + 1)
    else:
        values = _values_at_nodes(values, position, axis)
    for number, strip in enumerate(np.split(values, tiles, position)):
        for corner, tile in _tiles(strip, axes[1:], components - 1):
            yield (number, *corner), tile


def _values_at_nodes(spectra: NDArray[Any], position: int, axis: _Axis) -> NDArray[Any]:
    """Fourier series along the `axis` at some `position`, on the nodes of all its cells.

    Frequencies that are equal modulo the number of cells are summed for each node. An inverse FFT
    of those sums then gives that node's value in every cell.
    """
    before, (count, *after), cells = spectra.shape[:position], spectra.shape[position:], axis.cells
    values = spectra.reshape(math.prod(before), count, -1).transpose(0, 2, 1)
    if count < cells:
        values, band = np.zeros((*values.shape[:2], cells), complex), values
        centre(values, (count,))[...] = band
    q = np.array(frequencies(values.shape[2])).reshape(-1, cells).T
    waves = np.exp(2j * np.pi * q[:, None, :] * axis.nodes[:, None] / cells)
    # The axes become (frequency modulo the cells, other frequencies, all other axes).
    folded = values.reshape(*values.shape[:2], -1, cells).transpose(3, 2, 0, 1)
    classes = folded.reshape(cells, q.shape[1], -1)
    sums = np.empty((cells, len(axis.nodes), classes.shape[2]), complex)
    for number, residue in enumerate(q[:, 0] % cells):
        np.matmul(waves[number], classes[number], out=sums[residue])
    sums = scipy.fft.ifft(sums, axis=0, norm="forward", overwrite_x=True)
    return np.moveaxis(sums.reshape(cells, -1, *before, *after), (0, 1), (position, position + 1))


def _in_order_of_sites(
    grid: DigitGrid, sites: Sequence[Sequence[Digit]], values: NDArray[Any], nodes: Sequence[int]
) -> NDArray[Any]:
    """The `values` of a tile, flat over the functions, some `sites`, and then the nodes.

    For `reorder_digits`, the function and the node of each variable pose as further digits.
    """
    coarse = [digit for site in sites for digit in site]
    variables = [*grid.variables.values(), Integers("\0", (len(values),))]
    order, node_digits = [("\0", 0)], []
    for name, count in zip(grid.names, nodes, strict=True):
        variables.append(Integers(f"\0{name}", (count,)))
        node_digits.append((f"\0{name}", 0))
        order += [*sorted(digit for digit in coarse if digit[0] == name), node_digits[-1]]
    return reorder_digits(DigitGrid(variables, ()), values, order, order[:1] + coarse + node_digits)


def _fitted_tile(
    grid: DigitGrid, cut: int, table: NDArray[Any], axes: Sequence[_Axis], allowed: NDArray[Any]
) -> tuple[list[NDArray[Any]], float]:
    """The cores of a tile, and the share of the `allowed` errors that they have.

    The `table` has an axis for the functions, one for each coarse site, and one for the nodes.
    """
    matrix, rng = table.reshape(-1, table.shape[-1]), np.random.default_rng(0)
    exact = matrix.reshape(-1, *(len(axis.nodes) for axis in axes))
    points = []  # For each variable, stratified random positions within a cell.
    for axis, length in zip(axes, grid.shape, strict=True):
        width, count = length // axis.cells, len(axis.nodes)
        points.append([int(width * u) for u in (np.arange(count) + rng.random(count)) / count])
        weights = from_nodes(count, [x / width for x in points[-1]]).T
        exact = _along_first_node_axis(weights, exact)
    chain = chain_of(grid, [digit for site in grid.sites[:cut] for digit in site])
    mesh = np.meshgrid(*(np.array(each, object) for each in points), indexing="ij")
    indices = chain.indices(chain.coding.at([positions.ravel() for positions in mesh]))

    threshold = _FIRST_THRESHOLD * min(allowed[0], _PEAK_OVER_RMS * allowed[1]) / len(table) ** 0.5
    for _ in range(_MAX_SWEEPS):
        stop = Cutoff(NUMERICAL_RANK.rtol, threshold)
        coarse, rows = _coarse_cores(table, stop)
        values = matrix[rows].reshape(len(rows), *(len(axis.nodes) for axis in axes))
        *fine, last = _fine_cores(grid, cut, values, axes, stop)
        # The fine cores at the random points, from the right. The `last` has only the index 0.
        from_right = np.vstack([0 * indices[:1], indices[::-1]])[: len(fine) + 1]
        right = left_products(mirrored([*fine, last]), from_right)
        residual = fuse(coarse)[0] @ right.T
        residual -= exact.reshape(residual.shape)
        moduli = np.linalg.norm(residual.reshape(len(table), -1), axis=0)
        errors = norms_of_values(moduli)[[LARGEST, RMS]] * (PEAK_MARGIN if fine else 1, 1)
        if (share := float((errors / allowed).max())) <= 1:
            cores = [*coarse, *fine]
            return [*cores[:-1], fuse([cores[-1], last])], share
        threshold /= 2 * share
    raise RouteDeclined("the tolerance is near the rounding errors of the table")


def _along_first_node_axis(weights: NDArray[np.float64], values: NDArray[Any]) -> NDArray[Any]:
    """Apply some `weights` to the second axis of `values`, which then becomes the last."""
    flat = np.moveaxis(values, 1, 0).reshape(values.shape[1], -1)
    return np.moveaxis(
        real_matmul(weights, flat).reshape(-1, len(values), *values.shape[2:]), 0, -1
    )


def _decomposed(block: NDArray[Any], stop: Cutoff) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The weights and the rows of an interpolative decomposition. A zero block keeps one row."""
    decomposition = prrlu(block, stop)
    if not decomposition.rank:
        return np.zeros((len(block), 1), block.dtype), np.zeros(1, np.int64)
    return decomposition.weights(), decomposition.rows


def _coarse_cores(table: NDArray[Any], stop: Cutoff) -> tuple[list[NDArray[Any]], NDArray[Any]]:
    """The cores for all axes of a `table` but the nodes, and the flat numbers of the chosen cells.

    One decomposition of the whole table chooses the nodes that span it, and the sweep reads these.
    """
    matrix = table.reshape(-1, table.shape[-1])
    spanning = matrix[:, np.union1d(prrlu(matrix, stop).columns, [0])]
    cores, rows, count = [], np.zeros(1, np.int64), 1
    for dim in table.shape[:-1]:
        rows, count = (rows[:, None] * dim + np.arange(dim)).ravel(), count * dim
        weights, chosen = _decomposed(spanning.reshape(count, -1)[rows], stop)
        cores.append(weights.reshape(-1, dim, len(chosen)))
        rows = rows[chosen]
    return cores, rows


def _fine_cores(
    grid: DigitGrid, cut: int, values: NDArray[Any], axes: Sequence[_Axis], stop: Cutoff
) -> list[NDArray[Any]]:
    """The cores behind the `cut`, from `values` with axes (cell, Chebyshev nodes of each variable).

    The last core has no site: it evaluates the polynomials at the start of the finest cell.
    """
    cores = []
    for site in grid.sites[cut:]:
        # A variable's digits run from the coarsest, but need not do so within a site.
        bond, digits = len(values), sorted(site)
        for digit in digits:
            k = grid.names.index(digit[0])
            count, parts = values.shape[k + 1], grid.shape[k] // grid.weight(digit)
            needed = _node_count(axes[k].amplitudes, parts, stop.atol / len(axes))
            core = refinement_core(count, grid.radix(digit), min(count, needed))
            values = np.moveaxis(np.tensordot(values, core, (k + 1, 0)), (-2, -1), (1, k + 2))
            values = values.reshape(-1, *values.shape[2:])
        nodes = values.shape[1:]
        block = values.reshape(bond, -1, math.prod(nodes))
        block = permute_within(block, list(map(grid.radix, digits)), list(map(digits.index, site)))
        matrix = block.reshape(len(values), -1)
        weights, rows = _decomposed(matrix, stop)
        cores.append(weights.reshape(bond, -1, len(rows)))
        values = matrix[rows].reshape(-1, *nodes)
    starts: list[Any] = [from_nodes(count, [0.0]) for count in values.shape[1:]]
    return [*cores, (values.reshape(len(values), -1) @ reduce(np.kron, starts))[:, :, None]]
