"""The route "dense": the convolution theorem r = IFFT(FFT(f) FFT(g)) on dense arrays.

A variable of n points in which the convolution is not circular is padded to the period 2 n, which
keeps all differences -n < m - s < n apart. Each value of r then has only a rounding error of about
eps |f| |g|, with 2-norms over the summed variables. The rest comes from the truncation of r.
"""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._budget.approximate import approximate
from ..._budget.problem import TILE_POINTS, tiles
from ..._budget.target import Result, Target
from ..._grid.affine import boundary_factors
from ..._grid.projector import Projector
from ..._linalg.backend import frobenius_norm
from ..._linalg.norms import norms_of_values
from ..._patches.patched_tt import PatchedTT, dense_values
from ..._tt.rounding import NOISE_IN_EPS
from ..._util import threads
from ..._util.memory import memory_shortage
from ..._util.routes import RouteDeclined
from ..exact import in_numpy
from ..fourier.sampling import MAX_ARRAY_POINTS
from .problem import Convolution, KernelPosition, allowed_errors

_BYTES_PER_POINT = 48  # Three complex arrays.
_MIN_ERROR_OVER_NOISE = 100  # Nearer to the rounding errors, those would be taken for structure.


def array_points(problem: Convolution) -> int:
    """The number of points in the largest array of this route."""
    padded = sum(not problem.is_circular(name) for name in problem.positions)
    return max(math.prod(problem.grid.shape) * 2**padded, math.prod(problem.kernel.grid.shape))


def convolve_by_fft(problem: Convolution, target: Target) -> Result:
    """The convolution, if its arrays fit and the tolerance is well above their rounding errors."""
    first, kernel, positions = problem
    grid, points = problem.grid, array_points(problem)
    if first.backend != "numpy":
        raise RouteDeclined("the operands have no numpy cores")
    if points > MAX_ARRAY_POINTS or memory_shortage(_BYTES_PER_POINT * points):
        raise RouteDeclined("the arrays are too large")
    f, g = (_dense_on_axes(operand, grid.names) for operand in (first, kernel))
    axes, periods = [grid.names.index(name) for name in positions], []
    for axis, (name, position) in zip(axes, positions.items(), strict=True):
        periods.append(grid.shape[axis] * (1 if problem.is_circular(name) else 2))
        g = _by_difference(g, axis, position, grid.shape[axis], periods[-1])
    noise = NOISE_IN_EPS * 2.0**-52 * _largest_norm(f, axes) * _largest_norm(g, axes)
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
