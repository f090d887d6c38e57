"""The entry point of convolutions, the routes of the operation "convolve", and the general route.

The route "toeplitz" writes the matrix T(m, s) = g(m - s) as patches, by substituting m - s into
the kernel. Each digit of s shares a site with that of m, and the subtraction passes a borrow from
site to site, so T has up to twice the kernel's bond for each summed variable. Any value of g may
meet a peak of f, so T is exact at every point. The error is then that of the one product r = T f.
This serves all lengths, layouts, boundaries and backends, and it carries gradients.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation
from ..._grid.affine import AffineRow
from ..._grid.digit_grid import DigitGrid
from ..._linalg.backend import dtype_of
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, with_patches
from ..._patches.scale import factor_out_scale
from ..._tt.cores import max_bond, num_params
from ..._util.routes import Route, take_cheapest_route
from ..calculus.substitution import substitute_exactly
from ..contraction.products import contract
from ..exact import rename
from ..operands import as_patched_tt, promoted, restore_result_scale, silent_if_zero
from .by_band import convolve_by_band, leading_variable
from .by_fft import array_points, convolve_by_fft
from .by_transforms import convolve_by_transforms
from .problem import Convolution, kernel_position

_OVERHEAD_IN_POINTS = 2**20  # Any work on trains costs as much as an array of this size.
_MAX_THIN_BOND = 1000  # Up to this bond of T f, the Toeplitz matrix beats three transforms.


def convolve(
    first: PatchedTT, kernel: PatchedTT, beyond: Mapping[str, int], target: Target
) -> PatchedTT:
    """The convolution over the variables that `beyond` names, on the grid of `first`.

    `beyond` has the factor that the kernel gains with each period past its ends: 0, 1 or -1.
    """
    start = time.perf_counter()
    first, kernel = promoted([first, kernel])
    positions = {
        name: kernel_position(first.grid.variables[name], kernel.grid.variables[name], factor)
        for name, factor in beyond.items()
    }
    operands, exponents = zip(*map(_without_scale, (first, kernel)), strict=True)
    f, g = promoted(operands)
    problem = Convolution(f, g, positions)
    result = Result([], 0.0)
    if first.patches and kernel.patches:
        result = take_cheapest_route("convolve", _routes(problem, target))
    result = restore_result_scale(result, sum(exponents), first.dtype)
    form = first.form if problem.grid == first.grid else first.form.as_state()
    changes = {"grid": problem.grid, "rtol": target.rtol, "form": form}
    return silent_if_zero(as_patched_tt(first, result, [first, kernel], target, start, **changes))


def _without_scale(source: PatchedTT) -> tuple[PatchedTT, int]:
    """An operand of moderate size, and the power of two by which it has to be multiplied."""
    patches, exponent = factor_out_scale(source.grid, source.patches)
    dtype = dtype_of(patches[0].cores[0]) if patches else source.dtype
    return with_patches(source, patches, dtype=dtype, host=None), exponent


def _routes(problem: Convolution, target: Target) -> list[Route[Result]]:
    """The routes, with costs in points of an array.

    Trains cost a point for each entry times its bond. The three routes on trains share this
    estimate, and so run in the order of the list. The band route gives up once its arrays pass
    the estimate, even if it is forced: for a function with no band, they would grow for minutes.
    """
    trains = [[patch.cores for patch in f.patches] for f in (problem.first, problem.kernel)]
    cost = _OVERHEAD_IN_POINTS + sum(num_params(t) * max_bond(t) for t in trains[0] + trains[1])
    toeplitz = Route("toeplitz", partial(_convolve_by_toeplitz, problem, target), cost)
    if target.tracked:
        return [toeplitz]
    band_cost = transforms_cost = float(cost)
    joined_bonds = (math.hypot(*map(max_bond, operand)) for operand in trains)
    is_large = math.prod(problem.grid.shape) > _OVERHEAD_IN_POINTS
    if 2 ** len(problem.positions) * math.prod(joined_bonds) <= _MAX_THIN_BOND:
        band_cost = transforms_cost = math.inf
    elif is_large and leading_variable(problem.first.grid):
        band_cost = 0.0  # A few vectors stand for that variable, so this beats even the FFT.
    return [
        Route("dense", partial(convolve_by_fft, problem, target), array_points(problem)),
        Route("band", partial(convolve_by_band, problem, target, cost), band_cost),
        Route("transforms", partial(convolve_by_transforms, problem, target), transforms_cost),
        toeplitz,
    ]


def _convolve_by_toeplitz(problem: Convolution, target: Target) -> Result:
    """The route "toeplitz", which never declines."""
    first, kernel, positions = problem
    grid = problem.grid
    summed = {name: f"\1{name}" for name in positions}  # The variables s, named as no user's is.
    variables = [replace(grid.variables[name], name=summed[name]) for name in summed]
    sites = ((*site, *((summed[n], k) for n, k in site if n in summed)) for site in grid.sites)
    matrix_grid = DigitGrid([*grid.variables.values(), *variables], tuple(sites))
    rows = {name: AffineRow({name: 1}) for name in kernel.grid.names}
    for name, (slope, offset, beyond) in positions.items():
        rows[name] = AffineRow({name: slope, summed[name]: -slope}, offset, beyond)
    pointwise = target._replace(max_bond="auto", truncation=PointwiseTruncation())
    matrix = substitute_exactly(kernel, matrix_grid, rows, pointwise)
    if matrix.failure:
        return Result([], math.inf, matrix.failure)
    product = contract(matrix, rename(first, summed), list(summed.values()), target)
    patches = relayout_patches(product.grid, product.patches, grid, pointwise=target.pointwise)
    return Result(patches, product.report.error, product.failure)
