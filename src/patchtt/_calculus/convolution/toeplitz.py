"""A convolution as the product with the matrix kernel(m - s), for any lengths and layouts."""

import math
from dataclasses import replace

from ..._algebra.exact import rename
from ..._algebra.products import contract
from ..._budget.pivots import ByPivots
from ..._budget.target import Result, Target
from ..._grid.digits import DigitGrid
from ..._grid.rows import Row
from ..._patches.move import move_all
from ..substitution import exactly
from .problem import Problem


def by_toeplitz(problem: Problem, target: Target) -> Result:
    first, kernel, readings = problem
    grid, summed = problem.grid, {name: f"\1{name}" for name in readings}
    variables = [replace(grid.variables[name], name=own) for name, own in summed.items()]
    sites = ((*site, *((summed[n], k) for n, k in site if n in summed)) for site in grid.sites)
    both = DigitGrid([*grid.variables.values(), *variables], tuple(sites))
    rows = {name: Row({name: 1}) for name in kernel.grid.names}
    for name, (slope, offset, beyond) in readings.items():
        rows[name] = Row({name: slope, summed[name]: -slope}, offset, beyond)
    # Any value of the kernel may meet a peak, so the matrix is exact at every point.
    matrix = exactly(kernel, both, rows, target._replace(max_bond="auto", truncation=ByPivots()))
    if matrix.failure:
        return Result([], math.inf, matrix.failure)
    product = contract(matrix, rename(first, summed), list(summed.values()), target)
    patches = move_all(product.grid, product.patches, grid, pointwise=target.pointwise)
    return Result(patches, product.report.error, product.failure)
