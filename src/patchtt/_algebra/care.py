"""Sums and products that have one of `operators` among their operands, and so lose nothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from .._budget.pivots import ByPivots
from .._budget.target import Target
from .._grid.projector import Projector
from .._patches.contents import Care, Contents, exact
from .._patches.diagonal import on_diagonal, paired, primed
from .._patches.patch import widen


def with_care(
    operands: Sequence[Contents], target: Target, compress: Callable[[Contents, Target], Contents]
) -> tuple[Sequence[Contents], Target]:
    """For an exact result each operand is one train, since a later join would round it."""
    care = max(own.care for own in operands)
    if not care or target.tracked or isinstance(target.max_bond, int):
        return operands, target
    if care is Care.EXACT:
        exactly, trains = Target(0.0, None, target.limits, truncation=ByPivots()), []
        for own in operands:
            joined = compress(own, exactly) if len(own.patches) > 1 else own
            if joined.failure:
                raise MemoryError(f"cannot join an operand into one train: {joined.failure}")
            trains.append(exact(own, [widen(own.grid, p, Projector()) for p in joined.patches]))
        operands = trains
    return operands, target._replace(care=care)


def padded(spread: Contents, source: Contents) -> Contents:
    """An operator that has been spread over more rows and columns is the identity in those."""
    grid, own = spread.grid, source.grid.names
    new = [name for name in paired(grid) if name not in own and primed(name) not in own]
    if not new or not paired(source.grid):
        return spread
    if any((primed(n), k) not in site for site in grid.sites for n, k in site if n in new):
        raise ValueError(
            f"one operator lacks {new}, whose rows and columns the other has on different sites: "
            "multiply it by the identity in those variables"
        )
    return exact(spread, [on_diagonal(grid, patch, grid, new) for patch in spread.patches])


def with_rows(result: Contents) -> Contents:
    """The unprimed variables are the rows, in whatever order the operands have left them."""
    rows = paired(result.grid)
    is_square = result.care and 2 * len(rows) == len(result.grid.names)
    return replace(result, form=result.form.as_operator(rows)) if is_square else result
