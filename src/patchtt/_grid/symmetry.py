"""Symmetries of a function, as motions that swap and mirror the variables of its grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .affine import AffineForm, OffGrid, affine_row, read_affine_forms
from .codes import Codes
from .digit_grid import Digit, DigitGrid
from .variables import Integers, Spaced, Variable


@dataclass(frozen=True)
class Symmetry:
    """The claim that ``f(*map(*p))`` is `sign` times ``f(*p)``, or times its conjugate.

    Parameters
    ----------
    map : callable
        Swaps coordinates or mirrors them on the grid, such as ``lambda x, y: (-y, x)``.
    sign : int
        1 or -1.
    conj : bool
        Whether the map conjugates the function.
    """

    map: Callable[..., Any]
    sign: int = 1
    conj: bool = False

    def __init__(self, map: Callable[..., Any], sign: int = 1, conj: bool = False) -> None:
        if not callable(map):
            raise TypeError(f"a symmetry must be a function of the coordinates, got {map!r}")
        if np.ndim(sign) or sign not in (1, -1):
            raise ValueError(f"the sign of a symmetry must be 1 or -1, got {sign!r}")
        if np.ndim(conj) or conj not in (True, False):
            raise ValueError(f"conj must be True or False, got {conj!r}")
        vars(self).update(map=map, sign=1 if sign == 1 else -1, conj=bool(conj))


class GridMotion(NamedTuple):
    """Moves each point, and changes the value there by a sign and perhaps a conjugation."""

    #: For each variable, the one whose position it takes, and whether from the other end.
    moves: Mapping[str, tuple[str, bool]]
    sign: int = 1
    conj: bool = False

    def after(self, first: "GridMotion") -> "GridMotion":
        moves = {
            name: (first.moves[old][0], first.moves[old][1] != flips)
            for name, (old, flips) in self.moves.items()
        }
        return GridMotion(moves, self.sign * first.sign, self.conj != first.conj)

    def digits(self, grid: DigitGrid, fixed: Mapping[Digit, int]) -> dict[Digit, int]:
        new = {old: (name, flips) for name, (old, flips) in self.moves.items()}
        return {
            (new[old][0], k): grid.radix((old, k)) - 1 - value if new[old][1] else value
            for (old, k), value in fixed.items()
        }

    def codes(self, grid: DigitGrid, codes: Codes) -> Codes:
        ends = np.cumsum([len(variable.words) for variable in grid.variables.values()])
        words = dict(zip(grid.names, np.split(codes, ends[:-1]), strict=True))
        parts = []
        for name, variable in grid.variables.items():
            old, flips = self.moves[name]
            last = np.array(variable.word_sizes)[:, None] - 1
            parts.append(last - words[old] if flips else words[old])
        return np.vstack(parts)

    def values(self, values: Any) -> Any:
        return self.sign * (values.conj() if self.conj else values)


def mirror(grid: DigitGrid, *names: str) -> GridMotion:
    return GridMotion({name: (name, name in names) for name in grid.names})


def motions_of(symmetries: Any, grid: DigitGrid, whole: DigitGrid) -> list[GridMotion]:
    """The user's symmetries of a grid. The further variables of the `whole` grid stay."""
    if symmetries is None:
        return []
    result = []
    is_single = callable(symmetries) or isinstance(symmetries, Symmetry)
    for number, given in enumerate([symmetries] if is_single else symmetries):
        claim, what = (
            given if isinstance(given, Symmetry) else Symmetry(given),
            f"symmetry {number}",
        )
        forms = read_affine_forms(claim.map, grid.names, grid.names, what)
        moves = {
            name: _move(form, grid.variables[name], grid, what) for name, form in forms.items()
        }
        if len({old for old, _ in moves.values()}) < len(moves):
            raise ValueError(f"{what} must swap or mirror variables, but it uses one twice")
        result.append(GridMotion({**mirror(whole).moves, **moves}, claim.sign, claim.conj))
    return result


def _move(form: AffineForm, variable: Variable, grid: DigitGrid, what: str) -> tuple[str, bool]:
    name = variable.name
    if len(form.slopes) != 1:
        raise ValueError(
            f"{what} must swap or mirror variables, but it makes {name!r} of {list(form.slopes)}"
        )
    ((old, slope),) = form.slopes.items()
    try:
        row = affine_row(form, variable, grid, what)
    except ValueError as error:
        row = None
        if not isinstance(error, OffGrid) and old != name:
            raise
    if row and grid.variables[old].radices == variable.radices:
        for flips, step in ((False, 1), (True, -1)):
            if (row.slopes.get(old, step), row.offset) == (step, flips * (variable.length - 1)):
                return old, flips
    if slope == -1 and (old == name or grid.variables[old].axis == variable.axis):
        raise ValueError(
            f"{what} mirrors {old!r} about {float(form.constant / 2):.16g}, which takes points off "
            f"its grid {variable}: use {_mirrored_axis(variable, form.constant)}"
        )
    raise ValueError(
        f"{what} must swap or mirror variables, but it does not take the points of {old!r} onto "
        f"those of {name!r}" + ": give both the same axis and bits" * (old != name)
    )


def _mirrored_axis(variable: Variable, total: Fraction) -> str:
    """An axis that x -> total - x takes onto itself."""
    if isinstance(variable, Spaced):
        lower = min(variable.lower, float(total) - variable.upper)
        return f'the axis ptt.Interval({lower!r}, {float(total) - lower!r}, points="middle")'
    if not isinstance(variable, Integers) or total.denominator > 1:
        return "points that are symmetric about it"
    low, high = sorted((variable.axis[0], variable.axis[-1]))
    start, step = min(low, int(total) - high), abs(variable.step)
    step = 1 if (int(total) - 2 * start) % step else step
    axis = range(start, int(total) - start + step, step)
    return f"the axis {axis}, or the map {low + high} - {variable.name}"
