"""A train on a fine grid for a function of few frequencies.

On cells of some tens of its shortest waves it is a polynomial. Its values at the Chebyshev nodes of
each cell are one dense table, which gives the coarse sites. The fine ones evaluate the polynomials.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.digit_grid import Digit, DigitGrid, subgrid
from ..._grid.variables import Integers
from ..._interpolative.truncate import DenseOracle, truncate_dense
from ..._linalg.backend import frobenius_norm
from ..._linalg.norms import LARGEST, RMS, NormArray
from ..._patches.values import reorder_digits
from ..._tt.cores import fuse, zeros
from ..._tt.reorder import permute_within
from ..._tt.rounding import RoundingBudget, leading_rows, tt_svd
from ..._util.memory import memory_shortage
from ..calculus import stencils
from .problem import as_rtol, goal
from .spectra import Spectra, frequencies_of

# The coarse points in a cell, by the number of variables that have cells; 4 for more.
_CELL = {1: 32, 2: 32, 3: 8}
_MOST_ENTRIES, _MOST_NODES = 2**27, 2**13
# Of the tolerance: for the polynomials, and for each step that is meant to be exact.
_POLYNOMIALS, _EXACT = 0.2, 1e-2
# An error between the nodes is seldom more times those at the nodes.
_BETWEEN = 1.5
# An SVD errs at the kinks, by about this many times its root mean square error.
_SPIKINESS = 60


def cut_for(grid: DigitGrid, shape: Sequence[int]) -> int | None:
    """The number of sites that choose a cell; None if the layout has no such cut."""
    thinned = {name for name, own, n in zip(grid.names, grid.shape, shape, strict=True) if n < own}
    cell = _CELL.get(len(thinned), 4)
    for cut in range(len(grid.sites) + 1):
        cells = _cells(grid, cut)
        pairs = zip(grid.names, cells, shape, strict=True)
        if all(count * (cell if name in thinned else 1) >= n for name, count, n in pairs):
            return cut if all(count <= n for count, n in zip(cells, shape, strict=True)) else None
    return None


def _cells(grid: DigitGrid, cut: int) -> list[int]:
    digits = [digit for site in grid.sites[:cut] for digit in site]
    return [math.prod(grid.radix(d) for d in digits if d[0] == name) for name in grid.names]


def train_of(
    whole: DigitGrid,
    lead: str | None,
    spectra: Spectra,
    shape: Sequence[int],
    sizes: NormArray,
    target: Target,
) -> tuple[list[NDArray[Any]], float] | None:
    """The cores, and their error as an rtol. None if they need too much memory."""
    grid = whole.without([lead or ""])
    cut, (largest, rms) = cut_for(grid, shape) or 0, goal(sizes, target)
    # What an error in each coefficient can add up to at a point, and in the root mean square.
    gains = (
        float(abs(spectra.basis).sum(axis=1).max()),
        math.sqrt(spectra.basis.shape[1] / len(spectra.basis)),
    )
    allowed = _POLYNOMIALS * min(largest, rms * math.sqrt(len(spectra.basis))) / len(shape)
    norms, cells = spectra.norms().reshape(shape), _cells(grid, cut)
    weights = [
        np.moveaxis(norms, axis, 0).reshape(n, -1).sum(axis=1) for axis, n in enumerate(shape)
    ]
    axes = zip(weights, cells, grid.shape, strict=True)
    counts = [
        1 if count == length else _nodes_for(own, count, allowed) for own, count, length in axes
    ]
    entries = len(spectra.arrays) * math.prod(cells) * math.prod(counts)
    if entries > _MOST_ENTRIES or math.prod(counts) > _MOST_NODES or memory_shortage(64 * entries):
        return None
    table = np.array([_at_nodes(grid, cut, row.reshape(shape), counts) for row in spectra.arrays])
    margin = _BETWEEN if max(counts) > 1 else 1.0
    largest, rms = (1 - _POLYNOMIALS) / margin * np.array([min(largest, 1e300), rms]) / gains
    limits = np.array([largest, rms, min(rms, largest / _SPIKINESS)])
    dims = [len(table), *grid.site_dims[:cut], math.prod(counts)]
    fitted = truncate_dense(DenseOracle(table.ravel(), dims), lambda _: limits, math.inf)
    del table
    assert fitted is not None  # No bond passes that cap.
    error = as_rtol(margin * fitted.error[[LARGEST, RMS]] * gains, sizes, target)
    if not fitted.cores:
        return zeros(whole.site_dims, complex), error
    first, *coarse, last = fitted.cores

    def enough(digit: Digit) -> int:
        axis = grid.names.index(digit[0])
        return _nodes_for(weights[axis], grid.shape[axis] // grid.weight(digit), _EXACT * allowed)

    rtol = _EXACT * min(largest, rms) / fitted.sizes[LARGEST]
    cores = coarse + _fine_cores(grid, cut, last.reshape(-1, *counts), enough, rtol)
    error += _POLYNOMIALS * target.rtol * (max(counts) > 1)
    return _joined(whole, lead, spectra.basis @ first[0], cores), error


def _nodes_for(weights: NDArray[np.float64], cells: int, allowed: float) -> int:
    """A wave that turns by 2 t across a cell leaves an error below 4 (t / 2)^n / n! on n nodes."""
    turns, bounds = np.pi * abs(frequencies_of(len(weights))) / cells, np.full(len(weights), 4.0)
    for count in itertools.count(1):
        bounds = bounds * turns / (2 * count)
        if weights @ np.minimum(bounds, 4.0) <= allowed:
            break
    return count


def _at_nodes(
    grid: DigitGrid, cut: int, spectrum: NDArray[Any], counts: Sequence[int]
) -> NDArray[Any]:
    """Flat, with the cells in the order of the chain and then the nodes of each variable."""
    values, cells = spectrum, _cells(grid, cut)
    for count, nodes, length in zip(cells, counts, grid.shape, strict=True):
        # Each turn takes the first axis, and adds one for the cells and one for their nodes.
        frequencies = frequencies_of(len(values)).reshape(-1, count).T
        places = stencils.nodes(nodes) * (count < length) / count
        waves = np.exp(2j * np.pi * frequencies[:, None, :] * places[:, None])
        parts = waves @ values.reshape(-1, count, values[0].size).swapaxes(0, 1)
        parts = scipy.fft.ifft(parts, axis=0, norm="forward", overwrite_x=True)
        values = parts.transpose(2, 0, 1).reshape(*values.shape[1:], count, nodes)
    chain = [digit for site in grid.sites[:cut] for digit in site]
    nodes_of: list[Digit] = [(f"\0{name}", 0) for name in grid.names]
    variables = [Integers(name, (n,)) for (name, _), n in zip(nodes_of, counts, strict=True)]
    pairs = zip(grid.names, nodes_of, strict=True)
    order = [d for name, own in pairs for d in (*sorted(d for d in chain if d[0] == name), own)]
    both = DigitGrid([*grid.variables.values(), *variables], ())
    return reorder_digits(both, values, order, chain + nodes_of)


def _fine_cores(
    grid: DigitGrid, cut: int, values: NDArray[Any], enough: Callable[[Digit], int], rtol: float
) -> list[NDArray[Any]]:
    """From the values at the nodes for each index of the bond. The last core has no site.

    `enough` gives the nodes that the cells of a digit need.
    """
    cores = []
    for site in grid.sites[cut:]:
        # A variable's digits run from the coarsest, but need not do so within a site.
        bond, digits = len(values), sorted(site)
        for digit in digits:
            axis = grid.names.index(digit[0]) + 1
            count = values.shape[axis]
            core = stencils.refinement(count, grid.radix(digit), min(count, enough(digit)))
            parts = np.moveaxis(np.tensordot(values, core, (axis, 0)), (-2, -1), (1, axis + 1))
            values = parts.reshape(-1, *parts.shape[2:])
        counts, order = values.shape[1:], list(map(digits.index, site))
        block = values.reshape(bond, -1, math.prod(counts))
        matrix = permute_within(block, list(map(grid.radix, digits)), order).reshape(
            len(values), -1
        )
        kept, rows = leading_rows(
            matrix,
            RoundingBudget(rtol * frobenius_norm(matrix), 2.0**-50 * frobenius_norm(matrix)),
            1.0,
        )
        sizes = np.linalg.norm(kept, axis=0)
        sizes[sizes == 0] = 1
        cores.append((kept / sizes).reshape(bond, -1, len(rows)))
        values = (sizes[:, None] * rows).reshape(-1, *counts)
    ends: list[Any] = [stencils.from_nodes(count, [0.0]) for count in values.shape[1:]]
    return [*cores, (values.reshape(len(values), -1) @ reduce(np.kron, ends))[:, :, None]]


def _joined(
    grid: DigitGrid, lead: str | None, first: NDArray[Any], cores: list[NDArray[Any]]
) -> list[NDArray[Any]]:
    """With the sites of the leading variable, from its functions at the first bond."""
    *cores, before, last = cores
    cores.append(fuse([before, last]))
    if lead is None:
        return [fuse([first[None], cores[0]]), *cores[1:]]
    own = subgrid(grid, [lead])
    chain = [digit for site in own.sites for digit in site]
    rows = reorder_digits(own, np.arange(len(first)), own.digits_of(lead), chain)
    budget = RoundingBudget(0.0, 2.0**-52 * frobenius_norm(first))
    *head, last = (
        tt_svd(first[rows].ravel(), [*own.site_dims, first.shape[1]], budget, math.inf) or []
    )
    return [*head, fuse([last.reshape(len(last), 1, -1), cores[0]]), *cores[1:]]
