"""A train on a fine grid for a function of few frequencies.

On cells of some tens of its shortest waves it is a polynomial. Its values at the Chebyshev nodes of
each cell are one dense table, which gives the coarse sites. The fine ones evaluate the polynomials.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._budget.target import Target
from ..._grid.align import only
from ..._grid.digits import DigitGrid
from ..._grid.layout import Digit
from ..._grid.variable import Integers
from ..._lazy import scipy_fft
from ..._memory import shortage
from ..._patches.dense import reorder_digits
from ..._pointwise.table import Table, fit_table
from ..._pointwise.volume import LARGEST, RMS, Sizes
from ..._train import polynomials
from ..._train.backend import magnitude
from ..._train.cores import fuse
from ..._train.decompose import decompose
from ..._train.linalg import left_singular
from ..._train.reorder import permute_within
from ..._train.rounding import Budget
from .factors import frequencies_of
from .problem import as_rtol, goal
from .spectra import Spectra

# The coarse points in a cell, by the number of variables that have cells; 4 for more.
_CELL = {1: 32, 2: 32, 3: 8}
_MOST_ENTRIES, _MOST_NODES = 2**27, 2**13
# Of the tolerance: for the polynomials, and for each step that is meant to be exact.
_POLYNOMIALS, _EXACT = 0.2, 1e-3
# An error between the nodes is seldom more times those at the nodes.
_BETWEEN = 1.5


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
    sizes: Sizes,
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
    norms, cells, counts = spectra.norms().reshape(shape), _cells(grid, cut), []
    for axis, (count, length) in enumerate(zip(cells, grid.shape, strict=True)):
        weights = np.moveaxis(norms, axis, 0).reshape(shape[axis], -1).sum(axis=1)
        counts.append(1 if count == length else _nodes_for(weights, count, allowed))
    entries = len(spectra.arrays) * math.prod(cells) * math.prod(counts)
    if entries > _MOST_ENTRIES or math.prod(counts) > _MOST_NODES or shortage(64 * entries):
        return None
    table = np.array([_at_nodes(grid, cut, row.reshape(shape), counts) for row in spectra.arrays])
    margin = _BETWEEN if max(counts) > 1 else 1.0
    limits = (
        (1 - _POLYNOMIALS)
        / margin
        * np.array([min(largest / gains[0], 1e300), *[rms / gains[1]] * 2])
    )
    dims = [len(table), *grid.site_dims[:cut], math.prod(counts)]
    fitted = fit_table(Table(table.ravel(), dims), lambda _: limits, math.inf)
    del table
    if not fitted or not fitted.cores:
        return None
    errors = margin * fitted.error[[LARGEST, RMS]] * gains
    first, *coarse, last = fitted.cores
    cores = coarse + _fine_cores(
        grid, cut, last[:, :, 0], counts, _EXACT * limits.min() / fitted.sizes[LARGEST]
    )
    error = as_rtol(*errors, sizes, target) + _POLYNOMIALS * target.rtol * (max(counts) > 1)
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
        places = polynomials.nodes(nodes) * (count < length) / count
        waves = np.exp(2j * np.pi * frequencies[:, None, :] * places[:, None])
        parts = waves @ values.reshape(-1, count, values[0].size).swapaxes(0, 1)
        parts = scipy_fft.ifft(parts, axis=0, norm="forward", overwrite_x=True)
        values = parts.transpose(2, 0, 1).reshape(*values.shape[1:], count, nodes)
    chain = [digit for site in grid.sites[:cut] for digit in site]
    nodes_of: list[Digit] = [(f"\0{name}", 0) for name in grid.names]
    variables = [Integers(name, (n,)) for (name, _), n in zip(nodes_of, counts, strict=True)]
    pairs = zip(grid.names, nodes_of, strict=True)
    order = [d for name, own in pairs for d in (*sorted(d for d in chain if d[0] == name), own)]
    both = DigitGrid([*grid.variables.values(), *variables], ())
    return reorder_digits(both, values, order, chain + nodes_of)


def _fine_cores(
    grid: DigitGrid, cut: int, rest: NDArray[Any], counts: Sequence[int], rtol: float
) -> list[NDArray[Any]]:
    """`rest` has the values at the nodes for each index of the bond. The last core has no site."""
    cores = []
    for site in grid.sites[cut:]:
        values = rest.reshape(len(rest), *counts)
        # A variable's digits run from the coarsest, but need not do so within a site.
        for digit in sorted(site):
            axis = grid.names.index(digit[0]) + 1
            parts = np.tensordot(
                values, polynomials.refinement(counts[axis - 1], grid.radix(digit)), (axis, 0)
            )
            values = np.moveaxis(parts, (-2, -1), (1, axis + 1)).reshape(-1, *counts)
        order = [sorted(site).index(digit) for digit in site]
        block = permute_within(
            values.reshape(len(rest), -1, rest.shape[1]), list(map(grid.radix, sorted(site))), order
        )
        u, s = left_singular(matrix := block.reshape(-1, rest.shape[1]))
        u = u[:, : max(int((s > max(rtol, 2.0**-50) * s[0]).sum()), 1)]
        cores.append(u.reshape(len(rest), -1, u.shape[1]))
        rest = u.conj().T @ matrix
    corner = reduce(np.kron, (polynomials.from_nodes(count, [0.0]) for count in counts))
    return [*cores, (rest @ corner)[:, :, None]]


def _joined(
    grid: DigitGrid, lead: str | None, first: NDArray[Any], cores: list[NDArray[Any]]
) -> list[NDArray[Any]]:
    """With the sites of the leading variable, from its functions at the first bond."""
    *cores, before, last = cores
    cores.append(fuse([before, last]))
    if lead is None:
        return [fuse([first[None], cores[0]]), *cores[1:]]
    own = only(grid, [lead])
    chain = [digit for site in own.sites for digit in site]
    rows = reorder_digits(own, np.arange(len(first)), own.digits_of(lead), chain)
    budget = Budget(0.0, 2.0**-52 * magnitude(first))
    *head, last = (
        decompose(first[rows].ravel(), [*own.site_dims, first.shape[1]], budget, math.inf) or []
    )
    return [*head, fuse([last.reshape(len(last), 1, -1), cores[0]]), *cores[1:]]
