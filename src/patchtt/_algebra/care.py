"""Sums and products that have one of `operators` among their operands, and so lose nothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from .._budget.pivots import ByPivots
from .._budget.target import Target
from .._errors import warn
from .._grid.digits import DigitGrid
from .._grid.projector import Projector
from .._patches.contents import Care, Contents, exact
from .._patches.diagonal import on_diagonal, paired, primed
from .._patches.patch import widen

_ONES = (
    "the sum repeats {} along the other term's rows and columns, off the diagonal too. If it is "
    "to act as an operator, {}. If the repetition is meant, multiply it by ones on the whole grid."
)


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


def padded(spread: Sequence[Contents], sources: Sequence[Contents]) -> Sequence[Contents]:
    """The terms of a sum on their joint grid, each the identity in the columns that it lacked."""
    grid, has_care = spread[0].grid, any(own.care for own in sources)
    if not has_care:
        twins = [set(paired(own.grid)) for own in sources]
        if all(twins) and twins[0] != twins[1]:
            warn(
                _ONES.format(
                    "an operator on fewer variables", "start the sum with one of ptt.operators"
                ),
                UserWarning,
            )
        return spread
    result = []
    for own, source in zip(spread, sources, strict=True):
        new = [name for name in paired(grid) if name not in paired(source.grid)]
        if new and not paired(source.grid):
            warn(_ONES.format("a function", "use ptt.operators.diagonal(F)"), UserWarning)
        elif new:
            _check_room(grid, new, source.grid)
            own = exact(own, [on_diagonal(grid, patch, grid, new) for patch in own.patches])
        result.append(own)
    return result


def _check_room(grid: DigitGrid, new: Sequence[str], source: DigitGrid) -> None:
    apart = any((primed(n), k) not in site for site in grid.sites for n, k in site if n in new)
    if apart or any(primed(name) in source.names for name in new):
        raise ValueError(
            f"one operator of the sum lacks the rows or the columns of {new}, and cannot be made "
            "diagonal in them here: multiply it by the identity in those variables"
        )


def with_rows(result: Contents) -> Contents:
    """The unprimed variables are the rows, in whatever order the operands have left them."""
    rows = paired(result.grid)
    is_square = result.care and 2 * len(rows) == len(result.grid.names)
    return replace(result, form=result.form.as_operator(rows)) if is_square else result
