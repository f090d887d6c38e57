"""The roles of the variables in A x = b.

The *solved* variables index the rows and columns of A. Its other variables label independent
systems, and the variables of b that A lacks label right-hand sides.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._grid.chain import free_digits
from .._grid.digit_grid import DigitGrid, checked_names
from .._grid.projector import Projector
from .._ops.contraction.products import acted_on, rows_and_columns
from .._ops.exact import rename, renamed_terms
from .._patches.patch import primed, row_variables
from .._patches.patched_tt import PatchedTT, with_terms


class Equation(NamedTuple):
    """The grids of A x = b, and the role of each variable."""

    #: That of x and b, in the layout in which x is solved for.
    grid: DigitGrid
    #: That of A, whose columns are named by `column`.
    matrix_grid: DigitGrid
    solved: Sequence[str]

    @property
    def system_labels(self) -> list[str]:
        """The variables that label independent systems."""
        return [n for n in self.grid.names if n in self.matrix_grid.names and n not in self.solved]

    @property
    def rhs_labels(self) -> list[str]:
        """The variables that label right-hand sides."""
        return [name for name in self.grid.names if name not in self.matrix_grid.names]

    def counts(self, region: Projector) -> tuple[int, ...]:
        """The numbers of systems in a region, of the unknowns of each, and of right-hand sides."""
        free = free_digits(self.grid, region)
        return tuple(
            math.prod(self.grid.radix(digit) for digit in free if digit[0] in names)
            for names in (self.system_labels, self.solved, self.rhs_labels)
        )


def column(name: str) -> str:
    """The name of the column that goes with the row `name`. No user's variable can have it."""
    return f"\0{name}"


def matched(
    matrix: PatchedTT, rhs: PatchedTT, rows: Sequence[str] | None, cols: Sequence[str] | None
) -> tuple[PatchedTT, list[str]]:
    """Check that `matrix` is square and fits `rhs`, and give its rows the names of `rhs`.

    `rows` and `cols` are the user's, if any. Returns the renamed operator, whose columns are named
    by `column`, and the names of the solved variables. It keeps its terms unless it is transposed.
    """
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
        sides_in_rhs = [side for side in (rows, cols) if set(side) <= set(rhs.grid.names)]
        solved = list(sides_in_rhs[0]) if sides_in_rhs else []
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
    is_upright = all(col == primed(row) for row, col in zip(rows, cols, strict=True))
    is_whole = set(rows) == set(row_variables(matrix.grid))
    terms = renamed_terms(matrix.terms, names) if is_upright and is_whole else ()
    return with_terms(rename(matrix, names), terms), solved
