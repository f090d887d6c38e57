"""A train on a fine grid for a band-limited function, by piecewise Chebyshev interpolation.

The first sites of the chain choose a *cell*, which spans up to some tens of the shortest waves. A
wave whose phase grows by 2 t across a cell is interpolated on n Chebyshev nodes with an error below
4 (t / 2)^n / n!. Summed over the coefficients, this gives the number of nodes for each variable.

The values at the nodes of all cells are one dense table, whose pointwise truncation gives the
coarse sites. Each fine site interpolates from the nodes of a cell to those of its parts. The error
is that of the polynomials plus that of the truncation.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.chain import free_digits
from ..._grid.digit_grid import Digit, DigitGrid, subgrid
from ..._grid.variables import Integers
from ..._interpolative.truncate import DenseOracle, truncate_dense
from ..._linalg.backend import frobenius_norm
from ..._linalg.chebyshev import chebyshev_nodes, from_nodes, refinement_core
from ..._linalg.norms import LARGEST, RMS, NormArray
from ..._patches.values import reorder_digits
from ..._tt.cores import fuse, zeros
from ..._tt.reorder import permute_within
from ..._tt.rounding import RoundingBudget, leading_rows, tt_svd
from ..._util.memory import memory_shortage
from ..._util.routes import RouteDeclined
from ..fourier.sampling import MAX_ARRAY_POINTS
from .problem import allowed_errors, as_rtol
from .spectra import Shape, Spectra, signed_frequencies

# The coarse points along a cell, by the number of interpolated variables; 4 for more. Wide cells
# need fewer nodes for each point, but the nodes of all variables multiply.
_CELL_WIDTH = {1: 32, 2: 32, 3: 8}
_MAX_CELL_NODES = 2**13  # The fine sites decompose matrices with this many columns.
_POLYNOMIAL_SHARE = 0.2  # Of the tolerance.
_NEGLIGIBLE_SHARE = 1e-2  # For each step on the fine sites, which is meant to be exact.
_BETWEEN_NODES = 1.5  # An error between the nodes is seldom more times that at the nodes.
_SVD_PEAK_OVER_RMS = 60  # An SVD errs at the kinks, by about this many times its rms error.


def cell_sites(grid: DigitGrid, shape: Shape) -> int | None:
    """The number of first sites that choose a cell, for a band of some `shape`.

    None if the layout divides one variable beyond its band before another has small enough cells.
    """
    is_coarse = [n < length for n, length in zip(shape, grid.shape, strict=True)]
    widths = [_CELL_WIDTH.get(sum(is_coarse), 4) if coarse else 1 for coarse in is_coarse]
    for cut in range(len(grid.sites) + 1):
        axes = list(zip(_cell_counts(grid, cut), widths, shape, strict=True))
        if all(cells * width >= n for cells, width, n in axes):
            return cut if all(cells <= n for cells, _, n in axes) else None
    return None


def upsampled_train(
    whole: DigitGrid, leading: str | None, spectra: Spectra, sizes: NormArray, target: Target
) -> tuple[list[NDArray[Any]], float]:
    """The cores of a function on the `whole` grid, and their error as an rtol of the `sizes`.

    The shape of the `spectra` must have `cell_sites`.
    """
    basis, arrays, shape = spectra
    grid = whole.without([leading] if leading else [])
    cut = cell_sites(grid, shape)
    assert cut is not None
    cells = _cell_counts(grid, cut)
    largest, rms = allowed_errors(sizes, target)
    per_axis = _POLYNOMIAL_SHARE * min(largest, rms * math.sqrt(len(basis))) / len(shape)
    norms = spectra.norms().reshape(shape)
    amplitudes = [np.moveaxis(norms, k, 0).reshape(n, -1).sum(axis=1) for k, n in enumerate(shape)]
    nodes = [
        1 if count == length else _node_count(amplitude, count, per_axis)
        for amplitude, count, length in zip(amplitudes, cells, grid.shape, strict=True)
    ]
    cell_nodes = math.prod(nodes)
    entries = len(arrays) * math.prod(cells) * cell_nodes
    if entries > MAX_ARRAY_POINTS or cell_nodes > _MAX_CELL_NODES or memory_shortage(64 * entries):
        raise RouteDeclined("the table of values at the Chebyshev nodes is too large")
    table = np.array([_values_at_nodes(grid, cut, row.reshape(shape), nodes) for row in arrays])

    # The basis magnifies the table's largest and rms error by these factors.
    gains = float(abs(basis).sum(axis=1).max()), math.sqrt(basis.shape[1] / len(basis))
    margin = _BETWEEN_NODES if cell_nodes > 1 else 1.0
    largest, rms = (1 - _POLYNOMIAL_SHARE) / margin * np.array([min(largest, 1e300), rms]) / gains
    limits = np.array([largest, rms, min(rms, largest / _SVD_PEAK_OVER_RMS)])
    dims = [len(table), *grid.site_dims[:cut], cell_nodes]
    fitted = truncate_dense(DenseOracle(table.ravel(), dims), lambda _: limits, math.inf)
    del table
    assert fitted is not None  # No bond passes that cap.
    error = as_rtol(margin * fitted.error[[LARGEST, RMS]] * gains, sizes, target)
    if not fitted.cores:
        return zeros(whole.site_dims, complex), error
    if cell_nodes > 1:
        error += _POLYNOMIAL_SHARE * target.rtol

    def nodes_after(digit: Digit) -> int:
        axis = grid.names.index(digit[0])
        parts = grid.shape[axis] // grid.weight(digit)
        return _node_count(amplitudes[axis], parts, _NEGLIGIBLE_SHARE * per_axis)

    first, *coarse, last = fitted.cores
    rtol = _NEGLIGIBLE_SHARE * min(largest, rms) / fitted.sizes[LARGEST]
    cores = coarse + _fine_cores(grid, cut, last.reshape(-1, *nodes), nodes_after, rtol)
    cores[-2:] = [fuse(cores[-2:])]
    *head, link = _leading_cores(whole, leading, basis @ first[0])
    return [*head, fuse([link.reshape(len(link), 1, -1), cores[0]]), *cores[1:]], error


def _cell_counts(grid: DigitGrid, cut: int) -> list[int]:
    """The number of cells into which the first `cut` sites divide each variable."""
    digits = [digit for site in grid.sites[:cut] for digit in site]
    return [math.prod(grid.radix(d) for d in digits if d[0] == name) for name in grid.names]


def _node_count(amplitudes: NDArray[np.float64], cells: int, allowed: float) -> int:
    """The nodes per cell that interpolate waves of these `amplitudes` with an `allowed` error."""
    t = np.pi * abs(signed_frequencies(len(amplitudes))) / cells
    bounds = np.full(len(amplitudes), 4.0)
    for count in itertools.count(1):
        bounds = bounds * t / (2 * count)
        if amplitudes @ np.minimum(bounds, 4.0) <= allowed:
            break
    return count


def _values_at_nodes(
    grid: DigitGrid, cut: int, spectrum: NDArray[Any], nodes: Sequence[int]
) -> NDArray[Any]:
    """A Fourier series at the nodes of all cells, flat over the first sites and then the nodes.

    Frequencies that are equal modulo the number of cells are summed for each node. An inverse FFT
    of those sums then gives that node's value in every cell.
    """
    values = spectrum
    for cells, count, length in zip(_cell_counts(grid, cut), nodes, grid.shape, strict=True):
        # Each turn removes the first axis, and appends one for the cells and one for their nodes.
        frequencies = signed_frequencies(len(values)).reshape(-1, cells).T
        places = chebyshev_nodes(count) / cells if cells < length else np.zeros(1)
        waves = np.exp(2j * np.pi * frequencies[:, None, :] * places[:, None])
        sums = waves @ values.reshape(-1, cells, values[0].size).swapaxes(0, 1)
        sums = scipy.fft.ifft(sums, axis=0, norm="forward", overwrite_x=True)
        values = sums.transpose(2, 0, 1).reshape(*values.shape[1:], cells, count)
    coarse = [digit for site in grid.sites[:cut] for digit in site]
    variables, order, node_digits = list(grid.variables.values()), [], []
    for name, count in zip(grid.names, nodes, strict=True):
        variables.append(Integers(f"\0{name}", (count,)))
        node_digits.append((f"\0{name}", 0))
        order += [*sorted(digit for digit in coarse if digit[0] == name), node_digits[-1]]
    return reorder_digits(DigitGrid(variables, ()), values, order, coarse + node_digits)


def _fine_cores(
    grid: DigitGrid, cut: int, values: NDArray[Any], needed: Callable[[Digit], int], rtol: float
) -> list[NDArray[Any]]:
    """The cores behind the `cut`, from `values` with axes (bond, nodes of each variable).

    `needed` gives the nodes that a cell needs once a digit has divided it. The last core has
    no site: it evaluates the polynomials at the start of the finest cell.
    """
    cores = []
    for site in grid.sites[cut:]:
        # A variable's digits run from the coarsest, but need not do so within a site.
        bond, digits = len(values), sorted(site)
        for digit in digits:
            axis = grid.names.index(digit[0]) + 1
            count = values.shape[axis]
            core = refinement_core(count, grid.radix(digit), min(count, needed(digit)))
            parts = np.moveaxis(np.tensordot(values, core, (axis, 0)), (-2, -1), (1, axis + 1))
            values = parts.reshape(-1, *parts.shape[2:])
        nodes = values.shape[1:]
        block = values.reshape(bond, -1, math.prod(nodes))
        block = permute_within(block, list(map(grid.radix, digits)), list(map(digits.index, site)))
        matrix = block.reshape(len(values), -1)
        norm = frobenius_norm(matrix)
        kept, rows = leading_rows(matrix, RoundingBudget(rtol * norm, 2.0**-50 * norm), 1.0)
        scales = np.linalg.norm(kept, axis=0)  # The singular values move on to the next site.
        scales[scales == 0] = 1
        cores.append((kept / scales).reshape(bond, -1, len(rows)))
        values = (scales[:, None] * rows).reshape(-1, *nodes)
    starts: list[Any] = [from_nodes(count, [0.0]) for count in values.shape[1:]]
    return [*cores, (values.reshape(len(values), -1) @ reduce(np.kron, starts))[:, :, None]]


def _leading_cores(grid: DigitGrid, leading: str | None, matrix: NDArray[Any]) -> list[Any]:
    """The TT-SVD of a `matrix` (position, bond): the `leading` sites, and a core for the bond."""
    if leading is None:
        return [matrix[:, :, None]]
    line = subgrid(grid, [leading])
    rows = reorder_digits(line, np.arange(len(matrix)), line.digits_of(leading), free_digits(line))
    budget = RoundingBudget(0.0, 2.0**-52 * frobenius_norm(matrix))
    return tt_svd(matrix[rows].ravel(), [*line.site_dims, matrix.shape[1]], budget, math.inf) or []
