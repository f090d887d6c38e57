"""A convolution as the product with the matrix kernel(m - s), for any lengths and layouts.

The choice between the routes of a convolution.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation
from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid
from ..._linalg.backend import dtype_of
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..._tt.cores import max_bond
from ..calculus.substitution import exactly
from ..contraction.products import contract
from ..exact import rename
from ..operands import as_patched_tt, promoted, restore_result_scale, silent_if_zero
from .by_band import by_band, leading_variable
from .by_fft import by_arrays
from .by_transforms import by_transforms
from .problem import Problem, reading_of


def by_toeplitz(problem: Problem, target: Target) -> Result:
    first, kernel, readings = problem
    grid, summed = problem.grid, {name: f"\1{name}" for name in readings}
    variables = [replace(grid.variables[name], name=own) for name, own in summed.items()]
    sites = ((*site, *((summed[n], k) for n, k in site if n in summed)) for site in grid.sites)
    both = DigitGrid([*grid.variables.values(), *variables], tuple(sites))
    rows = {name: AffineRow({name: 1}) for name in kernel.grid.names}
    for name, (slope, offset, beyond) in readings.items():
        rows[name] = AffineRow({name: slope, summed[name]: -slope}, offset, beyond)
    # Any value of the kernel may meet a peak, so the matrix is exact at every point.
    matrix = exactly(
        kernel, both, rows, target._replace(max_bond="auto", truncation=PointwiseTruncation())
    )
    if matrix.failure:
        return Result([], math.inf, matrix.failure)
    product = contract(matrix, rename(first, summed), list(summed.values()), target)
    patches = relayout_patches(product.grid, product.patches, grid, pointwise=target.pointwise)
    return Result(patches, product.report.error, product.failure)


# The Toeplitz operator beats three transforms up to this product of its bond and the other.
_MOST_TOEPLITZ = 1000
_SMALL = 2**20


def convolve(
    first: PatchedTT, kernel: PatchedTT, beyond: Mapping[str, int], target: Target
) -> PatchedTT:
    """Over the variables that `beyond` names."""
    start, (first, kernel) = time.perf_counter(), promoted([first, kernel])
    sides = [own.grid.variables for own in (first, kernel)]
    readings = {name: reading_of(sides[0][name], sides[1][name], beyond[name]) for name in beyond}
    operands, exponents = zip(*map(_normalised, (first, kernel)), strict=True)
    f, g = promoted(operands)
    problem = Problem(f, g, readings)
    grid = problem.grid
    result = _by_cheapest(problem, target) if first.patches and kernel.patches else Result([], 0.0)
    form = first.form if grid == first.grid else first.form.as_state()
    result = restore_result_scale(result, sum(exponents), first.dtype)
    contents = as_patched_tt(
        first, result, [first, kernel], target, start, grid=grid, rtol=target.rtol, form=form
    )
    return silent_if_zero(contents)


def _normalised(source: PatchedTT) -> tuple[PatchedTT, int]:
    patches, exponent = factor_out_scale(source.grid, source.patches)
    dtype = dtype_of(patches[0].cores[0]) if patches else source.dtype
    return with_patches(source, patches, dtype=dtype, host=None), exponent


def _by_cheapest(problem: Problem, target: Target) -> Result:
    """Each route but the last declines what it cannot do, or not cheaply."""
    if target.tracked:
        return by_toeplitz(problem, target)
    bonds = (
        math.hypot(*(max_bond(p.cores) for p in own.patches))
        for own in (problem.first, problem.kernel)
    )
    is_thin = 2 ** len(problem.readings) * math.prod(bonds) <= _MOST_TOEPLITZ
    routes = [by_arrays] if is_thin else [by_arrays, by_band, by_transforms]
    if (
        not is_thin
        and math.prod(problem.grid.shape) > _SMALL
        and leading_variable(problem.first.grid)
    ):
        routes[:2] = routes[1::-1]
    for route in routes:
        if (result := route(problem, target)) is not None:
            return result
    return by_toeplitz(problem, target)
