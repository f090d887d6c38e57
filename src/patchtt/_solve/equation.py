"""Which variables of an operator and a right-hand side are solved for, and which only label."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._grid.digit_grid import Digit, DigitGrid, checked_names
from .._grid.projector import Projector
from .._ops.contraction.products import acted_on, rows_and_columns
from .._ops.exact import rename
from .._patches.patched_tt import PatchedTT


def column(name: str) -> str:
    """A name that no user's variable has."""
    return f"\0{name}"


class Equation(NamedTuple):
    #: The solution's, in the layout that it is solved in.
    grid: DigitGrid
    #: The operator's, whose columns are named by `column`.
    matrix_grid: DigitGrid
    solved: Sequence[str]

    @property
    def systems(self) -> list[str]:
        """The variables that label independent systems."""
        return [n for n in self.grid.names if n in self.matrix_grid.names and n not in self.solved]

    @property
    def sides(self) -> list[str]:
        """The variables that label right-hand sides."""
        return [name for name in self.grid.names if name not in self.matrix_grid.names]

    def free(self, names: Sequence[str], region: Projector) -> list[Digit]:
        digits = (d for site in self.grid.sites for d in site if d[0] in names and d not in region)
        return [digit for digit in digits if self.grid.radix(digit) > 1]

    def counts(self, region: Projector) -> tuple[int, ...]:
        """Of a region's systems, the unknowns of each, and its right-hand sides."""
        groups = (self.free(own, region) for own in (self.systems, self.solved, self.sides))
        return tuple(math.prod(map(self.grid.radix, digits)) for digits in groups)


def matched(
    matrix: PatchedTT, rhs: PatchedTT, rows: Sequence[str] | None, cols: Sequence[str] | None
) -> tuple[PatchedTT, list[str]]:
    """The operator with the right-hand side's names on its rows, and those names."""
    if (rows is None) != (cols is None):
        raise TypeError("rows and cols must be named together")
    if rows is None or cols is None:
        if matrix.form.rows is None and len(matrix.grid.names) % 2:
            raise ValueError(
                f"cannot tell the rows from the columns among {matrix.grid.names}: name them "
                "with rows=... and cols=..."
            )
        rows, cols = rows_and_columns(matrix)
        solved = acted_on(rhs, rows, cols)
    else:
        checked_names([*rows, *cols], matrix.grid.names, "rows and cols together")
        solved = next((list(own) for own in (rows, cols) if set(own) <= set(rhs.grid.names)), [])
    variables = matrix.grid.variables
    shapes = [[variables[name].length for name in side] for side in (rows, cols)]
    if not rows or shapes[0] != shapes[1]:
        raise ValueError(
            f"solve needs a square operator, but the rows {list(rows)} have the lengths "
            f"{shapes[0]} and the columns {list(cols)} have {shapes[1]}"
        )
    if len(solved) != len(rows):
        raise ValueError(f"b has the variables {rhs.grid.names}, but needs the rows {list(rows)}")
    for row, col in zip(rows, cols, strict=True):
        if variables[row].radices != variables[col].radices:
            raise ValueError(f"the row {row!r} and the column {col!r} must have the same digits")
    names = dict(zip([*rows, *cols], [*solved, *map(column, solved)], strict=True))
    return rename(matrix, names), solved
