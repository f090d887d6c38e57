"""A region's patches as single trains. Solving on those is far faster than iterating over them."""

from collections.abc import Sequence

from .._budget.pivots import ByPivots
from .._budget.target import Target
from .._budget.total import approximate
from .._budget.work import KernelFailure, Terms
from .._calculus.operators import square_grid
from .._grid.align import only
from .._grid.chain import chain_of
from .._grid.digits import DigitGrid
from .._grid.projector import Projector, without
from .._patches.diagonal import on_diagonal
from .._patches.move import move_all
from .._patches.patch import Patch, widen
from .._running.limits import NO_LIMITS
from .._train.cores import Cores
from .equation import Equation, column
from .precise import Dense


def joined(grid: DigitGrid, region: Projector, patches: Sequence[Patch]) -> Cores | None:
    """One train on a region, with only rounding errors lost at each point."""
    if len(patches) > 1:
        exactly = Target(0.0, None, NO_LIMITS, truncation=ByPivots())
        patches, _, failure, *_ = approximate(grid, [Terms(grid, region, patches)], exactly)
        if failure:
            raise KernelFailure(failure)
    return widen(grid, patches[0], region).cores if patches else None


def matrix_on(
    equation: Equation, region: Projector, patches: Sequence[Patch]
) -> list[Dense] | None:
    """Cores on the region's chain, diagonal in the variables that are not solved for."""
    square, inside = square_grid(equation.grid, column), without(region, equation.sides)
    own = only(square, equation.matrix_grid.names)
    patches = move_all(equation.matrix_grid, patches, own, pointwise=True)
    if (cores := joined(own, inside, patches)) is None:
        return None
    whole = only(square, [*own.names, *equation.sides])
    patch = widen(whole, Patch(inside, cores), region, own)
    patch = on_diagonal(square, patch, whole, [*equation.systems, *equation.sides], column)
    dims = chain_of(equation.grid, region).dims
    return [core.reshape(len(core), n, n, -1) for core, n in zip(patch.cores, dims, strict=True)]
