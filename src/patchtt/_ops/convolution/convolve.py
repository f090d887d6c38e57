"""Convolutions: the choice of a route for the operation "convolve", and the two simplest routes.

The route "toeplitz" writes the matrix T(m, s) = g(m - s) as patches, by substituting m - s into
the kernel. Each digit of s shares a site with that of m, and the subtraction passes a borrow from
site to site, so T has up to twice the kernel's bond for each summed variable. Any value of g may
meet a peak of f, so T is exact at every point. The error is then that of the one product r = T f.
This serves all lengths, layouts, boundaries and backends, and it carries gradients.

The route "dense" is the convolution theorem r = IFFT(FFT(f) FFT(g)) on dense arrays. A variable of
n points in which the convolution is not circular is padded to the period 2 n, which keeps all
differences -n < m - s < n apart. Each value of r then has only a rounding error of about
eps |f| |g|, with 2-norms over the summed variables. The rest comes from the truncation of r.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._budget.approximate import approximate
from ..._budget.problem import TILE_POINTS, tiles
from ..._budget.target import Result, Target
from ..._budget.truncation import PointwiseTruncation
from ..._grid.affine import AffineRow, boundary_factors
from ..._grid.digit_grid import DigitGrid
from ..._grid.projector import Projector
from ..._linalg.backend import dtype_of, frobenius_norm
from ..._linalg.norms import norms_of_values
from ..._patches.layout import relayout_patches
from ..._patches.patched_tt import PatchedTT, dense_values, with_patches
from ..._patches.scale import factor_out_scale
from ..._sampling.oracle import NOISE
from ..._tt.cores import max_bond, num_params
from ..._util import threads
from ..._util.memory import memory_shortage
from ..._util.routes import Route, RouteDeclined, take_cheapest_route
from ..calculus.substitution import substitute_exactly
from ..contraction.products import contract
from ..exact import in_numpy, rename
from ..fourier.sampling import MAX_ARRAY_POINTS
from ..operands import as_patched_tt, promoted, restore_result_scale, silent_if_zero
from .band.route import convolve_by_band
from .by_transforms import convolve_by_transforms, is_faster_in_serial
from .problem import Convolution, KernelPosition, allowed_errors, kernel_position

_OVERHEAD_IN_POINTS = 2**20  # Any work on trains costs as much as an array of this size.
_MAX_TOEPLITZ_BOND = 1000  # Up to this bond of the exact T f, "toeplitz" beats three transforms.
_MIN_ERROR_OVER_NOISE = 100  # Nearer to the rounding errors, those would be taken for structure.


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

    Trains cost a point for each entry times its bond. The routes on trains share this estimate, and
    so run in the order of the list.
    """
    trains = [[patch.cores for patch in f.patches] for f in (problem.first, problem.kernel)]
    cost = _OVERHEAD_IN_POINTS + sum(num_params(t) * max_bond(t) for t in trains[0] + trains[1])
    toeplitz = Route("toeplitz", partial(_convolve_by_toeplitz, problem, target), cost)
    if target.tracked:
        return [toeplitz]

    padded = sum(not problem.is_circular(name) for name in problem.positions)
    points = max(math.prod(problem.grid.shape) * 2**padded, math.prod(problem.kernel.grid.shape))
    dense = Route("dense", partial(_convolve_by_fft, problem, target, points), points)

    joined_bonds = (math.hypot(*map(max_bond, operand)) for operand in trains)
    is_toeplitz_small = 2 ** len(problem.positions) * math.prod(joined_bonds) <= _MAX_TOEPLITZ_BOND
    transforms_cost = band_cost = math.inf if is_toeplitz_small else cost
    is_large = math.prod(problem.grid.shape) > _OVERHEAD_IN_POINTS
    if is_large and len(problem.positions) > 1 and not is_toeplitz_small:
        band_cost = 0.0  # A few slices stand for one variable, so this beats even the FFT.
    serial_cost = transforms_cost if is_faster_in_serial(problem) else math.inf
    transforms = partial(convolve_by_transforms, problem, target)
    return [
        dense,
        # Without a limit on its arrays, it would refine a function that has no band for minutes.
        Route("band", partial(convolve_by_band, problem, target, max_entries=cost), band_cost),
        Route("serial", partial(transforms, in_serial=True), serial_cost),
        Route("transforms", partial(transforms, in_serial=False), transforms_cost),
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


def _convolve_by_fft(problem: Convolution, target: Target, points: int) -> Result:
    """The route "dense", whose largest array has this number of `points`."""
    first, kernel, positions = problem
    grid = problem.grid
    if first.backend != "numpy":
        raise RouteDeclined("the operands have no numpy cores")
    if points > MAX_ARRAY_POINTS or memory_shortage(48 * points):  # Three complex arrays.
        raise RouteDeclined("the arrays are too large")
    f, g = (_dense_on_axes(operand, grid.names) for operand in (first, kernel))
    axes, periods = [grid.names.index(name) for name in positions], []
    for axis, (name, position) in zip(axes, positions.items(), strict=True):
        periods.append(grid.shape[axis] * (1 if problem.is_circular(name) else 2))
        g = _by_difference(g, axis, position, grid.shape[axis], periods[-1])
    noise = NOISE * _largest_norm(f, axes) * _largest_norm(g, axes)
    is_real = first.dtype.kind != "c"
    forward = scipy.fft.rfftn if is_real else scipy.fft.fftn
    backward = scipy.fft.irfftn if is_real else scipy.fft.ifftn
    options = {"axes": axes, "overwrite_x": True, "workers": threads.available_threads()}
    f = forward(f, periods, **options)
    g = forward(g, periods, **options)
    f = np.multiply(f, g, out=f if f.size >= np.broadcast(f, g).size else None)
    del g
    values = backward(f, periods, **options)[tuple(map(slice, grid.shape))]
    if min(allowed_errors(norms_of_values(values), target)) < _MIN_ERROR_OVER_NOISE * noise:
        raise RouteDeclined("the tolerance is near the rounding errors of the arrays")
    tile_points = TILE_POINTS if target.max_bond else math.inf
    return approximate(grid, tiles(grid, Projector(), values, noise, points=tile_points), target)


def _dense_on_axes(source: PatchedTT, names: tuple[str, ...]) -> NDArray[Any]:
    """The values with an axis for each of `names`, of length 1 where the source lacks that."""
    held = source.grid.names
    values = dense_values(in_numpy(source)).transpose([held.index(n) for n in names if n in held])
    return np.expand_dims(values, [k for k, name in enumerate(names) if name not in held])


def _by_difference(
    kernel: NDArray[Any], axis: int, position: KernelPosition, length: int, period: int
) -> NDArray[Any]:
    """The kernel with an `axis` that holds g(d) at d modulo the `period`, for |d| < `length`."""
    may_overflow = max(map(abs, position)) > 2**30
    differences = np.arange(period, dtype=object if may_overflow else np.int64)
    differences[length:] -= period
    count = kernel.shape[axis]
    unwrapped = differences * position.slope + position.offset
    places = (unwrapped % count).astype(np.int64)
    signs = boundary_factors(unwrapped // count, position.beyond)
    signs[length : length + 1] = 0  # No two points are that far apart.
    result = kernel if np.array_equal(places, np.arange(count)) else kernel.take(places, axis)
    result *= np.expand_dims(signs, tuple(range(1, kernel.ndim - axis)))
    return result


def _largest_norm(values: NDArray[Any], axes: list[int]) -> float:
    """The 2-norm over some `axes`, at the index of the others where it is largest."""
    if len(axes) == values.ndim:
        return frobenius_norm(values)
    return float(np.linalg.vector_norm(values, axis=tuple(axes)).max())
