"""Exact trains for functions of one variable: its coordinate, and the weights of its integral."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._grid.align import only
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.listed import Listed
from .._grid.projector import Projector
from .._patches.dense import reorder_digits
from .._patches.patch import Patch, widen
from .._train.cores import Cores, add, scaled, verbatim


def listed(grid: DigitGrid, name: str, values: NDArray[Any]) -> Cores:
    """Given values, on the sites of the variable alone. So are the trains below."""
    own = only(grid, [name])
    chain = [digit for site in own.sites for digit in site]
    return verbatim(reorder_digits(own, values.copy(), own.digits_of(name), chain), own.site_dims)


def coordinate(grid: DigitGrid, name: str) -> Cores:
    own, variable = only(grid, [name]), grid.variables[name]
    if isinstance(variable, Listed):
        return listed(grid, name, variable.nodes.points)
    (first, step), chain, cores = variable.lattice("a coordinate"), chain_of(own), []
    for table in chain.tables:
        (positions,) = chain.coding.positions(table)
        core = np.eye(2)[:, None].repeat(len(positions), axis=1)
        core[0, :, 1] = positions.astype(float) * float(step)
        cores.append(core)
    cores[0] = cores[0][:1] + float(first) * cores[0][1:]
    cores[-1] = cores[-1][:, :, 1:]
    return cores


def weights(grid: DigitGrid, name: str) -> Cores:
    variable, dims = grid.variables[name], only(grid, [name]).site_dims
    if isinstance(variable, Listed):
        return listed(grid, name, variable.nodes.weights)
    terms = [[np.full((1, dim, 1), 1 / dim) for dim in dims]]
    if not variable.has_equal_weights:  # The trapezoid rule halves the two ends.
        ends = ([np.eye(1, dim, (dim - 1) * k)[:, :, None] / dim for dim in dims] for k in (0, 1))
        terms += [list(scaled(end, -0.5)) for end in ends]
    return scaled(add(terms), variable.extent)


def spread(grid: DigitGrid, name: str, cores: Cores) -> Cores:
    """A train of one variable on all sites of a grid."""
    return widen(grid, Patch(Projector(), cores), Projector(), only(grid, [name])).cores
