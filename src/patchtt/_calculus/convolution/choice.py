"""The choice between the routes of a convolution."""

import math
import time
from collections.abc import Mapping

from ..._algebra.operands import at_scale, finished, promoted, zero_is_plain
from ..._budget.target import Result, Target
from ..._patches.contents import Contents, exact
from ..._patches.scale import normalised
from ..._train.backend import dtype_of
from ..._train.cores import max_bond
from .arrays import by_arrays
from .band import by_band, leading_variable
from .problem import Problem, reading_of
from .toeplitz import by_toeplitz
from .transforms import by_transforms

# The Toeplitz operator beats three transforms up to this product of its bond and the other.
_MOST_TOEPLITZ = 1000
_SMALL = 2**20


def convolve(
    first: Contents, kernel: Contents, beyond: Mapping[str, int], target: Target
) -> Contents:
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
    result = at_scale(result, sum(exponents), first.dtype)
    contents = finished(
        first, result, [first, kernel], target, start, grid=grid, rtol=target.rtol, form=form
    )
    return zero_is_plain(contents)


def _normalised(source: Contents) -> tuple[Contents, int]:
    patches, exponent = normalised(source.grid, source.patches)
    dtype = dtype_of(patches[0].cores[0]) if patches else source.dtype
    return exact(source, patches, dtype=dtype, host=None), exponent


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
